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
    errors, residuals = objective.errors, objective.errors - trained.held_out
    others = []
    # On a scale that brings the extremes within reach the loss is nearly quadratic.
    far = np.count_nonzero(np.abs(errors) > 8 * _WITHIN_REACH) > WILD_ROWS
    if far or _falls_short(errors, residuals, trained.held_out - objective.start):
        widening = float(np.abs(errors).max()) / _WITHIN_REACH
        others.append(
            replace(objective, errors=errors / widening, scale=objective.scale * widening)
        )
    if far:  # they may be glitches, which even the first fit has bent to follow
        others.append(replace(objective, errors=winsorised(errors, _WITHIN_REACH)))
    candidates = [_shrunk(sample, objective, trained)]
    candidates += [_shrunk(sample, other, sample.train(backend, other)) for other in others]
    return _best(objective, candidates) if others else candidates[0]


def _falls_short(errors: Array, residuals: Array, pattern: Array) -> bool:
    """Whether extreme errors recur whose direction the fit foresaw, but not their size."""
    missed = (np.abs(errors) > _WITHIN_REACH) & (np.abs(residuals) > _WITHIN_REACH / 2)
    foreseen = np.count_nonzero(residuals[missed] * pattern[missed] > 0)
    return bool(foreseen > max(WILD_ROWS, 0.7 * missed.sum()))


def _best(objective: CentreObjective, candidates: list[tuple[Curve, Array]]) -> tuple[Curve, Array]:
    """The best on held-out rows, among those that cost the ordinary rows next to nothing."""
    outputs = [(held_out - objective.offset) / objective.scale for _, held_out in candidates]
    usual = np.abs(objective.errors) < _WITHIN_REACH
    on_usual = np.array([objective.subset(usual)(output[usual])[0] for output in outputs])
    on_all = np.array([objective(output)[0] for output in outputs])
    return candidates[int(np.where(on_usual <= 1.03 * on_usual.min(), on_all, np.inf).argmin())]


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
