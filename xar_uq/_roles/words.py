"""The one table of names. It matches whole words, so ``velocity`` is no city.

A name is split at underscores, spaces, capitals and digits. Plurals count, and so do two of a row's
words that are run together, as in ``leadtime``. The first row that matches decides.
"""

import functools
import re
from collections.abc import Hashable
from typing import NamedTuple

from xar_uq._roles.role import Role

ANY_WORD, ANY_WORD_BEFORE = "*", "<"
_WORD = re.compile(r"[A-Z]+(?![a-z])|[A-Z]?[a-z]+|\d+|[^\W\d_]+")


class Words(NamedTuple):
    """Phrases are separated by commas. ``#`` stands for any number."""

    role: Role
    kinds: str  # of the data to which the row applies, as `kind_of` names them
    names: str
    beside: str = ""  # the words that may stand beside a phrase
    labels: str = ""  # phrases that count only for a dimension's labels, or a table's key column
    hints: str = ""  # phrases that count only where the data's structure leaves the role open


_NUMERIC, _LABELS = "number duration", "number category"
_STATIONS = "station, stn, sta, site, location, loc, place, wmo, icao, iaga"
_CARRIERS = (  # a column of numbers under such a name may hold what it measured
    "city, town, airport, observatory, farm, buoy, gauge, sensor, probe, sat, satellite, "
    "spacecraft, platform, mast, spot"
)
_CELLS = "cell, point"
_IDS = "id identifier name code no nr num number index"
_UNITS = "second sec minute min hour hr h day week pentad month season year"
_GEO = "nav geo geographic station site grid g t u x deg degree"

TABLE = (
    Words(
        Role.HOUSEKEEPING,
        "time",
        "install, installed, installation, commissioned, deployed, deployment, launch, launched, "
        "calibrated, calibration, service, serviced, maintenance, opened, founded, built, created, "
        "creation, update, updated, modified, processed, processing, download, downloaded, "
        "retrieved, retrieval, published, exported, ingested, archived, revised, checked, expiry, "
        "expires, blend",
        f"{ANY_WORD} time date",
    ),
    Words(
        Role.VALID_TIME,
        "time",
        "valid, validity, verif, verifying, verification, target",
        f"{ANY_WORD} time date",
    ),
    Words(
        Role.ISSUE_TIME,
        "time",
        "init, initial, initialisation, initialization, issue, issued, run, base, start, cycle, "
        "analysis, reference, ref, indexing",
        f"{ANY_WORD} time date",
    ),
    Words(Role.TIME, "time", "time, epoch, ut, utc", f"{ANY_WORD} date stamp"),
    Words(Role.CALENDAR, "time", "date, day, year", ANY_WORD),
    Words(Role.VALID_TIME, _NUMERIC, "valid time, valid date, valid year"),
    Words(Role.ISSUE_TIME, _NUMERIC, "init, reference time, issue time", "forecast time date year"),
    Words(Role.TIME, _NUMERIC, "time, epoch", "date"),
    Words(Role.CALENDAR, _NUMERIC, "date, year"),
    Words(
        Role.LEAD,
        _NUMERIC,
        "lead, leadtime, horizon, fhr, fhour, forecast period, forecast step, forecast hour, "
        "forecast day, forecast week, forecast month, fcst hour, fcst step, prediction timedelta, "
        "fcst hr, fxx",
        f"forecast fcst fc prediction time in {_UNITS}",
        labels="step, tau, ahead",
    ),
    Words(Role.MLT, "number", "mlt, magnetic local time", "hour h deg rad bin", hints="local time"),
    Words(Role.TIME_OF_DAY, _NUMERIC, "hour, minute, second, local time, ut, utc", "of day"),
    Words(Role.LATITUDE, "number", "lat, latitude", _GEO),
    Words(Role.LONGITUDE, "number", "lon, long, longitude", _GEO),
    Words(
        Role.MAGNETIC_LATITUDE,
        "number",
        "lat, latitude",
        "m i gm cgm aacgm mag magnetic geomagnetic invariant bin",
    ),
    Words(Role.L_SHELL, "number", "l, mcilwain", "shell star value m bin", hints="r, radius"),
    Words(Role.POSITION, "number", "", labels="x, y, easting, northing"),
    Words(
        Role.MEMBER,
        _LABELS,
        "member, realization, realisation, perturbation",
        f"ens ensemble {_IDS}",
        hints="number, ens, ensemble, pert, m, sample, draw, scenario",
    ),
    Words(Role.PERCENTILE, _LABELS, "", "level", labels="percentile, quantile"),
    Words(Role.PLACE, "category", f"{_STATIONS}, {_CARRIERS}", f"{ANY_WORD_BEFORE} {_IDS}"),
    Words(Role.PLACE, "category", f"name, code, {_CELLS}", f"grid {_IDS}"),
    Words(Role.PLACE, "number", _STATIONS, f"weather {_IDS}", labels=f"{_CARRIERS}, {_CELLS}"),
    Words(Role.PLACE, _LABELS, "id", f"grid {_STATIONS} {_CARRIERS} {_CELLS}".replace(",", "")),
    Words(
        Role.ROW,
        "number",
        "index, row, dim #, level #, unnamed #",
        labels="sample, obs, record",
    ),
    Words(
        Role.LEVEL,
        _LABELS,
        "level, plev, component, height, depth, channel, energy",
        ANY_WORD_BEFORE,
    ),
    Words(Role.METADATA, _LABELS, "crs, spatial ref, expver", labels="test"),
    Words(
        Role.OBSERVED,
        "",
        "",
        ANY_WORD_BEFORE,
        hints="obs, observed, observation, actual, truth, measured, measurement",
    ),
    Words(
        Role.FORECAST,
        "",
        "",
        ANY_WORD,
        hints="forecast, fc, fcst, pred, predict, predicted, prediction, model, modelled, nwp",
    ),
)


@functools.lru_cache(maxsize=4096)
def role_by_name(name: Hashable, kind: str, *, is_label: bool) -> Role | None:
    for row in TABLE:
        phrases = f"{row.names}, {row.labels}" if is_label else row.names
        if kind in row.kinds.split() and _matches(name, phrases, row.beside):
            return row.role
    return None


def suggests(name: Hashable, role: Role, *, among_others: bool = False) -> bool:
    """Whether any phrase for a role matches, hints included; with ``among_others``, anywhere."""
    for row in TABLE:
        beside = f"{ANY_WORD} {row.beside}" if among_others else row.beside
        if row.role is role and _matches(name, f"{row.names}, {row.labels}, {row.hints}", beside):
            return True
    return False


def words_in(name: Hashable) -> list[str]:
    return ["#" if word.isdigit() else word.lower() for word in _WORD.findall(str(name))]


def _matches(name: Hashable, phrases: str, beside: str) -> bool:
    """Capitals may start words, as in ``forecastMonth``, or mean nothing."""
    return any(_is_phrase(form, phrases, beside) for form in {str(name), str(name).lower()})


def _is_phrase(name: str, phrases: str, beside: str) -> bool:
    keys, allowed, vocabulary = _parsed(phrases, beside)
    words = [part for word in words_in(name) for part in _spelt_in(vocabulary, word)]
    if ANY_WORD in allowed:
        return any(key <= set(words) for key in keys)
    starts = range(len(words)) if ANY_WORD_BEFORE in allowed else [0]
    return any(key <= set(words[start:]) <= key | allowed for key in keys for start in starts)


@functools.cache
def _parsed(phrases: str, beside: str) -> tuple[list[set[str]], set[str], set[str]]:
    """Each phrase's words, the words allowed beside them, and all of those together."""
    keys = [set(phrase.split()) for phrase in phrases.split(",") if phrase.strip()]
    allowed = set(beside.split())
    return keys, allowed, allowed.union(*keys)


def _spelt_in(vocabulary: set[str], word: str) -> list[str]:
    """A word as one or two of the vocabulary's, if it is their plural or their compound."""
    for form in word, word.removesuffix("s"):
        if form in vocabulary:
            return [form]
        for cut in range(1, len(form)):
            if form[:cut] in vocabulary and form[cut:] in vocabulary:
                return [form[:cut], form[cut:]]
    return [word]
