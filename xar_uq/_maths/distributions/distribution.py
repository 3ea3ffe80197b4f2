"""The interface of a forecast distribution, and numerical integration for its mean and CRPS.

One object holds a distribution for each of many points. Its parameters and the arguments of its
methods are arrays that broadcast together, and each result has the broadcast shape. Values, means
and CRPS are in the units of the quantity that is described. A *level* is a probability p, and its
*normal score* is Φ⁻¹(p).

Without a closed form, CRPS is twice the quantile loss integrated over all levels (Gneiting and
Ranjan, 2011). With the quantile function Q and the observation y:

    CRPS = 2 ∫ (y − Q(p)) (p − [y < Q(p)]) dp

Integrals are summed by the trapezoidal rule, at 113 evenly spaced normal scores, the *nodes*.
"""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import partial
from typing import ClassVar

import numpy as np
import scipy

from xar_uq._base.arrays import Array

_OUTERMOST_NODE = 7.0  # a normal score, beyond which lies one part in 10¹²
_NODE_STEP = 0.125  # in normal scores
_NEGLIGIBLE = 1e-5  # a probability that changes no mean and no score


class Distribution(ABC):
    """A distribution at each of some points.

    One distribution may be built around another, to censor, round or transform it.
    """

    @abstractmethod
    def quantile(self, level: Array) -> Array:
        """Return the least value whose `cdf` reaches the level."""

    @abstractmethod
    def cdf(self, value: Array) -> Array:
        """Return the probability of the value or less."""

    @abstractmethod
    def pdf(self, value: Array) -> Array:
        """Return the density, which is the slope of `cdf` and leaves out any point masses."""

    @abstractmethod
    def crps(self, observed: Array) -> Array:
        """Return the continuous ranked probability score of each observation."""

    @abstractmethod
    def normal_score(self, observed: Array, uniform: Array | float) -> Array:
        """Return Φ⁻¹ of the CDF at each observation, which is standard normal for a right forecast.

        At a point mass the CDF jumps. There ``uniform``, in (0, 1), picks a level within the jump.
        """

    def exceedance(self, value: Array) -> Array:
        """Return the probability of more than the value."""
        return 1 - self.cdf(value)

    def from_normal(self, normal: Array) -> Array:
        """Return the quantile at the level Φ(normal)."""
        return self.quantile(scipy.special.ndtr(normal.astype(float)))

    def pit(self, observed: Array, uniform: Array) -> Array:
        """Return the probability integral transform, randomised by ``uniform`` at a point mass."""
        return np.asarray(scipy.special.ndtr(self.normal_score(observed, uniform)))

    def mean(self) -> Array:
        """Return the mean, from the CRPS of one value below the distribution and one above.

        For a value y beyond either end, CRPS = |y − mean| − ½ E|X − X′|. The last term cancels in
        the difference of the two scores.
        """
        low = self.from_normal(np.array(-_OUTERMOST_NODE))
        high = self.from_normal(np.array(_OUTERMOST_NODE))
        return np.asarray((self.crps(low) - self.crps(high) + low + high) / 2)

    def std(self) -> Array:
        """Return the standard deviation, by integration over the quantiles."""
        mean = self.mean()
        variance = sum(
            weight * (self.from_normal(normal) - mean) ** 2 for normal, _, weight in normal_nodes()
        )
        return np.sqrt(variance)

    def at_bound(self, side: Array) -> Array:
        """Return the probability that sits on the low bound (side −1) or the high one (side 1)."""
        return np.zeros(side.shape)

    def atoms(self) -> Iterator[tuple[Array, Array]]:
        """Yield, for each point mass, the CDF just below its value and the CDF at its value."""
        return iter(())


class QuadratureDistribution(Distribution):
    """A distribution whose mean and CRPS have no closed form, and are summed over its quantiles."""

    def crps(self, observed: Array) -> Array:
        """Integrate twice the quantile loss over all levels, by the trapezoidal rule.

        The loss has a kink where the quantile passes the observation, which is corrected for.
        """
        total: Array | float = 0.0
        kink = _KinkCorrection()
        for normal, level, weight in normal_nodes():
            miss = observed - self.from_normal(normal)
            total = total + 2 * weight * miss * (level - (miss < 0))
            kink.add_node(miss)
        return np.asarray(total + kink.correction())

    def mean(self) -> Array:
        """Integrate the quantiles over all levels."""
        terms = (weight * self.from_normal(normal) for normal, _, weight in normal_nodes())
        return np.asarray(sum(terms))


@dataclass(frozen=True, eq=False)
class TailAdjusted(QuadratureDistribution):
    """A distribution that differs from another, ``inner``, only in its tails.

    At points where a negligible probability has been moved, the mean and CRPS are those of
    ``inner``, which may have closed forms. Elsewhere they are integrated.
    """

    negligible_for_crps: ClassVar[float] = _NEGLIGIBLE  # a probability

    inner: Distribution

    @property
    @abstractmethod
    def altered_share(self) -> Array:
        """The inner distribution's probability that has been moved, at each point."""

    def crps(self, observed: Array) -> Array:
        is_altered = self.altered_share > self.negligible_for_crps
        integrate = partial(super().crps, observed)
        return _integrate_where(is_altered, integrate, self.inner.crps(observed))

    def mean(self) -> Array:
        is_altered = self.altered_share > _NEGLIGIBLE
        return _integrate_where(is_altered, super().mean, self.inner.mean())


class _KinkCorrection:
    """The trapezoidal rule's error in CRPS, where the quantile function passes the observation.

    The rule is nearly exact for a smooth integrand. At a kink it errs by the terms of the
    Euler–Maclaurin formula, of which the first two are restored. The kink is located from each
    node's *miss*, observation − quantile, which falls as the nodes rise.
    """

    def __init__(self) -> None:
        self._nodes_below: Array = np.array(0)  # how many quantiles do not exceed the observation
        # The misses at the three nodes around the kink.
        self._second_last_below: Array = np.array(np.nan)
        self._last_below: Array = np.array(np.nan)
        self._first_above: Array = np.array(np.nan)

    def add_node(self, miss: Array) -> None:
        """Take in every point's miss at the next higher node."""
        is_below = miss >= 0
        self._nodes_below = self._nodes_below + is_below
        self._second_last_below = np.where(is_below, self._last_below, self._second_last_below)
        self._last_below = np.where(is_below, miss, self._last_below)
        self._first_above = np.fmax(self._first_above, np.where(is_below, np.nan, miss))

    def correction(self) -> Array:
        """Return what to add to each point's CRPS, once all the nodes have been taken in."""
        with np.errstate(invalid="ignore"):
            # The quantile's rise over the step that holds the kink, and over the step before.
            rise = self._last_below - self._first_above
            earlier_rise = self._second_last_below - self._last_below
            curvature = 2 * (rise - earlier_rise) / (rise + earlier_rise)  # relative to the slope

            # How far through its step the kink lies: linearly, and then allowing for curvature.
            fraction = self._last_below / rise
            fraction = fraction + curvature * fraction * (1 - fraction) / 2
            normal = (self._nodes_below - 1 + fraction) * _NODE_STEP - _OUTERMOST_NODE
            weight = _NODE_STEP * np.exp(-(normal**2) / 2) / math.sqrt(2 * math.pi)

            # The Bernoulli polynomials B₂ and B₃ weigh the jumps in the integrand's first and
            # second derivatives.
            bernoulli_2 = fraction**2 - fraction + 1 / 6
            bernoulli_3 = fraction * (fraction - 0.5) * (fraction - 1)
            first_term = bernoulli_2 * (1 + curvature * (fraction - 0.5))
            second_term = bernoulli_3 / 3 * (curvature - 2 * normal * _NODE_STEP)
            correction = weight * rise * (first_term - second_term)
        # At a point mass the quantile function is flat or jumps, and the formula does not hold.
        is_smooth = (np.abs(curvature) < 1) & np.isfinite(correction)
        return np.where(is_smooth, correction, 0.0)


def _integrate_where(is_altered: Array, integrate: Callable[[], Array], unaltered: Array) -> Array:
    """Use the result of ``integrate`` at altered points, and skip the call if there are none."""
    if not is_altered.any():
        return unaltered
    return np.where(is_altered, integrate(), unaltered)


def normal_nodes() -> Iterator[tuple[Array, float, float]]:
    """Yield each node's normal score, level and weight, in rising order. The weights sum to one."""
    normal_scores = np.arange(-_OUTERMOST_NODE, _OUTERMOST_NODE + 0.01, _NODE_STEP)
    levels = scipy.special.ndtr(normal_scores).tolist()
    densities = np.exp(-(normal_scores**2) / 2)
    weights = (densities / densities.sum()).tolist()
    return zip(map(np.array, normal_scores), levels, weights, strict=True)


def normal_score_from_tails(below: Array, above: Array) -> Array:
    """Return the normal score that has the probability ``below`` under it and ``above`` over it.

    The two sum to one. The smaller is used, since the larger has lost the digits of a far tail.
    """
    return np.where(below < above, 1, -1) * scipy.special.ndtri(np.minimum(below, above))
