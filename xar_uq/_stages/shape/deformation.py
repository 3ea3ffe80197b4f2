"""Bend a quantile function by a few numbers, in a way that cannot make its quantiles cross.

A deformation is a shift of the median, and the logarithm of a stretch in each of eight segments.
Deformations add up, and the outermost stretches carry on into the tails.
"""

import numpy as np
import scipy

from xar_uq._base.arrays import Array
from xar_uq._maths.distributions.shapes import knots

_ENDS = np.array([-18, -13, -9, -5, 0, 5, 9, 13, 18]) / 8  # of the segments, as normal scores
_MOST_STRETCH = 1.5  # in the logarithm, per step
SIZE = _ENDS.size


def node_shares(positions: Array, nodes: int) -> Array:
    """(nodes, rows): each row's share in the evenly spaced nodes on either side of it."""
    return np.maximum(0, 1 - np.abs(positions * (nodes - 1) - np.arange(nodes)[:, None]))


def step(tables: Array, normal: Array, weights: Array) -> Array:
    """(nodes, `SIZE`): what makes each node's table fit its rows better.

    ``normal`` holds the rows' normal scores under those tables, and ``weights`` a row per node.
    """
    order, levels = normal.argsort(), scipy.special.ndtr(_ENDS)
    steps = np.zeros((len(tables), SIZE))
    for own, table, totals in zip(steps, tables, weights[:, order].cumsum(axis=1), strict=True):
        if totals[-1]:
            found = np.interp(levels * totals[-1], totals, normal[order])
            now, wanted = np.interp([_ENDS, found], knots(table.size), table)
            slack = 0.01 * np.diff(now).mean()
            stretches = np.log((np.diff(wanted) + slack) / (np.diff(now) + slack))
            own[:] = (wanted - now)[SIZE // 2], *stretches.clip(-_MOST_STRETCH, _MOST_STRETCH)
    return steps


def deformed(table: Array, deformations: Array) -> Array:
    """A table of quantiles for each deformation, which lie along the last axis."""
    normal = knots(table.size)
    middles, median = (normal[1:] + normal[:-1]) / 2, table.size // 2
    rises = np.diff(table) * np.exp(deformations[..., 1 + _ENDS[1:-1].searchsorted(middles)])
    result = np.concatenate([0 * rises[..., :1], rises.cumsum(axis=-1)], axis=-1)
    return np.asarray(result - result[..., [median]] + table[median] + deformations[..., :1])
