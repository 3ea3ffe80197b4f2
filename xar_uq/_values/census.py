"""Summarise a variable's values, and warn of those that probably are not what they are declared.

Before a fit, every variable is read once, a piece at a time, and the pieces' summaries are added
up. The totals give the warnings: of infinities, of a valid range that rejects much of a variable,
and of *suspects*, which are numbers such as −999 or 32767 that look like fill values but are not
declared so. `MaskLog` gives the first two of those warnings at prediction.
"""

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

CATEGORY_LIMIT = 1000  # the most labels that a categorical input may have
# A valid range that rejects more than this share of a variable's values gets a warning.
SUSPICIOUS_SHARE = 0.25

# Customary fill values of either sign: 99, 999.9, 9.99 and so on, and the powers 1e6 to 1e29.
_CUSTOMARY_FILL = re.compile(r"-?(9{2,}(\.9+)?|9\.9{2,}|1e\+(0[6-9]|[12]\d))")
# Fill values at the ends of the integer types.
_INTEGER_FILLS = {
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
_HIGHEST_NEGATIVE_FILL = -99  # a number nearer zero, such as −9.99, is too likely to be data


@dataclass
class ColumnSummary:
    """Counts and extremes of one variable, or of a piece of it.

    Attributes
    ----------
    valid : int
        The number of values that are not missing.
    size : int
        The number of all values.
    infinite : int
        The number of values that are ±inf.
    beyond_limits : int
        The number of values outside the declared valid range, other than fill values.
    minimum, maximum : float
        The minimum and the maximum of the valid values, leaving out the suspects.
    suspected_fills : Counter
        How often each number occurs that lies at an end of the data and looks like a fill value.
    labels : set of str
        The distinct labels of a categorical variable.
    """

    valid: int = 0
    size: int = 0
    infinite: int = 0
    beyond_limits: int = 0
    minimum: float = math.inf
    maximum: float = -math.inf
    suspected_fills: Counter[float] = field(default_factory=Counter)
    labels: set[str] = field(default_factory=set)

    def add(self, other: "ColumnSummary") -> None:
        """Merge the summary of another piece of the variable into this summary."""
        self.valid += other.valid
        self.size += other.size
        self.infinite += other.infinite
        self.beyond_limits += other.beyond_limits
        self.minimum = min(self.minimum, other.minimum)
        self.maximum = max(self.maximum, other.maximum)
        self.suspected_fills += other.suspected_fills
        if len(self.labels) <= CATEGORY_LIMIT:
            self.labels |= other.labels


class CountedPiece(NamedTuple):
    """A piece of a variable, decoded, with its summary."""

    column: ColumnSummary
    values: Array  # numbers with NaN where missing, or labels with ""
    missing: Array | None  # a mask in the shape of the values; may be None if none is missing


def count_numbers(cleaner: Cleaner, stored: Array) -> CountedPiece:
    """Decode and summarise a piece of a numeric variable. ``stored`` is not empty (any shape)."""
    values = np.ascontiguousarray(cleaner.numbers(stored))
    summary = ColumnSummary(size=values.size)
    missing = None
    valid_values = values
    extremes = float(values.min()), float(values.max())
    if not cleaner.accepts_range(*extremes):
        is_fill, is_beyond_limits = cleaner.invalid_masks(values)
        missing = is_fill | is_beyond_limits
        summary.infinite = int(np.isinf(values).sum())
        summary.beyond_limits = int(is_beyond_limits.sum())
        valid_values = values[~missing]
        values = np.where(missing, np.nan, values)
        extremes = _min_and_max(valid_values)
    summary.valid = valid_values.size

    # Peel suspects off both ends, until neither extreme looks like a fill value.
    while suspect := next(filter(is_like_a_fill, extremes), None):
        is_other = valid_values != suspect
        # Seven digits undo float32's rounding, so that 999.9 is reported as it was written.
        as_written = suspect if suspect.is_integer() else float(f"{suspect:.7g}")
        summary.suspected_fills[as_written] += valid_values.size - int(is_other.sum())
        valid_values = valid_values[is_other]
        extremes = _min_and_max(valid_values)
    summary.minimum, summary.maximum = extremes
    return CountedPiece(summary, values, missing)


def is_like_a_fill(value: float) -> bool:
    """Whether a number is a customary fill value, such as −999, 99.9, 1e20 or 32767."""
    return value in _INTEGER_FILLS or bool(_CUSTOMARY_FILL.fullmatch(f"{value:.7g}"))


def _min_and_max(values: Array) -> tuple[float, float]:
    """Return the extremes of an array of any shape, or (inf, −inf) if it is empty."""
    return float(values.min(initial=np.inf)), float(values.max(initial=-np.inf))


def count_labels(labeller: Labeller, stored: Array) -> CountedPiece:
    """Read a piece of a categorical variable (any shape) as text, and summarise it."""
    codes, labels = labeller(stored)
    values = np.array(labels, object)[codes]
    missing = values == ""
    valid_count = values.size - int(missing.sum())
    summary = ColumnSummary(valid=valid_count, size=values.size, labels=set(labels) - {""})
    return CountedPiece(summary, values, missing)


def warn_of_limits(name: str, share: float) -> None:
    """Warn that a ``share``, from 0 to 1, of a variable's values lies outside its valid range."""
    warn(
        f"{share:.1%} of the values of {name!r} lie outside its declared valid range and count as "
        "missing. If arithmetic carried that range over from another variable, or it is in packed "
        "units, remove it with .drop_attrs()."
    )


def warn_of_values(summaries: Mapping[str, ColumnSummary]) -> None:
    """Warn of infinities, likely fill values, and limits that reject much of a variable.

    A suspect is likely a fill value if it occurs more than once, and lies further from the other
    values than the width of their range. ``summaries`` are by the variables' names.
    """
    infinite_counts = [
        f"{summary.infinite} in {name!r}" for name, summary in summaries.items() if summary.infinite
    ]
    if infinite_counts:
        warn(f"Rows with infinite values were left out: {', '.join(infinite_counts)}.")
    for name, summary in summaries.items():
        width = summary.maximum - summary.minimum
        for value, count in sorted(summary.suspected_fills.items()):
            distance = max(value - summary.maximum, summary.minimum - value)
            if count > 1 and distance > width > 0:
                span = f"{summary.minimum:g} to {summary.maximum:g}"
                _warn_of_fill(name, value, f"{count} times, far from its other values ({span})")
        if summary.beyond_limits > SUSPICIOUS_SHARE * summary.size:
            warn_of_limits(name, summary.beyond_limits / summary.size)


def warn_of_low_fill(name: str, values: Array) -> None:
    """Warn if the minimum of ``values`` (any shape) looks like a fill value such as −9999.

    There is no warning if any other value is even half as far below zero.
    """
    minimum = float(np.fmin.reduce(values, axis=None, initial=0))
    if minimum <= _HIGHEST_NEGATIVE_FILL and is_like_a_fill(minimum):
        is_nearly_as_low = (values > minimum) & (values < minimum / 2)
        if not is_nearly_as_low.any():
            _warn_of_fill(name, minimum, "far below its other values")


def _warn_of_fill(name: str, value: float, circumstance: str) -> None:
    """Warn of an undeclared fill value. ``circumstance`` says in words what makes it suspect."""
    warn(
        f"{name!r} holds {value:.10g} {circumstance}. It was used as data. If it is a fill "
        f"value, declare it: ds[{name!r}].attrs['missing_value'] = {value:.10g}."
    )


class MaskLog:
    """Counts infinite and out-of-range values at prediction, to warn of them as fitting does."""

    def __init__(self) -> None:
        self._pieces: list[tuple[str, ColumnSummary]] = []  # appended to by several threads

    def note(self, cleaner: Cleaner, values: Array, missing: Array | None) -> None:
        """Record the values and the mask (any shape) that ``cleaner`` gave for a piece of data."""
        summary = ColumnSummary(size=values.size)
        if missing is not None:
            summary.infinite = int(np.isinf(values).sum())
            _, is_beyond_limits = cleaner.invalid_masks(values[missing])
            summary.beyond_limits = int(is_beyond_limits.sum())
        self._pieces.append((cleaner.name, summary))

    def warn(self) -> None:
        """Add up each variable's pieces, and give any warnings."""
        totals: dict[str, ColumnSummary] = {}
        if any(piece.infinite or piece.beyond_limits for _, piece in self._pieces):
            for name, piece in self._pieces:
                totals.setdefault(name, ColumnSummary()).add(piece)
        warn_of_values(totals)


@contextmanager
def mask_log_for_piece(shared: MaskLog | None) -> Iterator[MaskLog]:
    """Provide the log in which one piece of data is to be recorded.

    The pieces of data in memory have a ``shared`` log, whose owner warns once at the end. A chunk
    of lazy data has None, and gets a new log that warns as soon as the block ends.
    """
    log = shared or MaskLog()
    yield log
    if shared is None:
        log.warn()


def check_weights(name: str, summary: ColumnSummary) -> None:
    """Raise if the summary of the weights shows a negative one, even among the suspects."""
    minimum = min([summary.minimum, *summary.suspected_fills])
    if minimum < 0:
        raise ValueError(
            f"The weights {name!r} go down to {minimum:g}. Weights must not be negative; "
            "set those to 0 or NaN to leave their rows out."
        )
