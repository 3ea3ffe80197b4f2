"""Read times, leads and delays as plain numbers in one unit.

The stages that follow errors through time work on floats. Dates become hours since 1970, and
durations become hours. A time variable that holds plain numbers, such as years, keeps its own
units, and leads and delays are converted to those. The *delay* is how long it takes until an error
is known and may be used in a forecast.

A `TimeReader` is made in fitting and saved with the model, so that new data are read alike.
"""

import datetime
import math
import numbers
from collections.abc import Hashable
from typing import Any, NamedTuple, Self

import numpy as np
import pandas as pd
import xarray as xr

from xar_uq._base.arrays import Array
from xar_uq._values.cleaning import Cleaner
from xar_uq._values.durations import HOURS_IN, DurationLike, duration_of, time_unit
from xar_uq._values.kinds import check_units, kind_of, units_of
from xar_uq._values.text import with_dates
from xar_uq._values.unwrapping import first_object, unwrapped

_USUAL_CALENDARS = "standard", "gregorian", "proleptic_gregorian"
# Scales the hours within a month so that 31 days fit into an average month. It is exact in binary.
_WITHIN_MONTH_SCALE = 15 / 16
_CFTIME_UNITS = "microseconds since 1970-01-01"


class TimeReader(NamedTuple):
    """Turns the time variable, which says when each row is, into numbers.

    Attributes
    ----------
    name
        The time variable's name. For the kind "positions" it is the name of the dimension.
    kind
        What the variable holds: "dates", "durations" or "numbers". Dates in an unusual calendar
        are, for example, "dates in 360_day". "positions" says that there is no time variable, and
        that a row's index stands for its time.
    units
        The variable's stated units, which matter if it holds numbers.
    monthly
        Whether all months count as equally long, as a delay in months needs.
    """

    name: Hashable
    kind: str
    units: str | None = None
    monthly: bool = False

    @classmethod
    def of(cls, name: Hashable, variable: xr.Variable) -> Self:
        """Make the reader for a time variable. One that cannot hold times is an error."""
        variable = as_times(name, variable)
        return cls(name, _kind_of_times(name, variable), units_of(variable))

    def read(self, variable: xr.Variable) -> xr.Variable:
        """Load times as floats, with NaN where missing: hours, unless they are plain numbers."""
        variable = as_times(self.name, variable)
        kind = _kind_of_times(self.name, variable)
        if kind != self.kind:
            raise ValueError(
                f"The time variable {self.name!r} holds {kind} here, and held {self.kind} in "
                "fitting."
            )
        if kind == "numbers":
            times = self._read_numbers(variable)
        elif self.monthly:
            times = _hours_in_equal_months(variable)
        elif variable.values.dtype == object:
            times = _cftime_hours(variable.values)
        else:
            times = _numpy_hours(variable.values)
        return xr.Variable(variable.dims, times)

    def _read_numbers(self, variable: xr.Variable) -> Array:
        """Clean times that are plain numbers, and give them in double precision."""
        check_units(f"The time variable {self.name!r}", units_of(variable), self.units)
        values, is_missing = Cleaner.of(str(self.name), variable)(variable.values)
        if values.dtype == np.float32:
            values = values.astype(str)  # as they were written, so that steps of 0.1 add up
        return _nan_where_missing(values.astype(float), is_missing)

    @property
    def day(self) -> float | None:
        """The length of a day in the numbers that `read` gives, or None if it is unknown."""
        return None if self.kind in ("numbers", "positions") else 24.0

    def format_time(self, time: float) -> str:
        """Write a number that `read` gave as text: a date, a number of hours or a plain number."""
        if not math.isfinite(time) or not self.kind.startswith("dates"):
            suffix = " h" if self.kind == "durations" else ""
            return f"{time:.10g}{suffix}"
        if self.monthly:
            months, scaled_hours = divmod(time, HOURS_IN["months"])
            years, month_index = divmod(int(months), 12)
            day_index = int(scaled_hours / _WITHIN_MONTH_SCALE / 24 + 1e-6)
            return f"{1970 + years}-{month_index + 1:02}-{day_index + 1:02}"
        import cftime

        _, _, calendar = self.kind.partition(" in ")
        microseconds = round(time * 3600) * 10**6  # to the nearest second
        return str(cftime.num2date(microseconds, _CFTIME_UNITS, calendar or "proleptic_gregorian"))

    def convert_delay(self, delay: Any) -> float:
        """Convert one constant delay to the times' units.

        The delay may be a number, a pint quantity, a timedelta, or text such as "6h".
        """
        if isinstance(delay, numbers.Real) and not isinstance(delay, bool | np.timedelta64):
            variable = xr.Variable((), float(delay))
        elif hasattr(delay, "magnitude"):
            quantity = type(delay)(np.asarray(delay.magnitude), delay.units)
            variable = unwrapped(xr.Variable((), quantity))
        else:
            duration = duration_of(delay) if isinstance(delay, DurationLike) else None
            if duration is None:
                raise ValueError(
                    f"delay={delay!r:.60} is neither a duration of fixed length, such as '6h', "
                    "'1.5h' or '30D', nor a variable's name. Months and years have no fixed length."
                )
            variable = xr.Variable((), duration)
        return float(self.convert_delays(variable).values)

    def convert_delays(self, delays: xr.Variable) -> xr.Variable:
        """Convert delays to the times' units, and refuse negative ones; lazily if they are lazy."""
        delays = unwrapped(delays)
        kind = kind_of(delays)
        if kind not in ("number", "duration"):
            raise ValueError(f"The delay must hold durations, not {delays.dtype}.")
        converted = self.convert_durations(delays)
        if converted is not None:
            return xr.apply_ufunc(
                _check_delays, converted, dask="parallelized", output_dtypes=[float]
            )
        if kind == "duration":
            raise ValueError(
                f"The delay is a duration, but the time variable {self.name!r} holds plain "
                "numbers. Give the delay as a number in the time variable's units, or name a "
                "variable of dates with time=."
            )
        raise ValueError(
            f"The time variable {self.name!r} holds {self.kind}, so the delay must be a duration, "
            "not a plain number: delay='6h', or a lead with units, as in ds.lead.attrs['units'] = "
            "'hours'."
        )

    def convert_durations(self, variable: xr.Variable) -> xr.Variable | None:
        """Convert lengths of time, such as leads, to the times' units; lazily if they are lazy.

        The variable holds durations or numbers. The result is None if it is not known how those
        compare with the times, as for numbers without units beside dates.
        """
        variable = unwrapped(variable)
        is_number = kind_of(variable) == "number"
        from_unit = time_unit(units_of(variable)) if is_number else "hours"
        to_unit = time_unit(self.units) if self.kind == "numbers" else "hours"
        if from_unit and to_unit:
            factor = HOURS_IN[from_unit] / HOURS_IN[to_unit]
        elif is_number and self.kind == "numbers":
            factor = 1.0
        else:
            return None
        arguments = {"cleaner": Cleaner.of("delay", variable), "factor": factor}
        return xr.apply_ufunc(
            _clean_and_scale, variable, kwargs=arguments, dask="parallelized", output_dtypes=[float]
        )


def _clean_and_scale(stored: Array, cleaner: Cleaner, factor: float) -> Array:
    """Turn stored values (of any shape) into floats, or durations into hours, and scale."""
    values, is_missing = cleaner(np.asarray(stored))
    return _nan_where_missing(values.astype(float) * factor, is_missing)


def _nan_where_missing(values: Array, is_missing: Array | None) -> Array:
    """Put NaN into floats (of any shape) under a mask, which is None if nothing is missing."""
    return np.where(False if is_missing is None else is_missing, np.nan, values)


def _check_delays(delays: Array) -> Array:
    """Return delays (of any shape), unless one is negative or the only one is missing."""
    if (delays < 0).any() or (not np.ndim(delays) and np.isnan(delays)):
        least = np.sort(delays, None)[0]
        raise ValueError(
            f"The delay must be zero or more, and finite, but is {least:g}. "
            "Otherwise a forecast would use errors from its future."
        )
    return delays


def as_times(name: Hashable, variable: xr.Variable) -> xr.Variable:
    """Load a time variable, and bring its dates to a common form.

    Text, pandas periods, Python's dates and zoned times all become NumPy's dates in UTC. Numbers,
    durations and cftime dates stay as they are. ``name`` is used in messages.
    """
    variable = with_dates(name, variable)
    if isinstance(variable.dtype, pd.PeriodDtype):
        return unwrapped(variable, local=True)
    variable = unwrapped(variable.to_base_variable().compute())
    if variable.dtype == object and isinstance(first_object(variable), datetime.date | pd.Period):
        index = pd.Index(variable.values.ravel().tolist())
        dates = index.to_timestamp() if isinstance(index, pd.PeriodIndex) else pd.to_datetime(index)
        return xr.Variable(variable.dims, dates.to_numpy().reshape(variable.shape))
    return variable


def _kind_of_times(name: Hashable, variable: xr.Variable) -> str:
    """The `TimeReader.kind` of a variable that `as_times` has loaded."""
    kind = kind_of(variable)
    if kind == "time" and variable.dtype == object:
        calendar = first_object(variable).calendar
        return "dates" if calendar in _USUAL_CALENDARS else f"dates in {calendar}"
    if kind not in ("time", "duration", "number"):
        raise ValueError(
            f"The time variable {name!r} holds {variable.dtype}, which cannot say how far apart "
            "rows are. Convert it to dates or numbers, or name another with time=."
        )
    return "dates" if kind == "time" else f"{kind}s"


def _numpy_hours(values: Array) -> Array:
    """Convert NumPy dates (of any shape) to hours since 1970, or timedeltas to hours.

    They go through microseconds, so that one time gives the same number in any resolution.
    """
    microseconds = values.astype(f"{values.dtype.kind}8[us]").view("m8[us]")
    return np.asarray(microseconds / np.timedelta64(1, "h"))


def _hours_in_equal_months(dates: xr.Variable) -> Array:
    """Convert dates to hours since 1970, on a calendar whose months are all equally long.

    The same day of successive months then follows at equal steps.
    """
    is_present = ~pd.isna(dates.values)
    parts = xr.DataArray(dates.values[is_present]).dt
    months = 12 * (parts.year.values - 1970) + parts.month.values - 1
    hours_in_month = 24 * (parts.day.values - 1) + parts.hour.values + parts.minute.values / 60
    hours = np.full(dates.shape, np.nan)
    hours[is_present] = months * HOURS_IN["months"] + hours_in_month * _WITHIN_MONTH_SCALE
    return hours


def _cftime_hours(dates: Array) -> Array:
    """Convert cftime dates (of any shape) to hours since 1970 in their own calendar."""
    import cftime

    is_present = ~pd.isna(dates)
    microseconds = np.array(cftime.date2num(dates[is_present], _CFTIME_UNITS), np.int64)
    hours = np.full(dates.shape, np.nan)
    hours[is_present] = _numpy_hours(microseconds.view("m8[us]"))
    return hours
