"""Recognise a station by its latitude and longitude, even after a small correction to them.

Stations that have no names are matched to those of fitting by their exact positions, which a
resurvey or a rounding would change. So each position in new data is first snapped to the nearest
fitted one, by a k-d tree, if it is both near to that and far nearer than to any other. Distances
are in degrees, and are the larger of the differences in latitude and in longitude.
"""

from collections.abc import Mapping
from functools import partial
from typing import Any

import numpy as np
import scipy
import xarray as xr

from xar_uq._base.arrays import Array
from xar_uq._base.errors import warn
from xar_uq._chunks.tiling import Table, broadcast_flat, elementwise
from xar_uq._roles.role import GEOGRAPHIC_ROLES, Role
from xar_uq._roles.table import Roles
from xar_uq._values.kinds import kind_of
from xar_uq._values.unwrapping import unwrapped

MAX_CORRECTION_DEGREES = 0.02  # about 2 km: a resurvey, or a rounding to two decimals
_MIN_DISTANCE_RATIO = 3  # the second nearest fitted station must be so many times as far
_MAX_MOVE_DEGREES = 0.5  # within which a new station may be an old one that has moved


def snap_to_fitted(
    fitted: Mapping[str, xr.Variable], ds: xr.Dataset, roles: Roles, *, warn_if_moved: bool = False
) -> xr.Dataset:
    """Return the Dataset with each slightly corrected position put back to the fitted one.

    Parameters
    ----------
    fitted
        By name, variables as they were in fitting. Only latitudes and longitudes are used.
    ds
        The new data. A latitude or longitude that is an index is left as it is.
    roles
        Says which variables are latitudes and longitudes.
    warn_if_moved
        Whether to warn of a position that is near a fitted one, but too far to be snapped.
    """
    new = {
        name: unwrapped(ds.variables[name])
        for name in fitted
        if name in ds.variables
        and name not in ds.xindexes
        and roles[name] in GEOGRAPHIC_ROLES
        and kind_of(ds.variables[name]) == "number"
    }
    if all(not variable.chunks and variable.equals(fitted[name]) for name, variable in new.items()):
        return ds
    fitted_positions = _distinct_positions([fitted[name] for name in new])
    if not len(fitted_positions):
        return ds

    is_longitude = np.array([roles[name] is Role.LONGITUDE for name in new])
    sizes = {dim: size for variable in new.values() for dim, size in variable.sizes.items()}
    table = Table.of(list(new.values()), sizes)
    ds = ds.copy()
    for coordinate, (name, variable) in enumerate(new.items()):
        # Every coordinate repeats the search, so only the first warns.
        names_to_report = list(new) if warn_if_moved and coordinate == 0 else []
        snap = partial(_snap, fitted_positions, is_longitude, coordinate, names_to_report)
        ds[name] = xr.Variable(tuple(sizes), elementwise(snap, table, float), variable.attrs)
    return ds


def _distinct_positions(coordinates: list[xr.Variable]) -> Array:
    """Broadcast coordinates, and list their distinct finite positions as (station, coordinate)."""
    sizes = {dim: size for variable in coordinates for dim, size in variable.sizes.items()}
    table = Table.of(coordinates, sizes)
    positions = np.column_stack(
        [broadcast_flat(array, table.shape) for array in table.arrays]
    ).astype(float)
    return np.unique(positions[np.isfinite(positions).all(axis=1)], axis=0)


def _snap(
    fitted: Array, is_longitude: Array, coordinate: int, names: list[str], *columns: Array
) -> Array:
    """Snap positions to the fitted ones, and return one of their coordinates, of shape (point,).

    Parameters
    ----------
    fitted : (station, coordinate)
        The positions of fitting, in degrees.
    is_longitude : (coordinate,)
        Which coordinates come round after 360°.
    coordinate
        The index of the coordinate to return.
    names
        The coordinates' names, for a warning that a station seems to have moved. If the list is
        empty, there is no warning.
    *columns : (point,)
        Each coordinate of the new positions, in degrees.
    """
    positions = np.column_stack(columns).astype(float)
    rows = np.flatnonzero(np.isfinite(positions).all(axis=1))
    periods = 360 * is_longitude  # zero says that a coordinate is not periodic
    tree: Any = scipy.spatial.KDTree(_wrap_longitudes(fitted, is_longitude), boxsize=periods)
    distances, neighbours = tree.query(_wrap_longitudes(positions[rows], is_longitude), 2, p=np.inf)
    distance, second_distance = distances.T
    nearest = neighbours[:, 0]

    is_same = distance <= np.minimum(MAX_CORRECTION_DEGREES, second_distance / _MIN_DISTANCE_RATIO)
    nearest_is_present = np.isin(nearest, nearest[is_same])
    may_have_moved = ~is_same & (distance < _MAX_MOVE_DEGREES) & ~nearest_is_present
    if names and may_have_moved.any():
        first = int(may_have_moved.argmax())
        warn(
            f"The series at {', '.join(names)} = {positions[rows[first]].tolist()} is taken for a "
            f"new one, though one at {fitted[nearest[first]].tolist()} was fitted. If it is the "
            "same, give it that position, or fit with the stations' names."
        )
    positions[rows[is_same]] = fitted[nearest[is_same]]
    return positions[:, coordinate]


def _wrap_longitudes(positions: Array, is_longitude: Array) -> Array:
    """Bring the longitudes of (point, coordinate) positions into [0, 360)."""
    # The first remainder of a tiny negative number rounds up to 360.
    return np.where(is_longitude, positions % 360 % 360, positions)
