"""The second pass over training data: each group's usable rows, within the row budget."""

from dataclasses import dataclass, replace

import numpy as np

from xar_uq._base.arrays import Array
from xar_uq._chunks.tiling import Where, flat, shape_of
from xar_uq._maths.hashing import uniform_at
from xar_uq._samples.labels.layout import Layout
from xar_uq._samples.rows.sampling import Sampler
from xar_uq._values.categories import Reader

ERRORS, WEIGHTS, FIRST_INPUT = 0, 1, 2
_TIE_BREAKERS = 5


@dataclass(frozen=True, eq=False)
class CollectedRows:
    """Some rows of one group. The columns are the errors, the weights, the inputs and any context.

    ``index`` picks the rows from the columns, which may be the user's own arrays.
    """

    columns: list[Array]
    index: Array
    times: Array
    priorities: Array | None  # set while the rows are being sampled
    usable: int  # rows before sampling
    latest: "CollectedRows | None" = None  # beside a sample, the last rows with none left out
    ample: "CollectedRows | None" = None  # beside a sample, a larger one

    def picked(self, chosen: Array) -> "CollectedRows":
        priorities = None if self.priorities is None else self.priorities[chosen]
        return replace(
            self, index=self.index[chosen], times=self.times[chosen], priorities=priorities
        )

    def compact(self) -> "CollectedRows":
        columns = [column[self.index] for column in self.columns]
        return replace(self, columns=columns, index=np.arange(self.index.size))


@dataclass(frozen=True, eq=False)
class Collector:
    """Reads the pieces of a table into `CollectedRows`, joins those, and finishes each group's."""

    layout: Layout
    readers: list[Reader | None]  # None where the survey found nothing to clean
    sampler: Sampler | None  # None if every row fits the budget
    optional: range = range(0)  # columns that a row may lack, and then has NaN in
    unbroken: int = 0  # how many of the last rows to keep beside a sample
    pooled_budget: int | None = None  # if the sampler's is raised, for the sake of many series

    def read(self, where: Where, *arrays: Array) -> list[CollectedRows]:
        shape, times = shape_of(where), self.layout.times(where)
        usable = np.ones(shape, bool)
        columns: list[Array] = []
        for reader, stored in zip(self.readers, arrays, strict=True):
            values, missing = reader(stored) if reader else (stored, None)
            if missing is not None and len(columns) in self.optional:
                values = np.where(missing, np.nan, values)
            elif missing is not None:
                usable &= ~missing
            if len(columns) == WEIGHTS:
                usable &= values > 0  # a row of zero weight is no row at all
            columns.append(flat(values, shape).reshape(-1, times.size))
        if self.sampler:
            draws = uniform_at(self.layout.row_numbers(where), self.sampler.seed)
        groups, masks = [], usable.reshape(-1, times.size)
        for place, cell in enumerate(self.layout.cell_numbers(where)):
            own, index = [column[place] for column in columns], masks[place].nonzero()[0]
            if not self.sampler:
                groups.append(CollectedRows(own, index, times[index], None, index.size))
                continue
            priorities = draws[index] / self.sampler.sizes(own[WEIGHTS][index])
            passed = (priorities < self.sampler.cutoffs[cell]) | self.sampler.are_rare(own)[index]
            kept = index[passed]
            latest = self._latest([CollectedRows(own, index, times[index], None, 0)])
            sample = CollectedRows(own, kept, times[kept], priorities[passed], index.size, latest)
            groups.append(sample.compact())
        return groups

    def merge(self, parts: list[list[CollectedRows]]) -> list[CollectedRows]:
        """Join the pieces of each group."""
        return [
            replace(
                self._thinned(_joined([rows.compact() for rows in group])),
                latest=self._latest([rows.latest for rows in group if rows.latest]),
            )
            for group in zip(*parts, strict=True)
        ]

    def finish(self, rows: CollectedRows) -> CollectedRows:
        """Trim to the budget, and sort so that the order in which rows came is forgotten."""
        if self.sampler and (budget := self.pooled_budget) and rows.index.size > budget:
            ample = replace(self, pooled_budget=None)
            pooled = replace(ample, sampler=replace(self.sampler, budget=budget))
            return replace(pooled.finish(rows), ample=ample.finish(replace(rows, latest=None)))
        if self.sampler and rows.priorities is not None and rows.index.size > self.sampler.budget:
            rare = self.sampler.are_rare(rows.columns)
            kept, weights = self.sampler.choose(rows.priorities, rare, rows.columns[WEIGHTS])
            rows = rows.picked(kept).compact()
            rows.columns[WEIGHTS] = weights
        latest = rows.latest if rows.index.size < rows.usable else None
        rows = replace(rows, latest=latest and self.finish(latest))
        if (rows.times[1:] > rows.times[:-1]).all():
            return rows
        keys = [column[rows.index] for column in rows.columns[:_TIE_BREAKERS]]
        return rows.picked(np.lexsort([*keys[::-1], rows.times]))

    def _latest(self, parts: list[CollectedRows]) -> CollectedRows | None:
        """The last rows of some parts, without splitting a time."""
        if not self.unbroken or not parts:
            return None
        rows = _joined([part.compact() for part in parts])
        if (surplus := rows.times.size - self.unbroken) <= 0:
            return rows
        return rows.picked(rows.times >= np.partition(rows.times, surplus)[surplus]).compact()

    def _thinned(self, rows: CollectedRows) -> CollectedRows:
        """Keep memory in step with the budget, however long the record."""
        if (
            not self.sampler
            or rows.priorities is None
            or rows.index.size < 1.3 * self.sampler.budget
        ):
            return rows
        rare = self.sampler.are_rare(rows.columns)
        return rows.picked(self.sampler.contenders(rows.priorities, rare)).compact()


def _joined(parts: list[CollectedRows]) -> CollectedRows:
    columns = [np.concatenate(column) for column in zip(*(p.columns for p in parts), strict=True)]
    times = np.concatenate([part.times for part in parts])
    priorities = [part.priorities for part in parts if part.priorities is not None]
    joined = np.concatenate(priorities) if priorities else None
    return CollectedRows(
        columns, np.arange(times.size), times, joined, sum(p.usable for p in parts)
    )
