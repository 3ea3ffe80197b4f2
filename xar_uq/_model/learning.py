"""Fit one group: scale its inputs, learn the centre, then σ, then the shape."""

import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from xar_uq._backends import registry
from xar_uq._backends.contract import State, Training
from xar_uq._backends.guarded import Guarded
from xar_uq._base.arrays import Array
from xar_uq._maths import scores, shapes
from xar_uq._maths.encoding import Input, Span
from xar_uq._maths.extremes import WILD_ROWS, limits_of, winsorised
from xar_uq._maths.folds import random_blocks, time_blocks, total_and_error
from xar_uq._maths.objectives import CentreObjective, SigmaObjective
from xar_uq._model.group import Curve, GroupFit
from xar_uq._model.ranges import summarise
from xar_uq._samples.collecting import Rows

FEWEST_ROWS = 10
_LOG_SIGMA_RANGE = -12.0, 18.0
_LOG_SIGMA_SLACK = math.log(10)  # how far σ may go beyond its training range


class Outcome(NamedTuple):
    """A group's fit, or why it has none."""

    fit: GroupFit | None
    usable: int
    fault: str = ""
    random_folds: bool = False


@dataclass(frozen=True)
class Recipe:
    """The choices that all groups share."""

    backend: Guarded
    inputs: tuple[Input, ...]
    bias: bool
    empirical: bool
    beta: float | None
    seed: int

    @property
    def sigma_backend(self) -> Guarded:
        return self.backend if self.inputs or self._own_form else registry.resolve("constant")

    @property
    def centre_backend(self) -> Guarded:
        if not self.inputs:
            return registry.resolve("constant")
        return registry.resolve("auto") if self._own_form else self.backend

    @property
    def _own_form(self) -> bool:
        return bool(getattr(self.backend.backend, "sigma_only", False))


def learn(recipe: Recipe, rows: Rows) -> Outcome:
    """Fit one group's rows, which are in time order."""
    if rows.index.size < FEWEST_ROWS:
        fault = f"only {rows.usable} rows are usable, and {FEWEST_ROWS} are needed"
        return Outcome(None, rows.usable, fault)
    errors, weights = (column[rows.index].astype(np.float64) for column in rows.columns[:2])
    if errors.min() == errors.max() and (recipe.bias or not errors[0]):
        fault = f"every error is {'zero' if not errors[0] else errors[0]}, which leaves no spread"
        return Outcome(None, rows.usable, fault)
    weights /= weights.sum()
    features, support = summarise(recipe.inputs, rows.columns[2:], rows.index, weights)
    in_time = time_blocks(rows.times)
    blocks = random_blocks(errors.size, recipe.seed) if in_time is None else in_time

    centre, residuals = None, errors
    if recipe.bias:
        about = CentreObjective.of(errors, weights)
        training = Training(features, about, blocks, recipe.seed)
        centre, held_centre = _learn_centre(recipe.centre_backend, training, about)
        residuals = errors - held_centre

    objective = SigmaObjective.of(residuals, weights, recipe.beta)
    training = Training(features, objective, blocks, recipe.seed)
    state, held_out = recipe.sigma_backend.fit(training)
    held_out = held_out.clip(*_LOG_SIGMA_RANGE)
    reached = np.clip(
        _output_span(recipe.sigma_backend, state, training, held_out), *_LOG_SIGMA_RANGE
    )
    low, high = float(reached[0]) - _LOG_SIGMA_SLACK, float(reached[1]) + _LOG_SIGMA_SLACK
    log_sigma = Curve(state, low, high, 1.0, math.log(objective.scale))
    shape = (
        shapes.tabulate(objective.errors / np.exp(held_out), weights) if recipe.empirical else None
    )

    errors = winsorised(errors, limits_of(errors, weights).wild)
    constant = scores.best_constant_sigma(errors, weights)
    crps = float(objective._row_crps(held_out) @ weights) * objective.scale
    baseline = float(scores.Standardised(errors, constant).crps()[0] @ weights)
    scalings = list(features._scalings)
    fit = GroupFit(
        scalings, support, log_sigma, centre, shape, errors.size, constant, crps, baseline
    )
    return Outcome(fit, rows.usable, random_folds=in_time is None)


def _output_span(backend: Guarded, state: State, training: Training, held_out: Array) -> Span:
    """The outputs that the training rows vouch for.

    Held-out outputs never foresee a regime that fell in one fold, such as a single storm. So
    the final fit's outputs count too, on the rows with extreme errors that recur.
    """
    errors = training.objective.errors
    extreme = np.flatnonzero(np.abs(errors) > limits_of(errors, training.objective.weights).bulk)
    if extreme.size > WILD_ROWS:
        held_out = np.append(held_out, backend.predict(state, training.features.subset(extreme)))
    return Span(float(held_out.min()), float(held_out.max()))


def _trust(estimate: float, error: float) -> float:
    """The James–Stein factor: nothing of an estimate within its error, nearly all of a sure one."""
    return max(0.0, 1 - (error / estimate) ** 2) if estimate else 0.0


def _learn_centre(
    backend: Guarded, training: Training, objective: CentreObjective
) -> tuple[Curve, Array]:
    """Fit the centre, then keep as much of its pattern and level as held-out rows bear out."""
    state, held_out = backend.fit(training)
    weights, blocks, level = objective.weights, training._blocks, objective.start
    pattern, target = held_out - level, objective.errors - level
    # An extreme error counts as far as the pattern foresaw it.
    target = winsorised(target, limits_of(target, weights).bulk + 3 * np.abs(pattern))
    power = max(float(pattern**2 @ weights), 1e-12)
    slope = float((pattern * target) @ weights) / power
    error = total_and_error(pattern * (target - slope * pattern), blocks, weights)[1] / power
    kept = min(1.0, max(0.0, slope)) * _trust(slope, error)

    error = total_and_error(target - kept * pattern, blocks, weights)[1] * objective.scale
    mean = objective.offset + objective.scale * level
    gain = kept * objective.scale
    offset = mean * _trust(mean, error) - gain * level
    low, high = _output_span(backend, state, training, held_out)
    slack = (high - low) / 2
    return Curve(state, low - slack, high + slack, gain, offset), held_out * gain + offset
