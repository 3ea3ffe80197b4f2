"""What a model needs of a row beyond its inputs: its time, its delay and its series."""

from collections.abc import Hashable
from dataclasses import dataclass
from typing import Any, NamedTuple, Self

import numpy as np
import pandas as pd
import xarray as xr

from xar_uq._base.arrays import Array
from xar_uq._base.errors import listing
from xar_uq._samples.arguments import companion, names_of
from xar_uq._samples.labels.clock import is_time
from xar_uq._samples.labels.durations import Clock
from xar_uq._samples.labels.groups import Groups
from xar_uq._samples.labels.layout import Layout
from xar_uq._samples.labels.matching import require_dims
from xar_uq._samples.labels.series import Series
from xar_uq._samples.values.unwrapping import unwrapped_array


class Delay(NamedTuple):
    """A variable's name; or values, along dimensions such as the lead or along none."""

    name: Hashable = None
    values: Array | None = None
    along: Groups | None = None


@dataclass(frozen=True, eq=False)
class Tracking:
    """Where to find those in a Dataset."""

    clock: Clock
    series: Series
    delay: Delay | None

    @classmethod
    def of(
        cls, ds: xr.Dataset, errors: xr.DataArray, layout: Layout, delay: Any, series: Hashable
    ) -> Self:
        """``ds`` has the errors' coordinates too."""
        timeline = layout.timeline
        if timeline.variable in ds.variables:
            clock = Clock.of(timeline.variable, ds.variables[timeline.variable])
        elif delay is None:  # only the distances between rows matter then
            clock = Clock(timeline.dim, "positions")
        else:
            raise ValueError(
                f"Nothing says when the rows along {timeline.dim!r} are, and their positions would "
                "mean nothing in other data. Give them dates or numbers, and name those with time=."
            )
        if series is not None and isinstance(series, Hashable) and series == clock.name:
            raise ValueError(f"{series!r} is the clock, so it cannot also tell series apart.")
        others = [dim for dim in layout.pooled_dims if dim != timeline.dim]
        found = None if delay is None else _delay(ds, errors, timeline.dim, clock, delay)
        levels = _levels_beside(ds, timeline.dim, clock.name) if series is None else []
        return cls(clock, Series.of(ds, errors, others, series, levels), found)

    def read(self, ds: xr.Dataset, dims: tuple[Hashable, ...]) -> dict[str, xr.Variable]:
        """The fields of a `Context`. ``dims`` are the errors' dimensions in fitting."""
        if self.clock.kind == "positions" and self.clock.name in ds.dims:
            positions = xr.Variable([self.clock.name], np.arange(float(ds.sizes[self.clock.name])))
            return {"clock": positions, "series": self.series.read(ds)}
        needed = [self.clock.name, self.delay and self.delay.name]
        if absent := [name for name in needed if name is not None and name not in ds.variables]:
            raise ValueError(
                f"The model follows errors through time, so it needs {listing(absent)}, which the "
                "Dataset lacks. Add it, as a scalar coordinate if there is one time."
                + " model.grid gives σ without recent errors."
                * bool(self.delay)
            )
        found = {"clock": self.clock.read(ds.variables[self.clock.name])}
        found["series"] = self.series.read(ds)
        if self.delay is None:
            return found
        name, values, along = self.delay
        if values is None:
            return found | {"delay": self.clock.spans(ds.variables[name])}
        places = along.numbers_in(ds, dims).compute() if along else xr.Variable((), 0)
        return found | {"delay": xr.Variable(places.dims, values[places.values])}


def _levels_beside(ds: xr.Dataset, dim: Hashable, clock: Hashable) -> list[Hashable]:
    """If times were stacked with other dimensions, those still tell series apart."""
    index = ds.indexes.get(dim)
    if not isinstance(index, pd.MultiIndex) or clock not in index.names:
        return []
    others = [
        name for name in index.names if name != clock and not is_time(name, ds.variables[name])
    ]
    return others if index.get_level_values(clock).has_duplicates else []


def _delay(ds: xr.Dataset, errors: xr.DataArray, time: Hashable, clock: Clock, given: Any) -> Delay:
    if isinstance(given, xr.DataArray) and (names := names_of(ds, given)):
        (given,) = names
    if isinstance(given, str) and given in ds.variables:
        require_dims(ds[given], errors.dims, "delay")
        clock.spans(ds.variables[given])
        return Delay(given)
    if not isinstance(given, xr.DataArray):
        return Delay(values=xr.Variable((), clock.span(given)).values.ravel())
    array = companion(unwrapped_array(given), ds, errors, "the delay")
    require_dims(array, errors.dims, "delay")
    if time in array.dims:
        raise ValueError(
            f"The delay varies along {time!r}, so new rows must bring their own. Assign it to the "
            "Dataset, and pass its name."
        )
    along = Groups.of(ds, errors, list(array.dims), []) if array.ndim else None
    return Delay(values=clock.spans(array.variable).values.ravel(), along=along)
