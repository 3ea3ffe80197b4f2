"""Censored distributions, whose probability beyond a bound sits on that bound.

An observation on a bound, such as zero rain, says only that an unbounded *latent* value was at
least that far out. This is the Tobit model (Tobin, 1958), here for any latent distribution F:

    y = clip(latent value, low, high)
    CRPS = CRPS of F − ∫ F² below the low bound − ∫ (1 − F)² above the high one

The stage `Censoring` applies it to a forecast, after the centre, σ and shape of F have been set.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np

from xar_uq._base.arrays import Array
from xar_uq._maths.distributions.bounds import FLOAT32_TOLERANCE, Bounds, draw_beyond_bound
from xar_uq._maths.distributions.distribution import Distribution
from xar_uq._maths.distributions.latent import LocationScale
from xar_uq._maths.distributions.shapes import Gaussian
from xar_uq._stages.contract.links import FixedLink, LinkFunction, LinkPoints
from xar_uq._stages.contract.recipe import Recipe


@dataclass(frozen=True, eq=False)
class Censoring(FixedLink):
    """The stage that censors the forecast distribution at the observations' bounds."""

    key = "censoring"

    @classmethod
    def is_wanted(cls, recipe: Recipe) -> bool:
        return bool(recipe.bounds)

    @classmethod
    def function(cls, recipe: Recipe, groups: Sequence[Any]) -> LinkFunction:
        return partial(_censor, recipe.unrounded_bounds)


def _censor(bounds: Bounds, latent: LocationScale, points: LinkPoints) -> Distribution:
    return Censored(latent, bounds.about(points.origin))


def constant_sigma_crps(
    errors: Array, sigma: Array | float, bounds: Bounds | None, forecast: Array | float
) -> Array:
    """Compute the CRPS of the baseline of skill: a Gaussian of constant σ about the forecast.

    Parameters
    ----------
    errors : (...)
        Observed − forecast. The arrays broadcast together, and share their units with the result.
    sigma : (...) or float
        The constant σ of each point's group.
    bounds : Bounds or None
        The bounds on the observations, at which the Gaussian is censored.
    forecast : (...) or float
        The deterministic forecast, which matters only if there are bounds.
    """
    error_bounds = bounds.about(forecast) if bounds else None
    return censored_gaussian(0.0, sigma, error_bounds).crps(errors)


def censored_gaussian(
    mu: Array | float, sigma: Array | float, bounds: Bounds | None
) -> Distribution:
    """Build a Gaussian with the mean ``mu`` (...) and ``sigma`` (...), censored at any bounds."""
    latent = LocationScale(Gaussian(), [], mu, sigma)
    return Censored(latent, bounds) if bounds else latent


@dataclass(frozen=True, eq=False)
class Censored(Distribution):
    """The distribution of a latent value that is clipped to two bounds.

    The bounds and the methods' arguments broadcast against the points' shape (...).

    Attributes
    ----------
    latent : LocationScale
        The distribution before clipping.
    bounds : Bounds
        Infinite where there is none.
    """

    latent: LocationScale
    bounds: Bounds

    def quantile(self, level: Array) -> Array:
        return self.bounds.clip(self.latent.quantile(level))

    def from_normal(self, normal: Array) -> Array:
        return self.bounds.clip(self.latent.from_normal(normal))

    def cdf(self, value: Array) -> Array:
        inside = self.latent.cdf(self.bounds.clip(value))
        return self._extend_beyond_bounds(inside, value, below=0, above=1)

    def exceedance(self, value: Array) -> Array:
        inside = self.latent.exceedance(self.bounds.clip(value))
        return self._extend_beyond_bounds(inside, value, below=1, above=0)

    def pdf(self, value: Array) -> Array:
        return np.asarray(self.latent.pdf(value) * self.bounds.contain(value))

    def at_bound(self, side: Array) -> Array:
        low, high = map(np.asarray, self.bounds)
        return np.where(side < 0, self.latent.cdf(low), self.latent.exceedance(high))

    def crps(self, observed: Array) -> Array:
        """Take from the latent CRPS ∫ F² below the low bound and ∫ (1 − F)² above the high one."""
        latent = self.latent
        clipped = self.bounds.clip(observed)
        total = latent.crps(clipped) + np.abs(observed - clipped)
        low, high = map(np.asarray, self.bounds)
        if np.isfinite(low).any():
            total -= latent.squared_cdf_integral(low)
        if np.isfinite(high).any():
            # For a distant bound the difference would be nothing but rounding.
            is_near = latent.exceedance(high) > 1e-12
            above_high = latent.crps(high) - latent.squared_cdf_integral(high)
            total -= np.where(is_near, above_high, 0)
        return np.asarray(np.maximum(total, 0))

    def normal_score(self, observed: Array, uniform: Array | float) -> Array:
        """Return Φ⁻¹ of the randomised PIT: ``uniform`` (...) picks a level in a bound's jump."""
        sides = self.bounds.sides(observed)
        # The whole of a latent point mass that falls on a bound belongs to that bound.
        latent_uniform = np.where(sides, sides > 0, uniform)
        normal = self.latent.normal_score(observed, latent_uniform)
        return draw_beyond_bound(normal, np.broadcast_to(sides, normal.shape), uniform)

    def atoms(self) -> Iterator[tuple[Array, Array]]:
        cdf_at_low, cdf_at_high = (self.latent.cdf(np.asarray(bound)) for bound in self.bounds)
        return self._atoms_with_bounds(cdf_at_low, cdf_at_high)

    def _atoms_with_bounds(
        self, cdf_at_low: Array, cdf_below_high: Array
    ) -> Iterator[tuple[Array, Array]]:
        """Yield the CDF's jumps at both bounds, and then the latent jumps that lie between them.

        The arguments (...) are the CDF on the low bound, and just below the high one.
        """
        yield 0 * cdf_at_low, cdf_at_low
        yield cdf_below_high, 1 + 0 * cdf_below_high
        for start, end in self.latent.atoms():
            yield start.clip(cdf_at_low, cdf_below_high), end.clip(cdf_at_low, cdf_below_high)

    def _extend_beyond_bounds(self, inside: Array, value: Array, below: int, above: int) -> Array:
        """Replace a probability by its limit wherever a value is not between the bounds.

        Parameters
        ----------
        inside : (...)
            The probability at each value, if that is between the bounds. NaN stays NaN.
        value : (...)
            A value counts as on a bound if it misses by no more than single-precision rounding.
        below, above : int
            The probability below the low bound, and on or above the high one.
        """
        low, high = (
            bound - FLOAT32_TOLERANCE * np.abs(np.nan_to_num(bound)) for bound in self.bounds
        )
        probability = np.where(value >= high, above, inside)
        probability = np.where(value < low, below, probability)
        return np.where(np.isnan(inside), np.nan, probability)
