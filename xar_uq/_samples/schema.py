"""Keep what a fit understood of its training data, and replay that on new data.

The `Schema` is the labelled half of a fitted model: its dimensions, inputs, units and groups, where
a *group* is a label that has a model of its own. At prediction, `Schema.bind` finds the same things
in a new Dataset and gives its `Points`. Those turn stored values into plain columns of numbers,
hand each group's rows to a function, and put the labels back on the result. Lazy data stay lazy.

A *series* is one run of errors through time, such as a station's at one lead.
"""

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
from xar_uq._values.census import MaskLog, mask_log_for_piece
from xar_uq._values.cf.georeference import Georeference
from xar_uq._values.cleaning import Cleaner
from xar_uq._values.kinds import is_lazy_objects, kind_of
from xar_uq._values.lookup import checked_dataset
from xar_uq._values.text import require_no_numbers_as_text
from xar_uq._values.unwrapping import unwrapped

# ``evaluator(group, columns, rows)`` takes a group's number, the (point,) columns of the inputs,
# and the indices of the rows to evaluate. It returns a result for each of those rows.
Evaluator = Callable[[int, list[Array], Array | range], Any]


@dataclass(frozen=True, eq=False)
class Schema:
    """The dimensions, inputs and units of a fit.

    Attributes
    ----------
    dims
        The errors' dimensions, in their order.
    groups
        The dimensions that were not pooled, with their labels.
    inputs
        Each input's name, and its units, period or categories.
    typical
        For each input, a value that was common in training.
    target
        What is forecast: its units, transform, bounds and steps.
    time
        The ``time=`` argument of the fit.
    time_description
        What put the rows in time order, in words.
    tracking
        Where to find each point's time, series and delay, if rows are followed through time.
    selection
        By name, the one lead, level and so on that the training data were selected at.
    terms
        The two variables whose difference the errors were, if they are known.
    network
        The series, if each has corrections of its own.
    stated
        The options that only describe the data, such as the weights, as the user gave them.
    roles
        What each variable is.
    reasons
        By option, why it was set as it was, if it was chosen automatically.
    georeference
        The CF metadata of a grid's coordinates.
    takes_new_labels
        Whether a category that was not fitted counts as a missing input, and not as an error.
    """

    dims: tuple[Hashable, ...]
    groups: Groups
    inputs: tuple[Input, ...]
    typical: tuple[float | str, ...]
    target: Target
    time: Hashable = None
    time_description: str | None = None
    tracking: Tracking | None = None
    selection: Mapping[str, str] | None = None
    terms: Sequence[Hashable] | None = None
    network: StationNetwork | None = None
    stated: Mapping[str, Any] = field(default_factory=dict)
    roles: Roles = field(default_factory=Roles)
    reasons: Mapping[str, str] = field(default_factory=dict)
    georeference: Georeference = field(default_factory=Georeference)
    takes_new_labels: bool = False

    @property
    def units(self) -> str | None:
        """The units of the errors, on the model's scale."""
        return self.target.scaled_units

    def arrangement_of(self, ds: xr.Dataset) -> Arrangement:
        """Say how to bring new data, such as a table of ensemble members, to the fitted shape."""
        series_owner = self.tracking or self.network
        series_names = series_owner.series.names if series_owner else ()
        keys = [*self.dims, *series_names, *self.roles.names_with([Role.TIME])]
        return self.target.arrangement_of(ds, keys)

    def bind(
        self, ds: xr.Dataset, labelled_like: xr.DataArray | None = None, *, has_series: bool = True
    ) -> "Points":
        """Find the model's inputs and groups in a Dataset, and the dimensions of any result.

        Parameters
        ----------
        ds
            The data to forecast at.
        labelled_like
            An array, such as the errors, that supplies labels of groups, series and times which the
            Dataset lacks.
        has_series
            Whether the points belong to particular series. If not, they get no series' corrections.
        """
        ds = checked_dataset(ds)
        if labelled_like is not None:
            ds = self._with_labels_from(labelled_like, ds)
        self.roles.check(ds)
        input_names = [item.name for item in self.inputs]
        conformed = self.target.with_inputs(self.roles.with_fitted_time_units(ds), input_names)
        variables = [input_variable(conformed, item.name, item.units) for item in self.inputs]
        readers = self._readers_for(variables)
        warn_if_elsewhere(self.selection or {}, conformed, self.roles)
        group_numbers = self.groups.numbers_in(conformed, self.dims)

        extra_columns = []
        if self.network and has_series:
            extra_columns.append(self.network.read(conformed, input_names))
            if self.network.means:
                inputs_by_name = dict(zip(input_names, variables, strict=True))
                extra_columns += self.network.means.read(conformed, inputs_by_name)
        if self.target.is_blend and (has_series or not self.network):
            extra_columns.append(self.target.excess_variance(ds))

        sizes = self._result_sizes(conformed, [*variables, *extra_columns, group_numbers])
        unused_dims = set(ds.dims) - set(sizes)
        labels = ds.drop_vars(list(ds.data_vars)).drop_dims(unused_dims, errors="ignore")
        added_dims = set(sizes) - set(conformed.dims)  # of groups that the data do not choose among
        return Points(
            schema=self,
            ds=ds,
            conformed=conformed,
            sizes=sizes,
            coords=labels.assign_coords(self.groups.coords(added_dims)).coords,
            groups=group_numbers,
            variables=variables,
            readers=readers,
            template=_result_template(conformed, variables + extra_columns, sizes),
            extra_columns=extra_columns,
        )

    def _with_labels_from(self, array: xr.DataArray, ds: xr.Dataset) -> xr.Dataset:
        """Copy into a Dataset those coordinates of an array that the model needs and it lacks."""
        require_same_selection(array, ds, self.groups.sizes, "values")
        needed = {*self.groups.sizes, *self.groups.auxiliaries}
        if self.tracking:
            needed |= {self.tracking.time_reader.name, *self.tracking.series.names, *self.dims}
        if self.network:
            needed |= set(self.network.series.names)
        lacking = (needed & set(array.coords)) - set(ds.variables)
        return ds.assign_coords({name: array[name].variable for name in lacking})

    def _readers_for(self, variables: list[xr.Variable]) -> list[Reader]:
        """Make a reader for each input's variable, and report new categories in eager ones."""
        readers = []
        for item, variable in zip(self.inputs, variables, strict=True):
            allows_new_labels = self.takes_new_labels or self.roles[item.name] is Role.STATION
            readers.append(reader_for(item, variable, allows_new_labels=allows_new_labels))
        for reader, variable in zip(readers, variables, strict=True):
            if isinstance(reader, CategoryReader) and not variable.chunks:
                reader.check(variable.values)
        return readers

    def _result_sizes(self, ds: xr.Dataset, columns: list[xr.Variable]) -> dict[Hashable, int]:
        """The dimensions of a result: the errors' that are present, then the columns' others."""
        sizes = {dim: ds.sizes[dim] for dim in self.dims if dim in ds.dims}
        for column in columns:
            sizes.update(column.sizes)
        return {dim: sizes[dim] for dim in (*self.dims, *sizes) if dim in sizes}


def reader_for(
    described: Input, variable: xr.Variable, *, allows_new_labels: bool = False
) -> Reader:
    """Make the function that turns an input's stored values into numbers, to fit and to predict.

    Parameters
    ----------
    described
        The model's record of the input. A category is read as its index among the fitted ones.
    variable
        The input as it is stored, with any attributes that declare fill values or packing.
    allows_new_labels
        Whether a category that was not fitted is read as missing, and not refused.
    """
    if described.categories is not None:
        labeller = Labeller.of(described.name, variable)
        is_lazy = bool(variable.chunks)  # then new labels can be reported only as they are read
        return CategoryReader(labeller, described.categories, is_lazy, allows_new_labels)
    if kind_of(variable) not in ("number", "duration") and not is_lazy_objects(variable):
        require_no_numbers_as_text(described.name, variable)
        raise ValueError(
            f"Input {described.name!r} held numbers in fitting and holds {variable.dtype} here. "
            "Convert it with pd.to_numeric(column, errors='coerce'), or .astype(float)."
        )
    return Cleaner.of(described.name, variable)


def _result_template(
    ds: xr.Dataset, columns: Iterable[xr.Variable], sizes: dict[Hashable, int]
) -> xr.Variable:
    """Make zeros that take no memory, in the result's shape, and chunked if any variable is.

    Along each dimension, the chunks of the model's ``columns`` go before the Dataset's others.
    """
    dims = tuple(sizes)
    shape = tuple(sizes.values())
    variables = reversed([*ds.variables.values(), *columns])
    lazy_variables = [unwrapped(variable) for variable in variables if variable.chunks is not None]
    if not lazy_variables:
        require_room(sizes)
        return xr.Variable(dims, np.broadcast_to(np.False_, shape))
    import dask.array

    chunks = []
    for dim in dims:
        spanning = [variable for variable in lazy_variables if dim in variable.dims]
        chunks.append(spanning[0].chunksizes[dim] if spanning else -1)
    return xr.Variable(dims, dask.array.zeros(shape, chunks=tuple(chunks), dtype=bool))


@dataclass(frozen=True, eq=False)
class Points:
    """The points of a Dataset at which a model is evaluated.

    Attributes
    ----------
    schema
        What the model expects of the data.
    ds
        The data as the user gave them.
    conformed
        The data with their labels and inputs stored as in fitting.
    sizes, coords
        The dimensions and the coordinates of a result.
    groups
        Each point's group number, or −1 if it has no model.
    variables
        Each input, as it is stored.
    readers
        For each input, what turns its stored values into numbers.
    template
        Zeros in the shape and the chunks of a result.
    extra_columns
        The columns that follow the inputs, as far as the model has them: the number of each point's
        series, the network's means, and the variance that a blend's missing models add.
    """

    schema: Schema
    ds: xr.Dataset
    conformed: xr.Dataset
    sizes: dict[Hashable, int]
    coords: xr.Coordinates
    groups: xr.Variable
    variables: list[xr.Variable]
    readers: list[Reader]
    template: xr.Variable
    extra_columns: list[xr.Variable]
    # Each evaluation logs the values that it masks. Only the first warns, so as not to repeat.
    _logs: list[MaskLog] = field(default_factory=list)

    @cached_property
    def context(self) -> dict[str, xr.Variable]:
        """Each point's time, series, delay and station, as far as the model follows them."""
        tracking = self.schema.tracking
        return tracking.read(self.conformed, self.schema.dims) if tracking else {}

    def zeros(self) -> xr.DataArray:
        """A labelled zero at every point; lazy if the data are."""
        return xr.DataArray(xr.zeros_like(self.template, float), self.coords)

    @property
    def is_lazy(self) -> bool:
        """Whether results are dask arrays."""
        return self.template.chunks is not None

    def evaluate(
        self, evaluator: Evaluator, missing: Any = np.nan, *, allows_missing_inputs: bool = False
    ) -> xr.DataArray:
        """Evaluate a function of the inputs at every point.

        Parameters
        ----------
        evaluator
            Gives one value for each of a group's rows.
        missing
            The value at a point that lacks an input. Its type is that of the result.
        allows_missing_inputs
            Whether the evaluator handles missing inputs itself. It then gets them as NaN.
        """
        data = self._evaluate_unlabelled(evaluator, np.array(missing), allows_missing_inputs)
        return self._with_labels(data)

    def evaluate_fields(
        self, evaluator: Evaluator, names: Sequence[str], *, allows_missing_inputs: bool
    ) -> dict[str, xr.DataArray]:
        """Evaluate several quantities at every point, in one pass over the inputs.

        Parameters
        ----------
        evaluator
            Gives a named tuple for a group's rows, with one value a row in each field.
        names
            The fields to return.
        allows_missing_inputs
            Whether the evaluator handles missing inputs itself. It then gets them as NaN. Otherwise
            a point that lacks an input is NaN in every field.
        """
        missing = np.full((), np.nan, [(name, float) for name in names])
        record_evaluator = partial(_evaluate_as_records, evaluator, missing.dtype)
        records = self._evaluate_unlabelled(record_evaluator, missing, allows_missing_inputs)
        return {name: self._with_labels(records[name]) for name in names}

    @property
    def _sizes_with_groups_first(self) -> dict[Hashable, int]:
        """The order of the axes in an evaluation, in which a piece has many rows of few groups."""
        return {dim: self.sizes[dim] for dim in (*self.groups.dims, *self.sizes)}

    def _evaluate_unlabelled(
        self, evaluator: Evaluator, missing: Array, allows_missing_inputs: bool
    ) -> Any:
        """Evaluate every point, into a NumPy or dask array that has the groups' axes first.

        ``missing``, of shape (), is the result at a point that is not evaluated.
        """
        columns = [self.template, self.groups, *self.variables, *self.extra_columns]
        table = Table.of(columns, self._sizes_with_groups_first)
        log = MaskLog()
        self._logs.append(log)
        shared_log = None if table.is_lazy else log
        function = partial(
            _evaluate_piece, evaluator, self.readers, shared_log, missing, allows_missing_inputs
        )
        data = elementwise(function, table, missing.dtype)
        if len(self._logs) == 1:
            log.warn()
        return data

    def _with_labels(self, data: Any) -> xr.DataArray:
        """Label an array that has the groups' axes first, and put its axes in the usual order."""
        dims = tuple(self._sizes_with_groups_first)
        return xr.DataArray(data, self.coords, dims).transpose(*self.sizes)


def _evaluate_as_records(
    evaluator: Evaluator,
    dtype: np.dtype[Any],
    group: int,
    columns: list[Array],
    rows: Array | range,
) -> Array:
    """Call an evaluator, and copy the fields in ``dtype`` into a (row,) structured array."""
    fields = evaluator(group, columns, rows)
    records = np.empty(len(rows), dtype)
    for name in dtype.names or ():
        records[name] = getattr(fields, name)
    return records


def _evaluate_piece(
    evaluator: Evaluator,
    readers: list[Reader],
    shared_log: MaskLog | None,
    missing: Any,
    allows_missing_inputs: bool,
    _template: Array,
    groups: Array,
    *stored: Array,
) -> Array:
    """Read the inputs in one piece of the data, and give the (point,) results there.

    Parameters
    ----------
    evaluator
        Gives one result for each of a group's rows.
    readers
        For each input, what turns its stored values into numbers.
    shared_log
        Counts the masked values over all the pieces. If it is None, each piece warns of its own.
    missing
        The result at a point that is not evaluated.
    allows_missing_inputs
        Whether a point that lacks an input is evaluated all the same, with NaN for that input.
    _template : (point,)
        Not used. It gives the piece its shape even along dimensions that no input has.
    groups : (point,)
        Each point's group number.
    *stored : (point,)
        The inputs as they are stored, and then any further columns, which are passed on unchanged.
    """
    stored_inputs = stored[: len(readers)]
    extra_columns = stored[len(readers) :]
    is_evaluated = np.ones(groups.size, bool)
    columns = []
    with mask_log_for_piece(shared_log) as log:
        for reader, values in zip(readers, stored_inputs, strict=True):
            numbers, is_missing = reader(np.ascontiguousarray(values))
            if isinstance(reader, Cleaner):
                log.note(reader, numbers, is_missing)
            if is_missing is not None and allows_missing_inputs:
                numbers = np.where(is_missing, np.nan, numbers)
            elif is_missing is not None:
                is_evaluated &= ~is_missing
            columns.append(numbers)
    columns += extra_columns
    results = np.full(groups.size, missing)
    evaluate_by_group(
        evaluator, groups, columns, results, None if is_evaluated.all() else is_evaluated
    )
    return results


def evaluate_by_group(
    evaluator: Evaluator,
    groups: Array,
    columns: list[Array],
    out: Array,
    mask: Array | None = None,
) -> None:
    """Evaluate each group on its own rows.

    Parameters
    ----------
    evaluator
        Gives one result for each of a group's rows.
    groups : (row,)
        Each row's group number.
    columns : list of (row,)
        The inputs, as numbers.
    out : (row,)
        Receives the results.
    mask : (row,), optional
        The rows to evaluate. By default, all are.
    """
    if mask is None and groups.size and groups.min() == groups.max():  # one group needs no sorting
        out[:] = evaluator(int(groups[0]), columns, range(groups.size))
        return
    for group, rows in rows_by_group(groups, mask):
        out[rows] = evaluator(group, columns, rows)


def rows_by_group(groups: Array, mask: Array | None) -> Iterator[tuple[int, Array]]:
    """Yield each group's number, and the ascending indices of its rows.

    ``groups`` holds each row's group number, and ``mask`` picks the rows to include, or is None for
    all. Both have the shape (row,).
    """
    rows = np.arange(groups.size) if mask is None else np.flatnonzero(mask)
    if not rows.size:
        return
    rows = rows[groups[rows].argsort(kind="stable")]
    group_starts = np.flatnonzero(np.diff(groups[rows])) + 1
    for group_rows in np.split(rows, group_starts):
        yield int(groups[group_rows[0]]), group_rows
