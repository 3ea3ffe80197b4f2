"""Observations that are reported in steps: a continuous value, rounded to the nearest level."""

import itertools
import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np

from xar_uq._base.arrays import Array
from xar_uq._maths.distributions.bounds import ROUNDING
from xar_uq._maths.distributions.distribution import Distribution, score_between
from xar_uq._maths.distributions.latent import LocationScale
from xar_uq._maths.distributions.levels import Levels
from xar_uq._stages.contract.links import FixedLink, LinkFunction, LinkPoints
from xar_uq._stages.contract.recipe import Recipe

_LEAST_SHARE = 0.1  # of the variance is left, however much rounding seems to explain
_PIECES, _TAIL = 64, 1e-7  # a sum over levels takes so many, and leaves out such tails


@dataclass(frozen=True, eq=False)
class SheppardCorrection(FixedLink):
    """The errors hold the rounding already, so its variance, step² / 12, comes out of σ first."""

    key = "sheppard_correction"

    @classmethod
    def is_wanted(cls, recipe: Recipe) -> bool:
        return bool(recipe.levels)

    @classmethod
    def function(cls, recipe: Recipe, groups: Sequence[Any]) -> LinkFunction:
        assert recipe.levels is not None
        return partial(_unrounded, recipe.levels)


def _unrounded(levels: Levels, latent: LocationScale, points: LinkPoints) -> LocationScale:
    shape, blend, sigma = latent.shape, latent.corners, latent.sigma
    step = levels.gap_at(points.centre)
    spread = sigma * math.sqrt(math.pi) * shape.half_mean_difference(blend)
    narrower = sigma * np.sqrt(np.maximum(1 - (step / spread) ** 2 / 12, _LEAST_SHARE))
    median = shape.from_normal(np.array(0.0), blend)
    return replace(latent, mu=latent.mu + (sigma - narrower) * median, sigma=narrower)


@dataclass(frozen=True, eq=False)
class Rounding(FixedLink):
    key = "rounding"

    @classmethod
    def is_wanted(cls, recipe: Recipe) -> bool:
        return bool(recipe.levels)

    @classmethod
    def function(cls, recipe: Recipe, groups: Sequence[Any]) -> LinkFunction:
        assert recipe.levels is not None
        return partial(_rounded, recipe.levels)


def _rounded(levels: Levels, inner: Distribution, points: LinkPoints) -> Distribution:
    return Rounded(inner, levels, points.origin)


@dataclass(frozen=True, eq=False)
class Rounded(Distribution):
    """Another distribution's values, each moved to the nearest level."""

    inner: Distribution
    levels: Levels
    origin: Array | float  # what has been taken off the values: the forecast, if they are errors

    def quantile(self, level: Array) -> Array:
        return self._at(self._nearest(self.inner.quantile(level)))

    def from_normal(self, normal: Array) -> Array:
        return self._at(self._nearest(self.inner.from_normal(normal)))

    def cdf(self, value: Array) -> Array:
        return self.inner.cdf(self._at(self._reached(value) + 0.5))

    def exceedance(self, value: Array) -> Array:
        return self.inner.exceedance(self._at(self._reached(value) + 0.5))

    def pdf(self, value: Array) -> Array:
        """All the probability sits on the levels."""
        return np.asarray(0 * self.cdf(value))

    def at_bound(self, side: Array) -> Array:
        return self.inner.at_bound(side)

    def crps(self, observed: Array) -> Array:
        """∫ (F − step)², which is constant from each level to the next."""
        first, last = self._ends()
        total = np.abs(observed - np.clip(observed, self._at(first), self._at(last)))
        for start, end, below in self._pieces(first, last):
            split = np.clip(observed, start, end)
            total = total + below**2 * (split - start) + (1 - below) ** 2 * (end - split)
        return np.asarray(total)

    def std(self) -> Array:
        """E(X − a)² is twice the integral of (x − a)(1 − F) from the first level a."""
        first, last = self._ends()
        least, total = self._at(first), np.array(0.0)
        for start, end, below in self._pieces(first, last):
            total = total + (1 - below) * ((end - least) ** 2 - (start - least) ** 2)
        return np.asarray(np.sqrt(np.maximum(total - (self.mean() - least) ** 2, 0)))

    def normal_score(self, observed: Array, uniform: Array | float) -> Array:
        ends = [self._at(self._nearest(observed) + side) for side in (-0.5, 0.5)]
        below, above = (
            [side(end) for end in ends] for side in (self.inner.cdf, self.inner.exceedance)
        )
        mixed = (uniform * low + (1 - uniform) * high for low, high in (below, above))
        return score_between(*mixed).clip(-38, 38)

    def atoms(self) -> Iterator[tuple[Array, Array]]:
        before = np.array(0.0)
        for *_, below in self._pieces(*self._ends()):
            yield before, below
            before = below
        yield before, np.ones(before.shape)

    def _at(self, places: Array) -> Array:
        return self.levels.at(places) - self.origin

    def _nearest(self, values: Array) -> Array:
        return np.rint(self.levels.index_of(values + self.origin))

    def _reached(self, values: Array) -> Array:
        """The last level that is at most each value, allowing for single precision."""
        values = values + self.origin
        return np.floor(self.levels.index_of(values * (1 + ROUNDING / 2 * np.sign(values))))

    def _ends(self) -> tuple[Array, Array]:
        first, last = (self._nearest(self.inner.quantile(np.array(p))) for p in (_TAIL, 1 - _TAIL))
        return first, last

    def _pieces(self, first: Array, last: Array) -> Iterator[tuple[Array, Array, Array]]:
        """Runs of levels with their ends and their CDF. The runs are longer in long tails."""
        middle = self._nearest(self.inner.quantile(np.array(0.5)))
        marks = [middle + _offsets(first - middle, k) for k in range(_PIECES // 2, 0, -1)]
        marks += [middle + _offsets(last - middle, k) for k in range(_PIECES // 2 + 1)]
        for start, end in itertools.pairwise(marks):
            if (start < end).any():
                below = self.inner.cdf(self._at((start + end) / 2))
                yield self._at(start), self._at(end), below


def _offsets(reach: Array, count: int) -> Array:
    """Single levels at first, and then ever longer runs, so that the last arrives at the reach."""
    far, share = np.abs(reach), (2 * count / _PIECES) ** 4
    return np.sign(reach) * np.minimum(
        far, count + np.rint(np.maximum(far - _PIECES / 2, 0) * share)
    )
