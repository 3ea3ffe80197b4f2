"""Let a missing input follow the others beyond the training range, where the mixture ends."""

from typing import Annotated, NamedTuple, Self

import numpy as np

from xar_uq._backends.inputs.table import InputTable
from xar_uq._base.arrays import Array
from xar_uq._base.fields import Saved
from xar_uq._stages.missing_inputs.imputation import distinct_rows

_MOST_ROWS = 20_000
_RIDGE = 0.02  # on the correlations, so that two inputs which are nearly one share their slope


class Continuation(NamedTuple):
    """A linear regression of each numeric input on the others, in their own units."""

    inputs: Annotated[list[int], Saved("inputs", "numeric", index_of="input")]
    spreads: Annotated[Array, Saved("standard_deviations", "numeric")]
    correlations: Annotated[Array, Saved("correlations", "numeric", "numeric")]

    @classmethod
    def of(cls, table: InputTable) -> Self | None:
        """From complete rows. None if no two numeric inputs vary."""
        table = table.subset(slice(None, None, 1 + len(table) // _MOST_ROWS))
        numeric = [place for place, item in enumerate(table.inputs) if item.kind == "number"]
        columns = {place: _within_range(table, place) for place in numeric}
        varying = [
            place for place, values in columns.items() if values.std() > 1e-9 * np.abs(values).max()
        ]
        if len(varying) < 2:
            return None
        values = np.array([columns[place] for place in varying])
        return cls(varying, values.std(axis=1), np.corrcoef(values).astype(np.float32))

    def followed(self, table: InputTable, filled: InputTable, rows: Array) -> InputTable:
        """Move the imputed values by what the excess of the other inputs over their range says.

        ``filled`` has completions of the table, and ``rows`` says of which row each is.
        """
        values = np.array([table.raw(place) for place in self.inputs], float).T
        inside = np.array([_within_range(table, place) for place in self.inputs]).T
        absent, excess = np.isnan(values), np.nan_to_num(values - inside) / self.spreads
        beyond = np.flatnonzero(absent.any(axis=1) & (np.abs(excess) > 1e-6).any(axis=1))
        if not beyond.size:
            return filled
        moves = np.zeros(values.shape)
        firsts, kinds = distinct_rows(absent[beyond])
        for kind, missing in enumerate(absent[beyond[firsts]]):
            alike, present = beyond[kinds == kind], self.correlations[~missing].astype(float)
            gram = present[:, ~missing] + _RIDGE * np.eye(len(present))
            slopes = np.linalg.solve(gram, present[:, missing])
            moves[np.ix_(alike, missing)] = excess[np.ix_(alike, ~missing)] @ slopes
        columns = [filled.raw(place) for place in range(len(filled.inputs))]
        for place, move in zip(self.inputs, (moves * self.spreads)[rows].T, strict=True):
            columns[place] = columns[place] + move
        return filled.with_inputs(columns)


def _within_range(table: InputTable, place: int) -> Array:
    scaling = table.scalings[place]
    low, high = scaling.restored(np.array([scaling.low, scaling.high]))
    return np.asarray(table.raw(place).astype(float).clip(low, high))
