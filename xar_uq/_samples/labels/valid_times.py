"""Rank an archive's points by valid time, so that no two blocks of time share an observation.

A fit is cross-validated on contiguous blocks of time. In an archive by issue time and lead, many
forecasts verify on one observation, at valid time = issue time + lead. Blocks of issue time would
put that observation on both sides of a split, so there the blocks are cut by these ranks.
"""

import numpy as np
import pandas as pd
import xarray as xr

from xar_uq._arguments.arrays import Errors
from xar_uq._base.arrays import Array
from xar_uq._maths.blocks import BLOCKS
from xar_uq._roles.role import Role
from xar_uq._roles.table import Roles
from xar_uq._samples.labels.layout import Layout
from xar_uq._samples.labels.leads import read_lead
from xar_uq._samples.labels.time_reader import TimeReader
from xar_uq._values.categories import with_nan
from xar_uq._values.kinds import kind_of

_MAX_TIMES = 20_000_000  # that are ranked, which bounds the memory
_MAX_ERRORS_COMPARED = 200_000  # to tell issue times from valid times, which bounds the run time
# Times count as one within this share of a step. Years and months of unequal length leave less.
_SAME_TIME_TOLERANCE = 0.1
# Leads that span less than this share of a block share too few observations between blocks.
_NEGLIGIBLE_LEAD_SPAN = 0.1
_MIN_SHARED_CORRELATION = 0.2  # among the errors of one supposed valid time


def valid_time_ranks(
    ds: xr.Dataset, errors: Errors, layout: Layout, roles: Roles
) -> xr.Variable | None:
    """Give each point's rank in valid time, or None if the time axis serves as it is.

    Parameters
    ----------
    ds
        The data, with the errors' coordinates too.
    errors
        Their correlations decide whether a time whose name does not say so is the issue time.
    layout
        Gives the time axis and the pooled dimensions.
    roles
        Says which variables are issue times, valid times and leads.

    Returns
    -------
    xarray.Variable or None
        Whole numbers from zero, on the dimensions of the time and the lead.
    """
    time_name = layout.time_axis.variable
    if not _holds_times(ds, time_name) or roles[time_name] is Role.VALID_TIME:
        return None

    def names_with(role: Role) -> list[str]:
        """The other variables with a role that hold times along the pooled dimensions."""
        return [
            str(name)
            for name in roles.names_with([role])
            if name != time_name and _holds_times(ds, name)
            if set(ds.variables[name].dims) <= set(layout.pooled_dims)
        ]

    for name in names_with(Role.VALID_TIME):
        if layout.time_axis.dim in ds.variables[name].dims:
            return _rank_stated_valid_times(name, ds.variables[name])
    lead_names = names_with(Role.LEAD)
    if not lead_names:
        return None

    time_reader = TimeReader.of(time_name, ds.variables[time_name])
    times = time_reader.read(ds.variables[time_name])
    leads = read_lead(ds, lead_names[0], time_reader).compute()
    lead_span = _span(leads.values)
    tolerance = _SAME_TIME_TOLERANCE * min(_median_step(times.values), _median_step(leads.values))
    is_too_large = times.dims != leads.dims and times.size * leads.size > _MAX_TIMES
    if not lead_span > 0 or is_too_large:
        return None
    if roles[time_name] is not Role.ISSUE_TIME:
        is_negligible = lead_span < _NEGLIGIBLE_LEAD_SPAN * _span(times.values) / BLOCKS
        if is_negligible or not _are_issue_times(times, leads, tolerance, errors, layout):
            return None
    return _rank_variable(times + leads, tolerance)


def _holds_times(ds: xr.Dataset, name: object) -> bool:
    """Whether a variable exists, and holds several dates, durations or numbers but not too many."""
    if name not in ds.variables or not 1 < ds.variables[name].size <= _MAX_TIMES:
        return False
    return kind_of(ds.variables[name]) in ("time", "duration", "number")


def _rank_stated_valid_times(name: str, variable: xr.Variable) -> xr.Variable:
    """Rank a variable of valid times. On several dimensions, nearly equal times count as one."""
    times = TimeReader.of(name, variable).read(variable)
    if times.ndim <= 1:
        return _rank_variable(times, 0.0)
    steps = []
    for dim in times.dims:
        first_of_other_dims = dict.fromkeys(set(times.dims) - {dim}, 0)
        steps.append(_median_step(times.isel(first_of_other_dims).values))
    step = min(steps)
    return _rank_variable(times, _SAME_TIME_TOLERANCE * step if np.isfinite(step) else 0.0)


def _are_issue_times(
    times: xr.Variable, leads: xr.Variable, tolerance: float, errors: Errors, layout: Layout
) -> bool:
    """Whether errors are more alike at one value of time + lead than at one time.

    The forecasts of one valid time share an observation, and so a part of their errors. The times,
    the leads and the ``tolerance`` within which times count as one are all in the same units.
    """
    sizes = dict(layout.sizes)
    while np.prod(list(sizes.values())) > _MAX_ERRORS_COMPARED:
        longest_dim = max(sizes, key=sizes.__getitem__)
        sizes[longest_dim] //= 2

    def read_corner(variable: xr.Variable) -> Array:
        corner = variable.isel({dim: slice(sizes[dim]) for dim in variable.dims})
        return corner.compute().set_dims(sizes).values.ravel()

    error_values = with_nan(errors.cleaner, read_corner(errors.array.variable))
    columns = {"time": read_corner(times), "lead": read_corner(leads), "error": error_values}
    rows = pd.DataFrame(columns).dropna()
    # Centred ranks make the leads comparable, and keep outliers from deciding.
    rows["error"] = rows.groupby("lead").error.rank(pct=True) - 0.5
    means = rows.groupby(["time", "lead"], as_index=False).error.mean()  # over the stations
    if means.empty:
        return False

    mean_errors = means.error.to_numpy()
    by_time_plus_lead = _rank((means.time + means.lead).to_numpy(), tolerance)
    by_time = _rank(means.time.to_numpy(), tolerance)
    correlation_to_beat = max(_correlation_within(by_time, mean_errors), _MIN_SHARED_CORRELATION)
    return _correlation_within(by_time_plus_lead, mean_errors) > correlation_to_beat


def _correlation_within(classes: Array, errors: Array) -> float:
    """The intraclass correlation: the mean product of two errors of a class, over the mean square.

    Parameters
    ----------
    classes : (row,)
        Each row's class, as a whole number from zero.
    errors : (row,)
        Centred on zero.
    """
    counts = np.bincount(classes)
    sums = np.bincount(classes, errors)
    pair_count = max(counts @ (counts - 1), 1)
    mean_product = (sums @ sums - errors @ errors) / pair_count
    return float(mean_product / (np.mean(errors**2) + 1e-300))


def _rank_variable(times: xr.Variable, tolerance: float) -> xr.Variable:
    """Apply `_rank` to times on any dimensions."""
    return xr.Variable(times.dims, _rank(times.values.ravel(), tolerance).reshape(times.shape))


def _rank(times: Array, tolerance: float) -> Array:
    """Give (row,) times dense ranks from zero, with missing ones last.

    A time within ``tolerance`` of the one before it shares that one's rank.
    """
    distinct, index_of_row = np.unique(times, return_inverse=True)
    starts_new_rank = ~(np.diff(distinct) <= tolerance)  # true for NaN too
    ranks = np.append(0, starts_new_rank.cumsum())
    return np.asarray(ranks[index_of_row])


def _span(values: Array) -> float:
    """The greatest less the least of some values (of any shape), ignoring NaN."""
    return float(np.fmax.reduce(values, axis=None) - np.fmin.reduce(values, axis=None))


def _median_step(values: Array) -> float:
    """The median gap between distinct values (of any shape); infinite if there is no gap."""
    steps = np.diff(np.unique(values[np.isfinite(values)]))
    return float(np.median(steps)) if steps.size else np.inf
