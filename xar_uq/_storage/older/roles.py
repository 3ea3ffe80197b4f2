"""Infer the variables' roles for a model of file format 3 or less, whose file does not list them.

A *role* is what a variable or dimension is taken for, such as a lead, a latitude or a category.
The roles are read from the rest of the file's header (see docs/format.md) as the model is loaded.
Where the header holds only a name, the patterns below are those by which the name was read in
fitting, and must not change.
"""

import re
from collections.abc import Iterator
from itertools import chain, repeat
from typing import Any

import numpy as np

from xar_uq._base.arrays import Array
from xar_uq._roles.criteria import role_of_name
from xar_uq._roles.role import DURATION, Role
from xar_uq._storage.labels import decode
from xar_uq._values.durations import time_unit
from xar_uq._values.kinds import DURATION_UNITS

Record = dict[str, Any]
_IDENTIFIER_NAME = re.compile(
    r"(name|id|code)s?|"
    r"(station|stn|site|probe|sat(ellite)?|spacecraft|platform|sensor|wmo|iaga)_?(name|id|code)?s?"
)
_POSITION_NAME = re.compile(r"(nav_|geo_?|station_|[gtx])?(lat(itude)?|lon(g|gitude)?)")
_LEAD_NAME = re.compile(
    r"(forecast|fcst|fc)?_?(lead.*|horizon.*|period)|forecast_?(hour|day)s?|fh(ou)?r|"
    r"(forecast_|fcst_)?steps?|tau|.*ahead"
)


def was_identifier(name: str, values: Array) -> bool:
    """Whether a coordinate identified the groups in fitting, as a station's code or position.

    Only the dtype of its ``values`` (of any shape) matters.
    """
    if values.dtype.kind in "Uiu" and _IDENTIFIER_NAME.fullmatch(name.lower()):
        return True
    return _is_named_as_position(name, values)


def _is_named_as_position(name: str, values: Array) -> bool:
    """Whether a coordinate has numeric values (of any shape) and a name like "lat" or "lon"."""
    return values.dtype.kind in "fiu" and bool(_POSITION_NAME.fullmatch(name.lower()))


def infer_roles(header: Record) -> Record:
    """Build the field ``roles`` of format 4 from the other fields of an older header."""
    tracking = header["tracking"] or {}
    network: list[Any] = header["network"] or [{}, None]
    network_series, stations = network
    delay_dims = (tracking.get("delay") or {}).get("along")
    # The three records that can hold labelled dimensions, all in one form.
    groupings = [fields for fields in (header, stations, delay_dims) if fields]
    kinds, time_units = _kinds_and_time_units(header, network_series, groupings)

    roles = {name: role_of_name(name, kind) for name, kind in kinds.items()}
    # Leads are told by the pattern that was used in fitting, and not by the current one.
    roles = {name: role for name, role in roles.items() if role is not Role.LEAD}
    roles |= {name: Role.LEAD for name in kinds if _LEAD_NAME.fullmatch(str(name).lower())}
    roles |= dict.fromkeys(tracking.get("leads", ()), Role.LEAD)
    roles |= dict(_position_roles(groupings, [network_series, tracking.get("series") or {}]))

    findings = []
    for name in dict.fromkeys([*kinds, *roles]):
        role = roles.get(name) or Role(kinds[name])
        finding = {
            "role": role.value,
            "evidence": "an older file",
            "time_unit": time_units.get(name),
        }
        findings.append([name, finding])
    return {"findings": findings, "left_out": [], "metadata": []}


def _kinds_and_time_units(
    header: Record, network_series: Record, groupings: list[Record]
) -> tuple[dict[Any, str], dict[Any, str | None]]:
    """Find, for the variables that a header names, "number" or "category" and any unit of time."""
    names = (*network_series.get("names", ()), *(header["selection"] or ()))
    kinds = dict.fromkeys(names, "number")
    time_units = {}
    for model_input in header["inputs"]:
        name = model_input["name"]
        kinds[name] = "category" if model_input["categories"] else "number"
        time_units[name] = _time_unit(model_input["units"])
    for grouping in groupings:
        for name, kind, unit in _describe_dimensions(grouping):
            kinds[name] = kind
            time_units[name] = unit or time_units.get(name)
    return kinds, time_units


def _describe_dimensions(grouping: Record) -> Iterator[tuple[Any, str, str | None]]:
    """Yield each labelled dimension's name, "number" or "category", and any unit of time."""
    label_units = chain(grouping.get("label_units", ()), repeat(None))
    for (dim, _, encoded_labels), units in zip(grouping["groups"], label_units, strict=False):
        dtype_kind = decode(encoded_labels).dtype.kind if encoded_labels else "i"
        kind = "number" if dtype_kind in "fium" else "category"
        yield dim, kind, DURATION if dtype_kind == "m" else _time_unit(units)


def _time_unit(units: str | None) -> str | None:
    """Read saved units as a unit of time, or None if they are not one."""
    return DURATION if units == DURATION_UNITS else time_unit(units)


def _position_roles(groupings: list[Record], series: list[Record]) -> Iterator[tuple[str, Role]]:
    """Yield the name and role of each latitude and longitude.

    A coordinate is one of the two if a record of ``series`` lists it as a position, if it is named
    like one, or if it is an identifier that holds fractions.
    """
    names = [name for fields in series for name, *_ in fields.get("positions", ())]
    for grouping in groupings:
        for name, _, values in grouping["landmarks"]:
            is_fractional = values.dtype.kind == "f" and bool(np.nansum(values % 1))
            is_identifier = name in grouping.get("identifiers", ())
            if _is_named_as_position(name, values) or (is_fractional and is_identifier):
                names.append(name)
    for name in names:
        yield name, Role.LONGITUDE if "lon" in name.lower() else Role.LATITUDE
