"""Convert a model's schema to the fields of its file's header, and back.

The *schema* is all that a model knows of the labelled data that it was fitted on: the dimensions,
the inputs, each variable's role, the quantity that is forecast (the *target*), and the labels that
each have a model of their own (the *groups*). It holds no fitted curve; those are saved by group.

The functions come in pairs: ``_x_fields`` turns one part into dicts, lists, arrays and JSON values,
and ``_x_from`` turns those back. The keys are part of the file format, which docs/format.md
describes. So are the attribute names of the classes that are saved whole, by ``asdict``,
``_asdict`` or ``vars``. A few keys differ from the names in the code: ``clock`` is the time
variable, ``place`` the station, and ``landmarks`` are the groups' auxiliary coordinates.

A *series* is one run of errors through time, such as a station's at one lead.
"""

from collections.abc import Hashable, Mapping
from dataclasses import asdict, replace
from typing import Any

import xarray as xr

from xar_uq._backends.inputs.encoding import Input
from xar_uq._base import packing
from xar_uq._base.fields import RecordContext, from_record, to_record
from xar_uq._maths.combination.regression import FIRST_MODEL
from xar_uq._maths.distributions.bounds import Bounds
from xar_uq._maths.distributions.directions import Circle
from xar_uq._maths.distributions.levels import Levels
from xar_uq._maths.distributions.transforms import TRANSFORMS, Transform
from xar_uq._roles.metadata import Metadata
from xar_uq._roles.role import Role, RoleFinding
from xar_uq._roles.table import Roles
from xar_uq._samples.context import Delay, Tracking
from xar_uq._samples.labels.groups import Groups
from xar_uq._samples.labels.network import StationNetwork
from xar_uq._samples.labels.network_means import NetworkMeans
from xar_uq._samples.labels.series import Series
from xar_uq._samples.labels.time_reader import TimeReader
from xar_uq._samples.schema import Schema
from xar_uq._storage import georeference
from xar_uq._storage.labels import decode, encode
from xar_uq._storage.older.series import ExactSeries
from xar_uq._target.blend.target import BlendedModel, BlendTarget
from xar_uq._target.blend.weights import BlendWeights
from xar_uq._target.ensemble import Ensemble
from xar_uq._target.possible import PossibleValues
from xar_uq._target.target import Target
from xar_uq._target.unforecast import UnforecastTarget

# The attributes that are saved as they are, under their own names.
_SCHEMA_ATTRIBUTES = "selection", "terms", "stated", "reasons"
_TARGET_ATTRIBUTES = "observed", "forecast", "units", "is_dated", "point_dims", "keys"
_TRACKING_ATTRIBUTES = "leads", "stamps", "outruns"
_SERIES_ATTRIBUTES = "names", "unlabelled", "contested"


def schema_fields(schema: Schema) -> dict[str, Any]:
    """Convert a schema to its fields in the header."""
    return {
        "dims": schema.dims,
        **_group_fields(schema.groups),
        "inputs": [asdict(model_input) for model_input in schema.inputs],
        "typical": schema.typical,
        "time": schema.time,
        "clock": schema.time_description,
        **{name: getattr(schema, name) for name in _SCHEMA_ATTRIBUTES},
        "tracking": _tracking_fields(schema.tracking) if schema.tracking else None,
        "target": _target_fields(schema.target),
        "georeference": georeference.to_record(schema.georeference),
        "roles": _role_fields(schema.roles),
        **_network_fields(schema.network),
    }


def schema_from(header: dict[str, Any]) -> Schema:
    """Rebuild the schema from a header of the current format."""
    inputs = tuple(_input_from(fields) for fields in header["inputs"])
    if len(header["typical"]) != len(inputs):
        raise ValueError("its typical values do not match its inputs")
    roles = _roles_from(header["roles"])
    return Schema(
        tuple(header["dims"]),
        _groups_from(header, roles),
        inputs,
        tuple(header["typical"]),
        time=header["time"],
        time_description=header["clock"],
        **{name: header[name] for name in _SCHEMA_ATTRIBUTES},
        tracking=_tracking_from(header["tracking"], roles) if header["tracking"] else None,
        target=_target_from(header["target"]),
        network=_network_from(header, roles),
        roles=roles,
        georeference=georeference.from_record(header.get("georeference")),
    )


def _input_from(fields: dict[str, Any]) -> Input:
    """Rebuild an input's description, whose tuple of categories a file holds as a list."""
    if fields["categories"]:
        fields = fields | {"categories": tuple(fields["categories"])}
    return Input(**fields)


def _network_fields(network: StationNetwork | None) -> dict[str, Any]:
    """Convert the stations of a model with ``local=True``, and the inputs averaged over them."""
    if network is None:
        return {"network": None, "network_means": None}
    return {
        "network": [_series_fields(network.series), _group_fields(network.stations)],
        "network_means": to_record(network.means) if network.means else None,
    }


def _network_from(header: dict[str, Any], roles: Roles) -> StationNetwork | None:
    """Rebuild the network of stations, if the header has one."""
    means = None
    if header["network_means"]:
        context = RecordContext("network_means", {})
        means = from_record(NetworkMeans, header["network_means"], context)
    if not header["network"]:
        return None
    series, stations = header["network"]
    return StationNetwork(_series_from(series, roles), _groups_from(stations, roles), means)


def _role_fields(roles: Roles) -> dict[str, Any]:
    """Convert each variable's role, its declared metadata, and the reason if it was left out."""

    def as_pairs(by_name: Mapping[Hashable, Any]) -> list[Any]:
        """List [name, value] for the names that a file can hold: text and whole numbers."""
        return [[name, value] for name, value in by_name.items() if isinstance(name, str | int)]

    findings = {
        name: finding._asdict() | {"role": finding.role.value}
        for name, finding in roles.findings.items()
    }
    metadata = {name: declared._asdict() for name, declared in roles.metadata.items()}
    return {
        "findings": as_pairs(findings),
        "left_out": as_pairs(roles.left_out),
        "metadata": as_pairs(metadata),
    }


def _roles_from(fields: dict[str, Any]) -> Roles:
    """Rebuild the table of the variables' roles."""
    findings = {
        name: RoleFinding(**finding | {"role": Role(finding["role"])})
        for name, finding in fields["findings"]
    }
    metadata = {name: Metadata(**declared) for name, declared in fields["metadata"]}
    return Roles(findings, dict(fields["left_out"]), metadata)


def _target_fields(target: Target) -> dict[str, Any]:
    """Convert a target. Each subclass adds one key, by which it is recognised on loading."""
    fields = {name: getattr(target, name) for name in _TARGET_ATTRIBUTES}
    fields["possible"] = packing.as_plain_data(target.possible._asdict())
    fields["transform"] = _transform_fields(target.transform)
    fields["levels"] = target.levels.values if target.levels else None
    fields["turn"] = target.circle._asdict() if target.circle else None
    fields["aliases"] = list(target.aliases.items())
    fields["ensemble"] = _ensemble_fields(target.ensemble)
    if isinstance(target, BlendTarget):
        fields["blend"] = _blend_fields(target)
    if isinstance(target, UnforecastTarget):
        fields["typical_value"] = target.typical
    return fields


def _target_from(fields: dict[str, Any]) -> Target:
    """Rebuild a target as the subclass that it was."""
    possible = fields["possible"]
    ranges = {name: Bounds(*possible[name]) for name in ("bounds", "usual") if name in possible}
    target = Target(
        **{name: fields[name] for name in _TARGET_ATTRIBUTES},
        possible=PossibleValues(**possible | ranges),
        transform=_transform_from(fields["transform"]),
        levels=None if fields["levels"] is None else Levels(fields["levels"]),
        circle=Circle(**fields["turn"]) if fields["turn"] else None,
        ensemble=_ensemble_from(fields["ensemble"]),
        aliases=dict(fields["aliases"]),
    )
    if "typical_value" in fields:
        return UnforecastTarget(**vars(target), typical=float(fields["typical_value"]))
    if "blend" in fields:
        return _blend_from(target, fields["blend"])
    return target


def _blend_fields(target: BlendTarget) -> dict[str, Any]:
    """Convert what a blend of competing forecast models adds to a plain target."""
    models = [
        [model.variable, model.label, _ensemble_fields(model.ensemble)]
        for model in target.competitors
    ]
    return {
        "models": models,
        "along": target.along,
        "weights": to_record(target.weights),
        "scale": _transform_fields(target.scale),
        "has_spread": target.has_spread,
    }


def _blend_from(target: Target, fields: dict[str, Any]) -> BlendTarget:
    """Extend a plain target by the saved fields of a blend."""
    competitors = [
        BlendedModel(variable, label, _ensemble_from(ensemble))
        for variable, label, ensemble in fields["models"]
    ]
    context = RecordContext("blend", {"term": FIRST_MODEL + len(competitors)})
    return BlendTarget(
        **vars(target),
        competitors=competitors,
        along=fields["along"],
        weights=from_record(BlendWeights, fields["weights"], context),
        scale=_transform_from(fields["scale"]),
        has_spread=fields["has_spread"],
    )


def _transform_fields(transform: Transform | None) -> dict[str, Any] | None:
    return {"name": transform.name, **to_record(transform)} if transform else None


def _transform_from(fields: dict[str, Any] | None) -> Transform | None:
    """Rebuild a transform as the class that its saved name stands for."""
    if fields is None:
        return None
    values = {name: value for name, value in fields.items() if name != "name"}
    return from_record(TRANSFORMS[fields["name"]], values, RecordContext("transform", {}))


def _ensemble_fields(ensemble: Ensemble | None) -> dict[str, Any] | None:
    if ensemble is None:
        return None
    return vars(ensemble) | {"dims": [[dim, role.value] for dim, role in ensemble.dims.items()]}


def _ensemble_from(fields: dict[str, Any] | None) -> Ensemble | None:
    """Rebuild an ensemble's description, whose dimensions are saved as [name, role]."""
    if fields is None:
        return None
    dims = {dim: Role(role) for dim, role in fields["dims"]}
    return replace(Ensemble(**fields), dims=dims)


def _group_fields(groups: Groups) -> dict[str, Any]:
    """Convert labelled dimensions, each to [name, size, labels or None], with their coordinates."""
    return {
        "groups": [
            [dim, size, encode(groups.labels[dim]) if dim in groups.labels else None]
            for dim, size in groups.sizes.items()
        ],
        "landmarks": _variable_fields(groups.auxiliaries),
        "identifiers": groups.identifiers,
        "label_units": groups.label_units,
    }


def _groups_from(fields: dict[str, Any], roles: Roles) -> Groups:
    """Rebuild labelled dimensions, and refuse labels or coordinates that do not fit their sizes."""
    sizes = {dim: size for dim, size, _ in fields["groups"]}
    labels = {dim: decode(encoded) for dim, _, encoded in fields["groups"] if encoded}
    auxiliaries = _variables_from(fields["landmarks"])
    identifiers = tuple(fields["identifiers"])
    is_consistent = (
        all(len(labels[dim]) == sizes[dim] for dim in labels)
        and all(coordinate.sizes.items() <= sizes.items() for coordinate in auxiliaries.values())
        and set(identifiers) <= set(auxiliaries)
    )
    if not is_consistent:
        raise ValueError(f"its coordinates do not match the groups {sizes}")
    return Groups(sizes, labels, auxiliaries, identifiers, tuple(fields["label_units"]), roles)


def _tracking_fields(tracking: Tracking) -> dict[str, Any]:
    """Convert how a model with ``delay`` or ``joint`` reads each row's time, series and delay."""
    return {
        "clock": tracking.time_reader._asdict(),
        "series": _series_fields(tracking.series),
        "place": _series_fields(tracking.station) if tracking.station else None,
        "delay": _delay_fields(tracking.delay) if tracking.delay else None,
        **{name: getattr(tracking, name) for name in _TRACKING_ATTRIBUTES},
    }


def _tracking_from(fields: dict[str, Any], roles: Roles) -> Tracking:
    """Rebuild how a model reads each row's time, series and delay."""
    return Tracking(
        TimeReader(**fields["clock"]),
        _series_from(fields["series"], roles),
        _delay_from(fields["delay"], roles) if fields["delay"] else None,
        station=_series_from(fields["place"], roles) if fields["place"] else None,
        **{name: fields[name] for name in _TRACKING_ATTRIBUTES},
    )


def _delay_fields(delay: Delay) -> dict[str, Any]:
    """Convert the age at which errors may be used, and any dimensions along which it varies."""
    along = None if delay.along is None else _group_fields(delay.along)
    return delay._asdict() | {"along": along}


def _delay_from(fields: dict[str, Any], roles: Roles) -> Delay:
    along = _groups_from(fields["along"], roles) if fields["along"] else None
    return Delay(**fields)._replace(along=along)


def _series_fields(series: Series) -> dict[str, Any]:
    """Convert the variables that tell one series of errors from another."""
    fields = {name: getattr(series, name) for name in _SERIES_ATTRIBUTES}
    return fields | {"positions": _variable_fields(series.positions)}


def _series_from(fields: dict[str, Any], roles: Roles) -> Series:
    """Rebuild what tells series apart. ``contested`` is None only in files of older formats."""
    fields = fields | {"positions": _variables_from(fields["positions"]), "roles": roles}
    if fields["contested"] is None:
        return ExactSeries(**fields)
    return Series(**fields)


def _variable_fields(variables: Mapping[str, xr.Variable]) -> list[Any]:
    return [[name, variable.dims, variable.values] for name, variable in variables.items()]


def _variables_from(triples: list[Any]) -> dict[str, xr.Variable]:
    return {name: xr.Variable(dims, values) for name, dims, values in triples}
