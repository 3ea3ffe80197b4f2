"""Find which rows of different series belong to one moment.

Stations may report some minutes apart. And the leads of one run share a time of issue, while
forecasts of one event share a valid time; the clock shows only one of those.
"""

from dataclasses import dataclass
from typing import Annotated, Self

import numpy as np

from xar_uq._base.arrays import Array, look_up
from xar_uq._base.fields import Saved
from xar_uq._dependence.in_time import moments_of, usual_step
from xar_uq._dependence.scores import NormalScores
from xar_uq._maths.in_time.time_step import REGULAR, turns_of

_JITTER = 0.2  # steps within which a time is put on the grid
_CLEARLY = 1.2  # times what the rows share as they are


@dataclass(frozen=True, eq=False)
class Alignment:
    """A row's moment is its time, plus ``shift`` leads, less its series' offset."""

    shift: Annotated[int, Saved("shift")]
    series: Annotated[Array, Saved("series", "series")]  # sorted
    offsets: Annotated[Array, Saved("offsets", "series")]
    step: Annotated[float, Saved("step")]
    phase: Annotated[float, Saved("phase")]  # of the grid, in steps

    @classmethod
    def of(cls, scores: NormalScores) -> Self | None:
        """None if the times serve as they are."""
        step = usual_step(scores)
        series, column = np.unique(scores.series, return_inverse=True)
        if series.size < 2:
            return None
        shift = _best_shift(scores, step) if np.ptp(scores.lead) else 0
        times = scores.time + shift * scores.lead
        turns = turns_of(times, step)
        own = (
            np.bincount(column, turns.real) + 1j * np.bincount(column, turns.imag)
        ) / np.bincount(column)
        phase = float(np.angle(own.mean()) / (2 * np.pi))
        offsets = step * np.angle(own * np.exp(-2j * np.pi * phase)) / (2 * np.pi)
        offsets *= (np.abs(own) > REGULAR) & (np.abs(offsets) > 1e-3 * step)
        if shift or np.abs(offsets).max() < _JITTER * step / 4:  # the grid does as much
            offsets *= 0
        needed = slice(None if offsets.any() else 1)
        found = cls(shift, series[needed], offsets[needed], step, phase)
        merges = np.unique(found.applied(scores).time).size < 0.9 * np.unique(scores.time).size
        return found if shift or merges else None

    def applied(self, scores: NormalScores) -> NormalScores:
        times = scores.time + self.shift * scores.lead - self.offsets_of(scores.series)
        return scores._replace(time=self.snapped(times))

    def offsets_of(self, series: Array) -> Array:
        places, known = look_up(self.series, series)
        return np.asarray(self.offsets[places] * known)

    def snapped(self, times: Array) -> Array:
        nearest = (np.round(times / self.step - self.phase) + self.phase) * self.step
        return np.where(np.abs(times - nearest) < _JITTER * self.step, nearest, times)


def _best_shift(scores: NormalScores, step: float) -> int:
    """The one under which the rows of a moment have the most in common."""
    normal, shared = scores.normal - scores.normal.mean(), {}
    for shift in 0, -1, 1:
        moments = moments_of(scores.time + shift * scores.lead, step)
        products = np.bincount(moments, normal) ** 2 - np.bincount(moments, normal**2)
        shared[shift] = products.sum(), np.sqrt(products @ products)
    best = max(shared, key=lambda shift: shared[shift][0])
    total, error = shared[best]
    return best if total > max(_CLEARLY * shared[0][0], 3 * error) else 0
