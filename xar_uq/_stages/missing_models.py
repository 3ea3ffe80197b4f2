"""Widen σ where a blend lacks some of its models.

The blend says what share the missing models add to its error variance. Part of that variance is a
bias which the centre takes out, so the same addition is a greater share of σ². The centre also
has a slope on the blend, which magnifies or damps the addition.
"""

import math
from dataclasses import dataclass
from typing import Annotated

import numpy as np
import scipy

from xar_uq._backends.inputs.table import InputTable
from xar_uq._base.arrays import Array
from xar_uq._base.fields import Saved
from xar_uq._maths.blocks import series_means
from xar_uq._maths.distributions.bounds import Bounds
from xar_uq._maths.distributions.latent import Parameters
from xar_uq._maths.distributions.shapes import normal_density
from xar_uq._stages.contract.held_out import HeldOut
from xar_uq._stages.contract.kinds import Step, find, static_model
from xar_uq._stages.contract.recipe import Recipe

_LEAST_SHARE, _SLOPES = 0.01, (0.3, 3.0)  # guards
_KEPT_SHIFT = 2 / 3  # all of it made too many dry days in simulated rain, and none too few
_ROWS, _NEWTON_STEPS = 2000, 6


@dataclass(frozen=True, eq=False)
class MissingModels(Step):
    """It scales the errors before `Sigma` learns from them, so that σ is that of the full blend.

    Attributes
    ----------
    unexplained : float
        The share of the full blend's error variance within a series that the centre leaves, over
        the square of the corrected forecast's slope on the blend.
    """

    key = "missing_models"
    reads = writes = ("series_scale",)

    unexplained: Annotated[float, Saved("unexplained_share")]

    @classmethod
    def is_wanted(cls, recipe: Recipe) -> bool:
        return recipe.is_blend

    @classmethod
    def learn(cls, recipe: Recipe, held_out: HeldOut) -> HeldOut:
        sample = held_out.sample
        residuals = sample.errors - sample.error_bounds.clip(held_out.centres)
        ratios = 1 + _excess_variance(recipe, sample.table)
        weights = sample.weights / ratios**2  # the fullest blends tell it best
        errors = sample.errors - sample.errors @ sample.weights
        errors = errors - series_means(errors, sample.table.series) if recipe.local else errors
        variance = (errors**2 / ratios) @ weights
        explained = (errors**2 - residuals**2) @ weights / (variance + 1e-300)
        slope = _slope_on_blend(recipe, held_out, math.sqrt(variance / weights.sum()))
        stage = cls(float(np.clip(1 - explained, _LEAST_SHARE, 1) / slope**2))
        return held_out.after(stage, stage.apply(recipe, sample.table, held_out.parameters))

    def apply(self, recipe: Recipe, inputs: InputTable, parameters: Parameters) -> Parameters:
        factor = np.sqrt(1 + _excess_variance(recipe, inputs) / self.unexplained)
        return parameters._replace(series_scale=parameters.series_scale * factor)


@dataclass(frozen=True, eq=False)
class MissingModelsVariance(Step):
    """It counts that widening with the part of σ² which no recent error can explain."""

    key = "missing_models_variance"
    reads = ("sigma", "missing_variance")
    writes = ("missing_variance",)

    unexplained: Annotated[float, Saved("unexplained_share")]

    @classmethod
    def is_wanted(cls, recipe: Recipe) -> bool:
        return recipe.is_blend and recipe.recent and recipe.allows_missing_inputs

    @classmethod
    def learn(cls, recipe: Recipe, held_out: HeldOut) -> HeldOut:
        widening = find(held_out.stages, MissingModels)
        assert widening is not None
        stage = cls(widening.unexplained)
        return held_out.after(
            stage, stage.apply(recipe, held_out.sample.table, held_out.parameters)
        )

    def apply(self, recipe: Recipe, inputs: InputTable, parameters: Parameters) -> Parameters:
        excess = _excess_variance(recipe, inputs)
        widened = parameters.sigma**2 - parameters.missing_variance
        added = widened * excess / (self.unexplained + excess)
        return parameters._replace(missing_variance=parameters.missing_variance + added)


@dataclass(frozen=True, eq=False)
class MissingModelsCentre(Step):
    """Under censoring a wider σ would raise the mean, so the centre moves back.

    The blend estimates the mean whichever models it has. More doubt about rain of the same mean
    amount then makes a dry day likelier.

    Attributes
    ----------
    blend_input : int
        The place of the blend among the inputs.
    usual_excess : float
        The mean in training of what missing models added. The centre has allowed for so much.
    """

    key = "missing_models_centre"
    reads = ("centre", "sigma")
    writes = ("centre",)

    unexplained: Annotated[float, Saved("unexplained_share")]
    blend_input: Annotated[int, Saved("blend_input", index_of="input")]
    usual_excess: Annotated[float, Saved("usual_excess")]

    @classmethod
    def is_wanted(cls, recipe: Recipe) -> bool:
        return recipe.is_blend and recipe.bias and recipe.bounds is not None

    @classmethod
    def learn(cls, recipe: Recipe, held_out: HeldOut) -> HeldOut:
        widening, sample = find(held_out.stages, MissingModels), held_out.sample
        if widening is None or recipe.forecast_input is None:
            return held_out
        usual = float(_excess_variance(recipe, sample.table) @ sample.weights)
        stage = cls(widening.unexplained, recipe.forecast_input, usual)
        return held_out.after(stage, stage.apply(recipe, sample.table, held_out.parameters))

    def apply(self, recipe: Recipe, inputs: InputTable, parameters: Parameters) -> Parameters:
        excess, bounds = _excess_variance(recipe, inputs), recipe.unrounded_bounds
        if not (excess.any() or self.usual_excess):
            return parameters
        ratio = (self.unexplained + self.usual_excess) / (self.unexplained + excess)
        start = inputs.raw(self.blend_input) + parameters.centre
        wanted = _censored_mean(start, parameters.sigma * np.sqrt(ratio), bounds)[0]
        mu = start
        for _ in range(_NEWTON_STEPS):
            mean, slope = _censored_mean(mu, parameters.sigma, bounds)
            step = (wanted - mean) / np.maximum(slope, 1e-6)
            mu = mu + step.clip(-0.5 * parameters.sigma, 0.5 * parameters.sigma)
        return parameters.shifted(_KEPT_SHIFT * np.nan_to_num(mu - start))


def _censored_mean(mu: Array, sigma: Array | float, bounds: Bounds) -> tuple[Array, Array]:
    """The mean of a Gaussian that is clipped to the bounds, and its slope on mu."""
    mean, slope = mu, np.ones(np.shape(mu))
    for side, bound in zip((-1, 1), bounds, strict=True):
        if math.isfinite(bound):
            beyond = side * (mu - bound) / sigma
            chance = scipy.special.ndtr(beyond)
            mean = mean - side * sigma * (beyond * chance + normal_density(beyond))
            slope = slope - chance
    return mean, slope


def _slope_on_blend(recipe: Recipe, held_out: HeldOut, step: float) -> float:
    """The mean slope of the blend plus the centre, by central differences."""
    if recipe.forecast_input is None or not step:
        return 1.0
    sample, model = held_out.thinned(_ROWS).sample, static_model(held_out.stages, recipe)
    centres = []
    for shift in -step, step:
        columns = [sample.table.raw(place) for place in range(len(recipe.inputs))]
        columns[recipe.forecast_input] = columns[recipe.forecast_input] + shift
        centres.append(model.predict(sample.table.with_inputs(columns), ["centre"]).centre)
    slope = 1 + np.sum((centres[1] - centres[0]) * sample.weights) / (2 * step)
    return float(np.clip(slope, *_SLOPES))


def _excess_variance(recipe: Recipe, inputs: InputTable) -> Array:
    """Its column follows those of the series. Rows without it are taken to have every model."""
    place = len(recipe.inputs) + recipe.local + len(recipe.averaged_inputs)
    return inputs.raw(place) if place < len(inputs.columns) else np.zeros(len(inputs))
