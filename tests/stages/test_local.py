"""Each series' own correction, with the strength of all."""

import numpy as np
import pytest
import xarray as xr

import xar_uq
from tests import simulated
from tests.simulated import network, reloaded


def fitted(ds, dims=None, **options):
    usual = {"inputs": "x", "bias": True, "local": True, "backend": "spline"}
    return xar_uq.fit(ds, "error", dims, **(usual | options))


def miss(found, truth):
    return float(np.sqrt(((found - truth) ** 2).mean()))


def coverage(model, ds):
    return float(model.verify(ds, "error").coverage.sel(level=0.9))


def as_table(ds):
    return ds[["x", "error"]].to_dataframe().reset_index()


@pytest.fixture(scope="module")
def model():
    return fitted(network())


def test_offsets_slopes_and_spreads_are_recovered(model):
    new = network(seed=1)
    assert miss(model.bias(new), new.true_centre) < 0.16  # 2 numbers from 200 rows: 0.11
    assert miss(np.log(model.sigma(new)), np.log(new.true_sigma)) < 0.08  # 1 number: 0.05
    assert "30 series" in repr(model)


@pytest.mark.usefixtures("brief_networks")
def test_the_default_backend_keeps_the_offsets_beyond_the_training_range():
    model, far = fitted(network(), backend="auto"), network(2).assign(x=6.0)
    truth = network(2).pipe(lambda ds: ds.true_centre.diff("time") / ds.x.diff("time"))[0]
    expected = network(2).true_centre[0] + truth * (6 - network(2).x[0])
    assert miss(model.bias(network(seed=1)), network(seed=1).true_centre) < 0.16
    with pytest.warns(xar_uq.UQWarning, match="far outside"):
        assert xr.corr(model.predict(far, 0.0).mu[0], expected) > 0.95
    xr.testing.assert_identical(reloaded(model)[0].grid(x=[0, 9]), model.grid(x=[0, 9]))


@pytest.mark.parametrize("seed", range(3))
def test_it_costs_nothing_where_places_do_not_differ(seed):
    train, test = network(60, seed=seed, differing=0), network(seed=9, differing=0)
    local, pooled = (
        fitted(train, local=local).verify(test, "error").crps for local in (True, False)
    )
    assert local / pooled < 1.002


def test_without_bias_only_the_spread_is_local():
    ds = simulated.stations(300, 6)
    model = fitted(ds, bias=False)
    assert not model.bias(ds).any()
    np.testing.assert_allclose((model.sigma(ds) / (0.5 + ds.x)).mean("time"), range(1, 7), 0.12)


def test_a_series_with_five_rows_borrows_most():
    ds = network(differing=0.15)
    ds["error"][5:, 0], ds["error"][:5, 0] = np.nan, 2.0
    grid = fitted(ds).grid(x=0)
    assert abs(grid.bias[0] - 0.5) < 0.35  # its own rows say 1.5 above the rest
    assert 0.85 < grid.sigma[0] < 1.2


def test_a_new_series_gets_the_pooled_forecast_honestly_wider():
    ds = network(100, 200)
    model, new = fitted(ds.isel(station=slice(100))), ds.isel(station=slice(100, None))
    assert 0.86 < coverage(model, new) < 0.94
    grid = model.grid(x=0, station=["s000", "s150", "s151"])
    assert grid.supported.values.tolist() == [True, False, False]
    assert grid.bias[1] == grid.bias[2] == pytest.approx(0.5, abs=0.3)
    assert grid.sigma[1] > 1.3 * model.grid(x=0).sigma.median()
    assert not model.predict(new, 0.0).supported.any()


def test_a_long_table_gives_what_the_array_gives(model):
    table = as_table(network()).sample(frac=1, random_state=0)
    long = fitted(table, series="station", inputs=["x", "station"])
    assert long.inputs == ("x",)
    xr.testing.assert_allclose(long.grid(x=[0, 1]), model.grid(x=[0, 1]), rtol=1e-3, atol=1e-3)
    ranks = long.importance(table, "error", of="forecast")
    assert ranks.input.values.tolist() == ["x"]
    assert ranks > 0.05


def test_the_limit_on_categories_does_not_stop_a_network():
    table = as_table(ds := network(24, 1200))
    with pytest.raises(ValueError, match="local=True"):
        fitted(table, inputs=["x", "station"], local=False)
    model = fitted(table, inputs=["x", "station"], series="station")
    assert miss(model.bias(ds), ds.true_centre) < 0.35


def test_every_series_keeps_its_rows_when_the_pooled_model_takes_a_sample():
    ds = network(60, 300)
    whole, sampled = fitted(ds), fitted(ds, max_rows=1500)
    assert "1,500 used" in repr(sampled)
    assert miss(sampled.bias(ds), ds.true_centre) < 1.3 * miss(whole.bias(ds), ds.true_centre)
    lazy = fitted(ds.chunk(time=25, station=120), max_rows=1500)
    xr.testing.assert_allclose(lazy.sigma(ds.chunk(station=7)).compute(), sampled.sigma(ds))


def test_neighbours_on_a_masked_curvilinear_grid_inform_each_other():
    ds = simulated.field()
    grid = reloaded(fitted(ds))[0].grid(x=0)
    assert grid.bias.dims == ("j", "i")
    xr.testing.assert_equal(grid.lat.variable, ds.lat.variable)
    assert miss(grid.bias, ds.true_centre) < 0.13  # a cell's own 20 rows, shrunk, give 0.18
    np.testing.assert_array_equal(grid.supported, ds.true_centre.notnull())


def test_the_order_of_stations_and_dimensions_and_the_units_do_not_matter(model):
    ds = network()
    other = ds.assign(error=1e6 * ds.error).isel(station=slice(None, None, -1)).transpose()
    np.testing.assert_allclose(fitted(other).sigma(ds).T / 1e6, model.sigma(ds), rtol=1e-3)
    one = model.bias(ds.sel(station="s007"))
    xr.testing.assert_allclose(one, model.bias(ds).sel(station="s007"))


def test_a_wild_value_and_a_row_without_weight_move_no_station(model):
    ds = network()
    ds["weight"] = xr.ones_like(ds.x)
    ds["error"][3, 4], ds["error"][:20, 5], ds["weight"][:20, 5] = 800.0, 30.0, 0.0
    spoiled = fitted(ds, weights="weight").grid(x=0)
    assert abs(spoiled.bias - model.grid(x=0).bias).max() < 0.15
    assert simulated.change(spoiled.sigma, model.grid(x=0).sigma) < 0.1


def test_leads_may_be_series_or_groups():
    ds = xr.concat([network(seed=seed, differing=1 - 2 * seed) for seed in (0, 1)], "lead")
    ds["lead"] = [24, 48]
    for dims in None, ["time", "station"]:
        model = fitted(ds, dims)
        assert miss(model.bias(ds), ds.true_centre) < 0.2
        assert model.grid(x=0).sizes == {"lead": 2, "station": 30}


def test_it_works_with_bounds_gaps_delay_joint_refits_and_saving():
    def made(seed):
        ds = network(150, 12, seed=seed).assign(forecast=1.0)
        rng = np.random.default_rng(seed)
        return ds.assign(error=ds.error.clip(min=-1), x=ds.x.where(rng.random(ds.x.shape) > 0.1))

    options = {"forecast": "forecast", "bounds": (0, None), "missing": "learn", "shape": "varying"}
    model = fitted(made(0), delay="1D", joint=True, refits=2, **options)
    new = made(1).assign_coords(time=xr.date_range("2021", periods=150))
    pooled = fitted(made(0), local=False, **options)
    assert model.verify(new, "error", against=pooled).gain > 0.1
    assert 0.86 < coverage(model, new) < 0.94
    draws = [
        m.update(new, "error").predict(new, "forecast").scenarios(3)
        for m in (model, reloaded(model)[0])
    ]
    xr.testing.assert_identical(*draws)
    assert draws[0].min() == 0
    low, high = model.sigma_interval(new)
    assert ((low < model.sigma(new)) & (high < 5 * low)).mean() > 0.9


def test_tied_errors_do_not_shrink_a_station():
    ds = network()
    dry = np.random.default_rng(0).random(ds.x.shape) < 0.4
    model = fitted(ds.assign(error=ds.error.where(~dry, 0.0)), shape="empirical")
    assert miss(model.bias(ds), ds.true_centre) < 0.22


def test_it_says_what_it_needs(model):
    with pytest.warns(xar_uq.UQWarning, match="only one series"):
        fitted(as_table(network(20, 3)), series=[])
    with pytest.raises(ValueError, match="tells series apart by 'station'"):
        model.sigma(xr.Dataset({"x": 0.0}))


def test_the_biases_of_a_few_stations_are_not_taken_for_a_slope_on_the_forecast():
    rng = np.random.default_rng(0)
    truth = xr.DataArray(5 * rng.normal(size=(1400, 3)), dims=["time", "station"])
    forecast = truth + np.array([0, 4, 8]) + 0.5 * rng.normal(size=truth.shape)
    ds = xr.Dataset({"observed": truth, "forecast": forecast}, {"station": list("xyz")})
    model = xar_uq.calibrate(ds.isel(time=slice(700)), "observed", "forecast", backend="spline")
    later = ds.isel(time=slice(700, None))
    assert (model.predict(later).mu - later.observed).std() < 0.6  # the noise alone leaves 0.5
