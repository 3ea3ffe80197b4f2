"""Minimise an objective over the coefficients of a basis, with a quadratic penalty.

Every array may have a first axis over several problems, which are then solved side by side. That
spares small ones most of their time, and changes no result.
"""

from collections.abc import Sequence
from typing import NamedTuple, Self

import numpy as np

from xar_uq._backends.contract import Fit, State, Training
from xar_uq._backends.objectives.plain import Objective
from xar_uq._base import progress
from xar_uq._base.arrays import Array, dot

BASIS_LIMIT = 2**28
_TINY = 20_000  # values in a basis for which one plain product beats a loop


class Penalty(NamedTuple):
    """½ wᵀ·matrix·w − pull·w."""

    matrix: Array
    pull: Array | float = 0.0


class ProblemStack(NamedTuple):
    """Tasks with one kind of objective and equally many rows."""

    objective: Objective
    blocks: Array
    folds: Array

    @classmethod
    def of(cls, trainings: Sequence[Training]) -> Self:
        objectives = [training.objective for training in trainings]
        blocks, folds = np.array([(own.blocks, own.folds) for own in trainings]).swapaxes(0, 1)
        return cls(objectives[0].stacked(objectives), blocks, folds)


class LinearFit(NamedTuple):
    fit: Fit
    without: list[State]  # each fold in turn


def matvec(matrices: Array, vectors: Array) -> Array:
    return np.asarray((matrices @ vectors[..., None])[..., 0])


def diagonal(vectors: Array) -> Array:
    return np.asarray(vectors[..., None] * np.eye(vectors.shape[-1]))


def check_size(rows: int, terms: int, most_terms: int, backend: str) -> None:
    """Refuse a basis that is too large, before building it."""
    if terms > most_terms or rows * terms > BASIS_LIMIT:
        raise ValueError(
            f"The {backend} would have {terms:,} terms on {rows:,} rows; the limit is "
            f"{most_terms:,} terms and {BASIS_LIMIT:,} values. Use fewer inputs, a lower degree "
            "or a lower max_rows, or use backend='mlp'."
        )


def gram(basis: Array, weights: Array) -> Array:
    """Σ weight·row·rowᵀ, in slices so that the basis is never copied whole."""
    if basis.shape[-2] * basis.shape[-1] < _TINY:
        return np.asarray((basis.swapaxes(-1, -2) * weights[..., None, :]) @ basis)
    total = np.zeros((*basis.shape[:-2], basis.shape[-1], basis.shape[-1]))
    for first in range(0, basis.shape[-2], 4096):
        rows = slice(first, first + 4096)
        part = basis[..., rows, :] * np.sqrt(weights[..., rows, None])
        total += part.swapaxes(-1, -2) @ part
    return total


def _level_hessian(basis: Array, objective: Objective) -> Array:
    mean_row = objective.weights[..., None, :] @ basis
    return np.asarray((objective.level_curvature * mean_row[..., 0, :])[..., None] * mean_row)


def hessian(basis: Array, objective: Objective, output: Array) -> Array:
    """The objective's expected second derivative in the coefficients."""
    return gram(basis, objective.curvature(output)) + _level_hessian(basis, objective)


def minimise(
    basis: Array,
    objective: Objective,
    penalty: Penalty,
    start: Array,
    expected: Array,
    tolerance: Array,
) -> Array:
    """BFGS on the penalised cost, opened with its ``expected`` Hessian.

    That first guess is so near the truth that a handful of steps suffice, each costing one
    sort. It stops when a step promises less than ``tolerance``.
    """

    def evaluate(coefficients: Array) -> tuple[Array, Array]:
        cost, slope = objective(matvec(basis, coefficients))
        push = matvec(penalty.matrix, coefficients)
        gradient = matvec(basis.swapaxes(-1, -2), slope) + push - penalty.pull
        return cost[..., None] + dot(coefficients, push / 2 - penalty.pull), gradient

    point, inverse = start, np.linalg.inv(expected)
    cost, gradient = evaluate(point)
    going = np.ones(cost.shape, bool)
    for _ in range(100):
        progress.advance(0)
        step = -matvec(inverse, gradient) * going
        last = -dot(step, gradient) < 2 * tolerance
        point, going = point + step * last, going & ~last
        if not going.any():
            break
        for _ in range(12):
            new_cost, new_gradient = evaluate(point + step * going)
            if not (worse := going & ~(new_cost <= cost + 1e-4 * dot(step, gradient))).any():
                break
            step = np.where(worse, step / 3, step)
        going &= ~worse
        step, change = step * going, np.where(going, new_gradient - gradient, 0)
        bend, image = dot(step, change), matvec(inverse, change)
        bend = np.where(bend > 0, bend, np.inf)
        direction = (step * (1 + dot(change, image) / bend) / 2 - image) / bend
        update = step[..., None] * direction[..., None, :]
        inverse = inverse + update + update.swapaxes(-1, -2)
        point, cost, gradient = point + step, new_cost, gradient + change
    return point


def cross_validated_fits(
    settings: State, basis: Array, stack: ProblemStack, penalty: Array, coefficients: Array
) -> list[LinearFit]:
    """The fit that omits a fold is taken to be one Newton step away."""
    objective, folds, output = stack.objective, stack.folds, matvec(basis, coefficients)
    slope, curvature = objective(output)[1], objective.curvature(output)
    member = folds[:, None] == np.arange(folds.max() + 1)[:, None]
    if basis[0].size < _TINY:
        grams = gram(basis[:, None], member * curvature[:, None])
    else:
        tasks = zip(basis, curvature, member, strict=True)
        grams = np.array([[gram(b[rows], c[rows]) for rows in own] for b, c, own in tasks])
    shared = grams.sum(axis=1) + _level_hessian(basis, objective) + penalty
    pulls = (member * slope[:, None]) @ basis
    steps = np.linalg.solve(shared[:, None] - grams, pulls[..., None])[..., 0]
    shift = np.take_along_axis(basis @ steps.swapaxes(1, 2), folds[..., None], 2)[..., 0]
    return [
        LinearFit(
            Fit({**settings, "coefficients": own}, held_out),
            [{**settings, "coefficients": own + step} for step in own_steps],
        )
        for own, held_out, own_steps in zip(
            coefficients, output + shift.clip(-3, 3), steps, strict=True
        )
    ]
