"""Error bars on σ and the centre: fit them again with a random weight on each block of time.

That is a Bayesian bootstrap of blocks (Rubin, 1981). Unlike resampled copies, weights never put the
same rows in both a fold and its validation set. Refits change no forecast, and so are no stage.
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
from xar_uq._stages.contract.kinds import Stage, StaticModel, find, static_model
from xar_uq._stages.contract.recipe import Recipe
from xar_uq._stages.contract.sample import Sample
from xar_uq._stages.missing_inputs.stage import MissingInputs
from xar_uq._stages.series_effects.random_effects import SeriesEffects
from xar_uq._stages.sigma import Sigma, SigmaTask, fitted_sigmas

Named = Literal["sigma", "centre"]

# A fit's bias over the refits' mean shift, with which 90 % intervals hold on simulated curves. The
# centre's is the smaller since its refits are not shrunk, and so scatter more.
_SIGMA_BIAS, _CENTRE_BIAS = 2.0, 0.5


@dataclass(frozen=True, eq=False)
class Refits:
    """There are no ``centres`` without a centre, or if each series has its own."""

    log_sigmas: Annotated[list[Curve], Saved("log_sigmas")]
    centres: Annotated[list[Curve], Saved("centres")]

    @classmethod
    def of(cls, recipe: Recipe, held_out: HeldOut, in_parallel: Mapper) -> Self:
        """``held_out`` is as the stage `Sigma` has left it."""
        task = SigmaTask.of(held_out)
        sample = replace(task.sample, table=task.sample.table.copy(), snapshots=[])
        sigma = find(held_out.stages, Sigma)
        assert sigma is not None
        backend = recipe.backend.starting_from(sigma.curve.state)
        recipe, numbers = replace(recipe, backend=backend), range(recipe.refits or 0)
        log_sigmas = in_parallel(partial(_log_sigma, recipe, task._replace(sample=sample)), numbers)
        centres = []
        if recipe.bias and not find(held_out.stages, SeriesEffects):
            centres = in_parallel(partial(_centre, recipe, sample), numbers)
        return cls(log_sigmas, centres)

    def standard_error(
        self, name: Named, recipe: Recipe, stages: Sequence[Stage], inputs: InputTable
    ) -> Array:
        """That of log σ or of the centre, averaged over any inputs that are missing."""
        last = next(place for place, stage in enumerate(stages) if isinstance(stage, Sigma))
        at_complete = partial(self._standard_error, name, static_model(stages[: last + 1], recipe))
        missing_inputs = find(stages, MissingInputs)
        return (
            missing_inputs.mean_of(at_complete, inputs) if missing_inputs else at_complete(inputs)
        )

    def _standard_error(self, name: Named, model: StaticModel, inputs: InputTable) -> Array:
        fit, recipe = model.predict(inputs, [name]), model.recipe
        if name == "sigma":
            refits = [curve.at(recipe.sigma_backend, inputs) for curve in self.log_sigmas]
            return _scatter_and_bias(refits, np.log(fit.sigma / fit.series_scale), _SIGMA_BIAS)
        refits = [curve.at(recipe.centre_backend, inputs) for curve in self.centres]
        return _scatter_and_bias(refits, fit.centre, _CENTRE_BIAS)


def standard_errors(recipe: Recipe, level: float) -> float:
    """How many an interval spans on each side. Both the refits and the blocks are few."""
    freedom = 1 / (1 / ((recipe.refits or 2) - 1) + 1 / (BLOCKS - 1))
    return float(scipy.special.stdtrit(freedom, (1 + level) / 2))


def _scatter_and_bias(refits: list[Array], fit: Array | float, bias_per_shift: float) -> Array:
    """The refits' scatter, and the bias that smoothing leaves in the fit.

    Uneven weights are worth fewer rows, so refits are smoother than the fit. Their mean shift from
    it shows where smoothing biases the fit too.
    """
    shift = np.mean(refits, axis=0) - fit
    return np.asarray(np.hypot(np.std(refits, axis=0, ddof=1), bias_per_shift * shift))


def _reweighted(sample: Sample, number: int) -> Sample:
    rng = np.random.default_rng([sample.seed, number])
    weights = sample.weights * rng.exponential(size=sample.blocks.max() + 1)[sample.blocks]
    seed = sample.seed if sample.blocks_in_time is None else int(rng.integers(2**31))
    return replace(sample, weights=weights / weights.sum(), seed=seed)


def _log_sigma(recipe: Recipe, task: SigmaTask, number: int) -> Curve:
    ((stage, _),) = fitted_sigmas(recipe, [task._replace(sample=_reweighted(task.sample, number))])
    return stage.curve


def _centre(recipe: Recipe, sample: Sample, number: int) -> Curve:
    return unshrunk_centre(recipe, _reweighted(sample, number))
