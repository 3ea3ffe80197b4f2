"""The weighted sums ("tallies") from which a verification report is computed.

Verification scores each point, and `tally` reduces those scores to sums and
histograms. Sums add up over chunks, so no step needs all the points at once. They are kept for
each cell (a part of the data that has its own scores in a report), and mostly for each of 32
contiguous blocks of time, from which the report's confidence intervals come.

The PIT, or probability integral transform, of a point is the forecast's CDF at the observation,
and its normal score is Φ⁻¹(PIT). The PIT is uniform if the forecast is calibrated (Gneiting,
Balabdaoui and Raftery, 2007).
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple, Self

import numpy as np
import scipy

from xar_uq._base.arrays import Array, concatenate_rows, select_rows
from xar_uq._maths import scores
from xar_uq._verification.statistics.blocks import BLOCKS
from xar_uq._verification.statistics.unevenness import MEASURES

_PIT_BINS = 100
PROBABILITIES = np.arange(_PIT_BINS + 1) / _PIT_BINS  # the edges of the PIT histogram
INTERVAL_LEVELS = np.array([0.5, 0.68, 0.8, 0.9, 0.95, 0.99])  # whose coverage is reported

# An event's forecast probability is tallied in fine bins, which suit a logit axis. Runs of them
# make up the coarse bins of the usual reliability diagram.
COARSE_EVENT_EDGES = np.array([0, 1, 5, *range(10, 100, 10), 95, 99, 100]) / 100
_RARE_EDGES = np.array([0.01, 0.03, 0.1, 0.3, 2]) / 100
FINE_EVENT_EDGES = np.union1d(COARSE_EVENT_EDGES, [*_RARE_EDGES, *(1 - _RARE_EDGES)])
COARSE_STARTS = FINE_EVENT_EDGES.searchsorted(COARSE_EVENT_EDGES[:-1])  # indices of fine bins

_MIN_PROBABILITY = 1e-6  # in the log score, which one impossible event would make infinite
_MAX_NORMAL_SCORE = 1e6  # keeps the sums finite
_MAX_ASINH = 5.0  # the bins of normal scores are even in asinh(score), out to a score of 74

# Sums by name. From `tally`, each array has a report's cells along its first axis. One cell's
# tallies have the same names, and lack that axis.
Tallies = dict[str, Array]


class PointScores(NamedTuple):
    """How each point's forecast distribution did against its observation.

    Attributes
    ----------
    normal : (point,)
        The normal score of the observation, Φ⁻¹(PIT).
    sigma : (point,)
        The model's σ, on the model's scale (after any transform).
    residual : (point,)
        The observation minus the forecast's centre, in the observation's units.
    predicted_std : (point,)
        σ in the observation's units: under a transform, the distribution's standard deviation.
    crps, baseline_crps : (point,)
        The CRPS of the forecast, and that of a constant σ, in the observation's units.
    supported : (point,)
        Whether there were training data near the point's inputs.
    rival : (1, point) or (0, point)
        The CRPS of another forecast, if the model is compared with one.
    probabilities : (event, point)
        The forecast probability of each event.
    outcomes : (event, point)
        1 if the event happened, 0 if it did not, and NaN if that is not known.
    """

    normal: Array
    sigma: Array
    residual: Array
    predicted_std: Array
    crps: Array
    baseline_crps: Array
    supported: Array
    rival: Array
    probabilities: Array
    outcomes: Array


class Slots(NamedTuple):
    """Where each point is tallied, and with what weight.

    Attributes
    ----------
    cell, block : (point,)
        The indices of the point's cell and of its block of time.
    input_bins : (axis, point)
        The point's bin on each axis (an input, σ and so on) along which calibration is tested.
        The bins of all the axes are numbered in one sequence.
    weight : (point,)
        The point's weight in every mean.
    """

    cell: Array
    block: Array
    input_bins: Array
    weight: Array


class ScoredPoints(NamedTuple):
    """Points that are ready to be tallied: where each belongs, and its scores."""

    slots: Slots
    scores: PointScores

    @classmethod
    def concatenate(cls, parts: Sequence[Self]) -> Self:
        """Join several sets of points end to end."""
        return cls(
            concatenate_rows([part.slots for part in parts]),
            concatenate_rows([part.scores for part in parts]),
        )

    def select(self, chosen: Array | slice) -> Self:
        """The points at some indices, of shape (point,), or in a slice."""
        return type(self)(select_rows(self.slots, chosen), select_rows(self.scores, chosen))


@dataclass(frozen=True)
class TallySizes:
    """The lengths of the tallies' axes that differ from one report to another."""

    normal_bins: int  # in the histogram of normal scores
    input_bins: int  # of all the axes along which calibration is tested
    events: int

    @property
    def values_per_cell(self) -> int:
        """Roughly how many numbers one cell's tallies hold."""
        fixed = _PIT_BINS + 25  # beside the PIT histogram, about 25 sums and interval counts
        per_block = 4 * self.input_bins + fixed + 3 * self.events * FINE_EVENT_EDGES.size
        return 3 * self.normal_bins + BLOCKS * per_block


def tally(scored: ScoredPoints, cells: int, sizes: TallySizes) -> Tallies:
    """Sum the scores of some points into ``cells`` cells.

    Each name of `_point_quantities` holds that quantity's weighted sum, of shape (cell, block).
    "count" is the number of points, of shape (cell,). The functions called here describe the
    histograms that they add.
    """
    slots, point_scores = scored
    normal = point_scores.normal.clip(-_MAX_NORMAL_SCORE, _MAX_NORMAL_SCORE)
    terms = scores.GaussianTerms(normal, 1.0)
    quantities = _point_quantities(point_scores, slots.weight, terms)

    cell_and_block = slots.cell * BLOCKS + slots.block
    sums = {
        name: _binned_sums(cell_and_block, slots.weight * values, cells, BLOCKS)
        for name, values in quantities.items()
    }
    sums["count"] = _binned_sums(slots.cell, None, cells)
    sums |= _pit_tallies(scored, terms.erf, cell_and_block, cells)
    sums |= _normal_score_tallies(slots, normal, cells, sizes.normal_bins)
    sums |= _input_bin_tallies(slots, quantities, cells, sizes.input_bins)
    return sums | _event_tallies(scored, cells)


def _binned_sums(index: Array, values: Array | None, *shape: int) -> Array:
    """Sum ``values``, (point,), at their flat ``index`` in an array of ``shape``; None counts."""
    return np.bincount(index, values, math.prod(shape)).reshape(shape).astype(float, copy=False)


def _point_quantities(
    point_scores: PointScores, weight: Array, terms: scores.GaussianTerms
) -> dict[str, Any]:
    """The quantities whose weighted sums are kept by block, each of shape (point,) or a scalar.

    ``terms`` are those of the normal scores, so that ``terms.erf`` is 2 PIT − 1. The measures
    "shift", "spread" and "skew" are the PIT's departures from uniformity in its mean, its width and
    its symmetry. The last is the third Legendre polynomial, scaled to the others' variance of 1/12.
    """
    shift = terms.erf / 2
    spread = np.abs(terms.erf) - 0.5
    quantities = {
        "weight": 1.0,
        "squared_weight": weight,
        "crps": point_scores.crps,
        "baseline_crps": point_scores.baseline_crps,
        "residual": point_scores.residual,
        "squared_residual": point_scores.residual**2,
        "predicted_variance": point_scores.predicted_std**2,
        "shift": shift,
        "squared_shift": shift**2,
        "spread": spread,
        "squared_spread": spread**2,
        "skew": math.sqrt(7 / 12) * shift * (20 * shift**2 - 3),
        # The part of the reliability score that does not depend on the point's rank.
        "reliability": terms.eta * (terms.erf + 1) + terms.bell,
    }
    if len(point_scores.rival):  # two forecasts are compared only where both have a score
        is_paired = np.isfinite(point_scores.rival[0])
        paired_crps = point_scores.crps * is_paired
        rival_crps = np.where(is_paired, point_scores.rival[0], 0)
        quantities |= {
            "paired_weight": is_paired,
            "paired_crps": paired_crps,
            "rival_crps": rival_crps,
            "squared_crps_difference": (paired_crps - rival_crps) ** 2,
        }
    return quantities


def _pit_tallies(
    scored: ScoredPoints, centred_pit: Array, cell_and_block: Array, cells: int
) -> Tallies:
    """Histograms of the PIT, and of the narrowest central interval that holds the observation.

    Parameters
    ----------
    scored : ScoredPoints
        The points to tally.
    centred_pit : (point,)
        2 PIT − 1.
    cell_and_block : (point,)
        Each point's flat index in (cell, block).
    cells : int
        The number of cells.

    Returns
    -------
    dict
        The weights "pit_histogram", (cell, block, hundredth), and "interval_histogram",
        (cell, block, level + 1), whose last bin is for observations outside every interval. For
        the points that have no training data nearby, "unsupported_histogram", (cell, level + 1),
        and the number "unsupported_count", (cell,).
    """
    slots = scored.slots
    pit = centred_pit / 2 + 0.5
    pit_bin = (np.ceil(pit * _PIT_BINS).astype(int) - 1).clip(0, _PIT_BINS - 1)
    pit_index = cell_and_block * _PIT_BINS + pit_bin

    intervals = INTERVAL_LEVELS.size + 1
    narrowest = INTERVAL_LEVELS.searchsorted(np.abs(centred_pit))
    interval_index = cell_and_block * intervals + narrowest

    unsupported = np.flatnonzero(~scored.scores.supported)
    unsupported_index = slots.cell[unsupported] * intervals + narrowest[unsupported]
    unsupported_weight = slots.weight[unsupported]
    return {
        "pit_histogram": _binned_sums(pit_index, slots.weight, cells, BLOCKS, _PIT_BINS),
        "interval_histogram": _binned_sums(interval_index, slots.weight, cells, BLOCKS, intervals),
        "unsupported_histogram": _binned_sums(
            unsupported_index, unsupported_weight, cells, intervals
        ),
        "unsupported_count": _binned_sums(slots.cell[unsupported], None, cells),
    }


def _normal_score_tallies(slots: Slots, normal: Array, cells: int, bins: int) -> Tallies:
    """A fine histogram of the normal scores z, (point,): Σw, Σwz and Σw², each (cell, bin)."""
    position = (np.arcsinh(normal) / _MAX_ASINH + 1) * (bins / 2)
    index = slots.cell * bins + position.clip(0, bins - 1).astype(int)
    return {
        "normal_weight": _binned_sums(index, slots.weight, cells, bins),
        "normal_sum": _binned_sums(index, slots.weight * normal, cells, bins),
        "normal_squared_weight": _binned_sums(index, slots.weight**2, cells, bins),
    }


def _input_bin_tallies(slots: Slots, quantities: dict[str, Any], cells: int, bins: int) -> Tallies:
    """Sums within each bin of each input, in which every point counts once on each axis.

    "bin_weight", "bin_shift", "bin_spread" and "bin_skew" have the shape (cell, block, bin).
    "bin_count" and "bin_squared_weight" have the shape (cell, bin).
    """
    by_block = {"bin_weight": slots.weight}
    by_block |= {f"bin_{name}": slots.weight * quantities[name] for name in MEASURES}
    by_cell = {"bin_count": np.ones(slots.cell.size), "bin_squared_weight": slots.weight**2}
    sums = {name: np.zeros((cells, BLOCKS, bins)) for name in by_block}
    sums |= {name: np.zeros((cells, bins)) for name in by_cell}

    block_start = (slots.cell * BLOCKS + slots.block) * bins
    cell_start = slots.cell * bins
    for bin_on_axis in slots.input_bins:
        for start, summands in (block_start, by_block), (cell_start, by_cell):
            index = start + bin_on_axis
            for name, values in summands.items():
                np.add.at(sums[name].reshape(-1), index, values)
    return sums


def _event_tallies(scored: ScoredPoints, cells: int) -> Tallies:
    """Sums for each event, within each fine bin of its forecast probability.

    "event_weight", "event_probability" and "event_frequency" are weighted sums, and have the shape
    (cell, event, bin, block). The others have the shape (cell, event, bin), and among them only
    the Brier score and the log score are weighted.
    """
    slots, point_scores = scored
    events = len(point_scores.outcomes)
    if not events:
        return {}
    bins = FINE_EVENT_EDGES.size - 1
    has_outcome = np.isfinite(point_scores.outcomes)
    event, point = has_outcome.nonzero()
    probability = point_scores.probabilities[has_outcome]
    outcome = point_scores.outcomes[has_outcome]
    weight = slots.weight[point]

    probability_of_outcome = np.where(outcome, probability, 1 - probability)
    by_bin = {
        "event_count": None,
        "event_expected": probability,
        "event_observed": outcome,
        "event_brier": weight * (probability - outcome) ** 2,
        "event_log_score": -weight * np.log(np.maximum(probability_of_outcome, _MIN_PROBABILITY)),
    }
    by_block = {
        "event_weight": weight,
        "event_probability": weight * probability,
        "event_frequency": weight * outcome,
    }

    bin_index = (slots.cell[point] * events + event) * bins
    bin_index += FINE_EVENT_EDGES[1:-1].searchsorted(probability, "right")
    block_index = bin_index * BLOCKS + slots.block[point]
    sums = {}
    for name, values in by_bin.items():
        sums[name] = _binned_sums(bin_index, values, cells, events, bins)
    for name, values in by_block.items():
        sums[name] = _binned_sums(block_index, values, cells, events, bins, BLOCKS)
    return sums


def normal_score_edges(bins: int) -> Array:
    """The edges, (bins + 1,), of the fine histogram of normal scores."""
    return np.sinh(np.linspace(-_MAX_ASINH, _MAX_ASINH, bins + 1))


def reliability_score(cell: Tallies) -> float:
    """One cell's reliability score RS (Camporeale et al., 2019), from its histogram.

    With η a normal score over √2, and i its rank among N,
    RS = mean[η (erf η + 1 − (2i − 1)/N) + exp(−η²)/√π] − 1/√(2π). Ranks are known only to
    within a bin, so the points inside each bin are taken as evenly spread.
    """
    weights = cell["normal_weight"]
    total_weight = weights.sum()
    between_bins = cell["normal_sum"] @ (2 * weights.cumsum() - weights) / total_weight
    bin_widths = np.diff(normal_score_edges(weights.size))
    within_bins = bin_widths @ (weights**2 - cell["normal_squared_weight"]) / (6 * total_weight)
    rank_term = (between_bins + within_bins) / scores.ROOT_2
    return float((cell["reliability"].sum() - rank_term) / total_weight - scores.RS_CONSTANT)


def calibration_gap(cell: Tallies, frequency: Array) -> float:
    """The Kolmogorov distance of one cell's PIT from uniform, taken at its histograms' edges.

    ``frequency``, of shape (probability,), is the PIT's empirical CDF at `PROBABILITIES`.
    """
    weights = cell["normal_weight"]
    observed = weights.cumsum()[:-1] / weights.sum()
    expected = scipy.special.ndtr(normal_score_edges(weights.size)[1:-1])
    at_normal_edges = np.abs(observed - expected).max()
    at_hundredths = np.abs(frequency - PROBABILITIES).max()
    return float(max(at_normal_edges, at_hundredths))
