"""Quantities that are reported in steps, as Kp is: the levels that can occur."""

import math
from dataclasses import dataclass
from fractions import Fraction
from typing import Self

import numpy as np

from xar_uq._base.arrays import Array
from xar_uq._maths.distributions.bounds import ROUNDING, Bounds

_COARSE = 0.2  # of the errors' spread; a finer step moves no chance by more than 4 points
_BLUR = 0.02  # of it; rounding of the errors and the forecast may scatter a level this far
_STRAYS = 0.01  # of the rows may lie off the levels, as interpolated ones do
_OFF_GRID = 0.25  # steps; thirds that are written as 0.3 and 0.7 are 0.2 out with each other
_ROWS_PER_LEVEL = 10  # on average, or values may repeat by chance
_MOST_UNEVEN, _MOST_EVEN = 64, 5000  # levels in a table; ap has 28
_ADDED = 30  # even levels beyond those seen, with the same digits


@dataclass(frozen=True, eq=False)
class Levels:
    """The values that can be reported, in order. Beyond them the last step goes on."""

    values: Array

    @classmethod
    def seen_in(cls, observed: Array, errors: Array) -> Self | None:
        """None unless the observations keep to levels that are far enough apart to matter."""
        spread = math.sqrt(math.pi / 2) * float(np.abs(errors - np.median(errors)).mean())
        ordered = np.sort(observed)
        starts = np.append(0, np.flatnonzero(np.diff(ordered) > _BLUR * spread) + 1)
        counts = np.diff(starts, append=ordered.size)
        is_yes_or_no = starts.size == 2 and counts.min() >= 3 and np.unique(ordered).size == 2
        if not (is_yes_or_no or 3 <= starts.size <= ordered.size / _ROWS_PER_LEVEL):
            return None
        blurs = ordered[starts + counts - 1] - ordered[starts]
        usual = float(np.median(np.abs(errors - np.median(errors))))
        if blurs[counts.argmax()] > max(usual, 100 * ROUNDING * spread):
            return None  # beside a few huge storms, a quiet background only looks like one level
        gaps = np.diff(values := ordered[starts + counts // 2])
        pairs = np.minimum(counts[1:], counts[:-1]) ** 2  # strays split no step
        step = float(np.exp(np.average(np.log(gaps), weights=pairs)))
        if step < _COARSE * spread or blurs.max() > 2 * _BLUR * spread:
            return None
        close = np.maximum(blurs, np.median(blurs[counts > 1]))
        close = np.maximum(close, 4 * ROUNDING * (np.abs(values) + spread))
        values = np.array([shortest(*pair) for pair in zip(values, close, strict=True)])
        if (even := cls._on_a_grid(values, counts, pairs)) is not None:
            return even
        few = values.size <= _MOST_UNEVEN and np.sum(counts == 1) <= _STRAYS * ordered.size
        return cls(values) if few else None

    @classmethod
    def _on_a_grid(cls, values: Array, counts: Array, pairs: Array) -> Self | None:
        """Even levels, with those that happened not to occur."""
        gaps, origin = np.diff(values), values[counts.argmax()]
        single = np.abs(gaps / gaps[pairs.argmax()] - 1) < 0.4
        rough = float(gaps[single].mean())
        for step in float(Fraction(rough).limit_denominator(4)) or rough, rough:
            turns = (values - origin) / step
            on = np.abs(turns - turns.round()) <= _OFF_GRID
            places = turns.round()[on].astype(int)
            if counts[~on].sum() > _STRAYS * counts.sum() or np.ptp(places) > _MOST_EVEN:
                continue
            if np.sum(np.diff(places) == 1) < (places.size - 1) / 2:  # mostly wider gaps
                continue
            start = float(np.mean(values[on] - places * step))
            grid = start + step * np.arange(places[0] - _ADDED, places[-1] + _ADDED + 1)
            exact = (d for d in range(6) if (values[on].round(d) == values[on]).all())
            digits = next(exact, 12 - min(0, math.ceil(math.log10(step))))
            grid = grid.round(digits) + 0.0
            order = counts[on].argsort()  # of two near one place, the commoner is the level
            grid[places[order] - places[0] + _ADDED] = values[on][order]
            return cls(grid)
        return None

    @classmethod
    def every(cls, step: float) -> Self:
        return cls(np.array([0, step]))

    def ending_at(self, bounds: Bounds) -> Self:
        """A level that differs from a bound only by rounding is that bound."""
        values = self.values.copy()
        for bound in bounds:
            values[np.abs(values - bound) < 1e-3 * self.gap_at(values)] = bound
        return type(self)(values)

    @property
    def are_even(self) -> bool:
        gaps = np.diff(self.values)
        return bool(gaps.max() < 1.5 * gaps.min())

    def index_of(self, values: Array | float) -> Array:
        """A level's number, and fractions between."""
        return _continued(values, self.values, np.arange(self.values.size))

    def at(self, places: Array | float) -> Array:
        return _continued(places, np.arange(self.values.size), self.values)

    def gap_at(self, values: Array | float) -> Array:
        below = np.floor(self.index_of(values))
        return np.asarray(self.at(below + 1) - self.at(below))

    def inside(self, bounds: Bounds) -> Bounds:
        """Bounds on the value before rounding, beyond which it becomes the first or last level."""
        sides = np.array([-1, 1])
        ends = sides * np.floor(sides * self.index_of(np.array(bounds)) + 0.01)
        return Bounds(*self.at(ends - 0.4999 * sides).tolist())


def shortest(value: float, close: float) -> float:
    """The simplest number that is this close to a value: a short decimal, or such as 1/3."""
    roundings = [round(float(value), digits) for digits in range(18)]
    roundings.insert(5, float(Fraction(value).limit_denominator(12)))
    return next((r for r in roundings if abs(r - value) <= close), float(value)) + 0.0


def _continued(x: Array | float, xs: Array, ys: Array) -> Array:
    first, last = (np.diff(ys) / np.diff(xs))[[0, -1]]
    beyond = first * np.minimum(x - xs[0], 0) + last * np.maximum(x - xs[-1], 0)
    return np.asarray(np.interp(x, xs, ys) + beyond)
