"""What a model understood of its training data, and how that is replayed on new data."""

from collections.abc import Callable, Hashable, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property, partial
from typing import Any

import numpy as np
import xarray as xr

from xar_uq._arguments.arrays import input_variable
from xar_uq._arguments.matching import require_same_selection
from xar_uq._backends.inputs.encoding import Input
from xar_uq._base.arrays import Array
from xar_uq._chunks.tiling import Table, elementwise, require_room
from xar_uq._roles.arranging import Arrangement
from xar_uq._roles.role import Role
from xar_uq._roles.table import Roles
from xar_uq._samples.context import Tracking
from xar_uq._samples.labels.groups import Groups
from xar_uq._samples.labels.network import StationNetwork
from xar_uq._samples.labels.selected import warn_if_elsewhere
from xar_uq._target.target import Target
from xar_uq._values.categories import CategoryReader, Labeller, Reader
from xar_uq._values.census import MaskLog, logged
from xar_uq._values.cf.georeference import Georeference
from xar_uq._values.cleaning import Cleaner
from xar_uq._values.kinds import is_lazy_objects, kind_of
from xar_uq._values.lookup import checked_dataset
from xar_uq._values.text import require_no_numbers_as_text
from xar_uq._values.unwrapping import unwrapped

# Takes a group's number, the input columns, and which of their rows to evaluate.
Evaluator = Callable[[int, list[Array], Array | range], Any]


@dataclass(frozen=True, eq=False)
class Schema:
    """The dimensions, inputs and units of a fit."""

    dims: tuple[Hashable, ...]  # the errors', in their order
    groups: Groups
    inputs: tuple[Input, ...]
    typical: tuple[float | str, ...]
    target: Target
    time: Hashable = None  # as given to fit
    time_description: str | None = None  # what ordered the rows, in words
    tracking: Tracking | None = None  # if rows are followed through time
    selection: Mapping[str, str] | None = None  # the one lead, level and so on that was fitted
    terms: Sequence[Hashable] | None = None  # the variables whose difference the errors were
    network: StationNetwork | None = None  # if each series has its own corrections
    stated: Mapping[str, Any] = field(default_factory=dict)  # the options that only name data
    roles: Roles = field(default_factory=Roles)
    reasons: Mapping[str, str] = field(default_factory=dict)  # for the options that were chosen
    georeference: Georeference = field(default_factory=Georeference)  # of a grid's coordinates
    takes_new_labels: bool = False  # whether a new category is a missing input, and no error

    @property
    def units(self) -> str | None:
        """Of the errors, on the model's scale."""
        return self.target.scaled_units

    def arrangement_of(self, ds: xr.Dataset) -> Arrangement:
        """How to bring new data to the shape of the training data."""
        follower = self.tracking or self.network
        keys = [*self.dims, *(follower.series.names if follower else ())]
        return self.target.arrangement_of(ds, [*keys, *self.roles.having([Role.TIME])])

    def bind(
        self, ds: xr.Dataset, labelled_like: xr.DataArray | None = None, *, placed: bool = True
    ) -> "Points":
        """Find the inputs and groups in a Dataset, and the dimensions of any result.

        Group labels that the Dataset lacks are taken from ``labelled_like``. Points that are not
        ``placed`` belong to no known series.
        """
        ds = checked_dataset(ds)
        if labelled_like is not None:
            require_same_selection(labelled_like, ds, self.groups.sizes, "values")
            names = {*self.groups.sizes, *self.groups.auxiliaries}
            if self.tracking:
                names |= {self.tracking.time_reader.name, *self.tracking.series.names, *self.dims}
            if self.network:
                names |= {*self.network.series.names}
            lacking = names & set(labelled_like.coords) - set(ds.variables)
            ds = ds.assign_coords({name: labelled_like[name].variable for name in lacking})
        self.roles.check(given := ds)
        ds = self.roles.conformed(ds)
        inputs = [item.name for item in self.inputs]
        ds = self.target.with_inputs(ds, inputs)
        variables = [input_variable(ds, item.name, item.units) for item in self.inputs]
        readers = [
            reader_for(
                item,
                variable,
                is_place=self.takes_new_labels or self.roles[item.name] is Role.PLACE,
            )
            for item, variable in zip(self.inputs, variables, strict=True)
        ]
        for reader, variable in zip(readers, variables, strict=True):
            if isinstance(reader, CategoryReader) and not variable.chunks:
                reader.check(variable.values)
        warn_if_elsewhere(self.selection or {}, ds, self.roles)
        numbers = self.groups.numbers_in(ds, self.dims)
        found = {dim: ds.sizes[dim] for dim in self.dims if dim in ds.dims}
        series = [self.network.read(ds, inputs)] if self.network and placed else []
        if series and self.network and self.network.means:
            series += self.network.means.read(ds, dict(zip(inputs, variables, strict=True)))
        if self.target.is_blend and (placed or not self.network):
            series.append(self.target.excess_variance(given))
        for variable in (*variables, *series, numbers):
            found.update(variable.sizes)
        sizes = {dim: found[dim] for dim in (*self.dims, *found) if dim in found}
        kept = given.drop_vars(list(given.data_vars)).drop_dims(
            set(given.dims) - set(sizes), errors="ignore"
        )
        coords = kept.assign_coords(self.groups.coords(set(sizes) - set(ds.dims))).coords
        template = _template(ds, variables + series, sizes)
        return Points(self, given, ds, sizes, coords, numbers, variables, readers, template, series)


def reader_for(described: Input, variable: xr.Variable, *, is_place: bool = False) -> Reader:
    """The one way in which an input's stored values become numbers, to fit and to predict."""
    if described.categories is not None:
        labeller = Labeller.of(described.name, variable)
        return CategoryReader(labeller, described.categories, bool(variable.chunks), is_place)
    if kind_of(variable) not in ("number", "duration") and not is_lazy_objects(variable):
        require_no_numbers_as_text(described.name, variable)
        raise ValueError(
            f"Input {described.name!r} held numbers in fitting and holds {variable.dtype} here. "
            "Convert it with pd.to_numeric(column, errors='coerce'), or .astype(float)."
        )
    return Cleaner.of(described.name, variable)


def _template(
    ds: xr.Dataset, inputs: Iterable[xr.Variable], sizes: dict[Hashable, int]
) -> xr.Variable:
    """Zeros that take no memory, in the result's shape, and chunked if the Dataset is."""
    shape = tuple(sizes.values())
    lazy = [unwrapped(v) for v in (*ds.variables.values(), *inputs)[::-1] if v.chunks is not None]
    if not lazy:
        require_room(sizes)
        return xr.Variable(tuple(sizes), np.broadcast_to(np.False_, shape))
    import dask.array

    chunks = tuple(next((v.chunksizes[d] for v in lazy if d in v.dims), -1) for d in sizes)
    return xr.Variable(tuple(sizes), dask.array.zeros(shape, chunks=chunks, dtype=bool))


@dataclass(frozen=True, eq=False)
class Points:
    """The points of a Dataset at which a model is evaluated."""

    schema: Schema
    ds: xr.Dataset
    conformed: xr.Dataset  # with the labels and the inputs stored as in fitting
    sizes: dict[Hashable, int]
    coords: xr.Coordinates
    groups: xr.Variable
    variables: list[xr.Variable]
    readers: list[Reader]
    template: xr.Variable
    series: list[xr.Variable]  # the columns that an `InputTable` has after the inputs
    _logs: list[MaskLog] = field(default_factory=list)  # one per evaluation; the first warns

    @cached_property
    def context(self) -> dict[str, xr.Variable]:
        """The time, series and delay of each, as far as the model follows them."""
        tracking = self.schema.tracking
        return tracking.read(self.conformed, self.schema.dims) if tracking else {}

    def zeros(self) -> xr.DataArray:
        return xr.DataArray(xr.zeros_like(self.template, float), self.coords)

    @property
    def is_lazy(self) -> bool:
        return self.template.chunks is not None

    def evaluate(
        self, evaluator: Evaluator, missing: Any = np.nan, *, gaps: bool = False
    ) -> xr.DataArray:
        """One value per point: ``missing`` where an input is, unless it takes ``gaps`` as NaN."""
        return self._labelled(self._evaluated(evaluator, np.array(missing), gaps))

    def evaluate_fields(
        self, evaluator: Evaluator, names: Sequence[str], *, gaps: bool
    ) -> dict[str, xr.DataArray]:
        """The same for an evaluator that returns a named tuple: each of some of its fields."""
        missing = np.full((), np.nan, [(name, float) for name in names])
        data = self._evaluated(partial(_as_records, evaluator, missing.dtype), missing, gaps)
        return {name: self._labelled(data[name]) for name in names}

    @property
    def _order(self) -> dict[Hashable, int]:
        """With the groups' axes first, a piece holds many rows of few groups."""
        return {dim: self.sizes[dim] for dim in (*self.groups.dims, *self.sizes)}

    def _evaluated(self, evaluator: Evaluator, missing: Array, gaps: bool) -> Any:
        table = Table.of([self.template, self.groups, *self.variables, *self.series], self._order)
        self._logs.append(log := MaskLog())
        function = partial(
            _evaluate, evaluator, self.readers, None if table.lazy else log, missing, gaps
        )
        data = elementwise(function, table, missing.dtype)
        if len(self._logs) == 1:
            log.warn()
        return data

    def _labelled(self, data: Any) -> xr.DataArray:
        return xr.DataArray(data, self.coords, tuple(self._order)).transpose(*self.sizes)


def _as_records(
    evaluator: Evaluator,
    dtype: np.dtype[Any],
    group: int,
    columns: list[Array],
    rows: Array | range,
) -> Array:
    fields, records = evaluator(group, columns, rows), np.empty(len(rows), dtype)
    for name in dtype.names or ():
        records[name] = getattr(fields, name)
    return records


def _evaluate(
    evaluator: Evaluator,
    readers: list[Reader],
    log: MaskLog | None,
    missing: Any,
    gaps: bool,
    _: Array,
    groups: Array,
    *stored: Array,
) -> Array:
    result, complete, columns = np.full(groups.size, missing), np.ones(groups.size, bool), []
    with logged(log) as own:
        for reader, values in zip(readers, stored[: len(readers)], strict=True):
            numbers, absent = reader(np.ascontiguousarray(values))
            columns.append(numbers)
            if isinstance(reader, Cleaner):
                own.note(reader, numbers, absent)
            if absent is not None and gaps:
                columns[-1] = np.where(absent, np.nan, numbers)
            elif absent is not None:
                complete &= ~absent
    columns += stored[len(readers) :]
    by_group(evaluator, groups, columns, result, None if complete.all() else complete)
    return result


def by_group(
    evaluator: Evaluator,
    groups: Array,
    columns: list[Array],
    into: Array,
    chosen: Array | None = None,
) -> None:
    """Evaluate each group on its own rows: all of them, or those in the mask ``chosen``."""
    if chosen is None and groups.size and groups.min() == groups.max():
        into[:] = evaluator(int(groups[0]), columns, range(groups.size))
        return
    for group, rows in rows_by_group(groups, chosen):
        into[rows] = evaluator(group, columns, rows)


def rows_by_group(groups: Array, chosen: Array | None) -> Iterator[tuple[int, Array]]:
    rows = np.arange(groups.size) if chosen is None else chosen.nonzero()[0]
    rows = rows[groups[rows].argsort(kind="stable")]
    for own in np.split(rows, np.diff(groups[rows]).nonzero()[0] + 1) if rows.size else ():
        yield int(groups[own[0]]), own
