"""Compute a verification report's scores from their sums, and label them as a Dataset.

The second pass of verification leaves *tallies*, weighted sums by block of time, for each *cell*,
a part of the data that has its own scores. `conclude_cell` turns one cell's tallies into the mean
CRPS and its skill, the coverage of central intervals, the reliability diagram of the PIT (the
forecast's CDF at the observation), the Brier (1950) and log scores of threshold events, and a
verdict. `assemble` then stacks the results of all the cells.
"""

from collections.abc import Hashable, Mapping
from typing import Any, NamedTuple

import numpy as np
import xarray as xr

from xar_uq._base.arrays import Array
from xar_uq._values.cf.attributes import difference_attributes, file_attributes
from xar_uq._values.lookup import unused_name
from xar_uq._verification.diagnosis import FAULTS, Diagnosis, diagnose
from xar_uq._verification.events import Events
from xar_uq._verification.statistics import tallies
from xar_uq._verification.statistics.blocks import Blocks
from xar_uq._verification.statistics.episodes import effective_points
from xar_uq._verification.statistics.tallies import (
    COARSE_EVENT_EDGES,
    COARSE_STARTS,
    FINE_EVENT_EDGES,
    INTERVAL_LEVELS,
    PROBABILITIES,
    Tallies,
)
from xar_uq._verification.statistics.unevenness import Ranges


class _Variable(NamedTuple):
    """The description of one variable of a report."""

    long_name: str
    dims: tuple[str, ...] = ()  # beyond those of the cells
    has_units: bool = False  # whether it is in the errors' units
    if_empty: Any = np.nan  # its value in a cell that has no points


_BY_PROBABILITY = ("probability",)
_BY_EVENT = ("threshold",)
_BY_BIN = ("threshold", "event_bin")
_BY_FINE_BIN = ("threshold", "fine_bin")

_BASIC_VARIABLES = {
    "count": _Variable("points scored", if_empty=0),
    "crps": _Variable("mean CRPS", has_units=True),
    "crps_constant": _Variable("mean CRPS of the training data's best constant σ", has_units=True),
    "skill": _Variable("CRPS skill over a constant σ"),
    "skill_low": _Variable("low end of the 95 % interval of the skill"),
    "skill_high": _Variable("high end of the 95 % interval of the skill"),
    "reliability_score": _Variable("reliability score"),
    "calibration_gap": _Variable("largest distance of the reliability diagram from the diagonal"),
    "mean_error": _Variable("mean of observed - mu", has_units=True),
    "rms_error": _Variable("root mean square of observed - mu", has_units=True),
    "rms_sigma": _Variable("root mean square of σ", has_units=True),
    "observed_frequency": _Variable("observed frequency", _BY_PROBABILITY),
    "frequency_low": _Variable("low edge of the 95 % consistency band", _BY_PROBABILITY),
    "frequency_high": _Variable("high edge of the 95 % consistency band", _BY_PROBABILITY),
    "coverage": _Variable("share of observations inside the central interval", ("level",)),
    "unsupported": _Variable("share of the points that have no training data nearby"),
    **{name: _Variable(f"evidence that the forecast is {name}", if_empty=False) for name in FAULTS},
    "events": _Variable("evidence that the chances of an event are wrong", if_empty=False),
    "inconclusive": _Variable("no fault found, but too little evidence", if_empty=True),
    "verdict": _Variable("calibrated, inconclusive, or the faults found", if_empty="inconclusive"),
}
_AXIS_LONG_NAMES = {
    "probability": "forecast probability",
    "level": "probability of the central interval",
    "threshold": "threshold of the event",
    "event_bin": "middle of the bin of forecast probability",
    "fine_bin": "middle of the fine bin of forecast probability",
}
_ABOVE_ATTRS = {"long_name": "whether the event is a value above the threshold"}
_RIVAL_VARIABLES = {
    "gain": _Variable("CRPS gain over the other model"),
    "gain_low": _Variable("low end of the paired 95 % interval of the gain"),
    "gain_high": _Variable("high end of the paired 95 % interval of the gain"),
}
_EVENT_VARIABLES = {
    "brier": _Variable("Brier score of the event", _BY_EVENT),
    "log_score": _Variable("mean of minus the logarithm of the outcome's probability", _BY_EVENT),
    "brier_skill": _Variable("Brier skill over the event's observed frequency", _BY_EVENT),
    "expected_events": _Variable("sum of the event's probabilities", _BY_EVENT, if_empty=0.0),
    "observed_events": _Variable("number of events", _BY_EVENT, if_empty=0),
    "event_probability": _Variable("mean forecast probability in the bin", _BY_BIN),
    "event_frequency": _Variable("observed frequency of the event in the bin", _BY_BIN),
    "event_count": _Variable("points in the bin", _BY_BIN, if_empty=0),
    "fine_probability": _Variable("mean forecast probability in the bin", _BY_FINE_BIN),
    "fine_frequency": _Variable("observed frequency of the event in the bin", _BY_FINE_BIN),
    "fine_count": _Variable("points in the bin", _BY_FINE_BIN, if_empty=0),
    "fine_effective_count": _Variable("independent points in the bin", _BY_FINE_BIN, if_empty=0.0),
}


class CellResult(NamedTuple):
    """One cell's scores, and what is wrong with its forecasts."""

    values: dict[str, Any]  # the report's variables by name, and a few more for the summary
    diagnosis: Diagnosis


def conclude_cell(
    ranges: Ranges, event_names: list[str], few_times: bool, cell: Tallies, edges: Array
) -> CellResult | None:
    """Compute one cell's scores and verdict, or return None if it has no points.

    Parameters
    ----------
    ranges : Ranges
        The ranges of the inputs within which calibration is tested.
    event_names : list of str
        Each threshold event in words, such as "above 3".
    few_times : bool
        Whether the data are a field at only one or two times.
    cell : dict of arrays
        The cell's tallies.
    edges : (axis, edge)
        The edges of each numeric input's bins in this cell.
    """
    if not cell["count"]:
        return None
    total_weight = cell["weight"].sum()
    blocks = _merge_blocks(cell)
    diagnosis = diagnose(cell, blocks, ranges, edges, event_names, few_times=few_times)
    skill_low, skill_high = blocks.skill_interval(cell["crps"], cell["baseline_crps"])
    values = {
        "count": int(cell["count"]),
        "crps": cell["crps"].sum() / total_weight,
        "crps_constant": cell["baseline_crps"].sum() / total_weight,
        "skill": 1 - cell["crps"].sum() / cell["baseline_crps"].sum(),
        "skill_low": skill_low,
        "skill_high": skill_high,
        "mean_error": cell["residual"].sum() / total_weight,
        "rms_error": np.sqrt(cell["squared_residual"].sum() / total_weight),
        "rms_sigma": np.sqrt(cell["predicted_variance"].sum() / total_weight),
        "coverage": cell["interval_histogram"].sum(axis=0).cumsum()[:-1] / total_weight,
        **_reliability_scores(cell, blocks),
        **_unsupported_scores(cell),
        **{fault: fault in diagnosis.faults for fault in FAULTS},
        "inconclusive": diagnosis.verdict == "inconclusive",
        "verdict": diagnosis.verdict,
    }
    if "rival_crps" in cell:
        values["paired_share"] = cell["paired_weight"].sum() / total_weight  # for the summary
        if cell["rival_crps"].any():
            values |= _gain_over_rival(cell, blocks)
    if event_names:
        values |= _event_scores(cell, blocks)
    return CellResult(values, diagnosis)


def _merge_blocks(cell: Tallies) -> Blocks:
    """Merge a cell's blocks of time until the PIT's shift and spread are nearly independent."""
    sums = np.column_stack([cell["shift"], cell["spread"]])
    squares = np.array([cell["squared_shift"].sum(), cell["squared_spread"].sum()])
    return Blocks.of(cell["weight"], cell["squared_weight"].sum(), sums, squares)


def _reliability_scores(cell: Tallies, blocks: Blocks) -> dict[str, Any]:
    """The PIT's empirical CDF, its consistency band, and two of its distances from uniform."""
    cumulative = np.zeros((len(cell["weight"]), PROBABILITIES.size))  # (block, probability)
    cumulative[:, 1:] = cell["pit_histogram"].cumsum(axis=1)
    frequency = cumulative.sum(axis=0) / cumulative[:, -1].sum()
    band_low, band_high = blocks.consistency_band(cumulative, PROBABILITIES)
    return {
        "reliability_score": tallies.reliability_score(cell),
        "calibration_gap": tallies.calibration_gap(cell, frequency),
        "observed_frequency": frequency,
        "frequency_low": band_low,
        "frequency_high": band_high,
    }


def _unsupported_scores(cell: Tallies) -> dict[str, Any]:
    """The share of the points with no training data nearby, and their count and coverage."""
    histogram = cell["unsupported_histogram"]
    share = float(histogram.sum() / cell["weight"].sum())
    values: dict[str, Any] = {"unsupported": round(share, 12)}  # so that all of them make exactly 1
    if count := int(cell["unsupported_count"]):  # these two are for the summary
        values["unsupported_count"] = count
        values["unsupported_coverage"] = histogram.cumsum()[:-1] / max(histogram.sum(), 1e-300)
    return values


def _gain_over_rival(cell: Tallies, blocks: Blocks) -> dict[str, Any]:
    """The CRPS skill over another forecast, with a paired 95 % interval.

    The difference between two forecasts may be more, or less, persistent than their errors. So
    the blocks are merged afresh for that difference, and the longer blocks are used.
    """
    crps = cell["paired_crps"]
    rival_crps = cell["rival_crps"]
    differences = (crps - rival_crps)[:, None]
    squares = cell["squared_crps_difference"].sum(keepdims=True)
    paired_blocks = Blocks.of(cell["paired_weight"], 0.0, differences, squares)
    errors_persist_longer = len(blocks.weights) < len(paired_blocks.weights)
    if errors_persist_longer and (blocks.membership @ rival_crps).all():
        paired_blocks = blocks
    low, high = paired_blocks.skill_interval(crps, rival_crps)
    return {"gain": 1 - crps.sum() / rival_crps.sum(), "gain_low": low, "gain_high": high}


def _event_scores(cell: Tallies, blocks: Blocks) -> dict[str, Any]:
    """Each event's scores, of shape (event,), and reliability curves, of shape (event, bin)."""
    # These four are sums over the points in each fine bin of forecast probability.
    weight = cell["event_weight"].sum(axis=-1)
    weighted_outcome = cell["event_frequency"].sum(axis=-1)
    weighted_probability = cell["event_probability"].sum(axis=-1)
    count = cell["event_count"].astype(int)

    total_weight = weight.sum(axis=1)
    observed_events = cell["event_observed"].sum(axis=1).astype(int)
    has_both_outcomes = (observed_events > 0) & (observed_events < count.sum(axis=1))
    with np.errstate(divide="ignore", invalid="ignore"):
        brier = cell["event_brier"].sum(axis=1) / total_weight
        base_rate = weighted_outcome.sum(axis=1) / total_weight
        brier_skill = 1 - brier / (base_rate * (1 - base_rate))
        effective_count = effective_points(
            cell["event_weight"] / blocks.row_weight, cell["event_frequency"] / blocks.row_weight
        )
        return {
            "brier": brier,
            "brier_skill": np.where(has_both_outcomes, brier_skill, np.nan),
            "log_score": cell["event_log_score"].sum(axis=1) / total_weight,
            "expected_events": cell["event_expected"].sum(axis=1),
            "observed_events": observed_events,
            "event_probability": _coarsen(weighted_probability) / _coarsen(weight),
            "event_frequency": _coarsen(weighted_outcome) / _coarsen(weight),
            "event_count": _coarsen(count),
            "fine_probability": weighted_probability / weight,
            "fine_frequency": weighted_outcome / weight,
            "fine_count": count,
            "fine_effective_count": effective_count,
            # For the summary: the first coarse bin, of probabilities under 1 %.
            "all_clear_expected": _coarsen(cell["event_expected"])[:, 0],
            "all_clear_observed": _coarsen(cell["event_observed"])[:, 0],
        }


def _coarsen(sums: Array) -> Array:
    """Add sums of shape (event, fine bin) into sums of shape (event, coarse bin)."""
    return np.add.reduceat(sums, COARSE_STARTS, axis=1)


def _bin_middles(edges: Array) -> Array:
    return np.asarray((edges[:-1] + edges[1:]) / 2)


def assemble(
    cells: list[CellResult | None],
    sizes: Mapping[Hashable, int],
    coords: xr.Coordinates,
    *,
    units: str | None,
    properscoring_difference: float,
    has_rival: bool,
    events: Events | None,
) -> xr.Dataset:
    """Stack the cells' results into the report.

    The user's dimensions keep their names, and a variable of the report gives way to them.

    Parameters
    ----------
    cells : list
        Each cell's result, in C order over ``sizes``; None for a cell that has no points.
    sizes : mapping
        The dimensions along which the cells lie, with their lengths.
    coords : xarray.Coordinates
        The labels of those dimensions.
    units : str or None
        The observation's units.
    properscoring_difference : float
        The largest difference of a Gaussian CRPS from that of the package properscoring.
    has_rival : bool
        Whether the model was compared with another forecast.
    events : Events or None
        The threshold events that were scored.
    """
    variables = dict(_BASIC_VARIABLES)
    axes = {"probability": PROBABILITIES, "level": INTERVAL_LEVELS}
    if has_rival:
        variables |= _RIVAL_VARIABLES
    if events:
        variables |= _EVENT_VARIABLES
        axes["threshold"] = events.labels
        axes["event_bin"] = _bin_middles(COARSE_EVENT_EDGES)
        axes["fine_bin"] = _bin_middles(FINE_EVENT_EDGES)
    taken_names = {*sizes, *coords.xindexes}
    final_names = {name: unused_name(name, taken_names) for name in (*variables, *axes)}

    report = coords.to_dataset().drop_vars(list(final_names.values()), errors="ignore")
    for name, labels in axes.items():
        attrs = {"long_name": _AXIS_LONG_NAMES[name]}
        if name == "threshold" and units and events and events.labels_are_thresholds:
            attrs["units"] = units
        report.coords[final_names[name]] = final_names[name], labels, attrs
    if events:
        above = final_names["threshold"], events.is_above, _ABOVE_ATTRS
        report.coords[unused_name("above", taken_names)] = above

    units_attrs = difference_attributes(units)
    for name, variable in variables.items():
        empty = np.full([axes[dim].size for dim in variable.dims], variable.if_empty)
        by_cell = [empty if cell is None else cell.values.get(name, empty) for cell in cells]
        values = np.array(by_cell).reshape((*sizes.values(), *empty.shape))
        dims = [*sizes, *(final_names[dim] for dim in variable.dims)]
        attrs = {"long_name": variable.long_name}
        if variable.has_units:
            attrs |= units_attrs
        report[final_names[name]] = dims, values, attrs

    attrs = {"long_name": "largest difference from properscoring's Gaussian CRPS"} | units_attrs
    report = report.assign(properscoring_difference=((), properscoring_difference, attrs))
    return report.assign_attrs(file_attributes("Verification of a probabilistic forecast"))
