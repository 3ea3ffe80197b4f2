"""Errors made as ``observed - forecast``: the right number, or a warning with the remedy."""

import re

import numpy as np
import pandas as pd
import pytest
import xarray as xr

import xar_uq
from tests.simulated import quick, series

N = 3000
RNG = np.random.default_rng(0)
X, E, GAP = RNG.random(N), np.round(10 * RNG.normal(size=N)), np.arange(N) % 10 < 3
LEVEL, ALL = np.round(360 * X), np.ones(N, bool)


def with_gaps(fill, both):
    observed = np.where(GAP, fill, LEVEL + E)
    return observed, np.where(GAP & both, fill, LEVEL)


PACKING = {"scale_factor": 0.01, "add_offset": 2800.0}
# Observed, forecast, their attributes, which rows stay, and a warning's words without them.
CASES = {
    "huge fills": (*with_gaps(-1e31, True), {"FILLVAL": -1e31}, ~GAP, "fill minus"),
    "small fills": (*with_gaps(-9999, True), {"_FillValue": -9999}, ~GAP, "fill minus"),
    "a fill in one": (*with_gaps(-9999, False), {"missing_value": -9999}, ~GAP, "near its fill"),
    "undeclared fills": (*with_gaps(1e31, True), {}, ~GAP, None),
    "limits": (*np.where(X < 0.1, 700, [LEVEL + E, LEVEL]), {"VALIDMAX": 500.0}, X >= 0.1, None),
    "a fill of zero": (LEVEL + E + 99, LEVEL + 99, {"_FillValue": 0}, ALL, None),
    "offset": ((100 * E).astype("i2") + 7, np.full(N, 7, "i2"), PACKING, ALL, "decode_cf"),
    "degrees": ((LEVEL + E) % 360, LEVEL % 360, {"units": "degree"}, ALL, r"\+ 180\) % 360"),
    **{
        dtype: ((100 + E).astype(dtype), np.full(N, 100, dtype), {}, ALL, "unsigned")
        for dtype in ("u1", "u2", "u4")
    },
}


def subtracted(observed, forecast, attrs):
    ds = xr.Dataset({"observed": ("time", observed, attrs), "forecast": ("time", forecast, attrs)})
    with xr.set_options(keep_attrs=True):
        return ds.assign(x=("time", X), error=ds.observed - ds.forecast)


@pytest.mark.parametrize("case", CASES)
@pytest.mark.parametrize("lazy", [False, True])
def test_operands_in_the_dataset_give_the_right_errors(case, lazy):
    *parts, kept, _ = CASES[case]
    ds, tidy = subtracted(*parts), series(x=X, error=np.where(kept, E, np.nan))
    ds = ds.chunk(time=700) if lazy else ds
    model, expected = quick(ds, inputs="x"), quick(tidy)
    np.testing.assert_allclose(model.sigma(tidy), expected.sigma(tidy), rtol=1e-6)
    report = model.verify(ds.drop_vars("error"), ds.error)
    assert report["count"] == kept.sum()
    assert float(report.crps) == pytest.approx(float(expected.verify(tidy, "error").crps))
    np.testing.assert_allclose(
        model.importance(ds, "error"), expected.importance(tidy, "error"), rtol=1e-4
    )


@pytest.mark.parametrize("case", [name for name, case in CASES.items() if case[-1]])
def test_without_the_operands_there_is_a_warning(case):
    *parts, _, words = CASES[case]
    ds = subtracted(*parts)[["x", "error"]]
    for call in quick, quick(series(x=X, error=E)).verify:
        with pytest.warns(xar_uq.UQWarning) as caught:
            call(ds, "error")
        assert any(re.search(words, str(w.message)) for w in caught)


def test_repaired_errors_keep_the_users_mask_and_their_operands_out_of_the_inputs():
    ds = subtracted(*CASES["degrees"][:3])
    with pytest.warns(xar_uq.UQWarning, match="reproduced from 'forecast', 'observed'"):
        model = quick(ds.assign(error=ds.error.where(~GAP)))
    assert model.inputs == ("x",)
    assert "900 dropped" in repr(model)


def test_a_stated_period_wraps_the_errors_and_a_running_phase_is_left_alone():
    ds = subtracted((LEVEL + E) % 360, LEVEL % 360, {})
    model = quick(ds, inputs="forecast", periodic={"forecast": 360})
    assert float(model.verify(ds, "error").rms_error) == pytest.approx(10, rel=0.05)
    phase = subtracted(50 * LEVEL + 30 * E, 50 * LEVEL, {"units": "degree"})
    assert float(quick(phase, inputs=[]).grid().sigma) == pytest.approx(300, rel=0.05)


def test_every_forecast_against_every_observation_is_pointed_out():
    rng, time = np.random.default_rng(0), pd.date_range("2020", periods=60)
    observed = xr.DataArray(rng.normal(size=60), {"time": time})
    init, lead = xr.DataArray(time[:40], dims="init"), pd.to_timedelta([1, 2, 3], "D")
    valid = init.assign_coords(init=init) + xr.DataArray(lead, {"lead": lead})
    forecast = observed.sel(time=valid).rename(time="valid_time") + rng.normal(size=(40, 3))
    with pytest.warns(xar_uq.UQWarning, match=r"observed\.sel\(time=forecast\.valid_time\)"):
        quick(xr.Dataset({"error": observed - forecast}), inputs=[])
    table = xr.DataArray(rng.normal(size=(40, 60)), {"init": init.values, "time": time})
    assert "2,400 used" in repr(quick(xr.Dataset({"error": table}), inputs=[]))


@pytest.mark.parametrize("unit", ["s", "ns"])
def test_arrival_times(unit, tmp_path):
    late = pd.to_timedelta(np.where(GAP, np.nan, E), "h").as_unit(unit).values
    forecast = pd.date_range("2020", periods=N).as_unit(unit).values
    ds = series(
        forecast=forecast, observed=forecast + late, error=late, transit=forecast - forecast[0]
    )
    quick(ds, inputs=[]).save(tmp_path / "model.nc")
    model, hours = xar_uq.load(tmp_path / "model.nc"), series(error=np.where(GAP, np.nan, E))
    plain = quick(hours, inputs=[]).predict(hours, 0)
    assert model.sigma(ds).units == model.verify(ds, "error").crps.units == "hours"
    arrival = model.predict(ds, "forecast")
    np.testing.assert_allclose(arrival.crps(ds.observed), plain.crps(hours.error))
    wait = (arrival.quantile(0.9) - ds.forecast) / np.timedelta64(1, "h")
    np.testing.assert_allclose(wait, plain.quantile(0.9))
    assert float(arrival.cdf(pd.Timestamp("2020-01-02"))[1]) == pytest.approx(0.5)
    assert float(model.predict(ds, "transit").cdf(np.timedelta64(2, "D"))[2]) == pytest.approx(0.5)
    np.testing.assert_allclose(xar_uq.crps(ds.error, model.sigma(ds)), plain.crps(hours.error))
    assert model.predict(ds, pd.Timestamp("2020")).mu[0] == arrival.mu[0]
    events = model.verify(ds, "error", forecast="forecast", thresholds=[pd.Timestamp("2024")])
    assert events.observed_events.item() == (ds.observed > np.datetime64("2024")).sum()
    with pytest.raises(ValueError, match="must be dates"):
        arrival.cdf(3)


def test_limits_that_the_operands_only_inherited_cost_no_rows():
    ds = subtracted(LEVEL - 50 + E, LEVEL - 50, {"VALIDMIN": 0.0, "VALIDMAX": 1e6})
    assert " 0 dropped" in repr(quick(ds, inputs="x"))


def test_a_gap_in_the_middle_chunk_does_not_hide_the_operands():
    gap = abs(np.arange(N) - N / 2) < 600
    ds = subtracted(*np.where(gap, -999, [LEVEL + E, LEVEL]), {"FILLVAL": -999}).chunk(time=500)
    assert f"{gap.sum():,} dropped" in repr(quick(ds, inputs="x"))


def test_the_scores_warn_of_wrapped_errors_and_of_other_units():
    with pytest.warns(xar_uq.UQWarning, match="unsigned"):
        xar_uq.crps(subtracted(*CASES["u1"][:3]).error, 10)
    errors = xr.DataArray(E, dims="time", attrs={"units": "K"})
    with pytest.warns(xar_uq.UQWarning, match="'mK'.*'K'"):
        xar_uq.ar_cost(errors, xr.DataArray(10, attrs={"units": "mK"}))


def test_a_direction_is_scored_on_its_nearest_turn():
    ds = subtracted(*CASES["degrees"][:3])
    model = quick(ds, inputs="x")
    crps = model.predict(ds, "forecast").crps(ds.observed)
    assert float(crps.mean()) == pytest.approx(float(model.verify(ds, "error").crps))
