"""Observations that are censored by bounds."""

import ast
import io

import numpy as np
import pytest
import scipy
import scoringrules
import xarray as xr

import xar_uq
from tests.simulated import clipped
from xar_uq._backends.objectives.censored import CensoredCentre, CensoredSigma
from xar_uq._backends.objectives.plain import CentreObjective, SigmaObjective
from xar_uq._maths.distributions.bounds import Bounds

pytestmark = pytest.mark.usefixtures("brief_networks")
OPTIONS = {"inputs": "x", "bias": True, "backend": "spline", "forecast": "forecast"}


def fitted(ds, bounds=(0, None), **options):
    return xar_uq.fit(ds, "error", bounds=bounds, **(OPTIONS | options))


@pytest.mark.parametrize("backend", ["spline", "polynomial", "mlp"])
@pytest.mark.parametrize("bounds", [(0, None), (None, 0.5), (0, 1)])
def test_the_latent_centre_and_sigma_are_recovered(bounds, backend):
    ds = clipped(8000, 0, *bounds)
    model = fitted(ds, bounds, backend=backend)
    # A fit that took clipped values at face value would be off by a third in σ.
    assert abs(model.sigma(ds) / ds.true_sigma - 1).mean() < 0.06
    assert abs(model.bias(ds) - ds.true_centre).mean() < 0.03


@pytest.mark.parametrize("shape", ["gaussian", "empirical", "varying"])
def test_a_right_forecast_of_dry_days_is_calibrated(shape):
    model, test = fitted(clipped(6000), shape=shape), clipped(6000, 1).astype(np.float32)
    report = model.verify(test, "error", thresholds=[0])
    assert report.verdict == "calibrated"
    assert report.observed_events == (test.observed > 0).sum()
    forecast = model.predict(test, "forecast")
    assert float(forecast.cdf(0).mean()) == pytest.approx(
        float((test.observed == 0).mean()), abs=0.02
    )
    assert float(forecast.crps(test.observed).mean()) == pytest.approx(report.crps.item(), rel=1e-5)


def test_every_method_honours_the_bounds():
    ds = clipped(3000, 0, 0, 1)
    forecast = fitted(ds, (0, 1), shape="empirical").predict(ds.isel(time=slice(20)), "forecast")
    draws = forecast.sample(4000)
    assert (float(draws.min()), float(draws.max())) == (0, 1)
    assert (forecast.quantile([0, 1]).T == [0, 1]).all()
    assert (forecast.cdf([-1e-9, 1, np.inf]).T == [0, 1, 1]).all()
    assert (forecast.exceedance([-np.inf, -1e-9, 1]).T == [1, 1, 0]).all()
    whole = forecast.to_dataset()
    np.testing.assert_allclose(whole.at_low, forecast.cdf(0))
    np.testing.assert_allclose(whole.at_high, (draws == 1).mean("sample"), atol=0.03)
    np.testing.assert_allclose(whole.at_low, (draws == 0).mean("sample"), atol=0.03)
    assert whole.quantiles.sizes == {"quantile": 99, "time": 20}
    assert (whole.low_bound, whole.high_bound) == (0, 1)
    whole.to_netcdf()


@pytest.mark.parametrize("bounds", [(0, np.inf), (-np.inf, 1), (0, 1)])
def test_the_censored_gaussian_agrees_with_scoringrules(bounds):
    ds = clipped(500, 0, *bounds)
    forecast = fitted(ds, bounds).predict(ds, "forecast")
    arrays = ds.observed.values, forecast.mu.values, forecast.sigma.values
    theirs = scoringrules.crps_cnormal(*arrays, *np.clip(bounds, -30, 30), backend="numpy")
    np.testing.assert_allclose(forecast.crps(ds.observed), theirs, atol=1e-7)


@pytest.mark.parametrize("tied", [False, True])
@pytest.mark.parametrize("observed", [-0.5, 0, 0.3, 1, 2])
def test_crps_is_the_integral_of_the_squared_cdf_error(observed, tied):
    ds = clipped(2000, 0, 0, 1)
    if tied:
        exact = (np.arange(2000) % 3 == 0) & (ds.forecast > 0) & (ds.forecast < 1)
        ds["error"] = ds.error.where(~exact, 0)
    model = fitted(ds, (0, 1), shape="empirical")
    assert ("point masses" in repr(model)) == tied
    forecast = model.predict(ds.isel(time=slice(6)), "forecast")
    values = xr.DataArray(np.arange(-1, 2, 1e-4) + 5e-5, dims="value")
    integral = ((forecast.cdf(values) - (values >= observed)) ** 2).sum("value") * 1e-4
    np.testing.assert_allclose(forecast.crps(observed), integral, atol=1e-4)


@pytest.mark.parametrize("part", ["centre", "sigma"])
def test_the_gradients_are_those_of_the_costs(part):
    ds, weights = clipped(40, 0, 0, 1), np.full(40, 1 / 40)
    errors, bounds = ds.error.values, Bounds(0, 1).about(ds.forecast.values)
    sides = bounds.sides(errors)
    if part == "sigma":
        objective = CensoredSigma.from_uncensored(SigmaObjective.of(errors, weights), bounds, sides)
    else:
        plain = CentreObjective.of(errors, weights)
        objective = CensoredCentre.from_uncensored(plain, bounds, sides, ds.true_sigma.values)
    output = np.random.default_rng(0).normal(0, 0.4, 40)
    numerical = scipy.optimize.approx_fprime(output, lambda o: objective(o)[0], 1e-7)
    np.testing.assert_allclose(objective(output)[1], numerical, atol=1e-6)


def test_a_distant_bound_changes_nothing():
    ds = clipped(1000, low=-50)
    free, held = (fitted(ds, b).predict(ds, "forecast") for b in (None, (-1e9, 1e20)))
    xr.testing.assert_allclose(free.crps(ds.observed), held.crps(ds.observed))


@pytest.mark.parametrize(
    "options",
    [
        {"weights": "x", "shape": "varying", "max_rows": 700},
        {"dims": "time", "bias": False, "beta": 0.5},
        {"delay": "2h", "shape": "empirical"},
        {"missing": "learn", "delay": "1h", "shape": "varying"},
        {"inputs": [], "shape": "empirical"},
    ],
)
def test_with_other_options_chunks_and_files(options):
    ds = xr.concat([clipped(900, seed, correlation=0.8) for seed in range(2)], "site")
    ds["x"][0, ::7] = ds["forecast"][1, 5] = np.nan
    ds = ds.assign_coords(site=["a", "b"])
    model, lazy = fitted(ds, **options), ds.chunk(time=400)
    model.save(file := io.BytesIO())
    errors = {"errors": "error"} if "delay" in options else {}
    expected = model.predict(ds, "forecast", **errors).quantile([0.05, 0.9])
    assert expected.min() == 0
    for other in xar_uq.load(io.BytesIO(file.getvalue())), fitted(lazy, **options):
        xr.testing.assert_allclose(
            other.predict(lazy, "forecast", **errors).quantile([0.05, 0.9]), expected
        )
    report = model.verify(lazy, "error", against=model)
    assert float(report.gain) == pytest.approx(0, abs=1e-6)
    assert float(report.coverage.sel(level=0.9)) == pytest.approx(0.9, abs=0.06)
    assert (model.importance(ds, "error", of="forecast") > 0).all()


def test_updates_equal_the_hindcast_and_gain():
    ds = clipped(4000, correlation=0.9)
    past, later = ds.isel(time=slice(3000)), ds.isel(time=slice(3000, None))
    model = fitted(past, delay="1h")
    assert model.verify(later, "error", against=fitted(past)).gain > 0.3
    updated = model.update(later.isel(time=slice(50)), "error")
    expected = model.sigma(later, errors="error")[50]
    assert updated.sigma(later.isel(time=[50])).item() == pytest.approx(expected.item())
    with pytest.raises(ValueError, match="needs the forecast 'forecast'"):
        model.update(later.drop_vars("forecast"), "error")


def test_observations_beyond_the_bounds_are_counted():
    ds = clipped(500)
    model, bad = fitted(ds, delay="1h"), ds.copy(deep=True)
    bad["error"][[3, 300, 400]] = -5
    calls = (
        lambda: fitted(bad.chunk(time=100), max_rows=50),
        lambda: model.verify(bad, "error"),
        lambda: model.update(bad, "error"),
    )
    for call in calls:
        with pytest.raises(ValueError, match="3 observations lie beyond"):
            call()


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"forecast": None}, "needs the deterministic forecast"),
        ({"forecast": "forcast"}, "Did you mean 'forecast'"),
        ({"forecast": "error"}, "holds the errors"),
        ({"forecast": xr.DataArray(1.0)}, "variable's name"),
        ({"bounds": (1, 0)}, "must be below"),
        ({"bounds": (np.nan, 1)}, "must be below"),
        ({"bounds": 0}, r"must be \(low, high\)"),
        ({"bounds": ("0", None)}, r"must be \(low, high\)"),
    ],
)
def test_bad_arguments(options, message):
    with pytest.raises(ValueError, match=message):
        fitted(clipped(100), **options)


def test_a_group_that_is_always_dry_is_forecast_dry():
    wet = clipped(300)
    ds = xr.concat([wet, wet.assign(error=-wet.forecast)], "site")
    chance = fitted(ds, dims="time").predict(ds, "forecast").exceedance(0).mean("time")
    assert chance[0] > 0.3
    assert float(chance[1]) == pytest.approx(0.5 / 301)


@pytest.mark.parametrize(("high", "advice"), [(None, "(0, None)"), (1, "(0, 1)")])
def test_the_report_suggests_bounds(high, advice):
    ds = clipped(2000, 0, 0, high).astype(np.float32)
    summary = fitted(ds, None, forecast=None).verify(ds, "error").summary
    assert f"forecast='forecast', bounds={advice}" in summary
    free = clipped(2000, low=-50)
    assert "bounds" not in fitted(free, None).verify(free, "error").summary


@pytest.mark.parametrize("bounds", [(273.1549, None), (None, -1e-7), (1 / 3, 100)])
def test_the_suggested_bounds_can_be_used(bounds):
    low, high = bounds
    ds = clipped(500, low=-50)
    shift = high if low is None else low
    ds = ds.assign(forecast=ds.forecast + shift, observed=(ds.observed + shift).clip(low, high))
    ds["error"] = ds.observed - ds.forecast
    advice = fitted(ds, None).verify(ds, "error").summary.rpartition("bounds=")[2]
    assert "observed:" in repr(fitted(ds, ast.literal_eval(advice.rstrip("."))))


def test_a_second_bound_is_suggested_too():
    ds = clipped(1000, 0, 0, 1)
    assert "bounds=(0, 1)" in fitted(ds).verify(ds, "error").summary


def test_packing_moves_no_observation_off_its_bound(tmp_path):
    ds, scales = clipped(3000), {"forecast": 0.001, "error": 0.0013}
    packing = {
        n: {"dtype": "i2", "scale_factor": s, "_FillValue": -9999} for n, s in scales.items()
    }
    ds.to_netcdf(tmp_path / "packed.nc", encoding=packing)
    packed = xr.load_dataset(tmp_path / "packed.nc")
    model = fitted(packed)
    xr.testing.assert_allclose(model.sigma(ds), fitted(ds).sigma(ds), rtol=0.01)
    assert model.verify(packed, "error").verdict == "calibrated"


def test_a_forecast_in_other_units_than_its_errors_is_warned_of():
    ds = clipped(200)
    ds.forecast.attrs["units"], ds.error.attrs["units"] = "mm", "m"
    with pytest.warns(xar_uq.UQWarning, match="'mm'.*'m'"):
        fitted(ds)
