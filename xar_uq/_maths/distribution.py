"""The forecast distribution at each of some points, on plain arrays that broadcast together."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import NamedTuple, Self

import numpy as np
import scipy

from xar_uq._base.arrays import Array
from xar_uq._maths.shapes import AXES, Blend, Shape
from xar_uq._maths.ties import Ties

_ROUNDING = 2.4e-7  # of float32, in which data often come


class Parameters(NamedTuple):
    """What may differ from point to point in the errors' distribution."""

    centre: Array | float = 0.0
    sigma: Array | float = 1.0
    tie_chance: Array | float = 0.0
    gap_variance: Array | float = 0.0  # the part of σ² that is owed to missing inputs
    freshness: Array | float = 0.0  # from 0 with no recent errors, to 1 with the usual amount


@dataclass(frozen=True, eq=False)
class Distribution:
    """mu + σ·z, where z has the point's own shape."""

    shape: Shape
    blend: Blend
    mu: Array | float
    sigma: Array | float

    def with_sigma(self, sigma: Array | float) -> Self:
        return replace(self, sigma=sigma)

    def quantile(self, level: Array) -> Array:
        z = self.shape.from_normal(scipy.special.ndtri(level), self.blend)
        return np.asarray(self.mu + self.sigma * z)

    def cdf(self, value: Array) -> Array:
        """The probability of the value or less."""
        return np.asarray(scipy.special.ndtr(self._normal(value)))

    def exceedance(self, value: Array) -> Array:
        return np.asarray(scipy.special.ndtr(-self._normal(value)))

    def crps(self, observed: Array) -> Array:
        z = (observed - self.mu) / self.sigma
        return np.asarray(self.sigma * self.shape.crps(z, self.blend))

    def normal_score(self, observed: Array, uniform: Array | float) -> Array:
        """Standard normal if the forecast is right. ``uniform`` spreads ties over their step."""
        return self._normal(observed)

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
        """The least value whose `cdf` reaches the level."""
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

    def cdf(self, value: Array) -> Array:
        reach = value + self._slack(value)
        tied = sum(mass * (tie <= reach) for tie, mass in self._masses())
        return np.minimum((1 - self.chance) * super().cdf(value) + tied, 1)

    def exceedance(self, value: Array) -> Array:
        reach = value + self._slack(value)
        tied = sum(mass * (tie > reach) for tie, mass in self._masses())
        return np.minimum((1 - self.chance) * super().exceedance(value) + tied, 1)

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
        return np.where(below < above, 1, -1) * scipy.special.ndtri(np.minimum(below, above))

    def _masses(self) -> Iterator[tuple[Array, Array]]:
        """Each tied value in increasing order, with its probability."""
        for values, shares in zip(self.ties.values.T, self.ties.shares.T, strict=True):
            yield self.forecast + values[self.groups], self.chance * shares[self.groups]

    def _slack(self, value: Array) -> Array:
        """How far rounding may have moved a value off a tie."""
        spread = self.sigma * self.shape.half_mean_difference(self.blend)
        return np.minimum(_ROUNDING * (np.abs(value) + np.abs(self.forecast)), 1e-3 * spread)


@dataclass(frozen=True, eq=False)
class Family:
    """What the distributions of a model have in common."""

    shape: Shape
    ties: Ties | None = None

    def at(self, groups: Array, forecast: Array | float, parameters: Parameters) -> Distribution:
        """The distribution of a deterministic forecast plus its error."""
        mu, sigma = forecast + parameters.centre, parameters.sigma
        blend = self.shape.blend(groups, [getattr(parameters, axis) for axis in AXES])
        if self.ties is None:
            return Distribution(self.shape, blend, mu, sigma)
        return WithTies(
            self.shape, blend, mu, sigma, self.ties, groups, forecast, parameters.tie_chance
        )
