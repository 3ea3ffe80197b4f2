"""Sums and means of scenarios spread as the real ones do."""

import numpy as np
import pytest
import xarray as xr

import xar_uq
from tests.simulated import red_noise, reloaded

HOUR = np.timedelta64(1, "h")


def record(errors, **labels):
    times = xr.date_range("2020", periods=len(errors), freq="h")
    return xr.Dataset({"error": (("time", *labels), errors)}, {"time": times, **labels})


def fitted(ds, **options):
    return reloaded(xar_uq.fit(ds, "error", **{"inputs": [], "joint": True} | options))[0]


def shared(times, count, common=0.0, own=0.0):
    """A common part with 60 % of the variance, and each part's own persistence."""
    rng = np.random.default_rng(0)
    parts = np.column_stack([red_noise(times, own, rng) for _ in range(count)])
    return 0.6**0.5 * red_noise(times, common, rng)[:, None] + 0.4**0.5 * parts


def about(expected, tolerance=0.12):
    return pytest.approx(float(expected), rel=tolerance)


@pytest.mark.parametrize("count", [2, 10])
@pytest.mark.parametrize(("common", "own"), [(0.95, 0), (0, 0.95)])
def test_the_common_part_has_its_own_memory(count, common, own):
    ds = record(shared(8000, count, common, own), station=range(count))
    draws = fitted(ds).predict(ds.isel(time=slice(24)), 0).scenarios(2000)
    for reduced in lambda e: e.mean("station"), lambda e: e.isel(station=0) - e.isel(station=1):
        expected = reduced(ds.error).rolling(time=24).mean().std()
        assert float(reduced(draws).mean("time").std()) == about(expected)


def test_a_network_s_mean_at_each_horizon():
    ds = record(shared(6000, 10, common=0.95), station=range(10))
    model = fitted(ds.isel(time=slice(5800)), bias=True, delay="1h")
    means = model.predict(ds.isel(time=slice(5800, None)), 0).scenarios(2000).mean("station")
    past = ds.isel(time=slice(5800))
    an_hour_ahead = (past.error - model.bias(past, errors="error")).mean("station").std()
    assert float(means.isel(time=0).std()) == about(an_hour_ahead, 0.2)
    assert float(means.isel(time=-1).std()) == about(ds.error.mean("station").std())


@pytest.mark.parametrize("chunked", [False, True])
@pytest.mark.parametrize("sign", [1, -1])
def test_leads_are_joined_however_they_are_stored(sign, chunked):
    """A run stored by valid time, or an event stored by time of issue, lies along a diagonal."""
    errors = shared(1500, 4)
    skewed = np.column_stack([np.roll(errors[:, k], sign * k) for k in range(4)])
    ds = record(skewed, lead=(np.arange(4) * HOUR).astype("m8[ns]"))
    model, some = fitted(ds), ds.isel(time=slice(4))
    draws = model.predict(some.chunk(time=2) if chunked else some, 0).scenarios(3000).values
    assert np.einsum("sii->s", draws[:, ::sign]).std() == about(errors.sum(axis=1).std())
    assert draws[:, 0].sum(axis=1).std() == about(2)
    assert f"time {'less' if sign > 0 else 'plus'} lead" in repr(model)


@pytest.mark.parametrize("kind", ["a minute apart", "all round the hour", "jittered"])
def test_stations_whose_clocks_differ(kind):
    errors = shared(1200, 6)
    rows = record(errors, station=range(6)).stack(row=["time", "station"]).reset_index("row")
    seconds = {
        "a minute apart": 60 * rows.station.values,
        "all round the hour": 330 * rows.station.values,
        "jittered": np.random.default_rng(1).integers(-200, 200, errors.size),
    }
    rows["time"] = rows.time + seconds[kind].astype("m8[s]")
    draws = fitted(rows, series="station").predict(rows.isel(row=slice(6)), 0).scenarios(3000)
    assert float(draws.mean("row").std()) == about(errors.mean(axis=1).std())


@pytest.mark.parametrize("count", [40, 600])
@pytest.mark.parametrize("missing", ["at random", "some stations more", "whole times"])
def test_gaps_do_not_loosen_a_network(count, missing):
    errors, rng = shared(300, count), np.random.default_rng(1)
    absent = {
        "at random": rng.random(errors.shape) < 0.6,
        "some stations more": rng.random(errors.shape) < np.linspace(0, 0.85, count),
        "whole times": rng.random((300, 1)) < 0.3,
    }
    ds = record(np.where(absent[missing], np.nan, errors), station=range(count))
    draws = fitted(ds).predict(ds.isel(time=0), 0).scenarios(1500)
    assert float(draws.mean("station").std()) == about(errors.mean(axis=1).std())


@pytest.fixture(scope="module")
def driven():
    rng = np.random.default_rng(0)
    slow, fast = red_noise(8000, 0.97, rng), rng.normal(size=8000)
    ds = record(
        2 * slow[:, None] + 2 * fast[:, None] + 0.5 * rng.normal(size=(8000, 2)), site=[1, 2]
    )
    ds = ds.assign(slow=("time", slow), fast=("time", fast))
    return ds, fitted(ds, inputs=["slow", "fast"], bias=True, missing="learn", backend="spline")


@pytest.mark.parametrize("name", ["slow", "fast"])
def test_a_missing_input_moves_as_it_used_to(driven, name):
    ds, model = driven
    day = ds.isel(time=slice(24)).assign({name: lambda d: d[name] * np.nan})
    forecast = model.predict(day, 0)
    draws = forecast.scenarios(2000)
    expected = (2 * ds[name]).rolling(time=24).mean().std()
    assert float(draws.mean(["time", "site"]).std()) == about(expected, 0.2)
    np.testing.assert_allclose(draws.std("scenario"), forecast.sigma, rtol=0.08)
    lazy = model.predict(day.chunk(time=10), 0).scenarios(2000)
    xr.testing.assert_allclose(lazy, draws, atol=1e-5)
