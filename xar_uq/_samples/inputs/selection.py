"""Decide which variables are inputs, and of what kind."""

import math
from collections.abc import Collection, Hashable, Mapping

import numpy as np
import xarray as xr

from xar_uq._backends.inputs.encoding import Input
from xar_uq._base.arrays import Array
from xar_uq._base.errors import listing, warn
from xar_uq._roles.role import BY_PERIODIC, ENSEMBLE, TIMES, Role, RoleFinding
from xar_uq._roles.table import Roles
from xar_uq._samples.inputs.leakage import leaking_columns
from xar_uq._samples.labels.layout import Layout
from xar_uq._values.census import CATEGORY_LIMIT, ColumnSummary
from xar_uq._values.cleaning import limited_by_component
from xar_uq._values.identity import warn_of_lookalikes
from xar_uq._values.kinds import kind_of, units_of
from xar_uq._values.lookup import Names, as_names, require_dims, variable_named
from xar_uq._values.text import numbers_as_text, some_labels, spells_dates
from xar_uq._values.unwrapping import CATEGORICAL, unwrapped

_FEW_LABELS = 30  # numbers as text with no more values than this can still be fitted as categories


def named_inputs(
    ds: xr.Dataset, inputs: Names, layout: Layout, roles: Roles
) -> dict[str, xr.Variable]:
    """The variables that the user asked for, checked."""
    variables = {}
    for name in as_names(inputs):
        if not isinstance(name, str):
            raise ValueError(f"Inputs are named by strings, not {name!r}. Rename the variable.")
        array = variable_named(ds, name, "input")
        require_dims(array, layout.sizes, "input")
        if kind_of(array.variable) == "time" or (
            _is_plain_text(roles[name], array.variable)
            and not array.chunks
            and spells_dates(array.variable)
        ):
            raise ValueError(
                f"Input {name!r} holds dates, and future ones lie outside any training data. Use "
                f"their place in a cycle: inputs=['{name}.dayofyear'], or a variable such as "
                f"ds[{name!r}].dt.dayofyear with periodic={{'day': 365.25}}."
            )
        if kind_of(array.variable) == "other":
            raise ValueError(
                f"Input {name!r} holds {array.dtype} values. Convert it to real numbers, "
                "strings or booleans."
            )
        variables[name] = limited_by_component(array.variable)
    return variables


def default_inputs(
    ds: xr.Dataset, layout: Layout, taken: Collection[Hashable], roles: Roles
) -> tuple[dict[str, xr.Variable], dict[Hashable, str]]:
    """The numbers that vary along the pooled dimensions; and why each other variable is none."""
    variables, left_out = {}, {}
    for name in sorted(ds.variables.keys() - {*taken}, key=str):
        variable = unwrapped(ds.variables[name])
        is_text = name in ds.data_vars and _is_plain_text(roles[name], variable)
        labels = some_labels(variable, variable.size) if is_text and not variable.chunks else []
        if complaint := numbers_as_text(name, labels):
            warn(f"{complaint} As text, it was left out of the default inputs.")
        if obstacle := _obstacle(name, variable, roles[name], layout):
            left_out[name] = obstacle
        else:
            variables[str(name)] = limited_by_component(variable)
    return variables, left_out


def _obstacle(name: Hashable, variable: xr.Variable, role: Role | None, layout: Layout) -> str:
    """Why a variable is no default input, if it is none."""
    if not set(variable.dims) <= set(layout.sizes):
        return "it lies along a dimension that the errors lack"
    if role in TIMES or role is Role.HOUSEKEEPING:
        return "it tells the time, and later times lie beyond any training data"
    if role in (Role.PLACE, Role.SERIES, Role.METADATA, *ENSEMBLE):
        return "it is only a label"
    if not any(variable.sizes.get(dim, 1) > 1 for dim in layout.pooled_dims):
        return "it does not vary along the pooled dimensions"
    if kind_of(variable) not in ("number", "duration"):
        return "categories are inputs only if inputs= names them"
    return "" if isinstance(name, str) else "its name is no string"


def _is_plain_text(role: Role | None, variable: xr.Variable) -> bool:
    """Whether it is text that neither its type nor its role declares to be labels."""
    variable = unwrapped(variable)
    declared = CATEGORICAL in variable.encoding or role in (Role.PLACE, Role.SERIES)
    return kind_of(variable) == "category" and not declared


def period_of(
    name: str, variable: xr.Variable, finding: RoleFinding, column: ColumnSummary
) -> float | None:
    """An input's period, unless its values belie one that was not stated."""
    period = finding.period
    if period and kind_of(variable) == "category":
        raise ValueError(f"Input {name!r} is categorical, so remove its period {period:g}.")
    if not period or finding.evidence == BY_PERIODIC:
        return period
    if finding.role is Role.MLT and column.most - column.least > 3 * period:
        warn(
            f"{name!r} runs from {column.least:g} to {column.most:g}, and was given the period "
            f"{period:g}. If it is in other units, pass periodic={{{name!r}: ...}}."
        )
    # Arithmetic keeps attributes, so sin(lon) and deg2rad(lon) still claim to be in degrees.
    small = 2 * math.pi + 1e-6 if period == 360 else 1
    is_derived = max(-column.least, column.most) <= small and variable.dims != (name,)
    return None if is_derived and finding.role is not Role.MLT and "." not in name else period


def describe(
    name: str, variable: xr.Variable, role: Role | None, period: float | None, column: ColumnSummary
) -> Input:
    if kind_of(variable) != "category":
        return Input(name, period, None, units_of(variable))
    if _is_plain_text(role, variable) and (complaint := numbers_as_text(name, column.labels)):
        complaint += " If they are labels, make it a pandas categorical."
        if len(column.labels) > _FEW_LABELS:
            raise ValueError(f"Input {complaint}")
        warn(f"Input {complaint} It was fitted as categories.")
    if len(column.labels) > CATEGORY_LIMIT:
        raise ValueError(
            f"Input {name!r} has more than {CATEGORY_LIMIT} categories, such as "
            f"{listing(sorted(column.labels)[:3])}. Merge some, or leave it out. If they are "
            f"places, give each its own correction with series={name!r}, local=True."
        )
    warn_of_lookalikes(name, column.labels)
    return Input(name, categories=tuple(sorted(column.labels)))


def is_row_counter(
    name: str,
    variable: xr.Variable,
    role: Role | None,
    column: ColumnSummary,
    sample: Array,
    layout: Layout,
) -> bool:
    """Whether a variable just numbers the rows along the time-like dimension."""
    if variable.dims != (layout.time_axis.dim,) or column.valid < column.size or not sample.size:
        return False
    if variable.dtype.kind == "m":  # elapsed time
        return name == layout.time_axis.dim and len(layout.pooled_dims) == 1
    if (sample % 1).any():
        return False
    if role is Role.ROW:
        return True
    ends = [column.least, column.most, *column.suspects]
    span = np.ptp([end for end in ends if np.isfinite(end)]) + 1
    # Whole numbers that never repeat, with at most the gaps that selecting rows would leave.
    if not variable.size <= span <= variable.size * (4 if variable.size >= 30 else 1):
        return False
    if variable.size == layout.rows * layout.cells:
        return np.unique(sample).size == sample.size
    # The sample repeats a broadcast variable, and a lazy one is not to be read a third time.
    lazy = variable.chunks is not None
    return bool(span == variable.size if lazy else np.unique(variable).size == variable.size)


def screen(
    errors: Array,
    error_name: str,
    samples: Mapping[str, Array],
    operands: Collection[Hashable],
    *,
    named: bool,
) -> set[str]:
    """Refuse named inputs that reproduce the errors; return such default ones, with a warning."""
    names = [name for name, values in samples.items() if values.dtype != object]
    leaks = {names[place] for place in leaking_columns(errors, [samples[n] for n in names])}
    found = sorted(leaks | (set(map(str, operands)) if set(operands) <= set(names) else set()))
    fault = f"The errors can be reproduced from {listing(found)}, so σ would need the observations."
    if found and named:
        raise ValueError(f"{fault} Keep only inputs that are known when the forecast is made.")
    if found and found != [error_name]:  # the errors' own source needs no remark
        rest = [name for name in samples if name not in found]
        shown = ", ".join(map(repr, rest[:6])) + ", ..." * (len(rest) > 6)
        warn(
            f"{fault} They were left out of the default inputs. If one is the forecast, add it "
            f"back by name: inputs=[{shown + ', ' * bool(rest)}'<the forecast>']."
        )
    return set(found)


def typical_value(described: Input, sample: Array) -> float | str:
    """A value that is common in training: the median, or the mode of categories and angles."""
    if described.categories is not None:
        labels, counts = np.unique(sample[sample != ""].astype(str), return_counts=True)
        return str(labels[counts.argmax()]) if labels.size else described.categories[0]
    values = np.sort(sample[np.isfinite(sample)].astype(float))
    if described.period is not None and values.size:
        values = np.sort(values % described.period)
        sectors = (values * (12 / described.period)).astype(int)
        values = values[sectors == np.bincount(sectors).argmax()]
    return float(values[values.size // 2]) if values.size else np.nan
