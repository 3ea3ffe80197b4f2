"""Build the predictors by which a model of file format 2 corrects a forecast from recent errors.

The model holds two linear regressions on these predictors: one for a shift of the centre, and one
for the logarithm of a factor on σ. The predictors are exponentially weighted means of past errors
at several time constants: in the row's own series, in other series, and at similar inputs. Every
mean fades to zero as the past gets old. The saved coefficients match the predictors by their order,
so neither that order nor the arithmetic may change.

A *query* is a row to be forecast, and a *series* is one run of errors through time, such as a
station's. z is (error − centre) / σ, by the model without recent errors. The *watched* inputs are
those whose recent values are followed.
"""

from collections.abc import Sequence
from typing import Any

import numpy as np

from xar_uq._base.arrays import Array, look_up
from xar_uq._maths.in_time.decay import DecayingSums, SumsAtTime, decay
from xar_uq._stages.recent.predictors import WatchedInput, cells_of, features_of
from xar_uq._storage.older.recent.events import TimeScales
from xar_uq._storage.older.recent.memory import Format2Sums

_FAST = 3  # how many of the shortest time constants follow the inputs, or count as fast
_VOLATILITY_CONSTANTS = 6  # how many follow the size of the innovations
_FADING_SHARE = 0.05  # a mean is halved when this share of its usual weight is left
# Rows of weight that are added to a mean's denominator, which shrink it toward zero.
_SERIES_PRIOR_ROWS = 0.1  # for a series' errors
_PRIOR_ROWS = 0.5  # for other quantities, and means over all series
_CELL_PRIOR_ROWS = 1.0  # for the errors at similar inputs


class Format2Predictors:
    """Builds the two (predictor, query) matrices. Call `of_shift` first, and then `of_scale`.

    Parameters
    ----------
    sums
        The rows, the queries among them, and their exponentially weighted sums.
    scales
        The timing of the training data.
    estimates
        What was measured in training, by its name in the file.
    watched
        The description and scaling of each watched input.

    Attributes
    ----------
    z : (row,)
        Clipped to the limit that was set in training.
    freshness : (query,)
        From 0 to 1, how much the series' recent errors still weigh. `of_shift` sets it.
    """

    def __init__(
        self,
        sums: Format2Sums,
        scales: TimeScales,
        estimates: dict[str, Any],
        watched: Sequence[WatchedInput],
    ) -> None:
        self._sums = sums
        self._scales = scales
        self._estimates = estimates
        self._watched = watched
        self._query_rows = sums.query_rows
        events = sums.events
        # Where inputs are missing, z is the part of the error that is not expected to be theirs.
        z = (events.error - events.centre) / (events.sigma * (1 + events.missing_variance))
        limit = estimates["limit"]
        self.z = z.clip(-limit, limit)
        self._excess_size = np.abs(self.z) - estimates["size"]  # |z| less its usual value
        self._error_unit = estimates["unit"]  # σ, the centre and residuals are multiples of this
        self._sigma = events.sigma / self._error_unit
        self._features = features_of(watched, events.inputs)  # (feature, row)
        self._one_key = np.zeros(z.size)  # as keys, it pools all the rows
        self._scale_predictors: list[Array] = []  # those that `of_shift` finds on its way

    def of_shift(self) -> Array:
        """Build the (predictor, query) matrix for the shift of the centre, in units of σ."""
        predictors = [
            *self._from_same_series(),
            *self._from_input_changes(),
            *self._from_other_series(),
            *self._from_similar_inputs(),
        ]
        return np.vstack(predictors, dtype=np.float32)

    def of_scale(self, shift: Array, innovations: Array) -> Array:
        """Build the (predictor, query) matrix for the logarithm of the factor on σ.

        Parameters
        ----------
        shift : (query,)
            The predicted shift of z, on the scale of the innovations.
        innovations : (row,)
            z less its predicted shift, scaled to a mean size of one.
        """
        time_constants = self._scales.time_constants[:_VOLATILITY_CONSTANTS]
        sizes = np.abs(innovations)
        sigma = self._sigma[self._query_rows]
        features = self._features[:, self._query_rows]
        relative_size, absolute_size, weight = self._series_means(
            "volatility", time_constants, [sizes, sizes * self._sigma]
        )
        # A mean that has faded is topped up to one, so that its logarithm fades to zero.
        volatilities = [1 - weight + relative_size, 1 - weight + absolute_size / sigma]
        if self._scales.several_series:
            pooled_size, weight = self._pooled_means("pooled volatility", time_constants, [sizes])
            volatilities.append(1 - weight + pooled_size)
        predictors = [
            *self._scale_predictors,
            *(np.log(np.maximum(volatility, 1e-3)) for volatility in volatilities),
            self._fast_weight * np.vstack([features, features**2, np.log(sigma)]),
            np.log1p(np.abs(shift)),
            np.log1p(shift**2),
        ]
        return np.vstack(predictors, dtype=np.float32)

    def share_hidden_by_missing_inputs(self) -> Array:
        """Find the (query,) share of the latest errors' variance that was due to missing inputs."""
        shares = 1 - 1 / (1 + self._sums.events.missing_variance)
        means, _ = self._series_means("gaps", self._scales.time_constants[:2], [shares])
        return np.asarray(means.max(axis=0))

    def _from_same_series(self) -> list[Array]:
        """Make predictors from the past errors and centres of each query's own series."""
        scales = self._scales
        time_constants = scales.time_constants
        queries = self._sums.queries
        centres = self._sums.events.centre / self._error_unit
        centre = centres[self._query_rows]
        sigma = self._sigma[self._query_rows]

        quantities = [self.z, self._excess_size, self.z * self._sigma, centres]
        self._error_sums = self._series_sums("own", time_constants, quantities)
        reading = self._sums.read(self._error_sums, queries.series)
        # Each mean is (time constant, query).
        z, excess_size, residual, past_centre, weight = self._means(
            "own", reading, time_constants, _SERIES_PRIOR_ROWS
        )
        self._fast_weight = weight[1]
        two_cycles = min(time_constants.searchsorted(2 * scales.cycle), time_constants.size - 1)
        self.freshness = weight[two_cycles]

        # The latest error stays the best guess for a while. The sums at the shortest time constant
        # stand for it, and are faded at every time constant, for the regression to choose among.
        _, _, last_residual, last_centre, last_weight = reading.sums[0]
        fading = decay(reading.ages, time_constants) / np.maximum(last_weight, 1e-9)
        predictors = [
            z,
            residual / sigma,
            (past_centre - weight * centre) / sigma,
            fading * (last_residual / sigma),
            fading[:4] * ((last_centre - last_weight * centre) / sigma),
            z[1] * np.vstack([self._features[:, self._query_rows], np.log(sigma)]),
        ]
        self._scale_predictors += [
            excess_size,
            fading * last_weight,
            weight[:_FAST],
            np.log1p(np.abs(z[:_FAST])),
        ]
        if scales.delays_vary:
            log_delay = np.log(queries.delay / scales.typical_delay)
            predictors += [z * log_delay, residual * (log_delay / sigma)]
            self._scale_predictors.append(weight[:4] * log_delay)
        return predictors

    def _from_input_changes(self) -> list[Array]:
        """Make predictors from how the watched inputs have moved since the latest errors."""
        features = self._features[:, self._query_rows]
        sigma = self._sigma[self._query_rows]
        with_intercept = np.vstack([features, np.ones(sigma.size)])
        predictors = [with_intercept * (self._fast_weight / sigma)]
        if len(features):
            time_constants = self._scales.time_constants[:_FAST]
            means = self._series_means("inputs", time_constants, list(self._features))
            past_features, weight = means[:-1], means[-1]
            changes = past_features - weight * features[:, None]  # (feature, time constant, query)
            predictors += list(changes / sigma)
            self._scale_predictors.append(np.log1p(np.abs(changes[:, 0])))
        return predictors

    def _from_other_series(self) -> list[Array]:
        """Make predictors from the mean z of all series, and of those that best foretell each."""
        if not self._scales.several_series:
            return []
        time_constants = self._scales.time_constants
        pooled_z, excess_size, _ = self._pooled_means(
            "pooled", time_constants, [self.z, self._excess_size]
        )
        self._scale_predictors.append(excess_size)

        neighbours_z = np.zeros_like(pooled_z)
        # For each series in "ids", the other fields have (neighbour, series) arrays.
        neighbours = self._estimates["neighbours"]
        if neighbours is not None:
            indices, was_fitted = look_up(neighbours["ids"], self._sums.queries.series)
            slopes = neighbours["slope"][:, indices] * was_fitted
            links = zip(neighbours["series"], neighbours["delay"], slopes, strict=True)
            for series, delay, slope in links:
                reading = self._sums.read(self._error_sums, series[indices], delay[indices])
                z, *_ = self._means("own", reading, time_constants, _SERIES_PRIOR_ROWS)
                neighbours_z += slope * z
        return [pooled_z, neighbours_z]

    def _from_similar_inputs(self) -> list[Array]:
        """Make predictors from the mean z at similar values of each input, less the overall mean.

        Each watched input's range is cut into cells, and a row is shared by the nearest ones.
        """
        if not self._watched:
            return []
        time_constants = self._slow_time_constants()
        overall_z, _ = self._pooled_means("overall", time_constants, [self.z])
        quantities = [self.z, self._excess_size]
        rows = self._query_rows
        predictors = []
        watched_values = zip(self._watched, self._sums.events.inputs, strict=True)
        for index, (watched, values) in enumerate(watched_values):
            name = f"cells {index}"
            cells, shares = cells_of(watched, values)
            sums = self._sums.add(
                name, time_constants, cells, quantities, shared=True, shares=shares
            )
            total = np.zeros((time_constants.size, len(quantities) + 1, rows.size))
            for cell, share in zip(cells[:, rows], shares[:, rows], strict=True):
                reading = self._sums.read(sums, cell)
                total += reading.sums * (decay(reading.ages, time_constants) * share)[:, None]
            already_faded = SumsAtTime(total, ages=np.zeros(1))
            z, excess_size, weight = self._means(
                name, already_faded, time_constants, _CELL_PRIOR_ROWS
            )
            predictors.append(z - overall_z * weight)
            self._scale_predictors.append(excess_size[: 1 + time_constants.size // 2])
        return predictors

    def _slow_time_constants(self) -> Array:
        """Pick up to three time constants, from half the typical delay to the longest."""
        time_constants = self._scales.time_constants
        first = time_constants.searchsorted(self._scales.typical_delay / 2)
        slow = time_constants[min(first, time_constants.size - 1) :]
        evenly_spread = np.linspace(0, slow.size - 1, 3).round().astype(int)
        return slow[np.unique(evenly_spread)]

    def _series_sums(
        self, name: str, time_constants: Array, quantities: list[Array]
    ) -> DecayingSums:
        """Sum (row,) quantities within each series. ``name`` is the sums' key in the file."""
        series = self._sums.events.series
        shared = self._scales.series_mix_delays
        return self._sums.add(name, time_constants, series, quantities, shared=shared)

    def _series_means(self, name: str, time_constants: Array, quantities: list[Array]) -> Array:
        """Average (row,) quantities over each query's own series, in the form of `_means`."""
        sums = self._series_sums(name, time_constants, quantities)
        reading = self._sums.read(sums, self._sums.queries.series)
        return self._means(name, reading, time_constants, _PRIOR_ROWS)

    def _pooled_means(self, name: str, time_constants: Array, quantities: list[Array]) -> Array:
        """Average (row,) quantities over all series together, in the form of `_means`."""
        sums = self._sums.add(name, time_constants, self._one_key, quantities, shared=True)
        reading = self._sums.read(sums, self._one_key[self._query_rows])
        return self._means(name, reading, time_constants, _PRIOR_ROWS)

    def _means(
        self, name: str, reading: SumsAtTime, time_constants: Array, prior_rows: float
    ) -> Array:
        """Fade sums by their age, and divide them by their total weight plus a constant.

        The result is (quantity + 1, time constant, query). Its last entry is the mean of ones,
        which is near 1 while there are recent errors, and fades to 0 as they age.
        """
        fading = decay(reading.ages, time_constants)
        weights = reading.sums[:, -1] * fading
        usual_weight = self._estimates[f"weight of {name}"]
        prior_weight = _FADING_SHARE * usual_weight + prior_rows
        factors = fading / (weights + prior_weight[:, None])
        return np.multiply(reading.sums, factors[:, None], dtype=np.float32).swapaxes(0, 1)
