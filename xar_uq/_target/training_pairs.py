"""Read the training observations beside their forecasts, as evidence of what values can occur.

Before it fits, `calibrate` goes through the data in *slabs*, which are parts that fit in memory.
It looks for stuck instruments in each slab, and keeps a random sample of them all, from which it
finds fill values, bounds and steps. A *point* is one element of the labelled data, and a *series*
is one run of points through time, such as a station's. Values are in the observations' units.
"""

from collections.abc import Iterator, Sequence
from typing import NamedTuple, Self

import numpy as np
import xarray as xr

from xar_uq._base.arrays import Array
from xar_uq._roles.key_columns import row_codes
from xar_uq._roles.time_axis import TimeAxis

_SLAB_POINTS = 4_000_000  # are in memory at once
_SAMPLE_POINTS = 200_000  # enough to meet a point mass, or the rare levels of a storm
_BLOCKS = 200  # equal stretches of the record, which count as independent


class Slab(NamedTuple):
    """Points that have an observation and a forecast: series after series, each in time order.

    Attributes
    ----------
    observed, forecast : (point,)
    block : (point,)
        The number of the stretch of time in which the point lies.
    series : (point,)
        A number that is equal for the points of one series.
    points : (point,)
        The flat index among all the data's points, with the time axis last.
    """

    observed: Array
    forecast: Array
    block: Array
    series: Array
    points: Array


def read_slabs(
    observed: xr.DataArray, forecast: xr.DataArray, axis: TimeAxis, keys: Sequence[xr.Variable]
) -> Iterator[Slab]:
    """Read the data a part of the time axis at a time, computing only that part if they are lazy.

    Parameters
    ----------
    observed, forecast
        They broadcast against each other.
    axis
        The dimension along which rows follow one another, and the rows' order in time.
    keys
        In a long table, the columns that tell series apart along that dimension.
    """
    both = xr.Dataset({"observed": observed.variable, "forecast": forecast.variable})
    other_sizes = {dim: size for dim, size in both.sizes.items() if dim != axis.dim}
    points_per_row = int(np.prod(list(other_sizes.values())))
    other_index = np.arange(points_per_row)[:, None]  # flat, over the other dimensions

    all_rows = slice(0, axis.size)
    time_order = axis.unique_ranks_in(all_rows)
    time_ranks = axis.ranks_in(all_rows)  # simultaneous rows share a rank, and so a block
    series_codes = row_codes(keys) if keys else np.zeros(axis.size, np.intp)
    by_series_then_time = np.lexsort((time_order, series_codes))

    rows_per_slab = max(1, _SLAB_POINTS // points_per_row)
    for start in range(0, axis.size, rows_per_slab):
        rows = by_series_then_time[start : start + rows_per_slab]
        is_contiguous = bool((np.diff(rows) == 1).all())
        indexer = slice(rows[0], rows[-1] + 1) if is_contiguous else rows  # a slice is cheaper
        part = both.isel({axis.dim: indexer}).compute()
        sizes = other_sizes | {axis.dim: rows.size}
        whole = Slab(
            observed=part.variables["observed"].set_dims(sizes).values.ravel(),
            forecast=part.variables["forecast"].set_dims(sizes).values.ravel(),
            block=np.tile(time_ranks[rows] * _BLOCKS // axis.size, points_per_row),
            series=(other_index * (series_codes.max() + 1) + series_codes[rows]).ravel(),
            points=(other_index * axis.size + rows).ravel(),
        )
        is_paired = np.isfinite(whole.observed + whole.forecast)
        yield Slab(*(column[is_paired] for column in whole))


def mask_at(points: xr.DataArray, axis: TimeAxis, index: Array) -> xr.Variable:
    """Make a mask with the dimensions of ``points``, True at some (point,) `Slab.points`."""
    other_dims = [dim for dim in points.dims if dim != axis.dim]
    dims = [*other_dims, axis.dim]
    mask = np.zeros([points.sizes[dim] for dim in dims], bool)
    mask.flat[index] = True
    return xr.Variable(dims, mask)


class TrainingPairs(NamedTuple):
    """A random sample of the points. It holds the extreme ones too, however long the record is.

    Attributes
    ----------
    observed, forecast : (point,)
    block : (point,)
        The number of the stretch of time in which the point lies.
    """

    observed: Array
    forecast: Array
    block: Array

    @classmethod
    def of(cls, slab: Slab, point_count: int) -> Self:
        """Draw one slab's part of the sample. ``point_count`` is that of all the slabs together.

        The least, the greatest and the least positive observation are always kept.
        """
        observed = slab.observed
        share = _SAMPLE_POINTS / point_count
        is_kept = np.random.default_rng(0).random(observed.size) < share
        if observed.size:
            least_positive = np.where(observed > 0, observed, np.inf).argmin()
            is_kept[[observed.argmin(), observed.argmax(), least_positive]] = True
        return cls(observed[is_kept], slab.forecast[is_kept], slab.block[is_kept])

    @classmethod
    def joined(cls, parts: Sequence[Self]) -> Self:
        """Concatenate the slabs' parts of the sample."""
        return cls(*map(np.concatenate, zip(*parts, strict=True)))

    def where(self, is_kept: Array) -> Self:
        """Select the points at which a (point,) mask is True."""
        return type(self)(*(column[is_kept] for column in self))

    def with_end_low(self, side: int) -> Self:
        """Reverse the signs if ``side`` is 1, so that a test of the low end sees the high end.

        With ``side`` −1, the values stay as they are.
        """
        return type(self)(-side * self.observed, -side * self.forecast, self.block)

    def foresees(self, is_chosen: Array, side: int) -> bool:
        """Whether the forecasts at some points are clearly nearer to one end than the others are.

        This is a one-sided rank-sum (Mann–Whitney) test, in which a block of time counts as one
        observation. ``is_chosen`` is a (point,) mask, and ``side`` is −1 for low or 1 for high.
        """
        forecast = -side * self.forecast
        others = np.sort(forecast[~is_chosen])
        if not others.size:
            return True
        count_below = others.searchsorted(forecast[is_chosen], "left")
        count_up_to = others.searchsorted(forecast[is_chosen], "right")
        mean_rank = (count_below + count_up_to).mean() / 2 / others.size
        # By chance a rank is uniform from 0 to 1, with the mean 1/2 and the variance 1/12.
        block_count = np.unique(self.block[is_chosen]).size
        two_standard_errors = 2 / np.sqrt(12 * block_count)
        return bool(mean_rank < min(0.35, 0.5 - two_standard_errors))
