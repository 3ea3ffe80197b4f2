"""What a backend minimises: AR for log σ, or CRPS for the errors' centre."""

import math
from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass, fields, replace
from functools import cached_property
from typing import Any, ClassVar, Literal, Self

import numpy as np

from xar_uq._base.arrays import Array
from xar_uq._maths import scores
from xar_uq._maths.extremes import are_even, limits_of, weighted_quantiles, winsorised

LOG_SIGMA_LIMIT = 20.0  # keeps σ² within single precision
_RS_REACH = 10.0  # in η; beyond it an outlier would pull on σ without limit
_FARTHEST_SCORE = scores.ROOT_2 * _RS_REACH
_LEAST_BETA = 0.05  # keeps a scale for CRPS when β is zero
_SIGMA_PER_ERROR = math.sqrt(math.pi / 2)
# Expected second derivatives in log σ for Gaussian errors: of CRPS/σ, and of RS.
_CRPS_CURVATURE = 1 / (2 * scores.ROOT_PI)
_RS_CURVATURE = scores.RS_CONSTANT / 2
# Of CRPS in the centre: between 0.4 (nothing explained) and 0.8 (everything).
_CENTRE_CURVATURE = 0.6
# For a standard normal z: the mean of min(z², 9), and its derivative in log σ.
_CAPPED_SQUARE, _CAPPED_SQUARE_SLOPE = 0.995007, 1.941418


@dataclass(frozen=True, eq=False)
class Objective(ABC):
    """The cost of a backend's output, which is one number per row.

    The output is ``log(σ / scale)``. While the library learns the centre for ``bias=True``
    it is the scaled centre instead, and the backend need not know the difference.

    Attributes
    ----------
    errors : numpy.ndarray
        The errors divided by `scale`.
    weights : numpy.ndarray
        Sample weights, which sum to one.
    scale : float
        The errors' typical size in their own units.
    """

    learns: ClassVar[Literal["sigma", "centre"]]
    errors: Array
    weights: Array
    scale: float

    @abstractmethod
    def __call__(self, output: Array) -> tuple[Any, Array]:
        """Return the cost and its gradient with respect to each row's output."""

    @abstractmethod
    def curvature(self, output: Array) -> Array:
        """Return a positive second derivative for each row, on the gradient's scale."""

    @abstractmethod
    def row_crps(self, output: Array) -> Array:
        """Each row's CRPS."""

    def row_costs(self, output: Array) -> Array:
        """Each row's part in the cost, less a constant, to compare outputs block by block."""
        return self.row_crps(output)

    def even_cost(self, output: Array) -> float:
        """The mean of `row_costs`, for rows of equal weight."""
        return float(self.row_crps(output).mean(dtype=np.float64))

    @abstractmethod
    def row_steps(self, output: Array) -> Array:
        """The scoring step that each row asks for under an outlier-proof likelihood."""

    @abstractmethod
    def response(self, output: Array) -> Array:
        """Values whose local mean estimates σ, or the centre. Outliers count less."""

    @property
    def level_curvature(self) -> float:
        """Curvature that appears only when all outputs move together."""
        return 0.0

    def subset(self, rows: Array | slice) -> Self:
        """Return the same objective on some of the rows."""
        weights = self.weights[rows]
        total = weights.sum(axis=-1, keepdims=True)
        return replace(self, errors=self.errors[rows], weights=weights / total)

    @classmethod
    def stacked(cls, objectives: Sequence[Self]) -> Self:
        """Several on equally many rows, along a first axis. Each gets a cost of its own."""
        parts = ([getattr(own, field.name) for own in objectives] for field in fields(cls))
        return cls(*(np.array(part).reshape(len(objectives), -1) for part in parts))  # type: ignore[arg-type]

    @cached_property
    def start(self) -> float:
        """The best constant output."""
        level, low, high = 0.0, -LOG_SIGMA_LIMIT / 2, LOG_SIGMA_LIMIT
        last: tuple[float, float] | None = None
        for _ in range(40):
            output = np.full(self.errors.shape, level)
            slope = float(self(output)[1].sum())
            low, high = (low, level) if slope > 0 else (level, high)
            bend = (slope - last[1]) / (level - last[0]) if last else 0.0
            if bend <= 0:
                bend = float(self.curvature(output).sum()) + self.level_curvature
            last, step = (level, slope), max(-2.0, min(2.0, slope / bend))
            level = level - step if low <= level - step <= high else (low + high) / 2
            if abs(level - last[0]) < 1e-4:
                break
        return level


@dataclass(frozen=True, eq=False)
class SigmaObjective(Objective):
    """AR as a function of log σ."""

    learns = "sigma"
    beta: float

    @classmethod
    def of(cls, errors: Array, weights: Array, beta: float | None = None) -> Self:
        limits = limits_of(errors, weights)
        errors, bulk = winsorised(errors, limits.wild), winsorised(errors, limits.bulk)
        scale = _SIGMA_PER_ERROR * float(np.abs(bulk) @ weights)
        beta = scores.automatic_beta(bulk / scale, weights) if beta is None else beta
        return cls(errors / scale, weights, scale, beta)

    def __call__(self, output: Array) -> tuple[Any, Array]:
        return scores.ar_cost(self.errors, sigma_of(output), self.weights, self.beta, _RS_REACH)

    def curvature(self, output: Array) -> Array:
        return (
            self.weights * sigma_of(output) * (np.maximum(self.beta, _LEAST_BETA) * _CRPS_CURVATURE)
        )

    def row_crps(self, output: Array) -> Array:
        return scores.rough_crps(self.errors, sigma_of(output))

    def row_costs(self, output: Array) -> Array:
        """AR is divided by β here, so that a difference means as much as one in CRPS."""
        crps = self.row_crps(output)
        if self.beta == 1:
            return crps
        reliability = scores.row_reliability(self._normal_scores(sigma_of(output)), self.weights)
        return (self.beta * crps + (1 - self.beta) * reliability) / max(self.beta, _LEAST_BETA)

    def even_cost(self, output: Array) -> float:
        crps = super().even_cost(output)
        if self.beta == 1:
            return crps
        reliability = scores.even_reliability(self._normal_scores(sigma_of(output)))
        return (self.beta * crps + (1 - self.beta) * reliability) / max(self.beta, _LEAST_BETA)

    def _normal_scores(self, sigma: Array) -> Array:
        return (self.errors / sigma).clip(-_FARTHEST_SCORE, _FARTHEST_SCORE)

    def row_steps(self, output: Array) -> Array:
        squares: Array = np.minimum((self.errors / sigma_of(output)) ** 2, 9.0)
        return (squares - _CAPPED_SQUARE) / _CAPPED_SQUARE_SLOPE

    def response(self, output: Array) -> Array:
        sigma = sigma_of(output)
        return np.asarray(
            sigma * np.abs(self._normal_scores(sigma)).clip(0.01, 5) * _SIGMA_PER_ERROR
        )

    @property
    def level_curvature(self) -> float:
        return (1 - self.beta) * _RS_CURVATURE


@dataclass(frozen=True, eq=False)
class CentreObjective(Objective):
    """CRPS as a function of the centre at a fixed σ: quadratic nearby, linear for outliers."""

    learns = "centre"
    offset: float

    @classmethod
    def of(cls, errors: Array, weights: Array) -> Self:
        even = are_even(weights)
        offset = float(np.median(errors) if even else weighted_quantiles(errors, weights, 0.5))
        limits = limits_of(about := errors - offset, weights)
        about, bulk = winsorised(about, limits.wild), winsorised(about, limits.bulk)
        # Narrower than the errors' whole spread, since the centre will explain some of that.
        scale = 0.75 * float(np.abs(bulk) @ weights) or abs(offset)
        return cls(about / scale, weights, scale, offset)

    def __call__(self, output: Array) -> tuple[Any, Array]:
        terms = scores.GaussianTerms(self.errors - output, 1.0)
        cost = (self.weights * terms.crps()[0]).sum(axis=-1, dtype=np.float64)
        return cost, -self.weights * terms.erf

    def curvature(self, output: Array) -> Array:
        return self.weights * _CENTRE_CURVATURE

    def row_crps(self, output: Array) -> Array:
        return scores.rough_crps(self.errors - output, 1.0)

    def row_steps(self, output: Array) -> Array:
        return scores.GaussianTerms(self.errors - output, 1.0).erf / _CENTRE_CURVATURE

    def response(self, output: Array) -> Array:
        return np.asarray(output + 2.5 * np.arcsinh((self.expected_errors(output) - output) / 2.5))

    def expected_errors(self, output: Array) -> Array:
        """The errors, with any that are censored at their mean given the output."""
        return self.errors


def sigma_of(output: Array) -> Array:
    return np.exp(np.minimum(np.maximum(output, -LOG_SIGMA_LIMIT), LOG_SIGMA_LIMIT))
