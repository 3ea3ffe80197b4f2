"""A backtest's scores, fold by fold."""

from collections.abc import Sequence

import matplotlib.pyplot as plt
import numpy as np
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.lines import Line2D

from xar_uq.plot import _style


def folds(report: xr.Dataset, *, ax: Sequence[Axes] | None = None) -> list[Line2D]:
    """Draw each fold's mean CRPS, and how often its 90 % interval held the observation.

    Parameters
    ----------
    report : xarray.Dataset
        From `backtest`.
    ax : pair of matplotlib Axes, optional
        For the CRPS and the coverage.

    Returns
    -------
    list of matplotlib.lines.Line2D
        The markers of each panel.
    """
    if not isinstance(report, xr.Dataset) or "fold_crps" not in report:
        raise ValueError(f"Expected a report from backtest, not this {type(report).__name__}.")
    if ax is None:
        size = 6.4, 1.1 + 0.3 * report.fold_crps.size
        ax = plt.subplots(1, 2, figsize=size, sharey=True, layout="constrained")[1]
    left, right = _style.given_axes(ax, 2)

    rows, counts = np.arange(report.fold_crps.size), report.fold_count.values
    marks = {"marker": "o", "linestyle": "", "color": _style.COLOURS[0]}
    guide = {"color": "0.4", "linewidth": 0.8, "linestyle": "--"}
    lines = left.plot(report.fold_crps, rows, **marks)
    left.axvline(np.nansum(report.fold_crps.values * counts) / counts.sum(), **guide)
    left.set_xlim(0, 1.15 * float(report.fold_crps.max()))
    left.set_xlabel(f"{_style.label(report.fold_crps, 'CRPS')}\ndashed: all folds", **_style.PLAIN)
    left.set_yticks(rows, [str(label) for label in report.fold_label.values], **_style.PLAIN)
    left.set_ylim(rows.size - 0.5, -0.5)

    lines += right.plot(100 * report.fold_coverage, rows, **marks)
    right.axvline(90, **guide)
    right.set_xlim(min(80, 100 * float(report.fold_coverage.min()) - 3), 101)
    right.set_xlabel("90 % interval holds [%]\ndashed: the aim")
    right.set_ylim(left.get_ylim())
    return lines
