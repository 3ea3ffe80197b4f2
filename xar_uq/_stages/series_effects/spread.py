"""Each series' own factor on σ, and the wider σ of a series that has few rows or none."""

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
from xar_uq._stages.contract.kinds import Step, find
from xar_uq._stages.contract.recipe import Recipe
from xar_uq._stages.series_effects import shrinkage
from xar_uq._stages.series_effects.random_effects import SeriesEffects
from xar_uq._stages.series_effects.series_rows import SeriesRows, blocks_of, folds_in
from xar_uq._stages.support.stage import SupportTest

_OUTLIER = 5.0  # mean sizes of a series' errors, at which they are winsorised
_LOG_BIAS = 0.29  # over the rows, how far the log of a mean of half-normal sizes falls short
_LEVEL = 0.9  # of the interval that is made to hold for new series


@dataclass(frozen=True, eq=False)
class LocalSpread(Step, SupportTest):
    key = "series_spread"
    is_essential = True
    reads = ("series_scale",)
    writes = ("sigma", "missing_variance")

    keys: Annotated[Array, Saved("series", "series")]  # of the series, sorted
    factors: Annotated[Array, Saved("factors", "series + 1")]  # for each, and last for a new one
    # Likewise: from 0 for the usual number of rows, to 1 for none:
    doubts: Annotated[Array, Saved("newness", "series + 1")]
    # The variance of a new series' own centre: a constant, and a multiple of σ²:
    unknown: Annotated[Array, Saved("new_series_variance", 2)]
    # The fall in held-out CRPS that all the corrections bring:
    gain: Annotated[float, Saved("gain")]

    @classmethod
    def is_wanted(cls, recipe: Recipe) -> bool:
        return recipe.local

    @classmethod
    def learn(cls, recipe: Recipe, held_out: HeldOut) -> HeldOut:
        ample = (
            held_out.observations.ample
            if held_out.sample.continuous.blocks_in_time is not None
            else None
        )
        every = held_out.moved(recipe, ample) if ample else held_out
        every = every.without_point_masses()
        record = SeriesRows.of(held_out, every.sample)
        residuals = every.latent_errors - every.parameters.centre
        logs, penalty = _log_factors(recipe, record, residuals, every.parameters.sigma)

        codes, known = look_up(record.keys, held_out.sample.table.series)
        folds = folds_in(held_out, blocks_of(held_out, held_out.sample))
        pooled = held_out.parameters
        factors = np.exp(logs[folds, codes] * known)
        if offsets := find(held_out.stages, SeriesEffects):
            penalty = offsets.penalty
        doubts = penalty / (penalty + record.counts)
        usual = np.average(doubts, weights=record.counts)
        doubts = np.append(np.maximum(doubts - usual, 0) / (1 - usual), 1)
        unknown, widening = _for_new(held_out, factors, record.keys.size)
        whole = np.exp(np.append(logs[-1], 0)) * widening**doubts
        kept = whole.astype(np.float32), doubts.astype(np.float32), unknown
        stage = cls(record.keys, *kept, _gain(held_out, factors, unknown))
        return held_out.after(stage, pooled.scaled(factors))

    def apply(self, recipe: Recipe, inputs: InputTable, parameters: Parameters) -> Parameters:
        codes, known = look_up(self.keys, inputs.series)
        codes = np.where(known, codes, -1)
        factors = self.factors[codes]
        scale = parameters.series_scale
        sigma = (
            factors * scale * _widened(parameters.sigma / scale, self.unknown, self.doubts[codes])
        )
        return parameters._replace(
            sigma=sigma, missing_variance=parameters.missing_variance * factors**2
        )

    def supports(self, table: InputTable) -> Array:
        return look_up(self.keys, table.series)[1]

    @classmethod
    def described(cls, recipe: Recipe, groups: list[Any]) -> dict[str, str]:
        factors = np.concatenate([own.factors[:-1] for own in groups])
        low, high = np.quantile(factors, [0.05, 0.95])
        spread = (
            f"σ times {low:.2f} to {high:.2f} for most" if high - low > 0.01 else "one σ suits all"
        )
        return {"local": f"{max(own.keys.size for own in groups):,} series; {spread}"}


def _widened(sigma: Array | float, unknown: Array, doubt: Array | float = 1.0) -> Array:
    """σ with a share of the variance that a series' own centre would have explained."""
    return np.asarray(np.sqrt(sigma**2 + doubt * (unknown[0] + unknown[1] * sigma**2)))


def _log_factors(
    recipe: Recipe, record: SeriesRows, residuals: Array, sigma: Array | float
) -> tuple[Array, float]:
    """(without each fold and last with all, series), and the penalty that shrank them."""
    codes, weights, sizes = record.codes, record.sample.weights, np.abs(residuals / sigma)
    for _ in range(2):
        sizes = np.minimum(sizes, _OUTLIER * record.means(sizes)[codes])
    usual = float(sizes @ weights) + 1e-300
    means = np.maximum(record.means(sizes) / usual, 1e-3)
    # Linearised about its series' mean size, the log of any of its rows' mean is a mean itself.
    logs = np.log(means) + _LOG_BIAS / np.maximum(record.counts, 1)
    level = float(logs[codes] @ weights)
    target = (logs - level)[codes] + sizes / (usual * means[codes]) - 1
    importance = record.totals(weights) / (record.counts + 1e-300)
    found = shrinkage.fitted(
        record, [np.ones(codes.size)], target, importance, record.neighbours(recipe)
    )
    by_fold = found.coefficients[..., 0]
    # The factors only share σ out: the mean standardised size stays as it was.
    by_fold += np.log(sizes / np.exp(by_fold[record.folds, codes]) @ weights / usual + 1e-300)
    gains = scores.crps(sizes, 1.25 * usual) - scores.crps(
        sizes, 1.25 * usual * np.exp(by_fold[record.folds, codes])
    )
    gain, error = mean_and_error(gains, record.blocks, weights)
    return by_fold * james_stein(max(gain, 0), error), found.penalty


def _gain(held_out: HeldOut, factors: Array, unknown: Array) -> float:
    known, weights = held_out.parameters, held_out.sample.weights
    residuals = held_out.latent_errors - known.centre
    pooled = (
        scores.crps(
            residuals + known.local_shift, _widened(known.sigma / known.series_scale, unknown)
        )
        @ weights
    )
    return float(1 - scores.crps(residuals, known.sigma * factors) @ weights / pooled)


def _for_new(held_out: HeldOut, factors: Array, count: int) -> tuple[Array, float]:
    """The variance that local centres take away, and a factor with which an interval then holds.

    Each training row is forecast as if its series were new.
    """
    if held_out.sample.is_on_point_mass is not None and not held_out.sample.is_on_point_mass.all():
        factors = factors[~held_out.sample.is_on_point_mass]
    held_out = held_out.without_point_masses()
    weights, known = held_out.sample.weights, held_out.parameters
    residuals, sigma = (
        held_out.latent_errors - known.centre,
        np.asarray(known.sigma / known.series_scale),
    )
    unit, unknown = float(sigma @ weights), np.zeros(2)
    if np.ndim(known.local_shift):
        roots = np.sqrt(weights) / np.maximum(sigma / unit, 1) ** 2
        design = np.column_stack([roots, roots * (sigma / unit) ** 2])
        unknown = scipy.optimize.nnls(
            design, roots * (known.local_shift / known.series_scale / unit) ** 2
        )[0]
        unknown *= [unit**2, 1]
    as_new = (residuals + known.local_shift) / _widened(sigma, unknown)
    new, old = (
        float(weighted_quantiles(np.abs(z), weights, _LEVEL))
        for z in (as_new, residuals / (known.sigma * factors))
    )
    # The series in hand are measured about their own mean, which a new one has no part in.
    unknown *= (count + 1) / max(count - 1, 1)
    return unknown, max(new / old, 1.0) if old else 1.0
