"""σ of plasmaspheric electron density by Kp, its uncertainty, and the data beside it.

The file needs `error`, `L`, `MLT`, a Kp index and `time`. Its `inputs` attribute, if any, lists
the inputs. Without a file, the data are simulated.
"""

import argparse

import numpy as np
import xarray as xr
from xarray.groupers import BinGrouper

import xar_uq

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("path", nargs="?")
parser.add_argument("--kp", help="the Kp variable; by default the first input named like one")
parser.add_argument("--refits", type=int, default=20)
options = parser.parse_args()

ds = xr.load_dataset(options.path) if options.path else xar_uq.datasets.plasmasphere()
listed = ds.attrs.get("inputs", ["L", "MLT", options.kp or "Kp"])
inputs = listed.split() if isinstance(listed, str) else list(listed)
kp = options.kp or next(name for name in inputs if name.lower().startswith("kp"))
later = ds.test if "test" in ds.variables else ds.time > np.sort(ds.time)[ds.time.size * 3 // 4]
train, test = (ds.isel({later.dims[0]: rows}) for rows in (~later.values, later.values))

model = train.aruq.fit("error", inputs=inputs, refits=options.refits)
print(model)

# The other indices rise and fall with Kp, so each is held at its median for that Kp.
levels = xr.DataArray([1.0, 3.0, 5.0], dims=kp)
alike = abs(train[kp].drop_vars(kp, errors="ignore") - levels) <= 0.5
others = [name for name in inputs if name not in ("L", "MLT", kp)]
held = {name: train[name].where(alike).median(later.dims).round(1) for name in others}
grid = model.grid(**{kp: levels}, **held, L=np.linspace(2, 6.5, 46), MLT=np.arange(0, 24, 0.25))
grid.to_netcdf("density_grid.nc")
xar_uq.plot.lmlt(grid)[0].figure.savefig("density_sigma.png", dpi=100)

half_width = 100 * (grid.sigma_high - grid.sigma_low) / (2 * grid.sigma)
name = "half-width of σ's 90 % interval"
grid[name] = half_width.assign_attrs(units="%")
panels = xar_uq.plot.lmlt(grid, name, cmap="magma_r", vmin=0)
panels[0].figure.savefig("density_uncertainty.png", dpi=100)
print(
    f"Where supported, σ is typically known to ±{half_width.where(grid.supported).median():.0f}%."
)

bins = {
    kp: BinGrouper([0, 2.5, 9], include_lowest=True),
    "L": BinGrouper(np.arange(2, 6.6, 0.5)),
    "MLT": BinGrouper(np.arange(0, 25, 2)),
}
report = model.verify(test, "error", by=bins)
xar_uq.plot.comparison(report)[0, 0].figure.savefig("density_comparison.png", dpi=100)
