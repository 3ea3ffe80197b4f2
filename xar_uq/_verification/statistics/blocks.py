"""The uncertainty of a mean score when rows are autocorrelated, from long blocks of time.

Verification cuts the rows of each cell (a part of the data that has its own scores in a report)
into 32 contiguous blocks of time, and keeps only sums by block. Only blocks, and never rows, are
taken as independent. The variance of a mean is estimated by batch means, and intervals come from
a bootstrap of whole blocks (non-overlapping blocks as in Carlstein, 1986), widened by Student's t
because the blocks are few.

In the shapes below, ``block`` is one of the 32 original blocks, and ``merged`` is one of the 32,
16 or 8 blocks that remain after neighbours have been merged.
"""

import functools
import math
from dataclasses import dataclass
from typing import Self

import numpy as np
import scipy

from xar_uq._base.arrays import Array

BLOCKS = 32  # can be halved twice, and leave eight
_RESAMPLES = 1000
_RESAMPLES_IN_TAIL = 25  # beyond each end of a 95 % interval
_BAND_RESAMPLES = 300  # for the consistency band, where each resample is a whole curve
_BAND_RESAMPLES_OUTSIDE = 15  # 5 % of the curves
# The half-width of the band on the arcsine scale for n independent rows, times √n.
_INDEPENDENT_BAND_WIDTH = 1.55
# The share of the variance that may lie between blocks: that of blocks of eight independent rows.
_MAX_BETWEEN_SHARE = 1 / 8
_MAX_INFLATION = 20  # a guard for records that are one long drift


@dataclass(frozen=True, eq=False)
class Blocks:
    """One cell's blocks of time, merged until they are nearly independent.

    Attributes
    ----------
    membership : (merged, block)
        1 where an original block is part of a merged block, and 0 elsewhere. So
        ``membership @ sums`` turns sums by original block into sums by merged block.
    weights : (merged,)
        The total weight of the rows in each merged block.
    inverse_row_count : float
        Σw² / (Σw)² over the rows' weights w, which is one over Kish's effective number of rows.
    variance_inflation : float
        The factor on variances that allows for the correlation that remains between blocks.
    """

    membership: Array
    weights: Array
    inverse_row_count: float
    variance_inflation: float

    @classmethod
    def of(cls, weights: Array, squared_weights: float, sums: Array, squares: Array) -> Self:
        """Merge the blocks into 32, 16 or 8, by how persistent some quantities are.

        Where a large share of a quantity's variance lies between blocks, a block is hardly more
        than one observation, and resembles its neighbours. Blocks are merged until that share is
        small for every quantity. If a share c remains, variances are divided by 1 − c.

        Parameters
        ----------
        weights : (block,)
            The sum of the rows' weights w.
        squared_weights : float
            Σw² over all rows.
        sums : (block, quantity)
            Σwq of each quantity q.
        squares : (quantity,)
            Σwq² over all rows.
        """
        total_weight = weights.sum()
        middles = (weights.cumsum() - weights / 2) / total_weight  # as shares of the record
        means = sums.sum(axis=0) / total_weight
        total_variation = np.maximum(squares - total_weight * means**2, 1e-9 * squares + 1e-300)
        for count in BLOCKS, BLOCKS // 2, BLOCKS // 4:
            merged_index = np.minimum((middles * count + 1e-9).astype(int), count - 1)
            membership = (merged_index == np.arange(count)[:, None]).astype(float)
            membership = membership[membership @ weights > 0]
            merged_weights = membership @ weights
            deviations = membership @ sums - merged_weights[:, None] * means
            between_variation = (1 / merged_weights) @ deviations**2
            between_share = float((between_variation / total_variation).max())
            if between_share <= _MAX_BETWEEN_SHARE:
                break
        inflation = 1 / max(1 - between_share, 1 / _MAX_INFLATION)
        return cls(membership, merged_weights, squared_weights / total_weight**2, inflation)

    @property
    def row_weight(self) -> float:
        """Σw² / Σw: the weight that counts as one row."""
        return float(self.weights.sum() * self.inverse_row_count)

    def variance_of_mean(self, sums: Array) -> float:
        """The variance of a quantity's weighted mean, from its weighted ``sums``, (block,)."""
        deviations = block_deviations(self.membership @ sums, self.weights)
        return float(self.variance_from_deviations(deviations, effective_count(self.weights)))

    def variance_from_deviations(self, deviations: Array, count: Array) -> Array:
        """The variances of some means, by batch means with Bessel's correction.

        Parameters
        ----------
        deviations : (merged, ...)
            Each block's contribution to the error of each mean, from `block_deviations`.
        count : (...)
            The effective number of blocks behind each mean.
        """
        sum_of_squares = (deviations**2).sum(axis=0)
        return sum_of_squares * self.variance_inflation * count / np.maximum(count - 1, 1e-3)

    def margin(self, sums: Array, row_variance: float, significance: float) -> float:
        """The one-sided margin of error of a quantity's weighted mean, in the quantity's units.

        Parameters
        ----------
        sums : (block,)
            The quantity's weighted sums.
        row_variance : float
            The quantity's variance in one row. The margin is never taken below that of
            independent rows with this variance.
        significance : float
            The probability that the mean's error exceeds the margin, on one side.
        """
        variance = max(self.variance_of_mean(sums), row_variance * self.inverse_row_count)
        critical_value = float(critical_t(effective_count(self.weights), significance))
        return critical_value * math.sqrt(variance)

    def skill_interval(self, scores: Array, reference: Array) -> tuple[float, float]:
        """A 95 % bootstrap interval for the skill 1 − Σscores / Σreference.

        Both arguments are weighted sums of a score such as the CRPS, of shape (block,). The
        interval is NaN if there is only one block.
        """
        scores = self.membership @ scores
        reference = self.membership @ reference
        if scores.size < 2:
            return math.nan, math.nan
        draws, widening = self._bootstrap()
        ratio = scores.sum() / reference.sum()
        resampled_ratios = np.sort((draws @ scores) / (draws @ reference))
        low_ratio = resampled_ratios[_RESAMPLES_IN_TAIL]
        high_ratio = resampled_ratios[-_RESAMPLES_IN_TAIL - 1]
        margin_below = widening * max(high_ratio - ratio, 0)  # a high ratio is a low skill
        margin_above = widening * max(ratio - low_ratio, 0)
        return 1 - ratio - margin_below, min(1 - ratio + margin_above, 1.0)

    def consistency_band(self, cumulative: Array, probabilities: Array) -> tuple[Array, Array]:
        """Limits about the diagonal that hold a calibrated reliability curve 95 % of the time.

        The band holds the whole curve at once. It has one width on the arcsine scale, on which
        a frequency's variance is the same everywhere.

        Parameters
        ----------
        cumulative : (block, probability)
            The weight of the rows whose PIT (the forecast's CDF at the observation) is at most
            each probability.
        probabilities : (probability,)
            Increasing to 1.

        Returns
        -------
        low, high : (probability,)
        """
        cumulative = self.membership @ cumulative
        half_width = _INDEPENDENT_BAND_WIDTH * math.sqrt(self.inverse_row_count)
        if len(cumulative) > 1:
            draws, widening = self._bootstrap()
            # The last curve is that of the data themselves.
            curves = np.vstack([draws[:_BAND_RESAMPLES] @ cumulative, cumulative.sum(axis=0)])
            frequencies = np.minimum(curves / curves[:, -1:], 1)
            curve_angles = np.arcsin(np.sqrt(frequencies))
            distances = np.abs(curve_angles[:-1] - curve_angles[-1]).max(axis=1)
            half_width = max(half_width, widening * np.sort(distances)[-_BAND_RESAMPLES_OUTSIDE])
        diagonal = np.arcsin(np.sqrt(probabilities))
        limits = np.clip([diagonal - half_width, diagonal + half_width], 0, math.pi / 2)
        low, high = np.sin(limits) ** 2
        return low, high

    def _bootstrap(self) -> tuple[Array, float]:
        """The draws, (resample, merged), and the factor by which to widen their intervals."""
        draws, widening = _bootstrap_draws(len(self.weights))
        return draws, widening * math.sqrt(self.variance_inflation)


@functools.lru_cache(maxsize=BLOCKS)
def _bootstrap_draws(blocks: int) -> tuple[Array, float]:
    """How often each resample takes each block, and Student's widening for so few blocks.

    The draws have the shape (resample, block). Their seed is fixed, so a report is reproducible.
    """
    draws = np.random.default_rng(0).multinomial(blocks, np.full(blocks, 1 / blocks), _RESAMPLES)
    t_over_normal = critical_t(blocks, 0.025) / 1.96
    widening = t_over_normal * math.sqrt(blocks / (blocks - 1))
    return draws.astype(float), float(widening)


def block_deviations(sums: Array, weights: Array) -> Array:
    """Each block's contribution to the error of a weighted mean: (sum − weight × mean) / Σweight.

    The weighted ``sums``, the ``weights`` and the result all have the shape (merged, ...).
    """
    total_weight = weights.sum(axis=0)
    return np.asarray((sums - weights * sums.sum(axis=0) / total_weight) / total_weight)


def effective_count(weights: Array) -> Array:
    """Kish's effective number of blocks, (Σw)² / Σw², from ``weights`` of shape (merged, ...)."""
    return np.asarray(weights.sum(axis=0) ** 2 / (weights**2).sum(axis=0))


def critical_t(count: Array | int, significance: Array | float) -> Array:
    """The value that Student's t exceeds with the probability ``significance``.

    ``count`` is the effective number of blocks, which gives count − 1 degrees of freedom. The two
    arguments broadcast together (any shape).
    """
    degrees_of_freedom = np.maximum(count - 1, 0.2)
    return np.asarray(-scipy.special.stdtrit(degrees_of_freedom, significance))
