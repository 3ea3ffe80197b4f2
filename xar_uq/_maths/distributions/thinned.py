"""Distributions whose far tail is drawn in, yet has no end."""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from xar_uq._base.arrays import Array
from xar_uq._maths.distributions.law import Altered

_MOST_WIDTHS = 200.0  # the exponential of many more would overflow


def thinned(values: Array, knee: Array | float, width: Array | float) -> Array:
    """Beyond the knee, values grow only as their logarithm. There is no kink.

    A negative width thins the lower tail, and a knee of NaN neither.
    """
    excess = np.maximum((values - knee) / width, 0)
    return np.where(excess > 0, knee + width * np.log1p(excess), values)


@dataclass(frozen=True, eq=False)
class Thinned(Altered):
    """Another law's values, each `thinned`, except those on a high bound."""

    negligible_for_crps = 1e-3  # since CRPS sees a tail by the square of its probability

    knee: Array | float
    width: Array | float
    bound: Array | float = math.inf

    def quantile(self, level: Array) -> Array:
        return self._after(self.inner.quantile(level))

    def from_normal(self, normal: Array) -> Array:
        return self._after(self.inner.from_normal(normal))

    def cdf(self, value: Array) -> Array:
        return self.inner.cdf(self._before(value))

    def exceedance(self, value: Array) -> Array:
        return self.inner.exceedance(self._before(value))

    def pdf(self, value: Array) -> Array:
        """A stretch beyond the knee holds the probability of one that is exp(excess) as long."""
        stretch = np.exp(np.nan_to_num(self._excess(value)))
        return np.asarray(self.inner.pdf(self._before(value)) * stretch)

    def at_bound(self, side: Array) -> Array:
        return self.inner.at_bound(side)

    def normal_score(self, observed: Array, uniform: Array | float) -> Array:
        return self.inner.normal_score(self._before(observed), uniform)

    def atoms(self) -> Iterator[tuple[Array, Array]]:
        return self.inner.atoms()

    @cached_property
    def altered_share(self) -> Array:
        beyond = self.inner.cdf if np.any(self.width < 0) else self.inner.exceedance
        return np.where(np.isnan(self.knee), 0, beyond(np.nan_to_num(self.knee)))

    def _after(self, values: Array) -> Array:
        return np.where(values < self.bound, thinned(values, self.knee, self.width), values)

    def _excess(self, values: Array) -> Array:
        """How many widths beyond the knee each value lies."""
        return np.clip((values - self.knee) / self.width, 0, _MOST_WIDTHS)

    def _before(self, values: Array) -> Array:
        excess = self._excess(values)
        return np.where(excess > 0, self.knee + self.width * np.expm1(excess), values)
