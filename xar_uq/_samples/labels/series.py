"""Tell series apart by a hash of their labels, so that a new one needs no place in any list."""

import hashlib
from collections.abc import Callable, Hashable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any, Self

import numpy as np
import pandas as pd
import xarray as xr

from xar_uq._base.arrays import Array
from xar_uq._base.errors import listing, warn
from xar_uq._chunks.tiling import Table, elementwise
from xar_uq._maths.hashing import hash_rows
from xar_uq._roles.role import GEOGRAPHIC, Role
from xar_uq._roles.table import Roles
from xar_uq._samples.labels import auxiliaries, positions
from xar_uq._values.identity import folded, lookalikes, spelt, warn_of_lookalikes
from xar_uq._values.lookup import (
    index_of,
    is_counter,
    require_dims,
    variable_named,
)
from xar_uq._values.pointwise import distinct


@dataclass(frozen=True, eq=False)
class Series:
    """What tells them apart: some variables, and places along dimensions that have no labels."""

    names: Sequence[Hashable]
    unlabelled: Sequence[Sequence[Any]]  # pairs of a dimension and its size
    contested: Sequence[str] = ()  # labels that must be spelt exactly, as others fold into them
    positions: Mapping[str, xr.Variable] = field(default_factory=dict)  # if only those tell
    roles: Roles = field(default_factory=Roles)

    @classmethod
    def of(
        cls,
        ds: xr.Dataset,
        errors: xr.DataArray,
        dims: list[Hashable],
        named: Sequence[Hashable],
        roles: Roles,
    ) -> Self:
        """``dims`` are the errors' dimensions along which series lie."""
        indexes = {dim: index for dim in dims if (index := index_of(ds, dim)) is not None}
        # Labels that merely count change when rows are dropped; a name or a position does not.
        vague = [dim for dim in dims if dim not in indexes or is_counter(indexes[dim])]
        others = {n: v for n, v in ds.coords.variables.items() if n not in ds.xindexes}
        marks = auxiliaries.identifiers_among(others, vague, roles)
        marked = set(auxiliaries.locate(marks, ds, roles))
        placing = {n: v for n, v in marks.items() if roles[n] in GEOGRAPHIC}
        naming = {name: mark for name, mark in marks.items() if name not in placing}
        if (
            set(auxiliaries.locate(naming, ds, roles)) == marked
        ):  # names need no help from positions
            marks, placing = naming, {}
        for name in named:
            require_dims(variable_named(ds, name, "series"), errors.dims, "series")
        names = sorted({*(marks if marked else ()), *(set(indexes) - marked), *named}, key=str)
        unlabelled = [(d, errors.sizes[d]) for d in dims if d not in indexes and d not in marked]
        contested = [label for name in names for label in _contested(ds, name)]
        return cls(names, sorted(unlabelled, key=str), contested, placing, roles)

    def __str__(self) -> str:
        return ", ".join(map(str, [*self.names, *(dim for dim, _ in self.unlabelled)]))

    def within(self, names: Sequence[Hashable], unlabelled: Sequence[Sequence[Any]]) -> Self:
        """The coarser series that some of the variables and dimensions tell apart."""
        placing = {name: mark for name, mark in self.positions.items() if name in names}
        return replace(self, names=names, unlabelled=unlabelled, positions=placing)

    def is_told_by(self, ds: xr.Dataset) -> bool:
        unlabelled = all(ds.sizes.get(dim) == size for dim, size in self.unlabelled)
        return unlabelled and all(name in ds.variables for name in self.names)

    def read(self, ds: xr.Dataset) -> xr.Variable:
        """Each point's series. On a grid of latitude and longitude, stations' names may lack."""
        absent = [name for name in self.names if name not in ds.variables]
        grid = [dim for dim in self.roles.having(GEOGRAPHIC) if dim in ds.xindexes]
        are_stations = all(self.roles[name] in (Role.PLACE, Role.SERIES) for name in absent)
        if absent and are_stations and len(grid) == 2:  # each cell is then a new place
            names = [*(name for name in self.names if name not in absent), *grid]
            return self.within(list(dict.fromkeys(names)), self.unlabelled).read(ds)
        if absent:
            raise ValueError(
                f"The model tells series apart by {listing(absent)}, which the Dataset lacks. "
                "Add it, as a scalar coordinate if there is only one series."
            )
        ds = positions.restored(self.positions, ds, self.roles, aloud=True)
        parts = [self._hashed(n, variable_named(ds, n, "series").variable) for n in self.names]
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

    def keys(self, name: Hashable, labels: Sequence[object]) -> list[str]:
        """The text that is hashed for each label."""
        texts, doubtful = [spelt(label) for label in labels], set(map(folded, self.contested))
        keys = [text if folded(text) in doubtful else folded(text) for text in texts]
        if new := [k for k in keys if k not in self.contested and folded(k) in doubtful]:
            warn(
                f"{name} = {listing(new)} is taken for a new series, since several in fitting were "
                f"much like it: {listing(self.contested)}. Spell it exactly as it was then."
            )
        return keys

    def _hashed(self, name: Hashable, labels: xr.Variable) -> xr.Variable:
        hashes = partial(_hashes, partial(self.keys, name))
        return xr.Variable(
            labels.dims, elementwise(hashes, Table.of([labels], labels.sizes), float)
        )


def _contested(ds: xr.Dataset, name: Hashable) -> list[str]:
    labels = [spelt(label) for label in distinct(variable_named(ds, name, "series"))]
    warn_of_lookalikes(name, labels)
    return [label for own in lookalikes(labels) for label in own]


def _together(*hashes: Array) -> Array:
    return hash_rows(hashes)


def _hashes(keys: Callable[[Sequence[object]], list[str]], labels: Array) -> Array:
    codes, found = pd.factorize(labels if labels.dtype.kind in "mM" else labels.astype(object))
    digests = (hashlib.blake2b(key.encode(), digest_size=6) for key in [*keys(list(found)), ""])
    return np.array([int.from_bytes(digest.digest()) for digest in digests], float)[codes]
