"""A schema as the fields of a file's header, and back."""

import math
from collections.abc import Mapping
from dataclasses import asdict
from typing import Any

import xarray as xr

from xar_uq._backends.inputs.encoding import Input
from xar_uq._maths.distributions.directions import Turn
from xar_uq._samples.context import Delay, Tracking
from xar_uq._samples.labels.durations import Clock
from xar_uq._samples.labels.groups import Groups
from xar_uq._samples.labels.matching import is_identifier
from xar_uq._samples.labels.series import Series
from xar_uq._samples.schema import Schema
from xar_uq._storage.labels import decode, encode
from xar_uq._storage.older.series import ExactSeries

_OPTIONAL = "time", "clock", "forecast", "selection", "terms"  # format 1 has none of them
_TRACKED = "leads", "stamps", "outruns"  # nor has format 2 any of these


def fields_of(schema: Schema) -> dict[str, Any]:
    return {
        "dims": schema.dims,
        **_group_fields(schema.groups),
        "inputs": [asdict(described) for described in schema.inputs],
        "typical": schema.typical,
        "units": schema.units,
        **{name: getattr(schema, name) for name in _OPTIONAL},
        "period": schema.turn and schema.turn.period,
        "turn_start": schema.turn and schema.turn.start,
        "tracking": schema.tracking and _tracking_fields(schema.tracking),
    }


def schema_from(header: dict[str, Any]) -> Schema:
    inputs = tuple(
        Input(**(item | {"categories": item["categories"] and tuple(item["categories"])}))
        for item in header["inputs"]
    )
    if len(header["typical"]) != len(inputs):
        raise ValueError("its typical values do not match its inputs")
    return Schema(
        tuple(header["dims"]),
        _groups_from(header),
        inputs,
        tuple(header["typical"]),
        header["units"],
        **{name: header.get(name) for name in _OPTIONAL},
        turn=(period := header.get("period")) and Turn(period, header.get("turn_start", math.nan)),
        tracking=_tracking_from(header["tracking"]) if header.get("tracking") else None,
    )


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


def _groups_from(fields: dict[str, Any]) -> Groups:
    sizes = {dim: size for dim, size, _ in fields["groups"]}
    labels = {dim: decode(tree) for dim, _, tree in fields["groups"] if tree}
    auxiliaries = _variables(fields["landmarks"])
    in_format_1 = [name for name, mark in auxiliaries.items() if is_identifier(name, mark)]
    identifiers = tuple(fields.get("identifiers", in_format_1))
    if not (
        all(len(labels[dim]) == sizes[dim] for dim in labels)
        and all(mark.sizes.items() <= sizes.items() for mark in auxiliaries.values())
        and set(identifiers) <= set(auxiliaries)
    ):
        raise ValueError(f"its coordinates do not match the groups {sizes}")
    return Groups(sizes, labels, auxiliaries, identifiers, tuple(fields.get("label_units", ())))


def _tracking_fields(tracking: Tracking) -> dict[str, Any]:
    fields: dict[str, Any] = {
        "clock": tracking.clock._asdict(),
        "series": _series_fields(tracking.series),
    }
    fields |= {"place": tracking.place and _series_fields(tracking.place)}
    fields |= {name: getattr(tracking, name) for name in _TRACKED}
    if delay := tracking.delay:
        fields["delay"] = delay._asdict() | {"along": delay.along and _group_fields(delay.along)}
    return fields


def _tracking_from(fields: dict[str, Any]) -> Tracking:
    if delay := fields.get("delay"):
        delay = Delay(**(delay | {"along": delay["along"] and _groups_from(delay["along"])}))
    added = {name: fields[name] for name in _TRACKED if name in fields}
    place = _series_from(fields["place"]) if fields.get("place") else None
    return Tracking(
        Clock(**fields["clock"]), _series_from(fields["series"]), delay, place=place, **added
    )


def _series_fields(series: Series) -> dict[str, Any]:
    fields: dict[str, Any] = {"names": series.names, "unlabelled": series.unlabelled}
    if isinstance(series, ExactSeries):
        return fields
    return fields | {"contested": series.contested, "positions": _listed(series.positions)}


def _series_from(fields: dict[str, Any]) -> Series:
    if "contested" not in fields:
        return ExactSeries(**fields)
    fields = fields | {"positions": _variables(fields["positions"])}
    return Series(**fields)


def _listed(variables: Mapping[str, xr.Variable]) -> list[Any]:
    return [[name, variable.dims, variable.values] for name, variable in variables.items()]


def _variables(listed: list[Any]) -> dict[str, xr.Variable]:
    return {name: xr.Variable(dims, values) for name, dims, values in listed}
