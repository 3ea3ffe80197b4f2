"""The arguments of a `Forecast`'s methods, matched to its points and cleaned."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from xar_uq._arguments.arrays import in_units, numeric_argument
from xar_uq._roles.arranging import Arrangement
from xar_uq._values.durations import dates_at
from xar_uq._values.kinds import are_hours, check_units, units_of, value_units
from xar_uq._values.lookup import free_name
from xar_uq._values.pointwise import cleaned_aloud
from xar_uq._values.unwrapping import plain_array, plain_values

_LONG_NAMES = {"quantile": "quantile level", "level": "probability of the central interval"}


@dataclass(frozen=True, eq=False)
class Operands:
    mu: xr.DataArray
    dated: bool
    arranged: Arrangement

    def values(self, given: Any, name: str) -> xr.DataArray:
        table = self.arranged.table
        if table and isinstance(given, pd.Series) and given.size == table.size:
            given = xr.DataArray(plain_values(given), dims=[table.dim], name=given.name)
        given = self.arranged(given) if isinstance(given, xr.DataArray) else given
        if isinstance(given, pd.Series) and given.index.name in self.mu.dims:
            given = xr.DataArray(plain_values(given), [given.index], name=given.name)
        if not isinstance(given, xr.DataArray):
            given = self._from_plain(given, name)
        if name in ("quantile", "level"):
            return cleaned_aloud(numeric_argument(self.mu, given, name), name)
        kinds = ["time"] if self.dated else ["duration"] * are_hours(units_of(self.mu.variable))
        given = in_units(numeric_argument(self.mu, given, name, kinds), units_of(self.mu.variable))
        if self.dated and given.dtype.kind != "M":
            raise ValueError(f"The {name} must be dates, as the forecast is, not {given.dtype}.")
        check_units(f"The {name}", value_units(given.variable), units_of(self.mu.variable))
        return cleaned_aloud(given, name, keep_infinite=name != "observed")

    def _from_plain(self, given: Any, name: str) -> xr.DataArray:
        values = plain_array(given, name)
        if values.dtype.kind not in "fiumM":
            raise ValueError(f"The {name} must be numbers or a DataArray, not {given!r:.60}.")
        per_point = name == "observed" or (
            name in ("value", "threshold") and hasattr(given, "shape")
        )
        if per_point and values.shape == self.mu.shape:
            return values.rename(dict(zip(values.dims, self.mu.dims, strict=True)))
        if values.ndim > 1 or (values.ndim and name == "observed"):
            raise ValueError(
                f"The {name} has the shape {values.shape}, which cannot be matched to the "
                f"forecast's {dict(self.mu.sizes)}. Pass a DataArray."
            )
        dim = free_name(name, {*self.mu.dims, *(n for n, c in self.mu.coords.items() if c.ndim)})
        if not values.ndim:
            return values
        attrs = {"long_name": _LONG_NAMES.get(name, name)}
        if name not in _LONG_NAMES and values.dtype.kind in "fiu":
            units = units_of(values.variable) or units_of(self.mu.variable)
            attrs |= {"units": units} if units else {}
        return values.rename({values.dims[0]: dim}).assign_coords(
            {dim: (dim, values.values, attrs)}
        )

    def with_threshold(self, chances: xr.DataArray, thresholds: xr.DataArray) -> xr.DataArray:
        """Record in a probability's attributes what its threshold is.

        A scalar coordinate would keep two probabilities from sharing a Dataset.
        """
        units = None if self.dated else units_of(self.mu.variable)
        attrs: dict[str, Any] = {"threshold_units": units} if units else {}
        if not thresholds.ndim:
            number = np.asarray(thresholds.values, float)
            attrs["threshold"] = str(dates_at(number)) if self.dated else float(number)
        elif not set(thresholds.dims) & set(self.mu.dims):
            if not any(coord.ndim for coord in thresholds.coords.values()):
                described = {"long_name": "threshold"} | ({"units": units} if units else {})
                name = free_name("threshold", chances.coords)
                labels = thresholds.dims, thresholds.data, described
                chances = chances.assign_coords({name: labels})
        else:
            attrs["threshold"] = f"a field, {thresholds.name!r}" if thresholds.name else "a field"
        return chances.assign_attrs(attrs)

    def probabilities(self, given: Any, name: str) -> xr.DataArray:
        levels = self.values(given, name)
        if levels.chunks is None and not ((levels >= 0) & (levels <= 1)).all():
            raise ValueError(f"The {name} must lie between 0 and 1, as 0.9 does, not {given!r}.")
        return levels
