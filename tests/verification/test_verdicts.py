"""A report's verdict is never falsely reassuring, and seldom blames a right forecast."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from scipy import stats

import xar_uq
from tests.simulated import (
    PATTERNS,
    exact_model,
    quick,
    red_noise,
    series,
    spoiled_along_x,
    stations,
)

RUNS = 20  # the benchmark measures these rates on many more


@pytest.fixture(scope="module")
def exact():
    return exact_model()


@pytest.fixture(scope="module")
def unit():
    return quick(noise(50_000), inputs=[])


def noise(n, seed=0):
    ds = series(error=np.random.default_rng(seed).normal(size=n))
    return ds.assign_coords(time=xr.date_range("2005", periods=n, freq="h"))


def verdicts(model, rows=4000, **spoil):
    sets = (spoiled_along_x(rows, seed=seed, **spoil) for seed in range(RUNS))
    return [model.verify(ds, "error").verdict.item() for ds in sets]


def test_a_right_forecast_passes(exact):
    assert verdicts(exact).count("calibrated") >= RUNS - 1


@pytest.mark.parametrize(("rows", "correlation"), [(6, 0), (60, 0), (4000, 0.995), (300, 0.99)])
def test_little_evidence_is_inconclusive(exact, rows, correlation):
    found = verdicts(exact, rows, correlation=correlation)
    assert "calibrated" not in found
    assert found.count("inconclusive") >= RUNS - 3


@pytest.mark.parametrize("pattern", PATTERNS)
@pytest.mark.parametrize(
    ("spoil", "words"), [({"bias": 0.5}, "bias=True"), ({"spread": 0.4}, "times as large")]
)
def test_faults_that_cancel_overall_are_found(exact, pattern, spoil, words):
    report = exact.verify(
        spoiled_along_x(4000, seed=0, pattern=PATTERNS[pattern], **spoil), "error"
    )
    assert report.uneven
    assert not report.inconclusive
    assert "Uneven: where x is" in report.attrs["summary"]
    assert words in report.attrs["summary"]
    assert "Calibrated" not in report.attrs["summary"]


def test_a_fault_along_sigma_alone_is_found():
    """σ follows a product of signs, so that each input on its own shows nothing."""
    rng = np.random.default_rng(0)
    a, b = rng.uniform(-1, 1, (2, 6000))
    ds = series(a=a, b=b, error=rng.normal(size=6000))
    report = quick(ds, ds.error * np.exp(a * b), inputs=["a", "b"]).verify(ds, "error")
    assert "where σ is" in report.attrs["summary"]


@pytest.mark.parametrize("kind", [bool, float])
def test_a_rare_storm_in_an_input_is_found(kind):
    ds = noise(60_000)
    ds["storm"] = ("time", (abs(np.arange(60_000) - 30_100) < 100).astype(kind))
    model = quick(ds, inputs="storm", backend="constant")
    report = model.verify(ds, ds.error * (1 + 4 * ds.storm))
    assert report.uneven
    assert f"where storm is {'True' if kind is bool else 'above 0'}" in report.attrs["summary"]


def test_opposite_biases_of_pooled_groups_are_found():
    ds = stations(2000, 2)
    model = quick(ds, dims="time")
    report = model.verify(ds, ds.error + model.sigma(ds) * [0.5, -0.5])
    assert "Uneven: where station is s" in report.attrs["summary"]


@pytest.mark.parametrize(
    ("moved", "fault"),
    [
        (lambda z: 1.2 + 0.4 * (z - 1.2), "underconfident"),
        (lambda z: z.clip(1.8), "heavy_tailed"),  # it fills the 5 % tail, and no further one
    ],
)
@pytest.mark.parametrize(("side", "words"), [(1, "above the 9"), (-1, "below the ")])
def test_each_tail_is_judged(unit, moved, fault, side, words):
    ds = noise(8000, seed=1)
    report = unit.verify(
        ds.drop_vars("error"), side * ds.error.where(ds.error < 1.2, moved(ds.error))
    )
    assert report.verdict == fault
    assert 'shape="empirical"' in report.attrs["summary"]
    assert words in report.attrs["summary"]


def test_each_cell_has_blocks_of_its_own(unit):
    ds = noise(40_000, seed=1)
    months = unit.verify(ds, 5 * ds.error, by=ds.resample(time="MS"))
    assert (months.verdict == "overconfident").all()
    assert (months.skill_low < months.skill_high).all()
    ds["storm"] = ("time", abs(np.arange(40_000) - 20_170) < 150)
    ds["error"] = ds.error * (1 + 4 * ds.storm)
    report = unit.verify(ds, "error", by="storm")
    assert report.verdict.values.tolist() == ["calibrated", "overconfident"]
    alone = unit.verify(ds.isel(time=ds.storm), "error")
    xr.testing.assert_allclose(report.sel(storm=True, drop=True), alone, atol=1e-12)


def test_slow_inputs_do_not_turn_correlated_errors_into_faults(exact):
    found = []
    for seed in range(RUNS):
        rng = np.random.default_rng(seed)
        x, y = (stats.norm.cdf(red_noise(4000, 0.99, rng)) for _ in "xy")
        ds = series(x=x, y=y, error=(0.5 + y) * red_noise(4000, 0.9, rng))
        found.append(exact.verify(ds, "error").verdict.item() in ("calibrated", "inconclusive"))
    assert sum(found) >= RUNS - 2


def test_grouping_by_the_outcome_is_explained(exact):
    ds = spoiled_along_x(4000, seed=0)
    assert "outcome" in exact.verify(ds, "error", by=(ds.error > 1).rename("big")).attrs["summary"]
    assert "outcome" not in exact.verify(ds, ds.error + 1, by=ds.x > 0.5).attrs["summary"]


def test_many_cells_are_counted_without_the_empty_ones():
    ds = stations(1000, 12)
    model = quick(ds, dims="time", inputs="x")
    errors = ds.error + model.sigma(ds) * ([0.6, 2] + [0] * 10)
    report = model.verify(ds, errors.where(np.arange(12) < xr.full_like(errors, 10)), "time")
    summary = report.attrs["summary"]
    assert "Biased in 2 of 10 cells, most at station = s2" in summary
    assert "Calibrated" not in summary
    assert report.verdict.sel(station="s12") == "inconclusive"
    joined = xr.concat([report.isel(station=[1]), report.isel(station=[5])], "station", "minimal")
    assert joined.verdict.values.tolist() == ["biased", "calibrated"]


def test_a_right_forecast_of_ties_is_calibrated():
    rng = np.random.default_rng(0)
    x = rng.random(12_000)
    ds = series(x=x, error=rng.normal(0, 0.5 + x) * (rng.random(x.size) < 0.2 + 0.6 * x))
    model = quick(ds.isel(time=slice(8000)), shape="empirical")
    assert model.verify(ds.isel(time=slice(8000, None)), "error").verdict == "calibrated"


@pytest.mark.parametrize(
    "spoil",
    [
        lambda z, x: z * np.where(x > 0.999, 10, 1),
        lambda z, x: z + 20 * (abs(x - 0.4) < 0.001),
        lambda z, x: z * np.where(np.arange(z.size) > 0.99 * z.size, 5, 1),
    ],
)
def test_a_gross_fault_in_very_few_rows_is_found(exact, spoil):
    ds = spoiled_along_x(50_000, seed=0)
    assert exact.verify(ds, spoil(ds.error, ds.x)).heavy_tailed


def test_a_bias_in_the_product_of_two_inputs_is_found(exact):
    ds = spoiled_along_x(4000, seed=0)
    report = exact.verify(ds, ds.error + 6 * (ds.x - 0.5) * (ds.y - 0.5) * (0.5 + ds.y))
    assert "quarter and y in its" in report.attrs["summary"]


@pytest.mark.parametrize("factor", [0.85, 1.2])
def test_a_slightly_wrong_sigma_is_not_blamed_on_the_shape(unit, factor):
    ds = noise(30_000, seed=1)
    report = unit.verify(ds, factor * ds.error)
    assert report.verdict == ("overconfident" if factor > 1 else "underconfident")
    assert "empirical" not in report.attrs["summary"]


def test_stations_at_one_time_are_no_independent_evidence(unit):
    rng = np.random.default_rng(0)
    errors = 0.6 * rng.normal(size=(6, 1)) + 0.8 * rng.normal(size=(6, 400))
    ds = xr.Dataset({"error": (("time", "site"), errors)}, noise(6).coords)
    for data, dims in (ds, "site"), (ds.isel(time=[0, 1]), None), (ds.isel(time=0), None):
        assert (unit.verify(data, "error", dims).verdict == "inconclusive").all()
    assert unit.verify(ds, 5 * ds.error, "site").overconfident.all()


def test_a_resampled_report_keeps_the_name_of_the_times(unit):
    ds = noise(2000)
    assert unit.verify(ds, "error", by=ds.resample(time="MS"))["count"].sizes == {"time": 3}
    monthly = ds.assign_coords(time=pd.period_range("2005", periods=2000, freq="h"))
    for by in "time.month", {"time": xr.groupers.TimeResampler("MS")}:
        assert unit.verify(monthly, "error", by=by)["count"].values.tolist() == [744, 672, 584]


@pytest.mark.parametrize("kind", ["zero median", "zero mean", "dry days", "shifted"])
def test_skew_is_not_called_a_bias(kind):
    rng = np.random.default_rng(0)
    skewed, wet = np.exp(0.7 * rng.normal(size=20_000)), rng.random(20_000) < 0.45
    errors = {
        "zero median": skewed - 1,
        "zero mean": skewed**2 - (skewed**2).mean(),
        "dry days": wet * (skewed - 0.3),
        "shifted": skewed - 0.7,
    }
    ds = xr.Dataset({"error": ("time", errors[kind])})
    report = xar_uq.fit(ds, "error").verify(ds, "error")
    assert report.biased == (kind == "shifted")
    assert ("skewed, with a longer upper tail" in report.attrs["summary"]) == (kind != "shifted")
