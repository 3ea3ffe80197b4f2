"""Time and memory, beside the boosted trees."""

import compileall
import subprocess
import sys
import tracemalloc
from functools import partial
from pathlib import Path

import numpy as np

import xar_uq
from tests import real_data, simulated
from tests.benchmarks import measure, peers, real

ROWS, INPUTS = 400_000, 178
MANY = 2_000_000  # rows to predict


def _fit_wide():
    ds = simulated.wide(ROWS, seed=0)
    fit = partial(xar_uq.fit, ds, "error", inputs=ds.attrs["inputs"])
    model, peak = fit(), measure.peak_megabytes()
    return model, *_medians(fit), peak


def wide():
    model, fit_seconds, peak = measure.in_fresh_process(_fit_wide)
    test = simulated.wide(ROWS, seed=1)
    sigma, sigma_seconds = measure.timed(model.sigma, test, repeats=3)
    supported, support_seconds = measure.timed(model.supported, test, repeats=3)
    train = peers.matrix(simulated.wide(ROWS, seed=0), model.inputs)
    predict, peer_fit = measure.timed(peers.fit, "LightGBM", *train)
    (_, theirs), peer_predict = measure.timed(
        predict, peers.matrix(test, model.inputs)[0], repeats=3
    )
    ours, peer = (simulated.excess(values, test.true_sigma) for values in (sigma, theirs))
    measure.table(
        ["400,000 × 178", "xar_uq", "LightGBM"],
        [
            ["excess CRPS, %", ours, peer],
            ["seconds to fit", fit_seconds, peer_fit],
            ["seconds to predict", sigma_seconds, peer_predict],
        ],
    )
    measure.targets(
        ("excess over LightGBM's", ours / peer, "≤", 1),
        ("fit time over LightGBM's", fit_seconds / peer_fit, "≤", 0.06),
        (
            "peak MB of the process, inputs included",
            peak,
            "≤",
            round(2 * ROWS * INPUTS * 4e-6) + 400,
        ),
        ("`sigma` time over LightGBM's", sigma_seconds / peer_predict, "≤", 0.5),
        ("`supported` time over `sigma`'s", support_seconds / sigma_seconds, "≤", 1),
        ("fresh rows supported, %", 100 * float(supported.mean()), "≥", 95),
    )


def _fit_five_d(rows):
    ds = xar_uq.datasets.five_d(rows)
    return measure.timed(ds.aruq.fit, "error", inputs=ds.attrs["inputs"])


def _import_ratio():
    """With bytecode cached, as after an install, and in turns, since machines drift."""
    compileall.compile_dir(Path(xar_uq.__file__).parent, quiet=1)
    commands = [[sys.executable, "-c", f"import {module}"] for module in ("xar_uq", "xarray")]
    turns = [[measure.timed(subprocess.run, c, check=True)[1] for c in commands] for _ in range(15)]
    ours, theirs = map(min, zip(*turns, strict=True))
    return ours / theirs


def scaling():
    _fit_five_d(400)  # loads SciPy
    fits = {rows: _fit_five_d(rows) for rows in (400, 4000, 40_000, 400_000)}
    measure.table(["5D rows", "fit, s"], [[f"{rows:,}", fit[1]] for rows, fit in fits.items()])
    growth = max(fits[10 * rows][1] / fits[rows][1] for rows in (400, 4000, 40_000))
    points = xar_uq.datasets.five_d(10_000_000, seed=1)
    tracemalloc.start()
    sigma = fits[40_000][0].sigma(points)
    working = (tracemalloc.get_traced_memory()[1] - sigma.nbytes) / 1e6
    tracemalloc.stop()
    measure.targets(
        ("greatest growth in fit time for ten times the rows", growth, "≤", 10),
        ("working MB for `sigma` on 10 million points", working, "≤", 200),
        (
            "import time over xarray's",
            _import_ratio(),
            "≤",
            1.3,
        ),
    )


def _medians(*jobs):
    """Each one's median seconds over three rounds. They take turns, since machines drift."""
    return np.median([[measure.timed(job)[1] for job in jobs] for _ in range(3)], axis=0).tolist()


def _against_catboost(case):
    train, _, arguments = real_data.case(case)
    table, rows = peers.matrix(train, **arguments), real_data.complete_rows(case)[0]
    rows = rows.drop_vars("time").isel(row=np.arange(MANY) % rows.sizes["row"])
    fit = partial(xar_uq.fit, train, "error", **arguments)
    theirs = partial(peers.fit, "CatBoost", *table)
    predictions = partial(fit().sigma, rows), partial(theirs(), peers.matrix(rows, **arguments)[0])
    fits = _medians(fit, partial(fit, **real.whole(case)), theirs)
    return [*fits, *_medians(*predictions)]


@real_data.needed
def catboost():
    """Its loss learns a centre whether or not that is used, so one time serves for both."""
    seconds = np.array([_against_catboost(case) for case in real_data.CASES])
    rows = [
        [f"`{case}`", *own] for case, own in zip(real_data.CASES, seconds.tolist(), strict=True)
    ]
    header = "fit σ", "with centre and shape", "CatBoost's fit", "predict σ", "CatBoost's predict"
    alone, whole, fit, ours, theirs = total = seconds.sum(axis=0).tolist()
    measure.table(["seconds", *header], [*rows, ["all", *total]])
    measure.targets(
        ("fit of σ over CatBoost's", alone / fit, "≤", 1),
        ("with centre and shape", whole / fit, "≤", 1),
        ("prediction over CatBoost's", ours / theirs, "≤", 1.5),
    )


def prediction():
    train, points = xar_uq.datasets.five_d(40_000), xar_uq.datasets.five_d(MANY, seed=1)
    inputs = train.attrs["inputs"]
    model = xar_uq.fit(train, "error", inputs=inputs)
    peer = peers.fit("CatBoost", *peers.matrix(train, inputs))
    ours, theirs = _medians(
        partial(model.sigma, points), partial(peer, peers.matrix(points, inputs)[0])
    )
    rows = [("σ on 5D over CatBoost's", ours / theirs, "≤", 1.5)]
    train, points = (simulated.reversing_skew(n, seed=n) for n in (30_000, 1_000_000))
    for shape in "empirical", "varying":
        model = xar_uq.fit(train, "error", inputs="x", bias=True, shape=shape)
        forecast = model.predict(points, 0 * points.error)
        sigma, *others = _medians(
            partial(model.sigma, points),
            partial(forecast.quantile, [0.05, 0.5, 0.95]),
            partial(forecast.crps, points.error),
        )
        rows.append((f"{shape}: three quantiles and CRPS over σ", sum(others) / sigma, "≤", 3))
    measure.targets(*rows)
