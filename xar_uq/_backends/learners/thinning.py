"""Fit the spline on a sample of the rows, which is enough for its few coefficients."""

from dataclasses import replace

import numpy as np

from xar_uq._backends.contract import Fit, Training
from xar_uq._backends.features import Features
from xar_uq._backends.learners import spline
from xar_uq._base.arrays import Array

ROWS = 16_000  # a hundred coefficients then cost under 0.1 % of CRPS, and the prior makes it less
_ROWS_AT_ONCE = 16_384


def fit_spline(whole: Training) -> Fit:
    """The state is the sample's, and there is a held-out output for every row."""
    if len(whole) <= 1.25 * ROWS:
        return spline.Spline().fit(whole)
    ((fit, without_fold),) = spline.solve([_sample_of(whole)])
    held_out = np.empty(len(whole))
    for fold, (_, rows) in enumerate(whole.splits()):
        state = without_fold[fold] if fold < len(without_fold) else fit.state
        for part in np.array_split(rows, 1 + rows.size // _ROWS_AT_ONCE):
            held_out[part] = spline.Spline().predict(state, whole.features.subset(part))
    return Fit(fit.state, held_out.clip(fit.held_out.min() - 3, fit.held_out.max() + 3))


def _sample_of(whole: Training) -> Training:
    """Some of the rows, in the same folds."""
    rows, weights = _drawn(whole.objective.weights)
    objective = replace(whole.objective.subset(rows), weights=weights / weights.sum())
    features = Features(whole.features.table.subset(rows).copy().with_cache())
    sample = Training(features, objective, whole.blocks[rows], whole.seed)
    sample.folds = whole.folds[rows]
    return sample


def _drawn(weights: Array) -> tuple[Array, Array]:
    """Rows, half of them drawn in proportion to their weights, and weights that undo that."""
    chances = np.minimum(ROWS * (weights + 1 / weights.size) / 2, 1)
    rows = np.flatnonzero(np.random.default_rng(0).random(weights.size) < chances)
    return rows, weights[rows] / chances[rows]
