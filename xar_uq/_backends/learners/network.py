"""An ensemble of small feed-forward networks: their outputs, and gradients by backpropagation.

The neural-network backends use these to map scaled inputs, the *features*, to log σ or the centre.
Each network, or *member*, has tanh hidden layers and one linear output. All the members have one
architecture, so they are stored and evaluated as one stack of arrays. Compiled *kernels* compute
the outputs where they can, and NumPy does otherwise.
"""

from collections.abc import Sequence
from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import DTypeLike

from xar_uq._base.arrays import Array
from xar_uq._base.compiled import library

_TILE_ROWS = 256  # so many rows' activations stay in cache


def layer_sizes(feature_count: int, hidden: Sequence[int]) -> list[int]:
    """Return the width of every layer, from the features to the single output."""
    return [feature_count, *hidden, 1]


def parameter_count(sizes: Sequence[int]) -> int:
    """Count the weights and biases in one network with layers of these widths."""
    return sum((fan_in + 1) * fan_out for fan_in, fan_out in pairwise(sizes))


class Layer(NamedTuple):
    """Views of one layer's parameters in every member."""

    weights: Array  # (member, unit, unit of the layer below)
    biases: Array  # (member, unit, 1)


class NetworkEnsemble:
    """Networks of one architecture, whose layers are views of one array of parameters.

    Parameters
    ----------
    parameters : (member, parameter)
        Each layer's weights and then its biases, from the first layer to the last. Not copied.
    sizes
        The width of every layer, from the features to the output.
    saturating
        The number of a hidden layer, from 1, whose units are linear and clipped at ±1 in place of
        tanh. Zero for none.
    """

    def __init__(self, parameters: Array, sizes: Sequence[int], saturating: int = 0) -> None:
        self.parameters = parameters
        self.sizes = sizes
        self._saturating = saturating
        self.layers: list[Layer] = []
        start = 0
        for fan_in, fan_out in pairwise(sizes):
            biases_start = start + fan_in * fan_out
            stop = biases_start + fan_out
            weights = parameters[:, start:biases_start].reshape(-1, fan_out, fan_in)
            self.layers.append(Layer(weights, parameters[:, biases_start:stop, None]))
            start = stop

    def initialise(self, output: float, rng: np.random.Generator) -> None:
        """Draw the hidden layers at random, and make every member give the constant ``output``."""
        self.parameters[:] = 0
        for weights, _ in self.layers[:-1]:
            fan_in = max(weights.shape[-1], 1)
            weights[:] = rng.normal(0, fan_in**-0.5, weights.shape)
        first_biases = self.layers[0].biases
        first_biases[:] = rng.normal(0, 0.5, first_biases.shape)
        self.layers[-1].biases[:] = output

    def forward(self, features: Array, rounded_to: DTypeLike | None = None) -> list[Array]:
        """Compute the activations of every layer.

        Parameters
        ----------
        features : (row, feature) or (member, row, feature)
            The same rows for all the members, or each member's own.
        rounded_to
            A dtype to which each layer's weighted sums are rounded.

        Returns
        -------
        list of (member, unit, row)
            First the transposed features, and last the output. The long axis is innermost.
        """
        activations = [features.swapaxes(-1, -2)]
        for depth, (weights, biases) in enumerate(self.layers, start=1):
            # NumPy multiplies matrices of one column without BLAS, which takes four times as long.
            multiply = np.multiply if weights.shape[-1] == 1 else np.matmul
            units = multiply(weights, activations[-1])
            if rounded_to is not None:
                units = units.astype(rounded_to, copy=False)
            units += biases
            if depth == self._saturating:
                units.clip(-1, 1, out=units)
            elif depth < len(self.layers):
                np.tanh(units, out=units)
            activations.append(units)
        return activations

    def backward(
        self, activations: list[Array], output_gradient: Array, into: "NetworkEnsemble"
    ) -> None:
        """Backpropagate a cost's gradient from the outputs to the parameters.

        Parameters
        ----------
        activations : list of (member, unit, row)
            From `forward`. Those of the hidden layers are overwritten.
        output_gradient : (member, row)
            The cost's derivative in each output.
        into
            An ensemble of this architecture, whose parameters receive the gradient.
        """
        delta = output_gradient[:, None, :]  # the derivative in each unit's weighted sum
        ones = np.ones(output_gradient.shape[-1], output_gradient.dtype)
        for depth in reversed(range(len(self.layers))):
            below = activations[depth]
            gradient = into.layers[depth]
            gradient.weights[:] = delta @ below.swapaxes(-1, -2)
            gradient.biases[..., 0] = delta @ ones  # quicker than sum
            if depth == 0:
                break
            transposed = self.layers[depth].weights.swapaxes(-1, -2)
            delta = transposed * delta if delta.shape[1] == 1 else transposed @ delta
            # 1 − a² is the derivative of tanh, and is positive where a clipped unit is linear.
            below *= below
            derivative = np.subtract(1, below, out=below)
            if depth == self._saturating:
                delta *= derivative > 0
            else:
                delta *= derivative

    @property
    def is_compiled(self) -> bool:
        """Whether the kernels can do this ensemble's work."""
        parameters = self.parameters
        is_packed = parameters.dtype == np.float32 and parameters.flags.c_contiguous
        matches_sizes = parameters.shape[1:] == (parameter_count(self.sizes),)
        is_standard = self.sizes[-1] == 1 and not self._saturating
        return is_packed and matches_sizes and is_standard and library.is_available()

    @property
    def layout(self) -> dict[str, Any]:
        """The architecture, as keyword arguments for the kernels."""
        sizes = np.array(self.sizes, np.int64)
        return {"members": len(self.parameters), "sizes": sizes, "layers": len(self.layers)}

    def outputs(self, matrix: Array, rows: Array | None = None) -> Array:
        """Compute the (member, row) outputs.

        Parameters
        ----------
        matrix : (row, feature)
            The design matrix.
        rows : (member, row)
            The indices of the rows that each member evaluates. By default, every row.
        """
        if matrix.shape[1] != self.sizes[0]:
            raise ValueError(f"the network takes {self.sizes[0]} columns, not {matrix.shape[1]}")
        if self.is_compiled and matrix.dtype == np.float32:
            return self._compiled_outputs(matrix, rows)
        if rows is None:
            return self._reproducible_outputs(matrix)
        tile_size = 2 * _TILE_ROWS
        by_tile = []
        for first in range(0, rows.shape[1], tile_size):
            tile = matrix.take(rows[:, first : first + tile_size], axis=0)
            output_layer = self.forward(tile)[-1]
            by_tile.append(output_layer[:, 0])
        return np.hstack(by_tile)

    def _compiled_outputs(self, matrix: Array, rows: Array | None) -> Array:
        """Compute `outputs` by the kernels, for a float32 (row, feature) matrix of any strides."""
        if rows is None:
            row_count = len(matrix)
        else:
            row_count = rows.shape[1]
            rows = np.ascontiguousarray(rows, np.int64)
        outputs = np.empty((len(self.parameters), row_count), np.float32)
        row_stride, feature_stride = (stride // matrix.itemsize for stride in matrix.strides)
        library.call(
            "network_outputs",
            parameters=self.parameters,
            **self.layout,
            matrix=matrix,
            down=row_stride,
            across=feature_stride,
            rows=rows,
            n=row_count,
            outputs=outputs,
        )
        return outputs

    def _reproducible_outputs(self, matrix: Array) -> Array:
        """Compute (member, row) outputs in NumPy, so that no row's depends on the other rows.

        Some BLAS kernels round a row's sum differently according to its index in the batch.
        Summing in float64 and rounding afterwards keeps that from showing in float32 results.
        """
        double = NetworkEnsemble(self.parameters.astype(np.float64), self.sizes, self._saturating)
        outputs = np.empty((len(self.parameters), len(matrix)))
        for first in range(0, len(matrix), _TILE_ROWS):
            tile = slice(first, first + _TILE_ROWS)
            output_layer = double.forward(matrix[tile], self.parameters.dtype)[-1]
            outputs[:, tile] = output_layer[:, 0]
        return outputs
