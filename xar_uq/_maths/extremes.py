"""Tell outliers, which must not sway a fit, from extremes that recur and must be learned.

The test counts rows. A value is an *outlier* if at most five rows reach its size, or at most 2 % of
the rows of a small sample. A size that more rows reach *recurs*, as a storm's does. Before a fit,
errors are winsorised at limits that are derived from the greatest recurring size.
"""

from typing import NamedTuple

import numpy as np

from xar_uq._base.arrays import Array

MOST_OUTLIERS = 5  # the most rows that can be dismissed as outliers
_ROWS_PER_OUTLIER = 50  # a small sample may hold 2 % of outliers
# More rows can be dismissed if they are gross errors, at over so many times the usual size.
_GROSS_RATIO = 300.0
_MOST_GROSS_ROWS = 20
_BULK_SHARE = 0.98  # the quantile that is the usual size; storms and glitches lie beyond
_HEADROOM = 5.0  # a limit is this many times the size that it is derived from
_ARITHMETIC_RANGE = 1e8  # times the usual size; squares of more would overflow float32


def are_all_equal(weights: Array) -> bool:
    """Whether all the (row,) weights are equal."""
    return bool(weights.min() == weights.max())


def weighted_quantiles(values: Array, weights: Array, levels: Array | float) -> Array:
    """Return the least value at which the cumulative share of the weight exceeds each level.

    ``values`` and ``weights`` are (row,), and the weights may have any sum. The result has the
    shape of ``levels``, which are probabilities.
    """
    order = values.argsort()
    cumulative = weights[order].cumsum()
    ranks = cumulative.searchsorted(np.multiply(levels, cumulative[-1]), "right")
    ranks = np.minimum(ranks, values.size - 1)
    return np.asarray(values[order[ranks]])


def occurrence_counts(weights: Array) -> Array:
    """Turn (row,) weights into how far each row counts as an occurrence of its value.

    A row counts as 1, or in proportion if it has under a hundredth of the typical weight.
    """
    typical_weight = (weights @ weights) / weights.sum()
    return np.minimum(1.0, weights * (100 / typical_weight))


def allowed_outliers(count: float, most: int = MOST_OUTLIERS) -> int:
    """Return how many of ``count`` rows may be outliers: ``most``, or about 2 % if fewer."""
    return min(most, 1 + int(count) // _ROWS_PER_OUTLIER)


def recurring_maximum(values: Array, counts: Array, most: int = MOST_OUTLIERS) -> float:
    """Return the largest value that too many rows reach for it to be an outlier.

    Parameters
    ----------
    values : (row,)
        In any units.
    counts : (row,)
        How far each row counts as an occurrence, from 0 to 1.
    most
        The most rows that may be dismissed as outliers.
    """
    dismissed = allowed_outliers(counts.sum(), most)
    if counts.min() == 1:
        rank = max(0, values.size - 1 - dismissed)
        return float(np.partition(values, rank)[rank])
    level = max(0, 1 - (dismissed + 0.5) / counts.sum())
    return float(weighted_quantiles(values, counts, level))


def usual_range(ordered: Array) -> tuple[float, float]:
    """Return the least and greatest of sorted (row,) values, leaving out distant outliers.

    An outlier is distant if it lies beyond the range of the recurring values by more than the width
    of that range.
    """
    dismissed = allowed_outliers(ordered.size)
    low, high = ordered[dismissed], ordered[-1 - dismissed]
    margin = high - low or np.inf
    first = ordered.searchsorted(low - margin)
    stop = ordered.searchsorted(high + margin, "right")
    kept = ordered[first:stop]
    return float(kept[0]), float(kept[-1])


class Limits(NamedTuple):
    """Two sizes at which to winsorise errors, in the errors' units. Either may be infinite.

    Attributes
    ----------
    bulk
        Five times the 98th percentile of the errors' sizes. Errors that are capped here serve to
        set scales, which a few large values would otherwise decide alone.
    outlier
        The limit for outliers. It cuts only sizes that do not recur.
    """

    bulk: float
    outlier: float


def winsorising_limits(errors: Array, weights: Array) -> Limits:
    """Find the sizes at which to winsorise (row,) errors that have these (row,) sample weights."""
    sizes = np.abs(errors)
    if not sizes.all():  # exact zeros, as on dry days, say nothing of the other errors' size
        weights = weights[sizes > 0]
        sizes = sizes[sizes > 0]
    if sizes.size < 2:
        return Limits(np.inf, np.inf)

    if are_all_equal(weights):
        outer_rows = 1 + sizes.size // _ROWS_PER_OUTLIER
        if np.count_nonzero(sizes >= sizes.max() / _HEADROOM) > outer_rows:
            return Limits(np.inf, np.inf)  # the common case, in which neither limit would cut
        rank = sizes.size - 1 - outer_rows
        usual_size = float(np.partition(sizes, rank)[rank])
    else:
        usual_size = float(weighted_quantiles(sizes, weights, _BULK_SHARE))

    counts = occurrence_counts(weights)
    recurring_size = recurring_maximum(sizes, counts)
    usual_size = min(usual_size, recurring_size)
    outlier_limit = _HEADROOM * recurring_size
    gross_size = _GROSS_RATIO * usual_size
    if outlier_limit > gross_size:
        frequent_size = recurring_maximum(sizes, counts, _MOST_GROSS_ROWS)
        outlier_limit = max(gross_size, _HEADROOM * frequent_size)
        outlier_limit = min(outlier_limit, _ARITHMETIC_RANGE * usual_size)
    return Limits(_HEADROOM * usual_size, outlier_limit)


def winsorised(values: Array, limit: Array | float) -> Array:
    """Clip values (of any shape) to ±limit. An infinite limit returns them without a copy."""
    if isinstance(limit, float) and limit == np.inf:
        return values
    return np.minimum(np.maximum(values, -limit), limit)
