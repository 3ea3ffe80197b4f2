"""Fit a correlation in time to the variogram of some series' normal scores.

This is part of the Gaussian copula from which scenarios are drawn. A series is a station, at one
lead if there are several, and a normal score is Φ⁻¹ of the forecast's CDF at the observation. The
correlation at the lag h is white noise plus up to four damped cosines::

    ρ(h) = Σ w exp(−h / τ) cos(ω h)

The terms are chosen from a fixed list by forward selection. Their weights w are fitted to the
sample variogram, 1 − ρ(h), by non-negative least squares in relative error, which is nearest to
the weighted least squares of Cressie (1985). Times and lags are in the units of the time variable.
"""

import math
from typing import NamedTuple

import numpy as np
import scipy

from xar_uq._base.arrays import Array, select_rows
from xar_uq._dependence.process import TimeKernel
from xar_uq._dependence.scores import NormalScores, disattenuated
from xar_uq._maths.in_time.time_step import estimate_time_step, grid_phases

# Every lag is used up to so many steps: two daily cycles of hours, or two solar rotations of days.
_DENSE_STEPS = 60
_PAIRS_PER_OFFSET = 150_000  # bounds the time
_FEWEST_PAIRS = 5  # in a bin of lags

_MOST_TERMS = 4
_LEAST_IMPROVEMENT = 0.8  # a further term must cut the misfit to this share of what it was
_CLOSE_ENOUGH = 0.015  # the relative misfit at which no further term is sought
_CONSTRAINT_WEIGHT = 100.0  # of the equation by which the terms' weights sum to one


class Variogram(NamedTuple):
    """A sample variogram in time, in bins of the lag.

    Attributes
    ----------
    lags : (bin,)
        The mean lag of each bin's pairs.
    values : (bin,)
        One less the correlation.
    weights : (bin,)
        How much each bin counts in a fit.
    step, span
        The usual time between a series' rows, and the length of the record.
    noise
        About the standard error of a value, by the number of distinct times.
    """

    lags: Array
    values: Array
    weights: Array
    step: float
    span: float
    noise: float


def usual_step(scores: NormalScores) -> float:
    """Return the usual time between a series' rows, which are sorted by series and then by time."""
    is_same_series = np.diff(scores.series) == 0
    intervals = np.diff(scores.time)[is_same_series]
    intervals = intervals[intervals > 0]
    return estimate_time_step(intervals) if intervals.size else 1.0


def step_indices(times: Array, step: float) -> Array:
    """Round (row,) times to a grid, and number from zero the steps that some row falls on."""
    phase = np.angle(grid_phases(times, step).sum()) / (2 * np.pi)
    _, indices = np.unique(np.round(times / step - phase), return_inverse=True)
    return np.asarray(indices)


def fitted_kernel(variogram: Variogram, day: float | None) -> TimeKernel:
    """Fit a correlation in time to a variogram. An empty variogram gives white noise.

    ``day`` is the length of a day in the units of the lags, or None if the times are not dates.
    """
    if not variogram.lags.size:
        return TimeKernel(np.zeros(1), np.array([variogram.step]), np.zeros(1))
    candidates = _candidate_terms(variogram, day)
    design, target = _least_squares_problem(variogram, candidates)

    def solve(terms: list[int]) -> tuple[Array, float]:
        """Return the weights of some candidates and then of white noise, and their misfit."""
        return scipy.optimize.nnls(design[:, [*terms, -1]], target, maxiter=500)

    def misfit(terms: list[int]) -> float:
        return solve(terms)[1]

    def with_best_addition(terms: list[int]) -> list[int]:
        options = (
            [*terms, new] for new in range(candidates.time_constants.size) if new not in terms
        )
        return min(options, key=misfit)

    chosen = with_best_addition([])
    while len(chosen) < _MOST_TERMS and misfit(chosen) > _CLOSE_ENOUGH:
        extended = with_best_addition(chosen)
        for _ in range(2 * len(extended)):  # each in turn gives way to the best beside the others
            extended = with_best_addition(extended[1:])
        if misfit(extended) > _LEAST_IMPROVEMENT * misfit(chosen):
            break
        chosen = extended
    weights, _ = solve(chosen)
    return TimeKernel(
        weights[:-1] / weights.sum(),
        candidates.time_constants[chosen],
        candidates.frequencies[chosen],
    )


def _least_squares_problem(variogram: Variogram, candidates: TimeKernel) -> tuple[Array, Array]:
    """Return a (bin + 1, candidate + 1) design and a (bin + 1,) target for the terms' weights.

    The last column is white noise, and the last equation makes the weights sum to one.
    """
    # Errors are relative, since it is the small differences that make a trajectory smooth or rough.
    # They are relative to the greatest value so far, or a chance dip at a long lag would decide.
    sizes = np.maximum.accumulate(variogram.values) + 0.01
    scales = np.sqrt(variogram.weights / variogram.weights.sum()) / sizes
    white_noise = np.ones(scales.size)
    by_term = np.vstack([1 - candidates.terms(variogram.lags), white_noise]) * scales
    design = np.column_stack([by_term, np.full(len(by_term), _CONSTRAINT_WEIGHT)]).T
    return design, np.append(variogram.values * scales, _CONSTRAINT_WEIGHT)


def _candidate_terms(variogram: Variogram, day: float | None) -> TimeKernel:
    """List plain decays, decays that start smoothly, terms that alternate, and daily cycles."""
    step = variogram.step
    # These arrays hold time constants. The first runs from a quarter of a step to four records.
    plain = step * 1.6 ** np.arange(-3, math.log(4 * variogram.span / step, 1.6))
    smooth = plain[4:14]
    daily = day * np.array([2.0, 6.0, 30.0]) if day and step < day / 2 else np.empty(0)
    # Alternation narrows every sum, and noise often looks like it, so it needs evidence.
    at_one_step, at_two_steps = np.interp([step, 2 * step], variogram.lags, variogram.values)
    alternates = at_one_step - at_two_steps > 3 * variogram.noise
    alternating = plain[2:7] if alternates else np.empty(0)

    time_constants = np.concatenate([plain, smooth, alternating, daily])
    frequencies = [
        np.zeros(plain.size),
        1.5 / smooth,
        np.full(alternating.size, math.pi / step),
        np.full(daily.size, 2 * math.pi / (day or 1)),
    ]
    return TimeKernel(np.ones(time_constants.size), time_constants, np.concatenate(frequencies))


class _BinSums(NamedTuple):
    """For each bin of lags, the number of pairs of scores a and b, and their weighted sums."""

    counts: Array
    weights: Array
    lags: Array
    squared_differences: Array  # (a − b)²
    squares: Array  # a² + b²
    signal: Array  # the product of the two scores' signals
    cross_term: Array  # the product of their cross terms


def variogram_of(scores: NormalScores) -> Variogram:
    """Estimate the variogram from pairs of rows of one series, at lags up to a third of the record.

    The scores are sorted by series and then by time.
    """
    step = usual_step(scores)
    times = np.unique(scores.time)
    trimmed = times.size // 100  # from each end, where any wrong times would lie
    span = max(float(times[-1 - trimmed] - times[trimmed]), step)

    sums = _sum_pairs(scores, _bin_edges(step, span))
    sums = select_rows(sums, (sums.counts >= _FEWEST_PAIRS) & (sums.squares > 0))
    lags = sums.lags / sums.weights
    attenuated = 1 - sums.squared_differences / sums.squares
    correlations = disattenuated(
        attenuated, sums.signal / sums.weights, sums.cross_term / sums.weights
    )
    # Each octave of lags counts alike, except that a bin with few pairs counts less.
    log_widths = np.gradient(np.log(lags + step / 2)) if lags.size > 1 else 1.0
    counts = sums.counts
    weights = np.minimum(log_widths, 0.7) * counts / (counts + 0.1 * counts.max(initial=0))
    is_kept = lags <= max(span / 3, step)
    values = 1 - correlations[is_kept]
    return Variogram(lags[is_kept], values, weights[is_kept], step, span, times.size**-0.5)


def _bin_edges(step: float, span: float) -> Array:
    """Return edges for lags: in octaves below one step, then a step wide, and then ever wider."""
    below_one_step = 2.0 ** np.arange(-6, 0)
    each_step = np.arange(1.5, _DENSE_STEPS)
    widening = np.geomspace(_DENSE_STEPS, max(span / step, 2 * _DENSE_STEPS), 40)
    return np.asarray(step * np.concatenate([[1e-9], below_one_step, each_step, widening]))


def _sum_pairs(scores: NormalScores, edges: Array) -> _BinSums:
    """Pair rows with later rows of their series, and sum the pairs between (edge,) lags."""
    row_count = scores.time.size
    _, series_lengths = np.unique(scores.series, return_counts=True)
    # An offset is the number of rows from the first of a pair to the second.
    sparse_offsets = np.geomspace(_DENSE_STEPS, 1e6, 50).astype(int)
    offsets = np.append(np.arange(1, _DENSE_STEPS), sparse_offsets)
    rng = np.random.default_rng(0)
    sampled = np.sort(rng.choice(row_count, min(row_count, _PAIRS_PER_OFFSET), replace=False))

    sums = _BinSums(*np.zeros((len(_BinSums._fields), edges.size + 1)))
    for offset in offsets[offsets < series_lengths.max()]:
        rows = sampled[sampled < row_count - offset]
        rows = rows[scores.series[rows] == scores.series[rows + offset]]
        first, second = select_rows(scores, rows), select_rows(scores, rows + offset)
        lags = second.time - first.time
        weights = np.sqrt(first.weight * second.weight)
        bins = edges.searchsorted(lags)
        summands = 1 / weights, 1.0, lags, *first.pair_terms(second)
        for total, summand in zip(sums, summands, strict=True):
            total += np.bincount(bins, weights * summand, total.size)
    return sums
