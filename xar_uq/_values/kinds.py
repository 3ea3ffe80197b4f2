"""Tell what kind of data a variable holds, and read and compare its units.

The kinds are number, duration, time, category and other. Units are text, in the spellings of the CF
conventions or of ISTP, the conventions of space-physics CDF files. Nothing is converted here: new
data whose units differ from those of the training data get a warning.
"""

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

TRANSFORMED_UNITS = "transformed_units"  # the attribute that holds a scale such as log10(cm-3)
HOURS = "hours"
DURATION_UNITS = "hours (from timedelta)"  # the units of timedeltas, which are read as hours

_KIND_OF_DTYPE: dict[str, Kind] = {  # by NumPy's `dtype.kind`
    **dict.fromkeys("fiu", "number"),
    **dict.fromkeys("bUST", "category"),
    "m": "duration",
    "M": "time",
}
# The spellings of some units, in lower case.
_EAST = ("degrees_east", "degree_east", "degrees_e", "degree_e", "degreese", "degreee")
_NORTH = ("degrees_north", "degree_north", "degrees_n", "degree_n", "degreesn", "degreen")
_DEGREES = ("degree", "degrees", "deg", "degs", "°", "degree_true", "degrees_true", "degt", *_EAST)
_HOUR_SPELLINGS = (HOURS, "hour", "hrs", "hr", "h", DURATION_UNITS)
_FULL_TURN_IN = {
    **dict.fromkeys(_DEGREES, 360.0),
    **dict.fromkeys(("radian", "radians", "rad"), 2 * math.pi),
}


def is_lazy_objects(variable: xr.Variable) -> bool:
    """Whether a variable holds chunked Python objects, whose type only reading them would tell."""
    return variable.dtype == object and variable.chunks is not None


def kind_of(variable: xr.Variable) -> Kind:
    """Return the kind of data in a variable. Text and booleans are categories.

    Python objects are judged by the first that is not missing. Lazy objects are taken for strings,
    to avoid reading them.
    """
    if not isinstance(variable.dtype, np.dtype):
        variable = unwrapped(variable)
    if CATEGORICAL in variable.encoding or is_lazy_objects(variable):
        return "category"
    if variable.dtype.kind != "O":
        return _KIND_OF_DTYPE.get(variable.dtype.kind, "other")
    first = first_object(variable)
    if isinstance(first, str | bytes | bool | np.bool_):
        return "category"
    if hasattr(first, "year"):  # a date of Python, pandas or cftime
        return "time"
    return "number" if isinstance(first, numbers.Number) else "other"


def units_of(variable: xr.Variable) -> str | None:
    """Return a variable's units, from CF's ``units``, ISTP's ``UNITS`` or pint; None if unstated.

    A result on a transformed scale gives that scale, such as ``log10(cm-3)``.
    """
    if variable.dtype.kind == "m":
        return DURATION_UNITS
    attrs = unwrapped(variable).attrs if variable.dtype.kind in "fiu" else variable.attrs
    if TRANSFORMED_UNITS in attrs and attrs.get("units") == "1":
        return str(attrs[TRANSFORMED_UNITS])
    for key in "units", "UNITS":
        units = str(attrs.get(key, "")).strip()
        if units:
            return units
    return None


def value_units(variable: xr.Variable) -> str | None:
    """Return the units of errors or forecasts, whose durations and dates are counted in hours."""
    return HOURS if variable.dtype.kind in "mM" else units_of(variable)


def are_hours(units: str | None) -> bool:
    """Whether units are hours, in any spelling, or those of timedeltas."""
    return str(units).lower() in _HOUR_SPELLINGS


def are_eastward(units: str | None) -> bool:
    """Whether units are those by which CF marks a longitude, such as "degrees_east"."""
    return str(units).lower() in _EAST


def are_northward(units: str | None) -> bool:
    """Whether units are those by which CF marks a latitude, such as "degrees_north"."""
    return str(units).lower() in _NORTH


def full_turn(units: str | None) -> float | None:
    """Return 360 for degrees, 2π for radians, and None for any other units or a latitude's."""
    return _FULL_TURN_IN.get(str(units).lower().replace(" ", "_"))


def check_units(
    subject: str, units: str | None, expected: str | None, where: str = "in fitting"
) -> None:
    """Warn if units differ from the expected ones.

    Units that are not stated match any others, except those of timedeltas.

    Parameters
    ----------
    subject
        The start of the warning, such as "The forecast".
    units, expected
        The units of the new data, and those that they should have. None means "not stated".
    where
        The words in the warning that say where the expected units come from.
    """
    are_comparable = (units and expected) or DURATION_UNITS in (units, expected)
    if are_comparable and not _same_units(str(units), str(expected)):
        warn(f"{subject} has the units {units!r} here and had {expected!r} {where}; convert it.")


def _same_units(first: str, second: str) -> bool:
    """Whether two texts spell one unit.

    The spellings of angles and times are known here. pint knows more, if the user has imported it.
    """
    if first.replace(" / ", "/") == second.replace(" / ", "/"):
        return True
    if are_hours(first) and are_hours(second):
        return True
    has_epoch = " since " in first + second  # times with different epochs differ, whatever the unit
    for interpret in full_turn, time_unit:
        if interpret(first) and not has_epoch:
            return interpret(first) == interpret(second)
    pint = sys.modules.get("pint")
    if pint:
        with contextlib.suppress(Exception):  # pint has many ways to reject a name
            registry = pint.get_application_registry()
            return bool(registry.Unit(first) == registry.Unit(second))
    return False
