"""Detect and describe a quantity that is reported in steps, as Kp is in thirds.

A *level* is here a value that can be reported. Before a fit, the observations are searched for such
levels. If they are coarse enough to matter, a forecast is a continuous distribution that is rounded
to the nearest level.

The search is a heuristic. Sorted observations are split into clusters at every gap that
floating-point rounding would not explain, and each cluster is a candidate level. If nearly all lie
on an even grid, the whole grid is taken, with the levels that happened not to occur.
"""

import math
from dataclasses import dataclass
from fractions import Fraction
from typing import Self

import numpy as np

from xar_uq._base.arrays import Array
from xar_uq._maths.distributions.bounds import FLOAT32_TOLERANCE, Bounds

# These two are shares of the errors' spread.
_FINEST_STEP = 0.2  # a finer step moves no probability by more than 4 percentage points
_SCATTER = 0.02  # rounding of the errors and the forecast may scatter a level's values this far

_OFF_LEVEL_SHARE = 0.01  # of the rows may lie off the levels, as interpolated values do
_OFF_GRID = 0.25  # in steps; thirds that are written as 0.3 and 0.7 are 0.2 out with each other
_ROWS_PER_LEVEL = 10  # the least on average, or values may repeat by chance
_MOST_UNEVEN_LEVELS = 64  # the geomagnetic index ap has 28
_MOST_EVEN_LEVELS = 5000
_ADDED_LEVELS = 30  # on each side of an even grid, rounded to the same digits as those seen


@dataclass(frozen=True, eq=False)
class Levels:
    """The values that can be reported.

    Attributes
    ----------
    values : (level,)
        At least two, increasing, in the observations' units. Beyond each end, further levels follow
        at the outermost step.
    """

    values: Array

    @classmethod
    def seen_in(cls, observed: Array, errors: Array) -> Self | None:
        """Find the levels that observations keep to, or None if there are none that matter.

        Parameters
        ----------
        observed : (row,)
            The observations, without NaN.
        errors : (row,)
            Observed − forecast. A step matters only if it is not small beside their spread.
        """
        deviations = np.abs(errors - np.median(errors))
        spread = math.sqrt(math.pi / 2) * float(deviations.mean())  # σ, for Gaussian errors
        ordered = np.sort(observed)
        starts = np.append(0, np.flatnonzero(np.diff(ordered) > _SCATTER * spread) + 1)
        counts = np.diff(starts, append=ordered.size)  # the rows in each cluster
        is_binary = starts.size == 2 and counts.min() >= 3 and np.unique(ordered).size == 2
        if not (is_binary or 3 <= starts.size <= ordered.size / _ROWS_PER_LEVEL):
            return None

        widths = ordered[starts + counts - 1] - ordered[starts]
        median_deviation = float(np.median(deviations))
        if widths[counts.argmax()] > max(median_deviation, 100 * FLOAT32_TOLERANCE * spread):
            return None  # beside a few huge storms, a quiet background only looks like one level

        medians = ordered[starts + counts // 2]
        # A gap between two full clusters counts most, so that a few odd values split no step.
        gap_weights = np.minimum(counts[1:], counts[:-1]) ** 2
        typical_step = float(np.exp(np.average(np.log(np.diff(medians)), weights=gap_weights)))
        if typical_step < _FINEST_STEP * spread or widths.max() > 2 * _SCATTER * spread:
            return None

        tolerances = np.maximum(widths, np.median(widths[counts > 1]))
        tolerances = np.maximum(tolerances, 4 * FLOAT32_TOLERANCE * (np.abs(medians) + spread))
        values = np.array(
            [simplest_number(*pair) for pair in zip(medians, tolerances, strict=True)]
        )
        even_levels = cls._on_an_even_grid(values, counts, gap_weights)
        if even_levels is not None:
            return even_levels
        seen_once = np.sum(counts == 1)
        if values.size <= _MOST_UNEVEN_LEVELS and seen_once <= _OFF_LEVEL_SHARE * ordered.size:
            return cls(values)
        return None

    @classmethod
    def _on_an_even_grid(cls, values: Array, counts: Array, gap_weights: Array) -> Self | None:
        """Return evenly spaced levels that hold nearly all the rows, or None if no grid does.

        Parameters
        ----------
        values : (cluster,)
            The value of each cluster of observations, increasing.
        counts : (cluster,)
            The rows in each cluster.
        gap_weights : (cluster − 1,)
            The evidence that each gap between clusters is a true step.
        """
        gaps = np.diff(values)
        is_one_step = np.abs(gaps / gaps[gap_weights.argmax()] - 1) < 0.4
        mean_step = float(gaps[is_one_step].mean())
        # Whole numbers, halves, thirds and quarters are tried first.
        simple_step = float(Fraction(mean_step).limit_denominator(4)) or mean_step
        commonest = values[counts.argmax()]
        for step in simple_step, mean_step:
            multiples = (values - commonest) / step
            is_on_grid = np.abs(multiples - multiples.round()) <= _OFF_GRID
            indices = multiples.round()[is_on_grid].astype(int)
            if counts[~is_on_grid].sum() > _OFF_LEVEL_SHARE * counts.sum():
                continue
            if np.ptp(indices) > _MOST_EVEN_LEVELS:
                continue
            if np.sum(np.diff(indices) == 1) < (indices.size - 1) / 2:  # mostly wider gaps
                continue
            return cls(_complete_grid(values[is_on_grid], counts[is_on_grid], indices, step))
        return None

    @classmethod
    def every(cls, step: float) -> Self:
        """Return levels at all the multiples of a step."""
        return cls(np.array([0, step]))

    def ending_at(self, bounds: Bounds) -> Self:
        """Move any level that differs from a bound only by rounding onto that bound."""
        values = self.values.copy()
        for bound in bounds:
            is_at_bound = np.abs(values - bound) < 1e-3 * self.step_at(values)
            values[is_at_bound] = bound
        return type(self)(values)

    @property
    def are_even(self) -> bool:
        """Whether the steps between levels are about equal."""
        gaps = np.diff(self.values)
        return bool(gaps.max() < 1.5 * gaps.min())

    def index_of(self, values: Array | float) -> Array:
        """Convert values (of any shape) to the indices of levels, with fractions in between."""
        return _interpolate_and_extend(values, self.values, np.arange(self.values.size))

    def at(self, indices: Array | float) -> Array:
        """Convert indices of levels (of any shape, and perhaps fractions) to values."""
        return _interpolate_and_extend(indices, np.arange(self.values.size), self.values)

    def step_at(self, values: Array | float) -> Array:
        """Return the step from the level at or below each value (of any shape) to the next."""
        below = np.floor(self.index_of(values))
        return np.asarray(self.at(below + 1) - self.at(below))

    def unrounded_bounds(self, bounds: Bounds) -> Bounds:
        """Convert bounds on the reported value to bounds on the value before rounding.

        The new bounds lie just under half a step inside the first and last possible levels, since
        any value beyond them is reported as one of those two.
        """
        outward = np.array([-1, 1])
        # Rounded inward to a whole level, unless one lies within a hundredth of a step outside.
        end_indices = outward * np.floor(outward * self.index_of(np.array(bounds)) + 0.01)
        low, high = self.at(end_indices - 0.4999 * outward).tolist()
        return Bounds(low, high)


def _complete_grid(values: Array, counts: Array, indices: Array, step: float) -> Array:
    """Return all the levels of an even grid, keeping those that were seen exactly as they were.

    Parameters
    ----------
    values, counts, indices : (cluster,)
        Each seen level's value, its number of rows, and its whole number of steps from any origin.
    step
        The grid's spacing, in the values' units.
    """
    origin = float(np.mean(values - indices * step))
    grid = origin + step * np.arange(indices[0] - _ADDED_LEVELS, indices[-1] + _ADDED_LEVELS + 1)
    exact_digits = (digits for digits in range(6) if (values.round(digits) == values).all())
    full_digits = 12 - min(0, math.ceil(math.log10(step)))
    grid = grid.round(next(exact_digits, full_digits)) + 0.0  # adding zero turns −0.0 into 0.0
    # Of two values at one index, the commoner is written last, and so becomes the level.
    order = counts.argsort()
    grid[indices[order] - indices[0] + _ADDED_LEVELS] = values[order]
    return grid


def simplest_number(value: float, tolerance: float) -> float:
    """Return the simplest number within a tolerance of a value: a short decimal, or such as 1/3."""
    candidates = [round(float(value), digits) for digits in range(18)]
    # A simple fraction is preferred to five decimals or more.
    candidates.insert(5, float(Fraction(value).limit_denominator(12)))
    near_enough = (number for number in candidates if abs(number - value) <= tolerance)
    return next(near_enough, float(value)) + 0.0  # adding zero turns −0.0 into 0.0


def _interpolate_and_extend(x: Array | float, knots_x: Array, knots_y: Array) -> Array:
    """Interpolate linearly between (knot,) points, and follow the end segments beyond them."""
    first_slope, last_slope = (np.diff(knots_y) / np.diff(knots_x))[[0, -1]]
    below = first_slope * np.minimum(x - knots_x[0], 0)
    beyond = below + last_slope * np.maximum(x - knots_x[-1], 0)
    return np.asarray(np.interp(x, knots_x, knots_y) + beyond)
