"""Grids, support and importance."""

import netCDF4
import numpy as np
import pytest
import xarray as xr

import xar_uq
from tests.simulated import quick, series, stations, wide


def test_a_grid_is_sigma_on_an_outer_product(belt):
    ds, model = belt
    grid = model.grid(MLT=[3, 9], L=np.linspace(4, 6, 5))
    assert grid.sigma.dims == ("MLT", "L")
    assert float(grid.Kp) == pytest.approx(float(ds.Kp.median()), abs=0.1)
    assert grid.MLT.units == "h"
    point = model.sigma(xr.Dataset({"L": 5.0, "MLT": 9, "Kp": float(grid.Kp)}))
    assert float(grid.sigma.sel(L=5, MLT=9)) == pytest.approx(float(point))


def test_a_data_array_keeps_its_dimensions(belt):
    ds, model = belt
    grid = model.grid(Kp=ds.Kp[:4], L=5, MLT=xr.DataArray([1, 2], dims="MLT"))
    assert grid.sizes == {"time": 4, "MLT": 2}
    xr.testing.assert_equal(grid.time.reset_coords(drop=True), ds.time[:4])


def test_groups_are_kept_or_chosen():
    model = quick(stations(), dims="time")
    whole = model.grid(x=[0.2, 0.8])
    assert whole.sigma.dims == ("x", "station")
    xr.testing.assert_allclose(model.grid(x=[0.2, 0.8], station="s2"), whole.sel(station="s2"))


def test_bad_grids_are_refused(belt):
    _, model = belt
    with pytest.raises(ValueError, match="Did you mean 'MLT'"):
        model.grid(mlt=3)
    with pytest.raises(ValueError, match="limit"):
        model.grid(**dict.fromkeys(model.inputs, np.arange(10_000.0)))
    with pytest.raises(ValueError, match="without names"):
        model.grid(L=np.ones((2, 2)))


def test_a_hole_in_two_inputs_together(belt):
    _, model = belt
    grid = model.grid(L=[4.5, 6.2], MLT=[6, 17.5])
    np.testing.assert_array_equal(grid.supported, [[True, True], [True, False]])
    assert model.supported(xar_uq.datasets.chorus(5000, seed=1)).mean() > 0.98


def test_a_hole_in_one_input_and_across_midnight(line):
    ds = line.assign(MLT=2 + line.x * 20).where(abs(line.x - 0.5) > 0.1)
    grid = quick(ds, inputs="MLT").grid(MLT=[0, 5, 12, 20, 23.5, 29])
    np.testing.assert_array_equal(grid.supported, [False, True, False, True, False, True])


def test_gaps_between_discrete_levels_are_not_holes(line):
    ds = line.assign(Kp=(line.x * 6).round(), other=("time", line.x.values[::-1]))
    grid = quick(ds, inputs=["Kp", "other"]).grid(Kp=[2.5, 3, 8])
    np.testing.assert_array_equal(grid.supported, [True, True, False])


def test_support_with_many_correlated_inputs():
    train, test = wide(5000, seed=0), wide(2000, seed=1)
    model = quick(train, inputs=train.attrs["inputs"], backend="constant")
    rng = np.random.default_rng(0)
    scrambled = series(**{name: rng.permutation(test[name].values) for name in model.inputs})
    assert model.supported(test).mean() > 0.9
    assert model.supported(scrambled).mean() < 0.05


@pytest.mark.parametrize("dims", [None, "time"])
def test_importance_finds_the_drivers(dims):
    rng = np.random.default_rng(0)
    inputs = {name: (("time", "lead"), rng.normal(size=(3000, 2))) for name in "abcd"}
    ds = xr.Dataset(inputs)
    ds["error"] = np.exp(0.6 * ds.c + 0.25 * ds.a) * rng.normal(size=(3000, 2))
    model = quick(ds, dims=dims)
    ranking = model.importance(ds, "error")
    assert ranking["input"].values[:2].tolist() == ["c", "a"]
    assert abs(ranking[2:]).max() < 0.1 * ranking[1]
    xr.testing.assert_allclose(model.importance(ds.chunk(time=700), "error"), ranking)


def test_importance_uses_every_row_of_sparse_errors(line):
    model, sparse = quick(line), series(x=np.zeros(10**6), error=np.full(10**6, np.nan))
    sparse.x[::500], sparse.error[::500] = line.x, line.error
    xr.testing.assert_allclose(model.importance(sparse, "error"), model.importance(line, "error"))


def test_a_slice_is_answered_with_linspace(belt):
    with pytest.raises(ValueError, match=r"Kp=np\.linspace"):
        belt[1].grid(Kp=slice(0, 5))


def test_a_hole_that_no_pair_of_inputs_shows():
    rng = np.random.default_rng(0)
    x = rng.uniform(-1, 1, (3, 12_000))
    x = x[:, x.prod(axis=0) > 0]  # four of the eight octants, which fill every pair's plane
    model = quick(series(a=x[0], b=x[1], c=x[2], error=rng.normal(size=x.shape[1])))
    grid = model.grid(a=0.6, b=0.6, c=[0.6, -0.6])
    assert grid.supported.values.tolist() == [True, False]


def test_a_sparse_tail_is_not_speckled():
    model = xar_uq.datasets.chorus().aruq.fit(
        "error", inputs=["L", "MLT", "Kp"], backend="constant"
    )
    grid = model.grid(Kp=5.9, L=np.linspace(4.1, 6.4, 20), MLT=np.arange(0, 12, 0.25))
    assert grid.supported.mean() > 0.99


def test_a_written_grid_describes_itself(belt, tmp_path):
    belt[1].grid(L=[4.5, 5], MLT=[3, 9], Kp=2.5).to_netcdf(path := tmp_path / "grid.nc")
    with netCDF4.Dataset(path) as file:
        assert (file.inputs, file.held_values) == ("L MLT Kp", "Kp = 2.5")
        assert (file.Conventions, file.source) == ("CF-1.11", f"xar_uq {xar_uq.__version__}")
        assert file["supported"].flag_meanings == "unsupported supported"
        assert all(variable.long_name for variable in file.variables.values())
