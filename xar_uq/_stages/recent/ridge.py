"""Fit a linear model with many correlated predictors to any smooth cost, with a ridge penalty.

The stage of recent errors uses this for its regressions on CRPS. The method is iteratively
reweighted least squares, in which each step is a ridge regression (Hoerl and Kennard, 1970) whose
penalty is chosen by cross-validation. The last steps penalise small coefficients more, as an
adaptive ridge does, which drops the predictors that say nothing.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from xar_uq._base.arrays import Array
from xar_uq._maths.ridge import NormalEquations

# From the model's (row,) outputs to the gradient of each row's cost, and a positive curvature.
Derivatives = Callable[[Array], tuple[Array, Array]]

_PENALTIES = 10.0 ** np.arange(-5, 1.6, 0.5)  # for predictors of unit weighted size
_ADAPTIVE_STEPS = 2  # so many of the last steps penalise small coefficients more
_LEAST_PRIOR_VARIANCE = 0.02  # of a coefficient in those steps, where the strongest has about 1


class LinearFit(NamedTuple):
    """A fitted linear model, which has no intercept."""

    coefficients: Array  # (predictor,), from all the rows
    held_out: Array  # (row,): each row's output, from the fit that left out its fold

    def moved_toward(self, other: "LinearFit", share: float) -> "LinearFit":
        """Return the fit that lies a share of the way, from 0 to 1, toward another."""
        return LinearFit(
            self.coefficients + share * (other.coefficients - self.coefficients),
            self.held_out + share * (other.held_out - self.held_out),
        )


def fit(
    predictors: Array,
    derivatives: Derivatives,
    folds: Array,
    steps: int,
    start: Array | float = 0.0,
) -> LinearFit:
    """Minimise a cost of the outputs ``coefficients @ predictors``.

    Parameters
    ----------
    predictors : (predictor, row)
        In any units, since each is scaled before it is penalised.
    derivatives
        Of each row's weighted cost, with respect to its output.
    folds : (row,)
        The number of each row's fold, for cross-validation.
    steps
        How many ridge regressions are made.
    start : (row,) or float
        The outputs at which the derivatives are first taken.
    """
    fold_rows = [np.flatnonzero(folds == fold) for fold in range(folds.max() + 1)]
    fold_rows = [rows for rows in fold_rows if rows.size]
    fold_predictors = [predictors.take(rows, axis=1) for rows in fold_rows]

    outputs = np.zeros(folds.size) + start
    prior_scales = np.ones(len(predictors))
    for step in range(steps):
        gram, pull = _newton_equations(fold_predictors, fold_rows, outputs, derivatives)
        sizes = np.sqrt(gram.sum(axis=0).diagonal())
        # Each predictor is scaled to its prior. One that is all but zero is left out.
        scales = prior_scales / np.where(sizes > 1e-6 * sizes.max(), sizes, np.inf)
        equations = NormalEquations(gram * scales * scales[:, None], pull * scales)
        *without_fold, coefficients = scales * _cross_validated_ridge(equations)
        outputs = (coefficients.astype(np.float32) @ predictors).astype(float)
        if step + 1 >= steps - _ADAPTIVE_STEPS:
            strengths = np.abs(coefficients * sizes)
            prior_scales = np.sqrt(_LEAST_PRIOR_VARIANCE + strengths / (strengths.max() + 1e-300))

    held_out = np.empty(folds.size)
    for part, rows, fold_coefficients in zip(fold_predictors, fold_rows, without_fold, strict=True):
        held_out[rows] = fold_coefficients.astype(np.float32) @ part
    return LinearFit(coefficients, held_out)


def _newton_equations(
    fold_predictors: list[Array], fold_rows: list[Array], outputs: Array, derivatives: Derivatives
) -> NormalEquations:
    """Return each fold's normal equations, for the cost as a quadratic about the (row,) outputs.

    For each fold, ``fold_rows`` has the indices of its rows, and ``fold_predictors`` has their
    (predictor, row) values.
    """
    gradient, curvature = derivatives(outputs)
    root_weights = np.sqrt(curvature).astype(np.float32)
    # The working response, output − gradient / curvature, times the root of the weight:
    target = ((curvature * outputs - gradient) / np.maximum(root_weights, 1e-30)).astype(np.float32)
    grams = []
    pulls = []
    for part, rows in zip(fold_predictors, fold_rows, strict=True):
        weighted = part * root_weights[rows]
        grams.append(weighted @ weighted.T)
        pulls.append(weighted @ target[rows])
    return NormalEquations(np.array(grams, float), np.array(pulls, float))


def _cross_validated_ridge(equations: NormalEquations) -> Array:
    """Return (fold + 1, predictor) coefficients: without each fold, and last from all the rows.

    The penalty is the strongest whose held-out cost is within half a standard error of the least.
    """
    paths = equations.leave_each_fold_out().path(_PENALTIES)  # (fold + 1, penalty, predictor)
    without_fold = paths[:-1]
    # With the fold's own equations G and p, the cost of coefficients c is cᵀ G c / 2 − cᵀ p.
    costs = without_fold * (without_fold @ equations.gram / 2 - equations.right_side[:, None])
    costs = costs.sum(axis=2)  # (fold, penalty)
    best = costs.sum(axis=0).argmin()
    excess = costs - costs[:, [best]]
    is_near_best = excess.sum(axis=0) <= 0.5 * np.sqrt(len(excess)) * excess.std(axis=0)
    strongest = np.flatnonzero(is_near_best)[-1]
    return np.asarray(paths[:, strongest])
