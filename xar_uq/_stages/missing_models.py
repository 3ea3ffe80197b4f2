"""The stages that widen σ where a blend of forecast models lacks some of its models.

A *blend* is a regression of the observation on several models (Granger and Ramanathan, 1984), and
serves as the deterministic forecast. For each row it gives the *excess* e: the share by which the
row's missing models raise the blend's error variance. Then

    σ′² = σ² (1 + e / u).

u is not one, for two reasons. Part of the blend's error variance is a bias, which the errors'
learned centre takes out, so the same addition is a greater share of σ². And the centre has a slope
on the blend, which magnifies or damps the addition.

Errors (observed − forecast), their *centre* (the conditional bias) and σ are on the model's scale,
that is, after any transform.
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
from xar_uq._stages.contract.kinds import Step, find_stage, static_model
from xar_uq._stages.contract.recipe import Recipe

# Guards on the two parts of u.
_MIN_UNEXPLAINED_SHARE = 0.01
_SLOPE_RANGE = 0.3, 3.0
_SLOPE_ROWS = 2000  # at most about so many rows are used to estimate the slope
# The part of the mean-preserving shift that is applied. All of it made too many dry days in
# simulated rain, and none of it too few.
_KEPT_SHIFT = 2 / 3
_NEWTON_STEPS = 6
_MAX_NEWTON_STEP = 0.5  # in σ


@dataclass(frozen=True, eq=False)
class MissingModels(Step):
    """The step that multiplies each row's scale by √(1 + e / u).

    It comes before σ is learned, in units of that scale. So the learned σ is that of a full blend.

    Attributes
    ----------
    unexplained_share : float
        u: the share of the full blend's error variance within a series (such as a station) that the
        centre leaves, over the square of the corrected forecast's slope on the blend.
    """

    key = "missing_models"
    reads = writes = ("series_scale",)

    unexplained_share: Annotated[float, Saved("unexplained_share")]

    @classmethod
    def is_wanted(cls, recipe: Recipe) -> bool:
        return recipe.is_blend

    @classmethod
    def learn(cls, recipe: Recipe, held_out: HeldOut) -> HeldOut:
        """Estimate u from how far the held-out centre lowers the squared errors."""
        sample = held_out.sample
        residuals = sample.errors - sample.error_bounds.clip(held_out.centres)
        variance_ratios = 1 + _excess_variance(recipe, sample.table)
        weights = sample.weights / variance_ratios**2  # the fullest blends tell u best
        anomalies = sample.errors - sample.errors @ sample.weights
        if recipe.local:
            anomalies = anomalies - series_means(anomalies, sample.table.series)

        # Both are sums with weights that are not normalised.
        full_blend_squares = (anomalies**2 / variance_ratios) @ weights
        explained_squares = (anomalies**2 - residuals**2) @ weights
        explained_share = explained_squares / (full_blend_squares + 1e-300)
        typical_error = math.sqrt(full_blend_squares / weights.sum())
        slope = _slope_on_blend(recipe, held_out, typical_error)
        stage = cls(float(np.clip(1 - explained_share, _MIN_UNEXPLAINED_SHARE, 1) / slope**2))
        return held_out.after(stage, stage.apply(recipe, sample.table, held_out.parameters))

    def apply(self, recipe: Recipe, inputs: InputTable, parameters: Parameters) -> Parameters:
        factor = np.sqrt(1 + _excess_variance(recipe, inputs) / self.unexplained_share)
        return parameters._replace(series_scale=parameters.series_scale * factor)


@dataclass(frozen=True, eq=False)
class MissingModelsVariance(Step):
    """The step that notes which part of σ² the missing models add, and changes no σ itself.

    That part joins the variance owed to missing inputs, which no recent error can explain.

    Attributes
    ----------
    unexplained_share : float
        u, as `MissingModels` estimated it.
    """

    key = "missing_models_variance"
    reads = ("sigma", "missing_variance")
    writes = ("missing_variance",)

    unexplained_share: Annotated[float, Saved("unexplained_share")]

    @classmethod
    def is_wanted(cls, recipe: Recipe) -> bool:
        return recipe.is_blend and recipe.uses_recent_errors and recipe.allows_missing_inputs

    @classmethod
    def learn(cls, recipe: Recipe, held_out: HeldOut) -> HeldOut:
        """Copy u from the stage `MissingModels`."""
        widening = find_stage(held_out.stages, MissingModels)
        assert widening is not None
        stage = cls(widening.unexplained_share)
        parameters = stage.apply(recipe, held_out.sample.table, held_out.parameters)
        return held_out.after(stage, parameters)

    def apply(self, recipe: Recipe, inputs: InputTable, parameters: Parameters) -> Parameters:
        excess = _excess_variance(recipe, inputs)
        widened_variance = parameters.sigma**2 - parameters.missing_variance
        added_variance = widened_variance * excess / (self.unexplained_share + excess)
        return parameters._replace(missing_variance=parameters.missing_variance + added_variance)


@dataclass(frozen=True, eq=False)
class MissingModelsCentre(Step):
    """The step that moves the centre back, where a wider σ would shift a censored mean.

    The blend estimates the mean whichever models it has. More uncertainty about rain of the same
    mean amount must then make a dry day likelier.

    Attributes
    ----------
    unexplained_share : float
        u, as `MissingModels` estimated it.
    blend_input : int
        The column of the blend among the inputs.
    mean_excess : float
        The mean of e in training. The learned centre has already allowed for so much.
    """

    key = "missing_models_centre"
    reads = ("centre", "sigma")
    writes = ("centre",)

    unexplained_share: Annotated[float, Saved("unexplained_share")]
    blend_input: Annotated[int, Saved("blend_input", index_of="input")]
    mean_excess: Annotated[float, Saved("usual_excess")]

    @classmethod
    def is_wanted(cls, recipe: Recipe) -> bool:
        return recipe.is_blend and recipe.bias and recipe.bounds is not None

    @classmethod
    def learn(cls, recipe: Recipe, held_out: HeldOut) -> HeldOut:
        """Measure the mean excess. The stage is left out unless the blend is one of the inputs."""
        widening = find_stage(held_out.stages, MissingModels)
        if widening is None or recipe.forecast_input is None:
            return held_out
        sample = held_out.sample
        mean_excess = float(_excess_variance(recipe, sample.table) @ sample.weights)
        stage = cls(widening.unexplained_share, recipe.forecast_input, mean_excess)
        return held_out.after(stage, stage.apply(recipe, sample.table, held_out.parameters))

    def apply(self, recipe: Recipe, inputs: InputTable, parameters: Parameters) -> Parameters:
        """Solve by Newton's method for the centre that keeps the mean of a usual blend."""
        excess = _excess_variance(recipe, inputs)
        if not (excess.any() or self.mean_excess):
            return parameters
        bounds = recipe.unrounded_bounds
        sigma = parameters.sigma
        unexplained = self.unexplained_share
        usual_sigma = sigma * np.sqrt((unexplained + self.mean_excess) / (unexplained + excess))
        initial_mu = inputs.raw(self.blend_input) + parameters.centre
        target_mean, _ = _censored_mean(initial_mu, usual_sigma, bounds)

        mu = initial_mu
        for _step in range(_NEWTON_STEPS):
            mean, slope = _censored_mean(mu, sigma, bounds)
            change = (target_mean - mean) / np.maximum(slope, 1e-6)
            mu = mu + change.clip(-_MAX_NEWTON_STEP * sigma, _MAX_NEWTON_STEP * sigma)
        return parameters.shifted(_KEPT_SHIFT * np.nan_to_num(mu - initial_mu))


def _censored_mean(mu: Array, sigma: Array | float, bounds: Bounds) -> tuple[Array, Array]:
    """Return the mean of a Gaussian that is clipped to the bounds, and its derivative in ``mu``.

    The Gaussian's mean ``mu``, its ``sigma`` and both results are (row,).
    """
    mean = mu
    slope = np.ones(np.shape(mu))
    for side, bound in zip((-1, 1), bounds, strict=True):
        if math.isfinite(bound):
            overshoot = side * (mu - bound) / sigma
            probability = scipy.special.ndtr(overshoot)  # of lying beyond the bound
            mean = mean - side * sigma * (overshoot * probability + normal_density(overshoot))
            slope = slope - probability
    return mean, slope


def _slope_on_blend(recipe: Recipe, held_out: HeldOut, step: float) -> float:
    """Estimate the mean slope of blend + centre on the blend, by differences of ±``step``."""
    if recipe.forecast_input is None or not step:
        return 1.0
    sample = held_out.thinned(_SLOPE_ROWS).sample
    model = static_model(held_out.stages, recipe)
    centres = []
    for shift in -step, step:
        columns = [sample.table.raw(column) for column in range(len(recipe.inputs))]
        columns[recipe.forecast_input] = columns[recipe.forecast_input] + shift
        centres.append(model.predict(sample.table.with_inputs(columns), ["centre"]).centre)
    centre_below, centre_above = centres
    slope = 1 + np.sum((centre_above - centre_below) * sample.weights) / (2 * step)
    return float(np.clip(slope, *_SLOPE_RANGE))


def _excess_variance(recipe: Recipe, inputs: InputTable) -> Array:
    """Read each row's excess e, (row,). Without that column, every model is taken to be there."""
    # The column follows the inputs, the series (if corrections are local) and any network means.
    series_columns = 1 if recipe.local else 0
    column = len(recipe.inputs) + series_columns + len(recipe.averaged_inputs)
    return inputs.raw(column) if column < len(inputs.columns) else np.zeros(len(inputs))
