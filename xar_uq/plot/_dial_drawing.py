"""Paint fields on dials: colours, hatching, dots, contours and the colour bar.

A *dial* is a polar map of the magnetosphere whose radius is the L-shell, or the angle from a
magnetic pole, and whose angle is the magnetic local time (MLT), in hours.
"""

import itertools
from collections.abc import Hashable
from dataclasses import dataclass
from typing import Any, Self

import numpy as np
import xarray as xr
from matplotlib import patheffects
from matplotlib.axes import Axes
from matplotlib.collections import QuadMesh
from matplotlib.colors import Normalize
from matplotlib.contour import ContourSet

from xar_uq._base.arrays import Array
from xar_uq._base.errors import unknown_name_error
from xar_uq._maths.distributions.directions import wrapped
from xar_uq.plot import _style
from xar_uq.plot._dial_data import PolarGrid, fill_gaps_between_bins, is_named_for_latitude
from xar_uq.plot._dial_face import (
    DEGREES_PER_HOUR,
    NOON_DEGREES,
    RING_LABEL_HOUR,
    DialFace,
    Noon,
)

# Viewers show hairlines between vector cells, unless each is outlined in its own colour.
_SEAMLESS: dict[str, Any] = {"edgecolor": "face", "linewidth": 0.25, "rasterized": False}
_WHITE_HALO = [patheffects.withStroke(linewidth=2, foreground="white")]  # shows on any colour
_DOT_SPACING_INCHES = 0.06
_CONTOUR_LABEL_HOURS = 9, 14, 4, 11.5, 17, 6.5  # taken in turn, so that labels do not collide
_SHORT_CONTOUR = 20  # vertices; a contour needs more to get a label
_CLEARANCE_HOURS = 1.5  # between a contour's label and the labels of the rings


@dataclass(frozen=True, eq=False)
class DialPainter:
    """Draws fields that share one pair of L and MLT dimensions, each on its own axes."""

    grid: PolarGrid  # the cells in drawing order
    dims: tuple[Hashable, Hashable]  # the names of the radial and the angular dimension
    noon: Noon  # the side on which the Sun is

    @classmethod
    def of(
        cls,
        field: xr.DataArray,
        L: Hashable,
        MLT: Hashable,
        noon: Noon,
        *,
        is_latitude: bool = False,
    ) -> Self:
        """Take the cells from a field's dimensions ``L`` and ``MLT``.

        ``L`` holds degrees of latitude if ``is_latitude`` says so, or if its name does.
        """
        if noon not in NOON_DEGREES:
            raise unknown_name_error("direction for noon", noon, NOON_DEGREES)
        field = fill_gaps_between_bins(field, (L, MLT), np.nan)
        grid = PolarGrid.of(field, L, MLT, is_latitude=is_latitude or is_named_for_latitude(L))
        return cls(grid, (L, MLT), noon)

    def draw(
        self,
        ax: Axes,
        field: xr.DataArray,
        is_hatched: xr.DataArray | None,
        title: str,
        cmap: str,
        norm: Normalize,
    ) -> QuadMesh:
        """Draw a two-dimensional field in colour, with any hatching, and the dial around it."""
        face = DialFace(ax, self.noon)
        radial_edges = self.grid.radial_edges
        hour_edges, values = self.grid.mesh(self._as_array(field))
        x, y = face.position(hour_edges, radial_edges[:, None])
        mesh = ax.pcolormesh(x, y, values, cmap=cmap, norm=norm, **_SEAMLESS)
        if is_hatched is not None:
            _, hatched_arcs = self.grid.mesh(self._as_array(is_hatched, False))
            face.hatch(hour_edges, radial_edges, hatched_arcs)
        face.draw_frame(float(radial_edges[-1]), self.grid.pole)
        if face.is_small:
            ax.set_title(title.replace(", ", "\n"), fontsize="x-small", pad=2, **_style.PLAIN_TEXT)
        else:
            ax.set_title(title, fontsize="medium", pad=2, **_style.PLAIN_TEXT)
        return mesh

    def stipple(self, ax: Axes, is_dotted: xr.DataArray) -> None:
        """Put evenly spaced dots on the cells at which a two-dimensional mask is true."""
        if not is_dotted.any():
            return
        radial_edges = self.grid.radial_edges
        hour_edges, dotted_arcs = self.grid.mesh(self._as_array(is_dotted, False))
        # A square lattice over the whole dial, as complex numbers.
        dots_across = max(16, int(_style.width_in_inches(ax) / _DOT_SPACING_INCHES))
        steps = np.linspace(-radial_edges[-1], radial_edges[-1], dots_across)
        lattice = (steps + 1j * steps[:, None]).ravel()
        radii = np.abs(lattice)
        hours = np.degrees(np.angle(lattice)) / DEGREES_PER_HOUR
        hours = hour_edges[0] + (hours - hour_edges[0]) % 24
        # The padding stands for all that lies outside the mesh.
        padded = np.pad(dotted_arcs, 1)
        has_dot = padded[np.digitize(radii, radial_edges), np.digitize(hours, hour_edges)]
        x, y = DialFace(ax, self.noon).position(hours[has_dot], radii[has_dot])
        ax.plot(x, y, "k.", markersize=1.2, markeredgewidth=0.2, scalex=False, scaley=False)

    def contour(self, ax: Axes, field: xr.DataArray, levels: Any) -> None:
        """Draw a two-dimensional field's contours at those ``levels`` that lie within its range."""
        face = DialFace(ax, self.noon)
        hours, values = self.grid.nodes(self._as_array(field))
        low, high = _style.finite_range(values)
        levels = [level for level in sorted(levels) if low < level < high]
        if not (levels and np.isfinite(values).any()):
            return
        x, y = face.position(hours, self.grid.radii[:, None])
        contours = ax.contour(x, y, values, levels, colors="black", linewidths=0.7)
        artists: list[Any] = [contours]
        label_positions = [] if face.is_small else _label_positions(face, contours)
        if label_positions:
            artists += ax.clabel(contours, fontsize="x-small", fmt="%g", manual=label_positions)
        for artist in artists:
            artist.set_path_effects(_WHITE_HALO)

    def _as_array(self, field: xr.DataArray, fill: Any = np.nan) -> Array:
        """A field's values, (L, MLT), with ``fill`` in any gaps between its bins."""
        return fill_gaps_between_bins(field, self.dims, fill).transpose(*self.dims).values


def _label_positions(face: DialFace, contours: ContourSet) -> list[tuple[float, float]]:
    """A point on each long contour for its label, at its own hour and clear of the ring labels."""
    positions = []
    wanted_hours = itertools.cycle(_CONTOUR_LABEL_HOURS)
    for segment in itertools.chain.from_iterable(contours.allsegs):
        if len(segment) <= _SHORT_CONTOUR:
            continue
        x, y = segment.T
        angles = x if face.ax.name == "polar" else np.arctan2(y, x)
        hours = 12 + (np.degrees(angles) - NOON_DEGREES[face.noon]) / DEGREES_PER_HOUR
        nearest = int(np.abs(wrapped(hours - next(wanted_hours), 24)).argmin())
        if abs(wrapped(hours[nearest] - RING_LABEL_HOUR, 24)) > _CLEARANCE_HOURS:
            positions.append((x[nearest], y[nearest]))
    return positions


def colour_bar(meshes: list[QuadMesh], label: str, *, below: bool = False) -> None:
    """Add one colour bar for several dials: beside them, or below if asked or they are narrow."""
    panels: list[Any] = [mesh.axes for mesh in meshes]
    width = _style.width_in_inches(panels[0])
    is_narrow = width < _style.NARROW_INCHES
    placement: dict[str, Any] = {"aspect": 25}
    if below or is_narrow:
        placement = {"location": "bottom", "aspect": 25 if len(panels) > 2 else 14}
    bar = panels[0].figure.colorbar(meshes[0], ax=panels, shrink=0.75, pad=0.02, **placement)

    if is_narrow:
        font_size = "xx-small"
    elif width < 2:
        font_size = "small"
    else:
        font_size = "medium"
    bar.set_label(label, fontsize=font_size, **_style.PLAIN_TEXT)
    bar.ax.tick_params(labelsize=font_size)
    bar.solids.set(**_SEAMLESS)
