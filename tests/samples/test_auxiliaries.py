"""Groups along dimensions that have no labels of their own."""

import dask
import numpy as np
import pytest
import xarray as xr

import xar_uq
from tests.simulated import quick, stations


@pytest.fixture(scope="module")
def curvilinear():
    """A sheared 3 × 4 grid on which neither coordinate alone tells the cells apart."""
    rng, (j, i) = np.random.default_rng(0), np.mgrid[:3, :4]
    dims, x = ("time", "j", "i"), rng.random((60, 3, 4))
    error = rng.normal(0, (0.5 + x) * (1 + 4 * j + i))
    coords = {"lat": (dims[1:], 0.1 * (j + i)), "lon": (dims[1:], 0.3 * i)}
    ds = xr.Dataset({"x": (dims, x), "error": (dims, error)}, coords)
    return ds, quick(ds, dims="time", shape="empirical", bias=True)


@pytest.mark.parametrize(
    "select",
    [
        lambda ds: ds.isel(j=slice(None, None, -1)),
        lambda ds: ds.isel(j=[2], i=[3, 0]),
        lambda ds: ds.isel(j=1),
        lambda ds: ds.isel(j=1, i=2),
        lambda ds: ds.isel(i=[1, 0, 3, 2]).stack(cell=("i", "j")),
        lambda ds: ds.assign_coords(lat=ds.lat.astype("f4")).roll(i=1, roll_coords=True),
    ],
)
def test_cells_are_found_by_their_coordinates(curvilinear, select, tmp_path):
    ds, model = curvilinear
    model.save(tmp_path / "model.nc")
    for same in model, xar_uq.load(tmp_path / "model.nc"):
        xr.testing.assert_identical(same.sigma(select(ds)), select(model.sigma(ds)))
    crps = select(model.predict(ds, 0).crps(ds.error))
    np.testing.assert_allclose(model.verify(select(ds), "error").crps, crps.mean())


def test_lazy_coordinates_stay_lazy(curvilinear):
    ds, model = curvilinear
    flipped = ds.isel(j=[2, 1, 0])
    lazy = flipped.chunk(time=25, j=2).assign_coords(lon=flipped.lon.chunk(i=3))
    with dask.config.set(scheduler=lambda *_, **__: pytest.fail("a hidden compute")):
        upper = model.predict(lazy, 0).quantile(0.9)
    xr.testing.assert_identical(upper.compute(), model.predict(flipped, 0).quantile(0.9))
    xr.testing.assert_allclose(model.verify(lazy, "error").crps, model.verify(ds, "error").crps)
    refitted = quick(lazy, dims="time", shape="empirical", bias=True)
    xr.testing.assert_allclose(refitted.sigma(ds), model.sigma(ds))


def test_the_errors_may_supply_the_coordinates(curvilinear):
    ds, model = curvilinear
    flipped = ds.isel(j=[2, 1, 0])
    report = model.verify(flipped.reset_coords(drop=True), flipped.error)
    xr.testing.assert_allclose(report.crps, model.verify(ds, "error").crps)


def test_another_grid_is_refused(curvilinear):
    ds, model = curvilinear
    with pytest.raises(ValueError, match=r"No model was fitted for lat = 50\.0, lon = 0\.0"):
        model.sigma(ds.assign_coords(lat=ds.lat + 50))


@pytest.mark.parametrize("dropped", [["lat"], ["lat", "lon"]])
def test_without_telling_coordinates_cells_go_by_position(curvilinear, dropped):
    ds, model = curvilinear
    np.testing.assert_array_equal(model.sigma(ds.drop_vars(dropped)), model.sigma(ds))
    with pytest.raises(ValueError, match="'j' has 2 entries here and had 3"):
        model.sigma(ds.drop_vars(dropped).isel(j=[0, 1]))


def test_a_grid_carries_the_coordinates(curvilinear):
    ds, model = curvilinear
    grid = model.grid(x=0.5)
    xr.testing.assert_equal(grid.lat.variable, ds.lat.variable)
    np.testing.assert_array_equal(grid.sigma, model.sigma(ds.assign(x=0.5))[0])


@pytest.mark.parametrize("names", [["a", "b", "c"], [b"a", b"b", b"c"], 10**9 + np.arange(3)])
def test_stations_are_found_by_name(names, tmp_path):
    ds = stations().drop_vars("station").assign_coords(name=("station", names))
    quick(ds, dims="time").save(tmp_path / "model.nc")
    model = xar_uq.load(tmp_path / "model.nc")
    chosen = {"station": [2, 0]}
    xr.testing.assert_identical(model.sigma(ds.isel(chosen)), model.sigma(ds).isel(chosen))
