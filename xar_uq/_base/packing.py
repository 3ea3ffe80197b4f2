"""Turn nested dicts of arrays and JSON values into text plus a few flat arrays, and back.

This lets a model be saved in a handful of NetCDF variables. Each nested value, or *tree*, is split
into a *layout*, which is its structure as JSON, and its numbers, which are appended to flat arrays
called *pools*. In a layout,

- ``{"float": 0}`` stands for the next number of the pool ``float64``;
- ``{"array": [dtype, shape]}`` stands for the next array in the pool of that dtype;
- ``{"dict": {...}}`` is a mapping, and anything else is itself.

Single floats leave the text too, so that the many groups of one model share a single layout.
"""

import json
import math
from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np

from xar_uq._base.arrays import Array

POOLS = {"float64": "<f8", "float32": "<f4", "bytes": "i1"}  # each pool's name and dtype
_PLAIN_KINDS = "biufUSMm"  # NumPy's codes for booleans, numbers, text, dates and durations


def as_plain_data(value: Any) -> Any:
    """Copy a tree as it would come back from a file, or raise a TypeError if no file can hold it.

    Arrays become read-only and little-endian, NumPy's scalars become Python's, and tuples lists.
    """
    if isinstance(value, np.ndarray) and value.dtype.kind in _PLAIN_KINDS:
        copy = np.array(value, value.dtype.newbyteorder("<"), order="C")
        copy.flags.writeable = False
        return copy
    if isinstance(value, np.bool_ | np.integer | np.floating | np.str_):
        return value.item()
    if value is None or isinstance(value, bool | int | float | str):
        return value
    if isinstance(value, list | tuple):
        return [as_plain_data(item) for item in value]
    if isinstance(value, Mapping) and all(isinstance(key, str) for key in value):
        return {key: as_plain_data(item) for key, item in value.items()}
    raise TypeError(f"a {type(value).__name__} is neither a plain array nor a JSON value")


def _pool_of(dtype: np.dtype[Any]) -> str:
    """Name the pool for arrays of a dtype. All but the two float types are kept as raw bytes."""
    return dtype.name if dtype.name in POOLS else "bytes"


def pack(trees: Iterable[Any]) -> tuple[list[str], list[int], dict[str, Array]]:
    """Split trees into their layouts and their numbers.

    Returns
    -------
    layouts
        The distinct layouts, as JSON.
    layout_indices
        For each tree, the index of its layout.
    pools
        By name, a flat array of the numbers in the order in which the trees use them.
    """
    buffers = {name: bytearray() for name in POOLS}

    def extract_numbers(value: Any) -> Any:
        """Append a tree's numbers to the buffers, and return its layout."""
        if isinstance(value, float):
            buffers["float64"] += np.array(value, "<f8").tobytes()
            return {"float": 0}
        if isinstance(value, np.ndarray):
            buffers[_pool_of(value.dtype)] += value.tobytes()
            return {"array": [value.dtype.str, value.shape]}
        if isinstance(value, dict):
            return {"dict": {key: extract_numbers(item) for key, item in value.items()}}
        if isinstance(value, list):
            return [extract_numbers(item) for item in value]
        return value

    index_of_layout: dict[str, int] = {}
    layout_indices = []
    for tree in trees:
        layout = json.dumps(extract_numbers(as_plain_data(tree)))
        layout_indices.append(index_of_layout.setdefault(layout, len(index_of_layout)))
    pools = {name: np.frombuffer(buffers[name], dtype) for name, dtype in POOLS.items()}
    return list(index_of_layout), layout_indices, pools


def unpack(
    layouts: list[str], layout_indices: Iterable[int], pools: Mapping[str, Array]
) -> list[Any]:
    """Rebuild the trees from the three results of `pack` (each pool is a flat array).

    An array is read from its pool's bytes, so a damaged layout cannot claim more memory than that.
    """
    buffers = {name: pools[name].astype(dtype).tobytes() for name, dtype in POOLS.items()}
    bytes_used = dict.fromkeys(POOLS, 0)

    def next_array(dtype: np.dtype[Any], shape: list[int]) -> Array:
        """Read an array from the part of its pool that has not been used yet."""
        if dtype.kind not in _PLAIN_KINDS or min(shape, default=0) < 0:
            raise ValueError(f"it declares an array of {dtype} and shape {shape}")
        pool = _pool_of(dtype)
        values = np.frombuffer(buffers[pool], dtype, math.prod(shape), bytes_used[pool])
        bytes_used[pool] += values.nbytes
        # In the pool of raw bytes an array may start at any offset, and so be unaligned.
        return np.require(values.reshape(shape), requirements="A")

    def insert_numbers(layout: Any) -> Any:
        """Return the tree that a layout describes."""
        if isinstance(layout, list):
            return [insert_numbers(item) for item in layout]
        if not isinstance(layout, dict):
            return layout
        if "dict" in layout:
            return {key: insert_numbers(item) for key, item in layout["dict"].items()}
        if "array" in layout:
            dtype, shape = layout["array"]
            return next_array(np.dtype(dtype), shape)
        return float(next_array(np.dtype("<f8"), []))

    parsed_layouts = [json.loads(text) for text in layouts]
    return [insert_numbers(parsed_layouts[index]) for index in layout_indices]
