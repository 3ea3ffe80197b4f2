"""Reduce observations over the period for which a forecast is a sum, a mean or an extreme."""

from collections.abc import Hashable
from dataclasses import replace
from functools import partial
from typing import NamedTuple

import numpy as np
import xarray as xr

from xar_uq._archive.lookup import Record, over_rows, taken
from xar_uq._archive.observations import Observations
from xar_uq._archive.places import Places
from xar_uq._archive.valid_time import ValidTime, clock_values, plain_times, shifted
from xar_uq._base.arrays import Array
from xar_uq._base.errors import listing, warn
from xar_uq._roles.archive import bounds_of
from xar_uq._roles.metadata import Metadata
from xar_uq._values.kinds import kind_of, units_of

_REDUCTIONS = {"sum": np.add, "mean": np.add, "maximum": np.maximum, "minimum": np.minimum}
_FINER = 0.75  # observations are finer if their step is under this share of the period


class Period(NamedTuple):
    """CF's name of the reduction, and each forecast's period in hours since 1970."""

    method: str
    start: xr.Variable
    end: xr.Variable


def period_of(
    forecasts: xr.Dataset, valid: ValidTime, observed: Observations, step: float
) -> Period | None:
    """None unless the forecast is declared over a period that is longer than the ``step``."""
    names = _counterparts(forecasts, observed.values)
    declared = {name: Metadata.of(forecasts, name) for name in names}
    declared = {name: cf for name, cf in declared.items() if cf.method in _REDUCTIONS}
    if not declared or kind_of(valid.times) != "time" or observed.values.dtype.kind in "mM":
        return None
    name, metadata = next(iter(declared.items()))
    ends = _by_bounds(forecasts, valid) or _by_length(forecasts, valid, metadata.interval)
    if ends is None or not step < _FINER * float((ends[1] - ends[0]).max()):
        return None

    if len({(cf.method, cf.interval) for cf in declared.values()}) > 1:
        kinds = ", ".join(f"{name!r} is {cf.period}" for name, cf in declared.items())
        raise ValueError(
            f"The observations must be reduced as the forecast is, but {kinds}. Give the "
            "observations the name or the standard_name of their forecast, or pair that alone."
        )
    if others := [other for other in names if Metadata.of(forecasts, other).method == "point"]:
        warn(
            f"The observations were reduced as {name!r} is, {metadata.period}. If they belong to "
            f"{listing(others)}, give them that variable's name or standard_name."
        )
    return Period(str(metadata.method), *ends)


def reduced(
    record: Record, period: Period, valid: xr.Variable, observed: Observations, places: Places
) -> xr.Variable:
    """NaN for a period that lacks any of its observations. ``valid`` is in hours since 1970."""
    if observed.time_bounds is not None:
        bounds = clock_values(observed.time_bounds.transpose(observed.time_dim, ...)).values
        record = replace(record, times=bounds.mean(axis=1)[record.source])
    # An observation is stamped at the end of its own period, unless forecasts are at their start.
    side = "left" if bool((valid == period.start).all()) else "right"
    first, stop = (record.insertion_points(end, places.series, side) for end in period[1:])
    expected = np.floor((period.end - period.start) / record.step + 0.25)
    is_complete = (stop - first >= expected) & (stop > first)

    spans = (first * (record.times.size + 1) + stop).where(is_complete, -1)
    distinct, codes = np.unique(spans.values, return_inverse=True)
    rows = xr.Variable(spans.dims, codes.reshape(spans.shape)).where(is_complete, -1)
    reduce = partial(
        _reduce, period.method, *np.divmod(distinct.clip(min=0), record.times.size + 1)
    )
    values = over_rows(reduce, record.values, [float], distinct.size)
    return taken(values, rows, places.along)


def _reduce(method: str, firsts: Array, stops: Array, values: Array) -> Array:
    """Over each span of rows along the last axis. A NaN in a span makes its result NaN."""
    padded = np.concatenate([values, values[..., :1]], axis=-1, dtype=float)
    edges = np.column_stack([firsts, stops]).ravel()
    results = _REDUCTIONS[method].reduceat(padded, edges, axis=-1)[..., ::2]
    return np.asarray(results / np.maximum(stops - firsts, 1) if method == "mean" else results)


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


def _by_bounds(forecasts: xr.Dataset, valid: ValidTime) -> tuple[xr.Variable, xr.Variable] | None:
    for name in valid.stated, valid.lead:
        if name is None or (bounds := bounds_of(forecasts, name)) is None:
            continue
        variable = forecasts.variables[name]
        ends = xr.Variable(bounds.dims, bounds.data, variable.attrs)
        if name == valid.stated:
            times = clock_values(plain_times(xr.Dataset({"ends": ends}), "ends"))
        elif valid.issue is not None:
            times = clock_values(shifted(plain_times(forecasts, valid.issue), name, ends))
        else:
            before = shifted(valid.times, name, (ends - variable).copy(deep=False))
            times = clock_values(before)
        (dim,) = set(bounds.dims) - set(variable.dims)
        return times.min([dim]), times.max([dim])
    return None


def _by_length(
    forecasts: xr.Dataset, valid: ValidTime, hours: float | None
) -> tuple[xr.Variable, xr.Variable] | None:
    """Without bounds, a period ends at the valid time. By default it starts at the one before."""
    end = clock_values(valid.times)
    if hours is None:
        lead_dims = forecasts.variables[valid.lead].dims if valid.lead is not None else ()
        one_run = end.isel({dim: 0 for dim in end.dims if dim not in lead_dims})
        steps = np.diff(np.unique((one_run if one_run.size > 1 else end).values))
        if not (steps := steps[np.isfinite(steps)]).size:
            return None
        hours = float(np.median(steps))
    return end - hours, end
