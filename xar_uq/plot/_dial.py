"""The L–MLT dial."""

import math
from collections.abc import Hashable, Sequence
from typing import Any, Literal

import matplotlib.pyplot as plt
import numpy as np
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.collections import QuadMesh
from matplotlib.colors import Normalize
from matplotlib.patches import Patch
from matplotlib.ticker import MaxNLocator

from xar_uq._base.arrays import Array
from xar_uq._base.errors import unknown
from xar_uq._samples.labels.matching import matched, variable_named
from xar_uq._samples.values.pointwise import cleaned
from xar_uq.plot import _style
from xar_uq.plot._dial_data import Cells, dial_dims
from xar_uq.plot._dial_face import HALO, HATCH, NOON_DEGREES, Face

_MOST_PANELS = 24


def lmlt(
    data: xr.Dataset | xr.DataArray,
    *,
    ax: Axes | Sequence[Axes] | None = None,
    noon: Literal["top", "left", "bottom", "right"] = "top",
    forecast: xr.DataArray | None = None,
    levels: Sequence[float] | None = None,
    unsupported: Literal["hatch", "blank", "show"] = "hatch",
    L: Hashable = None,
    MLT: Hashable = None,
    cmap: str = "viridis",
    vmin: float | None = None,
    vmax: float | None = None,
) -> Any:
    """Draw the equatorial plane as seen from the north.

    Parameters
    ----------
    data : xarray.Dataset or xarray.DataArray
        The result of `SigmaModel.grid`, or any field over L and MLT. Further dimensions
        become panels on one colour scale.
    ax : Axes or sequence of Axes, optional
        One per panel, ordinary or polar.
    noon : {"top", "left", "bottom", "right"}
        Where the Sun is.
    forecast : xarray.DataArray, optional
        If given, it is drawn in colour and σ as contours over it.
    levels : sequence of float, optional
        Those contours' values.
    unsupported : {"hatch", "blank", "show"}
        What to do where the grid's ``supported`` is false.
    L, MLT : str, optional
        The dimensions' names, if they are not recognised.
    cmap, vmin, vmax : optional
        The colour scale.

    Returns
    -------
    QuadMesh or list of QuadMesh
        One per panel. ``mesh.figure.savefig(path)`` saves the picture.
    """
    if noon not in NOON_DEGREES:
        raise unknown("direction for noon", noon, NOON_DEGREES)
    if unsupported not in ("hatch", "blank", "show"):
        raise unknown("choice for unsupported", unsupported, ["hatch", "blank", "show"])
    field, hidden = _field_and_mask(data, unsupported != "show")
    spread = cleaned(field).where(~hidden).compute()
    coloured, colours = field, spread
    if forecast is not None:
        coloured = matched(_style.data_array(forecast, "forecast"), field, "the forecast")
        colours = cleaned(coloured).compute()
    L, MLT = dial_dims(field, L, MLT)
    arrays = [a.transpose(..., L, MLT) for a in xr.broadcast(colours, spread, hidden)]
    cells, panels = (
        Cells.of(field, L, MLT),
        list(_style.slices(arrays[0], arrays[0].dims[:-2], _MOST_PANELS)),
    )
    (least, most), edges = _extremes(colours.values), cells.radial_edges
    norm = Normalize(least if vmin is None else vmin, most if vmax is None else vmax)
    contours = MaxNLocator(5).tick_values(*_extremes(spread.values)) if levels is None else levels

    meshes: list[QuadMesh] = []
    for axes, (index, title) in zip(_panel_axes(ax, len(panels)), panels, strict=True):
        face, (colour, lines, mask) = Face(axes, noon), (a.isel(index).values for a in arrays)
        hours, values = cells.mesh(colour)
        x, y = face.position(hours, edges[:, None])
        meshes.append(axes.pcolormesh(x, y, values, cmap=cmap, norm=norm, rasterized=True))
        if unsupported == "hatch":
            face.hatch(hours, edges, cells.mesh(mask)[1])
        if forecast is not None:
            _contour(face, cells, lines, contours)
        face.furnish(float(edges[-1]))
        axes.set_title(title, fontsize="medium", **_style.PLAIN)
    notes = f"\ncontours: {_style.label(field)}" if forecast is not None else ""
    _key(meshes, _style.label(coloured) + notes, unsupported == "hatch" and bool(hidden.any()))
    return meshes if arrays[0].ndim > 2 else meshes[0]


def _field_and_mask(data: object, masked: bool) -> tuple[xr.DataArray, xr.DataArray]:
    if not isinstance(data, xr.Dataset):
        data = field = _style.data_array(data, "data")
    else:
        field = variable_named(data, "sigma", "grid")
    known = data.variables if isinstance(data, xr.Dataset) else data.coords
    supported = data["supported"].astype(bool) if masked and "supported" in known else None
    return field, xr.DataArray(False) if supported is None else ~supported


def _extremes(values: Array) -> tuple[float, float]:
    finite = values[np.isfinite(values)]
    return (float(finite.min()), float(finite.max())) if finite.size else (0.0, 1.0)


def _panel_axes(ax: Any, count: int) -> list[Axes]:
    if ax is not None:
        given = list(np.ravel(ax))
        if len(given) != count:
            raise ValueError(f"There are {count} panels but {len(given)} axes; pass one for each.")
        return given
    columns = 2 if count == 4 else min(count, 3 if count <= 9 else 4)
    rows = math.ceil(count / columns)
    figure = plt.figure(figsize=(3.5 * columns + 1.2, 3.7 * rows + 0.2), layout="constrained")
    return [figure.add_subplot(rows, columns, place + 1) for place in range(count)]


def _contour(face: Face, cells: Cells, values: Array, levels: Any) -> None:
    hours, values = cells.nodes(values)
    least, most = _extremes(values)
    inside = [level for level in sorted(levels) if least < level < most]
    if inside and np.isfinite(values).any():
        x, y = face.position(hours, cells.radii[:, None])
        lines = face.ax.contour(x, y, values, inside, colors="black", linewidths=0.7)
        texts = face.ax.clabel(lines, fontsize="x-small", fmt="%g")
        for artist in lines, *texts:
            artist.set_path_effects(HALO)  # type: ignore[arg-type]


def _key(meshes: list[QuadMesh], label: str, hatched: bool) -> None:
    panels: list[Any] = [mesh.axes for mesh in meshes]
    bar = panels[0].figure.colorbar(meshes[0], ax=panels, shrink=0.75, aspect=25, pad=0.02)
    bar.set_label(label, **_style.PLAIN)
    if hatched:
        swatch = Patch(facecolor="none", **HATCH)  # type: ignore[arg-type]
        where = {"loc": "upper left", "bbox_to_anchor": (0, 0.02), "borderaxespad": 0}
        _style.legend(panels[-1], [(swatch, "no training data nearby")], **where)
