"""The correlation between series at one time, as loadings on a few common factors.

A series' normal score is its loadings times the factors, plus a part of its own that brings its
variance to one. Correlations are shrunk by how noisy they are: toward a kernel in distance if the
series have positions, and otherwise toward their mean.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Annotated, NamedTuple, Self

import numpy as np

from xar_uq._base.arrays import Array, look_up
from xar_uq._base.fields import Saved
from xar_uq._dependence.distance.geometry import Geometry, of_network
from xar_uq._dependence.distance.pairs import Pairs
from xar_uq._dependence.in_time import moments_of, usual_step
from xar_uq._dependence.process import TimeKernel
from xar_uq._dependence.scores import NormalScores, ScoreGrid, undiluted
from xar_uq._maths.axes import DistanceAxis

_PAIRWISE_UP_TO, _MOST_VALUES, _MOST_TIMES = 512, 16_000_000, 1024  # bound time and memory
_EXACT_FACTORS, _MIXED_FACTORS = 64, 64  # 256 bytes a series in a file
_WEAKEST = 0.01  # of one series' variance; a factor that explains less is dropped


class _Factors(NamedTuple):
    loadings: Array  # the strongest first
    mean_correlation: float


@dataclass(frozen=True, eq=False)
class Loadings:
    """A row per known series, and a last one for any other."""

    series: Annotated[Array, Saved("series", "series")]  # sorted
    matrix: Annotated[Array, Saved("matrix", "series + 1", "factor")]  # float16

    @classmethod
    def of(
        cls, scores: NormalScores, kernel: TimeKernel, axes: Sequence[DistanceAxis]
    ) -> tuple[Self, Geometry | None]:
        """With the kernel in distance along the ``axes``, if it can be learned."""
        series, column = np.unique(scores.series, return_inverse=True)
        if series.size < 2:
            return cls(series, np.zeros((series.size + 1, 0), np.float16)), None
        step, pairwise = usual_step(scores), series.size <= _PAIRWISE_UP_TO
        moment = moments_of(scores.time, step)
        most = max(8, min(_MOST_VALUES // series.size, moment.size if pairwise else _MOST_TIMES))
        stride = 1 + int(moment.max()) // most
        grid = ScoreGrid(*np.zeros((3, series.size, int(moment.max()) // stride + 1), np.float32))
        own = moment % stride == 0
        for table, values in zip(
            grid, (scores.normal, np.sqrt(scores.weight), scores.real), strict=True
        ):
            table[column[own], moment[own] // stride] = values[own]
        times = grid.normal.shape[1]
        # Bartlett's formula: so many times are worth one independent one.
        lags = np.arange(1, times)
        run = 1 + 2 * kernel.correlation(lags * stride * step) ** 2 @ (1 - lags / times)
        geometry, pairs = (axes and of_network(axes, scores, grid)) or (None, None)
        if pairwise:
            found = _pairwise(grid, float(run), geometry.among_sites() if geometry else None)
        else:
            if geometry and pairs:
                geometry = replace(geometry, share=_kernel_share(geometry, pairs, times / run))
            found = _wide(grid, float(run), geometry.share if geometry else None)
        loadings = _compact(found.loadings)
        mean = loadings.mean(axis=0)
        newcomer = mean * max(found.mean_correlation, 0) / max(float(mean @ mean), 1e-9)
        matrix = np.vstack([loadings, newcomer])
        sizes = np.maximum(np.linalg.norm(matrix, axis=1, keepdims=True), 1)
        return cls(series, (matrix / sizes).astype(np.float16)), geometry

    def at(self, series: Array) -> tuple[Array, Array]:
        """Each series' loadings, and the standard deviation of its own part."""
        places, known = look_up(self.series, series)
        rows = self.matrix[np.where(known, places, -1)].astype(np.float32)
        shared = (rows * rows).sum(axis=1)
        return rows / np.sqrt(np.maximum(shared, 1))[:, None], np.sqrt(np.maximum(1 - shared, 0))


def _pairwise(grid: ScoreGrid, run: float, by_distance: Array | None) -> _Factors:
    """Each pair from the times that it shares. ``by_distance`` is (series, series)."""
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
    prior = mean if by_distance is None else np.nan_to_num(by_distance, nan=mean)
    signal = max(0.0, float((shares * ((found - prior) ** 2 - noise)).sum()))
    shrunk = prior + (found - prior) * (counts > 0) * signal / (signal + noise)
    np.fill_diagonal(shrunk, 1)
    values, vectors = np.linalg.eigh(shrunk)
    # A new place is kriged from its neighbours' loadings, which must then hold all their variance.
    own = max(values[0], 0) if by_distance is None else 0
    loadings = vectors * np.sqrt(np.maximum(values - own, 0))
    return _Factors(loadings[:, ::-1], mean)


def _kernel_share(geometry: Geometry, pairs: Pairs, independent_times: float) -> float:
    """The share of the pairs' departures from the kernel that is noise (Ledoit and Wolf 2004)."""
    expected = geometry.kernel.correlation(pairs.distances)
    independent = np.maximum(independent_times * pairs.real / pairs.counts.max(), 1)
    noise = np.average((1 - expected**2) ** 2 / independent, weights=pairs.counts)
    departure = np.average((pairs.correlations - expected) ** 2, weights=pairs.counts)
    return float(min(1.0, noise / max(departure, 1e-12)))


def _wide(grid: ScoreGrid, run: float, kernel_share: float | None) -> _Factors:
    """Through the times' products with each other, so that no matrix has a row per pair.

    The loadings leave out any ``kernel_share`` of the variance, which is drawn by distance.
    """
    (count, times), rows = grid.normal.shape, grid.normal * grid.roots.astype(float)
    rows /= np.linalg.norm(rows, axis=1, keepdims=True) + 1e-300
    values, vectors = np.linalg.eigh(rows.T @ rows)
    pairs, total = count * (count - 1), rows.sum(axis=0)
    mean, square = (total @ total - values.sum()) / pairs, (values @ values - values.sum()) / pairs
    chance = 1 / max(times / run, 1.001)  # the mean square correlation of unrelated series
    noise = chance * min(1, (1 - square) / (1 - chance)) ** 2
    shrinkage = min(1.0, noise / max(square - mean**2, 1e-12))
    common = np.full(count, math.sqrt(shrinkage * max(mean, 0)))
    if kernel_share is not None:
        shrinkage, common = kernel_share, np.zeros(count)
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
        left = np.maximum(1 - (kernel_share or 0) - (strong**2).sum(axis=1), 0)
        room = left / ((weak**2).sum(axis=1) + 1e-12)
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
