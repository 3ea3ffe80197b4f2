"""Tell which variables of a forecast archive are its issue time, its lead and its valid time."""

from collections.abc import Collection, Hashable
from typing import NamedTuple

import xarray as xr

from xar_uq._roles.criteria import examine
from xar_uq._roles.role import Role

_UNSPECIFIC = Role.TIME, Role.CALENDAR, Role.DATES  # the likeliest clock first


class ArchiveTimes(NamedTuple):
    """The variables' names. Each is None if the archive has no such variable."""

    issue: Hashable
    lead: Hashable
    valid: Hashable
    other: Hashable  # a time whose description does not say whether it is of issue or of validity


def find_times(ds: xr.Dataset, ignored: Collection[Hashable] = ()) -> ArchiveTimes:
    """Of several variables with one role, a dimension's labels are preferred."""
    names = [name for name in ds.variables if name not in ignored and not _is_bounds(ds, name)]
    names.sort(key=lambda name: (name not in ds.dims, name not in ds.coords, not ds[name].ndim))
    roles = {name: examine(name, ds.variables[name], is_label=True).role for name in names}

    def first(*wanted: Role) -> Hashable:
        return next((name for role in wanted for name in names if roles[name] is role), None)

    issue, valid, other = first(Role.ISSUE_TIME), first(Role.VALID_TIME), first(*_UNSPECIFIC)
    lead = first(Role.LEAD)
    if lead is not None and lead not in ds.coords and ds.variables[lead].ndim > 1:
        lead = None  # a measured duration, such as the hours of sunshine
    if other is None or (issue is not None and valid is not None):
        return ArchiveTimes(issue, lead, valid, None)
    if valid is not None:
        return ArchiveTimes(other, lead, valid, None)
    if issue is not None and (lead is None or roles[other] is Role.TIME):
        is_copy = ds.variables[other].equals(ds.variables[issue])
        return ArchiveTimes(issue, lead, None if is_copy else other, None)
    return ArchiveTimes(issue, lead, None, other if issue is None else None)


def bounds_of(ds: xr.Dataset, name: Hashable) -> xr.Variable | None:
    """The variable that CF's ``bounds`` attribute names, if the Dataset has it."""
    variable = ds.variables[name]
    return ds.variables.get(str((variable.encoding | variable.attrs).get("bounds")))


def _is_bounds(ds: xr.Dataset, name: Hashable) -> bool:
    return any((v.encoding | v.attrs).get("bounds") == name for v in ds.variables.values())
