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

from collections.abc import Hashable, Sequence
from dataclasses import replace
from functools import partial
from typing import Any

import xarray as xr

from xar_uq._arguments.arrays import Errors, names_in_dataset, weights_argument
from xar_uq._backends.inputs.encoding import Input
from xar_uq._base.errors import warn
from xar_uq._maths.axes import DistanceAxis
from xar_uq._roles.archive import find_times
from xar_uq._roles.assignment import Assignment, assign_roles, stated_periods
from xar_uq._roles.role import Role, RoleFinding
from xar_uq._samples.context import Tracking
from xar_uq._samples.errors import mispairing, sign
from xar_uq._samples.errors.reading import ErrorSource
from xar_uq._samples.first_pass import FirstPass, make_first_pass, settle_inputs
from xar_uq._samples.inputs import selection
from xar_uq._samples.labels.axes import axes_of, positions_in
from xar_uq._samples.labels.layout import Layout
from xar_uq._samples.labels.network import StationNetwork
from xar_uq._samples.labels.network_means import NetworkMeans
from xar_uq._samples.labels.selected import selection_of
from xar_uq._samples.schema import Schema
from xar_uq._samples.second_pass import column_readers, make_collector, training_table
from xar_uq._samples.target_from_errors import checked_forecast, complete_target
from xar_uq._samples.training_data import TrainingData
from xar_uq._stages.contract.options import Options
from xar_uq._stages.contract.recipe import Recipe
from xar_uq._target.target import Target
from xar_uq._values.cf.georeference import Georeference
from xar_uq._values.lookup import as_names, with_labels_of
from xar_uq._values.pointwise import cleaned

_MAX_SAVED_WEIGHTS = 20_000  # values; a model remembers no larger array of weights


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
        unsurveyed, partial(make_first_pass, ds, options, assignment)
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
    input_columns, roles = settle_inputs(options, surveyed)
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
    table = training_table(surveyed, input_columns, [*derived_columns, *context.values()])
    readers = column_readers(surveyed, input_columns, len(derived_columns), list(context))
    series_count = len(network.stations) if network and full_local_fit else 0
    collector = make_collector(options, surveyed, input_columns, readers, series_count)
    error_name = surveyed.errors.cleaner.name
    return TrainingData(schema, recipe, table, collector, error_name, list(context))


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
    ds: xr.Dataset, surveyed: FirstPass, inputs: Sequence[Input], target: Target, options: Options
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
    ds: xr.Dataset, options: Options, surveyed: FirstPass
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
