"""Give every variable and dimension of the training data its role."""

from collections.abc import Hashable, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import xarray as xr

from xar_uq._base.checks import positive_number
from xar_uq._base.errors import warn
from xar_uq._roles import words
from xar_uq._roles.criteria import (
    are_whole,
    examine,
    examine_date_part,
    examine_dimension,
    holds_dates,
)
from xar_uq._roles.key_columns import Keys, find_keys, find_place
from xar_uq._roles.metadata import Metadata
from xar_uq._roles.role import BY_NAME, BY_PERIODIC, TIMES, Role, RoleFinding
from xar_uq._roles.table import Roles
from xar_uq._roles.time_axis import TimeAxis, find_time_axis
from xar_uq._stages.contract.options import Options
from xar_uq._values.kinds import kind_of, units_of
from xar_uq._values.lookup import as_names, pooled_dims, with_labels_of
from xar_uq._values.unwrapping import unwrapped

_TIMES_COMPARED = 4096


class Assignment(NamedTuple):
    roles: Roles
    time_axis: TimeAxis
    series: list[Hashable]  # the columns that tell series apart, beside the pooled dimensions


def assign_roles(
    ds: xr.Dataset,
    points: xr.DataArray,
    options: Options,
    stated: Mapping[Hashable, RoleFinding],
    *,
    described: xr.Dataset | None = None,
) -> Assignment:
    """Decide every role.

    Parameters
    ----------
    points
        The errors, or any other values on all the points.
    stated
        The roles that are settled already, such as those of the errors and the weights.
    described
        The Dataset as the caller gave it, if ``ds`` has been derived from that.
    """
    ds, pooled = with_labels_of(ds, points), pooled_dims(points, options.dims)
    axis = find_time_axis(ds, points, pooled, options.time, stated)
    findings = {dim: examine_dimension(ds, dim) for dim in points.dims}
    findings |= {name: _examined(ds, name) for name in ds.variables}
    findings |= _about_times(ds, axis, findings, options.time)
    inputs = [] if options.inputs is None else as_names(options.inputs)
    for name in inputs:
        if name not in findings:
            findings[name] = examine_date_part(str(name), ds) or RoleFinding(
                Role.NUMBER, "its type"
            )
    other_dims = [dim for dim in pooled if dim != axis.dim]
    keys = Keys([])
    if options.local or options.follows_time:
        unspoken = {n: f for n, f in findings.items() if n not in stated and n not in inputs}
        places = [] if other_dims else [n for n, f in unspoken.items() if f.role is Role.PLACE]
        candidates = ds.drop_vars(list(stated), errors="ignore")
        keys = _key_columns(candidates, axis, options.series, places)
    findings |= _about_series(ds, findings, keys, other_dims, is_local=options.local)
    for name, finding in stated.items():
        findings[name] = finding._replace(
            period=finding.period or findings.get(name, finding).period
        )
    for name, period in stated_periods(options.periodic).items():
        if name in findings:
            findings[name] = _with_period(findings[name], period)
    _warn_of_doubts(axis, keys)
    described = ds if described is None else described
    metadata = {name: Metadata.of(described, name) for name in described.variables}
    declared = {name: value for name, value in metadata.items() if value != Metadata()}
    return Assignment(Roles(findings, {}, declared), axis, keys.columns)


def stated_periods(periodic: Any) -> dict[str, float | None]:
    """The ``periodic`` argument, checked."""
    if not isinstance(periodic, Mapping | None):
        raise ValueError(f"periodic must map names to periods, as {{'MLT': 24}}, not {periodic!r}.")
    return {
        name: None if period is None else positive_number(f"The period of {name!r}", period)
        for name, period in (periodic or {}).items()
    }


def stated_series(ds: xr.Dataset, series: Any) -> list[Hashable]:
    """The ``series`` argument, checked."""
    if series is None or (isinstance(series, tuple) and series in ds.variables):
        return [] if series is None else [series]
    if isinstance(series, xr.DataArray | np.ndarray):
        raise ValueError(
            f"series must be a variable's name or a list of names, not a {type(series).__name__}. "
            "Assign the array to the Dataset first."
        )
    return as_names(series)


def _examined(ds: xr.Dataset, name: Hashable) -> RoleFinding:
    variable = ds.variables[name]
    if name in ds.coords and not variable.ndim and words.suggests(name, Role.MEMBER):
        return RoleFinding(Role.MEMBER, BY_NAME)  # the one that was selected
    return examine(name, variable)


def _about_times(
    ds: xr.Dataset, axis: TimeAxis, findings: Mapping[Hashable, RoleFinding], time: Hashable
) -> dict[Hashable, RoleFinding]:
    """The clock is a time. A number that is only named like one must keep in step with it."""
    changes = {}
    for name, variable in ds.variables.items():
        finding = findings[name]
        is_named = finding.role in (Role.TIME, Role.CALENDAR) and finding.evidence == BY_NAME
        is_plain = not holds_dates(name, variable)
        is_free = variable.ndim and name not in (axis.variable, *ds.dims)
        if is_named and is_plain and is_free and not _keeps_time(variable, axis):
            changes[name] = RoleFinding(Role.NUMBER, "its values, which do not follow the clock")
    clock = axis.variable if axis.variable in findings else axis.dim
    finding = findings[clock]
    if time is not None:
        role = finding.role if finding.role in TIMES - {Role.DATES} else Role.TIME
        changes[clock] = finding._replace(role=role, evidence="time=")
    elif finding.role is Role.DATES or (finding.role is Role.LEAD and len(ds.dims) == 1):
        changes[clock] = finding._replace(role=Role.TIME, evidence="its type")
    return changes


def _keeps_time(variable: xr.Variable, axis: TimeAxis) -> bool:
    """Whether a number never falls from one time to the next. A lazy one is taken not to."""
    if axis.dim not in variable.dims or variable.chunks:
        return axis.dim in variable.dims
    rows = np.arange(0, axis.size, 1 + axis.size // _TIMES_COMPARED)
    column = variable.isel(dict.fromkeys(variable.dims, 0) | {axis.dim: rows})
    times = rows if axis.ranks is None else axis.ranks[rows]
    by_time = pd.Series(unwrapped(column).values).groupby(times)
    return bool(by_time.min().dropna().is_monotonic_increasing and by_time.nunique().max() <= 1)


def _key_columns(ds: xr.Dataset, axis: TimeAxis, series: Any, places: Sequence[Hashable]) -> Keys:
    if series is not None:
        return Keys(stated_series(ds, series), "series=")
    repeats = axis.ranks is not None and np.unique(axis.ranks).size < axis.size
    index = ds.indexes.get(axis.dim)
    if isinstance(index, pd.MultiIndex) and axis.variable in index.names:
        levels = [
            name for name in index.names if examine(name, ds.variables[name]).role not in TIMES
        ]
        if levels and index.get_level_values(axis.variable).has_duplicates:
            return Keys(levels, "the index, of which it is a level")
    keys = axis.keys
    if repeats and any(variable.chunks for variable in ds.variables.values()):
        times = pd.factorize(axis.ranks, sort=True)[0]
        keys = find_keys(ds.variables, axis.dim, times)  # the time axis was found without reading
    if keys.columns:
        return keys
    return find_place(
        ds.variables, axis.dim, [n for n in places if n in ds.variables and n != axis.dim]
    )


def _about_series(
    ds: xr.Dataset,
    findings: Mapping[Hashable, RoleFinding],
    keys: Keys,
    dims: Sequence[Hashable],
    *,
    is_local: bool,
) -> dict[Hashable, RoleFinding]:
    """A key column is what a dimension with its labels would be.

    Text with no other role only names a series. So do whole numbers, if they are all that tells
    series apart and each series gets corrections of its own.
    """
    changes = {}
    for name in (name for name in (*keys.columns, *dims) if name in ds.variables):
        variable = ds.variables[name]
        finding = findings[name] if name in dims else examine(name, variable, is_label=True)
        evidence = "its pooled dimension" if name in dims else keys.evidence
        is_id = is_local and len(keys.columns) + len(dims) == 1 and not units_of(variable)
        is_number = finding.role in (Role.NUMBER, Role.ROW) and kind_of(variable) == "number"
        if finding.role is Role.CATEGORY or (is_id and is_number and are_whole(variable)):
            finding = RoleFinding(Role.SERIES, evidence)
        elif name in keys.columns:
            finding = finding._replace(evidence=f"{finding.evidence} and {evidence}")
        changes[name] = finding
    return changes


def _with_period(finding: RoleFinding, period: float | None) -> RoleFinding:
    role = finding.role
    if role in (Role.NUMBER, Role.ANGLE, Role.SERIES):
        role = Role.ANGLE if period else Role.NUMBER
    return RoleFinding(role, BY_PERIODIC, finding.time_unit, period)


def _warn_of_doubts(axis: TimeAxis, keys: Keys) -> None:
    if axis.rival is not None:
        warn(
            f"Both {axis.variable!r} and {axis.rival!r} hold dates, and they put the rows in "
            f"different orders. {axis.variable!r} was taken for the clock. Name the right one with "
            "time=."
        )
    if keys.rival is not None:
        warn(
            f"Both {keys.columns[0]!r} and {keys.rival!r} tell apart the rows of one time, and "
            f"they make different series. {keys.columns[0]!r} was taken. Name the right one with "
            "series=."
        )
