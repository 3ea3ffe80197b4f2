"""The array type, and small NumPy helpers for tables of rows, keys and binary searches.

A *table* here is a named tuple of arrays whose last axes all run over the same rows.
"""

from collections.abc import Callable, Hashable, Sequence
from typing import Any, TypeAlias, TypeVar

import numpy as np
from numpy.typing import NDArray

Array: TypeAlias = NDArray[Any]
T = TypeVar("T", bound=tuple[Array, ...])  # a table
Item = TypeVar("Item")
Result = TypeVar("Result")


def select_rows(table: T, rows: Array | slice) -> T:
    """Take some rows from each (..., row) array of a table, by a mask, indices or a slice."""
    table_type: Any = type(table)
    return table_type(*(array[..., rows] for array in table))


def concatenate_rows(tables: Sequence[T]) -> T:
    """Join tables of one type along the last axis of each of their (..., row) arrays."""
    table_type: Any = type(tables[0])
    return table_type(*(np.concatenate(arrays, axis=-1) for arrays in zip(*tables, strict=True)))


def map_by_shape(
    function: Callable[[list[Item]], Sequence[Result]],
    items: Sequence[Item],
    shape_of: Callable[[Item], Hashable],
) -> list[Result]:
    """Apply a vectorised function to batches of items, one batch for each distinct shape.

    Parameters
    ----------
    function
        Takes a list of items of equal shape, and returns a result for each.
    items
        The things to batch. The results are returned in the order of the items.
    shape_of
        Gives an item's shape, or any other key that is equal for items that can be stacked.
    """
    indices_by_shape: dict[Hashable, list[int]] = {}
    for index, item in enumerate(items):
        indices_by_shape.setdefault(shape_of(item), []).append(index)

    results: dict[int, Result] = {}
    for indices in indices_by_shape.values():
        batch_results = function([items[index] for index in indices])
        results.update(zip(indices, batch_results, strict=True))
    return [results[index] for index in range(len(items))]


def dot(first: Array, second: Array) -> Array:
    """Take the dot product of two (..., n) arrays along their last axis, giving (..., 1)."""
    return np.asarray((first[..., None, :] @ second[..., None])[..., 0])


def occurrences(keys: Array) -> Array:
    """Count, for each of the (row,) keys, the equal keys that come before it.

    The keys 7, 3, 7, 7 give 0, 0, 1, 2.
    """
    order = keys.argsort(kind="stable")
    sorted_keys = keys[order]
    counts = np.empty(keys.size, np.intp)
    counts[order] = np.arange(keys.size) - sorted_keys.searchsorted(sorted_keys)
    return counts


def look_up(sorted_keys: Array, keys: Array) -> tuple[Array, Array]:
    """Find keys in a sorted array.

    Parameters
    ----------
    sorted_keys : (entry,)
        Increasing, and not empty.
    keys : (...)
        The keys to find.

    Returns
    -------
    indices : (...)
        Into ``sorted_keys``. A key that is absent gets a valid but meaningless index.
    is_present : (...)
        Whether each key was found.
    """
    indices = sorted_keys.searchsorted(keys).clip(max=sorted_keys.size - 1)
    return indices, sorted_keys[indices] == keys


def count_edges_reached(values: Array, edges: Array, sets: Array) -> Array:
    """Count the bin edges at or below each value, where each value has its own set of edges.

    The count for a NaN is meaningless. If there is only one set, ``sets`` is not read.

    Parameters
    ----------
    values : (...)
        In the edges' units.
    edges : (set, edge)
        Sorted along the last axis.
    sets : (...)
        The index of the set that applies to each value. It broadcasts against ``values``.
    """
    if len(edges) == 1:
        return edges[0].searchsorted(values, "right")
    shape = np.broadcast_shapes(np.shape(values), np.shape(sets))
    return bisect(np.broadcast_to(values, shape), lambda index: edges[sets, index], edges.shape[1])


def bisect(values: Array, edge_at: Callable[[Array], Array], count: int) -> Array:
    """Count the edges at or below each value, by a binary search that computes edges on demand.

    Parameters
    ----------
    values : (...)
        In the edges' units.
    edge_at
        Takes an index for each value, and returns that value's edge at the index. The edges must
        increase with the index.
    count
        How many edges each value has.
    """
    reached = np.zeros(np.shape(values), np.intp)
    for stride in 2 ** np.arange(count.bit_length())[::-1]:
        further = np.minimum(reached + stride, count)
        reached = np.where(edge_at(further - 1) <= values, further, reached)
    return reached
