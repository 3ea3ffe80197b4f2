"""The *shape* of a forecast: the distribution of z = (error − centre) / σ, Gaussian or learned.

A learned shape is a table of quantiles. It gives z as an increasing, piecewise linear function Q of
the normal score u = Φ⁻¹(p), at evenly spaced *knots* from u = −6 to 6. The table holds a sample's
quantiles, with generalised Pareto tails (Pickands, 1975) fitted by the method of moments (Hosking
and Wallis, 1987).

Each group of rows that has its own model also has its own table, or a grid of tables whose *nodes*
lie along `AXES`. A point's quantile function is then a weighted mean of those at the *corners* of
its cell in the grid, which is quantile averaging:

    F⁻¹(p) = Σⱼ wⱼ Qⱼ(Φ⁻¹(p))

The methods of a shape take an array of any shape (...), and `Corners` that broadcast against it.
Nothing here has units.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple, Self

import numpy as np
import scipy

from xar_uq._base.arrays import Array, bisect, count_edges_reached
from xar_uq._maths import scores
from xar_uq._maths.distributions.bounds import squared_cdf_integral
from xar_uq._maths.extremes import winsorised, winsorising_limits

# For each corner: every point's row in the table, and that row's weight. The weights sum to one.
Corners = list[tuple[Array, Array | float]]

AXES = "freshness", "skew", "tails"  # the fields of `Parameters` along which a shape may vary
TABLE_SIZES = 97, 385  # knots an eighth, or a thirty-second, of a normal score apart
_FINE_FROM_ROWS = 20_000  # with fewer, the finer table would only follow noise
# The outermost √N of N rows on each side give way to a fitted tail, within these limits.
_FEWEST_TAIL_ROWS = 5
_MOST_TAIL_ROWS = 40
# The tail's shape parameter ξ is shrunk toward a mildly heavy one, which counts as so many rows.
_PRIOR_TAIL_INDEX = 0.05
_PRIOR_TAIL_ROWS = 20


def knots(size: int) -> Array:
    """Return the (size,) standard normal scores at which z is tabulated."""
    return np.linspace(-6, 6, size)


def on_finest_knots(grids: Sequence[Array]) -> Array:
    """Stack (..., knot) arrays of quantile functions along a new first axis.

    Coarser tables are interpolated to the finest knots, and all are broadcast to one shape.
    """
    finest = knots(max(grid.shape[-1] for grid in grids))

    def refine(quantiles: Array) -> Array:
        return np.interp(finest, knots(quantiles.size), quantiles)

    refined = [
        grid if grid.shape[-1] == finest.size else np.apply_along_axis(refine, -1, grid)
        for grid in grids
    ]
    shape = np.broadcast_shapes(*{grid.shape for grid in refined})
    return np.array([np.broadcast_to(grid, shape) for grid in refined])


def split_corners(corners: Corners, position: Array, count: int) -> Corners:
    """Split each corner in two, to interpolate linearly along one more axis of a grid.

    Parameters
    ----------
    corners
        The rows and weights in a table that lacks the axis. The new axis varies fastest.
    position : (...)
        Where each point lies along the axis, from 0 to ``count`` − 1.
    count
        The number of nodes along the axis.
    """
    below = np.clip(position, 0, count - 2).astype(int)
    lower_node = below, 1 - position + below
    upper_node = below + 1, position - below
    return [
        (rows * count + node, weight * share)
        for rows, weight in corners
        for node, share in (lower_node, upper_node)
    ]


def _average_corners(table: Array, corners: Corners, column: Array | None = None) -> Array:
    """Look up each point's entry at all its corners, and return their weighted mean.

    ``table`` is (row, column), and ``column`` holds each point's column. Without ``column`` the
    table is (row,).
    """

    def entries_at(rows: Array) -> Array:
        # One flat index is several times quicker than two.
        return table.take(rows if column is None else rows * table.shape[1] + column)

    if len(corners) == 1:
        ((rows, _),) = corners
        return np.asarray(entries_at(rows))
    return np.asarray(sum(weight * entries_at(rows) for rows, weight in corners))


def normal_density(normal: Array) -> Array:
    """Return the standard normal density φ, without overflow for huge scores."""
    return np.asarray(np.exp(-(np.clip(normal, -40, 40) ** 2) / 2) / math.sqrt(2 * math.pi))


class _Location(NamedTuple):
    """Where values of z lie in their quantile functions."""

    normal: Array  # each value's normal score
    segment: Array  # the index of the knot at which its linear segment starts


class Gaussian:
    """The standard normal shape. It has the methods of `Empirical`, and ignores the corners."""

    def corners(self, groups: Array, positions: Sequence[Array | float]) -> Corners:
        """Return no corners, since all points have the same shape."""
        return []

    def from_normal(self, normal: Array, corners: Corners) -> Array:
        """Return the z at the same probability as a standard normal score."""
        return normal

    def to_normal(self, z: Array, corners: Corners) -> Array:
        """Return the standard normal score at the same probability as z."""
        return z

    def pdf(self, z: Array, corners: Corners) -> Array:
        """Return the density at z."""
        return normal_density(z)

    def crps(self, z: Array, corners: Corners) -> Array:
        """Return the CRPS of an observed z."""
        return scores.crps(z, 1.0)

    def half_mean_difference(self, corners: Corners) -> Array | float:
        """Return ½ E|Z − Z′| for two independent draws."""
        return 1 / scores.ROOT_PI

    def squared_cdf_integral(self, z: Array, corners: Corners) -> Array:
        """Integrate the squared CDF from −∞ to z."""
        return squared_cdf_integral(z)


@dataclass(frozen=True, eq=False)
class Empirical:
    """A learned shape, in which z is an increasing, piecewise linear function of a normal score.

    A weighted mean of such functions is increasing too, and every integral below is linear in the
    function. So each is tabulated once for every row, and then averaged over a point's corners.
    The first and last segments continue beyond the knots.

    Attributes
    ----------
    table : (row, knot)
        The quantiles of z. There is a row for each group and node of the grid, in C order.
    nodes
        The number of nodes along each axis of the grid.
    """

    table: Array
    nodes: tuple[int, ...]

    @classmethod
    def stacked(cls, grids: Sequence[Array | None]) -> Self:
        """Join each group's (..., knot) grid of quantiles. A group with None gets a Gaussian."""
        gaussian = knots(TABLE_SIZES[0])
        table = on_finest_knots([gaussian if grid is None else grid for grid in grids])
        nodes = table.shape[1:-1]
        absent_axes = len(AXES) - len(nodes)  # leading axes along which no group's shape varies
        return cls(table.reshape(-1, table.shape[-1]), (1,) * absent_axes + nodes)

    def corners(self, groups: Array, positions: Sequence[Array | float]) -> Corners:
        """Find the rows of the table around each point, and their multilinear weights.

        Parameters
        ----------
        groups : (...)
            The index of each point's group.
        positions : sequence of (...)
            For each axis of the grid, each point's position from 0 to 1.
        """
        corners: Corners = [(groups, 1.0)]
        for count, position in zip(self.nodes, positions, strict=True):
            if count > 1:
                corners = split_corners(corners, np.nan_to_num(position) * (count - 1), count)
        return corners

    def from_normal(self, normal: Array, corners: Corners) -> Array:
        """Return the z at the same probability as a standard normal score."""
        within_knots = np.nan_to_num(normal).clip(self._knots[0], self._knots[-2])
        segment = ((within_knots - self._knots[0]) / self._knot_spacing).astype(int)
        rise = _average_corners(self._slopes, corners, segment) * (normal - self._knots[segment])
        return np.asarray(_average_corners(self.table, corners, segment) + rise)

    def to_normal(self, z: Array, corners: Corners) -> Array:
        """Return the standard normal score at the same probability as z."""
        return self._locate(z, corners).normal

    def pdf(self, z: Array, corners: Corners) -> Array:
        """Return the density at z."""
        normal, segment = self._locate(z, corners)
        slope = _average_corners(self._slopes, corners, segment)
        return np.asarray(normal_density(normal) / slope)

    def crps(self, z: Array, corners: Corners) -> Array:
        """Return the CRPS of an observed z, E|Z − z| − ½ E|Z − Z′|.

        Here E|Z − z| = z (2 F(z) − 1) − 2 E[Z; Z ≤ z] + E[Z], and the partial mean E[Z; Z ≤ z] is
        exact on each segment.
        """
        normal, segment = self._locate(z, corners)
        partial_mean = _average_corners(self._partial_means, corners, segment)
        partial_mean = partial_mean + self._partial_mean_within(corners, segment, normal)
        means = self._partial_means[:, -1]
        constant = _average_corners(means - self._half_mean_differences, corners)
        return np.asarray(z * (2 * scipy.special.ndtr(normal) - 1) - 2 * partial_mean + constant)

    def half_mean_difference(self, corners: Corners) -> Array | float:
        """Return ½ E|Z − Z′| for two independent draws."""
        return _average_corners(self._half_mean_differences, corners)

    def squared_cdf_integral(self, z: Array, corners: Corners) -> Array:
        """Integrate the squared CDF from −∞ to z."""
        normal, segment = self._locate(z, corners)
        gaussian_part = squared_cdf_integral(normal) - squared_cdf_integral(self._knots)[segment]
        slope = _average_corners(self._slopes, corners, segment)
        up_to_segment = _average_corners(self._squared_cdf_integrals, corners, segment)
        return np.asarray(up_to_segment + slope * gaussian_part)

    def _locate(self, z: Array, corners: Corners) -> _Location:
        """Invert each point's quantile function at z."""
        if len(corners) == 1:
            ((rows, _),) = corners
            segment = count_edges_reached(z, self.table[:, 1:-1], rows)
        else:

            def inner_quantile(index: Array) -> Array:
                return _average_corners(self.table, corners, index + 1)

            segment = bisect(z, inner_quantile, self._knots.size - 2)
        rise = z - _average_corners(self.table, corners, segment)
        past_knot = rise / _average_corners(self._slopes, corners, segment)
        return _Location(self._knots[segment] + past_knot, segment)

    def _partial_mean_within(self, corners: Corners, segment: Array, end: Array) -> Array:
        """Integrate z(u) φ(u) from the start of each point's segment to its score ``end``."""
        slope = _average_corners(self._slopes, corners, segment)
        intercept = _average_corners(self.table, corners, segment) - slope * self._knots[segment]
        probability = scipy.special.ndtr(end) - scipy.special.ndtr(self._knots)[segment]
        first_moment = normal_density(self._knots)[segment] - normal_density(end)  # ∫ u φ(u) du
        return np.asarray(intercept * probability + slope * first_moment)

    @cached_property
    def _knots(self) -> Array:
        return knots(self.table.shape[1])

    @property
    def _knot_spacing(self) -> float:
        return float(self._knots[1] - self._knots[0])

    @cached_property
    def _slopes(self) -> Array:
        """(row, segment): dz/du."""
        return np.diff(self.table, axis=1) / self._knot_spacing

    @cached_property
    def _partial_means(self) -> Array:
        """(row, knot): the integral of z(u) φ(u) from the first knot to each knot."""
        every_row: Corners = [(np.arange(len(self.table))[:, None], 1.0)]
        segments = np.arange(self._knots.size - 1)
        by_segment = self._partial_mean_within(every_row, segments, self._knots[1:])
        return np.pad(by_segment.cumsum(axis=1), ((0, 0), (1, 0)))

    @cached_property
    def _squared_cdf_integrals(self) -> Array:
        """(row, knot): the integral of the squared CDF over z, from −∞ to each knot."""
        gaussian = squared_cdf_integral(self._knots)
        by_segment = np.pad(self._slopes * np.diff(gaussian), ((0, 0), (1, 0)))
        below_first_knot = self._slopes[:, :1] * gaussian[0]
        return np.asarray(by_segment.cumsum(axis=1) + below_first_knot)

    @cached_property
    def _half_mean_differences(self) -> Array:
        """(row,): ½ E|Z − Z′| = ∫ F (1 − F) dz, by Simpson's rule on each segment."""
        start_middle_end = np.array([[0], [0.5], [1]]) * self._knot_spacing
        cdf = scipy.special.ndtr(self._knots[:-1] + start_middle_end)
        simpson_sums = np.array([1, 4, 1]) @ (cdf * (1 - cdf))
        return np.asarray(self._slopes @ simpson_sums * (self._knot_spacing / 6))


Shape = Gaussian | Empirical


def _pareto_quantiles(excesses: Array, weights: Array, shares: Array) -> Array:
    """Fit a generalised Pareto distribution to a tail, and return some of its quantiles.

    The shape parameter ξ, or tail index, comes from the moments. It is shrunk toward a mild value
    when the tail has few points. It is never below the exponential's, since a sample rarely holds
    the worst case.

    Parameters
    ----------
    excesses, weights : (row,)
        How far each of the tail's values lies beyond its threshold, and their sample weights.
    shares : (quantile,)
        The share of the tail's probability that lies beyond each excess that is returned.
    """
    mean = max(float(np.average(excesses, weights=weights)), 1e-9)
    variance = max(float(np.average((excesses - mean) ** 2, weights=weights)), 1e-18)
    sample_index = max((1 - mean**2 / variance) / 2, -0.3)
    weighted_sum = excesses.size * sample_index + _PRIOR_TAIL_ROWS * _PRIOR_TAIL_INDEX
    tail_index = max(weighted_sum / (excesses.size + _PRIOR_TAIL_ROWS), 1e-6)
    scale = mean * (1 - tail_index)
    return np.asarray(scale * np.expm1(-tail_index * np.log(shares)) / tail_index)


def _tail_row_count(ordered: Array, count: int) -> int:
    """Choose how many of the lowest sorted (row,) values give way to a fitted tail.

    That is ``count``, or fewer if they hold a far cluster, which the fit would smear over the
    probability of them all.
    """
    while count > _FEWEST_TAIL_ROWS:
        excesses = ordered[count] - ordered[:count]
        if excesses.mean() <= 4 * np.median(excesses):  # the ratio is 1.44 for an exponential tail
            break
        count = max(_FEWEST_TAIL_ROWS, 2 * count // 3)
    return count


def tabulate(z: Array, weights: Array) -> Array:
    """Estimate one row of an `Empirical` table: a sample's quantiles, with fitted tails.

    Parameters
    ----------
    z : (row,)
        Standardised residuals. Outliers are pulled in to the largest other size.
    weights : (row,)
        Sample weights, with any sum.

    Returns
    -------
    (knot,)
        Strictly increasing quantiles of z.
    """
    coarse_size, fine_size = TABLE_SIZES
    normal = knots(fine_size if z.size >= _FINE_FROM_ROWS else coarse_size)
    knot_levels = scipy.special.ndtr(normal)

    sizes = np.abs(z)
    outlier_limit = winsorising_limits(z, weights).outlier
    z = winsorised(z, sizes[sizes < outlier_limit].max())
    order = z.argsort()
    z = z[order]
    weights = weights[order] / weights.sum()
    sample_levels = weights.cumsum() - weights / 2
    quantiles: Array = np.interp(knot_levels, sample_levels, z)

    root_of_count = max(_FEWEST_TAIL_ROWS, round(math.sqrt(z.size)))
    most_tail_rows = min(root_of_count, z.size // 4, _MOST_TAIL_ROWS)
    for sign in 1, -1:  # the lower tail, and then the upper one mirrored into a lower one
        side_values = sign * z[::sign]
        side_weights = weights[::sign]
        side_quantiles = quantiles[::sign]  # a view, through which the table is written
        count = _tail_row_count(side_values, most_tail_rows)
        threshold = side_values[count]
        tail_probability = side_weights[:count].sum() + side_weights[count] / 2
        is_in_tail = knot_levels < tail_probability
        excesses = _pareto_quantiles(
            threshold - side_values[:count],
            side_weights[:count],
            knot_levels[is_in_tail] / tail_probability,
        )
        side_quantiles[is_in_tail] = sign * (threshold - excesses)
    # A slight slope keeps the table invertible where many errors are equal.
    return np.asarray(np.maximum.accumulate(quantiles) + 1e-7 * normal)
