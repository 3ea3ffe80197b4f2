"""The xar_uq backend "powerlaw"."""

from typing import Any

import numpy as np
from scipy.optimize import minimize

import xar_uq


class PowerLaw:
    """σ = a + b·|x|^c for one numeric input x."""

    name = "powerlaw"
    sigma_only = True  # the form does not suit a centre, so bias=True leaves that to "auto"

    def fit(self, training: xar_uq.Training) -> dict[str, Any]:
        objective = training.objective
        size = _size(training.features)
        unit = float(np.median(size[size > 0])) if size.any() else 1.0
        log_x = np.log(np.maximum(size / unit, 1e-100))

        def cost(point: np.ndarray) -> tuple[float, np.ndarray]:
            log_a, log_b, c = point  # in scaled units, and as logarithms to keep σ positive
            output = np.logaddexp(log_a, log_b + c * log_x)
            value, slope = objective(output)
            share = np.exp(log_a - output)  # of a in σ
            return value, np.array([share, 1 - share, (1 - share) * log_x]) @ slope

        start = [objective.start - 0.7, objective.start - 0.7, 1]
        bounds = [(-20, 20)] * 2 + [(-6, 6)]
        log_a, log_b, c = minimize(cost, start, jac=True, bounds=bounds, tol=1e-10).x
        a, b = objective.scale * np.exp([log_a, log_b - c * np.log(unit)])
        return {"parameters": {"a": a, "b": b, "c": c}, "scale": objective.scale}

    def predict(self, state: Any, features: xar_uq.Features) -> np.ndarray:
        a, b, c = (state["parameters"][name] for name in "abc")
        log_x = np.log(np.maximum(_size(features), 1e-100))
        return np.logaddexp(np.log(a), np.log(b) + c * log_x) - np.log(state["scale"])


def _size(features: xar_uq.Features) -> np.ndarray:
    kinds = {item.name: item.kind for item in features.inputs}
    if list(kinds.values()) != ["number"]:
        raise ValueError(f"it takes one numeric input, not {kinds}. Name it with inputs=.")
    return np.abs(features[features.inputs[0].name])


@xar_uq.hookimpl
def xar_uq_backends() -> dict[str, xar_uq.Backend]:
    return {"powerlaw": PowerLaw()}
