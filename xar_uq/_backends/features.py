"""The inputs of some rows, in the forms that a backend may ask for.

A backend is the regression that learns σ or the centre. An *input* is a variable of the user's, and
a *feature* is a column of numbers that is made of it. `Features` offers each input in its physical
units, each input scaled, and all the features as one design matrix.
"""

from functools import cached_property

import numpy as np

from xar_uq._backends.inputs.table import InputTable
from xar_uq._base.arrays import Array
from xar_uq._base.errors import unknown_name_error
from xar_uq._base.threads import thread_map

MATRIX_LIMIT = 2**30  # values in the design matrix, which is 4 GB
_ROWS_AT_ONCE = 8192  # for each thread that fills the matrix
# The matrix is rounded to multiples of one over this. Long training magnifies a difference in the
# last bit, and on this grid a change of the inputs' units rarely alters even that bit.
_LEVELS_PER_UNIT = 4096


class Features:
    """The inputs of some rows. No value is missing.

    ``features["L"]`` is an input in its physical units, with shape (row,): float64, wrapped into
    one period if it is periodic, and labels if it is a category. ``len(features)`` counts the rows.

    Attributes
    ----------
    inputs : tuple
        One description per input, with ``name``, ``kind`` (``"number"``, ``"periodic"`` or
        ``"category"``), ``period``, ``categories`` and ``units``.
    """

    def __init__(self, table: InputTable) -> None:
        self.inputs = table.inputs
        self.table = table

    def __len__(self) -> int:
        return len(self.table)

    def __getitem__(self, name: str) -> Array:
        column = self._column_of(name)
        description = self.inputs[column]
        values = self.table.raw(column)
        if description.categories is not None:
            return np.array(description.categories)[values.astype(int)]
        values = values.astype(np.float64)
        return values if description.period is None else values % description.period

    def scaled(self, name: str) -> Array:
        """Return one input free of units.

        Parameters
        ----------
        name : str
            The input's name.

        Returns
        -------
        numpy.ndarray
            With shape (row,). A number is standardised and held within its training range, a
            periodic input is an angle from 0 to 2π, and a category is its integer code.

        Examples
        --------
        This backend keeps the features that it is given, to be looked at.

        >>> import numpy as np
        >>> import xar_uq
        >>> seen = []
        >>> class Recorder:
        ...     def fit(self, training):
        ...         seen.append(training.features)
        ...         return {}
        ...
        ...     def predict(self, state, features):
        ...         return np.zeros(len(features))
        >>> model = xar_uq.fit(xar_uq.datasets.G(240), "error", inputs="x", backend=Recorder())
        >>> round(float(seen[0].scaled("x").std()), 1)
        1.0
        """
        return self.table.scaled(self._column_of(name))

    @cached_property
    def matrix(self) -> Array:
        """The design matrix: read-only float32 with shape (row, feature).

        A number gives one scaled column, a periodic input a cosine and a sine, and a category one
        column of 0 or 1 for each label. Values are rounded to multiples of 1/4096.
        """
        width = self.table.width
        if len(self) * width > MATRIX_LIMIT:
            raise ValueError(
                f"{len(self):,} rows × {width:,} feature columns exceed the limit of "
                f"{MATRIX_LIMIT:,} values. Lower max_rows, or use fewer inputs or categories."
            )
        matrix = np.empty((len(self), width), np.float32)

        def fill_rows_from(first_row: int) -> None:
            rows = slice(first_row, first_row + _ROWS_AT_ONCE)
            columns = self.table.subset(rows).transposed_design()
            columns *= _LEVELS_PER_UNIT
            np.rint(columns, out=columns)
            columns /= _LEVELS_PER_UNIT
            matrix[rows] = columns.T

        thread_map(fill_rows_from, range(0, len(self), _ROWS_AT_ONCE))
        matrix.flags.writeable = False
        return matrix

    def subset(self, rows: Array | slice) -> "Features":
        """Select some of the rows.

        Parameters
        ----------
        rows : numpy.ndarray or slice
            The rows' indices, a Boolean mask with shape (row,), or a slice.

        Returns
        -------
        Features
            Scaled as before, and not afresh for the selected rows.

        Examples
        --------
        This backend keeps the features that it is given, to be looked at.

        >>> import numpy as np
        >>> import xar_uq
        >>> seen = []
        >>> class Recorder:
        ...     def fit(self, training):
        ...         seen.append(training.features)
        ...         return {}
        ...
        ...     def predict(self, state, features):
        ...         return np.zeros(len(features))
        >>> model = xar_uq.fit(xar_uq.datasets.G(240), "error", inputs="x", backend=Recorder())
        >>> seen[0].subset(slice(10)).matrix.shape
        (10, 1)
        """
        return Features(self.table.subset(rows))

    def _column_of(self, name: str) -> int:
        """Return the index of a named input, or raise an error that lists the inputs."""
        names = [description.name for description in self.inputs]
        if name not in names:
            raise unknown_name_error("input", name, names)
        return names.index(name)
