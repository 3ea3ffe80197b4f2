"""The range that a variable's attributes or its name give to the quantity that it holds."""

import math
from collections.abc import Hashable, Iterator
from typing import NamedTuple

import xarray as xr

from xar_uq._maths.distributions.bounds import Bounds
from xar_uq._roles.words import words_in
from xar_uq._values.cleaning import HUGE, Cleaner
from xar_uq._values.kinds import units_of

_POSITIVE = Bounds(0.0, math.inf)
# Words of CF's standard names.
_AMOUNTS = {"speed", "precipitation", "rainfall", "snowfall", "amount", "thickness", "visibility"}
_AMOUNTS |= {"concentration", "density", "content", "humidity", "significant", "runoff", "ratio"}
_FRACTIONS = {"fraction", "albedo", "probability"}
_SIGNED = {"anomaly", "tendency", "difference", "change", "derivative", "minus", "net", "gradient"}
_SIGNED |= {"upward", "downward", "eastward", "northward", "x", "y", "log", "error"}
# Units, without their spaces and carets.
_OF_AMOUNTS = {"mm", "kgm-2", "kgm-2s-1", "mm/h", "mmh-1", "mm/day", "mmd-1", "mmday-1"}
_OF_AMOUNTS |= {"cm-3", "m-3", "/cc", "cm-2s-1sr-1", "ugm-3", "µgm-3", "m3s-1", "m3/s"}
_SCALES = {"%": 100.0, "percent": 100.0, "okta": 8.0, "oktas": 8.0}
_OF_INTERVALS = ("degc", "°c", "celsius", "degree_c", "degrees_c", "degf", "°f", "db", "log", "ln(")
# Geomagnetic indices.
_INDICES = {"kp": 9.0, "ap": 400.0}
_BESIDE_AN_INDEX = {"obs", "observed", "index", "daily", "planetary"}


class DeclaredRange(NamedTuple):
    bounds: Bounds
    evidence: str
    is_sure: bool  # otherwise any observation beyond the bounds disproves them


def declared_ranges(name: Hashable, variable: xr.Variable) -> Iterator[DeclaredRange]:
    """The surest first. Each may be contradicted by the data."""
    cleaner = Cleaner.of("", variable)
    valid = [
        end if abs(end) < HUGE else math.copysign(math.inf, end)
        for end in (cleaner.low, cleaner.high)
    ]
    yield DeclaredRange(Bounds(*valid), "the valid range", is_sure=True)
    standard_name, units = set(words_in(variable.attrs.get("standard_name", ""))), _units(variable)
    if standard_name & _SIGNED or not may_start_at_zero(variable):
        return
    if standard_name & _FRACTIONS or {"relative", "humidity"} <= standard_name:
        yield DeclaredRange(Bounds(0.0, _SCALES.get(units, 1.0)), "its standard name", is_sure=True)
    if standard_name & _AMOUNTS:
        yield DeclaredRange(_POSITIVE, "its standard name", is_sure=True)
    if units in _SCALES or units in _OF_AMOUNTS:
        yield DeclaredRange(Bounds(0.0, _SCALES.get(units, math.inf)), "its units", is_sure=False)
    for title in name, variable.attrs.get("long_name", ""):
        words = set(words_in(title)) - _BESIDE_AN_INDEX
        if len(words) == 1 and (index := words.pop()) in _INDICES:
            yield DeclaredRange(Bounds(0.0, _INDICES[index]), "the index's scale", is_sure=False)


def may_start_at_zero(variable: xr.Variable) -> bool:
    """Zero means nothing on a scale such as Celsius, or for a logarithm or an anomaly."""
    standard_name = set(words_in(variable.attrs.get("standard_name", "")))
    return not (_units(variable).startswith(_OF_INTERVALS) or standard_name & _SIGNED)


def _units(variable: xr.Variable) -> str:
    return "".join(c for c in str(units_of(variable) or "").lower() if c not in " ^*")
