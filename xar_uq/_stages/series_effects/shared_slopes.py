"""Fit the slopes that all series share: the fixed effects of a linear mixed model.

A series is a station, at one lead if there are several. This stage comes after each series' random
intercept and slopes have been taken out of the errors, and before the backend learns the centre. It
fits a straight line in the inputs, by least squares on winsorised errors.

The line is kept only if it gains nearly as much on held-out rows as a spline does. The backend then
has just the curvature left to find, and its shrinkage of that no longer shrinks the line.

Errors (observed − forecast), their *centre* (the conditional bias) and σ are on the model's scale,
that is, after any transform.
"""

from dataclasses import dataclass
from typing import Annotated

import numpy as np

from xar_uq._backends.inputs.table import InputTable
from xar_uq._base.arrays import Array
from xar_uq._base.fields import Saved
from xar_uq._maths.blocks import folds_of
from xar_uq._maths.distributions.latent import Parameters
from xar_uq._maths.extremes import winsorised
from xar_uq._maths.ridge import NormalEquations
from xar_uq._stages.contract.held_out import HeldOut
from xar_uq._stages.contract.kinds import Step, find_stage
from xar_uq._stages.contract.recipe import Recipe
from xar_uq._stages.contract.sample import Sample
from xar_uq._stages.series_effects.initial_estimate import initial_estimate
from xar_uq._stages.series_effects.random_effects import PrimarySeriesEffects
from xar_uq._stages.series_effects.terms import Term, all_terms

_MOST_TERMS = 24
_OUTLIER_LIMIT = 5.0  # in σ about the spline, at which errors are winsorised
_LEAST_SHARE_OF_GAIN = 0.8  # of the spline's gain over a constant, which the line must exceed


@dataclass(frozen=True, eq=False)
class SharedSlopes(Step):
    """Adds a linear function of the inputs to the centre.

    Attributes
    ----------
    terms
        The features of the inputs on which there are slopes.
    coefficients : (term + 1,)
        The slope on each term and then the intercept, in the errors' units.
    """

    key = "shared_line"
    writes = ("centre",)

    terms: Annotated[list[Term], Saved("terms", "term")]
    coefficients: Annotated[Array, Saved("coefficients", "term + 1")]

    @classmethod
    def is_wanted(cls, recipe: Recipe) -> bool:
        # The stage that continues trends is needed, since it holds the line's inputs in range.
        return recipe.local and recipe.bias and recipe.continues_trends

    @classmethod
    def learn(cls, recipe: Recipe, held_out: HeldOut) -> HeldOut:
        """Add the stage if the errors are nearly linear in the inputs."""
        sample = held_out.sample
        terms = all_terms(sample.table)
        if (
            not find_stage(held_out.stages, PrimarySeriesEffects)
            or not 0 < len(terms) <= _MOST_TERMS
        ):
            return held_out
        has_point_masses = sample.continuous is not sample
        if has_point_masses or sample.sides.any():  # least squares suits neither them nor censoring
            return held_out

        sample = sample.with_forecast_shifted(np.asarray(held_out.parameters.centre))
        spline = initial_estimate(recipe, held_out, sample, None)
        residuals = winsorised(sample.errors - spline.centre, _OUTLIER_LIMIT * spline.sigma)
        errors = spline.centre + residuals
        coefficients, held_out_line = _fit_line(sample, terms, errors)

        def mean_absolute_error(centre: Array | float) -> float:
            return float(np.abs(errors - centre) @ sample.weights)

        constant_cost = mean_absolute_error(errors @ sample.weights)
        line_gain = constant_cost - mean_absolute_error(held_out_line)
        spline_gain = constant_cost - mean_absolute_error(spline.centre)
        if line_gain <= _LEAST_SHARE_OF_GAIN * max(spline_gain, 0):
            return held_out
        return held_out.after(cls(terms, coefficients), held_out.parameters.shifted(held_out_line))

    def apply(self, recipe: Recipe, inputs: InputTable, parameters: Parameters) -> Parameters:
        slopes, intercept = self.coefficients[:-1], self.coefficients[-1]
        line = (slopes[:, None] * _design(self.terms, inputs)).sum(axis=0)
        return parameters.shifted(line + intercept)


def _fit_line(sample: Sample, terms: list[Term], errors: Array) -> tuple[Array, Array]:
    """Regress (row,) errors on some terms of a sample's inputs, with a ridge penalty of one row.

    Return the (term + 1,) slopes and intercept, and the (row,) values of the fits that left out
    each row's fold.
    """
    design = _design(terms, sample.table)
    means = design.mean(axis=1)
    spreads = design.std(axis=1) + 1e-300
    design = np.vstack([(design - means[:, None]) / spreads[:, None], np.ones(errors.size)])
    folds = folds_of(sample.blocks)
    equations = NormalEquations.by_fold(design, errors[None], sample.weights, folds)
    penalties = np.full(len(design), 1 / errors.size)
    fits = equations.leave_each_fold_out().solved(penalties)[:, 0]  # (fold + 1, term + 1)
    held_out_line = np.einsum("rt,tr->r", fits[folds], design)

    from_all_rows = fits[-1]
    slopes = from_all_rows[:-1] / spreads
    intercept = from_all_rows[-1] - slopes @ means
    return np.append(slopes, intercept), held_out_line


def _design(terms: list[Term], table: InputTable) -> Array:
    """Return (term, row) values. Numbers are in their own units, since a warp would bend a line."""
    columns = []
    for term in terms:
        is_number = table.inputs[term.column].kind == "number"
        columns.append(table.raw(term.column) if is_number else term.values(table))
    return np.array(columns, float)
