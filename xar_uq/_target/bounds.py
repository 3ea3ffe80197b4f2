"""Settle the bounds of a quantity: from the argument, then its metadata, and then the data.

Each test of the data is written for the low end, and sees the high end in a mirror. None depends on
the units, except that zero is where an amount is expected to start, and that the round top of a
scale from zero needs less evidence than another end that is approached.
"""

import math
from collections.abc import Iterable
from typing import NamedTuple

import numpy as np

from xar_uq._base.arrays import Array
from xar_uq._maths.distributions.bounds import Bounds
from xar_uq._roles.ranges import DeclaredRange
from xar_uq._target.training_pairs import TrainingPairs

_SLACK = 1e-3  # of the observations' spread: rounding or packing may carry a value this far
_STRAY_SHARE, _FEW_STRAYS = 0.005, 5  # readings beyond a bound that do not disprove it
_PILE = 3  # observations, in as many blocks of time, from which a value has a chance of its own
_PILE_SHARE = 0.002  # a smaller pile moves no chance that matters
_MISSED = 4.0  # values that would have lain beyond a common end; none does by chance in 2 %
_CROWDED, _LOOSELY_CROWDED = 0.45, 0.8  # see `_crowding`
_MANY_VALUES = 500  # distinct ones; among fewer, loose crowding is too often chance
_SHARP = 0.08  # of the scatter: Gaussian errors leave an edge so sharp once in 20,000 records
_SHRUNKEN = 0.6  # errors near an end over those in the middle


class BoundFinding(NamedTuple):
    value: float
    evidence: str = ""


def slack_of(observed: Array) -> float:
    low, high = np.quantile(observed, [0.005, 0.995])
    return _SLACK * float(observed.clip(low, high).std())


def find_ends(
    record: TrainingPairs, declared: Iterable[DeclaredRange], *, from_zero: bool
) -> tuple[BoundFinding, BoundFinding]:
    """The low and the high bound, each infinite if there is no evidence of one.

    ``from_zero`` says that nothing in the metadata rules out an amount that starts at zero.
    """
    slack, declared = slack_of(record.observed), list(declared)
    ends = []
    for side in -1, 1:
        mirrored = record.from_end(side)
        stated = [
            d._replace(bounds=d.bounds if side < 0 else _mirrored(d.bounds)) for d in declared
        ]
        limit, pile = _declared_end(mirrored.observed, stated, slack), _pile(mirrored, slack)
        # A pile inside the declared range is an instrument's own limit, such as that of detection.
        end = pile if pile and (limit is None or pile.value > limit.value) else limit
        end = end or (_zero(mirrored, slack) if from_zero else None) or _approached(mirrored)
        value = -side * end.value + 0.0 if end else side * math.inf
        ends.append(BoundFinding(value, end.evidence.format(value) if end else ""))
    low, high = ends
    least, most = record.observed.min(), record.observed.max()
    is_share = 0 < 2 * least < most < high.value < math.inf
    if from_zero and is_share and not math.isfinite(low.value):
        low = BoundFinding(0.0, "they are positive, as a share is")
    return (low, high) if low.value < high.value else (low, BoundFinding(math.inf))


def are_reached(observed: Array, bounds: Bounds) -> tuple[bool, bool]:
    """Whether enough observations lie on each bound to give it a probability of its own."""
    counts = np.sum(observed <= bounds.low), np.sum(observed >= bounds.high)
    return bool(counts[0] >= _PILE), bool(counts[1] >= _PILE)


def _mirrored(bounds: Bounds) -> Bounds:
    return Bounds(-bounds.high, -bounds.low)


def _strays_allowed(size: int) -> float:
    return max(min(_FEW_STRAYS, size // 20), _STRAY_SHARE * size)


def _declared_end(
    observed: Array, declared: list[DeclaredRange], slack: float
) -> BoundFinding | None:
    for (low, _), evidence, is_sure in declared:
        allowed = _strays_allowed(observed.size) * (2 if is_sure else 0)
        if math.isfinite(low) and np.sum(observed < low - slack) <= allowed:
            return BoundFinding(float(low), evidence)
    return None


def _pile(record: TrainingPairs, slack: float) -> BoundFinding | None:
    """A value at the end of the data that is too common to be the last by chance."""
    observed = np.where((-slack < record.observed) & (record.observed < 0), 0.0, record.observed)
    observed = observed if np.mean(observed < 0) < 0.02 else record.observed
    values, counts = np.unique(observed, return_counts=True)
    if values.size == 1:  # as in a record that is all dry; the forecast says which end that is
        is_this_end = record.forecast.mean() >= values[0]
        return BoundFinding(float(values[0]), "every observation is {:g}") if is_this_end else None
    before = np.append(0, counts.cumsum())
    strays = before[values.searchsorted(values - slack)]
    has_ties = np.sum(counts > 1) > 2 + 0.01 * counts.size
    near = strays[:-1] <= _strays_allowed(observed.size)
    for place in np.flatnonzero(
        near & (counts[:-1] >= max(_PILE, _PILE_SHARE * observed.size))
    ).tolist():
        count, inner = counts[place], observed.size - before[place + 1]
        blocks = np.unique(record.block[observed == values[place]]).size
        if blocks < _PILE or 3 * strays[place] > min(count, inner):
            continue
        neighbour = counts[place + 1 : place + 4].max()
        towers = count > 5 * neighbour or not has_ties
        # In steps, a tail's counts fall at least as fast as they did over the last step.
        next_count = blocks * min(1, count / counts[place + 1]) / math.e
        if towers or next_count >= _MISSED * (1 + strays[place]):
            share = count / observed.size
            return BoundFinding(float(values[place]), f"{share:.1%} of the observations are {{:g}}")
    return None


def _approached(record: TrainingPairs) -> BoundFinding | None:
    """An end against which the values crowd, more closely than their errors could by chance."""
    ordered = np.sort(record.observed)
    outer, ratio = _crowding(ordered)
    if not ratio < _LOOSELY_CROWDED:
        return None
    value = _simplest_between(ordered[0] - outer * max(ratio, 0.5), ordered[0])
    # Looser crowding counts only toward the top of a scale, such as 1 or 100.
    is_tight = ratio < _CROWDED
    is_top = value == float(f"{value:.0e}") and ordered[-1] < 0  # in the mirror
    is_squeezed = (
        is_tight or (is_top and np.unique(ordered).size >= _MANY_VALUES)
    ) and _errors_shrink(record)
    if not (is_squeezed or (is_tight and _is_sharp(record))):
        return None
    return BoundFinding(value, "the observations crowd toward {:g}")


def _crowding(ordered: Array) -> tuple[float, float]:
    """The width of the outermost fiftieth, and its ratio to that of the next four fiftieths.

    As in Pickands' estimator, the ratio tells a finite end: it is 0.25 for a uniform distribution,
    and over 1 for a Gaussian.
    """
    count = max(8, ordered.size // 50)
    if ordered.size < 10 * count:
        return 0.0, math.inf
    outer, inner = ordered[count] - ordered[0], ordered[5 * count] - ordered[count]
    return float(outer), float(outer / inner) if outer > 0 and inner > 0 else math.inf


def _scatter(record: TrainingPairs, start: float, stop: float) -> float:
    """That of the observations between two quantiles of the forecast, whatever its bias."""
    order = record.forecast.argsort(kind="stable")
    rows = order[int(start * order.size) : int(stop * order.size)]
    if rows.size < 10:
        return math.nan
    # Neighbours differ by their forecasts too. One of these two leaves most of that out.
    columns = record.observed[rows], record.observed[rows] - record.forecast[rows]
    return min(float(np.median(np.abs(np.diff(column)))) for column in columns)


def _errors_shrink(record: TrainingPairs) -> bool:
    """The middle may lie on a cap at the other end, so the stretch before it counts too."""
    inner = np.fmax(_scatter(record, 1 / 8, 3 / 8), _scatter(record, 3 / 8, 5 / 8))
    return bool(_scatter(record, 0, 1 / 8) < _SHRUNKEN * inner)


def _is_sharp(record: TrainingPairs) -> bool:
    """Whether the eight lowest blocks of time have nearly one and the same least value."""
    least = np.full(record.block.max() + 1, np.inf)
    np.minimum.at(least, record.block, record.observed)
    least = np.unique(least)
    return least.size > 8 and bool(least[7] - least[0] < _SHARP * _scatter(record, 0, 1 / 8))


def _zero(record: TrainingPairs, slack: float) -> BoundFinding | None:
    """Zero, for an amount that comes near it and whose errors shrink on the way."""
    observed = record.observed
    has_few_strays = np.sum(observed < -slack) <= min(_FEW_STRAYS, observed.size // 200)
    comes_near = 0 < np.median(observed) > 2 * np.quantile(observed, 0.01)
    if has_few_strays and comes_near and _errors_shrink(record):
        return BoundFinding(0.0, "the errors shrink toward {:g}")
    return None


def _simplest_between(low: float, high: float) -> float:
    """The number with the fewest digits that is at least ``low``, and below ``high``."""
    if low <= 0 < high:
        return 0.0
    for digits in range(-math.ceil(math.log10(max(-low, high))), 17):
        value = round(math.ceil(low * 10.0**digits) / 10.0**digits, digits)
        if low <= value < high:
            return value
    return low
