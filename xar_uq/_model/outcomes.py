"""Pair a Dataset's points with the errors against which a model is judged."""

import numbers

import xarray as xr

from xar_uq._base.errors import listing
from xar_uq._model.fitted import Fitted
from xar_uq._samples import oddities, survey
from xar_uq._samples.cleaning import Cleaner, units_of
from xar_uq._samples.labels import (
    Names,
    checked_dataset,
    chosen_dims,
    companion,
    errors_argument,
    numeric_argument,
    require_same_selection,
)
from xar_uq._samples.layout import Layout
from xar_uq._samples.pointwise import cleaned
from xar_uq._samples.schema import Points, check_units
from xar_uq._samples.tiling import Table


def bind_errors(
    fitted: Fitted, ds: xr.Dataset, errors: object
) -> tuple[Points, xr.DataArray, Cleaner]:
    """The points, the errors broadcast over all of them, and the errors' cleaner."""
    array, cleaner = errors_argument(checked_dataset(ds), errors)
    check_units(repr(cleaner.name), units_of(array.variable), fitted.schema.units)
    points = fitted.schema.bind(ds, labelled_like=array)
    missing = {dim: size for dim, size in points.sizes.items() if dim not in array.dims}
    require_same_selection(array, ds, missing, "errors")
    if unstated := [dim for dim in missing if dim in fitted.schema.groups.sizes]:
        raise ValueError(
            f"The model has one fit per {listing(unstated)}, but {cleaner.name!r} does not say "
            "which it belongs to. Give the errors that dimension, or select one label of it."
        )
    labels = {dim: points.coords[dim] for dim in missing if dim in points.coords}
    return points, array.expand_dims(missing).assign_coords(labels), cleaner


def forecast_argument(
    fitted: Fitted, ds: xr.Dataset, forecast: object, errors: xr.DataArray | None = None
) -> tuple[xr.DataArray, xr.DataArray]:
    """A deterministic forecast as it was given, in the right label order, and as clean numbers."""
    if isinstance(forecast, numbers.Real):
        forecast = xr.DataArray(forecast)
    given = numeric_argument(checked_dataset(ds), forecast, "forecast")
    if errors is not None:
        given = companion(given, ds, errors, "the forecast")
    check_units("The forecast", units_of(given.variable), fitted.schema.units)
    return given, cleaned(given)


def layout_for(fitted: Fitted, ds: xr.Dataset, errors: xr.DataArray, dims: Names | None) -> Layout:
    """The rows in the order of the model's clock, or of a guess where that is not pooled here."""
    time, variables = fitted.schema.time, {**errors.coords.variables, **ds.variables}
    along = variables[time].dims if time in variables else (time,)
    usable = len(along) == 1 and along[0] in chosen_dims(dims, errors.dims)
    return Layout.of(ds, errors, dims, time if usable else None)


def inspect(errors: xr.DataArray, cleaner: Cleaner, layout: Layout) -> survey.Survey:
    """Survey the errors, and warn of anything odd in them as fitting does."""
    found = survey.take(Table.of([errors.variable], layout.sizes), layout, [cleaner])
    oddities.warn_of_values({cleaner.name: found.columns[0]})
    oddities.warn_of_derivation(cleaner, found.columns[0], found.sample[0])
    return found
