"""Forecast with the errors that were known in time, and take new errors into a model.

A model fitted with ``delay`` corrects its centre and σ by recent errors. Its *static* parameters
depend on the inputs alone. Its *filters* then adjust those from a memory of earlier errors, of
which each row sees only the ones that are at least its delay old. So a forecast, a hindcast (a
forecast of the past, with its errors supplied) and `SigmaModel.update` are all one pass through
the rows in time order. This module lays the labelled data out for that pass and cuts it into pieces
that fit in memory; the filters themselves are in `_stages/recent`.

A *group* is a part of the data, such as one lead, that has a model of its own.
"""

from collections.abc import Hashable
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np
import xarray as xr

from xar_uq._backends.inputs.table import InputTable
from xar_uq._base.arrays import Array
from xar_uq._base.errors import quoted_list
from xar_uq._base.threads import single_threaded_blas
from xar_uq._chunks.scanning import Scan, ScanResult
from xar_uq._chunks.tiling import Table
from xar_uq._forecast import notices
from xar_uq._forecast.pairing import (
    errors_on_model_scale,
    forecast_if_needed,
    read_errors_at_points,
)
from xar_uq._forecast.predictor import Predictor
from xar_uq._maths.distributions.latent import Parameters
from xar_uq._samples.schema import Points, rows_by_group
from xar_uq._samples.target_from_errors import require_within_bounds
from xar_uq._stages.contract.kinds import Filter, TimedRows
from xar_uq._stages.contract.sample import RowContext
from xar_uq._stages.pipeline import Memories
from xar_uq._stages.refits import ParameterName
from xar_uq._values.categories import Reader, with_nan
from xar_uq._values.lookup import checked_dataset

# A piece of the pass holds about so many points, and so many more for each group.
_PIECE_POINTS = 32_768
_PIECE_POINTS_PER_GROUP = 1024
# Each piece works through the memory's window of some 32 times again. A piece that is a fixed share
# of that window keeps the cost linear in the number of stations.
_LEAST_TIMES_IN_PIECE = 8


class KnownErrors(NamedTuple):
    """The errors that a hindcast or an update may use, as clean numbers on the model's scale.

    Attributes
    ----------
    errors
        Observed − forecast at every point, with NaN where it is unknown.
    forecast
        The deterministic forecast if the model has bounds, to tell which errors are censored.
    """

    errors: xr.DataArray
    forecast: xr.DataArray | None


def parameters_at(
    predictor: Predictor,
    points: Points,
    known_errors: KnownErrors | None = None,
    *,
    quiet: bool = False,
) -> dict[str, xr.DataArray]:
    """Return each learned parameter of the errors' distribution, such as "sigma", at each point.

    A model with ``delay`` uses the errors that it remembers, and any ``known_errors`` too.
    ``quiet`` turns off the warning about inputs far outside the training data.
    """
    if not predictor.recipe.uses_recent_errors:
        return predictor.parameters(points, predictor.learned_parameters, quiet=quiet)
    parameters = _static_parameters(predictor, points, quiet=quiet)
    sizes, scan = _pass_through_time(predictor, points, parameters, known_errors, updating=False)
    if isinstance(scan.state, dict):  # a lazy state would have to be computed to warn of it
        notices.warn_after_hindcast(predictor, scan.state.values())

    dim_order = {**points.sizes, **sizes}
    for name, values in zip(Filter.writes, scan.results, strict=True):
        if name == "centre" and not predictor.recipe.bias:
            continue
        array = xr.DataArray(values, points.coords, tuple(sizes))
        if array.chunks:
            array = array.chunk(points.template.chunksizes)
        parameters[name] = array.transpose(*dim_order)
    return {name: values for name, values in parameters.items() if name != "missing_variance"}


def sigma_or_centre(
    predictor: Predictor, name: ParameterName, ds: xr.Dataset, errors: object
) -> xr.DataArray:
    """Return the parameter ``name``, "sigma" or "centre", labelled as users get it.

    ``errors`` is the user's argument for a hindcast: a name, a DataArray or None.
    """
    if errors is not None:
        errors = errors_on_model_scale(predictor, ds, errors)
    points, known_errors = points_and_errors(predictor, ds, errors)
    if not predictor.recipe.uses_recent_errors or name not in predictor.learned_parameters:
        return predictor.static_value(points, name)
    parameters = parameters_at(predictor, points, known_errors)
    return predictor.label_parameter(points, name, parameters[name])


def points_and_errors(
    predictor: Predictor, ds: xr.Dataset, errors: object, forecast: xr.DataArray | None = None
) -> tuple[Points, KnownErrors | None]:
    """Find the model's points in a Dataset, and read the ``errors`` for a hindcast unless None.

    ``errors`` are on the model's scale. The deterministic ``forecast`` supplies any labels that the
    Dataset lacks.
    """
    if errors is None:
        return predictor.schema.bind(ds, labelled_like=forecast), None
    _require_delay(predictor, "A hindcast, from errors= or observed=,")
    return _read_known_errors(predictor, ds, errors, forecast)


def updated_predictor(predictor: Predictor, ds: xr.Dataset, errors: object) -> Predictor:
    """Return a predictor whose filters have taken in the ``errors`` of `SigmaModel.update`."""
    _require_delay(predictor, "update")
    is_lazy = any(variable.chunks for variable in checked_dataset(ds).variables.values())
    errors = errors_on_model_scale(predictor, ds, errors)
    points, known_errors = _read_known_errors(predictor, ds, errors, search_lazy=is_lazy)
    # Not quietly, so that a fill value among the inputs is reported as far outside.
    static = _static_parameters(predictor, points)
    _, scan = _pass_through_time(predictor, points, static, known_errors, updating=True)
    memories = scan.state if isinstance(scan.state, dict) else scan.state.compute()
    pipelines = tuple(
        pipeline.updated(memories.get(group, {})) if pipeline else None
        for group, pipeline in enumerate(predictor.pipelines)
    )
    updated = replace(predictor, pipelines=pipelines)
    notices.warn_after_update(updated)
    return updated


def _require_delay(predictor: Predictor, request: str) -> None:
    """Raise unless the model learns from recent errors. ``request`` opens the message."""
    if not predictor.recipe.uses_recent_errors:
        raise ValueError(
            f"{request} needs a model that learns from recent errors. Fit with delay=, which says "
            "how old an error must be before a forecast may use it, as in delay='24h'."
        )


def _static_parameters(
    predictor: Predictor, points: Points, *, quiet: bool = False
) -> dict[str, xr.DataArray]:
    """Return the parameters that the filters start from.

    They include the part of σ² that is owed to missing inputs, which no recent error can explain.
    """
    names = predictor.learned_parameters
    if predictor.recipe.allows_missing_inputs:
        names = [*names, "missing_variance"]
    return predictor.parameters(points, names, quiet=quiet)


def _read_known_errors(
    predictor: Predictor,
    ds: xr.Dataset,
    errors: object,
    forecast: xr.DataArray | None = None,
    *,
    search_lazy: bool = False,
) -> tuple[Points, KnownErrors]:
    """Clean the errors, and check that they put no observation beyond the model's bounds.

    ``forecast`` is the caller's deterministic forecast. It is used only if it has no dimension
    that the errors lack; otherwise the model's own variable is. Lazy data are checked, and searched
    for fill values, only with ``search_lazy``.
    """
    points, stored_errors, clean_errors = read_errors_at_points(
        predictor, ds, errors, search_lazy=search_lazy
    )
    bounds = predictor.recipe.bounds
    if not bounds:
        return points, KnownErrors(clean_errors, None)
    if forecast is not None and not set(forecast.dims) <= set(clean_errors.dims):
        forecast = None
    forecast = forecast_if_needed(predictor, ds, stored_errors, forecast)
    if forecast is not None and (search_lazy or not clean_errors.chunks):
        require_within_bounds(bounds, forecast, clean_errors)
    return points, KnownErrors(clean_errors, forecast)


def _pass_through_time(
    predictor: Predictor,
    points: Points,
    static: dict[str, xr.DataArray],
    known_errors: KnownErrors | None,
    *,
    updating: bool,
) -> tuple[dict[Hashable, int], ScanResult]:
    """Run the filters over all the points, in time order.

    Parameters
    ----------
    predictor, points
        The model, and where it is evaluated.
    static
        Each parameter at each point, without recent errors.
    known_errors
        The errors to take in on the way, if any.
    updating
        Whether the final memories will be kept, as in an update and not in a hindcast.

    Returns
    -------
    sizes
        The dimensions of the points, in the order in which the results have them.
    scan
        Its state holds each group's final memories. Its results are (parameter, *sizes), for the
        parameters in ``Filter.writes``. Both are lazy if the data are.
    """
    context = points.context
    columns = {name: array.variable for name, array in static.items()} | context
    columns |= {"group": points.groups, "template": points.template}
    if known_errors is not None:
        columns["error"] = known_errors.errors.variable
        if known_errors.forecast is not None:
            columns["forecast"] = known_errors.forecast.variable

    times = context["time"]
    piece_times = _times_to_cut_by(times, context["delay"])
    variables = piece_times, times, *columns.values()  # so that the axes of time come first
    sizes = {dim: size for variable in variables for dim, size in variable.sizes.items()}
    if known_errors is not None:
        _require_each_error_once(predictor, points, sizes)
    table = Table.of([*columns.values(), *points.variables], sizes)

    hindcast_start = None
    if known_errors is not None and not updating:
        hindcast_start = float(np.fmin.reduce(times.values, axis=None, initial=np.inf))
    step = _FilterStep(predictor, list(columns), points.readers, hindcast_start)
    piece_points = _PIECE_POINTS + _PIECE_POINTS_PER_GROUP * len(predictor.pipelines)
    scan = Scan(step, len(Filter.writes), piece_points, min_times=_LEAST_TIMES_IN_PIECE)
    with single_threaded_blas:
        return sizes, scan.over(table, piece_times.values, {})


def _require_each_error_once(
    predictor: Predictor, points: Points, sizes: dict[Hashable, int]
) -> None:
    """Raise if the data, of these ``sizes``, vary along a dimension unknown to the model."""
    context = points.context
    model_dims = {
        *predictor.schema.dims,
        *context["time"].dims,
        *context["series"].dims,
        *points.groups.dims,
    }
    extra_dims = [dim for dim, size in sizes.items() if size > 1 and dim not in model_dims]
    if extra_dims:
        raise ValueError(
            f"The data vary along {quoted_list(extra_dims)}, "
            "which is neither time nor series in the "
            "model, so each error would count several times. Select one label of it."
        )


def _times_to_cut_by(times: xr.Variable, delay: xr.Variable) -> xr.Variable:
    """Return the times by which to cut the data into pieces.

    Valid times on (run, lead) give no one axis to cut along. If time − delay is the same throughout
    each run, that issue time is returned along the runs' dimension. Otherwise ``times`` are.
    """
    if times.ndim > 1 and times.size and set(delay.dims) <= set(times.dims):
        issue_times = times - delay
        longest_first = sorted(times.dims, key=lambda dim: -times.sizes[dim])
        for dim in longest_first:
            issued = issue_times.transpose(dim, ...).values.reshape(times.sizes[dim], -1)
            if np.allclose(issued, issued[:, :1], rtol=1e-12, atol=0):
                return xr.Variable(dim, issued[:, 0])
    return times


@dataclass(frozen=True, eq=False)
class _FilterStep:
    """Takes one piece of the pass through each group's filters.

    Attributes
    ----------
    predictor
        The model.
    column_names
        What the first arrays of a call are, such as "sigma", "time", "group" and "error".
    readers
        One for each remaining array, which is an input: it turns stored values into numbers.
    hindcast_start
        The first time of a hindcast, or None in a forecast or an update.
    """

    predictor: Predictor
    column_names: list[str]
    readers: list[Reader]
    hindcast_start: float | None

    def __call__(
        self, memories: dict[int, Memories], *arrays: Array
    ) -> tuple[dict[int, Memories], Array]:
        """Return each group's memories after the piece, and the filtered parameters.

        Each of the ``arrays`` is (point,). The parameters are (parameter, point), in the order of
        ``Filter.writes``, and are NaN where the static σ is.
        """
        columns = dict(zip(self.column_names, arrays, strict=False))
        stored_inputs = zip(self.readers, arrays[len(self.column_names) :], strict=True)
        inputs = [
            with_nan(reader, np.ascontiguousarray(values)) for reader, values in stored_inputs
        ]
        recipe = self.predictor.recipe
        results = np.full((len(Filter.writes), columns["group"].size), np.nan)
        new_memories = dict(memories)
        for group, rows in rows_by_group(columns["group"], np.isfinite(columns["sigma"])):
            pipeline = self.predictor.pipelines[group]
            assert pipeline is not None  # its σ would be NaN
            of_group = {name: values[rows] for name, values in columns.items()}
            timed_rows = TimedRows(
                InputTable(recipe.inputs, pipeline.scalings, inputs, rows),
                RowContext(**_select(of_group, RowContext._fields)),
                of_group.get("error"),
                Parameters(**_select(of_group, Parameters._fields)),
                self.hindcast_start,
            )
            memory = memories.get(group, {})
            new_memories[group], filtered = pipeline.filter(recipe, memory, timed_rows)
            for result, name in zip(results, Filter.writes, strict=True):
                result[rows] = getattr(filtered, name)
        return new_memories, results


def _select(columns: dict[str, Array], names: tuple[str, ...]) -> dict[str, Any]:
    return {name: columns[name] for name in names if name in columns}
