"""How a group's held-out forecasts did, beside a constant σ."""

from typing import NamedTuple, Self

import numpy as np
import scipy

from xar_uq._base.arrays import Array
from xar_uq._maths import scores
from xar_uq._maths.distributions.family import constant_crps
from xar_uq._maths.extremes import limits_of, winsorised
from xar_uq._training.recipe import Recipe
from xar_uq._training.sample import Sample
from xar_uq._training.stage import HeldOut, family_of

_MOST_ROWS = 20_000  # set one σ to half a per cent


class Skill(NamedTuple):
    rows: int
    constant_sigma: float  # the CRPS-best constant about zero
    crps: float
    crps_constant: float

    @classmethod
    def of(cls, recipe: Recipe, held_out: HeldOut) -> Self:
        sample, every = held_out.sample, held_out.static.sample
        errors, forecast, constant = _capped(sample), sample.context.forecast, _best_constant(every)
        # A table was made from these very rows, so it is scored only where ties make it necessary.
        family = family_of([held_out.stages], recipe)
        family = family if family.ties else family_of([], recipe)
        crps = family.of_errors(np.array(0), forecast, held_out.parameters).crps(errors)
        baseline = constant_crps(errors, constant, recipe.bounds, forecast)
        means = (float(costs @ sample.weights) for costs in (crps, baseline))
        return cls(every.errors.size, constant, *means)


def _best_constant(sample: Sample) -> float:
    errors = _capped(sample)
    if not sample.sides.any():
        return scores.best_constant_sigma(errors, sample.weights)
    some = slice(None, None, 1 + errors.size // _MOST_ROWS)
    forecast, usual = np.asarray(sample.context.forecast)[some], np.abs(errors) @ sample.weights

    def cost(log: float) -> float:
        crps = constant_crps(errors[some], usual * np.exp(log), sample.bounds, forecast)
        return float(crps @ sample.weights[some])

    best = scipy.optimize.minimize_scalar(cost, bounds=(-5, 3), options={"xatol": 0.01})
    return float(usual * np.exp(best.x))


def _capped(sample: Sample) -> Array:
    return winsorised(sample.errors, limits_of(sample.errors, sample.weights).wild)
