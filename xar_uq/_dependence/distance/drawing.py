"""Draw a field's normal scores at any places, without their covariance matrix.

A place's score is its loadings times factors that move in time, and a part of its own. There are
two sets of factors: those of the known series, and the coefficients of the kernel's waves. A new
place takes the known series' loadings by kriging, and from the waves what kriging leaves open. That
is conditional simulation by kriging (Chilès and Delfiner 2012, section 7.3).
"""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
import scipy

from xar_uq._base.arrays import Array, look_up
from xar_uq._dependence.distance.geometry import Geometry
from xar_uq._dependence.distance.kernel import Waves
from xar_uq._dependence.drawing import SamplerState, new_variance
from xar_uq._dependence.field import GaussianField
from xar_uq._dependence.process import TimeKernel
from xar_uq._maths.axes import embedded, taken
from xar_uq._maths.hashing import hash_rows

_FEWEST_WAVES, _MOST_WAVES = 16, 256  # of each term
_PLACES_AT_ONCE = 2048
_DENSE = 8  # times × places per point, up to which all their products are cheaper than a gather


def wave_count(points: int, times: int) -> int:
    """Each wave is drawn at every time, so a track, with one point to a time, gets few."""
    return int(np.clip(max(4 * points, 4096) // max(times, 1), _FEWEST_WAVES, _MOST_WAVES))


class _Places(NamedTuple):
    """For each set of factors the loadings, as (place, factor); and each place's own variance."""

    loadings: list[Array]
    own_variance: Array


@dataclass(frozen=True, eq=False)
class SpectralSampler:
    """Draws one batch of scenarios, which share their waves."""

    field: GaussianField
    origin: float  # the time at which the scenarios are issued, or infinity
    draws: int
    seed: tuple[int, ...]
    wave_count: int

    @property
    def start(self) -> SamplerState:
        factors = [kernel.at_rest(self.draws) for kernel, _ in self._factor_sets]
        return SamplerState(0, self._own_kernel.at_rest(self.draws), factors)

    def __call__(
        self, before: SamplerState, times: Array, series: Array, keys: Array, *columns: Array
    ) -> tuple[SamplerState, Array]:
        """(draws, points). The first ``columns`` are the rows of the points' positions."""
        rng = np.random.Generator(np.random.SFC64([*self.seed, before.pieces]))
        positions = np.array(columns[: sum(axis.width for axis in self._geometry.kernel.axes)])
        _, firsts, place_of = np.unique(hash_rows([series, *positions]), True, True)
        order = np.lexsort([place_of, times, keys])  # so the points' order changes nothing
        own, normal = self._own_kernel.draw(before.own, keys[order], times[order], self.origin, rng)
        normal = np.ascontiguousarray(normal.T)[order.argsort()]  # (point, draw)

        moments, moment_of = np.unique(times, return_inverse=True)
        carried, factors = [], []
        for (kernel, rank), state in zip(self._factor_sets, before.factors, strict=True):
            grid = np.arange(float(rank)).repeat(moments.size), np.tile(moments, rank)
            state, values = kernel.draw(state, *grid, self.origin, rng)
            carried.append(state)
            factors.append(np.ascontiguousarray(values.T).reshape(rank, moments.size, self.draws))

        by_place = place_of.argsort(kind="stable")
        for first in range(0, firsts.size, _PLACES_AT_ONCE):
            some = firsts[first : first + _PLACES_AT_ONCE]
            points = by_place[
                slice(*place_of.searchsorted([first, first + some.size], sorter=by_place))
            ]
            places = self._places(series[some], positions[:, some])
            where = place_of[points] - first, moment_of[points]
            normal[points] = self._summed(places, normal[points], factors, *where, moments)
        return SamplerState(before.pieces + 1, own, carried), normal.T

    def _summed(
        self,
        places: _Places,
        own: Array,
        factors: list[Array],
        place_of: Array,
        moment_of: Array,
        moments: Array,
    ) -> Array:
        """(point, draw), scaled to unit variance. Each of the factors is (factor, moment, draw)."""
        own_variance = places.own_variance[place_of]
        total = own * np.sqrt(own_variance, dtype=np.float32)[:, None]
        variance = own_variance * new_variance(self._own_kernel, moments, self.origin)[moment_of]
        for (kernel, _), loadings, values in zip(
            self._factor_sets, places.loadings, factors, strict=True
        ):
            total += _loaded(loadings, values, place_of, moment_of)
            squares = np.einsum("pf,pf->p", loadings, loadings)
            variance += squares[place_of] * new_variance(kernel, moments, self.origin)[moment_of]
        return np.asarray(total / np.sqrt(np.maximum(variance, 1e-12), dtype=np.float32)[:, None])

    def _places(self, series: Array, positions: Array) -> _Places:
        """A place without a position has no waves, and is as the field has it without distance."""
        geometry, kernel = self._geometry, self._geometry.kernel
        if geometry.sites is None:
            is_placed = np.isfinite(positions).all(axis=0)
            waves = self._waves_at(
                embedded(kernel.axes, np.nan_to_num(positions)), is_placed.astype(float)
            )
            return _Places(waves, np.where(is_placed, kernel.nugget, 1))

        rows, is_known = look_up(self.field.loadings.series, series)
        positions = np.where(is_known, geometry.sites[:, rows], positions)
        is_placed = np.isfinite(positions).all(axis=0)
        points = embedded(kernel.axes, np.nan_to_num(positions))
        shares = np.where(is_known, geometry.share, 1) * is_placed
        waves, loadings = self._waves_at(points, shares), self.field.loadings.at(series)[0]
        explained = np.einsum("pf,pf->p", loadings, loadings) + shares * (1 - kernel.nugget)
        own_variance = np.maximum(1 - explained, shares * kernel.nugget)

        if (new := np.flatnonzero(is_placed & ~is_known)).size:
            neighbours, weights = geometry.kriging(taken(points, new))
            used, columns = np.unique(neighbours, return_inverse=True)
            starts = np.arange(new.size + 1) * neighbours.shape[1]
            kriging = scipy.sparse.csr_array(
                (weights.astype(np.float32).ravel(), columns.ravel(), starts), (new.size, used.size)
            )
            loadings[new] = kriging @ self.field.loadings.matrix[used].astype(np.float32)
            # The known series have waves in them too, by the root of the kernel's share.
            lacking = np.full(used.size, (1 - np.sqrt(geometry.share)) ** 2)
            at_sites = self._waves_at(taken(geometry.embedded_sites, used), lacking)
            for at_places, known in zip(waves, at_sites, strict=True):
                at_places[new if new.size < series.size else slice(None)] -= kriging @ known
            own_variance[new] = kernel.nugget
        return _Places(
            [*(loadings[:, which] for _, which in self.field.factors), *waves], own_variance
        )

    def _waves_at(self, points: list[Array], variances: Array) -> list[Array]:
        """Each term's loadings, for places that take so much of their variance from the kernel."""
        kernel, loadings = self._geometry.kernel, []
        for weight, waves in zip(kernel.weights, self._waves, strict=True):
            features = waves.at(kernel.axes, points)
            features *= np.sqrt(weight * variances, dtype=np.float32)[:, None]
            loadings.append(features)
        return loadings

    @property
    def _geometry(self) -> Geometry:
        assert self.field.geometry is not None
        return self.field.geometry

    @cached_property
    def _waves(self) -> list[Waves]:
        kernel, rng = self._geometry.kernel, np.random.default_rng([*self.seed, 2**31])
        return [kernel.waves(term, self.wave_count, rng) for term in range(kernel.weights.size)]

    @cached_property
    def _factor_sets(self) -> list[tuple[TimeKernel, int]]:
        """The correlation in time of each set of factors, and their number."""
        kernel, field = self._geometry.kernel, self.field
        if kernel.time_constants is not None:
            in_time = [
                TimeKernel(np.ones(1), np.array([c]), np.zeros(1)) for c in kernel.time_constants
            ]
            return [(of_term, 2 * self.wave_count) for of_term in in_time]
        ranks = range(field.loadings.matrix.shape[1])
        sets = [(in_time, len(ranks[which])) for in_time, which in field.factors]
        return sets + [(field.average, 2 * self.wave_count)] * kernel.weights.size

    @cached_property
    def _own_kernel(self) -> TimeKernel:
        """A track's nugget is new at every row."""
        is_track = self._geometry.sites is None
        return (
            TimeKernel(np.zeros(1), np.full(1, 1e-9), np.zeros(1))
            if is_track
            else self.field.kernel
        )


def _loaded(loadings: Array, factors: Array, place_of: Array, moment_of: Array) -> Array:
    """(point, draw): each point's loadings times the (factor, moment, draw) factors at its time."""
    rank, moments, draws = factors.shape
    if len(loadings) * moments <= _DENSE * place_of.size:
        products = (loadings @ factors.reshape(rank, -1)).reshape(-1, draws)
        return np.asarray(products[place_of * moments + moment_of])
    pairs = zip(loadings.T, factors, strict=True)
    return np.asarray(sum(own[place_of, None] * values[moment_of] for own, values in pairs))
