"""The attributes that CF 1.11 asks of a file, and of values that have units."""

import re
from collections.abc import Sequence
from typing import Any

import numpy as np
import xarray as xr

from xar_uq._base.version import __version__
from xar_uq._values.kinds import TRANSFORMED_UNITS

CONVENTIONS = "CF-1.11"
# A kelvin, or a degree of Celsius, Fahrenheit or Rankine, as a factor of UDUNITS' spelling.
_TEMPERATURE = re.compile(
    r"(?<![A-Za-z_])(m?K|°\s?[CFK]|[℃℉]|(?i:(deg(ree)?s?_?)?(kelvins?|celsius|fahrenheit|rankine)"
    r"|deg(ree)?s?_?[CFKR]))(?![A-Za-z_])"
)


def file_attributes(title: str) -> dict[str, str]:
    """The global attributes. The history has no date, so that equal results are identical."""
    source = f"xar_uq {__version__}"
    return {
        "Conventions": CONVENTIONS,
        "title": title,
        "source": source,
        "history": f"computed by {source}",
    }


def difference_attributes(units: str | None) -> dict[str, str]:
    """The units of a difference, such as σ. One of temperatures is marked, as it has no offset."""
    if not units:
        return {}
    if _TEMPERATURE.search(units):
        return {"units": units, "units_metadata": "temperature: difference"}
    return {"units": units}


def as_difference(array: xr.DataArray, *, is_transformed: bool = False) -> xr.DataArray:
    """Mark a labelled result as a difference.

    UDUNITS cannot read the units of a transformed scale, such as ``log10(cm-3)``. Those values are
    pure numbers, so their units become 1, and the scale moves to ``transformed_units``.
    """
    units = array.attrs.get("units")
    if is_transformed:
        return array.assign_attrs({"units": "1", TRANSFORMED_UNITS: units})
    return array.assign_attrs(difference_attributes(units))


def scale_attributes(sources: Sequence[xr.DataArray], units: str | None) -> dict[str, Any]:
    """Whether temperatures lie on a scale or are anomalies, if any of the ``sources`` says so."""
    stated = next(filter(None, (source.attrs.get("units_metadata") for source in sources)), None)
    is_of_temperature = bool(units and _TEMPERATURE.search(units))
    return {"units_metadata": stated} if stated and is_of_temperature else {}


def flagged(supported: xr.DataArray) -> xr.DataArray:
    """The mask of supported points as a CF flag variable."""
    flags = np.array([0, 1], np.int8)  # the type in which xarray writes booleans
    return supported.assign_attrs(flag_values=flags, flag_meanings="unsupported supported")
