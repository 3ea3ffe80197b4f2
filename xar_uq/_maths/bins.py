"""Bin values when each has its own row of edges."""

import numpy as np

from xar_uq._base.arrays import Array


def bins_of(values: Array, edges: Array, rows: Array) -> Array:
    """How many edges of its own row each value reaches. ``rows`` broadcasts against the values."""
    if len(edges) == 1:
        return edges[0].searchsorted(values, "right")
    count = edges.shape[1]
    found = np.zeros(np.broadcast_shapes(np.shape(values), np.shape(rows)), np.intp)
    for stride in 2 ** np.arange(count.bit_length())[::-1]:
        trial = np.minimum(found + stride, count)
        found = np.where(edges[rows, trial - 1] <= values, trial, found)
    return found
