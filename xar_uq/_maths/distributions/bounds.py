"""Bounds on the observed quantity, such as zero for rain, and the mathematics of censoring there.

The probability beyond a bound sits on it, as in the Tobit model (Tobin, 1958). So an observation on
a bound is *censored*: it says only that the unbounded, or *latent*, error was at least that far
out. Its *side* is −1 at the low bound and 1 at the high one. An uncensored observation has the side
0.

Arrays may have any shapes that broadcast together. An error is observed − forecast.
"""

import math
from typing import Annotated, NamedTuple

import numpy as np
import scipy

from xar_uq._base.arrays import Array
from xar_uq._base.fields import Saved
from xar_uq._maths import scores

FLOAT32_TOLERANCE = 2.4e-7  # twice the relative precision of float32, in which data often come


class Bounds(NamedTuple):
    """The least and the greatest possible value, each infinite where there is no bound.

    Bounds on the observed quantity are numbers. Bounds on the error are arrays with a value for
    each point, since the forecast has been subtracted.
    """

    low: Annotated[Array | float, Saved("low")] = -math.inf
    high: Annotated[Array | float, Saved("high")] = math.inf

    def about(self, origin: Array | float, scale: Array | float = 1.0) -> "Bounds":
        """Return the bounds on (value − origin) / scale."""
        return Bounds((self.low - origin) / scale, (self.high - origin) / scale)

    @property
    def are_both_finite(self) -> bool:
        """Whether the quantity is bounded on both sides."""
        return bool(np.isfinite(self.low).all() and np.isfinite(self.high).all())

    def contain(self, values: Array) -> Array:
        """Whether each value lies between the bounds, or on one."""
        return np.asarray((self.low <= values) & (values <= self.high))

    def clip(self, values: Array | float) -> Array:
        """Move each value that is beyond a bound onto that bound."""
        return np.asarray(np.minimum(np.maximum(values, self.low), self.high))

    def sides(self, values: Array) -> Array:
        """Return −1 for a value at or below the low bound, 1 at or above the high one, else 0."""
        return np.subtract(values >= self.high, values <= self.low, dtype=np.int8)

    def are_exceeded(self, forecast: Array, errors: Array) -> Array:
        """Whether each observation, forecast + error, is beyond a bound by more than rounding."""
        observed = forecast + errors
        is_below = observed < self.low - _rounding_tolerance(self.low, errors)
        is_above = observed > self.high + _rounding_tolerance(self.high, errors)
        return is_below | is_above

    def snapped(self, forecast: Array | float, errors: Array) -> Array:
        """Make the errors that reach a bound, up to rounding, exactly bound − forecast."""
        for bound in self:
            error_at_bound = bound - forecast
            is_on_bound = np.abs(errors - error_at_bound) <= _rounding_tolerance(bound, errors)
            errors = np.where(is_on_bound, error_at_bound, errors)
        return errors


def _rounding_tolerance(bound: Array | float, errors: Array) -> Array:
    """Return how far float32 rounding may move forecast + error off a bound that it lies on."""
    bound_size = np.abs(np.where(np.isinf(bound), 0, bound))
    return np.asarray(FLOAT32_TOLERANCE * (bound_size + 2 * np.abs(errors)))


def draw_beyond_bound(normal: Array, sides: Array, uniform: Array | float) -> Array:
    """Replace each censored normal score by a draw from the standard normal tail beyond it.

    Parameters
    ----------
    normal : (...)
        Standardised errors. For a censored point, that is the standardised bound.
    sides : (...)
        −1 or 1 for a censored point. Points with the side 0 keep their scores.
    uniform : (...) or float
        In (0, 1): the share of the tail's probability that lies beyond the draw.
    """
    latent = np.array(normal, float)
    is_censored = sides != 0
    inward = -sides[is_censored]
    # Logarithms keep a far tail from underflowing.
    log_tail = scipy.special.log_ndtr(inward * latent[is_censored])
    log_shares = np.log(np.broadcast_to(uniform, is_censored.shape)[is_censored])
    latent[is_censored] = inward * scipy.special.ndtri_exp(log_tail + log_shares)
    return latent


def mean_beyond_bound(normal: Array, sides: Array) -> Array:
    """Replace each censored normal score by the mean of the standard normal tail beyond it.

    The size of that mean is the inverse Mills ratio. ``normal`` and ``sides`` have one shape (...),
    and points with the side 0 keep their scores.
    """
    inverse_mills = 2 * scores.RS_CONSTANT / scipy.special.erfcx(sides * normal / scores.ROOT_2)
    return np.where(sides == 0, normal, sides * inverse_mills)


def squared_cdf_integral(normal: Array) -> Array:
    """Integrate Φ² from −∞ to each normal score u, which gives u Φ² + 2 φ Φ − Φ(√2 u)/√π.

    Censoring a standard normal forecast below at u takes this much off its CRPS.
    """
    u = np.maximum(normal, -9.0)  # the integral is negligible by then, and u may be −∞
    cdf = scipy.special.ndtr(u)
    density = scores.RS_CONSTANT * np.exp(-np.minimum(u * u, 99) / 2)
    last_term = scipy.special.ndtr(scores.ROOT_2 * u) / scores.ROOT_PI
    return np.asarray(cdf * (u * cdf + 2 * density) - last_term)
