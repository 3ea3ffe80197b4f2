"""Each model is scored on its own errors, against the same observations."""

import numpy as np
import pytest
import xarray as xr
from scipy import stats

import xar_uq
from tests.quantities import calibrated
from tests.simulated import quick, reloaded, series, stations


def versions(seed, rows=1500):
    """Version A of a forecast has twice the error of version B."""
    rng = np.random.default_rng(seed)
    x, observed = rng.random(rows), rng.normal(0, 5, rows)
    a, b = (rng.normal(0, size * (0.5 + x)) for size in (2, 1))
    return series(x=x, observed=observed, A=observed - a, B=observed - b, error_A=a, error_B=b)


TRAIN, TEST = versions(0), versions(1)
WAYS = {
    "by name": lambda v: quick(TRAIN[["x", f"error_{v}"]], f"error_{v}"),
    "with its forecast": lambda v: quick(TRAIN, f"error_{v}", inputs="x", forecast=v),
    "as a difference": lambda v: quick(TRAIN, TRAIN.observed - TRAIN[v], inputs="x"),
    "calibrated": lambda v: xar_uq.calibrate(
        TRAIN, "observed", v, inputs="x", backend="spline", bias=False
    ),
}


@pytest.fixture(scope="module")
def models():
    return {(way, v): reloaded(fit(v))[0] for way, fit in WAYS.items() for v in "AB"}


@pytest.mark.parametrize("theirs", WAYS)
@pytest.mark.parametrize("ours", WAYS)
def test_twice_the_error_doubles_the_crps(models, ours, theirs):
    report = models[ours, "A"].verify(TEST, "error_A", against=models[theirs, "B"])
    assert report.gain == pytest.approx(-1, abs=0.1)  # about two standard errors
    same = models[ours, "A"].verify(TEST.chunk(), "error_A", against=models[theirs, "A"])
    assert same.gain == pytest.approx(0, abs=0.01)


def test_errors_of_one_name_are_told_apart_by_their_terms():
    a, b = (
        quick(
            TRAIN.assign(error=TRAIN.observed - TRAIN[v])[["x", "error", "observed", v]], inputs="x"
        )
        for v in "AB"
    )
    test = TEST.assign(error=TEST.error_A)
    assert a.verify(test, "error", against=b).gain == pytest.approx(-1, abs=0.1)


def test_errors_that_cannot_be_known_are_asked_for(models):
    a, bare = models["by name", "A"], TEST[["x", "error_A"]]
    with pytest.raises(ValueError, match="its errors as 'error_B'"):
        a.verify(bare, "error_A", against=models["by name", "B"])
    assert a.verify(TEST[["x", "error_B"]], "error_B", against=models["by name", "B"]).gain < 0
    unnamed = quick(TRAIN[["x"]], TRAIN.error_B.rename(None))
    with pytest.raises(ValueError, match="Fit each model with forecast="):
        a.verify(bare, "error_A", against=unnamed)
    twin = quick(TRAIN[["x"]], TRAIN.error_A.rename(None))
    assert a.verify(bare, "error_A", against=twin).gain == 0
    older = quick(TRAIN[["x"]].head(time=900), TRAIN.error_A.rename(None)[:900])
    with pytest.warns(xar_uq.UQWarning, match="not known whether"):
        assert a.verify(bare, "error_A", against=older).gain == pytest.approx(0, abs=0.01)


def test_a_model_of_another_quantity_is_refused(models):
    doubled = TRAIN.assign(twice=2 * TRAIN.observed)
    other = xar_uq.calibrate(doubled, "twice", "B", inputs="x", backend="spline")
    with pytest.raises(ValueError, match="forecasts 'twice'"):
        models["with its forecast", "A"].verify(doubled, "error_A", against=other)


@pytest.fixture(scope="module")
def network():
    ds = stations(100)
    ds = ds.assign(forecast=10 * ds.x, observed=10 * ds.x + ds.error).drop_vars("error")
    return ds, calibrated(ds), ds.observed + 0.1


@pytest.mark.parametrize("names", [{"time": "valid_time"}, {"station": "site", "time": "date"}])
def test_a_renamed_dimension_is_matched_by_its_labels(network, names):
    ds, model, rival = network
    renamed = rival.isel(station=[2, 0, 1]).rename(names)
    assert model.verify(ds, against=renamed).gain == model.verify(ds, against=rival).gain


def test_only_members_and_percentiles_are_scored_as_such(network):
    ds, model, _ = network
    levels = np.array([5, 25, 50, 75, 95])
    offsets = xr.DataArray(stats.norm.ppf(levels / 100), {"percentile": levels})
    report = model.verify(ds, against=ds.observed + offsets)
    assert report.crps / (1 - report.gain) == pytest.approx(xar_uq.crps(0.0, 1.0), rel=0.03)
    for dim in "member", "draw":
        report = model.verify(ds, against=ds.observed + xr.DataArray([-1.0, 1.0], dims=dim))
        assert report.crps / (1 - report.gain) == pytest.approx(0.5)
    for dim, labels in ("lead", [24, 48]), ("level", [500, 850]), ("init", ds.time.values[:2]):
        with pytest.raises(ValueError, match=f"{dim}.*'member'"):
            model.verify(ds, against=ds.observed + xr.DataArray([0.0, 1.0], {dim: labels}))
