"""Normal scores over time and series: common factors, and a part of each series' own.

The strongest factors have a correlation in time to themselves, since what a whole network shares
may last far longer, or far less long, than the rest.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Annotated, Self

import numpy as np

from xar_uq._base.arrays import concatenate_rows
from xar_uq._base.fields import Saved
from xar_uq._dependence.across import Loadings
from xar_uq._dependence.alignment import Alignment
from xar_uq._dependence.distance.geometry import Geometry, is_track, of_track
from xar_uq._dependence.in_time import Variogram, fitted_kernel, moments_of, variogram_of
from xar_uq._dependence.process import TimeKernel
from xar_uq._dependence.scores import NormalScores
from xar_uq._maths.axes import DistanceAxis

_MOST_COMMON, _STRONG = 4, 0.25  # factors, each of at least this share of the first one's variance
_DISTINCT = 0.1  # by which their share in their own projections must exceed that in the series


@dataclass(frozen=True, eq=False)
class GaussianField:
    kernel: Annotated[TimeKernel, Saved("kernel")]
    loadings: Annotated[Loadings, Saved("loadings")]
    common: Annotated[TimeKernel | None, Saved("common")] = None  # of the first factors
    rank: Annotated[int, Saved("rank")] = 0  # how many those are
    alignment: Annotated[Alignment | None, Saved("alignment")] = None
    geometry: Annotated[Geometry | None, Saved("by_distance")] = None

    @classmethod
    def of(cls, scores: NormalScores, day: float | None, axes: Sequence[DistanceAxis]) -> Self:
        """With ``axes``, it also learns how the correlation falls with distance along them."""
        moves = bool(axes) and is_track(axes, scores)
        track = of_track(axes, scores) if moves else None
        if alignment := Alignment.of(scores):
            scores = alignment.applied(scores).in_order()
        whole = variogram_of(scores)
        kernel = fitted_kernel(whole, day)
        loadings, geometry = Loadings.of(scores, kernel, () if moves else axes)
        geometry = track or geometry
        sizes = (loadings.matrix[:-1].astype(float) ** 2).sum(axis=0)[:_MOST_COMMON]
        rank = int(np.cumprod(sizes >= max(_STRONG * sizes.max(initial=0), 0.5)).sum())
        if rank and whole.lags.size and (parts := _apart(scores, whole, loadings, rank)):
            common, rest = (fitted_kernel(part, day) for part in parts)
            return cls(rest, loadings, common, rank, alignment, geometry)
        return cls(kernel, loadings, alignment=alignment, geometry=geometry)

    @property
    def factors(self) -> list[tuple[TimeKernel, slice]]:
        """Each correlation in time, and the factors that have it."""
        common = [(self.common, slice(self.rank))] if self.common else []
        others = self.loadings.matrix.shape[1] > self.rank
        return common + [(self.kernel, slice(self.rank, None))] * others

    @property
    def average(self) -> TimeKernel:
        """The correlation in time of the average series."""
        if self.common is None:
            return self.kernel
        share = _share(self.loadings, self.rank)
        return TimeKernel(
            np.append(share * self.common.weights, (1 - share) * self.kernel.weights),
            np.append(self.common.constants, self.kernel.constants),
            np.append(self.common.frequencies, self.kernel.frequencies),
        )


def _share(loadings: Loadings, rank: int) -> float:
    """Of the first factors in the average series' variance."""
    return float((loadings.matrix[:-1, :rank].astype(float) ** 2).sum(axis=1).mean())


def _apart(
    scores: NormalScores, whole: Variogram, loadings: Loadings, rank: int
) -> tuple[Variogram, Variogram] | None:
    """The variograms of the first factors and of the rest.

    Those of the series, and of their projections on the factors, are two mixtures of them.
    """
    matrix = loadings.matrix[loadings.series.searchsorted(scores.series), :rank].astype(float)
    rest, moments = np.maximum(1 - (matrix**2).sum(axis=1), 0), moments_of(scores.time, whole.step)
    times, parts, shares = np.bincount(moments, scores.time) / np.bincount(moments), [], []
    unplaced = np.empty((0, times.size))
    for factor, own in enumerate(matrix.T):
        signal, noise = np.bincount(moments, own**2) ** 2, np.bincount(moments, own**2 * rest)
        variance = signal + noise + 1e-12
        normal = np.bincount(moments, own * scores.normal) / np.sqrt(variance)
        real = 1 - np.bincount(moments, own**2 * (1 - scores.real)) / variance
        weight = np.sqrt(variance) / np.sqrt(variance).mean()
        parts.append(
            NormalScores(
                times, factor + 0 * times, 0 * times, weight, normal, real.clip(0.01, 1), unplaced
            )
        )
        shares.append(np.average(signal / variance, weights=weight))
    high, low, projected = (
        float(np.mean(shares)),
        _share(loadings, rank),
        variogram_of(concatenate_rows(parts)),
    )
    if high - low < _DISTINCT or not projected.lags.size:
        return None
    slope = (np.interp(whole.lags, projected.lags, projected.values) - whole.values) / (high - low)
    common, others = (np.clip(whole.values + k * slope, 0, 2) for k in (1 - low, -low))
    return whole._replace(values=common), whole._replace(values=others)
