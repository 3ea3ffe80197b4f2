"""The first pass of verification: choose each cell's blocks of time and bins of the inputs.

A *cell* is a part of the data that has its own scores in a report. The second pass sums a cell's
scores by block of time, to estimate their uncertainty, and by bin of each input, to test
calibration conditionally. Blocks and bins are cut at weighted quantiles of the cell's own rows,
which this pass estimates from a random sample that does not depend on how the data are chunked.

The data are read in *pieces* that fit in memory, and a *slab* is a run of cells that are planned
together.
"""

import itertools
import math
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from xar_uq._base.arrays import Array, concatenate_rows, occurrences, select_rows
from xar_uq._chunks.tiling import PieceSlices
from xar_uq._forecast.predictor import Predictor
from xar_uq._maths.extremes import weighted_quantiles
from xar_uq._maths.hashing import uniform_at
from xar_uq._samples.rows import survey
from xar_uq._verification.point_scores import ScoreSource
from xar_uq._verification.reading import PieceReader, ScorablePoints
from xar_uq._verification.statistics import unevenness
from xar_uq._verification.statistics.blocks import BLOCKS
from xar_uq._verification.statistics.unevenness import InputAxis, Ranges

_SAMPLE_VALUES = 2**21  # in a slab's sample, unless that leaves a cell too few rows
_MIN_SAMPLE_ROWS = 256  # for each cell
_MAX_SAMPLE_ROWS = 8192
_MAX_GROUP_BINS = 1000  # more groups than this share bins with their neighbours
_MAX_PAIRED_INPUTS = 5
_QUARTERS = "lowest", "second", "third", "highest"


@dataclass(frozen=True, eq=False)
class ConditioningAxes:
    """The variables along which calibration is tested.

    In order they are each input, σ, the group (if cells pool groups), whether any input is
    missing (if the model allows that), and pairs of numeric inputs.

    Attributes
    ----------
    predictor : Predictor
        The fitted model.
    pools_groups : bool
        Whether a cell holds the points of several groups, each of which has its own fit.
    """

    predictor: Predictor
    pools_groups: bool

    @cached_property
    def ranges(self) -> Ranges:
        """The axes with their names and labels, and the runs of their bins that are tested."""
        axes = [*self._input_axes(), InputAxis("σ", is_derived=True)]
        if self.pools_groups:
            axes.append(self._group_axis())
        if self.predictor.recipe.allows_missing_inputs:
            axes.append(InputAxis("the set of inputs", ("complete", "incomplete")))
        axes += [self._pair_axis(first, second) for first, second in self.pairs]
        return Ranges(tuple(axes))

    @cached_property
    def pairs(self) -> list[tuple[int, int]]:
        """The columns of each pair of inputs whose quarters are crossed, to make 16 bins."""
        inputs = self.predictor.schema.inputs
        numeric = [column for column, item in enumerate(inputs) if item.kind != "category"]
        return list(itertools.combinations(numeric[:_MAX_PAIRED_INPUTS], 2))

    def values(self, points: ScorablePoints, sigma: Array) -> list[Array]:
        """Each point's number, or its label's code, on every axis but those of the pairs.

        ``sigma``, on the model's scale, and each array returned have the shape (point,).
        """
        allows_missing_inputs = self.predictor.recipe.allows_missing_inputs
        by_axis = [
            values if item.period is None else values % item.period
            for item, values in zip(self.predictor.schema.inputs, points.inputs, strict=True)
        ]
        if allows_missing_inputs:  # they count as typical values, and have an axis of their own
            by_axis = [
                np.nan_to_num(values, nan=typical)
                for values, typical in zip(by_axis, self._typical_values, strict=True)
            ]
        # Rounding keeps the last bits of σ, which may vary with the chunks, from deciding a bin.
        mantissa, exponent = np.frexp(sigma)
        by_axis.append(np.ldexp(mantissa.astype(np.float32).astype(np.float64), exponent))
        if self.pools_groups:
            by_axis.append(points.group // self._groups_per_bin)
        if allows_missing_inputs:
            by_axis.append(np.isnan(points.inputs).any(axis=0))
        return by_axis

    def _input_axes(self) -> list[InputAxis]:
        """An axis for each input. A transformed forecast is named so, as in "log10(flux)"."""
        target = self.predictor.schema.target
        axes = []
        for item in self.predictor.schema.inputs:
            name = item.name
            if target.transform and name == target.forecast:
                name = f"{target.transform.name}({target.forecast})"
            axes.append(InputAxis(name, item.categories))
        return axes

    def _group_axis(self) -> InputAxis:
        """An axis with a bin for each group, or for each run of groups if there are very many."""
        groups = self.predictor.schema.groups
        per_bin = self._groups_per_bin
        suffix = f" or one of the next {per_bin - 1}" if per_bin > 1 else ""
        labels = [groups.label_of(first) + suffix for first in range(0, len(groups), per_bin)]
        return InputAxis(", ".join(map(str, groups.sizes)), tuple(labels))

    def _pair_axis(self, first: int, second: int) -> InputAxis:
        """An axis with a bin for each pair of quarters of the inputs in two columns."""
        inputs = self.predictor.schema.inputs
        labels = [
            f"in its {first_quarter} quarter and {inputs[second].name} in its {second_quarter}"
            for first_quarter, second_quarter in itertools.product(_QUARTERS, _QUARTERS)
        ]
        return InputAxis(inputs[first].name, tuple(labels), is_derived=True)

    @property
    def _typical_values(self) -> list[float]:
        """Each input's typical value in training, or the code of its typical category."""
        schema = self.predictor.schema
        return [
            item.categories.index(str(typical)) if item.categories else float(typical)
            for item, typical in zip(schema.inputs, schema.typical, strict=True)
        ]

    @property
    def _groups_per_bin(self) -> int:
        return math.ceil(len(self.predictor.pipelines) / _MAX_GROUP_BINS)


class Plan(NamedTuple):
    """The values at which a new block or bin starts, for each cell of one slab.

    Attributes
    ----------
    time_edges : (cell, block − 1)
        Ranks in time.
    bin_edges : (cell, axis, edge)
        Values of each conditioning variable. They are unused on an axis of labels.
    """

    time_edges: Array
    bin_edges: Array


class SlabSample(NamedTuple):
    """What the first pass keeps of one or more pieces of a slab."""

    cells: int  # how many the slab has
    points: ScorablePoints  # a random sample from each cell
    survey: survey.Survey  # a census of missing and odd values among the errors and the weights


@dataclass(frozen=True, eq=False)
class Planner:
    """The first pass as a reduction: `read` each piece, `merge` the results, then `finish`."""

    reader: PieceReader
    column_names: list[Any]  # of the arrays that `read` is given, in order
    axes: ConditioningAxes
    source: ScoreSource  # gives σ, which is one of the axes

    def read(self, where: PieceSlices, *arrays: Array) -> SlabSample:
        """Sample the piece at the slices ``where``. Each of ``arrays`` is a column (any shape)."""
        reader = self.reader
        columns = dict(zip(self.column_names, arrays, strict=True))
        cleaners = [reader.error_cleaner, reader.weight_cleaner]
        piece_survey = survey.survey_piece(
            reader.layout, cleaners, None, where, columns["error"], columns["weight"]
        )
        cells = reader.cells_in(where)
        return SlabSample(cells, _subsample(reader(where, columns), cells), piece_survey)

    def merge(self, parts: list[SlabSample]) -> SlabSample:
        """Join the samples of several pieces of one slab, and thin them again."""
        cells = parts[0].cells
        points = _subsample(concatenate_rows([part.points for part in parts]), cells)
        return SlabSample(cells, points, survey.merge([part.survey for part in parts]))

    def finish(self, sample: SlabSample) -> tuple[Plan, survey.Survey]:
        """Take each cell's weighted quantiles of time and of every numeric axis."""
        points = select_rows(sample.points, np.lexsort([sample.points.row, sample.points.cell]))
        axes = self.axes.ranges.axes
        values_by_axis = self.axes.values(points, self.source.sigma(points))
        plan = Plan(
            time_edges=np.zeros((sample.cells, BLOCKS - 1), np.intp),
            bin_edges=np.zeros((sample.cells, len(axes), unevenness.EDGE_LEVELS.size)),
        )
        cell_starts = points.cell.searchsorted(np.arange(sample.cells + 1))
        block_levels = np.arange(1, BLOCKS) / BLOCKS
        for cell in np.flatnonzero(np.diff(cell_starts)):  # each cell that has points
            rows = slice(cell_starts[cell], cell_starts[cell + 1])
            weights = points.weight[rows] / points.weight[rows].max()
            plan.time_edges[cell] = weighted_quantiles(points.time[rows], weights, block_levels)
            for axis_index, axis in enumerate(axes):
                if axis.labels is None:
                    values = values_by_axis[axis_index][rows]
                    plan.bin_edges[cell, axis_index] = unevenness.quantile_edges(values, weights)
        return plan, sample.survey


def _subsample(points: ScorablePoints, cells: int) -> ScorablePoints:
    """Keep a bounded random sample of each cell's points (a bottom-k sample).

    Each point's priority is a hash of its row number, and the lowest priorities are kept. So the
    sample is the same however the data were chunked.
    """
    values_per_row = len(points.inputs) + 8  # the other fields of ScorablePoints
    affordable_rows = _SAMPLE_VALUES // (cells * values_per_row)
    wanted = min(max(affordable_rows, _MIN_SAMPLE_ROWS), _MAX_SAMPLE_ROWS)
    counts = np.bincount(points.cell, minlength=cells)
    if counts.max() <= wanted:
        return points
    priorities = uniform_at(points.row, 0)
    # About twice as many as are wanted pass this test, which saves sorting them all.
    likely = np.flatnonzero(priorities * counts[points.cell] < 2 * wanted)
    order = likely[np.lexsort([priorities[likely], points.cell[likely]])]
    rank_in_cell = occurrences(points.cell[order])
    return select_rows(points, order[rank_in_cell < wanted])
