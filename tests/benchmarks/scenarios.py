"""Joint draws beside independent ones and a Schaake shuffle, scored with scoringrules."""

import io
from dataclasses import replace

import numpy as np

import xar_uq
from tests import real_data
from tests.benchmarks import measure
from xar_uq._model.model import predictor_of

OPTIONS = {"bias": True, "shape": "empirical"}
EVENTS = {  # what is taken over a day's hours, or over the other dimensions at one time
    "dst": ("the day's minimum", np.min),
    "solar_wind": ("the day's maximum", np.max),
    "wind_power": ("the day's mean", np.mean),
    "seoul": ("mean over stations", np.mean),
    "hannover": ("mean over leads", np.mean),
    "radio_flux": ("mean over leads", np.mean),
    "ground_field": ("mean over stations and components", np.mean),
}
DRAWS, MOST_VECTORS = 100, 800


def _vectors(values, like):
    """(..., vectors, their length): whole days of a single series, or else each time's values."""
    values = values.transpose(..., *like.dims)
    if like.ndim > 1:
        return values.values.reshape(*values.shape[: 1 - like.ndim], -1)
    days = like.time.values.astype("M8[D]")
    starts, counts = np.unique(days, return_index=True, return_counts=True)[1:]
    return values.values[..., starts[counts == 24, None] + np.arange(24)]


def _shuffled(draws, history, rng):
    """Order each point's draws as the training errors' PITs were on random past days."""
    history = history[np.isfinite(history).all(axis=1)]
    template = history[rng.integers(len(history), size=draws.shape[:2])]
    return np.take_along_axis(np.sort(draws, axis=0), template.argsort(0).argsort(0), axis=0)


def _scores(draws, observed, event):
    import scoringrules

    members = draws.swapaxes(0, 1)
    outcomes, truth = event(members, axis=2), event(observed, axis=1)
    low, high = np.quantile(outcomes, [0.05, 0.95], axis=1, method="weibull")
    parts = [slice(first, first + 50) for first in range(0, len(truth), 50)]
    variogram, energy = (
        np.concatenate([rule(observed[part], members[part], backend="numpy") for part in parts])
        for rule in (scoringrules.vs_ensemble, scoringrules.es_ensemble)
    )
    crps = scoringrules.crps_ensemble(truth, outcomes, backend="numpy")
    held = 100 * ((low <= truth) & (truth <= high))
    return np.array([held.mean(), crps.mean(), variogram.mean(), energy.mean()])


def compared(train, test, options, event):
    """The scores of scenarios, independent draws and the shuffle."""
    model = xar_uq.fit(train, "error", **options, **OPTIONS, joint=True)
    forecast, rng = model.predict(test, "forecast"), np.random.default_rng(0)
    history = _vectors(model.predict(train, "forecast").cdf(train.observed), train.error)
    observed = _vectors(test.observed, test.error)
    joint, apart = (_vectors(f(DRAWS), test.error) for f in (forecast.scenarios, forecast.sample))
    # Series that are often absent, now or in training, are left out.
    known = np.isfinite(observed + joint[0])
    usual = (known.mean(axis=0) > 0.9) & (np.isfinite(history).mean(axis=0) > 0.7)
    usual |= test.error.ndim == 1
    rows = np.flatnonzero(known[:, usual].all(axis=1))
    rows = rows[:: 1 + rows.size // MOST_VECTORS]
    observed, joint, apart = (a[..., rows, :][..., usual] for a in (observed, joint, apart))
    methods = joint, apart, _shuffled(apart, history[:, usual], rng)
    return [_scores(draws, observed, event) for draws in methods]


@real_data.needed
def accuracy():
    rows = []
    for case, (name, event) in EVENTS.items():
        joint, apart, shuffle = compared(*real_data.case(case), event)
        held = (f"{scores[0]:.0f}" for scores in (joint, apart, shuffle))
        rows.append([f"`{case}`", name, *held, *(joint / apart)[1:], *(joint / shuffle)[1:3]])
    header = ["case", "quantity", "90 % holds", "independent", "shuffle"]
    header += [f"{score} / independent" for score in ("CRPS", "variogram", "energy")]
    measure.table([*header, "CRPS / shuffle", "variogram / shuffle"], rows)
    *six, field = rows
    measure.targets(
        ("of six, intervals that hold 85 to 95 %", sum(85 <= int(r[2]) <= 95 for r in six), "≥", 6),
        ("greatest score over the shuffle's", max(max(row[-2:]) for row in six), "≤", 1.03),
        ("`dst`: CRPS over the independent draws'", rows[0][5], "≤", 0.55),
        ("`ground_field`: the greater of variogram and energy ratios", max(field[6:8]), "≤", 1),
    )


def _size(model):
    model.save(file := io.BytesIO())
    return len(file.getvalue())


@real_data.needed
def cost():
    train, test, options = real_data.case("dst")
    sst = real_data.sst_hindcast()
    cases = {
        "a year of hours": (train, test.isel(time=slice(8760)), options),
        "the SST groups": (sst, sst, {"dims": "init", "inputs": ["forecast"]}),
    }
    goals = []
    for name, (past, points, arguments) in cases.items():
        model = xar_uq.fit(past, "error", **arguments, **OPTIONS, joint=True)
        forecast, size = model.predict(points, "forecast"), _size(model)
        joint, apart = (
            measure.timed(draw, DRAWS, repeats=2)[1]
            for draw in (forecast.scenarios, forecast.sample)
        )
        plain = type(model)(replace(predictor_of(model), copula=None))
        goals += [
            (f"{name}: time over that of `sample`", joint / apart, "≤", 3),
            (f"{name}: file over that without `joint`", size / _size(plain), "≤", 2),
        ]
    measure.targets(*goals)
