"""Stationary Gaussian processes in time, which can be drawn at any times at a fixed cost per point.

They give scenarios their correlation in time. At the lag h, that is::

    ρ(h) = Σ w exp(−h / τ) cos(ω h)

The weight that the terms leave, 1 − Σ w, is white noise. Each term is the real part of a complex
Ornstein–Uhlenbeck process, which is drawn exactly over an interval h of any length::

    x ← a x + √(w (1 − |a|²)) noise,    a = exp(−h / τ + i ω h)

Times, lags and τ are in the units of the time variable.
"""

from dataclasses import dataclass
from typing import Annotated, NamedTuple

import numpy as np

from xar_uq._base.arrays import Array
from xar_uq._base.fields import Saved
from xar_uq._maths.in_time.decay import decay, recurrence

_FOREVER = 1e100  # a finite stand-in for the time since a process that has no past


class ProcessState(NamedTuple):
    """Where each of some independent processes stands.

    Attributes
    ----------
    keys : (process,)
        Sorted. The last is infinite, and stands for any process that has not started.
    times : (process,)
        At which each was last drawn.
    values : list of (draw, process)
        For each term of the kernel. They are complex for a term that oscillates.
    """

    keys: Array
    times: Array
    values: list[Array]


@dataclass(frozen=True, eq=False)
class TimeKernel:
    """A correlation in time, as a sum of damped cosines.

    Attributes
    ----------
    weights : (term,)
        w, which sum to at most one.
    time_constants : (term,)
        The time constants τ.
    frequencies : (term,)
        ω, in radians per unit of time; zero for a plain decay.
    """

    weights: Annotated[Array, Saved("weights", "term")]
    time_constants: Annotated[Array, Saved("constants", "term")]
    frequencies: Annotated[Array, Saved("frequencies", "term")]

    def terms(self, lags: Array) -> Array:
        """Return the (term, lag) values of the terms at (lag,) lags, without their weights."""
        return np.asarray(
            decay(lags, self.time_constants) * np.cos(self.frequencies[:, None] * lags)
        )

    def correlation(self, lags: Array) -> Array:
        """Return the correlation at positive (lag,) lags."""
        return np.asarray(self.weights @ self.terms(lags))

    def innovation_variance(self, lags: Array) -> Array:
        """Return the variance that is left if every term's value was known (lag,) lags ago."""
        return np.asarray(1 - self.weights @ decay(lags, self.time_constants / 2))

    def initial_state(self, draws: int) -> ProcessState:
        """Return the state in which no process has started, for so many draws."""
        values = [
            np.zeros((draws, 1), complex if frequency else float) for frequency in self.frequencies
        ]
        return ProcessState(np.array([np.inf]), np.array([-np.inf]), values)

    def draw(
        self,
        state: ProcessState,
        keys: Array,
        times: Array,
        origin: float,
        rng: np.random.Generator,
    ) -> tuple[ProcessState, Array]:
        """Continue independent processes, and return their next state and (draw, point) values.

        Parameters
        ----------
        state
            After the earlier times.
        keys, times : (point,)
            Each point's process and time, sorted by key and then by time.
        origin
            The processes restart from zero at this time. So the values are standard normal up to
            it, and after it they are only what is new since then.
        rng
            Gives the noise.
        """
        draws = len(state.values[0])
        point_count = keys.size
        # Each process's first and last point, and its index in the state, or −1 if it is new:
        firsts = np.flatnonzero(np.diff(keys, prepend=-np.inf))
        lasts = np.append(firsts[1:], point_count) - 1
        in_state = state.keys.searchsorted(keys[firsts])
        in_state[state.keys[in_state] != keys[firsts]] = -1

        previous_times = np.roll(times, 1)
        previous_times[firsts] = state.times[in_state]
        restarts = (times > origin) & (previous_times <= origin)
        intervals = times - np.where(restarts, origin, previous_times)
        intervals = np.nan_to_num(intervals, nan=_FOREVER, posinf=_FOREVER)
        fading = decay(intervals, self.time_constants)

        white_variance = max(0.0, 1 - float(self.weights.sum()))
        white_scale = np.float32(white_variance**0.5)
        total = rng.standard_normal((draws, point_count), np.float32) * white_scale
        last_values = []
        for term, earlier_values in enumerate(state.values):
            frequency = self.frequencies[term]
            multipliers = fading[term] * ~restarts  # a, in the module's formula
            numbers_per_point = 2 if np.iscomplexobj(earlier_values) else 1
            noise = rng.standard_normal((draws, point_count * numbers_per_point), np.float32)
            if frequency:
                multipliers = multipliers * np.exp(1j * frequency * intervals * (multipliers > 0))
                noise = noise.view(np.complex64)
            values = noise * np.sqrt(self.weights[term] * (1 - fading[term] ** 2))

            # A process's first point goes on from the state, and not from the point before it.
            carried = multipliers[firsts] * earlier_values.take(in_state, axis=1)
            values[:, _slice_if_all(firsts, point_count)] += carried
            multipliers[firsts] = 0
            if multipliers.any():
                values = recurrence(multipliers, values)
            total += values.real
            last_values.append(values[:, _slice_if_all(lasts, point_count)])
        drawn = ProcessState(keys[lasts], times[lasts], last_values)
        return _merged(state, drawn, in_state), total


def _slice_if_all(indices: Array, count: int) -> Array | slice:
    """Return sorted (index,) indices as they are, or as a faster slice if there are ``count``."""
    return slice(None) if indices.size == count else indices


def _merged(earlier: ProcessState, drawn: ProcessState, replaced: Array) -> ProcessState:
    """Join the processes just drawn to the earlier ones, less the (process,) indices replaced."""
    kept = np.setdiff1d(np.arange(earlier.keys.size), replaced, assume_unique=True)
    keys = np.append(drawn.keys, earlier.keys[kept])
    times = np.append(drawn.times, earlier.times[kept])
    values = [
        np.hstack([new, old[:, kept]])
        for new, old in zip(drawn.values, earlier.values, strict=True)
    ]
    if kept.size == 1:  # only the infinite key, which is last already
        return ProcessState(keys, times, values)
    order = keys.argsort()
    return ProcessState(keys[order], times[order], [term.take(order, axis=1) for term in values])
