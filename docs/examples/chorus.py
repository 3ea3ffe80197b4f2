"""σ of chorus amplitude for three ranges of Kp, and against MLT. The data are simulated."""

import numpy as np
import xarray as xr

import xar_uq

ds = xar_uq.datasets.chorus()
model = ds.aruq.fit("error", dims="time", inputs=["L", "MLT", "Kp"])

# Five values across each range; the map is their mean, drawn where all are supported.
starts = xr.DataArray([0, 3, 5], {"Kp range": ["0–1", "3–4", "5–6"]})
kp = starts + xr.DataArray(np.linspace(0.1, 0.9, 5), dims="within")
fine = model.grid(Kp=kp, L=np.linspace(4, 6.5, 26), MLT=np.arange(0, 24, 0.25))
grid = xr.Dataset(
    {"sigma": fine.sigma.mean("within", keep_attrs=True), "supported": fine.supported.all("within")}
)
xar_uq.plot.lmlt(grid)[0].figure.savefig("chorus.png", dpi=100)
xar_uq.plot.histogram2d(ds.MLT, model.sigma(ds)).figure.savefig("chorus_mlt.png", dpi=100)

truth = xar_uq.datasets.chorus_truth(fine.L, fine.MLT, fine.Kp).true_sigma.mean("within")
miss = abs(grid.sigma / truth - 1).where(grid.supported).median()
print(f"Median relative error of σ where supported: {float(miss):.1%}")
