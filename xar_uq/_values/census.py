"""Count what a variable holds, and warn of values that probably should not be used as declared."""

import math
import re
from collections import Counter
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from xar_uq._base.arrays import Array
from xar_uq._base.errors import warn
from xar_uq._values.categories import Labeller
from xar_uq._values.cleaning import Cleaner

CATEGORY_LIMIT = 1000
SUSPICIOUS_SHARE = 0.25
_NINES = re.compile(r"-?(9{2,}(\.9+)?|9\.9{2,}|1e\+(0[6-9]|[12]\d))")
_INTEGER_ENDS = {
    -127,
    -128,
    255,
    32767,
    -32767,
    32768,
    -32768,
    65535,
    2**31 - 1,
    1 - 2**31,
    -(2**31),
    2**32 - 1,
    -(2**63),
}


@dataclass
class ColumnSummary:
    """What one variable holds. The extremes leave out values that look like fills."""

    valid: int = 0
    size: int = 0
    infinite: int = 0
    beyond_limits: int = 0
    least: float = math.inf
    most: float = -math.inf
    suspects: Counter[float] = field(default_factory=Counter)
    labels: set[str] = field(default_factory=set)

    def add(self, other: "ColumnSummary") -> None:
        self.valid += other.valid
        self.size += other.size
        self.infinite += other.infinite
        self.beyond_limits += other.beyond_limits
        self.least, self.most = min(self.least, other.least), max(self.most, other.most)
        self.suspects += other.suspects
        if len(self.labels) <= CATEGORY_LIMIT:
            self.labels |= other.labels


class Counted(NamedTuple):
    column: ColumnSummary
    values: Array  # with NaN or "" where missing
    missing: Array | None


def count_numbers(cleaner: Cleaner, stored: Array) -> Counted:
    values = present = np.ascontiguousarray(cleaner.numbers(stored))
    column, missing = ColumnSummary(size=values.size), None
    extremes = float(values.min()), float(values.max())
    if not cleaner.accepts(*extremes):
        filled, beyond = cleaner.faults(values)
        missing = filled | beyond
        column.infinite, column.beyond_limits = int(np.isinf(values).sum()), int(beyond.sum())
        present, values = values[~missing], np.where(missing, np.nan, values)
        extremes = _extremes(present)
    column.valid = present.size
    while suspect := next(filter(is_like_a_fill, extremes), None):
        others = present != suspect
        column.suspects[suspect if suspect.is_integer() else float(f"{suspect:.7g}")] += (
            present.size - int(others.sum())
        )
        present = present[others]
        extremes = _extremes(present)
    column.least, column.most = extremes
    return Counted(column, values, missing)


def is_like_a_fill(value: float) -> bool:
    return value in _INTEGER_ENDS or bool(_NINES.fullmatch(f"{value:.7g}"))


def _extremes(values: Array) -> tuple[float, float]:
    return float(values.min(initial=np.inf)), float(values.max(initial=-np.inf))


def count_labels(labeller: Labeller, stored: Array) -> Counted:
    codes, labels = labeller(stored)
    values = np.array(labels, object)[codes]
    missing = values == ""
    column = ColumnSummary(values.size - int(missing.sum()), values.size, labels=set(labels) - {""})
    return Counted(column, values, missing)


def warn_of_limits(name: str, share: float) -> None:
    warn(
        f"{share:.1%} of the values of {name!r} lie outside its declared valid range and count as "
        "missing. If arithmetic carried that range over from another variable, or it is in packed "
        "units, remove it with .drop_attrs()."
    )


def warn_of_values(columns: Mapping[str, ColumnSummary]) -> None:
    """Point out infinities, likely fills, and limits that reject much of a variable."""
    infinite = [f"{c.infinite} in {name!r}" for name, c in columns.items() if c.infinite]
    if infinite:
        warn(f"Rows with infinite values were left out: {', '.join(infinite)}.")
    for name, column in columns.items():
        reach = column.most - column.least
        for value, count in sorted(column.suspects.items()):
            if count > 1 and max(value - column.most, column.least - value) > reach > 0:
                span = f"{column.least:g} to {column.most:g}"
                _warn_of_fill(name, value, f"{count} times, far from its other values ({span})")
        if column.beyond_limits > SUSPICIOUS_SHARE * column.size:
            warn_of_limits(name, column.beyond_limits / column.size)


def warn_of_low_fill(name: str, values: Array) -> None:
    """One such as −9999, with nothing else nearly as low."""
    least = float(np.fmin.reduce(values, axis=None, initial=0))
    if (
        least <= -99
        and is_like_a_fill(least)
        and not ((values > least) & (values < least / 2)).any()
    ):
        _warn_of_fill(name, least, "far below its other values")


def _warn_of_fill(name: str, value: float, where: str) -> None:
    warn(
        f"{name!r} holds {value:.10g} {where}. It was used as data. If it is a fill "
        f"value, declare it: ds[{name!r}].attrs['missing_value'] = {value:.10g}."
    )


class MaskLog:
    """Counts what is masked at prediction, to warn of it as fitting does."""

    def __init__(self) -> None:
        self._parts: list[tuple[str, ColumnSummary]] = []  # appended to by several threads

    def note(self, cleaner: Cleaner, values: Array, missing: Array | None) -> None:
        column = ColumnSummary(size=values.size)
        if missing is not None:
            column.infinite = int(np.isinf(values).sum())
            column.beyond_limits = int(cleaner.faults(values[missing])[1].sum())
        self._parts.append((cleaner.name, column))

    def warn(self) -> None:
        columns: dict[str, ColumnSummary] = {}
        if any(part.infinite or part.beyond_limits for _, part in self._parts):
            for name, part in self._parts:
                columns.setdefault(name, ColumnSummary()).add(part)
        warn_of_values(columns)


@contextmanager
def logged(shared: MaskLog | None) -> Iterator[MaskLog]:
    """The log that the pieces of eager data share, or else one that warns of this piece alone."""
    log = shared or MaskLog()
    yield log
    if shared is None:
        log.warn()


def check_weights(name: str, column: ColumnSummary) -> None:
    if (least := min([column.least, *column.suspects])) < 0:
        raise ValueError(
            f"The weights {name!r} go down to {least:g}. Weights must not be negative; "
            "set those to 0 or NaN to leave their rows out."
        )
