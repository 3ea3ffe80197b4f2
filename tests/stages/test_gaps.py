"""Rows that lack some inputs."""

import io

import numpy as np
import pytest
import xarray as xr

import xar_uq
from tests.simulated import persistent

OPTIONS = {"inputs": ["a", "b"], "bias": True, "backend": "spline", "missing": "learn"}


def linear(n=6000, seed=0):
    """Given a alone, the error is N(2.2 a, 0.5² + 1.6²)."""
    a, other, noise = np.random.default_rng(seed).normal(size=(3, n))
    b = 0.6 * a + 0.8 * other
    return xr.Dataset(
        {"a": ("time", a), "b": ("time", b), "error": ("time", a + 2 * b + noise / 2)}
    )


def gappy(ds, name, share, seed=0):
    return ds.assign(
        {name: ds[name].where(np.random.default_rng(seed).random(ds[name].shape) > share)}
    )


@pytest.mark.parametrize("shares", [(0, 0), (0, 0.3), (0.75, 0.75)])
def test_the_forecast_is_the_one_given_the_rest(shares):
    train = gappy(gappy(linear(), "a", shares[0], 1), "b", shares[1], 2)
    model = xar_uq.fit(train, "error", **OPTIONS)
    assert "6,000 used, 0 dropped" in repr(model)
    ds = xr.Dataset(
        {"a": ("time", [-1, 0, 1, 0, np.nan]), "b": ("time", [np.nan] * 3 + [0, np.nan])}
    )
    loose = 3 if shares[0] else 1  # where only 375 rows are complete
    np.testing.assert_allclose(model.bias(ds), [-2.2, 0, 2.2, 0, 0], atol=0.15 * loose)
    np.testing.assert_allclose(model.sigma(ds), [1.68, 1.68, 1.68, 0.5, 2.77], rtol=0.1 * loose)
    assert model.supported(ds).values.tolist() == [False, False, False, True, False]


def test_complete_rows_are_forecast_as_without_the_option():
    train, test = gappy(linear(), "b", 0.2), linear(500, 1).clip(-2, 2)
    dropping = xar_uq.fit(train, "error", **(OPTIONS | {"missing": "drop"}))
    xr.testing.assert_identical(
        xar_uq.fit(train, "error", **OPTIONS).sigma(test), dropping.sigma(test)
    )


def test_a_gap_that_comes_with_storms_is_learned():
    def stormy(seed):
        ds, storm = linear(8000, seed), np.arange(8000) % 200 < 20
        return ds.assign(b=ds.b.where(~storm), error=ds.error.where(~storm, 3 * ds.error - 5))

    test = stormy(1)
    report = xar_uq.fit(stormy(0), "error", **OPTIONS).verify(test, "error", by=test.b.isnull())
    np.testing.assert_allclose(report.coverage.sel(level=0.9), 0.9, atol=0.04)


def test_no_row_need_be_complete():
    ds, odd = linear(), np.arange(6000) % 2 == 1
    ds = ds.assign(a=ds.a.where(odd), b=ds.b.where(~odd))
    report = xar_uq.fit(ds, "error", **OPTIONS).verify(ds, "error")
    assert report.skill > 0.4
    assert float(report.coverage.sel(level=0.9)) == pytest.approx(0.9, abs=0.03)


def test_categories_angles_and_fills():
    rng = np.random.default_rng(0)
    kind, angle = rng.choice(["calm", "wild"], 5000).astype(object), rng.uniform(0, 24, 5000)
    error = np.where(kind == "wild", 2, -2) + 2 * np.cos(angle * np.pi / 12) + rng.normal(size=5000)
    ds = xr.Dataset({"kind": ("t", kind), "MLT": ("t", angle), "error": ("t", error)})
    model = xar_uq.fit(ds, "error", **(OPTIONS | {"inputs": ["kind", "MLT"]}))
    asked = xr.Dataset(
        {
            "kind": ("t", np.array([None, "wild"], object)),
            "MLT": ("t", [0, -999], {"_FillValue": -999}),
        }
    )
    np.testing.assert_allclose(model.bias(asked), [2, 2], atol=0.35)
    np.testing.assert_allclose(model.sigma(asked), np.sqrt([5, 3]), rtol=0.1)


@pytest.mark.parametrize(
    "options",
    [
        {"shape": "empirical", "weights": "w"},
        {"dims": "time", "max_rows": 800},
        {"delay": "2h", "shape": "empirical"},
        {"backend": xar_uq.Parametric(lambda x, a, b: a + b * x, {"a": 1, "b": 0})},
    ],
)
def test_with_other_options_chunks_and_files(options):
    ds = gappy(persistent(1500, sites=2).assign(w=lambda ds: 1 + ds.x), "x", 0.2)
    options = OPTIONS | {"inputs": "x", "bias": False} | options
    model = xar_uq.fit(ds, "error", **options)
    model.save(file := io.BytesIO())
    own = None if isinstance(options["backend"], str) else options["backend"]
    loaded = xar_uq.load(io.BytesIO(file.getvalue()), backend=own)
    lazy = xar_uq.fit(ds.chunk(time=400), "error", **options)
    expected = model.predict(ds, 0).quantile(0.9)
    assert expected.notnull().all()
    for other in loaded, lazy:
        xr.testing.assert_allclose(other.predict(ds.chunk(time=333), 0).quantile(0.9), expected)
    assert model.verify(ds, "error")["count"] == 3000
    assert model.importance(ds, "error").item() > 0


def test_recent_errors_do_not_hide_what_a_gap_leaves_open():
    ds = persistent(9000).assign(error=lambda ds: ds.error + 6 * ds.x)
    options = OPTIONS | {"inputs": "x", "delay": "1h"}
    model = xar_uq.fit(ds.isel(time=slice(6000)), "error", **options)
    test = gappy(ds.isel(time=slice(6000, None)), "x", 0.1)
    report = model.verify(test, "error", by=test.x.isnull())
    assert (report.coverage.sel(level=0.9) > 0.86).all()


def test_an_unknown_choice_is_refused():
    with pytest.raises(ValueError, match="Did you mean 'learn'"):
        xar_uq.fit(linear(100), "error", missing="lern")
