"""Draw the calibration of a whole forecast distribution, from a verification report.

Both pictures show the PIT, or probability integral transform, which is the forecast's CDF at the
observation. It is uniform if the forecast is calibrated (Gneiting, Balabdaoui and Raftery, 2007).
`reliability` draws its empirical CDF, and `pit` draws its histogram.
"""

from collections.abc import Mapping

import numpy as np
import xarray as xr
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.container import BarContainer
from matplotlib.lines import Line2D

from xar_uq.plot import _style

MAX_CURVES = 14  # that can be told apart in one panel
_HUNDREDTHS_PER_BAR = 5  # a report has the PIT's CDF at every hundredth, so this makes 20 bars


def checked_report(report: object) -> xr.Dataset:
    """Raise unless this is a report, and give "count" and "probability" their usual names.

    Those names end in an underscore if the user's dimensions had them. For drawing, the user's
    dimensions gain a trailing space instead.
    """
    if not isinstance(report, xr.Dataset) or "observed_frequency" not in report:
        raise ValueError(f"Expected a report from model.verify, not this {type(report).__name__}.")
    clashes = [name for name in ("count", "probability") if f"{name}_" in report.variables]
    report = report.rename({name: f"{name} " for name in clashes})
    return report.rename({f"{name}_": name for name in clashes})


def reliability(
    report: xr.Dataset | Mapping[str, xr.Dataset], *, ax: Axes | None = None
) -> list[Line2D]:
    """Draw observed frequency against forecast probability, with the 95 % consistency band.

    The frequency is how often the observation lay below the forecast's quantile at that
    probability. A curve above the diagonal means that observations fall below the forecast too
    often; an S-shape means that σ is too large, and its mirror image that σ is too small.

    Parameters
    ----------
    report : xarray.Dataset or mapping of str to xarray.Dataset
        From `SigmaModel.verify`, or several such reports by name. Each cell of each report gets a
        curve.
    ax : matplotlib.axes.Axes, optional
        Where to draw, by default on a new figure.

    Returns
    -------
    list of matplotlib.lines.Line2D
        The curves.

    Examples
    --------
    >>> import matplotlib.pyplot as plt, xar_uq
    >>> ds = xar_uq.datasets.G(300)
    >>> model = xar_uq.fit(ds, "error", inputs="x", backend="constant")
    >>> (curve,) = xar_uq.plot.reliability(model.verify(ds, "error"))
    >>> curve.axes.get_ylabel()
    'observed frequency'
    >>> plt.close(curve.figure)
    """
    cells = _titled_cells(report)
    ax = _style.axes_or_new(ax, (4.2, 4.0))
    ax.plot([0, 1], [0, 1], color="0.3", linewidth=0.7)
    curves: list[Line2D] = []
    legend_entries: list[tuple[Artist, str]] = []
    for index, (cell, title) in enumerate(cells):
        colour, dashes = _style.curve_style(index)
        band = ax.fill_between(
            cell.probability,
            cell.frequency_low,
            cell.frequency_high,
            color="0.5",
            alpha=0.3 / len(cells),
            linewidth=0,
        )
        curves += ax.plot(cell.probability, cell.observed_frequency, color=colour, linestyle=dashes)
        if title:
            legend_entries.append((curves[-1], title))
    if cells:
        legend_entries.append((band, "95 % band"))
    ax.set(xlim=(0, 1), ylim=(0, 1), aspect="equal")
    _style.set_labels(ax, "forecast probability", "observed frequency")

    # The legend goes on the side of the diagonal that the curves leave emptier.
    middles = [0.5, *(float(cell.observed_frequency.sel(probability=0.5)) for cell, _ in cells)]
    curves_lie_below = np.fmax.reduce(middles) + np.fmin.reduce(middles) < 1
    _style.legend(ax, legend_entries, loc="upper left" if curves_lie_below else "lower right")
    return curves


def _titled_cells(report: xr.Dataset | Mapping[str, xr.Dataset]) -> list[tuple[xr.Dataset, str]]:
    """Split one report, or several by name, into single cells, each with a label for its curve."""
    are_several = isinstance(report, Mapping) and not isinstance(report, xr.Dataset)
    reports = report if are_several else {"": report}
    cells = []
    for name, unchecked in reports.items():
        checked = checked_report(unchecked)
        for indexers, cell_title in _style.titled_slices(
            checked, checked["count"].dims, MAX_CURVES
        ):
            title = ", ".join(filter(None, [str(name), cell_title]))
            cells.append((checked.isel(indexers), title))
    return cells


def pit(report: xr.Dataset, *, ax: Axes | None = None) -> BarContainer:
    """Draw the histogram of the forecast's CDF at the observations, pooled over any cells.

    It is flat if the forecast is calibrated, sloped if biased, and U-shaped if σ is too small.

    Parameters
    ----------
    report : xarray.Dataset
        From `SigmaModel.verify`.
    ax : matplotlib.axes.Axes, optional
        Where to draw, by default on a new figure.

    Returns
    -------
    matplotlib.container.BarContainer
        The bars, whose heights are densities.

    Examples
    --------
    >>> import matplotlib.pyplot as plt, xar_uq
    >>> ds = xar_uq.datasets.G(300)
    >>> model = xar_uq.fit(ds, "error", inputs="x", backend="constant")
    >>> bars = xar_uq.plot.pit(model.verify(ds, "error"))
    >>> len(bars)
    20
    >>> plt.close(bars[0].figure)
    """
    report = checked_report(report)
    cell_dims = report["count"].dims
    cumulative_counts = (report.observed_frequency * report["count"]).sum(cell_dims).values
    edges = report.probability.values[::_HUNDREDTHS_PER_BAR]
    widths = np.diff(edges)
    density = np.diff(cumulative_counts[::_HUNDREDTHS_PER_BAR]) / widths / cumulative_counts[-1]

    ax = _style.axes_or_new(ax)
    bars = ax.bar(edges[:-1], density, widths, align="edge", color=_style.BLUE, ec="w")
    ax.axhline(1, color="black", linewidth=0.8, linestyle="--")
    ax.set_xlim(0, 1)
    _style.set_labels(ax, "probability integral transform", "density")
    return bars
