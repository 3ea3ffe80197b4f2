"""Learn the weights of a blend of competing forecast models, from a sample of the training rows.

`calibrate` does this first, and the blend then serves as its deterministic forecast. The blend is
the regression of the observation on the models (Granger and Ramanathan 1984), shrunk toward equal
weights (Diebold and Pauly 1990). `Estimation` does that arithmetic. This module prepares its rows:
it removes each series' bias, weights outliers down, and scales the errors to unit size. It then
chooses, by forward selection on held-out rows, up to two *conditions*: variables such as the lead
along which the weights vary.

A *series* is one run of errors through time, such as a station's.
"""

from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np

from xar_uq._base.arrays import Array
from xar_uq._maths import members
from xar_uq._maths.blocks import mean_and_error, series_means
from xar_uq._maths.combination.estimation import Estimation
from xar_uq._maths.combination.regression import Terms, disagreement, knot_weights, shrunk
from xar_uq._target.blend.conditions import BLEND_VALUE, Condition
from xar_uq._target.blend.weights import BlendWeights, Variation

_MAX_CONDITIONS = 2
# A condition must lower the held-out mean squared error by this share, and so many standard errors.
_MIN_CONDITION_GAIN = 0.005
_CONDITION_STANDARD_ERRORS = 2.5
# Members count as unlike models if learned weights lower that error by this share, or if one's bias
# is this share of their spread; either by so many standard errors.
_MIN_UNLIKE_GAIN = 0.03
_MIN_UNLIKE_BIAS = 0.35
_UNLIKE_STANDARD_ERRORS = 4.0
_OUTLIER_RATIO = 3.0  # times the errors' 99th percentile, beyond which a row counts for less
# In units of the errors. A common offset of this size stands for a flat prior on the true value.
_FLAT_PRIOR_OFFSET = 100.0


class BlendRows(NamedTuple):
    """Training rows in time order, each with an observation and at least one model.

    Attributes
    ----------
    observed : (row,)
        On the scale on which the models are blended, such as that of their square roots.
    models : (row, model)
        On that scale too, with NaN for a missing model.
    weights : (row,)
        They sum to one.
    blocks : (row,)
        The number of each row's block of time. Cross-validation holds out whole blocks.
    series : (row,)
        The number of each row's series. All are equal unless each series gets its own centre.
    """

    observed: Array
    models: Array
    weights: Array
    blocks: Array
    series: Array


class BlendLearner:
    """Estimates a blend on standardised rows, and gives the results on the rows' own scale.

    Parameters
    ----------
    rows
        The training sample.
    is_relative
        Whether the weights must sum to one, as for dates and directions. Those have no typical
        value toward which a forecast could be drawn.
    """

    def __init__(self, rows: BlendRows, *, is_relative: bool) -> None:
        self._rows = rows
        self._is_relative = is_relative
        self._series_biases = _series_biases(rows)
        observed = rows.observed - self._series_biases
        errors = rows.models - observed[:, None]
        weights, outlier_limit = _robust_weights(errors, rows.weights)
        # The unit is the RMS error of each row's best model.
        least_squared_errors = np.nanmin(errors**2, axis=1)
        self._unit = float(np.sqrt(least_squared_errors @ weights)) or outlier_limit

        if is_relative:
            # Only weights that sum to one cancel a large random offset that is common to the
            # observation and the models, so the regression finds such weights.
            signs = np.random.default_rng(0).choice([-1, 1], observed.size)
            self._origin = 0.0
            self._row_origins = members.mean(rows.models) + _FLAT_PRIOR_OFFSET * self._unit * signs
        else:
            self._origin = float(observed @ weights)
            self._row_origins = np.full(observed.size, self._origin)
        scaled_models = (rows.models - self._row_origins[:, None]) / self._unit
        scaled_observed = (observed - self._row_origins) / self._unit
        terms = Terms.of(scaled_models, scaled_observed)
        self._estimation = Estimation(terms, weights, rows.blocks)

    @property
    def held_out(self) -> Array:
        """The (row,) blend with overall weights, each from the folds that left its row out."""
        origins = self._row_origins + self._series_biases
        return np.asarray(origins + self._unit * self._estimation.held_out)

    def models_differ(self) -> bool:
        """Whether the models differ more in skill or in bias than an ensemble's members do."""
        gain = self._estimation.gain_over_equal_weights
        if gain.mean > max(_MIN_UNLIKE_GAIN, _UNLIKE_STANDARD_ERRORS * gain.standard_error):
            return True
        rows = self._rows
        departures = np.nan_to_num(rows.models - members.mean(rows.models)[:, None])
        spread = np.sqrt((departures**2).mean(axis=1) @ rows.weights)
        for model_departures in departures.T:
            bias = mean_and_error(model_departures, rows.blocks, rows.weights)
            threshold = max(
                _MIN_UNLIKE_BIAS * spread, _UNLIKE_STANDARD_ERRORS * bias.standard_error
            )
            if abs(bias.mean) > threshold:
                return True
        return False

    def weights(
        self, values: Mapping[str, Array], periods: Mapping[str, float | None]
    ) -> BlendWeights:
        """Choose the conditions, and return all that is needed to blend new forecasts.

        Parameters
        ----------
        values
            By name, the (row,) values of each variable along which the weights may vary.
        periods
            By name, a full turn for any of those variables that is an angle.
        """
        estimation = self._estimation
        if not self._is_relative:
            values = {**values, BLEND_VALUE: estimation.held_out}
        candidates = [
            Condition.of(name, column, periods.get(name)) for name, column in values.items()
        ]
        conditions = [condition for condition in candidates if condition]
        variations = self._select_conditions(conditions, values)
        return BlendWeights(
            origin=self._origin,
            unit=self._unit,
            is_relative=self._is_relative,
            moments=estimation.moments,
            shrinkage=estimation.shrinkage,
            within_series_share=self._within_series_share(),
            usual_disagreement=self._usual_disagreement(),
            variations=variations,
        )

    def _usual_disagreement(self) -> Array:
        """Find the (2,) ends of the central 99 % of the models' disagreement in training."""
        estimation = self._estimation
        values = disagreement(shrunk(estimation.moments, estimation.shrinkage), estimation.terms)
        is_defined = np.isfinite(values)  # a row with one model has no disagreement
        values = values[is_defined] if is_defined.any() else np.ones(1)
        return np.quantile(values, [0.005, 0.995])

    def _within_series_share(self) -> float:
        """Find the share of the blend's squared error that is left without each series' mean."""
        weights = self._estimation.weights
        errors = self._rows.observed - self.held_out
        within_series = errors - series_means(errors, self._rows.series)
        share = within_series**2 @ weights / (errors**2 @ weights + 1e-300)
        return float(np.clip(share, 0.01, 1))

    def _select_conditions(
        self, conditions: Sequence[Condition], values: Mapping[str, Array]
    ) -> list[Variation]:
        """Add the best condition in turn, while its gain on held-out rows is significant.

        ``values`` has each condition's (row,) values, by name. A condition that fails in one round
        is not tried again.
        """
        shares = {
            condition.name: knot_weights(
                condition.positions(values[condition.name]), condition.size
            )
            for condition in conditions
        }
        forecast = self._estimation.held_out
        variations: list[Variation] = []
        while conditions and len(variations) < _MAX_CONDITIONS:
            significant = []
            for condition in conditions:
                fit = self._estimation.fit_at_knots(shares[condition.name], forecast)
                threshold = max(
                    _MIN_CONDITION_GAIN, _CONDITION_STANDARD_ERRORS * fit.gain.standard_error
                )
                if fit.gain.mean > threshold:
                    significant.append((condition, fit))
            if not significant:
                break
            gains = [fit.gain.mean for _, fit in significant]
            best_condition, best_fit = significant.pop(int(np.argmax(gains)))
            variations.append(Variation(best_condition, best_fit.moments, best_fit.shrinkage))
            forecast = forecast + best_fit.change
            conditions = [condition for condition, _ in significant]
        return variations


def _robust_weights(errors: Array, weights: Array) -> tuple[Array, float]:
    """Weight down outlying rows, so that each adds no more squared error than one at a limit.

    Parameters
    ----------
    errors : (row, model)
        With NaN for a missing model.
    weights : (row,)
        How much each row would count otherwise.

    Returns
    -------
    weights : (row,)
        They sum to one.
    limit
        The size of error beyond which a row counts for less. It is never zero.
    """
    sizes = np.nanmax(np.abs(errors), axis=1)
    limit = _OUTLIER_RATIO * float(np.quantile(sizes, 0.99))
    if not limit:  # nearly every error is zero
        limit = float(sizes.max()) or 1.0
    weights = weights * np.minimum(1, limit / (sizes + 1e-300)) ** 2
    weights /= weights.sum()
    return weights, limit


def _series_biases(rows: BlendRows) -> Array:
    """Find the (row,) bias that all the models share at each row's series, less the overall one.

    Later stages take it out. Left in, it would hide the differences between the models.
    """
    errors = rows.observed - members.mean(rows.models)
    winsorised = errors.clip(*np.quantile(errors, [0.01, 0.99]))
    return series_means(winsorised - winsorised.mean(), rows.series)
