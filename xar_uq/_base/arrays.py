"""The array type, and named tuples of arrays that share their last axis."""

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
