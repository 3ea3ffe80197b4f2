"""Turn a variable's stored values into numbers, with NaN for everything that is missing."""

import math
import numbers
from collections.abc import Iterable
from dataclasses import dataclass, replace
from typing import Any, Literal, Self

import numpy as np
import pandas as pd
import xarray as xr

from xar_uq._base.arrays import Array

Kind = Literal["number", "duration", "time", "category", "other"]
DURATION_UNITS = "hours (from timedelta)"
_HUGE = 9.99999e29  # 1e30, less float32's rounding
_ROUNDING = 2e-7
FILL_ATTRIBUTES = ("FILLVAL", "_FillValue", "missing_value")
_KINDS: dict[str, Kind] = {
    **dict.fromkeys("fiu", "number"),
    **dict.fromkeys("bUST", "category"),
    "m": "duration",
    "M": "time",
}


def is_lazy_objects(variable: xr.Variable) -> bool:
    """Whether a variable holds Python objects whose type only reading them would tell."""
    return variable.dtype == object and variable.chunks is not None


def kind_of(variable: xr.Variable) -> Kind:
    """What a variable holds. Lazy objects are taken for strings, to avoid reading them."""
    if isinstance(variable.dtype, pd.CategoricalDtype):
        return "category"
    if variable.dtype.kind != "O":
        return _KINDS.get(variable.dtype.kind, "other")
    if variable.chunks is not None:
        return "category"
    first = next((v for v in variable.values.flat if np.ndim(v) or not pd.isna(v)), math.nan)
    if isinstance(first, str | bytes | bool | np.bool_):
        return "category"
    if hasattr(first, "year"):
        return "time"
    return "number" if isinstance(first, numbers.Number) else "other"


def units_of(variable: xr.Variable) -> str | None:
    """The stated units, under CF's name or ISTP's."""
    if variable.dtype.kind == "m":
        return DURATION_UNITS
    stated = (str(variable.attrs.get(key, "")).strip() for key in ("units", "UNITS"))
    return next(filter(None, stated), None)


def _numbers(value: Any) -> Array:
    """An attribute's numbers; none if it holds anything else."""
    try:
        values = np.ravel(value)
        values = values.astype(float) if values.dtype.kind in "US" else values
    except ValueError:
        return np.empty(0)
    return values if values.dtype.kind in "fiu" else np.empty(0)


@dataclass(frozen=True)
class Cleaner:
    """One variable's declared fills, limits and packing. Fills and limits are unpacked."""

    name: str
    fills: tuple[float, ...] = ()
    low: float = -math.inf
    high: float = math.inf
    scale: float = 1.0
    offset: float = 0.0

    @classmethod
    def of(cls, name: str, variable: xr.Variable) -> Self:
        attrs = variable.attrs
        if not attrs or variable.dtype.kind == "m":
            return cls(name)
        undecoded = "scale_factor" in attrs or "add_offset" in attrs
        packing = attrs if undecoded else variable.encoding
        scale, offset = (
            float(next(iter(_numbers(packing.get(key))), default))
            for key, default in (("scale_factor", 1), ("add_offset", 0))
        )

        def stated(*keys: str, packed: bool = False) -> list[float]:
            # CF states a packed variable's limits in its packed, integer type.
            found = [_numbers(attrs.get(key)) for key in keys]
            return [
                float(v) * scale + offset if packed or values.dtype.kind != "f" else float(v)
                for values in found
                for v in values[~np.isnan(values)]
            ]

        both = stated("valid_range")
        lows, highs = stated("VALIDMIN", "valid_min"), stated("VALIDMAX", "valid_max")
        if len(both) == 2:
            lows, highs = both[:1], both[1:]
        if scale < 0:
            lows, highs = highs, lows
        low, high = min(lows, default=-math.inf), max(highs, default=math.inf)
        fills = tuple(stated(*FILL_ATTRIBUTES, packed=undecoded))
        limits = (low, high) if low < high else (-math.inf, math.inf)
        return cls(name, fills, *limits, *((scale, offset) if undecoded else ()))

    @property
    def has_limits(self) -> bool:
        return (self.low, self.high) != (-math.inf, math.inf)

    def for_errors(self, others: Iterable[Self]) -> Self:
        """Allow for limits that subtraction carried over from the observations.

        Limits count as the errors' own only if they are symmetric and no other variable has
        them. Otherwise they only bound the difference of two valid values.
        """
        if not self.has_limits:
            return self
        shared = any((other.low, other.high) == (self.low, self.high) for other in others)
        if self.low == -self.high and not shared:
            return self
        return replace(self, low=self.low - self.high, high=self.high - self.low)

    def numbers(self, values: Array) -> Array:
        """Native floats in physical units; the caller's own array if it already is that."""
        if values.dtype.kind == "m":
            return np.asarray(values / np.timedelta64(1, "h"))
        if values.dtype not in (np.float32, np.float64):
            try:
                known = (
                    np.where(pd.isna(values), np.nan, values) if values.dtype == object else values
                )
                values = known.astype(np.float64)
            except (TypeError, ValueError) as error:
                raise ValueError(
                    f"{self.name!r} must hold numbers only ({error}). "
                    "Replace the other values with NaN."
                ) from None
        if (self.scale, self.offset) != (1, 0):
            return values.astype(np.float64) * self.scale + self.offset
        return values

    def accepts(self, least: float, most: float) -> bool:
        """Whether all values between two extremes are certainly valid."""
        if not max(self.low, -_HUGE) <= least <= most <= min(self.high, _HUGE):
            return False
        slack = _ROUNDING * max(abs(least), abs(most))
        return not any(least - slack <= fill <= most + slack for fill in self.fills)

    def faults(self, values: Array) -> tuple[Array, Array]:
        """Masks of the numbers that are fills or not finite, and of others beyond the limits."""
        values = values.astype(np.float64, copy=False)
        filled = ~(np.abs(values) < _HUGE)
        for fill in self.fills:
            if abs(fill) < _HUGE:
                filled |= np.abs(values - fill) <= _ROUNDING * abs(fill)
        low, high = self.low - _ROUNDING * abs(self.low), self.high + _ROUNDING * abs(self.high)
        return filled, ((values < low) | (values > high)) & ~filled

    def __call__(self, stored: Array) -> tuple[Array, Array | None]:
        """The numbers, and a mask of the missing ones unless there are none."""
        values = self.numbers(stored)
        if not values.size or self.accepts(float(values.min()), float(values.max())):
            return values, None
        missing = np.logical_or(*self.faults(values))
        return values, missing if missing.any() else None
