"""The neural-network backend."""

from collections.abc import Sequence
from dataclasses import KW_ONLY, dataclass, replace
from typing import ClassVar

import numpy as np

from xar_uq._backends.contract import Fit, State, Training
from xar_uq._backends.features import Features
from xar_uq._backends.learners.descent import EnsembleTrainer, Schedule
from xar_uq._backends.learners.network import NetworkEnsemble, layer_sizes, parameter_count
from xar_uq._base import progress
from xar_uq._base.arrays import Array
from xar_uq._base.checks import positive_number, whole_number

_PARAMETER_LIMIT = 2**22
_PATIENCE = 240  # steps, which outlast the opening plateau of the paper's 5D case


@dataclass(frozen=True)
class MLP:
    """Six tanh networks, stopped early on held-out blocks of time, with log σ averaged.

    For σ they start on the Gaussian likelihood, which finds structure sooner, and are
    finished on AR.

    Parameters
    ----------
    hidden : sequence of int
        Units in each hidden layer.
    learning_rate : float
        Adam's step size. It is lowered for more than twelve feature columns, since Adam moves
        every weight of a unit at once.
    batch_size : int, optional
        Rows per step. By default 256, or 512 from 100,000 rows.
    max_steps : int, optional
        The most steps on the likelihood; a third as many may follow on AR. By default 3,000,
        or half that for more than 64 feature columns.
    """

    name: ClassVar[str] = "mlp"
    hidden: Sequence[int] = (32, 16)
    _: KW_ONLY
    learning_rate: float = 0.01
    batch_size: int | None = None
    max_steps: int | None = None

    def __post_init__(self) -> None:
        hidden = tuple(self.hidden) if np.iterable(self.hidden) else (self.hidden,)
        if not hidden:
            raise ValueError("hidden needs at least one layer, such as hidden=(20, 5).")
        object.__setattr__(self, "hidden", tuple(whole_number("hidden", n, 1) for n in hidden))
        positive_number("learning_rate", self.learning_rate)
        if self.max_steps is not None:
            whole_number("max_steps", self.max_steps, 1)
        if self.batch_size is not None:
            whole_number("batch_size", self.batch_size, 8)

    def fit(self, training: Training) -> Fit:
        matrix, exact = training.features.matrix, training.objective
        sizes = layer_sizes(matrix.shape[1], self.hidden)
        count = parameter_count(sizes)
        if count > _PARAMETER_LIMIT:
            raise ValueError(
                f"hidden={self.hidden} makes {count:,} parameters; the limit is "
                f"{_PARAMETER_LIMIT:,}. Use smaller layers."
            )
        errors, weights = exact.errors.astype(np.float32), exact.weights.astype(np.float32)
        objective = replace(exact, errors=errors, weights=np.maximum(weights, 1e-30))
        splits, rng = list(training.splits()), np.random.default_rng(training.seed)
        network = NetworkEnsemble(np.empty((len(splits), count), np.float32), sizes)
        network.initialise(exact.start, rng)
        trainer = EnsembleTrainer(network, matrix, objective, splits, rng)
        stages = self._stages(*matrix.shape, learns_sigma=exact.learns == "sigma")
        progress.expect(sum(stage.steps for stage in stages))
        for stage in stages:
            trainer.train(stage)
        held_out = np.empty(len(matrix))
        for member, (_, rows) in zip(network.parameters, splits, strict=True):
            held_out[rows] = NetworkEnsemble(member[None], sizes).outputs(matrix, rows[None])[0]
        return Fit({"sizes": sizes, "parameters": network.parameters}, held_out)

    def predict(self, state: State, features: Features) -> Array:
        network = NetworkEnsemble(state["parameters"], state["sizes"])
        outputs = network.outputs(features.table.by_column().T)
        return np.divide(outputs.sum(axis=0), len(outputs), dtype=np.float64)

    def _stages(self, rows: int, columns: int, *, learns_sigma: bool) -> list[Schedule]:
        batch = self.batch_size or (256 if rows < 100_000 else 512)
        rate = self.learning_rate / max(1, columns / 12) ** 0.5
        steps = self.max_steps or (3000 if columns <= 64 else 1500)
        stages = [Schedule(learns_sigma, rate, batch, steps, min(_PATIENCE, steps // 3))]
        if learns_sigma:
            patience = min(_PATIENCE // 2, steps // 9)
            stages.append(Schedule(False, 0.4 * rate, batch, max(1, steps // 3), patience))
        return stages
