"""Errors that repeat exactly keep their probability in an empirical forecast."""

import numpy as np
import pytest
import xarray as xr

import xar_uq
from tests.simulated import quick, series


def rain(n, seed):
    """Simulated: a dry forecast comes true on 95 % of days, and a wet one is off by 30 %."""
    rng = np.random.default_rng(seed)
    forecast = np.where(rng.random(n) < 0.7, 0, rng.uniform(1, 6, n))
    showers = (rng.random(n) < 0.05) * abs(rng.normal(size=n))
    errors = np.where(forecast, 0.3 * forecast * rng.normal(size=n), showers)
    return series(forecast=forecast, error=errors, observed=forecast + errors)


def fitted(ds, **options):
    return quick(ds, **{"inputs": "forecast", "shape": "empirical", "backend": "spline"} | options)


@pytest.mark.parametrize("bias", [False, True])
def test_the_chance_of_a_tie_follows_the_inputs(bias):
    model, ds = fitted(rain(4000, 0), bias=bias), rain(4000, 1)
    forecast, dry = model.predict(ds, "forecast"), ds.forecast == 0
    assert "point masses at 0" in repr(model)
    assert float(forecast.exceedance(0)[dry].mean()) == pytest.approx(0.05, abs=0.025)
    assert (forecast.quantile(0.5)[dry] == 0).all()
    low, high = forecast.interval(0.9)
    inside = (low <= ds.observed) & (ds.observed <= high)
    assert float(inside[~dry].mean()) == pytest.approx(0.9, abs=0.03)
    gaussian = fitted(rain(4000, 0), bias=bias, shape="gaussian").predict(ds, "forecast")
    assert forecast.crps(ds.observed).mean() < 1.01 * gaussian.crps(ds.observed).mean()


@pytest.mark.parametrize("bias", [False, True])
@pytest.mark.parametrize("values", [[-1, 0, 1, 3], [0, 0, 0, 0.1], [5, 5, 5, 7]])
def test_discrete_errors_keep_each_probability(bias, values):
    errors = np.random.default_rng(0).choice(np.float32(values), 3000)
    model = fitted(series(error=errors), inputs=[], bias=bias)
    forecast = model.predict(xr.Dataset(), 2)
    for value in set(values):
        seen = np.mean(errors <= np.float32(value))
        assert float(forecast.cdf(2 + value)) == pytest.approx(seen, abs=0.002)
    assert 0 < forecast.exceedance(2.01 + max(values)) < 0.001


def test_rounded_errors_still_follow_sigma(line):
    ds = line.assign(error=(5 * line.error).round())
    model = fitted(ds, inputs="x")
    assert "point masses" not in repr(model)
    np.testing.assert_allclose(model.grid(x=[0.1, 0.9]).sigma, [3, 7], rtol=0.1)


@pytest.fixture(scope="module")
def grouped():
    """Two ties in the first group, one in the second and none in the third."""
    rng = np.random.default_rng(0)
    x, errors, u = rng.random((3, 600, 3))
    errors = (0.5 + x) * rng.normal(size=x.shape)
    errors[:, :2] *= u[:, :2] > 0.6 * x[:, :2]
    errors[u[:, 0] > 0.8, 0] = -0.7
    ds = xr.Dataset({"x": (("time", "site"), x), "error": (("time", "site"), errors)})
    return ds, fitted(ds, dims="time", inputs="x", bias=True)


@pytest.mark.parametrize("observed", [-9.0, 2.3, 3.0, 3.5])
def test_the_methods_agree_where_there_are_ties(grouped, observed):
    ds, model = grouped
    forecast, levels = model.predict(ds.isel(time=slice(3)), 3), (np.arange(50_000) + 0.5) / 50_000
    quantiles = forecast.quantile(levels)
    assert (quantiles.diff("quantile") >= 0).all()
    losses = 2 * ((observed < quantiles) - quantiles["quantile"]) * (quantiles - observed)
    np.testing.assert_allclose(forecast.crps(observed), losses.mean("quantile"), rtol=2e-4)
    below = (quantiles <= observed + 1e-12).mean("quantile")
    np.testing.assert_allclose(forecast.cdf(observed), below, atol=1e-4)
    np.testing.assert_allclose(forecast.cdf(observed) + forecast.exceedance(observed), 1)


def test_ties_are_saved_and_stay_lazy(grouped, tmp_path):
    ds, model = grouped
    model.save(tmp_path / "model.nc")
    found = xar_uq.load(tmp_path / "model.nc").predict(ds.chunk(time=250), "x").sample(3)
    assert found.chunks
    xr.testing.assert_allclose(found, model.predict(ds, "x").sample(3))
