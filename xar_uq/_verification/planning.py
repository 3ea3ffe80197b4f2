"""The first pass: from a sample of each cell's own rows, its blocks of time and its bins."""

import itertools
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from xar_uq._base.arrays import Array, concatenate_rows, occurrences, select_rows
from xar_uq._chunks.tiling import Where
from xar_uq._forecast.predictor import Predictor
from xar_uq._maths.extremes import weighted_quantiles
from xar_uq._maths.hashing import uniform_at
from xar_uq._samples.rows import survey
from xar_uq._verification.point_scores import Source
from xar_uq._verification.reading import PieceReader, ScorablePoints
from xar_uq._verification.statistics import unevenness
from xar_uq._verification.statistics.blocks import BLOCKS
from xar_uq._verification.statistics.unevenness import InputAxis, Ranges

_SAMPLE_VALUES = 2**21  # in a slab's sample, unless that leaves a cell too few rows
_ROWS_PER_CELL = 256, 8192
_GROUP_BINS, _PAIRED_INPUTS = 1000, 5
_QUARTERS = "lowest", "second", "third", "highest"


@dataclass(frozen=True, eq=False)
class Axes:
    """What unevenness is sought along: each input, σ, any pooled groups, and pairs of inputs."""

    predictor: Predictor
    pools_groups: bool

    @cached_property
    def ranges(self) -> Ranges:
        schema = self.predictor.schema
        scale = schema.target.transform
        names = {schema.target.forecast: f"{scale.name}({schema.target.forecast})"} if scale else {}
        axes = [
            *(
                InputAxis(names.get(item.name, item.name), item.categories)
                for item in schema.inputs
            ),
            InputAxis("σ", derived=True),
        ]
        if self.pools_groups:
            groups, name = schema.groups, ", ".join(map(str, schema.groups.sizes))
            labels = [
                groups.label_of(first) for first in range(0, len(groups), self._groups_per_bin)
            ]
            more = f" or one of the next {self._groups_per_bin - 1}" * (self._groups_per_bin > 1)
            axes.append(InputAxis(name, tuple(label + more for label in labels)))
        if self.predictor.recipe.allows_missing_inputs:
            axes.append(InputAxis("the set of inputs", ("complete", "incomplete")))
        for first, second in self.pairs:
            other = schema.inputs[second].name
            labels = [
                f"in its {a} quarter and {other} in its {b}" for a in _QUARTERS for b in _QUARTERS
            ]
            axes.append(InputAxis(schema.inputs[first].name, tuple(labels), derived=True))
        return Ranges(tuple(axes))

    @cached_property
    def pairs(self) -> list[tuple[int, int]]:
        """The inputs whose quarters are crossed. Their axes come last."""
        numeric = [
            i for i, item in enumerate(self.predictor.schema.inputs) if item.kind != "category"
        ]
        return list(itertools.combinations(numeric[:_PAIRED_INPUTS], 2))

    def values(self, points: ScorablePoints, sigma: Array) -> list[Array]:
        """Each point's number, or its label's code, on each axis but the pairs'."""
        gaps = self.predictor.recipe.allows_missing_inputs
        described = zip(self.predictor.schema.inputs, points.inputs, strict=True)
        values = [v if item.period is None else v % item.period for item, v in described]
        if gaps:  # they count as typical values, and have an axis of their own
            values = [np.nan_to_num(v, nan=t) for v, t in zip(values, self._typical, strict=True)]
        # Rounding keeps the last bits of σ, which may vary with the chunks, from deciding a bin.
        mantissa, exponent = np.frexp(sigma)
        values.append(np.ldexp(mantissa.astype(np.float32).astype(np.float64), exponent))
        values += [points.group // self._groups_per_bin] * self.pools_groups
        return values + ([np.isnan(points.inputs).any(axis=0)] if gaps else [])

    @property
    def _typical(self) -> list[float]:
        described = zip(self.predictor.schema.inputs, self.predictor.schema.typical, strict=True)
        return [
            item.categories.index(str(v)) if item.categories else float(v) for item, v in described
        ]

    @property
    def _groups_per_bin(self) -> int:
        return -(-len(self.predictor.pipelines) // _GROUP_BINS)


class Plan(NamedTuple):
    """For the cells of one slab (first axis), the values at which a new block or bin starts."""

    times: Array
    edges: Array  # (cells, axes, edges); unused for labels


class Preview(NamedTuple):
    """What the first pass keeps of some pieces."""

    cells: int
    sample: ScorablePoints
    survey: survey.Survey  # of the errors and the weights


@dataclass(frozen=True, eq=False)
class Planner:
    reader: PieceReader
    names: list[Any]  # of the table's columns
    axes: Axes
    source: Source

    def read(self, where: Where, *arrays: Array) -> Preview:
        columns, reader = dict(zip(self.names, arrays, strict=True)), self.reader
        cleaners = [reader.errors, reader.weights]
        found = survey.read(
            reader.layout, cleaners, None, where, columns["error"], columns["weight"]
        )
        cells = reader.cells_in(where)
        return Preview(cells, self._thinned(reader(where, columns), cells), found)

    def merge(self, parts: list[Preview]) -> Preview:
        sample = self._thinned(concatenate_rows([part.sample for part in parts]), parts[0].cells)
        return Preview(parts[0].cells, sample, survey.merge([part.survey for part in parts]))

    def finish(self, preview: Preview) -> tuple[Plan, survey.Survey]:
        sample = select_rows(preview.sample, np.lexsort([preview.sample.row, preview.sample.cell]))
        axes, values = self.axes.ranges.axes, self.axes.values(sample, self.source.sigma(sample))
        plan = Plan(
            np.zeros((preview.cells, BLOCKS - 1), np.intp),
            np.zeros((preview.cells, len(axes), unevenness.EDGE_LEVELS.size)),
        )
        starts = sample.cell.searchsorted(np.arange(preview.cells + 1))
        levels = np.arange(1, BLOCKS) / BLOCKS
        for cell in np.flatnonzero(np.diff(starts)):
            rows = slice(starts[cell], starts[cell + 1])
            weights = sample.weight[rows] / sample.weight[rows].max()
            plan.times[cell] = weighted_quantiles(sample.time[rows], weights, levels)
            for place, axis in enumerate(axes):
                if axis.labels is None:
                    plan.edges[cell, place] = unevenness.edges_of(values[place][rows], weights)
        return plan, preview.survey

    def _thinned(self, points: ScorablePoints, cells: int) -> ScorablePoints:
        """Each cell's rows of lowest priority, which are the same however they were chunked."""
        fewest, most = _ROWS_PER_CELL
        wanted = min(max(_SAMPLE_VALUES // (cells * (len(points.inputs) + 8)), fewest), most)
        counts = np.bincount(points.cell, minlength=cells)
        if counts.max() <= wanted:
            return points
        priorities = uniform_at(points.row, 0)
        likely = np.flatnonzero(priorities * counts[points.cell] < 2 * wanted)  # saves sorting all
        order = likely[np.lexsort([priorities[likely], points.cell[likely]])]
        return select_rows(points, order[occurrences(points.cell[order]) < wanted])
