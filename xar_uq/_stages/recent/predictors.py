"""Summarise recent errors as predictors, for the regressions that shift and scale a forecast.

This is the third step of the stage of recent errors. The predictors are exponentially weighted
means at several time constants, as in the decaying-average correction of bias (Cui et al., 2012).
They are taken over a row's own series, over its station's other leads, over the other stations,
and over past rows with similar inputs. Each has the form::

    Σ w v / (Σ w + constant),    w = exp(−age / time constant)

So every predictor fades to zero with the age of the newest error that the row may use, be that age
due to its lead or to an outage.

z is the standardised residual (error − centre) / σ of the forecast from the inputs alone, without
any persistent shift. The *excess* is |z| less its mean in training. A *query* is a row that is to
be forecast. A *term* is a block of predictors, (predictor, query) or just (query,).

A *series* is one run of errors through time, such as a station's at one lead. Errors (observed −
forecast), their *centre* (the conditional bias) and σ are on the model's scale, that is, after any
transform.
"""

import math
from collections.abc import Sequence
from functools import partial
from typing import NamedTuple

import numpy as np

from xar_uq._backends.inputs.encoding import Input, Scaling
from xar_uq._base.arrays import Array
from xar_uq._maths.in_time.decay import decay
from xar_uq._stages.recent import neighbours
from xar_uq._stages.recent.estimates import Estimates, usual_weights
from xar_uq._stages.recent.memory import KeyedSums, RunningSums
from xar_uq._stages.recent.timing import Timing

# How many time constants, from the fastest on, some of the predictors have.
_FAST = 3  # for the inputs' changes, and for what depends on the age of the newest error
_MEDIUM = 4  # for the centre's change, and for the lead's effect on σ
_VOLATILITY = 6  # for the sizes of the innovations

# The constant in a mean's denominator is a share of its usual weight, plus some rows of zeros.
_PRIOR_SHARE = 0.05  # so the mean is halved when this share of its usual weight is left
_SERIES_PRIOR_ROWS = 0.1  # for the errors of one series or station
_PRIOR_ROWS = 0.5
_CELL_PRIOR_ROWS = 1.0  # for the errors at similar inputs

_CELLS = 16  # into which an input's range is cut, to find past rows with similar values
_CELL_REACH = 3.0  # standard deviations to either side that those cells cover


class WatchedInput(NamedTuple):
    """An input whose recent changes, and whose past errors at similar values, are predictors."""

    described: Input  # its name, kind and any period
    scaling: Scaling


def features_of(watched: Sequence[WatchedInput], inputs: Array) -> Array:
    """Turn scaled (watched input, row) values into (feature, row).

    A number stays as it is, an angle gives its cosine and sine, and a category gives nothing.
    """
    features: list[Array] = []
    for (described, _), values in zip(watched, inputs, strict=True):
        if described.kind != "category":
            features += [np.cos(values), np.sin(values)] if described.period else [values]
    return np.array(features).reshape(len(features), inputs.shape[1])


def cells_of(watched: WatchedInput, values: Array) -> tuple[Array, Array]:
    """Divide each of an input's scaled (row,) values between the two nearest cells, linearly.

    Return the cells' numbers and the value's share in each, both as (2, row). A category is a cell
    of its own, so for that kind of input both are (1, row).
    """
    described, scaling = watched
    if described.kind == "category":
        return values[None].astype(float), np.ones((1, values.size))
    if described.period:
        position = values.astype(float) * (_CELLS / (2 * math.pi))
    else:
        low = max(scaling.low, -_CELL_REACH)
        high = min(scaling.high, _CELL_REACH) + 1e-9
        position = np.interp(values, (low, high), (0, _CELLS - 1))
    below = np.floor(position)
    cells = np.array([below, below + 1]) % _CELLS
    shares = np.array([1 - position + below, position - below])
    return cells, shares


class Predictors:
    """Builds the matrices of predictors. Call `of_shift` first, and `of_scale` after it.

    The order of the predictors is that of the saved coefficients, and so must never change.

    Parameters
    ----------
    sums
        Holds the rows, with z as their ``residual``, and the queries.
    timing
        The time scales of the training record.
    estimates
        Gives the usual sizes and weights in training.
    watched
        The inputs that the rows hold.

    Attributes
    ----------
    freshness : (query,)
        The weight of the series' recent errors: near 1 as usual, and 0 without any. `of_shift`
        sets it.
    """

    def __init__(
        self,
        sums: RunningSums,
        timing: Timing,
        estimates: Estimates,
        watched: Sequence[WatchedInput],
    ) -> None:
        self._sums = sums
        self._timing = timing
        self._estimates = estimates
        self._watched = watched
        self._time_constants = timing.time_constants
        self._query_rows = sums.queries.rows  # (query,): the index of each query's row

        # These have a value for every row.
        self._z = sums.rows.residual
        sizes = np.minimum(np.abs(self._z), estimates.values["limit"])
        self._excess = sizes - estimates.get("size", lambda: float(sizes.mean()))
        self._sigma = sums.rows.sigma / estimates.values["unit"]  # over its median in training
        self._features = features_of(watched, sums.rows.inputs)

        log_sigma = np.log(self._sigma[self._query_rows])
        training_range = estimates.get_or_default(
            "range of log σ", lambda: np.quantile(log_sigma, [0, 1]), (-np.inf, np.inf)
        )
        self._query_log_sigma = log_sigma.clip(*training_range)
        # The terms for the scale that are gathered on the way to those for the shift:
        self._scale_terms: list[Array] = []

    def of_shift(self) -> tuple[Array, int]:
        """Return the (predictor, query) matrix for the shift of the centre.

        Also return how many of the predictors, at the end, come from rows with similar inputs.
        """
        terms = self._own_series() + self._input_changes() + self._other_series()
        similar = self._similar_inputs()
        return np.vstack(terms + similar, dtype=np.float32), sum(map(len, similar))

    def of_scale(self, shift: Array, innovations: Array) -> Array:
        """Return the (predictor, query) matrix for the logarithm of the factor on σ.

        Parameters
        ----------
        shift : (query,)
            The forecast of z, in the units of the innovations.
        innovations : (row,)
            z less its forecast, over the mean size of that difference in training.
        """
        volatilities = self._volatilities(np.abs(innovations))
        features = self._features[:, self._query_rows]
        terms = [
            *self._scale_terms,
            *(np.log(np.maximum(volatility, 1e-3)) for volatility in volatilities),
            self._recent_weight * np.vstack([features, features**2, self._query_log_sigma]),
            np.log1p(np.abs(shift)),
            np.log1p(shift**2),
        ]
        return np.vstack(terms, dtype=np.float32)

    def missing_input_share(self) -> Array:
        """Return the (query,) share of the latest errors' variance that missing inputs caused."""
        shares = 1 - 1 / (1 + self._sums.rows.missing_variance)
        means, _ = self._series_means("gaps", self._time_constants[:2], [shares])
        return np.asarray(means.max(axis=0))

    def _volatilities(self, sizes: Array) -> list[Array]:
        """Return recent means of the innovations' (row,) sizes, each as (time constant, query).

        They are the series' mean in σ, its mean in the errors' units over the query's σ, and any
        network's mean. A mean that has faded is topped up to one, so its logarithm fades to zero.
        """
        time_constants = self._time_constants[:_VOLATILITY]
        in_sigmas, in_error_units, weight = self._series_means(
            "volatility", time_constants, [sizes, sizes * self._sigma]
        )
        volatilities = [
            1 - weight + in_sigmas,
            1 - weight + in_error_units / self._sigma[self._query_rows],
        ]
        if self._timing.several_series:
            pooled, weight = self._pooled_means("pooled volatility", time_constants, [sizes])
            volatilities.append(1 - weight + pooled)
        return volatilities

    def _own_series(self) -> list[Array]:
        """Return the terms from the query's own series, and note how fresh its errors are."""
        sums = self._sums
        timing = self._timing
        time_constants = self._time_constants
        centres = sums.rows.centre / self._estimates.values["unit"]
        residuals = self._z * self._sigma  # in the errors' units, over the median σ
        keyed = sums.add("own", time_constants, [self._z, self._excess, residuals, centres])
        reading = sums.read(keyed)
        self._fading = decay(reading.ages, time_constants)  # (time constant, query)
        z, excess, residual, past_centre, weight = self._means(
            "own", reading.sums * self._fading[:, None], _SERIES_PRIOR_ROWS
        )
        self._recent_weight = weight[1]
        # Freshness is judged at a time constant of at least twice the usual wait for an error.
        usual_wait = max(timing.typical_delay, timing.step)
        judged_at = min(time_constants.searchsorted(2 * usual_wait), time_constants.size - 1)
        self.freshness = weight[judged_at]

        # The latest error stays the best guess for a while. It is offered at every rate of decay,
        # so that the regression can choose how fast it loses its value.
        _, _, last_residual, last_centre, last_weight = reading.sums[0]
        persistence = self._fading / np.maximum(last_weight, 1e-9)
        centre = centres[self._query_rows]
        sigma = self._sigma[self._query_rows]
        terms = [
            z,
            residual / sigma,
            (past_centre - weight * centre) / sigma,
            persistence * (last_residual / sigma),
            persistence[:_MEDIUM] * ((last_centre - last_weight * centre) / sigma),
            # Errors may persist more at some inputs than at others.
            z[1] * np.vstack([self._features[:, self._query_rows], self._query_log_sigma]),
        ]
        self._scale_terms += [excess, self._fading, weight[:_FAST], np.log1p(np.abs(z[:_FAST]))]

        if timing.longest_delay > timing.shortest_delay:
            delay = sums.queried_rows.delay.clip(timing.shortest_delay, timing.longest_delay)
            offset = timing.step / 4  # since a delay may be zero
            log_lead = np.log((delay + offset) / (timing.typical_delay + offset))
            terms += [z * log_lead, residual * (log_lead / sigma)]
            self._scale_terms.append(weight[:_MEDIUM] * log_lead)
        return terms

    def _input_changes(self) -> list[Array]:
        """Return the terms from the inputs, and from how far they are from their recent means.

        Once the last error is known, what matters is how the inputs have moved since.
        """
        features = self._features[:, self._query_rows]
        sigma = self._sigma[self._query_rows]
        terms = [np.vstack([features, np.ones(sigma.size)]) * (self._recent_weight / sigma)]
        if len(features):
            means = self._series_means("inputs", self._time_constants[:_FAST], list(self._features))
            past_features, weight = means[:-1], means[-1]
            changes = past_features - weight * features[:, None]  # (feature, time constant, query)
            terms += list(changes / sigma)
            self._scale_terms.append(np.log1p(np.abs(changes[:, 0])))
        return terms

    def _other_series(self) -> list[Array]:
        """Return the terms from the other leads and from the other stations, if there are any."""
        if not self._timing.several_series:
            return []
        by_station = self._sums.add(
            "places", self._time_constants, [self._z, self._excess], self._sums.rows.station
        )
        terms = []
        if self._timing.leads.size > 1:
            terms += self._other_leads(by_station)
        if self._timing.several_stations:
            terms += self._other_stations(by_station)
        return terms

    def _other_leads(self, by_station: KeyedSums) -> list[Array]:
        """Return the mean z and the latest z over all the leads at the query's station."""
        reading = self._sums.read(by_station, same_station=True)
        fading = decay(reading.ages, self._time_constants)
        z, excess, _ = self._means("leads", reading.sums * fading[:, None], _PRIOR_ROWS)
        last_z, _, last_weight = reading.sums[0]
        self._scale_terms += [excess, fading]
        return [z, fading * (last_z / np.maximum(last_weight, 1e-9))]

    def _other_stations(self, by_station: KeyedSums) -> list[Array]:
        """Return the mean z of all the other stations, and that of the query's best neighbours."""
        sums = self._sums
        time_constants = self._time_constants
        pooled = sums.add("pooled", time_constants, [self._z, self._excess], sums.pooled_keys)
        others = self._faded(pooled, time_constants) - self._faded(by_station, time_constants)
        z, excess, weight = self._means("others", others, _PRIOR_ROWS)

        choose = partial(neighbours.best_neighbours, sums, by_station.sums, self._timing)
        chosen = self._estimates.get("neighbours", choose)
        from_neighbours = np.zeros_like(z)
        for neighbour in neighbours.neighbours_of(chosen, sums.queried_rows.station):
            faded = self._faded(by_station, time_constants, neighbour.station)
            neighbour_z, _, _ = self._means("own", faded, _SERIES_PRIOR_ROWS)
            from_neighbours += neighbour.slope * neighbour_z

        # Other stations count for more as the query's own series falls silent.
        staleness = 1 - self._fading[:_FAST]
        self._scale_terms += [excess, staleness * weight[0]]
        terms = [z, from_neighbours]
        interactions = [stale * term[:_FAST] for term in terms for stale in staleness]
        return terms + interactions

    def _similar_inputs(self) -> list[Array]:
        """Return, for each input, the mean z at values like the query's, less the mean of all z."""
        if not self._watched:
            return []
        time_constants = self._slow_time_constants()
        overall_z, _ = self._pooled_means("overall", time_constants, [self._z])
        terms = []
        for index, watched in enumerate(self._watched):
            name = f"cells {index}"
            cells, shares = cells_of(watched, self._sums.rows.inputs[index])
            keyed = self._sums.add(
                name, time_constants, [self._z, self._excess], cells, shares=shares
            )
            from_cells = [
                self._faded(keyed, time_constants, cell) * share
                for cell, share in zip(
                    cells[:, self._query_rows], shares[:, self._query_rows], strict=True
                )
            ]
            z, excess, weight = self._means(name, np.sum(from_cells, axis=0), _CELL_PRIOR_ROWS)
            terms.append(z - overall_z * weight)
            self._scale_terms.append(excess[: 1 + time_constants.size // 2])
        return terms

    def _slow_time_constants(self) -> Array:
        """Return up to three of the time constants, from half the typical delay to the slowest."""
        last = self._time_constants.size - 1
        first = min(int(self._time_constants.searchsorted(self._timing.typical_delay / 2)), last)
        indices = np.unique(np.linspace(first, last, 3).round().astype(int))
        return np.asarray(self._time_constants[indices])

    def _series_means(self, name: str, time_constants: Array, quantities: list[Array]) -> Array:
        """Average (row,) quantities over the query's series. The result is as from `_means`."""
        keyed = self._sums.add(name, time_constants, quantities)
        return self._means(name, self._faded(keyed, time_constants), _PRIOR_ROWS)

    def _pooled_means(self, name: str, time_constants: Array, quantities: list[Array]) -> Array:
        """Average (row,) quantities over all the series. The result is as from `_means`."""
        keyed = self._sums.add(name, time_constants, quantities, self._sums.pooled_keys)
        return self._means(name, self._faded(keyed, time_constants), _PRIOR_ROWS)

    def _faded(self, keyed: KeyedSums, time_constants: Array, keys: Array | None = None) -> Array:
        """Return (time constant, quantity + 1, query) sums, decayed to each query's time.

        They are the sums of the query's own key, unless other (query,) ``keys`` are passed.
        """
        reading = self._sums.read(keyed, keys)
        return np.asarray(reading.sums * decay(reading.ages, time_constants)[:, None])

    def _means(self, name: str, sums: Array, prior_rows: float) -> Array:
        """Divide decayed sums by their weight plus a constant.

        Parameters
        ----------
        name
            Of the estimate of the sums' usual weight.
        sums : (time constant, quantity + 1, query)
            The last quantity is the weight.
        prior_rows
            The part of the constant that does not depend on the usual weight.

        Returns
        -------
        (quantity + 1, time constant, query)
            The last is the weight over that same denominator, from 0 to nearly 1.
        """
        weights = sums[:, -1]
        usual = self._estimates.get(f"weight of {name}", lambda: usual_weights(weights))
        prior_weights = _PRIOR_SHARE * usual + prior_rows
        factors = 1 / (weights + prior_weights[:, None])
        return np.multiply(sums, factors[:, None]).astype(np.float32).swapaxes(0, 1)
