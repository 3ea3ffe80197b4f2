"""Turn the arguments of ``fit`` into a schema and each group's training rows."""

from collections.abc import Callable, Hashable
from dataclasses import dataclass
from functools import partial
from typing import Any, NamedTuple, TypeVar

import numpy as np
import xarray as xr

from xar_uq._backends.inputs.encoding import Input
from xar_uq._base import progress
from xar_uq._base.errors import warn
from xar_uq._base.threads import thread_map
from xar_uq._maths.distributions.bounds import Bounds
from xar_uq._maths.distributions.levels import Levels
from xar_uq._samples.arguments import Errors, names_of, weights_argument
from xar_uq._samples.chunks import reducing
from xar_uq._samples.chunks.tiling import Table
from xar_uq._samples.context import Tracking
from xar_uq._samples.errors import sign
from xar_uq._samples.errors.reading import ErrorSource
from xar_uq._samples.errors.symptoms import warn_of_derivation
from xar_uq._samples.inputs import selection
from xar_uq._samples.inputs.periods import check_periodic_inputs, guessed_period, stated_periods
from xar_uq._samples.labels.groups import Groups
from xar_uq._samples.labels.layout import Layout
from xar_uq._samples.labels.matching import Names, with_labels_of
from xar_uq._samples.labels.selected import selection_of
from xar_uq._samples.labels.series import series_names
from xar_uq._samples.observed import checked_forecast, forecast_name, levels_of, turn_of
from xar_uq._samples.rows import collecting, sampling, survey
from xar_uq._samples.rows.collecting import ERRORS, FIRST_INPUT, WEIGHTS
from xar_uq._samples.rows.survey import Survey
from xar_uq._samples.schema import Schema, reader_for
from xar_uq._samples.values import census
from xar_uq._samples.values.categories import Labeller, Reader
from xar_uq._samples.values.cleaning import Cleaner
from xar_uq._samples.values.kinds import kind_of, value_units
from xar_uq._training.sample import Context, Observations
from xar_uq._training.stage import UNBROKEN_ROWS, Mapper

R = TypeVar("R")
_FEWEST_UNBROKEN = 20_000
_SLABS, _MOST_CELLS = 32, 256  # groups go to dask in at least so many tasks, of at most so many


@dataclass(frozen=True, eq=False)
class TrainingData:
    """Surveyed and checked, and not yet read for fitting."""

    schema: Schema
    table: Table
    collector: collecting.Collector
    budget: int
    error_name: str
    context: list[str]  # the names of the table's last columns
    levels: Levels | None

    @property
    def in_parallel(self) -> Mapper:
        """For the work within one group. Several groups are spread over dask themselves."""
        wanted = self.table.lazy or reducing.scheduler_is_active()
        return reducing.map_on_dask if wanted and self.collector.layout.cells == 1 else thread_map

    def map_groups(self, function: Callable[[Observations], R]) -> list[R]:
        """Apply a function to each group's rows, on dask if the data or the user ask for it."""
        layout, of_rows = self.collector.layout, partial(_observed, function, self.context)
        rows = layout.rows if layout.rows <= self.budget else 1 + self.budget // 2
        if layout.cells == 1:  # fitted here, where it has every core
            reduction = reducing.Reduction(self.collector.read, self.collector.merge)
            ((group,),) = reducing.reduce(self.table, layout.kept, 1, rows, reduction)
            return [of_rows(self.collector.finish(group))]
        finish = partial(_each_group, of_rows, self.collector)
        reduction = reducing.Reduction(self.collector.read, self.collector.merge, finish)
        cells = max(1, min(layout.cells // _SLABS, _MOST_CELLS, 4 * self.budget // rows))
        on_dask = reducing.scheduler_is_active()
        if not (on_dask or self.table.lazy):
            progress.expect(layout.cells)
        slabs = reducing.reduce(self.table, layout.kept, cells, rows, reduction, on_dask=on_dask)
        return [result for results in slabs for result in results]


def _observed(function: Callable[[Observations], R], names: list[str], rows: collecting.Rows) -> R:
    def observations(rows: collecting.Rows) -> Observations:
        last_input = len(rows.columns) - len(names)
        errors, weights, *context = (
            column[rows.index].astype(np.float64)
            for column in rows.columns[:FIRST_INPUT] + rows.columns[last_input:]
        )
        return Observations(
            errors,
            weights,
            rows.times,
            rows.columns[FIRST_INPUT:last_input],
            rows.index,
            rows.usable,
            Context(**dict(zip(names, context, strict=True))),
            observations(rows.latest) if rows.latest else None,
        )

    return function(observations(rows))


def _each_group(
    function: Callable[[collecting.Rows], R],
    collector: collecting.Collector,
    groups: list[collecting.Rows],
) -> list[R]:
    results = []
    for rows in groups:
        with progress.muted():
            results.append(function(collector.finish(rows)))
        progress.advance()
    return results


class Arguments(NamedTuple):
    """The arguments of ``fit`` that concern the data."""

    errors: object
    dims: Names | None
    inputs: Names | None
    periodic: Any
    weights: object
    time: Hashable
    budget: int
    seed: int
    delay: Any
    series: Names | None
    gaps: bool
    joint: bool
    forecast: object
    bounds: Bounds | None
    step: float | str | None
    asymmetric: bool  # whether a centre or a shape is learned


class _FirstPass(NamedTuple):
    errors: Errors
    layout: Layout
    groups: Groups
    variables: dict[str, xr.Variable]  # the candidates for inputs
    weights: Cleaner
    table: Table  # of the errors, the weights and those variables
    survey: Survey


def _first_pass(ds: xr.Dataset, arguments: Arguments, errors: Errors) -> _FirstPass:
    layout = Layout.of(ds, errors.array, arguments.dims, arguments.time)
    weights = weights_argument(ds, arguments.weights, errors.array)
    if arguments.inputs is None:
        is_array = isinstance(arguments.weights, xr.DataArray)
        taken = [*errors.names, *(names_of(ds, weights) if is_array else [arguments.weights])]
        taken += [arguments.time, *series_names(ds, arguments.series)]
        variables = selection.default_inputs(ds, layout, taken)
    else:
        variables = selection.named_inputs(ds, arguments.inputs, layout)
    check_periodic_inputs(stated_periods(arguments.periodic), variables)
    groups = Groups.of(ds, errors.array, layout.kept_dims, variables)
    weight_cleaner = Cleaner.of(str(weights.name or "weights"), weights.variable)
    cleaners = [errors.cleaner, weight_cleaner] + [
        (Labeller if kind_of(v) == "category" else Cleaner).of(name, v)
        for name, v in variables.items()
    ]
    table = Table.of([errors.array.variable, weights.variable, *variables.values()], layout.sizes)
    sampled = layout.rows > arguments.budget
    found = survey.take(table, layout, cleaners, weights_at=WEIGHTS if sampled else None)
    return _FirstPass(errors, layout, groups, variables, weight_cleaner, table, found)


def prepare(ds: xr.Dataset, arguments: Arguments) -> TrainingData:
    """Check the arguments, survey the data once, and settle the inputs."""
    stated = stated_periods(arguments.periodic)
    source = ErrorSource(ds, arguments.errors, stated)
    first = source.surveyed(source.read(), partial(_first_pass, ds, arguments))
    given, layout, groups, variables, weight_cleaner, table, found = first
    error_array, error_cleaner = given.array, given.cleaner
    named, budget = arguments.inputs is not None, arguments.budget
    tracking, context, labelled = None, {}, with_labels_of(ds, error_array)
    if arguments.delay is not None or arguments.joint:
        tracking = Tracking.of(labelled, error_array, layout, arguments.delay, arguments.series)
        context = tracking.read(labelled, error_array.dims)
        if arguments.joint and tracking.leads:
            context["lead"] = tracking.lead_in(labelled)
    if layout.timeline.doubt:
        warn(f"{layout.timeline.doubt} The rows were taken in the order in which they stand.")
    forecast = None if arguments.forecast is None else forecast_name(ds, arguments.forecast, given)
    levels, terms = levels_of(ds, forecast, given, arguments.step), None
    if arguments.asymmetric or arguments.bounds or levels:
        sign.warn_if_reversed(terms := sign.terms_of(ds, given), [forecast])
    if arguments.bounds or levels:
        context["forecast"] = checked_forecast(ds, forecast, given, arguments.bounds)
    _check_values(found, error_cleaner.name, weight_cleaner.name)
    periods = {
        name: stated[name]
        if name in stated
        else guessed_period(ds, name, variable, found.columns[place])
        for place, (name, variable) in enumerate(variables.items(), start=FIRST_INPUT)
    }
    places = _usable_inputs(found, variables, periods, layout, named=named)
    samples = {name: found.sample[place] for name, place in places.items()}
    leaks = selection.screen(
        found.sample[ERRORS], error_cleaner.name, samples, given.operands, named=named
    )
    places = {name: place for name, place in places.items() if name not in leaks}
    columns = {error_cleaner.name: ERRORS, weight_cleaner.name: WEIGHTS, **places}
    census.warn_of_values({name: found.columns[place] for name, place in columns.items()})
    warn_of_derivation(given, found)

    described = tuple(
        selection.describe(name, variables[name], periods[name], found.columns[place])
        for name, place in places.items()
    )
    typical = tuple(selection.typical_value(d, found.sample[places[d.name]]) for d in described)
    units, clock = value_units(error_array.variable), layout.timeline.description
    schema = Schema(
        error_array.dims,
        groups,
        described,
        typical,
        units,
        arguments.time,
        clock,
        None if arguments.bounds else turn_of(ds, forecast, given, stated),
        tracking,
        forecast,
        selection_of(labelled, {*places, *groups.sizes, *groups.auxiliaries}),
        terms if terms and all(isinstance(name, str) for name in terms) else None,
    )
    used = [ERRORS, WEIGHTS, *places.values()]
    readers = [
        error_cleaner,
        weight_cleaner,
        *(reader_for(d, variables[d.name]) for d in described),
    ]
    needed = [
        None if _is_clean(reader, table.arrays[place], found.columns[place]) else reader
        for reader, place in zip(readers, used, strict=True)
    ]
    sampled = layout.rows > budget
    sampler = (
        _sampler(found, used, described, layout.cells, budget, arguments.seed) if sampled else None
    )
    arrays = [table.arrays[place] for place in used]
    arrays += Table.of(list(context.values()), layout.sizes).arrays
    unbroken = max(budget, _FEWEST_UNBROKEN) if tracking else 0
    unbroken = unbroken if arguments.delay is None else min(unbroken, UNBROKEN_ROWS)
    needed += [Cleaner(name) if name == "forecast" else None for name in context]
    optional = range(FIRST_INPUT, len(used) if arguments.gaps else 0)
    collector = collecting.Collector(layout, needed, sampler, optional, unbroken)
    table = Table(arrays, table.shape)
    return TrainingData(schema, table, collector, budget, error_cleaner.name, list(context), levels)


def _sampler(
    found: Survey,
    used: list[int],
    described: tuple[Input, ...],
    cells: int,
    budget: int,
    seed: int,
) -> sampling.Sampler:
    """``used`` are the survey's columns for the errors, the weights and each input."""
    usual: sampling.Usual = {
        ERRORS: sampling.usual_range(found.columns[ERRORS], found.sample[ERRORS])
    }
    for place, item in enumerate(described, start=FIRST_INPUT):
        column, sample = found.columns[used[place]], found.sample[used[place]]
        if item.categories is not None:
            usual[place] = sampling.usual_codes(item.categories, sample)
        elif item.period is None:
            usual[place] = sampling.usual_range(column, sample)
    even = found.columns[WEIGHTS].least == found.columns[WEIGHTS].most
    weights = None if even and not found.columns[WEIGHTS].suspects else found.sample[WEIGHTS]
    return sampling.Sampler.of(budget, seed, found.complete_rows(set(used), cells), weights, usual)


def _is_clean(reader: Reader, array: Any, column: census.Column) -> bool:
    """Whether the stored values can be used as they are."""
    plain = isinstance(reader, Cleaner) and not reader.packing
    return plain and array.dtype in (np.float32, np.float64) and column.valid == column.size


def _check_values(found: Survey, errors: str, weights: str) -> None:
    for name, place in (errors, ERRORS), (weights, WEIGHTS):
        if not found.columns[place].valid:
            raise ValueError(f"Every value of {name!r} is missing, so there is nothing to fit.")
    census.check_weights(weights, found.columns[WEIGHTS])


def _usable_inputs(
    found: Survey,
    variables: dict[str, xr.Variable],
    periods: dict[str, float | None],
    layout: Layout,
    *,
    named: bool,
) -> dict[str, int]:
    """The survey's column for each input that stays. A named one that cannot is an error."""
    places = {}
    for place, (name, variable) in enumerate(variables.items(), start=FIRST_INPUT):
        column, sample = found.columns[place], found.sample[place]
        if named and not column.valid:
            raise ValueError(f"Every value of input {name!r} is missing. Leave it out of inputs.")
        chosen = named or periods[name]
        if column.valid and (
            chosen or not selection.is_row_counter(name, variable, column, sample, layout)
        ):
            places[name] = place
    return places
