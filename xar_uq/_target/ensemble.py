"""Reduce an ensemble forecast to the statistics that a model takes as inputs.

As in EMOS (Gneiting, Raftery, Westveld and Goldman 2005), the members' mean serves as the
deterministic forecast, and their spread is an input. If the observations reach a bound, such as
zero rain, the share of members at the bound is an input too.

The members may lie along several dimensions, or be given as percentiles, which are first turned
into equivalent members. A mapping ``dims`` gives each such dimension's role: member or percentile.
"""

from collections.abc import Callable, Hashable, Mapping, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Self

import numpy as np
import xarray as xr

from xar_uq._base.arrays import Array
from xar_uq._base.errors import quoted_list, warn
from xar_uq._chunks.windows import read_evenly_spaced
from xar_uq._maths import members as statistics
from xar_uq._maths.distributions.bounds import Bounds
from xar_uq._roles.ensembles import percentile_levels
from xar_uq._roles.role import Role
from xar_uq._values.kinds import kind_of
from xar_uq._values.lookup import named_result
from xar_uq._values.pointwise import cleaned, reduce_over_dims
from xar_uq._values.unwrapping import unwrapped_array

Statistic = Callable[[Array], Array]  # reduces (..., member) to (...)
_SAMPLE_POINTS = 50_000  # at which fitting looks whether the members differ


@dataclass(frozen=True)
class Ensemble:
    """What the training data showed of an ensemble's members.

    Attributes
    ----------
    dims
        The dimensions that held members or percentiles, with the role of each.
    size
        How many members there were; None for percentiles.
    is_single_run
        Whether there was one member, or the members were equal everywhere.
    always_differed
        Whether the members were never all equal, except at zero. If they are so in new data, they
        are then taken for copies of one run, whose spread is unknown.
    """

    dims: Mapping[Hashable, Role]
    size: int | None = None
    is_single_run: bool = False
    always_differed: bool = False

    @classmethod
    def of(cls, forecast: xr.DataArray, dims: Mapping[Hashable, Role]) -> Self:
        """Describe the training members, which are floats with NaN for any missing value."""
        size = int(np.prod([forecast.sizes[dim] for dim in dims]))
        (ranges,) = read_evenly_spaced([_member_ranges(forecast, dims).variable], _SAMPLE_POINTS)
        ever_differ = bool((ranges > 0).any())
        ever_agree = bool((ranges == 0).any())
        are_percentiles = Role.PERCENTILE in dims.values()
        return cls(
            dims,
            size=None if are_percentiles else size,
            is_single_run=size == 1 or (ever_agree and not ever_differ),
            always_differed=not ever_agree,
        )

    def input_statistics(self, forecast: Hashable, bounds: Bounds | None) -> dict[str, Statistic]:
        """List the inputs that the ensemble gives beside its mean, each with its function.

        ``forecast`` is the ensemble's variable, after which the inputs are named. ``bounds`` are
        those that observations reach, on the members' scale, or None if there are none.
        """
        if self.is_single_run:
            return {}
        # Equal members count as copies of one run, unless they are on one of these bounds.
        copies_within = None
        if self.always_differed:
            copies_within = bounds or Bounds()
        by_name: dict[str, Statistic] = {
            f"{forecast}_spread": partial(statistics.spread, copies_within=copies_within)
        }
        if bounds:
            by_name[f"{forecast}_at_bound"] = partial(statistics.net_share_at_bounds, bounds)
        return by_name

    def reduce(
        self,
        statistic: Statistic,
        values: xr.DataArray,
        dims: Mapping[Hashable, Role],
        bounds: Bounds | None,
        period: float | None,
    ) -> xr.DataArray:
        """Compute a statistic of the members at each point, lazily if they are chunked.

        Parameters
        ----------
        statistic
            Reduces a last axis of members.
        values
            The members or percentiles.
        dims
            The dimensions that hold them in ``values``. Without any, there is one member.
        bounds
            Members that are made from percentiles are clipped to these, on the scale of ``values``.
        period
            A full turn, if the values are directions.
        """
        percentile_dims = [dim for dim, role in dims.items() if role is Role.PERCENTILE]
        if len(percentile_dims) > 1:
            raise ValueError(
                f"Both {quoted_list(percentile_dims)} hold percentiles. Select along one."
            )
        levels = percentile_levels(values, percentile_dims[0]) if percentile_dims else None
        reducer = _MemberReducer(statistic, levels, self.size, bounds or Bounds(), period)
        member_dims = [dim for dim in dims if dim not in percentile_dims]
        return reduce_over_dims(reducer, values, [*member_dims, *percentile_dims])

    def warn_if_members_differ(self, values: xr.DataArray, dims: Mapping[Hashable, Role]) -> None:
        """Warn if a model of one run is given a real ensemble. Lazy data are not examined."""
        if not self.is_single_run or not dims or values.chunks:
            return
        if (_member_ranges(values, dims) > 0).any():
            warn(
                f"The members along {quoted_list(dims)} differ here, and were one run in fitting. "
                "Their mean was taken for that run. Refit on an ensemble to use their spread."
            )


def _member_ranges(values: xr.DataArray, dims: Mapping[Hashable, Role]) -> xr.DataArray:
    """The greatest member less the least at each point; NaN for one member, or if all are zero."""
    return reduce_over_dims(partial(statistics.member_range, Bounds()), values, list(dims))


@dataclass(frozen=True, eq=False)
class _MemberReducer:
    """Applies a statistic to members, or to the members that percentiles stand for."""

    statistic: Statistic
    levels: Array | None  # (level,): the percentiles' probabilities, if the values are percentiles
    size: int | None  # how many members there were in training, if that is known
    bounds: Bounds  # to which members that are made from percentiles are clipped
    period: float | None  # a full turn, if the values are directions

    def __call__(self, values: Array) -> Array:
        """Reduce (..., member) to (...). Any percentiles vary fastest along the last axis."""
        if self.period:
            values = statistics.unwrap_directions(values, self.period)
        if self.levels is not None and self.levels.size > 1:
            point_shape = values.shape[:-1]
            percentiles = values.reshape(*point_shape, -1, self.levels.size)
            members = statistics.from_percentiles(percentiles, self.levels, self.size)
            values = self.bounds.clip(members.reshape(*point_shape, -1))
        return self.statistic(values)


def collapse_copies(observed: xr.DataArray, dims: Mapping[Hashable, Role]) -> xr.DataArray:
    """Remove the members' dimensions from observations that were copied along them."""
    copied_dims = [dim for dim in dims if dim in observed.dims]
    if not copied_dims:
        return observed
    values = reduce_over_dims(
        partial(_common_value, observed.name, copied_dims), observed, copied_dims
    )
    return values.rename(observed.name).assign_attrs(observed.attrs)


def _common_value(name: Hashable, dims: list[Hashable], values: Array) -> Array:
    """Reduce (..., copy) observations to (...), ignoring NaN, or raise if the copies differ."""
    least = np.fmin.reduce(values, axis=-1)
    most = np.fmax.reduce(values, axis=-1)
    if (least < most).any():
        raise ValueError(
            f"The observations {name!r} vary along {quoted_list(dims)}, "
            "which holds the members. Keep "
            "one observation for each ensemble. If these are no members, pass members=[]."
        )
    return np.asarray(least)


def without_members(
    ds: xr.Dataset, dims: Mapping[Hashable, Role], needed: Sequence[Hashable] | None
) -> xr.Dataset:
    """Remove the members' dimensions from a Dataset, and reduce or drop the variables along them.

    A variable that is named in ``needed`` becomes its mean over the members, or its first member if
    it is not numeric. If ``needed`` is None, the variables that are equal for all members stay.
    """
    reduced: dict[Hashable, xr.Variable] = {}
    for name, variable in ds.data_vars.variables.items():
        member_dims = [dim for dim in dims if dim in variable.dims]
        # A variable along the members alone describes them, and no point.
        if not member_dims or len(member_dims) == variable.ndim:
            continue
        array = unwrapped_array(ds[name])
        first_member = array.isel(dict.fromkeys(member_dims, 0), drop=True)
        if needed is None:
            if not array.chunks and ((array == first_member) | array.isnull()).all():
                reduced[name] = first_member.variable
        elif name in needed and kind_of(variable) == "number":
            mean = reduce_over_dims(statistics.mean, cleaned(array), member_dims)
            reduced[name] = named_result(
                mean, str(name), "mean", variable.attrs.get("units")
            ).variable
        elif name in needed:
            reduced[name] = first_member.variable
    return ds.drop_dims(list(dims), errors="ignore").assign(reduced)
