"""Whatever identifies a group agrees with the fit, or is matched, or is refused."""

import matplotlib.pyplot as plt
import numpy as np
import pytest
import xarray as xr

import xar_uq
from tests.simulated import quick, stations

IDENTIFIERS = {
    "name": ("station", ["A", "B", "C"]),
    "id": ("station", [71, 13, 40], {"cf_role": "timeseries_id"}),
    "lat": ("station", [50.1, 61.7, 43.0]),
}


def named(key, coordinate):
    ds = stations().drop_vars("station").assign({key: IDENTIFIERS[key]})
    return ds.set_coords(key) if coordinate else ds


@pytest.mark.parametrize("key", IDENTIFIERS)
@pytest.mark.parametrize("coordinate", [False, True])
@pytest.mark.parametrize("counter", [False, True])
def test_stations_are_matched_by_what_identifies_them(key, coordinate, counter, tmp_path):
    def numbered(ds):
        return ds.assign_coords(station=range(ds.sizes["station"])) if counter else ds

    ds = named(key, coordinate)
    quick(numbered(ds), dims="time").save(tmp_path / "model.nc")
    model, some = xar_uq.load(tmp_path / "model.nc"), {"station": [2, 0]}
    expected = model.sigma(numbered(ds))
    np.testing.assert_array_equal(model.sigma(numbered(ds.isel(some))), expected.isel(some))
    np.testing.assert_array_equal(
        model.sigma(numbered(ds).where(ds.x > 0.5)), expected.where(ds.x > 0.5)
    )


@pytest.mark.parametrize("key", IDENTIFIERS)
@pytest.mark.parametrize("chunks", [None, {"time": 70}])
def test_identifiers_that_contradict_the_labels_are_refused(key, chunks):
    ds = named(key, False).assign_coords(station=["s1", "s2", "s3"])
    model, swapped = quick(ds, dims="time"), ds.assign({key: ds[key].variable[::-1]})
    with pytest.raises(ValueError, match=f"A group has {key} = "):
        model.sigma(swapped.chunk(chunks) if chunks else swapped).compute()
    np.testing.assert_array_equal(model.sigma(swapped.drop_vars(key)), model.sigma(ds))


def test_a_grid_with_a_repeated_cell_is_not_taken_by_position_when_flipped():
    ds = stations().drop_vars("station").assign_coords(lon=("station", [-10.0, 5, 5]))
    model = quick(ds, dims="time")
    np.testing.assert_array_equal(model.sigma(ds.assign_coords(lon=ds.lon % 360)), model.sigma(ds))
    with pytest.raises(ValueError, match=r"lon = 5\.0 here, and had -10\.0"):
        model.sigma(ds.isel(station=[2, 1, 0]))


def test_group_labels_have_units_and_a_precision():
    ds = stations().assign_coords(station=("station", np.float32([0.1, 0.2, 0.3]), {"units": "d"}))
    model = quick(ds, dims="time")
    assert model.grid(station=0.2, x=0.5).sigma == model.grid(x=0.5).sigma[1].item()
    with pytest.warns(xar_uq.UQWarning, match="'h' here and had 'd'"):
        model.sigma(ds.assign_coords(station=ds.station.assign_attrs(units="h")))


@pytest.mark.parametrize("by_name", [False, True])
def test_companions_follow_labels_that_only_the_errors_have(by_name):
    ds = stations()
    ds = ds.assign(w=("station", [0.0, 1, 5]), f=ds.x * [1, 5, 9], kind=("station", list("aab")))
    if by_name:
        ds = ds.assign_coords(name=ds.station.variable.to_base_variable()).drop_vars("station")
    bare, turned = xr.Dataset(), ds.isel(station=[2, 0, 1])

    def results(given):
        model = quick(bare, ds.error, inputs=[], weights=given.w)
        options = {"by": given.kind, "weights": given.w, "forecast": given.f, "thresholds": 3}
        return model.verify(bare, ds.error, **options)

    xr.testing.assert_identical(results(turned), results(ds))


def test_weights_on_a_flipped_curvilinear_grid_are_refused():
    ds = stations().drop_vars(["time", "station"])
    ds = ds.assign_coords(lat=(ds.x.dims, np.arange(600.0).reshape(200, 3)))
    with pytest.raises(ValueError, match=r"another order.*'lat'"):
        quick(ds, inputs="x", weights=ds.x[::-1])


def results(ds):
    formula = xar_uq.Parametric(lambda x, a: a * (0.5 + x), {"a": 1.0})
    model = quick(ds, dims="time", backend=formula)
    forecast = model.predict(ds, 0)
    report = model.verify(ds, "error", "time", thresholds=1, forecast=0)
    xar_uq.plot.reliability(report), xar_uq.plot.pit(report)
    levels = [0.5, 0.9]
    found = [*forecast.interval(levels), forecast.quantile(levels), forecast.cdf(levels)]
    found += [forecast.exceedance(levels), forecast.sample(2), model.grid(x=0.5).sigma]
    return found + [
        array for d in (forecast.to_dataset(), report, model.parameters) for array in d.values()
    ]


@pytest.fixture(scope="module")
def plainly_named():
    ds = stations().assign_coords(station=[200, 500, 850])
    return ds, results(ds)


@pytest.mark.parametrize(
    "dim",
    [
        "level",
        "probability",
        "threshold",
        "quantile",
        "value",
        "sample",
        "count",
        "crps",
        "mu",
        "sigma",
        "verdict",
        "a",
    ],
)
def test_a_users_dimension_never_clashes_with_ours(plainly_named, dim):
    ds, plain = plainly_named
    for found, expected in zip(results(ds.rename(station=dim)), plain, strict=True):
        if (
            "sample" not in expected.dims
        ):  # draws are numbered in the order of the dimensions' names
            np.testing.assert_array_equal(found, expected)
        assert found.shape == expected.shape
    plt.close("all")


def test_other_text_never_overrules_the_labels():
    ds = stations().assign_coords(station=[1, 2, 3], day=("station", ["Mon", "Tue", "Wed"]))
    model = quick(ds, dims="time")
    np.testing.assert_array_equal(
        model.sigma(ds.assign_coords(day=("station", list("abc")))), model.sigma(ds)
    )
    with pytest.warns(xar_uq.UQWarning, match="day = Tue here, and had Mon"):
        found = model.sigma(ds.assign_coords(day=ds.day.variable.roll(station=-1)))
    np.testing.assert_array_equal(found, model.sigma(ds))


@pytest.mark.parametrize("labels", [None, [1, 2, 3], ["a", "b", "c"]])
def test_positions_may_be_rounded_or_of_another_convention(labels):
    ds = stations().drop_vars("station").assign(lon=("station", [-10.1234, 5.4321, 77.7777]))
    ds = ds.assign_coords(station=labels) if labels else ds
    model = quick(ds, dims="time")
    for same in ds.assign(lon=ds.lon.round(3) % 360), ds.where(ds.x > 0.2, -999).assign(x=ds.x):
        np.testing.assert_array_equal(model.sigma(same), model.sigma(ds))


def test_a_broadcast_name_still_identifies():
    ds = named("name", False)
    masked, turned = ds.where(ds.x > 0.1), {"station": [2, 1, 0]}
    model = quick(masked, dims="time")
    np.testing.assert_array_equal(model.sigma(ds.isel(turned)), model.sigma(ds).isel(turned))
    with pytest.raises(ValueError, match="A group has name = "):
        model.sigma(masked.isel(turned).chunk(time=70)).compute()
