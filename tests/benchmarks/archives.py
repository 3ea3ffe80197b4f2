"""Blends of named models, and the cost of pairing and of a backtest."""

import tracemalloc

import numpy as np
import pandas as pd
import xarray as xr

import xar_uq
from tests import real_data
from tests.benchmarks import measure
from tests.model import test_blends


def _as_variables(ds):
    members = ds.ensemble.assign_coords(member=ds.member.astype(str))
    return ds.drop_dims("member").assign(members.to_dataset("member"))


def _scores(model, ds):
    report = model.verify(ds)
    return float(report.crps), 100 * float(report.coverage.sel(level=0.9))


def _withheld(train, test, names, arguments):
    """The blend's scores; and for each model, the % lost without it and the % then held."""

    def calibrated(models):
        return xar_uq.calibrate(train, **arguments | {"forecast": models})

    blend, rows = calibrated(names), []
    for name in names:
        crps, held = _scores(blend, test.drop_vars(name))
        refitted = _scores(calibrated([other for other in names if other != name]), test)[0]
        rows.append([100 * (crps / refitted - 1), held])
    return _scores(blend, test), np.array(rows)


@real_data.needed
def blends():
    rows = []
    for case in "two_solar_wind_models", "northwest_rain":
        train, test, arguments = real_data.for_calibrate(case)
        as_members = _scores(xar_uq.calibrate(train, **arguments), test)[0]
        names = train.member.astype(str).values.tolist()
        train, test = _as_variables(train), _as_variables(test)
        singles = (xar_uq.calibrate(train, **arguments | {"forecast": name}) for name in names)
        best = min(_scores(model, test)[0] for model in singles)
        (crps, held), without = _withheld(train, test, names, arguments)
        figures = [f"{value:.4g}" for value in (crps, as_members, best)]
        rows.append([f"`{case}`", *figures, held, without[:, 0].max(), without[:, 1].min()])
    header = ["case", "named models", "as members", "best single", "90 % holds"]
    measure.table([*header, "most % lost", "least % held"], rows, 1)

    arguments, later = {"observed": "observed", "inputs": []}, test_blends.models(99, 20_000)
    runs = [_withheld(test_blends.models(s), later, list("ABCD"), arguments) for s in range(5)]
    lost, held = np.concatenate([without for _, without in runs]).T
    measure.targets(
        ("most % lost to a blend that never had the withheld model", lost.max(), "≤", 3),
        ("least % that the 90 % interval then holds", held.min(), "≥", 86),
        ("most % that it holds", held.max(), "≤", 94),
    )


@real_data.needed
def cost():
    rng, days, stations = np.random.default_rng(0), pd.date_range("2020", periods=1010), range(1000)
    coords = {"init": days[:1000], "lead": pd.to_timedelta(range(1, 11), "D"), "station": stations}
    runs = xr.DataArray(rng.normal(size=(1000, 10, 1000)), coords, name="runs")
    observed = xr.DataArray(rng.normal(size=(1010, 1000)), {"time": days, "station": stations})
    pairs, seconds = measure.timed(xar_uq.pair, runs, observed, repeats=2)
    by_hand = measure.timed(observed.sel, time=pairs.valid_time.reset_coords(drop=True), repeats=2)
    tracemalloc.start()
    xar_uq.pair(runs, observed)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()

    *years, arguments = real_data.for_calibrate("hannover")
    ds = xr.concat(years, "time", data_vars="minimal")
    once = measure.timed(xar_uq.calibrate, ds, **arguments, repeats=3)[1]
    folded = measure.timed(xar_uq.backtest, ds, **arguments, repeats=3)[1]
    header = ["`pair`: seconds", "over `sel`'s", "peak memory over the result's"]
    row = [seconds, seconds / by_hand[1], peak / pairs.observed.nbytes, folded / once]
    measure.table([*header, "`backtest`: time over one `calibrate`'s"], [row])
