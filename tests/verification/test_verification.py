import numpy as np
import properscoring
import pytest
import xarray as xr
from scipy import stats
from xarray.groupers import BinGrouper, UniqueGrouper

import xar_uq
from tests.simulated import autocorrelated, in_band, quick, shaped, stations
from xar_uq import datasets
from xar_uq._maths import scores

pytestmark = pytest.mark.usefixtures("brief_networks")
FAULTS = ["biased", "overconfident", "underconfident", "heavy_tailed"]


def flagged(report):
    return [fault for fault in FAULTS if report[fault]]


@pytest.mark.parametrize("rows", [30, 2000])
def test_scores_match_direct_computation(line, rows):
    model, ds = quick(line), line.isel(time=slice(rows))
    errors, sigma = ds.error + 0.2, model.sigma(ds)
    report, pit = model.verify(ds, errors), stats.norm.cdf(errors / sigma)
    best = min(np.arange(0.5, 1.5, 1e-3), key=lambda s: xar_uq.crps(line.error.values, s).mean())
    crps, baseline = (properscoring.crps_gaussian(errors, 0, s).mean() for s in (sigma, best))
    assert float(report.crps) == pytest.approx(crps)
    assert float(report.skill) == pytest.approx(1 - crps / baseline, abs=1e-4)
    assert report.skill_low < report.skill < report.skill_high
    assert float(report.mean_error) == pytest.approx(float(errors.mean()))
    assert report.coverage.sel(level=0.9) == pytest.approx(np.mean(abs(pit - 0.5) < 0.45))
    assert report.observed_frequency.sel(probability=0.3) == pytest.approx(np.mean(pit <= 0.3))
    # These two come from a histogram; the limits are the documented ones.
    exact = float(xar_uq.reliability_score(errors, sigma))
    assert float(report.reliability_score) == pytest.approx(exact, abs=1e-6)
    assert float(report.calibration_gap) == pytest.approx(stats.kstest(pit, "uniform")[0], abs=5e-4)
    assert report.properscoring_difference < 1e-12


def test_the_properscoring_check_can_fail(line, monkeypatch):
    model, honest = quick(line), scores.crps
    monkeypatch.setattr(scores, "crps", lambda errors, sigma: honest(errors, sigma) * 1.000001)
    with pytest.raises(RuntimeError, match="differs from properscoring"):
        model.verify(line, "error")


def test_an_empirical_shape_and_a_centre_are_honoured():
    ds = shaped("skewed", 3000, seed=0)
    model = quick(ds, bias=True, shape="empirical")
    report, forecast = model.verify(ds, "error"), model.predict(ds, 0)
    assert float(report.crps) == pytest.approx(float(forecast.crps(ds.error).mean()))
    assert report.calibration_gap < 0.02
    assert report.reliability_score < 1e-3


def test_kept_dimensions_and_groupers_equal_separate_reports():
    ds = stations(400).assign(high=lambda ds: ds.x > 0.5)
    model = quick(ds, dims="time")
    alone = model.verify(ds.sel(station="s2"), "error").drop_vars("station")
    for options in {"dims": "time"}, {"by": "station"}, {"by": {"station": UniqueGrouper()}}:
        report = model.verify(ds, "error", **options)
        xr.testing.assert_allclose(report.sel(station="s2", drop=True), alone, atol=1e-12)
        assert "station = s2" in report.attrs["summary"]
    expected = float(model.verify(ds.where(ds.x > 0.5), "error").crps)
    bins = [0, 0.5, 1]
    for by in "high", ds.high, {"x": BinGrouper(bins=bins)}, ds.groupby_bins("x", bins):
        assert float(model.verify(ds, "error", by=by).crps[1]) == pytest.approx(expected)
    both = model.verify(ds, "error", dims="time", by="time.month")
    assert both["count"].sizes == {"station": 3, "month": 12}
    assert "of 36 cells" in both.attrs["summary"]


def test_bad_groupers_are_explained(line):
    model = quick(line)
    for by, words in ("x", "BinGrouper"), (BinGrouper(bins=3), "variable's name"), ("y", "no by"):
        with pytest.raises(ValueError, match=words):
            model.verify(line, "error", by=by)
    with pytest.raises(ValueError, match="nothing can be verified"):
        model.verify(line, line.error * np.nan)


def test_the_interval_and_the_band_allow_for_autocorrelation():
    model = quick(autocorrelated(300_000, seed=1000))
    skill = float(model.verify(autocorrelated(1_000_000, seed=1001), "error").skill)

    outcomes = []
    for seed in range(75):
        ds = autocorrelated(4000, seed=seed)
        right, halved, doubled = (model.verify(ds, k * ds.error) for k in (1, 2, 0.5))
        holds = bool(right.skill_low <= skill <= right.skill_high)
        outcomes.append(
            [holds, in_band(right), not in_band(halved), not in_band(doubled), not flagged(right)]
        )
    assert (np.mean(outcomes, axis=0) >= 0.88).all()


@pytest.mark.parametrize(
    ("spoil", "fault", "words"),
    [
        (lambda e, z: e + 0.5, "biased", "bias=True"),
        (lambda e, z: 1.6 * e, "overconfident", "too small"),
        (lambda e, z: 0.6 * e, "underconfident", "too large"),
        (lambda e, z: z, "heavy_tailed", 'shape="empirical"'),
    ],
)
def test_the_summary_tells_faults_apart(line, spoil, fault, words):
    heavy = 0.8 * (0.5 + line.x) * np.random.default_rng(0).standard_t(3, 2000)
    report = quick(line).verify(line, spoil(line.error, heavy))
    assert flagged(report) == [fault]
    assert words in report.attrs["summary"]


@pytest.mark.parametrize("generate", [datasets.G, datasets.Y, datasets.W])
def test_the_published_shifted_means_are_flagged_and_the_exact_ones_pass(generate):
    train, test = generate(1000), generate(5000, seed=1)
    for shift in 0, 0.5:
        model = train.aruq.fit(train.error - shift, inputs="x")
        report = model.verify(test, test.error - shift)
        assert flagged(report) == ["biased"] * bool(shift)
        assert ("Calibrated" in report.attrs["summary"]) == (not shift)


def test_a_groupby_keeps_its_own_derived_array(line):
    report = quick(line).verify(line, "error", by=line.groupby_bins(line.x**2, [0, 0.25, 1]))
    np.testing.assert_array_equal(report["count"], [(line.x <= 0.5).sum(), (line.x > 0.5).sum()])
