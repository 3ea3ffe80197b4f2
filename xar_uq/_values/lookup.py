"""Look up variables, dimensions and labels in a Dataset, and put names on results.

These small helpers serve fitting, prediction and verification alike. Those that take a user's
argument check it, and raise a ValueError that says what to pass instead.
"""

from collections.abc import Container, Hashable, Iterable, Mapping, Sequence
from typing import Any, TypeAlias

import numpy as np
import pandas as pd
import xarray as xr

from xar_uq._base.errors import quoted_list, unknown_name_error
from xar_uq._values.identity import indices_among
from xar_uq._values.text import UnclearDatesError, with_dates
from xar_uq._values.unwrapping import unwrapped, unwrapped_array

Names: TypeAlias = Hashable | Iterable[Hashable]  # an argument that takes one name or several


def checked_dataset(ds: object) -> xr.Dataset:
    """Return the argument if it is a Dataset, and raise otherwise."""
    if not isinstance(ds, xr.Dataset):
        raise ValueError(
            f"Expected an xarray Dataset or a pandas DataFrame, not {type(ds).__name__}. "
            "Convert a DataArray with .to_dataset() and a Series with .to_frame()."
        )
    return ds


def as_names(names: Names) -> list[Any]:
    """Return one name or several as a list without repeats."""
    are_several = isinstance(names, Iterable) and not isinstance(names, str)
    items = list(names) if are_several else [names]  # type: ignore[arg-type]
    if isinstance(names, xr.DataArray) or not all(isinstance(item, Hashable) for item in items):
        raise ValueError("Expected names, not arrays. Assign each array to the Dataset first.")
    return list(dict.fromkeys(items))


def chosen_dims(dims: Names | None, present: Sequence[Hashable]) -> list[Hashable]:
    """Check that ``dims`` are among the ``present`` ones, and list them. None or ``...`` is all."""
    names = list(present) if dims is None or dims is ... else as_names(dims)
    for name in names:
        if name not in present:
            raise unknown_name_error("dimension", name, present)
    return names


def pooled_dims(points: xr.DataArray, dims: Names | None) -> list[Hashable]:
    """List the dimensions whose points go into one fit, from the caller's ``dims`` argument.

    ``points`` is any array with a value at every point, such as the errors. It must not be empty.
    """
    pooled = chosen_dims(dims, points.dims)
    if not pooled or not points.size:
        raise ValueError(
            f"There are no samples to pool: dims={dims!r} and the data have the sizes "
            f"{dict(points.sizes)}. Name at least one dimension, and pass some data."
        )
    return pooled


def variable_named(
    ds: xr.Dataset, name: Hashable, purpose: str, *, local: bool = False
) -> xr.DataArray:
    """Return a variable or coordinate of a Dataset, backed by a plain NumPy or dask array.

    Parameters
    ----------
    ds
        The Dataset.
    name
        A variable's name, or a part of a date such as ``"time.month"``.
    purpose
        What the variable is wanted as, such as "input", for the message if it is absent.
    local
        Whether times with a zone become local times, instead of UTC. The parts of a date are
        always those of the local time.
    """
    try:
        if isinstance(name, str) and name not in ds.variables and name not in ds.dims:
            return _date_part(ds, name)
        return unwrapped_array(ds[name], local=local)
    except UnclearDatesError:
        raise
    except (KeyError, AttributeError, TypeError, ValueError):
        description = purpose if purpose.startswith("variable") else f"{purpose} variable"
        raise unknown_name_error(description, name, ds.variables) from None


def _date_part(ds: xr.Dataset, name: str) -> xr.DataArray:
    """Derive a variable such as ``"time.month"``, in local time, even from dates in text."""
    source, part = name.split(".", 1)
    dates = unwrapped(with_dates(source, ds.variables[source], local=True), local=True)
    derived = getattr(xr.DataArray(dates).dt, part)
    without_attrs = xr.Variable(derived.dims, derived.data)
    return xr.DataArray(without_attrs, ds[source].coords, name=part)


def index_of(data: xr.Dataset | xr.DataArray, dim: Hashable) -> pd.Index | None:
    """Return a dimension's labels, or None if it has none. pint's units are dropped."""
    if dim not in data.xindexes:
        return None
    try:
        return data.xindexes[dim].to_pandas_index()
    except TypeError:
        return pd.Index(unwrapped(data.coords.variables[dim]).values)


def is_counter(index: pd.Index | None) -> bool:
    """Whether labels are consecutive integers from zero or one, and so only count."""
    if index is None or index.dtype.kind not in "iu" or not len(index):
        return False
    return bool(index[0] in (0, 1) and (np.diff(index) == 1).all())


def exact_indices(labels: pd.Index, among: pd.Index) -> Any:
    """Return each label's index in ``among``, (label,), or −1 if it is absent or not comparable."""
    try:
        return among.get_indexer(labels)
    except (TypeError, ValueError, AssertionError, pd.errors.InvalidIndexError):
        return np.full(len(labels), -1)


def match_labels(labels: pd.Index, among: pd.Index) -> Any:
    """Return each label's index in ``among``, (label,), or −1, allowing for another spelling.

    A label with no exact match may differ in padding, letter case, leading zeros or type.
    """
    indices = exact_indices(labels, among)
    is_unmatched = indices < 0
    if is_unmatched.any():
        codes, unmatched_labels = labels[is_unmatched].factorize(use_na_sentinel=False)
        indices[is_unmatched] = indices_among(list(among), unmatched_labels)[codes]
    return indices


def require_dims(array: xr.DataArray, allowed: Iterable[Hashable], purpose: str) -> None:
    """Refuse an array that has other dimensions than the ``allowed`` ones, which are the errors'.

    ``purpose`` says in the message what the array is for, such as "weights".
    """
    extra_dims = [dim for dim in array.dims if dim not in allowed]
    if extra_dims:
        raise ValueError(
            f"The {purpose} {array.name!r} has the dimension {quoted_list(extra_dims)}, which the "
            "errors lack. Select or reduce along it, or split it into one variable per label."
        )


def unused_name(name: str, taken: Container[Hashable]) -> str:
    """Add underscores to a result's name until it is none of those ``taken`` by the user's data."""
    while name in taken:
        name = f"{name}_"
    return name


def named_result(array: xr.DataArray, name: str, long_name: str, units: str | None) -> xr.DataArray:
    """Return a result with a name, a ``long_name`` and any units, and no inherited attribute."""
    array = array.copy(deep=False).rename(name)
    array.attrs = {"long_name": long_name}
    if units:
        array.attrs["units"] = units
    array.encoding = {}
    return array


def labels_at(
    sizes: Mapping[Hashable, int], indexes: Mapping[Hashable, Any], flat_index: int
) -> list[str]:
    """Return the labels of one element of an array, as text, with one for each dimension.

    Parameters
    ----------
    sizes
        The array's dimensions, in order, with their lengths.
    indexes
        The labels of each dimension that has any.
    flat_index
        The element's index in the array flattened in C order.
    """
    indices = np.unravel_index(flat_index, tuple(sizes.values()))
    return [
        _format_label(indexes.get(dim), int(index))
        for dim, index in zip(sizes, indices, strict=True)
    ]


def _format_label(labels: pd.Index | None, index: int) -> str:
    """Return the label at an index as short text, or the index itself if there are no labels."""
    label = index if labels is None else labels[index]
    if isinstance(label, pd.Timestamp) and label == label.normalize():
        return str(label.date())
    return f"{label:g}" if isinstance(label, float | np.floating) else str(label)


def with_labels_of(ds: xr.Dataset, errors: xr.DataArray) -> xr.Dataset:
    """Return the Dataset with any coordinates added that only the errors have."""
    only_in_errors = errors.coords.to_dataset().drop_vars(ds.variables, errors="ignore")
    return ds.assign_coords(only_in_errors.coords)
