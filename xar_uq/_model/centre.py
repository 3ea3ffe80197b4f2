"""Learn the errors' centre, and keep as much of it as held-out rows bear out."""

from dataclasses import replace

import numpy as np

from xar_uq._backends.guarded import Guarded
from xar_uq._base.arrays import Array
from xar_uq._maths.extremes import WILD_ROWS, limits_of, winsorised
from xar_uq._maths.folds import total_and_error
from xar_uq._maths.objectives import CentreObjective
from xar_uq._model.group import Curve
from xar_uq._model.sample import Sample, Trained

_WITHIN_REACH = 8.0  # scaled errors that a network's output reaches with ease


def learn_centre(backend: Guarded, sample: Sample) -> tuple[Curve, Array]:
    """The curve, and each row's held-out centre."""
    objective = CentreObjective.of(sample.errors, sample.weights)
    trained = sample.train(backend, objective)
    found = _shrunk(sample, objective, trained)
    if not _falls_short(objective, trained.held_out):
        return found
    # On a scale that brings the extremes within reach the loss is nearly quadratic. That is less
    # robust, so held-out rows decide between the two.
    widening = float(np.abs(objective.errors).max()) / _WITHIN_REACH
    wide = replace(objective, errors=objective.errors / widening, scale=objective.scale * widening)
    candidates = found, _shrunk(sample, wide, sample.train(backend, wide))
    return min(candidates, key=lambda c: objective((c[1] - objective.offset) / objective.scale)[0])


def _falls_short(objective: CentreObjective, held_out: Array) -> bool:
    """Whether extreme errors recur that the fit only began to follow, or that are far beyond it."""
    errors, pattern = objective.errors, held_out - objective.start
    missed = (np.abs(errors) > _WITHIN_REACH) & (np.abs(errors - held_out) > _WITHIN_REACH / 2)
    foreseen = np.count_nonzero((errors - held_out)[missed] * pattern[missed] > 0)
    far = np.count_nonzero(np.abs(errors - held_out) > 8 * _WITHIN_REACH)
    return bool(foreseen > max(WILD_ROWS, 0.7 * missed.sum()) or far > WILD_ROWS)


def _trust(estimate: float, error: float) -> float:
    """The James–Stein factor: nothing of an estimate within its error, nearly all of a sure one."""
    return max(0.0, 1 - (error / estimate) ** 2) if estimate else 0.0


def _shrunk(sample: Sample, objective: CentreObjective, trained: Trained) -> tuple[Curve, Array]:
    """Shrink the pattern and the level, each by its own evidence."""
    weights, blocks, level = sample.weights, sample.blocks, objective.start
    pattern, target = trained.held_out - level, objective.errors - level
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
    low, high = trained.span
    slack = (high - low) / 2
    curve = Curve(trained.state, low - slack, high + slack, gain, offset)
    return curve, trained.held_out * gain + offset
