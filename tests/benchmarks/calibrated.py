"""`calibrate`, given only the names, the inputs and their periods."""

import functools

import numpy as np
import xarray as xr

import xar_uq
from tests import real_data
from tests.benchmarks import measure, peers
from tests.benchmarks.real import lead

_MOST_SCORED = 30_000  # rows, for the peers' hundred quantiles
_NETWORKS = {  # the CRPS of DRN and of BQN, from a run outside this project
    "dst": (4.435, 4.466),
    "solar_wind": (44.84, 44.66),
    "mass_density": (0.133, 0.1319),
    "belt_flux": (0.1515, 0.1492),
    "seoul": (0.8271, 0.8432),
    "hannover": (0.8192, 0.8223),
    "electron_density": (0.1915, 0.183),
    "radio_flux": (16.24, 18.91),
    "ground_field": (38.32, 38.54),
    "wind_power": (0.0901, 0.08962),
    "innsbruck_rain": (0.8615, 0.8681),
    "iberia_temperature": (0.8869, 0.8896),
    "iberia_seasonal_rain": (1.092, 1.086),
    "magdeburg_ensemble": (0.8063, 0.8099),
    "innsbruck_rain_ensemble": (0.8638, 0.8687),
}


@functools.cache
def _calibrated(case):
    train, _, arguments = real_data.for_calibrate(case)
    return measure.timed(xar_uq.calibrate, train, **arguments)


def _bounds(case):
    return real_data.known_target(case)["bounds"] or (-np.inf, None)


def _rows(ds, values, arguments):
    """The peers' features, with the forecast first, and some values at the same rows."""
    names = dict.fromkeys(["forecast", *arguments["inputs"], *["spread"] * ("spread" in ds)])
    values = values.broadcast_like(ds.error).transpose(*ds.error.dims).where(ds.error.notnull())
    return peers.matrix(ds.assign(error=values), list(names), arguments["periodic"])


def _by_hand(case):
    """The options that an expert would set."""
    train, test, arguments = real_data.for_calibrate(case)
    options = {"bias": True, "shape": "varying", "local": train.observed.ndim > 1}
    options |= real_data.known_target(case)
    return xar_uq.calibrate(train, **arguments, **options).predict(test).crps(test.observed)


@real_data.needed
def skill():
    _calibrated("innsbruck_rain")  # imports are not timed
    _calibrated.cache_clear()
    rows, held, fifths = [], [], []
    for case in *real_data.CASES, *real_data.MORE_CASES, *real_data.POWERS:
        train, test, arguments = real_data.for_calibrate(case)
        model, seconds = _calibrated(case)
        names = arguments["observed"], arguments["forecast"]
        again = measure.timed(xar_uq.calibrate, train, *names, **model.options)[1]
        forecast, past = model.predict(test), _rows(train, train.observed, arguments)
        x, observed = _rows(test, test.observed, arguments)
        some = np.sort(np.random.default_rng(0).permutation(observed.size)[:_MOST_SCORED])
        ours, by_hand = (
            _rows(test, crps, arguments)[1][some]
            for crps in (forecast.crps(test.observed), _by_hand(case))
        )
        x, observed = x[some], observed[some]
        trees = x[:, :1] + peers.forest(past[0], past[1] - past[0][:, 0])(x)
        quantiles = (
            peers.easyuq(past[0][:, 0], past[1])(x[:, 0]),
            trees.clip(*_bounds(case)),
        )
        theirs = [peers.quantile_crps(own, observed) for own in quantiles]
        best = min(theirs, key=np.mean)
        ahead = "{:+.1f} ± {:.1f}".format(*lead(ours, best, best.mean()))
        rows.append([f"`{case}`", *(f"{s.mean():.4g}" for s in (ours, by_hand, *theirs)), ahead])
        coverage = 100 * model.verify(test).coverage.sel(level=[0.9, 0.99]).values
        known = forecast.mean.notnull() & test.observed.notnull()
        ratio = float(forecast.mean.where(known).mean() / test.observed.where(known).mean())
        chosen = [str(model.options[name]) for name in ("transform", "bounds", "local")]
        held.append([f"`{case}`", *chosen, *coverage.tolist(), f"{ratio:.2f}", seconds / again])
        if real_data.known_target(case)["transform"]:
            edges = test.forecast.quantile(np.linspace(0, 1, 6)).values
            by = {"forecast": xr.groupers.BinGrouper(edges, include_lowest=True)}
            fifths.append(100 * float(model.verify(test, by=by).coverage.sel(level=0.9).min()))
    measure.table(
        ["CRPS", "`calibrate`", "by hand", "EasyUQ", "forest", "% ahead of the better peer"], rows
    )
    measure.table(
        ["case", "transform", "bounds", "local", "90 %", "99 %", "mean", "time over one fit"],
        held,
        1,
    )
    scores, shared = np.array([row[1:5] for row in rows], float), held[: -len(real_data.POWERS)]
    measure.targets(
        (
            "most % behind the options set by hand",
            100 * (scores[:, 0] / scores[:, 1] - 1).max(),
            "≤",
            0.5,
        ),
        ("cases behind a peer", (scores[:, 0] > scores[:, 2:].min(axis=1)).sum(), "≤", 1),
        (
            "shared cases off in coverage",
            sum(not (87 <= r[4] <= 93 and r[5] >= 98) for r in shared),
            "≤",
            2,
        ),
        ("least % held in a fifth of a logarithmic forecast's range", min(fifths), "≥", 80),
        ("greatest time over one fit", max(row[-1] for row in held), "≤", 2),
    )


@real_data.needed
def beside_networks():
    rows = []
    for case, theirs in _NETWORKS.items():
        test = real_data.for_calibrate(case)[1]
        forecast = _calibrated(case)[0].predict(test)
        crps = _rows(test, forecast.crps(test.observed), real_data.for_calibrate(case)[2])[1].mean()
        rows.append(
            [f"`{case}`", *(f"{s:.4g}" for s in (crps, *theirs)), 100 * (1 - crps / min(theirs))]
        )
    measure.table(["CRPS", "`calibrate`", "DRN", "BQN", "% ahead of the better"], rows, 1)
    leads = np.array([row[-1] for row in rows])
    measure.targets(
        (f"cases of {leads.size} on which it is ahead", (leads > 0).sum(), "≥", 12),
        ("most % behind", -leads.min(), "≤", 1),
    )


@real_data.needed
def seeds():
    """How far the CRPS of the test years moves with the seed alone."""
    rows = []
    for case in real_data.ALL_CASES:
        train, test, arguments = real_data.for_calibrate(case)
        plain, options = real_data.case(case)[2], _calibrated(case)[0].options
        names, changes = (arguments["observed"], arguments["forecast"]), []
        pairs = [
            (measure.default_fit(case)[0], xar_uq.fit(train, "error", **plain, seed=1)),
            (_calibrated(case)[0], xar_uq.calibrate(train, *names, **options | {"seed": 1})),
        ]
        for models, forecast in zip(pairs, ("forecast", None), strict=True):
            first, second = (m.predict(test, forecast).crps(test.observed).mean() for m in models)
            changes.append(100 * abs(float(second / first) - 1))
        rows.append(changes)
    worst = [f"`{real_data.ALL_CASES[place]}`" for place in np.argmax(rows, axis=0)]
    columns = ("`fit`", "`calibrate`"), np.median(rows, axis=0), np.max(rows, axis=0), worst
    measure.table(
        ["% of CRPS", "median case", "worst case", "which is"], zip(*columns, strict=True)
    )
    measure.targets(("most % that another seed moves the CRPS", np.max(rows), "≤", 1))


def _members(ds, arguments):
    """The members' mean and spread, the other inputs, and three quantiles of the members."""
    levels = {
        f"q{q}": ds.ensemble.quantile(q / 100, "member").drop_vars("quantile") for q in (10, 50, 90)
    }
    inputs = [name for name in arguments["inputs"] if name != "lead"]
    return _rows(
        ds.assign(levels), ds.observed, arguments | {"inputs": ["spread", *inputs, *levels]}
    )


@real_data.needed
def ensembles():
    rows = []
    for case in "magdeburg_ensemble", "innsbruck_rain_ensemble":
        train, test, arguments = real_data.for_calibrate(case)
        low, scores = _bounds(case)[0], []
        for place in range(train.sizes.get("lead", 1)):
            parts = (ds.isel(lead=place, missing_dims="ignore") for ds in (train, test))
            (x, past), (new, observed) = (_members(ds, arguments) for ds in parts)
            base = (x[:, 0], new[:, 0]) if np.isinf(low) else (0 * past, 0 * observed)
            trees = base[1][:, None] + peers.forest(x, past - base[0])(new)
            quantiles = peers.logistic_emos(x[:, :-3], past, low)(new[:, :-3]), trees
            scores.append([peers.quantile_crps(own, observed).mean() for own in quantiles])
        report = _calibrated(case)[0].verify(test, against=test.ensemble)
        raw = float(report.crps / (1 - report.gain))
        rows.append([f"`{case}`", float(report.crps), raw, *np.mean(scores, axis=0).tolist()])
    measure.table(["CRPS", "`calibrate`", "raw members", "EMOS", "forest"], rows, 4)
    measure.targets(
        ("greatest CRPS over the better peer's", max(r[1] / min(r[3:]) for r in rows), "≤", 1)
    )
