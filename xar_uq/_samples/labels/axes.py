"""Choose the axes along which ``joint=`` measures distance, and read each point's position on them.

With ``joint=``, a model learns how the correlation of errors falls with distance, so that it can
draw coherent scenarios. Each `DistanceAxis` is one way in which two points can be apart: on the
sphere (latitude and longitude), on a circle (such as magnetic local time), along a line (such as
height), or by having different labels at one position.

A *series* is one run of errors through time, such as a station's at one lead.
"""

from collections.abc import Hashable, Sequence

import numpy as np
import pandas as pd
import xarray as xr

from xar_uq._base.errors import unknown_name_error
from xar_uq._maths.axes import CIRCLE, LABEL, LINE, SPHERE, DistanceAxis
from xar_uq._roles.criteria import find_role
from xar_uq._roles.role import TIME_ROLES, Role
from xar_uq._roles.table import Roles
from xar_uq._samples.labels.layout import Layout
from xar_uq._samples.labels.series import Series
from xar_uq._target.blend.conditions import condition_values
from xar_uq._values.durations import HOURS_IN
from xar_uq._values.kinds import check_units, full_turn, kind_of, units_of
from xar_uq._values.lookup import require_dims
from xar_uq._values.unwrapping import unwrapped

_ROWS_COMPARED = 100_000  # of a table, to see whether a label varies at one position
_MIN_LABELS_PER_POSITION = 1.5  # on average, for a label to say more than the position does
_LABEL_CODES = 2**23  # whole numbers that single precision holds


def axes_of(
    ds: xr.Dataset, layout: Layout, series: Series, joint: bool | Sequence[str]
) -> tuple[DistanceAxis, ...]:
    """Make the axes of distance for a fit. Time is never among them.

    Parameters
    ----------
    ds
        The training data.
    layout
        Gives the errors' dimensions and the time axis.
    series
        Names the variables that tell series apart, and holds every variable's role.
    joint
        The names of the variables to measure distance along. True stands for latitude and
        longitude if the points vary in both, and otherwise for no axes.
    """
    roles = series.roles
    if isinstance(joint, bool):
        latitude = _first_varying(ds, layout, roles, Role.LATITUDE)
        longitude = _first_varying(ds, layout, roles, Role.LONGITUDE)
        names = [] if latitude is None or longitude is None else [latitude, longitude]
    else:
        names = [name for name in joint if _measures_distance(ds, layout, roles, name)]

    name_by_role = {roles[name]: name for name in names}
    axes = []
    on_sphere = []
    if Role.LATITUDE in name_by_role and Role.LONGITUDE in name_by_role:
        on_sphere = [name_by_role[Role.LATITUDE], name_by_role[Role.LONGITUDE]]
        axes.append(DistanceAxis(SPHERE, on_sphere, None, "km"))
    axes += [_line_or_circle(ds, roles, name) for name in names if name not in on_sphere]
    labels = _labels_at_one_position(ds, layout, series, names) if axes else []
    if labels:
        axes.append(DistanceAxis(LABEL, labels, None, ""))
    return tuple(axes)


def positions_in(ds: xr.Dataset, axes: Sequence[DistanceAxis]) -> list[xr.Variable]:
    """Read the points' coordinates on some axes, as one variable for each coordinate.

    A sphere has two coordinates, in degrees, and any other axis has one, in the axis's units.
    Labels become whole numbers. A coordinate that the Dataset lacks is NaN.
    """
    coordinates = []
    for axis in axes:
        if axis.kind == LABEL:
            coordinates.append(_label_codes(ds, axis.variables))
        else:
            coordinates += [_read_coordinate(ds, axis, name) for name in axis.variables]
    return coordinates


def _read_coordinate(ds: xr.Dataset, axis: DistanceAxis, name: str) -> xr.Variable:
    """Read one variable of a line, a circle or a sphere as numbers."""
    if name not in ds.variables:
        return xr.Variable((), np.nan)
    units = units_of(ds.variables[name])
    factor = 1.0
    if axis.kind == SPHERE:
        factor = 360 / (full_turn(units) or 360)  # to degrees
    elif axis.units not in ("", "h"):
        check_units(repr(name), units, axis.units)
    return condition_values(ds, name, as_labels=False) * factor


def _first_varying(ds: xr.Dataset, layout: Layout, roles: Roles, role: Role) -> Hashable:
    """Name the first variable with a role that has several values on the errors' dimensions.

    The result is None if there is no such variable.
    """
    for name in roles.names_with([role]):
        if name not in ds.variables or not isinstance(name, str):
            continue
        variable = ds.variables[name]
        if variable.size > 1 and set(variable.dims) <= set(layout.sizes):
            return name
    return None


def _measures_distance(ds: xr.Dataset, layout: Layout, roles: Roles, name: str) -> bool:
    """Check a name in ``joint=``: True for numbers, False for a time, and an error otherwise."""
    if name in (layout.time_axis.variable, layout.time_axis.dim):
        return False
    if name not in ds.variables:
        raise unknown_name_error("variable for joint=", name, ds.variables)
    if roles[name] in TIME_ROLES or kind_of(ds.variables[name]) == "time":
        return False
    require_dims(ds[name], layout.sizes, "variable for joint=")
    if kind_of(ds.variables[name]) not in ("number", "duration"):
        raise ValueError(
            f"joint= measures distance along {name!r}, which holds {ds[name].dtype}. Name numbers, "
            "such as the latitude and the longitude. Series with labels are correlated anyway."
        )
    return True


def _line_or_circle(ds: xr.Dataset, roles: Roles, name: Hashable) -> DistanceAxis:
    """Make the axis for one variable: a circle if it is periodic. Lengths of time are in hours."""
    variable = ds.variables[name]
    finding = roles.findings.get(name) or find_role(name, variable)
    time_unit = find_role(name, variable, is_label=True).time_unit

    period = finding.period or None
    if period is None and finding.role is Role.LONGITUDE:
        period = 360.0
    if period:
        period = period * HOURS_IN.get(str(time_unit), 1.0)

    is_in_hours = time_unit or (finding.role is Role.MLT and period == 24)
    units = "h" if is_in_hours else units_of(variable)
    shown_units = "" if units in (None, "1") else str(units)
    return DistanceAxis(CIRCLE if period else LINE, [name], period, shown_units)


def _labels_at_one_position(
    ds: xr.Dataset, layout: Layout, series: Series, position_names: Sequence[Hashable]
) -> list[Hashable]:
    """Name what tells apart the series at one position, as a lead or a vector's component does.

    These are the dimensions that the variables in ``position_names`` do not span, and the columns
    of a table that take several values at one position.
    """
    coordinates = [ds.variables[name] for name in position_names]
    spanned_dims = {dim for coordinate in coordinates for dim in coordinate.dims}
    labels: list[Hashable] = [
        dim
        for dim, size in layout.sizes.items()
        if size > 1 and dim not in spanned_dims and dim != layout.time_axis.dim
    ]
    for name in series.names:
        if name in position_names or name not in ds.variables:
            continue
        column = ds.variables[name]
        if column.ndim != 1 or any(coordinate.dims != column.dims for coordinate in coordinates):
            continue
        values = unwrapped(column[:_ROWS_COMPARED]).values
        positions = [unwrapped(coordinate[:_ROWS_COMPARED]).values for coordinate in coordinates]
        labels_per_position = pd.Series(values).groupby(positions).nunique().mean()
        if labels_per_position > _MIN_LABELS_PER_POSITION:
            labels.append(name)
    return labels


def _label_codes(ds: xr.Dataset, names: Sequence[Hashable]) -> xr.Variable:
    """Hash each point's labels to one whole number. A dimension without labels gives its index."""
    counters = {
        name: np.arange(ds.sizes[name])
        for name in names
        if name in ds.dims and name not in ds.variables
    }
    ds = ds.assign_coords(counters)
    present = [name for name in names if name in ds.variables]
    return Series(present, []).read(ds) % _LABEL_CODES
