"""The parameters of a formula for σ: their values, their error bars, and their faults."""

from collections import Counter
from collections.abc import Mapping
from typing import Any

import numpy as np
import xarray as xr

from xar_uq._backends.learners.parametric import Parametric
from xar_uq._forecast.predictor import Predictor
from xar_uq._maths.blocks import BLOCKS
from xar_uq._stages.contract.curve import Curve
from xar_uq._stages.refits import standard_errors
from xar_uq._stages.sigma import Sigma
from xar_uq._values.lookup import free_name

# A Bayesian bootstrap of n blocks gives (n − 1)/(n + 1) of the unbiased variance.
_VARIANCE_CORRECTION = (BLOCKS + 1) / (BLOCKS - 1)


def parameters(predictor: Predictor) -> xr.Dataset:
    """The numbers under "parameters" in each group's state."""
    return _labelled(predictor, [_values(p[Sigma].curve) if p else {} for p in predictor.pipelines])


def interval(predictor: Predictor, level: float) -> tuple[xr.Dataset, xr.Dataset]:
    """Student's t interval from the refits' scatter, kept within any bounds."""
    values = parameters(predictor)
    if not values:
        raise ValueError(
            f"The backend {predictor.recipe.backend.name!r} has no named parameters. For a "
            "formula use xar_uq.Parametric, and for σ itself model.sigma_interval."
        )
    reach = _errors(predictor) * standard_errors(predictor.recipe, level)
    low, high = values - reach, values + reach
    for name, bounds in _formula_states(predictor)[0].get("bounds", {}).items():
        if name in values:
            low[name], high[name] = low[name].clip(*bounds), high[name].clip(*bounds)
    return low, high


def in_words(predictor: Predictor) -> str:
    """The values of one formula, with their standard errors if there are refits."""
    values = parameters(predictor)
    if values.dims:
        return ""
    if not (values and predictor.recipe.refits):
        return ", ".join(f"{name}={float(value):.4g}" for name, value in values.items())
    errors = _errors(predictor)
    terms = (f"{name}={float(values[name]):.4g} ± {float(errors[name]):.2g}" for name in values)
    return ", ".join(terms) + "; ± one standard error"


def faults(predictor: Predictor) -> str:
    """The parameters that ended on a bound or that the data do not determine, if there are any."""
    states = _formula_states(predictor)
    counts = Counter(fault for state in states for fault in state.get("faults", {}).items())
    return "; ".join(
        f"{name!r} {fault}" + (f" in {count} of {len(states)} groups" if len(states) > 1 else "")
        for (name, fault), count in counts.items()
    )


def _formula_states(predictor: Predictor) -> list[Mapping[str, Any]]:
    """Each group's state if the backend is `Parametric`. Another may mean anything by its keys."""
    if not isinstance(predictor.recipe.backend.backend, Parametric):
        return [{}]
    return [pipeline[Sigma].curve.state for pipeline in predictor.pipelines if pipeline]


def _values(curve: Curve) -> dict[str, float]:
    values = curve.state.get("parameters")
    if not isinstance(values, dict):
        return {}
    return {name: value for name, value in values.items() if isinstance(value, int | float)}


def _errors(predictor: Predictor) -> xr.Dataset:
    """The standard error of each parameter in each group."""
    errors: list[dict[str, float]] = []
    for pipeline in predictor.pipelines:
        refits = (
            [_values(curve) for curve in pipeline.refits.log_sigmas]
            if pipeline and pipeline.refits
            else []
        )
        names = _values(pipeline[Sigma].curve) if pipeline else {}
        variances = {n: np.var([refit.get(n, np.nan) for refit in refits], ddof=1) for n in names}
        errors.append({n: float(np.sqrt(_VARIANCE_CORRECTION * v)) for n, v in variances.items()})
    return _labelled(predictor, errors)


def _labelled(predictor: Predictor, groups: list[dict[str, float]]) -> xr.Dataset:
    """A variable for each name, along the groups' dimensions."""
    sizes, coords = predictor.schema.groups.sizes, predictor.schema.groups.coords()
    variables = {}
    for name in dict.fromkeys(name for values in groups for name in values):
        column = np.array([values.get(name, np.nan) for values in groups])
        shaped = column.reshape(tuple(sizes.values()))
        variables[free_name(name, {*sizes, *coords})] = tuple(sizes), shaped
    return xr.Dataset(variables, coords if variables else None)
