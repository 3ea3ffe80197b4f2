"""Fit a user's formula for σ, as ``curve_fit`` would fit a curve."""

import inspect
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np

from xar_uq._backends.contract import State, Training
from xar_uq._backends.features import Features
from xar_uq._backends.learners import nonlinear
from xar_uq._base.arrays import Array
from xar_uq._base.errors import listing
from xar_uq._base.pickling import PublicName

NO_SIGMA = -1e3  # the output where a formula is not positive


class Parametric:
    """σ as a formula of the named inputs, in physical units.

    The fitted values are in ``model.parameters``, and after ``refits`` their error bars are in
    ``model.parameter_interval()``. A warning names any parameter that ends on a bound or has no
    effect. The formula is followed beyond the data. With ``bias=True`` the centre is learned by
    ``"auto"``.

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
    _solution: Mapping[str, float] | None = None  # of the whole fit, for its folds and refits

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
        if not isinstance(bounds, Mapping | None):
            raise ValueError(f"bounds must map parameter names to (low, high), not be {bounds!r}.")
        self.name, self._function, self._bounds = name, function, dict(bounds or {})
        self._p0 = {key: float(value) for key, value in p0.items()}
        if stray := (set(p0) - set(arguments)) | (set(self._bounds) - set(p0)):
            raise ValueError(
                f"{sorted(stray)} must be named both in p0 and by the function, "
                f"whose arguments are {list(arguments)}."
            )
        self._inputs = {key: value for key, value in arguments.items() if key not in p0}

    def __reduce_ex__(self, protocol: Any) -> Any:
        if type(self) is not Parametric:
            return super().__reduce_ex__(protocol)
        return PublicName("Parametric"), (self._function, self._p0), vars(self)

    def fit(self, training: Training) -> State:
        """Minimise AR over the parameters."""
        objective, values = training.objective, self._values(training.features)

        def output(point: Array, rows: Array | slice) -> Array:
            parameters = dict(zip(self._p0, point, strict=True))
            inputs = {name: column[rows] for name, column in values.items()}
            log_sigma = self._log_sigma(inputs, parameters, objective.errors[rows].size)
            return log_sigma - np.log(objective.scale)

        limits = np.array([self._bounds.get(key, (None, None)) for key in self._p0], float).T
        low, high = np.where(np.isnan(limits), [[-np.inf], [np.inf]], limits)
        problem = nonlinear.Problem(output, objective, low, high)
        start = np.array(list(self._p0.values()))
        if not (np.isfinite(problem.cost(start)) and (start.clip(low, high) == start).all()):
            raise ValueError(
                f"p0={self._p0} must lie within any bounds and give a positive, finite σ on "
                "every row."
            )
        if self._solution is None:
            point = problem.search(start)
        else:
            point = problem.descend(np.array([self._solution[name] for name in self._p0]))
        faults = zip(self._p0, problem.faults(point, start), strict=True)
        return {
            "parameters": dict(zip(self._p0, point.tolist(), strict=True)),
            "scale": objective.scale,
            "faults": {name: fault for name, fault in faults if fault},
            "bounds": dict(zip(self._p0, np.column_stack([low, high]), strict=True)),
        }

    def predict(self, state: State, features: Features) -> Array:
        """Evaluate the formula. Where it gives no positive σ, the library's floor applies."""
        output = self._log_sigma(self._values(features), state["parameters"], len(features))
        return np.nan_to_num(output - np.log(state["scale"]), nan=NO_SIGMA)

    def _values(self, features: Features) -> dict[str, Array]:
        present = {described.name for described in features.inputs}
        needed = {key for key, item in self._inputs.items() if item.default is item.empty}
        if absent := sorted(needed - present):
            raise ValueError(
                f"the formula's argument {listing(absent)} is neither in p0 nor among the inputs "
                f"({listing(sorted(present))})."
            )
        return {key: features[key] for key in present & self._inputs.keys()}

    def _log_sigma(self, values: Mapping[str, Array], parameters: State, rows: int) -> Array:
        with np.errstate(all="ignore"):
            return np.log(np.broadcast_to(self._function(**values, **parameters), rows))


def starting_from(formula: Parametric, state: State) -> Parametric:
    """The same formula, to be fitted by a local descent from a solution."""
    restarted = object.__new__(type(formula))
    vars(restarted).update(vars(formula), _solution=state["parameters"])
    return restarted
