"""Evenly spaced quantiles, in the order of some template's members.

With random scenarios as the template that is a Gaussian copula. With a raw ensemble it is ensemble
copula coupling (Schefzik, Thorarinsdottir and Gneiting 2013).
"""

import math
from collections.abc import Hashable, Sequence
from functools import partial

import numpy as np
import xarray as xr

from xar_uq._arguments.arrays import numeric_argument
from xar_uq._arguments.matching import require_same_selection
from xar_uq._base.arrays import Array
from xar_uq._base.errors import listing
from xar_uq._forecast.draws import independent_levels, require_room
from xar_uq._maths.hashing import TIE_STREAM
from xar_uq._maths.members import unwound
from xar_uq._roles.arranging import Arrangement
from xar_uq._roles.criteria import examine_dimension
from xar_uq._roles.role import PLACES, TIMES, Role
from xar_uq._values.lookup import free_name
from xar_uq._values.pointwise import cleaned_aloud

_REALIZATION = "realization"


def even_levels(scores: xr.DataArray, dim: Hashable) -> xr.DataArray:
    """(rank + ½) / n of scores that have no ties."""
    return _ranked(None, [dim], scores)


def levels_like(
    raw: object, points: xr.DataArray, arranged: Arrangement, period: float | None, seed: int
) -> xr.DataArray:
    """The same for the argument ``like``. Ties are broken at random, and a NaN stays one."""
    if not isinstance(raw, xr.DataArray):
        raise ValueError(
            "like must be a DataArray of raw members, such as ds['ensemble'], not a "
            f"{type(raw).__name__}."
        )
    raw = arranged(raw)
    dims = [dim for dim in raw.dims if dim not in points.dims]
    roles = [examine_dimension(raw, dim).role for dim in dims]
    if not dims or any(role in TIMES | PLACES | {Role.LEAD} for role in roles):
        raise ValueError(
            f"like must have the forecast's dimensions ({listing(points.dims)}) and one for its "
            f"members, but it lies along {listing(raw.dims)}. Select the same points in both."
        )
    require_same_selection(raw, points.coords.to_dataset(), points.coords, "raw members")
    raw = cleaned_aloud(numeric_argument(points, raw, "raw members", ["time", "duration"]), "like")
    shape = [raw.sizes[dim] for dim in dims]
    require_room(math.prod(shape), points, 48, whole=True)

    uniform = independent_levels(points, dims[0], math.prod(shape), (seed, TIE_STREAM))
    data = uniform.data.reshape(*shape, *uniform.shape[1:])
    tie_breakers = xr.DataArray(data, dims=[*dims, *uniform.dims[1:]])
    coords = {name: c.variable for name, c in raw.coords.items() if c.ndim and {*c.dims} <= {*dims}}
    levels = _ranked(period, dims, xr.DataArray(raw.variable), tie_breakers)
    return levels.assign_coords(coords)


def numbered(members: xr.DataArray, dims: Sequence[Hashable]) -> xr.DataArray:
    """Members with CF's ``realization`` coordinate along ``dims``.

    Labels that are whole numbers already serve as that coordinate.
    """
    along = [coord for coord in members.coords.values() if coord.ndim and {*coord.dims} <= {*dims}]
    if any(coord.attrs.get("standard_name") == _REALIZATION for coord in along):
        return members
    attrs = {"standard_name": _REALIZATION, "long_name": "number of the member", "units": "1"}
    for coord in along:
        are_numbers = coord.dtype.kind in "iu" and [coord.name] == list(dims)
        if are_numbers and not {"standard_name", "units"} & set(coord.attrs):
            return members.assign_coords({coord.name: coord.assign_attrs(attrs | coord.attrs)})
    shape = [members.sizes[dim] for dim in dims]
    numbers = np.arange(math.prod(shape), dtype=np.int32).reshape(shape)
    return members.assign_coords({free_name(_REALIZATION, members.coords): (dims, numbers, attrs)})


def _ranked(period: float | None, dims: Sequence[Hashable], *keys: xr.DataArray) -> xr.DataArray:
    levels: xr.DataArray = xr.apply_ufunc(
        partial(_levels, period, len(dims)),
        *(key.chunk(dict.fromkeys(dims, -1)) if key.chunks else key for key in keys),
        input_core_dims=[list(dims)] * len(keys),
        output_core_dims=[list(dims)],
        dask="parallelized",
        dask_gufunc_kwargs={"allow_rechunk": True},
        output_dtypes=[float],
    )
    return levels.transpose(*dims, ...)


def _levels(period: float | None, axes: int, *keys: Array) -> Array:
    """The members lie along the last ``axes``. Later keys order those that tie in the first."""
    shape = np.broadcast_shapes(*(key.shape for key in keys))
    flat = *shape[:-axes], math.prod(shape[-axes:])
    values, *others = (np.broadcast_to(key, shape).reshape(flat) for key in keys)
    values = unwound(values, period) if period else values
    order = np.lexsort([*others, values]) if others else values.argsort(axis=-1)  # NaN comes last
    is_known = ~np.isnan(values)
    ranks = np.empty(flat)
    np.put_along_axis(ranks, order, np.arange(flat[-1]) + 0.5, axis=-1)
    ranks /= np.maximum(is_known.sum(axis=-1, keepdims=True), 1)
    ranks[~is_known] = np.nan
    return ranks.reshape(shape)
