"""Tell groups apart, and confirm which is which, by variables other than their labels.

A curvilinear grid has only 2-D latitudes and longitudes, and a station list may have only names.
"""

from collections.abc import Collection, Hashable, Mapping
from functools import partial
from typing import NamedTuple

import numpy as np
import pandas as pd
import xarray as xr

from xar_uq._base.arrays import Array
from xar_uq._base.errors import listing, warn
from xar_uq._chunks.tiling import Table, elementwise, flat
from xar_uq._roles.role import IDENTIFIERS, Role
from xar_uq._roles.table import Roles
from xar_uq._values.categories import as_text
from xar_uq._values.identity import positions_among, report_unknown
from xar_uq._values.kinds import kind_of
from xar_uq._values.lookup import positions
from xar_uq._values.unwrapping import unwrapped

_NARROWED_SIZE, _DECIMALS = 10_000_000, 3


class Check(NamedTuple):
    """Compares one variable with its values in fitting, by group number."""

    name: str
    role: Role | None
    known: Array
    identifies: bool  # otherwise it is only text that might, and a mismatch is only warned of
    strict: bool = True  # otherwise only another group's value is a mismatch

    def compare(self, numbers: Array, stored: Array) -> Array:
        expected = _comparable(self.role, self.known[numbers])
        given = _comparable(self.role, _plain(stored))
        wrong = ~pd.isna(stored) & ~pd.isna(expected) & (numbers >= 0)
        if given.dtype.kind == expected.dtype.kind == "f":
            wrong &= np.abs(given - expected) > 1.5 * 10.0**-_DECIMALS
            anothers = np.isin(given, _comparable(self.role, self.known))
        else:
            known, own = np.unique(self.known, return_inverse=True)
            places = _places(known, given)
            wrong &= places != own[numbers]
            anothers = places >= 0
        wrong &= anothers | (self.strict and self.identifies)
        if wrong.any():
            first = int(wrong.argmax())
            message = (
                f"A group has {self.name} = {stored[first]} here, and had "
                f"{self.known[numbers[first]]} in fitting. Put the groups in their old order, "
                f"refit, or, if they are the same ones, use .drop_vars({self.name!r})."
            )
            if self.identifies:
                raise ValueError(message)
            warn(message)
        return numbers


def _places(known: Array, labels: Array) -> Array:
    distinct, codes = np.unique(labels, return_inverse=True)
    return positions_among(known.tolist(), distinct.tolist())[codes]


def _comparable(role: Role | None, values: Array) -> Array:
    """Numbers as far as a file may keep them. A longitude of −10 is one of 350."""
    if values.dtype.kind not in "fiu":
        return values
    rounded = values.astype(np.float64).round(_DECIMALS)
    return (rounded % 360).round(_DECIMALS) if role is Role.LONGITUDE else rounded


def among(
    coords: Mapping[Hashable, xr.Variable], dims: Collection[Hashable]
) -> dict[str, xr.Variable]:
    """Copies of the numeric and text coordinates that lie along the given dimensions alone."""
    return {
        name: xr.Variable(variable.dims, _plain(unwrapped(variable).values))
        for name, variable in sorted(coords.items(), key=lambda item: str(item[0]))
        if isinstance(name, str)
        and variable.ndim
        and set(variable.dims) <= set(dims)
        and kind_of(variable) in ("number", "category")
    }


def identifiers_among(
    variables: Mapping[Hashable, xr.Variable], dims: Collection[Hashable], roles: Roles
) -> dict[str, xr.Variable]:
    """Copies of the ids, names and positions along the given dimensions."""
    found = {
        n: v for n, v in variables.items() if set(v.dims) & set(dims) and roles[n] in IDENTIFIERS
    }
    return among({name: _narrowed(variable, dims) for name, variable in found.items()}, dims)


def texts_among(
    variables: Mapping[Hashable, xr.Variable], dims: Collection[Hashable]
) -> dict[str, xr.Variable]:
    """Copies of the text that never repeats along the given dimensions, and so may be a name."""
    along = {n: v for n, v in variables.items() if set(v.dims) <= set(dims) and v.dtype != bool}
    found = among({name: v for name, v in along.items() if kind_of(v) == "category"}, dims)
    return {name: mark for name, mark in found.items() if np.unique(mark).size == mark.size}


def _narrowed(variable: xr.Variable, dims: Collection[Hashable]) -> xr.Variable:
    """Undo the broadcasting of ``ds.where`` or ``concat``, if that is all that has happened."""
    own = [dim for dim in variable.dims if dim in dims]
    if len(own) == variable.ndim or variable.size > _NARROWED_SIZE:
        return variable
    variable = unwrapped(variable).transpose(..., *own)
    shape = variable.shape[-len(own) :]
    rows = variable.values.reshape(-1, *shape)
    missing = pd.isna(rows)
    first = np.take_along_axis(rows, missing.argmin(axis=0)[None], axis=0)[0]
    return xr.Variable(own, first) if (missing | (rows == first)).all() else variable


def can_locate(name: str, mark: xr.Variable, ds: xr.Dataset) -> bool:
    """``ds.where`` masks and broadcasts data variables, which can then only confirm a group."""
    if name not in ds.data_vars:
        return name in ds.variables
    given = unwrapped(ds.variables[name])
    return given.chunks is None and given.ndim <= mark.ndim and not pd.isna(given.values).any()


def confirmed(
    numbers: xr.Variable, check: Check, given: xr.Variable, dims: Collection[Hashable]
) -> xr.Variable:
    """The group numbers, checked against a variable; on computing, if that is lazy.

    ``dims`` are those that the result may have. A variable with others is not the same one.
    """
    sizes = {**numbers.sizes, **given.sizes}
    if not set(given.dims) <= {*numbers.dims, *dims}:
        return numbers
    if len(sizes) > numbers.ndim:  # broadcast, and perhaps filled with anything
        check = check._replace(strict=False)
    checked = elementwise(check.compare, Table.of([numbers, unwrapped(given)], sizes), np.intp)
    return xr.Variable(tuple(sizes), checked) if given.chunks or numbers.chunks else numbers


def locate(
    auxiliaries: Mapping[str, xr.Variable], ds: xr.Dataset, roles: Roles
) -> dict[Hashable, xr.Variable]:
    """Each point's place along the auxiliaries' dimensions, or −1; lazy if its coordinates are.

    Nothing is found unless the auxiliaries that ``ds`` has tell every place from every other.
    """
    names = [name for name in auxiliaries if name in ds.variables]
    if not names:
        return {}
    (known, sizes), (asked, found) = _table(auxiliaries, names), _table(ds.variables, names)
    keys = [flat(array, known.shape) for array in known.arrays]
    if not _index(keys, keys).is_unique:
        return {}
    find = partial(_find, roles, names, keys, asked.lazy)
    if asked.lazy:
        cells = xr.Variable(tuple(found), elementwise(find, asked, np.intp))
    else:  # at once, so that it is known whether any is found
        whole = find(*(flat(array, asked.shape) for array in asked.arrays))
        cells = xr.Variable(tuple(found), whole.reshape(asked.shape))
    places, is_known = {}, cells >= 0
    for dim in reversed(sizes):
        cells, places[dim] = cells // sizes[dim], (cells % sizes[dim]).where(is_known, -1)
    return places


def _table(
    variables: Mapping[str, xr.Variable] | Mapping[Hashable, xr.Variable], names: list[str]
) -> tuple[Table, dict[Hashable, int]]:
    sizes = {dim: size for name in names for dim, size in variables[name].sizes.items()}
    return Table.of([unwrapped(variables[name]) for name in names], sizes), sizes


def _plain(values: Array) -> Array:
    if values.dtype.kind in "fiub":
        return values.astype(values.dtype.newbyteorder("="))
    return np.array([as_text(value) for value in values.flat], str).reshape(values.shape)


def _index(columns: list[Array], keys: list[Array]) -> pd.MultiIndex:
    """Floats are compared in single precision, in which files often hold them."""
    return pd.MultiIndex.from_arrays(
        [
            column.astype(np.float32) if column.dtype.kind == key.dtype.kind == "f" else column
            for column, key in zip(columns, keys, strict=True)
        ]
    )


def _find(
    roles: Roles, names: list[str], keys: list[Array], is_piece: bool, *columns: Array
) -> Array:
    # Tasks share no index, since pandas fills its hash table on first use without a lock.
    cells: Array = positions(_index([_plain(c) for c in columns], keys), _index(keys, keys))
    if (rest := cells < 0).any():
        asked, known = [], []
        for name, column, key in zip(names, columns, keys, strict=True):
            labels, codes = np.unique(_comparable(roles[name], key), return_inverse=True)
            asked.append(_places(labels, _comparable(roles[name], _plain(column[rest]))))
            known.append(codes)
        cells[rest] = positions(pd.MultiIndex.from_arrays(asked), pd.MultiIndex.from_arrays(known))
    if (cells < 0).any():
        unknown, fitted = (
            dict.fromkeys(zip(*(values.tolist() for values in side), strict=True))
            for side in (
                [
                    _comparable(roles[n], _plain(c[cells < 0]))
                    for n, c in zip(names, columns, strict=True)
                ],
                [_comparable(roles[n], key) for n, key in zip(names, keys, strict=True)],
            )
        )
        some = is_piece or bool((cells >= 0).any())
        first, *others = unknown
        place = ", ".join(f"{name} = {value!r}" for name, value in zip(names, first, strict=True))
        problem = f"No model was fitted for {place}" + f", nor for {listing(others)}" * bool(others)
        report_unknown(problem, fitted, is_new_place=some)
    return cells
