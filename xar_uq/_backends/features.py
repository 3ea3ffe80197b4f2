"""The inputs of some rows, in the forms that backends ask for."""

from functools import cached_property

import numpy as np

from xar_uq._backends.inputs.table import InputTable
from xar_uq._base.arrays import Array
from xar_uq._base.errors import unknown_name_error
from xar_uq._base.threads import thread_map

MATRIX_LIMIT = 2**30
_ROWS_AT_ONCE = 8192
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

    def __init__(self, table: InputTable) -> None:
        self.inputs, self.table = table.inputs, table

    def __len__(self) -> int:
        return len(self.table)

    def __getitem__(self, name: str) -> Array:
        place = self._place(name)
        described, values = self.inputs[place], self.table.raw(place)
        if described.categories is not None:
            return np.array(described.categories)[values.astype(int)]
        values = values.astype(np.float64)
        return values if described.period is None else values % described.period

    def scaled(self, name: str) -> Array:
        """Return one input free of units.

        A number is standardised and held within its training range, a periodic input is an
        angle from 0 to 2π, and a category is its integer code.
        """
        return self.table.scaled(self._place(name))

    @cached_property
    def matrix(self) -> Array:
        """Read-only float32 rows × columns: scaled numbers, cosine and sine, one-hot categories."""
        width = self.table.width
        if len(self) * width > MATRIX_LIMIT:
            raise ValueError(
                f"{len(self):,} rows × {width:,} feature columns exceed the limit of "
                f"{MATRIX_LIMIT:,} values. Lower max_rows, or use fewer inputs or categories."
            )
        matrix = np.empty((len(self), width), np.float32)

        def fill(first: int) -> None:
            rows = slice(first, first + _ROWS_AT_ONCE)
            columns = self.table.subset(rows).by_column()
            columns *= _LEVELS_PER_UNIT
            np.rint(columns, out=columns)
            columns /= _LEVELS_PER_UNIT
            matrix[rows] = columns.T

        thread_map(fill, range(0, len(self), _ROWS_AT_ONCE))
        matrix.flags.writeable = False
        return matrix

    def subset(self, rows: Array | slice) -> "Features":
        """Return the features of some of the rows."""
        return Features(self.table.subset(rows))

    def _place(self, name: str) -> int:
        names = [described.name for described in self.inputs]
        if name not in names:
            raise unknown_name_error("input", name, names)
        return names.index(name)
