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
SIGMA, STORMS, RECENT = ("σ alone",), ("storms",), ("recent errors",)
ENCODING = "xar_uq._backends.inputs.encoding."
PLACEBO = "*another seed*"


class Switch(NamedTuple):
    """How to turn a part off, and the suites in which it acts."""

    target: str
    replacement: Callable  # takes what the target names
    suites: tuple[str, ...]


def set_to(target, value, suites=ALL_FITS):
    return Switch(target, lambda _: value, suites)


def without_stage(name, suites=("calibrate",)):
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


def without_autocorrelation(noise):
    return lambda steps, stack, probes: noise(
        steps, stack, probes._replace(values=0 * probes.values)
    )


def always_on_ar(stepper):
    return lambda start, **arguments: stepper(start, **arguments | {"on_likelihood": False})


SWITCHES = {
    "stacking: networks": set_to(LEARNERS + "auto._best_share", lambda *_: 0.0),
    "stacking: spline": set_to(LEARNERS + "auto._best_share", lambda *_: 1.0),
    "stacking: favouring the networks": set_to(LEARNERS + "auto._favouring_networks", float),
    "spline: the pull to its initial estimate": set_to(
        LEARNERS + "spline._INITIAL_ESTIMATE_ROWS", 0, SIGMA
    ),
    "spline: allowing for autocorrelation": Switch(
        LEARNERS + "smoothness._mean_residual_variance", without_autocorrelation, SIGMA
    ),
    "networks: shrinking minor directions": set_to(LEARNERS + "descent._RANK_PENALTY", 0, SIGMA),
    "networks: the start on the likelihood": Switch(
        LEARNERS + "descent.AdamOptimiser", always_on_ar, SIGMA
    ),
    "inputs: the warp": set_to(ENCODING + "_WARP_GAIN", math.inf, SIGMA),
    "inputs: compressed tails": set_to(ENCODING + "_tail_that_fits", lambda _: 0.0, SIGMA),
    "centre: shrinkage": set_to(STAGES + "centre.james_stein", lambda *_: 1.0, WITH_CENTRE),
    "centre: a second fit for extremes": set_to(
        STAGES + "centre._choose_least_cost", lambda _, fits: fits[0], STORMS
    ),
    "climatology": without_stage("series_effects.climatology.ClimatologyBlend"),
    "network mean": without_stage("series_effects.network_mean.NetworkMean"),
    "series scale": without_stage("series_effects.scale.SeriesScale"),
    "fit's uncertainty": without_stage("uncertainty.FitUncertainty"),
    "recalibration by level": without_stage("recalibration.stage.LevelRecalibration"),
    "trend": without_stage("extrapolation.Extrapolation", STORMS),
    "trend: its doubt": set_to(STAGES + "extrapolation._TREND_UNCERTAINTY", 0, STORMS),
    "trend: ridge on bends": set_to(STAGES + "extrapolation._RIDGE_ON_BENDS", 0, STORMS),
    "recent: similar inputs": without_terms("_similar_inputs"),
    "recent: changes of the inputs": without_terms("_input_changes"),
    "recent: other leads": without_terms("_other_leads"),
    "recent: other stations": without_terms("_other_stations"),
    "recent: best neighbours": set_to(STAGES + "recent.neighbours._MOST_STATIONS", 0, RECENT),
    "recent: level shifts": Switch(
        STAGES + "recent.local_level.LocalLevel.changes", unchanging, RECENT
    ),
    "recent: recalibration": set_to(
        STAGES + "recent.local_level.LocalLevel.recalibration", lambda _: 1.0, RECENT
    ),
    "recent: simulated outages": set_to(STAGES + "recent.regression._OUTAGE_SHARE", 0, RECENT),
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
