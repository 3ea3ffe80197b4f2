"""Comparing models, scoring events, weighting points and crossing groupers."""

import numpy as np
import pytest
import xarray as xr
from scores.probability import brier_score
from xarray.groupers import BinGrouper, UniqueGrouper

import xar_uq
from tests.simulated import quick, series, stations
from xar_uq._maths.distributions import shapes


@pytest.fixture(scope="module")
def case():
    ds = stations(500)
    ds["forecast"] = (10 * ds.x).where(ds.x > 0.02)
    ds["w"] = ("station", [1.0, 0, 3])
    return ds.assign(observed=ds.forecast + ds.error), quick(ds, inputs=["x", "station"])


def test_the_gain_is_taken_where_both_models_can_score(case):
    ds, model = case
    other = quick(ds, dims="time", inputs="forecast", shape="empirical", bias=True)
    report = ds.aruq.verify("error", model, against=other)
    own, theirs = (m.predict(ds, 0).crps(ds.error) for m in (model, other))
    assert float(report.gain) == pytest.approx(
        float(1 - own.where(theirs >= 0).sum() / theirs.sum())
    )
    assert report.gain_low < report.gain < report.gain_high
    assert report["count"] == 1500
    same = model.verify(ds, "error", against=model)
    assert same.gain == same.gain_low == same.gain_high == 0
    assert model.verify(ds, "error", against=quick(ds, inputs=[])).gain_low > 0


def test_events_match_the_scores_package(case):
    ds, model = case
    report = model.verify(ds, "error", "time", thresholds=[3, 9, 99], forecast="forecast")
    chance = model.predict(ds, "forecast").exceedance([3, 9, 99])
    event = (ds.observed > chance.threshold).where(ds.observed.notnull())
    brier, rate = brier_score(chance, event, reduce_dims="time"), event.mean("time")
    skill = (1 - brier / (rate * (1 - rate))).where(rate > 0)
    expected = {
        "brier": brier,
        "brier_skill": skill,
        "expected_events": chance.sum("time"),
        "observed_events": event.sum("time"),
    }
    for name, values in expected.items():
        xr.testing.assert_allclose(
            report[name].drop_vars("above"), values.transpose("station", "threshold")
        )
    curve, inside = report.sel(event_bin=0.25, threshold=9), (chance >= 0.2) & (chance < 0.3)
    for name, values in ("event_frequency", event), ("event_probability", chance):
        np.testing.assert_allclose(curve[name], values.where(inside).mean("time").sel(threshold=9))


@pytest.mark.parametrize("dtype", ["f4", "f8"])
def test_an_observation_on_the_threshold_is_not_above_it(dtype):
    rng = np.random.default_rng(0)
    forecast = rng.normal(0, 30, 2000).astype(dtype)
    observed = rng.integers(-2, 3, 2000).astype(dtype)
    ds = series(forecast=forecast, error=observed - forecast)
    report = quick(ds, inputs=[]).verify(ds, "error", thresholds=1, forecast="forecast")
    assert report.observed_events.item() == (observed > 1).sum()


def test_a_weight_counts_as_repeated_rows(case):
    ds, model = case
    options = {"thresholds": 6, "forecast": "forecast", "against": quick(ds, inputs=[])}
    report = model.verify(ds, "error", weights="w", **options)
    repeated = model.verify(ds.isel(station=[0, 2, 2, 2]), "error", **options)
    means = [
        "crps",
        "skill",
        "gain",
        "brier",
        "brier_skill",
        "mean_error",
        "rms_error",
        "rms_sigma",
        "coverage",
    ]
    means += ["observed_frequency", "event_frequency", "calibration_gap"]
    xr.testing.assert_allclose(report[means], repeated[means])
    assert report["count"] == 1000
    exact = xar_uq.reliability_score(ds.error, model.sigma(ds), weights=ds.w)
    assert float(report.reliability_score) == pytest.approx(float(exact), abs=1e-6)
    for name, values in ("rms_error", ds.error), ("rms_sigma", model.sigma(ds)):
        assert float(report[name]) == pytest.approx(float((values**2).weighted(ds.w).mean()) ** 0.5)
    scaled = model.verify(ds, "error", weights=1e-200 * ds.w, **options)
    xr.testing.assert_allclose(scaled, report, atol=1e-9)


def test_several_groupers_give_a_dimension_each(case):
    ds, model = case
    ds = ds.assign(high=ds.x > 0.8)
    groupers = {"x": BinGrouper(bins=[0, 0.5, 1]), "station": UniqueGrouper()}
    part = ds.sel(station=["s3"])
    expected = float(model.verify(part.where(part.x > 0.5), "error").crps)
    for by in groupers, ds.groupby(groupers):
        report = model.verify(ds, "error", by=by)
        assert report.crps.dims == ("x_bins", "station")
        assert float(report.crps[1, 2]) == pytest.approx(expected)
    listed = model.verify(ds, "error", by=["time.month", ds.high, {"x": groupers["x"]}])
    assert listed["count"].sizes == {"month": 12, "high": 2, "x_bins": 2}
    assert (listed["count"].sum(), listed["count"].sel(high=True)[:, 0].sum()) == (1500, 0)


@pytest.mark.parametrize("times", [500, 30_000])
def test_every_option_together_is_the_same_on_chunks(times):
    ds = stations(times).assign(w=lambda ds: ds.x**2)
    ds["error"] = ds.error.where(ds.x > 0.2, 0)
    model, other = quick(ds, inputs="x", shape="empirical"), quick(ds, dims="time", inputs="x")
    options = {"against": other, "thresholds": [0, 2], "forecast": "x", "weights": "w"}
    options["by"] = [ds.station == "s1", {"x": BinGrouper(bins=2)}]
    lazy = model.verify(ds.chunk(time=times // 7, station=2), "error", **options)
    xr.testing.assert_allclose(lazy, model.verify(ds, "error", **options), atol=1e-10)


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"thresholds": [1]}, "forecast="),
        ({"thresholds": ["high"], "forecast": 0}, "numbers"),
        ({"thresholds": [np.nan], "forecast": 0}, "numbers"),
        ({"against": "other"}, "what fit or load returned"),
        ({"weights": "error"}, "negative"),
        ({"by": xr.DataArray(np.nan)}, "no cells"),
        ({"by": ["station", "station"]}, "twice"),
        ({"by": {"x": BinGrouper(bins=200), "w": BinGrouper(bins=200)}}, "limit"),
    ],
)
def test_bad_options_are_explained(case, options, words):
    with pytest.raises(ValueError, match=words):
        case[1].verify(case[0], "error", **options)


def test_the_properscoring_check_sees_the_reported_crps(case, monkeypatch):
    honest = shapes.Gaussian.crps
    monkeypatch.setattr(shapes.Gaussian, "crps", lambda *given: honest(*given) * 1.000001)
    with pytest.raises(RuntimeError, match="differs from properscoring"):
        case[1].verify(case[0], "error")


def test_importance_can_count_the_centre():
    rng = np.random.default_rng(0)
    a, b = rng.normal(size=3000), rng.random(3000)
    ds = series(a=a, b=b, error=3 * a + rng.normal(0, 0.5 + b))
    model = quick(ds, bias=True)
    assert model.importance(ds, "error")["input"][0] == "b"
    assert model.importance(ds, "error", of="forecast")["input"][0] == "a"
    with pytest.raises(ValueError, match="Did you mean 'forecast'"):
        model.importance(ds, "error", of="forcast")
