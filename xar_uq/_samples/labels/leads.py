"""Read a forecast's lead in the clock's units, and tell what the clock's times stand for."""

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

_MOST_COMPARED = 5_000_000
_STAMPS = {Role.VALID_TIME: "valid", Role.ISSUE_TIME: "issue"}


def lead_in(ds: xr.Dataset, name: Hashable, clock: TimeReader) -> xr.Variable:
    """In the clock's units. Plain numbers are hours, or its steps if they count from 0 or 1."""
    variable = ds.variables[name].to_base_variable()
    if (known := clock.lengths(variable)) is not None:
        return known
    if kind_of(variable) == "duration":  # beside a clock of plain numbers
        return xr.Variable((), 0.0)
    times, values = np.unique(clock.read(ds.variables[clock.name])), np.unique(variable)
    counting = values.size > 1 and values[0] in (0, 1) and (np.diff(values) == 1).all()
    stepping = counting and times.size > 1 and values.size < 24
    return variable.astype(float) * (float(np.nanmedian(np.diff(times))) if stepping else 1.0)


def other_clocks(
    ds: xr.Dataset, dims: set[Hashable], clock: TimeReader, roles: Roles
) -> Iterator[tuple[Hashable, xr.Variable]]:
    """Valid times beside a clock of issue, or the reverse: how long after the clock each is."""
    for name, variable in ds.variables.items():
        if (
            roles[name] in _STAMPS
            and name != clock.name
            and variable.dims
            and set(variable.dims) <= dims
        ):
            dated = kind_of(variable) == "time" or (not variable.chunks and spells_dates(variable))
            same = dated and TimeReader.of(name, variable).kind == clock.kind
            if same and variable.size <= _MOST_COMPARED:
                yield name, clock.read(variable) - clock.read(ds.variables[clock.name])


def stamps_of(
    ds: xr.Dataset,
    dims: set[Hashable],
    clock: TimeReader,
    roles: Roles,
    context: dict[str, xr.Variable],
    lead: bool,
) -> str:
    """One of the kinds in `recent.timing`. ``lead`` says that the delay follows a lead."""
    time, delay, place = (context[name] for name in ("time", "delay", "station"))
    known = _by_roles(ds, dims, clock, roles)
    if set(delay.dims) & set(place.dims):
        by_place = _table(delay=delay, place=place).groupby("place").delay
        if by_place.min().nunique() > 1:  # valid times would not say when such errors arrive
            if not lead and (by_place.nunique() <= 1).all():
                return "arrival"
            return "issue" if known == "issue" else "either"
    if known:
        return known
    if not delay.ndim:
        return "either"
    # The rows of one run share its time of issue.
    rows = _table(time=time, delay=delay)
    issued = (rows.time - rows.delay).round(6).nunique()
    if issued <= 0.6 * rows.time.nunique() or (time.ndim > 1 and _are_runs(time - delay, delay)):
        return "valid"
    return "issue" if time.ndim > 1 and _are_runs(time + delay, delay) else "either"


def _by_roles(ds: xr.Dataset, dims: set[Hashable], clock: TimeReader, roles: Roles) -> str | None:
    if (role := roles[clock.name]) in _STAMPS:
        return _STAMPS[role]
    for name, later in other_clocks(ds, dims, clock, roles):
        is_valid = roles[name] is Role.VALID_TIME
        signs = set(np.sign(later.values[np.isfinite(later.values)]).tolist()) - {0}
        if signs == {1 if is_valid else -1}:
            return "issue" if is_valid else "valid"
    return None


def _are_runs(times: xr.Variable, delay: xr.Variable) -> bool:
    """Whether the times are the same for all the delays."""
    return delay.ndim == 1 and delay.size > 1 and bool(times.std(delay.dims).max() < 1e-6)


def _table(**columns: xr.Variable) -> pd.DataFrame:
    """Broadcast against each other; of a huge table, a corner."""
    sizes = {dim: size for column in columns.values() for dim, size in column.sizes.items()}
    while math.prod(sizes.values()) > _MOST_COMPARED:
        sizes[max(sizes, key=sizes.__getitem__)] //= 2
    cut = {n: v.isel({dim: slice(sizes[dim]) for dim in v.dims}) for n, v in columns.items()}
    return pd.DataFrame({name: v.set_dims(sizes).values.ravel() for name, v in cut.items()})
