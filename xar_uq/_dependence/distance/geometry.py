"""Learn how the errors' correlation falls with distance, and krige new positions from known ones.

This is part of the Gaussian copula from which scenarios are drawn. The training data are either a
*network*, whose series each stay at one site, or a *track*, whose series move as a satellite does.
A series is a station, at one lead if there are several. Both kinds get a Matérn kernel. A network
also keeps its sites, so that a new position can follow its neighbours by simple kriging (Chilès and
Delfiner, 2012).

*Embedded* points are positions in Euclidean coordinates: a list with a (coordinate, point) array
for each axis of distance, in which a circle has two coordinates and the sphere has three.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Annotated, Any, NamedTuple

import numpy as np
import scipy

from xar_uq._base.arrays import Array, select_rows
from xar_uq._base.fields import Saved
from xar_uq._dependence.distance.estimation import fitted_kernel
from xar_uq._dependence.distance.kernel import DistanceKernel
from xar_uq._dependence.distance.pairs import Pairs, network_pairs, track_pairs
from xar_uq._dependence.scores import NormalScores, ScoreGrid
from xar_uq._maths.axes import LABEL, DistanceAxis, embedded, search_coordinates, select_points
from xar_uq._maths.hashing import hash_rows

_NEIGHBOURS = 8  # from which a new position is kriged
_JITTER = 1e-3  # is added to the nugget in kriging, so that close sites give no singular matrix
_LEAST_MOVEMENT = 0.01  # of the positions' variance lies within series, if those are tracks
_FEWEST_TRACK_ROWS = 30


class Kriging(NamedTuple):
    """Each of some points as a weighted sum of training series. Both are (point, neighbour)."""

    series: Array  # indices among the training series
    weights: Array


@dataclass(frozen=True, eq=False)
class Geometry:
    """A kernel in distance, with what is known of the network or the track that it came from.

    Attributes
    ----------
    kernel
    sites : (coordinate, series) or None
        The position of each training series, in the order of the loadings, or NaN where it is not
        known. None for a track.
    kernel_share
        Of a training series' variance, the share that is drawn from the kernel and not from the
        series' loadings on common factors.
    return_times : (axis,) or None
        The time that a track takes to come back; within it, time and distance are confounded. None
        for a network.
    """

    kernel: Annotated[DistanceKernel, Saved("kernel")]
    sites: Annotated[Array | None, Saved("sites", None, None, may_be_nan=True)]
    kernel_share: Annotated[float, Saved("kernel_share")]
    return_times: Annotated[Array | None, Saved("return_times", None)]

    @cached_property
    def embedded_sites(self) -> list[Array]:
        """A network's sites as embedded points."""
        assert self.sites is not None
        return embedded(self.kernel.axes, self.sites)

    def among_sites(self) -> Array:
        """Return the kernel's (series, series) correlations, with NaN where a site is not known."""
        as_rows = [coordinates[..., None] for coordinates in self.embedded_sites]
        as_columns = [coordinates[:, None] for coordinates in self.embedded_sites]
        return self.kernel.between(as_rows, as_columns)

    def kriging(self, points: Sequence[Array]) -> Kriging:
        """Krige embedded points, (coordinate, point) for each axis, from the nearest series."""
        kernel = self.kernel
        count = min(_NEIGHBOURS, self._located_series.size)
        searched = search_coordinates(kernel.axes, points, kernel.search_lengths)
        _, nearest = self._tree.query(searched, range(1, 1 + count))
        neighbours = self._located_series[nearest]

        # Nearby points mostly have the same set of neighbours, whose matrix is inverted once.
        neighbours.sort(axis=1)
        _, first_point_of_set, set_of_point = np.unique(
            hash_rows(list(neighbours.T)), return_index=True, return_inverse=True
        )
        sets = select_points(self.embedded_sites, neighbours[first_point_of_set])
        among_neighbours = kernel.between(
            [coordinates[..., None] for coordinates in sets],
            [coordinates[..., None, :] for coordinates in sets],
        )
        inverses = np.linalg.inv(among_neighbours + (kernel.nugget + _JITTER) * np.eye(count))

        with_point = kernel.between(
            select_points(self.embedded_sites, neighbours),
            [coordinates[..., None] for coordinates in points],
        )
        return Kriging(neighbours, np.einsum("pij,pj->pi", inverses[set_of_point], with_point))

    @cached_property
    def _located_series(self) -> Array:
        """The indices of the training series that have a position."""
        assert self.sites is not None
        return _located(self.sites)

    @cached_property
    def _tree(self) -> Any:
        """A k-d tree of the sites of the located series."""
        sites = select_points(self.embedded_sites, self._located_series)
        return scipy.spatial.KDTree(
            search_coordinates(self.kernel.axes, sites, self.kernel.search_lengths)
        )


def is_track(axes: Sequence[DistanceAxis], scores: NormalScores) -> bool:
    """Return whether the positions vary within a series, along any axis that is not of labels."""
    scores = select_rows(scores, _located(scores.position))
    _, series = np.unique(scores.series, return_inverse=True)
    for axis, coordinates in zip(axes, embedded(axes, scores.position), strict=True):
        if axis.kind == LABEL or not series.size:
            continue
        means = np.array([np.bincount(series, row) / np.bincount(series) for row in coordinates])
        variance_within = ((coordinates - means[:, series]) ** 2).mean(axis=1).sum()
        variance = coordinates.var(axis=1).sum()
        rounding = 1e-9 * np.abs(coordinates).max()
        if variance_within > _LEAST_MOVEMENT * variance + rounding:
            return True
    return False


def track_geometry(axes: Sequence[DistanceAxis], scores: NormalScores) -> Geometry | None:
    """Fit a kernel in distance and time to a track. Return None if few rows have a position."""
    rows = _located(scores.position)
    if rows.size < _FEWEST_TRACK_ROWS:
        return None
    in_time_order = select_rows(scores, rows[scores.time[rows].argsort(kind="stable")])
    pairs, return_times = track_pairs(axes, embedded(axes, in_time_order.position), in_time_order)
    return Geometry(fitted_kernel(axes, pairs), None, 1.0, return_times)


def network_geometry(
    axes: Sequence[DistanceAxis], scores: NormalScores, grid: ScoreGrid
) -> tuple[Geometry, Pairs] | None:
    """Fit a kernel in distance to a network, and return it with the pairs that it was fitted to.

    ``scores`` give the positions, and ``grid`` has the same scores by series and time. Return None
    unless two series at different sites have a time in common.
    """
    rows = _located(scores.position)
    series, series_of_row = np.unique(scores.series, return_inverse=True)
    sites = np.full((len(scores.position), series.size), np.nan, np.float32)
    sites[:, series_of_row[rows]] = scores.position[:, rows]
    located = _located(sites)
    if located.size < 2:
        return None
    located_grid = ScoreGrid(*(table[located] for table in grid))
    pairs = network_pairs(axes, embedded(axes, sites[:, located]), located_grid)
    if not pairs.counts.size:
        return None
    return Geometry(fitted_kernel(axes, pairs), sites, 0.0, None), pairs


def _located(positions: Array) -> Array:
    """Return the indices of the points whose (coordinate, point) position is wholly known."""
    return np.flatnonzero(np.isfinite(positions).all(axis=0))
