"""Forecasts of a direction, such as the wind's, as a wrapped distribution.

Errors are taken the shorter way round the circle, and are modelled on a line. As the last step of a
forecast, that distribution is wound round the circle, as the wrapped normal distribution is (Mardia
and Jupp, 2000). Directions and their period share one unit, such as degrees.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from xar_uq._base.arrays import Array
from xar_uq._maths.distributions.distribution import Distribution

# The turns about the centre over which probability is summed. So few are enough, since errors of
# over half a turn are never learned.
_TURNS = range(-2, 3)


def wrapped(differences: Array, period: float | None) -> Array:
    """Take differences of directions (of any shape) the shorter way round, within ±period/2.

    Without a period the quantity is no direction, and the differences are unchanged.
    """
    if not period:
        return differences
    return differences - period * np.round(differences / period)


class Circle(NamedTuple):
    """The range in which directions are given, such as 0° to 360°.

    Attributes
    ----------
    period
        One whole turn.
    start
        The low end of the range, where its two ends meet in a *seam*. None if the directions never
        come near the seam, and so need no wrapping.
    """

    period: float
    start: float | None

    def within(self, values: Array) -> Array:
        """Add whole turns to bring directions (of any shape) into the range. Infinities stay."""
        if self.start is None:
            return values
        with np.errstate(invalid="ignore"):
            # The remainder of a tiny negative number rounds to the period, so it is taken twice.
            inside = self.start + (values - self.start) % self.period % self.period
        return np.where(np.isinf(values), values, inside)


@dataclass(frozen=True, eq=False)
class Circular(Distribution):
    """A distribution on a line, wound round a circle.

    Quantiles run from the direction opposite the centre, so an interval may cross the seam.

    Attributes
    ----------
    inner
        The distribution on the line.
    circle
        The range in which directions are given.
    mu
        The centre of ``inner`` at each point.
    """

    inner: Distribution
    circle: Circle
    mu: Array | float

    def quantile(self, level: Array) -> Array:
        return self.circle.within(self.inner.quantile(level))

    def from_normal(self, normal: Array) -> Array:
        return self.circle.within(self.inner.from_normal(normal))

    def cdf(self, value: Array) -> Array:
        """Return the probability of the arc from the start of the range to the value."""
        period, start = self.circle
        if start is None:
            return self.inner.cdf(value)
        is_whole_turn = value == start + period
        arc = np.where(is_whole_turn, period, self.circle.within(value) - start)
        arc = arc.clip(-1, period)  # for infinite values

        # On the line, the arc recurs after every seam.
        seam_below_centre = start + period * np.floor((self.mu - start) / period)
        seams = [np.asarray(seam_below_centre + turn * period) for turn in _TURNS]
        up_to_ends = sum(self.inner.cdf(seam + arc) for seam in seams)
        # A point mass on the seam itself belongs to the arc.
        below_seams = sum(self.inner.cdf(seam - 1e-6 * period) for seam in seams)
        return np.asarray(np.clip(up_to_ends - below_seams, 0, 1))

    def pdf(self, value: Array) -> Array:
        """Sum the inner density over the turns on which a direction may be reached."""
        period, start = self.circle
        if start is None:
            return self.inner.pdf(value)
        is_finite = ~np.isinf(value)
        nearest = self._nearest_to_centre(np.where(is_finite, value, 0))
        density = sum(self.inner.pdf(nearest + turn * period) for turn in _TURNS)
        return np.asarray(density * is_finite)

    def crps(self, observed: Array) -> Array:
        return self.inner.crps(self._nearest_to_centre(observed))

    def mean(self) -> Array:
        return self.circle.within(self.inner.mean())

    def std(self) -> Array:
        return self.inner.std()

    def normal_score(self, observed: Array, uniform: Array | float) -> Array:
        return self.inner.normal_score(self._nearest_to_centre(observed), uniform)

    def _nearest_to_centre(self, values: Array) -> Array:
        """Add whole turns to bring each direction within half a turn of its point's centre."""
        return self.mu + wrapped(values - self.mu, self.circle.period)
