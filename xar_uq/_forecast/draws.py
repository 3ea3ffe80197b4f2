"""The uniform random numbers behind a forecast's independent draws, and the memory that draws need.

A draw from a forecast is its quantile at a uniform random probability (inverse transform sampling).
Each such probability is a hash of the seed and of the draw's flat index, as in a counter-based
generator. So it is the same whether the data are in memory or chunked, and whatever their chunks.
"""

import math
from collections.abc import Hashable
from functools import partial

import numpy as np
import xarray as xr

from xar_uq._base.arrays import Array
from xar_uq._base.memory import require_memory
from xar_uq._maths.hashing import uniform_at
from xar_uq._values.pointwise import apply_pointwise

# Scenarios are drawn in pieces of about so many points, and batches of about so many values (points
# × scenarios). Each has its own random stream, so other sizes would change what a seed gives.
PIECE_POINTS = 8192
BATCH_VALUES = 2**18
_MOST_TASKS = 1_000_000  # in a dask graph

Seed = int | tuple[int, int]  # the user's seed, perhaps with the number of a separate stream


def require_room(
    count: int, template: xr.DataArray, bytes_each: int, *, all_draws_in_chunk: bool
) -> None:
    """Raise if so many draws would need too much memory, or too many dask tasks.

    Parameters
    ----------
    count
        The number of draws at each point.
    template
        An array with the points' shape and chunks.
    bytes_each
        The working memory for one draw at one point.
    all_draws_in_chunk
        Whether a chunk of a lazy result holds all the draws of its points, and not just a batch.
    """
    points = template.size
    advice = "Ask for fewer, select fewer points, or chunk the Dataset."
    if template.chunks:
        points = math.prod(max(sizes, default=0) for sizes in template.chunks)
        advice = "Ask for fewer, or use smaller chunks."
    if all_draws_in_chunk or not template.chunks:
        require_memory(count * points * bytes_each, f"{count:,} draws of {points:,} points", advice)
    elif count * max(template.size, 4 * PIECE_POINTS) > _MOST_TASKS * BATCH_VALUES:
        raise ValueError(
            f"{count:,} draws of {template.size:,} points are too many. Ask for fewer."
        )


def independent_levels(
    template: xr.DataArray, dim: Hashable, count: int, seed: Seed
) -> xr.DataArray:
    """Return ``count`` independent uniform probabilities for each point of ``template``.

    The result has the new dimension ``dim`` first, and then the template's own, sorted by name so
    that transposing the data changes no value. It is lazy if the template is.
    """
    sizes = {dim: count} | {name: template.sizes[name] for name in sorted(template.dims, key=str)}
    shape = list(sizes.values())
    offsets = []
    for axis, (name, size) in enumerate(sizes.items()):
        stride = math.prod(shape[axis + 1 :])
        offsets.append(_indices_along(template, name, size) * stride)
    return apply_pointwise(partial(_uniform_at_flat_index, seed), *offsets)


def _indices_along(template: xr.DataArray, dim: Hashable, size: int) -> xr.DataArray:
    """Return 0 … size − 1 along ``dim``, chunked as the template is along it."""
    chunks = template.variable.chunksizes  # those of its coordinates may differ
    if dim not in chunks:
        return xr.DataArray(np.arange(size), dims=[dim])
    import dask.array

    return xr.DataArray(dask.array.arange(size, chunks=(chunks[dim],)), dims=[dim])


def _uniform_at_flat_index(seed: Seed, *offsets: Array) -> Array:
    """Hash each element's flat index, the sum of its (element,) ``offsets``, into (0, 1)."""
    return uniform_at(np.sum(offsets, axis=0), seed)
