"""Fit the few parameters of a user's formula for σ, by minimising an objective within bounds.

The formula gives one *output* per row, the scaled log σ. The main optimiser is Levenberg–Marquardt
(Marquardt, 1963), with a Jacobian by finite differences. It does not depend on the parameters'
units, and converges sharply. SciPy's optimisers do depend on the units, but take other paths, and
may pass a local minimum in which Levenberg–Marquardt stops. So both set out from the user's start,
and the lowest minimum is kept.

Every set of parameter values, such as ``start``, is an array with the shape (parameter,).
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

_TARGET_DIFFERENCE = 1e-5  # the change in the output that a finite difference aims at
# Steps are measured by the root mean square change in the outputs.
_LONGEST_STEP = 0.5
_CONVERGED_STEP = 1e-5
_MOST_ITERATIONS = 400
_MOST_DAMPING = 1e8  # if no step helps by then, the descent ends
_OFFSET_PER_STAGE = 1.5  # in log σ, roughly, when a start of the wrong size is moved by degrees
_SEARCH_ROWS = 5000  # enough to find the basin of a minimum; all the rows then find its bottom
_SAME_COST = 1e-6  # two descents that end within this have found one minimum
_NO_EFFECT = 1e-6  # a change in log σ, when a parameter changes by its own size
_COLLINEAR = 1e-4  # the least share of a parameter's effect that no others must be able to mimic


@dataclass(frozen=True, eq=False)
class Problem:
    """A formula's cost as a function of its parameters.

    Attributes
    ----------
    formula
        Takes the parameters and a selection of rows, and returns those rows' outputs. An output is
        not finite where σ is not positive.
    objective
        The cost of the outputs.
    low, high : (parameter,)
        The bounds on the parameters, which may be infinite.
    rows : (row,)
        The indices of the objective's rows, if it is on a sample. By default it is on them all.
    offset
        Added to every output.
    """

    formula: Callable[[Array, Array | slice], Array]
    objective: Objective
    low: Array
    high: Array
    rows: Array | None = None
    offset: float = 0.0

    def output(self, parameters: Array) -> Array:
        """Return the (row,) outputs, with the offset."""
        rows = slice(None) if self.rows is None else self.rows
        return self.formula(parameters, rows) + self.offset

    def cost(self, parameters: Array) -> float:
        """Return the objective's cost, which is infinite unless σ is positive on every row."""
        output = self.output(parameters)
        if not np.isfinite(output).all():
            return math.inf
        cost, _ = self.objective(output)
        return float(cost)

    def search(self, start: Array) -> Array:
        """Return the parameters at the lowest of several minima that are reached from ``start``.

        Two descents are made on a sample of the rows. If they disagree, or the first leaves a
        parameter undetermined, two more are. The best is then refined on all the rows.
        """
        sample = self._on_a_sample()
        minima = [sample.descend_in_stages(start), sample.descend_after_scipy("L-BFGS-B", start)]
        first_cost, second_cost = map(sample.cost, minima)
        if abs(first_cost - second_cost) > _SAME_COST or any(sample.faults(minima[0], start)):
            for method in "Nelder-Mead", "Powell":
                minima.append(sample.descend_after_scipy(method, start))
        # Of minima that are equally low, the first is kept.
        costs = [self.cost(minimum) + _SAME_COST * rank for rank, minimum in enumerate(minima)]
        if math.isinf(min(costs)):  # σ is not positive on a row that the sample left out
            return self.descend_in_stages(start)
        return self.descend(minima[int(np.argmin(costs))])

    def descend_in_stages(self, start: Array) -> Array:
        """Descend by continuation, from a start whose σ may be of quite the wrong size.

        The cost is flat where σ is far too small. So an offset first gives the outputs the right
        mean, and is then taken away by degrees, with a descent after each.
        """
        whole_offset = self.objective.start - float(self.output(start).mean())
        stage_count = 1 + int(abs(whole_offset) / _OFFSET_PER_STAGE)
        parameters = start
        for offset in np.linspace(0, whole_offset, stage_count)[::-1]:
            parameters = replace(self, offset=offset).descend(parameters)
        return parameters

    def descend_after_scipy(self, method: str, start: Array) -> Array:
        """Run a method of `scipy.optimize.minimize`, and descend from wherever it ends.

        If it ends where σ is not positive, ``start`` is returned.
        """
        ceiling = 2 * self.cost(start) + 1  # a finite cost lets a line search step back
        bounds = scipy.optimize.Bounds(self.low, self.high)

        def finite_cost(parameters: Array) -> float:
            progress.advance(0)  # lets the user cancel
            return min(self.cost(parameters), ceiling)

        with np.errstate(all="ignore"):
            result = scipy.optimize.minimize(finite_cost, start, method=method, bounds=bounds)
        end = result.x.clip(self.low, self.high)
        return self.descend(end) if math.isfinite(self.cost(end)) else start

    def descend(self, start: Array) -> Array:
        """Find the nearest minimum by Levenberg–Marquardt, with each step clipped to the bounds."""
        objective = self.objective
        parameters = start
        increments = _first_increments(start)
        damping = 1e-3
        output = self.output(parameters)
        cost, output_gradient = objective(output)
        for _ in range(_MOST_ITERATIONS):
            progress.advance(0)  # lets the user cancel
            jacobian = self._jacobian(parameters, increments)
            gradient = output_gradient @ jacobian
            hessian = linear.hessian(jacobian, objective, output)
            scales = self._marquardt_scales(parameters, gradient, hessian)

            # The damping rises until a step does not raise the cost.
            while damping < _MOST_DAMPING:
                system = hessian / scales / scales[:, None] + damping * np.eye(parameters.size)
                step = -np.linalg.solve(system, gradient / scales) / scales
                length = float(np.sqrt((jacobian @ step) ** 2 @ objective.weights))
                if length < _CONVERGED_STEP:
                    return parameters
                step *= min(1, _LONGEST_STEP / length) / (1 + damping)
                proposal = (parameters + step).clip(self.low, self.high)
                new_output = self.output(proposal)
                if np.isfinite(new_output).all():
                    new_cost, new_output_gradient = objective(new_output)
                    if new_cost <= cost:
                        break
                damping = max(10 * damping, 1e-4)
            else:
                return parameters

            parameters = proposal
            output = new_output
            cost = new_cost
            output_gradient = new_output_gradient
            damping = max(damping / 5, 1e-10)
        return parameters

    def _marquardt_scales(self, parameters: Array, gradient: Array, hessian: Array) -> Array:
        """Return the (parameter,) roots of the Hessian's diagonal, which free a step of units.

        A scale is infinite, and so holds its parameter still, if the parameter has no effect or
        the (parameter,) gradient presses it against a bound.
        """
        presses_low = (parameters <= self.low) & (gradient > 0)
        presses_high = (parameters >= self.high) & (gradient < 0)
        curvatures = hessian.diagonal()
        is_held = presses_low | presses_high | (curvatures == 0)
        return np.sqrt(np.where(is_held, np.inf, curvatures))

    def faults(self, parameters: Array, start: Array) -> list[str]:
        """Say for each fitted parameter why its value means little, or give "" if it is sound.

        ``start`` helps to judge a parameter's natural size. A parameter that equal bounds fix has
        no fault.
        """
        jacobian = self._jacobian(parameters, _first_increments(parameters))
        jacobian *= np.sqrt(self.objective.weights)[:, None]
        sensitivities = np.linalg.norm(jacobian, axis=0)
        sizes = np.maximum(np.abs(parameters), np.abs(start))
        has_effect = sensitivities * np.where(sizes > 0, sizes, 1) > _NO_EFFECT

        is_free = has_effect & (self.low < parameters) & (parameters < self.high)
        directions = jacobian[:, is_free] / sensitivities[is_free]
        cosines = directions.T @ directions + 1e-12 * np.eye(is_free.sum())
        variance_inflation = np.linalg.inv(cosines).diagonal()
        is_collinear = np.zeros(parameters.size, bool)
        is_collinear[is_free] = variance_inflation > _COLLINEAR**-2

        # The first condition that holds gives the fault.
        conditions = {
            "": self.low == self.high,
            "is on its low bound": parameters <= self.low,
            "is on its high bound": parameters >= self.high,
            "has no effect": ~has_effect,
            "cannot be told from other parameters": is_collinear,
        }
        return np.select(list(conditions.values()), list(conditions), "").tolist()

    def _on_a_sample(self) -> "Problem":
        """Return the problem on a fixed random sample of the rows, or itself if they are few."""
        count = self.objective.errors.size
        if count <= _SEARCH_ROWS:
            return self
        rows = np.random.default_rng(0).choice(count, _SEARCH_ROWS, replace=False)
        return replace(self, rows=rows, objective=self.objective.subset(rows))

    def _jacobian(self, parameters: Array, increments: Array) -> Array:
        """Return the (row, parameter) derivatives of the outputs, by central differences.

        Each of the (parameter,) ``increments`` is adapted in place, until it changes the outputs by
        about `_TARGET_DIFFERENCE`.
        """
        derivatives = []
        for index, direction in enumerate(np.eye(parameters.size)):
            for _ in range(12):
                step = increments[index] * direction
                with np.errstate(invalid="ignore"):
                    rise = (self.output(parameters + step) - self.output(parameters - step)) / 2
                derivative = rise / increments[index]
                largest_rise = float(np.abs(rise).max())
                if _TARGET_DIFFERENCE / 100 < largest_rise < _TARGET_DIFFERENCE * 100:
                    break
                if np.isfinite(largest_rise):
                    increments[index] *= min(_TARGET_DIFFERENCE / max(largest_rise, 1e-300), 1e3)
                else:  # the step left the region in which σ is positive
                    increments[index] *= 1e-3
            else:  # the parameter has no effect here, or only a one-sided one
                derivative = np.zeros_like(derivative)
                increments[index] = _first_increments(parameters)[index]
            derivatives.append(derivative)
        return np.array(derivatives).T


def _first_increments(parameters: Array) -> Array:
    """Guess (parameter,) increments for finite differences, in proportion to the values."""
    return np.asarray(_TARGET_DIFFERENCE * np.where(parameters == 0, 1, np.abs(parameters)))
