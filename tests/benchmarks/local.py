"""Local corrections on networks and grids."""

import warnings

import numpy as np
import pandas as pd

import xar_uq
from tests import real_data, simulated
from tests.benchmarks import measure, peers

WHOLE = {"bias": True, "shape": "varying"}
TARGETS = {"seoul": 0.818, "iberia_temperature": 0.885, "iberia_seasonal_rain": 1.051}
OTHERS = "ground_field", "hannover", "radio_flux", "magdeburg_ensemble"


def _labelled_rows(ds, arguments):
    """The features, each row's series, and the errors."""
    one = ds.error.isel(time=0, drop=True)
    ds = ds.assign(label=one.copy(data=np.arange(one.size).reshape(one.shape)))
    x, errors = peers.matrix(ds, [*arguments["inputs"], "label"], arguments["periodic"])
    return x[:, :-1], x[:, -1].astype(int), errors


def _peers(case):
    """The CRPS of EMOS for each series, and of CatBoost given the series as a category."""
    *parts, arguments = real_data.case(case)
    (x, labels, errors), (new, theirs, truth) = (_labelled_rows(ds, arguments) for ds in parts)
    total = 0.0
    for label in np.unique(theirs):
        centre, sigma = peers.emos(x[labels == label], errors[labels == label])(
            new[theirs == label]
        )
        total += xar_uq.crps(truth[theirs == label] - centre, sigma).sum()
    table = pd.DataFrame(x).assign(label=labels).rename(columns=str)
    predict = peers.fit("CatBoost", table, errors, centred=True, cat_features=["label"])
    centre, sigma = predict(pd.DataFrame(new).assign(label=theirs).rename(columns=str))
    return float(total / truth.size), float(xar_uq.crps(truth - centre, sigma).mean())


def _left_out(case):
    """Coverage at a quarter of the places in turn, which training has not seen."""
    train, test, arguments = real_data.case(case)
    one = train.error.isel(time=0, lead=0, drop=True, missing_dims="ignore")
    quarter = one.copy(data=np.random.default_rng(0).permutation(one.size).reshape(one.shape) % 4)
    held = []
    for part in range(4):
        model = xar_uq.fit(
            train, train.error.where(quarter != part), local=True, **WHOLE, **arguments
        )
        for ds in train, test:
            report = model.verify(ds, ds.error.where(quarter == part))
            held.append(100 * float(report.coverage.sel(level=0.9)))
    return np.reshape(held, (4, 2)).mean(axis=0).tolist()


@real_data.needed
def skill():
    rows = []
    for case in *TARGETS, *OTHERS:
        models = (measure.default_fit(case, **WHOLE, **more)[0] for more in ({}, {"local": True}))
        ours = [float(model.verify(real_data.case(case)[1], "error").crps) for model in models]
        rows.append([f"`{case}`", *ours, *_peers(case)])
    measure.table(["CRPS", "pooled", "`local=True`", "EMOS for each series", "CatBoost"], rows, 3)
    held = [[f"`{case}`", *_left_out(case)] for case in TARGETS]
    measure.table(["90 % interval at new stations", "training years", "test years"], held, 1)
    measure.targets(
        *(
            (f"CRPS on {row[0]}", row[2], "≤", goal)
            for row, goal in zip(rows, TARGETS.values(), strict=False)
        ),
        (
            "greatest loss to the pooled fit, %",
            max(100 * (r[2] / r[1] - 1) for r in rows),
            "≤",
            0.3,
        ),
        (
            "new places: most points from 90 %",
            float(abs(np.array([r[1:] for r in held]) - 90).max()),
            "≤",
            4,
        ),
    )


def _fit_field(rows, columns):
    warnings.simplefilter("ignore")
    ds = simulated.field(40, rows, columns)
    model, seconds = measure.timed(xar_uq.fit, ds, "error", inputs="x", local=True, **WHOLE)
    miss = np.sqrt(((model.grid(x=0).bias - ds.true_centre) ** 2).mean())
    return [f"{rows * columns:,}", seconds, round(measure.peak_megabytes()), float(miss)]


@real_data.needed
def cost():
    rows = [measure.in_fresh_process(_fit_field, *size) for size in ((100, 100), (250, 400))]
    measure.table(["simulated cells × 40 times", "fit, s", "peak MB", "error of the bias"], rows)
    ds = real_data.sst_hindcast()
    options = {"inputs": ["forecast", "lead", "TLAT", "TLONG"], "weights": "TAREA", **WHOLE}
    pooled, local = (
        measure.timed(xar_uq.fit, ds, "error", local=on, **options)[1] for on in (False, True)
    )
    measure.targets(
        ("time for ten times the cells", rows[1][1] / rows[0][1], "≤", 12),
        ("peak MB", rows[1][2], "≤", 2000),
        ("SST hindcast: time over the pooled fit's", local / pooled, "≤", 2),
    )
