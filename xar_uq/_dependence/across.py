"""Estimate the correlation between series at one time, as loadings on a few common factors.

This is part of the Gaussian copula from which scenarios are drawn. A series is a station, at one
lead if there are several, and its *normal score* is Φ⁻¹ of the forecast's CDF at the observation::

    score = loadings · factors + a part of the series' own, which brings the variance to one

The loadings are the principal components of the correlation matrix. That matrix is first shrunk by
how noisy it is: toward a kernel in distance if the series have positions, and otherwise toward the
mean correlation. With up to 512 series, each pair is shrunk by empirical Bayes. With more, one
share serves all the pairs (Ledoit and Wolf, 2004), and the matrix is never formed.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Annotated, NamedTuple, Self

import numpy as np

from xar_uq._base.arrays import Array, look_up
from xar_uq._base.fields import Saved
from xar_uq._dependence.distance.geometry import Geometry, network_geometry
from xar_uq._dependence.distance.pairs import Pairs
from xar_uq._dependence.in_time import step_indices, usual_step
from xar_uq._dependence.process import TimeKernel
from xar_uq._dependence.scores import NormalScores, ScoreGrid, disattenuated
from xar_uq._maths.axes import DistanceAxis

# These bound the time and the memory.
_MOST_PAIRWISE_SERIES = 512
_MOST_GRID_VALUES = 16_000_000  # series × times
_MOST_TIMES = 1024  # where the series are too many to take pair by pair

# Together these take 256 bytes a series in a file.
_EXACT_FACTORS = 64
_MIXED_FACTORS = 64

_WEAKEST_FACTOR = 0.01  # of one series' variance; a factor that explains less is dropped


class _Factors(NamedTuple):
    """A correlation matrix in factored form."""

    loadings: Array  # (series, factor), with the strongest factor first
    mean_correlation: float  # over the pairs of different series


@dataclass(frozen=True, eq=False)
class Loadings:
    """Each series' loadings on the common factors.

    Attributes
    ----------
    series : (series,)
        The sorted hashes of the training series.
    matrix : (series + 1, factor)
        As float16. The last row is for any new series.
    """

    series: Annotated[Array, Saved("series", "series")]
    matrix: Annotated[Array, Saved("matrix", "series + 1", "factor")]

    @classmethod
    def of(
        cls, scores: NormalScores, kernel: TimeKernel, axes: Sequence[DistanceAxis]
    ) -> tuple[Self, Geometry | None]:
        """Estimate the loadings, and the correlation by distance if that can be learned.

        Parameters
        ----------
        scores
            Sorted by series and then by time.
        kernel
            The scores' correlation in time, which says how many of the times are independent.
        axes
            Along which the series' positions lie; empty if they have none.
        """
        series, series_of_row = np.unique(scores.series, return_inverse=True)
        if series.size < 2:
            return cls(series, np.zeros((series.size + 1, 0), np.float16)), None
        step = usual_step(scores)
        grid, stride = _on_grid(scores, series_of_row, step)
        time_count = grid.normal.shape[1]
        # Bartlett's formula: in a sample correlation, so many times count as one independent time.
        lags = np.arange(1, time_count)
        autocorrelations = kernel.correlation(lags * stride * step)
        run_length = float(1 + 2 * autocorrelations**2 @ (1 - lags / time_count))

        by_distance = network_geometry(axes, scores, grid) if axes else None
        geometry, pairs = by_distance or (None, None)
        if series.size <= _MOST_PAIRWISE_SERIES:
            target = geometry.among_sites() if geometry else None
            factors = _pairwise_factors(grid, run_length, target)
        elif geometry and pairs:
            share = _kernel_share(geometry, pairs, time_count / run_length)
            geometry = replace(geometry, kernel_share=share)
            factors = _factors_of_many_series(grid, run_length, share)
        else:
            factors = _factors_of_many_series(grid, run_length, None)

        matrix = _with_new_series(_compacted(factors.loadings), factors.mean_correlation)
        return cls(series, matrix.astype(np.float16)), geometry

    def at(self, series: Array) -> tuple[Array, Array]:
        """Look up some (series,) hashes.

        Return their (series, factor) loadings, and the (series,) standard deviation of the part
        that each series shares with no other.
        """
        indices, is_known = look_up(self.series, series)
        loadings = self.matrix[np.where(is_known, indices, -1)].astype(np.float32)
        shared_variance = (loadings * loadings).sum(axis=1)
        # Rounding to float16 may have taken that variance a little over one.
        loadings = loadings / np.sqrt(np.maximum(shared_variance, 1))[:, None]
        return loadings, np.sqrt(np.maximum(1 - shared_variance, 0))


def _on_grid(scores: NormalScores, series_of_row: Array, step: float) -> tuple[ScoreGrid, int]:
    """Tabulate scores by their (row,) index of series, and by time step.

    If the times are too many, only every so many is kept. That stride is returned too.
    """
    series_count = int(series_of_row.max()) + 1
    time_of_row = step_indices(scores.time, step)
    last_time = int(time_of_row.max())
    most_times = time_of_row.size if series_count <= _MOST_PAIRWISE_SERIES else _MOST_TIMES
    most_times = max(8, min(_MOST_GRID_VALUES // series_count, most_times))
    stride = 1 + last_time // most_times

    is_kept = time_of_row % stride == 0
    cells = series_of_row[is_kept], time_of_row[is_kept] // stride
    grid = ScoreGrid(*np.zeros((3, series_count, last_time // stride + 1), np.float32))
    grid.normal[cells] = scores.normal[is_kept]
    grid.root_weight[cells] = np.sqrt(scores.weight[is_kept])
    grid.signal[cells] = scores.signal[is_kept]
    return grid, stride


def _pairwise_factors(grid: ScoreGrid, run_length: float, target: Array | None) -> _Factors:
    """Estimate each pair's correlation from the times that it shares, shrink it, and factorise.

    Parameters
    ----------
    grid
        The normal scores, by series and time.
    run_length
        How many of the grid's times count as one independent time.
    target : (series, series) or None
        The correlations by distance, toward which the estimates are shrunk. Where it is None or
        NaN, they are shrunk toward their mean.
    """
    correlations, noise, counts = _sample_correlations(grid, run_length)
    pair_weights = counts * (1 - np.eye(len(counts)))
    pair_weights /= max(pair_weights.sum(), 1)
    mean = float((pair_weights * correlations).sum())
    prior = mean if target is None else np.nan_to_num(target, nan=mean)
    departures = correlations - prior
    true_variance = max(0.0, float((pair_weights * (departures**2 - noise)).sum()))
    shrunk = prior + departures * (counts > 0) * true_variance / (true_variance + noise)
    np.fill_diagonal(shrunk, 1)

    eigenvalues, eigenvectors = np.linalg.eigh(shrunk)
    # The least eigenvalue is variance that can be left to each series' own part. But a new station
    # is kriged from its neighbours' loadings, which must then hold all their variance.
    unshared = max(eigenvalues[0], 0) if target is None else 0
    loadings = eigenvectors * np.sqrt(np.maximum(eigenvalues - unshared, 0))
    return _Factors(loadings[:, ::-1], mean)


def _sample_correlations(grid: ScoreGrid, run_length: float) -> tuple[Array, Array, Array]:
    """Return each pair's correlation, its sampling variance, and the number of times behind it.

    All three are (series, series). ``run_length`` times count as one independent time.
    """
    normal, root_weight, signal = (table.astype(float) for table in grid)

    def summed_products(table: Array) -> Array:
        return np.asarray(table @ table.T)

    counts = summed_products(1.0 * (root_weight > 0))
    squares = (normal**2 * root_weight) @ root_weight.T  # of one series, at the other's times
    attenuated = summed_products(normal * root_weight) / np.sqrt(squares * squares.T + 1e-300)

    total_weights = summed_products(root_weight) + 1e-300
    cross_term = np.sqrt(signal * (1 - signal))
    pair_signal = summed_products(signal * root_weight) / total_weights
    pair_cross_term = summed_products(cross_term * root_weight) / total_weights
    correlations = disattenuated(attenuated, pair_signal, pair_cross_term)

    independent_times = np.maximum(counts * pair_signal / run_length, 1)
    noise = (1 - correlations**2) ** 2 / independent_times + 2 / independent_times**2
    return correlations, noise, counts


def _kernel_share(geometry: Geometry, pairs: Pairs, independent_times: float) -> float:
    """Return the share of the pairs' departures from the kernel that is sampling noise.

    That is the best weight for the kernel in a blend with the sample (Ledoit and Wolf, 2004).
    ``independent_times`` is the effective size of the sample for a pair that has no gaps.
    """
    expected = geometry.kernel.correlation(pairs.distances)
    sample_sizes = np.maximum(independent_times * pairs.signal / pairs.counts.max(), 1)
    noise = np.average((1 - expected**2) ** 2 / sample_sizes, weights=pairs.counts)
    departure = np.average((pairs.correlations - expected) ** 2, weights=pairs.counts)
    return float(min(1.0, noise / max(departure, 1e-12)))


def _factors_of_many_series(
    grid: ScoreGrid, run_length: float, kernel_share: float | None
) -> _Factors:
    """Factorise the shrunk correlations through a (time, time) matrix, with no entry per pair.

    Parameters
    ----------
    grid
        The normal scores, by series and time.
    run_length
        How many of the grid's times count as one independent time.
    kernel_share
        The share of the variance that is drawn by distance, and that the loadings leave out. With
        None, the correlations are shrunk toward their mean, which becomes one more factor.
    """
    series_count, time_count = grid.normal.shape
    unit_rows = grid.normal * grid.root_weight.astype(float)
    unit_rows /= np.linalg.norm(unit_rows, axis=1, keepdims=True) + 1e-300
    # This matrix has the same eigenvalues as the series' correlation matrix, apart from zeros.
    eigenvalues, eigenvectors = np.linalg.eigh(unit_rows.T @ unit_rows)

    pair_count = series_count * (series_count - 1)
    total = unit_rows.sum(axis=0)
    mean = (total @ total - eigenvalues.sum()) / pair_count
    mean_square = (eigenvalues @ eigenvalues - eigenvalues.sum()) / pair_count
    chance_square = 1 / max(time_count / run_length, 1.001)  # the mean square for unrelated series

    if kernel_share is None:
        noise = chance_square * min(1, (1 - mean_square) / (1 - chance_square)) ** 2
        shrinkage = min(1.0, noise / max(mean_square - mean**2, 1e-12))
        common = np.full(series_count, math.sqrt(shrinkage * max(mean, 0)))
    else:
        shrinkage = kernel_share
        common = np.zeros(series_count)
    components = math.sqrt(1 - shrinkage) * unit_rows @ eigenvectors[:, ::-1]
    loadings = np.column_stack([common, components])

    disattenuation = _disattenuation_factors(grid)
    loadings *= disattenuation[:, None]
    # Gaps dilute a pair's product by the share of the times that the two have in common. That is
    # undone for the factors that stand out of the noise, and the others make room.
    overlaps = _overlaps(grid)
    if overlaps.mean() < 0.99:
        noise_edge = (1 + math.sqrt(series_count * chance_square)) ** 2  # of Marchenko and Pastur
        strong_count = 1 + np.count_nonzero(eigenvalues > noise_edge)
        strong, weak = np.hsplit(loadings, [strong_count])  # views, which are changed in place
        strong *= (np.sqrt(overlaps.mean()) / overlaps)[:, None]
        variance_left = np.maximum(1 - (kernel_share or 0) - (strong**2).sum(axis=1), 0)
        room = variance_left / ((weak**2).sum(axis=1) + 1e-12)
        weak *= np.sqrt(np.minimum(room, 1))[:, None]

    strongest_first = np.argsort(-(loadings**2).sum(axis=0), kind="stable")
    mean_correlation = float(mean * disattenuation.mean() ** 2 / overlaps.mean())
    return _Factors(loadings[:, strongest_first], mean_correlation)


def _disattenuation_factors(grid: ScoreGrid) -> Array:
    """Return (series,) factors on the loadings that undo the noise from randomised point masses.

    At moderate correlations, they come to about what `disattenuated` gives for each pair.
    """
    total_weights = np.maximum(grid.root_weight.sum(axis=1), 1e-30)
    mean_signal = (grid.signal * grid.root_weight).sum(axis=1) / total_weights
    return np.asarray(np.maximum(mean_signal, 0.1) ** -0.8)


def _overlaps(grid: ScoreGrid) -> Array:
    """Return the (series,) share of a series' times that it has in common with the others."""
    norms = np.linalg.norm(grid.root_weight, axis=1, keepdims=True)
    presence = grid.root_weight / (norms + 1e-30)
    with_others = presence @ presence.sum(axis=0) - 1
    return np.asarray(np.maximum(with_others / (len(presence) - 1), 0.01))


def _compacted(loadings: Array) -> Array:
    """Keep the strong factors of (series, factor) loadings, and random mixtures of the rest.

    Dropping the rest would make neighbours too independent, and the mean over an area too certain.
    """
    loadings = loadings[:, (loadings**2).sum(axis=0) > _WEAKEST_FACTOR]
    if loadings.shape[1] <= _EXACT_FACTORS + _MIXED_FACTORS:
        return loadings
    strong, rest = np.hsplit(loadings, [_EXACT_FACTORS])
    signs = np.random.default_rng(0).choice([-1.0, 1.0], (rest.shape[1], _MIXED_FACTORS))
    mixed = rest @ signs
    # Each series keeps the variance that it had from the rest.
    scales = np.linalg.norm(rest, axis=1) / (np.linalg.norm(mixed, axis=1) + 1e-300)
    return np.hstack([strong, mixed * scales[:, None]])


def _with_new_series(loadings: Array, mean_correlation: float) -> Array:
    """Add to (series, factor) loadings a row for a new series, and hold each variance within one.

    On average, the new series is as correlated with the others as they are with each other.
    """
    mean = loadings.mean(axis=0)
    new_series = mean * max(mean_correlation, 0) / max(float(mean @ mean), 1e-9)
    matrix = np.vstack([loadings, new_series])
    return np.asarray(matrix / np.maximum(np.linalg.norm(matrix, axis=1, keepdims=True), 1))
