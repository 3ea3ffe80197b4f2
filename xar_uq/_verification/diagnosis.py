"""Decide a report's verdict: which kinds of miscalibration a forecast shows, if any.

The tests work on the tallies (weighted sums by block of time) of one cell, which is a part of the
data that has its own scores in a report. They read the PIT, the forecast's CDF at the observation,
which is uniform if the forecast is calibrated (Gneiting, Balabdaoui and Raftery, 2007), and the
normal score Φ⁻¹(PIT). Two measures recur: *shift* is PIT − ½, and *spread* is |2 PIT − 1| − ½.

A *margin* is the half-width of a confidence interval. A fault must be both large enough to matter
and significant, by a test that takes only the blocks of time as independent. An effect that is
large but may be chance is a *hint*. Finding no fault is not enough for the verdict "calibrated": as
in an equivalence test, the data must also be enough to have shown one. Otherwise the verdict is
"inconclusive".
"""

import math
from collections.abc import Iterator
from typing import Literal, NamedTuple, Self

import numpy as np
import scipy

from xar_uq._base.arrays import Array
from xar_uq._verification.statistics import tallies, unevenness
from xar_uq._verification.statistics.blocks import Blocks
from xar_uq._verification.statistics.episodes import EventCount
from xar_uq._verification.statistics.tallies import Tallies
from xar_uq._verification.statistics.unevenness import (
    MEASURE_VARIANCE,
    Ranges,
    RangeSums,
    SearchResult,
)

FAULTS = ("biased", "overconfident", "underconfident", "heavy_tailed", "uneven", "events")
# The part of the forecast that needs to change. "onset" is the probability of an event.
Remedy = Literal["centre", "spread", "shape", "skew", "onset"]

_SIGNIFICANCE = 0.005  # the probability of passing a margin by luck, on one side

_SHIFT_TOLERANCE = 0.04  # in the mean PIT, which a bias of about σ/7 causes
# A shift counts as bias if the median and the mean both move by this many σ per unit of shift.
# A pure bias moves both by 3.5.
_MIN_BIAS_PER_SHIFT = 1.5

# Ratios of the errors' width to σ, at which a 90 % interval holds 81 % and 86 %.
_WIDTH_TOLERANCE = 1.25
_SLIGHT_WIDTH_TOLERANCE = 1.1

# The share of points that may lie beyond the 99 % interval of a Gaussian fitted to the bulk.
_MAX_BEYOND_BULK = 0.025
_MIN_POINTS_FOR_TAILS = 200
# For the outer 5 % and 1 % on either side, the least and the greatest share that may lie there.
_TAIL_LIMITS = {5: (0.03, 0.075), 1: (0.0, 0.025)}
# A normal score that is all but impossible. It is a fault if both more than this share of the
# points and at least this number of them pass it.
_FAR_SCORE = 4.5
_MAX_FAR_SHARE = 4e-4
_MIN_FAR_POINTS = 4

# The CRPS is a fault if it is this many times a constant σ's, and the skill is clearly below this.
_MAX_CRPS_RATIO = 1.1
_MIN_SKILL = -0.05

# Ratios between the events observed and expected: overall, and where the forecast was under 1 %.
_OVERALL_RATIO_TOLERANCE = 1.5
_ALL_CLEAR_RATIO_TOLERANCE = 2.0
# The p-values, shared among the events, below which a count is a fault and a hint.
_EVENT_SIGNIFICANCE = 0.002
_EVENT_HINT_SIGNIFICANCE = 0.01
_ALL_CLEAR_CLAUSE = " where that chance was under 1%"


class FaultFinding(NamedTuple):
    """A departure from calibration that is large enough to matter."""

    fault: str  # one of FAULTS
    is_significant: bool  # whether it is also beyond chance
    size: float  # for ranking findings of one fault
    evidence: str  # a clause for the report's summary
    remedy: Remedy


class Diagnosis(NamedTuple):
    """What the tests found in one cell."""

    findings: list[FaultFinding]  # the significant effects
    hints: list[FaultFinding]  # large effects that may be chance
    is_conclusive: bool  # whether there are no hints, and a fault would have shown

    @property
    def faults(self) -> list[str]:
        """The names of the significant faults, in the order of `FAULTS`."""
        present = {finding.fault for finding in self.findings}
        return [fault for fault in FAULTS if fault in present]

    @property
    def verdict(self) -> str:
        """The faults separated by commas, or else "calibrated" or "inconclusive"."""
        if self.faults:
            return ", ".join(self.faults)
        return "calibrated" if self.is_conclusive else "inconclusive"


def diagnose(
    cell: Tallies,
    blocks: Blocks,
    ranges: Ranges,
    edges: Array,
    event_names: list[str],
    *,
    few_times: bool,
) -> Diagnosis:
    """Test one cell for faults. Tails, CRPS and skew are tested only if no plainer fault is found.

    Parameters
    ----------
    cell : dict of arrays
        The cell's tallies.
    blocks : Blocks
        The cell's blocks of time, merged until they are nearly independent.
    ranges : Ranges
        The ranges of the inputs within which calibration is tested.
    edges : (axis, edge)
        The edges of each numeric input's bins, in that input's units.
    event_names : list of str
        Each threshold event in words, such as "above 3".
    few_times : bool
        Whether the data are a field at one or two times. The rows may then all share one error,
        which could mimic any fault but overconfidence, since it cannot widen their scatter.
    """
    bulk = _Bulk.of(cell)
    findings = list(_overall_findings(cell, blocks, bulk))
    # An overall fault would also move the tails and the CRPS.
    if not any(finding.is_significant for finding in findings):
        findings += _tail_findings(cell, blocks, bulk)
        findings += _far_tail_findings(cell, blocks, bulk)
        findings += _skill_findings(cell, blocks)

    is_conclusive = not few_times
    for measure in "shift", "spread":
        worst = _find_worst_range(cell, blocks, ranges, measure)
        margin = blocks.margin(cell[measure], MEASURE_VARIANCE, 0.05)
        is_conclusive &= worst.is_ruled_out and margin <= _SHIFT_TOLERANCE
        if worst.range_index is not None:
            condition = _describe_range(ranges, worst.range_index, edges)
            findings.append(_uneven_finding(measure, worst, condition))
    # A wrong centre or spread also moves the measure of skew, and explains it better.
    if not any(finding.is_significant and finding.fault == "uneven" for finding in findings):
        worst = _find_worst_range(cell, blocks, ranges, "skew")
        if worst.range_index is not None and worst.is_significant:
            condition = _describe_range(ranges, worst.range_index, edges)
            findings.append(_uneven_finding("skew", worst, condition))
    findings += _event_findings(cell, blocks, event_names)

    significant = []
    hints = []
    for finding in findings:
        may_be_shared_error = few_times and finding.fault != "overconfident"
        if finding.is_significant and not may_be_shared_error:
            significant.append(finding)
        else:
            hints.append(finding._replace(is_significant=False))
    return Diagnosis(significant, hints, is_conclusive and not hints)


class _Bulk(NamedTuple):
    """The distribution of the normal scores, and the Gaussian that fits its central 68 %.

    Attributes
    ----------
    edges, cumulative : (edge,)
        Normal scores, and the weighted share of the points below each.
    median, width : float
        The Gaussian's centre and standard deviation, which are 0 and 1 if the forecast is right.
    """

    edges: Array
    cumulative: Array
    median: float
    width: float

    @classmethod
    def of(cls, cell: Tallies) -> Self:
        """Fit the Gaussian to the quantiles of a cell's histogram of normal scores."""
        weights = cell["normal_weight"]
        edges = tallies.normal_score_edges(weights.size)
        cumulative = np.append(0, weights.cumsum()) / weights.sum()
        lower, median, upper = np.interp(scipy.special.ndtr([-1, 0, 1]), cumulative, edges)
        return cls(edges, cumulative, median, max((upper - lower) / 2, 1e-9))

    def share_beyond(self, centre: float, distance: float) -> float:
        """The share of the normal scores that are further than ``distance`` from ``centre``."""
        low, high = np.interp([centre - distance, centre + distance], self.edges, self.cumulative)
        return float(1 - high + low)


def _overall_findings(cell: Tallies, blocks: Blocks, bulk: _Bulk) -> Iterator[FaultFinding]:
    """Test the centre, the width and the weight of both tails, over all of a cell's points."""
    is_biased = False
    if finding := _shift_finding(cell, blocks, bulk):
        is_biased = finding.fault == "biased" and finding.is_significant
        yield finding

    is_too_narrow = False
    if bulk.width > _WIDTH_TOLERANCE:
        excess, coverage = _coverage_excess(cell, blocks, 0.68)
        is_too_narrow = excess < -1
        evidence = f"σ is too small, and {coverage}"
        yield FaultFinding("overconfident", is_too_narrow, bulk.width, evidence, "spread")
    # σ grows to cover a bias, so the spread about the errors' own centre says little then.
    elif bulk.width < 1 / _WIDTH_TOLERANCE and not is_biased:
        excess, coverage = _coverage_excess(cell, blocks, 0.68)
        evidence = f"σ is too large, and {coverage}"
        yield FaultFinding("underconfident", excess > 1, 1 / bulk.width, evidence, "spread")

    beyond_bulk = bulk.share_beyond(bulk.median, 2.576 * bulk.width)  # its 99 % interval
    # Among few rows the bulk's width is itself uncertain, which mimics tails when σ is too small.
    allowance = 1.6 if is_too_narrow else 1
    if beyond_bulk > _MAX_BEYOND_BULK * allowance and cell["count"] >= _MIN_POINTS_FOR_TAILS:
        excess, coverage = _coverage_excess(cell, blocks, 0.99)
        if excess < 0:
            yield FaultFinding("heavy_tailed", excess < -1, beyond_bulk, coverage, "shape")


def _shift_finding(cell: Tallies, blocks: Blocks, bulk: _Bulk) -> FaultFinding | None:
    """If the mean PIT is too far from ½, put that down to a bias or to skewed errors."""
    total_weight = blocks.weights.sum()
    shift = cell["shift"].sum() / total_weight
    size = abs(shift)
    if not size > _SHIFT_TOLERANCE:
        return None
    is_significant = size > blocks.margin(cell["shift"], MEASURE_VARIANCE, _SIGNIFICANCE)
    mean = float(cell["normal_sum"].sum() / total_weight)
    # A bias moves the median and the mean alike. Skew, or a point mass of dry days, parts them.
    direction = np.sign(shift)
    if min(direction * bulk.median, direction * mean) > _MIN_BIAS_PER_SHIFT * size:
        share_below = cell["pit_histogram"][:, :50].sum() / total_weight
        share = share_below if shift < 0 else 1 - share_below
        side = "below" if shift < 0 else "above"
        evidence = f"{share:.0%} of observations lie {side} the forecast's median"
        return FaultFinding("biased", is_significant, size, evidence, "centre")
    tail = "upper" if mean > bulk.median else "lower"
    evidence = f"the errors are skewed, with a longer {tail} tail than forecast"
    return FaultFinding("heavy_tailed", is_significant, size, evidence, "shape")


def _coverage_excess(cell: Tallies, blocks: Blocks, level: float) -> tuple[float, str]:
    """A central interval's coverage minus its level, in margins of error; and a clause on it."""
    level_index = tallies.INTERVAL_LEVELS.tolist().index(level)
    weight_inside = cell["interval_histogram"][:, : level_index + 1].sum(axis=1)
    coverage = weight_inside.sum() / blocks.weights.sum()
    margin = blocks.margin(weight_inside, level * (1 - level), _SIGNIFICANCE)
    return (coverage - level) / margin, f"the {level:.0%} interval holds {coverage:.1%}"


def _design_effect(sums: Array, blocks: Blocks) -> float:
    """The variance of the mean shift or spread over that for independent rows, and at least 1.

    ``sums`` are the measure's weighted sums, of shape (block,).
    """
    independent_variance = MEASURE_VARIANCE * blocks.inverse_row_count
    return max(1, blocks.variance_of_mean(sums) / independent_variance)


def _tail_findings(cell: Tallies, blocks: Blocks, bulk: _Bulk) -> Iterator[FaultFinding]:
    """Test each tail alone, since a full tail and an empty one leave a central interval right."""
    # An empty tail has no scatter between blocks from which to estimate its design effect.
    min_design_effect = max(1, _design_effect(cell["spread"], blocks) / 4)
    for percent, (min_share, max_share) in _TAIL_LIMITS.items():
        weights_by_tail = {
            f"below the {percent}%": cell["pit_histogram"][:, :percent].sum(axis=1),
            f"above the {100 - percent}%": cell["pit_histogram"][:, -percent:].sum(axis=1),
        }
        expected = percent / 100
        for tail, weights in weights_by_tail.items():
            share = weights.sum() / blocks.weights.sum()
            if min_share <= share <= max_share:
                continue
            independent_variance = max(share * (1 - share), 1e-9) * blocks.inverse_row_count
            design_effect = blocks.variance_of_mean(weights) / independent_variance
            row_variance = max(min_design_effect, design_effect) * expected * (1 - expected)
            size = abs(share - expected)
            is_significant = size > blocks.margin(weights, row_variance, _SIGNIFICANCE)

            # If the bulk is off the same way, σ is at fault and not the shape.
            if share > max_share:
                bulk_agrees = bulk.width > _SLIGHT_WIDTH_TOLERANCE
                fault = "overconfident" if bulk_agrees else "heavy_tailed"
            else:
                bulk_agrees = bulk.width < 1 / _SLIGHT_WIDTH_TOLERANCE
                fault = "underconfident"
            remedy: Remedy = "spread" if bulk_agrees else "shape"
            evidence = f"{share:.1%} of observations lie {tail} quantile"
            yield FaultFinding(fault, is_significant, size, evidence, remedy)


def _far_tail_findings(cell: Tallies, blocks: Blocks, bulk: _Bulk) -> Iterator[FaultFinding]:
    """Test for observations that were forecast to be all but impossible, by a Poisson count.

    They are too few to move any mean.
    """
    share = bulk.share_beyond(0, _FAR_SCORE)
    if share > _MAX_FAR_SHARE and share * cell["count"] > _MIN_FAR_POINTS - 0.5:
        effective_rows = 1 / (blocks.inverse_row_count * _design_effect(cell["spread"], blocks))
        expected_share = 2 * scipy.special.ndtr(-_FAR_SCORE)
        p_value = scipy.special.gammainc(share * effective_rows, expected_share * effective_rows)
        is_significant = bool(p_value < _SIGNIFICANCE / 5)
        evidence = f"{share:.2%} of observations lie where the forecast expects under 0.001%"
        yield FaultFinding("heavy_tailed", is_significant, share, evidence, "shape")


def _skill_findings(cell: Tallies, blocks: Blocks) -> Iterator[FaultFinding]:
    """Test the CRPS: a right forecast cannot be clearly worse than one with a constant σ."""
    ratio = cell["crps"].sum() / cell["baseline_crps"].sum()
    if ratio > _MAX_CRPS_RATIO:
        _, highest_skill = blocks.skill_interval(cell["crps"], cell["baseline_crps"])
        if highest_skill < _MIN_SKILL:
            evidence = f"CRPS is {ratio:.2f} times that of a constant σ"
            yield FaultFinding("underconfident", True, ratio - 1, evidence, "spread")


def _event_findings(cell: Tallies, blocks: Blocks, names: list[str]) -> Iterator[FaultFinding]:
    """Test each event's count: overall, and under an all-clear (a probability below 1 %)."""
    min_dispersion = _design_effect(cell["shift"], blocks)
    all_bins = slice(None)
    all_clear_bins = slice(tallies.COARSE_STARTS[1])
    for event, name in enumerate(names):
        # Each has the shape (bin of probability, merged block), and counts rows.
        points, expected, observed = (
            cell[key][event] @ blocks.membership.T / blocks.row_weight
            for key in ("event_weight", "event_probability", "event_frequency")
        )
        overall = _count_of_rarer_outcome(points, expected, observed, min_dispersion)
        all_clear = EventCount.of(
            expected[all_clear_bins].sum(axis=0),
            observed[all_clear_bins].sum(axis=0),
            min_dispersion,
        )
        tests = (
            (overall, _OVERALL_RATIO_TOLERANCE, all_bins, ""),
            (all_clear, _ALL_CLEAR_RATIO_TOLERANCE, all_clear_bins, _ALL_CLEAR_CLAUSE),
        )
        for count, tolerance, bins, condition in tests:
            p_value = count.p_value * len(names)  # Bonferroni's correction
            if count.ratio > tolerance and p_value < _EVENT_HINT_SIGNIFICANCE:
                observed_events = cell["event_observed"][event, bins].sum()
                expected_events = cell["event_expected"][event, bins].sum()
                evidence = (
                    f"{observed_events:,.0f} values were {name}{condition}, "
                    f"and {expected_events:,.0f} were expected"
                )
                is_significant = p_value < _EVENT_SIGNIFICANCE
                yield FaultFinding("events", is_significant, -p_value, evidence, "onset")


def _count_of_rarer_outcome(
    points: Array, expected: Array, observed: Array, min_dispersion: float
) -> EventCount:
    """Count an event if it is rare, and otherwise its absence, as a Poisson test requires.

    The numbers of points, and of expected and observed events, have the shape (bin, block).
    """
    expected_by_block = expected.sum(axis=0)
    observed_by_block = observed.sum(axis=0)
    if expected.sum() < points.sum() / 2:
        return EventCount.of(expected_by_block, observed_by_block, min_dispersion)
    points_by_block = points.sum(axis=0)
    return EventCount.of(
        points_by_block - expected_by_block, points_by_block - observed_by_block, min_dispersion
    )


def _find_worst_range(cell: Tallies, blocks: Blocks, ranges: Ranges, measure: str) -> SearchResult:
    """Search the ranges of the inputs for one in which "shift", "spread" or "skew" is off."""
    inside = RangeSums(
        rows=ranges.sum_bins(cell["bin_count"]),
        squared_weights=ranges.sum_bins(cell["bin_squared_weight"]),
        weights=ranges.sum_bins(blocks.membership @ cell["bin_weight"]),
        sums=ranges.sum_bins(blocks.membership @ cell[f"bin_{measure}"]),
    )
    whole = RangeSums(
        rows=cell["count"],
        squared_weights=cell["squared_weight"].sum(),
        weights=blocks.weights[:, None],
        sums=(blocks.membership @ cell[measure])[:, None],
    )
    return unevenness.find_worst_range(blocks, ranges, inside, whole)


def _uneven_finding(measure: str, worst: SearchResult, condition: str) -> FaultFinding:
    """Put a measure's mean in its worst range into words. ``condition`` describes the range."""
    remedy: Remedy
    if measure == "shift":
        bias = unevenness.bias_of(worst.mean)
        side = "above" if bias > 0 else "below"
        effect = f"observations lie about {abs(bias):.1f} σ {side} the forecast"
        remedy = "centre"
    elif measure == "skew":
        tail = "upper" if worst.mean > 0 else "lower"
        effect = f"the errors' {tail} tail is longer than forecast"
        remedy = "skew"
    else:
        width = unevenness.width_of(worst.mean)
        effect = f"errors are about {width:.2g} times as large as forecast"
        remedy = "spread"
    evidence = f"where {condition}, {effect}"
    return FaultFinding("uneven", worst.is_significant, abs(worst.mean), evidence, remedy)


def _describe_range(ranges: Ranges, range_index: int, edges: Array) -> str:
    """A range in words, such as "Kp is between 3 and 5". ``edges`` has the shape (axis, edge)."""
    axis_index, first, stop, _ = (column[range_index] for column in ranges.table)
    axis = ranges.axes[axis_index]
    if axis.labels is not None:
        return f"{axis.name} is {axis.labels[first]}"
    axis_edges = edges[axis_index]
    # The edge just above a point mass at zero is printed as zero.
    axis_edges = np.where(np.abs(axis_edges) < 1e-300, 0, axis_edges)
    # Values that are large beside their span, as pressures are, need more digits.
    span = axis_edges[-1] - axis_edges[0]
    size_over_span = np.abs(axis_edges).max() / span if span > 0 else 1
    digits = min(3 + int(math.log10(max(size_over_span, 1))), 7)

    def lower_edge_of(bin_index: int) -> str:
        edge_index = min(max(bin_index - 1, 0), axis_edges.size - 1)
        return f"{axis_edges[edge_index]:.{digits}g}"

    low, high = lower_edge_of(first), lower_edge_of(stop)
    if first == 0:
        return f"{axis.name} is up to {high}"
    if stop == axis.bins:
        return f"{axis.name} is above {low}"
    return f"{axis.name} is {low}" if low == high else f"{axis.name} is between {low} and {high}"
