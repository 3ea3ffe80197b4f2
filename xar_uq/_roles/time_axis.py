"""Find the time axis: the dimension along which rows follow one another, and their order on it."""

from collections.abc import Collection, Hashable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Self

import numpy as np
import pandas as pd
import xarray as xr

from xar_uq._base.arrays import Array
from xar_uq._base.errors import listing, unknown_name_error
from xar_uq._maths.blocks import can_be_blocked
from xar_uq._roles.criteria import examine, examine_dimension
from xar_uq._roles.key_columns import Keys, find_keys, row_codes
from xar_uq._roles.role import BY_NAME, IDENTIFIERS, TIMES, Role, RoleFinding
from xar_uq._values.cleaning import Cleaner
from xar_uq._values.kinds import kind_of
from xar_uq._values.text import UnclearDatesError, is_text, with_dates
from xar_uq._values.unwrapping import unwrapped

_ROWS_PEEKED = 4096
_LAZY_TIMES_READ = 20_000_000  # a longer lazy time variable is taken to be in order
_INSTANTS = Role.ISSUE_TIME, Role.VALID_TIME, Role.TIME  # the likeliest clock last


@dataclass(frozen=True, eq=False)
class TimeAxis:
    """``ranks`` is None if the rows along the dimension are already in strict order."""

    dim: Hashable
    size: int
    description: str
    variable: Hashable  # the one that holds the times, if any
    ranks: Array | None = None  # how many rows are earlier; simultaneous rows share a rank
    places: Array | None = None  # the same with ties broken
    keys: Keys = Keys([])  # the columns that tell simultaneous rows apart  # noqa: RUF009
    doubt: str = ""  # why some text that seems to hold dates could not serve
    rival: Hashable = None  # other dates that would do as well, and order the rows differently
    has_few_times: bool = False  # the rows are places at one or two times

    def ranks_in(self, part: slice) -> Array:
        return np.arange(part.start, part.stop) if self.ranks is None else self.ranks[part]

    def places_in(self, part: slice) -> Array:
        return np.arange(part.start, part.stop) if self.places is None else self.places[part]


def find_time_axis(
    ds: xr.Dataset,
    points: xr.DataArray,
    pooled: Sequence[Hashable],
    time: Hashable,
    measured: Collection[Hashable] = (),
) -> TimeAxis:
    """Follow the variable or dimension ``time``, or find one if that is None.

    Parameters
    ----------
    points
        The errors, or any other values on all the points.
    measured
        The variables that are known to be neither times nor key columns.
    """
    search = _Search.of(ds, points, pooled, time, measured)
    if time is None:
        dim = search.likeliest_dim(pooled)
        names = [name for name in search.clocks_along(dim) if search.orders_rows(name, dim)]
        axis = search.following(names or [dim], dim, is_stated=False)
        is_dated = any(kind_of(search.variables[name]) == "time" for name in names)
        rival = search.rival_of(axis.variable, names)
        axis = replace(axis, doubt="" if is_dated else search.doubt, rival=rival)
    else:
        dim = search.stated_dim(time, pooled)
        if time in search.variables and search.variables[time].ndim > 1:
            search.variables[time] = search.first_times(time, dim)
        axis = search.following([time], dim, is_stated=True)
    clock = search.variables.get(axis.variable)
    if clock is not None and not clock.chunks and (count := int(unwrapped(clock).isnull().sum())):
        axis = replace(axis, description=f"{axis.description}; {count:,} without a time")
    return replace(axis, has_few_times=search.has_few_times(dim, pooled))


@dataclass(frozen=True, eq=False)
class _Search:
    """The variables, with dates in place of text that spells them, and each one's own role."""

    variables: dict[Hashable, xr.Variable]
    findings: Mapping[Hashable, RoleFinding]
    points: xr.DataArray
    doubt: str

    @classmethod
    def of(
        cls,
        ds: xr.Dataset,
        points: xr.DataArray,
        pooled: Sequence[Hashable],
        time: Hashable,
        measured: Collection[Hashable],
    ) -> Self:
        if not isinstance(time, Hashable):
            raise ValueError(
                f"time must be a variable's or a dimension's name, not a {type(time).__name__}. "
                "Assign the array to the Dataset first."
            )
        every = {**points.coords.variables, **ds.variables}
        variables = {n: v for n, v in every.items() if n not in measured or n == time}
        findings = {dim: examine_dimension(points, dim) for dim in points.dims}
        findings |= {name: examine(name, variable) for name, variable in variables.items()}
        doubt = ""
        for name, variable in variables.copy().items():
            along = variable.ndim == 1 and variable.dims[0] in pooled
            is_candidate = time is None and along and findings[name].role in TIMES
            if is_text(variable) and (name == time or is_candidate):
                try:
                    variables[name] = with_dates(name, variable)
                except UnclearDatesError as error:
                    if name == time:
                        raise
                    doubt = str(error)
                    del variables[name]
        return cls(variables, findings, points, doubt)

    def likeliest_dim(self, dims: Sequence[Hashable]) -> Hashable:
        """Prefer dates as labels, then a time by name, then times beside it, then the longest."""

        def merit(dim: Hashable) -> tuple[object, ...]:
            clocks, role = self.clocks_along(dim), self.findings[dim].role
            dated = [name for name in clocks if kind_of(self.variables[name]) == "time"]
            signs = dim in dated, role in TIMES, bool(dated), bool(clocks), role is not Role.LEAD
            size = self.points.sizes[dim]
            return size > 2, *signs, size, str(dim)

        return max(dims, key=merit) if len(dims) > 1 else dims[0]

    def stated_dim(self, time: Hashable, pooled: Sequence[Hashable]) -> Hashable:
        """The dimension that the ``time`` argument stands for."""
        if time not in self.variables and time not in pooled:
            raise unknown_name_error(
                "variable or pooled dimension for time", time, {*self.variables, *pooled}
            )
        dims = (time,) if time in pooled else self.variables[time].dims
        among = [dim for dim in pooled if dim in dims]
        if not among or set(dims) - set(self.points.dims):
            raise ValueError(
                f"time={time!r} lies along {listing(dims)}, but it must lie along one of the "
                f"pooled dimensions ({listing(pooled)}), and along none that the errors lack. Name "
                "another, or change dims."
            )
        return self.likeliest_dim(among)

    def first_times(self, name: Hashable, dim: Hashable) -> xr.Variable:
        """Each run's first time. Plain numbers pass if their series agree on the order."""
        whole = xr.DataArray(unwrapped(self.variables[name]))
        starts = whole.min(set(whole.dims) - {dim}).variable
        if self.findings[name].role not in TIMES and whole.dtype.kind in "iuf":
            steps = whole.astype(float).isel({dim: starts.values.argsort()}).diff(dim)
            if (steps < 0).mean() > 0.1:
                raise ValueError(
                    f"time={name!r} lies along {listing(whole.dims)}, and its series disagree on "
                    f"the order along {dim!r}, so it is no clock. Name a variable that holds "
                    "times, or one that lies along exactly one dimension."
                )
        return starts

    def clocks_along(self, dim: Hashable) -> list[Hashable]:
        """The variables that hold times along a dimension, the likeliest clock first."""

        def preference(name: Hashable) -> tuple[object, ...]:
            variable, role = self.variables[name], self.findings[name].role
            is_dated = kind_of(variable) == "time"
            is_sure = is_dated and (name == dim or role is not Role.DATES)
            # Dates whose name says nothing yield to a number in whose order the rows stand.
            in_order = not is_sure and _is_in_order(variable)
            rank = _INSTANTS.index(role) if role in _INSTANTS else -1
            return is_sure, in_order, is_dated, name == dim, rank, str(name)

        names = [
            name
            for name, variable in self.variables.items()
            if variable.dims == (dim,) and self._may_be_clock(name, dim)
        ]
        return sorted(names, key=preference, reverse=True) if len(names) > 1 else names

    def orders_rows(self, name: Hashable, dim: Hashable) -> bool:
        """Whether the data bear out a time that only its name or its type suggests."""
        variable, finding = self.variables[name], self.findings[name]
        if name == dim or variable.size > _LAZY_TIMES_READ:
            return True
        if finding.role is Role.DATES:
            return not _is_unrelated(variable, self.points.variable)
        if kind_of(variable) == "time" or finding.evidence != BY_NAME:
            return True
        if self.findings[dim].role in TIMES:
            return _is_in_order(variable)
        return not self._is_cyclic(name, dim)

    def following(self, names: list[Hashable], dim: Hashable, *, is_stated: bool) -> TimeAxis:
        size, row_order = self.points.sizes[dim], f"row order along {dim}"
        if not is_stated and dim in self.variables and self._restarts(dim):
            del self.variables[dim]
        name, codes = _finest(names, self.variables)
        if codes is None:
            return TimeAxis(dim, size, row_order if name is None else str(name), name)
        counts = np.bincount(codes)
        keys = self._keys(dim, codes) if counts.max() > 1 else Keys([])
        labels = _finest([dim], self.variables)[1] if name != dim else None
        rows = np.arange(size) if labels is None else labels.argsort(kind="stable")
        is_sorted = bool((np.diff(codes[rows]) >= 0).all())
        # Equal times are either one moment at several stations, or the many moments of a day
        # or a year. Rows that are already in order keep it unless there is a sign of stations.
        is_instant = is_stated or name == dim or self.findings[name].role in _INSTANTS
        simultaneous = counts.max() == 1 or (
            can_be_blocked(counts) and (is_instant or not is_sorted or bool(keys.columns))
        )
        if simultaneous and keys.columns:  # so that the rows' order in the table is forgotten
            series = row_codes([self.variables[column] for column in keys.columns])
            rows = rows[series[rows].argsort(kind="stable")]
        places = np.empty(size, np.intp)
        places[rows[codes[rows].argsort(kind="stable")]] = np.arange(size)
        if simultaneous:
            ranks = (counts.cumsum() - counts)[codes]
            return TimeAxis(dim, size, str(name), name, ranks, places, keys)
        return TimeAxis(dim, size, f"{name}, then {row_order}", name, places, places, keys)

    def rival_of(self, clock: Hashable, names: list[Hashable]) -> Hashable:
        """Other dates, if nothing says which are meant and they disagree on the rows' order."""
        unnamed = [
            n for n in names if self.findings[n].role is Role.DATES and n not in self.points.dims
        ]
        if clock not in unnamed or self.variables[clock].chunks:
            return None
        order = unwrapped(self.variables[clock][:_ROWS_PEEKED]).values.argsort()
        for name in unnamed:
            dates = pd.Series(unwrapped(self.variables[name][:_ROWS_PEEKED]).values[order])
            if dates.rank().corr(pd.Series(range(dates.size))) < 0.9 and name != clock:
                return name
        return None

    def has_few_times(self, dim: Hashable, pooled: Sequence[Hashable]) -> bool:
        if self.findings[dim].role in TIMES or self.clocks_along(dim):
            return False
        return any(
            name not in pooled or variable.size <= 2
            for name, variable in self.variables.items()
            if variable.dims in ((), (name,)) and kind_of(variable) == "time"
            if self.findings[name].role in TIMES
        )

    def _keys(self, dim: Hashable, codes: Array) -> Keys:
        eager = {name: variable for name, variable in self.variables.items() if not variable.chunks}
        return find_keys(eager, dim, codes)

    def _may_be_clock(self, name: Hashable, dim: Hashable) -> bool:
        """Dates of which each station has only one are that station's, and not the rows'."""
        variable, role = self.variables[name], self.findings[name].role
        if name == dim:
            return role in TIMES or role is Role.HOUSEKEEPING
        if role is not Role.DATES or variable.chunks:
            return role in TIMES
        dates = pd.Series(unwrapped(variable).values)
        for other, labels in self.variables.items():
            is_identifier = self.findings[other].role in IDENTIFIERS
            if is_identifier and labels.dims == (dim,) and not labels.chunks:
                counts = dates.groupby(unwrapped(labels).values).nunique()
                if 0 < counts.size <= dates.size / 2 and counts.max() <= 1:
                    return False
        return True

    def _restarts(self, dim: Hashable) -> bool:
        """Whether labels are row numbers that repeat, as those of concatenated tables do."""
        is_row = self.findings[dim].role is Role.ROW and self.variables[dim].dtype.kind in "iu"
        return is_row and bool(pd.Index(self.variables[dim].values).has_duplicates)

    def _is_cyclic(self, name: Hashable, dim: Hashable) -> bool:
        """Whether a number that is named like a time is only a place in a cycle, such as the hour.

        It then starts near zero and comes round more often than it has values, or has few. A table
        of stations does that too, so a key column overrules it.
        """
        values = Cleaner(str(name)).numbers(unwrapped(self.variables[name]).values)
        if (codes := _codes(values)) is None:
            return False
        returns, distinct = np.count_nonzero(np.diff(values) < 0), codes.max() + 1
        is_regular = 2 <= returns <= 1.5 * values.size / distinct
        from_zero = np.nanmin(values) <= np.nanmax(values) / 7
        is_short = distinct <= max(returns, 31)
        return bool(is_regular and from_zero and is_short and not self._keys(dim, codes).columns)


def _is_in_order(variable: xr.Variable) -> bool:
    if variable.chunks:
        return False
    return bool(pd.Index(unwrapped(variable).values).dropna().is_monotonic_increasing)


def _is_unrelated(dates: xr.Variable, errors: xr.Variable) -> bool:
    """Whether dates jump about from row to row, though errors that persist show an order."""
    if dates.dtype.kind != "M" or dates.dims != errors.dims:
        return False
    times = Cleaner("").numbers(unwrapped(dates[:_ROWS_PEEKED]).values)
    times = times[np.isfinite(times)]
    if times.size < 100 or np.median(np.abs(np.diff(times))) < 0.05 * np.ptp(times):
        return False
    values = pd.Series(Cleaner("errors").numbers(unwrapped(errors[:_ROWS_PEEKED]).values))
    persistence = values.rank().autocorr() if values.nunique() > 2 else 0
    return bool(persistence > 0.3)  # three standard errors or more


def _finest(
    names: Sequence[Hashable], variables: Mapping[Hashable, xr.Variable]
) -> tuple[Hashable, Array | None]:
    """The first of some clocks, or a later one that splits its ties, with its values' order.

    The order is None if it is the rows' own, and the name is None too if no clock says so.
    """
    best: tuple[Hashable, Array | None] = None, None
    for name in names:
        variable = variables.get(name)
        if variable is None or variable.ndim != 1:
            continue
        if variable.chunks and variable.size > _LAZY_TIMES_READ:
            return best if best[1] is not None else (name, None)
        try:
            codes = _codes(unwrapped(variable).values)
        except TypeError:  # labels that have no order
            continue
        if best[1] is None or _refines(codes, best[1]):
            best = name, codes
        if best[1] is None or best[1].max() + 1 == variable.size:
            break
    return best


def _codes(times: Array) -> Array | None:
    """Number the distinct times in order, missing ones last; None if they increase strictly."""
    if np.all(times[1:] > times[:-1]):
        return None
    codes = pd.factorize(times, sort=True)[0]
    return np.asarray(np.where(codes < 0, codes.max() + 1, codes))


def _refines(fine: Array | None, coarse: Array) -> bool:
    if fine is not None and fine.max() <= coarse.max():
        return False
    return bool((np.diff(coarse if fine is None else coarse[fine.argsort()]) >= 0).all())
