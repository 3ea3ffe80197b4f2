"""A ridge regression for each series, with the penalties that do best on held-out folds.

All of it is done on the normal equations, stacked over folds and series. A series is first given
what its neighbours' rows say, and then what its own add to that.
"""

import itertools
from collections.abc import Sequence
from typing import Any, NamedTuple, Self

import numpy as np
import scipy

from xar_uq._base.arrays import Array
from xar_uq._maths.ridge import NormalEquations
from xar_uq._stages.series_effects.series_rows import SeriesRows

_SERIES_TRIED, _SERIES_AT_ONCE = 1500, 4096  # bound the time of the search, and the memory
_LOG_PENALTY = np.log(0.1), np.log(1e6)  # in rows
_TRIED = 1.0, 30.0, 1000.0


class _Equations(NormalEquations):
    """With an axis over the series after that over the folds."""

    def of(self, series: Array | slice) -> Self:
        return type(self)(*(array[:, series].astype(np.float64) for array in self))

    def summed(self, matrix: Any) -> Self:
        def total(array: Array) -> Array:
            return np.array(
                [(matrix @ a.reshape(len(a), -1)).reshape(-1, *a.shape[1:]) for a in array]
            )

        return type(self)(*map(total, self))

    def less(self, coefficients: Array) -> Self:
        """The equations for what some coefficients leave."""
        return self._replace(pull=self.pull - _times(self.gram, coefficients[: len(self.pull)]))


class RidgeFit(NamedTuple):
    coefficients: Array  # (without each fold and last with all, series, terms)
    penalty: float  # on the offset, in rows


def fitted(
    record: SeriesRows, terms: Sequence[Array], target: Array, importance: Array, neighbours: Any
) -> RidgeFit:
    """The first term is the offset. ``importance`` weighs each series' squared errors."""
    own = _equations(record, terms, target)
    rng, count = np.random.default_rng(0), record.keys.size
    tried = np.sort(rng.choice(count, min(count, _SERIES_TRIED), replace=False))
    slabs = [slice(first, first + _SERIES_AT_ONCE) for first in range(0, count, _SERIES_AT_ONCE)]
    found = np.zeros((len(own.pull) + 1, count, len(terms)))

    def from_neighbours(series: Array | slice) -> _Equations:
        return own.summed(neighbours[series]).of(slice(None)).left_out()

    def from_itself(series: Array | slice) -> _Equations:
        return own.of(series).left_out().less(found[:, series])

    # What all the series share is left to the pooled model, fold by fold.
    shares = (importance / importance.mean()).astype(np.float32)
    every = _Equations(*(np.einsum("fs...,s->f...", a, shares)[:, None] for a in own)).of(slice(1))
    own = own.less(every.solved(np.ones(len(terms))))
    for source in [from_neighbours] * (neighbours is not None) + [from_itself]:
        held = own.of(tried).less(found[:, tried])
        penalties = _best_penalties(source(tried), held, importance[tried])
        for slab in slabs:
            found[:, slab] += source(slab).solved(penalties)
    return RidgeFit(found, float(penalties[0]))


def _equations(record: SeriesRows, terms: Sequence[Array], target: Array) -> _Equations:
    pull = np.stack([record.by_fold(term * target) for term in terms], axis=-1)
    gram = np.empty((*pull.shape, len(terms)), np.float32)
    for row, column in itertools.combinations_with_replacement(range(len(terms)), 2):
        gram[..., row, column] = gram[..., column, row] = record.by_fold(terms[row] * terms[column])
    return _Equations(gram, pull)


def _times(matrices: Array, vectors: Array) -> Array:
    return np.einsum("...ij,...j->...i", matrices, vectors)


def _best_penalties(fit: _Equations, held: _Equations, importance: Array) -> Array:
    """One penalty for the offset, and one for all the slopes."""
    fit = _Equations(fit.gram[:-1], fit.pull[:-1])
    is_slope, weights = np.arange(fit.pull.shape[-1]) > 0, importance[:, None] / importance.sum()

    def cost(logs: Array) -> tuple[float, Array]:
        penalties = np.exp(logs)[is_slope.astype(int)]
        inverse = np.linalg.inv(fit.gram + np.diag(penalties))
        coefficients = _times(inverse, fit.pull)
        misses = (_times(held.gram, coefficients) - held.pull) * weights
        slopes = -2 * penalties * (_times(inverse, misses) * coefficients).sum(axis=(0, 1))
        total = (coefficients * (misses - held.pull * weights)).sum()
        return float(total), np.bincount(is_slope, slopes, 2)

    start = min((np.log([rows, 10 * rows]) for rows in _TRIED), key=lambda logs: cost(logs)[0])
    unit = abs(cost(start)[0]) + 1e-300
    best = scipy.optimize.minimize(
        lambda logs: tuple(100 * part / unit for part in cost(logs)),
        start,
        jac=True,
        bounds=[_LOG_PENALTY] * 2,
        options={"maxfun": 25, "ftol": 1e-5},
    )
    return np.asarray(np.exp(best.x)[is_slope.astype(int)])
