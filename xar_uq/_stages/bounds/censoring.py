"""Distributions whose probability beyond a bound sits on that bound."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np

from xar_uq._base.arrays import Array
from xar_uq._maths.distributions.bounds import ROUNDING, Bounds, normal_beyond
from xar_uq._maths.distributions.distribution import Distribution
from xar_uq._maths.distributions.latent import LocationScale
from xar_uq._maths.distributions.shapes import Gaussian
from xar_uq._stages.contract.links import FixedLink, LinkFunction, LinkPoints
from xar_uq._stages.contract.recipe import Recipe


@dataclass(frozen=True, eq=False)
class Censoring(FixedLink):
    key = "censoring"

    @classmethod
    def is_wanted(cls, recipe: Recipe) -> bool:
        return bool(recipe.bounds)

    @classmethod
    def function(cls, recipe: Recipe, groups: Sequence[Any]) -> LinkFunction:
        return partial(_censored, recipe.unrounded_bounds)


def _censored(bounds: Bounds, latent: LocationScale, points: LinkPoints) -> Distribution:
    return Censored(latent, bounds.about(points.origin))


def constant_crps(
    errors: Array, sigma: Array | float, bounds: Bounds | None, forecast: Array | float
) -> Array:
    """The baseline of skill: a Gaussian of one σ about the forecast, within any bounds."""
    return censored_gaussian(0.0, sigma, bounds and bounds.about(forecast)).crps(errors)


def censored_gaussian(
    mu: Array | float, sigma: Array | float, bounds: Bounds | None
) -> Distribution:
    """A Gaussian, censored at any bounds."""
    latent = LocationScale(Gaussian(), [], mu, sigma)
    return Censored(latent, bounds) if bounds else latent


@dataclass(frozen=True, eq=False)
class Censored(Distribution):
    """A latent distribution whose probability beyond a bound sits on that bound."""

    latent: LocationScale
    bounds: Bounds

    def quantile(self, level: Array) -> Array:
        return self.bounds.clip(self.latent.quantile(level))

    def from_normal(self, normal: Array) -> Array:
        return self.bounds.clip(self.latent.from_normal(normal))

    def cdf(self, value: Array) -> Array:
        return self._held(self.latent.cdf(self.bounds.clip(value)), value, 0, 1)

    def exceedance(self, value: Array) -> Array:
        return self._held(self.latent.exceedance(self.bounds.clip(value)), value, 1, 0)

    def pdf(self, value: Array) -> Array:
        return np.asarray(self.latent.pdf(value) * self.bounds.hold(value))

    def at_bound(self, side: Array) -> Array:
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

    def atoms(self) -> Iterator[tuple[Array, Array]]:
        low, high = (self.latent.cdf(np.asarray(bound)) for bound in self.bounds)
        yield from ((0 * low, low), (high, 1 + 0 * high))
        for below, reached in self.latent.atoms():
            yield below.clip(low, high), reached.clip(low, high)

    def _held(self, inside: Array, value: Array, below: int, above: int) -> Array:
        low, high = (b - ROUNDING * np.abs(np.nan_to_num(b)) for b in self.bounds)
        held = np.where(value < low, below, np.where(value >= high, above, inside))
        return np.where(np.isnan(inside), np.nan, held)
