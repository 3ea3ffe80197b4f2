"""The inputs that are remembered beside the errors."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from xar_uq._backends.inputs.encoding import Input, Scaling
from xar_uq._base.arrays import Array

_CELLS, _CELL_REACH = 16, 3.0  # along an input, within so many standard deviations


class Watched(NamedTuple):
    """An input whose recent changes, and whose similar values, are looked at."""

    described: Input
    scaling: Scaling


def columns_of(watched: Sequence[Watched], inputs: Array) -> Array:
    """Numbers as they are, and angles as cosine and sine."""
    columns: list[Array] = []
    for (described, _), values in zip(watched, inputs, strict=True):
        if described.kind != "category":
            columns += [np.cos(values), np.sin(values)] if described.period else [values]
    return np.array(columns).reshape(len(columns), inputs.shape[1])


def cells_of(watched: Watched, values: Array) -> tuple[Array, Array]:
    """The cells that each value lies between, and its share in each."""
    described, scaling = watched
    if described.kind == "category":
        return values[None].astype(float), np.ones((1, values.size))
    if described.period:
        position = values.astype(float) * (_CELLS / (2 * math.pi))
    else:
        ends = max(scaling.low, -_CELL_REACH), min(scaling.high, _CELL_REACH) + 1e-9
        position = np.interp(values, ends, (0, _CELLS - 1))
    below = np.floor(position)
    return np.array([below, below + 1]) % _CELLS, np.array([1 - position + below, position - below])
