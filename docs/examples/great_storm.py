"""The greatest storm of a Dst record, forecast by a model that has seen no storm.

Pass a NetCDF file with hourly `observed`, `forecast` and `error`, and the inputs' names in its
attribute `inputs`. Without one the record is simulated.
"""

import sys

import matplotlib.pyplot as plt
import numpy as np
import xarray as xr

import xar_uq

ds = xr.load_dataset(sys.argv[1]) if sys.argv[1:] else xar_uq.datasets.storms()
inputs = ds.attrs["inputs"].split() if sys.argv[1:] else ["forecast", "speed"]

peak = ds.observed.idxmin("time")
days = (ds.time - peak) / np.timedelta64(1, "D")
storm = ds.sel(time=(days > -1.5) & (days < 3))
earlier = ds.sel(time=days < -10) if (days < -10).mean() > 0.1 else ds.sel(time=abs(days) > 10)
calm = earlier.sel(time=earlier.forecast > earlier.forecast.quantile(0.03))

model = calm.aruq.fit("error", inputs=inputs, bias=True, shape="varying")
forecast = model.predict(storm, "forecast")  # warns that the storm is far outside the data
report = model.verify(storm, "error")
print(report.summary.splitlines()[-1])

figure, ax = plt.subplots(figsize=(7.5, 3.8), layout="constrained")
xar_uq.plot.timeseries(forecast, storm.observed, levels=[0.5, 0.9], label="Dst", ax=ax)
ax.plot(storm.time, storm.forecast, "--", color="0.3", linewidth=1)
ax.set_title(f"Trained on forecasts above {calm.forecast.min():.0f} nT; dashed: the raw forecast")
figure.savefig("great_storm.png", dpi=110)
