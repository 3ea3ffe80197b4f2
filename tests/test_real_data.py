"""Real files, opened as a user would. The other tests hold generated equivalents."""

import numpy as np
import pandas as pd
import properscoring
import pytest
import xarray as xr

import xar_uq
from tests import real_data
from tests.simulated import quick

pytestmark = [
    pytest.mark.skipif(not real_data.FOLDER.exists(), reason=real_data.ABSENT),
    pytest.mark.usefixtures("brief_networks"),
]
FORMATS = real_data.FOLDER / "formats"


@pytest.mark.filterwarnings("ignore:.*far outside")
@pytest.mark.parametrize("name", real_data.CASES[1:6])
def test_each_case_fits(name):
    train, test, options = real_data.case(name)
    model = train.aruq.fit("error", **options)
    sigma = model.sigma(test)
    complete = xr.concat(
        [test[n].broadcast_like(sigma).notnull() for n in model.inputs],
        "n",
        coords="minimal",
        compat="override",
    ).all("n")
    np.testing.assert_array_equal(np.isfinite(sigma), complete.transpose(*sigma.dims))
    if name == "dst":
        errors = test.error.values[complete]
        constant = min(
            properscoring.crps_gaussian(errors, 0, s).mean() for s in np.arange(8, 20, 0.25)
        )
        assert properscoring.crps_gaussian(errors, 0, sigma[complete]).mean() < 0.98 * constant
    if name == "belt_flux":
        assert not model.grid(MLT=15, L=np.linspace(2, 6, 9)).supported.any()
        assert model.supported(train).mean() >= 0.95
        assert model.supported(test).mean() >= 0.9


def test_a_cdf_file_with_misdeclared_fills():
    from cdflib.xarray import cdf_to_xarray

    ds = cdf_to_xarray(str(FORMATS / "de2_ion2s_rpa_19830213_v01.cdf"))
    with xr.set_options(keep_attrs=True):
        errors = ds.ionTemperature - 2000
    model = ds.aruq.fit(errors, inputs=["ilat", "mlt", "ionDensity"])
    filled = (ds.ilat < -1e30) | (ds.ionDensity < -1e30)
    assert "mlt (period 24)" in repr(model)
    np.testing.assert_array_equal(model.sigma(ds).isnull(), filled)
    assert model.verify(ds, errors)["count"] == (~filled).sum()
    assert model.sigma(ds).units == ds.ionTemperature.UNITS


def test_omni_text_with_undeclared_fills():
    table = pd.read_csv(FORMATS / "omni2_2003_q1.dat", sep=r"\s+", header=None)
    names = {8: "B", 16: "Bz", 23: "density", 24: "speed", 40: "Dst"}
    ds = table[list(names)].rename(columns=names).to_xarray()
    with pytest.warns(xar_uq.UQWarning) as caught:
        model = quick(ds, ds.Dst - ds.Dst.shift(index=1))
    assert "index" not in model.inputs
    for name, fill in ("B", 999.9), ("Bz", 999.9), ("density", 999.9), ("speed", 9999):
        warned = any(f"'{name}' holds {fill}" in str(warning.message) for warning in caught)
        assert warned == ((ds[name] == fill).sum() > 1)


def test_a_360_day_calendar(tmp_path):
    ds = xr.load_dataset(next(FORMATS.glob("tas_Amon_*.nc")))
    ds = ds.assign(error=ds.tas - ds.tas.shift(time=12), day=ds.time.dt.dayofyear)
    model = ds.aruq.fit("error", "time", inputs="day", periodic={"day": 360})
    model.save(tmp_path / "model.nc")
    assert xar_uq.load(tmp_path / "model.nc").sigma(ds).count() == ds.tas.size


def test_a_gridded_hindcast_with_land():
    ds = real_data.sst_hindcast().isel(lead=[0])
    sea = ds.error.notnull().any("init")
    with pytest.warns(xar_uq.UQWarning, match=f"{int((~sea).sum())} of 962 groups"):
        model = quick(ds, dims="init", backend=xar_uq.Polynomial(degree=1))
    assert (model.sigma(ds).notnull().any("init") == sea).all()
    corner = {"nlat": [5, 3], "nlon": slice(4)}
    xr.testing.assert_identical(model.sigma(ds.isel(corner)), model.sigma(ds).isel(corner))
    pooled = quick(ds, inputs=["TLAT", "TLONG"], weights="TAREA")
    assert pooled.verify(ds, "error").skill > 0


def test_a_slice_that_was_never_observed_is_unsupported():
    train, test, options = real_data.case("belt_flux")
    model = xar_uq.fit(train, "error", **options, backend="constant")
    assert not model.grid(L=[4, 4.5, 5, 5.5, 6, 6.5], MLT=6, AE=500).supported.any()
    assert model.supported(test).mean() > 0.9
