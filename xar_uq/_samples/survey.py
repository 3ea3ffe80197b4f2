"""The first pass over training data: what is missing or odd, and a small even sample."""

import math
import re
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass, field
from functools import partial
from typing import NamedTuple

import numpy as np

from xar_uq._base.arrays import Array
from xar_uq._maths.hashing import uniform_at
from xar_uq._samples import reducing
from xar_uq._samples.categories import Labeller
from xar_uq._samples.cleaning import Cleaner
from xar_uq._samples.layout import Layout
from xar_uq._samples.tiling import Table, Where, flat, rows_at_once, shape_of

CATEGORY_LIMIT = 1000
_SAMPLE_ROWS = 4096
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
class Column:
    """What one variable holds. The extremes leave out values that look like fills."""

    valid: int = 0
    size: int = 0
    infinite: int = 0
    beyond_limits: int = 0
    least: float = math.inf
    most: float = -math.inf
    suspects: Counter[float] = field(default_factory=Counter)
    labels: set[str] = field(default_factory=set)

    def add(self, other: "Column") -> None:
        self.valid += other.valid
        self.size += other.size
        self.infinite += other.infinite
        self.beyond_limits += other.beyond_limits
        self.least, self.most = min(self.least, other.least), max(self.most, other.most)
        self.suspects += other.suspects
        if len(self.labels) <= CATEGORY_LIMIT:
            self.labels |= other.labels


@dataclass
class Survey:
    """The result of the pass. Column 0 is the errors."""

    columns: list[Column]
    sample: list[Array]  # per column; NaN or "" where missing
    priorities: Array
    # Complete rows per cell, by the set of columns that were wholly missing from their piece.
    complete: dict[frozenset[int], Array]

    def complete_rows(self, used: set[int], cells: int) -> Array:
        """Per cell, a lower bound on the rows in which all the used columns are present."""
        counts = (rows for empty, rows in self.complete.items() if not empty & used)
        return sum(counts, np.zeros(cells))


def take(
    table: Table,
    layout: Layout,
    cleaners: Sequence[Cleaner | Labeller],
    *,
    weights_at: int | None = None,
) -> Survey:
    """Survey a table. Given the weights' column, also count the complete rows that have weight."""
    each = partial(read, layout, cleaners, weights_at)
    rows = 4 * rows_at_once(4 * len(cleaners))
    (survey,) = reducing.reduce(table, 0, 1, rows, reducing.Reduction(each, merge))
    assert isinstance(survey, Survey)
    return survey


def read(
    layout: Layout,
    cleaners: Sequence[Cleaner | Labeller],
    weights_at: int | None,
    where: Where,
    *arrays: Array,
) -> Survey:
    """Survey one piece."""
    shape = shape_of(where)
    found = [
        _numbers(c, a) if isinstance(c, Cleaner) else _labels(c, a)
        for c, a in zip(cleaners, arrays, strict=True)
    ]
    cells = layout.cell_numbers(where)
    numbers = (cells[:, None] * layout.rows + layout.row_numbers(where)).ravel()
    priorities = uniform_at(numbers, 0)
    if found[0].missing is not None:
        priorities[flat(found[0].missing, shape)] = np.inf
    chosen = _lowest(priorities)
    index = np.unravel_index(chosen, shape)
    sample = [np.broadcast_to(item.values, shape)[index] for item in found]
    counts = {}
    if weights_at is not None:
        complete, rows = np.ones(shape, bool), np.zeros(layout.cells)
        complete &= found[weights_at].values > 0
        for column, _, missing in found:
            if missing is not None and column.valid:
                complete &= ~missing
        rows[cells] = complete.reshape(cells.size, -1).sum(axis=1)
        counts[frozenset(place for place, item in enumerate(found) if not item.column.valid)] = rows
    return Survey([item.column for item in found], sample, priorities[chosen], counts)


class _Read(NamedTuple):
    column: Column
    values: Array
    missing: Array | None


def _lowest(priorities: Array) -> Array:
    chosen = np.arange(priorities.size)
    if priorities.size > _SAMPLE_ROWS:
        chosen = priorities.argpartition(_SAMPLE_ROWS)[:_SAMPLE_ROWS]
    return np.sort(chosen[np.isfinite(priorities[chosen])])


def _numbers(cleaner: Cleaner, stored: Array) -> _Read:
    values = present = np.ascontiguousarray(cleaner.numbers(stored))
    column, missing = Column(size=values.size), None
    extremes = float(values.min()), float(values.max())
    if not cleaner.accepts(*extremes):
        filled, beyond = cleaner.faults(values)
        missing = filled | beyond
        column.infinite, column.beyond_limits = int(np.isinf(values).sum()), int(beyond.sum())
        present, values = values[~missing], np.where(missing, np.nan, values)
        extremes = _extremes(present)
    column.valid = present.size
    while suspect := next(filter(_is_like_a_fill, extremes), None):
        others = present != suspect
        column.suspects[suspect if suspect.is_integer() else float(f"{suspect:.7g}")] += (
            present.size - int(others.sum())
        )
        present = present[others]
        extremes = _extremes(present)
    column.least, column.most = extremes
    return _Read(column, values, missing)


def _is_like_a_fill(value: float) -> bool:
    return value in _INTEGER_ENDS or bool(_NINES.fullmatch(f"{value:.7g}"))


def column_of(cleaner: Cleaner, stored: Array) -> tuple[Column, Array]:
    """What some values hold, and those as numbers, with NaN for the missing ones."""
    found = _numbers(cleaner, stored)
    return found.column, found.values


def _extremes(values: Array) -> tuple[float, float]:
    return float(values.min(initial=np.inf)), float(values.max(initial=-np.inf))


def _labels(labeller: Labeller, stored: Array) -> _Read:
    codes, labels = labeller(stored)
    values = np.array(labels, object)[codes]
    missing = values == ""
    column = Column(values.size - int(missing.sum()), values.size, labels=set(labels) - {""})
    return _Read(column, values, missing)


def merge(surveys: list[Survey]) -> Survey:
    columns = [Column() for _ in surveys[0].columns]
    complete: dict[frozenset[int], Array] = {}
    for survey in surveys:
        for column, part in zip(columns, survey.columns, strict=True):
            column.add(part)
        for empty, rows in survey.complete.items():
            complete[empty] = complete.get(empty, 0) + rows
    priorities = np.concatenate([survey.priorities for survey in surveys])
    chosen = _lowest(priorities)
    samples = zip(*(survey.sample for survey in surveys), strict=True)
    sample = [np.concatenate(parts)[chosen] for parts in samples]
    return Survey(columns, sample, priorities[chosen], complete)
