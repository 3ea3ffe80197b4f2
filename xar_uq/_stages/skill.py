"""Score a fit's cross-validated forecasts by CRPS, against the best constant σ.

The baseline is a Gaussian about the deterministic forecast with one σ for all rows, censored at any
bounds. The scores are computed at the end of a fit, for each group of rows that has its own model,
and are saved with the model. Errors are on the model's (transformed) scale, with outliers capped.

A *group* is a part of the data, such as one lead, that has a model of its own.
"""

from collections.abc import Hashable, Sequence
from functools import partial
from typing import Annotated, NamedTuple, Self

import numpy as np
import scipy

from xar_uq._base.arrays import Array, dot, map_by_shape
from xar_uq._base.fields import Saved
from xar_uq._maths import scores
from xar_uq._maths.distributions.latent import Parameters
from xar_uq._maths.extremes import winsorised, winsorising_limits
from xar_uq._stages.bounds.censoring import constant_sigma_crps
from xar_uq._stages.contract.held_out import HeldOut
from xar_uq._stages.contract.kinds import Stage
from xar_uq._stages.contract.links import FixedLink, LinkChain
from xar_uq._stages.contract.recipe import Recipe
from xar_uq._stages.contract.sample import Sample

_MAX_ROWS = 20_000  # enough to determine one σ to half a per cent
_LOG_SIGMA_BOUNDS = -5, 3  # of the search for log(σ / mean |error|) under censoring


class Skill(NamedTuple):
    """The cross-validated score of one group, and its baseline.

    Attributes
    ----------
    rows : float
        The number of training rows. It is a float so that all groups share a layout in a file.
    constant_sigma : float
        The constant σ with the least CRPS, for errors that are centred on zero.
    crps : float
        The mean CRPS of the model's held-out forecasts, in the errors' units.
    crps_constant : float
        The mean CRPS of the constant σ on the same rows.
    """

    rows: Annotated[float, Saved("rows")]
    constant_sigma: Annotated[float, Saved("constant_sigma")]
    crps: Annotated[float, Saved("crps")]
    crps_constant: Annotated[float, Saved("crps_constant")]

    @classmethod
    def of_each(cls, recipe: Recipe, groups: Sequence[HeldOut]) -> list[Self]:
        """Score each group's final held-out forecasts. Like groups are scored as one array."""
        return map_by_shape(partial(cls._of_stack, recipe), groups, partial(_stack_key, recipe))

    @classmethod
    def _of_stack(cls, recipe: Recipe, groups: list[HeldOut]) -> list[Self]:
        """Score groups that have equally many rows, in arrays of the shape (group, row)."""
        samples = [group.sample for group in groups]
        pairs = np.array([(_capped_errors(sample), sample.weights) for sample in samples])
        errors, weights = pairs.swapaxes(0, 1)
        forecast = _stack([sample.context.forecast for sample in samples])
        fields_by_group = zip(*(group.parameters for group in groups), strict=True)
        parameters = Parameters(*map(_stack, fields_by_group))
        links = LinkChain.of([_stages_to_score(group) for group in groups], recipe)
        distribution = links.of_errors(np.arange(len(groups))[:, None], forecast, parameters)

        # With recent errors, only a run of the rows is scored. The constant is fitted to them all.
        full_samples = [group.static.sample for group in groups]
        if len(groups) > 1 and samples[0] is full_samples[0]:
            full_weights = np.array([sample.weights for sample in full_samples])
            constant_sigmas = scores.best_constant_sigma(errors, full_weights)
        else:
            constant_sigmas = np.array([_best_constant_sigma(sample) for sample in full_samples])
        baseline = constant_sigma_crps(errors, constant_sigmas[:, None], recipe.bounds, forecast)

        row_counts = [sample.errors.size for sample in full_samples]
        mean_crps = dot(distribution.crps(errors), weights)[:, 0].tolist()
        mean_baseline = dot(baseline, weights)[:, 0].tolist()
        return list(map(cls, row_counts, constant_sigmas.tolist(), mean_crps, mean_baseline))


def _stack_key(recipe: Recipe, group: HeldOut) -> Hashable:
    """Give a key that is equal for groups which can be scored as one array.

    A group with point masses, recent errors or bounds is its own key, and so is scored alone.
    """
    is_plain = group.sample.point_masses is None and not group.unfiltered and not recipe.bounds
    return group.sample.errors.size if is_plain else group


def _stages_to_score(held_out: HeldOut) -> Sequence[Stage]:
    """Choose the stages that turn the held-out centre and σ into the distribution that is scored.

    A learned shape was made from these very rows, so it is scored only where point masses need it.
    """
    if held_out.sample.point_masses is not None:
        return held_out.stages
    return [stage for stage in held_out.stages if isinstance(stage, FixedLink)]


def _stack(values: Sequence[Array | float]) -> Array:
    """Stack each group's (row,) array or number as (group, row), or (group, 1) for numbers."""
    has_mixed_sizes = len({np.size(value) for value in values}) > 1
    arrays = np.broadcast_arrays(*values) if has_mixed_sizes else values
    return np.array(arrays).reshape(len(values), -1)


def _best_constant_sigma(sample: Sample) -> float:
    """Find the one σ that minimises a sample's mean CRPS, by a search if errors are censored."""
    errors = _capped_errors(sample)
    if not sample.sides.any():
        return float(scores.best_constant_sigma(errors, sample.weights))
    rows = slice(None, None, 1 + errors.size // _MAX_ROWS)
    forecast = np.asarray(sample.context.forecast)[rows]
    mean_size = np.abs(errors) @ sample.weights

    def cost(log_ratio: float) -> float:
        crps = constant_sigma_crps(
            errors[rows], mean_size * np.exp(log_ratio), sample.bounds, forecast
        )
        return float(crps @ sample.weights[rows])

    best = scipy.optimize.minimize_scalar(cost, bounds=_LOG_SIGMA_BOUNDS, options={"xatol": 0.01})
    return float(mean_size * np.exp(best.x))


def _capped_errors(sample: Sample) -> Array:
    """Return the errors, (row,), with outliers winsorised so that none decides a mean."""
    return winsorised(sample.errors, winsorising_limits(sample.errors, sample.weights).outlier)
