"""The backend ``"spline"``: a generalised additive model (Hastie and Tibshirani, 1990).

Each row's *output*, the scaled log σ or the scaled centre, is a constant plus one smooth curve per
input:

    output = c + f₁(x₁) + f₂(x₂) + ...

A curve is a sum of basis functions, or *terms*: a linear trend and sines for a number, a Fourier
series for a periodic input, and an offset for each label of a category.

The fit has two steps. First `smoothness` gives an initial estimate by penalised likelihood, and
chooses a Gaussian-process prior for each curve. Then the objective itself is minimised, plus that
prior and a penalty for leaving the initial estimate. For σ the objective is AR, the
Accuracy-Reliability cost. Several *problems* of one size can be solved side by side.
"""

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

MOST_TERMS = 400  # the initial estimate's time grows with the cube of this
# The radians through which the first sine turns across an input's range. It makes half a wave over
# the range and its two margins.
_ANGLE_ACROSS_RANGE = math.pi / (1 + 2 * smoothness.MARGIN)
_INITIAL_ESTIMATE_ROWS = (
    400  # the penalty for leaving the initial estimate is as strong as so many rows
)


def _terms_per_curve(inputs: Sequence[Input]) -> int:
    """Return the number of terms for each numeric or periodic input: fewer, among many inputs."""
    if len(inputs) <= 3:
        return 16
    if len(inputs) <= 12:
        return 12
    return 6


def term_counts(inputs: Sequence[Input]) -> list[int]:
    """Return how many basis functions each input gets."""
    size = _terms_per_curve(inputs)
    return [description.width if description.kind == "category" else size for description in inputs]


def _terms_of_input(features: Features, column: int, size: int) -> Array:
    """Evaluate one input's basis functions, as (term, row). Unless a category, it has ``size``."""
    description = features.inputs[column]
    values = features.table.scaled(column)
    if description.kind == "category":
        return np.asarray(values == np.arange(description.width)[:, None])
    if description.kind == "periodic":
        angles = _harmonic_angles(values, size // 2)
        return np.concatenate([np.cos(angles), np.sin(angles)])
    scaling = features.table.scalings[column]
    fraction = (values - scaling.low) / (scaling.high - scaling.low or 1.0)  # of the training range
    trend = 2 * fraction - 1
    first_angle = (fraction + smoothness.MARGIN) * _ANGLE_ACROSS_RANGE
    return np.concatenate([[trend], np.sin(_harmonic_angles(first_angle, size - 1))])


def _harmonic_angles(angle: Array, count: int) -> Array:
    """Return (count, row) multiples of (row,) angles, in float32, where sines are far faster."""
    return np.arange(1, count + 1, dtype=np.float32)[:, None] * angle.astype(np.float32)


def _add_curve(output: Array, features: Features, column: int, coefficients: Array) -> None:
    """Add one input's curve to the (row,) output in place, given its (term,) coefficients.

    The curve is ``coefficients @ _terms_of_input(...)``, but is summed without building the terms.
    """
    kind = features.inputs[column].kind
    values = features.table.scaled(column)
    if kind == "category":
        output += coefficients[values]
    elif kind == "periodic":
        of_cosines, of_sines = np.split(coefficients, 2)
        no_trend = Line(0, 0)
        identity = Line(0, 1)  # the scaled values are angles already
        add_series(output, values, no_trend, identity, of_cosines, of_sines)
    else:
        of_trend = coefficients[0]
        of_sines = coefficients[1:]
        scaling = features.table.scalings[column]
        width = scaling.high - scaling.low or 1.0
        # The fraction of the range, the trend and the first sine's angle are linear in the values.
        fraction = Line(-scaling.low / width, 1 / width)
        trend = Line(of_trend * (2 * fraction.intercept - 1), of_trend * 2 * fraction.slope)
        angle = Line(
            (fraction.intercept + smoothness.MARGIN) * _ANGLE_ACROSS_RANGE,
            fraction.slope * _ANGLE_ACROSS_RANGE,
        )
        add_series(output, values, trend, angle, 0 * of_sines, of_sines)


def _build_basis(trainings: Sequence[Training]) -> tuple[Array, list[slice]]:
    """Return the (problem, row, term) basis, whose first term is 1, and each input's span of it."""
    inputs = trainings[0].features.inputs
    row_count = len(trainings[0])
    edges = np.cumsum([1, *term_counts(inputs)]).tolist()
    term_count = edges[-1]
    linear.check_size(row_count, term_count, MOST_TERMS, "spline")
    spans = [slice(start, stop) for start, stop in pairwise(edges)]
    size = _terms_per_curve(inputs)
    terms = np.ones((len(trainings), term_count, row_count))
    for problem, training in enumerate(trainings):
        for column, span in enumerate(spans):
            terms[problem, span] = _terms_of_input(training.features, column, size)
    return terms.swapaxes(1, 2), spans


def _weight_of_initial_estimate(objective: Objective, output: Array) -> Array:
    """Return how firmly to hold the fit to the initial estimate, relative to the data's weight.

    On Gaussian errors the likelihood is more efficient than AR, which matters while rows are few.
    The weight fades with their number, and with any sign that the two costs disagree. ``output`` is
    the initial estimate's, as (problem, row), and the result is (problem, 1).
    """
    row_weight = dot(objective.weights, objective.weights)  # one over the effective row count
    _, gradient = objective(output)
    slope = gradient.sum(-1, keepdims=True)
    curvature = objective.curvature(output).sum(-1, keepdims=True) + objective.level_curvature
    shift = slope / curvature  # the Newton step by which the objective would move all the outputs
    disagreement = shift**2 / (1.5 * row_weight)
    return np.asarray(_INITIAL_ESTIMATE_ROWS * row_weight / (1 + disagreement**2))


def solve(trainings: Sequence[Training]) -> list[linear.LinearFit]:
    """Fit a spline to each of several problems with one kind of objective and one row count."""
    stack = linear.ProblemStack.of(trainings)
    objective = stack.objective
    inputs = trainings[0].features.inputs
    basis, spans = _build_basis(trainings)

    initial = smoothness.initial_estimate(basis, spans, inputs, stack)
    output = linear.matvec(basis, initial.coefficients)
    # The prior was chosen against a log-likelihood, and is converted to the objective's units.
    cost_per_log_likelihood = initial.noise * objective.curvature(output).sum(-1, keepdims=True)
    prior = linear.diagonal(cost_per_log_likelihood / initial.variances)
    hessian = linear.hessian(basis, objective, output) + prior
    # The penalty ½ (w − w₀)ᵀ · anchor · (w − w₀) holds the coefficients near their initial w₀.
    anchor = _weight_of_initial_estimate(objective, output)[..., None] * hessian
    penalty = linear.Penalty(prior + anchor, linear.matvec(anchor, initial.coefficients))

    tolerance = cost_per_log_likelihood / 1e3
    coefficients = linear.minimise(
        basis, objective, penalty, initial.coefficients, hessian + anchor, tolerance
    )
    settings = {"size": _terms_per_curve(inputs)}
    return linear.cross_validated_fits(settings, basis, stack, prior, coefficients)


@dataclass(frozen=True)
class Spline:
    """Additive smooth curves, each as flexible as the evidence allows; best for few rows.

    The state holds the ``"coefficients"``, with the constant first, and the ``"size"``, which is
    the number of terms for each numeric or periodic input.
    """

    name: ClassVar[str] = "spline"

    def fit(self, training: Training) -> Fit:
        """Return the state, and each row's output without its fold."""
        (solution,) = solve([training])
        return solution.fit

    def _fit_stack(self, trainings: Sequence[Training]) -> list[Fit]:
        """Fit several groups of equally many rows in one batch."""
        return [solution.fit for solution in solve(trainings)]

    def predict(self, state: State, features: Features) -> Array:
        """Return the (row,) sum of the constant and every input's curve."""
        coefficients = state["coefficients"]
        output = np.full(len(features), coefficients[0])
        first = 1
        for column, description in enumerate(features.inputs):
            size = description.width if description.kind == "category" else state["size"]
            _add_curve(output, features, column, coefficients[first : first + size])
            first += size
        if first != len(coefficients):
            raise ValueError("the coefficients do not match the inputs")
        return output
