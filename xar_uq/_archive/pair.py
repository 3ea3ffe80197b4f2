"""``xar_uq.pair``."""

import datetime
import itertools
import numbers
from collections.abc import Hashable
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from xar_uq._archive import periods
from xar_uq._archive.lookup import ObservationIndex
from xar_uq._archive.observations import ObservationRecord, observations_of
from xar_uq._archive.stations import StationMatch, match_stations
from xar_uq._archive.valid_time import ValidTime, clock_values, valid_time_of, zone_of
from xar_uq._base.errors import listing, warn
from xar_uq._roles.criteria import examine, examine_dimension
from xar_uq._roles.ensembles import by_description
from xar_uq._roles.role import Role
from xar_uq._samples.errors import mispairing
from xar_uq._samples.frames import as_dataset, with_plain_text
from xar_uq._samples.labels.time_reader import TimeReader
from xar_uq._values.durations import duration_of
from xar_uq._values.kinds import kind_of

_LIMITS = "valid_min", "valid_max", "valid_range", "actual_range", "VALIDMIN", "VALIDMAX"
_SLACK = 2e-8  # of the clock's unit: the rounding of `clock_values`


def pair(
    forecasts: xr.Dataset | xr.DataArray | pd.DataFrame,
    observed: xr.DataArray | pd.Series | pd.DataFrame,
    *,
    time: Hashable = None,
    lead: Hashable = None,
    tolerance: str | float | datetime.timedelta | np.timedelta64 | None = None,
) -> xr.Dataset:
    """Put beside each forecast of an archive the observation at its valid time.

    A valid time or a place with no observation gets NaN, and a warning counts them. If CF's
    ``cell_methods`` say that the forecast is a sum, a mean or an extreme over a period, finer
    observations are reduced likewise. Nothing is interpolated, and chunked data stay lazy.

    Parameters
    ----------
    forecasts : xarray.Dataset, xarray.DataArray or pandas.DataFrame
        By issue time and lead, or with a valid time.
    observed : xarray.DataArray, pandas.Series or pandas.DataFrame
        Along its own time. Other dimensions or columns that both have, such as the station, are
        matched by label. A table may instead have a column for each station.
    time, lead : str, optional
        The names of the forecasts' issue time and lead, where they are not recognised.
    tolerance : str or timedelta, optional
        How far the nearest observation may be from the valid time, as in ``"20min"``. By default
        it must be exact.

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
    valid = valid_time_of(ds, time, lead)
    observations = observations_of(observed, ds)
    _require_one_calendar(valid.times, observations.times)
    _warn_of_one_zone(ds, valid, observations)
    places = match_stations(ds, observations)
    record = ObservationIndex.of(observations, places)
    if any(variable.chunks for variable in ds.variables.values()) and not record.values.chunks:
        record = replace(record, values=record.values.chunk("auto"))

    _warn_of_unknown_lead(ds, valid, observations)
    times, attrs = clock_values(valid.times), dict(observations.values.attrs)
    reach = _tolerance(tolerance, valid.times)
    if period := periods.period_of(ds, valid, observations, record.step):
        values = periods.reduced(record, period, times, observations, places, reach)
        attrs = _after_reduction(attrs, period.method)
    else:
        values = record.nearest(times, places, reach) if reach else record.at(times, places)
    _report_unpaired(values, record, valid.times, places, reach or (period and record.step) or 0)

    like = max(ds.data_vars.values(), key=lambda array: array.ndim, default=values)
    values = values.transpose(*(dim for dim in like.dims if dim in values.dims), ...)
    new_dims = [dim for dim in places.along if dim in values.dims and dim not in ds.dims]
    if new_dims:
        warn(
            f"The observations lie along {listing(new_dims)}, and the forecasts do not, so each "
            "forecast was paired with all of those. If the forecasts call that something else, "
            "give both one name."
        )
    labels = {n: v for n, v in observations.labels.items() if v.ndim and {*v.dims} <= {*new_dims}}
    result = ds.assign_coords(labels).assign(observed=(values.dims, values.data, attrs))
    result = _with_valid_time(result, valid)
    if not values.chunks:
        mispairing.warn_of_archive(result, "observed", list(ds.data_vars))
    return result


def _forecasts_as_dataset(forecasts: object) -> xr.Dataset:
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


def _require_one_calendar(valid: xr.Variable, observed: xr.Variable) -> None:
    first, second = (
        TimeReader.of("the valid time", valid).kind,
        TimeReader.of("time", observed).kind,
    )
    if first != second:
        are_dates = first.startswith("dates") and second.startswith("dates")
        remedy = "Convert one with .convert_calendar." if are_dates else "Give both as dates."
        raise ValueError(
            f"The forecasts' times are {first}, and the observations' {second}. {remedy}"
        )


def _warn_of_one_zone(ds: xr.Dataset, valid: ValidTime, observations: ObservationRecord) -> None:
    source = ds.variables[valid.issue if valid.stated is None else valid.stated]
    zones = {"forecasts": zone_of(source), "observations": observations.zone}
    for owner, other in itertools.permutations(zones):
        if zones[other] is None and str(zones[owner]) not in ("None", "UTC"):
            warn(
                f"The times of the {owner} are in the zone {zones[owner]}. Those of the {other} "
                "have none, and were taken as UTC. If they are local, use tz_localize."
            )


def _warn_of_unknown_lead(
    ds: xr.Dataset, valid: ValidTime, observations: ObservationRecord
) -> None:
    """Without a lead, a plain time was taken for the valid one."""
    if (
        valid.lead is not None
        or examine(valid.stated, ds.variables[valid.stated]).role is Role.VALID_TIME
    ):
        return
    for dim in (d for d in ds.dims if d not in (*valid.times.dims, *observations.labels)):
        is_open = examine_dimension(ds, dim).role in (Role.NUMBER, Role.CALENDAR, Role.TIME_OF_DAY)
        if is_open and dim in ds.indexes and not by_description(ds, dim):
            warn(
                f"No lead was recognised, so {valid.stated!r} was taken for the valid time. If "
                f"{dim!r} is the lead, pass lead={dim!r}. If not, call the time valid_time."
            )


def _tolerance(given: Any, times: xr.Variable) -> float:
    """In the units of `clock_values`."""
    if given is None:
        return 0.0
    is_number = isinstance(given, numbers.Real) and not isinstance(given, np.timedelta64)
    if kind_of(times) == "number":
        reach = float(given) if is_number else np.nan
    else:
        duration = None if is_number else duration_of(given)
        reach = np.nan if duration is None else float(duration / np.timedelta64(1, "h"))
    if not reach >= 0:
        kind = "a number" if kind_of(times) == "number" else "a duration such as '20min'"
        raise ValueError(f"tolerance must be {kind}, and not negative, but is {given!r:.60}.")
    return reach and reach + _SLACK


def _after_reduction(attrs: dict[Hashable, Any], method: str) -> dict[Hashable, Any]:
    """A sum may exceed any limit on its terms."""
    kept = {key: value for key, value in attrs.items() if method != "sum" or key not in _LIMITS}
    return kept | {"cell_methods": f"time: {method}"}


def _report_unpaired(
    values: xr.Variable,
    record: ObservationIndex,
    valid: xr.Variable,
    places: StationMatch,
    reach: float,
) -> None:
    """Lazy values are not read, so only the forecasts that lack a time or a place are counted."""
    times = clock_values(valid)
    if values.chunks:
        is_found = record.distance(times, places) <= reach
        for index in places.along.values():
            is_found = is_found & (index >= 0)
    else:
        is_found = values.notnull()
    if is_found.all():
        return

    shown, first, last = TimeReader.of("time", valid).shown, record.times.min(), record.times.max()
    spans = (
        f"The valid times run from {shown(float(times.min()))} to {shown(float(times.max()))}, and "
        f"the observations from {shown(first)} to {shown(last)}."
    )
    if is_found.any():
        count = round(values.size * float((~is_found).mean()))
        warn(f"{count:,} of {values.size:,} forecasts found no observation, and have NaN. {spans}")
        return
    nearest = float(record.distance(times, places).min())
    if times.max() < first or times.min() > last:
        cause = "The two do not overlap."
    elif nearest > reach:
        gap = f"{nearest:g}" if kind_of(valid) == "number" else f"{nearest * 60:g} minutes"
        cause = (
            f"The nearest two are {gap} apart: check the time zones, or allow it with tolerance=."
        )
    else:
        cause = "Where they meet, the observations are missing, or do not fill a forecast's period."
    raise ValueError(f"No forecast found an observation. {spans} {cause}")


def _with_valid_time(ds: xr.Dataset, valid: ValidTime) -> xr.Dataset:
    if valid.stated == "valid_time":
        return ds.set_coords("valid_time")
    attrs = {"long_name": "valid time"} | valid.times.attrs
    attrs = {key: value for key, value in attrs.items() if key not in ("axis", "bounds")}
    return ds.assign_coords(valid_time=(valid.times.dims, valid.times.data, attrs))
