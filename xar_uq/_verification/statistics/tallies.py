"""Sums from which a verification report is computed. They add up over chunks."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple, Self

import numpy as np
import scipy

from xar_uq._base.arrays import Array, concatenate_rows, select_rows
from xar_uq._maths import scores
from xar_uq._verification.statistics.blocks import BLOCKS
from xar_uq._verification.statistics.unevenness import MEASURES

PROBABILITIES = np.arange(101) / 100
LEVELS = np.array([0.5, 0.68, 0.8, 0.9, 0.95, 0.99])
EVENT_EDGES = np.array([0, 1, 5, *range(10, 100, 10), 95, 99, 100]) / 100
_RARE = np.array([0.01, 0.03, 0.1, 0.3, 2]) / 100
FINE_EDGES = np.union1d(EVENT_EDGES, [*_RARE, *(1 - _RARE)])  # for a logit axis
COARSE_STARTS = FINE_EDGES.searchsorted(EVENT_EDGES[:-1])
_LEAST_CHANCE = 1e-6  # in the log score, which one impossible event would make infinite
_FINE_REACH = 5.0  # the fine bins are even in asinh(normal score), out to a score of 74

Tallies = dict[str, Array]  # each with a report's cells along its first axis


class PointScores(NamedTuple):
    """How each point's distribution did against its observation. Points lie along the last axis."""

    normal: Array  # the normal score of the observation
    sigma: Array  # on the model's scale
    shown_error: Array  # observed − mu, in the observation's units
    shown_sigma: Array  # likewise
    crps: Array
    baseline: Array  # the CRPS of a constant σ
    supported: Array
    rival: Array  # one row with another forecast's CRPS, or none
    chances: Array  # a row per event
    outcomes: Array  # the same: 1, 0, or NaN if it is not known


class Slots(NamedTuple):
    """Where each point is tallied, and with what weight."""

    cell: Array
    block: Array
    bins: Array  # a row per axis along which unevenness is sought
    weight: Array


class Scored(NamedTuple):
    slots: Slots
    scores: PointScores

    @classmethod
    def joined(cls, parts: Sequence[Self]) -> Self:
        return cls(
            concatenate_rows([part.slots for part in parts]),
            concatenate_rows([part.scores for part in parts]),
        )

    def picked(self, chosen: Array | slice) -> Self:
        return type(self)(select_rows(self.slots, chosen), select_rows(self.scores, chosen))


@dataclass(frozen=True)
class Sizes:
    """How many bins the tallies have."""

    fine: int
    ranges: int
    events: int

    @property
    def per_cell(self) -> int:
        """Roughly, the numbers in one cell's tallies."""
        return 3 * self.fine + BLOCKS * (4 * self.ranges + 125 + 3 * self.events * FINE_EDGES.size)


def tally(scored: Scored, cells: int, sizes: Sizes) -> Tallies:
    """Weighted sums: by cell and block, unless noted."""
    slots, points = scored
    cell, weight, slot = slots.cell, slots.weight, slots.cell * BLOCKS + slots.block
    normal = points.normal.clip(-1e6, 1e6)
    terms = scores.GaussianTerms(normal, 1.0)
    shift, spread = terms.erf / 2, np.abs(terms.erf) - 0.5
    quantities = {
        "weight": 1.0,
        "squared_weight": weight,
        "crps": points.crps,
        "baseline": points.baseline,
        "shown_error": points.shown_error,
        "squared_error": points.shown_error**2,
        "squared_sigma": points.shown_sigma**2,
        "shift": shift,
        "squared_shift": shift**2,
        "spread": spread,
        "squared_spread": spread**2,
        "skew": math.sqrt(7 / 12) * shift * (20 * shift**2 - 3),
        "reliability": terms.eta * (terms.erf + 1) + terms.bell,
    }
    for rival in points.rival:
        shared = np.isfinite(rival)
        own, rival = points.crps * shared, np.where(shared, rival, 0)
        quantities |= {
            "shared": shared,
            "own": own,
            "rival": rival,
            "squared_gain": (own - rival) ** 2,
        }
    found = {name: _sums(slot, weight * q, cells, BLOCKS) for name, q in quantities.items()}
    found["count"] = _sums(cell, None, cells)

    hundredth = (np.ceil((shift + 0.5) * 100).astype(int) - 1).clip(0, 99)
    found["hundredths"] = _sums(slot * 100 + hundredth, weight, cells, BLOCKS, 100)
    narrowest, count = LEVELS.searchsorted(np.abs(terms.erf)), LEVELS.size + 1
    found["narrowest"] = _sums(slot * count + narrowest, weight, cells, BLOCKS, count)

    far = np.flatnonzero(~points.supported)  # by cell, and by the narrowest interval
    found["unsupported"] = _sums(cell[far] * count + narrowest[far], weight[far], cells, count)
    found["unsupported_count"] = _sums(cell[far], None, cells)

    position = (np.arcsinh(normal) / _FINE_REACH + 1) * (sizes.fine / 2)
    fine = cell * sizes.fine + position.clip(0, sizes.fine - 1).astype(int)
    for name, values in ("weight", weight), ("normal", weight * normal), ("squared", weight**2):
        found[f"fine_{name}"] = _sums(fine, values, cells, sizes.fine)  # by cell and fine bin
    by_block = {"weight": weight} | {name: weight * quantities[name] for name in MEASURES}
    return found | _by_range(slots, by_block, cells, sizes.ranges) | _events(scored, cells)


def _sums(index: Array, values: Array | None, *shape: int) -> Array:
    return np.bincount(index, values, math.prod(shape)).reshape(shape).astype(float, copy=False)


def _by_range(points: Slots, by_block: Tallies, cells: int, bins: int) -> Tallies:
    """The sums for each bin of every axis (last axis)."""
    found = {f"range_{name}": np.zeros((cells, BLOCKS, bins)) for name in by_block}
    by_cell = {"count": np.ones(points.cell.size), "squared_weight": points.weight**2}
    found |= {f"range_{name}": np.zeros((cells, bins)) for name in by_cell}
    starts = (points.cell * BLOCKS + points.block) * bins, points.cell * bins
    for own in points.bins:
        for start, quantities in zip(starts, (by_block, by_cell), strict=True):
            index = start + own
            for name, values in quantities.items():
                np.add.at(found[f"range_{name}"].reshape(-1), index, values)
    return found


def _events(scored: Scored, cells: int) -> Tallies:
    """By cell, event and fine bin of the event's chance; the last three also by block."""
    slots, points = scored
    if not len(points.outcomes):
        return {}
    shape, known = (cells, len(points.outcomes), FINE_EDGES.size - 1), np.isfinite(points.outcomes)
    event, point = known.nonzero()
    chance, outcome, weight = points.chances[known], points.outcomes[known], slots.weight[point]
    index = (slots.cell[point] * shape[1] + event) * shape[2]
    index += FINE_EDGES[1:-1].searchsorted(chance, "right")
    of_outcome = np.where(outcome, chance, 1 - chance)
    quantities = {
        "count": None,
        "expected": chance,
        "observed": outcome,
        "brier": weight * (chance - outcome) ** 2,
        "log_score": -weight * np.log(np.maximum(of_outcome, _LEAST_CHANCE)),
    }
    by_block = {"weight": weight, "probability": weight * chance, "frequency": weight * outcome}
    blocked = index * BLOCKS + slots.block[point]
    return {f"event_{name}": _sums(index, q, *shape) for name, q in quantities.items()} | {
        f"event_{name}": _sums(blocked, q, *shape, BLOCKS) for name, q in by_block.items()
    }


def fine_edges(bins: int) -> Array:
    """The normal scores between the fine bins."""
    return np.sinh(np.linspace(-_FINE_REACH, _FINE_REACH, bins + 1))


def reliability_score(cell: Tallies) -> float:
    """RS, taking the points inside each fine bin as evenly spread."""
    weights = cell["fine_weight"]
    total = weights.sum()
    ranked = cell["fine_normal"] @ (2 * weights.cumsum() - weights) / total
    within = np.diff(fine_edges(weights.size)) @ (weights**2 - cell["fine_squared"]) / (6 * total)
    pointwise = cell["reliability"].sum()
    return float((pointwise - (ranked + within) / scores.ROOT_2) / total - scores.RS_CONSTANT)


def calibration_gap(cell: Tallies, frequency: Array) -> float:
    """The largest distance of the PIT's distribution from uniform, at any tallied edge."""
    weights = cell["fine_weight"]
    observed = weights.cumsum()[:-1] / weights.sum()
    expected = scipy.special.ndtr(fine_edges(weights.size)[1:-1])
    return float(max(np.abs(observed - expected).max(), np.abs(frequency - PROBABILITIES).max()))
