"""Draw scenarios of normal scores at any positions, without forming their covariance matrix.

The draws are standard normal at each point, and correlated in time and by distance as a fitted
Gaussian copula says. The caller takes them through each point's forecast distribution.

A *site* is a series at one position, and a *point* is a site at one time. A site's score is its
loadings times factors that move in time, plus noise of its own. There are two kinds of factor:

- those that were learned for the training series;
- the coefficients of random waves, whose sum has the correlation of the kernel in distance (random
  Fourier features; Rahimi and Recht, 2007).

A new site takes the training series' loadings by kriging, and from the waves what kriging leaves
open. That is conditional simulation by kriging (Chilès and Delfiner, 2012, section 7.3). A model
that was trained on a moving *track*, such as a satellite's, has only the waves.

A *series* is one run of errors through time, such as a station's at one lead.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
import scipy

from xar_uq._base.arrays import Array, look_up
from xar_uq._dependence.distance.geometry import Geometry
from xar_uq._dependence.distance.kernel import Waves
from xar_uq._dependence.drawing import (
    MOST_CELLS_PER_POINT,
    SamplerState,
    draw_factors,
    new_variance,
)
from xar_uq._dependence.field import GaussianField
from xar_uq._dependence.process import TimeKernel
from xar_uq._maths.axes import embedded, select_points
from xar_uq._maths.hashing import hash_rows

_WAVE_COUNT_RANGE = 16, 256  # for each term of the kernel
_SITES_AT_ONCE = 2048  # bounds the memory
_WAVE_STREAM = 2**31  # ends the waves' seed, where the number of a piece ends any other


def wave_count(points: int, times: int) -> int:
    """Choose the number of waves in each term, for so many points at so many distinct times.

    Each wave is drawn at every time, so a track, which has one point to a time, gets few.
    """
    affordable = max(4 * points, 4096) // max(times, 1)
    return int(np.clip(affordable, *_WAVE_COUNT_RANGE))


class _SiteLoadings(NamedTuple):
    """How some sites' scores are made up."""

    loadings: list[Array]  # (site, factor), for each set of factors
    noise_variance: Array  # (site,)


@dataclass(frozen=True, eq=False)
class SpectralSampler:
    """Draws one batch of scenarios, which share their waves' frequencies.

    Attributes
    ----------
    field
        The correlations. It must have a geometry.
    origin
        The time up to which the errors are known. After it, only what is new is drawn, and scaled
        to unit variance. It is infinite if the draws are not to restart.
    draws
        The number of scenarios.
    seed
        Of this batch's random numbers.
    wave_count
        For each term of the kernel in distance.
    """

    field: GaussianField
    origin: float
    draws: int
    seed: tuple[int, ...]
    wave_count: int

    @property
    def start(self) -> SamplerState:
        """The state before the first piece."""
        factors = [kernel.initial_state(self.draws) for kernel, _ in self._factor_sets]
        return SamplerState(0, self._noise_kernel.initial_state(self.draws), factors)

    def __call__(
        self, state: SamplerState, times: Array, series: Array, keys: Array, *columns: Array
    ) -> tuple[SamplerState, Array]:
        """Draw one piece of time, and return the next state and the (draw, point) scores.

        Parameters
        ----------
        state
            After the pieces of earlier times.
        times : (point,)
            In the units of the time variable.
        series : (point,)
            The hashes by which training series are recognised.
        keys : (point,)
            Points with one key share a process of noise.
        *columns : (point,)
            Each coordinate of the points' positions. Any further arrays are ignored.
        """
        rng = np.random.Generator(np.random.SFC64([*self.seed, state.piece_count]))
        coordinate_count = sum(axis.width for axis in self._geometry.kernel.axes)
        positions = np.array(columns[:coordinate_count])
        _, first_point_of_site, site_of_point = np.unique(
            hash_rows([series, *positions]), return_index=True, return_inverse=True
        )
        order = np.lexsort([site_of_point, times, keys])  # so the points' order changes nothing
        noise_state, normal = self._noise_kernel.draw(
            state.noise, keys[order], times[order], self.origin, rng
        )
        normal = np.ascontiguousarray(normal.T)[order.argsort()]  # (point, draw)

        distinct_times, time_of_point = np.unique(times, return_inverse=True)
        factor_states = []
        factors = []
        for (kernel, rank), before in zip(self._factor_sets, state.factors, strict=True):
            after, values = draw_factors(kernel, before, rank, distinct_times, self.origin, rng)
            factor_states.append(after)
            shape = rank, distinct_times.size, self.draws
            factors.append(np.ascontiguousarray(values.T).reshape(shape))

        by_site = site_of_point.argsort(kind="stable")
        for first_site in range(0, first_point_of_site.size, _SITES_AT_ONCE):
            one_point_each = first_point_of_site[first_site : first_site + _SITES_AT_ONCE]
            site_range = [first_site, first_site + one_point_each.size]
            start, stop = site_of_point.searchsorted(site_range, sorter=by_site)
            points = by_site[start:stop]
            normal[points] = self._combined(
                self._site_loadings(series[one_point_each], positions[:, one_point_each]),
                normal[points],
                factors,
                site_of_point[points] - first_site,
                time_of_point[points],
                distinct_times,
            )
        return SamplerState(state.piece_count + 1, noise_state, factor_states), normal.T

    def _combined(
        self,
        sites: _SiteLoadings,
        noise: Array,
        factors: list[Array],
        site_of_point: Array,
        time_of_point: Array,
        times: Array,
    ) -> Array:
        """Add up the noise and the factors, and return (point, draw) scores of unit variance.

        Parameters
        ----------
        sites
            How each site's score is made up.
        noise : (point, draw)
            Each point's own part, before it is scaled to its share of the variance.
        factors : list of (factor, time, draw)
            For each set of factors.
        site_of_point, time_of_point : (point,)
            Indices among the sites, and among the times.
        times : (time,)
            The distinct times of the piece.
        """

        def new_share(kernel: TimeKernel) -> Array:
            return np.asarray(new_variance(kernel, times, self.origin)[time_of_point])

        noise_variance = sites.noise_variance[site_of_point]
        total = noise * np.sqrt(noise_variance, dtype=np.float32)[:, None]
        variance = noise_variance * new_share(self._noise_kernel)
        for (kernel, _), loadings, values in zip(
            self._factor_sets, sites.loadings, factors, strict=True
        ):
            total += _weighted_factors(loadings, values, site_of_point, time_of_point)
            variance += _sum_of_squares(loadings)[site_of_point] * new_share(kernel)
        return np.asarray(total / np.sqrt(np.maximum(variance, 1e-12), dtype=np.float32)[:, None])

    def _site_loadings(self, series: Array, positions: Array) -> _SiteLoadings:
        """Return the loadings for (site,) hashes of series, at (coordinate, site) positions.

        A site without a position has no waves, and is drawn as if the field had no geometry.
        """
        geometry = self._geometry
        kernel = geometry.kernel
        if geometry.sites is None:  # the model was trained on a track
            has_position = np.isfinite(positions).all(axis=0)
            points = embedded(kernel.axes, np.nan_to_num(positions))
            waves = self._wave_loadings(points, has_position.astype(float))
            return _SiteLoadings(waves, np.where(has_position, kernel.nugget, 1))

        indices, is_known = look_up(self.field.loadings.series, series)
        positions = np.where(is_known, geometry.sites[:, indices], positions)
        has_position = np.isfinite(positions).all(axis=0)
        points = embedded(kernel.axes, np.nan_to_num(positions))
        kernel_shares = np.where(is_known, geometry.kernel_share, 1) * has_position
        waves = self._wave_loadings(points, kernel_shares)
        loadings, _ = self.field.loadings.at(series)
        shared_variance = _sum_of_squares(loadings) + kernel_shares * (1 - kernel.nugget)
        noise_variance = np.maximum(1 - shared_variance, kernel_shares * kernel.nugget)

        new_sites = np.flatnonzero(has_position & ~is_known)
        if new_sites.size:
            self._krige(new_sites, points, loadings, waves)
            noise_variance[new_sites] = kernel.nugget
        learned = [loadings[:, factors] for _, factors in self.field.factor_sets]
        return _SiteLoadings([*learned, *waves], noise_variance)

    def _krige(
        self, new_sites: Array, points: list[Array], loadings: Array, waves: list[Array]
    ) -> None:
        """Condition the new sites on the nearest training series, by changing loadings in place.

        Parameters
        ----------
        new_sites : (new site,)
            Indices among the sites.
        points : list of (coordinate, site)
            The sites' Euclidean coordinates along each axis.
        loadings : (site, factor)
            On the learned factors. A new site's become the kriged ones.
        waves : list of (site, 2 × wave)
            On each term's waves. A new site's lose what its neighbours now provide.
        """
        geometry = self._geometry
        neighbours, weights = geometry.kriging(select_points(points, new_sites))
        used_series, columns = np.unique(neighbours, return_inverse=True)
        row_starts = np.arange(new_sites.size + 1) * neighbours.shape[1]
        kriging = scipy.sparse.csr_array(
            (weights.astype(np.float32).ravel(), columns.ravel(), row_starts),
            shape=(new_sites.size, used_series.size),
        )
        loadings[new_sites] = kriging @ self.field.loadings.matrix[used_series].astype(np.float32)

        # The training series have waves in them too, by the root of the kernel's share. So only
        # the rest of their waves is taken out.
        variances = np.full(used_series.size, (1 - np.sqrt(geometry.kernel_share)) ** 2)
        of_neighbours = self._wave_loadings(
            select_points(geometry.embedded_sites, used_series), variances
        )
        rows = new_sites if new_sites.size < len(loadings) else slice(None)  # a slice is faster
        for site_waves, neighbour_waves in zip(waves, of_neighbours, strict=True):
            site_waves[rows] -= kriging @ neighbour_waves

    def _wave_loadings(self, points: list[Array], kernel_shares: Array) -> list[Array]:
        """Return (site, 2 × wave) loadings for each term of the kernel.

        ``points`` has the (coordinate, site) Euclidean coordinates along each axis, and
        ``kernel_shares`` is the (site,) share of the variance that comes from the kernel.
        """
        kernel = self._geometry.kernel
        loadings = []
        for weight, waves in zip(kernel.weights, self._waves, strict=True):
            features = waves.at(kernel.axes, points)
            features *= np.sqrt(weight * kernel_shares, dtype=np.float32)[:, None]
            loadings.append(features)
        return loadings

    @property
    def _geometry(self) -> Geometry:
        assert self.field.geometry is not None
        return self.field.geometry

    @cached_property
    def _waves(self) -> list[Waves]:
        """The random waves of each term, which are the same for every piece of time."""
        kernel = self._geometry.kernel
        rng = np.random.default_rng([*self.seed, _WAVE_STREAM])
        return [kernel.waves(term, self.wave_count, rng) for term in range(kernel.weights.size)]

    @cached_property
    def _factor_sets(self) -> list[tuple[TimeKernel, int]]:
        """For each set of factors, their correlation in time and their number. Waves come last."""
        kernel = self._geometry.kernel
        field = self.field
        wave_factors = 2 * self.wave_count  # a cosine and a sine for each
        if kernel.time_constants is not None:  # on a track, each term decays at its own rate
            return [
                (TimeKernel(np.ones(1), np.array([time_constant]), np.zeros(1)), wave_factors)
                for time_constant in kernel.time_constants
            ]
        all_factors = range(field.loadings.matrix.shape[1])
        learned = [(in_time, len(all_factors[factors])) for in_time, factors in field.factor_sets]
        return learned + [(field.average_kernel, wave_factors)] * kernel.weights.size

    @cached_property
    def _noise_kernel(self) -> TimeKernel:
        """The correlation in time of each site's own noise. On a track, that is white."""
        if self._geometry.sites is None:
            return TimeKernel(np.zeros(1), np.full(1, 1e-9), np.zeros(1))
        return self.field.kernel


def _sum_of_squares(loadings: Array) -> Array:
    """Return the (site,) variance that (site, factor) loadings give."""
    return np.asarray(np.einsum("pf,pf->p", loadings, loadings))


def _weighted_factors(
    loadings: Array, factors: Array, site_of_point: Array, time_of_point: Array
) -> Array:
    """Return (point, draw) sums of each point's loadings times the factors at its time.

    Parameters
    ----------
    loadings : (site, factor)
        For one set of factors.
    factors : (factor, time, draw)
        The values that were drawn for that set.
    site_of_point, time_of_point : (point,)
        Indices among the sites, and among the times.
    """
    rank, time_count, draws = factors.shape
    if len(loadings) * time_count <= MOST_CELLS_PER_POINT * site_of_point.size:
        products = (loadings @ factors.reshape(rank, -1)).reshape(-1, draws)
        return np.asarray(products[site_of_point * time_count + time_of_point])
    by_factor = (
        loading[site_of_point, None] * values[time_of_point]
        for loading, values in zip(loadings.T, factors, strict=True)
    )
    return np.asarray(sum(by_factor))
