"""The variables that ``joint=`` measures distance along, and each point's position on them."""

from collections.abc import Hashable, Sequence

import numpy as np
import pandas as pd
import xarray as xr

from xar_uq._base.errors import unknown_name_error
from xar_uq._maths.axes import CIRCLE, LABEL, LINE, SPHERE, DistanceAxis
from xar_uq._roles.criteria import examine
from xar_uq._roles.role import TIMES, Role
from xar_uq._roles.table import Roles
from xar_uq._samples.labels.layout import Layout
from xar_uq._samples.labels.series import Series
from xar_uq._target.blend.conditions import values_in
from xar_uq._values.durations import HOURS_IN
from xar_uq._values.kinds import check_units, full_turn, kind_of, units_of
from xar_uq._values.lookup import require_dims
from xar_uq._values.unwrapping import unwrapped

_ROWS_COMPARED = 100_000
_LABEL_CODES = 2**23  # whole numbers that single precision holds


def axes_of(
    ds: xr.Dataset, layout: Layout, series: Series, joint: bool | Sequence[str]
) -> tuple[DistanceAxis, ...]:
    """For True, latitude and longitude if the points vary in both. Time is never among the axes."""
    roles = series.roles
    if isinstance(joint, bool):
        names = [_varying(ds, layout, roles, role) for role in (Role.LATITUDE, Role.LONGITUDE)]
        names = [] if None in names else names
    else:
        names = [name for name in joint if _is_distance(ds, layout, roles, name)]
    by_role = {roles[name]: name for name in names}
    on_sphere = [by_role.get(Role.LATITUDE), by_role.get(Role.LONGITUDE)]
    on_sphere = [] if None in on_sphere else on_sphere
    axes = [DistanceAxis(SPHERE, on_sphere, None, "km")] if on_sphere else []
    axes += [_axis(ds, roles, name) for name in names if name not in on_sphere]
    if axes and (labels := _other_labels(ds, layout, series, names)):
        axes.append(DistanceAxis(LABEL, labels, None, ""))
    return tuple(axes)


def positions_in(ds: xr.Dataset, axes: Sequence[DistanceAxis]) -> list[xr.Variable]:
    """A variable for each row of the positions. One that the Dataset lacks is NaN."""
    rows = []
    for axis in axes:
        if axis.kind == LABEL:
            rows.append(_label_codes(ds, axis.variables))
            continue
        for name in axis.variables:
            if name not in ds.variables:
                rows.append(xr.Variable((), np.nan))
                continue
            if axis.kind != SPHERE and axis.units not in ("", "h"):
                check_units(repr(name), units_of(ds.variables[name]), axis.units)
            turn = full_turn(units_of(ds.variables[name])) if axis.kind == SPHERE else None
            rows.append(values_in(ds, name, as_labels=False) * (360 / (turn or 360)))
    return rows


def _varying(ds: xr.Dataset, layout: Layout, roles: Roles, role: Role) -> Hashable:
    """The first variable with a role that lies on the points, if there is one."""
    for name in (name for name in roles.having([role]) if name in ds.variables):
        variable = ds.variables[name]
        if variable.size > 1 and {*variable.dims} <= {*layout.sizes} and isinstance(name, str):
            return name
    return None


def _is_distance(ds: xr.Dataset, layout: Layout, roles: Roles, name: str) -> bool:
    """False for a time. Anything else that has no distance is refused."""
    if name in (layout.time_axis.variable, layout.time_axis.dim):
        return False
    if name not in ds.variables:
        raise unknown_name_error("variable for joint=", name, ds.variables)
    if roles[name] in TIMES or kind_of(ds.variables[name]) == "time":
        return False
    require_dims(ds[name], layout.sizes, "variable for joint=")
    if kind_of(ds.variables[name]) not in ("number", "duration"):
        raise ValueError(
            f"joint= measures distance along {name!r}, which holds {ds[name].dtype}. Name numbers, "
            "such as the latitude and the longitude. Series with labels are correlated anyway."
        )
    return True


def _axis(ds: xr.Dataset, roles: Roles, name: Hashable) -> DistanceAxis:
    variable = ds.variables[name]
    finding = roles.findings.get(name) or examine(name, variable)
    period = finding.period or (360.0 if finding.role is Role.LONGITUDE else None)
    unit = examine(name, variable, is_label=True).time_unit
    period = period and period * HOURS_IN.get(str(unit), 1.0)
    units = "h" if unit or (finding.role is Role.MLT and period == 24) else units_of(variable)
    return DistanceAxis(
        CIRCLE if period else LINE, [name], period, "" if units in (None, "1") else str(units)
    )


def _other_labels(
    ds: xr.Dataset, layout: Layout, series: Series, names: Sequence[Hashable]
) -> list[Hashable]:
    """What tells apart the series at one place, as a lead or a component does."""
    placing = {name: ds.variables[name] for name in names}
    spanned = {dim for variable in placing.values() for dim in variable.dims}
    dims = [dim for dim in layout.sizes if dim not in (*spanned, layout.time_axis.dim)]
    labels: list[Hashable] = [dim for dim in dims if layout.sizes[dim] > 1]
    for name in (name for name in series.names if name not in names and name in ds.variables):
        label = ds.variables[name]
        alike = [variable for variable in placing.values() if variable.dims == label.dims]
        if label.ndim == 1 and len(alike) == len(placing):
            values, *places = (unwrapped(v[:_ROWS_COMPARED]).values for v in (label, *alike))
            labels += [name] if pd.Series(values).groupby(places).nunique().mean() > 1.5 else []
    return labels


def _label_codes(ds: xr.Dataset, names: Sequence[Hashable]) -> xr.Variable:
    counters = {n: np.arange(ds.sizes[n]) for n in names if n in ds.dims and n not in ds.variables}
    ds = ds.assign_coords(counters)
    return Series([name for name in names if name in ds.variables], []).read(ds) % _LABEL_CODES
