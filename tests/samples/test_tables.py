"""Tables as pandas reads them: clocks, numbers and signs."""

import io

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
import xarray as xr

import xar_uq
from tests.simulated import persistent, quick, reloaded

HOURLY = {"inputs": "x", "bias": True, "delay": "1h", "series": "site"}


def table(n=300):
    rows = persistent(n, 3).drop_vars("true_sigma").to_dataframe().reset_index()
    return rows.assign(forecast=10 * rows.x.round(1), observed=lambda t: t.forecast + t.error)


def hindcast(rows, **options):
    return quick(rows, **HOURLY | options).sigma(rows, errors="error").values


@pytest.fixture(scope="module")
def expected():
    sigma = hindcast(table())
    assert sigma.mean() < 0.55  # it is 1 without the memory, and 0.44 at best
    return sigma


@pytest.mark.parametrize(
    "form",
    ["%Y-%m-%d %H:%M:%S", " %Y-%m-%dT%H:%MZ", "%Y/%m/%d %H:%M", "%d/%m/%Y %H:%M", "%d %b %Y %H:%M"],
)
def test_dates_as_text_are_dates(expected, form):
    rows = table()
    np.testing.assert_allclose(hindcast(rows.assign(time=rows.time.dt.strftime(form))), expected)


def test_text_dates_as_an_index_chunked_or_with_offsets(expected):
    rows = table()
    zoned = rows.time.dt.tz_localize("UTC").dt.tz_convert("Europe/Oslo").astype(str)
    text = pd.read_csv(io.StringIO(rows.assign(time=zoned).to_csv(index=False)))
    for data in text, text.set_index("time"), text.to_xarray().chunk(index=400):
        np.testing.assert_allclose(hindcast(data), expected, rtol=1e-6)
    by_hour = quick(text, inputs="time.hour")
    assert "time.hour (period 24)" in repr(by_hour)
    monthly = by_hour.verify(text, "error", by={"time": xr.groupers.TimeResampler("1D")})
    assert monthly["count"].values[:2].tolist() == [69, 72]  # by the local clock
    with pytest.raises(ValueError, match="holds dates"):
        quick(text, inputs="time")


def test_ambiguous_dates_are_named():
    rows = table(200)
    rows["time"] = rows.time.dt.strftime("%d/%m/%Y %H:%M")
    for options in HOURLY, {"inputs": "x", "time": "time"}, {"inputs": "time.hour"}:
        with pytest.raises(ValueError, match=r"'01/01/2020 00:00'.* ambiguous"):
            quick(rows, **options)
    with pytest.warns(xar_uq.UQWarning, match="ambiguous.* order in which they stand"):
        assert "row order along time" in repr(quick(rows.set_index("time"), inputs="x"))


def test_the_index_of_concatenated_files_is_no_clock():
    whole = table()[["x", "error"]]
    joined = pd.concat([whole[:500], whole[500:].reset_index(drop=True)])
    model = quick(joined)
    assert "row order along index" in repr(model)
    np.testing.assert_array_equal(model.sigma(joined), quick(whole).sigma(whole))
    with pytest.raises(ValueError, match="Nothing says when"):
        quick(joined, delay=1)


@pytest.mark.parametrize("name", ["installed", "retrieved", "zero_point", "since"])
def test_another_date_column_is_no_clock(name):
    rows, rng = table(), np.random.default_rng(0)
    days = (
        rows.site.map({"a": 1, "b": 50, "c": 9}) if name == "since" else rng.integers(900, size=900)
    )
    rows[name] = pd.Timestamp("2001") + pd.to_timedelta(days, "D")
    assert "time axis:      date\n" in repr(
        quick(rows.rename(columns={"time": "date"}), inputs="x")
    )
    assert "time axis:      time\n" in repr(quick(rows.assign(time=rows.index // 3), inputs="x"))


def test_rows_with_no_time_are_counted_and_leave_the_rest_alone(expected):
    rows = table().astype({"time": str})
    rows.loc[5::30, "time"] = ["n/a", None, ""] * 10
    model = reloaded(quick(rows, **HOURLY))[0]
    assert "time; 30 without a time" in repr(model)
    assert model.sigma(rows, errors="error").mean() < 1.1 * expected.mean()


@pytest.mark.parametrize("options", [{"delay": "1h"}, {"joint": True}])
def test_repeated_times_without_series_are_noticed(options):
    assert quick(table(), inputs="x", **options).options["series"] == ["site"]
    with pytest.warns(xar_uq.UQWarning, match="67% of the rows share a time.* series="):
        quick(table().drop(columns="site"), inputs="x", **options)


def test_several_columns_tell_series_apart(expected):
    rows = table()
    rows = rows.assign(mast=rows.site == "a", top=1 * (rows.site == "b")).drop(columns="site")
    np.testing.assert_allclose(hindcast(rows, series=["mast", "top"]), expected, rtol=1e-4)


def test_a_dataframe_serves_wherever_a_dataset_does(expected):
    rows = table()
    model, stacked = quick(rows, **HOURLY), rows.set_index(["time", "site"])
    np.testing.assert_allclose(hindcast(stacked, series=None), expected)
    errors = rows.observed - rows.forecast
    same = quick(rows, errors, weights=rows.x * 0 + 1, **HOURLY)
    np.testing.assert_allclose(same.sigma(rows, errors=errors), expected, rtol=1e-6)
    ds = rows.to_xarray()
    for method, more in ("bias", ()), ("supported", ()), ("importance", ("error",)):
        xr.testing.assert_identical(*(getattr(model, method)(d, *more) for d in (rows, ds)))
    xr.testing.assert_identical(
        model.verify(rows, errors, by=rows.site), model.verify(ds, errors.to_xarray(), by="site")
    )
    forecast = model.update(rows, "error").predict(stacked, stacked.forecast)
    assert forecast.crps(stacked.observed).to_series().index.equals(stacked.index)
    with pytest.raises(ValueError, match="several columns called 'x'"):
        quick(pd.concat([rows, rows.x], axis=1))


def test_numbers_as_text_are_named():
    rows = table()[["x", "error"]].round(3)
    model, spoiled = quick(rows), rows.astype(str)
    spoiled.iloc[7] = "n/a "
    for call in (
        lambda: quick(rows.assign(x=spoiled.x), inputs="x"),
        lambda: quick(rows.assign(x=spoiled.x).to_xarray().chunk(), inputs="x"),
        lambda: quick(rows.assign(error=spoiled.error)),
        lambda: model.sigma(spoiled),
    ):
        with pytest.raises(ValueError, match="numbers as text, because of 'n/a'"):
            call()
    with pytest.warns(xar_uq.UQWarning, match="left out of the default inputs"):
        quick(rows.assign(x=spoiled.x))
    with pytest.raises(ValueError, match="decimal=','"):
        quick(rows.assign(x=rows.x.astype(str).str.replace(".", ",")), inputs="x")
    assert quick(rows.assign(code=(rows.index % 40).astype(str)), inputs="code").inputs == ("code",)


@pytest.mark.parametrize(
    ("names", "options"),
    [(("forecast", "observed"), {}), (("T_model", "T"), {}), (("a", "b"), {"forecast": "a"})],
)
def test_errors_of_the_wrong_sign_are_named(names, options):
    rows = table().assign(error=lambda t: -t.error)
    rows = rows.round(dict.fromkeys(rows.select_dtypes("number"), 2))
    rows = rows.rename(columns=dict(zip(["forecast", "observed"], names, strict=True)))
    with pytest.warns(xar_uq.UQWarning, match=f"are {names[0]} − {names[1]}.* sign"):
        quick(rows, inputs="x", bias=True, **options)
    quick(rows, inputs="x", **options)  # σ alone is the same either way


@pytest.mark.parametrize("kind", ["string[pyarrow]", "string[python]"])
def test_text_in_any_of_pandas_arrays(expected, kind):
    rows = table().astype({"site": kind, "time": kind})
    ds = xr.Dataset({name: ("row", column.values) for name, column in rows.items()})
    for data in rows, ds, rows.set_index("site"):
        np.testing.assert_allclose(hindcast(data), expected)
    model = quick(rows, inputs=["x", "site"])
    assert model.verify(rows, rows.error, by=rows.site).sizes["site"] == 3
    assert "CRPS skill" in xar_uq.plot.overview(model, rows, "error").get_suptitle()
    plt.close("all")


def test_a_wrong_sign_that_shows_only_later():
    rows = table().rename(columns={"forecast": "a", "observed": "b"})
    model = reloaded(quick(rows, inputs="x", bias=True))[0]
    model.predict(rows, "a")
    with pytest.warns(xar_uq.UQWarning, match="forecast − observed"):
        model.predict(rows, "b")
    with pytest.warns(xar_uq.UQWarning, match="other sign in fitting"):
        model.verify(rows, rows.a - rows.b)


@pytest.mark.parametrize(
    ("name", "labels"),
    [("lead", pd.to_timedelta([24, 48, 72], "h")), ("level", [850, 500, 250]), ("part", [*"xyz"])],
)
def test_a_model_used_at_another_selection_says_so(name, labels):
    ds = persistent(200, 3).rename(site=name).assign_coords({name: labels})
    model = reloaded(quick(ds.isel({name: 0}), inputs="x"))[0]
    assert f"fitted at:      {name} = " in repr(model)
    model.sigma(ds.isel({name: [0]}))
    for elsewhere in ds.isel({name: 1}), ds:
        with pytest.warns(xar_uq.UQWarning, match=f"fitted at {name} = "):
            model.sigma(elsewhere)
    rows = table()
    with pytest.warns(xar_uq.UQWarning, match="lead = 24 alone"):
        quick(rows.assign(lead=24), inputs="x").sigma(rows.assign(lead=48))


def test_the_only_date_column_is_the_clock_unless_the_errors_show_otherwise():
    rows = persistent(600).to_dataframe().reset_index().rename(columns={"time": "stamp"})
    shuffled = rows.sample(frac=1, random_state=0).reset_index(drop=True)
    assert "time axis:      stamp" in repr(quick(shuffled, inputs="x"))
    assert "time axis:      index" in repr(quick(rows.assign(stamp=shuffled.stamp), inputs="x"))
