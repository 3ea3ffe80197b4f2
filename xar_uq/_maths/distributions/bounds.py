"""Bounds on the observed quantity, and what they say about an error.

Probability beyond a bound sits on it. So an observation there is censored: it says only that the
unbounded, or latent, error was at least that far out.
"""

import math
from typing import Annotated, NamedTuple

import numpy as np
import scipy

from xar_uq._base.arrays import Array
from xar_uq._base.fields import Saved
from xar_uq._maths import scores

ROUNDING = 2.4e-7  # of float32, in which data often come


class Bounds(NamedTuple):
    """Infinite where there is none. They are arrays once a forecast has been taken off."""

    low: Annotated[Array | float, Saved("low")] = -math.inf
    high: Annotated[Array | float, Saved("high")] = math.inf

    def about(self, origin: Array | float, scale: Array | float = 1.0) -> "Bounds":
        """The bounds on (value − origin) / scale."""
        return Bounds((self.low - origin) / scale, (self.high - origin) / scale)

    @property
    def are_both_finite(self) -> bool:
        return bool(np.isfinite(self.low).all() and np.isfinite(self.high).all())

    def hold(self, values: Array) -> Array:
        """Whether each value lies between the bounds, or on one."""
        return np.asarray((self.low <= values) & (values <= self.high))

    def clip(self, values: Array | float) -> Array:
        return np.asarray(np.minimum(np.maximum(values, self.low), self.high))

    def sides(self, values: Array) -> Array:
        """−1 for a value at the low bound or beyond, 1 at the high one, and otherwise 0."""
        return np.subtract(values >= self.high, values <= self.low, dtype=np.int8)

    def are_passed(self, forecast: Array, errors: Array) -> Array:
        """Whether forecast + error is beyond a bound by more than rounding."""
        observed, low, high = forecast + errors, *(_slack(bound, errors) for bound in self)
        return (observed < self.low - low) | (observed > self.high + high)

    def snapped(self, forecast: Array | float, errors: Array) -> Array:
        """Make the errors that reach a bound, up to rounding, exactly bound − forecast."""
        for bound in self:
            reach = bound - forecast
            errors = np.where(np.abs(errors - reach) <= _slack(bound, errors), reach, errors)
        return errors


def _slack(bound: Array | float, errors: Array) -> Array:
    return np.asarray(ROUNDING * (np.abs(np.where(np.isinf(bound), 0, bound)) + 2 * np.abs(errors)))


def normal_beyond(normal: Array, sides: Array, uniform: Array | float) -> Array:
    """Draw a censored normal score from the tail beyond it, and leave the others."""
    result = np.array(normal, float)
    at = sides != 0
    tail = scipy.special.log_ndtr(-sides[at] * result[at])
    shares = np.log(np.broadcast_to(uniform, at.shape)[at])
    result[at] = -sides[at] * scipy.special.ndtri_exp(tail + shares)
    return result


def mean_beyond(normal: Array, sides: Array) -> Array:
    """The same, with the tail's mean: the inverse Mills ratio."""
    ratio = 2 * scores.RS_CONSTANT / scipy.special.erfcx(sides * normal / scores.ROOT_2)
    return np.where(sides == 0, normal, sides * ratio)


def squared_cdf_integral(normal: Array) -> Array:
    """∫ Φ² from −∞ to u, which is u Φ² + 2 φ Φ − Φ(√2 u)/√π."""
    u = np.maximum(normal, -9.0)
    below, density = scipy.special.ndtr(u), scores.RS_CONSTANT * np.exp(-np.minimum(u * u, 99) / 2)
    rest = scipy.special.ndtr(scores.ROOT_2 * u) / scores.ROOT_PI
    return np.asarray(below * (u * below + 2 * density) - rest)
