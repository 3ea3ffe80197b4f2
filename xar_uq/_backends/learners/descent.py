"""Train an ensemble of networks by Adam, each stopped on its own validation fold."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from xar_uq._backends.learners.network import Network
from xar_uq._backends.learners.steps import Stepper
from xar_uq._backends.objectives.plain import Objective
from xar_uq._base import progress
from xar_uq._base.arrays import Array
from xar_uq._maths.extremes import are_even

_CHECK_EVERY = 40  # steps; scoring the held-out rows costs about as much as that many
_SHRINK_EVERY = 20  # steps, since each shrinking needs an eigendecomposition
_FEWEST_PICKS = 32_768  # stand for uneven weights closely enough
_VALIDATION_ROWS = 8192  # for each member; bounds the time of a check
# A smaller gain does not renew patience. It is relative to a cost of at most 1, as that of
# errors of the usual size is; a few extreme ones may make it far larger.
_WORTHWHILE = 5e-5
# Once the cost has fallen by this share, there is no opening plateau left to wait out.
_OFF_PLATEAU, _USUAL_PATIENCE = 0.004, 240
_ENSEMBLE_SHARE = 0.3  # of the cost that stops a member; it damps one fold's luck
_DECAY_ROWS = 200  # weight decay is this over the row count; it gains 2 points on 100 rows of noise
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


class EnsembleTrainer:
    """Networks that step together, since one stacked product costs little more than one."""

    def __init__(
        self,
        network: Network,
        matrix: Array,
        objective: Objective,
        splits: Sequence[tuple[Array, Array]],
        rng: np.random.Generator,
    ) -> None:
        self.network, self._matrix, self._rng = network, matrix, rng
        longest, weights = max(len(rows) for _, rows in splits), objective.weights
        # Rows are picked in proportion to their weights, and then count equally.
        even = are_even(weights)
        count = min(_VALIDATION_ROWS, longest * (2 - even))
        self._held = np.stack(
            [_picked(rows, None if even else weights, count) for _, rows in splits]
        )
        self._pools = [
            rows if even else _picked(rows, weights, 2 * rows.size + _FEWEST_PICKS)
            for rows, _ in splits
        ]
        self._objective = objective if even else replace(objective, weights=np.ones_like(weights))
        self._held_objective = self._objective.subset(self._held.ravel())

    def train(self, schedule: Schedule) -> None:
        """Leave each member at the running average of its steps that validated best."""
        network = self.network
        adam = Stepper(network, self._matrix, self._objective, schedule.on_likelihood)
        average = adam.average
        best, lowest = network.parameters.copy(), np.full(len(network.parameters), np.inf)
        found_at, first = np.zeros(len(best)), self._validate(network).mean()
        while adam.steps < schedule.steps:
            batches = self._batches(schedule.batch_size)
            for rows in batches.reshape(-1, _SHRINK_EVERY, *batches.shape[1:]):
                adam.take(rows, schedule.learning_rate)
                self._shrink(adam.network, _SHRINK_EVERY * schedule.learning_rate, adam.steps)
            progress.advance(_CHECK_EVERY)
            if self._skips_check(adam.steps, schedule):
                continue
            costs = self._validate(average)
            better = costs < lowest
            found_at[costs < lowest - _WORTHWHILE * np.minimum(lowest, 1)] = adam.steps
            best[better], lowest[better] = average.parameters[better], costs[better]
            on_plateau = lowest.mean() > (1 - _OFF_PLATEAU) * first
            patience = schedule.patience if on_plateau else min(schedule.patience, _USUAL_PATIENCE)
            if adam.steps - np.median(found_at) >= max(patience, 0.3 * adam.steps):
                break
        progress.advance(max(0, schedule.steps - adam.steps))
        network.parameters[:] = best

    def _skips_check(self, steps: int, schedule: Schedule) -> bool:
        """Large folds are costly to score, so after a while every other check is left out."""
        is_large = self._held.shape[1] > _CHECK_EVERY * schedule.batch_size // 4
        return is_large and 160 < steps < schedule.steps and steps % (2 * _CHECK_EVERY) > 0

    def _batches(self, size: int) -> Array:
        """(steps, members, rows) up to the next check."""
        shape = _CHECK_EVERY, min(size, len(self._matrix))
        draws = (self._rng.integers(pool.size, size=shape, dtype=np.uint32) for pool in self._pools)
        return np.stack([p.take(own) for p, own in zip(self._pools, draws, strict=True)], axis=1)

    def _validate(self, network: Network) -> Array:
        """The held-out cost per member, blended with the ensemble's."""
        outputs = network.outputs(self._matrix, self._held)
        row_costs = self._held_objective.row_costs(outputs.ravel()).reshape(outputs.shape)
        costs: Array = row_costs.mean(axis=1, dtype=np.float64)
        return costs + _ENSEMBLE_SHARE * (float(costs.mean()) - costs)

    def _shrink(self, network: Network, amount: float, steps: int) -> None:
        """Decay all weights, and the first layer's minor directions faster.

        σ usually depends on a few combinations of the inputs, and this leaves just those.
        """
        rows = len(self._matrix)
        for weights, _ in network.layers:
            weights *= 1 - min(0.2, amount * _DECAY_ROWS / rows)
        first = network.layers[0][0]
        tall = first if first.shape[1] >= first.shape[2] else first.swapaxes(1, 2)
        squares, directions = np.linalg.eigh(tall.swapaxes(1, 2) @ tall)
        strengths = np.sqrt(np.maximum(squares, 1e-12))
        pull = amount * _PRUNING / math.sqrt(rows) * min(1, steps / _PRUNING_RAMP)
        kept = np.maximum(0.5, 1 - pull * (1 / strengths - 1 / strengths[:, -1:]))
        tall[:] = tall @ ((directions * kept[:, None, :]) @ directions.swapaxes(1, 2))


def _picked(rows: Array, weights: Array | None, count: int) -> Array:
    """So many of the rows, evenly spaced by weight."""
    if weights is None:
        return rows[np.arange(count) * len(rows) // count]
    totals = weights[rows].cumsum(dtype=np.float64)
    return rows[totals.searchsorted((np.arange(count) + 0.5) * (totals[-1] / count))]
