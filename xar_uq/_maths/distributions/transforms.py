"""Model a quantity on a logarithmic, square-root or logit scale, and transform forecasts back.

A transform g maps the observation's units to the *model's scale*, on which errors are taken and
everything is fitted. A forecast's last step undoes it by a change of variable. With F the CDF on
the model's scale, the observation has the CDF F(g(y)), the density F′(g(y)) g′(y), and the
quantiles g⁻¹(F⁻¹(p)). Its mean and CRPS are integrated numerically.

Arrays may have any shape. ``values`` are in the observation's units, and ``scaled`` values are on
the model's scale.
"""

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

_MOST_DECADES = 140.0  # the greatest power of ten that is returned; squares of more would overflow
# The two ends of a domain, as indices into `Bounds`.
_LOW = 0
_HIGH = 1


@dataclass(frozen=True)
class Transform(ABC):
    """An increasing map from the observation's units to the model's scale.

    Attributes
    ----------
    name
        As ``transform=`` takes it, and a saved file holds it.
    needs_both_bounds
        Whether the domain lies between the quantity's two bounds. Otherwise it is from 0 upward.
    is_finite_at_zero
        Whether zero maps to a finite value, and so is always a bound on the model's scale.
    domain
        The ends between which the observations lie.
    floor
        Half the least distance of a training value from an end of the domain. A later value that
        is on an end, or beyond, is put this far inside.
    censored
        The bounds that observations reach. If an end of the domain is among them, the domain is
        widened by the floor instead, as in log(y + floor).
    """

    name: ClassVar[str]
    needs_both_bounds: ClassVar[bool] = False
    is_finite_at_zero: ClassVar[bool] = False

    domain: Annotated[Bounds, Saved("domain")]
    floor: Annotated[float, Saved("floor")]
    censored: Annotated[Bounds, Saved("censored")]

    @classmethod
    def fitted(cls, domain: Bounds, floor: float, censored: Bounds, observed: Array) -> Self:
        """Make the transform for the (row,) training observations.

        A subclass with a parameter, such as a Box–Cox power, overrides this to estimate it.
        """
        return cls(domain, floor, censored)

    @abstractmethod
    def forward(self, values: Array) -> Array:
        """Map values from the observation's units to the model's scale."""

    @abstractmethod
    def backward(self, scaled: Array | float) -> Array:
        """Map any number on the model's scale back to a finite value within the domain."""

    @abstractmethod
    def slope(self, values: Array) -> Array:
        """Return the derivative of `forward`, for values within the domain."""

    @abstractmethod
    def doubling(self, scaled: Array | float) -> Array | float:
        """Return y · slope(y) at y = backward(scaled).

        To first order, that is the step on the model's scale that would double y. It is the width
        over which a forecast's far tail is thinned.
        """

    def of_bounds(self, bounds: Bounds) -> Bounds:
        """Map bounds to the model's scale.

        An end of the domain that no observation reaches becomes infinite, as zero does under a
        logarithm, unless the transform is finite there.
        """
        ends = []
        for bound, domain_end, reached_bound, infinity in zip(
            bounds, self.domain, self.censored, Bounds(), strict=True
        ):
            is_open_end = bound == domain_end and domain_end != reached_bound
            if not np.isfinite(bound) or (is_open_end and not self.is_finite_at_zero):
                ends.append(infinity)
            else:
                ends.append(float(self.forward(np.array(bound))))
        return Bounds(*ends)

    def _widening(self, end: int) -> float:
        """Return how far an end of the domain is moved outward, because observations reach it."""
        return self.floor if self.censored[end] == self.domain[end] else 0.0

    def _distance_from(self, end: int, values: Array) -> Array:
        """Return how far inside an end of the widened domain the values lie: always above zero."""
        inward = 1 if end == _LOW else -1
        distance = (values - self.domain[end]) * inward
        return np.where(distance <= 0, self.floor, distance + self._widening(end))


class Logarithm(Transform):
    """log₁₀ y, or log₁₀(y + floor) if zeros occur."""

    name = "log10"

    def forward(self, values: Array) -> Array:
        return np.asarray(np.log10(self._distance_from(_LOW, values)))

    def slope(self, values: Array) -> Array:
        return np.asarray(1 / (math.log(10) * self._distance_from(_LOW, values)))

    def backward(self, scaled: Array | float) -> Array:
        values = 10 ** np.minimum(scaled, _MOST_DECADES) - self._widening(_LOW)
        return np.asarray(np.maximum(values, 0))

    def doubling(self, scaled: Array | float) -> Array | float:
        return 1 / math.log(10)


class SquareRoot(Transform):
    """√y. Every negative number on the model's scale maps back to zero."""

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
    """ln((y − low) / (high − y)), for a quantity between two bounds."""

    name = "logit"
    needs_both_bounds = True

    def forward(self, values: Array) -> Array:
        inside = self.domain.clip(values)
        odds = self._distance_from(_LOW, inside) / self._distance_from(_HIGH, inside)
        return np.asarray(np.log(odds))

    def slope(self, values: Array) -> Array:
        above_low = self._distance_from(_LOW, values)
        below_high = self._distance_from(_HIGH, values)
        return np.asarray(1 / above_low + 1 / below_high)

    def backward(self, scaled: Array | float) -> Array:
        start = self.domain.low - self._widening(_LOW)
        return self.domain.clip(start + self._width * scipy.special.expit(scaled))

    def doubling(self, scaled: Array | float) -> Array | float:
        return np.asarray(1 + np.exp(scaled))

    @property
    def _width(self) -> float:
        """The width of the widened domain."""
        low, high = self.domain
        return float(high - low + self._widening(_LOW) + self._widening(_HIGH))


TRANSFORMS: dict[str, type[Transform]] = {
    kind.name: kind for kind in (SquareRoot, Logarithm, Logit)
}


@dataclass(frozen=True, eq=False)
class Transformed(QuadratureDistribution):
    """A forecast distribution in the observation's units.

    Attributes
    ----------
    inner
        The distribution on the model's scale.
    transform
        The map from the observation's units to that scale.
    """

    inner: Distribution
    transform: Transform

    def quantile(self, level: Array) -> Array:
        return self._transform_back(self.inner.quantile(level))

    def from_normal(self, normal: Array) -> Array:
        return self._transform_back(self.inner.from_normal(normal))

    def cdf(self, value: Array) -> Array:
        probability = self.inner.cdf(self.transform.forward(value))
        return self._certain_outside_domain(probability, value, below_domain=0.0)

    def exceedance(self, value: Array) -> Array:
        probability = self.inner.exceedance(self.transform.forward(value))
        return self._certain_outside_domain(probability, value, below_domain=1.0)

    def pdf(self, value: Array) -> Array:
        low, high = self.transform.domain
        density = self.inner.pdf(self.transform.forward(value)) * self.transform.slope(value)
        is_inside = (low < value) & (value < high)
        return np.asarray(density * is_inside)

    def at_bound(self, side: Array) -> Array:
        return self.inner.at_bound(side)

    def normal_score(self, observed: Array, uniform: Array | float) -> Array:
        return self.inner.normal_score(self.transform.forward(observed), uniform)

    @cached_property
    def _scaled_bounds(self) -> Bounds:
        """The bounds that observations reach, on the model's scale."""
        return self.transform.of_bounds(self.transform.censored)

    def _transform_back(self, scaled: Array) -> Array:
        """Map to the observation's units, so that a bound comes back exactly, despite rounding."""
        values = self.transform.backward(scaled)
        low, high = self.transform.censored
        if np.isfinite(low):
            values = np.where(scaled <= self._scaled_bounds.low, low, values)
        if np.isfinite(high):
            values = np.where(scaled >= self._scaled_bounds.high, high, np.minimum(values, high))
        return values

    def _certain_outside_domain(
        self, probability: Array, value: Array, below_domain: float
    ) -> Array:
        """Make a CDF or an exceedance exactly 0 or 1 at values outside the domain, keeping NaN.

        ``below_domain`` is the probability's value below the domain: 0 for a CDF, and 1 for an
        exceedance. The low end itself counts as outside unless observations reach it.
        """
        low, high = self.transform.domain
        is_low_open = self.transform.censored.low != low
        is_below = (value < low) | ((value == low) & is_low_open)
        corrected = np.where(value >= high, 1 - below_domain, probability)
        corrected = np.where(is_below, below_domain, corrected)
        return np.where(np.isnan(probability), np.nan, corrected)
