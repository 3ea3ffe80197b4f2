"""A scale for each series, where their errors are of unlike size, as a brook's and a river's are.

A pooled σ would take any input that tells the series apart for the cause of their sizes. So log
|residual| is first regressed on the inputs within each series, and what that leaves of a series'
mean is its scale. `Sigma` then learns from residuals in units of that scale.
"""

from dataclasses import dataclass
from typing import Annotated, Any

import numpy as np

from xar_uq._backends.inputs.table import InputTable
from xar_uq._base.arrays import Array, look_up
from xar_uq._base.fields import Saved
from xar_uq._maths.distributions.latent import Parameters
from xar_uq._stages.contract.held_out import HeldOut
from xar_uq._stages.contract.kinds import Step
from xar_uq._stages.contract.recipe import Recipe
from xar_uq._stages.series_effects.series_rows import SeriesRows, explained_by_fixed
from xar_uq._stages.series_effects.terms import terms_of

_UNLIKE = 0.4  # the standard deviation of log scales; `LocalSpread` alone serves for less
_FLOOR = 0.2  # of a series' mean size is added to each size, so that none has a huge logarithm
_MOST_TERMS = 24
# In a term's whole variance, so that one which hardly varies within a series gets no slope.
_RIDGE = 0.05


@dataclass(frozen=True, eq=False)
class SeriesScale(Step):
    """A new series has the scale 1."""

    key = "series_scale"
    writes = ("series_scale",)

    keys: Annotated[Array, Saved("series", "series")]  # sorted
    scales: Annotated[Array, Saved("scales", "series")]

    @classmethod
    def is_wanted(cls, recipe: Recipe) -> bool:
        return recipe.local and not recipe.backend.is_formula

    @classmethod
    def learn(cls, recipe: Recipe, held_out: HeldOut) -> HeldOut:
        some = held_out.without_point_masses()
        record, sizes = SeriesRows.of(held_out, some.sample), np.abs(some.residuals)
        sizes = np.where(some.sample.sides, np.nan, sizes)  # a censored error says too little
        logs = np.log(sizes + _FLOOR * record.means(sizes)[record.codes] + 1e-300)
        is_known = record.means(sizes) > 0
        if is_known.sum() < 2 or np.std(record.means(logs)[is_known]) < _UNLIKE:
            return held_out

        terms, fixed = terms_of(record)
        values = [term.of(record.sample.table) for term in terms[:_MOST_TERMS]]
        design = np.array([*values, *np.abs(values), np.ones(logs.size)]).astype(float)
        anomalies, target = (
            np.array([record.centred(row)[0] for row in design]),
            record.centred(logs)[0],
        )
        weighted = anomalies * record.sample.weights
        penalty = np.diag(_RIDGE * design.var(axis=1) + 1e-12)
        slopes = np.linalg.solve(weighted @ anomalies.T + penalty, weighted @ target)
        levels = record.means(logs - slopes @ design)
        levels = np.where(is_known, levels, levels[is_known].mean())
        levels -= explained_by_fixed(record, levels, fixed)
        levels -= np.average(levels, weights=record.counts)

        # Each level is shrunk by how far its own folds disagree (empirical Bayes).
        noise = _noise(record, target - slopes @ anomalies)
        variance = max(float(np.mean(levels**2 - noise)), 0.0)
        if variance < _UNLIKE**2:
            return held_out
        stage = cls(record.keys, np.exp(levels * variance / (variance + noise)).astype(np.float32))
        return held_out.after(
            stage, stage.apply(recipe, held_out.sample.table, held_out.parameters)
        )

    def apply(self, recipe: Recipe, inputs: InputTable, parameters: Parameters) -> Parameters:
        codes, is_known = look_up(self.keys, inputs.series)
        return parameters._replace(
            series_scale=np.where(is_known, self.scales[codes].astype(float), 1.0)
        )

    @classmethod
    def described(cls, recipe: Recipe, groups: list[Any]) -> dict[str, str]:
        ratio = max(float(stage.scales.max() / stage.scales.min()) for stage in groups)
        return {
            "local scale": f"one for each series, as their errors differ up to {ratio:.0f}-fold"
        }


def _noise(record: SeriesRows, residuals: Array) -> Array:
    """The variance of each series' mean residual, taking only folds as independent."""
    between_folds = (record.by_fold(residuals) ** 2).sum(axis=0) @ (1 / (record.counts + 1e-9))
    per_row = max(between_folds / record.keys.size, float(np.mean(residuals**2)))
    return np.asarray(per_row / np.maximum(record.counts, 1))
