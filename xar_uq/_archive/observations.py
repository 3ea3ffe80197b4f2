"""Bring a record of observations, in whatever container, to one labelled array along its time."""

from collections.abc import Hashable
from typing import NamedTuple

import numpy as np
import pandas as pd
import xarray as xr

from xar_uq._archive.valid_time import plain_times, zone_of
from xar_uq._base.errors import listing
from xar_uq._roles.archive import bounds_of, find_times
from xar_uq._roles.criteria import examine, examine_dimension, sounds_like
from xar_uq._roles.role import GEOGRAPHIC, IDENTIFIERS, TIMES, Role
from xar_uq._samples.frames import as_dataset, with_plain_text
from xar_uq._values.conventions import Packing
from xar_uq._values.kinds import kind_of
from xar_uq._values.lookup import match_labels
from xar_uq._values.pointwise import cleaned_aloud
from xar_uq._values.text import require_no_numbers_as_text
from xar_uq._values.unwrapping import unwrapped, unwrapped_array

_OF_PACKED_VALUES = "scale_factor", "add_offset", "valid_range", "valid_min", "valid_max"
_OF_STORAGE = "_FillValue", "missing_value", "_Unsigned", "coordinates"


class ObservationRecord(NamedTuple):
    """The values, with NaN for every fill, and the variables that say where and when they are."""

    values: xr.DataArray
    times: xr.Variable  # along one dimension
    time_bounds: xr.Variable | None
    zone: object  # of the times as they were given, if they had one
    labels: dict[Hashable, xr.Variable]

    @property
    def time_dim(self) -> Hashable:
        return self.times.dims[0]


def observations_of(given: object, forecasts: xr.Dataset) -> ObservationRecord:
    """``given`` is the argument ``observed`` of `pair`."""
    ds = _with_names_of(forecasts, _as_dataset(given, forecasts))
    sole_variable = list(ds.data_vars) if len(ds.data_vars) == 1 else []
    found = find_times(ds, sole_variable)
    time = next((n for n in (found.valid, found.other, found.issue) if n is not None), None)
    if time is None:
        raise ValueError(
            f"The observations have no time among {listing(ds.variables)}. Give them a coordinate, "
            "an index or a column of dates."
        )
    if not ds.variables[time].ndim:
        ds = ds.expand_dims(time) if time in ds.coords else ds
    if ds.variables[time].ndim != 1:
        raise ValueError(
            f"The observations' time {time!r} lies along {listing(ds.variables[time].dims)}. Stack "
            "those into one dimension."
        )

    labels = {
        name: unwrapped(variable.to_base_variable().compute())
        for name, variable in ds.variables.items()
        if name != time and name not in sole_variable and _is_label(ds, name, forecasts)
    }
    name = _measured_variable(ds, [time, *labels], forecasts)
    bounds, zone = bounds_of(ds, time), zone_of(ds.variables[time])
    return ObservationRecord(_clean(ds[name]), plain_times(ds, time), bounds, zone, labels)


def _as_dataset(given: object, forecasts: xr.Dataset) -> xr.Dataset:
    if isinstance(given, pd.Series):
        given = given.to_frame("observed" if given.name is None else given.name)
    if isinstance(given, pd.DataFrame):
        given = _with_columns_stacked(as_dataset(given), forecasts)
    if isinstance(given, xr.DataArray):
        is_usable = given.name is not None and given.name not in given.coords
        given = given.to_dataset(name=given.name if is_usable else "observed")
    if not isinstance(given, xr.Dataset):
        raise ValueError(
            "The observations must be a DataArray, a Series or a DataFrame with their own times, "
            f"not {type(given).__name__}."
        )
    given = with_plain_text(given)
    stacked = [d for d in given.dims if isinstance(given.indexes.get(d), pd.MultiIndex)]
    return given.reset_index(stacked) if stacked else given


def _with_names_of(forecasts: xr.Dataset, ds: xr.Dataset) -> xr.Dataset:
    """A grid's latitude and longitude get the names that they have in the forecasts."""
    wanted = {examine_dimension(forecasts, dim).role: dim for dim in forecasts.dims}
    roles = {dim: examine_dimension(ds, dim).role for dim in ds.dims}
    names = {dim: wanted.get(role) for dim, role in roles.items() if role in GEOGRAPHIC}
    return ds.rename({old: new for old, new in names.items() if new and new not in ds.variables})


def _with_columns_stacked(table: xr.Dataset, forecasts: xr.Dataset) -> xr.Dataset:
    """A table with a column for each station gets a dimension for them."""
    columns = [name for name, v in table.data_vars.items() if kind_of(v.variable) == "number"]
    for name, variable in forecasts.variables.items():
        if name in table.variables or variable.ndim > 1 or not _is_label(forecasts, name, table):
            continue
        labels = pd.Index(pd.unique(unwrapped(variable).values.ravel()))
        if columns and (match_labels(pd.Index(columns), labels) >= 0).any():
            values = table[columns].to_dataarray(name)
            return table.drop_vars(columns).assign(observed=values)
    return table


def _is_label(ds: xr.Dataset, name: Hashable, other: xr.Dataset) -> bool:
    """Whether a variable may say which series a value belongs to."""
    variable = ds.variables[name]
    role = examine(name, variable, is_label=True).role
    if role in TIMES or role in (Role.LEAD, Role.ROW, Role.METADATA, Role.MEMBER):
        return False
    if role in IDENTIFIERS or role is Role.CATEGORY or name in ds.indexes or name in other.indexes:
        return True
    if role not in (Role.LEVEL, Role.POSITION) or variable.ndim > 1:
        return False
    # A column such as wave_height is named like a level, and is measured.
    few_values = pd.unique(unwrapped(variable).values.ravel()).size <= variable.size / 4
    return name in ds.coords or (name in other.variables and few_values)


def _measured_variable(ds: xr.Dataset, taken: list[Hashable], forecasts: xr.Dataset) -> Hashable:
    names = [
        name
        for name in ds.data_vars
        if name not in taken and ds.variables[name] is not bounds_of(ds, taken[0])
    ]
    if not names:
        for name in taken[1:]:
            require_no_numbers_as_text(name, ds.variables[name])
    named = [name for name in names if sounds_like(name, Role.OBSERVED)]
    shared = [name for name in names if name in forecasts.data_vars]
    for candidates in names, named, shared:
        if len(candidates) == 1:
            return candidates[0]
    raise ValueError(
        f"Which of the columns holds the observations is unclear: {listing(names)}. Keep one, "
        f"beside {listing(taken)}, or call it 'observed'."
    )


def _clean(array: xr.DataArray) -> xr.DataArray:
    """Floats with NaN for fills, so that a gap can be marked and a sum be taken."""
    array = unwrapped_array(array)
    if array.dtype.kind in "mM":
        return array
    require_no_numbers_as_text(array.name, array.variable)
    packing = Packing.of(array.variable)
    dropped = _OF_STORAGE + (_OF_PACKED_VALUES if packing.is_scaled else ())
    attrs = {key: value for key, value in array.attrs.items() if key not in dropped}
    values = cleaned_aloud(array, "observations")
    values = values.astype(np.float32) if array.dtype == np.float32 else values
    return values.rename(array.name).assign_attrs(attrs)
