"""The L–MLT dial."""

import math
from collections.abc import Hashable, Sequence
from typing import Any, Literal

import matplotlib.pyplot as plt
import numpy as np
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.cm import ScalarMappable
from matplotlib.colors import Normalize
from matplotlib.ticker import MaxNLocator

from xar_uq._arguments.matching import matched
from xar_uq._base.arrays import Array
from xar_uq._base.checks import true_or_false, whole_number
from xar_uq._base.errors import unknown_name_error
from xar_uq._values.pointwise import cleaned
from xar_uq.plot import _style
from xar_uq.plot._dial_data import dial_dims
from xar_uq.plot._dial_drawing import Dials, colour_bar
from xar_uq.plot._dial_face import Noon
from xar_uq.plot._dial_layers import Layers, difference, layers_of

_MOST_PANELS = 24


def lmlt(
    data: xr.Dataset | xr.DataArray,
    variable: Hashable = None,
    *,
    ax: Axes | Sequence[Axes] | None = None,
    noon: Noon = "top",
    forecast: xr.DataArray | None = None,
    levels: Sequence[float] | None = None,
    unsupported: Literal["hatch", "blank", "show"] = "hatch",
    L: Hashable = None,
    MLT: Hashable = None,
    latitude: Hashable = None,
    cmap: str | None = None,
    norm: Normalize | str | None = None,
    vmin: float | None = None,
    vmax: float | None = None,
    minus: xr.Dataset | xr.DataArray | None = None,
    min_count: int = 30,
    colorbar: bool = True,
    note: bool = True,
) -> Any:
    """Draw a field over L and MLT, or over magnetic latitude and MLT, as seen from the north.

    Inputs that a grid holds fixed are printed under it. If a signed variable comes with an
    interval, as ``bias`` does after ``refits``, dots mark where that interval excludes zero.
    In a PDF or SVG file the whole picture is drawn as vectors.

    Parameters
    ----------
    data : xarray.Dataset or xarray.DataArray
        The result of `SigmaModel.grid`, a report by bins of L and MLT, or any field over them.
        Further dimensions become panels on one colour scale.
    variable : str, optional
        Which of a Dataset's variables to draw, by default ``sigma``, or a report's ``rms_error``.
        A grid's ``"quantiles"`` get a panel each.
    ax : Axes or sequence of Axes, optional
        One per panel, ordinary or polar.
    noon : {"top", "left", "bottom", "right"}
        Where the Sun is.
    forecast : xarray.DataArray, optional
        If given, it is drawn in colour and σ as contours over it.
    levels : sequence of float, optional
        Those contours' values.
    unsupported : {"hatch", "blank", "show"}
        What to do where the grid's ``supported`` is false, or a report's cell has too few points.
    L, MLT, latitude : str, optional
        The dimensions' names, if they are not recognised. Latitude puts the pole at the centre.
    cmap, norm, vmin, vmax : optional
        The colour scale, as in Matplotlib. A signed variable gets a diverging one about zero.
    minus : xarray.Dataset or xarray.DataArray, optional
        Another grid or field, to subtract. The difference is hatched where either is unsupported.
    min_count : int
        A report's cells with fewer points are hatched, and do not set the colours.
    colorbar, note : bool
        Whether to draw the colour bar, and the line under the dials.

    Returns
    -------
    QuadMesh or list of QuadMesh
        One per panel. ``mesh.figure.savefig(path)`` saves the picture.
    """
    if unsupported not in ("hatch", "blank", "show"):
        raise unknown_name_error("choice for unsupported", unsupported, ["hatch", "blank", "show"])
    layers = layers_of(data, variable, whole_number("min_count", min_count, 0))
    if minus is not None:
        layers = difference(layers, minus, min_count)
    field, label = layers.field, layers.label
    hidden = layers.doubtful & (unsupported != "show")
    spread = cleaned(field).where(~hidden).compute()
    colours = spread
    if forecast is not None:
        coloured = matched(_style.data_array(forecast, "forecast"), field, "the forecast")
        colours, label = cleaned(coloured).compute(), _style.label(coloured)
    L, MLT = dial_dims(field, latitude or L, MLT)
    dials = Dials.of(field, L, MLT, noon, latitude=latitude is not None)
    signed = forecast is None and (layers.is_signed or _has_both_signs(colours.values))
    if layers.is_signed and norm is None and (vmin is None) != (vmax is None):
        vmin, vmax = -(reach := abs(vmin or vmax or 0)), reach
    scale = _norm(colours.values, norm, vmin, vmax, signed=signed)
    contours = MaxNLocator(5).tick_values(*_style.extremes(spread.values))
    sure = xr.DataArray(False) if layers.sure is None else layers.sure & spread.notnull()
    colours, spread, hidden, sure = xr.broadcast(colours, spread, hidden, sure)
    others = [dim for dim in colours.dims if dim not in (L, MLT)]
    panels = list(_style.slices(colours.assign_coords(field.coords), others, _MOST_PANELS))

    centred = signed and bool(np.isclose(scale(0.0), 0.5))
    meshes, cmap = [], cmap or ("RdBu_r" if centred else "viridis")
    axes_list = _panel_axes(ax, len(panels))
    for axes, (index, title) in zip(axes_list, panels, strict=True):
        mask = hidden.isel(index) if unsupported == "hatch" else None
        meshes.append(dials.draw(axes, colours.isel(index), mask, title, cmap, scale))
        dials.stipple(axes, sure.isel(index))
        if forecast is not None:
            dials.contour(axes, spread.isel(index), contours if levels is None else levels)
    if true_or_false("colorbar", colorbar):
        colour_bar(meshes, label)
    notes = _notes(
        layers, others, is_hatched=unsupported == "hatch", has_contours=forecast is not None
    )
    if field.name == "bias" and minus is None and not spread.fillna(0).any():
        notes.append("A centre is learned only with bias=True")
    if true_or_false("note", note) and notes:
        _style.caption(axes_list, ". ".join(notes) + ".")
    return meshes if others else meshes[0]


def _notes(
    layers: Layers, panels: list[Hashable], *, is_hatched: bool, has_contours: bool
) -> list[str]:
    """What the picture holds fixed, and what its marks mean."""
    notes = []
    if held := _style.held_values(layers.field.drop_vars("supported", errors="ignore"), panels):
        notes.append(held)
    if has_contours:
        notes.append(f"Contours: {layers.label}")
    if is_hatched and layers.doubtful.any():
        notes.append(f"Hatched: {layers.doubt}")
    if layers.sure is not None:
        notes.append("Dots: the interval excludes zero")
    return notes


def _has_both_signs(values: Array) -> bool:
    """A few values just below zero, as a logarithm may have, do not count."""
    least, most = _style.extremes(values)
    return min(-least, most) > 0.15 * max(-least, most)


def _norm(values: Array, norm: Any, vmin: Any, vmax: Any, *, signed: bool) -> Normalize:
    """One for all the panels."""
    if isinstance(norm, Normalize):
        if vmin is not None or vmax is not None:
            raise ValueError("Give the limits to the norm itself, not as vmin or vmax beside it.")
    elif norm is not None:
        norm = ScalarMappable(norm).norm
        norm.vmin, norm.vmax = vmin, vmax
    else:
        least, most = _style.extremes(values)
        if signed and vmin is None and vmax is None:
            least, most = -(reach := max(-least, most) or 1.0), reach
        return Normalize(least if vmin is None else vmin, most if vmax is None else vmax)
    if np.isfinite(values).any():
        norm.autoscale_None(values[np.isfinite(values)])
    norm.autoscale_None([1, 10])  # if every value is hidden
    return norm


def _panel_axes(ax: Any, count: int) -> list[Axes]:
    if ax is not None:
        return _style.given_axes(ax, count)
    columns = 2 if count == 4 else min(count, 3 if count <= 9 else 4)
    rows = math.ceil(count / columns)
    figure = plt.figure(figsize=(3.4 * columns + 1.1, 3.5 * rows + 0.4), layout="constrained")
    return [figure.add_subplot(rows, columns, place + 1) for place in range(count)]
