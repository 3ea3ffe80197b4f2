"""The series that get corrections of their own: what tells them apart, and where they lie."""

import itertools
import math
from collections.abc import Collection, Hashable, Mapping
from dataclasses import dataclass
from functools import partial
from typing import Any, Self

import numpy as np
import pandas as pd
import xarray as xr

from xar_uq._base.arrays import Array
from xar_uq._roles.role import GEOGRAPHIC, Role
from xar_uq._roles.table import with_replaced
from xar_uq._samples.labels.groups import Groups
from xar_uq._samples.labels.layout import Layout
from xar_uq._samples.labels.network_means import NetworkMeans
from xar_uq._samples.labels.series import Series
from xar_uq._stages.contract.recipe import Sites
from xar_uq._values.kinds import kind_of
from xar_uq._values.lookup import match_labels
from xar_uq._values.pointwise import distinct
from xar_uq._values.unwrapping import unwrapped

_MOST_COMBINED = 2_000_000  # combinations of a long table's labels that are worth laying out
_UNORDERED = Role.PLACE, Role.SERIES, Role.MEMBER  # whatever numbers their labels are
_APART = 1e4  # cells, between series that differ in a label without an order


@dataclass(frozen=True, eq=False)
class StationNetwork:
    series: Series
    stations: Groups  # a dimension for each way in which series differ, to draw maps on
    means: NetworkMeans | None = None

    @classmethod
    def of(
        cls,
        ds: xr.Dataset,
        errors: xr.DataArray,
        layout: Layout,
        series: Series,
        inputs: Collection[str],
    ) -> Self:
        """The places keep their positions, and the ``inputs`` that are fixed for each."""
        dims = [d for d in errors.dims if d in layout.pooled_dims and d != layout.time_axis.dim]
        spanned = {name: {*ds.variables[name].dims} for name in ds.variables}
        labels = {
            name: pd.Index(distinct(ds[name]))
            for name in series.names
            if layout.time_axis.dim in spanned[name]
        }
        if math.prod(map(len, labels.values())) > _MOST_COMBINED:
            labels = {}
        indexes = {dim: ds.indexes[dim] for dim in dims if dim in ds.indexes}
        if not all(index.is_unique for index in indexes.values()):
            return cls(series, Groups({}, {}, {}))
        marks = {
            str(name): unwrapped(variable).to_base_variable().compute()
            for name, variable in ds.variables.items()
            if name not in ds.xindexes and spanned[name] and spanned[name] <= {*dims}
            if name in inputs or name in series.names or series.roles[name] in GEOGRAPHIC
        }
        sizes = {d: errors.sizes[d] for d in dims} | {n: len(own) for n, own in labels.items()}
        ordered = {name: own[np.argsort(own.map(_sort_key))] for name, own in labels.items()}
        plain = {name: _plain(mark) for name, mark in marks.items()}
        plain |= _positions_in_table(ds, ordered, series)
        return cls(series, Groups(sizes, indexes | ordered, plain))

    @property
    def column_count(self) -> int:
        """Those that it adds to a table of inputs: the series, and then each mean."""
        return 1 + (len(self.means.inputs) if self.means else 0)

    def averaged_among(self, inputs: list[str]) -> tuple[int, ...]:
        """The positions of the inputs that have a mean over the network."""
        return tuple(map(inputs.index, self.means.inputs)) if self.means else ()

    def read(self, ds: xr.Dataset, inputs: Collection[str]) -> xr.Variable:
        """Each point's series. A new lead takes the corrections of the nearest known one.

        That needs the lead to be an input, or nothing would say how far off it is.
        """
        for name, known in self.stations.labels.items():
            if name in inputs and name in ds.variables and name in self.series.names:
                given = ds.variables[name].to_base_variable()
                kinds = {known.dtype.kind, given.dtype.kind}
                if self.series.roles[name] is Role.LEAD and (kinds <= {*"fiu"} or kinds == {"m"}):
                    lazily: dict[str, Any] = {
                        "dask": "parallelized",
                        "output_dtypes": [known.dtype],
                    }
                    nearest = xr.apply_ufunc(partial(_nearest, known), given, **lazily)
                    ds = with_replaced(ds, name, nearest)
        return self.series.read(ds)

    def laid_out(self, chosen: Mapping[str, Any]) -> xr.Dataset:
        """The places as coordinates, without the dimensions along which labels are ``chosen``.

        What is fixed for a place follows the choice, if the labels are known.
        """
        ds = xr.Dataset(
            {"_": xr.Variable((), 0).set_dims(self.stations.sizes)}, self.stations.coords()
        )
        for dim in (name for name in chosen if name in self.stations.sizes):
            labels = np.asarray(chosen[dim])
            known = dim in ds.indexes and labels.ndim < 2 and not hasattr(chosen[dim], "dims")
            if (
                known
                and (places := match_labels(pd.Index(labels.ravel()), ds.indexes[dim])).min() >= 0
            ):
                ds = ds.isel({dim: places.reshape(labels.shape)}).drop_vars(dim)
            else:
                ds = ds.drop_dims(dim)
        return ds.drop_vars(chosen, errors="ignore")

    def sites(self) -> Sites | None:
        """Each series' position, in units of about the distance between neighbours."""
        ds = self.laid_out({})
        if not (self.stations.sizes and self.series.is_told_by(ds)):
            return None
        roles = self.series.roles
        ordered, apart, covered = [], [], set[Hashable]()
        located = [v for n, v in self.stations.auxiliaries.items() if roles[n] in GEOGRAPHIC]
        if located:
            covered = {dim for variable in located for dim in variable.dims}
            reach = math.prod(self.stations.sizes[dim] for dim in covered) ** (1 / len(located))
            extent = max(float(v.max() - v.min()) for v in located) or 1.0
            ordered += [variable * (reach / extent) for variable in located]
        for dim, size in self.stations.sizes.items():
            index = self.stations.labels.get(dim, pd.RangeIndex(size))
            has_order = index.dtype.kind in "fium" and roles[dim] not in _UNORDERED
            if dim not in covered and has_order:
                ordered.append(xr.Variable([dim], index.argsort().argsort()))
            elif dim not in covered:
                apart.append(xr.Variable([dim], _APART * np.arange(size)))
        if not ordered:
            return None
        keys, *columns = (
            self._flat(variable) for variable in (self.series.read(ds), *ordered, *apart)
        )
        placed = np.flatnonzero(np.isfinite(columns).all(axis=0))
        keys, first = np.unique(keys[placed], return_index=True)
        return Sites(keys, np.array(columns).T[placed[first]], len(ordered)) if keys.size else None

    def _flat(self, variable: xr.Variable) -> Array:
        return variable.set_dims(self.stations.sizes).values.ravel().astype(float)


def stand_ins(series: Series, variables: dict[str, xr.Variable]) -> list[str]:
    """The inputs that only name the place, which local corrections make needless."""
    alone = len(series.names) + len(series.unlabelled) == 1
    return [
        name
        for name, variable in variables.items()
        if name in series.names
        if series.roles[name] is Role.PLACE or (alone and kind_of(variable) == "category")
    ]


def _positions_in_table(
    ds: xr.Dataset, labels: Mapping[Hashable, pd.Index], series: Series
) -> dict[str, xr.Variable]:
    """The latitudes and longitudes that are the same on all the rows of a station."""
    found = {}
    stations = [name for name in labels if series.roles[name] in (Role.PLACE, Role.SERIES)]
    for station, name in itertools.product(stations, series.roles.having(GEOGRAPHIC)):
        column, key = ds.variables[name], ds.variables[station]
        if name not in labels and column.dims == key.dims:
            by_station = pd.Series(unwrapped(column).values).groupby(unwrapped(key).values)
            if by_station.nunique().max() == 1:
                values = by_station.first().reindex(labels[station]).to_numpy(float)
                found[str(name)] = xr.Variable([station], values)
    return found


def _nearest(known: pd.Index, values: Array) -> Array:
    labels = np.sort(known.dropna().to_numpy())
    return np.asarray(labels[(labels[:-1] + np.diff(labels) / 2).searchsorted(values)])


def _sort_key(label: object) -> object:
    return label if isinstance(label, int | float | np.number | pd.Timedelta) else str(label)


def _plain(mark: xr.Variable) -> xr.Variable:
    """In a type that a file can hold."""
    return mark.astype(str) if mark.dtype.kind == "O" else mark
