"""Follow a persistent shift in the errors' level or spread, as models of file format 2 do.

This is the last correction of a forecast by recent errors. It catches what stays wrong for long,
even if nothing like it happened in training, so that no regression could have learned it.

A robust statistic of the residuals is averaged over the recent past at three time constants, and
each mean is compared with the statistic's mean in training. The middle difference is multiplied by
the largest of the three positive-part James–Stein factors, 1 − (margin · standard error /
difference)². That leaves nothing while every difference is within its noise, and nearly all of it
once one is far beyond. A saved curve then turns the result into a shift, or a change of log σ.

A *query* is a row to be forecast. A *cycle* is how often a new error becomes known.
"""

from typing import Any, NamedTuple

import numpy as np

from xar_uq._base.arrays import Array
from xar_uq._maths.in_time.decay import decay
from xar_uq._storage.older.recent.events import TimeScales
from xar_uq._storage.older.recent.memory import Format2Sums

_RELATIVE_TIME_CONSTANTS = np.array([0.25, 1.0, 4.0])  # as multiples of the middle one
_MIDDLE = 1  # its index
# Factors on the margin at each time constant: the fastest mean has the most chances to be far off.
_MARGIN_FACTORS = np.array([1.5, 1.0, 1.0])[:, None]
_UNCORRELATED_MARGIN = 3.0  # in standard errors, if the training errors had no memory
_PRIOR_SHARE = 0.02  # of the usual total weight; with one row, it shrinks each mean toward zero
# The changes at which the saved curves give each statistic's mean over the training rows.
_SHIFT_KNOTS = np.sinh(np.linspace(-6, 6, 49))
_LOG_FACTOR_KNOTS = np.linspace(-4, 8, 49)


class _Sensitivity(NamedTuple):
    """How fast, and on how much evidence, a correction responds."""

    cycles: float  # the middle time constant
    fall_margin: float  # in standard errors
    rise_margin: float


_LEVEL_SENSITIVITY = _Sensitivity(cycles=48, fall_margin=1.5, rise_margin=1.5)
# Intervals widen on less evidence than they narrow.
_SPREAD_SENSITIVITY = _Sensitivity(cycles=32, fall_margin=1.25, rise_margin=0.7)


class Drift:
    """Gives each query's corrections, from the residuals of the rows that it may see.

    Parameters
    ----------
    sums
        The rows, the queries among them, and their exponentially weighted sums.
    scales
        The timing of the training data.
    estimates
        What was measured in training, by its name in the file.
    """

    def __init__(self, sums: Format2Sums, scales: TimeScales, estimates: dict[str, Any]) -> None:
        self._sums = sums
        self._scales = scales
        self._estimates = estimates

    def shift(self, innovations: Array) -> Array:
        """Find the (query,) shift of the centre, on the scale of the (row,) innovations."""
        statistic = 3 * np.arcsinh(innovations / 3)  # linear nearby, and logarithmic for outliers
        curve = self._estimates["shift curve"]
        return self._implied_change("level", statistic, _SHIFT_KNOTS, curve, _LEVEL_SENSITIVITY)

    def log_factor(self, scores: Array) -> Array:
        """Find the (query,) change of log σ, from the (row,) standardised residuals."""
        statistic = np.log1p((scores / 2.5) ** 2)  # quadratic out to the ends of usual intervals
        curve = self._estimates["scale curve"]
        return self._implied_change(
            "spread", statistic, _LOG_FACTOR_KNOTS, curve, _SPREAD_SENSITIVITY
        )

    def _implied_change(
        self, name: str, statistic: Array, changes: Array, curve: Array, sensitivity: _Sensitivity
    ) -> Array:
        """Find the (query,) change that would give the training rows a statistic's recent mean.

        Parameters
        ----------
        name
            That of the statistic's sums and estimates in the file.
        statistic : (row,)
            A robust function of each row's residual.
        changes, curve : (knot,)
            Changes to the training residuals, and the statistic's mean after each.
        sensitivity
            The time constant and the margins.
        """
        training_mean = np.interp(0, changes, curve)
        anomalies = statistic - training_mean
        # First for all series together, and then for each one's difference from that.
        one_key = np.zeros(statistic.size)
        anomaly = self._shrunk_mean(name, anomalies, one_key, 0.0, sensitivity, shared=True)
        if self._scales.several_series:
            anomaly = self._shrunk_mean(
                f"own {name}",
                anomalies,
                self._sums.events.series,
                anomaly,
                sensitivity,
                shared=self._scales.series_mix_delays,
            )
        return np.where(anomaly == 0, 0, np.interp(training_mean + anomaly, curve, changes))

    def _shrunk_mean(
        self,
        name: str,
        values: Array,
        keys: Array,
        baseline: Array | float,
        sensitivity: _Sensitivity,
        *,
        shared: bool,
    ) -> Array:
        """Find each query's recent mean of some values, shrunk toward a baseline by James–Stein.

        ``values`` and ``keys`` are (row,), and a query averages the rows that have its key. The
        ``baseline`` and the result are (query,). ``shared`` says whether a key mixes delays.
        """
        time_constants = _RELATIVE_TIME_CONSTANTS * sensitivity.cycles * self._scales.cycle
        sums = self._sums.add(name, time_constants, keys, [values], shared=shared)
        reading = self._sums.read(sums, keys[self._sums.query_rows])
        # These and the differences are (time constant, query).
        totals, weights = reading.sums.swapaxes(0, 1) * decay(reading.ages, time_constants)
        usual_weight = self._estimates[f"weight of {name}"][:, None]
        differences = (totals - weights * baseline) / (weights + _PRIOR_SHARE * usual_weight + 1)

        margins = np.where(differences > 0, sensitivity.rise_margin, sensitivity.fall_margin)
        had_memory = self._estimates["restless"]
        margins = _MARGIN_FACTORS * (margins if had_memory else _UNCORRELATED_MARGIN)
        noise_variance = self._estimates[f"noise of {name}"]
        # An exponentially weighted mean of total weight W is as precise as a plain one of 2W rows.
        effective_rows = 2 * weights + 1
        squares = np.maximum(differences**2, 1e-300)
        noise_to_signal = margins**2 * noise_variance / (effective_rows * squares)
        james_stein_factor = np.maximum(0, 1 - noise_to_signal.min(axis=0))
        return np.asarray(baseline + james_stein_factor * differences[_MIDDLE])
