"""How uncertain a mean is when rows are autocorrelated, from its sums over long blocks of time."""

import functools
import math
from dataclasses import dataclass
from typing import Self

import numpy as np
import scipy

from xar_uq._base.arrays import Array

BLOCKS = 32  # can be halved twice, and leave eight
_RESAMPLES = 1000  # 25 lie beyond each end of a 95 % interval
_MOST_COHERENCE = 1 / 8  # as of a block with eight independent rows
_MOST_INFLATION = 20  # a guard for records that are one long drift


@dataclass(frozen=True, eq=False)
class Blocks:
    """One cell's blocks, merged until they are nearly independent."""

    joined: Array  # (merged, original) ones and zeros
    weights: Array  # per merged block
    row_share: float  # Σw² / (Σw)²: one over the number of rows, if their weights are equal
    inflation: float  # of variances, for the correlation that remains between blocks

    @classmethod
    def of(cls, weights: Array, squared_weights: float, sums: Array, squares: Array) -> Self:
        """Merge into 32, 16 or 8, given some quantities' sums by block and total sums of squares.

        The coherence of a quantity is the share of its variance that lies between blocks. Where
        that is large, a block is hardly more than one observation, and resembles its neighbours.
        """
        total = weights.sum()
        middles = (weights.cumsum() - weights / 2) / total
        means = sums.sum(axis=0) / total
        variation = np.maximum(squares - total * means**2, 1e-9 * squares + 1e-300)
        for wanted in BLOCKS, BLOCKS // 2, BLOCKS // 4:
            places = np.minimum((middles * wanted + 1e-9).astype(int), wanted - 1)
            joined = (places == np.arange(wanted)[:, None]).astype(float)
            joined = joined[joined @ weights > 0]
            merged = joined @ weights
            deviations = joined @ sums - merged[:, None] * means
            coherence = float(((1 / merged) @ deviations**2 / variation).max())
            if coherence <= _MOST_COHERENCE:
                break
        inflation = 1 / max(1 - coherence, 1 / _MOST_INFLATION)
        return cls(joined, merged, squared_weights / total**2, inflation)

    @property
    def row_weight(self) -> float:
        """Σw² / Σw: the weight that is worth one row."""
        return float(self.weights.sum() * self.row_share)

    def variance(self, sums: Array) -> float:
        """Of the mean of a quantity with these sums by original block."""
        parts = deviations(self.joined @ sums, self.weights)
        return float(self.variance_of(parts, effective_count(self.weights)))

    def variance_of(self, parts: Array, count: Array) -> Array:
        """Of a mean, from each merged block's part in its error and their effective count."""
        return (parts**2).sum(axis=0) * self.inflation * count / np.maximum(count - 1, 1e-3)

    def margin(self, sums: Array, row_variance: float, chance: float) -> float:
        """What the mean's error exceeds, on one side, with the given chance.

        It is never taken below that of independent rows with the given variance.
        """
        variance = max(self.variance(sums), row_variance * self.row_share)
        return float(student(effective_count(self.weights), chance)) * math.sqrt(variance)

    def skill_interval(self, costs: Array, baseline: Array) -> tuple[float, float]:
        """A 95 % interval for 1 − Σcosts/Σbaseline, by resampling the blocks."""
        costs, baseline = self.joined @ costs, self.joined @ baseline
        if costs.size < 2:
            return math.nan, math.nan
        draws, widening = self._resampling()
        ratio = costs.sum() / baseline.sum()
        low, high = np.sort((draws @ costs) / (draws @ baseline))[[25, -26]]
        below, above = widening * max(high - ratio, 0), widening * max(ratio - low, 0)
        return 1 - ratio - below, min(1 - ratio + above, 1.0)

    def consistency_band(self, cumulative: Array, probabilities: Array) -> tuple[Array, Array]:
        """Limits about the diagonal that hold a calibrated model's whole curve 95 % of the time.

        ``cumulative`` is the weight, by block, of the PIT values up to each probability. The band
        has one width on the arcsine scale, on which a frequency's variance is the same everywhere.
        """
        cumulative = self.joined @ cumulative
        width = 1.55 * math.sqrt(self.row_share)  # what independent rows would need
        if len(cumulative) > 1:
            draws, widening = self._resampling()
            resampled = np.vstack([draws[:300] @ cumulative, cumulative.sum(axis=0)])
            curves = np.arcsin(np.sqrt(np.minimum(resampled / resampled[:, -1:], 1)))
            distances = np.abs(curves[:-1] - curves[-1]).max(axis=1)
            width = max(width, widening * np.sort(distances)[-15])
        angles = np.arcsin(np.sqrt(probabilities))
        low, high = np.sin(np.clip([angles - width, angles + width], 0, math.pi / 2)) ** 2
        return low, high

    def _resampling(self) -> tuple[Array, float]:
        draws, widening = _draws(len(self.weights))
        return draws, widening * math.sqrt(self.inflation)


@functools.lru_cache(maxsize=BLOCKS)
def _draws(blocks: int) -> tuple[Array, float]:
    """How often each resample takes each block, and Student's widening for so few blocks."""
    draws = np.random.default_rng(0).multinomial(blocks, np.full(blocks, 1 / blocks), _RESAMPLES)
    widening = student(blocks, 0.025) / 1.96 * math.sqrt(blocks / (blocks - 1))
    return draws.astype(float), float(widening)


def deviations(sums: Array, weights: Array) -> Array:
    """Each block's part in the error of a weighted mean. Blocks lie along the first axis."""
    total = weights.sum(axis=0)
    return np.asarray((sums - weights * sums.sum(axis=0) / total) / total)


def effective_count(weights: Array) -> Array:
    """How many equal blocks these are worth."""
    return np.asarray(weights.sum(axis=0) ** 2 / (weights**2).sum(axis=0))


def student(count: Array | int, chance: Array | float) -> Array:
    """The value that Student's t for so many blocks exceeds with the given chance."""
    return np.asarray(-scipy.special.stdtrit(np.maximum(count - 1, 0.2), chance))
