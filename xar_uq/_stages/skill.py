"""How a group's held-out forecasts did, beside a constant σ."""

from collections.abc import Hashable, Sequence
from typing import Annotated, NamedTuple, Self

import numpy as np
import scipy

from xar_uq._base.arrays import Array, dot, in_stacks
from xar_uq._base.fields import Saved
from xar_uq._maths import scores
from xar_uq._maths.distributions.latent import Parameters
from xar_uq._maths.extremes import limits_of, winsorised
from xar_uq._stages.bounds.censoring import constant_crps
from xar_uq._stages.contract.held_out import HeldOut
from xar_uq._stages.contract.kinds import Stage
from xar_uq._stages.contract.links import FixedLink, LinkChain
from xar_uq._stages.contract.recipe import Recipe
from xar_uq._stages.contract.sample import Sample

_MOST_ROWS = 20_000  # set one σ to half a per cent


class Skill(NamedTuple):
    rows: Annotated[float, Saved("rows")]  # a float, so that groups share a layout in a file
    constant_sigma: Annotated[float, Saved("constant_sigma")]  # the CRPS-best constant about zero
    crps: Annotated[float, Saved("crps")]
    crps_constant: Annotated[float, Saved("crps_constant")]

    @classmethod
    def of_each(cls, recipe: Recipe, groups: Sequence[HeldOut]) -> list[Self]:
        def alike(groups: list[HeldOut]) -> list[Self]:
            samples, wholes = [own.sample for own in groups], [own.static.sample for own in groups]
            errors, weights = np.array([(_capped(s), s.weights) for s in samples]).swapaxes(0, 1)
            forecast = _stacked([sample.context.forecast for sample in samples])
            known = Parameters(*map(_stacked, zip(*(g.parameters for g in groups), strict=True)))
            links = LinkChain.of([_scored_stages(group) for group in groups], recipe)
            distribution = links.of_errors(np.arange(len(groups))[:, None], forecast, known)
            constants = _best_constants(wholes, errors if samples[0] is wholes[0] else None)
            baseline = constant_crps(errors, constants[:, None], recipe.bounds, forecast)
            means = (
                dot(costs, weights)[:, 0].tolist()
                for costs in (distribution.crps(errors), baseline)
            )
            return list(map(cls, [s.errors.size for s in wholes], constants.tolist(), *means))

        def shape(own: HeldOut) -> Hashable:
            plain = own.sample.point_masses is None and not own.unfiltered and not recipe.bounds
            return own.sample.errors.size if plain else own

        return in_stacks(alike, groups, shape)


def _scored_stages(held_out: HeldOut) -> Sequence[Stage]:
    """A table was made from these very rows, so it is scored only where point masses need it."""
    if held_out.sample.point_masses is not None:
        return held_out.stages
    return [stage for stage in held_out.stages if isinstance(stage, FixedLink)]


def _stacked(values: Sequence[Array | float]) -> Array:
    arrays = np.broadcast_arrays(*values) if len({np.size(v) for v in values}) > 1 else values
    return np.array(arrays).reshape(len(values), -1)


def _best_constants(samples: list[Sample], capped: Array | None) -> Array:
    if capped is None or len(samples) == 1:
        return np.array([_best_constant(sample) for sample in samples])
    return scores.best_constant_sigma(capped, np.array([sample.weights for sample in samples]))


def _best_constant(sample: Sample) -> float:
    errors = _capped(sample)
    if not sample.sides.any():
        return float(scores.best_constant_sigma(errors, sample.weights))
    some = slice(None, None, 1 + errors.size // _MOST_ROWS)
    forecast, usual = np.asarray(sample.context.forecast)[some], np.abs(errors) @ sample.weights

    def cost(log: float) -> float:
        crps = constant_crps(errors[some], usual * np.exp(log), sample.bounds, forecast)
        return float(crps @ sample.weights[some])

    best = scipy.optimize.minimize_scalar(cost, bounds=(-5, 3), options={"xatol": 0.01})
    return float(usual * np.exp(best.x))


def _capped(sample: Sample) -> Array:
    return winsorised(sample.errors, limits_of(sample.errors, sample.weights).wild)
