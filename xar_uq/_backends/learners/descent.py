"""Train an ensemble of networks by Adam, each stopped on its own validation fold."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace

import numpy as np

from xar_uq._backends.learners.network import Network
from xar_uq._backends.objectives.plain import Objective
from xar_uq._base import progress
from xar_uq._base.arrays import Array
from xar_uq._maths.extremes import are_even

_CHECK_EVERY = 40  # steps; scoring the held-out rows costs about as much as that many
_SHRINK_EVERY = 10  # steps, since each shrinking needs an eigendecomposition
_VALIDATION_ROWS = 8192  # for each member; bounds the time of a check
# A smaller gain does not renew patience. It is relative to a cost of at most 1, as that of
# errors of the usual size is; a few extreme ones may make it far larger.
_WORTHWHILE = 2e-5
# Once the cost has fallen by this share, there is no opening plateau left to wait out.
_OFF_PLATEAU, _USUAL_PATIENCE = 0.004, 240
_ENSEMBLE_SHARE = 0.3  # of the cost that stops a member; it damps one fold's luck
_DECAY_ROWS = 200  # weight decay is this over the row count; it gains 2 points on 100 rows of noise
_PRUNING = 120  # the pull on minor directions is this over the row count's square root
_PRUNING_RAMP = 600  # steps before that pull is at full strength, so directions can first emerge


@dataclass(frozen=True)
class Schedule:
    """One stage of training."""

    slope: Callable[[Objective, Array], Array]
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
        self._training_rows = [rows for rows, _ in splits]
        longest, weights = max(len(rows) for _, rows in splits), objective.weights
        self._cumulative: list[Array] | None = None
        if are_even(weights):
            count = min(_VALIDATION_ROWS, longest)
            held = np.stack([rows[np.arange(count) * len(rows) // count] for _, rows in splits])
        else:  # rows are drawn in proportion to their weights, and then count equally
            count = min(_VALIDATION_ROWS, 2 * longest)
            levels = (np.arange(count) + 0.5) / count
            held = np.stack([r[_cumulative(weights[r]).searchsorted(levels)] for _, r in splits])
            self._cumulative = [_cumulative(weights[rows]) for rows in self._training_rows]
            objective = replace(objective, weights=np.ones_like(weights))
        self._objective = objective
        self._held, self._held_objective = held, objective.subset(held)

    def train(self, schedule: Schedule) -> None:
        """Leave each member at the running average of its steps that validated best."""
        network, sizes = self.network, self.network.sizes
        gradient = Network(np.zeros_like(network.parameters), sizes)
        average = Network(network.parameters.copy(), sizes)
        adam = _Adam(network.parameters, schedule.learning_rate)
        best, lowest = network.parameters.copy(), np.full(len(network.parameters), np.inf)
        found_at, first = np.zeros(len(best)), self._validate(network).mean()
        while adam.steps < schedule.steps:
            for rows in self._batches(schedule.batch_size):
                activations = network.forward(self._matrix.take(rows, axis=0))
                slope = schedule.slope(self._objective.subset(rows), activations[-1][:, 0])
                network.backward(activations, slope, gradient)
                adam.step(gradient.parameters)
                if adam.steps % _SHRINK_EVERY == 0:
                    self._shrink(_SHRINK_EVERY * schedule.learning_rate, adam.steps)
                share = max(0.02, 8 / (adam.steps + 8))
                average.parameters += share * (network.parameters - average.parameters)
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
        shape = (_CHECK_EVERY, min(size, len(self._matrix)))
        if self._cumulative is None:
            places = [self._rng.integers(len(rows), size=shape) for rows in self._training_rows]
        else:
            places = [shares.searchsorted(self._rng.random(shape)) for shares in self._cumulative]
        drawn = [rows[own] for rows, own in zip(self._training_rows, places, strict=True)]
        return np.stack(drawn, axis=1)

    def _validate(self, network: Network) -> Array:
        """Held-out CRPS per member, blended with the ensemble's."""
        objective, firsts = self._held_objective, range(0, self._held.shape[1], 512)
        parts = (self._matrix.take(self._held[:, first : first + 512], axis=0) for first in firsts)
        crps = objective.row_crps(np.hstack([network.forward(part)[-1][:, 0] for part in parts]))
        costs: Array = (crps * objective.weights).sum(axis=1, dtype=np.float64)
        return costs + _ENSEMBLE_SHARE * (float(costs.mean()) - costs)

    def _shrink(self, amount: float, steps: int) -> None:
        """Decay all weights, and the first layer's minor directions faster.

        σ usually depends on a few combinations of the inputs, and this leaves just those.
        """
        rows = len(self._matrix)
        for weights, _ in self.network.layers:
            weights *= 1 - min(0.1, amount * _DECAY_ROWS / rows)
        first = self.network.layers[0][0]
        tall = first if first.shape[1] >= first.shape[2] else first.swapaxes(1, 2)
        squares, directions = np.linalg.eigh(tall.swapaxes(1, 2) @ tall)
        strengths = np.sqrt(np.maximum(squares, 1e-12))
        pull = amount * _PRUNING / math.sqrt(rows) * min(1, steps / _PRUNING_RAMP)
        kept = np.maximum(0.5, 1 - pull * (1 / strengths - 1 / strengths[:, -1:]))
        tall[:] = tall @ ((directions * kept[:, None, :]) @ directions.swapaxes(1, 2))


def _cumulative(weights: Array) -> Array:
    totals = weights.cumsum(dtype=np.float64)
    return np.asarray(totals / totals[-1])


class _Adam:
    def __init__(self, parameters: Array, learning_rate: float) -> None:
        self._parameters, self._learning_rate, self.steps = parameters, learning_rate, 0
        self._mean, self._square = np.zeros_like(parameters), np.zeros_like(parameters)

    def step(self, gradient: Array) -> None:
        self.steps += 1
        self._mean += 0.1 * (gradient - self._mean)
        self._square += 0.01 * (gradient * gradient - self._square)
        rate = self._learning_rate * math.sqrt(1 - 0.99**self.steps) / (1 - 0.9**self.steps)
        self._parameters -= rate * self._mean / (np.sqrt(self._square) + 1e-8)
