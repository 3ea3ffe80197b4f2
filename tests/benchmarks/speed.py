"""Time and memory, beside the boosted trees."""

import compileall
import subprocess
import sys
import tempfile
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


def _against_trees(case):
    """Seconds for our three fits, the two peers' fits, and then ours and CatBoost's prediction."""
    train, _, arguments = real_data.case(case)
    table, rows = peers.matrix(train, **arguments), real_data.complete_rows(case)[0]
    rows = rows.drop_vars("time").isel(row=np.arange(MANY) % rows.sizes["row"])
    fit = partial(xar_uq.fit, train, "error", **arguments)
    calibrate = partial(xar_uq.calibrate, train, **real_data.for_calibrate(case)[2])
    lightgbm, catboost = (partial(peers.fit, name, *table) for name in ("LightGBM", "CatBoost"))
    features = peers.matrix(rows, **arguments)[0]
    predictions = partial(fit().sigma, rows), partial(catboost(), features)
    fits = _medians(fit, partial(fit, **real.whole(case)), calibrate, lightgbm, catboost)
    return [*fits, *_medians(*predictions)]


@real_data.needed
def trees():
    """CatBoost's loss learns a centre whether or not that is used, so one time serves for all."""
    seconds = np.array([_against_trees(case) for case in real_data.CASES])
    rows = [
        [f"`{case}`", *times] for case, times in zip(real_data.CASES, seconds.tolist(), strict=True)
    ]
    fits = "fit σ", "with centre and shape", "`calibrate`", "LightGBM's fit", "CatBoost's fit"
    total = seconds.sum(axis=0).tolist()
    sigma, whole, calibrate, lightgbm, catboost, our_prediction, their_prediction = total
    measure.table(["seconds", *fits, "predict σ", "CatBoost's predict"], [*rows, ["all", *total]])
    measure.targets(
        ("fit of σ over LightGBM's", sigma / lightgbm, "≤", 1),
        ("with centre and shape, over CatBoost's", whole / catboost, "≤", 0.8),
        ("`calibrate` over CatBoost's", calibrate / catboost, "≤", 1.5),
        ("prediction over CatBoost's", our_prediction / their_prediction, "≤", 0.6),
    )


_OPEN = "import xarray as xr; today = xr.load_dataset('today.nc')"
_FORECAST = f"{_OPEN}; import xar_uq; xar_uq.load('model.nc').predict(today).to_dataset()"


def _fresh_seconds(case):
    """A day's forecast in a new process, and the same process with no more than the data opened."""
    train, test, arguments = real_data.for_calibrate(case)
    first_day = test.time.min() + np.timedelta64(1, "D")
    (dim,) = test.test.dims
    is_today = (test.time < first_day).any([d for d in test.time.dims if d != dim])
    with tempfile.TemporaryDirectory() as folder:
        xar_uq.calibrate(train, **arguments).save(Path(folder, "model.nc"))
        test.isel({dim: is_today.values}).to_netcdf(Path(folder, "today.nc"))
        run = partial(subprocess.run, cwd=folder, check=True, capture_output=True)
        return _medians(*(partial(run, [sys.executable, "-c", job]) for job in (_FORECAST, _OPEN)))


@real_data.needed
def fresh():
    compileall.compile_dir(Path(xar_uq.__file__).parent, quiet=1)
    rows = [[f"`{case}`", *_fresh_seconds(case)] for case in ("dst", "seoul", "innsbruck_rain")]
    measure.table(["seconds", "import, load and forecast", "import xarray and open the data"], rows)
    measure.targets(("the greatest ratio", max(ours / floor for _, ours, floor in rows), "≤", 2))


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
