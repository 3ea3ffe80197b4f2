"""Tell which variables of a forecast archive are its issue time, its lead and its valid time.

`pair` needs them to look up observations, and `backtest` to keep its folds apart. Each variable's
role is first read from its attributes and its name. A time that could be either, such as cfgrib's
``time``, is then settled by which of the others the archive has.
"""

from collections.abc import Collection, Hashable
from typing import NamedTuple

import xarray as xr

from xar_uq._roles.criteria import find_role
from xar_uq._roles.role import Role

# The roles of times that may be either issue times or valid times, the preferred one first.
_UNSPECIFIED_TIMES = Role.TIME, Role.CALENDAR, Role.DATES


class ArchiveTimes(NamedTuple):
    """The names of an archive's time variables. Each is None if there is no such variable.

    Attributes
    ----------
    issue
        The time at which each forecast was made.
    lead
        The time from issue to validity.
    valid
        The time that each forecast is about.
    other
        A time that could be either the issue time or the valid time.
    """

    issue: Hashable
    lead: Hashable
    valid: Hashable
    other: Hashable


def find_times(ds: xr.Dataset, ignored: Collection[Hashable] = ()) -> ArchiveTimes:
    """Find the issue time, the lead and the valid time among the variables not in ``ignored``.

    Of several variables with one role, a dimension's coordinate is preferred, then any other
    coordinate, and an array to a scalar.
    """
    names = [name for name in ds.variables if name not in ignored and not _is_bounds(ds, name)]
    names.sort(key=lambda name: (name not in ds.dims, name not in ds.coords, not ds[name].ndim))
    roles = {name: find_role(name, ds.variables[name], is_label=True).role for name in names}

    def first_with(*wanted: Role) -> Hashable:
        return next((name for role in wanted for name in names if roles[name] is role), None)

    issue = first_with(Role.ISSUE_TIME)
    valid = first_with(Role.VALID_TIME)
    unspecified = first_with(*_UNSPECIFIED_TIMES)
    lead = first_with(Role.LEAD)
    if lead is not None and lead not in ds.coords and ds.variables[lead].ndim > 1:
        lead = None  # a measured duration, such as the hours of sunshine

    if unspecified is None or (issue is not None and valid is not None):
        return ArchiveTimes(issue, lead, valid, other=None)
    if valid is not None:
        return ArchiveTimes(issue=unspecified, lead=lead, valid=valid, other=None)
    if issue is None:
        return ArchiveTimes(issue=None, lead=lead, valid=None, other=unspecified)
    # Beside an issue time, another time is the valid one, unless it only repeats the issue time.
    may_be_valid = lead is None or roles[unspecified] is Role.TIME
    if may_be_valid and not ds.variables[unspecified].equals(ds.variables[issue]):
        valid = unspecified
    return ArchiveTimes(issue, lead, valid, other=None)


def bounds_of(ds: xr.Dataset, name: Hashable) -> xr.Variable | None:
    """Return the cell bounds that a coordinate's CF attribute names, if the Dataset has them."""
    return ds.variables.get(str(_bounds_name(ds.variables[name])))


def _is_bounds(ds: xr.Dataset, name: Hashable) -> bool:
    """Whether a variable holds the cell bounds of another."""
    return any(_bounds_name(variable) == name for variable in ds.variables.values())


def _bounds_name(variable: xr.Variable) -> object:
    """Return the ``bounds`` attribute, which xarray may have moved to the encoding, or None."""
    return (variable.encoding | variable.attrs).get("bounds")
