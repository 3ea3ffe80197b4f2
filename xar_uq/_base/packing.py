"""Turn nested dicts of arrays and JSON values into text plus a few flat arrays, and back.

Floats leave the text too, so that the many groups of one model share a single layout.
"""

import json
import math
from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np

from xar_uq._base.arrays import Array

POOLS = {"float64": "<f8", "float32": "<f4", "bytes": "i1"}
_PLAIN_KINDS = "biufUSMm"


def plain(value: Any) -> Any:
    """A read-only copy of a value, just as it would come back from a file."""
    if isinstance(value, np.ndarray) and value.dtype.kind in _PLAIN_KINDS:
        copy = np.array(value, value.dtype.newbyteorder("<"), order="C")
        copy.flags.writeable = False
        return copy
    if isinstance(value, np.bool_ | np.integer | np.floating | np.str_):
        return value.item()
    if value is None or isinstance(value, bool | int | float | str):
        return value
    if isinstance(value, list | tuple):
        return [plain(item) for item in value]
    if isinstance(value, Mapping) and all(isinstance(key, str) for key in value):
        return {key: plain(item) for key, item in value.items()}
    raise TypeError(f"a {type(value).__name__} is neither a plain array nor a JSON value")


def _pool_of(dtype: np.dtype[Any]) -> str:
    return dtype.name if dtype.name in POOLS else "bytes"


def pack(trees: Iterable[Any]) -> tuple[list[str], list[int], dict[str, Array]]:
    """Return the distinct layouts, each tree's place among them, and the pooled numbers."""
    pools = {name: bytearray() for name in POOLS}

    def layout(value: Any) -> Any:
        if isinstance(value, float):
            pools["float64"] += np.array(value, "<f8").tobytes()
            return {"float": 0}
        if isinstance(value, np.ndarray):
            pools[_pool_of(value.dtype)] += value.tobytes()
            return {"array": [value.dtype.str, value.shape]}
        if isinstance(value, dict):
            return {"dict": {key: layout(item) for key, item in value.items()}}
        return [layout(item) for item in value] if isinstance(value, list) else value

    places: dict[str, int] = {}
    which = [places.setdefault(json.dumps(layout(plain(tree))), len(places)) for tree in trees]
    return list(places), which, {name: np.frombuffer(pools[name], POOLS[name]) for name in POOLS}


def unpack(layouts: list[str], which: Iterable[int], pools: Mapping[str, Array]) -> list[Any]:
    """Undo `pack`. No array can be larger than the pool that it is read from."""
    data = {name: pools[name].astype(POOLS[name]).tobytes() for name in POOLS}
    used = dict.fromkeys(POOLS, 0)

    def take(dtype: np.dtype[Any], shape: list[int]) -> Array:
        if dtype.kind not in _PLAIN_KINDS or min(shape, default=0) < 0:
            raise ValueError(f"it declares an array of {dtype} and shape {shape}")
        pool = _pool_of(dtype)
        values = np.frombuffer(data[pool], dtype, math.prod(shape), used[pool])
        used[pool] += values.nbytes
        return np.require(values.reshape(shape), requirements="A")

    def fill(layout: Any) -> Any:
        if not isinstance(layout, dict):
            return [fill(item) for item in layout] if isinstance(layout, list) else layout
        if "dict" in layout:
            return {key: fill(item) for key, item in layout["dict"].items()}
        if "array" in layout:
            return take(np.dtype(layout["array"][0]), layout["array"][1])
        return float(take(np.dtype("<f8"), []))

    parsed = [json.loads(text) for text in layouts]
    return [fill(parsed[place]) for place in which]
