"""The values that the observed quantity can take, and what becomes of an observation outside them.

A fitted model keeps this description, and screens every later observation by it before scoring
or updating. A *fill value* is a number that stands for "missing", such as −999.
"""

import math
from collections.abc import Hashable, Sequence
from typing import NamedTuple

import numpy as np

from xar_uq._base.arrays import Array
from xar_uq._base.errors import warn
from xar_uq._maths.distributions.bounds import FLOAT32_TOLERANCE, Bounds
from xar_uq._maths.distributions.transforms import Transform
from xar_uq._target.faulty import is_large_fill


class PossibleValues(NamedTuple):
    """The bounds and fill values of the observations, all in their own units.

    Attributes
    ----------
    bounds
        The least and the greatest possible value. Either may be infinite.
    is_reached
        Whether training observations lay on the low bound, and on the high one.
    slack
        An observation that is beyond a bound by no more than this was only rounded.
    fills
        The fill values that were found in training.
    usual
        A value such as 9999 that lies outside this range is a fill value too.
    """

    bounds: Bounds = Bounds()
    is_reached: Sequence[bool] = (True, True)
    slack: float = 0.0
    fills: Sequence[float] = ()
    usual: Bounds = Bounds()

    @property
    def reached(self) -> Bounds:
        """The bounds that observations reach, which are point masses. Any other end is infinite."""
        return self._select_bounds(reached=True)

    @property
    def unreached(self) -> Bounds:
        """The bounds that no observation reaches. Any other end is infinite."""
        return self._select_bounds(reached=False)

    def screen(self, name: Hashable, transform: Transform | None, values: Array) -> Array:
        """Mask the observations that cannot be right, clip the rest to the bounds, and warn.

        Parameters
        ----------
        name
            The observations' variable, for the warnings.
        transform
            The model's. Under a root or a logarithm, negative values become NaN, as fills do.
        values : (point,)
            In the observations' units.
        """
        values = self._without_fills(name, values)
        clipped = self.bounds.clip(values)
        tolerance = self.slack + 4 * FLOAT32_TOLERANCE * np.abs(clipped) + 1e-300
        is_beyond = np.abs(values - clipped) > tolerance
        if transform and not math.isfinite(transform.domain.high):
            # A value that was only rounded to below a bound at zero does not count.
            is_negative = (values < 0) & (is_beyond | (clipped < 0))
            if is_negative.any():
                warn(
                    f"{name!r} has the value {values[is_negative].min():.6g}, which cannot be "
                    f"under transform={transform.name!r}. Negative observations are taken as "
                    "missing."
                )
                clipped = np.where(is_negative, np.nan, clipped)
                is_beyond = is_beyond & ~is_negative
        if is_beyond.any():
            warn(
                f"{name!r} has the value {values[is_beyond][0]:.6g}, beyond the model's bounds "
                f"({self.bounds.low:g}, {self.bounds.high:g}). Such observations are taken to be "
                "on the bound. Mask them if they are wrong, or refit with other bounds=."
            )
        return clipped

    def _select_bounds(self, *, reached: bool) -> Bounds:
        """Keep the bounds that are reached, or those that are not, and make the others infinite."""
        is_low_reached, is_high_reached = self.is_reached
        low = self.bounds.low if is_low_reached == reached else -math.inf
        high = self.bounds.high if is_high_reached == reached else math.inf
        return Bounds(low, high)

    def _without_fills(self, name: Hashable, values: Array) -> Array:
        """Replace the fill values among (point,) observations by NaN, with a warning."""
        unusual = np.unique(values[(values < self.usual.low) | (values > self.usual.high)])
        new_fills = [value for value in unusual.tolist() if is_large_fill(value)]
        is_fill = np.isin(values, [*self.fills, *new_fills])
        if is_fill.any():
            warn(
                f"{name!r} holds {values[is_fill][0]:.10g}, which seems to stand for a missing "
                "value, and is taken as one."
            )
            return np.where(is_fill, np.nan, values)
        return values
