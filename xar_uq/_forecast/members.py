"""Make ensemble members from evenly spaced quantiles, in the rank order of a template's members.

At each point, the member with the i-th smallest of n template values (from i = 0) gets the
probability (i + ½) / n. The caller takes the forecast's quantiles at those probabilities, so each
point has its calibrated distribution, and the points move together as the template does. With
random scenarios as the template that is a Gaussian copula. With a raw ensemble it is ensemble
copula coupling (Schefzik, Thorarinsdottir and Gneiting, 2013).
"""

import math
from collections.abc import Hashable, Sequence
from functools import partial

import numpy as np
import xarray as xr

from xar_uq._arguments.arrays import numeric_argument
from xar_uq._arguments.matching import require_same_selection
from xar_uq._base.arrays import Array
from xar_uq._base.errors import quoted_list
from xar_uq._forecast.draws import independent_levels, require_room
from xar_uq._maths.hashing import TIE_STREAM
from xar_uq._maths.members import unwrap_directions
from xar_uq._roles.arranging import Arrangement
from xar_uq._roles.criteria import find_dimension_role
from xar_uq._roles.role import SPATIAL_ROLES, TIME_ROLES, Role
from xar_uq._values.lookup import unused_name
from xar_uq._values.pointwise import cleaned_with_warnings

_REALIZATION = "realization"  # CF's standard name for a member's number
_BYTES_PER_MEMBER = 48  # of working memory, to rank one member at one point


def even_levels(scores: xr.DataArray, dim: Hashable) -> xr.DataArray:
    """Return (rank + ½) / n along ``dim``, for n random scores among which no two are equal."""
    return _rank_levels(None, [dim], scores)


def levels_like(
    raw: object, template: xr.DataArray, arrange: Arrangement, period: float | None, seed: int
) -> xr.DataArray:
    """Return (rank + ½) / n for each member of a raw ensemble, at each point.

    Parameters
    ----------
    raw
        The user's argument ``like``: a DataArray with one or more dimensions for its members.
    template
        An array with the forecast's dimensions, coordinates and chunks.
    arrange
        Lays ``raw`` out as the forecast's Dataset was.
    period
        That of a direction, such as 360, or None.
    seed
        For breaking ties in the ranks at random.

    Returns
    -------
    xarray.DataArray
        With the members' dimensions first. A missing member stays NaN, and does not count in n.
    """
    raw, member_dims = _checked_members(raw, template, arrange)
    member_shape = [raw.sizes[dim] for dim in member_dims]
    count = math.prod(member_shape)
    require_room(count, template, _BYTES_PER_MEMBER, all_draws_in_chunk=True)

    uniform = independent_levels(template, member_dims[0], count, (seed, TIE_STREAM))
    reshaped = uniform.data.reshape(*member_shape, *uniform.shape[1:])
    tie_breakers = xr.DataArray(reshaped, dims=[*member_dims, *uniform.dims[1:]])
    member_coords = {
        name: coord.variable
        for name, coord in raw.coords.items()
        if _lies_along(coord, member_dims)
    }
    levels = _rank_levels(period, member_dims, xr.DataArray(raw.variable), tie_breakers)
    return levels.assign_coords(member_coords)


def with_realization(members: xr.DataArray, dims: Sequence[Hashable]) -> xr.DataArray:
    """Give members CF's ``realization`` coordinate along their dimensions ``dims``.

    Labels that are whole numbers already serve as that coordinate.
    """
    member_coords = [coord for coord in members.coords.values() if _lies_along(coord, dims)]
    if any(coord.attrs.get("standard_name") == _REALIZATION for coord in member_coords):
        return members
    attrs = {"standard_name": _REALIZATION, "long_name": "number of the member", "units": "1"}
    for coord in member_coords:
        is_integer_index = coord.dtype.kind in "iu" and [coord.name] == list(dims)
        has_other_meaning = bool({"standard_name", "units"} & set(coord.attrs))
        if is_integer_index and not has_other_meaning:
            return members.assign_coords({coord.name: coord.assign_attrs(attrs | coord.attrs)})
    shape = [members.sizes[dim] for dim in dims]
    numbers = np.arange(math.prod(shape), dtype=np.int32).reshape(shape)
    return members.assign_coords(
        {unused_name(_REALIZATION, members.coords): (dims, numbers, attrs)}
    )


def _checked_members(
    raw: object, template: xr.DataArray, arrange: Arrangement
) -> tuple[xr.DataArray, list[Hashable]]:
    """Return the raw ensemble as clean numbers at the template's points, and its member dims."""
    if not isinstance(raw, xr.DataArray):
        raise ValueError(
            "like must be a DataArray of raw members, such as ds['ensemble'], not a "
            f"{type(raw).__name__}."
        )
    raw = arrange(raw)
    member_dims = [dim for dim in raw.dims if dim not in template.dims]
    roles = [find_dimension_role(raw, dim).role for dim in member_dims]
    not_of_members = TIME_ROLES | SPATIAL_ROLES | {Role.LEAD}
    if not member_dims or any(role in not_of_members for role in roles):
        raise ValueError(
            f"like must have the forecast's dimensions ({quoted_list(template.dims)}) and one "
            "for its "
            f"members, but it lies along {quoted_list(raw.dims)}. Select the same points in both."
        )
    require_same_selection(raw, template.coords.to_dataset(), template.coords, "raw members")
    numbers = numeric_argument(template, raw, "raw members", ["time", "duration"])
    return cleaned_with_warnings(numbers, "like"), member_dims


def _lies_along(coord: xr.DataArray, dims: Sequence[Hashable]) -> bool:
    """Say whether a coordinate is no scalar and has no dimension other than ``dims``."""
    return coord.ndim > 0 and {*coord.dims} <= {*dims}


def _rank_levels(
    period: float | None, dims: Sequence[Hashable], *keys: xr.DataArray
) -> xr.DataArray:
    """Apply `_rank_levels_of_arrays` over the members' ``dims``, lazily if any key is lazy."""
    whole_keys = [key.chunk(dict.fromkeys(dims, -1)) if key.chunks else key for key in keys]
    levels: xr.DataArray = xr.apply_ufunc(
        partial(_rank_levels_of_arrays, period, len(dims)),
        *whole_keys,
        input_core_dims=[list(dims)] * len(keys),
        output_core_dims=[list(dims)],
        dask="parallelized",
        dask_gufunc_kwargs={"allow_rechunk": True},
        output_dtypes=[float],
    )
    return levels.transpose(*dims, ...)


def _rank_levels_of_arrays(period: float | None, member_axes: int, *keys: Array) -> Array:
    """Return (rank + ½) / n among the n members that are present, and NaN for the others.

    Parameters
    ----------
    period
        That of a direction, or None. Directions are unwound from their circle before ranking.
    member_axes
        How many of the last axes hold the members.
    *keys : (..., *member)
        The values to rank, and perhaps a second array that orders equal values. The result has
        their broadcast shape.
    """
    shape = np.broadcast_shapes(*(key.shape for key in keys))
    member_count = math.prod(shape[-member_axes:])
    flat_shape = *shape[:-member_axes], member_count
    values, *tie_breakers = (np.broadcast_to(key, shape).reshape(flat_shape) for key in keys)
    if period:
        values = unwrap_directions(values, period)
    # Either sort puts NaN last, so the members that are present take the first ranks.
    order = np.lexsort([*tie_breakers, values]) if tie_breakers else values.argsort(axis=-1)
    is_present = ~np.isnan(values)
    levels = np.empty(flat_shape)
    np.put_along_axis(levels, order, np.arange(member_count) + 0.5, axis=-1)
    levels /= np.maximum(is_present.sum(axis=-1, keepdims=True), 1)
    levels[~is_present] = np.nan
    return levels.reshape(shape)
