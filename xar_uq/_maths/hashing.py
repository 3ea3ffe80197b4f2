"""Counter-based random numbers, and hashes of rows.

A point's random number depends only on the seed and the point's index, so draws are the same
however the data are chunked. Both functions use the mixing step of the SplitMix64 generator
(Steele, Lea and Flood, 2014).
"""

from collections.abc import Sequence

import numpy as np

from xar_uq._base.arrays import Array

# Streams that are independent of a forecast's draws, to which their numbers may be applied.
PIT_STREAM = 1  # for the randomised probability integral transform
TIE_STREAM = 2  # for breaking ties in a ranking

# SplitMix64's constants. The increment is 2⁶⁴ over the golden ratio.
_INCREMENT = np.uint64(0x9E3779B97F4A7C15)
_SHIFTS_AND_MULTIPLIERS = (30, 0xBF58476D1CE4E5B9), (27, 0x94D049BB133111EB)
_SURPLUS_BITS = np.uint64(12)  # dropping these leaves 52, which a float64 holds exactly


def uniform_at(positions: Array, seed: int | tuple[int, int]) -> Array:
    """Return one uniform random number in (0, 1) for each index.

    Parameters
    ----------
    positions : (...)
        Non-negative integer indices. The result has their shape.
    seed
        A seed, or a seed and the number of a stream. No plain seed of 32 bits gives the numbers of
        such a pair.
    """
    bits = np.array(positions, np.uint64, ndmin=1)
    bits *= _INCREMENT
    bits += np.random.SeedSequence(seed).generate_state(1, np.uint64)
    uniform = ((_mix_bits(bits) >> _SURPLUS_BITS) + 0.5) * 2.0**-52
    return uniform.reshape(np.shape(positions))


def hash_rows(columns: Sequence[Array]) -> Array:
    """Hash each row of some numeric columns to a whole number that a float64 holds exactly.

    The columns are (row,), or of any shapes that broadcast together. The result has that shape,
    with at least one dimension.
    """
    shape = np.broadcast_shapes(*(np.shape(column) for column in columns), (1,))
    bits = np.zeros(shape, np.uint64)
    for column in columns:
        # Adding zero turns −0.0 into 0.0, so that equal numbers have equal bits.
        column_bits = np.add(column, 0.0, dtype=np.float64).view(np.uint64)
        bits = _mix_bits((bits + _INCREMENT) ^ column_bits)
    return (bits >> _SURPLUS_BITS).astype(np.float64)


def _mix_bits(bits: Array) -> Array:
    """Scramble uint64 values (of any shape) in place, so that each bit affects all the others."""
    for shift, multiplier in _SHIFTS_AND_MULTIPLIERS:
        bits ^= bits >> np.uint64(shift)
        bits *= np.uint64(multiplier)
    bits ^= bits >> np.uint64(31)
    return bits
