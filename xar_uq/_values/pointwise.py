"""Apply NumPy functions to DataArrays: point by point, or along whole dimensions.

These helpers join the mathematics, which sees only plain arrays, to labelled data. Chunked arrays
stay lazy. The functions whose names start with ``cleaned`` use them to decode an array, and to put
NaN in place of its fill values and of values outside its valid range.
"""

import math
from collections.abc import Callable, Hashable, Sequence
from functools import partial

import numpy as np
import pandas as pd
import xarray as xr
from numpy.typing import DTypeLike

from xar_uq._base.arrays import Array
from xar_uq._chunks.tiling import Table, elementwise, require_room
from xar_uq._values.categories import with_nan
from xar_uq._values.census import MaskLog, mask_log_for_piece
from xar_uq._values.cleaning import Cleaner, limited_by_component
from xar_uq._values.unwrapping import unwrapped_array, with_variable


def apply_pointwise(
    function: Callable[..., Array],
    *arrays: xr.DataArray,
    dtype: DTypeLike = np.float64,
    last: Sequence[Hashable] = (),
) -> xr.DataArray:
    """Apply an elementwise function to arrays that are broadcast together; lazily if any is lazy.

    Parameters
    ----------
    function
        Takes a NumPy array for each of ``arrays``, a piece at a time, and gives one value a point.
    *arrays
        Their labels must match already, since they are not aligned.
    dtype
        The type of the result.
    last
        The dimensions to put at the end of the result. The others come in the order in which the
        arrays have them.

    Returns
    -------
    xarray.DataArray
        With all the arrays' coordinates, and with no name or attributes.
    """
    sizes = {dim: size for array in arrays for dim, size in array.sizes.items()}
    leading_dims = [dim for dim in sizes if dim not in last]
    sizes = {dim: sizes[dim] for dim in (*leading_dims, *last)}
    dims = tuple(sizes)
    table = Table.of([array.variable for array in arrays], sizes)
    if not table.is_lazy:
        require_room(sizes, np.dtype(dtype).itemsize)
    values = elementwise(function, table, dtype)

    first = arrays[0]
    if first.dims == dims and all(set(array.coords) <= set(first.coords) for array in arrays):
        result = first.copy(deep=False, data=values)  # far quicker than joining coordinates
        result.name = None
        result.attrs = {}
        result.encoding = {}
        return result
    return xr.DataArray(values, _joined_coords(arrays, dims), dims)


def _joined_coords(arrays: Sequence[xr.DataArray], dims: Sequence[Hashable]) -> xr.Coordinates:
    """Collect the arrays' coordinates for a result along ``dims``. The first of a name is kept."""
    coords = xr.Coordinates()
    for array in arrays:
        # A label left by selecting along a dimension would clash with that dimension.
        clashing = [dim for dim in dims if dim in array.coords and dim not in array.dims]
        additions = array.coords.to_dataset().drop_vars([*coords, *clashing], errors="ignore")
        coords.update(additions.coords)
    return coords


def reduce_over_dims(
    function: Callable[..., Array],
    array: xr.DataArray,
    dims: Sequence[Hashable],
    *others: xr.DataArray,
) -> xr.DataArray:
    """Reduce an array over some dimensions, such as an ensemble's; lazily if it is chunked.

    Parameters
    ----------
    function
        Takes the values as (..., n), with ``dims`` flattened into the last axis, and then each of
        ``others`` as (...). It returns floats of shape (...).
    array
        The array to reduce.
    dims
        The dimensions to reduce over.
    *others
        Further arguments of the function, which do not lie along ``dims``.
    """
    if array.chunks:
        array = array.chunk(dict.fromkeys(dims, -1))
    result: xr.DataArray = xr.apply_ufunc(
        partial(_call_with_flat_last_axis, function, len(dims)),
        array,
        *others,
        input_core_dims=[list(dims), *[[] for _ in others]],
        dask="parallelized",
        output_dtypes=[float],
        keep_attrs=False,
    )
    return result


def apply_along_dim(
    function: Callable[..., Array], dim: Hashable, *arrays: xr.DataArray
) -> xr.DataArray:
    """Apply a function that needs the whole of one dimension, and keeps it; lazily if chunked.

    The function takes each array as (..., dim), and returns floats of shape (..., dim).
    """
    result: xr.DataArray = xr.apply_ufunc(
        function,
        *(array.chunk({dim: -1}) if array.chunks else array for array in arrays),
        input_core_dims=[[dim]] * len(arrays),
        output_core_dims=[[dim]],
        dask="parallelized",
        output_dtypes=[float],
        keep_attrs=False,
    )
    return result


def _call_with_flat_last_axis(
    function: Callable[..., Array], axis_count: int, values: Array, *others: Array
) -> Array:
    """Flatten the last ``axis_count`` axes of ``values``, giving (..., n), and call a function."""
    first_flattened = values.ndim - axis_count
    kept_shape = values.shape[:first_flattened]
    flat_size = math.prod(values.shape[first_flattened:])
    return function(values.reshape(*kept_shape, flat_size), *others)


def distinct_values_of(array: xr.DataArray, check: Callable[[Array], None] | None = None) -> Array:
    """Return an array's distinct values that are not missing, (value,), as they first appear.

    A lazy array is read a chunk at a time. ``check`` is called on the distinct values of each chunk
    and of the whole, so that it can raise before too many have been gathered.
    """

    def distinct_in(*blocks: Array) -> Array:
        values = pd.unique(np.concatenate([np.ravel(block) for block in blocks]))
        values = np.asarray(values[~pd.isna(values)])
        if check:
            check(values)
        return values

    if array.chunks is None:
        return distinct_in(array.values)
    import dask

    chunks = array.data.to_delayed().ravel()
    values_by_chunk = dask.compute(*map(dask.delayed(distinct_in), chunks))
    return distinct_in(*values_by_chunk)


def cleaned(array: xr.DataArray, cleaner: Cleaner | None = None) -> xr.DataArray:
    """Decode an array to float64, with NaN for fill values and for values outside its valid range.

    The default ``cleaner`` is the one that the array's attributes call for.
    """
    array, cleaner = _with_cleaner(array, cleaner)
    return apply_pointwise(partial(with_nan, cleaner), array)


def cleaned_with_warnings(
    array: xr.DataArray, name: str, cleaner: Cleaner | None = None, *, keep_infinite: bool = False
) -> xr.DataArray:
    """Decode an array as `cleaned` does, and warn of infinities and of many values out of range.

    Lazy data give the warnings when they are computed.

    Parameters
    ----------
    array
        The stored values.
    name
        What the warnings call the array, if it has no name.
    cleaner
        By default, the one that the array's attributes call for.
    keep_infinite
        Whether ±inf are ordinary numbers, as they are for a threshold.
    """
    name_in_warnings = name if array.name is None else array.name
    array, cleaner = _with_cleaner(array.rename(name_in_warnings), cleaner)
    shared_log = MaskLog() if array.chunks is None else None
    result = apply_pointwise(partial(_clean_and_log, cleaner, shared_log, keep_infinite), array)
    if shared_log:
        shared_log.warn()
    return result


def cleaned_errors(array: xr.DataArray) -> xr.DataArray:
    """Decode errors or a σ as `cleaned` does, taking any valid range for the observations'.

    Only values that cannot be the difference of two valid observations are then out of range.
    """
    array = unwrapped_array(array)
    cleaner = Cleaner.of(str(array.name), array.variable)
    return cleaned(array, cleaner.for_errors([cleaner]))


def _with_cleaner(array: xr.DataArray, cleaner: Cleaner | None) -> tuple[xr.DataArray, Cleaner]:
    """Return an array's plain values with ``cleaner``, or with one made from its attributes."""
    array = unwrapped_array(array)
    if cleaner:
        return array, cleaner
    array = with_variable(array, limited_by_component(array.variable))
    return array, Cleaner.of(str(array.name), array.variable)


def _clean_and_log(
    cleaner: Cleaner, shared_log: MaskLog | None, keep_infinite: bool, stored: Array
) -> Array:
    """Decode one piece of an array (any shape), with NaN where missing, and log what was masked."""
    values, missing = cleaner(stored)
    logged_values = values
    logged_missing = missing
    if missing is not None and keep_infinite:
        is_not_infinite = ~np.isinf(values)
        logged_values = values[is_not_infinite]
        logged_missing = missing[is_not_infinite]
        missing = missing & is_not_infinite
    with mask_log_for_piece(shared_log) as log:
        log.note(cleaner, logged_values, logged_missing)
    return values if missing is None else np.where(missing, np.nan, values)
