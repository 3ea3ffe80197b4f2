"""Fit the two regressions by which recent errors correct a forecast: its shift, and its scale.

With z = (error − centre) / σ the standardised residual of the forecast from the inputs alone, and
u and v vectors of means of recent errors::

    z ~ Normal(a·u, exp(b·v)²)

a and then b minimise the CRPS, as in EMOS (Gneiting et al., 2005), with a ridge penalty. Each is
then shrunk by a James–Stein factor, to what its gain on held-out blocks of time supports.

A *query* is a row that is to be forecast, perhaps after a simulated outage of its recent errors.
"""

from collections.abc import Callable
from typing import Any

import numpy as np
import scipy

from xar_uq._base.arrays import Array
from xar_uq._maths import scores
from xar_uq._maths.blocks import folds_of, james_stein, mean_and_error
from xar_uq._stages.contract.sample import Sample
from xar_uq._stages.recent import ridge
from xar_uq._stages.recent.estimates import Estimates
from xar_uq._stages.recent.memory import Queries
from xar_uq._stages.recent.timing import Timing

_FEWEST_ROWS = 50  # two for each block of time
_MOST_ROWS = 40_000  # hundreds for each coefficient

# Together, the queries with a simulated outage have under 5 % of the fit's weight.
_OUTAGE_SHARE = 0.15  # of the rows, which are forecast a second time
_OUTAGE_WEIGHT = 0.3
_LONGEST_OUTAGE = 3  # times the slowest time constant

_LOSS_WIDTH = 0.75  # the fixed σ in the shift's CRPS, in mean absolute residuals
_LOG_SCALE_RANGE = -8, 8  # keeps exp finite while the fit is far off
_SCALE_LIMITS = 5  # times screening's limit on |z|, at which the scale's residuals are winsorised
_SHRINKAGES = np.linspace(0, 1, 6)  # the factors on a fit that held-out rows choose among


class Estimator(Estimates):
    """Estimates each number from the training record when it is first asked for.

    `shift` and `log_scale` fit their regression, and return held-out values for the fitted queries.

    Parameters
    ----------
    sample
        The training rows, in time order.
    timing
        Their time scales.
    is_usable : (row,)
        Which rows the regressions may be fitted to.

    Attributes
    ----------
    queries : Queries
        Every row, and then some of them again after a simulated outage. Without those, a record
        that has no gaps could not show how fast old errors lose their value.
    """

    def __init__(self, sample: Sample, timing: Timing, is_usable: Array) -> None:
        super().__init__({})
        rng = np.random.default_rng(sample.seed)
        row_count = is_usable.size
        rows = np.flatnonzero(is_usable)
        rows = np.sort(rng.choice(rows, min(rows.size, _MOST_ROWS), replace=False))
        repeated = np.sort(rng.choice(rows, int(_OUTAGE_SHARE * rows.size), replace=False))
        self.queries = _queries_with_outages(row_count, repeated, timing, rng)
        self._can_learn = rows.size >= _FEWEST_ROWS and sample.blocks_in_time is not None

        # The indices of the queries that are fitted, and their weights, blocks and folds:
        self._fitted = np.append(rows, row_count + np.arange(repeated.size))
        fitted_rows = self.queries.rows[self._fitted]
        has_outage = self._fitted >= row_count
        weights = sample.weights[fitted_rows] * np.where(has_outage, _OUTAGE_WEIGHT, 1)
        self._weights = weights / weights.sum()
        self._blocks = sample.blocks[fitted_rows]
        self._folds = folds_of(sample.blocks)[fitted_rows]

    def get(self, name: str, estimate: Callable[[], Any]) -> Any:
        """Return the number of this name, and call ``estimate`` for it the first time."""
        if name not in self.values:
            self.values[name] = estimate()
        return self.values[name]

    def get_or_default(self, name: str, estimate: Callable[[], Any], default: Any) -> Any:
        return self.get(name, estimate)

    def shift(self, predictors: Array, optional_count: int, z: Array) -> Array:
        """Regress (query,) z on (predictor, query) values, and return the (query,) shifts in σ.

        The last ``optional_count`` predictors count only as far as they show a gain of their own.
        The loss is the CRPS at a fixed σ, which is quadratic nearby and linear for outliers.
        """
        if not self._can_learn:
            return self._no_correction("shift", predictors)
        z = self._fitted_and_winsorised(z, 1)
        weights = self._weights

        def loss_sigma(shift: Array | float) -> float:
            return max(_LOSS_WIDTH * float(np.abs(z - shift) @ weights), 1e-3)

        def derivatives(shift: Array) -> tuple[Array, Array]:
            """Return the (query,) gradient, and as the curvature its ratio to the residual."""
            sigma = loss_sigma(shift)
            standardised = np.where(z == shift, 1e-9, (z - shift) / sigma)
            slopes = weights * scipy.special.erf(standardised / scores.ROOT_2)
            return -slopes * sigma, slopes / standardised

        def costs(shift: Array) -> Array:
            return scores.crps(z - shift, loss_sigma(0.0))

        design = predictors.take(self._fitted, axis=1)
        basic_count = len(predictors) - optional_count
        basic = ridge.fit(design[:basic_count], derivatives, self._folds, steps=4)
        fit = basic._replace(coefficients=np.pad(basic.coefficients, (0, optional_count)))
        if optional_count:
            full = ridge.fit(design, derivatives, self._folds, steps=3, start=basic.held_out)
            sigma = loss_sigma(full.held_out)
            gains = scores.crps(z - basic.held_out, sigma) - scores.crps(z - full.held_out, sigma)
            fit = fit.moved_toward(full, self._james_stein_factor(gains))
        return self._shrink_and_keep("shift", predictors, fit, costs)

    def log_scale(self, predictors: Array, residuals: Array) -> Array:
        """Fit and return the log scale of (query,) residuals, from (predictor, query) values."""
        if not self._can_learn:
            return self._no_correction("log_scale", predictors)
        residuals = self._fitted_and_winsorised(residuals, _SCALE_LIMITS)
        weights = self._weights

        def derivatives(log_scale: Array) -> tuple[Array, Array]:
            """Return the CRPS's (query,) gradient, and its expected curvature."""
            sigma = np.exp(log_scale.clip(*_LOG_SCALE_RANGE))
            _, slopes = scores.GaussianTerms(residuals, sigma).crps()
            return weights * slopes, weights * sigma / (2 * scores.ROOT_PI)

        def costs(log_scale: Array) -> Array:
            return scores.crps(residuals, np.exp(log_scale.clip(*_LOG_SCALE_RANGE)))

        fit = ridge.fit(predictors.take(self._fitted, axis=1), derivatives, self._folds, steps=6)
        return self._shrink_and_keep("log_scale", predictors, fit, costs)

    def _shrink_and_keep(
        self, name: str, predictors: Array, fit: ridge.LinearFit, costs: Callable[[Array], Array]
    ) -> Array:
        """Scale a fit by the factor that does best on held-out rows, as far as the gain is clear.

        Keep the coefficients under ``name``, and return the (query,) outputs for the (predictor,
        query) matrix. ``costs`` turns the fitted queries' outputs into the cost of each.
        """
        candidates = [costs(shrinkage * fit.held_out) for shrinkage in _SHRINKAGES]
        best = int(np.argmin([candidate @ self._weights for candidate in candidates]))
        gains = candidates[0] - candidates[best]
        shrinkage = _SHRINKAGES[best] * self._james_stein_factor(gains)
        self.values[name] = shrinkage * fit.coefficients
        outputs = (self.values[name].astype(np.float32) @ predictors).astype(float)
        outputs[self._fitted] = shrinkage * fit.held_out
        return outputs

    def _fitted_and_winsorised(self, values: Array, limits: float) -> Array:
        """Pick the fitted queries from (query,) values, within so many times screening's limit."""
        largest = limits * self.values["limit"]
        return np.asarray(values[self._fitted].clip(-largest, largest))

    def _james_stein_factor(self, gains: Array) -> float:
        """Return 0 if the mean of the (fitted query,) gains may be chance, and near 1 if not."""
        gain, standard_error = mean_and_error(gains, self._blocks, self._weights)
        return james_stein(max(gain, 0.0), standard_error)

    def _no_correction(self, name: str, predictors: Array) -> Array:
        """Keep coefficients of zero for a (predictor, query) matrix, and return (query,) zeros."""
        self.values[name] = np.zeros(len(predictors))
        return np.zeros(predictors.shape[1])


def _queries_with_outages(
    row_count: int, repeated: Array, timing: Timing, rng: np.random.Generator
) -> Queries:
    """Query every row, and then the (index,) ``repeated`` rows after an outage of random length."""
    # The lengths are uniform in their logarithm, from one time step up.
    longest_in_steps = _LONGEST_OUTAGE * timing.time_constants[-1] / timing.step
    lengths = timing.step * longest_in_steps ** rng.random(repeated.size)
    outages = np.append(np.zeros(row_count), lengths)
    outages_elsewhere = outages
    if timing.several_stations:
        # Every other outage is of the row's station alone, to show what the rest then add.
        outages_elsewhere = outages * (np.arange(outages.size) % 2)
    return Queries(np.append(np.arange(row_count), repeated), outages, outages_elsewhere)
