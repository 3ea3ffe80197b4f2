"""Calibrate the chance of being at a bound.

No shift and stretch of one shape tells dry days from drizzle, which lie a hair apart. So a probit
regression on the held-out rows corrects that chance, as far as they bear it out.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial
from typing import Annotated, Any

import numpy as np
import scipy

from xar_uq._base.arrays import Array
from xar_uq._base.fields import Saved
from xar_uq._maths.blocks import james_stein, mean_and_error
from xar_uq._maths.extremes import WILD_ROWS, weighted_quantiles
from xar_uq._stages.bounds.censoring import Censored
from xar_uq._stages.bounds.probit_correction import ProbitCorrection, WithCorrectedBounds
from xar_uq._stages.contract.held_out import HeldOut
from xar_uq._stages.contract.links import Link, LinkFunction, LinkPoints, held_out_distribution
from xar_uq._stages.contract.recipe import Recipe
from xar_uq._stages.contract.sample import Sample, on_rows

_MOST_ROWS = 50_000  # set a chance to a quarter of a point
_REACH = 4.0  # in normal scores; surer chances would let a single miss decide
_WIDTHS = np.array([0, 0.02, 0.05, 0.1, 0.2, 0.35])  # quantiles of the distances from the bound
_MADE_UP = 0.75  # of a surplus at the bound must be missing within the chosen width


@dataclass(frozen=True, eq=False)
class BoundRecalibration(Link):
    """Each array has a value for the low bound, and one for the high."""

    key = "bound_chance"
    needs_forecast = True

    shifts: Annotated[Array, Saved("shifts", 2)]
    slopes: Annotated[Array, Saved("slopes", 2)]
    widths: Annotated[Array, Saved("widths", 2)]

    @classmethod
    def is_wanted(cls, recipe: Recipe) -> bool:
        return bool(recipe.bounds)

    @classmethod
    def learn(cls, recipe: Recipe, held_out: HeldOut) -> HeldOut:
        some = held_out.thinned(_MOST_ROWS)
        censored = held_out_distribution(recipe, some)
        assert isinstance(censored, Censored)
        corrections = [_correction(censored, side, some.sample) for side in (-1, 1)]
        if corrections == [ProbitCorrection()] * 2:
            return held_out
        return held_out.after(cls(*np.array(corrections).T))

    @classmethod
    def function(cls, recipe: Recipe, groups: Sequence[Any]) -> LinkFunction:
        unchanged = cls(*np.array([ProbitCorrection()] * 2).T)
        stages = [stage or unchanged for stage in groups]
        fields = np.array([(stage.shifts, stage.slopes, stage.widths) for stage in stages])
        low, high = (ProbitCorrection(*side) for side in fields.T)
        return partial(_corrected, low, high)


def _corrected(
    low: ProbitCorrection, high: ProbitCorrection, censored: Censored, points: LinkPoints
) -> Censored:
    """``low`` and ``high`` hold arrays over the groups."""
    corrections = on_rows(low, points.groups), on_rows(high, points.groups)
    return WithCorrectedBounds(censored.latent, censored.bounds, corrections)


def _correction(distribution: Censored, side: int, sample: Sample) -> ProbitCorrection:
    at, weights = distribution.bounds.sides(sample.errors) == side, sample.weights
    if not at.any():
        return ProbitCorrection()
    if (~at).sum() <= WILD_ROWS:
        return _by_succession(distribution, side, sample, at)
    chance = np.broadcast_to(distribution.at_bound(np.array(side)), at.shape)
    normal, signs = scipy.special.ndtri(chance).clip(-_REACH, _REACH), 2.0 * at - 1

    def likelihoods(change: Array) -> Array:
        return np.asarray(scipy.special.log_ndtr(signs * (change[0] + (1 + change[1]) * normal)))

    change = scipy.optimize.minimize(
        lambda change: -likelihoods(change) @ weights, [0, 0], bounds=[(-3, 3), (-0.7, 1)]
    ).x
    gain, error = mean_and_error(
        likelihoods(change) - likelihoods(0 * change), sample.blocks, weights
    )
    if gain <= error:
        return ProbitCorrection()
    # Chance alone gains 1/n. Here one standard error of the gain is about two of the change.
    shift, steeper = change * james_stein(gain, error / 2)
    return ProbitCorrection(
        shift, 1 + steeper, _width(distribution, side, sample, (chance - at) @ weights)
    )


def _by_succession(
    distribution: Censored, side: int, sample: Sample, at: Array
) -> ProbitCorrection:
    """If hardly a row is off the bound, all get one chance, by Jeffreys' rule of succession."""
    distances = np.abs(
        sample.errors - (distribution.bounds.low if side < 0 else distribution.bounds.high)
    )[~at]
    width = distances.max() if distances.size else np.abs(sample.errors) @ sample.weights
    return ProbitCorrection(
        scipy.special.ndtri((at.sum() + 0.5) / (at.size + 1)), 0.0, float(width)
    )


def _width(distribution: Censored, side: int, sample: Sample, surplus: float) -> float:
    """How far from the bound the observations catch up with the forecast."""
    bound = distribution.bounds.low if side < 0 else distribution.bounds.high
    distances, weights = side * (bound - sample.errors), sample.weights
    off = distances > 0
    for width in weighted_quantiles(distances[off], weights[off], _WIDTHS).tolist():
        reached = (distribution.cdf if side < 0 else distribution.exceedance)(
            np.asarray(bound - side * width)
        )
        if (reached - (distances <= 1.001 * width)) @ weights <= (1 - _MADE_UP) * abs(surplus):
            break
    return float(width)
