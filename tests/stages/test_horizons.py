"""Each row uses the errors that were known when it was forecast, however the runs are stored."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr

import xar_uq
from tests.simulated import persistent, red_noise, reloaded

HOUR = np.timedelta64(1, "h")
OPTIONS = {"inputs": [], "bias": True}


def fitted(ds, **options):
    return reloaded(xar_uq.fit(ds, "error", **OPTIONS | options))[0]


def rms(values):
    return float(np.sqrt((values**2).mean()))


def runs(n=900, leads=(0, 6, 12, 18), every=6):
    """By time of issue. An error belongs to its valid hour, and persists by 0.95 an hour."""
    rng, leads = np.random.default_rng(0), np.array(leads)
    truth, starts = red_noise(n * every + leads.max(), 0.95, rng), np.arange(n) * every
    errors = truth[starts[:, None] + leads] + 0.05 * rng.normal(size=(n, leads.size))
    coords = {
        "time": np.datetime64("2020", "ns") + starts * HOUR,
        "lead": (leads * HOUR).astype("m8[ns]"),
    }
    return xr.Dataset({"error": (("time", "lead"), errors)}, coords)


def by_valid_time(ds):
    leads = (ds.sel(lead=[lead]).assign_coords(time=ds.time + lead) for lead in ds.lead.values)
    return xr.concat(leads, "lead", join="outer")


def as_table(ds):
    return ds.stack(row=["time", "lead"]).reset_index("row")


def with_valid(ds):
    return ds.assign_coords(valid_time=ds.time + ds.lead)


LAYOUTS = {  # how to store runs, the clock, and what the printed model says of it
    "named issue": (lambda ds: ds.rename(time="init"), None, "times of issue"),
    "valid beside": (with_valid, None, "times of issue"),
    "2-D valid": (with_valid, "valid_time", "valid times"),
    "2-D, unnamed": (lambda ds: with_valid(ds).rename(valid_time="t"), "t", "valid times"),
    "by valid time": (lambda ds: by_valid_time(ds).rename(time="valid"), None, "valid times"),
    "table": (lambda ds: as_table(with_valid(ds)), "valid_time", "valid times"),
    "plain issue": (lambda ds: ds, None, "may show"),
    "plain valid": (by_valid_time, None, "may show"),
}


@pytest.mark.parametrize(("store", "time", "guess"), LAYOUTS.values(), ids=LAYOUTS)
def test_no_layout_looks_ahead_and_known_ones_lose_nothing(store, time, guess):
    ds = runs()
    model, later = (
        fitted(store(ds.isel(time=slice(600))), delay="lead", time=time),
        ds.isel(time=slice(600, None)),
    )
    assert guess in repr(model)
    now, valid = later.time[100], later.time + later.lead
    plain = model.bias(store(later), errors="error")
    assert plain.notnull().all()
    changed = model.bias(store(later.assign(error=later.error + (valid > now))), errors="error")
    issued = store(later.assign(error=(later.time <= now) & (valid == valid))).error
    assert abs(changed - plain).where(issued == 1).max() < 1e-6
    lazy = model.bias(store(later).chunk(), errors="error")
    xr.testing.assert_allclose(lazy, plain)

    misses = store(later).error - plain
    for hours in 0, 6, 18:  # lead 0 has the error of 6 h before, and not its own
        best, found = (
            np.sqrt(1 - 0.95 ** (2 * max(hours, 6))),
            rms(misses.where(misses.lead == hours * HOUR)),
        )
        assert 0.85 * best < found < 1.15 * best


def test_a_run_issued_once_a_day_uses_the_latest_hours():
    ds = persistent(7201, correlation=0.95).isel(time=slice(1, None))
    ds = ds.assign(error=ds.error / ds.true_sigma, lead=("time", (np.arange(7200) % 24 + 1) * HOUR))
    model, later = fitted(ds.isel(time=slice(4800)), delay="lead"), ds.isel(time=slice(4800, None))
    forecast = model.predict(later, 0, errors="error")
    for hours in 1, 4, 24:
        own, best = later.lead == hours * HOUR, np.sqrt(1 - 0.95 ** (2 * hours))
        ideal = later.error - 0.95**hours * ds.error.shift(time=hours)
        assert rms((later.error - forecast.mu).where(own)) < 1.1 * rms(ideal.where(own))
        assert rms(forecast.sigma.where(own)) == pytest.approx(best, rel=0.3)  # of 100 runs
    today = later.isel(time=slice(240, 264))
    live = model.update(later.isel(time=slice(240)), "error").sigma(today)
    xr.testing.assert_allclose(live, forecast.sigma.sel(time=today.time))


def test_a_late_cycle_keeps_the_memory():
    ds = runs(leads=(6, 12, 18))
    model, today = fitted(ds.isel(time=slice(899)), delay="lead"), ds.isel(time=[899])
    quarter = np.timedelta64(15, "m")
    late = today.assign_coords(time=today.time + quarter, lead=today.lead - quarter)
    np.testing.assert_allclose(model.sigma(late), model.sigma(today), rtol=0.05)
    assert model.sigma(late)[0, 0] < 0.8


@pytest.mark.parametrize("delay", ["name", "array"])
@pytest.mark.parametrize("clock", ["time", "init"])
def test_leads_that_training_never_had(delay, clock):
    ds = runs(leads=(6, 12, 18, 120)).rename(time=clock)
    if delay == "array":
        ds["lead"] = [6, 12, 18, 120]
    train, later = ds.isel({clock: slice(600), "lead": [1, 2]}), ds.isel({clock: slice(600, None)})
    model = fitted(train, delay="lead" if delay == "name" else train.lead.astype("m8[h]"))
    sigma = model.sigma(later, errors="error")[5:].mean(clock)
    assert float(sigma[0]) == pytest.approx(float(sigma[1]), rel=0.1)  # no bolder than that
    assert sigma[1] < sigma[3] < 1.1
    changed = later.error.copy()
    changed[50, 3] += 5  # known 20 runs later
    moved = abs(model.bias(later, errors=changed) - model.bias(later, errors="error")).max("lead")
    assert not (moved[:70] > 1e-6).any()


@pytest.mark.parametrize(
    "store",
    [
        lambda ds: ds,
        lambda ds: ds.isel(lead=-1),
        lambda ds: ds.rename(lead="step"),
        lambda ds: ds.assign_coords(lead=[6, 12, 18]),
        lambda ds: ds.assign_coords(lead=[1, 2, 3]),
        lambda ds: with_valid(ds).drop_vars("lead"),
        as_table,
    ],
)
def test_a_delay_shorter_than_the_lead_is_warned_of(store):
    ds = store(runs(200, leads=(6, 12, 18)))
    with pytest.warns(xar_uq.UQWarning, match="lead reaches 18 h") as seen:
        fitted(ds, delay="6h").sigma(ds)
    assert len(seen) == 1
    fitted(ds, delay="18h")


@pytest.mark.filterwarnings("ignore:The model was fitted at lead")
def test_so_is_a_longer_lead_in_new_data():
    ds = runs(200, leads=(6, 18))
    with pytest.warns(xar_uq.UQWarning, match="lead reaches 18 h"):
        fitted(ds.isel(lead=0), delay="6h").sigma(ds.isel(lead=1))


@pytest.fixture(scope="module")
def network():
    """Four stations that share most of their error."""
    ds = persistent(5000, sites=5, correlation=0.95)
    z = ds.error / ds.true_sigma
    return (0.95 * z.isel(site=4, drop=True) + 0.3 * z.isel(site=slice(4))).to_dataset(name="error")


@pytest.mark.parametrize("how", ["array", "name", "table"])
def test_a_slow_station_uses_its_neighbours_fresh_errors(network, how):
    ds = network.assign(latency=("site", np.array([1, 1, 2, 48]) * HOUR))
    store = (
        (lambda d: d.stack(row=["time", "site"]).reset_index("row"))
        if how == "table"
        else (lambda d: d)
    )
    delay = ds.latency.rename("other") if how == "array" else "latency"
    train, later = store(ds.isel(time=slice(4000))), store(ds.isel(time=slice(4000, None)))
    model = fitted(train, delay=delay, series="site" if how == "table" else None)
    assert "take to arrive" in repr(model)
    centre, slow = model.bias(later, errors="error"), later.site == "d"
    assert rms((later.error - centre).where(slow)) < 0.55  # 0.45 is in reach, and 1 without them
    then = ds.time.values[4500]
    moved = abs(model.bias(later, errors=later.error + (slow & (later.time == then))) - centre)
    assert ((later.time - then) / HOUR).where(moved > 1e-6).min() == 48

    new = ds.isel(time=[4000], site=[0]).assign_coords(site=["new"])
    new = store(new.drop_vars("latency") if how == "array" else new)
    assert model.sigma(new) < 0.75


def test_a_station_that_falls_silent_does_too(network):
    model, later = (
        fitted(network.isel(time=slice(4000)), delay="1h"),
        network.isel(time=slice(4000, None)),
    )
    forecast = model.predict(later, 0, errors=later.error.where(later.site != "d"))
    miss = rms((later.error - forecast.mu).sel(site="d"))
    assert miss < 0.52  # 0.45 is in reach
    assert rms(forecast.sigma.sel(site="d")) == pytest.approx(miss, rel=0.2)


@pytest.mark.parametrize(
    ("delay", "hours"),
    [
        ("PT0.5H", 0.5),
        ("PT1,5H", 1.5),
        ("P0.5D", 12),
        ("P1W", 168),
        ("P1DT90M", 25.5),
        ("1h 30min", 1.5),
        ("1 days 02:00:00", 26),
        ("90m", 1.5),
        ("0h", 0),
        (pd.DateOffset(hours=6), 6),
        (2 * pd.DateOffset(days=1, minutes=30), 49),
        (pd.offsets.Day(2), 48),
        (pd.offsets.Week(), 168),
        (pd.offsets.Minute(90), 1.5),
    ],
)
def test_a_delay_is_read_as_meant(delay, hours):
    assert f"delay:          {hours:g} h\n" in repr(fitted(persistent(60), delay=delay))


@pytest.mark.parametrize(
    "delay",
    [
        *("P1M", "P1Y", "P", "1M", "1MS", "3ME", "1 month", "1,5h", "1 2h", "1/2h", "1-2h", ""),
        *(pd.DateOffset(months=1), pd.DateOffset(hour=6), pd.offsets.MonthEnd(), pd.offsets.BDay()),
        pd.offsets.Week(weekday=2),
    ],
    ids=str,
)
def test_or_is_refused(delay):
    with pytest.raises(ValueError, match=r"delay=.* is neither a duration"):
        fitted(persistent(60), delay=delay)


def test_a_weekly_run_starts_from_the_error_of_last_weeks_run():
    """Its first lead is valid a day after an error that another lead has made."""
    ds = runs(400, leads=range(1, 15), every=7).rename(time="init")
    sigma = fitted(ds, delay="lead").sigma(ds, errors="error")
    assert sigma.isel(lead=0)[50:].mean() < 0.42  # 0.32 at best; its own lead alone gives 0.7


def test_a_noisy_forecast_comes_near_the_last_observation():
    """The last error foretells little, unless the forecast's move since then is taken off it."""
    rng = np.random.default_rng(0)
    observed = red_noise(4000, 0.995, rng)
    forecast = observed + 0.5 * rng.normal(size=4000)
    arrays = {"forecast": ("time", forecast), "error": ("time", observed - forecast)}
    ds = xr.Dataset(arrays, {"time": xr.date_range("2020", periods=4000, freq="h")})
    model = fitted(ds[{"time": slice(3000)}], inputs="forecast", delay="1h", backend="spline")
    misses = (ds.error - model.bias(ds, errors="error"))[3000:]
    assert rms(misses) < 2 * rms(np.diff(observed))  # the last error alone gives 3.2 times
