"""A censored distribution whose probability at each bound has been recalibrated.

Censoring puts a latent distribution's probability p beyond a bound on that bound. A *probit
correction*, which the stage `BoundRecalibration` learns, replaces p by

    Φ(shift + slope × Φ⁻¹(p)).

The difference must be made up elsewhere. So beside each bound the CDF is a straight *ramp*, which
runs from the corrected probability until it joins the latent CDF.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
import scipy

from xar_uq._base.arrays import Array
from xar_uq._maths.distributions.bounds import Bounds
from xar_uq._maths.distributions.distribution import Distribution
from xar_uq._stages.bounds.censoring import Censored

_PROBABILITY_MARGIN = 1e-9  # no probability is taken to be nearer to 0 or 1
# The two sides, as `Bounds.sides` numbers them.
_LOW = -1
_HIGH = 1


class ProbitCorrection(NamedTuple):
    """The correction at one bound. The defaults change nothing.

    Attributes
    ----------
    shift, slope : (...) or float
        The bound's probability p becomes Φ(shift + slope × Φ⁻¹(p)).
    width : (...) or float
        The least width of the ramp beside the bound, in the values' units.
    """

    shift: Array | float = 0.0
    slope: Array | float = 1.0
    width: Array | float = 0.0

    def apply(self, probability: Array) -> Array:
        """Correct probabilities (...) of being on the bound."""
        probit = scipy.special.ndtri(probability.clip(_PROBABILITY_MARGIN, 1 - _PROBABILITY_MARGIN))
        corrected = scipy.special.ndtr(self.shift + self.slope * probit)
        return np.asarray(corrected.clip(0, 1 - _PROBABILITY_MARGIN))


class _Ramp(NamedTuple):
    """An interval of values on which the CDF is a straight line. All arrays broadcast, as (...)."""

    start: Array
    end: Array
    cdf_at_start: Array
    cdf_at_end: Array

    @property
    def density(self) -> Array:
        width = np.maximum(self.end - self.start, 1e-300)
        return np.asarray((self.cdf_at_end - self.cdf_at_start) / width)

    def cdf(self, value: Array) -> Array:
        """Interpolate the CDF at values (...) within the interval."""
        share = (value - self.start) / np.maximum(self.end - self.start, 1e-300)
        return np.asarray(self.cdf_at_start + (self.cdf_at_end - self.cdf_at_start) * share)

    def quantile(self, level: Array) -> Array:
        """Invert the CDF at levels (...), which are first held within the ramp's."""
        inverse = _Ramp(self.cdf_at_start, self.cdf_at_end, self.start, self.end)
        return inverse.cdf(level.clip(self.cdf_at_start, self.cdf_at_end))

    def crps(self, observed: Array) -> Array:
        """Integrate F² below an observation (...) and (1 − F)² above it, within the interval."""
        split = np.clip(observed, self.start, self.end)
        # The mean square of a line that runs from a to b is (a² + a b + b²) / 3.
        a = self.cdf_at_start
        b = self.cdf(split)
        c = self.cdf_at_end
        below = (split - self.start) * (a * a + a * b + b * b)
        above = (self.end - split) * ((1 - b) ** 2 + (1 - b) * (1 - c) + (1 - c) ** 2)
        return np.asarray(below + above) / 3


@dataclass(frozen=True, eq=False)
class WithCorrectedBounds(Censored):
    """A censored distribution with a corrected probability on each bound, and a ramp beside it.

    The methods' arguments broadcast against the points' shape (...).

    Attributes
    ----------
    corrections : pair of ProbitCorrection
        For the low bound and for the high one.
    """

    corrections: tuple[ProbitCorrection, ProbitCorrection]

    def quantile(self, level: Array) -> Array:
        value = self._between_ramps.quantile(level)
        for side, ramp in self._ramps.items():
            is_on_ramp = level <= ramp.cdf_at_end if side == _LOW else level > ramp.cdf_at_start
            value = np.where(is_on_ramp, ramp.quantile(level), value)
        if _HIGH in self._ramps:  # whatever the rounding, levels in the last jump give the bound
            high_ramp = self._ramps[_HIGH]
            value = np.where(level > high_ramp.cdf_at_end, high_ramp.end, value)
        return value

    def from_normal(self, normal: Array) -> Array:
        # The general method goes through `quantile`, whereas the parent's ignores the corrections.
        return Distribution.from_normal(self, normal)

    def cdf(self, value: Array) -> Array:
        clipped = self.bounds.clip(value)
        probability = self.latent.cdf(clipped)
        for side, ramp in self._ramps.items():
            is_on_ramp = clipped <= ramp.end if side == _LOW else clipped > ramp.start
            on_ramp = ramp.cdf(clipped.clip(ramp.start, ramp.end))
            probability = np.where(is_on_ramp, on_ramp, probability)
        return self._extend_beyond_bounds(probability, value, below=0, above=1)

    def exceedance(self, value: Array) -> Array:
        return Distribution.exceedance(self, value)

    def pdf(self, value: Array) -> Array:
        density = self.latent.pdf(value)
        for side, ramp in self._ramps.items():
            is_on_ramp = value < ramp.end if side == _LOW else value > ramp.start
            density = np.where(is_on_ramp, ramp.density, density)
        return np.asarray(density * self.bounds.contain(value))

    def at_bound(self, side: Array) -> Array:
        on_low, on_high = self._bound_probabilities
        return np.where(side < 0, on_low, on_high)

    def crps(self, observed: Array) -> Array:
        """Sum the CRPS's integral between the ramps, outside the bounds, and over each ramp."""
        middle = self._between_ramps
        total = middle.crps(middle.bounds.clip(observed))
        total = total + np.abs(observed - self.bounds.clip(observed))
        for ramp in self._ramps.values():
            total = total + ramp.crps(observed)
        return total

    def normal_score(self, observed: Array, uniform: Array | float) -> Array:
        """Return Φ⁻¹ of the randomised PIT: ``uniform`` (...) picks a level in a bound's jump."""
        sides = self.bounds.sides(observed)
        on_bound = -sides * scipy.special.ndtri(uniform * self.at_bound(sides).clip(1e-300))
        on_ramp = scipy.special.ndtri(self.cdf(observed).clip(1e-300, 1 - 1e-16))
        between_ramps = self.latent.normal_score(observed, uniform)
        is_outside_middle = self._between_ramps.bounds.sides(observed) != 0
        off_bound = np.where(is_outside_middle, on_ramp, between_ramps)
        return np.where(sides, on_bound, off_bound)

    def atoms(self) -> Iterator[tuple[Array, Array]]:
        on_low, on_high = self._bound_probabilities
        return self._atoms_with_bounds(on_low, 1 - on_high)

    @cached_property
    def _bound_probabilities(self) -> tuple[Array, Array]:
        """The corrected probabilities of the low and the high bound, with a sum below one."""
        probabilities = []
        by_side = zip((_LOW, _HIGH), self.corrections, self.bounds, strict=True)
        for side, correction, bound in by_side:
            uncorrected = Censored.at_bound(self, np.array(side))
            bound_exists = ~np.isinf(bound)
            probabilities.append(correction.apply(uncorrected) * bound_exists)
        on_low, on_high = probabilities
        total = np.maximum((on_low + on_high) / (1 - _PROBABILITY_MARGIN), 1)
        return on_low / total, on_high / total

    @cached_property
    def _between_ramps(self) -> Censored:
        """The latent distribution, censored to the interval on which its own CDF still holds.

        A ramp is longer than its width where the latent CDF needs longer to reach the corrected
        probability, so that the CDF never falls.
        """
        low, high = self.bounds
        low_correction, high_correction = self.corrections
        on_low, on_high = self._bound_probabilities
        start = np.maximum(low + low_correction.width, self.latent.quantile(on_low))
        end = np.minimum(high - high_correction.width, self.latent.quantile(1 - on_high))
        start = np.minimum(start, high)
        return Censored(self.latent, Bounds(start, np.maximum(end, start)))

    @cached_property
    def _ramps(self) -> dict[int, _Ramp]:
        """The ramp beside each bound that exists, by side."""
        low, high = map(np.asarray, self.bounds)
        middle_start, middle_end = map(np.asarray, self._between_ramps.bounds)
        cdf_at_low, on_high = self._bound_probabilities
        cdf_below_high = 1 - on_high
        ramps = {}
        if np.isfinite(low).any():
            cdf_at_join = self.latent.cdf(middle_start).clip(cdf_at_low, cdf_below_high)
            ramps[_LOW] = _Ramp(low, middle_start, cdf_at_low, cdf_at_join)
        if np.isfinite(high).any():
            cdf_at_join = self.latent.cdf(middle_end).clip(cdf_at_low, cdf_below_high)
            ramps[_HIGH] = _Ramp(middle_end, high, cdf_at_join, cdf_below_high)
        return ramps
