"""Test conditional calibration: a wrong centre, spread or skew in some range of an input.

Such a fault may cancel over the whole record. A verification report calls it "uneven". Each input
is cut at its quantiles into bins. Each *range*, a run of neighbouring bins, is compared with all
the other rows by a t test on contiguous blocks of time, and the comparisons share one chance of a
false alarm (a weighted Bonferroni correction).

Three measures are taken of each point's PIT, the forecast's CDF at the observation. They are
nearest to the components of Neyman's (1937) smooth test of uniformity. Each has the mean 0 and the
variance 1/12 if the forecast is right, and no outlier can swell it.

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
from xar_uq._verification.statistics.blocks import (
    Blocks,
    block_deviations,
    critical_t,
    effective_count,
)

MEASURES = "shift", "spread", "skew"
MEASURE_VARIANCE = 1 / 12  # of each measure in one row, if the forecast is right

# The quantiles at which a numeric input is cut: sixteenths, and two more in each tail.
EDGE_LEVELS = np.array([1 / 256, 1 / 64, *np.arange(1, 16) / 16, 63 / 64, 255 / 256])
QUARTER_OF_BIN = (4 * np.append(0, EDGE_LEVELS)).astype(int)  # from 0 to 3

# Tolerances are on the mean of a measure. 0.07 is a bias of σ/4, or a spread that is wrong by a
# factor of 1.25.
_TOLERANCE = 0.07
# A range with a small share of the rows may be further off, unless the fault pervades its axis.
_NARROW_SHARES = np.array([0.03, 0.1, 0.2])
_TOLERANCES_BY_SHARE = np.array([0.17, 0.14, 0.1, 0.07])  # below, between and above those shares
_PERVASIVE_RMS = 0.056  # of a measure's means along an axis
# A fault is ruled out if each wide range (the quarters and halves, allowing for repeated values)
# is shown to lie within this limit, with one-sided 95 % confidence.
_EQUIVALENCE_LIMIT = 0.11
_MIN_WIDE_SHARE = 0.2
_MAX_WIDE_SHARE = 0.55
_FALSE_ALARM_RATE = 0.02  # for all the ranges together
_MIN_ROWS = 10  # both inside a range and outside it
_MIN_BLOCKS = 3  # effective ones, from whose scatter to estimate a variance


def bias_of(shift: float) -> float:
    """The bias, in units of σ, that gives a mean shift."""
    mean_pit = 0.5 + min(max(shift, -0.499), 0.499)
    return math.sqrt(2) * float(scipy.special.ndtri(mean_pit))


def width_of(spread: float) -> float:
    """The ratio of the errors' width to σ that gives a mean spread."""
    mean_distance = 0.5 + min(max(spread, -0.499), 0.499)  # the mean of |2 PIT − 1|
    return math.tan(mean_distance * math.pi / 2)


def quantile_edges(values: Array, weights: Array) -> Array:
    """The edges, (edge,), between which to bin an input's ``values`` with ``weights``, (row,).

    A value that is repeated so often that it spans two quantiles gets a bin to itself.
    """
    edges = weighted_quantiles(values, weights, EDGE_LEVELS)
    is_repeated = np.append(False, edges[1:] == edges[:-1])
    return np.where(is_repeated, np.nextafter(edges, np.inf), edges)


def _numeric_ranges() -> list[tuple[int, int, bool]]:
    """The ranges of a numeric input: its far tails, sixteenths, eighths, quarters and halves.

    Each is a first bin, the bin after its last, and whether it is one of the sixteenths.
    """
    bins = EDGE_LEVELS.size + 1
    tails = (0, 1), (0, 2), (bins - 2, bins), (bins - 1, bins)
    ranges = [(first, stop, False) for first, stop in tails]
    # The outermost sixteenths hold three bins each.
    sixteenth_starts = [0, *range(3, bins - 2), bins]
    # Widths and steps are in sixteenths, so the eighths and the quarters overlap.
    for width, step in (1, 1), (2, 1), (4, 2), (8, 8):
        for first in range(0, 17 - width, step):
            ranges.append((sixteenth_starts[first], sixteenth_starts[first + width], width == 1))
    return ranges


class RangeTable(NamedTuple):
    """Which bins make up each range. Every field has the shape (range,)."""

    axis: Array  # the index of the range's axis
    first: Array  # the range's first bin on that axis
    stop: Array  # the bin after its last
    is_tile: Array  # the tiles of an axis (its sixteenths or its labels) cover it exactly once


@dataclass(frozen=True)
class InputAxis:
    """A variable along which calibration is tested, such as an input or σ.

    Attributes
    ----------
    name : str
        As a report's summary calls it.
    labels : tuple of str, optional
        The categories, which get a bin each. None for numbers, which go into quantile bins.
    is_derived : bool
        Whether it follows from other axes, which are then blamed first for a fault.
    """

    name: str
    labels: tuple[str, ...] | None = None
    is_derived: bool = False

    @property
    def bins(self) -> int:
        return EDGE_LEVELS.size + 1 if self.labels is None else len(self.labels)


@dataclass(frozen=True, eq=False)
class Ranges:
    """All the ranges that are tested. The bins of all the axes are numbered in one sequence."""

    axes: tuple[InputAxis, ...]

    @cached_property
    def offsets(self) -> Array:
        """The number of each axis's first bin, and then the count of all bins: (axis + 1,)."""
        return np.cumsum([0, *(axis.bins for axis in self.axes)])

    @cached_property
    def table(self) -> RangeTable:
        """The ranges of each axis in turn. Each label is a range of its own."""
        numeric_ranges = _numeric_ranges()
        entries = []
        for axis_index, axis in enumerate(self.axes):
            if axis.labels is None:
                axis_ranges = numeric_ranges
            else:
                axis_ranges = [(label, label + 1, True) for label in range(axis.bins)]
            entries += [(axis_index, *axis_range) for axis_range in axis_ranges]
        return RangeTable(*map(np.array, zip(*entries, strict=True)))

    def sum_bins(self, by_bin: Array) -> Array:
        """Turn sums of shape (..., bin) into sums of shape (..., range)."""
        cumulative = np.zeros((*by_bin.shape[:-1], by_bin.shape[-1] + 1))
        by_bin.cumsum(axis=-1, out=cumulative[..., 1:])
        offsets = self.offsets[self.table.axis]
        first = offsets + self.table.first
        stop = offsets + self.table.stop
        return cumulative[..., stop] - cumulative[..., first]


class RangeSums(NamedTuple):
    """Sums of one measure over the rows inside, or outside, each of some ranges.

    Attributes
    ----------
    rows : (range,)
        The number of rows.
    squared_weights : (range,)
        Σw² of the rows' weights w.
    weights, sums : (block, range)
        Σw, and the weighted sum of the measure, in each merged block of time.
    """

    rows: Array
    squared_weights: Array
    weights: Array
    sums: Array

    @property
    def mean(self) -> Array:
        """The measure's weighted mean, (range,)."""
        return np.asarray(self.sums.sum(axis=0) / self.weights.sum(axis=0))

    @property
    def independent_variance(self) -> Array:
        """The variance of the mean, (range,), for independent rows and a calibrated forecast."""
        squares = np.maximum(self.squared_weights, 1e-300)  # they are differences of sums
        return np.asarray(MEASURE_VARIANCE * squares / self.weights.sum(axis=0) ** 2)


class SearchResult(NamedTuple):
    """The worst of the ranges in which a measure is too far from zero, if there is any."""

    range_index: int | None = None
    mean: float = 0.0  # of the measure in that range
    is_significant: bool = False  # whether that mean is beyond chance
    is_ruled_out: bool = False  # whether a fault in any wide range would have shown


def find_worst_range(
    blocks: Blocks, ranges: Ranges, inside: RangeSums, whole: RangeSums
) -> SearchResult:
    """Compare one measure in each range with the rest of the rows.

    Parameters
    ----------
    blocks : Blocks
        The merged blocks of time by which the sums are kept.
    ranges : Ranges
        The ranges to test.
    inside : RangeSums
        Over the rows in each range.
    whole : RangeSums
        Over all the rows, as a single range.
    """
    outside = RangeSums(*(total - part for total, part in zip(whole, inside, strict=True)))
    shares = inside.weights.sum(axis=0) / whole.weights.sum()
    is_proper = abs(shares - 0.5) < 0.5 - 1e-7  # neither empty nor the whole
    variance_by_axis = _variance_along_axes(ranges.table, inside, whole, shares, is_proper)

    has_enough_rows = np.minimum(inside.rows, outside.rows) >= _MIN_ROWS
    tested = np.flatnonzero(is_proper & has_enough_rows)
    inside = select_rows(inside, tested)
    outside = select_rows(outside, tested)
    shares = shares[tested]
    axis_of_range = ranges.table.axis[tested]

    effects = np.abs(inside.mean)
    contrasts = np.abs(inside.mean - outside.mean)
    standard_errors = np.sqrt(inside.independent_variance + outside.independent_variance)
    tolerances = _TOLERANCES_BY_SHARE[_NARROW_SHARES.searchsorted(shares)]
    tolerances[variance_by_axis[axis_of_range] > _PERVASIVE_RMS**2] = _TOLERANCE
    # The false alarms are shared among two measures and two sides, and wide ranges get more.
    significances = (shares + 0.05) / (shares + 0.05).sum() * (_FALSE_ALARM_RATE / 4)
    is_large = (effects > tolerances) & (contrasts > tolerances / 2)
    independent_margins = -scipy.special.ndtri(significances) * standard_errors
    suspects = np.flatnonzero(is_large & (contrasts > independent_margins))

    if suspects.size:
        margins = _contrast_margins(blocks, inside, outside, suspects, significances[suspects])
        strengths = contrasts[suspects] / margins
        significant = suspects[strengths > 1]
        if significant.size:
            is_derived = np.array([axis.is_derived for axis in ranges.axes])[axis_of_range]
            # A range must not seem the worst by the noise that comes with being narrow. No effect
            # reaches 1, so subtracting that puts the derived axes last.
            severity = effects - 3 * standard_errors - is_derived
            worst = significant[severity[significant].argmax()]
        else:
            worst = suspects[strengths.argmax()]
        return SearchResult(int(tested[worst]), float(inside.mean[worst]), bool(significant.size))

    wide = np.flatnonzero((shares > _MIN_WIDE_SHARE) & (shares < _MAX_WIDE_SHARE))
    margins = _contrast_margins(blocks, inside, outside, wide, 0.05)
    upper_limits = effects[wide] + np.maximum(margins, 1.645 * standard_errors[wide])
    are_within_limit = (upper_limits < _EQUIVALENCE_LIMIT).all()
    has_no_pattern = variance_by_axis.max() < _TOLERANCE**2
    return SearchResult(is_ruled_out=bool(are_within_limit and has_no_pattern))


def _variance_along_axes(
    table: RangeTable, inside: RangeSums, whole: RangeSums, shares: Array, is_proper: Array
) -> Array:
    """The variance of a measure's mean between each axis's tiles, less its sampling noise.

    ``shares`` is each range's share of the weight, and ``is_proper`` says whether that is neither
    0 nor 1. Both have the shape (range,), and the result has the shape (axis,).
    """
    is_used = is_proper & table.is_tile
    tiles = select_rows(inside, is_used)
    excess = (tiles.mean - whole.mean) ** 2 - tiles.independent_variance
    return np.bincount(table.axis[is_used], shares[is_used] * excess, table.axis[-1] + 1)


def _contrast_margins(
    blocks: Blocks,
    inside: RangeSums,
    outside: RangeSums,
    chosen: Array,
    significance: Array | float,
) -> Array:
    """One-sided margins of error for the mean inside a range minus the mean outside it.

    Each is the lesser of two estimates. The direct one comes from the scatter between blocks,
    which says little of a range that lies in few, as a storm does. The borrowed one takes the
    range's rows as consecutive, and as correlated as the rest.

    Parameters
    ----------
    blocks : Blocks
        The merged blocks of time by which the sums are kept.
    inside, outside : RangeSums
        Over the rows inside and outside each range.
    chosen : (chosen,)
        The indices of the ranges whose margins are returned.
    significance : (chosen,) or float
        The probability that the error exceeds the margin.
    """
    inside = select_rows(inside, chosen)
    outside = select_rows(outside, chosen)
    blocks_outside = effective_count(outside.weights)
    fewer_blocks = np.minimum(effective_count(inside.weights), blocks_outside)
    inside_deviations = block_deviations(inside.sums, inside.weights)
    outside_deviations = block_deviations(outside.sums, outside.weights)

    contrast_deviations = inside_deviations - outside_deviations
    direct_variance = blocks.variance_from_deviations(contrast_deviations, fewer_blocks)
    direct = critical_t(fewer_blocks, significance) * np.sqrt(direct_variance)

    outside_variance = blocks.variance_from_deviations(outside_deviations, blocks_outside)
    design_effect = np.maximum(outside_variance / outside.independent_variance, 1)
    borrowed_variance = design_effect * (inside.independent_variance + outside.independent_variance)
    borrowed = critical_t(blocks_outside, significance) * np.sqrt(borrowed_variance)

    fallback = np.where(blocks_outside >= _MIN_BLOCKS, borrowed, np.inf)
    return np.where(fewer_blocks >= _MIN_BLOCKS, np.minimum(direct, borrowed), fallback)
