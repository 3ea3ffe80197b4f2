"""The second pass: score each point, and tally the scores."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from xar_uq._base.arrays import Array, bins_of
from xar_uq._chunks.tiling import Where, flat, shape_of
from xar_uq._verification.planning import Axes, Plan
from xar_uq._verification.point_scores import Source
from xar_uq._verification.reading import PieceReader, ScorablePoints
from xar_uq._verification.statistics import tallies
from xar_uq._verification.statistics.tallies import Scored, Slots, Tallies
from xar_uq._verification.statistics.unevenness import QUARTER_OF_BIN

_CHECKED_POINTS = 20_000
_CELLS_AT_ONCE = 16


class PartialTallies(NamedTuple):
    """The scores of some pieces. Points wait while they take less memory than tallies would."""

    waiting: Scored
    tallied: Tallies
    difference: float  # from properscoring


@dataclass(frozen=True, eq=False)
class Scorer:
    """Scores the pieces of one slab."""

    reader: PieceReader
    names: list[Any]  # of the table's columns
    axes: Axes
    source: Source
    sizes: tallies.Sizes
    conclude: Callable[[Tallies, Array], Any]  # takes a cell's tallies and its bins' edges
    plan: Plan

    def read(self, where: Where, *arrays: Array) -> PartialTallies:
        columns = dict(zip(self.names, arrays, strict=True))
        points, layout = self.reader(where, columns), self.reader.layout

        def column(name: Any) -> Array:
            return flat(columns[name], shape_of(where))[points.place]

        share = math.prod(shape_of(where)) / (layout.cells * layout.rows)
        checked = slice(None, None, 1 + points.row.size // math.ceil(_CHECKED_POINTS * share))
        scores, difference = self.source.scores(points, column, checked)
        block = bins_of(points.time, self.plan.times, points.cell)
        slots = Slots(points.cell, block, self._bins(points, scores.sigma), points.weight)
        return self._settled(PartialTallies(Scored(slots, scores), {}, difference))

    def merge(self, parts: list[PartialTallies]) -> PartialTallies:
        total = PartialTallies(
            _none_of(parts[0].waiting), {}, max(part.difference for part in parts)
        )
        for part in parts:  # in turn, so that few points wait at once
            waiting, tallied = (
                Scored.joined([total.waiting, part.waiting]),
                [total.tallied, part.tallied],
            )
            total = self._settled(total._replace(waiting=waiting, tallied=_added(tallied)))
        return total

    def finish(self, total: PartialTallies) -> tuple[list[Any], float]:
        """Conclude each cell, tallying the points that still wait a few cells at a time."""
        waiting, cells = total.waiting.picked(total.waiting.slots.cell.argsort(kind="stable")), []
        for first in range(0, len(self.plan.times), _CELLS_AT_ONCE):
            edges = self.plan.edges[first : first + _CELLS_AT_ONCE]
            own = waiting.picked(
                slice(*waiting.slots.cell.searchsorted([first, first + len(edges)]))
            )
            earlier = {
                name: sums[first : first + len(edges)] for name, sums in total.tallied.items()
            }
            own = own._replace(slots=own.slots._replace(cell=own.slots.cell - first))
            found = _added([tallies.tally(own, len(edges), self.sizes), earlier])
            for cell, own_edges in enumerate(edges):
                cells.append(self.conclude({name: s[cell] for name, s in found.items()}, own_edges))
        return cells, total.difference

    def _settled(self, part: PartialTallies) -> PartialTallies:
        cells = len(self.plan.times)
        if (
            sum(array.size for arrays in part.waiting for array in arrays)
            < cells * self.sizes.per_cell
        ):
            return part
        tallied = _added([tallies.tally(part.waiting, cells, self.sizes), part.tallied])
        return PartialTallies(_none_of(part.waiting), tallied, part.difference)

    def _bins(self, points: ScorablePoints, sigma: Array) -> Array:
        ranges = self.axes.ranges
        bins = np.empty((len(ranges.axes), sigma.size), np.int32)
        for place, values in enumerate(self.axes.values(points, sigma)):
            if ranges.axes[place].labels is None:
                values = bins_of(values, self.plan.edges[:, place], points.cell)
            bins[place] = values
        for place, pair in enumerate(self.axes.pairs, start=len(bins) - len(self.axes.pairs)):
            first, second = (QUARTER_OF_BIN[bins[axis]] for axis in pair)
            bins[place] = 4 * first + second
        bins += ranges.offsets[:-1, None].astype(np.int32)
        return bins


def _none_of(points: Scored) -> Scored:
    """Not a slice, which would keep them all alive."""
    return points.picked(np.arange(0))


def _added(parts: list[Tallies]) -> Tallies:
    parts = [part for part in parts if part]
    return (
        {name: sum((p[name] for p in parts[1:]), parts[0][name]) for name in parts[0]}
        if parts
        else {}
    )
