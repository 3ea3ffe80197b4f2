"""The real cases, run as a forecast centre would run them."""

import numpy as np
import xarray as xr

import xar_uq
from tests import real_data, simulated
from tests.benchmarks import measure
from tests.benchmarks.recent import OPTIONS, fitted

HOUR = np.timedelta64(1, "h")


def _inside(model, test, errors, known):
    low, high = model.predict(test, 0, errors=errors.where(known)).interval(0.9)
    return 100 * ((low <= errors) & (errors <= high)).where(errors.notnull() & low.notnull())


@real_data.needed
def upgrade():
    """The bias moves by three times the static model's mean σ as the test years begin."""
    rows = []
    for case, delay in real_data.DELAYS:
        _, test, _ = real_data.case(case)
        model, step = (
            fitted(case, delay)[0],
            3 * measure.default_fit(case, **OPTIONS)[0].sigma(test).mean(),
        )
        hours = (test.time - test.time.min()) / HOUR
        settled, phase = hours >= 50 * (delay or float(test.lead.min())), hours % 72
        horizons = [(True, settled)]
        if delay is not None and delay < 24:  # the errors stop for a while in every three days
            horizons.append(((phase < 48) | (phase >= 72 - delay), settled & (phase >= 66)))
        row = [f"`{case}`", "its lead" if delay is None else f"{delay} h"]
        for known, scored in horizons:
            row += [
                float(_inside(model, test, test.error + s, known).where(scored).mean())
                for s in (0, step)
            ]
        rows.append(row + [np.nan] * (6 - len(row)))
    header = [
        "90 % interval holds",
        "delay",
        "no step",
        "step",
        "a day ahead, no step",
        "a day ahead, step",
    ]
    measure.table(header, rows, digits=1)
    held = np.array([row[2:] for row in rows])
    measure.targets(
        (
            "most points that a step costs or adds",
            np.nanmax(abs(held[:, 1::2] - held[:, ::2])),
            "≤",
            3,
        )
    )


def _coverage_after_a_change(correlation, seed):
    ds = simulated.persistent(14_000, correlation=correlation, seed=seed)
    changed = np.arange(14_000) >= 10_000
    ds["error"] = ds.error.where(~changed, 2 * ds.error + 2 * ds.true_sigma)
    model = xar_uq.fit(ds.isel(time=slice(6000)), "error", inputs="x", delay="6h", **OPTIONS)
    return float(_inside(model, ds, ds.error, True)[10_000 + 50 * 6 :].mean())


def _first_hour_of_a_daily_run():
    """Its CRPS, and that of a model that is issued every hour for the next."""
    train, test, options = real_data.case("wind_power")
    train, test = (
        ds.assign_coords(lead=((ds.time.dt.hour - 1) % 24 + 1) * HOUR) for ds in (train, test)
    )
    first, found = test.lead == HOUR, []
    for delay, dropped in ("lead", []), ("1h", ["lead"]):
        model = xar_uq.fit(train.drop_vars(dropped), "error", **options, **OPTIONS, delay=delay)
        crps = model.predict(test, 0, errors="error").crps(test.error)
        found.append(float(crps.where(first).mean()))
    return found


def _five_day_network_mean():
    """How often its 90 % interval holds, from each morning of the test years."""
    train, test, options = real_data.case("seoul")
    model, held = xar_uq.fit(train, "error", **options, **OPTIONS, delay="24h", joint=True), []
    for day in range(test.time.size - 4):
        days = test.isel(time=slice(day, day + 5))
        if np.ptp(days.time.values) == 96 * HOUR:
            draws = model.predict(days, 0).scenarios(400, seed=day)
            known = days.error.notnull() & draws.notnull().all("scenario")
            low, high = draws.where(known).mean(days.error.dims).quantile([0.05, 0.95])
            held.append(bool(low <= days.error.where(known).mean() <= high))
        model = model.update(days.isel(time=[0]), "error")
    return 100 * float(np.mean(held))


@real_data.needed
def daily():
    """Drift, the cost of a day's work, an input that fails, daily runs and a network's mean."""
    covered = [np.mean([_coverage_after_a_change(c, seed) for seed in range(3)]) for c in (0, 0.9)]

    train, test, options = real_data.case("dst")
    options |= OPTIONS
    model, refit = fitted("dst", 24)
    today, tomorrow = test.isel(time=slice(24)), test.isel(time=slice(24, 48))

    def job():
        return model.update(today, "error").predict(tomorrow, "forecast").interval(0.9)

    hours = test.isel(time=np.arange(test.time.size) // 24 % 3 == 0)
    learning = xar_uq.fit(train, "error", **options, missing="learn")
    rest = [name for name in options["inputs"] if name != "speed"]
    without = xar_uq.fit(train, "error", **(options | {"inputs": rest}))
    report = learning.verify(hours.assign(speed=hours.speed * np.nan), "error", against=without)
    lost = -100 * float(report.gain * report.crps / report.crps_constant)
    once_a_day, hourly = _first_hour_of_a_daily_run()
    measure.targets(
        ("after a change, independent errors: the 90 % interval holds", covered[0], "≥", 88),
        ("the same at a lag-1 correlation of 0.9", covered[1], "≥", 88),
        ("a refit's time over a day's", refit / measure.timed(job, repeats=5)[1], "≥", 100),
        ("`speed` missing: points behind a model without it", lost, "≤", 1),
        ("`wind_power` issued daily: CRPS at hour 1", once_a_day, "≤", round(1.15 * hourly, 4)),
        (
            "`seoul`: the five-day network mean's 90 % interval holds",
            _five_day_network_mean(),
            "≥",
            86,
        ),
    )


def _network_seconds(stations):
    """For twenty days of a simulated network: an update, a hindcast and a report."""
    rng, days = np.random.default_rng(0), xr.date_range("2020", periods=60)
    errors = rng.normal(size=(days.size, stations)) + rng.normal(size=stations)
    ds = xr.Dataset({"error": (("time", "station"), errors)}, {"time": days})
    ds = ds.assign(x=ds.error.copy(data=rng.random(errors.shape)), station=np.arange(stations))
    past, new = ds.isel(time=slice(40)), ds.isel(time=slice(40, None))
    model = xar_uq.fit(past, "error", inputs="x", delay="24h", bias=True, backend="spline")
    return [
        measure.timed(model.update, new, "error")[1],
        measure.timed(model.sigma, new, errors="error")[1],
        measure.timed(model.verify, new, "error")[1],
    ]


def growth():
    small, large = _network_seconds(3000), _network_seconds(30_000)
    header = "stations", "`update`, s", "hindcast, s", "`verify`, s"
    measure.table(header, [["3,000", *small], ["30,000", *large]], digits=1)
    ratio = max(more / fewer for more, fewer in zip(large, small, strict=True))
    measure.targets(("greatest growth for ten times the stations", ratio, "≤", 12))
