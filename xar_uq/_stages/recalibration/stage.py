"""Learn the recalibration from held-out forecasts, and keep as much as other times bear out."""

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
from xar_uq._stages.recalibration.tables import Nodes, Recalibrated
from xar_uq._stages.shape.stage import Shape

_FEWEST_ROWS, _MOST_ROWS, _MOST_GROUPS = 1000, 30_000, 64
_THRESHOLDS = scipy.special.ndtr(np.linspace(-3.2, 3.2, 25))  # levels in the climatology
_FEWEST_EVENTS = 10  # rows on each side of a threshold
_FOLDS = 4  # each is one long stretch, since a climatology drifts
_STRENGTHS = np.linspace(0, 1, 5)


@dataclass(frozen=True, eq=False)
class LevelRecalibration(Link):
    key = "level_recalibration"
    needs_forecast = True

    recalibration: Annotated[Recalibration, Saved("recalibration")]
    nodes: Annotated[Nodes, Saved("nodes")]
    gain: Annotated[float, Saved("gain")]  # the fall in the held-out log score, as a share

    @classmethod
    def is_wanted(cls, recipe: Recipe) -> bool:
        is_affordable = recipe.groups <= _MOST_GROUPS and not recipe.is_candidate
        return recipe.is_calibrated and recipe.varying and is_affordable

    @classmethod
    def learn(cls, recipe: Recipe, held_out: HeldOut) -> HeldOut:
        some = held_out.thinned(_MOST_ROWS).without_point_masses()
        if some.sample.errors.size < _FEWEST_ROWS:
            return held_out
        if (regression := _regression(recipe, some)) is None:
            return held_out
        coefficients, gain = _validated(regression)
        if gain <= 0:
            return held_out
        centres = some.sample.context.forecast + some.centres
        nodes = Nodes.of(centres, np.asarray(some.parameters.sigma))
        return held_out.after(cls(regression.recalibration(coefficients), nodes, gain))

    @classmethod
    def function(cls, recipe: Recipe, groups: Sequence[Any]) -> LinkFunction:
        return Recalibrated.of([stage and (stage.recalibration, stage.nodes) for stage in groups])

    @classmethod
    def described(cls, recipe: Recipe, groups: list[Any]) -> dict[str, str]:
        gain = float(np.mean([stage.gain for stage in groups]))
        return {"chances": f"depend on the value's level too, which gains {gain:.1%} in log score"}


def _regression(recipe: Recipe, held_out: HeldOut) -> Regression | None:
    sample = held_out.sample
    values = sample.context.forecast + sample.errors
    thresholds = _thresholds(values, sample.weights)
    if thresholds.size < 3:
        return None
    links = LinkChain.of([[s for s in held_out.stages if isinstance(s, Shape)]], recipe)
    errors = links.of_errors(np.array(0), sample.context.forecast, held_out.parameters)
    normal = errors.normal_score(thresholds[:, None] - sample.context.forecast, 0.5)
    # The pool ends where values stop recurring, so that no glitch is lent to every forecast.
    least, greatest = np.sort(values)[[2, -3]]
    margin = np.diff(thresholds).min()
    ends = min(least, thresholds[0] - margin), max(greatest, thresholds[-1] + margin)
    levels = np.concatenate([ends[:1], thresholds, ends[1:]])
    return Regression.of(levels, normal, values, sample.blocks, sample.weights, held_out.episodes)


def _thresholds(values: Array, weights: Array) -> Array:
    """Quantiles of the observations, each moved halfway to the next value or step."""
    ordered, slack = np.sort(values), 1e-5 * values.std()
    quantiles = weighted_quantiles(values, weights, _THRESHOLDS)
    counts = np.unique(ordered.searchsorted(quantiles + slack, "right"))
    counts = counts[(counts >= _FEWEST_EVENTS) & (counts <= values.size - _FEWEST_EVENTS)]
    return np.asarray((ordered[counts - 1] + ordered[counts]) / 2)


def _validated(regression: Regression) -> tuple[Array, float]:
    """The coefficients, and the share of the log score that they gain on held-out stretches.

    They are scaled by the strength that does best there, averaged over a bootstrap of the blocks.
    The gain is zero unless it is above its standard error.
    """
    blocks = np.arange(len(regression.below))
    folds, whole = blocks * _FOLDS // blocks.size, regression.fitted(blocks)
    costs = np.zeros((_STRENGTHS.size, blocks.size))
    for fold in np.unique(folds):
        is_held_out = folds == fold
        coefficients = regression.fitted(blocks[~is_held_out], start=whole)
        for row, strength in zip(costs, _STRENGTHS, strict=True):
            row[is_held_out] = regression.costs(strength * coefficients)[is_held_out]
    strength = bootstrap_shares(costs) @ _STRENGTHS
    gains = costs[0] - costs[np.abs(_STRENGTHS - strength).argmin()]
    is_sure = gains.sum() > gains.std() * np.sqrt(gains.size)
    return strength * whole, float(is_sure * gains.sum() / costs[0].sum())
