"""Take pandas tables and columns where xarray objects are expected, as one row a point."""

import functools
import inspect
from collections.abc import Callable, Hashable
from typing import Any, ParamSpec, TypeAlias, TypeVar

import pandas as pd
import xarray as xr

from xar_uq._base.errors import listing
from xar_uq._values.lookup import free_name
from xar_uq._values.unwrapping import unwrapped

P = ParamSpec("P")
R = TypeVar("R")
Data: TypeAlias = xr.Dataset | pd.DataFrame

_COLUMNS = "errors", "forecast", "observed", "against", "weights", "delay", "by"  # may be Series


def takes_pandas(function: Callable[P, R]) -> Callable[P, R]:
    """Convert a public function's argument ``ds``, and any Series that come with it."""
    signature = inspect.signature(function)

    @functools.wraps(function)
    def converting(*arguments: P.args, **options: P.kwargs) -> R:
        if not any(map(_needs_converting, (*arguments, *options.values()))):
            return function(*arguments, **options)
        bound = signature.bind(*arguments, **options)
        ds = bound.arguments["ds"]
        if isinstance(ds, pd.DataFrame):
            ds = as_dataset(ds)
            for given in bound.arguments, bound.arguments.get("options", {}):
                for name in given.keys() & _COLUMNS:
                    given[name] = _as_array(given[name], *ds.dims)
        bound.arguments["ds"] = with_plain_text(ds)
        return function(*bound.args, **bound.kwargs)

    return converting


def with_plain_text(ds: xr.Dataset) -> xr.Dataset:
    """Return the Dataset with text from pandas as NumPy arrays, which xarray can index."""
    names = _pandas_text(ds)
    return ds.assign({name: unwrapped(ds.variables[name]) for name in names}) if names else ds


def _needs_converting(given: object) -> bool:
    return isinstance(given, pd.DataFrame) or bool(_pandas_text(given))


def _pandas_text(given: object) -> list[Hashable]:
    """Xarray holds text in Arrow arrays, as pandas 3 reads it, but then cannot index a Dataset."""
    if not isinstance(given, xr.Dataset):
        return []
    text = [name for name, v in given.variables.items() if isinstance(v.dtype, pd.StringDtype)]
    return [name for name in text if name not in given.xindexes]


def as_dataset(frame: pd.DataFrame) -> xr.Dataset:
    """Unlike ``to_xarray``, it leaves a MultiIndex stacked, so that results line up with rows."""
    if frame.columns.has_duplicates:
        repeated = frame.columns[frame.columns.duplicated()].unique()
        raise ValueError(f"The table has several columns called {listing(repeated)}. Rename them.")
    name = frame.index.name
    if name is None or (name in frame and not frame.index.equals(pd.Index(frame[name]))):
        name = free_name("index", {*frame.columns, *frame.index.names})
    coords = _coordinates(frame.index, name)
    columns = {key: (name, _values(column)) for key, column in frame.items() if key not in coords}
    return xr.Dataset(columns, coords)


def _as_array(given: Any, dim: Hashable) -> Any:
    if isinstance(given, list):
        return [_as_array(item, dim) for item in given]
    if not isinstance(given, pd.Series):
        return given
    return xr.DataArray(_values(given), _coordinates(given.index, dim), [dim], given.name)


def _coordinates(index: pd.Index, dim: Hashable) -> xr.Coordinates:
    if isinstance(index, pd.MultiIndex):
        return xr.Coordinates.from_pandas_multiindex(index, dim)
    return xr.Coordinates({dim: index.rename(dim)})


def _values(column: pd.Series) -> Any:
    is_extension = isinstance(column.dtype, pd.api.extensions.ExtensionDtype)
    return column.array if is_extension else column.to_numpy()
