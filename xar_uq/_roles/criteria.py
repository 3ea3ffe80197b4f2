"""The role of one variable by itself: from CF's attributes, its type, and then its name."""

import re
from collections.abc import Hashable

import numpy as np
import xarray as xr

from xar_uq._roles import words
from xar_uq._roles.role import BY_NAME, BY_TYPE, DURATION, IDENTIFIERS, TIMES, Role, RoleFinding
from xar_uq._values.durations import HOURS_IN, time_unit
from xar_uq._values.kinds import are_eastward, are_northward, full_turn, kind_of, units_of
from xar_uq._values.text import spells_dates
from xar_uq._values.unwrapping import unwrapped

_STANDARD_NAMES = {
    "forecast_period": Role.LEAD,
    "realization": Role.MEMBER,
    "latitude": Role.LATITUDE,
    "longitude": Role.LONGITUDE,
    "projection_x_coordinate": Role.POSITION,
    "projection_y_coordinate": Role.POSITION,
    "platform_name": Role.PLACE,
    "platform_id": Role.PLACE,
}
_EPOCH = re.compile(r" since +-?\d")  # in the units of dates that were not decoded
_DATE_PARTS = {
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
_PEEKED = 1000  # values


def examine(name: Hashable, variable: xr.Variable, *, is_label: bool = False) -> RoleFinding:
    """``is_label`` says that the variable labels rows, as a dimension's own coordinate does."""
    kind = _kind(name, variable)
    is_label = is_label or variable.dims == (name,)
    finding = _by_attributes(name, variable, kind) or _by_name(name, variable, kind, is_label)
    finding = finding or _by_type(variable, kind, is_label)
    return finding._replace(
        time_unit=_time_unit(name, variable, finding.role), period=_period(variable, finding)
    )


def examine_dimension(ds: xr.Dataset | xr.DataArray, dim: Hashable) -> RoleFinding:
    """The role of a dimension, whether or not it has labels."""
    if dim in ds.coords:
        return examine(dim, ds.coords.variables[dim], is_label=True)
    role = role_of_name(dim, "number")
    return RoleFinding(role, BY_NAME) if role else RoleFinding(Role.NUMBER, "its lack of labels")


def examine_date_part(name: str, ds: xr.Dataset) -> RoleFinding | None:
    """For xarray's names of the form ``"time.month"``, if the part comes round."""
    source, _, part = name.partition(".")
    if name in ds.variables or source not in ds.variables:
        return None
    dates, period = ds.variables[source], _DATE_PARTS.get(part)
    if part in ("dayofyear", "day_of_year"):
        first = dates[(0,) * dates.ndim].values.item() if dates.dtype == object else None
        days = days_in_year(getattr(first, "calendar", ""))
        return RoleFinding(Role.ANGLE, "the calendar", period=float(days))
    return RoleFinding(Role.ANGLE, "the calendar", period=float(period)) if period else None


def days_in_year(calendar: str) -> float:
    """On average, in one of CF's calendars."""
    return _DAYS_IN_YEAR.get(calendar, 365.25)


def role_of_name(name: Hashable, kind: str) -> Role | None:
    """That of labels of which nothing is known but their kind."""
    return words.role_by_name(name, kind, is_label=True)


def is_time(name: Hashable, variable: xr.Variable) -> bool:
    return examine(name, variable).role in TIMES


def holds_dates(name: Hashable, variable: xr.Variable) -> bool:
    """Whether it does so in any form: decoded or not, or as text."""
    return _kind(name, variable) == "time"


def is_identifier(name: Hashable, variable: xr.Variable) -> bool:
    """Whether a variable says which station or cell is which: an id, a name or a position."""
    return examine(name, variable).role in IDENTIFIERS


def has_role_in_name(name: Hashable, role: Role) -> bool:
    """For a picture's axes, whose names may hold other words too, as ``MLT_centre`` does."""
    return words.suggests(name, role, among_others=role is not Role.L_SHELL)


def sounds_like(name: Hashable, role: Role) -> bool:
    return words.suggests(name, role)


def is_named_only_for(name: Hashable, role: Role) -> bool:
    """Whether a name gives a role and nothing else, as ``obs`` does and ``Dst_obs`` does not."""
    return len(words.words_in(name)) == 1 and words.suggests(name, role)


def direction_period(variable: xr.Variable) -> float | None:
    """A full turn in a variable's units, if its attributes say that it is an angle."""
    units = units_of(variable)
    return 360.0 if units is None and _is_direction(variable) else full_turn(units)


def are_whole(variable: xr.Variable) -> bool:
    """Whether a variable's first numbers are integers, in whatever type. Lazy ones are not read."""
    if variable.dtype.kind in "iu" or variable.chunks:
        return variable.dtype.kind in "iu"
    first = unwrapped(variable[tuple(slice(_PEEKED) for _ in variable.dims)]).values.astype(float)
    return not (first[np.isfinite(first)] % 1).any()


def _kind(name: Hashable, variable: xr.Variable) -> str:
    """As `kind_of`, but dates are dates as text or undecoded too, and booleans have no role."""
    kind = kind_of(variable)
    if kind == "number" and _EPOCH.search(str(variable.attrs.get("units", ""))):
        return "time"
    if variable.dtype == bool:
        return "boolean"
    worth_reading = not variable.chunks or words.role_by_name(name, "time", is_label=False)
    return "time" if kind == "category" and worth_reading and spells_dates(variable) else kind


def _by_attributes(name: Hashable, variable: xr.Variable, kind: str) -> RoleFinding | None:
    attrs, units = variable.attrs, str(variable.attrs.get("units", ""))
    standard_name = str(attrs.get("standard_name", ""))
    by_standard_name = "CF's standard_name"
    if kind == "time" or variable.dims == (name,):  # time.dt.month inherits a time's attributes
        if standard_name == "forecast_reference_time":
            return RoleFinding(Role.ISSUE_TIME, by_standard_name)
        if standard_name == "time" or str(attrs.get("axis")) == "T":
            is_valid = words.role_by_name(name, "time", is_label=True) is Role.VALID_TIME
            return RoleFinding(Role.VALID_TIME if is_valid else Role.TIME, "CF's attributes")
    if kind not in ("number", "duration", "category"):
        return None
    if standard_name in _STANDARD_NAMES:
        return RoleFinding(_STANDARD_NAMES[standard_name], by_standard_name)
    if "cf_role" in attrs:
        return RoleFinding(Role.PLACE, "CF's cf_role")
    if "grid_mapping_name" in attrs:
        return RoleFinding(Role.METADATA, "CF's grid_mapping_name")
    if _is_direction(variable):
        return RoleFinding(Role.ANGLE, "CF's attributes")
    if are_northward(units) or are_eastward(units):
        return RoleFinding(Role.LONGITUDE if are_eastward(units) else Role.LATITUDE, "its units")
    return RoleFinding(Role.LEAD, "its units") if " since " in units and time_unit(units) else None


def _by_name(
    name: Hashable, variable: xr.Variable, kind: str, is_label: bool
) -> RoleFinding | None:
    is_scalar = not variable.ndim
    is_length_of_time = kind == "duration" or time_unit(units_of(variable)) is not None
    role = words.role_by_name(name, kind, is_label=is_label or is_scalar or is_length_of_time)
    is_counted = role in (Role.PLACE, Role.MEMBER, Role.ROW) and kind == "number"
    if is_counted and variable.dims != (name,) and not are_whole(variable):
        return None
    evidence = "its type and its name" if kind == "time" else BY_NAME
    return RoleFinding(role, evidence) if role else None


def _by_type(variable: xr.Variable, kind: str, is_label: bool) -> RoleFinding:
    if kind == "time":
        return RoleFinding(Role.DATES, BY_TYPE)
    if is_label and (kind == "duration" or time_unit(units_of(variable))):
        return RoleFinding(Role.LEAD, "its labels, which are durations")
    roles = {"category": Role.CATEGORY, "boolean": Role.CATEGORY, "other": Role.METADATA}
    return RoleFinding(roles.get(kind, Role.NUMBER), BY_TYPE)


def _is_direction(variable: xr.Variable) -> bool:
    """A latitude or a pitch angle is in degrees too, but only a bearing is in degrees true."""
    standard_name = str(variable.attrs.get("standard_name", ""))
    units = units_of(variable)
    is_bearing = full_turn(units) is not None and str(units).lower().endswith(("true", "degt"))
    return is_bearing or standard_name.endswith(("_from_direction", "_to_direction"))


def _time_unit(name: Hashable, variable: xr.Variable, role: Role) -> str | None:
    """A lead or a time without units may have them in its name, as ``forecastMonth`` does."""
    if kind_of(variable) != "number":
        return DURATION if kind_of(variable) == "duration" else None
    if stated := time_unit(units_of(variable)):
        return stated
    named = map(time_unit, words.words_in(name)) if role is Role.LEAD or role in TIMES else ()
    return next(filter(None, named), None)


def _period(variable: xr.Variable, finding: RoleFinding) -> float | None:
    units = units_of(variable)
    if finding.role is Role.MLT:
        return full_turn(units) or 24 / HOURS_IN[time_unit(units) or "hours"]
    if finding.role is Role.ANGLE:
        return direction_period(variable)
    if finding.role is Role.LONGITUDE and finding.evidence != BY_NAME:
        return full_turn(units) or 360.0
    return None
