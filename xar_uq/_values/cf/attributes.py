"""Build the attributes that the CF conventions, version 1.11, ask of results.

They are the global attributes of a file (section 2.6), the units of differences and of temperatures
(section 3.1), and flags (section 3.5). They are added last, to forecasts, grids and reports.
"""

import re
from collections.abc import Sequence
from typing import Any

import numpy as np
import xarray as xr

from xar_uq._base.version import __version__
from xar_uq._values.kinds import TRANSFORMED_UNITS

CONVENTIONS = "CF-1.11"
# A kelvin, or a degree of Celsius, Fahrenheit or Rankine, anywhere in units as UDUNITS spells them.
_TEMPERATURE = re.compile(
    r"(?<![A-Za-z_])(m?K|°\s?[CFK]|[℃℉]|(?i:(deg(ree)?s?_?)?(kelvins?|celsius|fahrenheit|rankine)"
    r"|deg(ree)?s?_?[CFKR]))(?![A-Za-z_])"
)


def file_attributes(title: str) -> dict[str, str]:
    """Return a result's global attributes. The history has no date, so reruns are identical."""
    source = f"xar_uq {__version__}"
    return {
        "Conventions": CONVENTIONS,
        "title": title,
        "source": source,
        "history": f"computed by {source}",
    }


def difference_attributes(units: str | None) -> dict[str, str]:
    """Return the attributes for the units of a difference, such as an error or a σ.

    A difference of temperatures is marked as one, since converting it must add no offset: a σ of
    1 °C is 1 K.
    """
    if not units:
        return {}
    if _TEMPERATURE.search(units):
        return {"units": units, "units_metadata": "temperature: difference"}
    return {"units": units}


def as_difference(array: xr.DataArray, *, is_transformed: bool = False) -> xr.DataArray:
    """Return a result, such as σ, with its ``units`` attribute marked as that of a difference.

    ``is_transformed`` says that the values are on a transformed scale, such as ``log10(cm-3)``,
    whose units UDUNITS cannot read. Such values are pure numbers, so their units become 1, and the
    scale moves to the attribute ``transformed_units``.
    """
    units = array.attrs.get("units")
    if is_transformed:
        return array.assign_attrs({"units": "1", TRANSFORMED_UNITS: units})
    return array.assign_attrs(difference_attributes(units))


def scale_attributes(sources: Sequence[xr.DataArray], units: str | None) -> dict[str, Any]:
    """Return the ``units_metadata`` that a result in ``units`` inherits, if it is a temperature.

    That attribute says whether temperatures lie on a scale or are differences, such as anomalies.
    It is taken from the first of the ``sources`` that has it, and is never guessed.
    """
    if not units or not _TEMPERATURE.search(units):
        return {}
    for source in sources:
        stated = source.attrs.get("units_metadata")
        if stated:
            return {"units_metadata": stated}
    return {}


def as_flag_variable(supported: xr.DataArray) -> xr.DataArray:
    """Make a CF flag variable of the mask of points whose inputs are like the training data's."""
    flags = np.array([0, 1], np.int8)  # the type in which xarray writes booleans
    return supported.assign_attrs(flag_values=flags, flag_meanings="unsupported supported")
