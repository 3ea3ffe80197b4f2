"""Draw a backtest's scores fold by fold, to show whether they hold throughout the record.

A *fold* is a part of the data that was forecast by a model fitted without it.
"""

from collections.abc import Sequence
from typing import Any

import matplotlib.pyplot as plt
import numpy as np
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.lines import Line2D

from xar_uq.plot import _style

_MARKERS: dict[str, Any] = {"marker": "o", "linestyle": "", "color": _style.BLUE}
_GUIDE_LINE: dict[str, Any] = {"color": "0.4", "linewidth": 0.8, "linestyle": "--"}


def folds(report: xr.Dataset, *, ax: Sequence[Axes] | None = None) -> list[Line2D]:
    """Draw each fold's mean CRPS, and how often its 90 % interval held the observation.

    Parameters
    ----------
    report : xarray.Dataset
        From `backtest`.
    ax : pair of matplotlib Axes, optional
        For the CRPS and the coverage, by default on a new figure.

    Returns
    -------
    list of matplotlib.lines.Line2D
        The markers of each panel.

    Examples
    --------
    >>> import matplotlib.pyplot as plt, xar_uq
    >>> ds = xar_uq.datasets.storms(1000)
    >>> report = xar_uq.backtest(ds, "observed", "forecast", folds=2, backend="constant")
    >>> crps, coverage = xar_uq.plot.folds(report)
    >>> len(crps.get_xdata())
    2
    >>> plt.close(crps.figure)
    """
    if not isinstance(report, xr.Dataset) or "fold_crps" not in report:
        raise ValueError(f"Expected a report from backtest, not this {type(report).__name__}.")
    crps = report.fold_crps
    if ax is None:
        size = 6.4, 1.1 + 0.3 * crps.size
        _, ax = plt.subplots(1, 2, figsize=size, sharey=True, layout="constrained")
    crps_panel, coverage_panel = _style.checked_axes(ax, 2)
    rows = np.arange(crps.size)

    counts = report.fold_count.values
    overall_crps = np.nansum(crps.values * counts) / counts.sum()
    lines = crps_panel.plot(crps, rows, **_MARKERS)
    crps_panel.axvline(overall_crps, **_GUIDE_LINE)
    crps_panel.set_xlim(0, 1.15 * float(crps.max()))
    crps_label = _style.axis_label(crps, "CRPS")
    crps_panel.set_xlabel(f"{crps_label}\ndashed: all folds", **_style.PLAIN_TEXT)
    fold_labels = [str(label) for label in report.fold_label.values]
    crps_panel.set_yticks(rows, fold_labels, **_style.PLAIN_TEXT)
    crps_panel.set_ylim(rows.size - 0.5, -0.5)  # the first fold is at the top

    lines += coverage_panel.plot(100 * report.fold_coverage, rows, **_MARKERS)
    coverage_panel.axvline(90, **_GUIDE_LINE)
    coverage_panel.set_xlim(min(80, 100 * float(report.fold_coverage.min()) - 3), 101)
    coverage_panel.set_xlabel("90 % interval holds [%]\ndashed: the aim")
    coverage_panel.set_ylim(crps_panel.get_ylim())
    return lines
