"""Stationary Gaussian processes that can be drawn at any times, at a cost per point.

The correlation at the lag h is Σ w·exp(−h/τ)·cos(ω h), and the weight that is left is white noise.
Each term is the real part of a Markov process x ← a·x + √(1 − |a|²)·noise, with
a = exp(−h/τ + iωh).
"""

from dataclasses import dataclass
from typing import Annotated, NamedTuple

import numpy as np

from xar_uq._base.arrays import Array
from xar_uq._base.fields import Saved
from xar_uq._maths.in_time.decay import decay, recurrence


class ProcessState(NamedTuple):
    """Where each of some independent processes stands."""

    keys: Array  # sorted
    times: Array
    values: list[Array]  # per term, (draws, keys)


@dataclass(frozen=True, eq=False)
class TimeKernel:
    """One entry per term."""

    weights: Annotated[Array, Saved("weights", "term")]
    constants: Annotated[Array, Saved("constants", "term")]
    frequencies: Annotated[Array, Saved("frequencies", "term")]

    def terms(self, lags: Array) -> Array:
        """(terms, lags), without their weights."""
        return np.asarray(decay(lags, self.constants) * np.cos(self.frequencies[:, None] * lags))

    def correlation(self, lags: Array) -> Array:
        return np.asarray(self.weights @ self.terms(lags))

    def new_after(self, lags: Array) -> Array:
        """The variance that is left if every term was known so long ago."""
        return np.asarray(1 - self.weights @ decay(lags, self.constants / 2))

    def at_rest(self, draws: int) -> ProcessState:
        """Before any process has started. The last key is a sentinel."""
        values = [np.zeros((draws, 1), complex if turns else float) for turns in self.frequencies]
        return ProcessState(np.array([np.inf]), np.array([-np.inf]), values)

    def draw(
        self,
        before: ProcessState,
        keys: Array,
        times: Array,
        origin: float,
        rng: np.random.Generator,
    ) -> tuple[ProcessState, Array]:
        """Standard normal (draws, points), at points sorted by key and then by time.

        After the time ``origin``, it is only what is new since then.
        """
        draws, white = len(before.values[0]), max(0.0, 1 - float(self.weights.sum()))
        firsts = np.flatnonzero(np.diff(keys, prepend=-np.inf))
        lasts, places = np.append(firsts[1:], keys.size) - 1, before.keys.searchsorted(keys[firsts])
        places[before.keys[places] != keys[firsts]] = -1
        previous = np.roll(times, 1)
        previous[firsts] = before.times[places]
        later = times > origin
        restarts = later & (previous <= origin)
        gaps = np.nan_to_num(times - np.where(restarts, origin, previous), nan=1e100, posinf=1e100)
        fading = decay(gaps, self.constants)

        total = rng.standard_normal((draws, keys.size), np.float32) * np.float32(white**0.5)
        ends = []
        for term, carried in enumerate(before.values):
            factors = fading[term] * ~restarts
            noise = rng.standard_normal((draws, keys.size * carried.itemsize // 8), np.float32)
            if self.frequencies[term]:
                factors = factors * np.exp(1j * self.frequencies[term] * gaps * (factors > 0))
                noise = noise.view(np.complex64)
            values = noise * np.sqrt(self.weights[term] * (1 - fading[term] ** 2))
            values[:, _all_or(firsts, keys.size)] += factors[firsts] * carried.take(places, axis=1)
            factors[firsts] = 0
            values = recurrence(factors, values) if factors.any() else values
            total += values.real
            ends.append(values[:, _all_or(lasts, keys.size)])
        return _merged(before, ProcessState(keys[lasts], times[lasts], ends), places), total


def _all_or(places: Array, count: int) -> Array | slice:
    return slice(None) if places.size == count else places


def _merged(before: ProcessState, now: ProcessState, replaced: Array) -> ProcessState:
    kept = np.setdiff1d(np.arange(before.keys.size), replaced, assume_unique=True)
    keys, times = np.append(now.keys, before.keys[kept]), np.append(now.times, before.times[kept])
    values = [
        np.hstack([new, old[:, kept]]) for new, old in zip(now.values, before.values, strict=True)
    ]
    if kept.size == 1:  # the sentinel alone, which is last already
        return ProcessState(keys, times, values)
    order = keys.argsort()
    return ProcessState(keys[order], times[order], [each.take(order, axis=1) for each in values])
