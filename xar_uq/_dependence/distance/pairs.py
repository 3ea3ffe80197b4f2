"""Make the sample variogram over distance, to which the scenarios' kernel in distance is fitted.

The data are normal scores, Φ⁻¹ of each forecast's CDF at its observation. Over pairs of scores a
and b, the variogram is estimated in its standardised form::

    1 − correlation = Σ (a − b)² / Σ (a² + b²)

In a *network* of fixed sites, a pair is two sites, and the sums run over their common times. On a
moving *track*, such as a satellite's, a pair is two rows, which lie apart in time too.

*Embedded* points are positions in Euclidean coordinates: a list with a (coordinate, point) array
for each axis of distance.

A *series* is one run of errors through time, such as a station's at one lead.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import scipy

from xar_uq._base.arrays import Array, concatenate_rows, select_rows
from xar_uq._dependence.scores import NormalScores, ScoreGrid, disattenuated
from xar_uq._maths.axes import LABEL, DistanceAxis, search_coordinates, select_points, separations

# In a network of more sites than this, a sample of the sites is paired with a few partners each.
_MOST_SITES_FOR_ALL_PAIRS = 200
_SAMPLED_SITES = 1500
_NEIGHBOUR_RANKS = 1, 2, 3, 4, 6, 9, 14, 24, 48, 96  # the nearest other site has the rank 1
_RANDOM_PARTNERS = 4

_VALUES_AT_ONCE = 1_000_000  # pairs × times, which bounds the memory
_MOST_TIMES = 512  # bounds the time

# On a track, an offset is the number of rows from the first of a pair to the second.
_OFFSETS = 100
_PAIRS_PER_OFFSET = 3000

_MOST_BINS = 4000  # over all the axes together
_MOST_BINS_PER_AXIS = 40


class Pairs(NamedTuple):
    """Pairs of sites or of rows, or bins of such pairs. Each field is (pair,), except the first.

    Attributes
    ----------
    distances : (axis, pair)
    lags
        In time; zero in a network.
    counts
        The sum of the weights. The fields after it are sums with those weights.
    squared_differences
        Of (a − b)².
    squares
        Of a² + b².
    signal, cross_term
        Of the products of the two scores' attributes of these names. They measure the noise that
        randomising at point masses and bounds has added.
    """

    distances: Array
    lags: Array
    counts: Array
    squared_differences: Array
    squares: Array
    signal: Array
    cross_term: Array

    @property
    def correlations(self) -> Array:
        """The (pair,) correlations, corrected for the noise at point masses and bounds."""
        attenuated = 1 - self.squared_differences / (self.squares + 1e-300)
        counts = self.counts + 1e-300
        return disattenuated(attenuated, self.signal / counts, self.cross_term / counts)

    def binned(self) -> "Pairs":
        """Merge the pairs into bins that are even in the log of each distance, and of the lag."""
        distances, lags, *summands = self
        apart = np.vstack([distances, lags])  # (axis + 1, pair)
        varying = [along for along in apart if np.ptp(along)]
        bins_per_axis = min(_MOST_BINS_PER_AXIS, int(_MOST_BINS ** (1 / max(len(varying), 1))))
        codes = np.zeros(self.counts.size, np.int64)
        for along in varying:
            low, high = np.quantile(along[along > 0], [0.002, 1])
            # Zero has a bin to itself.
            edges = np.append(0, np.geomspace(low, high, bins_per_axis)[1:-1])
            codes = codes * bins_per_axis + edges.searchsorted(along)
        _, bin_of_pair = np.unique(codes, return_inverse=True)

        counts, *sums = (np.bincount(bin_of_pair, values) for values in summands)
        *mean_distances, mean_lags = (
            np.bincount(bin_of_pair, along * self.counts) / counts for along in apart
        )
        return Pairs(np.array(mean_distances), mean_lags, counts, *sums)


def network_pairs(axes: Sequence[DistanceAxis], sites: Sequence[Array], grid: ScoreGrid) -> Pairs:
    """Sum over the common times of pairs of a network's series that lie apart.

    Parameters
    ----------
    axes
        Along which distance is measured.
    sites : list of (coordinate, series)
        The embedded position of each of the grid's series.
    grid
        The scores, by series and time.
    """
    first, second = _chosen_pairs(axes, sites)
    stride = 1 + grid.normal.shape[1] // _MOST_TIMES
    normal, root_weight, signal = (table[:, ::stride] for table in grid)
    cross_term = np.sqrt(signal * (1 - signal))

    sums = []
    pieces = 1 + first.size * normal.shape[1] // _VALUES_AT_ONCE
    for a, b in zip(np.array_split(first, pieces), np.array_split(second, pieces), strict=True):
        weights = root_weight[a] * root_weight[b]
        summands = (
            1,
            (normal[a] - normal[b]) ** 2,
            normal[a] ** 2 + normal[b] ** 2,
            signal[a] * signal[b],
            cross_term[a] * cross_term[b],
        )
        sums.append([(weights * summand).sum(axis=1, dtype=float) for summand in summands])
    distances = separations(axes, select_points(sites, first), select_points(sites, second))
    pairs = Pairs(distances, np.zeros(first.size), *np.hstack(sums))
    return select_rows(pairs, np.flatnonzero((pairs.squares > 0) & distances.any(axis=0)))


def _chosen_pairs(axes: Sequence[DistanceAxis], sites: Sequence[Array]) -> tuple[Array, Array]:
    """Return the (pair,) indices of the first and of the second of pairs of embedded sites.

    A few sites give all their pairs. Of many, a sample is given near, farther and random partners.
    """
    site_count = sites[0].shape[1]
    if site_count <= _MOST_SITES_FOR_ALL_PAIRS:
        first, second = np.triu_indices(site_count, 1)
        return first, second
    rng = np.random.default_rng(0)
    sampled = rng.permutation(site_count)[:_SAMPLED_SITES]
    spreads = np.array([np.sqrt(coordinates.var(axis=1).sum()) or 1.0 for coordinates in sites])
    points = search_coordinates(axes, sites, spreads)
    ranks = [1 + rank for rank in _NEIGHBOUR_RANKS]  # the tree counts the site itself as first
    _, neighbours = scipy.spatial.KDTree(points).query(points[sampled], ranks)
    partners = [neighbours, rng.integers(site_count, size=(sampled.size, _RANDOM_PARTNERS))]
    if axes[-1].kind == LABEL:  # add the same position under other labels, such as other leads
        unlabelled = points[:, :-1]
        _, nearest = scipy.spatial.KDTree(unlabelled).query(unlabelled[sampled], [1, 2, 3, 5])
        partners.append(nearest)
    all_partners = np.hstack(partners)  # (sampled site, partner)
    return sampled.repeat(all_partners.shape[1]), all_partners.ravel()


class Track(NamedTuple):
    """The pairs of a track's rows, and how long the track takes to come back along each axis."""

    pairs: Pairs
    return_times: Array  # (axis,): zero if it jumps about, and infinite if it never comes back


def track_pairs(
    axes: Sequence[DistanceAxis], points: Sequence[Array], scores: NormalScores
) -> Track:
    """Pair a track's rows at random, at lags from one row to a third of the record.

    Parameters
    ----------
    axes
        Along which distance is measured.
    points : list of (coordinate, row)
        The embedded position of each row.
    scores
        In time order.
    """
    row_count = scores.time.size
    rng = np.random.default_rng(0)
    offsets = np.unique(np.geomspace(1, max(row_count / 3, 1), _OFFSETS).astype(int))
    by_offset = []
    for offset in offsets:
        available = row_count - offset
        rows = rng.choice(available, min(available, _PAIRS_PER_OFFSET), replace=False)
        first, second = select_rows(scores, rows), select_rows(scores, rows + offset)
        distances = separations(
            axes, select_points(points, rows), select_points(points, rows + offset)
        )
        weights = np.sqrt(first.weight * second.weight).astype(float)
        sums = (weights * summand for summand in first.pair_terms(second))
        by_offset.append(Pairs(distances, second.time - first.time, weights, *sums))

    median_lags = np.array([np.median(part.lags) for part in by_offset])
    median_distances = np.array([np.median(part.distances, axis=1) for part in by_offset])
    is_lagged = median_lags > 0
    return_times = [
        _return_time(median_lags[is_lagged], along_axis)
        for along_axis in median_distances[is_lagged].T
    ]
    pairs = concatenate_rows(by_offset)
    return Track(select_rows(pairs, np.flatnonzero(pairs.squares > 0)), np.array(return_times))


def _return_time(lags: Array, distances: Array) -> float:
    """Return the first lag at which a track's distance has fallen to half of its greatest so far.

    ``lags`` and ``distances`` are the (offset,) medians along one axis. The result is zero if
    successive rows are already half as far apart as rows at the longest lags.
    """
    if not distances.size:
        return 0.0
    at_long_lags = np.median(distances[-_OFFSETS // 4 :])
    if distances[0] >= 0.5 * at_long_lags:
        return 0.0
    has_returned = distances < 0.5 * np.maximum.accumulate(distances)
    return float(lags[has_returned.argmax()]) if has_returned.any() else np.inf
