"""One line from forecasts and observations."""

import pickle

import matplotlib.pyplot as plt
import numpy as np
import properscoring
import pytest
import scipy
import xarray as xr

import xar_uq
from tests import simulated
from tests.simulated import ensemble, flux, reloaded
from xar_uq import UQWarning


def calibrated(ds, forecast="forecast", **options):
    usual = {"inputs": ["x"] * ("x" in ds), "backend": "spline"}
    return xar_uq.calibrate(ds, "observed", forecast, **(usual | options))


def coverage(model, ds):
    return float(model.verify(ds).coverage.sel(level=0.9))


def additive(n=3000, seed=0, shift=0.0):
    ds = flux(n, seed=seed)
    noise = (0.5 + ds.x) * np.random.default_rng([seed, 2]).normal(size=n)
    return ds.assign(forecast=ds.forecast + 10, observed=ds.forecast + 10 + shift + noise)


@pytest.fixture(scope="module")
def model():
    return calibrated(flux(3000))


@pytest.fixture(scope="module")
def runs():
    return calibrated(ensemble(3000), "runs")


def test_it_finds_the_logarithm_and_answers_in_the_observations_units(model):
    new = flux(4000, seed=1)
    forecast = model.predict(new)
    assert (model.options["transform"], model.inputs) == ("log10", ("forecast", "x"))
    truth = new.forecast * 10 ** (0.1 + (0.2 + new.x / 5) * scipy.special.ndtri(0.9))
    assert abs(np.log10(forecast.quantile(0.9) / truth)).mean() < 0.02
    assert forecast.quantile(1e-9).min() > 0
    np.testing.assert_allclose(forecast.exceedance(forecast.quantile(0.9)), 0.1)
    np.testing.assert_allclose(forecast.mu, new.forecast * 10 ** model.bias(new))
    assert (forecast.cdf([-5, 0]) == 0).all()
    assert {a.units for a in (forecast.mu, forecast.mean, forecast.std, forecast.crps(1))} == {
        "pfu"
    }
    for scaled in forecast.sigma, model.grid(x=0.5).bias:
        assert (scaled.units, scaled.transformed_units) == ("1", "log10(pfu)")
    assert "chose transform: 'log10', gains" in repr(model)


def test_a_report_is_in_the_observations_units(model):
    new = flux(2000, seed=1)
    forecast = model.predict(new)
    report = model.verify(
        new, by={"forecast": xr.groupers.BinGrouper([0, 100, 1e5])}, thresholds=[100]
    )
    high = new.forecast > 100
    np.testing.assert_allclose(report.crps[1], forecast.crps(new.observed)[high].mean())
    np.testing.assert_allclose(report.mean_error[1], (new.observed - forecast.mu)[high].mean())
    np.testing.assert_allclose(report.expected_events.sum(), forecast.exceedance(100).sum())
    assert report.observed_events.sum() == (new.observed > 100).sum()
    assert report.crps.units == "pfu"
    assert (abs(report.coverage.sel(level=0.9) - 0.9) < 0.03).all()
    by_errors = model.verify(new, new.observed - new.forecast)
    np.testing.assert_allclose(by_errors.crps, model.verify(new).crps)


def test_a_grid_takes_and_shows_the_forecast_in_its_own_units(model):
    grid = model.grid(forecast=[10, 1000, 1e7], x=0.5)
    assert grid.supported.values.tolist() == [True, True, False]
    assert grid.forecast.units == "pfu"
    assert 30 < model.grid(x=0.5).forecast < 300
    with pytest.warns(UQWarning, match=r"'forecast' reaches 1e\+09"):
        model.sigma(flux(1).assign(forecast=1e9))


@pytest.mark.parametrize("transform", ["log10", "sqrt", None])
@pytest.mark.parametrize("zeros", [False, True])
def test_the_mean_and_crps_agree_with_many_draws(transform, zeros):
    ds = flux(2000)
    ds["observed"] = ds.observed.where((ds.observed > 5) | (not zeros), 0)
    few = ds.sortby("forecast").isel(time=[100, 400, 1000, 1900])
    forecast = calibrated(ds, transform=transform, shape="empirical").predict(few)
    draws = forecast.quantile((np.arange(100_000) + 0.5) / 100_000).T
    exact = [
        properscoring.crps_ensemble(y, x[::50] / 2 + x[49::50] / 2)
        for y, x in zip(few.observed.values, draws.values, strict=True)
    ]
    np.testing.assert_allclose(forecast.crps(few.observed), exact, rtol=0.02, atol=0.01)
    np.testing.assert_allclose(forecast.mean, draws.mean("quantile"), rtol=0.01, atol=0.01)
    np.testing.assert_allclose(forecast.std[1:], draws.std("quantile")[1:], rtol=0.06)  # tails


def test_a_gaussian_logarithm_has_the_lognormal_mean():
    forecast = calibrated(flux(500), shape="gaussian").predict(flux(50))
    spread = np.log(10) * forecast.sigma
    np.testing.assert_allclose(forecast.mean, forecast.mu * np.exp(spread**2 / 2), rtol=1e-6)
    np.testing.assert_allclose(
        forecast.std, forecast.mean * np.sqrt(np.expm1(spread**2)), rtol=1e-4
    )


def test_a_heavy_tail_of_the_logarithm_is_tamed():
    ds = flux(3000)
    ds["observed"] = ds.forecast * 10 ** (0.15 * np.random.default_rng(0).standard_t(3, 3000))
    forecast = calibrated(ds).predict(ds.isel(time=slice(20)))
    assert (forecast.mean < 10 * forecast.mu + 1e-3 * ds.observed.max()).all()
    levels = np.array([0.5, 0.999, 1 - 1e-8])
    np.testing.assert_allclose(
        forecast.exceedance(forecast.quantile(levels)).T[0], 1 - levels, 1e-5
    )


@pytest.mark.parametrize("least", [0.0, 5.0])
def test_zeros_or_a_detection_limit_under_a_logarithm(least):
    def made(seed):
        ds = flux(3000, seed=seed)
        ds["forecast"][:20] = [0, -3] * 10
        return ds.assign(observed=ds.observed.where(ds.observed > 5, least))

    model, new = calibrated(made(0)), made(1)
    assert (model.options["transform"], model.options["bounds"]) == ("log10", (least, None))
    forecast = model.predict(new)
    assert forecast.quantile(0.001).min() == least
    assert forecast.cdf(least).mean() == pytest.approx(
        float((new.observed == least).mean()), abs=0.015
    )
    assert forecast.cdf(least - 0.1).max() == 0
    assert np.isfinite(forecast.crps(new.observed) + forecast.mean).all()
    assert scipy.stats.kstest(forecast.pit(new.observed), "uniform").pvalue > 0.001


def test_values_that_cannot_be_are_named(model):
    ds = flux(300, seed=1)
    ds["observed"][5], ds["observed"][6], ds["forecast"][7] = -7.5, 0, 0
    with pytest.raises(ValueError, match=r"'observed' has the value -7\.5"):
        calibrated(ds, transform="log10")
    with pytest.warns(UQWarning, match="-7.5"):
        report = model.verify(ds)
    assert report["count"] == 299
    assert np.isfinite(report.crps)
    with pytest.raises(ValueError, match="beyond the bounds"):
        calibrated(ds, bounds=(0, None))
    with pytest.warns(UQWarning, match=r"such as -7\.5, beyond what seem to be its bounds"):
        assert calibrated(ds).options["transform"] == "log10"


def test_plain_errors_get_plain_options():
    options = calibrated(additive()).options
    assert [options[n] for n in ("transform", "bias", "shape", "bounds", "local")] == [
        None,
        False,
        "gaussian",
        None,
        False,
    ]
    assert calibrated(additive(shift=0.3)).options["bias"]
    assert options["missing"] == "learn"


def test_rain_is_not_taken_for_a_logarithmic_quantity():
    rng = np.random.default_rng(0)
    forecast = rng.gamma(3, size=3000)
    ds = simulated.series(forecast=forecast, observed=forecast * rng.gamma(0.8, size=3000))
    assert "errors grow with the value" not in repr(calibrated(ds))


def test_a_bias_that_needs_two_inputs_is_not_overlooked():
    ds = additive()
    ds["y"] = ds.x.copy(data=np.random.default_rng(5).normal(size=3000))
    ds["observed"] = ds.observed + 3 * (ds.x - 0.5) * ds.y
    assert calibrated(ds, inputs=["x", "y"], backend="polynomial").options["bias"]


def test_bounds_are_inferred_only_without_doubt():
    def bounds(ds):
        return calibrated(ds, transform=None, shape="gaussian", bias=False).options["bounds"]

    assert bounds(simulated.clipped(600, high=1.0)) == (0, 1)
    free = simulated.clipped(600, low=None)
    assert bounds(free) is None
    assert bounds(free.assign(observed=(free.observed + 5).round(1))) is None
    free.observed.attrs["valid_range"] = [-10.0, 10.0]
    assert bounds(free) == (-10, 10)
    model = calibrated(simulated.clipped(600), transform=None)
    with pytest.warns(UQWarning, match="beyond the model's bounds"):
        assert model.verify(free.drop_attrs())["count"] == 600


def test_given_options_are_obeyed_and_all_of_them_repeat_the_fit():
    given = {"transform": "sqrt", "bias": False, "shape": "gaussian", "missing": "drop"}
    assert given.items() <= calibrated(flux(500), **given).options.items()
    assert "chose bias" not in repr(calibrated(flux(500), **given))
    ds = xr.concat([flux(400, seed=seed) for seed in range(3)], "site").assign_coords(
        site=[1, 2, 3]
    )
    weights = xr.DataArray([1.0, 2, 3], dims="site")
    first = calibrated(ds, delay="2h", joint=True, weights=weights, seed=3)
    again = xar_uq.calibrate(ds, "observed", "forecast", **reloaded(first)[0].options)
    assert "chose" not in repr(again)
    xr.testing.assert_identical(
        *(m.predict(ds, observed=True).quantile(0.9) for m in (first, again))
    )


def test_the_options_of_fit_repeat_it():
    ds = simulated.stations().assign(MLT=lambda ds: 20 * ds.x**2)
    delay = xr.DataArray(np.array([1, 2, 3], "m8[D]"), {"station": ds.station})
    first = simulated.quick(ds, "error", "time", periodic={"MLT": None}, delay=delay)
    xr.testing.assert_identical(xar_uq.fit(ds, "error", **first.options).sigma(ds), first.sigma(ds))


def test_default_inputs_never_give_the_observations_away():
    ds = flux(600)
    ds = ds.assign(error=ds.observed - ds.forecast, logged=np.log10(ds.observed))
    with pytest.warns(UQWarning, match="'error', 'logged' give"):
        assert calibrated(ds, inputs=None).inputs == ("forecast", "x")
    for name in "error", "logged", "observed":
        with pytest.raises(ValueError, match=f"reproduced from '{name}'"):
            calibrated(ds, inputs=["x", name])


def test_bad_arguments_are_named():
    ds = flux(50)
    with pytest.raises(TypeError, match="Did you mean 'bias'"):
        calibrated(ds, bais=True)
    with pytest.raises(ValueError, match="Did you mean 'log10'"):
        calibrated(ds, transform="log")
    with pytest.raises(ValueError, match="called 'run'"):
        calibrated(ds, members="run")
    with pytest.raises(ValueError, match="variable's name"):
        calibrated(ds, ds.forecast * 2)
    with pytest.raises(ValueError, match="only 5 rows"):
        calibrated(ds.isel(time=slice(5)))
    with pytest.raises(ValueError, match="needs the errors"):
        simulated.quick(simulated.stations()).verify(simulated.stations())


def test_an_ensembles_spread_is_learned_from(runs):
    new = ensemble(3000, seed=1)
    assert runs.inputs == ("runs", "runs_spread")
    assert xr.corr(runs.sigma(new), new.true_sigma) > 0.9
    report = runs.verify(new, against=new.runs)
    raw = properscoring.crps_ensemble(new.observed.values, new.runs.values.T).mean()
    assert report.gain == pytest.approx(1 - float(report.crps) / raw)
    assert report.gain_low > 0.1
    assert runs.grid(runs_spread=[0.2, 0.8]).sigma.diff("runs_spread") > 0.7


@pytest.mark.filterwarnings("ignore:.*far outside")
@pytest.mark.parametrize("members", [1, 5, 50])
def test_another_number_of_members(runs, members):
    assert 0.8 < coverage(runs, ensemble(3000, seed=1, members=members)) < 0.94


def test_members_may_be_missing_chunked_renamed_or_reordered(runs):
    new = ensemble(200, seed=1)
    expected = runs.predict(new.isel(member=slice(15))).quantile(0.9)
    new["runs"][15:] = np.nan
    lazy = runs.predict(
        new.isel(member=slice(None, None, -1)).rename(member="number").chunk(time=70, number=6)
    )
    assert lazy.mean.chunks
    xr.testing.assert_allclose(lazy.quantile(0.9).compute(), expected)
    new["runs"][:, 0] = np.nan
    assert runs.predict(new).mean.isnull().values.tolist()[:2] == [True, False]


def test_the_share_of_dry_members_is_an_input_and_chunks_change_nothing():
    ds = ensemble(600).clip(min=0).rename(member="realization")
    eager, lazy = (calibrated(own, "runs") for own in (ds, ds.chunk(time=250, realization=7)))
    assert eager.inputs == ("runs", "runs_spread", "runs_at_bound")
    xr.testing.assert_allclose(eager.predict(ds).mean, reloaded(lazy)[0].predict(ds).mean)


def test_a_daily_job_equals_the_hindcast():
    ds = flux(2100, correlation=0.9)
    model = calibrated(ds.isel(time=slice(2000)), delay="1h", joint=True)
    later, soon = ds.isel(time=slice(2000, None)), {"time": slice(50, 51)}
    hindcast = model.predict(later, observed=True)
    updated = pickle.loads(pickle.dumps(model.update(later.isel(time=slice(50)))))
    tomorrow = updated.predict(later.isel(soon).drop_vars("observed"))
    xr.testing.assert_allclose(tomorrow.mean, hindcast.isel(soon).mean)
    xr.testing.assert_allclose(model.predict(later, observed=later.observed).mu, hindcast.mu)
    assert hindcast.sigma.mean() < 0.6 * model.predict(later).sigma.mean()
    assert hindcast.scenarios(20).min() > 0
    assert model.verify(later).crps == pytest.approx(float(hindcast.crps(later.observed).mean()))


def test_groups_and_a_table_of_stations():
    ds = simulated.network(100, 12).assign(forecast=lambda ds: 5 * ds.x)
    ds = ds.assign(observed=ds.forecast + ds.error)[["observed", "forecast"]]
    table = ds.to_dataframe().reset_index()
    model = calibrated(table)
    assert (model.options["series"], model.options["local"]) == (["station"], True)
    grouped = calibrated(ds, dims="time")
    assert not grouped.options["local"]
    assert float(model.verify(table).crps) == pytest.approx(float(grouped.verify(ds).crps), 0.03)


def test_directions_are_taken_the_short_way_round():
    ds = additive(1000)
    ds = ds.assign(
        forecast=360 * ds.x, observed=(360 * ds.x + 10 * (ds.observed - ds.forecast)) % 360
    )
    ds.observed.attrs["units"] = ds.forecast.attrs["units"] = "degrees"
    model = calibrated(ds, inputs=[])
    assert model.verify(ds).crps < 7
    assert 0 <= model.predict(ds).mean.min() < model.predict(ds).mean.max() < 360


def test_other_forecasts_and_models_as_rivals(model):
    new = flux(1000, seed=1).pipe(lambda ds: ds.assign(error=ds.observed - ds.forecast))
    plain = simulated.quick(new, inputs="forecast", forecast="forecast")
    ours, theirs = float(model.verify(new).crps), float(plain.verify(new, "error").crps)
    assert model.verify(new, against=plain).gain == pytest.approx(1 - ours / theirs)
    assert plain.verify(new, "error", against=model).gain == pytest.approx(1 - theirs / ours)
    miss = float(abs(new.error).mean())
    assert plain.verify(new, "error", against=new.forecast).gain == pytest.approx(1 - theirs / miss)
    with pytest.raises(ValueError, match="needs the observations"):
        simulated.quick(new, inputs="x").verify(new, "error", against=new.forecast)
    other = model.predict(new.drop_vars("forecast"), new.forecast.rename("other"))
    xr.testing.assert_identical(other.mean, model.predict(new).mean)
    assert "calibrate" in plain.verify(new, "error").summary
    ds = additive().pipe(lambda ds: ds.assign(error=ds.observed - ds.forecast))
    assert "calibrate(" not in simulated.quick(ds, inputs="x").verify(ds, "error").summary


def test_plots_need_no_names_and_use_a_logarithmic_axis(model):
    new = flux(300, seed=1)
    band, *_ = xar_uq.plot.timeseries(model.predict(new), new.observed)
    assert (band.axes.get_yscale(), band.axes.get_ylabel()) == ("log", "value [pfu]")
    assert xar_uq.plot.profiles(model)[0, 0].get_xscale() == "log"
    assert "CRPS skill" in xar_uq.plot.overview(model, new).get_suptitle()
    assert model.importance(new).input[0] == "x"
    plt.close("all")
