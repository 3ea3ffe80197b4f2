"""Match groups in new data to those of fitting, by variables other than a dimension's labels.

A *group* is a station or grid cell that has a model of its own. A curvilinear grid has no labels,
but only 2-D latitudes and longitudes, and a list of stations may have only names. These are
*auxiliary* variables, as in the CF conventions. An *identifier* is one that is known to say which
station is which: an id, a name, a latitude or a longitude.

A fit keeps copies of the auxiliaries. At prediction, `locate` finds each point's group by them, and
`confirm_groups` checks a group that was found in another way.
"""

from collections.abc import Collection, Hashable, Mapping
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import xarray as xr

from xar_uq._base.arrays import Array
from xar_uq._base.errors import quoted_list, warn
from xar_uq._chunks.tiling import Table, broadcast_flat, elementwise
from xar_uq._roles.role import IDENTIFIER_ROLES, Role
from xar_uq._roles.table import Roles
from xar_uq._values.categories import as_text
from xar_uq._values.identity import indices_among, report_unknown
from xar_uq._values.kinds import kind_of
from xar_uq._values.lookup import exact_indices
from xar_uq._values.unwrapping import unwrapped

_MAX_BROADCAST_SIZE = 10_000_000  # a larger variable is not read to see if it was only broadcast
_DECIMALS = 3  # to which numbers are compared, since a file may keep no more
_TOLERANCE = 1.5 * 10.0**-_DECIMALS  # rounded numbers may still differ by one in the last decimal


class GroupCheck(NamedTuple):
    """Compares one auxiliary variable in new data with the value that each group had in fitting.

    Attributes
    ----------
    name, role
        The variable's name and role.
    fitted : (group,)
        The variable's values in fitting.
    is_identifier
        Whether the variable is known to identify the groups, so that a mismatch is an error.
        Otherwise it is text that only might, and a mismatch is warned of.
    is_strict
        Whether any other value of an identifier is a mismatch. Otherwise, and for text that is no
        identifier, only another group's value is.
    """

    name: str
    role: Role | None
    fitted: Array
    is_identifier: bool
    is_strict: bool = True

    def compare(self, groups: Array, stored: Array) -> Array:
        """Raise or warn if a point's value is not its group's, and return ``groups`` unchanged.

        Parameters
        ----------
        groups : (point,)
            Each point's group number, or −1 if it has none.
        stored : (point,)
            The variable in the new data.
        """
        expected = _comparable(self.role, self.fitted[groups])
        actual = _comparable(self.role, _as_numbers_or_text(stored))
        if actual.dtype.kind == expected.dtype.kind == "f":
            differs = np.abs(actual - expected) > _TOLERANCE
            is_a_fitted_value = np.isin(actual, _comparable(self.role, self.fitted))
        else:
            labels, label_of_group = np.unique(self.fitted, return_inverse=True)
            label_of_point = _indices_among(labels, actual)
            differs = label_of_point != label_of_group[groups]
            is_a_fitted_value = label_of_point >= 0

        is_mismatch = differs & ~pd.isna(stored) & ~pd.isna(expected) & (groups >= 0)
        if not (self.is_strict and self.is_identifier):
            is_mismatch &= is_a_fitted_value
        if is_mismatch.any():
            first = int(is_mismatch.argmax())
            message = (
                f"A group has {self.name} = {stored[first]} here, and had "
                f"{self.fitted[groups[first]]} in fitting. Put the groups in their old order, "
                f"refit, or, if they are the same ones, use .drop_vars({self.name!r})."
            )
            if self.is_identifier:
                raise ValueError(message)
            warn(message)
        return groups


def _indices_among(fitted: Array, labels: Array) -> Array:
    """Find each of the (point,) labels among the (label,) fitted ones, in any spelling; else −1."""
    distinct, codes = np.unique(labels, return_inverse=True)
    return indices_among(fitted.tolist(), distinct.tolist())[codes]


def _comparable(role: Role | None, values: Array) -> Array:
    """Round numbers (of any shape) for comparison, and take longitudes modulo 360. Text passes."""
    if values.dtype.kind not in "fiu":
        return values
    rounded = values.astype(np.float64).round(_DECIMALS)
    return (rounded % 360).round(_DECIMALS) if role is Role.LONGITUDE else rounded


def copy_along(
    variables: Mapping[Hashable, xr.Variable], dims: Collection[Hashable]
) -> dict[str, xr.Variable]:
    """Copy the numeric and text variables that lie along some of ``dims``, and along no others."""
    return {
        name: xr.Variable(variable.dims, _as_numbers_or_text(unwrapped(variable).values))
        for name, variable in sorted(variables.items(), key=lambda item: str(item[0]))
        if isinstance(name, str)
        and variable.ndim
        and set(variable.dims) <= set(dims)
        and kind_of(variable) in ("number", "category")
    }


def copy_identifiers(
    variables: Mapping[Hashable, xr.Variable], dims: Collection[Hashable], roles: Roles
) -> dict[str, xr.Variable]:
    """Copy the ids, names, latitudes and longitudes that vary only along ``dims``."""
    identifiers = {
        name: _undo_broadcasting(variable, dims)
        for name, variable in variables.items()
        if set(variable.dims) & set(dims) and roles[name] in IDENTIFIER_ROLES
    }
    return copy_along(identifiers, dims)


def copy_unique_texts(
    variables: Mapping[Hashable, xr.Variable], dims: Collection[Hashable]
) -> dict[str, xr.Variable]:
    """Copy the text variables along ``dims`` whose values never repeat, and so may be names."""
    texts = {
        name: variable
        for name, variable in variables.items()
        if set(variable.dims) <= set(dims) and variable.dtype != bool
        if kind_of(variable) == "category"
    }
    copies = copy_along(texts, dims)
    return {name: text for name, text in copies.items() if np.unique(text).size == text.size}


def _undo_broadcasting(variable: xr.Variable, dims: Collection[Hashable]) -> xr.Variable:
    """Drop a variable's dimensions other than ``dims``, if it is constant or missing along them.

    ``ds.where`` and ``concat`` leave a station's name or position repeated at every time.
    """
    kept_dims = [dim for dim in variable.dims if dim in dims]
    if len(kept_dims) == variable.ndim or variable.size > _MAX_BROADCAST_SIZE:
        return variable
    variable = unwrapped(variable).transpose(..., *kept_dims)
    kept_shape = variable.shape[-len(kept_dims) :]
    repeats = variable.values.reshape(-1, *kept_shape)
    is_missing = pd.isna(repeats)
    first_present = is_missing.argmin(axis=0)
    values = np.take_along_axis(repeats, first_present[None], axis=0)[0]
    is_constant = (is_missing | (repeats == values)).all()
    return xr.Variable(kept_dims, values) if is_constant else variable


def can_locate(name: str, fitted: xr.Variable, ds: xr.Dataset) -> bool:
    """Whether new data have a usable version of the auxiliary that was ``fitted`` under ``name``.

    ``ds.where`` masks and broadcasts data variables, which can then only confirm a group.
    """
    if name not in ds.data_vars:
        return name in ds.variables
    variable = unwrapped(ds.variables[name])
    if variable.chunks is not None or variable.ndim > fitted.ndim:
        return False
    return not pd.isna(variable.values).any()


def confirm_groups(
    groups: xr.Variable, check: GroupCheck, variable: xr.Variable, dims: Collection[Hashable]
) -> xr.Variable:
    """Check the points' group numbers against an auxiliary variable, and return the numbers.

    If either is lazy, so is the result, and the check is made when that is computed.

    Parameters
    ----------
    groups
        Each point's group number, or −1.
    check
        Holds the auxiliary's values in fitting.
    variable
        The auxiliary in the new data.
    dims
        The errors' dimensions in fitting. A variable that lies along a dimension outside these
        and those of ``groups`` only shares the auxiliary's name, and is ignored.
    """
    if not set(variable.dims) <= {*groups.dims, *dims}:
        return groups
    sizes = {**groups.sizes, **variable.sizes}
    if len(sizes) > groups.ndim:  # the variable was broadcast, and perhaps filled with anything
        check = check._replace(is_strict=False)
    table = Table.of([groups, unwrapped(variable)], sizes)
    checked = elementwise(check.compare, table, np.intp)
    return xr.Variable(tuple(sizes), checked) if variable.chunks or groups.chunks else groups


def locate(
    auxiliaries: Mapping[str, xr.Variable], ds: xr.Dataset, roles: Roles
) -> dict[Hashable, xr.Variable]:
    """Find each point of new data among the fitted groups, by the values of the auxiliaries.

    Parameters
    ----------
    auxiliaries
        By name, the variables as they were in fitting.
    ds
        The new data.
    roles
        Says which auxiliaries are longitudes.

    Returns
    -------
    dict
        For each dimension of the fitted auxiliaries, every point's index along it, or −1. The
        indices are lazy if the new auxiliaries are. The dict is empty unless the auxiliaries that
        ``ds`` has tell every fitted group from every other.
    """
    names = [name for name in auxiliaries if name in ds.variables]
    if not names:
        return {}
    fitted_table, fitted_sizes = _as_table(auxiliaries, names)
    new_table, new_sizes = _as_table(ds.variables, names)
    fitted = [broadcast_flat(array, fitted_table.shape) for array in fitted_table.arrays]
    if not _as_index(fitted, fitted).is_unique:
        return {}

    find_groups = partial(_find_groups, roles, names, fitted, new_table.is_lazy)
    if new_table.is_lazy:
        data = elementwise(find_groups, new_table, np.intp)
    else:  # all at once, so that it is known whether any point is found
        columns = (broadcast_flat(array, new_table.shape) for array in new_table.arrays)
        data = find_groups(*columns).reshape(new_table.shape)

    # This is np.unravel_index, in a form that stays lazy and keeps −1.
    flat_indices = xr.Variable(tuple(new_sizes), data)
    is_found = flat_indices >= 0
    indices = {}
    for dim, size in reversed(fitted_sizes.items()):
        indices[dim] = (flat_indices % size).where(is_found, -1)
        flat_indices = flat_indices // size
    return indices


def _as_table(
    variables: Mapping[str, xr.Variable] | Mapping[Hashable, xr.Variable], names: list[str]
) -> tuple[Table, dict[Hashable, int]]:
    """Put the named variables on common axes, and give the length of each of those too."""
    sizes = {dim: size for name in names for dim, size in variables[name].sizes.items()}
    return Table.of([unwrapped(variables[name]) for name in names], sizes), sizes


def _as_numbers_or_text(values: Array) -> Array:
    """Copy values (of any shape) as numbers or booleans in native byte order, or else as text."""
    if values.dtype.kind in "fiub":
        return values.astype(values.dtype.newbyteorder("="))
    return np.array([as_text(value) for value in values.flat], str).reshape(values.shape)


def _as_index(columns: list[Array], fitted: list[Array]) -> pd.MultiIndex:
    """Join (point,) columns into an index that can be matched with the (group,) fitted columns.

    Floats are compared in single precision, in which files often hold them.
    """
    levels = []
    for column, fitted_column in zip(columns, fitted, strict=True):
        are_floats = column.dtype.kind == fitted_column.dtype.kind == "f"
        levels.append(column.astype(np.float32) if are_floats else column)
    return pd.MultiIndex.from_arrays(levels)


def _find_groups(
    roles: Roles, names: list[str], fitted: list[Array], is_one_chunk: bool, *columns: Array
) -> Array:
    """Give the flat index of each point's group, or −1, in the shape (point,).

    Values are matched exactly if possible, and otherwise after rounding and in any spelling.

    Parameters
    ----------
    roles, names
        The auxiliaries' roles and names.
    fitted : list of (group,)
        Each auxiliary in fitting.
    is_one_chunk
        Whether the points are one chunk of lazy data, whose other chunks may hold fitted groups.
    *columns : (point,)
        Each auxiliary in the new data.
    """
    # Tasks share no index, since pandas fills its hash table on first use without a lock.
    new_index = _as_index([_as_numbers_or_text(column) for column in columns], fitted)
    groups: Array = exact_indices(new_index, _as_index(fitted, fitted))
    is_unmatched = groups < 0
    if not is_unmatched.any():
        return groups

    new_codes = []
    fitted_codes = []
    for name, column, fitted_column in zip(names, columns, fitted, strict=True):
        labels, codes = np.unique(_comparable(roles[name], fitted_column), return_inverse=True)
        unmatched = _comparable(roles[name], _as_numbers_or_text(column[is_unmatched]))
        new_codes.append(_indices_among(labels, unmatched))
        fitted_codes.append(codes)
    groups[is_unmatched] = exact_indices(
        pd.MultiIndex.from_arrays(new_codes), pd.MultiIndex.from_arrays(fitted_codes)
    )

    is_unknown = groups < 0
    if is_unknown.any():
        unknown_columns = [_as_numbers_or_text(column[is_unknown]) for column in columns]
        first, *others = _distinct_rows(roles, names, unknown_columns)
        station = ", ".join(f"{name} = {value!r}" for name, value in zip(names, first, strict=True))
        problem = f"No model was fitted for {station}"
        if others:
            problem += f", nor for {quoted_list(others)}"
        any_is_fitted = is_one_chunk or not is_unknown.all()
        report_unknown(problem, _distinct_rows(roles, names, fitted), is_new_station=any_is_fitted)
    return groups


def _distinct_rows(roles: Roles, names: list[str], columns: list[Array]) -> list[tuple[Any, ...]]:
    """List the distinct combinations of values in some named (row,) columns, for a message."""
    values = [
        _comparable(roles[name], column).tolist()
        for name, column in zip(names, columns, strict=True)
    ]
    return list(dict.fromkeys(zip(*values, strict=True)))
