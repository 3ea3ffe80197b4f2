"""The geometry of the equatorial plane seen from the north, and its furniture."""

import math
from dataclasses import dataclass

import numpy as np
from matplotlib import patheffects
from matplotlib.axes import Axes
from matplotlib.patches import PathPatch
from matplotlib.path import Path
from matplotlib.ticker import MaxNLocator
from numpy.typing import ArrayLike

from xar_uq._base.arrays import Array

NOON_DEGREES = {"top": 90, "left": 180, "bottom": 270, "right": 0}
HALO = [patheffects.withStroke(linewidth=2, foreground="white")]
HATCH = {"hatch": "////", "edgecolor": "0.55", "linewidth": 0}
_ROOM = 1.2  # of the outer radius, for the MLT labels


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

    def furnish(self, outer: float) -> None:
        """Draw the half-lit Earth, the L rings and the MLT labels."""
        ax, circle = self.ax, np.linspace(0, 24, 241)
        for start, colour in (6, "white"), (18, "black"):
            x, y = self.position(
                np.linspace(start, start + 12, 61)[[0, *range(61), 60]], [0, *[1] * 61, 0]
            )
            ax.fill(x, y, facecolor=colour, edgecolor="black", linewidth=0.8, zorder=4)
        for ring in MaxNLocator(4, integer=True, steps=[1, 2, 5, 10]).tick_values(0, outer):
            if 1 < ring <= outer:
                ax.plot(*self.position(circle, ring), color="0.6", linewidth=0.8, linestyle=":")
                self._text(21, ring, f"{ring:g}", fontsize="small", path_effects=HALO)
        for hour in range(0, 24, 3):
            ax.plot(*self.position(hour, [outer, 1.03 * outer]), color="black", linewidth=0.6)
            if hour % 6 == 0:
                self._text(hour, 1.125 * outer, f"{hour:02d}")
        self._text(21, 1.14 * outer, "L", fontstyle="italic")
        self._text(10.5, 1.16 * outer, "MLT", fontsize="small")
        ax.plot(*self.position(circle, outer), color="black", linewidth=0.6)
        ax.set_axis_off()
        if ax.name == "polar":
            ax.set(
                ylim=(0, _ROOM * outer), xlim=(0, 2 * math.pi), theta_offset=0, theta_direction=1
            )
        else:
            ax.set(xlim=(-_ROOM * outer, _ROOM * outer), ylim=(-_ROOM * outer, _ROOM * outer))
            ax.set_aspect("equal")

    def _text(self, hours: float, L: float, words: str, **style: object) -> None:
        x, y = self.position(hours, L)
        self.ax.text(float(x), float(y), words, ha="center", va="center", zorder=5, **style)  # type: ignore[arg-type]
