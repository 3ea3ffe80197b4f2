"""The sample variogram over distance, from a network's series or from the rows of a track."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import scipy

from xar_uq._base.arrays import Array, concatenate_rows, select_rows
from xar_uq._dependence.scores import NormalScores, ScoreGrid, undiluted
from xar_uq._maths.axes import LABEL, DistanceAxis, for_search, separations, taken

_ALL_PAIRS_UP_TO, _SITES, _NEIGHBOURS = 200, 1500, (1, 2, 3, 4, 6, 9, 14, 24, 48, 96)
_VALUES_AT_ONCE, _MOST_TIMES = 1_000_000, 512  # bound the memory and the time
_OFFSETS, _PAIRS_PER_OFFSET = 100, 3000
_BINS = 4000  # over all the axes together


class Pairs(NamedTuple):
    """Weighted sums for pairs of sites or of rows, or for bins of those, along the last axis."""

    distances: Array  # (axis, pair)
    lags: Array
    counts: Array
    differences: Array  # of (a − b)²
    powers: Array  # of a² + b²
    real: Array  # of the products of the fields of `NormalScores` with these names
    mixed: Array

    @property
    def correlations(self) -> Array:
        """As they were before ties and bounds were spread at random."""
        seen = 1 - self.differences / (self.powers + 1e-300)
        counts = self.counts + 1e-300
        return undiluted(seen, self.real / counts, self.mixed / counts)

    def binned(self) -> "Pairs":
        """In bins that are even in the logarithm of each distance, and of the lag."""
        columns = np.vstack([self.distances, self.lags])
        varying = [column for column in columns if np.ptp(column)]
        per_axis = min(40, int(_BINS ** (1 / max(len(varying), 1))))
        codes = np.zeros(self.counts.size, np.int64)
        for column in varying:
            low, high = np.quantile(column[column > 0], [0.002, 1])
            edges = np.append(0, np.geomspace(low, high, per_axis)[1:-1])
            codes = codes * per_axis + edges.searchsorted(column)
        codes = np.unique(codes, return_inverse=True)[1]
        sums = [np.bincount(codes, values) for values in self[2:]]
        means = [np.bincount(codes, column * self.counts) / sums[0] for column in columns]
        return Pairs(np.array(means[:-1]), means[-1], *sums)


def network_pairs(axes: Sequence[DistanceAxis], sites: Sequence[Array], grid: ScoreGrid) -> Pairs:
    """At equal times. ``sites`` has the embedded position of each of the grid's series."""
    first, second = _chosen_pairs(axes, sites)
    normal, roots, real = (table[:, :: 1 + table.shape[1] // _MOST_TIMES] for table in grid)
    mixed, sums = np.sqrt(real * (1 - real)), []
    pieces = 1 + first.size * normal.shape[1] // _VALUES_AT_ONCE
    for a, b in zip(np.array_split(first, pieces), np.array_split(second, pieces), strict=True):
        weights = roots[a] * roots[b]
        squares = (normal[a] - normal[b]) ** 2, normal[a] ** 2 + normal[b] ** 2
        terms = 1, *squares, real[a] * real[b], mixed[a] * mixed[b]
        sums.append([(weights * term).sum(axis=1, dtype=float) for term in terms])
    distances = separations(axes, taken(sites, first), taken(sites, second))
    pairs = Pairs(distances, np.zeros(first.size), *np.hstack(sums))
    return select_rows(pairs, np.flatnonzero((pairs.powers > 0) & distances.any(axis=0)))


def _chosen_pairs(axes: Sequence[DistanceAxis], sites: Sequence[Array]) -> tuple[Array, Array]:
    """All pairs of a few sites. Of many, some sites with near, farther and random partners."""
    count, rng = sites[0].shape[1], np.random.default_rng(0)
    if count <= _ALL_PAIRS_UP_TO:
        first, second = np.triu_indices(count, 1)
        return first, second
    some = rng.permutation(count)[:_SITES]
    spreads = np.array([np.sqrt(coordinates.var(axis=1).sum()) or 1.0 for coordinates in sites])
    points = for_search(axes, sites, spreads)
    ranks = [1 + rank for rank in _NEIGHBOURS]
    partners = [scipy.spatial.KDTree(points).query(points[some], ranks)[1]]
    partners.append(rng.integers(count, size=(some.size, 4)))
    if axes[-1].kind == LABEL:  # the same place under other labels
        unlabelled = points[:, :-1]
        partners.append(scipy.spatial.KDTree(unlabelled).query(unlabelled[some], [1, 2, 3, 5])[1])
    return some.repeat(sum(len(own.T) for own in partners)), np.hstack(partners).ravel()


class Track(NamedTuple):
    """The pairs of a track's rows, and how long it takes to come back along each axis."""

    pairs: Pairs
    returns: Array  # (axis,): zero if it jumps about, and infinite if it never comes back


def track_pairs(
    axes: Sequence[DistanceAxis], points: Sequence[Array], scores: NormalScores
) -> Track:
    """``scores`` are in time order, and ``points`` has each row's embedded position."""
    count, rng, parts = scores.time.size, np.random.default_rng(0), []
    for offset in np.unique(np.geomspace(1, max(count / 3, 1), _OFFSETS).astype(int)):
        rows = rng.choice(count - offset, min(count - offset, _PAIRS_PER_OFFSET), replace=False)
        a, b = select_rows(scores, rows), select_rows(scores, rows + offset)
        distances = separations(axes, taken(points, rows), taken(points, rows + offset))
        weights = np.sqrt(a.weight * b.weight).astype(float)
        squares = (a.normal - b.normal) ** 2, a.normal**2 + b.normal**2
        terms = 1, *squares, a.real * b.real, a.mixed * b.mixed
        parts.append(Pairs(distances, b.time - a.time, *(weights * term for term in terms)))

    lags = np.array([np.median(part.lags) for part in parts])
    usual = np.array([np.median(part.distances, axis=1) for part in parts])[lags > 0]
    returns = np.array([_return_time(lags[lags > 0], along) for along in usual.T])
    pairs = concatenate_rows(parts)
    return Track(select_rows(pairs, np.flatnonzero(pairs.powers > 0)), returns)


def _return_time(lags: Array, distances: Array) -> float:
    """The first lag at which the median distance has fallen to half of its greatest so far."""
    if not distances.size or distances[0] >= 0.5 * np.median(distances[-_OFFSETS // 4 :]):
        return 0.0
    has_returned = distances < 0.5 * np.maximum.accumulate(distances)
    return float(lags[has_returned.argmax()]) if has_returned.any() else np.inf
