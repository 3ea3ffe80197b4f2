"""Rank the points of an archive by valid time, so that no block of time shares an observation."""

import numpy as np
import pandas as pd
import xarray as xr

from xar_uq._arguments.arrays import Errors
from xar_uq._base.arrays import Array
from xar_uq._maths.blocks import BLOCKS
from xar_uq._roles.role import Role
from xar_uq._roles.table import Roles
from xar_uq._samples.labels.layout import Layout
from xar_uq._samples.labels.leads import lead_in
from xar_uq._samples.labels.time_reader import TimeReader
from xar_uq._values.categories import with_nan
from xar_uq._values.kinds import kind_of

_MOST_TIMES, _MOST_COMPARED = 20_000_000, 200_000  # bound the memory, and the time
_SAME_TIME = 0.1  # of a step; years and months of unequal length leave less than this
_NEGLIGIBLE = 0.1  # of a block; leads that span less share too few observations between blocks
_SHARED = 0.2  # a correlation by which errors of one valid time must exceed those of one run


def valid_time_ranks(
    ds: xr.Dataset, errors: Errors, layout: Layout, roles: Roles
) -> xr.Variable | None:
    """Each point's rank in valid time, or None if the time axis serves as it is.

    ``ds`` has the errors' coordinates too.
    """
    name, pooled = layout.time_axis.variable, set(layout.pooled_dims)
    if not _holds_times(ds, name) or roles[name] is Role.VALID_TIME:
        return None

    def candidates(role: Role) -> list[str]:
        names = (n for n in roles.having([role]) if n != name and _holds_times(ds, n))
        return [str(n) for n in names if pooled >= {*ds.variables[n].dims}]

    for stated in candidates(Role.VALID_TIME):
        if layout.time_axis.dim in (variable := ds.variables[stated]).dims:
            times = TimeReader.of(stated, variable).read(variable)
            steps = (
                _step(times.isel(dict.fromkeys({*times.dims} - {dim}, 0)).values)
                for dim in times.dims
            )
            step = min(steps) if times.ndim > 1 else np.inf
            return _ranks(times, _SAME_TIME * step if np.isfinite(step) else 0.0)
    if not (leads := candidates(Role.LEAD)):
        return None
    clock = TimeReader.of(name, ds.variables[name])
    times, lead = clock.read(ds.variables[name]), lead_in(ds, leads[0], clock).compute()
    span, slack = _span(lead.values), _SAME_TIME * min(_step(times.values), _step(lead.values))
    if not span > 0 or (times.dims != lead.dims and times.size * lead.size > _MOST_TIMES):
        return None
    if roles[name] is not Role.ISSUE_TIME:
        is_negligible = span < _NEGLIGIBLE * _span(times.values) / BLOCKS
        if is_negligible or not _are_issue_times(times, lead, slack, errors, layout):
            return None
    return _ranks(times + lead, slack)


def _holds_times(ds: xr.Dataset, name: object) -> bool:
    if name not in ds.variables or not 1 < ds.variables[name].size <= _MOST_TIMES:
        return False
    return kind_of(ds.variables[name]) in ("time", "duration", "number")


def _are_issue_times(
    times: xr.Variable, lead: xr.Variable, slack: float, errors: Errors, layout: Layout
) -> bool:
    """Whether errors are more alike at one time plus lead than at one time.

    The forecasts of one valid time share an observation, and so a part of their errors.
    """
    sizes = dict(layout.sizes)
    while np.prod(list(sizes.values())) > _MOST_COMPARED:
        sizes[max(sizes, key=sizes.__getitem__)] //= 2

    def corner(variable: xr.Variable) -> Array:
        part = variable.isel({dim: slice(sizes[dim]) for dim in variable.dims})
        return part.compute().set_dims(sizes).values.ravel()

    values = with_nan(errors.cleaner, corner(errors.array.variable))
    rows = pd.DataFrame({"time": corner(times), "lead": corner(lead), "error": values}).dropna()
    rows["error"] = rows.groupby("lead").error.rank(pct=True) - 0.5
    means = rows.groupby(["time", "lead"], as_index=False).error.mean()  # over the places

    def correlation(moments: pd.Series) -> float:
        codes, error = _codes(moments.to_numpy(), slack), means.error.to_numpy()
        counts, sums = np.bincount(codes), np.bincount(codes, error)
        pairs = max(counts @ (counts - 1), 1)
        return float((sums @ sums - error @ error) / pairs / (np.mean(error**2) + 1e-300))

    if means.empty:
        return False
    return correlation(means.time + means.lead) > max(correlation(means.time), _SHARED)


def _ranks(times: xr.Variable, slack: float) -> xr.Variable:
    return xr.Variable(times.dims, _codes(times.values.ravel(), slack).reshape(times.shape))


def _codes(times: Array, slack: float) -> Array:
    """Number the times in order, missing ones last. Those within the slack count as one."""
    distinct, codes = np.unique(times, return_inverse=True)
    is_new = ~(np.diff(distinct) <= slack)
    return np.asarray(np.append(0, is_new.cumsum())[codes])


def _span(values: Array) -> float:
    return float(np.fmax.reduce(values, axis=None) - np.fmin.reduce(values, axis=None))


def _step(values: Array) -> float:
    steps = np.diff(np.unique(values[np.isfinite(values)]))
    return float(np.median(steps)) if steps.size else np.inf
