"""A model that lacks an input at prediction, beside one that never had it."""

import warnings

import numpy as np
import xarray as xr

import xar_uq
from tests import real_data
from tests.benchmarks import measure

_MOST_SCORED = 6000


def _scores(model, ds):
    """The mean CRPS, and the % that the 90 % interval holds."""
    forecast = model.predict(ds)
    crps, (low, high) = forecast.crps(ds.observed), forecast.interval(0.9)
    is_held = ((low <= ds.observed) & (ds.observed <= high)).where(crps.notnull())
    return float(crps.mean()), 100 * float(is_held.mean())


def losses(train, test, arguments):
    """For each input: the % of CRPS lost to the refitted model, and both models' coverage."""
    warnings.simplefilter("ignore")
    (dim,) = test.time.dims
    test = test.isel({dim: slice(None, None, 1 + test.observed.size // _MOST_SCORED)})
    model, rows = xar_uq.calibrate(train, **arguments), {}
    for name in arguments["inputs"]:
        if name != arguments["forecast"] and name in test.data_vars:
            inputs = [other for other in arguments["inputs"] if other != name]
            periodic = {key: period for key, period in arguments["periodic"].items() if key != name}
            without = xar_uq.calibrate(
                train, **arguments | {"inputs": inputs, "periodic": periodic}
            )
            blind = test.assign({name: xr.full_like(test[name], np.nan, float)})
            (crps, held), (best, best_held) = _scores(model, blind), _scores(without, test)
            rows[name] = 100 * (crps / best - 1), held, best_held
    return rows


def _case(case):
    return losses(*real_data.for_calibrate(case))


@real_data.needed
def inputs():
    by_case = dict(
        zip(real_data.ALL_CASES, measure.in_processes(_case, real_data.ALL_CASES), strict=True)
    )
    rows = []
    for case, by_input in by_case.items():
        if by_input:
            lost = {name: values[0] for name, values in by_input.items()}
            worst = max(lost, key=lost.get)
            least_held = min(values[1] for values in by_input.values())
            rows.append(
                [f"`{case}`", np.mean([*lost.values()]), f"`{worst}`", lost[worst], least_held]
            )
    measure.table(["case", "mean % lost", "worst input", "% lost", "least % held"], rows, 1)
    lost, held, refitted_held = np.array([v for rows in by_case.values() for v in rows.values()]).T
    measure.targets(
        ("mean % lost", lost.mean(), "≤", 2),
        ("most % lost", lost.max(), "≤", 5),
        (
            "inputs without which under 86 % is held, unlike the refit",
            ((held < 86) & (refitted_held >= 86)).sum(),
            "≤",
            0,
        ),
    )


def _wide(rows=10_000, columns=100, missing=0.0):
    rng = np.random.default_rng(0)
    values = rng.normal(size=(columns, 5)) @ rng.normal(size=(5, rows)) + rng.normal(
        size=(columns, rows)
    )
    observed = values[0] + np.exp(values[1] / 8) * rng.normal(size=rows)
    values[rng.random(values.shape) < missing] = np.nan
    inputs = {f"x{column}": ("time", row) for column, row in enumerate(values)}
    forecast = rng.normal(size=rows)
    return xr.Dataset(
        inputs | {"observed": ("time", forecast + observed), "forecast": ("time", forecast)}
    )


def cost():
    whole, scattered = (
        measure.timed(xar_uq.calibrate, _wide(missing=share), "observed", "forecast", repeats=2)[1]
        for share in (0, 0.05)
    )
    measure.targets(
        ("time with 5 % of 100 inputs missing, over that with none", scattered / whole, "≤", 4)
    )
