"""Other people's data, read in place where it is present. See docs/contributing.md."""

import json
import os
from pathlib import Path

import xarray as xr

FOLDER = Path(os.environ.get("XAR_UQ_DATA", Path(__file__).parents[2] / "shared" / "data"))
CASES = ("dst", "solar_wind", "mass_density", "belt_flux", "seoul", "hannover")
CASES += ("electron_density", "radio_flux", "ground_field", "wind_power", "innsbruck_rain")
ABSENT = "the real data are absent; set XAR_UQ_DATA to their folder"


def needed(benchmark):
    """Skip a benchmark, and say why, if the data are absent."""
    return benchmark if FOLDER.exists() else lambda: print(f"Skipped: {ABSENT}.")


def case(name: str) -> tuple[xr.Dataset, xr.Dataset, dict]:
    """The training years, the test years, and the arguments for fit."""
    ds = xr.load_dataset(FOLDER / "cases" / f"{name}.nc")
    inputs = ds.attrs["inputs"].split() + ["lead"] * ("lead" in ds.dims)
    options = {"inputs": inputs, "periodic": json.loads(ds.attrs["periodic"])}
    (dim,) = ds.test.dims
    return ds.isel({dim: ~ds.test.values}), ds.isel({dim: ds.test.values}), options


def sst_hindcast() -> xr.Dataset:
    """Errors of a decadal hindcast of SST anomalies, on (init, lead, nlat, nlon)."""
    hindcast = xr.load_dataset(FOLDER / "formats" / "CESM-DP-LE.SST.eastern_pacific.nc")
    reference = xr.load_dataset(FOLDER / "formats" / "FOSI.SST.eastern_pacific.nc").SST
    anomaly = (reference - reference.mean("time")).reset_coords(drop=True)
    year = hindcast.init.astype(int) + hindcast.lead
    observed = anomaly.reindex(time=range(1948, 2030)).sel(time=year).drop_vars("time")
    return xr.Dataset({"forecast": hindcast.SST, "error": observed - hindcast.SST})
