"""Pair a Dataset's points with the errors against which a model is judged."""

import datetime
import math
import numbers

import numpy as np
import xarray as xr

from xar_uq._base.errors import listing
from xar_uq._model.fitted import Fitted
from xar_uq._samples import oddities, survey
from xar_uq._samples.arguments import (
    Errors,
    companion,
    errors_argument,
    numeric_argument,
    pint_conversion,
)
from xar_uq._samples.kinds import are_hours, check_units, units_of, value_units
from xar_uq._samples.labels import Names, checked_dataset, chosen_dims, require_same_selection
from xar_uq._samples.layout import Layout
from xar_uq._samples.pointwise import cleaned_aloud
from xar_uq._samples.schema import Points
from xar_uq._samples.symptoms import may_hide_fills, warn_of_derivation
from xar_uq._samples.tiling import Table
from xar_uq._samples.unwrapping import plain_array

_SCALARS = numbers.Real, np.datetime64, np.timedelta64, datetime.datetime, datetime.timedelta


def errors_for(fitted: Fitted, ds: xr.Dataset, errors: object, *, insist: bool = False) -> Errors:
    """The errors, read with the periods and in the units of fitting."""
    if isinstance(errors, Errors):
        return errors
    periods = {item.name: item.period for item in fitted.schema.inputs if item.period}
    found = errors_argument(
        checked_dataset(ds), errors, periods, fitted.schema.units, insist=insist
    )
    check_units(repr(found.cleaner.name), units_of(found.array.variable), fitted.schema.units)
    return found


def with_hidden_fills(
    fitted: Fitted, ds: xr.Dataset, argument: object, errors: Errors, found: survey.Survey
) -> Errors | None:
    """Lazy errors repaired after all, if their survey gives reason to seek their operands."""
    if not may_hide_fills(errors, found):
        return None
    again = errors_for(fitted, ds, argument, insist=True)
    return again if again.operands else None


def bind_errors(fitted: Fitted, ds: xr.Dataset, errors: Errors) -> tuple[Points, Errors]:
    """The points, and the errors broadcast over all of them."""
    array, cleaner = errors.array, errors.cleaner
    points = fitted.schema.bind(ds, labelled_like=array)
    missing = {dim: size for dim, size in points.sizes.items() if dim not in array.dims}
    require_same_selection(array, ds, missing, "errors")
    if unstated := [dim for dim in missing if dim in fitted.schema.groups.sizes]:
        raise ValueError(
            f"The model has one fit per {listing(unstated)}, but {cleaner.name!r} does not say "
            "which it belongs to. Give the errors that dimension, or select one label of it."
        )
    labels = {dim: points.coords[dim] for dim in missing if dim in points.coords}
    broadcast = array.expand_dims(missing).assign_coords(labels) if missing else array
    return points, errors._replace(array=broadcast)


def forecast_argument(
    fitted: Fitted, ds: xr.Dataset, forecast: object, errors: xr.DataArray | None = None
) -> tuple[xr.DataArray, xr.DataArray]:
    """A deterministic forecast as it was given, in the right label order, and as clean numbers."""
    if isinstance(forecast, _SCALARS) or hasattr(forecast, "magnitude"):
        forecast = plain_array(forecast, "forecast")
    times = ["duration", "time"] * are_hours(fitted.schema.units)
    given = numeric_argument(checked_dataset(ds), forecast, "forecast", times)
    if errors is not None:
        given = companion(given, ds, errors, "the forecast")
    # A forecast in °C suits errors in K, and is left as it is, as its thresholds will be.
    factor, _ = pint_conversion(given.variable, fitted.schema.units) or (math.nan, 0)
    if not math.isclose(factor, 1):
        check_units("The forecast", value_units(given.variable), fitted.schema.units)
    return given, cleaned_aloud(given, "forecast")


def layout_for(fitted: Fitted, ds: xr.Dataset, errors: xr.DataArray, dims: Names | None) -> Layout:
    """The rows in the order of the model's clock, or of a guess where that is not pooled here."""
    time, variables = fitted.schema.time, {**errors.coords.variables, **ds.variables}
    along = variables[time].dims if time in variables else (time,)
    usable = len(along) == 1 and along[0] in chosen_dims(dims, errors.dims)
    return Layout.of(ds, errors, dims, time if usable else None)


def inspect(errors: Errors, layout: Layout) -> survey.Survey:
    """Survey the errors, and warn of anything odd in them as fitting does."""
    found = survey.take(Table.of([errors.array.variable], layout.sizes), layout, [errors.cleaner])
    oddities.warn_of_values({errors.cleaner.name: found.columns[0]})
    warn_of_derivation(errors, found)
    return found
