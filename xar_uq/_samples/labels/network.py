"""Record the network of series that get corrections of their own, and where each series lies.

With ``local=True`` one pooled model is corrected for each *series*, which is a station or grid
cell, at one lead or level if there are several. A `StationNetwork` is saved with such a model. It
finds each point's series in new data, lays the stations out as coordinates for a map, and gives the
positions by which a series borrows strength from its neighbours.

Stations lie either along dimensions, or in the rows of a *long table*, which has one dimension and
a column that names the station.
"""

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
from xar_uq._roles.role import GEOGRAPHIC_ROLES, Role
from xar_uq._roles.table import with_replaced
from xar_uq._samples.labels.groups import Groups
from xar_uq._samples.labels.layout import Layout
from xar_uq._samples.labels.network_means import NetworkMeans
from xar_uq._samples.labels.series import Series
from xar_uq._stages.contract.recipe import Sites
from xar_uq._values.kinds import kind_of
from xar_uq._values.lookup import match_labels
from xar_uq._values.pointwise import distinct_values_of
from xar_uq._values.unwrapping import unwrapped

_MAX_COMBINATIONS = 2_000_000  # of a long table's labels; more are not laid out as dimensions
_UNORDERED_ROLES = Role.STATION, Role.SERIES, Role.MEMBER  # even if their labels are numbers
# Between series that differ in a label without an order, in units of the distance between
# neighbours. It is so large that they are never each other's neighbours.
_UNORDERED_DISTANCE = 1e4


@dataclass(frozen=True, eq=False)
class StationNetwork:
    """The series of a fit with local corrections.

    Attributes
    ----------
    series
        What tells one series from another.
    stations
        The series as a grid to draw maps on, with a dimension for each way in which they differ.
        It also holds the variables that are fixed for each station.
    means
        Says which inputs are also averaged over the network, if any are.
    """

    series: Series
    stations: Groups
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
        """Record the stations of some training data.

        Parameters
        ----------
        ds, errors
            The data.
        layout
            Gives the time axis and the other pooled dimensions.
        series
            What tells one series from another.
        inputs
            The names of the model's inputs. Those that are fixed for each station, such as its
            height, are recorded beside its name and position.
        """
        time_dim = layout.time_axis.dim
        dims = [dim for dim in errors.dims if dim in layout.pooled_dims and dim != time_dim]
        indexes = {dim: ds.indexes[dim] for dim in dims if dim in ds.indexes}
        if not all(index.is_unique for index in indexes.values()):
            return cls(series, Groups({}, {}, {}))

        # Each key column of a long table becomes a dimension of its own.
        column_labels = _labels_of_key_columns(ds, series, time_dim)
        sizes = {dim: errors.sizes[dim] for dim in dims}
        sizes |= {name: len(labels) for name, labels in column_labels.items()}
        fixed_variables = {
            str(name): _load_for_saving(variable)
            for name, variable in ds.variables.items()
            if name not in ds.xindexes and variable.dims and set(variable.dims) <= set(dims)
            if name in inputs or name in series.names or series.roles[name] in GEOGRAPHIC_ROLES
        }
        fixed_variables |= _positions_in_table(ds, column_labels, series)
        return cls(series, Groups(sizes, indexes | column_labels, fixed_variables))

    def averaged_among(self, inputs: list[str]) -> tuple[int, ...]:
        """The indices, in a list of inputs' names, of those that have a mean over the network."""
        return tuple(map(inputs.index, self.means.inputs)) if self.means else ()

    def read(self, ds: xr.Dataset, inputs: Collection[str]) -> xr.Variable:
        """Give the number of each point's series in new data.

        A new lead takes the series, and so the corrections, of the nearest fitted lead. That needs
        the lead to be among the ``inputs``, or nothing would say how far off it is.
        """
        for name, fitted in self.stations.labels.items():
            if not (name in inputs and name in ds.variables and name in self.series.names):
                continue
            labels = ds.variables[name].to_base_variable()
            kinds = {fitted.dtype.kind, labels.dtype.kind}
            are_comparable = kinds <= set("fiu") or kinds == {"m"}
            if self.series.roles[name] is Role.LEAD and are_comparable:
                nearest = xr.apply_ufunc(
                    partial(_nearest_label, fitted),
                    labels,
                    dask="parallelized",
                    output_dtypes=[fitted.dtype],
                )
                ds = with_replaced(ds, name, nearest)
        return self.series.read(ds)

    def as_coordinates(self, chosen: Mapping[str, Any]) -> xr.Dataset:
        """Lay the stations out as a Dataset's coordinates, leaving room for the user's choices.

        ``chosen`` holds, by name, values that the caller will add itself, so those names are left
        out. If they are fitted labels of a dimension, the variables that are fixed for each station
        are selected at them. Otherwise the variables along that dimension are dropped.
        """
        # A variable that takes no memory keeps the dimensions that have no coordinate.
        placeholder = xr.Variable((), 0).set_dims(self.stations.sizes)
        ds = xr.Dataset({"_": placeholder}, self.stations.coords())
        for dim, choice in chosen.items():
            if dim not in self.stations.sizes:
                continue
            indices = _indices_of_choice(ds, dim, choice)
            ds = ds.drop_dims(dim) if indices is None else ds.isel({dim: indices}).drop_vars(dim)
        return ds.drop_vars(chosen, errors="ignore")

    def sites(self) -> Sites | None:
        """Give each series a position, in units of about the distance between neighbours.

        The result is None if the series have no order in any direction, and so no neighbours.
        """
        ds = self.as_coordinates({})
        if not (self.stations.sizes and self.series.has_labels_in(ds)):
            return None
        ordered, unordered = self._coordinates()
        if not ordered:
            return None
        series = self._flatten(self.series.read(ds))
        positions = np.array([self._flatten(variable) for variable in (*ordered, *unordered)]).T
        with_position = np.flatnonzero(np.isfinite(positions).all(axis=1))
        keys, first_of_each = np.unique(series[with_position], return_index=True)
        if not keys.size:
            return None
        return Sites(keys, positions[with_position[first_of_each]], len(ordered))

    def _coordinates(self) -> tuple[list[xr.Variable], list[xr.Variable]]:
        """The series' coordinates: those along which they have neighbours, and the others.

        Latitudes and longitudes come first. Any dimension that they do not span gives the rank of
        its labels if those have an order, and otherwise sets its series far apart.
        """
        roles = self.series.roles
        sizes = self.stations.sizes
        geographic = [
            variable
            for name, variable in self.stations.auxiliaries.items()
            if roles[name] in GEOGRAPHIC_ROLES
        ]
        geographic_dims = {dim for variable in geographic for dim in variable.dims}
        ordered = []
        unordered = []
        if geographic:
            station_count = math.prod(sizes[dim] for dim in geographic_dims)
            stations_across = station_count ** (1 / len(geographic))
            degrees_across = max(float(values.max() - values.min()) for values in geographic) or 1.0
            ordered += [values * (stations_across / degrees_across) for values in geographic]
        for dim, size in sizes.items():
            if dim in geographic_dims:
                continue
            labels = self.stations.labels.get(dim, pd.RangeIndex(size))
            if labels.dtype.kind in "fium" and roles[dim] not in _UNORDERED_ROLES:
                ranks = labels.argsort().argsort()
                ordered.append(xr.Variable([dim], ranks))
            else:
                unordered.append(xr.Variable([dim], _UNORDERED_DISTANCE * np.arange(size)))
        return ordered, unordered

    def _flatten(self, variable: xr.Variable) -> Array:
        """Broadcast a variable over the grid of stations, to floats of shape (series,)."""
        return variable.set_dims(self.stations.sizes).values.ravel().astype(float)


def station_name_inputs(series: Series, inputs: dict[str, xr.Variable]) -> list[str]:
    """List the inputs that only name the station, which local corrections make needless."""
    has_one_label = len(series.names) + len(series.unlabelled) == 1
    return [
        name
        for name, variable in inputs.items()
        if name in series.names
        if series.roles[name] is Role.STATION or (has_one_label and kind_of(variable) == "category")
    ]


def _labels_of_key_columns(
    ds: xr.Dataset, series: Series, time_dim: Hashable
) -> dict[Hashable, pd.Index]:
    """The sorted labels in each column of a long table that tells series apart.

    The result is empty if the labels have too many combinations to be laid out as a grid.
    """
    labels_by_name = {
        name: pd.Index(distinct_values_of(ds[name]))
        for name in series.names
        if time_dim in ds.variables[name].dims
    }
    if math.prod(map(len, labels_by_name.values())) > _MAX_COMBINATIONS:
        return {}
    return {
        name: labels[np.argsort(labels.map(_sort_key))] for name, labels in labels_by_name.items()
    }


def _positions_in_table(
    ds: xr.Dataset, column_labels: Mapping[Hashable, pd.Index], series: Series
) -> dict[str, xr.Variable]:
    """The latitudes and longitudes of a long table that are the same on all the rows of a station.

    Each lies along a dimension that is named after the column of stations, and is in the order of
    that column's entry in ``column_labels``.
    """
    positions = {}
    station_names = [
        name for name in column_labels if series.roles[name] in (Role.STATION, Role.SERIES)
    ]
    for station_name, name in itertools.product(
        station_names, series.roles.names_with(GEOGRAPHIC_ROLES)
    ):
        coordinate = ds.variables[name]
        stations = ds.variables[station_name]
        if name in column_labels or coordinate.dims != stations.dims:
            continue
        by_station = pd.Series(unwrapped(coordinate).values).groupby(unwrapped(stations).values)
        if by_station.nunique().max() == 1:
            values = by_station.first().reindex(column_labels[station_name]).to_numpy(float)
            positions[str(name)] = xr.Variable([station_name], values)
    return positions


def _indices_of_choice(ds: xr.Dataset, dim: Hashable, choice: Any) -> Array | None:
    """The indices of one label, or of a plain list of them, along a dimension.

    The result is None if the choice is of another form, or any of its labels is not there.
    """
    labels = np.asarray(choice)
    if dim not in ds.indexes or labels.ndim > 1 or hasattr(choice, "dims"):
        return None
    indices = match_labels(pd.Index(labels.ravel()), ds.indexes[dim])
    return indices.reshape(labels.shape) if indices.min() >= 0 else None


def _nearest_label(fitted: pd.Index, values: Array) -> Array:
    """Replace each number or duration (in any shape) by the nearest of the fitted labels."""
    labels = np.sort(fitted.dropna().to_numpy())
    midpoints = labels[:-1] + np.diff(labels) / 2
    return np.asarray(labels[midpoints.searchsorted(values)])


def _sort_key(label: object) -> object:
    """Numbers and durations sort by value, and any other label as text."""
    return label if isinstance(label, int | float | np.number | pd.Timedelta) else str(label)


def _load_for_saving(variable: xr.Variable) -> xr.Variable:
    """Load a variable into memory, in a type that a file can hold."""
    loaded = unwrapped(variable).to_base_variable().compute()
    return loaded.astype(str) if loaded.dtype.kind == "O" else loaded
