"""The first pass over training data: what is missing or odd, and a small even sample."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial

import numpy as np

from xar_uq._base.arrays import Array
from xar_uq._chunks import reducing
from xar_uq._chunks.tiling import Table, Where, flat, rows_at_once, shape_of
from xar_uq._maths.hashing import uniform_at
from xar_uq._samples.labels.layout import Layout
from xar_uq._values.categories import Labeller
from xar_uq._values.census import ColumnSummary, count_labels, count_numbers
from xar_uq._values.cleaning import Cleaner

_SAMPLE_ROWS = 4096


@dataclass
class Survey:
    """The result of the pass. Column 0 is the errors."""

    columns: list[ColumnSummary]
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
    rows = rows_at_once(len(cleaners))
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
        count_numbers(c, a) if isinstance(c, Cleaner) else count_labels(c, a)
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


def _lowest(priorities: Array) -> Array:
    chosen = np.arange(priorities.size)
    if priorities.size > _SAMPLE_ROWS:
        chosen = priorities.argpartition(_SAMPLE_ROWS)[:_SAMPLE_ROWS]
    return np.sort(chosen[np.isfinite(priorities[chosen])])


def merge(surveys: list[Survey]) -> Survey:
    columns = [ColumnSummary() for _ in surveys[0].columns]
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
