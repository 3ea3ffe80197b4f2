"""Read a forecast's lead, and tell whether the time variable holds issue times or valid times.

A forecast is made at its issue time, and is about its valid time = issue time + lead. A model that
uses recent errors must know which of the two its rows are stamped with, or it would use errors
that were not yet known. With a row's time t and its delay d, there are four kinds of stamp:

    "valid"     the error is known at t, and the forecast was made at t − d
    "issue"     the forecast was made at t, and the error is known at t + d
    "arrival"   the error is that of the time t, but is reported only at t + d
    "either"    it cannot be told, so the model allows for both "valid" and "issue"
"""

import math
from collections.abc import Hashable, Iterator

import numpy as np
import pandas as pd
import xarray as xr

from xar_uq._roles.role import Role
from xar_uq._roles.table import Roles
from xar_uq._samples.labels.time_reader import TimeReader
from xar_uq._values.kinds import kind_of
from xar_uq._values.text import spells_dates

_MAX_POINTS_COMPARED = 5_000_000
_STAMP_OF_ROLE = {Role.VALID_TIME: "valid", Role.ISSUE_TIME: "issue"}
_HOURLY_LEADS = 24  # so many leads that count up by one are taken for hours, and not for steps
# Times are valid times if taking off the delay leaves at most this share as many distinct ones.
_MAX_ISSUE_TIME_SHARE = 0.6


def read_lead(ds: xr.Dataset, name: Hashable, time_reader: TimeReader) -> xr.Variable:
    """Read the lead variable ``name`` in the times' units, which are hours for dates.

    Beside dates, numbers without units are taken for hours. But if a few count up from 0 or 1, they
    are taken for time steps. Durations cannot be compared with plain numbers, and give zero.
    """
    variable = ds.variables[name].to_base_variable()
    converted = time_reader.convert_durations(variable)
    if converted is not None:
        return converted
    if kind_of(variable) == "duration":
        return xr.Variable((), 0.0)

    times = np.unique(time_reader.read(ds.variables[time_reader.name]))
    leads = np.unique(variable)
    is_counter = leads.size > 1 and leads[0] in (0, 1) and (np.diff(leads) == 1).all()
    counts_steps = is_counter and times.size > 1 and leads.size < _HOURLY_LEADS
    unit_length = float(np.nanmedian(np.diff(times))) if counts_steps else 1.0
    return variable.astype(float) * unit_length


def offsets_of_other_times(
    ds: xr.Dataset, dims: set[Hashable], time_reader: TimeReader, roles: Roles
) -> Iterator[tuple[Hashable, xr.Variable]]:
    """Yield the name of each other issue or valid time, and its hours after the time variable.

    Only dates that lie along the errors' dimensions, ``dims``, are considered.
    """
    for name, variable in ds.variables.items():
        if roles[name] not in _STAMP_OF_ROLE or name == time_reader.name:
            continue
        if not variable.dims or not set(variable.dims) <= dims:
            continue
        is_dated = kind_of(variable) == "time" or (not variable.chunks and spells_dates(variable))
        is_comparable = is_dated and TimeReader.of(name, variable).kind == time_reader.kind
        if is_comparable and variable.size <= _MAX_POINTS_COMPARED:
            other_times = time_reader.read(variable)
            yield name, other_times - time_reader.read(ds.variables[time_reader.name])


def infer_stamps(
    ds: xr.Dataset,
    dims: set[Hashable],
    time_reader: TimeReader,
    roles: Roles,
    context: dict[str, xr.Variable],
    *,
    delay_is_lead: bool,
) -> str:
    """Tell what the time variable stands for: "valid", "issue", "arrival" or "either".

    Parameters
    ----------
    ds
        The training data.
    dims
        The errors' dimensions.
    time_reader
        Names the time variable.
    roles
        Says which variables are known to be issue times or valid times.
    context
        Each point's "time" and "delay", in the same units, and the number of its "station".
    delay_is_lead
        Whether the delay is the lead, or varies with it.
    """
    time = context["time"]
    delay = context["delay"]
    station = context["station"]
    stamps_by_roles = _stamps_from_roles(ds, dims, time_reader, roles)

    if set(delay.dims) & set(station.dims):
        delays_by_station = _as_table(delay=delay, station=station).groupby("station").delay
        stations_differ = delays_by_station.min().nunique() > 1
        if stations_differ:  # valid times would not say when such errors arrive
            if not delay_is_lead and (delays_by_station.nunique() <= 1).all():
                return "arrival"
            return "issue" if stamps_by_roles == "issue" else "either"
    return stamps_by_roles or _stamps_from_values(time, delay)


def _stamps_from_roles(
    ds: xr.Dataset, dims: set[Hashable], time_reader: TimeReader, roles: Roles
) -> str | None:
    """Give "valid" or "issue" if the time variable's role, or another time's, says which it is.

    The times are issue times if valid times lie after them, and valid times if issue times lie
    before them.
    """
    role = roles[time_reader.name]
    if role in _STAMP_OF_ROLE:
        return _STAMP_OF_ROLE[role]
    for name, offsets in offsets_of_other_times(ds, dims, time_reader, roles):
        finite_offsets = offsets.values[np.isfinite(offsets.values)]
        signs = set(np.sign(finite_offsets).tolist()) - {0}
        if roles[name] is Role.VALID_TIME and signs == {1}:
            return "issue"
        if roles[name] is Role.ISSUE_TIME and signs == {-1}:
            return "valid"
    return None


def _stamps_from_values(time: xr.Variable, delay: xr.Variable) -> str:
    """Give "valid", "issue" or "either" from how the times vary with the delay.

    The rows of one run of a forecast model share an issue time, which is time − delay if the times
    are valid times.
    """
    if not delay.ndim:
        return "either"
    rows = _as_table(time=time, delay=delay)
    issue_time_count = (rows.time - rows.delay).round(6).nunique()
    if issue_time_count <= _MAX_ISSUE_TIME_SHARE * rows.time.nunique():
        return "valid"
    if time.ndim > 1 and _is_same_at_every_delay(time - delay, delay):
        return "valid"
    if time.ndim > 1 and _is_same_at_every_delay(time + delay, delay):
        return "issue"
    return "either"


def _is_same_at_every_delay(times: xr.Variable, delay: xr.Variable) -> bool:
    """Whether the delay lies along one dimension, and the times do not vary along that."""
    return delay.ndim == 1 and delay.size > 1 and bool(times.std(delay.dims).max() < 1e-6)


def _as_table(**columns: xr.Variable) -> pd.DataFrame:
    """Broadcast variables into the columns of a table. Of huge ones, only a corner is taken."""
    sizes = {dim: size for column in columns.values() for dim, size in column.sizes.items()}
    while math.prod(sizes.values()) > _MAX_POINTS_COMPARED:
        longest_dim = max(sizes, key=sizes.__getitem__)
        sizes[longest_dim] //= 2
    flat_columns = {}
    for name, column in columns.items():
        corner = column.isel({dim: slice(sizes[dim]) for dim in column.dims})
        flat_columns[name] = corner.set_dims(sizes).values.ravel()
    return pd.DataFrame(flat_columns)
