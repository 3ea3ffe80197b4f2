"""The time scales of a record, and the numbers that are estimated from it once."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, Self

import numpy as np

from xar_uq._base.arrays import Array
from xar_uq._maths.hashing import combined
from xar_uq._stages.recent.events import Events, least_detail

_RATIO, _MOST_CONSTANTS = 4.0, 10  # of time constants
_RECORD_PER_CONSTANT = 16  # slower sums have too few independent values to be validated
_MOST_DELAYS = 256  # more distinct ones are not taken as series of their own
_KEPT_ROWS, _KEPT_TIMES = 8192, (32, 1024)


@dataclass(frozen=True, eq=False)
class Scales:
    """Durations are in the clock's units."""

    constants: Array  # of the decaying sums
    step: float  # between distinct times
    shortest: float  # delay
    typical: float
    reach: float  # the longest delay that can be served
    lateness: float  # how far behind the latest row another may still be taken in
    series_by_delay: bool
    several_series: bool
    detail: int  # of a row's identity

    @classmethod
    def of(cls, events: Events) -> Self:
        times, delays = np.unique(events.time), np.unique(events.delay)
        shortest, reach, span = float(delays[0]), 2 * float(delays[-1]), float(np.ptp(times))
        step = float(np.median(np.diff(times))) if span else shortest
        first = max(step / 2, shortest / 16)
        count = 1 + int(math.log(max(span / _RECORD_PER_CONSTANT / first, _RATIO), _RATIO))
        constants = first * _RATIO ** np.linspace(0, count - 1, min(count, _MOST_CONSTANTS))
        kept = np.clip(_KEPT_ROWS * times.size / events.time.size, *_KEPT_TIMES)
        lateness = max(2 * reach, span * min(0.5, float(kept) / times.size))
        by_delay = 1 < delays.size <= _MOST_DELAYS
        several = by_delay or bool(np.ptp(events.series))
        if by_delay:
            events = events._replace(series=combined([events.series, events.delay]))
        typical, detail = float(np.median(events.delay)), least_detail(events)
        return cls(constants, step, shortest, typical, reach, lateness, by_delay, several, detail)

    @property
    def delays_vary(self) -> bool:
        return self.reach > 2 * self.shortest

    @property
    def series_mix_delays(self) -> bool:
        return self.delays_vary and not self.series_by_delay

    @property
    def cycle(self) -> float:
        """How often something new becomes known."""
        return max(self.typical, self.step)

    def shared_from(self, events: Events) -> Array:
        """When each row enters the sums that several delays share."""
        if not self.delays_vary:
            return events.time
        return np.asarray(events.time + np.maximum(events.delay - self.shortest, 0))


class Estimates:
    """Named numbers that fitting estimates and forecasting looks up, so both take one path."""

    def __init__(self, values: dict[str, Any]) -> None:
        self.values = values

    def get(self, name: str, estimate: Callable[[], Any]) -> Any:
        return self.values[name]

    def shift(self, predictors: Array, optional: int) -> Array:
        """The shift of z. The last ``optional`` predictors need evidence of their own."""
        return _product(self.values["shift"], predictors)

    def log_scale(self, predictors: Array, residuals: Array) -> Array:
        return _product(self.values["log_scale"], predictors)


def _product(coefficients: Array, predictors: Array) -> Array:
    """Term by term, since BLAS rounds a row's sum by its place in the batch."""
    total = np.zeros(predictors.shape[1])
    for coefficient, row in zip(coefficients, predictors, strict=True):
        if coefficient:
            total += np.multiply(coefficient, row, dtype=np.float64)
    return total
