"""Draw a field on an L–MLT dial, the polar map that is usual for the inner magnetosphere.

A *dial* shows the equatorial plane from the north. Its radius is the L-shell, in Earth radii, and
its angle is the magnetic local time (MLT), in hours, with noon toward the Sun. The radius may
instead be magnetic latitude, with the pole at the centre.

This module chooses the colour scale and the panels. `_dial_layers` reads what to show,
`_dial_data` lays the cells around the circle, `_dial_drawing` paints them, and `_dial_face` draws
the rings, the labels and the Earth.
"""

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

from xar_uq._arguments.matching import match_to_labels
from xar_uq._base.arrays import Array
from xar_uq._base.checks import true_or_false, whole_number
from xar_uq._base.errors import unknown_name_error
from xar_uq._values.pointwise import cleaned
from xar_uq.plot import _style
from xar_uq.plot._dial_data import dial_dims
from xar_uq.plot._dial_drawing import DialPainter, colour_bar
from xar_uq.plot._dial_face import Noon
from xar_uq.plot._dial_layers import Layers, read_layers, subtract_layers

_MAX_PANELS = 24
# Values get a diverging scale if they reach this share as far on one side of zero as on the other.
_MIN_OPPOSITE_SHARE = 0.15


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
        The values of the contours that are drawn over ``forecast``.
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

    Examples
    --------
    >>> import matplotlib.pyplot as plt, numpy as np, xar_uq
    >>> ds = xar_uq.datasets.plasmasphere(500)
    >>> model = xar_uq.fit(ds, "error", inputs=["L", "MLT"], backend="spline")
    >>> mesh = xar_uq.plot.lmlt(model.grid(L=np.linspace(3, 6, 7), MLT=np.arange(24)))
    >>> mesh.colorbar.ax.get_ylabel()
    'σ [log₁₀(cm⁻³)]'
    >>> plt.close(mesh.figure)
    """
    if unsupported not in ("hatch", "blank", "show"):
        raise unknown_name_error("choice for unsupported", unsupported, ["hatch", "blank", "show"])
    layers = read_layers(data, variable, whole_number("min_count", min_count, 0))
    if minus is not None:
        layers = subtract_layers(layers, minus, min_count)
    field = layers.field
    is_hidden = layers.is_unsupported & (unsupported != "show")
    visible = cleaned(field).where(~is_hidden).compute()
    if forecast is None:
        colours = visible
        colour_label = layers.label
    else:  # the forecast takes the colours, and the field becomes contours
        forecast = match_to_labels(
            _style.checked_data_array(forecast, "forecast"), field, "the forecast"
        )
        colours = cleaned(forecast).compute()
        colour_label = _style.axis_label(forecast)
    L, MLT = dial_dims(field, latitude or L, MLT)
    painter = DialPainter.of(field, L, MLT, noon, is_latitude=latitude is not None)

    is_signed = forecast is None and (layers.is_signed or _has_both_signs(colours.values))
    has_one_limit = (vmin is None) != (vmax is None)
    if layers.is_signed and norm is None and has_one_limit:
        vmax = abs(vmin or vmax or 0)
        vmin = -vmax
    scale = _colour_scale(colours.values, norm, vmin, vmax, is_signed=is_signed)
    default_levels = MaxNLocator(5).tick_values(*_style.finite_range(visible.values))

    is_dotted = xr.DataArray(False)
    if layers.is_significant is not None:
        is_dotted = layers.is_significant & visible.notnull()
    colours, visible, is_hidden, is_dotted = xr.broadcast(colours, visible, is_hidden, is_dotted)
    panel_dims = [dim for dim in colours.dims if dim not in (L, MLT)]
    slices = list(
        _style.titled_slices(colours.assign_coords(field.coords), panel_dims, _MAX_PANELS)
    )
    is_centred_on_zero = is_signed and bool(np.isclose(scale(0.0), 0.5))
    cmap = cmap or ("RdBu_r" if is_centred_on_zero else "viridis")

    panels = _panels(ax, len(slices))
    meshes = []
    for panel, (indexers, title) in zip(panels, slices, strict=True):
        is_hatched = is_hidden.isel(indexers) if unsupported == "hatch" else None
        meshes.append(painter.draw(panel, colours.isel(indexers), is_hatched, title, cmap, scale))
        painter.stipple(panel, is_dotted.isel(indexers))
        if forecast is not None:
            contour_levels = default_levels if levels is None else levels
            painter.contour(panel, visible.isel(indexers), contour_levels)
    if true_or_false("colorbar", colorbar):
        colour_bar(meshes, colour_label)

    notes = _notes(
        layers, panel_dims, has_hatching=unsupported == "hatch", has_contours=forecast is not None
    )
    if field.name == "bias" and minus is None and not visible.fillna(0).any():
        notes.append("A centre is learned only with bias=True")
    if true_or_false("note", note) and notes:
        _style.caption(panels, ". ".join(notes) + ".")
    return meshes if panel_dims else meshes[0]


def _notes(
    layers: Layers, panel_dims: list[Hashable], *, has_hatching: bool, has_contours: bool
) -> list[str]:
    """The caption's parts: what is held fixed, and what the contours, hatching and dots mean."""
    notes = []
    field = layers.field.drop_vars("supported", errors="ignore")
    if held_values := _style.describe_held_values(field, panel_dims):
        notes.append(held_values)
    if has_contours:
        notes.append(f"Contours: {layers.label}")
    if has_hatching and layers.is_unsupported.any():
        notes.append(f"Hatched: {layers.why_unsupported}")
    if layers.is_significant is not None:
        notes.append("Dots: the interval excludes zero")
    return notes


def _has_both_signs(values: Array) -> bool:
    """Whether ``values`` (any shape) lie well to both sides of zero.

    A few values just below zero, as a logarithm may have, do not count.
    """
    low, high = _style.finite_range(values)
    return min(-low, high) > _MIN_OPPOSITE_SHARE * max(-low, high)


def _colour_scale(values: Array, norm: Any, vmin: Any, vmax: Any, *, is_signed: bool) -> Normalize:
    """One colour scale for the ``values`` (any shape) of all the panels.

    ``norm``, ``vmin`` and ``vmax`` are the user's, as in Matplotlib. If none of them is given, a
    signed variable gets limits that are symmetric about zero.
    """
    if norm is None:
        low, high = _style.finite_range(values)
        if is_signed and vmin is None and vmax is None:
            high = max(-low, high) or 1.0
            low = -high
        return Normalize(low if vmin is None else vmin, high if vmax is None else vmax)
    if not isinstance(norm, Normalize):  # the name of a scale, such as "log"
        norm = ScalarMappable(norm).norm
        norm.vmin, norm.vmax = vmin, vmax
    elif vmin is not None or vmax is not None:
        raise ValueError("Give the limits to the norm itself, not as vmin or vmax beside it.")
    if np.isfinite(values).any():
        norm.autoscale_None(values[np.isfinite(values)])
    norm.autoscale_None([1, 10])  # if every value is hidden
    return norm


def _panels(ax: Any, count: int) -> list[Axes]:
    """The user's axes, or ``count`` new ones in a grid of up to four columns."""
    if ax is not None:
        return _style.checked_axes(ax, count)
    max_columns = 3 if count <= 9 else 4
    columns = 2 if count == 4 else min(count, max_columns)
    rows = math.ceil(count / columns)
    figure = plt.figure(figsize=(3.4 * columns + 1.1, 3.5 * rows + 0.4), layout="constrained")
    return [figure.add_subplot(rows, columns, index + 1) for index in range(count)]
