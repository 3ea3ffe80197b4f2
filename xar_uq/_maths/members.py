"""Statistics of an ensemble's members: mean, spread, share at a bound and CRPS.

As in EMOS, the mean serves as the deterministic forecast and the spread as an input of σ. An
ensemble that comes as percentiles is first turned into members, by the normal scores of Blom
(1958).

Members lie along the last axis, as (..., member), and NaN stands for an absent member. A statistic
has the shape (...), and is in the members' units unless it is a share.
"""

import numpy as np
import scipy

from xar_uq._base.arrays import Array
from xar_uq._maths.distributions.bounds import Bounds
from xar_uq._maths.distributions.directions import wrapped

# Where the size of the ensemble behind some percentiles is unknown, this many members stand for
# them, and the 0th and 100th percentiles are moved inward by this probability.
_DEFAULT_MEMBER_COUNT = 51
_OUTERMOST_LEVEL = 0.01


def mean(members: Array) -> Array:
    """Average the (..., member) values that are present. The mean of none is NaN."""
    is_present = ~np.isnan(members)
    count = is_present.sum(axis=-1)
    # Sorted, so that the members' order cannot change the last digit.
    total = np.sort(np.where(is_present, members, 0), axis=-1).sum(axis=-1)
    return np.where(count, total / np.maximum(count, 1), np.nan)


def spread(members: Array, copies_within: Bounds | None = None) -> Array:
    """Estimate the standard deviation of one more member about the ensemble's mean.

    With n members of sample standard deviation s, that is s √(1 + 1/n) / c₄(n). The factor c₄ frees
    s of its bias in few members, and 1/n adds the error of the mean. So the spread means the same
    for any n.

    Parameters
    ----------
    members : (..., member)
        The result is NaN where fewer than two are present.
    copies_within
        The quantity's bounds. If given, members that are all equal count as copies of one run,
        whose spread is NaN, unless they lie at zero or on a bound.
    """
    present_count = (~np.isnan(members)).sum(axis=-1)
    n = np.maximum(present_count, 2)
    variance = mean((members - mean(members)[..., None]) ** 2) * (n + 1) / (n - 1)
    # c₄(n) = √(2 / (n − 1)) · Γ(n/2) / Γ((n − 1)/2)
    log_gamma_ratio = scipy.special.gammaln(n / 2) - scipy.special.gammaln((n - 1) / 2)
    unbiased = np.sqrt(variance * (n - 1) / 2) / np.exp(log_gamma_ratio)
    if copies_within is not None:
        are_copies = member_range(copies_within, members) == 0
        present_count = np.where(are_copies, 1, present_count)
    return np.where(present_count > 1, unbiased, np.nan)


def member_range(bounds: Bounds, members: Array) -> Array:
    """Return the greatest of the (..., member) values less the least, where they could differ.

    The range is NaN if fewer than two members are present, or if all are at zero or on one bound.
    """
    least = np.fmin.reduce(members, axis=-1)
    greatest = np.fmax.reduce(members, axis=-1)
    are_on_a_bound = (greatest <= bounds.low) | (least >= bounds.high)
    are_zero = (least == 0) & (greatest == 0)
    are_too_few = (~np.isnan(members)).sum(axis=-1) < 2
    return np.where(are_on_a_bound | are_zero | are_too_few, np.nan, greatest - least)


def net_share_at_bounds(bounds: Bounds, members: Array) -> Array:
    """Return the share of (..., member) values on or below the low bound, less that at the high."""
    signs = np.subtract(members <= bounds.low, members >= bounds.high, dtype=float)
    return mean(np.where(np.isnan(members), np.nan, signs))


def unwrap_directions(directions: Array, period: float) -> Array:
    """Add whole turns to (..., member) directions, to bring each nearest to their circular mean.

    Members at 350° and 20° become −10° and 20°, of which ordinary statistics make sense. ``period``
    is one turn in the directions' units, such as 360.
    """
    angles = directions * (2 * np.pi / period)
    mean_angle = np.arctan2(mean(np.sin(angles)), mean(np.cos(angles)))
    mean_direction = (mean_angle * (period / (2 * np.pi)))[..., None]
    return mean_direction % period + wrapped(directions - mean_direction, period)


def from_percentiles(values: Array, levels: Array, size: int | None) -> Array:
    """Make members that have the given percentiles, by linear interpolation in normal scores.

    Parameters
    ----------
    values : (..., level)
        The percentiles, with NaN where one is absent.
    levels : (level,)
        Their probabilities from 0 to 1, in any order.
    size
        The number of members from which the percentiles were taken, if known. Those members, when
        sorted, lie at the levels i / (size − 1), as in NumPy, and have Blom's normal scores.

    Returns
    -------
    (..., member)
        ``size`` members, or 51 if the size is unknown or 1. Those beyond the outermost percentiles
        are extrapolated. A lone percentile becomes one member, and the others are NaN.
    """
    count = size if size and size > 1 else _DEFAULT_MEMBER_COUNT
    member_scores = _blom_scores(np.arange(count), count)
    if count == size:
        level_scores = _blom_scores(levels * (count - 1), count)
    else:
        # Only the levels 0 and 1 are moved, since their normal scores are infinite.
        # They must stay beyond every other level.
        nearest = np.minimum(levels, 1 - levels)[levels % 1 > 0].min(initial=1.0)
        margin = _OUTERMOST_LEVEL if nearest > 1.001 * _OUTERMOST_LEVEL else nearest / 2
        moved_inward = levels.clip(margin, 1 - margin)
        level_scores = scipy.special.ndtri(np.where(levels % 1, levels, moved_inward))
    order = level_scores.argsort()
    level_scores = level_scores[order]
    percentiles = values.reshape(-1, levels.size)[:, order]

    # Rows that lack the same percentiles are interpolated together.
    members = np.full((len(percentiles), count), np.nan)
    patterns, pattern_of_row = np.unique(~np.isnan(percentiles), axis=0, return_inverse=True)
    for number, is_present in enumerate(patterns):
        rows = pattern_of_row.ravel() == number
        present = percentiles[rows][:, is_present]
        if is_present.sum() == 1:  # a single run
            members[rows, 0] = present[:, 0]
        elif is_present.any():
            present_scores = level_scores[is_present]
            line = scipy.interpolate.make_interp_spline(present_scores, present, k=1, axis=1)
            members[rows] = line(member_scores)
    return members.reshape(*values.shape[:-1], count)


def _blom_scores(ranks: Array, count: int) -> Array:
    """Approximate the expected order statistics of ``count`` standard normal values.

    ``ranks`` (of any shape) count from zero, and may be fractions.
    """
    return np.asarray(scipy.special.ndtri((ranks + 0.625) / (count + 0.25)))


def crps(misses: Array) -> Array:
    """Return the CRPS of a raw ensemble, E|X − y| − ½ E|X − X′|.

    ``misses`` is (..., member): each member X less the observation y. Sorting turns the sum over
    pairs of members into a single sum.
    """
    ordered = np.sort(misses, axis=-1)
    count = np.maximum((~np.isnan(ordered)).sum(axis=-1, keepdims=True), 1)
    centred_ranks = (2 * np.arange(ordered.shape[-1]) + 1 - count) / count
    return mean(np.abs(ordered) - centred_ranks * ordered)
