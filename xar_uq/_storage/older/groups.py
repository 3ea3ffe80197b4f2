"""Convert a group's record from file formats 1 to 3 to the current format, as a model is loaded.

A *group* is a label that has its own fit, and its *record* is that fit as dicts, lists and arrays.
The current record lists the *stages*, such as the centre, σ and the shape, in the order in which a
forecast goes through them, with a name for every field. An older record has an entry for each
stage in no order, under other names, and with some fields as the rows of an unnamed array. It has
no entry for the stages that learn nothing, such as censoring. docs/format.md describes both.

The strings in this file are the keys of those formats, and must not change.
"""

from collections.abc import Iterator
from typing import Any

from xar_uq._base.errors import quoted_list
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

# The stages that only older files have. They still predict, but no fit learns them.
RETIRED: tuple[type[Stage], ...] = (
    Format2Errors,
    Format3Errors,
    Format3Tail,
    Format3Inflation,
    Format3MissingInputs,
)

_SKILL_FIELDS = "rows", "constant_sigma", "crps", "crps_constant"
# The current names of the values that older files hold in unnamed arrays, in their order there.
_SCALING_FIELDS = "origin", "knee", "centre", "spread", "low", "high", "tail"
_EXTENT_FIELDS = "low", "high", "least", "most"
_KNOT_FIELDS = "low", "first_quartile", "third_quartile", "high", "standard_deviation"
_UPDATE_COUNT_FIELDS = "taken", "replaced", "unchanged", "too_old", "undated", "absurd"

_StageRecords = Iterator[tuple[str, Record]]  # each stage's current key, and its fields

trees.register()  # on import, so that a dask worker can predict with older trees too


def migrate_group(old: Record, header: Record, recipe: Recipe) -> Record:
    """Return a group's record in the current format.

    Parameters
    ----------
    old
        The record as the file has it. One of the current format is returned as it is.
    header
        The file's header, already converted to the current format.
    recipe
        The model's options, which say whether it has the stages that learn nothing.
    """
    if "stages" in old:
        return old
    # Each entry is removed as it is converted, so any that are left at the end are unknown.
    entries = {name: value for name, value in old.items() if value is not None}
    refits = entries.pop("refits", None)
    scalings = [_scaling(row) for row in entries.pop("scalings").tolist()]
    skill = {name: entries.pop(name) for name in _SKILL_FIELDS}
    point_masses = entries.pop("tied", None)
    stages = [
        *_centre_and_sigma_stages(entries, point_masses),
        *_recent_error_stages(entries),
        *_distribution_stages(entries, point_masses, header, recipe),
    ]
    if entries:
        raise ValueError(f"it has a stage that this release does not know, {quoted_list(entries)}")
    return {
        "scalings": scalings,
        "skill": skill,
        "evidence": None,
        "refits": {"log_sigmas": refits, "centres": []} if refits else None,
        "stages": [{"stage": key, **fields} for key, fields in stages],
    }


def _centre_and_sigma_stages(entries: Record, point_masses: Record | None) -> _StageRecords:
    """Yield, in order, the stages that depend on the inputs, and remove them from ``entries``."""
    support = _support(entries.pop("support"))
    yield "support", support
    if point_masses:
        chance = {name: point_masses[name] for name in ("state", "outputs", "chances")}
        yield "point_mass_chance", chance
    if effects := entries.pop("local_first", None):
        yield "series_effects", _series_effects(effects)
    if line := entries.pop("local_line", None):
        yield "shared_line", line | {"terms": _terms(line["terms"])}
    if centre := entries.pop("centre", None):
        yield "centre", {"curve": centre}
    if effects := entries.pop("local_centre", None):
        yield "residual_series_effects", _series_effects(effects)
    yield "sigma", {"log_sigma": entries.pop("log_sigma"), "beta": None}
    for key in "skew", "tails":
        if shape_index := entries.pop(key, None):
            yield key, shape_index
    if extrapolation := entries.pop("trend", None):
        yield "extrapolation", _extrapolation(extrapolation)
    if inflation := entries.pop("outlook", None):
        yield Format3Inflation.key, {"factor": inflation["widening"], "support": support}
    if missing_inputs := entries.pop("gaps", None):
        yield Format3MissingInputs.key, _missing_inputs(missing_inputs)
    if spread := entries.pop("local_spread", None):
        fields = _renamed(spread, keys="series", doubts="newness", unknown="new_series_variance")
        yield "series_spread", fields


def _recent_error_stages(entries: Record) -> _StageRecords:
    """Yield any stage that follows recent errors, and remove it from ``entries``."""
    if recent := entries.pop("recent", None):
        yield Format2Errors.key, _recent_errors(recent)
    if recent := entries.pop("remembered", None):
        counts = recent["last_update"]
        fields = _renamed(_recent_errors(recent), detail="identity_detail", newest="newest_time")
        last_update = None if counts is None else _named(_UPDATE_COUNT_FIELDS, map(int, counts))
        yield Format3Errors.key, fields | {"last_update": last_update}


def _distribution_stages(
    entries: Record, point_masses: Record | None, header: Record, recipe: Recipe
) -> _StageRecords:
    """Yield, in order, the stages that shape the distribution, and remove them from ``entries``."""
    quantiles = entries.pop("shape", None)
    if quantiles is not None:
        if quantiles.ndim == 1:  # one shape for all rows, as (freshness, skew, tails, knot)
            quantiles = quantiles.reshape(1, 1, 1, -1)
        yield "shape", {"quantiles": quantiles}
    if SheppardCorrection.is_wanted(recipe):
        yield SheppardCorrection.key, {}
    if point_masses:
        yield "point_masses", _renamed(point_masses["ties"], values="errors")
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
    """Give a name to each item of a sequence, or to each row of an array."""
    return dict(zip(names, values, strict=True))


def _renamed(record: Record, **new_names: str) -> Record:
    """Copy a record with some keys changed, each given as ``old_key="new_key"``."""
    return {new_names.get(name, name): value for name, value in record.items()}


def _scaling(row: list[float]) -> Record:
    """Name the numbers that scale one input. Format 1 lacks the last, as it compresses no tails."""
    padded = [*row, 0.0]
    return _named(_SCALING_FIELDS, padded[: len(_SCALING_FIELDS)])


def _support(old: Record) -> Record:
    """Convert the description of where, among the inputs' values, there were training data."""
    if "extents" in old:
        extents = old["extents"].tolist()
    else:  # nothing is known of the inputs' tails, so they may reach a whole range further
        ranges = (edges[[0, -1]].tolist() for edges in old["edges"])
        extents = [(low, high, 2 * low - high, 2 * high - low) for low, high in ranges]
    cover = old.get("cover")
    return old | {
        "pairs": [_named(("first", "second", "occupied"), pair) for pair in old["pairs"]],
        "cover": _named(("cells", "radius"), cover) if cover else None,
        "extents": [_named(_EXTENT_FIELDS, extent) for extent in extents],
    }


def _terms(old: list[list[int]]) -> list[Record]:
    """Name the two indices of each term of a linear model: its input, and that input's feature."""
    return [_named(("input", "feature"), term) for term in old]


def _series_effects(old: Record) -> Record:
    """Convert each series' random intercept and slopes."""
    return _renamed(old, keys="series") | {"terms": _terms(old["terms"]), "ranges": None}


def _extrapolation(old: Record) -> Record:
    """Convert the trends of the centre and σ beyond the inputs' training range."""
    centre_slopes, sigma_slopes = (_named(("slope", "reach"), pair) for pair in old["slopes"])
    return {
        "knots": {"inputs": old["places"], **_named(_KNOT_FIELDS, old["marks"].T)},
        "centre_slopes": centre_slopes,
        "sigma_slopes": sigma_slopes,
        "regressed_inputs": old["regressed"],
        **_named(("centre_coefficients", "sigma_coefficients"), old["coefficients"]),
        "share": old["share"],
    }


def _missing_inputs(old: Record) -> Record:
    """Convert the model of missing inputs, whose corrections become the retired ``curves``."""
    names = "pattern", "centre", "log_factor", "power"
    curves = [_named(names, correction) for correction in old["corrections"]]
    return {"mixture": old["mixture"], "continuation": None, "corrections": [], "curves": curves}


def _recent_errors(old: Record) -> Record:
    """Convert the fields that formats 2 and 3 share in their stages for recent errors."""
    old_memory = old["memory"]
    rows = _renamed(old_memory["rows"], gap_variance="missing_variance")
    sums = {
        name: _named(("keys", "times", "values"), arrays)
        for name, arrays in old_memory["sums"].items()
    }
    memory = old_memory | {"rows": rows, "sums": sums}
    fields = {name: value for name, value in old.items() if name != "notice"}
    return _renamed(fields, watched="watched_inputs") | {"memory": memory}
