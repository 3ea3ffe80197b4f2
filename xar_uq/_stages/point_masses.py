"""Point masses: errors that repeat exactly, such as zero on dry days, and their probability.

No continuous distribution can give one value a probability, and σ would shrink to nothing in
trying. So with point masses at the errors vₖ, whose shares wₖ sum to one, the forecast is a mixture
that is nearest to a hurdle model (Cragg, 1971):

    P(error ≤ e) = p(x) Σ wₖ [vₖ ≤ e] + (1 − p(x)) F((e − centre) / σ)

`PointMassProbability` finds the values and learns p(x) early in a fit, so that the centre and σ can
be learned from the other rows. `PointMassValues` later mixes the masses into the distribution.

A *group* is a part of the data, such as one lead, that has a model of its own. Errors (observed −
forecast), their *centre* (the conditional bias) and σ are on the model's scale, that is, after any
transform.
"""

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
from xar_uq._maths.distributions.bounds import FLOAT32_TOLERANCE
from xar_uq._maths.distributions.distribution import Distribution, normal_score_from_tails
from xar_uq._maths.distributions.latent import LocationScale, Parameters
from xar_uq._maths.extremes import MOST_OUTLIERS
from xar_uq._stages.contract.held_out import HeldOut
from xar_uq._stages.contract.kinds import Step
from xar_uq._stages.contract.links import Link, LinkFunction, LinkPoints
from xar_uq._stages.contract.recipe import Recipe

_MAX_MASSES = 32  # each is one more term in every probability
_MIN_SHARE = 0.001  # of the rows' weight; a smaller mass moves no probability noticeably
# Rounding alone makes no value four times as common as its neighbours, nor a quarter of all.
_SPIKE_SHARE = 0.02
_SPIKE_HEIGHT = 4
_DOMINANT_SHARE = 0.25
_PRIOR_ROWS = 2  # imagined rows at the overall probability, as in Laplace's rule of succession


@dataclass(frozen=True, eq=False)
class PointMassProbability(Step):
    """The step that predicts p(x), the probability that the error is on any point mass.

    The backend (the regression method) learns the indicator "on a point mass". An isotonic
    regression on its cross-validated outputs then turns those into probabilities.

    Attributes
    ----------
    state : Any
        The backend's fit, or None if the probability is constant.
    outputs, probabilities : (knot,)
        Increasing outputs of the backend and the probability at each, for linear interpolation.
    """

    key = "point_mass_chance"
    writes = ("point_mass_probability",)

    state: Annotated[Any, Saved("state")]
    outputs: Annotated[Array, Saved("outputs", "knot")]
    probabilities: Annotated[Array, Saved("chances", "knot")]

    @classmethod
    def is_wanted(cls, recipe: Recipe) -> bool:
        return recipe.empirical

    @classmethod
    def learn(cls, recipe: Recipe, held_out: HeldOut) -> HeldOut:
        """Find any point masses, note them in the sample, and learn their probability."""
        sample = held_out.sample
        is_constant = recipe.is_constant
        is_uncensored = sample.sides == 0  # censoring already gives a bound its probability
        values = _find_point_masses(
            sample.errors[is_uncensored], sample.weights[is_uncensored], include_rounded=is_constant
        )
        if values is None:
            return held_out
        # The centre and σ describe the other errors, or σ would shrink to nothing wherever most
        # errors are on a point mass.
        sample = replace(sample, point_masses=values, separates_point_masses=not is_constant)
        is_on_mass = np.asarray(sample.is_on_point_mass)

        state = None
        outputs = np.zeros(is_on_mass.size)
        if not is_constant and not is_on_mass.all():
            frequency = float(sample.weights @ is_on_mass)
            scale = math.sqrt(max(frequency * (1 - frequency), 1e-6))
            standardised = (is_on_mass - frequency) / scale
            objective = CentreObjective(standardised, sample.weights, scale, frequency)
            state, outputs, _ = sample.train(recipe.centre_backend, objective)
        stage = cls(state, *_isotonic_probabilities(outputs, is_on_mass, sample.weights))
        parameters = stage._with_probability(held_out.parameters, outputs)
        return replace(held_out.after(stage, parameters), sample=sample)

    def apply(self, recipe: Recipe, inputs: InputTable, parameters: Parameters) -> Parameters:
        if self.state is None:
            return parameters._replace(point_mass_probability=float(self.probabilities[0]))
        outputs = recipe.centre_backend.predict(self.state, Features(inputs))
        return self._with_probability(parameters, outputs)

    def _with_probability(self, parameters: Parameters, outputs: Array) -> Parameters:
        """Set the probability of a point mass from the backend's outputs, (row,)."""
        probability = np.interp(outputs, self.outputs, self.probabilities)
        return parameters._replace(point_mass_probability=probability)


@dataclass(frozen=True, eq=False)
class PointMassValues(Link):
    """The stage that mixes the point masses into the forecast distribution.

    Attributes
    ----------
    values : (mass,)
        The errors that repeat, in increasing order.
    shares : (mass,)
        Each value's share of the point masses' total probability. They sum to one.
    """

    key = "point_masses"

    values: Annotated[Array, Saved("errors", "mass")]
    shares: Annotated[Array, Saved("shares", "mass")]

    @classmethod
    def is_wanted(cls, recipe: Recipe) -> bool:
        return recipe.empirical

    @classmethod
    def learn(cls, recipe: Recipe, held_out: HeldOut) -> HeldOut:
        """Measure the share of each value that `PointMassProbability` found."""
        sample = held_out.static.sample
        values = sample.point_masses
        if values is None:
            return held_out
        weights = sample.weights * np.asarray(sample.is_on_point_mass)
        mass_indices, _ = look_up(values, sample.errors)
        totals = np.bincount(mass_indices, weights, values.size)
        return held_out.after(cls(values, totals / totals.sum()))

    @classmethod
    def function(cls, recipe: Recipe, groups: Sequence[Any]) -> LinkFunction:
        """Stack the groups' masses, padding each with repeats of its last value at no share."""
        width = max(stage.values.size for stage in groups if stage)
        values, shares = np.zeros((2, len(groups), width))
        for group, stage in enumerate(groups):
            if stage:
                values[group] = np.pad(stage.values, (0, width - stage.values.size), "edge")
                shares[group, : stage.shares.size] = stage.shares
        return partial(_add_point_masses, values, shares)


def _add_point_masses(
    values: Array, shares: Array, continuous: LocationScale, points: LinkPoints
) -> LocationScale:
    """Mix point masses, whose errors and shares are (group, mass), into a distribution."""
    return WithPointMasses(
        **vars(continuous),
        values=values,
        shares=shares,
        groups=points.groups,
        forecast=points.forecast - points.origin,
        probability=points.parameters.point_mass_probability,
    )


def _find_point_masses(errors: Array, weights: Array, *, include_rounded: bool) -> Array | None:
    """Find the errors that repeat far more than their neighbours, or hold a quarter of the weight.

    Parameters
    ----------
    errors, weights : (row,)
        Observed − forecast, and each row's share of the sample's weight.
    include_rounded : bool
        Whether any common value counts. Rounded data repeat every value, but a fixed list of those
        could not follow a σ that varies.

    Returns
    -------
    (mass,) or None
        The values in increasing order, or None if there are none.
    """
    sorted_errors = np.sort(errors)
    if not (sorted_errors[MOST_OUTLIERS:] == sorted_errors[:-MOST_OUTLIERS]).any():
        return None
    values, codes, counts = np.unique(errors, return_inverse=True, return_counts=True)
    values = values + 0.0  # turns −0 into 0
    shares = np.bincount(codes, weights)
    is_mass = (counts > MOST_OUTLIERS) & (shares >= _MIN_SHARE)
    if not include_rounded:
        padded_counts = np.pad(counts, 1)
        neighbour_counts = np.maximum(padded_counts[:-2], padded_counts[2:])
        stands_out = counts > _SPIKE_HEIGHT * neighbour_counts + MOST_OUTLIERS
        is_spike = (shares >= _SPIKE_SHARE) & stands_out
        is_mass &= is_spike | (shares >= _DOMINANT_SHARE)
    indices = np.flatnonzero(is_mass)
    heaviest_first = indices[np.argsort(-shares[indices], kind="stable")]
    kept = np.sort(heaviest_first[:_MAX_MASSES])
    return np.asarray(values[kept]) if kept.size else None


def _isotonic_probabilities(
    outputs: Array, is_on_mass: Array, weights: Array
) -> tuple[Array, Array]:
    """Fit the probability of a point mass as an increasing step function of a backend's output.

    Each step is drawn a little toward the overall probability, so that none is 0 or 1.

    Parameters
    ----------
    outputs, is_on_mass, weights : (row,)
        The backend's held-out outputs, the boolean outcomes, and weights that sum to one.

    Returns
    -------
    knots, probabilities : (2 × step,)
        The first and the last output of each step, and the probability at both.
    """
    distinct_outputs, codes, counts = np.unique(outputs, return_inverse=True, return_counts=True)
    total_weights = np.bincount(codes, weights)
    frequencies = np.bincount(codes, weights * is_on_mass) / total_weights
    fit = scipy.optimize.isotonic_regression(frequencies, weights=total_weights)
    step_starts = fit.blocks[:-1]
    step_ends = fit.blocks[1:] - 1
    step_rows = np.add.reduceat(counts, step_starts)

    overall = float(weights @ is_on_mass) * is_on_mass.size / (is_on_mass.size + 1)
    event_counts = step_rows * fit.x[step_starts] + _PRIOR_ROWS * overall
    probabilities = event_counts / (step_rows + _PRIOR_ROWS)
    knots = distinct_outputs[np.column_stack([step_starts, step_ends]).ravel()]
    return knots, probabilities.repeat(2)


@dataclass(frozen=True, eq=False)
class WithPointMasses(LocationScale):
    """A mixture of point masses and the continuous distribution that the base class describes.

    The methods' arguments broadcast against the points' shape (...).

    Attributes
    ----------
    values, shares : (group, mass)
        The errors that repeat, in increasing order, and each one's share of ``probability``.
    groups : (...) of int
        The index of each point's group.
    forecast : (...) or float
        What is added to the errors: the deterministic forecast, or zero for the error alone.
    probability : (...) or float
        The total probability of the point masses.
    """

    values: Array
    shares: Array
    groups: Array
    forecast: Array | float
    probability: Array | float

    def quantile(self, level: Array) -> Array:
        """Return the mass whose jump in the CDF holds the level (...), or a continuous value."""
        mass_below: Array | float = 0.0  # the probability of the point masses below the result
        on_mass = np.array(np.nan)  # NaN until the level is found in a jump
        for location, mass in self._masses():
            jump_start = (1 - self.probability) * super().cdf(location) + mass_below
            is_past_jump = level > jump_start + mass
            is_in_jump = np.isnan(on_mass) & (level > jump_start) & ~is_past_jump
            on_mass = np.where(is_in_jump, location, on_mass)
            mass_below = mass_below + mass * is_past_jump
        continuous_level = np.clip((level - mass_below) / (1 - self.probability), 0, 1)
        continuous_level = np.where(level == 1, 1, continuous_level)  # whatever the rounding
        return np.where(np.isnan(on_mass), super().quantile(continuous_level), on_mass)

    def from_normal(self, normal: Array) -> Array:
        # The general method goes through `quantile`, whereas the parent's ignores the masses.
        return Distribution.from_normal(self, normal)

    def cdf(self, value: Array) -> Array:
        threshold = value + self._tolerance(value)
        mass_below = sum(mass * (location <= threshold) for location, mass in self._masses())
        return np.minimum((1 - self.probability) * super().cdf(value) + mass_below, 1)

    def exceedance(self, value: Array) -> Array:
        threshold = value + self._tolerance(value)
        mass_above = sum(mass * (location > threshold) for location, mass in self._masses())
        return np.minimum((1 - self.probability) * super().exceedance(value) + mass_above, 1)

    def pdf(self, value: Array) -> Array:
        return np.asarray((1 - self.probability) * super().pdf(value))

    def crps(self, observed: Array) -> Array:
        """Sum E|X − y| − ½ E|X − X′| term by term, over the masses and the continuous part.

        For the continuous part Z, E|Z − y| is its CRPS plus ½ E|Z − Z′|.
        """
        continuous_share = 1 - self.probability
        half_difference = self.sigma * self.shape.half_mean_difference(self.corners)
        distance_to_observed = super().crps(observed) + half_difference
        total = continuous_share * distance_to_observed - continuous_share**2 * half_difference
        mass_below: Array | float = 0.0
        for location, mass in self._masses():
            distance_to_mass = super().crps(location) + half_difference
            net_distance = np.abs(location - observed) - continuous_share * distance_to_mass
            total = total + mass * net_distance
            # In pairs of masses, this one is the larger with those before it and the smaller with
            # those after it.
            below_less_above = 2 * mass_below + mass - self.probability
            total = total - mass * (location - self.forecast) * below_less_above
            mass_below = mass_below + mass
        return np.asarray(total)

    def normal_score(self, observed: Array, uniform: Array | float) -> Array:
        """Return Φ⁻¹ of the randomised PIT: ``uniform`` (...) picks a level within any jump."""
        tolerance = self._tolerance(observed)
        jump = sum(
            mass * (np.abs(location - observed) <= tolerance) for location, mass in self._masses()
        )
        below = self.cdf(observed) - uniform * jump
        above = self.exceedance(observed) + uniform * jump
        return normal_score_from_tails(below, above)

    def squared_cdf_integral(self, value: Array) -> Array:
        """Integrate the squared CDF from −∞ to a value (...).

        The square has three parts: that of the continuous CDF F, the product of F with each mass's
        jump, and the products of the jumps.
        """
        continuous_share = 1 - self.probability
        crps_at_value = super().crps(value)
        total = continuous_share**2 * super().squared_cdf_integral(value)
        mass_below: Array | float = 0.0
        for location, mass in self._masses():
            # The slope of CRPS is 2F − 1, so twice ∫ F is the rise in CRPS plus the distance.
            twice_cdf_integral = crps_at_value - super().crps(location) + value - location
            with_jumps = (2 * mass_below + mass) * (value - location)
            products = continuous_share * twice_cdf_integral + with_jumps
            total = total + mass * products * (value > location)
            mass_below = mass_below + mass
        return np.asarray(total)

    def atoms(self) -> Iterator[tuple[Array, Array]]:
        for location, mass in self._masses():
            cdf_at_mass = self.cdf(location)
            yield np.maximum(cdf_at_mass - mass, 0), cdf_at_mass

    def _masses(self) -> Iterator[tuple[Array, Array]]:
        """Yield each point mass's location and probability at every point, in increasing order."""
        for values, shares in zip(self.values.T, self.shares.T, strict=True):
            yield self.forecast + values[self.groups], self.probability * shares[self.groups]

    def _tolerance(self, value: Array) -> Array:
        """Return how far float32 rounding may have moved a value (...) off a point mass."""
        spread = self.sigma * self.shape.half_mean_difference(self.corners)
        rounding = FLOAT32_TOLERANCE * (np.abs(value) + np.abs(self.forecast))
        return np.minimum(rounding, 1e-3 * spread)
