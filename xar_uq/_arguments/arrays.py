"""Read the arguments that name or hold an array: errors, weights, forecasts and inputs.

Fitting, forecasting and verifying accept each of these as a variable's name or as a DataArray.
The functions here find the array, check its type, match its labels to the Dataset's, and convert
it if it came with pint units. Throughout, ``role`` is the word for the argument in a message.
"""

import math
from collections.abc import Collection, Hashable
from typing import Any, NamedTuple

import numpy as np
import xarray as xr

from xar_uq._arguments.matching import match_to_labels
from xar_uq._values.cleaning import Cleaner, limited_by_component
from xar_uq._values.kinds import check_units, is_lazy_objects, kind_of, units_of, value_units
from xar_uq._values.lookup import require_dims, variable_named
from xar_uq._values.pointwise import cleaned
from xar_uq._values.text import require_no_numbers_as_text
from xar_uq._values.unwrapping import (
    PINT_SCALE,
    first_object,
    unwrapped_array,
    with_variable,
)


def numeric_argument(
    ds: xr.Dataset | xr.DataArray, argument: object, role: str, other_kinds: Collection[str] = ()
) -> xr.DataArray:
    """Find the array of numbers that an argument stands for, in the label order of ``ds``.

    Parameters
    ----------
    ds
        The data to match. A name can be looked up only in a Dataset.
    argument
        A variable's name, or a DataArray.
    role
        What the argument is, such as "weights".
    other_kinds
        What is accepted besides real numbers and booleans: "duration", "time" or both.
    """
    if isinstance(argument, xr.DataArray):
        array = match_to_labels(unwrapped_array(argument), ds, f"the {role}")
    elif isinstance(argument, Hashable) and isinstance(ds, xr.Dataset):
        array = variable_named(ds, argument, role)
    else:
        raise ValueError(
            f"The {role} must be a variable's name or a DataArray, not {type(argument).__name__}: "
            "without dimensions it cannot be matched to the data."
        )
    if not _is_numeric(array.variable, other_kinds):
        require_no_numbers_as_text(array.name, array.variable)
        raise ValueError(
            f"The {role} {array.name!r} must be real numbers, not {array.dtype}. "
            "Convert them with .astype(float)."
        )
    return array


def _is_numeric(variable: xr.Variable, other_kinds: Collection[str]) -> bool:
    """Whether a variable holds numbers, booleans or one of ``other_kinds``.

    Lazy Python objects pass, since they cannot be examined until they are computed.
    """
    if variable.dtype != object:
        return variable.dtype == bool or kind_of(variable) in ("number", *other_kinds)
    if is_lazy_objects(variable) or kind_of(variable) == "number":
        return True
    return isinstance(first_object(variable), bool | np.bool_)


def match_to_data_and_errors(
    array: xr.DataArray, ds: xr.Dataset, errors: xr.DataArray, role: str
) -> xr.DataArray:
    """Put an array in the order of the Dataset's labels, and of those that only the errors have."""
    in_dataset_order = match_to_labels(array, ds, role)
    return match_to_labels(in_dataset_order, errors, role)


def weights_argument(ds: xr.Dataset, argument: object, errors: xr.DataArray) -> xr.DataArray:
    """Read ``weights=`` as an array on some of the errors' dimensions. None gives a scalar 1."""
    if argument is None:
        return xr.DataArray(1.0)
    weights = numeric_argument(ds, argument, "weights")
    weights = match_to_data_and_errors(weights, ds, errors, "the weights")
    require_dims(weights, errors.dims, "weights")
    return with_variable(weights, limited_by_component(weights.variable))


class Errors(NamedTuple):
    """The errors, observed − forecast, and what is known of their origin.

    Attributes
    ----------
    array
        The errors as they are stored, possibly with fill values or packing.
    cleaner
        Turns the stored values into numbers, and says which are missing.
    names
        The name under which the errors stand in the Dataset. It is empty if they were passed apart.
    operands
        If the errors were repaired by subtracting again, the two variables that were subtracted.
    period
        If the errors are differences of directions, the period within which they were wrapped.
    """

    array: xr.DataArray
    cleaner: Cleaner
    names: list[Hashable]
    operands: tuple[Hashable, ...] = ()
    period: float | None = None


def names_in_dataset(ds: xr.Dataset, array: xr.DataArray) -> list[Hashable]:
    """List the array's name if the Dataset holds the same values under it, and otherwise nothing.

    The name alone proves nothing, since arithmetic passes a variable's name on to its result.
    """
    variable = ds.variables.get(array.name)
    if variable is None:
        return []
    if variable is array.variable:
        is_same = True
    elif variable.chunks is not None or array.chunks is not None:
        is_same = variable.data is array.data  # comparing values would compute them
    else:
        is_same = unwrapped_array(ds[array.name]).variable.equals(array.variable)
    return [array.name] if is_same else []


def _pint_conversion(variable: xr.Variable, units: str | None) -> tuple[float, float] | None:
    """The factor and offset that take a variable from its pint units to ``units``.

    The result is None if the variable did not come from pint, or pint knows no linear conversion.
    """
    # Unwrapping a pint array leaves the quantities 0, 1 and 2, in its units, in the encoding.
    scale = variable.encoding.get(PINT_SCALE)
    if scale is None or not units:
        return None
    differences = scale - scale[0]  # these suit differences of temperature
    for quantities in scale, differences:
        try:
            zero, one, two = quantities.to(units).magnitude
        except Exception:  # pint has many ways to reject a unit's name
            continue
        is_linear = np.isclose(two - one, one - zero, rtol=1e-6, atol=0)
        if is_linear:
            return float(one - zero), float(zero)
    return None


def convert_pint_units(
    array: xr.DataArray,
    units: str | None,
    cleaner: Cleaner | None = None,
    *,
    is_difference: bool = False,
) -> xr.DataArray:
    """Convert an array that came from pint to other units. Any other array is returned itself.

    Parameters
    ----------
    array
        The values, of any shape.
    units
        The units wanted, or None for no conversion.
    cleaner
        Masks fill values before the conversion. By default it follows the array's attributes.
    is_difference
        Whether the values are differences, to which an offset such as 273.15 does not apply.
    """
    conversion = _pint_conversion(array.variable, units)
    if conversion is None or units_of(array.variable) == units:
        return array
    factor, offset = conversion
    values = cleaned(array, cleaner).variable * factor + (0 if is_difference else offset)
    return with_variable(array, xr.Variable(values.dims, values.data, {"units": units}))


def input_variable(ds: xr.Dataset, name: str, fitted_units: str | None) -> xr.Variable:
    """Find a model's input in new data: in the units of fitting, or else with a warning."""
    array = variable_named(ds, name, "input")
    variable = convert_pint_units(array, fitted_units).variable
    check_units(f"Input {name!r}", units_of(variable), fitted_units)
    return limited_by_component(variable)


def name_argument(ds: xr.Dataset, argument: object, role: str, kind: Any = Hashable) -> Any:
    """Read an argument that a model remembers by name, and so cannot be an array of its own.

    A DataArray that the Dataset holds stands for its name. The name must be of the type ``kind``.
    """
    if isinstance(argument, xr.DataArray):
        names = names_in_dataset(ds, argument)
        if names:
            argument = names[0]
    if not isinstance(argument, kind):
        raise ValueError(
            f"{role} must be a variable's name, which the model remembers, not a "
            f"{type(argument).__name__}. Assign the array to the Dataset first."
        )
    return argument


def check_forecast_units(
    forecast: xr.DataArray, units: str | None, where: str = "in fitting"
) -> None:
    """Warn if a deterministic forecast is not in the errors' ``units``.

    Pint units that differ only by an offset pass: a forecast in °C suits errors in K, and is left
    as it is, as its thresholds will be. ``where`` tells the warning where ``units`` were seen.
    """
    factor, _ = _pint_conversion(forecast.variable, units) or (math.nan, 0)
    if not math.isclose(factor, 1):
        check_units("The forecast", value_units(forecast.variable), units, where)
