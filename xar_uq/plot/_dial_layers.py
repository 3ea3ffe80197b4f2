"""Read what a dial shows from a grid or a report: a field, where to doubt it, where it is sure."""

from collections.abc import Hashable
from typing import NamedTuple

import xarray as xr

from xar_uq._arguments.matching import matched
from xar_uq._base.errors import listing
from xar_uq._values.kinds import check_units, units_of
from xar_uq._values.lookup import variable_named
from xar_uq._values.pointwise import cleaned
from xar_uq.plot import _style

_SIGNED = "bias", "mean_error", "skill", "gain"
_DEFAULTS = "sigma", "rms_error"  # of a grid and of a report


class Layers(NamedTuple):
    """A field, and masks that broadcast against it."""

    field: xr.DataArray
    label: str
    is_signed: bool  # by its meaning, whatever its values
    doubtful: xr.DataArray
    doubt: str  # why those cells are doubtful
    sure: xr.DataArray | None = None  # where the field's interval excludes zero


def layers_of(data: object, variable: Hashable, min_count: int, role: str = "data") -> Layers:
    """From a grid, a report, or a field that may have ``supported`` among its coordinates."""
    if isinstance(data, xr.Dataset):
        names = [name for name in data.data_vars if name != "supported"]
        default = (
            names[0] if len(names) == 1 else next((n for n in _DEFAULTS if n in data), "sigma")
        )
        field = variable_named(data, default if variable is None else variable, "variable to draw")
    elif variable is None:
        data = field = _style.data_array(data, role)
    else:
        raise ValueError(f"To draw {variable!r}, pass the whole grid and not one of its variables.")
    beside = set(data.variables if isinstance(data, xr.Dataset) else data.coords) - {field.name}
    doubtful, doubt = xr.DataArray(False), ""
    if "supported" in beside:
        doubtful, doubt = ~data["supported"].astype(bool), "no training data nearby"
    elif {"count", "verdict"} <= beside:
        doubtful, doubt = data["count"] < min_count, f"fewer than {min_count:,} points"
    is_signed = str(field.name).removesuffix("_low").removesuffix("_high") in _SIGNED
    title = (
        field.attrs.get("long_name") if field.name == "value" else None
    )  # as a scenario is called
    layers = Layers(field, _style.label(field, title), is_signed, doubtful, doubt)
    low, high = f"{field.name}_low", f"{field.name}_high"
    if is_signed and {low, high} <= beside:
        return layers._replace(sure=(data[low] > 0) | (data[high] < 0))
    return layers


def difference(first: Layers, minus: object, min_count: int) -> Layers:
    """The first field less the same variable of another grid, or less another field."""
    has_variable = isinstance(minus, xr.Dataset) and len(set(minus.data_vars) - {"supported"}) > 1
    second = layers_of(minus, first.field.name if has_variable else None, min_count, "minus")
    units = units_of(first.field.variable)
    check_units(
        "The field passed as minus", units_of(second.field.variable), units, "in the first field"
    )
    if extra := [dim for dim in second.field.dims if dim not in first.field.dims]:
        raise ValueError(
            f"The field passed as minus varies along {listing(extra)}, and the data do not. "
            "Evaluate both on the same grid."
        )
    values, doubtful = (
        matched(array.reset_coords(drop=True), first.field, "minus")
        for array in (cleaned(second.field), second.doubtful)
    )
    field = (cleaned(first.field) - values).rename(first.field.name)
    field = field.assign_coords(first.field.coords).assign_attrs(first.field.attrs)
    label = _style.label(field, f"difference in {_style.name_of(field.name)}")
    doubt = " or ".join(dict.fromkeys(filter(None, (first.doubt, second.doubt))))
    return Layers(field, label, True, first.doubtful | doubtful.astype(bool), doubt)
