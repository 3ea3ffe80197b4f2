"""Distributions that keep within limits which no observation reaches.

Unlike a censored bound, such a limit has no probability of its own. What would lie beyond it is
folded back over as much probability inside, as by the reflection method of density estimation
(Schuster 1985). So the other quantiles stay as they were fitted. If more than half would lie
beyond, that becomes plain truncation.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property, partial
from typing import Any

import numpy as np
import scipy

from xar_uq._base.arrays import Array
from xar_uq._maths.distributions.bounds import Bounds
from xar_uq._maths.distributions.distribution import Distribution, TailAdjusted, score_between
from xar_uq._stages.contract.links import FixedLink, LinkFunction, LinkPoints
from xar_uq._stages.contract.recipe import Recipe

_Sides = tuple[Array, Array]

_TINY = 1e-300
_FARTHEST = 6.0  # the normal score of an observation on a limit


@dataclass(frozen=True, eq=False)
class Truncation(FixedLink):
    key = "truncation"

    @classmethod
    def is_wanted(cls, recipe: Recipe) -> bool:
        return bool(recipe.limits)

    @classmethod
    def function(cls, recipe: Recipe, groups: Sequence[Any]) -> LinkFunction:
        assert recipe.limits is not None
        return partial(_truncated, recipe.limits)


def _truncated(limits: Bounds, inner: Distribution, points: LinkPoints) -> Distribution:
    return Truncated(inner, limits.about(points.origin))


@dataclass(frozen=True, eq=False)
class Truncated(TailAdjusted):
    """Another distribution, kept between two limits."""

    limits: Bounds

    def quantile(self, level: Array) -> Array:
        return self.from_normal(scipy.special.ndtri(level))

    def from_normal(self, normal: Array) -> Array:
        lower, upper = (scipy.special.ndtr(side * np.asarray(normal, float)) for side in (1, -1))
        near = self._cut_below + self._slope * lower, self._cut_above + self._slope * upper
        below, above = self._pieced(near, (lower, upper), near[0] > lower, near[1] > upper)
        return self.limits.clip(self.inner.from_normal(score_between(below, above).clip(-38, 38)))

    def cdf(self, value: Array) -> Array:
        inside = self.limits.clip(value)
        return self._shares(self.inner.cdf(inside), self.inner.exceedance(inside))[0]

    def exceedance(self, value: Array) -> Array:
        inside = self.limits.clip(value)
        return self._shares(self.inner.cdf(inside), self.inner.exceedance(inside))[1]

    def pdf(self, value: Array) -> Array:
        """Beside a limit, the probability that was folded back raises the density."""
        inside = self.limits.clip(value)
        below, above = self.inner.cdf(inside), self.inner.exceedance(inside)
        near = self._near(below, above)
        is_folded = (near[0] < below) | (near[1] < above) | (self._kept <= 0.5)
        density = self.inner.pdf(inside) / np.where(is_folded, self._slope, 1)
        return np.asarray(density * self.limits.hold(value))

    def at_bound(self, side: Array) -> Array:
        chance = self.inner.at_bound(side)
        low, high = self._shares(chance, 1 - chance)[0], self._shares(1 - chance, chance)[1]
        return np.where(side < 0, low, high)

    @property
    def altered_share(self) -> Array:
        return np.asarray(self._cut_below + self._cut_above)

    def normal_score(self, observed: Array, uniform: Array | float) -> Array:
        normal = self.inner.normal_score(observed, uniform)
        below, above = self._shares(scipy.special.ndtr(normal), scipy.special.ndtr(-normal))
        score = score_between(below, above)
        return np.where(np.isinf(score), np.sign(score) * _FARTHEST, score)

    def atoms(self) -> Iterator[tuple[Array, Array]]:
        for before, reached in self.inner.atoms():
            yield self._shares(before, 1 - before)[0], self._shares(reached, 1 - reached)[0]

    @cached_property
    def _tails(self) -> list[Array]:
        """The inner cdf and exceedance at the low limit, and then at the high one."""
        tails = []
        for limit, free in zip(map(np.asarray, self.limits), (0.0, 1.0), strict=True):
            if np.isfinite(limit).any():
                tails += [self.inner.cdf(limit), self.inner.exceedance(limit)]
            else:
                tails += [np.array(free), np.array(1 - free)]
        return tails

    @property
    def _cut_below(self) -> Array:
        return self._tails[0]

    @property
    def _cut_above(self) -> Array:
        return self._tails[3]

    @cached_property
    def _kept(self) -> Array:
        below_low, above_low, below_high, above_high = self._tails
        kept = np.where(below_low < 0.5, below_high - below_low, above_low - above_high)
        return np.asarray(np.maximum(kept, _TINY))

    @property
    def _slope(self) -> Array:
        """The inner distribution's probability for each unit of this one's, beside a limit."""
        return np.asarray(np.minimum(self._kept, 0.5))

    def _pieced(self, near: _Sides, far: _Sides, is_low: Array, is_high: Array) -> _Sides:
        """The chances below and above a value: ``near`` beside either limit, ``far`` between."""
        is_whole = self._kept <= 0.5
        below = np.where(is_low | is_whole, near[0], np.where(is_high, 1 - near[1], far[0]))
        above = np.where(is_high | is_whole, near[1], np.where(is_low, 1 - near[0], far[1]))
        return below, above

    def _shares(self, below: Array, above: Array) -> _Sides:
        """The chances on both sides of a value, from the inner one's more accurate tail."""
        near = self._near(below, above)
        return self._pieced(near, (below, above), near[0] < below, near[1] < above)

    def _near(self, below: Array, above: Array) -> _Sides:
        """The chance below a value beside the low limit, and above one beside the high limit."""
        below_low, above_low, below_high, above_high = self._tails
        lower = np.where(below_low < 0.5, below - below_low, above_low - above)
        upper = np.where(above_high < 0.5, above - above_high, below_high - below)
        # If nothing is kept, all the probability lies beside the nearer limit.
        lower = np.where(above_low <= _TINY, self._kept * (above < above_low + _TINY), lower)
        upper = np.where(below_high <= _TINY, self._kept * (below < below_high + _TINY), upper)
        return (lower / self._slope).clip(0, 1), (upper / self._slope).clip(0, 1)
