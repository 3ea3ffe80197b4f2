"""Find the time axis: the dimension along which rows follow one another, and their order on it.

Neighbouring errors are alike, so a fit is validated on contiguous blocks of time, and must first
know the rows' order in time. The *time variable* is the variable that dates the rows. If the caller
names none, the likeliest is chosen by heuristics on types, names and values. With no time variable
at all, the rows are taken to be in order.

A *pooled* dimension is one whose points all go into one fit. *Time codes* number the distinct
times 0, 1, 2, … in increasing order. *Key columns*, such as a station's id, tell apart the rows of
a long table that share a time.
"""

from collections.abc import Collection, Hashable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Self

import numpy as np
import pandas as pd
import xarray as xr

from xar_uq._base.arrays import Array
from xar_uq._base.errors import quoted_list, unknown_name_error
from xar_uq._maths.blocks import can_be_blocked
from xar_uq._roles.criteria import find_dimension_role, find_role
from xar_uq._roles.key_columns import KeyColumns, find_key_columns, row_codes
from xar_uq._roles.role import BY_NAME, IDENTIFIER_ROLES, TIME_ROLES, Role, RoleFinding
from xar_uq._values.cleaning import Cleaner
from xar_uq._values.kinds import kind_of
from xar_uq._values.text import UnclearDatesError, is_text, with_dates
from xar_uq._values.unwrapping import unwrapped

_SAMPLE_ROWS = 4096  # the first rows, on which the heuristics test a column of dates
_MAX_LAZY_TIMES = 20_000_000  # a longer lazy time variable is not read, and taken to be in order
# The roles of times that mark an instant, and not a whole day or year; the preferred one last.
_INSTANT_ROLES = Role.ISSUE_TIME, Role.VALID_TIME, Role.TIME
_MAX_SHARE_OF_BACKWARD_STEPS = 0.1  # in the series of a time variable with several dimensions
_MIN_RANK_CORRELATION = 0.9  # at which two columns of dates agree on the rows' order
# Errors persist if their lag-one rank autocorrelation exceeds this. With so many rows or more,
# that is at least three standard errors.
_MIN_AUTOCORRELATION = 0.3
_MIN_ROWS_FOR_AUTOCORRELATION = 100
_MIN_RANDOM_JUMP = 0.05  # dates are scattered if the median step is this share of their range
_DAYS_IN_LONGEST_MONTH = 31


@dataclass(frozen=True, eq=False)
class TimeAxis:
    """The dimension along which rows follow one another, and the rows' order in time.

    Attributes
    ----------
    dim : hashable
        The dimension's name.
    size : int
        Its length.
    description : str
        What orders the rows, in words for the printed model.
    variable : hashable
        The name of the time variable, or None if there is none.
    ranks : (row,) or None
        The number of rows that are earlier than each row, so simultaneous rows share a rank. None
        if the rows are in strict order already.
    unique_ranks : (row,) or None
        Each row's index after sorting by time: ``ranks`` with the ties broken.
    keys : KeyColumns
        The columns that tell simultaneous rows apart.
    date_problem : str
        The message that says why text that seems to hold dates could not be read, or "".
    alternative : hashable
        The name of other dates that would serve as well but order the rows differently, or None.
    has_few_times : bool
        Whether the rows are stations at only one or two times, so that ``dim`` is no real time.
    """

    dim: Hashable
    size: int
    description: str
    variable: Hashable
    ranks: Array | None = None
    unique_ranks: Array | None = None
    keys: KeyColumns = KeyColumns([])  # noqa: RUF009
    date_problem: str = ""
    alternative: Hashable = None
    has_few_times: bool = False

    def ranks_in(self, part: slice) -> Array:
        """Return the ranks in time, (row,), of a slice of rows. Simultaneous rows share a rank."""
        if self.ranks is None:
            return np.arange(part.start, part.stop)
        return self.ranks[part]

    def unique_ranks_in(self, part: slice) -> Array:
        """Return the ranks in time, (row,), of a slice of rows, with the ties broken."""
        if self.unique_ranks is None:
            return np.arange(part.start, part.stop)
        return self.unique_ranks[part]


def find_time_axis(
    ds: xr.Dataset,
    points: xr.DataArray,
    pooled: Sequence[Hashable],
    time: Hashable,
    measured: Collection[Hashable] = (),
) -> TimeAxis:
    """Find the dimension and the variable that put the rows in time order.

    Parameters
    ----------
    ds
        The data, among whose variables the time variable is sought.
    points
        The errors, or any other array that has a value at every point.
    pooled
        The pooled dimensions, one of which becomes the time axis.
    time
        The variable or dimension that the caller named, or None to choose the likeliest.
    measured
        The variables that are known to be neither times nor key columns.
    """
    search = _TimeSearch.of(ds, points, pooled, time, measured)
    axis = search.likeliest_axis(pooled) if time is None else search.stated_axis(time, pooled)

    times = search.variables.get(axis.variable)
    if times is not None and not times.chunks:
        undated_rows = int(unwrapped(times).isnull().sum())
        if undated_rows:
            axis = replace(axis, description=f"{axis.description}; {undated_rows:,} without a time")
    return replace(axis, has_few_times=search.has_few_times(axis.dim, pooled))


@dataclass(frozen=True, eq=False)
class _TimeSearch:
    """The candidates for the time variable, and the heuristics that choose among them.

    Attributes
    ----------
    variables
        By name. Text that spells dates has been parsed. The search may replace or remove entries.
    findings
        The role of each variable and dimension, taken alone.
    points
        The errors, or any other array that has a value at every point.
    date_problem
        The message that says why text that seems to hold dates could not be read, or "".
    """

    variables: dict[Hashable, xr.Variable]
    findings: Mapping[Hashable, RoleFinding]
    points: xr.DataArray
    date_problem: str

    @classmethod
    def of(
        cls,
        ds: xr.Dataset,
        points: xr.DataArray,
        pooled: Sequence[Hashable],
        time: Hashable,
        measured: Collection[Hashable],
    ) -> Self:
        """Examine each variable and parse dates in text. The arguments are `find_time_axis`'s."""
        if not isinstance(time, Hashable):
            raise ValueError(
                f"time must be a variable's or a dimension's name, not a {type(time).__name__}. "
                "Assign the array to the Dataset first."
            )
        variables = {
            name: variable
            for name, variable in {**points.coords.variables, **ds.variables}.items()
            if name not in measured or name == time
        }
        findings = {dim: find_dimension_role(points, dim) for dim in points.dims}
        findings |= {name: find_role(name, variable) for name, variable in variables.items()}

        date_problem = ""
        for name, variable in variables.copy().items():
            is_along_pooled = variable.ndim == 1 and variable.dims[0] in pooled
            is_candidate = time is None and is_along_pooled and findings[name].role in TIME_ROLES
            if is_text(variable) and (name == time or is_candidate):
                try:
                    variables[name] = with_dates(name, variable)
                except UnclearDatesError as error:
                    if name == time:
                        raise
                    date_problem = str(error)
                    del variables[name]
        return cls(variables, findings, points, date_problem)

    def likeliest_axis(self, pooled: Sequence[Hashable]) -> TimeAxis:
        """Choose the time axis among the pooled dimensions, when the caller has named none."""
        dim = self._likeliest_dim(pooled)
        names = [name for name in self._candidates_along(dim) if self._orders_rows(name, dim)]
        axis = self._build_axis(names or [dim], dim, is_stated=False)
        has_dates = any(kind_of(self.variables[name]) == "time" for name in names)
        alternative = self._conflicting_dates(axis.variable, names)
        return replace(
            axis, date_problem="" if has_dates else self.date_problem, alternative=alternative
        )

    def stated_axis(self, time: Hashable, pooled: Sequence[Hashable]) -> TimeAxis:
        """Build the time axis from the variable or dimension that the caller named as ``time``."""
        dim = self._stated_dim(time, pooled)
        if time in self.variables and self.variables[time].ndim > 1:
            self.variables[time] = self._earliest_times(time, dim)
        return self._build_axis([time], dim, is_stated=True)

    def has_few_times(self, dim: Hashable, pooled: Sequence[Hashable]) -> bool:
        """Whether ``dim`` holds no times, while the data's dates are too few to be the time axis.

        Such dates are a scalar, or label a dimension that is not pooled or has at most two of them.
        """
        if self.findings[dim].role in TIME_ROLES or self._candidates_along(dim):
            return False
        for name, variable in self.variables.items():
            is_scalar_or_index = variable.dims in ((), (name,))
            if not is_scalar_or_index or kind_of(variable) != "time":
                continue
            if self.findings[name].role in TIME_ROLES and (
                name not in pooled or variable.size <= 2
            ):
                return True
        return False

    def _likeliest_dim(self, dims: Sequence[Hashable]) -> Hashable:
        """Return the dimension that is most likely to be time."""

        def preference(dim: Hashable) -> tuple[object, ...]:
            """Return the signs that a dimension is time, the weightiest first."""
            candidates = self._candidates_along(dim)
            dated = [name for name in candidates if kind_of(self.variables[name]) == "time"]
            role = self.findings[dim].role
            size = self.points.sizes[dim]
            return (
                size > 2,
                dim in dated,  # it is labelled by dates
                role in TIME_ROLES,  # it is named or declared as a time
                bool(dated),  # dates lie along it
                bool(candidates),  # times of any kind lie along it
                role is not Role.LEAD,
                size,
                str(dim),  # so that the order of the dimensions never decides
            )

        return max(dims, key=preference) if len(dims) > 1 else dims[0]

    def _stated_dim(self, time: Hashable, pooled: Sequence[Hashable]) -> Hashable:
        """Return the pooled dimension that the caller's ``time`` argument names or lies along."""
        if time not in self.variables and time not in pooled:
            raise unknown_name_error(
                "variable or pooled dimension for time", time, {*self.variables, *pooled}
            )
        dims = (time,) if time in pooled else self.variables[time].dims
        usable_dims = [dim for dim in pooled if dim in dims]
        if not usable_dims or set(dims) - set(self.points.dims):
            raise ValueError(
                f"time={time!r} lies along {quoted_list(dims)}, but it must lie along one of the "
                f"pooled dimensions ({quoted_list(pooled)}), and along none that the errors lack. "
                "Name "
                "another, or change dims."
            )
        return self._likeliest_dim(usable_dims)

    def _earliest_times(self, name: Hashable, dim: Hashable) -> xr.Variable:
        """Reduce a time variable with several dimensions to its minimum at each index of ``dim``.

        Valid times on (issue time, lead) become the first valid time of each run. Plain numbers
        are accepted only if their series agree on the order along ``dim``.
        """
        times = xr.DataArray(unwrapped(self.variables[name]))
        earliest = times.min(set(times.dims) - {dim}).variable
        if self.findings[name].role not in TIME_ROLES and times.dtype.kind in "iuf":
            order = earliest.values.argsort()
            steps = times.astype(float).isel({dim: order}).diff(dim)
            if (steps < 0).mean() > _MAX_SHARE_OF_BACKWARD_STEPS:
                raise ValueError(
                    f"time={name!r} lies along {quoted_list(times.dims)}, "
                    "and its series disagree on "
                    f"the order along {dim!r}, so it is no time variable. Name a variable that "
                    "holds times, or one that lies along exactly one dimension."
                )
        return earliest

    def _candidates_along(self, dim: Hashable) -> list[Hashable]:
        """Return the names of the possible time variables along a dimension, likeliest first."""

        def preference(name: Hashable) -> tuple[object, ...]:
            """Return the signs that a variable dates the rows, the weightiest first."""
            variable = self.variables[name]
            role = self.findings[name].role
            is_dated = kind_of(variable) == "time"
            is_clear = is_dated and (name == dim or role is not Role.DATES)
            # Dates whose name says nothing yield to a number in whose order the rows stand.
            is_in_order = not is_clear and _never_decreases(variable)
            role_priority = _INSTANT_ROLES.index(role) if role in _INSTANT_ROLES else -1
            return is_clear, is_in_order, is_dated, name == dim, role_priority, str(name)

        names = [
            name
            for name, variable in self.variables.items()
            if variable.dims == (dim,) and self._may_date_rows(name, dim)
        ]
        return sorted(names, key=preference, reverse=True) if len(names) > 1 else names

    def _may_date_rows(self, name: Hashable, dim: Hashable) -> bool:
        """Whether a variable along ``dim`` holds the rows' times.

        Dates of which each station has only one, such as a date of opening, do not.
        """
        variable = self.variables[name]
        role = self.findings[name].role
        if name == dim:
            return role in TIME_ROLES or role is Role.HOUSEKEEPING
        if role is not Role.DATES or variable.chunks:
            return role in TIME_ROLES
        dates = pd.Series(unwrapped(variable).values)
        for other_name, labels in self.variables.items():
            is_identifier = self.findings[other_name].role in IDENTIFIER_ROLES
            if is_identifier and labels.dims == (dim,) and not labels.chunks:
                dates_per_station = dates.groupby(unwrapped(labels).values).nunique()
                stations_recur = 0 < dates_per_station.size <= dates.size / 2
                if stations_recur and dates_per_station.max() <= 1:
                    return False
        return True

    def _orders_rows(self, name: Hashable, dim: Hashable) -> bool:
        """Whether the values bear out a time variable that only its name or its type suggests."""
        variable = self.variables[name]
        finding = self.findings[name]
        if name == dim or variable.size > _MAX_LAZY_TIMES:
            return True
        if finding.role is Role.DATES:
            return not _are_unrelated_to_order(variable, self.points.variable)
        if kind_of(variable) == "time" or finding.evidence != BY_NAME:
            return True
        if self.findings[dim].role in TIME_ROLES:
            return _never_decreases(variable)
        return not self._is_cyclic(name, dim)

    def _is_cyclic(self, name: Hashable, dim: Hashable) -> bool:
        """Whether a number that is named like a time is only the phase of a cycle, like the hour.

        Such a number starts near zero, and either restarts more often than it has distinct values
        or has few of them. The times in a table of stations restart too, so a key column overrules
        these signs.
        """
        values = Cleaner(str(name)).numbers(unwrapped(self.variables[name]).values)
        codes = _time_codes(values)
        if codes is None:
            return False
        restarts = np.count_nonzero(np.diff(values) < 0)
        distinct_count = codes.max() + 1
        # A cycle restarts about once in every run through its values, and noise far more often.
        restarts_regularly = 2 <= restarts <= 1.5 * values.size / distinct_count
        starts_near_zero = np.nanmin(values) <= np.nanmax(values) / 7  # as weekdays 1 to 7 do
        is_short = distinct_count <= max(restarts, _DAYS_IN_LONGEST_MONTH)
        if not (restarts_regularly and starts_near_zero and is_short):
            return False
        return not self._key_columns(dim, codes).columns

    def _build_axis(self, names: list[Hashable], dim: Hashable, *, is_stated: bool) -> TimeAxis:
        """Rank the rows along ``dim`` by the finest of the time variables in ``names``.

        ``is_stated`` says that the caller named the time variable.
        """
        size = self.points.sizes[dim]
        row_order = f"row order along {dim}"
        if not is_stated and dim in self.variables and self._has_repeated_row_numbers(dim):
            del self.variables[dim]
        name, codes = _finest_time_variable(names, self.variables)
        if codes is None:
            return TimeAxis(dim, size, row_order if name is None else str(name), name)

        rows_per_time = np.bincount(codes)
        times_repeat = rows_per_time.max() > 1
        keys = self._key_columns(dim, codes) if times_repeat else KeyColumns([])
        # Rows with equal times will keep the order that they have in `rows`.
        rows = np.arange(size) if name == dim else self._rows_in_label_order(dim)
        is_sorted = bool((np.diff(codes[rows]) >= 0).all())

        # Equal times are either one instant at several stations, or the many instants of a day
        # or a year. Rows that are already in order keep it unless there is a sign of stations.
        is_instant = is_stated or name == dim or self.findings[name].role in _INSTANT_ROLES
        suggests_stations = is_instant or not is_sorted or bool(keys.columns)
        are_simultaneous = not times_repeat or (can_be_blocked(rows_per_time) and suggests_stations)
        if are_simultaneous and keys.columns:  # so that the rows' order in the table is forgotten
            series = row_codes([self.variables[column] for column in keys.columns])
            rows = rows[series[rows].argsort(kind="stable")]

        rows_in_time_order = rows[codes[rows].argsort(kind="stable")]
        unique_ranks = np.empty(size, np.intp)
        unique_ranks[rows_in_time_order] = np.arange(size)
        if are_simultaneous:
            earlier_rows = rows_per_time.cumsum() - rows_per_time
            return TimeAxis(dim, size, str(name), name, earlier_rows[codes], unique_ranks, keys)
        description = f"{name}, then {row_order}"
        return TimeAxis(dim, size, description, name, unique_ranks, unique_ranks, keys)

    def _rows_in_label_order(self, dim: Hashable) -> Array:
        """Return the indices, (row,), that sort a dimension by its labels, if it has any."""
        _, label_codes = _finest_time_variable([dim], self.variables)
        if label_codes is None:
            return np.arange(self.points.sizes[dim])
        return label_codes.argsort(kind="stable")

    def _conflicting_dates(self, chosen: Hashable, names: list[Hashable]) -> Hashable:
        """Return the name of other dates that order the rows unlike the ``chosen`` ones, or None.

        That matters only if neither variable's name or attributes say that it is the time.
        """
        unspecified = [
            name
            for name in names
            if self.findings[name].role is Role.DATES and name not in self.points.dims
        ]
        if chosen not in unspecified or self.variables[chosen].chunks:
            return None
        order = unwrapped(self.variables[chosen][:_SAMPLE_ROWS]).values.argsort()
        for name in unspecified:
            dates = pd.Series(unwrapped(self.variables[name][:_SAMPLE_ROWS]).values[order])
            rank_correlation = dates.rank().corr(pd.Series(range(dates.size)))
            if rank_correlation < _MIN_RANK_CORRELATION and name != chosen:
                return name
        return None

    def _key_columns(self, dim: Hashable, time_codes: Array) -> KeyColumns:
        """Find the key columns among the variables in memory, given time codes of shape (row,)."""
        eager = {name: variable for name, variable in self.variables.items() if not variable.chunks}
        return find_key_columns(eager, dim, time_codes)

    def _has_repeated_row_numbers(self, dim: Hashable) -> bool:
        """Whether a dimension's labels are row numbers that repeat, as in concatenated tables."""
        labels = self.variables[dim]
        are_row_numbers = self.findings[dim].role is Role.ROW and labels.dtype.kind in "iu"
        return are_row_numbers and bool(pd.Index(labels.values).has_duplicates)


def _never_decreases(variable: xr.Variable) -> bool:
    """Whether a column is sorted, apart from missing values. A lazy column counts as unsorted."""
    if variable.chunks:
        return False
    return bool(pd.Index(unwrapped(variable).values).dropna().is_monotonic_increasing)


def _are_unrelated_to_order(dates: xr.Variable, errors: xr.Variable) -> bool:
    """Whether dates jump about from row to row, while the errors persist from row to row.

    The rows then stand in time order already, and the dates are about something else.
    """
    if dates.dtype.kind != "M" or dates.dims != errors.dims:
        return False
    hours = Cleaner("").numbers(unwrapped(dates[:_SAMPLE_ROWS]).values)
    hours = hours[np.isfinite(hours)]
    if hours.size < _MIN_ROWS_FOR_AUTOCORRELATION:
        return False
    median_jump = np.median(np.abs(np.diff(hours)))
    if median_jump < _MIN_RANDOM_JUMP * np.ptp(hours):
        return False
    sample = pd.Series(Cleaner("errors").numbers(unwrapped(errors[:_SAMPLE_ROWS]).values))
    autocorrelation = sample.rank().autocorr() if sample.nunique() > 2 else 0
    return bool(autocorrelation > _MIN_AUTOCORRELATION)


def _finest_time_variable(
    names: Sequence[Hashable], variables: Mapping[Hashable, xr.Variable]
) -> tuple[Hashable, Array | None]:
    """Choose the first of ``names``, or a later one that subdivides its times, as hours do days.

    Returns
    -------
    name : hashable
        None if no variable can order the rows.
    codes : (row,) or None
        The variable's time codes. None if the rows are in strict order, or are taken to be.
    """
    best_name: Hashable = None
    best_codes: Array | None = None
    for name in names:
        variable = variables.get(name)
        if variable is None or variable.ndim != 1:
            continue
        if variable.chunks and variable.size > _MAX_LAZY_TIMES:
            if best_codes is None:
                best_name = name
            break
        try:
            codes = _time_codes(unwrapped(variable).values)
        except TypeError:  # labels that have no order
            continue
        if best_codes is None or _subdivides(codes, best_codes):
            best_name = name
            best_codes = codes
        has_no_repeats = best_codes is None or best_codes.max() + 1 == variable.size
        if has_no_repeats:
            break
    return best_name, best_codes


def _time_codes(times: Array) -> Array | None:
    """Number the distinct values of ``times``, (row,), in increasing order, missing ones last.

    The result has the shape (row,), or is None if the times increase strictly.
    """
    if np.all(times[1:] > times[:-1]):
        return None
    codes, _ = pd.factorize(times, sort=True)
    return np.asarray(np.where(codes < 0, codes.max() + 1, codes))


def _subdivides(fine: Array | None, coarse: Array) -> bool:
    """Whether the time codes ``fine`` have more values than ``coarse``, and keep their order.

    Both have the shape (row,). None stands for times that increase strictly.
    """
    if fine is not None and fine.max() <= coarse.max():
        return False
    coarse_in_fine_order = coarse if fine is None else coarse[fine.argsort()]
    return bool((np.diff(coarse_in_fine_order) >= 0).all())
