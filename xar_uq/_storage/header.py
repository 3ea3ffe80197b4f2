"""A schema as the fields of a file's header, and back."""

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

# Of a schema.
_PLAIN = "selection", "terms", "stated", "reasons"
_OF_THE_TARGET = "observed", "forecast", "units", "is_dated", "point_dims", "keys"
_TRACKED = "leads", "stamps", "outruns"


def fields_of(schema: Schema) -> dict[str, Any]:
    return {
        "dims": schema.dims,
        **_group_fields(schema.groups),
        "inputs": [asdict(described) for described in schema.inputs],
        "typical": schema.typical,
        "time": schema.time,
        "clock": schema.time_description,
        **{name: getattr(schema, name) for name in _PLAIN},
        "tracking": schema.tracking and _tracking_fields(schema.tracking),
        "target": _target_fields(schema.target),
        "georeference": georeference.to_record(schema.georeference),
        "roles": _role_fields(schema.roles),
        "network": schema.network
        and [_series_fields(schema.network.series), _group_fields(schema.network.stations)],
        "network_means": to_record(means)
        if schema.network and (means := schema.network.means)
        else None,
    }


def schema_from(header: dict[str, Any]) -> Schema:
    inputs = tuple(
        Input(**(item | {"categories": item["categories"] and tuple(item["categories"])}))
        for item in header["inputs"]
    )
    if len(header["typical"]) != len(inputs):
        raise ValueError("its typical values do not match its inputs")
    network, roles = header["network"], _roles_from(header["roles"])
    means = header["network_means"] and from_record(
        NetworkMeans, header["network_means"], RecordContext("network_means", {})
    )
    return Schema(
        tuple(header["dims"]),
        _groups_from(header, roles),
        inputs,
        tuple(header["typical"]),
        time=header["time"],
        time_description=header["clock"],
        **{name: header[name] for name in _PLAIN},
        tracking=header["tracking"] and _tracking_from(header["tracking"], roles),
        target=_target_from(header["target"]),
        network=network
        and StationNetwork(_series_from(network[0], roles), _groups_from(network[1], roles), means),
        roles=roles,
        georeference=georeference.from_record(header.get("georeference")),
    )


def _role_fields(roles: Roles) -> dict[str, Any]:
    """A file holds only names that are text or whole numbers."""

    def rows(table: Mapping[Hashable, Any]) -> list[Any]:
        return [[name, value] for name, value in table.items() if isinstance(name, str | int)]

    findings = {name: f._replace(role=f.role.value)._asdict() for name, f in roles.findings.items()}  # type: ignore[arg-type]
    metadata = {name: declared._asdict() for name, declared in roles.metadata.items()}
    return {
        "findings": rows(findings),
        "left_out": rows(roles.left_out),
        "metadata": rows(metadata),
    }


def _roles_from(fields: dict[str, Any]) -> Roles:
    findings = {n: RoleFinding(**f | {"role": Role(f["role"])}) for n, f in fields["findings"]}
    metadata = {name: Metadata(**declared) for name, declared in fields["metadata"]}
    return Roles(findings, dict(fields["left_out"]), metadata)


def _target_fields(target: Target) -> dict[str, Any]:
    fields = {name: getattr(target, name) for name in _OF_THE_TARGET}
    fields["possible"] = packing.plain(target.possible._asdict())
    fields["transform"] = _transform_fields(target.transform)
    fields["levels"] = target.levels and target.levels.values
    fields["turn"] = target.turn and target.turn._asdict()
    fields["aliases"] = list(target.aliases.items())
    fields["ensemble"] = _ensemble_fields(target.ensemble)
    if isinstance(target, BlendTarget):
        fields["blend"] = _blend_fields(target)
    if isinstance(target, UnforecastTarget):
        fields["typical_value"] = target.typical
    return fields


def _target_from(fields: dict[str, Any]) -> Target:
    possible = fields["possible"]
    ranges = {name: Bounds(*possible[name]) for name in ("bounds", "usual") if name in possible}
    target = Target(
        **{name: fields[name] for name in _OF_THE_TARGET},
        possible=PossibleValues(**possible | ranges),
        transform=_transform_from(fields["transform"]),
        levels=None if fields["levels"] is None else Levels(fields["levels"]),
        turn=fields["turn"] and Circle(**fields["turn"]),
        ensemble=_ensemble_from(fields["ensemble"]),
        aliases=dict(fields["aliases"]),
    )
    if "typical_value" in fields:
        return UnforecastTarget(**vars(target), typical=float(fields["typical_value"]))
    return _blend_from(target, fields["blend"]) if "blend" in fields else target


def _blend_fields(target: BlendTarget) -> dict[str, Any]:
    return {
        "models": [[c.variable, c.label, _ensemble_fields(c.ensemble)] for c in target.competitors],
        "along": target.along,
        "weights": to_record(target.weights),
        "scale": _transform_fields(target.scale),
        "has_spread": target.has_spread,
    }


def _blend_from(target: Target, fields: dict[str, Any]) -> BlendTarget:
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
    if fields is None:
        return None
    values = {name: value for name, value in fields.items() if name != "name"}
    return from_record(TRANSFORMS[fields["name"]], values, RecordContext("transform", {}))


def _ensemble_fields(ensemble: Ensemble | None) -> dict[str, Any] | None:
    if ensemble is None:
        return None
    return vars(ensemble) | {"dims": [[dim, role.value] for dim, role in ensemble.dims.items()]}


def _ensemble_from(fields: dict[str, Any] | None) -> Ensemble | None:
    if fields is None:
        return None
    dims = {dim: Role(role) for dim, role in fields["dims"]}
    return replace(Ensemble(**fields), dims=dims)


def _group_fields(groups: Groups) -> dict[str, Any]:
    return {
        "groups": [
            [dim, size, encode(groups.labels[dim]) if dim in groups.labels else None]
            for dim, size in groups.sizes.items()
        ],
        "landmarks": _listed(groups.auxiliaries),
        "identifiers": groups.identifiers,
        "label_units": groups.label_units,
    }


def _groups_from(fields: dict[str, Any], roles: Roles) -> Groups:
    sizes = {dim: size for dim, size, _ in fields["groups"]}
    labels = {dim: decode(tree) for dim, _, tree in fields["groups"] if tree}
    auxiliaries = _variables(fields["landmarks"])
    identifiers = tuple(fields["identifiers"])
    if not (
        all(len(labels[dim]) == sizes[dim] for dim in labels)
        and all(mark.sizes.items() <= sizes.items() for mark in auxiliaries.values())
        and set(identifiers) <= set(auxiliaries)
    ):
        raise ValueError(f"its coordinates do not match the groups {sizes}")
    return Groups(sizes, labels, auxiliaries, identifiers, tuple(fields["label_units"]), roles)


def _tracking_fields(tracking: Tracking) -> dict[str, Any]:
    delay = tracking.delay
    return {
        "clock": tracking.time_reader._asdict(),
        "series": _series_fields(tracking.series),
        "place": tracking.station and _series_fields(tracking.station),
        "delay": delay and delay._asdict() | {"along": delay.along and _group_fields(delay.along)},
        **{name: getattr(tracking, name) for name in _TRACKED},
    }


def _tracking_from(fields: dict[str, Any], roles: Roles) -> Tracking:
    if delay := fields["delay"]:
        delay = Delay(**(delay | {"along": delay["along"] and _groups_from(delay["along"], roles)}))
    return Tracking(
        TimeReader(**fields["clock"]),
        _series_from(fields["series"], roles),
        delay,
        station=fields["place"] and _series_from(fields["place"], roles),
        **{name: fields[name] for name in _TRACKED},
    )


def _series_fields(series: Series) -> dict[str, Any]:
    fields = {name: getattr(series, name) for name in ("names", "unlabelled", "contested")}
    return fields | {"positions": _listed(series.positions)}


def _series_from(fields: dict[str, Any], roles: Roles) -> Series:
    fields = fields | {"positions": _variables(fields["positions"]), "roles": roles}
    return (ExactSeries if fields["contested"] is None else Series)(**fields)


def _listed(variables: Mapping[str, xr.Variable]) -> list[Any]:
    return [[name, variable.dims, variable.values] for name, variable in variables.items()]


def _variables(listed: list[Any]) -> dict[str, xr.Variable]:
    return {name: xr.Variable(dims, values) for name, dims, values in listed}
