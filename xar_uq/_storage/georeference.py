"""Convert a model's georeference to plain data for its file, and back.

The *georeference* is the CF metadata of the training data's coordinates: their attributes, their
cell bounds and the grid mapping. ``model.grid`` copies it to its result. It changes no forecast, so
a value that a file cannot hold is left out, and is no error.
"""

from collections.abc import Mapping
from typing import Any

import numpy as np
import xarray as xr

from xar_uq._values.cf.georeference import Georeference

_SAVABLE_KINDS = "fiubSUmM"  # NumPy's codes for numbers, booleans, text, durations and dates


def to_record(georeference: Georeference) -> dict[str, Any]:
    """Convert a georeference to lists, arrays and text.

    Each bounds or grid-mapping variable becomes [name, dims, values, attributes, is a coordinate].
    The grid mapping is named only if all of those variables could be kept.
    """
    linked = georeference.linked
    variables = [
        [name, variable.dims, variable.values, _to_pairs(variable.attrs), name in linked.coords]
        for name, variable in linked.variables.items()
        if variable.dtype.kind in _SAVABLE_KINDS and _are_text(name, *variable.dims)
    ]
    is_complete = len(variables) == len(linked.variables)
    attributes = [
        [name, _to_pairs(attrs)]
        for name, attrs in georeference.attributes.items()
        if _are_text(name)
    ]
    return {
        "variables": variables,
        "grid_mapping": georeference.mapping if is_complete else None,
        "mapped_dims": [dim for dim in georeference.mapped_dims if _are_text(dim)],
        "attributes": attributes,
    }


def from_record(record: dict[str, Any] | None) -> Georeference:
    """Undo `to_record`. An older file has no such record, and gets an empty georeference."""
    if record is None:
        return Georeference()
    variables = {}
    coordinate_names = []
    for name, dims, values, pairs, is_coordinate in record["variables"]:
        variables[name] = (dims, values, _from_pairs(pairs))
        if is_coordinate:
            coordinate_names.append(name)
    linked = xr.Dataset(variables).set_coords(coordinate_names)
    attributes = {name: _from_pairs(pairs) for name, pairs in record["attributes"]}
    return Georeference(linked, record["grid_mapping"], tuple(record["mapped_dims"]), attributes)


def _to_pairs(attrs: Mapping[Any, Any]) -> list[list[Any]]:
    """List the attributes that are text or numbers as [name, value], with numbers as arrays."""
    pairs: list[list[Any]] = []
    for name, value in attrs.items():
        if not _are_text(name):
            continue
        if isinstance(value, str):
            pairs.append([name, value])
        elif _is_numeric(value):
            pairs.append([name, np.asarray(value)])
    return pairs


def _from_pairs(pairs: list[list[Any]]) -> dict[str, Any]:
    """Undo `_to_pairs`. An array without axes becomes a scalar again."""
    return {name: value if isinstance(value, str) else value[()] for name, value in pairs}


def _are_text(*names: object) -> bool:
    return all(isinstance(name, str) for name in names)


def _is_numeric(value: object) -> bool:
    """Whether a value is a number, or an array, list or tuple that holds only numbers."""
    if isinstance(value, np.ndarray | list | tuple):
        items = np.ravel(np.array(value, object))
        return all(isinstance(item, int | float | np.number) for item in items)
    return isinstance(value, int | float | np.number)
