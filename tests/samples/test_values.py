"""Awkward values: each must give the result of the tidy data, or say what is wrong."""

import re

import numpy as np
import pytest
import xarray as xr

import xar_uq
from tests.simulated import change, excess, quick, series

pytestmark = pytest.mark.usefixtures("brief_networks")
BAD = np.arange(2000) % 50 == 7


def spoiled(ds, name, value, **attrs):
    return ds.assign({name: ds[name].copy(data=np.where(BAD, value, ds[name])).assign_attrs(attrs)})


@pytest.mark.parametrize("name", ["x", "error", "w"])
@pytest.mark.parametrize(
    ("value", "attrs"),
    [
        (np.nan, {}),
        (-1e31, {"FILLVAL": np.float32(-1e-31)}),
        (1e30, {}),
        (999.9, {"FILLVAL": np.float32(999.9)}),
        (-99, {"_FillValue": -99}),
        (77, {"missing_value": [76, 77]}),
        (500, {"VALIDMIN": -50, "VALIDMAX": 50}),
        (-500, {"valid_range": [-40.0, 60.0]}),
    ],
)
def test_missing_rows_are_left_out_and_counted(line, name, value, attrs):
    line["w"] = 1 + line.x
    ds = spoiled(line, name, value, **attrs)
    model, tidy = quick(ds, weights="w"), quick(line.isel(time=~BAD), weights="w")
    assert "1,960 used, 40 dropped" in repr(model)
    xr.testing.assert_allclose(model.sigma(line), tidy.sigma(line))
    np.testing.assert_array_equal(model.sigma(ds).isnull(), BAD & (name == "x"))
    assert not (model.supported(ds) & model.sigma(ds).isnull()).any()
    assert model.verify(ds, "error")["count"] == (2000 if name == "w" else 1960)


def test_fills_in_a_forecast_or_observations_are_missing(line):
    ds = spoiled(line.assign(f=line.x), "f", -999, FILLVAL=-999)
    np.testing.assert_array_equal(quick(line).predict(ds, "f").mu.isnull(), BAD)
    np.testing.assert_array_equal(quick(line).predict(ds, 0).crps(ds.f).isnull(), BAD)


def test_infinities_get_one_warning(line):
    with pytest.warns(xar_uq.UQWarning, match="40 in 'error', 40 in 'x'") as caught:
        model = quick(spoiled(spoiled(line, "x", -np.inf), "error", np.inf))
    assert (len(caught), caught[0].filename.endswith("simulated.py")) == (1, True)
    assert "40 dropped" in repr(model)


@pytest.mark.parametrize("decode", [True, False])
def test_limits_in_packed_units(line, tmp_path, decode):
    ds = spoiled(line.assign(x=line.x + 300), "x", 302, valid_range=np.array([0, 10_000], np.int16))
    packing = {"dtype": "int16", "scale_factor": 1e-4, "add_offset": 300.0, "_FillValue": -1}
    ds.to_netcdf(tmp_path / "packed.nc", encoding={"x": packing})
    model = quick(xr.load_dataset(tmp_path / "packed.nc", mask_and_scale=decode))
    assert "40 dropped" in repr(model)
    assert excess(model.sigma(line + 300), 0.5 + line.x) < 0.1


@pytest.mark.parametrize(("low", "high"), [(0, 1e9), (150, 350), (-600, 1)])
def test_limits_carried_onto_errors_do_not_censor_them(line, low, high):
    errors = line.error.assign_attrs(VALIDMIN=low, VALIDMAX=high)
    assert " 0 dropped" in repr(quick(line, errors, inputs="x"))


def test_limits_carried_onto_an_input_are_pointed_out(line):
    with pytest.warns(xar_uq.UQWarning, match="'x' lie outside.*drop_attrs"):
        quick(line.assign(x=line.x.assign_attrs(VALIDMIN=0.5)))


@pytest.mark.parametrize("value", [999.9, 9999, -9999])
def test_undeclared_fills_are_pointed_out(line, value):
    with pytest.warns(xar_uq.UQWarning, match=f"'x' holds {value} 40 times"):
        quick(spoiled(line, "x", value).astype(np.float32))


def test_nines_among_their_neighbours_are_data(line):
    assert " 0 dropped" in repr(quick(line.assign(x=(100 * line.x).astype(int))))


def test_an_empty_input(line):
    ds = line.assign(empty=line.x * np.nan)
    assert quick(ds).inputs == ("x",)
    with pytest.raises(ValueError, match="'empty'"):
        quick(ds, inputs=["x", "empty"])


@pytest.mark.parametrize(("factor", "shift", "stretch"), [(1e9, 1e6, 1), (1e-9, 0, 1e-12)])
def test_units_change_nothing(line, factor, shift, stretch):
    moved = line.assign(error=line.error * factor, x=line.x * stretch + shift)
    found = moved.aruq.fit("error").sigma(moved) / factor
    assert change(found, line.aruq.fit("error").sigma(line)) < 0.01


@pytest.mark.parametrize("dtype", ["f4", "i2", "u1", ">f8", ">i4", "f2", object])
def test_storage_types_change_nothing(line, dtype):
    whole = line.assign(x=(line.x * 200).round(), error=abs(line.error * 20).round())
    stored = series(**{name: whole[name].values.astype(dtype) for name in whole})
    for name in stored:
        stored[name].values.flags.writeable = False
    xr.testing.assert_allclose(quick(stored).sigma(stored), quick(whole).sigma(whole), rtol=1e-12)
    np.testing.assert_array_equal(stored.x, whole.x)


@pytest.mark.parametrize("backend", ["auto", "polynomial", "paper"])
def test_constant_and_identical_inputs(line, backend):
    ds = line.assign(flat=0 * line.x + 0.1, twin=line.x)
    model = ds.aruq.fit("error", inputs=["x", "flat", "twin"], backend=backend)
    assert excess(model.sigma(ds), 0.5 + ds.x) < 0.3
    assert model.supported(ds).mean() > 0.99


@pytest.mark.parametrize("bias", [False, True])
@pytest.mark.parametrize("places", [[1000], [3, 500, 1000, 1001, 1700]])
def test_wild_errors_barely_matter(line, bias, places):
    wild = line.copy(deep=True)
    wild.error[places] = 1e6
    ratio = wild.aruq.fit("error", bias=bias).sigma(line) / line.aruq.fit("error").sigma(line)
    assert float(abs(ratio - 1).median()) < 0.02


@pytest.mark.parametrize("backend", ["auto", "mlp", "polynomial"])
def test_an_input_over_six_decades(line, backend):
    ds = line.assign(x=10 ** (6 * line.x))
    assert excess(ds.aruq.fit("error", backend=backend).sigma(ds), 0.5 + line.x) < 0.25


@pytest.mark.parametrize("wet", [0.5, 0.1])
@pytest.mark.parametrize("options", [{}, {"bias": True, "shape": "empirical"}])
def test_dry_days(line, wet, options):
    ds = line.assign(error=line.error.where(np.random.default_rng(0).random(2000) < wet, 0))
    model = ds.aruq.fit("error", **options)
    assert ((model.sigma(ds) > 0) & np.isfinite(model.sigma(ds))).all()
    assert np.isfinite(model.verify(ds, "error").skill)


def test_too_little_to_fit(line):
    with pytest.raises(ValueError, match=r"'error'.*every error is zero"):
        quick(line.assign(error=0 * line.error))
    with pytest.raises(ValueError, match="only 9 rows"):
        quick(line.isel(time=slice(9)))
    with pytest.raises(ValueError, match="missing"):
        quick(line.assign(error=line.error * np.nan))
    with pytest.raises(ValueError, match="no samples"):
        quick(line.isel(time=slice(0)))


@pytest.mark.parametrize("backend", ["auto", xar_uq.Polynomial(degree=5)])
def test_far_outside_the_data(line, backend):
    model, far = line.aruq.fit("error", backend=backend), series(x=[-1e12, 50, 1e20])
    with pytest.warns(xar_uq.UQWarning, match="'x' lie far outside") as caught:
        sigma = model.sigma(far)
    assert len(caught) == 1
    assert ((sigma > 0.3) & (sigma < (8 if backend == "auto" else 2))).all()  # it follows the trend
    assert not model.supported(far).any()


def test_inputs_that_give_the_errors_away():
    ds = xar_uq.datasets.G(500).drop_vars("true_sigma")
    ds = ds.assign(copy=-3 * ds.error, size=abs(ds.error), observed=ds.observed.round(2))
    with pytest.warns(xar_uq.UQWarning, match=r"inputs=\['x', '<the forecast>'\]"):
        assert quick(ds).inputs == ("x",)
    for named in ["observed", "forecast"], ["x", "copy"], ["error"], ["size"]:
        with pytest.raises(ValueError, match=f"reproduced.*'{named[-1]}'"):
            quick(ds, inputs=named)
    assert quick(ds, inputs=["x", "forecast"]).inputs == ("x", "forecast")
    linear = ds.assign(observed=np.exp(ds.observed), forecast=np.exp(ds.forecast))
    with pytest.raises(ValueError, match="reproduced"):
        quick(linear, inputs=["observed", "forecast"])


def test_weights(line):
    louder = line.assign(error=line.error.where(np.arange(2000) % 2, 10 * line.error))
    weights = line.x.copy(data=np.where(np.arange(2000) % 2, 1, 1e-6))
    for backend in "auto", "constant", "paper":
        sigma = xar_uq.fit(louder, "error", weights=weights, backend=backend).sigma(line)
        assert float(sigma.mean()) == pytest.approx(1, rel=0.1)
    assert "1,000 dropped" in repr(quick(line, weights=weights.round()))
    with pytest.raises(ValueError, match="negative"):
        quick(line, weights=-weights)


def test_errors_computed_from_fills_are_pointed_out(line):
    errors = spoiled(line, "error", -9999 - 30 * line.x, FILLVAL=-9999).error
    for call in quick, quick(line).verify:
        with pytest.warns(xar_uq.UQWarning, match="near its fill value -9999"):
            call(line, errors)


def test_a_symmetric_range_that_cuts_the_errors_short_is_pointed_out(line):
    errors = line.error.assign_attrs(valid_range=[-3.0, 3.0])
    with pytest.warns(xar_uq.UQWarning, match="'error' lie outside"):
        quick(line, errors)
    assert xar_uq.crps(errors, 1).notnull().all()


def test_limits_that_reject_new_data_are_pointed_out(line):
    with pytest.warns(xar_uq.UQWarning, match="100.0% of the values of 'x'"):
        quick(line).sigma(line.assign(x=line.x.assign_attrs(valid_range=[7500, 65535])))


def test_a_wild_error_does_not_hide_the_held_out_skill(line):
    line.error[5] = 1e9
    assert float(re.search(r"held-out skill: ([\d.]+)%", repr(quick(line)))[1]) > 1  # it is about 2
