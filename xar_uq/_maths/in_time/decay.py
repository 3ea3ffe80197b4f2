"""Exponentially weighted sums over irregular times, from which means of recent errors are made.

Each row has a time, some values, and a *key*: an integer that says which sum it joins, such as that
of its station. At the time t, a key's sum with the time constant τ is

    Σ value · exp(−(t − s)/τ)    over the key's rows at times s ≤ t.

This is exponential smoothing, and is computed by its usual recurrence. Times, ages and time
constants share one unit, which may be any.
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
    """Return exp(−age/τ) as (time constant, age), for (age,) ages and (time constant,) τ."""
    ratios = ages / constants[:, None]
    return np.asarray(np.exp(-np.minimum(ratios, _FORGOTTEN)) * (ratios < _FORGOTTEN))


def recurrence(factors: Array, values: Array) -> Array:
    """Solve y[i] = factors[i] · y[i − 1] + values[i], starting from y[0] = values[0].

    That is a bidiagonal system, which LAPACK solves in one pass.

    Parameters
    ----------
    factors : (step,)
        Shared by all the sequences.
    values : (sequence, step)
        May be overwritten. The result has this shape.
    """
    if not values.size:
        return values
    bands = np.ones((2, factors.size), values.dtype, order="F")
    bands[1, :-1] = -factors[1:]
    solve_triangular_banded = scipy.linalg.get_lapack_funcs("tbtrs", [values])
    solution, _ = solve_triangular_banded(bands, values.T, uplo="L", diag="U", overwrite_b=True)
    return np.asarray(solution.T)


class SumsAtTime(NamedTuple):
    """The sums that some points can see, as they stood at the latest row of each point's key.

    Attributes
    ----------
    sums : (time constant, quantity, point)
        Not yet decayed by their ages. Zero for a key without rows.
    ages : (point,)
        The time since that latest row. Infinite for a key without rows.
    """

    sums: Array
    ages: Array


@dataclass(frozen=True, eq=False)
class DecayingSums:
    """The running sums of every key, with one entry for the moment just after each row.

    Attributes
    ----------
    keys, times : (entry,)
        Sorted by key, and then by time.
    values : (time constant, quantity, entry)
        The sums.
    """

    keys: Annotated[Array, Saved("keys", "entry")]
    times: Annotated[Array, Saved("times", "entry")]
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
        """Accumulate rows that are in time order.

        Parameters
        ----------
        keys : (row,)
            Non-negative integers.
        times : (row,)
            Increasing, and later than any in ``earlier``.
        values : (quantity, row) or (time constant, quantity, row)
            What is summed.
        constants : (time constant,)
            The time constants τ.
        earlier
            Sums to go on from, with one entry for each key, as `until` leaves them.
        longest_gap
            No time between two rows of a key counts as longer than this.
        """
        addends = np.broadcast_to(values, (constants.size, *values.shape[-2:]))
        if earlier is not None:
            keys = np.append(earlier.keys, keys)
            times = np.append(earlier.times, times)
            addends = np.concatenate([earlier.values, addends], axis=-1)

        # NumPy sorts 16-bit integers by radix, which is much faster.
        sort_keys = keys.astype(np.int16) if keys.max(initial=0) < 2**15 else keys
        order = sort_keys.argsort(kind="stable")
        keys = keys[order]
        times = times[order]

        # An infinite gap before each key's first row keeps the previous key's sum out of it.
        gaps = np.diff(times, prepend=0).clip(max=longest_gap)
        gaps = np.where(np.diff(keys, prepend=-1), np.inf, gaps)
        sums = np.empty(addends.shape)
        for index, factors in enumerate(decay(gaps, constants)):
            addends[index].take(order, axis=-1, out=sums[index], mode="clip")
            sums[index] = recurrence(factors, sums[index])
        return cls(keys, times, sums)

    def at(self, keys: Array, cutoffs: Array) -> SumsAtTime:
        """Look up the sums of (point,) keys, over their rows at or before (point,) cutoff times."""
        if not self.keys.size:
            sums = np.zeros((*self.values.shape[:2], keys.size))
            return SumsAtTime(sums, np.full(keys.size, np.inf))
        entries = self._key_time_pairs.searchsorted(_sortable_pairs(keys, cutoffs), "right") - 1
        has_entry = (entries >= 0) & (self.keys[entries] == keys)
        sums = self.values.take(entries, axis=-1)
        sums[..., ~has_entry] = 0
        ages = np.where(has_entry, cutoffs - self.times[entries], np.inf)
        return SumsAtTime(sums, ages)

    def until(self, time: float, constants: Array) -> Self:
        """Keep only each key's last entry up to a time, which is all that later sums need.

        An entry is dropped if it has decayed to zero under all the (time constant,) ``constants``.
        """
        early = np.flatnonzero(self.times <= time)
        is_last_of_key = np.diff(self.keys[early], append=-1) != 0
        last = early[is_last_of_key]
        is_remembered = time - self.times[last] < _FORGOTTEN * constants.max()
        kept = last[is_remembered]
        return type(self)(self.keys[kept], self.times[kept], self.values.take(kept, axis=-1))

    @cached_property
    def _key_time_pairs(self) -> Array:
        return _sortable_pairs(self.keys, self.times)


def _sortable_pairs(keys: Array, times: Array) -> Array:
    """Pack (row,) keys and times into complex numbers, which NumPy orders by key and then time."""
    pairs = np.empty(keys.size, complex)
    pairs.real = keys
    pairs.imag = times
    return pairs
