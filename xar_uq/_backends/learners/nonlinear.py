"""Minimise an objective over the few parameters of a formula.

Levenberg–Marquardt does not depend on the parameters' units, and converges sharply. SciPy's
optimisers do depend on them, but take other paths, and may pass a local minimum in which it stops.
So both set out from the user's start, and the lowest minimum is kept.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np
import scipy

from xar_uq._backends.learners import linear
from xar_uq._backends.objectives.plain import Objective
from xar_uq._base import progress
from xar_uq._base.arrays import Array

_PROBE = 1e-5  # the change in output that a finite difference aims at
_LONGEST_STEP = 0.5  # in output, as a root mean square
_SEARCH_ROWS = 5000  # find the basin of a minimum, in which all rows then find its bottom
_SAME_COST = 1e-6  # within which two descents have found one minimum
_NO_EFFECT = 1e-6  # on log σ, when a parameter changes by its own size
_COLLINEAR = 1e-4  # the share of a parameter's effect that no other can mimic


@dataclass(frozen=True, eq=False)
class Problem:
    """A formula's cost as a function of its parameters, within their bounds."""

    formula: Callable[[Array, Array | slice], Array]  # of parameters and rows; NaN where σ < 0
    objective: Objective
    low: Array
    high: Array
    rows: Array | None = None  # those of the objective, if it is on a sample
    offset: float = 0.0

    def output(self, point: Array) -> Array:
        return self.formula(point, slice(None) if self.rows is None else self.rows) + self.offset

    def cost(self, point: Array) -> float:
        output = self.output(point)
        return float(self.objective(output)[0]) if np.isfinite(output).all() else math.inf

    def search(self, start: Array) -> Array:
        """The best of several descents. Two more are tried if the first two leave any doubt."""
        sample = self._sampled()
        minima = [sample.descend_in_stages(start), sample.descend_after("L-BFGS-B", start)]
        costs = [sample.cost(point) for point in minima]
        if abs(costs[0] - costs[1]) > _SAME_COST or any(sample.faults(minima[0], start)):
            minima += [sample.descend_after(method, start) for method in ("Nelder-Mead", "Powell")]
        # Of minima that are equally low, the first is kept.
        costs = [self.cost(point) + _SAME_COST * place for place, point in enumerate(minima)]
        if math.isinf(min(costs)):  # σ is not positive on a row that the sample left out
            return self.descend_in_stages(start)
        return self.descend(minima[int(np.argmin(costs))])

    def descend_in_stages(self, start: Array) -> Array:
        """AR is flat where σ is far too small, so a start of the wrong size is moved by degrees."""
        point, distance = start, self.objective.start - float(self.output(start).mean())
        for offset in np.linspace(0, distance, 1 + int(abs(distance) / 1.5))[::-1]:
            point = replace(self, offset=offset).descend(point)
        return point

    def descend_after(self, method: str, start: Array) -> Array:
        """Descend from wherever one of SciPy's optimisers ends."""
        penalty = 2 * self.cost(start) + 1  # a finite cost lets a line search step back
        bounds = scipy.optimize.Bounds(self.low, self.high)

        def finite_cost(point: Array) -> float:
            progress.advance(0)
            return min(self.cost(point), penalty)

        with np.errstate(all="ignore"):
            end = scipy.optimize.minimize(finite_cost, start, method=method, bounds=bounds).x
        end = end.clip(self.low, self.high)
        return self.descend(end) if math.isfinite(self.cost(end)) else start

    def descend(self, start: Array) -> Array:
        """Levenberg–Marquardt, with each step kept within the bounds."""
        objective, low, high = self.objective, self.low, self.high
        point, probes, damping = start, _first_probes(start), 1e-3
        here = self.output(point)
        cost, slope = objective(here)
        for _ in range(400):
            progress.advance(0)
            basis = self._jacobian(point, probes)
            gradient, hessian = slope @ basis, linear.hessian(basis, objective, here)
            blocked = ((point <= low) & (gradient > 0)) | ((point >= high) & (gradient < 0))
            curvatures = hessian.diagonal()
            units = np.sqrt(np.where(blocked | (curvatures == 0), np.inf, curvatures))
            while damping < 1e8:
                system = hessian / units / units[:, None] + damping * np.eye(point.size)
                step = -np.linalg.solve(system, gradient / units) / units
                length = float(np.sqrt((basis @ step) ** 2 @ objective.weights))
                if length < 1e-5:
                    return point
                step *= min(1, _LONGEST_STEP / length) / (1 + damping)
                trial = (point + step).clip(low, high)
                there = self.output(trial)
                if np.isfinite(there).all() and (scored := objective(there))[0] <= cost:
                    point, here, (cost, slope) = trial, there, scored
                    damping = max(damping / 5, 1e-10)
                    break
                damping = max(10 * damping, 1e-4)
            else:
                break
        return point

    def faults(self, point: Array, start: Array) -> list[str]:
        """For each parameter, why its value means little; or nothing. Fixed ones have no fault."""
        basis = self._jacobian(point, _first_probes(point))
        basis *= np.sqrt(self.objective.weights)[:, None]
        effects, sizes = np.linalg.norm(basis, axis=0), np.maximum(np.abs(point), np.abs(start))
        has_effect = effects * np.where(sizes > 0, sizes, 1) > _NO_EFFECT
        is_free = has_effect & (self.low < point) & (point < self.high)
        directions = basis[:, is_free] / effects[is_free]
        # The diagonal holds each parameter's variance inflation factor.
        inverse = np.linalg.inv(directions.T @ directions + 1e-12 * np.eye(is_free.sum()))
        is_mimicked = np.zeros(point.size, bool)
        is_mimicked[is_free] = inverse.diagonal() > _COLLINEAR**-2
        faults = {
            "": self.low == self.high,
            "is on its low bound": point <= self.low,
            "is on its high bound": point >= self.high,
            "has no effect": ~has_effect,
            "cannot be told from other parameters": is_mimicked,
        }
        return np.select(list(faults.values()), list(faults), "").tolist()

    def _sampled(self) -> "Problem":
        count = self.objective.errors.size
        if count <= _SEARCH_ROWS:
            return self
        rows = np.random.default_rng(0).choice(count, _SEARCH_ROWS, replace=False)
        return replace(self, rows=rows, objective=self.objective.subset(rows))

    def _jacobian(self, point: Array, probes: Array) -> Array:
        """(rows, parameters) central differences. Adapts each parameter's probe in place."""
        columns = []
        for place, direction in enumerate(np.eye(point.size)):
            for _ in range(12):
                step = probes[place] * direction
                with np.errstate(invalid="ignore"):
                    rise = (self.output(point + step) - self.output(point - step)) / 2
                size, slope = float(np.abs(rise).max()), rise / probes[place]
                if _PROBE / 100 < size < _PROBE * 100:
                    break
                probes[place] *= min(_PROBE / max(size, 1e-300), 1e3) if np.isfinite(size) else 1e-3
            else:  # the parameter has no effect here, or only a one-sided one
                slope, probes[place] = np.zeros_like(slope), _first_probes(point)[place]
            columns.append(slope)
        return np.array(columns).T


def _first_probes(point: Array) -> Array:
    return np.asarray(_PROBE * np.where(point == 0, 1, np.abs(point)))
