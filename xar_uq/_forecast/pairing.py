"""Pair a Dataset's points with the errors against which a model is judged."""

from collections.abc import Hashable
from typing import NamedTuple

import xarray as xr

from xar_uq._arguments.arrays import (
    Errors,
    names_of,
)
from xar_uq._arguments.matching import require_same_selection
from xar_uq._base.errors import listing, warn
from xar_uq._chunks.tiling import Table, require_room
from xar_uq._forecast.predictor import Predictor
from xar_uq._maths.distributions.bounds import Bounds
from xar_uq._roles.role import Role
from xar_uq._roles.time_axis import find_time_axis
from xar_uq._samples.errors import sign
from xar_uq._samples.errors.reading import ErrorSource
from xar_uq._samples.errors.symptoms import glance_at, warn_of_derivation
from xar_uq._samples.from_errors import unpacked_onto
from xar_uq._samples.labels.layout import Layout
from xar_uq._samples.rows import survey
from xar_uq._samples.rows.survey import Survey
from xar_uq._samples.schema import Points
from xar_uq._values import census
from xar_uq._values.kinds import check_units, units_of
from xar_uq._values.lookup import Names, checked_dataset, pooled_dims, require_dims
from xar_uq._values.pointwise import cleaned_aloud


def errors_argument(predictor: Predictor, ds: xr.Dataset, errors: object) -> object:
    """The errors on the model's scale."""
    return predictor.schema.target.read_errors(checked_dataset(ds), errors)[0]


def source_for(predictor: Predictor, ds: xr.Dataset, errors: object) -> ErrorSource:
    """The errors, to be read with the periods and in the units of fitting."""
    periods = {item.name: item.period for item in predictor.schema.inputs if item.period}
    return ErrorSource(checked_dataset(ds), errors, periods, predictor.schema.units)


def checked_errors(source: ErrorSource, *, search_lazy: bool = False) -> Errors:
    found = source.read(search_lazy=search_lazy)
    check_units(repr(found.cleaner.name), units_of(found.array.variable), source.units)
    return found


def check_sign(predictor: Predictor, ds: xr.Dataset, errors: Errors, forecast: object) -> None:
    """For a forecast that is not symmetric about the deterministic one."""
    known = [*named(ds, forecast), predictor.schema.target.forecast]
    terms = sign.terms_of(ds, errors)
    if terms and terms[::-1] == tuple(predictor.schema.terms or ()):
        warn(
            f"The errors are {terms[0]} − {terms[1]} here, and had the other sign in fitting. "
            "Take both as observed − forecast."
        )
    else:
        sign.warn_if_reversed(terms, known)


def named(ds: xr.Dataset, given: object) -> list[Hashable]:
    """The name under which an argument stands in the Dataset, if it does."""
    if isinstance(given, xr.DataArray):
        return names_of(ds, given)
    return [given] if isinstance(given, str) else []


def bind_errors(predictor: Predictor, ds: xr.Dataset, errors: Errors) -> tuple[Points, Errors]:
    """The points, and the errors broadcast over all of them."""
    array, cleaner = errors.array, errors.cleaner
    points = predictor.schema.bind(ds, labelled_like=array)
    missing = {dim: size for dim, size in points.sizes.items() if dim not in array.dims}
    require_same_selection(array, ds, missing, "errors")
    if unstated := [dim for dim in missing if dim in predictor.schema.groups.sizes]:
        raise ValueError(
            f"The model has one fit per {listing(unstated)}, but {cleaner.name!r} does not say "
            "which it belongs to. Give the errors that dimension, or select one label of it."
        )
    if missing and not (array.chunks or points.template.chunks):
        require_room({**points.sizes, **array.sizes})
    labels = {dim: points.coords[dim] for dim in missing if dim in points.coords}
    broadcast = array.expand_dims(missing).assign_coords(labels) if missing else array
    return points, errors._replace(array=broadcast)


def known_errors(
    predictor: Predictor, ds: xr.Dataset, errors: object, *, search_lazy: bool = False
) -> tuple[Points, Errors, xr.DataArray]:
    """The points, their errors, and those as numbers: NaN where unknown, and lazy if they were."""
    source = source_for(predictor, ds, errors)
    given = checked_errors(source, search_lazy=search_lazy)
    points, given = bind_errors(predictor, ds, given)
    if predictor.recipe.minds_sign and not given.array.chunks:
        check_sign(predictor, ds, given, None)
    if not given.operands:
        glance_at(given.array)
    return points, given, cleaned_aloud(given.array, "errors", given.cleaner)


def needed_forecast(
    predictor: Predictor, ds: xr.Dataset, errors: Errors, given: object = None
) -> xr.DataArray | None:
    """If the model has bounds or steps, the clean forecast to which some errors belong."""
    if not predictor.links.needs_forecast:
        return None
    target = predictor.schema.target
    if given is None and (given := target.forecast) not in ds.variables and target.observed is None:
        raise ValueError(
            f"The model has {'steps' if predictor.recipe.levels else 'bounds'}, so to read errors "
            f"it needs the forecast {given!r}, which the Dataset lacks."
        )
    stated, values = target.forecast_values(ds, given, errors.array)
    require_dims(stated, errors.array.dims, "forecast")
    return unpacked_onto(predictor.recipe.bounds or Bounds(), ds, stated, values, errors)


def layout_for(
    predictor: Predictor, ds: xr.Dataset, errors: xr.DataArray, dims: Names | None
) -> Layout:
    """The rows in the order of the model's clock, or of a guess where that is not pooled here."""
    schema, pooled = predictor.schema, pooled_dims(errors, dims)
    time, variables = schema.time, {**errors.coords.variables, **ds.variables}
    along = variables[time].dims if time in variables else (time,)
    is_usable = {*along} <= {*errors.dims} and bool({*along} & {*pooled})
    measured = schema.roles.having([Role.OBSERVED, Role.FORECAST, Role.ERRORS, Role.WEIGHTS])
    measured += [n for n in schema.roles.having([Role.NUMBER]) if n not in errors.dims]
    axis = find_time_axis(ds, errors, pooled, time if is_usable else None, measured)
    return Layout.of(errors, dims, axis)


class Paired(NamedTuple):
    points: Points
    errors: Errors  # broadcast over the points
    layout: Layout
    survey: Survey


def paired(predictor: Predictor, ds: xr.Dataset, errors: object) -> Paired:
    """Survey the errors at a Dataset's points, and warn of anything odd as fitting does."""

    def take(given: Errors) -> Paired:
        points, bound = bind_errors(predictor, ds, given)
        layout = layout_for(predictor, ds, bound.array, None)
        table = Table.of([bound.array.variable], layout.sizes)
        return Paired(points, bound, layout, survey.take(table, layout, [bound.cleaner]))

    source = source_for(predictor, ds, errors)
    found = source.surveyed(checked_errors(source), take)
    census.warn_of_values({found.errors.cleaner.name: found.survey.columns[0]})
    warn_of_derivation(found.errors, found.survey)
    return found
