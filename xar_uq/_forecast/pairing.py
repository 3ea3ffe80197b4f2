"""Read a user's errors for a fitted model, and pair them with the model's points in a Dataset.

Verification, the ranking of inputs, hindcasts and updates all take an argument ``errors``, which is
observed − forecast as a variable's name or a DataArray. The functions here read it as fitting did:
on the model's scale (after any transform), in the same units and with the same sign. They return an
`Errors`, which holds the stored array and a cleaner that says which of its values are missing.
"""

from collections.abc import Hashable
from typing import NamedTuple

import xarray as xr

from xar_uq._arguments.arrays import Errors, names_in_dataset
from xar_uq._arguments.matching import require_same_selection
from xar_uq._base.errors import quoted_list, warn
from xar_uq._chunks.tiling import Table, require_room
from xar_uq._forecast.predictor import Predictor
from xar_uq._maths.distributions.bounds import Bounds
from xar_uq._roles.role import Role
from xar_uq._roles.time_axis import find_time_axis
from xar_uq._samples.errors import sign
from xar_uq._samples.errors.reading import ErrorSource
from xar_uq._samples.errors.symptoms import warn_of_faulty_subtraction, warn_of_unsurveyed_errors
from xar_uq._samples.labels.layout import Layout
from xar_uq._samples.rows import survey
from xar_uq._samples.rows.survey import Survey
from xar_uq._samples.schema import Points
from xar_uq._samples.target_from_errors import snap_packed_forecast
from xar_uq._values import census
from xar_uq._values.kinds import check_units, units_of
from xar_uq._values.lookup import Names, checked_dataset, pooled_dims, require_dims
from xar_uq._values.pointwise import cleaned_with_warnings


def errors_on_model_scale(predictor: Predictor, ds: xr.Dataset, errors: object) -> object:
    """Return the user's ``errors`` on the model's scale, as a name or a DataArray.

    A model from `calibrate` accepts None, and then subtracts its forecast from its observations.
    """
    on_model_scale, _ = predictor.schema.target.read_errors(checked_dataset(ds), errors)
    return on_model_scale


def error_source_for(predictor: Predictor, ds: xr.Dataset, errors: object) -> ErrorSource:
    """Return a reader of ``errors`` that uses the periods and the units of fitting."""
    periods = {item.name: item.period for item in predictor.schema.inputs if item.period}
    return ErrorSource(checked_dataset(ds), errors, periods, predictor.schema.units)


def checked_errors(source: ErrorSource, *, search_lazy: bool = False) -> Errors:
    """Read the errors, and check their units against those of fitting.

    With ``search_lazy``, chunked data too are searched for fill values that the subtraction hid.
    """
    errors = source.read(search_lazy=search_lazy)
    check_units(repr(errors.cleaner.name), units_of(errors.array.variable), source.units)
    return errors


def check_sign(predictor: Predictor, ds: xr.Dataset, errors: Errors, forecast: object) -> None:
    """Warn if the errors seem to be forecast − observed.

    That matters to a distribution that is not symmetric about the deterministic forecast.
    ``forecast`` is the user's argument of that name, or None.
    """
    forecast_names = [*names_of_argument(ds, forecast), predictor.schema.target.forecast]
    terms = sign.find_error_terms(ds, errors)  # the two variables whose difference the errors are
    terms_in_fitting = tuple(predictor.schema.terms or ())
    if terms and terms[::-1] == terms_in_fitting:
        warn(
            f"The errors are {terms[0]} − {terms[1]} here, and had the other sign in fitting. "
            "Take both as observed − forecast."
        )
    else:
        sign.warn_if_reversed(terms, forecast_names)


def names_of_argument(ds: xr.Dataset, argument: object) -> list[Hashable]:
    """Return the name under which an argument stands in the Dataset, as a list of one or none."""
    if isinstance(argument, xr.DataArray):
        return names_in_dataset(ds, argument)
    return [argument] if isinstance(argument, str) else []


def bind_errors(predictor: Predictor, ds: xr.Dataset, errors: Errors) -> tuple[Points, Errors]:
    """Find the model's points in a Dataset, and broadcast the errors over all of them."""
    array = errors.array
    points = predictor.schema.bind(ds, labelled_like=array)
    lacking = {dim: size for dim, size in points.sizes.items() if dim not in array.dims}
    require_same_selection(array, ds, lacking, "errors")
    lacking_groups = [dim for dim in lacking if dim in predictor.schema.groups.sizes]
    if lacking_groups:
        raise ValueError(
            f"The model has one fit per {quoted_list(lacking_groups)}, but {errors.cleaner.name!r} "
            "does not say which it belongs to. Give the errors that dimension, or select one label "
            "of it."
        )
    if not lacking:
        return points, errors
    if not (array.chunks or points.template.chunks):
        require_room({**points.sizes, **array.sizes})
    labels = {dim: points.coords[dim] for dim in lacking if dim in points.coords}
    broadcast = array.expand_dims(lacking).assign_coords(labels)
    return points, errors._replace(array=broadcast)


def read_errors_at_points(
    predictor: Predictor, ds: xr.Dataset, errors: object, *, search_lazy: bool = False
) -> tuple[Points, Errors, xr.DataArray]:
    """Read and check the errors for a hindcast or an update.

    ``errors`` are on the model's scale, and ``search_lazy`` is as in `checked_errors`.

    Returns
    -------
    points
        The model's points in the Dataset.
    stored
        The errors as they are stored, broadcast over the points.
    numbers
        Those errors as floats, with NaN where they are unknown; lazy if the stored ones are.
    """
    source = error_source_for(predictor, ds, errors)
    stored = checked_errors(source, search_lazy=search_lazy)
    points, stored = bind_errors(predictor, ds, stored)
    if predictor.recipe.depends_on_error_sign and not stored.array.chunks:
        check_sign(predictor, ds, stored, None)
    if not stored.operands:  # errors that were repaired have been looked at already
        warn_of_unsurveyed_errors(stored.array)
    return points, stored, cleaned_with_warnings(stored.array, "errors", stored.cleaner)


def forecast_if_needed(
    predictor: Predictor, ds: xr.Dataset, errors: Errors, forecast: object = None
) -> xr.DataArray | None:
    """Return the deterministic forecast behind some errors, or None if the model does not need it.

    Bounds and steps apply to the observed value, which an error gives only with its forecast.
    ``forecast`` is a name or an array, by default the variable that was named in fitting. The
    result is clean numbers on the model's scale.
    """
    if not predictor.links.needs_forecast:
        return None
    target = predictor.schema.target
    if forecast is None:
        forecast = target.forecast
        if forecast not in ds.variables and target.observed is None:
            reason = "steps" if predictor.recipe.levels else "bounds"
            raise ValueError(
                f"The model has {reason}, so to read errors it needs the forecast {forecast!r}, "
                "which the Dataset lacks."
            )
    stored, numbers = target.forecast_values(ds, forecast, errors.array)
    require_dims(stored, errors.array.dims, "forecast")
    return snap_packed_forecast(predictor.recipe.bounds or Bounds(), ds, stored, numbers, errors)


def layout_for(
    predictor: Predictor, ds: xr.Dataset, errors: xr.DataArray, dims: Names | None
) -> Layout:
    """Lay the errors out as rows in time order, with ``dims`` pooled (by default all).

    The order is that of the time variable that was named in fitting. Where there is none, or it
    does not lie along the pooled dimensions here, a time axis is guessed.
    """
    schema = predictor.schema
    pooled = pooled_dims(errors, dims)
    time = schema.time
    variables = {**errors.coords.variables, **ds.variables}
    time_dims = set(variables[time].dims) if time in variables else {time}
    is_usable = time_dims <= {*errors.dims} and bool(time_dims & {*pooled})
    # A measured quantity must not be guessed to be the time.
    measured = schema.roles.names_with([Role.OBSERVED, Role.FORECAST, Role.ERRORS, Role.WEIGHTS])
    measured += [name for name in schema.roles.names_with([Role.NUMBER]) if name not in errors.dims]
    axis = find_time_axis(ds, errors, pooled, time if is_usable else None, measured)
    return Layout.of(errors, dims, axis)


class SurveyedErrors(NamedTuple):
    """Errors at a model's points, after one pass over all their values.

    Attributes
    ----------
    points
        The model's points in the Dataset.
    errors
        As stored, broadcast over the points.
    layout
        The order of the points as rows, with every dimension pooled.
    survey
        Counts, extremes and a sample of the errors, which are its only column.
    """

    points: Points
    errors: Errors
    layout: Layout
    survey: Survey


def survey_errors(predictor: Predictor, ds: xr.Dataset, errors: object) -> SurveyedErrors:
    """Survey the errors at a Dataset's points, and warn of anything odd as fitting does."""

    def take_survey(stored: Errors) -> SurveyedErrors:
        points, broadcast = bind_errors(predictor, ds, stored)
        layout = layout_for(predictor, ds, broadcast.array, None)
        table = Table.of([broadcast.array.variable], layout.sizes)
        summary = survey.survey_table(table, layout, [broadcast.cleaner])
        return SurveyedErrors(points, broadcast, layout, summary)

    source = error_source_for(predictor, ds, errors)
    result = source.survey_and_repair(checked_errors(source), take_survey)
    census.warn_of_values({result.errors.cleaner.name: result.survey.columns[0]})
    warn_of_faulty_subtraction(result.errors, result.survey)
    return result
