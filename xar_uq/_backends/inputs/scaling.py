"""Choose each input's scaling from the training rows, as the first step of a fit.

A `Scaling` standardises a numeric input, after a warp if the input is very skewed. It is chosen
from 64 quantiles and from the extreme values. Sorting every column of a long record would be slow,
so the bulk of each input is read from a random sample, and only its tails from all the rows.
"""

from collections.abc import Sequence

import numpy as np

from xar_uq._backends.inputs.encoding import QUANTILE_LEVELS, Input, Range, Scaling
from xar_uq._backends.inputs.table import InputTable
from xar_uq._base.arrays import Array
from xar_uq._base.threads import thread_map
from xar_uq._maths import extremes

_SAMPLE_ROWS = 16_384  # the size of the sample, and of the pieces in which all rows are scanned
_TAIL_ROWS = 16  # on each side, so many of the sample's values count as its tail


def scaled_table(
    inputs: tuple[Input, ...], columns: Sequence[Array], rows: Array, weights: Array
) -> tuple[InputTable, list[Array]]:
    """Choose a scaling for each input, and make the table of the training rows.

    Parameters
    ----------
    inputs
        The inputs' descriptions.
    columns : sequence of (stored row,)
        Each input's values in its own units, or a category's codes. Further columns are passed on.
    rows : (row,)
        The indices of the training rows in the columns.
    weights : (row,)
        The training rows' sample weights.

    Returns
    -------
    table : InputTable
        The training rows, with their scalings.
    sorted_values : list of arrays
        Each input's values in increasing order. For many rows they are a sample, to which every
        extreme value and every category has been added.
    """
    is_every_row = all(rows.size == values.size for values in columns)
    is_every_row_in_order = is_every_row and (rows[1:] > rows[:-1]).all()
    # A range is read by slicing, which copies nothing.
    table_rows = range(rows.size) if is_every_row_in_order else rows
    is_sampled = rows.size > _SAMPLE_ROWS
    sample_rows = rows[bulk_sample_rows(rows.size)]

    def sort_sample(column: int) -> Array:
        return _sort_values(inputs[column], columns[column][sample_rows])

    if is_sampled:
        sorted_values = thread_map(sort_sample, range(len(inputs)))
    else:
        sorted_values = [sort_sample(column) for column in range(len(inputs))]

    has_equal_weights = extremes.are_all_equal(weights)
    quantiles = {}
    for column, description in enumerate(inputs):
        if description.kind != "number":
            continue
        if has_equal_weights:
            ranks = (QUANTILE_LEVELS * sorted_values[column].size).astype(int)
            quantiles[column] = sorted_values[column][ranks]
        else:
            weighted = extremes.weighted_quantiles(columns[column][rows], weights, QUANTILE_LEVELS)
            quantiles[column] = weighted.astype(np.float64)

    if is_sampled:
        unscaled_table = InputTable(inputs, [], columns, table_rows)
        sorted_values = _add_every_extreme(unscaled_table, sorted_values)
    # Periodic and categorical inputs get a placeholder.
    scalings = [
        _choose_scaling(quantiles[column], values) if column in quantiles else Scaling()
        for column, values in enumerate(sorted_values)
    ]
    return InputTable(inputs, scalings, columns, table_rows), sorted_values


def bulk_sample_rows(count: int) -> Array | slice:
    """Choose which of ``count`` rows stand for their bulk: all, or a fixed random sample."""
    if count <= _SAMPLE_ROWS:
        return slice(None)
    return np.sort(np.random.default_rng(0).choice(count, _SAMPLE_ROWS, replace=False))


def _sort_values(description: Input, values: Array) -> Array:
    """Sort an input's (row,) values as float64, within one period if the input is periodic."""
    numbers = values.astype(np.float64)
    return np.sort(numbers % description.period if description.period else numbers)


def _choose_scaling(quantiles: Array, sorted_values: Array) -> Scaling:
    """Scale a numeric input, given its (64,) quantiles and sorted values that hold its extremes."""
    outlier_rows = extremes.allowed_outliers(sorted_values.size)
    recurring = Range(float(sorted_values[outlier_rows]), float(sorted_values[-1 - outlier_rows]))
    whole = Range(float(sorted_values[0]), float(sorted_values[-1]))
    return Scaling.of(quantiles, recurring, whole)


def _add_every_extreme(table: InputTable, sorted_samples: list[Array]) -> list[Array]:
    """Complete each input's sorted sample from all the rows of a table.

    A numeric input's tails are replaced by every value that lies in them. A categorical input gets
    every code that occurs. A periodic input has no tails, and is unchanged.
    """
    bulk_ranges = [Range(values[_TAIL_ROWS], values[-1 - _TAIL_ROWS]) for values in sorted_samples]

    def extremes_from(first_row: int) -> list[Array]:
        """Return each input's values to add, from a piece of rows that stays in cache."""
        piece = table.subset(slice(first_row, first_row + _SAMPLE_ROWS))
        additions = []
        for column, (low, high) in enumerate(bulk_ranges):
            kind = piece.inputs[column].kind
            values = np.ascontiguousarray(piece.raw(column))
            if kind == "number":
                additions.append(values[(values < low) | (values > high)])
            elif kind == "category":
                additions.append(np.unique(values))
            else:
                additions.append(values[:0])
        return additions

    by_piece = thread_map(extremes_from, range(0, len(table), _SAMPLE_ROWS))
    completed = []
    for column, (low, high) in enumerate(bulk_ranges):
        sample = sorted_samples[column]
        if table.inputs[column].kind == "number":
            sample = sample[(low <= sample) & (sample <= high)]
        additions = [piece_additions[column] for piece_additions in by_piece]
        completed.append(np.sort(np.concatenate([sample, *additions])))
    return completed
