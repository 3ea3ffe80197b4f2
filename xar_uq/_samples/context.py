"""Read what a model needs of each row beyond its inputs: its time, its series and its delay.

These columns are a row's *context*. They are needed to use recent errors (``delay=``) and to draw
scenarios (``joint=``). A *series* is one run of errors through time: a station, at one lead if
there are several. The *delay* is how long it takes until an error may be used in a forecast, and
often equals the lead. Times, leads and delays are all read in hours, unless the time variable holds
plain numbers, and then in its units.

A `Tracking` is made in fitting and saved with the model, so that new data are read alike.
"""

from collections.abc import Hashable
from dataclasses import dataclass, replace
from typing import Any, NamedTuple, Self

import numpy as np
import pandas as pd
import xarray as xr

from xar_uq._arguments.arrays import match_to_data_and_errors, names_in_dataset
from xar_uq._base.arrays import Array
from xar_uq._base.errors import quoted_list, warn
from xar_uq._roles.assignment import Assignment
from xar_uq._roles.role import Role
from xar_uq._roles.table import Roles
from xar_uq._roles.time_axis import TimeAxis
from xar_uq._samples.labels import leads
from xar_uq._samples.labels.groups import Groups
from xar_uq._samples.labels.layout import Layout
from xar_uq._samples.labels.series import Series
from xar_uq._samples.labels.time_reader import TimeReader
from xar_uq._values.durations import CALENDAR_UNITS, time_unit
from xar_uq._values.lookup import match_labels, require_dims
from xar_uq._values.unwrapping import unwrapped_array

_ROWS_COMPARED = 1_000_000  # in the search for repeated times
# The share of rows that may repeat a series' time without a warning. Two stations that are taken
# for one give a half, and overlapping files far less.
_MAX_REPEATED_SHARE = 0.3


class Delay(NamedTuple):
    """The ``delay=`` of a fit: a variable's name, one constant, or a value for each label.

    Attributes
    ----------
    name
        The variable that holds the delays, if new data are to bring their own.
    values : (label,)
        Otherwise the delays themselves, in the times' units. A constant is a single value.
    along
        The dimensions and labels that the values belong to, such as the leads. None for a constant.
    """

    name: Hashable = None
    values: Array | None = None
    along: Groups | None = None

    def read(
        self, ds: xr.Dataset, time_reader: TimeReader, error_dims: tuple[Hashable, ...]
    ) -> xr.Variable:
        """Give each point's delay. ``error_dims`` are the errors' dimensions in fitting."""
        if self.values is None:
            return time_reader.convert_delays(ds.variables[self.name])
        if self.along is None:
            return xr.Variable((), self.values[0])

        # Along a single dimension with plain labels, a new label can be given a delay too.
        if len(self.along.labels) == len(self.along.sizes) == 1:
            ((dim, fitted_labels),) = self.along.labels.items()
            if dim in ds.variables and not isinstance(fitted_labels, pd.MultiIndex):
                variable = ds.variables[dim]
                labels = variable.values.ravel()
                indices = match_labels(pd.Index(labels), fitted_labels)
                is_new = indices < 0
                if is_new.any():
                    extrapolated = _extrapolate_delays(self.values, fitted_labels, labels)
                    delays = np.where(is_new, extrapolated, self.values[indices])
                    return xr.Variable(variable.dims, delays.reshape(variable.shape))

        # A new station has the number −1, and so gets the longest delay, which is put last.
        numbers = self.along.numbers_in(ds, error_dims).compute()
        delays = np.append(self.values, np.nanmax(self.values))
        return xr.Variable(numbers.dims, delays[numbers.values])


@dataclass(frozen=True, eq=False)
class Tracking:
    """Says where in a Dataset to find each point's time, series and delay.

    Attributes
    ----------
    time_reader
        Names the time variable, and turns it into numbers.
    series
        What tells one series from another.
    delay
        Where the delays come from, or None if the model uses no recent errors.
    leads
        The names of the variables that hold the lead.
    station
        With a delay, the series without any lead that the delay follows. So all the leads of one
        station share it.
    stamps
        With a delay, what the times stand for: "valid", "issue", "arrival" or "either". The module
        `leads` defines these.
    outruns
        Whether fitting has already warned that a lead is longer than its delay.
    """

    time_reader: TimeReader
    series: Series
    delay: Delay | None
    leads: tuple[Hashable, ...] = ()
    station: Series | None = None
    stamps: str | None = None
    outruns: bool = False

    @classmethod
    def of(
        cls, ds: xr.Dataset, errors: xr.DataArray, layout: Layout, delay: Any, series: Series
    ) -> Self:
        """Settle how the rows of some training data are followed through time.

        Parameters
        ----------
        ds
            The data, with the errors' coordinates too.
        errors
            Gives the dimensions and labels of the points.
        layout
            Gives the time axis.
        delay
            The ``delay=`` argument: None, a duration, a number, a variable's name or a DataArray.
        series
            What tells one series from another.
        """
        time_dim = layout.time_axis.dim
        roles = series.roles
        time_reader = _time_reader_for(ds, layout.time_axis, delay)
        if delay is not None:
            delay = _read_delay_argument(ds, errors, time_dim, time_reader, delay, roles)
        lead_names = []
        if time_reader.name in ds.variables:  # a lead cannot be compared with rows' positions
            lead_names = [
                name
                for name in roles.names_with([Role.LEAD])
                if name in ds.variables and name != time_reader.name
                if set(ds.variables[name].dims) <= set(errors.dims)
            ]
        tracking = cls(time_reader, series, delay, tuple(lead_names))
        tracking._warn_if_times_repeat(ds, errors.dims, time_dim)
        if delay is None:
            return tracking
        return tracking._with_stations_and_stamps(ds, errors.dims, time_dim, delay)

    def _with_stations_and_stamps(
        self, ds: xr.Dataset, error_dims: tuple[Hashable, ...], time_dim: Hashable, delay: Delay
    ) -> Self:
        """Fill in the fields that only a model with a delay has: station, stamps and outruns."""
        series = self.series
        delays = delay.read(ds, self.time_reader, error_dims)
        followed_leads = [
            name
            for name in series.names
            if _delay_follows(delays, ds.variables[name], is_lead=name in self.leads)
        ]
        delay_is_lead = bool(followed_leads) or delay.name in self.leads

        # A station is told by the labels that are left once those leads are taken away.
        lead_dims = {dim for name in followed_leads for dim in ds.variables[name].dims} - {time_dim}
        station_names = [
            name
            for name in series.names
            if name not in followed_leads and not lead_dims & set(ds[name].dims)
        ]
        unlabelled = [
            (dim, size)
            for dim, size in series.unlabelled
            if not (delay_is_lead and dim in delays.dims)
        ]
        tracking = replace(self, station=series.within(station_names, unlabelled))

        context = tracking.read(ds, error_dims)
        dims = set(error_dims)
        stamps = leads.infer_stamps(
            ds, dims, self.time_reader, series.roles, context, delay_is_lead=delay_is_lead
        )
        outruns = self._warn_if_lead_exceeds_delay(ds, dims, delays)
        return replace(tracking, stamps=stamps, outruns=outruns)

    def read(self, ds: xr.Dataset, error_dims: tuple[Hashable, ...]) -> dict[str, xr.Variable]:
        """Read each point's "time" and "series", and with a delay its "delay" and "station".

        Series and stations are hashes of their labels. ``error_dims`` are the errors' dimensions
        in fitting.
        """
        time_name = self.time_reader.name
        if self.time_reader.kind == "positions" and time_name in ds.dims:
            row_indices = xr.Variable([time_name], np.arange(float(ds.sizes[time_name])))
            return {"time": row_indices, "series": self.series.read(ds)}

        self._require_time_and_delay(ds)
        context = {
            "time": self.time_reader.read(ds.variables[time_name]),
            "series": self.series.read(ds),
        }
        if self.delay is None:
            return context
        context["delay"] = self.delay.read(ds, self.time_reader, error_dims)
        if self.station is not None:
            has_same_labels = str(self.station) == str(self.series)
            context["station"] = context["series"] if has_same_labels else self.station.read(ds)
        if self.stamps and not self.outruns and not context["delay"].chunks:
            self._warn_if_lead_exceeds_delay(ds, set(error_dims), context["delay"])
        return context

    def _require_time_and_delay(self, ds: xr.Dataset) -> None:
        """Refuse a Dataset that lacks the time variable, or the variable that holds the delay."""
        needed = [self.time_reader.name]
        if self.delay:
            needed.append(self.delay.name)
        absent = [name for name in needed if name is not None and name not in ds.variables]
        if not absent:
            return
        message = (
            f"The model follows errors through time, so it needs {quoted_list(absent)}, which the "
            "Dataset lacks. Add it, as a scalar coordinate if there is one time."
        )
        if self.delay:
            message += " model.grid gives σ without recent errors."
        raise ValueError(message)

    def read_lead(self, ds: xr.Dataset) -> xr.Variable:
        """Give each point's lead in the times' units, or zero if the Dataset has no lead."""
        names = [name for name in self.leads if name in ds.variables]
        return leads.read_lead(ds, names[0], self.time_reader) if names else xr.Variable((), 0.0)

    def _warn_if_times_repeat(
        self, ds: xr.Dataset, error_dims: tuple[Hashable, ...], time_dim: Hashable
    ) -> None:
        """Warn if many rows of one series share a time, as those of unnamed stations do."""
        first_rows = ds.isel({time_dim: slice(_ROWS_COMPARED)})
        context = self.read(first_rows, error_dims)
        if self.delay:
            context["lead"] = self.read_lead(first_rows)
        columns = {}
        for name, variable in context.items():
            if time_dim in variable.dims:
                first_of_other_dims = {dim: 0 for dim in variable.dims if dim != time_dim}
                columns[name] = variable[first_of_other_dims].values
        repeated_share = pd.DataFrame(columns).dropna().duplicated().mean()
        if repeated_share > _MAX_REPEATED_SHARE:
            warn(
                f"{repeated_share:.0%} of the rows share a time ({self.time_reader.name!r}) and a "
                "series with an earlier one, so their errors are taken for one station's. Name "
                "what tells them apart, as in series='station', or a finer time variable with "
                "time=."
            )

    def _warn_if_lead_exceeds_delay(
        self, ds: xr.Dataset, error_dims: set[Hashable], delays: xr.Variable
    ) -> bool:
        """Warn if a forecast would be made before the errors that its delay lets it use.

        Without a lead variable, the lead is the interval between the issue and the valid times.
        Returns whether there was a warning.
        """
        leads_by_name = {
            name: leads.read_lead(ds, name, self.time_reader)
            for name in self.leads
            if name in ds.variables
        }
        if not leads_by_name:
            roles = self.series.roles.extended_to(ds)
            offsets = leads.offsets_of_other_times(ds, error_dims, self.time_reader, roles)
            leads_by_name = dict(offsets)
        for name, lead in leads_by_name.items():
            is_longer = abs(lead) > 1.001 * delays + 1e-6  # by more than rounding
            if is_longer.any():
                longest = float(abs(lead).where(is_longer).max())
                units = " h" if self.time_reader.day else ""
                warn(
                    f"By {name!r} the lead reaches {longest:g}{units}, "
                    "which is longer than its delay. A forecast then uses errors from after its "
                    "run was issued, and a hindcast is too good. Give each lead its own delay, as "
                    "in delay='lead', unless each forecast really is remade that late."
                )
                return True
        return False


def series_of(
    ds: xr.Dataset, errors: xr.DataArray, layout: Layout, assignment: Assignment
) -> Series:
    """Settle what tells series apart: the pooled dimensions other than time, and any key columns.

    The key columns, such as a long table's column of stations, are those in ``assignment``.
    """
    time_axis = layout.time_axis
    time_name = time_axis.variable if time_axis.variable in ds.variables else time_axis.dim
    if time_name in assignment.series:
        raise ValueError(
            f"{time_name!r} is the time variable, so it cannot also tell series apart."
        )
    series_dims = [dim for dim in layout.pooled_dims if dim != time_axis.dim]
    return Series.of(ds, errors, series_dims, assignment.series, assignment.roles)


def _time_reader_for(ds: xr.Dataset, time_axis: TimeAxis, delay: Any) -> TimeReader:
    """Make the reader of the times. With a ``delay=`` argument, real times are required."""
    if time_axis.date_problem and delay is not None:
        raise ValueError(time_axis.date_problem)
    if time_axis.variable in ds.variables:
        time_reader = TimeReader.of(time_axis.variable, ds.variables[time_axis.variable])
        is_calendar_delay = _unit_of_delay(ds, delay) in CALENDAR_UNITS
        is_dated = time_reader.kind.startswith("dates")
        return time_reader._replace(monthly=is_calendar_delay and is_dated)
    if delay is None:  # only the distances between rows matter then
        return TimeReader(time_axis.dim, "positions")
    raise ValueError(
        f"Nothing says when the rows along {time_axis.dim!r} are, and their positions "
        "would mean nothing in other data. Give them dates or numbers, and name those with "
        "time=."
    )


def _unit_of_delay(ds: xr.Dataset, delay: Any) -> str | None:
    """The unit of time in the attributes of a ``delay=`` argument, or of the variable it names."""
    array = ds.variables.get(delay) if isinstance(delay, str) else delay
    attrs = getattr(array, "attrs", {})
    return time_unit(attrs.get("units"))


def _delay_follows(delays: xr.Variable, labels: xr.Variable, *, is_lead: bool) -> bool:
    """Whether the delay varies with some labels of series, as it does with a lead.

    Labels that are known to be leads need only share a dimension with the delay. Other labels must
    be numbers to which the delay is proportional.
    """
    if not set(labels.dims) & set(delays.dims):
        return False
    if is_lead:
        return True
    if labels.dims != delays.dims or labels.dtype.kind not in "fiu":
        return False
    numbers = labels.values.astype(float)
    delay_values = delays.values
    if not np.ptp(numbers):
        return False
    return bool(np.allclose(numbers * delay_values.max(), delay_values * numbers.max()))


def _extrapolate_delays(delays: Array, fitted_labels: pd.Index, labels: Array) -> Array:
    """Give a delay to labels that may not have been fitted, in the shape (label,).

    If the fitted delays rise linearly with their labels, as with leads, that line is followed.
    Otherwise every label gets the longest delay.

    Parameters
    ----------
    delays : (fitted label,)
        In the times' units.
    fitted_labels
        The labels that those delays belong to.
    labels : (label,)
        The labels in the new data.
    """
    kinds = {fitted_labels.dtype.kind, labels.dtype.kind}
    are_durations = kinds == {"m"}
    if are_durations or kinds <= set("fiu"):
        unit = np.timedelta64(1, "h") if are_durations else 1
        fitted_leads = fitted_labels.to_numpy() / unit
        new_leads = labels / unit
        first_lead = fitted_leads[0]
        first_delay = delays[0]
        if fitted_leads.size > 1:
            slope = np.ptp(delays) / np.ptp(fitted_leads)
        else:  # the line goes through the origin; a lead of zero gives it no slope
            slope = first_delay / (first_lead or np.inf)
        if slope and np.allclose(delays, first_delay + slope * (fitted_leads - first_lead)):
            return np.asarray(np.maximum(first_delay + slope * (new_leads - first_lead), 0))
    return np.full(labels.size, np.nanmax(delays))


def _read_delay_argument(
    ds: xr.Dataset,
    errors: xr.DataArray,
    time_dim: Hashable,
    time_reader: TimeReader,
    argument: Any,
    roles: Roles,
) -> Delay:
    """Check ``delay=``, and turn it into the `Delay` that a model keeps.

    A variable of the Dataset is kept by name. A constant, or any other DataArray, is kept by value,
    and so must not vary along the time axis ``time_dim``.
    """
    if isinstance(argument, xr.DataArray):
        names = names_in_dataset(ds, argument)
        if names:
            (argument,) = names
    if isinstance(argument, str) and argument in ds.variables:
        require_dims(ds[argument], errors.dims, "delay")
        time_reader.convert_delays(ds.variables[argument])  # raises if the values are no delays
        return Delay(name=argument)
    if not isinstance(argument, xr.DataArray):
        return Delay(values=np.array([time_reader.convert_delay(argument)]))

    array = match_to_data_and_errors(unwrapped_array(argument), ds, errors, "the delay")
    require_dims(array, errors.dims, "delay")
    if time_dim in array.dims:
        raise ValueError(
            f"The delay varies along {time_dim!r}, so new rows must bring their own. Assign it to "
            "the Dataset, and pass its name."
        )
    along = Groups.of(ds, errors, list(array.dims), [], roles) if array.ndim else None
    return Delay(values=time_reader.convert_delays(array.variable).values.ravel(), along=along)
