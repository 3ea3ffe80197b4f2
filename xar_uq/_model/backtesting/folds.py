"""Cut a record into a backtest's folds: the points that train each model, and those it forecasts.

Forward folds follow a rolling origin with an expanding window (Tashman, 2000): a fold is a stretch
of issue times, and is trained on the points whose observations were available before it began. So
this module first works out three times for each point: when its forecast was issued, when it is
valid (the issue time plus the lead), and when its observation became available. Where the data
leave that unclear, it takes the reading under which least can leak from the future. Left-out folds
are a grouped cross-validation over one variable's labels, such as years or stations.
"""

import datetime
from collections.abc import Hashable, Iterator
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import xarray as xr

from xar_uq._archive.valid_time import lead_names_in_text, read_as_durations
from xar_uq._arguments.matching import match_to_labels
from xar_uq._base.errors import quoted_list
from xar_uq._model.calibration.data_arguments import CalibrationArguments
from xar_uq._roles.archive import bounds_of, find_times
from xar_uq._roles.criteria import find_role
from xar_uq._samples.labels.leads import read_lead
from xar_uq._samples.labels.time_reader import TimeReader
from xar_uq._values.durations import HOURS_IN
from xar_uq._values.identity import canonical_text
from xar_uq._values.kinds import kind_of
from xar_uq._values.lookup import chosen_dims, require_dims, variable_named

_FIRST_TRAINING_SHARE = 1 / 3  # of the record, at least, trains the first forward fold


class Fold(NamedTuple):
    """One model's part in a backtest. The masks broadcast against the points.

    Attributes
    ----------
    is_training
        True at the points whose observations the model may learn from.
    is_forecast
        True at the points on which it is scored.
    description
        The first and last of the times or labels that are forecast.
    """

    is_training: xr.Variable
    is_forecast: xr.Variable
    description: str


class Chronology(NamedTuple):
    """Three times for each point, as numbers that broadcast against the points.

    They are hours if the time variable holds dates, and are otherwise in that variable's units.

    Attributes
    ----------
    issued
        When the forecast was made.
    valid
        The time that the forecast is about.
    available
        When the observation could first be used.
    time_reader
        Turns the time variable into those numbers, and a number back into words.
    """

    issued: xr.Variable
    valid: xr.Variable
    available: xr.Variable
    time_reader: TimeReader


def chronology_of(arguments: CalibrationArguments) -> Chronology:
    """Work out when each point was issued, is valid, and had its observation available.

    Where it is not known whether a time is of issue or of validity, both are allowed for.
    """
    ds = arguments.ds
    axis = arguments.roles.time_axis
    target = arguments.target
    unrelated = [
        name
        for name, variable in ds.variables.items()
        if not {*variable.dims} <= {*target.point_dims}
    ]
    names = find_times(ds, [target.observed, *target.forecast_variables, *unrelated])
    if axis.variable not in ds.variables or kind_of(ds.variables[axis.variable]) == "other":
        # There are no readable times, so only the rows' order is known.
        ranks = xr.Variable([axis.dim], axis.ranks_in(slice(0, axis.size)).astype(float))
        return Chronology(ranks, ranks, ranks, TimeReader(axis.dim, "positions"))

    reader = TimeReader.of(axis.variable, ds.variables[axis.variable])
    times = reader.read(ds.variables[axis.variable])
    if names.lead not in (None, axis.variable):
        lead = _longest_possible_lead(ds, names.lead, reader, times)
    else:
        lead = _lead_from_text(ds, reader, unrelated)
    delay = _read_delay(ds, reader, arguments.options.delay)
    issued = _read_if_comparable(ds, names.issue, reader)
    valid = _read_if_comparable(ds, names.valid, reader)
    # A sum or a mean is available only once its period has ended.
    wait = _hours_to_end_of_period(ds, [names.lead, names.valid, names.other])

    if issued is not None:
        if valid is None:
            valid = issued + lead
        return Chronology(issued, valid, _maximum(valid + wait, issued + delay), reader)
    if valid is None:
        leads_share_observations = not {*lead.dims} <= {*ds.variables[target.observed].dims}
        if not leads_share_observations and lead.any():
            # The times may be of either kind: issued as early, and available as late, as may be.
            return Chronology(times - lead, times, times + _maximum(lead + wait, delay), reader)
        valid = times
    return Chronology(valid - _maximum(lead, delay), valid, valid + wait, reader)


def forward_folds(chronology: Chronology, is_observed: xr.Variable, count: int) -> Iterator[Fold]:
    """Yield ``count`` stretches of equally many issue times, each trained on what came before it.

    ``is_observed`` is True at each point that has an observation. Only issue times with one count.
    """
    issued = chronology.issued
    has_observation = is_observed.any([dim for dim in is_observed.dims if dim not in issued.dims])
    times = np.unique(issued.where(has_observation).values)
    times = times[np.isfinite(times)]
    first_training_share = max(_FIRST_TRAINING_SHARE, 1 / (count + 1))
    forecast_times = times[int(times.size * first_training_share) :]
    if forecast_times.size < count or forecast_times.size == times.size:
        raise ValueError(
            f"The record has only {times.size} times with an observation, too few for {count} "
            "folds. Ask for fewer, or cross-validate with leave_out=."
        )

    def format_time(time: float) -> str:
        return chronology.time_reader.format_time(time).removesuffix(" 00:00:00")

    stretches = np.array_split(forecast_times, count)
    next_starts = [*(stretch[0] for stretch in stretches[1:]), np.inf]
    for stretch, next_start in zip(stretches, next_starts, strict=True):
        first, last = stretch[[0, -1]]
        is_training = chronology.available < first
        is_forecast = (issued >= first) & (issued < next_start)
        yield Fold(is_training, is_forecast, f"{format_time(first)} to {format_time(last)}")


def left_out_folds(
    arguments: CalibrationArguments,
    chronology: Chronology,
    is_observed: xr.Variable,
    name: Any,
    most_folds: int,
) -> Iterator[Fold]:
    """Yield folds that each leave out a run of the sorted labels of the variable ``name``.

    ``is_observed`` is True at each point that has an observation. Only labels with one count. If
    the labels are periods of time, no valid time both trains a model and is forecast by it.
    """
    array = _leave_out_variable(arguments, name)
    codes, labels = pd.factorize(array.values.ravel(), sort=True)  # −1 for a missing label
    codes = xr.Variable(array.dims, codes.reshape(array.shape))
    has_observation = is_observed.any([dim for dim in is_observed.dims if dim not in codes.dims])
    observed_codes = np.setdiff1d(codes.where(has_observation, -1).values, [-1])
    if observed_codes.size < 2 or most_folds < 2:
        raise ValueError(
            f"Leaving out labels of {name!r} needs at least two folds, and two labels with "
            f"observations. There are {quoted_list(labels[observed_codes])}, "
            f"and folds={most_folds}."
        )

    valid = chronology.valid
    are_periods = _labels_follow_time(codes, chronology)
    for left_out in np.array_split(observed_codes, min(most_folds, observed_codes.size)):
        is_forecast = xr.Variable(codes.dims, np.isin(codes.values, left_out))
        is_training = ~is_forecast
        if are_periods and valid.ndim:  # the long leads of one year's last runs verify in the next
            is_shared = np.isin(valid.values, valid.where(is_forecast).values)
            is_training = is_training & ~xr.Variable(valid.dims, is_shared)
        distinct_ends = dict.fromkeys(canonical_text(label) for label in labels[left_out[[0, -1]]])
        yield Fold(is_training, is_forecast, " to ".join(distinct_ends))


def _leave_out_variable(arguments: CalibrationArguments, name: Any) -> xr.DataArray:
    """Return the variable that ``leave_out`` names, if it varies along a pooled dimension."""
    if not isinstance(name, Hashable):
        raise ValueError("leave_out must be a variable's name, such as 'time.year' or 'station'.")
    point_dims = arguments.target.point_dims
    array = variable_named(arguments.ds, name, "variable for leave_out", local=True)
    require_dims(array, point_dims, "leave_out variable")
    pooled = chosen_dims(arguments.options.dims, point_dims)
    if not {*array.dims} & {*pooled}:
        raise ValueError(
            f"Each label of {name!r} has a model of its own, so none can be left out. Pool it too."
        )
    return array


def _labels_follow_time(codes: xr.Variable, chronology: Chronology) -> bool:
    """Say whether each issue time, or each valid time, has only one of the labels' ``codes``."""
    for times in chronology.issued, chronology.valid:
        if {*codes.dims} <= {*times.dims}:
            labels = pd.Series(codes.set_dims(times.sizes).values.ravel())
            labels_per_time = labels.groupby(times.values.ravel()).nunique()
            if labels_per_time.max() <= 1:
                return True
    return False


def _read_if_comparable(ds: xr.Dataset, name: Hashable, reader: TimeReader) -> xr.Variable | None:
    """Read the variable ``name`` as times; None if there is none, or its times are another kind."""
    if name is None or TimeReader.of(name, ds.variables[name]).kind != reader.kind:
        return None
    return reader.read(ds.variables[name])


def _longest_possible_lead(
    ds: xr.Dataset, name: Hashable, reader: TimeReader, times: xr.Variable
) -> xr.Variable:
    """Read the lead variable ``name`` in the units of ``times``, the longer way if there are two.

    Plain numbers without units are taken for hours if all are multiples of three. Otherwise they
    may also count the time steps between the ``times``.
    """
    stored = ds.variables[name]
    lead = read_lead(ds, name, reader).compute()
    has_unknown_units = kind_of(stored) == "number" and reader.convert_durations(stored) is None
    if not has_unknown_units or not (stored % 3).any():
        return lead
    time_steps = np.diff(np.unique(times.values))
    if not time_steps.size:
        return lead
    lead_in_steps = stored.to_base_variable() * float(np.nanmedian(time_steps))
    return _maximum(lead, lead_in_steps)


def _lead_from_text(ds: xr.Dataset, reader: TimeReader, ignored: list[Hashable]) -> xr.Variable:
    """Read the first lead that is written as text, such as "24h"; zero if there is none."""
    for name in lead_names_in_text(ds):
        if name not in ignored:
            return reader.convert_delays(read_as_durations(name, ds.variables[name]))
    return xr.Variable((), 0.0)


def _hours_to_end_of_period(ds: xr.Dataset, names: list[Hashable]) -> float:
    """Return the hours by which a sum or a mean ends after its time stamp, or zero.

    That is read from the CF bounds of the first of the variables ``names`` that has any.
    """
    for name in names:
        if name is None:
            continue
        stamps = ds.variables[name]
        bounds = bounds_of(ds, name)
        if bounds is None or kind_of(bounds) != kind_of(stamps):
            continue
        remainder = (bounds - stamps.to_base_variable()).values.max()
        if isinstance(remainder, np.timedelta64 | datetime.timedelta):
            return float(pd.Timedelta(remainder) / pd.Timedelta(hours=1))
        unit = find_role(name, stamps).time_unit
        return float(remainder) * HOURS_IN.get(str(unit), 1.0)
    return 0.0


def _read_delay(ds: xr.Dataset, reader: TimeReader, delay: Any) -> xr.Variable:
    """Read the argument ``delay``, the age at which an error may be used, in the times' units."""
    if isinstance(delay, str) and delay in ds.variables:
        delay = ds[delay]
    if isinstance(delay, xr.DataArray):
        durations = match_to_labels(delay, ds, "the delay").variable
        return reader.convert_delays(durations).compute().fillna(0)
    return xr.Variable((), 0.0 if delay is None else reader.convert_delay(delay))


def _maximum(first: xr.Variable, second: xr.Variable) -> xr.Variable:
    return xr.apply_ufunc(np.maximum, first, second)
