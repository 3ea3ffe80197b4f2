"""Plasmasphere density through a storm, with σ as contours. The data are simulated."""

import numpy as np
import xarray as xr

import xar_uq

ds = xar_uq.datasets.plasmasphere()
model = ds.aruq.fit("error", dims="time", inputs=["L", "MLT", "Kp"])

times = xr.date_range("2011-02-04 12:00", periods=6, freq="8h")
kp = xr.DataArray([0.7, 3.0, 6.3, 5.0, 3.3, 1.7], {"time": times})
grid = model.grid(Kp=kp, L=np.linspace(2, 7, 51), MLT=np.arange(0, 24, 0.25))
truth = xar_uq.datasets.plasmasphere_truth(grid.L, grid.MLT, grid.Kp)

panels = xar_uq.plot.lmlt(grid, forecast=truth.forecast.rename("density"), levels=[0.2, 0.3, 0.4])
panels[0].figure.savefig("storm.png", dpi=100)

miss = abs(grid.sigma / truth.true_sigma - 1).where(grid.supported).median()
print(f"Median relative error of σ where supported: {float(miss):.1%}")

# The same storm at one place, against one simulated run of observations.
spot = xr.Dataset({"Kp": kp.resample(time="1h").interpolate(), "L": 4.5, "MLT": 18.0})
there = xar_uq.datasets.plasmasphere_truth(spot.L, spot.MLT, spot.Kp)
observed = there.forecast.copy(
    data=np.random.default_rng(0).normal(there.forecast, there.true_sigma)
)
drawn = xar_uq.plot.timeseries(model.predict(spot, there.forecast), observed.rename("density"))
drawn[0].figure.savefig("storm_series.png", dpi=100)
