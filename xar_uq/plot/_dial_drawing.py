"""Put fields on dials: colours, hatching, contours and the colour bar."""

import itertools
from collections.abc import Hashable
from dataclasses import dataclass
from typing import Any, Self

import numpy as np
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.collections import QuadMesh
from matplotlib.colors import Normalize
from matplotlib.contour import ContourSet

from xar_uq._base.arrays import Array
from xar_uq._base.errors import unknown_name_error
from xar_uq._maths.distributions.directions import wrapped
from xar_uq.plot import _style
from xar_uq.plot._dial_data import Cells, is_latitude, with_gaps_filled
from xar_uq.plot._dial_face import HALO, NOON_DEGREES, RING_HOUR, Face, Noon

# Viewers show hairlines between vector cells, unless each is outlined in its own colour.
_SEAMLESS: dict[str, Any] = {"edgecolor": "face", "linewidth": 0.25, "rasterized": False}
_DOT_SPACING = 0.06  # inches


@dataclass(frozen=True, eq=False)
class Dials:
    """Draws fields that have the same two dimensions."""

    cells: Cells
    dims: tuple[Hashable, Hashable]
    noon: Noon

    @classmethod
    def of(
        cls, field: xr.DataArray, L: Hashable, MLT: Hashable, noon: Noon, *, latitude: bool = False
    ) -> Self:
        if noon not in NOON_DEGREES:
            raise unknown_name_error("direction for noon", noon, NOON_DEGREES)
        field = with_gaps_filled(field, (L, MLT), np.nan)
        return cls(Cells.of(field, L, MLT, latitude=latitude or is_latitude(L)), (L, MLT), noon)

    def draw(
        self,
        ax: Axes,
        colours: xr.DataArray,
        hatched: xr.DataArray | None,
        title: str,
        cmap: str,
        norm: Normalize,
    ) -> QuadMesh:
        face, edges = Face(ax, self.noon), self.cells.radial_edges
        hours, values = self.cells.mesh(self._laid_out(colours))
        x, y = face.position(hours, edges[:, None])
        mesh = ax.pcolormesh(x, y, values, cmap=cmap, norm=norm, **_SEAMLESS)
        if hatched is not None:
            face.hatch(hours, edges, self.cells.mesh(self._laid_out(hatched, False))[1])
        face.furnish(float(edges[-1]), self.cells.pole)
        is_small = face.type_size != "small"
        title = title.replace(", ", "\n") if is_small else title
        ax.set_title(title, fontsize="x-small" if is_small else "medium", pad=2, **_style.PLAIN)
        return mesh

    def stipple(self, ax: Axes, where: xr.DataArray) -> None:
        """Put evenly spaced dots on the marked cells."""
        if not where.any():
            return
        edges = self.cells.radial_edges
        hour_edges, is_marked = self.cells.mesh(self._laid_out(where, False))
        steps = np.linspace(-edges[-1], edges[-1], max(16, int(_style.inches(ax) / _DOT_SPACING)))
        lattice = (steps + 1j * steps[:, None]).ravel()
        radii = np.abs(lattice)
        hours = hour_edges[0] + (np.degrees(np.angle(lattice)) / 15 - hour_edges[0]) % 24
        # The padding stands for all that lies outside the mesh.
        is_dot = np.pad(is_marked, 1)[np.digitize(radii, edges), np.digitize(hours, hour_edges)]
        x, y = Face(ax, self.noon).position(hours[is_dot], radii[is_dot])
        ax.plot(x, y, "k.", markersize=1.2, markeredgewidth=0.2, scalex=False, scaley=False)

    def _laid_out(self, field: xr.DataArray, fill: Any = np.nan) -> Array:
        return with_gaps_filled(field, self.dims, fill).transpose(*self.dims).values

    def contour(self, ax: Axes, field: xr.DataArray, levels: Any) -> None:
        face = Face(ax, self.noon)
        hours, values = self.cells.nodes(self._laid_out(field))
        least, most = _style.extremes(values)
        inside = [level for level in sorted(levels) if least < level < most]
        if inside and np.isfinite(values).any():
            x, y = face.position(hours, self.cells.radii[:, None])
            lines = ax.contour(x, y, values, inside, colors="black", linewidths=0.7)
            places = _label_places(face, lines) if face.type_size == "small" else []
            texts = ax.clabel(lines, fontsize="x-small", fmt="%g", manual=places) if places else []
            for artist in lines, *texts:
                artist.set_path_effects(HALO)  # type: ignore[arg-type]


def _label_places(face: Face, lines: ContourSet) -> list[tuple[float, float]]:
    """One for each contour, at its own hour and away from the labels of the rings."""
    places, hours = [], itertools.cycle([9, 14, 4, 11.5, 17, 6.5])
    for segment in (s for level in lines.allsegs for s in level if len(s) > 20):
        x, y = segment.T
        angles = x if face.ax.name == "polar" else np.arctan2(y, x)
        own = 12 + (np.degrees(angles) - NOON_DEGREES[face.noon]) / 15
        nearest = int(np.abs(wrapped(own - next(hours), 24)).argmin())
        if abs(wrapped(own[nearest] - RING_HOUR, 24)) > 1.5:
            places.append((x[nearest], y[nearest]))
    return places


def colour_bar(meshes: list[QuadMesh], label: str, *, below: bool = False) -> None:
    """Beside the dials, or below them if they are too narrow to spare the room."""
    panels: list[Any] = [mesh.axes for mesh in meshes]
    width = _style.inches(panels[0])
    is_narrow = width < _style.NARROW
    place: dict[str, Any] = {"aspect": 25}
    if below or is_narrow:
        place = {"location": "bottom", "aspect": 25 if len(panels) > 2 else 14}
    bar = panels[0].figure.colorbar(meshes[0], ax=panels, shrink=0.75, pad=0.02, **place)
    size = "xx-small" if is_narrow else "small" if width < 2 else "medium"
    bar.set_label(label, fontsize=size, **_style.PLAIN)
    bar.ax.tick_params(labelsize=size)
    bar.solids.set(**_SEAMLESS)
