"""Gaussian CRPS and the reliability score, with gradients in log σ.

Samples lie along the last axis, and weights sum to one along it.
"""

import functools
import math

import numpy as np
import scipy

from xar_uq._base.arrays import Array, dot
from xar_uq._base.compiled import library

ROOT_2 = math.sqrt(2)
ROOT_PI = math.sqrt(math.pi)
RS_CONSTANT = 1 / math.sqrt(2 * math.pi)
_CRPS_MIN_PER_ERROR = math.erf(math.sqrt(math.log(4)) / 2)
_KERNEL_FROM = 2000  # values


class GaussianTerms:
    """Errors divided by √2 σ, with the special functions that both scores share."""

    def __init__(self, errors: Array, sigma: Array | float) -> None:
        self.errors, self.sigma = errors, sigma
        self.eta = errors / (ROOT_2 * sigma)
        self.erf = scipy.special.erf(self.eta)
        # The cap keeps float32 clear of subnormal numbers, which are very slow.
        self.bell = np.exp(-np.minimum(self.eta * self.eta, 50)) / ROOT_PI

    def crps(self) -> tuple[Array, Array]:
        """CRPS per point and its derivative."""
        slope = self.sigma * (ROOT_2 * self.bell - 1 / ROOT_PI)
        return self.errors * self.erf + slope, slope


def doubled_ranks(values: Array, weights: Array) -> Array:
    """Twice the weight below each value, plus its own: (2i − 1)/N for equal weights."""
    order = values.argsort(axis=-1)
    if values.ndim > 1:
        order += np.arange(0, values.size, values.shape[-1]).reshape(*values.shape[:-1], 1)
    ordered = weights.take(order)
    ranks = np.empty(values.size, values.dtype)
    ranks[order] = 2 * ordered.cumsum(axis=-1, dtype=np.float64) - ordered
    return ranks.reshape(values.shape)


def crps(errors: Array, sigma: Array | float) -> Array:
    """CRPS per point, which is |error| where σ is zero."""
    with np.errstate(divide="ignore", invalid="ignore", over="ignore"):
        return np.where(sigma == 0, np.abs(errors), GaussianTerms(errors, sigma).crps()[0])


def rough_crps(errors: Array, sigma: Array | float) -> Array:
    """The same for a positive σ, in single precision if that is quicker. It serves to choose."""
    if not library.is_available() or np.size(errors) < _KERNEL_FROM:
        return GaussianTerms(errors, sigma).crps()[0]
    singles = [
        np.require(own, np.float32, ["C", "A"]) for own in np.broadcast_arrays(errors, sigma)
    ]
    found = np.empty(singles[0].shape, np.float32)
    library.call("gaussian_crps", errors=singles[0], sigma=singles[1], n=found.size, crps=found)
    return found.astype(errors.dtype, copy=False)


@functools.lru_cache(maxsize=256)
def _least_reliability(count: int) -> float:
    if count > 100_000:  # within 1e-10 of its limit
        return RS_CONSTANT
    eta = scipy.special.erfinv((2 * np.arange(count) + 1) / count - 1)
    return float(np.exp(-eta * eta).mean()) / ROOT_PI


def automatic_beta(errors: Array, weights: Array) -> float:
    """β = RS′min / (CRPSmin + RS′min), which makes the two terms of AR comparable."""
    least = _least_reliability(int(np.count_nonzero(weights)))
    return least / (_CRPS_MIN_PER_ERROR * float(np.abs(errors) @ weights) + least)


def reliability(normal: Array, weights: Array) -> tuple[Array, Array]:
    """Each normal score's term of RS′, and its derivative in that score."""
    terms = GaussianTerms(normal, 1.0)
    imbalance = terms.erf + 1 - doubled_ranks(terms.eta, weights)
    return terms.eta * imbalance + terms.bell, imbalance / ROOT_2


def row_reliability(normal: Array, weights: Array) -> Array:
    """Each normal score's influence on RS, shifted so that their weighted mean is RS.

    RS is half an energy distance from the standard normal distribution. So the influence of a score
    is its CRPS under that distribution, less its mean distance from the other scores.
    """
    order = normal.argsort()
    ordered, shares = normal[order], weights[order]
    moments = (shares * ordered).cumsum(dtype=np.float64)
    shares_below = shares.cumsum(dtype=np.float64)
    distances = np.empty(normal.size)
    distances[order] = ordered * (2 * shares_below - 1) + moments[-1] - 2 * moments
    return np.asarray(rough_crps(normal, 1.0) - distances + distances @ weights / 2) / ROOT_2


def even_reliability(normal: Array) -> float:
    """RS of equally weighted normal scores. Sorting values is far quicker than ranking them."""
    ordered = np.sort(normal).astype(np.float64)
    half_distance = ordered @ np.arange(1.0 - normal.size, normal.size, 2) / normal.size**2
    return float(rough_crps(normal, 1.0).mean(dtype=np.float64) - half_distance) / ROOT_2


def ar_cost(
    errors: Array, sigma: Array, weights: Array, beta: float, reach: float = math.inf
) -> tuple[Array, Array]:
    """β·mean(CRPS) + (1 − β)·RS′ and its gradient. RS′ counts no η as larger than ``reach``."""
    terms = GaussianTerms(errors, sigma)
    cost, slope = terms.crps()
    if np.less(beta, 1).any():
        imbalance = terms.erf + 1 - doubled_ranks(terms.eta, weights)
        excess = pull = terms.eta * imbalance
        if np.abs(terms.eta).max() > reach:
            excess = terms.eta.clip(-reach, reach) * imbalance
            pull = excess * (np.abs(terms.eta) < reach)
        cost = beta * cost + (1 - beta) * (excess + terms.bell)
        slope = beta * slope - (1 - beta) * pull
    return (weights * cost).sum(axis=-1, dtype=np.float64), weights * slope


def best_constant_sigma(errors: Array, weights: Array) -> Array:
    """The single σ of least mean CRPS, where mean exp(−η²) = 1/√2.

    With over 71 % of the errors exactly zero that σ is zero; a tiny one is returned instead.
    """
    typical = dot(np.abs(errors), weights)
    half_squares = (errors / typical) ** 2 / 2
    low, log_sigma, high = (np.full(typical.shape, value) for value in (-14.0, 0.0, 20.0))
    for _ in range(60):  # Newton's method, kept within a bracket
        exponents = np.minimum(half_squares * np.exp(-2 * log_sigma), 500)
        bells = np.exp(-exponents)
        miss, slope = dot(bells, weights) - 1 / ROOT_2, 2 * dot(bells * exponents, weights)
        low, high = np.where(miss < 0, log_sigma, low), np.where(miss < 0, high, log_sigma)
        step = -miss / (slope + 1e-30)
        step = np.where(abs(step) <= (high - low) / 2, step, (low + high) / 2 - log_sigma)
        if not (step := step * (abs(step) > 1e-7)).any():
            break
        log_sigma += step
    return np.asarray((typical * np.exp(log_sigma))[..., 0])
