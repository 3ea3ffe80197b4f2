"""Every option of a fit as it was used, in the form that the entrances take."""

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


def options_of(predictor: Predictor) -> Mapping[str, Any]:
    schema, recipe, target = predictor.schema, predictor.recipe, predictor.schema.target
    stated, backend = schema.stated, recipe.backend
    bounds = target.possible.bounds
    periods = {item.name: item.period for item in schema.inputs if item.period}
    if geometry := predictor.copula and predictor.copula.issued.geometry:
        findings = (schema.roles.findings[a.variables[0]] for a in geometry.kernel.axes if a.period)
        names = (axis.variables[0] for axis in geometry.kernel.axes if axis.period)
        periods |= {n: f.period for n, f in zip(names, findings, strict=True) if f.period}
    weights = stated.get("weights")
    options = {
        "dims": [dim for dim in schema.dims if dim not in schema.groups.sizes],
        "inputs": [item.name for item in schema.inputs],
        "periodic": dict.fromkeys(stated.get("aperiodic", ())) | periods,
        "weights": xr.DataArray(weights[1], dims=weights[0])
        if isinstance(weights, list)
        else weights,
        "backend": backend.name if registry.is_registered(backend) else backend.backend,
        **recipe.method,
        "bounds": None
        if bounds == Bounds()
        else tuple(b if math.isfinite(b) else None for b in bounds),
        "time": schema.time,
        "delay": _delay(schema.tracking),
        "series": stated.get("series"),
        "step": stated.get("step", "auto" if recipe.levels else None),
    }
    if target.observed is None:  # the keywords of fit
        return MappingProxyType(options | {"forecast": target.forecast})
    transform = target.transform and target.transform.name
    members: Any = target.stated_members or None
    members = members[0] if members and len(members) == 1 else members
    if members is None and stated.get("no_members"):
        members = []
    options |= {} if stated.get("screen", True) else {"screen": False}
    return MappingProxyType(options | {"members": members, "transform": transform})


def _delay(tracking: Tracking | None) -> Any:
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
