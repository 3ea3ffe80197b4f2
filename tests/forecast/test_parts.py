"""A forecast's own mean and spread, its PIT, and its parts."""

import numpy as np
import pytest
import scipy
import xarray as xr

from tests import simulated
from tests.simulated import quick


@pytest.fixture(scope="module")
def ds():
    return simulated.stations(300)


@pytest.fixture(scope="module")
def forecast(ds):
    return quick(ds, "error", "time", inputs="x", shape="empirical", joint=True).predict(ds, 1.0)


def test_a_gaussian_has_mu_and_sigma(ds):
    forecast = quick(ds, inputs="x", bias=True).predict(ds, 280.0)
    np.testing.assert_allclose(forecast.mean, forecast.mu)
    np.testing.assert_allclose(forecast.std, forecast.sigma)


@pytest.mark.parametrize("step", [None, 0.5])
def test_with_bounds_and_steps_they_are_those_of_the_draws(step):
    ds = simulated.clipped(3000, high=2.0)
    ds["observed"] = (ds.observed / step).round() * step if step else ds.observed
    options = {"forecast": "forecast", "bounds": (0, 2), "bias": True, "shape": "empirical"}
    model = quick(ds, ds.observed - ds.forecast, inputs="x", step=step, **options)
    forecast = model.predict(ds)
    few = forecast.isel(time=slice(10))
    draws = few.quantile((np.arange(20_000) + 0.5) / 20_000)
    np.testing.assert_allclose(few.mean, draws.mean("quantile"), atol=1e-3)
    np.testing.assert_allclose(few.std, draws.std("quantile"), atol=2e-3)
    assert scipy.stats.kstest(forecast.pit(ds.observed), "uniform").pvalue > 0.01
    assert (forecast.pit(ds.observed, seed=1) != forecast.pit(ds.observed)).any()


@pytest.mark.parametrize(
    "choice",
    [
        {"station": "s2"},
        {"time": "2020-03"},
        {"time": "2020-03-05", "station": ["s3", "s1"]},
        {
            "station": xr.DataArray(["s1", "s3"], dims="n"),
            "time": xr.DataArray(["2020-01-05"] * 2, dims="n"),
        },
    ],
)
def test_a_part_has_every_method(ds, forecast, choice):
    part = forecast.sel(choice)
    for name in "mu", "sigma", "mean", "std", "supported":
        xr.testing.assert_identical(getattr(part, name), getattr(forecast, name).sel(choice))
    xr.testing.assert_allclose(part.crps(ds.error.sel(choice)), forecast.crps(ds.error).sel(choice))
    draws = part.scenarios(2000)
    assert abs((draws < part.quantile(0.8)).mean() - 0.8) < 0.03


def test_parts_of_parts_stay_lazy_and_keep_their_correlation():
    ds = simulated.persistent(2000, sites=2)
    whole = quick(ds, inputs="x", joint=True).predict(ds.chunk(time=500), 0.0)
    part = whole.isel(time=slice(100, 200)).sel(site="b", drop=True).isel(time=[0, 1, 80])
    assert part.mean.chunks
    correlations = np.corrcoef(part.scenarios(500).values.T)[0]
    assert correlations[1] > 0.8 > 0.15 > abs(correlations[2])
    with pytest.raises(KeyError):
        whole.sel(site="z")
