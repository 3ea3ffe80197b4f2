"""Error bars on σ: fit it again with a random weight on each block of time.

That is a Bayesian bootstrap of blocks. Unlike resampled copies, weights never put the same rows in
both a fold and its validation set.
"""

from dataclasses import dataclass, replace
from functools import partial
from typing import Any, Self

import numpy as np
import scipy

from xar_uq._backends.inputs.table import InputTable
from xar_uq._backends.learners import auto
from xar_uq._base.arrays import Array
from xar_uq._maths.resampling.folds import BLOCKS
from xar_uq._stages.sigma import fitted_sigmas
from xar_uq._training.curve import Curve
from xar_uq._training.recipe import Recipe
from xar_uq._training.sample import Sample
from xar_uq._training.stage import HeldOut, Predict, Stage


@dataclass(frozen=True, eq=False)
class Refits(Stage):
    """It adds "sigma_error", the standard error of log σ, to what can be predicted."""

    key = "refits"

    curves: list[Curve]

    @classmethod
    def is_wanted(cls, recipe: Recipe) -> bool:
        return bool(recipe.refits)

    @classmethod
    def learn(cls, recipe: Recipe, held_out: HeldOut) -> HeldOut:
        residuals = held_out.on_continuous(held_out.residuals)
        sample = replace(held_out.continuous, table=held_out.continuous.table.copy(), snapshots=[])
        lighter = replace(recipe, backend=recipe.backend.swapped(auto.WITHOUT_TREES))
        refit = partial(_refitted, lighter, sample, residuals)
        return held_out.after(cls(held_out.in_parallel(refit, range(recipe.refits or 0))))

    def replay(
        self, recipe: Recipe, before: Predict, name: str, table: InputTable
    ) -> Array | float:
        if name != "sigma_error":
            return before(name, table)
        outputs = [curve.at(recipe.sigma_backend, table) for curve in self.curves]
        # Uneven weights are worth fewer rows, so refits are smoother than the fit. Their shift
        # shows where smoothing biases the fit too; on known curves that bias is about twice it.
        shift = np.mean(outputs, axis=0) - np.log(before("sigma", table))
        return np.asarray(np.hypot(np.std(outputs, axis=0, ddof=1), 2 * shift))

    @classmethod
    def described(cls, recipe: Recipe, groups: list[Any]) -> dict[str, str]:
        return {"refits": f"{recipe.refits}, for error bars on σ"}

    def to_record(self) -> Any:
        return [curve._asdict() for curve in self.curves]

    @classmethod
    def from_record(cls, record: Any) -> Self:
        return cls([Curve(**curve) for curve in record])


def standard_errors(recipe: Recipe, level: float) -> float:
    """How many an interval spans on each side. Both the refits and the blocks are few."""
    freedom = 1 / (1 / ((recipe.refits or 2) - 1) + 1 / (BLOCKS - 1))
    return float(scipy.special.stdtrit(freedom, (1 + level) / 2))


def _refitted(recipe: Recipe, sample: Sample, residuals: Array, number: int) -> Curve:
    rng = np.random.default_rng([recipe.seed, number])
    weights = sample.weights * rng.exponential(size=sample.blocks.max() + 1)[sample.blocks]
    seed = sample.seed if sample.blocks_in_time is None else int(rng.integers(2**31))
    again = replace(sample, weights=weights / weights.sum(), seed=seed)
    ((stage, _),) = fitted_sigmas(recipe, [(again, residuals)])
    return stage.curve
