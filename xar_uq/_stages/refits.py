"""Error bars on the fitted σ and centre, from a Bayesian bootstrap of blocks of time.

Each refit gives every block an exponential random weight (Rubin, 1981). Unlike resampled copies,
weights never put the same rows in both a fold and its validation set. For log σ or the centre,

    standard error = √(variance of the refits + (k × their mean shift from the fit)²),

where the second term allows for the bias that smoothing leaves in the fit. Refits are made during a
fit with ``refits=``. They change no forecast, and so are not one of the model's stages.

Errors (observed − forecast), their *centre* (the conditional bias) and σ are on the model's scale,
that is, after any transform.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Annotated, Literal, Self

import numpy as np
import scipy

from xar_uq._backends.inputs.table import InputTable
from xar_uq._base.arrays import Array
from xar_uq._base.fields import Saved
from xar_uq._base.threads import Mapper
from xar_uq._maths.blocks import BLOCKS
from xar_uq._stages.centre import unshrunk_centre
from xar_uq._stages.contract.curve import Curve
from xar_uq._stages.contract.held_out import HeldOut
from xar_uq._stages.contract.kinds import Stage, StaticModel, find_stage, static_model
from xar_uq._stages.contract.recipe import Recipe
from xar_uq._stages.contract.sample import Sample
from xar_uq._stages.missing_inputs.stage import MissingInputs
from xar_uq._stages.series_effects.random_effects import SeriesEffects
from xar_uq._stages.sigma import Sigma, SigmaTask, fit_sigmas

ParameterName = Literal["sigma", "centre"]  # the parameters that can have error bars

# The factor k: a fit's smoothing bias divided by the refits' mean shift. With these values, 90 %
# intervals have that coverage on simulated curves. The centre's factor is the smaller since its
# refits are not shrunk toward zero, and scatter more.
_SIGMA_BIAS_PER_SHIFT = 2.0
_CENTRE_BIAS_PER_SHIFT = 0.5


@dataclass(frozen=True, eq=False)
class Refits:
    """The bootstrap refits of one group of rows.

    Attributes
    ----------
    log_sigmas : list of Curve
        Each refit's log σ, fitted about the main fit's centre.
    centres : list of Curve
        Each refit's centre, without shrinkage. The list is empty if the model has no centre, or if
        each series (such as a station) has its own.
    """

    log_sigmas: Annotated[list[Curve], Saved("log_sigmas")]
    centres: Annotated[list[Curve], Saved("centres")]

    @classmethod
    def of(cls, recipe: Recipe, held_out: HeldOut, in_parallel: Mapper) -> Self:
        """Make ``recipe.refits`` refits.

        ``held_out`` is the state of the fit just after the stage `Sigma`, and ``in_parallel`` is a
        ``map`` that may use threads.
        """
        task = SigmaTask.of(held_out)
        sample = replace(task.sample, table=task.sample.table.copy(), snapshots=[])
        task = task._replace(sample=sample)
        sigma_stage = find_stage(held_out.stages, Sigma)
        assert sigma_stage is not None
        recipe = replace(recipe, backend=recipe.backend.starting_from(sigma_stage.curve.state))

        refit_indices = range(recipe.refits or 0)
        log_sigmas = in_parallel(partial(_refit_log_sigma, recipe, task), refit_indices)
        centres = []
        if recipe.bias and not find_stage(held_out.stages, SeriesEffects):
            centres = in_parallel(partial(_refit_centre, recipe, sample), refit_indices)
        return cls(log_sigmas, centres)

    def standard_error(
        self, name: ParameterName, recipe: Recipe, stages: Sequence[Stage], inputs: InputTable
    ) -> Array:
        """Compute the standard error, (row,), of log σ or of the centre at some inputs.

        ``stages`` are those of the main fit. Where inputs are missing, the result is averaged over
        the values that they may have had. Ask for the centre only if ``centres`` is not empty.
        """
        sigma_index = next(index for index, stage in enumerate(stages) if isinstance(stage, Sigma))
        model = static_model(stages[: sigma_index + 1], recipe)
        at_complete_inputs = partial(self._standard_error_at_complete_inputs, name, model)
        missing_inputs = find_stage(stages, MissingInputs)
        if missing_inputs:
            return missing_inputs.mean_of(at_complete_inputs, inputs)
        return at_complete_inputs(inputs)

    def _standard_error_at_complete_inputs(
        self, name: ParameterName, model: StaticModel, inputs: InputTable
    ) -> Array:
        """Compare the refits with ``model``, the main fit up to and including σ."""
        fit = model.predict(inputs, [name])
        if name == "sigma":
            refits = [curve.at(model.recipe.sigma_backend, inputs) for curve in self.log_sigmas]
            log_sigma = np.log(fit.sigma / fit.series_scale)
            return _combine_scatter_and_bias(refits, log_sigma, _SIGMA_BIAS_PER_SHIFT)
        refits = [curve.at(model.recipe.centre_backend, inputs) for curve in self.centres]
        return _combine_scatter_and_bias(refits, fit.centre, _CENTRE_BIAS_PER_SHIFT)


def interval_half_width(recipe: Recipe, level: float) -> float:
    """Return the half-width, in standard errors, of an interval with the coverage ``level``.

    It is a quantile of Student's t, since both the refits and the blocks of time are few. The
    reciprocals of their degrees of freedom add, as the relative variances of two estimates do.
    """
    refit_count = recipe.refits or 2
    degrees_of_freedom = 1 / (1 / (refit_count - 1) + 1 / (BLOCKS - 1))
    return float(scipy.special.stdtrit(degrees_of_freedom, (1 + level) / 2))


def _combine_scatter_and_bias(
    refits: list[Array], fit: Array | float, bias_per_shift: float
) -> Array:
    """Add in quadrature the refits' scatter and the bias that smoothing leaves in the fit.

    Uneven weights amount to fewer rows, so refits are smoother than the fit. Their mean shift from
    it shows where smoothing biases the fit too.

    Parameters
    ----------
    refits : list of (row,)
        Each refit's prediction.
    fit : (row,) or float
        The main fit's prediction.
    bias_per_shift : float
        The fit's smoothing bias divided by the refits' mean shift.
    """
    mean_shift = np.mean(refits, axis=0) - fit
    scatter = np.std(refits, axis=0, ddof=1)
    return np.asarray(np.hypot(scatter, bias_per_shift * mean_shift))


def _reweight_blocks(sample: Sample, refit_index: int) -> Sample:
    """Multiply each block's weights by an exponential random number."""
    rng = np.random.default_rng([sample.seed, refit_index])
    block_factors = rng.exponential(size=sample.blocks.max() + 1)
    weights = sample.weights * block_factors[sample.blocks]
    # Each refit gets a seed of its own, unless the rows have no times. Their blocks are then drawn
    # from the seed, and must stay those that were weighted.
    seed = sample.seed if sample.blocks_in_time is None else int(rng.integers(2**31))
    return replace(sample, weights=weights / weights.sum(), seed=seed)


def _refit_log_sigma(recipe: Recipe, task: SigmaTask, refit_index: int) -> Curve:
    reweighted_task = task._replace(sample=_reweight_blocks(task.sample, refit_index))
    stage, _ = fit_sigmas(recipe, [reweighted_task])[0]
    return stage.curve


def _refit_centre(recipe: Recipe, sample: Sample, refit_index: int) -> Curve:
    return unshrunk_centre(recipe, _reweight_blocks(sample, refit_index))
