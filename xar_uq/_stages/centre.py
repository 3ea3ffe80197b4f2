"""Learn the errors' centre, and keep as much of it as held-out rows bear out."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Annotated, NamedTuple

import numpy as np

from xar_uq._backends.inputs.table import InputTable
from xar_uq._backends.objectives.censored import CensoredCentre, CensoredSigma
from xar_uq._backends.objectives.plain import CentreObjective, SigmaObjective
from xar_uq._base.arrays import Array
from xar_uq._base.fields import Saved
from xar_uq._maths.blocks import james_stein, mean_and_error, slope_and_error
from xar_uq._maths.distributions.latent import Parameters
from xar_uq._maths.extremes import WILD_ROWS, limits_of, winsorised
from xar_uq._stages.contract.curve import Curve
from xar_uq._stages.contract.held_out import HeldOut
from xar_uq._stages.contract.kinds import Step
from xar_uq._stages.contract.recipe import Recipe
from xar_uq._stages.contract.sample import Sample, Trained, train_each

_PILOT_ROUNDS = 2  # the first centre is fitted at a constant σ, so it is fitted once more
_WITHIN_REACH = 8.0  # scaled errors that a network's output reaches with ease
_FORESEEN = 1 / 3  # of a mere heavy tail a fit foresees under a quarter, and of a regime over half


@dataclass(frozen=True, eq=False)
class Centre(Step):
    """It adds a curve over the inputs to the centre."""

    key = "centre"
    is_essential = True
    writes = ("centre",)

    curve: Annotated[Curve, Saved("curve")]

    @classmethod
    def is_wanted(cls, recipe: Recipe) -> bool:
        return recipe.bias

    @classmethod
    def learn_each(cls, recipe: Recipe, groups: Sequence[HeldOut]) -> list[HeldOut]:
        tasks = [_task(recipe, group) for group in groups]
        first_fits, results = train_each(recipe.centre_backend, tasks), []
        for group, task, first_fit in zip(groups, tasks, first_fits, strict=True):
            curve, shift = _learn(recipe, *task, first_fit)
            shift = group.sample.on_all(shift, partial(curve.at, recipe.centre_backend))
            results.append(group.after(cls(curve), group.parameters.shifted(shift)))
        return results

    def apply(self, recipe: Recipe, inputs: InputTable, parameters: Parameters) -> Parameters:
        return parameters.shifted(self.curve.at(recipe.centre_backend, inputs))


def unshrunk_centre(recipe: Recipe, sample: Sample) -> Curve:
    """The backend's own fit, with all its noise."""
    objective = _objective(recipe, sample)
    trained = sample.train(recipe.centre_backend, objective)
    return _curve(trained, objective.scale, objective.offset)


class _Candidate(NamedTuple):
    curve: Curve
    held_out: Array  # in the errors' units


def _task(recipe: Recipe, held_out: HeldOut) -> tuple[Sample, CentreObjective]:
    sample, known = held_out.sample.continuous, held_out.parameters.centre
    if np.ndim(known):
        sample = sample.about(held_out.sample.on_continuous(np.asarray(known)))
    return sample, _objective(recipe, sample)


def _objective(recipe: Recipe, sample: Sample) -> CentreObjective:
    objective = CentreObjective.of(sample.errors, sample.weights)
    if sample.sides.any():
        sigma = _pilot_sigma(recipe, sample, objective)
        objective = CensoredCentre.around(objective, sample.error_bounds, sample.sides, sigma)
    return objective


def _learn(
    recipe: Recipe, sample: Sample, objective: CentreObjective, trained: Trained
) -> _Candidate:
    if sample.sides.any():
        return _shrunk(sample, objective, trained)
    backend = recipe.centre_backend
    errors, residuals = objective.errors, objective.errors - trained.held_out
    others = []
    # On a scale that brings the extremes within reach the loss is nearly quadratic.
    far = np.count_nonzero(np.abs(errors) > 8 * _WITHIN_REACH) > WILD_ROWS
    if far or _falls_short(errors, residuals, trained.held_out - objective.start):
        widening = float(np.abs(errors).max()) / _WITHIN_REACH
        wide = replace(objective, errors=errors / widening, scale=objective.scale * widening)
        others.append(_shrunk(sample, wide, sample.train(backend, wide)))
    if far:  # they may be glitches, which even the first fit has bent to follow
        tame = replace(objective, errors=winsorised(errors, _WITHIN_REACH))
        others.append(_shrunk(sample, tame, sample.train(backend, tame)))
    first = _shrunk(sample, objective, trained)
    return _best(objective, [first, *others]) if others else first


def _falls_short(errors: Array, residuals: Array, pattern: Array) -> bool:
    """Whether extreme errors recur of which the fit foresaw a good part, but not the whole."""
    is_missed = (np.abs(errors) > _WITHIN_REACH) & (np.abs(residuals) > _WITHIN_REACH / 2)
    if np.count_nonzero(is_missed) <= WILD_ROWS:
        return False
    return bool(np.median(pattern[is_missed] / errors[is_missed]) > _FORESEEN)


def _best(objective: CentreObjective, candidates: list[_Candidate]) -> _Candidate:
    """The best on held-out rows, among those that cost the ordinary rows next to nothing."""
    outputs = [(each.held_out - objective.offset) / objective.scale for each in candidates]
    usual = np.abs(objective.errors) < _WITHIN_REACH
    on_usual = np.array([objective.subset(usual)(output[usual])[0] for output in outputs])
    on_all = np.array([objective(output)[0] for output in outputs])
    return candidates[int(np.where(on_usual <= 1.03 * on_usual.min(), on_all, np.inf).argmin())]


def _shrunk(sample: Sample, objective: CentreObjective, trained: Trained) -> _Candidate:
    """Shrink the pattern and the level, each by its own evidence."""
    weights, blocks, level = sample.weights, sample.blocks, objective.start
    pattern, target = trained.held_out - level, objective.expected_errors(trained.held_out) - level
    # An extreme error counts as far as the pattern foresaw it.
    target = winsorised(target, limits_of(target, weights).bulk + 3 * np.abs(pattern))
    slope, error = slope_and_error(pattern, target, blocks, weights, least_power=1e-12)
    kept = min(1.0, max(0.0, slope)) * james_stein(slope, error)

    error = mean_and_error(target - kept * pattern, blocks, weights).error * objective.scale
    mean = objective.offset + objective.scale * level
    gain = kept * objective.scale
    offset = mean * james_stein(mean, error) - gain * level
    return _Candidate(_curve(trained, gain, offset), trained.held_out * gain + offset)


def _curve(trained: Trained, gain: float, offset: float) -> Curve:
    low, high = trained.span
    slack = (high - low) / 2
    return Curve(trained.state, low - slack, high + slack, gain, offset)


def _pilot_sigma(recipe: Recipe, sample: Sample, plain: CentreObjective) -> Array:
    """A first guess, for censored errors: the centre and σ in turns, with a quick backend."""
    backend, bounds, sides = recipe.simplified().backend, sample.error_bounds, sample.sides
    sigma = np.full(sides.size, plain.scale)
    for _ in range(_PILOT_ROUNDS):
        output = sample.train(backend, CensoredCentre.around(plain, bounds, sides, sigma)).held_out
        centre = plain.offset + plain.scale * output
        spread = SigmaObjective.of(sample.errors - centre, sample.weights, 1.0)
        trained = sample.train(backend, CensoredSigma.around(spread, bounds.about(centre), sides))
        sigma = spread.scale * np.exp(trained.held_out.clip(-4, 4))
    return sigma
