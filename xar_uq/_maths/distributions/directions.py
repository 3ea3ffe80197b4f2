"""Quantities that come round, as a wind's direction does."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from xar_uq._base.arrays import Array
from xar_uq._maths.distributions.distribution import Distribution

_TURNS = range(-2, 3)  # summed around the centre's; errors of over half a turn are never learned


def wrapped(differences: Array, period: float | None) -> Array:
    """Differences of directions, taken the shorter way round."""
    return differences - period * np.round(differences / period) if period else differences


class Circle(NamedTuple):
    """The range in which directions are given. ``start`` is None if they never reach its seam."""

    period: float
    start: float | None

    def within(self, values: Array) -> Array:
        if self.start is None:
            return values
        with np.errstate(invalid="ignore"):
            inside = self.start + (values - self.start) % self.period % self.period
        return np.where(np.isinf(values), values, inside)


@dataclass(frozen=True, eq=False)
class Circular(Distribution):
    """Another distribution, wound round a circle. Its quantiles run from opposite its centre."""

    inner: Distribution
    turn: Circle
    mu: Array | float

    def quantile(self, level: Array) -> Array:
        return self.turn.within(self.inner.quantile(level))

    def from_normal(self, normal: Array) -> Array:
        return self.turn.within(self.inner.from_normal(normal))

    def cdf(self, value: Array) -> Array:
        """The probability of the arc from the start of the range to the value."""
        period, start = self.turn
        if start is None:
            return self.inner.cdf(value)
        arc = np.where(value == start + period, period, self.turn.within(value) - start)
        seam = start + period * np.floor((self.mu - start) / period)
        seams = [np.asarray(seam + turn * period) for turn in _TURNS]
        ends = (self.inner.cdf(s + arc.clip(-1, period)) for s in seams)
        total = sum(ends) - sum(self.inner.cdf(s - 1e-6 * period) for s in seams)
        return np.asarray(np.clip(total, 0, 1))

    def pdf(self, value: Array) -> Array:
        """The sum over the turns on which a direction may be reached."""
        period, start = self.turn
        if start is None:
            return self.inner.pdf(value)
        is_finite = ~np.isinf(value)
        nearest = self._nearest(np.where(is_finite, value, 0))
        return np.asarray(sum(self.inner.pdf(nearest + t * period) for t in _TURNS) * is_finite)

    def crps(self, observed: Array) -> Array:
        return self.inner.crps(self._nearest(observed))

    def mean(self) -> Array:
        return self.turn.within(self.inner.mean())

    def std(self) -> Array:
        return self.inner.std()

    def normal_score(self, observed: Array, uniform: Array | float) -> Array:
        return self.inner.normal_score(self._nearest(observed), uniform)

    def _nearest(self, values: Array) -> Array:
        return self.mu + wrapped(values - self.mu, self.turn.period)
