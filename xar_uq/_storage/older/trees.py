"""Predict with the forests that the backend ``"auto"`` holds in files of formats 2 and 3.

They are extremely randomised trees (Geurts, Ernst and Wehenkel 2006), which give log σ or the
centre from the inputs. No new fit grows trees. This arithmetic is part of those formats, and must
not change.
"""

import math

import numpy as np

from xar_uq._backends.contract import State
from xar_uq._backends.features import Features
from xar_uq._backends.learners import auto
from xar_uq._backends.learners.polynomial import Polynomial
from xar_uq._base.arrays import Array

_PATHS_AT_ONCE = 32_768  # rows × trees that descend together
_STEPS_BETWEEN_CHECKS = 4  # levels to descend before the paths that have reached a leaf are dropped
_STEPS_PER_UNIT = 4096  # scaled inputs are rounded to this grid before they meet a threshold


def register() -> None:
    """Let ``"auto"`` predict from the parts that only older files have."""
    auto.PARTS.update(polynomial=Polynomial(), forest=SavedTrees())


class SavedTrees:
    """A backend that can only predict, from the saved state of a forest.

    The state's ``parts`` has an entry for each cross-validation fold: the mean response of each
    category of each categorical input, and the two arrays of nodes that `_mean_of_trees` takes.
    """

    def predict(self, state: State, features: Features) -> Array:
        """Average the folds' forests, and return the backend's (row,) output."""
        columns = _input_columns(features)
        categorical = [
            index
            for index, model_input in enumerate(features.inputs)
            if model_input.kind == "category"
        ]
        total = np.zeros(len(features))
        for category_means, split_columns, node_values in state["parts"]:
            # Target encoding: a category stands as the mean response that it had in the fold.
            encoded = columns.copy()
            for index, means in zip(categorical, category_means, strict=True):
                encoded[index] = means[columns[index].astype(np.intp)]
            total += _mean_of_trees(split_columns, node_values, encoded)
        mean = total / len(state["parts"])
        output = np.log(mean) if state["is_log"] else mean
        return np.asarray(output + state["shift"])


def _input_columns(features: Features) -> Array:
    """Make the (column, row) values on which the trees split.

    They are the scaled inputs, and then each angle again with its seam half a turn away.
    """
    scaled = [features.table.scaled(index) for index in range(len(features.inputs))]
    turned_angles = [
        (values + math.pi) % (2 * math.pi)
        for values, model_input in zip(scaled, features.inputs, strict=True)
        if model_input.period
    ]
    steps = np.rint(np.array(scaled + turned_angles) * _STEPS_PER_UNIT)
    return (steps / _STEPS_PER_UNIT).astype(np.float32)


def _mean_of_trees(split_columns: Array, node_values: Array, columns: Array) -> Array:
    """Send each row down every tree of a forest, and return the (row,) mean of its leaves.

    Parameters
    ----------
    split_columns : (node,)
        The column that each node splits, or −1 in a leaf. Roots come first, and the k-th inner
        node has the k-th pair of the nodes that follow them.
    node_values : (node,)
        The threshold above which a row goes to the second child, or a leaf's value.
    columns : (column, row)
        The scaled inputs.
    """
    is_inner = split_columns >= 0
    tree_count = is_inner.size - 2 * int(is_inner.sum())  # every node but a root is a child
    # A leaf is its own first child and has an infinite threshold, so a row that reaches it stays.
    child_of_inner = tree_count + 2 * (is_inner.cumsum() - 1)
    first_child = np.where(is_inner, child_of_inner, np.arange(is_inner.size))
    thresholds = np.where(is_inner, node_values, np.inf)
    column_of = np.maximum(split_columns, 0)

    def leaves_of(batch: Array) -> Array:
        """Find the leaf that each row of a (row, column) batch reaches, as flat (tree, row)."""
        row_count, column_count = batch.shape
        values = batch.ravel()
        # A path is one row's way down one tree. Each starts at its root.
        reached = np.repeat(np.arange(tree_count), row_count)
        row_starts = np.tile(np.arange(row_count) * column_count, tree_count)  # within `values`
        paths = np.arange(reached.size)
        nodes = reached
        while paths.size:
            for _ in range(_STEPS_BETWEEN_CHECKS):
                is_above = values.take(row_starts + column_of.take(nodes)) > thresholds.take(nodes)
                nodes = first_child.take(nodes) + is_above
            reached[paths] = nodes
            unfinished = np.flatnonzero(is_inner.take(nodes))
            paths = paths.take(unfinished)
            nodes = nodes.take(unfinished)
            row_starts = row_starts.take(unfinished)
        return reached

    means = np.empty(columns.shape[1])
    batch_size = max(1, _PATHS_AT_ONCE // tree_count)
    for start in range(0, means.size, batch_size):
        rows = slice(start, start + batch_size)
        leaf_values = node_values.take(leaves_of(columns[:, rows].T)).reshape(tree_count, -1)
        # A cumulative sum adds the trees in one order, whatever the size of the batch.
        means[rows] = leaf_values.cumsum(axis=0, dtype=float)[-1] / tree_count
    return means
