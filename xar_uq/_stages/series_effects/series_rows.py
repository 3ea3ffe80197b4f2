"""Training rows grouped by series, with the sums and means that each series' corrections need.

A series is a station, at one lead if there are several. The model that all series share, the
*pooled* model, is fitted to a sample of the rows. That may leave each series few, so the series'
corrections can use a larger sample. Both are cut into the same contiguous blocks of time.
"""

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

_NEIGHBOURS = 2, 8, 18  # of a series: on a line, on a plane, and in more dimensions
_OUTLIER_LIMIT = 5.0  # times a series' mean size, at which its anomalies are winsorised
_PRIOR_ROWS = 10  # of the median series' size, which are added to each series' mean size


@dataclass(frozen=True, eq=False)
class SeriesRows:
    """A sample of rows, each with the index of its series and of its fold.

    Attributes
    ----------
    sample
        The rows' errors, inputs and weights.
    keys : (series,)
        The sorted hashes of the series.
    series : (row,)
        Indices into ``keys``.
    blocks : (row,)
        The blocks of time on which the pooled model is validated.
    folds : (row,)
        Runs of neighbouring blocks, which are held out in turn.
    """

    sample: Sample
    keys: Array
    series: Array
    blocks: Array
    folds: Array

    @classmethod
    def of(cls, held_out: HeldOut, sample: Sample) -> Self:
        """Group the rows of a ``sample``, which may be larger than that of ``held_out``."""
        keys, series = np.unique(sample.table.series, return_inverse=True)
        blocks = blocks_of(held_out, sample)
        return cls(sample, keys, series, blocks, contiguous_folds(held_out, blocks))

    @cached_property
    def weights_in_series(self) -> Array:
        """(row,) weights, scaled to sum to each series' effective number of rows (Kish, 1965)."""
        weights = self.sample.weights / self.sample.weights.max()
        scales = self.totals(weights) / (self.totals(weights**2) + 1e-300)
        return np.asarray(weights * scales[self.series])

    @cached_property
    def counts(self) -> Array:
        """The (series,) effective numbers of rows."""
        return self.totals(self.weights_in_series)

    @cached_property
    def _fold_and_series(self) -> Array:
        """Each row's index in a flattened table of (fold, series)."""
        return self.folds * self.keys.size + self.series

    def totals(self, values: Array) -> Array:
        """Return the (series,) sums of (row,) values, without weights."""
        return np.bincount(self.series, values, self.keys.size)

    def sums_by_fold(self, values: Array) -> Array:
        """Return the (fold, series) weighted sums of (row,) values."""
        weighted = self.weights_in_series * values
        sums = np.bincount(self._fold_and_series, weighted, FOLDS * self.keys.size)
        return sums.reshape(FOLDS, -1)

    def means(self, values: Array) -> Array:
        """Return the (series,) weighted means of (row,) values, skipping NaN; zero if all are."""
        weights = self.weights_in_series
        is_present = ~np.isnan(values)
        counts = self.counts if is_present.all() else self.totals(weights * is_present)
        return self.totals(weights * np.where(is_present, values, 0)) / (counts + 1e-300)

    def shrunk_sizes(self, sizes: Array) -> Array:
        """Return the (series,) means of (row,) sizes, each drawn toward the median series' mean."""
        means = self.means(sizes)
        totals = self.counts * means + _PRIOR_ROWS * np.median(means)
        return np.asarray(totals / (self.counts + _PRIOR_ROWS))

    def anomalies(self, values: Array) -> Array:
        """Return (row,) values less their series' mean, with zero for NaN."""
        anomalies, _ = self.anomalies_and_means(values)
        return anomalies

    def anomalies_and_means(self, values: Array) -> tuple[Array, Array]:
        """Return (row,) values less their series' mean, with zero for NaN; and (series,) means."""
        means = self.means(values)
        return np.nan_to_num(values - means[self.series].astype(values.dtype)), means

    def robust_anomalies(self, errors: Array) -> tuple[Array, Array]:
        """Return (row,) errors less their series' mean and winsorised, and weights that sum to one.

        The weights are for least squares. A series weighs inversely to its errors' size, so that
        its squared errors count as its CRPS does.
        """
        anomalies = errors - np.median(errors)
        for _ in range(3):
            anomalies = self.anomalies(anomalies)
            sizes = self.shrunk_sizes(np.abs(anomalies))
            anomalies = winsorised(anomalies, _OUTLIER_LIMIT * sizes[self.series])
        weights = self.sample.weights / (sizes[self.series] + 1e-9 * sizes.max() + 1e-300)
        return anomalies, weights / weights.sum()

    def neighbours(self, recipe: Recipe) -> "scipy.sparse.csr_array | None":
        """Return a (series, series) matrix whose rows have a one at each series' nearest others.

        Return None if too few of the series have a position.
        """
        sites = recipe.sites
        if sites is None:
            return None
        site_indices, has_site = look_up(sites.keys, self.keys)
        located = np.flatnonzero(has_site)
        count = _NEIGHBOURS[min(sites.axes, len(_NEIGHBOURS)) - 1]
        if located.size <= 2 * count:
            return None

        positions = sites.positions[site_indices[has_site]]
        _, nearest = scipy.spatial.KDTree(positions).query(positions, count + 1)  # with itself
        nearest = located[nearest]
        centres = np.broadcast_to(located[:, None], nearest.shape)
        is_other = nearest != centres
        ones = np.ones(is_other.sum(), np.float32)
        pairs = centres[is_other], nearest[is_other]
        return scipy.sparse.csr_array((ones, pairs), shape=(self.keys.size, self.keys.size))


def largest_sample(held_out: HeldOut) -> Sample:
    """Return all the rows that were gathered for the series, or else the pooled model's sample."""
    sample = held_out.sample
    gathered = held_out.observations.larger_sample or held_out.observations
    if gathered.errors.size == sample.errors.size or sample.continuous.blocks_in_time is None:
        return sample
    table = replace(sample.table, columns=gathered.columns, rows=gathered.rows)
    return sample.with_rows(gathered, table)


def blocks_of(held_out: HeldOut, sample: Sample) -> Array:
    """Return the (row,) blocks of time of any sample, as the pooled model's rows are cut."""
    pooled = held_out.sample.continuous
    if pooled.blocks_in_time is None:
        return sample.blocks
    next_pooled_rows = pooled.times.searchsorted(sample.times).clip(max=pooled.times.size - 1)
    return pooled.blocks[next_pooled_rows]


def contiguous_folds(held_out: HeldOut, blocks: Array) -> Array:
    """Turn (row,) blocks of time into (row,) folds, each of which is one stretch of time.

    A station's quirks in one storm or season seldom last, and interleaved folds would reward them.
    """
    block_count = held_out.sample.continuous.blocks.max() + 1
    return np.minimum(blocks * FOLDS // block_count, FOLDS - 1)


def explained_by_fixed_inputs(rows: SeriesRows, levels: Array, fixed_inputs: list[Array]) -> Array:
    """Return the part of the series' levels that goes with their fixed inputs, such as the height.

    That is a linear regression between the series with a mean of zero, shrunk by James–Stein.

    Parameters
    ----------
    rows
        Gives each series its weight.
    levels : (series,)
        Such as each series' mean error.
    fixed_inputs : list of (series,)
        The values of the terms that do not vary within a series.
    """
    degrees_of_freedom = levels.size - 1 - len(fixed_inputs)
    if not fixed_inputs or degrees_of_freedom < 3:
        return np.zeros(levels.size)
    weights = rows.counts / rows.counts.sum()
    root_weights = np.sqrt(weights)
    design = np.array([values - values @ weights for values in fixed_inputs]).T
    target = levels - levels @ weights
    slopes, *_ = np.linalg.lstsq(design * root_weights[:, None], target * root_weights, rcond=1e-6)
    fitted = design @ slopes
    # The variance that so many inputs would explain by chance:
    by_chance = (target - fitted) ** 2 @ weights * len(fixed_inputs) / degrees_of_freedom
    return np.asarray(fitted * james_stein(np.sqrt(fitted**2 @ weights), np.sqrt(by_chance)))
