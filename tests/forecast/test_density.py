"""The density is the slope of the distribution function, for every kind of distribution."""

from pathlib import Path

import numpy as np
import pytest
import xarray as xr
from scipy import stats

import xar_uq
from tests.quantities import calibrated, quantity
from tests.simulated import clipped, quick, series

FORMATS = Path(__file__).parents[1] / "storage" / "formats"
SAVED = "v3_varying", "v3_tied", "v3_drizzle", "v3_directions", "v3_log_limits", "v3_sqrt"
SAVED += "v4_arid", "v4_log", "v4_logit", "v4_sqrt_unbounded"


def assert_is_the_slope(forecast):
    """Midway between two quantiles, which keeps clear of point masses and of a table's knots."""
    levels = np.array([1e-5, 0.002, 0.03, 0.21, 0.48, 0.77, 0.96, 0.998, 0.99999])
    low, high = (forecast.quantile(levels * s).drop_vars("quantile") for s in (1 - 1e-7, 1))
    is_smooth = (high > low) & (high - low < 1e-2 * forecast.std)
    slope = (forecast.cdf(high) - forecast.cdf(low)) / (high - low)
    agrees = abs(forecast.pdf((low + high) / 2) / slope - 1) < 0.02
    assert is_smooth.sum() > 10
    assert agrees.where(is_smooth).mean() > 0.99


@pytest.mark.filterwarnings("ignore::xar_uq.UQWarning")
@pytest.mark.parametrize("name", SAVED)
def test_for_each_kind_of_saved_model(name):
    model, ds = xar_uq.load(FORMATS / f"{name}_model.nc"), FORMATS / f"{name}_results.nc"
    assert_is_the_slope(
        model.predict(xr.load_dataset(ds).drop_dims("quantile", errors="ignore"), "forecast")
    )


@pytest.mark.parametrize("kind", ["capped", "fraction"])
def test_beside_limits_that_are_never_reached(kind):
    ds = quantity(kind, 500)
    assert_is_the_slope(calibrated(ds, transform=None).predict(ds))


def test_a_gaussian_with_units_and_chunks(line):
    line.error.attrs["units"] = "nT"
    forecast = quick(line).predict(line.chunk(time=500), 3.0)
    density = forecast.pdf([2.0, np.inf])
    assert density.chunks
    assert density.attrs["units"] == "1/(nT)"
    np.testing.assert_allclose(density.isel(value=0), stats.norm.pdf(2, 3, forecast.sigma))
    assert not density.isel(value=1).any()


def test_it_leaves_out_the_point_masses():
    ds = clipped(600, high=1.0)
    forecast = quick(ds, inputs="x", forecast="forecast", bounds=(0, 1)).predict(ds.isel(time=[3]))
    area = forecast.pdf(np.linspace(-1, 2, 30_001)).integrate("value")
    np.testing.assert_allclose(area + forecast.cdf(0) + forecast.exceedance(1 - 1e-5), 1, atol=1e-3)
    counts = quantity("counts", 400)
    assert not calibrated(counts).predict(counts).pdf([1.0, 1.5]).any()


def test_a_broad_direction_winds_round_the_circle():
    rng = np.random.default_rng(0)
    forecast = rng.uniform(0, 360, 600)
    ds = series(forecast=forecast, observed=rng.normal(forecast, 100) % 360)
    model = calibrated(ds, periodic={"observed": 360}, shape="gaussian", bias=False)
    area = model.predict(ds.isel(time=[0])).pdf(np.linspace(0, 360, 721)).integrate("value")
    np.testing.assert_allclose(area, 1, atol=1e-3)
