"""The fitted parameters of a formula for σ: their values, their error bars and their faults.

With the backend `Parametric`, σ is the user's own formula, such as a + b x. This module reads the
named parameters out of each group's fitted state, for `SigmaModel.parameters` and the printed
model. Their standard errors come from the refits: repeated fits with a random weight on each block
of time, which is a Bayesian bootstrap (Rubin, 1981).
"""

from collections import Counter
from collections.abc import Mapping
from typing import Any

import numpy as np
import xarray as xr

from xar_uq._backends.learners.parametric import Parametric
from xar_uq._forecast.predictor import Predictor
from xar_uq._maths.blocks import BLOCKS
from xar_uq._stages.contract.curve import Curve
from xar_uq._stages.pipeline import Pipeline
from xar_uq._stages.refits import interval_half_width
from xar_uq._stages.sigma import Sigma
from xar_uq._values.lookup import unused_name

# A Bayesian bootstrap of n blocks gives (n − 1)/(n + 1) of the unbiased variance.
_VARIANCE_CORRECTION = (BLOCKS + 1) / (BLOCKS - 1)


def parameters(predictor: Predictor) -> xr.Dataset:
    """Return a variable for each named parameter of σ, along the groups' dimensions.

    A group that was not fitted has NaN. The Dataset is empty if the backend names no parameters.
    """
    by_group = [
        _parameters_of(pipeline[Sigma].curve) if pipeline else {}
        for pipeline in predictor.pipelines
    ]
    return _as_dataset(predictor, by_group)


def interval(predictor: Predictor, level: float) -> tuple[xr.Dataset, xr.Dataset]:
    """Return the low and high ends of Student's t interval for each parameter.

    ``level`` is the interval's probability. The ends are kept within any bounds on a parameter.
    """
    values = parameters(predictor)
    if not values:
        raise ValueError(
            f"The backend {predictor.recipe.backend.name!r} has no named parameters. For a "
            "formula use xar_uq.Parametric, and for σ itself model.sigma_interval."
        )
    half_width = _bootstrap_errors(predictor) * interval_half_width(predictor.recipe, level)
    low, high = values - half_width, values + half_width
    first_state = _formula_states(predictor)[0]  # all groups have the same bounds
    for name, bounds in first_state.get("bounds", {}).items():
        if name in values:
            low[name] = low[name].clip(*bounds)
            high[name] = high[name].clip(*bounds)
    return low, high


def describe_values(predictor: Predictor) -> str:
    """List the parameters as "a=0.5, b=1", with their standard errors if there are refits.

    The text is empty for a model with groups, whose values would be too many.
    """
    values = parameters(predictor)
    if values.dims:
        return ""
    if not (values and predictor.recipe.refits):
        return ", ".join(f"{name}={float(value):.4g}" for name, value in values.items())
    errors = _bootstrap_errors(predictor)
    terms = (f"{name}={float(values[name]):.4g} ± {float(errors[name]):.2g}" for name in values)
    return ", ".join(terms) + "; ± one standard error"


def describe_faults(predictor: Predictor) -> str:
    """List the parameters that ended on a bound or that the data do not determine; "" if none."""
    states = _formula_states(predictor)
    counts = Counter(fault for state in states for fault in state.get("faults", {}).items())
    phrases = []
    for (name, fault), count in counts.items():
        where = f" in {count} of {len(states)} groups" if len(states) > 1 else ""
        phrases.append(f"{name!r} {fault}{where}")
    return "; ".join(phrases)


def _formula_states(predictor: Predictor) -> list[Mapping[str, Any]]:
    """Return each fitted group's backend state if the backend is `Parametric`.

    Any other backend may mean anything by the keys "bounds" and "faults", and gets one empty state.
    """
    if not isinstance(predictor.recipe.backend.backend, Parametric):
        return [{}]
    return [pipeline[Sigma].curve.state for pipeline in predictor.pipelines if pipeline]


def _parameters_of(curve: Curve) -> dict[str, float]:
    """Return the numbers that a backend keeps under "parameters" in the state of one fit."""
    values = curve.state.get("parameters")
    if not isinstance(values, dict):
        return {}
    return {name: value for name, value in values.items() if isinstance(value, int | float)}


def _bootstrap_errors(predictor: Predictor) -> xr.Dataset:
    """Return the standard error of each parameter, along the groups' dimensions."""
    by_group = [
        _bootstrap_errors_of_group(pipeline) if pipeline else {} for pipeline in predictor.pipelines
    ]
    return _as_dataset(predictor, by_group)


def _bootstrap_errors_of_group(pipeline: Pipeline) -> dict[str, float]:
    """Return the standard error of each of one group's parameters, from its refits' scatter."""
    curves = pipeline.refits.log_sigmas if pipeline.refits else []
    refits = [_parameters_of(curve) for curve in curves]
    errors = {}
    for name in _parameters_of(pipeline[Sigma].curve):
        variance = np.var([refit.get(name, np.nan) for refit in refits], ddof=1)
        errors[name] = float(np.sqrt(_VARIANCE_CORRECTION * variance))
    return errors


def _as_dataset(predictor: Predictor, by_group: list[dict[str, float]]) -> xr.Dataset:
    """Turn each group's numbers by name into a variable per name, along the groups' dimensions."""
    sizes = predictor.schema.groups.sizes
    coords = predictor.schema.groups.coords()
    variables = {}
    for name in dict.fromkeys(name for values in by_group for name in values):
        column = np.array([values.get(name, np.nan) for values in by_group])
        shaped = column.reshape(tuple(sizes.values()))
        variables[unused_name(name, {*sizes, *coords})] = tuple(sizes), shaped
    return xr.Dataset(variables, coords if variables else None)
