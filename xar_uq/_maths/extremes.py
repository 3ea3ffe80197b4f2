"""Tell a wild value, which must do no harm, from an extreme that recurs and must be learned."""

from typing import NamedTuple

import numpy as np

from xar_uq._base.arrays import Array

WILD_ROWS = 5  # no more rows than this can be dismissed as wild
_ABSURD, _ABSURD_ROWS = 300.0, 20  # more can be, if they are so many times the usual size
_BULK_SHARE = 0.98  # storms and glitches lie in the rest
_HEADROOM = 5.0  # a cap is this many times the size that it is derived from
_ARITHMETIC_RANGE = 1e8  # times the usual size; squares of more would overflow float32


def are_even(weights: Array) -> bool:
    return bool(weights.min() == weights.max())


def weighted_quantiles(values: Array, weights: Array, levels: Array | float) -> Array:
    """The least values at which the cumulative weight exceeds each level."""
    order = values.argsort()
    totals = weights[order].cumsum()
    places = totals.searchsorted(np.multiply(levels, totals[-1]), "right")
    return np.asarray(values[order[np.minimum(places, values.size - 1)]])


def row_counts(weights: Array) -> Array:
    """How far each row counts as a sighting: fully, unless its weight is negligible."""
    typical = (weights @ weights) / weights.sum()
    return np.minimum(1.0, weights * (100 / typical))


def wild_rows(count: float, most: int = WILD_ROWS) -> int:
    """How many of so many rows may be dismissed: ``most``, or 2 % if that is fewer."""
    return min(most, 1 + int(count) // 50)


def recurring_maximum(values: Array, counts: Array, most: int = WILD_ROWS) -> float:
    """The largest value that more rows reach than may be dismissed as wild."""
    passed = wild_rows(counts.sum(), most)
    if counts.min() == 1:
        place = max(0, values.size - 1 - passed)
        return float(np.partition(values, place)[place])
    return float(weighted_quantiles(values, counts, max(0, 1 - (passed + 0.5) / counts.sum())))


def usual_range(ordered: Array) -> tuple[float, float]:
    """The ends of sorted values, without wild ones that lie far beyond those that recur."""
    wild = wild_rows(ordered.size)
    low, high = ordered[wild], ordered[-1 - wild]
    reach = high - low or np.inf
    near = ordered[ordered.searchsorted(low - reach) : ordered.searchsorted(high + reach, "right")]
    return float(near[0]), float(near[-1])


class Limits(NamedTuple):
    """Two sizes at which to winsorise errors.

    ``bulk`` holds all but the outer 2 %, with room to spare. It serves to set scales, which a
    few values would otherwise decide alone. ``wild`` cuts only what does not recur.
    """

    bulk: float
    wild: float


def limits_of(errors: Array, weights: Array) -> Limits:
    sizes = np.abs(errors)
    if not sizes.all():  # exact zeros, as on dry days, say nothing of the others' size
        sizes, weights = sizes[sizes > 0], weights[sizes > 0]
    if sizes.size < 2:
        return Limits(np.inf, np.inf)
    if are_even(weights):
        outer = 1 + sizes.size // 50
        if np.count_nonzero(sizes >= sizes.max() / _HEADROOM) > outer:  # the usual case
            return Limits(np.inf, np.inf)
        usual = float(np.partition(sizes, sizes.size - 1 - outer)[sizes.size - 1 - outer])
    else:
        usual = float(weighted_quantiles(sizes, weights, _BULK_SHARE))
    counts = row_counts(weights)
    recurring = recurring_maximum(sizes, counts)
    usual, wild = min(usual, recurring), _HEADROOM * recurring
    if wild > _ABSURD * usual:
        often = recurring_maximum(sizes, counts, _ABSURD_ROWS)
        wild = min(max(_ABSURD * usual, _HEADROOM * often), _ARITHMETIC_RANGE * usual)
    return Limits(_HEADROOM * usual, wild)


def winsorised(values: Array, limit: Array | float) -> Array:
    if isinstance(limit, float) and limit == np.inf:
        return values
    return np.minimum(np.maximum(values, -limit), limit)
