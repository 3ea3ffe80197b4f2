"""Record the groups of a fit, and find the group of each point in new data.

The dimensions that a fit does not pool give it one model for each combination of their labels. Each
combination is a *group*, and groups are numbered in C order. New data are matched to them by label.
Where a dimension has no labels, they are matched by *auxiliary* variables along it, such as the
stations' names or a grid's 2-D latitudes and longitudes, and failing those by position.
"""

import math
from collections.abc import Collection, Hashable
from dataclasses import dataclass, field
from typing import Any, Self

import numpy as np
import pandas as pd
import xarray as xr

from xar_uq._base.errors import quoted_list
from xar_uq._roles.role import SPATIAL_ROLES
from xar_uq._roles.table import Roles
from xar_uq._samples.labels import auxiliaries
from xar_uq._samples.labels.auxiliaries import GroupCheck
from xar_uq._samples.labels.positions import snap_to_fitted
from xar_uq._values.identity import report_unknown
from xar_uq._values.kinds import check_units, units_of
from xar_uq._values.lookup import index_of, is_counter, labels_at, match_labels, variable_named


@dataclass(frozen=True, eq=False)
class Groups:
    """The dimensions that were not pooled, with their labels and what else identifies them.

    Attributes
    ----------
    sizes
        The length of each dimension.
    labels
        The index of each dimension that has one.
    auxiliaries
        By name, copies of other variables along the dimensions.
    identifiers
        The names of the auxiliaries that say which station is which, and so must agree in new data.
    label_units
        The units of each dimension's labels, in the order of ``sizes``.
    roles
        What each variable is.
    """

    sizes: dict[Hashable, int]
    labels: dict[Hashable, pd.Index]
    auxiliaries: dict[str, xr.Variable]
    identifiers: tuple[str, ...] = ()
    label_units: tuple[str | None, ...] = ()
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
        """Record the groups of some training data.

        Parameters
        ----------
        ds, errors
            The data. The errors' coordinates serve where the Dataset lacks them.
        dims
            The dimensions that tell groups apart.
        inputs
            The names of the model's inputs, which may change and so are no auxiliaries.
        roles
            What each variable is.
        """
        labels = {}
        for dim in dims:
            index = index_of(ds if dim in ds.xindexes else errors, dim)
            if index is None:
                continue
            if not index.is_unique:
                raise ValueError(
                    f"Dimension {dim!r} repeats the label "
                    f"{quoted_list(index[index.duplicated()], 3)}, "
                    "so it cannot have one model per label. Pool it in dims, or relabel it."
                )
            labels[dim] = index

        variables = {**errors.coords.variables, **ds.variables}
        excluded = {*ds.xindexes, *errors.xindexes, *inputs}
        others = {name: variable for name, variable in variables.items() if name not in excluded}
        identifiers = auxiliaries.copy_identifiers(others, dims, roles)
        coords = {name: variable for name, variable in others.items() if name not in ds.data_vars}
        along_unlabelled = auxiliaries.copy_along(coords, set(dims) - set(labels))
        possible_names = auxiliaries.copy_unique_texts(others, dims)
        return cls(
            sizes={dim: errors.sizes[dim] for dim in dims},
            labels=labels,
            auxiliaries=along_unlabelled | possible_names | identifiers,
            identifiers=tuple(identifiers),
            label_units=tuple(units_of(variables[dim]) if dim in labels else None for dim in dims),
            roles=roles,
        )

    def __len__(self) -> int:
        return math.prod(self.sizes.values())

    def label_of(self, number: int) -> str:
        """Name the group with a given number by its labels, for a message."""
        return ", ".join(labels_at(self.sizes, self.labels, number))

    def coords(self, dims: Any = None) -> xr.Coordinates:
        """The labels and auxiliaries as coordinates: all of them, or those along some ``dims``."""
        coords = xr.Coordinates()
        for dim, index in self.labels.items():
            if dims is not None and dim not in dims:
                continue
            if isinstance(index, pd.MultiIndex):
                coords.update(xr.Coordinates.from_pandas_multiindex(index, dim))
            else:
                coords[dim] = index
        for name, variable in self.auxiliaries.items():
            if dims is None or set(variable.dims) <= set(dims):
                coords[name] = variable.copy()
        return coords

    def numbers_in(self, ds: xr.Dataset, error_dims: Collection[Hashable]) -> xr.Variable:
        """Give the group number of each point in new data, or −1 for a station that is new.

        A dimension of the groups that ``ds`` lacks is taken whole, so the result gains it.
        ``error_dims`` are all the errors' dimensions in fitting.
        """
        ds = snap_to_fitted(self.auxiliaries, ds, self.roles)
        for dim, units in zip(self.sizes, self.label_units, strict=False):
            if dim in ds.variables and ds.variables[dim].dtype.kind in "fiu":
                check_units(f"The label {dim!r}", units_of(ds.variables[dim]), units)

        locators = self._locating_auxiliaries(ds)
        located = auxiliaries.locate(locators, ds, self.roles)
        numbers = xr.Variable((), 0)
        for dim, size in self.sizes.items():
            indices = located[dim] if dim in located else self._indices_along(ds, dim)
            is_found = (numbers >= 0) & (indices >= 0)
            numbers = (numbers * size + indices).where(is_found, -1)

        # An auxiliary by which the groups were found needs no check.
        already_matched = locators if located else {}
        for name, fitted in self.auxiliaries.items():
            may_identify = name in self.identifiers or fitted.dtype.kind == "U"
            if may_identify and name in ds.variables and name not in already_matched:
                check = self._check_by(name)
                numbers = auxiliaries.confirm_groups(numbers, check, ds.variables[name], error_dims)
        return numbers

    @property
    def _unlabelled_dims(self) -> set[Hashable]:
        return set(self.sizes) - set(self.labels)

    def _locating_auxiliaries(self, ds: xr.Dataset) -> dict[str, xr.Variable]:
        """The fitted auxiliaries that new data have too, and that say more than the labels do."""
        unlabelled = self._unlabelled_dims
        # Labels that merely count say less than an identifier, and change when rows are dropped.
        counted = {dim for dim, index in self.labels.items() if is_counter(index)}
        locators = {}
        for name, fitted in self.auxiliaries.items():
            allowed_dims = unlabelled | counted if name in self.identifiers else unlabelled
            if set(fitted.dims) <= allowed_dims and auxiliaries.can_locate(name, fitted, ds):
                locators[name] = fitted
        return locators

    def _check_by(self, name: str) -> GroupCheck:
        """The check of new data against one auxiliary. Without labels, any text identifies."""
        fitted = self.auxiliaries[name]
        value_of_group = fitted.set_dims(self.sizes).values.ravel()
        is_identifier = name in self.identifiers or set(fitted.dims) <= self._unlabelled_dims
        return GroupCheck(name, self.roles[name], value_of_group, is_identifier)

    def _indices_along(self, ds: xr.Dataset, dim: Hashable) -> xr.Variable:
        """Each point's index along a dimension of the groups: by label, or else by position."""
        fitted = self.labels.get(dim)
        names = list(fitted.names) if isinstance(fitted, pd.MultiIndex) else [dim]
        if fitted is not None and any(name in ds.variables for name in (dim, *names)):
            return self._indices_by_label(ds, dim, names)
        size = self.sizes[dim]
        if ds.sizes.get(dim, size) != size or (dim in ds.variables and dim not in ds.dims):
            raise ValueError(
                f"Dimension {dim!r} has {ds.sizes.get(dim, 1)} entries here and had {size} in "
                "fitting, with no labels to match them by. Give it a coordinate in both."
            )
        return xr.Variable((dim,), np.arange(size))

    def _indices_by_label(
        self, ds: xr.Dataset, dim: Hashable, names: list[Hashable]
    ) -> xr.Variable:
        """Find each point's label among those of ``dim`` in fitting. A new station gets −1.

        ``names`` are the variables that hold the labels: ``dim``, or the levels of its MultiIndex.
        """
        fitted = self.labels[dim]
        levels = xr.broadcast(*(variable_named(ds, name, "group") for name in names))
        points = levels[0]
        flat_levels = [level.values.ravel() for level in levels]
        if isinstance(fitted, pd.MultiIndex):
            labels = pd.MultiIndex.from_arrays(flat_levels)
        else:
            index = index_of(ds, dim) if points.dims == (dim,) else None
            labels = pd.Index(flat_levels[0]) if index is None else index

        indices = match_labels(labels, fitted)
        is_unknown = indices < 0
        if is_unknown.any():
            problem = f"No model was fitted for {dim} = {quoted_list(labels[is_unknown].unique())}"
            are_stations = any(self.roles[name] in SPATIAL_ROLES for name in (dim, *names))
            report_unknown(problem, fitted, is_new_station=are_stations and not is_unknown.all())
        return xr.Variable(points.dims, indices.reshape(points.shape))
