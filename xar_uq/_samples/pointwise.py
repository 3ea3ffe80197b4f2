"""Apply array functions to labelled arrays, point by point."""

from collections.abc import Callable
from functools import partial

import numpy as np
import xarray as xr

from xar_uq._base.arrays import Array
from xar_uq._samples.cleaning import Cleaner
from xar_uq._samples.labels import numeric_argument
from xar_uq._samples.tiling import Table, elementwise


def apply(function: Callable[..., Array], *arrays: xr.DataArray) -> xr.DataArray:
    """Broadcast arrays whose labels already match, lazily if any is lazy."""
    sizes = {dim: size for array in arrays for dim, size in array.sizes.items()}
    coords = xr.Coordinates()
    for array in arrays:
        scalars = [name for name in sizes if name in array.coords and name not in array.dims]
        new = array.coords.to_dataset().drop_vars([*coords, *scalars], errors="ignore")
        coords.update(new.coords)
    table = Table.of([array.variable for array in arrays], sizes)
    return xr.DataArray(elementwise(function, table, np.float64), coords, tuple(sizes))


def cleaned(array: xr.DataArray, cleaner: Cleaner | None = None) -> xr.DataArray:
    """The array as float64, with NaN for fills and for values beyond its limits."""
    cleaner = cleaner or Cleaner.of(str(array.name), array.variable)
    return apply(partial(_with_nan, cleaner), array)


def cleaned_errors(array: xr.DataArray) -> xr.DataArray:
    """The same for errors, or a σ, which may carry the observations' limits."""
    variable = numeric_argument(xr.Dataset(), array, "values").variable
    cleaner = Cleaner.of(str(array.name), variable)
    return cleaned(array, cleaner.for_errors([cleaner]))


def _with_nan(cleaner: Cleaner, stored: Array) -> Array:
    values, missing = cleaner(stored)
    return values if missing is None else np.where(missing, np.nan, values)
