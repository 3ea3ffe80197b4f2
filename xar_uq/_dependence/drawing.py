"""Draw scenarios of normal scores from a factor model, one stretch of time after another.

The draws are standard normal at each point, and correlated as a fitted Gaussian copula says. The
caller takes them through each point's forecast distribution. For a series s at the time t::

    score = Σₖ loading(s, k) factorₖ(t) + √(1 − Σₖ loading(s, k)²) noiseₛ(t)

Each factor and each series' noise is an independent Gaussian process in time. Those are Markov
processes, so a long forecast is drawn in pieces that hand a small state on.

Scenarios may have an *origin*, the time up to which the errors are known. The forecast's centre
already holds what those errors foretell, so after the origin only what is new since then is drawn.

A *series* is one run of errors through time, such as a station's at one lead.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from xar_uq._base.arrays import Array
from xar_uq._dependence.field import GaussianField
from xar_uq._dependence.process import ProcessState, TimeKernel

# Of times × series per point. Up to so many, it is cheaper to multiply out every combination than
# to gather each point's values.
MOST_CELLS_PER_POINT = 8


class SamplerState(NamedTuple):
    """What one piece of a draw hands to the next."""

    piece_count: int  # of the pieces so far, which seeds the next
    noise: ProcessState  # of the part that each series shares with no other
    factors: list[ProcessState]  # for each set of factors that share a correlation in time


@dataclass(frozen=True, eq=False)
class FactorSampler:
    """Draws one batch of scenarios from a field's loadings, without regard to distance.

    Attributes
    ----------
    field
        The correlations in time and between series.
    origin
        The time up to which the errors are known; infinity if the draws are not to restart.
    draws
        The number of scenarios.
    seed
        Of this batch's random numbers.
    """

    field: GaussianField
    origin: float
    draws: int
    seed: tuple[int, ...]

    @property
    def start(self) -> SamplerState:
        """The state before the first piece."""
        factors = [kernel.initial_state(self.draws) for kernel, _ in self.field.factor_sets]
        return SamplerState(0, self.field.kernel.initial_state(self.draws), factors)

    def __call__(
        self, state: SamplerState, times: Array, series: Array, keys: Array, *_: Array
    ) -> tuple[SamplerState, Array]:
        """Draw one piece, and return the next state and the (draw, point) scores.

        Parameters
        ----------
        state
            After the pieces of earlier times.
        times : (point,)
            In the units of the time variable.
        series : (point,)
            The hashes by which the loadings are looked up.
        keys : (point,)
            Points with one key share a process of noise. One series may have several keys.
        *_
            Further arrays are ignored.
        """
        field = self.field
        rng = np.random.Generator(np.random.SFC64([*self.seed, state.piece_count]))
        order = np.lexsort([times, keys])  # so the order in which the points came changes nothing
        times = times[order]
        noise_state, normal = field.kernel.draw(state.noise, keys[order], times, self.origin, rng)

        factor_states = []
        if field.factor_sets:
            distinct_series, series_of_point = np.unique(series[order], return_inverse=True)
            distinct_times, time_of_point = np.unique(times, return_inverse=True)
            loadings, noise_scales = field.loadings.at(distinct_series)
            normal *= noise_scales[series_of_point]
            for (kernel, factors), before in zip(field.factor_sets, state.factors, strict=True):
                set_loadings = loadings[:, factors]
                rank = set_loadings.shape[1]
                after, values = draw_factors(kernel, before, rank, distinct_times, self.origin, rng)
                values = values.reshape(self.draws, rank, -1)
                normal += _weighted_factors(set_loadings, values, series_of_point, time_of_point)
                factor_states.append(after)

        if (times > self.origin).any():  # what is new since then is scaled up to unit variance
            variance = new_variance(field.kernel, times, self.origin)
            if field.factor_sets:
                parts = [variance * (noise_scales**2)[series_of_point]]
                for kernel, factors in field.factor_sets:
                    shares = (loadings[:, factors] ** 2).sum(axis=1)
                    parts.append(new_variance(kernel, times, self.origin) * shares[series_of_point])
                variance = np.sum(parts, axis=0)
            normal /= np.sqrt(np.maximum(variance, 1e-12)).astype(np.float32)

        next_state = SamplerState(state.piece_count + 1, noise_state, factor_states)
        return next_state, normal.take(order.argsort(), axis=1)


def draw_factors(
    kernel: TimeKernel,
    state: ProcessState,
    count: int,
    times: Array,
    origin: float,
    rng: np.random.Generator,
) -> tuple[ProcessState, Array]:
    """Continue ``count`` independent processes with one kernel through sorted (time,) ``times``.

    Return their next state, and their values as (draw, factor × time).
    """
    keys = np.arange(float(count)).repeat(times.size)
    return kernel.draw(state, keys, np.tile(times, count), origin, rng)


def new_variance(kernel: TimeKernel, times: Array, origin: float) -> Array:
    """Return the share of a process's variance at (point,) times that is new since the origin.

    Up to the origin, the share is one.
    """
    return kernel.innovation_variance(np.where(times > origin, times - origin, np.inf))


def _weighted_factors(
    loadings: Array, factors: Array, series_of_point: Array, time_of_point: Array
) -> Array:
    """Return (draw, point) sums of each point's loadings times the factors at its time.

    Parameters
    ----------
    loadings : (series, factor)
        For one set of factors.
    factors : (draw, factor, time)
        The values that were drawn for that set.
    series_of_point, time_of_point : (point,)
        Indices among the series, and among the times.
    """
    draws, _, time_count = factors.shape
    series_count = len(loadings)
    if series_count * time_count <= MOST_CELLS_PER_POINT * series_of_point.size:
        products = np.tensordot(factors, loadings, (1, 1)).reshape(draws, -1)
        return np.asarray(products.take(time_of_point * series_count + series_of_point, axis=1))
    by_factor = (
        loading[series_of_point] * values.take(time_of_point, axis=1)
        for loading, values in zip(loadings.T, factors.swapaxes(0, 1), strict=True)
    )
    return np.asarray(sum(by_factor))
