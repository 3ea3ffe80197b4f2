"""Bring the header of an older file up to date, so that today's code reads only today's.

Files of one version may lack what a later release of that version added, so each step looks at the
record, and not at the version. docs/format.md says what each default means.
"""

import math

from xar_uq._base.fields import Record
from xar_uq._storage.older import roles


def header(record: Record) -> Record:
    absent = "time", "clock", "forecast", "selection", "terms", "period", "tracking", "copula"
    defaults: Record = dict.fromkeys([*absent, "network", "network_means", "quantity"])
    defaults |= {"turn_start": math.nan, "needs_object": False, "stated": {}, "reasons": {}}
    record = _groups(defaults | record)
    record |= {"tracking": record["tracking"] and _tracking(record["tracking"])}
    record |= {"options": _options(record["options"], joint=bool(record["copula"]))}
    if "roles" not in record:
        stated = record["stated"] | {"series": record["stated"].get("series") or None}
        record |= {"roles": roles.of_header(record), "stated": stated, **_target(record)}
    return record | {"copula": record["copula"] and _with_no_distance(_copula(record["copula"]))}


def _options(options: Record, *, joint: bool) -> Record:
    """Flags once stood for the options' own names."""
    if "shape" in options:
        return options
    flags = {"recent": False, "stamps": "either", "levels": None} | options
    shape = "varying" if flags.get("varying") else "empirical" if flags["empirical"] else "gaussian"
    return flags | {
        "shape": shape,
        "missing": "learn" if flags.get("gaps") else "drop",
        "joint": joint,
    }


def _target(header: Record) -> Record:
    """Format 3 has a ``quantity`` after `calibrate`, and otherwise only fields of the header.

    Every bound is censored, and members lie along one dimension and are never percentiles.
    """
    options, period = header["options"], header["period"]
    bounds = [
        math.inf * side if end is None else end
        for side, end in zip((-1, 1), options.get("bounds") or [None] * 2, strict=True)
    ]
    quantity = header["quantity"] or {"observed": None, "members": None, "transform": None}
    period = period or quantity.get("period")
    members, transform = quantity["members"], quantity["transform"]
    fields = {}
    if transform:
        name, floor, record, (low, high) = transform
        low = max(low, 0.0) if name == "sqrt" else low  # a negative root counted as zero
        transform = {
            "name": name,
            "domain": {"low": 0.0, "high": math.inf},
            "floor": floor,
            "censored": {"low": low, "high": high},
        }
        if name == "log10":
            fields["format_3_tail"] = {"record": math.log10(record + floor * (low == 0))}
    target = {
        "observed": quantity["observed"],
        "forecast": header["forecast"],
        "units": quantity.get("units", header["units"]),
        "is_dated": False,
        "point_dims": header["dims"],
        "keys": [],
        "possible": {"bounds": quantity.get("bounds", bounds)},
        "transform": transform,
        "levels": options["levels"],
        "turn": period and {"period": period, "start": header["turn_start"]},
        "ensemble": None if members is None else {"dims": [[members, "member"]]},
        "aliases": [],
    }
    return fields | {"target": target}


def _groups(fields: Record) -> Record:
    identifiers = [n for n, _, values in fields["landmarks"] if roles.was_identifier(n, values)]
    return {"identifiers": identifiers, "label_units": []} | fields


def _tracking(fields: Record) -> Record:
    fields = {"delay": None, "place": None, "leads": [], "stamps": None, "outruns": False} | fields
    exact: Record = {"contested": None, "positions": []}  # see `ExactSeries`
    return fields | {name: fields[name] and exact | fields[name] for name in ("series", "place")}


def _with_no_distance(copula: Record) -> Record:
    """Up to format 3, no field knows distance."""

    def field(record: Record | None) -> Record | None:
        return record and {"by_distance": None} | record

    gaps = [gap | {"field": field(gap["field"])} for gap in copula["missing_inputs"]]
    return {name: field(copula[name]) for name in ("issued", "static")} | {"missing_inputs": gaps}


def _copula(record: Record) -> Record:
    """Format 2 has one set of loadings, and one correlation in time for all of a field."""
    if "missing_inputs" in record:
        return record
    if "kernel" not in record:
        gaps = [{"input": place, "field": field} for place, field in record["gaps"]]
        return {"issued": record["issued"], "static": record["static"], "missing_inputs": gaps}

    def field(kernel: Record | None) -> Record | None:
        rest = {"loadings": record["loadings"], "common": None, "rank": 0, "alignment": None}
        return kernel and {"kernel": kernel, **rest}

    issued, static = field(record["kernel"]), field(record["static_kernel"])
    return {"issued": issued, "static": static, "missing_inputs": []}
