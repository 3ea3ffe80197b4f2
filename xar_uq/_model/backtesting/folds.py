"""Cut a record into the rows that train each model and those that it forecasts."""

import datetime
from collections.abc import Hashable, Iterator
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import xarray as xr

from xar_uq._archive.valid_time import lead_names_in_text, read_as_durations
from xar_uq._arguments.matching import matched
from xar_uq._base.errors import listing
from xar_uq._model.calibration.reading import CalibrationArguments
from xar_uq._roles.archive import bounds_of, find_times
from xar_uq._roles.criteria import examine
from xar_uq._samples.labels.leads import lead_in
from xar_uq._samples.labels.time_reader import TimeReader
from xar_uq._values.durations import HOURS_IN
from xar_uq._values.identity import spelt
from xar_uq._values.kinds import kind_of
from xar_uq._values.lookup import chosen_dims, require_dims, variable_named

_FIRST_SHARE = 1 / 3  # of the record, at least, trains the first fold


class Fold(NamedTuple):
    """Masks over the points, and the fold in words."""

    trains: xr.Variable
    is_forecast: xr.Variable
    description: str


class Chronology(NamedTuple):
    """When each point was forecast, what time it is for, and when its observation was known."""

    issued: xr.Variable
    valid: xr.Variable
    known: xr.Variable
    clock: TimeReader


def chronology_of(found: CalibrationArguments) -> Chronology:
    """Where it is not known whether a time is of issue or of validity, both are allowed for."""
    ds, axis, target = found.ds, found.roles.time_axis, found.target
    measured = [target.observed, *target.forecast_variables]
    apart = [n for n, v in ds.variables.items() if not {*v.dims} <= {*target.point_dims}]
    names = find_times(ds, [*measured, *apart])
    if axis.variable not in ds.variables or kind_of(ds.variables[axis.variable]) == "other":
        ranks = xr.Variable([axis.dim], axis.ranks_in(slice(0, axis.size)).astype(float))
        return Chronology(ranks, ranks, ranks, TimeReader(axis.dim, "positions"))

    clock = TimeReader.of(axis.variable, ds.variables[axis.variable])
    times = clock.read(ds.variables[axis.variable])
    lead = xr.Variable((), 0.0)
    if names.lead not in (None, axis.variable):
        lead = _longest_reading(ds, names.lead, clock, times)
    elif spelt_out := [name for name in lead_names_in_text(ds) if name not in apart]:
        lead = clock.spans(read_as_durations(spelt_out[0], ds.variables[spelt_out[0]]))
    delay = _delay(ds, clock, found.options.delay)

    def stated(name: Hashable) -> xr.Variable | None:
        is_comparable = (
            name is not None and TimeReader.of(name, ds.variables[name]).kind == clock.kind
        )
        return clock.read(ds.variables[name]) if is_comparable else None

    issued, valid = stated(names.issue), stated(names.valid)
    is_one_for_all_leads = not {*lead.dims} <= {*ds.variables[target.observed].dims}
    if issued is None and valid is None and (is_one_for_all_leads or not lead.any()):
        valid = times
    wait = _rest_of_period(ds, [names.lead, names.valid, names.other])
    if issued is None and valid is None:
        return Chronology(times - lead, times, times + _longer(lead + wait, delay), clock)
    if issued is None:
        assert valid is not None
        return Chronology(valid - _longer(lead, delay), valid, valid + wait, clock)
    valid = issued + lead if valid is None else valid
    return Chronology(issued, valid, _longer(valid + wait, issued + delay), clock)


def forward_folds(chronology: Chronology, is_observed: xr.Variable, count: int) -> Iterator[Fold]:
    """Stretches of equally many issue times. Each is trained on what was known before it."""
    issued, known = chronology.issued, chronology.known
    has_observation = is_observed.any([dim for dim in is_observed.dims if dim not in issued.dims])
    times = np.unique(issued.where(has_observation).values)
    times = times[np.isfinite(times)]
    later = times[int(times.size * max(_FIRST_SHARE, 1 / (count + 1))) :]
    if later.size < count or later.size == times.size:
        raise ValueError(
            f"The record has only {times.size} times with an observation, too few for {count} "
            "folds. Ask for fewer, or cross-validate with leave_out=."
        )
    stretches = np.array_split(later, count)
    ends = [*(stretch[0] for stretch in stretches[1:]), np.inf]
    for stretch, end in zip(stretches, ends, strict=True):
        first, last = (
            chronology.clock.shown(t).removesuffix(" 00:00:00") for t in stretch[[0, -1]]
        )
        is_forecast = (issued >= stretch[0]) & (issued < end)
        yield Fold(known < stretch[0], is_forecast, f"{first} to {last}")


def left_out_folds(
    found: CalibrationArguments,
    chronology: Chronology,
    is_observed: xr.Variable,
    name: Any,
    most: int,
) -> Iterator[Fold]:
    """Runs of a variable's sorted labels. If those are times, no observation is in two roles."""
    if not isinstance(name, Hashable):
        raise ValueError("leave_out must be a variable's name, such as 'time.year' or 'station'.")
    array = variable_named(found.ds, name, "variable for leave_out", local=True)
    require_dims(array, found.target.point_dims, "leave_out variable")
    pooled = chosen_dims(found.options.dims, found.target.point_dims)
    if not {*array.dims} & {*pooled}:
        raise ValueError(
            f"Each label of {name!r} has a model of its own, so none can be left out. Pool it too."
        )
    codes, labels = pd.factorize(array.values.ravel(), sort=True)
    codes = xr.Variable(array.dims, codes.reshape(array.shape))
    has_observation = is_observed.any([dim for dim in is_observed.dims if dim not in codes.dims])
    used = np.setdiff1d(codes.where(has_observation, -1).values, [-1])
    if used.size < 2 or most < 2:
        raise ValueError(
            f"Leaving out labels of {name!r} needs at least two folds, and two labels with "
            f"observations. There are {listing(labels[used])}, and folds={most}."
        )

    valid, follows_time = chronology.valid, _follows_time(codes, chronology)
    for group in np.array_split(used, min(most, used.size)):
        is_forecast = xr.Variable(codes.dims, np.isin(codes.values, group))
        trains = ~is_forecast
        if follows_time:  # the long leads of one year's last runs verify in the next
            is_shared = np.isin(valid.values, valid.where(is_forecast).values)
            trains = trains & ~xr.Variable(valid.dims, is_shared) if valid.ndim else trains
        ends = dict.fromkeys(spelt(label) for label in labels[group[[0, -1]]])
        yield Fold(trains, is_forecast, " to ".join(ends))


def _follows_time(codes: xr.Variable, chronology: Chronology) -> bool:
    """Whether each issue time, or each valid time, has one label."""
    for times in chronology.issued, chronology.valid:
        if {*codes.dims} <= {*times.dims}:
            labels = pd.Series(codes.set_dims(times.sizes).values.ravel())
            if labels.groupby(times.values.ravel()).nunique().max() <= 1:
                return True
    return False


def _longest_reading(
    ds: xr.Dataset, name: Hashable, clock: TimeReader, times: xr.Variable
) -> xr.Variable:
    """A lead in the clock's units. Plain numbers that are unlike hours may count its steps."""
    lead, stored = lead_in(ds, name, clock).compute(), ds.variables[name]
    if kind_of(stored) != "number" or clock.lengths(stored) is not None or not (stored % 3).any():
        return lead
    steps = np.diff(np.unique(times.values))
    return (
        _longer(lead, stored.to_base_variable() * float(np.nanmedian(steps)))
        if steps.size
        else lead
    )


def _rest_of_period(ds: xr.Dataset, names: list[Hashable]) -> float:
    """The hours by which a sum or a mean ends after its stamp, by CF's bounds."""
    for name in (name for name in names if name is not None):
        if (bounds := bounds_of(ds, name)) is not None and kind_of(bounds) == kind_of(
            ds.variables[name]
        ):
            rest = (bounds - ds.variables[name].to_base_variable()).values.max()
            unit = examine(name, ds.variables[name]).time_unit
            if isinstance(rest, np.timedelta64 | datetime.timedelta):
                return float(pd.Timedelta(rest) / pd.Timedelta(hours=1))
            return float(rest) * HOURS_IN.get(str(unit), 1.0)
    return 0.0


def _delay(ds: xr.Dataset, clock: TimeReader, delay: Any) -> xr.Variable:
    """The argument ``delay`` in the clock's units."""
    if isinstance(delay, str) and delay in ds.variables:
        delay = ds[delay]
    if isinstance(delay, xr.DataArray):
        return clock.spans(matched(delay, ds, "the delay").variable).compute().fillna(0)
    return xr.Variable((), 0.0 if delay is None else clock.span(delay))


def _longer(first: xr.Variable, second: xr.Variable) -> xr.Variable:
    return xr.apply_ufunc(np.maximum, first, second)
