"""The training observations beside their forecasts, as evidence of what can happen."""

from collections.abc import Iterator, Sequence
from typing import NamedTuple, Self

import numpy as np
import xarray as xr

from xar_uq._base.arrays import Array
from xar_uq._roles.key_columns import row_codes
from xar_uq._roles.time_axis import TimeAxis

_SLAB_POINTS = 4_000_000  # are in memory at once
_KEPT_POINTS = 200_000  # enough to meet a pile, or the rare levels of a storm
_BLOCKS = 200


class Slab(NamedTuple):
    """Points that have an observation and a forecast: series after series, each in time order."""

    observed: Array
    forecast: Array
    block: Array  # which of some equal stretches of the record a point is in
    series: Array
    points: Array  # flat, among all the points with the time axis last


def slabs(
    observed: xr.DataArray, forecast: xr.DataArray, axis: TimeAxis, keys: Sequence[xr.Variable]
) -> Iterator[Slab]:
    """``keys`` are the columns that tell series apart along the time axis."""
    both = xr.Dataset({"observed": observed.variable, "forecast": forecast.variable})
    sizes = {dim: size for dim, size in both.sizes.items() if dim != axis.dim}
    across = int(np.prod(list(sizes.values())))
    places, ranks = axis.places_in(slice(0, axis.size)), axis.ranks_in(slice(0, axis.size))
    codes = row_codes(keys) if keys else np.zeros(axis.size, np.intp)
    order = np.lexsort((places, codes))
    length = max(1, _SLAB_POINTS // across)
    for start in range(0, axis.size, length):
        rows = order[start : start + length]
        in_order = bool((np.diff(rows) == 1).all())
        part = both.isel({axis.dim: slice(rows[0], rows[-1] + 1) if in_order else rows}).compute()
        shape = sizes | {axis.dim: rows.size}
        values = [part.variables[name].set_dims(shape).values.ravel() for name in both.data_vars]
        other = np.arange(across)[:, None]
        block = np.tile(ranks[rows] * _BLOCKS // axis.size, across)
        series = (other * (codes.max() + 1) + codes[rows]).ravel()
        known = np.isfinite(values[0] + values[1])
        columns = *values, block, series, (other * axis.size + rows).ravel()
        yield Slab(*(column[known] for column in columns))


def mask_at(points: xr.DataArray, axis: TimeAxis, index: Array) -> xr.Variable:
    """True at the points that `Slab.points` numbers."""
    dims = [*(dim for dim in points.dims if dim != axis.dim), axis.dim]
    mask = np.zeros([points.sizes[dim] for dim in dims], bool)
    mask.flat[index] = True
    return xr.Variable(dims, mask)


class TrainingPairs(NamedTuple):
    """A sample of the points. It holds the outermost ones too, however long the record is."""

    observed: Array
    forecast: Array
    block: Array

    @classmethod
    def of(cls, slab: Slab, points: int) -> Self:
        """The part of the sample that comes from one slab of so many points in all."""
        observed, share = slab.observed, _KEPT_POINTS / points
        kept = np.random.default_rng(0).random(observed.size) < share
        if observed.size:
            least_positive = np.where(observed > 0, observed, np.inf).argmin()
            kept[[observed.argmin(), observed.argmax(), least_positive]] = True
        return cls(observed[kept], slab.forecast[kept], slab.block[kept])

    @classmethod
    def joined(cls, parts: Sequence[Self]) -> Self:
        return cls(*map(np.concatenate, zip(*parts, strict=True)))

    def where(self, kept: Array) -> Self:
        return type(self)(*(column[kept] for column in self))

    def from_end(self, side: int) -> Self:
        """Mirrored if need be, so that the low end (−1) or the high one (1) is the low one."""
        return type(self)(-side * self.observed, -side * self.forecast, self.block)

    def foresees(self, chosen: Array, side: int) -> bool:
        """Whether the forecasts on some points are nearer to an end than most, and surely so."""
        forecast = -side * self.forecast
        others = np.sort(forecast[~chosen])
        if not others.size:
            return True
        below, up_to = (others.searchsorted(forecast[chosen], end) for end in ("left", "right"))
        rank = (below + up_to).mean() / 2 / others.size
        blocks = np.unique(self.block[chosen]).size
        return bool(rank < min(0.35, 0.5 - 2 / np.sqrt(12 * blocks)))
