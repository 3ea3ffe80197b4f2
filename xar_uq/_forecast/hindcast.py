"""Forecast with the errors known in time, and take new ones in. Both are one pass through time."""

from collections.abc import Hashable
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import xarray as xr

from xar_uq._backends.inputs.table import InputTable
from xar_uq._base.arrays import Array
from xar_uq._base.errors import listing
from xar_uq._base.threads import single_threaded_blas
from xar_uq._forecast import notices
from xar_uq._forecast.pairing import known_errors, needed_forecast
from xar_uq._forecast.predictor import Named, Predictor
from xar_uq._maths.distributions.bounds import Bounds
from xar_uq._samples.chunks.scanning import Scan, Scanned
from xar_uq._samples.chunks.tiling import Table
from xar_uq._samples.labels.matching import checked_dataset
from xar_uq._samples.observed import require_within
from xar_uq._samples.schema import Points, rows_by_group
from xar_uq._samples.values.categories import Reader, with_nan
from xar_uq._stages.recent.contract import Adjusted, Intake, Notice, Remembering, Static
from xar_uq._training.sample import Context, latent_errors
from xar_uq._training.stage import completed

_POINTS, _POINTS_PER_GROUP = 32_768, 1024  # in a piece


class _Memories(NamedTuple):
    """Those of the groups that the pass has changed so far."""

    continued: dict[int, Any]  # from what the model had taken in
    replayed: dict[int, Any]  # from nothing, for times that the model has already passed
    intakes: dict[int, Intake]


def require_delay(predictor: Predictor, what: str) -> None:
    if not predictor.recipe.recent:
        raise ValueError(
            f"{what} needs a model that learns from recent errors. Fit with delay=, which says "
            "how old an error must be before a forecast may use it, as in delay='24h'."
        )


class Known(NamedTuple):
    """Errors that forecasts may use, as clean numbers."""

    errors: xr.DataArray
    forecast: xr.DataArray | None  # if the model has bounds


def parameters_at(
    predictor: Predictor, points: Points, known: Known | None = None, *, quiet: bool = False
) -> dict[str, xr.DataArray]:
    """Each learned parameter of the errors' distribution."""
    static = predictor.parameters(points, quiet=quiet)
    if not predictor.recipe.recent:
        return static
    sizes, (state, results) = _scan(predictor, points, static, known, updating=False)
    if isinstance(state, _Memories):  # and not lazy
        notices.warn_of(predictor, [Notice(intake) for intake in state.intakes.values()])
    order, chunks = {**points.sizes, **sizes}, points.template.chunksizes
    for name, values in zip(Adjusted._fields, results, strict=True):
        array = xr.DataArray(values, points.coords, tuple(sizes))
        if name != "centre" or predictor.recipe.bias:
            static[name] = (array.chunk(chunks) if array.chunks else array).transpose(*order)
    return static


def value_at(predictor: Predictor, name: Named, ds: xr.Dataset, errors: object) -> xr.DataArray:
    """σ or the centre, labelled."""
    points, known = bound(predictor, ds, errors)
    if not predictor.recipe.recent or name not in predictor.learned:
        return predictor.static(points, name)
    return predictor.labelled(points, name, parameters_at(predictor, points, known)[name])


def bound(
    predictor: Predictor, ds: xr.Dataset, errors: object, like: xr.DataArray | None = None
) -> tuple[Points, Known | None]:
    """The points, and the ``errors`` argument if it was given. ``like`` is the forecast."""
    if errors is None:
        return predictor.schema.bind(ds, labelled_like=like), None
    require_delay(predictor, "errors=")
    return _known(predictor, ds, errors, like)


def _known(
    predictor: Predictor,
    ds: xr.Dataset,
    errors: object,
    like: xr.DataArray | None = None,
    *,
    search_lazy: bool = False,
) -> tuple[Points, Known]:
    points, given, values = known_errors(predictor, ds, errors, search_lazy=search_lazy)
    own = like if like is not None and set(like.dims) <= set(values.dims) else None
    bounds = predictor.recipe.bounds
    forecast = needed_forecast(predictor, ds, given, own) if bounds else None
    if bounds and forecast is not None and (search_lazy or not values.chunks):
        require_within(bounds, forecast, values)
    return points, Known(values, forecast)


def updated(predictor: Predictor, ds: xr.Dataset, errors: object) -> Predictor:
    require_delay(predictor, "update")
    is_lazy = any(variable.chunks for variable in checked_dataset(ds).variables.values())
    points, known = _known(predictor, ds, errors, search_lazy=is_lazy)
    static = predictor.parameters(points)  # a fill among the inputs is named as far outside
    _, (state, _) = _scan(predictor, points, static, known, updating=True)
    memories = state if isinstance(state, _Memories) else state.compute()
    pipelines, found = list(predictor.pipelines), []
    for group, pipeline in enumerate(pipelines):
        if pipeline and (stage := pipeline.get(Remembering)):
            memory = memories.continued.get(group, stage.memory)
            stage, notice = stage.updated(memory, memories.intakes.get(group, Intake()))
            pipelines[group] = pipeline.replaced(stage)
            found.append(notice)
    notices.warn_of(predictor, found)
    return replace(predictor, pipelines=tuple(pipelines))


def _scan(
    predictor: Predictor,
    points: Points,
    static: dict[str, xr.DataArray],
    known: Known | None,
    *,
    updating: bool,
) -> tuple[dict[Hashable, int], Scanned]:
    """The sizes of the results' dimensions, in their order, and the results."""
    context = points.context
    columns = {name: array.variable for name, array in static.items()} | context
    columns |= {"group": points.groups, "template": points.template}
    if known is not None:
        columns["error"] = known.errors.variable
        columns |= {} if known.forecast is None else {"forecast": known.forecast.variable}
    if predictor.recipe.gaps:
        columns["gap_variance"] = predictor.parameter(points, "gap_variance").variable
    clock = context["clock"]
    sizes = {d: n for variable in (clock, *columns.values()) for d, n in variable.sizes.items()}
    placed = {*predictor.schema.dims, *clock.dims, *context["series"].dims, *points.groups.dims}
    if known is not None and (extra := [d for d, n in sizes.items() if n > 1 and d not in placed]):
        raise ValueError(
            f"The data vary along {listing(extra)}, which is neither time nor series in the model, "
            "so each error would count several times. Select one label of it."
        )
    table = Table.of([*columns.values(), *points.variables], sizes)
    start = None
    if known is not None and not updating:
        start = float(np.fmin.reduce(clock.values, axis=None, initial=np.inf))
    step = _Step(predictor, list(columns), points.readers, start)
    scan = Scan(step, len(Adjusted._fields), _POINTS + _POINTS_PER_GROUP * len(predictor.pipelines))
    with single_threaded_blas:
        return sizes, scan.over(table, _walked(clock, context["delay"]), _Memories({}, {}, {}))


def _walked(clock: xr.Variable, delay: xr.Variable) -> Array:
    """The times by which to cut the data into pieces: for whole runs, their times of issue."""
    if clock.ndim > 1 and set(delay.dims) <= set(clock.dims):
        issued = (clock - delay).values.reshape(len(clock), -1)
        if np.allclose(issued, issued[:, :1], rtol=1e-12, atol=0):
            return np.asarray(issued[:, 0])
    return clock.values


@dataclass(frozen=True, eq=False)
class _Step:
    """Takes each group through one piece."""

    predictor: Predictor
    names: list[str]  # of the columns before the inputs
    readers: list[Reader]
    start: float | None  # the first time of a hindcast

    def __call__(self, before: _Memories, *arrays: Array) -> tuple[_Memories, Array]:
        columns = dict(zip(self.names, arrays, strict=False))
        stored = zip(self.readers, arrays[len(self.names) :], strict=True)
        inputs = [with_nan(reader, np.ascontiguousarray(values)) for reader, values in stored]
        results = np.full((len(Adjusted._fields), columns["group"].size), np.nan)
        after = _Memories(*map(dict, before))
        for group, rows in rows_by_group(columns["group"], np.isfinite(columns["sigma"])):
            own: dict[str, Any] = {name: values[rows] for name, values in columns.items()}
            pipeline = self.predictor.pipelines[group]
            assert pipeline is not None  # its σ would be NaN
            table = InputTable(self.predictor.schema.inputs, pipeline.scalings, inputs, rows)
            static = Static(
                completed(pipeline.stages, table),
                Context(**{name: own[name] for name in Context._fields if name in own}),
                own.get("error", np.nan),
                own.get("error", np.nan),
                own.get("centre", 0.0),
                own["sigma"],
                own.get("gap_variance", 0.0),
            )
            if (bounds := self.predictor.recipe.bounds) and "error" in own:
                static = _uncensored(static, bounds)
            results[:, rows] = self._advance(after, group, pipeline.get(Remembering), static)
        return after, results

    def _advance(
        self, memories: _Memories, group: int, stage: Remembering | None, rows: Static
    ) -> Array:
        if stage is None:  # none of its training rows had a time
            return np.array(np.broadcast_arrays(rows.centre, rows.sigma, 0.0))
        recipe, times = self.predictor.recipe, np.asarray(rows.context.clock)
        take_in = partial(stage.take_in, recipe.bias, recipe.gaps, rows=rows)
        memory = memories.continued.get(group, stage.memory)
        memories.continued[group], found, intake = take_in(memory, trial=self.start is not None)
        memories.intakes[group] = Intake.of_all([memories.intakes.get(group, Intake()), intake])
        # A hindcast that starts before the memory can be wound back has to make its own.
        passed = times <= stage.latest
        if self.start is None or self.start > stage.opens or not passed.any():
            return np.array(found)
        memory = memories.replayed.get(group) or stage.memory.emptied()
        memories.replayed[group], replayed, _ = take_in(memory, trial=False)
        return np.where(passed, replayed, found)


def _uncensored(rows: Static, bounds: Bounds) -> Static:
    """An error whose forecast is missing stays unknown, since it may be censored."""
    forecast = rows.context.forecast
    errors = np.where(np.isnan(forecast), np.nan, bounds.snapped(forecast, rows.error))
    sides = bounds.about(forecast).sides(errors)
    latent = latent_errors(errors, sides, rows.context, rows.centre, rows.sigma)
    return rows._replace(error=errors, latent=latent)
