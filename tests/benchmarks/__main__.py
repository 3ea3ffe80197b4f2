"""Run the benchmarks, or the named ones, print their tables and write them into the manual."""

import argparse
import warnings
from pathlib import Path

import xar_uq
from tests.benchmarks import (
    ablation,
    accuracy,
    archives,
    calibrated,
    events,
    fields,
    gridded,
    local,
    measure,
    operations,
    real,
    recent,
    scenarios,
    speed,
    storms,
    verdicts,
    withheld,
)

PAGE = Path(__file__).parents[2] / "docs" / "benchmarks.md"
SECTIONS = {
    "synthetic": accuracy.synthetic,
    "steps": accuracy.steps,
    "calibration": accuracy.calibration,
    "verdicts": verdicts.simulated,
    "error-bars": accuracy.error_bars,
    "real": real.spread,
    "centre": real.centre,
    "rain": real.rain,
    "storms": storms.extremes,
    "calibrate": calibrated.skill,
    "networks": calibrated.beside_networks,
    "events": events.chances,
    "ensembles": calibrated.ensembles,
    "blends": archives.blends,
    "archives": archives.cost,
    "seeds": calibrated.seeds,
    "withheld": withheld.inputs,
    "withheld-cost": withheld.cost,
    "local": local.skill,
    "local-cost": local.cost,
    "real-verdicts": verdicts.real,
    "recent": recent.skill,
    "upgrade": operations.upgrade,
    "operations": operations.daily,
    "growth": operations.growth,
    "scenarios": scenarios.accuracy,
    "fields": fields.correlations,
    "members": fields.members,
    "field-cost": fields.cost,
    "scenario-cost": scenarios.cost,
    "ablation": ablation.everything,
    "trees": speed.trees,
    "fresh": speed.fresh,
    "prediction": speed.prediction,
    "wide": speed.wide,
    "scaling": speed.scaling,
    "zarr": gridded.zarr_store,
    "chunks": gridded.small_chunks,
    "groups": gridded.many_groups,
    "cluster": gridded.cluster,
}

if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("sections", nargs="*", metavar="section", help=", ".join(SECTIONS))
    chosen = parser.parse_args().sections or list(SECTIONS)
    if strays := set(chosen) - set(SECTIONS):
        parser.error(f"no section {sorted(strays)}; choose from {list(SECTIONS)}")
    warnings.simplefilter("ignore", xar_uq.UQWarning)
    for name in chosen:
        print(f"\n## {name}", flush=True)
        measure.printed.clear()
        print(f"\n({measure.timed(SECTIONS[name])[1]:.0f} s)")
        if measure.printed:  # or it was skipped
            page = measure.with_tables(PAGE.read_text("utf-8"), name, measure.printed)
            PAGE.write_text(page, "utf-8")
