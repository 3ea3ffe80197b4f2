"""Give each series a factor on σ, and widen σ for a series that has few training rows or none.

A series is a station, at one lead if there are several. This stage comes after the *pooled* σ,
which all series share, and after each series' own shift of the centre. The series s gets::

    σ′ = cₛ √(σ² + nₛ (v₀ + v₁ σ²))

log cₛ is a random effect: the log of the series' mean |residual / σ|, shrunk by a cross-validated
ridge penalty. v₀ + v₁ σ² is the variance of the series' shifts of the centre, which a new series
lacks. The *newness* nₛ runs from 0 for a series with the usual number of rows, to 1 for one with
none. cₛ rises with the newness too, until the 90 % interval holds for training rows that are
forecast as if their series were new.

Errors (observed − forecast), their *centre* (the conditional bias) and σ are on the model's scale,
that is, after any transform.
"""

from dataclasses import dataclass
from typing import Annotated, Any

import numpy as np
import scipy

from xar_uq._backends.inputs.table import InputTable
from xar_uq._base.arrays import Array, look_up
from xar_uq._base.fields import Saved
from xar_uq._maths import scores
from xar_uq._maths.blocks import james_stein, mean_and_error
from xar_uq._maths.distributions.latent import Parameters
from xar_uq._maths.extremes import weighted_quantiles
from xar_uq._stages.contract.held_out import HeldOut
from xar_uq._stages.contract.kinds import Step, find_stage
from xar_uq._stages.contract.recipe import Recipe
from xar_uq._stages.series_effects import shrinkage
from xar_uq._stages.series_effects.random_effects import SeriesEffects
from xar_uq._stages.series_effects.series_rows import SeriesRows, blocks_of, contiguous_folds
from xar_uq._stages.support.stage import SupportTest

_OUTLIER_LIMIT = 5.0  # times a series' mean size, at which its residuals are winsorised
_LOG_BIAS = 0.29  # the log of the mean of n half-normal sizes is too low by this much over n
_SIGMA_PER_MEAN_SIZE = 1.25  # of a Gaussian: about √(π/2)
_COVERAGE = 0.9  # of the interval that is made to hold for new series


@dataclass(frozen=True, eq=False)
class LocalSpread(Step, SupportTest):
    """Scales σ for each series, and tells which rows belong to a series that training had.

    Attributes
    ----------
    series_keys : (series,)
        The sorted hashes of the training series.
    factors : (series + 1,)
        On σ. The last is for a new series.
    newness : (series + 1,)
        From 0 for a series with the usual number of rows, to 1 for a new series.
    new_series_variance : (2,)
        v₀ and v₁. The first is in the errors' units squared, and the second a multiple of σ².
    gain
        The share by which all the series' corrections together lower the held-out CRPS.
    """

    key = "series_spread"
    is_essential = True
    reads = ("series_scale",)
    writes = ("sigma", "missing_variance")

    series_keys: Annotated[Array, Saved("series", "series")]
    factors: Annotated[Array, Saved("factors", "series + 1")]
    newness: Annotated[Array, Saved("newness", "series + 1")]
    new_series_variance: Annotated[Array, Saved("new_series_variance", 2)]
    gain: Annotated[float, Saved("gain")]

    @classmethod
    def is_wanted(cls, recipe: Recipe) -> bool:
        return recipe.local

    @classmethod
    def learn(cls, recipe: Recipe, held_out: HeldOut) -> HeldOut:
        """Fit the factors, on a larger sample than the pooled model's if one was gathered."""
        training = held_out
        larger_sample = held_out.observations.larger_sample
        if larger_sample and held_out.sample.continuous.blocks_in_time is not None:
            training = held_out.with_rows(recipe, larger_sample)
        training = training.without_point_masses()
        rows = SeriesRows.of(held_out, training.sample)
        residuals = training.latent_errors - training.parameters.centre
        log_factors, penalty = _log_factors(recipe, rows, residuals, training.parameters.sigma)

        series, is_known = look_up(rows.keys, held_out.sample.table.series)
        folds = contiguous_folds(held_out, blocks_of(held_out, held_out.sample))
        held_out_factors = np.exp(log_factors[folds, series] * is_known)

        effects = find_stage(held_out.stages, SeriesEffects)
        newness = _newness(rows.counts, effects.penalty if effects else penalty)
        variance, widening = _allowance_for_new_series(held_out, held_out_factors, rows.keys.size)
        factors = np.exp(np.append(log_factors[-1], 0)) * widening**newness
        stage = cls(
            series_keys=rows.keys,
            factors=factors.astype(np.float32),
            newness=newness.astype(np.float32),
            new_series_variance=variance,
            gain=_crps_gain(held_out, held_out_factors, variance),
        )
        return held_out.after(stage, held_out.parameters.scaled(held_out_factors))

    def apply(self, recipe: Recipe, inputs: InputTable, parameters: Parameters) -> Parameters:
        """Widen σ by the row's newness, in units of any scale of its series, and scale it."""
        series, is_known = look_up(self.series_keys, inputs.series)
        series = np.where(is_known, series, -1)
        factors = self.factors[series]
        scale = parameters.series_scale
        widened = _widened(parameters.sigma / scale, self.new_series_variance, self.newness[series])
        return parameters._replace(
            sigma=factors * scale * widened,
            missing_variance=parameters.missing_variance * factors**2,
        )

    def supports(self, table: InputTable) -> Array:
        _, is_known = look_up(self.series_keys, table.series)
        return is_known

    @classmethod
    def described(cls, recipe: Recipe, groups: list[Any]) -> dict[str, str]:
        """Give the number of series, and the range of the central 90 % of their factors."""
        factors = np.concatenate([stage.factors[:-1] for stage in groups])
        low, high = np.quantile(factors, [0.05, 0.95])
        spread = "one σ suits all"
        if high - low > 0.01:
            spread = f"σ times {low:.2f} to {high:.2f} for most"
        series_count = max(stage.series_keys.size for stage in groups)
        return {"local": f"{series_count:,} series; {spread}"}


def _widened(sigma: Array | float, variance: Array, newness: Array | float = 1.0) -> Array:
    """Return √(σ² + newness (v₀ + v₁ σ²)), for (row,) σ and newness, and a (2,) variance v."""
    constant, multiple = variance
    return np.asarray(np.sqrt(sigma**2 + newness * (constant + multiple * sigma**2)))


def _newness(counts: Array, penalty: float) -> Array:
    """Return the (series + 1,) newness, from (series,) counts of rows and a ridge penalty in rows.

    It is the share of a series' effect that shrinkage takes away, beyond the usual such share. The
    pooled σ allows for that usual share already.
    """
    lost = penalty / (penalty + counts)
    usually_lost = np.average(lost, weights=counts)
    return np.append(np.maximum(lost - usually_lost, 0) / (1 - usually_lost), 1)


def _log_factors(
    recipe: Recipe, rows: SeriesRows, residuals: Array, sigma: Array | float
) -> tuple[Array, float]:
    """Fit each series' log factor on σ, from (row,) residuals and their (row,) pooled σ.

    Returns
    -------
    log_factors : (fold + 1, series)
        Without each fold in turn, and last from all the rows.
    penalty
        The ridge penalty that shrank them, in rows.
    """
    series = rows.series
    weights = rows.sample.weights
    sizes = np.abs(residuals / sigma)
    for _ in range(2):
        sizes = np.minimum(sizes, _OUTLIER_LIMIT * rows.means(sizes)[series])
    mean_size = float(sizes @ weights) + 1e-300
    ratios = np.maximum(rows.means(sizes) / mean_size, 1e-3)
    log_ratios = np.log(ratios) + _LOG_BIAS / np.maximum(rows.counts, 1)
    log_ratios = log_ratios - float(log_ratios[series] @ weights)

    # The logarithm is linearised about each series' mean size. The log of the mean over any of the
    # series' rows is then the mean of this target, which least squares can fit.
    target = log_ratios[series] + sizes / (mean_size * ratios[series]) - 1
    importance = rows.totals(weights) / (rows.counts + 1e-300)
    fit = shrinkage.fit(rows, [np.ones(series.size)], target, importance, rows.neighbours(recipe))
    log_factors = fit.coefficients[..., 0]

    def held_out_factors() -> Array:
        return np.asarray(np.exp(log_factors[rows.folds, series]))

    # The factors only share σ out: the mean standardised size stays as it was.
    log_factors += np.log(sizes / held_out_factors() @ weights / mean_size + 1e-300)
    pooled_sigma = _SIGMA_PER_MEAN_SIZE * mean_size
    gains = scores.crps(sizes, pooled_sigma) - scores.crps(sizes, pooled_sigma * held_out_factors())
    gain, standard_error = mean_and_error(gains, rows.blocks, weights)
    return log_factors * james_stein(max(gain, 0), standard_error), fit.penalty


def _crps_gain(held_out: HeldOut, factors: Array, new_series_variance: Array) -> float:
    """Return the share by which the held-out CRPS is lower than if every series were new.

    ``factors`` is (row,) and held out, and ``new_series_variance`` is (2,).
    """
    parameters = held_out.parameters
    weights = held_out.sample.weights
    residuals = held_out.latent_errors - parameters.centre
    sigma_as_new = _widened(parameters.sigma / parameters.series_scale, new_series_variance)
    crps_as_new = scores.crps(residuals + parameters.local_shift, sigma_as_new) @ weights
    crps = scores.crps(residuals, parameters.sigma * factors) @ weights
    return float(1 - crps / crps_as_new)


def _allowance_for_new_series(
    held_out: HeldOut, factors: Array, series_count: int
) -> tuple[Array, float]:
    """Find how much wider a new series' σ must be, by forecasting each training row as if new.

    ``factors`` is (row,): each row's held-out factor on σ.

    Returns
    -------
    variance : (2,)
        v₀ and v₁, where v₀ + v₁ σ² is the variance of the series' shifts of the centre.
    widening
        A further factor on σ, with which the interval holds as often as for the training series.
    """
    is_on_point_mass = held_out.sample.is_on_point_mass
    if is_on_point_mass is not None and not is_on_point_mass.all():
        factors = factors[~is_on_point_mass]
    held_out = held_out.without_point_masses()
    parameters = held_out.parameters
    weights = held_out.sample.weights
    residuals = held_out.latent_errors - parameters.centre
    pooled_sigma = np.asarray(parameters.sigma / parameters.series_scale)

    variance = np.zeros(2)
    if np.ndim(parameters.local_shift):
        shifts = np.asarray(parameters.local_shift / parameters.series_scale)
        variance = _variance_of_shifts(shifts, pooled_sigma, weights)
    z_as_new = (residuals + parameters.local_shift) / _widened(pooled_sigma, variance)
    z = residuals / (parameters.sigma * factors)
    half_width_as_new = float(weighted_quantiles(np.abs(z_as_new), weights, _COVERAGE))
    half_width = float(weighted_quantiles(np.abs(z), weights, _COVERAGE))
    widening = max(half_width_as_new / half_width, 1.0) if half_width else 1.0

    # The training series are measured about their own mean, in which a new series has no part.
    variance *= (series_count + 1) / max(series_count - 1, 1)
    return variance, widening


def _variance_of_shifts(shifts: Array, sigma: Array, weights: Array) -> Array:
    """Fit shift² = v₀ + v₁ σ² by non-negative least squares, and return the (2,) v.

    All three arguments are (row,). Rows with a large σ weigh less, since their squares are noisier.
    """
    unit = float(sigma @ weights)
    relative_sigma = sigma / unit
    root_weights = np.sqrt(weights) / np.maximum(relative_sigma, 1) ** 2
    design = np.column_stack([root_weights, root_weights * relative_sigma**2])
    variance, _ = scipy.optimize.nnls(design, root_weights * (shifts / unit) ** 2)
    return np.asarray(variance * [unit**2, 1])
