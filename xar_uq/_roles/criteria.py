"""Find the role of one variable taken alone: from its CF attributes, its name, or else its type.

A role is what a variable is taken for, such as a time, a lead or a station's id. `find_role` is the
entry point. What can only be seen by comparing variables, such as which of them orders the rows,
is decided afterwards in the module `assignment`.

A variable's *kind* is "number", "duration", "time", "category", "boolean" or "other". A *label* is
a variable that says which row is which, as a dimension's coordinate does.
"""

import re
from collections.abc import Hashable

import numpy as np
import xarray as xr

from xar_uq._roles import words
from xar_uq._roles.role import (
    BY_NAME,
    BY_TYPE,
    DURATION,
    IDENTIFIER_ROLES,
    TIME_ROLES,
    Role,
    RoleFinding,
)
from xar_uq._values.durations import HOURS_IN, time_unit
from xar_uq._values.kinds import are_eastward, are_northward, full_turn, kind_of, units_of
from xar_uq._values.text import spells_dates
from xar_uq._values.unwrapping import unwrapped

_ROLE_OF_STANDARD_NAME = {
    "forecast_period": Role.LEAD,
    "realization": Role.MEMBER,
    "latitude": Role.LATITUDE,
    "longitude": Role.LONGITUDE,
    "projection_x_coordinate": Role.POSITION,
    "projection_y_coordinate": Role.POSITION,
    "platform_name": Role.STATION,
    "platform_id": Role.STATION,
}
_ROLE_OF_KIND = {"category": Role.CATEGORY, "boolean": Role.CATEGORY, "other": Role.METADATA}
_EPOCH = re.compile(r" since +-?\d")  # in the units of dates that were not decoded
_PERIOD_OF_DATE_PART = {
    "month": 12,
    "hour": 24,
    "dayofweek": 7,
    "weekday": 7,
    "day_of_week": 7,
    "quarter": 4,
    "minute": 60,
    "second": 60,
}
_DAYS_IN_YEAR = {"360_day": 360, "noleap": 365, "365_day": 365, "all_leap": 366, "366_day": 366}
_MAX_VALUES_READ = 1000  # along each dimension, to see whether floats are whole numbers


def find_role(name: Hashable, variable: xr.Variable, *, is_label: bool = False) -> RoleFinding:
    """Find a variable's role, the evidence for it, and any time unit or period.

    Parameters
    ----------
    name
        The variable's name.
    variable
        Its values and attributes.
    is_label
        Whether it labels rows. More names count then, such as ``step`` for a lead. A dimension's
        coordinate is always a label.
    """
    kind = _kind_for_roles(name, variable)
    is_label = is_label or variable.dims == (name,)
    finding = (
        _finding_by_attributes(name, variable, kind)
        or _finding_by_name(name, variable, kind, is_label)
        or _finding_by_type(variable, kind, is_label)
    )
    return finding._replace(
        time_unit=_time_unit_of(name, variable, finding.role), period=_period_of(variable, finding)
    )


def find_dimension_role(ds: xr.Dataset | xr.DataArray, dim: Hashable) -> RoleFinding:
    """Find the role of a dimension from its coordinate, or from its name if it has none."""
    if dim in ds.coords:
        return find_role(dim, ds.coords.variables[dim], is_label=True)
    role = role_of_name(dim, "number")
    return RoleFinding(role, BY_NAME) if role else RoleFinding(Role.NUMBER, "its lack of labels")


def examine_date_part(name: str, ds: xr.Dataset) -> RoleFinding | None:
    """Find the period of a derived variable such as ``"time.month"``.

    The result is None if the name is not of that form, or if that part of a date is not periodic.
    """
    source, _, part = name.partition(".")
    if name in ds.variables or source not in ds.variables:
        return None
    period: float | None = _PERIOD_OF_DATE_PART.get(part)
    if part in ("dayofyear", "day_of_year"):
        dates = ds.variables[source]
        may_be_cftime = dates.dtype == object
        first_date = dates[(0,) * dates.ndim].values.item() if may_be_cftime else None
        period = days_in_year(getattr(first_date, "calendar", ""))
    return RoleFinding(Role.ANGLE, "the calendar", period=float(period)) if period else None


def days_in_year(calendar: str) -> float:
    """Return the mean number of days in a year of a CF calendar, such as "noleap"."""
    return _DAYS_IN_YEAR.get(calendar, 365.25)


def role_of_name(name: Hashable, kind: str) -> Role | None:
    """Guess the role of a label of which only the name and the kind of data are known."""
    return words.role_by_name(name, kind, is_label=True)


def is_time(name: Hashable, variable: xr.Variable) -> bool:
    """Whether a variable has one of the roles that can put rows in time order."""
    return find_role(name, variable).role in TIME_ROLES


def holds_dates(name: Hashable, variable: xr.Variable) -> bool:
    """Whether a variable holds dates in any form: decoded, as numbers since an epoch, or text."""
    return _kind_for_roles(name, variable) == "time"


def is_identifier(name: Hashable, variable: xr.Variable) -> bool:
    """Whether a variable says which station is which: an id, a name, a latitude or a longitude."""
    return find_role(name, variable).role in IDENTIFIER_ROLES


def has_role_in_name(name: Hashable, role: Role) -> bool:
    """Whether a name suggests a role, even among other words, as ``MLT_centre`` does.

    Plots choose their axes by this. The L shell, whose name is one letter, must match exactly.
    """
    return words.suggests(name, role, among_others=role is not Role.L_SHELL)


def name_suggests(name: Hashable, role: Role) -> bool:
    """Whether a name suggests a role, even weakly, as ``number`` suggests an ensemble member."""
    return words.suggests(name, role)


def is_named_only_for(name: Hashable, role: Role) -> bool:
    """Whether a name gives a role and nothing else, as ``obs`` does and ``Dst_obs`` does not."""
    return len(words.words_in(name)) == 1 and words.suggests(name, role)


def direction_period(variable: xr.Variable) -> float | None:
    """Return a full turn, 360 or 2π, if a variable's attributes say that it is an angle."""
    units = units_of(variable)
    if units is None and _is_direction(variable):
        return 360.0
    return full_turn(units)


def holds_whole_numbers(variable: xr.Variable) -> bool:
    """Whether a variable's first values are whole numbers, even if they are stored as floats.

    Lazy floats are not read, and count as fractional.
    """
    if variable.dtype.kind in "iu":
        return True
    if variable.chunks:
        return False
    corner = variable[tuple(slice(_MAX_VALUES_READ) for _ in variable.dims)]
    values = unwrapped(corner).values.astype(float)
    fractions = values[np.isfinite(values)] % 1
    return not fractions.any()


def _kind_for_roles(name: Hashable, variable: xr.Variable) -> str:
    """Return the kind of data as `kind_of` does, with two differences.

    Dates are of the kind "time" even as text or as undecoded numbers. Booleans are of the kind
    "boolean", to which no name gives a role.
    """
    kind = kind_of(variable)
    if kind == "number" and _EPOCH.search(str(variable.attrs.get("units", ""))):
        return "time"
    if variable.dtype == bool:
        return "boolean"
    # Lazy text is read only if its name suggests dates.
    may_read = not variable.chunks or words.role_by_name(name, "time", is_label=False)
    if kind == "category" and may_read and spells_dates(variable):
        return "time"
    return kind


def _finding_by_attributes(name: Hashable, variable: xr.Variable, kind: str) -> RoleFinding | None:
    """Return the role that a variable's CF attributes declare, or None."""
    attrs = variable.attrs
    units = str(attrs.get("units", ""))
    standard_name = str(attrs.get("standard_name", ""))
    by_standard_name = "CF's standard_name"

    # time.dt.month inherits a time's attributes, so only dates and coordinates are believed.
    if kind == "time" or variable.dims == (name,):
        if standard_name == "forecast_reference_time":
            return RoleFinding(Role.ISSUE_TIME, by_standard_name)
        if standard_name == "time" or str(attrs.get("axis")) == "T":
            is_valid_time = words.role_by_name(name, "time", is_label=True) is Role.VALID_TIME
            return RoleFinding(Role.VALID_TIME if is_valid_time else Role.TIME, "CF's attributes")

    if kind not in ("number", "duration", "category"):
        return None
    if standard_name in _ROLE_OF_STANDARD_NAME:
        return RoleFinding(_ROLE_OF_STANDARD_NAME[standard_name], by_standard_name)
    if "cf_role" in attrs:
        return RoleFinding(Role.STATION, "CF's cf_role")
    if "grid_mapping_name" in attrs:
        return RoleFinding(Role.METADATA, "CF's grid_mapping_name")
    if _is_direction(variable):
        return RoleFinding(Role.ANGLE, "CF's attributes")
    if are_eastward(units):
        return RoleFinding(Role.LONGITUDE, "its units")
    if are_northward(units):
        return RoleFinding(Role.LATITUDE, "its units")
    if " since " in units and time_unit(units):  # since an event, such as the start of the run
        return RoleFinding(Role.LEAD, "its units")
    return None


def _finding_by_name(
    name: Hashable, variable: xr.Variable, kind: str, is_label: bool
) -> RoleFinding | None:
    """Return the role that a variable's name suggests, or None."""
    is_scalar = not variable.ndim
    is_length_of_time = kind == "duration" or time_unit(units_of(variable)) is not None
    role = words.role_by_name(name, kind, is_label=is_label or is_scalar or is_length_of_time)
    if role is None:
        return None
    # Fractions under a name such as "station" are measurements, and not ids.
    must_be_whole = role in (Role.STATION, Role.MEMBER, Role.ROW) and kind == "number"
    if must_be_whole and variable.dims != (name,) and not holds_whole_numbers(variable):
        return None
    evidence = "its type and its name" if kind == "time" else BY_NAME
    return RoleFinding(role, evidence)


def _finding_by_type(variable: xr.Variable, kind: str, is_label: bool) -> RoleFinding:
    """Return the role of a variable of which only the kind of data is known."""
    if kind == "time":
        return RoleFinding(Role.DATES, BY_TYPE)
    if is_label and (kind == "duration" or time_unit(units_of(variable))):
        return RoleFinding(Role.LEAD, "its labels, which are durations")
    return RoleFinding(_ROLE_OF_KIND.get(kind, Role.NUMBER), BY_TYPE)


def _is_direction(variable: xr.Variable) -> bool:
    """Whether a variable is a compass direction, by its standard name or its units.

    A latitude or a pitch angle is in degrees too, but only a bearing is in "degrees true".
    """
    standard_name = str(variable.attrs.get("standard_name", ""))
    units = units_of(variable)
    is_bearing = full_turn(units) is not None and str(units).lower().endswith(("true", "degt"))
    return is_bearing or standard_name.endswith(("_from_direction", "_to_direction"))


def _time_unit_of(name: Hashable, variable: xr.Variable, role: Role) -> str | None:
    """Return the unit of time that a variable counts, `DURATION` for timedeltas, or None.

    A lead or a time without such units may have them in its name, as ``forecastMonth`` does.
    """
    kind = kind_of(variable)
    if kind == "duration":
        return DURATION
    if kind != "number":
        return None
    stated_unit = time_unit(units_of(variable))
    if stated_unit:
        return stated_unit
    if role is Role.LEAD or role in TIME_ROLES:
        units_in_name = map(time_unit, words.words_in(name))
        return next(filter(None, units_in_name), None)
    return None


def _period_of(variable: xr.Variable, finding: RoleFinding) -> float | None:
    """Return the period that a variable's role implies, in the variable's units, or None."""
    units = units_of(variable)
    if finding.role is Role.MLT:
        hours_per_unit = HOURS_IN[time_unit(units) or "hours"]
        return full_turn(units) or 24 / hours_per_unit
    if finding.role is Role.ANGLE:
        return direction_period(variable)
    if finding.role is Role.LONGITUDE and finding.evidence != BY_NAME:
        return full_turn(units) or 360.0
    return None
