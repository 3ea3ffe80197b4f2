"""Match the stations, grid cells or levels of forecasts to those of observations, by label.

This is the spatial half of `pair`; times are matched afterwards. Nothing is interpolated. The
observations may hold their stations along a dimension, or be a *long table*, whose *key columns*
say which series each row belongs to. A *label* is any variable that says which station, cell or
level is which, and is used only if the forecasts have a variable of the same name.
"""

import math
from collections.abc import Hashable, Mapping, Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd
import xarray as xr

from xar_uq._archive.observations import ObservationRecord
from xar_uq._base.arrays import Array
from xar_uq._base.errors import quoted_list
from xar_uq._roles.criteria import find_dimension_role, find_role
from xar_uq._roles.role import GEOGRAPHIC_ROLES, SPATIAL_ROLES, Role
from xar_uq._values.lookup import is_counter, match_labels
from xar_uq._values.unwrapping import unwrapped

_COORDINATE_ROLES = GEOGRAPHIC_ROLES | {Role.POSITION}  # latitude, longitude, and projected x or y


class StationMatch(NamedTuple):
    """Where each forecast's station is among the observations. An index is −1 if it is absent.

    Attributes
    ----------
    indexers : dict
        For each of the observations' dimensions other than time, the index along it that each
        forecast needs. Each variable lies along the forecasts' dimensions, or along that dimension
        itself if the two share no label for it.
    series : xarray.Variable
        The number of each forecast's series in a long table of observations. Otherwise a scalar 0.
    series_of_rows : (row,)
        The number of the series of each row along the observations' time dimension.
    keys : list
        The names of the key columns that tell those series apart.
    """

    indexers: dict[Hashable, xr.Variable]
    series: xr.Variable
    series_of_rows: Array
    keys: list[Hashable]


def match_stations(forecasts: xr.Dataset, observed: ObservationRecord) -> StationMatch:
    """Find each forecast's station among the observations. Raise if they cannot be matched."""
    _refuse_grid_with_stations(forecasts, observed)
    shared_labels = [name for name in observed.labels if name in forecasts.variables]

    indexers = {}
    used_labels = []
    for dim in observed.values.dims:
        if dim == observed.time_dim:
            continue
        along_dim = [name for name in shared_labels if observed.labels[name].dims == (dim,)]
        names = _choose_labels(observed, along_dim)
        indexers[dim] = _match_dimension(forecasts, observed, dim, names)
        used_labels += names

    keys = _choose_key_columns(forecasts, observed, shared_labels)
    series, series_of_rows = _number_series(forecasts, observed, keys, observed.times.sizes)

    matched_dims = {dim for name in (*used_labels, *keys) for dim in forecasts.variables[name].dims}
    _refuse_unmatched_stations(forecasts, observed, matched_dims | set(indexers))
    return StationMatch(indexers, series, series_of_rows, keys)


def _role_of(observed: ObservationRecord, name: Hashable) -> Role:
    """Return the role of one of the observations' labels."""
    return find_role(name, observed.labels[name], is_label=True).role


def _choose_key_columns(
    forecasts: xr.Dataset, observed: ObservationRecord, shared_labels: list[Hashable]
) -> list[Hashable]:
    """Choose the labels that say which series each row of the observations belongs to."""
    candidates = [
        name
        for name in shared_labels
        if observed.labels[name].dims in ((observed.time_dim,), ())
        and _may_be_key(forecasts, observed, name)
    ]
    keys = _choose_labels(observed, candidates)
    return _without_descriptive_text(forecasts, observed, keys)


def _may_be_key(forecasts: xr.Dataset, observed: ObservationRecord, name: Hashable) -> bool:
    """Whether a label must match. One that is a scalar on both sides must only if it is an id.

    A forecast at one grid point never has quite the latitude of the station that verifies it.
    """
    both_are_scalars = not (observed.labels[name].ndim or forecasts.variables[name].ndim)
    return not both_are_scalars or _role_of(observed, name) is Role.STATION


def _choose_labels(observed: ObservationRecord, names: list[Hashable]) -> list[Hashable]:
    """Choose the labels to match by, among those in ``names``.

    One name or id settles the station, and coordinates such as its latitude are then ignored.
    Labels that only count 0, 1, 2, … are a last resort.
    """
    identifiers = [name for name in names if _role_of(observed, name) is Role.STATION]
    counters = [
        name for name in names if is_counter(pd.Index(observed.labels[name].values.ravel()))
    ]
    informative = [name for name in names if name not in counters]
    if not identifiers:
        return informative or names
    best_identifier = min(
        identifiers, key=lambda name: (name in counters, name not in observed.values.dims)
    )
    non_spatial = [name for name in informative if _role_of(observed, name) not in SPATIAL_ROLES]
    return [best_identifier, *non_spatial]


def _without_descriptive_text(
    forecasts: xr.Dataset, observed: ObservationRecord, keys: list[Hashable]
) -> list[Hashable]:
    """Drop the keys that only describe an observation, such as its source or a weather type.

    Such text stays a key if it tells simultaneous observations apart, or labels a dimension of the
    forecasts.
    """
    sizes = observed.times.sizes
    text_keys = [key for key in keys if _role_of(observed, key) is Role.CATEGORY]
    for name in text_keys:
        other_keys = [key for key in keys if key != name]
        other_columns = [observed.labels[key].set_dims(sizes).values for key in other_keys]
        column = pd.Series(observed.labels[name].set_dims(sizes).values)
        labels_per_group = column.groupby([observed.times.values, *other_columns]).nunique()
        is_needed = labels_per_group.max() > 1
        if not is_needed and name not in forecasts.dims:
            keys = other_keys
    return keys


def _match_dimension(
    forecasts: xr.Dataset, observed: ObservationRecord, dim: Hashable, names: list[Hashable]
) -> xr.Variable:
    """Return each forecast's index along a dimension of the observations, or −1 if it has none.

    The labels in ``names`` must all agree. Without labels, the two are matched in order.
    """
    size = observed.values.sizes[dim]
    if not names:
        if forecasts.sizes.get(dim, size) != size:
            raise ValueError(
                f"{dim!r} has {forecasts.sizes[dim]} elements in the forecasts and {size} in the "
                "observations, and no labels by which to match them. Give both a coordinate."
            )
        return xr.Variable([dim], np.arange(size))
    forecast_series, observed_series = _number_series(forecasts, observed, names, {dim: size})
    is_repeated = pd.Index(observed_series).duplicated()
    if is_repeated.any():
        labels = observed.labels[names[0]].values[is_repeated]
        raise ValueError(
            f"The observations have duplicate labels along {dim!r}: {quoted_list(labels)}. "
            "Merge or "
            "drop the repeats."
        )
    return forecast_series  # with no repeats, a series' number is its index


def _number_series(
    forecasts: xr.Dataset,
    observed: ObservationRecord,
    names: Sequence[Hashable],
    sizes: Mapping[Hashable, int],
) -> tuple[xr.Variable, Array]:
    """Number the observations' distinct combinations of labels, in the order of their appearance.

    Parameters
    ----------
    forecasts, observed
        The two sides.
    names
        The labels that define a series. With none, everything is series 0.
    sizes
        The observations' dimension along which those labels lie, with its length.

    Returns
    -------
    forecast_series : xarray.Variable
        The number of each forecast's series, or −1 if no observation has its labels.
    observed_series : (length,)
        The number of the series at each index along the observations' dimension.
    """
    forecast_series = xr.Variable((), 0)
    observed_series = np.zeros(math.prod(sizes.values()), np.int64)
    for name in names:
        labels = observed.labels[name].set_dims(sizes).values
        observed_codes, distinct = pd.factorize(labels, use_na_sentinel=False)
        forecast_codes = _match_label(forecasts, observed, name, distinct)

        # Split the series so far by this label, on both sides, and number them afresh.
        observed_combined = observed_series * distinct.size + observed_codes
        observed_series, combinations = pd.factorize(observed_combined)
        is_matched = (forecast_series >= 0) & (forecast_codes >= 0)
        combined = (forecast_series * distinct.size + forecast_codes).where(is_matched, -1)
        numbers = pd.Index(combinations).get_indexer(combined.values.ravel())
        forecast_series = xr.Variable(combined.dims, numbers.reshape(combined.shape))
    return forecast_series, observed_series


def _match_label(
    forecasts: xr.Dataset, observed: ObservationRecord, name: Hashable, distinct: Array
) -> xr.Variable:
    """Find the forecasts' values of one label among the observations' ``distinct`` ones, (label,).

    The result holds an index into ``distinct`` or −1, in the shape of the forecasts' variable.
    Longitudes match even if they differ by 360°. If no value matches, a ValueError is raised.
    """
    variable = unwrapped(forecasts.variables[name].to_base_variable().compute())
    forecast_labels = variable.values.ravel()
    indices = match_labels(pd.Index(forecast_labels), pd.Index(distinct))
    role = _role_of(observed, name)
    if role is Role.LONGITUDE:
        for shift in -360.0, 360.0:
            shifted = pd.Index((forecast_labels + shift).round(9))
            indices = np.where(indices < 0, match_labels(shifted, pd.Index(distinct)), indices)
    if (indices < 0).all():
        if role in _COORDINATE_ROLES:
            advice = "pair does not interpolate. For that: forecasts.interp_like(observed)."
        else:
            advice = "Give both the same labels."
        raise ValueError(
            f"No forecast found an observation, as no label of {name!r} is in both: the "
            f"forecasts have {quoted_list(pd.unique(forecast_labels), 4)}, and the "
            f"observations {quoted_list(distinct, 4)}. {advice}"
        )
    return xr.Variable(variable.dims, indices.reshape(variable.shape))


def _refuse_grid_with_stations(forecasts: xr.Dataset, observed: ObservationRecord) -> None:
    """Raise if the forecasts are on a horizontal grid and the observations are not on it."""
    dim_of_role = {find_dimension_role(forecasts, dim).role: dim for dim in forecasts.dims}
    grid_dims = {role: dim for role, dim in dim_of_role.items() if role in _COORDINATE_ROLES}
    if len(grid_dims) < 2 or any(dim in observed.values.dims for dim in grid_dims.values()):
        return
    label_of_role = {_role_of(observed, name): name for name in observed.labels}
    if all(
        _rows_lie_on_grid(forecasts, dim, observed, label_of_role.get(role))
        for role, dim in grid_dims.items()
    ):
        return
    arguments = ", ".join(
        f"{dim}=observed.{label_of_role.get(role, dim)}" for role, dim in grid_dims.items()
    )
    raise ValueError(
        f"The forecasts are on a grid of {quoted_list(grid_dims.values())}, "
        "and the observations are "
        f"not. pair does not interpolate. Do that first: forecasts.interp({arguments}), or take "
        f"the nearest cells with forecasts.sel({arguments}, method='nearest')."
    )


def _rows_lie_on_grid(
    forecasts: xr.Dataset, dim: Hashable, observed: ObservationRecord, name: Hashable
) -> bool:
    """Whether a long table's column ``name`` mostly holds labels of the forecasts' own ``dim``."""
    if name != dim or observed.labels[name].dims != (observed.time_dim,):
        return False
    labels = pd.Index(observed.labels[name].values)
    is_on_grid = match_labels(labels, forecasts.get_index(dim)) >= 0
    return bool(is_on_grid.mean() > 0.5)


def _refuse_unmatched_stations(
    forecasts: xr.Dataset, observed: ObservationRecord, matched_dims: set[Hashable]
) -> None:
    """Raise if the forecasts have several stations along a dimension that was not matched.

    Every station's forecast would otherwise be paired with one observed series, or with all.
    """
    for name, variable in forecasts.variables.items():
        if variable.ndim != 1 or variable.dims[0] in matched_dims or variable.chunks:
            continue
        if find_role(name, variable, is_label=True).role not in SPATIAL_ROLES:
            continue
        labels = pd.unique(unwrapped(variable).values)
        if len(labels) > 1:
            raise ValueError(
                f"The forecasts are for several stations along {name!r} "
                f"({quoted_list(labels, 3)}), "
                f"and the observations have no {name!r}; they have {quoted_list(observed.labels)}. "
                "Give their stations that name, or select one station of the forecasts."
            )
