"""Train an ensemble of networks by Adam, stopped early by cross-validation.

Each member leaves out one fold. All take the same number of steps: that at which the cost of
their held-out outputs, taken together, is least.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from xar_uq._backends.learners.adam import AdamOptimiser
from xar_uq._backends.learners.network import NetworkEnsemble
from xar_uq._backends.objectives.plain import Objective
from xar_uq._base import progress
from xar_uq._base.arrays import Array
from xar_uq._base.threads import repeated_map
from xar_uq._maths.extremes import are_even

_CHECK_EVERY = 40  # steps; scoring the held-out rows costs about as much as that many
_SHRINK_EVERY = 20  # steps, since each shrinking needs an eigendecomposition
_FEWEST_PICKS = 32_768  # stand for uneven weights closely enough
_VALIDATION_ROWS = 8192  # for each member; bounds the time of a check
# A smaller gain does not renew patience. It is relative to a cost of at most 1, as that of
# errors of the usual size is; a few extreme ones may make it far larger.
_WORTHWHILE = 5e-5
_PRUNING = 120  # the pull on minor directions is this over the row count's square root
_PRUNING_RAMP = 600  # steps before that pull is at full strength, so directions can first emerge


@dataclass(frozen=True)
class Schedule:
    """One stage of training."""

    on_likelihood: bool  # or on the objective itself
    learning_rate: float
    batch_size: int
    steps: int
    patience: int


@dataclass(frozen=True, eq=False)
class _Team:
    """Members that step together, since one stacked product costs little more than one."""

    network: NetworkEnsemble  # a view of their parameters in the ensemble
    pools: list[Array]  # the rows from which each member draws its batches
    held: Array  # (member, row): those on which each is validated
    rng: np.random.Generator

    def halves(self) -> list["_Team"]:
        """Two teams, to step on a thread each."""
        middle, teams = len(self.pools) // 2, []
        for members in slice(middle), slice(middle, None):
            view = NetworkEnsemble(self.network.parameters[members], self.network.sizes)
            teams.append(_Team(view, self.pools[members], self.held[members], *self.rng.spawn(1)))
        return teams

    def batches(self, size: int) -> Array:
        """(step, member, row) up to the next check."""
        shape = _CHECK_EVERY, size
        draws = (self.rng.integers(pool.size, size=shape, dtype=np.uint32) for pool in self.pools)
        return np.stack([p.take(own) for p, own in zip(self.pools, draws, strict=True)], axis=1)


class EnsembleTrainer:
    """It changes the network's parameters in place."""

    def __init__(
        self,
        network: NetworkEnsemble,
        matrix: Array,
        objective: Objective,
        splits: Sequence[tuple[Array, Array]],
        rng: np.random.Generator,
    ) -> None:
        longest, weights = max(len(rows) for _, rows in splits), objective.weights
        # Rows are picked in proportion to their weights, and then count equally.
        even = are_even(weights)
        count = min(_VALIDATION_ROWS, longest * (2 - even))
        held = np.stack([_picked(rows, None if even else weights, count) for _, rows in splits])
        pools = [
            rows if even else _picked(rows, weights, 2 * rows.size + _FEWEST_PICKS)
            for rows, _ in splits
        ]
        self._whole = _Team(network, pools, held, rng)
        self._matrix = matrix
        self._objective = objective if even else replace(objective, weights=np.ones_like(weights))
        self._held_objective = self._objective.subset(held.ravel())

    def train(self, schedule: Schedule) -> None:
        """Leave the members at the running average of their steps that validated best."""
        stepper_for = partial(
            AdamOptimiser,
            matrix=self._matrix,
            objective=self._objective,
            on_likelihood=schedule.on_likelihood,
        )
        teams = [(self._whole, stepper_for(self._whole.network))]
        if teams[0][1].is_compiled:  # steps in NumPy hold Python's lock, and would only queue
            teams = [(team, stepper_for(team.network)) for team in self._whole.halves()]
        lowest, last_gain, steps = math.inf, 0, 0
        with repeated_map(len(teams)) as on_threads:
            while steps < schedule.steps:
                stride = self._stride(steps, schedule)
                outputs = on_threads(partial(self._advance, schedule, stride), teams)
                steps += stride
                progress.advance(stride)
                cost = self._held_objective.even_cost(np.concatenate(outputs).ravel())
                if cost < lowest - _WORTHWHILE * min(lowest, 1):
                    last_gain = steps
                if cost < lowest:
                    lowest = cost
                    for team, stepper in teams:
                        team.network.parameters[:] = stepper.average.parameters
                if steps - last_gain >= max(schedule.patience, 0.3 * steps):
                    break
        progress.advance(max(0, schedule.steps - steps))

    def _stride(self, steps: int, schedule: Schedule) -> int:
        """The steps until the next check. Large folds are costly to score, so checks thin out."""
        is_large = self._whole.held.shape[1] > _CHECK_EVERY * schedule.batch_size // 4
        has_room = 4 * _CHECK_EVERY <= steps < schedule.steps - _CHECK_EVERY
        return 2 * _CHECK_EVERY if is_large and has_room else _CHECK_EVERY

    def _advance(self, schedule: Schedule, steps: int, pair: tuple[_Team, AdamOptimiser]) -> Array:
        """Take some steps, and return the team's (member, row) held-out outputs."""
        (team, stepper), rows = pair, len(self._matrix)
        for _ in range(steps // _CHECK_EVERY):
            batches = team.batches(min(schedule.batch_size, rows))
            for some in batches.reshape(-1, _SHRINK_EVERY, *batches.shape[1:]):
                stepper.take(some, schedule.learning_rate)
                strength = _PRUNING / math.sqrt(rows) * min(1, stepper.steps / _PRUNING_RAMP)
                _shrink(stepper.network, _SHRINK_EVERY * schedule.learning_rate * strength)
        return stepper.average.outputs(self._matrix, team.held)


def _shrink(network: NetworkEnsemble, pull: float) -> None:
    """Shrink the first layer's minor singular values, as a penalty on its rank would.

    σ usually depends on a few combinations of the inputs, and this leaves just those. It halves
    the excess CRPS on the paper's 5D case.
    """
    first = network.layers[0][0]
    tall = first if first.shape[1] >= first.shape[2] else first.swapaxes(1, 2)
    squares, directions = np.linalg.eigh(tall.swapaxes(1, 2) @ tall)
    strengths = np.sqrt(np.maximum(squares, 1e-12))
    kept = np.maximum(0.5, 1 - pull * (1 / strengths - 1 / strengths[:, -1:]))
    tall[:] = tall @ ((directions * kept[:, None, :]) @ directions.swapaxes(1, 2))


def _picked(rows: Array, weights: Array | None, count: int) -> Array:
    """So many of the rows, evenly spaced by weight."""
    if weights is None:
        return rows[np.arange(count) * len(rows) // count]
    totals = weights[rows].cumsum(dtype=np.float64)
    return rows[totals.searchsorted((np.arange(count) + 0.5) * (totals[-1] / count))]
