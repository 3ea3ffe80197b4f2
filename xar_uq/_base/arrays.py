"""The array type, keys in arrays, and named tuples of arrays that share their last axis."""

from collections.abc import Sequence
from typing import Any, TypeAlias, TypeVar

import numpy as np
from numpy.typing import NDArray

Array: TypeAlias = NDArray[Any]
T = TypeVar("T", bound=tuple[Array, ...])


def picked(points: T, chosen: Array | slice) -> T:
    kind: Any = type(points)
    return kind(*(array[..., chosen] for array in points))


def joined(parts: Sequence[T]) -> T:
    kind: Any = type(parts[0])
    return kind(*(np.concatenate(arrays, axis=-1) for arrays in zip(*parts, strict=True)))


def occurrences(keys: Array) -> Array:
    """For each key, how many equal ones come before it."""
    order, counts = keys.argsort(kind="stable"), np.empty(keys.size, np.intp)
    counts[order] = np.arange(keys.size) - keys[order].searchsorted(keys[order])
    return counts


def looked_up(known: Array, keys: Array) -> tuple[Array, Array]:
    """Each key's place among sorted ones, and whether it is there. If not, the place is any."""
    places = known.searchsorted(keys).clip(max=known.size - 1)
    return places, known[places] == keys
