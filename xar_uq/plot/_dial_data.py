"""Recognise L and MLT in a field, and lay its cells around the circle."""

from collections.abc import Hashable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from xar_uq._base.arrays import Array
from xar_uq._base.errors import unknown_name_error
from xar_uq._roles.criteria import has_role_in_name
from xar_uq._roles.role import Role

_FINEST_ARC = 0.125  # hours; cells are cut this fine so that their edges look round


def _centres(field: xr.DataArray, dim: Hashable) -> Array:
    values = field[dim].values
    if dim in field.coords and values.size and isinstance(values[0], pd.Interval):
        return np.array([interval.mid for interval in values])
    if dim not in field.coords or values.dtype.kind not in "fiu" or not np.isfinite(values).all():
        raise ValueError(f"Dimension {dim!r} needs finite numeric coordinates to be drawn.")
    return values.astype(float)


def _bin_edges(field: xr.DataArray, dim: Hashable) -> Array | None:
    """Of labels that are adjoining intervals."""
    bins = field[dim].values
    if not (bins.size and isinstance(bins[0], pd.Interval)):
        return None
    edges = np.unique([[interval.left, interval.right] for interval in bins])
    return edges if edges.size == bins.size + 1 else None


def with_gaps_filled(field: xr.DataArray, dims: Sequence[Hashable], fill: Any) -> xr.DataArray:
    """Bins that do not adjoin get empty ones between them."""
    for dim in dims:
        bins = field[dim].values
        if bins.size and isinstance(bins[0], pd.Interval) and _bin_edges(field, dim) is None:
            given = pd.IntervalIndex(bins)
            whole = pd.IntervalIndex.from_breaks(np.unique([given.left, given.right]), given.closed)
            if given.isin(whole).all():
                places = xr.DataArray(given.get_indexer(whole), dims=[dim])
                field = field.drop_vars([dim]).isel({dim: places}).where(places >= 0, fill)
                field = field.assign_coords({dim: whole})
    return field


def is_latitude(dim: Hashable) -> bool:
    return has_role_in_name(dim, Role.MAGNETIC_LATITUDE)


def dial_dims(field: xr.DataArray, L: Hashable, MLT: Hashable) -> tuple[Hashable, Hashable]:
    """The radial and angular dimensions: as given, by name, or by which one spans a day."""
    for given in L, MLT:
        if given is not None and given not in field.dims:
            raise unknown_name_error("dimension", given, field.dims)

    def by_name(*roles: Role) -> Hashable:
        return next((d for role in roles for d in field.dims if has_role_in_name(d, role)), None)

    L = L or by_name(Role.L_SHELL, Role.MAGNETIC_LATITUDE)
    MLT = MLT or by_name(Role.MLT)
    if MLT is None:
        numeric = [
            d for d in field.dims if d != L and d in field.coords and field[d].dtype.kind in "fiu"
        ]
        days = [dim for dim in numeric if 15 < np.ptp(field[dim].values) <= 24]
        MLT = days[0] if len(days) == 1 else None
    rest = [dim for dim in field.dims if dim not in (L, MLT)]
    if L is None and MLT is not None and len(rest) == 1:
        L = rest[0]
    if L is None or MLT is None or L == MLT:
        raise ValueError(
            f"Cannot tell which of the dimensions {list(field.dims)} are L and MLT in hours. "
            "Name them: lmlt(data, L='radius', MLT='hour')."
        )
    return L, MLT


@dataclass(frozen=True, eq=False)
class Cells:
    """A field's cells in drawing order: L outwards, and MLT onwards from its widest gap."""

    rings: Array  # the field's L positions, in order
    sectors: Array  # its MLT positions, in order, with 0 and 24 counted once
    radii: Array
    hours: Array
    reach: float  # how many hours a sector may extend from its centre
    radial_bins: Array | None
    widths: Array | None  # of the sectors, if they are bins
    pole: int  # 1 or −1 if the radii are degrees from that pole, and 0 if they are L

    @classmethod
    def of(cls, field: xr.DataArray, L: Hashable, MLT: Hashable, *, latitude: bool) -> "Cells":
        radii, bins, pole = _centres(field, L), _bin_edges(field, L), 0
        if latitude:
            if radii.min() < 0 < radii.max() or np.abs(radii).max() > 90:
                raise ValueError(f"A dial shows one hemisphere, in degrees. Select one of {L!r}.")
            pole, radii = -1 if radii.min() < 0 else 1, 90 - np.abs(radii)
            bins = None if bins is None else np.sort(90 - np.abs(bins))
        radii, rings = np.unique(radii, return_index=True)
        stated = _centres(field, MLT)
        hours, sectors = np.unique(stated.round(9) % 24, return_index=True)
        if min(radii.size, hours.size) < 2 or radii[0] < 0 or np.ptp(stated) > 24.001:
            raise ValueError(
                f"A dial needs two or more values each of {L!r} (not negative) and {MLT!r} (in "
                f"hours, within one day); found {radii.size} and {hours.size}, the latter "
                f"spanning {np.ptp(stated):g}."
            )
        gaps = np.diff(hours, prepend=hours[-1] - 24)
        first, usual = int(gaps.argmax()), float(np.sort(gaps)[(gaps.size - 1) // 2])
        if _bin_edges(field, MLT) is not None:  # adjoining bins start at their lowest
            first = int(stated[sectors].argmin())
        hours = np.concatenate([hours[first:], hours[:first] + 24])
        closed = gaps.max() <= 2.5 * usual
        sectors, reach, widths = np.roll(sectors, -first), 24.0 if closed else usual / 2, None
        if _bin_edges(field, MLT) is not None:
            widths = np.array([interval.length for interval in field[MLT].values[sectors]], float)
        return cls(rings, sectors, radii, hours, reach, bins, widths, pole)

    @property
    def radial_edges(self) -> Array:
        if self.radial_bins is not None:
            return self.radial_bins
        middles = (self.radii[1:] + self.radii[:-1]) / 2
        ends = 2 * self.radii[[0, -1]] - middles[[0, -1]]
        return np.concatenate([[max(ends[0], 0)], middles, ends[1:]])

    def mesh(self, values: Array) -> tuple[Array, Array]:
        """Edges in hours, and (L, MLT) values repeated over the arcs between them."""
        half_gap = min((self.hours[0] + 24 - self.hours[-1]) / 2, self.reach)
        middles = (self.hours[1:] + self.hours[:-1]) / 2
        edges = np.concatenate([self.hours[:1] - half_gap, middles, self.hours[-1:] + half_gap])
        if self.widths is not None:
            edges = np.append(self.hours - self.widths / 2, self.hours[-1] + self.widths[-1] / 2)
        cuts = np.ceil(np.diff(edges) / _FINEST_ARC).astype(int)
        fine = np.interp(np.arange(cuts.sum() + 1), np.append(0, cuts.cumsum()), edges)
        return fine, values[self.rings][:, self.sectors].repeat(cuts, axis=1)

    def nodes(self, values: Array) -> tuple[Array, Array]:
        """Hours and values for contours; a full circle repeats its first sector, to close."""
        values = values[self.rings][:, self.sectors]
        if self.reach < 24:
            return self.hours, values
        return np.append(self.hours, self.hours[0] + 24), np.column_stack([values, values[:, 0]])
