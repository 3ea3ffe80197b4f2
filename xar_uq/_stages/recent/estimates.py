"""The numbers that are estimated once from a training record."""

from collections.abc import Callable
from typing import Any

import numpy as np

from xar_uq._base.arrays import Array


class Estimates:
    """Named numbers that fitting estimates and forecasting looks up, so both take one path."""

    def __init__(self, values: dict[str, Any]) -> None:
        self.values = values

    def get(self, name: str, estimate: Callable[[], Any]) -> Any:
        return self.values[name]

    def optional(self, name: str, estimate: Callable[[], Any], default: Any) -> Any:
        """A number that older files lack."""
        return self.values.get(name, default)

    def shift(self, predictors: Array, optional: int, z: Array) -> Array:
        """The shift of z. The last ``optional`` predictors need evidence of their own."""
        return product(self.values["shift"], predictors)

    def log_scale(self, predictors: Array, residuals: Array) -> Array:
        return product(self.values["log_scale"], predictors)


def product(coefficients: Array, predictors: Array) -> Array:
    """Term by term, since BLAS rounds a row's sum by its place in the batch."""
    total = np.zeros(predictors.shape[1])
    for coefficient, row in zip(coefficients, predictors, strict=True):
        if coefficient:
            total += np.multiply(coefficient, row, dtype=np.float64)
    return total


def usual_weights(weights: Array) -> Array:
    return np.asarray(np.median(weights[:, :: 1 + weights.shape[1] // 4096], axis=1))
