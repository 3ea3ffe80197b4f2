"""Fit a correlation in time to the variogram of some series' normal scores."""

import math
from typing import NamedTuple

import numpy as np
import scipy

from xar_uq._base.arrays import Array, select_rows
from xar_uq._dependence.process import TimeKernel
from xar_uq._dependence.scores import NormalScores, undiluted
from xar_uq._maths.in_time.time_step import step_of, turns_of

_EVEN_STEPS = 60  # lags that are all tried: two daily cycles of hours, or two solar ones of days
_PAIRS_PER_OFFSET = 150_000  # bounds the time
_MOST_TERMS, _WORTHWHILE, _CLOSE = 4, 0.8, 0.015  # a term must cut the misfit to 0.8 of itself


class Variogram(NamedTuple):
    lags: Array
    values: Array  # one less the correlation
    weights: Array
    step: float
    span: float
    noise: float  # of a value, by the number of distinct times


def usual_step(scores: NormalScores) -> float:
    """The usual time between the rows of a series, which are sorted by series and then by time."""
    gaps = np.diff(scores.time)[np.diff(scores.series) == 0]
    return step_of(gaps[gaps > 0]) if (gaps > 0).any() else 1.0


def moments_of(times: Array, step: float) -> Array:
    """Number the steps of time that some row falls on."""
    phase = np.angle(turns_of(times, step).sum()) / (2 * np.pi)
    return np.asarray(np.unique(np.round(times / step - phase), return_inverse=True)[1])


def fitted_kernel(found: Variogram, day: float | None) -> TimeKernel:
    """``day`` is a day's length on the clock, if it has days."""
    if not found.lags.size:
        return TimeKernel(np.zeros(1), np.array([found.step]), np.zeros(1))
    terms = _candidates(found, day)
    # Relative errors, since it is the small differences that make a trajectory smooth or rough.
    # They are relative to the greatest value so far, or a chance dip at a long lag would decide.
    sizes = np.maximum.accumulate(found.values) + 0.01
    scale = np.sqrt(found.weights / found.weights.sum()) / sizes
    columns = np.vstack([1 - terms.terms(found.lags), np.ones(scale.size)]) * scale
    columns = np.column_stack([columns, np.full(len(columns), 100.0)]).T  # the weights sum to one
    target = np.append(found.values * scale, 100.0)

    def solved(chosen: list[int]) -> tuple[Array, float]:
        return scipy.optimize.nnls(columns[:, [*chosen, -1]], target, maxiter=500)

    def with_best(chosen: list[int]) -> list[int]:
        options = ([*chosen, new] for new in range(terms.constants.size) if new not in chosen)
        return min(options, key=lambda option: solved(option)[1])

    chosen = with_best([])
    while len(chosen) < _MOST_TERMS and solved(chosen)[1] > _CLOSE:
        more = with_best(chosen)
        for _ in range(2 * len(more)):  # each in turn gives way to the best beside the others
            more = with_best(more[1:])
        if solved(more)[1] > _WORTHWHILE * solved(chosen)[1]:
            break
        chosen = more
    weights = solved(chosen)[0]
    return TimeKernel(
        weights[:-1] / weights.sum(), terms.constants[chosen], terms.frequencies[chosen]
    )


def _candidates(found: Variogram, day: float | None) -> TimeKernel:
    """Plain decays; ones that start smoothly; ones that alternate; and a daily cycle."""
    step = found.step
    decays = step * 1.6 ** np.arange(-3, math.log(4 * found.span / step, 1.6))
    smooth = decays[4:14]
    daily = day * np.array([2.0, 6.0, 30.0]) if day and step < day / 2 else np.empty(0)
    # Alternation narrows every sum, and noise often looks like it, so it needs evidence.
    first, second = np.interp([step, 2 * step], found.lags, found.values)
    alternating = decays[2:7] if first - second > 3 * found.noise else np.empty(0)
    constants = np.concatenate([decays, smooth, alternating, daily])
    turns = [0 * decays, 1.5 / smooth, 0 * alternating + math.pi / step]
    turns.append(0 * daily + 2 * math.pi / (day or 1))
    return TimeKernel(np.ones(constants.size), constants, np.concatenate(turns))


def variogram_of(scores: NormalScores) -> Variogram:
    """From pairs of rows of one series, in bins a step wide and then ever wider."""
    step, times = usual_step(scores), np.unique(scores.time)
    strays = times.size // 100
    span = max(float(times[-1 - strays] - times[strays]), step)
    longest = int(np.unique(scores.series, return_counts=True)[1].max())
    offsets = np.append(np.arange(1, _EVEN_STEPS), np.geomspace(_EVEN_STEPS, 1e6, 50).astype(int))
    edges = np.geomspace(_EVEN_STEPS, max(span / step, 2 * _EVEN_STEPS), 40)
    edges = step * np.concatenate(
        [[1e-9], 2.0 ** np.arange(-6, 0), np.arange(1.5, _EVEN_STEPS), edges]
    )
    sums, rng = np.zeros((7, edges.size + 1)), np.random.default_rng(0)
    some = np.sort(rng.choice(scores.time.size, min(scores.time.size, _PAIRS_PER_OFFSET), False))
    for offset in offsets[offsets < longest]:
        rows = some[some < scores.time.size - offset]
        rows = rows[scores.series[rows] == scores.series[rows + offset]]
        first, second = select_rows(scores, rows), select_rows(scores, rows + offset)
        lags, weights = second.time - first.time, np.sqrt(first.weight * second.weight)
        squares = (first.normal - second.normal) ** 2, first.normal**2 + second.normal**2
        shares = first.real * second.real, first.mixed * second.mixed
        bins = edges.searchsorted(lags)
        for total, values in zip(sums, (1 / weights, 1.0, lags, *squares, *shares), strict=True):
            total += np.bincount(bins, weights * values, total.size)
    counts, weights, lags, differences, sizes, real, mixed = sums[:, (sums[0] >= 5) & (sums[4] > 0)]
    lags = lags / weights
    near = lags <= max(span / 3, step)
    widths = np.gradient(np.log(lags + step / 2)) if lags.size > 1 else 1.0  # octaves count alike
    values = 1 - undiluted(1 - differences / sizes, real / weights, mixed / weights)
    importance = np.minimum(widths, 0.7) * counts / (counts + 0.1 * counts.max(initial=0))
    return Variogram(lags[near], values[near], importance[near], step, span, times.size**-0.5)
