"""A model's grid mapping, cell bounds and coordinate attributes, as a record and back.

They only describe grids, so a value that a file cannot hold is left out, and is no error.
"""

from collections.abc import Mapping
from typing import Any

import numpy as np
import xarray as xr

from xar_uq._values.cf.georeference import Georeference


def to_record(georeference: Georeference) -> dict[str, Any]:
    linked = georeference.linked
    variables = [
        [name, variable.dims, variable.values, _plain(variable.attrs), name in linked.coords]
        for name, variable in linked.variables.items()
        if variable.dtype.kind in "fiubSUmM" and _are_text(name, *variable.dims)
    ]
    attributes = georeference.attributes
    return {
        "variables": variables,
        "grid_mapping": georeference.mapping if len(variables) == len(linked.variables) else None,
        "mapped_dims": [dim for dim in georeference.mapped_dims if _are_text(dim)],
        "attributes": [
            [name, _plain(attrs)] for name, attrs in attributes.items() if _are_text(name)
        ],
    }


def from_record(record: dict[str, Any] | None) -> Georeference:
    if record is None:
        return Georeference()
    rows = record["variables"]
    variables = {name: (dims, values, _restored(attrs)) for name, dims, values, attrs, _ in rows}
    linked = xr.Dataset(variables).set_coords([name for name, *_, is_coord in rows if is_coord])
    attributes = {name: _restored(attrs) for name, attrs in record["attributes"]}
    return Georeference(linked, record["grid_mapping"], tuple(record["mapped_dims"]), attributes)


def _restored(pairs: list[list[Any]]) -> dict[str, Any]:
    return {name: value if isinstance(value, str) else value[()] for name, value in pairs}


def _are_text(*names: object) -> bool:
    return all(isinstance(name, str) for name in names)


def _plain(attrs: Mapping[Any, Any]) -> list[list[Any]]:
    """The attributes that are text or numbers, as pairs of a name and a value."""
    pairs = []
    for name, value in attrs.items():
        is_numeric = isinstance(value, int | float | np.number) or (
            isinstance(value, np.ndarray | list | tuple)
            and all(
                isinstance(item, int | float | np.number)
                for item in np.ravel(np.array(value, object))
            )
        )
        if _are_text(name) and (is_numeric or isinstance(value, str)):
            pairs.append([name, value if isinstance(value, str) else np.asarray(value)])
    return pairs
