"""Error bars on σ and the centre: fit them again with a random weight on each block of time.

That is a Bayesian bootstrap of blocks (Rubin, 1981). Unlike resampled copies, weights never put the
same rows in both a fold and its validation set.
"""

from dataclasses import dataclass, replace
from functools import partial
from typing import Any, Self

import numpy as np
import scipy

from xar_uq._backends.inputs.table import InputTable
from xar_uq._base.arrays import Array
from xar_uq._maths.resampling.folds import BLOCKS
from xar_uq._stages.centre import unshrunk_centre
from xar_uq._stages.local.offsets import Offsets
from xar_uq._stages.sigma import Sigma, fitted_sigmas
from xar_uq._training.curve import Curve
from xar_uq._training.recipe import Recipe
from xar_uq._training.sample import Sample
from xar_uq._training.stage import HeldOut, Predict, Stage, find

# A fit's bias over the refits' mean shift, with which 90 % intervals hold on simulated curves. The
# centre's is the smaller since its refits are not shrunk, and so scatter more.
_SIGMA_BIAS, _CENTRE_BIAS = 2.0, 0.5


@dataclass(frozen=True, eq=False)
class Refits(Stage):
    """It adds two standard errors to what can be predicted.

    "sigma_error" is that of log σ, and "centre_error" that of the centre.
    """

    key = "refits"

    log_sigmas: list[Curve]
    centres: list[Curve]  # none without a centre, or if each series has its own

    @classmethod
    def is_wanted(cls, recipe: Recipe) -> bool:
        return bool(recipe.refits)

    @classmethod
    def learn(cls, recipe: Recipe, held_out: HeldOut) -> HeldOut:
        residuals = held_out.on_continuous(held_out.residuals)
        sample = replace(held_out.continuous, table=held_out.continuous.table.copy(), snapshots=[])
        sigma = find(held_out.stages, Sigma)
        assert sigma is not None
        backend = recipe.backend.starting_from(sigma.curve.state)
        recipe, numbers = replace(recipe, backend=backend), range(recipe.refits or 0)
        log_sigmas = held_out.in_parallel(partial(_log_sigma, recipe, sample, residuals), numbers)
        centres = []
        if recipe.bias and not find(held_out.stages, Offsets):
            centres = held_out.in_parallel(partial(_centre, recipe, sample), numbers)
        return held_out.after(cls(log_sigmas, centres))

    def replay(
        self, recipe: Recipe, before: Predict, name: str, table: InputTable
    ) -> Array | float:
        if name == "sigma_error":
            refits = [curve.at(recipe.sigma_backend, table) for curve in self.log_sigmas]
            return _standard_error(refits, np.log(before("sigma", table)), _SIGMA_BIAS)
        if name == "centre_error":
            refits = [curve.at(recipe.centre_backend, table) for curve in self.centres]
            return _standard_error(refits, before("centre", table), _CENTRE_BIAS)
        return before(name, table)

    @classmethod
    def described(cls, recipe: Recipe, groups: list[Any]) -> dict[str, str]:
        subject = "σ and the centre" if all(stage.centres for stage in groups) else "σ"
        return {"refits": f"{recipe.refits}, for error bars on {subject}"}

    def to_record(self) -> Any:
        return {name: [curve._asdict() for curve in curves] for name, curves in vars(self).items()}

    @classmethod
    def from_record(cls, record: Any) -> Self:
        return cls(**{name: [Curve(**curve) for curve in record[name]] for name in record})


def standard_errors(recipe: Recipe, level: float) -> float:
    """How many an interval spans on each side. Both the refits and the blocks are few."""
    freedom = 1 / (1 / ((recipe.refits or 2) - 1) + 1 / (BLOCKS - 1))
    return float(scipy.special.stdtrit(freedom, (1 + level) / 2))


def _standard_error(refits: list[Array], fit: Array | float, bias_per_shift: float) -> Array:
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


def _log_sigma(recipe: Recipe, sample: Sample, residuals: Array, number: int) -> Curve:
    ((stage, _),) = fitted_sigmas(recipe, [(_reweighted(sample, number), residuals)])
    return stage.curve


def _centre(recipe: Recipe, sample: Sample, number: int) -> Curve:
    return unshrunk_centre(recipe, _reweighted(sample, number))
