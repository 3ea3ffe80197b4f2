"""Survey the training data in a first pass, and settle which variables are the model's inputs.

The *survey* counts and samples the values of the errors, the weights and every candidate for an
input. A candidate is then kept, left out with a reason, or refused with an error.
"""

from collections.abc import Hashable
from dataclasses import replace
from typing import NamedTuple

import xarray as xr

from xar_uq._arguments.arrays import Errors, weights_argument
from xar_uq._backends.inputs.encoding import Input
from xar_uq._base.errors import unknown_name_error
from xar_uq._chunks.tiling import Table
from xar_uq._roles.assignment import Assignment, stated_periods, stated_series
from xar_uq._roles.role import Role
from xar_uq._roles.table import Roles
from xar_uq._samples.context import series_of
from xar_uq._samples.errors.symptoms import warn_of_faulty_subtraction
from xar_uq._samples.inputs import selection
from xar_uq._samples.labels.groups import Groups
from xar_uq._samples.labels.layout import Layout
from xar_uq._samples.labels.network import station_name_inputs
from xar_uq._samples.labels.series import Series
from xar_uq._samples.labels.valid_times import valid_time_ranks
from xar_uq._samples.rows import survey
from xar_uq._samples.rows.collecting import ERRORS, FIRST_INPUT, WEIGHTS
from xar_uq._samples.rows.survey import Survey
from xar_uq._stages.contract.options import Options
from xar_uq._values import census
from xar_uq._values.categories import Labeller
from xar_uq._values.cleaning import Cleaner
from xar_uq._values.kinds import kind_of
from xar_uq._values.lookup import with_labels_of


class FirstPass(NamedTuple):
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


def make_first_pass(
    ds: xr.Dataset, options: Options, assignment: Assignment, errors: Errors
) -> FirstPass:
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
    return FirstPass(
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


def settle_inputs(options: Options, surveyed: FirstPass) -> tuple[dict[Input, int], Roles]:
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
    # If the observations are named, the inputs have already been screened against them.
    if not roles.names_with([Role.OBSERVED]):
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
    surveyed: FirstPass, periods: dict[str, float | None], *, are_named: bool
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
