"""What a backtest adds to a report: its folds, its quantiles and a heading."""

from collections.abc import Hashable

import numpy as np
import pandas as pd
import scipy
import xarray as xr

from xar_uq._base.arrays import Array
from xar_uq._model.backtesting.folds import Fold
from xar_uq._values.lookup import free_name
from xar_uq._verification.pooling import PooledScores

CLIMATOLOGY = "climatology"


def with_folds(report: xr.Dataset, scores: PooledScores, folds: list[Fold]) -> xr.Dataset:
    crps, is_held = scores["crps"], abs(scores["normal"]) <= scipy.special.ndtri(0.95)
    masks = [fold.is_forecast & crps.notnull() for fold in folds]
    counts = np.array([int(mask.sum()) for mask in masks])

    def means(values: xr.Variable) -> Array:
        sums = np.array([float(values.where(mask, 0).sum()) for mask in masks])
        return np.where(counts, sums / np.maximum(counts, 1), np.nan)

    dim = free_name("fold", {*report.variables, *report.dims})
    of_crps = report[free_name("crps", report.coords)].attrs
    held = {"long_name": "share of the fold's observations inside the 90 % interval"}
    return report.assign(
        fold_crps=(dim, means(crps), of_crps | {"long_name": "mean CRPS of the fold"}),
        fold_coverage=(dim, means(is_held), held),
        fold_count=(dim, counts, {"long_name": "points scored in the fold"}),
    ).assign_coords(
        {
            dim: (dim, np.arange(len(folds)), {"long_name": "fold"}),
            "fold_label": (dim, [f.description for f in folds], {"long_name": "what was forecast"}),
        }
    )


def with_quantiles(report: xr.Dataset, quantiles: xr.DataArray) -> xr.Dataset:
    """A name that the report has too gets an underscore, unless its labels are the same."""
    taken = {*report.variables, *report.dims}
    for name in taken & {*quantiles.coords, *quantiles.dims}:
        first, second = report.indexes.get(name), quantiles.indexes.get(name)
        if first is not None and second is not None and _are_same_labels(first, second):
            report = report.sel({name: second})
        elif name in quantiles.dims or quantiles[name].ndim:
            quantiles = quantiles.rename({name: free_name(str(name), taken)})
    return report.assign(quantiles=quantiles)


def _are_same_labels(first: pd.Index, second: pd.Index) -> bool:
    return bool(second.is_unique and len(first) == len(second) and second.isin(first).all())


def heading(folds: list[Fold], leave_out: Hashable, against: object) -> str:
    if leave_out is None:
        start = folds[0].description.partition(" to ")[0]
        text = (
            f"Backtest from {start} in {len(folds)} fold{'s' if len(folds) > 1 else ''}, each "
            "calibrated on what was known before it."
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
