"""The CRPS at each point of what a model is compared with: a model, a forecast or an ensemble."""

from functools import partial
from typing import Any

import xarray as xr

from xar_uq._arguments.arrays import Errors, companion, in_units, numeric_argument
from xar_uq._base.arrays import Array
from xar_uq._base.errors import listing
from xar_uq._forecast.hindcast import KnownErrors, parameters_at
from xar_uq._forecast.pairing import bind_errors, needed_forecast
from xar_uq._forecast.predictor import Predictor
from xar_uq._maths import members
from xar_uq._maths.distributions.directions import wrapped
from xar_uq._maths.distributions.latent import Parameters
from xar_uq._roles.ensembles import percentile_levels, rival_dimensions
from xar_uq._roles.role import Role
from xar_uq._samples.from_errors import require_within
from xar_uq._samples.schema import Points
from xar_uq._stages.contract.links import LinkChain
from xar_uq._values.kinds import check_units, value_units
from xar_uq._values.pointwise import apply, cleaned, cleaned_aloud, over_dims
from xar_uq._values.unwrapping import unwrapped_array
from xar_uq._verification.rival_errors import Verified, rival_errors


def parts_of(
    predictor: Predictor, points: Points, errors: Errors, forecast: object
) -> dict[Any, xr.Variable]:
    """The parameters of each point's distribution, and the forecast if that depends on it."""
    recipe, found = (
        predictor.recipe,
        needed_forecast(predictor, points.ds, errors, forecast),
    )
    known = None
    if recipe.recent or recipe.bounds:
        known = KnownErrors(cleaned(errors.array, errors.cleaner), found)
    parts = parameters_at(predictor, points, known, quiet=True)  # the report tells of support
    if found is not None:
        if recipe.bounds and known:
            require_within(recipe.bounds, found, known.errors)
        parts["forecast"] = found
    return {name: part.variable for name, part in parts.items()}


def crps_of(rival: Predictor | xr.DataArray, verified: Verified) -> xr.Variable:
    """The rival's CRPS against the same observations."""
    crps = (
        _of_model(rival, verified) if isinstance(rival, Predictor) else _of_array(rival, verified)
    )
    if extra := [dim for dim in crps.dims if dim not in verified.errors.array.dims]:
        raise ValueError(
            f"What was passed as against varies along {listing(extra)}, and the errors do not. "
            "Select one label of that in the Dataset."
        )
    return crps.variable


def _of_array(rival: xr.DataArray, verified: Verified) -> xr.DataArray:
    ds, errors, target = verified.ds, verified.errors.array, verified.predictor.schema.target
    observed = verified.observations().assign_coords(errors.coords)
    rival, extra = rival_dimensions(unwrapped_array(rival), observed)
    array = in_units(numeric_argument(ds, rival, "forecast passed as against"), target.units)
    check_units("The forecast passed as against", value_units(array.variable), target.units)
    array = cleaned_aloud(companion(array, ds, errors, "against"), "against")
    values = xr.DataArray(array.variable)
    levels = next((percentile_levels(array, d) for d in extra if extra[d] is Role.PERCENTILE), None)
    score = partial(_members_crps, target.period, levels)
    return over_dims(score, values, list(extra), xr.DataArray(observed.variable))


def _members_crps(
    period: float | None, levels: Array | None, values: Array, observed: Array
) -> Array:
    """The last axis holds members, or the percentiles at some levels."""
    errors = wrapped(values - observed[..., None], period)
    if levels is not None and levels.size > 1:
        errors = members.from_percentiles(errors, levels, None)
    return members.crps(errors)


def _of_model(rival: Predictor, verified: Verified) -> xr.DataArray:
    errors, forecast, observed = rival_errors(rival, verified)
    subject, units = f"For the other model, {errors.cleaner.name!r}", rival.schema.units
    check_units(subject, value_units(errors.array.variable), units)
    points, errors = bind_errors(rival, verified.ds, errors)
    parts = {"group": points.groups, **parts_of(rival, points, errors, forecast)}
    if observed is None or not rival.links.transform:
        target = cleaned(errors.array, errors.cleaner)
    else:
        target = observed
    arrays = (xr.DataArray(part) for part in (target.variable, *parts.values()))
    return apply(partial(_model_crps, rival.links, list(parts)), *arrays)


def _model_crps(links: LinkChain, names: list[str], target: Array, *arrays: Array) -> Array:
    columns: dict[str, Any] = dict(zip(names, arrays, strict=True))
    distribution = links.at if links.transform else links.of_errors
    return distribution(
        columns.pop("group"), columns.pop("forecast", 0.0), Parameters(**columns)
    ).crps(target)
