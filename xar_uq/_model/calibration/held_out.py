"""A fit's held-out forecasts in the observation's units, and the score by which fits compare."""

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

_SCORES = np.arange(-4.5, 4.6, 0.25)[:, None]  # normal scores; the last is at 99.9997 %
_LEVELS = scipy.special.ndtr(_SCORES)
_DENSITY = scipy.special.softmax(-(_SCORES[:, 0] ** 2) / 2)


@dataclass(frozen=True, eq=False)
class HeldOutForecast:
    """Each array has one value for each row."""

    target: Target
    distribution: Distribution
    observed: Array
    weights: Array  # they sum to one
    blocks: Array
    errors: Array  # on the model's scale
    parameters: Parameters

    @classmethod
    def of(cls, fit: FitResult) -> Self:
        parts = {group: rows for group, rows in enumerate(fit.held_out) if rows}
        groups = np.concatenate([np.full(rows.errors.size, g) for g, rows in parts.items()])
        *columns, parameters = zip(*parts.values(), strict=True)
        forecast, errors, weights, blocks = map(np.concatenate, columns)
        joined = Parameters(*map(np.concatenate, zip(*parameters, strict=True)))
        target, distribution = (
            fit.predictor.schema.target,
            fit.predictor.links.at(groups, forecast, joined),
        )
        observed = forecast + errors
        low, high = target.censoring or Bounds()
        sides = Bounds(low, high).about(forecast).sides(errors)
        observed = np.select([sides < 0, sides > 0], [low, high], observed)  # without rounding
        observed = target.transform.backward(observed) if target.transform else observed
        observed = target.possible.bounds.clip(observed)
        return cls(target, distribution, observed, weights / weights.sum(), blocks, errors, joined)

    @cached_property
    def quantiles(self) -> Array:
        """(level, row), at evenly spaced normal scores."""
        return self.distribution.from_normal(_SCORES)

    @property
    def means(self) -> Array:
        return np.asarray(_DENSITY @ self.quantiles)

    def average(self, values: Array) -> Estimate:
        return mean_and_error(values, self.blocks, self.weights)

    def gain_over(self, other: "HeldOutForecast") -> Estimate:
        """The fall in the tail-weighted score from another forecast of the same rows, as a share.

        A row counts inversely to the two forecasts' width. The outcome cannot sway that, so the
        score stays proper, and a few storms do not decide for the whole record.
        """
        widths = sum(
            np.ptp(own.quantiles[np.abs(_SCORES[:, 0]) <= 1.5], axis=0) for own in (self, other)
        )
        importance = 1 / (widths + np.average(widths, weights=self.weights) + 1e-300)
        own, rival = importance * self.scores, importance * other.scores
        return self.average(
            (rival - own) / (min(rival @ self.weights, own @ self.weights) + 1e-300)
        )

    @cached_property
    def scores(self) -> Array:
        """The quantile-weighted CRPS (Gneiting and Ranjan 2011), with the weight 1 / √(p (1 − p)).

        CRPS itself hardly sees a tail, since it weighs a far quantile by the square of its chance.
        """
        misses = self.observed - self.quantiles
        losses = misses * (_LEVELS - (misses < 0))
        return np.asarray(_DENSITY @ (losses / np.sqrt(_LEVELS * (1 - _LEVELS))))
