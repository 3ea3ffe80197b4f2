"""A daily job that loads, updates, forecasts and saves, through an upgrade and a bad value.

The data are simulated.
"""

import matplotlib.pyplot as plt
import numpy as np
import xarray as xr

import xar_uq

DAY = np.timedelta64(1, "D")
UPGRADE, FAULT = np.datetime64("2011-02-01", "ns"), np.datetime64("2011-05-01T12", "ns")

# The deterministic model is upgraded, which moves its bias by about 3 σ and widens its errors.
ds = xar_uq.datasets.plasmasphere(24 * 545)
ds["error"] = ds.error.where(ds.time < UPGRADE, 1.5 * ds.error + 0.6)
ds["observed"] = ds.forecast + ds.error

options = {"inputs": ["L", "MLT", "Kp"], "bias": True, "shape": "empirical"}
static = ds.sel(time="2010").aruq.fit("error", **options)
ds.sel(time="2010").aruq.fit("error", delay="24h", **options).save("model.nc")


def daily_job(last_days: xr.Dataset, today: xr.Dataset) -> xar_uq.Forecast:
    model = xar_uq.load("model.nc")
    model = model.update(last_days, "error")  # revised rows replace those that it has seen
    forecast = model.predict(today, "forecast")
    model.save("model.nc")
    return forecast


def hits(forecast: xar_uq.Forecast, observed: xr.DataArray) -> xr.DataArray:
    low, high = forecast.interval(0.9)
    return (low < observed) & (observed < high)


days = []
for date, today in ds.sel(time="2011").resample(time="1D"):
    last_days = ds.sel(time=(ds.time >= date - 3 * DAY) & (ds.time < date))
    if date < FAULT + 2 * DAY:  # one report is a fill, and is put right two days later
        last_days["error"] = last_days.error.where(last_days.time != FAULT, 99999)
    forecast = daily_job(last_days, today.drop_vars(["observed", "error"]))  # warns of the fill
    days.append(xr.Dataset({"inside": hits(forecast, today.observed), "sigma": forecast.sigma}))

later, daily = ds.sel(time="2011"), xr.concat(days, "time")
unchanged = static.predict(later, "forecast")
covered = {"updated daily": daily.inside, "static": hits(unchanged, later.observed)}
widening = (daily.sigma / unchanged.sigma).resample(time="1D").mean()

figure, (top, bottom) = plt.subplots(2, sharex=True, figsize=(7, 4.4), layout="constrained")
for name, inside in covered.items():
    print(f"From April, the {name} model's 90% interval holds {inside[90 * 24 :].mean():.0%}.")
    top.plot(inside.time, 100 * inside.rolling(time=7 * 24).mean(), label=name)
top.axhline(90, color="0.3", linewidth=0.8, linestyle="--")
top.set(ylabel="inside the 90% interval\nover the last 7 days [%]", title="A simulated daily job")
top.legend(loc="center right")
bottom.plot(widening.time, widening)
bottom.set(ylabel="σ over the static σ", ylim=(0, None))
for time, event in (UPGRADE, " upgrade"), (FAULT, " 99999 reported"):
    for ax in top, bottom:
        ax.axvline(time, color="0.3", linewidth=0.8)
    bottom.text(time, 0.1, event)
figure.savefig("daily_job.png", dpi=110)
