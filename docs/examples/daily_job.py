"""A daily job that loads, updates, forecasts and saves, on simulated errors that drift."""

import matplotlib.pyplot as plt
import numpy as np
import xarray as xr

import xar_uq

DAY = np.timedelta64(1, "D")

# During February 2011 the errors double in size and acquire a bias.
ds = xar_uq.datasets.plasmasphere(24 * 545)
drift = ((ds.time - np.datetime64("2011-02-01")) / (30 * DAY)).clip(0, 1)
ds["error"] = ds.error * (1 + drift) + 0.25 * drift
ds["observed"] = ds.forecast + ds.error

options = {"inputs": ["L", "MLT", "Kp"], "bias": True, "shape": "empirical"}
static = ds.sel(time="2010").aruq.fit("error", **options)
ds.sel(time="2010").aruq.fit("error", delay="24h", **options).save("model.nc")


def daily_job(last_days: xr.Dataset, today: xr.Dataset) -> xar_uq.Forecast:
    model = xar_uq.load("model.nc")
    model = model.update(last_days, "error")  # rows that it has seen are skipped
    forecast = model.predict(today, "forecast")
    model.save("model.nc")
    return forecast


def hits(forecast: xar_uq.Forecast, observed: xr.DataArray) -> xr.DataArray:
    low, high = forecast.interval(0.9)
    return (low < observed) & (observed < high)


days = []
for date, today in ds.sel(time="2011").resample(time="1D"):
    last_days = ds.sel(time=(ds.time >= date - 3 * DAY) & (ds.time < date))
    forecast = daily_job(last_days, today.drop_vars(["observed", "error"]))
    days.append(hits(forecast, today.observed))

later = ds.sel(time="2011")
covered = {
    "updated daily": xr.concat(days, "time"),
    "static": hits(static.predict(later, "forecast"), later.observed),
}
figure, ax = plt.subplots(figsize=(7, 3), layout="constrained")
for name, inside in covered.items():
    print(f"From April, the {name} model's 90% interval holds {inside[90 * 24 :].mean():.0%}.")
    ax.plot(inside.time, 100 * inside.rolling(time=14 * 24).mean(), label=name)
ax.axhline(90, color="0.3", linewidth=0.8, linestyle="--")
ax.set(ylabel="inside the 90% interval\nover the last 14 days [%]", title="Simulated drift")
ax.legend()
figure.savefig("daily_job.png", dpi=110)
