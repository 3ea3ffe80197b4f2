"""From a NetCDF file of errors and inputs to a verified model and its figures.

The latest part of the record is kept for verification: the points where a boolean `test`
variable is true, or else the last quarter.
"""

import argparse
import json
from pathlib import Path

import numpy as np
import xarray as xr

import xar_uq


def split(ds: xr.Dataset, errors: str, time: str) -> tuple[xr.Dataset, xr.Dataset]:
    if errors not in ds:
        raise ValueError(f"There is no {errors!r} among {list(ds)}; name the errors with --errors.")
    if "test" in ds.variables and ds["test"].dtype == bool and ds["test"].ndim == 1:
        dim = ds["test"].dims[0]
        later = ds["test"].values
    elif time in ds.dims or time in ds.variables:
        dim = ds[time].dims[0]
        times = ds[time].values
        later = times >= np.sort(times)[times.size * 3 // 4]
    else:
        raise ValueError(f"There is no {time!r} among {list(ds.dims)}; name one with --time.")
    return ds.isel({dim: ~later}), ds.isel({dim: later})


def main(options: argparse.Namespace) -> None:
    ds = xr.load_dataset(options.path)
    train, test = split(ds, options.errors, options.time)
    listed = ds.attrs.get("inputs")
    inputs = options.inputs or (listed.split() if isinstance(listed, str) else listed)
    periods = json.loads(ds.attrs.get("periodic", "{}"))
    periods = {name: period for name, period in periods.items() if name in (inputs or ds)}
    model = train.aruq.fit(
        options.errors,
        inputs=inputs,
        periodic=periods | {name: float(period) for name, period in options.periodic},
        bias=options.bias,
        shape=options.shape,
    )
    print(model)
    print(model.verify(test, options.errors).attrs["summary"])

    options.out.mkdir(parents=True, exist_ok=True)
    model.save(options.out / "model.nc")
    xar_uq.plot.overview(model, test, options.errors).savefig(options.out / "overview.png", dpi=90)
    if {"L", "MLT"} <= set(model.inputs):
        shells = np.linspace(*train["L"].quantile([0.001, 0.999]).values, 50)
        grid = model.grid(L=shells, MLT=np.arange(0, 24, 0.25))
        xar_uq.plot.lmlt(grid).figure.savefig(options.out / "map.png", dpi=110)
    print(f"Saved the model and its figures in {options.out}")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("path", type=Path)
    parser.add_argument("--errors", default="error", help="the variable of observed − forecast")
    parser.add_argument(
        "--inputs", nargs="+", help="default: the file's `inputs` attribute, if any"
    )
    parser.add_argument(
        "--periodic", nargs=2, action="append", default=[], metavar=("NAME", "PERIOD")
    )
    parser.add_argument("--time", default="time", help="the variable or dimension to split along")
    parser.add_argument("--bias", action="store_true", help="learn the errors' centre too")
    parser.add_argument("--shape", choices=["gaussian", "empirical", "varying"], default="gaussian")
    parser.add_argument("--out", type=Path, default=Path("results"))
    try:
        main(parser.parse_args())
    except (OSError, ValueError) as error:
        parser.exit(1, f"error: {error}\n")
