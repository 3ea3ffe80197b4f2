"""Accept pandas DataFrames and Series where the public functions expect xarray objects.

A DataFrame becomes a Dataset with one dimension, so that each of its rows is one point. The
conversion happens on entry, through the decorator `takes_pandas`.
"""

import functools
import inspect
from collections.abc import Callable, Hashable
from typing import Any, ParamSpec, TypeAlias, TypeVar

import pandas as pd
import xarray as xr

from xar_uq._base.errors import quoted_list
from xar_uq._values.lookup import unused_name
from xar_uq._values.unwrapping import unwrapped

P = ParamSpec("P")
R = TypeVar("R")
Data: TypeAlias = xr.Dataset | pd.DataFrame

# The arguments that may be pandas Series, or lists of them, when the data are a DataFrame.
_COLUMN_ARGUMENTS = "errors", "forecast", "observed", "against", "weights", "delay", "by"


def takes_pandas(function: Callable[P, R]) -> Callable[P, R]:
    """Decorate a function so that its argument ``ds`` may be a DataFrame.

    Any pandas Series that come with the DataFrame, by name or in ``**options``, become DataArrays.
    """
    signature = inspect.signature(function)

    @functools.wraps(function)
    def converting(*arguments: P.args, **options: P.kwargs) -> R:
        if not any(map(_needs_converting, (*arguments, *options.values()))):
            return function(*arguments, **options)
        call = signature.bind(*arguments, **options)
        ds = call.arguments["ds"]
        if isinstance(ds, pd.DataFrame):
            ds = as_dataset(ds)
            (row_dim,) = ds.dims
            for by_name in call.arguments, call.arguments.get("options", {}):
                for name in by_name.keys() & _COLUMN_ARGUMENTS:
                    by_name[name] = _as_data_array(by_name[name], row_dim)
        call.arguments["ds"] = with_plain_text(ds)
        return function(*call.args, **call.kwargs)

    return converting


def with_plain_text(ds: xr.Dataset) -> xr.Dataset:
    """Return the Dataset with pandas' string arrays as NumPy arrays, which xarray can index."""
    names = _pandas_text_variables(ds)
    if not names:
        return ds
    return ds.assign({name: unwrapped(ds.variables[name]) for name in names})


def _needs_converting(argument: object) -> bool:
    return isinstance(argument, pd.DataFrame) or bool(_pandas_text_variables(argument))


def _pandas_text_variables(argument: object) -> list[Hashable]:
    """Name the variables of a Dataset, other than indexes, that have pandas' string type.

    pandas 3 reads text into Arrow arrays. xarray holds those, but then cannot index the Dataset.
    """
    if not isinstance(argument, xr.Dataset):
        return []
    return [
        name
        for name, variable in argument.variables.items()
        if isinstance(variable.dtype, pd.StringDtype) and name not in argument.xindexes
    ]


def as_dataset(frame: pd.DataFrame) -> xr.Dataset:
    """Convert a DataFrame to a Dataset with one dimension, which is named after the index.

    Unlike ``to_xarray``, this leaves a MultiIndex stacked, so that results line up with the rows.
    """
    if frame.columns.has_duplicates:
        repeated = frame.columns[frame.columns.duplicated()].unique()
        raise ValueError(
            f"The table has several columns called {quoted_list(repeated)}. Rename them."
        )
    dim = frame.index.name
    # The index's name will not do if a column of other values has it too.
    if dim is None or (dim in frame and not frame.index.equals(pd.Index(frame[dim]))):
        dim = unused_name("index", {*frame.columns, *frame.index.names})
    coords = _coordinates(frame.index, dim)
    columns = {name: (dim, _values(column)) for name, column in frame.items() if name not in coords}
    return xr.Dataset(columns, coords)


def _as_data_array(argument: Any, dim: Hashable) -> Any:
    """Convert a pandas Series, or each in a list, to a DataArray along ``dim``. Others pass."""
    if isinstance(argument, list):
        return [_as_data_array(item, dim) for item in argument]
    if not isinstance(argument, pd.Series):
        return argument
    coords = _coordinates(argument.index, dim)
    return xr.DataArray(_values(argument), coords, [dim], argument.name)


def _coordinates(index: pd.Index, dim: Hashable) -> xr.Coordinates:
    if isinstance(index, pd.MultiIndex):
        return xr.Coordinates.from_pandas_multiindex(index, dim)
    return xr.Coordinates({dim: index.rename(dim)})


def _values(column: pd.Series) -> Any:
    """A column's array. Extension types, such as categoricals and zoned times, are kept."""
    is_extension = isinstance(column.dtype, pd.api.extensions.ExtensionDtype)
    return column.array if is_extension else column.to_numpy()
