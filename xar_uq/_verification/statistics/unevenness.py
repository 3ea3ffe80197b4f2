"""Look for a wrong centre or spread in ranges of an input, where it may cancel overall.

Three measures are taken of each point's PIT, the forecast's CDF at the observation. Each has the
mean 0 and the variance 1/12 if the forecast is right, and no outlier can swell it.

    shift  = PIT − ½            has the mean Φ(b/√2) − ½ under a bias of b σ
    spread = |2 PIT − 1| − ½    has the mean (2/π) atan(r) − ½ if errors are r times as wide as σ
    skew   = √(7/12) P₃(2 PIT − 1), with Legendre's cubic, is positive under a long upper tail
"""

import math
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
import scipy

from xar_uq._base.arrays import Array, select_rows
from xar_uq._maths.extremes import weighted_quantiles
from xar_uq._verification.statistics.blocks import Blocks, deviations, effective_count, student

MEASURES = "shift", "spread", "skew"
VARIANCE = 1 / 12  # of each
EDGE_LEVELS = np.array([1 / 256, 1 / 64, *np.arange(1, 16) / 16, 63 / 64, 255 / 256])
QUARTER_OF_BIN = (4 * np.append(0, EDGE_LEVELS)).astype(int)
# Tolerances are in the mean of either measure. 0.07 is a bias of σ/4 or a spread wrong by a factor
# of 1.25. A narrow range may be further off, unless the fault pervades the axis.
_TOLERANCE = 0.07
_NARROW_SHARES, _NARROW_TOLERANCES = np.array([0.03, 0.1, 0.2]), np.array([0.17, 0.14, 0.1, 0.07])
_PERVASIVE = 0.056  # as a root mean square along an axis
_EXCLUDED = 0.11  # what a calibrated forecast's wide ranges are shown to stay within
_WIDE_SHARES = 0.2, 0.55  # of the rows: the quarters and halves, allowing for ties
_FALSE_ALARMS = 0.02  # for all the ranges of a cell together
_FEWEST_ROWS = 10


def bias_of(shift: float) -> float:
    """The bias, in σ, that gives a mean shift."""
    return math.sqrt(2) * float(scipy.special.ndtri(0.5 + min(max(shift, -0.499), 0.499)))


def width_of(spread: float) -> float:
    """The errors' width over σ that gives a mean spread."""
    return math.tan((0.5 + min(max(spread, -0.499), 0.499)) * math.pi / 2)


def edges_of(values: Array, weights: Array) -> Array:
    """Quantiles between which to bin values. One that is tied gets a bin to itself."""
    edges = weighted_quantiles(values, weights, EDGE_LEVELS)
    repeated = np.append(False, edges[1:] == edges[:-1])
    return np.where(repeated, np.nextafter(edges, np.inf), edges)


def _windows() -> list[tuple[int, int, bool]]:
    """Runs of the bins between `EDGE_LEVELS`: the far tails, sixteenths, eighths, and so on."""
    bins = EDGE_LEVELS.size + 1
    sixteenths = [0, *range(3, bins - 2), bins]
    inner = [
        (sixteenths[first], sixteenths[first + width], width == 1)
        for width, step in ((1, 1), (2, 1), (4, 2), (8, 8))
        for first in range(0, 17 - width, step)
    ]
    return [(*run, False) for run in ((0, 1), (0, 2), (bins - 2, bins), (bins - 1, bins))] + inner


class Runs(NamedTuple):
    """One entry per range."""

    axis: Array
    first: Array  # bin on that axis
    stop: Array
    is_tile: Array  # the tiles of an axis cover it once


@dataclass(frozen=True)
class InputAxis:
    """Something to look along: numbers in quantile bins, or labels with a bin each."""

    name: str
    labels: tuple[str, ...] | None = None
    derived: bool = False  # from other axes, which are blamed first

    @property
    def bins(self) -> int:
        return EDGE_LEVELS.size + 1 if self.labels is None else len(self.labels)


@dataclass(frozen=True, eq=False)
class Ranges:
    """The runs of bins that are tested. All axes' bins are numbered in one sequence."""

    axes: tuple[InputAxis, ...]

    @cached_property
    def offsets(self) -> Array:
        """The number of each axis's first bin, then the count of all bins."""
        return np.cumsum([0, *(axis.bins for axis in self.axes)])

    @cached_property
    def runs(self) -> Runs:
        windows, found = _windows(), []
        for place, axis in enumerate(self.axes):
            own = windows if axis.labels is None else [(b, b + 1, True) for b in range(axis.bins)]
            found += [(place, *run) for run in own]
        return Runs(*map(np.array, zip(*found, strict=True)))

    def summed(self, by_bin: Array) -> Array:
        """Turn the last axis from bins into ranges."""
        totals = np.zeros((*by_bin.shape[:-1], by_bin.shape[-1] + 1))
        by_bin.cumsum(axis=-1, out=totals[..., 1:])
        offsets = self.offsets[self.runs.axis]
        return totals[..., offsets + self.runs.stop] - totals[..., offsets + self.runs.first]


class Part(NamedTuple):
    """Sums over the rows inside, or outside, each of some ranges (last axis)."""

    rows: Array
    squared_weights: Array
    weights: Array  # by merged block
    sums: Array  # of one measure, by merged block

    @property
    def mean(self) -> Array:
        return np.asarray(self.sums.sum(axis=0) / self.weights.sum(axis=0))

    @property
    def independent_variance(self) -> Array:
        squares = np.maximum(self.squared_weights, 1e-300)  # they are differences of sums
        return np.asarray(VARIANCE * squares / self.weights.sum(axis=0) ** 2)


class Search(NamedTuple):
    """The worst range that is too far off, if any."""

    place: int | None = None
    mean: float = 0.0
    shown: bool = False  # whether that is beyond chance
    excluded: bool = False  # whether a fault in any wide range would have shown


def search(blocks: Blocks, ranges: Ranges, inside: Part, whole: Part) -> Search:
    """Compare one measure in each range with the rest of the cell."""
    runs = ranges.runs
    outside = Part(*(total - part for total, part in zip(whole, inside, strict=True)))
    shares = inside.weights.sum(axis=0) / whole.weights.sum()
    proper = abs(shares - 0.5) < 0.5 - 1e-7
    tiles = select_rows(inside, tiled := proper & runs.is_tile)
    excess = (tiles.mean - whole.mean) ** 2 - tiles.independent_variance
    by_axis = np.bincount(runs.axis[tiled], shares[tiled] * excess, runs.axis[-1] + 1)
    places = np.flatnonzero(proper & (np.minimum(inside.rows, outside.rows) >= _FEWEST_ROWS))
    inside, outside, shares = (
        select_rows(inside, places),
        select_rows(outside, places),
        shares[places],
    )

    sizes, contrasts = np.abs(inside.mean), np.abs(inside.mean - outside.mean)
    errors = np.sqrt(inside.independent_variance + outside.independent_variance)
    tolerances = _NARROW_TOLERANCES[_NARROW_SHARES.searchsorted(shares)]
    tolerances[by_axis[runs.axis[places]] > _PERVASIVE**2] = _TOLERANCE
    # The false alarms are shared among two measures and two sides, and wide ranges get more.
    chances = (shares + 0.05) / (shares + 0.05).sum() * (_FALSE_ALARMS / 4)
    large = (sizes > tolerances) & (contrasts > tolerances / 2)
    suspects = np.flatnonzero(large & (contrasts > -scipy.special.ndtri(chances) * errors))
    if suspects.size:
        pair = select_rows(inside, suspects), select_rows(outside, suspects)
        strengths = contrasts[suspects] / _margins(blocks, *pair, chances[suspects])
        shown = suspects[strengths > 1]
        worst = suspects[strengths.argmax()]
        if shown.size:  # a range must not seem the worst by the noise that comes with being narrow
            derived = np.array([axis.derived for axis in ranges.axes])[runs.axis[places]]
            worst = shown[(sizes - 3 * errors - derived)[shown].argmax()]
        return Search(int(places[worst]), float(inside.mean[worst]), bool(shown.size))
    wide = np.flatnonzero((shares > _WIDE_SHARES[0]) & (shares < _WIDE_SHARES[1]))
    margins = _margins(blocks, select_rows(inside, wide), select_rows(outside, wide), 0.05)
    bounded = sizes[wide] + np.maximum(margins, 1.645 * errors[wide]) < _EXCLUDED
    return Search(excluded=bool(bounded.all() and by_axis.max() < _TOLERANCE**2))


def _margins(blocks: Blocks, inside: Part, outside: Part, chance: Array | float) -> Array:
    """What the error of each range's contrast exceeds with the given chance; the lesser of two.

    One comes from the scatter between blocks, which says little of a range that lies in few, as
    a storm does. The other takes the range's rows as consecutive, and as correlated as the rest.
    """
    counts = effective_count(inside.weights), effective_count(outside.weights)
    own, others = deviations(inside.sums, inside.weights), deviations(outside.sums, outside.weights)
    fewer = np.minimum(*counts)
    direct = student(fewer, chance) * np.sqrt(blocks.variance_of(own - others, fewer))
    design_effect = blocks.variance_of(others, counts[1]) / outside.independent_variance
    variance = np.maximum(design_effect, 1) * (
        inside.independent_variance + outside.independent_variance
    )
    borrowed = student(counts[1], chance) * np.sqrt(variance)
    return np.where(
        fewer >= 3, np.minimum(direct, borrowed), np.where(counts[1] >= 3, borrowed, np.inf)
    )
