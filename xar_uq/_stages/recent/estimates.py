"""Look up the numbers that the stage of recent errors has estimated from its training record.

Fitting and forecasting run the same code, so that they cannot drift apart. Wherever that code needs
a fitted number, it asks for it by name and passes a function that would estimate it. `Estimates`
serves forecasting, and only looks the number up. Its subclass in ``regression`` serves fitting, and
calls the function.

z is a standardised residual, (error − centre) / σ. A *query* is a row that is to be forecast.
"""

from collections.abc import Callable
from typing import Any

import numpy as np

from xar_uq._base.arrays import Array

_POINTS_FOR_MEDIAN = 4096


class Estimates:
    """Fitted numbers by name. The arguments that only fitting needs are ignored here."""

    def __init__(self, values: dict[str, Any]) -> None:
        self.values = values

    def get(self, name: str, estimate: Callable[[], Any]) -> Any:
        """Return the number of this name. In fitting, ``estimate`` computes it."""
        return self.values[name]

    def get_or_default(self, name: str, estimate: Callable[[], Any], default: Any) -> Any:
        """Return the number of this name, or ``default`` for an older file that lacks it."""
        return self.values.get(name, default)

    def shift(self, predictors: Array, optional_count: int, z: Array) -> Array:
        """Return the (query,) linear regression's forecast of z, in σ.

        Parameters
        ----------
        predictors : (predictor, query)
            Means of recent errors, and terms derived from them.
        optional_count
            How many of the last predictors are fitted only if they show a gain of their own.
        z : (query,)
            The target in fitting.
        """
        return linear_combination(self.values["shift"], predictors)

    def log_scale(self, predictors: Array, residuals: Array) -> Array:
        """Return the (query,) logarithm of the factor on σ, from a linear regression.

        Parameters
        ----------
        predictors : (predictor, query)
            Means of recent errors, and terms derived from them.
        residuals : (query,)
            What the shift leaves of z. In fitting, the factor is chosen to suit their sizes.
        """
        return linear_combination(self.values["log_scale"], predictors)


def linear_combination(coefficients: Array, predictors: Array) -> Array:
    """Return ``coefficients @ predictors``, for the shapes (predictor,) and (predictor, query).

    The sum is taken term by term, since BLAS rounds a query's sum by its index in the batch. A
    forecast would then depend on which others were made with it.
    """
    total = np.zeros(predictors.shape[1])
    for coefficient, predictor in zip(coefficients, predictors, strict=True):
        if coefficient:
            total += np.multiply(coefficient, predictor, dtype=np.float64)
    return total


def usual_weights(weights: Array) -> Array:
    """Return the median over the points of some decaying sums' (time constant, point) weights."""
    stride = 1 + weights.shape[1] // _POINTS_FOR_MEDIAN
    return np.asarray(np.median(weights[:, ::stride], axis=1))
