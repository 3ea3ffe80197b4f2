"""Errors that repeat exactly, such as zero on dry days, and how likely they are."""

from dataclasses import dataclass
from typing import Self

import numpy as np
import scipy

from xar_uq._base.arrays import Array
from xar_uq._maths.extremes import WILD_ROWS

_MOST_VALUES = 32  # each is one more term in every probability
_LEAST_SHARE = 0.001  # of the weight; a smaller step moves no chance noticeably
# Rounding alone makes no value four times as common as its neighbours, nor a quarter of all.
_SPIKE_SHARE, _SPIKE_HEIGHT, _DOMINANT_SHARE = 0.02, 4, 0.25
_PRIOR_ROWS = 2  # as in Laplace's rule of succession


@dataclass(frozen=True, eq=False)
class Ties:
    """Increasing values, and each one's share of the ties. Stacked, a row per group."""

    values: Array
    shares: Array

    @classmethod
    def among(cls, errors: Array, weights: Array, *, rounded_too: bool) -> Self | None:
        """The values that stand out from their neighbours, or hold a quarter of the weight.

        Rounded data repeat every value. Those count only with ``rounded_too``, since a fixed
        list of them could not follow a σ that varies.
        """
        ordered = np.sort(errors)
        if not (ordered[WILD_ROWS:] == ordered[:-WILD_ROWS]).any():
            return None
        values, codes, counts = np.unique(errors, return_inverse=True, return_counts=True)
        values, shares = values + 0.0, np.bincount(codes, weights)  # the sum makes −0 into 0
        found = (counts > WILD_ROWS) & (shares >= _LEAST_SHARE)
        if not rounded_too:
            padded = np.pad(counts, 1)
            neighbours = np.maximum(padded[:-2], padded[2:])
            spike = (shares >= _SPIKE_SHARE) & (counts > _SPIKE_HEIGHT * neighbours + WILD_ROWS)
            found &= spike | (shares >= _DOMINANT_SHARE)
        places = np.flatnonzero(found)
        places = np.sort(places[np.argsort(-shares[places], kind="stable")[:_MOST_VALUES]])
        return cls(values[places], shares[places] / shares[places].sum()) if places.size else None

    @classmethod
    def stacked(cls, groups: list[Self | None]) -> Self | None:
        """One row per group, filled up with repeats that have no share."""
        width = max(0 if ties is None else ties.values.size for ties in groups)
        if not width:
            return None
        values, shares = np.zeros((2, len(groups), width))
        for row, ties in enumerate(groups):
            if ties is not None:
                values[row] = np.pad(ties.values, (0, width - ties.values.size), "edge")
                shares[row, : ties.shares.size] = ties.shares
        return cls(values, shares)


def chance_table(scores: Array, tied: Array, weights: Array) -> tuple[Array, Array]:
    """Scores, and the chance of a tie at each, to interpolate between: an isotonic regression.

    Each step is drawn a little towards the overall chance, so that none is certain.
    """
    distinct, codes, counts = np.unique(scores, return_inverse=True, return_counts=True)
    totals = np.bincount(codes, weights)
    fit = scipy.optimize.isotonic_regression(
        np.bincount(codes, weights * tied) / totals, weights=totals
    )
    firsts, lasts = fit.blocks[:-1], fit.blocks[1:] - 1
    rows = np.add.reduceat(counts, firsts)
    overall = float(weights @ tied) * tied.size / (tied.size + 1)
    chances = (rows * fit.x[firsts] + _PRIOR_ROWS * overall) / (rows + _PRIOR_ROWS)
    return distinct[np.column_stack([firsts, lasts]).ravel()], chances.repeat(2)
