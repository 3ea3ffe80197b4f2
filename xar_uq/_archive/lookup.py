"""Look up the observation for each forecast, by its series and its valid time.

This is the temporal half of `pair`, after the stations have been matched. The observations are
sorted by series and time, and each valid time is found by binary search: exactly, or as the nearest
within a tolerance. Only times and labels are held in memory, so chunked values stay lazy.

A *row* is one element along the observations' time dimension. A *series* is one station's rows in a
long table; observations with a dimension of stations are all series 0. Times are floats: hours
since 1970 for dates. An index of −1 means "no observation".
"""

import functools
import operator
from collections.abc import Callable, Hashable, Mapping
from dataclasses import dataclass
from functools import cached_property, partial
from typing import Any, Literal, Self

import numpy as np
import pandas as pd
import xarray as xr

from xar_uq._archive.observations import ObservationRecord
from xar_uq._archive.stations import StationMatch
from xar_uq._archive.valid_time import numeric_times
from xar_uq._base.arrays import Array
from xar_uq._base.errors import quoted_list
from xar_uq._values.identity import canonical_text

_ROW = "observation's row"  # a dimension's name that the user's data will not have
_EARLIER = -1  # the directions in which to seek a value that is not missing
_LATER = 1
_MAX_CONFLICTS_SHOWN = 3


@dataclass(frozen=True, eq=False)
class ObservationIndex:
    """Observations without duplicates, sorted by series and then by time.

    In its methods, ``times`` holds the forecasts' valid times as floats, and ``stations`` says
    which series and which indices each forecast needs. Results lie along the dimensions of both.

    Attributes
    ----------
    values : (row, ...)
        The other dimensions are those of the observations' stations, cells or levels.
    times : (row,)
        In hours since 1970, if they are dates.
    series : (row,)
        The number of each row's series.
    original_rows : (row,)
        Each row's index in the observations as they were given.
    """

    values: xr.Variable
    times: Array
    series: Array
    original_rows: Array

    @classmethod
    def of(cls, observed: ObservationRecord, stations: StationMatch) -> Self:
        """Sort the observations, drop those without a time, and merge duplicates that agree."""
        times = numeric_times(observed.times).values
        series = stations.series_of_rows
        order = np.lexsort((times, series))
        order = order[np.isfinite(times[order])]
        if not order.size:
            raise ValueError("No forecast found an observation, as no observation has a time.")
        values = observed.values.variable.transpose(observed.time_dim, ...)
        values = xr.Variable((_ROW, *values.dims[1:]), values.data)

        differs_from_previous = (np.diff(times[order]) != 0) | (np.diff(series[order]) != 0)
        is_first = np.append(True, differs_from_previous)
        rows = order[is_first]
        if not is_first.all():
            describe = partial(_describe_conflicts, observed, stations, order)
            values = _merge_duplicates(values[order], is_first, describe)
        elif not np.array_equal(rows, np.arange(times.size)):
            values = values[rows]
        return cls(values, times[rows], series[rows], rows)

    @cached_property
    def time_step(self) -> float:
        """The median time between consecutive rows of a series; infinite if none has two rows."""
        steps = np.diff(self.times)[np.diff(self.series) == 0]
        return float(np.median(steps)) if steps.size else np.inf

    def insertion_points(
        self, times: xr.Variable, series: xr.Variable, side: Literal["left", "right"]
    ) -> xr.Variable:
        """Return the row at which each time would be inserted into its series to keep it sorted.

        ``side`` is as for `numpy.searchsorted`. Rows are counted over all the series.
        """
        # One integer key for a series and a time's rank lets one search serve every series.
        distinct_times = np.unique(self.times)
        keys_per_series = distinct_times.size + 1
        row_keys = self.series * keys_per_series + distinct_times.searchsorted(self.times)
        time_ranks = xr.Variable(times.dims, distinct_times.searchsorted(times.values, side))
        wanted_keys = time_ranks + series * keys_per_series
        return xr.Variable(wanted_keys.dims, row_keys.searchsorted(wanted_keys.values))

    def at(self, times: xr.Variable, stations: StationMatch) -> xr.Variable:
        """Return the observations at exactly the valid times, and NaN where there is none."""
        rows = self.insertion_points(times, stations.series, "left")
        rows = self._within_series(rows, stations)
        is_exact = self._times_of(rows) == times
        return take_rows(self.values, rows.where(is_exact, -1), stations.indexers)

    def nearest(self, times: xr.Variable, stations: StationMatch, tolerance: float) -> xr.Variable:
        """Return the nearest observations that are not missing, or NaN if none is near enough.

        ``tolerance`` is in the units of the times. Of two that are as near, the earlier is taken.
        """
        next_rows = self.insertion_points(times, stations.series, "left")
        earlier, earlier_distance = self._seek_value(next_rows - 1, _EARLIER, times, stations)
        later, later_distance = self._seek_value(next_rows, _LATER, times, stations)
        nearest = earlier.where(earlier_distance <= later_distance, later)
        return nearest.where((earlier_distance <= tolerance) | (later_distance <= tolerance))

    def distance(self, times: xr.Variable, stations: StationMatch) -> xr.Variable:
        """Return how far each valid time is from the nearest row of its series, missing or not.

        No value is read. The distance is infinite for a forecast that has no series.
        """

        def distance_to(rows: xr.Variable) -> xr.Variable:
            rows = self._within_series(rows, stations)
            return abs(self._times_of(rows) - times).where(rows >= 0, np.inf)

        next_rows = self.insertion_points(times, stations.series, "left")
        to_earlier = distance_to(next_rows - 1)
        to_later = distance_to(next_rows)
        return to_earlier.where(to_earlier < to_later, to_later)

    def _seek_value(
        self, rows: xr.Variable, direction: int, times: xr.Variable, stations: StationMatch
    ) -> tuple[xr.Variable, xr.Variable]:
        """Go from each of ``rows`` in one direction to the first value that is not missing.

        Return the values, and their distances from the valid times. A distance is infinite if the
        series has no such value.
        """
        rows = self._within_series(rows, stations)
        fill = partial(_fill_from_neighbours, self.times, self.series, direction)
        filled, source_times = apply_over_rows(fill, self.values, [self.values.dtype, float])
        distance = abs(take_rows(source_times, rows, stations.indexers) - times)
        return take_rows(filled, rows, stations.indexers), distance.fillna(np.inf)

    def _times_of(self, rows: xr.Variable) -> xr.Variable:
        return xr.Variable(rows.dims, self.times[rows.values])

    def _within_series(self, rows: xr.Variable, stations: StationMatch) -> xr.Variable:
        """Put −1 in place of each row that is out of range, or not in its forecast's series."""
        is_in_range = (rows >= 0) & (rows < self.times.size)
        series = xr.Variable(rows.dims, self.series.take(rows.values, mode="clip"))
        return rows.where(is_in_range & (series == stations.series), -1)


def apply_over_rows(
    function: Any, values: xr.Variable, dtypes: list[Any], output_rows: int | None = None
) -> Any:
    """Apply a function that needs all the observations' rows at once; lazily if they are chunked.

    Parameters
    ----------
    function
        Takes an array (..., row), and returns one or more arrays (..., output row).
    values
        The values of an `ObservationIndex`.
    dtypes
        The type of each result.
    output_rows
        The length of the results' last axis, if it is not the number of rows.

    Returns
    -------
    xarray.Variable, or a tuple of one for each of several ``dtypes``
    """
    return xr.apply_ufunc(
        function,
        values.chunk({_ROW: -1}) if values.chunks else values,
        input_core_dims=[[_ROW]],
        output_core_dims=[[_ROW]] * len(dtypes),
        exclude_dims={_ROW},
        dask="parallelized",
        output_dtypes=dtypes,
        dask_gufunc_kwargs={"output_sizes": {_ROW: output_rows or values.sizes[_ROW]}},
    )


def take_rows(
    values: xr.Variable, rows: xr.Variable, station_indexers: Mapping[Hashable, xr.Variable]
) -> xr.Variable:
    """Select each forecast's observation, or NaN where any index is −1. Lazy values stay lazy.

    Parameters
    ----------
    values
        Along the observations' rows, and any dimensions of stations.
    rows
        The row that each forecast needs.
    station_indexers
        The index that each forecast needs along each of the other dimensions of ``values``.
    """
    indexers = {_ROW: rows, **station_indexers}
    is_found = functools.reduce(operator.and_, (index >= 0 for index in indexers.values()))
    indexers = {dim: index.clip(min=0) for dim, index in indexers.items()}
    result_dims = [dim for index in indexers.values() for dim in index.dims]
    is_outer_indexing = len(set(result_dims)) == len(result_dims)
    if values.chunks and rows.ndim > 1 and is_outer_indexing:
        result = _take_rows_lazily(values, indexers)
    else:
        result = values.isel(indexers)
    return result if is_found.all() else result.where(is_found)


def _take_rows_lazily(values: xr.Variable, indexers: dict[Hashable, xr.Variable]) -> xr.Variable:
    """Compute ``values.isel(indexers)`` for rows that are indexed by, say, (issue time, lead).

    Dask's pointwise indexing keeps an index for every point. So whole rows are taken in one flat
    list instead, which is then reshaped.
    """
    rows = indexers[_ROW]
    station_indexers = {dim: index for dim, index in indexers.items() if dim != _ROW}
    flat = values.isel(station_indexers).transpose(_ROW, ...)[rows.values.ravel()]

    # Reshaping is cheap if each chunk holds whole runs, a run being one index of the first axis.
    rows_per_run = rows.size // rows.shape[0]
    largest_chunk = max(*flat.chunksizes[_ROW], *values.chunksizes[_ROW])
    runs_per_chunk = largest_chunk // rows_per_run + 1
    flat = flat.chunk({_ROW: runs_per_chunk * rows_per_run})
    data = flat.data.reshape(*rows.shape, *flat.shape[1:])
    return xr.Variable((*rows.dims, *flat.dims[1:]), data)


def _fill_from_neighbours(
    times: Array, series: Array, direction: int, values: Array
) -> tuple[Array, Array]:
    """Replace each missing value by the nearest earlier or later one: a forward or backward fill.

    Parameters
    ----------
    times, series : (row,)
        Sorted by series and then by time.
    direction
        `_EARLIER` or `_LATER`: the side from which a value is taken.
    values : (..., row)
        The observations.

    Returns
    -------
    filled : (..., row)
        Meaningful only where ``source_times`` is not NaN.
    source_times : (..., row)
        The time of the value that each row now holds, or NaN if its series has none on that side.
    """
    # A backward fill is a forward fill of the reversed rows.
    order = slice(None, None, -direction)
    times = times[order]
    series = series[order]
    values = values[..., order]
    rows_with_values = np.where(pd.isna(values), -1, np.arange(times.size))
    source_rows = np.maximum.accumulate(rows_with_values, axis=-1)
    has_source = (source_rows >= 0) & (series[source_rows] == series)
    filled = np.take_along_axis(values, source_rows, axis=-1)
    source_times = np.where(has_source, times[source_rows], np.nan)
    return filled[..., order], source_times[..., order]


def _merge_duplicates(
    values: xr.Variable, is_first: Array, describe: Callable[[Array], str]
) -> xr.Variable:
    """Keep one row of each set of duplicates, which must agree wherever they are not missing.

    Parameters
    ----------
    values : (row, ...)
        Sorted, so that rows with the same series and time are adjacent.
    is_first : (row,)
        Whether each row is the first with its series and time.
    describe
        Writes the error's message, given the first row of each set that disagrees.
    """
    starts = np.flatnonzero(is_first)
    find_extremes = partial(_extremes_of_segments, starts)
    lowest, highest = apply_over_rows(find_extremes, values, [values.dtype] * 2, starts.size)
    lowest = lowest.transpose(_ROW, ...)
    highest = highest.transpose(_ROW, ...)

    set_sizes = np.diff(starts, append=is_first.size)
    repeated = np.flatnonzero(set_sizes > 1)
    differs = (lowest[repeated] < highest[repeated]).values
    disagrees = differs.reshape(repeated.size, -1).any(axis=1)
    if disagrees.any():
        raise ValueError(describe(starts[repeated[disagrees]]))
    return lowest


def _extremes_of_segments(starts: Array, values: Array) -> tuple[Array, Array]:
    """Return the minimum and the maximum, (..., segment), of each segment of rows, ignoring NaN.

    ``values`` has the shape (..., row), and ``starts``, (segment,), holds each segment's first row.
    """
    return np.fmin.reduceat(values, starts, axis=-1), np.fmax.reduceat(values, starts, axis=-1)


def _describe_conflicts(
    observed: ObservationRecord, stations: StationMatch, order: Array, conflicts: Array
) -> str:
    """Write the message for duplicate observations that disagree.

    ``order``, (row,), sorts the observations' rows. ``conflicts``, (conflict,), indexes the sorted
    rows.
    """
    sizes = observed.times.sizes
    key_columns = [observed.labels[key].set_dims(sizes) for key in stations.keys]
    examples = [
        " ".join(canonical_text(column.values[row]) for column in (observed.times, *key_columns))
        for row in order[conflicts[:_MAX_CONFLICTS_SHOWN]]
    ]
    listed = "; ".join(examples)
    if conflicts.size > _MAX_CONFLICTS_SHOWN:
        listed += f" and {conflicts.size - _MAX_CONFLICTS_SHOWN:,} more"

    unused_columns = [
        name
        for name, variable in observed.labels.items()
        if variable.sizes == sizes and name not in stations.keys
    ]
    remedy = "Keep one of each, or average them."
    if unused_columns:
        remedy += (
            f" If {quoted_list(unused_columns)} tells them apart, "
            "give the forecasts that label too."
        )
    return f"There are duplicate observations that disagree, at {listed}. {remedy}"
