"""Thin the far tail of an amount's forecast until it agrees with the record.

A tail that is harmless in the logarithm may have no finite mean once it is raised to a power of
ten. And one that was learned from showers on days with a tiny σ is absurd where σ is large.
So beyond a knee, values grow only as their logarithm. The knee is the highest at which the held-out
forecasts expect no more, in all, beyond the observations' 90th percentile than was seen. That is
marginal calibration (Gneiting, Balabdaoui and Raftery 2007), asked of the stop-loss sum on which
the mean rests.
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
from xar_uq._maths.extremes import recurring_maximum, row_counts, weighted_quantiles
from xar_uq._stages.contract.held_out import HeldOut
from xar_uq._stages.contract.links import Link, LinkFunction, LinkPoints, held_out_distribution
from xar_uq._stages.contract.recipe import Recipe

_MOST_ROWS = 20_000
_MOST_WIDTHS = 200.0  # the exponential of many more would overflow
_THRESHOLD = 0.9  # the level of the observations beyond which sums are compared
_HIGHEST, _LOWEST = 3.0, 0.5  # knees: times the record, and times the greatest value that recurs
_CANDIDATES, _OUT_OF_REACH = 8, 100.0
_SCORES = np.arange(-1.0, 5.1, 0.25)  # normal scores, by which the forecasts' tails are summed
_DENSITY = 0.25 * normal_density(_SCORES)


class Amounts(NamedTuple):
    """How values on the model's scale become amounts: in the user's units, from their bound."""

    transform: Transform | None
    zero: float  # the bound from which an amount is counted
    side: int  # whether it grows up (1) or down (−1)

    @classmethod
    def of(cls, recipe: Recipe) -> Self:
        lows, highs = zip(recipe.bounds or Bounds(), recipe.limits or Bounds(), strict=True)
        if recipe.transform or max(lows) > -math.inf:
            return cls(recipe.transform, float(max(lows)), 1)
        return cls(None, float(min(highs)), -1)

    def from_scale(self, scaled: Array) -> Array:
        return (
            self.transform.backward(scaled) if self.transform else self.side * (scaled - self.zero)
        )

    def to_scale(self, amounts: Array) -> Array:
        return (
            self.transform.forward(amounts) if self.transform else self.zero + self.side * amounts
        )

    def doubling(self, scaled: Array | float) -> Array | float:
        """The step from a value on the model's scale that would double the amount."""
        return self.transform.doubling(scaled) if self.transform else scaled - self.zero


@dataclass(frozen=True, eq=False)
class FarTail(Link):
    """Both numbers are on the model's scale. A forecast beyond the second takes the knee along."""

    key = "far_tail"
    needs_forecast = True

    knee: Annotated[float, Saved("knee")]
    farthest_centre: Annotated[float, Saved("farthest_centre")]  # in training

    @classmethod
    def is_wanted(cls, recipe: Recipe) -> bool:
        """For an amount with no cap, unless its errors are plainly Gaussian."""
        transform, zero, side = Amounts.of(recipe)
        is_capped = side > 0 and (recipe.bounds or Bounds()).high < np.inf
        if is_capped or (transform and transform.needs_both_bounds):
            return False
        return transform is not None or (math.isfinite(zero) and recipe.empirical)

    @classmethod
    def learn(cls, recipe: Recipe, held_out: HeldOut) -> HeldOut:
        tails, whole = _Tails(recipe, held_out), held_out.static
        amounts = tails.amounts.from_scale(whole.sample.context.forecast + whole.sample.errors)
        record = float(amounts.max())
        if not record > 0:
            return held_out
        recurring = recurring_maximum(amounts, row_counts(whole.sample.weights)) or record
        candidates = np.geomspace(_HIGHEST * record, _LOWEST * recurring, _CANDIDATES)
        if not recipe.empirical:  # a Gaussian tail that the record bears out is left as it is
            candidates = np.append(_OUT_OF_REACH * record, candidates)
        # Without a transform, a wrong sum is the tail's fault only if the record says so too.
        if recipe.transform is None and tails.respects(record, np.nan):
            candidates = candidates[:1]
        for knee in tails.amounts.to_scale(candidates).tolist():
            if tails.has_the_right_sum(knee) and tails.respects(record, knee):
                break
        centres = whole.sample.context.forecast + whole.parameters.centre
        side = tails.amounts.side
        return held_out.after(cls(knee, side * float(np.max(side * centres))))

    @classmethod
    def function(cls, recipe: Recipe, groups: Sequence[Any]) -> LinkFunction:
        knees = np.array([stage.knee if stage else np.nan for stage in groups])
        farthest = np.array([stage.farthest_centre if stage else 0.0 for stage in groups])
        return partial(_thinned_tail, Amounts.of(recipe), recipe.unrounded_bounds, knees, farthest)

    @classmethod
    def described(cls, recipe: Recipe, groups: list[Any]) -> dict[str, str]:
        knee = np.median([own.knee for own in groups])
        knee = recipe.transform.backward(knee) if recipe.transform else knee
        return {"far tail": f"thins beyond {float(f'{knee:.2g}'):g}"}


class _Tails:
    """The held-out forecasts of some rows, as amounts: in the user's units, from their bound."""

    def __init__(self, recipe: Recipe, held_out: HeldOut) -> None:
        self.count = len(held_out.sample.table)
        some = held_out.thinned(_MOST_ROWS)
        self.sample, self.amounts = some.sample, Amounts.of(recipe)
        forecast, errors = self.sample.context.forecast, held_out_distribution(recipe, some)
        self.quantiles = forecast + errors.from_normal(self.amounts.side * _SCORES[:, None])
        observed, weights = (
            self.amounts.from_scale(forecast + self.sample.errors),
            self.sample.weights,
        )
        self.threshold = float(weighted_quantiles(observed, weights, _THRESHOLD))
        excess = np.maximum(observed - self.threshold, 0)
        self.seen = mean_and_error(excess, self.sample.blocks, weights)

    def has_the_right_sum(self, knee: float) -> bool:
        return self._excess(self.threshold, knee) <= self.seen.mean + self.seen.error

    def respects(self, record: float, knee: float) -> bool:
        """Whether all the rows together are expected to pass the record by less than itself.

        That holds of any Pareto tail with a finite variance.
        """
        return self.count * self._excess(record, knee) <= record

    def _excess(self, threshold: float, knee: float) -> float:
        """The mean amount by which the forecasts pass a threshold."""
        scaled = thinned(self.quantiles, knee, self.amounts.doubling(knee))
        excess = np.maximum(self.amounts.from_scale(scaled) - threshold, 0)
        return float(_DENSITY @ excess @ self.sample.weights)


def _thinned_tail(
    amounts: Amounts,
    bounds: Bounds,
    knees: Array,
    farthest: Array,
    inner: Distribution,
    points: LinkPoints,
) -> Distribution:
    """``knees`` and ``farthest`` have a value for each group."""
    beyond = np.maximum(amounts.side * (points.centre - farthest[points.groups]), 0)
    knee = knees[points.groups] + amounts.side * beyond
    return Thinned(inner, knee - points.origin, amounts.doubling(knee), bounds.high - points.origin)


def thinned(values: Array, knee: Array | float, width: Array | float) -> Array:
    """Beyond the knee, values grow only as their logarithm. There is no kink.

    A negative width thins the lower tail, and a knee of NaN neither.
    """
    excess = np.maximum((values - knee) / width, 0)
    return np.where(excess > 0, knee + width * np.log1p(excess), values)


@dataclass(frozen=True, eq=False)
class Thinned(TailAdjusted):
    """Another distribution's values, each `thinned`, except those on a high bound."""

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
