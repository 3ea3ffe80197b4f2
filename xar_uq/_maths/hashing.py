"""Random numbers that depend on a point's position alone, so that chunking changes nothing."""

import numpy as np

from xar_uq._base.arrays import Array


def uniform_at(positions: Array, seed: int) -> Array:
    """One number in (0, 1) per integer position, from the SplitMix64 generator."""
    bits = np.array(positions, np.uint64, ndmin=1)
    bits *= np.uint64(0x9E3779B97F4A7C15)
    bits += np.random.SeedSequence(seed).generate_state(1, np.uint64)
    for shift, multiplier in (30, 0xBF58476D1CE4E5B9), (27, 0x94D049BB133111EB):
        bits ^= bits >> np.uint64(shift)
        bits *= np.uint64(multiplier)
    bits ^= bits >> np.uint64(31)
    return (((bits >> np.uint64(12)) + 0.5) * 2.0**-52).reshape(np.shape(positions))
