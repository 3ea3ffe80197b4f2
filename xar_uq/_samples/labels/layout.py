"""The order of a table's axes, and what that says about each point of a piece."""

import math
from collections.abc import Hashable
from dataclasses import dataclass
from typing import Self

import numpy as np
import xarray as xr

from xar_uq._base.arrays import Array
from xar_uq._chunks.tiling import Where, shape_of
from xar_uq._roles.time_axis import TimeAxis
from xar_uq._values.lookup import Names, pooled_dims


@dataclass(frozen=True, eq=False)
class Layout:
    """Kept dimensions first, then time, then the other pooled ones by name.

    The order of the pooled ones is fixed so that transposing the data changes nothing.
    """

    sizes: dict[Hashable, int]
    kept: int
    time_axis: TimeAxis
    valid_ranks: xr.Variable | None = None  # of an archive, whose time axis is that of issue

    @classmethod
    def of(cls, array: xr.DataArray, dims: Names | None, time_axis: TimeAxis) -> Self:
        pooled = pooled_dims(array, dims)
        kept = [dim for dim in array.dims if dim not in pooled]
        order = [*kept, time_axis.dim, *sorted(set(pooled) - {time_axis.dim}, key=str)]
        return cls({dim: array.sizes[dim] for dim in order}, len(kept), time_axis)

    @property
    def kept_dims(self) -> list[Hashable]:
        return list(self.sizes)[: self.kept]

    @property
    def pooled_dims(self) -> list[Hashable]:
        return list(self.sizes)[self.kept :]

    @property
    def cells(self) -> int:
        return math.prod(self.sizes[dim] for dim in self.kept_dims)

    @property
    def rows(self) -> int:
        """Points per cell."""
        return math.prod(self.sizes[dim] for dim in self.pooled_dims)

    def times(self, where: Where) -> Array:
        """The rank in time of each of a cell's rows in a piece."""
        if self.valid_ranks is not None:
            pooled = dict(zip(self.pooled_dims, where[self.kept :], strict=True))
            part = self.valid_ranks.isel(pooled, missing_dims="ignore")
            sizes = dict(zip(pooled, shape_of(where[self.kept :]), strict=True))
            return part.set_dims(sizes).values.ravel()
        ranks = self.time_axis.ranks_in(where[self.kept])
        return ranks.repeat(math.prod(shape_of(where[self.kept + 1 :])))

    def row_numbers(self, where: Where) -> Array:
        """A number for each of a cell's rows in a piece, unique over the whole record."""
        numbers = self.time_axis.places_in(where[self.kept])
        return self._extend(numbers, where, range(self.kept + 1, len(where)))

    def cell_numbers(self, where: Where) -> Array:
        """The flat number of each cell in a piece."""
        return self._extend(np.zeros(1, np.intp), where, range(self.kept))

    def _extend(self, numbers: Array, where: Where, axes: range) -> Array:
        sizes = list(self.sizes.values())
        for axis in axes:
            along = np.arange(where[axis].start, where[axis].stop)
            numbers = (numbers[:, None] * sizes[axis] + along).ravel()
        return numbers
