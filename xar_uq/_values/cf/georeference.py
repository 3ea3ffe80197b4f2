"""Carry a Dataset's grid mapping and cell bounds over to results (CF sections 5.6 and 7.1).

In the CF conventions an attribute may name another variable, as ``lat.attrs["bounds"]`` names
``lat_bnds``. Such an attribute is called a *link* here, and the variable a *linked variable*.
xarray keeps a result's coordinates, but not their linked variables. A file that names a variable
which it lacks is invalid, so each link of a result is either completed or removed.
"""

from collections.abc import Collection, Hashable, Iterator, Mapping
from dataclasses import dataclass, field, replace
from typing import Any, Self

import numpy as np
import xarray as xr

from xar_uq._values.lookup import exact_indices, index_of, unused_name

_BOUNDS_ATTRIBUTES = "bounds", "climatology"
_LINK_ATTRIBUTES = *_BOUNDS_ATTRIBUTES, "formula_terms", "ancillary_variables"
_HORIZONTAL_STANDARD_NAMES = {
    "latitude",
    "longitude",
    "grid_latitude",
    "grid_longitude",
    "projection_x_coordinate",
    "projection_y_coordinate",
}
# These describe a coordinate's particular values, and would be untrue of other values.
_VALUE_ATTRIBUTES = "actual_range", "_FillValue", "missing_value"


@dataclass(frozen=True, eq=False)
class Georeference:
    """What a source Dataset says of where and when its values lie, beyond its coordinates' values.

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
        Each coordinate's attributes, by the coordinate's name.
    """

    linked: xr.Dataset = field(default_factory=xr.Dataset)
    mapping: str | None = None
    mapped_dims: tuple[Hashable, ...] = ()
    attributes: Mapping[Hashable, Mapping[str, Any]] = field(default_factory=dict)

    @classmethod
    def of(cls, ds: xr.Dataset, *fields: xr.DataArray) -> Self:
        """Collect the georeference of a Dataset.

        The grid mapping is the first that is named and present. It is sought on ``fields``, such as
        the forecast, and then on the Dataset's data variables.
        """
        coords = {name: ds.variables[name] for name in ds.coords}
        variables = dict(ds.variables)
        for array in fields:
            variables = {**array.coords.variables, **variables}
        candidates = [array.variable for array in fields]
        candidates += [variables[name] for name in ds.data_vars]
        mapping = _first_grid_mapping(candidates, variables)

        linked_names = _mapping_names(mapping or "")
        for coordinate in coords.values():
            for _, names in _links_of(coordinate):
                linked_names += names
        linked_variables = {
            name: variables[name].to_base_variable() for name in linked_names if name in variables
        }

        horizontal = [coordinate for coordinate in coords.values() if _is_horizontal(coordinate)]
        mapped_dims = tuple(dict.fromkeys(dim for variable in horizontal for dim in variable.dims))
        attributes = {name: _attrs_with_links(coordinate) for name, coordinate in coords.items()}
        return cls(_labelled_like(ds, linked_variables), mapping, mapped_dims, attributes)

    def isel(self, indexers: Mapping[Hashable, xr.Variable]) -> Self:
        """Return the georeference of some points, chosen by index as in `xarray.Dataset.isel`."""
        return replace(self, linked=self.linked.isel(indexers, missing_dims="ignore"))

    def of_coordinates(self, names: Collection[Hashable]) -> Self:
        """Keep only the grid mapping, and the named coordinates' attributes and bounds, in memory.

        A fitted model stores this much, to describe the axes of the grids that it makes.
        """
        attributes = {
            name: {key: value for key, value in attrs.items() if key not in _VALUE_ATTRIBUTES}
            for name, attrs in self.attributes.items()
            if name in names and attrs
        }
        wanted = _mapping_names(self.mapping or "")
        for attrs in attributes.values():
            for key in _BOUNDS_ATTRIBUTES:
                wanted += _linked_names(attrs.get(key))
        kept = [name for name in wanted if name in self.linked.variables]
        return replace(self, linked=self.linked[kept].compute(), attributes=attributes)

    def with_attributes(self, result: xr.Dataset) -> xr.Dataset:
        """Give a result's coordinates the attributes that they had in the source, and now lack.

        A coordinate that now has other units gets none.
        """
        result = result.copy()
        for name in result.coords.keys() & self.attributes.keys():
            coordinate = result.variables[name]
            source_attrs = dict(self.attributes[name])
            if coordinate.dtype.kind not in "fiu":  # xarray writes the units of times itself
                source_attrs.pop("units", None)
            source_units = source_attrs.get("units")
            if coordinate.attrs.get("units", source_units) == source_units:
                coordinate.attrs = source_attrs | coordinate.attrs
        return result

    def completed(self, result: xr.Dataset) -> xr.Dataset:
        """Return a result with the grid mapping, and every variable that its coordinates name."""
        result = result.copy()
        field_names = list(result.data_vars)  # before any linked variable joins them
        for name in list(result.coords):
            for key, linked_names in _links_of(result.variables[name]):
                result = self._complete_link(result, name, key, linked_names)

        mapped_fields = [name for name in field_names if self._is_on_grid(result.variables[name])]
        if self.mapping and mapped_fields:
            mapping_names = _mapping_names(self.mapping)
            mapping_variables = {name: self.linked.variables[name] for name in mapping_names}
            result = self._with_linked_variables(result, mapping_variables)
            is_coordinate = mapping_names[0] in result.coords
            for name in mapped_fields:
                _set_grid_mapping(result.variables[name], self.mapping, is_coordinate)
        _forbid_fill_values(result)
        return result

    def with_mapping_attribute(self, array: xr.DataArray) -> xr.DataArray:
        """Return an array that names the grid mapping, if that is among its coordinates already.

        No coordinate is added.
        """
        array = array.copy(deep=False)
        _forbid_fill_values(array)
        if not self.mapping:
            return array
        holds_mapping = set(_mapping_names(self.mapping)) <= set(array.coords)
        if holds_mapping and self._is_on_grid(array.variable):
            _set_grid_mapping(array.variable, self.mapping, is_coordinate=True)
        return array

    def completed_array(self, array: xr.DataArray) -> xr.DataArray:
        """Return an array with the grid mapping as a coordinate, and without any broken link.

        A DataArray cannot hold bounds, so its coordinates cease to name them.

        xarray refuses to assign an array to a Dataset if one of its coordinates is a data variable
        there. So a grid mapping that was a data variable gets an underscore after its name.
        """
        array = array.copy(deep=False)
        for coordinate in array.coords.variables.values():
            for key, linked_names in _links_of(coordinate):
                if not set(linked_names) <= set(array.coords):
                    _remove_link(coordinate, key)
        _forbid_fill_values(array)

        mapping = self.mapping
        if not (mapping and self._is_on_grid(array.variable)):
            return array
        for name in _mapping_names(mapping):
            variable = self.linked.variables[name]
            if not set(variable.dims) <= set(array.dims):
                return array
            new_name = unused_name(name, self.linked.data_vars)
            array = array.assign_coords({new_name: variable})
            mapping = new_name if mapping == name else mapping.replace(f"{name}:", f"{new_name}:")
        _set_grid_mapping(array.variable, mapping, is_coordinate=True)
        return array

    def _is_on_grid(self, variable: xr.Variable) -> bool:
        """Whether a variable is an array with every dimension that the grid mapping describes."""
        return bool(variable.ndim) and set(self.mapped_dims) <= set(variable.dims)

    def _complete_link(
        self, result: xr.Dataset, coordinate_name: Hashable, key: str, linked_names: list[str]
    ) -> xr.Dataset:
        """Add the variables that a coordinate's attribute ``key`` names, or else remove it."""
        absent_names = [name for name in linked_names if name not in result.variables]
        selected = {name: self._select_at_labels(result, name) for name in absent_names}
        coordinate_dims = set(result.variables[coordinate_name].dims)
        max_extra_dims = 1 if key in _BOUNDS_ATTRIBUTES else 0  # bounds have one, for the vertices
        usable = {
            name: variable
            for name, variable in selected.items()
            if variable is not None and len(set(variable.dims) - coordinate_dims) <= max_extra_dims
        }
        if len(usable) == len(absent_names):
            return self._with_linked_variables(result, usable)
        _remove_link(result.variables[coordinate_name], key)
        return result

    def _select_at_labels(self, result: xr.Dataset, name: str) -> xr.Variable | None:
        """Select a linked variable at a result's labels; None if the source lacks any of them."""
        if name not in self.linked.variables:
            return None
        variable = self.linked.variables[name]
        for dim in variable.dims:
            source_labels = index_of(self.linked, dim)
            if source_labels is not None and dim in result.variables:
                labels = result.variables[dim]
                if labels.dims == (dim,) and source_labels.equals(labels.to_index()):
                    continue
                flat_labels = xr.Variable(dim, labels.values.ravel()).to_index()
                indices = exact_indices(flat_labels, source_labels)
                if (indices < 0).any():
                    return None
                indexer = xr.Variable(labels.dims, indices.reshape(labels.shape))
                variable = variable.isel({dim: indexer})
            elif result.sizes.get(dim, variable.sizes[dim]) != variable.sizes[dim]:
                return None
        return variable

    def _with_linked_variables(
        self, result: xr.Dataset, variables: Mapping[str, xr.Variable]
    ) -> xr.Dataset:
        """Add the ``variables`` that a result lacks, as coordinates if they were in the source."""
        additions = {
            name: variable.copy(deep=False)
            for name, variable in variables.items()
            if name not in result.variables
        }
        coordinate_names = [name for name in additions if name in self.linked.coords]
        return result.assign(additions).set_coords(coordinate_names)


def _first_grid_mapping(
    candidates: list[xr.Variable], available: Collection[Hashable]
) -> str | None:
    """Return the first ``grid_mapping`` attribute that names only ``available`` variables."""
    for variable in candidates:
        mapping = _text_attribute(variable, "grid_mapping")
        if mapping and all(name in available for name in _mapping_names(mapping)):
            return mapping
    return None


def _labelled_like(ds: xr.Dataset, variables: Mapping[str, xr.Variable]) -> xr.Dataset:
    """Make a Dataset of some variables, with the labels that ``ds`` has for their dimensions.

    Each variable becomes a coordinate, unless it is a data variable of ``ds``.
    """
    if not variables:
        return xr.Dataset()
    dims = {dim for variable in variables.values() for dim in variable.dims}
    labels = {dim: ds.variables[dim] for dim in dims if _has_plain_labels(ds, dim)}
    return xr.Dataset(variables, labels).set_coords(variables.keys() - ds.data_vars.keys())


def _text_attribute(variable: xr.Variable, key: str) -> str | None:
    """Return a text attribute, even if ``decode_coords="all"`` moved it to the encoding."""
    value = variable.attrs.get(key, variable.encoding.get(key))
    return value if isinstance(value, str) else None


def _links_of(variable: xr.Variable) -> Iterator[tuple[str, list[str]]]:
    """Yield the key of each attribute that names other variables, with those variables' names."""
    for key in _LINK_ATTRIBUTES:
        names = _linked_names(_text_attribute(variable, key))
        if names:
            yield key, names


def _attrs_with_links(variable: xr.Variable) -> dict[str, Any]:
    """Return a variable's attributes, with any links that xarray has moved to the encoding."""
    return variable.attrs | {key: _text_attribute(variable, key) for key, _ in _links_of(variable)}


def _linked_names(attribute: object) -> list[str]:
    """Return the variables' names in a link such as ``"lat_bnds"`` or ``"a: hyam b: hybm"``."""
    words = attribute.split() if isinstance(attribute, str) else []
    return [word for word in words if not word.endswith(":")]


def _mapping_names(mapping: str) -> list[str]:
    """Return the grid mappings' names in ``"crs"``, or in ``"crs: x y wgs84: lat lon"``."""
    words = mapping.split()
    names_in_extended_form = [word.removesuffix(":") for word in words if word.endswith(":")]
    return names_in_extended_form or words


def _has_plain_labels(ds: xr.Dataset, dim: Hashable) -> bool:
    """Whether a dimension has an index other than a MultiIndex."""
    index = index_of(ds, dim)
    return index is not None and index.nlevels == 1


def _is_horizontal(variable: xr.Variable) -> bool:
    """Whether CF's attributes say that a coordinate is horizontal, such as a latitude or an x."""
    standard_name = str(variable.attrs.get("standard_name"))
    axis = str(variable.attrs.get("axis"))
    return standard_name in _HORIZONTAL_STANDARD_NAMES or axis in ("X", "Y")


def _remove_link(variable: xr.Variable, key: str) -> None:
    variable.attrs.pop(key, None)
    variable.encoding.pop(key, None)


def _set_grid_mapping(variable: xr.Variable, mapping: str, is_coordinate: bool) -> None:
    """Set a variable's ``grid_mapping``, in place.

    If the mapping's variable is a coordinate, the link goes into the encoding. Only then does
    xarray leave that variable out of the ``coordinates`` attribute when it writes a file.
    """
    _remove_link(variable, "grid_mapping")
    if is_coordinate:
        variable.encoding["grid_mapping"] = mapping
    else:
        variable.attrs["grid_mapping"] = mapping


def _forbid_fill_values(result: xr.Dataset | xr.DataArray) -> None:
    """Set the encoding, in place, so that a result's axes and their bounds get no ``_FillValue``.

    CF allows them none, and xarray would write one for any floats.
    """
    coords = result.coords.variables
    variables = result.variables if isinstance(result, xr.Dataset) else coords
    names = [name for name in coords if name in result.dims]
    for coordinate in coords.values():
        for key, linked_names in _links_of(coordinate):
            if key in _BOUNDS_ATTRIBUTES:
                names += linked_names
    for name in variables.keys() & names:
        variable = variables[name]
        if np.issubdtype(getattr(variable.dtype, "type", object), np.floating):
            variable.encoding = variable.encoding | {"_FillValue": None}
