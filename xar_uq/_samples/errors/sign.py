"""Warn of errors that were taken as forecast − observed, which is the wrong way round.

The sign makes no difference to σ, but mirrors a learned bias or skew. So a fit looks in the Dataset
for the two variables whose difference the errors are, which are called their *terms*, and judges
by the terms' names which is the forecast.
"""

from collections.abc import Collection, Hashable

import numpy as np
import xarray as xr

from xar_uq._arguments.arrays import Errors
from xar_uq._base.errors import warn
from xar_uq._chunks.windows import sample_windows
from xar_uq._roles.criteria import name_suggests
from xar_uq._roles.role import Role
from xar_uq._values.categories import with_nan
from xar_uq._values.cleaning import Cleaner
from xar_uq._values.unwrapping import unwrapped

# By how much the difference of a text file's rounded columns may miss an error, as a share of the
# errors' median size.
TEXT_ROUNDING_SHARE = 0.1

_MAX_POINTS = 64  # at which every pair of variables is tried
_MIN_POINTS = 8
_MIN_MATCHING_SHARE = 0.8  # of those points, at which a pair must give the errors


def find_error_terms(ds: xr.Dataset, errors: Errors) -> tuple[Hashable, ...]:
    """Name the variables (a, b) for which errors = a − b, or return () if there are none."""
    candidates = {
        name: unwrapped(variable)
        for name, variable in ds.variables.items()
        if name not in (*errors.names, *ds.dims) and variable.dtype.kind in "fiuM"
        if variable.ndim and set(variable.dims) <= set(errors.array.dims)
    }
    if errors.operands or len(candidates) < 2:
        return errors.operands

    stored_errors, *stored_candidates = next(
        sample_windows([errors.array.variable, *candidates.values()])
    )
    error_values = with_nan(errors.cleaner, stored_errors).ravel()
    # An error of zero would match any variable minus itself.
    points = np.flatnonzero(np.isfinite(error_values) & (error_values != 0))
    points = points[:: 1 + points.size // _MAX_POINTS]
    if points.size < _MIN_POINTS:
        return ()
    error_values = error_values[points]
    candidate_values = np.array(  # (candidate, point)
        [
            with_nan(Cleaner.of(str(name), variable), stored.flat[points])
            for (name, variable), stored in zip(candidates.items(), stored_candidates, strict=True)
        ]
    )

    tolerance = TEXT_ROUNDING_SHARE * np.median(np.abs(error_values))
    matching_shares = np.array(  # (first term, second term)
        [
            (np.abs(first_term - candidate_values - error_values) <= tolerance).mean(axis=1)
            for first_term in candidate_values
        ]
    )
    first, second = np.unravel_index(matching_shares.argmax(), matching_shares.shape)
    names = list(candidates)
    return (names[first], names[second]) if matching_shares.max() > _MIN_MATCHING_SHARE else ()


def warn_if_reversed(terms: Collection[Hashable], forecasts: Collection[Hashable]) -> None:
    """Warn if the first of the errors' two terms seems to be the forecast.

    Parameters
    ----------
    terms
        The names (a, b) for which errors = a − b, or nothing if they are not known.
    forecasts
        Names that are known to be the forecast's. Failing those, the terms' own names decide.
    """
    if not terms:
        return
    first, second = terms
    first_hint = _observation_hint(first)
    second_hint = _observation_hint(second)
    seems_right = second in forecasts or first_hint == 1
    seems_reversed = first in forecasts or first_hint < second_hint
    if seems_reversed and not seems_right:
        warn(
            f"The errors are {first} − {second}, which seems to be forecast − observed. Their sign "
            "must be the other way, or the centre and skew are mirrored, and a report will not "
            f"show it. Fit and verify with {second} − {first}; if {second!r} is the forecast, say "
            f"so with forecast={second!r}."
        )


def _observation_hint(name: Hashable) -> int:
    """1 if a name sounds like an observation's, −1 if like a forecast's, and 0 if it is unclear."""
    return name_suggests(name, Role.OBSERVED) - name_suggests(name, Role.FORECAST)
