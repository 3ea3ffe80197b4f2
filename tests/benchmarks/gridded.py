"""Larger-than-memory data, many small groups, and a cluster."""

import tempfile
import tracemalloc
import warnings
from pathlib import Path

import numpy as np
import xarray as xr

import xar_uq
from tests import real_data, simulated
from tests.benchmarks import measure

_NAMES = [f"x{i}" for i in range(1, 6)]


def _true_sigma(ds):
    return 0.45 * (np.cos(np.pi + 5 * sum(ds[name] for name in _NAMES)) + 1.2)


def _write_store(path, rows):
    import dask.array

    rng = dask.array.random.default_rng(0)
    ds = simulated.series(**{n: rng.random(rows, np.float32, chunks=10**6) for n in _NAMES})
    ds["error"] = _true_sigma(ds) * rng.standard_normal(rows, chunks=10**6)
    ds.astype(np.float32).to_zarr(path, consolidated=False)


def _fit_and_write_back(path):
    warnings.simplefilter("ignore")
    ds = xr.open_zarr(path, consolidated=False)
    model, fit_seconds = measure.timed(ds.aruq.fit, "error")
    write_seconds = measure.timed(model.sigma(ds).to_zarr, path, mode="a", consolidated=False)[1]
    peak, total = measure.peak_megabytes(), sum(ds[name].astype(float) for name in _NAMES)
    disk_seconds = measure.timed(total.rename("sum").to_zarr, path, mode="a", consolidated=False)[1]
    last = xr.open_zarr(path, consolidated=False).isel(time=slice(-100_000, None))
    return [
        fit_seconds,
        write_seconds,
        round(peak),
        disk_seconds,
        simulated.excess(last.sigma, _true_sigma(last)),
    ]


def zarr_store():
    """Needs about 8 GB of temporary disk."""
    rows = []
    for size in 20_000_000, 200_000_000:
        with tempfile.TemporaryDirectory() as folder:
            _write_store(folder, size)
            rows.append([f"{size:,}", *measure.in_fresh_process(_fit_and_write_back, folder)])
    header = "fit, s", "write σ, s", "peak MB", "write the inputs' sum, s", "excess CRPS, %"
    measure.table(["Zarr rows", *header], rows)
    measure.targets(
        ("peak MB", rows[1][3], "≤", 2000),
        ("peak over that of a tenth of the rows", rows[1][3] / rows[0][3], "≤", 1.25),
    )


def _line(x, slope, intercept):
    return slope * x + intercept


@real_data.needed
def many_groups():
    ds = real_data.sst_hindcast()
    peer = measure.timed(ds.error.curvefit, ds.forecast, _line, reduce_dims="init", repeats=2)[1]
    designs = {
        "per group, `Polynomial(degree=1)`": ("init", ["forecast"], xar_uq.Polynomial(degree=1)),
        "per group, auto": ("init", ["forecast"], "auto"),
        "per group, constant": ("init", [], "auto"),
        "pooled, auto, with lead and position": (
            None,
            ["forecast", "lead", "TLAT", "TLONG"],
            "auto",
        ),
    }
    train, test = ds.sel(init=slice(None, 1994)), ds.sel(init=slice(1995, None))
    baseline = train.aruq.fit("error", inputs=[]).verify(test, "error").crps_constant
    rows = []
    for name, (dims, inputs, backend) in designs.items():
        options = {"dims": dims, "inputs": inputs, "backend": backend}
        model, seconds = measure.timed(xar_uq.fit, ds, "error", repeats=2, **options)
        with tempfile.TemporaryDirectory() as folder:
            model.save(path := Path(folder, "model.nc"))
            size = path.stat().st_size / 1e6
        crps = xar_uq.fit(train, "error", **options).verify(test, "error").crps
        rows.append([name, seconds, size, 100 * float(1 - crps / baseline)])
    header = ["SST hindcast", "fit, s", "file, MB", "skill over one σ, %"]
    measure.table(header, [*rows, ["`curvefit` of a line", peer, "", ""]])
    measure.targets(
        ("`Polynomial(degree=1)` time over `curvefit`'s", rows[0][1] / peer, "≤", 4),
        ("auto time over `curvefit`'s", rows[1][1] / peer, "≤", 2),
    )


def cluster():
    from distributed import Client, LocalCluster

    stations = [xar_uq.datasets.Y(2000, seed=seed) for seed in range(48)]
    ds, seconds = xr.concat(stations, "station"), []
    for workers in 1, 2:
        options = {"threads_per_worker": 1, "host": "127.0.0.1", "dashboard_address": None}
        with LocalCluster(n_workers=workers, **options) as local, Client(local):
            xar_uq.fit(ds.isel(station=slice(8)), "error", "sample", inputs="x")  # imports
            seconds.append(measure.timed(xar_uq.fit, ds, "error", "sample", inputs="x")[1])
    measure.table(["workers", "48 groups of 2,000 rows, s"], zip((1, 2), seconds, strict=True))
    measure.targets(("speed-up from a second worker", seconds[0] / seconds[1], "≥", 1.6))


def small_chunks():
    """`verify` with a cell for each station, on 4 MB in 200 chunks."""
    rows = []
    for cells in 16, 64, 65, 200:
        ds = simulated.stations(256_000 // cells, cells)
        model, lazy = simulated.quick(ds), ds.chunk(time=-(-ds.sizes["time"] // 200))
        seconds = measure.timed(model.verify, lazy, "error", "time", repeats=2)[1]
        tracemalloc.start()
        model.verify(lazy, "error", "time")
        rows.append([cells, seconds, round(tracemalloc.get_traced_memory()[1] / 1e6)])
        tracemalloc.stop()
    measure.table(["cells", "seconds", "peak MB"], rows)
    measure.targets(("peak MB for 64 cells", rows[1][2], "≤", 100))
