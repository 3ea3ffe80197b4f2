"""Each series' own offset and slopes.

Offsets that many series' rows leave in no doubt are taken out before the pooled centre is learned,
which then has less noise and cannot memorise places through their positions. Less sure ones are
learned from what the pooled centre leaves, where they can do no harm.
"""

from dataclasses import dataclass
from typing import Annotated, Any

import numpy as np

from xar_uq._backends.inputs.table import InputTable
from xar_uq._base.arrays import Array, looked_up
from xar_uq._base.fields import Saved
from xar_uq._maths.blocks import james_stein, mean_and_error
from xar_uq._maths.distributions.latent import Parameters
from xar_uq._maths.extremes import winsorised
from xar_uq._stages.contract.held_out import HeldOut
from xar_uq._stages.contract.kinds import Step, find, static_model
from xar_uq._stages.contract.recipe import Recipe
from xar_uq._stages.contract.sample import latent_errors
from xar_uq._stages.series_effects import shrinkage
from xar_uq._stages.series_effects.pilot import pilot, with_only
from xar_uq._stages.series_effects.record import Record, ample_sample, blocks_of, folds_in
from xar_uq._stages.series_effects.terms import Term, promising, terms_of

_OUTLIER, _WILD = 3.0, 100.0  # mean sizes about a series' level, and σ about the pooled centre
_PRIOR_ROWS = 10  # for a series' size, which only weighs its rows
_MANY_SERIES, _SURE = 8, 10.0  # the second is a series' rows over those that the prior is worth


@dataclass(frozen=True, eq=False)
class Offsets(Step):
    writes = ("centre", "local_shift")

    keys: Annotated[Array, Saved("series", "series")]  # of the series, sorted
    terms: Annotated[list[Term], Saved("terms", "term")]
    coefficients: Annotated[
        Array, Saved("coefficients", "series", "term + 1")
    ]  # (series, the offset and then each term)
    penalty: Annotated[
        float, Saved("penalty")
    ]  # the rows at which a series' own offset counts half

    @classmethod
    def is_wanted(cls, recipe: Recipe) -> bool:
        return recipe.local and recipe.bias

    @classmethod
    def _learned(
        cls, recipe: Recipe, held_out: HeldOut, record: Record, terms: list[Term], known: Parameters
    ) -> HeldOut:
        """From the residuals about a pooled forecast."""
        if (found := _fitted(recipe, record, terms, known)) is None:
            return held_out
        terms, (by_fold, penalty) = found
        stage = cls(record.keys, terms, by_fold[-1].astype(np.float32), penalty)
        folds = folds_in(held_out, blocks_of(held_out, held_out.sample))
        shift = stage._shift(held_out.sample.table, by_fold, folds)
        return held_out.after(stage, held_out.parameters.shifted(shift)._replace(local_shift=shift))

    def apply(self, recipe: Recipe, inputs: InputTable, parameters: Parameters) -> Parameters:
        shift = self._shift(inputs, self.coefficients[None], 0)
        return parameters.shifted(shift)._replace(local_shift=shift)

    @classmethod
    def described(cls, recipe: Recipe, groups: list[Any]) -> dict[str, str]:
        rows = max(round(float(np.median([own.penalty for own in groups]))), 1)
        if rows > 100_000:
            return {"local centre": "each series has its own slopes"}
        return {"local centre": f"an offset each, half trusted with {rows:,} of its own rows"}

    def _shift(self, table: InputTable, coefficients: Array, fold: Array | int) -> Array:
        codes, known = looked_up(self.keys, table.series)
        shift = coefficients[fold, codes, 0].astype(np.float64)
        for column, term in enumerate(self.terms, start=1):
            shift += coefficients[fold, codes, column] * term.of(table)
        return shift * known


class SureOffsets(Offsets):
    key = "series_effects"

    @classmethod
    def learn(cls, recipe: Recipe, held_out: HeldOut) -> HeldOut:
        record = _record(held_out)
        if record.keys.size < _MANY_SERIES:
            return held_out
        terms, fixed = terms_of(record)
        blind = with_only(record.sample, {term.place for term in terms})
        known = pilot(recipe, held_out, blind, None)
        levels = record.means(winsorised(blind.errors - known.centre, _WILD * known.sigma))
        known = known._replace(centre=known.centre + _between(record, levels, fixed)[record.codes])
        after = cls._learned(recipe, held_out, record, terms, known)
        rows, stage = np.average(record.counts, weights=record.counts), find(after.stages, cls)
        return after if stage and rows > _SURE * stage.penalty else held_out


class LeftOffsets(Offsets):
    key = "residual_series_effects"

    @classmethod
    def learn(cls, recipe: Recipe, held_out: HeldOut) -> HeldOut:
        if find(held_out.stages, SureOffsets) or (record := _record(held_out)).keys.size < 2:
            return held_out
        sample = with_only(record.sample, range(len(recipe.inputs)))
        if sample.errors.size == held_out.sample.continuous.errors.size:
            centre = held_out.sample.on_continuous(np.asarray(held_out.parameters.centre))
        else:
            centre = np.asarray(
                static_model(held_out.stages, recipe).predict(sample.table, ["centre"]).centre
            )
        known = pilot(recipe, held_out, sample, centre)
        return cls._learned(recipe, held_out, record, terms_of(record)[0], known)


def _record(held_out: HeldOut) -> Record:
    return Record.of(held_out, ample_sample(held_out).continuous)


def _fitted(
    recipe: Recipe, record: Record, terms: list[Term], known: Parameters
) -> tuple[list[Term], shrinkage.Fitted] | None:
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


def _between(record: Record, levels: Array, fixed: list[Array]) -> Array:
    """The part of the series' levels that goes with their fixed inputs, such as the height."""
    freedom = levels.size - 1 - len(fixed)
    if not fixed or freedom < 3:
        return np.zeros(levels.size)
    shares = record.counts / record.counts.sum()
    design = np.array([values - values @ shares for values in fixed]).T
    about, roots = levels - levels @ shares, np.sqrt(shares)
    line = design @ np.linalg.lstsq(design * roots[:, None], about * roots, rcond=1e-6)[0]
    by_chance = (about - line) ** 2 @ shares * len(fixed) / freedom
    return np.asarray(line * james_stein(np.sqrt(line**2 @ shares), np.sqrt(by_chance)))
