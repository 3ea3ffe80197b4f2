"""The normal scores behind a forecast's scenarios, at labelled points."""

import math
from collections.abc import Callable, Hashable
from dataclasses import dataclass, replace
from functools import partial
from typing import Self

import numpy as np
import xarray as xr

from xar_uq._base.arrays import Array
from xar_uq._base.errors import listing, warn
from xar_uq._base.threads import single_threaded_blas, thread_map
from xar_uq._chunks.scanning import Scan
from xar_uq._chunks.tiling import Table
from xar_uq._dependence.alignment import Alignment
from xar_uq._dependence.copula import Copula, series_of
from xar_uq._dependence.distance.drawing import SpectralSampler, wave_count
from xar_uq._dependence.distance.geometry import Geometry
from xar_uq._dependence.drawing import FactorSampler
from xar_uq._dependence.field import GaussianField
from xar_uq._forecast.draws import BATCH, PIECE
from xar_uq._forecast.predictor import Predictor
from xar_uq._maths.axes import LABEL
from xar_uq._maths.hashing import hash_rows
from xar_uq._samples.labels.axes import positions_in
from xar_uq._samples.schema import Points, Schema
from xar_uq._values.pointwise import apply

_SHARING_A_SORT = 5  # scenarios in a batch where leads are aligned, as all points are one piece
_SHARING_WAVES, _MANY_PLACES = (16, 64), 1000  # scenarios in a batch, for few places and for many


def _all(variable: xr.Variable) -> xr.Variable:
    return variable


@dataclass(frozen=True, eq=False)
class ScenarioSampler:
    """What scenarios need of a model and its points. Times are read when asked for."""

    copula: Copula
    schema: Schema
    ds: xr.Dataset
    groups: xr.Variable
    latest: float | None  # the last error taken in, if all points are forecast from that
    gaps: Callable[[], list[xr.DataArray]]  # for each of the copula's, the variance that it owns
    picked: Callable[[xr.Variable], xr.Variable] = _all  # the forecast's points among the Dataset's

    @classmethod
    def of(cls, predictor: Predictor, points: Points, *, hindcast: bool) -> Self | None:
        if predictor.copula is None:
            return None
        latest = None
        if predictor.copula.static and not hindcast:
            latest = max(stage.latest for stage in predictor.memories)
        gaps = partial(_gap_variances, predictor, points)
        return cls(
            predictor.copula, predictor.schema, points.conformed, points.groups, latest, gaps
        )

    def normal_scores(
        self, sigma: xr.DataArray, dim: Hashable, count: int, seed: int
    ) -> xr.DataArray:
        """They are drawn in pieces and batches that do not depend on the chunks."""
        field = self.copula.issued if self.latest is None else self.copula.static
        assert field is not None
        assert self.schema.tracking is not None
        context = self._context(field.geometry, sigma)
        clock, series = context["time"], context["series"]
        if strays := {*self.picked(clock).dims, *self.picked(series).dims} - set(sigma.dims):
            raise ValueError(f"Times or series lie along {listing(strays)}; the forecast does not.")
        series = apply(series_of, xr.DataArray(series), xr.DataArray(self.groups)).variable
        self._warn_if_independent(field, sigma, {*clock.dims, *series.dims})
        drawn = partial(self._drawn, sigma, clock, series, dim, count)
        normal = drawn(field, (seed,), self._origin(context))
        for gap, variance in zip(self.copula.gaps, self.gaps(), strict=True):
            variance = xr.DataArray(self.picked(variance.variable))
            if variance.chunks or (variance > 0).any():
                own = drawn(gap.field, (seed, gap.place + 1, 0), math.inf)
                normal = apply(_mixed, normal, own, variance, sigma, dtype=np.float32)
        return normal

    def _context(self, geometry: Geometry | None, like: xr.DataArray) -> dict[str, xr.Variable]:
        """A field that is drawn by distance needs no time, if it is one moment's."""
        tracking = self.schema.tracking
        assert tracking is not None
        if geometry is None or tracking.delay is not None:
            return tracking.read(self.ds, self.schema.dims)
        if geometry.sites is None and not tracking.series.is_told_by(self.ds):
            tracking = replace(tracking, series=tracking.series.within([], []))
        is_one_moment = tracking.time_reader.name not in {*self.ds.variables, *like.dims}
        if is_one_moment and not {*self.schema.dims} <= {*like.dims}:
            return {"time": xr.Variable((), 0.0), "series": tracking.series.read(self.ds)}
        return tracking.read(self.ds, self.schema.dims)

    def _warn_if_independent(
        self, field: GaussianField, like: xr.DataArray, known: set[Hashable]
    ) -> None:
        """A single series says nothing of how two places at one time are related."""
        dims = [dim for dim in like.dims if dim not in known and like.sizes[dim] > 1]
        inputs = {item.name for item in self.schema.inputs}
        names = [n for n in inputs if n in self.ds.variables and {*self.ds[n].dims} & {*dims}]
        if names and field.geometry is None and field.loadings.series.size == 1:
            suggested = [self.schema.tracking and self.schema.tracking.time_reader.name, *dims]
            warn(
                f"The model learned from one series, so its scenarios are independent along "
                f"{listing(dims)}. To correlate errors by distance, fit with joint={suggested}."
            )

    def _positions(self, field: GaussianField, series: xr.Variable) -> list[xr.Variable]:
        """Empty if the field's loadings say all that there is to say of these series."""
        if (geometry := field.geometry) is None:
            return []
        positions = positions_in(self.ds, geometry.kernel.axes)
        names = [n for axis in geometry.kernel.axes if axis.kind != LABEL for n in axis.variables]
        absent = [name for name in names if name not in self.ds.variables]
        if geometry.sites is not None:
            are_known = np.isin(series.values, field.loadings.series).all()
            if absent and not are_known:
                warn(
                    f"The Dataset lacks {listing(absent)}, so its new places are as correlated "
                    "with all others as those are on average, however near they lie."
                )
            is_settled = are_known and not geometry.share
            return [] if is_settled else [self.picked(row) for row in positions]
        if absent:
            warn(
                f"The Dataset lacks {listing(absent)}, so the scenarios are correlated in time "
                "alone, as they were along the training track."
            )
        return [] if absent else [self.picked(row) for row in positions]

    def _drawn(
        self,
        like: xr.DataArray,
        clock: xr.Variable,
        series: xr.Variable,
        dim: Hashable,
        count: int,
        field: GaussianField,
        seed: tuple[int, ...],
        origin: float,
    ) -> xr.DataArray:
        if field.alignment:
            clock = self._aligned(field.alignment, clock, series)
        clock, series = self.picked(clock), self.picked(series)
        positions = self._positions(field, series)
        if strays := {dim for row in positions for dim in row.dims} - set(like.dims):
            raise ValueError(
                f"The positions lie along {listing(strays)}, and the forecast does not. Give the "
                "deterministic forecast those dimensions."
            )
        sizes = {d: like.sizes[d] for d in (*clock.dims, *sorted(like.dims, key=str))}
        table = Table.of(_columns(like, clock, series, positions), sizes)
        per_time = like.size // clock.size if clock.ndim == 1 and clock.size else like.size
        least = _SHARING_A_SORT if field.alignment and field.alignment.shift else 1
        batch = max(least, BATCH // max(min(like.size, PIECE), per_time, 1))
        if positions:
            batch = _SHARING_WAVES[per_time >= _MANY_PLACES]
            waves = wave_count(like.size, np.unique(clock.values).size)

        def drawn(first: int) -> Array:
            draws = min(batch, count - first)
            arguments = field, origin, draws, (*seed, first)
            drawer = SpectralSampler(*arguments, waves) if positions else FactorSampler(*arguments)
            scan = Scan(drawer, draws, PIECE, np.float32)
            return scan.over(table, clock.values, drawer.start).results

        with single_threaded_blas:
            if table.lazy:
                data = np.concatenate([drawn(first) for first in range(0, count, batch)])
            else:
                data = np.empty((count, *table.shape), np.float32)
                thread_map(
                    lambda i: np.copyto(data[i : i + batch], drawn(i)), range(0, count, batch)
                )
        result = xr.DataArray(data, dims=(dim, *sizes)).transpose(dim, *like.dims)
        return result.chunk(like.variable.chunksizes) if like.chunks else result

    def _aligned(
        self, alignment: Alignment, clock: xr.Variable, series: xr.Variable
    ) -> xr.Variable:
        assert self.schema.tracking is not None
        if alignment.shift:
            clock = clock + alignment.shift * self.schema.tracking.lead_in(self.ds).compute()
        if alignment.offsets.any():
            clock = clock - series.copy(data=alignment.offsets_of(series.values))
        return clock.copy(data=alignment.snapped(clock.values))

    def _origin(self, context: dict[str, xr.Variable]) -> float:
        """The latest time whose errors the first point of the future may use."""
        if self.latest is None:
            return math.inf
        times = context["time"].values
        first = float(times[times > self.latest].min(initial=np.inf))
        return min(self.latest, first - float(context["delay"].min())) if times.size else math.inf


def _columns(
    like: xr.DataArray, clock: xr.Variable, series: xr.Variable, positions: list[xr.Variable]
) -> list[xr.Variable]:
    """The arguments of a `FactorSampler`. Each place along a new dimension is a new series."""
    keys = xr.DataArray(series)
    for dim in sorted(set(like.dims) - {*clock.dims, *series.dims}, key=str):
        keys = apply(_hashed, keys, xr.DataArray(np.arange(like.sizes[dim]), dims=[dim]))
    lazy = [xr.zeros_like(like.variable, bool)] if like.chunks else []
    return [clock, series, keys.variable, *positions, *lazy]


def _gap_variances(predictor: Predictor, points: Points) -> list[xr.DataArray]:
    """A point's variance from missing inputs goes to the first of them that has a field."""
    places = [gap.place for gap in predictor.copula.gaps] if predictor.copula else []

    def owned(turn: int, group: int, columns: list[Array], rows: Array | range) -> Array:
        absent = np.isnan([columns[place][rows] for place in places[: turn + 1]])
        own, variances = absent[-1] & ~absent[:-1].any(axis=0), np.zeros(len(rows))
        if own.any():
            parameters = predictor.of_rows(
                ["missing_variance"], group, columns, np.asarray(rows)[own]
            )
            variances[own] = parameters.missing_variance
        return variances

    return [points.evaluate(partial(owned, turn), gaps=True) for turn in range(len(places))]


def _mixed(normal: Array, other: Array, variance: Array, sigma: Array) -> Array:
    share = np.minimum(variance / sigma**2, 1)
    return np.asarray(np.sqrt(1 - share) * normal + np.sqrt(share) * other)


def _hashed(*columns: Array) -> Array:
    return hash_rows(columns)
