"""Evaluate a model on an outer product of input values."""

import math
from collections.abc import Mapping
from typing import Any

import numpy as np
import xarray as xr

from xar_uq._arguments.arrays import in_units
from xar_uq._arguments.matching import matched
from xar_uq._base.errors import unknown_name_error, warn
from xar_uq._base.memory import length_of
from xar_uq._forecast.forecast import static_forecast
from xar_uq._forecast.predictor import Predictor
from xar_uq._samples.schema import Points
from xar_uq._values.cf.attributes import file_attributes, flagged
from xar_uq._values.kinds import DURATION_UNITS
from xar_uq._values.unwrapping import plain_array, unwrapped_array

POINT_LIMIT = 50_000_000
_SMALLEST_MAP = 20  # points


def evaluate(predictor: Predictor, values: Mapping[str, Any]) -> xr.Dataset:
    schema = predictor.schema
    units = {item.name: item.units for item in schema.inputs}
    target = schema.target
    units |= {str(target.forecast): target.units} if target.transform else {}
    values, levels = dict(values), None
    if "quantiles" in values and "quantiles" not in units:
        levels = values.pop("quantiles")
        if target.forecast is not None and target.forecast not in units:
            units[str(target.forecast)] = None
    known = schema.groups.sizes | (schema.network.stations.sizes if schema.network else {})
    for name in values:
        if name not in units and name not in known:
            raise unknown_name_error("input", name, [*units, *known])
    _require_few_points({name: length_of(value) for name, value in values.items()})
    ds = xr.Dataset(coords=schema.groups.coords(set(schema.groups.sizes) - set(values)))
    if schema.network:
        ds = ds.merge(schema.network.laid_out(values))
    for name, value in values.items():
        ds = ds.assign_coords({name: _axis(ds, name, value, units.get(name))})
    for item, typical in zip(schema.inputs, schema.typical, strict=True):
        if item.name not in ds.variables:  # an argument's own coordinate may have supplied it
            duration = item.units == DURATION_UNITS
            value = np.timedelta64(round(float(typical) * 3.6e12), "ns") if duration else typical
            ds = ds.assign_coords(
                {
                    item.name: _axis(
                        ds, item.name, schema.target.as_given(item.name, value), units[item.name]
                    )
                }
            )
    if target.is_dated and target.forecast not in ds.variables:  # it is no input
        ds = ds.assign({target.forecast: 0.0})
    sizes = {**schema.groups.sizes, **ds.sizes}
    sizes = {dim: size for dim, size in sizes.items() if dim in ds.dims or dim not in values}
    _require_few_points(sizes)
    placed = bool(schema.network and schema.network.series.is_told_by(ds))
    points = schema.bind(ds, placed=placed)
    results = [
        sigma := predictor.static(points, "sigma", quiet=True),
        centre := predictor.static(points, "centre"),
        flagged(predictor.supported(points)),
    ]
    if predictor.recipe.refits:
        results += predictor.interval_around(sigma, "sigma", points, 0.9)
    if predictor.has_centre_refits:
        results += predictor.interval_around(centre, "centre", points, 0.9)
    if levels is not None:
        results.append(
            _quantiles(predictor, points, levels, has_forecast=target.forecast in values)
        )
    if (
        any(item.name == target.forecast for item in schema.inputs)
        and target.forecast not in values
    ):
        _warn_if_held_badly(str(target.forecast), results[2])
    order = dict.fromkeys(dim for name in values for dim in ds[name].dims)
    clashes = {r.name: f"{r.name}_input" for r in results if r.name in ds.variables}
    grid = xr.Dataset(
        {r.name: r.transpose(*order, ..., missing_dims="ignore").rename(clashes) for r in results}
    )
    grid = _described(schema.georeference.with_attributes(grid), predictor, clashes)
    return schema.georeference.completed(grid)


def _require_few_points(sizes: Mapping[Any, int]) -> None:
    if (count := math.prod(sizes.values())) > POINT_LIMIT:
        raise ValueError(
            f"A grid of {sizes} has {count:,} points; the limit is {POINT_LIMIT:,}. Use fewer "
            "values, or call model.sigma on a chunked Dataset."
        )


def _quantiles(
    predictor: Predictor, points: Points, levels: Any, *, has_forecast: bool
) -> xr.DataArray:
    """Without recent errors. A forecast that is an input has its typical value by default."""
    target = predictor.schema.target
    is_input = any(item.name == target.forecast for item in predictor.schema.inputs)
    needs_forecast = target.forecast is not None and bool(target.forecast_variables)
    if needs_forecast and not (has_forecast or is_input):
        raise ValueError(
            f"Quantiles need the deterministic forecast on the grid: {target.forecast}=field."
        )
    forecast = 0.0 if target.forecast is None else target.forecast
    quantiles = static_forecast(predictor, points, forecast).quantile(levels)
    subject = "error" if target.forecast is None else "forecast"
    return quantiles.rename("quantiles").assign_attrs(long_name=f"quantile of the {subject}")


def _warn_if_held_badly(forecast: str, supported: xr.DataArray) -> None:
    if supported.size >= _SMALLEST_MAP and (share := float(supported.mean())) < 0.5:
        warn(
            f"Only {share:.0%} of this grid is supported. The forecast is an input too, and was "
            f"held at its median. Pass its values on the grid as a DataArray: {forecast}=field."
        )


def _described(grid: xr.Dataset, predictor: Predictor, renamed: dict[Any, str]) -> xr.Dataset:
    """Attributes by which a reader of the file needs nothing else."""
    held, names = [], [renamed.get(item.name, item.name) for item in predictor.schema.inputs]
    for name, item in zip(names, predictor.schema.inputs, strict=True):
        if name not in grid.variables:
            continue
        variable = grid.variables[name]
        variable.attrs = {"long_name": item.name} | variable.attrs
        variable.attrs |= {"modulo": item.period} if item.period else {}
        if variable.dtype.kind == "f":  # CF allows a coordinate no missing values
            variable.encoding = {"_FillValue": None}
        if not variable.ndim:
            held.append(f"{name} = {_in_words(variable)}")
    for name in "sigma", "bias":
        ends = [end for end in (f"{name}_low", f"{name}_high") if end in grid]
        grid[name].attrs["ancillary_variables"] = " ".join(["supported", *ends])
    return grid.assign_attrs(
        file_attributes(
            "Spread and centre of a deterministic model's errors (observed - forecast)"
        ),
        references="Camporeale, Chu, Agapitov and Bortnik (2019), Space Weather",
        inputs=" ".join(names),
        held_values="; ".join(held),
        error_shape=predictor.recipe.shape,
        comment="Trust the values only where supported is 1.",
    )


def _in_words(scalar: xr.Variable) -> str:
    if scalar.dtype.kind == "m":
        return f"{scalar.values / np.timedelta64(1, 'h'):g} h"
    value = f"{scalar.values:.6g}" if scalar.dtype.kind == "f" else str(scalar.values)
    return f"{value} {scalar.attrs.get('units', '')}".strip()


def _axis(ds: xr.Dataset, name: str, value: Any, units: str | None) -> xr.DataArray:
    """One argument as a coordinate, in the training units unless it states its own."""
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
    array = matched(in_units(unwrapped_array(value), units), ds, repr(name))
    array = array.drop_vars(name, errors="ignore")
    if units and units != DURATION_UNITS and not {"units", "UNITS"} & set(array.attrs):
        array = array.assign_attrs(units=units)
    return array.reset_coords(drop=True)
