"""Parse durations, such as a lead, a delay or a tolerance, and the units of time.

pandas guesses where a duration is ambiguous: it takes ISO 8601's "P1M", a month, for a minute. Here
a duration is either read as it was meant or refused. The library counts all times in hours.
"""

import datetime
import re
import warnings
from typing import Any, TypeAlias

import numpy as np
import pandas as pd

from xar_uq._base.arrays import Array

_NUMBER = r"(?:\d+(?:\.\d*)?|\.\d+)"
# ISO 8601 without years and months, such as "P1DT6H". It has a group for each of `_ISO_UNITS`.
_ISO = re.compile("P(?:(#)W)?(?:(#)D)?(?:T(?:(#)H)?(?:(#)M)?(?:(#)S)?)?".replace("#", _NUMBER))
_ISO_UNITS = "weeks", "days", "hours", "minutes", "seconds"
# Numbers that each have a unit, such as "6h", "1 day, 2 hours" or "1 days 06:00:00".
_WITH_UNITS = re.compile(
    rf"-?(?:\s*{_NUMBER}\s*[a-zA-Zµ]+(?:,\s)?)*\s*(?:\d+:\d\d:\d\d(?:\.\d+)?)?"
)
_MONTHS = re.compile(r"\d\s*M[SE]?\b")  # "1M", "1MS" or "1ME"

MICROSECONDS_PER_HOUR = 3.6e9
_MAX_HOURS = 1e9  # from 1970; a date in microseconds overflows not far beyond this
_HOURS_IN_MEAN_MONTH = 365.25 * 24 / 12
HOURS_IN = {  # the length of each unit of time
    "nanoseconds": 1 / 3.6e12,
    "microseconds": 1 / 3.6e9,
    "milliseconds": 1 / 3.6e6,
    "seconds": 1 / 3600,
    "minutes": 1 / 60,
    "hours": 1.0,
    "days": 24.0,
    "pentads": 120.0,
    "weeks": 168.0,
    "months": _HOURS_IN_MEAN_MONTH,
    "seasons": 3 * _HOURS_IN_MEAN_MONTH,
    "years": 12 * _HOURS_IN_MEAN_MONTH,
}
CALENDAR_UNITS = "months", "seasons", "years"  # their true length depends on the date
_ABBREVIATIONS = {
    "s": "seconds",
    "sec": "seconds",
    "min": "minutes",
    "h": "hours",
    "hr": "hours",
    "d": "days",
    "wk": "weeks",
    "mon": "months",
    "yr": "years",
}

# The forms in which a user may give a duration.
DurationLike: TypeAlias = str | datetime.timedelta | np.timedelta64 | pd.offsets.BaseOffset


def time_unit(units: object) -> str | None:
    """Return the key of `HOURS_IN` for units such as "sec" or "days since 2000-01-01", or None."""
    word, _, _ = str(units).strip().partition(" since ")
    if word not in ("S", "H"):  # these are siemens and henry
        word = word.lower()
    singular = word.removesuffix("s") if len(word) > 2 else word
    plural = f"{singular}s"
    return plural if plural in HOURS_IN else _ABBREVIATIONS.get(singular)


def duration_of(duration: DurationLike) -> np.timedelta64 | None:
    """Convert text, a timedelta or a pandas offset to a `numpy.timedelta64`.

    The result is None for what has no fixed length, such as a month, or could mean two things.
    """
    try:
        with warnings.catch_warnings(action="ignore"):  # pandas is dropping "H" and "d"
            parsed = _to_timedelta(duration)
    except (ValueError, OverflowError, TypeError):
        return None
    return None if pd.isna(parsed) else parsed.to_timedelta64()


def _to_timedelta(duration: Any) -> pd.Timedelta:
    """Convert a duration in any form. One that is unusable gives NaT, or raises."""
    if isinstance(duration, str):
        return _parse_text(duration.strip())
    if isinstance(duration, np.timedelta64):
        unit, _ = np.datetime_data(duration.dtype)
        if unit == "generic":
            return pd.NaT
    if type(duration) is pd.DateOffset:  # timedelta refuses months, years and "hour=6"
        parts = duration.kwds or {"days": 1}
        return pd.Timedelta(duration.n * datetime.timedelta(**parts))
    is_days_or_weeks = isinstance(duration, pd.offsets.Day | pd.offsets.Week)
    if is_days_or_weeks and duration.kwds.get("weekday") is None:
        days_each = 7 if isinstance(duration, pd.offsets.Week) else 1
        return pd.Timedelta(days=duration.n * days_each)
    return pd.Timedelta(duration)


def _parse_text(text: str) -> pd.Timedelta:
    """Parse a duration in ISO 8601, or in numbers with units. Months and bare numbers give NaT."""
    iso_match = _ISO.fullmatch(text.upper().replace(",", "."))
    if iso_match and any(iso_match.groups()):
        counts = map(float, iso_match.groups(default="0"))
        parts = dict(zip(_ISO_UNITS, counts, strict=True))
        return pd.Timedelta(datetime.timedelta(**parts))
    if _WITH_UNITS.fullmatch(text) and not _MONTHS.search(text):
        return pd.Timedelta(text)
    return pd.NaT


def dates_at(hours: Array) -> Array:
    """Convert hours since 1970 (any shape) to dates, with NaT for NaN and for any too far off."""
    microseconds = np.where(np.abs(hours) < _MAX_HOURS, hours * MICROSECONDS_PER_HOUR, np.nan)
    return microseconds.round().astype("m8[us]") + np.datetime64("1970-01-01", "us")
