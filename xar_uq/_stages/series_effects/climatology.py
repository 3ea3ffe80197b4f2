"""Start the centre from each series' climatology, where the forecast's anomalies have little skill.

This stage comes before the centre is learned. Later stages shrink their corrections toward zero,
and so toward the deterministic forecast f. If f has no skill, the right limit is each series'
climatology (Dabernig et al., 2017). So where the climatology is the better forecast over the blocks
of time, only the share b of the forecast's anomaly that the observations bear out is kept::

    centre = centre so far − (1 − b) (f − mean f)

The later stages then put back each series' own mean, and the season. A series is a station, at one
lead if there are several, and the centre is that of the error, observed − forecast.

Errors (observed − forecast), their *centre* (the conditional bias) and σ are on the model's scale,
that is, after any transform.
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
    """Takes a share of the forecast's departure from its mean off the centre.

    Attributes
    ----------
    forecast_input
        The column of the input that holds the deterministic forecast.
    weight
        The share that is taken off: 1 if the forecast's anomalies have no skill.
    mean
        Of the forecast in training.
    low, high
        The forecast is held within these, so far beyond the record it counts in full again.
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
        learns_centre = recipe.bias and not recipe.is_constant
        # Among the candidates that choose a transform, it would help one more than another.
        return recipe.is_hierarchical and learns_centre and not recipe.is_candidate

    @classmethod
    def learn(cls, recipe: Recipe, held_out: HeldOut) -> HeldOut:
        """Add the stage if the climatology beats the forecast in most bootstraps of the blocks."""
        column = recipe.forecast_input
        if column is None or recipe.inputs[column].kind != "number":
            return held_out
        sample = held_out.sample.continuous
        censored_share = np.abs(sample.sides) @ sample.weights
        if censored_share > _MOST_CENSORED:
            return held_out

        rows = SeriesRows.of(held_out, sample)
        low, high = Term(column, 0).limits(sample)
        forecast = sample.table.raw(column).astype(float).clip(low, high)
        residuals = sample.errors - held_out.sample.select_continuous(held_out.centres)
        # Anomalies are from each series' mean. The observed ones are the climatology's errors.
        error_anomalies, weights = rows.robust_anomalies(residuals)
        forecast_anomalies = rows.anomalies(forecast)
        observed_anomalies = error_anomalies + forecast_anomalies

        forecast_costs = np.bincount(sample.blocks, weights * error_anomalies**2)
        climatology_costs = np.bincount(sample.blocks, weights * observed_anomalies**2)
        _, climatology_chance = bootstrap_shares(np.array([forecast_costs, climatology_costs]))
        if climatology_chance < _LEAST_CHANCE:
            return held_out

        skilful = _skilful_share(forecast_anomalies, observed_anomalies, sample.blocks, weights)
        stage = cls(column, 1 - skilful, float(forecast @ sample.weights), low, high)
        parameters = stage.apply(recipe, held_out.sample.table, held_out.parameters)
        return held_out.after(stage, parameters)

    def apply(self, recipe: Recipe, inputs: InputTable, parameters: Parameters) -> Parameters:
        forecast = inputs.raw(self.forecast_input).astype(float).clip(self.low, self.high)
        return parameters.shifted(self.weight * (self.mean - forecast))

    @classmethod
    def described(cls, recipe: Recipe, groups: list[Any]) -> dict[str, str]:
        return {
            "climatology": "it beats the raw forecast's anomalies, so the centre starts from it"
        }


def _skilful_share(forecast: Array, observed: Array, blocks: Array, weights: Array) -> float:
    """Return the slope of the observed anomalies on the forecast ones, shrunk toward zero.

    All four arguments are (row,). The standard error takes only the blocks of time as independent,
    and is counted twice in the James–Stein factor.
    """
    slope, standard_error = slope_and_error(
        forecast, observed, blocks, weights, least_mean_square=1e-300
    )
    return max(slope, 0.0) * james_stein(slope, 2 * standard_error)
