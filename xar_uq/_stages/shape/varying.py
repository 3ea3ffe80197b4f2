"""Let the errors' shape vary, by deforming its table of quantiles along indices of skew and tails.

The *shape* is the distribution of the standardised residuals z, tabulated at fixed normal scores.
Earlier stages give each row a *position* from 0 to 1 along an index of skew and one of tail weight.
Each index has a few evenly spaced *nodes*, and each node's table is fitted to the quantiles of the
rows near it.

A *deformation* is nine numbers: a shift of the median, and the logarithm of a stretch in each of
eight segments of the table. So it cannot make quantiles cross. The outermost stretches carry on
outward, and the deformations along the two indices add up. Each index's deformations are multiplied
by the James–Stein factor, max(0, 1 − (1.5 × standard error / gain)²), of their cross-validated gain
in quantile (pinball) loss.
"""

from dataclasses import dataclass

import numpy as np
import scipy

from xar_uq._base.arrays import Array
from xar_uq._maths.blocks import james_stein, mean_and_error
from xar_uq._maths.distributions import shapes
from xar_uq._stages.contract.sample import select_rows
from xar_uq._stages.shape.indices import SHAPE_INDICES
from xar_uq._stages.shape.standardised import StandardisedErrors

# The time of a fit is the product of these three.
_FOLDS = 4
_MAX_ROWS = 16_000
_ITERATIONS = 3
_SIGNIFICANT_T = 1.5  # the standard errors that a gain must exceed
# The levels of the quantile loss are about even in normal scores, so that the tails have a say.
_LOSS_LEVELS = np.array([0.02, 0.07, 0.16, 0.3, 0.5, 0.7, 0.84, 0.93, 0.98])[:, None]
_SEGMENT_ENDS = np.array([-18, -13, -9, -5, 0, 5, 9, 13, 18]) / 8  # as normal scores
_MAX_LOG_STRETCH = 1.5  # in one iteration
_DEFORMATION_SIZE = _SEGMENT_ENDS.size  # a shift, and a stretch for each segment


def vary_table(residuals: StandardisedErrors, table: Array, z: Array) -> Array:
    """Deform one table of quantiles into a grid of tables.

    Parameters
    ----------
    residuals : StandardisedErrors
        The rows, with their positions along each index that was learned.
    table : (knot,)
        The quantiles of all the rows' z.
    z : (row,)
        The standardised residuals, with censored ones drawn beyond their bound.

    Returns
    -------
    (skew node, tails node, knot)
        An index along which the shape does not clearly vary has one node.
    """
    deformations = np.zeros((1, 1, _DEFORMATION_SIZE))
    for axis, index in enumerate(SHAPE_INDICES):
        positions = getattr(residuals.parameters, index.key)
        if np.ndim(positions):
            deformations = _AxisFit(residuals, table, z, deformations, axis).add_deformations()
    return _deform(table, deformations) if deformations.any() else table[None, None]


def _as_shape(grid: Array) -> shapes.Empirical:
    """Make a distribution of a grid of tables, (skew node, tails node, knot)."""
    return shapes.Empirical.stacked([grid[None]])


@dataclass(frozen=True, eq=False)
class _AxisFit:
    """The problem of fitting the deformations, (node, deformation), along one more index.

    Attributes
    ----------
    residuals : StandardisedErrors
        The rows, with their weights, blocks of time and positions.
    table : (knot,)
        The quantiles before any deformation.
    z : (row,)
        The standardised residuals, with censored ones drawn beyond their bound.
    earlier_deformations : (skew node, tails node, deformation)
        The sum of the deformations along the earlier indices.
    axis : int
        0 for skew, and 1 for tails.
    """

    residuals: StandardisedErrors
    table: Array
    z: Array
    earlier_deformations: Array
    axis: int

    def add_deformations(self) -> Array:
        """Add this index's deformations to the earlier ones, shrunk by their held-out gain."""
        rng = np.random.default_rng(0)
        rows = np.sort(rng.choice(self.z.size, min(self.z.size, _MAX_ROWS), replace=False))
        blocks = self.residuals.blocks[rows]
        folds = blocks % _FOLDS
        gains = np.zeros(rows.size)
        for fold in np.unique(folds):
            is_held_out = folds == fold
            deformations = self._estimate(rows[~is_held_out])
            loss_without = self._quantile_loss(0 * deformations, rows[is_held_out])
            loss_with = self._quantile_loss(deformations, rows[is_held_out])
            gains[is_held_out] = loss_without - loss_with

        weights = self.residuals.weights[rows] / self.residuals.weights[rows].sum()
        gain, gain_error = mean_and_error(gains, blocks, weights)
        strength = james_stein(max(gain, 0.0), _SIGNIFICANT_T * gain_error)
        if not strength:
            return self.earlier_deformations
        return self._combined(strength * self._estimate(rows))

    def _combined(self, deformations: Array) -> Array:
        """Add (node, deformation) along this axis to the grid of earlier deformations."""
        other_axis = 1 - self.axis
        return np.asarray(self.earlier_deformations + np.expand_dims(deformations, other_axis))

    def _estimate(self, rows: Array) -> Array:
        """Fit the deformations, (node, deformation), to the rows at the indices ``rows``.

        That takes several iterations, since each node shares its rows with its neighbours.
        """
        index = SHAPE_INDICES[self.axis]
        positions = getattr(self.residuals.parameters, index.key)[rows]
        node_count = len(index.node_levels)
        weights = self.residuals.weights[rows] * _node_shares(positions, node_count)
        deformations = np.zeros((node_count, _DEFORMATION_SIZE))
        if not rows.size:
            return deformations
        for _ in range(_ITERATIONS):
            grid = _deform(self.table, self._combined(deformations))
            shape = _as_shape(grid)
            scores = shape.to_normal(self.z[rows], self.residuals.corners(shape, rows))
            node_tables = grid.mean(axis=1 - self.axis)
            deformations += _matching_deformations(node_tables, scores, weights)
        return deformations

    def _quantile_loss(self, deformations: Array, rows: Array) -> Array:
        """Score deformations (node, deformation) by the mean pinball loss of each of ``rows``.

        The loss is in the errors' units, and of quantiles that are held within any bounds.
        """
        residuals = self.residuals
        shape = _as_shape(_deform(self.table, self._combined(deformations)))
        corners = residuals.corners(shape, rows)
        quantiles = shape.from_normal(scipy.special.ndtri(_LOSS_LEVELS), corners)  # (level, row)
        misses = residuals.z[rows] - select_rows(residuals.bounds, rows).clip(quantiles)
        losses = misses * (_LOSS_LEVELS - (misses < 0))
        sigma = select_rows(residuals.parameters, rows).sigma
        return np.asarray(sigma * losses.mean(axis=0))


def _node_shares(positions: Array, node_count: int) -> Array:
    """Share each row between the two nodes around its position (row,), as (node, row)."""
    distances = np.abs(positions * (node_count - 1) - np.arange(node_count)[:, None])
    return np.maximum(0, 1 - distances)


def _matching_deformations(tables: Array, scores: Array, weights: Array) -> Array:
    """Find the deformation that brings each node's table to the quantiles of its rows.

    Parameters
    ----------
    tables : (node, knot)
        The present quantiles of z.
    scores : (row,)
        The rows' normal scores under those tables, which would be standard normal if they fitted.
    weights : (node, row)
        Each row's weight, times its share in each node.

    Returns
    -------
    (node, deformation)
        Zero for a node that has no rows.
    """
    order = scores.argsort()
    sorted_scores = scores[order]
    cumulative_weights = weights[:, order].cumsum(axis=1)
    levels = scipy.special.ndtr(_SEGMENT_ENDS)
    deformations = np.zeros((len(tables), _DEFORMATION_SIZE))
    for node, (table, totals) in enumerate(zip(tables, cumulative_weights, strict=True)):
        if not totals[-1]:
            continue
        observed_scores = np.interp(levels * totals[-1], totals, sorted_scores)
        knots = shapes.knots(table.size)
        present, observed = np.interp([_SEGMENT_ENDS, observed_scores], knots, table)
        padding = 0.01 * np.diff(present).mean()  # keeps a segment of no width from the logarithm
        log_stretches = np.log((np.diff(observed) + padding) / (np.diff(present) + padding))
        median = _SEGMENT_ENDS.size // 2
        deformations[node, 0] = observed[median] - present[median]
        deformations[node, 1:] = log_stretches.clip(-_MAX_LOG_STRETCH, _MAX_LOG_STRETCH)
    return deformations


def _deform(table: Array, deformations: Array) -> Array:
    """Apply deformations (..., deformation) to a table of quantiles (knot,), giving (..., knot)."""
    knots = shapes.knots(table.size)
    midpoints = (knots[1:] + knots[:-1]) / 2
    segments = _SEGMENT_ENDS[1:-1].searchsorted(midpoints)
    rises = np.diff(table) * np.exp(deformations[..., 1 + segments])
    stretched = np.concatenate([0 * rises[..., :1], rises.cumsum(axis=-1)], axis=-1)
    median = table.size // 2
    shifts = deformations[..., :1]
    return np.asarray(stretched - stretched[..., [median]] + table[median] + shifts)
