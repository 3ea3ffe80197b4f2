"""Bin values when each has its own row of edges."""

from collections.abc import Callable

import numpy as np

from xar_uq._base.arrays import Array


def bins_of(values: Array, edges: Array, rows: Array) -> Array:
    """How many edges of its own row each value reaches. ``rows`` broadcasts against the values."""
    if len(edges) == 1:
        return edges[0].searchsorted(values, "right")
    values = np.broadcast_to(values, np.broadcast_shapes(np.shape(values), np.shape(rows)))
    return bisected(values, lambda place: edges[rows, place], edges.shape[1])


def bisected(values: Array, edge_at: Callable[[Array], Array], count: int) -> Array:
    """The same, for ``count`` increasing edges that are worked out as they are needed."""
    found = np.zeros(np.shape(values), np.intp)
    for stride in 2 ** np.arange(count.bit_length())[::-1]:
        trial = np.minimum(found + stride, count)
        found = np.where(edge_at(trial - 1) <= values, trial, found)
    return found
