"""Decide which variables are a fit's inputs, and whether each is a number, an angle or a category.

Inputs are the predictors on which σ and the centre may depend. The user either names them, or gets
the *default inputs*: every number that varies along the pooled dimensions, which are those that
one model is fitted across. A fault in a named input is an error, while a faulty default input is
left out, with a reason that the printed model shows.

The candidates are chosen from their metadata alone. The later functions judge them by a survey of
their values, which gives a `ColumnSummary` and a small sample of each.
"""

import math
from collections.abc import Collection, Hashable, Mapping

import numpy as np
import xarray as xr

from xar_uq._backends.inputs.encoding import Input
from xar_uq._base.arrays import Array
from xar_uq._base.errors import quoted_list, warn
from xar_uq._roles.role import BY_PERIODIC, ENSEMBLE_ROLES, TIME_ROLES, Role, RoleFinding
from xar_uq._roles.table import Roles
from xar_uq._samples.inputs.leakage import leaking_columns
from xar_uq._samples.labels.layout import Layout
from xar_uq._values.census import CATEGORY_LIMIT, ColumnSummary
from xar_uq._values.cleaning import limited_by_component
from xar_uq._values.identity import warn_of_lookalikes
from xar_uq._values.kinds import kind_of, units_of
from xar_uq._values.lookup import Names, as_names, require_dims, variable_named
from xar_uq._values.text import numbers_as_text, sample_labels, spells_dates
from xar_uq._values.unwrapping import CATEGORICAL, unwrapped

_MAX_NUMERIC_LABELS = 30  # numbers as text with more values than this are refused as categories
# Selecting rows leaves gaps in a row counter. It may then span so many times its length, provided
# that it is long enough for the lack of repeats to mean something.
_MAX_COUNTER_STRETCH = 4
_MIN_STRETCHED_COUNTER_ROWS = 30
_MAX_NAMES_SHOWN = 6  # in a warning
_ANGLE_SECTORS = 12  # among which the mode of an angle is sought


def named_inputs(
    ds: xr.Dataset, inputs: Names, layout: Layout, roles: Roles
) -> dict[str, xr.Variable]:
    """Find the variables that ``inputs=`` names, and refuse any that cannot be an input."""
    variables = {}
    for name in as_names(inputs):
        if not isinstance(name, str):
            raise ValueError(f"Inputs are named by strings, not {name!r}. Rename the variable.")
        array = variable_named(ds, name, "input")
        require_dims(array, layout.sizes, "input")
        if _holds_dates(roles[name], array.variable):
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


def _holds_dates(role: Role | None, variable: xr.Variable) -> bool:
    """Whether a variable holds dates, or is text in memory that spells them."""
    if kind_of(variable) == "time":
        return True
    return _is_plain_text(role, variable) and not variable.chunks and spells_dates(variable)


def default_inputs(
    ds: xr.Dataset, layout: Layout, excluded: Collection[Hashable], roles: Roles
) -> tuple[dict[str, xr.Variable], dict[Hashable, str]]:
    """Choose the inputs when the user names none.

    Parameters
    ----------
    ds
        The training data.
    layout
        Gives the errors' dimensions, and says which are pooled.
    excluded
        The variables that have another use, such as the errors and the weights.
    roles
        What each variable is.

    Returns
    -------
    inputs
        By name, the numeric variables that vary along the pooled dimensions.
    left_out
        For every other variable that was not excluded, the reason why it is no input.
    """
    inputs = {}
    left_out = {}
    for name in sorted(ds.variables.keys() - {*excluded}, key=str):
        variable = unwrapped(ds.variables[name])
        is_text = name in ds.data_vars and _is_plain_text(roles[name], variable)
        labels = sample_labels(variable, variable.size) if is_text and not variable.chunks else []
        complaint = numbers_as_text(name, labels)
        if complaint:
            warn(f"{complaint} As text, it was left out of the default inputs.")
        reason = _reason_to_leave_out(name, variable, roles[name], layout)
        if reason:
            left_out[name] = reason
        else:
            inputs[str(name)] = limited_by_component(variable)
    return inputs, left_out


def _reason_to_leave_out(
    name: Hashable, variable: xr.Variable, role: Role | None, layout: Layout
) -> str:
    """Say why a variable is not a default input, or return "" if it is one."""
    if not set(variable.dims) <= set(layout.sizes):
        return "it lies along a dimension that the errors lack"
    if role in TIME_ROLES or role is Role.HOUSEKEEPING:
        return "it tells the time, and later times lie beyond any training data"
    if role in (Role.STATION, Role.SERIES, Role.METADATA, *ENSEMBLE_ROLES):
        return "it is only a label"
    if not any(variable.sizes.get(dim, 1) > 1 for dim in layout.pooled_dims):
        return "it does not vary along the pooled dimensions"
    if kind_of(variable) not in ("number", "duration"):
        return "categories are inputs only if inputs= names them"
    if not isinstance(name, str):
        return "its name is no string"
    return ""


def _is_plain_text(role: Role | None, variable: xr.Variable) -> bool:
    """Whether a variable is text that neither its type nor its role declares to be labels."""
    variable = unwrapped(variable)
    is_declared = CATEGORICAL in variable.encoding or role in (Role.STATION, Role.SERIES)
    return kind_of(variable) == "category" and not is_declared


def period_of(
    name: str, variable: xr.Variable, finding: RoleFinding, summary: ColumnSummary
) -> float | None:
    """Settle an input's period, in its own units. None says that the input is not periodic.

    ``finding`` holds the period that the user stated, or that the name or attributes suggest. One
    that was only suggested is dropped if the range of values in ``summary`` contradicts it.
    """
    period = finding.period
    if period and kind_of(variable) == "category":
        raise ValueError(f"Input {name!r} is categorical, so remove its period {period:g}.")
    if not period or finding.evidence == BY_PERIODIC:
        return period
    if finding.role is Role.MLT:  # magnetic local time
        if summary.maximum - summary.minimum > 3 * period:
            warn(
                f"{name!r} runs from {summary.minimum:g} to {summary.maximum:g}, and was given the "
                f"period {period:g}. If it is in other units, pass periodic={{{name!r}: ...}}."
            )
        return period
    is_part_of_date = "." in name  # such as "time.hour"
    is_dimension = variable.dims == (name,)
    if is_part_of_date or is_dimension:
        return period
    # Arithmetic keeps attributes, so sin(lon) and deg2rad(lon) still claim to be in degrees.
    largest_derived_size = 2 * math.pi + 1e-6 if period == 360 else 1
    is_derived = max(-summary.minimum, summary.maximum) <= largest_derived_size
    return None if is_derived else period


def describe(
    name: str,
    variable: xr.Variable,
    role: Role | None,
    period: float | None,
    summary: ColumnSummary,
) -> Input:
    """Make the record that a model keeps of an input: its period and units, or its categories.

    The categories are the labels in ``summary``. Too many of them are an error.
    """
    if kind_of(variable) != "category":
        return Input(name, period, None, units_of(variable))
    labels = summary.labels
    complaint = numbers_as_text(name, labels) if _is_plain_text(role, variable) else None
    if complaint:
        complaint += " If they are labels, make it a pandas categorical."
        if len(labels) > _MAX_NUMERIC_LABELS:
            raise ValueError(f"Input {complaint}")
        warn(f"Input {complaint} It was fitted as categories.")
    if len(labels) > CATEGORY_LIMIT:
        raise ValueError(
            f"Input {name!r} has more than {CATEGORY_LIMIT} categories, such as "
            f"{quoted_list(sorted(labels)[:3])}. Merge some, or leave it out. If they are "
            f"stations, give each its own correction with series={name!r}, local=True."
        )
    warn_of_lookalikes(name, labels)
    return Input(name, categories=tuple(sorted(labels)))


def is_row_counter(
    name: str,
    variable: xr.Variable,
    role: Role | None,
    summary: ColumnSummary,
    sample: Array,
    layout: Layout,
) -> bool:
    """Whether a variable only numbers the rows along the time axis, and so is useless as an input.

    ``summary`` describes all the variable's values, and ``sample`` holds some, in the shape (row,).
    """
    time_dim = layout.time_axis.dim
    if variable.dims != (time_dim,) or summary.valid < summary.size or not sample.size:
        return False
    if variable.dtype.kind == "m":  # elapsed time
        return name == time_dim and len(layout.pooled_dims) == 1
    if (sample % 1).any():
        return False
    if role is Role.ROW:
        return True

    # A counter holds whole numbers that never repeat, with at most the gaps that selecting rows
    # would leave. Its ends may be among the values that look like fills, as 999 does.
    ends = [summary.minimum, summary.maximum, *summary.suspected_fills]
    span = np.ptp([end for end in ends if np.isfinite(end)]) + 1
    stretch = _MAX_COUNTER_STRETCH if variable.size >= _MIN_STRETCHED_COUNTER_ROWS else 1
    if not variable.size <= span <= variable.size * stretch:
        return False
    has_a_value_per_point = variable.size == layout.rows_per_cell * layout.cell_count
    if has_a_value_per_point:
        return np.unique(sample).size == sample.size
    # The sample repeats a broadcast variable, and a lazy one is not to be read a third time.
    if variable.chunks is not None:
        return bool(span == variable.size)
    return np.unique(variable).size == variable.size


def screen_for_leakage(
    errors: Array,
    error_name: str,
    samples: Mapping[str, Array],
    operands: Collection[Hashable],
    *,
    are_named: bool,
) -> set[str]:
    """Find the inputs from which the errors can be reproduced.

    Parameters
    ----------
    errors : (row,)
        A sample of the errors.
    error_name
        The errors' name.
    samples
        By name, each input's (row,) values at the same points.
    operands
        The two variables whose difference the errors are known to be, if any.
    are_named
        Whether the user named the inputs. A leak is then an error, and otherwise a warning.

    Returns
    -------
    set of str
        The default inputs that must be left out.
    """
    numeric = [name for name, values in samples.items() if values.dtype != object]
    columns = leaking_columns(errors, [samples[name] for name in numeric])
    leaks = {numeric[column] for column in columns}
    if set(operands) <= set(numeric):
        leaks |= set(map(str, operands))
    if not leaks:
        return leaks

    fault = (
        f"The errors can be reproduced from {quoted_list(sorted(leaks))}, so σ would need the "
        "observations."
    )
    if are_named:
        raise ValueError(f"{fault} Keep only inputs that are known when the forecast is made.")
    if leaks != {error_name}:  # the errors' own source needs no remark
        remaining = [name for name in samples if name not in leaks]
        suggestion = [repr(name) for name in remaining[:_MAX_NAMES_SHOWN]]
        if len(remaining) > _MAX_NAMES_SHOWN:
            suggestion.append("...")
        suggestion.append("'<the forecast>'")
        warn(
            f"{fault} They were left out of the default inputs. If one is the forecast, add it "
            f"back by name: inputs=[{', '.join(suggestion)}]."
        )
    return leaks


def typical_value(described: Input, sample: Array) -> float | str:
    """A value that is common in a (row,) sample of an input, at which maps and plots can hold it.

    It is the median of a number, the mode of a category, and for an angle the median within the
    fullest twelfth of the circle.
    """
    if described.categories is not None:
        labels, counts = np.unique(sample[sample != ""].astype(str), return_counts=True)
        return str(labels[counts.argmax()]) if labels.size else described.categories[0]
    values = np.sort(sample[np.isfinite(sample)].astype(float))
    if not values.size:
        return np.nan
    if described.period is not None:
        values = np.sort(values % described.period)
        sectors = (values * (_ANGLE_SECTORS / described.period)).astype(int)
        fullest_sector = np.bincount(sectors).argmax()
        values = values[sectors == fullest_sector]
    return float(values[values.size // 2])
