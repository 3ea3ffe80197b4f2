"""Average an input over all the stations of a network, at each time and lead.

A regression's slope between stations need not hold between times (Mundlak, 1978): a model's local
detail may be half noise while its mean is right. So a fit with local corrections may give an input
a second slope, on its departure from the network's mean. This module supplies that mean, as one
more column beside the inputs, both in fitting and at prediction.

Stations lie either along dimensions, or in the rows of a *long table*, which has one dimension and
a column that names the station. A *moment* is one time, at one lead and level.
"""

from collections.abc import Hashable, Mapping
from dataclasses import dataclass
from functools import partial
from typing import Annotated, Any, Self

import numpy as np
import pandas as pd
import xarray as xr

from xar_uq._base.arrays import Array
from xar_uq._base.fields import Saved
from xar_uq._roles.role import SPATIAL_ROLES, Role
from xar_uq._samples.labels.layout import Layout
from xar_uq._samples.labels.series import Series
from xar_uq._values.pointwise import apply_along_dim, cleaned

_MAX_INPUTS = 3  # each is one more column to read
_MIN_STATIONS = 8
_MIN_STATION_SHARE = 0.9  # of the usual number; the mean of fewer is that of another climate
# The usual number of stations is counted at about so many times, or in so many rows of a table.
_TIMES_COUNTED = 16
_ROWS_COUNTED = 1_000_000


@dataclass(frozen=True, eq=False)
class NetworkMeans:
    """Which inputs are averaged, and over what.

    Attributes
    ----------
    inputs
        The names of the inputs that are averaged.
    dims
        The dimensions along which stations lie. There are none in a long table.
    moment
        The names of the time variable and of any lead or level. In a long table, the rows that
        share their values are averaged.
    usual_counts
        For each input, the median number of stations that had a value at one moment in fitting.
    """

    inputs: Annotated[list[str], Saved("inputs")]
    dims: Annotated[list[Any], Saved("dims")]
    moment: Annotated[list[Any], Saved("moment")]
    usual_counts: Annotated[list[float], Saved("usual_counts")]

    @classmethod
    def of(
        cls, ds: xr.Dataset, layout: Layout, series: Series, candidates: Mapping[str, xr.Variable]
    ) -> Self | None:
        """Choose the inputs to average, or return None if none has enough stations.

        Parameters
        ----------
        ds
            The training data.
        layout
            Gives the time axis and the other pooled dimensions.
        series
            Names the variables that tell stations, leads and levels apart.
        candidates
            The numeric inputs by name, with the most promising first.
        """
        time_axis = layout.time_axis
        roles = series.roles
        leads_and_levels = [name for name in series.names if roles[name] in (Role.LEAD, Role.LEVEL)]
        station_labels = [name for name in series.names if name not in leads_and_levels]
        moment_dims = {dim for name in leads_and_levels for dim in ds.variables[name].dims}
        moment_dims.add(time_axis.dim)
        station_dims = [dim for dim in layout.pooled_dims if dim not in moment_dims]
        is_long_table = any(time_axis.dim in ds.variables[name].dims for name in station_labels)
        if is_long_table and (station_dims or time_axis.variable not in ds.variables):
            return None
        if not (station_dims or is_long_table):
            return None

        eligible = [
            name
            for name, variable in candidates.items()
            if {time_axis.dim, *station_dims} <= set(variable.dims)
            if roles[name] not in {*SPATIAL_ROLES, Role.LEAD}
        ]
        moment = [time_axis.variable, *leads_and_levels]
        means = cls(inputs=[], dims=station_dims, moment=moment, usual_counts=[])
        for name in eligible[:_MAX_INPUTS]:
            count = means._usual_count(ds, candidates[name], time_axis.dim)
            if count >= _MIN_STATIONS:
                means.inputs.append(name)
                means.usual_counts.append(count)
        return means if means.inputs else None

    def read(self, ds: xr.Dataset, variables: Mapping[str, xr.Variable]) -> list[xr.Variable]:
        """Give each averaged input's mean, in its own units; NaN where too few stations have it.

        ``variables`` holds the model's inputs by name, and ``ds`` the times, leads and levels.
        """
        means = []
        for name, usual_count in zip(self.inputs, self.usual_counts, strict=True):
            total, count = self._sum_and_count(ds, variables[name])
            has_enough_stations = count >= _MIN_STATION_SHARE * usual_count
            means.append(total / count.where(has_enough_stations))
        return means

    def _usual_count(self, ds: xr.Dataset, variable: xr.Variable, time_dim: Hashable) -> float:
        """The median number of stations with a value at one moment, in a part of the record."""
        if self.dims:
            stride = 1 + variable.sizes[time_dim] // _TIMES_COUNTED
            part = {time_dim: slice(None, None, stride)}
        else:
            part = {time_dim: slice(_ROWS_COUNTED)}
        _, count = self._sum_and_count(ds.isel(part), variable.isel(part))
        counts = count.values
        return float(np.median(counts[counts > 0])) if counts.any() else 0.0

    def _sum_and_count(
        self, ds: xr.Dataset, variable: xr.Variable
    ) -> tuple[xr.Variable, xr.Variable]:
        """The sum and the number of a variable's values over the stations, at each moment.

        Both broadcast against the variable. They are zero if a table's moments cannot be told.
        """
        values = cleaned(xr.DataArray(variable))
        if self.dims:
            dims = [dim for dim in self.dims if dim in values.dims]
            return values.fillna(0).sum(dims).variable, values.notnull().sum(dims).variable

        keys = [
            ds.variables[name].to_base_variable() for name in self.moment if name in ds.variables
        ]
        row_dims = {dim for key in keys for dim in key.dims} or set(values.dims)
        if len(keys) < len(self.moment) or len(row_dims) != 1 or not row_dims <= set(values.dims):
            return xr.Variable((), 0.0), xr.Variable((), 0.0)
        (row_dim,) = row_dims
        key_columns = [xr.DataArray(key.set_dims({row_dim: values.sizes[row_dim]})) for key in keys]
        total = apply_along_dim(partial(_aggregate_by_moment, "sum"), row_dim, values, *key_columns)
        count = apply_along_dim(
            partial(_aggregate_by_moment, "count"), row_dim, values, *key_columns
        )
        return total.variable, count.variable


def _aggregate_by_moment(statistic: str, values: Array, *keys: Array) -> Array:
    """Give each row the "sum" or the "count" of the values in all rows that share its keys.

    The values and the result have the shape (..., row), and each key has one value a row.
    """
    table = pd.DataFrame(values.reshape(-1, values.shape[-1]).T)
    aggregates = table.groupby([key.ravel() for key in keys]).transform(statistic)
    return np.asarray(aggregates.to_numpy(float).T.reshape(values.shape))
