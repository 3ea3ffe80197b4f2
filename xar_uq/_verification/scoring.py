"""The second pass of verification: score each point, and sum the scores.

The sums, or *tallies*, are kept for each *cell* (a part of the data that has its own scores in a
report), by the blocks of time and the bins of the inputs that the first pass chose. The data are
read in *pieces* that fit in memory, and a *slab* is a run of cells that are scored together.

One cell's tallies hold thousands of numbers. Where cells are many and short, the scored points
take less memory than their tallies would, so points are tallied only once they outgrow them.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from xar_uq._base.arrays import Array, count_edges_reached
from xar_uq._chunks.tiling import PieceSlices, broadcast_flat, shape_of_piece
from xar_uq._verification.planning import ConditioningAxes, Plan
from xar_uq._verification.point_scores import ScoreSource
from xar_uq._verification.reading import PieceReader, ScorablePoints
from xar_uq._verification.statistics.tallies import (
    ScoredPoints,
    Slots,
    Tallies,
    TallySizes,
    tally,
)
from xar_uq._verification.statistics.unevenness import QUARTER_OF_BIN

_CHECKED_POINTS = 20_000  # in a whole report, whose CRPS is compared with properscoring's
_CELLS_AT_ONCE = 16  # whose pending points are tallied together at the end


class PartialTallies(NamedTuple):
    """The scores of one or more pieces of a slab. Each point is either pending or tallied."""

    pending: ScoredPoints
    tallied: Tallies  # empty until some points have been tallied
    properscoring_difference: float  # the largest so far, of a Gaussian CRPS from that package's


@dataclass(frozen=True, eq=False)
class Scorer:
    """The second pass over one slab: `read` each piece, `merge` the results, then `finish`.

    Attributes
    ----------
    reader : PieceReader
        Picks out the points that can be scored.
    column_names : list
        The names of the arrays that `read` is given, in order.
    axes : ConditioningAxes
        The variables by whose bins the scores are summed.
    source : ScoreSource
        Gives each point's scores.
    sizes : TallySizes
        The numbers of bins and of events.
    conclude : callable
        Makes a cell's result from its tallies and its bins' edges, (axis, edge).
    plan : Plan
        The edges of the slab's blocks and bins, from the first pass.
    """

    reader: PieceReader
    column_names: list[Any]
    axes: ConditioningAxes
    source: ScoreSource
    sizes: TallySizes
    conclude: Callable[[Tallies, Array], Any]
    plan: Plan

    def read(self, where: PieceSlices, *arrays: Array) -> PartialTallies:
        """Score the piece at the slices ``where``. Each of ``arrays`` is a column (any shape)."""
        columns = dict(zip(self.column_names, arrays, strict=True))
        points = self.reader(where, columns)
        shape = shape_of_piece(where)

        def read_column(name: Any) -> Array:
            return broadcast_flat(columns[name], shape)[points.flat_index]

        layout = self.reader.layout
        share_of_data = math.prod(shape) / (layout.cell_count * layout.rows_per_cell)
        checks = math.ceil(_CHECKED_POINTS * share_of_data)
        checked = slice(None, None, 1 + points.row.size // checks)
        scores, difference = self.source.scores(points, read_column, checked)

        block = count_edges_reached(points.time, self.plan.time_edges, points.cell)
        slots = Slots(points.cell, block, self._input_bins(points, scores.sigma), points.weight)
        return self._tally_if_smaller(PartialTallies(ScoredPoints(slots, scores), {}, difference))

    def merge(self, parts: list[PartialTallies]) -> PartialTallies:
        """Combine the results of several pieces in turn, so that few points are pending at once."""
        difference = max(part.properscoring_difference for part in parts)
        total = PartialTallies(_no_points_like(parts[0].pending), {}, difference)
        for part in parts:
            pending = ScoredPoints.concatenate([total.pending, part.pending])
            tallied = _add_tallies(total.tallied, part.tallied)
            total = self._tally_if_smaller(PartialTallies(pending, tallied, difference))
        return total

    def finish(self, total: PartialTallies) -> tuple[list[Any], float]:
        """Return each cell's result, and the largest difference from properscoring.

        The points that are still pending are tallied a few cells at a time.
        """
        pending = total.pending.select(total.pending.slots.cell.argsort(kind="stable"))
        results = []
        for first in range(0, self._cell_count, _CELLS_AT_ONCE):
            stop = min(first + _CELLS_AT_ONCE, self._cell_count)
            batch = pending.select(slice(*pending.slots.cell.searchsorted([first, stop])))
            slots = batch.slots._replace(cell=batch.slots.cell - first)
            batch_tallies = _add_tallies(
                tally(ScoredPoints(slots, batch.scores), stop - first, self.sizes),
                {name: sums[first:stop] for name, sums in total.tallied.items()},
            )
            for cell, edges in enumerate(self.plan.bin_edges[first:stop]):
                cell_tallies = {name: sums[cell] for name, sums in batch_tallies.items()}
                results.append(self.conclude(cell_tallies, edges))
        return results, total.properscoring_difference

    @property
    def _cell_count(self) -> int:
        return len(self.plan.time_edges)

    def _tally_if_smaller(self, part: PartialTallies) -> PartialTallies:
        """Tally the pending points, unless they take less memory than tallies would."""
        pending_values = sum(array.size for arrays in part.pending for array in arrays)
        if pending_values < self._cell_count * self.sizes.values_per_cell:
            return part
        tallied = _add_tallies(tally(part.pending, self._cell_count, self.sizes), part.tallied)
        return part._replace(pending=_no_points_like(part.pending), tallied=tallied)

    def _input_bins(self, points: ScorablePoints, sigma: Array) -> Array:
        """Each point's bin on every axis, (axis, point), given its ``sigma``, (point,).

        The bins of all the axes are numbered in one sequence.
        """
        ranges = self.axes.ranges
        bins = np.empty((len(ranges.axes), sigma.size), np.int32)
        for axis, values in enumerate(self.axes.values(points, sigma)):
            if ranges.axes[axis].labels is None:
                bins[axis] = count_edges_reached(values, self.plan.bin_edges[:, axis], points.cell)
            else:
                bins[axis] = values
        first_pair_axis = len(bins) - len(self.axes.pairs)
        for axis, (first, second) in enumerate(self.axes.pairs, start=first_pair_axis):
            bins[axis] = 4 * QUARTER_OF_BIN[bins[first]] + QUARTER_OF_BIN[bins[second]]
        bins += ranges.offsets[:-1, None].astype(np.int32)
        return bins


def _no_points_like(points: ScoredPoints) -> ScoredPoints:
    """An empty set of points with the same fields. A slice would keep all the points alive."""
    return points.select(np.arange(0))


def _add_tallies(first: Tallies, second: Tallies) -> Tallies:
    """Add two sets of tallies name by name. Either may be empty."""
    if not first:
        return second
    if not second:
        return first
    return {name: first[name] + second[name] for name in first}
