"""Hand each group's training rows to a function that fits them, here or on dask.

A *group* is a part of the data, such as one lead, that has a model of its own. Its rows are read
only when `TrainingData.map_groups` is called, a *slab* (a run of groups) at a time.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import TypeVar

import numpy as np

from xar_uq._base import progress
from xar_uq._base.arrays import Array
from xar_uq._base.threads import Mapper, thread_map
from xar_uq._chunks import reducing
from xar_uq._chunks.tiling import Table
from xar_uq._samples.rows.collecting import ERRORS, FIRST_INPUT, WEIGHTS, CollectedRows, Collector
from xar_uq._samples.schema import Schema
from xar_uq._stages.contract.recipe import Recipe
from xar_uq._stages.contract.sample import RowContext, TrainingRows

R = TypeVar("R")
_SMALL_GROUP_ROWS = 300  # groups up to this size are fitted side by side
# Groups are read in slabs, each of which is one task on dask.
_MIN_SLABS = 32
_MAX_GROUPS_PER_SLAB = 256
_BUDGETS_PER_SLAB = 4  # a slab's piece holds at most so many times the row budget


@dataclass(frozen=True, eq=False)
class TrainingData:
    """Training data that have been surveyed and checked, but whose rows are not yet collected.

    Attributes
    ----------
    schema
        How to read the model's inputs and labels from a Dataset.
    recipe
        The options, and what the data have shown, for the stages to learn by.
    table
        The stored values of the errors, the weights, the inputs, any columns for local corrections
        or a blend, and the context.
    collector
        Gathers each group's rows from the table.
    error_name
        The errors' name, for messages.
    context
        The names of the table's last columns, such as "time", "series" and "forecast".
    """

    schema: Schema
    recipe: Recipe
    table: Table
    collector: Collector
    error_name: str
    context: list[str]

    @property
    def in_parallel(self) -> Mapper:
        """The ``map`` for parallel work within one group.

        It uses dask only if there is a single group, since several are spread over dask themselves.
        """
        wants_dask = self.table.is_lazy or reducing.scheduler_is_active()
        is_one_group = self.collector.layout.cell_count == 1
        return reducing.map_on_dask if wants_dask and is_one_group else thread_map

    def map_groups(self, function: Callable[[list[TrainingRows]], list[R]]) -> list[R]:
        """Collect every group's rows, apply a function to them, and list the results by group.

        The function takes the rows of one or more groups, and returns a result for each. It runs on
        dask if there are several groups, and the data are lazy or a scheduler is active.
        """
        collector = self.collector
        layout = collector.layout
        budget = self.recipe.max_rows
        apply_to_groups = partial(_apply_to_training_rows, function, self.context)
        piece_rows = layout.rows_per_cell if layout.rows_per_cell <= budget else 1 + budget // 2
        if layout.cell_count == 1:  # fitted in this process, where it has every core
            reduction = reducing.Reduction(collector.read, collector.merge)
            (slab,) = reducing.reduce(self.table, layout.kept_axes, 1, piece_rows, reduction)
            (rows,) = slab
            return apply_to_groups([collector.finish(rows)])

        finish_slab = partial(_finish_slab, apply_to_groups, collector)
        reduction = reducing.Reduction(collector.read, collector.merge, finish_slab)
        groups_in_memory = _BUDGETS_PER_SLAB * budget // piece_rows
        slab_groups = max(
            1, min(layout.cell_count // _MIN_SLABS, _MAX_GROUPS_PER_SLAB, groups_in_memory)
        )
        on_dask = reducing.scheduler_is_active()
        if not (on_dask or self.table.is_lazy):
            progress.expect(layout.cell_count)
        slabs = reducing.reduce(
            self.table, layout.kept_axes, slab_groups, piece_rows, reduction, on_dask=on_dask
        )
        return [result for slab_results in slabs for result in slab_results]


def _apply_to_training_rows(
    function: Callable[[list[TrainingRows]], list[R]],
    context_names: list[str],
    groups: list[CollectedRows],
) -> list[R]:
    """Call a function of several groups' `TrainingRows` on those groups' collected rows."""
    return function([_as_training_rows(rows, context_names) for rows in groups])


def _as_training_rows(rows: CollectedRows, context_names: list[str]) -> TrainingRows:
    """Sort a group's columns into errors, weights, inputs and the context, which comes last.

    The inputs are not copied, since there may be hundreds.
    """

    def pick(column: Array) -> Array:
        return column[rows.index].astype(np.float64)

    first_context = len(rows.columns) - len(context_names)
    context_columns = map(pick, rows.columns[first_context:])
    context = _as_row_context(dict(zip(context_names, context_columns, strict=True)))
    latest = rows.latest
    larger = rows.larger_sample
    return TrainingRows(
        pick(rows.columns[ERRORS]),
        pick(rows.columns[WEIGHTS]),
        rows.times,
        rows.columns[FIRST_INPUT:first_context],
        rows.index,
        rows.usable,
        context,
        _as_training_rows(latest, context_names) if latest else None,
        _as_training_rows(larger, context_names) if larger else None,
    )


def _as_row_context(columns: dict[str, Array]) -> RowContext:
    """Gather named (row,) columns. Any that is not a field's name is a coordinate of position."""
    fields = {name: values for name, values in columns.items() if name in RowContext._fields}
    coordinates = [values for name, values in columns.items() if name not in fields]
    return RowContext(**fields, position=np.column_stack(coordinates) if coordinates else 0.0)


def _finish_slab(
    function: Callable[[list[CollectedRows]], list[R]],
    collector: Collector,
    groups: list[CollectedRows],
) -> list[R]:
    """Finish collecting some groups, and apply a function: to all at once if they are small."""
    most_rows = max((rows.index.size for rows in groups), default=0)
    batch_size = len(groups) if 0 < most_rows <= _SMALL_GROUP_ROWS else 1
    results: list[R] = []
    for first in range(0, len(groups), batch_size):
        batch = groups[first : first + batch_size]
        with progress.muted():
            results += function([collector.finish(rows) for rows in batch])
        progress.advance(batch_size)
    return results
