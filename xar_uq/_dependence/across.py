"""The correlation between series at one time, as loadings on a few common factors.

A series' normal score is its loadings times the factors, plus a part of its own that brings its
variance to one. Correlations are shrunk towards their mean, by how noisy they are.
"""

import math
from dataclasses import dataclass
from typing import Annotated, NamedTuple, Self

import numpy as np

from xar_uq._base.arrays import Array, looked_up
from xar_uq._base.fields import Saved
from xar_uq._dependence.in_time import moments_of, usual_step
from xar_uq._dependence.process import Kernel
from xar_uq._dependence.scores import Scores, undiluted

_PAIRWISE_UP_TO, _MOST_VALUES, _MOST_TIMES = 512, 16_000_000, 1024  # bound time and memory
_EXACT_FACTORS, _MIXED_FACTORS = 64, 64  # 256 bytes a series in a file
_WEAKEST = 0.01  # of one series' variance; a factor that explains less is dropped


class _Grid(NamedTuple):
    """(series, times), with zeros where there is no row."""

    normal: Array
    roots: Array  # of the weights
    real: Array


class _Factors(NamedTuple):
    loadings: Array  # the strongest first
    mean_correlation: float


@dataclass(frozen=True, eq=False)
class Loadings:
    """A row per known series, and a last one for any other."""

    series: Annotated[Array, Saved("series", "series")]  # sorted
    matrix: Annotated[Array, Saved("matrix", "series + 1", "factor")]  # float16

    @classmethod
    def of(cls, scores: Scores, kernel: Kernel) -> Self:
        series, column = np.unique(scores.series, return_inverse=True)
        if series.size < 2:
            return cls(series, np.zeros((series.size + 1, 0), np.float16))
        step, pairwise = usual_step(scores), series.size <= _PAIRWISE_UP_TO
        moment = moments_of(scores.time, step)
        most = max(8, min(_MOST_VALUES // series.size, moment.size if pairwise else _MOST_TIMES))
        stride = 1 + int(moment.max()) // most
        grid = _Grid(*np.zeros((3, series.size, int(moment.max()) // stride + 1), np.float32))
        own = moment % stride == 0
        for table, values in zip(
            grid, (scores.normal, np.sqrt(scores.weight), scores.real), strict=True
        ):
            table[column[own], moment[own] // stride] = values[own]
        times = grid.normal.shape[1]
        # Bartlett's formula: so many times are worth one independent one.
        lags = np.arange(1, times)
        run = 1 + 2 * kernel.correlation(lags * stride * step) ** 2 @ (1 - lags / times)
        found = (_pairwise if pairwise else _wide)(grid, float(run))
        loadings = _compact(found.loadings)
        mean = loadings.mean(axis=0)
        newcomer = mean * max(found.mean_correlation, 0) / max(float(mean @ mean), 1e-9)
        matrix = np.vstack([loadings, newcomer])
        sizes = np.maximum(np.linalg.norm(matrix, axis=1, keepdims=True), 1)
        return cls(series, (matrix / sizes).astype(np.float16))

    def at(self, series: Array) -> tuple[Array, Array]:
        """Each series' loadings, and the standard deviation of its own part."""
        places, known = looked_up(self.series, series)
        rows = self.matrix[np.where(known, places, -1)].astype(np.float32)
        shared = (rows * rows).sum(axis=1)
        return rows / np.sqrt(np.maximum(shared, 1))[:, None], np.sqrt(np.maximum(1 - shared, 0))


def _pairwise(grid: _Grid, run: float) -> _Factors:
    """Each pair from the times that it shares."""
    normal, roots, real = (table.astype(float) for table in grid)

    def products(values: Array) -> Array:
        return np.asarray(values @ values.T)

    powers, counts = (normal**2 * roots) @ roots.T, products(1.0 * (roots > 0))
    seen = products(normal * roots) / np.sqrt(powers * powers.T + 1e-300)
    total, mixed = products(roots) + 1e-300, np.sqrt(real * (1 - real))
    clear = products(real * roots) / total
    found = undiluted(seen, clear, products(mixed * roots) / total)
    independent = np.maximum(counts * clear / run, 1)
    noise = (1 - found**2) ** 2 / independent + 2 / independent**2
    shares = counts * (1 - np.eye(len(counts)))
    shares /= max(shares.sum(), 1)
    mean = float((shares * found).sum())
    signal = max(0.0, float((shares * ((found - mean) ** 2 - noise)).sum()))
    shrunk = mean + (found - mean) * (counts > 0) * signal / (signal + noise)
    np.fill_diagonal(shrunk, 1)
    values, vectors = np.linalg.eigh(shrunk)
    loadings = vectors * np.sqrt(np.maximum(values - max(values[0], 0), 0))
    return _Factors(loadings[:, ::-1], mean)


def _wide(grid: _Grid, run: float) -> _Factors:
    """Through the times' products with each other, so that no matrix has a row per pair."""
    (count, times), rows = grid.normal.shape, grid.normal * grid.roots.astype(float)
    rows /= np.linalg.norm(rows, axis=1, keepdims=True) + 1e-300
    values, vectors = np.linalg.eigh(rows.T @ rows)
    pairs, total = count * (count - 1), rows.sum(axis=0)
    mean, square = (total @ total - values.sum()) / pairs, (values @ values - values.sum()) / pairs
    chance = 1 / max(times / run, 1.001)  # the mean square correlation of unrelated series
    noise = chance * min(1, (1 - square) / (1 - chance)) ** 2
    shrinkage = min(1.0, noise / max(square - mean**2, 1e-12))
    common = np.full(count, math.sqrt(shrinkage * max(mean, 0)))
    loadings = np.column_stack([common, math.sqrt(1 - shrinkage) * rows @ vectors[:, ::-1]])
    # At moderate correlations, `undiluted` comes to about this factor for each series.
    real = (grid.real * grid.roots).sum(axis=1) / np.maximum(grid.roots.sum(axis=1), 1e-30)
    gains = np.maximum(real, 0.1) ** -0.8
    loadings *= gains[:, None]
    # Gaps dilute a pair's product by the share of the times that the two have in common. That is
    # undone for the factors that stand out of the noise, and the others make room.
    present = grid.roots / (np.linalg.norm(grid.roots, axis=1, keepdims=True) + 1e-30)
    overlaps = np.maximum((present @ present.sum(axis=0) - 1) / (count - 1), 0.01)
    if overlaps.mean() < 0.99:
        edge = (1 + math.sqrt(count * chance)) ** 2  # of Marchenko and Pastur
        strong, weak = np.hsplit(loadings, [1 + np.count_nonzero(values > edge)])
        strong *= (np.sqrt(overlaps.mean()) / overlaps)[:, None]
        room = np.maximum(1 - (strong**2).sum(axis=1), 0) / ((weak**2).sum(axis=1) + 1e-12)
        weak *= np.sqrt(np.minimum(room, 1))[:, None]
    order = np.argsort(-(loadings**2).sum(axis=0), kind="stable")
    return _Factors(loadings[:, order], float(mean * gains.mean() ** 2 / overlaps.mean()))


def _compact(loadings: Array) -> Array:
    """Keep the strong factors, and random mixtures of the rest.

    Dropping the rest would make neighbours too independent, and the mean over an area too certain.
    """
    loadings = loadings[:, (loadings**2).sum(axis=0) > _WEAKEST]
    if loadings.shape[1] <= _EXACT_FACTORS + _MIXED_FACTORS:
        return loadings
    strong, rest = np.hsplit(loadings, [_EXACT_FACTORS])
    mixed = rest @ np.random.default_rng(0).choice([-1.0, 1.0], (rest.shape[1], _MIXED_FACTORS))
    sizes = np.linalg.norm(rest, axis=1) / (np.linalg.norm(mixed, axis=1) + 1e-300)
    return np.hstack([strong, mixed * sizes[:, None]])
