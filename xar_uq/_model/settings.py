"""Rebuild the keywords of `fit` or `calibrate` from a fitted model, for `SigmaModel.options`.

A model keeps what its options led to, such as the inputs that were found and the delay in hours,
and not the arguments themselves. This module turns that back into keywords that repeat the fit.
"""

import math
from collections.abc import Mapping
from types import MappingProxyType
from typing import Any

import pandas as pd
import xarray as xr

from xar_uq._backends import registry
from xar_uq._forecast.predictor import Predictor
from xar_uq._maths.distributions.bounds import Bounds
from xar_uq._samples.context import Tracking
from xar_uq._target.target import Target


def options_of(predictor: Predictor) -> Mapping[str, Any]:
    """Return every option as it was used, as read-only keywords of the call that made the model."""
    schema = predictor.schema
    recipe = predictor.recipe
    stated = schema.stated  # the arguments that are kept just as the user gave them
    backend = recipe.backend
    options = {
        "dims": [dim for dim in schema.dims if dim not in schema.groups.sizes],
        "inputs": [item.name for item in schema.inputs],
        "periodic": dict.fromkeys(stated.get("aperiodic", ())) | _periods(predictor),
        "weights": _weights_argument(stated.get("weights")),
        "backend": backend.name if registry.is_registered(backend) else backend.backend,
        **recipe.method,
        "bounds": _bounds_argument(schema.target.possible.bounds),
        "time": schema.time,
        "delay": _delay_argument(schema.tracking),
        "series": stated.get("series"),
        "step": stated.get("step", "auto" if recipe.levels else None),
    }
    is_from_fit = schema.target.observed is None
    if is_from_fit:
        options["forecast"] = schema.target.forecast
    else:
        options |= _keywords_of_calibrate(schema.target, stated)
    return MappingProxyType(options)


def _keywords_of_calibrate(target: Target, stated: Mapping[str, Any]) -> dict[str, Any]:
    """Return ``members`` and ``transform``, and ``screen`` if it was switched off."""
    keywords: dict[str, Any] = {}
    if not stated.get("screen", True):
        keywords["screen"] = False

    member_dims = target.fitted_member_dims
    if len(member_dims) == 1:
        keywords["members"] = member_dims[0]
    elif member_dims:
        keywords["members"] = member_dims
    elif stated.get("no_members"):
        keywords["members"] = []  # or another dimension might be taken for the members'
    else:
        keywords["members"] = None

    keywords["transform"] = target.transform.name if target.transform else None
    return keywords


def _periods(predictor: Predictor) -> dict[str, float]:
    """Return the period of each periodic input, and of each periodic axis named in ``joint``."""
    schema = predictor.schema
    periods = {item.name: item.period for item in schema.inputs if item.period}
    geometry = predictor.copula.issued.geometry if predictor.copula else None
    if geometry:
        names = [axis.variables[0] for axis in geometry.kernel.axes if axis.period]
        for name in names:
            period = schema.roles.findings[name].period
            if period:
                periods[name] = period
    return periods


def _weights_argument(stored: Any) -> Any:
    """Return ``weights`` from its stored form: None, a name, or ``[dims, values]`` for an array."""
    if not isinstance(stored, list):
        return stored
    return xr.DataArray(stored[1], dims=stored[0])


def _bounds_argument(bounds: Bounds) -> tuple[Any, ...] | None:
    """Return (low, high) with None for an infinite end, or None if both ends are infinite."""
    if bounds == Bounds():
        return None
    return tuple(end if math.isfinite(end) else None for end in bounds)


def _delay_argument(tracking: Tracking | None) -> Any:
    """Return ``delay``: None, a variable's name, one duration or number, or a DataArray of them.

    ``tracking`` says where the model finds each row's time, series and delay. It holds a delay in
    hours, unless the time variable holds plain numbers.
    """
    if tracking is None or tracking.delay is None:
        return None
    name, values, along = tracking.delay
    if values is None:
        return name
    if tracking.time_reader.kind != "numbers":
        values = pd.to_timedelta(values, "h").round("us").to_numpy()
    if along is None:
        return values[0] if values.dtype.kind == "m" else float(values[0])
    return xr.DataArray(values.reshape(*along.sizes.values()), along.coords(), list(along.sizes))
