"""The mean of an input over a network's places, at each time and lead."""

from collections.abc import Hashable, Mapping
from dataclasses import dataclass
from functools import partial
from typing import Annotated, Any, Self

import numpy as np
import pandas as pd
import xarray as xr

from xar_uq._base.arrays import Array
from xar_uq._base.fields import Saved
from xar_uq._roles.role import PLACES, Role
from xar_uq._samples.labels.layout import Layout
from xar_uq._samples.labels.series import Series
from xar_uq._values.pointwise import along_dim, cleaned

_MOST_INPUTS = 3  # each is one more column to read
_FEWEST_PLACES = 8
_ENOUGH = 0.9  # of the usual number of places; the mean of fewer is that of another climate
_ROWS_COUNTED = 1_000_000


@dataclass(frozen=True, eq=False)
class NetworkMeans:
    """Which inputs are averaged, and over what.

    Attributes
    ----------
    inputs : list of str
    dims : list
        The dimensions along which places lie. There are none in a long table.
    moment : list
        The clock, and any lead or level. In a long table, the rows that share these are averaged.
    """

    inputs: Annotated[list[str], Saved("inputs")]
    dims: Annotated[list[Any], Saved("dims")]
    moment: Annotated[list[Any], Saved("moment")]
    usual_counts: Annotated[list[float], Saved("usual_counts")]  # of the places, for each input

    @classmethod
    def of(
        cls, ds: xr.Dataset, layout: Layout, series: Series, candidates: Mapping[str, xr.Variable]
    ) -> Self | None:
        """``candidates`` are the numeric inputs, the likeliest first."""
        axis, roles = layout.time_axis, series.roles
        others = [name for name in series.names if roles[name] in (Role.LEAD, Role.LEVEL)]
        apart = {dim for name in others for dim in ds.variables[name].dims}
        dims = [d for d in layout.pooled_dims if d != axis.dim and d not in apart]
        is_table = any(axis.dim in ds.variables[n].dims for n in series.names if n not in others)
        if is_table and (dims or axis.variable not in ds.variables):
            return None
        spanned = {axis.dim, *dims}
        names = [
            name
            for name, variable in candidates.items()
            if spanned <= {*variable.dims} and roles[name] not in {*PLACES, Role.LEAD}
        ]
        means = cls([], dims, [axis.variable, *others], [])
        if not (dims or is_table):
            return None
        for name in names[:_MOST_INPUTS]:
            if (count := means._usual_count(ds, candidates[name], axis.dim)) >= _FEWEST_PLACES:
                means.inputs.append(name)
                means.usual_counts.append(count)
        return means if means.inputs else None

    def read(self, ds: xr.Dataset, variables: Mapping[str, xr.Variable]) -> list[xr.Variable]:
        """Each input's mean; NaN where too few places have it. ``variables`` are the inputs."""
        means = []
        for name, usual_count in zip(self.inputs, self.usual_counts, strict=True):
            total, count = self._sums(ds, variables[name])
            means.append(total / count.where(count >= _ENOUGH * usual_count))
        return means

    def _usual_count(self, ds: xr.Dataset, variable: xr.Variable, time: Hashable) -> float:
        """From a bounded part of the record."""
        if self.dims:
            chosen = {time: slice(None, None, 1 + variable.sizes[time] // 16)}
        else:
            chosen = {time: slice(_ROWS_COUNTED)}
        counts = self._sums(ds.isel(chosen), variable.isel(chosen))[1].values
        return float(np.median(counts[counts > 0])) if counts.any() else 0.0

    def _sums(self, ds: xr.Dataset, variable: xr.Variable) -> tuple[xr.Variable, xr.Variable]:
        """The sum and the number of the values at each point's moment."""
        values = cleaned(xr.DataArray(variable))
        if self.dims:
            dims = [dim for dim in self.dims if dim in values.dims]
            return values.fillna(0).sum(dims).variable, values.notnull().sum(dims).variable
        keys = [
            ds.variables[name].to_base_variable() for name in self.moment if name in ds.variables
        ]
        rows = {dim for key in keys for dim in key.dims} or set(values.dims)
        if len(keys) < len(self.moment) or len(rows) != 1 or not rows <= {*values.dims}:
            return xr.Variable((), 0.0), xr.Variable((), 0.0)
        columns = [xr.DataArray(key.set_dims({d: values.sizes[d] for d in rows})) for key in keys]
        total, count = (
            along_dim(partial(_by_moment, how), next(iter(rows)), values, *columns).variable
            for how in ("sum", "count")
        )
        return total, count


def _by_moment(how: str, values: Array, *keys: Array) -> Array:
    """Rows lie along the last axis."""
    table = pd.DataFrame(values.reshape(-1, values.shape[-1]).T)
    sums = table.groupby([key.ravel() for key in keys]).transform(how)
    return np.asarray(sums.to_numpy(float).T.reshape(values.shape))
