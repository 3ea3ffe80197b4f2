"""Turn tallies into the report Dataset."""

from collections.abc import Hashable, Mapping
from typing import Any, NamedTuple

import numpy as np
import xarray as xr

from xar_uq._base.arrays import Array
from xar_uq._values.cf.attributes import difference_attributes, file_attributes
from xar_uq._values.lookup import free_name
from xar_uq._verification.diagnosis import FAULTS, Diagnosis, diagnose
from xar_uq._verification.events import Events
from xar_uq._verification.statistics import tallies
from xar_uq._verification.statistics.blocks import Blocks
from xar_uq._verification.statistics.episodes import effective_points
from xar_uq._verification.statistics.tallies import (
    COARSE_STARTS,
    EVENT_EDGES,
    FINE_EDGES,
    LEVELS,
    PROBABILITIES,
    Tallies,
)
from xar_uq._verification.statistics.unevenness import Ranges


class _Variable(NamedTuple):
    long_name: str
    dims: tuple[str, ...] = ()  # beyond those of the cells
    has_units: bool = False
    if_empty: Any = np.nan


_CURVE, _EVENT, _EVENT_CURVE = ("probability",), ("threshold",), ("threshold", "event_bin")
_FINE_CURVE = "threshold", "fine_bin"
_ALWAYS = {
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
    "observed_frequency": _Variable("observed frequency", _CURVE),
    "frequency_low": _Variable("low edge of the 95 % consistency band", _CURVE),
    "frequency_high": _Variable("high edge of the 95 % consistency band", _CURVE),
    "coverage": _Variable("share of observations inside the central interval", ("level",)),
    "unsupported": _Variable("share of the points that have no training data nearby"),
    **{name: _Variable(f"evidence that the forecast is {name}", if_empty=False) for name in FAULTS},
    "events": _Variable("evidence that the chances of an event are wrong", if_empty=False),
    "inconclusive": _Variable("no fault found, but too little evidence", if_empty=True),
    "verdict": _Variable("calibrated, inconclusive, or the faults found", if_empty="inconclusive"),
}
_AXES = {
    "probability": "forecast probability",
    "level": "probability of the central interval",
    "threshold": "threshold of the event",
    "event_bin": "middle of the bin of forecast probability",
    "fine_bin": "middle of the fine bin of forecast probability",
}
_ABOVE = {"long_name": "whether the event is a value above the threshold"}
_AGAINST = {
    "gain": _Variable("CRPS gain over the other model"),
    "gain_low": _Variable("low end of the paired 95 % interval of the gain"),
    "gain_high": _Variable("high end of the paired 95 % interval of the gain"),
}
_EVENTS = {
    "brier": _Variable("Brier score of the event", _EVENT),
    "log_score": _Variable("mean of minus the logarithm of the outcome's probability", _EVENT),
    "brier_skill": _Variable("Brier skill over the event's observed frequency", _EVENT),
    "expected_events": _Variable("sum of the event's probabilities", _EVENT, if_empty=0.0),
    "observed_events": _Variable("number of events", _EVENT, if_empty=0),
    "event_probability": _Variable("mean forecast probability in the bin", _EVENT_CURVE),
    "event_frequency": _Variable("observed frequency of the event in the bin", _EVENT_CURVE),
    "event_count": _Variable("points in the bin", _EVENT_CURVE, if_empty=0),
    "fine_probability": _Variable("mean forecast probability in the bin", _FINE_CURVE),
    "fine_frequency": _Variable("observed frequency of the event in the bin", _FINE_CURVE),
    "fine_count": _Variable("points in the bin", _FINE_CURVE, if_empty=0),
    "fine_effective_count": _Variable("independent points in the bin", _FINE_CURVE, if_empty=0.0),
}


class Cell(NamedTuple):
    """One cell's variables, by name, and what is wrong with it."""

    values: dict[str, Any]
    diagnosis: Diagnosis


def conclude(
    ranges: Ranges, events: list[str], few_times: bool, cell: Tallies, edges: Array
) -> Cell | None:
    """Everything about one cell; None if it has no points."""
    if not cell["count"]:
        return None
    total, blocks = cell["weight"].sum(), _blocks_of(cell)
    cumulative = np.zeros((len(cell["weight"]), PROBABILITIES.size))
    cumulative[:, 1:] = cell["hundredths"].cumsum(axis=1)
    frequency = cumulative.sum(axis=0) / cumulative[:, -1].sum()
    low, high = blocks.skill_interval(cell["crps"], cell["baseline"])
    band_low, band_high = blocks.consistency_band(cumulative, PROBABILITIES)
    diagnosis = diagnose(cell, blocks, ranges, edges, events, few_times=few_times)
    values = {
        "count": int(cell["count"]),
        "crps": cell["crps"].sum() / total,
        "crps_constant": cell["baseline"].sum() / total,
        "skill": 1 - cell["crps"].sum() / cell["baseline"].sum(),
        "skill_low": low,
        "skill_high": high,
        "reliability_score": tallies.reliability_score(cell),
        "calibration_gap": tallies.calibration_gap(cell, frequency),
        "mean_error": cell["shown_error"].sum() / total,
        "rms_error": np.sqrt(cell["squared_error"].sum() / total),
        "rms_sigma": np.sqrt(cell["squared_sigma"].sum() / total),
        "observed_frequency": frequency,
        "frequency_low": band_low,
        "frequency_high": band_high,
        "coverage": cell["narrowest"].sum(axis=0).cumsum()[:-1] / total,
        "unsupported": round(float(cell["unsupported"].sum() / total), 12),  # so that all is 1
        **{fault: fault in diagnosis.faults for fault in FAULTS},
        "inconclusive": diagnosis.verdict == "inconclusive",
        "verdict": diagnosis.verdict,
    }
    if count := int(cell["unsupported_count"]):  # for the summary
        held = cell["unsupported"].cumsum()[:-1] / max(cell["unsupported"].sum(), 1e-300)
        values |= {"unsupported_count": count, "unsupported_coverage": held}
    if "rival" in cell:
        values["shared"] = cell["shared"].sum() / total  # for the summary
        values |= _gain(cell, blocks) if cell["rival"].any() else {}
    if events:
        values |= _event_scores(cell, blocks)
    return Cell(values, diagnosis)


def _blocks_of(cell: Tallies) -> Blocks:
    sums = np.column_stack([cell["shift"], cell["spread"]])
    squares = np.array([cell["squared_shift"].sum(), cell["squared_spread"].sum()])
    return Blocks.of(cell["weight"], cell["squared_weight"].sum(), sums, squares)


def _gain(cell: Tallies, blocks: Blocks) -> dict[str, Any]:
    """The difference between two models may be more, or less, persistent than their errors."""
    own, rival, squares = cell["own"], cell["rival"], cell["squared_gain"].sum(keepdims=True)
    paired = Blocks.of(cell["shared"], 0.0, (own - rival)[:, None], squares)
    if len(blocks.weights) < len(paired.weights) and (blocks.joined @ rival).all():
        paired = blocks
    low, high = paired.skill_interval(own, rival)
    return {"gain": 1 - own.sum() / rival.sum(), "gain_low": low, "gain_high": high}


def _event_scores(cell: Tallies, blocks: Blocks) -> dict[str, Any]:
    by_block = cell["event_weight"], cell["event_frequency"]
    weight, frequency = (sums.sum(axis=-1) for sums in by_block)
    probability, count = cell["event_probability"].sum(axis=-1), cell["event_count"].astype(int)
    total, observed = weight.sum(axis=1), cell["event_observed"].sum(axis=1).astype(int)

    def coarse(sums: Array) -> Array:
        return np.add.reduceat(sums, COARSE_STARTS, axis=1)

    with np.errstate(divide="ignore", invalid="ignore"):
        brier, rate = cell["event_brier"].sum(axis=1) / total, frequency.sum(axis=1) / total
        is_varied = (observed > 0) & (observed < count.sum(axis=1))
        return {
            "brier": brier,
            "brier_skill": np.where(is_varied, 1 - brier / (rate * (1 - rate)), np.nan),
            "log_score": cell["event_log_score"].sum(axis=1) / total,
            "expected_events": cell["event_expected"].sum(axis=1),
            "observed_events": observed,
            "event_probability": coarse(probability) / coarse(weight),
            "event_frequency": coarse(frequency) / coarse(weight),
            "event_count": coarse(count),
            "fine_probability": probability / weight,
            "fine_frequency": frequency / weight,
            "fine_count": count,
            "fine_effective_count": effective_points(
                *(sums / blocks.row_weight for sums in by_block)
            ),
            # These two are for the summary.
            "clear_expected": coarse(cell["event_expected"])[:, 0],
            "clear_observed": coarse(cell["event_observed"])[:, 0],
        }


def _middles(edges: Array) -> Array:
    return np.asarray((edges[:-1] + edges[1:]) / 2)


def assemble(
    cells: list[Cell | None],
    sizes: Mapping[Hashable, int],
    coords: xr.Coordinates,
    *,
    units: str | None,
    difference: float,
    against: bool,
    events: Events | None,
) -> xr.Dataset:
    """Label the cells' scores, which come in C order. The user's dimensions keep their names."""
    variables = _ALWAYS | (_AGAINST if against else {})
    axes = {"probability": PROBABILITIES, "level": LEVELS}
    if events:
        variables |= _EVENTS
        axes |= {"threshold": events.labels, "event_bin": _middles(EVENT_EDGES)}
        axes |= {"fine_bin": _middles(FINE_EDGES)}
    stated = difference_attributes(units)
    taken = {*sizes, *coords.xindexes}
    names = {name: free_name(name, taken) for name in (*variables, *axes)}
    report = coords.to_dataset().drop_vars(list(names.values()), errors="ignore")
    for name, values in axes.items():
        attrs = {"long_name": _AXES[name]}
        if name == "threshold" and units and events and events.are_numbers:
            attrs["units"] = units
        report.coords[names[name]] = names[name], values, attrs
    if events:
        report.coords[free_name("above", taken)] = names["threshold"], events.is_above, _ABOVE
    for name, variable in variables.items():
        empty = np.full([axes[dim].size for dim in variable.dims], variable.if_empty)
        values = np.array([empty if c is None else c.values.get(name, empty) for c in cells])
        report[names[name]] = (
            [*sizes, *(names[dim] for dim in variable.dims)],
            values.reshape((*sizes.values(), *empty.shape)),
            {"long_name": variable.long_name} | (stated if variable.has_units else {}),
        )
    attrs = {"long_name": "largest difference from properscoring's Gaussian CRPS"} | stated
    report = report.assign(properscoring_difference=((), difference, attrs))
    return report.assign_attrs(file_attributes("Verification of a probabilistic forecast"))
