"""Read the arguments of `calibrate` and `backtest` that name data, and check them.

From the names of the observations and the forecast, this module works out what is forecast (the
`Target`): a single run, an ensemble and its members' dimensions, several models to blend, or no
forecast at all. It lays the Dataset out with one point for each observation, and gives every other
variable its role, such as time, lead, station or input. An input from which the observations could
be reproduced is left out, since it cannot be known when the forecast is made.
"""

from collections.abc import Hashable, Iterable
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import xarray as xr

from xar_uq._arguments.arrays import Errors, name_argument, numeric_argument
from xar_uq._base.arrays import Array
from xar_uq._base.errors import quoted_list, silenced, warn
from xar_uq._chunks.windows import read_evenly_spaced
from xar_uq._maths.combination.regression import MOST_MODELS
from xar_uq._maths.members import unwrap_directions
from xar_uq._roles import ensembles
from xar_uq._roles.arranging import Arrangement, find_member_columns
from xar_uq._roles.assignment import Assignment, assign_roles, stated_periods, stated_series
from xar_uq._roles.criteria import find_dimension_role
from xar_uq._roles.metadata import Metadata
from xar_uq._roles.role import Role, RoleFinding
from xar_uq._samples.errors import mispairing
from xar_uq._samples.inputs.leakage import leaking_columns
from xar_uq._samples.preparation import stated_roles
from xar_uq._samples.target_from_errors import find_direction_range
from xar_uq._stages.contract.options import Options
from xar_uq._target.blend.target import BlendedModel, BlendTarget
from xar_uq._target.ensemble import Ensemble
from xar_uq._target.target import Target
from xar_uq._target.unforecast import UnforecastTarget
from xar_uq._values.cleaning import Cleaner
from xar_uq._values.kinds import kind_of, value_units
from xar_uq._values.lookup import as_names, chosen_dims, pooled_dims, unused_name, variable_named
from xar_uq._values.pointwise import cleaned

_CHECKED_POINTS = 1024  # are sampled to look for leaking inputs and mismatched units
_MEDIAN_POINTS = 16_384  # are sampled for the typical observation, if there is no forecast
_FEWEST_COMPARED = 20  # points, to compare the forecast's scale with the observations'
# A forecast seems to be in other units if its interquartile range (IQR) is so many times the whole
# range of the observations.
_TOO_WIDE = 2.0
# It does too if the two never overlap, and it is so many IQRs away or so many times narrower.
_TOO_FAR = 10


class CalibrationArguments(NamedTuple):
    """The data of a call to `calibrate`, and what was understood of them.

    Attributes
    ----------
    ds
        With one point for each ensemble, and one name for each dimension.
    target
        What is forecast, as yet without its bounds and its transform.
    options
        The keywords of `fit`, with any arrays laid out as ``ds`` is.
    roles
        What each variable is, with the time axis and the series.
    may_have_members
        Whether the forecast has a dimension that might be taken for members, or the user said that
        it has none.
    has_several_series
        Whether one model pools several series, such as stations or leads.
    has_groups
        Whether a dimension is not pooled, so that each of its labels gets a model.
    arrange
        What was done to the user's Dataset, and must be done to any array that comes with it.
    """

    ds: xr.Dataset
    target: Target
    options: Options
    roles: Assignment
    may_have_members: bool
    has_several_series: bool
    has_groups: bool
    arrange: Arrangement


def read_arguments(
    ds: xr.Dataset, observed: Any, forecast: Any, members: Any, options: Options
) -> CalibrationArguments:
    """Pair each observation with its forecast, ensemble or models, and assign every role.

    ``observed``, ``forecast`` and ``members`` are the user's arguments to `calibrate`, unchecked.
    """
    observed = name_argument(ds, observed, "observed", str)
    forecasts = _forecast_names(ds, observed, forecast)
    _check_variable(ds, observed, observed, "observations")
    for name in forecasts:
        _check_variable(ds, observed, name, "forecast")
    stated_members = None if members is None else as_names(members)

    arrange = _find_arrangement(ds, observed, forecasts, stated_members, options)
    ds = arrange(ds)
    options = replace(options, weights=arrange(options.weights), delay=arrange(options.delay))

    target, dimension_roles = _find_target(ds, observed, forecasts, stated_members, options)
    keys = arrange.table.keys if arrange.table else []
    target = replace(target, aliases=arrange.aliases, keys=keys)
    options = replace(options, forecast=target.forecast)
    for alias, dim in arrange.aliases.items():
        dimension_roles[alias] = RoleFinding(Role.METADATA, f"its labels, which are those of {dim}")
    roles = _assign_all_roles(ds, target, options, dimension_roles)
    mispairing.warn_if_archive_is_mispaired(ds, observed, forecasts)

    observed_dims = variable_named(ds, observed, "variable").dims
    extra_dims = [dim for name in forecasts for dim in ds[name].dims if dim not in observed_dims]
    may_have_members = stated_members == [] or any(
        find_dimension_role(ds, dim).role is not Role.LEAD for dim in extra_dims
    )
    pooled = chosen_dims(options.dims, target.point_dims)
    series_dims = [dim for dim in pooled if dim != roles.time_axis.dim and ds.sizes[dim] > 1]
    has_several_series = bool(series_dims or roles.series)
    has_groups = any(ds.sizes[dim] > 1 for dim in target.point_dims if dim not in pooled)
    return CalibrationArguments(
        ds, target, options, roles, may_have_members, has_several_series, has_groups, arrange
    )


def _forecast_names(ds: xr.Dataset, observed: str, forecast: Any) -> list[Hashable]:
    """Return the names in the argument ``forecast``, sorted so that their order changes nothing."""
    if forecast is None:
        return []
    is_several = isinstance(forecast, Iterable) and not isinstance(forecast, str | xr.DataArray)
    items = forecast if is_several else [forecast]
    names = [name_argument(ds, item, "forecast", str) for item in items]
    has_repeats = len(set(names)) < len(names)
    if not 0 < len(names) <= MOST_MODELS or has_repeats:
        raise ValueError(
            f"forecast must name from 1 to {MOST_MODELS} variables, each once, not "
            f"{quoted_list(names)}. For no forecast at all, pass None."
        )
    if observed in names:
        raise ValueError(f"{observed!r} cannot be both the observations and the forecast.")
    return sorted(names)


def _check_variable(ds: xr.Dataset, observed: Hashable, name: Hashable, subject: str) -> None:
    """Raise unless the variable ``name`` exists and holds numbers, durations or dates.

    Warn if it is a sum or a mean over another period than the ``observed`` variable is. ``subject``
    is what the messages call it.
    """
    # This raises for an empty array. The added dimension lets a scalar pass.
    pooled_dims(variable_named(ds, name, subject).expand_dims("_"), None)
    numeric_argument(ds, name, subject, ["duration", "time"])
    of_observed = Metadata.of(ds, observed)
    of_variable = Metadata.of(ds, name)
    if not of_observed.has_period_of(of_variable):
        warn(
            f"{observed!r} is {of_observed.period}, and {name!r} is {of_variable.period}, by their "
            "cell_methods and bounds. Aggregate both over the same period."
        )


def _find_arrangement(
    ds: xr.Dataset,
    observed: Hashable,
    forecasts: list[Hashable],
    members: list[Hashable] | None,
    options: Options,
) -> Arrangement:
    """Work out how to give the Dataset one point for each ensemble and one name for each dimension.

    The rows of a long table's members are gathered into a dimension. A single forecast always gets
    that dimension; of several models, only those do whose members differ. A dimension that a
    forecast calls by another name than the observations do is an *alias*, and is renamed.
    """
    if not forecasts:
        return Arrangement()
    first, *others = forecasts
    single_forecast = None if others else first
    table = find_member_columns(ds.drop_vars(others), observed, first, members, options.time)
    ds = Arrangement(single_forecast, table=table)(ds)
    aliases: dict[Hashable, Hashable] = {}
    for name in forecasts:
        claims = _stated_dimensions(ds, forecasts, members, options)
        aliases |= ensembles.find_aliases(ds, ds[observed], ds[name], claims)
    return Arrangement(single_forecast, aliases, table)


def _stated_dimensions(
    ds: xr.Dataset, forecasts: list[Hashable], members: list[Hashable] | None, options: Options
) -> ensembles.StatedDimensions:
    """Collect what the user's arguments say of which dimensions hold members and which points.

    A dimension holds points if it is named in ``dims``, or a named input or series lies along it.
    """
    names = [] if options.inputs is None else as_names(options.inputs)
    names += stated_series(ds, options.series)
    variables = [name for name in names if name in ds.variables and name not in forecasts]
    spanned = {dim for name in variables for dim in ds.variables[name].dims}
    dims_are_stated = options.dims is not None and options.dims is not ...
    pooled = as_names(options.dims) if dims_are_stated else []
    return ensembles.StatedDimensions(members, {*spanned, *pooled}, dims_are_stated)


# What is forecast


def _find_target(
    ds: xr.Dataset,
    observed: Hashable,
    forecasts: list[Hashable],
    members: list[Hashable] | None,
    options: Options,
) -> tuple[Target, dict[Hashable, RoleFinding]]:
    """Return the target of no, one or several forecasts, and the roles of their member dimensions.

    ``members`` are the dimensions that the user named as the members', or None.
    """
    observations = variable_named(ds, observed, "variable")
    if not forecasts:
        return _target_without_forecast(ds, observations, members, options), {}
    targets = []
    all_findings: dict[Hashable, RoleFinding] = {}
    for name in forecasts:
        forecast = variable_named(ds, name, "variable")
        stated = None if members is None else _stated_members_of(ds, name, forecasts, members)
        claims = _stated_dimensions(ds, forecasts, stated, options)
        findings = ensembles.find_members(ds, observations, forecast, claims)
        member_dims = {dim: finding.role for dim, finding in findings.items()}
        targets.append(_target_of_one_forecast(ds, observations, forecast, member_dims, options))
        all_findings |= findings
    target = targets[0] if len(targets) == 1 else _target_of_blend(ds, targets)
    return target, all_findings


def _stated_members_of(
    ds: xr.Dataset, name: Hashable, forecasts: list[Hashable], members: list[Hashable]
) -> list[Hashable]:
    """Return the stated ``members`` that the forecast ``name`` has, or that no forecast has."""
    dims_of_any = {dim for forecast in forecasts for dim in ds[forecast].dims}
    return [dim for dim in members if dim in ds[name].dims or dim not in dims_of_any]


def _target_of_one_forecast(
    ds: xr.Dataset,
    observed: xr.DataArray,
    forecast: xr.DataArray,
    member_dims: dict[Hashable, Role],
    options: Options,
) -> Target:
    """Describe one forecast of the observations: its units, its kind of value and its members.

    ``member_dims`` says of each such dimension whether it holds members or percentiles.
    """
    is_dated = observed.dtype.kind == "M"
    if is_dated != (forecast.dtype.kind == "M"):
        raise ValueError(
            f"{observed.name!r} holds {observed.dtype} and {forecast.name!r} {forecast.dtype}. "
            "Either both must be dates, or neither."
        )
    # The values are directions if either variable seems so, unless periodic= denies it of either.
    periods = stated_periods(options.periodic)
    arrays = observed, forecast
    is_linear = any(periods.get(str(array.name), 1) is None for array in arrays)
    as_errors = Errors(observed, Cleaner(""), [])
    circles = (find_direction_range(ds, array.name, as_errors, periods) for array in arrays)
    all_dims = dict.fromkeys([*observed.dims, *forecast.dims])
    return Target(
        observed.name,
        forecast.name,
        value_units(observed.variable) or value_units(forecast.variable),
        circle=None if is_linear else next(filter(None, circles), None),
        is_dated=is_dated,
        ensemble=Ensemble.of(cleaned(forecast), member_dims) if member_dims else None,
        point_dims=[dim for dim in all_dims if dim not in member_dims],
    )


def _target_of_blend(ds: xr.Dataset, targets: list[Target]) -> Target:
    """Join several models' targets into that of their blend, as yet with equal weights."""
    member_dims = {dim for target in targets if target.ensemble for dim in target.ensemble.dims}
    all_dims = dict.fromkeys(dim for target in targets for dim in target.point_dims)
    shared = replace(
        targets[0],
        forecast=unused_name("blend", ds.variables),
        units=next(filter(None, (target.units for target in targets)), None),
        circle=next(filter(None, (target.circle for target in targets)), None),
        ensemble=None,
        point_dims=[dim for dim in all_dims if dim not in member_dims],
    )
    models = [BlendedModel(target.forecast, None, target.ensemble) for target in targets]
    return BlendTarget(**vars(shared), competitors=models)


def _target_without_forecast(
    ds: xr.Dataset, observed: xr.DataArray, members: list[Hashable] | None, options: Options
) -> Target:
    """Make the target for ``forecast=None``, in which the median observation is the forecast."""
    if members or observed.dtype.kind == "M":
        subject = "There are no members" if members else "Dates have no typical value"
        raise ValueError(f"{subject} with forecast=None. Name a forecast.")
    target = _target_of_one_forecast(ds, observed, observed, {}, options)
    (values,) = read_evenly_spaced([cleaned(observed).variable], _MEDIAN_POINTS)
    values = values[np.isfinite(values)]
    if target.period:
        values = unwrap_directions(values, target.period)
    median = float(np.median(values)) if values.size else 0.0
    target = replace(target, forecast=unused_name("typical_value", ds.variables))
    return UnforecastTarget(**vars(target), typical=median)


# The other variables


def _assign_all_roles(
    ds: xr.Dataset, target: Target, options: Options, dimension_roles: dict[Hashable, RoleFinding]
) -> Assignment:
    """Give each variable its role, and mark those that must not be inputs.

    ``dimension_roles`` are those that are settled already: of members' dimensions and of aliases.
    """
    inputs = None if options.inputs is None else as_names(options.inputs)
    with silenced():  # the fit itself gives the same warnings
        observed = target.observations(ds)
        with_inputs = target.with_inputs(ds, inputs)  # has the members' mean and spread
        errors = target.errors_of(ds, observed)
    stated = stated_roles(ds, options, []) | dimension_roles
    stated[target.observed] = RoleFinding(Role.OBSERVED, "observed=")
    for name in target.forecast, *target.forecast_variables:
        stated[name] = RoleFinding(Role.FORECAST, "forecast=", period=target.period)
    stated |= target.summary_roles
    assignment = assign_roles(with_inputs, errors, options, stated, described=ds)

    leaks = _find_leaking_inputs(with_inputs, target, observed, inputs)
    left_out = dict.fromkeys(leaks, "the observations can be reproduced from it")
    if target.is_dated:
        left_out[target.forecast] = "as an input, since it holds dates"
    return assignment._replace(roles=assignment.roles.leaving_out(left_out))


def _find_leaking_inputs(
    ds: xr.Dataset, target: Target, observed: xr.DataArray, named_inputs: list[Hashable] | None
) -> list[Hashable]:
    """Return the default inputs that give the observations away, as the forecast's error does.

    If the user named the inputs, such an input raises instead. The sample of points that is read
    for this also serves to warn of a forecast in the wrong units.
    """
    forecast = ds[target.forecast]
    observed = xr.DataArray(observed.variable + 0 * forecast.variable)  # at every point
    inputs = {}
    for name in ds.data_vars if named_inputs is None else named_inputs:
        if name not in ds.variables or name in (target.forecast, target.observed):
            continue
        array = variable_named(ds, name, "input")
        if kind_of(array.variable) == "number" and array.ndim and {*array.dims} <= {*observed.dims}:
            inputs[name] = cleaned(array).variable

    # The first column is the forecast, and the others are the inputs.
    variables = [observed.variable, forecast.variable, *inputs.values()]
    observations, *columns = read_evenly_spaced(variables, _CHECKED_POINTS)
    is_complete = np.isfinite(observations + columns[0])
    observations = observations[is_complete]
    columns = [column[is_complete] for column in columns]
    _warn_if_out_of_scale(target, observations, columns[0])
    leaking = leaking_columns(observations, columns)
    leaks = [name for column, name in enumerate(inputs, start=1) if column in leaking]

    if named_inputs is not None:
        refused = [name for name in named_inputs if name in (*leaks, target.observed)]
        if refused:
            raise ValueError(
                f"The observations can be reproduced from {quoted_list(refused)}. Keep only inputs "
                "that are known when the forecast is made."
            )
        return []
    if len(leaks) > 1:  # a single one is usually the error, and needs no warning
        warn(f"{quoted_list(leaks)} give the observations away, and were left out of the inputs.")
    return leaks


def _warn_if_out_of_scale(target: Target, observed: Array, forecast: Array) -> None:
    """Warn if (point,) samples of the observations and the forecast seem to be in different units.

    A forecast may be far smoother than its observations, but not far larger or smaller.
    """
    if observed.size < _FEWEST_COMPARED:
        return
    observed_low, observed_median, observed_high = np.quantile(observed, [0.25, 0.5, 0.75])
    forecast_low, forecast_median, forecast_high = np.quantile(forecast, [0.25, 0.5, 0.75])
    observed_iqr = observed_high - observed_low
    forecast_iqr = forecast_high - forecast_low

    never_overlap = observed.max() < forecast.min() or forecast.max() < observed.min()
    is_shifted = abs(forecast_median - observed_median) > _TOO_FAR * observed_iqr
    is_narrower = _TOO_FAR * forecast_iqr < observed_iqr
    is_far = never_overlap and (is_shifted or is_narrower)
    is_wider = forecast_iqr > _TOO_WIDE * np.ptp(observed)
    if observed_iqr > 0 and forecast_iqr > 0 and (is_far or is_wider):
        warn(
            f"Half of {target.forecast!r} lies from {forecast_low:.4g} to {forecast_high:.4g}, and "
            f"half of {target.observed!r} from {observed_low:.4g} to {observed_high:.4g}. Check "
            "that both are in the same units."
        )
