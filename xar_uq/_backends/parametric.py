"""Fit a user's formula for σ, as ``curve_fit`` would fit a curve."""

import inspect
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
import scipy

from xar_uq._backends.contract import State, Training
from xar_uq._backends.features import Features
from xar_uq._base import progress
from xar_uq._base.arrays import Array

_OUT_OF_BOUNDS = 1e3  # far above any cost, so that a line search backs away


class Parametric:
    """σ as a formula of the named inputs, in physical units.

    The fitted values are in ``model.parameters``. With ``bias=True`` the centre is learned
    by ``"auto"``.

    Parameters
    ----------
    function : callable
        Takes inputs and parameters by name and returns σ in the errors' units.
    p0 : mapping of str to float
        A starting value for each parameter. σ must be positive there on every row.
    bounds : mapping of str to (low, high), optional
        Limits on parameters; ``None`` leaves a side open.
    name : str, optional
        The name under which a model is saved.

    Examples
    --------
    >>> import xar_uq
    >>> line = xar_uq.Parametric(lambda x, a, b: a + b * x, p0={"a": 1.0, "b": 0.0})
    >>> ds = xar_uq.datasets.G(20_000)  # σ = 0.5 + x
    >>> model = ds.aruq.fit("error", inputs="x", backend=line)
    >>> round(float(model.parameters.a), 1), round(float(model.parameters.b), 1)
    (0.5, 1.0)
    """

    sigma_only = True

    def __init__(
        self,
        function: Callable[..., Any],
        p0: Mapping[str, float],
        *,
        bounds: Mapping[str, tuple[float | None, float | None]] | None = None,
        name: str = "parametric",
    ) -> None:
        arguments = inspect.signature(function).parameters
        if not isinstance(p0, Mapping) or not p0:
            raise ValueError(f"p0 must map parameter names to starting values, not be {p0!r}.")
        self.name, self._function, self._bounds = name, function, dict(bounds or {})
        self._p0 = {key: float(value) for key, value in p0.items()}
        if stray := (set(p0) - set(arguments)) | (set(self._bounds) - set(p0)):
            raise ValueError(
                f"{sorted(stray)} must be named both in p0 and by the function, "
                f"whose arguments are {list(arguments)}."
            )
        self._inputs = {key: value for key, value in arguments.items() if key not in p0}

    def fit(self, training: Training) -> State:
        """Minimise AR over the parameters."""
        objective, values = training.objective, self._values(training.features)
        start = np.array(list(self._p0.values()))

        def output(point: Array) -> Array:
            parameters = dict(zip(self._p0, point, strict=True))
            return self._log_sigma(values, parameters, len(training)) - np.log(objective.scale)

        if not np.isfinite(output(start)).all():
            raise ValueError(f"p0={self._p0} must give a positive, finite σ on every row.")
        point = self._approach(output, training, start)
        for _ in range(8):  # rescale as the fit moves
            point, moved = self._descend(output, training, point)
            if moved < 1e-3:
                break
        parameters = dict(zip(self._p0, point.tolist(), strict=True))
        return {"parameters": parameters, "scale": objective.scale}

    def predict(self, state: State, features: Features) -> Array:
        """Evaluate the formula. Where it gives no positive σ, the library's floor applies."""
        output = self._log_sigma(self._values(features), state["parameters"], len(features))
        return np.nan_to_num(output - np.log(state["scale"]), nan=-1e3)

    @property
    def _limits(self) -> Array:
        """(2, parameters) lower and upper bounds."""
        limits = np.array([self._bounds.get(key, (None, None)) for key in self._p0], float).T
        return np.where(np.isnan(limits), [[-np.inf], [np.inf]], limits)

    def _approach(self, output: Callable[[Array], Array], training: Training, start: Array) -> Array:
        """Least squares on log |error|, which unlike AR is not flat where σ is far too small."""
        objective, (low, high) = training.objective, self._limits
        # For Gaussian errors the mean of the floored logarithm is about log σ − 0.6.
        target = np.log(np.maximum(np.abs(objective.errors), 0.05)) + 0.6
        point: Array = scipy.optimize.least_squares(
            lambda point: (output(point) - target) * np.sqrt(objective.weights),
            start.clip(low, high),
            bounds=(low, high),
            x_scale="jac",
            ftol=1e-4,
            gtol=None,
            xtol=None,
            max_nfev=200,
        ).x
        return point

    def _descend(
        self, output: Callable[[Array], Array], training: Training, start: Array
    ) -> tuple[Array, float]:
        """One run of SLSQP, in steps that each change log σ by about one."""
        objective = training.objective
        units = np.where(start == 0, 1.0, np.abs(start))
        for _ in range(2):
            sizes = np.sqrt(_jacobian(output, start, units) ** 2 @ objective.weights)
            units = units / np.where(sizes > 0, sizes, 1.0)
        norm = max(float(objective(output(start))[0]), 1e-9)

        def cost(step: Array) -> tuple[float, Array]:
            progress.advance(0)
            here = output(point := start + units * step)
            if not np.isfinite(here).all():
                return _OUT_OF_BOUNDS, np.zeros_like(step)
            value, slope = objective(here)
            return value / norm, _jacobian(output, point, units) @ slope / norm

        low, high = (self._limits - start) / units
        options: Any = {"ftol": 1e-11, "maxiter": 200}
        bounds = scipy.optimize.Bounds(low, high)
        found = scipy.optimize.minimize(
            cost, 0 * start, jac=True, method="SLSQP", bounds=bounds, options=options
        )
        step = found.x if cost(found.x)[0] < _OUT_OF_BOUNDS else 0 * start
        return start + units * step, float(np.abs(step).max())

    def _values(self, features: Features) -> dict[str, Array]:
        present = {described.name for described in features.inputs}
        return {
            key: features[key]
            for key, argument in self._inputs.items()
            if key in present or argument.default is argument.empty
        }

    def _log_sigma(self, values: Mapping[str, Array], parameters: State, rows: int) -> Array:
        with np.errstate(all="ignore"):
            return np.log(np.broadcast_to(self._function(**values, **parameters), rows))


def _jacobian(output: Callable[[Array], Array], point: Array, units: Array) -> Array:
    """(parameters, rows) derivatives per unit, by central differences; zero where undefined."""
    with np.errstate(invalid="ignore"):
        rises = [output(point + step) - output(point - step) for step in np.diag(1e-6 * units)]
    return np.nan_to_num(np.array(rises) / 2e-6, posinf=0, neginf=0)
