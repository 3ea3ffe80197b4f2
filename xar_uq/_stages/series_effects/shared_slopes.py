"""The slopes that all series share, which complete the linear model of `PrimarySeriesEffects`.

They are kept only if they gain nearly as much on held-out rows as curves do. The pooled learner
then has just the bends left to find, and its doubts of those no longer shrink the line.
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
from xar_uq._stages.contract.kinds import Step, find
from xar_uq._stages.contract.recipe import Recipe
from xar_uq._stages.series_effects.initial_estimate import initial_estimate
from xar_uq._stages.series_effects.random_effects import PrimarySeriesEffects
from xar_uq._stages.series_effects.terms import Term, all_terms

_MOST_TERMS, _OUTLIER = 24, 5.0  # the second in σ
_ENOUGH = 0.8  # of the curves' gain


@dataclass(frozen=True, eq=False)
class SharedSlopes(Step):
    key = "shared_line"
    writes = ("centre",)

    terms: Annotated[list[Term], Saved("terms", "term")]
    # Of each, and last a constant:
    coefficients: Annotated[Array, Saved("coefficients", "term + 1")]

    @classmethod
    def is_wanted(cls, recipe: Recipe) -> bool:
        return recipe.local and recipe.bias and recipe.continues_trends  # which bounds its inputs

    @classmethod
    def learn(cls, recipe: Recipe, held_out: HeldOut) -> HeldOut:
        sample, shift = held_out.sample, np.asarray(held_out.parameters.centre)
        terms, plain = (
            all_terms(sample.table),
            sample.continuous is sample and not sample.sides.any(),
        )
        if not (
            find(held_out.stages, PrimarySeriesEffects) and plain and 0 < len(terms) <= _MOST_TERMS
        ):
            return held_out
        sample = sample.about(shift)
        curves = initial_estimate(recipe, held_out, sample, None)
        misses = winsorised(sample.errors - curves.centre, _OUTLIER * curves.sigma)
        errors, design = curves.centre + misses, _design(terms, sample.table)
        means, spreads = design.mean(axis=1), design.std(axis=1) + 1e-300
        design = np.vstack([(design - means[:, None]) / spreads[:, None], np.ones(errors.size)])
        folds = folds_of(sample.blocks)
        equations = NormalEquations.by_fold(design, errors[None], sample.weights, folds)
        fits = equations.left_out().solved(np.full(len(design), 1 / errors.size))[:, 0]
        line = np.einsum("rt,tr->r", fits[folds], design)
        level = errors @ sample.weights
        bent, straight, flat = (
            np.abs(errors - c) @ sample.weights for c in (curves.centre, line, level)
        )
        if flat - straight <= _ENOUGH * max(flat - bent, 0):
            return held_out
        slopes = fits[-1, :-1] / spreads
        stage = cls(terms, np.append(slopes, fits[-1, -1] - slopes @ means))
        return held_out.after(stage, held_out.parameters.shifted(line))

    def apply(self, recipe: Recipe, inputs: InputTable, parameters: Parameters) -> Parameters:
        line = (self.coefficients[:-1, None] * _design(self.terms, inputs)).sum(axis=0)
        return parameters.shifted(line + self.coefficients[-1])


def _design(terms: list[Term], table: InputTable) -> Array:
    """Numbers are in their own units, since a warp would bend the line."""
    numeric = [item.kind == "number" for item in table.inputs]
    return np.array([table.raw(t.place) if numeric[t.place] else t.of(table) for t in terms], float)
