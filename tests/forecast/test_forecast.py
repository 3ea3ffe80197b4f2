import numpy as np
import properscoring
import pytest
import xarray as xr
from scipy import stats

import xar_uq
from tests.simulated import quick, series, shaped, stations

pytestmark = pytest.mark.usefixtures("brief_networks")


@pytest.fixture(params=["gaussian", "empirical"])
def forecast(request):
    ds = stations()
    ds["error"] = np.exp(ds.error / 4)
    return quick(ds, dims="time", shape=request.param).predict(ds.isel(time=slice(4)), "x")


def test_gaussian_methods_match_scipy(line):
    forecast = quick(line).predict(line, "x")
    normal = stats.norm(line.x, forecast.sigma)
    np.testing.assert_allclose(forecast.quantile(0.3), normal.ppf(0.3))
    np.testing.assert_allclose(forecast.interval(0.8), normal.interval(0.8))
    np.testing.assert_allclose(forecast.cdf(line.error.values), normal.cdf(line.error))
    np.testing.assert_allclose(forecast.exceedance(9), normal.sf(9))


def test_mu_and_sigma_go_straight_into_other_libraries():
    import xskillscore
    from scores.probability import crps_cdf

    ds = stations(12)
    forecast = quick(ds).predict(ds, ds.x.T)
    ours = forecast.crps(ds.error)
    np.testing.assert_allclose(
        properscoring.crps_gaussian(ds.error, forecast.mu, forecast.sigma), ours
    )
    theirs = xskillscore.crps_gaussian(ds.error, forecast.mu, forecast.sigma, dim=[])
    np.testing.assert_allclose(theirs, ours)
    # scores integrates a tabulated CDF, here in steps of 0.01.
    steps = xr.DataArray(values := np.linspace(-30, 30, 6001), {"threshold": values})
    cdf = xr.apply_ufunc(stats.norm.cdf, steps, forecast.mu, forecast.sigma)
    assert float(crps_cdf(cdf, ds.error).total) == pytest.approx(float(ours.mean()), rel=1e-4)


def test_methods_agree_with_each_other(forecast):
    levels = [1e-12, 0.01, 0.5, 0.9, 1 - 1e-6]
    quantiles = forecast.quantile(levels)
    assert quantiles.dims == ("quantile", "time", "station")
    np.testing.assert_allclose(
        forecast.cdf(quantiles).T, np.broadcast_to(levels, (3, 4, 5)), rtol=1e-6
    )
    np.testing.assert_allclose(forecast.cdf(2) + forecast.exceedance(2), 1)
    assert np.isinf(forecast.quantile([0, 1])).all()
    below = (forecast.sample(20_000) < quantiles.sel(quantile=0.9)).mean("sample")
    np.testing.assert_allclose(below, 0.9, atol=0.01)  # nearly five standard errors


@pytest.mark.parametrize("observed", [-30.0, 0.7, 2.5])
def test_crps_is_the_integral_that_defines_it(forecast, observed):
    levels = (np.arange(100_000) + 0.5) / 100_000
    quantiles = forecast.quantile(levels)
    losses = 2 * ((observed < quantiles) - quantiles["quantile"]) * (quantiles - observed)
    np.testing.assert_allclose(forecast.crps(observed), losses.mean("quantile"), rtol=1e-4)


def test_samples_are_seeded_and_independent(forecast):
    draws = forecast.sample(4000, seed=1)
    xr.testing.assert_identical(draws, forecast.sample(4000, seed=1))
    assert not (draws == forecast.sample(4000, seed=2)).any()
    correlation = stats.spearmanr(draws.values.reshape(4000, -1)).statistic
    assert abs(correlation - np.eye(12)).max() < 0.07
    ds = xar_uq.datasets.G()
    assert quick(ds, inputs="x").predict(ds, "forecast").sample(2).dims == ("draw", "sample")


@pytest.mark.parametrize(
    "call",
    [
        lambda f: f.quantile(90),
        lambda f: f.interval(np.nan),
        lambda f: f.sample(0),
        lambda f: f.cdf(np.zeros((7, 7))),
        lambda f: f.cdf("high"),
        lambda f: f.crps(f.mu[1:]),
    ],
)
def test_bad_arguments(forecast, call):
    with pytest.raises(ValueError, match=r"must|shape|labels"):
        call(forecast)


def test_the_centre_is_learned_and_sigma_is_the_spread_about_it(line):
    centre = 3 + np.sin(6 * line.x)
    model = line.aruq.fit(line.error + centre, inputs="x", bias=True)
    assert float(abs(model.bias(line) - centre).mean()) < 0.1
    assert float(abs(model.sigma(line) / (0.5 + line.x) - 1).mean()) < 0.05
    np.testing.assert_allclose(model.predict(line, "x").mu, line.x + model.bias(line))


def test_an_unfounded_centre_is_shrunk_away():
    rng, sizes = np.random.default_rng(0), []
    for _ in range(10):
        ds = series(**{name: rng.normal(size=300) for name in ("a", "b", "c", "error")})
        model = quick(ds, bias=True, backend=xar_uq.Polynomial(degree=3))
        sizes.append(float(abs(model.bias(ds)).mean()))
    assert np.mean(sizes) < 0.06  # the 20 terms left alone would give 0.2


@pytest.mark.parametrize("kind", ["Student-t", "skewed"])
def test_empirical_intervals_cover(kind):
    model = quick(shaped(kind, 20_000, seed=0), bias=True, shape="empirical")
    coverage = model.verify(shaped(kind, 200_000, seed=1), "error").coverage
    assert float(coverage.sel(level=0.9)) == pytest.approx(0.9, abs=0.01)
    assert float(coverage.sel(level=0.99)) == pytest.approx(0.99, abs=0.004)


def test_empirical_tails_reach_beyond_the_sample():
    ds = shaped("Student-t", 2000, seed=0)
    forecast = quick(ds, inputs=[], shape="empirical").predict(ds.isel(time=0), 0)
    assert 0 < forecast.exceedance(3 * float(ds.error.max())) < 1 / 2000


def test_observations_that_are_not_data_arrays():
    ds = stations().isel(station=0)
    forecast = quick(ds).predict(ds, 0)
    expected = forecast.crps(ds.error)
    xr.testing.assert_allclose(forecast.crps(ds.error.to_series()[::-1]), expected)
    masked = np.ma.masked_greater(ds.error.values, 1)
    xr.testing.assert_allclose(forecast.crps(masked), expected.where(ds.error <= 1))
    with pytest.raises(ValueError, match="shape"):
        forecast.crps(ds.error.values[1:])


def test_wild_errors_do_not_swell_the_empirical_tails(line):
    wild = line.assign(error=line.error.where(np.arange(2000) % 700 > 0, 1e6))
    found, clean = (
        quick(ds, shape="empirical").predict(line, 0).quantile(0.99) for ds in (wild, line)
    )
    assert float((found / clean).max()) < 1.5


def test_the_html_form_keeps_text_as_text(line):
    line.error.attrs["units"] = "<b>nT</b>"
    model = quick(line)
    assert "&lt;b&gt;nT" in model.predict(line, 0)._repr_html_()
    assert "not yet computed" in model.predict(line.chunk(), 0)._repr_html_()
