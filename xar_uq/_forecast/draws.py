"""The random numbers behind a forecast's independent draws, and the room that draws need."""

import math
from collections.abc import Hashable
from functools import partial

import numpy as np
import xarray as xr

from xar_uq._base.arrays import Array
from xar_uq._base.memory import require_memory
from xar_uq._maths.hashing import uniform_at
from xar_uq._values.pointwise import apply

PIECE, BATCH = 8192, 2**18  # points; points × scenarios. They are part of what a seed means.
_MOST_TASKS = 1_000_000

Seed = int | tuple[int, int]


def require_room(count: int, like: xr.DataArray, bytes_each: int, *, whole: bool) -> None:
    """``whole`` says that a chunk holds all the draws of its points."""
    points, advice = like.size, "Ask for fewer, select fewer points, or chunk the Dataset."
    if like.chunks:
        points = math.prod(max(sizes, default=0) for sizes in like.chunks)
        advice = "Ask for fewer, or use smaller chunks."
    if whole or not like.chunks:
        require_memory(count * points * bytes_each, f"{count:,} draws of {points:,} points", advice)
    elif count * max(like.size, 4 * PIECE) > _MOST_TASKS * BATCH:
        raise ValueError(f"{count:,} draws of {like.size:,} points are too many. Ask for fewer.")


def independent_levels(like: xr.DataArray, dim: Hashable, count: int, seed: Seed) -> xr.DataArray:
    """Uniform numbers that depend on each point's position alone."""
    sizes = {dim: count} | {d: like.sizes[d] for d in sorted(like.dims, key=str)}
    offsets = [
        _counter(like, name, size) * math.prod(list(sizes.values())[axis + 1 :])
        for axis, (name, size) in enumerate(sizes.items())
    ]
    return apply(partial(_uniform, seed), *offsets)


def _counter(like: xr.DataArray, dim: Hashable, size: int) -> xr.DataArray:
    chunks = like.variable.chunksizes  # those of its coordinates may differ
    if dim not in chunks:
        return xr.DataArray(np.arange(size), dims=[dim])
    import dask.array

    return xr.DataArray(dask.array.arange(size, chunks=(chunks[dim],)), dims=[dim])


def _uniform(seed: Seed, *offsets: Array) -> Array:
    return uniform_at(np.sum(offsets, axis=0), seed)
