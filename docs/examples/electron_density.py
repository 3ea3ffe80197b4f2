"""σ of plasmaspheric electron density by Kp, its uncertainty, a formula, and the data beside it.

The file needs `error`, `L`, `MLT`, a Kp index and `time`. Its `inputs` attribute, if any, lists
the inputs. Without a file, the data are simulated.
"""

import argparse

import matplotlib.pyplot as plt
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


def ridge(L, MLT, Kp, floor, height, L0, slope, bulge, width):
    """A ridge along a plasmapause that moves inward with Kp, and bulges at dusk."""
    plasmapause = L0 - slope * Kp + bulge * np.cos((MLT - 18) * np.pi / 12)
    return floor + height * np.exp(-0.5 * ((L - plasmapause) / width) ** 2)


start = {"floor": 0.2, "height": 0.4, "L0": 5.6, "slope": 0.46, "bulge": 0.0, "width": 0.6}
formula = xar_uq.Parametric(ridge, start, bounds={"floor": (0.01, None), "width": (0.05, 5)})
plain = train[["error", "L", "MLT"]].assign(Kp=train[kp])
fitted = plain.aruq.fit("error", inputs=["L", "MLT", "Kp"], backend=formula, refits=options.refits)
low, high = fitted.parameter_interval(0.68)  # one standard error on each side
errors = (high - low) / 2
values = ", ".join(f"{n} = {fitted.parameters[n]:.2f} ± {errors[n]:.2f}" for n in start)
print(values)

learned = grid.sel({kp: 3})
ideal = fitted.grid(L=learned.L.values, MLT=learned.MLT.values, Kp=3)
figure, axes = plt.subplots(1, 3, figsize=(10.5, 3.6), layout="constrained")
scale = {"vmin": 0, "vmax": float(learned.sigma.where(learned.supported).max()), "note": False}
xar_uq.plot.lmlt(learned, ax=axes[0], colorbar=False, **scale)
xar_uq.plot.lmlt(ideal, ax=axes[1], **scale)
xar_uq.plot.lmlt(learned, minus=ideal, ax=axes[2], note=False)
for ax, title in zip(axes, ["learned", "formula", "learned − formula"], strict=True):
    ax.set_title(f"{title}, Kp = 3")
figure.supxlabel(values, fontsize="small")
figure.savefig("density_formula.png", dpi=100)

bins = {
    kp: BinGrouper([0, 2.5, 9], include_lowest=True),
    "L": BinGrouper(np.arange(2, 6.6, 0.5)),
    "MLT": BinGrouper(np.arange(0, 25, 2)),
}
report = model.verify(test, "error", by=bins)
xar_uq.plot.comparison(report)[0, 0].figure.savefig("density_comparison.png", dpi=100)
