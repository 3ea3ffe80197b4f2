"""Small models of every kind, and the numbers that a release gave for them.

As a script, it writes those that the current format lacks into ``formats/``. It uses the public
interface alone, so that any release can run it.
"""

import sys
import warnings
from pathlib import Path

import numpy as np
import pandas as pd
import xarray as xr

import xar_uq
from tests import simulated
from tests.quantities import quantity

FOLDER = Path(__file__).parent / "formats"
PREFIX = "kept_"  # of the results, among the data that they were computed from
HOUR = np.timedelta64(1, "h")


def numbers(model, ds):
    """What a model says of some data, by name."""
    forecast, options = model.predict(ds, "forecast" if "forecast" in ds else None), model.options
    results = {
        "sigma": model.sigma(ds),
        "bias": model.bias(ds),
        "supported": model.supported(ds),
        "quantiles": forecast.quantile([0.02, 0.5, 0.9]),
        "mean": forecast.mean,
        "cdf": forecast.cdf(ds.observed),
        "crps": forecast.crps(ds.observed),
    }
    if options["joint"]:
        results["scenarios"] = forecast.scenarios(2)
    if options["delay"] is not None:
        results["hindcast"] = model.predict(ds, "forecast", observed="observed").quantile(0.9)
    if options["refits"]:
        results["sigma_high"] = model.sigma_interval(ds)[1]
    if "and the centre" in repr(model):  # has refits too
        results["bias_high"] = model.bias_interval(ds)[1]
    return results


def _noise(*shape, seed=0):
    return np.random.default_rng(seed).normal(size=shape)


def _with_forecast(ds, forecast=0.0):
    forecast = forecast + 0 * ds.error
    return ds.assign(forecast=forecast, observed=forecast + ds.error)[
        ["x", "forecast", "observed", "error"]
    ]


def _fit(ds, **options):
    return xar_uq.fit(ds, "error", **{"inputs": "x", "backend": "spline", "bias": True} | options)


def _calibrate(ds, **options):
    usual = {"inputs": "x", "backend": "spline"}
    return xar_uq.calibrate(ds, "observed", "forecast", **usual | options)


def _rain(n=600):
    root = 1.5 * _noise(n, seed=1)
    ds = simulated.flux(n).drop_attrs()
    wet = np.maximum(root + (0.4 + ds.x) * _noise(n), 0)
    return ds.assign(forecast=("time", np.maximum(root, 0) ** 2), observed=wet**2)


def _stations(times=120, count=4):
    return _with_forecast(simulated.network(times, count))


def _archive(lead):
    ds = _stations(150, 3).expand_dims(lead=2)
    error = ds.error + xr.DataArray(0.3 * _noise(2, 150, 3), dims=ds.error.dims)
    return _with_forecast(ds.assign(error=error)).assign_coords(lead=lead)


def _as_table(ds):
    return ds.stack(row=["time", "station"]).reset_index("row")


def _placed(ds):
    ds = ds.drop_vars("station")
    return ds.assign_coords(
        lat=("station", [50.1, 52.3, 47.9, 55.0]), lon=("station", [1.0, 3, -4, 9])
    )


def _directions():
    ds = simulated.flux(400)
    forecast = 360 * (7 * ds.x % 1)
    ds = ds.assign(forecast=forecast, observed=(forecast + 20 * _noise(400)) % 360)
    ds.observed.attrs = ds.forecast.attrs = {"units": "degrees"}
    return ds


def _dates():
    ds = simulated.flux(200).drop_attrs()
    forecast = ds.time + 60 * HOUR
    observed = forecast + pd.to_timedelta(8 * (0.5 + ds.x.values) * _noise(200), "h").to_numpy()
    return ds.assign(forecast=forecast, observed=observed, error=observed - forecast)


def _skewed():
    ds = simulated.reversing_skew(6000)
    heavy = np.random.default_rng(3).standard_t(2.5, 6000)
    return _with_forecast(ds.assign(error=ds.error + (ds.x > 0.6) * heavy))


def _tied():
    ds = _with_forecast(simulated.shaped("skewed", 500, seed=0))
    return _with_forecast(ds.assign(error=ds.error.where(_noise(500) > ds.x - 0.5, 0)))


def _gappy():
    ds = _with_forecast(simulated.persistent(1500))
    ds["y"] = ds.x + 0.2 * _noise(1500)
    return ds.assign(x=ds.x.where(ds.error < 0.8))


def _ensemble():
    ds = _rain()
    members = np.sqrt(ds.forecast) + xr.DataArray(0.5 * _noise(5, 600), dims=["number", "time"])
    return ds.assign(forecast=members.clip(min=0) ** 2)


def _capped():
    ds = simulated.flux(600)
    return ds.assign(observed=ds.observed.clip(5, 3000))


def _steps():
    ds = simulated.clipped(600, high=1.5)
    return ds.assign(forecast=3 * ds.forecast, observed=(6 * ds.observed).round() / 2)


def _onsets():
    ds = simulated.flux(3000).drop_attrs()
    forecast = 10 * ds.x.roll(time=1)
    return ds.assign(
        forecast=forecast,
        observed=forecast.where(_noise(3000, seed=1) < 1.6, 8) + 0.4 * _noise(3000),
    )


def _poor_network():
    """Stations of unlike size. The forecast's detail is noise, and its mean over them is right."""
    ds, day = _stations(150, 10), _noise(150, 1, seed=1)
    forecast = ds.forecast + day + 3 * _noise(150, 10, seed=2)
    return ds.assign(forecast=forecast, observed=ds.error * np.geomspace(0.1, 2, 10) + day)


def _two_models():
    """The first is the better one where x is small, and is late wherever the second is high."""
    ds = simulated.flux(1200).drop_attrs()
    truth = 3 * _noise(1200, seed=1)
    first, second = (truth + size * _noise(1200, seed=k) for k, size in [(2, ds.x), (3, 1 - ds.x)])
    return ds[["x"]].assign(observed=("time", truth), first=first.where(second < 2), second=second)


def _blend(ds, **options):
    return xar_uq.calibrate(ds, "observed", options.pop("models"), inputs="x", backend="spline")


_LOCAL, _RECENT = {"local": True}, {"local": True, "delay": "1D", "joint": True}
_HOURS = ("lead", [24, 48], {"units": "hours"})
KINDS = {  # the data, the entrance and its options
    "sqrt": (_rain, _calibrate, {"transform": "sqrt"}),
    "sqrt_unbounded": (lambda: simulated.flux(500), _calibrate, {"transform": "sqrt"}),
    "log": (lambda: simulated.flux(500), _calibrate, {"transform": "log10", "shape": "empirical"}),
    "log_limits": (_capped, _calibrate, {"transform": "log10", "bounds": (5, 3000)}),
    "logit": (lambda: quantity("fraction", 500), _calibrate, {}),
    "arid": (lambda: quantity("rare", 1500, 5), _calibrate, {"transform": None}),
    "members": (_ensemble, _calibrate, {"transform": None}),
    "rounded": (_steps, _calibrate, {}),
    "directions": (_directions, _calibrate, {}),
    "dates": (_dates, _fit, {"forecast": "forecast"}),
    "varying": (_skewed, _fit, {"shape": "varying"}),
    "tied": (_tied, _fit, {"shape": "empirical", "refits": 3}),
    "onsets": (_onsets, _calibrate, {"shape": "varying", "transform": None, "bounds": None}),
    "episodes": (_poor_network, _calibrate, {"transform": None}),
    "blend": (_two_models, _blend, {"models": ["first", "second"]}),
    "unforecast": (lambda: _rain().drop_vars("forecast"), _blend, {"models": None}),
    "gaps": (_gappy, _fit, {"inputs": ["x", "y"], "missing": "learn"}),
    "auto": (
        lambda: _with_forecast(simulated.shaped("skewed", 1500, seed=0)), _fit, {"backend": "auto"}
    ),
    "left_offsets": (_stations, _fit, _LOCAL),
    "unlabelled": (lambda: _stations(60).drop_vars("station"), _fit, _RECENT),
    "positions": (lambda: _placed(_stations(60)), _fit, _RECENT),
    "track": (lambda: _with_forecast(simulated.persistent(600)), _fit, {"joint": ["time", "x"]}),
    "named": (
        lambda: _placed(_stations()).assign_coords(name=("station", list("abcd"))), _fit, _LOCAL
    ),
    "table": (lambda: _as_table(_stations(60)), _calibrate, {"delay": "1D"}),
    "lead_durations": (
        lambda: _archive((np.array([24, 48]) * HOUR).astype("m8[ns]")),
        _calibrate,
        {"inputs": ["x", "lead"]},
    ),
    "lead_numbers": (lambda: _archive(_HOURS), _calibrate, {"inputs": ["x", "lead"]}),
    "lead_groups": (
        lambda: _archive(_HOURS).isel(time=slice(60)),
        _fit,
        {"dims": ["time", "station"], "delay": "lead"},
    ),
}  # fmt: skip


def _later(ds):
    """The last rows, as if they came after the record. Some are beyond its range, or lack x."""
    (dim,) = ds.time.dims
    later = ds.isel({dim: slice(-16, None)}).copy(deep=True)
    if later.time.dtype.kind == "M":
        later["time"] = later.time + (later.time.max() - later.time.min() + 24 * HOUR)
    place = xr.DataArray(np.arange(16), dims=dim)
    x = later.x + 5 * (place == 3) - 2 * (place == 5) + 30 * (place == 7)
    return later.assign(x=x.where(place != 9))


def write(version):
    for name, (made, entrance, options) in KINDS.items():
        path = FOLDER / f"v{version}_{name}_model.nc"
        if not path.exists():
            ds = made()
            model, later = entrance(ds, **options), _later(ds)
            model.save(path)
            results = {PREFIX + key: value for key, value in numbers(model, later).items()}
            kept = later.assign({key: value.variable for key, value in results.items()})
            flavour = "NETCDF4" if ds.observed.dtype.kind == "M" else "NETCDF3_64BIT"  # is smaller
            kept.to_netcdf(FOLDER / f"v{version}_{name}_results.nc", format=flavour)


if __name__ == "__main__":
    warnings.simplefilter("ignore", xar_uq.UQWarning)
    write(int(sys.argv[1]))
