"""Pictures of a verification report."""

from collections.abc import Mapping

import numpy as np
import xarray as xr
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.container import BarContainer
from matplotlib.lines import Line2D

from xar_uq.plot import _style

MOST_CURVES = 14


def checked_report(report: object) -> xr.Dataset:
    if not isinstance(report, xr.Dataset) or "observed_frequency" not in report:
        raise ValueError(f"Expected a report from model.verify, not this {type(report).__name__}.")
    # A report's own names end in an underscore where the user's dimensions had them.
    names = {
        f"{name}_": name for name in ("count", "probability") if f"{name}_" in report.variables
    }
    return report.rename({name: f"{name} " for name in names.values()}).rename(names)


def reliability(
    report: xr.Dataset | Mapping[str, xr.Dataset], *, ax: Axes | None = None
) -> list[Line2D]:
    """Draw observed frequency against forecast probability, with the 95 % consistency band.

    A curve above the diagonal means that observations fall below the forecast too often; an
    S-shape means that σ is too large, and its mirror image that σ is too small.

    Parameters
    ----------
    report : xarray.Dataset or mapping of str to xarray.Dataset
        From `SigmaModel.verify`. Each model and each group gets a curve.
    """
    several = isinstance(report, Mapping) and not isinstance(report, xr.Dataset)
    named = report if several else {"": report}
    cells = []
    for name, item in named.items():
        whole = checked_report(item)
        for index, title in _style.slices(whole, whole["count"].dims, MOST_CURVES):
            cells.append((whole.isel(index), ", ".join(filter(None, [str(name), title]))))
    ax = _style.axes(ax, (4.2, 4.0))
    ax.plot([0, 1], [0, 1], color="0.3", linewidth=0.7)
    lines: list[Line2D] = []
    entries: list[tuple[Artist, str]] = []
    for place, (cell, title) in enumerate(cells):
        colour, dashes = _style.COLOURS[place % 7], _style.DASHES[place % 4]
        p, low, high = cell.probability, cell.frequency_low, cell.frequency_high
        band = ax.fill_between(p, low, high, color="0.5", alpha=0.3 / len(cells), linewidth=0)
        lines += ax.plot(p, cell.observed_frequency, color=colour, linestyle=dashes)
        entries += [(lines[-1], title)] * bool(title)
    entries += [(band, "95 % band")] if cells else []
    ax.set(xlim=(0, 1), ylim=(0, 1), aspect="equal")
    _style.set_labels(ax, "forecast probability", "observed frequency")
    middles = [float(cell.observed_frequency.sel(probability=0.5)) for cell, _ in cells]
    below = np.fmax.reduce([0.5, *middles]) + np.fmin.reduce([0.5, *middles]) < 1
    _style.legend(ax, entries, loc="upper left" if below else "lower right")
    return lines


def pit(report: xr.Dataset, *, ax: Axes | None = None) -> BarContainer:
    """Draw the histogram of the forecast's CDF at the observations, pooled over any groups.

    It is flat if calibrated, sloped if biased, U-shaped if σ is too small.
    """
    report = checked_report(report)
    counts = (report.observed_frequency * report["count"]).sum(report["count"].dims)
    edges = report.probability.values[::5]
    density = np.diff(counts.values[::5]) / np.diff(edges) / counts.values[-1]
    ax = _style.axes(ax)
    bars = ax.bar(
        edges[:-1], density, np.diff(edges), align="edge", color=_style.COLOURS[0], ec="w"
    )
    ax.axhline(1, color="black", linewidth=0.8, linestyle="--")
    ax.set_xlim(0, 1)
    _style.set_labels(ax, "probability integral transform", "density")
    return bars
