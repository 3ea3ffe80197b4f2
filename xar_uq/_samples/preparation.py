"""Turn the arguments of ``fit`` into a schema and each group's training rows."""

from collections.abc import Callable, Hashable, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, NamedTuple, TypeVar

import numpy as np
import xarray as xr

from xar_uq._arguments.arrays import Errors, names_of, weights_argument
from xar_uq._backends.inputs.encoding import Input
from xar_uq._base import progress
from xar_uq._base.arrays import Array
from xar_uq._base.errors import unknown_name_error, warn
from xar_uq._base.threads import Mapper, thread_map
from xar_uq._chunks import reducing
from xar_uq._chunks.tiling import Table
from xar_uq._roles.archive import find_times
from xar_uq._roles.assignment import Assignment, assign_roles, stated_periods, stated_series
from xar_uq._roles.role import Role, RoleFinding
from xar_uq._roles.table import Roles
from xar_uq._samples.context import Tracking, series_of
from xar_uq._samples.errors import mispairing, sign
from xar_uq._samples.errors.reading import ErrorSource
from xar_uq._samples.errors.symptoms import warn_of_derivation
from xar_uq._samples.from_errors import checked_forecast, completed
from xar_uq._samples.inputs import selection
from xar_uq._samples.labels.axes import axes_of, positions_in
from xar_uq._samples.labels.groups import Groups
from xar_uq._samples.labels.layout import Layout
from xar_uq._samples.labels.network import StationNetwork, stand_ins
from xar_uq._samples.labels.network_means import NetworkMeans
from xar_uq._samples.labels.selected import selection_of
from xar_uq._samples.labels.series import Series
from xar_uq._samples.labels.valid_times import valid_time_ranks
from xar_uq._samples.rows import collecting, sampling, survey
from xar_uq._samples.rows.collecting import ERRORS, FIRST_INPUT, WEIGHTS
from xar_uq._samples.rows.survey import Survey
from xar_uq._samples.schema import Schema, reader_for
from xar_uq._stages.contract.held_out import UNBROKEN_ROWS
from xar_uq._stages.contract.options import Options
from xar_uq._stages.contract.recipe import Recipe
from xar_uq._stages.contract.sample import RowContext, TrainingRows
from xar_uq._target.target import Target
from xar_uq._values import census
from xar_uq._values.categories import Labeller, Reader
from xar_uq._values.cf.georeference import Georeference
from xar_uq._values.cleaning import Cleaner
from xar_uq._values.kinds import kind_of
from xar_uq._values.lookup import as_names, with_labels_of
from xar_uq._values.pointwise import cleaned

R = TypeVar("R")
_FEWEST_UNBROKEN, _MOST_WEIGHTS_KEPT = 20_000, 20_000
_SMALL_GROUP = 300  # rows, up to which groups are fitted side by side
_ROWS_PER_SERIES, _AMPLE_VALUES = 100, 40_000_000  # for local corrections; the second bounds memory
_SLABS, _MOST_CELLS = 32, 256  # groups go to dask in at least so many tasks, of at most so many


@dataclass(frozen=True, eq=False)
class TrainingData:
    """Surveyed and checked, and not yet read for fitting."""

    schema: Schema
    recipe: Recipe
    table: Table
    collector: collecting.Collector
    error_name: str
    context: list[str]  # the names of the table's last columns

    @property
    def in_parallel(self) -> Mapper:
        """For the work within one group. Several groups are spread over dask themselves."""
        wanted = self.table.lazy or reducing.scheduler_is_active()
        return reducing.map_on_dask if wanted and self.collector.layout.cells == 1 else thread_map

    def map_groups(self, function: Callable[[list[TrainingRows]], list[R]]) -> list[R]:
        """Apply a function to runs of groups' rows, on dask if the data or the user ask for it."""
        layout, of_rows = self.collector.layout, partial(_observed, function, self.context)
        rows = layout.rows if layout.rows <= self.recipe.max_rows else 1 + self.recipe.max_rows // 2
        if layout.cells == 1:  # fitted here, where it has every core
            reduction = reducing.Reduction(self.collector.read, self.collector.merge)
            ((group,),) = reducing.reduce(self.table, layout.kept, 1, rows, reduction)
            return of_rows([self.collector.finish(group)])
        finish = partial(_each_group, of_rows, self.collector)
        reduction = reducing.Reduction(self.collector.read, self.collector.merge, finish)
        cells = max(1, min(layout.cells // _SLABS, _MOST_CELLS, 4 * self.recipe.max_rows // rows))
        on_dask = reducing.scheduler_is_active()
        if not (on_dask or self.table.lazy):
            progress.expect(layout.cells)
        slabs = reducing.reduce(self.table, layout.kept, cells, rows, reduction, on_dask=on_dask)
        return [result for results in slabs for result in results]


def _observed(
    function: Callable[[list[TrainingRows]], list[R]],
    names: list[str],
    groups: list[collecting.CollectedRows],
) -> list[R]:
    def observations(rows: collecting.CollectedRows) -> TrainingRows:
        last_input = len(rows.columns) - len(names)
        errors, weights, *context = (
            column[rows.index].astype(np.float64)
            for column in rows.columns[:FIRST_INPUT] + rows.columns[last_input:]
        )
        return TrainingRows(
            errors,
            weights,
            rows.times,
            rows.columns[FIRST_INPUT:last_input],
            rows.index,
            rows.usable,
            _context_of(dict(zip(names, context, strict=True))),
            observations(rows.latest) if rows.latest else None,
            observations(rows.ample) if rows.ample else None,
        )

    return function([observations(rows) for rows in groups])


def _context_of(columns: dict[str, Array]) -> RowContext:
    """The columns that are no field of a `RowContext` are the rows of the position."""
    fields = {name: values for name, values in columns.items() if name in RowContext._fields}
    position = [values for name, values in columns.items() if name not in fields]
    return RowContext(**fields, position=np.column_stack(position) if position else 0.0)


def _each_group(
    function: Callable[[list[collecting.CollectedRows]], list[R]],
    collector: collecting.Collector,
    groups: list[collecting.CollectedRows],
) -> list[R]:
    results: list[R] = []
    longest = max(rows.index.size for rows in groups) if groups else 0
    step = len(groups) if 0 < longest <= _SMALL_GROUP else 1
    for first in range(0, len(groups), step):
        with progress.muted():
            results += function([collector.finish(rows) for rows in groups[first : first + step]])
        progress.advance(step)
    return results


class _FirstPass(NamedTuple):
    errors: Errors
    layout: Layout
    groups: Groups
    variables: dict[str, xr.Variable]  # the candidates for inputs
    weights: Cleaner
    table: Table  # of the errors, the weights and those variables
    survey: Survey
    series: Series | None  # if any option needs them
    roles: Roles


def stated_roles(
    ds: xr.Dataset, options: Options, errors: list[Hashable]
) -> dict[Hashable, RoleFinding]:
    """The roles that the arguments give to the Dataset's own variables."""
    weights = options.weights
    weight_names = names_of(ds, weights) if isinstance(weights, xr.DataArray) else [weights]
    stated = {name: RoleFinding(Role.ERRORS, "errors=") for name in errors}
    names = {
        "weights=": (Role.WEIGHTS, weight_names),
        "forecast=": (Role.FORECAST, [options.forecast]),
    }
    for argument, (role, given) in names.items():
        known = (name for name in given if isinstance(name, Hashable) and name in ds.variables)
        stated |= {name: RoleFinding(role, argument) for name in known if name not in stated}
    return stated


def _first_pass(ds: xr.Dataset, options: Options, found: Assignment, errors: Errors) -> _FirstPass:
    layout, roles = Layout.of(errors.array, options.dims, found.time_axis), found.roles
    weights = weights_argument(ds, options.weights, errors.array)
    labelled = roles.conformed(with_labels_of(ds, errors.array))
    ds = roles.conformed(ds)
    layout = replace(layout, valid_ranks=valid_time_ranks(labelled, errors, layout, roles))
    taken = [*roles.having([Role.ERRORS, Role.WEIGHTS, Role.OBSERVED]), found.time_axis.variable]
    if options.inputs is None:
        taken += stated_series(ds, options.series)
        variables, left_out = selection.default_inputs(ds, layout, [*taken, *roles.left_out], roles)
    else:
        variables = selection.named_inputs(ds, options.inputs, layout, roles)
        unused = (name for name in ds.data_vars if name not in (*variables, *taken))
        left_out = dict.fromkeys(unused, "inputs= does not name it")
    series = None
    if options.follows_time or options.local:
        series = series_of(labelled, errors.array, layout, found)
    for name in stand_ins(series, variables) if series and options.local else ():
        del variables[name]
    in_use = {*(series.names if series else ()), *layout.sizes, *roles.having([Role.FORECAST])}
    in_use |= set(options.joint) if isinstance(options.joint, list) else set()
    roles = roles.leaving_out({n: why for n, why in left_out.items() if n not in in_use})
    for name, period in stated_periods(options.periodic).items():
        is_used = name in variables or (isinstance(options.joint, list) and name in options.joint)
        if period and not is_used and roles[name] not in (Role.OBSERVED, Role.FORECAST):
            raise unknown_name_error("input for the periodic entry", name, variables)
    groups = Groups.of(ds, errors.array, layout.kept_dims, variables, roles)
    weight_cleaner = Cleaner.of(str(weights.name or "weights"), weights.variable)
    cleaners = [errors.cleaner, weight_cleaner] + [
        (Labeller if kind_of(v) == "category" else Cleaner).of(name, v)
        for name, v in variables.items()
    ]
    table = Table.of([errors.array.variable, weights.variable, *variables.values()], layout.sizes)
    sampled = layout.rows > options.max_rows
    seen = survey.take(table, layout, cleaners, weights_at=WEIGHTS if sampled else None)
    return _FirstPass(errors, layout, groups, variables, weight_cleaner, table, seen, series, roles)


def prepare(
    ds: xr.Dataset,
    errors: object,
    target: Target,
    options: Options,
    found: Assignment | None = None,
    *,
    ample: bool = True,
) -> TrainingData:
    """Survey the data once, settle what the model is to know, and say how to read its rows.

    ``ample`` allows more rows than the budget, for the sake of local corrections.
    """
    errors, observed = target.read_errors(ds, errors)
    excess = [target.excess_variance(ds)] if target.is_blend else []
    ds = target.with_inputs(ds, None if options.inputs is None else as_names(options.inputs))
    source = ErrorSource(ds, errors, stated_periods(options.periodic))
    given = source.read()
    found = found or assign_roles(ds, given.array, options, stated_roles(ds, options, given.names))
    found = found._replace(roles=found.roles.with_findings(target.summary_roles))
    first = source.surveyed(given, partial(_first_pass, ds, options, found))
    given, layout = first.errors, first.layout
    labelled = first.roles.conformed(with_labels_of(ds, given.array))
    tracking, context = _tracked(labelled, options, first)
    axes = (
        axes_of(labelled, layout, tracking.series, options.joint)
        if tracking and options.joint
        else ()
    )
    context |= {f"position {row}": v for row, v in enumerate(positions_in(labelled, axes))}
    target = completed(target, ds, given, options.step, source.periods)
    inputs, roles = _inputs(options, first)
    names = [item.name for item in inputs]
    network = _network(labelled, first, inputs, target, options) if options.local else None
    method: dict[str, Any] = options.method | {"bounds": target.censoring}
    recipe = Recipe(
        **method,
        backend=options.backend,
        inputs=tuple(inputs),
        recent=options.delay is not None,
        stamps=(tracking and tracking.stamps) or "either",
        levels=target.levels,
        limits=target.truncation,
        transform=target.transform,
        is_calibrated=observed is not None,
        is_blend=target.is_blend,
        forecast_input=names.index(target.forecast) if target.forecast in names else None,
        averaged_inputs=network.averaged_among(names) if network else (),
        groups=len(first.groups),
        day=tracking.time_reader.day if tracking else None,
        radial_inputs=tuple(p for p, item in enumerate(inputs) if roles[item.name] is Role.L_SHELL),
        axes=axes,
        sites=network.sites() if network and ample else None,
    )
    terms = sign.terms_of(ds, given) if observed is None else ()
    if observed is None:  # or `calibrate` has looked at the variables as they were given
        _warn_if_mispaired(ds, target.forecast, terms, given)
    if recipe.minds_sign:
        sign.warn_if_reversed(terms, [target.forecast])
    if recipe.bounds or recipe.levels or observed is not None:
        context["forecast"] = checked_forecast(ds, target.forecast, given, recipe.bounds)
    spoken_for = {*first.groups.sizes, *first.groups.auxiliaries, *(item.name for item in inputs)}
    stations = [*network.stations.sizes, *network.stations.auxiliaries] if network else []
    schema = Schema(
        dims=given.array.dims,
        groups=first.groups,
        inputs=recipe.inputs,
        typical=tuple(
            selection.typical_value(d, first.survey.sample[p]) for d, p in inputs.items()
        ),
        target=target,
        time=options.time,
        time_description=layout.time_axis.description
        + ("" if layout.valid_ranks is None else "; blocks are cut by valid time"),
        tracking=tracking,
        selection=selection_of(labelled, spoken_for, roles),
        terms=terms if terms and all(isinstance(name, str) for name in terms) else None,
        network=network,
        stated=_stated(ds, options, given, found),
        roles=roles,
        georeference=Georeference.of(ds, given.array).of_coordinates({*spoken_for, *stations}),
    )
    arrays = [first.table.arrays[place] for place in (ERRORS, WEIGHTS, *inputs.values())]
    series = [context["series"] if tracking else network.series.read(labelled)] if network else []
    means = network.means.read(labelled, first.variables) if network and network.means else []
    others = Table.of([*series, *means, *excess, *context.values()], layout.sizes).arrays
    table = Table(arrays + others, first.table.shape)
    collector = _collector(options, first, inputs, list(context), network, len(excess), ample=ample)
    return TrainingData(schema, recipe, table, collector, given.cleaner.name, list(context))


def _warn_if_mispaired(
    ds: xr.Dataset, forecast: Hashable, terms: Sequence[Hashable], errors: Errors
) -> None:
    """``terms`` are the variables whose difference the errors are, if those are known."""
    if terms and all(name in ds.variables for name in terms):
        mispairing.warn_of_archive(ds, terms[0], terms[1:])
    elif forecast in ds.variables and (times := find_times(ds)).lead is not None:
        values = cleaned(ds[forecast]).variable
        observed = values + cleaned(errors.array, errors.cleaner).variable
        mispairing.warn_if_mispaired(ds, forecast, values, observed, times)


def _stated(ds: xr.Dataset, options: Options, errors: Errors, found: Assignment) -> dict[str, Any]:
    """An array of weights is kept as its dimensions and values, unless it is large."""
    weights = options.weights
    if isinstance(weights, xr.DataArray):
        array = weights_argument(ds, weights, errors.array)
        if names := names_of(ds, array):
            weights = names[0]
        elif array.size <= _MOST_WEIGHTS_KEPT and not array.chunks:
            weights = [list(array.dims), cleaned(array).values]
        else:
            weights = "<the array that was given as weights>"
    aperiodic = [name for name, period in stated_periods(options.periodic).items() if not period]
    series = found.series or (None if options.series is None else [])
    return {"weights": weights, "aperiodic": aperiodic, "series": series, "step": options.step}


def _network(
    ds: xr.Dataset, first: _FirstPass, inputs: dict[Input, int], target: Target, options: Options
) -> StationNetwork:
    assert first.series is not None
    if not str(first.series):
        warn(
            "local=True has only one series here, so it changes nothing. In a long table, name "
            "what tells places apart, as in series='station'. Otherwise pool their dimension."
        )
    names = [item.name for item in inputs]
    network = StationNetwork.of(ds, first.errors.array, first.layout, first.series, names)
    if not options.bias or options.backend.is_formula:
        return network
    numeric = [item.name for item in inputs if item.kind == "number"]
    numeric.sort(key=lambda name: name != target.forecast)
    candidates = {name: first.variables[name] for name in numeric}
    return replace(network, means=NetworkMeans.of(ds, first.layout, first.series, candidates))


def _tracked(
    ds: xr.Dataset, options: Options, first: _FirstPass
) -> tuple[Tracking | None, dict[str, xr.Variable]]:
    """How rows are followed through time, if they are, and the columns that this needs."""
    errors, tracking, context = first.errors.array, None, {}
    if options.follows_time and first.series:
        tracking = Tracking.of(ds, errors, first.layout, options.delay, first.series)
        context = tracking.read(ds, errors.dims)
        if options.joint and tracking.leads:
            context["lead"] = tracking.lead_in(ds)
    if doubt := first.layout.time_axis.doubt:
        warn(f"{doubt} The rows were taken in the order in which they stand.")
    return tracking, context


def _inputs(options: Options, first: _FirstPass) -> tuple[dict[Input, int], Roles]:
    """Check the surveyed values, and give each input that stays with its column there."""
    given, variables, found, roles = first.errors, first.variables, first.survey, first.roles
    named = options.inputs is not None
    _check_values(found, given.cleaner.name, first.weights.name)
    places = {name: place for place, name in enumerate(variables, start=FIRST_INPUT)}
    periods = {
        name: selection.period_of(name, variables[name], roles.findings[name], found.columns[place])
        for name, place in places.items()
    }
    left_out = _unusable_inputs(first, periods, named=named)
    if not roles.having([Role.OBSERVED]):  # or the inputs were screened against the observations
        samples = {n: found.sample[place] for n, place in places.items() if n not in left_out}
        leaks = selection.screen(
            found.sample[ERRORS], given.cleaner.name, samples, given.operands, named=named
        )
        left_out |= dict.fromkeys(leaks, "the errors can be reproduced from it")
    places = {name: place for name, place in places.items() if name not in left_out}
    columns = {given.cleaner.name: ERRORS, first.weights.name: WEIGHTS, **places}
    census.warn_of_values({name: found.columns[place] for name, place in columns.items()})
    warn_of_derivation(given, found)
    inputs = {}
    for name, place in places.items():
        column = found.columns[place]
        described = selection.describe(name, variables[name], roles[name], periods[name], column)
        inputs[described] = place
    return inputs, roles.leaving_out(left_out)


def _collector(
    options: Options,
    first: _FirstPass,
    inputs: dict[Input, int],
    context: list[str],
    network: StationNetwork | None,
    blend_columns: int,
    *,
    ample: bool,
) -> collecting.Collector:
    layout, found, budget = first.layout, first.survey, options.max_rows
    used = [ERRORS, WEIGHTS, *inputs.values()]
    readers = [first.errors.cleaner, first.weights]
    needed = [
        None if _is_clean(reader, first.table.arrays[place], found.columns[place]) else reader
        for reader, place in zip(
            [*readers, *(reader_for(d, first.variables[d.name]) for d in inputs)], used, strict=True
        )
    ]
    most = budget
    if network:
        needed += [None] * network.column_count
        wanted = min(_ROWS_PER_SERIES * len(network.stations), _AMPLE_VALUES // (len(used) + 4))
        most = max(budget, wanted * ample)
    needed += [None] * blend_columns
    needed += [Cleaner(name) if name == "forecast" else None for name in context]
    sampler = None
    if layout.rows > budget:
        sampler = _sampler(found, used, tuple(inputs), layout.cells, most, options.seed)
    unbroken = max(budget, _FEWEST_UNBROKEN) if options.follows_time else 0
    unbroken = unbroken if options.delay is None else min(unbroken, UNBROKEN_ROWS)
    optional = range(FIRST_INPUT, len(used) if options.allows_missing_inputs else 0)
    return collecting.Collector(
        layout, needed, sampler, optional, unbroken, budget if most > budget else None
    )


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


def _is_clean(reader: Reader, array: Any, column: census.ColumnSummary) -> bool:
    """Whether the stored values can be used as they are."""
    plain = isinstance(reader, Cleaner) and not reader.packing
    return plain and array.dtype in (np.float32, np.float64) and column.valid == column.size


def _check_values(found: Survey, errors: str, weights: str) -> None:
    for name, place in (errors, ERRORS), (weights, WEIGHTS):
        if not found.columns[place].valid:
            raise ValueError(f"Every value of {name!r} is missing, so there is nothing to fit.")
    census.check_weights(weights, found.columns[WEIGHTS])


def _unusable_inputs(
    first: _FirstPass, periods: dict[str, float | None], *, named: bool
) -> dict[Hashable, str]:
    """Why some default inputs cannot stay. A named one that cannot is an error."""
    reasons: dict[Hashable, str] = {}
    for place, (name, variable) in enumerate(first.variables.items(), start=FIRST_INPUT):
        column, sample = first.survey.columns[place], first.survey.sample[place]
        role = first.roles[name]
        may_count = not (named or periods[name] or role is Role.FORECAST)
        if named and not column.valid:
            raise ValueError(f"Every value of input {name!r} is missing. Leave it out of inputs.")
        if not column.valid:
            reasons[name] = "every value is missing"
        elif may_count and selection.is_row_counter(
            name, variable, role, column, sample, first.layout
        ):
            reasons[name] = "it only numbers the rows"
    return reasons
