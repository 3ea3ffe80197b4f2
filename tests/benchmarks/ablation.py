"""What each part of the method gains: switch it off, and compare as `paired` does.

A switch replaces one private name, so it must follow that name when it moves.
"""

import hashlib
import math
import pkgutil
import sys
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import NamedTuple
from unittest import mock

import xar_uq
from tests import real_data
from tests.benchmarks import measure, paired

LEARNERS, STAGES = "xar_uq._backends.learners.", "xar_uq._stages."
ALL_FITS, WITH_CENTRE = ("σ alone", "calibrate", "storms"), ("calibrate", "storms")
STORMS, RECENT = ("storms",), ("recent errors",)
PLACEBO = "*another seed*"


class Switch(NamedTuple):
    """How to turn a part off, and the suites in which it acts."""

    target: str
    replacement: Callable  # takes what the target names
    suites: tuple[str, ...]


def set_to(target, value, suites=ALL_FITS):
    return Switch(target, lambda _: value, suites)


def without_stage(name, suites):
    return set_to(f"{STAGES}{name}.is_wanted", lambda recipe: False, suites)


def without_terms(method):
    """The terms are kept, as zeros."""

    def replacement(terms):
        return lambda *arguments: [0 * term for term in terms(*arguments)]

    return Switch(f"{STAGES}recent.predictors.Predictors.{method}", replacement, RECENT)


def unchanging(changes):
    return lambda tracker: [
        c._replace(level=0 * c.level, scale=c.scale**0) for c in changes(tracker)
    ]


SWITCHES = {
    "blend: networks": set_to(LEARNERS + "auto._best_share", lambda *_: 0.0),
    "blend: spline": set_to(LEARNERS + "auto._best_share", lambda *_: 1.0),
    "blend: favouring the networks": set_to(LEARNERS + "auto._favouring_networks", float),
    "spline: the pull to its pilot": set_to(LEARNERS + "spline._PILOT_ROWS", 0),
    "spline: allowing for autocorrelation": Switch(
        LEARNERS + "smoothness._noise",
        lambda noise: lambda steps, training, probes: noise(steps, training, 0 * probes),
        ALL_FITS,
    ),
    "networks: shrinking minor directions": set_to(LEARNERS + "descent._PRUNING", 0),
    "networks: the start on the likelihood": Switch(
        LEARNERS + "descent.Stepper",
        lambda stepper: lambda start, **given: stepper(start, **given | {"on_likelihood": False}),
        ("σ alone",),
    ),
    "inputs: the warp": set_to("xar_uq._backends.inputs.encoding._WARP_GAIN", math.inf),
    "inputs: compressed tails": set_to(
        "xar_uq._backends.inputs.encoding._tail_that_fits", lambda _: 0.0
    ),
    "σ: a second fit for dominant rows": set_to(
        STAGES + "sigma._DOMINANT_LOG_SIGMA", math.inf, ("σ alone",)
    ),
    "centre: shrinkage": set_to(STAGES + "centre.james_stein", lambda *_: 1.0, WITH_CENTRE),
    "centre: a second fit for extremes": set_to(
        STAGES + "centre._best", lambda _, fits: fits[0], WITH_CENTRE
    ),
    "centre: noticing that it falls short": set_to(
        STAGES + "centre._falls_short", lambda *_: False, WITH_CENTRE
    ),
    "trend": without_stage("trend.Trend", WITH_CENTRE),
    "trend: doubt of a slope": set_to(STAGES + "trend._SLOPE_DOUBT", 0, STORMS),
    "trend: wandering": set_to(STAGES + "trend._WANDER", 0, STORMS),
    "trend: ridge on few rows": set_to(STAGES + "trend._RIDGE_ON_FEW_ROWS", 0, STORMS),
    "trend: ridge on bends": set_to(STAGES + "trend._RIDGE_ON_BENDS", 0, STORMS),
    "recent: changes of the inputs": without_terms("_input_changes"),
    "recent: similar inputs": without_terms("_similar_inputs"),
    "recent: other leads": without_terms("_other_leads"),
    "recent: other places": without_terms("_other_places"),
    "recent: best neighbours": set_to(STAGES + "recent.neighbours._MOST_SERIES", 0, RECENT),
    "recent: a series' habits": without_terms("_habits"),
    "recent: lasting changes": Switch(
        STAGES + "recent.lasting.Lasting.changes", unchanging, RECENT
    ),
    "recent: recalibration": set_to(
        STAGES + "recent.lasting.Lasting.recalibration", lambda _: 1.0, RECENT
    ),
    "recent: simulated outages": set_to(STAGES + "recent.regression._OUTAGE_SHARE", 0, RECENT),
    "recent: a shape apart for fresh errors": Switch(
        STAGES + "shape.stage._tabulated",
        lambda tabulated: lambda held_out: tabulated(held_out.static),
        RECENT,
    ),
}


def switched_off(part):
    target, replacement, _ = SWITCHES[part]
    return mock.patch(target, replacement(pkgutil.resolve_name(target)))


def _source_digest():
    """Cached scores hold only for the code that made them."""
    files = sorted(Path(xar_uq.__file__).parent.rglob("*.py"))
    return hashlib.sha256(b"".join(file.read_bytes() for file in files)).hexdigest()[:12]


def _version(digest, part):
    if part == PLACEBO:
        return paired.Version(f"{digest} another seed", first_seed=len(paired.SEEDS))
    patch, is_alike = partial(switched_off, part), not part.startswith("networks")
    return paired.Version(f"{digest} without {part}", patch, trains_networks_alike=is_alike)


def gains(parts):
    """For each part and suite, its gains in CRPS and in the tail."""
    digest, found = _source_digest(), {part: {} for part in parts}
    for suite, cases in paired.CASES.items():
        acting = [part for part in parts if part != PLACEBO and suite in SWITCHES[part].suites]
        if not acting:
            continue
        acting += [PLACEBO] * (PLACEBO in parts)
        versions = [paired.Version(digest), *(_version(digest, part) for part in acting)]
        whole, *others = paired.score(versions, suite)
        for part, other in zip(acting, others, strict=True):
            found[part][suite] = [paired.gain(whole[..., i], other[..., i], cases) for i in (0, 1)]
    return found


def _verdict(by_suite):
    """The first two clauses of the rule. The third, a known truth, is for the tests."""
    if any(gain.beats_chance for pair in by_suite.values() for gain in pair):
        return "on average"
    surest = max((crps for crps, _ in by_suite.values()), key=lambda gain: gain.surest)
    return f"on `{surest.case}`" if surest.surest >= 1 else "no"


@real_data.needed
def everything(parts=(*SWITCHES, PLACEBO)):
    rows = []
    for part, by_suite in gains(parts).items():
        for place, (suite, (crps, tail)) in enumerate(by_suite.items()):
            name, verdict = ("", "") if place else (part, _verdict(by_suite))
            rows.append([name, suite, crps, tail, verdict])
    measure.table(["part", "suite", "gain in CRPS", "gain in the tail", "beats chance"], rows)


if __name__ == "__main__":
    prefixes = tuple(sys.argv[1:]) or ("",)
    everything([part for part in (*SWITCHES, PLACEBO) if part.startswith(prefixes)])
