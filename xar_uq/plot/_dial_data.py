"""Recognise L and MLT among a field's dimensions, and lay its cells around a dial.

A *dial* is a polar map whose radius is the L-shell, in Earth radii, or the angle from a magnetic
pole, and whose angle is the magnetic local time (MLT), in hours. A *ring* is the cells at one
radius, and a *sector* is the cells at one MLT. Coordinates may be numbers or bins
(``pandas.Interval``), in any order, and MLT may cover only part of the day.
"""

from collections.abc import Hashable, Sequence
from dataclasses import dataclass
from typing import Any, Self

import numpy as np
import pandas as pd
import xarray as xr

from xar_uq._base.arrays import Array
from xar_uq._base.errors import unknown_name_error
from xar_uq._roles.criteria import has_role_in_name
from xar_uq._roles.role import Role

_MAX_ARC_HOURS = 0.125  # cells are cut into arcs this short, so that their edges look round
_MAX_GAP_RATIO = 2.5  # sectors close the circle if no gap between them is over this many usual ones
_MIN_DAY_HOURS = 15  # a dimension with no telling name is taken for MLT if it spans from this to 24


def _are_bins(labels: Array) -> bool:
    return bool(labels.size) and isinstance(labels[0], pd.Interval)


def _centres(field: xr.DataArray, dim: Hashable) -> Array:
    """A dimension's coordinates as floats, or the middles of its bins."""
    labels = field[dim].values
    if dim in field.coords and _are_bins(labels):
        return np.array([interval.mid for interval in labels])
    if dim not in field.coords or labels.dtype.kind not in "fiu" or not np.isfinite(labels).all():
        raise ValueError(f"Dimension {dim!r} needs finite numeric coordinates to be drawn.")
    return labels.astype(float)


def _bin_edges(field: xr.DataArray, dim: Hashable) -> Array | None:
    """The sorted edges of a dimension's bins, or None unless its labels are adjoining bins."""
    labels = field[dim].values
    if not _are_bins(labels):
        return None
    edges = np.unique([[interval.left, interval.right] for interval in labels])
    return edges if edges.size == labels.size + 1 else None


def fill_gaps_between_bins(
    field: xr.DataArray, dims: Sequence[Hashable], fill: Any
) -> xr.DataArray:
    """Where the bins along ``dims`` do not adjoin, put bins that hold ``fill`` between them."""
    for dim in dims:
        labels = field[dim].values
        if not _are_bins(labels) or _bin_edges(field, dim) is not None:
            continue
        bins = pd.IntervalIndex(labels)
        all_bins = pd.IntervalIndex.from_breaks(np.unique([bins.left, bins.right]), bins.closed)
        if bins.isin(all_bins).all():  # or else they overlap
            indices = xr.DataArray(bins.get_indexer(all_bins), dims=[dim])
            field = field.drop_vars([dim]).isel({dim: indices}).where(indices >= 0, fill)
            field = field.assign_coords({dim: all_bins})
    return field


def is_named_for_latitude(dim: Hashable) -> bool:
    return has_role_in_name(dim, Role.MAGNETIC_LATITUDE)


def dial_dims(field: xr.DataArray, L: Hashable, MLT: Hashable) -> tuple[Hashable, Hashable]:
    """Return the names of a field's radial and angular dimensions.

    ``L`` and ``MLT`` are the user's choices, or None. A dimension that was not chosen is recognised
    by its name. Failing that, MLT is the one dimension that spans most of a day, and L is the one
    that remains.
    """
    for choice in L, MLT:
        if choice is not None and choice not in field.dims:
            raise unknown_name_error("dimension", choice, field.dims)

    def named_for(*roles: Role) -> Hashable:
        matches = (dim for role in roles for dim in field.dims if has_role_in_name(dim, role))
        return next(matches, None)

    L = L or named_for(Role.L_SHELL, Role.MAGNETIC_LATITUDE)
    MLT = MLT or named_for(Role.MLT)
    if MLT is None:
        numeric_dims = [
            dim
            for dim in field.dims
            if dim != L and dim in field.coords and field[dim].dtype.kind in "fiu"
        ]
        day_dims = [dim for dim in numeric_dims if _MIN_DAY_HOURS < np.ptp(field[dim].values) <= 24]
        if len(day_dims) == 1:
            MLT = day_dims[0]
    other_dims = [dim for dim in field.dims if dim not in (L, MLT)]
    if L is None and MLT is not None and len(other_dims) == 1:
        L = other_dims[0]
    if L is None or MLT is None or L == MLT:
        raise ValueError(
            f"Cannot tell which of the dimensions {list(field.dims)} are L and MLT in hours. "
            "Name them: lmlt(data, L='radius', MLT='hour')."
        )
    return L, MLT


@dataclass(frozen=True, eq=False)
class PolarGrid:
    """A field's cells in drawing order: L outwards, and MLT onwards from its widest gap.

    Attributes
    ----------
    ring_indices : (ring,)
        Each ring's index along the field's radial dimension.
    sector_indices : (sector,)
        Each sector's index along the field's MLT. The hours 0 and 24 count once.
    radii : (ring,)
        The rings' centres, in L or in degrees from the pole.
    hours : (sector,)
        The sectors' centres. They increase, and so may pass 24.
    max_half_width : float
        How many hours the first and last sectors may extend outwards: 24 if they close the circle.
    radial_bin_edges : (ring + 1,) or None
        The rings' edges, if the rings are bins.
    sector_widths : (sector,) or None
        In hours, if the sectors are bins.
    pole : int
        1 or −1 if the radii are degrees from the north or the south pole, and 0 if they are L.
    """

    ring_indices: Array
    sector_indices: Array
    radii: Array
    hours: Array
    max_half_width: float
    radial_bin_edges: Array | None
    sector_widths: Array | None
    pole: int

    @classmethod
    def of(cls, field: xr.DataArray, L: Hashable, MLT: Hashable, *, is_latitude: bool) -> Self:
        """Order a field's dimensions ``L`` and ``MLT``. The former may hold degrees of latitude."""
        radii = _centres(field, L)
        radial_bin_edges = _bin_edges(field, L)
        pole = 0
        if is_latitude:
            if radii.min() < 0 < radii.max() or np.abs(radii).max() > 90:
                raise ValueError(f"A dial shows one hemisphere, in degrees. Select one of {L!r}.")
            pole = -1 if radii.min() < 0 else 1
            radii = 90 - np.abs(radii)
            if radial_bin_edges is not None:
                radial_bin_edges = np.sort(90 - np.abs(radial_bin_edges))
        radii, ring_indices = np.unique(radii, return_index=True)

        stated_hours = _centres(field, MLT)
        hours, sector_indices = np.unique(stated_hours.round(9) % 24, return_index=True)
        if min(radii.size, hours.size) < 2 or radii[0] < 0 or np.ptp(stated_hours) > 24.001:
            raise ValueError(
                f"A dial needs two or more values each of {L!r} (not negative) and {MLT!r} (in "
                f"hours, within one day); found {radii.size} and {hours.size}, the latter "
                f"spanning {np.ptp(stated_hours):g}."
            )
        gaps = np.diff(hours, prepend=hours[-1] - 24)  # the hours before each sector
        median_gap = float(np.sort(gaps)[(gaps.size - 1) // 2])
        is_full_circle = gaps.max() <= _MAX_GAP_RATIO * median_gap

        # Adjoining bins start at their lowest, and other sectors after their widest gap.
        sectors_are_bins = _bin_edges(field, MLT) is not None
        first = int(stated_hours[sector_indices].argmin() if sectors_are_bins else gaps.argmax())
        sector_indices = np.roll(sector_indices, -first)
        sector_widths = None
        if sectors_are_bins:
            bins = field[MLT].values[sector_indices]
            sector_widths = np.array([interval.length for interval in bins], float)
        return cls(
            ring_indices=ring_indices,
            sector_indices=sector_indices,
            radii=radii,
            hours=np.concatenate([hours[first:], hours[:first] + 24]),
            max_half_width=24.0 if is_full_circle else median_gap / 2,
            radial_bin_edges=radial_bin_edges,
            sector_widths=sector_widths,
            pole=pole,
        )

    @property
    def radial_edges(self) -> Array:
        """The rings' edges, (ring + 1,): those of their bins, or halfway between their centres."""
        if self.radial_bin_edges is not None:
            return self.radial_bin_edges
        middles = (self.radii[1:] + self.radii[:-1]) / 2
        innermost, outermost = 2 * self.radii[[0, -1]] - middles[[0, -1]]
        return np.concatenate([[max(innermost, 0)], middles, [outermost]])

    @property
    def _sector_edges(self) -> Array:
        """The sectors' edges in hours, (sector + 1,)."""
        hours = self.hours
        widths = self.sector_widths
        if widths is not None:
            return np.append(hours - widths / 2, hours[-1] + widths[-1] / 2)
        half_gap = min((hours[0] + 24 - hours[-1]) / 2, self.max_half_width)
        middles = (hours[1:] + hours[:-1]) / 2
        return np.concatenate([hours[:1] - half_gap, middles, hours[-1:] + half_gap])

    def mesh(self, values: Array) -> tuple[Array, Array]:
        """Cut the cells into short arcs, for ``pcolormesh``.

        Parameters
        ----------
        values : (L, MLT)
            In the field's own order.

        Returns
        -------
        arc_edges : (arc + 1,)
            In hours.
        arc_values : (ring, arc)
        """
        edges = self._sector_edges
        arcs_per_sector = np.ceil(np.diff(edges) / _MAX_ARC_HOURS).astype(int)
        first_arcs = np.append(0, arcs_per_sector.cumsum())
        arc_edges = np.interp(np.arange(arcs_per_sector.sum() + 1), first_arcs, edges)
        ordered = values[self.ring_indices][:, self.sector_indices]
        return arc_edges, ordered.repeat(arcs_per_sector, axis=1)

    def nodes(self, values: Array) -> tuple[Array, Array]:
        """Order ``values``, (L, MLT), for ``contour``: hours (sector,) and values (ring, sector).

        A full circle repeats its first sector at the end, so that the contours close.
        """
        ordered = values[self.ring_indices][:, self.sector_indices]
        if self.max_half_width < 24:
            return self.hours, ordered
        return np.append(self.hours, self.hours[0] + 24), np.column_stack([ordered, ordered[:, 0]])
