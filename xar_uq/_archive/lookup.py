"""Find the observation of each series at each time."""

import functools
import operator
from collections.abc import Callable, Hashable, Mapping
from dataclasses import dataclass
from functools import cached_property, partial
from typing import Any, Self

import numpy as np
import pandas as pd
import xarray as xr

from xar_uq._archive.observations import ObservationRecord
from xar_uq._archive.stations import StationMatch
from xar_uq._archive.valid_time import clock_values
from xar_uq._base.arrays import Array
from xar_uq._base.errors import listing
from xar_uq._values.identity import spelt

_ROW = "observation's row"


@dataclass(frozen=True, eq=False)
class ObservationIndex:
    """Observations without duplicates, sorted by series and then by time.

    Attributes
    ----------
    values : (row, ...)
        The other dimensions are those of the observations' places.
    times, series : (row,)
    source : (row,)
        Each row's position in the observations as they were given.
    """

    values: xr.Variable
    times: Array
    series: Array
    source: Array

    @classmethod
    def of(cls, observed: ObservationRecord, places: StationMatch) -> Self:
        times, series = clock_values(observed.times).values, places.series_of_rows
        order = np.lexsort((times, series))
        order = order[np.isfinite(times[order])]
        if not order.size:
            raise ValueError("No forecast found an observation, as no observation has a time.")
        values = observed.values.variable.transpose(observed.time_dim, ...)
        values = xr.Variable((_ROW, *values.dims[1:]), values.data)
        is_first = np.append(True, (np.diff(times[order]) != 0) | (np.diff(series[order]) != 0))
        rows = order[is_first]
        if is_first.all():
            is_sorted = np.array_equal(rows, np.arange(times.size))
            return cls(values if is_sorted else values[rows], times[rows], series[rows], rows)
        merged = _merged(values[order], is_first, partial(_describe, observed, places, order))
        return cls(merged, times[rows], series[rows], rows)

    @cached_property
    def step(self) -> float:
        """The usual time between two rows of a series."""
        steps = np.diff(self.times)[np.diff(self.series) == 0]
        return float(np.median(steps)) if steps.size else np.inf

    def insertion_points(self, times: xr.Variable, series: xr.Variable, side: Any) -> xr.Variable:
        """As `numpy.searchsorted` gives them within each series, counted over all the rows."""
        distinct = np.unique(self.times)
        keys = self.series * (distinct.size + 1) + distinct.searchsorted(self.times)
        ranks = xr.Variable(times.dims, distinct.searchsorted(times.values, side))
        wanted = ranks + series * (distinct.size + 1)
        return xr.Variable(wanted.dims, keys.searchsorted(wanted.values))

    def at(self, times: xr.Variable, places: StationMatch) -> xr.Variable:
        """The observations at exactly these times."""
        rows = self._own(self.insertion_points(times, places.series, "left"), places)
        is_exact = xr.Variable(rows.dims, self.times[rows.values]) == times
        return taken(self.values, rows.where(is_exact, -1), places.along)

    def nearest(self, times: xr.Variable, places: StationMatch, tolerance: float) -> xr.Variable:
        """The nearest observations that are not missing. Of two as near, the earlier is taken."""
        after = self.insertion_points(times, places.series, "left")
        values, distances = [], []
        for rows, direction in (after - 1, -1), (after, 1):
            rows = self._own(rows, places)
            carry = partial(_carried, self.times, self.series, direction)
            carried, its_times = over_rows(carry, self.values, [self.values.dtype, float])
            distance = abs(taken(its_times, rows, places.along) - times)
            values.append(taken(carried, rows, places.along))
            distances.append(distance.fillna(np.inf))
        nearest = values[0].where(distances[0] <= distances[1], values[1])
        return nearest.where((distances[0] <= tolerance) | (distances[1] <= tolerance))

    def distance(self, times: xr.Variable, places: StationMatch) -> xr.Variable:
        """From each time to the nearest row of its series, whether or not that has a value."""
        after, distances = self.insertion_points(times, places.series, "left"), []
        for rows in self._own(after - 1, places), self._own(after, places):
            distance = abs(xr.Variable(rows.dims, self.times[rows.values]) - times)
            distances.append(distance.where(rows >= 0, np.inf))
        return distances[0].where(distances[0] < distances[1], distances[1])

    def _own(self, rows: xr.Variable, places: StationMatch) -> xr.Variable:
        """The rows, or −1 for one that is off the record or in another series."""
        is_within = (rows >= 0) & (rows < self.times.size)
        series = xr.Variable(rows.dims, self.series.take(rows.values, mode="clip"))
        return rows.where(is_within & (series == places.series), -1)


def over_rows(
    function: Any, values: xr.Variable, dtypes: list[Any], rows: int | None = None
) -> Any:
    """Apply a function to whole series, which lie along the last axis. It gives so many rows."""
    return xr.apply_ufunc(
        function,
        values.chunk({_ROW: -1}) if values.chunks else values,
        input_core_dims=[[_ROW]],
        output_core_dims=[[_ROW]] * len(dtypes),
        exclude_dims={_ROW},
        dask="parallelized",
        output_dtypes=dtypes,
        dask_gufunc_kwargs={"output_sizes": {_ROW: rows or values.sizes[_ROW]}},
    )


def taken(
    values: xr.Variable, rows: xr.Variable, along: Mapping[Hashable, xr.Variable]
) -> xr.Variable:
    """The values at some rows and places, or NaN where any position is −1. Lazy ones stay lazy."""
    indexers = {_ROW: rows, **along}
    is_found = functools.reduce(operator.and_, (index >= 0 for index in indexers.values()))
    indexers = {dim: index.clip(min=0) for dim, index in indexers.items()}
    spanned = [dim for index in indexers.values() for dim in index.dims]
    if values.chunks and rows.ndim > 1 and len(set(spanned)) == len(spanned):
        result = _taken_by_chunk(values, indexers)
    else:
        result = values.isel(indexers)
    return result if is_found.all() else result.where(is_found)


def _taken_by_chunk(values: xr.Variable, indexers: dict[Hashable, xr.Variable]) -> xr.Variable:
    """Dask's pointwise indexing keeps an index for every point, so whole rows are taken instead."""
    rows = indexers.pop(_ROW)
    flat = values.isel(indexers).transpose(_ROW, ...)[rows.values.ravel()]
    per_run = rows.size // rows.shape[0]
    runs = max(max(flat.chunksizes[_ROW]), max(values.chunksizes[_ROW])) // per_run + 1
    data = flat.chunk({_ROW: runs * per_run}).data.reshape(*rows.shape, *flat.shape[1:])
    return xr.Variable((*rows.dims, *flat.dims[1:]), data)


def _carried(times: Array, series: Array, direction: int, values: Array) -> tuple[Array, Array]:
    """Each row's nearest known value in its series, earlier (−1) or later (1), and its time."""
    order = slice(None, None, -direction)
    times, series, values = times[order], series[order], values[..., order]
    latest = np.maximum.accumulate(np.where(pd.isna(values), -1, np.arange(times.size)), axis=-1)
    is_known = (latest >= 0) & (series[latest] == series)
    carried = np.take_along_axis(values, latest, axis=-1)
    return carried[..., order], np.where(is_known, times[latest], np.nan)[..., order]


def _merged(values: xr.Variable, is_first: Array, describe: Callable[[Array], str]) -> xr.Variable:
    """One row for each run of duplicates, which must agree wherever they are not missing."""
    starts = np.flatnonzero(is_first)
    least, most = over_rows(partial(_extremes, starts), values, [values.dtype] * 2, starts.size)
    repeated = np.flatnonzero(np.diff(starts, append=is_first.size) > 1)
    least, most = least.transpose(_ROW, ...), most.transpose(_ROW, ...)
    disagree = (least[repeated] < most[repeated]).values.reshape(repeated.size, -1).any(axis=1)
    if disagree.any():
        raise ValueError(describe(starts[repeated[disagree]]))
    return least


def _extremes(starts: Array, values: Array) -> tuple[Array, Array]:
    return np.fmin.reduceat(values, starts, axis=-1), np.fmax.reduceat(values, starts, axis=-1)


def _describe(
    observed: ObservationRecord, places: StationMatch, order: Array, positions: Array
) -> str:
    sizes = observed.times.sizes
    columns = [observed.times, *(observed.labels[key].set_dims(sizes) for key in places.keys)]
    shown = [
        " ".join(spelt(column.values[row]) for column in columns) for row in order[positions[:3]]
    ]
    more = f" and {positions.size - 3:,} more" if positions.size > 3 else ""
    unmatched = [n for n, v in observed.labels.items() if v.sizes == sizes and n not in places.keys]
    remedy = "Keep one of each, or average them."
    if unmatched:
        remedy += f" If {listing(unmatched)} tells them apart, give the forecasts that label too."
    return f"There are duplicate observations that disagree, at {'; '.join(shown)}{more}. {remedy}"
