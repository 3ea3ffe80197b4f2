"""Tell groups apart by other coordinates, where their dimensions have no labels.

A curvilinear grid has only 2-D latitudes and longitudes, and a station list may have only names.
"""

from collections.abc import Collection, Hashable, Mapping
from functools import partial

import numpy as np
import pandas as pd
import xarray as xr

from xar_uq._base.arrays import Array
from xar_uq._samples.categories import as_text
from xar_uq._samples.cleaning import kind_of
from xar_uq._samples.labels import positions
from xar_uq._samples.tiling import Table, elementwise, flat


def among(
    coords: Mapping[Hashable, xr.Variable], dims: Collection[Hashable]
) -> dict[str, xr.Variable]:
    """Copies of the numeric and text coordinates that lie along the given dimensions alone."""
    return {
        name: xr.Variable(variable.dims, _plain(variable.values))
        for name, variable in sorted(coords.items(), key=lambda item: str(item[0]))
        if isinstance(name, str)
        and variable.ndim
        and set(variable.dims) <= set(dims)
        and kind_of(variable) in ("number", "category")
    }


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
    return Table.of([variables[name] for name in names], sizes), sizes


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
            f"No model was fitted for {place}. These coordinates identify the groups, whose "
            "dimensions have no labels. Select fitted groups, refit, or use .drop_vars on a "
            "coordinate that has changed for the same groups."
        )
    return cells
