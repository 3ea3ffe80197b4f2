"""Pair each forecast of an archive with the observation at its valid time: `xar_uq.pair`.

Forecasts are usually stored by issue time and lead, and observations by their own time. `pair`
joins the two into the Dataset that `calibrate` and `backtest` take. It works out the valid times,
matches the stations by label, and then looks up or aggregates the observations. This module runs
those steps, and warns of the usual mistakes, such as a time zone on one side only.
"""

import datetime
import itertools
import numbers
from collections.abc import Hashable
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from xar_uq._archive.lookup import ObservationIndex
from xar_uq._archive.observations import ObservationRecord, read_observations
from xar_uq._archive.periods import aggregate_observations, find_period
from xar_uq._archive.stations import StationMatch, match_stations
from xar_uq._archive.valid_time import ValidTime, find_valid_time, numeric_times, zone_of
from xar_uq._base.errors import quoted_list, warn
from xar_uq._roles.criteria import find_dimension_role, find_role
from xar_uq._roles.ensembles import described_ensemble_role
from xar_uq._roles.role import Role
from xar_uq._samples.errors import mispairing
from xar_uq._samples.frames import as_dataset, with_plain_text
from xar_uq._samples.labels.time_reader import TimeReader
from xar_uq._values.durations import duration_of
from xar_uq._values.kinds import kind_of

_RANGE_ATTRIBUTES = "valid_min", "valid_max", "valid_range", "actual_range", "VALIDMIN", "VALIDMAX"
_TIME_ROUNDING = 2e-8  # added to a tolerance, since `numeric_times` rounds to eight decimals
# A dimension with one of these roles may be a lead that was not recognised.
_LEAD_LIKE_ROLES = Role.NUMBER, Role.CALENDAR, Role.TIME_OF_DAY


def pair(
    forecasts: xr.Dataset | xr.DataArray | pd.DataFrame,
    observed: xr.DataArray | pd.Series | pd.DataFrame,
    *,
    time: Hashable = None,
    lead: Hashable = None,
    tolerance: str | float | datetime.timedelta | np.timedelta64 | None = None,
) -> xr.Dataset:
    """Put beside each forecast of an archive the observation at its valid time.

    A forecast with no observation at its valid time and station gets NaN, and a warning counts
    those. If CF's ``cell_methods`` say that the forecast is a sum, a mean or an extreme over a
    period, more frequent observations are aggregated in the same way. Nothing is interpolated, and
    chunked data stay lazy.

    Parameters
    ----------
    forecasts : xarray.Dataset, xarray.DataArray or pandas.DataFrame
        The archive. It needs an issue time and a lead, or a valid time.
    observed : xarray.DataArray, pandas.Series or pandas.DataFrame
        The observations, with their own times. Other dimensions or columns that both arguments
        have, such as the station, are matched by label. A table may instead have a column for each
        station.
    time, lead : str, optional
        The names of the forecasts' issue time and lead, where they are not recognised.
    tolerance : str, timedelta or float, optional
        How far the nearest observation may be from the valid time, as in ``"20min"``. By default
        the times must be equal. If the times are plain numbers, the tolerance is a number too.

    Returns
    -------
    xarray.Dataset
        The forecasts as they were, the variable ``observed`` and the coordinate ``valid_time``.

    Examples
    --------
    >>> import numpy as np, pandas as pd, xarray as xr, xar_uq
    >>> days = pd.date_range("2024-01-01", periods=4)
    >>> leads = pd.to_timedelta([1, 2], "D")
    >>> runs = xr.DataArray(np.ones((2, 2)), {"init": days[:2], "lead": leads}, name="runs")
    >>> xar_uq.pair(runs, pd.Series([10, 11, 12, 13], days)).observed.values
    array([[11., 12.],
           [12., 13.]])
    """
    ds = _forecasts_as_dataset(forecasts)
    valid = find_valid_time(ds, time, lead)
    observations = read_observations(observed, ds)
    _require_one_calendar(valid.times, observations.times)
    _warn_of_zone_on_one_side(ds, valid, observations)
    stations = match_stations(ds, observations)
    index = ObservationIndex.of(observations, stations)
    forecasts_are_lazy = any(variable.chunks for variable in ds.variables.values())
    if forecasts_are_lazy and not index.values.chunks:
        index = replace(index, values=index.values.chunk("auto"))
    _warn_of_unrecognised_lead(ds, valid, observations)

    valid_times = numeric_times(valid.times)
    attrs = dict(observations.values.attrs)
    max_distance = _numeric_tolerance(tolerance, valid.times)
    period = find_period(ds, valid, observations, index.time_step)
    if period is not None:
        values = aggregate_observations(
            index, period, valid_times, observations, stations, max_distance
        )
        attrs = _attrs_after_aggregation(attrs, period.method)
        max_distance = max_distance or index.time_step
    elif max_distance:
        values = index.nearest(valid_times, stations, max_distance)
    else:
        values = index.at(valid_times, stations)
    _report_unpaired(values, index, valid.times, stations, max_distance)

    result = _with_observed(ds, values, attrs, observations, stations)
    result = _with_valid_time(result, valid)
    if not values.chunks:
        mispairing.warn_if_archive_is_mispaired(result, "observed", list(ds.data_vars))
    return result


def _forecasts_as_dataset(forecasts: object) -> xr.Dataset:
    """Convert the forecasts from any container to a Dataset, which must lack ``observed``."""
    if isinstance(forecasts, pd.Series):
        forecasts = forecasts.to_frame("forecast" if forecasts.name is None else forecasts.name)
    if isinstance(forecasts, pd.DataFrame):
        forecasts = as_dataset(forecasts)
    if isinstance(forecasts, xr.DataArray):
        forecasts = forecasts.to_dataset(name="forecast" if forecasts.name is None else None)
    if not isinstance(forecasts, xr.Dataset):
        raise ValueError(
            "The forecasts must be a Dataset, a DataArray or a DataFrame, not "
            f"{type(forecasts).__name__}."
        )
    if "observed" in forecasts.variables:
        raise ValueError(
            "The forecasts have a variable 'observed' already, which would be lost. Rename it or "
            "drop it."
        )
    return with_plain_text(forecasts)


def _require_one_calendar(valid_times: xr.Variable, observed_times: xr.Variable) -> None:
    """Raise unless both sides' times are of one kind, such as dates in one calendar, or numbers."""
    forecast_kind = TimeReader.of("the valid time", valid_times).kind
    observed_kind = TimeReader.of("time", observed_times).kind
    if forecast_kind != observed_kind:
        are_dates = forecast_kind.startswith("dates") and observed_kind.startswith("dates")
        remedy = "Convert one with .convert_calendar." if are_dates else "Give both as dates."
        raise ValueError(
            f"The forecasts' times are {forecast_kind}, and the observations' {observed_kind}. "
            f"{remedy}"
        )


def _warn_of_zone_on_one_side(
    ds: xr.Dataset, valid: ValidTime, observations: ObservationRecord
) -> None:
    """Warn if one side's times are in a zone other than UTC, and the other side's have no zone."""
    forecast_times = ds.variables[valid.issue if valid.stated is None else valid.stated]
    zones = {"forecasts": zone_of(forecast_times), "observations": observations.zone}
    for side, other_side in itertools.permutations(zones):
        if zones[other_side] is None and str(zones[side]) not in ("None", "UTC"):
            warn(
                f"The times of the {side} are in the zone {zones[side]}. Those of the {other_side} "
                "have none, and were taken as UTC. If they are local, use tz_localize."
            )


def _warn_of_unrecognised_lead(
    ds: xr.Dataset, valid: ValidTime, observations: ObservationRecord
) -> None:
    """Warn if a plain time was taken for the valid time, though some dimension may be a lead."""
    if valid.lead is not None:
        return
    if find_role(valid.stated, ds.variables[valid.stated]).role is Role.VALID_TIME:
        return
    for dim in ds.dims:
        if dim in valid.times.dims or dim in observations.labels:
            continue
        may_be_lead = find_dimension_role(ds, dim).role in _LEAD_LIKE_ROLES and dim in ds.indexes
        if may_be_lead and not described_ensemble_role(ds, dim):
            warn(
                f"No lead was recognised, so {valid.stated!r} was taken for the valid time. If "
                f"{dim!r} is the lead, pass lead={dim!r}. If not, call the time valid_time."
            )


def _numeric_tolerance(tolerance: Any, times: xr.Variable) -> float:
    """Check the caller's ``tolerance``, and return it in hours, or in the unit of numeric times.

    Zero means that the times must be equal.
    """
    if tolerance is None:
        return 0.0
    is_number = isinstance(tolerance, numbers.Real) and not isinstance(tolerance, np.timedelta64)
    if kind_of(times) == "number":
        expected = "a number"
        distance = float(tolerance) if is_number else np.nan
    else:
        expected = "a duration such as '20min'"
        duration = None if is_number else duration_of(tolerance)
        distance = np.nan if duration is None else float(duration / np.timedelta64(1, "h"))
    if not distance >= 0:  # NaN too
        raise ValueError(
            f"tolerance must be {expected}, and not negative, but is {tolerance!r:.60}."
        )
    return distance + _TIME_ROUNDING if distance else 0.0


def _attrs_after_aggregation(attrs: dict[Hashable, Any], method: str) -> dict[Hashable, Any]:
    """Record a cell method in the observations' attributes.

    A sum loses its valid range, since it may exceed any limit on its terms.
    """
    if method == "sum":
        attrs = {key: value for key, value in attrs.items() if key not in _RANGE_ATTRIBUTES}
    return attrs | {"cell_methods": f"time: {method}"}


def _report_unpaired(
    values: xr.Variable,
    index: ObservationIndex,
    valid_times: xr.Variable,
    stations: StationMatch,
    max_distance: float,
) -> None:
    """Warn if some forecasts found no observation, and raise with the likely cause if none did.

    Parameters
    ----------
    values
        The observation of each forecast, or NaN. Lazy values are not read, so then only forecasts
        whose time or station the observations lack are counted.
    index
        The observations, sorted by series and time.
    valid_times
        As dates or plain numbers.
    stations
        The observed series and station of each forecast.
    max_distance
        How far an observation may be from a valid time, in hours or in the unit of numeric times.
    """
    times = numeric_times(valid_times)
    if values.chunks:
        is_found = index.distance(times, stations) <= max_distance
        for indexer in stations.indexers.values():
            is_found = is_found & (indexer >= 0)
    else:
        is_found = values.notnull()
    if is_found.all():
        return

    format_time = TimeReader.of("time", valid_times).format_time
    first_valid, last_valid = float(times.min()), float(times.max())
    first_observed, last_observed = index.times.min(), index.times.max()
    ranges = (
        f"The valid times run from {format_time(first_valid)} to {format_time(last_valid)}, and "
        f"the observations from {format_time(first_observed)} to {format_time(last_observed)}."
    )
    if is_found.any():
        count = round(values.size * float((~is_found).mean()))
        warn(f"{count:,} of {values.size:,} forecasts found no observation, and have NaN. {ranges}")
        return

    min_distance = float(index.distance(times, stations).min())
    if last_valid < first_observed or first_valid > last_observed:
        cause = "The two do not overlap."
    elif min_distance > max_distance:
        are_numbers = kind_of(valid_times) == "number"
        gap = f"{min_distance:g}" if are_numbers else f"{min_distance * 60:g} minutes"
        cause = (
            f"The nearest two are {gap} apart: check the time zones, or allow it with tolerance=."
        )
    else:
        cause = "Where they meet, the observations are missing, or do not fill a forecast's period."
    raise ValueError(f"No forecast found an observation. {ranges} {cause}")


def _with_observed(
    ds: xr.Dataset,
    values: xr.Variable,
    attrs: dict[Hashable, Any],
    observations: ObservationRecord,
    stations: StationMatch,
) -> xr.Dataset:
    """Add the paired ``values`` to the forecasts as ``observed``, in the forecasts' order of axes.

    A dimension that only the observations have is added with its labels, and with a warning.
    """
    template = max(ds.data_vars.values(), key=lambda array: array.ndim, default=values)
    shared_dims = [dim for dim in template.dims if dim in values.dims]
    values = values.transpose(*shared_dims, ...)
    new_dims = [dim for dim in stations.indexers if dim in values.dims and dim not in ds.dims]
    if new_dims:
        warn(
            f"The observations lie along {quoted_list(new_dims)}, and the forecasts do not, "
            "so each "
            "forecast was paired with all of those. If the forecasts call that something else, "
            "give both one name."
        )
    new_labels = {
        name: variable
        for name, variable in observations.labels.items()
        if variable.ndim and set(variable.dims) <= set(new_dims)
    }
    return ds.assign_coords(new_labels).assign(observed=(values.dims, values.data, attrs))


def _with_valid_time(ds: xr.Dataset, valid: ValidTime) -> xr.Dataset:
    """Return the Dataset with the valid times as its coordinate ``valid_time``."""
    if valid.stated == "valid_time":
        return ds.set_coords("valid_time")
    attrs = {"long_name": "valid time"} | valid.times.attrs
    attrs = {key: value for key, value in attrs.items() if key not in ("axis", "bounds")}
    return ds.assign_coords(valid_time=(valid.times.dims, valid.times.data, attrs))
