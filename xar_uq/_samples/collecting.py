"""The second pass over training data: each group's usable rows, within the row budget."""

from dataclasses import dataclass, replace

import numpy as np

from xar_uq._base.arrays import Array
from xar_uq._maths.hashing import uniform_at
from xar_uq._samples.categories import Reader
from xar_uq._samples.layout import Layout
from xar_uq._samples.tiling import Where, flat, shape_of

_TIE_BREAKERS = 5


@dataclass(frozen=True, eq=False)
class Rows:
    """Some rows of one group. The columns are the errors, the weights, then the inputs.

    ``index`` picks the rows from the columns, which may be the user's own arrays.
    """

    columns: list[Array]
    index: Array
    times: Array
    priorities: Array | None  # set if the rows are being sampled
    usable: int  # rows before sampling

    def picked(self, chosen: Array) -> "Rows":
        priorities = None if self.priorities is None else self.priorities[chosen]
        return Rows(self.columns, self.index[chosen], self.times[chosen], priorities, self.usable)

    def compact(self) -> "Rows":
        columns = [column[self.index] for column in self.columns]
        return replace(self, columns=columns, index=np.arange(self.index.size))

    def in_order(self, budget: int) -> "Rows":
        """Trim to the budget, and sort so that the order in which rows came is forgotten."""
        rows = self
        if self.priorities is not None and self.index.size > budget:
            rows = self.picked(np.sort(self.priorities.argpartition(budget)[:budget]))
        if (rows.times[1:] > rows.times[:-1]).all():
            return rows
        keys = [column[rows.index] for column in rows.columns[:_TIE_BREAKERS]]
        return rows.picked(np.lexsort([*keys[::-1], rows.times]))


@dataclass(frozen=True, eq=False)
class Collector:
    """Reads the pieces of a table into `Rows`."""

    layout: Layout
    readers: list[Reader | None]  # None where the survey found nothing to clean
    rates: Array | None  # per group, the share of rows to keep
    seed: int

    def __call__(self, where: Where, *arrays: Array) -> list[Rows]:
        shape, times = shape_of(where), self.layout.times(where)
        usable = np.ones(shape, bool)
        columns: list[Array] = []
        for reader, stored in zip(self.readers, arrays, strict=True):
            values, missing = reader(stored) if reader else (stored, None)
            if missing is not None:
                usable &= ~missing
            if len(columns) == 1:
                usable &= values > 0  # a row of zero weight is no row at all
            columns.append(flat(values, shape).reshape(-1, times.size))
        priorities = None
        if self.rates is not None:
            priorities = uniform_at(self.layout.row_numbers(where), self.seed)
        groups, masks = [], usable.reshape(-1, times.size)
        for place, cell in enumerate(self.layout.cell_numbers(where)):
            own, index = [column[place] for column in columns], masks[place].nonzero()[0]
            if self.rates is None or priorities is None:
                groups.append(Rows(own, index, times[index], None, index.size))
            else:
                kept = index[priorities[index] < self.rates[cell]]
                groups.append(Rows(own, kept, times[kept], priorities[kept], index.size).compact())
        return groups


def merge(parts: list[list[Rows]]) -> list[Rows]:
    """Join the pieces of each group."""
    return [_joined([rows.compact() for rows in group]) for group in zip(*parts, strict=True)]


def _joined(parts: list[Rows]) -> Rows:
    columns = [np.concatenate(column) for column in zip(*(p.columns for p in parts), strict=True)]
    times = np.concatenate([part.times for part in parts])
    priorities = [part.priorities for part in parts if part.priorities is not None]
    joined = np.concatenate(priorities) if priorities else None
    return Rows(columns, np.arange(times.size), times, joined, sum(p.usable for p in parts))
