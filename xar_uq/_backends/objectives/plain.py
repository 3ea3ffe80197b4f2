"""The costs that a backend minimises: AR to learn log σ, and CRPS to learn the errors' centre.

A backend is a regression method that gives one *output* per row. It sees only an `Objective`, which
scores those outputs, so one backend can learn either quantity. With ε = observed − forecast:

    σ:       output = log(σ / scale),              cost = β mean(CRPS) + (1 − β) RS′
    centre:  output = (centre − offset) / scale,   cost = mean CRPS(ε − centre, σ = scale)

The first is the Accuracy-Reliability cost, AR, of Camporeale, Chu, Agapitov and Bortnik (2019). Its
reliability score RS measures how far the distribution of ε/σ is from the standard normal one, and
RS′ is RS plus a constant. CRPS is that of a Gaussian, and is computed on errors divided by the
scale.
"""

import math
from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass, fields, replace
from functools import cached_property
from typing import Any, ClassVar, Literal, Self, TypeVar

import numpy as np

from xar_uq._base.arrays import Array
from xar_uq._maths import scores
from xar_uq._maths.extremes import are_all_equal, weighted_quantiles, winsorised, winsorising_limits

Cost = TypeVar("Cost", Array, float)

LOG_SIGMA_LIMIT = 20.0  # on the size of an output; keeps σ² within single precision
# RS counts no η = ε/(√2 σ) as larger than this, or an outlier would pull on σ without limit.
_ETA_LIMIT = 10.0
_NORMAL_SCORE_LIMIT = scores.ROOT_2 * _ETA_LIMIT  # the same limit on ε/σ
_LEAST_BETA = 0.05  # keeps a scale for CRPS when β is zero
_SIGMA_PER_ERROR = math.sqrt(math.pi / 2)  # σ over the mean absolute error, for a Gaussian

# Expected second derivatives in log σ for Gaussian errors: of CRPS/σ, and of RS.
_CRPS_CURVATURE = 1 / (2 * scores.ROOT_PI)
_RS_CURVATURE = scores.RS_CONSTANT / 2
# That of CRPS in the centre lies between 0.4, with nothing explained, and 0.8, with everything.
_CENTRE_CURVATURE = 0.6

# The robust likelihood for σ caps z² = (ε/σ)². For a standard normal z, the capped square has this
# mean, which falls at this rate as log σ rises.
_SQUARE_CAP = 9.0
_CAPPED_SQUARE_MEAN = 0.995007
_CAPPED_SQUARE_SLOPE = 1.941418

# The centre's scale is this share of the errors' mean size, since the centre will explain some.
_CENTRE_SCALE_SHARE = 0.75
_RESPONSE_KNEE = 2.5  # in scales; larger residuals are compressed in the centre's response


@dataclass(frozen=True, eq=False)
class Objective(ABC):
    """The cost of a backend's output, which is one number per row.

    The output is ``log(σ / scale)``. While the library learns the centre for ``bias=True``
    it is the scaled centre instead, and the backend need not know the difference. In every method,
    ``output`` and any result for each row have the shape of `errors`.

    Attributes
    ----------
    learns : {"sigma", "centre"}
        What the output stands for.
    errors : numpy.ndarray
        The errors divided by `scale`, with shape (row,).
    weights : numpy.ndarray
        Sample weights, which sum to one, with shape (row,).
    scale : float
        The errors' typical size in their own units.
    """

    learns: ClassVar[Literal["sigma", "centre"]]
    errors: Array
    weights: Array
    scale: float

    @abstractmethod
    def __call__(self, output: Array) -> tuple[Any, Array]:
        """Return the cost, and its (row,) gradient with respect to each row's output."""

    @abstractmethod
    def curvature(self, output: Array) -> Array:
        """Return a positive (row,) second derivative of the cost, weighted as the gradient is."""

    @abstractmethod
    def row_crps(self, output: Array) -> Array:
        """Return the (row,) CRPS, in units of the scale and perhaps in single precision."""

    def row_costs(self, output: Array) -> Array:
        """Split the cost, less a constant, into unweighted (row,) parts, to compare by block."""
        return self.row_crps(output)

    def even_cost(self, output: Array) -> float:
        """Return the mean of `row_costs` for (row,) outputs, if all the rows have equal weight."""
        return float(self.row_crps(output).mean(dtype=np.float64))

    @abstractmethod
    def row_steps(self, output: Array) -> Array:
        """Return the (row,) working residuals of Fisher scoring, under a robust likelihood.

        Each is the change in the output that its row asks for: the derivative of the row's
        log-likelihood, over the expected information.
        """

    @abstractmethod
    def response(self, output: Array) -> Array:
        """Return a (row,) target for least squares, in which rows far from ``output`` count less.

        The target's local mean estimates σ / scale, or the scaled centre.
        """

    @property
    def level_curvature(self) -> float:
        """The further second derivative that appears only when all the outputs move together."""
        return 0.0

    def subset(self, rows: Array | slice) -> Self:
        """Select rows (by indices, a mask or a slice), and make their weights sum to one."""
        weights = self.weights[rows]
        total = weights.sum(axis=-1, keepdims=True)
        return replace(self, errors=self.errors[rows], weights=weights / total)

    @classmethod
    def stacked(cls, objectives: Sequence[Self]) -> Self:
        """Join objectives on equally many rows, to evaluate them at once.

        Every array becomes (problem, row), and every number (problem, 1). A call then returns a
        cost for each problem.
        """
        stacked_fields: list[Any] = []
        for field in fields(cls):
            values = [getattr(objective, field.name) for objective in objectives]
            stacked_fields.append(np.array(values).reshape(len(objectives), -1))
        return cls(*stacked_fields)

    @cached_property
    def start(self) -> float:
        """The best constant output.

        It is the root of the cost's derivative, by the secant method within a shrinking bracket.
        """
        constant = 0.0
        low = -LOG_SIGMA_LIMIT / 2
        high = LOG_SIGMA_LIMIT
        previous_constant: float | None = None
        previous_slope = 0.0
        for _ in range(40):
            output = np.full(self.errors.shape, constant)
            _, gradient = self(output)
            slope = float(gradient.sum())
            if slope > 0:
                high = constant
            else:
                low = constant

            curvature = 0.0
            if previous_constant is not None:
                curvature = (slope - previous_slope) / (constant - previous_constant)
            if curvature <= 0:  # no usable secant, so take a Newton step
                curvature = float(self.curvature(output).sum()) + self.level_curvature
            previous_constant = constant
            previous_slope = slope

            proposal = constant - max(-2.0, min(2.0, slope / curvature))
            constant = proposal if low <= proposal <= high else (low + high) / 2
            if abs(constant - previous_constant) < 1e-4:
                break
        return constant


@dataclass(frozen=True, eq=False)
class SigmaObjective(Objective):
    """The Accuracy-Reliability cost as a function of log(σ / scale).

    Attributes
    ----------
    beta : float
        The weight of CRPS, from 0 to 1. The reliability score has the weight 1 − β.
    """

    learns = "sigma"
    beta: float

    @classmethod
    def of(cls, errors: Array, weights: Array, beta: float | None = None) -> Self:
        """Cap any outliers, and scale the errors so that the best constant σ is about one.

        Parameters
        ----------
        errors : (row,)
            In their own units, with any centre taken off.
        weights : (row,)
            Sample weights that sum to one.
        beta
            By default, the β that makes the cost's two terms comparable.
        """
        limits = winsorising_limits(errors, weights)
        # The scale and β come from errors that are capped harder, or a few would decide both.
        bulk = winsorised(errors, limits.bulk)
        errors = winsorised(errors, limits.outlier)
        scale = _SIGMA_PER_ERROR * float(np.abs(bulk) @ weights)
        if beta is None:
            beta = scores.automatic_beta(bulk / scale, weights)
        return cls(errors / scale, weights, scale, beta)

    def __call__(self, output: Array) -> tuple[Any, Array]:
        return scores.ar_cost(self.errors, sigma_of(output), self.weights, self.beta, _ETA_LIMIT)

    def curvature(self, output: Array) -> Array:
        per_sigma = np.maximum(self.beta, _LEAST_BETA) * _CRPS_CURVATURE
        return self.weights * sigma_of(output) * per_sigma

    def row_crps(self, output: Array) -> Array:
        return scores.rough_crps(self.errors, sigma_of(output))

    def row_costs(self, output: Array) -> Array:
        """Return (row,) parts of AR / β, in which a difference means as much as one in CRPS."""
        crps = self.row_crps(output)
        if self.beta == 1:
            return crps
        reliability = scores.row_reliability(self._normal_scores(sigma_of(output)), self.weights)
        return self._ar_over_beta(crps, reliability)

    def even_cost(self, output: Array) -> float:
        crps = super().even_cost(output)
        if self.beta == 1:
            return crps
        reliability = scores.unweighted_reliability(self._normal_scores(sigma_of(output)))
        return self._ar_over_beta(crps, reliability)

    def _ar_over_beta(self, crps: Cost, reliability: Cost) -> Cost:
        """Combine the two terms of AR / β, either for each row or as their means."""
        return (self.beta * crps + (1 - self.beta) * reliability) / max(self.beta, _LEAST_BETA)

    def _normal_scores(self, sigma: Array) -> Array:
        """Return the (row,) errors / σ, clipped as the reliability score needs."""
        return (self.errors / sigma).clip(-_NORMAL_SCORE_LIMIT, _NORMAL_SCORE_LIMIT)

    def row_steps(self, output: Array) -> Array:
        """Return (row,) working residuals for log σ, under a Gaussian likelihood with z² capped."""
        capped_squares: Array = np.minimum((self.errors / sigma_of(output)) ** 2, _SQUARE_CAP)
        return (capped_squares - _CAPPED_SQUARE_MEAN) / _CAPPED_SQUARE_SLOPE

    def response(self, output: Array) -> Array:
        """Return (row,) √(π/2) |error|, with |error| held from 0.01 to 5 times the current σ."""
        sigma = sigma_of(output)
        sizes_in_sigmas = np.abs(self._normal_scores(sigma)).clip(0.01, 5)
        return np.asarray(sigma * sizes_in_sigmas * _SIGMA_PER_ERROR)

    @property
    def level_curvature(self) -> float:
        """The curvature of RS, which depends on the distribution of all the rows together."""
        return (1 - self.beta) * _RS_CURVATURE


@dataclass(frozen=True, eq=False)
class CentreObjective(Objective):
    """The Gaussian CRPS as a function of the scaled centre, with σ fixed at the scale.

    Like Huber's loss, it is quadratic for small residuals and linear for outliers.

    Attributes
    ----------
    offset : float
        The errors' median in their own units, which was taken off before they were scaled.
    """

    learns = "centre"
    offset: float

    @classmethod
    def of(cls, errors: Array, weights: Array) -> Self:
        """Take off the median, cap any outliers, and scale the errors.

        ``errors`` is (row,), in its own units. The (row,) weights sum to one.
        """
        if are_all_equal(weights):
            median = float(np.median(errors))
        else:
            median = float(weighted_quantiles(errors, weights, 0.5))
        deviations = errors - median
        limits = winsorising_limits(deviations, weights)
        bulk = winsorised(deviations, limits.bulk)
        deviations = winsorised(deviations, limits.outlier)
        scale = _CENTRE_SCALE_SHARE * float(np.abs(bulk) @ weights)
        if not scale:  # all the errors are equal
            scale = abs(median)
        return cls(deviations / scale, weights, scale, median)

    def __call__(self, output: Array) -> tuple[Any, Array]:
        terms = scores.GaussianTerms(self.errors - output, 1.0)
        crps, _ = terms.crps()
        cost = (self.weights * crps).sum(axis=-1, dtype=np.float64)
        return cost, -self.weights * terms.erf

    def curvature(self, output: Array) -> Array:
        return self.weights * _CENTRE_CURVATURE

    def row_crps(self, output: Array) -> Array:
        return scores.rough_crps(self.errors - output, 1.0)

    def row_steps(self, output: Array) -> Array:
        """Return (row,) Newton steps on CRPS itself, which is already robust in the centre."""
        return scores.GaussianTerms(self.errors - output, 1.0).erf / _CENTRE_CURVATURE

    def response(self, output: Array) -> Array:
        """Return the (row,) scaled errors, with large residuals compressed by an asinh."""
        residuals = self.expected_errors(output) - output
        return np.asarray(output + _RESPONSE_KNEE * np.arcsinh(residuals / _RESPONSE_KNEE))

    def expected_errors(self, output: Array) -> Array:
        """Return the (row,) scaled errors, with any censored ones at their conditional means."""
        return self.errors


def sigma_of(output: Array) -> Array:
    """Turn outputs (of any shape) into σ / scale, kept from overflow and from zero."""
    return np.exp(np.minimum(np.maximum(output, -LOG_SIGMA_LIMIT), LOG_SIGMA_LIMIT))
