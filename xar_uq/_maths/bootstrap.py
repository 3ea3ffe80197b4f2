"""Uncertainty of scores whose rows are autocorrelated, by resampling long time blocks."""

import functools
import math

import numpy as np
import scipy

from xar_uq._base.arrays import Array

_RESAMPLES = 1000
_ROWS_PER_BLOCK = 8  # effectively independent ones, for blocks to count as independent


def merge_blocks(counts: Array, watched: Array) -> Array:
    """A 0/1 matrix that joins short blocks into 32, 16 or 8 of about equal count.

    It takes as many as still leaves them independent. ``watched`` holds, by block, sums of
    quantities of unit variance, whose variance between blocks reveals the autocorrelation.
    """
    total = counts.sum()
    middles = (counts.cumsum() - counts / 2) / total
    for wanted in 32, 16, 8:
        joined = (middles * wanted).astype(int) == np.arange(wanted)[:, None]
        joined = joined[joined @ counts > 0].astype(float)
        deviations = joined @ (watched - counts[:, None] * watched.sum(axis=0) / total)
        effective_rows = total**2 / max((deviations**2).sum(axis=0).max(), 1e-12)
        if effective_rows >= _ROWS_PER_BLOCK * wanted:
            break
    return np.asarray(joined)


@functools.lru_cache(maxsize=32)
def _draws(blocks: int) -> tuple[Array, float]:
    """How often each resample takes each block, and Student's widening for so few blocks."""
    draws = np.random.default_rng(0).multinomial(blocks, np.full(blocks, 1 / blocks), _RESAMPLES)
    widening = scipy.special.stdtrit(blocks - 1, 0.975) / 1.96 * math.sqrt(blocks / (blocks - 1))
    return draws.astype(float), float(widening)


def skill_interval(crps: Array, baseline: Array) -> tuple[float, float]:
    """A 95 % interval for 1 − Σcrps/Σbaseline from sums by block."""
    if crps.size < 2:
        return math.nan, math.nan
    draws, widening = _draws(crps.size)
    ratio = crps.sum() / baseline.sum()
    low, high = np.sort((draws @ crps) / (draws @ baseline))[[25, -26]]
    return 1 - ratio - widening * max(high - ratio, 0), 1 - ratio + widening * max(ratio - low, 0)


def consistency_band(cumulative: Array, probabilities: Array) -> tuple[Array, Array]:
    """Limits about the diagonal that hold a calibrated model's whole curve 95 % of the time.

    ``cumulative`` counts, by block, the PIT values up to each probability. The band has one
    width on the arcsine scale, on which a frequency's variance is the same everywhere.
    """
    total = cumulative[:, -1].sum()
    width = 1.55 / math.sqrt(total)  # what independent rows would need
    if len(cumulative) > 1:
        draws, widening = _draws(len(cumulative))
        resampled = draws[:300] @ cumulative
        curves = np.arcsin(np.sqrt(resampled / resampled[:, -1:]))
        distances = np.abs(curves - np.arcsin(np.sqrt(cumulative.sum(axis=0) / total))).max(axis=1)
        width = max(width, widening * np.sort(distances)[-15])
    angles = np.arcsin(np.sqrt(probabilities))
    low, high = np.sin(np.clip([angles - width, angles + width], 0, math.pi / 2)) ** 2
    return low, high


def surprise(sums: Array, counts: Array, expected: float, variance: float) -> float:
    """How far a mean lies from its expected value, as a share of its 99 % margin.

    The margin is never taken below that of independent rows with the given variance.
    """
    total, blocks = counts.sum(), counts.size
    if blocks < 2:
        return 0.0
    deviations = sums - counts * sums.sum() / total
    spread = max(deviations @ deviations * blocks / (blocks - 1), variance * total)
    margin = scipy.special.stdtrit(blocks - 1, 0.995) * math.sqrt(spread)
    return float((sums.sum() - expected * total) / margin)
