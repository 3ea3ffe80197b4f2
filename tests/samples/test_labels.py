"""Awkward labels, names and arguments."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr

import xar_uq
from tests.simulated import change, quick, stations


def reloaded(model, tmp_path):
    model.save(tmp_path / "model.nc")
    return xar_uq.load(tmp_path / "model.nc")


@pytest.mark.parametrize(
    ("ours", "theirs"),
    [
        (xr.date_range("2020", periods=200), xr.date_range("2020-01-02", periods=200)),
        (np.arange(200) / 10, np.arange(200, dtype=np.float32) / 10),
        (xr.date_range("2020", periods=200), xr.date_range("2020", periods=200, calendar="noleap")),
        tuple(xr.date_range("2020", periods=200, calendar=c) for c in ("360_day", "noleap")),
    ],
)
def test_other_labels_are_never_joined(ours, theirs):
    ds = stations().assign_coords(time=ours)
    errors, model = ds.error.assign_coords(time=theirs), quick(ds)
    for call in quick, model.verify, model.predict, model.importance:
        with pytest.raises(ValueError, match="along 'time'"):
            call(ds, errors)
    with pytest.raises(ValueError, match="along 'time'"):
        quick(ds, ds.error[1:])


def test_order_of_rows_and_dimensions_changes_nothing():
    ds = stations()
    expected = ds.aruq.fit("error").sigma(ds)
    mixed = ds.isel(time=np.random.default_rng(0).permutation(200), station=[2, 0, 1]).transpose()
    table = mixed.stack(row=["station", "time"])
    for data, errors in (mixed, "error"), (ds, mixed.error), (table, "error"):
        found = xar_uq.fit(data, errors, inputs="x").sigma(ds).transpose(*ds.x.dims)
        xr.testing.assert_equal(found, expected)
    assert xar_uq.fit(mixed, "error", inputs=[]).sigma(ds).dims == ("station", "time")


def _with_nat(ds):
    return ds.assign_coords(time=ds.time.where(np.arange(200) % 9 > 0).values)


@pytest.mark.parametrize(
    "awkward",
    [
        lambda ds: ds.drop_vars(["time", "station"]),
        lambda ds: ds.assign_coords(time=xr.date_range("2020", periods=200, calendar="360_day")),
        lambda ds: ds.assign_coords(time=ds.time.values[::2].repeat(2)),
        _with_nat,
        lambda ds: ds.assign_coords(time=ds.time.values[:1].repeat(200)),
        lambda ds: ds.assign_coords(time=ds.indexes["time"].tz_localize("Europe/Oslo")),
        lambda ds: ds.assign_coords(station=np.array([1, 2, 3], "m8[D]").astype("m8[ns]")),
        lambda ds: ds.assign_coords(station=xr.date_range("2000", periods=3, calendar="noleap")),
        lambda ds: ds.assign_coords(station=xr.date_range("2000", periods=3)),
        lambda ds: ds.assign_coords(station=pd.interval_range(0, 3)),
        lambda ds: ds.assign_coords(station=pd.CategoricalIndex(["b", "a", "c"])),
        lambda ds: ds.assign_coords(station=np.array([b"a", b"b", b"c"])),
        lambda ds: ds.assign_coords(station=np.array([0.1, 0.2, 0.3], np.float32)),
        lambda ds: ds.expand_dims(run=["é", "σ"]).stack(pair=["run", "station"]),
    ],
)
def test_awkward_indexes_work_and_save(awkward, tmp_path):
    ds = awkward(stations())
    model = quick(ds, dims="time", inputs="x")
    sigma = model.sigma(ds)
    assert sigma.dims == ds.error.dims
    assert np.isfinite(sigma).all()
    xr.testing.assert_identical(reloaded(model, tmp_path).sigma(ds), sigma)
    assert model.verify(ds, "error", dims="time")["count"].sum() == ds.error.size
    assert model.predict(ds, ds.x).quantile(0.5).dims == ds.error.dims
    assert reloaded(model, tmp_path).grid(x=[0.2, 0.4]).sigma.size == 2 * ds.error.size // 200


def test_a_timedelta_input(tmp_path):
    ds = stations(2000).assign_coords(station=np.array([1, 2, 3], "m8[D]").astype("m8[ns]"))
    model = reloaded(quick(ds.rename(station="lead")), tmp_path)
    assert model.inputs == ("lead", "x")
    grid = model.grid(lead=np.array([24, 72], "m8[h]"), x=0.5)
    np.testing.assert_allclose(grid.sigma, [1, 3], rtol=0.1)
    assert model.grid(x=0.5).lead == np.timedelta64(2, "D")
    with pytest.warns(xar_uq.UQWarning, match="timedelta"):
        model.grid(lead=2)


def test_default_inputs():
    ds = stations().assign_coords(height=("station", [3.0, 9, 4]), scalar=2.0)
    ds = ds.assign(row=("time", np.arange(200)), flag=ds.x > 0.5, other=("band", [1.0, 2]))
    ds["elapsed"] = ("time", np.arange(200) * 1.5, {"units": "days since 2000-01-01"})
    assert quick(ds).inputs == ("height", "x")
    assert quick(ds, dims="time").inputs == ("x",)
    assert quick(ds, ds.error * 1, inputs="row").inputs == ("row",)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"inputs": "time"}, r"dt\.dayofyear.*periodic"),
        ({"inputs": ["X"]}, "Did you mean 'x'"),
        ({"dims": "tmie"}, "Did you mean 'time'"),
        ({"errors": "eror"}, "Did you mean 'error'"),
        ({"backend": "polynomal"}, "Did you mean 'polynomial'"),
        ({"shape": "empiric"}, "Did you mean 'empirical'"),
        ({"periodic": {"xx": 1}}, "Did you mean 'x'"),
        ({"periodic": {"x": 0}}, "period of 'x'"),
        ({"periodic": ["x"]}, "map names"),
        ({"errors": np.zeros(3)}, "name or a DataArray"),
        ({"errors": "station"}, "real numbers"),
        ({"inputs": [xr.DataArray(1)]}, "names, not arrays"),
        ({"dims": []}, "at least one dimension"),
        ({"beta": 2}, "beta"),
        ({"seed": None}, "seed"),
        ({"bias": "yes"}, "bias"),
        ({"max_rows": 3}, "max_rows"),
        ({"backend": np.cos}, "Parametric"),
    ],
)
def test_bad_arguments_are_explained(options, message):
    with pytest.raises(ValueError, match=message):
        quick(stations(), **options)


def test_groups_are_separate_fits_in_any_order():
    ds = stations()
    model = ds.aruq.fit("error", "time")
    alone = ds.sel(station="s2")
    xr.testing.assert_allclose(model.sigma(alone), alone.aruq.fit("error").sigma(alone))
    some = {"station": ["s3", "s1"]}
    xr.testing.assert_identical(model.sigma(ds.sel(some)), model.sigma(ds).sel(some))
    later = ds.assign_coords(time=ds.time + np.timedelta64(999, "D"))
    np.testing.assert_array_equal(model.sigma(later), model.sigma(ds))
    with pytest.raises(ValueError, match="station = 'new'"):
        model.sigma(ds.isel(station=[0]).assign_coords(station=["new"]))
    with pytest.raises(ValueError, match="no labels"):
        model.sigma(ds.drop_vars("station").isel(station=[0, 1]))


def test_an_empty_or_short_group_is_nan_alone():
    ds = stations(count=4)
    ds.error[:, 0], ds.error[5:, 1] = np.nan, np.nan
    with pytest.warns(xar_uq.UQWarning, match="2 of 4 groups") as caught:
        model = quick(ds, dims="time", shape="empirical")
    assert len(caught) == 1
    np.testing.assert_array_equal(model.sigma(ds).count("time"), [0, 0, 200, 200])
    np.testing.assert_array_equal(model.verify(ds, "error", "time")["count"], [0, 0, 200, 200])


@pytest.mark.parametrize("kind", [str, bytes, object, "category"])
def test_categories(kind, tmp_path):
    ds = stations(2000)
    labels = ds.station.values
    ds["site"] = ("station", pd.Categorical(labels) if kind == "category" else labels.astype(kind))
    model = reloaded(ds.aruq.fit("error", inputs=["x", "site"], backend="spline"), tmp_path)
    np.testing.assert_allclose(model.grid(site=["s3", "s1"], x=0.5).sigma, [3, 1], rtol=0.1)
    assert model.sigma(ds.assign(site=("station", ["s1", None, "s3"]))).count() == 4000
    with pytest.raises(ValueError, match=r"'site'.*'s9'"):
        model.grid(site="s9")


@pytest.mark.parametrize(
    ("name", "attrs", "period"),
    [
        ("mLt", {}, 24),
        ("lon", {"units": "degrees_east"}, 360),
        ("a", {"standard_name": "longitude"}, 360),
    ],
)
def test_periodic_inputs(line, name, attrs, period):
    ds = line.assign({name: (line.x * period).assign_attrs(attrs)})
    values = {name: [0, period, -10, period - 10]}
    sigma = quick(ds, inputs=name).grid(**values).sigma.values
    np.testing.assert_array_equal(sigma[::2], sigma[1::2])
    straight = quick(ds, inputs=name, periodic={name: None}).grid(**values).sigma.values
    assert straight[1] > 2 * straight[0]


@pytest.mark.parametrize("key", ["units", "UNITS"])
def test_units(line, key):
    line.error.attrs, line.x.attrs = {key: "nT", "comment": "mine"}, {key: "km/s"}
    model = quick(line)
    forecast, report = model.predict(line, 0), model.verify(line, "error")
    for array in model.sigma(line), model.bias(line), forecast.crps(0), forecast.mu, report.crps:
        assert (set(array.attrs), array.units) == ({"long_name", "units"}, "nT")
    for array in forecast.cdf(0), forecast.exceedance(0), report.skill, model.supported(line):
        assert set(array.attrs) - {"threshold", "threshold_units"} == {"long_name"}
    with pytest.warns(xar_uq.UQWarning, match="'m/s'.*'km/s'"):
        model.sigma(line.assign(x=line.x.drop_attrs().assign_attrs(units="m/s")))


def test_sigma_follows_an_edit(line):
    line.aruq.fit("error", backend="spline")
    before = line.aruq.sigma()
    line["x"] = line.x[::-1]
    assert change(line.aruq.sigma(), before[::-1]) < 1e-12
    line.x[0] = np.nan
    assert line.aruq.sigma()[0].isnull()


def test_markup_stays_text_in_html():
    ds = stations().rename(x="<b>x</b>", station="<i>")
    ds.error.attrs["units"] = "<script>"
    ds.aruq.fit("error", "time")
    page = ds.aruq._repr_html_()
    assert "&lt;b&gt;x&lt;/b&gt;" in page
    assert not any(tag in page for tag in ("<b>", "<i>", "<script>"))


def test_times_without_an_index_still_pair_the_errors():
    ds = stations().isel(station=0).swap_dims(time="sample")
    xr.testing.assert_identical(quick(ds, ds.error[::-1]).sigma(ds), quick(ds).sigma(ds))
    with pytest.raises(ValueError, match="along 'sample'"):
        quick(ds, ds.error.assign_coords(time=ds.time + np.timedelta64(1, "h")))


def test_different_selections_are_refused():
    ds = stations()
    model, first, last = quick(ds, dims="time"), ds.isel(station=0), ds.isel(station=2)
    pairs = (first, last.error), (first, ds.error), (ds, last.error)
    for data, errors in pairs:
        for call in model.verify, model.predict:
            with pytest.raises(ValueError, match="same 'station'"):
                call(data, errors)
    with pytest.raises(ValueError, match="same 'station'"):
        quick(first, last.error)


def test_groups_are_matched_by_name_through_any_stacking():
    ds = stations().assign_coords(station=[1, 2, 3])
    ds = xr.concat([ds, ds.assign(error=5 * ds.error)], "run").assign_coords(run=[1, 2])
    apart = quick(ds, dims="time", inputs="x")
    stacked = quick(ds.stack(cell=["run", "station"]), dims="time", inputs="x")
    expected, swapped = apart.sigma(ds), ds.stack(cell=["station", "run"])
    for found in (
        stacked.sigma(ds),
        stacked.sigma(swapped).unstack(),
        apart.sigma(swapped).unstack(),
    ):
        xr.testing.assert_allclose(found.transpose(*expected.dims), expected)


def test_what_is_and_is_not_a_time_or_a_counter():
    ds = stations().assign(n=("time", np.arange(200)), altitude=("time", 5 * np.arange(200)))
    ds["month"] = ds.time.dt.month.assign_attrs(axis="T", standard_name="time")
    ds = ds.isel(time=np.arange(200) % 3 > 0)
    assert quick(ds, ds.error.T).inputs == ("altitude", "month", "x")
    leads = stations(20, 50).drop_vars("time").rename(time="case", station="lead")
    assert "lead" in quick(leads.assign_coords(lead=np.arange(50))).inputs


def test_category_fills_and_masked_booleans(line):
    line["on"] = line.x > 0.5
    line["site"] = ("time", np.where(line.x > 0.1, "a", "NA"), {"FILLVAL": "NA"})
    model = quick(line, inputs=["on", "site"])
    found = model.sigma(line.where(line.x < 0.9))
    np.testing.assert_array_equal(found.notnull(), (line.x > 0.1) & (line.x < 0.9))


def test_names_that_results_use_too():
    ds = stations().rename(x="sigma").assign_coords(level=500)
    model = quick(ds, inputs=["sigma", "station"])
    assert model.grid(sigma=[0.2, 0.4]).sigma.dims == ("sigma_input",)
    assert model.grid(sigma=ds.sigma).sigma.shape == (200, 3)
    assert model.predict(ds, 0).interval([0.5, 0.9])[0].level.values.tolist() == [0.5, 0.9]
