"""Turn tallies into the report Dataset."""

import math
from collections.abc import Hashable
from typing import Any

import numpy as np
import xarray as xr

from xar_uq._maths import bootstrap, tallies
from xar_uq._maths.tallies import LEVELS, PROBABILITIES, Tallies
from xar_uq._model import diagnosis
from xar_uq._model.fitted import Fitted

# Name: long name, whether it is in the errors' units, and its own dimension.
_VARIABLES: dict[str, tuple[str, bool, str | None]] = {
    "count": ("points scored", False, None),
    "crps": ("mean CRPS", True, None),
    "crps_constant": ("mean CRPS of the best constant σ of the training data", True, None),
    "skill": ("1 - crps / crps_constant", False, None),
    "skill_low": ("low end of the 95 % interval of the skill", False, None),
    "skill_high": ("high end of the 95 % interval of the skill", False, None),
    "reliability_score": ("reliability score", False, None),
    "calibration_gap": (
        "largest distance of the reliability diagram from the diagonal",
        False,
        None,
    ),
    "mean_error": ("mean of observed - mu", True, None),
    "observed_frequency": ("observed frequency", False, "probability"),
    "frequency_low": ("low edge of the 95 % consistency band", False, "probability"),
    "frequency_high": ("high edge of the 95 % consistency band", False, "probability"),
    "coverage": ("share of observations inside the central interval", False, "level"),
    **{name: (f"evidence that the forecast is {name}", False, None) for name in diagnosis.FAULTS},
}
_AXES = {"probability": PROBABILITIES, "level": LEVELS}


def cell_scores(tallied: Tallies, cell: int) -> dict[str, Any]:
    """Every variable of the report for one cell."""
    sums, counts = tallied.sums[cell], tallied.sums[cell, :, tallies.COUNT]
    total = sums.sum(axis=0)
    count = total[tallies.COUNT]
    if not count:
        empty = {n: _AXES[v[2]] * np.nan if v[2] else np.nan for n, v in _VARIABLES.items()}
        return empty | {"count": 0} | dict.fromkeys(diagnosis.FAULTS, False)
    covered = tallied.covered[cell].cumsum(axis=1)[:, :-1]
    unit_variance = np.column_stack([sums[:, tallies.PIT] * math.sqrt(12), 2 * covered[:, 0]])
    joined = bootstrap.merge_blocks(counts, unit_variance)
    sums, covered = joined @ sums, joined @ covered
    cumulative = np.zeros((len(joined), PROBABILITIES.size))
    cumulative[:, 1:] = (joined @ tallied.hundredths[cell]).cumsum(axis=1)
    frequency, fine = cumulative.sum(axis=0) / count, tallied.fine[cell]
    low, high = bootstrap.skill_interval(sums[:, tallies.CRPS], sums[:, tallies.CRPS_CONSTANT])
    band = bootstrap.consistency_band(cumulative, PROBABILITIES)
    return {
        "count": int(count),
        "crps": total[tallies.CRPS] / count,
        "crps_constant": total[tallies.CRPS_CONSTANT] / count,
        "skill": 1 - total[tallies.CRPS] / total[tallies.CRPS_CONSTANT],
        "skill_low": low,
        "skill_high": high,
        "reliability_score": tallies.reliability_score(total[tallies.RS_POINTWISE], fine),
        "calibration_gap": tallies.calibration_gap(fine, frequency),
        "mean_error": total[tallies.ERROR] / count,
        "observed_frequency": frequency,
        "frequency_low": band[0],
        "frequency_high": band[1],
        "coverage": covered.sum(axis=0) / count,
        **diagnosis.faults(sums, covered, fine[0]),
    }


def assemble(
    rows: list[dict[str, Any]],
    sizes: dict[Hashable, int],
    coords: xr.Coordinates,
    difference: float,
    fitted: Fitted,
) -> xr.Dataset:
    """Label the cells' scores, which come in C order, and add the summary."""
    if clashes := sorted({*_VARIABLES, *_AXES} & set(sizes), key=str):
        raise ValueError(f"A report has its own {clashes[0]!r}. Rename that in the data first.")
    units = {"units": fitted.schema.units} if fitted.schema.units else {}
    own = coords.to_dataset().drop_vars([*_VARIABLES, *_AXES], errors="ignore")
    report = own.assign_coords(_AXES)
    for name, (long_name, has_units, axis) in _VARIABLES.items():
        values = np.array([row[name] for row in rows])
        values = values.reshape((*sizes.values(), *values.shape[1:]))
        attrs = {"long_name": long_name} | (units if has_units else {})
        report[name] = ([*sizes, axis] if axis else [*sizes], values, attrs)
    attrs = {"long_name": "largest difference from properscoring's Gaussian CRPS"} | units
    report["properscoring_difference"] = ((), difference, attrs)
    return report.assign_attrs(summary=diagnosis.summary(report, fitted.recipe))
