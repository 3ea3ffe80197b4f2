"""Correct forecasts by recent errors, as models of file format 3 do.

The stage shifts the centre and scales σ by regressions on exponentially weighted means of past
errors. Format 3 differs from a new fit only in having three more predictors, which say how a
series' errors have differed from those of all series in the long run. A *series* is one run of
errors through time, such as a station's.
"""

import numpy as np

from xar_uq._base.arrays import Array
from xar_uq._stages.recent.memory import KeyedSums
from xar_uq._stages.recent.predictors import Predictors
from xar_uq._stages.recent.stage import RecentErrors

# The time constants of the long-run means, in cycles. A cycle is how often a new error is known.
_LONG_RUN_CYCLES = np.array([32, 256])
_PRIOR_ROWS = 3.0  # added to a mean's total weight, which shrinks the mean toward zero


class _Format3Predictors(Predictors):
    """The current predictors, and each series' long-run departure from all series."""

    def _other_stations(self, station_sums: KeyedSums) -> list[Array]:
        """Extend the centre's predictors from other stations, each (time constant, query).

        A series' departure is found for three quantities: the standardised error z, the error in
        its own units, and |z| less its usual value. The last becomes a predictor of log σ.
        """
        predictors = super()._other_stations(station_sums)
        running_sums = self._sums
        timing = self._timing
        time_constants = _LONG_RUN_CYCLES * timing.cycle
        quantities = [self._z, self._z * self._sigma, self._excess]

        def long_run_means(name: str, keys: Array | None) -> Array:
            """Average by the (row,) keys, or by series if None. ``name`` is a key in the file."""
            keyed_sums = running_sums.add(
                name, time_constants, quantities, keys, longest_gap=timing.longest_counted_gap
            )
            sums, ages = running_sums.read(keyed_sums)
            return self._means(name, sums * timing.retention(ages), _PRIOR_ROWS)

        # Each is (quantity + 1, time constant, query), and ends with the mean's weight.
        series_means = long_run_means("habit", None)
        overall_means = long_run_means("common habit", running_sums.pooled_keys)
        series_weight = series_means[-1]
        z, error, excess_size = series_means[:-1] - series_weight * overall_means[:-1]
        self._scale_terms.append(excess_size)
        return [*predictors, z, error / self._sigma[self._query_rows]]


class Format3Errors(RecentErrors):
    """The current stage for recent errors, with the predictors of format 3."""

    key = "format_3_recent_errors"
    predictors = _Format3Predictors
