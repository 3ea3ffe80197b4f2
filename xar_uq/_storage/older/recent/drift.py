"""Correct what stays wrong for long, even if nothing like it happened in training.

A statistic's recent mean is compared with its mean in training, at three time constants. The
correction is the middle one's difference, times the largest of their James–Stein factors: nothing
while every difference is within its noise, and nearly all of it once one is far beyond.
"""

from typing import Any, NamedTuple

import numpy as np

from xar_uq._base.arrays import Array
from xar_uq._maths.in_time.decay import decay
from xar_uq._storage.older.recent.events import Scales
from xar_uq._storage.older.recent.memory import Recall

_CONSTANTS = np.array([0.25, 1.0, 4.0])
_CAUTION = np.array([1.5, 1.0, 1.0])[:, None]  # the fastest mean has the most chances to stray
_STEADY_MARGIN = 3.0  # standard errors, if the training errors had no memory
_SHIFTS, _LOG_FACTORS = np.sinh(np.linspace(-6, 6, 49)), np.linspace(-4, 8, 49)


class _Pace(NamedTuple):
    cycles: float  # the middle time constant
    margins: tuple[float, float]  # in standard errors, for a fall and for a rise


class Drift:
    """Gives each question's corrections, from the residuals of the known rows."""

    def __init__(self, recall: Recall, scales: Scales, estimates: dict[str, Any]) -> None:
        self._recall, self._scales, self._estimates = recall, scales, estimates

    def shift(self, innovations: Array) -> Array:
        """What to add to the centre, on the scale of the innovations."""

        def statistic(values: Array) -> Array:  # linear nearby, and logarithmic for outliers
            return 3 * np.arcsinh(values / 3)

        curve = self._estimates["shift curve"]
        return self._inverted(
            "level", statistic(innovations), _SHIFTS, curve, _Pace(48, (1.5, 1.5))
        )

    def log_factor(self, scores: Array) -> Array:
        """What to add to log σ. Intervals widen on less evidence than they narrow."""

        def statistic(values: Array) -> Array:  # quadratic out to the ends of the usual intervals
            return np.log1p((values / 2.5) ** 2)

        curve = self._estimates["scale curve"]
        pace = _Pace(32, (1.25, 0.7))
        return self._inverted("spread", statistic(scores), _LOG_FACTORS, curve, pace)

    def _inverted(
        self, name: str, values: Array, changes: Array, curve: Array, pace: _Pace
    ) -> Array:
        """The change that would give the training rows the statistic's recent mean."""
        usual, events = np.interp(0, changes, curve), self._recall.events
        excess = self._excess(name, values - usual, np.zeros(values.size), 0.0, pace, shared=True)
        if self._scales.several_series:
            shared = self._scales.series_mix_delays
            excess = self._excess(
                f"own {name}", values - usual, events.series, excess, pace, shared=shared
            )
        return np.where(excess == 0, 0, np.interp(usual + excess, curve, changes))

    def _excess(
        self,
        name: str,
        values: Array,
        keys: Array,
        so_far: Array | float,
        pace: _Pace,
        *,
        shared: bool,
    ) -> Array:
        recall, estimates = self._recall, self._estimates
        constants = _CONSTANTS * pace.cycles * self._scales.cycle
        sums = recall.add(name, constants, keys, [values], shared=shared)
        reading = recall.read(sums, keys[recall.questions])
        totals, weights = reading.sums.swapaxes(0, 1) * decay(reading.ages, constants)
        usual = estimates[f"weight of {name}"]
        means = (totals - weights * so_far) / (weights + 0.02 * usual[:, None] + 1)
        # An exponentially weighted mean of total weight W is worth 2W rows.
        noise = estimates[f"noise of {name}"]
        margins = np.where(means > 0, pace.margins[1], pace.margins[0])
        margins = _CAUTION * (margins if estimates["restless"] else _STEADY_MARGIN)
        doubt = margins**2 * noise / ((2 * weights + 1) * np.maximum(means**2, 1e-300))
        return np.asarray(so_far + np.maximum(0, 1 - doubt.min(axis=0)) * means[1])
