"""What a model needs of a row beyond its inputs: its time, its delay and its series."""

from collections.abc import Hashable
from dataclasses import dataclass, replace
from typing import Any, NamedTuple, Self

import numpy as np
import pandas as pd
import xarray as xr

from xar_uq._arguments.arrays import companion, names_of
from xar_uq._base.arrays import Array
from xar_uq._base.errors import listing, warn
from xar_uq._roles.assignment import Assignment
from xar_uq._roles.role import Role
from xar_uq._roles.table import Roles
from xar_uq._samples.labels import leads
from xar_uq._samples.labels.groups import Groups
from xar_uq._samples.labels.layout import Layout
from xar_uq._samples.labels.series import Series
from xar_uq._samples.labels.time_reader import TimeReader
from xar_uq._values.durations import CALENDAR_UNITS, time_unit
from xar_uq._values.lookup import match_labels, require_dims
from xar_uq._values.unwrapping import unwrapped_array

_ROWS_COMPARED = 1_000_000
_REPEATED = 0.3  # of the rows; two places give a half, and overlapping files far less


class Delay(NamedTuple):
    """A variable's name; or values, along dimensions such as the lead or along none."""

    name: Hashable = None
    values: Array | None = None
    along: Groups | None = None

    def read(self, ds: xr.Dataset, clock: TimeReader, dims: tuple[Hashable, ...]) -> xr.Variable:
        if self.values is None:
            return clock.spans(ds.variables[self.name])
        if self.along is None:
            return xr.Variable((), self.values[0])
        if len(self.along.labels) == len(self.along.sizes) == 1:
            ((dim, known),) = self.along.labels.items()
            if dim in ds.variables and not isinstance(known, pd.MultiIndex):
                labels = ds.variables[dim]
                places = match_labels(pd.Index(labels.values.ravel()), known)
                if (places < 0).any():
                    values = _extended(self.values, known, labels.values.ravel())
                    values = np.where(places < 0, values, self.values[places])
                    return xr.Variable(labels.dims, values.reshape(labels.shape))
        numbers = self.along.numbers_in(ds, dims).compute()
        return xr.Variable(
            numbers.dims, np.append(self.values, np.nanmax(self.values))[numbers.values]
        )


@dataclass(frozen=True, eq=False)
class Tracking:
    """Where to find those in a Dataset."""

    time_reader: TimeReader
    series: Series
    delay: Delay | None
    leads: tuple[Hashable, ...] = ()
    station: Series | None = None  # the series, without a lead that the delay follows
    stamps: str | None = None  # what the times stand for, if there is a delay
    outruns: bool = False  # whether fitting has warned that leads exceed their delay

    @classmethod
    def of(
        cls, ds: xr.Dataset, errors: xr.DataArray, layout: Layout, delay: Any, whole: Series
    ) -> Self:
        """``ds`` has the errors' coordinates too."""
        time_axis = layout.time_axis
        if time_axis.doubt and delay is not None:
            raise ValueError(time_axis.doubt)
        roles = whole.roles
        if time_axis.variable in ds.variables:
            clock = TimeReader.of(time_axis.variable, ds.variables[time_axis.variable])
            in_months = _unit_of(ds, delay) in CALENDAR_UNITS and clock.kind.startswith("dates")
            clock = clock._replace(monthly=in_months)
        elif delay is None:  # only the distances between rows matter then
            clock = TimeReader(time_axis.dim, "positions")
        else:
            raise ValueError(
                f"Nothing says when the rows along {time_axis.dim!r} are, and their positions "
                "would mean nothing in other data. Give them dates or numbers, and name those with "
                "time=."
            )
        dims = set(errors.dims)
        found = None if delay is None else _delay(ds, errors, time_axis.dim, clock, delay, roles)
        names = [
            name
            for name in roles.having([Role.LEAD])
            if name in ds.variables and name != clock.name and {*ds.variables[name].dims} <= dims
            if clock.name in ds.variables
        ]
        tracking = cls(clock, whole, found, tuple(names))
        tracking.warn_if_repeated(ds, errors.dims, time_axis.dim)
        if found is None:
            return tracking

        delays = found.read(ds, clock, errors.dims)
        followed = [n for n in whole.names if _follows(delays, ds.variables[n], n in names)]
        lead = bool(followed) or found.name in names
        spans = {dim for name in followed for dim in ds.variables[name].dims} - {time_axis.dim}
        unlabelled = [pair for pair in whole.unlabelled if not (lead and pair[0] in delays.dims)]
        kept = [n for n in whole.names if n not in followed and not spans & {*ds[n].dims}]
        tracking = replace(tracking, station=whole.within(kept, unlabelled))
        context = tracking.read(ds, errors.dims)
        stamps = leads.stamps_of(ds, dims, clock, roles, context, lead)
        return replace(tracking, stamps=stamps, outruns=tracking.warn_if_outrun(ds, dims, delays))

    def read(self, ds: xr.Dataset, dims: tuple[Hashable, ...]) -> dict[str, xr.Variable]:
        """The fields of a `Context`. ``dims`` are the errors' dimensions in fitting."""
        if self.time_reader.kind == "positions" and self.time_reader.name in ds.dims:
            counter = xr.Variable(
                [self.time_reader.name], np.arange(float(ds.sizes[self.time_reader.name]))
            )
            return {"time": counter, "series": self.series.read(ds)}
        needed = [self.time_reader.name, self.delay and self.delay.name]
        if absent := [name for name in needed if name is not None and name not in ds.variables]:
            raise ValueError(
                f"The model follows errors through time, so it needs {listing(absent)}, which the "
                "Dataset lacks. Add it, as a scalar coordinate if there is one time."
                + " model.grid gives σ without recent errors."
                * bool(self.delay)
            )
        found = {"time": self.time_reader.read(ds.variables[self.time_reader.name])}
        found["series"] = self.series.read(ds)
        if self.delay is None:
            return found
        found["delay"] = self.delay.read(ds, self.time_reader, dims)
        if self.station is not None:
            same = str(self.station) == str(self.series)
            found["station"] = found["series"] if same else self.station.read(ds)
        if self.stamps and not self.outruns and not found["delay"].chunks:
            self.warn_if_outrun(ds, set(dims), found["delay"])
        return found

    def lead_in(self, ds: xr.Dataset) -> xr.Variable:
        """Zero if there is none."""
        names = [name for name in self.leads if name in ds.variables]
        return leads.lead_in(ds, names[0], self.time_reader) if names else xr.Variable((), 0.0)

    def warn_if_repeated(self, ds: xr.Dataset, dims: tuple[Hashable, ...], dim: Hashable) -> None:
        """Warn if many rows of one series share a time, as those of unnamed stations do."""
        first = ds.isel({dim: slice(_ROWS_COMPARED)})
        context = self.read(first, dims)
        context |= {"lead": self.lead_in(first)} if self.delay else {}
        along = {
            n: v[{d: 0 for d in v.dims if d != dim}] for n, v in context.items() if dim in v.dims
        }
        rows = pd.DataFrame({name: v.values for name, v in along.items()}).dropna()
        if (share := rows.duplicated().mean()) > _REPEATED:
            warn(
                f"{share:.0%} of the rows share a time ({self.time_reader.name!r}) and a series with an "
                "earlier one, so their errors are taken for one place's. Name what tells them "
                f"apart, as in series='station', or a finer clock with time=."
            )

    def warn_if_outrun(self, ds: xr.Dataset, dims: set[Hashable], delays: xr.Variable) -> bool:
        """Warn if a forecast would be made before the errors that its delay lets it use."""
        spans = {n: leads.lead_in(ds, n, self.time_reader) for n in self.leads if n in ds.variables}
        if not spans:
            spans = dict(
                leads.other_clocks(ds, dims, self.time_reader, self.series.roles.extended_to(ds))
            )
        for name, span in spans.items():
            if (longer := abs(span) > 1.001 * delays + 1e-6).any():
                most, units = (
                    float(abs(span).where(longer).max()),
                    " h" * bool(self.time_reader.day),
                )
                warn(
                    f"By {name!r} the lead reaches {most:g}{units}, "
                    "which is longer than its delay. A forecast then uses errors from after its "
                    "run was issued, and a hindcast is too good. Give each lead its own delay, as "
                    "in delay='lead', unless each forecast really is remade that late."
                )
                return True
        return False


def series_of(ds: xr.Dataset, errors: xr.DataArray, layout: Layout, found: Assignment) -> Series:
    """The key columns' labels, and each position along the pooled dimensions other than time."""
    time_axis = layout.time_axis
    clock = time_axis.variable if time_axis.variable in ds.variables else time_axis.dim
    if clock in found.series:
        raise ValueError(f"{clock!r} is the clock, so it cannot also tell series apart.")
    others = [dim for dim in layout.pooled_dims if dim != time_axis.dim]
    return Series.of(ds, errors, others, found.series, found.roles)


def _unit_of(ds: xr.Dataset, delay: Any) -> str | None:
    array = ds.variables.get(delay) if isinstance(delay, str) else delay
    return time_unit(getattr(array, "attrs", {}).get("units"))


def _follows(delays: xr.Variable, labels: xr.Variable, is_lead: bool) -> bool:
    """Whether the delay varies with labels that are leads, or is a multiple of their numbers."""
    if not {*labels.dims} & {*delays.dims}:
        return False
    if is_lead or labels.dims != delays.dims or labels.dtype.kind not in "fiu":
        return is_lead
    numbers, spans = labels.values.astype(float), delays.values
    return bool(np.ptp(numbers) and np.allclose(numbers * spans.max(), spans * numbers.max()))


def _extended(values: Array, known: pd.Index, labels: Array) -> Array:
    """The delays of new labels: in line with the others if those are leads, or else the longest."""
    if {known.dtype.kind, labels.dtype.kind} <= {
        *"fiu"
    } or known.dtype.kind == labels.dtype.kind == "m":
        unit = np.timedelta64(1, "h") if known.dtype.kind == "m" else 1
        x, new = known.to_numpy() / unit, labels / unit
        slope = np.ptp(values) / np.ptp(x) if x.size > 1 else values[0] / (x[0] or np.inf)
        if slope and np.allclose(values, values[0] + slope * (x - x[0])):
            return np.asarray(np.maximum(values[0] + slope * (new - x[0]), 0))
    return np.full(labels.size, np.nanmax(values))


def _delay(
    ds: xr.Dataset,
    errors: xr.DataArray,
    time: Hashable,
    clock: TimeReader,
    given: Any,
    roles: Roles,
) -> Delay:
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
    along = Groups.of(ds, errors, list(array.dims), [], roles) if array.ndim else None
    return Delay(values=clock.spans(array.variable).values.ravel(), along=along)
