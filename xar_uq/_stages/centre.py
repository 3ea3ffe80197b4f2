"""The stage that learns the centre of the errors (the forecast's bias) as a function of the inputs.

It comes before σ, which is learned from the residuals about it. A backend (the regression method)
fits a curve g by minimum CRPS, as in EMOS (Gneiting, Raftery, Westveld and Goldman, 2005), but at a
fixed σ₀. That loss is quadratic nearby and linear for outliers. The curve is then shrunk as far as
cross-validation fails to confirm it:

    g         = argmin mean CRPS(error − g(x), σ₀)
    centre(x) = J(c) c + J(b) b (g(x) − c)

Here c is the best constant, and b is the slope of the errors on the held-out g, from 0 to 1. J is
the positive-part James–Stein factor, max(0, 1 − (standard error / estimate)²), with standard errors
that take only blocks of time as independent.

The backend works on *scaled* errors, (error − offset) / scale, whose typical size is about one.

Errors (observed − forecast), their *centre* (the conditional bias) and σ are on the model's scale,
that is, after any transform.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Annotated, NamedTuple

import numpy as np

from xar_uq._backends.inputs.table import InputTable
from xar_uq._backends.objectives.censored import CensoredCentre, CensoredSigma
from xar_uq._backends.objectives.plain import CentreObjective, SigmaObjective
from xar_uq._base.arrays import Array
from xar_uq._base.fields import Saved
from xar_uq._maths.blocks import james_stein, mean_and_error, slope_and_error
from xar_uq._maths.distributions.latent import Parameters
from xar_uq._maths.extremes import MOST_OUTLIERS, winsorised, winsorising_limits
from xar_uq._stages.contract.curve import Curve
from xar_uq._stages.contract.held_out import HeldOut
from xar_uq._stages.contract.kinds import Step
from xar_uq._stages.contract.recipe import Recipe
from xar_uq._stages.contract.sample import Sample, Trained, train_each

_ORDINARY_ERROR = 8.0  # the largest scaled error that a network's output reaches with ease
_ENORMOUS_ERROR = 8 * _ORDINARY_ERROR
# Of extreme errors, a fit foresees under a quarter if they are a mere heavy tail, and over half if
# they are a regime such as a storm.
_FORESEEN_SHARE = 1 / 3
_COST_TOLERANCE = 1.03  # the factor by which a fit for extremes may raise the ordinary rows' cost
_INITIAL_ROUNDS = 2  # the first censored centre is fitted at a constant σ, so it is fitted again
_INITIAL_LOG_SIGMA_LIMIT = 4  # on log(σ / scale) in the initial estimate


@dataclass(frozen=True, eq=False)
class Centre(Step):
    """The step that adds a learned function of the inputs to the errors' centre.

    Attributes
    ----------
    curve : Curve
        The shrunken fit, in the errors' units.
    """

    key = "centre"
    is_essential = True
    writes = ("centre",)

    curve: Annotated[Curve, Saved("curve")]

    @classmethod
    def is_wanted(cls, recipe: Recipe) -> bool:
        return recipe.bias

    @classmethod
    def learn_each(cls, recipe: Recipe, groups: Sequence[HeldOut]) -> list[HeldOut]:
        """Fit every group's curve together, and then refine and shrink each on its own."""
        tasks = [_sample_and_objective(recipe, group) for group in groups]
        first_fits = train_each(recipe.centre_backend, tasks)
        results = []
        for group, (sample, objective), first_fit in zip(groups, tasks, first_fits, strict=True):
            curve, shift = _choose_fit(recipe, sample, objective, first_fit)
            shift = group.sample.extend_to_all_rows(shift, partial(curve.at, recipe.centre_backend))
            results.append(group.after(cls(curve), group.parameters.shifted(shift)))
        return results

    def apply(self, recipe: Recipe, inputs: InputTable, parameters: Parameters) -> Parameters:
        return parameters.shifted(self.curve.at(recipe.centre_backend, inputs))


def unshrunk_centre(recipe: Recipe, sample: Sample) -> Curve:
    """Fit the centre of a sample's errors without shrinkage, so that it keeps all its noise."""
    objective = _objective(recipe, sample)
    trained = sample.train(recipe.centre_backend, objective)
    return _curve(trained, objective.scale, objective.offset)


class _ShrunkFit(NamedTuple):
    """A shrunken fit of the centre, with its cross-validated values."""

    curve: Curve
    held_out: Array  # (row,), in the errors' units


def _sample_and_objective(recipe: Recipe, held_out: HeldOut) -> tuple[Sample, CentreObjective]:
    """Set up the fit to what earlier stages leave of the errors, off any point masses."""
    sample = held_out.sample.continuous
    centre_so_far = held_out.parameters.centre
    if np.ndim(centre_so_far):
        sample = sample.with_forecast_shifted(
            held_out.sample.select_continuous(np.asarray(centre_so_far))
        )
    return sample, _objective(recipe, sample)


def _objective(recipe: Recipe, sample: Sample) -> CentreObjective:
    """Build the CRPS loss: of a censored Gaussian, if any observation lies on a bound."""
    objective = CentreObjective.of(sample.errors, sample.weights)
    if sample.sides.any():
        sigma = _initial_sigma(recipe, sample, objective)
        objective = CensoredCentre.from_uncensored(
            objective, sample.error_bounds, sample.sides, sigma
        )
    return objective


def _choose_fit(
    recipe: Recipe, sample: Sample, objective: CentreObjective, first_fit: Trained
) -> _ShrunkFit:
    """Shrink the first fit, or a further fit if extreme errors call for one and it does better."""
    if sample.sides.any():
        return _shrink(sample, objective, first_fit)

    def fit_and_shrink(other_objective: CentreObjective) -> _ShrunkFit:
        trained = sample.train(recipe.centre_backend, other_objective)
        return _shrink(sample, other_objective, trained)

    errors = objective.errors
    has_enormous_errors = np.count_nonzero(np.abs(errors) > _ENORMOUS_ERROR) > MOST_OUTLIERS
    alternatives = []
    if has_enormous_errors or _underfits_extremes(objective, first_fit):
        # At a σ₀ so wide that the extremes become ordinary, the loss is nearly quadratic.
        widening = float(np.abs(errors).max()) / _ORDINARY_ERROR
        widened = replace(objective, errors=errors / widening, scale=objective.scale * widening)
        alternatives.append(fit_and_shrink(widened))
    if has_enormous_errors:
        # They may be glitches, which even the first fit has bent to follow.
        capped = replace(objective, errors=winsorised(errors, _ORDINARY_ERROR))
        alternatives.append(fit_and_shrink(capped))

    first = _shrink(sample, objective, first_fit)
    return _choose_least_cost(objective, [first, *alternatives]) if alternatives else first


def _underfits_extremes(objective: CentreObjective, trained: Trained) -> bool:
    """Whether extreme errors recur of which the fit foresaw a good part, but not the whole."""
    errors = objective.errors
    residuals = errors - trained.held_out
    is_missed = (np.abs(errors) > _ORDINARY_ERROR) & (np.abs(residuals) > _ORDINARY_ERROR / 2)
    if np.count_nonzero(is_missed) <= MOST_OUTLIERS:
        return False
    foreseen = trained.held_out[is_missed] - objective.start
    return bool(np.median(foreseen / errors[is_missed]) > _FORESEEN_SHARE)


def _choose_least_cost(objective: CentreObjective, fits: list[_ShrunkFit]) -> _ShrunkFit:
    """Choose the fit of least held-out cost, among those that hardly harm the ordinary rows."""
    is_ordinary = np.abs(objective.errors) < _ORDINARY_ERROR
    ordinary_objective = objective.subset(is_ordinary)
    ordinary_costs = []
    total_costs = []
    for fit in fits:
        output = (fit.held_out - objective.offset) / objective.scale
        ordinary_cost, _ = ordinary_objective(output[is_ordinary])
        total_cost, _ = objective(output)
        ordinary_costs.append(ordinary_cost)
        total_costs.append(total_cost)
    is_harmless = np.array(ordinary_costs) <= _COST_TOLERANCE * np.min(ordinary_costs)
    return fits[int(np.where(is_harmless, total_costs, np.inf).argmin())]


def _shrink(sample: Sample, objective: CentreObjective, trained: Trained) -> _ShrunkFit:
    """Shrink the fit's constant c and its pattern g − c, each by its own James–Stein factor."""
    weights = sample.weights
    blocks = sample.blocks
    constant = objective.start  # on the backend's scale, as the next two are
    pattern = trained.held_out - constant
    anomalies = objective.expected_errors(trained.held_out) - constant
    # An extreme error counts as far as the pattern foresaw it.
    anomalies = winsorised(
        anomalies, winsorising_limits(anomalies, weights).bulk + 3 * np.abs(pattern)
    )
    slope, slope_error = slope_and_error(
        pattern, anomalies, blocks, weights, least_mean_square=1e-12
    )
    kept_share = min(1.0, max(0.0, slope)) * james_stein(slope, slope_error)

    residuals = anomalies - kept_share * pattern
    bias = objective.offset + objective.scale * constant  # in the errors' units
    bias_error = mean_and_error(residuals, blocks, weights).standard_error * objective.scale
    gain = kept_share * objective.scale
    offset = bias * james_stein(bias, bias_error) - gain * constant
    return _ShrunkFit(_curve(trained, gain, offset), trained.held_out * gain + offset)


def _curve(trained: Trained, gain: float, offset: float) -> Curve:
    """Make a curve whose output may pass its training range by half of that range on each side."""
    low, high = trained.span
    margin = (high - low) / 2
    return Curve(trained.state, low - margin, high + margin, gain, offset)


def _initial_sigma(recipe: Recipe, sample: Sample, uncensored: CentreObjective) -> Array:
    """Estimate each row's σ, (row,) in the errors' units, for the censored loss.

    Near a bound the best centre depends on σ. So a quick backend fits the two in turns.
    """
    backend = recipe.with_quick_backend().backend
    bounds = sample.error_bounds
    sides = sample.sides
    sigma = np.full(sides.size, uncensored.scale)
    for _ in range(_INITIAL_ROUNDS):
        centre_objective = CensoredCentre.from_uncensored(uncensored, bounds, sides, sigma)
        output = sample.train(backend, centre_objective).held_out
        centre = uncensored.offset + uncensored.scale * output

        plain_objective = SigmaObjective.of(sample.errors - centre, sample.weights, 1.0)
        sigma_objective = CensoredSigma.from_uncensored(
            plain_objective, bounds.about(centre), sides
        )
        log_sigma = sample.train(backend, sigma_objective).held_out
        log_sigma = log_sigma.clip(-_INITIAL_LOG_SIGMA_LIMIT, _INITIAL_LOG_SIGMA_LIMIT)
        sigma = plain_objective.scale * np.exp(log_sigma)
    return sigma
