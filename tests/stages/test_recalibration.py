"""Chances that depend on the level of the value."""

import numpy as np
import pytest
import xarray as xr
from scipy.special import ndtr

import xar_uq
from tests.simulated import reloaded, series, shaped

OPTIONS = {"inputs": [], "backend": "spline", "bias": True, "shape": "varying", "screen": False}


def onsets(rows, seed):
    """On 3 % of the rows the value is 8 ± 0.4, whatever the forecast was."""
    rng = np.random.default_rng(seed)
    forecast = 10 * rng.random(rows)
    level = np.where(rng.random(rows) < 0.03, 8, forecast)
    return series(forecast=forecast, observed=level + 0.4 * rng.normal(size=rows))


def calibrated(ds, *dims, **options):
    options = OPTIONS | {"transform": None, "bounds": None} | options
    return xar_uq.calibrate(ds, "observed", "forecast", *dims, **options)


@pytest.fixture(scope="module")
def model():
    return calibrated(onsets(15_000, 0))


def at(model, *forecasts):
    return model.predict(series(forecast=np.array(forecasts, float)))


def test_an_onset_reaches_its_level_from_anywhere_and_goes_no_further(model):
    assert "depend on the value's level" in repr(model)
    np.testing.assert_allclose(at(model, 0.5, 2, 4).exceedance(7), 0.03, rtol=0.35)
    assert (at(model, 2, 5, 8).exceedance(12) < 1e-3).all()  # one shape would give 0.01


def test_it_is_one_coherent_distribution(model):
    forecast, levels = at(model, 1, 5, 9.9), (np.arange(4000) + 0.5) / 4000
    quantiles = forecast.quantile(levels)
    assert (quantiles.diff("quantile") > 0).all()
    np.testing.assert_allclose(forecast.cdf(quantiles) - quantiles["quantile"], 0, atol=1e-9)
    np.testing.assert_allclose(forecast.mean, quantiles.mean("quantile"), atol=2e-3)
    misses = 6 - quantiles
    pinball = 2 * (misses * (quantiles["quantile"] - (misses < 0))).mean("quantile")
    np.testing.assert_allclose(forecast.crps(6), pinball, rtol=1e-3)


@pytest.mark.filterwarnings("ignore:.*far outside")
def test_it_sets_no_ceiling_for_a_storm_and_has_no_jump(model):
    medians = at(model, *np.arange(9, 20, 0.1)).quantile(0.5)
    assert 0 < medians.diff("time").min() < medians.diff("time").max() < 0.2
    assert medians[-1] > 19


def test_a_quantity_that_saturates_is_not_forecast_beyond():
    rng = np.random.default_rng(0)
    forecast, noise = rng.normal(size=(2, 12_000))
    ds = series(forecast=forecast, observed=2 * np.tanh((forecast + noise) / 2))
    threshold = 2 * np.tanh(1.6)
    truth = ndtr(forecast - 3.2)
    errors = [
        abs(calibrated(ds, shape=shape).predict(ds).exceedance(threshold).mean() / truth.mean() - 1)
        for shape in ("varying", "empirical")
    ]
    assert errors[0] < 0.3 < errors[1]


@pytest.mark.parametrize("seed", range(3))
def test_errors_that_are_alike_at_every_level_get_none(seed):
    ds = shaped("skewed", 5000, seed=seed)
    ds["forecast"] = "time", 5 * np.random.default_rng(9).normal(size=5000)
    assert "level" not in repr(calibrated(ds.assign(observed=ds.forecast + ds.error), inputs=["x"]))


def test_it_is_saved_repeated_and_lazy(model):
    ds = onsets(300, 1)
    expected = model.predict(ds).exceedance(7)
    again = xar_uq.calibrate(onsets(15_000, 0), "observed", "forecast", **model.options)
    for other, data in (reloaded(model)[0], ds), (again, ds), (model, ds.chunk(time=70)):
        xr.testing.assert_allclose(other.predict(data).exceedance(7), expected)


def test_each_group_has_its_own_or_none():
    plain = onsets(8000, 2).pipe(
        lambda ds: ds.assign(observed=ds.forecast + np.random.default_rng(3).normal(size=8000))
    )
    model = calibrated(xr.concat([plain, onsets(8000, 4)], "site"), "time")
    chances = model.predict(xr.Dataset({"forecast": ("site", [1.0, 1.0])})).exceedance(7)
    assert chances[0] < 0.002 < 0.015 < chances[1] < 0.045


@pytest.mark.parametrize(
    "options", [{"delay": 1, "joint": True}, {"bounds": (0, None)}, {"step": 0.5}]
)
def test_it_goes_with_the_other_options(options):
    def rounded(ds):
        observed = ds.observed.clip(0) if "bounds" in options else ds.observed
        return ds.assign(observed=(2 * observed).round() / 2 if "step" in options else observed)

    ds = rounded(onsets(16_000, 0)).assign_coords(time=np.arange(16_000))
    model, later = calibrated(ds.isel(time=slice(8000)), **options), ds.isel(time=slice(8000, None))
    assert "depend on the value's level" in repr(model)
    report = model.verify(later, thresholds=[7, 11])
    assert not report.events
    assert abs(report.coverage.sel(level=0.9) - 0.9) < 0.025
