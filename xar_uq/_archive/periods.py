"""Aggregate observations over the period for which a forecast is a sum, a mean or an extreme.

A forecast of 24-hour rainfall must be paired with the sum of 24 hourly observations, and not with
one of them. `pair` does that if the forecast's ``cell_methods`` attribute declares the statistic
(CF conventions, section 7.3). The period comes from the CF bounds of the valid time or the lead.
Without bounds it runs from the previous lead to the valid time.

Times are floats, in hours since 1970. A *row* is one time of one observed series, and a *span* is
the run of consecutive rows that fall within one forecast's period.
"""

from collections.abc import Hashable, Mapping
from dataclasses import replace
from functools import partial
from typing import Literal, NamedTuple

import numpy as np
import pandas as pd
import xarray as xr

from xar_uq._archive.lookup import ObservationIndex, apply_over_rows, take_rows
from xar_uq._archive.observations import ObservationRecord
from xar_uq._archive.stations import StationMatch
from xar_uq._archive.valid_time import ValidTime, add_lead, decoded_times, numeric_times
from xar_uq._base.arrays import Array
from xar_uq._base.errors import quoted_list, warn
from xar_uq._roles.archive import bounds_of
from xar_uq._roles.criteria import direction_period
from xar_uq._roles.metadata import Metadata
from xar_uq._values.kinds import kind_of, units_of
from xar_uq._values.unwrapping import unwrapped

# By CF's cell method. A mean is a sum that is then divided by the count.
_UFUNC_OF_METHOD = {"sum": np.add, "mean": np.add, "maximum": np.maximum, "minimum": np.minimum}
_MAX_STEP_SHARE = 0.75  # of the period; observations with a shorter time step are aggregated
_ROWS_FOR_LOCAL_STEP = 7  # the window of the running median that gives a series' local time step
_MAX_REGULAR_INTERVAL = 1.5  # in local time steps; a longer interval between two rows has a gap
_ROUNDING_HOURS = 1e-6

# The start and the end of each forecast's period, in hours since 1970.
StartAndEnd = tuple[xr.Variable, xr.Variable]


class Period(NamedTuple):
    """The statistic that the forecasts are, and the period over which each is taken.

    Attributes
    ----------
    method : str
        CF's cell method: "sum", "mean", "maximum" or "minimum".
    start, end : xarray.Variable
        In hours since 1970, along the dimensions of the valid times.
    """

    method: str
    start: xr.Variable
    end: xr.Variable


def find_period(
    forecasts: xr.Dataset, valid: ValidTime, observed: ObservationRecord, time_step: float
) -> Period | None:
    """Return the periods over which to aggregate the observations, or None if they need none.

    They need it if the forecast is declared as a statistic over a period that is clearly longer
    than their ``time_step``, in hours. Observations with time bounds are aggregated even if they
    are as long as the period, since their bounds say more than their time stamps.
    """
    names = _forecasts_verified_by(forecasts, observed.values)
    metadata_of = {name: Metadata.of(forecasts, name) for name in names}
    statistics = {
        name: metadata
        for name, metadata in metadata_of.items()
        if metadata.method in _UFUNC_OF_METHOD
    }
    if not statistics or kind_of(valid.times) != "time" or observed.values.dtype.kind in "mM":
        return None
    name, metadata = next(iter(statistics.items()))

    ends = _period_from_bounds(forecasts, valid)
    caveat = ""
    if ends is None:
        ends, caveat = _period_without_bounds(forecasts, valid, metadata.interval)
    if ends is None:
        return None
    start, end = ends
    max_share = _MAX_STEP_SHARE if observed.time_bounds is None else 1 / _MAX_STEP_SHARE
    longest_period = float((end - start).max())
    if not time_step < max_share * longest_period:
        return None

    _check_one_statistic(forecasts, names, statistics)
    if caveat:
        warn(f"The {metadata.method} {name!r} {caveat} Give the lead CF bounds to settle that.")
    return Period(str(metadata.method), start, end)


def aggregate_observations(
    index: ObservationIndex,
    period: Period,
    valid_times: xr.Variable,
    observed: ObservationRecord,
    stations: StationMatch,
    tolerance: float,
) -> xr.Variable:
    """Return the statistic of the observations in each forecast's period, or NaN if any is absent.

    Parameters
    ----------
    index
        The observations, sorted by series and time.
    period
        The statistic, and each forecast's period.
    valid_times
        In hours since 1970.
    observed
        The observations as they were read, for their time bounds and attributes.
    stations
        The observed series and station of each forecast.
    tolerance
        By how many hours an observation's time stamp may be off.
    """
    if observed.time_bounds is not None:  # each observation then counts at its period's middle
        bounds = numeric_times(observed.time_bounds.transpose(observed.time_dim, ...)).values
        index = replace(index, times=bounds.mean(axis=1)[index.original_rows])

    # An observation is stamped at the end of its own step, so a period is (start, end]. If the
    # forecasts are stamped at their starts, so are the observations, and it is [start, end).
    side: Literal["left", "right"] = "right"
    shift = min(tolerance, index.time_step / 2)
    if (valid_times == period.start).all():
        side = "left"
        shift = -shift
    first_rows = index.insertion_points(period.start + shift, stations.series, side)
    stop_rows = index.insertion_points(period.end + shift, stations.series, side)
    is_complete = _spans_cover_periods(index, first_rows, stop_rows, period.end - period.start)

    # Many forecasts share a span, so each distinct span is reduced only once.
    key_base = index.times.size + 1
    span_keys = (first_rows * key_base + stop_rows).where(is_complete, -1)
    distinct_keys, codes = np.unique(span_keys.values, return_inverse=True)
    spans = xr.Variable(span_keys.dims, codes.reshape(span_keys.shape)).where(is_complete, -1)
    firsts, stops = np.divmod(distinct_keys.clip(min=0), key_base)

    full_turn = direction_period(observed.values.variable) if period.method == "mean" else None
    if full_turn:
        reduce = partial(_circular_mean_of_spans, full_turn, firsts, stops)
    else:
        reduce = partial(_reduce_spans, period.method, firsts, stops)
    values_by_span = apply_over_rows(reduce, index.values, [float], distinct_keys.size)
    return take_rows(values_by_span, spans, stations.indexers)


def _check_one_statistic(
    forecasts: xr.Dataset, names: list[Hashable], statistics: Mapping[Hashable, Metadata]
) -> None:
    """Raise or warn if the forecasts that the observations may verify are not all one statistic.

    ``names`` lists those forecasts, and ``statistics`` describes the ones that declare a statistic.
    """
    if len({(metadata.method, metadata.interval) for metadata in statistics.values()}) > 1:
        kinds = ", ".join(f"{name!r} is {metadata.period}" for name, metadata in statistics.items())
        raise ValueError(
            f"The observations must be reduced as the forecast is, but {kinds}. Give the "
            "observations the name or the standard_name of their forecast, or pair that alone."
        )
    chosen_name, chosen = next(iter(statistics.items()))
    dims = set(forecasts.variables[chosen_name].dims)
    undeclared = [
        name for name in names if name not in statistics and set(forecasts[name].dims) >= dims
    ]
    if undeclared:
        warn(
            f"The observations were reduced as {chosen_name!r} is, to a {chosen.method}. If they "
            f"belong to {quoted_list(undeclared)}, that is wrong. Give them the name, the "
            "standard_name or the units of their forecast."
        )


def _spans_cover_periods(
    index: ObservationIndex, first_rows: xr.Variable, stop_rows: xr.Variable, lengths: xr.Variable
) -> xr.Variable:
    """Whether the rows from ``first_rows`` up to ``stop_rows`` fill periods of ``lengths`` hours.

    A row covers the interval since the row before it, or only one time step if it follows a gap.
    The time step is a running median, since a station may change how often it reports. A period is
    filled if its rows cover its length to within half a step.
    """
    intervals = pd.Series(np.diff(index.times, prepend=np.nan))
    continues_series = np.diff(index.series, prepend=-1) == 0
    intervals = intervals.where(continues_series)
    windows = intervals.groupby(index.series).rolling(
        _ROWS_FOR_LOCAL_STEP, min_periods=1, center=True
    )
    local_steps = windows.quantile(0.5, interpolation="lower").fillna(index.time_step).to_numpy()

    is_regular = intervals <= _MAX_REGULAR_INTERVAL * local_steps
    hours_before_row = np.append(0, np.where(is_regular, intervals, local_steps).cumsum())
    hours_before_stop = xr.Variable(stop_rows.dims, hours_before_row[stop_rows.values])
    hours_before_first = xr.Variable(first_rows.dims, hours_before_row[first_rows.values])
    hours_covered = hours_before_stop - hours_before_first
    last_step = xr.Variable(stop_rows.dims, local_steps.take(stop_rows.values - 1, mode="clip"))
    return (stop_rows > first_rows) & (abs(hours_covered - lengths) < 0.5 * last_step)


def _reduce_spans(method: str, firsts: Array, stops: Array, values: Array) -> Array:
    """Take a sum, a mean or an extreme over each span of rows. A NaN in a span gives NaN.

    Parameters
    ----------
    method
        CF's cell method.
    firsts, stops : (span,)
        Each span is ``values[..., first:stop]``.
    values : (..., row)
        The observations.

    Returns
    -------
    (..., span)
    """
    # reduceat needs every stop to be a valid index, and also reduces from each stop to the next
    # first. So one row is appended, and every second result is dropped.
    padded = np.concatenate([values, values[..., :1]], axis=-1, dtype=float)
    edges = np.column_stack([firsts, stops]).ravel()
    results = _UFUNC_OF_METHOD[method].reduceat(padded, edges, axis=-1)[..., ::2]
    if method == "mean":
        results = results / np.maximum(stops - firsts, 1)
    return np.asarray(results)


def _circular_mean_of_spans(
    full_turn: float, firsts: Array, stops: Array, directions: Array
) -> Array:
    """Average directions θ over each span of rows, as atan2(Σ sin θ, Σ cos θ).

    ``directions`` has the shape (..., row), in units in which a circle is ``full_turn``. ``firsts``
    and ``stops``, (span,), delimit the spans. The result is (..., span), from 0 up to a full turn.
    """
    radians = directions * (2 * np.pi / full_turn)
    east = _reduce_spans("sum", firsts, stops, np.sin(radians))
    north = _reduce_spans("sum", firsts, stops, np.cos(radians))
    mean_direction = np.arctan2(east, north) * (full_turn / (2 * np.pi))
    # Without rounding, a mean just below zero would wrap to a full turn.
    return np.asarray(np.round(mean_direction, 9) % full_turn)


def _forecasts_verified_by(forecasts: xr.Dataset, observed: xr.DataArray) -> list[Hashable]:
    """Return the names of the forecast variables that may be of the observed quantity.

    They are those with the observations' standard name, or else with their name, or else with their
    units, or else all. If one of them has the observations' name, it is taken alone.
    """
    variables = forecasts.data_vars.variables
    standard_name = observed.attrs.get("standard_name", "")
    units = units_of(observed.variable)
    by_standard_name = [
        name
        for name, variable in variables.items()
        if variable.attrs.get("standard_name") == standard_name
    ]
    by_name = [name for name in variables if name == observed.name]
    by_units = [
        name for name, variable in variables.items() if units and units_of(variable) == units
    ]
    candidates = by_standard_name or by_name or by_units or list(variables)
    return [observed.name] if observed.name in candidates else candidates


def _period_from_bounds(forecasts: xr.Dataset, valid: ValidTime) -> StartAndEnd | None:
    """Read the periods from the CF bounds of the valid time or the lead, if either has any."""
    for name in valid.stated, valid.lead:
        bounds = None if name is None else bounds_of(forecasts, name)
        if bounds is None:
            continue
        coordinate = forecasts.variables[name]
        attrs = coordinate.attrs | bounds.attrs
        if kind_of(bounds) == "number" and "units" in coordinate.encoding:
            # xarray decoded the coordinate and not its bounds, which still need the stored units.
            attrs = {"units": coordinate.encoding["units"]} | attrs
        ends = xr.Variable(bounds.dims, bounds.data, attrs)
        if name == valid.stated:
            times = numeric_times(decoded_times(xr.Dataset({"ends": ends}), "ends"))
        else:
            times = _times_at_leads(forecasts, valid, ends)
        (vertex_dim,) = set(bounds.dims) - set(coordinate.dims)
        return times.min([vertex_dim]), times.max([vertex_dim])
    return None


def _times_at_leads(forecasts: xr.Dataset, valid: ValidTime, leads: xr.Variable) -> xr.Variable:
    """Return the valid times that other ``leads`` would give the forecasts, in hours since 1970."""
    if valid.issue is not None:
        issue_times = decoded_times(forecasts, valid.issue)
        return numeric_times(add_lead(issue_times, valid.lead, leads))
    # With no issue time, the valid time is moved by the difference between the two leads.
    forecast_leads = forecasts.variables[valid.lead]
    plus_forecast_lead = numeric_times(add_lead(valid.times, valid.lead, forecast_leads))
    plus_other_lead = numeric_times(add_lead(valid.times, valid.lead, leads))
    return numeric_times(valid.times) + (plus_other_lead - plus_forecast_lead)


def _period_without_bounds(
    forecasts: xr.Dataset, valid: ValidTime, interval: float | None
) -> tuple[StartAndEnd | None, str]:
    """Infer periods that end at the valid time and start at the previous lead.

    ``interval`` is the one in ``cell_methods``, in hours. In CF it is the time between the samples
    that were reduced, but it is often used for the period itself. So it is taken for the period if
    it is no shorter than the step between leads. With a single lead and no interval, the period is
    the median step between valid times.

    Returns
    -------
    ends : tuple or None
        Each period's start and end, or None if they cannot be inferred.
    caveat : str
        Part of a warning if the inference is uncertain, and otherwise "".
    """
    end = numeric_times(valid.times)
    start = _times_at_previous_lead(forecasts, valid)
    if start is None and interval is None:
        steps = np.diff(np.unique(end.values[np.isfinite(end.values)]))
        if steps.size:
            start = end - float(np.median(steps))
    if interval and (start is None or interval >= float((end - start).min()) - _ROUNDING_HOURS):
        return (end - interval, end), ""
    if start is None:
        return None, ""

    coordinates = [
        forecasts.variables[name] for name in (valid.stated, valid.lead) if name is not None
    ]
    if interval:
        reason = "has an interval that is shorter"
    elif any("bounds" in (variable.encoding | variable.attrs) for variable in coordinates):
        reason = "has lost its bounds"
    else:
        return (start, end), ""
    return (start, end), f"was taken from one lead to the next, though it {reason}."


def _times_at_previous_lead(forecasts: xr.Dataset, valid: ValidTime) -> xr.Variable | None:
    """Return the valid time of the lead before each forecast's, in hours since 1970.

    The first lead's period is as long as the second's, but starts no earlier than the issue time if
    that lead is positive. The result is None if there are not two leads, or if they are text.
    """
    if valid.lead is None or kind_of(forecasts.variables[valid.lead]) == "category":
        return None
    lead = unwrapped(forecasts.variables[valid.lead].to_base_variable().compute())
    distinct_leads = np.unique(lead.values[~pd.isna(lead.values)])
    if distinct_leads.size < 2:
        return None
    first, second = distinct_leads[:2]
    zero = first - first  # in the leads' type, which may be a timedelta
    before_first = first - (second - first)
    if first > zero:
        before_first = max(before_first, zero)
    shifted_leads = np.append(before_first, distinct_leads)
    previous_leads = shifted_leads[distinct_leads.searchsorted(lead.values)]
    return _times_at_leads(forecasts, valid, lead.copy(data=previous_leads))
