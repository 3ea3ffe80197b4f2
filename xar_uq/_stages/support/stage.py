"""The stage that records where there were training data, so that extrapolation can be flagged.

A regression gives an answer at any inputs, so a separate test must say where that answer rests on
data. This stage is the first of a fit, and changes no forecast. A point is *supported* if:

1. Each input is within its training range, and outside any hole in that range.
2. Each pair among up to eight inputs falls in or beside an occupied cell of a coarse grid.
3. Its Mahalanobis distance from the training rows is not unusually large.
4. It has enough training rows near it in all the inputs together; see `Cover`.

The last three tests are made only if there are enough rows and inputs.
"""

import itertools
import math
from abc import abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Annotated, NamedTuple

import numpy as np

from xar_uq._backends.inputs.encoding import Input, Scaling
from xar_uq._backends.inputs.scaling import bulk_sample_rows
from xar_uq._backends.inputs.table import InputTable
from xar_uq._base.arrays import Array
from xar_uq._base.fields import Saved
from xar_uq._stages.contract.held_out import HeldOut
from xar_uq._stages.contract.kinds import Stage
from xar_uq._stages.contract.recipe import Recipe
from xar_uq._stages.support.cover import Cover
from xar_uq._stages.support.extent import Excursion, Extent

_MIN_MARGIN = 0.015  # around the training values, as a share of the input's range
_NARROWEST_HOLE = 0.04  # as a share of the input's range
_MIN_ROWS_FOR_JOINT_TESTS = 100  # fewer leave empty cells by chance, even on the coarsest grid
# These two allow at most 28 grids of 1 kB each.
_MAX_PAIRED_INPUTS = 8
_RESOLUTIONS = 32, 16, 8  # cells along each axis, finest first
_MAX_ISOLATED_SHARE = 0.001  # of the rows; a grid rejects about this share of new rows too
_MAX_DIRECTIONS = 48  # so many random projections keep a distance to about 10 %
# The limit on the squared Mahalanobis distance is a factor times a quantile of the training rows'.
_MAHALANOBIS_FACTOR = 1.4
_MAHALANOBIS_LEVEL = 0.999


class SupportTest(Stage):
    """A stage that has a say in whether a row is supported by the training data."""

    @abstractmethod
    def supports(self, table: InputTable) -> Array:
        """Whether training had inputs like those of each row, as booleans (row,)."""


class _PairGrid(NamedTuple):
    """A grid over two inputs, which shows where they occurred together.

    Attributes
    ----------
    first, second : int
        The columns of the two inputs.
    occupied : (cell of the first, cell of the second) of bool
        Whether a training row fell in or beside each cell.
    """

    first: Annotated[int, Saved("first", index_of="input")]
    second: Annotated[int, Saved("second", index_of="input")]
    occupied: Annotated[Array, Saved("occupied", None, None)]


@dataclass(frozen=True, eq=False)
class Support(SupportTest):
    """Coarse summaries of the training inputs, against which new inputs are tested.

    Attributes
    ----------
    edges : list of (2 × interval,)
        For each input, the start and the end of each occupied interval in turn, in its own units.
    pairs : list of _PairGrid
        The grids over pairs of inputs that have any empty region.
    whitening : (direction, feature + 1) or None
        [W | b], such that |W x + b| exceeds one where the Mahalanobis distance is too large.
    cover : Cover or None
        The nearest-neighbour test.
    extents : list of Extent
        Each input's range, for warnings about values far outside it.
    """

    key = "support"
    is_essential = True

    edges: Annotated[list[Array], Saved("edges", "input", None)]
    pairs: Annotated[list[_PairGrid], Saved("pairs")]
    whitening: Annotated[Array | None, Saved("whitening", "direction", "feature + 1")]
    cover: Annotated[Cover | None, Saved("cover")]
    extents: Annotated[list[Extent], Saved("extents", "input")]

    @classmethod
    def is_wanted(cls, recipe: Recipe) -> bool:
        # A fit that only cross-validates options never predicts at new points.
        return not recipe.is_candidate

    @classmethod
    def learn(cls, recipe: Recipe, held_out: HeldOut) -> HeldOut:
        """Summarise each training input, and the inputs together if the rows are enough."""
        table = held_out.sample.table
        sorted_inputs = held_out.sample.sorted_inputs
        by_input = zip(table.inputs, table.scalings, sorted_inputs, strict=True)
        edges = [_occupied_intervals(item, scaling, values) for item, scaling, values in by_input]
        extents = [Extent.of(values) for values in sorted_inputs]
        if len(edges) < 2 or len(table) < _MIN_ROWS_FOR_JOINT_TESTS:
            return held_out.after(cls(edges, pairs=[], whitening=None, cover=None, extents=extents))
        sampled_table = table.subset(bulk_sample_rows(len(table))).copy()
        pairs = _pair_grids(recipe, sampled_table, sorted_inputs)
        whitening = _fit_whitening(sampled_table)
        cover = Cover.of(held_out.sample)
        return held_out.after(cls(edges, pairs, whitening, cover, extents))

    def supports(self, table: InputTable) -> Array:
        """Whether each row of inputs passes all four tests, as booleans (row,)."""
        is_supported = np.ones(len(table), bool)
        for column, edges in enumerate(self.edges):
            values = table.raw(column)
            period = table.inputs[column].period
            if period is not None:
                values = values % period
            # Most values lie in the widest interval, and need no search.
            widest = 2 * int((edges[1::2] - edges[::2]).argmax())
            other_rows = ((values < edges[widest]) | (values > edges[widest + 1])).nonzero()[0]
            is_supported[other_rows] &= _are_in_intervals(values[other_rows], edges)

        paired_columns = {column for pair in self.pairs for column in (pair.first, pair.second)}
        positions = {column: _unit_positions(table, column) for column in paired_columns}
        for first, second, occupied in self.pairs:
            cells = _cell_indices(positions[first], positions[second], occupied.shape)
            is_supported &= occupied.take(cells)

        if self.whitening is not None:
            is_supported &= _squared_distances(self.whitening, table) <= 1
        if self.cover is not None and is_supported.any():
            remaining_rows = table.subset(np.flatnonzero(is_supported))
            is_supported[is_supported] = self.cover.covers(remaining_rows)
        return is_supported

    def excursions(self, table: InputTable) -> dict[str, Excursion]:
        """Summarise, by name, each numeric input that has values far outside its training range."""
        excursions = {}
        for column, item in enumerate(table.inputs):
            if item.kind != "number":
                continue
            extent = self.extents[column]
            values = table.raw(column)
            values = values[(values < extent.low) | (values > extent.high)]
            values = values[~_are_in_intervals(values, self.edges[column])]
            excursion = extent.excursion(values, table.scalings[column]) if values.size else None
            if excursion:
                excursions[item.name] = excursion
        return excursions


def _are_in_intervals(values: Array, edges: Array) -> Array:
    """Whether each value (row,) lies in an interval, given their starts and ends in turn."""
    return np.asarray(edges.searchsorted(values) % 2 == 1)


def _occupied_intervals(item: Input, scaling: Scaling, sorted_values: Array) -> Array:
    """Find the intervals that one input's training values occupy, each with a margin.

    Parameters
    ----------
    item : Input
        The input's kind and period.
    scaling : Scaling
        The input's standardisation, which may warp it by an asinh. Holes are sought on that scale.
    sorted_values : (row,)
        In the input's own units, or a category's integer codes.

    Returns
    -------
    (2 × interval,)
        The start and the end of each interval in turn, in the input's own units.
    """
    if item.kind == "category":
        return (np.unique(sorted_values)[:, None] + [-0.4, 0.4]).ravel()
    period = item.period
    if period is None:
        values = scaling.unclipped(sorted_values)
    else:  # one value from each neighbouring cycle closes the circle
        before = sorted_values[-1:] - period
        after = sorted_values[:1] + period
        values = np.concatenate([before, sorted_values, after])
    span = period or float(values[-1] - values[0])
    if span <= 1e-12 * abs(float(sorted_values[0])) or not span:  # the input is constant
        tolerance = 1e-6 * abs(sorted_values[0]) + 1e-300
        return np.asarray(sorted_values[0] + tolerance * np.array([-1, 1]))

    # Data on a regular grid leave even gaps, and few rows leave wide ones; neither is a hole.
    # The grid's step is the median gap between distinct values.
    gaps = values[1:] - values[:-1]
    positive_gaps = np.sort(gaps[gaps > 0])
    has_grid_step = positive_gaps.size > (3 if period else 1)
    grid_step = float(positive_gaps[(positive_gaps.size - 1) // 2]) if has_grid_step else 0.0
    # The widest gap among n even draws exceeds (log n + 4)/n of the range in e⁻⁴ = 2 % of samples.
    row_count = sorted_values.size
    chance_gap = min(0.5, (math.log(row_count) + 4) / row_count)
    margin = max(span * max(_MIN_MARGIN, chance_gap / 6), grid_step / 2)
    narrowest_hole = max(span * max(_NARROWEST_HOLE, chance_gap), 2.5 * grid_step)
    holes = (gaps > narrowest_hole).nonzero()[0]
    edges = _interval_ends(values, holes)
    edges[::2] -= margin
    edges[1::2] += margin
    if period:
        return edges

    # A warp stretches the margins in a long tail, so none exceeds what the plain values would get.
    plain_span = float(sorted_values[-1] - sorted_values[0])
    plain_margin = max(margin / span * plain_span, _median_gap(sorted_values) / 2)
    ends = _interval_ends(sorted_values, holes)
    return np.minimum(np.maximum(scaling.inverse(edges), ends - plain_margin), ends + plain_margin)


def _interval_ends(sorted_values: Array, holes: Array) -> Array:
    """List the first and the last value of each run between holes, as (2 × interval,).

    ``holes`` holds the index of the last of the ``sorted_values`` before each hole.
    """
    ends = np.empty(2 * holes.size + 2)
    ends[0] = sorted_values[0]
    ends[1:-1:2] = sorted_values[holes]
    ends[2:-1:2] = sorted_values[holes + 1]
    ends[-1] = sorted_values[-1]
    return ends


def _median_gap(sorted_values: Array) -> float:
    """Return the median difference between neighbouring distinct values of a (row,) array."""
    gaps = np.sort(sorted_values[1:] - sorted_values[:-1])
    gaps = gaps[gaps > 0]
    return float(gaps[(gaps.size - 1) // 2] + gaps[gaps.size // 2]) / 2


def _unit_positions(table: InputTable, column: int) -> Array:
    """Map one input to its position in its training range, (row,), from 0 to just under 1."""
    item = table.inputs[column]
    values = table.scaled(column)
    if item.kind == "category":
        return (values + 0.5) / item.width
    scaling = table.scalings[column]
    low, high = (0, 2 * math.pi) if item.period else (scaling.low, scaling.high)
    return (values - low) * (0.999999 / (high - low or 1.0))


def _cell_indices(first: Array, second: Array, shape: tuple[int, ...]) -> Array:
    """Find each row's flat index in a grid, from its two positions (row,) between 0 and 1."""
    return (first * shape[0]).astype(np.intp) * shape[1] + (second * shape[1]).astype(np.intp)


def _neighbourhood_counts(counts: Array, inputs: Sequence[Input]) -> Array:
    """Sum a grid of counts (cell, cell) over the 3 × 3 neighbourhood of each cell.

    ``inputs`` describes the two axes. An angle wraps round, and a category has no neighbours.
    """
    for item in inputs:  # down the first axis, and then, transposed, down the second
        if item.kind != "category":
            padded = np.concatenate([counts[-1:], counts, counts[:1]])
            if item.kind != "periodic":
                padded[[0, -1]] = 0
            counts = padded[:-2] + padded[1:-1] + padded[2:]
        counts = counts.T
    return counts


def _pair_grids(
    recipe: Recipe, table: InputTable, sorted_inputs: Sequence[Array]
) -> list[_PairGrid]:
    """For each pair of inputs, find the finest grid on which hardly any training row is isolated.

    A pair gets no grid if no resolution is coarse enough, or if its grid would reject nothing.
    ``sorted_inputs`` holds the sorted values (row,) of each input.
    """
    inputs = table.inputs
    columns = [column for column, item in enumerate(inputs) if item.width <= _RESOLUTIONS[0]]

    def is_map_axis(column: int) -> bool:
        return inputs[column].kind == "periodic" or column in recipe.radial_inputs

    # Angles and the L shell come first, since maps are drawn over them.
    columns.sort(key=lambda column: not is_map_axis(column))
    columns = columns[:_MAX_PAIRED_INPUTS]
    positions = {column: _unit_positions(table, column) for column in columns}
    distinct_counts = {
        column: 1 + int(np.count_nonzero(np.diff(sorted_inputs[column]))) for column in columns
    }

    def cell_count(column: int, resolution: int) -> int:
        if inputs[column].kind == "category":
            return inputs[column].width
        return min(resolution, distinct_counts[column])

    grids = []
    for first, second in itertools.combinations(columns, 2):
        for resolution in _RESOLUTIONS:
            shape = cell_count(first, resolution), cell_count(second, resolution)
            cells = _cell_indices(positions[first], positions[second], shape)
            counts = np.bincount(cells, minlength=math.prod(shape)).reshape(shape)
            nearby_counts = _neighbourhood_counts(counts, (inputs[first], inputs[second]))
            isolated_rows = counts[nearby_counts == 1].sum()
            if isolated_rows <= _MAX_ISOLATED_SHARE * len(table):
                if not nearby_counts.all():
                    grids.append(_PairGrid(first, second, nearby_counts > 0))
                break
    return grids


def _fit_whitening(table: InputTable) -> Array | None:
    """Find [W | b] such that |W x + b|² is the squared Mahalanobis distance of x over its limit.

    The result is (direction, feature + 1). It is None with under ten rows for each feature, or with
    fewer than three numeric inputs, for which the grids over pairs suffice.
    """
    numeric_count = sum(item.kind == "number" for item in table.inputs)
    if numeric_count < 3 or len(table) < 10 * table.width:
        return None
    features = table.transposed_design()  # (feature, row)
    variances, directions = np.linalg.eigh(np.cov(features))
    # The floor on the variances keeps rounding in collinear inputs from counting as distance.
    matrix = directions.T / np.sqrt(variances[:, None] + 1e-3)
    if len(features) > _MAX_DIRECTIONS:
        # Random projections nearly keep distances, at a fraction of the cost.
        projections = np.random.default_rng(0).normal(size=(_MAX_DIRECTIONS, len(features)))
        matrix = projections @ directions @ matrix
    offset = -matrix @ features.mean(axis=1)
    whitening = np.column_stack([matrix, offset]).astype(np.float32)
    training_quantile = float(np.quantile(_squared_distances(whitening, table), _MAHALANOBIS_LEVEL))
    limit = _MAHALANOBIS_FACTOR * training_quantile + 1e-6
    return np.asarray(whitening / math.sqrt(limit))


def _squared_distances(whitening: Array, table: InputTable) -> Array:
    """Compute |W x + b|², (row,), from ``whitening`` = [W | b] and each row's features x."""
    whitened = whitening[:, :-1] @ table.transposed_design() + whitening[:, -1:]
    return np.asarray((whitened * whitened).sum(axis=0))
