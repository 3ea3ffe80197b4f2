"""A fit's cross-validated forecasts of its training rows, and the score by which fits compare.

`calibrate` uses these to choose among transforms and to check its final fit, so they are in the
observation's units whatever the model's scale. The score is the quantile-weighted CRPS (Gneiting
and Ranjan, 2011). With q(p) the forecast's quantile at the probability p, and y the observation:

    score = ∫ (y − q(p)) (p − [y < q(p)]) / √(p (1 − p)) dp

The plain CRPS hardly sees a tail, since it weighs a far quantile by the square of its chance.
Integrals over p are sums over evenly spaced normal scores, Φ⁻¹(p).
"""

from dataclasses import dataclass
from functools import cached_property
from typing import Self

import numpy as np
import scipy

from xar_uq._base.arrays import Array
from xar_uq._maths.blocks import Estimate, mean_and_error
from xar_uq._maths.distributions.bounds import Bounds
from xar_uq._maths.distributions.distribution import Distribution
from xar_uq._maths.distributions.latent import Parameters
from xar_uq._model.fit import FitResult
from xar_uq._target.target import Target

_NORMAL_SCORES = np.arange(-4.5, 4.6, 0.25)[:, None]  # (level, 1); the last is at 99.9997 %
_LEVELS = scipy.special.ndtr(_NORMAL_SCORES)  # (level, 1), their probabilities
# (level,): the Gaussian density at each, scaled to sum to one.
_QUADRATURE_WEIGHTS = scipy.special.softmax(-(_NORMAL_SCORES[:, 0] ** 2) / 2)
_IS_CENTRAL = np.abs(_NORMAL_SCORES[:, 0]) <= 1.5  # the levels that span a forecast's width
_TINY = 1e-300  # keeps a divisor from being zero


@dataclass(frozen=True, eq=False)
class HeldOutForecast:
    """Some training rows of all the groups, each with its forecast from folds that left it out.

    Attributes
    ----------
    target
        What is forecast, with its bounds and transform.
    distribution
        Each row's forecast, in the observation's units.
    observed : (row,)
        In the observation's units.
    weights : (row,)
        They sum to one.
    blocks : (row,)
        The block of time that each row is in. Only different blocks count as independent.
    errors : (row,)
        Observed − forecast, on the model's scale.
    parameters
        The (row,) centre, σ and so on, on the model's scale.
    """

    target: Target
    distribution: Distribution
    observed: Array
    weights: Array
    blocks: Array
    errors: Array
    parameters: Parameters

    @classmethod
    def of(cls, fit: FitResult) -> Self:
        """Join the held-out rows of a fit's groups, and give them their distributions."""
        by_group = {group: rows for group, rows in enumerate(fit.held_out) if rows}
        parts = list(by_group.values())
        groups = np.concatenate(
            [np.full(rows.errors.size, group) for group, rows in by_group.items()]
        )
        forecast = np.concatenate([rows.forecast for rows in parts])
        errors = np.concatenate([rows.errors for rows in parts])
        weights = np.concatenate([rows.weights for rows in parts])
        blocks = np.concatenate([rows.blocks for rows in parts])
        parts_by_parameter = zip(*(rows.parameters for rows in parts), strict=True)
        parameters = Parameters(*map(np.concatenate, parts_by_parameter))

        target = fit.predictor.schema.target
        distribution = fit.predictor.links.at(groups, forecast, parameters)
        observed = _observations(target, forecast, errors)
        weights = weights / weights.sum()
        return cls(target, distribution, observed, weights, blocks, errors, parameters)

    @cached_property
    def quantiles(self) -> Array:
        """(level, row): each forecast's quantiles at evenly spaced normal scores."""
        return self.distribution.from_normal(_NORMAL_SCORES)

    @property
    def means(self) -> Array:
        """(row,): each forecast's mean."""
        return np.asarray(_QUADRATURE_WEIGHTS @ self.quantiles)

    @property
    def widths(self) -> Array:
        """(row,): the width of each forecast's central 87 % interval."""
        return np.asarray(np.ptp(self.quantiles[_IS_CENTRAL], axis=0))

    @cached_property
    def scores(self) -> Array:
        """(row,): the quantile-weighted CRPS, with the weight 1 / √(p (1 − p))."""
        misses = self.observed - self.quantiles
        pinball_losses = misses * (_LEVELS - (misses < 0))
        weighted_losses = pinball_losses / np.sqrt(_LEVELS * (1 - _LEVELS))
        return np.asarray(_QUADRATURE_WEIGHTS @ weighted_losses)

    def average(self, values: Array) -> Estimate:
        """Return the weighted mean of (row,) values, with its standard error from the blocks."""
        return mean_and_error(values, self.blocks, self.weights)

    def gain_over(self, other: "HeldOutForecast") -> Estimate:
        """Estimate the fall in the score from another forecast of the same rows to this one.

        The gain is a share of the better forecast's score. A row counts inversely to the two
        forecasts' width. The outcome cannot sway that, so the score stays proper, and a few storms
        do not decide for the whole record.
        """
        widths = self.widths + other.widths
        importance = 1 / (widths + np.average(widths, weights=self.weights) + _TINY)
        scores = importance * self.scores
        other_scores = importance * other.scores
        better_score = min(other_scores @ self.weights, scores @ self.weights)
        return self.average((other_scores - scores) / (better_score + _TINY))


def _observations(target: Target, forecast: Array, errors: Array) -> Array:
    """Recover the (row,) observations in their own units from values on the model's scale."""
    observed = forecast + errors
    # That sum is rounded, so a censored observation is put exactly on its bound.
    censoring = target.censoring or Bounds()
    sides = censoring.about(forecast).sides(errors)
    observed = np.select([sides < 0, sides > 0], [censoring.low, censoring.high], observed)
    if target.transform:
        observed = target.transform.backward(observed)
    return target.possible.bounds.clip(observed)
