"""Point masses: errors that repeat exactly, such as zero on dry days, and their chance."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Annotated, Any

import numpy as np
import scipy

from xar_uq._backends.features import Features
from xar_uq._backends.inputs.table import InputTable
from xar_uq._backends.objectives.plain import CentreObjective
from xar_uq._base.arrays import Array, look_up
from xar_uq._base.fields import Saved
from xar_uq._maths.distributions.bounds import ROUNDING
from xar_uq._maths.distributions.distribution import Distribution, score_between
from xar_uq._maths.distributions.latent import LocationScale, Parameters
from xar_uq._maths.extremes import WILD_ROWS
from xar_uq._stages.contract.held_out import HeldOut
from xar_uq._stages.contract.kinds import Step
from xar_uq._stages.contract.links import Link, LinkFunction, LinkPoints
from xar_uq._stages.contract.recipe import Recipe

_MOST_VALUES = 32  # each is one more term in every probability
_LEAST_SHARE = 0.001  # of the weight; a smaller step moves no chance noticeably
# Rounding alone makes no value four times as common as its neighbours, nor a quarter of all.
_SPIKE_SHARE, _SPIKE_HEIGHT, _DOMINANT_SHARE = 0.02, 4, 0.25
_PRIOR_ROWS = 2  # as in Laplace's rule of succession


@dataclass(frozen=True, eq=False)
class PointMassProbability(Step):
    """The backend learns the centre of "tied or not", and a table turns that into a chance."""

    key = "point_mass_chance"
    writes = ("point_mass_probability",)

    state: Annotated[Any, Saved("state")]  # the backend's; None if the chance is constant
    outputs: Annotated[Array, Saved("outputs", "knot")]
    chances: Annotated[Array, Saved("chances", "knot")]

    @classmethod
    def is_wanted(cls, recipe: Recipe) -> bool:
        return recipe.empirical

    @classmethod
    def learn(cls, recipe: Recipe, held_out: HeldOut) -> HeldOut:
        sample, is_constant = held_out.sample, recipe.is_constant
        free = sample.sides == 0  # a bound accounts for the ties on it
        values = _repeated(sample.errors[free], sample.weights[free], rounded_too=is_constant)
        if values is None:
            return held_out
        # The centre and σ describe the other errors, or σ would shrink to nothing wherever ties
        # are the rule.
        sample = replace(sample, point_masses=values, separates_point_masses=not is_constant)
        is_tied = np.asarray(sample.is_on_point_mass)
        state, outputs = None, np.zeros(is_tied.size)
        if not is_constant and not is_tied.all():
            share = float(sample.weights @ is_tied)
            scale = math.sqrt(max(share * (1 - share), 1e-6))
            objective = CentreObjective((is_tied - share) / scale, sample.weights, scale, share)
            state, outputs, _ = sample.train(recipe.centre_backend, objective)
        stage = cls(state, *_chance_table(outputs, is_tied, sample.weights))
        parameters = stage._with_chance(held_out.parameters, outputs)
        return replace(held_out.after(stage, parameters), sample=sample)

    def apply(self, recipe: Recipe, inputs: InputTable, parameters: Parameters) -> Parameters:
        if self.state is None:
            return parameters._replace(point_mass_probability=float(self.chances[0]))
        outputs = recipe.centre_backend.predict(self.state, Features(inputs))
        return self._with_chance(parameters, outputs)

    def _with_chance(self, parameters: Parameters, outputs: Array) -> Parameters:
        return parameters._replace(
            point_mass_probability=np.interp(outputs, self.outputs, self.chances)
        )


@dataclass(frozen=True, eq=False)
class PointMassValues(Link):
    """The errors that repeat, in increasing order, and each one's share of their chance."""

    key = "point_masses"

    values: Annotated[Array, Saved("errors", "mass")]
    shares: Annotated[Array, Saved("shares", "mass")]

    @classmethod
    def is_wanted(cls, recipe: Recipe) -> bool:
        return recipe.empirical

    @classmethod
    def learn(cls, recipe: Recipe, held_out: HeldOut) -> HeldOut:
        sample = held_out.static.sample
        if (values := sample.point_masses) is None:
            return held_out
        weights = sample.weights * np.asarray(sample.is_on_point_mass)
        totals = np.bincount(look_up(values, sample.errors)[0], weights, values.size)
        return held_out.after(cls(values, totals / totals.sum()))

    @classmethod
    def function(cls, recipe: Recipe, groups: Sequence[Any]) -> LinkFunction:
        """Each group gets a row, which is filled up with repeats that have no share."""
        width = max(stage.values.size for stage in groups if stage)
        values, shares = np.zeros((2, len(groups), width))
        for row, stage in enumerate(groups):
            if stage:
                values[row] = np.pad(stage.values, (0, width - stage.values.size), "edge")
                shares[row, : stage.shares.size] = stage.shares
        return partial(_with_point_masses, values, shares)


def _with_point_masses(
    values: Array, shares: Array, latent: LocationScale, points: LinkPoints
) -> LocationScale:
    return WithPointMasses(
        **vars(latent),
        values=values,
        shares=shares,
        groups=points.groups,
        forecast=points.forecast - points.origin,
        chance=points.parameters.point_mass_probability,
    )


def _repeated(errors: Array, weights: Array, *, rounded_too: bool) -> Array | None:
    """The values that stand out from their neighbours, or hold a quarter of the weight.

    Rounded data repeat every value. Those count only with ``rounded_too``, since a fixed
    list of them could not follow a σ that varies.
    """
    ordered = np.sort(errors)
    if not (ordered[WILD_ROWS:] == ordered[:-WILD_ROWS]).any():
        return None
    values, codes, counts = np.unique(errors, return_inverse=True, return_counts=True)
    values, shares = values + 0.0, np.bincount(codes, weights)  # the sum makes −0 into 0
    found = (counts > WILD_ROWS) & (shares >= _LEAST_SHARE)
    if not rounded_too:
        padded = np.pad(counts, 1)
        neighbours = np.maximum(padded[:-2], padded[2:])
        spike = (shares >= _SPIKE_SHARE) & (counts > _SPIKE_HEIGHT * neighbours + WILD_ROWS)
        found &= spike | (shares >= _DOMINANT_SHARE)
    places = np.flatnonzero(found)
    places = np.sort(places[np.argsort(-shares[places], kind="stable")[:_MOST_VALUES]])
    return np.asarray(values[places]) if places.size else None


def _chance_table(scores: Array, tied: Array, weights: Array) -> tuple[Array, Array]:
    """Scores, and the chance of a tie at each, to interpolate between: an isotonic regression.

    Each step is drawn a little towards the overall chance, so that none is certain.
    """
    distinct, codes, counts = np.unique(scores, return_inverse=True, return_counts=True)
    totals = np.bincount(codes, weights)
    fit = scipy.optimize.isotonic_regression(
        np.bincount(codes, weights * tied) / totals, weights=totals
    )
    firsts, lasts = fit.blocks[:-1], fit.blocks[1:] - 1
    rows = np.add.reduceat(counts, firsts)
    overall = float(weights @ tied) * tied.size / (tied.size + 1)
    chances = (rows * fit.x[firsts] + _PRIOR_ROWS * overall) / (rows + _PRIOR_ROWS)
    return distinct[np.column_stack([firsts, lasts]).ravel()], chances.repeat(2)


@dataclass(frozen=True, eq=False)
class WithPointMasses(LocationScale):
    """With the probability ``chance``, the deterministic forecast plus one of the tied errors."""

    values: Array  # (group, mass)
    shares: Array
    groups: Array
    forecast: Array | float
    chance: Array | float

    def quantile(self, level: Array) -> Array:
        passed: Array | float = 0.0  # the probability of the ties below the result
        result = np.array(np.nan)
        for tie, mass in self._masses():
            start = (1 - self.chance) * super().cdf(tie) + passed
            beyond = level > start + mass
            result = np.where(np.isnan(result) & (level > start) & ~beyond, tie, result)
            passed = passed + mass * beyond
        rest = np.clip((level - passed) / (1 - self.chance), 0, 1)
        rest = np.where(level == 1, 1, rest)  # whatever the rounding
        return np.where(np.isnan(result), super().quantile(rest), result)

    def from_normal(self, normal: Array) -> Array:
        return Distribution.from_normal(self, normal)

    def cdf(self, value: Array) -> Array:
        reach = value + self._slack(value)
        tied = sum(mass * (tie <= reach) for tie, mass in self._masses())
        return np.minimum((1 - self.chance) * super().cdf(value) + tied, 1)

    def exceedance(self, value: Array) -> Array:
        reach = value + self._slack(value)
        tied = sum(mass * (tie > reach) for tie, mass in self._masses())
        return np.minimum((1 - self.chance) * super().exceedance(value) + tied, 1)

    def pdf(self, value: Array) -> Array:
        return np.asarray((1 - self.chance) * super().pdf(value))

    def crps(self, observed: Array) -> Array:
        """E|X − y| − ½ E|X − X′|, term by term over the ties and the rest."""
        rest, half = 1 - self.chance, self.sigma * self.shape.half_mean_difference(self.corners)
        total = rest * (super().crps(observed) + half) - rest**2 * half
        passed: Array | float = 0.0
        for tie, mass in self._masses():
            total = total + mass * (np.abs(tie - observed) - rest * (super().crps(tie) + half))
            # Each tie is the larger of a pair with those before it, and the smaller with the rest.
            total = total - mass * (tie - self.forecast) * (2 * passed + mass - self.chance)
            passed = passed + mass
        return np.asarray(total)

    def normal_score(self, observed: Array, uniform: Array | float) -> Array:
        slack = self._slack(observed)
        step = sum(mass * (np.abs(tie - observed) <= slack) for tie, mass in self._masses())
        below = self.cdf(observed) - uniform * step
        above = self.exceedance(observed) + uniform * step
        return score_between(below, above)

    def squared_cdf_integral(self, value: Array) -> Array:
        """The square of the rest's CDF, its product with each tie's step, and the steps' own."""
        rest, crps = 1 - self.chance, super().crps(value)
        total = rest**2 * super().squared_cdf_integral(value)
        passed: Array | float = 0.0
        for tie, mass in self._masses():
            # The slope of CRPS is 2F − 1, so twice ∫ F is the rise in CRPS plus the distance.
            doubled = crps - super().crps(tie) + value - tie
            beyond = rest * doubled + (2 * passed + mass) * (value - tie)
            total, passed = total + mass * beyond * (value > tie), passed + mass
        return np.asarray(total)

    def atoms(self) -> Iterator[tuple[Array, Array]]:
        for tie, mass in self._masses():
            reached = self.cdf(tie)
            yield np.maximum(reached - mass, 0), reached

    def _masses(self) -> Iterator[tuple[Array, Array]]:
        """Each tied value in increasing order, with its probability."""
        for values, shares in zip(self.values.T, self.shares.T, strict=True):
            yield self.forecast + values[self.groups], self.chance * shares[self.groups]

    def _slack(self, value: Array) -> Array:
        """How far rounding may have moved a value off a tie."""
        spread = self.sigma * self.shape.half_mean_difference(self.corners)
        return np.minimum(ROUNDING * (np.abs(value) + np.abs(self.forecast)), 1e-3 * spread)
