"""Fit a Gaussian field of normal scores over time and series, as a dynamic factor model.

The field is the heart of the copula from which scenarios are drawn. A series is a station, at one
lead if there are several, and a normal score is Φ⁻¹ of the forecast's CDF at the observation. Each
score is a weighted sum of common factors, plus a part of its series' own. For two series i and j::

    correlation at the lag h = Σₖ loading(i, k) loading(j, k) ρₖ(h)

Up to four leading factors have a correlation in time ρ to themselves, since what a whole network
shares may last far longer, or far less long, than the rest. All else shares a second one.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Annotated, Self

import numpy as np

from xar_uq._base.arrays import concatenate_rows
from xar_uq._base.fields import Saved
from xar_uq._dependence.across import Loadings
from xar_uq._dependence.alignment import Alignment
from xar_uq._dependence.distance.geometry import Geometry, is_track, track_geometry
from xar_uq._dependence.in_time import Variogram, fitted_kernel, step_indices, variogram_of
from xar_uq._dependence.process import TimeKernel
from xar_uq._dependence.scores import NormalScores
from xar_uq._maths.axes import DistanceAxis

_MOST_LEADING_FACTORS = 4
# The variance that a leading factor must explain, summed over the series:
_LEAST_SHARE_OF_STRONGEST = 0.25
_LEAST_VARIANCE = 0.5  # in that of one series
# By so much must the leading factors' share of their own projections exceed their share of the
# series, or the two correlations in time cannot be told apart.
_LEAST_CONTRAST = 0.1


@dataclass(frozen=True, eq=False)
class GaussianField:
    """The correlations of normal scores in time, between series and by distance.

    Attributes
    ----------
    kernel
        The correlation in time of each series' own part, and of all but the leading factors.
    loadings
        Of each series on the factors.
    leading_kernel
        The correlation in time of the leading factors, if there are any.
    leading_count
        How many factors lead.
    alignment
        Which times of different series count as equal; None if the times serve as they are.
    geometry
        The correlation by distance, if the rows have positions.
    """

    kernel: Annotated[TimeKernel, Saved("kernel")]
    loadings: Annotated[Loadings, Saved("loadings")]
    leading_kernel: Annotated[TimeKernel | None, Saved("common")] = None
    leading_count: Annotated[int, Saved("rank")] = 0
    alignment: Annotated[Alignment | None, Saved("alignment")] = None
    geometry: Annotated[Geometry | None, Saved("by_distance")] = None

    @classmethod
    def of(cls, scores: NormalScores, day: float | None, axes: Sequence[DistanceAxis]) -> Self:
        """Fit a field.

        Parameters
        ----------
        scores
            Sorted by series and then by time.
        day
            The length of a day in the units of the times, or None if those are not dates.
        axes
            Along which the correlation is to fall with distance; empty for none.
        """
        # Series that move, as satellites do, have no fixed sites to give the loadings a geometry.
        is_moving = bool(axes) and is_track(axes, scores)
        along_track = track_geometry(axes, scores) if is_moving else None
        alignment = Alignment.of(scores)
        if alignment:
            scores = alignment.applied(scores).in_order()
        variogram = variogram_of(scores)
        kernel = fitted_kernel(variogram, day)
        loadings, between_sites = Loadings.of(scores, kernel, () if is_moving else axes)
        geometry = along_track or between_sites

        leading_count = _count_leading_factors(loadings)
        if leading_count and variogram.lags.size:
            separated = _separate_variograms(scores, variogram, loadings, leading_count)
            if separated:
                leading_kernel, kernel = (fitted_kernel(part, day) for part in separated)
                return cls(kernel, loadings, leading_kernel, leading_count, alignment, geometry)
        return cls(kernel, loadings, alignment=alignment, geometry=geometry)

    @property
    def factor_sets(self) -> list[tuple[TimeKernel, slice]]:
        """Each correlation in time that some factors have, with those factors' columns."""
        sets = []
        if self.leading_kernel:
            sets.append((self.leading_kernel, slice(self.leading_count)))
        if self.loadings.matrix.shape[1] > self.leading_count:
            sets.append((self.kernel, slice(self.leading_count, None)))
        return sets

    @property
    def average_kernel(self) -> TimeKernel:
        """The correlation in time of the average series."""
        leading, rest = self.leading_kernel, self.kernel
        if leading is None:
            return rest
        share = _leading_share(self.loadings, self.leading_count)
        return TimeKernel(
            np.append(share * leading.weights, (1 - share) * rest.weights),
            np.append(leading.time_constants, rest.time_constants),
            np.append(leading.frequencies, rest.frequencies),
        )


def _count_leading_factors(loadings: Loadings) -> int:
    """Count the strong factors from the first on, up to the first that is not strong."""
    variances = (loadings.matrix[:-1].astype(float) ** 2).sum(axis=0)[:_MOST_LEADING_FACTORS]
    least = max(_LEAST_SHARE_OF_STRONGEST * variances.max(initial=0), _LEAST_VARIANCE)
    return int(np.cumprod(variances >= least).sum())


def _leading_share(loadings: Loadings, leading_count: int) -> float:
    """Return the share of the average series' variance that the first factors explain."""
    leading = loadings.matrix[:-1, :leading_count].astype(float)
    return float((leading**2).sum(axis=1).mean())


def _separate_variograms(
    scores: NormalScores, variogram: Variogram, loadings: Loadings, leading_count: int
) -> tuple[Variogram, Variogram] | None:
    """Return the variograms of the leading factors and of the rest, or None if they cannot be had.

    The series' ``variogram`` is one mixture of those two, and the variogram of the series'
    projections on the factors is another. The leading factors' share in each is known, so the line
    through the two mixtures is followed to the shares one and zero.
    """
    projections, projection_share = _projections(scores, loadings, leading_count, variogram.step)
    series_share = _leading_share(loadings, leading_count)
    projected = variogram_of(projections)
    contrast = projection_share - series_share
    if contrast < _LEAST_CONTRAST or not projected.lags.size:
        return None
    projected_values = np.interp(variogram.lags, projected.lags, projected.values)
    slope = (projected_values - variogram.values) / contrast
    leading = np.clip(variogram.values + (1 - series_share) * slope, 0, 2)
    rest = np.clip(variogram.values - series_share * slope, 0, 2)
    return variogram._replace(values=leading), variogram._replace(values=rest)


def _projections(
    scores: NormalScores, loadings: Loadings, leading_count: int, step: float
) -> tuple[NormalScores, float]:
    """Project the scores of each time step on each leading factor, and scale to unit variance.

    Return the projections, with each factor as one series, and the mean share of their variance
    that is the factor's own.
    """
    series_of_row = loadings.series.searchsorted(scores.series)
    row_loadings = loadings.matrix[series_of_row, :leading_count].astype(float)  # (row, factor)
    other_variance = np.maximum(1 - (row_loadings**2).sum(axis=1), 0)
    time_of_row = step_indices(scores.time, step)
    times = np.bincount(time_of_row, scores.time) / np.bincount(time_of_row)

    parts = []
    factor_shares = []
    for factor, loading in enumerate(row_loadings.T):
        from_factor = np.bincount(time_of_row, loading**2) ** 2
        from_rest = np.bincount(time_of_row, loading**2 * other_variance)
        variance = from_factor + from_rest + 1e-12
        from_randomising = np.bincount(time_of_row, loading**2 * (1 - scores.signal))
        spread = np.sqrt(variance)
        weight = spread / spread.mean()
        projection = NormalScores(
            time=times,
            series=np.full(times.size, float(factor)),
            lead=np.zeros(times.size),
            weight=weight,
            normal=np.bincount(time_of_row, loading * scores.normal) / spread,
            signal=(1 - from_randomising / variance).clip(0.01, 1),
            position=np.empty((0, times.size)),
        )
        parts.append(projection)
        factor_shares.append(np.average(from_factor / variance, weights=weight))
    return concatenate_rows(parts), float(np.mean(factor_shares))
