"""The inputs of some rows, in the forms that backends ask for."""

import math
from collections.abc import Sequence
from functools import cached_property

import numpy as np

from xar_uq._base.arrays import Array
from xar_uq._base.errors import unknown
from xar_uq._base.threads import thread_map
from xar_uq._maths.encoding import Input, Scaling

MATRIX_LIMIT = 2**30
_ROWS_AT_ONCE = 16_384
# Long training magnifies the last bit. On this grid a change of units rarely alters even that.
_LEVELS_PER_UNIT = 4096


class Features:
    """The inputs of some rows. No value is missing.

    ``features["L"]`` is an input in its physical units: float64, wrapped into one period if
    it is periodic, and labels if it is a category. ``len(features)`` counts the rows.

    Attributes
    ----------
    inputs : tuple
        One description per input, with ``name``, ``kind`` (``"number"``, ``"periodic"`` or
        ``"category"``), ``period``, ``categories`` and ``units``.
    """

    def __init__(
        self,
        inputs: tuple[Input, ...],
        scalings: Sequence[Scaling],
        columns: Sequence[Array],
        rows: Array | range,
    ) -> None:
        self.inputs = inputs
        self._scalings, self._columns, self._rows = scalings, columns, rows

    def __len__(self) -> int:
        return len(self._rows)

    def __getitem__(self, name: str) -> Array:
        place = self._place(name)
        described, values = self.inputs[place], self._raw(place)
        if described.categories is not None:
            return np.array(described.categories)[values.astype(int)]
        values = values.astype(np.float64)
        return values if described.period is None else values % described.period

    def scaled(self, name: str) -> Array:
        """Return one input free of units.

        A number is standardised and held within its training range, a periodic input is an
        angle from 0 to 2π, and a category is its integer code.
        """
        return self._scaled(self._place(name))

    @cached_property
    def matrix(self) -> Array:
        """Read-only float32 rows × columns: scaled numbers, cosine and sine, one-hot categories."""
        width = sum(described.width for described in self.inputs)
        if len(self) * width > MATRIX_LIMIT:
            raise ValueError(
                f"{len(self):,} rows × {width:,} feature columns exceed the limit of "
                f"{MATRIX_LIMIT:,} values. Lower max_rows, or use fewer inputs or categories."
            )
        matrix = np.empty((len(self), width), np.float32)

        def fill(first: int) -> None:
            rows = slice(first, first + _ROWS_AT_ONCE)
            columns = self.subset(rows)._by_column()
            columns *= _LEVELS_PER_UNIT
            np.rint(columns, out=columns)
            columns /= _LEVELS_PER_UNIT
            matrix[rows] = columns.T

        thread_map(fill, range(0, len(self), _ROWS_AT_ONCE))
        matrix.flags.writeable = False
        return matrix

    def subset(self, rows: Array | slice) -> "Features":
        """Return the features of some of the rows."""
        kept = self._rows[rows] if isinstance(rows, slice) else np.asarray(self._rows)[rows]
        return Features(self.inputs, self._scalings, self._columns, kept)

    def _detached(self, rows: slice) -> "Features":
        """A subset with copies of its values, which keeps no other rows alive."""
        some = self.subset(rows)
        columns = [some._raw(place).copy() for place in range(len(self.inputs))]
        return Features(self.inputs, self._scalings, columns, range(len(some)))

    def _place(self, name: str) -> int:
        names = [described.name for described in self.inputs]
        if name not in names:
            raise unknown("input", name, names)
        return names.index(name)

    def _raw(self, place: int) -> Array:
        rows = self._rows
        index = slice(rows.start, rows.stop, rows.step) if isinstance(rows, range) else rows
        return self._columns[place][index]

    def _scaled(self, place: int) -> Array:
        described, values = self.inputs[place], self._raw(place)
        if described.categories is not None:
            return values.astype(np.intp)
        if described.period is not None:
            return values.astype(np.float64) % described.period * (2 * math.pi / described.period)
        return self._scalings[place](values)

    def _by_column(self) -> Array:
        """The matrix transposed, which is the cheaper way to build it."""
        # The padding keeps columns from sharing cache sets when the length is a power of two.
        shape = (sum(described.width for described in self.inputs), len(self) + 16)
        columns = np.empty(shape, np.float32)[:, : len(self)]
        first = 0
        for place, described in enumerate(self.inputs):
            values, into = self._scaled(place), columns[first : first + described.width]
            if described.kind == "category":
                into[:] = values == np.arange(described.width)[:, None]
            elif described.kind == "periodic":
                into[:] = np.cos(values), np.sin(values)
            else:
                into[0] = values
            first += described.width
        return columns
