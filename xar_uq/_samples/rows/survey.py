"""The first pass over the data: count what is missing or suspect, and draw a small uniform sample.

A fit must settle its inputs, their categories and its sampling rule before it can collect rows.
So it first surveys every value, by a map–reduce over pieces of the data: `survey_piece` surveys a
piece, and `merge` joins the results. Verification surveys its errors in the same way.

The sample is a bottom-k sample. Each point gets a pseudo-random priority from its index alone, and
the lowest priorities are kept, so the same points are drawn however the data are chunked.

A *column* is one variable of the table, and column 0 is always the errors. A *cell* is one label
along the dimensions that are not pooled, which in a fit has a model of its own.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial

import numpy as np

from xar_uq._base.arrays import Array
from xar_uq._chunks import reducing
from xar_uq._chunks.tiling import (
    PieceSlices,
    Table,
    broadcast_flat,
    rows_in_a_piece,
    shape_of_piece,
)
from xar_uq._maths.hashing import uniform_at
from xar_uq._samples.labels.layout import Layout
from xar_uq._values.categories import Labeller
from xar_uq._values.census import ColumnSummary, CountedPiece, count_labels, count_numbers
from xar_uq._values.cleaning import Cleaner

_SAMPLE_ROWS = 4096


@dataclass
class Survey:
    """What the first pass has learned of a table, or of a piece of one.

    Attributes
    ----------
    columns
        For each column, its counts of valid and suspect values, its extremes and any labels.
    sample
        For each column, its cleaned values at the sampled points, of shape (sampled row,), with
        NaN or "" where missing. Only points that have an error are sampled.
    priorities : (sampled row,)
        The uniform numbers by which those points were chosen.
    complete_counts
        The (cell,) numbers of rows with a positive weight and no missing value. A column that is
        wholly missing from a piece is ignored there, since it may yet be dropped as an input. So
        the counts are kept apart by the set of columns that were ignored.
    """

    columns: list[ColumnSummary]
    sample: list[Array]
    priorities: Array
    complete_counts: dict[frozenset[int], Array]

    def complete_rows(self, used_columns: set[int], cell_count: int) -> Array:
        """A (cell,) lower bound on the number of rows that have all of ``used_columns``."""
        total = np.zeros(cell_count)
        for empty_columns, counts in self.complete_counts.items():
            if not empty_columns & used_columns:
                total = total + counts
        return total


def survey_table(
    table: Table,
    layout: Layout,
    cleaners: Sequence[Cleaner | Labeller],
    *,
    weights_column: int | None = None,
) -> Survey:
    """Survey a whole table.

    Parameters
    ----------
    table
        The stored values of each column, starting with the errors.
    layout
        Says which of the table's axes are pooled, and numbers its cells and rows.
    cleaners
        For each column, what turns its stored values into numbers or labels.
    weights_column
        The index of the weights among the columns. Complete rows are counted only if it is given.
    """
    read_piece = partial(survey_piece, layout, cleaners, weights_column)
    reduction = reducing.Reduction(read_piece, merge)
    piece_rows = rows_in_a_piece(len(cleaners))
    (survey,) = reducing.reduce(
        table, kept_axes=0, max_cells=1, max_rows=piece_rows, reductions=reduction
    )
    assert isinstance(survey, Survey)
    return survey


def survey_piece(
    layout: Layout,
    cleaners: Sequence[Cleaner | Labeller],
    weights_column: int | None,
    where: PieceSlices,
    *arrays: Array,
) -> Survey:
    """Survey one piece of a table.

    Parameters
    ----------
    layout, cleaners, weights_column
        As for `survey_table`.
    where
        The piece's slice along each axis of the table.
    *arrays
        Each column's stored values in the piece. They broadcast to the piece's shape.
    """
    shape = shape_of_piece(where)
    columns = [
        count_numbers(cleaner, stored)
        if isinstance(cleaner, Cleaner)
        else count_labels(cleaner, stored)
        for cleaner, stored in zip(cleaners, arrays, strict=True)
    ]
    summaries = [counted.column for counted in columns]

    cells = layout.cell_numbers(where)
    point_numbers = (cells[:, None] * layout.rows_per_cell + layout.row_numbers(where)).ravel()
    priorities = uniform_at(point_numbers, 0)
    errors = columns[0]
    if errors.missing is not None:
        priorities[broadcast_flat(errors.missing, shape)] = np.inf
    chosen = _lowest_priorities(priorities)
    index = np.unravel_index(chosen, shape)
    sample = [np.broadcast_to(counted.values, shape)[index] for counted in columns]

    complete_counts = {}
    if weights_column is not None:
        is_complete = _are_complete(columns, weights_column, shape)
        counts = np.zeros(layout.cell_count)
        counts[cells] = is_complete.reshape(cells.size, -1).sum(axis=1)
        empty_columns = (column for column, summary in enumerate(summaries) if not summary.valid)
        complete_counts[frozenset(empty_columns)] = counts
    return Survey(summaries, sample, priorities[chosen], complete_counts)


def _are_complete(
    columns: list[CountedPiece], weights_column: int, shape: tuple[int, ...]
) -> Array:
    """Mask the points of a piece that have weight, and a value in each column that has any."""
    is_complete = np.ones(shape, bool)
    is_complete &= columns[weights_column].values > 0
    for summary, _, is_missing in columns:
        if is_missing is not None and summary.valid:
            is_complete &= ~is_missing
    return is_complete


def _lowest_priorities(priorities: Array) -> Array:
    """The sorted indices of the lowest finite (point,) priorities, as many as the sample holds."""
    if priorities.size > _SAMPLE_ROWS:
        chosen = priorities.argpartition(_SAMPLE_ROWS)[:_SAMPLE_ROWS]
    else:
        chosen = np.arange(priorities.size)
    return np.sort(chosen[np.isfinite(priorities[chosen])])


def merge(surveys: list[Survey]) -> Survey:
    """Join the surveys of several pieces: add their counts, and sample from their samples."""
    summaries = [ColumnSummary() for _ in surveys[0].columns]
    complete_counts: dict[frozenset[int], Array] = {}
    for survey in surveys:
        for summary, part in zip(summaries, survey.columns, strict=True):
            summary.add(part)
        for empty_columns, counts in survey.complete_counts.items():
            complete_counts[empty_columns] = complete_counts.get(empty_columns, 0) + counts

    priorities = np.concatenate([survey.priorities for survey in surveys])
    chosen = _lowest_priorities(priorities)
    samples_by_column = zip(*(survey.sample for survey in surveys), strict=True)
    sample = [np.concatenate(parts)[chosen] for parts in samples_by_column]
    return Survey(summaries, sample, priorities[chosen], complete_counts)
