"""Fit σ on a simulated plasmasphere, verify it on later data, and draw its map."""

import numpy as np

import xar_uq

ds = xar_uq.datasets.plasmasphere()
train, test = ds.sel(time=slice(None, "2012")), ds.sel(time=slice("2013", None))

model = train.aruq.fit("error", dims="time", inputs=["L", "MLT", "Kp"])
print(model)
print(model.verify(test, "error").attrs["summary"])

grid = model.grid(L=np.linspace(2, 7.6, 57), MLT=np.arange(0, 24, 0.25), Kp=[1, 3, 6])
xar_uq.plot.lmlt(grid)[0].figure.savefig("sigma_map.png", dpi=110)
print("Saved sigma_map.png")
