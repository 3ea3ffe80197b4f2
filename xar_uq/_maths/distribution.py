"""The forecast distribution at each of some points, on plain arrays that broadcast together."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import NamedTuple, Self

import numpy as np
import scipy

from xar_uq._base.arrays import Array
from xar_uq._maths.bounds import ROUNDING, Bounds, normal_beyond
from xar_uq._maths.shapes import AXES, Blend, Shape
from xar_uq._maths.ties import Ties


class Parameters(NamedTuple):
    """What may differ from point to point in the errors' distribution."""

    centre: Array | float = 0.0
    sigma: Array | float = 1.0
    tie_chance: Array | float = 0.0
    gap_variance: Array | float = 0.0  # the part of σ² that is owed to missing inputs
    freshness: Array | float = 0.0  # from 0 with no recent errors, to 1 with the usual amount
    skew: Array | float = 0.0  # positions from 0 to 1 in a varying shape
    tails: Array | float = 0.0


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
        return self._value(scipy.special.ndtri(level))

    def from_normal(self, normal: Array) -> Array:
        """The quantile at the level of a standard normal score."""
        return self._value(normal)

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

    def squared_cdf_integral(self, value: Array) -> Array:
        """∫ F² from −∞ to the value."""
        z = (value - self.mu) / self.sigma
        return np.asarray(self.sigma * self.shape.squared_cdf_integral(z, self.blend))

    def steps(self) -> Iterator[tuple[Array, Array]]:
        """The CDF just below and at each value that has a probability of its own."""
        return iter(())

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

    def from_normal(self, normal: Array) -> Array:
        return self.quantile(scipy.special.ndtr(normal.astype(float)))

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

    def steps(self) -> Iterator[tuple[Array, Array]]:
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


@dataclass(frozen=True, eq=False)
class Bounded:
    """A latent distribution whose probability beyond a bound sits on that bound."""

    latent: Distribution
    bounds: Bounds

    def with_sigma(self, sigma: Array | float) -> Self:
        return replace(self, latent=self.latent.with_sigma(sigma))

    def quantile(self, level: Array) -> Array:
        return self.bounds.clip(self.latent.quantile(level))

    def from_normal(self, normal: Array) -> Array:
        return self.bounds.clip(self.latent.from_normal(normal))

    def cdf(self, value: Array) -> Array:
        return self._held(self.latent.cdf(self.bounds.clip(value)), value, 0, 1)

    def exceedance(self, value: Array) -> Array:
        return self._held(self.latent.exceedance(self.bounds.clip(value)), value, 1, 0)

    def at_bound(self, side: Array) -> Array:
        """The probability of the low bound (−1) or the high one (1)."""
        low, high = map(np.asarray, self.bounds)
        return np.where(side < 0, self.latent.cdf(low), self.latent.exceedance(high))

    def crps(self, observed: Array) -> Array:
        """The latent CRPS, less ∫ F² below the low bound and ∫ (1 − F)² above the high one."""
        inside, latent = self.bounds.clip(observed), self.latent
        total = latent.crps(inside) + np.abs(observed - inside)
        low, high = map(np.asarray, self.bounds)
        if np.isfinite(low).any():
            total -= latent.squared_cdf_integral(low)
        if np.isfinite(high).any():  # a distant bound takes nothing but rounding
            near = latent.exceedance(high) > 1e-12
            total -= np.where(near, latent.crps(high) - latent.squared_cdf_integral(high), 0)
        return np.asarray(np.maximum(total, 0))

    def normal_score(self, observed: Array, uniform: Array | float) -> Array:
        """An observation on a bound is spread evenly over that bound's probability."""
        sides = self.bounds.sides(observed)
        # The whole of a tie that falls on a bound belongs to it.
        normal = self.latent.normal_score(observed, np.where(sides, sides > 0, uniform))
        return normal_beyond(normal, np.broadcast_to(sides, normal.shape), uniform)

    def steps(self) -> Iterator[tuple[Array, Array]]:
        low, high = (self.latent.cdf(np.asarray(bound)) for bound in self.bounds)
        yield from ((0 * low, low), (high, 1 + 0 * high))
        for below, reached in self.latent.steps():
            yield below.clip(low, high), reached.clip(low, high)

    def _held(self, inside: Array, value: Array, below: int, above: int) -> Array:
        low, high = (b - ROUNDING * np.abs(np.nan_to_num(b)) for b in self.bounds)
        held = np.where(value < low, below, np.where(value >= high, above, inside))
        return np.where(np.isnan(inside), np.nan, held)


@dataclass(frozen=True, eq=False)
class Family:
    """What the distributions of a model have in common."""

    shape: Shape
    ties: Ties | None = None
    bounds: Bounds | None = None

    def at(
        self, groups: Array, forecast: Array | float, parameters: Parameters
    ) -> Distribution | Bounded:
        """The distribution of a deterministic forecast plus its error."""
        latent = self._latent(groups, forecast, parameters)
        return Bounded(latent, self.bounds) if self.bounds else latent

    def of_errors(
        self, groups: Array, forecast: Array | float, parameters: Parameters
    ) -> Distribution | Bounded:
        """That of the error alone, which depends on the forecast only through any bounds."""
        latent = self._latent(groups, 0.0, parameters)
        return Bounded(latent, self.bounds.about(forecast)) if self.bounds else latent

    def _latent(
        self, groups: Array, forecast: Array | float, parameters: Parameters
    ) -> Distribution:
        mu, sigma = forecast + parameters.centre, parameters.sigma
        blend = self.shape.blend(groups, [getattr(parameters, axis) for axis in AXES])
        if self.ties is None:
            return Distribution(self.shape, blend, mu, sigma)
        return WithTies(
            self.shape, blend, mu, sigma, self.ties, groups, forecast, parameters.tie_chance
        )
