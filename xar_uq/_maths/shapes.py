"""The distribution of standardised errors z: Gaussian, or a table learned from data.

Each method takes the values and, broadcastable against them, each value's group number.
"""

import math
from dataclasses import dataclass
from functools import cached_property
from typing import Self

import numpy as np
import scipy

from xar_uq._base.arrays import Array
from xar_uq._maths import scores
from xar_uq._maths.bins import bins_of
from xar_uq._maths.extremes import limits_of, winsorised

TABLE_SIZES = 97, 385
_FINE_FROM_ROWS = 20_000
_TAIL_ROWS = 40  # at most so many rows on each side give way to a fitted tail


def knots(size: int) -> Array:
    """The standard normal scores at which z is tabulated."""
    return np.linspace(-6, 6, size)


class Gaussian:
    """The standard normal distribution."""

    def from_normal(self, normal: Array, groups: Array) -> Array:
        """The z at the same probability as a standard normal score."""
        return normal

    def to_normal(self, z: Array, groups: Array) -> Array:
        """The standard normal score at the same probability as z."""
        return z

    def crps(self, z: Array, groups: Array) -> Array:
        return scores.crps(z, 1.0)

    def half_mean_difference(self, groups: Array) -> Array | float:
        """½ E|Z − Z′| for two independent draws."""
        return 1 / scores.ROOT_PI


@dataclass(frozen=True, eq=False)
class Empirical:
    """z as an increasing, piecewise linear function of a normal score: one row per group."""

    table: Array

    @classmethod
    def stacked(cls, rows: list[Array | None]) -> Self:
        """Join groups' rows on the finest of their knots. One without a row gets a Gaussian."""
        fine = knots(max(row.size for row in rows if row is not None))
        return cls(
            np.array([fine if r is None else np.interp(fine, knots(r.size), r) for r in rows])
        )

    def from_normal(self, normal: Array, groups: Array) -> Array:
        inside = np.nan_to_num(normal).clip(self._knots[0], self._knots[-2])
        piece = ((inside - self._knots[0]) // self._step).astype(int)
        rise = self._slopes[groups, piece] * (normal - self._knots[piece])
        return np.asarray(self.table[groups, piece] + rise)

    def to_normal(self, z: Array, groups: Array) -> Array:
        return self._locate(z, groups)[0]

    def crps(self, z: Array, groups: Array) -> Array:
        """E|Z − z| − ½ E|Z − Z′|, from partial means that are exact on each piece."""
        normal, piece = self._locate(z, groups)
        below = self._partial_means[groups, piece] + self._mean_over(groups, piece, normal)
        constant = self._partial_means[:, -1] - self._half_mean_difference
        return np.asarray(z * (2 * scipy.special.ndtr(normal) - 1) - 2 * below + constant[groups])

    def half_mean_difference(self, groups: Array) -> Array | float:
        return np.asarray(self._half_mean_difference[groups])

    def _locate(self, z: Array, groups: Array) -> tuple[Array, Array]:
        """Each value's normal score, and the piece of its own row of the table that holds it."""
        piece = bins_of(z, self.table[:, 1:-1], groups)
        beyond = (z - self.table[groups, piece]) / self._slopes[groups, piece]
        return self._knots[piece] + beyond, piece

    def _mean_over(self, groups: Array, piece: Array, end: Array) -> Array:
        """∫ z φ(u) du from the start of a piece to a normal score."""
        start, slope = self._knots[piece], self._slopes[groups, piece]
        mass = scipy.special.ndtr(end) - scipy.special.ndtr(start)
        density = np.exp(-(start**2) / 2) - np.exp(-(np.clip(end, -40, 40) ** 2) / 2)
        level = self.table[groups, piece] - slope * start
        return np.asarray(level * mass + slope * density * scores.RS_CONSTANT)

    @cached_property
    def _knots(self) -> Array:
        return knots(self.table.shape[1])

    @property
    def _step(self) -> float:
        return float(self._knots[1] - self._knots[0])

    @cached_property
    def _slopes(self) -> Array:
        return np.diff(self.table, axis=1) / self._step

    @cached_property
    def _partial_means(self) -> Array:
        groups = np.arange(len(self.table))[:, None]
        pieces = self._mean_over(groups, np.arange(self._knots.size - 1), self._knots[1:])
        return np.pad(pieces.cumsum(axis=1), ((0, 0), (1, 0)))

    @cached_property
    def _half_mean_difference(self) -> Array:
        """∫ F(1 − F) dz, by Simpson's rule on each piece."""
        f = scipy.special.ndtr(self._knots[:-1] + np.array([[0], [0.5], [1]]) * self._step)
        return np.asarray(self._slopes @ (np.array([1, 4, 1]) @ (f * (1 - f))) * (self._step / 6))


Shape = Gaussian | Empirical


def _tail(excesses: Array, weights: Array, shares: Array) -> Array:
    """Generalised Pareto excesses beyond which the given shares of a tail lie.

    The index comes from moments, drawn towards a mild value when the tail has few points and
    never below the exponential's, since a sample rarely holds the worst case.
    """
    mean = max(float(np.average(excesses, weights=weights)), 1e-9)
    variance = max(float(np.average((excesses - mean) ** 2, weights=weights)), 1e-18)
    estimate = max((1 - mean**2 / variance) / 2, -0.3)
    index = max((excesses.size * estimate + 20 * 0.05) / (excesses.size + 20), 1e-6)
    return np.asarray(mean * (1 - index) * np.expm1(-index * np.log(shares)) / index)


def _smooth_tail_rows(ordered: Array, count: int) -> int:
    """Fewer rows, if a far cluster among them would be smeared over the probability of all."""
    while count > 5:
        excesses = ordered[count] - ordered[:count]
        if excesses.mean() <= 4 * np.median(excesses):  # it is 1.44 times for an exponential tail
            break
        count = max(5, 2 * count // 3)
    return count


def tabulate(z: Array, weights: Array) -> Array:
    """One row of an `Empirical` table: the sample's quantiles, with fitted tails."""
    normal = knots(TABLE_SIZES[z.size >= _FINE_FROM_ROWS])
    sizes = np.abs(z)
    z = winsorised(z, sizes[sizes < limits_of(z, weights).wild].max())
    order = z.argsort()
    z, weights = z[order], weights[order] / weights.sum()
    levels, wanted = weights.cumsum() - weights / 2, scipy.special.ndtr(normal)
    row: Array = np.interp(wanted, levels, z)
    most = min(max(5, round(math.sqrt(z.size))), z.size // 4, _TAIL_ROWS)
    for side in 1, -1:  # the lower tail, then the upper one seen in a mirror
        values, shares, mirrored = side * z[::side], weights[::side], row[::side]
        count = _smooth_tail_rows(values, most)
        mass = shares[:count].sum() + shares[count] / 2
        beyond = wanted < mass
        excess = _tail(values[count] - values[:count], shares[:count], wanted[beyond] / mass)
        mirrored[beyond] = side * (values[count] - excess)
    # A slight slope keeps the table invertible where many errors are equal.
    return np.asarray(np.maximum.accumulate(row) + 1e-7 * normal)
