"""Work out the valid time of each forecast in an archive, as the first step of `pair`.

The archive either states the valid time, or

    valid time = issue time + lead.

Times may be NumPy dates, cftime dates or plain numbers. A lead may be a timedelta, a number with
units, or text such as "6h". A lead in months, seasons or years follows the calendar.
"""

from collections.abc import Hashable
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import xarray as xr

from xar_uq._base.arrays import Array
from xar_uq._base.errors import quoted_list, unknown_name_error
from xar_uq._roles.archive import find_times
from xar_uq._roles.criteria import find_role, holds_dates, name_suggests
from xar_uq._roles.role import DURATION, Role
from xar_uq._samples.labels.time_reader import TimeReader, as_times
from xar_uq._values.durations import CALENDAR_UNITS, HOURS_IN, duration_of, time_unit
from xar_uq._values.kinds import kind_of, units_of
from xar_uq._values.text import is_text
from xar_uq._values.unwrapping import first_object, unwrapped

_TIME_DECIMALS = 8  # to which numeric times are rounded, so that equal times compare equal


class ValidTime(NamedTuple):
    """The forecasts' valid times, and the names of the variables that they came from.

    Attributes
    ----------
    times : xarray.Variable
        The valid times in memory, as dates or numbers, often along (issue time, lead).
    issue, lead : hashable
        The names of the issue time and of the lead. Each is None if the archive has none.
    stated : hashable
        The name of the variable that held the valid times, or None if they were computed.
    """

    times: xr.Variable
    issue: Hashable
    lead: Hashable
    stated: Hashable


def find_valid_time(ds: xr.Dataset, time: Hashable, lead: Hashable) -> ValidTime:
    """Read or compute the valid times of the forecasts in ``ds``.

    ``time`` and ``lead`` are the names that the caller gave `pair` for the issue time and the lead.
    Each may be None, to have it recognised.
    """
    for argument, name in ("time", time), ("lead", lead):
        if name is not None and not (isinstance(name, Hashable) and name in ds.variables):
            raise unknown_name_error(
                f"variable of the forecasts for {argument}=", name, ds.variables
            )
    recognised = find_times(ds)
    caller_gave_names = time is not None or lead is not None
    issue = _first_not_none(time, recognised.issue, recognised.other)
    lead = _first_not_none(lead, recognised.lead, *lead_names_in_text(ds))

    if recognised.valid is not None and (time == recognised.valid or not caller_gave_names):
        times = decoded_times(ds, recognised.valid)
        return ValidTime(times, recognised.issue, lead, stated=recognised.valid)
    if issue is None:
        raise ValueError(
            f"The forecasts have no time among {quoted_list(ds.variables)}. "
            "Name their issue time and "
            "their lead, as in time='init', lead='step', or give them a coordinate valid_time."
        )
    if lead is None and issue == recognised.issue:
        raise ValueError(
            f"{issue!r} is the forecasts' time of issue, and no lead was recognised among "
            f"{quoted_list(ds.variables)}. Name it with lead=. If there is one lead, assign it: "
            "forecasts.assign_coords(lead=np.timedelta64(24, 'h'))."
        )

    times = decoded_times(ds, issue)
    holds_valid_times = lead is None or (not caller_gave_names and _is_valid_by_cf(ds, issue, lead))
    if holds_valid_times:
        return ValidTime(times, issue=None, lead=lead, stated=issue)
    return ValidTime(add_lead(times, lead, ds.variables[lead]), issue, lead, stated=None)


def lead_names_in_text(ds: xr.Dataset) -> list[Hashable]:
    """Return the names of the variables that are named like a lead, and hold text such as "6h"."""
    return [
        name
        for name, variable in ds.variables.items()
        if is_text(variable) and name_suggests(name, Role.LEAD)
    ]


def decoded_times(ds: xr.Dataset, name: Hashable) -> xr.Variable:
    """Load a time variable as dates, in UTC or in a cftime calendar, or else as plain numbers."""
    variable = ds.variables[name].to_base_variable().compute()
    if kind_of(variable) == "number" and holds_dates(name, variable):  # "days since ..."
        variable = xr.decode_cf(xr.Dataset({"times": variable})).variables["times"]
    return as_times(name, variable)


def zone_of(times: xr.Variable) -> object:
    """Return the time zone that dates were given in, or None."""
    if times.dtype == object and not times.chunks:
        return getattr(first_object(times), "tzinfo", None)
    return getattr(times.dtype, "tz", None)


def add_lead(times: xr.Variable, lead_name: Hashable, lead: xr.Variable) -> xr.Variable:
    """Add leads to times, broadcasting their dimensions. Months and years follow the calendar.

    Parameters
    ----------
    times
        Dates or plain numbers, in memory.
    lead_name
        The lead's name, which may give its unit, as ``lead_hours`` does.
    lead
        The leads or their bounds: timedeltas, numbers, or text such as "6h".
    """
    unit = find_role(lead_name, lead, is_label=True).time_unit
    lead = unwrapped(lead.to_base_variable().compute())
    if kind_of(lead) == "category":
        lead = read_as_durations(lead_name, lead)
        unit = DURATION
    if kind_of(lead) not in ("number", "duration"):
        raise ValueError(
            f"The lead {lead_name!r} must hold durations or numbers, not {lead.dtype}."
        )

    if kind_of(times) == "number":
        return _add_lead_to_numbers(times, lead_name, lead, unit)
    if unit is None:
        raise ValueError(
            f"The lead {lead_name!r} holds plain numbers, "
            f"such as {quoted_list(np.unique(lead), 3)}, "
            f"with no units. State them, as in forecasts[{lead_name!r}].attrs['units'] = 'hours', "
            "or for a table convert the column with pd.to_timedelta(column, unit='h')."
        )
    if unit in CALENDAR_UNITS:
        months_per_unit = round(HOURS_IN[unit] / HOURS_IN["months"])
        months = lead.astype(float) * months_per_unit
        return xr.apply_ufunc(_add_months, times, months, keep_attrs=False)
    if unit != DURATION:
        lead = _as_timedeltas(lead, unit)
    return xr.apply_ufunc(_add_durations, times, lead, keep_attrs=False)


def numeric_times(times: xr.Variable) -> xr.Variable:
    """Convert times to floats that are equal if the times are, with NaN for a missing time.

    Dates become hours since 1970. Times that are numbers already keep their unit.
    """
    without_attrs = xr.Variable(times.dims, times.data)
    numbers = TimeReader.of("time", times).read(without_attrs)
    return xr.Variable(numbers.dims, np.round(numbers.values, _TIME_DECIMALS))


def read_as_durations(name: Hashable, lead: xr.Variable) -> xr.Variable:
    """Parse a lead that holds text, such as "6h", as timedeltas. ``name`` is for the message."""
    codes, labels = pd.factorize(lead.values.ravel())
    durations = [duration_of(str(label)) for label in labels]
    if any(duration is None for duration in durations):
        raise ValueError(
            f"The lead {name!r} holds text, such as {quoted_list(labels, 3)}, which is not read as "
            "durations like '6h' or '2 days' are. Convert it with pd.to_timedelta."
        )
    values = np.array([*durations, "NaT"], "m8[us]")[codes]  # a missing label has the code −1
    return xr.Variable(lead.dims, values.reshape(lead.shape))


def _first_not_none(*names: Hashable) -> Hashable:
    return next((name for name in names if name is not None), None)


def _is_valid_by_cf(ds: xr.Dataset, time: Hashable, lead: Hashable) -> bool:
    """Whether a time beside a lead is the valid time, as CF's standard name "time" says.

    An archive in which the lead has a dimension of its own seldom means the name so.
    """
    variable = ds.variables[time]
    lead_varies_with_time_only = set(ds.variables[lead].dims) <= set(variable.dims)
    return variable.attrs.get("standard_name") == "time" and lead_varies_with_time_only


def _as_timedeltas(lead: xr.Variable, unit: str) -> xr.Variable:
    """Convert leads that count a ``unit`` of fixed length, such as "days", to timedeltas."""
    seconds = lead.values.astype(float) * (HOURS_IN[unit] * 3600)
    # Whole seconds, so that a tenth of a day in single precision stays a round time.
    decimals = 0 if HOURS_IN[unit] > HOURS_IN["seconds"] else 6
    microseconds = np.asarray(seconds.round(decimals) * 1e6).round()
    return xr.Variable(lead.dims, microseconds.astype("m8[us]"))


def _add_lead_to_numbers(
    times: xr.Variable, lead_name: Hashable, lead: xr.Variable, lead_unit: str | None
) -> xr.Variable:
    """Add leads to times that are plain numbers, in the times' unit if both units are known."""
    unit_of_times = time_unit(units_of(times))
    if unit_of_times and lead_unit:
        if lead_unit == DURATION:
            hours = lead / np.timedelta64(1, "h")
        else:
            hours = lead * HOURS_IN[lead_unit]
        lead = hours / HOURS_IN[unit_of_times]
    elif lead_unit == DURATION:
        raise ValueError(
            f"The lead {lead_name!r} holds durations, and the issue times are plain numbers. "
            "Convert those to dates."
        )
    total = times + lead
    attrs = {"units": unit_of_times} if unit_of_times else {}
    return xr.Variable(total.dims, total.data, attrs)


def _add_durations(dates: Array, durations: Array) -> Array:
    """Add timedelta64 values to NumPy or cftime dates (any shapes that broadcast)."""
    if dates.dtype != object:
        return np.asarray(dates + durations)
    python_timedeltas = durations.astype("m8[us]").astype(object)
    return np.asarray(dates + python_timedeltas)


def _add_months(dates: Array, months: Array) -> Array:
    """Add numbers of calendar months to NumPy or cftime dates (any shapes that broadcast).

    A fraction is rounded down, so a lead of half a month counts as the month that it falls in.
    """
    dates, months = np.broadcast_arrays(dates, np.floor(months))
    are_cftime = dates.dtype == object
    later = np.full(dates.shape, None if are_cftime else "NaT", dates.dtype)
    distinct_counts = np.unique(months[np.isfinite(months)]).astype(int).tolist()
    for count in distinct_counts:
        has_count = months == count
        if are_cftime:
            later[has_count] = [_add_months_to_cftime(date, count) for date in dates[has_count]]
        else:
            later[has_count] = pd.DatetimeIndex(dates[has_count]) + pd.DateOffset(months=count)
    return later


def _add_months_to_cftime(date: Any, months: int) -> Any:
    """Add months to one cftime date. A day that the new month lacks becomes its last day."""
    year, months_after_january = divmod(12 * date.year + date.month - 1 + months, 12)
    first_of_month = date.replace(year=year, month=months_after_january + 1, day=1)
    return first_of_month.replace(day=min(date.day, first_of_month.daysinmonth))
