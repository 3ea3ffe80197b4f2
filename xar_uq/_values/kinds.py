"""What a variable holds, and in which units."""

import contextlib
import math
import numbers
import sys
from typing import Literal

import numpy as np
import xarray as xr

from xar_uq._base.errors import warn
from xar_uq._values.durations import time_unit
from xar_uq._values.unwrapping import CATEGORICAL, first_object, unwrapped

Kind = Literal["number", "duration", "time", "category", "other"]
TRANSFORMED_UNITS = "transformed_units"  # an attribute of σ on a scale such as log10(cm-3)
HOURS, DURATION_UNITS = "hours", "hours (from timedelta)"
_KINDS: dict[str, Kind] = {
    **dict.fromkeys("fiu", "number"),
    **dict.fromkeys("bUST", "category"),
    "m": "duration",
    "M": "time",
}
_EAST = ("degrees_east", "degree_east", "degrees_e", "degree_e", "degreese", "degreee")
_NORTH = ("degrees_north", "degree_north", "degrees_n", "degree_n", "degreesn", "degreen")
_DEGREES = ("degree", "degrees", "deg", "degs", "°", "degree_true", "degrees_true", "degt", *_EAST)
_HOURS = (HOURS, "hour", "hrs", "hr", "h", DURATION_UNITS)
_TURNS = {
    **dict.fromkeys(_DEGREES, 360.0),
    **dict.fromkeys(("radian", "radians", "rad"), 2 * math.pi),
}


def is_lazy_objects(variable: xr.Variable) -> bool:
    """Whether a variable holds Python objects whose type only reading them would tell."""
    return variable.dtype == object and variable.chunks is not None


def kind_of(variable: xr.Variable) -> Kind:
    """What a variable holds. Lazy objects are taken for strings, to avoid reading them."""
    if not isinstance(variable.dtype, np.dtype):
        variable = unwrapped(variable)
    if CATEGORICAL in variable.encoding or is_lazy_objects(variable):
        return "category"
    if variable.dtype.kind != "O":
        return _KINDS.get(variable.dtype.kind, "other")
    first = first_object(variable)
    if isinstance(first, str | bytes | bool | np.bool_):
        return "category"
    if hasattr(first, "year"):
        return "time"
    return "number" if isinstance(first, numbers.Number) else "other"


def units_of(variable: xr.Variable) -> str | None:
    """The stated units, under CF's name or ISTP's, or as pint holds them."""
    if variable.dtype.kind == "m":
        return DURATION_UNITS
    attrs = unwrapped(variable).attrs if variable.dtype.kind in "fiu" else variable.attrs
    if TRANSFORMED_UNITS in attrs and attrs.get("units") == "1":
        return str(attrs[TRANSFORMED_UNITS])
    stated = (str(attrs.get(key, "")).strip() for key in ("units", "UNITS"))
    return next(filter(None, stated), None)


def value_units(variable: xr.Variable) -> str | None:
    """The units of errors or forecasts, whose durations and dates are counted in hours."""
    return HOURS if variable.dtype.kind in "mM" else units_of(variable)


def are_hours(units: str | None) -> bool:
    return str(units).lower() in _HOURS


def are_eastward(units: str | None) -> bool:
    return str(units).lower() in _EAST


def are_northward(units: str | None) -> bool:
    return str(units).lower() in _NORTH


def full_turn(units: str | None) -> float | None:
    """360 or 2π if these are the units of an angle."""
    return _TURNS.get(str(units).lower().replace(" ", "_"))


def check_units(
    subject: str, found: str | None, fitted: str | None, where: str = "in fitting"
) -> None:
    """Warn if both are stated and differ. A timedelta's are always stated."""
    stated = (found and fitted) or DURATION_UNITS in (found, fitted)
    if stated and not _same_units(str(found), str(fitted)):
        warn(f"{subject} has the units {found!r} here and had {fitted!r} {where}; convert it.")


def _same_units(first: str, second: str) -> bool:
    """Allow for spelling, as far as that is known: pint knows more, if the user has imported it."""
    if first.replace(" / ", "/") == second.replace(" / ", "/") or (
        are_hours(first) and are_hours(second)
    ):
        return True
    for meaning in full_turn, time_unit:
        if meaning(first) and " since " not in first + second:
            return meaning(first) == meaning(second)
    if pint := sys.modules.get("pint"):
        with contextlib.suppress(Exception):  # it has many ways to reject a name
            registry = pint.get_application_registry()
            return bool(registry.Unit(first) == registry.Unit(second))
    return False
