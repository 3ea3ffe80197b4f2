"""Errors that are modelled on a logarithmic, square-root or logit scale, and the way back."""

import math
from abc import ABC, abstractmethod
from dataclasses import dataclass
from functools import cached_property
from typing import Annotated, ClassVar, Self

import numpy as np
import scipy

from xar_uq._base.arrays import Array
from xar_uq._base.fields import Saved
from xar_uq._maths.distributions.bounds import Bounds
from xar_uq._maths.distributions.distribution import Distribution, QuadratureDistribution

_MOST_DECADES = 140.0  # squares of more would overflow


@dataclass(frozen=True)
class Transform(ABC):
    """An increasing map from the observation's units to the model's scale.

    Attributes
    ----------
    domain
        The values that the map takes lie between these ends.
    floor
        Half the least distance of a training value from an end of the domain. A later value that
        is on an end, or beyond, is put this far inside.
    censored
        The bounds that observations reach. If an end of the domain is among them, the domain is
        widened by the floor instead.
    """

    name: ClassVar[str]  # as ``transform=`` takes it, and a file holds it
    needs_both_bounds: ClassVar[bool] = False  # as its domain; otherwise that is from 0 upward
    is_finite_at_zero: ClassVar[bool] = False  # whether zero is always a bound on the scale

    domain: Annotated[Bounds, Saved("domain")]
    floor: Annotated[float, Saved("floor")]
    censored: Annotated[Bounds, Saved("censored")]

    @classmethod
    def fitted(cls, domain: Bounds, floor: float, censored: Bounds, observed: Array) -> Self:
        """A transform that has a parameter estimates it here, from the training observations."""
        return cls(domain, floor, censored)

    @abstractmethod
    def forward(self, values: Array) -> Array: ...

    @abstractmethod
    def backward(self, scaled: Array | float) -> Array: ...

    @abstractmethod
    def slope(self, values: Array) -> Array:
        """The derivative of `forward`, within the domain."""

    @abstractmethod
    def doubling(self, scaled: Array | float) -> Array | float:
        """X · slope(x) at x = backward(scaled): the step over which the far tail is thinned."""

    def of_bounds(self, bounds: Bounds) -> Bounds:
        """Bounds on the scale. An end of the domain that is out of reach there is none."""
        ends = []
        for bound, edge, reached, free in zip(
            bounds, self.domain, self.censored, Bounds(), strict=True
        ):
            is_free = not np.isfinite(bound) or (
                bound == edge != reached and not self.is_finite_at_zero
            )
            ends.append(free if is_free else float(self.forward(np.array(bound))))
        return Bounds(*ends)

    def _shift(self, side: int) -> float:
        return self.floor if self.censored[side] == self.domain[side] else 0.0

    def _distance(self, values: Array, side: int) -> Array:
        """From an end of the domain, the low one (0) or the high one (1); always positive."""
        distance = (values - self.domain[side]) * (1 - 2 * side)
        return np.where(distance <= 0, self.floor, distance + self._shift(side))


class Logarithm(Transform):
    name = "log10"

    def forward(self, values: Array) -> Array:
        return np.asarray(np.log10(self._distance(values, 0)))

    def slope(self, values: Array) -> Array:
        return np.asarray(1 / (math.log(10) * self._distance(values, 0)))

    def backward(self, scaled: Array | float) -> Array:
        return np.asarray(np.maximum(10 ** np.minimum(scaled, _MOST_DECADES) - self._shift(0), 0))

    def doubling(self, scaled: Array | float) -> Array | float:
        return 1 / math.log(10)


class SquareRoot(Transform):
    name = "sqrt"
    is_finite_at_zero = True

    def forward(self, values: Array) -> Array:
        return np.asarray(np.sqrt(np.maximum(values, 0)))

    def slope(self, values: Array) -> Array:
        return np.asarray(0.5 / np.sqrt(np.where(values > 0, values, self.floor)))

    def backward(self, scaled: Array | float) -> Array:
        return np.asarray(np.maximum(scaled, 0) ** 2)

    def doubling(self, scaled: Array | float) -> Array | float:
        return scaled / 2


class Logit(Transform):
    name = "logit"
    needs_both_bounds = True

    def forward(self, values: Array) -> Array:
        inside = self.domain.clip(values)
        return np.asarray(np.log(self._distance(inside, 0) / self._distance(inside, 1)))

    def slope(self, values: Array) -> Array:
        return np.asarray(1 / self._distance(values, 0) + 1 / self._distance(values, 1))

    def backward(self, scaled: Array | float) -> Array:
        start = self.domain.low - self._shift(0)
        return self.domain.clip(start + self._width * scipy.special.expit(scaled))

    def doubling(self, scaled: Array | float) -> Array | float:
        return np.asarray(1 + np.exp(scaled))

    @property
    def _width(self) -> float:
        return float(self.domain.high - self.domain.low + self._shift(0) + self._shift(1))


TRANSFORMS: dict[str, type[Transform]] = {k.name: k for k in (SquareRoot, Logarithm, Logit)}


@dataclass(frozen=True, eq=False)
class Transformed(QuadratureDistribution):
    """A distribution on the model's scale, in the observation's units."""

    inner: Distribution
    transform: Transform

    def quantile(self, level: Array) -> Array:
        return self._back(self.inner.quantile(level))

    def from_normal(self, normal: Array) -> Array:
        return self._back(self.inner.from_normal(normal))

    def cdf(self, value: Array) -> Array:
        return self._held(self.inner.cdf(self.transform.forward(value)), value, 0.0)

    def exceedance(self, value: Array) -> Array:
        return self._held(self.inner.exceedance(self.transform.forward(value)), value, 1.0)

    def pdf(self, value: Array) -> Array:
        low, high = self.transform.domain
        density = self.inner.pdf(self.transform.forward(value)) * self.transform.slope(value)
        return np.asarray(density * ((low < value) & (value < high)))

    def at_bound(self, side: Array) -> Array:
        return self.inner.at_bound(side)

    def normal_score(self, observed: Array, uniform: Array | float) -> Array:
        return self.inner.normal_score(self.transform.forward(observed), uniform)

    @cached_property
    def _ends(self) -> Bounds:
        return self.transform.of_bounds(self.transform.censored)

    def _back(self, scaled: Array) -> Array:
        """Whatever the rounding, a bound comes back as it was."""
        values, bounds = self.transform.backward(scaled), self.transform.censored
        if np.isfinite(bounds.low):
            values = np.where(scaled <= self._ends.low, bounds.low, values)
        if np.isfinite(bounds.high):
            values = np.where(
                scaled >= self._ends.high, bounds.high, np.minimum(values, bounds.high)
            )
        return values

    def _held(self, chance: Array, value: Array, below: float) -> Array:
        """``below`` is the chance's value below the domain."""
        (low, high), censored = self.transform.domain, self.transform.censored
        is_below = (value < low) | ((value == low) & (censored.low != low))
        held = np.where(is_below, below, np.where(value >= high, 1 - below, chance))
        return np.where(np.isnan(chance), np.nan, held)
