"""Predict with the extremely randomised trees that ``"auto"`` holds in files of formats 2 and 3.

No fit grows trees. This arithmetic is part of those formats, and must not change.
"""

import math

import numpy as np

from xar_uq._backends.contract import State
from xar_uq._backends.features import Features
from xar_uq._backends.learners import auto
from xar_uq._backends.learners.polynomial import Polynomial
from xar_uq._base.arrays import Array

_POINTS_AT_ONCE = 32_768  # rows × trees
_STEPS_BETWEEN_CHECKS = 4


def register() -> None:
    """Let ``"auto"`` predict from the parts that only older files have."""
    auto.PARTS.update(polynomial=Polynomial(), forest=SavedTrees())


class SavedTrees:
    """Its state has a part for each fold: the categories' mean responses, and the trees' nodes."""

    def predict(self, state: State, features: Features) -> Array:
        columns, total = _columns(features), np.zeros(len(features))
        categorical = [p for p, item in enumerate(features.inputs) if item.kind == "category"]
        for category_means, split_columns, numbers in state["parts"]:
            encoded = columns.copy()
            for place, means in zip(categorical, category_means, strict=True):
                encoded[place] = means[columns[place].astype(np.intp)]
            total += _mean_of_trees(split_columns, numbers, encoded)
        mean = total / len(state["parts"])
        return np.asarray((np.log(mean) if state["is_log"] else mean) + state["shift"])


def _columns(features: Features) -> Array:
    """A row per input, and then each angle again with its seam half a turn away."""
    table, places = features.table, range(len(features.inputs))
    rows = [table.scaled(place) for place in places]
    rows += [(rows[p] + math.pi) % (2 * math.pi) for p in places if features.inputs[p].period]
    return (np.rint(np.array(rows) * 4096) / 4096).astype(np.float32)


def _mean_of_trees(split_columns: Array, numbers: Array, columns: Array) -> Array:
    """The trees' mean for each row.

    Parameters
    ----------
    split_columns : (node,)
        The column that each node splits, or −1 in a leaf. Roots come first, and the k-th inner
        node has the k-th pair of the nodes that follow them.
    numbers : (node,)
        The threshold above which a row goes to the second child, or a leaf's value.
    columns : (column, row)
    """
    is_inner = split_columns >= 0
    trees = is_inner.size - 2 * int(is_inner.sum())
    # A leaf leads to itself.
    first_child = np.where(is_inner, trees + 2 * (is_inner.cumsum() - 1), np.arange(is_inner.size))
    thresholds, split = np.where(is_inner, numbers, np.inf), np.maximum(split_columns, 0)
    means, step = np.empty(columns.shape[1]), max(1, _POINTS_AT_ONCE // trees)
    for start in range(0, means.size, step):
        tile = columns[:, start : start + step].T
        values, ends = tile.ravel(), np.repeat(np.arange(trees), len(tile))
        offsets = np.tile(np.arange(len(tile)) * tile.shape[1], trees)
        moving, nodes = np.arange(ends.size), ends
        while moving.size:
            for _ in range(_STEPS_BETWEEN_CHECKS):
                is_above = values.take(offsets + split.take(nodes)) > thresholds.take(nodes)
                nodes = first_child.take(nodes) + is_above
            ends[moving], going = nodes, np.flatnonzero(is_inner.take(nodes))
            moving, nodes, offsets = moving.take(going), nodes.take(going), offsets.take(going)
        leaves = numbers.take(ends).reshape(trees, -1)
        means[start : start + step] = leaves.cumsum(axis=0, dtype=float)[-1] / trees
    return means
