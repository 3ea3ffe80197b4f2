"""Distances between points, along a line, a circle, the sphere or a set of labels.

Scenarios let the correlation of two errors fall with the distance between their points. Here each
position is *embedded*, that is, given Cartesian coordinates, so that every distance is Euclidean.
On a circle or the sphere the distance is then the chord, for which any correlation function that is
valid in Euclidean space stays valid.
"""

from collections.abc import Sequence
from typing import Annotated, Any, NamedTuple

import numpy as np

from xar_uq._base.arrays import Array
from xar_uq._base.fields import Saved

# The kinds of axis.
LINE = "line"
CIRCLE = "circle"
SPHERE = "sphere"
LABEL = "label"

EARTH_RADIUS = 6371.0  # km
_LABEL_SEPARATION = 1e3  # in correlation lengths, so that a search prefers points of one label


class DistanceAxis(NamedTuple):
    """One way in which two points can be apart, such as in height or on the globe.

    Attributes
    ----------
    kind : {"line", "circle", "sphere", "label"}
        Distance on a circle or a sphere is the chord. Two different labels are one apart.
    variables : list
        The variables that give a position: one name for a line or a circle, latitude and longitude
        for a sphere, and any number of names for a label.
    period : float or None
        The circumference of a circle, in its variable's units.
    units : str
        The units of the distance.
    """

    kind: Annotated[str, Saved("kind")]
    variables: Annotated[list[Any], Saved("variables")]
    period: Annotated[float | None, Saved("period")]
    units: Annotated[str, Saved("units")]

    @property
    def width(self) -> int:
        """How many numbers give a position along this axis."""
        return 2 if self.kind == SPHERE else 1

    def embedded(self, positions: Array) -> Array:
        """Convert positions along this axis to Cartesian coordinates.

        Parameters
        ----------
        positions : (width, point)
            Latitude and longitude in degrees, a variable in its own units, or a label's number.

        Returns
        -------
        (coordinate, point)
            Three coordinates in km for a sphere, and two for a circle. Positions on a line and
            the numbers of labels are unchanged.
        """
        if self.kind == SPHERE:
            latitude, longitude = np.deg2rad(positions)
            cos_latitude = np.cos(latitude)
            x = cos_latitude * np.cos(longitude)
            y = cos_latitude * np.sin(longitude)
            z = np.sin(latitude)
            return EARTH_RADIUS * np.array([x, y, z])
        if self.period:
            radius = self.period / (2 * np.pi)
            angle = positions[0] / radius
            return radius * np.array([np.cos(angle), np.sin(angle)])
        return positions


def embedded(axes: Sequence[DistanceAxis], positions: Array) -> list[Array]:
    """Convert positions along several axes to one (coordinate, point) array for each axis.

    ``positions`` is (variable, point), and holds the `DistanceAxis.width` rows of each axis in
    turn.
    """
    first_rows = np.cumsum([axis.width for axis in axes])[:-1]
    by_axis = np.split(positions.astype(float), first_rows)
    return [axis.embedded(part) for axis, part in zip(axes, by_axis, strict=True)]


def separations(
    axes: Sequence[DistanceAxis], first: Sequence[Array], second: Sequence[Array]
) -> Array:
    """Measure the distance between two sets of points, separately along each axis.

    Parameters
    ----------
    axes
        The axes along which the points were embedded.
    first, second : sequence of (coordinate, ...)
        Cartesian coordinates, one array for each axis. The two sets broadcast against each other.

    Returns
    -------
    (axis, ...)
        In each axis's units. Between labels the distance is 0 or 1.
    """
    distances = []
    for axis, starts, ends in zip(axes, first, second, strict=True):
        squares = ((start - end) ** 2 for start, end in zip(starts, ends, strict=True))
        distance = np.sqrt(sum(squares))
        distances.append(np.sign(distance) if axis.kind == LABEL else distance)
    return np.array(distances)


def select_points(points: Sequence[Array], chosen: Array | slice) -> list[Array]:
    """Select points, by indices, a mask or a slice, from each axis's (coordinate, point) array."""
    return [coordinates[:, chosen] for coordinates in points]


def search_coordinates(
    axes: Sequence[DistanceAxis], points: Sequence[Array], lengths: Array
) -> Array:
    """Put all the axes' coordinates on one scale, for a nearest-neighbour search.

    Parameters
    ----------
    axes
        The axes along which the points were embedded.
    points : sequence of (coordinate, point)
        Cartesian coordinates, one array for each axis.
    lengths : (axis,)
        The distance along each axis that counts as one. Different labels are always far apart.

    Returns
    -------
    (point, coordinate)
    """
    scaled = [
        coordinates * _LABEL_SEPARATION if axis.kind == LABEL else coordinates / length
        for axis, coordinates, length in zip(axes, points, lengths, strict=True)
    ]
    return np.vstack(scaled).T
