"""Find which rows of different series are simultaneous, before their correlation is estimated.

The copula for scenarios correlates series at equal times, but the time variable may hide which
times are equal. Stations may report some minutes apart. And the leads of one run share an issue
time, while the forecasts of one event share a valid time; the variable shows only one of those::

    aligned time = time + shift × lead − the series' offset

The shift is −1, 0 or 1, whichever makes simultaneous errors most alike. An offset is the circular
mean of a series' phase on the grid of time steps. Times are in the units of the time variable.

A *series* is one run of errors through time, such as a station's at one lead.
"""

from dataclasses import dataclass
from typing import Annotated, Self

import numpy as np

from xar_uq._base.arrays import Array, look_up
from xar_uq._base.fields import Saved
from xar_uq._dependence.in_time import step_indices, usual_step
from xar_uq._dependence.scores import NormalScores
from xar_uq._maths.in_time.time_step import REGULAR_PHASE_LENGTH, grid_phases

_JITTER = 0.2  # steps; a time so near the grid is put on it
_LEAST_OFFSET = 1e-3  # steps
_LEAST_GAIN = 1.2  # the factor by which a shift must raise what simultaneous rows share
_LEAST_T = 3  # standard errors, by which what they share must then exceed zero
_MOST_DISTINCT_TIMES = 0.9  # as a share of those before, if offsets and the grid are to be used


@dataclass(frozen=True, eq=False)
class Alignment:
    """Moves times, so that rows which belong together have equal ones.

    Attributes
    ----------
    shift : {-1, 0, 1}
        How many leads are added to a time.
    series : (series,)
        The sorted hashes of the series; only the first, if none has an offset.
    offsets : (series,)
        The time by which each series is later than the grid.
    step
        The spacing of the grid.
    phase
        The grid's offset from the time zero, in steps.
    """

    shift: Annotated[int, Saved("shift")]
    series: Annotated[Array, Saved("series", "series")]
    offsets: Annotated[Array, Saved("offsets", "series")]
    step: Annotated[float, Saved("step")]
    phase: Annotated[float, Saved("phase")]

    @classmethod
    def of(cls, scores: NormalScores) -> Self | None:
        """Learn from scores sorted by series and time, or return None if no time needs to move."""
        step = usual_step(scores)
        series, series_of_row = np.unique(scores.series, return_inverse=True)
        if series.size < 2:
            return None
        shift = _best_shift(scores, step) if np.ptp(scores.lead) else 0
        phase, offsets = _phase_and_offsets(scores.time + shift * scores.lead, series_of_row, step)
        are_small = np.abs(offsets).max() < _JITTER * step / 4  # so the grid alone does as much
        if shift or are_small:
            offsets *= 0
        saved = slice(None) if offsets.any() else slice(1)
        alignment = cls(shift, series[saved], offsets[saved], step, phase)

        aligned_count = np.unique(alignment.applied(scores).time).size
        merges_times = aligned_count < _MOST_DISTINCT_TIMES * np.unique(scores.time).size
        return alignment if shift or merges_times else None

    def applied(self, scores: NormalScores) -> NormalScores:
        """Return the scores with their times aligned."""
        times = scores.time + self.shift * scores.lead - self.offsets_of(scores.series)
        return scores._replace(time=self.snapped(times))

    def offsets_of(self, series: Array) -> Array:
        """Return the offsets for an array (of any shape) of series' hashes; zero for a new one."""
        indices, is_known = look_up(self.series, series)
        return np.asarray(self.offsets[indices] * is_known)

    def snapped(self, times: Array) -> Array:
        """Put on the grid those of some times (of any shape) that are near it."""
        nearest = (np.round(times / self.step - self.phase) + self.phase) * self.step
        return np.where(np.abs(times - nearest) < _JITTER * self.step, nearest, times)


def _phase_and_offsets(times: Array, series_of_row: Array, step: float) -> tuple[float, Array]:
    """Return the phase of the common grid in steps, and the (series,) offsets from it in time.

    ``times`` and ``series_of_row``, the index of each row's series, are (row,). A series whose
    times keep to no grid has no offset.
    """
    phasors = grid_phases(times, step)  # each time's phase, as a complex number of length one
    sums = np.bincount(series_of_row, phasors.real) + 1j * np.bincount(series_of_row, phasors.imag)
    mean_phasors = sums / np.bincount(series_of_row)
    phase = float(np.angle(mean_phasors.mean()) / (2 * np.pi))
    offsets = step * np.angle(mean_phasors * np.exp(-2j * np.pi * phase)) / (2 * np.pi)
    is_regular = np.abs(mean_phasors) > REGULAR_PHASE_LENGTH
    offsets *= is_regular & (np.abs(offsets) > _LEAST_OFFSET * step)
    return phase, offsets


def _best_shift(scores: NormalScores, step: float) -> int:
    """Return the number of leads to add to the times, so that simultaneous rows share the most.

    What they share is the sum of the products of their normal scores, over all pairs of rows.
    """
    normal = scores.normal - scores.normal.mean()
    shared = {}
    standard_errors = {}
    for shift in 0, -1, 1:
        time_of_row = step_indices(scores.time + shift * scores.lead, step)
        products = np.bincount(time_of_row, normal) ** 2 - np.bincount(time_of_row, normal**2)
        shared[shift] = products.sum()
        standard_errors[shift] = np.sqrt(products @ products)
    best = max(shared, key=lambda shift: shared[shift])
    needed = max(_LEAST_GAIN * shared[0], _LEAST_T * standard_errors[best])
    return best if shared[best] > needed else 0
