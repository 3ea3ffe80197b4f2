"""A sum of smooth curves, one per input."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from itertools import pairwise
from typing import ClassVar

import numpy as np

from xar_uq._backends.contract import Fit, State, Training
from xar_uq._backends.features import Features
from xar_uq._backends.inputs.encoding import Input
from xar_uq._backends.learners import linear, smoothness
from xar_uq._backends.objectives.plain import Objective
from xar_uq._base.arrays import Array, dot
from xar_uq._maths.fourier import Line, add_series

MOST_TERMS = 400  # the pilot's time grows with the cube of this
_ANGLE = math.pi / (1 + 2 * smoothness.MARGIN)  # of the first sine, across an input's range
_PILOT_ROWS = 400  # the pull to the pilot is as strong as so many rows


def _terms_per_curve(inputs: Sequence[Input]) -> int:
    return 16 if len(inputs) <= 3 else 12 if len(inputs) <= 12 else 6


def term_counts(inputs: Sequence[Input]) -> list[int]:
    """How many basis functions each input gets."""
    size = _terms_per_curve(inputs)
    return [described.width if described.kind == "category" else size for described in inputs]


def _share(features: Features, place: int) -> tuple[Array, Array]:
    """How far along its range a number lies, and the angle of its first sine."""
    scaling, margin = features.table.scalings[place], smoothness.MARGIN
    share = (features.table.scaled(place) - scaling.low) / (scaling.high - scaling.low or 1.0)
    return share, (share + margin) * _ANGLE


def _waves(features: Features, place: int, size: int) -> Array:
    """One input's basis functions, as rows: a trend and sines, a Fourier series, or one-hot."""
    described = features.inputs[place]
    if described.kind == "category":
        return np.asarray(features.table.scaled(place) == np.arange(described.width)[:, None])
    if described.kind == "periodic":
        angles = _multiples(features.table.scaled(place), size // 2)
        return np.concatenate([np.cos(angles), np.sin(angles)])
    share, angle = _share(features, place)
    return np.concatenate([[2 * share - 1], np.sin(_multiples(angle, size - 1))])


def _multiples(angle: Array, count: int) -> Array:
    # Sines are many times faster in float32.
    return np.arange(1, count + 1, dtype=np.float32)[:, None] * angle.astype(np.float32)


def _add_curve(output: Array, features: Features, place: int, coefficients: Array) -> None:
    """Add the sum of one input's `_waves`, with these coefficients, to the output."""
    kind, values = features.inputs[place].kind, features.table.scaled(place)
    if kind == "category":
        output += coefficients[values]
    elif kind == "periodic":
        add_series(output, values, Line(0, 0), Line(0, 1), *np.split(coefficients, 2))
    else:
        scaling, trend, sines = features.table.scalings[place], coefficients[0], coefficients[1:]
        span = scaling.high - scaling.low or 1.0
        share = Line(-scaling.low / span, 1 / span)
        line = Line(trend * (2 * share.intercept - 1), trend * 2 * share.slope)
        angle = Line((share.intercept + smoothness.MARGIN) * _ANGLE, share.slope * _ANGLE)
        add_series(output, values, line, angle, 0 * sines, sines)


def _shrinkage_to_pilot(objective: Objective, output: Array) -> Array:
    """How firmly to hold the AR fit to the pilot, relative to the data's own pull.

    On Gaussian errors the likelihood wastes fewer rows than AR, which matters while rows are
    few. The hold fades with their number, and with any sign that the two disagree.
    """
    share = dot(objective.weights, objective.weights)  # one over the effective row count
    slope, bend = (
        v.sum(-1, keepdims=True) for v in (objective(output)[1], objective.curvature(output))
    )
    shift = slope / (bend + objective.level_curvature)
    return np.asarray(_PILOT_ROWS * share / (1 + (shift**2 / (1.5 * share)) ** 2))


def solve(trainings: Sequence[Training]) -> list[linear.LinearFit]:
    """Tasks of one kind and size, side by side."""
    stack, inputs = linear.ProblemStack.of(trainings), trainings[0].features.inputs
    objective, edges = stack.objective, np.cumsum([1, *term_counts(inputs)]).tolist()
    linear.check_size(len(trainings[0]), edges[-1], MOST_TERMS, "spline")
    spans, size = [slice(*pair) for pair in pairwise(edges)], _terms_per_curve(inputs)
    basis = np.ones((len(trainings), edges[-1], len(trainings[0])))
    for own, training in zip(basis, trainings, strict=True):
        for place, span in enumerate(spans):
            own[span] = _waves(training.features, place, size)
    basis = basis.swapaxes(1, 2)

    pilot, variances, noise = smoothness.initial_estimate(basis, spans, inputs, stack)
    output = linear.matvec(basis, pilot)
    unit = noise * objective.curvature(output).sum(-1, keepdims=True)  # AR per log-likelihood
    prior = linear.diagonal(unit / variances)
    hessian = linear.hessian(basis, objective, output) + prior
    hold = _shrinkage_to_pilot(objective, output)[..., None] * hessian
    penalty = linear.Penalty(prior + hold, linear.matvec(hold, pilot))
    found = linear.minimise(basis, objective, penalty, pilot, hessian + hold, unit / 1e3)
    return linear.cross_validated_fits({"size": size}, basis, stack, prior, found)


@dataclass(frozen=True)
class Spline:
    """Additive smooth curves, each as flexible as the evidence allows; best for few rows."""

    name: ClassVar[str] = "spline"

    def fit(self, training: Training) -> Fit:
        return solve([training])[0].fit

    def _fit_stack(self, trainings: Sequence[Training]) -> list[Fit]:
        return [solved.fit for solved in solve(trainings)]

    def predict(self, state: State, features: Features) -> Array:
        coefficients = state["coefficients"]
        output, first = np.full(len(features), coefficients[0]), 1
        for place, described in enumerate(features.inputs):
            size = described.width if described.kind == "category" else state["size"]
            _add_curve(output, features, place, coefficients[first : first + size])
            first += size
        if first != len(coefficients):
            raise ValueError("the coefficients do not match the inputs")
        return output
