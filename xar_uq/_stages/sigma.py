"""Learn σ from the held-out residuals about the centre."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any, Self

import numpy as np

from xar_uq._backends.inputs.table import InputTable
from xar_uq._backends.objectives.censored import CensoredSigma
from xar_uq._backends.objectives.plain import SigmaObjective
from xar_uq._base.arrays import Array
from xar_uq._training.curve import Curve, CurveStage
from xar_uq._training.recipe import Recipe
from xar_uq._training.sample import Sample, Trained, train_each
from xar_uq._training.stage import HeldOut

_LOG_SIGMA_RANGE = -12.0, 18.0  # a guard, within what the objective can represent
_LOG_SIGMA_SLACK = math.log(10)  # how far σ may go beyond its training range


@dataclass(frozen=True, eq=False)
class Sigma(CurveStage):
    """The curve is log σ."""

    key = "log_sigma"
    gives = "sigma"

    beta: float | None = None  # of the AR cost; None in files that did not record it

    @classmethod
    def learn_each(cls, recipe: Recipe, groups: Sequence[HeldOut]) -> list[HeldOut]:
        tasks = [(own.continuous, own.on_continuous(own.residuals)) for own in groups]
        return [
            own.after(stage, sigma=own.on_all(sigma, partial(stage.predict, recipe)))
            for own, (stage, sigma) in zip(groups, fitted_sigmas(recipe, tasks), strict=True)
        ]

    def predict(self, recipe: Recipe, table: InputTable) -> Array:
        return np.asarray(np.exp(self.curve.at(recipe.sigma_backend, table)))

    @classmethod
    def described(cls, recipe: Recipe, groups: list[Any]) -> dict[str, str]:
        if recipe.beta is not None:
            return {"cost": f"AR, with β = {recipe.beta:g}"}
        if not (betas := [stage.beta for stage in groups if stage.beta is not None]):
            return {"cost": "AR, with the default β"}
        ends = " to ".join(dict.fromkeys(f"{end:.2g}" for end in (min(betas), max(betas))))
        return {"cost": f"AR, with β = {ends}, the default"}

    def to_record(self) -> Any:
        return super().to_record() | {"beta": self.beta}

    @classmethod
    def from_record(cls, record: Any) -> Self:
        curve = Curve(*(record[name] for name in Curve._fields))
        return cls(curve, record.get("beta"))


def fitted_sigmas(
    recipe: Recipe, given: Sequence[tuple[Sample, Array]]
) -> list[tuple[Sigma, Array]]:
    """For each sample and its residuals, the stage and each row's held-out σ."""
    tasks = [(sample, _objective(recipe, sample, residuals)) for sample, residuals in given]
    fits = zip(tasks, train_each(recipe.sigma_backend, tasks), strict=True)
    return [_stage(objective, trained) for (_, objective), trained in fits]


def _objective(recipe: Recipe, sample: Sample, residuals: Array) -> SigmaObjective:
    objective = SigmaObjective.of(residuals, sample.weights, recipe.beta)
    if not (sample.bounds and sample.sides.any()):
        return objective
    bounds = sample.error_bounds.about(sample.errors - residuals)
    return CensoredSigma.around(objective, bounds, sample.sides)


def _stage(objective: SigmaObjective, trained: Trained) -> tuple[Sigma, Array]:
    low, high = (min(max(end, _LOG_SIGMA_RANGE[0]), _LOG_SIGMA_RANGE[1]) for end in trained.span)
    level = math.log(objective.scale)
    curve = Curve(trained.state, low - _LOG_SIGMA_SLACK, high + _LOG_SIGMA_SLACK, 1.0, level)
    return Sigma(curve, float(objective.beta)), np.exp(
        trained.held_out.clip(*_LOG_SIGMA_RANGE) + level
    )
