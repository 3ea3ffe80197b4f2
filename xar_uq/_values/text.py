"""Recognise the dates and numbers that a reader of tables, such as ``read_csv``, has left as text.

Dates in text are parsed, so that they can order the rows, unless the order of day and month is
ambiguous. Numbers in text are never converted: a message tells the user how to do that.
"""

import re
import warnings
from collections.abc import Collection, Hashable
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from xar_uq._base.arrays import Array
from xar_uq._base.errors import quoted_list
from xar_uq._values.categories import as_text
from xar_uq._values.unwrapping import unwrapped

# An optional time of day after a date, with any zone: "T06:00Z", " 6:30 PM", "_0600+01:00".
_HOUR = r"(?:[T\s_]+\d\d?(?::?\d\d){0,2}(?:[.,]\d+)?\s*(?:[AP]M)?\s*(?:Z|UTC?|[+-]\d\d:?\d*)?)?"
# "2024-01-31" or "20240131T06"
_YEAR_FIRST = re.compile(rf"\d{{4}}([-/.])\d\d?\1\d\d?{_HOUR}|\d{{8}}T\d+Z?", re.I)
# "31/01/2024" or "1/31/24". Groups 1 and 2 are the day and the month in either order; 3, the year.
_YEAR_LAST = re.compile(rf"(\d\d?)[-/.](\d\d?)[-/.](\d{{4}}|\d\d){_HOUR}", re.I)
_YEAR_GROUP = 3
_MONTH = "(?:jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec)[a-z]*"
# "31 Jan 2024" or "January 31, 2024"
_NAMED_MONTH = re.compile(rf"(?:\d\d?[-\s]{_MONTH}[-\s]|{_MONTH} \d\d?,? )\d{{4}}{_HOUR}", re.I)
# The "+01:00" after a time of day. Group 1 is the end of the time itself.
_UTC_OFFSET = re.compile(r"(:\d\d(\.\d+)?)\s*[+-]\d\d:?\d*$")
# A number with any separators: "-1.5e3", "1,5" or "1 000".
_NUMBER = re.compile(r"[-+−]?(\d[\d,. ]*|[.,]\d+)(e[-+]?\d+)?", re.I)

_SAMPLE_SIZE = 200  # the values that are read to see what a column of text holds
_MIN_NUMBERS_PER_WORD = 3  # among the distinct labels of a column that holds measurements
_MAX_NUMERIC_LABELS = 30  # so few distinct numbers in text may be levels, converted on purpose


class UnclearDatesError(ValueError):
    """Text holds dates that can be read in more than one way."""


def is_text(variable: xr.Variable) -> bool:
    """Whether a variable's type can hold text: strings, bytes or Python objects."""
    return variable.dtype.kind in "OUST"


def sample_labels(variable: xr.Variable, count: int = _SAMPLE_SIZE) -> list[str]:
    """Return the distinct strings, stripped and not empty, at up to ``count`` evenly spaced points.

    Of a lazy variable, only the start is read.
    """
    if not variable.size or not is_text(variable):
        return []
    if variable.chunks:
        start_of_first_axis = (slice(count),) + (0,) * (variable.ndim - 1)
        variable = variable[start_of_first_axis]
    stride = 1 + variable.size // count
    sample = unwrapped(variable).values.flat[::stride]
    labels = (as_text(value).strip() for value in sample if isinstance(value, str | bytes))
    return [label for label in dict.fromkeys(labels) if label]


def _is_date(label: str) -> bool:
    return any(form.fullmatch(label) for form in (_YEAR_FIRST, _YEAR_LAST, _NAMED_MONTH))


def spells_dates(variable: xr.Variable) -> bool:
    """Whether a variable holds dates as text, judged by the majority of a sample.

    Labels without digits, such as "n/a", are taken for missing dates and do not count.
    """
    labels = [label for label in sample_labels(variable) if any(map(str.isdigit, label))]
    date_count = sum(map(_is_date, labels))
    return 2 * date_count > len(labels)


def with_dates(name: Hashable, variable: xr.Variable, *, local: bool = False) -> xr.Variable:
    """Parse a variable that holds dates as text, and return any other variable as it is.

    Text that is no date becomes NaT. Times with a UTC offset are converted to UTC, or with
    ``local`` keep their local time. ``name`` is for the message of an `UnclearDatesError`.
    """
    if not spells_dates(variable):
        return variable
    codes, distinct = pd.factorize(unwrapped(variable).values.ravel().astype(object))
    dates = _parse_dates(name, [as_text(label).strip() for label in distinct], local)
    values = np.append(dates, np.datetime64("NaT"))[codes]  # a missing value has the code −1
    return xr.Variable(variable.dims, values.reshape(variable.shape), variable.attrs)


def _parse_dates(name: Hashable, labels: list[str], local: bool) -> Array:
    """Parse each label as a date without a zone, or NaT. The result has the shape (label,)."""
    labels = _with_year_first(name, labels)
    if local:
        labels = [_UTC_OFFSET.sub(r"\1", label) for label in labels]
    text = pd.Series(labels, dtype=object).str.replace("_", " ")
    text = text.str.replace(r"UT$", "Z", regex=True)

    # ISO 8601 is quick to parse. Only the dates in other forms are parsed one by one.
    options: dict[str, Any] = {"errors": "coerce", "utc": True}
    dates = pd.to_datetime(text, format="ISO8601", **options).dt.as_unit("us")
    is_unparsed = dates.isna() & np.array([_is_date(label) for label in labels])
    if is_unparsed.any():
        with warnings.catch_warnings(action="ignore"):
            other_dates = pd.to_datetime(text[is_unparsed], format="mixed", **options)
            dates[is_unparsed] = other_dates.dt.as_unit("us")
    return np.asarray(dates.dt.tz_convert(None))


def _with_year_first(name: Hashable, labels: list[str]) -> list[str]:
    """Rewrite dates such as "31/01/2024" as "2024-01-31", and keep all other labels.

    Day and month may come in either order. So some date must show which is the day, by a number
    above 12, and no date may show the opposite. Years must have four digits.
    """
    all_matches = {label: _YEAR_LAST.fullmatch(label) for label in labels}
    matches = {label: match for label, match in all_matches.items() if match}
    if not matches:
        return labels
    day_groups = {group for match in matches.values() for group in (1, 2) if int(match[group]) > 12}
    has_short_year = any(len(match[_YEAR_GROUP]) == 2 for match in matches.values())
    if len(day_groups) != 1 or has_short_year:
        raise UnclearDatesError(
            f"{name!r} holds dates as text, such as {quoted_list(matches, 2)}, "
            "and the order of their "
            "day, month and year is ambiguous. Convert them with their format, as in "
            "pd.to_datetime(column, format='%d/%m/%Y')."
        )

    (day_group,) = day_groups
    month_group = 2 if day_group == 1 else 1
    rewritten = {}
    for label, match in matches.items():
        year, month, day = match.group(_YEAR_GROUP, month_group, day_group)
        time_of_day = label[match.end(_YEAR_GROUP) :]
        rewritten[label] = f"{year}-{month:0>2}-{day:0>2}{time_of_day}"
    return [rewritten.get(label, label) for label in labels]


def numbers_as_text(name: Hashable, labels: Collection[str]) -> str | None:
    """Return a message if a column's labels look like measurements, and None for names or codes."""
    labels = sorted({label.strip() for label in labels} - {""})
    numbers = [label for label in labels if _NUMBER.fullmatch(label) and not _is_date(label)]
    words = sorted(set(labels) - set(numbers))
    if len(numbers) < _MIN_NUMBERS_PER_WORD * max(len(words), 1):
        return None
    if any(re.match(r"0\d", number) for number in numbers):
        return None  # codes have leading zeros, and measurements do not
    if words:
        remedy = f"pd.to_numeric(column, errors='coerce'), or read_csv(..., na_values={words[:3]})"
        return f"{name!r} holds numbers as text, because of {quoted_list(words, 3)}. Use {remedy}."
    if len(numbers) <= _MAX_NUMERIC_LABELS or all(number.isdigit() for number in numbers):
        return None  # converted on purpose, as levels and station numbers are
    remedy = "pd.to_numeric(column), or for decimal commas read_csv(..., decimal=',')"
    return f"{name!r} holds numbers as text, such as {quoted_list(numbers[:3])}. Use {remedy}."


def require_no_numbers_as_text(name: Hashable, variable: xr.Variable) -> None:
    """Raise if a variable that should hold numbers holds them as text. Lazy data are not read."""
    if variable.chunks is None and is_text(variable):
        distinct = pd.unique(variable.values.ravel())
        labels = [as_text(value) for value in distinct if not pd.isna(value)]
        message = numbers_as_text(name, labels)
        if message:
            raise ValueError(message)
