"""The costs that a backend minimises when observations may lie on a bound, as rain does at zero.

The forecast is a censored Gaussian: the probability that a latent Gaussian F has beyond a bound
sits on that bound. It is fitted by minimum CRPS, as in censored EMOS (Scheuerer, 2014):

    CRPS = CRPS of F − ∫ F² below the low bound − ∫ (1 − F)² above the high one

A backend gives one *output* per row. `CensoredSigma` scores outputs that are log σ, by the
Accuracy-Reliability cost AR = β mean(CRPS) + (1 − β) RS′, where the reliability score RS′ judges
the distribution of error / σ. `CensoredCentre` scores outputs that are the centre, by CRPS alone.
Errors, bounds and σ are all divided by the objective's scale.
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
    draw_beyond_bound,
    mean_beyond_bound,
    squared_cdf_integral,
)
from xar_uq._maths.hashing import uniform_at

_Z_LIMIT = 14  # RS counts no |error / σ| as larger, or an outlier would pull on σ without limit
_LEAST_SIGMA = 0.02  # in scales, for the centre's cost, whose curvature goes as 1/σ


class _CrpsReduction(NamedTuple):
    """What censoring takes off the CRPS of a Gaussian. Each field broadcasts against (row,).

    Attributes
    ----------
    crps
        The reduction, divided by σ.
    by_centre
        The reduction's derivative in the centre.
    by_log_sigma
        The reduction's derivative in log σ, divided by σ.
    """

    crps: Array
    by_centre: Array
    by_log_sigma: Array


def _crps_reduction(bounds: Bounds) -> _CrpsReduction:
    """Sum the reduction over both sides, given (row,) bounds in units of σ from the centre."""
    crps, by_centre, by_log_sigma = np.zeros((3, 1), np.float32)
    for sign, bound in zip((1, -1), bounds, strict=True):
        if not np.isfinite(np.ravel(bound)[0]):  # a side is bounded in all the rows, or in none
            continue
        # By symmetry, a high bound acts as a low one at minus its value.
        as_low_bound = np.maximum(sign * bound, -9)
        integral = squared_cdf_integral(as_low_bound)
        squared_cdf = scipy.special.ndtr(as_low_bound) ** 2
        crps = crps + integral
        by_centre = by_centre + -sign * squared_cdf
        by_log_sigma = by_log_sigma + (integral - as_low_bound * squared_cdf)
    return _CrpsReduction(crps, by_centre, by_log_sigma)


@dataclass(frozen=True, eq=False)
class _Censored(Objective):
    """The fields that censoring adds to an objective.

    Attributes
    ----------
    low, high : (row,)
        The bounds on each row's error, in the units of `errors`. Infinite where there is none.
    sides : (row,)
        −1 for an observation on the low bound, 1 on the high one, and otherwise 0.
    """

    low: Array
    high: Array
    sides: Array

    def subset(self, rows: Array | slice) -> Self:
        row_fields = {
            name: value[rows]
            for name, value in vars(self).items()
            if name != "weights" and np.ndim(value)
        }
        return replace(super().subset(rows), **row_fields)


@dataclass(frozen=True, eq=False)
class CensoredSigma(_Censored, SigmaObjective):
    """AR as a function of log σ, for errors that may be censored.

    In the reliability score, a censored row stands at a fixed random point of the tail beyond its
    bound, as in a randomised probability integral transform.

    Attributes
    ----------
    tail_shares : (row,)
        Uniform in (0, 1): the share of the tail's probability that lies beyond that point.
    """

    tail_shares: Array

    @classmethod
    def from_uncensored(cls, plain: SigmaObjective, bounds: Bounds, sides: Array) -> Self:
        """Add censoring to an objective for σ.

        Parameters
        ----------
        plain
            The objective without bounds.
        bounds : pair of (row,)
            The bounds on the errors from which ``plain`` was made, in their units.
        sides : (row,)
            −1 or 1 for a row that is censored at the low or the high bound, and otherwise 0.
        """
        low, high = _widen_to_hold(bounds.about(0.0, plain.scale), plain.errors)
        shares = uniform_at(np.arange(sides.size), 0)
        return cls(plain.errors, plain.weights, plain.scale, plain.beta, low, high, sides, shares)

    def __call__(self, output: Array) -> tuple[Any, Array]:
        sigma = sigma_of(output)
        row_costs, derivative = self._crps_and_derivative(sigma)
        if np.less(self.beta, 1).any():
            z = (self.errors / sigma).clip(-_Z_LIMIT, _Z_LIMIT)
            latent_z = draw_beyond_bound(z, self.sides, self.tail_shares)
            rs_terms, rs_by_latent_z = scores.reliability(latent_z, self.weights)
            # The chain rule. A censored row's latent score moves with its bound z at the rate
            # share × φ(z) / φ(latent z), and z moves with log σ at the rate −z.
            density_ratio = np.exp((latent_z**2 - z**2) / 2)
            latent_by_z = np.where(self.sides, self.tail_shares * density_ratio, 1)
            is_unclipped = np.abs(z) < _Z_LIMIT
            rs_descent = (1 - self.beta) * rs_by_latent_z * latent_by_z * z * is_unclipped
            row_costs = self.beta * row_costs + (1 - self.beta) * rs_terms
            derivative = self.beta * derivative - rs_descent
        cost = (self.weights * row_costs).sum(axis=-1, dtype=np.float64)
        return cost, self.weights * derivative

    def row_crps(self, output: Array) -> Array:
        crps, _ = self._crps_and_derivative(sigma_of(output))
        return crps

    def row_steps(self, output: Array) -> Array:
        """Return (row,) working residuals for log σ, under the Tobit likelihood.

        An ordinary row's is about (z² − 1)/2. Beyond a bound at z, the latent score's mean square
        less one is z times its mean. The cap of 8 on that matches the ordinary rows' cap of 9 on
        z².
        """
        z = self.errors / sigma_of(output)
        censored_steps = np.minimum(z * mean_beyond_bound(z, self.sides), 8) / 2
        return np.where(self.sides, censored_steps, super().row_steps(output))

    def _normal_scores(self, sigma: Array) -> Array:
        return draw_beyond_bound(super()._normal_scores(sigma), self.sides, self.tail_shares)

    def _crps_and_derivative(self, sigma: Array) -> tuple[Array, Array]:
        """Return the (row,) censored CRPS at a (row,) σ, and its derivative in log σ."""
        crps, derivative = scores.GaussianTerms(self.errors, sigma).crps()
        reduction = _crps_reduction(Bounds(self.low / sigma, self.high / sigma))
        return crps - sigma * reduction.crps, derivative - sigma * reduction.by_log_sigma


@dataclass(frozen=True, eq=False)
class CensoredCentre(_Censored, CentreObjective):
    """CRPS as a function of the latent centre, for errors that may be censored.

    Attributes
    ----------
    sigma : (row,)
        Held fixed, in the units of `errors`. Near a bound the best centre depends on σ, so each row
        has its own.
    """

    sigma: Array

    @classmethod
    def from_uncensored(
        cls, plain: CentreObjective, bounds: Bounds, sides: Array, sigma: Array
    ) -> Self:
        """Add censoring to an objective for the centre.

        Parameters
        ----------
        plain
            The objective without bounds.
        bounds : pair of (row,)
            The bounds on the errors from which ``plain`` was made, in their units.
        sides : (row,)
            −1 or 1 for a row that is censored at the low or the high bound, and otherwise 0.
        sigma : (row,)
            An initial estimate of the latent σ, in the same units as the bounds.
        """
        low, high = _widen_to_hold(bounds.about(plain.offset, plain.scale), plain.errors)
        sigma = np.maximum(sigma / plain.scale, _LEAST_SIGMA)
        return cls(plain.errors, plain.weights, plain.scale, plain.offset, low, high, sides, sigma)

    def __call__(self, output: Array) -> tuple[Any, Array]:
        crps, derivative = self._crps_and_derivative(output)
        return (self.weights * crps).sum(axis=-1, dtype=np.float64), self.weights * derivative

    def curvature(self, output: Array) -> Array:
        return self.weights * self._expected_curvature

    def row_crps(self, output: Array) -> Array:
        crps, _ = self._crps_and_derivative(output)
        return crps

    def row_steps(self, output: Array) -> Array:
        _, derivative = self._crps_and_derivative(output)
        mean_curvature = dot(self._expected_curvature, self.weights)
        return -derivative / mean_curvature

    def expected_errors(self, output: Array) -> Array:
        z = (self.errors - output) / self.sigma
        return output + self.sigma * mean_beyond_bound(z, self.sides)

    @property
    def _expected_curvature(self) -> Array:
        """(row,): the expected second derivative of an uncensored CRPS in the centre."""
        return 1 / (scores.ROOT_PI * self.sigma)

    def _crps_and_derivative(self, output: Array) -> tuple[Array, Array]:
        """Return the (row,) censored CRPS at a (row,) centre, and its derivative in the centre."""
        terms = scores.GaussianTerms(self.errors - output, self.sigma)
        crps, _ = terms.crps()
        reduction = _crps_reduction(Bounds(self.low, self.high).about(output, self.sigma))
        return crps - self.sigma * reduction.crps, -terms.erf - reduction.by_centre


def _widen_to_hold(bounds: Bounds, errors: Array) -> tuple[Array, Array]:
    """Return (row,) low and high bounds that hold the errors, which winsorising may have moved."""
    return np.minimum(bounds.low, errors), np.maximum(bounds.high, errors)
