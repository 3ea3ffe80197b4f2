"""Errors that are modelled on a logarithmic or square-root scale, and the way back."""

import math
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from xar_uq._base.arrays import Array
from xar_uq._maths.distributions.bounds import Bounds
from xar_uq._maths.distributions.law import Law, normal_nodes

_LN_10, _MOST_DECADES = math.log(10), 140.0  # squares of more would overflow


class Transform(NamedTuple):
    """``floor`` is half the least positive value in training, and ``ceiling`` the greatest.

    Under a logarithm the floor is added to every value if zeros occur. If not, it stands in for any
    zero that comes later.
    """

    name: str  # "log10" or "sqrt"
    floor: float
    ceiling: float
    bounds: Bounds  # in the observation's units

    @property
    def has_zeros(self) -> bool:
        """Whether zero has a probability of its own."""
        return self.bounds.low == 0 or (self.name == "sqrt" and bool(self.bounds.low < 0))

    @property
    def shift(self) -> float:
        return self.floor * self.has_zeros

    @property
    def scaled_bounds(self) -> Bounds | None:
        low = max(float(self.bounds.low), 0.0)
        has_low = self.has_zeros or low > 0
        ends = self.forward(np.array([low, self.bounds.high])).tolist()
        found = Bounds(ends[0] if has_low else -math.inf, ends[1])
        return None if found == Bounds() else found

    def forward(self, values: Array) -> Array:
        """Zero and less become the floor, so that any forecast has a place on the scale."""
        if self.name == "sqrt":
            return np.asarray(np.sqrt(np.maximum(values, 0)))
        return np.asarray(np.log10(np.where(values <= 0, self.floor, values + self.shift)))

    def backward(self, values: Array | float, tamed_from: Array | float = _MOST_DECADES) -> Array:
        """Above ``tamed_from`` a power of ten goes on as a straight line."""
        if self.name == "sqrt":
            return np.asarray(np.maximum(values, 0) ** 2)
        knee = np.minimum(tamed_from, _MOST_DECADES)
        powers = 10 ** np.minimum(values, knee) * (1 + _LN_10 * np.maximum(values - knee, 0))
        return np.asarray(np.maximum(powers - self.shift, 0))


@dataclass(frozen=True, eq=False)
class Transformed(Law):
    """A law on the model's scale, in the observation's units.

    A heavy tail of a logarithm has no finite mean. So from ``reach``, or from the greatest value
    seen in training if that is more, values grow only in step with their logarithm.
    """

    inner: Law
    transform: Transform
    reach: Array | float

    def quantile(self, level: Array) -> Array:
        return self._back(self.inner.quantile(level))

    def from_normal(self, normal: Array) -> Array:
        return self._back(self.inner.from_normal(normal))

    def cdf(self, value: Array) -> Array:
        return self._held(self.inner.cdf(self._forth(value)), value, 0.0)

    def exceedance(self, value: Array) -> Array:
        return self._held(self.inner.exceedance(self._forth(value)), value, 1.0)

    def at_bound(self, side: Array) -> Array:
        return self.inner.at_bound(side)

    def crps(self, observed: Array) -> Array:
        """Twice the quantile loss, integrated over all levels."""
        total: Array | float = 0.0
        for normal, level, weight in normal_nodes():
            miss = observed - self.from_normal(normal)
            total = total + 2 * weight * miss * (level - (miss < 0))
        return np.asarray(total)

    def mean(self) -> Array:
        return np.asarray(sum(weight * self.from_normal(u) for u, _, weight in normal_nodes()))

    def normal_score(self, observed: Array, uniform: Array | float) -> Array:
        return self.inner.normal_score(self._forth(observed), uniform)

    @cached_property
    def _ends(self) -> Bounds | None:
        return self.transform.scaled_bounds

    @cached_property
    def _knee(self) -> Array:
        return np.minimum(
            np.maximum(self.reach, math.log10(self.transform.ceiling + self.transform.shift)),
            _MOST_DECADES,
        )

    def _back(self, scaled: Array) -> Array:
        """Whatever the rounding, a bound comes back as it was."""
        values, (low, high) = self.transform.backward(scaled, self._knee), self.transform.bounds
        if ends := self._ends:
            values = np.where(scaled <= ends.low, max(float(low), 0.0), values)
            values = np.where(scaled >= ends.high, high, np.minimum(values, high))
        return values

    def _forth(self, values: Array) -> Array:
        scaled = self.transform.forward(values)
        if self.transform.name == "sqrt":
            return scaled
        knee = self._knee
        tamed = knee + (np.maximum((values + self.transform.shift) / 10**knee, 1) - 1) / _LN_10
        return np.where((scaled > knee) & (values < self.transform.bounds.high), tamed, scaled)

    def _held(self, chance: Array, value: Array, below: float) -> Array:
        impossible = (value < 0) | ((value == 0) & (not self.transform.has_zeros))
        return np.where(impossible & ~np.isnan(chance), below, chance)
