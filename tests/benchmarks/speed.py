"""Time and memory on large simulated data."""

import compileall
import subprocess
import sys
import tracemalloc
from pathlib import Path

import xar_uq
from tests import simulated
from tests.benchmarks import measure, peers

ROWS, INPUTS = 400_000, 178


def _fit_wide():
    ds = simulated.wide(ROWS, seed=0)
    model, seconds = measure.timed(ds.aruq.fit, "error", inputs=ds.attrs["inputs"])
    return model, seconds, measure.peak_megabytes()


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
        ["400,000 × 178", "excess CRPS, %", "fit, s", "predict, s"],
        [["auto", ours, fit_seconds, sigma_seconds], ["LightGBM", peer, peer_fit, peer_predict]],
    )
    measure.targets(
        ("excess over LightGBM's", ours / peer, "≤", 1),
        ("fit time over LightGBM's", fit_seconds / peer_fit, "≤", 0.25),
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
        ("greatest growth in fit time for ten times the rows", growth, "≤", 12),
        ("working MB for `sigma` on 10 million points", working, "≤", 200),
        (
            "import time over xarray's",
            _import_ratio(),
            "≤",
            1.3,
        ),
    )
