"""Apply array functions to labelled arrays, point by point."""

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
from xar_uq._values.census import MaskLog, logged
from xar_uq._values.cleaning import Cleaner, limited_by_component
from xar_uq._values.unwrapping import unwrapped_array, with_variable


def apply(
    function: Callable[..., Array],
    *arrays: xr.DataArray,
    dtype: DTypeLike = np.float64,
    last: Sequence[Hashable] = (),
) -> xr.DataArray:
    """Broadcast arrays whose labels already match, lazily if any is lazy.

    The dimensions come as they are met, but for those that are asked to come ``last``.
    """
    sizes = {dim: size for array in arrays for dim, size in array.sizes.items()}
    sizes = {dim: sizes[dim] for dim in (*(d for d in sizes if d not in last), *last)}
    table = Table.of([array.variable for array in arrays], sizes)
    if not table.lazy:
        require_room(sizes, np.dtype(dtype).itemsize)
    values = elementwise(function, table, dtype)
    first = arrays[0]
    if first.dims == tuple(sizes) and all(set(a.coords) <= set(first.coords) for a in arrays):
        result = first.copy(deep=False, data=values)  # far quicker than joining coordinates
        result.name = None
        result.attrs = {}
        result.encoding = {}
        return result
    coords = xr.Coordinates()
    for array in arrays:
        scalars = [name for name in sizes if name in array.coords and name not in array.dims]
        new = array.coords.to_dataset().drop_vars([*coords, *scalars], errors="ignore")
        coords.update(new.coords)
    return xr.DataArray(values, coords, tuple(sizes))


def over_dims(
    function: Callable[..., Array],
    array: xr.DataArray,
    dims: Sequence[Hashable],
    *others: xr.DataArray,
) -> xr.DataArray:
    """Apply a function that reduces one last axis, which holds ``dims``; lazily if chunked."""
    array = array.chunk(dict.fromkeys(dims, -1)) if array.chunks else array
    result: xr.DataArray = xr.apply_ufunc(
        partial(_on_last_axis, function, len(dims)),
        array,
        *others,
        input_core_dims=[list(dims), *[[] for _ in others]],
        dask="parallelized",
        output_dtypes=[float],
        keep_attrs=False,
    )
    return result


def along_dim(function: Callable[..., Array], dim: Hashable, *arrays: xr.DataArray) -> xr.DataArray:
    """Apply a function that needs the whole of one dimension, as a last axis, and keeps it."""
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


def _on_last_axis(
    function: Callable[..., Array], axes: int, values: Array, *others: Array
) -> Array:
    points, last = values.shape[: values.ndim - axes], values.shape[values.ndim - axes :]
    return function(values.reshape(*points, math.prod(last)), *others)


def distinct(array: xr.DataArray, check: Callable[[Array], None] | None = None) -> Array:
    """The values that are not missing; lazy ones are read a chunk at a time, and each checked."""

    def among(*blocks: Array) -> Array:
        found = pd.unique(np.concatenate([np.ravel(block) for block in blocks]))
        found = np.asarray(found[~pd.isna(found)])
        if check:
            check(found)
        return found

    if array.chunks is None:
        return among(array.values)
    import dask

    return among(*dask.compute(*map(dask.delayed(among), array.data.to_delayed().ravel())))


def cleaned(array: xr.DataArray, cleaner: Cleaner | None = None) -> xr.DataArray:
    """The array as float64, with NaN for fills and for values beyond its limits."""
    array, cleaner = _with_cleaner(array, cleaner)
    return apply(partial(with_nan, cleaner), array)


def cleaned_aloud(
    array: xr.DataArray, name: str, cleaner: Cleaner | None = None, *, keep_infinite: bool = False
) -> xr.DataArray:
    """The same, with the warnings that fitting gives. Lazy data give them on computing."""
    array, cleaner = _with_cleaner(
        array.rename(name if array.name is None else array.name), cleaner
    )
    log = MaskLog() if array.chunks is None else None
    result = apply(partial(_with_nan_aloud, cleaner, log, keep_infinite), array)
    if log:
        log.warn()
    return result


def cleaned_errors(array: xr.DataArray) -> xr.DataArray:
    """The same for errors, or a σ, which may carry the observations' limits."""
    array = unwrapped_array(array)
    cleaner = Cleaner.of(str(array.name), array.variable)
    return cleaned(array, cleaner.for_errors([cleaner]))


def _with_cleaner(array: xr.DataArray, cleaner: Cleaner | None) -> tuple[xr.DataArray, Cleaner]:
    array = unwrapped_array(array)
    if cleaner:
        return array, cleaner
    array = with_variable(array, limited_by_component(array.variable))
    return array, Cleaner.of(str(array.name), array.variable)


def _with_nan_aloud(
    cleaner: Cleaner, log: MaskLog | None, keep_infinite: bool, stored: Array
) -> Array:
    values, missing = cleaner(stored)
    noted: tuple[Array, Array | None] = values, missing
    if missing is not None and keep_infinite:
        counted = ~np.isinf(values)
        noted, missing = (values[counted], missing[counted]), missing & counted
    with logged(log) as own:
        own.note(cleaner, *noted)
    return values if missing is None else np.where(missing, np.nan, values)
