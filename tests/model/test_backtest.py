import warnings

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
import xarray as xr

import xar_uq

QUICK = {"backend": "spline", "transform": None, "bounds": None, "bias": True, "shape": "gaussian"}
DAY = np.timedelta64(1, "D")


def archive(days=240, stations=2):
    """A season and an anomaly that persists. Two models' errors grow with the lead."""
    rng, leads = np.random.default_rng(0), np.array([1, 5])
    times = pd.date_range("2020-06-01", periods=days + 5)
    season = 6 * np.sin(2 * np.pi * times.day_of_year.values / 365)[:, None]
    truth = season + 10 * np.arange(stations) + 2 * rng.normal(size=(days + 5, stations))
    observed = truth[np.arange(days)[:, None] + leads]
    noise = np.sqrt(leads)[:, None] * rng.normal(size=(2, *observed.shape))
    dims = "init", "lead", "station"
    coords = {"init": times[:days], "lead": leads * DAY, "station": list("zyxw")[:stations]}
    values = {"observed": observed, "a": observed + 1 + 0.4 * noise[0], "b": observed + noise[1]}
    ds = xr.Dataset({name: (dims, array) for name, array in values.items()}, coords)
    return ds.assign_coords(valid_time=ds.init + ds.lead)


def backtest(ds, forecast="a", **options):
    return xar_uq.backtest(
        ds, "observed", forecast, **QUICK | {"inputs": "lead", "folds": 2} | options
    )


@pytest.fixture(scope="module")
def report():
    return backtest(archive(), quantiles=[0.05, 0.95], against="a", thresholds=[8])


def test_it_pools_what_a_loop_by_hand_would_give(report):
    ds, scores, briers = archive(), [], []
    for start in 80, 160:
        known = ds.observed.where(ds.valid_time < ds.init[start].values)
        train = ds.assign(observed=known).isel(init=slice(start - 1))
        model = xar_uq.calibrate(train, "observed", "a", inputs="lead", **QUICK)
        verified = model.verify(ds.isel(init=slice(start, start + 80)), thresholds=[8])
        scores.append(verified.crps), briers.append(verified.brier)
    np.testing.assert_allclose(report.fold_crps, scores)
    np.testing.assert_allclose([report.crps, report.brier[0]], [np.mean(scores), np.mean(briers)])
    assert report["count"] == report.fold_count.sum() == 160 * 4
    assert report.gain_low > 0.3
    assert report.attrs["summary"].startswith("Backtest from 2020-08-20 in 2 folds")


def test_the_quantiles_are_those_that_were_scored(report, tmp_path):
    (low, high), observed = report.quantiles, archive().observed
    assert low[:80].isnull().all()
    held = ((low < observed) & (observed < high))[80:]
    assert held.mean() == pytest.approx(report.fold_coverage.mean())
    assert held.mean() == pytest.approx(report.coverage.sel(level=0.9))
    report.to_netcdf(tmp_path / "report.nc")


def by_valid_time(ds):
    parts = [ds.isel(lead=k).swap_dims(init="valid_time").drop_vars("init") for k in range(2)]
    return xr.concat(parts, "lead", join="inner")


def shuffled_table(ds):
    return ds.to_dataframe().reset_index().sample(frac=1, random_state=0).to_xarray()


LAYOUTS = {
    "by issue": lambda ds: ds,
    "unnamed": lambda ds: ds.rename(init="time"),
    "by valid time": by_valid_time,
    "table": shuffled_table,
}


@pytest.mark.parametrize(
    ("layout", "options"),
    [
        *((name, {}) for name in LAYOUTS),
        ("by issue", {"delay": "lead"}),
        ("table", {"forecast": ["a", "b"], "transform": "auto"}),
    ],
)
def test_later_observations_change_no_earlier_forecast(layout, options):
    ds = LAYOUTS[layout](archive())
    cut = np.datetime64("2020-11-09")  # just after the second fold starts
    issued, is_later = ds.valid_time - ds.lead, ds.valid_time >= cut
    ds = ds.drop_vars("valid_time") if layout == "unnamed" else ds
    changed = ds.assign(observed=ds.observed + 3 * is_later.variable)
    first, second = (backtest(d, quantiles=0.9, **options).quantiles[0] for d in (ds, changed))
    is_earlier = (issued < cut).variable & first.variable.notnull()
    assert is_earlier.sum() > 300
    assert not abs(first - second).variable.where(is_earlier, 0).any()
    assert "delay" not in options or abs(first - second).max() > 1


@pytest.mark.parametrize("layout", ["by issue", "table"])
def test_the_climatology_knows_each_station_and_season(layout):
    ds = LAYOUTS[layout](archive(1600))
    report = backtest(ds, against="climatology", backend="constant")
    climatology = report.crps / (1 - report.gain)
    assert climatology == pytest.approx(2.2 / np.sqrt(np.pi), rel=0.06)  # 2, and the window's trend
    assert "The other model is the climatology" in report.attrs["summary"]


def test_leaving_out_years_shares_no_observation_and_says_that_later_rows_train():
    ds = archive()
    report = backtest(ds, leave_out="init.year", folds=5, quantiles=0.9)
    assert report.fold_label.values.tolist() == ["2020", "2021"]
    assert report["count"] == ds.observed.size
    assert "Later rows trained" in report.attrs["summary"]
    is_2021 = ds.init.dt.year == 2021
    is_shared = ds.valid_time.isin(ds.valid_time.where(is_2021))
    changed = backtest(
        ds.assign(observed=ds.observed + is_shared), leave_out="init.year", quantiles=0.9
    )
    xr.testing.assert_equal(changed.quantiles.where(is_2021), report.quantiles.where(is_2021))


@pytest.mark.parametrize("layout", [lambda ds: ds, shuffled_table, xr.Dataset.to_dataframe])
def test_leaving_out_stations(layout):
    ds = layout(archive(120, 4))
    with warnings.catch_warnings(action="ignore", category=xar_uq.UQWarning):  # of new places
        report = backtest(ds, leave_out="station", by="station", quantiles=[0.5])
    assert report.fold_label.values.tolist() == ["w to x", "y to z"]
    assert (report["count"] == 240).all()
    assert report.quantiles.notnull().all()


def test_groups_chunks_weights_members_and_the_accessor(report):
    ds = archive()
    lazy = ds.chunk(init=100).aruq.backtest("observed", "a", inputs="lead", folds=2, **QUICK)
    assert lazy.crps == pytest.approx(report.crps)
    members = ds.assign(
        a=ds.a + xr.DataArray([-0.1, 0, 0.1], dims="member") * ds.b.roll(init=9) / 9
    )
    weights = xr.DataArray([1, 2], {"station": ["y", "z"]})
    grouped = backtest(members, dims=["init", "lead"], weights=weights, against="a", by="lead")
    assert grouped.crps[0] < 0.6 * grouped.crps[1]
    assert (grouped.gain_low > 0.2).all()


def test_the_plot_shows_each_fold(report):
    crps, coverage = xar_uq.plot.folds(report)
    np.testing.assert_array_equal(crps.get_xdata(), report.fold_crps)
    np.testing.assert_array_equal(coverage.get_xdata(), 100 * report.fold_coverage)
    plt.close("all")


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"folds": 0}, "folds"),
        ({"folds": 500}, "too few for 500"),
        ({"leave_out": "station", "dims": ["init", "lead"]}, "model of its own"),
        ({"leave_out": "lead.year"}, "no variable for leave_out"),
        ({"against": "climate"}, "Did you mean 'climatology'"),
        ({"quantiles": [5, 95]}, "between 0 and 1"),
        ({"inputs": "nope"}, "no input"),
    ],
)
def test_bad_arguments_are_refused(options, message):
    with pytest.raises(ValueError, match=message):
        backtest(archive(), **options)


def stamped_at_the_start(ds):
    ds = ds.assign_coords(lead=ds.lead - DAY).drop_vars("valid_time")
    ds.coords["lead_bounds"] = ds.lead + xr.DataArray([0, 1], dims="end") * DAY
    ds.lead.attrs["bounds"] = "lead_bounds"
    return ds


@pytest.mark.parametrize(
    "layout",
    [
        lambda ds: ds.assign_coords(lead=[1, 5]).drop_vars("valid_time"),
        lambda ds: ds.assign_coords(lead=["1D", "5D"]).drop_vars("valid_time"),
        stamped_at_the_start,
    ],
)
def test_no_form_of_the_lead_lets_a_fold_look_ahead(layout):
    ds = archive()
    changed = ds.assign(observed=ds.observed + 3 * (ds.valid_time >= ds.init[120].values))
    options = {"folds": 1, "inputs": [], "quantiles": 0.5}
    first, second = (backtest(layout(d), **options).quantiles[0, 120] for d in (ds, changed))
    assert (first == second).all()


def test_a_category_that_a_fold_never_saw_is_a_missing_input():
    with pytest.warns(xar_uq.UQWarning, match="not seen in fitting"):
        report = backtest(archive(), inputs="init.season")
    assert report["count"] == 160 * 4
