"""Assemble a `Forecast` from a fitted model and new data.

The model predicts the centre (the conditional bias) and σ of each point's error, on its own scale.
The centre is added to the deterministic forecast, and the result gets the user's labels and units.
"""

import math
from dataclasses import replace
from functools import partial

import numpy as np
import xarray as xr

from xar_uq._forecast import hindcast
from xar_uq._forecast.forecast import Forecast, PointParameters, Quantity, broadcast_second
from xar_uq._forecast.pairing import names_of_argument
from xar_uq._forecast.predictor import Predictor
from xar_uq._forecast.scenarios import ScenarioSampler
from xar_uq._maths.distributions.directions import Circle
from xar_uq._roles.arranging import Arrangement
from xar_uq._samples.errors import sign
from xar_uq._samples.schema import Points
from xar_uq._stages.contract.links import LinkChain
from xar_uq._values.cf.attributes import (
    as_difference,
    scale_attributes,
)
from xar_uq._values.cf.georeference import Georeference
from xar_uq._values.kinds import units_of, value_units
from xar_uq._values.lookup import named_result
from xar_uq._values.pointwise import apply_pointwise


def predict(
    predictor: Predictor, ds: xr.Dataset, forecast: object, errors: object, arrange: Arrangement
) -> Forecast:
    """Make the `Forecast` of a model at a Dataset's points.

    Parameters
    ----------
    predictor
        The fitted model's contents.
    ds
        Holds the inputs, already laid out by ``arrange``.
    forecast
        The deterministic forecast: a name, a DataArray or a number.
    errors
        For a hindcast, observed − forecast on the model's scale; otherwise None.
    arrange
        What was done to the Dataset, and so must be done to any later argument.
    """
    stored, deterministic = predictor.schema.target.forecast_values(ds, forecast)
    # If the training errors were a − b, then a was the observation and should be no forecast.
    terms = predictor.schema.terms
    if (
        terms
        and predictor.recipe.depends_on_error_sign
        and terms[0] in names_of_argument(ds, forecast)
    ):
        sign.warn_if_reversed(terms, terms[:1])
    points, known_errors = hindcast.points_and_errors(predictor, ds, errors, stored)
    parameters = hindcast.parameters_at(predictor, points, known_errors)
    sampler = ScenarioSampler.of(predictor, points, is_hindcast=known_errors is not None)
    return _assemble(predictor, points, parameters, stored, deterministic, arrange, sampler)


def static_forecast(predictor: Predictor, points: Points, forecast: object) -> Forecast:
    """Make a `Forecast` without recent errors, scenarios or warnings, as a grid needs it.

    ``forecast`` is the deterministic forecast, as a name or a number.
    """
    stored, deterministic = predictor.schema.target.forecast_values(points.ds, forecast)
    parameters = predictor.parameters(points, predictor.learned_parameters, quiet=True)
    return _assemble(predictor, points, parameters, stored, deterministic, Arrangement(), None)


def _assemble(
    predictor: Predictor,
    points: Points,
    parameters: dict[str, xr.DataArray],
    stored: xr.DataArray,
    deterministic: xr.DataArray,
    arrange: Arrangement,
    sampler: ScenarioSampler | None,
) -> Forecast:
    """Put a `Forecast` together from each point's parameters.

    ``stored`` is the deterministic forecast with its own dtype and attributes, and
    ``deterministic`` is that forecast as clean numbers on the model's scale.
    """
    target = predictor.schema.target
    mu = apply_pointwise(np.add, parameters.get("centre", points.zeros()), deterministic)
    sigma = parameters["sigma"]
    if sigma.dims != mu.dims or sigma.chunks != mu.chunks:  # other libraries pair by position
        sigma = apply_pointwise(broadcast_second, mu, sigma)

    forecast_units = value_units(stored.variable)
    sigma_units = predictor.schema.units or forecast_units
    mu = named_result(mu, "mu", "centre of the forecast", forecast_units or sigma_units)
    long_name = "standard deviation of the forecast" + target.scale_suffix
    sigma = named_result(sigma, "sigma", long_name, sigma_units).assign_coords(mu.coords)
    sigma = as_difference(sigma, is_transformed=bool(target.transform))

    # mu and σ are on the scale of any transform, and every other result is not.
    units = target.units if target.transform else units_of(mu.variable)
    error_units = target.units if target.transform else sigma_units
    names = target.observed, *target.forecast_variables
    sources = [stored, *(points.ds[name] for name in names if name in points.ds.data_vars)]
    quantity = Quantity(
        is_dated=stored.dtype.kind == "M",
        shape=predictor.recipe.shape,
        units=units,
        error_units=error_units,
        bounds=target.possible.bounds,
        arrange=arrange,
        value_attrs=scale_attributes(sources, units),
        georeference=Georeference.of(points.ds, *sources),
    )
    point_parameters = PointParameters(xr.DataArray(points.groups), deterministic, parameters)
    compute_support = partial(predictor.support.at, points)
    links = _with_range_of_directions(predictor.links, deterministic)
    return Forecast(mu, sigma, links, point_parameters, quantity, sampler, compute_support)


def _with_range_of_directions(links: LinkChain, deterministic: xr.DataArray) -> LinkChain:
    """Guess whether directions run from 0 or from −180°, for an older file that does not say."""
    circle = links.circle
    if not (circle and math.isnan(circle.start or 0)):
        return links
    has_negatives = not deterministic.chunks and bool((deterministic < 0).any())
    start = -circle.period / 2 if has_negatives else 0.0
    return replace(links, circle=Circle(circle.period, start))
