"""Read what an L–MLT dial (a polar map of the magnetosphere) shows: a field, and masks over it.

The data may be a *grid*, which is a model evaluated by `SigmaModel.grid`, a verification *report*
by bins of L and MLT, or any DataArray. The field gives the colours. One mask says which cells have
too little data behind them, and another says where a signed field differs significantly from zero.
"""

from collections.abc import Hashable
from typing import NamedTuple

import xarray as xr

from xar_uq._arguments.matching import match_to_labels
from xar_uq._base.errors import quoted_list
from xar_uq._values.kinds import check_units, units_of
from xar_uq._values.lookup import variable_named
from xar_uq._values.pointwise import cleaned
from xar_uq.plot import _style

_SIGNED_VARIABLES = "bias", "mean_error", "skill", "gain"
_DEFAULT_VARIABLES = "sigma", "rms_error"  # of a grid and of a report


class Layers(NamedTuple):
    """A field, and masks that broadcast against it."""

    field: xr.DataArray
    label: str  # for the colour bar, with the units
    is_signed: bool  # whether its meaning calls for a scale about zero, whatever its values
    is_unsupported: xr.DataArray  # true where there were too few data
    why_unsupported: str  # a phrase for the caption
    is_significant: xr.DataArray | None = None  # true where the field's interval excludes zero


def read_layers(
    data: object, variable: Hashable, min_count: int, argument_name: str = "data"
) -> Layers:
    """Read the field to draw, with its masks.

    Parameters
    ----------
    data : xarray.Dataset or xarray.DataArray
        A grid, a report, or a field that may have ``supported`` among its coordinates.
    variable : hashable or None
        Which of a Dataset's variables to draw, or None for the default.
    min_count : int
        A report's cells with fewer points are unsupported.
    argument_name : str
        What an error message calls ``data``.
    """
    if isinstance(data, xr.Dataset):
        name = _default_variable(data) if variable is None else variable
        field = variable_named(data, name, "variable to draw")
        other_names = set(data.variables) - {field.name}
    elif variable is None:
        data = field = _style.checked_data_array(data, argument_name)
        other_names = set(data.coords) - {field.name}
    else:
        raise ValueError(f"To draw {variable!r}, pass the whole grid and not one of its variables.")

    if "supported" in other_names:  # a grid
        is_unsupported = ~data["supported"].astype(bool)
        why_unsupported = "no training data nearby"
    elif {"count", "verdict"} <= other_names:  # a report
        is_unsupported = data["count"] < min_count
        why_unsupported = f"fewer than {min_count:,} points"
    else:
        is_unsupported = xr.DataArray(False)
        why_unsupported = ""

    is_signed = str(field.name).removesuffix("_low").removesuffix("_high") in _SIGNED_VARIABLES
    low, high = f"{field.name}_low", f"{field.name}_high"
    is_significant = None
    if is_signed and {low, high} <= other_names:
        is_significant = (data[low] > 0) | (data[high] < 0)
    # A scenario is named only "value", and its long name says more.
    long_name = field.attrs.get("long_name") if field.name == "value" else None
    label = _style.axis_label(field, long_name)
    return Layers(field, label, is_signed, is_unsupported, why_unsupported, is_significant)


def _default_variable(data: xr.Dataset) -> Hashable:
    """A Dataset's only variable, or else a grid's σ or a report's RMS error."""
    names = [name for name in data.data_vars if name != "supported"]
    if len(names) == 1:
        return names[0]
    return next((name for name in _DEFAULT_VARIABLES if name in data), "sigma")


def subtract_layers(first: Layers, minus: object, min_count: int) -> Layers:
    """Subtract another field, or the same variable of another grid or report, from ``first``.

    The difference is unsupported wherever either side is. ``min_count`` is the fewest points that
    a cell of ``minus`` needs, if that is a report.
    """
    has_several = isinstance(minus, xr.Dataset) and len(set(minus.data_vars) - {"supported"}) > 1
    second = read_layers(minus, first.field.name if has_several else None, min_count, "minus")
    units = units_of(first.field.variable)
    check_units(
        "The field passed as minus", units_of(second.field.variable), units, "in the first field"
    )
    extra_dims = [dim for dim in second.field.dims if dim not in first.field.dims]
    if extra_dims:
        raise ValueError(
            f"The field passed as minus varies along {quoted_list(extra_dims)}, "
            "and the data do not. "
            "Evaluate both on the same grid."
        )
    second_values, second_is_unsupported = (
        match_to_labels(array.reset_coords(drop=True), first.field, "minus")
        for array in (cleaned(second.field), second.is_unsupported)
    )
    difference = (cleaned(first.field) - second_values).rename(first.field.name)
    difference = difference.assign_coords(first.field.coords).assign_attrs(first.field.attrs)
    name = f"difference in {_style.display_name(difference.name)}"
    distinct_reasons = dict.fromkeys(filter(None, (first.why_unsupported, second.why_unsupported)))
    return Layers(
        field=difference,
        label=_style.axis_label(difference, name),
        is_signed=True,
        is_unsupported=first.is_unsupported | second_is_unsupported.astype(bool),
        why_unsupported=" or ".join(distinct_reasons),
    )
