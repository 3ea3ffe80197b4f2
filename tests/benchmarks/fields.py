"""Correlation by distance on real data, members beside their peers, and the cost of a field."""

import numpy as np
import scipy
import xarray as xr

import xar_uq
from tests import real_data
from tests.benchmarks import measure

MEMBERS, MOST_DAYS = 50, 400


def _normal_scores(forecast, values):
    return scipy.special.ndtri(forecast.pit(values).clip(1e-4, 1 - 1e-4))


def _density_rows():
    train, test, arguments = real_data.for_calibrate("electron_density")
    model = xar_uq.calibrate(train, **arguments, joint=["time", "L", "MLT"])
    seen = _normal_scores(model.predict(test), test.observed)
    is_one_pass = test.time.diff("sample") < np.timedelta64(1, "h")
    for steps in 1, 5:
        apart = np.isclose(abs(test.L - test.L.shift(sample=steps)), 0.1 * steps, atol=0.01)
        chosen = seen.where(apart & np.append(False, is_one_pass))
        shells = xr.DataArray(np.arange(3, 5.6, 0.1 * steps), dims="L")
        grid = model.grid(L=shells.values, MLT=[3, 12, 21], forecast=2.0)
        forecast = model.predict(grid)
        drawn = _normal_scores(forecast, forecast.scenarios(500))
        pairs = xr.corr(drawn, drawn.shift(L=1)), xr.corr(chosen, seen.shift(sample=steps))
        yield [f"`electron_density`, {0.1 * steps:g} apart in L", *map(float, pairs)]


def _neighbour_row(name, train, test, arguments, cells, left_out):
    """``cells`` are the dimensions of the places. Each left-out one is paired with its nearest."""
    observed = train.observed.where(~left_out) if left_out.any() else train.observed
    model = xar_uq.calibrate(train.assign(observed=observed), **arguments, joint=True)
    whole, days = model.predict(test), model.predict(test.isel(time=slice(0, 15, 5)))
    seen = _normal_scores(whole, test.observed).stack(cell=cells).transpose("time", "cell")
    drawn = _normal_scores(days, days.scenarios(300)).stack(cell=cells).transpose(..., "cell")
    places = np.column_stack([seen.lat, seen.lon * np.cos(np.deg2rad(seen.lat))])
    is_used, is_new = seen.notnull().mean("time").values > 0.8, left_out.stack(cell=cells).values
    distances = scipy.spatial.distance.cdist(places, places) + 1e9 * np.eye(len(places))
    first = np.flatnonzero(is_used & (is_new | ~is_new.any()))
    second = np.where(is_used & ~is_new, distances[first], np.inf).argmin(axis=1)

    def mean_correlation(scores):
        one, other = (xr.DataArray(scores.variable[..., cell]) for cell in (first, second))
        return float(xr.corr(one, other, scores.dims[:-1]).mean())

    return [name, mean_correlation(drawn), mean_correlation(seen)]


@real_data.needed
def correlations():
    train, test, arguments = real_data.for_calibrate("iberia_temperature")
    left_out = xr.DataArray(np.random.default_rng(0).random((10, 15)) < 0.2, [train.lat, train.lon])
    name = "`iberia_temperature`, a new cell and its trained neighbour"
    rows = [
        *_density_rows(),
        _neighbour_row(name, train, test, arguments, ["lat", "lon"], left_out),
    ]
    name, weeks = "the same cells, all trained, on five weeks", train.isel(time=slice(-35, None))
    rows.append(_neighbour_row(name, weeks, test, arguments, ["lat", "lon"], left_out & False))
    measure.table(["pair", "scenarios", "data"], rows)


def _reordered(members, template, rng):
    """Both are (member, day, point). Ties and gaps in the template are put in at random."""
    ranks = np.lexsort([rng.random(template.shape), template], axis=0).argsort(axis=0)
    return np.take_along_axis(np.sort(members, axis=0), ranks, axis=0)


def _scores(members, observed):
    import scoringrules

    parts = [slice(first, first + 10) for first in range(0, len(observed), 10)]
    return np.array([
        np.mean(np.concatenate(
            [rule(observed[part], members.swapaxes(0, 1)[part], backend="numpy") for part in parts]
        ))
        for rule in (scoringrules.es_ensemble, scoringrules.vs_ensemble)
    ])  # fmt: skip


def _member_row(case):
    train, test, arguments = real_data.for_calibrate(case)
    model, rng = xar_uq.calibrate(train, **arguments, joint=True), np.random.default_rng(0)

    def vectors(array):
        values = array.transpose(..., *test.observed.dims).values
        return values.reshape(*values.shape[: values.ndim - test.observed.ndim + 1], -1)

    forecast = model.predict(test)
    members, observed = vectors(forecast.scenarios(MEMBERS, spacing="even")), vectors(test.observed)
    points = np.isfinite(observed + members[0]).mean(axis=0) > 0.8
    days = np.flatnonzero(np.isfinite(observed + members[0])[:, points].all(axis=1))
    days = days[:: 1 + days.size // MOST_DAYS]
    members, observed = members[:, days][..., points], observed[days][:, points]

    peers = []
    for past in model.predict(train).pit(train.observed), train.observed:
        history = vectors(past)[:, points]
        history = history[np.isfinite(history).all(axis=1)]
        peers.append(
            _reordered(members, history[rng.integers(len(history), size=members.shape[:2])], rng)
        )
    if "ensemble" in test:
        peers.append(vectors(forecast.scenarios(like=test.ensemble))[:, days][..., points])
    ratios = [_scores(members, observed) / _scores(peer, observed) for peer in peers]
    return [f"`{case}`", *(f"{energy:.3f}; {variogram:.3f}" for energy, variogram in ratios), ""][
        :4
    ]


@real_data.needed
def members():
    rows = [_member_row(case) for case in ("seoul", "iberia_temperature", "magdeburg_ensemble")]
    peers = ["Schaake shuffle of errors", "of observations", "ensemble copula coupling"]
    measure.table(["energy; variogram", *peers], rows)


def _field_cost(case, side):
    train, _, arguments = real_data.for_calibrate(case)
    is_track = case == "electron_density"
    arguments |= {"inputs": [], "periodic": {}, "backend": "spline"}
    model = xar_uq.calibrate(train, **arguments, joint=["time", "L", "MLT"] if is_track else True)
    spans = {"L": (2, 6), "MLT": (0, 24)} if is_track else {"lat": (36, 44), "lon": (-9, 3)}
    grid = xr.Dataset(coords={name: np.linspace(*span, side) for name, span in spans.items()})
    first, second = grid.coords.values()
    forecast = model.predict(
        grid.assign(forecast=2 + 0 * first * second, time=train.time[-1].variable)
    )
    seconds = measure.timed(forecast.scenarios, MEMBERS, repeats=2)[1]
    megabytes = measure.peak_megabytes()

    def independent():
        normal = np.random.default_rng(0).standard_normal((MEMBERS, side, side))
        return forecast.quantile(xr.DataArray(scipy.special.ndtr(normal), dims=["n", *spans]))

    return seconds, seconds / measure.timed(independent, repeats=2)[1], megabytes


@real_data.needed
def cost():
    rows = []
    for case in "electron_density", "iberia_temperature":
        small, large = (measure.in_fresh_process(_field_cost, case, side) for side in (316, 1000))
        rows.append([f"`{case}`", *small[:2], f"{small[2]:.0f}", large[0] / small[0]])
    header = ["learned on", "seconds for 100,000 points", "over NumPy's", "peak MB of the process"]
    measure.table([*header, "time for ten times the points, over that"], rows, 1)
