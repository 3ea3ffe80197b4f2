"""Draws that move together."""

import io
import pickle

import numpy as np
import pytest
import xarray as xr

import xar_uq
from tests.simulated import clipped, persistent, red_noise
from xar_uq._dependence.in_time import Variogram, fitted_kernel

OPTIONS = {"inputs": "x", "backend": "spline", "joint": True}


def fitted(ds, **options):
    return xar_uq.fit(ds, "error", **(OPTIONS | options))


def linked(n=5000, seed=1):
    """Lag-1 correlation 0.8. Sites a and b correlate by 0.8, a and c by −0.6, and d with none."""
    ds = persistent(n, sites=4, correlation=0.8, seed=seed)
    mixing = np.array([[1, 0, 0, 0], [0.8, 0.6, 0, 0], [-0.6, 0, 0.8, 0], [0, 0, 0, 1]])
    return ds.assign(error=ds.true_sigma * ((ds.error / ds.true_sigma).values @ mixing.T))


def correlations(model, ds, n=4000, **errors):
    """Between all pairs of points, in C order."""
    return np.corrcoef(model.predict(ds, 0, **errors).scenarios(n).values.reshape(n, -1).T)


@pytest.fixture(scope="module")
def record():
    ds = linked()
    return ds, fitted(ds)


@pytest.mark.parametrize(
    "options", [{}, {"dims": "time"}, {"weights": "x", "max_rows": 1000, "shape": "empirical"}]
)
def test_the_correlations_of_sites_and_times_are_recovered(options):
    ds = linked()
    found = correlations(fitted(ds, **options), ds.isel(time=[0, 1]))
    np.testing.assert_allclose(found[0], np.kron([1, 0.8], [1, 0.8, -0.6, 0]), atol=0.07)


def test_any_times_in_any_order(record):
    ds, model = record
    hours = np.array([3, 0, 0.5, 1000, 8, np.nan])
    times = np.datetime64("2031-01-01", "ns") + (hours * 3.6e12).astype("m8[ns]")
    found = correlations(model, ds.isel(time=slice(6), site=0).assign_coords(time=times))
    np.testing.assert_allclose(found[1], 0.8 ** np.nan_to_num(hours, nan=99), atol=0.06)


def test_long_records_keep_their_correlation_between_pieces(record):
    ds, model = record
    z = model.predict(ds, 0).scenarios(500) / model.sigma(ds)
    assert xr.corr(z, z.shift(time=1), ["scenario", "site"])[1:].min() > 0.7


def test_a_daily_cycle_is_learned():
    ds, rng = persistent(20_000, correlation=0), np.random.default_rng(1)
    phase = np.arange(20_000) * np.pi / 12
    ds["error"][:] = sum(wave(phase) * red_noise(20_000, 0.998, rng) for wave in (np.cos, np.sin))
    found = correlations(fitted(ds), ds.isel(time=[0, 12, 24]))
    np.testing.assert_allclose(found[0], [1, -0.97, 0.95], atol=0.15)


def test_subsets_orders_and_new_series(record):
    ds, model = record
    day = ds.isel(time=slice(24))
    whole, mixed = (model.predict(d, 0).scenarios(5) for d in (day, day.sortby("site", False)))
    xr.testing.assert_allclose(whole, mixed.sortby("site"))
    assert correlations(model, ds.isel(time=0, site=[2, 0]))[0, 1] == pytest.approx(-0.6, abs=0.06)
    pair = fitted(ds.sel(site=["a", "b"]))
    found = correlations(pair, ds.isel(time=0, site=[0, 1, 2]).assign_coords(site=list("axy")))
    np.testing.assert_allclose(found[1], [0.8, 1, 0.75], atol=0.1)  # as the known pair does


def test_a_long_table_with_its_own_times(record):
    table = record[0].stack(row=["time", "site"]).reset_index("row")
    table = table.isel(row=np.random.default_rng(0).permutation(20_000)[:12_000])
    asked = record[0].isel(time=[0, 1]).stack(row=["time", "site"]).reset_index("row")
    found = correlations(fitted(table, series="site"), asked)
    np.testing.assert_allclose(found[0, [1, 2, 4]], [0.8, -0.6, 0.8], atol=0.07)


def test_rows_without_times_go_by_position():
    ds = persistent(3000).drop_vars("time")
    assert correlations(fitted(ds), ds.isel(time=slice(2)))[0, 1] == pytest.approx(0.9, abs=0.03)


@pytest.mark.parametrize(("series", "shared"), [(60, 0), (700, 0), (700, 0.5)])
def test_more_series_than_times_are_shrunk(series, shared):
    rng = np.random.default_rng(0)
    z = shared**0.5 * rng.normal(size=(40, 1)) + (1 - shared) ** 0.5 * rng.normal(size=(40, series))
    ds = xr.Dataset({"error": (("time", "cell"), z)}, {"time": np.arange(40)})
    found = correlations(fitted(ds, inputs=[]), ds.isel(time=0))[np.triu_indices(series, 1)]
    assert found.std() < 0.05  # the sample's correlations scatter by 0.16
    assert found.mean() == pytest.approx(shared, abs=0.12)


def test_neighbours_on_a_large_grid_stay_alike():
    rng = np.random.default_rng(0)
    z = np.array([red_noise(900, 0.95, rng) for _ in range(400)])
    ds = xr.Dataset({"error": (("time", "cell"), z)}, {"time": np.arange(400)})
    found = correlations(fitted(ds, inputs=[]), ds.isel(time=0), 1000)
    assert found.diagonal(1).mean() > 0.8
    assert abs(found.diagonal(300).mean()) < 0.05


def test_each_point_keeps_its_distribution_and_dry_spells_last():
    ds = clipped(8000, low=0.8, correlation=0.9)
    model = fitted(ds, bias=True, shape="varying", forecast="forecast", bounds=(0.8, None))
    forecast = model.predict(ds.isel(time=slice(10)), "forecast")
    draws, values = forecast.scenarios(20_000), xr.DataArray([0.8, 1, 2], dims="value")
    assert draws.min() == 0.8
    assert abs((draws <= values).mean("scenario") - forecast.cdf(values)).max() < 0.015
    dry = model.predict(ds, "forecast").scenarios(20) == 0.8
    spells = [float(xr.corr(d, d.shift(time=1))) for d in (dry * 1.0, (ds.observed == 0.8) * 1.0)]
    assert spells[0] == pytest.approx(spells[1], abs=0.05)


@pytest.mark.parametrize("chunks", [{"time": 700}, {"site": 1, "time": 3333}])
def test_seeded_lazy_and_the_same_for_any_chunks(record, chunks):
    ds, model = record
    eager, lazy = (model.predict(d, 0).scenarios(40, seed=3) for d in (ds, ds.chunk(chunks)))
    assert lazy.chunksizes["time"] == ds.chunk(chunks).chunksizes["time"]
    assert eager.dims == ("scenario", "time", "site")
    xr.testing.assert_allclose(eager, lazy, rtol=1e-12)  # the rounding of σ
    assert not (model.predict(ds, 0).scenarios(40, seed=4) == eager).any()


def test_files_and_pickles_give_the_same_scenarios(record):
    ds, model = record
    model.save(file := io.BytesIO())
    expected = model.predict(ds, 0).scenarios(2)
    for other in xar_uq.load(io.BytesIO(file.getvalue())), pickle.loads(pickle.dumps(model)):
        xr.testing.assert_identical(other.predict(ds, 0).scenarios(2), expected)
    assert "correlation halves in 3" in repr(model)


def test_with_a_delay_they_start_from_the_last_error():
    ds = persistent(6100)
    model = fitted(ds.isel(time=slice(6000)), delay="1h", bias=True)
    model = model.update(ds.isel(time=slice(6000, 6050)), "error")
    ahead = ds.isel(time=slice(6050, 6074))
    # Given the last error, an autoregression's next two correlate by ρ / √(1 + ρ²).
    found = correlations(model, ahead)
    np.testing.assert_allclose(found[[0, 22], [1, 23]], [0.67, 0.9], atol=0.05)
    # In a hindcast each hour knows the one before, and what is left is new.
    assert abs(correlations(model, ahead, errors="error")[5, 6]) < 0.1


@pytest.mark.parametrize("method", ["sample", "scenarios"])
@pytest.mark.parametrize("chunked", [False, True])
def test_a_request_beyond_memory_is_refused(record, method, chunked):
    ds, model = record
    with pytest.raises(ValueError, match="Ask for fewer"):
        getattr(model.predict(ds.chunk() if chunked else ds, 0), method)(10**10)


def test_what_cannot_work_is_refused(record):
    ds, model = record
    with pytest.raises(ValueError, match="fit with joint=True"):
        fitted(ds, joint=False).predict(ds, 0).scenarios(3)
    with pytest.raises(ValueError, match="True or False"):
        fitted(ds, joint=1.5)
    timeless = model.predict(ds.drop_vars("time"), 0)
    with pytest.raises(ValueError, match="needs 'time'"):
        timeless.scenarios(3)
    assert model.predict(ds.isel(time=slice(0)), 0).scenarios(3).shape == (3, 0, 4)


@pytest.mark.parametrize("forecasts", [(3, 3, -1, -1), (-1, -1, -1, -1)])
def test_dry_sites_keep_their_latent_correlation(forecasts):
    pairs = [linked(10_000, seed).isel(site=[0, 1]) for seed in (1, 2)]
    ds = xr.concat(pairs, "site").assign_coords(site=list("abcd"))
    ds["forecast"] = ds.true_sigma * np.array(forecasts)
    ds["error"] = np.maximum(ds.error, -ds.forecast)
    model = fitted(ds, forecast="forecast", bounds=(0, None))
    found = np.corrcoef(
        model.predict(ds.isel(time=[0, 1]), 50).scenarios(4000).values.reshape(4000, -1).T
    )
    np.testing.assert_allclose(found[[0, 2, 0, 0], [1, 3, 2, 4]], [0.8, 0.8, 0, 0.8], atol=0.08)


def test_errors_that_alternate():
    ds = persistent(4000, correlation=-0.7)
    found = correlations(fitted(ds), ds.isel(time=slice(3)))
    np.testing.assert_allclose(found[0], [1, -0.7, 0.49], atol=0.08)


@pytest.mark.parametrize("chance", [{60: 0.0}, {0: 1.09, 1: 0.92}], ids=["dip", "zigzag"])
def test_chance_in_a_short_record_invents_no_memory(chance):
    lags, values = np.arange(1.0, 62), np.ones(61)
    values[list(chance)] = list(chance.values())
    kernel = fitted_kernel(Variogram(lags, values, lags**-2, 1.0, 186.0, 186**-0.5), None)
    np.testing.assert_allclose(kernel.correlation(lags[:2]), 0, atol=0.03)


def test_stacked_dimensions_are_still_series(record):
    stacked = record[0].stack(row=["time", "site"])
    found = correlations(fitted(stacked), stacked.isel(row=slice(8)))
    np.testing.assert_allclose(found[0, [1, 2, 4]], [0.8, -0.6, 0.8], atol=0.07)
    assert fitted(stacked.reset_index("row")).options["series"] == ["site"]


def test_many_series_at_few_times_are_not_linked_by_chance():
    ds = xr.Dataset({"error": (("time", "cell"), np.random.default_rng(0).normal(size=(4, 600)))})
    assert correlations(fitted(ds, inputs=[]), ds.isel(time=[0]))[0, 1:].std() < 0.06
