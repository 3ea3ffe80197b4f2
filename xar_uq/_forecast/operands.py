"""Read the arguments of a `Forecast`'s methods: probabilities, thresholds and observations.

A user may pass a number, a list, a NumPy array, a pandas Series or a DataArray. Each becomes a
DataArray of floats, with NaN for fill values, that broadcasts against the forecast's points.

A plain array of the forecast's shape has one value for each point, unless it holds probabilities.
Any other unlabelled 1-D sequence becomes a new dimension, but is refused as ``observed``. Only pint
quantities are converted to the forecast's units; other stated units are checked, with a warning.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from xar_uq._arguments.arrays import convert_pint_units, numeric_argument
from xar_uq._roles.arranging import Arrangement
from xar_uq._values.durations import dates_at
from xar_uq._values.kinds import are_hours, check_units, units_of, value_units
from xar_uq._values.lookup import unused_name
from xar_uq._values.pointwise import cleaned_with_warnings
from xar_uq._values.unwrapping import plain_array, plain_values

# The long name of a new dimension, for each argument that is a probability.
_PROBABILITY_NAMES = {"quantile": "quantile level", "level": "probability of the central interval"}


@dataclass(frozen=True, eq=False)
class Operands:
    """Matches arguments to the points of one forecast.

    Attributes
    ----------
    mu
        The forecast's centre. Only its dimensions, coordinates and units are used, and those units
        are the observation's.
    is_dated
        Whether the forecast values are dates, which are held as hours since 1970.
    arrange
        Lays an array out as the forecast's Dataset was, such as by gathering a long table's rows.
    """

    mu: xr.DataArray
    is_dated: bool
    arrange: Arrangement

    def values(self, argument: Any, name: str) -> xr.DataArray:
        """Read values of the observed quantity, as floats in its units with NaN for fill values.

        ``name`` is the argument's: "value", "threshold" or "observed".
        """
        array = self._as_array(argument, name)
        units = self._units
        other_kinds = []  # that are accepted beside plain numbers
        if self.is_dated:
            other_kinds = ["time"]
        elif are_hours(units):
            other_kinds = ["duration"]
        array = convert_pint_units(numeric_argument(self.mu, array, name, other_kinds), units)
        if self.is_dated and array.dtype.kind != "M":
            raise ValueError(f"The {name} must be dates, as the forecast is, not {array.dtype}.")
        check_units(f"The {name}", value_units(array.variable), units)
        # An infinite threshold has a meaning, and an infinite observation has none.
        return cleaned_with_warnings(array, name, keep_infinite=name != "observed")

    def probabilities(self, argument: Any, name: str) -> xr.DataArray:
        """Read the argument called "quantile" or "level", and check its range unless it is lazy."""
        array = self._as_array(argument, name)
        levels = cleaned_with_warnings(numeric_argument(self.mu, array, name), name)
        if levels.chunks is None and not ((levels >= 0) & (levels <= 1)).all():
            raise ValueError(f"The {name} must lie between 0 and 1, as 0.9 does, not {argument!r}.")
        return levels

    def with_threshold(self, probabilities: xr.DataArray, thresholds: xr.DataArray) -> xr.DataArray:
        """Record on the probabilities of an event which thresholds they are for.

        One threshold goes in the attributes, since a scalar coordinate would keep two probabilities
        from sharing a Dataset. A list of thresholds without labels becomes a coordinate. Thresholds
        that vary between the points are only named.
        """
        units = None if self.is_dated else self._units
        attrs: dict[str, Any] = {"threshold_units": units} if units else {}
        if not thresholds.ndim:
            number = np.asarray(thresholds.values, float)
            attrs["threshold"] = str(dates_at(number)) if self.is_dated else float(number)
        elif set(thresholds.dims) & set(self.mu.dims):
            attrs["threshold"] = f"a field, {thresholds.name!r}" if thresholds.name else "a field"
        elif not any(coord.ndim for coord in thresholds.coords.values()):
            coord_attrs = {"long_name": "threshold"}
            if units:
                coord_attrs["units"] = units
            name = unused_name("threshold", probabilities.coords)
            labels = thresholds.dims, thresholds.data, coord_attrs
            probabilities = probabilities.assign_coords({name: labels})
        return probabilities.assign_attrs(attrs)

    @property
    def _units(self) -> str | None:
        return units_of(self.mu.variable)

    def _as_array(self, argument: Any, name: str) -> xr.DataArray:
        """Turn an argument of any accepted type into a DataArray, with its values as they are."""
        table = self.arrange.table
        if table and isinstance(argument, pd.Series) and argument.size == table.size:
            # This is a column of the long table that the forecast was made from.
            argument = xr.DataArray(plain_values(argument), dims=[table.dim], name=argument.name)
        if isinstance(argument, xr.DataArray):
            return self.arrange(argument)
        if isinstance(argument, pd.Series) and argument.index.name in self.mu.dims:
            return xr.DataArray(plain_values(argument), [argument.index], name=argument.name)
        return self._from_unlabelled(argument, name)

    def _from_unlabelled(self, argument: Any, name: str) -> xr.DataArray:
        """Give a number, list or NumPy array the forecast's dimensions, a new one, or none."""
        values = plain_array(argument, name)
        if values.dtype.kind not in "fiumM":
            raise ValueError(f"The {name} must be numbers or a DataArray, not {argument!r:.60}.")
        is_array_of_values = name in ("value", "threshold") and hasattr(argument, "shape")
        may_be_per_point = name == "observed" or is_array_of_values
        if may_be_per_point and values.shape == self.mu.shape:
            return values.rename(dict(zip(values.dims, self.mu.dims, strict=True)))
        if values.ndim > 1 or (values.ndim and name == "observed"):
            raise ValueError(
                f"The {name} has the shape {values.shape}, which cannot be matched to the "
                f"forecast's {dict(self.mu.sizes)}. Pass a DataArray."
            )
        return self._along_new_dimension(values, name) if values.ndim else values

    def _along_new_dimension(self, values: xr.DataArray, name: str) -> xr.DataArray:
        """Put 1-D values on a dimension that is named after their argument and labelled by them."""
        coord_names = [key for key, coord in self.mu.coords.items() if coord.ndim]
        dim = unused_name(name, {*self.mu.dims, *coord_names})
        attrs = {"long_name": _PROBABILITY_NAMES.get(name, name)}
        if name not in _PROBABILITY_NAMES and values.dtype.kind in "fiu":
            units = units_of(values.variable) or self._units
            if units:
                attrs["units"] = units
        renamed = values.rename({values.dims[0]: dim})
        return renamed.assign_coords({dim: (dim, values.values, attrs)})
