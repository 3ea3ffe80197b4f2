"""Give each series a number that is a hash of its labels.

A *series* is one run of errors through time: a station, at one lead or level if there are several.
Local corrections, recent errors and scenarios all keep something for each series. Its number is
hashed from the text of its labels (by BLAKE2b), so a series has the same number in any data, and a
new one needs no entry in any list.

Labels are *folded* before they are hashed, which removes differences of letter case, padding and
number format. Only labels that would then collide with another in fitting keep their spelling.
"""

import hashlib
from collections.abc import Callable, Hashable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any, Self

import numpy as np
import pandas as pd
import xarray as xr

from xar_uq._base.arrays import Array
from xar_uq._base.errors import quoted_list, warn
from xar_uq._chunks.tiling import Table, elementwise
from xar_uq._maths.hashing import hash_rows
from xar_uq._roles.role import GEOGRAPHIC_ROLES, Role
from xar_uq._roles.table import Roles
from xar_uq._samples.labels import auxiliaries
from xar_uq._samples.labels.positions import snap_to_fitted
from xar_uq._values.identity import canonical_text, lookalikes, normalised_text, warn_of_lookalikes
from xar_uq._values.lookup import (
    index_of,
    is_counter,
    require_dims,
    variable_named,
)
from xar_uq._values.pointwise import distinct_values_of

_HASH_BYTES = 6  # few enough for a float to hold the hash exactly


@dataclass(frozen=True, eq=False)
class Series:
    """What tells one series from another.

    Attributes
    ----------
    names
        The variables whose values are the labels of a series.
    unlabelled
        Pairs (dimension, size) for dimensions without labels, where the index serves as the label.
    contested
        The labels that must be spelt exactly, because several in fitting fold to the same text.
    positions
        By name, the latitudes and longitudes of fitting, if nothing else tells the stations apart.
    roles
        What each variable is.
    """

    names: Sequence[Hashable]
    unlabelled: Sequence[Sequence[Any]]
    contested: Sequence[str] = ()
    positions: Mapping[str, xr.Variable] = field(default_factory=dict)
    roles: Roles = field(default_factory=Roles)

    @classmethod
    def of(
        cls,
        ds: xr.Dataset,
        errors: xr.DataArray,
        dims: list[Hashable],
        key_columns: Sequence[Hashable],
        roles: Roles,
    ) -> Self:
        """Choose the labels that tell the series of some training data apart.

        Parameters
        ----------
        ds, errors
            The data.
        dims
            The errors' dimensions along which series differ.
        key_columns
            Further variables that tell series apart, such as a long table's column of stations.
        roles
            What each variable is.
        """
        indexes = {dim: index_of(ds, dim) for dim in dims}
        indexed_dims = {dim for dim, index in indexes.items() if index is not None}
        # Labels that merely count change when rows are dropped; a name or a position does not.
        vague_dims = [dim for dim in dims if dim not in indexed_dims or is_counter(indexes[dim])]
        identifiers, identified_dims = _choose_identifiers(ds, vague_dims, roles)
        for name in key_columns:
            require_dims(variable_named(ds, name, "series"), errors.dims, "series")

        label_names = (indexed_dims - identified_dims) | set(key_columns)
        if identified_dims:
            label_names |= set(identifiers)
        names = sorted(label_names, key=str)
        labelled_dims = indexed_dims | identified_dims
        unlabelled = [(dim, errors.sizes[dim]) for dim in dims if dim not in labelled_dims]
        contested = [label for name in names for label in _contested_labels(ds, name)]
        positions = {
            name: values for name, values in identifiers.items() if roles[name] in GEOGRAPHIC_ROLES
        }
        return cls(names, sorted(unlabelled, key=str), contested, positions, roles)

    def __str__(self) -> str:
        unlabelled_dims = [dim for dim, _ in self.unlabelled]
        return ", ".join(map(str, [*self.names, *unlabelled_dims]))

    def within(self, names: Sequence[Hashable], unlabelled: Sequence[Sequence[Any]]) -> Self:
        """The coarser series that only the given variables and unlabelled dimensions tell apart."""
        positions = {name: values for name, values in self.positions.items() if name in names}
        return replace(self, names=names, unlabelled=unlabelled, positions=positions)

    def has_labels_in(self, ds: xr.Dataset) -> bool:
        """Whether a Dataset has all the labels, and each unlabelled dimension at its old size."""
        has_dims = all(ds.sizes.get(dim) == size for dim, size in self.unlabelled)
        return has_dims and all(name in ds.variables for name in self.names)

    def read(self, ds: xr.Dataset) -> xr.Variable:
        """Give the number of each point's series, as a whole float; lazily if the labels are lazy.

        A grid of latitude and longitude needs no stations' names. Each cell is then a new station.
        """
        absent = [name for name in self.names if name not in ds.variables]
        grid_dims = [dim for dim in self.roles.names_with(GEOGRAPHIC_ROLES) if dim in ds.xindexes]
        lacks_only_stations = all(
            self.roles[name] in (Role.STATION, Role.SERIES) for name in absent
        )
        if absent and lacks_only_stations and len(grid_dims) == 2:
            present = [name for name in self.names if name not in absent]
            names = list(dict.fromkeys([*present, *grid_dims]))
            return self.within(names, self.unlabelled).read(ds)
        if absent:
            raise ValueError(
                f"The model tells series apart by {quoted_list(absent)}, which the Dataset lacks. "
                "Add it, as a scalar coordinate if there is only one series."
            )

        ds = snap_to_fitted(self.positions, ds, self.roles, warn_if_moved=True)
        parts = [self._hash_variable(ds, name) for name in self.names]
        for dim, size in self.unlabelled:
            if ds.sizes.get(dim) != size:
                raise ValueError(
                    f"Dimension {dim!r} has {ds.sizes.get(dim, 'no')} entries here and had {size} "
                    "in fitting, with no labels for its series. Give it a coordinate in both."
                )
            parts.append(xr.Variable((dim,), np.arange(float(size))))
        if not parts:  # there is only one series
            return xr.Variable((), 0.0)
        sizes = {dim: size for part in parts for dim, size in part.sizes.items()}
        hashes = elementwise(_combine_hashes, Table.of(parts, sizes), float)
        return xr.Variable(tuple(sizes), hashes)

    def keys(self, name: Hashable, labels: Sequence[object]) -> list[str]:
        """The text that is hashed for each label of the variable ``name``."""
        ambiguous = set(map(normalised_text, self.contested))
        texts = [canonical_text(label) for label in labels]
        keys = [
            text if normalised_text(text) in ambiguous else normalised_text(text) for text in texts
        ]
        new_spellings = [
            key for key in keys if key not in self.contested and normalised_text(key) in ambiguous
        ]
        if new_spellings:
            warn(
                f"{name} = {quoted_list(new_spellings)} is taken for a new series, "
                "since several in "
                f"fitting were much like it: {quoted_list(self.contested)}. "
                "Spell it exactly as it was "
                "then."
            )
        return keys

    def _hash_variable(self, ds: xr.Dataset, name: Hashable) -> xr.Variable:
        """Replace each label in the variable ``name`` by its hash."""
        labels = variable_named(ds, name, "series").variable
        hash_labels = partial(_hash_labels, partial(self.keys, name))
        hashes = elementwise(hash_labels, Table.of([labels], labels.sizes), float)
        return xr.Variable(labels.dims, hashes)


def _choose_identifiers(
    ds: xr.Dataset, dims: list[Hashable], roles: Roles
) -> tuple[dict[str, xr.Variable], set[Hashable]]:
    """Choose the ids, names and positions that can serve as labels along some dimensions.

    Returns copies of those coordinates, and the dimensions along which they tell every entry apart.
    Latitudes and longitudes are left out if ids or names do as well without them.
    """
    coords = {name: coord for name, coord in ds.coords.variables.items() if name not in ds.xindexes}
    identifiers = auxiliaries.copy_identifiers(coords, dims, roles)
    identified_dims = set(auxiliaries.locate(identifiers, ds, roles))
    ids = {
        name: values for name, values in identifiers.items() if roles[name] not in GEOGRAPHIC_ROLES
    }
    if set(auxiliaries.locate(ids, ds, roles)) == identified_dims:
        return ids, identified_dims
    return identifiers, identified_dims


def _contested_labels(ds: xr.Dataset, name: Hashable) -> list[str]:
    """List a variable's labels that fold to the same text as another of them, and warn of those."""
    labels = [
        canonical_text(label) for label in distinct_values_of(variable_named(ds, name, "series"))
    ]
    warn_of_lookalikes(name, labels)
    return [label for similar_labels in lookalikes(labels) for label in similar_labels]


def _combine_hashes(*hashes: Array) -> Array:
    """Hash several (point,) columns of numbers into one."""
    return hash_rows(hashes)


def _hash_labels(keys_of: Callable[[Sequence[object]], list[str]], labels: Array) -> Array:
    """Hash (point,) labels to whole floats. ``keys_of`` gives the text to hash for each label."""
    if labels.dtype.kind not in "mM":
        labels = labels.astype(object)
    codes, distinct_labels = pd.factorize(labels)
    keys = [*keys_of(list(distinct_labels)), ""]  # a missing label has the code −1, and so gets ""
    digests = (hashlib.blake2b(key.encode(), digest_size=_HASH_BYTES).digest() for key in keys)
    hashes = np.array([int.from_bytes(digest) for digest in digests], float)
    return hashes[codes]
