"""Forecast with the errors known in time, and take new ones in. Both are one pass through time."""

from collections.abc import Hashable
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np
import xarray as xr

from xar_uq._backends.inputs.table import InputTable
from xar_uq._base.arrays import Array
from xar_uq._base.errors import listing
from xar_uq._base.threads import single_threaded_blas
from xar_uq._chunks.scanning import Scan, ScanResult
from xar_uq._chunks.tiling import Table
from xar_uq._forecast import notices
from xar_uq._forecast.pairing import errors_argument, known_errors, needed_forecast
from xar_uq._forecast.predictor import Predictor
from xar_uq._maths.distributions.latent import Parameters
from xar_uq._samples.from_errors import require_within
from xar_uq._samples.schema import Points, rows_by_group
from xar_uq._stages.contract.kinds import Filter, TimedRows
from xar_uq._stages.contract.sample import RowContext
from xar_uq._stages.pipeline import Memories
from xar_uq._stages.refits import Named
from xar_uq._values.categories import Reader, with_nan
from xar_uq._values.lookup import checked_dataset

_POINTS, _POINTS_PER_GROUP = 32_768, 1024  # in a piece
# Each piece works through the memory's window of some 32 times again. A piece that is a fixed share
# of that window keeps the cost linear in the number of stations.
_LEAST_TIMES = 8


def require_delay(predictor: Predictor, what: str) -> None:
    if not predictor.recipe.recent:
        raise ValueError(
            f"{what} needs a model that learns from recent errors. Fit with delay=, which says "
            "how old an error must be before a forecast may use it, as in delay='24h'."
        )


class KnownErrors(NamedTuple):
    """Errors that forecasts may use, as clean numbers."""

    errors: xr.DataArray
    forecast: xr.DataArray | None  # if the model has bounds


def parameters_at(
    predictor: Predictor, points: Points, known: KnownErrors | None = None, *, quiet: bool = False
) -> dict[str, xr.DataArray]:
    """Each learned parameter of the errors' distribution."""
    if not predictor.recipe.recent:
        return predictor.parameters(points, predictor.learned, quiet=quiet)
    static = _before_filters(predictor, points, quiet=quiet)
    sizes, (state, results) = _scan(predictor, points, static, known, updating=False)
    if isinstance(state, dict):  # and not lazy
        notices.warn_of_pass(predictor, state.values())
    order, chunks = {**points.sizes, **sizes}, points.template.chunksizes
    for name, values in zip(Filter.writes, results, strict=True):
        array = xr.DataArray(values, points.coords, tuple(sizes))
        if name != "centre" or predictor.recipe.bias:
            static[name] = (array.chunk(chunks) if array.chunks else array).transpose(*order)
    return {name: values for name, values in static.items() if name != "missing_variance"}


def _before_filters(
    predictor: Predictor, points: Points, *, quiet: bool = False
) -> dict[str, xr.DataArray]:
    """The learned parameters, and the part of σ² that no recent error can explain."""
    wanted = (
        [*predictor.learned, "missing_variance"]
        if predictor.recipe.allows_missing_inputs
        else predictor.learned
    )
    return predictor.parameters(points, wanted, quiet=quiet)


def value_at(predictor: Predictor, name: Named, ds: xr.Dataset, errors: object) -> xr.DataArray:
    """σ or the centre, labelled."""
    errors = None if errors is None else errors_argument(predictor, ds, errors)
    points, known = bound(predictor, ds, errors)
    if not predictor.recipe.recent or name not in predictor.learned:
        return predictor.static(points, name)
    return predictor.labelled(points, name, parameters_at(predictor, points, known)[name])


def bound(
    predictor: Predictor, ds: xr.Dataset, errors: object, like: xr.DataArray | None = None
) -> tuple[Points, KnownErrors | None]:
    """The points, and the ``errors`` argument if it was given. ``like`` is the forecast."""
    if errors is None:
        return predictor.schema.bind(ds, labelled_like=like), None
    require_delay(predictor, "A hindcast, from errors= or observed=,")
    return _known(predictor, ds, errors, like)


def _known(
    predictor: Predictor,
    ds: xr.Dataset,
    errors: object,
    like: xr.DataArray | None = None,
    *,
    search_lazy: bool = False,
) -> tuple[Points, KnownErrors]:
    points, given, values = known_errors(predictor, ds, errors, search_lazy=search_lazy)
    own = like if like is not None and set(like.dims) <= set(values.dims) else None
    bounds = predictor.recipe.bounds
    forecast = needed_forecast(predictor, ds, given, own) if bounds else None
    if bounds and forecast is not None and (search_lazy or not values.chunks):
        require_within(bounds, forecast, values)
    return points, KnownErrors(values, forecast)


def updated(predictor: Predictor, ds: xr.Dataset, errors: object) -> Predictor:
    require_delay(predictor, "update")
    is_lazy = any(variable.chunks for variable in checked_dataset(ds).variables.values())
    points, known = _known(
        predictor, ds, errors_argument(predictor, ds, errors), search_lazy=is_lazy
    )
    static = _before_filters(predictor, points)  # a fill among the inputs is named as far outside
    _, (state, _) = _scan(predictor, points, static, known, updating=True)
    states = state if isinstance(state, dict) else state.compute()
    pipelines = (
        p and p.updated(states.get(group, {})) for group, p in enumerate(predictor.pipelines)
    )
    notices.warn_of_intake(predictor := replace(predictor, pipelines=tuple(pipelines)))
    return predictor


def _scan(
    predictor: Predictor,
    points: Points,
    static: dict[str, xr.DataArray],
    known: KnownErrors | None,
    *,
    updating: bool,
) -> tuple[dict[Hashable, int], ScanResult]:
    """The sizes of the results' dimensions, in their order, and the results."""
    context = points.context
    columns = {name: array.variable for name, array in static.items()} | context
    columns |= {"group": points.groups, "template": points.template}
    if known is not None:
        columns["error"] = known.errors.variable
        columns |= {} if known.forecast is None else {"forecast": known.forecast.variable}
    clock = context["time"]
    walked = _walked(clock, context["delay"])
    variables = walked, clock, *columns.values()
    sizes = {d: n for variable in variables for d, n in variable.sizes.items()}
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
    piece = _POINTS + _POINTS_PER_GROUP * len(predictor.pipelines)
    scan = Scan(step, len(Filter.writes), piece, least_times=_LEAST_TIMES)
    with single_threaded_blas:
        return sizes, scan.over(table, walked.values, {})


def _walked(clock: xr.Variable, delay: xr.Variable) -> xr.Variable:
    """The times by which to cut the data into pieces: for whole runs, their times of issue."""
    if clock.ndim > 1 and clock.size and set(delay.dims) <= set(clock.dims):
        for dim in sorted(clock.dims, key=lambda dim: -clock.sizes[dim]):
            issued = (clock - delay).transpose(dim, ...).values.reshape(clock.sizes[dim], -1)
            if np.allclose(issued, issued[:, :1], rtol=1e-12, atol=0):
                return xr.Variable(dim, issued[:, 0])
    return clock


@dataclass(frozen=True, eq=False)
class _Step:
    """Takes each group through one piece."""

    predictor: Predictor
    names: list[str]  # of the columns before the inputs
    readers: list[Reader]
    start: float | None  # the first time of a hindcast

    def __call__(
        self, before: dict[int, Memories], *arrays: Array
    ) -> tuple[dict[int, Memories], Array]:
        columns = dict(zip(self.names, arrays, strict=False))
        stored = zip(self.readers, arrays[len(self.names) :], strict=True)
        inputs = [with_nan(reader, np.ascontiguousarray(values)) for reader, values in stored]
        results, after = np.full((len(Filter.writes), columns["group"].size), np.nan), dict(before)
        for group, rows in rows_by_group(columns["group"], np.isfinite(columns["sigma"])):
            own: dict[str, Any] = {name: values[rows] for name, values in columns.items()}
            pipeline, recipe = self.predictor.pipelines[group], self.predictor.recipe
            assert pipeline is not None  # its σ would be NaN
            timed = TimedRows(
                InputTable(recipe.inputs, pipeline.scalings, inputs, rows),
                RowContext(**{name: own[name] for name in RowContext._fields if name in own}),
                own.get("error"),
                Parameters(**{name: own[name] for name in Parameters._fields if name in own}),
                self.start,
            )
            after[group], found = pipeline.filter(recipe, before.get(group, {}), timed)
            for result, name in zip(results, Filter.writes, strict=True):
                result[rows] = getattr(found, name)
        return after, results
