"""Undo what ``observed - forecast`` does to fills, packing, unsigned numbers and directions.

If the Dataset holds both operands, the errors are taken again from their cleaned values.
"""

import itertools
from collections import Counter
from collections.abc import Collection, Hashable, Iterable, Mapping
from dataclasses import replace
from functools import partial
from typing import NamedTuple

import numpy as np
import xarray as xr

from xar_uq._base.arrays import Array
from xar_uq._base.errors import warn
from xar_uq._samples.cleaning import HUGE, Cleaner, limited_by_component
from xar_uq._samples.conventions import declares_validity
from xar_uq._samples.kinds import full_turn, kind_of, units_of
from xar_uq._samples.pointwise import apply, cleaned
from xar_uq._samples.unwrapping import PINT_SCALE, unwrapped, with_variable

_WINDOW_POINTS, _PROBE_POINTS, _FEWEST_POINTS = 4096, 8, 3
_ROUNDING = 3e-7  # of operands in single precision

Window = dict[Hashable, slice]


class Repair(NamedTuple):
    errors: xr.DataArray
    operands: tuple[Hashable, ...]


def repaired(
    ds: xr.Dataset,
    errors: xr.DataArray,
    cleaner: Cleaner,
    itself: Collection[Hashable],
    periods: Mapping[str, float | None],
) -> Repair | None:
    """The errors taken again, if they are a difference of two variables that can go wrong."""
    candidates = {
        name: unwrapped(variable)
        for name, variable in ds.variables.items()
        if name not in itself
        and name not in ds.dims
        and variable.ndim
        and set(variable.dims) <= set(errors.dims)
        and variable.dtype.kind in "fiu"
    }
    hazards = {n for n, v in candidates.items() if n in ds.data_vars and _is_hazard(n, v, periods)}
    if len(candidates) < 2 or errors.dtype.kind not in "fiu" or not errors.size:
        return None
    if not hazards:  # huge fills need no attribute, but are not worth a read of lazy data
        if errors.chunks is not None or errors.values.all():
            return None
        candidates = {name: v for name, v in candidates.items() if v.chunks is None}
    window = _window([errors.variable, *candidates.values()], errors.sizes)
    seen, *values = _read([errors.variable, *candidates.values()], window)
    if (pair := _operands(seen, values)) is None:
        return None
    names = [list(candidates)[place] for place in pair]
    first, second = (xr.DataArray(candidates[name]) for name in names)
    if not hazards & set(names) and (first.chunks or not (abs(first) >= HUGE).any()):
        return None

    cleaners = [
        _cleaner(name, candidates[name], values[i]) for name, i in zip(names, pair, strict=True)
    ]
    period = _period(
        names, candidates, periods, [c(values[i]) for c, i in zip(cleaners, pair, strict=True)]
    )
    parts = [
        cleaned(with_variable(a, limited_by_component(a.variable)) if c.has_limits else a, c)
        for a, c in zip((first, second), cleaners, strict=True)
    ]
    result = apply(partial(_difference, cleaner, period), errors, first, second, *parts)
    result = result.compute() if errors.chunks is None else result
    units = units_of(errors.variable)
    encoding = {key: errors.encoding[key] for key in errors.encoding.keys() & {PINT_SCALE}}
    variable = xr.Variable(result.dims, result.data, {"units": units} if units else {}, encoding)
    return Repair(with_variable(errors, variable), tuple(names))


def _is_hazard(name: Hashable, variable: xr.Variable, periods: Mapping[str, float | None]) -> bool:
    wraps = variable.dtype.kind == "u" or (
        variable.dtype.kind == "i" and variable.dtype.itemsize < 4
    )
    return bool(
        wraps
        or declares_validity(variable)
        or Cleaner.of("", variable).packing
        or _period_of(name, variable, periods)
    )


def _period_of(
    name: Hashable, variable: xr.Variable, periods: Mapping[str, float | None]
) -> float | None:
    return periods.get(str(name), full_turn(units_of(variable)))


def _window(variables: Iterable[xr.Variable], sizes: Mapping[Hashable, int]) -> Window:
    """A few thousand points: spread over the data, or over a middle chunk if any are lazy."""
    spans = {dim: range(size) for dim, size in sizes.items()}
    for variable in reversed(list(variables)):
        for dim, chunks in variable.chunksizes.items():
            start = sum(chunks[: len(chunks) // 2])
            spans[dim] = range(start, start + chunks[len(chunks) // 2])
    window, room = {}, _WINDOW_POINTS
    for place, dim in enumerate(sorted(spans, key=lambda dim: len(spans[dim]))):
        span = spans[dim]
        count = min(len(span), max(1, round(room ** (1 / (len(spans) - place)))))
        window[dim], room = slice(span.start, span.stop, -(-len(span) // count)), room // count
    return window


def _read(variables: list[xr.Variable], window: Window) -> list[Array]:
    """Each variable in the window, in the shape of the first."""
    parts = {place: v.isel(window, missing_dims="ignore") for place, v in enumerate(variables)}
    read = xr.Dataset({f"_{place}": part for place, part in parts.items()}).compute().variables
    return [part.set_dims(parts[0].sizes).values for part in read.values()]


def _matches(errors: Array, first: Array, second: Array) -> Array:
    """Where the errors are the plain difference, with any wrapping of integers."""
    with np.errstate(all="ignore"):
        if np.result_type(first, second).kind in "iu":
            return np.asarray((first - second == errors) | (first.astype(float) - second == errors))
        first, second = first.astype(float), second.astype(float)
        # Without the second bound, the rounding of huge operands could explain anything.
        slack = np.minimum(_ROUNDING * (np.abs(first) + np.abs(second)), 0.05 * np.abs(errors))
        return np.asarray(np.abs(first - second - errors) <= slack)


def _operands(errors: Array, values: list[Array]) -> tuple[int, int] | None:
    """The two arrays whose difference gives nearly all the errors."""
    telling = np.flatnonzero((errors != 0) & (np.abs(errors.astype(float)) < HUGE))
    distinct = telling[np.unique(errors.flat[telling], return_index=True)[1]]
    if distinct.size < _FEWEST_POINTS:
        return None
    # A few points rule out most pairs at once. They are compared modulo 256, as integers wrap.
    probes = distinct[np.linspace(0, distinct.size - 1, _PROBE_POINTS + 2).astype(int)[1:-1]]
    table = np.array([array.flat[probes] for array in values], float)
    slack = 1e-12 + 1e-15 * np.abs(errors.flat[probes].astype(float))
    for first, row in enumerate(table):
        with np.errstate(invalid="ignore"):
            misses = np.abs((row - table - errors.flat[probes] + 128) % 256 - 128)
        near = misses <= _ROUNDING * (np.abs(row) + np.abs(table)) + slack
        for second in np.flatnonzero(near.mean(axis=1) > 0.5).tolist():
            points = (array.flat[telling] for array in (errors, values[first], values[second]))
            if first != second and _matches(*points).mean() > 0.9:
                return first, second
    return None


def _cleaner(name: Hashable, variable: xr.Variable, seen: Array) -> Cleaner:
    """An operand's cleaner, without limits that reject so much that they cannot be its own."""
    cleaner = Cleaner.of(str(name), variable)
    if cleaner.faults(cleaner.numbers(seen))[1].mean() > 0.25:
        return replace(cleaner, low=-np.inf, high=np.inf)
    return cleaner


def _period(
    names: list[Hashable],
    variables: Mapping[Hashable, xr.Variable],
    periods: Mapping[str, float | None],
    seen: list[tuple[Array, Array | None]],
) -> float | None:
    """The operands' period, unless they run through several turns, as an unwrapped phase does."""
    if any(periods.get(str(name), 1) is None for name in names):
        return None
    period = next(
        filter(None, (_period_of(name, variables[name], periods) for name in names)), None
    )
    valid = [values if missing is None else values[~missing] for values, missing in seen]
    return period if period and all(v.size and np.ptp(v) <= 1.5 * period for v in valid) else None


def _difference(
    cleaner: Cleaner,
    period: float | None,
    stored: Array,
    first: Array,
    second: Array,
    *clean: Array,
) -> Array:
    """Points that are not the plain difference, such as those masked since, stay as they are."""
    difference = clean[0] - clean[1]
    if period:
        difference -= period * np.round(difference / period)
    own, missing = cleaner(stored)
    own = own if missing is None else np.where(missing & ~np.isinf(own), np.nan, own)
    return np.where(_matches(stored, first, second) & ~np.isinf(own), difference, own)


def warn_of_two_clocks(errors: xr.DataArray, name: str) -> None:
    """Point out errors in which every forecast met every observation."""
    coords = errors.coords.variables
    dated = {n: v for n, v in coords.items() if v.dtype.kind in "MO" and kind_of(v) == "time"}
    clocks = Counter(v.dims[0] for v in dated.values() if v.ndim == 1 and v.size > 2)
    if len(clocks) < 2 or errors.dtype.kind not in "fiu":
        return
    (seen,) = _read([errors.variable], _window([errors.variable], errors.sizes))
    for pair in itertools.combinations(clocks, 2):
        with np.errstate(all="ignore"):
            steps = np.abs(np.diff(seen.astype(float), axis=errors.get_axis_num(pair[0])))
            twists = np.abs(np.diff(steps, axis=errors.get_axis_num(pair[1])))
        known = np.isfinite(twists)
        # A sum of one term per clock changes along the first in the same way all along the second.
        if known.any() and twists[known].mean() < 1e-3 * steps[np.isfinite(steps)].mean():
            valid = next((n for n, v in dated.items() if v.ndim > 1), "valid_time")
            taken = dated[valid].dims if valid in dated else ()
            own = next(
                dim
                for dim in sorted(pair, key=lambda d: d != "time")
                if dim not in taken or dim == pair[1]
            )
            warn(
                f"{name!r} pairs every {pair[0]!r} with every {pair[1]!r}, so most of it compares "
                "a forecast with an observation of another time. Select the observations at the "
                f"forecast's valid times: observed.sel({own}=forecast.{valid}) - forecast."
            )
            return
