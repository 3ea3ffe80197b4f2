"""One rule says when two labels are the same, for groups, categories and series."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr

import xar_uq
from tests.simulated import persistent, quick, reloaded
from xar_uq._values.identity import canonical_text, normalised_text

ROLES = {
    "group": {"dims": "time", "inputs": "x"},
    "category": {"inputs": ["x", "site"]},
    "series": {"inputs": "x", "bias": True, "delay": "1h"},
}


def network(labels=("01492", "OSL", "TRD")):
    ds = persistent(300, 3).assign_coords(site=labels if hasattr(labels, "dtype") else list(labels))
    return ds.assign(error=ds.error * np.array([1, 2, 4]))


def fitted(ds, role):
    """A saved and opened model, and the next hour."""
    return reloaded(quick(ds.isel(time=slice(-1)), **ROLES[role]))[0], ds.isel(time=[-1])


@pytest.mark.parametrize("role", ROLES)
@pytest.mark.parametrize(
    ("before", "after"),
    [
        (["01492", "OSL", "TRD"], ["1492", " osl", "TRD  "]),
        (["01492", "00007", "10384"], [1492, 7, 10384]),
        (["01492", "OSL", "TRD"], np.array([b"1492.0", b"OSL", b"TRD"])),
        (["0.1", "59.9", "2459000.5"], np.float32([0.1, 59.9, 2459000.5])),
    ],
)
def test_another_spelling_is_the_same_label(role, before, after):
    model, now = fitted(network(before), role)
    np.testing.assert_array_equal(model.sigma(now.assign_coords(site=after)), model.sigma(now))


def test_a_label_has_one_text_in_any_numpy():
    assert (
        normalised_text(canonical_text(np.float32(2459000.5)))
        == normalised_text(canonical_text(2459000.5))
        == "2459000.5"
    )
    assert canonical_text((np.int64(7), np.str_("a"), np.float64(1e-7))) == "7\0a\x000.0000001"
    assert canonical_text(np.datetime64("2020-01-02", "s")) == canonical_text(
        pd.Timestamp("2020-01-02")
    )
    assert (
        canonical_text(None)
        == canonical_text(np.nan)
        == canonical_text(pd.NA)
        == canonical_text(pd.NaT)
        == ""
    )


@pytest.mark.parametrize("role", ["category", "series"])
def test_labels_that_look_alike_in_training_stay_apart_and_are_named(role):
    with pytest.warns(xar_uq.UQWarning, match="such as 'OSL', 'osl'. They were kept apart"):
        model, now = fitted(network(["OSL", "osl", "TRD"]), role)
    plain, then = fitted(network(["A", "C", "B"]), role)
    np.testing.assert_allclose(model.sigma(now), plain.sigma(then), rtol=1e-3)
    with pytest.warns(xar_uq.UQWarning, match="'Osl'"):
        model.sigma(now.assign_coords(site=["Osl", "osl", "TRD"]))


@pytest.mark.parametrize("role", ["group", "series"])
def test_labels_that_differ_only_in_double_precision(role):
    model, now = fitted(network([2459000.51, 2459000.52, 2459000.53]), role)
    plain, then = fitted(network(), role)
    np.testing.assert_allclose(model.sigma(now), plain.sigma(then), rtol=1e-3)


@pytest.mark.parametrize("role", ["group", "series"])
@pytest.mark.parametrize("labels", [range(3), "abc"])
def test_a_corrected_position_is_the_same_station(role, labels):
    ds = network(labels).assign_coords(lat=("site", [59.9, 60.4, 63.4]), lon=("site", [0, 5, 10]))
    model, now = fitted(ds, role)
    corrected = now.assign_coords(lat=now.lat + 0.004, lon=now.lon - 0.01)
    for data in corrected, corrected.chunk(site=2):
        np.testing.assert_allclose(model.sigma(data), model.sigma(now))


def test_a_station_that_moved_further_is_named():
    model, now = fitted(network(range(3)).assign_coords(lat=("site", [59.9, 61, 63])), "series")
    with pytest.warns(xar_uq.UQWarning, match=r"lat = \[60.0\] is taken for a new one"):
        model.sigma(now.assign_coords(lat=now.lat + np.array([0.1, 0, 0])))


@pytest.mark.parametrize(
    "labels",
    [
        pd.CategoricalIndex(["a", None, "b"]),
        pd.Index(["a", None, "b"]),
        pd.Index([1, pd.NA, 3], "Int64"),
        pd.period_range("2020Q1", periods=3, freq="Q"),
        pd.CategoricalIndex(pd.period_range("2020-01", periods=3, freq="M")),
        pd.cut([1, 9, 3], [0, 2, 4]),
    ],
    ids=str,
)
def test_missing_and_period_labels_survive_saving(labels):
    ds = network(pd.Index(labels))
    model = quick(ds, dims="time", inputs=[])
    backwards = ds.isel(site=[2, 1, 0])
    np.testing.assert_array_equal(reloaded(model)[0].sigma(backwards), model.sigma(ds)[:, ::-1])


@pytest.mark.parametrize("role", ["group", "category"])
@pytest.mark.parametrize("options", [{}, {"delay": "1h", "joint": True, "shape": "empirical"}])
def test_one_unknown_station_stops_no_other(role, options):
    ds = network()
    model, new = quick(ds, **ROLES[role], **options), ds.assign_coords(site=["01492", "NEW", "TRD"])
    known = ds.isel(site=[0, 2])
    with pytest.warns(xar_uq.UQWarning, match="'NEW'"):
        high = model.predict(new, 0).quantile(0.9)
    xr.testing.assert_allclose(high.drop_sel(site="NEW"), model.predict(known, 0).quantile(0.9))
    assert high.sel(site="NEW").isnull().all()
    for data in new, new.chunk(site=1), new.to_dataframe().reset_index():
        with pytest.warns(xar_uq.UQWarning, match="'NEW'"):
            report = model.verify(data, "error")
        assert float(report.crps) == pytest.approx(float(model.verify(known, "error").crps))
    with pytest.raises(ValueError, match="'NEW'"):
        model.sigma(new.isel(site=[1]))


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"dims": "time"}, "regime = 'NEW'"),
        ({"inputs": "regime"}, "'regime' has the category 'NEW'"),
    ],
)
def test_an_unknown_label_that_is_no_place_is_refused(options, words):
    ds = network().rename(site="regime")
    with pytest.raises(ValueError, match=words):
        quick(ds, **options).sigma(ds.assign_coords(regime=["01492", "NEW", "TRD"]))


def test_a_station_keeps_its_own_delay_in_another_spelling():
    ds = network()
    delays = xr.DataArray(np.array([1, 9, 1], "m8[h]").astype("m8[ns]"), [ds.site])
    model, now = (
        quick(ds.isel(time=slice(-1)), **ROLES["series"] | {"delay": delays}),
        ds.isel(time=[-1]),
    )
    np.testing.assert_array_equal(
        model.sigma(now.assign_coords(site=[1492, "osl", "trd"])), model.sigma(now)
    )
