"""The stage that lets a forecast's probabilities depend on the value, and not only on the error.

One shape of the errors, shifted and stretched, cannot know that a quantity saturates, or that an
onset reaches a storm's level whatever the forecast was. So once the shape is learned, a monotone
distribution regression is fitted to the cross-validated forecasts, in a linear pool with the
climatology. With u the normal score of a value y under the forecast so far,

    F*(y) = (1 − W) Φ(a(u) + b(y)) + H(y),

as `regression` describes. This module chooses the thresholds y, and scales the fit by the strength
that does best on long held-out stretches of time. The stage is dropped unless it clearly gains.

A *group* is a part of the data, such as one lead, that has a model of its own.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Annotated, Any

import numpy as np
import scipy

from xar_uq._base.arrays import Array
from xar_uq._base.fields import Saved
from xar_uq._maths.blocks import bootstrap_shares
from xar_uq._maths.extremes import weighted_quantiles
from xar_uq._stages.contract.held_out import HeldOut
from xar_uq._stages.contract.links import Link, LinkChain, LinkFunction
from xar_uq._stages.contract.recipe import Recipe
from xar_uq._stages.recalibration.regression import Recalibration, Regression
from xar_uq._stages.recalibration.tables import Nodes, RecalibrationFunction
from xar_uq._stages.shape.stage import Shape

_MIN_ROWS = 1000  # in a group
# These two bound the time and the size of the tables.
_MAX_ROWS = 30_000
_MAX_GROUPS = 64
# The thresholds are these quantiles of the observations, which are even in normal scores.
_THRESHOLD_LEVELS = scipy.special.ndtr(np.linspace(-3.2, 3.2, 25))
_MIN_THRESHOLDS = 3
_MIN_EVENTS = 10  # rows on each side of a threshold
_FOLDS = 4  # each is one long stretch of time, since a climatology drifts
_STRENGTHS = np.linspace(0, 1, 5)  # the factors on the coefficients that are tried


@dataclass(frozen=True, eq=False)
class LevelRecalibration(Link):
    """The recalibration of one group of rows.

    Attributes
    ----------
    recalibration : Recalibration
        The functions a, b and H.
    nodes : Nodes
        The centres and σ at which the recalibrated shape is tabulated.
    gain : float
        The share by which the held-out log score falls.
    """

    key = "level_recalibration"
    needs_forecast = True

    recalibration: Annotated[Recalibration, Saved("recalibration")]
    nodes: Annotated[Nodes, Saved("nodes")]
    gain: Annotated[float, Saved("gain")]

    @classmethod
    def is_wanted(cls, recipe: Recipe) -> bool:
        is_affordable = recipe.group_count <= _MAX_GROUPS and not recipe.is_candidate
        return recipe.is_calibrated and recipe.varying and is_affordable

    @classmethod
    def learn(cls, recipe: Recipe, held_out: HeldOut) -> HeldOut:
        """Fit and cross-validate the regression, on the rows that are on no point mass."""
        training = held_out.thinned(_MAX_ROWS).without_point_masses()
        if training.sample.errors.size < _MIN_ROWS:
            return held_out
        regression = _set_up_regression(recipe, training)
        if regression is None:
            return held_out
        coefficients, gain = _fit_and_cross_validate(regression)
        if gain <= 0:
            return held_out
        centres = training.sample.context.forecast + training.centres
        nodes = Nodes.of(centres, np.asarray(training.parameters.sigma))
        return held_out.after(cls(regression.recalibration(coefficients), nodes, gain))

    @classmethod
    def function(cls, recipe: Recipe, groups: Sequence[Any]) -> LinkFunction:
        fits = [(stage.recalibration, stage.nodes) if stage else None for stage in groups]
        return RecalibrationFunction.of(fits)

    @classmethod
    def described(cls, recipe: Recipe, groups: list[Any]) -> dict[str, str]:
        """Give the mean gain of the groups that were recalibrated."""
        gain = float(np.mean([stage.gain for stage in groups]))
        return {"chances": f"depend on the value's level too, which gains {gain:.1%} in log score"}


def _set_up_regression(recipe: Recipe, held_out: HeldOut) -> Regression | None:
    """Score thresholds under each row's held-out forecast; None if the values allow too few."""
    sample = held_out.sample
    forecast = sample.context.forecast
    observed = forecast + sample.errors
    thresholds = _choose_thresholds(observed, sample.weights)
    if thresholds.size < _MIN_THRESHOLDS:
        return None
    shape_stages = [stage for stage in held_out.stages if isinstance(stage, Shape)]
    links = LinkChain.of([shape_stages], recipe)
    error_distribution = links.of_errors(np.array(0), forecast, held_out.parameters)
    scores = error_distribution.normal_score(thresholds[:, None] - forecast, 0.5)

    # The pool ends at the third value from each end, so that no glitch is lent to every forecast.
    least, greatest = np.sort(observed)[[2, -3]]
    margin = np.diff(thresholds).min()
    low_end = min(least, thresholds[0] - margin)
    high_end = max(greatest, thresholds[-1] + margin)
    levels = np.concatenate([[low_end], thresholds, [high_end]])
    return Regression.of(levels, scores, observed, sample.blocks, sample.weights, held_out.episodes)


def _choose_thresholds(observed: Array, weights: Array) -> Array:
    """Choose increasing thresholds, (threshold,), from observations and their weights, (row,).

    Each is a quantile that is moved halfway to the next greater value, so that no value lies on it.
    """
    sorted_values = np.sort(observed)
    tolerance = 1e-5 * observed.std()  # values that differ only by rounding count as equal
    quantiles = weighted_quantiles(observed, weights, _THRESHOLD_LEVELS)
    counts_below = np.unique(sorted_values.searchsorted(quantiles + tolerance, "right"))
    has_events = (counts_below >= _MIN_EVENTS) & (counts_below <= observed.size - _MIN_EVENTS)
    counts_below = counts_below[has_events]
    return np.asarray((sorted_values[counts_below - 1] + sorted_values[counts_below]) / 2)


def _fit_and_cross_validate(regression: Regression) -> tuple[Array, float]:
    """Fit the coefficients, and scale them by the strength that does best on held-out stretches.

    Returns
    -------
    coefficients : (coefficient,)
        Their strength is averaged over a Bayesian bootstrap of the blocks of time.
    gain : float
        The share by which the held-out log score falls; zero unless above its standard error.
    """
    blocks = np.arange(len(regression.below))
    folds = blocks * _FOLDS // blocks.size
    full_fit = regression.fit(blocks)
    costs = np.zeros((_STRENGTHS.size, blocks.size))
    for fold in np.unique(folds):
        is_held_out = folds == fold
        fold_fit = regression.fit(blocks[~is_held_out], start=full_fit)
        for index, strength in enumerate(_STRENGTHS):
            costs[index, is_held_out] = regression.block_costs(strength * fold_fit)[is_held_out]

    strength = bootstrap_shares(costs) @ _STRENGTHS
    unchanged_costs = costs[0]
    nearest_strength = np.abs(_STRENGTHS - strength).argmin()
    gains = unchanged_costs - costs[nearest_strength]
    is_significant = gains.sum() > gains.std() * np.sqrt(gains.size)
    gain = float(gains.sum() / unchanged_costs.sum()) if is_significant else 0.0
    return strength * full_fit, gain
