"""The labels that each have a model of their own."""

import math
from collections.abc import Collection, Hashable
from dataclasses import dataclass, field
from typing import Any, Self

import numpy as np
import pandas as pd
import xarray as xr

from xar_uq._base.errors import listing
from xar_uq._roles.role import PLACES
from xar_uq._roles.table import Roles
from xar_uq._samples.labels import auxiliaries
from xar_uq._samples.labels.positions import restored
from xar_uq._values.identity import report_unknown
from xar_uq._values.kinds import check_units, units_of
from xar_uq._values.lookup import index_of, is_counter, label_of, match_labels, variable_named


@dataclass(frozen=True, eq=False)
class Groups:
    """The dimensions that were not pooled, with their labels and what else identifies them."""

    sizes: dict[Hashable, int]
    labels: dict[Hashable, pd.Index]
    auxiliaries: dict[str, xr.Variable]
    identifiers: tuple[str, ...] = ()  # the auxiliaries that must agree with those of fitting
    label_units: tuple[str | None, ...] = ()  # per dimension
    roles: Roles = field(default_factory=Roles)

    @classmethod
    def of(
        cls,
        ds: xr.Dataset,
        errors: xr.DataArray,
        dims: list[Hashable],
        inputs: Collection[str],
        roles: Roles,
    ) -> Self:
        found = {dim: index_of(ds if dim in ds.xindexes else errors, dim) for dim in dims}
        labels = {dim: index for dim, index in found.items() if index is not None}
        for dim, index in labels.items():
            if not index.is_unique:
                raise ValueError(
                    f"Dimension {dim!r} repeats the label {listing(index[index.duplicated()], 3)}, "
                    "so it cannot have one model per label. Pool it in dims, or relabel it."
                )
        variables = {**errors.coords.variables, **ds.variables}
        spoken_for = {*ds.xindexes, *errors.xindexes, *inputs}
        others = {name: variable for name, variable in variables.items() if name not in spoken_for}
        identifiers = auxiliaries.identifiers_among(others, dims, roles)
        coords = {name: v for name, v in others.items() if name not in ds.data_vars}
        marks = (
            auxiliaries.among(coords, set(dims) - set(labels))
            | auxiliaries.texts_among(others, dims)
            | identifiers
        )
        units = tuple(units_of(variables[dim]) if dim in labels else None for dim in dims)
        return cls(
            {dim: errors.sizes[dim] for dim in dims},
            labels,
            marks,
            tuple(identifiers),
            units,
            roles,
        )

    def __len__(self) -> int:
        return math.prod(self.sizes.values())

    def label_of(self, number: int) -> str:
        return ", ".join(label_of(self.sizes, self.labels, number))

    def coords(self, dims: Any = None) -> xr.Coordinates:
        """The labels of all the dimensions, or of some."""
        coords = xr.Coordinates()
        for dim, index in self.labels.items():
            if dims is None or dim in dims:
                if isinstance(index, pd.MultiIndex):
                    coords.update(xr.Coordinates.from_pandas_multiindex(index, dim))
                else:
                    coords[dim] = index
        for name, variable in self.auxiliaries.items():
            if dims is None or set(variable.dims) <= set(dims):
                coords[name] = variable.copy()
        return coords

    def numbers_in(self, ds: xr.Dataset, dims: Collection[Hashable]) -> xr.Variable:
        """The group number of each point, or −1. A dimension that ``ds`` lacks is taken whole.

        ``dims`` are all the errors' dimensions in fitting.
        """
        ds = restored(self.auxiliaries, ds, self.roles)
        for dim, units in zip(self.sizes, self.label_units, strict=False):
            if dim in ds.variables and ds.variables[dim].dtype.kind in "fiu":
                check_units(f"The label {dim!r}", units_of(ds.variables[dim]), units)
        # Labels that merely count say less than an identifier, and change when rows are dropped.
        unlabelled = set(self.sizes) - set(self.labels)
        unnamed = unlabelled | {dim for dim, index in self.labels.items() if is_counter(index)}
        marks = {
            name: mark
            for name, mark in self.auxiliaries.items()
            if set(mark.dims) <= (unnamed if name in self.identifiers else unlabelled)
            and auxiliaries.can_locate(name, mark, ds)
        }
        located, numbers = auxiliaries.locate(marks, ds, self.roles), xr.Variable((), 0)
        for dim, size in self.sizes.items():
            places = located[dim] if dim in located else self._places(ds, dim)
            numbers = (numbers * size + places).where((numbers >= 0) & (places >= 0), -1)
        for name, mark in self.auxiliaries.items():
            telling = name in self.identifiers or mark.dtype.kind == "U"
            if telling and name in ds.variables and not (located and name in marks):
                known = mark.set_dims(self.sizes).values.ravel()
                check = auxiliaries.Check(
                    name,
                    self.roles[name],
                    known,
                    name in self.identifiers or set(mark.dims) <= unlabelled,
                )
                numbers = auxiliaries.confirmed(numbers, check, ds.variables[name], dims)
        return numbers

    def _places(self, ds: xr.Dataset, dim: Hashable) -> xr.Variable:
        size, known = self.sizes[dim], self.labels.get(dim)
        names = list(known.names) if isinstance(known, pd.MultiIndex) else [dim]
        if known is not None and any(name in ds.variables for name in (dim, *names)):
            parts = xr.broadcast(*(variable_named(ds, name, "group") for name in names))
            values = [part.values.ravel() for part in parts]
            if isinstance(known, pd.MultiIndex):  # matched by the levels' names
                labels = pd.MultiIndex.from_arrays(values)
            else:
                own = index_of(ds, dim) if parts[0].dims == (dim,) else None
                labels = pd.Index(values[0]) if own is None else own
            places = match_labels(labels, known)
            if (places < 0).any():
                unknown, some = labels[places < 0].unique(), bool((places >= 0).any())
                problem = f"No model was fitted for {dim} = {listing(unknown)}"
                are_places = any(self.roles[name] in PLACES for name in (dim, *names))
                report_unknown(problem, known, is_new_place=some and are_places)
            return xr.Variable(parts[0].dims, places.reshape(parts[0].shape))
        if ds.sizes.get(dim, size) != size or (dim in ds.variables and dim not in ds.dims):
            raise ValueError(
                f"Dimension {dim!r} has {ds.sizes.get(dim, 1)} entries here and had {size} in "
                "fitting, with no labels to match them by. Give it a coordinate in both."
            )
        return xr.Variable((dim,), np.arange(size))
