"""Skill and fit time on the real cases."""

import numpy as np
import scipy
import xarray as xr

import xar_uq
from tests import real_data
from tests.benchmarks import measure, peers

SLOW = {("NGBoost", "electron_density")}
_BLOCKS = 16


def _ours(case, **options):
    """Each test row's CRPS, the seconds to fit, and the report."""
    _, test, arguments = real_data.case(case)
    model, seconds = measure.default_fit(case, **options)
    crps = model.predict(test, "forecast").crps(test.forecast + test.error.astype(float))
    rows = peers.matrix(test.assign(error=crps), **arguments)[1]
    return rows, seconds, model.verify(test, "error")


def _peer(case, name, *, centred):
    train, test, arguments = real_data.case(case)
    x, errors = peers.matrix(test, **arguments)
    if (name, case) in SLOW:
        return np.full(errors.size, np.nan), 0.0
    if name == "forest":
        predict, seconds = measure.timed(peers.forest, *peers.matrix(train, **arguments))
        return peers.quantile_crps(predict(x), errors), seconds
    predict, seconds = measure.timed(
        peers.fit, name, *peers.matrix(train, **arguments), centred=centred
    )
    centre, sigma = predict(x)
    return xar_uq.crps(errors - centre, sigma), seconds


def lead(ours, theirs, constant):
    """Points of skill ahead, and the half-width of a paired 95 % interval from blocks of time."""
    gains = 100 * (theirs - ours) / constant
    means = [block.mean() for block in np.array_split(gains, _BLOCKS)]
    return gains.mean(), scipy.stats.t.ppf(0.975, _BLOCKS - 1) * scipy.stats.sem(means)


def _compare(methods, names, *, centred):
    """The last of our methods is compared with each case's best peer."""
    skills, seconds, leads, reports = [], [], [], []
    for case in real_data.CASES:
        ours = [_ours(case, **options(case)) for options in methods.values()]
        theirs = [_peer(case, name, centred=centred) for name in names]
        constant = float(ours[0][2].crps_constant)
        skills.append([100 * (1 - result[0].mean() / constant) for result in ours + theirs])
        seconds.append([result[1] for result in ours + theirs])
        best = theirs[np.nanargmax(skills[-1][len(ours) :])]
        leads.append(lead(ours[-1][0], best[0], constant))
        reports.append([result[2] for result in ours])
    skills, seconds, leads = map(np.array, (skills, seconds, leads))
    rows = [
        [f"`{case}`", *row.tolist(), f"{ahead:+.2f} ± {margin:.2f}"]
        for case, row, (ahead, margin) in zip(real_data.CASES, skills, leads, strict=True)
    ]
    rows += [
        ["mean", *skills.mean(0).tolist(), ""],
        ["seconds to fit all", *seconds.sum(0).tolist(), ""],
    ]
    measure.table(["skill, %", *methods, *names, "lead over the best peer"], rows)
    return skills, seconds, leads[:, 0], reports


@real_data.needed
def spread():
    warm = xar_uq.datasets.G(1200)  # imports are not timed
    xar_uq.fit(warm, "error", inputs="x")
    for name in peers.PEERS:
        peers.fit(name, *peers.matrix(warm, ["x"]))
    skills, seconds, leads, _ = _compare({"xar_uq": lambda _: {}}, list(peers.PEERS), centred=False)
    ours, *_, ngboost = seconds.T
    measure.targets(
        ("cases ahead", (leads > 0).sum(), "≥", 9),
        ("most points behind a case's best peer", -leads.min(), "≤", 0.5),
        ("first six: mean skill, %", skills[:6, 0].mean(), "≥", 2.6),
        ("first six: fit time over NGBoost's", ours[:6].sum() / ngboost[:6].sum(), "≤", 0.2),
    )


def whole(case):
    bounds = real_data.known_target(case)["bounds"]
    bounded = {"forecast": "forecast", "bounds": bounds} if bounds else {}
    return {"bias": True, "shape": "varying", **bounded}


@real_data.needed
def centre():
    methods = {
        "`bias`": lambda _: {"bias": True},
        "empirical": lambda _: {"bias": True, "shape": "empirical"},
        "varying": lambda _: {"bias": True, "shape": "varying"},
        "bounds": whole,
    }
    names = ["CatBoost", "NGBoost", "forest"]
    skills, seconds, leads, reports = _compare(methods, names, centred=True)
    coverage = 100 * np.array(
        [[float(r.coverage.sel(level=0.99)) for r in row[:2]] for row in reports]
    )
    rows = zip(("Gaussian", "empirical"), coverage.min(0), np.median(coverage, 0), strict=True)
    measure.table(["% held by the 99 % interval", "worst case", "median case"], rows, digits=1)
    measure.targets(
        ("cases ahead", (leads > 0).sum(), "≥", 10),
        ("most points behind a case's best peer", -leads.min(), "≤", 0.5),
        (
            "most points that varying is behind empirical",
            (skills[:, 1] - skills[:, 2]).max(),
            "≤",
            0.3,
        ),
        (
            "greatest fit time of varying over empirical",
            (seconds[:, 2] / seconds[:, 1]).max(),
            "≤",
            2,
        ),
        ("`wind_power` with bounds: skill, %", skills[-2, 3], "≥", 14.2),
        ("first six: mean skill with `bias`, %", skills[:6, 0].mean(), "≥", 16),
        (
            "first six: empirical 99 % intervals that hold 97.5 %",
            (coverage[:6, 1] >= 97.5).sum(),
            "≥",
            5,
        ),
        ("calibration gap on `dst`", float(reports[0][0].calibration_gap), "≤", 0.08),
    )


@real_data.needed
def rain():
    """The chance of a dry day."""
    train, test, arguments = real_data.case("innsbruck_rain")
    forecast = measure.default_fit("innsbruck_rain", **whole("innsbruck_rain"))[0].predict(
        test, "forecast"
    )
    scores = xr.Dataset({"dry": forecast.cdf(0), "crps": forecast.crps(test.observed)})
    ours = [peers.matrix(test.assign(error=scores[name]), **arguments)[1] for name in scores]
    # This forest learns the rain itself, so that it too can be sure of exactly none.
    past, (x, rained) = (
        peers.matrix(d.assign(error=d.observed), **arguments) for d in (train, test)
    )
    quantiles = peers.forest(*past)(x)
    theirs = (quantiles <= 0).mean(axis=1), peers.quantile_crps(quantiles, rained)
    rows = [
        [name, float(crps.mean()), float(dry.mean()), float(((dry - (rained == 0)) ** 2).mean())]
        for name, (dry, crps) in (("xar_uq", ours), ("forest", theirs))
    ]
    observed = ["observed", "", float((rained == 0).mean()), ""]
    measure.table(
        ["`innsbruck_rain`", "CRPS", "chance of a dry day", "its Brier score"], [*rows, observed], 4
    )
    measure.targets(
        ("CRPS", rows[0][1], "≤", 0.87),
        ("distance from the observed rate of dry days", abs(rows[0][2] - observed[2]), "≤", 0.03),
        ("Brier score over the forest's", rows[0][3] / rows[1][3], "≤", 1),
    )
