"""Forecasts of conditions stronger than any in training."""

import numpy as np
import xarray as xr

import xar_uq
from tests import real_data
from tests.benchmarks import measure, peers

OPTIONS = {"bias": True, "shape": "varying"}


def _peers(train: xr.Dataset, test: xr.Dataset, options: dict) -> list[float]:
    plain = [name for name in options["inputs"] if name not in options["periodic"]]
    forecasts = [
        peers.emos(*peers.matrix(train, plain))(peers.matrix(test, plain)[0]),
        peers.fit("CatBoost", *peers.matrix(train, **options), centred=True)(
            peers.matrix(test, **options)[0]
        ),
    ]
    return [float(xar_uq.crps(test.error.values - c, s).mean()) for c, s in forecasts]


@real_data.needed
def extremes():
    rows = []
    for case, driver in real_data.STORM_DRIVERS.items():
        train, test, options = real_data.storm_split(case)
        full, alone = (
            xar_uq.fit(train, "error", **options, **more).verify(test, "error")
            for more in (OPTIONS, {})
        )
        held = [100 * float(report.coverage.sel(level=0.9)) for report in (full, alone)]
        scores = [float(full.crps), *_peers(train, test, options)]
        rows.append([f"`{case}`", f"`{driver}`", test.error.size, *held, *scores])
    held, alone, ours, *theirs = np.array([row[3:] for row in rows]).T
    behind = 100 * (ours / np.min(theirs, axis=0) - 1)
    measure.table(
        [
            *("case", "driver", "test rows", "90 % interval holds", "with σ alone"),
            *("CRPS", "linear EMOS", "CatBoost", "% above the better peer"),
        ],
        [
            [*row[:3], *(f"{v:.0f}" for v in row[3:5]), *(f"{v:.4g}" for v in row[5:]), f"{b:+.1f}"]
            for row, b in zip(rows, behind, strict=True)
        ]
        + [["mean", "", "", f"{held.mean():.0f}", f"{alone.mean():.0f}", "", "", "", ""]],
    )
    measure.targets(
        ("mean coverage, %", held.mean(), "≥", 86),
        ("mean coverage, %", held.mean(), "≤", 94),
        ("least coverage, %", held.min(), "≥", 78),
        ("cases ahead of both peers", (behind < 0).sum(), "≥", 7),
        ("most % behind a case's better peer", behind.max(), "≤", 5),
    )
