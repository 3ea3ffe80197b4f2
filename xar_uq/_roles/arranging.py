"""Bring labelled data to the shape that their roles call for.

A table with a row for each member gets one row for each ensemble, and a dimension that the forecast
calls by another name gets the observations' name.
"""

from collections.abc import Collection, Hashable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple, Self

import numpy as np
import pandas as pd
import xarray as xr

from xar_uq._base.arrays import Array
from xar_uq._base.errors import listing
from xar_uq._roles import words
from xar_uq._roles.criteria import examine
from xar_uq._roles.key_columns import row_codes
from xar_uq._roles.role import ENSEMBLE, PLACES, TIMES, Role
from xar_uq._roles.time_axis import find_time_axis
from xar_uq._values.lookup import match_labels
from xar_uq._values.unwrapping import unwrapped


class LongTable(NamedTuple):
    """Where each ensemble's members stand in a table."""

    dim: Hashable
    size: int
    keys: list[Hashable]  # the columns that the rows of one ensemble share
    members: dict[Hashable, pd.Index]  # the labels in each member column
    rows: Array  # (ensemble, *member columns); −1 where a member is absent

    @classmethod
    def of(cls, ds: xr.Dataset, columns: Sequence[Hashable], keys: Sequence[Hashable]) -> Self:
        (dim,) = ds.variables[columns[0]].dims
        size, shared = ds.sizes[dim], [ds.variables[name] for name in keys]
        ensembles = pd.factorize(row_codes(shared))[0] if keys else np.zeros(size, np.intp)
        codes = [row_codes([ds.variables[name]]) for name in columns]
        rows = np.full([places.max() + 1 for places in (ensembles, *codes)], -1)
        rows[ensembles, *codes] = np.arange(size)
        if repeated := size - np.count_nonzero(rows >= 0):
            raise ValueError(
                f"{repeated:,} rows repeat a member of one ensemble: they have the same "
                f"{listing([*keys, *columns])}. Drop the repeats, or add the time and whatever "
                "else tells the ensembles apart. If these are no members, pass members=[]."
            )
        labels = {
            name: pd.Index(unwrapped(ds.variables[name]).values[np.unique(places, True)[1]])
            for name, places in zip(columns, codes, strict=True)
        }
        return cls(dim, size, list(keys), labels, rows)

    def gathered(self, ds: xr.Dataset, whole: Collection[Hashable] = ()) -> xr.Dataset:
        """A variable keeps the members' dimensions if it differs among them, or is in ``whole``."""
        if isinstance(ds.indexes.get(self.dim), pd.MultiIndex):
            ds = ds.reset_index(self.dim)
        ds = ds.drop_vars(list(self.members), errors="ignore")
        by_ensemble = self.rows.reshape(len(self.rows), -1)
        first = np.where(by_ensemble < 0, self.size, by_ensemble).min(axis=1)
        rows = xr.Variable((self.dim, *self.members), self.rows)
        columns = {n: unwrapped(v) for n, v in ds.data_vars.variables.items() if self.dim in v.dims}
        result = ds.assign(columns).isel({self.dim: first})
        for name, variable in columns.items():
            variable = variable.compute()
            members = variable.isel({self.dim: rows})
            differs = (members != variable.isel({self.dim: first})) & members.notnull()
            if name in whole or (differs & (rows >= 0)).any():
                masked = members.where(rows >= 0)
                result[name] = xr.Variable(masked.dims, masked.data, variable.attrs)
        return result.assign_coords({n: labels.rename(n) for n, labels in self.members.items()})


@dataclass(frozen=True, eq=False)
class Arrangement:
    """What is to be done to one Dataset, and to the arrays that are passed with it."""

    forecast: Hashable = None
    aliases: Mapping[Hashable, Hashable] = field(default_factory=dict)
    table: LongTable | None = None

    def __call__(self, given: Any) -> Any:
        """Anything but a Dataset or a DataArray is returned as it is."""
        if isinstance(given, list):
            return [self(item) for item in given]
        if isinstance(given, xr.DataArray) and self._changes(given):
            return self(given.to_dataset(name=(None,)))[(None,)].rename(given.name)
        if not isinstance(given, xr.Dataset):
            return given
        if self._is_long(given) and self.table:
            given = self.table.gathered(given, [self.forecast])
        for alias, dim in self.aliases.items():
            given = _renamed(given, alias, dim) if alias in given.dims else given
        return given

    def _changes(self, array: xr.DataArray) -> bool:
        return self._is_long(array) or any(alias in array.dims for alias in self.aliases)

    def _is_long(self, data: xr.Dataset | xr.DataArray) -> bool:
        table = self.table
        if table is None or any(name in data.dims for name in table.members):
            return False
        return data.sizes.get(table.dim) == table.size


def find_member_columns(
    ds: xr.Dataset, observed: Hashable, forecast: Hashable, stated: list[Hashable] | None, time: Any
) -> LongTable | None:
    """In training data: the columns that were named or are described as members.

    Failing those, a key column with no other role holds members if the observations are the same
    all along it.
    """
    points = ds[forecast]
    columns = _columns_of(ds, points, [observed, forecast])
    members = [name for name in stated or () if name in columns]
    if stated is None:
        members = [name for name, role in columns.items() if role in ENSEMBLE]
    if not points.size or not columns or (stated is not None and not members):
        return None
    clock = time if isinstance(time, Hashable) and time in ds.variables else None
    axis = find_time_axis(ds, points, points.dims, clock, [observed, forecast])
    keys = axis.keys.columns
    if axis.variable in columns or (axis.variable == axis.dim and axis.ranks is not None):
        keys = [axis.variable, *keys]
    if not members:
        unnamed = [name for name in axis.keys.columns if _may_hold_members(ds, name, columns[name])]
        members = [name for name in unnamed if _is_constant_along(ds, observed, name, keys)]
    return _long_table(ds, members, keys, columns) if members else None


def member_columns_in_new_data(
    ds: xr.Dataset, forecast: Hashable, members: Collection[Hashable], keys: Collection[Hashable]
) -> LongTable | None:
    """``members`` and ``keys`` are the model's own dimensions and columns."""
    points = ds[forecast]
    if not points.size or any(dim in members for dim in points.dims):
        return None
    columns = _columns_of(ds, points, [forecast])
    found = [
        name
        for name, role in columns.items()
        if name in members or role in ENSEMBLE or (name not in keys and _is_hinted(ds, name, role))
    ]
    if not found:
        return None
    (dim,) = ds.variables[found[0]].dims
    labelling = PLACES | {Role.LEAD}
    shared = [name for name, role in columns.items() if name in keys or role in labelling]
    if dim in ds.indexes and examine(dim, ds.variables[dim]).role in TIMES:
        shared.append(dim)
    return _long_table(ds, found, shared, columns)


def _long_table(
    ds: xr.Dataset, members: list[Hashable], keys: list[Hashable], columns: Mapping[Hashable, Role]
) -> LongTable:
    """Further times join the keys only if they must, since lagged members differ in theirs."""
    keys = [name for name in keys if name not in members]
    codes = row_codes([ds.variables[name] for name in (*keys, *members)])
    if codes.max() + 1 < codes.size:
        labelling = TIMES | PLACES | {Role.LEAD}
        more = [name for name, role in columns.items() if role in labelling]
        keys += [name for name in more if name not in (*keys, *members)]
    return LongTable.of(ds, members, keys)


def _columns_of(
    ds: xr.Dataset, points: xr.DataArray, measured: Collection[Hashable]
) -> dict[Hashable, Role]:
    """The role of each variable that could label a table's rows; none if it is no table."""
    return {
        name: examine(name, variable, is_label=True).role
        for name, variable in ds.variables.items()
        if points.ndim == 1 and variable.dims == points.dims
        if name not in measured and name not in ds.dims
    }


def _is_hinted(ds: xr.Dataset, name: Hashable, role: Role) -> bool:
    is_counted = role is Role.CATEGORY or ds.variables[name].dtype.kind in "iu"
    return is_counted and words.suggests(name, Role.MEMBER)


def _may_hold_members(ds: xr.Dataset, name: Hashable, role: Role) -> bool:
    """Numbers may be leads, unless they count from zero or one."""
    if role is Role.CATEGORY or _is_hinted(ds, name, role):
        return True
    values = np.unique(unwrapped(ds.variables[name]).values) if role is Role.NUMBER else None
    return values is not None and values[0] in (0, 1) and bool((np.diff(values) == 1).all())


def _is_constant_along(
    ds: xr.Dataset, observed: Hashable, column: Hashable, keys: Sequence[Hashable]
) -> bool:
    variable = ds.variables[observed]
    if variable.dims != ds.variables[column].dims:
        return False
    ensembles = row_codes([ds.variables[name] for name in keys if name != column])
    values = pd.Series(unwrapped(variable).values)
    return bool(values.nunique() > 1 and values.groupby(ensembles).nunique().max() <= 1)


def _renamed(ds: xr.Dataset, alias: Hashable, dim: Hashable) -> xr.Dataset:
    """What lies along ``dim`` is put in the order of the labels of ``alias``."""
    if dim not in ds.dims:
        return ds.drop_vars([dim], errors="ignore").rename({alias: dim})
    if alias not in ds.indexes or dim not in ds.indexes:
        raise ValueError(f"{alias!r} and {dim!r} need labels, by which to pair them.")
    ds = ds.drop_vars([n for n, v in ds.variables.items() if {alias, dim} <= {*v.dims}])
    known, wanted = ds.indexes[dim], ds.indexes[alias]
    places = match_labels(wanted, known)
    labels = pd.Index([known[p] if p >= 0 else own for p, own in zip(places, wanted, strict=True)])
    along_alias = ds.drop_dims([dim]).assign_coords({alias: labels}).rename({alias: dim})
    along_dim = ds.drop_dims([alias]).reindex({dim: labels.rename(dim)})
    return along_alias.merge(along_dim, compat="override", join="exact", combine_attrs="override")
