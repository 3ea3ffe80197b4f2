"""Read the observations that are given to `pair`, in whatever container, into one standard form.

They may come as a Series, a DataFrame, a DataArray or a Dataset. A table may be long, with a column
that names each row's station, or wide, with a column for each station. The result is one array of
values along a time dimension, with its *labels*: the variables, such as a station's id or a
latitude, that say which series a value belongs to.
"""

from collections.abc import Hashable
from typing import NamedTuple

import numpy as np
import pandas as pd
import xarray as xr

from xar_uq._archive.valid_time import decoded_times, zone_of
from xar_uq._base.errors import quoted_list
from xar_uq._roles.archive import bounds_of, find_times
from xar_uq._roles.criteria import find_dimension_role, find_role, name_suggests
from xar_uq._roles.role import GEOGRAPHIC_ROLES, IDENTIFIER_ROLES, TIME_ROLES, Role
from xar_uq._samples.frames import as_dataset, with_plain_text
from xar_uq._values.conventions import Packing
from xar_uq._values.kinds import kind_of
from xar_uq._values.lookup import match_labels
from xar_uq._values.pointwise import cleaned_with_warnings
from xar_uq._values.text import require_no_numbers_as_text
from xar_uq._values.unwrapping import unwrapped, unwrapped_array

# Attributes that are untrue of decoded values: always, and if the values were packed.
_STORAGE_ATTRIBUTES = "_FillValue", "missing_value", "_Unsigned", "coordinates"
_PACKED_ATTRIBUTES = "scale_factor", "add_offset", "valid_range", "valid_min", "valid_max"
_MIN_ROWS_PER_LEVEL = 4  # on average, for a column to hold levels and not measurements


class ObservationRecord(NamedTuple):
    """The observations, and the variables that say when and where they were made.

    Attributes
    ----------
    values : xarray.DataArray
        Along the time dimension and any others, with NaN for every fill value.
    times : xarray.Variable
        The time of each row, along one dimension. A long table repeats a time for each station.
    time_bounds : xarray.Variable or None
        The start and the end of each row's period, if the times have CF bounds.
    zone : object
        The time zone in which the times were given, or None.
    labels : dict
        The variables that may say which series a value belongs to, by name and in memory.
    """

    values: xr.DataArray
    times: xr.Variable
    time_bounds: xr.Variable | None
    zone: object
    labels: dict[Hashable, xr.Variable]

    @property
    def time_dim(self) -> Hashable:
        """The name of the dimension along which the times lie."""
        return self.times.dims[0]


def read_observations(observed: object, forecasts: xr.Dataset) -> ObservationRecord:
    """Find the values, the times and the labels in the argument ``observed`` of `pair`.

    The ``forecasts`` help to tell which columns are stations or labels, and which is measured.
    """
    ds = _with_grid_names_of(forecasts, _as_dataset(observed, forecasts))
    # A sole data variable holds the observations, even if it is named like a time or a label.
    sole_variable = list(ds.data_vars) if len(ds.data_vars) == 1 else []
    time = _find_time_variable(ds, ignored=sole_variable)
    if not ds.variables[time].ndim and time in ds.coords:
        ds = ds.expand_dims(time)
    if ds.variables[time].ndim != 1:
        raise ValueError(
            f"The observations' time {time!r} lies along "
            f"{quoted_list(ds.variables[time].dims)}. Stack "
            "those into one dimension."
        )

    labels = {
        name: unwrapped(variable.to_base_variable().compute())
        for name, variable in ds.variables.items()
        if name != time and name not in sole_variable and _is_label(ds, name, forecasts)
    }
    measured_name = _find_measured_variable(ds, time, list(labels), forecasts)
    return ObservationRecord(
        values=_decode(ds[measured_name]),
        times=decoded_times(ds, time),
        time_bounds=bounds_of(ds, time),
        zone=zone_of(ds.variables[time]),
        labels=labels,
    )


def _as_dataset(observed: object, forecasts: xr.Dataset) -> xr.Dataset:
    """Convert the observations from any container to a Dataset without a MultiIndex."""
    if isinstance(observed, pd.Series):
        observed = observed.to_frame("observed" if observed.name is None else observed.name)
    if isinstance(observed, pd.DataFrame):
        observed = _stack_station_columns(as_dataset(observed), forecasts)
    if isinstance(observed, xr.DataArray):
        has_usable_name = observed.name is not None and observed.name not in observed.coords
        observed = observed.to_dataset(name=observed.name if has_usable_name else "observed")
    if not isinstance(observed, xr.Dataset):
        raise ValueError(
            "The observations must be a DataArray, a Series or a DataFrame with their own times, "
            f"not {type(observed).__name__}."
        )
    ds = with_plain_text(observed)
    stacked_dims = [dim for dim in ds.dims if isinstance(ds.indexes.get(dim), pd.MultiIndex)]
    return ds.reset_index(stacked_dims) if stacked_dims else ds


def _find_time_variable(ds: xr.Dataset, ignored: list[Hashable]) -> Hashable:
    """Return the name of the variable that dates the observations, or raise if there is none."""
    time_names = find_times(ds, ignored)
    for name in time_names.valid, time_names.other, time_names.issue:
        if name is not None:
            return name
    raise ValueError(
        f"The observations have no time among {quoted_list(ds.variables)}. Give them a coordinate, "
        "an index or a column of dates."
    )


def _with_grid_names_of(forecasts: xr.Dataset, ds: xr.Dataset) -> xr.Dataset:
    """Give the latitude and longitude dimensions of ``ds`` the names that the forecasts use."""
    forecast_dim_of = {find_dimension_role(forecasts, dim).role: dim for dim in forecasts.dims}
    new_names = {}
    for dim in ds.dims:
        role = find_dimension_role(ds, dim).role
        new_name = forecast_dim_of.get(role)
        if role in GEOGRAPHIC_ROLES and new_name and new_name not in ds.variables:
            new_names[dim] = new_name
    return ds.rename(new_names)


def _stack_station_columns(table: xr.Dataset, forecasts: xr.Dataset) -> xr.Dataset:
    """Stack a wide table's columns into a dimension of stations. Return any other table as it is.

    A table is wide if a numeric column has the name of one of the forecasts' labels.
    """
    columns = [
        name for name, array in table.data_vars.items() if kind_of(array.variable) == "number"
    ]
    for name, variable in forecasts.variables.items():
        if name in table.variables or variable.ndim > 1 or not _is_label(forecasts, name, table):
            continue
        stations = pd.Index(pd.unique(unwrapped(variable).values.ravel()))
        if columns and (match_labels(pd.Index(columns), stations) >= 0).any():
            values = table[columns].to_dataarray(name)
            return table.drop_vars(columns).assign(observed=values)
    return table


def _is_label(ds: xr.Dataset, name: Hashable, counterpart: xr.Dataset) -> bool:
    """Whether a variable of ``ds`` may say which series a value belongs to.

    ``ds`` holds the observations and ``counterpart`` the forecasts, or the other way round.
    """
    variable = ds.variables[name]
    role = find_role(name, variable, is_label=True).role
    if role in TIME_ROLES or role in (Role.LEAD, Role.ROW, Role.METADATA, Role.MEMBER):
        return False
    is_indexed = name in ds.indexes or name in counterpart.indexes
    if role in IDENTIFIER_ROLES or role is Role.CATEGORY or is_indexed:
        return True
    if role not in (Role.LEVEL, Role.POSITION) or variable.ndim > 1:
        return False
    # A column such as wave_height is named like a level, and is measured.
    distinct_count = pd.unique(unwrapped(variable).values.ravel()).size
    has_few_values = distinct_count <= variable.size / _MIN_ROWS_PER_LEVEL
    return name in ds.coords or (name in counterpart.variables and has_few_values)


def _find_measured_variable(
    ds: xr.Dataset, time: Hashable, label_names: list[Hashable], forecasts: xr.Dataset
) -> Hashable:
    """Return the name of the variable that holds the observed values, or raise if that is unclear.

    It is the only data variable beside the time and the labels. Failing that, it is the only one
    with a name such as ``obs``, or the only one whose name the forecasts have too.
    """
    explained = [time, *label_names]
    names = [
        name
        for name in ds.data_vars
        if name not in explained and ds.variables[name] is not bounds_of(ds, time)
    ]
    if not names:  # measurements that were read as text would have been taken for labels
        for name in label_names:
            require_no_numbers_as_text(name, ds.variables[name])
    named_like_observations = [name for name in names if name_suggests(name, Role.OBSERVED)]
    named_like_a_forecast = [name for name in names if name in forecasts.data_vars]
    for candidates in names, named_like_observations, named_like_a_forecast:
        if len(candidates) == 1:
            return candidates[0]
    raise ValueError(
        f"Which of the columns holds the observations is unclear: {quoted_list(names)}. Keep one, "
        f"beside {quoted_list(explained)}, or call it 'observed'."
    )


def _decode(array: xr.DataArray) -> xr.DataArray:
    """Convert observed numbers to floats with NaN for fill values. Dates and durations are kept.

    Floats can be summed over a period, and can hold NaN where a forecast has no observation.
    """
    array = unwrapped_array(array)
    if array.dtype.kind in "mM":
        return array
    require_no_numbers_as_text(array.name, array.variable)
    obsolete = list(_STORAGE_ATTRIBUTES)
    if Packing.of(array.variable).is_scaled:
        obsolete += _PACKED_ATTRIBUTES
    attrs = {key: value for key, value in array.attrs.items() if key not in obsolete}
    values = cleaned_with_warnings(array, "observations")
    if array.dtype == np.float32:
        values = values.astype(np.float32)
    return values.rename(array.name).assign_attrs(attrs)
