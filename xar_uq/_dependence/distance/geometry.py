"""What a field knows of distance: its kernel, and where the known series lie."""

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
from xar_uq._maths.axes import LABEL, DistanceAxis, embedded, for_search, taken
from xar_uq._maths.hashing import hash_rows

_NEIGHBOURS = 8  # from which a new place is kriged
_MOVING = 0.01  # the share of the positions' variance within series, from which they are tracks
_FEWEST_ROWS = 30


class Kriging(NamedTuple):
    """Each of some places as a weighted sum of known series. Both are (place, neighbour)."""

    series: Array
    weights: Array


@dataclass(frozen=True, eq=False)
class Geometry:
    """A network has ``sites``, and a track has ``returns``.

    Attributes
    ----------
    sites : (row, series)
        The position of each known series, in the order of the loadings. It may be NaN.
    share
        That of a known series' variance which is drawn from the kernel, and not from loadings.
    returns : (axis,)
        The time that a track takes to come back; within it, time and distance are confounded.
    """

    kernel: Annotated[DistanceKernel, Saved("kernel")]
    sites: Annotated[Array | None, Saved("sites", None, None, may_be_nan=True)]
    share: Annotated[float, Saved("kernel_share")]
    returns: Annotated[Array | None, Saved("return_times", None)]

    @cached_property
    def embedded_sites(self) -> list[Array]:
        assert self.sites is not None
        return embedded(self.kernel.axes, self.sites)

    @cached_property
    def placed(self) -> Array:
        """The numbers of the known series that have a position."""
        return np.flatnonzero(np.isfinite(self.sites).all(axis=0))  # type: ignore[arg-type]

    def among_sites(self) -> Array:
        """(series, series): the kernel's correlations, or NaN where a position is missing."""
        sites = self.embedded_sites
        return self.kernel.between([s[..., None] for s in sites], [s[:, None] for s in sites])

    def kriging(self, points: Sequence[Array]) -> Kriging:
        """Simple kriging of embedded points from the nearest known series."""
        kernel, ranks = self.kernel, range(1, 1 + min(_NEIGHBOURS, self.placed.size))
        nearest = self._tree.query(for_search(kernel.axes, points, kernel.search_lengths), ranks)[1]
        series = self.placed[nearest]
        # Neighbouring points mostly have the same neighbours, whose matrix is inverted once.
        series.sort(axis=1)
        _, firsts, set_of = np.unique(hash_rows(list(series.T)), True, True)
        sets = taken(self.embedded_sites, series[firsts])
        among = kernel.between([s[..., None] for s in sets], [s[..., None, :] for s in sets])
        inverses = np.linalg.inv(among + (kernel.nugget + 1e-3) * np.eye(len(ranks)))
        to_point = kernel.between(
            taken(self.embedded_sites, series), [p[..., None] for p in points]
        )
        return Kriging(series, np.einsum("pij,pj->pi", inverses[set_of], to_point))

    @cached_property
    def _tree(self) -> Any:
        sites = taken(self.embedded_sites, self.placed)
        return scipy.spatial.KDTree(for_search(self.kernel.axes, sites, self.kernel.search_lengths))


def is_track(axes: Sequence[DistanceAxis], scores: NormalScores) -> bool:
    """Whether the series move."""
    known = select_rows(scores, np.flatnonzero(np.isfinite(scores.position).all(axis=0)))
    series = np.unique(known.series, return_inverse=True)[1]
    for axis, coordinates in zip(axes, embedded(axes, known.position), strict=True):
        if axis.kind != LABEL and series.size:
            means = [np.bincount(series, row) / np.bincount(series) for row in coordinates]
            within = ((coordinates - np.array(means)[:, series]) ** 2).mean(axis=1).sum()
            if within > _MOVING * coordinates.var(axis=1).sum() + 1e-9 * np.abs(coordinates).max():
                return True
    return False


def of_track(axes: Sequence[DistanceAxis], scores: NormalScores) -> Geometry | None:
    rows = np.flatnonzero(np.isfinite(scores.position).all(axis=0))
    if rows.size < _FEWEST_ROWS:
        return None
    in_time = select_rows(scores, rows[scores.time[rows].argsort(kind="stable")])
    pairs, returns = track_pairs(axes, embedded(axes, in_time.position), in_time)
    return Geometry(fitted_kernel(axes, pairs), None, 1.0, returns)


def of_network(
    axes: Sequence[DistanceAxis], scores: NormalScores, grid: ScoreGrid
) -> tuple[Geometry, Pairs] | None:
    """With the pairs that it was fitted to. None unless two series at different places overlap."""
    is_placed = np.isfinite(scores.position).all(axis=0)
    series, series_of_row = np.unique(scores.series, return_inverse=True)
    sites = np.full((len(scores.position), series.size), np.nan, np.float32)
    sites[:, series_of_row[is_placed]] = scores.position[:, is_placed]
    placed = np.flatnonzero(np.isfinite(sites).all(axis=0))
    if placed.size < 2:
        return None
    placed_grid = ScoreGrid(*(table[placed] for table in grid))
    pairs = network_pairs(axes, embedded(axes, sites[:, placed]), placed_grid)
    if not pairs.counts.size:
        return None
    return Geometry(fitted_kernel(axes, pairs), sites, 0.0, None), pairs
