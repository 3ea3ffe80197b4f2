"""Carry a Dataset's grid mapping and cell bounds over to results (CF sections 5.6 and 7.1).

xarray keeps a result's coordinates, but not the variables that their attributes name. A file that
names a variable which it lacks is invalid, so each such link is either completed or removed.
"""

from collections.abc import Collection, Hashable, Iterator, Mapping
from dataclasses import dataclass, field, replace
from typing import Any, Self

import numpy as np
import xarray as xr

from xar_uq._values.lookup import free_name, index_of, positions

_BOUNDS = "bounds", "climatology"
_LINKS = *_BOUNDS, "formula_terms", "ancillary_variables"
_HORIZONTAL = {
    "latitude",
    "longitude",
    "grid_latitude",
    "grid_longitude",
    "projection_x_coordinate",
    "projection_y_coordinate",
}
_OF_THE_VALUES = "actual_range", "_FillValue", "missing_value"  # untrue of other values


@dataclass(frozen=True, eq=False)
class Georeference:
    """What a Dataset says of where and when its values lie, beyond its coordinates' values.

    Attributes
    ----------
    linked : xarray.Dataset
        The bounds, grid mappings and other linked variables, with the labels of their dimensions.
        Each is a coordinate or a data variable, as it was in the source.
    mapping : str or None
        The data's ``grid_mapping`` attribute.
    mapped_dims : tuple
        The dimensions to which the grid mapping applies; empty if that is not stated.
    attributes : dict
        Each coordinate's attributes.
    """

    linked: xr.Dataset = field(default_factory=xr.Dataset)
    mapping: str | None = None
    mapped_dims: tuple[Hashable, ...] = ()
    attributes: Mapping[Hashable, Mapping[str, Any]] = field(default_factory=dict)

    @classmethod
    def of(cls, ds: xr.Dataset, *fields: xr.DataArray) -> Self:
        """The grid mapping is that of the first of ``fields``, or else of the data, to have one."""
        coords = {name: ds.variables[name] for name in ds.coords}
        variables = dict(ds.variables)
        for array in fields:
            variables = {**array.coords.variables, **variables}
        candidates = [array.variable for array in fields] + [variables[n] for n in ds.data_vars]
        stated = (_stated(variable, "grid_mapping") for variable in candidates)
        mapping = next((m for m in stated if m and {*_mapping_names(m)} <= {*variables}), None)
        names = _mapping_names(mapping or "")
        for variable in coords.values():
            names += [name for _, linked in _links_of(variable) for name in linked]
        chosen = {name: variables[name].to_base_variable() for name in names if name in variables}
        linked = xr.Dataset()
        if chosen:
            dims = {dim for variable in chosen.values() for dim in variable.dims}
            labels = {dim: coords[dim] for dim in dims if _has_plain_labels(ds, dim)}
            linked = xr.Dataset(chosen, labels).set_coords(chosen.keys() - ds.data_vars.keys())
        horizontal = [variable for variable in coords.values() if _is_horizontal(variable)]
        mapped_dims = tuple(dict.fromkeys(dim for variable in horizontal for dim in variable.dims))
        attributes = {name: _with_links(variable) for name, variable in coords.items()}
        return cls(linked, mapping, mapped_dims, attributes)

    def isel(self, indexers: Mapping[Hashable, xr.Variable]) -> Self:
        """The georeference of some points, chosen by position."""
        return replace(self, linked=self.linked.isel(indexers, missing_dims="ignore"))

    def of_coordinates(self, names: Collection[Hashable]) -> Self:
        """Only what describes the named coordinates, in memory. A model keeps that for grids."""
        attributes = {
            name: {key: value for key, value in attrs.items() if key not in _OF_THE_VALUES}
            for name, attrs in self.attributes.items()
            if name in names and attrs
        }
        wanted = _mapping_names(self.mapping or "")
        for attrs in attributes.values():
            wanted += [name for key in _BOUNDS for name in _linked_names(attrs.get(key))]
        kept = [name for name in wanted if name in self.linked.variables]
        return replace(self, linked=self.linked[kept].compute(), attributes=attributes)

    def with_attributes(self, result: xr.Dataset) -> xr.Dataset:
        """Give a result's coordinates the attributes that they had in the source, and now lack."""
        result = result.copy()
        for name in result.coords.keys() & self.attributes.keys():
            variable, attrs = result.variables[name], dict(self.attributes[name])
            if variable.dtype.kind not in "fiu":  # xarray writes the units of times itself
                attrs.pop("units", None)
            if variable.attrs.get("units", attrs.get("units")) == attrs.get("units"):
                variable.attrs = attrs | variable.attrs
        return result

    def completed(self, result: xr.Dataset) -> xr.Dataset:
        """The result with the grid mapping, and with every variable that its coordinates name."""
        result, fields = result.copy(), list(result.data_vars)
        for name in list(result.coords):
            for key, names in _links_of(result.variables[name]):
                result = self._with_link(result, name, key, names)
        mapped = [name for name in fields if self._maps(result.variables[name])]
        if self.mapping and mapped:
            names = _mapping_names(self.mapping)
            result = self._with_variables(result, {n: self.linked.variables[n] for n in names})
            for name in mapped:
                _state_mapping(result.variables[name], self.mapping, names[0] in result.coords)
        _forbid_fill_values(result)
        return result

    def marked(self, array: xr.DataArray) -> xr.DataArray:
        """The array with no new coordinate. It names the grid mapping if it holds that already."""
        array = array.copy(deep=False)
        _forbid_fill_values(array)
        mapping = self.mapping
        if mapping and {*_mapping_names(mapping)} <= {*array.coords} and self._maps(array.variable):
            _state_mapping(array.variable, mapping, is_coordinate=True)
        return array

    def completed_array(self, array: xr.DataArray) -> xr.DataArray:
        """The array with the grid mapping. It cannot hold bounds, so it no longer names them.

        xarray refuses to assign an array to a Dataset if one of its coordinates is a data variable
        there. So a grid mapping that was a data variable gets an underscore after its name.
        """
        array, mapping = array.copy(deep=False), self.mapping
        for variable in array.coords.variables.values():
            for key, names in _links_of(variable):
                if not set(names) <= set(array.coords):
                    _unlink(variable, key)
        _forbid_fill_values(array)
        if not (mapping and self._maps(array.variable)):
            return array
        for name in _mapping_names(mapping):
            variable, new_name = self.linked.variables[name], free_name(name, self.linked.data_vars)
            if not set(variable.dims) <= set(array.dims):
                return array
            array = array.assign_coords({new_name: variable})
            mapping = new_name if mapping == name else mapping.replace(f"{name}:", f"{new_name}:")
        _state_mapping(array.variable, mapping, is_coordinate=True)
        return array

    def _maps(self, variable: xr.Variable) -> bool:
        return bool(variable.ndim) and set(self.mapped_dims) <= set(variable.dims)

    def _with_link(
        self, result: xr.Dataset, name: Hashable, key: str, names: list[str]
    ) -> xr.Dataset:
        """Add the variables that a coordinate's attribute names, or else remove the attribute."""
        absent = [linked for linked in names if linked not in result.variables]
        selected = {linked: self._at_labels_of(result, linked) for linked in absent}
        extra_dims = int(key in _BOUNDS)  # bounds have one, for the vertices
        found = {
            linked: variable
            for linked, variable in selected.items()
            if variable is not None and len({*variable.dims} - {*result[name].dims}) <= extra_dims
        }
        if len(found) == len(absent):
            return self._with_variables(result, found)
        _unlink(result.variables[name], key)
        return result

    def _at_labels_of(self, result: xr.Dataset, name: str) -> xr.Variable | None:
        """A linked variable at the result's labels; None if the source lacks any of those."""
        if name not in self.linked.variables:
            return None
        variable = self.linked.variables[name]
        for dim in variable.dims:
            known = index_of(self.linked, dim)
            if known is not None and dim in result.variables:
                labels = result.variables[dim]
                if labels.dims == (dim,) and known.equals(labels.to_index()):
                    continue
                found = positions(xr.Variable(dim, labels.values.ravel()).to_index(), known)
                if (found < 0).any():
                    return None
                variable = variable.isel(
                    {dim: xr.Variable(labels.dims, found.reshape(labels.shape))}
                )
            elif result.sizes.get(dim, variable.sizes[dim]) != variable.sizes[dim]:
                return None
        return variable

    def _with_variables(self, result: xr.Dataset, new: Mapping[str, xr.Variable]) -> xr.Dataset:
        new = {name: v.copy(deep=False) for name, v in new.items() if name not in result.variables}
        return result.assign(new).set_coords([name for name in new if name in self.linked.coords])


def _stated(variable: xr.Variable, key: str) -> str | None:
    """An attribute, which ``decode_coords="all"`` moves to the encoding."""
    value = variable.attrs.get(key, variable.encoding.get(key))
    return value if isinstance(value, str) else None


def _links_of(variable: xr.Variable) -> Iterator[tuple[str, list[str]]]:
    """Each attribute that names other variables, with those names."""
    for key in _LINKS:
        if names := _linked_names(_stated(variable, key)):
            yield key, names


def _with_links(variable: xr.Variable) -> dict[str, Any]:
    return variable.attrs | {key: _stated(variable, key) for key, _ in _links_of(variable)}


def _linked_names(attribute: object) -> list[str]:
    """The variables in an attribute such as ``"lat_bnds"`` or ``"a: hyam b: hybm"``."""
    words = attribute.split() if isinstance(attribute, str) else []
    return [word for word in words if not word.endswith(":")]


def _mapping_names(mapping: str) -> list[str]:
    """The grid mappings in ``"crs"``, or in the extended form ``"crs: x y wgs84: lat lon"``."""
    words = mapping.split()
    return [word[:-1] for word in words if word.endswith(":")] or words


def _has_plain_labels(ds: xr.Dataset, dim: Hashable) -> bool:
    index = index_of(ds, dim)
    return index is not None and index.nlevels == 1


def _is_horizontal(variable: xr.Variable) -> bool:
    attrs = variable.attrs
    return str(attrs.get("standard_name")) in _HORIZONTAL or str(attrs.get("axis")) in ("X", "Y")


def _unlink(variable: xr.Variable, key: str) -> None:
    variable.attrs.pop(key, None)
    variable.encoding.pop(key, None)


def _state_mapping(variable: xr.Variable, mapping: str, is_coordinate: bool) -> None:
    """If the mapping is a coordinate, only the encoding keeps it out of ``coordinates``."""
    _unlink(variable, "grid_mapping")
    (variable.encoding if is_coordinate else variable.attrs)["grid_mapping"] = mapping


def _forbid_fill_values(result: xr.Dataset | xr.DataArray) -> None:
    """CF allows axes and their bounds no ``_FillValue``, which xarray would give to floats."""
    coords = result.coords.variables
    variables = result.variables if isinstance(result, xr.Dataset) else coords
    names = [name for name in coords if name in result.dims]
    for variable in coords.values():
        names += [n for key, linked in _links_of(variable) if key in _BOUNDS for n in linked]
    for name in variables.keys() & names:
        if np.issubdtype(getattr(variables[name].dtype, "type", object), np.floating):
            variables[name].encoding = variables[name].encoding | {"_FillValue": None}
