"""Whole L–MLT fields of electron density for another code: a table of quantiles, and random draws.

The file needs `observed` (log₁₀ of the density in cm⁻³), `L`, `MLT`, a Kp index and `time`. Without
a file, the data are simulated.
"""

import argparse

import numpy as np
import xarray as xr

import xar_uq

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("path", nargs="?")
parser.add_argument("--kp", help="the Kp variable; by default the first that is named like one")
options = parser.parse_args()

ds = xr.load_dataset(options.path) if options.path else xar_uq.datasets.plasmasphere()
kp = options.kp or next(name for name in ds.variables if name.lower().startswith("kp"))
ds = ds.assign(density=(10**ds.observed).drop_attrs().assign_attrs(units="cm-3"), Kp=ds[kp])

model = xar_uq.calibrate(
    ds, "density", None, inputs=["L", "MLT", "Kp"], transform="log10", joint=["time", "L", "MLT"]
)
print(model)

shells, hours = np.linspace(2, 6, 61), np.arange(0, 24, 0.25)
table = model.grid(L=shells, MLT=hours, Kp=3, quantiles=[0.05, 0.5, 0.95])
table.to_netcdf("density_table.nc")
fields = model.predict(table).scenarios(3)

median = table.quantiles.sel(quantile=0.5, drop=True)
draws = fields.drop_vars("realization")
panels = xr.concat([median, *draws], "field", combine_attrs="override").rename("density")
panels = panels.assign_coords(field=["median", "draw 1", "draw 2", "draw 3"])
dials = xar_uq.plot.lmlt(panels.assign_coords(supported=table.supported), norm="log")
dials[0].figure.savefig("density_fields.png", dpi=100)
