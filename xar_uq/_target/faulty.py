"""Find the observations that cannot be right: undeclared fills, and stuck instruments.

A storm is no fill, since it does not repeat one value far from all the others. A dry spell is no
stuck gauge, since its value is one that the quantity takes often.
"""

import math
from typing import NamedTuple

import numpy as np

from xar_uq._base.arrays import Array
from xar_uq._target.training_pairs import Slab, TrainingPairs
from xar_uq._values.census import is_like_a_fill

_MOST_FILLS = 3  # at each end
_FEWEST_VALUES = 10  # distinct ones, against which a gap can be called wide
_SHORTEST_RUN = 10
_UNLIKELY = 1e-4  # the chance of a run so long in a record so long, if repeats were independent


class Stuck(NamedTuple):
    value: float
    points: Array  # of the run's points, as in `Slab`


def find_fills(record: TrainingPairs) -> list[float]:
    """The values that stand for "missing"."""
    fills = _among_the_others(record.observed)
    for side in [-1, 1] * _MOST_FILLS:
        rest = record.where(~np.isin(record.observed, fills))
        fills += _at_an_end(rest, side)
    return sorted(fills)


def find_stuck(slab: Slab) -> list[Stuck]:
    """The runs of one value in one series that are far longer than chance allows."""
    values = slab.observed
    if values.size < 2 * _SHORTEST_RUN:
        return []
    repeats = (values[1:] == values[:-1]) & (slab.series[1:] == slab.series[:-1])
    starts = np.flatnonzero(np.append(True, ~repeats))
    lengths = np.diff(starts, append=values.size)
    is_long = lengths >= _SHORTEST_RUN
    stuck = []
    for value in np.unique(values[starts[is_long]]).tolist():
        own = values[starts] == value
        longest = max(_longest_by_chance(lengths[~own], values.size), _SHORTEST_RUN)
        longest = max(longest, _longest_by_chance(lengths[own & ~is_long], values.size))
        runs = np.flatnonzero(own & (lengths > longest))
        if runs.size and not _is_a_state(slab, value, int(own.sum()) - runs.size):
            stuck += [Stuck(value, slab.points[starts[r] : starts[r] + lengths[r]]) for r in runs]
    return stuck


def _longest_by_chance(lengths: Array, points: int) -> float:
    """Twice the longest run that geometric lengths would give, or a few times a usual long one."""
    if not lengths.size or lengths.max() == 1:
        return 1.0
    staying = 1 - 1 / lengths.mean()
    geometric = math.log(_UNLIKELY / points) / math.log(staying)
    return max(2 * geometric, 3 * float(np.quantile(lengths, 0.99)))


def _is_a_state(slab: Slab, value: float, short_runs: int) -> bool:
    """Whether a value is the least or the greatest, and is taken as "dry" or "clear" is."""
    at_value = slab.observed == value
    record = TrainingPairs(slab.observed, slab.forecast, slab.block)
    for side in -1, 1:
        if np.mean(side * slab.observed > side * value) < 0.02:
            is_common = short_runs >= 3 or at_value.mean() > 0.3
            if is_common or (record.foresees(at_value, side) and not _is_far(record, value)):
                return True
    return False


def _is_far(record: TrainingPairs, value: float) -> bool:
    others = record.observed[record.observed != value]
    return bool(np.abs(others - value).min() > np.ptp(others) / 4)


def _among_the_others(observed: Array) -> list[float]:
    """A value such as 9999 within a flux's range, which is far commoner than its neighbours."""
    values, counts = np.unique(observed, return_counts=True)
    fills = []
    for place in np.flatnonzero((counts >= 5) & (np.abs(values) > 900)).tolist():
        has_both_sides = 5 <= place < values.size - 5
        neighbours = np.delete(counts[max(place - 5, 0) : place + 6], min(place, 5))
        if (
            has_both_sides
            and is_like_a_fill(values[place])
            and counts[place] > 4 * neighbours.max()
        ):
            fills.append(float(values[place]))
    return fills


def _at_an_end(record: TrainingPairs, side: int) -> list[float]:
    """The outermost value, if it is a fill."""
    values, counts = np.unique(record.from_end(side).observed, return_counts=True)
    value = float(-side * values[0]) + 0.0
    # A second fill may lie between this one and the data, or at the other end.
    others = np.array([v for v in values[1:].tolist()[:_MOST_FILLS] if not has_nines(-side * v)])
    others = np.append(others, values[1 + _MOST_FILLS :])
    while others.size > 1 and has_nines(-side * others[-1]):
        others = others[:-1]
    if others.size < 3:
        return []
    gap, span, count = others[0] - values[0], others[-1] - others[0], counts[0]
    is_foreseen = record.foresees(record.observed == value, side)
    step = np.median(np.diff(others[:_FEWEST_VALUES]))
    is_wrong_sign = values[0] < 0 <= others[0] and gap > 3 * step
    if is_like_a_fill(value) and (count > 1 or has_nines(value)):
        is_apart = gap > span or (count >= 3 and not is_foreseen and gap > span / 10)
        return [value] if is_apart or (is_wrong_sign and value < 0) else []
    is_apart = gap > span or (is_wrong_sign and value < 0 and others[0] < gap and gap > span / 1000)
    is_repeated = count >= 3 and others.size >= _FEWEST_VALUES and count < 0.3 * counts.sum()
    return [value] if is_repeated and is_apart and not is_foreseen else []


def has_nines(value: float) -> bool:
    """Whether a value is a large fill, such as −999 or 9999, which is seldom a true reading."""
    return abs(value) > 900 and is_like_a_fill(value)
