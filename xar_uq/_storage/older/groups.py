"""Convert a group's record of formats 1 to 3 into today's list of stages.

Those formats have an entry for each stage, in no order, and no entry for the fixed links.
"""

from collections.abc import Iterator
from typing import Any

from xar_uq._base.errors import listing
from xar_uq._base.fields import Record
from xar_uq._stages.bounds.censoring import Censoring
from xar_uq._stages.bounds.truncation import Truncation
from xar_uq._stages.contract.kinds import Stage
from xar_uq._stages.contract.recipe import Recipe
from xar_uq._stages.rounding import Rounding, SheppardCorrection
from xar_uq._storage.older import trees
from xar_uq._storage.older.inflation import Format3Inflation
from xar_uq._storage.older.missing_inputs import Format3MissingInputs
from xar_uq._storage.older.recent.format_3 import Format3Errors
from xar_uq._storage.older.recent.stage import Format2Errors
from xar_uq._storage.older.tail import Format3Tail

# The stages that no fit learns, and that have no equivalent today.
RETIRED: tuple[type[Stage], ...] = (
    Format2Errors,
    Format3Errors,
    Format3Tail,
    Format3Inflation,
    Format3MissingInputs,
)

_SKILL = "rows", "constant_sigma", "crps", "crps_constant"
_SCALING = "origin", "knee", "centre", "spread", "low", "high", "tail"
_EXTENT = "low", "high", "least", "most"
_KNOTS = "low", "first_quartile", "third_quartile", "high", "standard_deviation"
_COUNTS = "taken", "replaced", "unchanged", "too_old", "undated", "absurd"

trees.register()  # on import, so that a dask worker has them too


def group(old: Record, header: Record, recipe: Recipe) -> Record:
    """``header`` has been migrated."""
    if "stages" in old:
        return old
    entries = {name: value for name, value in old.items() if value is not None}
    refits = entries.pop("refits", None)
    record = {
        # Format 1 has no compressed tails.
        "scalings": [_named(_SCALING, [*row, 0.0][:7]) for row in entries.pop("scalings").tolist()],
        "skill": {name: entries.pop(name) for name in _SKILL},
        "evidence": None,
        "refits": refits and {"log_sigmas": refits, "centres": []},
        "stages": [{"stage": key, **fields} for key, fields in _stages(entries, header, recipe)],
    }
    if entries:
        raise ValueError(f"it has a stage that this release does not know, {listing(entries)}")
    return record


def _stages(entries: Record, header: Record, recipe: Recipe) -> Iterator[tuple[str, Record]]:
    """Each stage's key and fields, in order. What is converted is taken out of ``entries``."""
    support = _support(entries.pop("support"))
    yield "support", support
    if tied := entries.pop("tied", None):
        yield "point_mass_chance", {name: tied[name] for name in ("state", "outputs", "chances")}
    if offsets := entries.pop("local_first", None):
        yield "series_effects", _offsets(offsets)
    if line := entries.pop("local_line", None):
        yield "shared_line", line | {"terms": _terms(line["terms"])}
    if centre := entries.pop("centre", None):
        yield "centre", {"curve": centre}
    if offsets := entries.pop("local_centre", None):
        yield "residual_series_effects", _offsets(offsets)
    yield "sigma", {"log_sigma": entries.pop("log_sigma"), "beta": None}
    for key in "skew", "tails":
        if index := entries.pop(key, None):
            yield key, index
    if trend := entries.pop("trend", None):
        yield "extrapolation", _extrapolation(trend)
    if outlook := entries.pop("outlook", None):
        yield Format3Inflation.key, {"factor": outlook["widening"], "support": support}
    if gaps := entries.pop("gaps", None):
        yield Format3MissingInputs.key, _missing_inputs(gaps)
    if spread := entries.pop("local_spread", None):
        yield (
            "series_spread",
            _renamed(spread, keys="series", doubts="newness", unknown="new_series_variance"),
        )
    if recent := entries.pop("recent", None):
        yield Format2Errors.key, _recent_errors(recent)
    if recent := entries.pop("remembered", None):
        counts = recent["last_update"]
        fields = _renamed(_recent_errors(recent), detail="identity_detail", newest="newest_time")
        last_update = None if counts is None else _named(_COUNTS, map(int, counts))
        yield Format3Errors.key, fields | {"last_update": last_update}

    if (table := entries.pop("shape", None)) is not None:
        yield "shape", {"quantiles": table.reshape(1, 1, 1, -1) if table.ndim == 1 else table}
    if SheppardCorrection.is_wanted(recipe):
        yield SheppardCorrection.key, {}
    if tied:
        yield "point_masses", _renamed(tied["ties"], values="errors")
    if Censoring.is_wanted(recipe):
        yield Censoring.key, {}
    if chance := entries.pop("bound_chance", None):
        yield "bound_chance", _named(("shifts", "slopes", "widths"), chance["mendings"].T)
    if Truncation.is_wanted(recipe):
        yield Truncation.key, {}
    if tail := header.get("format_3_tail"):
        yield Format3Tail.key, tail
    if Rounding.is_wanted(recipe):
        yield Rounding.key, {}


def _named(names: tuple[str, ...], values: Any) -> Record:
    return dict(zip(names, values, strict=True))


def _renamed(record: Record, **new_names: str) -> Record:
    return {new_names.get(name, name): value for name, value in record.items()}


def _support(old: Record) -> Record:
    if "extents" in old:
        extents = old["extents"].tolist()
    else:  # nothing is known of the tails, so they may reach a range further
        ends = (edges[[0, -1]].tolist() for edges in old["edges"])
        extents = [(low, high, 2 * low - high, 2 * high - low) for low, high in ends]
    return old | {
        "pairs": [_named(("first", "second", "occupied"), pair) for pair in old["pairs"]],
        "cover": old.get("cover") and _named(("cells", "radius"), old["cover"]),
        "extents": [_named(_EXTENT, extent) for extent in extents],
    }


def _terms(old: list[list[int]]) -> list[Record]:
    return [_named(("input", "feature"), term) for term in old]


def _offsets(old: Record) -> Record:
    return _renamed(old, keys="series") | {"terms": _terms(old["terms"]), "ranges": None}


def _extrapolation(old: Record) -> Record:
    centre_slopes, sigma_slopes = (_named(("slope", "reach"), pair) for pair in old["slopes"])
    return {
        "knots": {"inputs": old["places"], **_named(_KNOTS, old["marks"].T)},
        "centre_slopes": centre_slopes,
        "sigma_slopes": sigma_slopes,
        "regressed_inputs": old["regressed"],
        **_named(("centre_coefficients", "sigma_coefficients"), old["coefficients"]),
        "share": old["share"],
    }


def _missing_inputs(old: Record) -> Record:
    names = "pattern", "centre", "log_factor", "power"
    curves = [_named(names, item) for item in old["corrections"]]
    return {"mixture": old["mixture"], "continuation": None, "corrections": [], "curves": curves}


def _recent_errors(old: Record) -> Record:
    memory = old["memory"]
    rows = _renamed(memory["rows"], gap_variance="missing_variance")
    sums = {name: _named(("keys", "times", "values"), s) for name, s in memory["sums"].items()}
    fields = {name: value for name, value in old.items() if name != "notice"}
    return _renamed(fields, watched="watched_inputs") | {
        "memory": memory | {"rows": rows, "sums": sums}
    }
