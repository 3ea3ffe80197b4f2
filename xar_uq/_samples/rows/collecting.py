"""The second pass over training data: gather each group's usable rows, within the row budget.

A *group* is a label that has its own model, and a *row* is one of its points. A row is usable if
it has an error, a positive weight and every input that is required. This pass is a map–reduce
over pieces of the data, and its result is what the model is fitted to.

If a group has more rows than the budget, they are thinned by priority sampling (Duffield, Lund and
Thorup, 2007), as `sampling` describes. Two more sets of rows may then be kept beside the sample:
the latest rows with none left out, from which correlations in time can be learned, and a larger
sample, from which each series' own corrections can be learned.

A *series* is one run of errors through time, such as a station's at one lead.
"""

from dataclasses import dataclass, replace

import numpy as np

from xar_uq._base.arrays import Array
from xar_uq._chunks.tiling import PieceSlices, broadcast_flat, shape_of_piece
from xar_uq._maths.hashing import uniform_at
from xar_uq._samples.labels.layout import Layout
from xar_uq._samples.rows.sampling import Sampler
from xar_uq._values.categories import Reader

# The indices of the first columns of a table of training data.
ERRORS = 0
WEIGHTS = 1
FIRST_INPUT = 2

_TIE_BREAKING_COLUMNS = 5  # rows of one time are sorted by this many of the first columns
_THINNING_EXCESS = 1.3  # times the budget: from so many rows on, a merged sample is thinned


@dataclass(frozen=True, eq=False)
class CollectedRows:
    """Some rows of one group.

    Attributes
    ----------
    columns
        The errors, the weights, the inputs and any further columns such as the time, each of shape
        (stored row,). They may be views of the user's own arrays, and hold rows that are not used.
    index : (row,)
        Picks the collected rows from the columns.
    times : (row,)
        Each row's rank in time.
    priorities : (row,)
        Each row's priority for sampling, where lower is likelier. None if there is no sampling.
    usable
        The number of usable rows before any sampling.
    latest
        Beside a sample, the last rows of the record with none left out.
    larger_sample
        Beside a sample, a larger one for the series' own corrections.
    """

    columns: list[Array]
    index: Array
    times: Array
    priorities: Array | None
    usable: int
    latest: "CollectedRows | None" = None
    larger_sample: "CollectedRows | None" = None

    def select(self, chosen: Array) -> "CollectedRows":
        """Keep the rows that a (row,) mask or some indices choose, without copying the columns."""
        priorities = None if self.priorities is None else self.priorities[chosen]
        return replace(
            self, index=self.index[chosen], times=self.times[chosen], priorities=priorities
        )

    def compact(self) -> "CollectedRows":
        """Copy the collected rows out of the columns, so that the other rows can be freed."""
        columns = [column[self.index] for column in self.columns]
        return replace(self, columns=columns, index=np.arange(self.index.size))


@dataclass(frozen=True, eq=False)
class Collector:
    """The three steps of the pass: `read` each piece, `merge` the pieces, and `finish` each group.

    Attributes
    ----------
    layout
        Says which of the table's axes tell groups apart, and gives each row's time.
    readers
        For each column, what turns its stored values into numbers and finds the missing ones. It
        is None for a column that can be used as it is.
    sampler
        The rule for sampling, or None if every row fits the budget.
    optional_columns
        The indices of the columns that a usable row may lack. The row then has NaN there.
    latest_count
        How many of the last rows to keep beside a sample.
    pooled_budget
        If the sampler's budget was raised for the sake of many series, the ordinary budget. The
        main sample is cut down to this, and the sampler's own becomes the larger sample.
    """

    layout: Layout
    readers: list[Reader | None]
    sampler: Sampler | None
    optional_columns: range = range(0)
    latest_count: int = 0
    pooled_budget: int | None = None

    def read(self, where: PieceSlices, *arrays: Array) -> list[CollectedRows]:
        """Collect the rows of each group in one piece of the table.

        Parameters
        ----------
        where
            The piece's slice along each axis of the table.
        *arrays
            Each column's stored values in the piece. They broadcast to the piece's shape.
        """
        times = self.layout.time_ranks(where)
        columns, is_usable = self._read_columns(arrays, shape_of_piece(where), times.size)
        if self.sampler:
            uniforms = uniform_at(self.layout.row_numbers(where), self.sampler.seed)

        groups = []
        for index_in_piece, group in enumerate(self.layout.cell_numbers(where)):
            group_columns = [column[index_in_piece] for column in columns]
            usable = is_usable[index_in_piece].nonzero()[0]
            rows = CollectedRows(group_columns, usable, times[usable], None, usable.size)
            if self.sampler:
                rows = self._preselect(self.sampler, rows, uniforms[usable], group)
            groups.append(rows)
        return groups

    def _read_columns(
        self, arrays: tuple[Array, ...], shape: tuple[int, ...], row_count: int
    ) -> tuple[list[Array], Array]:
        """Turn a piece's stored arrays into columns of numbers, and a mask of the usable rows.

        The arrays broadcast to ``shape``. Each column and the mask have the shape (group, row).
        """
        is_usable = np.ones(shape, bool)
        columns = []
        for column, (reader, stored) in enumerate(zip(self.readers, arrays, strict=True)):
            values, is_missing = reader(stored) if reader else (stored, None)
            if is_missing is not None and column in self.optional_columns:
                values = np.where(is_missing, np.nan, values)
            elif is_missing is not None:
                is_usable &= ~is_missing
            if column == WEIGHTS:
                is_usable &= values > 0  # a row of zero weight is no row at all
            columns.append(broadcast_flat(values, shape).reshape(-1, row_count))
        return columns, is_usable.reshape(-1, row_count)

    def _preselect(
        self, sampler: Sampler, rows: CollectedRows, uniforms: Array, group: int
    ) -> CollectedRows:
        """Give a piece's rows their priorities, and drop those that cannot end up in the sample.

        ``uniforms`` are the rows' random numbers, of shape (row,), and ``group`` is the number of
        the rows' group.
        """
        weights = rows.columns[WEIGHTS][rows.index]
        priorities = uniforms / sampler.sizes(weights)
        is_rare = sampler.are_rare(rows.columns)[rows.index]
        is_candidate = (priorities < sampler.cutoffs[group]) | is_rare
        # Only the sample carries the count of usable rows.
        latest = self._latest_rows([replace(rows, usable=0)])
        return replace(rows, priorities=priorities, latest=latest).select(is_candidate).compact()

    def merge(self, pieces: list[list[CollectedRows]]) -> list[CollectedRows]:
        """Join what `read` gave for several pieces of the same groups, into one entry a group."""
        groups = []
        for parts in zip(*pieces, strict=True):
            rows = self._thin(_concatenate([part.compact() for part in parts]))
            latest = self._latest_rows([part.latest for part in parts if part.latest])
            groups.append(replace(rows, latest=latest))
        return groups

    def finish(self, rows: CollectedRows) -> CollectedRows:
        """Trim one group's rows to the budget, correct their weights, and sort them by time."""
        if self.sampler and self.pooled_budget and rows.index.size > self.pooled_budget:
            larger = replace(self, pooled_budget=None)
            pooled = replace(larger, sampler=replace(self.sampler, budget=self.pooled_budget))
            sample = pooled.finish(rows)
            larger_sample = larger.finish(replace(rows, latest=None))
            return replace(sample, larger_sample=larger_sample)

        if self.sampler and rows.priorities is not None and rows.index.size > self.sampler.budget:
            is_rare = self.sampler.are_rare(rows.columns)
            is_kept, weights = self.sampler.choose(rows.priorities, is_rare, rows.columns[WEIGHTS])
            rows = rows.select(is_kept).compact()
            rows.columns[WEIGHTS] = weights

        is_sample = rows.index.size < rows.usable
        latest = self.finish(rows.latest) if is_sample and rows.latest else None
        return _sort_by_time(replace(rows, latest=latest))

    def _latest_rows(self, parts: list[CollectedRows]) -> CollectedRows | None:
        """The last ``latest_count`` rows of some parts, and any more of the same time."""
        if not self.latest_count or not parts:
            return None
        rows = _concatenate([part.compact() for part in parts])
        surplus = rows.times.size - self.latest_count
        if surplus <= 0:
            return rows
        first_time = np.partition(rows.times, surplus)[surplus]
        return rows.select(rows.times >= first_time).compact()

    def _thin(self, rows: CollectedRows) -> CollectedRows:
        """Drop rows that can no longer be sampled, so that memory does not grow with the record."""
        if not self.sampler or rows.priorities is None:
            return rows
        if rows.index.size < _THINNING_EXCESS * self.sampler.budget:
            return rows
        is_rare = self.sampler.are_rare(rows.columns)
        return rows.select(self.sampler.may_be_needed(rows.priorities, is_rare)).compact()


def _sort_by_time(rows: CollectedRows) -> CollectedRows:
    """Sort by time and then by value, so that the order in which the rows came is forgotten."""
    if (rows.times[1:] > rows.times[:-1]).all():
        return rows
    tie_breakers = [column[rows.index] for column in rows.columns[:_TIE_BREAKING_COLUMNS]]
    order = np.lexsort([*tie_breakers[::-1], rows.times])  # the last key counts most
    return rows.select(order)


def _concatenate(parts: list[CollectedRows]) -> CollectedRows:
    """Join sets of rows, each of which must be compact, and add up their counts of usable rows."""
    parts_by_column = zip(*(part.columns for part in parts), strict=True)
    columns = [np.concatenate(column_parts) for column_parts in parts_by_column]
    times = np.concatenate([part.times for part in parts])
    priority_parts = [part.priorities for part in parts if part.priorities is not None]
    priorities = np.concatenate(priority_parts) if priority_parts else None
    usable = sum(part.usable for part in parts)
    return CollectedRows(columns, np.arange(times.size), times, priorities, usable)
