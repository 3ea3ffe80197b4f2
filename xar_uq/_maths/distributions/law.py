"""What every forecast distribution can do. The arrays of its points broadcast together."""

from abc import ABC, abstractmethod
from collections.abc import Iterator

import numpy as np
import scipy

from xar_uq._base.arrays import Array

_FAR = 7.0  # a normal score, beyond which lies one part in 10¹²


class Law(ABC):
    """A distribution at each of some points. One law may be built around another."""

    @abstractmethod
    def quantile(self, level: Array) -> Array:
        """The least value whose `cdf` reaches the level."""

    @abstractmethod
    def cdf(self, value: Array) -> Array:
        """The probability of the value or less."""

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


def normal_nodes() -> Iterator[tuple[Array, float, float]]:
    """Normal scores with their levels and weights, to integrate over a distribution."""
    scores = np.arange(-_FAR, _FAR + 0.01, 0.125)
    weights = np.exp(-(scores**2) / 2)
    levels, shares = scipy.special.ndtr(scores).tolist(), (weights / weights.sum()).tolist()
    return zip(map(np.array, scores), levels, shares, strict=True)


def score_between(below: Array, above: Array) -> Array:
    """The normal score with these probabilities on its two sides, from the smaller for accuracy."""
    return np.where(below < above, 1, -1) * scipy.special.ndtri(np.minimum(below, above))
