"""The Gaussian CRPS, the reliability score RS, and their weighted sum, with gradients in log σ.

These make the Accuracy-Reliability cost, AR, of Camporeale, Chu, Agapitov and Bortnik (2019), which
a fit minimises to learn σ. With the error ε = observed − forecast, η = ε / (√2 σ), and i the rank
of η among N rows:

    CRPS = ε erf(η) + σ (√(2/π) exp(−η²) − 1/√π)
    RS′  = mean[η (erf(η) + 1 − (2i − 1)/N) + exp(−η²)/√π]
    RS   = RS′ − 1/√(2π)
    AR   = β mean(CRPS) + (1 − β) RS′

CRPS rewards accuracy row by row, and RS rewards a standard normal distribution of ε/σ. Ranks are
locally constant, so the gradient has a closed form and costs one sort.

Rows lie along the last axis, and weights sum to one along it. Errors, σ and CRPS share their units.
A *normal score* is a value that is standard normal if the forecast is right, such as ε/σ.
"""

import functools
import math

import numpy as np
import scipy

from xar_uq._base.arrays import Array, dot
from xar_uq._base.compiled import library

ROOT_2 = math.sqrt(2)
ROOT_PI = math.sqrt(math.pi)
RS_CONSTANT = 1 / math.sqrt(2 * math.pi)  # RS′ − RS, and the peak of the standard normal density
# The least CRPS that any σ gives for an error of size one. That σ is 1/√(ln 2).
_CRPS_MIN_PER_ERROR = math.erf(math.sqrt(math.log(4)) / 2)
_COMPILED_FROM_VALUES = 2000  # for fewer, the compiled loop is not worth its call


class GaussianTerms:
    """The terms that CRPS and RS share, computed once.

    Attributes
    ----------
    errors, sigma : (..., row)
        As passed to the constructor. They broadcast together, and σ must be positive.
    eta : (..., row)
        η = errors / (√2 σ).
    erf : (..., row)
        erf(η), which is also the derivative of CRPS in the error.
    bell : (..., row)
        exp(−η²) / √π.
    """

    def __init__(self, errors: Array, sigma: Array | float) -> None:
        self.errors = errors
        self.sigma = sigma
        self.eta = errors / (ROOT_2 * sigma)
        self.erf = scipy.special.erf(self.eta)
        # The cap keeps float32 clear of subnormal numbers, which are very slow.
        self.bell = np.exp(-np.minimum(self.eta * self.eta, 50)) / ROOT_PI

    def crps(self) -> tuple[Array, Array]:
        """Return each row's CRPS, and its derivative in log σ."""
        derivative = self.sigma * (ROOT_2 * self.bell - 1 / ROOT_PI)
        return self.errors * self.erf + derivative, derivative


def doubled_ranks(values: Array, weights: Array) -> Array:
    """Return twice the weight below each value, plus its own: (2i − 1)/N for equal weights.

    ``values``, ``weights`` and the result are (..., row).
    """
    order = values.argsort(axis=-1)
    if values.ndim > 1:
        # Indices into the flattened array are quicker than take_along_axis.
        row_starts = np.arange(0, values.size, values.shape[-1])
        order += row_starts.reshape(*values.shape[:-1], 1)
    sorted_weights = weights.take(order)
    ranks = np.empty(values.size, values.dtype)
    ranks[order] = 2 * sorted_weights.cumsum(axis=-1, dtype=np.float64) - sorted_weights
    return ranks.reshape(values.shape)


def crps(errors: Array, sigma: Array | float) -> Array:
    """Return the Gaussian CRPS of each error (of any shape), which is |error| where σ is zero."""
    with np.errstate(divide="ignore", invalid="ignore", over="ignore"):
        gaussian, _ = GaussianTerms(errors, sigma).crps()
        return np.where(sigma == 0, np.abs(errors), gaussian)


def rough_crps(errors: Array, sigma: Array | float) -> Array:
    """Return the Gaussian CRPS of each error (of any shape), in float32 if that is quicker.

    σ must be positive. The result is accurate enough to choose between fits, but not to report.
    """
    if not library.is_available() or np.size(errors) < _COMPILED_FROM_VALUES:
        exact, _ = GaussianTerms(errors, sigma).crps()
        return exact
    errors32, sigma32 = (
        np.require(array, np.float32, ["C", "A"]) for array in np.broadcast_arrays(errors, sigma)
    )
    crps32 = np.empty(errors32.shape, np.float32)
    library.call("gaussian_crps", errors=errors32, sigma=sigma32, n=crps32.size, crps=crps32)
    return crps32.astype(errors.dtype, copy=False)


@functools.lru_cache(maxsize=256)
def _least_reliability(count: int) -> float:
    """Return RS′min for ``count`` rows, which is reached when erf(η) = (2i − 1)/N − 1."""
    if count > 100_000:  # within 1e-10 of its limit
        return RS_CONSTANT
    eta = scipy.special.erfinv((2 * np.arange(count) + 1) / count - 1)
    return float(np.exp(-eta * eta).mean()) / ROOT_PI


def automatic_beta(errors: Array, weights: Array) -> float:
    """Return β = RS′min / (CRPSmin + RS′min), which makes the two terms of AR comparable.

    ``errors`` and ``weights`` are (row,). RS′ has no units, so β suits only errors in these units.
    """
    least_reliability = _least_reliability(int(np.count_nonzero(weights)))
    least_crps = _CRPS_MIN_PER_ERROR * float(np.abs(errors) @ weights)
    return least_reliability / (least_crps + least_reliability)


def reliability(normal: Array, weights: Array) -> tuple[Array, Array]:
    """Return each row's term of RS′, and the term's derivative in the row's normal score.

    The normal scores ``normal``, the weights and both results are (..., row).
    """
    terms = GaussianTerms(normal, 1.0)
    cdf_excess = _doubled_cdf_excess(terms, weights)
    return terms.eta * cdf_excess + terms.bell, cdf_excess / ROOT_2


def _doubled_cdf_excess(terms: GaussianTerms, weights: Array) -> Array:
    """Return (..., row) erf(η) + 1 − (2i − 1)/N: twice the Gaussian CDF less the empirical one."""
    return terms.erf + 1 - doubled_ranks(terms.eta, weights)


def row_reliability(normal: Array, weights: Array) -> Array:
    """Return each row's influence on RS, shifted so that the weighted mean over the rows is RS.

    RS is half an energy distance from the standard normal distribution. So the influence of a score
    is its CRPS under that distribution, less its mean distance from the other scores. The normal
    scores ``normal``, the weights and the result are (row,).
    """
    order = normal.argsort()
    sorted_scores = normal[order]
    sorted_weights = weights[order]
    partial_means = (sorted_weights * sorted_scores).cumsum(dtype=np.float64)
    weight_below = sorted_weights.cumsum(dtype=np.float64)
    mean_distances = np.empty(normal.size)
    mean_distances[order] = (
        sorted_scores * (2 * weight_below - 1) + partial_means[-1] - 2 * partial_means
    )
    influence = rough_crps(normal, 1.0) - mean_distances + mean_distances @ weights / 2
    return np.asarray(influence) / ROOT_2


def unweighted_reliability(normal: Array) -> float:
    """Return RS of equally weighted (row,) normal scores. Sorting is quicker than ranking."""
    count = normal.size
    sorted_scores = np.sort(normal).astype(np.float64)
    half_mean_distance = sorted_scores @ np.arange(1.0 - count, count, 2) / count**2
    mean_crps = rough_crps(normal, 1.0).mean(dtype=np.float64)
    return float(mean_crps - half_mean_distance) / ROOT_2


def ar_cost(
    errors: Array, sigma: Array, weights: Array, beta: float, eta_limit: float = math.inf
) -> tuple[Array, Array]:
    """Return the Accuracy-Reliability cost, β · mean(CRPS) + (1 − β) · RS′, and its gradient.

    Parameters
    ----------
    errors, sigma, weights : (..., row)
        σ is positive and in the errors' units. The weights sum to one.
    beta
        The weight of accuracy, from 0 to 1.
    eta_limit
        RS′ counts no |η| as larger than this, which limits an outlier's effect on σ.

    Returns
    -------
    cost : (...)
    gradient : (..., row)
        With respect to each row's log σ.
    """
    terms = GaussianTerms(errors, sigma)
    row_costs, derivative = terms.crps()
    if np.less(beta, 1).any():
        cdf_excess = _doubled_cdf_excess(terms, weights)
        rank_term = terms.eta * cdf_excess
        rs_descent = rank_term  # minus the derivative in log σ of each row's term of RS′
        if np.abs(terms.eta).max() > eta_limit:
            rank_term = terms.eta.clip(-eta_limit, eta_limit) * cdf_excess
            rs_descent = rank_term * (np.abs(terms.eta) < eta_limit)
        row_costs = beta * row_costs + (1 - beta) * (rank_term + terms.bell)
        derivative = beta * derivative - (1 - beta) * rs_descent
    return (weights * row_costs).sum(axis=-1, dtype=np.float64), weights * derivative


def best_constant_sigma(errors: Array, weights: Array) -> Array:
    """Find the single σ of least mean CRPS, at which the mean of exp(−η²) is 1/√2.

    ``errors`` and ``weights`` are (..., row), and the result is (...). The root is found by
    Newton's method in log σ, with bisection wherever a step would be too long for its bracket. With
    over 71 % of the errors exactly zero the best σ is zero, and a tiny one is returned instead.
    """
    mean_size = dot(np.abs(errors), weights)
    half_squares = (errors / mean_size) ** 2 / 2
    # σ is in units of the mean size until the end.
    log_sigma = np.full(mean_size.shape, 0.0)
    low = np.full(mean_size.shape, -14.0)
    high = np.full(mean_size.shape, 20.0)
    for _ in range(60):
        eta_squared = np.minimum(half_squares * np.exp(-2 * log_sigma), 500)
        bells = np.exp(-eta_squared)
        excess = dot(bells, weights) - 1 / ROOT_2
        derivative = 2 * dot(bells * eta_squared, weights)
        is_too_small = excess < 0
        low = np.where(is_too_small, log_sigma, low)
        high = np.where(is_too_small, high, log_sigma)

        newton_step = -excess / (derivative + 1e-30)
        bisection_step = (low + high) / 2 - log_sigma
        step = np.where(abs(newton_step) <= (high - low) / 2, newton_step, bisection_step)
        step = step * (abs(step) > 1e-7)  # a σ that has converged does not move with the others
        if not step.any():
            break
        log_sigma += step
    return np.asarray((mean_size * np.exp(log_sigma))[..., 0])
