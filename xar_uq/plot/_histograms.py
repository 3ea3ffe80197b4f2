"""Draw histograms of the errors, and of the errors or σ against an input.

The bins leave out far outliers, which would squeeze everything else into a few bins. A note above
the axes then says how far the values go.
"""

from collections.abc import Hashable
from typing import Any

import numpy as np
import scipy
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.collections import QuadMesh
from matplotlib.container import BarContainer

from xar_uq._arguments.arrays import numeric_argument
from xar_uq._arguments.matching import match_to_labels
from xar_uq._base.arrays import Array
from xar_uq._base.checks import whole_number
from xar_uq._base.memory import require_memory
from xar_uq._chunks.tiling import require_room
from xar_uq._maths.scores import RS_CONSTANT
from xar_uq._values.kinds import kind_of
from xar_uq._values.pointwise import cleaned, cleaned_errors
from xar_uq.plot import _style

# The points that a column of a 2-D histogram needs to be drawn, and to have its mode marked.
_MIN_POINTS_IN_COLUMN = 5
_MIN_POINTS_FOR_MODE = 40
# Working memory, by which too many points or bins are refused.
_BYTES_PER_POINT = 40
_BYTES_PER_BIN = 100


def error_histogram(
    errors: xr.DataArray, *, ax: Axes | None = None, bins: int = 60
) -> BarContainer:
    """Draw the errors' density, and the Gaussian of the same mean and standard deviation.

    Parameters
    ----------
    errors : xarray.DataArray
        Observed − forecast, of any shape. Missing values are left out.
    ax : matplotlib.axes.Axes, optional
        Where to draw, by default on a new figure.
    bins : int
        The number of bins. If there are fewer distinct values, each gets a bin.

    Returns
    -------
    matplotlib.container.BarContainer
        The bars, whose heights are densities.

    Examples
    --------
    >>> import matplotlib.pyplot as plt, xar_uq
    >>> bars = xar_uq.plot.error_histogram(xar_uq.datasets.G(300).error, bins=15)
    >>> len(bars)
    15
    >>> plt.close(bars[0].figure)
    """
    errors = _style.checked_data_array(errors, "errors")
    (values,) = _complete_points(cleaned_errors(errors).rename(errors.name))
    edges = _bin_edges(values, bins)
    counts, _ = np.histogram(values, edges)
    density = counts / np.diff(edges) / values.size

    ax = _style.axes_or_new(ax)
    bars = ax.bar(edges[:-1], density, np.diff(edges), align="edge", color=_style.SKY_BLUE)
    mean, std = values.mean(), values.std()
    if std:
        x = np.linspace(edges[0], edges[-1], 300)
        peak = RS_CONSTANT / std  # that constant is 1/√(2π)
        gaussian = peak * np.exp(-(((x - mean) / std) ** 2) / 2)
        (line,) = ax.plot(x, gaussian, color=_style.VERMILION)
        ax.set_ylim(0, 1.2 * max(density.max(), gaussian.max()))
        _style.legend(ax, [(line, f"Gaussian, {mean:.3g} ± {std:.3g}")], loc="upper right")
    _style.set_labels(ax, _style.axis_label(errors), "density")
    _note_points_off_axes(ax, (errors.name, values, edges))
    return bars


def histogram2d(
    x: xr.DataArray, y: xr.DataArray, *, ax: Axes | None = None, bins: int = 40
) -> QuadMesh:
    """Draw σ or the errors against an input, with each column scaled to peak at one.

    A dot marks each column's most common value.

    Parameters
    ----------
    x : xarray.DataArray
        An input of numbers or durations, for the horizontal axis.
    y : xarray.DataArray
        σ or the errors. They are matched to ``x`` by label, and broadcast against it.
    ax : matplotlib.axes.Axes, optional
        Where to draw, by default on a new figure.
    bins : int
        The number of bins along each axis. If there are fewer distinct values, each gets a bin.

    Returns
    -------
    matplotlib.collections.QuadMesh

    Examples
    --------
    >>> import matplotlib.pyplot as plt, xar_uq
    >>> ds = xar_uq.datasets.G(1000)
    >>> mesh = xar_uq.plot.histogram2d(ds.x, ds.error, bins=10)
    >>> mesh.get_array().shape
    (10, 10)
    >>> plt.close(mesh.figure)
    """
    x = _style.checked_data_array(x, "x")
    y = _style.checked_data_array(y, "y")
    if kind_of(x.variable) != "duration":
        x = numeric_argument(xr.Dataset(), x, "input")
    x_values, y_values = _complete_points(
        cleaned(x).rename(x.name), cleaned_errors(match_to_labels(y, x, "y"))
    )
    x_edges, y_edges = _bin_edges(x_values, bins), _bin_edges(y_values, bins)
    description = f"{x_edges.size - 1:,} × {y_edges.size - 1:,} bins"
    require_memory(x_edges.size * y_edges.size * _BYTES_PER_BIN, description, "Ask for fewer.")

    counts, _, _ = np.histogram2d(x_values, y_values, [x_edges, y_edges])
    column_totals = counts.sum(axis=1)
    # In a small sample the limits give way, so that the fullest columns always show.
    is_drawn = column_totals >= min(_MIN_POINTS_IN_COLUMN, column_totals.max())
    has_mode = column_totals >= min(_MIN_POINTS_FOR_MODE, column_totals.max() / 2)
    column_peaks = counts.max(axis=1, keepdims=True).clip(1)
    scaled = np.where(is_drawn[:, None], counts / column_peaks, np.nan)
    modes = np.where(is_drawn & has_mode, _column_modes(counts, y_edges), np.nan)

    ax = _style.axes_or_new(ax)
    mesh = ax.pcolormesh(x_edges, y_edges, scaled.T, cmap="Blues", vmin=0, vmax=1, rasterized=True)
    x_middles = (x_edges[1:] + x_edges[:-1]) / 2
    (dots,) = ax.plot(x_middles, modes, ".", color=_style.ORANGE, ms=4)
    _style.legend(ax, [(dots, "column's peak")], loc="best", handletextpad=0, frameon=True)
    # An inset leaves the axes as wide as its neighbours in a grid.
    figure: Any = ax.figure
    colour_bar = figure.colorbar(mesh, cax=ax.inset_axes((1.02, 0, 0.04, 1)), ticks=[0, 0.5, 1])
    colour_bar.set_label("count / column's peak", fontsize="small")
    _style.set_labels(ax, _style.axis_label(x), _style.axis_label(y))
    _note_points_off_axes(ax, (x.name, x_values, x_edges), (y.name, y_values, y_edges))
    return mesh


def _complete_points(*arrays: xr.DataArray) -> Array:
    """Broadcast the arrays, and return their values, (array, point), where all are finite."""
    sizes = {dim: size for array in arrays for dim, size in array.sizes.items()}
    require_room(sizes, _BYTES_PER_POINT)
    values = np.array([array.values.ravel() for array in xr.broadcast(*arrays)])
    values = values[:, np.isfinite(values).all(axis=0)]
    if not values.size:
        raise ValueError(f"There is nothing to draw: every value of {arrays[0].name!r} is missing.")
    return values


def _range_without_outliers(values: Array) -> tuple[float, float]:
    """The range of finite ``values``, (point,), less any that lie far beyond the rest."""
    low, high = np.quantile(values, [0.002, 0.998], method="nearest")
    bulk_low, bulk_high = np.quantile(values, [0.05, 0.95])
    if bulk_high > bulk_low:
        reach = 5 * (bulk_high - bulk_low)
        low = max(low, bulk_low - reach)
        high = min(high, bulk_high + reach)
    slack = 0.1 * (high - low)  # an end that is this near is no outlier
    if values.min() >= low - slack:
        low = values.min()
    if values.max() <= high + slack:
        high = values.max()
    return low, high


def _bin_edges(values: Array, bins: int) -> Array:
    """The edges of even bins for ``values``, (point,), or of a bin for each if they are few."""
    low, high = _range_without_outliers(values)
    distinct = np.unique(values[(low <= values) & (values <= high)])
    if distinct.size > bins:
        return np.linspace(low, high, whole_number("bins", bins, 1) + 1)
    half_gaps = np.diff(distinct) / 2 if distinct.size > 1 else np.array([abs(low) / 10 or 0.5])
    first_edge = distinct[:1] - half_gaps[0]
    last_edge = distinct[-1:] + half_gaps[-1]
    return np.concatenate([first_edge, distinct[:-1] + half_gaps, last_edge])


def _note_points_off_axes(ax: Axes, *variables: tuple[Hashable, Array, Array]) -> None:
    """Say how far the values beyond the bins go, since they are often the storms.

    Each of the ``variables`` is a name, its values, (point,), and its bins' edges, (edge,).
    """
    masks = []
    spans = []
    for name, values, edges in variables:
        is_outside = (values < edges[0]) | (values > edges[-1])
        if is_outside.any():
            masks.append(is_outside)
            span = f"{values.min():.4g} to {values.max():.4g}"
            spans.append(f"{_style.display_name(name)} spans {span}")
    if masks:
        percent = 100 * np.any(masks, axis=0).mean()
        text = f"{percent:.1g} % of points are off the axes:\n" + "\n".join(spans)
        ax.set_title(text, loc="right", fontsize="x-small", color="0.3", pad=2, **_style.PLAIN_TEXT)


def _column_modes(counts: Array, y_edges: Array) -> Array:
    """The most common y in each column of a 2-D histogram, of shape (x bin,).

    Each column is first smoothed by a Gaussian kernel, whose bandwidth is the column's spread
    times its count to the power −1/5 (Scott's rule).

    Parameters
    ----------
    counts : (x bin, y bin)
        The number of points in each bin.
    y_edges : (y bin + 1,)
        In the units of y, as the result is.
    """
    y_bins = np.arange(counts.shape[1])
    mode_bins = []
    for column in counts:
        total = column.sum()
        low, high = np.interp([0.16 * total, 0.84 * total], column.cumsum(), y_bins)
        bandwidth = max(0.5 * (high - low) * max(total, 1) ** -0.2, 0.3)  # in bins
        smoothed = scipy.ndimage.gaussian_filter1d(column, bandwidth, mode="constant")
        # Smoothing moves a peak away from a steep edge, so the fullest bin beside it is taken.
        is_near_peak = abs(y_bins - smoothed.argmax()) <= 1
        mode_bins.append(np.where(is_near_peak, column, -1).argmax())
    y_middles = (y_edges[1:] + y_edges[:-1]) / 2
    return np.asarray(y_middles[mode_bins])
