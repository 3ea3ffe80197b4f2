"""Exponentially weighted sums over irregular times, kept apart by key.

At the time t, a key's sum with the time constant τ is Σ v·exp(−(t − s)/τ) over its rows at s ≤ t.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import Annotated, NamedTuple, Self

import numpy as np
import scipy

from xar_uq._base.arrays import Array
from xar_uq._base.fields import Saved

_FORGOTTEN = 60.0  # time constants, after which a weight is exactly zero and never subnormal


def decay(ages: Array, constants: Array) -> Array:
    """exp(−age/τ) as (time constants, ages)."""
    ratios = ages / constants[:, None]
    return np.asarray(np.exp(-np.minimum(ratios, _FORGOTTEN)) * (ratios < _FORGOTTEN))


def recurrence(factors: Array, values: Array) -> Array:
    """y[i] = factors[i]·y[i − 1] + values[i] along the last axis of a matrix, which it may reuse.

    That is a bidiagonal system, which LAPACK solves in one pass.
    """
    if not values.size:
        return values
    bands = np.ones((2, factors.size), values.dtype, order="F")
    bands[1, :-1] = -factors[1:]
    solve = scipy.linalg.get_lapack_funcs("tbtrs", [values])
    solved, _ = solve(bands, values.T, uplo="L", diag="U", overwrite_b=True)
    return np.asarray(solved.T)


class SumsAtTime(NamedTuple):
    """Sums as they stood at a key's latest row, and how long ago that was (infinite if never)."""

    sums: Array  # (time constants, quantities, points)
    ages: Array


@dataclass(frozen=True, eq=False)
class DecayingSums:
    """The sums just after each of some rows, which are sorted by key and then by time."""

    keys: Annotated[Array, Saved("keys", "entry")]
    times: Annotated[Array, Saved("times", "entry")]
    # (time constants, quantities, rows):
    values: Annotated[Array, Saved("values", None, None, "entry")]

    @classmethod
    def of(
        cls,
        keys: Array,
        times: Array,
        values: Array,
        constants: Array,
        earlier: Self | None,
        longest_gap: float = np.inf,
    ) -> Self:
        """Add up rows that are in time order, and later than any in ``earlier``.

        No time between two rows counts as more than ``longest_gap``.
        """
        stacked = np.broadcast_to(values, (constants.size, *values.shape[-2:]))
        if earlier is not None:
            keys, times = np.append(earlier.keys, keys), np.append(earlier.times, times)
            stacked = np.concatenate([earlier.values, stacked], axis=-1)
        small = keys.astype(np.int16) if keys.max(initial=0) < 2**15 else keys  # sorts by radix
        order = small.argsort(kind="stable")
        keys, times = keys[order], times[order]
        gaps = np.where(
            np.diff(keys, prepend=-1), np.inf, np.diff(times, prepend=0).clip(max=longest_gap)
        )
        sums = np.empty(stacked.shape)
        for place, factors in enumerate(decay(gaps, constants)):
            stacked[place].take(order, axis=-1, out=sums[place], mode="clip")
            sums[place] = recurrence(factors, sums[place])
        return cls(keys, times, sums)

    def at(self, keys: Array, cutoffs: Array) -> SumsAtTime:
        """What the rows of each key up to each cutoff add up to."""
        if not self.keys.size:
            return SumsAtTime(
                np.zeros((*self.values.shape[:2], keys.size)), np.full(keys.size, np.inf)
            )
        places = self._sorted.searchsorted(_pairs(keys, cutoffs), "right") - 1
        found = (places >= 0) & (self.keys[places] == keys)
        sums = self.values.take(places, axis=-1)
        sums[..., ~found] = 0
        return SumsAtTime(sums, np.where(found, cutoffs - self.times[places], np.inf))

    def until(self, time: float, constants: Array) -> Self:
        """Each key's last entry up to a time, which is all that later sums need."""
        early = np.flatnonzero(self.times <= time)
        last = early[np.diff(self.keys[early], append=-1) != 0]
        last = last[time - self.times[last] < _FORGOTTEN * constants.max()]
        return type(self)(self.keys[last], self.times[last], self.values.take(last, axis=-1))

    @cached_property
    def _sorted(self) -> Array:
        return _pairs(self.keys, self.times)


def _pairs(keys: Array, times: Array) -> Array:
    """Complex numbers, since NumPy orders those by their real part and then their imaginary one."""
    pairs = np.empty(keys.size, complex)
    pairs.real, pairs.imag = keys, times
    return pairs
