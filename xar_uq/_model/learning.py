"""Fit one group: scale its inputs, learn the centre, then σ, then the shape and any ties."""

import math
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from xar_uq._backends.guarded import Witness
from xar_uq._base.arrays import Array
from xar_uq._maths import scores, shapes
from xar_uq._maths.distribution import Family
from xar_uq._maths.extremes import WILD_ROWS, limits_of, winsorised
from xar_uq._maths.objectives import CentreObjective, SigmaObjective
from xar_uq._maths.ties import Ties, chance_table
from xar_uq._model.centre import learn_centre
from xar_uq._model.group import Curve, GroupFit, TieFit
from xar_uq._model.ranges import summarise
from xar_uq._model.recipe import Recipe
from xar_uq._model.sample import Sample
from xar_uq._samples.collecting import ERRORS, FIRST_INPUT, WEIGHTS, Rows

FEWEST_ROWS = 10
_LOG_SIGMA_RANGE = -12.0, 18.0
_DOMINANT_LOG_SIGMA = math.log(2000)  # over the usual σ
_LOG_SIGMA_SLACK = math.log(10)  # how far σ may go beyond its training range


class Outcome(NamedTuple):
    """A group's fit, or why it has none."""

    fit: GroupFit | None
    usable: int
    fault: str = ""
    random_folds: bool = False
    witnesses: tuple[Witness, ...] = ()


def learn(recipe: Recipe, rows: Rows) -> Outcome:
    """Fit one group's rows, which are in time order."""
    if rows.index.size < FEWEST_ROWS:
        fault = f"only {rows.usable} rows are usable, and {FEWEST_ROWS} are needed"
        return Outcome(None, rows.usable, fault)
    errors, weights = (rows.columns[i][rows.index].astype(np.float64) for i in (ERRORS, WEIGHTS))
    if errors.min() == errors.max() and (recipe.bias or not errors[0]):
        fault = f"every error is {'zero' if not errors[0] else errors[0]}, which leaves no spread"
        return Outcome(None, rows.usable, fault)
    weights /= weights.sum()
    features, support = summarise(recipe.inputs, rows.columns[FIRST_INPUT:], rows.index, weights)
    sample = smooth = Sample(features, errors, weights, rows.times, recipe.seed, [])

    # Ties get a chance of their own. The centre and σ then describe the other errors, or σ
    # would shrink to nothing wherever ties are the rule.
    ties = Ties.among(errors, weights, rounded_too=recipe.is_constant) if recipe.empirical else None
    tied = np.zeros(errors.size, bool) if ties is None else np.isin(errors, ties.values)
    enough = ties is None or (np.unique(errors[~tied]).size > 1 and (~tied).sum() >= FEWEST_ROWS)
    if ties is not None and enough and not recipe.is_constant:
        smooth = sample.subset(np.flatnonzero(~tied))
    centre, held_centre = learn_centre(recipe.centre_backend, smooth) if recipe.bias else (None, 0)
    log_sigma, held_sigma = _learn_sigma(recipe, smooth, smooth.errors - held_centre)
    if smooth is not sample:
        left_out = features.subset(np.flatnonzero(tied))
        held_sigma = _merged(tied, np.exp(log_sigma.at(recipe.sigma_backend, left_out)), held_sigma)
        if centre:
            held_centre = _merged(tied, centre.at(recipe.centre_backend, left_out), held_centre)

    shape = None
    if recipe.empirical:
        z = (errors - held_centre) / held_sigma
        if enough:
            shape = shapes.tabulate(z[~tied], weights[~tied])
        else:  # a Gaussian of the right size
            shape = shapes.knots(shapes.TABLE_SIZES[0]) * math.sqrt(z**2 @ weights)
    family, tie_fit, chance = Family(shapes.Gaussian()), None, np.array(0.0)
    if ties is not None:
        tie_fit, chance = _learn_ties(recipe, sample, ties, tied)
        family = Family(shapes.Empirical.stacked([shape]), Ties.stacked([ties]))

    errors = winsorised(errors, limits_of(errors, weights).wild)
    constant = scores.best_constant_sigma(errors, weights)
    held_out = family.at(np.array(0), 0.0, held_centre, held_sigma, chance)
    crps = float(held_out.crps(errors) @ weights)
    baseline = float(scores.Standardised(errors, constant).crps()[0] @ weights)
    scalings = list(features._scalings)
    fit = GroupFit(
        scalings, support, log_sigma, centre, shape, errors.size, constant, crps, baseline, tie_fit
    )
    return Outcome(fit, rows.usable, "", smooth.blocks_in_time is None, tuple(sample.witnesses))


def _merged(chosen: Array, where_chosen: Array, elsewhere: Array | float) -> Array:
    values = np.empty(chosen.size)
    values[chosen], values[~chosen] = where_chosen, elsewhere
    return values


def _learn_sigma(recipe: Recipe, sample: Sample, residuals: Array) -> tuple[Curve, Array]:
    """The curve of log σ, and each row's held-out σ."""
    objective = SigmaObjective.of(residuals, sample.weights, recipe.beta)
    state, held_out, span = sample.train(recipe.sigma_backend, objective)
    if np.count_nonzero(dominant := held_out > _DOMINANT_LOG_SIGMA) > WILD_ROWS:
        # CRPS grows with σ, so such rows leave the others no say. A weight that depends on the
        # inputs alone evens that out, and moves no row's best σ.
        weights = sample.weights / np.exp(np.clip(held_out - _DOMINANT_LOG_SIGMA, 0, 20))
        evened = replace(objective, weights=weights / weights.sum())
        again = sample.train(recipe.sigma_backend, evened)
        if np.median((held_out - again.held_out)[dominant]) < 0.5:  # it has not given them up
            state, held_out, span = again
    low, high = np.clip(span, *_LOG_SIGMA_RANGE).tolist()
    level = math.log(objective.scale)
    curve = Curve(state, low - _LOG_SIGMA_SLACK, high + _LOG_SIGMA_SLACK, 1.0, level)
    return curve, np.exp(held_out.clip(*_LOG_SIGMA_RANGE) + level)


def _learn_ties(recipe: Recipe, sample: Sample, ties: Ties, tied: Array) -> tuple[TieFit, Array]:
    """Learn the centre of "tied or not", and turn its held-out values into chances."""
    state, held_out = None, np.zeros(tied.size)
    if not recipe.is_constant and not tied.all():
        share = float(sample.weights @ tied)
        scale = math.sqrt(max(share * (1 - share), 1e-6))
        objective = CentreObjective((tied - share) / scale, sample.weights, scale, share)
        state, held_out, _ = sample.train(recipe.centre_backend, objective)
    fit = TieFit(ties, state, *chance_table(held_out, tied, sample.weights))
    return fit, np.interp(held_out, fit.outputs, fit.chances)
