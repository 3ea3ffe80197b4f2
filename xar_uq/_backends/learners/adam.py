"""The Adam optimiser (Kingma and Ba, 2015), for the networks that learn σ or the centre.

With the gradient g of one batch, step number t moves every parameter θ by

    m ← 0.9 m + 0.1 g        v ← 0.99 v + 0.01 g²
    θ ← θ − learning rate · √(1 − 0.99ᵗ) / (1 − 0.9ᵗ) · m / (√v + 10⁻⁸)

A running average of θ is kept too, since it is less noisy than the last step (Polyak and Juditsky,
1992). The steps are taken by compiled *kernels* where they can be, and otherwise in NumPy.
"""

import math

import numpy as np

from xar_uq._backends.learners.network import NetworkEnsemble
from xar_uq._backends.objectives.censored import CensoredCentre, CensoredSigma
from xar_uq._backends.objectives.plain import CentreObjective, Objective, SigmaObjective
from xar_uq._base.arrays import Array
from xar_uq._base.compiled import library

# The numbers by which the kernels know the three losses.
_LIKELIHOOD = 0
_ACCURACY_RELIABILITY = 1
_CENTRE_CRPS = 2


class AdamOptimiser:
    """Train a copy of an ensemble of networks, and keep a running average of its parameters.

    Parameters
    ----------
    start
        The networks to start from, which are not changed.
    matrix : (row, feature)
        The design matrix of all the training rows, as float32.
    objective
        The cost of the networks' outputs. Its rows must have equal weights.
    on_likelihood
        Whether to follow a robust Gaussian likelihood, in place of the objective's own cost.

    Attributes
    ----------
    network
        The networks after the latest step.
    average
        The networks with the running average of the parameters.
    steps
        How many steps have been taken.
    """

    def __init__(
        self, start: NetworkEnsemble, matrix: Array, objective: Objective, on_likelihood: bool
    ) -> None:
        # One (4, member, parameter) block, as the kernels take it: θ, m, v and the average of θ.
        self._state = np.zeros((4, *start.parameters.shape), np.float32)
        parameters, _, _, average = self._state
        parameters[:] = start.parameters
        average[:] = start.parameters
        self.network = NetworkEnsemble(parameters, start.sizes)
        self.average = NetworkEnsemble(average, start.sizes)
        self.steps = 0
        self._matrix = matrix
        self._objective = objective
        self._on_likelihood = on_likelihood
        self._kernel_targets = (
            _kernel_targets(objective, on_likelihood) if self.network.is_compiled else None
        )

    @property
    def is_compiled(self) -> bool:
        """Whether the kernels take the steps."""
        return self._kernel_targets is not None

    def take(self, batches: Array, learning_rate: float) -> None:
        """Take one step on each batch. ``batches`` is (step, member, batch row), of row indices."""
        targets = self._kernel_targets
        if targets is None:
            for rows in batches:
                self._step_in_numpy(rows, learning_rate)
            return

        if isinstance(self._objective, SigmaObjective):
            loss = _LIKELIHOOD if self._on_likelihood else _ACCURACY_RELIABILITY
            beta = float(self._objective.beta)
        else:
            loss = _CENTRE_CRPS
            beta = 1.0
        library.call(
            "network_steps",
            state=self._state,
            **self.network.layout,
            matrix=np.ascontiguousarray(self._matrix, np.float32),
            rows=np.ascontiguousarray(batches, np.int64),
            steps=len(batches),
            n=batches.shape[2],
            targets=targets,
            width=targets.shape[1],
            kind=loss,
            beta=beta,
            learning_rate=learning_rate,
            steps_before=self.steps,
        )
        self.steps += len(batches)

    def _step_in_numpy(self, rows: Array, learning_rate: float) -> None:
        """Take one step on (member, batch row) row indices, with the kernels' own constants."""
        parameters, mean_gradient, mean_square, average = self._state
        activations = self.network.forward(self._matrix.take(rows, axis=0))
        output = activations[-1][:, 0]
        batch_objective = self._objective.subset(rows)
        if self._on_likelihood:
            output_gradient = -batch_objective.row_steps(output) * batch_objective.weights
        else:
            _, output_gradient = batch_objective(output)
        gradient = np.empty_like(parameters)
        gradient_by_layer = NetworkEnsemble(gradient, self.network.sizes)
        self.network.backward(activations, output_gradient, gradient_by_layer)

        self.steps += 1
        mean_gradient += 0.1 * (gradient - mean_gradient)
        mean_square += 0.01 * (gradient * gradient - mean_square)
        unbiased_rate = learning_rate * math.sqrt(1 - 0.99**self.steps) / (1 - 0.9**self.steps)
        parameters -= unbiased_rate * mean_gradient / (np.sqrt(mean_square) + 1e-8)
        # The average spans the last eighth of the steps, and at most 50.
        newest_share = max(0.02, 8 / (self.steps + 8))
        average += newest_share * (parameters - average)


def _kernel_targets(objective: Objective, on_likelihood: bool) -> Array | None:
    """Gather what the kernels need of each row, or return None if they lack this objective.

    The result is float32 (row, quantity). For σ the quantities are the error and the side on which
    it is censored. For the centre they are the error, its low and high bounds, and σ.
    """
    if type(objective) is SigmaObjective:
        quantities: list[Array | float] = [objective.errors, 0.0]
    elif type(objective) is CensoredSigma and on_likelihood:
        quantities = [objective.errors, objective.sides]
    elif type(objective) is CentreObjective:
        quantities = [objective.errors, -math.inf, math.inf, 1.0]
    elif type(objective) is CensoredCentre:
        quantities = [objective.errors, objective.low, objective.high, objective.sigma]
    else:
        return None
    return np.column_stack(np.broadcast_arrays(*quantities)).astype(np.float32)
