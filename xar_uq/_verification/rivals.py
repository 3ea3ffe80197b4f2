"""Compute the CRPS at each point of a rival, which is what ``verify(against=...)`` is given.

The report compares that with the verified model's CRPS, point by point. A rival may be another
fitted model, a deterministic forecast, an ensemble, or a set of percentiles. An ensemble is scored
as its members stand, by E|X − y| − ½ E|X − X′| (Gneiting and Raftery, 2007), which for a
deterministic forecast is the absolute error. Results stay lazy if the data are.
"""

from functools import partial
from typing import Any

import xarray as xr

from xar_uq._arguments.arrays import (
    Errors,
    convert_pint_units,
    match_to_data_and_errors,
    numeric_argument,
)
from xar_uq._base.arrays import Array
from xar_uq._base.errors import quoted_list
from xar_uq._forecast.hindcast import KnownErrors, parameters_at
from xar_uq._forecast.pairing import bind_errors, forecast_if_needed
from xar_uq._forecast.predictor import Predictor
from xar_uq._maths import members
from xar_uq._maths.distributions.directions import wrapped
from xar_uq._maths.distributions.latent import Parameters
from xar_uq._roles.ensembles import classify_reference_dims, percentile_levels
from xar_uq._roles.role import Role
from xar_uq._samples.schema import Points
from xar_uq._samples.target_from_errors import require_within_bounds
from xar_uq._stages.contract.links import LinkChain
from xar_uq._values.kinds import check_units, value_units
from xar_uq._values.pointwise import (
    apply_pointwise,
    cleaned,
    cleaned_with_warnings,
    reduce_over_dims,
)
from xar_uq._values.unwrapping import unwrapped_array
from xar_uq._verification.rival_errors import VerifiedModel, rival_errors


def distribution_columns(
    predictor: Predictor, points: Points, errors: Errors, forecast: object
) -> dict[Any, xr.Variable]:
    """The parameters of a model's distribution at each point, such as "centre" and "sigma".

    The result also holds "forecast" if the errors' distribution depends on that, as it does under
    bounds, steps or a transform.

    Parameters
    ----------
    predictor : Predictor
        A fitted model: the one that is verified, or its rival.
    points : Points
        The model's inputs in a Dataset.
    errors : Errors
        Observed − forecast on the model's scale, for a model that follows recent errors.
    forecast : object
        The deterministic forecast or its name, or None for the one named in fitting.
    """
    recipe = predictor.recipe
    clean_forecast = forecast_if_needed(predictor, points.ds, errors, forecast)
    known_errors = None
    if recipe.uses_recent_errors or recipe.bounds:
        known_errors = KnownErrors(cleaned(errors.array, errors.cleaner), clean_forecast)
    # No warning of unsupported points is needed, since the report tells of them.
    columns = parameters_at(predictor, points, known_errors, quiet=True)
    if clean_forecast is not None:
        if recipe.bounds and known_errors:
            require_within_bounds(recipe.bounds, clean_forecast, known_errors.errors)
        columns["forecast"] = clean_forecast
    return {name: column.variable for name, column in columns.items()}


def rival_crps(rival: Predictor | xr.DataArray, verified: VerifiedModel) -> xr.Variable:
    """The rival's CRPS against the verified model's observations, in the observations' units."""
    if isinstance(rival, Predictor):
        crps = _crps_of_model(rival, verified)
    else:
        crps = _crps_of_array(rival, verified)
    extra_dims = [dim for dim in crps.dims if dim not in verified.errors.array.dims]
    if extra_dims:
        raise ValueError(
            f"What was passed as against varies along {quoted_list(extra_dims)}, and the errors do "
            "not. Select one label of that in the Dataset."
        )
    return crps.variable


def _crps_of_array(rival: xr.DataArray, verified: VerifiedModel) -> xr.DataArray:
    """Score a deterministic forecast, or one with dimensions of members or of percentiles."""
    ds = verified.ds
    errors = verified.errors.array
    target = verified.predictor.schema.target
    observed = verified.observations().assign_coords(errors.coords)
    rival, member_roles = classify_reference_dims(unwrapped_array(rival), observed)
    rival = convert_pint_units(
        numeric_argument(ds, rival, "forecast passed as against"), target.units
    )
    check_units("The forecast passed as against", value_units(rival.variable), target.units)
    rival = cleaned_with_warnings(match_to_data_and_errors(rival, ds, errors, "against"), "against")

    percentile_dims = [dim for dim, role in member_roles.items() if role is Role.PERCENTILE]
    levels = percentile_levels(rival, percentile_dims[0]) if percentile_dims else None
    score = partial(_ensemble_crps, target.period, levels)
    # The labels have been matched, and are dropped so that nothing is aligned again.
    return reduce_over_dims(
        score, xr.DataArray(rival.variable), list(member_roles), xr.DataArray(observed.variable)
    )


def _ensemble_crps(
    period: float | None, levels: Array | None, values: Array, observed: Array
) -> Array:
    """The CRPS, of shape (...), of an ensemble or of a set of percentiles.

    Parameters
    ----------
    period : float or None
        A full turn, if the quantity is a direction.
    levels : (member,) or None
        The percentiles' levels, or None if the values are members.
    values : (..., member)
        The members or the percentiles.
    observed : (...)
        In the same units as the values.
    """
    departures = wrapped(values - observed[..., None], period)
    if levels is not None and levels.size > 1:
        departures = members.from_percentiles(departures, levels, None)
    return members.crps(departures)


def _crps_of_model(rival: Predictor, verified: VerifiedModel) -> xr.DataArray:
    """Score another model on its own errors, or on the observations if it has a transform."""
    errors, forecast, observed = rival_errors(rival, verified)
    subject = f"For the other model, {errors.cleaner.name!r}"
    check_units(subject, value_units(errors.array.variable), rival.schema.units)
    points, errors = bind_errors(rival, verified.ds, errors)
    columns = {"group": points.groups, **distribution_columns(rival, points, errors, forecast)}
    if observed is None or not rival.links.transform:
        outcomes = cleaned(errors.array, errors.cleaner)
    else:
        outcomes = observed
    arrays = (xr.DataArray(variable) for variable in (outcomes.variable, *columns.values()))
    return apply_pointwise(partial(_distribution_crps, rival.links, list(columns)), *arrays)


def _distribution_crps(
    links: LinkChain, names: list[str], outcomes: Array, *arrays: Array
) -> Array:
    """A model's CRPS in one chunk, in which all the arrays broadcast together.

    Parameters
    ----------
    links : LinkChain
        Turns the model's parameters into a distribution.
    names : list of str
        The name of each of ``arrays``: "group", the parameters, and perhaps "forecast".
    outcomes : (...)
        The observations if the model has a transform, and otherwise the errors.
    *arrays : (...)
        The columns that ``names`` lists.
    """
    columns: dict[str, Any] = dict(zip(names, arrays, strict=True))
    groups = columns.pop("group")
    forecast = columns.pop("forecast", 0.0)
    make_distribution = links.at if links.transform else links.of_errors
    return make_distribution(groups, forecast, Parameters(**columns)).crps(outcomes)
