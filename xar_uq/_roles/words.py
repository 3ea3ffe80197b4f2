"""Guess a variable's role, such as lead or latitude, from the words in its name.

This is the weakest evidence for a role, and counts after the caller's arguments and CF's
attributes. `NAME_RULES` is the library's only table of names, and the first rule that matches
decides. Whole words are matched, so ``velocity`` is no city.

A name is split at underscores, spaces, capitals and digits. Plurals count, and so do two of a
rule's words that are run together, as in ``leadtime``.
"""

import functools
import re
from collections.abc import Hashable
from typing import NamedTuple

from xar_uq._roles.role import Role

# Wildcards for `NameRule.beside`.
ANY_WORD = "*"  # any words may stand before or after the phrase
ANY_WORD_BEFORE = "<"  # any words may stand before the phrase

# An acronym, a word that may be capitalised, a number, or a run of letters beyond ASCII.
_WORD = re.compile(r"[A-Z]+(?![a-z])|[A-Z]?[a-z]+|\d+|[^\W\d_]+")


class NameRule(NamedTuple):
    """The names that suggest one role.

    A *phrase* is one or more words, all of which a name must hold, in any order. Phrases are
    separated by commas, and ``#`` stands for any number.

    Attributes
    ----------
    role : Role
    kinds : str
        The kinds of data to which the rule applies, as `kind_of` names them, separated by spaces.
    names : str
        The phrases that count for any variable.
    beside : str
        The other words that a name may hold beside a phrase, separated by spaces.
    labels : str
        Phrases that count only for a dimension's coordinate, or a column that labels rows.
    hints : str
        Phrases that count only where the data's structure leaves the role open.
    """

    role: Role
    kinds: str
    names: str
    beside: str = ""
    labels: str = ""
    hints: str = ""


# Values of `NameRule.kinds`.
_NUMBER_OR_DURATION = "number duration"
_NUMBER_OR_TEXT = "number category"

# Phrases.
_STATIONS = "station, stn, sta, site, location, loc, place, wmo, icao, iaga"
_PLATFORMS = (  # a column of numbers under such a name may hold measurements, and not ids
    "city, town, airport, observatory, farm, buoy, gauge, sensor, probe, sat, satellite, "
    "spacecraft, platform, mast, spot"
)
_CELLS = "cell, point"

# Words that may stand beside a phrase.
_ID_WORDS = "id identifier name code no nr num number index"
_TIME_UNITS = "second sec minute min hour hr h day week pentad month season year"
_GEOGRAPHIC_WORDS = "nav geo geographic station site grid g t u x deg degree"

NAME_RULES = (
    NameRule(
        Role.HOUSEKEEPING,
        "time",
        "install, installed, installation, commissioned, deployed, deployment, launch, launched, "
        "calibrated, calibration, service, serviced, maintenance, opened, founded, built, created, "
        "creation, update, updated, modified, processed, processing, download, downloaded, "
        "retrieved, retrieval, published, exported, ingested, archived, revised, checked, expiry, "
        "expires, blend",
        f"{ANY_WORD} time date",
    ),
    NameRule(
        Role.VALID_TIME,
        "time",
        "valid, validity, verif, verifying, verification, target",
        f"{ANY_WORD} time date",
    ),
    NameRule(
        Role.ISSUE_TIME,
        "time",
        "init, initial, initialisation, initialization, issue, issued, run, base, start, cycle, "
        "analysis, reference, ref, indexing",
        f"{ANY_WORD} time date",
    ),
    NameRule(Role.TIME, "time", "time, epoch, ut, utc", f"{ANY_WORD} date stamp"),
    NameRule(Role.CALENDAR, "time", "date, day, year", ANY_WORD),
    NameRule(Role.VALID_TIME, _NUMBER_OR_DURATION, "valid time, valid date, valid year"),
    NameRule(
        Role.ISSUE_TIME,
        _NUMBER_OR_DURATION,
        "init, reference time, issue time",
        "forecast time date year",
    ),
    NameRule(Role.TIME, _NUMBER_OR_DURATION, "time, epoch", "date"),
    NameRule(Role.CALENDAR, _NUMBER_OR_DURATION, "date, year"),
    NameRule(
        Role.LEAD,
        _NUMBER_OR_DURATION,
        "lead, leadtime, horizon, fhr, fhour, forecast period, forecast step, forecast hour, "
        "forecast day, forecast week, forecast month, fcst hour, fcst step, prediction timedelta, "
        "fcst hr, fxx",
        f"forecast fcst fc prediction time in {_TIME_UNITS}",
        labels="step, tau, ahead",
    ),
    NameRule(
        Role.MLT, "number", "mlt, magnetic local time", "hour h deg rad bin", hints="local time"
    ),
    NameRule(
        Role.TIME_OF_DAY, _NUMBER_OR_DURATION, "hour, minute, second, local time, ut, utc", "of day"
    ),
    NameRule(Role.LATITUDE, "number", "lat, latitude", _GEOGRAPHIC_WORDS),
    NameRule(Role.LONGITUDE, "number", "lon, long, longitude", _GEOGRAPHIC_WORDS),
    NameRule(
        Role.MAGNETIC_LATITUDE,
        "number",
        "lat, latitude",
        "m i gm cgm aacgm mag magnetic geomagnetic invariant bin",
    ),
    NameRule(Role.L_SHELL, "number", "l, mcilwain", "shell star value m bin", hints="r, radius"),
    NameRule(Role.POSITION, "number", "", labels="x, y, easting, northing"),
    NameRule(
        Role.MEMBER,
        _NUMBER_OR_TEXT,
        "member, realization, realisation, perturbation",
        f"ens ensemble {_ID_WORDS}",
        hints="number, ens, ensemble, pert, m, sample, draw, scenario",
    ),
    NameRule(Role.PERCENTILE, _NUMBER_OR_TEXT, "", "level", labels="percentile, quantile"),
    NameRule(
        Role.STATION, "category", f"{_STATIONS}, {_PLATFORMS}", f"{ANY_WORD_BEFORE} {_ID_WORDS}"
    ),
    NameRule(Role.STATION, "category", f"name, code, {_CELLS}", f"grid {_ID_WORDS}"),
    NameRule(
        Role.STATION, "number", _STATIONS, f"weather {_ID_WORDS}", labels=f"{_PLATFORMS}, {_CELLS}"
    ),
    NameRule(
        Role.STATION,
        _NUMBER_OR_TEXT,
        "id",
        f"grid {_STATIONS} {_PLATFORMS} {_CELLS}".replace(",", ""),
    ),
    NameRule(
        Role.ROW,
        "number",
        "index, row, dim #, level #, unnamed #",
        labels="sample, obs, record",
    ),
    NameRule(
        Role.LEVEL,
        _NUMBER_OR_TEXT,
        "level, plev, component, height, depth, channel, energy",
        ANY_WORD_BEFORE,
    ),
    NameRule(Role.METADATA, _NUMBER_OR_TEXT, "crs, spatial ref, expver", labels="test"),
    NameRule(
        Role.OBSERVED,
        "",
        "",
        ANY_WORD_BEFORE,
        hints="obs, observed, observation, actual, truth, measured, measurement",
    ),
    NameRule(
        Role.FORECAST,
        "",
        "",
        ANY_WORD,
        hints="forecast, fc, fcst, pred, predict, predicted, prediction, model, modelled, nwp",
    ),
)


@functools.lru_cache(maxsize=4096)
def role_by_name(name: Hashable, kind: str, *, is_label: bool) -> Role | None:
    """Return the role of the first rule that matches a name, or None. Hints do not count.

    Parameters
    ----------
    name
        The name of a variable or a dimension.
    kind
        What it holds, as `kind_of` names that: "number", "duration", "time" or "category".
    is_label
        Whether it labels rows, as a dimension's coordinate does.
    """
    for rule in NAME_RULES:
        phrases = f"{rule.names}, {rule.labels}" if is_label else rule.names
        if kind in rule.kinds.split() and _matches(name, phrases, rule.beside):
            return rule.role
    return None


def suggests(name: Hashable, role: Role, *, among_others: bool = False) -> bool:
    """Whether a name matches any phrase for a role, hints included, whatever the kind of data.

    With ``among_others``, the name may hold any other words too.
    """
    for rule in NAME_RULES:
        phrases = f"{rule.names}, {rule.labels}, {rule.hints}"
        beside = f"{ANY_WORD} {rule.beside}" if among_others else rule.beside
        if rule.role is role and _matches(name, phrases, beside):
            return True
    return False


def words_in(name: Hashable) -> list[str]:
    """Split a name into words in lower case. Each number becomes ``#``."""
    return ["#" if word.isdigit() else word.lower() for word in _WORD.findall(str(name))]


def _matches(name: Hashable, phrases: str, beside: str) -> bool:
    """Whether a name is one of the ``phrases``, with no other words than those of ``beside``.

    Capitals may start words, as in ``forecastMonth``, or mean nothing, so both readings are tried.
    """
    spellings = {str(name), str(name).lower()}
    return any(_spelling_matches(spelling, phrases, beside) for spelling in spellings)


def _spelling_matches(spelling: str, phrases: str, beside: str) -> bool:
    """Whether a name matches one of the ``phrases`` if each capital in it starts a word."""
    phrase_sets, allowed, vocabulary = _parse_rule(phrases, beside)
    words = [part for word in words_in(spelling) for part in _split_into(vocabulary, word)]
    if ANY_WORD in allowed:
        return any(phrase <= set(words) for phrase in phrase_sets)
    starts = range(len(words)) if ANY_WORD_BEFORE in allowed else [0]
    endings = [set(words[start:]) for start in starts]
    return any(phrase <= ending <= phrase | allowed for phrase in phrase_sets for ending in endings)


@functools.cache
def _parse_rule(phrases: str, beside: str) -> tuple[list[set[str]], set[str], set[str]]:
    """Return each phrase's words, the words allowed beside them, and all those words together."""
    phrase_sets = [set(phrase.split()) for phrase in phrases.split(",") if phrase.strip()]
    allowed = set(beside.split())
    vocabulary = allowed.union(*phrase_sets)
    return phrase_sets, allowed, vocabulary


def _split_into(vocabulary: set[str], word: str) -> list[str]:
    """Reduce a plural or a compound to one or two words of the vocabulary. Keep any other word."""
    for form in word, word.removesuffix("s"):
        if form in vocabulary:
            return [form]
        for cut in range(1, len(form)):
            if form[:cut] in vocabulary and form[cut:] in vocabulary:
                return [form[:cut], form[cut:]]
    return [word]
