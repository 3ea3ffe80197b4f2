"""The step of a record's times."""

import numpy as np

from xar_uq._base.arrays import Array

REGULAR = 0.8  # the length of the mean phase vector, from which times keep to a grid


def turns_of(times: Array, step: float) -> Array:
    """Each time's phase on a grid, as a complex number of length one."""
    return np.exp(2j * np.pi * (times / step % 1))


def step_of(gaps: Array) -> float:
    """That of the grid which positive gaps keep to, however empty it is; or else their median."""
    short = np.quantile(gaps, 0.1, method="lower")
    step = float(np.median(gaps[(short / 1.5 < gaps) & (gaps < 1.5 * short)]))
    near = gaps[(step / 2 < gaps) & (gaps < 20.5 * step)]
    if near.size < gaps.size / 2 or turns_of(near, step).real.mean() < REGULAR:
        return float(np.median(gaps))
    exact = np.isclose(near / step, np.round(near / step), rtol=1e-6).mean() > 0.9
    return step if exact else float(near.sum() / np.round(near / step).sum())  # jitter cancels
