"""Learn how to blend named models, and members along a dimension that are plainly not alike."""

import math
from collections.abc import Hashable, Iterator
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import xarray as xr

from xar_uq._arguments.arrays import weights_argument
from xar_uq._base.arrays import Array
from xar_uq._base.errors import listing, silenced, warn
from xar_uq._maths import members
from xar_uq._maths.blocks import mean_and_error, random_blocks, time_blocks
from xar_uq._maths.distributions.directions import wrapped
from xar_uq._maths.distributions.transforms import Transform
from xar_uq._model.calibration.describing import TargetEvidence, obstacle_to, transformed
from xar_uq._model.calibration.reading import CalibrationArguments
from xar_uq._roles.key_columns import row_codes
from xar_uq._roles.role import Role
from xar_uq._stages.contract.options import FEWEST_ROWS
from xar_uq._target.blend.conditions import values_in
from xar_uq._target.blend.learning import BlendRows, Learner
from xar_uq._target.blend.target import BlendedModel, BlendTarget, labels_along
from xar_uq._target.ensemble import Ensemble
from xar_uq._target.target import Target
from xar_uq._values.identity import spelt
from xar_uq._values.kinds import kind_of
from xar_uq._values.lookup import as_names, variable_named
from xar_uq._values.pointwise import cleaned
from xar_uq._values.unwrapping import unwrapped

_ROWS, _MOST_CONDITIONS = 30_000, 10  # bound the time
_MOST_MEMBERS = 24  # a longer dimension is taken for an ensemble's without a look
_SURELY = 100  # rows on all of which no true forecast is exact
_CLEARLY = 1.5  # standard errors, by which another scale must lower the mean absolute error


def with_blend(
    evidence: TargetEvidence, found: CalibrationArguments, transform: str | None
) -> TargetEvidence:
    """The evidence with a target whose blend is learned, if the forecast is to be one."""
    with silenced():  # the fit itself warns of the same
        target = _blend_target(evidence, found)
        if target is None:
            return evidence
        sample = _Sample.of(evidence.ds, found, target)
        rows = sample.rows(target)
    counts = np.isfinite(rows.models).sum(axis=0)
    are_exact = (rows.models == rows.observed[:, None]).sum(axis=0) == counts
    for competitor, is_exact in zip(
        target.competitors, are_exact & (counts >= _SURELY), strict=True
    ):
        if is_exact and np.ptp(rows.observed):
            raise ValueError(f"The model {competitor.name!r} is the observations. Leave it out.")

    if sample.size < FEWEST_ROWS:
        raise ValueError(f"Only {sample.size} rows have an observation and a model to blend.")
    pairs = list(zip(target.competitors, counts < min(FEWEST_ROWS, counts.max()), strict=True))
    if rare := [competitor.name for competitor, is_rare in pairs if is_rare]:
        warn(f"The models {listing(rare)} have too few values beside an observation to be blended.")
        target = replace(target, competitors=[c for c, is_rare in pairs if not is_rare])
    with silenced():
        if rare:
            sample = _Sample.of(evidence.ds, found, target)
            rows = sample.rows(target)
        scales = _scales(evidence, found, transform)
        scale, learner = _best_scale(sample, rows.observed, target, scales)
        values, periods = _conditions(sample, found, target)
    has_spread = (np.isfinite(rows.models).sum(axis=1) > 1).sum() >= FEWEST_ROWS
    weights = learner.weights(values, periods)
    target = replace(target, weights=weights, scale=scale, has_spread=bool(has_spread))
    return evidence._replace(ds=_without_models(evidence.ds, target, rare), target=target)


def _blend_target(evidence: TargetEvidence, found: CalibrationArguments) -> BlendTarget | None:
    """That of named models, or of members that are plainly not alike."""
    if isinstance(evidence.target, BlendTarget):
        return evidence.target
    candidates = _as_models(evidence.ds, evidence.target)
    return next((target for target in candidates if _are_unlike(evidence, found, target)), None)


def _without_models(ds: xr.Dataset, target: BlendTarget, names: list[str]) -> xr.Dataset:
    if target.along is None or not names:
        return ds.drop_vars(names)
    labels = labels_along(ds, target.along)
    is_kept = [spelt(label) not in names for label in labels]
    return ds.assign_coords({target.along: labels}).isel({target.along: is_kept})


class _Sample(NamedTuple):
    """Some of the points that have an observation and a model, in time order."""

    ds: xr.Dataset  # thinned
    sizes: dict[Hashable, int]
    chosen: Array  # among its points, flattened
    weights: Array
    blocks: Array
    series: Array

    @classmethod
    def of(cls, ds: xr.Dataset, found: CalibrationArguments, target: BlendTarget) -> "_Sample":
        axis, observed = found.roles.time_axis, target.observations(ds)
        points = xr.DataArray(observed.variable + target.centre(ds).variable)
        weights = weights_argument(ds, found.options.weights, observed.broadcast_like(points))
        sizes = {d: ds.sizes[d] for d in (axis.dim, *sorted({*points.dims} - {axis.dim}, key=str))}
        window = _window(sizes, axis.places_in(slice(0, axis.size)))
        sizes = {dim: index.size for dim, index in window.items()}
        thinned = ds.isel(window).compute()

        def flat(variable: xr.Variable) -> Array:
            return variable.isel(window, missing_dims="ignore").set_dims(sizes).values.ravel()

        row_weights = flat(cleaned(weights).variable)
        is_known = target.observations(thinned).variable + target.centre(thinned).variable
        chosen = np.flatnonzero(
            is_known.notnull().set_dims(sizes).values.ravel() & (row_weights > 0)
        )
        times = flat(xr.Variable([axis.dim], axis.ranks_in(slice(0, axis.size))))[chosen]
        blocks = time_blocks(times) if chosen.size else None
        blocks = random_blocks(chosen.size, 0) if blocks is None else blocks
        row_weights, series = row_weights[chosen] / row_weights[chosen].sum(), 0 * chosen
        if found.options.local or found.has_groups:
            labels = [xr.Variable([dim], np.arange(ds.sizes[dim])) for dim in list(sizes)[1:]]
            labels += [
                unwrapped(ds.variables[name].to_base_variable()) for name in found.roles.series
            ]
            columns = [xr.Variable("row", flat(variable)[chosen]) for variable in labels]
            series = row_codes(columns) if columns and chosen.size else series
        return cls(thinned, sizes, chosen, row_weights, blocks, series)

    @property
    def size(self) -> int:
        return self.chosen.size

    def column(self, variable: xr.Variable) -> Array:
        return variable.set_dims(self.sizes).values.ravel()[self.chosen]

    def rows(self, target: BlendTarget) -> BlendRows:
        """On the target's scale for blending."""
        models = np.column_stack([self.column(m.variable) for m in target.model_values(self.ds)])
        observed = self.column(target.observations(self.ds).variable)
        if target.period:
            models = members.unwound(models, target.period)
            observed = members.mean(models) + wrapped(
                observed - members.mean(models), target.period
            )
        observed = target.scale.forward(observed) if target.scale else observed
        return BlendRows(observed, models, self.weights, self.blocks, self.series)


def _window(sizes: dict[Hashable, int], time_order: Array) -> dict[Hashable, Array]:
    """Positions along each dimension, of which time is the first. The longest are thinned first."""
    counts, rng = dict(sizes), np.random.default_rng(0)
    time = next(iter(sizes))
    while math.prod(counts.values()) > _ROWS:
        longest = max(counts, key=lambda dim: counts[dim] / (20 if dim == time else 1))
        counts[longest] = counts[longest] * 4 // 5
    window = {dim: np.sort(rng.permutation(sizes[dim])[: counts[dim]]) for dim in sizes}
    return window | {time: time_order.argsort()[window[time]]}


def _learner(sample: _Sample, target: BlendTarget) -> Learner:
    return Learner(sample.rows(target), is_relative=bool(target.period or target.is_dated))


def _as_models(ds: xr.Dataset, target: Target) -> Iterator[BlendTarget]:
    """An ensemble's target, with each short dimension of members in turn taken for models."""
    ensemble = target.ensemble
    if ensemble is None or ensemble.is_single_run:
        return
    for dim in (dim for dim, role in ensemble.dims.items() if role is Role.MEMBER):
        labels = [spelt(label) for label in labels_along(ds, dim)]
        if 2 <= len(labels) <= _MOST_MEMBERS and len(set(labels)) == len(labels):
            others = {other: role for other, role in ensemble.dims.items() if other != dim}
            models = (cleaned(ds[target.forecast].isel({dim: p})) for p in range(len(labels)))
            competitors = [
                BlendedModel(target.forecast, label, Ensemble.of(model, others) if others else None)
                for label, model in zip(labels, models, strict=True)
            ]
            competitors.sort(key=lambda competitor: competitor.name)
            shared = vars(replace(target, ensemble=None))
            yield BlendTarget(**shared, competitors=competitors, along=dim)


def _are_unlike(evidence: TargetEvidence, found: CalibrationArguments, target: BlendTarget) -> bool:
    sample = _Sample.of(evidence.ds, found, target)
    return sample.size >= FEWEST_ROWS and _learner(sample, target).are_plainly_unlike()


def _scales(
    evidence: TargetEvidence, found: CalibrationArguments, transform: str | None
) -> list[Transform | None]:
    """Those that may be tried, the plainest first."""
    if transform is None or obstacle_to("sqrt", evidence, found.options):
        return [None]
    if transform in ("sqrt", "log10"):
        return [transformed(evidence, transform).transform]
    return [None, *(transformed(evidence, name).transform for name in ("sqrt", "log10"))]


def _best_scale(
    sample: _Sample, observed: Array, target: BlendTarget, scales: list[Transform | None]
) -> tuple[Transform | None, Learner]:
    """Another scale takes over if its held-out blend is clearly nearer to the observations."""
    best, least_errors = None, None
    for scale in scales:
        learner = _learner(sample, replace(target, scale=scale))
        errors = np.abs(
            observed - (scale.backward(learner.held_out) if scale else learner.held_out)
        )
        if least_errors is not None:
            gain = mean_and_error(least_errors - errors, sample.blocks, sample.weights)
            if not gain.mean > _CLEARLY * gain.error:
                continue
        best, least_errors = (scale, learner), errors
    assert best is not None
    return best


def _conditions(
    sample: _Sample, found: CalibrationArguments, target: BlendTarget
) -> tuple[dict[str, Array], dict[str, float | None]]:
    """The values and periods of the lead, of the series and groups, and of the first inputs."""
    ds, roles, options = sample.ds, found.roles.roles, found.options
    labelling = [*found.roles.series, *(d for d in sample.sizes if d != found.roles.time_axis.dim)]
    numbers = roles.having([Role.NUMBER, Role.ANGLE, Role.MLT, Role.L_SHELL])
    inputs = numbers if options.inputs is None else as_names(options.inputs)
    barred = {*roles.left_out, *target.forecast_variables, *target.summaries, target.observed}
    names = dict.fromkeys([*roles.having([Role.LEAD]), *labelling, *inputs])
    values: dict[str, Array] = {}
    periods: dict[str, float | None] = {}
    for name in (name for name in names if isinstance(name, str)):
        is_there = name in ds.variables or "." in name
        if not is_there or name in barred or len(values) == _MOST_CONDITIONS:
            continue
        variable = variable_named(ds, name, "input").variable
        if {*variable.dims} <= {*sample.sizes} and kind_of(variable) not in ("time", "other"):
            as_labels = kind_of(variable) == "category" or roles[name] in (Role.PLACE, Role.SERIES)
            values[name] = sample.column(values_in(ds, name, as_labels=as_labels))
            periods[name] = roles.findings[name].period if name in roles.findings else None
    return values, periods
