"""Train the neural-network backend's ensemble by Adam, with cross-validated early stopping.

Each network, or *member*, leaves out one fold of the rows, and trains on random batches of the
rest. All take the same number of steps: that at which the cost of their held-out outputs, taken
together, is least. Every few steps the first layer's minor singular values are shrunk, which is
nearest to a proximal step on a nuclear-norm penalty.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import NamedTuple

import numpy as np

from xar_uq._backends.learners.adam import AdamOptimiser
from xar_uq._backends.learners.network import NetworkEnsemble
from xar_uq._backends.objectives.plain import Objective
from xar_uq._base import progress
from xar_uq._base.arrays import Array
from xar_uq._base.threads import repeated_map
from xar_uq._maths.extremes import are_all_equal

_CHECK_EVERY = 40  # steps between validations, which each cost about as much as that many steps
_SHRINK_EVERY = 20  # steps, since each shrinking needs an eigendecomposition
_FEWEST_RESAMPLED_ROWS = 32_768  # enough to stand for uneven weights closely
_VALIDATION_ROWS = 8192  # at most, for each member; bounds the time of a validation
# A smaller gain does not renew patience. It is relative to a cost of at most 1, as that of
# errors of the usual size is; a few extreme errors may make the cost far larger.
_LEAST_GAIN = 5e-5
_PATIENCE_SHARE = 0.3  # the patience is at least this share of the steps so far
_RANK_PENALTY = 120  # the penalty on minor singular values is this over the row count's square root
_RANK_PENALTY_RAMP = 600  # steps to full strength, so that directions can first emerge


@dataclass(frozen=True)
class Schedule:
    """The settings of one phase of training.

    Attributes
    ----------
    on_likelihood
        Whether steps follow a robust Gaussian likelihood, in place of the objective's own cost.
    learning_rate
        Adam's step size.
    batch_size
        The rows in each member's batch.
    steps
        The most steps to take.
    patience
        The phase ends after so many steps without a gain in the held-out cost.
    """

    on_likelihood: bool
    learning_rate: float
    batch_size: int
    steps: int
    patience: int


@dataclass(frozen=True, eq=False)
class _Team:
    """Members that step together, since one stacked matrix product costs little more than one.

    Attributes
    ----------
    network
        A view of these members' parameters in the whole ensemble.
    training_rows
        For each member, the indices of the rows from which it draws its batches.
    validation_rows : (member, row)
        The indices of the rows on which each member is validated.
    rng
        The source of the batches.
    """

    network: NetworkEnsemble
    training_rows: list[Array]
    validation_rows: Array
    rng: np.random.Generator

    def halves(self) -> list["_Team"]:
        """Split the members into two teams, to step on a thread each."""
        middle = len(self.training_rows) // 2
        teams = []
        for members in slice(middle), slice(middle, None):
            view = NetworkEnsemble(self.network.parameters[members], self.network.sizes)
            (rng,) = self.rng.spawn(1)
            team = _Team(view, self.training_rows[members], self.validation_rows[members], rng)
            teams.append(team)
        return teams

    def draw_batches(self, size: int) -> Array:
        """Draw (step, member, batch row) row indices, for the steps up to the next validation."""
        by_member = []
        for rows in self.training_rows:
            draws = self.rng.integers(rows.size, size=(_CHECK_EVERY, size), dtype=np.uint32)
            by_member.append(rows.take(draws))
        return np.stack(by_member, axis=1)


class _Job(NamedTuple):
    """One thread's work: a team, and the optimiser that trains a copy of its networks."""

    team: _Team
    optimiser: AdamOptimiser


class EnsembleTrainer:
    """Train an ensemble of networks in place, one phase at a time.

    Parameters
    ----------
    network
        The ensemble, with one member for each split.
    matrix : (row, feature)
        The design matrix, as float32.
    objective
        The cost of the networks' outputs.
    splits
        For each member, the indices of its training rows and of its validation rows.
    rng
        The source of the batches.
    """

    def __init__(
        self,
        network: NetworkEnsemble,
        matrix: Array,
        objective: Objective,
        splits: Sequence[tuple[Array, Array]],
        rng: np.random.Generator,
    ) -> None:
        largest_fold = max(len(fold) for _, fold in splits)
        if are_all_equal(objective.weights):
            weights = None
            training_rows = [rows for rows, _ in splits]
            validation_count = min(_VALIDATION_ROWS, largest_fold)
        else:
            # Rows are resampled in proportion to their weights, and then count equally.
            weights = objective.weights
            training_rows = [
                _resample(rows, weights, 2 * rows.size + _FEWEST_RESAMPLED_ROWS)
                for rows, _ in splits
            ]
            validation_count = min(_VALIDATION_ROWS, 2 * largest_fold)
            objective = replace(objective, weights=np.ones_like(weights))
        validation_rows = np.stack(
            [_resample(fold, weights, validation_count) for _, fold in splits]
        )
        self._all_members = _Team(network, training_rows, validation_rows, rng)
        self._matrix = matrix
        self._objective = objective
        self._validation_objective = objective.subset(validation_rows.ravel())

    def train(self, schedule: Schedule) -> None:
        """Run one phase, and keep the running average of the parameters that validated best."""
        jobs = self._plan_jobs(schedule)
        lowest_cost = math.inf
        steps = 0
        steps_at_last_gain = 0
        with repeated_map(len(jobs)) as map_on_threads:
            while steps < schedule.steps:
                stride = self._steps_until_validation(steps, schedule)
                outputs = map_on_threads(partial(self._advance, schedule, stride), jobs)
                steps += stride
                progress.advance(stride)

                cost = self._validation_objective.even_cost(np.concatenate(outputs).ravel())
                if cost < lowest_cost - _LEAST_GAIN * min(lowest_cost, 1):
                    steps_at_last_gain = steps
                if cost < lowest_cost:
                    lowest_cost = cost
                    for team, optimiser in jobs:
                        team.network.parameters[:] = optimiser.average.parameters
                if steps - steps_at_last_gain >= max(schedule.patience, _PATIENCE_SHARE * steps):
                    break
        progress.advance(max(0, schedule.steps - steps))

    def _plan_jobs(self, schedule: Schedule) -> list[_Job]:
        """Share the members between two threads if the steps are compiled, and else use one."""

        def job_for(team: _Team) -> _Job:
            optimiser = AdamOptimiser(
                team.network,
                matrix=self._matrix,
                objective=self._objective,
                on_likelihood=schedule.on_likelihood,
            )
            return _Job(team, optimiser)

        single_job = job_for(self._all_members)
        if not single_job.optimiser.is_compiled:
            return [single_job]  # steps in NumPy hold Python's lock, so threads would only queue
        return [job_for(team) for team in self._all_members.halves()]

    def _steps_until_validation(self, steps: int, schedule: Schedule) -> int:
        """Return how far to go on after ``steps``. Costly, large folds are scored half as often."""
        validation_count = self._all_members.validation_rows.shape[1]
        is_costly = validation_count > _CHECK_EVERY * schedule.batch_size // 4
        is_midway = 4 * _CHECK_EVERY <= steps < schedule.steps - _CHECK_EVERY
        return 2 * _CHECK_EVERY if is_costly and is_midway else _CHECK_EVERY

    def _advance(self, schedule: Schedule, steps: int, job: _Job) -> Array:
        """Take some steps, and return the (member, row) outputs on the team's validation rows."""
        team, optimiser = job
        row_count = len(self._matrix)
        for _ in range(steps // _CHECK_EVERY):
            batches = team.draw_batches(min(schedule.batch_size, row_count))
            for run_of_batches in batches.reshape(-1, _SHRINK_EVERY, *batches.shape[1:]):
                optimiser.take(run_of_batches, schedule.learning_rate)
                ramp = min(1, optimiser.steps / _RANK_PENALTY_RAMP)
                penalty = _RANK_PENALTY / math.sqrt(row_count) * ramp
                amount = _SHRINK_EVERY * schedule.learning_rate * penalty
                _shrink_first_layer(optimiser.network, amount)
        return optimiser.average.outputs(self._matrix, team.validation_rows)


def _shrink_first_layer(network: NetworkEnsemble, amount: float) -> None:
    """Shrink the first layer's minor singular values in place, as a penalty on its rank would.

    A singular value s loses amount × (1 − s / the largest), and at most half of itself. σ usually
    depends on a few combinations of the inputs, and this leaves just those. It halves the excess
    CRPS on the five-input case of Camporeale et al. (2019).
    """
    weights = network.layers[0].weights
    _, unit_count, feature_count = weights.shape
    # The taller orientation has the smaller Gram matrix.
    tall = weights if unit_count >= feature_count else weights.swapaxes(1, 2)
    eigenvalues, directions = np.linalg.eigh(tall.swapaxes(1, 2) @ tall)
    singular_values = np.sqrt(np.maximum(eigenvalues, 1e-12))  # the largest comes last
    factors = np.maximum(0.5, 1 - amount * (1 / singular_values - 1 / singular_values[:, -1:]))
    tall[:] = tall @ ((directions * factors[:, None, :]) @ directions.swapaxes(1, 2))


def _resample(rows: Array, weights: Array | None, count: int) -> Array:
    """Pick ``count`` of some row indices, evenly spaced by weight (systematic resampling).

    ``weights`` is (row,) for all the training rows, or None if they are equal. Rows may repeat.
    """
    if weights is None:
        return rows[np.arange(count) * len(rows) // count]
    cumulative = weights[rows].cumsum(dtype=np.float64)
    targets = (np.arange(count) + 0.5) * (cumulative[-1] / count)
    return rows[cumulative.searchsorted(targets)]
