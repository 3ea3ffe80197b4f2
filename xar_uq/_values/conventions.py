"""Read what a variable's attributes declare about its storage: packing, fill values and limits.

Two sets of conventions are understood: CF (sections 2.5.1 and 8.1), and ISTP, which space-physics
CDF files follow with attributes such as ``FILLVAL`` and ``VALIDMIN``. A *packed* variable is stored
so that

    physical value = stored value × scale_factor + add_offset.

xarray may or may not have decoded the values, but it leaves the limits as they were stored. So
every fill value and limit is converted to physical units here, for a `Cleaner` to apply.
"""

import math
from dataclasses import dataclass
from typing import Any, Self

import numpy as np
import xarray as xr

from xar_uq._base.arrays import Array

FILL_ATTRIBUTES = ("FILLVAL", "_FillValue", "missing_value")
_LIMIT_ATTRIBUTES = ("valid_range", "valid_min", "valid_max", "VALIDMIN", "VALIDMAX")
_PACKING_ATTRIBUTES = {"scale_factor", "add_offset", "_Unsigned"}
# What NetCDF leaves in integers that were never written, by type. It has no such value for bytes.
_DEFAULT_FILLS = {
    "i2": 1 - 2**15,
    "u2": 2**16 - 1,
    "i4": 1 - 2**31,
    "u4": 2**32 - 1,
    "i8": 2 - 2**63,
    "u8": 2**64 - 2,
}
_ISTP_INT32_FILL = -(2**31)


def _numbers_in(attribute: Any) -> Array:
    """Return an attribute's numbers other than NaN, (n,). It is empty if it holds anything else."""
    try:
        values = np.ravel(attribute)
        if values.dtype.kind in "US":
            values = values.astype(float)
    except ValueError:
        return np.empty(0)
    return values[~np.isnan(values)] if values.dtype.kind in "fiu" else np.empty(0)


def _first_number_in(attribute: Any, default: float) -> float:
    numbers = _numbers_in(attribute)
    return float(numbers[0]) if numbers.size else default


@dataclass(frozen=True)
class Packing:
    """How a variable's numbers are stored, or were before xarray decoded them.

    Attributes
    ----------
    dtype : numpy.dtype
        The stored type, in native byte order.
    scale, offset : float
        CF's ``scale_factor`` and ``add_offset``.
    unsigned : str or None
        NetCDF's ``_Unsigned`` attribute in lower case. "true" says that signed integers stand for
        unsigned ones.
    decoded : bool
        Whether the variable's values are in physical units already.
    """

    dtype: np.dtype[Any]
    scale: float = 1.0
    offset: float = 0.0
    unsigned: str | None = None
    decoded: bool = True

    @classmethod
    def of(cls, variable: xr.Variable) -> Self:
        """Read the packing from the attributes, or from the encoding, where decoding moves it."""
        decoded = _PACKING_ATTRIBUTES.isdisjoint(variable.attrs)
        stated = variable.encoding if decoded else variable.attrs
        dtype = variable.dtype if isinstance(variable.dtype, np.dtype) else np.dtype(float)
        if decoded and isinstance(stated.get("dtype"), np.dtype | str):
            dtype = np.dtype(stated["dtype"])
        if not dtype.isnative:
            dtype = dtype.newbyteorder("=")
        scale = _first_number_in(stated.get("scale_factor"), default=1.0)
        offset = _first_number_in(stated.get("add_offset"), default=0.0)
        unsigned = str(stated["_Unsigned"]).lower() if "_Unsigned" in stated else None
        return cls(dtype, scale, offset, unsigned, decoded)

    @property
    def is_scaled(self) -> bool:
        """Whether the scale or the offset changes the stored values."""
        return (self.scale, self.offset) != (1, 0)

    def unpack(self, stored: Array) -> Array:
        """Decode stored values (any shape) to physical units as xarray does, in float64."""
        attrs: dict[str, Any] = {
            "scale_factor": np.float64(self.scale),
            "add_offset": np.float64(self.offset),
        }
        if self.unsigned and stored.dtype.kind in "iu":
            attrs["_Unsigned"] = self.unsigned
        values = stored.astype(stored.dtype.newbyteorder("="), copy=False).ravel()
        ds = xr.decode_cf(xr.Dataset({"values": ("row", values, attrs)}))
        return ds["values"].values.reshape(stored.shape)

    def to_physical(self, attribute: Any, *, packed: bool = False) -> list[float]:
        """Return the numbers in an attribute, such as a limit, in physical units.

        CF states such numbers in packed units. But floats beside integer data are taken to be in
        physical units already, unless ``packed`` says otherwise.
        """
        numbers = _numbers_in(attribute)
        are_integers = numbers.dtype.kind != "f"
        are_packed = packed or are_integers or self.dtype.kind == "f"
        unpacking_matters = self.is_scaled or self.unsigned
        if not (are_packed and numbers.size and unpacking_matters):
            return numbers.astype(float).tolist()
        if are_integers and self.dtype.kind in "iu":
            # `_Unsigned` can be applied only in the stored type, if the numbers fit into it.
            as_stored = numbers.astype(self.dtype)
            numbers = as_stored if (as_stored == numbers).all() else numbers.astype(float)
        return self.unpack(numbers).tolist()


def declared_fills(variable: xr.Variable, packing: Packing) -> list[float]:
    """Return the fill values that a variable's attributes declare, in physical units."""
    attributes = [variable.attrs.get(key) for key in FILL_ATTRIBUTES]
    if packing.decoded and packing.unsigned:
        # xarray compares a signed missing_value with unsigned data, and so leaves it unmasked.
        attributes.append(variable.encoding.get("missing_value"))
    fills = []
    for attribute in attributes:
        fills += packing.to_physical(attribute, packed=not packing.decoded)
    return fills


def default_fills(variable: xr.Variable, packing: Packing) -> list[float]:
    """Return the fill values of an integer variable with no ``_FillValue``, in physical units."""
    type_code = packing.dtype.str[1:]  # such as "i4", without the byte order
    has_fill_value = (variable.attrs | variable.encoding).get("_FillValue") is not None
    if type_code not in _DEFAULT_FILLS or has_fill_value:
        return []
    # In these types the default may well be data, unless the variable came from a file.
    may_be_data = type_code in ("i2", "u2", "u8") or packing.unsigned
    if may_be_data and "source" not in variable.encoding:
        return []
    fills = [_DEFAULT_FILLS[type_code]]
    is_plain_int32 = type_code == "i4" and not (packing.is_scaled or packing.unsigned)
    if is_plain_int32 and not declares_validity(variable):
        fills.append(_ISTP_INT32_FILL)
    return packing.to_physical(np.array(fills, type_code))


def declares_validity(variable: xr.Variable) -> bool:
    """Whether a variable's attributes declare any numeric fill value or limit."""
    keys = (*FILL_ATTRIBUTES, *_LIMIT_ATTRIBUTES)
    return any(_numbers_in(variable.attrs.get(key)).size for key in keys)


def declared_limits(variable: xr.Variable, packing: Packing) -> tuple[list[float], list[float]]:
    """Return the lower and the upper limits of a variable's valid range, in physical units.

    Each list holds one limit, or one for each component of a vector. An absent limit is infinite.
    """

    def first_declared(*keys: str) -> list[float]:
        """Return the limits in the first of some attributes that holds any."""
        for key in keys:
            limits = packing.to_physical(variable.attrs.get(key))
            if limits:
                return limits
        return []

    lows = first_declared("VALIDMIN", "valid_min")
    highs = first_declared("VALIDMAX", "valid_max")
    valid_range = first_declared("valid_range")
    if len(valid_range) == 2:
        lows, highs = valid_range[:1], valid_range[1:]
    if packing.scale < 0 and _limits_are_packed(variable, packing):  # unpacking reversed them
        lows, highs = highs, lows
    return lows or [-math.inf], highs or [math.inf]


def _limits_are_packed(variable: xr.Variable, packing: Packing) -> bool:
    """Whether the limits are stated in packed units, by the rule of `Packing.to_physical`."""
    limits = (
        _numbers_in(attribute)
        for key, attribute in variable.attrs.items()
        if str(key).lower().startswith("valid")
    )
    return packing.dtype.kind == "f" or any(numbers.dtype.kind != "f" for numbers in limits)
