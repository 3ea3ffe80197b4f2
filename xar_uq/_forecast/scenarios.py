"""Draw the correlated normal scores behind a forecast's scenarios, at labelled points.

Scenarios come from a Gaussian copula. Each is a standard Gaussian field u over time and series (a
series is a station, at one lead if there are several), and each point's value is its forecast's
quantile at Φ(u). The fields are learned and sampled in `_dependence`: from factor loadings for the
series of training, or as a sum of random waves where correlation falls with distance (Rahimi and
Recht, 2007). This module reads each point's time, series and position from the Dataset, and runs
those samplers over the points in time order.

Where an input is missing, a share s of the point's variance is owed to that input. The input has a
field u′ of its own, and the score becomes √(1 − s) u + √s u′.

A *group* is a part of the data, such as one lead, that has a model of its own.
"""

import math
from collections.abc import Callable, Hashable
from dataclasses import dataclass, replace
from functools import partial
from typing import Self

import numpy as np
import xarray as xr

from xar_uq._base.arrays import Array
from xar_uq._base.errors import quoted_list, warn
from xar_uq._base.threads import single_threaded_blas, thread_map
from xar_uq._chunks.scanning import Scan
from xar_uq._chunks.tiling import Table
from xar_uq._dependence.alignment import Alignment
from xar_uq._dependence.copula import Copula, series_in_groups
from xar_uq._dependence.distance.drawing import SpectralSampler, wave_count
from xar_uq._dependence.distance.geometry import Geometry
from xar_uq._dependence.drawing import FactorSampler
from xar_uq._dependence.field import GaussianField
from xar_uq._forecast.draws import BATCH_VALUES, PIECE_POINTS
from xar_uq._forecast.predictor import Predictor
from xar_uq._maths.axes import LABEL
from xar_uq._maths.hashing import hash_rows
from xar_uq._samples.labels.axes import positions_in
from xar_uq._samples.schema import Points, Schema
from xar_uq._values.pointwise import apply_pointwise

# Scenarios are drawn in batches, each of which shares some work. Where leads are aligned in time,
# all the points are one piece, and at least so many scenarios share the cost of sorting them.
_LEAST_BATCH_IF_ALIGNED = 5
# Where they are drawn by distance, so many scenarios share one set of random waves.
_WAVE_BATCH_FOR_FEW_POINTS = 16
_WAVE_BATCH_FOR_MANY_POINTS = 64
_MANY_POINTS_PER_TIME = 1000


def _select_all(variable: xr.Variable) -> xr.Variable:
    return variable


@dataclass(frozen=True, eq=False)
class ScenarioSampler:
    """What scenarios need of a model and its points. Times are read only when a draw is made.

    Attributes
    ----------
    copula
        The fitted Gaussian fields.
    schema
        What the model understood of its training data, including where times and series are found.
    ds
        The Dataset that the forecast was made from.
    groups
        The index of each point's group.
    latest_error_time
        The time of the last error that the model took in, if all the points are forecast from that
        moment. It is None in a hindcast, and if recent errors do not move the centre.
    missing_input_variances
        Computes, for each input that has a field in the copula, the variance that its absence adds
        at each point.
    select
        Takes a variable of the Dataset to the forecast's own points, which are fewer after
        `Forecast.sel`.
    """

    copula: Copula
    schema: Schema
    ds: xr.Dataset
    groups: xr.Variable
    latest_error_time: float | None
    missing_input_variances: Callable[[], list[xr.DataArray]]
    select: Callable[[xr.Variable], xr.Variable] = _select_all

    @classmethod
    def of(cls, predictor: Predictor, points: Points, *, is_hindcast: bool) -> Self | None:
        """Return the sampler for a model's points, or None if it was fitted without ``joint``."""
        copula = predictor.copula
        if copula is None:
            return None
        latest = None
        if copula.static and not is_hindcast:
            latest = max(stage.latest_error_time for stage in predictor.recent_error_filters)
        variances = partial(_missing_input_variances, predictor, points)
        return cls(copula, predictor.schema, points.conformed, points.groups, latest, variances)

    def normal_scores(
        self, sigma: xr.DataArray, dim: Hashable, count: int, seed: int
    ) -> xr.DataArray:
        """Draw ``count`` standard Gaussian fields, as float32 on (``dim``, *``sigma.dims``).

        ``sigma`` is the forecast's σ, which also gives the points' dimensions and chunks. The draws
        are made in pieces and batches that do not depend on those chunks.
        """
        field = self.copula.issued if self.latest_error_time is None else self.copula.static
        assert field is not None
        context = self._read_times_and_series(field.geometry, sigma)
        times = context["time"]
        series = context["series"]
        extra_dims = {*self.select(times).dims, *self.select(series).dims} - set(sigma.dims)
        if extra_dims:
            raise ValueError(
                f"Times or series lie along {quoted_list(extra_dims)}; the forecast does not."
            )
        # The same station in two groups makes two series.
        series = apply_pointwise(
            series_in_groups, xr.DataArray(series), xr.DataArray(self.groups)
        ).variable
        self._warn_if_independent(field, sigma, {*times.dims, *series.dims})

        draw = partial(self._draw_field, sigma, times, series, dim, count)
        normal = draw(field, (seed,), self._issue_time(context))
        variances = self.missing_input_variances()
        for missing_input, variance in zip(
            self.copula.missing_input_fields, variances, strict=True
        ):
            variance = xr.DataArray(self.select(variance.variable))
            if variance.chunks or (variance > 0).any():
                input_seed = seed, missing_input.column + 1, 0
                input_normal = draw(missing_input.field, input_seed, math.inf)
                normal = apply_pointwise(
                    _mix_scores, normal, input_normal, variance, sigma, dtype=np.float32
                )
        return normal

    def _read_times_and_series(
        self, geometry: Geometry | None, template: xr.DataArray
    ) -> dict[str, xr.Variable]:
        """Return the variables "time" and "series", and "delay" if the model has one.

        A field with a ``geometry`` is drawn by distance, and asks less of the Dataset. A map of one
        moment needs no time, and a model of a moving instrument's track needs no series.
        """
        tracking = self.schema.tracking
        assert tracking is not None
        if geometry is None or tracking.delay is not None:
            return tracking.read(self.ds, self.schema.dims)
        is_track = geometry.sites is None
        if is_track and not tracking.series.has_labels_in(self.ds):
            one_series = tracking.series.within([], [])
            tracking = replace(tracking, series=one_series)
        has_times = tracking.time_reader.name in {*self.ds.variables, *template.dims}
        has_training_dims = {*self.schema.dims} <= {*template.dims}
        if not has_times and not has_training_dims:
            return {"time": xr.Variable((), 0.0), "series": tracking.series.read(self.ds)}
        return tracking.read(self.ds, self.schema.dims)

    def _warn_if_independent(
        self, field: GaussianField, template: xr.DataArray, correlated_dims: set[Hashable]
    ) -> None:
        """Warn if the inputs vary along a dimension, as on a map, that the field cannot correlate.

        A single series says nothing of how two positions at one time are related.
        ``correlated_dims`` are the dimensions of the times and the series.
        """
        dims = [
            dim for dim in template.dims if dim not in correlated_dims and template.sizes[dim] > 1
        ]
        inputs = [item.name for item in self.schema.inputs if item.name in self.ds.variables]
        inputs_vary = any({*self.ds[name].dims} & {*dims} for name in inputs)
        if inputs_vary and field.geometry is None and field.loadings.series.size == 1:
            assert self.schema.tracking is not None
            suggested = [self.schema.tracking.time_reader.name, *dims]
            warn(
                f"The model learned from one series, so its scenarios are independent along "
                f"{quoted_list(dims)}. To correlate errors by distance, fit with joint={suggested}."
            )

    def _read_positions(self, field: GaussianField, series: xr.Variable) -> list[xr.Variable]:
        """Return the points' coordinates for drawing by distance, one variable for each.

        The list is empty if the field's factor loadings say all there is to say of these series.
        """
        geometry = field.geometry
        if geometry is None:
            return []
        axes = geometry.kernel.axes
        positions = positions_in(self.ds, axes)
        names = [name for axis in axes if axis.kind != LABEL for name in axis.variables]
        absent = [name for name in names if name not in self.ds.variables]
        is_network = geometry.sites is not None
        if is_network:
            all_were_trained = np.isin(series.values, field.loadings.series).all()
            if absent and not all_were_trained:
                warn(
                    f"The Dataset lacks {quoted_list(absent)}, "
                    "so its new stations are as correlated "
                    "with all others as those are on average, however near they lie."
                )
            if all_were_trained and not geometry.kernel_share:  # no variance comes from the kernel
                return []
        elif absent:
            warn(
                f"The Dataset lacks {quoted_list(absent)}, so the scenarios are correlated in time "
                "alone, as they were along the training track."
            )
            return []
        return [self.select(coordinate) for coordinate in positions]

    def _draw_field(
        self,
        template: xr.DataArray,
        times: xr.Variable,
        series: xr.Variable,
        dim: Hashable,
        count: int,
        field: GaussianField,
        seed: tuple[int, ...],
        issue_time: float,
    ) -> xr.DataArray:
        """Draw one Gaussian field ``count`` times, on (``dim``, *``template.dims``).

        Parameters
        ----------
        template
            An array with the forecast's dimensions and chunks.
        times, series
            Of the whole Dataset: each point's time (in hours, if it is a date) and series' hash.
        dim, count
            The name and the size of the scenarios' dimension.
        field
            What to draw.
        seed
            Each batch extends this by the number of its first scenario.
        issue_time
            When the field's processes in time restart, or infinity if they never do.
        """
        if field.alignment:
            times = self._align_times(field.alignment, times, series)
        times = self.select(times)
        series = self.select(series)
        positions = self._read_positions(field, series)
        position_dims = {name for coordinate in positions for name in coordinate.dims}
        extra_dims = position_dims - set(template.dims)
        if extra_dims:
            raise ValueError(
                f"The positions lie along {quoted_list(extra_dims)}, and the forecast does not. "
                "Give "
                "the deterministic forecast those dimensions."
            )
        dim_order = *times.dims, *sorted(template.dims, key=str)
        sizes = {name: template.sizes[name] for name in dim_order}
        table = Table.of(_sampler_columns(template, times, series, positions), sizes)
        batch_size = _batch_size(field, template.size, times, by_distance=bool(positions))
        waves = wave_count(template.size, np.unique(times.values).size) if positions else 0

        def draw_batch(first: int) -> Array:
            """Return (scenario, *sizes) for the batch that starts at the scenario ``first``."""
            draws = min(batch_size, count - first)
            arguments = field, issue_time, draws, (*seed, first)
            sampler = SpectralSampler(*arguments, waves) if positions else FactorSampler(*arguments)
            scan = Scan(sampler, draws, PIECE_POINTS, np.float32)
            return scan.over(table, times.values, sampler.start).results

        def fill_batch(first: int) -> None:
            np.copyto(data[first : first + batch_size], draw_batch(first))

        batch_starts = range(0, count, batch_size)
        with single_threaded_blas:
            if table.is_lazy:
                data = np.concatenate([draw_batch(first) for first in batch_starts])
            else:
                data = np.empty((count, *table.shape), np.float32)
                thread_map(fill_batch, batch_starts)
        result = xr.DataArray(data, dims=(dim, *sizes)).transpose(dim, *template.dims)
        return result.chunk(template.variable.chunksizes) if template.chunks else result

    def _align_times(
        self, alignment: Alignment, times: xr.Variable, series: xr.Variable
    ) -> xr.Variable:
        """Shift the times as in fitting, so that points whose errors move together share one.

        That adds or subtracts the lead, takes out each series' usual offset from a common grid of
        times, and rounds what is nearly on that grid.
        """
        assert self.schema.tracking is not None
        if alignment.shift:
            times = times + alignment.shift * self.schema.tracking.read_lead(self.ds).compute()
        if alignment.offsets.any():
            times = times - series.copy(data=alignment.offsets_of(series.values))
        return times.copy(data=alignment.snapped(times.values))

    def _issue_time(self, context: dict[str, xr.Variable]) -> float:
        """Return the latest time whose errors the first point of the future may use.

        It is infinite if the points are not all forecast from one moment.
        """
        latest = self.latest_error_time
        if latest is None:
            return math.inf
        times = context["time"].values
        if not times.size:
            return math.inf
        first_future_time = float(times[times > latest].min(initial=np.inf))
        shortest_delay = float(context["delay"].min())
        return min(latest, first_future_time - shortest_delay)


def _batch_size(
    field: GaussianField, point_count: int, times: xr.Variable, *, by_distance: bool
) -> int:
    """Return how many scenarios to draw together."""
    points_per_time = point_count
    if times.ndim == 1 and times.size:
        points_per_time = point_count // times.size
    if by_distance:
        is_many = points_per_time >= _MANY_POINTS_PER_TIME
        return _WAVE_BATCH_FOR_MANY_POINTS if is_many else _WAVE_BATCH_FOR_FEW_POINTS
    least = _LEAST_BATCH_IF_ALIGNED if field.alignment and field.alignment.shift else 1
    points_per_piece = max(min(point_count, PIECE_POINTS), points_per_time, 1)
    return max(least, BATCH_VALUES // points_per_piece)


def _sampler_columns(
    template: xr.DataArray, times: xr.Variable, series: xr.Variable, positions: list[xr.Variable]
) -> list[xr.Variable]:
    """Return the variables that a sampler is called with: times, series, keys and any positions.

    A point's series gives its factor loadings, and its key names the noise that is its own. Each
    index along a dimension that is neither time nor series gets a key of its own.
    """
    keys = xr.DataArray(series)
    for dim in sorted(set(template.dims) - {*times.dims, *series.dims}, key=str):
        indices = xr.DataArray(np.arange(template.sizes[dim]), dims=[dim])
        keys = apply_pointwise(_hash_columns, keys, indices)
    columns = [times, series, keys.variable, *positions]
    if template.chunks:  # a chunked column, which no sampler reads, makes the result lazy
        columns.append(xr.zeros_like(template.variable, bool))
    return columns


def _missing_input_variances(predictor: Predictor, points: Points) -> list[xr.DataArray]:
    """Return, for each input that has a field in the copula, the variance that its absence adds.

    A point that lacks several such inputs gives all that variance to the first of them.
    """
    fields = predictor.copula.missing_input_fields if predictor.copula else []
    input_columns = [missing_input.column for missing_input in fields]

    def variance_of_rows(
        field_index: int, group: int, columns: list[Array], rows: Array | range
    ) -> Array:
        """Return one field's (row,) variances in one group, from the (point,) input columns."""
        up_to_this_input = input_columns[: field_index + 1]
        is_missing = np.isnan([columns[column][rows] for column in up_to_this_input])
        is_first_missing = is_missing[-1] & ~is_missing[:-1].any(axis=0)
        variances = np.zeros(len(rows))
        if is_first_missing.any():
            affected_rows = np.asarray(rows)[is_first_missing]
            parameters = predictor.parameters_of_rows(
                ["missing_variance"], group, columns, affected_rows
            )
            variances[is_first_missing] = parameters.missing_variance
        return variances

    return [
        points.evaluate(partial(variance_of_rows, field_index), allows_missing_inputs=True)
        for field_index in range(len(fields))
    ]


def _mix_scores(normal: Array, input_normal: Array, variance: Array, sigma: Array) -> Array:
    """Mix in a missing input's scores by its share, ``variance`` / σ². All are (element,)."""
    share = np.minimum(variance / sigma**2, 1)
    return np.asarray(np.sqrt(1 - share) * normal + np.sqrt(share) * input_normal)


def _hash_columns(*columns: Array) -> Array:
    return hash_rows(columns)
