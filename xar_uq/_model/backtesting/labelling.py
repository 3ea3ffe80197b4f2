"""What a backtest adds to a verification report: each fold's scores, the quantiles, a heading.

The report itself pools the points of all the folds. A fold is the part of the record that one model
forecast, having been trained on other points.
"""

from collections.abc import Hashable

import numpy as np
import pandas as pd
import scipy
import xarray as xr

from xar_uq._base.arrays import Array
from xar_uq._model.backtesting.folds import Fold
from xar_uq._values.lookup import unused_name
from xar_uq._verification.pooling import PooledScores

CLIMATOLOGY = "climatology"  # the value of ``against`` that asks for the climatology as a rival


def with_fold_scores(report: xr.Dataset, scores: PooledScores, folds: list[Fold]) -> xr.Dataset:
    """Add each fold's mean CRPS, its coverage of the 90 % interval and its count, along "fold".

    ``scores`` holds every point's CRPS, and its normal score: Φ⁻¹ of the forecast's CDF at the
    observation.
    """
    crps = scores["crps"]
    is_covered = abs(scores["normal"]) <= scipy.special.ndtri(0.95)
    masks = [fold.is_forecast & crps.notnull() for fold in folds]
    counts = np.array([int(mask.sum()) for mask in masks])

    def fold_means(values: xr.Variable) -> Array:
        """Average values at the points over each fold, as (fold,); NaN where none was scored."""
        sums = np.array([float(values.where(mask, 0).sum()) for mask in masks])
        return np.where(counts, sums / np.maximum(counts, 1), np.nan)

    dim = unused_name("fold", {*report.variables, *report.dims})
    overall_crps = report[unused_name("crps", report.coords)]
    crps_attrs = overall_crps.attrs | {"long_name": "mean CRPS of the fold"}
    coverage_attrs = {"long_name": "share of the fold's observations inside the 90 % interval"}
    report = report.assign(
        fold_crps=(dim, fold_means(crps), crps_attrs),
        fold_coverage=(dim, fold_means(is_covered), coverage_attrs),
        fold_count=(dim, counts, {"long_name": "points scored in the fold"}),
    )
    descriptions = [fold.description for fold in folds]
    return report.assign_coords(
        {
            dim: (dim, np.arange(len(folds)), {"long_name": "fold"}),
            "fold_label": (dim, descriptions, {"long_name": "what was forecast"}),
        }
    )


def with_quantiles(report: xr.Dataset, quantiles: xr.DataArray) -> xr.Dataset:
    """Add every point's quantiles to the report, as the variable "quantiles".

    A dimension of the points may be one of the report's too, as "lead" is after ``by="lead"``. If
    their labels are the same, they are shared. Any other clashing name gets an underscore.
    """
    taken = {*report.variables, *report.dims}
    for name in taken & {*quantiles.coords, *quantiles.dims}:
        report_labels = report.indexes.get(name)
        point_labels = quantiles.indexes.get(name)
        if _are_same_labels(report_labels, point_labels):
            report = report.sel({name: point_labels})
        elif name in quantiles.dims or quantiles[name].ndim:
            quantiles = quantiles.rename({name: unused_name(str(name), taken)})
    return report.assign(quantiles=quantiles)


def _are_same_labels(first: pd.Index | None, second: pd.Index | None) -> bool:
    """Say whether two indexes both exist and hold the same distinct labels, in any order."""
    if first is None or second is None:
        return False
    return bool(second.is_unique and len(first) == len(second) and second.isin(first).all())


def heading(folds: list[Fold], leave_out: Hashable, against: object) -> str:
    """Write the first line of the report's summary: how the folds were cut, and any named rival.

    ``leave_out`` and ``against`` are the user's arguments to `backtest`.
    """
    if leave_out is None:
        start, _, _ = folds[0].description.partition(" to ")
        noun = "folds" if len(folds) > 1 else "fold"
        text = (
            f"Backtest from {start} in {len(folds)} {noun}, each calibrated on what was known "
            "before it."
        )
    else:
        text = (
            f"Cross-validation in {len(folds)} folds, leaving out {leave_out}. Later rows trained "
            "too, so this is no record of how the forecast would have done."
        )
    if isinstance(against, str):
        rival = "the climatology" if against == CLIMATOLOGY else repr(against)
        text += f" The other model is {rival}."
    return text
