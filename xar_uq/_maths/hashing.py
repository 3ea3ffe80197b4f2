"""Random numbers that depend on a point's position alone, so that chunking changes nothing."""

from collections.abc import Sequence

import numpy as np

from xar_uq._base.arrays import Array

PIT_STREAM, TIE_STREAM = 1, 2  # apart from that of the draws, which they may be applied to
_GOLDEN = np.uint64(0x9E3779B97F4A7C15)


def uniform_at(positions: Array, seed: int | tuple[int, int]) -> Array:
    """One number in (0, 1) per integer position, from the SplitMix64 generator.

    A pair is a seed and the number of a stream, which no plain seed of 32 bits gives.
    """
    bits = np.array(positions, np.uint64, ndmin=1)
    bits *= _GOLDEN
    bits += np.random.SeedSequence(seed).generate_state(1, np.uint64)
    return (((_mixed(bits) >> np.uint64(12)) + 0.5) * 2.0**-52).reshape(np.shape(positions))


def hash_rows(columns: Sequence[Array]) -> Array:
    """A hash of each row of some numbers: a whole number, small enough to be an exact float."""
    bits = np.zeros(np.broadcast_shapes(*(np.shape(column) for column in columns), (1,)), np.uint64)
    for column in columns:
        bits = _mixed((bits + _GOLDEN) ^ np.add(column, 0.0, dtype=np.float64).view(np.uint64))
    return (bits >> np.uint64(12)).astype(np.float64)


def _mixed(bits: Array) -> Array:
    for shift, multiplier in (30, 0xBF58476D1CE4E5B9), (27, 0x94D049BB133111EB):
        bits ^= bits >> np.uint64(shift)
        bits *= np.uint64(multiplier)
    bits ^= bits >> np.uint64(31)
    return bits
