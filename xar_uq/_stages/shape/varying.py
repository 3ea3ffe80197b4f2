"""Deform a table along the skew and tail indices, as far as held-out rows bear out.

A deformation is a shift of the median, and the logarithm of a stretch in each of eight segments, so
it cannot make quantiles cross. Deformations add up, and the outermost stretches carry on outward.
"""

from dataclasses import dataclass

import numpy as np
import scipy

from xar_uq._base.arrays import Array
from xar_uq._maths.blocks import james_stein, mean_and_error
from xar_uq._maths.distributions import shapes
from xar_uq._stages.contract.sample import on_rows
from xar_uq._stages.shape.indices import INDICES
from xar_uq._stages.shape.standardised import StandardisedErrors

_FOLDS, _MOST_ROWS, _STEPS = 4, 16_000, 3  # bound the time, which is their product
_CAUTION = 1.5  # standard errors that a gain must exceed
# About even in normal scores, so that the tails have a say.
_LEVELS = np.array([0.02, 0.07, 0.16, 0.3, 0.5, 0.7, 0.84, 0.93, 0.98])[:, None]
_ENDS = np.array([-18, -13, -9, -5, 0, 5, 9, 13, 18]) / 8  # of the segments, as normal scores
_MOST_STRETCH = 1.5  # in the logarithm, per step
_SIZE = _ENDS.size


def varied(errors: StandardisedErrors, table: Array, z: Array) -> Array:
    """A grid of tables, (skew, tails, knots). An axis without evidence has one node."""
    total = np.zeros((1, 1, _SIZE))
    for axis, index in enumerate(INDICES):
        if np.ndim(getattr(errors.parameters, index.key)):
            total = _Axis(errors, table, z, total, axis).added()
    return _deformed(table, total) if total.any() else table[None, None]


def _shape(grid: Array) -> shapes.Empirical:
    return shapes.Empirical.stacked([grid[None]])


@dataclass(frozen=True, eq=False)
class _Axis:
    """One more index along which to deform a table."""

    errors: StandardisedErrors
    table: Array
    z: Array  # with censored values drawn
    so_far: Array  # the deformations along the earlier indices
    axis: int

    def added(self) -> Array:
        """The deformations with this index's, shrunk by their gain on held-out rows."""
        errors, rng = self.errors, np.random.default_rng(0)
        rows = np.sort(rng.choice(self.z.size, min(self.z.size, _MOST_ROWS), replace=False))
        folds, gains = errors.blocks[rows] % _FOLDS, np.zeros(rows.size)
        for fold in np.unique(folds):
            own, change = folds == fold, self._estimated(rows[folds != fold])
            gains[own] = self._pinball(0 * change, rows[own]) - self._pinball(change, rows[own])
        weights = errors.weights[rows] / errors.weights[rows].sum()
        gain, error = mean_and_error(gains, errors.blocks[rows], weights)
        strength = james_stein(max(gain, 0.0), _CAUTION * error)
        return self._with(strength * self._estimated(rows)) if strength else self.so_far

    def _with(self, change: Array) -> Array:
        return np.asarray(self.so_far + np.expand_dims(change, 1 - self.axis))

    def _estimated(self, rows: Array) -> Array:
        """Several steps, since each node's rows are shared with its neighbours."""
        index = INDICES[self.axis]
        positions = getattr(self.errors.parameters, index.key)[rows]
        weights = self.errors.weights[rows] * _node_shares(positions, len(index.levels))
        change = np.zeros((len(weights), _SIZE))
        for _ in range(_STEPS if rows.size else 0):
            grid = _deformed(self.table, self._with(change))
            normal = (shape := _shape(grid)).to_normal(
                self.z[rows], self.errors.corners(shape, rows)
            )
            change += _step(grid.mean(axis=1 - self.axis), normal, weights)
        return change

    def _pinball(self, change: Array, rows: Array) -> Array:
        """Each row's mean quantile loss, in the errors' units and within the bounds."""
        errors, shape = self.errors, _shape(_deformed(self.table, self._with(change)))
        quantiles = shape.from_normal(scipy.special.ndtri(_LEVELS), errors.corners(shape, rows))
        misses = errors.z[rows] - on_rows(errors.bounds, rows).clip(quantiles)
        sigma = on_rows(errors.parameters, rows).sigma
        return np.asarray(sigma * (misses * (_LEVELS - (misses < 0))).mean(axis=0))


def _node_shares(positions: Array, nodes: int) -> Array:
    """(nodes, rows): each row's share in the evenly spaced nodes on either side of it."""
    return np.maximum(0, 1 - np.abs(positions * (nodes - 1) - np.arange(nodes)[:, None]))


def _step(tables: Array, normal: Array, weights: Array) -> Array:
    """(nodes, `_SIZE`): what makes each node's table fit its rows better.

    ``normal`` holds the rows' normal scores under those tables, and ``weights`` a row per node.
    """
    order, levels = normal.argsort(), scipy.special.ndtr(_ENDS)
    steps = np.zeros((len(tables), _SIZE))
    for own, table, totals in zip(steps, tables, weights[:, order].cumsum(axis=1), strict=True):
        if totals[-1]:
            found = np.interp(levels * totals[-1], totals, normal[order])
            now, wanted = np.interp([_ENDS, found], shapes.knots(table.size), table)
            slack = 0.01 * np.diff(now).mean()
            stretches = np.log((np.diff(wanted) + slack) / (np.diff(now) + slack))
            own[:] = (wanted - now)[_SIZE // 2], *stretches.clip(-_MOST_STRETCH, _MOST_STRETCH)
    return steps


def _deformed(table: Array, deformations: Array) -> Array:
    """A table of quantiles for each deformation, which lie along the last axis."""
    normal = shapes.knots(table.size)
    middles, median = (normal[1:] + normal[:-1]) / 2, table.size // 2
    rises = np.diff(table) * np.exp(deformations[..., 1 + _ENDS[1:-1].searchsorted(middles)])
    result = np.concatenate([0 * rises[..., :1], rises.cumsum(axis=-1)], axis=-1)
    return np.asarray(result - result[..., [median]] + table[median] + deformations[..., :1])
