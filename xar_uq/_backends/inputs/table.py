"""The table of input values that every stage of a model reads, both to fit and to forecast.

An input is a variable on which σ or the centre may depend. The table gives each one in its own
units or scaled, and all together as the features of a design matrix.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import Self

import numpy as np

from xar_uq._backends.inputs.encoding import Input, Scaling
from xar_uq._base.arrays import Array

_UNKNOWN_SERIES = -1.0  # a hash that no real series has


@dataclass(frozen=True, eq=False)
class InputTable:
    """The inputs of some rows, as a selection from columns that are stored elsewhere.

    Attributes
    ----------
    inputs
        The description of each input.
    scalings
        For each input, the map to a standardised scale. Only a numeric input's is used.
    columns : sequence of (stored row,)
        These may be the user's own arrays, and are not copied. First come the inputs, in their own
        units or as a category's codes. Then come, if the model needs them: a hash of each row's
        series (such as its station), any inputs' means over the network of stations, and last the
        variance that the missing models of a blend add.
    rows : (row,) or range
        The indices of the table's rows in the columns.
    """

    inputs: tuple[Input, ...]
    scalings: Sequence[Scaling]
    columns: Sequence[Array]
    rows: Array | range

    def __len__(self) -> int:
        return len(self.rows)

    @property
    def width(self) -> int:
        """The number of features, or columns of the design matrix."""
        return sum(description.width for description in self.inputs)

    def subset(self, rows: Array | slice) -> Self:
        """Select rows (by indices, a mask or a slice), without copying any values."""
        indices = self.rows
        if isinstance(indices, range) and not isinstance(rows, slice):
            indices = np.arange(indices.start, indices.stop, indices.step)
        return replace(self, rows=indices[rows])  # type: ignore[index, arg-type]

    def copy(self) -> Self:
        """Copy just this table's rows, so that the whole columns need not be kept alive."""
        columns = [self.raw(column).copy() for column in range(len(self.columns))]
        return replace(self, columns=columns, rows=range(len(self)))

    def with_inputs(self, inputs: Sequence[Array]) -> Self:
        """Give the rows new values of the inputs: one (row,) array for each, in its own units."""
        other_columns = [self.raw(column) for column in range(len(inputs), len(self.columns))]
        return replace(self, columns=[*inputs, *other_columns], rows=range(len(self)))

    @property
    def series(self) -> Array:
        """(row,): the hash of each row's series. Without that column, all are of an unseen one."""
        column = len(self.inputs)
        if column < len(self.columns):
            return self.raw(column)
        return np.full(len(self), _UNKNOWN_SERIES)

    def network_mean(self, index: int) -> Array:
        """Return one of the (row,) means over the network, counted from 0. NaN if it is unknown."""
        column = len(self.inputs) + 1 + index
        if column < len(self.columns):
            return self.raw(column)
        return np.full(len(self), np.nan)

    def select_inputs(self, columns: Sequence[int]) -> "InputTable":
        """Keep only the inputs with these indices, and none of the further columns."""
        return InputTable(
            tuple(self.inputs[column] for column in columns),
            [self.scalings[column] for column in columns],
            [self.columns[column] for column in columns],
            self.rows,
        )

    def raw(self, column: int) -> Array:
        """Return a column's (row,) values as stored: in their own units, or a category's codes."""
        rows = self.rows
        index = slice(rows.start, rows.stop, rows.step) if isinstance(rows, range) else rows
        return self.columns[column][index]

    def with_cache(self) -> "InputTable":
        """Return a table that scales each input only once, for several readers of few rows."""
        return _CachingTable(self.inputs, self.scalings, self.columns, self.rows)

    def scaled(self, column: int) -> Array:
        """Return an input as (row,) standardised numbers, angles in radians, or integer codes."""
        description = self.inputs[column]
        values = self.raw(column)
        if description.categories is not None:
            return values.astype(np.intp)
        if description.period is not None:
            values = values.astype(np.float64)
            # The remainder is slow, so it is taken only if needed.
            if values.size and not 0 <= values.min() <= values.max() < description.period:
                values %= description.period
            return values * (2 * math.pi / description.period)
        return self.scalings[column](values)

    def transposed_design(self) -> Array:
        """Return the design matrix as float32 (feature, row), the cheaper layout to build.

        A number gives one scaled feature, a periodic input a cosine and a sine, and a category one
        feature of 0 or 1 for each label.
        """
        # The padding keeps features from sharing cache sets when the length is a power of two.
        features = np.empty((self.width, len(self) + 16), np.float32)[:, : len(self)]
        first = 0
        for column, description in enumerate(self.inputs):
            values = self.scaled(column)
            destination = features[first : first + description.width]
            if description.kind == "category":
                destination[:] = values == np.arange(description.width)[:, None]
            elif description.kind == "periodic":
                angles = values.astype(np.float32)  # in which sines are many times faster
                np.cos(angles, out=destination[0])
                np.sin(angles, out=destination[1])
            else:
                destination[0] = values
            first += description.width
        return features


@dataclass(frozen=True, eq=False)
class _CachingTable(InputTable):
    """An `InputTable` that remembers each input's scaled values."""

    _scaled_by_column: dict[int, Array] = field(default_factory=dict, init=False)

    def scaled(self, column: int) -> Array:
        if column not in self._scaled_by_column:
            self._scaled_by_column[column] = super().scaled(column)
        return self._scaled_by_column[column]
