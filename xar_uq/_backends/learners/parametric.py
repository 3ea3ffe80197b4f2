"""A backend that fits a user's own formula for σ, as SciPy's ``curve_fit`` would fit a curve.

The formula's parameters minimise the Accuracy-Reliability cost, AR, of Camporeale et al. (2019).
This module matches the formula's arguments to inputs and parameters, and converts its σ to a
backend's *output*, log(σ / scale), where the scale is the errors' typical size. The optimisers are
in `nonlinear`.
"""

import inspect
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np

from xar_uq._backends.contract import State, Training
from xar_uq._backends.features import Features
from xar_uq._backends.learners import nonlinear
from xar_uq._base.arrays import Array
from xar_uq._base.errors import quoted_list
from xar_uq._base.pickling import PublicName

NO_SIGMA = -1e3  # the output that says that a formula gave no positive σ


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
    # The parameters fitted on all the rows, from which fits to folds and bootstrap samples start.
    _solution: Mapping[str, float] | None = None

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
        self.name = name
        self._function = function
        self._bounds = dict(bounds or {})
        self._p0 = {parameter: float(value) for parameter, value in p0.items()}
        unmatched = (set(p0) - set(arguments)) | (set(self._bounds) - set(p0))
        if unmatched:
            raise ValueError(
                f"{sorted(unmatched)} must be named both in p0 and by the function, "
                f"whose arguments are {list(arguments)}."
            )
        # Every argument that is not a parameter is an input.
        self._inputs = {key: argument for key, argument in arguments.items() if key not in p0}

    def __reduce_ex__(self, protocol: Any) -> Any:
        """Pickle by the class's public name, which no release moves."""
        if type(self) is not Parametric:
            return super().__reduce_ex__(protocol)
        return PublicName("Parametric"), (self._function, self._p0), vars(self)

    def fit(self, training: Training) -> State:
        """Minimise the Accuracy-Reliability cost over the parameters.

        Parameters
        ----------
        training : Training
            The rows' inputs, and the objective.

        Returns
        -------
        dict
            The fitted ``"parameters"`` and their ``"bounds"`` by name, the errors' ``"scale"``, and
            under ``"faults"`` the reason why any parameter's value means little.
        """
        problem = self._problem(training)
        start = np.array(list(self._p0.values()))
        is_within_bounds = (start.clip(problem.low, problem.high) == start).all()
        if not (np.isfinite(problem.cost(start)) and is_within_bounds):
            raise ValueError(
                f"p0={self._p0} must lie within any bounds and give a positive, finite σ on "
                "every row."
            )
        if self._solution is None:
            fitted = problem.search(start)
        else:
            fitted = problem.descend(np.array([self._solution[name] for name in self._p0]))
        faults = zip(self._p0, problem.faults(fitted, start), strict=True)
        bounds = np.column_stack([problem.low, problem.high])
        return {
            "parameters": dict(zip(self._p0, fitted.tolist(), strict=True)),
            "scale": training.objective.scale,
            "faults": {name: fault for name, fault in faults if fault},
            "bounds": dict(zip(self._p0, bounds, strict=True)),
        }

    def predict(self, state: State, features: Features) -> Array:
        """Evaluate the fitted formula.

        Parameters
        ----------
        state : dict
            From `fit`.
        features : Features
            The inputs of the rows to predict.

        Returns
        -------
        numpy.ndarray
            log(σ / scale), with shape (row,). Where the formula gives no positive σ the value is
            hugely negative, and the library's floor on σ applies.
        """
        inputs = self._input_values(features)
        log_sigma = self._log_sigma(inputs, state["parameters"], len(features))
        return np.nan_to_num(log_sigma - np.log(state["scale"]), nan=NO_SIGMA)

    def _problem(self, training: Training) -> nonlinear.Problem:
        """State the fit for the optimisers, with the parameters as a vector in the order of p0."""
        objective = training.objective
        all_inputs = self._input_values(training.features)

        def output(vector: Array, rows: Array | slice) -> Array:
            parameters = dict(zip(self._p0, vector, strict=True))
            inputs = {name: values[rows] for name, values in all_inputs.items()}
            log_sigma = self._log_sigma(inputs, parameters, objective.errors[rows].size)
            return log_sigma - np.log(objective.scale)

        # An open side is None, which becomes NaN here and then an infinity.
        limits = np.array([self._bounds.get(name, (None, None)) for name in self._p0], float).T
        low, high = np.where(np.isnan(limits), [[-np.inf], [np.inf]], limits)
        return nonlinear.Problem(output, objective, low, high)

    def _input_values(self, features: Features) -> dict[str, Array]:
        """Return the (row,) values, in physical units, of the inputs that the formula takes."""
        available = {description.name for description in features.inputs}
        required = {
            name for name, argument in self._inputs.items() if argument.default is argument.empty
        }
        absent = sorted(required - available)
        if absent:
            raise ValueError(
                f"the formula's argument {quoted_list(absent)} is neither in p0 nor among the "
                "inputs "
                f"({quoted_list(sorted(available))})."
            )
        return {name: features[name] for name in available & self._inputs.keys()}

    def _log_sigma(self, inputs: Mapping[str, Array], parameters: State, row_count: int) -> Array:
        """Return the (row,) logarithm of the formula, which is not finite unless σ is positive."""
        with np.errstate(all="ignore"):
            sigma = self._function(**inputs, **parameters)
            return np.log(np.broadcast_to(sigma, row_count))


def starting_from(formula: Parametric, state: State) -> Parametric:
    """Copy a backend, so that its fit is a local descent from the parameters in a fitted state."""
    restarted = object.__new__(type(formula))  # a subclass's constructor may take other arguments
    vars(restarted).update(vars(formula), _solution=state["parameters"])
    return restarted
