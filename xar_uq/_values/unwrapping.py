"""Turn whatever wraps a variable's values, pandas, Arrow or pint, into NumPy or dask arrays.

An xarray variable may hold a nullable or categorical pandas column, dates with a time zone, or a
pint quantity. Every variable is *unwrapped* here before its values are read, so that the rest of
the library meets only NumPy's types, with NaN, NaT or None for what is missing.
"""

import datetime
import math
import sys
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from xar_uq._base.arrays import Array
from xar_uq._base.memory import length_of, require_memory

# Keys of a variable's encoding, for what unwrapping would otherwise forget.
CATEGORICAL = "xar_uq_categorical"  # present if the variable was a categorical
PINT_SCALE = "xar_uq_pint_scale"  # the quantity [0, 1, 2] in pint's units, to convert with later

_BYTES_PER_RANGE_ITEM = 48  # the memory allowed for each integer while a range becomes an array


def unwrapped(variable: xr.Variable, *, local: bool = False) -> xr.Variable:
    """Return a variable backed by a NumPy array, or by a dask array with no empty chunk.

    Parameters
    ----------
    variable
        Of any shape. It is returned itself if its values are plain already.
    local
        How to read times with a zone. By default they become UTC, in which their order is right.
        With ``local`` they become local times, which is right for hours, days and months, and
        pandas' periods become their starts.
    """
    if _needs_pandas(variable):
        return _unwrap_pandas(variable, local)
    if _holds_quantity(variable):
        variable = _unwrap_quantity(variable)
    chunks = variable.chunks or ()
    if variable.size and any(0 in sizes for sizes in chunks):
        nonempty_chunks = tuple(tuple(size for size in sizes if size) for sizes in chunks)
        return variable.copy(deep=False, data=variable.data.rechunk(nonempty_chunks))
    return variable


def unwrapped_array(array: xr.DataArray, *, local: bool = False) -> xr.DataArray:
    """Apply `unwrapped` to a DataArray's values, and keep its name and coordinates."""
    return with_variable(array, unwrapped(array.variable, local=local))


def plain_values(array_like: Any) -> Array:
    """Convert anything array-like to a NumPy array of its shape, with NaN where it was masked."""
    if isinstance(array_like, pd.Series | pd.Index | pd.api.extensions.ExtensionArray):
        return unwrapped(xr.Variable("row", pd.Series(array_like).array)).values
    if isinstance(array_like, range):
        count = length_of(array_like)
        require_memory(_BYTES_PER_RANGE_ITEM * count, f"{count:,} values", "Ask for fewer.")
    values = np.asarray(array_like)
    if np.ma.is_masked(array_like):
        return np.where(array_like.mask, np.nan, values)
    dims = [f"axis_{axis}" for axis in range(values.ndim)]
    return unwrapped(xr.Variable(dims, values)).values


def plain_array(array_like: Any, name: str) -> xr.DataArray:
    """Convert anything array-like to a DataArray without coordinates. pint's units are kept."""
    if hasattr(array_like, "magnitude"):
        quantity = type(array_like)(np.asarray(array_like.magnitude), array_like.units)
        return unwrapped_array(xr.DataArray(quantity, name=name))
    return xr.DataArray(plain_values(array_like), name=name)


def with_variable(array: xr.DataArray, variable: xr.Variable) -> xr.DataArray:
    """Give the name and coordinates of ``array`` to a variable's values, attrs and encoding."""
    if variable is array.variable:
        return array
    result = xr.DataArray(variable, array.coords, name=array.name)
    result.encoding = variable.encoding
    return result


def first_object(variable: xr.Variable) -> Any:
    """Return the first element of an object array that is not missing, or NaN if all are."""
    for element in variable.values.flat:
        if np.ndim(element) or not pd.isna(element):  # an element may itself be an array
            return element
    return math.nan


def _needs_pandas(variable: xr.Variable) -> bool:
    """Whether a variable has one of pandas' own types, or holds Python's dates or durations."""
    holds_eager_objects = variable.dtype == object and variable.chunks is None
    if holds_eager_objects and CATEGORICAL not in variable.encoding:
        return isinstance(first_object(variable), datetime.datetime | datetime.timedelta)
    return isinstance(variable.dtype, pd.api.extensions.ExtensionDtype)


def _unwrap_pandas(variable: xr.Variable, local: bool) -> xr.Variable:
    """Convert a variable to a NumPy type through pandas. ``local`` is as for `unwrapped`."""
    data = variable.data
    flat = data.ravel() if isinstance(data, np.ndarray) else getattr(data, "array", data)
    series = pd.Series(flat)
    encoding = dict(variable.encoding)
    if series.dtype.name.startswith(("category", "dictionary")):  # pandas' name, and Arrow's
        values = _as_objects(series)
        encoding[CATEGORICAL] = True
    else:
        values = _series_to_numpy(series, local)
    return xr.Variable(variable.dims, values.reshape(variable.shape), variable.attrs, encoding)


def _holds_quantity(variable: xr.Variable) -> bool:
    """Whether a variable holds a pint quantity. No value is read, so data on disk stay there."""
    if "pint" not in sys.modules or variable.dtype.kind not in "fiu":
        return False
    if type(getattr(variable, "_data", None)) is np.ndarray:  # only a short cut: indexing is slow
        return False
    empty_selection = variable[(slice(0),) * variable.ndim]
    return hasattr(empty_selection.data, "magnitude")


def _unwrap_quantity(variable: xr.Variable) -> xr.Variable:
    """Replace a pint quantity by its magnitude, and move its units to the attributes."""
    quantity = variable.data
    attrs = variable.attrs | {"units": f"{quantity.units:~}" or "1"}
    scale = type(quantity)(np.arange(3.0), quantity.units)
    encoding = variable.encoding | {PINT_SCALE: scale}
    return xr.Variable(variable.dims, quantity.magnitude, attrs, encoding)


def _series_to_numpy(series: pd.Series, local: bool) -> Array:
    """Convert a Series to the nearest NumPy type, with NaN, NaT or None for what is missing."""
    kind = series.dtype.kind
    if local and isinstance(series.dtype, pd.PeriodDtype):
        return series.dt.to_timestamp().to_numpy()
    if series.dtype == object and pd.api.types.infer_dtype(series) != "string":
        # pandas leaves dates as objects if they are in several time zones.
        return _series_to_numpy(pd.to_datetime(series, utc=True), local)
    if kind == "M":
        times = pd.DatetimeIndex(series)
        if local or not times.tz:
            return times.tz_localize(None).to_numpy()
        return times.tz_convert(None).to_numpy()
    if kind == "m":
        return pd.TimedeltaIndex(series).to_numpy()
    if kind in "iub" and not series.hasnans:
        return series.to_numpy(getattr(series.dtype, "numpy_dtype", None))
    if kind in "fiu":
        is_float32 = kind == "f" and getattr(series.dtype, "itemsize", 8) == 4
        return series.to_numpy(np.float32 if is_float32 else np.float64, na_value=np.nan)
    return _as_objects(series)


def _as_objects(series: pd.Series) -> Array:
    return series.astype(object).to_numpy(object, na_value=None)
