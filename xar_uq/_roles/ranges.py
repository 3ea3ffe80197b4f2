"""List the physical ranges that a variable's attributes or its name suggest for its quantity.

Rain cannot be negative, cloud cover in oktas lies from 0 to 8, and Kp from 0 to 9. `calibrate`
checks these candidate ranges against the observations when it chooses the bounds of the forecast
distribution. The evidence is the declared valid range, CF's standard name, the units, and the names
of geomagnetic indices.
"""

import math
from collections.abc import Hashable, Iterator
from typing import NamedTuple

import xarray as xr

from xar_uq._maths.distributions.bounds import Bounds
from xar_uq._roles.words import words_in
from xar_uq._values.cleaning import FILL_MAGNITUDE, Cleaner
from xar_uq._values.kinds import units_of

_NON_NEGATIVE = Bounds(0.0, math.inf)

# Words of CF's standard names: for quantities that are never negative, for those between 0 and 1
# or 100 %, and for those that may have either sign whatever other words the name holds.
_AMOUNT_WORDS = {
    *("speed", "precipitation", "rainfall", "snowfall", "amount", "thickness", "visibility"),
    *("concentration", "density", "content", "humidity", "significant", "runoff", "ratio"),
}
_FRACTION_WORDS = {"fraction", "albedo", "probability"}
_SIGNED_WORDS = {
    *("anomaly", "tendency", "difference", "change", "derivative", "minus", "net", "gradient"),
    *("upward", "downward", "eastward", "northward", "x", "y", "log", "error"),
}

# Units, as `_normalised_units` spells them.
_AMOUNT_UNITS = {
    *("mm", "kgm-2", "kgm-2s-1", "mm/h", "mmh-1", "mm/day", "mmd-1", "mmday-1"),
    *("cm-3", "m-3", "/cc", "cm-2s-1sr-1", "ugm-3", "µgm-3", "m3s-1", "m3/s"),
}
_MAXIMUM_OF_UNITS = {"%": 100.0, "percent": 100.0, "okta": 8.0, "oktas": 8.0}
# How the units of scales with an arbitrary zero begin.
_INTERVAL_SCALE_PREFIXES = (
    *("degc", "°c", "celsius", "degree_c", "degrees_c", "degf", "°f"),
    *("db", "log", "ln("),
)

# Geomagnetic indices, and the other words that their names may hold.
_MAXIMUM_OF_INDEX = {"kp": 9.0, "ap": 400.0}
_WORDS_BESIDE_AN_INDEX = {"obs", "observed", "index", "daily", "planetary"}


class DeclaredRange(NamedTuple):
    """A candidate for the range of a quantity.

    Attributes
    ----------
    bounds : Bounds
        The lower and the upper end, in the variable's units. Either may be infinite.
    evidence : str
        Where the range comes from, in words that are printed and saved.
    is_reliable : bool
        Whether the range holds even if a few observations lie beyond it. Otherwise any such
        observation disproves it.
    """

    bounds: Bounds
    evidence: str
    is_reliable: bool


def declared_ranges(name: Hashable, variable: xr.Variable) -> Iterator[DeclaredRange]:
    """Yield the candidate ranges of a variable, the most reliable first. No value is read."""
    cleaner = Cleaner.of("", variable)
    valid_range = Bounds(_infinite_if_huge(cleaner.low), _infinite_if_huge(cleaner.high))
    yield DeclaredRange(valid_range, "the valid range", is_reliable=True)
    if not may_start_at_zero(variable):
        return

    name_words = _standard_name_words(variable)
    units = _normalised_units(variable)
    if name_words & _FRACTION_WORDS or {"relative", "humidity"} <= name_words:
        bounds = Bounds(0.0, _MAXIMUM_OF_UNITS.get(units, 1.0))
        yield DeclaredRange(bounds, "its standard name", is_reliable=True)
    if name_words & _AMOUNT_WORDS:
        yield DeclaredRange(_NON_NEGATIVE, "its standard name", is_reliable=True)
    if units in _MAXIMUM_OF_UNITS or units in _AMOUNT_UNITS:
        bounds = Bounds(0.0, _MAXIMUM_OF_UNITS.get(units, math.inf))
        yield DeclaredRange(bounds, "its units", is_reliable=False)

    for title in name, variable.attrs.get("long_name", ""):
        title_words = set(words_in(title)) - _WORDS_BESIDE_AN_INDEX
        for index_name, maximum in _MAXIMUM_OF_INDEX.items():
            if title_words == {index_name}:
                yield DeclaredRange(Bounds(0.0, maximum), "the index's scale", is_reliable=False)


def may_start_at_zero(variable: xr.Variable) -> bool:
    """Whether zero could be a variable's lower bound, by its units and its standard name.

    Zero is no bound on a scale such as Celsius, or for a logarithm or an anomaly.
    """
    has_arbitrary_zero = _normalised_units(variable).startswith(_INTERVAL_SCALE_PREFIXES)
    is_signed = bool(_standard_name_words(variable) & _SIGNED_WORDS)
    return not (has_arbitrary_zero or is_signed)


def _infinite_if_huge(limit: float) -> float:
    """Read a declared limit such as ±1e31 as no limit."""
    return limit if abs(limit) < FILL_MAGNITUDE else math.copysign(math.inf, limit)


def _standard_name_words(variable: xr.Variable) -> set[str]:
    return set(words_in(variable.attrs.get("standard_name", "")))


def _normalised_units(variable: xr.Variable) -> str:
    """Return a variable's units in lower case, without spaces, carets or asterisks."""
    units = str(units_of(variable) or "").lower()
    return "".join(character for character in units if character not in " ^*")
