"""Files that other tools accept: CF 1.11, as the IOOS checker and cf-xarray read it."""

import warnings

import cf_units
import cf_xarray  # noqa: F401
import numpy as np
import pytest
import xarray as xr
from compliance_checker.cf.cf_1_11 import CF1_11Check
from compliance_checker.suite import CheckSuite

import xar_uq
from tests.simulated import reloaded

pytestmark = pytest.mark.filterwarnings("ignore::DeprecationWarning")
MAPPING = {
    "grid_mapping_name": "polar_stereographic",
    "straight_vertical_longitude_from_pole": 0.0,
    "latitude_of_projection_origin": 90.0,
    "standard_parallel": 60.0,
    "false_easting": 0.0,
    "false_northing": 0.0,
}


def simulated_grid(units):
    rng, shape, dims = np.random.default_rng(0), (150, 2, 3), ("time", "y", "x")
    time = xr.date_range("2020", periods=150)
    ds = xr.Dataset({"crs": ((), np.int32(0), MAPPING)}, {"time": time})
    ds.time.attrs = {"standard_name": "time", "units_metadata": "leap_seconds: none"}
    ds.time.encoding = {"units": "days since 2020-01-01", "calendar": "standard"}
    for dim, size in ("y", 2), ("x", 3):
        attrs = {"standard_name": f"projection_{dim}_coordinate", "units": "m", "axis": dim.upper()}
        ds.coords[dim] = dim, 1000.0 * np.arange(size), attrs | {"bounds": f"{dim}_bounds"}
        ds[f"{dim}_bounds"] = (dim, "vertex"), ds[dim].values[:, None] + [-500, 500]
        for name in dim, f"{dim}_bounds":
            ds[name].encoding["_FillValue"] = None
    for name, short, toward, start in (
        ("latitude", "lat", "north", 60),
        ("longitude", "lon", "east", 0),
    ):
        attrs = {"standard_name": name, "units": f"degrees_{toward}"}
        ds.coords[short] = ("y", "x"), start + 0.01 * np.arange(6.0).reshape(2, 3), attrs
    forecast = rng.gamma(4, 2, shape)
    observed = forecast * rng.lognormal(0, 0.2, shape)
    fields = {"forecast": forecast, "observed": observed, "error": observed - forecast}
    for name, values in fields.items():
        ds[name] = dims, values, {"long_name": name, "units": units, "grid_mapping": "crs"}
        if units == "degC":
            kind = "difference" if name == "error" else "on_scale"
            ds[name].attrs["units_metadata"] = f"temperature: {kind}"
    return ds.assign_attrs(Conventions="CF-1.11", title="Simulated", history="simulated")


def complaints(ds, path):
    """The checker's errors and warnings, but for its advice on the order of dimensions."""
    ds.to_netcdf(path)
    suite = CheckSuite()
    suite.checkers = {"cf": CF1_11Check}
    with suite.load_dataset(str(path)) as file, warnings.catch_warnings():
        warnings.simplefilter("ignore")
        groups, crashes = suite.run_all(file, ["cf"])["cf"]
    assert not crashes
    failed = [group for group in groups if group.weight > 1 and group.value[0] < group.value[1]]
    found = [message for group in failed for message in group.msgs]
    return [message for message in found if "recommended order" not in message]


@pytest.fixture(scope="module", params=[("degC", None, True), ("kg m-2", "sqrt", "all")])
def outputs(request, tmp_path_factory):
    units, transform, decode_coords = request.param
    path = tmp_path_factory.mktemp("cf") / "input.nc"
    assert complaints(simulated_grid(units), path) == []
    ds = xr.load_dataset(path, decode_coords=decode_coords)
    options = {"inputs": [], "backend": "spline", "transform": transform, "local": True}
    model = reloaded(xar_uq.calibrate(ds, "observed", "forecast", joint=True, **options))[0]
    forecast = model.predict(ds.isel(time=slice(4)))
    chances = {"one": forecast.exceedance(10), "few": forecast.cdf([1, 5]), "pdf": forecast.pdf(5)}
    judging = {"thresholds": [10], "by": "time.month"}
    return {
        "forecast": forecast.to_dataset().assign(chances),
        "part": forecast.isel(x=[0, 2], time=0).to_dataset(),
        "members": forecast.scenarios(3).to_dataset(promote_attrs=True),
        "grid": model.grid(forecast=[5.0, 8.0], quantiles=[0.1, 0.9]),
        "report": model.verify(ds, dims="time", **judging),
        "backtest": xar_uq.backtest(
            ds, "observed", "forecast", folds=1, quantiles=[0.5], **options
        ),
    }


@pytest.mark.parametrize("name", ["forecast", "part", "members", "grid", "report", "backtest"])
def test_a_valid_input_gives_valid_files(outputs, name, tmp_path):
    found = complaints(outputs[name], tmp_path / "output.nc")
    if name == "members":  # an array holds no title or history
        found = [message for message in found if "global attribute" not in message]
    assert found == []
    back = xr.load_dataset(tmp_path / "output.nc", decode_coords="all")
    assert back.Conventions == "CF-1.11"
    assert list(back.cf.grid_mapping_names) == ["polar_stereographic"]
    assert back.cf["projection_x_coordinate"].units == "m"
    if name == "members":
        assert back.cf["realization"].values.tolist() == [0, 1, 2]
    else:
        np.testing.assert_array_equal(back.cf.get_bounds("X").mean("vertex"), back.x)
    for variable in back.data_vars.values():
        assert not cf_units.Unit(variable.attrs.get("units", "1")).is_unknown()


def test_a_probability_records_its_threshold(outputs):
    ds = outputs["forecast"]
    assert (ds.one.threshold, ds.one.threshold_units) == (10, ds.mu.units)
    assert ds.few.value.units == ds.mu.units


@pytest.mark.parametrize(
    ("units", "is_marked"),
    [("degC", True), ("K", True), ("degrees_Celsius", True), ("K s-1", True), ("Kp", False)],
)
def test_a_spread_of_temperatures_is_a_difference(units, is_marked):
    ds = simulated_grid(units)
    model = xar_uq.fit(ds, "error", inputs=[])
    forecast = model.predict(ds, "forecast")
    spreads = model.sigma(ds), forecast.sigma, forecast.std, forecast.crps(ds.observed)
    for spread in *spreads, model.grid().bias, model.verify(ds, "error").crps:
        assert (spread.attrs.get("units_metadata") == "temperature: difference") is is_marked
    for value in forecast.mu, forecast.quantile(0.5):
        assert value.attrs.get("units_metadata") == ds.forecast.attrs.get("units_metadata")


def test_results_still_join_the_data_that_they_came_from():
    ds = simulated_grid("degC")
    forecast = xar_uq.fit(ds, "error", inputs=[]).predict(ds, "forecast")
    members = forecast.scenarios(like=ds.forecast + xr.DataArray([0, 1], dims="member"))
    joined = ds.assign(members=members, a=forecast.exceedance(1), b=forecast.exceedance(2))
    assert joined.merge(forecast.to_dataset(), compat="no_conflicts").realization.dims == (
        "member",
    )
    assert ds.x.attrs["bounds"] == "x_bounds"


def test_bounds_that_a_grid_cannot_have_are_not_named():
    model = xar_uq.fit(simulated_grid("m"), "error", inputs=["x"], backend="spline")
    assert model.grid(x=[2000.0, 0.0]).x_bounds.values.tolist() == [[1500, 2500], [-500, 500]]
    between = model.grid(x=[10.0, 20.0])
    assert between.x.axis == "X"
    assert "bounds" not in between.x.attrs
