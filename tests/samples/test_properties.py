"""Invariants over generated data."""

import tempfile
from pathlib import Path

import numpy as np
import pytest
import xarray as xr
from hypothesis import given
from hypothesis import strategies as st

import xar_uq
from tests.simulated import change, stations

pytestmark = pytest.mark.filterwarnings("ignore::xar_uq.UQWarning")
seeds = st.integers(0, 2**16)


@st.composite
def cases(draw):
    """A small Dataset with gaps, ties and a skewed input, and options to fit it with."""
    ds = stations(draw(st.integers(30, 70)), draw(st.integers(1, 4)), seed=draw(seeds))
    rng = np.random.default_rng(draw(seeds))
    ds["MLT"] = ("time", rng.uniform(0, 24, ds.sizes["time"]))
    ds["flux"] = ds.x.copy(data=rng.lognormal(0, draw(st.sampled_from([0.1, 3])), ds.x.shape))
    for name in "x", "error":
        ds[name] = ds[name].round(draw(st.sampled_from([1, 12])))
        ds[name] = ds[name].where(rng.random(ds.x.shape) > draw(st.sampled_from([0, 0.15])))
    options = {
        "dims": draw(st.sampled_from(["time", None])),
        "inputs": draw(st.lists(st.sampled_from(["x", "MLT", "flux", "station"]), unique=True)),
        "backend": draw(st.sampled_from(["auto", xar_uq.Polynomial(degree=1), "constant"])),
        "bias": draw(st.booleans()),
        "shape": draw(st.sampled_from(["gaussian", "empirical"])),
    }
    return ds, options


def upper(model, ds):
    """A quantile, which depends on the centre, σ and the shape together."""
    return model.predict(ds, 0).quantile(0.9).transpose("time", "station")


@given(cases(), st.integers(-9, 9), st.integers(-6, 6), st.sampled_from([0, 1e3]))
def test_units(case, error_power, input_power, shift):
    ds, options = case
    moved = ds.assign(
        error=ds.error * 10.0**error_power, flux=(ds.flux + shift) * 10.0**input_power
    )
    found = xar_uq.fit(moved, "error", **options).sigma(moved) / 10.0**error_power
    assert change(found, xar_uq.fit(ds, "error", **options).sigma(ds)) < 0.01


@given(cases(), seeds)
def test_order(case, seed):
    ds, options = case
    rng = np.random.default_rng(seed)
    mixed = ds.isel({dim: rng.permutation(size) for dim, size in ds.sizes.items()}).transpose()
    found, expected = (xar_uq.fit(data, "error", **options) for data in (mixed, ds))
    xr.testing.assert_allclose(upper(found, ds), upper(expected, ds), rtol=1e-9)


@given(cases(), st.integers(9, 70), st.integers(1, 4), st.sampled_from([15, 1000]))
def test_chunking(case, times, sites, max_rows):
    ds, options = case
    lazy = ds.chunk(time=times, station=sites).assign(x=ds.x.chunk(time=times + 3))
    found, expected = (xar_uq.fit(d, "error", max_rows=max_rows, **options) for d in (lazy, ds))
    assert repr(found) == repr(expected)
    xr.testing.assert_allclose(upper(found, lazy), upper(expected, ds), rtol=1e-9)


@given(cases(), st.integers(1, 20))
def test_missing_rows_are_absent_rows(case, extra):
    ds, options = case
    padded = ds.reindex(time=xr.date_range("2020", periods=ds.sizes["time"] + extra))
    found, expected = (xar_uq.fit(data, "error", **options) for data in (padded, ds))
    xr.testing.assert_allclose(upper(found, ds), upper(expected, ds), rtol=1e-9)


@given(cases())
def test_saving(case):
    ds, options = case
    model = xar_uq.fit(ds, "error", **options)
    with tempfile.TemporaryDirectory() as folder:
        model.save(Path(folder, "model.nc"))
        loaded = xar_uq.load(Path(folder, "model.nc"))
    assert repr(loaded) == repr(model)
    xr.testing.assert_identical(upper(loaded, ds), upper(model, ds))
    xr.testing.assert_identical(loaded.supported(ds), model.supported(ds))
