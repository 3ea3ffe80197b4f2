"""Work out the time for which each forecast of an archive is valid."""

from collections.abc import Hashable
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import xarray as xr

from xar_uq._base.arrays import Array
from xar_uq._base.errors import listing, unknown_name_error
from xar_uq._roles.archive import find_times
from xar_uq._roles.criteria import examine, holds_dates, sounds_like
from xar_uq._roles.role import DURATION, Role
from xar_uq._samples.labels.time_reader import TimeReader, as_times
from xar_uq._values.durations import CALENDAR_UNITS, HOURS_IN, duration_of, time_unit
from xar_uq._values.kinds import kind_of, units_of
from xar_uq._values.text import is_text
from xar_uq._values.unwrapping import first_object, unwrapped


class ValidTime(NamedTuple):
    """The valid times, and the names of the variables that they came from."""

    times: xr.Variable
    issue: Hashable
    lead: Hashable
    stated: Hashable  # the variable that held them already, if any did


def valid_time_of(ds: xr.Dataset, time: Hashable, lead: Hashable) -> ValidTime:
    """``time`` and ``lead`` are the arguments of `pair`."""
    for argument, name in ("time", time), ("lead", lead):
        if name is not None and not (isinstance(name, Hashable) and name in ds.variables):
            raise unknown_name_error(
                f"variable of the forecasts for {argument}=", name, ds.variables
            )
    found = find_times(ds)
    is_named = time is not None or lead is not None
    issue = next((name for name in (time, found.issue, found.other) if name is not None), None)
    spelt_out = lead_names_in_text(ds)
    lead = next((name for name in (lead, found.lead, *spelt_out) if name is not None), None)
    if found.valid is not None and (time == found.valid or not is_named):
        return ValidTime(plain_times(ds, found.valid), found.issue, lead, found.valid)
    if issue is None:
        raise ValueError(
            f"The forecasts have no time among {listing(ds.variables)}. Name their issue time and "
            "their lead, as in time='init', lead='step', or give them a coordinate valid_time."
        )

    if lead is None and issue == found.issue:
        raise ValueError(
            f"{issue!r} is the forecasts' time of issue, and no lead was recognised among "
            f"{listing(ds.variables)}. Name it with lead=. If there is one lead, assign it: "
            "forecasts.assign_coords(lead=np.timedelta64(24, 'h'))."
        )
    if lead is None or (not is_named and _is_valid_by_cf(ds, issue, lead)):
        return ValidTime(plain_times(ds, issue), None, lead, issue)
    return ValidTime(shifted(plain_times(ds, issue), lead, ds.variables[lead]), issue, lead, None)


def lead_names_in_text(ds: xr.Dataset) -> list[Hashable]:
    """The variables that are named like a lead, and hold text such as "6h"."""
    return [n for n, v in ds.variables.items() if is_text(v) and sounds_like(n, Role.LEAD)]


def plain_times(ds: xr.Dataset, name: Hashable) -> xr.Variable:
    """Times in memory: as dates in UTC or in their own calendar, or as numbers."""
    variable = ds.variables[name].to_base_variable().compute()
    if kind_of(variable) == "number" and holds_dates(name, variable):
        variable = xr.decode_cf(xr.Dataset({"times": variable})).variables["times"]
    return as_times(name, variable)


def zone_of(times: xr.Variable) -> object:
    """The time zone that dates were given in, or None."""
    if times.dtype == object and not times.chunks:
        return getattr(first_object(times), "tzinfo", None)
    return getattr(times.dtype, "tz", None)


def shifted(times: xr.Variable, name: Hashable, lead: xr.Variable) -> xr.Variable:
    """Times plus a lead, or plus its bounds. Months and years follow the calendar."""
    unit = examine(name, lead, is_label=True).time_unit
    lead = unwrapped(lead.to_base_variable().compute())
    if kind_of(lead) == "category":
        lead, unit = read_as_durations(name, lead), DURATION
    if kind_of(lead) not in ("number", "duration"):
        raise ValueError(f"The lead {name!r} must hold durations or numbers, not {lead.dtype}.")

    if kind_of(times) == "number":
        return _shifted_numbers(times, name, lead, unit)
    if unit is None:
        raise ValueError(
            f"The lead {name!r} holds plain numbers, such as {listing(np.unique(lead), 3)}, with "
            f"no units. State them, as in forecasts[{name!r}].attrs['units'] = 'hours', or for a "
            f"table convert the column with pd.to_timedelta(column, unit='h')."
        )
    if unit in CALENDAR_UNITS:
        months = lead.astype(float) * round(HOURS_IN[unit] / HOURS_IN["months"])
        return xr.apply_ufunc(_months_later, times, months, keep_attrs=False)
    if unit != DURATION:
        # Whole seconds, so that a tenth of a day in single precision stays a round time.
        seconds = lead.values.astype(float) * (HOURS_IN[unit] * 3600)
        seconds = seconds.round(0 if HOURS_IN[unit] > HOURS_IN["seconds"] else 6)
        lead = xr.Variable(lead.dims, np.asarray(seconds * 1e6).round().astype("m8[us]"))
    return xr.apply_ufunc(_later, times, lead, keep_attrs=False)


def clock_values(times: xr.Variable) -> xr.Variable:
    """Times as numbers that are equal if the times are: hours since 1970, or their own."""
    numbers = TimeReader.of("time", times).read(xr.Variable(times.dims, times.data))
    return xr.Variable(numbers.dims, np.round(numbers.values, 8))


def _is_valid_by_cf(ds: xr.Dataset, time: Hashable, lead: Hashable) -> bool:
    """CF's ``time`` is the valid one. An archive that is laid out by lead seldom means it so."""
    variable = ds.variables[time]
    is_by_lead = not {*ds.variables[lead].dims} <= {*variable.dims}
    return variable.attrs.get("standard_name") == "time" and not is_by_lead


def read_as_durations(name: Hashable, lead: xr.Variable) -> xr.Variable:
    codes, labels = pd.factorize(lead.values.ravel())
    durations = [duration_of(str(label)) for label in labels]
    if any(duration is None for duration in durations):
        raise ValueError(
            f"The lead {name!r} holds text, such as {listing(labels, 3)}, which is not read as "
            "durations like '6h' or '2 days' are. Convert it with pd.to_timedelta."
        )
    return xr.Variable(
        lead.dims, np.array([*durations, "NaT"], "m8[us]")[codes].reshape(lead.shape)
    )


def _shifted_numbers(
    times: xr.Variable, name: Hashable, lead: xr.Variable, unit: str | None
) -> xr.Variable:
    own_unit = time_unit(units_of(times))
    if own_unit and unit:
        hours = lead / np.timedelta64(1, "h") if unit == DURATION else lead * HOURS_IN[unit]
        lead = hours / HOURS_IN[own_unit]
    elif unit == DURATION:
        raise ValueError(
            f"The lead {name!r} holds durations, and the issue times are plain numbers. Convert "
            "those to dates."
        )
    total = times + lead
    return xr.Variable(total.dims, total.data, {"units": own_unit} if own_unit else {})


def _later(dates: Array, durations: Array) -> Array:
    if dates.dtype != object:
        return np.asarray(dates + durations)
    return np.asarray(dates + durations.astype("m8[us]").astype(object))


def _months_later(dates: Array, months: Array) -> Array:
    """A lead of half a month counts as the month that it falls in."""
    dates, months = np.broadcast_arrays(dates, np.floor(months))
    later = np.full(dates.shape, None if dates.dtype == object else "NaT", dates.dtype)
    for count in np.unique(months[np.isfinite(months)]).astype(int).tolist():
        chosen = months == count
        if dates.dtype == object:
            later[chosen] = [_cftime_later(date, count) for date in dates[chosen]]
        else:
            later[chosen] = pd.DatetimeIndex(dates[chosen]) + pd.DateOffset(months=count)
    return later


def _cftime_later(date: Any, months: int) -> Any:
    year, month = divmod(12 * date.year + date.month - 1 + months, 12)
    first = date.replace(year=year, month=month + 1, day=1)
    return first.replace(day=min(date.day, first.daysinmonth))
