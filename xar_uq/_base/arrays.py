"""The array type, keys in arrays, and named tuples of arrays that share their last axis."""

from collections.abc import Callable, Hashable, Sequence
from typing import Any, TypeAlias, TypeVar

import numpy as np
from numpy.typing import NDArray

Array: TypeAlias = NDArray[Any]
T = TypeVar("T", bound=tuple[Array, ...])
Item = TypeVar("Item")
Result = TypeVar("Result")


def select_rows(points: T, chosen: Array | slice) -> T:
    kind: Any = type(points)
    return kind(*(array[..., chosen] for array in points))


def concatenate_rows(parts: Sequence[T]) -> T:
    kind: Any = type(parts[0])
    return kind(*(np.concatenate(arrays, axis=-1) for arrays in zip(*parts, strict=True)))


def in_stacks(
    function: Callable[[list[Item]], Sequence[Result]],
    items: Sequence[Item],
    shape_of: Callable[[Item], Hashable],
) -> list[Result]:
    """Apply a function to all the items of one shape at once, and keep their order."""
    alike: dict[Hashable, list[int]] = {}
    for place, item in enumerate(items):
        alike.setdefault(shape_of(item), []).append(place)
    results: dict[int, Result] = {}
    for places in alike.values():
        results.update(zip(places, function([items[place] for place in places]), strict=True))
    return [results[place] for place in range(len(items))]


def dot(first: Array, second: Array) -> Array:
    """Along the last axis, which is kept."""
    return np.asarray((first[..., None, :] @ second[..., None])[..., 0])


def occurrences(keys: Array) -> Array:
    """For each key, how many equal ones come before it."""
    order, counts = keys.argsort(kind="stable"), np.empty(keys.size, np.intp)
    counts[order] = np.arange(keys.size) - keys[order].searchsorted(keys[order])
    return counts


def look_up(known: Array, keys: Array) -> tuple[Array, Array]:
    """Each key's place among sorted ones, and whether it is there. If not, the place is any."""
    places = known.searchsorted(keys).clip(max=known.size - 1)
    return places, known[places] == keys


def bins_of(values: Array, edges: Array, rows: Array) -> Array:
    """How many edges of its own row each value reaches. ``rows`` broadcasts against the values."""
    if len(edges) == 1:
        return edges[0].searchsorted(values, "right")
    values = np.broadcast_to(values, np.broadcast_shapes(np.shape(values), np.shape(rows)))
    return bisect(values, lambda place: edges[rows, place], edges.shape[1])


def bisect(values: Array, edge_at: Callable[[Array], Array], count: int) -> Array:
    """The same, for ``count`` increasing edges that are worked out as they are needed."""
    found = np.zeros(np.shape(values), np.intp)
    for stride in 2 ** np.arange(count.bit_length())[::-1]:
        trial = np.minimum(found + stride, count)
        found = np.where(edge_at(trial - 1) <= values, trial, found)
    return found
