"""Match an array that is passed as an argument to the labels of the other data.

xarray's arithmetic joins two objects silently, dropping the labels that only one has, and pairs
unlabelled dimensions by position. Either could pair a forecast with the wrong observation. So
errors, weights and forecasts go through `match_to_labels`, which reorders the same labels and
refuses different ones.
"""

from collections.abc import Hashable, Iterable
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from xar_uq._base.errors import quoted_list
from xar_uq._roles.criteria import is_identifier
from xar_uq._values.kinds import kind_of
from xar_uq._values.lookup import exact_indices, index_of, is_counter
from xar_uq._values.unwrapping import unwrapped

# The ISTP and CF attributes that may hold one limit for each component of a vector.
_LIMIT_ATTRIBUTES = {"VALIDMIN", "VALIDMAX", "valid_min", "valid_max"}


def match_to_labels(
    array: xr.DataArray, reference: xr.Dataset | xr.DataArray, role: str
) -> xr.DataArray:
    """Put an array in the label order of ``reference``, along every dimension that they share.

    Both must have the same labels. ``role`` names the array in an error, as in "the weights".
    """
    for dim in array.dims:
        if dim in reference.dims:
            array = _match_along(dim, array, reference, role)
    _require_same_cell_order(array, reference, role)
    return array


def _match_along(
    dim: Hashable, array: xr.DataArray, reference: xr.Dataset | xr.DataArray, role: str
) -> xr.DataArray:
    """Put an array in the label order of ``reference`` along one dimension, or raise."""
    labels, wanted = _labels_along(dim, array, reference)
    if array.sizes[dim] != reference.sizes[dim]:
        difference = f"{array.sizes[dim]} labels against {reference.sizes[dim]}"
        raise _mismatch_error(role, dim, difference)
    if labels is None or wanted is None or _are_equal(labels, wanted):
        return array

    order = exact_indices(wanted, labels)
    if order.min() < 0 or not wanted.is_unique:
        first = int(np.argmax(order < 0))
        difference = (
            f"{labels[first]!r} ({labels.dtype}) against {wanted[first]!r} ({wanted.dtype})"
        )
        raise _mismatch_error(role, dim, difference)

    array = _reorder(array, dim, order)
    # An index that only counts rows identifies nothing, so the array takes the reference's.
    reference_index = index_of(reference, dim)
    if is_counter(reference_index) and dim in array.coords:
        array = array.assign_coords({dim: reference_index})
    return array


def _mismatch_error(role: str, dim: Hashable, difference: str) -> ValueError:
    """The error for labels that cannot be matched. ``difference`` says how they differ."""
    return ValueError(
        f"The labels of {role} along {dim!r} differ from the other data's: {difference}. "
        "Select the same labels in both, for example with xr.align."
    )


def _reorder(array: xr.DataArray, dim: Hashable, order: Any) -> xr.DataArray:
    """Index a dimension by a permutation. Limits that are stated per component move with it."""
    result = array.isel({dim: order})
    for key in array.attrs.keys() & _LIMIT_ATTRIBUTES:
        limits = array.attrs[key]
        if np.shape(limits) == order.shape:
            result = result.assign_attrs({key: np.asarray(limits)[order]})
    return result


def _require_same_cell_order(
    array: xr.DataArray, reference: xr.Dataset | xr.DataArray, role: str
) -> None:
    """Refuse a grid whose 2-D latitudes or longitudes are the reference's, flipped or shuffled."""
    for name in array.coords.keys() & reference.coords.keys():
        coord = array.coords.variables[name]
        wanted = reference.coords.variables[name]
        if coord.ndim < 2 or coord.sizes != wanted.sizes or coord.chunks or wanted.chunks:
            continue
        is_position = is_identifier(name, coord) and coord.dtype.kind == "f"
        if not is_position or coord.broadcast_equals(wanted):
            continue
        sorted_values = np.sort(unwrapped(coord).values, axis=None)
        sorted_wanted = np.sort(unwrapped(wanted).values, axis=None)
        if np.array_equal(sorted_values, sorted_wanted, equal_nan=True):
            raise ValueError(
                f"The cells of {role} are in another order than the other data's, as {name!r} "
                f"shows. Put both in the same order along {quoted_list(coord.dims)}."
            )


def _labels_along(
    dim: Hashable, array: xr.DataArray, reference: xr.Dataset | xr.DataArray
) -> tuple[pd.Index | None, pd.Index | None]:
    """Choose the labels by which to match along a dimension: the array's, then the reference's.

    These are the two indexes, either of which may be None. But if an index is absent, or both only
    count rows, then times or station identifiers that both objects carry say more.
    """
    indexes = index_of(array, dim), index_of(reference, dim)
    lacks_an_index = any(index is None for index in indexes)
    if not lacks_an_index and not all(map(is_counter, indexes)):
        return indexes

    if isinstance(reference, xr.Dataset):
        reference_variables = reference.variables
    else:
        reference_variables = reference.coords.variables
    shared_names = array.coords.keys() & reference_variables.keys() - {dim}
    array_columns = []
    reference_columns = []
    for name in sorted(shared_names, key=str):
        coord = array.coords.variables[name]
        wanted = reference_variables[name]
        if not all(side.dims == (dim,) and side.chunks is None for side in (coord, wanted)):
            continue
        if lacks_an_index and kind_of(coord) == "time" and kind_of(wanted) == "time":
            return pd.Index(unwrapped(coord).values), pd.Index(unwrapped(wanted).values)
        if is_identifier(name, wanted) and not coord.equals(wanted):
            array_columns.append(unwrapped(coord).values)
            reference_columns.append(unwrapped(wanted).values)
    if not array_columns or array.sizes[dim] != reference.sizes[dim]:
        return indexes

    array_ids = pd.MultiIndex.from_arrays(array_columns)
    reference_ids = pd.MultiIndex.from_arrays(reference_columns)
    # Positions may fairly differ, as a grid point's from a station's, but not by a shuffle.
    are_unique = array_ids.is_unique and reference_ids.is_unique
    is_shuffled = are_unique and reference_ids.isin(array_ids).all()
    has_names = any(column.dtype.kind in "OUS" for column in array_columns)
    return (array_ids, reference_ids) if is_shuffled or has_names else indexes


def require_same_selection(
    array: xr.DataArray, ds: xr.Dataset, names: Iterable[Hashable], role: str
) -> None:
    """Refuse an array that was selected at another label than the Dataset, as by ``.sel(lead=6)``.

    Each coordinate in ``names`` that is a scalar in either object must be equal in both. So it is
    an error too if only one of them was selected. ``role`` names the array, as in "errors".
    """
    for name in names:
        if name not in array.coords or name not in ds.coords:
            continue
        coord = array.coords.variables[name]
        wanted = ds.coords.variables[name]
        is_selected = coord.ndim == 0 or wanted.ndim == 0
        if is_selected and not coord.equals(wanted):
            raise ValueError(
                f"The {role} are at {name} = {quoted_list(coord.values.ravel(), 3)} and the "
                "Dataset "
                f"at {quoted_list(wanted.values.ravel(), 3)}. Select the same {name!r} in both."
            )


def _are_equal(first: pd.Index, second: pd.Index) -> bool:
    """Whether two indexes hold the same labels in the same order."""
    try:
        return bool(first.equals(second))
    except TypeError:  # dates in different calendars
        return False
