"""Find the observations that cannot be right: undeclared fill values and stuck instruments.

`calibrate` screens the observations with these rules before it fits, and leaves out what they find.

- A *fill value* is a number that stands for "missing", such as −999. It is recognised as one value
  that recurs far from all the others and that the forecast did not foresee, or as a value like 9999
  that is far commoner than its neighbours. A storm is no fill, since its values differ.
- A *stuck* instrument repeats one reading for far longer than a geometric distribution of run
  lengths allows. A dry spell is no stuck gauge, since the quantity takes that value often.
"""

import math
from typing import NamedTuple

import numpy as np

from xar_uq._base.arrays import Array
from xar_uq._target.training_pairs import Slab, TrainingPairs
from xar_uq._values.census import is_like_a_fill

_MAX_FILLS_PER_END = 3
_MIN_OTHER_VALUES = 10  # distinct ones, against which a gap can be called wide
_LARGE_FILL = 900  # a fill value above this size, such as 999, is seldom a true reading
_NEIGHBOURS = 5  # distinct values on each side, with whose counts a value's own is compared
_MIN_STUCK_RUN = 10  # equal readings in a row
_RUN_PROBABILITY = 1e-4  # of so long a run anywhere in the record, if repeats were independent


class StuckRun(NamedTuple):
    """One run of equal readings from a stuck instrument."""

    value: float  # the reading
    points: Array  # (point,): the run's flat indices, as in `Slab.points`


def find_fills(pairs: TrainingPairs) -> list[float]:
    """List, in increasing order, the observed values that seem to stand for "missing"."""
    fills = _fills_within_range(pairs.observed)
    # Each fill that is taken away may uncover another at the same end.
    for _ in range(_MAX_FILLS_PER_END):
        for side in -1, 1:
            remaining = pairs.where(~np.isin(pairs.observed, fills))
            fill = _fill_at_end(remaining, side)
            if fill is not None:
                fills.append(fill)
    return sorted(fills)


def find_stuck_runs(slab: Slab) -> list[StuckRun]:
    """Find the runs of one value in one series that are far longer than chance allows."""
    observed = slab.observed
    if observed.size < 2 * _MIN_STUCK_RUN:
        return []
    is_repeat = (observed[1:] == observed[:-1]) & (slab.series[1:] == slab.series[:-1])
    # These four are (run,).
    starts = np.flatnonzero(np.append(True, ~is_repeat))
    lengths = np.diff(starts, append=observed.size)
    run_values = observed[starts]
    is_long = lengths >= _MIN_STUCK_RUN

    stuck = []
    for value in np.unique(run_values[is_long]).tolist():
        has_value = run_values == value
        # A run must be long both for the other values, and for this value's own short runs.
        longest_plausible = max(
            _longest_by_chance(lengths[~has_value], observed.size),
            _MIN_STUCK_RUN,
            _longest_by_chance(lengths[has_value & ~is_long], observed.size),
        )
        suspect_runs = np.flatnonzero(has_value & (lengths > longest_plausible))
        ordinary_run_count = int(has_value.sum()) - suspect_runs.size
        if suspect_runs.size and not _is_natural_state(slab, value, ordinary_run_count):
            for start, length in zip(starts[suspect_runs], lengths[suspect_runs], strict=True):
                stuck.append(StuckRun(value, slab.points[start : start + length]))
    return stuck


def is_large_fill(value: float) -> bool:
    """Whether a value is a usual large fill, such as −999 or 9999, and so seldom a true reading."""
    return abs(value) > _LARGE_FILL and is_like_a_fill(value)


def _longest_by_chance(lengths: Array, point_count: int) -> float:
    """Find the longest run that is plausible among so many points, given (run,) ordinary lengths.

    It is twice the longest that geometric lengths of the same mean would give, or three times the
    lengths' 99th percentile if that is more.
    """
    if not lengths.size or lengths.max() == 1:
        return 1.0
    repeat_probability = 1 - 1 / lengths.mean()
    longest_geometric = math.log(_RUN_PROBABILITY / point_count) / math.log(repeat_probability)
    return max(2 * longest_geometric, 3 * float(np.quantile(lengths, 0.99)))


def _is_natural_state(slab: Slab, value: float, ordinary_run_count: int) -> bool:
    """Whether a value is one in which the quantity really stays, such as "dry" or "clear".

    It must lie at an end of the data. It must also be common, or else be foreseen by the forecast
    and near the other values. ``ordinary_run_count`` counts its runs of plausible length.
    """
    at_value = slab.observed == value
    pairs = TrainingPairs(slab.observed, slab.forecast, slab.block)
    for side in -1, 1:
        share_beyond = np.mean(side * slab.observed > side * value)
        if share_beyond < 0.02:
            is_common = ordinary_run_count >= 3 or at_value.mean() > 0.3
            if is_common or (pairs.foresees(at_value, side) and not _is_isolated(pairs, value)):
                return True
    return False


def _is_isolated(pairs: TrainingPairs, value: float) -> bool:
    """Whether a value is further from all other observations than a quarter of their range."""
    others = pairs.observed[pairs.observed != value]
    return bool(np.abs(others - value).min() > np.ptp(others) / 4)


def _fills_within_range(observed: Array) -> list[float]:
    """Find fills among the (point,) observations' true values, such as 9999 in a flux.

    Such a value looks like a fill, and is over four times as common as any of its neighbours.
    """
    values, counts = np.unique(observed, return_counts=True)
    fills = []
    for index in np.flatnonzero((counts >= 5) & (np.abs(values) > _LARGE_FILL)).tolist():
        has_both_sides = _NEIGHBOURS <= index < values.size - _NEIGHBOURS
        if not (has_both_sides and is_like_a_fill(values[index])):
            continue
        window = counts[index - _NEIGHBOURS : index + _NEIGHBOURS + 1]
        neighbour_counts = np.delete(window, _NEIGHBOURS)
        if counts[index] > 4 * neighbour_counts.max():
            fills.append(float(values[index]))
    return fills


def _fill_at_end(pairs: TrainingPairs, side: int) -> float | None:
    """Return the least (``side`` −1) or greatest (1) observation if it is a fill, or else None."""
    # The signs of these values are reversed for the high end, so the outermost comes first.
    values, counts = np.unique(pairs.with_end_low(side).observed, return_counts=True)
    outermost = values[0]
    count = counts[0]
    value = float(-side * outermost) + 0.0  # with its true sign; adding zero turns −0.0 into 0.0
    others = _without_outer_fills(values[1:], side)
    if others.size < 3:
        return None

    nearest = others[0]
    gap = nearest - outermost
    span = others[-1] - nearest
    step = np.median(np.diff(others[:_MIN_OTHER_VALUES]))
    is_foreseen = pairs.foresees(pairs.observed == value, side)
    # Such as −1 among amounts that are otherwise never negative.
    is_lone_negative = value < 0 and outermost < 0 <= nearest and gap > 3 * step

    if is_like_a_fill(value) and (count > 1 or is_large_fill(value)):
        is_apart = gap > span or (count >= 3 and not is_foreseen and gap > span / 10)
        return value if is_apart or is_lone_negative else None
    # A value that does not look like a fill needs more evidence.
    is_apart = gap > span or (is_lone_negative and nearest < gap and gap > span / 1000)
    is_repeated = count >= 3 and others.size >= _MIN_OTHER_VALUES and count < 0.3 * counts.sum()
    return value if is_repeated and is_apart and not is_foreseen else None


def _without_outer_fills(values: Array, side: int) -> Array:
    """Drop any large fills from both ends of sorted, distinct (value,) observations.

    A second fill may lie between the first and the data, or at the other end, and would hide the
    gap. The values' signs are reversed if ``side`` is 1.
    """
    first_few = values[:_MAX_FILLS_PER_END].tolist()
    kept = np.array([value for value in first_few if not is_large_fill(-side * value)])
    kept = np.append(kept, values[_MAX_FILLS_PER_END:])
    while kept.size > 1 and is_large_fill(-side * kept[-1]):
        kept = kept[:-1]
    return kept
