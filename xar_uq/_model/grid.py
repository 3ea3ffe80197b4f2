"""`SigmaModel.grid`: evaluate a fitted model on every combination of some input values.

The user's keywords become the coordinates of a new Dataset, and each input that they omit is held
at its typical training value. The model then gives σ, the errors' centre ("bias") and the support
(whether there were training data nearby) at each point. No recent errors are used. The result gets
CF attributes, so that it can be written to a file and read without this library.
"""

import math
from collections.abc import Mapping
from typing import Any

import numpy as np
import xarray as xr

from xar_uq._arguments.arrays import convert_pint_units
from xar_uq._arguments.matching import match_to_labels
from xar_uq._base.errors import unknown_name_error, warn
from xar_uq._base.memory import length_of
from xar_uq._forecast.assembly import static_forecast
from xar_uq._forecast.predictor import Predictor
from xar_uq._samples.schema import Points, Schema
from xar_uq._values.cf.attributes import as_flag_variable, file_attributes
from xar_uq._values.kinds import DURATION_UNITS
from xar_uq._values.unwrapping import plain_array, unwrapped_array

POINT_LIMIT = 50_000_000  # the most points that a grid may have
_INTERVAL_LEVEL = 0.9  # of the error bars on σ and the centre
_NANOSECONDS_PER_HOUR = 3.6e12
# A grid of at least so many points, of which a smaller share is supported, earns a warning.
_SMALLEST_MAP = 20
_LEAST_SUPPORTED_SHARE = 0.5


def evaluate(predictor: Predictor, values: Mapping[str, Any]) -> xr.Dataset:
    """Return σ, the centre, the support and any error bars and quantiles on a grid.

    ``values`` are the keywords of `SigmaModel.grid`: a scalar, a 1-D sequence or a DataArray for
    each input or group dimension, and perhaps the probabilities under "quantiles".
    """
    schema = predictor.schema
    target = schema.target
    values = dict(values)
    units = {item.name: item.units for item in schema.inputs}
    if target.transform:  # the user gives the forecast untransformed
        units[str(target.forecast)] = target.units
    quantile_levels = None
    if "quantiles" in values and "quantiles" not in units:  # an input of that name comes first
        quantile_levels = values.pop("quantiles")
        if target.forecast is not None and target.forecast not in units:
            units[str(target.forecast)] = None

    ds = _grid_of_inputs(schema, values, units)
    names_series = bool(schema.network and schema.network.series.has_labels_in(ds))
    points = schema.bind(ds, has_series=names_series)
    sigma = predictor.static_value(points, "sigma", quiet=True)
    centre = predictor.static_value(points, "centre")
    supported = as_flag_variable(predictor.supported(points))

    results = [sigma, centre, supported]
    if predictor.recipe.refits:
        results += predictor.interval_around(sigma, "sigma", points, _INTERVAL_LEVEL)
    if predictor.has_centre_refits:
        results += predictor.interval_around(centre, "centre", points, _INTERVAL_LEVEL)
    has_forecast = target.forecast in values
    if quantile_levels is not None:
        results.append(_quantiles(predictor, points, quantile_levels, has_forecast=has_forecast))
    if _forecast_is_input(schema) and not has_forecast:
        _warn_if_mostly_unsupported(str(target.forecast), supported)

    dims_as_given = dict.fromkeys(dim for name in values for dim in ds[name].dims)
    # An input may have the name of a result, such as "sigma".
    renamed = {
        result.name: f"{result.name}_input" for result in results if result.name in ds.variables
    }
    variables = {
        result.name: result.transpose(*dims_as_given, ..., missing_dims="ignore").rename(renamed)
        for result in results
    }
    grid = schema.georeference.with_attributes(xr.Dataset(variables))
    grid = _with_file_attributes(grid, predictor, renamed)
    return schema.georeference.completed(grid)


def _grid_of_inputs(
    schema: Schema, values: Mapping[str, Any], units: Mapping[str, str | None]
) -> xr.Dataset:
    """Build a Dataset with a coordinate for each of the user's ``values`` and each other input.

    ``units`` has an entry for each variable that may be given: its units in training, or None.
    """
    label_dims = schema.groups.sizes | (schema.network.stations.sizes if schema.network else {})
    for name in values:
        if name not in units and name not in label_dims:
            raise unknown_name_error("input", name, [*units, *label_dims])
    _require_few_points({name: length_of(value) for name, value in values.items()})

    ds = xr.Dataset(coords=schema.groups.coords(set(schema.groups.sizes) - set(values)))
    if schema.network:
        ds = ds.merge(schema.network.as_coordinates(values))
    for name, value in values.items():
        ds = ds.assign_coords({name: _as_coordinate(ds, name, value, units.get(name))})
    ds = _with_typical_values(ds, schema, units)

    target = schema.target
    if target.is_dated and target.forecast not in ds.variables:  # a forecast date is no input
        ds = ds.assign({target.forecast: 0.0})
    sizes = {**schema.groups.sizes, **ds.sizes}
    # A group dimension of which one label was given has become a scalar.
    sizes = {dim: size for dim, size in sizes.items() if dim in ds.dims or dim not in values}
    _require_few_points(sizes)
    return ds


def _with_typical_values(
    ds: xr.Dataset, schema: Schema, units: Mapping[str, str | None]
) -> xr.Dataset:
    """Add each input that the grid lacks as a scalar coordinate, at its typical training value."""
    for item, typical in zip(schema.inputs, schema.typical, strict=True):
        if item.name in ds.variables:  # an argument's own coordinate may have supplied it
            continue
        value: Any = typical
        if item.units == DURATION_UNITS:
            value = np.timedelta64(round(float(typical) * _NANOSECONDS_PER_HOUR), "ns")
        value = schema.target.in_user_units(item.name, value)
        ds = ds.assign_coords({item.name: _as_coordinate(ds, item.name, value, units[item.name])})
    return ds


def _as_coordinate(ds: xr.Dataset, name: str, value: Any, units: str | None) -> xr.DataArray:
    """Turn one keyword's value into a coordinate whose labels match the grid so far, ``ds``.

    The value is taken to be in the training ``units``, unless it states units of its own.
    """
    if isinstance(value, slice):
        raise ValueError(
            f"{name}={value} is a slice, and a grid needs the values themselves: "
            f"{name}=np.linspace(low, high, 50) for a range, or a list of labels."
        )
    if not isinstance(value, xr.DataArray):
        if np.ndim(value) > 1:
            raise ValueError(
                f"{name} has {np.ndim(value)} dimensions without names. "
                "Pass a scalar, a 1-D sequence or a DataArray."
            )
        value = plain_array(value, name)
        value = value.rename(dict.fromkeys(value.dims, name))
    array = convert_pint_units(unwrapped_array(value), units)
    array = match_to_labels(array, ds, repr(name))
    array = array.drop_vars(name, errors="ignore")
    states_units = bool({"units", "UNITS"} & set(array.attrs))
    if units and units != DURATION_UNITS and not states_units:
        array = array.assign_attrs(units=units)
    return array.reset_coords(drop=True)


def _require_few_points(sizes: Mapping[Any, int]) -> None:
    """Raise if dimensions of these sizes would make a grid too large to hold in memory."""
    count = math.prod(sizes.values())
    if count > POINT_LIMIT:
        raise ValueError(
            f"A grid of {sizes} has {count:,} points; the limit is {POINT_LIMIT:,}. Use fewer "
            "values, or call model.sigma on a chunked Dataset."
        )


def _forecast_is_input(schema: Schema) -> bool:
    return any(item.name == schema.target.forecast for item in schema.inputs)


def _quantiles(
    predictor: Predictor, points: Points, levels: Any, *, has_forecast: bool
) -> xr.DataArray:
    """Return the quantiles of the observation at the probabilities ``levels``.

    ``has_forecast`` says whether the user gave the deterministic forecast on the grid. A forecast
    that is an input has its typical value by default. A model that knows no forecast gives the
    quantiles of the error.
    """
    target = predictor.schema.target
    needs_forecast = target.forecast is not None and bool(target.forecast_variables)
    if needs_forecast and not (has_forecast or _forecast_is_input(predictor.schema)):
        raise ValueError(
            f"Quantiles need the deterministic forecast on the grid: {target.forecast}=field."
        )
    forecast = 0.0 if target.forecast is None else target.forecast
    quantiles = static_forecast(predictor, points, forecast).quantile(levels)
    subject = "error" if target.forecast is None else "forecast"
    return quantiles.rename("quantiles").assign_attrs(long_name=f"quantile of the {subject}")


def _warn_if_mostly_unsupported(forecast_name: str, supported: xr.DataArray) -> None:
    """Warn if holding the forecast at its median has left most of a map without support."""
    if supported.size < _SMALLEST_MAP:
        return
    share = float(supported.mean())
    if share < _LEAST_SUPPORTED_SHARE:
        warn(
            f"Only {share:.0%} of this grid is supported. The forecast is an input too, and was "
            "held at its median. Pass its values on the grid as a DataArray: "
            f"{forecast_name}=field."
        )


def _with_file_attributes(
    grid: xr.Dataset, predictor: Predictor, renamed: dict[Any, str]
) -> xr.Dataset:
    """Add the attributes by which a reader of the file needs nothing else.

    ``renamed`` gives the name in the grid of each input whose own name a result has taken.
    """
    input_names = [renamed.get(item.name, item.name) for item in predictor.schema.inputs]
    held_values = []
    for name, item in zip(input_names, predictor.schema.inputs, strict=True):
        if name not in grid.variables:
            continue
        variable = grid.variables[name]
        variable.attrs = {"long_name": item.name} | variable.attrs
        if item.period:
            variable.attrs["modulo"] = item.period
        if variable.dtype.kind == "f":  # CF allows a coordinate no missing values
            variable.encoding = {"_FillValue": None}
        if not variable.ndim:
            held_values.append(f"{name} = {_format_scalar(variable)}")
    for name in "sigma", "bias":
        ends = [end for end in (f"{name}_low", f"{name}_high") if end in grid]
        grid[name].attrs["ancillary_variables"] = " ".join(["supported", *ends])
    title = "Spread and centre of a deterministic model's errors (observed - forecast)"
    return grid.assign_attrs(
        file_attributes(title),
        references="Camporeale, Chu, Agapitov and Bortnik (2019), Space Weather",
        inputs=" ".join(input_names),
        held_values="; ".join(held_values),
        error_shape=predictor.recipe.shape,
        comment="Trust the values only where supported is 1.",
    )


def _format_scalar(scalar: xr.Variable) -> str:
    """Write a 0-d variable with its units, and a duration in hours."""
    if scalar.dtype.kind == "m":
        return f"{scalar.values / np.timedelta64(1, 'h'):g} h"
    value = f"{scalar.values:.6g}" if scalar.dtype.kind == "f" else str(scalar.values)
    return f"{value} {scalar.attrs.get('units', '')}".strip()
