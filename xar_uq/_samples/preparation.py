"""Turn the arguments of a fit into a schema, a recipe and each group's training rows.

This is the first step of every fit, and the last that sees labelled data. The dimensions that are
not pooled give the *groups*, each of which gets a model of its own, and a group's points are its
*rows*. A *series* is one run of errors through time, such as a station's.

`prepare` makes a first pass over the data, the *survey*, which counts and samples the values of
every candidate for an input. From that it settles three things:

- the `Schema`, which says how to read the same inputs and labels from new data;
- the `Recipe`, which holds the options that the stages of the model learn by;
- the `Collector`, which makes the second pass, and gathers each group's rows within the budget.

The second pass is made only when `TrainingData.map_groups` is called.
"""

from collections.abc import Callable, Hashable, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, NamedTuple, TypeVar

import numpy as np
import xarray as xr

from xar_uq._arguments.arrays import Errors, names_in_dataset, weights_argument
from xar_uq._backends.inputs.encoding import Input
from xar_uq._base import progress
from xar_uq._base.arrays import Array
from xar_uq._base.errors import unknown_name_error, warn
from xar_uq._base.threads import Mapper, thread_map
from xar_uq._chunks import reducing
from xar_uq._chunks.tiling import Table
from xar_uq._maths.axes import DistanceAxis
from xar_uq._roles.archive import find_times
from xar_uq._roles.assignment import Assignment, assign_roles, stated_periods, stated_series
from xar_uq._roles.role import Role, RoleFinding
from xar_uq._roles.table import Roles
from xar_uq._samples.context import Tracking, series_of
from xar_uq._samples.errors import mispairing, sign
from xar_uq._samples.errors.reading import ErrorSource
from xar_uq._samples.errors.symptoms import warn_of_faulty_subtraction
from xar_uq._samples.inputs import selection
from xar_uq._samples.labels.axes import axes_of, positions_in
from xar_uq._samples.labels.groups import Groups
from xar_uq._samples.labels.layout import Layout
from xar_uq._samples.labels.network import StationNetwork, station_name_inputs
from xar_uq._samples.labels.network_means import NetworkMeans
from xar_uq._samples.labels.selected import selection_of
from xar_uq._samples.labels.series import Series
from xar_uq._samples.labels.valid_times import valid_time_ranks
from xar_uq._samples.rows import sampling, survey
from xar_uq._samples.rows.collecting import ERRORS, FIRST_INPUT, WEIGHTS, CollectedRows, Collector
from xar_uq._samples.rows.survey import Survey
from xar_uq._samples.schema import Schema, reader_for
from xar_uq._samples.target_from_errors import checked_forecast, complete_target
from xar_uq._stages.contract.held_out import MAX_CONSECUTIVE_ROWS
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

_MIN_LATEST_ROWS = 20_000  # kept without gaps beside a sample, however small the budget is
_MAX_SAVED_WEIGHTS = 20_000  # values; a model remembers no larger array of weights
_SMALL_GROUP_ROWS = 300  # groups up to this size are fitted side by side

# Local corrections may have a larger sample than the budget, to give each series so many rows.
_ROWS_PER_SERIES = 100
_MAX_LOCAL_VALUES = 40_000_000  # rows × columns of that sample, which bounds its memory
_EXTRA_COLUMNS = 4  # allowed for in that bound, beside the errors, the weights and the inputs

# Groups are read in slabs, each of which is one task on dask.
_MIN_SLABS = 32
_MAX_GROUPS_PER_SLAB = 256
_BUDGETS_PER_SLAB = 4  # a slab's piece holds at most so many times the row budget


@dataclass(frozen=True, eq=False)
class TrainingData:
    """Training data that have been surveyed and checked, but whose rows are not yet collected.

    Attributes
    ----------
    schema
        How to read the model's inputs and labels from a Dataset.
    recipe
        The options, and what the data have shown, for the stages to learn by.
    table
        The stored values of the errors, the weights, the inputs, any columns for local corrections
        or a blend, and the context.
    collector
        Gathers each group's rows from the table.
    error_name
        The errors' name, for messages.
    context
        The names of the table's last columns, such as "time", "series" and "forecast".
    """

    schema: Schema
    recipe: Recipe
    table: Table
    collector: Collector
    error_name: str
    context: list[str]

    @property
    def in_parallel(self) -> Mapper:
        """The ``map`` for parallel work within one group.

        It uses dask only if there is a single group, since several are spread over dask themselves.
        """
        wants_dask = self.table.is_lazy or reducing.scheduler_is_active()
        is_one_group = self.collector.layout.cell_count == 1
        return reducing.map_on_dask if wants_dask and is_one_group else thread_map

    def map_groups(self, function: Callable[[list[TrainingRows]], list[R]]) -> list[R]:
        """Collect every group's rows, apply a function to them, and list the results by group.

        The function takes the rows of one or more groups, and returns a result for each. It runs on
        dask if there are several groups, and the data are lazy or a scheduler is active.
        """
        collector = self.collector
        layout = collector.layout
        budget = self.recipe.max_rows
        apply_to_groups = partial(_apply_to_training_rows, function, self.context)
        piece_rows = layout.rows_per_cell if layout.rows_per_cell <= budget else 1 + budget // 2
        if layout.cell_count == 1:  # fitted in this process, where it has every core
            reduction = reducing.Reduction(collector.read, collector.merge)
            (slab,) = reducing.reduce(self.table, layout.kept_axes, 1, piece_rows, reduction)
            (rows,) = slab
            return apply_to_groups([collector.finish(rows)])

        finish_slab = partial(_finish_slab, apply_to_groups, collector)
        reduction = reducing.Reduction(collector.read, collector.merge, finish_slab)
        groups_in_memory = _BUDGETS_PER_SLAB * budget // piece_rows
        slab_groups = max(
            1, min(layout.cell_count // _MIN_SLABS, _MAX_GROUPS_PER_SLAB, groups_in_memory)
        )
        on_dask = reducing.scheduler_is_active()
        if not (on_dask or self.table.is_lazy):
            progress.expect(layout.cell_count)
        slabs = reducing.reduce(
            self.table, layout.kept_axes, slab_groups, piece_rows, reduction, on_dask=on_dask
        )
        return [result for slab_results in slabs for result in slab_results]


def _apply_to_training_rows(
    function: Callable[[list[TrainingRows]], list[R]],
    context_names: list[str],
    groups: list[CollectedRows],
) -> list[R]:
    """Call a function of several groups' `TrainingRows` on those groups' collected rows."""
    return function([_as_training_rows(rows, context_names) for rows in groups])


def _as_training_rows(rows: CollectedRows, context_names: list[str]) -> TrainingRows:
    """Sort a group's columns into errors, weights, inputs and the context, which comes last.

    The inputs are not copied, since there may be hundreds.
    """

    def pick(column: Array) -> Array:
        return column[rows.index].astype(np.float64)

    first_context = len(rows.columns) - len(context_names)
    context_columns = map(pick, rows.columns[first_context:])
    context = _as_row_context(dict(zip(context_names, context_columns, strict=True)))
    latest = rows.latest
    larger = rows.larger_sample
    return TrainingRows(
        pick(rows.columns[ERRORS]),
        pick(rows.columns[WEIGHTS]),
        rows.times,
        rows.columns[FIRST_INPUT:first_context],
        rows.index,
        rows.usable,
        context,
        _as_training_rows(latest, context_names) if latest else None,
        _as_training_rows(larger, context_names) if larger else None,
    )


def _as_row_context(columns: dict[str, Array]) -> RowContext:
    """Gather named (row,) columns. Any that is not a field's name is a coordinate of position."""
    fields = {name: values for name, values in columns.items() if name in RowContext._fields}
    coordinates = [values for name, values in columns.items() if name not in fields]
    return RowContext(**fields, position=np.column_stack(coordinates) if coordinates else 0.0)


def _finish_slab(
    function: Callable[[list[CollectedRows]], list[R]],
    collector: Collector,
    groups: list[CollectedRows],
) -> list[R]:
    """Finish collecting some groups, and apply a function: to all at once if they are small."""
    most_rows = max((rows.index.size for rows in groups), default=0)
    batch_size = len(groups) if 0 < most_rows <= _SMALL_GROUP_ROWS else 1
    results: list[R] = []
    for first in range(0, len(groups), batch_size):
        batch = groups[first : first + batch_size]
        with progress.muted():
            results += function([collector.finish(rows) for rows in batch])
        progress.advance(batch_size)
    return results


class _FirstPass(NamedTuple):
    """What is known of the training data once they have been surveyed."""

    errors: Errors
    layout: Layout  # the order of the dimensions, and which of them are pooled
    groups: Groups
    candidates: dict[str, xr.Variable]  # the variables that may become inputs
    weight_cleaner: Cleaner
    table: Table  # of the errors, the weights and the candidates
    survey: Survey  # of that table's columns
    series: Series | None  # if any option needs them
    roles: Roles


def stated_roles(
    ds: xr.Dataset, options: Options, error_names: list[Hashable]
) -> dict[Hashable, RoleFinding]:
    """The roles that ``errors=``, ``weights=`` and ``forecast=`` give to a Dataset's variables.

    A variable that several of those arguments name gets its role from the first.
    """
    weights = options.weights
    weight_names = names_in_dataset(ds, weights) if isinstance(weights, xr.DataArray) else [weights]
    findings = {name: RoleFinding(Role.ERRORS, "errors=") for name in error_names}
    arguments: list[tuple[RoleFinding, Sequence[Any]]] = [
        (RoleFinding(Role.WEIGHTS, "weights="), weight_names),
        (RoleFinding(Role.FORECAST, "forecast="), [options.forecast]),
    ]
    for finding, names in arguments:
        for name in names:
            if isinstance(name, Hashable) and name in ds.variables:
                findings.setdefault(name, finding)
    return findings


def prepare(
    ds: xr.Dataset,
    errors: object,
    target: Target,
    options: Options,
    assignment: Assignment | None = None,
    *,
    full_local_fit: bool = True,
) -> TrainingData:
    """Survey the data once, settle what the model is to know, and say how to read its rows.

    Parameters
    ----------
    ds
        The training data.
    errors
        Observed − forecast, as a variable's name or a DataArray. It may be None if the target names
        the observations.
    target
        What is known of the forecast quantity so far.
    options
        The checked arguments of the fit.
    assignment
        The variables' roles and the time axis, if they have been found already.
    full_local_fit
        Whether local corrections may use more rows than the budget, and the series' positions. A
        quick fit for cross-validation goes without both.
    """
    error_argument, observed = target.read_errors(ds, errors)
    has_observations = observed is not None
    blend_columns = [target.excess_variance(ds)] if target.is_blend else []
    ds = target.with_inputs(ds, None if options.inputs is None else as_names(options.inputs))

    # The first pass.
    source = ErrorSource(ds, error_argument, stated_periods(options.periodic))
    unsurveyed = source.read()
    if assignment is None:
        stated = stated_roles(ds, options, unsurveyed.names)
        assignment = assign_roles(ds, unsurveyed.array, options, stated)
    assignment = assignment._replace(roles=assignment.roles.with_findings(target.summary_roles))
    surveyed = source.survey_and_repair(
        unsurveyed, partial(_make_first_pass, ds, options, assignment)
    )
    labelled = surveyed.roles.with_fitted_time_units(with_labels_of(ds, surveyed.errors.array))

    # What the model is to know.
    tracking, context = _track_through_time(labelled, options, surveyed)
    axes: tuple[DistanceAxis, ...] = ()
    if tracking and options.joint:
        axes = axes_of(labelled, surveyed.layout, tracking.series, options.joint)
    for index, coordinate in enumerate(positions_in(labelled, axes)):
        context[f"position {index}"] = coordinate
    target = complete_target(target, ds, surveyed.errors, options.step, source.periods)
    input_columns, roles = _settle_inputs(options, surveyed)
    inputs = tuple(input_columns)
    network = _make_network(labelled, surveyed, inputs, target, options) if options.local else None

    input_names = [item.name for item in inputs]
    forecast_column = input_names.index(target.forecast) if target.forecast in input_names else None
    l_shell_columns = (
        column for column, name in enumerate(input_names) if roles[name] is Role.L_SHELL
    )
    method: dict[str, Any] = options.method | {"bounds": target.censoring}
    recipe = Recipe(
        **method,
        backend=options.backend,
        inputs=inputs,
        uses_recent_errors=options.delay is not None,
        time_meaning=tracking.stamps if tracking and tracking.stamps else "either",
        levels=target.levels,
        truncation_limits=target.truncation,
        transform=target.transform,
        is_calibrated=has_observations,
        is_blend=target.is_blend,
        forecast_input=forecast_column,
        averaged_inputs=network.averaged_among(input_names) if network else (),
        group_count=len(surveyed.groups),
        day_length=tracking.time_reader.day if tracking else None,
        radial_inputs=tuple(l_shell_columns),
        axes=axes,
        sites=network.sites() if network and full_local_fit else None,
    )

    # With observations, `calibrate` has checked the variables as they were given.
    terms: tuple[Hashable, ...] = ()
    if not has_observations:
        terms = sign.find_error_terms(ds, surveyed.errors)
        _warn_if_mispaired(ds, target.forecast, terms, surveyed.errors)
    if recipe.depends_on_error_sign:
        sign.warn_if_reversed(terms, [target.forecast])
    if recipe.bounds or recipe.levels or has_observations:
        context["forecast"] = checked_forecast(ds, target.forecast, surveyed.errors, recipe.bounds)

    names_in_use = {*surveyed.groups.sizes, *surveyed.groups.auxiliaries, *input_names}
    station_names = [*network.stations.sizes, *network.stations.auxiliaries] if network else []
    georeference = Georeference.of(ds, surveyed.errors.array)
    typical_values = (
        selection.typical_value(item, surveyed.survey.sample[column])
        for item, column in input_columns.items()
    )
    schema = Schema(
        dims=surveyed.errors.array.dims,
        groups=surveyed.groups,
        inputs=recipe.inputs,
        typical=tuple(typical_values),
        target=target,
        time=options.time,
        time_description=_describe_time_axis(surveyed.layout),
        tracking=tracking,
        selection=selection_of(labelled, names_in_use, roles),
        terms=terms if terms and all(isinstance(name, str) for name in terms) else None,
        network=network,
        stated=_stated_options(ds, options, surveyed.errors, assignment),
        roles=roles,
        georeference=georeference.of_coordinates({*names_in_use, *station_names}),
    )

    # The second pass.
    derived_columns = []
    if network:
        derived_columns.append(context["series"] if tracking else network.series.read(labelled))
        if network.means:
            derived_columns += network.means.read(labelled, surveyed.candidates)
    derived_columns += blend_columns
    table = _training_table(surveyed, input_columns, [*derived_columns, *context.values()])
    readers = _column_readers(surveyed, input_columns, len(derived_columns), list(context))
    series_count = len(network.stations) if network and full_local_fit else 0
    collector = _make_collector(options, surveyed, input_columns, readers, series_count)
    error_name = surveyed.errors.cleaner.name
    return TrainingData(schema, recipe, table, collector, error_name, list(context))


def _make_first_pass(
    ds: xr.Dataset, options: Options, assignment: Assignment, errors: Errors
) -> _FirstPass:
    """Find the groups, the series and the candidates for inputs, and survey their values."""
    roles = assignment.roles
    layout = Layout.of(errors.array, options.dims, assignment.time_axis)
    weights = weights_argument(ds, options.weights, errors.array)
    labelled = roles.with_fitted_time_units(with_labels_of(ds, errors.array))
    ds = roles.with_fitted_time_units(ds)
    layout = replace(layout, valid_ranks=valid_time_ranks(labelled, errors, layout, roles))

    candidates, left_out = _candidate_inputs(ds, options, layout, roles)
    series = None
    if options.follows_time or options.local:
        series = series_of(labelled, errors.array, layout, assignment)
    if series and options.local:
        for name in station_name_inputs(series, candidates):
            del candidates[name]

    # A variable that is no input, but serves the model in another way, is not shown as left out.
    distance_names = options.joint if isinstance(options.joint, list) else []
    series_names = series.names if series else ()
    in_use = {*series_names, *layout.sizes, *roles.names_with([Role.FORECAST]), *distance_names}
    roles = roles.leaving_out({name: why for name, why in left_out.items() if name not in in_use})
    for name, period in stated_periods(options.periodic).items():
        is_used = name in candidates or name in distance_names
        if period and not is_used and roles[name] not in (Role.OBSERVED, Role.FORECAST):
            raise unknown_name_error("input for the periodic entry", name, candidates)
    groups = Groups.of(ds, errors.array, layout.kept_dims, candidates, roles)

    weight_cleaner = Cleaner.of(str(weights.name or "weights"), weights.variable)
    cleaners: list[Cleaner | Labeller] = [errors.cleaner, weight_cleaner]
    for name, variable in candidates.items():
        if kind_of(variable) == "category":
            cleaners.append(Labeller.of(name, variable))
        else:
            cleaners.append(Cleaner.of(name, variable))
    table = Table.of([errors.array.variable, weights.variable, *candidates.values()], layout.sizes)
    # Only sampling needs the complete rows to be counted.
    weights_column = WEIGHTS if layout.rows_per_cell > options.max_rows else None
    return _FirstPass(
        errors=errors,
        layout=layout,
        groups=groups,
        candidates=candidates,
        weight_cleaner=weight_cleaner,
        table=table,
        survey=survey.survey_table(table, layout, cleaners, weights_column=weights_column),
        series=series,
        roles=roles,
    )


def _candidate_inputs(
    ds: xr.Dataset, options: Options, layout: Layout, roles: Roles
) -> tuple[dict[str, xr.Variable], dict[Hashable, str]]:
    """The named or the default inputs, and for the other variables why they are left out."""
    reserved = [
        *roles.names_with([Role.ERRORS, Role.WEIGHTS, Role.OBSERVED]),
        layout.time_axis.variable,
    ]
    if options.inputs is None:
        excluded = [*reserved, *stated_series(ds, options.series), *roles.left_out]
        return selection.default_inputs(ds, layout, excluded, roles)
    candidates = selection.named_inputs(ds, options.inputs, layout, roles)
    unused = (name for name in ds.data_vars if name not in (*candidates, *reserved))
    return candidates, dict.fromkeys(unused, "inputs= does not name it")


def _describe_time_axis(layout: Layout) -> str:
    """Say what puts the rows in time order, for the printed model."""
    description = layout.time_axis.description
    if layout.valid_ranks is not None:
        description += "; blocks are cut by valid time"
    return description


def _warn_if_mispaired(
    ds: xr.Dataset, forecast_name: Hashable, terms: Sequence[Hashable], errors: Errors
) -> None:
    """Warn if an archive's forecasts seem to have been paired with the wrong observations.

    ``terms`` names the variables whose difference the errors are. If those are not known, the
    observations are recovered as forecast + error.
    """
    if terms and all(name in ds.variables for name in terms):
        observed_name, *forecast_names = terms
        mispairing.warn_if_archive_is_mispaired(ds, observed_name, forecast_names)
    elif forecast_name in ds.variables:
        times = find_times(ds)
        if times.lead is not None:
            forecast = cleaned(ds[forecast_name]).variable
            observed = forecast + cleaned(errors.array, errors.cleaner).variable
            mispairing.warn_if_mispaired(ds, forecast_name, forecast, observed, times)


def _stated_options(
    ds: xr.Dataset, options: Options, errors: Errors, assignment: Assignment
) -> dict[str, Any]:
    """The options that only describe the data, in a form that a model can save.

    An array of weights is kept by its name, or else as its dimensions and values if it is small.
    """
    weights = options.weights
    if isinstance(weights, xr.DataArray):
        array = weights_argument(ds, weights, errors.array)
        names = names_in_dataset(ds, array)
        if names:
            weights = names[0]
        elif array.size <= _MAX_SAVED_WEIGHTS and not array.chunks:
            weights = [list(array.dims), cleaned(array).values]
        else:
            weights = "<the array that was given as weights>"
    aperiodic = [name for name, period in stated_periods(options.periodic).items() if not period]
    has_series = assignment.series or options.series is not None
    series = assignment.series if has_series else None
    return {"weights": weights, "aperiodic": aperiodic, "series": series, "step": options.step}


def _make_network(
    ds: xr.Dataset, surveyed: _FirstPass, inputs: Sequence[Input], target: Target, options: Options
) -> StationNetwork:
    """Record the series for local corrections, and choose inputs to average over the network."""
    series = surveyed.series
    assert series is not None
    if not str(series):
        warn(
            "local=True has only one series here, so it changes nothing. In a long table, name "
            "what tells stations apart, as in series='station'. Otherwise pool their dimension."
        )
    input_names = [item.name for item in inputs]
    network = StationNetwork.of(ds, surveyed.errors.array, surveyed.layout, series, input_names)
    if not options.bias or options.backend.is_formula:
        return network
    numeric_names = [item.name for item in inputs if item.kind == "number"]
    numeric_names.sort(key=lambda name: name != target.forecast)  # the forecast goes first
    candidates = {name: surveyed.candidates[name] for name in numeric_names}
    return replace(network, means=NetworkMeans.of(ds, surveyed.layout, series, candidates))


def _track_through_time(
    ds: xr.Dataset, options: Options, surveyed: _FirstPass
) -> tuple[Tracking | None, dict[str, xr.Variable]]:
    """Settle how rows are followed through time, if any option needs that.

    Returns the `Tracking` or None, and by name the columns that it reads, such as "time".
    """
    tracking = None
    context = {}
    if options.follows_time and surveyed.series:
        errors = surveyed.errors.array
        tracking = Tracking.of(ds, errors, surveyed.layout, options.delay, surveyed.series)
        context = tracking.read(ds, errors.dims)
        if options.joint and tracking.leads:
            context["lead"] = tracking.read_lead(ds)
    problem_with_dates = surveyed.layout.time_axis.date_problem
    if problem_with_dates:
        warn(f"{problem_with_dates} The rows were taken in the order in which they stand.")
    return tracking, context


def _settle_inputs(options: Options, surveyed: _FirstPass) -> tuple[dict[Input, int], Roles]:
    """Check the surveyed values, and drop the candidates that cannot be inputs.

    Returns
    -------
    input_columns
        The description of each input that stays, with the index of its column in the survey.
    roles
        The roles, with a reason for each candidate that was dropped.
    """
    errors = surveyed.errors
    candidates = surveyed.candidates
    roles = surveyed.roles
    summaries = surveyed.survey.columns
    samples = surveyed.survey.sample
    error_name = errors.cleaner.name
    weight_name = surveyed.weight_cleaner.name
    are_named = options.inputs is not None
    _check_errors_and_weights(surveyed.survey, error_name, weight_name)

    columns = {name: column for column, name in enumerate(candidates, start=FIRST_INPUT)}
    periods = {
        name: selection.period_of(name, candidates[name], roles.findings[name], summaries[column])
        for name, column in columns.items()
    }
    left_out = _unusable_inputs(surveyed, periods, are_named=are_named)
    if not roles.names_with(
        [Role.OBSERVED]
    ):  # or the inputs were screened against the observations
        input_samples = {
            name: samples[column] for name, column in columns.items() if name not in left_out
        }
        leaks = selection.screen_for_leakage(
            samples[ERRORS], error_name, input_samples, errors.operands, are_named=are_named
        )
        left_out |= dict.fromkeys(leaks, "the errors can be reproduced from it")
    columns = {name: column for name, column in columns.items() if name not in left_out}

    used_columns = {error_name: ERRORS, weight_name: WEIGHTS, **columns}
    census.warn_of_values({name: summaries[column] for name, column in used_columns.items()})
    warn_of_faulty_subtraction(errors, surveyed.survey)
    input_columns = {}
    for name, column in columns.items():
        summary = summaries[column]
        described = selection.describe(name, candidates[name], roles[name], periods[name], summary)
        input_columns[described] = column
    return input_columns, roles.leaving_out(left_out)


def _check_errors_and_weights(surveyed_values: Survey, error_name: str, weight_name: str) -> None:
    """Refuse errors or weights that are all missing, and weights that are negative."""
    for name, column in (error_name, ERRORS), (weight_name, WEIGHTS):
        if not surveyed_values.columns[column].valid:
            raise ValueError(f"Every value of {name!r} is missing, so there is nothing to fit.")
    census.check_weights(weight_name, surveyed_values.columns[WEIGHTS])


def _unusable_inputs(
    surveyed: _FirstPass, periods: dict[str, float | None], *, are_named: bool
) -> dict[Hashable, str]:
    """Give the reason against each default input that is all missing, or only numbers the rows.

    If the user named the inputs, one that is all missing is an error, and a counter may stay.
    """
    reasons: dict[Hashable, str] = {}
    for column, (name, variable) in enumerate(surveyed.candidates.items(), start=FIRST_INPUT):
        summary = surveyed.survey.columns[column]
        sample = surveyed.survey.sample[column]
        role = surveyed.roles[name]
        may_be_counter = not (are_named or periods[name] or role is Role.FORECAST)
        if are_named and not summary.valid:
            raise ValueError(f"Every value of input {name!r} is missing. Leave it out of inputs.")
        if not summary.valid:
            reasons[name] = "every value is missing"
        elif may_be_counter and selection.is_row_counter(
            name, variable, role, summary, sample, surveyed.layout
        ):
            reasons[name] = "it only numbers the rows"
    return reasons


def _training_table(
    surveyed: _FirstPass, input_columns: dict[Input, int], extra_columns: list[xr.Variable]
) -> Table:
    """The table for the second pass: the errors, the weights, the inputs, and further columns."""
    used_columns = [ERRORS, WEIGHTS, *input_columns.values()]
    arrays = [surveyed.table.arrays[column] for column in used_columns]
    arrays += Table.of(extra_columns, surveyed.layout.sizes).arrays
    return Table(arrays, surveyed.table.shape)


def _column_readers(
    surveyed: _FirstPass,
    input_columns: dict[Input, int],
    derived_count: int,
    context_names: list[str],
) -> list[Reader | None]:
    """For each column of the second pass, what cleans it, or None if it can be used as it is.

    The inputs are followed by ``derived_count`` columns for local corrections or a blend, and then
    by the named columns of the context.
    """
    readers_by_column: dict[int, Reader] = {
        ERRORS: surveyed.errors.cleaner,
        WEIGHTS: surveyed.weight_cleaner,
    }
    for item, column in input_columns.items():
        readers_by_column[column] = reader_for(item, surveyed.candidates[item.name])

    readers: list[Reader | None] = []
    for column, reader in readers_by_column.items():
        is_clean = _is_clean(reader, surveyed.table.arrays[column], surveyed.survey.columns[column])
        readers.append(None if is_clean else reader)
    readers += [None] * derived_count
    # A row without a forecast is unusable, and it takes a reader to find that out.
    readers += [Cleaner(name) if name == "forecast" else None for name in context_names]
    return readers


def _is_clean(reader: Reader, array: Any, summary: census.ColumnSummary) -> bool:
    """Whether a stored column holds floats that are not packed, and of which none is missing."""
    is_unpacked = isinstance(reader, Cleaner) and not reader.packing
    return is_unpacked and array.dtype in (np.float32, np.float64) and summary.valid == summary.size


def _make_collector(
    options: Options,
    surveyed: _FirstPass,
    input_columns: dict[Input, int],
    readers: list[Reader | None],
    series_count: int,
) -> Collector:
    """Settle how many rows the second pass keeps, and how it samples them.

    ``series_count`` is the number of series for whose local corrections the budget may be raised.
    """
    budget = options.max_rows
    end_of_inputs = FIRST_INPUT + len(input_columns)
    rows_in_memory = _MAX_LOCAL_VALUES // (end_of_inputs + _EXTRA_COLUMNS)
    raised_budget = max(budget, min(_ROWS_PER_SERIES * series_count, rows_in_memory))
    sampler = None
    if surveyed.layout.rows_per_cell > budget:
        sampler = _make_sampler(surveyed, input_columns, raised_budget, options.seed)

    latest_count = max(budget, _MIN_LATEST_ROWS) if options.follows_time else 0
    if options.delay is not None:
        latest_count = min(latest_count, MAX_CONSECUTIVE_ROWS)
    input_range = range(FIRST_INPUT, end_of_inputs)
    return Collector(
        layout=surveyed.layout,
        readers=readers,
        sampler=sampler,
        optional_columns=input_range if options.allows_missing_inputs else range(0),
        latest_count=latest_count,
        pooled_budget=budget if raised_budget > budget else None,
    )


def _make_sampler(
    surveyed: _FirstPass, input_columns: dict[Input, int], budget: int, seed: int
) -> sampling.Sampler:
    """Make the rule that samples ``budget`` rows of each group, and tell it which values are rare.

    The survey has a column for every candidate, and the second pass only for the inputs that stay.
    ``input_columns`` gives each input's column in the survey.
    """
    summaries = surveyed.survey.columns
    samples = surveyed.survey.sample
    usual_values: sampling.UsualValues = {
        ERRORS: sampling.usual_range(summaries[ERRORS], samples[ERRORS])
    }
    for column, (item, survey_column) in enumerate(input_columns.items(), start=FIRST_INPUT):
        sample = samples[survey_column]
        if item.categories is not None:
            usual_values[column] = sampling.usual_codes(item.categories, sample)
        elif item.period is None:  # no angle lies far out
            usual_values[column] = sampling.usual_range(summaries[survey_column], sample)

    # The extremes leave out values that look like fills, so those must be absent too.
    weight_summary = summaries[WEIGHTS]
    weights_are_equal = (
        weight_summary.minimum == weight_summary.maximum and not weight_summary.suspected_fills
    )
    weights = None if weights_are_equal else samples[WEIGHTS]
    used_columns = {ERRORS, WEIGHTS, *input_columns.values()}
    usable_counts = surveyed.survey.complete_rows(used_columns, surveyed.layout.cell_count)
    return sampling.Sampler.of(budget, seed, usable_counts, weights, usual_values)
