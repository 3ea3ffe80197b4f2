"""Choose each input's scaling from one group's rows."""

from collections.abc import Sequence

import numpy as np

from xar_uq._backends.inputs.encoding import LEVELS, Input, Range, Scaling
from xar_uq._backends.inputs.table import InputTable
from xar_uq._base.arrays import Array
from xar_uq._base.threads import thread_map
from xar_uq._maths import extremes

_SAMPLE_ROWS = 16_384  # the bulk is read from a sample of this size, and the tails from all rows
_TAIL_ROWS = 16  # of that sample, on each side


def scaled_table(
    inputs: tuple[Input, ...], columns: Sequence[Array], index: Array, weights: Array
) -> tuple[InputTable, list[Array]]:
    """The rows at ``index`` with scalings chosen for them, and each input's sorted values."""
    unbroken = all(index.size == c.size for c in columns) and (index[1:] > index[:-1]).all()
    rows = range(index.size) if unbroken else index
    sampled, even = index.size > _SAMPLE_ROWS, extremes.are_even(weights)
    some, places = index[spread_over(index.size)], range(len(inputs))

    def in_order(place: int) -> Array:
        return _sorted(inputs[place], columns[place][some])

    ordered = thread_map(in_order, places) if sampled else list(map(in_order, places))
    quantiles = {
        place: ordered[place][(LEVELS * ordered[place].size).astype(int)]
        if even
        else extremes.weighted_quantiles(columns[place][index], weights, LEVELS).astype(np.float64)
        for place, described in enumerate(inputs)
        if described.kind == "number"
    }
    if sampled:
        ordered = _with_every_extreme(InputTable(inputs, [], columns, rows), ordered)
    scalings = [
        _scaling(quantiles[place], values) if place in quantiles else Scaling()
        for place, values in enumerate(ordered)
    ]
    return InputTable(inputs, scalings, columns, rows), ordered


def spread_over(count: int) -> Array | slice:
    """Which of so many rows stand for their bulk: all, or a fixed random sample."""
    if count <= _SAMPLE_ROWS:
        return slice(None)
    return np.sort(np.random.default_rng(0).choice(count, _SAMPLE_ROWS, replace=False))


def _sorted(described: Input, values: Array) -> Array:
    numbers = values.astype(np.float64)
    return np.sort(numbers % described.period if described.period else numbers)


def _scaling(quantiles: Array, ordered: Array) -> Scaling:
    wild = extremes.wild_rows(ordered.size)
    recurring = Range(float(ordered[wild]), float(ordered[-1 - wild]))
    return Scaling.of(quantiles, recurring, Range(float(ordered[0]), float(ordered[-1])))


def _with_every_extreme(table: InputTable, ordered: list[Array]) -> list[Array]:
    """Complete a sample's sorted values with all those in its tails, and with every category."""
    inner = [Range(values[_TAIL_ROWS], values[-1 - _TAIL_ROWS]) for values in ordered]

    def of_slab(first: int) -> list[Array]:  # a slab of rows stays in cache
        slab, found = table.subset(slice(first, first + _SAMPLE_ROWS)), []
        for place, (described, (low, high)) in enumerate(zip(slab.inputs, inner, strict=True)):
            values = np.ascontiguousarray(slab.raw(place))
            if described.kind == "number":
                found.append(values[(values < low) | (values > high)])
            else:
                found.append(np.unique(values) if described.kind == "category" else values[:0])
        return found

    slabs = thread_map(of_slab, range(0, len(table), _SAMPLE_ROWS))
    completed = []
    for place, (values, (low, high)) in enumerate(zip(ordered, inner, strict=True)):
        if table.inputs[place].kind == "number":
            values = values[(low <= values) & (values <= high)]
        completed.append(np.sort(np.concatenate([values, *(slab[place] for slab in slabs)])))
    return completed
