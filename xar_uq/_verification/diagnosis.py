"""Tell the ways of being miscalibrated apart, and tell evidence of none from no evidence."""

import math
from collections.abc import Iterator
from typing import Literal, NamedTuple, Self

import numpy as np
import scipy

from xar_uq._base.arrays import Array
from xar_uq._verification.statistics import tallies, unevenness
from xar_uq._verification.statistics.blocks import Blocks
from xar_uq._verification.statistics.episodes import Count
from xar_uq._verification.statistics.tallies import Tallies
from xar_uq._verification.statistics.unevenness import VARIANCE, Part, Ranges, Search

FAULTS = ("biased", "overconfident", "underconfident", "heavy_tailed", "uneven", "events")
Remedy = Literal["centre", "spread", "shape", "skew", "onset"]

_SHIFT = 0.04  # in mean PIT, which a bias of about σ/7 causes
_BIAS_SHARE = 1.5  # of σ, per unit of that shift; a pure bias moves both by 3.5
_SPREAD, _SLIGHT_SPREAD = 1.25, 1.1  # a 90 % interval then holds 81 %, and 86 %
_BEYOND_BULK = 0.025  # beyond the 99 % interval of a Gaussian fitted to the bulk
_TAILS = {5: (0.03, 0.075), 1: (0.0, 0.025)}  # per cent: the shares that may lie beyond
_FAR_SCORE, _FAR_SHARE, _FAR_ROWS = 4.5, 4e-4, 4  # a normal score, and how many may pass it
_CHANCE = 0.005  # of passing a margin by luck, on one side
_OVERALL_RATIO, _ALL_CLEAR_RATIO = 1.5, 2.0  # between the events seen and those expected
_EVENT_CHANCE, _EVENT_HINT = 0.002, 0.01  # of such a count, shared among the events


class FaultFinding(NamedTuple):
    """An effect that is large enough to matter."""

    fault: str
    shown: bool  # whether it is also beyond chance
    size: float  # for ranking findings of one fault
    evidence: str
    remedy: Remedy


class Diagnosis(NamedTuple):
    findings: list[FaultFinding]  # those that are shown
    hints: list[FaultFinding]  # the others
    conclusive: bool

    @property
    def faults(self) -> list[str]:
        return [fault for fault in FAULTS if any(f.fault == fault for f in self.findings)]

    @property
    def verdict(self) -> str:
        return ", ".join(self.faults) or ("calibrated" if self.conclusive else "inconclusive")


def diagnose(
    cell: Tallies,
    blocks: Blocks,
    ranges: Ranges,
    edges: Array,
    events: list[str],
    *,
    few_times: bool,
) -> Diagnosis:
    """A forecast is calibrated only if nothing looks wrong and a fault would have shown.

    With ``few_times`` the rows may all share one error, which could cause any fault but one.
    """
    bulk = _Bulk.of(cell)
    findings = list(_overall(cell, blocks, bulk))
    if not any(finding.shown for finding in findings):  # any of those would also move the tails
        findings += [
            *_tails(cell, blocks, bulk),
            *_far_tails(cell, blocks, bulk),
            *_cost(cell, blocks),
        ]
    conclusive = not few_times
    for measure in "shift", "spread":
        found = unevenness.search(blocks, ranges, *_parts(cell, blocks, ranges, measure))
        conclusive &= found.excluded and blocks.margin(cell[measure], VARIANCE, 0.05) <= _SHIFT
        if found.place is not None:
            findings.append(_uneven(measure, found, _place(ranges, found.place, edges)))
    if not any(finding.shown and finding.fault == "uneven" for finding in findings):
        # A wrong centre or spread also moves this measure, and explains it better.
        found = unevenness.search(blocks, ranges, *_parts(cell, blocks, ranges, "skew"))
        if found.place is not None and found.shown:
            findings.append(_uneven("skew", found, _place(ranges, found.place, edges)))
    findings += _events(cell, blocks, events)
    if few_times:
        findings = [f._replace(shown=f.shown and f.fault == "overconfident") for f in findings]
    shown, hints = ([f for f in findings if f.shown == wanted] for wanted in (True, False))
    return Diagnosis(shown, hints, conclusive and not hints)


class _Bulk(NamedTuple):
    """The distribution of the normal scores, and the Gaussian that fits its central 68 %."""

    edges: Array
    cumulative: Array
    median: float
    width: float

    @classmethod
    def of(cls, cell: Tallies) -> Self:
        weights = cell["fine_weight"]
        edges = tallies.fine_edges(weights.size)
        cumulative = np.append(0, weights.cumsum()) / weights.sum()
        lower, median, upper = np.interp(scipy.special.ndtr([-1, 0, 1]), cumulative, edges)
        return cls(edges, cumulative, median, max((upper - lower) / 2, 1e-9))

    def share_beyond(self, centre: float, distance: float) -> float:
        low, high = np.interp([centre - distance, centre + distance], self.edges, self.cumulative)
        return float(1 - high + low)


def _overall(cell: Tallies, blocks: Blocks, bulk: _Bulk) -> Iterator[FaultFinding]:
    total, width = blocks.weights.sum(), bulk.width
    beyond = bulk.share_beyond(bulk.median, 2.576 * width)

    def coverage(level: float) -> tuple[float, str]:
        """Its excess in margins, and in words."""
        inside = cell["narrowest"][:, : tallies.LEVELS.tolist().index(level) + 1].sum(axis=1)
        share, margin = inside.sum() / total, blocks.margin(inside, level * (1 - level), _CHANCE)
        return (share - level) / margin, f"the {level:.0%} interval holds {share:.1%}"

    shift, biased, too_narrow = cell["shift"].sum() / total, False, False
    if abs(shift) > _SHIFT:
        shown = abs(shift) > blocks.margin(cell["shift"], VARIANCE, _CHANCE)
        mean = float(cell["fine_normal"].sum() / total)
        # A bias moves the median and the mean alike. Skew, or a pile of dry days, parts them.
        if min(np.sign(shift) * bulk.median, np.sign(shift) * mean) > _BIAS_SHARE * abs(shift):
            below, biased = cell["hundredths"][:, :50].sum() / total, shown
            share, side = (below, "below") if shift < 0 else (1 - below, "above")
            evidence = f"{share:.0%} of observations lie {side} the forecast's median"
            yield FaultFinding("biased", shown, abs(shift), evidence, "centre")
        else:
            side = "upper" if mean > bulk.median else "lower"
            evidence = f"the errors are skewed, with a longer {side} tail than forecast"
            yield FaultFinding("heavy_tailed", shown, abs(shift), evidence, "shape")
    if width > _SPREAD:
        excess, holds = coverage(0.68)
        too_narrow = excess < -1
        yield FaultFinding(
            "overconfident", too_narrow, width, f"σ is too small, and {holds}", "spread"
        )
    # σ grows to cover a bias, so the spread about the errors' own centre says little then.
    elif width < 1 / _SPREAD and not biased:
        excess, holds = coverage(0.68)
        yield FaultFinding(
            "underconfident", excess > 1, 1 / width, f"σ is too large, and {holds}", "spread"
        )
    # Among few rows the bulk's width is itself uncertain, which mimics tails when σ is too small.
    if beyond > _BEYOND_BULK * (1.6 if too_narrow else 1) and cell["count"] >= 200:
        excess, holds = coverage(0.99)
        if excess < 0:
            yield FaultFinding("heavy_tailed", excess < -1, beyond, holds, "shape")


def _design_effect(sums: Array, blocks: Blocks) -> float:
    """The variance of the mean shift or spread, over that of independent rows."""
    return max(1, blocks.variance(sums) / (VARIANCE * blocks.row_share))


def _tails(cell: Tallies, blocks: Blocks, bulk: _Bulk) -> Iterator[FaultFinding]:
    """Each side on its own, since a full tail and an empty one leave a central interval right."""
    least_effect = max(
        1, _design_effect(cell["spread"], blocks) / 4
    )  # for an empty tail, which shows none
    for percent, (least, most) in _TAILS.items():
        tails = {
            f"below the {percent}%": cell["hundredths"][:, :percent].sum(axis=1),
            f"above the {100 - percent}%": cell["hundredths"][:, -percent:].sum(axis=1),
        }
        expected = percent / 100
        for name, sums in tails.items():
            if least <= (share := sums.sum() / blocks.weights.sum()) <= most:
                continue
            independent = max(share * (1 - share), 1e-9) * blocks.row_share
            effect = max(least_effect, blocks.variance(sums) / independent)
            shown = abs(share - expected) > blocks.margin(
                sums, effect * expected * (1 - expected), _CHANCE
            )
            # If the bulk is off the same way, σ is at fault and not the shape.
            with_bulk = (
                bulk.width > _SLIGHT_SPREAD if share > most else bulk.width < 1 / _SLIGHT_SPREAD
            )
            full = "overconfident" if with_bulk else "heavy_tailed"
            evidence = f"{share:.1%} of observations lie {name} quantile"
            fault = full if share > most else "underconfident"
            yield FaultFinding(
                fault, shown, abs(share - expected), evidence, "spread" if with_bulk else "shape"
            )


def _far_tails(cell: Tallies, blocks: Blocks, bulk: _Bulk) -> Iterator[FaultFinding]:
    """Observations that were forecast to be all but impossible: too few to move any mean."""
    share = bulk.share_beyond(0, _FAR_SCORE)
    if share > _FAR_SHARE and share * cell["count"] > _FAR_ROWS - 0.5:
        rows = 1 / (
            blocks.row_share * _design_effect(cell["spread"], blocks)
        )  # effectively independent
        chance = scipy.special.gammainc(share * rows, 2 * scipy.special.ndtr(-_FAR_SCORE) * rows)
        evidence = f"{share:.2%} of observations lie where the forecast expects under 0.001%"
        yield FaultFinding("heavy_tailed", bool(chance < _CHANCE / 5), share, evidence, "shape")


def _cost(cell: Tallies, blocks: Blocks) -> Iterator[FaultFinding]:
    """A right forecast cannot be clearly worse than a constant one, whatever else looks fine."""
    ratio = cell["crps"].sum() / cell["baseline"].sum()
    if ratio > 1.1 and blocks.skill_interval(cell["crps"], cell["baseline"])[1] < -0.05:
        evidence = f"CRPS is {ratio:.2f} times that of a constant σ"
        yield FaultFinding("underconfident", True, ratio - 1, evidence, "spread")


def _events(cell: Tallies, blocks: Blocks, names: list[str]) -> Iterator[FaultFinding]:
    """Each event overall, and at the points that were given an all-clear."""
    persistence = _design_effect(cell["shift"], blocks)
    for event, name in enumerate(names):
        points, expected, observed = (
            cell[f"event_{sums}"][event] @ blocks.joined.T / blocks.row_weight
            for sums in ("weight", "probability", "frequency")
        )
        lowest = slice(tallies.COARSE_STARTS[1])
        clear = Count.of(expected[lowest].sum(axis=0), observed[lowest].sum(axis=0), persistence)
        overall = expected.sum(axis=0), observed.sum(axis=0)
        is_rare = expected.sum() < points.sum() / 2  # or else its absence is what can be counted
        due, seen = (sums if is_rare else points.sum(axis=0) - sums for sums in overall)
        whole = Count.of(due, seen, persistence)
        for count, tolerance, bins, place in (
            (whole, _OVERALL_RATIO, slice(None), ""),
            (clear, _ALL_CLEAR_RATIO, lowest, " where that chance was under 1%"),
        ):
            chance = count.chance * len(names)
            if count.ratio > tolerance and chance < _EVENT_HINT:
                seen, due = (
                    cell[f"event_{n}"][event, bins].sum() for n in ("observed", "expected")
                )
                evidence = f"{seen:,.0f} values were {name}{place}, and {due:,.0f} were expected"
                yield FaultFinding("events", chance < _EVENT_CHANCE, -chance, evidence, "onset")


def _parts(cell: Tallies, blocks: Blocks, ranges: Ranges, measure: str) -> tuple[Part, Part]:
    """The sums of a measure inside each range, and in the whole cell."""
    inside = Part(
        ranges.summed(cell["range_count"]),
        ranges.summed(cell["range_squared_weight"]),
        ranges.summed(blocks.joined @ cell["range_weight"]),
        ranges.summed(blocks.joined @ cell[f"range_{measure}"]),
    )
    sums = blocks.joined @ cell[measure]
    whole = Part(
        cell["count"], cell["squared_weight"].sum(), blocks.weights[:, None], sums[:, None]
    )
    return inside, whole


def _uneven(measure: str, found: Search, place: str) -> FaultFinding:
    mean = found.mean
    if measure == "shift":
        bias = unevenness.bias_of(mean)
        side = "above" if bias > 0 else "below"
        effect = f"observations lie about {abs(bias):.1f} σ {side} the forecast"
        return FaultFinding("uneven", found.shown, abs(mean), f"where {place}, {effect}", "centre")
    if measure == "skew":
        effect = f"the errors' {'upper' if mean > 0 else 'lower'} tail is longer than forecast"
        return FaultFinding("uneven", found.shown, abs(mean), f"where {place}, {effect}", "skew")
    effect = f"errors are about {unevenness.width_of(mean):.2g} times as large as forecast"
    return FaultFinding("uneven", found.shown, abs(mean), f"where {place}, {effect}", "spread")


def _place(ranges: Ranges, place: int, edges: Array) -> str:
    """A range in words."""
    number, first, last, _ = (column[place] for column in ranges.runs)
    axis, own = ranges.axes[number], edges[number]
    if axis.labels is not None:
        return f"{axis.name} is {axis.labels[first]}"
    own = np.where(np.abs(own) < 1e-300, 0, own)  # just above a tie at zero
    offset = np.abs(own).max() / (own[-1] - own[0]) if own[-1] > own[0] else 1
    digits = min(3 + int(math.log10(max(offset, 1))), 7)
    low, high = (f"{own[min(max(end - 1, 0), own.size - 1)]:.{digits}g}" for end in (first, last))
    if not first:
        return f"{axis.name} is up to {high}"
    if last == axis.bins:
        return f"{axis.name} is above {low}"
    return f"{axis.name} is {low}" if low == high else f"{axis.name} is between {low} and {high}"
