"""The forecast distribution at each of some points, on plain arrays that broadcast together."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import scipy

from xar_uq._base.arrays import Array
from xar_uq._maths.distributions.bounds import ROUNDING
from xar_uq._maths.distributions.law import Law, score_between
from xar_uq._maths.distributions.shapes import Blend, Shape
from xar_uq._maths.distributions.ties import Ties


class Parameters(NamedTuple):
    """What may differ from point to point in the errors' distribution."""

    centre: Array | float = 0.0
    sigma: Array | float = 1.0
    tie_chance: Array | float = 0.0
    gap_variance: Array | float = 0.0  # the part of σ² that is owed to missing inputs
    local_shift: Array | float = 0.0  # the part of the centre that is the series' own
    freshness: Array | float = 0.0  # from 0 with no recent errors, to 1 with the usual amount
    skew: Array | float = 0.0  # positions from 0 to 1 in a varying shape
    tails: Array | float = 0.0


@dataclass(frozen=True, eq=False)
class Distribution(Law):
    """mu + σ·z, where z has the point's own shape."""

    shape: Shape
    blend: Blend
    mu: Array | float
    sigma: Array | float

    def quantile(self, level: Array) -> Array:
        return self._value(scipy.special.ndtri(level))

    def from_normal(self, normal: Array) -> Array:
        return self._value(normal)

    def cdf(self, value: Array) -> Array:
        return np.asarray(scipy.special.ndtr(self._normal(value)))

    def exceedance(self, value: Array) -> Array:
        return np.asarray(scipy.special.ndtr(-self._normal(value)))

    def pdf(self, value: Array) -> Array:
        return np.asarray(self.shape.pdf((value - self.mu) / self.sigma, self.blend) / self.sigma)

    def crps(self, observed: Array) -> Array:
        z = (observed - self.mu) / self.sigma
        return np.asarray(self.sigma * self.shape.crps(z, self.blend))

    def normal_score(self, observed: Array, uniform: Array | float) -> Array:
        return self._normal(observed)

    def squared_cdf_integral(self, value: Array) -> Array:
        """∫ F² from −∞ to the value."""
        z = (value - self.mu) / self.sigma
        return np.asarray(self.sigma * self.shape.squared_cdf_integral(z, self.blend))

    def _value(self, normal: Array) -> Array:
        return np.asarray(self.mu + self.sigma * self.shape.from_normal(normal, self.blend))

    def _normal(self, value: Array) -> Array:
        return self.shape.to_normal((value - self.mu) / self.sigma, self.blend)


@dataclass(frozen=True, eq=False)
class WithTies(Distribution):
    """With the probability ``chance``, the deterministic forecast plus one of the tied errors."""

    ties: Ties
    groups: Array
    forecast: Array | float
    chance: Array | float

    def quantile(self, level: Array) -> Array:
        passed: Array | float = 0.0  # the probability of the ties below the result
        result = np.array(np.nan)
        for tie, mass in self._masses():
            start = (1 - self.chance) * super().cdf(tie) + passed
            beyond = level > start + mass
            result = np.where(np.isnan(result) & (level > start) & ~beyond, tie, result)
            passed = passed + mass * beyond
        rest = np.clip((level - passed) / (1 - self.chance), 0, 1)
        rest = np.where(level == 1, 1, rest)  # whatever the rounding
        return np.where(np.isnan(result), super().quantile(rest), result)

    def from_normal(self, normal: Array) -> Array:
        return Law.from_normal(self, normal)

    def cdf(self, value: Array) -> Array:
        reach = value + self._slack(value)
        tied = sum(mass * (tie <= reach) for tie, mass in self._masses())
        return np.minimum((1 - self.chance) * super().cdf(value) + tied, 1)

    def exceedance(self, value: Array) -> Array:
        reach = value + self._slack(value)
        tied = sum(mass * (tie > reach) for tie, mass in self._masses())
        return np.minimum((1 - self.chance) * super().exceedance(value) + tied, 1)

    def pdf(self, value: Array) -> Array:
        return np.asarray((1 - self.chance) * super().pdf(value))

    def crps(self, observed: Array) -> Array:
        """E|X − y| − ½ E|X − X′|, term by term over the ties and the rest."""
        rest, half = 1 - self.chance, self.sigma * self.shape.half_mean_difference(self.blend)
        total = rest * (super().crps(observed) + half) - rest**2 * half
        passed: Array | float = 0.0
        for tie, mass in self._masses():
            total = total + mass * (np.abs(tie - observed) - rest * (super().crps(tie) + half))
            # Each tie is the larger of a pair with those before it, and the smaller with the rest.
            total = total - mass * (tie - self.forecast) * (2 * passed + mass - self.chance)
            passed = passed + mass
        return np.asarray(total)

    def normal_score(self, observed: Array, uniform: Array | float) -> Array:
        slack = self._slack(observed)
        step = sum(mass * (np.abs(tie - observed) <= slack) for tie, mass in self._masses())
        below = self.cdf(observed) - uniform * step
        above = self.exceedance(observed) + uniform * step
        return score_between(below, above)

    def squared_cdf_integral(self, value: Array) -> Array:
        """The square of the rest's CDF, its product with each tie's step, and the steps' own."""
        rest, crps = 1 - self.chance, super().crps(value)
        total = rest**2 * super().squared_cdf_integral(value)
        passed: Array | float = 0.0
        for tie, mass in self._masses():
            # The slope of CRPS is 2F − 1, so twice ∫ F is the rise in CRPS plus the distance.
            doubled = crps - super().crps(tie) + value - tie
            beyond = rest * doubled + (2 * passed + mass) * (value - tie)
            total, passed = total + mass * beyond * (value > tie), passed + mass
        return np.asarray(total)

    def atoms(self) -> Iterator[tuple[Array, Array]]:
        for tie, mass in self._masses():
            reached = self.cdf(tie)
            yield np.maximum(reached - mass, 0), reached

    def _masses(self) -> Iterator[tuple[Array, Array]]:
        """Each tied value in increasing order, with its probability."""
        for values, shares in zip(self.ties.values.T, self.ties.shares.T, strict=True):
            yield self.forecast + values[self.groups], self.chance * shares[self.groups]

    def _slack(self, value: Array) -> Array:
        """How far rounding may have moved a value off a tie."""
        spread = self.sigma * self.shape.half_mean_difference(self.blend)
        return np.minimum(ROUNDING * (np.abs(value) + np.abs(self.forecast)), 1e-3 * spread)
