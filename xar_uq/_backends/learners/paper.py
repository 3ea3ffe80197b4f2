"""The backend ``"paper"``: the network of Camporeale, Chu, Agapitov and Bortnik (2019).

It follows the published recipe, for comparison with the default backend. A network with 20 tanh
units and then 5 saturating linear units maps the scaled inputs to log σ. BFGS minimises the
objective on a random 70 % of the rows, and stops early on the other 30 %. The best of five random
starts is kept.

The L2 penalty on the parameters w is read as 0.2 · mean(w²), since as printed it flattens the
network. With many parameters, L-BFGS stands in for BFGS.
"""

from dataclasses import dataclass
from typing import Any, ClassVar, NamedTuple

import numpy as np
import scipy

from xar_uq._backends.contract import State, Training
from xar_uq._backends.features import Features
from xar_uq._backends.learners.network import NetworkEnsemble, layer_sizes, parameter_count
from xar_uq._backends.objectives.plain import Objective
from xar_uq._base import progress
from xar_uq._base.arrays import Array

# As published.
_HIDDEN = 20, 5  # units in each hidden layer
_STARTS = 5
_PATIENCE = 10  # iterations without a gain on the validation rows
_TRAINING_SHARE = 0.7
_L2 = 0.2  # the penalty's weight, which applies only if there is a single input

_DENSE_BFGS_UP_TO = 1000  # parameters; above this, updating the dense matrix is slow


class _Rows(NamedTuple):
    """One side of the random split."""

    matrix: Array  # (row, feature)
    objective: Objective


class _Checkpoint(NamedTuple):
    """A network's (parameter,) weights and biases, and their cost on the validation rows."""

    validation_cost: float
    parameters: Array


def _network(parameters: Array, feature_count: int) -> NetworkEnsemble:
    """View a (parameter,) vector as the paper's network, in an ensemble of one."""
    return NetworkEnsemble(parameters[None], layer_sizes(feature_count, _HIDDEN), saturating=2)


def _train(start: Array, training: _Rows, validation: _Rows, l2: float) -> _Checkpoint:
    """Run BFGS from the (parameter,) ``start``, and return the iterate that validated best.

    The cost is the training rows' objective, plus ``l2`` times the parameters' mean square.
    """
    feature_count = training.matrix.shape[1]

    def cost_and_gradient(parameters: Array) -> tuple[float, Array]:
        network = _network(parameters, feature_count)
        activations = network.forward(training.matrix)
        output_layer = activations[-1]
        cost, output_gradient = training.objective(output_layer[0, 0])
        gradient = _network(0 * parameters, feature_count)
        network.backward(activations, output_gradient[None], gradient)
        weight_decay = l2 * parameters / parameters.size
        return cost + weight_decay @ parameters, gradient.parameters[0] + 2 * weight_decay

    best = _Checkpoint(np.inf, start)
    iterations_without_gain = 0

    def stop_early(intermediate_result: Any) -> None:  # SciPy needs the argument to have this name
        nonlocal best, iterations_without_gain
        progress.advance(0)  # lets the user cancel
        parameters = intermediate_result.x.copy()
        (output,) = _network(parameters, feature_count).outputs(validation.matrix)
        cost, _ = validation.objective(output)
        if cost < best.validation_cost:
            best = _Checkpoint(cost, parameters)
            iterations_without_gain = 0
        else:
            iterations_without_gain += 1
        if iterations_without_gain >= _PATIENCE:
            raise StopIteration

    method: Any = "BFGS" if start.size <= _DENSE_BFGS_UP_TO else "L-BFGS-B"
    scipy.optimize.minimize(
        cost_and_gradient,
        start,
        jac=True,
        method=method,
        callback=stop_early,
        options={"maxiter": 1000},
    )
    progress.advance()
    return best


@dataclass(frozen=True)
class Paper:
    """The published recipe: a 20–5 network, BFGS, a random 70/30 split, best of five starts."""

    name: ClassVar[str] = "paper"

    def fit(self, training: Training) -> State:
        """Train from each start, and return the best network's ``"parameters"`` as the state."""
        matrix = training.features.matrix
        objective = training.objective
        row_count, feature_count = matrix.shape
        rng = np.random.default_rng(training.seed)
        split = np.split(rng.permutation(row_count), [round(_TRAINING_SHARE * row_count)])
        training_rows, validation_rows = (
            _Rows(matrix[rows].astype(float), objective.subset(rows)) for rows in split
        )

        sizes = layer_sizes(feature_count, _HIDDEN)
        starts = NetworkEnsemble(np.empty((_STARTS, parameter_count(sizes))), sizes)
        starts.initialise(objective.start, rng)
        output_weights = starts.layers[-1].weights
        output_weights[:] = rng.normal(0, 0.1, output_weights.shape)

        l2 = _L2 if len(training.features.inputs) == 1 else 0.0
        progress.expect(_STARTS)
        # One by one, because SciPy's line search edits the warning filters, which threads share.
        results = [_train(start, training_rows, validation_rows, l2) for start in starts.parameters]
        best = min(results, key=lambda result: result.validation_cost)
        return {"parameters": best.parameters}

    def predict(self, state: State, features: Features) -> Array:
        """Return the network's (row,) outputs: the scaled log σ, or the scaled centre."""
        matrix = features.table.transposed_design().T
        (output,) = _network(state["parameters"], matrix.shape[1]).outputs(matrix)
        return np.asarray(output)
