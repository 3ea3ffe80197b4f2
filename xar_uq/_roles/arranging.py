"""Reshape labelled data so that forecasts and observations line up, before fitting or predicting.

Two things are done. A *long table*, which has a row for each ensemble member, is pivoted to one row
for each ensemble and a dimension for the members. And an *alias*, a dimension that the forecast
calls by another name than the observations do, gets the observations' name.

A table's *member columns* say which member a row holds. Its *key columns*, such as the time and the
station, say which ensemble the row belongs to.
"""

from collections.abc import Collection, Hashable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple, Self

import numpy as np
import pandas as pd
import xarray as xr

from xar_uq._base.arrays import Array
from xar_uq._base.errors import quoted_list
from xar_uq._roles import words
from xar_uq._roles.criteria import find_role
from xar_uq._roles.key_columns import row_codes
from xar_uq._roles.role import ENSEMBLE_ROLES, SPATIAL_ROLES, TIME_ROLES, Role
from xar_uq._roles.time_axis import find_time_axis
from xar_uq._values.lookup import match_labels
from xar_uq._values.unwrapping import unwrapped

_SERIES_ROLES = SPATIAL_ROLES | {
    Role.LEAD
}  # of the columns that tell apart the ensembles of one time
_TEMPORARY_NAME = (None,)  # for a DataArray inside a Dataset; no coordinate is likely to have it


class LongTable(NamedTuple):
    """The row in which each member of each ensemble stands in a long table.

    Attributes
    ----------
    dim : hashable
        The dimension of the table's rows.
    size : int
        The number of rows.
    keys : list
        The names of the key columns, whose values the rows of one ensemble share.
    members : dict
        The distinct labels in each member column, by the column's name.
    rows : (ensemble, *member columns)
        The index of each member's row, or −1 where a member is absent.
    """

    dim: Hashable
    size: int
    keys: list[Hashable]
    members: dict[Hashable, pd.Index]
    rows: Array

    @classmethod
    def of(
        cls, ds: xr.Dataset, member_columns: Sequence[Hashable], keys: Sequence[Hashable]
    ) -> Self:
        """Locate each member's row, given the names of the member columns and the key columns."""
        (dim,) = ds.variables[member_columns[0]].dims
        size = ds.sizes[dim]
        if keys:  # the ensembles are numbered in the order in which they first appear
            ensemble_codes, _ = pd.factorize(row_codes([ds.variables[name] for name in keys]))
        else:
            ensemble_codes = np.zeros(size, np.intp)
        member_codes = [row_codes([ds.variables[name]]) for name in member_columns]

        shape = [codes.max() + 1 for codes in (ensemble_codes, *member_codes)]
        rows = np.full(shape, -1)
        rows[ensemble_codes, *member_codes] = np.arange(size)
        repeated = size - np.count_nonzero(rows >= 0)
        if repeated:
            raise ValueError(
                f"{repeated:,} rows repeat a member of one ensemble: they have the same "
                f"{quoted_list([*keys, *member_columns])}. Drop the repeats, or add the time and "
                "whatever else tells the ensembles apart. If these are no members, pass members=[]."
            )

        labels = {}
        for name, codes in zip(member_columns, member_codes, strict=True):
            _, first_rows = np.unique(codes, return_index=True)
            labels[name] = pd.Index(unwrapped(ds.variables[name]).values[first_rows])
        return cls(dim, size, list(keys), labels, rows)

    def pivot(self, ds: xr.Dataset, per_member: Collection[Hashable] = ()) -> xr.Dataset:
        """Return the table with one row for each ensemble, and a dimension for each member column.

        A variable gets the members' dimensions if it differs among the members of an ensemble, or
        is named in ``per_member``. Any other variable keeps its value in the ensemble's first row.
        """
        if isinstance(ds.indexes.get(self.dim), pd.MultiIndex):
            ds = ds.reset_index(self.dim)
        ds = ds.drop_vars(list(self.members), errors="ignore")
        rows_by_ensemble = self.rows.reshape(len(self.rows), -1)
        first_rows = np.where(rows_by_ensemble < 0, self.size, rows_by_ensemble).min(axis=1)
        rows = xr.Variable((self.dim, *self.members), self.rows)
        is_present = rows >= 0
        columns = {
            name: unwrapped(variable)
            for name, variable in ds.data_vars.variables.items()
            if self.dim in variable.dims
        }

        result = ds.assign(columns).isel({self.dim: first_rows})
        for name, variable in columns.items():
            variable = variable.compute()
            by_member = variable.isel({self.dim: rows})
            differs = (by_member != variable.isel({self.dim: first_rows})) & by_member.notnull()
            if name in per_member or (differs & is_present).any():
                masked = by_member.where(is_present)
                result[name] = xr.Variable(masked.dims, masked.data, variable.attrs)
        coords = {name: labels.rename(name) for name, labels in self.members.items()}
        return result.assign_coords(coords)


@dataclass(frozen=True, eq=False)
class Arrangement:
    """The reshaping that one Dataset needs, as do the arrays that are passed with it.

    Attributes
    ----------
    forecast : hashable
        The name of the forecast variable, which always gets the members' dimensions.
    aliases : mapping
        The observations' name for each dimension that the forecast calls something else.
    table : LongTable or None
        Where the members stand, if the Dataset is a long table.
    """

    forecast: Hashable = None
    aliases: Mapping[Hashable, Hashable] = field(default_factory=dict)
    table: LongTable | None = None

    def __call__(self, data: Any) -> Any:
        """Reshape a Dataset, a DataArray or a list of those. Return anything else as it is."""
        if isinstance(data, list):
            return [self(item) for item in data]
        if isinstance(data, xr.DataArray) and self._applies_to(data):
            reshaped = self(data.to_dataset(name=_TEMPORARY_NAME))
            return reshaped[_TEMPORARY_NAME].rename(data.name)
        if not isinstance(data, xr.Dataset):
            return data
        if self.table is not None and self._is_long(data):
            data = self.table.pivot(data, per_member=[self.forecast])
        for alias, dim in self.aliases.items():
            if alias in data.dims:
                data = _merge_dimensions(data, alias, dim)
        return data

    def _applies_to(self, array: xr.DataArray) -> bool:
        return self._is_long(array) or any(alias in array.dims for alias in self.aliases)

    def _is_long(self, data: xr.Dataset | xr.DataArray) -> bool:
        """Whether data lie along the long table's rows, and have not been pivoted yet."""
        table = self.table
        if table is None or any(name in data.dims for name in table.members):
            return False
        return data.sizes.get(table.dim) == table.size


def find_member_columns(
    ds: xr.Dataset, observed: Hashable, forecast: Hashable, stated: list[Hashable] | None, time: Any
) -> LongTable | None:
    """Find the member columns of training data. Return None if the data are no long table.

    They are the columns that the caller named, or else those whose names or attributes say so.
    Failing that, a key column with no other role holds members if the observation is the same for
    all its labels.

    Parameters
    ----------
    ds
        The training data.
    observed, forecast
        The names of those two variables.
    stated
        The names in the caller's ``members`` argument, or None if that was not given.
    time
        The caller's ``time`` argument.
    """
    points = ds[forecast]
    column_roles = _column_roles(ds, points, [observed, forecast])
    if stated is None:
        members = [name for name, role in column_roles.items() if role in ENSEMBLE_ROLES]
    else:
        members = [name for name in stated if name in column_roles]
    if not points.size or not column_roles or (stated is not None and not members):
        return None

    time_name = time if isinstance(time, Hashable) and time in ds.variables else None
    axis = find_time_axis(ds, points, points.dims, time_name, [observed, forecast])
    keys = axis.keys.columns
    is_indexed_by_time = axis.variable == axis.dim and axis.ranks is not None
    if axis.variable in column_roles or is_indexed_by_time:
        keys = [axis.variable, *keys]

    if not members:
        candidates = [
            name for name in axis.keys.columns if _may_hold_members(ds, name, column_roles[name])
        ]
        members = [name for name in candidates if _shares_observations(ds, observed, name, keys)]
    return _long_table(ds, members, keys, column_roles) if members else None


def member_columns_in_new_data(
    ds: xr.Dataset,
    forecast: Hashable,
    fitted_members: Collection[Hashable],
    fitted_keys: Collection[Hashable],
) -> LongTable | None:
    """Find the member columns of new data. Return None if the data are no long table.

    Parameters
    ----------
    ds
        The new data that are given to a fitted model.
    forecast
        The name of the forecast variable.
    fitted_members
        The dimensions that held members in fitting.
    fitted_keys
        The dimensions and columns that told the ensembles apart in fitting.
    """
    points = ds[forecast]
    if not points.size or any(dim in fitted_members for dim in points.dims):
        return None
    column_roles = _column_roles(ds, points, [forecast])
    members = [
        name
        for name, role in column_roles.items()
        if name in fitted_members
        or role in ENSEMBLE_ROLES
        or (name not in fitted_keys and _is_named_like_members(ds, name, role))
    ]
    if not members:
        return None

    keys = [
        name for name, role in column_roles.items() if name in fitted_keys or role in _SERIES_ROLES
    ]
    (dim,) = ds.variables[members[0]].dims
    if dim in ds.indexes and find_role(dim, ds.variables[dim]).role in TIME_ROLES:
        keys.append(dim)
    return _long_table(ds, members, keys, column_roles)


def _long_table(
    ds: xr.Dataset,
    members: list[Hashable],
    keys: list[Hashable],
    column_roles: Mapping[Hashable, Role],
) -> LongTable:
    """Build the `LongTable`, with more keys if ``keys`` and ``members`` leave duplicate rows.

    Further times join the keys only then, since the members of a lagged ensemble differ in theirs.
    """
    keys = [name for name in keys if name not in members]
    codes = row_codes([ds.variables[name] for name in (*keys, *members)])
    has_duplicates = codes.max() + 1 < codes.size
    if has_duplicates:
        possible_keys = [
            name
            for name, role in column_roles.items()
            if role in TIME_ROLES or role in _SERIES_ROLES
        ]
        keys += [name for name in possible_keys if name not in (*keys, *members)]
    return LongTable.of(ds, members, keys)


def _column_roles(
    ds: xr.Dataset, points: xr.DataArray, measured: Collection[Hashable]
) -> dict[Hashable, Role]:
    """Return the role of each column other than the ``measured`` ones and the index.

    The result is empty if the data are no table: if ``points``, the forecast, is not 1-D.
    """
    if points.ndim != 1:
        return {}
    return {
        name: find_role(name, variable, is_label=True).role
        for name, variable in ds.variables.items()
        if variable.dims == points.dims and name not in measured and name not in ds.dims
    }


def _is_named_like_members(ds: xr.Dataset, name: Hashable, role: Role) -> bool:
    """Whether a column of text or integers has a name that hints at members, such as ``ens``."""
    is_discrete = role is Role.CATEGORY or ds.variables[name].dtype.kind in "iu"
    return is_discrete and words.suggests(name, Role.MEMBER)


def _may_hold_members(ds: xr.Dataset, name: Hashable, role: Role) -> bool:
    """Whether a key column's labels could be those of members.

    Plain numbers must count up from zero or one, since any others may be leads.
    """
    if role is Role.CATEGORY or _is_named_like_members(ds, name, role):
        return True
    if role is not Role.NUMBER:
        return False
    labels = np.unique(unwrapped(ds.variables[name]).values)
    return labels[0] in (0, 1) and bool((np.diff(labels) == 1).all())


def _shares_observations(
    ds: xr.Dataset, observed: Hashable, column: Hashable, keys: Sequence[Hashable]
) -> bool:
    """Whether rows that differ in no key but ``column`` have one observation, as members do."""
    variable = ds.variables[observed]
    if variable.dims != ds.variables[column].dims:
        return False
    ensemble_codes = row_codes([ds.variables[name] for name in keys if name != column])
    observations = pd.Series(unwrapped(variable).values)
    if observations.nunique() <= 1:  # constant observations are no evidence
        return False
    return bool(observations.groupby(ensemble_codes).nunique().max() <= 1)


def _merge_dimensions(ds: xr.Dataset, alias: Hashable, dim: Hashable) -> xr.Dataset:
    """Rename the forecast's dimension ``alias`` to the observations' ``dim``, pairing by label.

    The result has the forecast's labels in their order, spelt as the observations spell them. A
    variable that lies along both dimensions is dropped.
    """
    if dim not in ds.dims:
        return ds.drop_vars([dim], errors="ignore").rename({alias: dim})
    if alias not in ds.indexes or dim not in ds.indexes:
        raise ValueError(f"{alias!r} and {dim!r} need labels, by which to pair them.")
    along_both = [
        name for name, variable in ds.variables.items() if {alias, dim} <= set(variable.dims)
    ]
    ds = ds.drop_vars(along_both)

    observed_labels = ds.indexes[dim]
    forecast_labels = ds.indexes[alias]
    indices = match_labels(forecast_labels, observed_labels)
    labels = pd.Index(
        [
            observed_labels[index] if index >= 0 else forecast_label
            for index, forecast_label in zip(indices, forecast_labels, strict=True)
        ]
    )
    along_alias = ds.drop_dims([dim]).assign_coords({alias: labels}).rename({alias: dim})
    along_dim = ds.drop_dims([alias]).reindex({dim: labels.rename(dim)})
    return along_alias.merge(along_dim, compat="override", join="exact", combine_attrs="override")
