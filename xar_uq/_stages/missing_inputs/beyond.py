"""Extrapolate imputed inputs where the other inputs lie beyond their training range.

Missing inputs are imputed from a Gaussian mixture, which ends where the training data do. In a
record storm a missing input should go on rising with the inputs that are present. So its imputed
value is moved by a ridge regression on those inputs' excess over their range:

    move of the missing inputs m = R_mo (R_oo + λ I)⁻¹ × excess of the observed inputs o

R is the inputs' correlation matrix, and moves and excesses are in standard deviations.
"""

from typing import Annotated, NamedTuple, Self

import numpy as np

from xar_uq._backends.inputs.table import InputTable
from xar_uq._base.arrays import Array
from xar_uq._base.fields import Saved
from xar_uq._stages.missing_inputs.imputation import distinct_rows

_MAX_ROWS = 20_000  # bounds the time of estimating the correlations
_RIDGE = 0.02  # λ, so that two inputs which are nearly the same share their slope
_MIN_EXCESS = 1e-6  # in standard deviations; less is rounding


class Continuation(NamedTuple):
    """The moments that give a linear regression of any numeric inputs on the others.

    Attributes
    ----------
    inputs : list of int
        The columns of the numeric inputs that varied in training.
    standard_deviations : (numeric,)
        In each input's own units.
    correlations : (numeric, numeric)
    """

    inputs: Annotated[list[int], Saved("inputs", "numeric", index_of="input")]
    standard_deviations: Annotated[Array, Saved("standard_deviations", "numeric")]
    correlations: Annotated[Array, Saved("correlations", "numeric", "numeric")]

    @classmethod
    def of(cls, table: InputTable) -> Self | None:
        """Estimate the moments from complete rows; None unless two numeric inputs vary."""
        table = table.subset(slice(None, None, 1 + len(table) // _MAX_ROWS))
        varying = {}
        for column, item in enumerate(table.inputs):
            if item.kind == "number":
                values = _clipped_to_range(table, column)
                if values.std() > 1e-9 * np.abs(values).max():
                    varying[column] = values
        if len(varying) < 2:
            return None
        matrix = np.array(list(varying.values()))
        return cls(list(varying), matrix.std(axis=1), np.corrcoef(matrix).astype(np.float32))

    def extrapolate(self, table: InputTable, imputed: InputTable, source_rows: Array) -> InputTable:
        """Move imputed values by their regression on the other inputs' excess over their range.

        Parameters
        ----------
        table : InputTable
            The original rows, with NaN for each missing input.
        imputed : InputTable
            One or more completions of each of the original rows.
        source_rows : (completion,)
            The row of ``table`` that each row of ``imputed`` completes.
        """
        # These four are (row, numeric).
        values = np.array([table.raw(column) for column in self.inputs], float).T
        clipped = np.array([_clipped_to_range(table, column) for column in self.inputs]).T
        is_missing = np.isnan(values)
        excess = np.nan_to_num(values - clipped) / self.standard_deviations
        is_beyond_range = (np.abs(excess) > _MIN_EXCESS).any(axis=1)
        rows_to_move = np.flatnonzero(is_missing.any(axis=1) & is_beyond_range)
        if not rows_to_move.size:
            return imputed

        moves = np.zeros(values.shape)
        first_rows, pattern_of_row = distinct_rows(is_missing[rows_to_move])
        for pattern, lacks in enumerate(is_missing[rows_to_move[first_rows]]):
            rows = rows_to_move[pattern_of_row == pattern]
            with_present = self.correlations[~lacks].astype(float)  # (present, numeric)
            gram = with_present[:, ~lacks] + _RIDGE * np.eye(len(with_present))
            slopes = np.linalg.solve(gram, with_present[:, lacks])
            moves[np.ix_(rows, lacks)] = excess[np.ix_(rows, ~lacks)] @ slopes

        columns = [imputed.raw(column) for column in range(len(imputed.inputs))]
        moves_in_units = (moves * self.standard_deviations)[source_rows]
        for column, move in zip(self.inputs, moves_in_units.T, strict=True):
            columns[column] = columns[column] + move
        return imputed.with_inputs(columns)


def _clipped_to_range(table: InputTable, column: int) -> Array:
    """Return one numeric input, (row,) in its own units, clipped to its training range."""
    scaling = table.scalings[column]
    low, high = scaling.restored(np.array([scaling.low, scaling.high]))
    return np.asarray(table.raw(column).astype(float).clip(low, high))
