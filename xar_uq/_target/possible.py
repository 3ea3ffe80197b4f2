"""The values that a quantity can take, and what becomes of an observation that it cannot."""

import math
from collections.abc import Hashable, Sequence
from typing import NamedTuple

import numpy as np

from xar_uq._base.arrays import Array
from xar_uq._base.errors import warn
from xar_uq._maths.distributions.bounds import ROUNDING, Bounds
from xar_uq._maths.distributions.transforms import Transform
from xar_uq._target.faulty import has_nines


class PossibleValues(NamedTuple):
    """Everything is in the observation's units."""

    bounds: Bounds = Bounds()
    is_reached: Sequence[bool] = (True, True)  # by observations, at the low and the high bound
    slack: float = 0.0  # beyond a bound by no more than this, an observation was only rounded
    fills: Sequence[float] = ()  # values that stood for "missing" in training
    usual: Bounds = Bounds()  # a value such as 9999 that lies beyond these is a fill too

    @property
    def reached(self) -> Bounds:
        """The bounds that have a probability of their own."""
        return self._those(reached=True)

    @property
    def unreached(self) -> Bounds:
        return self._those(reached=False)

    def screen(self, name: Hashable, transform: Transform | None, values: Array) -> Array:
        """Leave out fills and what no transform can take; put the rest within the bounds."""
        values = self._without_fills(name, values)
        inside = self.bounds.clip(values)
        slack = self.slack + 4 * ROUNDING * np.abs(inside) + 1e-300
        is_beyond = np.abs(values - inside) > slack
        if transform and not math.isfinite(transform.domain.high):
            is_negative = (values < 0) & (is_beyond | (inside < 0))
            if is_negative.any():
                warn(
                    f"{name!r} has the value {values[is_negative].min():.6g}, which cannot be "
                    f"under transform={transform.name!r}. Negative observations are taken as "
                    "missing."
                )
                inside, is_beyond = np.where(is_negative, np.nan, inside), is_beyond & ~is_negative
        if is_beyond.any():
            warn(
                f"{name!r} has the value {values[is_beyond][0]:.6g}, beyond the model's bounds "
                f"({self.bounds.low:g}, {self.bounds.high:g}). Such observations are taken to be "
                "on the bound. Mask them if they are wrong, or refit with other bounds=."
            )
        return inside

    def _those(self, *, reached: bool) -> Bounds:
        ends = zip(self.bounds, self.is_reached, Bounds(), strict=True)
        return Bounds(*(end if is_reached == reached else free for end, is_reached, free in ends))

    def _without_fills(self, name: Hashable, values: Array) -> Array:
        unusual = np.unique(values[(values < self.usual.low) | (values > self.usual.high)])
        is_fill = np.isin(values, [*self.fills, *filter(has_nines, unusual.tolist())])
        if is_fill.any():
            warn(
                f"{name!r} holds {values[is_fill][0]:.10g}, which seems to stand for a missing "
                "value, and is taken as one."
            )
            return np.where(is_fill, np.nan, values)
        return values
