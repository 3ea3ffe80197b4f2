"""Estimate a record's time step: the spacing of the regular grid that its times keep to.

Times may be missing from the grid, and may jitter about it. Whether they keep to a grid is judged
as in circular statistics, by the mean of their phases as unit vectors.
"""

import numpy as np

from xar_uq._base.arrays import Array

REGULAR_PHASE_LENGTH = (
    0.8  # the length of the mean phase vector, from which times count as keeping to a grid
)
_MOST_STEPS = 20.5  # longer intervals are outages, and do not test the grid


def grid_phases(times: Array, step: float) -> Array:
    """Return the phase of (row,) times on a grid of this step, as complex numbers of length one."""
    return np.exp(2j * np.pi * (times / step % 1))


def estimate_time_step(gaps: Array) -> float:
    """Find the step of which the intervals between times are multiples, or else their median.

    Parameters
    ----------
    gaps : (interval,)
        The positive differences between consecutive times, in any unit, which the step shares. The
        grid is found even if most of its times are missing.
    """
    short_gap = np.quantile(gaps, 0.1, method="lower")
    is_one_step = (short_gap / 1.5 < gaps) & (gaps < 1.5 * short_gap)
    step = float(np.median(gaps[is_one_step]))

    tested = gaps[(step / 2 < gaps) & (gaps < _MOST_STEPS * step)]
    if tested.size < gaps.size / 2 or grid_phases(tested, step).real.mean() < REGULAR_PHASE_LENGTH:
        return float(np.median(gaps))

    multiples = tested / step
    whole_multiples = np.round(multiples)
    exact_share = np.isclose(multiples, whole_multiples, rtol=1e-6).mean()
    if exact_share > 0.9:
        return step
    return float(tested.sum() / whole_multiples.sum())  # jitter cancels in the sum
