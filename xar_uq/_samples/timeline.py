"""Find the dimension along which samples follow one another, and their order along it."""

import re
from collections.abc import Hashable, Sequence
from dataclasses import dataclass
from typing import Self

import numpy as np
import pandas as pd
import xarray as xr

from xar_uq._base.arrays import Array
from xar_uq._samples.cleaning import kind_of

_TIME_NAME = re.compile(
    r"(valid_|init_|forecast_reference_)?(time|date|datetime|epoch|init|year)s?"
)
_LAZY_TIMES_READ = 20_000_000  # a longer lazy time variable is taken to be in order


def is_time(name: Hashable, variable: xr.Variable) -> bool:
    """Whether a variable holds dates, decoded or not."""
    marked = (
        str(variable.attrs.get("axis")) == "T" or str(variable.attrs.get("standard_name")) == "time"
    )
    return (
        kind_of(variable) == "time"
        or " since " in str(variable.attrs.get("units", ""))
        or (marked and variable.dims == (name,))  # time.dt.month inherits the marks
        or (kind_of(variable) != "category" and bool(_TIME_NAME.fullmatch(str(name).lower())))
    )


@dataclass(frozen=True, eq=False)
class Timeline:
    """The time-like dimension. ``ranks`` is None if its times already increase strictly."""

    dim: Hashable
    size: int
    ranks: Array | None  # how many times are earlier; equal times share a rank
    places: Array | None  # the same with ties broken

    @classmethod
    def of(cls, ds: xr.Dataset, errors: xr.DataArray, pooled: Sequence[Hashable]) -> Self:
        """Prefer a dimension with dates, then one named like time, then the longest."""
        variables = {**errors.coords.variables, **ds.variables}
        clocks = {}
        for name in sorted(variables, key=lambda n: _preference(n, variables[n])):
            if variables[name].ndim == 1 and is_time(name, variables[name]):
                clocks[variables[name].dims[0]] = variables[name]

        def merit(dim: Hashable) -> tuple[bool, bool, bool, bool, int, str]:
            dated = dim in clocks and kind_of(clocks[dim]) == "time"
            timed = dim in clocks or bool(_TIME_NAME.fullmatch(str(dim).lower()))
            lead = str(dim).lower().startswith(("lead", "step"))
            return errors.sizes[dim] > 2, dated, timed, not lead, errors.sizes[dim], str(dim)

        dim = max(pooled, key=merit)
        clock = clocks.get(dim, variables.get(dim))
        if clock is None or clock.ndim != 1 or (clock.chunks and clock.size > _LAZY_TIMES_READ):
            return cls(dim, errors.sizes[dim], None, None)
        return cls(dim, errors.sizes[dim], *_order(clock.values))

    def ranks_in(self, part: slice) -> Array:
        return np.arange(part.start, part.stop) if self.ranks is None else self.ranks[part]

    def places_in(self, part: slice) -> Array:
        return np.arange(part.start, part.stop) if self.places is None else self.places[part]


def _preference(name: Hashable, variable: xr.Variable) -> tuple[bool, bool, bool, str]:
    dated = variable.ndim == 1 and kind_of(variable) == "time"
    return dated, variable.dims == (name,), name == "time", str(name)


def _order(times: Array) -> tuple[Array | None, Array | None]:
    try:
        if np.all(times[1:] > times[:-1]):
            return None, None
        codes = pd.factorize(times, sort=True)[0]
    except TypeError:  # labels that have no order
        return None, None
    codes = np.where(codes < 0, codes.max() + 1, codes)  # missing times go last, together
    order, places = codes.argsort(kind="stable"), np.empty(codes.size, np.intp)
    places[order] = np.arange(codes.size)
    return codes[order].searchsorted(codes), places
