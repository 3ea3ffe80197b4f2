"""The variables along which distance is measured, and their embedding in a Euclidean space."""

from collections.abc import Sequence
from typing import Annotated, Any, NamedTuple

import numpy as np

from xar_uq._base.arrays import Array
from xar_uq._base.fields import Saved

LINE, CIRCLE, SPHERE, LABEL = "line", "circle", "sphere", "label"
EARTH_RADIUS = 6371.0  # km


class DistanceAxis(NamedTuple):
    """One way in which two points can be apart.

    Attributes
    ----------
    kind : {"line", "circle", "sphere", "label"}
        Distance on a circle or a sphere is the chord. Two different labels are one apart.
    variables
        One name; latitude and longitude for a sphere; any number of names for a label.
    period
        Of a circle.
    units
        Of the distance.
    """

    kind: Annotated[str, Saved("kind")]
    variables: Annotated[list[Any], Saved("variables")]
    period: Annotated[float | None, Saved("period")]
    units: Annotated[str, Saved("units")]

    @property
    def width(self) -> int:
        """How many rows of an array of positions it takes."""
        return 2 if self.kind == SPHERE else 1

    def embedded(self, positions: Array) -> Array:
        """From (width, point) to (coordinate, point). A label stays the number that it is."""
        if self.kind == SPHERE:
            latitude, longitude = np.deg2rad(positions)
            across = np.cos(latitude)
            directions = across * np.cos(longitude), across * np.sin(longitude), np.sin(latitude)
            return EARTH_RADIUS * np.array(directions)
        if self.period:
            radius = self.period / (2 * np.pi)
            angle = positions[0] / radius
            return radius * np.array([np.cos(angle), np.sin(angle)])
        return positions


def embedded(axes: Sequence[DistanceAxis], positions: Array) -> list[Array]:
    """For each axis (coordinate, point), from the (row, point) positions along all of them."""
    edges = np.cumsum([axis.width for axis in axes])[:-1]
    parts = np.split(positions.astype(float), edges)
    return [axis.embedded(part) for axis, part in zip(axes, parts, strict=True)]


def separations(
    axes: Sequence[DistanceAxis], first: Sequence[Array], second: Sequence[Array]
) -> Array:
    """(axis, ...): the distances between embedded points, which broadcast against each other."""
    distances = []
    for axis, one, other in zip(axes, first, second, strict=True):
        distance = np.sqrt(sum((a - b) ** 2 for a, b in zip(one, other, strict=True)))
        distances.append(np.sign(distance) if axis.kind == LABEL else distance)
    return np.array(distances)


def taken(points: Sequence[Array], chosen: Array | slice) -> list[Array]:
    """Some embedded points."""
    return [coordinates[:, chosen] for coordinates in points]


def for_search(axes: Sequence[DistanceAxis], points: Sequence[Array], lengths: Array) -> Array:
    """(point, coordinate), in units of each axis's length, and with labels far apart."""
    columns = [
        coordinates * 1e3 if axis.kind == LABEL else coordinates / length
        for axis, coordinates, length in zip(axes, points, lengths, strict=True)
    ]
    return np.vstack(columns).T
