"""Linear corrections with many correlated predictors, kept as far as held-out rows bear out."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from xar_uq._base.arrays import Array
from xar_uq._maths.ridge import NormalEquations

# Given each row's output: the gradient of its cost, and a positive second derivative.
Derivatives = Callable[[Array], tuple[Array, Array]]
_PENALTIES = 10.0 ** np.arange(-5, 1.6, 0.5)  # for predictors of unit weighted size


class Linear(NamedTuple):
    coefficients: Array
    held_out: Array


def fit(
    predictors: Array,
    derivatives: Derivatives,
    folds: Array,
    steps: int,
    start: Array | float = 0.0,
) -> Linear:
    """Minimise a cost of ``coefficients @ predictors`` by reweighted ridge regressions.

    Each step takes the penalty that does best on held-out folds. It then penalises small
    coefficients more, which drops the predictors that say nothing.
    """
    members = [
        rows for fold in range(folds.max() + 1) if (rows := np.flatnonzero(folds == fold)).size
    ]
    parts = [predictors.take(rows, axis=1) for rows in members]
    output, prior = np.zeros(folds.size) + start, np.ones(len(predictors))
    for step in range(steps):
        gradient, curvature = derivatives(output)
        root = np.sqrt(curvature).astype(np.float32)
        target = ((curvature * output - gradient) / np.maximum(root, 1e-30)).astype(np.float32)
        weighted = [part * root[rows] for part, rows in zip(parts, members, strict=True)]
        grams = np.array([part @ part.T for part in weighted], float)
        pulls = np.array(
            [p @ target[rows] for p, rows in zip(weighted, members, strict=True)], float
        )
        sizes = np.sqrt(grams.sum(axis=0).diagonal())
        units = prior / np.where(sizes > 1e-6 * sizes.max(), sizes, np.inf)
        equations = NormalEquations(grams * units * units[:, None], pulls * units)
        *by_fold, whole = units * _best_ridge(equations)
        output = (whole.astype(np.float32) @ predictors).astype(float)
        if step >= steps - 3:
            strengths = np.abs(whole * sizes)
            prior = np.sqrt(0.02 + strengths / (strengths.max() + 1e-300))
    held_out = np.empty(folds.size)
    for part, rows, coefficients in zip(parts, members, by_fold, strict=True):
        held_out[rows] = coefficients.astype(np.float32) @ part
    return Linear(whole, held_out)


def _best_ridge(equations: NormalEquations) -> Array:
    """The coefficients without each fold and last from all the rows, at one penalty.

    That is the strongest whose held-out cost is within half a standard error of the best.
    """
    paths = equations.left_out().path(_PENALTIES)
    held_out = paths[:-1]
    costs = (held_out * (held_out @ equations.gram / 2 - equations.pull[:, None])).sum(axis=2)
    gaps = costs - costs[:, [costs.sum(axis=0).argmin()]]
    near = gaps.sum(axis=0) <= 0.5 * np.sqrt(len(gaps)) * gaps.std(axis=0)
    return np.asarray(paths[:, np.flatnonzero(near)[-1]])
