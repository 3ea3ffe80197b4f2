"""Accuracy on simulated data, where the true σ is known."""

from functools import partial

import numpy as np

import xar_uq
from tests import simulated
from tests.benchmarks import measure, peers
from xar_uq import datasets

CASES = {  # generator, rows, runs, runs for the peers, target
    "G": (datasets.G, 100, 200, 40, 0.33),
    "Y": (datasets.Y, 100, 200, 40, 0.80),
    "W": (datasets.W, 100, 200, 40, 1.3),
    "5D": (datasets.five_d, 10_000, 6, 2, 0.30),
    "noise inputs": (simulated.noise_inputs, 500, 40, 15, 0.15),
}


def _sigma(method, train, test):
    inputs = train.attrs["inputs"]
    if method in peers.PEERS:
        return peers.fit(method, *peers.matrix(train, inputs))(peers.matrix(test, inputs)[0])[1]
    return train.aruq.fit("error", inputs=inputs, backend=method).sigma(test).values


def synthetic():
    rows, goals = [], []
    for name, (generate, size, runs, peer_runs, target) in CASES.items():
        test, row = generate(5000, seed=10_000), [name]
        for method in "auto", "paper", "constant", *peers.PEERS:
            seeds = range(runs if method == "auto" else peer_runs)
            sigmas = [_sigma(method, generate(size, seed=seed), test) for seed in seeds]
            row.append(float(np.mean([simulated.excess(s, test.true_sigma) for s in sigmas])))
            if (name, method) == ("5D", "auto"):
                worst = min(np.corrcoef(sigma, test.true_sigma)[0, 1] for sigma in sigmas)
                goals.append(("5D: lowest correlation with the true σ", worst, "≥", 0.97))
        rows.append(row)
        goals.append((f"{name}: excess CRPS, %", row[1], "≤", target))
    measure.table(["excess CRPS, %", "auto", "paper", "constant", *peers.PEERS], rows)
    measure.targets(*goals)


def _with_steps(n, seed):
    rng = np.random.default_rng(seed)
    x, y, site = rng.random(n), rng.random(n), rng.integers(60, size=n)
    sigma = np.where(x > 0.3, 4, 1) * np.where(y > 0.6, 0.3, 1) * np.where(site % 3, 1, 2.5)
    ds = simulated.series(x=x, y=y, site=site.astype(str), error=rng.normal(0, sigma))
    return ds.assign(true_sigma=("time", sigma)).assign_attrs(inputs=["x", "y", "site"])


def steps():
    """σ with two steps and 60 categories: the case for the LightGBM plugin."""
    if "lightgbm" not in xar_uq.backends():
        print("Skipped: install plugins/lightgbm.")
        return
    test, rows = _with_steps(20_000, 99), []
    for method in "lightgbm", "mlp", "auto":
        runs = [measure.timed(_sigma, method, _with_steps(20_000, seed), test) for seed in range(3)]
        excess = np.mean([simulated.excess(sigma, test.true_sigma) for sigma, _ in runs])
        rows.append([method, float(excess), float(np.mean([seconds for _, seconds in runs]))])
    measure.table(["backend", "excess CRPS, %", "seconds"], rows)


def calibration():
    """Intervals under heavy or skewed errors, and the report's own under autocorrelation."""
    goals = []
    for kind in "Student-t", "skewed":
        train, test = simulated.shaped(kind, 20_000, seed=0), simulated.shaped(kind, 10**6, seed=1)
        report = train.aruq.fit("error", bias=True, shape="empirical").verify(test, "error")
        for level, goal in (0.9, 1), (0.99, 0.4):
            miss = 100 * abs(float(report.coverage.sel(level=level)) - level)
            goals.append((f"{kind}: points between {level:.0%} and its coverage", miss, "≤", goal))

    model = xar_uq.fit(simulated.reversing_skew(20_000), "error", bias=True, shape="varying")
    test = simulated.reversing_skew(10**6, seed=1)
    levels = np.array([0.05, 0.95])
    below = (test.error < model.predict(test, 0).quantile(levels)).groupby((5 * test.x) // 1).mean()
    miss = 100 * float(abs(below - below["quantile"]).max())
    goals.append(("reversing skew: most points off the 5 % and 95 % in a fifth", miss, "≤", 1.5))

    long = simulated.autocorrelated(10**6, seed=10_000)
    model = long.aruq.fit("error", backend=xar_uq.Polynomial(degree=3))
    skill = float(model.verify(simulated.autocorrelated(10**7, seed=10_001), "error").skill)

    for size in 2000, 10_000:
        outcomes = []
        for seed in range(200):
            ds = simulated.autocorrelated(size, seed=seed)
            right, wrong = model.verify(ds, "error"), model.verify(ds, 2 * ds.error)
            holds = bool(right.skill_low <= skill <= right.skill_high)
            outcomes.append([holds, simulated.in_band(right), not simulated.in_band(wrong)])
        names = "skill interval holds", "band holds", "band catches a halved σ"
        for name, share in zip(names, 100 * np.mean(outcomes, axis=0), strict=True):
            goals.append((f"AR(1), {size:,} rows: {name}, % of runs", share, "≥", 88))
    measure.targets(*goals)


def error_bars():
    """How often the 90 % intervals from twenty refits hold the truth."""
    of_sigma, of_centre = simulated.sigma_coverage, simulated.centre_coverage
    cases = [  # what is held, its coverage in one run, the rows and the runs
        ("σ of Y", partial(of_sigma, datasets.Y), 100, 60),
        ("σ of W", partial(of_sigma, datasets.W), 100, 60),
        ("σ of the plasmasphere", partial(of_sigma, datasets.plasmasphere), 10_000, 2),
        ("a centre that is a faint line", partial(of_centre, "line"), 200, 60),
        ("a centre that is a wave", partial(of_centre, "wave"), 200, 60),
        ("a centre that is a ridge", partial(of_centre, "ridge"), 2000, 6),
        ("the two parameters of a power law", simulated.parameter_coverage, 1000, 100),
    ]
    rows = []
    for name, coverage, size, runs in cases:
        held = (np.mean([coverage(size, c, seed, 20) for seed in range(runs)]) for c in (0, 0.7))
        rows.append([name, f"{size:,}", runs, *(100 * share for share in held)])
    header = "% held", "rows", "runs", "independent errors", "lag-1 correlation 0.7"
    measure.table(header, rows, 1)
    held = [value for row in rows for value in row[3:]]
    measure.targets(("least", min(held), "≥", 85), ("most", max(held), "≤", 95))
