"""Work out from the training data which values can occur, and leave out observations that cannot.

Before `calibrate` fits anything, it screens the observations for undeclared fill values (numbers
such as −999 that stand for "missing") and for stuck instruments. From the rest it finds the bounds
of the observed quantity, such as zero for rain, and any steps in which it is reported. The tests
themselves are in `_target`; this module applies them, and keeps the result as a `TargetEvidence`.
It also says which transforms (root, logarithm, logit) that evidence allows, and sets one up.
"""

import math
from collections import Counter
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import xarray as xr

from xar_uq._base.errors import warn
from xar_uq._maths.distributions.bounds import Bounds
from xar_uq._maths.distributions.levels import Levels
from xar_uq._maths.distributions.transforms import TRANSFORMS
from xar_uq._roles.assignment import Assignment
from xar_uq._roles.ranges import declared_ranges, may_start_at_zero
from xar_uq._samples.target_from_errors import require_within_bounds
from xar_uq._stages.contract.options import Options
from xar_uq._target.bounds import BoundFinding, are_reached, find_bounds, rounding_slack
from xar_uq._target.faulty import StuckRun, find_fills, find_stuck_runs
from xar_uq._target.possible import PossibleValues
from xar_uq._target.target import Target
from xar_uq._target.training_pairs import Slab, TrainingPairs, mask_at, read_slabs
from xar_uq._values.lookup import variable_named


class TargetEvidence(NamedTuple):
    """What the sound observations show about the quantity that is forecast.

    Attributes
    ----------
    ds
        The training data, in which every faulty or impossible observation is missing.
    target
        What is forecast, with its bounds but as yet no transform.
    pairs
        A sample of the sound observations and their forecasts, in the observation's units. It
        includes the outermost observations.
    bound_findings
        The low and the high bound, each with its evidence in words; infinite where there is none.
    levels
        The values in which the observations are reported, if they come in steps.
    may_be_amount
        Whether zero may yet be taken for a bound: the metadata allow a quantity that starts at
        zero, and the bounds were not settled otherwise.
    left_out
        The faulty observations in words, or "" if there are none.
    """

    ds: xr.Dataset
    target: Target
    pairs: TrainingPairs
    bound_findings: tuple[BoundFinding, BoundFinding]
    levels: Levels | None
    may_be_amount: bool
    left_out: str


def gather_evidence(
    ds: xr.Dataset,
    target: Target,
    options: Options,
    roles: Assignment,
    *,
    bounds_are_stated: bool,
    transform: str | None,
    screen: bool,
) -> TargetEvidence:
    """Screen the observations, and find their bounds and steps.

    Parameters
    ----------
    ds
        The training data.
    target
        Names the observations and the forecast. It has no bounds and no transform.
    options
        The checked keywords of `fit`, of which ``bounds`` and ``step`` are read.
    roles
        What each variable is, with the time axis and the series.
    bounds_are_stated
        Whether the user passed ``bounds``, even as None.
    transform
        The user's argument: "auto", a transform's name or None.
    screen
        Whether to look for fill values and stuck instruments.
    """
    observed = target.observations(ds)
    forecast = target.deterministic_forecast(ds)
    stored = variable_named(ds, target.observed, "observations").variable
    points = xr.DataArray(observed.variable + forecast.variable)  # only its shape is used
    pairs, stuck_runs = _sample_pairs(ds, observed, forecast, roles, points.size, screen=screen)
    if not pairs.observed.size:
        raise ValueError(
            f"Every value of {target.observed!r} is missing, or lacks its forecast, so there is "
            "nothing to fit."
        )
    fills = find_fills(pairs) if screen and not target.is_dated else []
    left_out = _report_faulty(target, stuck_runs, fills)
    pairs = pairs.where(~np.isin(pairs.observed, fills))

    slack = rounding_slack(pairs.observed)  # so far beyond a bound, an observation was only rounded
    _require_no_negatives(target, pairs, transform, slack)
    bounds_are_settled = bool(bounds_are_stated or target.circle or target.is_dated)
    may_be_amount = not bounds_are_settled and may_start_at_zero(stored)
    if bounds_are_settled:
        low, high = options.bounds or Bounds()
        findings = BoundFinding(float(low), "bounds="), BoundFinding(float(high), "bounds=")
    else:
        declared = declared_ranges(target.observed, stored)
        findings = find_bounds(pairs, declared, from_zero=may_be_amount)
    bounds = _bounds_of(findings)
    pairs = _within_bounds(target, pairs, bounds, slack, bounds_are_stated=bounds_are_stated)

    is_possible = ~observed.isin(fills) & ~(abs(observed - observed.clip(*bounds)) > slack)
    sound = observed.where(is_possible).variable
    if stuck_runs:
        stuck_points = np.concatenate([run.points for run in stuck_runs])
        sound = sound.where(~mask_at(points, roles.time_axis, stuck_points))
    ds = ds.assign({target.observed: xr.Variable(sound.dims, sound.data, observed.attrs)})

    # In later data, a number such as 9999 that is a whole range beyond these is a fill value too.
    least, most = float(pairs.observed.min()), float(pairs.observed.max())
    usual = Bounds(2 * least - most, 2 * most - least) if screen else Bounds()
    levels = _find_levels(pairs, target, options)
    target = replace(target, possible=PossibleValues(slack=slack, fills=fills, usual=usual))
    evidence = TargetEvidence(ds, target, pairs, findings, levels, may_be_amount, left_out)
    return with_bounds(evidence, findings)


def with_bounds(
    evidence: TargetEvidence, findings: tuple[BoundFinding, BoundFinding]
) -> TargetEvidence:
    """Give the target a low and a high bound, and note which of them the observations reach.

    A bound that is reached gets a probability of its own. If the observations come in steps, a
    bound is a step like any other, and has a probability however rare it is.
    """
    bounds = _bounds_of(findings)
    is_reached = (True, True) if evidence.levels else are_reached(evidence.pairs.observed, bounds)
    possible = evidence.target.possible._replace(bounds=bounds, is_reached=is_reached)
    target = replace(evidence.target, possible=possible)
    return evidence._replace(target=target, bound_findings=findings)


def with_bounds_of_a_fraction(evidence: TargetEvidence) -> TargetEvidence:
    """For a logit that the user asked for, close any open end at 0, and at 1 or 100."""
    observed = evidence.pairs.observed
    low, high = evidence.bound_findings
    if not math.isfinite(low.value) and observed.min() >= 0:
        low = BoundFinding(0.0, "the logit")
    if not math.isfinite(high.value) and low.value == 0 and observed.max() <= 100:
        high = BoundFinding(1.0 if observed.max() <= 1 else 100.0, "the logit")
    return with_bounds(evidence, (low, high))


def transformed_target(evidence: TargetEvidence, name: str) -> Target:
    """Return the target with the transform ``name``. Zeros, if they occur, are then a bound."""
    target = evidence.target
    observed = evidence.pairs.observed
    transform_class = TRANSFORMS[name]
    low, high = target.possible.bounds
    domain = Bounds(low, high) if transform_class.needs_both_bounds else Bounds(0.0, math.inf)
    has_zeros, _ = are_reached(observed, domain)
    if has_zeros or math.isfinite(low):
        low = max(low, domain.low)
    bounds = Bounds(low, high)
    possible = target.possible._replace(bounds=bounds, is_reached=are_reached(observed, bounds))

    # A logarithm or a logit is widened at a reached end by half the least distance from any end.
    distances = np.minimum(observed - domain.low, domain.high - observed)
    offset = float(distances[distances > 0].min(initial=np.inf)) / 2
    transform = transform_class.fitted(domain, offset, possible.reached, observed)
    return replace(target, possible=possible, transform=transform)


def require_transformable(name: str, evidence: TargetEvidence, options: Options) -> None:
    """Raise if the transform that the user named cannot be used on these observations."""
    obstacle = obstacle_to(name, evidence, options)
    if obstacle:
        raise ValueError(
            f"transform={name!r} cannot be used, as {obstacle}. Correct that, or use "
            "transform=None."
        )


def obstacle_to(name: str, evidence: TargetEvidence, options: Options) -> str:
    """Return a clause that says why the transform ``name`` cannot be used, or "" if it can."""
    target = evidence.target
    observed = evidence.pairs.observed
    if target.circle:
        return "directions have no other scale"
    if target.is_dated:
        return "dates have no other scale"
    if isinstance(options.step, float):
        return "even steps have no place on another scale"
    low, high = target.possible.bounds
    if TRANSFORMS[name].needs_both_bounds:
        if not target.possible.bounds.are_both_finite:
            return "it needs a low and a high bound, as in bounds=(0, 1)"
    elif observed.min() < -target.possible.slack:
        return "some observations are negative"
    else:
        low = max(low, 0.0)
    if Bounds(low, high).sides(observed).all():
        return f"every value of {target.observed!r} is on a bound"
    return ""


def _sample_pairs(
    ds: xr.Dataset,
    observed: xr.DataArray,
    forecast: xr.DataArray,
    roles: Assignment,
    point_count: int,
    *,
    screen: bool,
) -> tuple[TrainingPairs, list[StuckRun]]:
    """Sample the observations with their forecasts, and with ``screen`` leave out stuck runs.

    The ``point_count`` points are read one slab at a time, each series in time order. The runs in
    which an instrument was stuck are returned too.
    """
    axis = roles.time_axis
    key_names = roles.series or axis.keys.columns
    keys = [ds.variables[name] for name in key_names if name in ds.variables]
    series_keys = [key for key in keys if key.dims == (axis.dim,)]
    samples = []
    stuck_runs = []
    for slab in read_slabs(observed, forecast, axis, series_keys):
        runs = find_stuck_runs(slab) if screen else []
        stuck_points = np.concatenate([[], *(run.points for run in runs)])
        is_sound = ~np.isin(slab.points, stuck_points)
        samples.append(TrainingPairs.of(Slab(*(column[is_sound] for column in slab)), point_count))
        stuck_runs += runs
    return TrainingPairs.joined(samples), stuck_runs


def _require_no_negatives(
    target: Target, pairs: TrainingPairs, transform: str | None, slack: float
) -> None:
    """Raise if the user asked for a root or a logarithm, and an observation is below −``slack``."""
    if transform not in TRANSFORMS or TRANSFORMS[transform].needs_both_bounds:
        return
    least = pairs.observed.min()
    if least < -slack:
        raise ValueError(
            f"{target.observed!r} has the value {least:.6g}, which cannot be under "
            f"transform={transform!r}. Mask or clip such values, or use transform=None."
        )


def _bounds_of(findings: tuple[BoundFinding, BoundFinding]) -> Bounds:
    low, high = findings
    return Bounds(low.value, high.value)


def _within_bounds(
    target: Target, pairs: TrainingPairs, bounds: Bounds, slack: float, *, bounds_are_stated: bool
) -> TrainingPairs:
    """Drop the observations that pass a bound by more than ``slack``, and clip the others.

    Passing a bound that the user stated is an error. Passing one that was guessed gives a warning.
    """
    is_beyond = np.abs(pairs.observed - bounds.clip(pairs.observed)) > slack
    beyond = pairs.observed[is_beyond]
    if bounds_are_stated:
        require_within_bounds(bounds, xr.DataArray(0.0), xr.DataArray(beyond))
    elif beyond.size:
        warn(
            f"{target.observed!r} has a few values, such as {beyond[0]:.6g}, "
            f"beyond what seem to be its bounds ({bounds.low:g}, {bounds.high:g}). They were left "
            "out. If they are real, pass bounds=None, or the true ones."
        )
    pairs = pairs.where(~is_beyond)
    return pairs._replace(observed=bounds.clip(pairs.observed))


def _find_levels(pairs: TrainingPairs, target: Target, options: Options) -> Levels | None:
    """Return the steps of the observations: as ``step`` states them, or for "auto" as they seem."""
    if isinstance(options.step, float):
        return Levels.every(options.step)
    if isinstance(options.step, str) and not target.is_dated:
        return Levels.seen_in(pairs.observed, pairs.observed - pairs.forecast)
    return None


def _report_faulty(target: Target, stuck_runs: list[StuckRun], fills: list[float]) -> str:
    """Warn of the fill values and stuck runs, and return their summary for the printed model."""
    name = target.observed
    for value in fills:
        warn(
            f"{name!r} holds {value:.10g}, apart from its other values, which seems to stand for a "
            f"missing one. Those rows were left out. Declare it, as in ds[{name!r}].attrs"
            f"['missing_value'] = {value:.10g}, or pass screen=False if it is real."
        )
    phrases = [f"the fill {value:.10g}" for value in fills]

    stuck_counts: Counter[float] = Counter()  # of readings, by their value
    for run in stuck_runs:
        stuck_counts[run.value] += run.points.size
    if stuck_counts:
        ((value, count),) = stuck_counts.most_common(1)
        other_values = len(stuck_counts) - 1
        others = f", and at {other_values} other values" if other_values else ""
        warn(
            f"{name!r} is stuck at {value:.10g} for {count:,} readings{others}, far longer than "
            "any other value lasts. Those rows were left out. Mask them, or pass screen=False if "
            "they are real."
        )
        phrases.append(f"{stuck_counts.total():,} stuck readings")
    return f"left out {' and '.join(phrases)}" if phrases else ""
