"""Fit a model that is linear in its coefficients, as the spline and polynomial backends are.

Each row's *output*, the scaled log σ or centre, is basis · w for the coefficients w. The objective
plus a quadratic penalty on w is minimised by BFGS (Nocedal and Wright, 2006). Cross-validation is
approximate: the fit that omits a fold is taken to lie one Newton step from the whole fit, as in the
one-step deletion diagnostics of Pregibon (1981).

Several independent *problems* of one size, such as small groups of rows, lie along a first axis and
are solved side by side. That spares small ones most of their time, and changes no result. A *term*
is one basis function, and a number for each problem has the shape (problem, 1).
"""

from collections.abc import Sequence
from typing import NamedTuple, Self

import numpy as np

from xar_uq._backends.contract import Fit, State, Training
from xar_uq._backends.objectives.plain import Objective
from xar_uq._base import progress
from xar_uq._base.arrays import Array, dot

BASIS_LIMIT = 2**28  # rows × terms, which is 2 GB
_SMALL_BASIS = 20_000  # rows × terms, below which one plain product beats a loop
_ROWS_AT_ONCE = 4096  # of a larger basis
_MOST_ITERATIONS = 100
_MOST_BACKTRACKS = 12
_ARMIJO_SHARE = 1e-4  # a step must gain this share of what its slope promises
_LARGEST_HELD_OUT_SHIFT = 3  # in an output, since one Newton step may overshoot


class Penalty(NamedTuple):
    """The quadratic penalty ½ wᵀ · matrix · w − linear · w on the coefficients w.

    Attributes
    ----------
    matrix : (problem, term, term)
    linear : (problem, term)
        Zero for a penalty that draws w toward zero, and matrix · w₀ for one that draws it to w₀.
    """

    matrix: Array
    linear: Array | float = 0.0


class ProblemStack(NamedTuple):
    """Several problems with one kind of objective and equally many rows.

    Attributes
    ----------
    objective
        With (problem, row) errors and weights.
    blocks, folds : (problem, row)
        Each row's block of time, and the fold in which that block is held out.
    """

    objective: Objective
    blocks: Array
    folds: Array

    @classmethod
    def of(cls, trainings: Sequence[Training]) -> Self:
        """Stack one problem for each set of training rows."""
        objectives = [training.objective for training in trainings]
        blocks = np.array([training.blocks for training in trainings])
        folds = np.array([training.folds for training in trainings])
        return cls(objectives[0].stacked(objectives), blocks, folds)


class LinearFit(NamedTuple):
    """One problem's ``fit``, and in ``fold_states`` the state without each fold in turn."""

    fit: Fit
    fold_states: list[State]


def matvec(matrices: Array, vectors: Array) -> Array:
    """Multiply (..., m, n) matrices by (..., n) vectors, giving (..., m)."""
    return np.asarray((matrices @ vectors[..., None])[..., 0])


def diagonal(vectors: Array) -> Array:
    """Turn (..., n) vectors into (..., n, n) diagonal matrices."""
    return np.asarray(vectors[..., None] * np.eye(vectors.shape[-1]))


def check_size(rows: int, terms: int, most_terms: int, backend: str) -> None:
    """Refuse a basis that is too large, before it is built. ``backend`` names it in the message."""
    if terms > most_terms or rows * terms > BASIS_LIMIT:
        raise ValueError(
            f"The {backend} would have {terms:,} terms on {rows:,} rows; the limit is "
            f"{most_terms:,} terms and {BASIS_LIMIT:,} values. Use fewer inputs, a lower degree "
            "or a lower max_rows, or use backend='mlp'."
        )


def gram(basis: Array, weights: Array) -> Array:
    """Return the (..., term, term) Gram matrix BᵀWB, without copying a large basis whole.

    The basis B is (..., row, term). The weights W are (..., row), and must not be negative.
    """
    row_count, term_count = basis.shape[-2:]
    if row_count * term_count < _SMALL_BASIS:
        return np.asarray((basis.swapaxes(-1, -2) * weights[..., None, :]) @ basis)
    total = np.zeros((*basis.shape[:-2], term_count, term_count))
    for first in range(0, row_count, _ROWS_AT_ONCE):
        rows = slice(first, first + _ROWS_AT_ONCE)
        weighted = basis[..., rows, :] * np.sqrt(weights[..., rows, None])
        total += weighted.swapaxes(-1, -2) @ weighted
    return total


def _mean_output_hessian(basis: Array, objective: Objective) -> Array:
    """Return the (..., term, term) curvature that comes from moving the mean of all the outputs.

    The reliability score adds this matrix of rank one, since it judges all the rows together.
    """
    mean_row = objective.weights[..., None, :] @ basis
    scaled_mean_row = objective.level_curvature * mean_row[..., 0, :]
    return np.asarray(scaled_mean_row[..., None] * mean_row)


def hessian(basis: Array, objective: Objective, output: Array) -> Array:
    """Return the objective's expected (..., term, term) Hessian in the coefficients.

    ``basis`` is (..., row, term), and the Hessian is taken at the (..., row) ``output``.
    """
    return gram(basis, objective.curvature(output)) + _mean_output_hessian(basis, objective)


def minimise(
    basis: Array,
    objective: Objective,
    penalty: Penalty,
    start: Array,
    expected_hessian: Array,
    tolerance: Array,
) -> Array:
    """Minimise the objective plus the penalty, by BFGS with a backtracking line search.

    Parameters
    ----------
    basis : (problem, row, term)
        The value of each basis function at each row.
    objective
        The cost of (problem, row) outputs.
    penalty
        Added to the cost.
    start : (problem, term)
        The initial coefficients.
    expected_hessian : (problem, term, term)
        The first estimate of the penalised cost's Hessian. It is so near the truth that a handful
        of steps suffice, each costing one sort of the rows.
    tolerance : (problem, 1)
        A problem ends with a step that promises to lower its cost by less than this.

    Returns
    -------
    (problem, term)
        The coefficients.
    """

    def cost_and_gradient(coefficients: Array) -> tuple[Array, Array]:
        cost, output_gradient = objective(matvec(basis, coefficients))
        quadratic_gradient = matvec(penalty.matrix, coefficients)
        penalty_cost = dot(coefficients, quadratic_gradient / 2 - penalty.linear)
        objective_gradient = matvec(basis.swapaxes(-1, -2), output_gradient)
        gradient = objective_gradient + quadratic_gradient - penalty.linear
        return cost[..., None] + penalty_cost, gradient

    coefficients = start
    inverse_hessian = np.linalg.inv(expected_hessian)
    cost, gradient = cost_and_gradient(coefficients)
    # A problem that has ended takes steps of zero while the others go on.
    is_active = np.ones(cost.shape, bool)
    for _ in range(_MOST_ITERATIONS):
        progress.advance(0)  # lets the user cancel
        step = -matvec(inverse_hessian, gradient) * is_active
        is_last_step = -dot(step, gradient) < 2 * tolerance
        coefficients = coefficients + step * is_last_step  # too small to need a line search
        is_active = is_active & ~is_last_step
        if not is_active.any():
            break

        for _ in range(_MOST_BACKTRACKS):
            new_cost, new_gradient = cost_and_gradient(coefficients + step * is_active)
            gains_enough = new_cost <= cost + _ARMIJO_SHARE * dot(step, gradient)
            is_too_long = is_active & ~gains_enough
            if not is_too_long.any():
                break
            step = np.where(is_too_long, step / 3, step)
        is_active &= ~is_too_long  # no step helps, so the problem ends here

        step = step * is_active
        gradient_change = np.where(is_active, new_gradient - gradient, 0)
        inverse_hessian = _bfgs_update(inverse_hessian, step, gradient_change)
        coefficients = coefficients + step
        cost = new_cost
        gradient = gradient + gradient_change
    return coefficients


def _bfgs_update(inverse_hessian: Array, step: Array, gradient_change: Array) -> Array:
    """Update a (problem, term, term) inverse Hessian after a (problem, term) step.

    A problem whose cost did not curve upward along the step keeps its matrix.
    """
    curvature = dot(step, gradient_change)
    curvature = np.where(curvature > 0, curvature, np.inf)
    implied_step = matvec(inverse_hessian, gradient_change)
    stretch = 1 + dot(gradient_change, implied_step) / curvature
    # The usual update of rank two, written as one outer product plus its transpose.
    direction = (step * stretch / 2 - implied_step) / curvature
    half_update = step[..., None] * direction[..., None, :]
    return inverse_hessian + half_update + half_update.swapaxes(-1, -2)


def cross_validated_fits(
    settings: State, basis: Array, stack: ProblemStack, penalty: Array, coefficients: Array
) -> list[LinearFit]:
    """Add held-out outputs to fitted coefficients, by one Newton step for each omitted fold.

    Parameters
    ----------
    settings
        What each state holds beside its ``"coefficients"``.
    basis : (problem, row, term)
        The value of each basis function at each row.
    stack
        The problems' objective and folds.
    penalty : (problem, term, term)
        The matrix of the quadratic penalty.
    coefficients : (problem, term)
        Fitted on all the rows.
    """
    objective = stack.objective
    output = matvec(basis, coefficients)
    _, output_gradient = objective(output)
    fold_numbers = np.arange(stack.folds.max() + 1)
    is_in_fold = stack.folds[:, None] == fold_numbers[:, None]  # (problem, fold, row)

    fold_hessians = _gram_by_fold(basis, objective.curvature(output), is_in_fold)
    whole_hessian = fold_hessians.sum(axis=1) + _mean_output_hessian(basis, objective) + penalty
    # The whole gradient is zero, so without a fold it is minus that fold's part.
    fold_gradients = (is_in_fold * output_gradient[:, None]) @ basis
    hessians_without_fold = whole_hessian[:, None] - fold_hessians
    steps = np.linalg.solve(hessians_without_fold, fold_gradients[..., None])[..., 0]

    # Each row moves by the step that omits its own fold.
    shift = np.take_along_axis(basis @ steps.swapaxes(1, 2), stack.folds[..., None], 2)[..., 0]
    held_out = output + shift.clip(-_LARGEST_HELD_OUT_SHIFT, _LARGEST_HELD_OUT_SHIFT)

    fits = []
    for problem, fitted in enumerate(coefficients):
        fit = Fit({**settings, "coefficients": fitted}, held_out[problem])
        fold_states: list[State] = [
            {**settings, "coefficients": fitted + step} for step in steps[problem]
        ]
        fits.append(LinearFit(fit, fold_states))
    return fits


def _gram_by_fold(basis: Array, weights: Array, is_in_fold: Array) -> Array:
    """Return the (problem, fold, term, term) Gram matrices of each fold's rows.

    ``basis`` is (problem, row, term), ``weights`` is (problem, row), and the mask ``is_in_fold`` is
    (problem, fold, row).
    """
    if basis[0].size < _SMALL_BASIS:
        return gram(basis[:, None], is_in_fold * weights[:, None])
    by_problem = []
    for problem_basis, problem_weights, masks in zip(basis, weights, is_in_fold, strict=True):
        by_problem.append([gram(problem_basis[rows], problem_weights[rows]) for rows in masks])
    return np.array(by_problem)
