"""Learn how to blend several forecast models into the one deterministic forecast of `calibrate`.

The blend is the linear regression of the observation on the models (Granger and Ramanathan, 1984),
shrunk toward equal weights (Diebold and Pauly, 1990). The models are the variables that the user
named, or an ensemble's members along a short dimension if those prove to be plainly unlike. The
estimation itself is in `_target/blend`. This module samples its rows from the Dataset, drops models
that are too rare, cross-validates the scale on which to blend (plain, root or logarithm), and lists
the *conditions*, such as the lead or the station, with which the weights may vary.

A *series* is one run of errors through time, such as a station's at one lead.
"""

import math
from collections.abc import Hashable, Iterator
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import xarray as xr

from xar_uq._arguments.arrays import weights_argument
from xar_uq._base.arrays import Array
from xar_uq._base.errors import quoted_list, silenced, warn
from xar_uq._maths import members
from xar_uq._maths.blocks import mean_and_error, random_blocks, time_blocks
from xar_uq._maths.distributions.directions import wrapped
from xar_uq._maths.distributions.transforms import Transform
from xar_uq._model.calibration.data_arguments import CalibrationArguments
from xar_uq._model.calibration.target_evidence import (
    TargetEvidence,
    obstacle_to,
    transformed_target,
)
from xar_uq._roles.key_columns import row_codes
from xar_uq._roles.role import Role
from xar_uq._stages.contract.options import FEWEST_ROWS
from xar_uq._target.blend.conditions import condition_values
from xar_uq._target.blend.learning import BlendLearner, BlendRows
from xar_uq._target.blend.target import BlendedModel, BlendTarget, labels_along
from xar_uq._target.ensemble import Ensemble
from xar_uq._target.target import Target
from xar_uq._values.identity import canonical_text
from xar_uq._values.kinds import kind_of
from xar_uq._values.lookup import as_names, variable_named
from xar_uq._values.pointwise import cleaned
from xar_uq._values.unwrapping import unwrapped

# These two limit the time that learning takes.
_MOST_ROWS = 30_000
_MOST_CONDITIONS = 10
_TIME_PREFERENCE = 20  # a sample keeps so many times more times than labels of another dimension
_MOST_MEMBERS = 24  # a longer dimension is taken for an ensemble's without a look
_EXACT_ROWS = 100  # no true forecast equals the observation on every one of so many rows
_STANDARD_ERRORS = 1.5  # by which another scale must lower the mean absolute error


def with_blend(
    evidence: TargetEvidence, arguments: CalibrationArguments, transform: str | None
) -> TargetEvidence:
    """Return the evidence with a learned blend as its target, or unchanged if there is no blend.

    ``transform`` is the user's argument to `calibrate`, which limits the scales that are tried.
    """
    with silenced():  # the fit itself gives the same warnings
        target = _find_blend(evidence, arguments)
        if target is None:
            return evidence
        sample = _Sample.of(evidence.ds, arguments, target)
        rows = sample.rows(target)
    counts = np.isfinite(rows.models).sum(axis=0)
    _require_no_copy_of_observations(target, rows, counts)
    if sample.size < FEWEST_ROWS:
        raise ValueError(f"Only {sample.size} rows have an observation and a model to blend.")
    target, rare_names = _drop_rare_models(target, counts)

    with silenced():
        if rare_names:
            sample = _Sample.of(evidence.ds, arguments, target)
            rows = sample.rows(target)
        scales = _scales_to_try(evidence, arguments, transform)
        scale, learner = _best_scale(sample, rows.observed, target, scales)
        conditions, periods = _conditions(sample, arguments, target)
    models_per_row = np.isfinite(rows.models).sum(axis=1)
    has_spread = bool((models_per_row > 1).sum() >= FEWEST_ROWS)
    weights = learner.weights(conditions, periods)
    target = replace(target, weights=weights, scale=scale, has_spread=has_spread)
    return evidence._replace(ds=_without_models(evidence.ds, target, rare_names), target=target)


class _Sample(NamedTuple):
    """Some of the points that have an observation and at least one model, as rows in time order.

    Attributes
    ----------
    ds
        The training data, thinned along each dimension, and in memory.
    sizes
        The dimensions of the thinned points, with time first.
    indices : (row,)
        The flat index of each row among those points.
    weights : (row,)
        They sum to one.
    blocks : (row,)
        The block of time that each row is in, for cross-validation.
    series : (row,)
        The number of each row's series; all zero unless each series gets a centre of its own.
    """

    ds: xr.Dataset
    sizes: dict[Hashable, int]
    indices: Array
    weights: Array
    blocks: Array
    series: Array

    @classmethod
    def of(cls, ds: xr.Dataset, arguments: CalibrationArguments, target: BlendTarget) -> "_Sample":
        """Draw the sample from the training data, always with the same seed."""
        axis = arguments.roles.time_axis
        observed = target.observations(ds)
        points = xr.DataArray(observed.variable + target.deterministic_forecast(ds).variable)
        weights = weights_argument(ds, arguments.options.weights, observed.broadcast_like(points))
        other_dims = sorted({*points.dims} - {axis.dim}, key=str)
        full_sizes = {dim: ds.sizes[dim] for dim in (axis.dim, *other_dims)}
        kept = _thinned_indices(full_sizes, axis.unique_ranks_in(slice(0, axis.size)))
        sizes = {dim: index.size for dim, index in kept.items()}
        thinned = ds.isel(kept).compute()

        def flatten(variable: xr.Variable) -> Array:
            """Return a variable of the whole Dataset at the thinned points, as (point,)."""
            return variable.isel(kept, missing_dims="ignore").set_dims(sizes).values.ravel()

        point_weights = flatten(cleaned(weights).variable)
        # The sum is NaN if the observation is missing, or every model is.
        total = (
            target.observations(thinned).variable + target.deterministic_forecast(thinned).variable
        )
        is_complete = total.notnull().set_dims(sizes).values.ravel()
        indices = np.flatnonzero(is_complete & (point_weights > 0))
        row_weights = point_weights[indices] / point_weights[indices].sum()

        time_ranks = xr.Variable([axis.dim], axis.ranks_in(slice(0, axis.size)))
        blocks = time_blocks(flatten(time_ranks)[indices]) if indices.size else None
        if blocks is None:  # the distinct times are too few
            blocks = random_blocks(indices.size, 0)

        series = np.zeros_like(indices)
        if arguments.options.local or arguments.has_groups:
            labels = [xr.Variable([dim], np.arange(ds.sizes[dim])) for dim in other_dims]
            for name in arguments.roles.series:
                labels.append(unwrapped(ds.variables[name].to_base_variable()))
            columns = [xr.Variable("row", flatten(variable)[indices]) for variable in labels]
            if columns and indices.size:
                series = row_codes(columns)
        return cls(thinned, sizes, indices, row_weights, blocks, series)

    @property
    def size(self) -> int:
        """The number of rows."""
        return self.indices.size

    def column(self, variable: xr.Variable) -> Array:
        """Return a variable of the thinned Dataset at the sample's rows, as (row,)."""
        return variable.set_dims(self.sizes).values.ravel()[self.indices]

    def rows(self, target: BlendTarget) -> BlendRows:
        """Return the (row,) observations and (row, model) forecasts on the blend's own scale."""
        model_values = target.model_values(self.ds)
        models = np.column_stack([self.column(model.variable) for model in model_values])
        observed = self.column(target.observations(self.ds).variable)
        if target.period:  # put all of a row's directions within half a turn of the models' mean
            models = members.unwrap_directions(models, target.period)
            mean_direction = members.mean(models)
            observed = mean_direction + wrapped(observed - mean_direction, target.period)
        if target.scale:
            observed = target.scale.forward(observed)
        return BlendRows(observed, models, self.weights, self.blocks, self.series)


def _thinned_indices(sizes: dict[Hashable, int], time_order: Array) -> dict[Hashable, Array]:
    """Choose random indices along each dimension, so that all their combinations are few enough.

    The first of the ``sizes`` is time's, and ``time_order`` is (time,): how many times come before
    each. The longest dimensions are thinned first. The chosen times are returned in time order.
    """
    time_dim = next(iter(sizes))
    counts = dict(sizes)

    def effective_length(dim: Hashable) -> float:
        return counts[dim] / (_TIME_PREFERENCE if dim == time_dim else 1)

    while math.prod(counts.values()) > _MOST_ROWS:
        longest = max(counts, key=effective_length)
        counts[longest] = counts[longest] * 4 // 5
    rng = np.random.default_rng(0)
    kept = {dim: np.sort(rng.permutation(sizes[dim])[: counts[dim]]) for dim in sizes}
    kept[time_dim] = time_order.argsort()[kept[time_dim]]
    return kept


def _learner_for(sample: _Sample, target: BlendTarget) -> BlendLearner:
    """Estimate the blend on the sample. Directions and dates get weights that sum to one."""
    return BlendLearner(sample.rows(target), is_relative=bool(target.period or target.is_dated))


# Which models there are


def _find_blend(evidence: TargetEvidence, arguments: CalibrationArguments) -> BlendTarget | None:
    """Return the target for named models, or for members that are plainly unlike, or else None."""
    if isinstance(evidence.target, BlendTarget):
        return evidence.target
    for target in _members_as_models(evidence.ds, evidence.target):
        sample = _Sample.of(evidence.ds, arguments, target)
        if sample.size >= FEWEST_ROWS and _learner_for(sample, target).models_differ():
            return target
    return None


def _members_as_models(ds: xr.Dataset, target: Target) -> Iterator[BlendTarget]:
    """Yield an ensemble's target with each short dimension of members in turn taken for models."""
    ensemble = target.ensemble
    if ensemble is None or ensemble.is_single_run:
        return
    member_dims = [dim for dim, role in ensemble.dims.items() if role is Role.MEMBER]
    for dim in member_dims:
        labels = [canonical_text(label) for label in labels_along(ds, dim)]
        are_distinct = len(set(labels)) == len(labels)
        if not (2 <= len(labels) <= _MOST_MEMBERS and are_distinct):
            continue
        # With two such dimensions, as (centre, member), each model is an ensemble itself.
        other_dims = {other: role for other, role in ensemble.dims.items() if other != dim}
        models = []
        for index, label in enumerate(labels):
            values = cleaned(ds[target.forecast].isel({dim: index}))
            model_ensemble = Ensemble.of(values, other_dims) if other_dims else None
            models.append(BlendedModel(target.forecast, label, model_ensemble))
        models.sort(key=lambda model: model.name)
        shared = vars(replace(target, ensemble=None))
        yield BlendTarget(**shared, competitors=models, along=dim)


def _require_no_copy_of_observations(target: BlendTarget, rows: BlendRows, counts: Array) -> None:
    """Raise if a model equals the observations on all its rows, whose ``counts`` are (model,)."""
    exact_counts = (rows.models == rows.observed[:, None]).sum(axis=0)
    are_copies = (exact_counts == counts) & (counts >= _EXACT_ROWS)
    for model, is_copy in zip(target.competitors, are_copies, strict=True):
        if is_copy and np.ptp(rows.observed):
            raise ValueError(f"The model {model.name!r} is the observations. Leave it out.")


def _drop_rare_models(target: BlendTarget, counts: Array) -> tuple[BlendTarget, list[str]]:
    """Return the target without the models that have too few rows, and their names, with a warning.

    ``counts`` is (model,): the rows on which each is present. The commonest model always stays.
    """
    are_rare = counts < min(FEWEST_ROWS, counts.max())
    models = list(zip(target.competitors, are_rare, strict=True))
    names = [model.name for model, is_rare in models if is_rare]
    if not names:
        return target, []
    warn(
        f"The models {quoted_list(names)} have too few values beside an observation to be blended."
    )
    kept = [model for model, is_rare in models if not is_rare]
    return replace(target, competitors=kept), names


def _without_models(ds: xr.Dataset, target: BlendTarget, names: list[str]) -> xr.Dataset:
    """Remove the named models, which are variables or one dimension's labels, from a Dataset."""
    if target.along is None or not names:
        return ds.drop_vars(names)
    labels = labels_along(ds, target.along)
    is_kept = [canonical_text(label) not in names for label in labels]
    return ds.assign_coords({target.along: labels}).isel({target.along: is_kept})


# How they are blended


def _scales_to_try(
    evidence: TargetEvidence, arguments: CalibrationArguments, transform: str | None
) -> list[Transform | None]:
    """List the transforms under which the models may be blended, from None to the strongest."""
    if transform is None or obstacle_to("sqrt", evidence, arguments.options):
        return [None]
    if transform in ("sqrt", "log10"):
        return [transformed_target(evidence, transform).transform]
    return [None, *(transformed_target(evidence, name).transform for name in ("sqrt", "log10"))]


def _best_scale(
    sample: _Sample, observed: Array, target: BlendTarget, scales: list[Transform | None]
) -> tuple[Transform | None, BlendLearner]:
    """Return the scale to blend on, and the blend's estimation on that scale.

    A later scale takes over only if its held-out blend is clearly nearer to ``observed``, which is
    (row,) in the observation's units.
    """
    best = None
    best_errors = None
    for scale in scales:
        learner = _learner_for(sample, replace(target, scale=scale))
        blend = scale.backward(learner.held_out) if scale else learner.held_out
        absolute_errors = np.abs(observed - blend)
        if best_errors is not None:
            gain = mean_and_error(best_errors - absolute_errors, sample.blocks, sample.weights)
            if not gain.mean > _STANDARD_ERRORS * gain.standard_error:
                continue
        best = scale, learner
        best_errors = absolute_errors
    assert best is not None
    return best


def _conditions(
    sample: _Sample, arguments: CalibrationArguments, target: BlendTarget
) -> tuple[dict[str, Array], dict[str, float | None]]:
    """Return the variables with which the weights may vary: each one's (row,) values, and period.

    They are the lead, the labels of the series and groups, and then the first inputs.
    """
    ds = sample.ds
    roles = arguments.roles.roles
    other_dims = [dim for dim in sample.sizes if dim != arguments.roles.time_axis.dim]
    if arguments.options.inputs is None:
        inputs = roles.names_with([Role.NUMBER, Role.ANGLE, Role.MLT, Role.L_SHELL])
    else:
        inputs = as_names(arguments.options.inputs)
    names = [*roles.names_with([Role.LEAD]), *arguments.roles.series, *other_dims, *inputs]
    barred = {*roles.left_out, *target.forecast_variables, *target.summary_names, target.observed}

    values: dict[str, Array] = {}
    periods: dict[str, float | None] = {}
    for name in dict.fromkeys(names):
        if not isinstance(name, str) or name in barred or len(values) == _MOST_CONDITIONS:
            continue
        if name not in ds.variables and "." not in name:  # "time.month" is derived on demand
            continue
        variable = variable_named(ds, name, "input").variable
        if {*variable.dims} <= {*sample.sizes} and kind_of(variable) not in ("time", "other"):
            as_labels = kind_of(variable) == "category" or roles[name] in (
                Role.STATION,
                Role.SERIES,
            )
            values[name] = sample.column(condition_values(ds, name, as_labels=as_labels))
            periods[name] = roles.findings[name].period if name in roles.findings else None
    return values, periods
