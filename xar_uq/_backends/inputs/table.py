"""The inputs of some rows, with the scalings that turn them into numbers for a learner."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import Self

import numpy as np

from xar_uq._backends.inputs.encoding import Input, Scaling
from xar_uq._base.arrays import Array


@dataclass(frozen=True, eq=False)
class InputTable:
    """``rows`` picks from the columns, which may be the user's own arrays and are never copied.

    After the inputs' columns comes that of the series, if the model has local corrections, then
    any means over the network, and last the variance that the missing models of a blend add.
    """

    inputs: tuple[Input, ...]
    scalings: Sequence[Scaling]
    columns: Sequence[Array]
    rows: Array | range

    def __len__(self) -> int:
        return len(self.rows)

    @property
    def width(self) -> int:
        """The number of feature columns."""
        return sum(described.width for described in self.inputs)

    def subset(self, rows: Array | slice) -> Self:
        own = self.rows
        if isinstance(own, range) and not isinstance(rows, slice):
            own = np.arange(own.start, own.stop, own.step)
        return replace(self, rows=own[rows])  # type: ignore[index, arg-type]

    def copy(self) -> Self:
        """The same rows with values of their own, which keep no other rows alive."""
        columns = [self.raw(place).copy() for place in range(len(self.columns))]
        return replace(self, columns=columns, rows=range(len(self)))

    def with_inputs(self, inputs: Sequence[Array]) -> Self:
        """The same rows with other values of the inputs."""
        rest = [self.raw(place) for place in range(len(inputs), len(self.columns))]
        return replace(self, columns=[*inputs, *rest], rows=range(len(self)))

    @property
    def series(self) -> Array:
        """Each row's series as a hash. Rows that do not say are of one that no fit has seen."""
        known = len(self.columns) > len(self.inputs)
        return self.raw(len(self.inputs)) if known else np.full(len(self), -1.0)

    def network_mean(self, column: int) -> Array:
        """One of the means over the network; NaN where it is not known."""
        place = len(self.inputs) + 1 + column
        return self.raw(place) if place < len(self.columns) else np.full(len(self), np.nan)

    def of_inputs(self, places: Sequence[int]) -> "InputTable":
        """The same rows with only some of the inputs."""
        inputs, scalings = tuple(self.inputs[p] for p in places), [self.scalings[p] for p in places]
        return InputTable(inputs, scalings, [self.columns[p] for p in places], self.rows)

    def raw(self, place: int) -> Array:
        """One input in its own units, or a category's codes."""
        rows = self.rows
        index = slice(rows.start, rows.stop, rows.step) if isinstance(rows, range) else rows
        return self.columns[place][index]

    def with_cache(self) -> "InputTable":
        """The same, for several readers of few rows: each input is scaled once."""
        return _CachingTable(self.inputs, self.scalings, self.columns, self.rows)

    def scaled(self, place: int) -> Array:
        """One input as a standardised number, an angle in radians, or an integer code."""
        described, values = self.inputs[place], self.raw(place)
        if described.categories is not None:
            return values.astype(np.intp)
        if described.period is not None:
            values = values.astype(np.float64)
            if values.size and not 0 <= values.min() <= values.max() < described.period:
                values %= described.period  # which is slow
            return values * (2 * math.pi / described.period)
        return self.scalings[place](values)

    def by_column(self) -> Array:
        """The feature matrix as float32 (columns, rows), which is the cheaper way to build it."""
        # The padding keeps columns from sharing cache sets when the length is a power of two.
        columns = np.empty((self.width, len(self) + 16), np.float32)[:, : len(self)]
        first = 0
        for place, described in enumerate(self.inputs):
            values, into = self.scaled(place), columns[first : first + described.width]
            if described.kind == "category":
                into[:] = values == np.arange(described.width)[:, None]
            elif described.kind == "periodic":
                angles = values.astype(np.float32)  # in which sines are many times faster
                np.cos(angles, out=into[0])
                np.sin(angles, out=into[1])
            else:
                into[0] = values
            first += described.width
        return columns


@dataclass(frozen=True, eq=False)
class _CachingTable(InputTable):
    _known: dict[int, Array] = field(default_factory=dict, init=False)

    def scaled(self, place: int) -> Array:
        if place not in self._known:
            self._known[place] = super().scaled(place)
        return self._known[place]
