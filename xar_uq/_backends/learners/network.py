"""An ensemble of small tanh networks, stored and evaluated as one stack of arrays."""

from collections.abc import Sequence
from itertools import pairwise
from typing import Any

import numpy as np
from numpy.typing import DTypeLike

from xar_uq._base.arrays import Array
from xar_uq._base.compiled import library

_TILE = 256  # rows whose activations stay in cache


def layer_sizes(columns: int, hidden: Sequence[int]) -> list[int]:
    """The width of every layer, from the features to the single output."""
    return [columns, *hidden, 1]


def parameter_count(sizes: Sequence[int]) -> int:
    """Weights and biases in one network."""
    return sum((fan_in + 1) * fan_out for fan_in, fan_out in pairwise(sizes))


class NetworkEnsemble:
    """Views of a (members, parameters) array as layers.

    Activations are laid out as (members, units, rows), so that the long axis is innermost.
    Hidden units are tanh, except that layer number ``saturating`` is linear, clipped at ±1.
    """

    def __init__(self, parameters: Array, sizes: Sequence[int], saturating: int = 0) -> None:
        self.parameters, self.sizes, self._saturating = parameters, sizes, saturating
        self.layers: list[tuple[Array, Array]] = []
        first = 0
        for fan_in, fan_out in pairwise(sizes):
            middle = first + fan_in * fan_out
            weights = parameters[:, first:middle].reshape(-1, fan_out, fan_in)
            first = middle + fan_out
            self.layers.append((weights, parameters[:, middle:first, None]))

    def initialise(self, level: float, rng: np.random.Generator) -> None:
        """Draw the hidden layers at random, and make the output the constant ``level``."""
        self.parameters[:] = 0
        for weights, _ in self.layers[:-1]:
            weights[:] = rng.normal(0, max(weights.shape[-1], 1) ** -0.5, weights.shape)
        self.layers[0][1][:] = rng.normal(0, 0.5, self.layers[0][1].shape)
        self.layers[-1][1][:] = level

    def forward(self, rows: Array, rounded_to: DTypeLike | None = None) -> list[Array]:
        """Every layer's activations for (rows, columns) or (members, rows, columns)."""
        activations = [rows.swapaxes(-1, -2)]
        for depth, (weights, biases) in enumerate(self.layers, start=1):
            # NumPy multiplies matrices of one column without BLAS, which takes four times as long.
            total = (np.multiply if weights.shape[-1] == 1 else np.matmul)(weights, activations[-1])
            if rounded_to is not None:
                total = total.astype(rounded_to, copy=False)
            total += biases
            if depth == self._saturating:
                total.clip(-1, 1, out=total)
            elif depth < len(self.layers):
                np.tanh(total, out=total)
            activations.append(total)
        return activations

    def backward(self, activations: list[Array], slope: Array, into: "NetworkEnsemble") -> None:
        """Write the gradient, given the cost's slope in each (member, row) output."""
        signal, ones = slope[:, None, :], np.ones(slope.shape[-1], slope.dtype)
        for depth in reversed(range(len(self.layers))):
            below, weights = activations[depth], self.layers[depth][0]
            into.layers[depth][0][:] = signal @ below.swapaxes(-1, -2)
            into.layers[depth][1][..., 0] = signal @ ones  # quicker than sum
            if depth:
                back = weights.swapaxes(-1, -2)
                signal = back * signal if signal.shape[1] == 1 else back @ signal
                below *= below
                np.subtract(1, below, out=below)
                signal *= below > 0 if depth == self._saturating else below

    @property
    def is_compiled(self) -> bool:
        """Whether the kernels can do this network's work."""
        plain = self.parameters.dtype == np.float32 and self.parameters.flags.c_contiguous
        whole = self.parameters.shape[1:] == (parameter_count(self.sizes),) and self.sizes[-1] == 1
        return plain and whole and not self._saturating and library.is_available()

    @property
    def layout(self) -> dict[str, Any]:
        """As the kernels take it."""
        sizes = np.array(self.sizes, np.int64)
        return {"members": len(self.parameters), "sizes": sizes, "layers": len(self.layers)}

    def outputs(self, matrix: Array, rows: Array | None = None) -> Array:
        """(members, rows) outputs, for all of a matrix or for each member's own ``rows``."""
        if matrix.shape[1] != self.sizes[0]:
            raise ValueError(f"the network takes {self.sizes[0]} columns, not {matrix.shape[1]}")
        count = len(matrix) if rows is None else rows.shape[1]
        if self.is_compiled and matrix.dtype == np.float32:
            found = np.empty((len(self.parameters), count), np.float32)
            rows = None if rows is None else np.ascontiguousarray(rows, np.int64)
            down, across = (stride // matrix.itemsize for stride in matrix.strides)
            library.call(
                "network_outputs",
                parameters=self.parameters,
                **self.layout,
                matrix=matrix,
                down=down,
                across=across,
                rows=rows,
                n=count,
                outputs=found,
            )
            return found
        if rows is None:
            return self._evenly_rounded(matrix)
        parts = (
            matrix.take(rows[:, i : i + 2 * _TILE], axis=0) for i in range(0, count, 2 * _TILE)
        )
        return np.hstack([self.forward(part)[-1][:, 0] for part in parts])

    def _evenly_rounded(self, matrix: Array) -> Array:
        """The same for all rows.

        Some BLAS kernels round a row's sum differently according to its place in the batch.
        Summing in float64 and rounding afterwards keeps that from showing in float32 results.
        """
        wide = NetworkEnsemble(self.parameters.astype(np.float64), self.sizes, self._saturating)
        result = np.empty((len(self.parameters), len(matrix)))
        for first in range(0, len(matrix), _TILE):
            tile = slice(first, first + _TILE)
            result[:, tile] = wide.forward(matrix[tile], self.parameters.dtype)[-1][:, 0]
        return result
