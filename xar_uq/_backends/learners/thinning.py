"""Fit the additive spline on a sample of a long record, which is enough for its few coefficients.

The backend ``"auto"`` fits its spline so, to save time. Rows are drawn by Poisson sampling, and are
weighted by the inverse of their chances (Horvitz and Thompson, 1952). Every row, drawn or not,
still gets a held-out *output*, the scaled log σ or centre, by which the spline is judged.
"""

from dataclasses import replace

import numpy as np

from xar_uq._backends.contract import Fit, Training
from xar_uq._backends.features import Features
from xar_uq._backends.learners import spline
from xar_uq._base.arrays import Array

# The sample's expected size. Estimating a hundred coefficients from so many rows costs under 0.1 %
# of CRPS, and the spline's prior makes it less.
SAMPLE_ROWS = 16_000
_SAMPLE_ABOVE_ROWS = 1.25 * SAMPLE_ROWS  # with fewer, a sample would save little
_ROWS_AT_ONCE = 16_384  # for prediction
_OUTPUT_MARGIN = 3  # held-out outputs may lie this far beyond the range of the sample's


def fit_spline(training: Training) -> Fit:
    """Fit the spline, on a sample if the rows are many, and give every row a held-out output."""
    if len(training) <= _SAMPLE_ABOVE_ROWS:
        return spline.Spline().fit(training)
    (solution,) = spline.solve([_sample_of(training)])
    sample_fit, fold_states = solution

    held_out = np.empty(len(training))
    for fold, (_, fold_rows) in enumerate(training.splits()):
        # If the sample has no row of the last folds, its whole fit already leaves them out.
        state = fold_states[fold] if fold < len(fold_states) else sample_fit.state
        for rows in np.array_split(fold_rows, 1 + fold_rows.size // _ROWS_AT_ONCE):
            held_out[rows] = spline.Spline().predict(state, training.features.subset(rows))
    lowest = sample_fit.held_out.min() - _OUTPUT_MARGIN
    highest = sample_fit.held_out.max() + _OUTPUT_MARGIN
    return Fit(sample_fit.state, held_out.clip(lowest, highest))


def _sample_of(training: Training) -> Training:
    """Draw a weighted sample of the training rows, in which each row keeps its block and fold."""
    rows, weights = _draw_rows(training.objective.weights)
    objective = replace(training.objective.subset(rows), weights=weights / weights.sum())
    features = Features(training.features.table.subset(rows).copy().with_cache())
    sample = Training(features, objective, training.blocks[rows], training.seed)
    sample.folds = training.folds[rows]
    return sample


def _draw_rows(weights: Array) -> tuple[Array, Array]:
    """Draw about `SAMPLE_ROWS` rows: half in proportion to their weights, and half evenly.

    Parameters
    ----------
    weights : (row,)
        Sample weights that sum to one.

    Returns
    -------
    rows : (drawn row,)
        The indices, in increasing order.
    weights : (drawn row,)
        Each drawn row's weight, divided by its chance of being drawn.
    """
    chances = np.minimum(SAMPLE_ROWS * (weights + 1 / weights.size) / 2, 1)
    rows = np.flatnonzero(np.random.default_rng(0).random(weights.size) < chances)
    return rows, weights[rows] / chances[rows]
