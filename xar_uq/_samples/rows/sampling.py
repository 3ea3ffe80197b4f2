"""Choose training rows within a budget, so that weighted means stay unbiased and rare rows stay in.

A fit uses at most ``max_rows`` rows of each group. They are chosen by priority sampling (Duffield,
Lund and Thorup, 2007). With a uniform random number u for each row, and its weight w:

    size     = 1/4 + 3/4 × w / mean(w)
    priority = u / size

The rows with the lowest priorities are kept. If τ is the lowest priority among the others, a row's
chance of being kept is min(1, size × τ), and its weight is divided by that chance.

A row is *rare* if its error or one of its inputs lies far out, or is an uncommon category. Rare
rows, such as those of storms, have a share of the budget to themselves, and so a τ of their own.

A *group* is a part of the data, such as one lead, that has a model of its own.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Self

import numpy as np

from xar_uq._backends.inputs.encoding import Range
from xar_uq._base.arrays import Array
from xar_uq._values.census import ColumnSummary

# By the index of a column, the values that are not rare: a range of numbers, or an array of
# category codes. None says that no value of the column is rare.
UsualValues = dict[int, Range | Array | None]

_RARE_SHARE = 0.2  # of the budget, which is reserved for rare rows
# The size of a row of no weight, where one of mean weight has 1. This floor bounds the number of
# rows that a piece of the data must pass on.
_MIN_SIZE = 0.25
_SAFETY_DEVIATIONS = 8  # of a Poisson count: the margin by which more rows than the budget pass
_RARE_CATEGORY_FACTOR = 20  # a category is rare if it is this many times below an even share


@dataclass(frozen=True, eq=False)
class Sampler:
    """The rule by which rows are sampled.

    It depends only on summaries of the whole data, so the sample is the same for any chunking.

    Attributes
    ----------
    budget
        How many rows of each group to keep.
    seed
        The seed of the rows' uniform numbers.
    cutoffs : (group,)
        A priority that more than ``budget`` rows are all but certain to fall below. A row above it
        can be dropped as soon as it is read, unless it is rare.
    mean_weight
        The mean of the positive weights, or None if all the weights are equal.
    usual_values
        For each column that is watched, the values that are not rare.
    """

    budget: int
    seed: int
    cutoffs: Array
    mean_weight: float | None
    usual_values: UsualValues

    @classmethod
    def of(
        cls,
        budget: int,
        seed: int,
        usable_counts: Array,
        weights: Array | None,
        usual_values: UsualValues,
    ) -> Self:
        """Set the cutoffs from the number of rows and a sample of their weights.

        Parameters
        ----------
        budget, seed, usual_values
            As the attributes of these names.
        usable_counts : (group,)
            The number of usable rows in each group, or a lower bound on it.
        weights : (sampled row,)
            A sample of the weights, or None if they are all equal.
        """
        padded_budget = budget + _SAFETY_DEVIATIONS * math.sqrt(budget) + _SAFETY_DEVIATIONS
        cutoffs = padded_budget / np.maximum(usable_counts, 1)
        if weights is None:
            return cls(budget, seed, cutoffs, None, usual_values)
        positive = np.sort(weights[weights > 0]).astype(np.float64)
        mean_weight = float(positive.mean()) if positive.size else 1.0
        return cls(budget, seed, cutoffs / _MIN_SIZE, mean_weight, usual_values)

    def sizes(self, weights: Array) -> Array | float:
        """The sampling size of each row, from (row,) weights; one number if they are all equal."""
        if self.mean_weight is None:
            return 1.0
        return _MIN_SIZE + weights.astype(np.float64) * ((1 - _MIN_SIZE) / self.mean_weight)

    def are_rare(self, columns: Sequence[Array]) -> Array:
        """A (row,) mask of the rows that have an unusual value in any of the (row,) columns."""
        is_rare = np.zeros(columns[0].shape, bool)
        for column, usual in self.usual_values.items():
            values = columns[column]
            if isinstance(usual, Range):
                is_rare |= (values < usual.low) | (values > usual.high)
            elif usual is not None:
                is_rare |= ~np.isin(values, usual)
        return is_rare

    def may_be_needed(self, priorities: Array, is_rare: Array) -> Array:
        """Mask the rows that `choose` could need, whatever other rows are still to be read.

        Both arguments and the result have the shape (row,).
        """
        cutoff = _threshold(priorities, self.budget)
        rare_cutoff = _threshold(priorities[is_rare], self._rare_budget)
        return (priorities <= cutoff) | (is_rare & (priorities <= rare_cutoff))

    def choose(self, priorities: Array, is_rare: Array, weights: Array) -> tuple[Array, Array]:
        """Draw the final sample of one group.

        Parameters
        ----------
        priorities, is_rare, weights : (row,)
            Each row's priority, whether it is rare, and its original weight.

        Returns
        -------
        is_kept : (row,)
            A mask of the rows in the sample.
        weights : (kept row,)
            Each kept row's weight, divided by its chance of being kept.
        """
        rare_cutoff = _threshold(priorities[is_rare], self._rare_budget)
        is_reserved = is_rare & (priorities < rare_cutoff)
        remaining_budget = self.budget - int(is_reserved.sum())
        cutoff = _threshold(priorities[~is_reserved], remaining_budget)
        is_kept = is_reserved | (priorities < cutoff)

        # A rare row is kept if it falls below either cutoff.
        row_cutoffs = np.where(is_rare[is_kept], max(cutoff, rare_cutoff), cutoff)
        kept_weights = weights[is_kept]
        chances = np.minimum(1.0, self.sizes(kept_weights) * row_cutoffs)
        return is_kept, kept_weights / chances

    @property
    def _rare_budget(self) -> int:
        return int(_RARE_SHARE * self.budget)


def _threshold(priorities: Array, count: int) -> float:
    """The lowest of the (row,) priorities once ``count`` are taken; infinite if none is left."""
    if priorities.size <= count:
        return math.inf
    return float(np.partition(priorities, count)[count])


def usual_range(summary: ColumnSummary, sample: Array) -> Range | None:
    """The range beyond which a number is rare: the central 98 %, made twice as wide.

    Parameters
    ----------
    summary
        Gives the extremes of the whole column.
    sample : (sampled row,)
        Values of the column, with NaN where they are missing.

    Returns
    -------
    Range or None
        In the column's units. None if no value of the column lies beyond it.
    """
    values = sample[np.isfinite(sample)].astype(np.float64)
    if not values.size:
        return None
    low, high = np.quantile(values, [0.01, 0.99]).tolist()
    margin = (high - low) / 2
    usual = Range(low - margin, high + margin)
    holds_every_value = usual.low <= summary.minimum and summary.maximum <= usual.high
    return None if holds_every_value else usual


def usual_codes(categories: Sequence[str], sample: Array) -> Array | None:
    """The indices of the categories that have over a twentieth of an even share of the rows.

    ``sample`` holds labels, in the shape (sampled row,). The result is None if no category is rare.
    """
    labels, counts = np.unique(sample.astype(str), return_counts=True)
    common_labels = labels[_RARE_CATEGORY_FACTOR * len(categories) * counts > sample.size]
    is_common = np.isin(categories, common_labels)
    return None if is_common.all() else np.flatnonzero(is_common)
