"""The stage that recalibrates the probability of an observation on a bound, such as a dry day.

Censoring gives a bound the probability p that a latent distribution has beyond it. But no shift and
stretch of one shape tells dry days from drizzle, which lie a hair apart. So a probit regression of
"on the bound" on the cross-validated p, nearest to Platt scaling (Platt, 1999), corrects it to

    Φ(shift + slope × Φ⁻¹(p)).

The correction is kept only if its gain in likelihood exceeds that gain's standard error, and is
shrunk by the James–Stein factor. A *side* is −1 for the low bound and 1 for the high one.

A *group* is a part of the data, such as one lead, that has a model of its own.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial
from typing import Annotated, Any, Self

import numpy as np
import scipy

from xar_uq._base.arrays import Array
from xar_uq._base.fields import Saved
from xar_uq._maths.blocks import james_stein, mean_and_error
from xar_uq._maths.extremes import MOST_OUTLIERS, weighted_quantiles
from xar_uq._stages.bounds.censoring import Censored
from xar_uq._stages.bounds.probit_correction import ProbitCorrection, WithCorrectedBounds
from xar_uq._stages.contract.held_out import HeldOut
from xar_uq._stages.contract.links import Link, LinkFunction, LinkPoints, held_out_distribution
from xar_uq._stages.contract.recipe import Recipe
from xar_uq._stages.contract.sample import Sample, select_rows

_MAX_ROWS = 50_000  # enough to set a probability to a quarter of a percentage point
_MAX_PROBIT = 4.0  # more extreme probabilities would let a single miss decide the regression
_CHANGE_BOUNDS = [(-3, 3), (-0.7, 1)]  # on the shift, and on the slope less one
# The widths that are tried, as quantiles of the observations' distances from the bound.
_WIDTH_LEVELS = np.array([0, 0.02, 0.05, 0.1, 0.2, 0.35])
_RECOVERED_SHARE = 0.75  # of the surplus probability at the bound, within the chosen width


@dataclass(frozen=True, eq=False)
class BoundRecalibration(Link):
    """The probit corrections of one group of rows.

    Attributes
    ----------
    shifts, slopes : (2,)
        The regression's coefficients, for the low bound and for the high one.
    widths : (2,)
        The distance from each bound within which the CDF makes up for the correction, on the
        model's scale.
    """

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
        """Fit a correction at each bound. The stage is left out if neither bound needs one."""
        thinned = held_out.thinned(_MAX_ROWS)
        censored = held_out_distribution(recipe, thinned)
        assert isinstance(censored, Censored)
        low, high = (_fit_correction(censored, side, thinned.sample) for side in (-1, 1))
        if low == high == ProbitCorrection():
            return held_out
        return held_out.after(cls._from_corrections(low, high))

    @classmethod
    def _from_corrections(cls, low: ProbitCorrection, high: ProbitCorrection) -> Self:
        shifts, slopes, widths = np.array([low, high]).T
        return cls(shifts, slopes, widths)

    @classmethod
    def function(cls, recipe: Recipe, groups: Sequence[Any]) -> LinkFunction:
        """Stack the groups' corrections. A group without any gets ones that change nothing."""
        neutral = cls._from_corrections(ProbitCorrection(), ProbitCorrection())
        stages = [stage or neutral for stage in groups]
        fields = np.array([(stage.shifts, stage.slopes, stage.widths) for stage in stages])
        low_fields, high_fields = fields.T  # each is (field, group)
        low = ProbitCorrection(*low_fields)
        high = ProbitCorrection(*high_fields)
        return partial(_correct_bounds, low, high)


def _correct_bounds(
    low: ProbitCorrection, high: ProbitCorrection, censored: Censored, points: LinkPoints
) -> Censored:
    """Give each point its group's corrections. The fields of ``low`` and ``high`` are (group,)."""
    corrections = select_rows(low, points.groups), select_rows(high, points.groups)
    return WithCorrectedBounds(censored.latent, censored.bounds, corrections)


def _fit_correction(distribution: Censored, side: int, sample: Sample) -> ProbitCorrection:
    """Fit the correction at one bound, from the held-out distributions of a sample's errors."""
    is_on_bound = distribution.bounds.sides(sample.errors) == side
    if not is_on_bound.any():
        return ProbitCorrection()
    if (~is_on_bound).sum() <= MOST_OUTLIERS:
        return _constant_correction(distribution, side, sample, is_on_bound)

    weights = sample.weights
    probability = np.broadcast_to(distribution.at_bound(np.array(side)), is_on_bound.shape)
    probit = scipy.special.ndtri(probability).clip(-_MAX_PROBIT, _MAX_PROBIT)
    outcome_signs = 2.0 * is_on_bound - 1

    def log_likelihoods(change: Array) -> Array:
        """Score each row's outcome, (row,), under a change (2,) of the shift and the slope."""
        shift, slope_change = change
        corrected_probit = shift + (1 + slope_change) * probit
        return np.asarray(scipy.special.log_ndtr(outcome_signs * corrected_probit))

    def cost(change: Array) -> Array:
        return -log_likelihoods(change) @ weights

    change = scipy.optimize.minimize(cost, [0, 0], bounds=_CHANGE_BOUNDS).x
    gains = log_likelihoods(change) - log_likelihoods(0 * change)
    gain, gain_error = mean_and_error(gains, sample.blocks, weights)
    if gain <= gain_error:
        return ProbitCorrection()
    # Chance alone gains 1/n. Here one standard error of the gain is about two of the change.
    shift, slope_change = change * james_stein(gain, gain_error / 2)
    surplus = (probability - is_on_bound) @ weights
    width = _ramp_width(distribution, side, sample, surplus)
    return ProbitCorrection(shift, 1 + slope_change, width)


def _constant_correction(
    distribution: Censored, side: int, sample: Sample, is_on_bound: Array
) -> ProbitCorrection:
    """Give all rows one probability, for when ``is_on_bound`` (row,) is hardly ever false.

    With k of n rows on the bound, that is (k + ½) / (n + 1), by Jeffreys' rule of succession.
    """
    bound = distribution.bounds.low if side < 0 else distribution.bounds.high
    distances = np.abs(sample.errors - bound)[~is_on_bound]
    width = distances.max() if distances.size else np.abs(sample.errors) @ sample.weights
    probability = (is_on_bound.sum() + 0.5) / (is_on_bound.size + 1)
    return ProbitCorrection(shift=scipy.special.ndtri(probability), slope=0.0, width=float(width))


def _ramp_width(distribution: Censored, side: int, sample: Sample, surplus: float) -> float:
    """Find how far from a bound the observed frequency catches up with the forecast probability.

    ``surplus`` is the mean probability of the bound, less the share of observations on it. The
    result is the least width tried within which most of that is made up, or else the greatest.
    """
    bound = distribution.bounds.low if side < 0 else distribution.bounds.high
    probability_beyond = distribution.cdf if side < 0 else distribution.exceedance
    weights = sample.weights
    distances = side * (bound - sample.errors)
    is_off_bound = distances > 0
    widths = weighted_quantiles(distances[is_off_bound], weights[is_off_bound], _WIDTH_LEVELS)
    for width in widths.tolist():
        probability_within = probability_beyond(np.asarray(bound - side * width))
        is_within = distances <= 1.001 * width
        remaining_surplus = (probability_within - is_within) @ weights
        if remaining_surplus <= (1 - _RECOVERED_SHARE) * abs(surplus):
            break
    return float(width)
