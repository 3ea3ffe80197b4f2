"""Match the stations, cells or levels of forecasts to those of observations, by label."""

import math
from collections.abc import Hashable, Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import xarray as xr

from xar_uq._archive.observations import ObservationRecord
from xar_uq._base.arrays import Array
from xar_uq._base.errors import listing
from xar_uq._roles.criteria import examine, examine_dimension
from xar_uq._roles.role import GEOGRAPHIC, PLACES, Role
from xar_uq._values.lookup import is_counter, match_labels
from xar_uq._values.unwrapping import unwrapped

_POSITIONS = GEOGRAPHIC | {Role.POSITION}


class StationMatch(NamedTuple):
    """Where each forecast's place is among the observations; −1 if it is not.

    Attributes
    ----------
    along
        For each of the observations' dimensions other than time, the position along it.
    series
        In a long table of observations, the number of the forecast's series. Otherwise zero.
    series_of_rows : (time,)
        The same for the observations' rows.
    keys
        The columns that tell those series apart.
    """

    along: dict[Hashable, xr.Variable]
    series: xr.Variable
    series_of_rows: Array
    keys: list[Hashable]


def match_stations(forecasts: xr.Dataset, observed: ObservationRecord) -> StationMatch:
    _refuse_grid_and_stations(forecasts, observed)
    shared = [name for name in observed.labels if name in forecasts.variables]
    along, used = {}, []
    for dim in (dim for dim in observed.values.dims if dim != observed.time_dim):
        names = _best_keys(observed, [n for n in shared if observed.labels[n].dims == (dim,)])
        along[dim] = _along_dimension(forecasts, observed, dim, names)
        used += names

    by_row = [name for name in shared if observed.labels[name].dims in ((observed.time_dim,), ())]
    keys = _best_keys(observed, [name for name in by_row if _may_be_key(forecasts, observed, name)])
    keys = _without_remarks(forecasts, observed, keys)
    series, of_rows = xr.Variable((), 0), np.zeros(observed.times.size, np.intp)
    if keys:
        series, of_rows = _series_numbers(forecasts, observed, keys, observed.times.sizes)
    matched = {dim for name in (*used, *keys) for dim in forecasts.variables[name].dims}
    _refuse_unmatched_places(forecasts, observed, matched | set(along))
    return StationMatch(along, series, of_rows, keys)


def _role(observed: ObservationRecord, name: Hashable) -> Role:
    return examine(name, observed.labels[name], is_label=True).role


def _may_be_key(forecasts: xr.Dataset, observed: ObservationRecord, name: Hashable) -> bool:
    """A single position beside a single one is no label: a grid point is never quite a station."""
    is_single = not (observed.labels[name].ndim or forecasts.variables[name].ndim)
    return not is_single or _role(observed, name) is Role.PLACE


def _best_keys(observed: ObservationRecord, names: list[Hashable]) -> list[Hashable]:
    """One name or id settles the place, and then positions and mere counters do not count."""
    identifiers = [name for name in names if _role(observed, name) is Role.PLACE]
    counters = [n for n in names if is_counter(pd.Index(observed.labels[n].values.ravel()))]
    if not identifiers:
        return [name for name in names if name not in counters] or names
    identifier = min(identifiers, key=lambda n: (n in counters, n not in observed.values.dims))
    return [
        identifier,
        *(n for n in names if _role(observed, n) not in PLACES and n not in counters),
    ]


def _without_remarks(
    forecasts: xr.Dataset, observed: ObservationRecord, keys: list[Hashable]
) -> list[Hashable]:
    """Text such as a source or a weather type is a key only if it tells observations apart."""
    sizes = observed.times.sizes
    for name in [key for key in keys if _role(observed, key) is Role.CATEGORY]:
        others = [observed.labels[key].set_dims(sizes).values for key in keys if key != name]
        labels = pd.Series(observed.labels[name].set_dims(sizes).values)
        is_needed = labels.groupby([observed.times.values, *others]).nunique().max() > 1
        if not is_needed and name not in forecasts.dims:
            keys = [key for key in keys if key != name]
    return keys


def _along_dimension(
    forecasts: xr.Dataset, observed: ObservationRecord, dim: Hashable, names: list[Hashable]
) -> xr.Variable:
    size = observed.values.sizes[dim]
    if not names:
        if forecasts.sizes.get(dim, size) != size:
            raise ValueError(
                f"{dim!r} has {forecasts.sizes[dim]} places in the forecasts and {size} in the "
                "observations, and no labels by which to match them. Give both a coordinate."
            )
        return xr.Variable([dim], np.arange(size))
    wanted, numbers = _series_numbers(forecasts, observed, names, {dim: size})
    if (repeated := pd.Index(numbers).duplicated()).any():
        labels = observed.labels[names[0]].values[repeated]
        raise ValueError(
            f"The observations have duplicate labels along {dim!r}: {listing(labels)}. Merge or "
            "drop the repeats."
        )
    return wanted  # with no repeats, the series are numbered by position


def _series_numbers(
    forecasts: xr.Dataset, observed: ObservationRecord, names: Sequence[Hashable], sizes: Any
) -> tuple[xr.Variable, Array]:
    """Number the observations' sets of labels as they appear, and give each forecast its own."""
    wanted, known = xr.Variable((), 0), np.zeros(math.prod(sizes.values()), np.int64)
    for name in names:
        labels = observed.labels[name].set_dims(sizes).values
        codes, distinct = pd.factorize(labels, use_na_sentinel=False)
        asked = unwrapped(forecasts.variables[name].to_base_variable().compute())
        places = match_labels(pd.Index(asked.values.ravel()), pd.Index(distinct))
        for turn in (-360.0, 360.0) if _role(observed, name) is Role.LONGITUDE else ():
            turned = pd.Index((asked.values.ravel() + turn).round(9))
            places = np.where(places < 0, match_labels(turned, pd.Index(distinct)), places)
        if (places < 0).all():
            raise ValueError(
                f"No forecast found an observation, as no label of {name!r} is in both: the "
                f"forecasts have {listing(pd.unique(asked.values.ravel()), 4)}, and the "
                f"observations {listing(distinct, 4)}. {_advice(observed, name)}"
            )
        place = xr.Variable(asked.dims, places.reshape(asked.shape))
        known, combinations = pd.factorize(known * distinct.size + codes)
        joined = (wanted * distinct.size + place).where((wanted >= 0) & (place >= 0), -1)
        numbers = pd.Index(combinations).get_indexer(joined.values.ravel())
        wanted = xr.Variable(joined.dims, numbers.reshape(joined.shape))
    return wanted, known


def _advice(observed: ObservationRecord, name: Hashable) -> str:
    if _role(observed, name) in _POSITIONS:
        return "pair does not interpolate. For that: forecasts.interp_like(observed)."
    return "Give both the same labels."


def _refuse_grid_and_stations(forecasts: xr.Dataset, observed: ObservationRecord) -> None:
    grid = {examine_dimension(forecasts, dim).role: dim for dim in forecasts.dims}
    grid = {role: dim for role, dim in grid.items() if role in _POSITIONS}
    if len(grid) < 2 or any(dim in observed.values.dims for dim in grid.values()):
        return
    positions = {_role(observed, name): name for name in observed.labels}
    if all(_lie_on_grid(forecasts, grid[role], observed, positions.get(role)) for role in grid):
        return
    names = {dim: positions.get(role, dim) for role, dim in grid.items()}
    arguments = ", ".join(f"{dim}=observed.{name}" for dim, name in names.items())
    raise ValueError(
        f"The forecasts are on a grid of {listing(grid.values())}, and the observations are not. "
        f"pair does not interpolate. Do that first: forecasts.interp({arguments}), or take the "
        f"nearest cells with forecasts.sel({arguments}, method='nearest')."
    )


def _lie_on_grid(
    forecasts: xr.Dataset, dim: Hashable, observed: ObservationRecord, name: Hashable
) -> bool:
    """Whether a long table of observations has the grid's own labels."""
    if name != dim or observed.labels[name].dims != (observed.time_dim,):
        return False
    labels = pd.Index(observed.labels[name].values)
    return bool((match_labels(labels, forecasts.get_index(dim)) >= 0).mean() > 0.5)


def _refuse_unmatched_places(
    forecasts: xr.Dataset, observed: ObservationRecord, matched: set[Hashable]
) -> None:
    """Otherwise every station's forecast would be paired with one series, or with all."""
    for name, variable in forecasts.variables.items():
        if variable.ndim != 1 or variable.dims[0] in matched or variable.chunks:
            continue
        is_place = examine(name, variable, is_label=True).role in PLACES
        if is_place and len(labels := pd.unique(unwrapped(variable).values)) > 1:
            raise ValueError(
                f"The forecasts are for several places along {name!r} ({listing(labels, 3)}), and "
                f"the observations have no {name!r}; they have {listing(observed.labels)}. Give "
                "their places that name, or select one place of the forecasts."
            )
