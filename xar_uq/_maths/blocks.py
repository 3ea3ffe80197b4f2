"""Blocks of time for cross-validation, and statistics that take only blocks as independent.

Forecast errors are correlated in time and between stations, so single rows overstate the evidence.
The rows are therefore cut into contiguous *blocks* of time, which are dealt to *folds* that are
held out in turn. Every stage of a fit validates and shrinks its estimates on these blocks.

Standard errors are cluster-robust, with a block as the cluster (Liang and Zeger, 1986). Candidates
are compared by a Bayesian bootstrap of the blocks (Rubin, 1981).
"""

import functools
from typing import NamedTuple

import numpy as np

from xar_uq._base.arrays import Array

FOLDS = 6  # a fit that leaves out one fold sees five sixths of the rows
BLOCKS = 24  # long enough to be nearly independent, and enough for a standard error
_FEWEST_BLOCKS = 3
_LARGEST_BLOCK_SHARE = 0.6  # of all the rows
_BOOTSTRAP_DRAWS = 400  # enough to settle a share to about 0.02
# So few blocks give a variance only to about a third. An effective sample size above this share
# of the number of times may therefore fall short of that number by chance.
_INDEPENDENT_FROM_SHARE = 0.6
_SERIES_PRIOR_ROWS = 5  # imagined zeros that shrink the mean of each series


def can_be_blocked(counts: Array) -> bool:
    """Whether blocks with these (block,) numbers of rows are many and even enough to validate."""
    if counts.size < _FEWEST_BLOCKS:
        return False
    return bool(counts.max() <= _LARGEST_BLOCK_SHARE * counts.sum())


def time_blocks(times: Array) -> Array | None:
    """Cut rows into contiguous blocks of about equal size, never splitting the rows of one time.

    Parameters
    ----------
    times : (row,)
        In increasing order, and in any units.

    Returns
    -------
    (row,) or None
        Each row's block, numbered from zero. None if the blocks would be too few or too uneven.
    """
    row_count = times.size
    if row_count >= BLOCKS and (times[1:] > times[:-1]).all():
        return np.arange(row_count) * BLOCKS // row_count
    first_row_of_time = times.searchsorted(times)
    blocks = first_row_of_time * BLOCKS // row_count
    # A time with many rows makes the numbers skip, so they are made consecutive.
    starts_a_block = blocks[1:] != blocks[:-1]
    blocks = np.concatenate([[0], starts_a_block.cumsum()])
    return blocks if can_be_blocked(np.bincount(blocks)) else None


def random_blocks(count: int, seed: int) -> Array:
    """Deal ``count`` rows to blocks at random: a last resort, which takes rows as independent."""
    return np.random.default_rng(seed).permutation(count) % BLOCKS


@functools.lru_cache(maxsize=64)
def _fold_of_each_block(block_count: int) -> Array:
    """Return (block,) fold numbers, in which each run of `FOLDS` blocks is a random permutation."""
    rng = np.random.default_rng(0)
    rounds = [
        rng.permutation(min(FOLDS, block_count - first)) for first in range(0, block_count, FOLDS)
    ]
    return np.concatenate(rounds)


def folds_of(blocks: Array) -> Array:
    """Return the (row,) fold numbers of rows with these (row,) block numbers.

    Blocks are dealt in shuffled rounds, so that each fold spans the record and none is one season.
    The deal is always the same, so that no seed sways what the held-out rows decide.
    """
    block_count = int(blocks.max()) + 1
    return _fold_of_each_block(block_count)[blocks]


class Estimate(NamedTuple):
    """An estimated value, ``mean``, and its standard error, ``error``."""

    mean: float
    standard_error: float


def mean_and_error(values: Array, blocks: Array, weights: Array) -> Estimate:
    """Return a weighted mean and its standard error, taking only blocks as independent.

    Parameters
    ----------
    values : (row,)
        In any units, which the result shares.
    blocks : (row,)
        Each row's block number.
    weights : (row,)
        Sample weights that sum to one.
    """
    mean = float(values @ weights)
    block_sums = np.bincount(blocks, (values - mean) * weights)
    block_count = np.count_nonzero(np.bincount(blocks))
    variance = block_sums @ block_sums * block_count / max(block_count - 1, 1)
    return Estimate(mean, float(np.sqrt(variance)))


def slope_and_error(
    x: Array, y: Array, blocks: Array, weights: Array, *, least_mean_square: float
) -> Estimate:
    """Fit y = slope · x by weighted least squares, with a standard error from the blocks.

    Parameters
    ----------
    x, y : (row,)
        The predictor and the response.
    blocks : (row,)
        Each row's block number.
    weights : (row,)
        Sample weights that sum to one.
    least_mean_square
        A floor on the mean of x², which keeps the slope finite if x is nearly zero.
    """
    mean_square = max(float(x**2 @ weights), least_mean_square)
    slope = float((x * y) @ weights) / mean_square
    influence = x * (y - slope * x)
    return Estimate(slope, mean_and_error(influence, blocks, weights).standard_error / mean_square)


def james_stein(estimate: float, error: float) -> float:
    """Return the positive-part James–Stein factor, max(0, 1 − (standard error / estimate)²).

    Multiplying by the factor removes an estimate that lies within its standard error of zero, and
    keeps nearly all of an estimate that lies far beyond.
    """
    if not estimate:
        return 0.0
    return max(0.0, 1 - (error / estimate) ** 2)


def bootstrap_shares(costs: Array) -> Array:
    """Find how often each candidate has the least cost, in a Bayesian bootstrap of the blocks.

    Parameters
    ----------
    costs : (candidate, block)
        Each candidate's held-out cost, summed over the rows of each block.

    Returns
    -------
    (candidate,)
        Shares that sum to one. Among equal costs the first candidate wins.
    """
    candidate_count, block_count = costs.shape
    block_weights = np.random.default_rng(0).exponential(size=(block_count, _BOOTSTRAP_DRAWS))
    winners = (costs @ block_weights).argmin(axis=0)
    return np.bincount(winners, minlength=candidate_count) / _BOOTSTRAP_DRAWS


def independent_episodes(values: Array, times: Array, blocks: Array, weights: Array) -> float:
    """Estimate the effective number of independent times, by the method of batch means.

    That is the variance of the values' means at each time, over the squared standard error of the
    overall mean. All the rows of one time count as one, however many stations and leads there are.

    Parameters
    ----------
    values : (row,)
        Such as standardised residuals.
    times : (row,)
        In increasing order.
    blocks : (row,)
        Each row's block number.
    weights : (row,)
        Sample weights that sum to one.
    """
    time_numbers = np.append(0, (times[1:] != times[:-1]).cumsum())
    time_count = int(time_numbers[-1]) + 1
    time_weights = np.bincount(time_numbers, weights)
    time_means = np.bincount(time_numbers, weights * values) / time_weights

    mean, standard_error = mean_and_error(values, blocks, weights)
    variance = float((time_means - mean) ** 2 @ time_weights)
    episodes = variance / (standard_error**2 + 1e-300)
    if episodes > _INDEPENDENT_FROM_SHARE * time_count:
        return float(time_count)
    return float(max(episodes, 1.0))


def series_means(values: Array, series: Array) -> Array:
    """Give each row the mean of its series, shrunk toward zero as if by five more rows.

    ``values``, ``series`` and the result are (row,). A series is one run of errors through time,
    such as a station's, and ``series`` holds any number that identifies it.
    """
    _, codes = np.unique(series, return_inverse=True)
    means = np.bincount(codes, values) / (np.bincount(codes) + _SERIES_PRIOR_ROWS)
    return np.asarray(means[codes])
