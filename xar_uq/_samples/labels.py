"""Find variables by name, and match labelled arrays without ever joining them silently."""

from collections.abc import Container, Hashable, Iterable, Sequence
from typing import Any, TypeAlias

import numpy as np
import pandas as pd
import xarray as xr

from xar_uq._base.errors import listing, unknown
from xar_uq._samples.cleaning import Cleaner, is_lazy_objects, kind_of

Names: TypeAlias = Hashable | Iterable[Hashable]


def checked_dataset(ds: object) -> xr.Dataset:
    if not isinstance(ds, xr.Dataset):
        raise ValueError(
            f"Expected an xarray Dataset, not {type(ds).__name__}. "
            "Convert a DataArray with .to_dataset() and a DataFrame with .to_xarray()."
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
            raise unknown("dimension", name, present)
    return names


def variable_named(ds: xr.Dataset, name: Hashable, role: str) -> xr.DataArray:
    """A variable or coordinate, derived ones such as ``"time.month"`` included."""
    try:
        return ds[name]
    except (KeyError, AttributeError, TypeError, ValueError):
        raise unknown(f"{role} variable", name, ds.variables) from None


def matched(array: xr.DataArray, to: xr.Dataset | xr.DataArray, role: str) -> xr.DataArray:
    """Put an array in another object's label order; its labels must be the same ones."""
    for dim in array.dims:
        if dim not in to.dims:
            continue
        own, wanted = _labels_along(dim, array, to)
        if array.sizes[dim] != to.sizes[dim]:
            found = f"{array.sizes[dim]} labels against {to.sizes[dim]}"
        elif own is None or wanted is None or _same_labels(own, wanted):
            continue
        elif (order := positions(wanted, own)).min() >= 0 and wanted.is_unique:
            array = array.isel({dim: order})
            continue
        else:
            first = int(np.argmax(order < 0))
            found = f"{own[first]!r} ({own.dtype}) against {wanted[first]!r} ({wanted.dtype})"
        raise ValueError(
            f"The labels of {role} along {dim!r} differ from the other data's: {found}. "
            "Select the same labels in both, for example with xr.align."
        )
    return array


def _labels_along(
    dim: Hashable, first: xr.DataArray, second: xr.Dataset | xr.DataArray
) -> tuple[pd.Index | None, pd.Index | None]:
    """Both indexes, or else the times that both carry along a dimension without one."""
    if dim in first.indexes and dim in second.indexes:
        return first.indexes[dim], second.indexes[dim]
    for name in first.coords.keys() & second.coords.keys():
        pair = first.coords.variables[name], second.coords.variables[name]
        if all(v.dims == (dim,) and v.chunks is None and kind_of(v) == "time" for v in pair):
            return pd.Index(pair[0].values), pd.Index(pair[1].values)
    return None, None


def require_same_selection(
    array: xr.DataArray, ds: xr.Dataset, names: Iterable[Hashable], role: str
) -> None:
    """Refuse an array that was selected at another label than the Dataset, or only one was."""
    for name in names:
        if name in array.coords and name in ds.coords:
            own, wanted = array.coords.variables[name], ds.coords.variables[name]
            if not (own.ndim and wanted.ndim) and not own.equals(wanted):
                raise ValueError(
                    f"The {role} are at {name} = {listing(own.values.ravel(), 3)} and the Dataset "
                    f"at {listing(wanted.values.ravel(), 3)}. Select the same {name!r} in both."
                )


def _same_labels(first: pd.Index, second: pd.Index) -> bool:
    try:
        return bool(first.equals(second))
    except TypeError:  # dates in different calendars
        return False


def positions(labels: pd.Index, among: pd.Index) -> Any:
    """Where each label stands in another index; -1 if absent or not comparable."""
    try:
        return among.get_indexer(labels)
    except (TypeError, ValueError, AssertionError, pd.errors.InvalidIndexError):
        return np.full(len(labels), -1)


def numeric_argument(ds: xr.Dataset, given: object, role: str) -> xr.DataArray:
    """A name or DataArray as a numeric DataArray in the Dataset's label order."""
    if isinstance(given, xr.DataArray):
        array = matched(given, ds, f"the {role}")
    elif isinstance(given, Hashable):
        array = variable_named(ds, given, role)
    else:
        raise ValueError(
            f"The {role} must be a variable's name or a DataArray, not {type(given).__name__}: "
            "without dimensions it cannot be matched to the data."
        )
    variable = array.variable
    if kind_of(variable) != "number" and array.dtype != bool and not is_lazy_objects(variable):
        raise ValueError(
            f"The {role} {array.name!r} must be real numbers, not {array.dtype}. "
            "Convert them with .astype(float)."
        )
    return array


def companion(array: xr.DataArray, ds: xr.Dataset, errors: xr.DataArray, role: str) -> xr.DataArray:
    """Put an array in the order of the Dataset's labels, and of those that only the errors have."""
    return matched(matched(array, ds, role), errors, role)


def weights_argument(ds: xr.Dataset, given: object, errors: xr.DataArray) -> xr.DataArray:
    if given is None:
        return xr.DataArray(1.0)
    weights = companion(numeric_argument(ds, given, "weights"), ds, errors, "the weights")
    require_dims(weights, errors.dims, "weights")
    return weights


def errors_argument(ds: xr.Dataset, given: object) -> tuple[xr.DataArray, Cleaner]:
    """The errors, and the rule that says which of them are missing."""
    errors = numeric_argument(ds, given, "errors")
    scalars = [name for name, coord in ds.coords.variables.items() if not coord.ndim]
    require_same_selection(errors, ds, scalars, "errors")
    itself = names_of(ds, errors)
    others = (Cleaner.of(str(n), v) for n, v in ds.variables.items() if n not in itself)
    name = "errors" if errors.name is None else str(errors.name)
    return errors, Cleaner.of(name, errors.variable).for_errors(others)


def names_of(ds: xr.Dataset, array: xr.DataArray) -> list[Hashable]:
    """The name under which an array stands in the Dataset; none if it only inherited one."""
    variable = ds.variables.get(array.name)
    if variable is None or variable is array.variable:
        return [] if variable is None else [array.name]
    if variable.chunks is not None or array.chunks is not None:
        return [array.name] if variable.data is array.data else []
    return [array.name] if variable.equals(array.variable) else []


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


def label_at(index: pd.Index | None, place: int) -> str:
    """A label in short, or its position if there are none."""
    label = place if index is None else index[place]
    if isinstance(label, pd.Timestamp) and label == label.normalize():
        return str(label.date())
    return f"{label:g}" if isinstance(label, float | np.floating) else str(label)
