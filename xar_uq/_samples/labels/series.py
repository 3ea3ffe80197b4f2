"""Tell series apart by a hash of their labels, so that a new one needs no place in any list."""

import hashlib
from collections.abc import Hashable, Sequence
from typing import Any, NamedTuple, Self

import numpy as np
import pandas as pd
import xarray as xr

from xar_uq._base.arrays import Array
from xar_uq._base.errors import listing
from xar_uq._maths.hashing import combined
from xar_uq._samples.chunks.tiling import Table, elementwise
from xar_uq._samples.labels import auxiliaries
from xar_uq._samples.labels.matching import index_of, is_counter, require_dims, variable_named
from xar_uq._samples.values.categories import as_text


class Series(NamedTuple):
    """What tells them apart: some variables, and places along dimensions that have no labels."""

    names: Sequence[Hashable]
    unlabelled: Sequence[Sequence[Any]]  # pairs of a dimension and its size

    @classmethod
    def of(
        cls,
        ds: xr.Dataset,
        errors: xr.DataArray,
        dims: list[Hashable],
        named: Hashable,
        levels: list[Hashable],
    ) -> Self:
        """``dims`` are the errors' dimensions along which series lie, and ``levels`` stacked."""
        if not isinstance(named, Hashable):
            raise ValueError(
                f"series must be a variable's name, not a {type(named).__name__}. "
                "Assign the array to the Dataset first."
            )
        indexes = {dim: index for dim in dims if (index := index_of(ds, dim)) is not None}
        # Labels that merely count change when rows are dropped; a name or a position does not.
        vague = [dim for dim in dims if dim not in indexes or is_counter(indexes[dim])]
        others = {n: v for n, v in ds.coords.variables.items() if n not in ds.xindexes}
        marks = auxiliaries.identifiers_among(others, vague)
        marked = set(auxiliaries.locate(marks, ds))
        names: list[Hashable] = [*(marks if marked else ()), *(set(indexes) - marked), *levels]
        if named is not None:
            require_dims(variable_named(ds, named, "series"), errors.dims, "series")
            names.append(named)
        unlabelled = [(d, errors.sizes[d]) for d in dims if d not in indexes and d not in marked]
        return cls(sorted(set(names), key=str), sorted(unlabelled, key=str))

    def __str__(self) -> str:
        return ", ".join(map(str, [*self.names, *(dim for dim, _ in self.unlabelled)]))

    def read(self, ds: xr.Dataset) -> xr.Variable:
        """Each point's series."""
        if absent := [name for name in self.names if name not in ds.variables]:
            raise ValueError(
                f"The model tells series apart by {listing(absent)}, which the Dataset lacks. "
                "Add it, as a scalar coordinate if there is only one series."
            )
        parts = [_hashed(variable_named(ds, name, "series").variable) for name in self.names]
        for dim, size in self.unlabelled:
            if ds.sizes.get(dim) != size:
                raise ValueError(
                    f"Dimension {dim!r} has {ds.sizes.get(dim, 'no')} entries here and had {size} "
                    "in fitting, with no labels for its series. Give it a coordinate in both."
                )
            parts.append(xr.Variable((dim,), np.arange(float(size))))
        sizes = {dim: size for part in parts for dim, size in part.sizes.items()}
        if not parts:
            return xr.Variable((), 0.0)
        return xr.Variable(tuple(sizes), elementwise(_together, Table.of(parts, sizes), float))


def _together(*hashes: Array) -> Array:
    return combined(hashes)


def _hashed(labels: xr.Variable) -> xr.Variable:
    return xr.Variable(labels.dims, elementwise(_hashes, Table.of([labels], labels.sizes), float))


def _hashes(labels: Array) -> Array:
    if labels.dtype.kind in "mM":
        labels = labels.astype(f"{labels.dtype.kind}8[us]").view(np.int64)
    codes, distinct = pd.factorize(labels.astype(object))
    digests = (hashlib.blake2b(_text(label).encode(), digest_size=6) for label in [*distinct, ""])
    return np.array([int.from_bytes(digest.digest()) for digest in digests], float)[codes]


def _text(label: object) -> str:
    """The same for 7, 7.0 and "7", and for a float in single or double precision."""
    if isinstance(label, tuple):
        return "\0".join(map(_text, label))
    if isinstance(label, float | np.floating):
        return str(int(label)) if float(label).is_integer() else str(np.float32(label))
    return as_text(label)
