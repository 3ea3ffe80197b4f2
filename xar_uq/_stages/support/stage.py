"""Where there was training data, in coarse summaries.

A point is supported if each input is in its range and outside its holes, each watched pair
of inputs falls near an occupied cell, the numbers keep to their usual correlations, and it is
within the `Cover`.
"""

import itertools
import math
from abc import abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Annotated, NamedTuple

import numpy as np

from xar_uq._backends.inputs.encoding import Input, Scaling
from xar_uq._backends.inputs.scaling import spread_over
from xar_uq._backends.inputs.table import InputTable
from xar_uq._base.arrays import Array
from xar_uq._base.fields import Saved
from xar_uq._stages.contract.held_out import HeldOut
from xar_uq._stages.contract.kinds import Stage
from xar_uq._stages.contract.recipe import Recipe
from xar_uq._stages.support.cover import Cover
from xar_uq._stages.support.extent import Excursion, Extent

_MARGIN, _NARROWEST_HOLE = 0.015, 0.04  # as shares of an input's range
_JOINT_FROM_ROWS = 100  # fewer leave empty cells by chance, even on the coarsest grid
_PAIRED_INPUTS, _RESOLUTIONS = 8, (32, 16, 8)  # at most 28 grids of 1 kB
_STRAYS = 0.001  # of the rows may be alone, which is the share of new ones that a grid rejects
_DIRECTIONS = 48  # so many random mixtures keep a distance to about 10 %


class SupportTest(Stage):
    """A stage that has a say in whether a row is supported."""

    @abstractmethod
    def supports(self, table: InputTable) -> Array:
        """Whether training had rows like each of these."""


class _Pair(NamedTuple):
    """Two inputs, and which cells of a grid over them are in or beside an occupied one."""

    first: Annotated[int, Saved("first", index_of="input")]
    second: Annotated[int, Saved("second", index_of="input")]
    occupied: Annotated[Array, Saved("occupied", None, None)]


@dataclass(frozen=True, eq=False)
class Support(SupportTest):
    """It changes no forecast.

    Attributes
    ----------
    edges
        For each input, the start and end of each interval that is occupied.
    whitening
        It is scaled so that a distance of 1 is the limit.
    """

    key = "support"
    is_essential = True

    edges: Annotated[list[Array], Saved("edges", "input", None)]
    pairs: Annotated[list[_Pair], Saved("pairs")]
    whitening: Annotated[Array | None, Saved("whitening", "direction", "feature + 1")]
    cover: Annotated[Cover | None, Saved("cover")]
    extents: Annotated[list[Extent], Saved("extents", "input")]

    @classmethod
    def is_wanted(cls, recipe: Recipe) -> bool:
        return not recipe.is_candidate  # which never predicts at new points

    @classmethod
    def learn(cls, recipe: Recipe, held_out: HeldOut) -> HeldOut:
        table, ordered = held_out.sample.table, held_out.sample.sorted_inputs
        edges = [_edges(*item) for item in zip(table.inputs, table.scalings, ordered, strict=True)]
        extents = [Extent.of(values) for values in ordered]
        if len(edges) < 2 or len(table) < _JOINT_FROM_ROWS:
            return held_out.after(cls(edges, [], None, None, extents))
        sample = table.subset(spread_over(len(table))).copy()
        joint = (
            _occupied_pairs(recipe, sample, ordered),
            _whitening(sample),
            Cover.of(held_out.sample),
        )
        return held_out.after(cls(edges, *joint, extents))

    def supports(self, table: InputTable) -> Array:
        inside = np.ones(len(table), bool)
        for place, edges in enumerate(self.edges):
            period, values = table.inputs[place].period, table.raw(place)
            values = values if period is None else values % period
            # Most values need no search: they lie in the widest interval.
            widest = 2 * int((edges[1::2] - edges[::2]).argmax())
            others = ((values < edges[widest]) | (values > edges[widest + 1])).nonzero()[0]
            inside[others] &= edges.searchsorted(values[others]) % 2 == 1
        shares = {place: _share(table, place) for pair in self.pairs for place in pair[:2]}
        for first, second, occupied in self.pairs:
            inside &= occupied.take(_cells(shares[first], shares[second], occupied.shape))
        if self.whitening is not None:
            inside &= _distances(self.whitening, table) <= 1
        if self.cover is not None and inside.any():
            inside[inside] = self.cover.holds(table.subset(np.flatnonzero(inside)))
        return inside

    def excursions(self, table: InputTable) -> dict[str, Excursion]:
        """For each input, the values that lie well outside its training range, if any do."""
        found = {}
        for place, item in enumerate(table.inputs):
            if item.kind == "number":
                extent, values = self.extents[place], table.raw(place)
                values = values[(values < extent.low) | (values > extent.high)]
                values = values[self.edges[place].searchsorted(values) % 2 == 0]
                if values.size and (own := extent.excursion(values, table.scalings[place])):
                    found[item.name] = own
        return found


def _edges(described: Input, scaling: Scaling, ordered: Array) -> Array:
    """The start and the end of each occupied interval, in turn and in the input's own units."""
    if described.kind == "category":
        return (np.unique(ordered)[:, None] + [-0.4, 0.4]).ravel()
    period = described.period
    if period is None:
        values = scaling.unclipped(ordered)
    else:  # one value from each neighbouring cycle closes the circle
        values = np.concatenate([ordered[-1:] - period, ordered, ordered[:1] + period])
    gaps, reach = values[1:] - values[:-1], period or float(values[-1] - values[0])
    if reach <= 1e-12 * abs(float(ordered[0])) or not reach:
        return np.asarray(ordered[0] + (1e-6 * abs(ordered[0]) + 1e-300) * np.array([-1, 1]))
    # Data on a regular grid leave even gaps, and few rows leave wide ones; neither is a hole.
    # The grid's step is the median gap between distinct values.
    steps = np.sort(gaps[gaps > 0])
    step = float(steps[(steps.size - 1) // 2]) if steps.size > (3 if period else 1) else 0.0
    # The widest gap among n even draws exceeds (log n + 4)/n of the range in e⁻⁴ = 2 % of samples.
    chance = min(0.5, (math.log(ordered.size) + 4) / ordered.size)
    margin = max(reach * max(_MARGIN, chance / 6), step / 2)
    holes = (gaps > max(reach * max(_NARROWEST_HOLE, chance), 2.5 * step)).nonzero()[0]
    edges = np.empty(2 * holes.size + 2)
    edges[0], edges[-1] = values[0] - margin, values[-1] + margin
    edges[1:-1:2], edges[2:-1:2] = values[holes] + margin, values[holes + 1] - margin
    if period:
        return edges
    # A warp stretches the margins in a long tail, so none exceeds what the plain values would get.
    ends, plain = np.empty(edges.size), np.sort(ordered[1:] - ordered[:-1])
    ends[0], ends[-1], ends[1:-1:2], ends[2:-1:2] = (
        ordered[0],
        ordered[-1],
        ordered[holes],
        ordered[holes + 1],
    )
    plain = plain[plain > 0]
    median = float(plain[(plain.size - 1) // 2] + plain[plain.size // 2]) / 2
    most = max(margin / reach * float(ordered[-1] - ordered[0]), median / 2)
    return np.minimum(np.maximum(scaling.inverse(edges), ends - most), ends + most)


def _share(table: InputTable, place: int) -> Array:
    """An input's position in its range, from 0 to just under 1."""
    described, scaling = table.inputs[place], table.scalings[place]
    values = table.scaled(place)
    if described.kind == "category":
        return (values + 0.5) / described.width
    low, high = (0, 2 * math.pi) if described.period else (scaling.low, scaling.high)
    return (values - low) * (0.999999 / (high - low or 1.0))


def _cells(first: Array, second: Array, shape: tuple[int, ...]) -> Array:
    """The flat number of the grid cell that holds each pair of shares."""
    return (first * shape[0]).astype(np.intp) * shape[1] + (second * shape[1]).astype(np.intp)


def _with_neighbours(counts: Array, inputs: Sequence[Input]) -> Array:
    """Each cell's count plus its neighbours'. Angles wrap round, and categories have none."""
    for described in inputs:  # down the first axis, then, transposed, down the second
        if described.kind != "category":
            ring = np.concatenate([counts[-1:], counts, counts[:1]])
            ring[[0, -1]] *= described.kind == "periodic"
            counts = ring[:-2] + ring[1:-1] + ring[2:]
        counts = counts.T
    return counts


def _occupied_pairs(recipe: Recipe, sample: InputTable, ordered: Sequence[Array]) -> list[_Pair]:
    """For each pair, the finest grid on which hardly any row is alone in its neighbourhood."""
    inputs = sample.inputs
    narrow = [place for place, described in enumerate(inputs) if described.width <= _RESOLUTIONS[0]]
    # Positions come first, since maps are drawn over them.
    narrow.sort(key=lambda p: inputs[p].kind != "periodic" and p not in recipe.radial_inputs)
    shares = {place: _share(sample, place) for place in narrow[:_PAIRED_INPUTS]}
    distinct = {place: 1 + np.count_nonzero(np.diff(ordered[place])) for place in shares}
    pairs = []
    for first, second in itertools.combinations(shares, 2):
        for resolution in _RESOLUTIONS:
            shape = tuple(
                inputs[p].width
                if inputs[p].kind == "category"
                else min(resolution, int(distinct[p]))
                for p in (first, second)
            )
            cells = _cells(shares[first], shares[second], shape)
            counts = np.bincount(cells, minlength=math.prod(shape)).reshape(shape)
            near = _with_neighbours(counts, (inputs[first], inputs[second]))
            if counts[near == 1].sum() <= _STRAYS * len(sample):
                pairs += [] if near.all() else [_Pair(first, second, near > 0)]
                break
    return pairs


def _whitening(sample: InputTable) -> Array | None:
    """[W | b] such that |W x + b|² is the squared Mahalanobis distance of x over its limit.

    The limit is 1.4 times the sample's 99.9th percentile. Pairs cover fewer than three numbers.
    """
    numbers = sum(item.kind == "number" for item in sample.inputs)
    if numbers < 3 or len(sample) < 10 * sum(item.width for item in sample.inputs):
        return None
    columns = sample.by_column()
    variances, directions = np.linalg.eigh(np.cov(columns))
    # The floor on the variances keeps rounding in collinear inputs from counting as distance.
    whitening = directions.T / np.sqrt(variances[:, None] + 1e-3)
    if len(columns) > _DIRECTIONS:  # random mixtures keep distances, at a fraction of the cost
        mixtures = np.random.default_rng(0).normal(size=(_DIRECTIONS, len(columns)))
        whitening = mixtures @ directions @ whitening
    whitening = np.column_stack([whitening, -whitening @ columns.mean(axis=1)]).astype(np.float32)
    limit = 1.4 * float(np.quantile(_distances(whitening, sample), 0.999)) + 1e-6
    return np.asarray(whitening / math.sqrt(limit))


def _distances(whitening: Array, table: InputTable) -> Array:
    whitened = whitening[:, :-1] @ table.by_column() + whitening[:, -1:]
    return np.asarray((whitened * whitened).sum(axis=0))
