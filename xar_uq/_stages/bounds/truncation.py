"""Keep a forecast distribution within limits that no observation reaches.

Unlike a bound at which observations are censored, such a limit has no probability of its own. The
probability c that would lie beyond it is folded back over as much probability inside, as in the
reflection method of density estimation (Schuster, 1985). For a low limit and the fitted CDF F,

    F*(y) = 2 (F(y) − c) while F(y) < 2c, and F(y) from there on.

So the other quantiles stay as they were fitted. Plain truncation would narrow every interval,
although the fit has seen only possible values. It takes over only if more than half of the
probability would lie beyond the limits.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property, partial
from typing import Any, NamedTuple

import numpy as np
import scipy

from xar_uq._base.arrays import Array
from xar_uq._maths.distributions.bounds import Bounds
from xar_uq._maths.distributions.distribution import (
    Distribution,
    TailAdjusted,
    normal_score_from_tails,
)
from xar_uq._stages.contract.links import FixedLink, LinkFunction, LinkPoints
from xar_uq._stages.contract.recipe import Recipe

_TINY = 1e-300  # a probability that stands for zero
_MAX_NORMAL_SCORE = 38  # beyond it, a tail's probability underflows
_SCORE_ON_LIMIT = 6.0  # the normal score that an observation on a limit is given


@dataclass(frozen=True, eq=False)
class Truncation(FixedLink):
    """The stage that keeps the forecast distribution within the limits."""

    key = "truncation"

    @classmethod
    def is_wanted(cls, recipe: Recipe) -> bool:
        return bool(recipe.truncation_limits)

    @classmethod
    def function(cls, recipe: Recipe, groups: Sequence[Any]) -> LinkFunction:
        assert recipe.truncation_limits is not None
        return partial(_truncate, recipe.truncation_limits)


def _truncate(limits: Bounds, inner: Distribution, points: LinkPoints) -> Distribution:
    return Truncated(inner, limits.about(points.origin))


class _Tails(NamedTuple):
    """The probabilities (...) on both sides of a value, each accurate where it is small."""

    below: Array
    above: Array


@dataclass(frozen=True, eq=False)
class Truncated(TailAdjusted):
    """The distribution ``inner``, with its probability beyond two limits folded back inside.

    The limits and the methods' arguments broadcast against the points' shape (...). The *fold* is
    the stretch beside a limit that receives the probability.

    Attributes
    ----------
    limits : Bounds
        Infinite where there is none.
    """

    limits: Bounds

    def quantile(self, level: Array) -> Array:
        return self.from_normal(scipy.special.ndtri(level))

    def from_normal(self, normal: Array) -> Array:
        """Convert normal scores (...) to the inner distribution's, and take its quantiles."""
        normal = np.asarray(normal, float)
        tails = _Tails(scipy.special.ndtr(normal), scipy.special.ndtr(-normal))
        in_folds = _Tails(
            self._at_low.below + self._fold_slope * tails.below,
            self._at_high.above + self._fold_slope * tails.above,
        )
        is_in_low_fold = in_folds.below > tails.below
        is_in_high_fold = in_folds.above > tails.above
        inner_tails = self._join(in_folds, tails, is_in_low_fold, is_in_high_fold)
        inner_score = normal_score_from_tails(*inner_tails).clip(
            -_MAX_NORMAL_SCORE, _MAX_NORMAL_SCORE
        )
        return self.limits.clip(self.inner.from_normal(inner_score))

    def cdf(self, value: Array) -> Array:
        return self._fold(self._inner_tails(self.limits.clip(value))).below

    def exceedance(self, value: Array) -> Array:
        return self._fold(self._inner_tails(self.limits.clip(value))).above

    def pdf(self, value: Array) -> Array:
        """Return the inner density at values (...), raised within the folds."""
        clipped = self.limits.clip(value)
        inner_tails = self._inner_tails(clipped)
        in_folds = self._tails_in_folds(inner_tails)
        is_in_fold = (in_folds.below < inner_tails.below) | (in_folds.above < inner_tails.above)
        is_raised = is_in_fold | self._is_plainly_truncated
        density = self.inner.pdf(clipped) / np.where(is_raised, self._fold_slope, 1)
        return np.asarray(density * self.limits.contain(value))

    def at_bound(self, side: Array) -> Array:
        """Return the probability on a side (...) at which the inner distribution is censored."""
        probability = self.inner.at_bound(side)
        on_low = self._fold(_Tails(probability, 1 - probability)).below
        on_high = self._fold(_Tails(1 - probability, probability)).above
        return np.where(side < 0, on_low, on_high)

    @property
    def altered_share(self) -> Array:
        """The inner distribution's probability beyond the limits."""
        return np.asarray(self._at_low.below + self._at_high.above)

    def normal_score(self, observed: Array, uniform: Array | float) -> Array:
        inner_score = self.inner.normal_score(observed, uniform)
        inner_tails = _Tails(scipy.special.ndtr(inner_score), scipy.special.ndtr(-inner_score))
        score = normal_score_from_tails(*self._fold(inner_tails))
        return np.where(np.isinf(score), np.sign(score) * _SCORE_ON_LIMIT, score)

    def atoms(self) -> Iterator[tuple[Array, Array]]:
        for start, end in self.inner.atoms():
            folded_start = self._fold(_Tails(start, 1 - start)).below
            folded_end = self._fold(_Tails(end, 1 - end)).below
            yield folded_start, folded_end

    def _inner_tails(self, value: Array) -> _Tails:
        return _Tails(self.inner.cdf(value), self.inner.exceedance(value))

    @cached_property
    def _at_low(self) -> _Tails:
        """The inner distribution's probabilities on both sides of the low limit."""
        limit = np.asarray(self.limits.low)
        if np.isfinite(limit).any():
            return self._inner_tails(limit)
        return _Tails(np.array(0.0), np.array(1.0))

    @cached_property
    def _at_high(self) -> _Tails:
        """The inner distribution's probabilities on both sides of the high limit."""
        limit = np.asarray(self.limits.high)
        if np.isfinite(limit).any():
            return self._inner_tails(limit)
        return _Tails(np.array(1.0), np.array(0.0))

    @cached_property
    def _kept_share(self) -> Array:
        """The inner distribution's probability between the limits, from its more accurate tail."""
        low = self._at_low
        high = self._at_high
        kept = np.where(low.below < 0.5, high.below - low.below, low.above - high.above)
        return np.asarray(np.maximum(kept, _TINY))

    @property
    def _is_plainly_truncated(self) -> Array:
        """Whether so little is kept that the folds cover everything between the limits."""
        return self._kept_share <= 0.5

    @property
    def _fold_slope(self) -> Array:
        """The inner distribution's probability for each unit of this one's, within a fold."""
        return np.asarray(np.minimum(self._kept_share, 0.5))

    def _fold(self, inner_tails: _Tails) -> _Tails:
        """Convert the inner distribution's probabilities about a value to this distribution's."""
        in_folds = self._tails_in_folds(inner_tails)
        is_in_low_fold = in_folds.below < inner_tails.below
        is_in_high_fold = in_folds.above < inner_tails.above
        return self._join(in_folds, inner_tails, is_in_low_fold, is_in_high_fold)

    def _tails_in_folds(self, inner_tails: _Tails) -> _Tails:
        """Give the probability below a value if in the low fold, and above it if in the high."""
        below, above = inner_tails
        low = self._at_low
        high = self._at_high
        from_low = np.where(low.below < 0.5, below - low.below, low.above - above)
        to_high = np.where(high.above < 0.5, above - high.above, high.below - below)
        # If nothing is kept, all the probability lies beside the nearer limit.
        kept = self._kept_share
        from_low = np.where(low.above <= _TINY, kept * (above < low.above + _TINY), from_low)
        to_high = np.where(high.below <= _TINY, kept * (below < high.below + _TINY), to_high)
        slope = self._fold_slope
        return _Tails((from_low / slope).clip(0, 1), (to_high / slope).clip(0, 1))

    def _join(
        self, in_folds: _Tails, between: _Tails, is_in_low_fold: Array, is_in_high_fold: Array
    ) -> _Tails:
        """Piece together the probabilities about a value, by where the value lies.

        Parameters
        ----------
        in_folds : _Tails
            The probability below that holds in the low fold, and that above in the high fold.
        between : _Tails
            The probabilities that hold between the folds.
        is_in_low_fold, is_in_high_fold : (...) of bool
            Where each value lies.
        """
        is_plain = self._is_plainly_truncated
        below = np.where(is_in_high_fold, 1 - in_folds.above, between.below)
        below = np.where(is_in_low_fold | is_plain, in_folds.below, below)
        above = np.where(is_in_low_fold, 1 - in_folds.below, between.above)
        above = np.where(is_in_high_fold | is_plain, in_folds.above, above)
        return _Tails(below, above)
