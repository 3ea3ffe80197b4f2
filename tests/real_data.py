"""Other people's data, read in place where it is present. See docs/contributing.md."""

import json
import os
from pathlib import Path

import numpy as np
import xarray as xr

FOLDER = Path(os.environ.get("XAR_UQ_DATA", Path(__file__).parents[2] / "shared" / "data"))
CASES = ("dst", "solar_wind", "mass_density", "belt_flux", "seoul", "hannover")
CASES += ("electron_density", "radio_flux", "ground_field", "wind_power", "innsbruck_rain")
MORE_CASES = ("goes_electrons", "iberia_temperature", "iberia_seasonal_rain")
MORE_CASES += ("magdeburg_ensemble", "innsbruck_rain_ensemble")
ALL_CASES = (*CASES, *MORE_CASES, "two_solar_wind_models", "northwest_rain")
POWERS = ("10^mass_density", "10^belt_flux", "10^electron_density")
STORM_DRIVERS = {
    "dst": "-forecast",
    "ground_field": "magnitude",
    "solar_wind": "forecast",
    "radio_flux": "forecast",
    "mass_density": "F107",
    "electron_density": "Kp_max24",
    "innsbruck_rain": "forecast",
    "seoul": "forecast",
    "magdeburg_ensemble": "forecast",
}
DELAYS = [  # in hours; None is the lead
    ("dst", 1),
    ("dst", 24),
    ("solar_wind", 96),
    ("mass_density", 1),
    ("mass_density", 24),
    ("belt_flux", 24),
    ("seoul", 24),
    ("hannover", None),
    ("electron_density", 9),
    ("radio_flux", None),
    ("ground_field", 0.5),
    ("wind_power", 24),
]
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


def for_calibrate(name: str) -> tuple[xr.Dataset, xr.Dataset, dict]:
    """The same with calibrate's arguments. A name that starts "10^" undoes a case's logarithm."""
    *parts, options = case(name.removeprefix("10^"))
    if name.startswith("10^"):
        powers = (
            {n: 10 ** ds[n].astype(float).drop_attrs() for n in ("observed", "forecast")}
            for ds in parts
        )
        parts = [ds.assign(own) for ds, own in zip(parts, powers, strict=True)]
    forecast = "ensemble" if "ensemble" in parts[0] else "forecast"
    summaries = ("forecast", "spread") * (forecast == "ensemble")
    options["inputs"] = [name for name in options["inputs"] if name not in summaries]
    return *parts, {"observed": "observed", "forecast": forecast, **options}


def known_target(name: str) -> dict:
    """The transform and bounds that someone who knows the quantity would give calibrate."""
    is_logarithmic = name in (*POWERS, "goes_electrons")
    bounds = (0, 1) if name == "wind_power" else (0, None) if "rain" in name else None
    return {"transform": "log10" if is_logarithmic else None, "bounds": bounds}


def delay_of(ds: xr.Dataset, hours: float | None) -> xr.DataArray | str:
    """An entry of DELAYS as fit takes it."""
    return ds.lead.astype("m8[h]") if hours is None else f"{hours}h"


def complete_rows(name: str) -> tuple[xr.Dataset, dict]:
    """All years and dimensions as one table in time order, and the arguments for fit."""
    *parts, options = case(name)
    ds = xr.concat(parts, parts[0].test.dims[0], data_vars="minimal").sortby("time")
    like = ds.error.transpose(ds.time.dims[0], ...)
    names = dict.fromkeys(["error", "forecast", "time", "test", *options["inputs"]])
    columns = {n: ds[n].broadcast_like(like).transpose(*like.dims).values.ravel() for n in names}
    rows = xr.Dataset({n: ("row", values) for n, values in columns.items()})
    return rows.dropna("row").set_coords("time"), options


def storm_split(
    name: str, calm: float = 0.97, stormy: float = 0.99, *, training_years: bool = False
) -> tuple[xr.Dataset, xr.Dataset, dict]:
    """Some rows below one quantile of the driver, those above another, and fit's arguments."""
    rows, options = complete_rows(name)
    rows = rows.isel(row=~rows.test.values) if training_years else rows
    driver = STORM_DRIVERS[name]
    strength = rows[driver.lstrip("-")].values * (-1 if driver[0] == "-" else 1)
    calm, stormy = np.quantile(strength, [calm, stormy])
    train = np.flatnonzero(strength < calm)[:: max(1, strength.size // 15_000)]
    return rows.isel(row=train), rows.isel(row=strength > stormy), options


def sst_hindcast() -> xr.Dataset:
    """Errors of a decadal hindcast of SST anomalies, on (init, lead, nlat, nlon)."""
    hindcast = xr.load_dataset(FOLDER / "formats" / "CESM-DP-LE.SST.eastern_pacific.nc")
    reference = xr.load_dataset(FOLDER / "formats" / "FOSI.SST.eastern_pacific.nc").SST
    anomaly = (reference - reference.mean("time")).reset_coords(drop=True)
    year = hindcast.init.astype(int) + hindcast.lead
    observed = anomaly.reindex(time=range(1948, 2030)).sel(time=year).drop_vars("time")
    return xr.Dataset({"forecast": hindcast.SST, "error": observed - hindcast.SST})
