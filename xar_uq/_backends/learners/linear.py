"""Minimise an objective over the coefficients of a basis, with a quadratic penalty."""

from typing import NamedTuple

import numpy as np

from xar_uq._backends.contract import Training
from xar_uq._backends.objectives.plain import Objective
from xar_uq._base import progress
from xar_uq._base.arrays import Array

BASIS_LIMIT = 2**28
_TINY = 20_000  # values in a basis for which one plain product beats a loop


class Penalty(NamedTuple):
    """½ wᵀ·matrix·w − pull·w."""

    matrix: Array
    pull: Array | float = 0.0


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
    if basis.size < _TINY:
        return (basis.T * weights) @ basis
    total = np.zeros((basis.shape[1],) * 2)
    for first in range(0, len(basis), 4096):
        part = basis[first : first + 4096] * np.sqrt(weights[first : first + 4096, None])
        total += part.T @ part
    return total


def _level_hessian(basis: Array, objective: Objective) -> Array:
    mean_row: Array = objective.weights @ basis
    return objective.level_curvature * mean_row[:, None] * mean_row


def hessian(basis: Array, objective: Objective, output: Array) -> Array:
    """The objective's expected second derivative in the coefficients."""
    return gram(basis, objective.curvature(output)) + _level_hessian(basis, objective)


def minimise(
    basis: Array,
    objective: Objective,
    penalty: Penalty,
    start: Array,
    expected: Array,
    tolerance: float,
) -> Array:
    """BFGS on the penalised cost, opened with its ``expected`` Hessian.

    That first guess is so near the truth that a handful of steps suffice, each costing one
    sort. It stops when a step promises less than ``tolerance``.
    """

    def evaluate(coefficients: Array) -> tuple[float, Array]:
        cost, slope = objective(basis @ coefficients)
        push = penalty.matrix @ coefficients
        return cost + coefficients @ (push / 2 - penalty.pull), slope @ basis + push - penalty.pull

    point, inverse = start, np.linalg.inv(expected)
    cost, gradient = evaluate(point)
    for _ in range(100):
        progress.advance(0)
        step = -(inverse @ gradient)
        if -(step @ gradient) < 2 * tolerance:
            return point + step
        for _ in range(12):
            new_cost, new_gradient = evaluate(point + step)
            if new_cost <= cost + 1e-4 * (step @ gradient):
                break
            step = step / 3
        else:
            break
        change = new_gradient - gradient
        if (bend := step @ change) > 0:
            image = inverse @ change
            update = step[:, None] * (step * ((bend + change @ image) / (2 * bend)) - image) / bend
            inverse = inverse + update + update.T
        point, cost, gradient = point + step, new_cost, new_gradient
    return point


def held_out(basis: Array, training: Training, penalty: Array, coefficients: Array) -> Array:
    """Each row's output after one Newton step towards the fit that omits its fold."""
    objective, folds = training.objective, training.folds
    output = basis @ coefficients
    slope, curvature = objective(output)[1], objective.curvature(output)
    member = folds == np.arange(folds.max() + 1)[:, None]
    if basis.size < _TINY:
        grams = (basis.T * (member * curvature)[:, None]) @ basis
    else:
        grams = np.stack([gram(basis[rows], curvature[rows]) for rows in member])
    shared = _level_hessian(basis, objective) + penalty
    pulls = (member * slope) @ basis
    steps = np.linalg.solve(grams.sum(axis=0) - grams + shared, pulls[..., None])[..., 0]
    shift: Array = (basis @ steps.T)[np.arange(folds.size), folds]
    return output + shift.clip(-3, 3)
