"""What every forecast distribution can do. The arrays of its points broadcast together."""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import partial
from typing import ClassVar

import numpy as np
import scipy

from xar_uq._base.arrays import Array

_FAR = 7.0  # a normal score, beyond which lies one part in 10¹²
_NODE_STEP = 0.125  # between the normal scores at which integrals are summed
_NEGLIGIBLE = 1e-5  # a probability that changes no mean and no score


class Distribution(ABC):
    """A distribution at each of some points. One distribution may be built around another."""

    @abstractmethod
    def quantile(self, level: Array) -> Array:
        """The least value whose `cdf` reaches the level."""

    @abstractmethod
    def cdf(self, value: Array) -> Array:
        """The probability of the value or less."""

    @abstractmethod
    def pdf(self, value: Array) -> Array:
        """The slope of `cdf`, without its jumps."""

    @abstractmethod
    def crps(self, observed: Array) -> Array: ...

    @abstractmethod
    def normal_score(self, observed: Array, uniform: Array | float) -> Array:
        """Standard normal if the forecast is right. ``uniform`` spreads ties over their step."""

    def exceedance(self, value: Array) -> Array:
        return 1 - self.cdf(value)

    def from_normal(self, normal: Array) -> Array:
        """The quantile at the level of a standard normal score."""
        return self.quantile(scipy.special.ndtr(normal.astype(float)))

    def pit(self, observed: Array, uniform: Array) -> Array:
        return np.asarray(scipy.special.ndtr(self.normal_score(observed, uniform)))

    def mean(self) -> Array:
        """Beyond either end, CRPS is the distance to the mean less one and the same constant."""
        low, high = (self.from_normal(np.array(side * _FAR)) for side in (-1, 1))
        return np.asarray((self.crps(low) - self.crps(high) + low + high) / 2)

    def std(self) -> Array:
        mean, nodes = self.mean(), normal_nodes()
        return np.sqrt(sum(weight * (self.from_normal(u) - mean) ** 2 for u, _, weight in nodes))

    def at_bound(self, side: Array) -> Array:
        """The probability of the low bound (−1) or the high one (1)."""
        return np.zeros(side.shape)

    def atoms(self) -> Iterator[tuple[Array, Array]]:
        """The CDF just below and at each value that has a probability of its own."""
        return iter(())


class QuadratureDistribution(Distribution):
    """A distribution whose mean and CRPS have no closed form, and are summed over its quantiles."""

    def crps(self, observed: Array) -> Array:
        """Twice the quantile loss, integrated over all levels by the trapezoidal rule.

        The loss has a kink where the quantile passes the observation, which is corrected for.
        """
        total: Array | float = 0.0
        kink = _Kink()
        for normal, level, weight in normal_nodes():
            miss = observed - self.from_normal(normal)
            total = total + 2 * weight * miss * (level - (miss < 0))
            kink.note(miss)
        return np.asarray(total + kink.correction())

    def mean(self) -> Array:
        return np.asarray(sum(weight * self.from_normal(u) for u, _, weight in normal_nodes()))


@dataclass(frozen=True, eq=False)
class TailAdjusted(QuadratureDistribution):
    """It differs from another distribution only in its tails, and keeps the closed forms."""

    negligible_for_crps: ClassVar[float] = _NEGLIGIBLE

    inner: Distribution

    @property
    @abstractmethod
    def altered_share(self) -> Array:
        """The inner distribution's probability that has been moved."""

    def crps(self, observed: Array) -> Array:
        is_altered = self.altered_share > self.negligible_for_crps
        return _where(is_altered, partial(super().crps, observed), self.inner.crps(observed))

    def mean(self) -> Array:
        return _where(self.altered_share > _NEGLIGIBLE, super().mean, self.inner.mean())


class _Kink:
    """Finds where a quantile function passes the observation, from the misses at rising nodes.

    The trapezoidal rule is nearly exact for a smooth integrand. At a kink it errs by the terms of
    Euler and Maclaurin's formula, of which the first two are restored.
    """

    def __init__(self) -> None:
        self._nodes_below: Array = np.array(0)
        self._second_last: Array = np.array(np.nan)  # the misses at the last two nodes below
        self._last: Array = np.array(np.nan)
        self._first_above: Array = np.array(np.nan)

    def note(self, miss: Array) -> None:
        is_below = miss >= 0
        self._nodes_below = self._nodes_below + is_below
        self._second_last = np.where(is_below, self._last, self._second_last)
        self._last = np.where(is_below, miss, self._last)
        self._first_above = np.fmax(self._first_above, np.where(is_below, np.nan, miss))

    def correction(self) -> Array:
        with np.errstate(invalid="ignore"):
            rise = self._last - self._first_above
            earlier_rise = self._second_last - self._last
            bend = 2 * (rise - earlier_rise) / (rise + earlier_rise)
            position = self._last / rise  # between the two nodes, from 0 to 1
            position = position + bend * position * (1 - position) / 2
            normal = (self._nodes_below - 1 + position) * _NODE_STEP - _FAR
            weight = _NODE_STEP * np.exp(-(normal**2) / 2) / math.sqrt(2 * math.pi)
            first = (position**2 - position + 1 / 6) * (1 + bend * (position - 0.5))
            second = position * (position - 0.5) * (position - 1) / 3
            terms = weight * rise * (first - second * (bend - 2 * normal * _NODE_STEP))
        # At a point mass the quantile function is flat or jumps, and the formula does not hold.
        return np.where((np.abs(bend) < 1) & np.isfinite(terms), terms, 0.0)


def _where(is_altered: Array, integrated: Callable[[], Array], plain: Array) -> Array:
    return np.where(is_altered, integrated(), plain) if is_altered.any() else plain


def normal_nodes() -> Iterator[tuple[Array, float, float]]:
    """Normal scores with their levels and weights, to integrate over a distribution."""
    scores = np.arange(-_FAR, _FAR + 0.01, _NODE_STEP)
    weights = np.exp(-(scores**2) / 2)
    levels, shares = scipy.special.ndtr(scores).tolist(), (weights / weights.sum()).tolist()
    return zip(map(np.array, scores), levels, shares, strict=True)


def score_between(below: Array, above: Array) -> Array:
    """The normal score with these probabilities on its two sides, from the smaller for accuracy."""
    return np.where(below < above, 1, -1) * scipy.special.ndtri(np.minimum(below, above))
