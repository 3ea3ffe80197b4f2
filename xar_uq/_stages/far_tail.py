"""The stage that thins the far tail of a forecast amount, until it agrees with the observations.

An *amount* is a quantity that is counted from a bound, such as rain or a flux. A tail that is
harmless in the logarithm may have no finite mean in the amount's own units. And a tail that was
learned from showers on days with a tiny σ is absurd where σ is large. So beyond a *knee* k, a value
t on the model's (transformed) scale becomes

    k + w ln(1 + (t − k) / w),

where the width w is the step that would double the amount at k. There is no kink and no ceiling.

The knee is the highest at which the cross-validated forecasts pass two tests. Their expected excess
over the observations' 90th percentile must be no more than was seen. That is marginal calibration
(Gneiting, Balabdaoui and Raftery, 2007), asked of the stop-loss sum on which the mean rests. And
their expected excess over the greatest observation, summed over the rows, must not exceed it.

A *group* is a part of the data, such as one lead, that has a model of its own.
"""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property, partial
from typing import Annotated, Any, NamedTuple, Self

import numpy as np

from xar_uq._base.arrays import Array
from xar_uq._base.fields import Saved
from xar_uq._maths.blocks import mean_and_error
from xar_uq._maths.distributions.bounds import Bounds
from xar_uq._maths.distributions.distribution import Distribution, TailAdjusted
from xar_uq._maths.distributions.shapes import normal_density
from xar_uq._maths.distributions.transforms import Transform
from xar_uq._maths.extremes import occurrence_counts, recurring_maximum, weighted_quantiles
from xar_uq._stages.contract.held_out import HeldOut
from xar_uq._stages.contract.links import Link, LinkFunction, LinkPoints, held_out_distribution
from xar_uq._stages.contract.recipe import Recipe

_MAX_ROWS = 20_000  # bounds the time of testing the knees
_MAX_WIDTHS = 200.0  # beyond the knee; the exponential of many more would overflow
_THRESHOLD_LEVEL = 0.9  # the quantile of the observations beyond which excesses are compared
_KNEE_COUNT = 8  # so many knees are tried, in a geometric sequence
_HIGHEST_KNEE = 3.0  # times the greatest observation
_LOWEST_KNEE = 0.5  # times the greatest value that recurs
_INACTIVE_KNEE = 100.0  # times the greatest observation, which leaves a Gaussian tail unchanged
# Expectations over a forecast's tail are sums over these normal scores, with these weights.
_NODE_STEP = 0.25
_NODE_SCORES = np.arange(-1.0, 5.1, _NODE_STEP)
_NODE_WEIGHTS = _NODE_STEP * normal_density(_NODE_SCORES)


class AmountScale(NamedTuple):
    """The conversion between values on the model's scale and amounts in the user's units.

    Attributes
    ----------
    transform : Transform or None
        The transform that leads to the model's scale. If there is one, it alone converts.
    zero : float
        The bound from which an amount is counted. It is infinite if there is no bound.
    side : {1, −1}
        Whether amounts grow upward from a low bound, or downward from a high one.
    """

    transform: Transform | None
    zero: float
    side: int

    @classmethod
    def of(cls, recipe: Recipe) -> Self:
        """Count upward if there is a low bound or a transform, and otherwise downward."""
        censoring = recipe.bounds or Bounds()
        truncation = recipe.truncation_limits or Bounds()
        low = max(float(censoring.low), float(truncation.low))
        if recipe.transform or low > -math.inf:
            return cls(recipe.transform, low, 1)
        high = min(float(censoring.high), float(truncation.high))
        return cls(None, high, -1)

    def to_amounts(self, scaled: Array) -> Array:
        """Convert values (...) on the model's scale to amounts."""
        if self.transform:
            return self.transform.backward(scaled)
        return self.side * (scaled - self.zero)

    def from_amounts(self, amounts: Array) -> Array:
        """Convert amounts (...) to values on the model's scale."""
        if self.transform:
            return self.transform.forward(amounts)
        return self.zero + self.side * amounts

    def doubling_step(self, scaled: Array | float) -> Array | float:
        """Return the step from a value (...) on the model's scale that would double the amount.

        The step follows the tangent at that value, and is negative if amounts grow downward.
        """
        return self.transform.doubling(scaled) if self.transform else scaled - self.zero


@dataclass(frozen=True, eq=False)
class FarTail(Link):
    """The stage that thins the forecast distribution beyond a knee.

    Attributes
    ----------
    knee : float
        On the model's scale.
    farthest_centre : float
        The most extreme bias-corrected forecast in training, on the model's scale. A forecast
        beyond it moves the knee outward by as much.
    """

    key = "far_tail"
    needs_forecast = True

    knee: Annotated[float, Saved("knee")]
    farthest_centre: Annotated[float, Saved("farthest_centre")]

    @classmethod
    def is_wanted(cls, recipe: Recipe) -> bool:
        """Whether the quantity is an amount with no cap, and has a transform or a learned shape."""
        transform, zero, side = AmountScale.of(recipe)
        is_capped = side > 0 and (recipe.bounds or Bounds()).high < np.inf
        if is_capped or (transform and transform.needs_both_bounds):
            return False
        return transform is not None or (math.isfinite(zero) and recipe.empirical)

    @classmethod
    def learn(cls, recipe: Recipe, held_out: HeldOut) -> HeldOut:
        """Try knees from the highest down, and keep the first that passes, or else the lowest."""
        tests = _TailTests(recipe, held_out)
        scale = tests.scale
        static = held_out.static
        forecast = static.sample.context.forecast
        observed = scale.to_amounts(forecast + static.sample.errors)
        maximum = float(observed.max())
        if not maximum > 0:
            return held_out

        recurring = recurring_maximum(observed, occurrence_counts(static.sample.weights)) or maximum
        knees = np.geomspace(_HIGHEST_KNEE * maximum, _LOWEST_KNEE * recurring, _KNEE_COUNT)
        if not recipe.empirical:  # a Gaussian tail that passes the tests is left as it is
            knees = np.append(_INACTIVE_KNEE * maximum, knees)
        # Without a transform, too great an excess is the tail's fault only if the unthinned tail
        # fails the second test too.
        if recipe.transform is None and tests.respects_maximum(maximum, knee=np.nan):
            knees = knees[:1]
        for knee in scale.from_amounts(knees).tolist():
            if tests.matches_observed_excess(knee) and tests.respects_maximum(maximum, knee):
                break

        centres = forecast + static.parameters.centre
        farthest_centre = scale.side * float(np.max(scale.side * centres))
        return held_out.after(cls(knee, farthest_centre))

    @classmethod
    def function(cls, recipe: Recipe, groups: Sequence[Any]) -> LinkFunction:
        """Stack the groups' knees. A group without one gets NaN, which thins nothing."""
        knees = np.array([stage.knee if stage else np.nan for stage in groups])
        farthest_centres = np.array([stage.farthest_centre if stage else 0.0 for stage in groups])
        scale = AmountScale.of(recipe)
        return partial(_thin_distribution, scale, recipe.unrounded_bounds, knees, farthest_centres)

    @classmethod
    def described(cls, recipe: Recipe, groups: list[Any]) -> dict[str, str]:
        """Give the groups' median knee in the user's units, to two digits."""
        knee = np.median([stage.knee for stage in groups])
        if recipe.transform:
            knee = recipe.transform.backward(knee)
        rounded_knee = float(f"{knee:.2g}")
        return {"far tail": f"thins beyond {rounded_knee:g}"}


class _TailTests:
    """The two tests of a knee, which compare cross-validated forecasts with the observations.

    Knees are on the model's scale. Thresholds and excesses are amounts, in the user's units.
    """

    def __init__(self, recipe: Recipe, held_out: HeldOut) -> None:
        self.scale = AmountScale.of(recipe)
        self._row_count = len(held_out.sample.table)
        tested = held_out.thinned(_MAX_ROWS)
        sample = tested.sample
        self._weights = sample.weights

        forecast = sample.context.forecast
        error_distribution = held_out_distribution(recipe, tested)
        scores = self.scale.side * _NODE_SCORES[:, None]
        self._quantiles = forecast + error_distribution.from_normal(scores)  # (node, row)

        observed = self.scale.to_amounts(forecast + sample.errors)
        self._threshold = float(weighted_quantiles(observed, sample.weights, _THRESHOLD_LEVEL))
        excess = np.maximum(observed - self._threshold, 0)
        self._observed_excess = mean_and_error(excess, sample.blocks, sample.weights)

    def matches_observed_excess(self, knee: float) -> bool:
        """Whether the expected excess over the 90th percentile is at most the observed one.

        One standard error of the observed mean excess is allowed for.
        """
        observed, standard_error = self._observed_excess
        return self._expected_excess(self._threshold, knee) <= observed + standard_error

    def respects_maximum(self, maximum: float, knee: float) -> bool:
        """Whether all rows together are expected to pass the greatest amount by less than itself.

        That holds of any Pareto tail with a finite variance.
        """
        return self._row_count * self._expected_excess(maximum, knee) <= maximum

    def _expected_excess(self, threshold: float, knee: float) -> float:
        """Average E max(amount − threshold, 0) over the rows, with tails thinned beyond a knee."""
        quantiles = _thin(self._quantiles, knee, self.scale.doubling_step(knee))
        excess = np.maximum(self.scale.to_amounts(quantiles) - threshold, 0)
        return float(_NODE_WEIGHTS @ excess @ self._weights)


def _thin_distribution(
    scale: AmountScale,
    bounds: Bounds,
    knees: Array,
    farthest_centres: Array,
    inner: Distribution,
    points: LinkPoints,
) -> Distribution:
    """Thin ``inner`` beyond each point's knee. The arrays are (group,), on the model's scale."""
    overshoot = np.maximum(scale.side * (points.centre - farthest_centres[points.groups]), 0)
    knee = knees[points.groups] + scale.side * overshoot
    width = scale.doubling_step(knee)
    return Thinned(inner, knee - points.origin, width, bounds.high - points.origin)


def _thin(values: Array, knee: Array | float, width: Array | float) -> Array:
    """Map each value t beyond the knee k to k + w ln(1 + (t − k) / w), and leave the others.

    The arguments broadcast together. A negative width w thins the lower tail, and a knee of NaN
    thins neither.
    """
    excess = np.maximum((values - knee) / width, 0)
    return np.where(excess > 0, knee + width * np.log1p(excess), values)


@dataclass(frozen=True, eq=False)
class Thinned(TailAdjusted):
    """The distribution ``inner``, with its values beyond a knee compressed logarithmically.

    The attributes and the methods' arguments broadcast against the points' shape (...).

    Attributes
    ----------
    knee : (...) or float
        Where the compression starts; NaN for none.
    width : (...) or float
        The scale w of the compression, which is negative for the lower tail.
    bound : (...) or float
        A high bound. Values on it are not moved.
    """

    negligible_for_crps = 1e-3  # since CRPS sees a tail by the square of its probability

    knee: Array | float
    width: Array | float
    bound: Array | float = math.inf

    def quantile(self, level: Array) -> Array:
        return self._from_inner(self.inner.quantile(level))

    def from_normal(self, normal: Array) -> Array:
        return self._from_inner(self.inner.from_normal(normal))

    def cdf(self, value: Array) -> Array:
        return self.inner.cdf(self._to_inner(value))

    def exceedance(self, value: Array) -> Array:
        return self.inner.exceedance(self._to_inner(value))

    def pdf(self, value: Array) -> Array:
        jacobian = np.exp(np.nan_to_num(self._widths_beyond_knee(value)))
        return np.asarray(self.inner.pdf(self._to_inner(value)) * jacobian)

    def at_bound(self, side: Array) -> Array:
        return self.inner.at_bound(side)

    def normal_score(self, observed: Array, uniform: Array | float) -> Array:
        return self.inner.normal_score(self._to_inner(observed), uniform)

    def atoms(self) -> Iterator[tuple[Array, Array]]:
        return self.inner.atoms()

    @cached_property
    def altered_share(self) -> Array:
        """The probability beyond the knee."""
        tail_probability = self.inner.cdf if np.any(self.width < 0) else self.inner.exceedance
        return np.where(np.isnan(self.knee), 0, tail_probability(np.nan_to_num(self.knee)))

    def _from_inner(self, values: Array) -> Array:
        """Compress values (...) of the inner distribution to this one's."""
        return np.where(values < self.bound, _thin(values, self.knee, self.width), values)

    def _widths_beyond_knee(self, values: Array) -> Array:
        return np.clip((values - self.knee) / self.width, 0, _MAX_WIDTHS)

    def _to_inner(self, values: Array) -> Array:
        """Expand values (...) of this distribution to the inner one's."""
        excess = self._widths_beyond_knee(values)
        return np.where(excess > 0, self.knee + self.width * np.expm1(excess), values)
