"""Minimise an objective over the few parameters of a formula, by Levenberg–Marquardt.

Nothing here depends on the parameters' units. SciPy's optimisers do, and from a start of the
wrong size they leap to where σ is nearly zero on some row and stay there.
"""

from collections.abc import Callable
from functools import partial

import numpy as np

from xar_uq._backends.learners import linear
from xar_uq._backends.objectives.plain import Objective
from xar_uq._base import progress
from xar_uq._base.arrays import Array

_PROBE = 1e-5  # the change in output that a finite difference aims at
_LONGEST_STEP = 0.5  # in output, as a root mean square


def _jacobian(output: Callable[[Array], Array], point: Array, probes: Array) -> Array:
    """(rows, parameters) central differences. Adapts each parameter's probe in place."""
    columns = []
    for place, direction in enumerate(np.eye(point.size)):
        for _ in range(12):
            step = probes[place] * direction
            rise = (output(point + step) - output(point - step)) / 2
            size, slope = float(np.abs(rise).max()), rise / probes[place]
            if _PROBE / 100 < size < _PROBE * 100:
                break
            probes[place] *= min(_PROBE / max(size, 1e-300), 1e3) if np.isfinite(size) else 1e-3
        else:  # the parameter has no effect here, or only a one-sided one
            slope, probes[place] = np.zeros_like(slope), _PROBE * (abs(point[place]) or 1)
        columns.append(slope)
    return np.array(columns).T


def minimise(
    output: Callable[[Array], Array], objective: Objective, start: Array, low: Array, high: Array
) -> Array:
    """The parameters within bounds of least cost. ``output`` is not finite where σ ≤ 0."""
    # AR is flat where σ is far too small, so a start of the wrong size gets there in stages.
    point, distance = start, objective.start - float(output(start).mean())
    for offset in np.linspace(0, distance, 1 + int(abs(distance) / 1.5))[::-1]:
        point = _descend(partial(_shifted, output, offset), objective, point, low, high)
    return point


def _shifted(output: Callable[[Array], Array], offset: float, point: Array) -> Array:
    return output(point) + offset


def _descend(
    output: Callable[[Array], Array], objective: Objective, start: Array, low: Array, high: Array
) -> Array:
    point, probes, damping = start, _PROBE * np.where(start == 0, 1, np.abs(start)), 1e-3
    here = output(point)
    cost, slope = objective(here)
    for _ in range(400):
        progress.advance(0)
        with np.errstate(invalid="ignore"):
            basis = _jacobian(output, point, probes)
        gradient, hessian = slope @ basis, linear.hessian(basis, objective, here)
        blocked = ((point <= low) & (gradient > 0)) | ((point >= high) & (gradient < 0))
        units = np.sqrt(np.where(blocked | (hessian.diagonal() == 0), np.inf, hessian.diagonal()))
        while damping < 1e8:
            system = hessian / units / units[:, None] + damping * np.eye(point.size)
            step = -np.linalg.solve(system, gradient / units) / units
            length = float(np.sqrt((basis @ step) ** 2 @ objective.weights))
            if length < 1e-5:
                return point
            trial = (point + step * min(1, _LONGEST_STEP / length) / (1 + damping)).clip(low, high)
            there = output(trial)
            if np.isfinite(there).all() and (found := objective(there))[0] <= cost:
                point, here, (cost, slope), damping = trial, there, found, max(damping / 5, 1e-10)
                break
            damping = max(10 * damping, 1e-4)
        else:
            break
    return point
