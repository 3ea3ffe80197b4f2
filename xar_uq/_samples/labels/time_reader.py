"""Read a clock and a delay as plain numbers: hours, unless the clock is itself a number."""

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
from xar_uq._values.durations import HOURS_IN, Spelt, duration_of, time_unit
from xar_uq._values.kinds import check_units, kind_of, units_of
from xar_uq._values.text import with_dates
from xar_uq._values.unwrapping import first_object, unwrapped

_USUAL_CALENDARS = "standard", "gregorian", "proleptic_gregorian"
_SQUEEZE = 15 / 16  # fits 31 days into an average month, and is exact in binary
_SINCE = "microseconds since 1970-01-01"


class TimeReader(NamedTuple):
    """The variable that says when a row is."""

    name: Hashable
    kind: str  # "dates", "durations", "numbers", "positions", or "dates" and an unusual calendar
    units: str | None = None
    monthly: bool = False  # whether all months count as equally long, for a delay in months

    @classmethod
    def of(cls, name: Hashable, variable: xr.Variable) -> Self:
        variable = as_times(name, variable)
        return cls(name, _kind(name, variable), units_of(variable))

    def read(self, variable: xr.Variable) -> xr.Variable:
        """Its values in memory, with NaN for a missing time."""
        variable = as_times(self.name, variable)
        if (kind := _kind(self.name, variable)) != self.kind:
            raise ValueError(
                f"The clock {self.name!r} holds {kind} here, and held {self.kind} in fitting."
            )
        values = variable.values
        if kind == "numbers":
            check_units(f"The clock {self.name!r}", units_of(variable), self.units)
            values, missing = Cleaner.of(str(self.name), variable)(values)
            if values.dtype == np.float32:  # as it was written, so that steps of 0.1 add up
                values = values.astype(str)
            hours = np.where(False if missing is None else missing, np.nan, values.astype(float))
        elif self.monthly:
            hours = _in_equal_months(variable)
        else:
            hours = _cftime_hours(values) if values.dtype == object else _hours(values)
        return xr.Variable(variable.dims, hours)

    @property
    def day(self) -> float | None:
        """The length of a day, if it has any."""
        return None if self.kind in ("numbers", "positions") else 24.0

    def shown(self, time: float) -> str:
        """One of its values, in words."""
        if not math.isfinite(time) or not self.kind.startswith("dates"):
            return f"{time:.10g}" + " h" * (self.kind == "durations")
        if self.monthly:
            months, hours = divmod(time, HOURS_IN["months"])
            year, month = divmod(int(months), 12)
            return f"{1970 + year}-{month + 1:02}-{1 + int(hours / _SQUEEZE / 24 + 1e-6):02}"
        import cftime

        calendar = self.kind.partition(" in ")[2] or "proleptic_gregorian"
        return str(cftime.num2date(round(time * 3600) * 10**6, _SINCE, calendar))

    def span(self, given: Any) -> float:
        """A constant delay."""
        if isinstance(given, numbers.Real) and not isinstance(given, bool | np.timedelta64):
            return float(self.spans(xr.Variable((), float(given))).values)
        if hasattr(given, "magnitude"):
            quantity = type(given)(np.asarray(given.magnitude), given.units)
            return float(self.spans(unwrapped(xr.Variable((), quantity))).values)
        if not isinstance(given, Spelt) or (duration := duration_of(given)) is None:
            raise ValueError(
                f"delay={given!r:.60} is neither a duration of fixed length, such as '6h', '1.5h' "
                "or '30D', nor a variable's name. Months and years have no fixed length."
            )
        return float(self.spans(xr.Variable((), duration)).values)

    def spans(self, variable: xr.Variable) -> xr.Variable:
        """Delays, checked; lazily if they are lazy."""
        if (kind := kind_of(variable := unwrapped(variable))) not in ("number", "duration"):
            raise ValueError(f"The delay must hold durations, not {variable.dtype}.")
        if (lengths := self.lengths(variable)) is not None:
            return xr.apply_ufunc(_checked, lengths, dask="parallelized", output_dtypes=[float])
        if kind == "duration":
            raise ValueError(
                f"The delay is a duration, but the clock {self.name!r} holds plain numbers. Give "
                "the delay as a number in the clock's units, or name a clock of dates with time=."
            )
        raise ValueError(
            f"The clock {self.name!r} holds {self.kind}, so the delay must be a duration, not "
            "a plain number: delay='6h', or a lead with units, as in ds.lead.attrs['units'] = "
            "'hours'."
        )

    def lengths(self, variable: xr.Variable) -> xr.Variable | None:
        """Durations or numbers in the clock's units, if it is known how they compare."""
        variable = unwrapped(variable)
        is_number = kind_of(variable) == "number"
        unit = time_unit(units_of(variable)) if is_number else "hours"
        own_unit = time_unit(self.units) if self.kind == "numbers" else "hours"
        if unit and own_unit:
            factor = HOURS_IN[unit] / HOURS_IN[own_unit]
        elif is_number and self.kind == "numbers":
            factor = 1.0
        else:
            return None
        arguments = {"cleaner": Cleaner.of("delay", variable), "factor": factor}
        return xr.apply_ufunc(
            _scaled, variable, kwargs=arguments, dask="parallelized", output_dtypes=[float]
        )


def _scaled(stored: Array, cleaner: Cleaner, factor: float) -> Array:
    values, missing = cleaner(np.asarray(stored))
    return np.where(False if missing is None else missing, np.nan, values.astype(float) * factor)


def _checked(values: Array) -> Array:
    if (values < 0).any() or (not np.ndim(values) and np.isnan(values)):
        raise ValueError(
            f"The delay must be zero or more, and finite, but is {np.sort(values, None)[0]:g}. "
            "Otherwise a forecast would use errors from its future."
        )
    return values


def as_times(name: Hashable, variable: xr.Variable) -> xr.Variable:
    """In memory, with NumPy's dates in UTC for text, periods, Python's dates and zoned times."""
    variable = with_dates(name, variable)
    if isinstance(variable.dtype, pd.PeriodDtype):
        return unwrapped(variable, local=True)
    variable = unwrapped(variable.to_base_variable().compute())
    if variable.dtype == object and isinstance(first_object(variable), datetime.date | pd.Period):
        flat = pd.Index(variable.values.ravel().tolist())
        dates = flat.to_timestamp() if isinstance(flat, pd.PeriodIndex) else pd.to_datetime(flat)
        return xr.Variable(variable.dims, dates.to_numpy().reshape(variable.shape))
    return variable


def _kind(name: Hashable, variable: xr.Variable) -> str:
    kind = kind_of(variable)
    if kind == "time" and variable.dtype == object:
        calendar = first_object(variable).calendar
        return "dates" + f" in {calendar}" * (calendar not in _USUAL_CALENDARS)
    if kind not in ("time", "duration", "number"):
        raise ValueError(
            f"The clock {name!r} holds {variable.dtype}, which cannot say how far apart rows are. "
            "Convert it to dates or numbers, or name another with time=."
        )
    return "dates" if kind == "time" else f"{kind}s"


def _hours(values: Array) -> Array:
    """Through microseconds, so that the same time gives the same number in any resolution."""
    microseconds = values.astype(f"{values.dtype.kind}8[us]").view("m8[us]")
    return np.asarray(microseconds / np.timedelta64(1, "h"))


def _in_equal_months(dates: xr.Variable) -> Array:
    """Hours since 1970 on a calendar on which one day of each month follows at equal steps."""
    known = ~pd.isna(dates.values)
    parts = xr.DataArray(dates.values[known]).dt
    months = 12 * (parts.year.values - 1970) + parts.month.values - 1
    within = 24 * (parts.day.values - 1) + parts.hour.values + parts.minute.values / 60
    hours = np.full(dates.shape, np.nan)
    hours[known] = months * HOURS_IN["months"] + within * _SQUEEZE
    return hours


def _cftime_hours(values: Array) -> Array:
    import cftime

    hours, known = np.full(values.shape, np.nan), ~pd.isna(values)
    hours[known] = _hours(np.array(cftime.date2num(values[known], _SINCE), np.int64).view("m8[us]"))
    return hours
