"""Find the bounds of the observed quantity, from its metadata and the training observations.

`calibrate` does this before it fits, unless the user gives ``bounds``. Each end takes the first of
these kinds of evidence that it has:

1. A range that the variable's attributes declare, or a *point mass*: a value at the end of the data
   that recurs too often for chance, such as zero rain. With both, the inner one is the bound.
2. Zero, if the values come near it and their errors shrink on the way.
3. An end toward which the values crowd without reaching it. The test compares spacings of order
   statistics, and is nearest to the estimator of the extreme-value index by Pickands (1975).

Each test is written for the low end, and sees the high end with the signs reversed. None depends on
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

# Rounding or packing may carry a value this far beyond a bound, in standard deviations.
_SLACK_IN_STD = 1e-3
# Observations beyond a bound that do not disprove it: this share, or in a short record this many.
_VIOLATION_SHARE = 0.005
_FEW_VIOLATIONS = 5

# A point mass needs so many observations, in as many blocks of time.
_MIN_MASS_COUNT = 3
_MIN_MASS_SHARE = 0.002  # a smaller point mass moves no probability that matters
_MIN_PEAK_RATIO = 5  # of its count to those of the next three values, if the data come in steps
# Values that would have lain beyond a common end. With so many expected, 2 % of records have none.
_MIN_EXPECTED_BEYOND = 4.0

# Values crowd toward an end if the ratio of `_crowding` is below these.
_TIGHT_CROWDING = 0.45
_LOOSE_CROWDING = 0.8
_MIN_DISTINCT_FOR_LOOSE = 500  # among fewer distinct values, loose crowding is too often chance
# As a share of the errors' scatter. Gaussian errors leave an edge so sharp once in 20,000 records.
_SHARP_EDGE = 0.08
_SHRINKING_RATIO = 0.6  # errors shrink if those near an end are below this share of the others


class BoundFinding(NamedTuple):
    """One bound, and the reason for it."""

    value: float  # in the observations' units; infinite if there is no bound
    # For the printed model. Within this module, "{:g}" stands for the value, with its true sign.
    evidence: str = ""


def rounding_slack(observed: Array) -> float:
    """Find how far rounding may carry the (point,) observations beyond a bound, in their units."""
    low, high = np.quantile(observed, [0.005, 0.995])
    winsorised_std = float(observed.clip(low, high).std())
    return _SLACK_IN_STD * winsorised_std


def find_bounds(
    pairs: TrainingPairs, declared: Iterable[DeclaredRange], *, from_zero: bool
) -> tuple[BoundFinding, BoundFinding]:
    """Find the low and the high bound. Each is infinite if there is no evidence of one.

    Parameters
    ----------
    pairs
        A sample of the training observations, with their forecasts.
    declared
        The ranges that the observations' attributes imply, the most reliable first.
    from_zero
        Whether nothing in the metadata rules out an amount that starts at zero.
    """
    slack = rounding_slack(pairs.observed)
    declared = list(declared)
    low = _find_end(pairs, declared, slack, side=-1, from_zero=from_zero)
    high = _find_end(pairs, declared, slack, side=1, from_zero=from_zero)

    # Positive values that vary widely below a cap are a share of it, and so start at zero.
    least, most = pairs.observed.min(), pairs.observed.max()
    is_share = 0 < 2 * least < most < high.value < math.inf
    if from_zero and is_share and not math.isfinite(low.value):
        low = BoundFinding(0.0, "they are positive, as a share is")
    if low.value < high.value:
        return low, high
    return low, BoundFinding(math.inf)


def are_reached(observed: Array, bounds: Bounds) -> tuple[bool, bool]:
    """Whether enough of the (point,) observations lie on each bound to make it a point mass."""
    count_at_low = np.sum(observed <= bounds.low)
    count_at_high = np.sum(observed >= bounds.high)
    return bool(count_at_low >= _MIN_MASS_COUNT), bool(count_at_high >= _MIN_MASS_COUNT)


def _find_end(
    pairs: TrainingPairs, declared: list[DeclaredRange], slack: float, *, side: int, from_zero: bool
) -> BoundFinding:
    """Find the low bound if ``side`` is −1, or the high one if it is 1."""
    pairs = pairs.with_end_low(side)
    if side > 0:
        declared = [item._replace(bounds=_negated(item.bounds)) for item in declared]

    end = _declared_end(pairs.observed, declared, slack)
    point_mass = _point_mass_end(pairs, slack)
    # A point mass inside the declared range is an instrument's limit, such as that of detection.
    if point_mass and (end is None or point_mass.value > end.value):
        end = point_mass
    if end is None and from_zero:
        end = _zero_end(pairs, slack)
    if end is None:
        end = _approached_end(pairs)
    if end is None:
        return BoundFinding(side * math.inf)
    value = -side * end.value + 0.0  # adding zero turns −0.0 into 0.0
    return BoundFinding(value, end.evidence.format(value))


def _negated(bounds: Bounds) -> Bounds:
    return Bounds(-bounds.high, -bounds.low)


def _violations_allowed(observation_count: int) -> float:
    """How many observations may lie beyond a bound without disproving it."""
    in_short_record = min(_FEW_VIOLATIONS, observation_count // 20)
    return max(in_short_record, _VIOLATION_SHARE * observation_count)


def _declared_end(
    observed: Array, declared: list[DeclaredRange], slack: float
) -> BoundFinding | None:
    """Take the first declared low bound that the (point,) observations do not disprove."""
    for (low, _), evidence, is_reliable in declared:
        allowed = 2 * _violations_allowed(observed.size) if is_reliable else 0
        if math.isfinite(low) and np.sum(observed < low - slack) <= allowed:
            return BoundFinding(float(low), evidence)
    return None


def _point_mass_end(pairs: TrainingPairs, slack: float) -> BoundFinding | None:
    """Find a value at the low end of the data that is too common to be the last by chance."""
    observed = _with_rounded_zeros(pairs.observed, slack)
    values, counts = np.unique(observed, return_counts=True)
    if values.size == 1:  # as in a record that is all dry; the forecast says which end that is
        is_this_end = pairs.forecast.mean() >= values[0]
        return BoundFinding(float(values[0]), "every observation is {:g}") if is_this_end else None

    counts_below = np.append(0, counts.cumsum())
    # For each distinct value, the observations that would be beyond it if it were the bound.
    violations = counts_below[values.searchsorted(values - slack)]
    comes_in_steps = np.sum(counts > 1) > 2 + 0.01 * counts.size
    is_near_end = violations[:-1] <= _violations_allowed(observed.size)
    is_common = counts[:-1] >= max(_MIN_MASS_COUNT, _MIN_MASS_SHARE * observed.size)
    for index in np.flatnonzero(is_near_end & is_common).tolist():
        count = counts[index]
        count_above = observed.size - counts_below[index + 1]
        block_count = np.unique(pairs.block[observed == values[index]]).size
        if block_count < _MIN_MASS_COUNT or 3 * violations[index] > min(count, count_above):
            continue
        neighbour_count = counts[index + 1 : index + 4].max()
        stands_out = count > _MIN_PEAK_RATIO * neighbour_count or not comes_in_steps
        # In steps, a tail's counts fall at least as fast as they did over the last step.
        expected_beyond = block_count * min(1, count / counts[index + 1]) / math.e
        if stands_out or expected_beyond >= _MIN_EXPECTED_BEYOND * (1 + violations[index]):
            share = count / observed.size
            return BoundFinding(float(values[index]), f"{share:.1%} of the observations are {{:g}}")
    return None


def _with_rounded_zeros(observed: Array, slack: float) -> Array:
    """Set barely negative (point,) values to zero, unless 2 % or more would still be negative."""
    snapped = np.where((-slack < observed) & (observed < 0), 0.0, observed)
    return snapped if np.mean(snapped < 0) < 0.02 else observed


def _approached_end(pairs: TrainingPairs) -> BoundFinding | None:
    """Find a low end toward which the values crowd more closely than errors could by chance."""
    ordered = np.sort(pairs.observed)
    outer_width, ratio = _crowding(ordered)
    if not ratio < _LOOSE_CROWDING:
        return None
    least = ordered[0]
    bound = _simplest_between(least - outer_width * max(ratio, 0.5), least)

    is_tight = ratio < _TIGHT_CROWDING
    # Looser crowding counts only toward the top of a scale, such as 1 or 100: a number of one digit
    # above positive values, which are negative here as their signs are reversed.
    is_top_of_scale = bound == float(f"{bound:.0e}") and ordered[-1] < 0
    is_crowded = is_tight or (
        is_top_of_scale and np.unique(ordered).size >= _MIN_DISTINCT_FOR_LOOSE
    )
    if (is_crowded and _errors_shrink(pairs)) or (is_tight and _has_sharp_edge(pairs)):
        return BoundFinding(bound, "the observations crowd toward {:g}")
    return None


def _crowding(ordered: Array) -> tuple[float, float]:
    """Measure how closely sorted (point,) values crowd at their low end.

    Returns
    -------
    outer_width
        The range of the lowest fiftieth of the values.
    ratio
        That over the range of the next four fiftieths; infinite if it cannot be measured. As in
        Pickands' estimator, it tells a finite end: it is 0.25 for a uniform distribution, and over
        1 for a Gaussian.
    """
    count = max(8, ordered.size // 50)
    if ordered.size < 10 * count:
        return 0.0, math.inf
    outer_width = ordered[count] - ordered[0]
    inner_width = ordered[5 * count] - ordered[count]
    if outer_width > 0 and inner_width > 0:
        return float(outer_width), float(outer_width / inner_width)
    return float(outer_width), math.inf


def _scatter(pairs: TrainingPairs, start: float, stop: float) -> float:
    """Measure the errors' size between the forecast's quantiles ``start`` and ``stop``.

    It is the median absolute difference between points that are neighbours in the order of their
    forecasts, so a bias does not count. It is NaN if there are too few points.
    """
    order = pairs.forecast.argsort(kind="stable")
    rows = order[int(start * order.size) : int(stop * order.size)]
    if rows.size < 10:
        return math.nan
    # Neighbours differ by their forecasts too. Either the observations or the errors leave most of
    # that out.
    observed = pairs.observed[rows]
    errors = observed - pairs.forecast[rows]
    return min(float(np.median(np.abs(np.diff(values)))) for values in (observed, errors))


def _errors_shrink(pairs: TrainingPairs) -> bool:
    """Whether the errors of the lowest eighth of the forecasts are clearly smaller than others."""
    # The middle may lie on a cap at the other end, so the stretch before it counts too.
    inner_scatter = np.fmax(_scatter(pairs, 1 / 8, 3 / 8), _scatter(pairs, 3 / 8, 5 / 8))
    return bool(_scatter(pairs, 0, 1 / 8) < _SHRINKING_RATIO * inner_scatter)


def _has_sharp_edge(pairs: TrainingPairs) -> bool:
    """Whether the eight lowest minima of the blocks of time are nearly equal."""
    block_minima = np.full(pairs.block.max() + 1, np.inf)
    np.minimum.at(block_minima, pairs.block, pairs.observed)
    minima = np.unique(block_minima)
    if minima.size <= 8:
        return False
    return bool(minima[7] - minima[0] < _SHARP_EDGE * _scatter(pairs, 0, 1 / 8))


def _zero_end(pairs: TrainingPairs, slack: float) -> BoundFinding | None:
    """Take zero as the bound of an amount that comes near it and whose errors shrink on the way."""
    observed = pairs.observed
    has_few_negatives = np.sum(observed < -slack) <= min(_FEW_VIOLATIONS, observed.size // 200)
    median = np.median(observed)
    comes_near_zero = median > 0 and median > 2 * np.quantile(observed, 0.01)
    if has_few_negatives and comes_near_zero and _errors_shrink(pairs):
        return BoundFinding(0.0, "the errors shrink toward {:g}")
    return None


def _simplest_between(low: float, high: float) -> float:
    """The number with the fewest digits that is at least ``low``, and below ``high``."""
    if low <= 0 < high:
        return 0.0
    whole_digits = math.ceil(math.log10(max(-low, high)))
    for decimals in range(-whole_digits, 17):
        rounded_up = round(math.ceil(low * 10.0**decimals) / 10.0**decimals, decimals)
        if low <= rounded_up < high:
            return rounded_up
    return low
