"""Invariants over generated data."""

import tempfile
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from hypothesis import given, settings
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


def everything(ds, by, **options):
    """A result of each entry point, as plain arrays."""
    model = xar_uq.fit(ds, "error", backend=xar_uq.Polynomial(degree=1), **options)
    forecast = model.predict(ds, "x")
    report = model.verify(
        ds, "error", by=by, weights=options["weights"], thresholds=1, forecast="x"
    )
    results = [
        *(model.sigma(ds), model.supported(ds), model.importance(ds, "error", of="forecast")),
        *(forecast.quantile(0.9), forecast.crps(ds.error), forecast.cdf(ds.x), forecast.sample(2)),
        *(report[name] for name in ("count", "crps", "skill_low", "brier")),
        *(xar_uq.crps(ds.error, model.sigma(ds)), xar_uq.ar_cost(ds.error, 1, weights=ds.w)),
    ]
    return [np.asarray(result, float) for result in results]


def assert_alike(found, expected):
    for first, second in zip(found, expected, strict=True):
        np.testing.assert_allclose(first, second, rtol=1e-7, atol=1e-10)


@st.composite
def frames(draw):
    """A DataFrame of NumPy columns, each with or without gaps."""
    rng, rows = np.random.default_rng(draw(seeds)), 150
    columns = {
        "x": rng.random(rows),
        "n": rng.integers(5, size=rows),
        "w": rng.integers(1, 4, rows),
        "on": rng.random(rows) < 0.5,
        "kind": rng.choice(["a", "b", "c"], rows).astype(object),
        "lead": pd.to_timedelta(rng.integers(9, size=rows), "h"),
        "when": pd.date_range("2020", periods=rows, freq="29h")[rng.permutation(rows)],
        "error": rng.normal(size=rows),
    }
    frame = pd.DataFrame(columns).rename_axis("row")
    for name in draw(st.sets(st.sampled_from(list(columns)))):
        frame[name] = frame[name].mask(rng.random(rows) < 0.05)
    return frame


def zoned(frame):
    return frame.assign(when=frame.when.dt.tz_localize("Asia/Seoul"))


WRAPPINGS = {
    "nullable": lambda frame: frame.convert_dtypes(),
    "Arrow": lambda frame: frame.convert_dtypes(dtype_backend="pyarrow"),
    "categorical": lambda frame: frame.astype({"kind": "category", "on": "category"}),
    "zoned": zoned,
    "zoned Arrow": lambda frame: zoned(frame).convert_dtypes(dtype_backend="pyarrow"),
}
groupers = st.sampled_from(
    [
        "kind",
        "on",
        "n",
        "lead",
        "when.month",
        {"when": xr.groupers.TimeResampler("QS")},
        {"n": xr.groupers.BinGrouper(bins=2)},
    ]
)
OPTIONS = {"inputs": ["x", "n", "on", "kind", "lead", "when.hour"], "weights": "w", "bias": True}


@settings(max_examples=15)
@given(frames(), st.sampled_from(list(WRAPPINGS)), groupers)
def test_pandas_types(frame, wrapping, by):
    wrapped = WRAPPINGS[wrapping](frame).to_xarray()
    assert_alike(everything(wrapped, by, **OPTIONS), everything(frame.to_xarray(), by, **OPTIONS))


cuts = st.lists(st.sampled_from([0, 1, 40, 41, 149, 150]), max_size=3)


@settings(max_examples=7)
@given(frames(), st.lists(cuts, min_size=3, max_size=3), groupers)
def test_empty_and_unequal_chunks(frame, edges, by):
    ds = frame.to_xarray().assign_coords(lat=("row", np.arange(150.0)))
    lazy = ds.copy()
    for names, inner in zip(
        (["error", "kind", "when"], ["x", "n", "on"], ["w", "lat"]), edges, strict=True
    ):
        chunks = {"row": tuple(np.diff([0, *sorted(inner), 150]).tolist())}
        lazy.update({name: ds[name].variable.chunk(chunks) for name in names})
    assert_alike(everything(lazy, by, **OPTIONS), everything(ds, by, **OPTIONS))


def test_integer_categories_keep_their_labels_beside_a_gap():
    errors = np.random.default_rng(0).normal(size=200)
    whole, gappy = (
        pd.DataFrame({"k": pd.Categorical(k), "error": errors}).to_xarray()
        for k in ([1, 2] * 100, [None, 2] + [1, 2] * 99)
    )
    for fitted in whole, gappy:
        model = xar_uq.fit(fitted, "error", inputs="k", backend="spline")
        assert "categories '1', '2'" in repr(model)
        assert (model.sigma(whole).count(), model.sigma(gappy).count()) == (200, 199)
        assert model.sigma(whole.assign(k=("index", np.asarray(gappy.k, float)))).count() == 199
