"""Learn σ from the held-out residuals about the centre."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial
from typing import Annotated, Any, NamedTuple, Self

import numpy as np

from xar_uq._backends.inputs.table import InputTable
from xar_uq._backends.objectives.censored import CensoredSigma
from xar_uq._backends.objectives.plain import SigmaObjective
from xar_uq._base.arrays import Array
from xar_uq._base.fields import Saved
from xar_uq._maths.distributions.latent import Parameters
from xar_uq._stages.contract.curve import Curve
from xar_uq._stages.contract.held_out import HeldOut
from xar_uq._stages.contract.kinds import Step
from xar_uq._stages.contract.recipe import Recipe
from xar_uq._stages.contract.sample import Sample, Trained, train_each

_LOG_SIGMA_RANGE = -12.0, 18.0  # a guard, within what the objective can represent
_LOG_SIGMA_SLACK = math.log(10)  # how far σ may go beyond its training range


class SigmaTask(NamedTuple):
    """The rows that σ describes, with their held-out centre and their series' scale."""

    sample: Sample
    centre: Array | float
    scale: Array | float

    @classmethod
    def of(cls, held_out: HeldOut) -> Self:
        sample, known = held_out.sample, held_out.parameters
        centre, scale = (
            sample.on_continuous(np.asarray(v)) if np.ndim(v) else v
            for v in (known.centre, known.series_scale)
        )
        return cls(sample.continuous, centre, scale)


@dataclass(frozen=True, eq=False)
class Sigma(Step):
    """σ is the series' scale times exp(curve), which minimises the AR cost."""

    key = "sigma"
    is_essential = True
    reads = ("series_scale",)
    writes = ("sigma",)

    curve: Annotated[Curve, Saved("log_sigma")]
    beta: Annotated[float | None, Saved("beta")]  # of the AR cost; None if a file did not say

    @classmethod
    def learn_each(cls, recipe: Recipe, groups: Sequence[HeldOut]) -> list[HeldOut]:
        tasks = [SigmaTask.of(group) for group in groups]
        results = []
        for group, (stage, sigma) in zip(groups, fitted_sigmas(recipe, tasks), strict=True):
            sigma = group.sample.on_all(sigma, partial(stage.at, recipe))
            sigma = sigma * group.parameters.series_scale
            results.append(group.after(stage, group.parameters._replace(sigma=sigma)))
        return results

    def apply(self, recipe: Recipe, inputs: InputTable, parameters: Parameters) -> Parameters:
        return parameters._replace(sigma=self.at(recipe, inputs) * parameters.series_scale)

    def at(self, recipe: Recipe, inputs: InputTable) -> Array:
        return np.asarray(np.exp(self.curve.at(recipe.sigma_backend, inputs)))

    @classmethod
    def described(cls, recipe: Recipe, groups: list[Any]) -> dict[str, str]:
        if recipe.beta is not None:
            return {"cost": f"AR, with β = {recipe.beta:g}"}
        if not (betas := [stage.beta for stage in groups if stage.beta is not None]):
            return {"cost": "AR, with the default β"}
        ends = " to ".join(dict.fromkeys(f"{end:.2g}" for end in (min(betas), max(betas))))
        return {"cost": f"AR, with β = {ends}, the default"}


def fitted_sigmas(recipe: Recipe, tasks: Sequence[SigmaTask]) -> list[tuple[Sigma, Array]]:
    """For each task, the stage and each row's held-out σ in its series' scale."""
    objectives = [_objective(recipe, task) for task in tasks]
    samples = [task.sample for task in tasks]
    fits = train_each(recipe.sigma_backend, list(zip(samples, objectives, strict=True)))
    return list(map(_stage, objectives, fits))


def _objective(recipe: Recipe, task: SigmaTask) -> SigmaObjective:
    sample, centre, scale = task
    objective = SigmaObjective.of((sample.errors - centre) / scale, sample.weights, recipe.beta)
    if not (sample.bounds and sample.sides.any()):
        return objective
    return CensoredSigma.around(objective, sample.error_bounds.about(centre, scale), sample.sides)


def _stage(objective: SigmaObjective, trained: Trained) -> tuple[Sigma, Array]:
    low, high = (min(max(end, _LOG_SIGMA_RANGE[0]), _LOG_SIGMA_RANGE[1]) for end in trained.span)
    level = math.log(objective.scale)
    curve = Curve(trained.state, low - _LOG_SIGMA_SLACK, high + _LOG_SIGMA_SLACK, 1.0, level)
    return Sigma(curve, float(objective.beta)), np.exp(
        trained.held_out.clip(*_LOG_SIGMA_RANGE) + level
    )
