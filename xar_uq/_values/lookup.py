"""Look up variables, dimensions and labels in a Dataset, and put names on results."""

from collections.abc import Container, Hashable, Iterable, Mapping, Sequence
from typing import Any, TypeAlias

import numpy as np
import pandas as pd
import xarray as xr

from xar_uq._base.errors import listing, unknown_name_error
from xar_uq._values.identity import positions_among
from xar_uq._values.text import UnclearDatesError, with_dates
from xar_uq._values.unwrapping import unwrapped, unwrapped_array

Names: TypeAlias = Hashable | Iterable[Hashable]


def checked_dataset(ds: object) -> xr.Dataset:
    if not isinstance(ds, xr.Dataset):
        raise ValueError(
            f"Expected an xarray Dataset or a pandas DataFrame, not {type(ds).__name__}. "
            "Convert a DataArray with .to_dataset() and a Series with .to_frame()."
        )
    return ds


def as_names(names: Names) -> list[Any]:
    """One name or several, as a list without repeats."""
    several = isinstance(names, Iterable) and not isinstance(names, str)
    items = list(names) if several else [names]  # type: ignore[arg-type]
    if isinstance(names, xr.DataArray) or not all(isinstance(item, Hashable) for item in items):
        raise ValueError("Expected names, not arrays. Assign each array to the Dataset first.")
    return list(dict.fromkeys(items))


def chosen_dims(dims: Names | None, present: Sequence[Hashable]) -> list[Hashable]:
    """The named dimensions, or all of them for None."""
    names = list(present) if dims is None or dims is ... else as_names(dims)
    for name in names:
        if name not in present:
            raise unknown_name_error("dimension", name, present)
    return names


def pooled_dims(points: xr.DataArray, dims: Names | None) -> list[Hashable]:
    """The ``dims`` argument, which must leave some points to pool."""
    pooled = chosen_dims(dims, points.dims)
    if not pooled or not points.size:
        raise ValueError(
            f"There are no samples to pool: dims={dims!r} and the data have the sizes "
            f"{dict(points.sizes)}. Name at least one dimension, and pass some data."
        )
    return pooled


def variable_named(
    ds: xr.Dataset, name: Hashable, role: str, *, local: bool = False
) -> xr.DataArray:
    """An unwrapped variable or coordinate, derived ones such as ``"time.month"`` included."""
    try:
        if isinstance(name, str) and name not in ds.variables and name not in ds.dims:
            source, field = name.split(".", 1)
            times = xr.DataArray(
                unwrapped(with_dates(source, ds.variables[source], local=True), local=True)
            )
            derived = getattr(times.dt, field)
            return xr.DataArray(
                xr.Variable(derived.dims, derived.data), ds[source].coords, name=field
            )
        return unwrapped_array(ds[name], local=local)
    except UnclearDatesError:
        raise
    except (KeyError, AttributeError, TypeError, ValueError):
        kind = role if role.startswith("variable") else f"{role} variable"
        raise unknown_name_error(kind, name, ds.variables) from None


def index_of(data: xr.Dataset | xr.DataArray, dim: Hashable) -> pd.Index | None:
    """A dimension's labels, if it has any. pint's are taken without their units."""
    if dim not in data.xindexes:
        return None
    try:
        return data.xindexes[dim].to_pandas_index()
    except TypeError:
        return pd.Index(unwrapped(data.coords.variables[dim]).values)


def is_counter(index: pd.Index | None) -> bool:
    """Whether labels merely number their places, from zero or one."""
    if index is None or index.dtype.kind not in "iu" or not len(index):
        return False
    return bool(index[0] in (0, 1) and (np.diff(index) == 1).all())


def positions(labels: pd.Index, among: pd.Index) -> Any:
    """Where each label stands in another index; -1 if absent or not comparable."""
    try:
        return among.get_indexer(labels)
    except (TypeError, ValueError, AssertionError, pd.errors.InvalidIndexError):
        return np.full(len(labels), -1)


def match_labels(labels: pd.Index, among: pd.Index) -> Any:
    """The same, allowing for another spelling."""
    places = positions(labels, among)
    if (unmatched := places < 0).any():
        codes, others = labels[unmatched].factorize(use_na_sentinel=False)
        places[unmatched] = positions_among(list(among), others)[codes]
    return places


def require_dims(array: xr.DataArray, allowed: Iterable[Hashable], role: str) -> None:
    """Refuse an array with dimensions that the errors lack."""
    if extra := [dim for dim in array.dims if dim not in allowed]:
        raise ValueError(
            f"The {role} {array.name!r} has the dimension {listing(extra)}, which the errors "
            "lack. Select or reduce along it, or split it into one variable per label."
        )


def free_name(name: str, taken: Container[Hashable]) -> str:
    """A name of ours, with underscores added if the user's data have it already."""
    return free_name(f"{name}_", taken) if name in taken else name


def _label_at(index: pd.Index | None, place: int) -> str:
    """A label in short, or its position if there are none."""
    label = place if index is None else index[place]
    if isinstance(label, pd.Timestamp) and label == label.normalize():
        return str(label.date())
    return f"{label:g}" if isinstance(label, float | np.floating) else str(label)


def labelled(array: xr.DataArray, name: str, long_name: str, units: str | None) -> xr.DataArray:
    """Name a result and give it its own attributes, inheriting none."""
    array = array.copy(deep=False).rename(name)
    array.attrs = {"long_name": long_name} | ({"units": units} if units else {})
    array.encoding = {}
    return array


def label_of(
    sizes: Mapping[Hashable, int], indexes: Mapping[Hashable, Any], number: int
) -> list[str]:
    """The label along each dimension of the cell with this number in C order."""
    places = zip(sizes, np.unravel_index(number, tuple(sizes.values())), strict=True)
    return [_label_at(indexes.get(dim), int(place)) for dim, place in places]


def with_labels_of(ds: xr.Dataset, errors: xr.DataArray) -> xr.Dataset:
    """The Dataset, with any coordinates that only the errors have."""
    return ds.assign_coords(
        errors.coords.to_dataset().drop_vars(ds.variables, errors="ignore").coords
    )
