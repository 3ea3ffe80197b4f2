"""Choose rows within a budget, so that weighted means stay unbiased and rare rows stay in.

This is priority sampling (Duffield, Lund and Thorup, 2007). A row's priority is a uniform number
over its size, which grows with its weight. The lowest priorities are kept, and each kept row's
weight is divided by its chance of being kept. Rare rows have a share of the budget to themselves.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Self

import numpy as np

from xar_uq._backends.inputs.encoding import Range
from xar_uq._base.arrays import Array
from xar_uq._values.census import ColumnSummary

# By column: the range of numbers, or the category codes, that are not rare. None if nothing is.
Usual = dict[int, Range | Array | None]

_RARE_SHARE = 0.2  # of the budget
_LEAST_SIZE = 0.25  # where a row of mean weight has 1; it bounds the rows that a piece must pass on


@dataclass(frozen=True, eq=False)
class Sampler:
    """The rule, which depends on the survey alone and so not on any chunking."""

    budget: int
    seed: int
    cutoffs: Array  # per group, a priority that enough rows are sure to fall below
    mean_weight: float | None  # None if all weights are equal
    usual: Usual

    @classmethod
    def of(
        cls,
        budget: int,
        seed: int,
        usable: Array,
        weights: Array | None,
        usual: Usual,
    ) -> Self:
        """``usable`` counts each group's rows, and ``weights`` samples the weights if uneven."""
        cutoffs = (budget + 8 * math.sqrt(budget) + 8) / np.maximum(usable, 1)
        if weights is None:
            return cls(budget, seed, cutoffs, None, usual)
        positive = np.sort(weights[weights > 0]).astype(np.float64)
        mean = float(positive.mean()) if positive.size else 1.0
        return cls(budget, seed, cutoffs / _LEAST_SIZE, mean, usual)

    def sizes(self, weights: Array) -> Array | float:
        if self.mean_weight is None:
            return 1.0
        return _LEAST_SIZE + weights.astype(np.float64) * ((1 - _LEAST_SIZE) / self.mean_weight)

    def are_rare(self, columns: Sequence[Array]) -> Array:
        rare = np.zeros(columns[0].shape, bool)
        for place, usual in self.usual.items():
            values = columns[place]
            if isinstance(usual, Range):
                rare |= (values < usual.low) | (values > usual.high)
            elif usual is not None:
                rare |= ~np.isin(values, usual)
        return rare

    def contenders(self, priorities: Array, rare: Array) -> Array:
        """A mask of the rows that `choose` could need, whatever other rows there are."""
        kept = priorities <= _next_after(priorities, self.budget)
        return kept | (rare & (priorities <= _next_after(priorities[rare], self._reserve)))

    def choose(self, priorities: Array, rare: Array, weights: Array) -> tuple[Array, Array]:
        """A mask of the rows to keep, and those rows' new weights."""
        rare_cutoff = _next_after(priorities[rare], self._reserve)
        reserved = rare & (priorities < rare_cutoff)
        cutoff = _next_after(priorities[~reserved], self.budget - int(reserved.sum()))
        kept = reserved | (priorities < cutoff)
        cutoffs = np.where(rare[kept], max(cutoff, rare_cutoff), cutoff)
        return kept, weights[kept] / np.minimum(1.0, self.sizes(weights[kept]) * cutoffs)

    @property
    def _reserve(self) -> int:
        return int(_RARE_SHARE * self.budget)


def _next_after(priorities: Array, count: int) -> float:
    """The lowest priority once ``count`` have been taken."""
    return float(np.partition(priorities, count)[count]) if priorities.size > count else math.inf


def usual_range(column: ColumnSummary, sample: Array) -> Range | None:
    """The central 98 % made twice as wide, or None if no value lies beyond that."""
    values = sample[np.isfinite(sample)].astype(np.float64)
    if not values.size:
        return None
    low, high = np.quantile(values, [0.01, 0.99]).tolist()
    usual = Range(low - (high - low) / 2, high + (high - low) / 2)
    return None if usual.low <= column.least and column.most <= usual.high else usual


def usual_codes(categories: Sequence[str], sample: Array) -> Array | None:
    """The categories with over a twentieth of an even share, or None if all have that."""
    labels, counts = np.unique(sample.astype(str), return_counts=True)
    common = np.isin(categories, labels[20 * len(categories) * counts > sample.size])
    return None if common.all() else np.flatnonzero(common)
