"""Tell groups apart, and confirm which is which, by variables other than their labels.

A curvilinear grid has only 2-D latitudes and longitudes, and a station list may have only names.
"""

from collections.abc import Collection, Hashable, Mapping
from functools import partial

import numpy as np
import pandas as pd
import xarray as xr

from xar_uq._base.arrays import Array
from xar_uq._samples.categories import as_text
from xar_uq._samples.kinds import kind_of
from xar_uq._samples.labels import is_identifier, positions
from xar_uq._samples.tiling import Table, elementwise, flat
from xar_uq._samples.unwrapping import unwrapped


def among(
    coords: Mapping[Hashable, xr.Variable], dims: Collection[Hashable]
) -> dict[str, xr.Variable]:
    """Copies of the numeric and text coordinates that lie along the given dimensions alone."""
    return {
        name: xr.Variable(variable.dims, _plain(unwrapped(variable).values))
        for name, variable in sorted(coords.items(), key=lambda item: str(item[0]))
        if isinstance(name, str)
        and variable.ndim
        and set(variable.dims) <= set(dims)
        and kind_of(variable) in ("number", "category")
    }


def identifiers_among(
    variables: Mapping[Hashable, xr.Variable], dims: Collection[Hashable]
) -> dict[str, xr.Variable]:
    """Copies of the ids, positions and names along the given dimensions. A name never repeats."""
    along = {name: v for name, v in variables.items() if v.ndim and set(v.dims) <= set(dims)}
    found = among({name: v for name, v in along.items() if is_identifier(name, v)}, dims)
    return {
        name: mark
        for name, mark in found.items()
        if kind_of(along[name]) == "number"
        or "cf_role" in along[name].attrs
        or np.unique(mark).size == mark.size
    }


def can_locate(name: str, mark: xr.Variable, ds: xr.Dataset) -> bool:
    """``ds.where`` masks and broadcasts data variables, which can then only confirm a group."""
    if name not in ds.data_vars:
        return name in ds.variables
    given = unwrapped(ds.variables[name])
    return given.chunks is None and given.ndim <= mark.ndim and not pd.isna(given.values).any()


def confirmed(
    numbers: xr.Variable,
    name: str,
    mark: xr.Variable,
    sizes: Mapping[Hashable, int],
    ds: xr.Dataset,
) -> xr.Variable:
    """The group numbers, unless an identifier disagrees. A lazy one raises on computing."""
    known, given = mark.set_dims(sizes).values.ravel(), unwrapped(ds.variables[name])
    wider = not set(given.dims) <= set(numbers.dims)
    if wider and (given.chunks or numbers.chunks or not set(mark.dims) <= set(given.dims)):
        return numbers
    table = Table.of([numbers, given], {**numbers.sizes, **given.sizes})
    checked = elementwise(partial(_confirm, name, known), table, np.intp)
    return numbers if wider else xr.Variable(numbers.dims, checked)


def _confirm(name: str, known: Array, numbers: Array, stored: Array) -> Array:
    expected, given = known[numbers], _plain(stored)
    if expected.dtype.kind in "fiu" and given.dtype.kind in "fiu":
        differences = np.abs(given - expected.astype(float))
        if "lon" in name.lower():  # −10 is 350
            differences = np.minimum(differences, np.abs(differences - 360))
        wrong = differences > 1e-6 * (expected.dtype.kind == "f") * np.maximum(
            abs(given), abs(expected)
        )
    else:
        wrong = (given.astype(str) != expected.astype(str)) & ~pd.isna(stored)
    if wrong.any():
        first = int(wrong.argmax())
        raise ValueError(
            f"A group has {name} = {given[first]} here, and had {expected[first]} in fitting. Put "
            f"the groups in their old order, refit, or, if they are the same, .drop_vars({name!r})."
        )
    return numbers


def locate(landmarks: Mapping[str, xr.Variable], ds: xr.Dataset) -> dict[Hashable, xr.Variable]:
    """Each point's place along the landmarks' dimensions; lazy if its coordinates are.

    Nothing is found unless the landmarks that ``ds`` has tell every place from every other.
    """
    names = [name for name in landmarks if name in ds.variables]
    if not names:
        return {}
    (known, sizes), (asked, found) = _table(landmarks, names), _table(ds.variables, names)
    keys = [flat(array, known.shape) for array in known.arrays]
    if not _index(keys, keys).is_unique:
        return {}
    cells = xr.Variable(tuple(found), elementwise(partial(_find, names, keys), asked, np.intp))
    places = {}
    for dim in reversed(sizes):
        cells, places[dim] = cells // sizes[dim], cells % sizes[dim]
    return places


def _table(
    variables: Mapping[str, xr.Variable] | Mapping[Hashable, xr.Variable], names: list[str]
) -> tuple[Table, dict[Hashable, int]]:
    sizes = {dim: size for name in names for dim, size in variables[name].sizes.items()}
    return Table.of([unwrapped(variables[name]) for name in names], sizes), sizes


def _plain(values: Array) -> Array:
    if values.dtype.kind in "fiub":
        return values.astype(values.dtype.newbyteorder("="))
    return np.array([as_text(value) for value in values.flat], str).reshape(values.shape)


def _index(columns: list[Array], keys: list[Array]) -> pd.MultiIndex:
    """Floats are compared in single precision, in which files often hold them."""
    return pd.MultiIndex.from_arrays(
        [
            column.astype(np.float32) if column.dtype.kind == key.dtype.kind == "f" else column
            for column, key in zip(columns, keys, strict=True)
        ]
    )


def _find(names: list[str], keys: list[Array], *columns: Array) -> Array:
    # Tasks share no index, since pandas fills its hash table on first use without a lock.
    cells: Array = positions(_index([_plain(c) for c in columns], keys), _index(keys, keys))
    if (cells < 0).any():
        first = int(cells.argmin())
        place = ", ".join(f"{n} = {c[first]}" for n, c in zip(names, columns, strict=True))
        raise ValueError(
            f"No model was fitted for {place}. These variables identify the groups. Select "
            "fitted groups, refit, or use .drop_vars on one that has changed for the same groups."
        )
    return cells
