"""The stage that learns σ, the spread of the errors, as a function of the inputs.

This is the method of Camporeale, Chu, Agapitov and Bortnik (2019). A backend (the regression
method) minimises the Accuracy-Reliability cost, which weighs the Gaussian CRPS against the
reliability score RS of the standardised residuals:

    log σ(x) = argmin AR(error − centre(x), σ(x)),    AR = β mean(CRPS) + (1 − β) RS

The centre is the cross-validated one, since a centre fits its own training rows too well and σ
would come out too small. If an earlier stage has given each series (such as a station) a scale, σ
is learned in units of that scale.

A *group* is a part of the data, such as one lead, that has a model of its own. Errors (observed −
forecast), their *centre* (the conditional bias) and σ are on the model's scale, that is, after any
transform.
"""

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

# Guards on log(σ / the residuals' typical size), within what the objective can represent.
_MIN_OUTPUT = -12.0
_MAX_OUTPUT = 18.0
_OUTPUT_MARGIN = math.log(10)  # σ may pass its training range by a factor of ten


class SigmaTask(NamedTuple):
    """The data to which one group's σ is fitted.

    Attributes
    ----------
    sample : Sample
        The rows that σ describes, which leaves out any on a point mass.
    centre : (row,) or float
        The held-out centre, in the errors' units.
    scale : (row,) or float
        The scale of each row's series, by which the residuals are divided.
    """

    sample: Sample
    centre: Array | float
    scale: Array | float

    @classmethod
    def of(cls, held_out: HeldOut) -> Self:
        """Collect the task from the cross-validated forecasts of the earlier stages."""
        sample = held_out.sample

        def on_continuous(values: Array | float) -> Array | float:
            return sample.select_continuous(np.asarray(values)) if np.ndim(values) else values

        centre = on_continuous(held_out.parameters.centre)
        scale = on_continuous(held_out.parameters.series_scale)
        return cls(sample.continuous, centre, scale)


@dataclass(frozen=True, eq=False)
class Sigma(Step):
    """The step that sets σ to the series' scale times exp(curve).

    Attributes
    ----------
    curve : Curve
        The fitted logarithm of σ over the series' scale.
    beta : float or None
        The weight of CRPS in the AR cost. None if a saved file does not hold it.
    """

    key = "sigma"
    is_essential = True
    reads = ("series_scale",)
    writes = ("sigma",)

    curve: Annotated[Curve, Saved("log_sigma")]
    beta: Annotated[float | None, Saved("beta")]

    @classmethod
    def learn_each(cls, recipe: Recipe, groups: Sequence[HeldOut]) -> list[HeldOut]:
        """Fit every group's σ together, and pass on each row's held-out σ."""
        tasks = [SigmaTask.of(group) for group in groups]
        results = []
        for group, (stage, sigma) in zip(groups, fit_sigmas(recipe, tasks), strict=True):
            sigma = group.sample.extend_to_all_rows(sigma, partial(stage.at, recipe))
            sigma = sigma * group.parameters.series_scale
            results.append(group.after(stage, group.parameters._replace(sigma=sigma)))
        return results

    def apply(self, recipe: Recipe, inputs: InputTable, parameters: Parameters) -> Parameters:
        return parameters._replace(sigma=self.at(recipe, inputs) * parameters.series_scale)

    def at(self, recipe: Recipe, inputs: InputTable) -> Array:
        """Predict σ over the series' scale, as (row,)."""
        return np.asarray(np.exp(self.curve.at(recipe.sigma_backend, inputs)))

    @classmethod
    def described(cls, recipe: Recipe, groups: list[Any]) -> dict[str, str]:
        """Give the user's β, or the range of the groups' automatic ones."""
        if recipe.beta is not None:
            return {"cost": f"AR, with β = {recipe.beta:g}"}
        betas = [stage.beta for stage in groups if stage.beta is not None]
        if not betas:
            return {"cost": "AR, with the default β"}
        least = f"{min(betas):.2g}"
        greatest = f"{max(betas):.2g}"
        span = least if least == greatest else f"{least} to {greatest}"
        return {"cost": f"AR, with β = {span}, the default"}


def fit_sigmas(recipe: Recipe, tasks: Sequence[SigmaTask]) -> list[tuple[Sigma, Array]]:
    """For each task, return the fitted stage and the held-out σ over the series' scale, (row,)."""
    objectives = [_objective(recipe, task) for task in tasks]
    samples = [task.sample for task in tasks]
    fits = train_each(recipe.sigma_backend, list(zip(samples, objectives, strict=True)))
    return list(map(_stage_and_held_out_sigma, objectives, fits))


def _objective(recipe: Recipe, task: SigmaTask) -> SigmaObjective:
    """Build the AR cost: of a censored Gaussian, if any observation lies on a bound."""
    sample, centre, scale = task
    residuals = (sample.errors - centre) / scale
    objective = SigmaObjective.of(residuals, sample.weights, recipe.beta)
    if not (sample.bounds and sample.sides.any()):
        return objective
    return CensoredSigma.from_uncensored(
        objective, sample.error_bounds.about(centre, scale), sample.sides
    )


def _stage_and_held_out_sigma(objective: SigmaObjective, trained: Trained) -> tuple[Sigma, Array]:
    """Convert a backend's fit of log(σ / ``objective.scale``) to the residuals' units."""
    low, high = (min(max(end, _MIN_OUTPUT), _MAX_OUTPUT) for end in trained.span)
    log_scale = math.log(objective.scale)
    curve = Curve(
        trained.state, low - _OUTPUT_MARGIN, high + _OUTPUT_MARGIN, gain=1.0, offset=log_scale
    )
    held_out_sigma = np.exp(trained.held_out.clip(_MIN_OUTPUT, _MAX_OUTPUT) + log_scale)
    return Sigma(curve, float(objective.beta)), held_out_sigma
