"""The objectives for errors that may be censored by bounds.

Moving the probability beyond a bound onto it takes ∫ F² below the low bound, and ∫ (1 − F)² above
the high one, off the CRPS. `_lost` gives that for a standard normal distribution.
"""

from dataclasses import dataclass, replace
from typing import Any, NamedTuple, Self

import numpy as np
import scipy

from xar_uq._backends.objectives.plain import CentreObjective, Objective, SigmaObjective, sigma_of
from xar_uq._base.arrays import Array, dot
from xar_uq._maths import scores
from xar_uq._maths.distributions.bounds import (
    Bounds,
    mean_beyond,
    normal_beyond,
    squared_cdf_integral,
)
from xar_uq._maths.hashing import uniform_at


class _Lost(NamedTuple):
    crps: Array
    by_shift: Array  # its derivative as the distribution moves up
    by_stretch: Array  # the derivative of σ times it in log σ, over σ


def _lost(bounds: Bounds) -> _Lost:
    total = _Lost(*np.zeros((3, 1), np.float32))
    for side, bound in zip((1, -1), bounds, strict=True):
        if np.isfinite(np.ravel(bound)[0]):
            inward = np.maximum(side * bound, -9)
            crps, squared = squared_cdf_integral(inward), scipy.special.ndtr(inward) ** 2
            terms = crps, -side * squared, crps - inward * squared
            total = _Lost(*(before + term for before, term in zip(total, terms, strict=True)))
    return total


@dataclass(frozen=True, eq=False)
class _Censored(Objective):
    """The extra fields are in the units of `errors`, with a value per row."""

    low: Array
    high: Array
    sides: Array

    def subset(self, rows: Array | slice) -> Self:
        extra = {n: v[rows] for n, v in vars(self).items() if n != "weights" and np.ndim(v)}
        return replace(super().subset(rows), **extra)


@dataclass(frozen=True, eq=False)
class CensoredSigma(_Censored, SigmaObjective):
    """AR, in which RS sees a censored row at a fixed share of the tail beyond its bound."""

    shares: Array

    @classmethod
    def around(cls, plain: SigmaObjective, bounds: Bounds, sides: Array) -> Self:
        low, high = _holding(bounds.about(0.0, plain.scale), plain.errors)
        shares = uniform_at(np.arange(sides.size), 0)
        return cls(plain.errors, plain.weights, plain.scale, plain.beta, low, high, sides, shares)

    def __call__(self, output: Array) -> tuple[Any, Array]:
        sigma = sigma_of(output)
        cost, slope = self._crps(sigma)
        if np.less(self.beta, 1).any():
            z = (self.errors / sigma).clip(-14, 14)
            normal = normal_beyond(z, self.sides, self.shares)
            excess, pull = scores.reliability(normal, self.weights)
            # The score moves with its bound z at the rate share × φ(z) / φ(score).
            rate = np.where(self.sides, self.shares * np.exp((normal**2 - z**2) / 2), 1)
            cost = self.beta * cost + (1 - self.beta) * excess
            slope = self.beta * slope - (1 - self.beta) * pull * rate * z * (np.abs(z) < 14)
        return (self.weights * cost).sum(axis=-1, dtype=np.float64), self.weights * slope

    def row_crps(self, output: Array) -> Array:
        return self._crps(sigma_of(output))[0]

    def row_steps(self, output: Array) -> Array:
        """Beyond a bound z, the mean square is 1 + z × the mean."""
        z = self.errors / sigma_of(output)
        tobit = np.minimum(z * mean_beyond(z, self.sides), 8) / 2
        return np.where(self.sides, tobit, super().row_steps(output))

    def _normal_scores(self, sigma: Array) -> Array:
        return normal_beyond(super()._normal_scores(sigma), self.sides, self.shares)

    def _crps(self, sigma: Array) -> tuple[Array, Array]:
        crps, slope = scores.GaussianTerms(self.errors, sigma).crps()
        lost = _lost(Bounds(self.low / sigma, self.high / sigma))
        return crps - sigma * lost.crps, slope - sigma * lost.by_stretch


@dataclass(frozen=True, eq=False)
class CensoredCentre(_Censored, CentreObjective):
    """CRPS in the centre. Near a bound the best centre depends on σ, so each row has its own."""

    sigma: Array

    @classmethod
    def around(cls, plain: CentreObjective, bounds: Bounds, sides: Array, sigma: Array) -> Self:
        low, high = _holding(bounds.about(plain.offset, plain.scale), plain.errors)
        scaled = np.maximum(sigma / plain.scale, 0.02)
        return cls(plain.errors, plain.weights, plain.scale, plain.offset, low, high, sides, scaled)

    def __call__(self, output: Array) -> tuple[Any, Array]:
        crps, slope = self._crps(output)
        return (self.weights * crps).sum(axis=-1, dtype=np.float64), self.weights * slope

    def curvature(self, output: Array) -> Array:
        return self.weights * self._curvature

    def row_crps(self, output: Array) -> Array:
        return self._crps(output)[0]

    def row_steps(self, output: Array) -> Array:
        return -self._crps(output)[1] / dot(self._curvature, self.weights)

    def expected_errors(self, output: Array) -> Array:
        return output + self.sigma * mean_beyond((self.errors - output) / self.sigma, self.sides)

    @property
    def _curvature(self) -> Array:
        return 1 / (scores.ROOT_PI * self.sigma)

    def _crps(self, output: Array) -> tuple[Array, Array]:
        terms = scores.GaussianTerms(self.errors - output, self.sigma)
        lost = _lost(Bounds(self.low, self.high).about(output, self.sigma))
        return terms.crps()[0] - self.sigma * lost.crps, -terms.erf - lost.by_shift


def _holding(bounds: Bounds, errors: Array) -> tuple[Array, Array]:
    """Bounds that still hold the errors after those were winsorised."""
    return np.minimum(bounds.low, errors), np.maximum(bounds.high, errors)
