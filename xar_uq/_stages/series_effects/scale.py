"""Give each series a scale, where their errors are of unlike size, as a brook's and a river's are.

A series is a station, at one lead if there are several. A σ that is learned from all series
together would mistake any input that tells them apart for the cause of their sizes. So before σ
is learned, log |residual| is regressed on the inputs within each series (the fixed-effects model)::

    log |residual| = b·x + levelₛ + noise

A small floor is added to each |residual|. What static inputs such as altitude explain is taken out
of the levels, which are then centred and shrunk by empirical Bayes (Efron and Morris, 1973). The
scale of the series s is exp(levelₛ), and the stage for σ learns from residuals in units of it.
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
from xar_uq._stages.series_effects.series_rows import SeriesRows, explained_by_fixed_inputs
from xar_uq._stages.series_effects.terms import Term, split_terms

# The standard deviation of the log scales from which series are of unlike size. For less, the
# factors that `LocalSpread` puts on σ afterwards are enough.
_LEAST_SPREAD = 0.4
# This share of a series' mean size is added to each size, to keep its logarithm in range.
_FLOOR = 0.2
_MOST_TERMS = 24
# The ridge penalty, as a share of a term's total variance. A term that hardly varies within a
# series then gets no slope.
_RIDGE = 0.05


@dataclass(frozen=True, eq=False)
class SeriesScale(Step):
    """Sets the factor by which each series' σ differs from the pooled σ. A new series has 1.

    Attributes
    ----------
    series_keys : (series,)
        The sorted hashes of the training series.
    scales : (series,)
    """

    key = "series_scale"
    writes = ("series_scale",)

    series_keys: Annotated[Array, Saved("series", "series")]
    scales: Annotated[Array, Saved("scales", "series")]

    @classmethod
    def is_wanted(cls, recipe: Recipe) -> bool:
        return recipe.local and not recipe.backend.is_formula

    @classmethod
    def learn(cls, recipe: Recipe, held_out: HeldOut) -> HeldOut:
        """Add the stage if the series' sizes differ by more than inputs and chance explain."""
        continuous = held_out.without_point_masses()
        rows = SeriesRows.of(held_out, continuous.sample)
        # A censored error says too little of its size.
        sizes = np.where(continuous.sample.sides, np.nan, np.abs(continuous.residuals))
        mean_sizes = rows.means(sizes)
        log_sizes = np.log(sizes + _FLOOR * mean_sizes[rows.series] + 1e-300)
        has_size = mean_sizes > 0
        if has_size.sum() < 2 or np.std(rows.means(log_sizes)[has_size]) < _LEAST_SPREAD:
            return held_out

        terms, fixed_inputs = split_terms(rows)
        levels, residuals = _regress_within_series(rows, terms[:_MOST_TERMS], log_sizes)
        levels = np.where(has_size, levels, levels[has_size].mean())
        levels -= explained_by_fixed_inputs(rows, levels, fixed_inputs)
        levels -= np.average(levels, weights=rows.counts)

        noise = _variance_of_means(rows, residuals)
        signal = max(float(np.mean(levels**2 - noise)), 0.0)  # the variance of the true levels
        if signal < _LEAST_SPREAD**2:
            return held_out
        shrunk_levels = levels * signal / (signal + noise)
        stage = cls(rows.keys, np.exp(shrunk_levels).astype(np.float32))
        parameters = stage.apply(recipe, held_out.sample.table, held_out.parameters)
        return held_out.after(stage, parameters)

    def apply(self, recipe: Recipe, inputs: InputTable, parameters: Parameters) -> Parameters:
        series, is_known = look_up(self.series_keys, inputs.series)
        scales = np.where(is_known, self.scales[series].astype(float), 1.0)
        return parameters._replace(series_scale=scales)

    @classmethod
    def described(cls, recipe: Recipe, groups: list[Any]) -> dict[str, str]:
        """Give the greatest ratio between two series' scales in any group."""
        ratio = max(float(stage.scales.max() / stage.scales.min()) for stage in groups)
        return {
            "local scale": f"one for each series, as their errors differ up to {ratio:.0f}-fold"
        }


def _regress_within_series(
    rows: SeriesRows, terms: list[Term], log_sizes: Array
) -> tuple[Array, Array]:
    """Regress (row,) log sizes on some terms and their absolute values, with a level per series.

    Return the (series,) levels and the (row,) residuals. A log size that is NaN counts as its
    series' mean.
    """
    values = [term.values(rows.sample.table) for term in terms]
    design = np.array([*values, *np.abs(values), np.ones(log_sizes.size)]).astype(float)
    anomalies = np.array([rows.anomalies(column) for column in design])
    target = rows.anomalies(log_sizes)
    weighted = anomalies * rows.sample.weights
    penalty = np.diag(_RIDGE * design.var(axis=1) + 1e-12)
    slopes = np.linalg.solve(weighted @ anomalies.T + penalty, weighted @ target)
    levels = rows.means(log_sizes - slopes @ design)
    return levels, target - slopes @ anomalies


def _variance_of_means(rows: SeriesRows, residuals: Array) -> Array:
    """Return the (series,) variance of the mean of (row,) residuals.

    The variance for one row is pooled over the series. It comes from how far their folds disagree,
    and is at least that of independent rows.
    """
    squared_fold_sums = (rows.sums_by_fold(residuals) ** 2).sum(axis=0)
    between_folds = squared_fold_sums @ (1 / (rows.counts + 1e-9))
    per_row = max(between_folds / rows.keys.size, float(np.mean(residuals**2)))
    return np.asarray(per_row / np.maximum(rows.counts, 1))
