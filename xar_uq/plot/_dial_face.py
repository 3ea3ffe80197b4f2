"""The geometry of the equatorial plane seen from the north, and its furniture."""

import math
from dataclasses import dataclass
from typing import Any, Literal

import numpy as np
from matplotlib import patheffects
from matplotlib.axes import Axes
from matplotlib.patches import PathPatch
from matplotlib.path import Path
from matplotlib.ticker import MaxNLocator
from numpy.typing import ArrayLike

from xar_uq._base.arrays import Array
from xar_uq.plot import _style

Noon = Literal["top", "left", "bottom", "right"]
NOON_DEGREES = {"top": 90, "left": 180, "bottom": 270, "right": 0}
RING_HOUR = 22  # at which the rings are labelled
HALO = [patheffects.withStroke(linewidth=2, foreground="white")]
HATCH = {"hatch": "////", "edgecolor": "0.55", "linewidth": 0}
_SMALL, _LABEL_ROOM = 1.9, 0.3  # inches: a dial that gets small type, and the room for MLT labels


@dataclass(frozen=True)
class Face:
    """An axes, ordinary or polar, on which MLT runs anticlockwise."""

    ax: Axes
    noon: str

    def position(self, hours: ArrayLike, L: ArrayLike) -> tuple[Array, Array]:
        """Data coordinates."""
        angle = np.radians(NOON_DEGREES[self.noon] + (np.asarray(hours) - 12) * 15)
        angle, radius = np.broadcast_arrays(angle, L)
        if self.ax.name == "polar":
            return angle, radius
        return radius * np.cos(angle), radius * np.sin(angle)

    def hatch(self, hours: Array, radii: Array, where: Array) -> None:
        """Hatch the marked cells of a mesh as one patch."""
        outlines = []
        for ring, row in enumerate(where):
            turns = np.flatnonzero(np.diff(row, prepend=False, append=False))
            for first, last in turns.reshape(-1, 2):
                arc = hours[first : last + 1]
                x, y = self.position(
                    np.append(arc, arc[::-1]), radii[ring : ring + 2].repeat(arc.size)
                )
                outlines.append(Path(np.column_stack([[*x, x[0]], [*y, y[0]]]), closed=True))
        if outlines:
            path = Path.make_compound_path(*outlines)
            self.ax.add_patch(PathPatch(path, facecolor="none", zorder=1.5, **HATCH))  # type: ignore[arg-type]

    @property
    def type_size(self) -> str:
        return "small" if _style.inches(self.ax) > _SMALL else "xx-small"

    def furnish(self, outer: float, pole: int) -> None:
        """Draw the rings, the MLT labels and, unless a pole is the centre, the half-lit Earth."""
        ax, circle, is_small = self.ax, np.linspace(0, 24, 241), self.type_size != "small"
        for start, colour in () if pole else ((6, "white"), (18, "black")):
            x, y = self.position(
                np.linspace(start, start + 12, 61)[[0, *range(61), 60]], [0, *[1] * 61, 0]
            )
            ax.fill(x, y, facecolor=colour, edgecolor="black", linewidth=0.8, zorder=4)
        # Boxes tell the rings' labels from those of any contours.
        box = {"boxstyle": "round,pad=0.12", "facecolor": "white", "edgecolor": "0.5", "lw": 0.4}
        ticks = MaxNLocator(4, integer=True, steps=[1, 2, 5, 10]).tick_values(0, outer)
        rings = [ring for ring in ticks if 1 < ring <= outer]
        for ring in rings:
            ax.plot(*self.position(circle, ring), ":", color="0.6", lw=0.5 if is_small else 0.8)
            words = f"{pole * (90 - ring):g}°" if pole else f"L={ring:g}"
            if not is_small:
                self._text(RING_HOUR, ring, words, fontsize="x-small", bbox=box)
            elif ring == rings[-1]:  # on a small dial, a box would hide the data
                self._point_at(ring, words, 1.5 * outer)
        margin = _LABEL_ROOM / (1 + is_small) / max(_style.inches(ax), 0.6) * 2.4
        for hour in range(0, 24, 3):
            ax.plot(*self.position(hour, [outer, 1.03 * outer]), color="black", linewidth=0.6)
            if hour % 6 == 0:
                self._text(hour, (1.03 + 0.45 * margin) * outer, f"{hour:02d}")
        if not is_small:
            self._text(10.5, (1.05 + 0.5 * margin) * outer, "MLT")
        ax.plot(*self.position(circle, outer), color="black", linewidth=0.6)
        room = (1.03 + margin) * outer
        ax.set_axis_off()
        if ax.name == "polar":
            ax.set(ylim=(0, room), xlim=(0, 2 * math.pi), theta_offset=0, theta_direction=1)
        else:
            ax.set(xlim=(-room, room), ylim=(-room, room))
            ax.set_aspect("equal")

    def _point_at(self, ring: float, words: str, distance: float) -> None:
        """Label a ring from a corner of the axes."""
        target, corner = (tuple(map(float, self.position(21, L))) for L in (ring, distance))
        line = {"arrowstyle": "-", "linewidth": 0.4, "shrinkA": 0, "shrinkB": 0}
        style: dict[str, Any] = {"ha": "center", "va": "center", "fontsize": self.type_size}
        label = self.ax.annotate(words, target, corner, arrowprops=line, zorder=5, **style)  # type: ignore[arg-type]
        label.set_bbox({"pad": 0.5, "facecolor": "none", "edgecolor": "none"})

    def _text(self, hours: float, L: float, words: str, **style: object) -> None:
        x, y = self.position(hours, L)
        style.setdefault("fontsize", self.type_size)
        self.ax.text(float(x), float(y), words, ha="center", va="center", zorder=5, **style)  # type: ignore[arg-type]
