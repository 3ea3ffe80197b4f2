"""Steps of Adam for an ensemble of networks: by the kernels where they can, or else in NumPy."""

import math

import numpy as np

from xar_uq._backends.learners.network import NetworkEnsemble
from xar_uq._backends.objectives.censored import CensoredCentre, CensoredSigma
from xar_uq._backends.objectives.plain import CentreObjective, Objective, SigmaObjective
from xar_uq._base.arrays import Array
from xar_uq._base.compiled import library

_LIKELIHOOD, _AR, _CENTRE = range(3)  # as the kernels number their slopes


class AdamOptimiser:
    """It moves a copy of a network, and keeps a running average of that. Rows count equally."""

    def __init__(
        self, start: NetworkEnsemble, matrix: Array, objective: Objective, on_likelihood: bool
    ) -> None:
        self._state = np.zeros((4, *start.parameters.shape), np.float32)
        self._state[[0, 3]] = start.parameters
        self.network, self.average = (NetworkEnsemble(self._state[i], start.sizes) for i in (0, 3))
        self._matrix, self._objective, self._on_likelihood = matrix, objective, on_likelihood
        self._targets = _targets(objective, on_likelihood) if self.network.is_compiled else None
        self.steps = 0

    @property
    def is_compiled(self) -> bool:
        return self._targets is not None

    def take(self, batches: Array, learning_rate: float) -> None:
        """A step on each of the (steps, members, rows)."""
        objective, targets = self._objective, self._targets
        if targets is None:
            for rows in batches:
                self._step(rows, learning_rate)
            return
        kind, beta = _CENTRE, 1.0
        if isinstance(objective, SigmaObjective):
            kind, beta = _LIKELIHOOD if self._on_likelihood else _AR, float(objective.beta)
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
            kind=kind,
            beta=beta,
            learning_rate=learning_rate,
            steps_before=self.steps,
        )
        self.steps += len(batches)

    def _step(self, rows: Array, learning_rate: float) -> None:
        parameters, mean, square, average = self._state
        activations = self.network.forward(self._matrix.take(rows, axis=0))
        own, output = self._objective.subset(rows), activations[-1][:, 0]
        slope = -own.row_steps(output) * own.weights if self._on_likelihood else own(output)[1]
        gradient = np.empty_like(parameters)
        self.network.backward(activations, slope, NetworkEnsemble(gradient, self.network.sizes))
        self.steps += 1
        mean += 0.1 * (gradient - mean)
        square += 0.01 * (gradient * gradient - square)
        rate = learning_rate * math.sqrt(1 - 0.99**self.steps) / (1 - 0.9**self.steps)
        parameters -= rate * mean / (np.sqrt(square) + 1e-8)
        average += max(0.02, 8 / (self.steps + 8)) * (parameters - average)


def _targets(objective: Objective, on_likelihood: bool) -> Array | None:
    """What the kernels need of each row, if they know this objective."""
    if type(objective) is SigmaObjective:
        columns: list[Array | float] = [objective.errors, 0.0]
    elif type(objective) is CensoredSigma and on_likelihood:
        columns = [objective.errors, objective.sides]
    elif type(objective) is CentreObjective:
        columns = [objective.errors, -math.inf, math.inf, 1.0]
    elif type(objective) is CensoredCentre:
        columns = [objective.errors, objective.low, objective.high, objective.sigma]
    else:
        return None
    return np.column_stack(np.broadcast_arrays(*columns)).astype(np.float32)
