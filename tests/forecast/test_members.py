"""Evenly spaced members, and look-up tables of quantiles."""

import matplotlib.pyplot as plt
import numpy as np
import pytest
import scipy
import xarray as xr

import xar_uq


@pytest.fixture(scope="module")
def rain():
    ds = xar_uq.datasets.rain(300)
    noise = xr.DataArray(
        np.random.default_rng(0).normal(size=(7, *ds.forecast.shape)),
        dims=["number", *ds.forecast.dims],
    )
    ds = ds[["observed"]].assign(runs=(ds.forecast + ds.spread * noise).clip(min=0))
    ds = ds.assign_coords(number=np.arange(10, 17))
    model = xar_uq.calibrate(ds, "observed", "runs", backend="spline", transform=None, joint=True)
    return ds, model


def test_even_members_are_the_quantiles_in_the_scenarios_order(rain):
    ds, model = rain
    forecast = model.predict(ds)
    even, random = forecast.scenarios(8, 1, spacing="even"), forecast.scenarios(8, 1)
    np.testing.assert_allclose(np.sort(even, axis=0), forecast.quantile((np.arange(8) + 0.5) / 8))
    order = random.values.argsort(axis=0)
    is_wet = np.take_along_axis(random.values, order, 0)[:-1] > 0
    assert (np.diff(np.take_along_axis(even.values, order, 0), axis=0)[is_wet] >= 0).all()
    lazy = model.predict(ds.chunk(time=70)).scenarios(8, 1, spacing="even")
    assert lazy.chunks
    xr.testing.assert_allclose(lazy, even)


def test_members_like_a_raw_ensemble_keep_its_order_and_labels(rain):
    ds, model = rain
    forecast = model.predict(ds)
    members = forecast.scenarios(like=ds.runs)
    assert members.dims == ds.runs.dims
    xr.testing.assert_equal(members.number, ds.number)
    members, raw = members.transpose("number", ...).values, ds.runs.transpose("number", ...).values
    np.testing.assert_allclose(
        np.sort(members, axis=0), forecast.quantile((np.arange(7) + 0.5) / 7)
    )
    assert (members[0] >= members[1])[raw[0] > raw[1]].all()
    for runs in ds.runs.chunk(time=70, number=3), ds.runs.sortby("station", ascending=False):
        np.testing.assert_allclose(forecast.scenarios(like=runs).transpose("number", ...), members)


def test_ties_among_raw_members_favour_none(rain):
    ds, model = rain
    forecast = model.predict(ds)
    means = forecast.scenarios(like=0 * ds.runs).mean(ds.observed.dims)
    assert means.std() < 0.03 * means.mean()
    assert (
        forecast.scenarios(like=0 * ds.runs, seed=1) != forecast.scenarios(like=0 * ds.runs)
    ).any()


def test_missing_members_lagged_ones_and_a_long_table(rain):
    ds, model = rain
    day = ds.isel(time=[5, 6])
    forecast = model.predict(day)
    lacking = forecast.scenarios(like=day.runs.where(day.number != 12))
    xr.testing.assert_equal(lacking.isnull().all(day.observed.dims), day.number == 12)
    quantiles = forecast.quantile((np.arange(6) + 0.5) / 6).sum("quantile")
    xr.testing.assert_allclose(lacking.sum("number").transpose(*quantiles.dims), quantiles)
    lagged = forecast.scenarios(like=xr.concat([day.runs, day.runs + 10], "lag"))
    assert (lagged[1].min("number") >= lagged[0].max("number")).all()
    table = day.to_dataframe().reset_index().to_xarray()
    assert model.predict(table).scenarios(like=table.runs).sizes == {"index": 18, "number": 7}


def test_wrong_templates_are_refused(rain):
    ds, model = rain
    forecast = model.predict(ds.isel(time=0))
    wrong = {
        "one for its members": ds.runs,
        "must be a DataArray": "runs",
        "Select the same": ds.runs.isel(time=1),
    }
    for message, like in wrong.items():
        with pytest.raises(ValueError, match=message):
            forecast.scenarios(like=like)
    with pytest.raises(ValueError, match="n cannot be 3"):
        forecast.scenarios(3, like=ds.runs.isel(time=0))
    with pytest.raises(ValueError, match="spacing"):
        forecast.scenarios(3, spacing="equal")


@pytest.mark.parametrize("seed", [0, 1])
def test_the_pit_of_the_forecasts_own_draws_is_uniform(rain, seed):
    ds, model = rain
    forecast = model.predict(ds)
    drawn = forecast.sample(1, seed).squeeze(drop=True)
    assert scipy.stats.kstest(forecast.pit(drawn, seed).values.ravel(), "uniform").pvalue > 0.01


def test_a_grid_gives_quantiles_in_physical_units_and_a_dial_draws_them():
    ds = xar_uq.datasets.plasmasphere(1500)
    ds = ds.assign(observed=10**ds.observed, forecast=10**ds.forecast)
    ds.observed.attrs = ds.forecast.attrs = {"units": "cm-3"}
    options = {"inputs": ["L", "MLT"], "backend": "spline", "joint": ["time", "L", "MLT"]}
    model = xar_uq.calibrate(ds, "observed", "forecast", **options)
    field = ds.forecast.groupby_bins(ds.L, [2, 3, 4, 5]).median().values
    field = xr.DataArray(field, {"L": [2.5, 3.5, 4.5]})
    grid = model.grid(L=field.L, MLT=range(0, 24, 3), forecast=field, quantiles=[0.1, 0.9])
    forecast = model.predict(grid)
    np.testing.assert_allclose(
        grid.quantiles.transpose("quantile", ...), forecast.quantile([0.1, 0.9])
    )
    assert grid.quantiles.units == "cm-3"
    assert len(xar_uq.plot.lmlt(grid, "quantiles", norm="log")) == 2
    mesh = xar_uq.plot.lmlt(forecast.scenarios(2).isel(scenario=0), norm="log")
    assert mesh.colorbar.ax.get_ylabel() == "scenario [cm⁻³]"
    plt.close("all")


def test_a_grid_of_a_fit_needs_its_forecast_or_gives_the_errors_quantiles():
    ds = xar_uq.datasets.G(500)
    plain = xar_uq.fit(ds, "error", inputs="x", backend="spline").grid(x=[0.5], quantiles=0.8413)
    np.testing.assert_allclose(plain.quantiles, plain.sigma, rtol=1e-3)
    model = xar_uq.fit(ds, "error", inputs="x", backend="spline", forecast="forecast")
    assert model.grid(x=0.5, forecast=7, quantiles=0.5).quantiles == 7
    with pytest.raises(ValueError, match="forecast=field"):
        model.grid(x=0.5, quantiles=0.5)
