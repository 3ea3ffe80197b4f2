"""Reduce observations over the period for which a forecast is a sum, a mean or an extreme."""

from collections.abc import Hashable
from dataclasses import replace
from functools import partial
from typing import NamedTuple

import numpy as np
import pandas as pd
import xarray as xr

from xar_uq._archive.lookup import ObservationIndex, over_rows, taken
from xar_uq._archive.observations import ObservationRecord
from xar_uq._archive.stations import StationMatch
from xar_uq._archive.valid_time import ValidTime, clock_values, plain_times, shifted
from xar_uq._base.arrays import Array
from xar_uq._base.errors import listing, warn
from xar_uq._roles.archive import bounds_of
from xar_uq._roles.criteria import direction_period
from xar_uq._roles.metadata import Metadata
from xar_uq._values.kinds import kind_of, units_of
from xar_uq._values.unwrapping import unwrapped

_REDUCTIONS = {"sum": np.add, "mean": np.add, "maximum": np.maximum, "minimum": np.minimum}
_FINER = 0.75  # observations are finer if their step is under this share of the period
_NEARBY = 7  # rows, whose median gap is a series' step at some time

Ends = tuple[xr.Variable, xr.Variable]


class Period(NamedTuple):
    """CF's name of the reduction, and each forecast's period in hours since 1970."""

    method: str
    start: xr.Variable
    end: xr.Variable


def period_of(
    forecasts: xr.Dataset, valid: ValidTime, observed: ObservationRecord, step: float
) -> Period | None:
    """None unless the forecast is declared over a period that is longer than the ``step``.

    Observations with bounds are reduced even if they are as long, since bounds outrank stamps.
    """
    names = _counterparts(forecasts, observed.values)
    described = {name: Metadata.of(forecasts, name) for name in names}
    declared = {name: cf for name, cf in described.items() if cf.method in _REDUCTIONS}
    if not declared or kind_of(valid.times) != "time" or observed.values.dtype.kind in "mM":
        return None
    name, metadata = next(iter(declared.items()))
    ends, doubt = _by_bounds(forecasts, valid), ""
    if ends is None:
        ends, doubt = _without_bounds(forecasts, valid, metadata.interval)
    finer = _FINER if observed.time_bounds is None else 1 / _FINER
    if ends is None or not step < finer * float((ends[1] - ends[0]).max()):
        return None

    if len({(cf.method, cf.interval) for cf in declared.values()}) > 1:
        kinds = ", ".join(f"{name!r} is {cf.period}" for name, cf in declared.items())
        raise ValueError(
            f"The observations must be reduced as the forecast is, but {kinds}. Give the "
            "observations the name or the standard_name of their forecast, or pair that alone."
        )
    dims = {*forecasts.variables[name].dims}
    if others := [n for n in names if n not in declared and {*forecasts[n].dims} >= dims]:
        warn(
            f"The observations were reduced as {name!r} is, to a {metadata.method}. If they belong "
            f"to {listing(others)}, that is wrong. Give them the name, the standard_name or the "
            "units of their forecast."
        )
    if doubt:
        warn(f"The {metadata.method} {name!r} {doubt} Give the lead CF bounds to settle that.")
    return Period(str(metadata.method), *ends)


def reduced(
    record: ObservationIndex,
    period: Period,
    valid: xr.Variable,
    observed: ObservationRecord,
    places: StationMatch,
    tolerance: float,
) -> xr.Variable:
    """NaN for a period that lacks any of its observations. ``valid`` is in hours since 1970."""
    if observed.time_bounds is not None:
        bounds = clock_values(observed.time_bounds.transpose(observed.time_dim, ...)).values
        record = replace(record, times=bounds.mean(axis=1)[record.source])
    # An observation is stamped at the end of its own period, unless forecasts are at their start.
    side, slack = "right", min(tolerance, record.step / 2)
    if (valid == period.start).all():
        side, slack = "left", -slack
    first, stop = (record.insertion_points(end + slack, places.series, side) for end in period[1:])
    is_complete = _are_covered(record, first, stop, period.end - period.start)

    spans = (first * (record.times.size + 1) + stop).where(is_complete, -1)
    distinct, codes = np.unique(spans.values, return_inverse=True)
    rows = xr.Variable(spans.dims, codes.reshape(spans.shape)).where(is_complete, -1)
    firsts, stops = np.divmod(distinct.clip(min=0), record.times.size + 1)
    turn = direction_period(observed.values.variable) if period.method == "mean" else None
    reduce = partial(_mean_direction, turn) if turn else partial(_reduce, period.method)
    values = over_rows(partial(reduce, firsts, stops), record.values, [float], distinct.size)
    return taken(values, rows, places.along)


def _are_covered(
    record: ObservationIndex, first: xr.Variable, stop: xr.Variable, lengths: xr.Variable
) -> xr.Variable:
    """Whether each span of rows fills its period. A row covers its series' step at that time."""
    gaps = pd.Series(np.diff(record.times, prepend=np.nan))
    gaps = gaps.where(np.diff(record.series, prepend=-1) == 0)
    nearby = gaps.groupby(record.series).rolling(_NEARBY, min_periods=1, center=True)
    steps = nearby.quantile(0.5, interpolation="lower").fillna(record.step).to_numpy()
    covered = np.append(0, np.where(gaps <= 1.5 * steps, gaps, steps).cumsum())
    total = xr.Variable(stop.dims, covered[stop.values]) - xr.Variable(
        first.dims, covered[first.values]
    )
    last_step = xr.Variable(stop.dims, steps.take(stop.values - 1, mode="clip"))
    return (stop > first) & (abs(total - lengths) < 0.5 * last_step)


def _reduce(method: str, firsts: Array, stops: Array, values: Array) -> Array:
    """Over each span of rows along the last axis. A NaN in a span makes its result NaN."""
    padded = np.concatenate([values, values[..., :1]], axis=-1, dtype=float)
    edges = np.column_stack([firsts, stops]).ravel()
    results = _REDUCTIONS[method].reduceat(padded, edges, axis=-1)[..., ::2]
    return np.asarray(results / np.maximum(stops - firsts, 1) if method == "mean" else results)


def _mean_direction(turn: float, firsts: Array, stops: Array, directions: Array) -> Array:
    angles = directions * (2 * np.pi / turn)
    east, north = (_reduce("sum", firsts, stops, part(angles)) for part in (np.sin, np.cos))
    return np.asarray(np.round(np.arctan2(east, north) * (turn / (2 * np.pi)), 9) % turn)


def _counterparts(forecasts: xr.Dataset, observed: xr.DataArray) -> list[Hashable]:
    """The forecast variables that the observations may verify, by the surest sign that any has."""
    variables = forecasts.data_vars.variables
    standard_name, units = observed.attrs.get("standard_name", ""), units_of(observed.variable)
    by_sign = (
        [n for n, v in variables.items() if v.attrs.get("standard_name") == standard_name],
        [name for name in variables if name == observed.name],
        [name for name, variable in variables.items() if units and units_of(variable) == units],
        list(variables),
    )
    candidates = next((names for names in by_sign if names), [])
    return [observed.name] if observed.name in candidates else candidates


def _by_bounds(forecasts: xr.Dataset, valid: ValidTime) -> Ends | None:
    for name in valid.stated, valid.lead:
        if name is None or (bounds := bounds_of(forecasts, name)) is None:
            continue
        variable = forecasts.variables[name]
        attrs = variable.attrs | bounds.attrs
        if kind_of(bounds) == "number" and "units" in variable.encoding:  # only it was decoded
            attrs = {"units": variable.encoding["units"]} | attrs
        ends = xr.Variable(bounds.dims, bounds.data, attrs)
        if name == valid.stated:
            times = clock_values(plain_times(xr.Dataset({"ends": ends}), "ends"))
        else:
            times = _at_leads(forecasts, valid, ends)
        (dim,) = set(bounds.dims) - set(variable.dims)
        return times.min([dim]), times.max([dim])
    return None


def _at_leads(forecasts: xr.Dataset, valid: ValidTime, leads: xr.Variable) -> xr.Variable:
    """The time of each forecast's run plus other leads, in hours since 1970."""
    if valid.issue is not None:
        return clock_values(shifted(plain_times(forecasts, valid.issue), valid.lead, leads))
    own, other = (
        clock_values(shifted(valid.times, valid.lead, lead))
        for lead in (forecasts.variables[valid.lead], leads)
    )
    return clock_values(valid.times) + (other - own)


def _without_bounds(
    forecasts: xr.Dataset, valid: ValidTime, interval: float | None
) -> tuple[Ends | None, str]:
    """A period ends at the valid time, and starts at the lead before; with any doubt in words.

    CF's interval is the time between the samples that were reduced, but is often used for the
    period itself. So it is the period if it is no shorter than the step between leads.
    """
    end = clock_values(valid.times)
    start = _at_lead_before(forecasts, valid)
    if start is None and interval is None:
        steps = np.diff(np.unique(end.values[np.isfinite(end.values)]))
        start = end - float(np.median(steps)) if steps.size else None
    if interval and (start is None or interval >= float((end - start).min()) - 1e-6):
        return (end - interval, end), ""
    if start is None:
        return None, ""

    described = (
        forecasts.variables[name] for name in (valid.stated, valid.lead) if name is not None
    )
    has_lost_bounds = any("bounds" in (v.encoding | v.attrs) for v in described)
    reason = "has an interval that is shorter" if interval else "has lost its bounds"
    doubt = f"was taken from one lead to the next, though it {reason}."
    return (start, end), doubt if interval or has_lost_bounds else ""


def _at_lead_before(forecasts: xr.Dataset, valid: ValidTime) -> xr.Variable | None:
    """The first lead's period is as long as the second's, but starts no earlier than the run."""
    if valid.lead is None or kind_of(forecasts.variables[valid.lead]) == "category":
        return None
    lead = unwrapped(forecasts.variables[valid.lead].to_base_variable().compute())
    leads = np.unique(lead.values[~pd.isna(lead.values)])
    if leads.size < 2:
        return None
    before_first, zero = leads[0] - (leads[1] - leads[0]), leads[0] - leads[0]
    before = np.append(max(before_first, zero) if leads[0] > zero else before_first, leads)
    return _at_leads(forecasts, valid, lead.copy(data=before[leads.searchsorted(lead.values)]))
