"""The distribution of standardised errors z: Gaussian, or a table learned from data.

Each method takes the values and, broadcastable against them, the `Corners` that says whose
shape each value has.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple, Self

import numpy as np
import scipy

from xar_uq._base.arrays import Array, bins_of, bisect
from xar_uq._maths import scores
from xar_uq._maths.distributions.bounds import squared_cdf_integral
from xar_uq._maths.extremes import limits_of, winsorised

Corners = list[tuple[Array, Array | float]]  # rows of a table, each with its weight
AXES = "freshness", "skew", "tails"  # the fields of `Parameters` along which a shape may vary
TABLE_SIZES = 97, 385  # knots an eighth, or a thirty-second, of a normal score apart
_FINE_FROM_ROWS = 20_000  # with fewer, the finer table would only follow noise
_TAIL_ROWS = 40  # at most so many rows on each side give way to a fitted tail


def knots(size: int) -> Array:
    """The standard normal scores at which z is tabulated."""
    return np.linspace(-6, 6, size)


def on_finest_knots(grids: Sequence[Array]) -> Array:
    """Stack arrays of quantile functions, broadcast against each other."""
    fine = knots(max(grid.shape[-1] for grid in grids))

    def refined(row: Array) -> Array:
        return np.interp(fine, knots(row.size), row)

    grids = [g if g.shape[-1] == fine.size else np.apply_along_axis(refined, -1, g) for g in grids]
    shape = np.broadcast_shapes(*{grid.shape for grid in grids})
    return np.array([np.broadcast_to(grid, shape) for grid in grids])


def along_axis(blend: Corners, place: Array, count: int) -> Corners:
    """The blend in a table that has one more axis, given a position among its ``count`` nodes."""
    below = np.clip(place, 0, count - 2).astype(int)
    sides = (below, 1 - place + below), (below + 1, place - below)
    return [
        (rows * count + node, weight * share) for rows, weight in blend for node, share in sides
    ]


def _mixed(table: Array, blend: Corners, *column: Array) -> Array:
    def of(rows: Array) -> Array:  # one index is several times quicker than two
        return table.take(rows * table.shape[1] + column[0] if column else rows)

    if len(blend) == 1:
        return np.asarray(of(blend[0][0]))
    return np.asarray(sum(weight * of(rows) for rows, weight in blend))


def normal_density(normal: Array) -> Array:
    return np.asarray(np.exp(-(np.clip(normal, -40, 40) ** 2) / 2) / math.sqrt(2 * math.pi))


class _Place(NamedTuple):
    normal: Array  # a value's normal score
    piece: Array  # of the table that holds it


class Gaussian:
    """The standard normal distribution."""

    def corners(self, groups: Array, positions: Sequence[Array | float]) -> Corners:
        return []

    def from_normal(self, normal: Array, blend: Corners) -> Array:
        """The z at the same probability as a standard normal score."""
        return normal

    def to_normal(self, z: Array, blend: Corners) -> Array:
        """The standard normal score at the same probability as z."""
        return z

    def pdf(self, z: Array, blend: Corners) -> Array:
        return normal_density(z)

    def crps(self, z: Array, blend: Corners) -> Array:
        return scores.crps(z, 1.0)

    def half_mean_difference(self, blend: Corners) -> Array | float:
        """½ E|Z − Z′| for two independent draws."""
        return 1 / scores.ROOT_PI

    def squared_cdf_integral(self, z: Array, blend: Corners) -> Array:
        """∫ F² from −∞ to z."""
        return squared_cdf_integral(z)


@dataclass(frozen=True, eq=False)
class Empirical:
    """z as an increasing, piecewise linear function of a normal score.

    Each group has a grid of such quantile functions along `AXES`, and a point's is interpolated
    between them. That keeps it increasing, and every integral below is linear in it.
    """

    table: Array  # a row per group and node of the grid
    nodes: tuple[int, ...]  # along each axis

    @classmethod
    def stacked(cls, grids: Sequence[Array | None]) -> Self:
        """Join groups' grids. A group without one gets a Gaussian."""
        table = on_finest_knots([knots(TABLE_SIZES[0]) if g is None else g for g in grids])
        nodes = (1,) * (len(AXES) + 2 - table.ndim) + table.shape[1:-1]
        return cls(table.reshape(-1, table.shape[-1]), nodes)

    def corners(self, groups: Array, positions: Sequence[Array | float]) -> Corners:
        """The rows around each point, given its position from 0 to 1 along each axis."""
        corners: Corners = [(groups, 1.0)]
        for count, position in zip(self.nodes, positions, strict=True):
            if count > 1:
                corners = along_axis(corners, np.nan_to_num(position) * (count - 1), count)
        return corners

    def from_normal(self, normal: Array, blend: Corners) -> Array:
        inside = np.nan_to_num(normal).clip(self._knots[0], self._knots[-2])
        piece = ((inside - self._knots[0]) / self._step).astype(int)
        rise = _mixed(self._slopes, blend, piece) * (normal - self._knots[piece])
        return np.asarray(_mixed(self.table, blend, piece) + rise)

    def to_normal(self, z: Array, blend: Corners) -> Array:
        return self._locate(z, blend).normal

    def pdf(self, z: Array, blend: Corners) -> Array:
        normal, piece = self._locate(z, blend)
        return np.asarray(normal_density(normal) / _mixed(self._slopes, blend, piece))

    def crps(self, z: Array, blend: Corners) -> Array:
        """E|Z − z| − ½ E|Z − Z′|, from partial means that are exact on each piece."""
        normal, piece = self._locate(z, blend)
        below = _mixed(self._partial_means, blend, piece) + self._mean_over(blend, piece, normal)
        constant = _mixed(self._partial_means[:, -1] - self._half_mean_difference, blend)
        return np.asarray(z * (2 * scipy.special.ndtr(normal) - 1) - 2 * below + constant)

    def half_mean_difference(self, blend: Corners) -> Array | float:
        return _mixed(self._half_mean_difference, blend)

    def squared_cdf_integral(self, z: Array, blend: Corners) -> Array:
        normal, piece = self._locate(z, blend)
        since = squared_cdf_integral(normal) - squared_cdf_integral(self._knots)[piece]
        slope = _mixed(self._slopes, blend, piece)
        return np.asarray(_mixed(self._squared_cdf_integrals, blend, piece) + slope * since)

    def _locate(self, z: Array, blend: Corners) -> _Place:
        if len(blend) == 1:
            ((rows, _),) = blend
            piece = bins_of(z, self.table[:, 1:-1], rows)
        else:
            piece = bisect(z, lambda k: _mixed(self.table, blend, k + 1), self._knots.size - 2)
        beyond = (z - _mixed(self.table, blend, piece)) / _mixed(self._slopes, blend, piece)
        return _Place(self._knots[piece] + beyond, piece)

    def _mean_over(self, blend: Corners, piece: Array, end: Array) -> Array:
        """∫ z φ(u) du from the start of a piece to a normal score."""
        start, slope = self._knots[piece], _mixed(self._slopes, blend, piece)
        mass = scipy.special.ndtr(end) - scipy.special.ndtr(self._knots)[piece]
        density = normal_density(self._knots)[piece] - normal_density(end)
        level = _mixed(self.table, blend, piece) - slope * start
        return np.asarray(level * mass + slope * density)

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
        each: Corners = [(np.arange(len(self.table))[:, None], 1.0)]
        pieces = self._mean_over(each, np.arange(self._knots.size - 1), self._knots[1:])
        return np.pad(pieces.cumsum(axis=1), ((0, 0), (1, 0)))

    @cached_property
    def _squared_cdf_integrals(self) -> Array:
        """Up to the start of each piece. The first piece reaches down to −∞."""
        at_knots = squared_cdf_integral(self._knots)
        pieces = np.pad(self._slopes * np.diff(at_knots), ((0, 0), (1, 0)))
        return np.asarray(pieces.cumsum(axis=1) + self._slopes[:, :1] * at_knots[0])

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
