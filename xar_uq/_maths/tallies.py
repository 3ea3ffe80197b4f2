"""Sums from which a verification report is computed. They add up over chunks."""

from dataclasses import dataclass, fields
from typing import Self

import numpy as np
import scipy

from xar_uq._base.arrays import Array
from xar_uq._maths import scores

PROBABILITIES = np.arange(101) / 100
LEVELS = np.array([0.5, 0.68, 0.8, 0.9, 0.95, 0.99])
COUNT, CRPS, CRPS_CONSTANT, ERROR, PIT, RS_POINTWISE = range(6)
_FINE_REACH = 5.0  # the fine bins are even in asinh(normal score), out to a score of 74


@dataclass(frozen=True)
class Tallies:
    """Sums for each cell of a report (first axis) and, for some, each time block (second)."""

    sums: Array  # (cells, blocks, 6), in the order of COUNT … RS_POINTWISE
    hundredths: Array  # (cells, blocks, 100): counts of the PIT in each hundredth
    covered: Array  # (cells, blocks, levels + 1): counts by the narrowest covering level
    fine: Array  # (cells, 2, bins): counts and sums of the normal score

    @classmethod
    def of(
        cls,
        cell: Array,
        block: Array,
        shape: tuple[int, int, int],
        normal: Array,
        values: tuple[Array, Array, Array],
    ) -> Self:
        """Tally points, given their normal scores and their CRPS, baseline CRPS and error.

        ``shape`` counts the cells, the blocks and the fine bins.
        """
        cells, blocks, bins = shape
        slot, normal = cell * blocks + block, normal.clip(-1e6, 1e6)
        terms = scores.Standardised(normal, 1.0)
        pit = (1 + terms.erf) / 2
        columns = (None, *values, pit, terms.eta * (terms.erf + 1) + terms.bell)
        sums = [np.bincount(slot, column, cells * blocks) for column in columns]

        def histogram(index: Array, size: int) -> Array:
            counts = np.bincount(slot * size + index, minlength=cells * blocks * size)
            return counts.reshape(cells, blocks, size)

        position = (np.arcsinh(normal) / _FINE_REACH + 1) * (bins / 2)
        fine_slot = cell * bins + position.clip(0, bins - 1).astype(int)
        fine = [
            np.bincount(fine_slot, w, cells * bins).reshape(cells, bins) for w in (None, normal)
        ]
        return cls(
            np.stack(sums, axis=-1).reshape(cells, blocks, -1).astype(float),
            histogram((np.ceil(pit * 100).astype(int) - 1).clip(0, 99), 100),
            histogram(LEVELS.searchsorted(np.abs(terms.erf)), LEVELS.size + 1),
            np.stack(fine, axis=1),
        )

    def __add__(self, other: Self) -> Self:
        names = [field.name for field in fields(self)]
        return type(self)(*(getattr(self, name) + getattr(other, name) for name in names))


def fine_edges(bins: int) -> Array:
    """The normal scores between the fine bins."""
    return np.sinh(np.linspace(-_FINE_REACH, _FINE_REACH, bins + 1))


def reliability_score(pointwise: float, fine: Array) -> float:
    """RS, taking the points inside each fine bin as evenly spread."""
    counts, sums = fine
    total = counts.sum()
    ranked = sums @ (2 * counts.cumsum() - counts) / total
    within = np.diff(fine_edges(counts.size)) @ (counts * (counts - 1)) / (6 * total)
    return float((pointwise - (ranked + within) / scores.ROOT_2) / total - scores.RS_CONSTANT)


def calibration_gap(fine: Array, frequency: Array) -> float:
    """The largest distance of the PIT's distribution from uniform, at any tallied edge."""
    observed = fine[0].cumsum()[:-1] / fine[0].sum()
    expected = scipy.special.ndtr(fine_edges(fine.shape[1])[1:-1])
    return float(max(np.abs(observed - expected).max(), np.abs(frequency - PROBABILITIES).max()))
