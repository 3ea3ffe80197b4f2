"""The geometry of a dial, and the rings, labels and Earth that frame its data.

A *dial* is a polar map of the magnetosphere's equatorial plane, seen from the north. Its angle is
the magnetic local time (MLT), in hours, which runs anticlockwise with noon toward the Sun. Its
radius is the L-shell, in Earth radii, or the degrees from a magnetic pole.
"""

import math
from dataclasses import dataclass
from typing import Any, Literal

import numpy as np
from matplotlib.axes import Axes
from matplotlib.patches import PathPatch
from matplotlib.path import Path
from matplotlib.ticker import MaxNLocator
from numpy.typing import ArrayLike

from xar_uq._base.arrays import Array
from xar_uq.plot import _style

Noon = Literal["top", "left", "bottom", "right"]  # the side of the picture on which the Sun is
NOON_DEGREES = {"top": 90, "left": 180, "bottom": 270, "right": 0}  # anticlockwise from the x axis
DEGREES_PER_HOUR = 15
RING_LABEL_HOUR = 22

_SMALL_DIAL_INCHES = 1.9  # a dial up to this wide gets smaller type and fewer labels
_LABEL_ROOM_INCHES = 0.3  # around a dial, for the MLT labels
_TICK_END = 1.03  # as a multiple of the outer radius
_HOURS_OF_CIRCLE = np.linspace(0, 24, 241)
_HATCH: dict[str, Any] = {"hatch": "////", "edgecolor": "0.55", "linewidth": 0}
# Boxes tell the rings' labels from those of any contours.
_RING_BOX = {"boxstyle": "round,pad=0.12", "facecolor": "white", "edgecolor": "0.5", "lw": 0.4}


@dataclass(frozen=True)
class DialFace:
    """An axes, ordinary or polar, that is used as a dial."""

    ax: Axes
    noon: str  # the side on which the Sun is

    def position(self, hours: ArrayLike, radii: ArrayLike) -> tuple[Array, Array]:
        """The axes' data coordinates at some MLT ``hours`` and ``radii``, broadcast together.

        They are x and y, or on polar axes the angle in radians and the radius.
        """
        degrees = NOON_DEGREES[self.noon] + (np.asarray(hours) - 12) * DEGREES_PER_HOUR
        angle, radius = np.broadcast_arrays(np.radians(degrees), radii)
        if self.ax.name == "polar":
            return angle, radius
        return radius * np.cos(angle), radius * np.sin(angle)

    @property
    def is_small(self) -> bool:
        return _style.width_in_inches(self.ax) <= _SMALL_DIAL_INCHES

    @property
    def _font_size(self) -> str:
        return "xx-small" if self.is_small else "small"

    def hatch(self, hour_edges: Array, radial_edges: Array, is_hatched: Array) -> None:
        """Hatch some cells of a mesh, as one patch.

        Parameters
        ----------
        hour_edges : (arc + 1,)
            The cells' edges in MLT.
        radial_edges : (ring + 1,)
            The cells' edges in radius.
        is_hatched : (ring, arc)
            True for each cell to hatch.
        """
        outlines = []
        for ring, is_hatched_in_ring in enumerate(is_hatched):
            changes = np.flatnonzero(np.diff(is_hatched_in_ring, prepend=False, append=False))
            for start, stop in changes.reshape(-1, 2):  # each run of hatched cells
                # The outline goes along the ring's inner edge, and back along its outer edge.
                hours = hour_edges[start : stop + 1]
                radii = radial_edges[ring : ring + 2].repeat(hours.size)
                x, y = self.position(np.append(hours, hours[::-1]), radii)
                outlines.append(Path(np.column_stack([[*x, x[0]], [*y, y[0]]]), closed=True))
        if outlines:
            path = Path.make_compound_path(*outlines)
            self.ax.add_patch(PathPatch(path, facecolor="none", zorder=1.5, **_HATCH))

    def draw_frame(self, outer_radius: float, pole: int) -> None:
        """Draw the rings, the MLT labels and the Earth, and set the axes' limits.

        ``pole`` is 0 if the radius is L. It is 1 or −1 if the centre is the north or the south
        pole, and then no Earth is drawn.
        """
        ax = self.ax
        if not pole:
            self._draw_earth()
        self._draw_rings(outer_radius, pole)

        label_room = _LABEL_ROOM_INCHES / 2 if self.is_small else _LABEL_ROOM_INCHES
        # As a share of the outer radius, of which the axes span about 2.4.
        margin = label_room / max(_style.width_in_inches(ax), 0.6) * 2.4
        self._draw_hours(outer_radius, margin)
        ax.plot(*self.position(_HOURS_OF_CIRCLE, outer_radius), color="black", linewidth=0.6)

        limit = (_TICK_END + margin) * outer_radius
        ax.set_axis_off()
        if ax.name == "polar":
            ax.set(ylim=(0, limit), xlim=(0, 2 * math.pi), theta_offset=0, theta_direction=1)
        else:
            ax.set(xlim=(-limit, limit), ylim=(-limit, limit))
            ax.set_aspect("equal")

    def _draw_earth(self) -> None:
        """Draw a disc of radius 1, white on the day side and black on the night side."""
        for first_hour, colour in (6, "white"), (18, "black"):
            # Each half goes out from the centre, around the rim, and back.
            rim = np.linspace(first_hour, first_hour + 12, 61)
            hours = np.concatenate([rim[:1], rim, rim[-1:]])
            radii = [0, *[1] * rim.size, 0]
            x, y = self.position(hours, radii)
            self.ax.fill(x, y, facecolor=colour, edgecolor="black", linewidth=0.8, zorder=4)

    def _draw_rings(self, outer_radius: float, pole: int) -> None:
        """Draw and label dotted circles at round values of L, or of latitude about a ``pole``."""
        is_small = self.is_small
        ticks = MaxNLocator(4, integer=True, steps=[1, 2, 5, 10]).tick_values(0, outer_radius)
        radii = [radius for radius in ticks if 1 < radius <= outer_radius]
        for radius in radii:
            x, y = self.position(_HOURS_OF_CIRCLE, radius)
            self.ax.plot(x, y, ":", color="0.6", lw=0.5 if is_small else 0.8)
            label = f"{pole * (90 - radius):g}°" if pole else f"L={radius:g}"
            if not is_small:
                self._write(RING_LABEL_HOUR, radius, label, fontsize="x-small", bbox=_RING_BOX)
            elif radius == radii[-1]:  # on a small dial, a box would hide the data
                self._label_from_corner(radius, label, 1.5 * outer_radius)

    def _draw_hours(self, outer_radius: float, margin: float) -> None:
        """Tick every third hour, and label every sixth in a ``margin`` (a share of the radius)."""
        for hour in range(0, 24, 3):
            x, y = self.position(hour, [outer_radius, _TICK_END * outer_radius])
            self.ax.plot(x, y, color="black", linewidth=0.6)
            if hour % 6 == 0:
                self._write(hour, (_TICK_END + 0.45 * margin) * outer_radius, f"{hour:02d}")
        if not self.is_small:
            self._write(10.5, (1.05 + 0.5 * margin) * outer_radius, "MLT")

    def _label_from_corner(self, ring_radius: float, label: str, label_radius: float) -> None:
        """Label a ring from a corner of the axes, with a thin line to it."""
        corner_hour = 21
        ring_x, ring_y = map(float, self.position(corner_hour, ring_radius))
        label_x, label_y = map(float, self.position(corner_hour, label_radius))
        annotation = self.ax.annotate(
            label,
            (ring_x, ring_y),
            (label_x, label_y),
            arrowprops={"arrowstyle": "-", "linewidth": 0.4, "shrinkA": 0, "shrinkB": 0},
            zorder=5,
            ha="center",
            va="center",
            fontsize=self._font_size,
        )
        annotation.set_bbox({"pad": 0.5, "facecolor": "none", "edgecolor": "none"})

    def _write(self, hour: float, radius: float, text: str, **style: Any) -> None:
        """Write text that is centred on a point of the dial, over everything else."""
        x, y = self.position(hour, radius)
        style.setdefault("fontsize", self._font_size)
        self.ax.text(float(x), float(y), text, ha="center", va="center", zorder=5, **style)
