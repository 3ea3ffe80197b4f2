"""Each series' own offset and slopes.

Offsets that many series' rows leave in no doubt are taken out before the pooled centre is learned,
which then has less noise and cannot memorise places through their positions. Less sure ones are
learned from what the pooled centre leaves, where they can do no harm. A few series get both, as
two rounds of backfitting, since so few cannot tell their offsets from a slope between them at once.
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
from xar_uq._stages.contract.kinds import Step, find, static_model
from xar_uq._stages.contract.recipe import Recipe
from xar_uq._stages.contract.sample import Sample, latent_errors
from xar_uq._stages.series_effects import shrinkage
from xar_uq._stages.series_effects.climatology import ClimatologyBlend
from xar_uq._stages.series_effects.initial_estimate import initial_estimate, with_only
from xar_uq._stages.series_effects.series_rows import (
    SeriesRows,
    ample_sample,
    blocks_of,
    explained_by_fixed,
    folds_in,
)
from xar_uq._stages.series_effects.terms import REACH, Term, promising, terms_of

_OUTLIER, _WILD = 3.0, 100.0  # mean sizes about a series' level, and σ about the pooled centre
_PRIOR_ROWS = 10  # for a series' size, which only weighs its rows
_MANY_SERIES, _SURE = 8, 10.0  # the second is a series' rows over those that the prior is worth


class _Ranges(NamedTuple):
    """A slope is followed as far from a series' mean as any series went from its own."""

    means: Annotated[Array, Saved("means", "series", "term")]
    reach: Annotated[Array, Saved("reach", "term")]

    @classmethod
    def of(cls, record: SeriesRows, terms: list[Term]) -> Self:
        means, reach = np.zeros((record.keys.size, len(terms)), np.float32), np.zeros(len(terms))
        for column, term in enumerate(terms):
            centred, means[:, column] = record.centred(term.of(record.sample.table))
            reach[column] = REACH * np.abs(centred).max()
        return cls(means, reach)

    def held(self, values: Array, codes: Array, column: int) -> Array:
        means = self.means[codes, column]
        return np.asarray(values.clip(means - self.reach[column], means + self.reach[column]))


@dataclass(frozen=True, eq=False)
class SeriesEffects(Step):
    """For each series, the ``coefficients`` are an offset and then a slope on each term.

    ``penalty`` is the number of rows at which a series' own offset counts half.
    """

    writes = ("centre", "local_shift")

    keys: Annotated[Array, Saved("series", "series")]  # of the series, sorted
    terms: Annotated[list[Term], Saved("terms", "term")]
    coefficients: Annotated[Array, Saved("coefficients", "series", "term + 1")]
    penalty: Annotated[float, Saved("penalty")]
    ranges: Annotated[_Ranges | None, Saved("ranges")]

    @classmethod
    def is_wanted(cls, recipe: Recipe) -> bool:
        return recipe.local and recipe.bias

    @classmethod
    def _learned(
        cls,
        recipe: Recipe,
        held_out: HeldOut,
        record: SeriesRows,
        terms: list[Term],
        known: Parameters,
    ) -> HeldOut:
        """From the residuals about a pooled forecast."""
        if (found := _fitted(recipe, record, terms, known)) is None:
            return held_out
        terms, (by_fold, penalty) = found
        stage = cls(
            record.keys, terms, by_fold[-1].astype(np.float32), penalty, _Ranges.of(record, terms)
        )
        folds = folds_in(held_out, blocks_of(held_out, held_out.sample))
        shift = stage._shift(held_out.sample.table, by_fold, folds)
        return held_out.after(stage, _shifted(held_out.parameters, shift))

    def apply(self, recipe: Recipe, inputs: InputTable, parameters: Parameters) -> Parameters:
        return _shifted(parameters, self._shift(inputs, self.coefficients[None], 0))

    @classmethod
    def described(cls, recipe: Recipe, groups: list[Any]) -> dict[str, str]:
        rows = max(round(float(np.median([own.penalty for own in groups]))), 1)
        if rows > 100_000:
            return {"local centre": "each series has its own slopes"}
        return {"local centre": f"an offset each, half trusted with {rows:,} of its own rows"}

    def _shift(self, table: InputTable, coefficients: Array, fold: Array | int) -> Array:
        codes, known = look_up(self.keys, table.series)
        shift = coefficients[fold, codes, 0].astype(np.float64)
        for column, term in enumerate(self.terms):
            values = term.of(table)
            if self.ranges:
                values = self.ranges.held(values, codes, column)
            shift += coefficients[fold, codes, 1 + column] * values
        return shift * known


class PrimarySeriesEffects(SeriesEffects):
    key = "series_effects"

    @classmethod
    def learn(cls, recipe: Recipe, held_out: HeldOut) -> HeldOut:
        record = _record(held_out)
        if record.keys.size < 2:
            return held_out
        terms, fixed = terms_of(record)
        sample = with_only(record.sample, range(len(recipe.inputs)))
        centre = _centre_so_far(recipe, held_out, sample)
        if find(held_out.stages, ClimatologyBlend):
            anomalies, _ = record.robust_anomalies(sample.errors - centre)
            sigma = initial_estimate(recipe, held_out, sample, sample.errors - anomalies).sigma
            centre = centre + np.median(sample.errors - centre)
        else:
            blind = with_only(record.sample, {term.place for term in terms}).about(centre)
            pooled = initial_estimate(recipe, held_out, blind, None)
            centre, sigma = centre + pooled.centre, pooled.sigma
        levels = record.means(winsorised(sample.errors - centre, _WILD * sigma))
        centre = centre + explained_by_fixed(record, levels, fixed)[record.codes]
        after = cls._learned(recipe, held_out, record, terms, Parameters(centre, sigma))
        rows, stage = np.average(record.counts, weights=record.counts), find(after.stages, cls)
        return after if stage and rows > _SURE * stage.penalty else held_out


class ResidualSeriesEffects(SeriesEffects):
    key = "residual_series_effects"

    @classmethod
    def learn(cls, recipe: Recipe, held_out: HeldOut) -> HeldOut:
        earlier = find(held_out.stages, PrimarySeriesEffects)
        if earlier and earlier.keys.size >= _MANY_SERIES:
            return held_out
        if (record := _record(held_out)).keys.size < 2:
            return held_out
        sample = with_only(record.sample, range(len(recipe.inputs)))
        known = initial_estimate(recipe, held_out, sample, _centre_so_far(recipe, held_out, sample))
        return cls._learned(recipe, held_out, record, terms_of(record)[0], known)


def _shifted(parameters: Parameters, shift: Array) -> Parameters:
    return parameters.shifted(shift)._replace(local_shift=parameters.local_shift + shift)


def _centre_so_far(recipe: Recipe, held_out: HeldOut, sample: Sample) -> Array:
    """At the rows of the held-out sample, or of a larger one."""
    if sample.errors.size == held_out.sample.continuous.errors.size:
        return held_out.sample.on_continuous(held_out.centres)
    centre = static_model(held_out.stages, recipe).predict(sample.table, ["centre"]).centre
    return np.broadcast_to(centre, sample.errors.shape)


def _record(held_out: HeldOut) -> SeriesRows:
    return SeriesRows.of(held_out, ample_sample(held_out).continuous)


def _fitted(
    recipe: Recipe, record: SeriesRows, terms: list[Term], known: Parameters
) -> tuple[list[Term], shrinkage.RidgeFit] | None:
    """The terms and their coefficients, unless held-out rows show no gain."""
    sample, codes, counts = record.sample, record.codes, record.counts
    errors = latent_errors(sample.errors, sample.sides, sample.context, known.centre, known.sigma)
    residuals = winsorised(errors - known.centre, _WILD * known.sigma)
    for _ in range(2):
        level = record.means(residuals)[codes]
        sizes = record.means(np.abs(residuals - level) / known.sigma)
        sizes = (counts * sizes + _PRIOR_ROWS * np.median(sizes)) / (counts + _PRIOR_ROWS)
        sigma = known.sigma * np.maximum(sizes, 1e-6)[codes]
        residuals = level + winsorised(residuals - level, _OUTLIER * sigma)
    sigma /= (unit := float(sigma @ sample.weights))
    residuals /= unit
    usual = (record.means(sigma**-2) + 1e-300) ** -0.5
    roots = (usual[codes] / sigma).astype(np.float32)
    # CRPS grows with a series' spread, and a squared error with its square.
    importance = record.totals(sample.weights) / (counts * usual + 1e-300)

    terms = promising(record, terms, (residuals - level / unit) * roots**2, importance)
    columns, means, spreads = [roots], [], []
    for term in terms:
        centred, mean = record.centred(term.of(sample.table))
        means.append(mean)
        spreads.append(float(np.sqrt(centred**2 @ sample.weights)) + 1e-9)
        columns.append(centred * roots / spreads[-1])
    neighbours = record.neighbours(recipe)
    found = shrinkage.fitted(record, columns, residuals * roots, importance, neighbours)

    by_fold = found.coefficients
    shift = sum(by_fold[record.folds, codes, i] * column for i, column in enumerate(columns))
    gain, error = mean_and_error(shift / roots * residuals / sigma, record.blocks, sample.weights)
    if not (trust := james_stein(max(gain, 0), 2 * error)):
        return None
    for column, (mean, spread) in enumerate(zip(means, spreads, strict=True), start=1):
        by_fold[..., column] /= spread
        by_fold[..., 0] -= by_fold[..., column] * mean
    return terms, found._replace(coefficients=unit * trust * by_fold)
