"""Forecasts from recent errors, beside peers that are given the same errors."""

import functools
import warnings

import numpy as np
import xarray as xr

import xar_uq
from tests import real_data
from tests.benchmarks import measure, peers
from xar_uq._maths.in_time.decay import DecayingSums, decay

OPTIONS = {"bias": True, "shape": "empirical"}
UPDATES = 120


@functools.cache
def fitted(case, delay):
    """A model with recent errors and its time, shared between sections."""
    train, _, options = real_data.case(case)
    given = real_data.delay_of(train, delay)
    return measure.timed(xar_uq.fit, train, "error", **options, **OPTIONS, delay=given)


def with_past_means(ds, delay):
    """Add decaying means of the errors and their sizes that were known in time."""
    hours = (ds.time - ds.time.min()) / np.timedelta64(1, "h")
    others = [dim for dim in ds.error.dims if dim not in ds.time.dims]
    first = ds.error.isel({ds.time.dims[0]: 0}, drop=True)
    series = first.copy(data=np.arange(first.size, dtype=float).reshape(first.shape))
    ds = ds.assign(hours=hours, delay=ds.lead if delay is None else delay, series=series)
    times, delays, series, errors = (
        ds[name].broadcast_like(ds.error).transpose(*ds.error.dims).values.ravel().astype(float)
        for name in ("hours", "delay", "series", "error")
    )
    step = np.median(np.diff(np.unique(times)))
    constants = step * 4.0 ** np.arange(1 + int(np.log(np.ptp(times) / 8 / step) / np.log(4)))
    known = np.flatnonzero(np.isfinite(errors))
    values, means = np.array([errors, np.abs(errors), np.ones(errors.size)])[:, known], []
    for keys in [series] + [0 * series] * (bool(others) and delay is not None):
        sums = DecayingSums.of(keys[known], times[known], values, constants, None)
        reading = sums.at(keys, times - delays + 1e-6)
        faded = reading.sums * decay(reading.ages, constants)[:, None]
        means += list((faded[:, :2] / (faded[:, 2:] + 0.1)).reshape(-1, errors.size))
    shape, dims = ds.error.shape, ds.error.dims
    return ds.assign({f"past{i}": (dims, mean.reshape(shape)) for i, mean in enumerate(means)})


def _batches(hours, delays):
    """Runs of test rows, each with the rows whose errors have become known since the last."""
    seen = np.zeros(hours.size, bool)
    for rows in np.array_split(np.arange(hours.size), UPDATES):
        new = (hours + delays <= hours[rows[0]]) & ~seen
        seen |= new
        yield rows, np.flatnonzero(new)


def _ondil(x, errors, test_x, test_errors, batches):
    from ondil.estimators import OnlineDistributionalRegression

    x, errors = x[-40_000:], errors[-40_000:]  # it forgets older rows anyway
    varies = x.std(axis=0) > 1e-6  # a mean that fades within the delay is nothing but zeros
    x, test_x = x[:, varies], test_x[:, varies]
    model = OnlineDistributionalRegression(
        equation={0: "all", 1: "all"}, forget=1 / len(x), method="ols"
    ).fit(x, errors)
    found = np.empty((len(test_x), 2))
    for rows, known in batches:
        if known.size:
            model.update(test_x[known], test_errors[known])
        found[rows] = model.predict_distribution_parameters(test_x[rows])
    return found.T


def _mapie(held_centre, held_errors, centre, errors, batches):
    """Adaptive conformal intervals about a centre, adapted on ten rows of each batch."""
    from mapie.regression import TimeSeriesRegressor
    from sklearn.linear_model import LinearRegression

    identity = LinearRegression().fit([[0], [1]], [0, 1])
    model = TimeSeriesRegressor(identity, method="aci", cv="prefit")
    model.fit(held_centre[:, None], held_errors)
    ends = np.empty((errors.size, 2))
    for rows, known in batches:
        if (some := known[:: 1 + known.size // 10]).size:
            model.adapt_conformal_inference(centre[some, None], errors[some], 0.01, 0.9)
            model.update(centre[known, None], errors[known])
        found = model.predict(centre[rows, None], confidence_level=0.9, allow_infinite_bounds=True)
        ends[rows] = found[1][..., 0]
    widest = np.abs(held_errors - held_centre).max()  # stands in for an infinite interval
    return ends.T.clip(centre - widest, centre + widest)


def interval_score(low, high, errors):
    """Of a 90 % interval: its width, plus 20 times the distance of a miss."""
    return float((high - low + 20 * np.abs(errors - errors.clip(low, high))).mean())


def _peers(train, test, options, delay):
    """CatBoost's and ondil's CRPS, and the coverage and interval score of MAPIE."""
    whole = with_past_means(xr.concat([train, test], train.time.dims[0]), delay)
    names = [*options["inputs"], *(name for name in whole if name.startswith("past"))]
    (dim,) = whole.test.dims
    x, errors = peers.matrix(whole.isel({dim: ~whole.test.values}), names, options["periodic"])
    later = whole.isel({dim: whole.test.values})
    table, observed = peers.matrix(later, [*names, "hours", "delay"], options["periodic"])
    test_x, batches = table[:, :-2], list(_batches(*table[:, -2:].T))
    predict, held = peers.fit("CatBoost", x, errors, centred=True), peers.held_out(len(x))
    centre, sigma = predict(test_x)
    with warnings.catch_warnings(action="ignore"):
        online, spread = _ondil(x, errors, test_x, observed, batches)
        low, high = _mapie(predict(x[held])[0], errors[held], centre, observed, batches)
    crps = [xar_uq.crps(observed - c, s).mean() for c, s in ((centre, sigma), (online, spread))]
    covered = 100 * float(((low <= observed) & (observed <= high)).mean())
    return crps, covered, interval_score(low, high, observed)


@real_data.needed
def skill():
    skills, intervals, ratios = [], [], []
    for case, delay in real_data.DELAYS:
        train, test, options = real_data.case(case)
        static, usual = measure.default_fit(case, **OPTIONS)
        model, seconds = fitted(case, delay)
        report = model.verify(test, "error")
        crps, covered, their_score = _peers(train, test, options, delay)
        ours = [static.verify(test, "error").crps, report.crps]
        label = [f"`{case}`", "its lead" if delay is None else f"{delay} h"]
        skills.append(label + [100 * float(1 - c / report.crps_constant) for c in ours + crps])
        low, high = model.predict(test, 0, errors="error").interval(0.9)
        score = interval_score(low, high, test.error.where(low.notnull()))
        coverage = (100 * report.coverage.sel(level=[0.9, 0.99])).values.tolist()
        intervals.append([*label, *coverage, covered, score / their_score])
        ratios.append(seconds / usual)
    values = np.array([row[2:] for row in skills])
    header = ["skill, %", "delay", "static", "with `delay`", "CatBoost", "ondil"]
    measure.table(header, [*skills, ["mean", "", *values.mean(axis=0).tolist()]])
    header = ["case", "delay", "90 % holds", "99 % holds", "MAPIE's 90 % holds", "score / MAPIE's"]
    measure.table(header, intervals)
    static, ours, best = values[:, 0], values[:, 1], values[:, 2:].max(axis=1)
    covering = sum(87 <= row[2] <= 93 and row[3] >= 98 for row in intervals)
    measure.targets(
        ("mean skill, %", ours.mean(), "≥", 33.5),
        ("rows ahead of both peers", (ours > best).sum(), "≥", 10),
        ("most points behind the static model", (static - ours).max(), "≤", 0.3),
        ("rows whose two intervals cover as they should", covering, "≥", 11),
        ("greatest fit time over that without `delay`", max(ratios), "≤", 1.5),
    )
