"""What orders the rows, and what is held out together."""

import numpy as np
import pytest
import xarray as xr

import xar_uq
from tests.simulated import quick, stations

ROWS = np.arange(1200)
HOURS = np.datetime64("2014-12-01", "ns") + ROWS * np.timedelta64(1, "h")


@pytest.fixture
def table():
    rng = np.random.default_rng(0)
    columns = {"x": ROWS + 0.5, "error": rng.normal(size=ROWS.size)}
    return xr.Dataset({name: ("row", values) for name, values in columns.items()})


def watched(ds, **options):
    """The model, the rows' x in the order that its backend saw, and each fold's x."""
    seen = []

    class Spy(xar_uq.Polynomial):
        def fit(self, training):
            seen.append(training)
            return super().fit(training)

    model = xar_uq.fit(ds, "error", inputs="x", backend=Spy(1), **options)
    x = seen[0].features["x"]
    return model, x, [sorted(x[held]) for _, held in seen[0].splits()]


@pytest.mark.parametrize(
    ("name", "values"),
    [
        ("year", 2014 + ROWS // 600),
        ("year", 2000 + ROWS // 110),
        ("year", np.full(ROWS.size, 2014)),
        ("date", HOURS.astype("M8[D]").astype("M8[ns]")),
        ("month", HOURS.astype("M8[M]").astype("M8[ns]")),
        ("time", HOURS.astype("M8[Y]").astype("M8[ns]")),
    ],
)
@pytest.mark.parametrize("coordinate", [False, True])
def test_a_coarse_time_keeps_the_row_order(table, name, values, coordinate):
    dated = table.assign({name: ("row", values)})
    model, x, folds = watched(dated.set_coords(name) if coordinate else dated)
    np.testing.assert_array_equal(x, table.x)
    assert folds == watched(table)[2]
    assert f"{name}, then row order along row" in repr(model)


def test_the_finest_clock_orders_shuffled_rows(table):
    days = HOURS.astype("M8[D]").astype("M8[ns]")
    dated = table.assign(when=("row", days), at=("row", HOURS), year=("row", 2014 + ROWS // 744))
    model, x, _ = watched(dated.isel(row=np.random.default_rng(0).permutation(ROWS.size)))
    np.testing.assert_array_equal(x, table.x)
    assert "time axis:      at\n" in repr(model)


@pytest.mark.parametrize("name", ["time", "date"])
def test_stations_of_one_time_are_held_out_together(name):
    long = stations(50, 7).stack(row=["time", "station"]).reset_index("row").rename(time=name)
    long["x"] = ("row", np.arange(350) // 7 + 0.5)
    folds = watched(long)[2]
    assert sum(len(set(fold)) for fold in folds) == 50


def test_time_names_the_clock_and_is_saved(table, tmp_path):
    ds = table.assign(orbit=-table.x / 7, time=("row", HOURS))
    x = watched(ds, time="orbit")[1]
    np.testing.assert_array_equal(x, table.x[::-1])
    np.testing.assert_array_equal(watched(ds.isel(row=ROWS[::-1]), time="row")[1], table.x[::-1])
    quick(ds, time="orbit").save(tmp_path / "model.nc")
    loaded = xar_uq.load(tmp_path / "model.nc")
    assert loaded.inputs == ("x",)
    assert "time axis:      orbit\n" in repr(loaded)


def test_verify_follows_the_named_clock(table):
    ds = table.assign(orbit=table.x / 7, error=table.error + np.sin(table.x / 40))
    model = quick(ds, inputs="x", time="orbit")
    shuffled = ds.isel(row=np.random.default_rng(0).permutation(ROWS.size))
    xr.testing.assert_allclose(model.verify(shuffled, "error"), model.verify(ds, "error"))


def test_a_date_beside_the_stations_is_not_the_clock():
    ds = stations().drop_vars("time").assign(built=("station", HOURS[:3]))
    assert "row order along time" in repr(quick(ds, inputs="x"))


def test_random_folds_are_pointed_out():
    ds = stations(20, 30)
    ds.error[2:] = np.nan
    with pytest.warns(xar_uq.UQWarning, match="folds are random.*time="):
        quick(ds, inputs="x")
    assert "time axis:      station" in repr(quick(ds, inputs="x", time="station"))


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"time": "tmie"}, "Did you mean 'time'"),
        ({"time": "x"}, "exactly one"),
        ({"time": "station", "dims": "time"}, "pooled dimensions"),
        ({"time": xr.DataArray([1])}, "name"),
    ],
)
def test_a_bad_clock_is_explained(options, words):
    with pytest.raises(ValueError, match=words):
        quick(stations(), **options)


@pytest.mark.parametrize(
    "columns",
    [
        {"time": np.arange(2000) % 24},
        {"time": np.arange(2000) % 24 * 100, "date": 20_200_000 + np.arange(2000) // 24},
        {"time": (np.arange(2000) % 24).astype("m8[h]").astype("m8[ns]")},
        {"date": 1 + np.arange(2000) // 24 % 30},
    ],
)
def test_a_place_in_a_cycle_is_not_the_clock(line, columns):
    ds = line.rename(time="index")
    model = quick(ds.assign({name: ("index", v) for name, v in columns.items()}), inputs="x")
    assert "row order along index" in repr(model)
