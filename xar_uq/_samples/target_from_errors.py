"""Learn from the errors and the deterministic forecast what kind of quantity is being forecast.

A model's `Target` describes that quantity. Some of it is known only once the errors are read, from
observed = forecast + error: its units, whether it is reported in steps (as Kp is), and whether it
is a direction. This module fills those in before a fit, and checks that the observations keep
within any bounds.
"""

from collections.abc import Hashable
from dataclasses import replace
from functools import partial

import numpy as np
import xarray as xr

from xar_uq._arguments.arrays import (
    Errors,
    check_forecast_units,
    match_to_data_and_errors,
    name_argument,
    numeric_argument,
)
from xar_uq._base.arrays import Array
from xar_uq._chunks.windows import read_evenly_spaced, sample_windows
from xar_uq._maths.distributions.bounds import Bounds
from xar_uq._maths.distributions.directions import Circle
from xar_uq._maths.distributions.levels import Levels
from xar_uq._roles.criteria import direction_period
from xar_uq._samples.errors.subtraction import Periods
from xar_uq._stages.contract.options import StepSize
from xar_uq._target.target import Target
from xar_uq._values.categories import with_nan
from xar_uq._values.cleaning import Cleaner
from xar_uq._values.kinds import kind_of, value_units
from xar_uq._values.lookup import require_dims
from xar_uq._values.pointwise import apply_pointwise, cleaned
from xar_uq._values.unwrapping import unwrapped

_POINTS_FOR_LEVELS = 200_000  # enough to meet the rare levels of a storm
_MAX_TURNS = 1.5  # values that span more periods than this are no directions
# Zero, a quarter turn and half a turn, in turns, each with a slight allowance for overshooting.
_ZERO = -0.01
_QUARTER_TURN = 0.26
_HALF_TURN = 0.51


def complete_target(
    target: Target, ds: xr.Dataset, errors: Errors, step: StepSize, periods: Periods
) -> Target:
    """Give a target the units, steps, period and dimensions that the errors show.

    Parameters
    ----------
    target
        What was known of the forecast quantity beforehand.
    ds
        Holds the deterministic forecast, if the target names one.
    errors
        Observed − forecast.
    step
        The step in which observations are reported, "auto" to look for one, or None.
    periods
        By a variable's name, the period that the user stated for it.
    """
    forecast = None if target.forecast is None else _forecast_name(ds, target.forecast, errors)
    bounds = target.possible.bounds
    is_continuous = target.transform or target.is_dated
    levels = None if is_continuous else _reporting_levels(ds, forecast, errors, step)
    if levels:
        levels = levels.ending_at(bounds)
    circle = target.circle
    if not circle and bounds == Bounds():  # a bounded quantity is no direction
        circle = find_direction_range(ds, forecast, errors, periods)
    return replace(
        target,
        forecast=forecast,
        units=target.units if target.transform else value_units(errors.array.variable),
        levels=levels,
        circle=circle,
        point_dims=errors.array.dims,
    )


def _forecast_name(ds: xr.Dataset, forecast: object, errors: Errors) -> Hashable:
    """Read ``forecast=`` as a variable's name, and check that the variable suits the errors."""
    name: Hashable = name_argument(ds, forecast, "forecast")
    if name in errors.names:
        raise ValueError(f"{name!r} holds the errors, so it cannot also be the forecast.")
    array = numeric_argument(ds, name, "forecast", ["duration", "time"])
    array = match_to_data_and_errors(array, ds, errors.array, "the forecast")
    require_dims(array, errors.array.dims, "forecast")
    return name


def snap_packed_forecast(
    bounds: Bounds, ds: xr.Dataset, stored: xr.DataArray, forecast: xr.DataArray, errors: Errors
) -> xr.DataArray:
    """Adjust the forecast so that an observation that packing has moved off a bound is on it again.

    Packing into integers rounds the forecast and the error, so their sum may just miss the bound.

    Parameters
    ----------
    bounds
        The least and the greatest possible observation.
    ds
        Holds any variables that the errors came from.
    stored
        The forecast as it is stored, with its ``scale_factor`` if it has one.
    forecast
        The forecast as clean numbers, in the observations' units.
    errors
        Observed − forecast.
    """
    source_names = {*errors.names, *errors.operands} & set(ds.variables)
    variables = [stored.variable, errors.array.variable]
    variables += [ds.variables[name] for name in source_names]
    steps = {_packing_step(variable) for variable in variables}
    if not any(steps):
        return forecast
    # Each of two packed terms is off by up to half its step.
    coarsest = max(steps)
    next_coarsest = max(steps - {0, coarsest}, default=coarsest)
    tolerance = (coarsest + next_coarsest) / 2
    error_values = cleaned(errors.array, errors.cleaner)
    return apply_pointwise(partial(_snap_to_bounds, bounds, tolerance), forecast, error_values)


def _packing_step(variable: xr.Variable) -> float:
    """The size of a variable's ``scale_factor``, or zero if the variable was never packed."""
    scale_factor = (variable.attrs | variable.encoding).get("scale_factor", 0)
    return abs(float(np.ravel(scale_factor)[0]))


def _snap_to_bounds(bounds: Bounds, tolerance: float, forecast: Array, errors: Array) -> Array:
    """Move each (point,) forecast so that forecast + error is on a bound, if it nearly is."""
    for bound in bounds:
        is_near = np.abs(forecast + errors - bound) < tolerance
        forecast = np.where(is_near, bound - errors, forecast)
    return forecast


def checked_forecast(
    ds: xr.Dataset, name: Hashable, errors: Errors, bounds: Bounds | None
) -> xr.Variable:
    """Read the named forecast as clean numbers, and refuse observations beyond any bounds."""
    array = numeric_argument(ds, name, "forecast", ["duration", "time"])
    if bounds and (errors.period or array.dtype.kind == "M"):
        kind = "Directions" if errors.period else "Dates"
        raise ValueError(f"{kind} cannot have bounds. Fit {name!r} without bounds=.")
    check_forecast_units(array, value_units(errors.array.variable), "in the errors")
    forecast = cleaned(match_to_data_and_errors(array, ds, errors.array, "the forecast"))
    if bounds:
        forecast = snap_packed_forecast(bounds, ds, array, forecast, errors)
        require_within_bounds(bounds, forecast, cleaned(errors.array, errors.cleaner))
    return forecast.variable


def _reporting_levels(
    ds: xr.Dataset, forecast_name: Hashable, errors: Errors, step: float | str | None
) -> Levels | None:
    """The levels to which observations are rounded: by a stated step, or for "auto" as seen."""
    if step is None:
        return None
    if not isinstance(step, str):
        return Levels.every(step)
    if forecast_name is None or ds[forecast_name].dtype.kind in "mM":
        return None
    forecast = numeric_argument(ds, forecast_name, "forecast")
    forecast = match_to_data_and_errors(forecast, ds, errors.array, "the forecast")
    variables = [cleaned(errors.array, errors.cleaner).variable, cleaned(forecast).variable]
    error_values, forecast_values = read_evenly_spaced(variables, _POINTS_FOR_LEVELS)
    observations = error_values + forecast_values
    is_present = np.isfinite(observations)
    if not is_present.any():
        return None
    return Levels.seen_in(observations[is_present], error_values[is_present])


def find_direction_range(
    ds: xr.Dataset, forecast: Hashable, errors: Errors, periods: Periods
) -> Circle | None:
    """Find the period and the start of the range of directions; None if the target is no direction.

    The observations decide if the errors were wrapped as a difference of directions. Otherwise the
    variable named ``forecast`` does. ``periods`` holds the periods that the user stated, by name.
    """
    name = errors.operands[0] if errors.period else forecast
    if name is None:
        return None
    variable = unwrapped(ds[name].variable)
    if kind_of(variable) != "number":
        return None
    period = errors.period or periods.get(str(name), direction_period(variable))
    if not period:
        return None

    (stored,) = next(sample_windows([variable]))
    values = with_nan(Cleaner.of(str(name), variable), stored)
    # In turns. The added zero keeps the quantiles finite if every value is missing.
    low, high = np.nanquantile(np.append(values, 0), [0.01, 0.99]) / period
    is_stated_aperiodic = periods.get(str(name), 1) is None
    if not errors.period and (high - low > _MAX_TURNS or is_stated_aperiodic):
        return None

    # Pitch angles (0° to 180°) and latitudes (±90°) are in degrees too, but keep to half a turn.
    is_like_pitch_angle = low >= _ZERO and high <= _HALF_TURN
    is_like_latitude = max(-low, high) <= _QUARTER_TURN
    is_stated_periodic = any(periods.get(str(source)) for source in (name, *errors.operands))
    if (is_like_pitch_angle or is_like_latitude) and not is_stated_periodic:
        return Circle(period, None) if errors.period else None
    is_centred_on_zero = low < _ZERO and high <= _HALF_TURN
    return Circle(period, -period / 2 if is_centred_on_zero else 0.0)


def require_within_bounds(bounds: Bounds, forecast: xr.DataArray, errors: xr.DataArray) -> None:
    """Refuse observations, forecast + error, that lie beyond the bounds.

    Both arrays hold clean numbers in the bounds' units, and broadcast against each other.
    """
    count = int(apply_pointwise(bounds.are_exceeded, forecast, errors, dtype=bool).sum())
    if not count:
        return
    observed = apply_pointwise(np.add, forecast, errors)
    subject = "observations lie" if count > 1 else "observation lies"
    raise ValueError(
        f"{count:,} {subject} beyond the bounds "
        f"({bounds.low:.9g}, {bounds.high:.9g}): forecast + error runs from "
        f"{float(observed.min()):.9g} to {float(observed.max()):.9g}. Check that errors are "
        "observed − forecast, then widen the bounds, or clip or mask those observations."
    )
