"""The recipe of Camporeale et al. (2019), for comparison."""

from dataclasses import dataclass
from typing import Any, ClassVar

import numpy as np
import scipy

from xar_uq._backends.contract import State, Training
from xar_uq._backends.features import Features
from xar_uq._backends.learners.network import NetworkEnsemble, layer_sizes, parameter_count
from xar_uq._backends.objectives.plain import Objective
from xar_uq._base import progress
from xar_uq._base.arrays import Array

# As published.
_HIDDEN, _STARTS, _PATIENCE, _TRAINING_SHARE, _L2 = (20, 5), 5, 10, 0.7, 0.2
_DENSE_BFGS_UP_TO = 1000  # parameters; above this its matrix is slow, and L-BFGS stands in


def _network(parameters: Array, columns: int) -> NetworkEnsemble:
    return NetworkEnsemble(parameters[None], layer_sizes(columns, _HIDDEN), saturating=2)


def _descend(
    start: Array, fitted: tuple[Array, Objective], held: tuple[Array, Objective], l2: float
) -> tuple[float, Array]:
    """Run BFGS until validation has stalled; return its lowest cost and those parameters."""
    columns = fitted[0].shape[1]

    def cost(parameters: Array) -> tuple[float, Array]:
        network, gradient = _network(parameters, columns), _network(0 * parameters, columns)
        activations = network.forward(fitted[0])
        value, slope = fitted[1](activations[-1][0, 0])
        network.backward(activations, slope[None], gradient)
        decay = l2 * parameters / parameters.size
        return value + decay @ parameters, gradient.parameters[0] + 2 * decay

    best, stalled = (np.inf, start), 0

    def watch(intermediate_result: Any) -> None:
        nonlocal best, stalled
        progress.advance(0)
        parameters = intermediate_result.x.copy()
        value = held[1](_network(parameters, columns).outputs(held[0])[0])[0]
        best, stalled = ((value, parameters), 0) if value < best[0] else (best, stalled + 1)
        if stalled >= _PATIENCE:
            raise StopIteration

    method: Any = "BFGS" if start.size <= _DENSE_BFGS_UP_TO else "L-BFGS-B"
    scipy.optimize.minimize(
        cost, start, jac=True, method=method, callback=watch, options={"maxiter": 1000}
    )
    progress.advance()
    return best


@dataclass(frozen=True)
class Paper:
    """The published recipe: a 20–5 network, BFGS, a random 70/30 split, best of five starts."""

    name: ClassVar[str] = "paper"

    def fit(self, training: Training) -> State:
        matrix, objective = training.features.matrix, training.objective
        rng = np.random.default_rng(training.seed)
        parts = np.split(rng.permutation(len(matrix)), [round(_TRAINING_SHARE * len(matrix))])
        fitted, held = ((matrix[rows].astype(float), objective.subset(rows)) for rows in parts)
        sizes = layer_sizes(matrix.shape[1], _HIDDEN)
        starts = NetworkEnsemble(np.empty((_STARTS, parameter_count(sizes))), sizes)
        starts.initialise(objective.start, rng)
        starts.layers[-1][0][:] = rng.normal(0, 0.1, starts.layers[-1][0].shape)
        l2 = _L2 if len(training.features.inputs) == 1 else 0.0
        progress.expect(_STARTS)
        # In series, because SciPy's line search edits the warning filters, which threads share.
        results = [_descend(start, fitted, held, l2) for start in starts.parameters]
        return {"parameters": min(results, key=lambda result: result[0])[1]}

    def predict(self, state: State, features: Features) -> Array:
        matrix = features.table.by_column().T
        return np.asarray(_network(state["parameters"], matrix.shape[1]).outputs(matrix)[0])
