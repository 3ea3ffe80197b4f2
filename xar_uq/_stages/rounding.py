"""Forecasts of observations that are reported in steps, as the Kp index is.

The observation is modelled as a continuous value with the CDF F, rounded to the nearest of the
*levels* that can be reported:

    P(y = level) = F(midpoint above the level) − F(midpoint below the level)

Two stages do this, and neither learns anything. `SheppardCorrection` narrows the fitted
distribution, since the training errors hold the variance of rounding already (Sheppard, 1898).
`Rounding`, the last stage of a forecast, then rounds it.
"""

import itertools
import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np

from xar_uq._base.arrays import Array
from xar_uq._maths.distributions.bounds import FLOAT32_TOLERANCE
from xar_uq._maths.distributions.distribution import Distribution, normal_score_from_tails
from xar_uq._maths.distributions.latent import LocationScale
from xar_uq._maths.distributions.levels import Levels
from xar_uq._stages.contract.links import FixedLink, LinkFunction, LinkPoints
from xar_uq._stages.contract.recipe import Recipe

_MIN_VARIANCE_SHARE = 0.1  # of the variance is left, however much rounding seems to explain
_INTERVALS = 64  # a sum over the levels has at most so many terms
_NEGLECTED_TAIL = 1e-7  # the probability on each side that such a sum leaves out
_MAX_NORMAL_SCORE = 38  # beyond it, a tail's probability underflows


@dataclass(frozen=True, eq=False)
class SheppardCorrection(FixedLink):
    """The stage that takes the variance of rounding, step² / 12, out of the distribution."""

    key = "sheppard_correction"

    @classmethod
    def is_wanted(cls, recipe: Recipe) -> bool:
        return bool(recipe.levels)

    @classmethod
    def function(cls, recipe: Recipe, groups: Sequence[Any]) -> LinkFunction:
        assert recipe.levels is not None
        return partial(_remove_rounding_variance, recipe.levels)


def _remove_rounding_variance(
    levels: Levels, latent: LocationScale, points: LinkPoints
) -> LocationScale:
    """Narrow each point's distribution about its median, by the step at the point's centre."""
    sigma = latent.sigma
    step = levels.step_at(points.centre)
    # The standard deviation of a Gaussian that has the same mean difference E|X − X′|.
    spread = sigma * math.sqrt(math.pi) * latent.shape.half_mean_difference(latent.corners)
    variance_share = np.maximum(1 - (step / spread) ** 2 / 12, _MIN_VARIANCE_SHARE)
    new_sigma = sigma * np.sqrt(variance_share)
    median_z = latent.shape.from_normal(np.array(0.0), latent.corners)
    return replace(latent, mu=latent.mu + (sigma - new_sigma) * median_z, sigma=new_sigma)


@dataclass(frozen=True, eq=False)
class Rounding(FixedLink):
    """The stage that rounds the forecast distribution to the levels that can be reported."""

    key = "rounding"

    @classmethod
    def is_wanted(cls, recipe: Recipe) -> bool:
        return bool(recipe.levels)

    @classmethod
    def function(cls, recipe: Recipe, groups: Sequence[Any]) -> LinkFunction:
        assert recipe.levels is not None
        return partial(_round, recipe.levels)


def _round(levels: Levels, inner: Distribution, points: LinkPoints) -> Distribution:
    return Rounded(inner, levels, points.origin)


@dataclass(frozen=True, eq=False)
class Rounded(Distribution):
    """The distribution of a continuous value after it is rounded to the nearest level.

    The methods' arguments broadcast against the points' shape (...). A level's *index* is its
    number in the order of the levels, and an index that ends in .5 is a midpoint between two. (The
    argument ``level`` of `quantile` is a probability, as in any distribution.)

    Attributes
    ----------
    inner : Distribution
        The distribution before rounding.
    levels : Levels
        The values that can be reported.
    origin : (...) or float
        What has been subtracted from the values: the deterministic forecast if they are errors.
    """

    inner: Distribution
    levels: Levels
    origin: Array | float

    def quantile(self, level: Array) -> Array:
        return self._value_at(self._nearest_index(self.inner.quantile(level)))

    def from_normal(self, normal: Array) -> Array:
        return self._value_at(self._nearest_index(self.inner.from_normal(normal)))

    def cdf(self, value: Array) -> Array:
        return self.inner.cdf(self._value_at(self._floor_index(value) + 0.5))

    def exceedance(self, value: Array) -> Array:
        return self.inner.exceedance(self._value_at(self._floor_index(value) + 0.5))

    def pdf(self, value: Array) -> Array:
        """Return zeros (...), since all the probability sits on the levels."""
        return np.asarray(0 * self.cdf(value))

    def at_bound(self, side: Array) -> Array:
        return self.inner.at_bound(side)

    def crps(self, observed: Array) -> Array:
        """Sum ∫ (F(v) − [observed ≤ v])² dv, in which F is constant from one level to the next."""
        first, last = self._index_range()
        total = np.abs(observed - np.clip(observed, self._value_at(first), self._value_at(last)))
        for start, end, cdf in self._intervals(first, last):
            split = np.clip(observed, start, end)
            total = total + cdf**2 * (split - start) + (1 - cdf) ** 2 * (end - split)
        return np.asarray(total)

    def std(self) -> Array:
        """Use that E(X − a)² is twice the integral of (v − a)(1 − F(v)) from the first level a."""
        first, last = self._index_range()
        lowest = self._value_at(first)
        second_moment = np.array(0.0)
        for start, end, cdf in self._intervals(first, last):
            rise_of_square = (end - lowest) ** 2 - (start - lowest) ** 2
            second_moment = second_moment + (1 - cdf) * rise_of_square
        variance = second_moment - (self.mean() - lowest) ** 2
        return np.asarray(np.sqrt(np.maximum(variance, 0)))

    def normal_score(self, observed: Array, uniform: Array | float) -> Array:
        """Return Φ⁻¹ of the randomised PIT: ``uniform`` (...) picks a point in the CDF's jump."""
        index = self._nearest_index(observed)
        lower_midpoint = self._value_at(index - 0.5)
        upper_midpoint = self._value_at(index + 0.5)

        def within_jump(probability: Callable[[Array], Array]) -> Array:
            at_lower = probability(lower_midpoint)
            at_upper = probability(upper_midpoint)
            return uniform * at_lower + (1 - uniform) * at_upper

        score = normal_score_from_tails(
            within_jump(self.inner.cdf), within_jump(self.inner.exceedance)
        )
        return score.clip(-_MAX_NORMAL_SCORE, _MAX_NORMAL_SCORE)

    def atoms(self) -> Iterator[tuple[Array, Array]]:
        previous_cdf = np.array(0.0)
        for _, _, cdf in self._intervals(*self._index_range()):
            yield previous_cdf, cdf
            previous_cdf = cdf
        yield previous_cdf, np.ones(previous_cdf.shape)

    def _value_at(self, indices: Array) -> Array:
        """Convert indices of levels (...), which may be fractional, to values."""
        return self.levels.at(indices) - self.origin

    def _nearest_index(self, values: Array) -> Array:
        """Find the index of the level that is nearest to each value (...)."""
        return np.rint(self.levels.index_of(values + self.origin))

    def _floor_index(self, values: Array) -> Array:
        """Find the last level that is at most each value (...), allowing for single precision."""
        values = values + self.origin
        nudged_up = values * (1 + FLOAT32_TOLERANCE / 2 * np.sign(values))
        return np.floor(self.levels.index_of(nudged_up))

    def _index_range(self) -> tuple[Array, Array]:
        """Find the first and the last level whose probability is not negligible at each point."""
        first = self._nearest_index(self.inner.quantile(np.array(_NEGLECTED_TAIL)))
        last = self._nearest_index(self.inner.quantile(np.array(1 - _NEGLECTED_TAIL)))
        return first, last

    def _intervals(self, first: Array, last: Array) -> Iterator[tuple[Array, Array, Array]]:
        """Cut the range between two indices (...), and yield each interval's start, end and CDF.

        An interval runs from one level to the next near the median, and spans several levels in a
        long tail. Its CDF is that of its middle.
        """
        median = self._nearest_index(self.inner.quantile(np.array(0.5)))
        per_side = _INTERVALS // 2
        knots = [median + _knot_offset(first - median, k) for k in range(per_side, 0, -1)]
        knots += [median + _knot_offset(last - median, k) for k in range(per_side + 1)]
        for start, end in itertools.pairwise(knots):
            if (start < end).any():
                cdf = self.inner.cdf(self._value_at((start + end) / 2))
                yield self._value_at(start), self._value_at(end), cdf


def _knot_offset(last_offset: Array, knot: int) -> Array:
    """Count the levels from the median to one knot, on one side of the distribution.

    Knots are one level apart at first, and then ever further, so that the last is at the end.

    Parameters
    ----------
    last_offset : (...)
        The signed number of levels from the median to the end of the range.
    knot : int
        From 0 at the median to half of `_INTERVALS` at the end.
    """
    distance = np.abs(last_offset)
    levels_to_skip = np.maximum(distance - _INTERVALS / 2, 0)
    skipped_share = (2 * knot / _INTERVALS) ** 4
    offset = knot + np.rint(levels_to_skip * skipped_share)
    return np.sign(last_offset) * np.minimum(distance, offset)
