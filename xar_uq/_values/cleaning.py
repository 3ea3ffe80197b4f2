"""Turn a variable's stored values into floats in physical units, and find the missing ones.

Every numeric variable is read through a `Cleaner`, in fitting and in prediction. A value is missing
if it is NaN or infinite, has a magnitude of 1e30 or more, is a fill value, or lies outside the
valid range. Fill values, ranges and packing are those that the attributes declare, by the CF
conventions or by ISTP, the conventions of space-physics CDF files.
"""

import math
from collections.abc import Iterable
from dataclasses import dataclass, replace
from typing import Self

import numpy as np
import pandas as pd
import xarray as xr

from xar_uq._base.arrays import Array
from xar_uq._base.errors import warn
from xar_uq._values import conventions
from xar_uq._values.conventions import Packing

FILL_MAGNITUDE = 9.99999e29  # 1e30, less float32's rounding: any larger magnitude is a fill value
_RELATIVE_ROUNDING = 2e-7  # by which storage as float32 may have moved a fill value or a limit


@dataclass(frozen=True)
class Cleaner:
    """Decodes one variable's values, and finds the missing ones.

    Attributes
    ----------
    name : str
        The variable's name, for messages.
    fills : tuple of float
        The numbers that stand for "missing", in physical units.
    low, high : float
        The limits of the valid range, in physical units.
    packing : Packing or None
        The scale and offset that are still to be applied. None if the values are decoded already.
    integer_tolerance : float or None
        For values stored as integers, the absolute tolerance in comparing them with a fill value
        or a limit: half a packing step, or 0 if unscaled. Floats have None, and a relative one.
    """

    name: str
    fills: tuple[float, ...] = ()
    low: float = -math.inf
    high: float = math.inf
    packing: Packing | None = None
    integer_tolerance: float | None = None

    @classmethod
    def of(cls, name: str, variable: xr.Variable) -> Self:
        """Make the cleaner that a variable's attributes and encoding call for."""
        if variable.dtype.kind in "mM":
            return cls(name)
        packing = Packing.of(variable)
        fills = conventions.declared_fills(variable, packing)
        fills += conventions.default_fills(variable, packing)

        # A vector may have limits for each component, of which the widest are kept.
        lows, highs = conventions.declared_limits(variable, packing)
        low, high = min(lows), max(highs)
        if not low < high:
            low = -math.inf
            high = math.inf

        slack = None
        if packing.dtype.kind in "iu":
            slack = abs(packing.scale) / 2 if packing.is_scaled else 0.0
        pending_packing = None if packing.decoded else packing
        return cls(name, tuple(fills), low, high, pending_packing, slack)

    @property
    def has_limits(self) -> bool:
        """Whether either end of the valid range is finite."""
        return (self.low, self.high) != (-math.inf, math.inf)

    def for_errors(self, others: Iterable[Self]) -> Self:
        """Return a cleaner for errors, which may have inherited the observations' valid range.

        xarray may copy that range to ``observed - forecast``. So limits count as the errors' own
        only if they are symmetric, and if none of ``others``, the other variables' cleaners, has
        them. Otherwise they become ±(high − low), which bounds the difference of two valid values.
        """
        if not self.has_limits:
            return self
        is_shared = any((other.low, other.high) == (self.low, self.high) for other in others)
        if self.low == -self.high and not is_shared:
            return self
        return replace(self, low=self.low - self.high, high=self.high - self.low)

    def numbers(self, values: Array) -> Array:
        """Convert stored values (any shape) to native floats in physical units, masking nothing.

        Durations become hours, and dates hours since 1970. An array that needs no conversion is
        returned itself, and not copied.
        """
        if values.dtype.kind in "mM":
            durations = values - np.datetime64("1970-01-01") if values.dtype.kind == "M" else values
            return np.asarray(durations / np.timedelta64(1, "h"))
        if values.dtype.kind not in "fiu":
            try:
                values = np.where(pd.isna(values), np.nan, values).astype(np.float64)
            except (TypeError, ValueError) as error:
                raise ValueError(
                    f"{self.name!r} must hold numbers only ({error}). "
                    "Replace the other values with NaN."
                ) from None
        if self.packing:
            if self.packing.unsigned == "true" and values.dtype.kind == "f" and (values < 0).any():
                warn(
                    f"{self.name!r} is marked _Unsigned but has become floats, some negative, "
                    "which cannot be decoded. Call xr.decode_cf(ds) before where or astype."
                )
            values = self.packing.unpack(values)
        return values if values.dtype in (np.float32, np.float64) else values.astype(np.float64)

    def accepts_range(self, minimum: float, maximum: float) -> bool:
        """Whether every number from ``minimum`` to ``maximum`` is valid, so that none needs a test.

        A NaN at either end gives False.
        """
        if (
            not max(self.low, -FILL_MAGNITUDE)
            <= minimum
            <= maximum
            <= min(self.high, FILL_MAGNITUDE)
        ):
            return False
        return not any(
            minimum - self._tolerance(fill) <= fill <= maximum + self._tolerance(fill)
            for fill in self.fills
        )

    def invalid_masks(self, values: Array) -> tuple[Array, Array]:
        """Find the invalid numbers among ``values``, which are in physical units and of any shape.

        Returns
        -------
        is_fill : bool, in the shape of ``values``
            Where a number is a fill value, or is not finite.
        is_beyond_limits : bool, in the shape of ``values``
            Where any other number lies outside the valid range.
        """
        values = values.astype(np.float64, copy=False)
        is_fill = ~(np.abs(values) < FILL_MAGNITUDE)  # NaN too
        for fill in self.fills:
            if abs(fill) < FILL_MAGNITUDE:
                is_fill |= np.abs(values - fill) <= self._tolerance(fill)
        low = self.low - self._tolerance(self.low)
        high = self.high + self._tolerance(self.high)
        is_beyond_limits = ((values < low) | (values > high)) & ~is_fill
        return is_fill, is_beyond_limits

    def _tolerance(self, value: float) -> float:
        """Return how far rounding may have moved a declared fill value or limit."""
        return (
            _RELATIVE_ROUNDING * abs(value)
            if self.integer_tolerance is None
            else self.integer_tolerance
        )

    def __call__(self, stored: Array) -> tuple[Array, Array | None]:
        """Decode stored values of any shape.

        Returns
        -------
        values : float, in the shape of ``stored``
            In physical units. The missing ones are not replaced.
        missing : bool, in the shape of ``stored``, or None
            Where a value is missing. None if no value is.
        """
        values = self.numbers(stored)
        if not values.size or self.accepts_range(float(values.min()), float(values.max())):
            return values, None
        missing = np.logical_or(*self.invalid_masks(values))
        return values, missing if missing.any() else None


def limited_by_component(variable: xr.Variable) -> xr.Variable:
    """Apply the valid ranges that ISTP's attributes give to each component of a vector.

    A `Cleaner` knows only the widest limits of all components. So a value that breaks only its own
    component's limits is replaced by a number beyond the widest, which the cleaner then masks and
    counts like any other. A variable without such ranges is returned as it is.
    """
    if variable.ndim < 2 or not conventions.declares_validity(variable):
        return variable
    cleaner = Cleaner.of("", variable)
    lows, highs = conventions.declared_limits(variable, Packing.of(variable))
    component_count = max(len(lows), len(highs))
    counts_agree = {len(lows), len(highs)} <= {1, component_count}
    dims = [dim for dim in variable.dims if variable.sizes[dim] == component_count]
    if component_count == 1 or not counts_agree or not dims or cleaner.packing:
        return variable

    declared_dim = variable.attrs.get("DEPEND_1")  # ISTP's name for the components' dimension
    dim = declared_dim if isinstance(declared_dim, str) and declared_dim in dims else dims[-1]
    low = xr.Variable(dim, np.broadcast_to(lows, component_count))
    high = xr.Variable(dim, np.broadcast_to(highs, component_count))
    low = low - _RELATIVE_ROUNDING * abs(low)
    high = high + _RELATIVE_ROUNDING * abs(high)
    needs_replacing = (variable < low) | (variable > high)
    needs_replacing &= (variable >= cleaner.low) & (variable <= cleaner.high)

    replacement = _number_beyond_limits(cleaner)
    replaced = xr.where(needs_replacing, replacement, variable.astype(np.float64))
    data = replaced.transpose(*variable.dims).data
    return xr.Variable(variable.dims, data, variable.attrs, variable.encoding)


def _number_beyond_limits(cleaner: Cleaner) -> float:
    """Return a finite number that is well outside a cleaner's valid range, or NaN if none is."""
    above = cleaner.high + abs(cleaner.high) + 1
    below = cleaner.low - abs(cleaner.low) - 1
    if math.isfinite(above):
        return above
    return below if math.isfinite(below) else math.nan
