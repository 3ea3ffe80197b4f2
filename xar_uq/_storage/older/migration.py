"""Convert the header of an older model file to the current format, as the model is loaded.

The *header* is the dict that describes a model's data and options. Once it is converted, no other
code needs to know of older formats. Files of one version may lack what a later release of that
version added, so each step looks at the fields that are there, and not at the version number.

docs/format.md describes the fields, and says what each default means. The strings in this file are
the keys of those formats, and must not change.
"""

import math
from typing import Any

from xar_uq._base.fields import Record
from xar_uq._storage.older import roles

# The fields that an older header may lack, and that are then None.
_OPTIONAL_FIELDS = (
    "time",
    "clock",
    "forecast",
    "selection",
    "terms",
    "period",
    "tracking",
    "copula",
    "network",
    "network_means",
    "quantity",
)


def migrate_header(old: Record) -> Record:
    """Return a header of any format version in the current format."""
    defaults: Record = dict.fromkeys(_OPTIONAL_FIELDS)
    defaults |= {"turn_start": math.nan, "needs_object": False, "stated": {}, "reasons": {}}
    header = _with_group_defaults(defaults | old)
    if header["tracking"]:
        header["tracking"] = _with_tracking_defaults(header["tracking"])
    header["options"] = _migrate_options(header["options"], joint=bool(header["copula"]))
    if "roles" not in header:  # format 3 or less
        stated = header["stated"] | {"series": header["stated"].get("series") or None}
        header |= {"roles": roles.infer_roles(header), "stated": stated, **_target_fields(header)}
    if header["copula"]:
        header["copula"] = _with_distance_defaults(_migrate_copula(header["copula"]))
    return header


def _migrate_options(options: Record, *, joint: bool) -> Record:
    """Derive ``shape`` and ``missing`` from the flags that older files have in their stead.

    ``joint`` says whether the model has a copula, which older options do not record.
    """
    if "shape" in options:
        return options
    flags = {"recent": False, "stamps": "either", "levels": None} | options
    if flags.get("varying"):
        shape = "varying"
    elif flags["empirical"]:
        shape = "empirical"
    else:
        shape = "gaussian"
    missing = "learn" if flags.get("gaps") else "drop"
    return flags | {"shape": shape, "missing": missing, "joint": joint}


def _target_fields(header: Record) -> Record:
    """Build the field ``target``, which describes what is forecast, for format 3 or less.

    Such a header has a ``quantity`` if the model came from `calibrate`, and otherwise only
    scattered fields. Every bound is censored, and members lie along one dimension and are never
    percentiles. Under a logarithm, the result also has the fields of the stage ``format_3_tail``.
    """
    options = header["options"]
    low, high = options.get("bounds") or (None, None)
    stated_bounds = [-math.inf if low is None else low, math.inf if high is None else high]
    quantity = header["quantity"] or {"observed": None, "members": None, "transform": None}
    period = header["period"] or quantity.get("period")
    member_dim = quantity["members"]
    transform, tail_fields = _migrate_transform(quantity["transform"])
    target = {
        "observed": quantity["observed"],
        "forecast": header["forecast"],
        "units": quantity.get("units", header["units"]),
        "is_dated": False,
        "point_dims": header["dims"],
        "keys": [],
        "possible": {"bounds": quantity.get("bounds", stated_bounds)},
        "transform": transform,
        "levels": options["levels"],
        "turn": {"period": period, "start": header["turn_start"]} if period else None,
        "ensemble": None if member_dim is None else {"dims": [[member_dim, "member"]]},
        "aliases": [],
    }
    return tail_fields | {"target": target}


def _migrate_transform(old: list[Any] | None) -> tuple[Record | None, Record]:
    """Convert a transform of format 3: [name, floor, greatest observation, censoring bounds].

    Returns
    -------
    transform
        Its current record, or None if the model has no transform.
    tail_fields
        What a logarithm adds to the header, for the stage that thins its tail; otherwise empty.
    """
    if not old:
        return None, {}
    name, floor, greatest, (low, high) = old
    if name == "sqrt":
        low = max(low, 0.0)  # a negative root counts as zero
    transform = {
        "name": name,
        "domain": {"low": 0.0, "high": math.inf},
        "floor": floor,
        "censored": {"low": low, "high": high},
    }
    if name != "log10":
        return transform, {}
    offset = floor if low == 0 else 0.0  # where zeros occur, the logarithm is that of y + floor
    return transform, {"format_3_tail": {"record": math.log10(greatest + offset)}}


def _with_group_defaults(header: Record) -> Record:
    """Add, if they are lacking, the groups' label units and the coordinates that identify them."""
    identifiers = [
        name for name, _, values in header["landmarks"] if roles.was_identifier(name, values)
    ]
    return {"identifiers": identifiers, "label_units": []} | header


def _with_tracking_defaults(old: Record) -> Record:
    """Complete the record of how a model reads each row's time, series, station and delay."""
    defaults: Record = {"delay": None, "place": None, "leads": [], "stamps": None, "outruns": False}
    tracking = defaults | old
    # With "contested" as None, a series is loaded as an `ExactSeries`.
    series_defaults: Record = {"contested": None, "positions": []}
    for name in "series", "place":
        if tracking[name]:
            tracking[name] = series_defaults | tracking[name]
    return tracking


def _with_distance_defaults(copula: Record) -> Record:
    """Add ``by_distance`` to a copula's random fields. Up to format 3, none depends on distance."""

    def completed(field: Record | None) -> Record | None:
        return {"by_distance": None} | field if field else None

    missing_inputs = [
        entry | {"field": completed(entry["field"])} for entry in copula["missing_inputs"]
    ]
    return {
        "issued": completed(copula["issued"]),
        "static": completed(copula["static"]),
        "missing_inputs": missing_inputs,
    }


def _migrate_copula(old: Record) -> Record:
    """Give a copula its current parts: the random fields ``issued``, ``static`` and by input."""
    if "missing_inputs" in old:
        return old
    if "kernel" not in old:  # format 3
        missing_inputs = [{"input": column, "field": field} for column, field in old["gaps"]]
        return {"issued": old["issued"], "static": old["static"], "missing_inputs": missing_inputs}

    # Format 2 has one set of loadings, and one correlation in time for all of a field.
    shared = {"loadings": old["loadings"], "common": None, "rank": 0, "alignment": None}

    def field_with(kernel: Record | None) -> Record | None:
        return {"kernel": kernel, **shared} if kernel else None

    return {
        "issued": field_with(old["kernel"]),
        "static": field_with(old["static_kernel"]),
        "missing_inputs": [],
    }
