"""Validation folds made of contiguous time blocks, and statistics that respect them."""

import functools
from typing import NamedTuple

import numpy as np

from xar_uq._base.arrays import Array

FOLDS = 6  # each network sees five sixths of the rows
BLOCKS = 24  # long enough to be nearly independent, and enough for a standard error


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


def james_stein(estimate: float, error: float) -> float:
    """The James–Stein factor: nothing of an estimate within its error, nearly all of a sure one."""
    return max(0.0, 1 - (error / estimate) ** 2) if estimate else 0.0
