"""Choose the plain answer toward which the centre is shrunk: the forecast, or the climatology.

The later stages shrink their corrections toward zero, and so toward the forecast that they are
given. If that has no skill, the right limit is each series' climatology (Dabernig et al., 2017). So
where the climatology is the better over the blocks of time, only that share of the forecast's
anomaly is kept which the observations bear out. The later stages then put back each series' own
mean, and the season.
"""

from dataclasses import dataclass
from typing import Annotated, Any

import numpy as np

from xar_uq._backends.inputs.table import InputTable
from xar_uq._base.arrays import Array
from xar_uq._base.fields import Saved
from xar_uq._maths.blocks import bootstrap_shares, james_stein, slope_and_error
from xar_uq._maths.distributions.latent import Parameters
from xar_uq._stages.contract.held_out import HeldOut
from xar_uq._stages.contract.kinds import Step
from xar_uq._stages.contract.recipe import Recipe
from xar_uq._stages.series_effects.series_rows import SeriesRows
from xar_uq._stages.series_effects.terms import Term

_MOST_CENSORED = 0.2  # of the rows; with more, the errors say too little of the latent value
_LEAST_CHANCE = 0.5  # that the climatology is the better, below which the forecast stays as it is


@dataclass(frozen=True, eq=False)
class ClimatologyBlend(Step):
    """It takes ``weight`` times the forecast's departure from ``mean`` off the centre.

    The forecast is held within ``low`` and ``high``, so far beyond the record it counts again.
    """

    key = "climatology_blend"
    writes = ("centre",)

    forecast_input: Annotated[int, Saved("input", index_of="input")]
    weight: Annotated[float, Saved("weight")]
    mean: Annotated[float, Saved("mean")]
    low: Annotated[float, Saved("low")]
    high: Annotated[float, Saved("high")]

    @classmethod
    def is_wanted(cls, recipe: Recipe) -> bool:
        """Not in trials, where it would help one scale of the errors more than another."""
        is_learned = recipe.bias and not recipe.is_constant
        return recipe.is_hierarchical and is_learned and not recipe.is_candidate

    @classmethod
    def learn(cls, recipe: Recipe, held_out: HeldOut) -> HeldOut:
        sample, place = held_out.sample.continuous, recipe.forecast_input
        if place is None or recipe.inputs[place].kind != "number":
            return held_out
        if np.abs(sample.sides) @ sample.weights > _MOST_CENSORED:
            return held_out
        record, (low, high) = SeriesRows.of(held_out, sample), Term(place, 0).limits(sample)
        forecast = sample.table.raw(place).astype(float).clip(low, high)
        errors, weights = record.robust_anomalies(
            sample.errors - held_out.sample.on_continuous(held_out.centres)
        )
        anomalies = record.centred(forecast)[0]
        misses = errors, errors + anomalies  # of the forecast, and of the climatology
        costs = np.array([np.bincount(sample.blocks, weights * miss**2) for miss in misses])
        if bootstrap_shares(costs)[1] < _LEAST_CHANCE:
            return held_out
        weight = 1 - _skilful_share(anomalies, errors + anomalies, sample.blocks, weights)
        stage = cls(place, weight, float(forecast @ sample.weights), low, high)
        return held_out.after(
            stage, stage.apply(recipe, held_out.sample.table, held_out.parameters)
        )

    def apply(self, recipe: Recipe, inputs: InputTable, parameters: Parameters) -> Parameters:
        forecast = inputs.raw(self.forecast_input).astype(float).clip(self.low, self.high)
        return parameters.shifted(self.weight * (self.mean - forecast))

    @classmethod
    def described(cls, recipe: Recipe, groups: list[Any]) -> dict[str, str]:
        return {
            "climatology": "it beats the raw forecast's anomalies, so the centre starts from it"
        }


def _skilful_share(forecast: Array, observed: Array, blocks: Array, weights: Array) -> float:
    """The slope of the observed anomalies on the forecast ones, shrunk toward zero."""
    slope, error = slope_and_error(forecast, observed, blocks, weights, least_power=1e-300)
    return max(slope, 0.0) * james_stein(slope, 2 * error)
