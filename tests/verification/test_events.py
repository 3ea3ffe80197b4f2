"""Events on either side of a threshold: their scores, their verdict and their picture."""

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
import xarray as xr

import xar_uq
from tests.simulated import quick, red_noise


def record(rows=20_000, *, seed=0, correlation=0.0, onsets=0):
    """Hourly errors of σ = 1. Each onset holds the value at 4 for five hours."""
    rng = np.random.default_rng(seed)
    forecast = 1.5 * red_noise(rows, correlation, rng)
    observed = forecast + red_noise(rows, correlation, rng)
    for start in rng.choice(rows - 5, onsets):
        observed[start : start + 5] = 4
    columns = {"forecast": forecast, "observed": observed, "error": observed - forecast}
    time = pd.date_range("2020", periods=rows, freq="h")
    return xr.Dataset({name: ("time", values) for name, values in columns.items()}, {"time": time})


@pytest.fixture(scope="module")
def model():
    return quick(record(50_000, seed=99), inputs=[], forecast="forecast")


@pytest.fixture(scope="module")
def network():
    parts = [record(1000, seed=seed) for seed in range(3)]
    ds = xr.concat(parts, pd.Index(list("abc"), name="station"))
    return ds.assign({name: ds[name] + [[0], [10], [20]] for name in ("forecast", "observed")})


def test_events_below_share_the_dimension(model):
    ds = record(3000)
    report = model.verify(ds, "error", thresholds=[3], below=[-3, 3])
    assert report.above.values.tolist() == [True, False, False]
    chance, event = model.predict(ds).cdf(-3), ds.observed <= -3
    low = report.isel(threshold=1)
    assert low.observed_events == event.sum()
    np.testing.assert_allclose(low.expected_events, chance.sum())
    np.testing.assert_allclose(low.log_score, -np.log(chance.where(event, 1 - chance)).mean())
    np.testing.assert_allclose(report.log_score[0], report.log_score[2])
    assert f"At or below -3: {chance.sum():.0f} expected" in report.attrs["summary"]
    assert f"under 1%, {chance.where(chance < 0.01).sum():.0f} and" in report.attrs["summary"]


@pytest.mark.parametrize("form", ["array", "shuffled", "lazy", "series"])
def test_each_station_has_its_own_threshold(model, network, form):
    warm = network.observed.quantile(0.9, "time").drop_vars("quantile")
    given = {"shuffled": warm[::-1], "series": warm.to_series()}.get(form, warm)
    ds = network.chunk(time=300) if form == "lazy" else network
    report = model.verify(ds, "error", "time", thresholds=given).squeeze("threshold")
    assert report.observed_events.values.tolist() == [100] * 3
    expected = model.predict(network).exceedance(warm).sum("time")
    np.testing.assert_allclose(report.expected_events, expected)


def test_a_further_dimension_lists_thresholds_and_a_missing_one_is_skipped(
    model, network, tmp_path
):
    levels = network.observed.quantile([0.9, 0.99], "time").where(network.station != "c")
    report = model.verify(network, "error", thresholds=levels)
    assert report.observed_events.sel(threshold=[0.9, 0.99]).values.tolist() == [200, 20]
    mixed = model.verify(network, "error", thresholds=levels[0], below=[0])
    assert mixed.threshold.values.tolist() == ["each one's observed", "0"]
    mixed.to_netcdf(tmp_path / "report.nc")


def test_thresholds_of_other_stations_are_refused(model, network):
    others = xr.DataArray([1, 2, 3], {"station": list("abz")})
    with pytest.raises(ValueError, match="labels of the thresholds"):
        model.verify(network, "error", below=others)


@pytest.mark.parametrize("side", [1, -1])
def test_a_wrong_all_clear_is_a_fault(model, side):
    ds = side * record(onsets=25)
    report = model.verify(ds, "error", **{"thresholds" if side > 0 else "below": [3.5 * side]})
    assert report.events
    assert "events" in report.verdict.item()
    assert "where that chance was under 1%" in report.attrs["summary"]


def test_chances_that_are_too_high_are_a_fault(model):
    ds = record()
    ds["error"] = np.minimum(ds.observed, 3.9) - ds.forecast
    assert model.verify(ds, "error", thresholds=4).verdict == "events"
    assert model.verify(ds, "error").verdict == "calibrated"


def test_one_long_storm_is_one_episode(model):
    ds = record()
    ds["error"][100:130] = 4 - ds.forecast[100:130]
    assert not model.verify(ds, "error", thresholds=3.5).events


@pytest.mark.parametrize("correlation", [0, 0.97])
def test_a_sound_forecast_is_seldom_accused(model, correlation):
    runs = [record(4000, seed=seed, correlation=correlation) for seed in range(100)]
    ds = xr.concat(runs, "run")
    report = model.verify(ds, "error", "time", thresholds=[2.3, 4.2], below=[-3.5])
    assert report.events.sum() <= 2


def test_overlapping_seasons_are_refused(model):
    if not hasattr(xr.groupers, "SeasonGrouper"):
        pytest.skip("this xarray has no SeasonGrouper")
    by = {"time": xr.groupers.SeasonGrouper(["DJFM", "MAMJ", "JJAS", "SOND"])}
    with pytest.raises(ValueError, match="overlap"):
        model.verify(record(9000), "error", by=by)


def test_the_picture_resolves_small_chances(model):
    def bars(correlation):
        report = model.verify(record(40_000, correlation=correlation), "error", below=[-3])
        (line,) = xar_uq.plot.event_reliability(report)
        ends = np.array(line.axes.collections[0].get_segments())
        plt.close("all")
        return line, ends[:, 0, 0], *ends[..., 1].T

    line, chances, low, high = bars(0)
    assert line.axes.get_xscale() == line.axes.get_yscale() == "logit"
    assert line.axes.get_legend().get_texts()[0].get_text() == "at or below -3"
    assert len(line.axes.texts) == chances.size
    assert (chances < 0.01).sum() >= 2
    assert np.mean((low < chances) & (chances < high)) > 0.8
    _, _, wide_low, wide_high = bars(0.97)
    assert np.median(wide_high - wide_low) > 1.5 * np.median(high - low)
