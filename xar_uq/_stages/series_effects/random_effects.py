"""Give each series a random intercept and random slopes, as in a linear mixed model.

A series is a station, at one lead if there are several. With m(x) the *pooled* centre of the
errors, which all series share, the series s gets::

    m(x, s) = m(x) + aₛ + bₛ·x

The model is that of Laird and Ware (1982). Here aₛ and bₛ are ridge regressions on each series'
rows, whose penalties are cross-validated on stretches of time.

There are two stages, one on either side of the pooled centre. Effects that rest on many rows are
taken out before that is learned. It then has less noise, and cannot memorise stations through their
positions. Less certain effects are learned from what the pooled centre leaves, where they can do no
harm. A network of few series gets both, as two rounds of backfitting, since so few cannot tell
their intercepts from a slope between the series in one round.

Errors (observed − forecast), their *centre* (the conditional bias) and σ are on the model's scale,
that is, after any transform.
"""

from dataclasses import dataclass
from typing import Annotated, Any, NamedTuple, Self

import numpy as np

from xar_uq._backends.inputs.table import InputTable
from xar_uq._base.arrays import Array, look_up
from xar_uq._base.fields import Saved
from xar_uq._maths.blocks import james_stein, mean_and_error
from xar_uq._maths.distributions.latent import Parameters
from xar_uq._maths.extremes import winsorised
from xar_uq._stages.contract.held_out import HeldOut
from xar_uq._stages.contract.kinds import Step, find_stage, static_model
from xar_uq._stages.contract.recipe import Recipe
from xar_uq._stages.contract.sample import Sample, latent_errors
from xar_uq._stages.series_effects import shrinkage
from xar_uq._stages.series_effects.climatology import ClimatologyBlend
from xar_uq._stages.series_effects.initial_estimate import initial_estimate, with_only_inputs
from xar_uq._stages.series_effects.series_rows import (
    SeriesRows,
    blocks_of,
    contiguous_folds,
    explained_by_fixed_inputs,
    largest_sample,
)
from xar_uq._stages.series_effects.terms import REACH, Term, most_promising, split_terms

# Residuals are winsorised twice: loosely about the pooled centre, then about their series' mean.
_POOLED_LIMIT = 100.0  # in σ
_SERIES_LIMIT = 3.0  # in the series' mean sizes

_MANY_SERIES = 8  # from which one round of fitting is enough
_LEAST_ROWS_PER_PENALTY = 10.0  # of a series, if its effects are to precede the pooled centre
_NO_INTERCEPT_PENALTY = 100_000  # rows; with a greater penalty the intercepts are all but zero


class _TermRanges(NamedTuple):
    """How far a series' slopes are followed: somewhat further than any went from its mean."""

    means: Annotated[Array, Saved("means", "series", "term")]
    reach: Annotated[Array, Saved("reach", "term")]  # to either side of a series' mean

    @classmethod
    def of(cls, rows: SeriesRows, terms: list[Term]) -> Self:
        """Measure the ranges of some terms in the training rows."""
        means = np.zeros((rows.keys.size, len(terms)), np.float32)
        reach = np.zeros(len(terms))
        for index, term in enumerate(terms):
            anomalies, means[:, index] = rows.anomalies_and_means(term.values(rows.sample.table))
            reach[index] = REACH * np.abs(anomalies).max()
        return cls(means, reach)

    def clipped(self, values: Array, series: Array, term_index: int) -> Array:
        """Hold one term's (row,) values within range, given the (row,) indices of their series."""
        means = self.means[series, term_index]
        reach = self.reach[term_index]
        return np.asarray(values.clip(means - reach, means + reach))


@dataclass(frozen=True, eq=False)
class SeriesEffects(Step):
    """Shifts the centre by each series' intercept and slopes. A new series gets no shift.

    Attributes
    ----------
    series_keys : (series,)
        The sorted hashes of the training series.
    terms
        The features of the inputs on which the series have slopes.
    coefficients : (series, term + 1)
        The intercept and then the slope on each term, in the errors' units.
    penalty
        The number of rows at which a series' intercept is shrunk by half.
    ranges
        Within which the terms are held. A model from an older file may have none.
    """

    writes = ("centre", "local_shift")

    series_keys: Annotated[Array, Saved("series", "series")]
    terms: Annotated[list[Term], Saved("terms", "term")]
    coefficients: Annotated[Array, Saved("coefficients", "series", "term + 1")]
    penalty: Annotated[float, Saved("penalty")]
    ranges: Annotated[_TermRanges | None, Saved("ranges")]

    @classmethod
    def is_wanted(cls, recipe: Recipe) -> bool:
        return recipe.local and recipe.bias

    @classmethod
    def _learn_about(
        cls,
        recipe: Recipe,
        held_out: HeldOut,
        rows: SeriesRows,
        terms: list[Term],
        pooled: Parameters,
    ) -> HeldOut:
        """Add the stage, fitted to the residuals about a ``pooled`` centre and σ, if it gains."""
        terms_and_fit = _fit_effects(recipe, rows, terms, pooled)
        if terms_and_fit is None:
            return held_out
        terms, fit = terms_and_fit
        coefficients = fit.coefficients[-1].astype(np.float32)
        stage = cls(rows.keys, terms, coefficients, fit.penalty, _TermRanges.of(rows, terms))
        folds = contiguous_folds(held_out, blocks_of(held_out, held_out.sample))
        shift = stage._shift(held_out.sample.table, fit.coefficients, folds)
        return held_out.after(stage, _with_local_shift(held_out.parameters, shift))

    def apply(self, recipe: Recipe, inputs: InputTable, parameters: Parameters) -> Parameters:
        return _with_local_shift(parameters, self._shift(inputs, self.coefficients[None], 0))

    @classmethod
    def described(cls, recipe: Recipe, groups: list[Any]) -> dict[str, str]:
        """Say how many rows a series needs, in the median group, to keep half of its intercept."""
        rows = max(round(float(np.median([stage.penalty for stage in groups]))), 1)
        if rows > _NO_INTERCEPT_PENALTY:
            return {"local centre": "each series has its own slopes"}
        prior = "one row" if rows == 1 else f"{rows:,} rows"
        return {"local centre": f"an offset each, shrunk toward zero by a prior worth {prior}"}

    def _shift(self, table: InputTable, coefficients: Array, folds: Array | int) -> Array:
        """Return the (row,) shifts of the centre.

        Parameters
        ----------
        table
            The rows' inputs and series.
        coefficients : (fold, series, term + 1)
            Sets of intercepts and slopes.
        folds : (row,) or int
            Which set of coefficients each row gets.
        """
        series, is_known = look_up(self.series_keys, table.series)
        shift = coefficients[folds, series, 0].astype(np.float64)
        for index, term in enumerate(self.terms):
            values = term.values(table)
            if self.ranges:
                values = self.ranges.clipped(values, series, index)
            shift += coefficients[folds, series, 1 + index] * values
        return shift * is_known


class PrimarySeriesEffects(SeriesEffects):
    """The effects that are taken out before the pooled centre is learned."""

    key = "series_effects"

    @classmethod
    def learn(cls, recipe: Recipe, held_out: HeldOut) -> HeldOut:
        """Add the stage if the series have far more rows than the ridge penalty counts for."""
        rows = _series_rows(held_out)
        if rows.keys.size < 2:
            return held_out
        terms, fixed_inputs = split_terms(rows)
        sample = with_only_inputs(rows.sample, range(len(recipe.inputs)))
        centre = _centre_so_far(recipe, held_out, sample)
        if find_stage(held_out.stages, ClimatologyBlend):
            # The centre is to start from each series' mean, so σ is estimated about that.
            anomalies, _ = rows.robust_anomalies(sample.errors - centre)
            sigma = initial_estimate(recipe, held_out, sample, sample.errors - anomalies).sigma
            centre = centre + np.median(sample.errors - centre)
        else:
            # Inputs that are fixed for a series are hidden, or they would take up its intercept.
            varying_only = with_only_inputs(rows.sample, {term.column for term in terms})
            pooled = initial_estimate(
                recipe, held_out, varying_only.with_forecast_shifted(centre), None
            )
            centre = centre + pooled.centre
            sigma = pooled.sigma

        # What the fixed inputs explain is left to the pooled centre, which serves new series too.
        levels = rows.means(winsorised(sample.errors - centre, _POOLED_LIMIT * sigma))
        centre = centre + explained_by_fixed_inputs(rows, levels, fixed_inputs)[rows.series]
        with_effects = cls._learn_about(recipe, held_out, rows, terms, Parameters(centre, sigma))

        stage = find_stage(with_effects.stages, cls)
        usual_count = np.average(rows.counts, weights=rows.counts)
        if stage and usual_count > _LEAST_ROWS_PER_PENALTY * stage.penalty:
            return with_effects
        return held_out


class ResidualSeriesEffects(SeriesEffects):
    """The effects that are learned from what the pooled centre leaves."""

    key = "residual_series_effects"

    @classmethod
    def learn(cls, recipe: Recipe, held_out: HeldOut) -> HeldOut:
        """Add the stage if it gains, unless many series have had their effects taken out before."""
        primary = find_stage(held_out.stages, PrimarySeriesEffects)
        if primary and primary.series_keys.size >= _MANY_SERIES:
            return held_out
        rows = _series_rows(held_out)
        if rows.keys.size < 2:
            return held_out
        sample = with_only_inputs(rows.sample, range(len(recipe.inputs)))
        centre = _centre_so_far(recipe, held_out, sample)
        pooled = initial_estimate(recipe, held_out, sample, centre)
        terms, _ = split_terms(rows)
        return cls._learn_about(recipe, held_out, rows, terms, pooled)


def _with_local_shift(parameters: Parameters, shift: Array) -> Parameters:
    """Add a (row,) shift to the centre, and to the record of how much of it is the series' own."""
    return parameters.shifted(shift)._replace(local_shift=parameters.local_shift + shift)


def _centre_so_far(recipe: Recipe, held_out: HeldOut, sample: Sample) -> Array:
    """Return the earlier stages' (row,) centre for the held-out sample, or for a larger one."""
    if sample.errors.size == held_out.sample.continuous.errors.size:
        return held_out.sample.select_continuous(held_out.centres)
    centre = static_model(held_out.stages, recipe).predict(sample.table, ["centre"]).centre
    return np.broadcast_to(centre, sample.errors.shape)


def _series_rows(held_out: HeldOut) -> SeriesRows:
    return SeriesRows.of(held_out, largest_sample(held_out).continuous)


class _RobustResiduals(NamedTuple):
    """Residuals about a pooled centre, winsorised within each series. Each array is (row,)."""

    values: Array  # as multiples of the unit
    series_means: Array  # of the row's series, as multiples of the unit
    sigma: Array  # the pooled σ, scaled to the series' size, as multiples of the unit
    unit: float  # the mean of that σ, in the errors' units


def _robust_residuals(rows: SeriesRows, pooled: Parameters) -> _RobustResiduals:
    """Winsorise the residuals about their series' mean, in two rounds, and scale them."""
    sample = rows.sample
    errors = latent_errors(sample.errors, sample.sides, sample.context, pooled.centre, pooled.sigma)
    residuals = winsorised(errors - pooled.centre, _POOLED_LIMIT * pooled.sigma)
    for _ in range(2):
        means = rows.means(residuals)[rows.series]
        sizes = rows.shrunk_sizes(np.abs(residuals - means) / pooled.sigma)
        sigma = pooled.sigma * np.maximum(sizes, 1e-6)[rows.series]
        residuals = means + winsorised(residuals - means, _SERIES_LIMIT * sigma)
    unit = float(sigma @ sample.weights)
    return _RobustResiduals(residuals / unit, means / unit, sigma / unit, unit)


def _fit_effects(
    recipe: Recipe, rows: SeriesRows, terms: list[Term], pooled: Parameters
) -> tuple[list[Term], shrinkage.RidgeFit] | None:
    """Regress each series' residuals about the ``pooled`` centre on the most promising ``terms``.

    Return those terms and the fit, whose coefficients are in the errors' units. Return None if
    held-out rows show no gain.
    """
    sample = rows.sample
    residuals, series_means, sigma, unit = _robust_residuals(rows, pooled)
    # Within a series, rows are weighted by 1/σ², with a mean weight of one.
    series_sigma = (rows.means(sigma**-2) + 1e-300) ** -0.5
    root_weights = (series_sigma[rows.series] / sigma).astype(np.float32)
    # Between series, squared errors are weighted by 1/σ, since CRPS grows with σ and not with σ².
    importance = rows.totals(sample.weights) / (rows.counts * series_sigma + 1e-300)

    terms = most_promising(rows, terms, (residuals - series_means) * root_weights**2, importance)
    design = [root_weights]  # the intercept's column, and then each standardised term's
    term_means = []
    term_spreads = []
    for term in terms:
        anomalies, means = rows.anomalies_and_means(term.values(sample.table))
        spread = float(np.sqrt(anomalies**2 @ sample.weights)) + 1e-9
        design.append(anomalies * root_weights / spread)
        term_means.append(means)
        term_spreads.append(spread)
    neighbours = rows.neighbours(recipe)
    fit = shrinkage.fit(rows, design, residuals * root_weights, importance, neighbours)

    coefficients = fit.coefficients
    weighted_shift = sum(
        coefficients[rows.folds, rows.series, index] * column for index, column in enumerate(design)
    )
    # To first order, a held-out shift gains as far as it goes with the standardised residual.
    gains = weighted_shift / root_weights * residuals / sigma
    gain, standard_error = mean_and_error(gains, rows.blocks, sample.weights)
    kept_share = james_stein(max(gain, 0), 2 * standard_error)
    if not kept_share:
        return None

    # Go back from the standardised anomalies to the terms themselves.
    for index, (means, spread) in enumerate(zip(term_means, term_spreads, strict=True), start=1):
        coefficients[..., index] /= spread
        coefficients[..., 0] -= coefficients[..., index] * means
    return terms, fit._replace(coefficients=unit * kept_share * coefficients)
