"""What the errors and the deterministic forecast show of the target: units, steps and angles."""

from collections.abc import Hashable
from dataclasses import replace
from functools import partial

import numpy as np
import xarray as xr

from xar_uq._arguments.arrays import (
    Errors,
    check_forecast_units,
    companion,
    name_argument,
    numeric_argument,
)
from xar_uq._base.arrays import Array
from xar_uq._chunks.windows import spread_over, windows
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
from xar_uq._values.pointwise import apply, cleaned
from xar_uq._values.unwrapping import unwrapped

_POINTS_FOR_LEVELS = 200_000  # enough to meet the rare levels of a storm


def completed(
    target: Target, ds: xr.Dataset, errors: Errors, step: StepSize, periods: Periods
) -> Target:
    """The target with what was not known before the errors were read."""
    forecast = None if target.forecast is None else _forecast_name(ds, target.forecast, errors)
    is_continuous = target.transform or target.is_dated
    is_bounded = target.possible.bounds != Bounds()
    levels = None if is_continuous else _levels_of(ds, forecast, errors, step)
    return replace(
        target,
        forecast=forecast,
        units=target.units if target.transform else value_units(errors.array.variable),
        levels=levels and levels.ending_at(target.possible.bounds),
        turn=target.turn or (None if is_bounded else turn_of(ds, forecast, errors, periods)),
        point_dims=errors.array.dims,
    )


def _forecast_name(ds: xr.Dataset, forecast: object, errors: Errors) -> Hashable:
    given: Hashable = name_argument(ds, forecast, "forecast")
    if given in errors.names:
        raise ValueError(f"{given!r} holds the errors, so it cannot also be the forecast.")
    array = numeric_argument(ds, given, "forecast", ["duration", "time"])
    require_dims(companion(array, ds, errors.array, "the forecast"), errors.array.dims, "forecast")
    return given


def unpacked_onto(
    bounds: Bounds, ds: xr.Dataset, stored: xr.DataArray, forecast: xr.DataArray, errors: Errors
) -> xr.DataArray:
    """Move the forecast within the rounding of any packing, to put an observation on a bound."""
    variables = [stored.variable, errors.array.variable]
    variables += [ds.variables[n] for n in {*errors.names, *errors.operands} & set(ds.variables)]
    steps = {
        abs(float(np.ravel((v.attrs | v.encoding).get("scale_factor", 0))[0])) for v in variables
    }
    if not any(steps):
        return forecast
    slack = (max(steps) + max(steps - {0, max(steps)}, default=max(steps))) / 2
    return apply(partial(_onto, bounds, slack), forecast, cleaned(errors.array, errors.cleaner))


def _onto(bounds: Bounds, slack: float, forecast: Array, errors: Array) -> Array:
    for bound in bounds:
        forecast = np.where(np.abs(forecast + errors - bound) < slack, bound - errors, forecast)
    return forecast


def checked_forecast(
    ds: xr.Dataset, name: Hashable, errors: Errors, bounds: Bounds | None
) -> xr.Variable:
    """The forecast as clean numbers, once it is known to suit any bounds."""
    array = numeric_argument(ds, name, "forecast", ["duration", "time"])
    if bounds and (errors.period or array.dtype.kind == "M"):
        kind = "Directions" if errors.period else "Dates"
        raise ValueError(f"{kind} cannot have bounds. Fit {name!r} without bounds=.")
    check_forecast_units(array, value_units(errors.array.variable), "in the errors")
    forecast = cleaned(companion(array, ds, errors.array, "the forecast"))
    if bounds:
        forecast = unpacked_onto(bounds, ds, array, forecast, errors)
        require_within(bounds, forecast, cleaned(errors.array, errors.cleaner))
    return forecast.variable


def _levels_of(
    ds: xr.Dataset, name: Hashable, errors: Errors, step: float | str | None
) -> Levels | None:
    """The steps that were stated, or else any that the observations keep to."""
    if not isinstance(step, str):
        return None if step is None else Levels.every(step)
    if name is None or ds[name].dtype.kind in "mM":
        return None
    forecast = companion(numeric_argument(ds, name, "forecast"), ds, errors.array, "the forecast")
    variables = [cleaned(errors.array, errors.cleaner).variable, cleaned(forecast).variable]
    values, forecasts = spread_over(variables, _POINTS_FOR_LEVELS)
    known = np.isfinite(values + forecasts)
    return Levels.seen_in((values + forecasts)[known], values[known]) if known.any() else None


def turn_of(ds: xr.Dataset, forecast: Hashable, errors: Errors, periods: Periods) -> Circle | None:
    """If directions are forecast, as the observations or else the named forecast show."""
    name = errors.operands[0] if errors.period else forecast
    if name is None or kind_of(variable := unwrapped(ds[name].variable)) != "number":
        return None
    if not (period := errors.period or periods.get(str(name), direction_period(variable))):
        return None
    values = with_nan(Cleaner.of(str(name), variable), *next(windows([variable])))
    low, high = np.nanquantile(np.append(values, 0), [0.01, 0.99]) / period
    if not errors.period and (high - low > 1.5 or periods.get(str(name), 1) is None):
        return None
    # Latitudes and pitch angles are in degrees too, but keep to half a turn.
    halved = (low >= -0.01 and high <= 0.51) or max(-low, high) <= 0.26
    if halved and not any(periods.get(str(own)) for own in (name, *errors.operands)):
        return Circle(period, None) if errors.period else None
    return Circle(period, -period / 2 if low < -0.01 and high <= 0.51 else 0.0)


def require_within(bounds: Bounds, forecast: xr.DataArray, errors: xr.DataArray) -> None:
    """Refuse observations beyond the bounds. Both arrays are clean."""
    if count := int(apply(bounds.are_passed, forecast, errors, dtype=bool).sum()):
        observed = apply(np.add, forecast, errors)
        raise ValueError(
            f"{count:,} observation{'s lie' if count > 1 else ' lies'} beyond the bounds "
            f"({bounds.low:.9g}, {bounds.high:.9g}): forecast + error runs from "
            f"{float(observed.min()):.9g} to {float(observed.max()):.9g}. Check that errors are "
            "observed − forecast, then widen the bounds, or clip or mask those observations."
        )
