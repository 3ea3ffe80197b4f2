"""Validation folds made of contiguous time blocks, and statistics that respect them."""

import functools
from typing import NamedTuple

import numpy as np

from xar_uq._base.arrays import Array

FOLDS = 6  # each network sees five sixths of the rows
BLOCKS = 24  # long enough to be nearly independent, and enough for a standard error
_DRAWS = 400  # settle a share to about 0.02
_SHORTFALL = 0.6


def can_be_blocked(counts: Array) -> bool:
    """Whether runs of rows with these counts are many and even enough to validate on."""
    return bool(counts.size >= 3 and counts.max() <= 0.6 * counts.sum())


def time_blocks(times: Array) -> Array | None:
    """Number sorted rows by contiguous block, never splitting one time; None if too few."""
    count = times.size
    if count >= BLOCKS and (times[1:] > times[:-1]).all():
        return np.arange(count) * BLOCKS // count
    blocks = times.searchsorted(times) * BLOCKS // count
    blocks = np.concatenate([[0], (blocks[1:] != blocks[:-1]).cumsum()])
    return blocks if can_be_blocked(np.bincount(blocks)) else None


def random_blocks(count: int, seed: int) -> Array:
    """The last resort, which takes rows as independent."""
    return np.random.default_rng(seed).permutation(count) % BLOCKS


@functools.lru_cache(maxsize=64)
def _deal(blocks: int) -> Array:
    rng = np.random.default_rng(0)
    rounds = [rng.permutation(min(FOLDS, blocks - first)) for first in range(0, blocks, FOLDS)]
    return np.concatenate(rounds)


def folds_of(blocks: Array) -> Array:
    """Deal blocks to folds in shuffled rounds: each spans the record, and none a season.

    The deal is always the same, so that no seed sways what the held-out rows decide.
    """
    return _deal(int(blocks.max()) + 1)[blocks]


class Estimate(NamedTuple):
    mean: float
    error: float


def mean_and_error(values: Array, blocks: Array, weights: Array) -> Estimate:
    """A weighted mean and its standard error, taking only blocks as independent."""
    mean = float(values @ weights)
    sums = np.bincount(blocks, (values - mean) * weights)
    count = np.count_nonzero(np.bincount(blocks))
    return Estimate(mean, float(np.sqrt(sums @ sums * count / max(count - 1, 1))))


def slope_and_error(
    x: Array, y: Array, blocks: Array, weights: Array, *, least_power: float
) -> Estimate:
    """The same for the slope of a line through zero. ``least_power`` is a floor on the mean x²."""
    power = max(float(x**2 @ weights), least_power)
    slope = float((x * y) @ weights) / power
    return Estimate(slope, mean_and_error(x * (y - slope * x), blocks, weights).error / power)


def james_stein(estimate: float, error: float) -> float:
    """The James–Stein factor: nothing of an estimate within its error, nearly all of a sure one."""
    return max(0.0, 1 - (error / estimate) ** 2) if estimate else 0.0


def bootstrap_shares(costs: Array) -> Array:
    """How often each candidate has the least cost, in a Bayesian bootstrap of the blocks.

    Parameters
    ----------
    costs : (candidate, block)
    """
    block_weights = np.random.default_rng(0).exponential(size=(costs.shape[1], _DRAWS))
    return np.bincount((costs @ block_weights).argmin(axis=0), minlength=len(costs)) / _DRAWS


def independent_episodes(values: Array, times: Array, blocks: Array, weights: Array) -> float:
    """How many independent times the rows are worth: the effective sample size, by batch means.

    All the rows of one time count as one, however many places and leads there are.
    """
    moments = np.append(0, (times[1:] != times[:-1]).cumsum())
    totals, count = np.bincount(moments, weights), int(moments[-1]) + 1
    mean, error = mean_and_error(values, blocks, weights)
    means = np.bincount(moments, weights * values) / totals
    estimate = float((means - mean) ** 2 @ totals) / (error**2 + 1e-300)
    # So few blocks give a variance to a third, and a smaller shortfall may be chance.
    return float(count if estimate > _SHORTFALL * count else max(estimate, 1.0))


def series_means(values: Array, series: Array) -> Array:
    """(row,): the mean of each row's series, drawn toward zero as if by five more rows."""
    codes = np.unique(series, return_inverse=True)[1]
    return np.asarray((np.bincount(codes, values) / (np.bincount(codes) + 5))[codes])
