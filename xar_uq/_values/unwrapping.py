"""Turn whatever wraps a variable's values, pandas, Arrow or pint, into NumPy or dask arrays."""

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
CATEGORICAL = "xar_uq_categorical"
PINT_SCALE = "xar_uq_pint_scale"  # 0, 1 and 2 in the units that pint held, to convert with


def unwrapped(variable: xr.Variable, *, local: bool = False) -> xr.Variable:
    """The variable itself if its values are plain already. No chunk of the result is empty.

    Zoned times become UTC, in which their order is right, or with ``local`` what their own
    clocks show, which is right for hours, days and months; periods then become their starts.
    """
    if _needs_pandas(variable):
        data = variable.data
        series = pd.Series(
            data.ravel() if isinstance(data, np.ndarray) else getattr(data, "array", data)
        )
        categorical = series.dtype.name.startswith(("category", "dictionary"))
        values = _objects(series) if categorical else _plain_values(series, local)
        encoding = variable.encoding | ({CATEGORICAL: True} if categorical else {})
        return xr.Variable(variable.dims, values.reshape(variable.shape), variable.attrs, encoding)
    if _holds_quantity(variable):
        data = variable.data
        attrs = variable.attrs | {"units": f"{data.units:~}" or "1"}
        encoding = variable.encoding | {PINT_SCALE: type(data)(np.arange(3.0), data.units)}
        variable = xr.Variable(variable.dims, data.magnitude, attrs, encoding)
    if variable.size and any(0 in sizes for sizes in variable.chunks or ()):
        chunks = tuple(tuple(filter(None, sizes)) for sizes in variable.chunks or ())
        return variable.copy(deep=False, data=variable.data.rechunk(chunks))
    return variable


def unwrapped_array(array: xr.DataArray, *, local: bool = False) -> xr.DataArray:
    return with_variable(array, unwrapped(array.variable, local=local))


def plain_values(given: Any) -> Array:
    """Anything array-like as a NumPy array, with NaN where it was masked."""
    if isinstance(given, pd.Series | pd.Index | pd.api.extensions.ExtensionArray):
        return unwrapped(xr.Variable("row", pd.Series(given).array)).values
    if isinstance(given, range):
        count = length_of(given)
        require_memory(48 * count, f"{count:,} values", "Ask for fewer.")
    values = np.asarray(given)
    if np.ma.is_masked(given):
        return np.where(given.mask, np.nan, values)
    return unwrapped(xr.Variable([f"axis_{i}" for i in range(values.ndim)], values)).values


def plain_array(given: Any, name: str) -> xr.DataArray:
    """The same as an unlabelled DataArray, which remembers any units that pint held."""
    if hasattr(given, "magnitude"):
        quantity = type(given)(np.asarray(given.magnitude), given.units)
        return unwrapped_array(xr.DataArray(quantity, name=name))
    return xr.DataArray(plain_values(given), name=name)


def with_variable(array: xr.DataArray, variable: xr.Variable) -> xr.DataArray:
    """An array's name and labels around other values, attributes and encoding."""
    if variable is array.variable:
        return array
    result = xr.DataArray(variable, array.coords, name=array.name)
    result.encoding = variable.encoding
    return result


def first_object(variable: xr.Variable) -> Any:
    """The first of some Python objects that is not missing."""
    return next((v for v in variable.values.flat if np.ndim(v) or not pd.isna(v)), math.nan)


def _needs_pandas(variable: xr.Variable) -> bool:
    if (
        variable.dtype == object
        and variable.chunks is None
        and CATEGORICAL not in variable.encoding
    ):
        return isinstance(first_object(variable), datetime.datetime | datetime.timedelta)
    return isinstance(variable.dtype, pd.api.extensions.ExtensionDtype)


def _holds_quantity(variable: xr.Variable) -> bool:
    """Asked of no values, so that a variable on disk stays there."""
    if "pint" not in sys.modules or variable.dtype.kind not in "fiu":
        return False
    if type(getattr(variable, "_data", None)) is np.ndarray:  # only a short cut: indexing is slow
        return False
    return hasattr(variable[(slice(0),) * variable.ndim].data, "magnitude")


def _plain_values(series: pd.Series, local: bool) -> Array:
    """With NaN, NaT or None for what is missing."""
    kind = series.dtype.kind
    if local and isinstance(series.dtype, pd.PeriodDtype):
        return series.dt.to_timestamp().to_numpy()
    if series.dtype == object and pd.api.types.infer_dtype(series) != "string":  # in several zones
        return _plain_values(pd.to_datetime(series, utc=True), local)
    if kind == "M":
        times = pd.DatetimeIndex(series)
        return (
            times.tz_localize(None) if local or not times.tz else times.tz_convert(None)
        ).to_numpy()
    if kind == "m":
        return pd.TimedeltaIndex(series).to_numpy()
    if kind in "iub" and not series.hasnans:
        return series.to_numpy(getattr(series.dtype, "numpy_dtype", None))
    if kind in "fiu":
        single = kind == "f" and getattr(series.dtype, "itemsize", 8) == 4
        return series.to_numpy(np.float32 if single else np.float64, na_value=np.nan)
    return _objects(series)


def _objects(series: pd.Series) -> Array:
    return series.astype(object).to_numpy(object, na_value=None)
