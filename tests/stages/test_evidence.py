"""Records with many rows and few independent episodes."""

import re

import numpy as np
import pandas as pd
import pytest
import xarray as xr

import xar_uq
from tests.simulated import red_noise, reloaded

NAMES = "observed", "forecast"
PLAIN = {"backend": "spline", "transform": None, "bounds": None, "screen": False, "bias": True}


def panel(freq="D", dim="station", **columns):
    times, places = np.broadcast_shapes(*map(np.shape, columns.values()))
    variables = {
        name: (("time", dim), np.broadcast_to(values, (times, places)).copy())
        for name, values in columns.items()
    }
    time = pd.date_range("1900", periods=times, freq=freq)
    return xr.Dataset(variables, {"time": time, dim: range(places)})


def calibrated(ds, **options):
    return xar_uq.calibrate(ds, *NAMES, **{"inputs": [], "shape": "gaussian"} | PLAIN | options)


def split(ds, count):
    return ds.isel(time=slice(count)), ds.isel(time=slice(count, None))


def held(forecast, observed):
    low, high = forecast.interval(0.9)
    return float(((low <= observed) & (observed <= high)).mean())


def rms(values):
    return float(np.sqrt((values**2).mean()))


def episodes(model):
    return int(re.search(r"about ([\d,]+) independent", repr(model))[1].replace(",", ""))


@pytest.mark.parametrize(("correlation", "truth"), [(0, 4000), (0.9, 210), (0.98, 40)])
def test_the_printed_model_counts_independent_episodes(correlation, truth):
    """An AR(1) record is worth n (1 − ρ)/(1 + ρ) rows, and 24 blocks give that to a third."""
    rng = np.random.default_rng(0)
    errors = red_noise(4000, correlation, rng)[:, None] + 0.1 * rng.normal(size=(4000, 3))
    model = xar_uq.fit(panel(error=errors), "error", inputs=[], backend="constant")
    assert 0.5 < episodes(model) / truth < 2


def test_thirteen_years_that_a_field_shares_give_honest_intervals():
    shares = []
    for seed in range(24):
        rng = np.random.default_rng(seed)
        forecast = 5 * rng.normal(size=(213, 12))
        errors = rng.normal(size=(213, 1)) + 0.3 * rng.normal(size=(213, 12))
        past, later = split(panel("YS", observed=forecast + errors, forecast=forecast), 13)
        shares.append(held(calibrated(past, local=False).predict(later), later.observed))
    assert 0.875 < np.mean(shares) < 0.94  # the mean's standard error is 0.015


def test_the_widening_falls_with_the_evidence_and_grows_away_from_the_data():
    def widening(rows):
        rng = np.random.default_rng(0)
        x, forecast, noise = rng.normal(size=(3, rows, 1))
        ds = panel(observed=9 * forecast + noise, forecast=9 * forecast, x=x).isel(station=0)
        model = calibrated(ds, inputs=["x"])
        options = {
            k: v for k, v in model.options.items() if k not in ("members", "transform", "screen")
        }
        plain = xar_uq.fit(ds, ds.observed - ds.forecast, **options)
        points = {"x": [0, float(x.max())], "forecast": 0}
        return (model.grid(**points).sigma / plain.grid(**points).sigma).values.ravel()

    short, long = widening(40), widening(4000)
    assert short[1] > 1.03 * short[0]
    np.testing.assert_allclose(long, 1, atol=0.01)


@pytest.mark.parametrize("stated", [False, True])
def test_leads_that_verify_one_year_are_in_one_block(stated):
    """Every run's forecast for a year is alike, and nothing foretells that year's error."""
    rng, year = np.random.default_rng(0), np.arange(160)[:, None] + np.arange(8)
    forecast, errors = rng.normal(size=(2, 170))[:, year] + 0.02 * rng.normal(size=(2, 160, 8))
    ds = panel("YS", "lead", forecast=forecast, error=errors)
    ds = ds.assign_coords(lead=pd.to_timedelta(365.25 * np.arange(8), "D"))
    if stated:
        ds = ds.assign_coords(valid_time=ds.time + ds.lead).rename(time="init")
    model = xar_uq.fit(
        ds.head(dict.fromkeys(ds.error.dims, 30)),
        "error",
        inputs="forecast",
        bias=True,
        backend="spline",
    )
    assert "blocks are cut by valid time" in repr(model)
    assert episodes(model) < 40
    assert rms(model.bias(ds)) < 0.3


def warming(seed=0):
    """Half of the local detail is noise. The later days are warmer, and forecast to be."""
    rng = np.random.default_rng(seed)
    day = (1.5 * rng.normal(size=50) + 4 * (np.arange(50) >= 35))[:, None]
    detail, noise = rng.normal(size=(2, 50, 120))
    return split(panel(forecast=day + 2 * detail, observed=day + detail + noise), 35)


@pytest.mark.filterwarnings("ignore:.*far outside")
@pytest.mark.parametrize("form", ["grid", "lazy", "table", "saved"])
def test_a_slope_between_places_is_not_applied_to_the_whole_field(form):
    past, later = warming()
    if form == "table":
        past, later = (ds.to_dataframe().reset_index() for ds in (past, later))
    model = calibrated(past, local=True)
    model = reloaded(model)[0] if form == "saved" else model
    misses = (
        later.observed - model.predict(later.chunk(station=50) if form == "lazy" else later).mean
    )
    assert "network mean" in repr(model)
    assert abs(float(misses.mean())) < 0.2
    assert rms(misses) < 1.1


def test_one_station_alone_allows_for_the_unknown_network_mean():
    past, later = warming()
    model = calibrated(past, local=True)
    alone, together = model.sigma(past.isel(station=[0])), model.sigma(past).isel(station=[0])
    assert float((alone / together).mean()) > 1.05
    assert model.predict(later.isel(station=0)).mean.notnull().all()


@pytest.mark.parametrize("skill", [0.0, 0.3])
def test_a_poor_forecast_gives_way_to_the_climatology(skill):
    rng = np.random.default_rng(1)
    normal, (anomaly, noise) = 3 * rng.normal(size=40), rng.normal(size=(2, 220, 40))
    ds = panel("YS", forecast=normal + 1 + anomaly, observed=normal + skill * anomaly + noise)
    past, later = split(ds, 20)
    model = calibrated(past, local=True)
    assert "climatology" in repr(model)
    assert rms(later.observed - reloaded(model)[0].predict(later).mean) < 1.06  # 1.025 at best


@pytest.mark.parametrize(
    ("shift", "growth", "words"), [(2, 0, "bias rose by"), (0, 2, "size rose by"), (0, 0, None)]
)
def test_a_drift_through_training_is_named(shift, growth, words):
    rng, share = np.random.default_rng(0), np.linspace(0, 1, 1500)[:, None]
    errors = shift * share + (1 + growth * share) * rng.normal(size=(1500, 2))
    text = repr(xar_uq.fit(panel(error=errors), "error", inputs=[], bias=True))
    assert (words in text and "delay=" in text) if words else "drift" not in text


def test_a_brook_and_a_river_each_get_their_own_scale():
    rng, sizes = np.random.default_rng(0), np.geomspace(1, 300, 5)
    forecast, noise = rng.normal(size=(2, 800, 5)) * sizes
    past, later = split(panel(forecast=4 * forecast, observed=4 * forecast + noise), 400)
    model = reloaded(calibrated(past, local=True))[0]
    np.testing.assert_allclose(model.sigma(later).mean("time"), sizes, rtol=0.2)


@pytest.mark.parametrize("jitter", [0.001, 0.03])
def test_an_input_that_hardly_moves_within_a_series_gives_no_absurd_number(jitter):
    """A station's height is corrected once. That slope must not be taken to other heights."""
    rng, is_late = np.random.default_rng(0), np.arange(600)[:, None] >= 300
    height = rng.normal(size=12) + jitter * is_late
    sizes, offsets = np.geomspace(1, 10, 12), 3 * rng.normal(size=12)
    errors = sizes * (offsets + rng.normal(size=12) * is_late + rng.normal(size=(600, 12)))
    ds = panel(error=errors, height=height)
    options = {"bias": True, "local": True, "missing": "learn", "backend": "spline"}
    model = xar_uq.fit(ds, "error", inputs="height", **options)
    blind = model.predict(ds.assign(height=np.nan * ds.height), 0)
    # The pooled curve tells the stations apart by their heights, so some loss is due.
    assert float(blind.crps(ds.error).mean() / model.predict(ds, 0).crps(ds.error).mean()) < 4


def weather(rows, seed):
    rng = np.random.default_rng(seed)
    forecast, wind, noise = (red_noise(rows, rho, rng)[:, None] for rho in (0.99, 0.99, 0.98))
    return panel("h", forecast=3 * forecast, observed=3 * forecast + noise, wind=wind).squeeze()


@pytest.mark.parametrize("seed", range(3))
def test_a_few_outages_teach_nothing(seed):
    past, later = weather(6000, seed), weather(3000, 99)
    past["wind"] = past.wind.where(np.arange(6000) % 1200 >= 70)
    model, blind = calibrated(past, inputs=["wind"]), later.assign(wind=np.nan * later.wind)
    assert float((model.sigma(blind) / model.sigma(later)).mean()) > 0.98
    assert rms(model.bias(blind) - model.bias(later)) < 0.3


def test_a_missing_input_follows_the_others_into_a_storm():
    rng = np.random.default_rng(0)
    speed, noise, other = rng.gamma(2, 1, 3000), *rng.normal(size=(2, 3000))
    ds = xr.Dataset({"speed": ("time", speed), "twin": ("time", speed + 0.3 * other)})
    model = xar_uq.fit(ds, ds.speed / 2 + 0.5 * noise, bias=True, missing="learn")
    storm = xr.Dataset({"speed": ("time", [25, np.nan]), "twin": ("time", [25.0, 25.0])})
    with pytest.warns(xar_uq.UQWarning, match="far outside"):
        known, lacking = reloaded(model)[0].predict(storm, 0).mu.values
    assert lacking == pytest.approx(known, rel=0.15)
