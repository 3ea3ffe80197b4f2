"""Notice observations that pile up on their least or greatest value, as dry days do."""

from collections.abc import Hashable, Iterator

import numpy as np
import xarray as xr

from xar_uq._base.arrays import Array
from xar_uq._maths.bounds import ROUNDING
from xar_uq._maths.extremes import WILD_ROWS
from xar_uq._samples.arguments import Errors
from xar_uq._samples.chunks.windows import windows
from xar_uq._samples.values.categories import with_nan
from xar_uq._samples.values.cleaning import Cleaner
from xar_uq._samples.values.kinds import kind_of
from xar_uq._samples.values.unwrapping import unwrapped

_LEAST_SHARE, _MOST_CANDIDATES = 0.02, 24


def remark(ds: xr.Dataset, errors: Errors, forecast: Hashable) -> str | None:
    """A sentence of advice, from a few thousand points. An unknown forecast is sought."""
    candidates = dict(_candidates(ds, errors, forecast))
    if not candidates:
        return None
    stored, *others = next(windows([errors.array.variable, *candidates.values()]))
    values = with_nan(errors.cleaner, stored)
    for (name, variable), other in zip(candidates.items(), others, strict=True):
        forecasts = with_nan(Cleaner.of(str(name), variable), other)
        known = np.isfinite(forecasts + values)
        low, high = (_pile(side * forecasts[known], side * values[known]) for side in (1, -1))
        if low or high:
            ends = f"{low[0]:g}" if low else None, f"{0 - high[0]:g}" if high else None
            share = sum(pile[1] for pile in (low, high) if pile)
            where = " or ".join(["least"] * bool(low) + ["greatest"] * bool(high))
            return (
                f"{share:.0%} of observations equal their {where} value. If that is a bound, fit "
                f"with forecast={name!r}, bounds=({ends[0]}, {ends[1]})."
            )
    return None


def _candidates(
    ds: xr.Dataset, errors: Errors, forecast: Hashable
) -> Iterator[tuple[Hashable, xr.Variable]]:
    # The errors are in the Dataset's label order already.
    names = [forecast] if forecast in ds.variables else list(ds.data_vars)[:_MOST_CANDIDATES]
    for name in names:
        variable = ds.variables[name]
        if name not in errors.names and set(variable.dims) <= set(errors.array.dims):
            variable = unwrapped(variable)
            if variable.dtype != object and kind_of(variable) == "number":
                yield name, variable


def _pile(forecasts: Array, errors: Array) -> tuple[float, float] | None:
    """The least observation, and the share on it, if forecasts of several sizes led there."""
    if not errors.size:
        return None
    observed, slack = forecasts + errors, 2 * ROUNDING * (np.abs(forecasts) + np.abs(errors))
    piled = observed - slack <= (observed + slack).min()
    enough = piled.sum() > max(WILD_ROWS, _LEAST_SHARE * piled.size)
    if not enough or piled.all() or not np.ptp(forecasts[piled]):
        return None
    least = float(np.median(observed[piled]))
    return (least if abs(least) > slack[piled].max() else 0.0), float(piled.mean())
