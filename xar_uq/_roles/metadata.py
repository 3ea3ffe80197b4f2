"""Read what CF's attributes say that a variable measures, and over what period of time.

The sources are ``standard_name``, ``cell_methods`` and the bounds of a time or a lead (CF
conventions, sections 3.3, 7.3 and 7.1). A model saves this metadata, so that it can warn of new
data that measure something else, such as 3-hour totals for a model of 24-hour totals. `pair` uses
it to aggregate the observations as the forecast is aggregated.
"""

import math
import re
from collections.abc import Hashable
from typing import NamedTuple, Self

import numpy as np
import pandas as pd
import xarray as xr

from xar_uq._values.durations import HOURS_IN, time_unit

# One entry of cell_methods, such as "time: sum (interval: 3 hour)".
_CELL_METHOD = re.compile(
    r"((?:\w+: +)+)"  # the axes
    r"(\w+)"  # the method
    r"(?: +\w+\b(?!:))*"  # qualifiers, such as "where land"
    r"(?: +\(interval: +([\d.]+) +(\w+))?"  # the interval's number and unit
)
_PERIOD_TOLERANCE = 0.12  # relative; one month may be so much longer than another


class Metadata(NamedTuple):
    """What a variable's CF attributes say that it measures. Each field is None if not stated.

    Attributes
    ----------
    standard_name : str or None
    method : str or None
        The cell method over time, such as "sum", "maximum" or "point".
    hours : float or None
        The length of the period over which the method was taken, by the bounds of a time or lead.
    interval : float or None
        The interval that ``cell_methods`` states, in hours.
    """

    standard_name: str | None = None
    method: str | None = None
    hours: float | None = None
    interval: float | None = None

    @classmethod
    def of(cls, ds: xr.Dataset, name: Hashable) -> Self:
        """Read the metadata of the variable ``name`` in a Dataset."""
        attrs = ds.variables[name].attrs
        standard_name = str(attrs["standard_name"]) if "standard_name" in attrs else None
        method, interval = _cell_method_over_time(ds, str(attrs.get("cell_methods", "")))
        may_have_period = name in ds.data_vars and method != "point"
        hours = _hours_between_bounds(ds, name) if may_have_period else None
        return cls(standard_name, method, hours, interval)

    def difference_from(self, fitted: "Metadata") -> str:
        """Say how this metadata contradicts that of the training data, or return "".

        The text completes a warning that starts with the variable's name.
        """
        if not self.has_period_of(fitted):
            return (
                f"is {self.period} here, by CF's cell_methods or bounds, and was {fitted.period} "
                "in fitting. Aggregate it likewise, or fit a model for this period."
            )
        if _are_stated_and_differ(self.standard_name, fitted.standard_name):
            return (
                f"has the standard_name {self.standard_name!r} here, and had "
                f"{fitted.standard_name!r} in fitting. Check that it is the same quantity."
            )
        return ""

    def has_period_of(self, other: "Metadata") -> bool:
        """Whether two variables have one cell method and one period, as far as both state them."""
        if _are_stated_and_differ(self.method, other.method):
            return False
        if self.hours and other.hours:
            return math.isclose(self.hours, other.hours, rel_tol=_PERIOD_TOLERANCE)
        if self.interval and other.interval:
            return math.isclose(self.interval, other.interval, rel_tol=_PERIOD_TOLERANCE)
        return True

    @property
    def period(self) -> str:
        """The cell method and its period in words, such as "a sum over 24 hours"."""
        if self.method == "point":
            return "a value at one time"
        hours = self.hours or self.interval
        length = f"{hours:g} hours" if hours else "time"
        return f"a {self.method or 'value'} over {length}"


def _cell_method_over_time(ds: xr.Dataset, cell_methods: str) -> tuple[str | None, float | None]:
    """Return the first method over time in a ``cell_methods`` text, and its interval in hours."""
    for axes, method, count, stated_unit in _CELL_METHOD.findall(cell_methods):
        if any(_is_time_axis(ds, axis.removesuffix(":")) for axis in axes.split()):
            unit = time_unit(stated_unit)
            interval = float(count) * HOURS_IN[unit] if unit else None
            return method, interval
    return None, None


def _is_time_axis(ds: xr.Dataset, axis: str) -> bool:
    """Whether an axis of ``cell_methods`` is "time", or a variable of dates or durations."""
    return axis == "time" or (axis in ds.variables and ds.variables[axis].dtype.kind in "mM")


def _are_stated_and_differ(first: str | None, second: str | None) -> bool:
    return bool(first and second and first != second)


def _hours_between_bounds(ds: xr.Dataset, name: Hashable) -> float | None:
    """Return the hours between the first bounds of a variable's time or lead, if it has any."""
    for coordinate in ds.coords.variables.values():
        bounds_name = (coordinate.encoding | coordinate.attrs).get("bounds")
        bounds = ds.variables.get(str(bounds_name))
        if bounds is None or bounds.size < 2:
            continue
        if not set(coordinate.dims) <= set(ds.variables[name].dims):
            continue
        first_cell = bounds.isel(dict.fromkeys(coordinate.dims, 0), missing_dims="ignore")
        ends = first_cell.values.ravel()
        width = ends[-1] - ends[0]
        if ends.dtype.kind in "mMO" and not pd.isna(width):  # durations, dates or cftime objects
            return abs(float(pd.Timedelta(width) / pd.Timedelta(hours=1)))
        unit = time_unit(coordinate.attrs.get("units"))
        if unit and ends.dtype.kind in "fiu" and np.isfinite(width):
            return abs(float(width)) * HOURS_IN[unit]
    return None
