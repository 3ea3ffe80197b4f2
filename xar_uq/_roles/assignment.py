"""Give every variable and dimension of the training data its role, as the first step of a fit.

A role is what a variable is taken for, such as a time, a lead or a station's id. Each variable is
first examined alone, by its CF attributes, its type and its name. The structure of the data then
refines that: which variable puts the rows in time order, and which *key columns* of a long table
tell its series apart. The caller's arguments overrule both.

A *pooled* dimension is one whose points all go into one fit. A *series* is one run of errors
through time, such as a station's.
"""

from collections.abc import Hashable, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import xarray as xr

from xar_uq._base.checks import positive_number
from xar_uq._base.errors import warn
from xar_uq._roles import words
from xar_uq._roles.criteria import (
    examine_date_part,
    find_dimension_role,
    find_role,
    holds_dates,
    holds_whole_numbers,
)
from xar_uq._roles.key_columns import KeyColumns, find_key_columns, find_station_column
from xar_uq._roles.metadata import Metadata
from xar_uq._roles.role import BY_NAME, BY_PERIODIC, BY_TYPE, TIME_ROLES, Role, RoleFinding
from xar_uq._roles.table import Roles
from xar_uq._roles.time_axis import TimeAxis, find_time_axis
from xar_uq._stages.contract.options import Options
from xar_uq._values.kinds import kind_of, units_of
from xar_uq._values.lookup import as_names, pooled_dims, with_labels_of
from xar_uq._values.unwrapping import unwrapped

_MAX_ROWS_COMPARED = 4096  # read to see whether a number rises with the time variable


class Assignment(NamedTuple):
    """What `assign_roles` decides.

    Attributes
    ----------
    roles : Roles
        The role of each variable and dimension.
    time_axis : TimeAxis
        The dimension along which rows follow one another, and their order.
    series : list
        The names of the columns that tell series apart, beside the pooled dimensions.
    """

    roles: Roles
    time_axis: TimeAxis
    series: list[Hashable]


def assign_roles(
    ds: xr.Dataset,
    points: xr.DataArray,
    options: Options,
    stated: Mapping[Hashable, RoleFinding],
    *,
    described: xr.Dataset | None = None,
) -> Assignment:
    """Decide the role of every variable and dimension, the time axis, and the series.

    Parameters
    ----------
    ds
        The training data.
    points
        The errors, or any other array that has a value at every point.
    options
        The caller's arguments, such as ``dims``, ``time``, ``series`` and ``periodic``.
    stated
        The roles that are settled already, such as those of the errors and the weights.
    described
        The Dataset as the caller gave it, if ``ds`` has been derived from that. Its CF attributes
        are recorded, to be compared with those of new data.
    """
    ds = with_labels_of(ds, points)
    pooled = pooled_dims(points, options.dims)
    axis = find_time_axis(ds, points, pooled, options.time, stated)

    findings = {dim: find_dimension_role(ds, dim) for dim in points.dims}
    findings |= {name: _examine_in_dataset(ds, name) for name in ds.variables}
    findings |= _revise_time_roles(ds, axis, findings, options.time)
    inputs = [] if options.inputs is None else as_names(options.inputs)
    for name in inputs:
        if name not in findings:  # an input that xarray derives, such as "time.month"
            date_part = examine_date_part(str(name), ds)
            findings[name] = date_part or RoleFinding(Role.NUMBER, BY_TYPE)

    other_dims = [dim for dim in pooled if dim != axis.dim]
    keys = KeyColumns([])
    if options.local or options.follows_time:
        station_columns = []
        if not other_dims:
            station_columns = [
                name
                for name, finding in findings.items()
                if finding.role is Role.STATION and name not in stated and name not in inputs
            ]
        candidates = ds.drop_vars(list(stated), errors="ignore")
        keys = _choose_key_columns(candidates, axis, options.series, station_columns)
    findings |= _revise_series_roles(ds, findings, keys, other_dims, is_local=options.local)

    findings = _with_stated_roles(findings, stated, stated_periods(options.periodic))
    _warn_of_ambiguities(axis, keys)
    metadata = _declared_metadata(ds if described is None else described)
    return Assignment(Roles(findings, {}, metadata), axis, keys.columns)


def stated_periods(periodic: Any) -> dict[str, float | None]:
    """Check the caller's ``periodic`` argument, and return each name's period, or None for none."""
    if not isinstance(periodic, Mapping | None):
        raise ValueError(f"periodic must map names to periods, as {{'MLT': 24}}, not {periodic!r}.")
    return {
        name: None if period is None else positive_number(f"The period of {name!r}", period)
        for name, period in (periodic or {}).items()
    }


def stated_series(ds: xr.Dataset, series: Any) -> list[Hashable]:
    """Check the caller's ``series`` argument, and return it as a list of variables' names."""
    if series is None:
        return []
    if isinstance(series, tuple) and series in ds.variables:  # a tuple may be a single name
        return [series]
    if isinstance(series, xr.DataArray | np.ndarray):
        raise ValueError(
            f"series must be a variable's name or a list of names, not a {type(series).__name__}. "
            "Assign the array to the Dataset first."
        )
    return as_names(series)


def _examine_in_dataset(ds: xr.Dataset, name: Hashable) -> RoleFinding:
    """Find one variable's role, allowing for the label that selecting a member leaves behind."""
    variable = ds.variables[name]
    is_scalar_coordinate = name in ds.coords and not variable.ndim
    if is_scalar_coordinate and words.suggests(name, Role.MEMBER):
        return RoleFinding(Role.MEMBER, BY_NAME)
    return find_role(name, variable)


def _revise_time_roles(
    ds: xr.Dataset, axis: TimeAxis, findings: Mapping[Hashable, RoleFinding], time: Hashable
) -> dict[Hashable, RoleFinding]:
    """Return the findings that change once the time axis is known.

    The variable that orders the rows becomes a time. A number that is only named like a time
    becomes a plain number, unless it rises with that variable. ``time`` is the caller's argument.
    """
    changes = {}
    for name, variable in ds.variables.items():
        finding = findings[name]
        is_time_by_name = finding.role in (Role.TIME, Role.CALENDAR) and finding.evidence == BY_NAME
        is_plain_number = not holds_dates(name, variable)
        is_ordinary_variable = variable.ndim and name not in (axis.variable, *ds.dims)
        needs_check = is_time_by_name and is_plain_number and is_ordinary_variable
        if needs_check and not _rises_with_time(variable, axis):
            changes[name] = RoleFinding(Role.NUMBER, "its values, which do not follow the clock")

    time_name = axis.variable if axis.variable in findings else axis.dim
    finding = findings[time_name]
    if time is not None:
        role = finding.role if finding.role in TIME_ROLES - {Role.DATES} else Role.TIME
        changes[time_name] = finding._replace(role=role, evidence="time=")
    elif finding.role is Role.DATES or (finding.role is Role.LEAD and len(ds.dims) == 1):
        changes[time_name] = finding._replace(role=Role.TIME, evidence=BY_TYPE)
    return changes


def _rises_with_time(variable: xr.Variable, axis: TimeAxis) -> bool:
    """Whether a number has one value at each time, and never falls from one time to the next.

    A lazy variable along the time axis is not read, and is assumed to rise.
    """
    if axis.dim not in variable.dims:
        return False
    if variable.chunks:
        return True
    rows = np.arange(0, axis.size, 1 + axis.size // _MAX_ROWS_COMPARED)
    first_series = variable.isel(dict.fromkeys(variable.dims, 0) | {axis.dim: rows})
    time_ranks = rows if axis.ranks is None else axis.ranks[rows]
    by_time = pd.Series(unwrapped(first_series).values).groupby(time_ranks)
    never_falls = by_time.min().dropna().is_monotonic_increasing
    return bool(never_falls and by_time.nunique().max() <= 1)


def _choose_key_columns(
    ds: xr.Dataset, axis: TimeAxis, series: Any, station_columns: Sequence[Hashable]
) -> KeyColumns:
    """Choose the columns of a long table that tell its series apart.

    The first of these that exists is taken: the caller's ``series`` argument; the levels of a
    MultiIndex beside the time; the columns that make the rows of one time unique; one of the
    ``station_columns``, whose names or attributes say that they hold stations.
    """
    if series is not None:
        return KeyColumns(stated_series(ds, series), "series=")

    index = ds.indexes.get(axis.dim)
    if isinstance(index, pd.MultiIndex) and axis.variable in index.names:
        levels = [
            name
            for name in index.names
            if find_role(name, ds.variables[name]).role not in TIME_ROLES
        ]
        if levels and index.get_level_values(axis.variable).has_duplicates:
            return KeyColumns(levels, "the index, of which it is a level")

    keys = axis.keys
    times_repeat = axis.ranks is not None and np.unique(axis.ranks).size < axis.size
    if times_repeat and any(variable.chunks for variable in ds.variables.values()):
        # The search for the time axis left lazy columns unread, so it may have missed a key.
        time_codes, _ = pd.factorize(axis.ranks, sort=True)
        keys = find_key_columns(ds.variables, axis.dim, time_codes)
    if keys.columns:
        return keys

    candidates = [name for name in station_columns if name in ds.variables and name != axis.dim]
    return find_station_column(ds.variables, axis.dim, candidates)


def _revise_series_roles(
    ds: xr.Dataset,
    findings: Mapping[Hashable, RoleFinding],
    keys: KeyColumns,
    dims: Sequence[Hashable],
    *,
    is_local: bool,
) -> dict[Hashable, RoleFinding]:
    """Return new findings for the key columns and for ``dims``, the pooled dimensions beside time.

    A key column gets the role that a dimension with its labels would have. Text with no other role
    only names a series. So do whole numbers without units, if they are all that tells series apart
    and each series gets corrections of its own (``is_local``).
    """
    has_single_key = len(keys.columns) + len(dims) == 1
    changes = {}
    for name in (*keys.columns, *dims):
        if name not in ds.variables:
            continue
        variable = ds.variables[name]
        if name in dims:
            finding = findings[name]
            evidence = "its pooled dimension"
        else:
            finding = find_role(name, variable, is_label=True)
            evidence = keys.evidence

        may_be_id = is_local and has_single_key and not units_of(variable)
        is_number = finding.role in (Role.NUMBER, Role.ROW) and kind_of(variable) == "number"
        is_numeric_id = may_be_id and is_number and holds_whole_numbers(variable)
        if finding.role is Role.CATEGORY or is_numeric_id:
            finding = RoleFinding(Role.SERIES, evidence)
        elif name in keys.columns:
            finding = finding._replace(evidence=f"{finding.evidence} and {evidence}")
        changes[name] = finding
    return changes


def _with_stated_roles(
    findings: Mapping[Hashable, RoleFinding],
    stated: Mapping[Hashable, RoleFinding],
    periods: Mapping[str, float | None],
) -> dict[Hashable, RoleFinding]:
    """Return the findings, overruled by the roles and the periods that the caller stated."""
    revised = dict(findings)
    for name, finding in stated.items():
        detected_period = revised.get(name, finding).period
        revised[name] = finding._replace(period=finding.period or detected_period)
    for name, period in periods.items():
        if name in revised:
            revised[name] = _with_period(revised[name], period)
    return revised


def _with_period(finding: RoleFinding, period: float | None) -> RoleFinding:
    """Apply a period from ``periodic=``. It makes a number an angle, and None does the reverse."""
    role = finding.role
    if role in (Role.NUMBER, Role.ANGLE, Role.SERIES):
        role = Role.ANGLE if period else Role.NUMBER
    return RoleFinding(role, BY_PERIODIC, finding.time_unit, period)


def _declared_metadata(ds: xr.Dataset) -> dict[Hashable, Metadata]:
    """Read what CF's attributes say that each variable measures, where they say anything."""
    metadata = {name: Metadata.of(ds, name) for name in ds.variables}
    return {name: declared for name, declared in metadata.items() if declared != Metadata()}


def _warn_of_ambiguities(axis: TimeAxis, keys: KeyColumns) -> None:
    """Warn if another variable would serve as well for the time or the series, but differently."""
    if axis.alternative is not None:
        warn(
            f"Both {axis.variable!r} and {axis.alternative!r} hold dates, and they put the rows in "
            f"different orders. {axis.variable!r} was taken for the time variable. Name the right "
            "one with time=."
        )
    if keys.alternative is not None:
        warn(
            f"Both {keys.columns[0]!r} and {keys.alternative!r} tell apart the rows of one time, "
            f"and they make different series. {keys.columns[0]!r} was taken. Name the right one "
            "with series=."
        )
