"""Cut arrays that broadcast against each other into pieces that fit in memory.

Fitting, forecasting and verifying all read their variables through a `Table`: a list of arrays on
common axes, which are never broadcast in full. A *point* is one element of the broadcast shape,
and a *piece* is a rectangular block of points. A table is *eager* if all its arrays are NumPy's,
and *lazy* if any is a dask array. `elementwise` maps a function over either kind.
"""

import itertools
import math
from collections.abc import Callable, Hashable, Mapping, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any, TypeAlias

import numpy as np
import xarray as xr

from xar_uq._base.arrays import Array
from xar_uq._base.memory import require_memory
from xar_uq._base.threads import as_worker, thread_map

# Where a piece lies in a table: one slice for each axis, with an explicit start and stop.
PieceSlices: TypeAlias = tuple[slice, ...]
# For each axis, the lengths of the chunks along it, as dask writes them.
Chunks: TypeAlias = list[tuple[int, ...]]

_VALUES_IN_CACHE = 262_144  # over all the columns of a piece: 2 MB in double precision
_MIN_PIECE_ROWS = 16_384  # however many columns there are


def even_chunks(shape: Sequence[int], max_points: int) -> Chunks:
    """Divide a shape into chunks of at most ``max_points`` points.

    The last axes are kept whole as far as possible. Along each axis the chunks are equally long,
    except for a shorter one at the end.
    """
    chunks: Chunks = []
    for size in reversed(shape):
        length = max(1, min(size, max_points))
        count, remainder = divmod(size, length)
        lengths = (length,) * count
        if remainder:
            lengths += (remainder,)
        chunks.append(lengths)
        max_points //= length
    return chunks[::-1]


def pieces(chunks: Chunks) -> list[PieceSlices]:
    """List the slices of every chunk, in C order."""
    slices_by_axis = []
    for lengths in chunks:
        edges = itertools.accumulate(lengths, initial=0)
        slices_by_axis.append([slice(start, stop) for start, stop in itertools.pairwise(edges)])
    return list(itertools.product(*slices_by_axis))


def shape_of_piece(where: PieceSlices) -> tuple[int, ...]:
    """The shape of the piece that some slices select."""
    return tuple(part.stop - part.start for part in where)


def cut(array: Array, where: PieceSlices) -> Array:
    """Take one piece of a table's array, as a view.

    An axis of length one stands for a broadcast axis, and is left whole. So the result has the
    shape (piece's length or 1, ...), which broadcasts to the shape of the piece.
    """
    if not array.ndim:
        return array
    index = (
        part if size > 1 else slice(None) for part, size in zip(where, array.shape, strict=True)
    )
    return array[tuple(index)]


def broadcast_flat(array: Array, shape: tuple[int, ...]) -> Array:
    """Broadcast an array to ``shape`` and flatten it to (point,), without a copy if possible."""
    if array.shape != shape:
        array = np.broadcast_to(array, shape)
    return array.reshape(-1)


def rows_in_a_piece(column_count: int) -> int:
    """The number of rows in a piece, such that all its columns stay in the processor's cache."""
    return max(_MIN_PIECE_ROWS, _VALUES_IN_CACHE // max(column_count, 1))


def require_room(sizes: Mapping[Hashable, int], bytes_each: int = 8) -> None:
    """Refuse more points than fit in memory, which is most often an accidental outer product.

    ``sizes`` gives the length of each dimension, and ``bytes_each`` the memory for one point.
    """
    points = " × ".join(f"{dim} ({size:,})" for dim, size in sizes.items())
    advice = (
        "If two of those dimensions are the same one, give them the same name. Otherwise select "
        "fewer points, or chunk the data."
    )
    require_memory(math.prod(sizes.values()) * bytes_each, f"Values on {points}", advice)


def _is_lazy(array: Any) -> bool:
    return hasattr(array, "__dask_graph__")


@dataclass(frozen=True, eq=False)
class Table:
    """Unlabelled arrays on common axes, which broadcast against each other.

    Attributes
    ----------
    arrays
        NumPy or dask arrays. Each has all the axes, either at full length or at length one.
    shape
        The full length of each axis.
    """

    arrays: list[Any]
    shape: tuple[int, ...]

    @classmethod
    def of(cls, variables: Sequence[xr.Variable], sizes: Mapping[Hashable, int]) -> "Table":
        """Arrange variables on the dimensions in ``sizes``, in that order, without copying."""
        arrays = []
        for variable in variables:
            data = variable.data if variable.chunks is not None else variable.values
            axis_order = [variable.dims.index(dim) for dim in sizes if dim in variable.dims]
            data = data.transpose(axis_order)
            if variable.ndim < len(sizes):
                index = tuple(slice(None) if dim in variable.dims else np.newaxis for dim in sizes)
                data = data[index]
            arrays.append(data)
        return cls(arrays, tuple(sizes.values()))

    @property
    def is_lazy(self) -> bool:
        """Whether any of the arrays is a dask array."""
        return any(_is_lazy(array) for array in self.arrays)

    def stored_chunks(self) -> Chunks:
        """Along each axis, the chunks of the first lazy array that spans it, or else one chunk."""
        lazy_arrays = [array for array in self.arrays if _is_lazy(array)]
        chunks: Chunks = []
        for axis, size in enumerate(self.shape):
            spanning = [array for array in lazy_arrays if array.shape[axis] == size]
            chunks.append(spanning[0].chunks[axis] if spanning else (size,))
        return chunks

    def chunked(self, chunks: Chunks) -> list[Any]:
        """Make every array a dask array on the given chunks. Broadcast axes keep length one."""
        import dask.array

        def as_dask_array(array: Any) -> Any:
            array_chunks = tuple(
                lengths if size == full_size else (1,)
                for lengths, size, full_size in zip(chunks, array.shape, self.shape, strict=True)
            )
            if _is_lazy(array):
                return array.rechunk(array_chunks)
            return dask.array.from_array(array, array_chunks, name=False)

        return [as_dask_array(array) for array in self.arrays]


def elementwise(function: Callable[..., Array], table: Table, dtype: Any) -> Any:
    """Apply a function to every point of a table, a bounded piece at a time.

    Parameters
    ----------
    function
        Takes one (point,) array for each of the table's arrays, and returns a (point,) array.
    table
        The function's arguments.
    dtype
        The type of the function's result.

    Returns
    -------
    array
        In the broadcast shape of the table's arrays. It is a dask array if the table is lazy.
    """
    if not table.is_lazy:
        return _apply_in_pieces(function, dtype, *table.arrays)
    import dask.array

    chunks = table.stored_chunks()
    meta = np.empty((0,) * len(chunks), dtype)
    block_function = shared(partial(_apply_in_pieces, function, dtype))
    return dask.array.map_blocks(
        _as_task, block_function, *table.chunked(chunks), chunks=chunks, dtype=dtype, meta=meta
    )


def shared(value: Any) -> Any:
    """Put a large value, such as a model, under a dask key of its own.

    Tasks that take the returned Delayed refer to one copy, and receive it as a `Shared`.
    """
    import dask

    return dask.delayed(Shared(value), pure=False, traverse=False)


@dataclass(frozen=True, eq=False)
class Shared:
    """A box around a value, so that dask takes the value for neither a task nor a collection."""

    value: Any


def _as_task(function: Shared, *arrays: Array) -> Array:
    """Call a function on one (chunk-shaped) block of each array, as a dask worker."""
    with as_worker():
        return function.value(*map(np.asarray, arrays))


def _apply_in_pieces(function: Callable[..., Array], dtype: Any, *arrays: Array) -> Array:
    """Map a function of (point,) arrays over NumPy arrays that broadcast, on several threads."""
    result = np.empty(np.broadcast_shapes(*{array.shape for array in arrays}), dtype)

    def fill(where: PieceSlices) -> None:
        shape = shape_of_piece(where)
        columns = (broadcast_flat(cut(array, where), shape) for array in arrays)
        result[where] = function(*columns).reshape(shape)

    if math.prod(result.shape):
        chunks = even_chunks(result.shape, rows_in_a_piece(len(arrays)))
        thread_map(fill, pieces(chunks))
    return result
