"""The arguments of ``calibrate`` that name data, checked and completed."""

from collections.abc import Hashable, Iterable
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import xarray as xr

from xar_uq._arguments.arrays import Errors, name_argument, numeric_argument
from xar_uq._base.errors import listing, silenced, warn
from xar_uq._chunks.windows import spread_over
from xar_uq._maths.combination.regression import MOST_MODELS
from xar_uq._maths.members import unwound
from xar_uq._roles import ensembles
from xar_uq._roles.arranging import Arrangement, find_member_columns
from xar_uq._roles.assignment import Assignment, assign_roles, stated_periods, stated_series
from xar_uq._roles.criteria import examine_dimension
from xar_uq._roles.metadata import Metadata
from xar_uq._roles.role import Role, RoleFinding
from xar_uq._samples.errors import mispairing
from xar_uq._samples.from_errors import turn_of
from xar_uq._samples.inputs.leakage import leaking_columns
from xar_uq._samples.preparation import stated_roles
from xar_uq._stages.contract.options import Options
from xar_uq._target.blend.target import BlendedModel, BlendTarget
from xar_uq._target.ensemble import Ensemble
from xar_uq._target.target import Target
from xar_uq._target.unforecast import UnforecastTarget
from xar_uq._values.cleaning import Cleaner
from xar_uq._values.kinds import kind_of, value_units
from xar_uq._values.lookup import as_names, chosen_dims, free_name, pooled_dims, variable_named
from xar_uq._values.pointwise import cleaned

_POINTS = 1024
_OUT_OF_SCALE = 2.0  # times the observations' whole range, for the middle half of the forecasts


class CalibrationArguments(NamedTuple):
    ds: xr.Dataset  # with one point for each ensemble, and one name for each dimension
    target: Target  # without its bounds and its transform
    options: Options  # with any arrays arranged as the Dataset is
    roles: Assignment
    has_other_dims: bool  # whether the forecast has a dimension that might be taken for members
    has_several_series: bool
    has_groups: bool
    arranged: Arrangement  # what was done to the Dataset


def read(
    ds: xr.Dataset, observed: Any, forecast: Any, members: Any, options: Options
) -> CalibrationArguments:
    """Pair each observation with its forecast, ensemble or models, and assign every role."""
    observed = name_argument(ds, observed, "observed", str)
    names = _forecast_names(ds, observed, forecast)
    for name, role in [(observed, "observations"), *((name, "forecast") for name in names)]:
        pooled_dims(variable_named(ds, name, role).expand_dims("_"), None)
        numeric_argument(ds, name, role, ["duration", "time"])
        _warn_of_other_periods(ds, observed, name)
    named = None if members is None else as_names(members)
    arranged = _arrangement(ds, observed, names, named, options)
    ds = arranged(ds)
    arrays = {name: arranged(getattr(options, name)) for name in ("weights", "delay")}
    options = replace(options, **arrays)

    truth, found = variable_named(ds, observed, "variable"), dict[Hashable, RoleFinding]()
    targets = []
    for name in names:
        runs = variable_named(ds, name, "variable")
        own = named if named is None else _members_of(ds, name, names, named)
        of_runs = ensembles.find_members(ds, truth, runs, _claims(ds, names, own, options))
        targets.append(
            _target_of(ds, truth, runs, {d: f.role for d, f in of_runs.items()}, options)
        )
        found |= of_runs
    target = _joined(ds, targets) if targets else _without_forecast(ds, truth, named, options)
    keys = arranged.table.keys if arranged.table else []
    target = replace(target, aliases=arranged.aliases, keys=keys)
    options = replace(options, forecast=target.forecast)
    for alias, dim in arranged.aliases.items():
        found[alias] = RoleFinding(Role.METADATA, f"its labels, which are those of {dim}")
    roles = _roles_of(ds, target, options, found)
    mispairing.warn_of_archive(ds, observed, names)

    extra = [dim for name in names for dim in ds[name].dims if dim not in truth.dims]
    has_other_dims = named == [] or any(
        examine_dimension(ds, d).role is not Role.LEAD for d in extra
    )
    pooled = chosen_dims(options.dims, target.point_dims)
    across = [dim for dim in pooled if dim != roles.time_axis.dim and ds.sizes[dim] > 1]
    has_groups = any(ds.sizes[dim] > 1 for dim in target.point_dims if dim not in pooled)
    has_series = bool(across or roles.series)
    return CalibrationArguments(
        ds, target, options, roles, has_other_dims, has_series, has_groups, arranged
    )


def _forecast_names(ds: xr.Dataset, observed: str, forecast: Any) -> list[Hashable]:
    """Sorted, so that their order changes nothing."""
    if forecast is None:
        return []
    is_several = isinstance(forecast, Iterable) and not isinstance(forecast, str | xr.DataArray)
    names = [
        name_argument(ds, n, "forecast", str) for n in (forecast if is_several else [forecast])
    ]
    if not 0 < len(names) <= MOST_MODELS or len(set(names)) < len(names):
        raise ValueError(
            f"forecast must name from 1 to {MOST_MODELS} variables, each once, not "
            f"{listing(names)}. For no forecast at all, pass None."
        )
    if observed in names:
        raise ValueError(f"{observed!r} cannot be both the observations and the forecast.")
    return sorted(names)


def _arrangement(
    ds: xr.Dataset,
    observed: Hashable,
    names: list[Hashable],
    members: list[Hashable] | None,
    options: Options,
) -> Arrangement:
    """One model's members keep their dimension. Of several, only those do whose members differ."""
    if not names:
        return Arrangement()
    forecast = names[0] if len(names) == 1 else None
    table = find_member_columns(ds.drop_vars(names[1:]), observed, names[0], members, options.time)
    ds = Arrangement(forecast, table=table)(ds)
    aliases: dict[Hashable, Hashable] = {}
    for name in names:
        claims = _claims(ds, names, members, options)
        aliases |= ensembles.find_aliases(ds, ds[observed], ds[name], claims)
    return Arrangement(forecast, aliases, table)


def _members_of(
    ds: xr.Dataset, name: Hashable, names: list[Hashable], members: list[Hashable]
) -> list[Hashable]:
    """Those of the stated dimensions that are this model's, and any that no model has."""
    of_any = {dim for other in names for dim in ds[other].dims}
    return [dim for dim in members if dim in ds[name].dims or dim not in of_any]


def _joined(ds: xr.Dataset, targets: list[Target]) -> Target:
    """The one target, or else their blend with equal weights."""
    if len(targets) == 1:
        return targets[0]
    member_dims = {dim for target in targets if target.ensemble for dim in target.ensemble.dims}
    dims = dict.fromkeys(dim for target in targets for dim in target.point_dims)
    target = replace(
        targets[0],
        forecast=free_name("blend", ds.variables),
        units=next(filter(None, (target.units for target in targets)), None),
        turn=next(filter(None, (target.turn for target in targets)), None),
        ensemble=None,
        point_dims=[dim for dim in dims if dim not in member_dims],
    )
    competitors = [BlendedModel(target.forecast, None, target.ensemble) for target in targets]
    return BlendTarget(**vars(target), competitors=competitors)


def _without_forecast(
    ds: xr.Dataset, observed: xr.DataArray, members: list[Hashable] | None, options: Options
) -> Target:
    if members or observed.dtype.kind == "M":
        subject = "There are no members" if members else "Dates have no typical value"
        raise ValueError(f"{subject} with forecast=None. Name a forecast.")
    target = _target_of(ds, observed, observed, {}, options)
    (values,) = spread_over([cleaned(observed).variable], _POINTS * 16)
    values = values[np.isfinite(values)]
    values = unwound(values, target.period) if target.period else values
    typical = float(np.median(values)) if values.size else 0.0
    target = replace(target, forecast=free_name("typical_value", ds.variables))
    return UnforecastTarget(**vars(target), typical=typical)


def _target_of(
    ds: xr.Dataset,
    observed: xr.DataArray,
    forecast: xr.DataArray,
    members: dict[Hashable, Role],
    options: Options,
) -> Target:
    if (observed.dtype.kind == "M") != (forecast.dtype.kind == "M"):
        raise ValueError(
            f"{observed.name!r} holds {observed.dtype} and {forecast.name!r} {forecast.dtype}. "
            "Either both must be dates, or neither."
        )
    periods, errors = stated_periods(options.periodic), Errors(observed, Cleaner(""), [])
    turns = (turn_of(ds, array.name, errors, periods) for array in (observed, forecast))
    is_linear = any(periods.get(str(array.name), 1) is None for array in (observed, forecast))
    return Target(
        observed.name,
        forecast.name,
        value_units(observed.variable) or value_units(forecast.variable),
        turn=None if is_linear else next(filter(None, turns), None),
        is_dated=observed.dtype.kind == "M",
        ensemble=Ensemble.of(cleaned(forecast), members) if members else None,
        point_dims=[d for d in dict.fromkeys([*observed.dims, *forecast.dims]) if d not in members],
    )


def _roles_of(
    ds: xr.Dataset, target: Target, options: Options, settled: dict[Hashable, RoleFinding]
) -> Assignment:
    inputs = None if options.inputs is None else as_names(options.inputs)
    with silenced():  # the fit itself warns of the same
        observed, derived = target.observations(ds), target.with_inputs(ds, inputs)
        errors = target.errors_of(ds, observed)
    stated = stated_roles(ds, options, []) | settled
    stated[target.observed] = RoleFinding(Role.OBSERVED, "observed=")
    for name in target.forecast, *target.forecast_variables:
        stated[name] = RoleFinding(Role.FORECAST, "forecast=", period=target.period)
    stated |= target.summary_roles
    assigned = assign_roles(derived, errors, options, stated, described=ds)
    leaks = _leaks_in(derived, target, observed, inputs)
    left_out = dict.fromkeys(leaks, "the observations can be reproduced from it")
    left_out |= {target.forecast: "as an input, since it holds dates"} if target.is_dated else {}
    return assigned._replace(roles=assigned.roles.leaving_out(left_out))


def _claims(
    ds: xr.Dataset, forecasts: list[Hashable], members: list[Hashable] | None, options: Options
) -> ensembles.Claims:
    names = [] if options.inputs is None else as_names(options.inputs)
    names += stated_series(ds, options.series)
    spanned = {
        d for n in names if n in ds.variables and n not in forecasts for d in ds.variables[n].dims
    }
    is_stated = options.dims is not None and options.dims is not ...
    pooled = as_names(options.dims) if is_stated else []
    return ensembles.Claims(members, {*spanned, *pooled}, is_stated)


def _warn_of_other_periods(ds: xr.Dataset, observed: Hashable, forecast: Hashable) -> None:
    first, second = Metadata.of(ds, observed), Metadata.of(ds, forecast)
    if not first.has_period_of(second):
        warn(
            f"{observed!r} is {first.period}, and {forecast!r} is {second.period}, by their "
            "cell_methods and bounds. Aggregate both over the same period."
        )


def _leaks_in(
    ds: xr.Dataset, target: Target, observed: xr.DataArray, named: list[Hashable] | None
) -> list[Hashable]:
    """The default inputs that give the observations away. Named ones are refused."""
    centre = ds[target.forecast]
    observed = xr.DataArray(observed.variable + 0 * centre.variable)
    candidates = {
        name: cleaned(array).variable
        for name in (ds.data_vars if named is None else named)
        if name in ds.variables and name not in (target.forecast, target.observed)
        for array in [variable_named(ds, name, "input")]
        if kind_of(array.variable) == "number" and array.ndim and {*array.dims} <= {*observed.dims}
    }
    variables = [observed.variable, centre.variable, *candidates.values()]
    truth, *columns = spread_over(variables, _POINTS)
    known = np.isfinite(truth + columns[0])
    truth, columns = truth[known], [column[known] for column in columns]
    _warn_if_out_of_scale(target, truth, columns[0])
    leaks = leaking_columns(truth, columns)
    found = [name for place, name in enumerate(candidates, start=1) if place in leaks]
    if named is not None and (found := [n for n in named if n in (*found, target.observed)]):
        raise ValueError(
            f"The observations can be reproduced from {listing(found)}. Keep only inputs that are "
            "known when the forecast is made."
        )
    if len(found) > 1:  # one is the error
        warn(f"{listing(found)} give the observations away, and were left out of the inputs.")
    return found


def _warn_if_out_of_scale(target: Target, observed: np.ndarray, forecast: np.ndarray) -> None:
    """A forecast may be far smoother than its observations, but not far larger or smaller."""
    if observed.size < 20:
        return
    truth, runs = (np.quantile(values, [0.25, 0.5, 0.75]) for values in (observed, forecast))
    own_range, range_ = truth[2] - truth[0], runs[2] - runs[0]
    is_apart = observed.max() < forecast.min() or forecast.max() < observed.min()
    is_far = is_apart and (abs(runs[1] - truth[1]) > 10 * own_range or 10 * range_ < own_range)
    is_wider = range_ > _OUT_OF_SCALE * np.ptp(observed)
    if own_range > 0 and range_ > 0 and (is_far or is_wider):
        warn(
            f"Half of {target.forecast!r} lies from {runs[0]:.4g} to {runs[2]:.4g}, and half of "
            f"{target.observed!r} from {truth[0]:.4g} to {truth[2]:.4g}. Check that both are in "
            "the same units."
        )
