"""Correlation by distance, and fields at places that were never observed."""

import io

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from scipy.spatial.distance import cdist

import xar_uq
from xar_uq import UQWarning

KM_PER_DEGREE = 111.2


def fitted(ds, joint=True, **options):
    return xar_uq.fit(ds, "error", inputs=[], joint=joint, **options)


def correlations(model, ds, n=2000):
    """Between all pairs of points, in C order."""
    draws = model.predict(ds, 0).scenarios(n)
    return np.corrcoef(draws.values.reshape(n, -1).T)


def network(days=400, stations=60, reach=1.5, seed=0, memory=0.0):
    """Stations near the equator, with the correlation exp(−degrees / reach), and that matrix."""
    rng = np.random.default_rng(seed)
    places = rng.uniform(0, 5, (stations, 2))
    truth = np.exp(-cdist(places, places) / reach)
    errors = rng.normal(size=(days, stations)) @ np.linalg.cholesky(truth).T
    for day in range(1, days):
        errors[day] = memory * errors[day - 1] + np.sqrt(1 - memory**2) * errors[day]
    coords = {
        "time": pd.date_range("2020", periods=days),
        "station": [f"s{k}" for k in range(stations)],
    }
    coords |= {"lat": ("station", places[:, 0]), "lon": ("station", places[:, 1])}
    return xr.Dataset({"error": (("time", "station"), errors)}, coords), truth


def track(n=12_000, seed=0):
    """An orbit through a field of correlation exp(−ΔL / 1) that is renewed in about 200 steps."""
    rng, shells = np.random.default_rng(seed), np.linspace(2, 6, 81)
    root = np.linalg.cholesky(np.exp(-np.abs(shells[:, None] - shells)))
    field = rng.normal(size=(n, 81)) @ root.T
    for step in range(1, n):
        field[step] = 0.995 * field[step - 1] + np.sqrt(1 - 0.995**2) * field[step]
    shell = np.round(40 + 40 * np.sin(np.arange(n) / 6.1)).astype(int)
    columns = {
        "error": field[np.arange(n), shell],
        "L": shells[shell],
        "MLT": np.arange(n) / 3.7 % 24,
    }
    times = pd.date_range("2020", periods=n, freq="10min", name="time")
    return pd.DataFrame(columns, times).to_xarray()


@pytest.fixture(scope="module")
def orbit():
    ds = track()
    return ds, xar_uq.fit(
        ds, "error", inputs=["L", "MLT"], backend="spline", joint=["time", "L", "MLT"]
    )


@pytest.fixture(scope="module")
def stations():
    ds, truth = network(stations=80, memory=0.6)
    return ds, truth, fitted(ds.isel(station=slice(60)))


def test_a_track_gives_fields_with_the_true_correlation(orbit):
    _, model = orbit
    found = correlations(model, xr.Dataset(coords={"MLT": 3.0, "L": [3, 3.1, 4, 6]}))
    np.testing.assert_allclose(found[0], np.exp([0, -0.1, -1, -3]), atol=0.1)
    times = pd.to_datetime(["2030-01-01 00:00", "2030-01-02 00:00"])
    later = correlations(model, xr.Dataset(coords={"time": times, "L": 4.0, "MLT": 3.0}))
    assert later[0, 1] == pytest.approx(0.995**144, abs=0.12)
    assert "stays above a half along MLT" in repr(model)
    assert "cannot tell time from L within 5.5 h" in repr(model)  # an orbit takes 6.4


def test_along_the_track_itself_the_scenarios_persist_as_the_errors_did(orbit):
    ds, model = orbit
    draws = model.predict(ds.isel(time=slice(9000)), 0).scenarios(16)
    for lag in 1, 5, 38:
        seen, drawn = (float(xr.corr(v, v.shift(time=lag))) for v in (ds.error, draws))
        assert drawn == pytest.approx(seen, abs=0.08)


def test_a_track_without_its_axes_warns_that_a_grid_is_independent():
    model = xar_uq.fit(track(2000), "error", inputs="L", backend="spline", joint=True)
    grid = xr.Dataset(coords={"time": pd.to_datetime(["2030"]), "L": [3.0, 4.0]})
    with pytest.warns(UQWarning, match=r"independent along 'L'.*joint=\['time', 'L'\]"):
        model.predict(grid, 0).scenarios(2)


def test_an_angle_is_joined_across_its_seam():
    rng, hours = np.random.default_rng(0), np.arange(0.0, 24, 2)
    waves = np.array([np.cos(hours * np.pi / 12), np.sin(hours * np.pi / 12)])
    errors = rng.normal(size=(300, 2)) @ waves + 0.3 * rng.normal(size=(300, 12))
    ds = xr.Dataset({"error": (("time", "phase"), errors)}, {"time": range(300), "phase": hours})
    model = fitted(ds, ["phase"], periodic={"phase": 24})
    found = correlations(model, xr.Dataset(coords={"time": 0, "phase": [0.5, 23.5, 12.5]}))
    assert found[0, 1] > 0.8 > -0.5 > found[0, 2]  # only the known pairs can say the latter
    assert "halves over" in repr(xar_uq.fit(ds, "error", **model.options))


def test_new_stations_move_with_their_neighbours_and_in_time(stations):
    ds, truth, model = stations
    found = correlations(model, ds.isel(time=[-2, -1]))
    assert np.abs(found[:80, :80] - truth)[60:].mean() < 0.045
    assert found.diagonal(80)[60:].mean() == pytest.approx(0.6, abs=0.05)
    halving = float(repr(model).split("halves over ")[1].split(" km in lat and lon")[0])
    assert halving == pytest.approx(np.log(2) * 1.5 * KM_PER_DEGREE, rel=0.2)
    spread = (model.predict(ds.isel(time=-1), 0).scenarios(4000) / model.sigma(ds)[-1]).std(
        "scenario"
    )
    np.testing.assert_allclose(spread, 1, atol=0.05)


def test_known_stations_need_no_positions_and_unplaced_new_ones_are_average(stations):
    ds, truth, model = stations
    with pytest.warns(UQWarning, match="lacks 'lat', 'lon'"):
        found = correlations(model, ds.isel(time=-1).drop_vars(["lat", "lon"]))
    assert np.abs(found - truth)[:60, :60].mean() < 0.045
    assert found[60:, :60].mean() == pytest.approx(truth[np.triu_indices(60, 1)].mean(), abs=0.05)


@pytest.mark.parametrize("local", [False, True])
def test_stations_give_a_field_on_a_grid(local):
    grid = xr.Dataset(coords={"lat": [2.0], "lon": [1.0, 1.3, 4.0]})
    model = fitted(network()[0], local=local)
    draws = model.predict(grid, 0 * grid.lat * grid.lon).scenarios(2000).squeeze()
    np.testing.assert_allclose(np.corrcoef(draws.T)[0], np.exp([0, -0.2, -2]), atol=0.08)


def test_a_short_record_leans_on_distance_and_a_long_one_keeps_an_odd_pair():
    ds, truth = network(35)
    nearest = np.arange(60), (truth - np.eye(60)).argmax(axis=1)
    assert correlations(fitted(ds), ds.isel(time=0))[nearest].mean() > truth[nearest].mean() - 0.08
    ds, truth = network(3000, 12)
    far = truth[0].argmin()
    ds.error[:, far] = 0.9 * ds.error[:, 0] + np.sqrt(0.19) * ds.error[:, far]
    assert correlations(fitted(ds), ds.isel(time=0))[0, far] > 0.85


def test_other_units_of_distance_are_named():
    ds = network(50, 9)[0].rename(lat="northing")
    ds.northing.attrs["units"] = "km"
    model = fitted(ds, "northing")
    ds.northing.attrs["units"] = "m"
    with pytest.warns(UQWarning, match="'m' here and had 'km'"):
        model.predict(ds, 0).scenarios(2)


def test_distance_is_on_the_sphere():
    ds, truth = network()
    across_the_seam = ds.assign_coords(lon=(ds.lon + 357.5) % 360)
    found = correlations(
        fitted(across_the_seam.isel(station=slice(45))), across_the_seam.isel(time=0)
    )
    assert np.abs(found - truth)[45:].mean() < 0.05


def test_many_cells_at_few_times():
    ds, truth = network(12, 900)
    found = correlations(fitted(ds.isel(station=slice(800))), ds.isel(time=0), 1000)
    nearest = np.arange(900), (truth - np.eye(900)).argmax(axis=1)
    assert found[nearest].mean() == pytest.approx(truth[nearest].mean(), abs=0.05)
    assert np.abs(found - truth).mean() < 0.1


@pytest.mark.parametrize("layout", ["dimensions", "groups", "table"])
def test_unrelated_components_at_one_place_stay_unrelated(layout):
    (first, truth), (second, _) = network(300, 30), network(300, 30)
    second = second.assign(error=second.error.roll(time=100))
    ds = xr.concat([first, second], pd.Index(["north", "east"], name="component"))
    train, asked = ds.isel(station=slice(24)), ds.isel(time=0)
    if layout == "table":
        train, asked = (d.to_dataframe(list(d.error.dims)).reset_index() for d in (train, asked))
    model = fitted(train, dims=["time", "station"] if layout == "groups" else None)
    found = correlations(model, asked)
    assert np.abs(found[24:30, :30] - truth[24:]).mean() < 0.06
    assert np.abs(found[24:30, 30:]).mean() < 0.06


def test_a_new_lead_lies_between_the_known_ones():
    ds = network(400, 6)[0].drop_vars(["lat", "lon"]).rename(station="lead")
    ds["error"] = ds.error.copy(data=np.random.default_rng(0).normal(size=(400, 6))).cumsum("lead")
    ds = ds.assign_coords(lead=pd.to_timedelta(range(0, 12, 2), "D")).rename(time="valid_time")
    model = xar_uq.fit(ds, "error", inputs="lead", backend="spline", joint=["valid_time", "lead"])
    asked = xr.Dataset(
        coords={"valid_time": ds.valid_time[0], "lead": pd.to_timedelta([6, 7, 8], "D")}
    )
    assert correlations(model, asked)[1].min() > 0.85


@pytest.mark.parametrize("chunks", [{"time": 2, "L": 17}, {"MLT": 5}])
def test_chunks_and_files_change_no_field(orbit, chunks):
    ds, model = orbit
    grid = xr.Dataset(coords={"time": ds.time[:5], "L": np.linspace(2, 6, 50), "MLT": range(24)})
    grid["forecast"] = 0 * grid.L * grid.MLT * grid.time.dt.day
    eager, lazy = (
        model.predict(d, "forecast").scenarios(70, 3) for d in (grid, grid.chunk(chunks))
    )
    assert lazy.chunks
    xr.testing.assert_allclose(eager, lazy, rtol=1e-12)
    model.save(file := io.BytesIO())
    loaded = xar_uq.load(io.BytesIO(file.getvalue()))
    xr.testing.assert_identical(loaded.predict(grid, "forecast").scenarios(70, 3), eager)
    assert loaded.options["joint"] == ["time", "L", "MLT"]


def test_dry_days_at_new_places_and_with_recent_errors():
    ds, truth = network(500, 40, memory=0.7)
    ds = ds.assign(observed=(ds.error + 0.3).clip(min=0), forecast=0.3 + 0 * ds.error)[
        ["observed", "forecast"]
    ]
    options = {"backend": "spline", "transform": None, "joint": True, "delay": "1D"}
    model = xar_uq.calibrate(
        ds.isel(time=slice(490), station=slice(30)), "observed", "forecast", **options
    )
    forecast = model.predict(ds.isel(time=slice(490, None)))
    draws = forecast.scenarios(2000)
    assert abs((draws == 0).mean("scenario") - forecast.cdf(0)).max() < 0.045
    found, seen = np.corrcoef(draws[:, -1].T), np.corrcoef(ds.observed.T)
    nearest = np.arange(30, 40), truth[30:, :30].argmax(axis=1)
    assert found[nearest].mean() == pytest.approx(seen[nearest].mean(), abs=0.08)


@pytest.mark.parametrize(
    ("joint", "message"),
    [(["time", "mlt"], "Did you mean 'MLT'"), (["name"], "Name numbers"), ([], "True or False")],
)
def test_axes_without_a_distance_are_refused(joint, message):
    with pytest.raises(ValueError, match=message):
        fitted(track(100).assign(name=("time", ["a"] * 100)), joint)
