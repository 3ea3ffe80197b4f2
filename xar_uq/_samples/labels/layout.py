"""The order of the errors' dimensions in a pass over the data, and the numbering of the points.

A dimension is either *pooled*, if one model or score covers all its labels, or *kept*. Each
combination of labels along the kept dimensions is a *cell*, and the points of a cell are its
*rows*. The data are read a rectangular *piece* at a time, which a tuple of slices, ``where``,
locates. A `Layout` gives the cell, the row number and the rank in time of each point of a piece.
"""

import math
from collections.abc import Hashable
from dataclasses import dataclass
from typing import Self

import numpy as np
import xarray as xr

from xar_uq._base.arrays import Array
from xar_uq._chunks.tiling import PieceSlices, shape_of_piece
from xar_uq._roles.time_axis import TimeAxis
from xar_uq._values.lookup import Names, pooled_dims


@dataclass(frozen=True, eq=False)
class Layout:
    """The dimensions in order: the kept ones, then time, then the other pooled ones by name.

    The order of the pooled dimensions is fixed so that transposing the data changes nothing.

    Attributes
    ----------
    sizes
        The length of each dimension, in that order.
    kept_axes
        The number of kept dimensions, which is also the index of the time axis.
    time_axis
        The dimension along which rows follow one another, and their order on it.
    valid_ranks
        Each point's rank in valid time, if the time axis is that of an archive's issue times.
    """

    sizes: dict[Hashable, int]
    kept_axes: int
    time_axis: TimeAxis
    valid_ranks: xr.Variable | None = None

    @classmethod
    def of(cls, array: xr.DataArray, dims: Names | None, time_axis: TimeAxis) -> Self:
        """Order an array's dimensions. ``dims`` names the pooled ones, and None pools all."""
        pooled = pooled_dims(array, dims)
        kept = [dim for dim in array.dims if dim not in pooled]
        other_pooled = sorted(set(pooled) - {time_axis.dim}, key=str)
        order = [*kept, time_axis.dim, *other_pooled]
        return cls({dim: array.sizes[dim] for dim in order}, len(kept), time_axis)

    @property
    def kept_dims(self) -> list[Hashable]:
        """The dimensions that tell cells apart."""
        return list(self.sizes)[: self.kept_axes]

    @property
    def pooled_dims(self) -> list[Hashable]:
        """The dimensions along which a cell's rows lie, starting with time."""
        return list(self.sizes)[self.kept_axes :]

    @property
    def cell_count(self) -> int:
        """The number of cells."""
        return math.prod(self.sizes[dim] for dim in self.kept_dims)

    @property
    def rows_per_cell(self) -> int:
        """The number of rows in each cell."""
        return math.prod(self.sizes[dim] for dim in self.pooled_dims)

    def time_ranks(self, where: PieceSlices) -> Array:
        """The rank in time of each row in a piece, of shape (row,). All its cells share these."""
        pooled_slices = where[self.kept_axes :]
        if self.valid_ranks is not None:
            slices_by_dim = dict(zip(self.pooled_dims, pooled_slices, strict=True))
            sizes = dict(zip(self.pooled_dims, shape_of_piece(pooled_slices), strict=True))
            piece = self.valid_ranks.isel(slices_by_dim, missing_dims="ignore")
            return piece.set_dims(sizes).values.ravel()
        rows_per_time = math.prod(shape_of_piece(pooled_slices[1:]))
        return self.time_axis.ranks_in(pooled_slices[0]).repeat(rows_per_time)

    def row_numbers(self, where: PieceSlices) -> Array:
        """Number the rows in a piece, uniquely over the whole of a cell. The shape is (row,)."""
        order_in_time = self.time_axis.unique_ranks_in(where[self.kept_axes])
        return self._flat_indices(order_in_time, where, range(self.kept_axes + 1, len(where)))

    def cell_numbers(self, where: PieceSlices) -> Array:
        """The flat index of each cell in a piece, of shape (cell,)."""
        return self._flat_indices(np.zeros(1, np.intp), where, range(self.kept_axes))

    def _flat_indices(self, leading: Array, where: PieceSlices, axes: range) -> Array:
        """Extend (n,) leading indices by a piece's slices along ``axes``, flat and in C order."""
        sizes = list(self.sizes.values())
        indices = leading
        for axis in axes:
            along_axis = np.arange(where[axis].start, where[axis].stop)
            indices = (indices[:, None] * sizes[axis] + along_axis).ravel()
        return indices
