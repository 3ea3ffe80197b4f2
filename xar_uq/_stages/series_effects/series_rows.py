"""The rows from which local corrections are learned, with sums over each series."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Self

import numpy as np
import scipy

from xar_uq._base.arrays import Array, look_up
from xar_uq._maths.blocks import FOLDS, james_stein
from xar_uq._maths.extremes import winsorised
from xar_uq._stages.contract.held_out import HeldOut
from xar_uq._stages.contract.recipe import Recipe
from xar_uq._stages.contract.sample import Sample

_NEIGHBOURS = 2, 8, 18  # on a line, a plane, and in more dimensions
_OUTLIER, _PRIOR_ROWS = 5.0, 10  # in a series' mean size; for that size


@dataclass(frozen=True, eq=False)
class SeriesRows:
    """A sample that suits the pooled model may leave a series few rows, so this can have more."""

    sample: Sample
    keys: Array  # of the series, sorted
    codes: Array  # each row's place among them
    blocks: Array
    folds: Array

    @classmethod
    def of(cls, held_out: HeldOut, sample: Sample) -> Self:
        """``sample`` is the held-out one, or `ample_sample`."""
        keys, codes = np.unique(sample.table.series, return_inverse=True)
        blocks = blocks_of(held_out, sample)
        return cls(sample, keys, codes, blocks, folds_in(held_out, blocks))

    @cached_property
    def worth(self) -> Array:
        """Each row's weight within its series, whose sum is the effective number of its rows."""
        weights = self.sample.weights / self.sample.weights.max()
        return weights * (self.totals(weights) / (self.totals(weights**2) + 1e-300))[self.codes]

    @cached_property
    def counts(self) -> Array:
        return self.totals(self.worth)

    @cached_property
    def _cells(self) -> Array:
        return self.folds * self.keys.size + self.codes

    def totals(self, values: Array) -> Array:
        return np.bincount(self.codes, values, self.keys.size)

    def means(self, values: Array) -> Array:
        """For each series, over the values that are not NaN."""
        known = ~np.isnan(values)
        counts = self.counts if known.all() else self.totals(self.worth * known)
        return self.totals(self.worth * np.where(known, values, 0)) / (counts + 1e-300)

    def centred(self, values: Array) -> tuple[Array, Array]:
        """The values about each series' mean, with gaps at zero, and those means."""
        means = self.means(values)
        return np.nan_to_num(values - means[self.codes].astype(values.dtype)), means

    def robust_anomalies(self, errors: Array) -> tuple[Array, Array]:
        """The errors about their series' level and winsorised, with weights for least squares.

        A series weighs inversely to its errors' size, so that its squares count as its CRPS does.
        """
        anomalies = errors - np.median(errors)
        for _ in range(3):
            anomalies = self.centred(anomalies)[0]
            sizes = self.means(np.abs(anomalies))
            sizes = (self.counts * sizes + _PRIOR_ROWS * np.median(sizes)) / (
                self.counts + _PRIOR_ROWS
            )
            anomalies = winsorised(anomalies, _OUTLIER * sizes[self.codes])
        weights = self.sample.weights / (sizes[self.codes] + 1e-9 * sizes.max() + 1e-300)
        return anomalies, weights / weights.sum()

    def by_fold(self, values: Array) -> Array:
        """(folds, series) weighted sums."""
        sums = np.bincount(self._cells, self.worth * values, FOLDS * self.keys.size)
        return sums.reshape(FOLDS, -1)

    def neighbours(self, recipe: Recipe) -> "scipy.sparse.csr_array | None":
        """A matrix that sums over each series' nearest others, if the series have positions."""
        if recipe.sites is None:
            return None
        places, found = look_up(recipe.sites.keys, self.keys)
        points, rows = recipe.sites.positions[places[found]], np.flatnonzero(found)
        count = _NEIGHBOURS[min(recipe.sites.axes, len(_NEIGHBOURS)) - 1]
        if rows.size <= 2 * count:
            return None
        nearest = rows[scipy.spatial.KDTree(points).query(points, count + 1)[1]]
        others = nearest != rows[:, None]
        pairs = np.broadcast_to(rows[:, None], nearest.shape)[others], nearest[others]
        ones = np.ones(others.sum(), np.float32)
        return scipy.sparse.csr_array((ones, pairs), shape=(self.keys.size,) * 2)


def ample_sample(held_out: HeldOut) -> Sample:
    """All the rows that were gathered for the series, or else the held-out sample."""
    sample, given = held_out.sample, held_out.observations.ample or held_out.observations
    if given.errors.size == sample.errors.size or held_out.sample.continuous.blocks_in_time is None:
        return sample
    return sample.moved(given, replace(sample.table, columns=given.columns, rows=given.rows))


def blocks_of(held_out: HeldOut, sample: Sample) -> Array:
    """The blocks of time on which the pooled model is validated, for any rows."""
    pooled = held_out.sample.continuous
    if pooled.blocks_in_time is None:
        return sample.blocks
    return pooled.blocks[pooled.times.searchsorted(sample.times).clip(max=pooled.times.size - 1)]


def folds_in(held_out: HeldOut, blocks: Array) -> Array:
    """Each is one stretch of time, since a place's quirks in one storm or season seldom last."""
    return np.minimum(blocks * FOLDS // (held_out.sample.continuous.blocks.max() + 1), FOLDS - 1)


def explained_by_fixed(record: SeriesRows, levels: Array, fixed: list[Array]) -> Array:
    """The part of the series' levels that goes with their fixed inputs, such as the height."""
    freedom = levels.size - 1 - len(fixed)
    if not fixed or freedom < 3:
        return np.zeros(levels.size)
    shares = record.counts / record.counts.sum()
    design = np.array([values - values @ shares for values in fixed]).T
    about, roots = levels - levels @ shares, np.sqrt(shares)
    line = design @ np.linalg.lstsq(design * roots[:, None], about * roots, rcond=1e-6)[0]
    by_chance = (about - line) ** 2 @ shares * len(fixed) / freedom
    return np.asarray(line * james_stein(np.sqrt(line**2 @ shares), np.sqrt(by_chance)))
