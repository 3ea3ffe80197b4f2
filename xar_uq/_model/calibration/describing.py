"""Work out from the training data what can happen, and leave out the observations that cannot."""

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
from xar_uq._samples.from_errors import require_within
from xar_uq._stages.contract.options import Options
from xar_uq._target import bounds as limits
from xar_uq._target.bounds import BoundFinding
from xar_uq._target.faulty import Stuck, find_fills, find_stuck
from xar_uq._target.possible import PossibleValues
from xar_uq._target.target import Target
from xar_uq._target.training_pairs import TrainingPairs, mask_at, slabs
from xar_uq._values.lookup import variable_named


class TargetEvidence(NamedTuple):
    """What the sound observations show."""

    ds: xr.Dataset  # with the others missing
    target: Target  # with its bounds, and no transform
    record: TrainingPairs
    ends: tuple[BoundFinding, BoundFinding]
    levels: Levels | None
    may_be_amount: bool  # whether the metadata allow a quantity that starts at zero
    left_out: str  # the observations that cannot be right, in words


def gather_evidence(
    ds: xr.Dataset,
    target: Target,
    options: Options,
    roles: Assignment,
    *,
    has_bounds: bool,
    transform: str | None,
    screen: bool,
) -> TargetEvidence:
    """``has_bounds`` says that the options' bounds were stated, even as None."""
    observed, forecast = target.observations(ds), target.centre(ds)
    stored = variable_named(ds, target.observed, "observations").variable
    points = xr.DataArray(observed.variable + forecast.variable)
    axis, parts, stuck = roles.time_axis, [], []
    keys = [
        ds.variables[name] for name in roles.series or axis.keys.columns if name in ds.variables
    ]
    for slab in slabs(observed, forecast, axis, [key for key in keys if key.dims == (axis.dim,)]):
        runs = find_stuck(slab) if screen else []
        is_sound = ~np.isin(slab.points, np.concatenate([[], *(run.points for run in runs)]))
        parts.append(
            TrainingPairs.of(type(slab)(*(column[is_sound] for column in slab)), points.size)
        )
        stuck += runs
    record = TrainingPairs.joined(parts)
    if not record.observed.size:
        raise ValueError(
            f"Every value of {target.observed!r} is missing, or lacks its forecast, so there is "
            "nothing to fit."
        )
    fills = find_fills(record) if screen and not target.is_dated else []
    left_out = _reported(target, stuck, fills)
    record = record.where(~np.isin(record.observed, fills))
    slack = limits.slack_of(record.observed)
    is_settled = bool(has_bounds or target.turn or target.is_dated)
    may_be_amount = not is_settled and may_start_at_zero(stored)
    is_for_amounts = transform in TRANSFORMS and not TRANSFORMS[transform].needs_both_bounds
    if is_for_amounts and (least := record.observed.min()) < -slack:
        raise ValueError(
            f"{target.observed!r} has the value {least:.6g}, which cannot be under "
            f"transform={transform!r}. Mask or clip such values, or use transform=None."
        )
    if is_settled:
        low, high = options.bounds or Bounds()
        ends = BoundFinding(float(low), "bounds="), BoundFinding(float(high), "bounds=")
    else:
        declared = declared_ranges(target.observed, stored)
        ends = limits.find_ends(record, declared, from_zero=may_be_amount)
    bounds = Bounds(ends[0].value, ends[1].value)
    is_stray = np.abs(record.observed - bounds.clip(record.observed)) > slack
    if has_bounds:
        require_within(bounds, xr.DataArray(0.0), xr.DataArray(record.observed[is_stray]))
    elif is_stray.any():
        warn(
            f"{target.observed!r} has a few values, such as {record.observed[is_stray][0]:.6g}, "
            f"beyond what seem to be its bounds ({bounds.low:g}, {bounds.high:g}). They were left "
            "out. If they are real, pass bounds=None, or the true ones."
        )
    record = record.where(~is_stray)
    record = record._replace(observed=bounds.clip(record.observed))

    is_possible = ~observed.isin(fills) & ~(abs(observed - observed.clip(*bounds)) > slack)
    sound = observed.where(is_possible).variable
    if stuck:
        sound = sound.where(~mask_at(points, axis, np.concatenate([run.points for run in stuck])))
    ds = ds.assign({target.observed: xr.Variable(sound.dims, sound.data, observed.attrs)})

    least, most = float(record.observed.min()), float(record.observed.max())
    usual = Bounds(2 * least - most, 2 * most - least) if screen else Bounds()
    levels = _levels(record, target, options)
    target = replace(target, possible=PossibleValues(slack=slack, fills=fills, usual=usual))
    evidence = TargetEvidence(ds, target, record, ends, levels, may_be_amount, left_out)
    return with_ends(evidence, ends)


def with_ends(evidence: TargetEvidence, ends: tuple[BoundFinding, BoundFinding]) -> TargetEvidence:
    """In steps, a bound is a step like any other, and has a probability however rare it is."""
    bounds = Bounds(ends[0].value, ends[1].value)
    is_reached = (
        (True, True) if evidence.levels else limits.are_reached(evidence.record.observed, bounds)
    )
    possible = evidence.target.possible._replace(bounds=bounds, is_reached=is_reached)
    return evidence._replace(target=replace(evidence.target, possible=possible), ends=ends)


def transformed(evidence: TargetEvidence, name: str) -> Target:
    """The target on another scale. Zeros, if they occur, are then a bound."""
    target, observed = evidence.target, evidence.record.observed
    low, high = target.possible.bounds
    domain = Bounds(low, high) if TRANSFORMS[name].needs_both_bounds else Bounds(0.0, math.inf)
    has_zeros = limits.are_reached(observed, domain)[0]
    bounds = Bounds(max(low, domain.low) if has_zeros or math.isfinite(low) else low, high)
    possible = target.possible._replace(
        bounds=bounds, is_reached=limits.are_reached(observed, bounds)
    )
    distances = np.minimum(observed - domain.low, domain.high - observed)
    floor = float(distances[distances > 0].min(initial=np.inf)) / 2
    transform = TRANSFORMS[name].fitted(domain, floor, possible.reached, observed)
    return replace(target, possible=possible, transform=transform)


def as_a_fraction(evidence: TargetEvidence) -> TargetEvidence:
    """For a logit that was asked for, the ends that the data leave open are those of a fraction."""
    observed, (low, high) = evidence.record.observed, evidence.ends
    if not math.isfinite(low.value) and observed.min() >= 0:
        low = BoundFinding(0.0, "the logit")
    if not math.isfinite(high.value) and low.value == 0 and observed.max() <= 100:
        high = BoundFinding(1.0 if observed.max() <= 1 else 100.0, "the logit")
    return with_ends(evidence, (low, high))


def require_transformable(name: str, evidence: TargetEvidence, options: Options) -> None:
    if obstacle := obstacle_to(name, evidence, options):
        raise ValueError(
            f"transform={name!r} cannot be used, as {obstacle}. Mend that, or use transform=None."
        )


def obstacle_to(name: str, evidence: TargetEvidence, options: Options) -> str:
    """Why a transform cannot be used, if it cannot."""
    target, observed = evidence.target, evidence.record.observed
    if target.turn or target.is_dated:
        return f"{'directions' if target.turn else 'dates'} have no other scale"
    if isinstance(options.step, float):
        return "even steps have no place on another scale"
    needs_both_bounds = TRANSFORMS[name].needs_both_bounds
    if needs_both_bounds and not target.possible.bounds.are_both_finite:
        return "it needs a low and a high bound, as in bounds=(0, 1)"
    if not needs_both_bounds and observed.min() < -target.possible.slack:
        return "some observations are negative"
    low, high = target.possible.bounds
    if Bounds(low if needs_both_bounds else max(low, 0.0), high).sides(observed).all():
        return f"every value of {target.observed!r} is on a bound"
    return ""


def _levels(record: TrainingPairs, target: Target, options: Options) -> Levels | None:
    if target.is_dated or not isinstance(options.step, str):
        return Levels.every(options.step) if isinstance(options.step, float) else None
    return Levels.seen_in(record.observed, record.observed - record.forecast)


def _reported(target: Target, stuck: list[Stuck], fills: list[float]) -> str:
    """Warn of the faulty observations, and sum them up for the printed model."""
    name = target.observed
    for value in fills:
        warn(
            f"{name!r} holds {value:.10g}, apart from its other values, which seems to stand for a "
            f"missing one. Those rows were left out. Declare it, as in ds[{name!r}].attrs"
            f"['missing_value'] = {value:.10g}, or pass screen=False if it is real."
        )
    rows: Counter[float] = Counter()
    for run in stuck:
        rows[run.value] += run.points.size
    if rows:
        value, count = rows.most_common(1)[0]
        others = f", and at {len(rows) - 1} other values" if len(rows) > 1 else ""
        warn(
            f"{name!r} is stuck at {value:.10g} for {count:,} readings{others}, far longer than "
            "any other value lasts. Those rows were left out. Mask them, or pass screen=False if "
            "they are real."
        )
    kinds = [f"the fill {value:.10g}" for value in fills]
    kinds += [f"{rows.total():,} stuck readings"] if rows else []
    return f"left out {' and '.join(kinds)}" if kinds else ""
