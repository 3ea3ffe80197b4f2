"""Notice errors that were taken as forecast − observed."""

from collections.abc import Collection, Hashable

import numpy as np
import xarray as xr

from xar_uq._arguments.arrays import Errors
from xar_uq._base.errors import warn
from xar_uq._chunks.windows import windows
from xar_uq._roles.criteria import sounds_like
from xar_uq._roles.role import Role
from xar_uq._values.categories import with_nan
from xar_uq._values.cleaning import Cleaner
from xar_uq._values.unwrapping import unwrapped

_POINTS = 64
ROUNDED = 0.1  # of the usual error: by how much the columns of a text file may miss it


def terms_of(ds: xr.Dataset, errors: Errors) -> tuple[Hashable, ...]:
    """The two variables whose difference the errors are, if the Dataset has them."""
    candidates = {
        name: unwrapped(variable)
        for name, variable in ds.variables.items()
        if name not in (*errors.names, *ds.dims) and variable.dtype.kind in "fiuM"
        if variable.ndim and set(variable.dims) <= set(errors.array.dims)
    }
    if errors.operands or len(candidates) < 2:
        return errors.operands
    stored, *others = next(windows([errors.array.variable, *candidates.values()]))
    seen = with_nan(errors.cleaner, stored).ravel()
    telling = np.flatnonzero(np.isfinite(seen) & (seen != 0))
    if (telling := telling[:: 1 + telling.size // _POINTS]).size < 8:
        return ()
    cleaners = (Cleaner.of(str(name), variable) for name, variable in candidates.items())
    table = np.array([with_nan(c, v.flat[telling]) for c, v in zip(cleaners, others, strict=True)])
    slack, names = ROUNDED * np.median(np.abs(seen[telling])), list(candidates)
    shares = np.array(
        [(np.abs(row - table - seen[telling]) <= slack).mean(axis=1) for row in table]
    )
    first, second = np.unravel_index(shares.argmax(), shares.shape)
    return (names[first], names[second]) if shares.max() > 0.8 else ()


def warn_if_reversed(terms: Collection[Hashable], forecasts: Collection[Hashable]) -> None:
    """``forecasts`` are names that are known to be the forecast's. Failing those, names hint."""
    if not terms:
        return
    first, second = terms
    first_says, second_says = (_says(name) for name in terms)
    if (
        second not in forecasts
        and first_says < 1
        and (first in forecasts or first_says < second_says)
    ):
        warn(
            f"The errors are {first} − {second}, which seems to be forecast − observed. Their sign "
            "must be the other way, or the centre and skew are mirrored, and a report will not "
            f"show it. Fit and verify with {second} − {first}; if {second!r} is the forecast, say "
            f"so with forecast={second!r}."
        )


def _says(name: Hashable) -> int:
    """1 for an observation's name, and −1 for a forecast's."""
    return sounds_like(name, Role.OBSERVED) - sounds_like(name, Role.FORECAST)
