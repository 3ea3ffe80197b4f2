"""Tell what the dimensions are that a forecast has and its observations lack.

Each holds members, percentiles or leads, or is one of the observations' own under another name.
"""

from collections.abc import Collection, Hashable, Mapping
from typing import NamedTuple

import numpy as np
import pandas as pd
import xarray as xr

from xar_uq._base.arrays import Array
from xar_uq._base.errors import listing, warn
from xar_uq._chunks.windows import spread_over
from xar_uq._roles import words
from xar_uq._roles.criteria import examine_dimension
from xar_uq._roles.role import BY_NAME, ENSEMBLE, PLACES, TIMES, Role, RoleFinding
from xar_uq._values.lookup import index_of, is_counter, match_labels
from xar_uq._values.pointwise import cleaned

_OPEN = Role.NUMBER, Role.CATEGORY, Role.ROW  # roles that say nothing of a dimension
_POINTS = 20_000
_GROWTH = 1.15  # of the errors from the first label to the last, from which they look like leads


class Claims(NamedTuple):
    """What the caller's arguments say of the forecast's dimensions."""

    members: list[Hashable] | None  # None if they were not named
    of_points: Collection[Hashable]  # pooled in ``dims``, or spanned by a named input or series
    has_groups: bool  # whether ``dims`` was given, so that any other dimension is a group's


def find_aliases(
    ds: xr.Dataset,
    observed: xr.DataArray,
    forecast: xr.DataArray,
    claims: Claims,
    advice: str | None = None,
) -> dict[Hashable, Hashable]:
    """The observations' name for each dimension that the forecast calls something else.

    ``advice`` tells how to declare members, if the caller has no ``members`` argument.
    """
    aliases: dict[Hashable, Hashable] = {}
    unpaired = [dim for dim in observed.dims if dim not in forecast.dims]
    extra = [dim for dim in forecast.dims if dim not in (*observed.dims, *(claims.members or ()))]
    has_lead = any(examine_dimension(ds, dim).role is Role.LEAD for dim in extra)
    for dim in extra:
        role = examine_dimension(ds, dim).role
        if role is Role.LEAD or by_description(ds, dim):
            continue
        may_be_issue = role is Role.ISSUE_TIME or (has_lead and role is not Role.VALID_TIME)
        for other in (other for other in unpaired if other not in aliases.values()):
            other_role = examine_dimension(ds, other).role
            are_times = role in TIMES and other_role in TIMES
            are_places = role in PLACES and other_role in (role, *_OPEN)
            same = _share_labels(index_of(ds, dim), index_of(ds, other), are_times or are_places)
            if same and not (are_times and may_be_issue):
                aliases[dim] = other
                break
            if are_times or are_places or _may_be_one(ds, dim, other, claims):
                fault = _every_pairing(observed, forecast, other, dim, are_times)
                advice = advice or f"If {dim!r} holds members, pass members={dim!r}."
                raise ValueError(f"{fault} {advice}")
    return aliases


def find_members(
    ds: xr.Dataset, observed: xr.DataArray, forecast: xr.DataArray, claims: Claims
) -> dict[Hashable, RoleFinding]:
    """The forecast's dimensions that hold members or percentiles."""
    if claims.members is not None:
        for dim in claims.members:
            if dim not in forecast.dims:
                raise ValueError(
                    f"{forecast.name!r} has no dimension, and its table no column, called {dim!r}. "
                    f"It lies along {listing(forecast.dims)}. If each member is a column of its "
                    "own, stack those first: ds[columns].to_dataarray('member')."
                )
        roles = {dim: examine_dimension(ds, dim).role for dim in claims.members}
        return {
            dim: RoleFinding(role if role in ENSEMBLE else Role.MEMBER, "members=")
            for dim, role in roles.items()
        }
    members: dict[Hashable, RoleFinding] = {}
    for dim in forecast.dims:
        finding = examine_dimension(ds, dim)
        if dim in observed.dims:  # as after to_xarray, which copies them for each member
            members |= {dim: finding} if finding.role in ENSEMBLE else {}
        elif dim not in claims.of_points or finding.role in ENSEMBLE:
            found = by_description(ds, dim) or _by_structure(ds, observed, forecast, dim, claims)
            members |= {dim: found} if found else {}
    return members


def members_in_new_data(
    ds: xr.Dataset,
    forecast: xr.DataArray,
    fitted: Mapping[Hashable, Role],
    point_dims: Collection[Hashable],
) -> dict[Hashable, Role]:
    """The same for a fitted model, given its members' dimensions and those of its points."""
    extra = [dim for dim in forecast.dims if dim not in point_dims]
    members = {dim: fitted[dim] for dim in extra if dim in fitted}
    for dim in extra:
        finding = examine_dimension(ds, dim)
        if dim not in members and finding.role in ENSEMBLE:
            members[dim] = finding.role
    if members or forecast.ndim == 0:
        return members
    others = (variable for name, variable in ds.data_vars.items() if name != forecast.name)
    spanned = {dim for variable in others for dim in variable.dims}
    has_every_dim = all(dim in ds.dims or dim in ds.variables for dim in point_dims)
    for dim in extra:
        is_alone = dim not in spanned and dim != forecast.name
        is_open = examine_dimension(ds, dim).role in (Role.NUMBER, Role.CATEGORY)
        is_described = by_description(ds, dim) and (forecast.ndim > 1 or has_every_dim)
        if is_described or (is_alone and has_every_dim and is_open):
            members[dim] = Role.MEMBER
    return members


def rival_dimensions(
    rival: xr.DataArray, observed: xr.DataArray
) -> tuple[xr.DataArray, dict[Hashable, Role]]:
    """A forecast to compare with, along the observations' dimensions, and its members' dimensions.

    Any other dimension that the observations lack is refused.
    """
    if set(rival.dims) <= set(observed.dims):
        return rival, {}
    own_dims = [dim for dim in rival.dims if dim not in observed.dims]
    one_point = rival.isel({dim: 0 for dim in rival.dims if dim not in own_dims}, drop=True)
    arrays = {"observed values": observed, "rival's values": one_point}
    ds = xr.Dataset({name: array.reset_coords(drop=True) for name, array in arrays.items()})
    claims, advice = Claims(None, (), False), "If it holds members, call it 'member'."
    aliases = find_aliases(ds, observed, rival.rename("against"), claims, advice)
    rival = rival.drop_vars(list(aliases.values()), errors="ignore").rename(aliases)
    roles = {}
    for dim in (dim for dim in own_dims if dim not in aliases):
        finding = by_description(ds, dim)
        if finding is None and _is_anonymous(ds, dim):
            finding = RoleFinding(Role.MEMBER, "the observations, which lack it")
        if finding is None or (
            finding.role is Role.PERCENTILE and len(own_dims) > 1 + len(aliases)
        ):
            raise ValueError(
                f"The forecast passed as against varies along {dim!r}, and the observations do "
                f"not. Select one label of it, or give it the name that it has in the Dataset. "
                f"{advice}"
            )
        roles[dim] = finding.role
    return rival, roles


def by_description(ds: xr.Dataset, dim: Hashable) -> RoleFinding | None:
    """Members or percentiles, if a dimension's attributes or its name say so."""
    finding = examine_dimension(ds, dim)
    if finding.role in ENSEMBLE:
        return finding
    for variable in ds.coords.variables.values():
        if variable.dims == (dim,) and variable.attrs.get("standard_name") == "realization":
            return RoleFinding(Role.MEMBER, "CF's standard_name")
    is_hinted = finding.role in _OPEN and words.suggests(dim, Role.MEMBER)
    return RoleFinding(Role.MEMBER, BY_NAME) if is_hinted else None


def percentile_levels(ds: xr.Dataset | xr.DataArray, dim: Hashable) -> Array:
    """The probabilities, from 0 to 1, that labels such as 10, 0.1 or "p10" stand for."""
    labels = index_of(ds, dim)
    numbers = np.array([np.nan])
    if labels is not None:
        digits = labels.astype(str).str.extract(r"(\d*\.?\d+(?:e-\d+)?)", expand=False)
        numbers = digits.astype(float).to_numpy()
    in_per_cent = numbers.max() > 1 or (numbers.size == 1 and numbers[0] == 1)
    levels = numbers / 100 if in_per_cent else numbers
    if not (levels <= 1).all() or np.unique(levels).size < levels.size:
        raise ValueError(
            f"{dim!r} holds percentiles, so it needs distinct labels from 0 to 100, or from 0 to "
            f"1, not {listing(() if labels is None else labels)}. Assign them as its coordinate."
        )
    return np.asarray(levels)


def _by_structure(
    ds: xr.Dataset, observed: xr.DataArray, forecast: xr.DataArray, dim: Hashable, claims: Claims
) -> RoleFinding | None:
    if examine_dimension(ds, dim).role is Role.LEAD:
        return None
    is_doubtful = claims.has_groups or not _is_anonymous(ds, dim)
    if forecast.sizes[dim] > 1 and (is_doubtful or _errors_grow_along(dim, observed, forecast)):
        warn(
            f"{forecast.name!r} varies along {dim!r}, and {observed.name!r} does not. Each label "
            "was taken for a forecast of its own, as a lead is, so each observation counts "
            f"{forecast.sizes[dim]} times. For an ensemble pass members={dim!r}, and otherwise "
            "members=[]."
        )
        return None
    return None if is_doubtful else RoleFinding(Role.MEMBER, "the observations, which lack it")


def _is_anonymous(ds: xr.Dataset, dim: Hashable) -> bool:
    """Whether a dimension has no role of its own, and labels that only name or count."""
    labels = index_of(ds, dim)
    are_amounts = labels is not None and labels.dtype.kind in "fiu" and not is_counter(labels)
    return examine_dimension(ds, dim).role in _OPEN and not are_amounts


def _errors_grow_along(dim: Hashable, observed: xr.DataArray, forecast: xr.DataArray) -> bool:
    """Members are alike, and named models are in no order, but leads get steadily worse."""
    labels = index_of(forecast, dim)
    if forecast.dtype.kind not in "fiu" or (labels is not None and not is_counter(labels)):
        return False
    errors = cleaned(forecast).variable - cleaned(observed).variable
    (sample,) = spread_over([errors.transpose(dim, ...)], _POINTS)
    sizes = pd.DataFrame(np.abs(sample.reshape(len(sample), -1))).median(axis=1)
    order = sizes.rank().corr(pd.Series(range(sizes.size))) if sizes.nunique() > 1 else 0
    return bool(order > 0.9 and sizes.iloc[-1] > _GROWTH * sizes.iloc[0])


def _share_labels(first: pd.Index | None, second: pd.Index | None, same_role: bool) -> bool:
    """Numbers that merely count are no evidence unless both dimensions have the same role."""
    if first is None or second is None or not (first.is_unique and second.is_unique):
        return False
    if is_counter(first) and is_counter(second) and not same_role:
        return False
    shared = np.count_nonzero(match_labels(first, second) >= 0)
    return bool(shared > min(len(first), len(second)) / 2)


def _may_be_one(ds: xr.Dataset, dim: Hashable, other: Hashable, claims: Claims) -> bool:
    labels = index_of(ds, dim)
    merely_counts = labels is None or is_counter(labels)
    return merely_counts and claims.members is None and ds.sizes[dim] == ds.sizes[other]


def _every_pairing(
    observed: xr.DataArray, forecast: xr.DataArray, other: Hashable, dim: Hashable, are_times: bool
) -> str:
    advice = (
        f"Select the observations at the forecast's valid times, with .sel({other}=...)."
        if are_times
        else "If the two are one dimension, give them the same name and labels."
    )
    return (
        f"{observed.name!r} lies along {other!r} and {forecast.name!r} along {dim!r}, so every "
        f"forecast would be paired with every observation. {advice}"
    )
