"""Fit a ridge regression for each series, with the penalties that do best on held-out folds.

A series is a station, at one lead if there are several. The regressions give each series its random
intercept and slopes, or its factor on σ. Where the series have positions there are two rounds. A
series first gets the regression on its nearest neighbours' rows, and then what its own rows add.

Each round has one penalty for the intercept and one for all the slopes. They minimise the squared
error on held-out folds, by L-BFGS-B with the exact gradient. All of this is done on the normal
equations, stacked over folds and series, so the rows are read only once.
"""

import itertools
from collections.abc import Sequence
from typing import Any, NamedTuple, Self

import numpy as np
import scipy

from xar_uq._base.arrays import Array
from xar_uq._maths.ridge import NormalEquations
from xar_uq._stages.series_effects.series_rows import SeriesRows

_SERIES_IN_SEARCH = 1500  # for the penalties; bounds the time
_SERIES_AT_ONCE = 4096  # bounds the memory
_LOG_PENALTY_RANGE = np.log(0.1), np.log(1e6)  # a penalty is a number of rows
_STARTING_PENALTIES = 1.0, 30.0, 1000.0  # for the intercept; the slopes start at ten times as much


class _SeriesEquations(NormalEquations):
    """Normal equations: ``gram`` is (fold, series, term, term), ``pull`` (fold, series, term)."""

    def of_series(self, series: Array | slice) -> Self:
        """Pick some series by their (index,) or a slice, in double precision."""
        return type(self)(*(array[:, series].astype(np.float64) for array in self))

    def summed_by(self, matrix: Any) -> Self:
        """Add up the series' equations, with the weights in a sparse (result, series) matrix."""

        def summed(array: Array) -> Array:
            by_fold = [matrix @ fold.reshape(len(fold), -1) for fold in array]
            return np.array([total.reshape(-1, *array.shape[2:]) for total in by_fold])

        return type(self)(summed(self.gram), summed(self.right_side))

    def for_residuals(self, coefficients: Array) -> Self:
        """Return the equations for what (fold, series, term) coefficients leave of the target.

        Any further set of coefficients, beyond the folds of these equations, is ignored.
        """
        explained = _matrix_times_vector(self.gram, coefficients[: len(self.right_side)])
        return self._replace(right_side=self.right_side - explained)


class RidgeFit(NamedTuple):
    """The regressions of all the series.

    Attributes
    ----------
    coefficients : (fold + 1, series, term)
        Without each fold in turn, and last from all the rows.
    penalty
        On the intercept, in the round on the series' own rows. It is a number of rows.
    """

    coefficients: Array
    penalty: float


def fit(
    rows: SeriesRows, design: Sequence[Array], target: Array, importance: Array, neighbours: Any
) -> RidgeFit:
    """Fit how each series' regression differs from the one that all series share.

    Parameters
    ----------
    rows
        Gives each row its series, fold and weight.
    design : list of (row,)
        The values of each term. The first term is the intercept.
    target : (row,)
        The values to be explained.
    importance : (series,)
        The weight of each series' squared errors in choosing the penalties.
    neighbours : sparse (series, series) matrix, or None
        Each row has ones at a series' neighbours.
    """
    # What all the series share is left to the pooled model.
    equations = _without_shared_part(_equations_of(rows, design, target), importance)
    series_count = rows.keys.size
    coefficients = np.zeros((len(equations.right_side) + 1, series_count, len(design)))

    def from_neighbours(series: Array | slice) -> _SeriesEquations:
        return equations.summed_by(neighbours[series]).of_series(slice(None)).leave_each_fold_out()

    def from_own_rows(series: Array | slice) -> _SeriesEquations:
        return (
            equations.of_series(series).leave_each_fold_out().for_residuals(coefficients[:, series])
        )

    rng = np.random.default_rng(0)
    searched_count = min(series_count, _SERIES_IN_SEARCH)
    searched = np.sort(rng.choice(series_count, searched_count, replace=False))
    rounds = [from_own_rows] if neighbours is None else [from_neighbours, from_own_rows]
    for training_equations in rounds:
        validation = equations.of_series(searched).for_residuals(coefficients[:, searched])
        penalties = _best_penalties(training_equations(searched), validation, importance[searched])
        for first in range(0, series_count, _SERIES_AT_ONCE):
            slab = slice(first, first + _SERIES_AT_ONCE)
            coefficients[:, slab] += training_equations(slab).solved(penalties)
    return RidgeFit(coefficients, float(penalties[0]))


def _equations_of(rows: SeriesRows, design: Sequence[Array], target: Array) -> _SeriesEquations:
    """Sum the normal equations of each fold and series, from (row,) terms and a (row,) target."""
    pull = np.stack([rows.sums_by_fold(term * target) for term in design], axis=-1)
    gram = np.empty((*pull.shape, len(design)), np.float32)
    for i, j in itertools.combinations_with_replacement(range(len(design)), 2):
        gram[..., i, j] = gram[..., j, i] = rows.sums_by_fold(design[i] * design[j])
    return _SeriesEquations(gram, pull)


def _without_shared_part(equations: _SeriesEquations, importance: Array) -> _SeriesEquations:
    """Take out, fold by fold, one regression on all the series with their (series,) weights."""
    weights = (importance / importance.mean()).astype(np.float32)
    totals = (np.einsum("fs...,s->f...", array, weights)[:, None] for array in equations)
    pooled = _SeriesEquations(*totals).of_series(slice(1))
    term_count = equations.right_side.shape[-1]
    return equations.for_residuals(pooled.solved(np.ones(term_count)))


def _matrix_times_vector(matrices: Array, vectors: Array) -> Array:
    """Multiply (..., term, term) matrices by (..., term) vectors."""
    return np.einsum("...ij,...j->...i", matrices, vectors)


def _best_penalties(
    training: _SeriesEquations, validation: _SeriesEquations, importance: Array
) -> Array:
    """Return the (term,) penalties, one for the intercept and one for all slopes, that do best.

    Parameters
    ----------
    training
        The equations without each fold in turn, and last with all the rows.
    validation
        The equations of each fold alone.
    importance : (series,)
        The weight of each series' squared errors.
    """
    training = _SeriesEquations(training.gram[:-1], training.right_side[:-1])
    term_count = training.right_side.shape[-1]
    penalty_of_term = np.minimum(np.arange(term_count), 1)  # 0 for the intercept, 1 for a slope
    weights = importance[:, None] / importance.sum()

    def cost_and_gradient(log_penalties: Array) -> tuple[float, Array]:
        """Return the held-out squared error, less a constant, and its (2,) gradient."""
        penalties = np.exp(log_penalties)[penalty_of_term]
        inverse = np.linalg.inv(training.gram + np.diag(penalties))
        coefficients = _matrix_times_vector(inverse, training.right_side)
        # With the validation equations G and p, the cost is cᵀ G c − 2 cᵀ p.
        misfit = (
            _matrix_times_vector(validation.gram, coefficients) - validation.right_side
        ) * weights
        cost = (coefficients * (misfit - validation.right_side * weights)).sum()
        sensitivity = (_matrix_times_vector(inverse, misfit) * coefficients).sum(axis=(0, 1))
        gradient_by_term = -2 * penalties * sensitivity
        return float(cost), np.bincount(penalty_of_term, gradient_by_term, 2)

    starts = [np.log([penalty, 10 * penalty]) for penalty in _STARTING_PENALTIES]
    start = min(starts, key=lambda log_penalties: cost_and_gradient(log_penalties)[0])
    starting_cost, _ = cost_and_gradient(start)
    unit = abs(starting_cost) + 1e-300

    def in_percent(log_penalties: Array) -> tuple[float, Array]:
        """Scale the cost and its (2,) gradient, so that one tolerance suits any data."""
        cost, gradient = cost_and_gradient(log_penalties)
        return 100 * cost / unit, 100 * gradient / unit

    best = scipy.optimize.minimize(
        in_percent,
        start,
        jac=True,
        bounds=[_LOG_PENALTY_RANGE] * 2,
        options={"maxfun": 25, "ftol": 1e-5},
    )
    return np.asarray(np.exp(best.x)[penalty_of_term])
