"""The backend ``"mlp"``: an ensemble of small neural networks, or multilayer perceptrons.

The networks map the scaled inputs to one *output* per row: log σ or the centre (the conditional
bias), for errors that were divided by their typical size.
There is one network for each fold of time blocks. It is trained on the other folds, and a
prediction is the mean of them all, as in the cross-validation ensembles of Krogh and Vedelsby
(1995). So every training row also gets a held-out output at no further cost, although early
stopping makes those slightly optimistic.

For σ the cost is AR, the Accuracy-Reliability cost of Camporeale et al. (2019): CRPS plus a
reliability score. For the centre it is CRPS.
"""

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

_PARAMETER_LIMIT = 2**22  # in one network
# Steps without a gain, after which training ends. The cost stalls for nearly so long at the start
# of the five-input test case of Camporeale et al.
_PATIENCE = 240


@dataclass(frozen=True)
class MLP:
    """Six tanh networks, stopped early on held-out blocks of time, with log σ averaged.

    For σ they start on the Gaussian likelihood, which finds structure sooner, and are
    finished on the Accuracy-Reliability cost, AR.

    Parameters
    ----------
    hidden : sequence of int
        Units in each hidden layer.
    learning_rate : float
        Adam's step size. It is lowered for more than twelve feature columns, since Adam moves
        every weight of a unit at once.
    batch_size : int, optional
        Rows per step, at least 8. By default 256, or 512 from 100,000 rows.
    max_steps : int, optional
        The most steps for the centre, or on the likelihood; a third as many may follow on AR.
        By default 3,000, or half that for more than 64 feature columns.

    Examples
    --------
    >>> import xar_uq
    >>> ds = xar_uq.datasets.G(1000)  # σ = 0.5 + x
    >>> networks = xar_uq.MLP(hidden=(8,), max_steps=200)
    >>> model = xar_uq.fit(ds, "error", inputs="x", backend=networks)
    >>> low, high = model.grid(x=[0.1, 0.9]).sigma.values
    >>> bool(low < 1 < high)
    True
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
        widths = tuple(whole_number("hidden", units, 1) for units in hidden)
        object.__setattr__(self, "hidden", widths)  # the dataclass is frozen
        positive_number("learning_rate", self.learning_rate)
        if self.max_steps is not None:
            whole_number("max_steps", self.max_steps, 1)
        if self.batch_size is not None:
            whole_number("batch_size", self.batch_size, 8)

    def fit(self, training: Training) -> Fit:
        """Train one network for each fold.

        Parameters
        ----------
        training : Training
            The rows' features, the objective to minimise, and the folds.

        Returns
        -------
        state : dict
            The layers' ``"sizes"``, and the ``"parameters"`` with shape (network, parameter).
        held_out : numpy.ndarray
            Each row's output from the network that left it out, with shape (row,).
        """
        matrix = training.features.matrix
        objective = training.objective
        row_count, feature_count = matrix.shape
        sizes = layer_sizes(feature_count, self.hidden)
        count = parameter_count(sizes)
        if count > _PARAMETER_LIMIT:
            raise ValueError(
                f"hidden={self.hidden} makes {count:,} parameters; the limit is "
                f"{_PARAMETER_LIMIT:,}. Use smaller layers."
            )
        # The floor keeps a tiny weight from becoming zero in single precision.
        weights32 = np.maximum(objective.weights.astype(np.float32), 1e-30)
        errors32 = objective.errors.astype(np.float32)
        objective32 = replace(objective, errors=errors32, weights=weights32)

        splits = list(training.splits())
        rng = np.random.default_rng(training.seed)
        ensemble = NetworkEnsemble(np.empty((len(splits), count), np.float32), sizes)
        ensemble.initialise(objective.start, rng)
        trainer = EnsembleTrainer(ensemble, matrix, objective32, splits, rng)
        phases = self._phases(row_count, feature_count, learns_sigma=objective.learns == "sigma")
        progress.expect(sum(phase.steps for phase in phases))
        for phase in phases:
            trainer.train(phase)

        held_out = np.empty(row_count)
        for parameters, (_, rows) in zip(ensemble.parameters, splits, strict=True):
            one_network = NetworkEnsemble(parameters[None], sizes)
            held_out[rows] = one_network.outputs(matrix, rows[None])[0]
        return Fit({"sizes": sizes, "parameters": ensemble.parameters}, held_out)

    def predict(self, state: State, features: Features) -> Array:
        """Average the networks' outputs.

        Parameters
        ----------
        state : dict
            From `fit`.
        features : Features
            The inputs of the rows to predict.

        Returns
        -------
        numpy.ndarray
            The scaled log σ or centre, with shape (row,).
        """
        ensemble = NetworkEnsemble(state["parameters"], state["sizes"])
        outputs = ensemble.outputs(features.table.transposed_design().T)
        return np.divide(outputs.sum(axis=0), len(outputs), dtype=np.float64)

    def _phases(self, row_count: int, feature_count: int, *, learns_sigma: bool) -> list[Schedule]:
        """Plan the training: one phase for the centre, or for σ the likelihood and then AR."""
        batch_size = self.batch_size or (256 if row_count < 100_000 else 512)
        learning_rate = self.learning_rate / max(1, feature_count / 12) ** 0.5
        steps = self.max_steps or (3000 if feature_count <= 64 else 1500)
        main_phase = Schedule(
            on_likelihood=learns_sigma,
            learning_rate=learning_rate,
            batch_size=batch_size,
            steps=steps,
            patience=min(_PATIENCE, steps // 3),
        )
        if not learns_sigma:
            return [main_phase]
        finish_on_ar = Schedule(
            on_likelihood=False,
            learning_rate=0.4 * learning_rate,
            batch_size=batch_size,
            steps=max(1, steps // 3),
            patience=min(_PATIENCE // 2, steps // 9),
        )
        return [main_phase, finish_on_ar]
