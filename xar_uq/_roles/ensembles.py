"""Classify the dimensions that a forecast has and its observations lack.

`calibrate` needs this before it can pair the two. Each such dimension holds ensemble members,
percentiles or leads, or is an *alias*: a dimension of the observations under another name, as
``site`` may be of ``station``. The caller's arguments decide first, then attributes and names, and
last the structure of the data.

A *counter* is a set of labels that only counts: 0, 1, 2, … or 1, 2, 3, ….
"""

from collections.abc import Collection, Hashable, Mapping
from typing import NamedTuple

import numpy as np
import pandas as pd
import xarray as xr

from xar_uq._base.arrays import Array
from xar_uq._base.errors import quoted_list, warn
from xar_uq._chunks.windows import read_evenly_spaced
from xar_uq._roles import words
from xar_uq._roles.criteria import find_dimension_role
from xar_uq._roles.role import BY_NAME, ENSEMBLE_ROLES, SPATIAL_ROLES, TIME_ROLES, Role, RoleFinding
from xar_uq._values.lookup import index_of, is_counter, match_labels
from xar_uq._values.pointwise import cleaned

_GENERIC_ROLES = Role.NUMBER, Role.CATEGORY, Role.ROW  # they say nothing of what a dimension is
_MEMBER_BY_STRUCTURE = RoleFinding(Role.MEMBER, "the observations, which lack it")
# A dimension looks like a lead if the median absolute error, on a sample of so many points, has
# this rank correlation with the index along it, and grows by this factor from first to last.
_SAMPLE_POINTS = 20_000
_MIN_RANK_CORRELATION = 0.9
_MIN_ERROR_GROWTH = 1.15


class StatedDimensions(NamedTuple):
    """What the caller's arguments say of the forecast's dimensions.

    Attributes
    ----------
    members : list or None
        The dimensions named in ``members=``, or None if that argument was not given.
    point_dims : collection
        The dimensions whose labels are separate forecasts, and so no members: those in ``dims=``,
        and those along which a named input or series varies.
    has_groups : bool
        Whether ``dims=`` was given, so that any other dimension may get one model for each label.
    """

    members: list[Hashable] | None
    point_dims: Collection[Hashable]
    has_groups: bool


def find_aliases(
    ds: xr.Dataset,
    observed: xr.DataArray,
    forecast: xr.DataArray,
    claims: StatedDimensions,
    advice: str | None = None,
) -> dict[Hashable, Hashable]:
    """Map each dimension that the forecast calls by another name to the observations' name for it.

    Two dimensions are one if they share most of their labels. If they seem to be one but cannot be
    matched, a ValueError is raised, since every forecast would be paired with every observation.

    Parameters
    ----------
    ds
        The Dataset that holds the dimensions' labels.
    observed, forecast
        The arrays whose dimensions are compared.
    claims
        What the caller's arguments say of the forecast's dimensions.
    advice
        The sentence that tells how to declare members, if the caller has no ``members`` argument.
    """
    unpaired_dims = [dim for dim in observed.dims if dim not in forecast.dims]
    explained_dims = (*observed.dims, *(claims.members or ()))
    extra_dims = [dim for dim in forecast.dims if dim not in explained_dims]
    has_lead = any(find_dimension_role(ds, dim).role is Role.LEAD for dim in extra_dims)

    aliases: dict[Hashable, Hashable] = {}
    for dim in extra_dims:
        role = find_dimension_role(ds, dim).role
        if role is Role.LEAD or described_ensemble_role(ds, dim):
            continue
        # Issue times may have the same labels as the observations' times, and still differ.
        may_be_issue_time = role is Role.ISSUE_TIME or (has_lead and role is not Role.VALID_TIME)
        for observed_dim in unpaired_dims:
            if observed_dim in aliases.values():
                continue
            observed_role = find_dimension_role(ds, observed_dim).role
            are_times = role in TIME_ROLES and observed_role in TIME_ROLES
            are_spatial = role in SPATIAL_ROLES and observed_role in (role, *_GENERIC_ROLES)
            roles_agree = are_times or are_spatial
            labels_agree = _share_labels(index_of(ds, dim), index_of(ds, observed_dim), roles_agree)
            if labels_agree and not (are_times and may_be_issue_time):
                aliases[dim] = observed_dim
                break
            if roles_agree or _may_be_same_dimension(ds, dim, observed_dim, claims):
                problem = _describe_mismatch(observed, forecast, observed_dim, dim, are_times)
                advice = advice or f"If {dim!r} holds members, pass members={dim!r}."
                raise ValueError(f"{problem} {advice}")
    return aliases


def find_members(
    ds: xr.Dataset, observed: xr.DataArray, forecast: xr.DataArray, claims: StatedDimensions
) -> dict[Hashable, RoleFinding]:
    """Find the dimensions of a training forecast that hold members or percentiles.

    ``ds`` holds the dimensions' labels. The result gives each such dimension's role and evidence.
    """
    if claims.members is not None:
        return _stated_members(ds, forecast, claims.members)
    members: dict[Hashable, RoleFinding] = {}
    for dim in forecast.dims:
        finding = find_dimension_role(ds, dim)
        if dim in observed.dims:
            # DataFrame.to_xarray copies the observations for each member.
            if finding.role in ENSEMBLE_ROLES:
                members[dim] = finding
        elif dim not in claims.point_dims or finding.role in ENSEMBLE_ROLES:
            member_finding = described_ensemble_role(ds, dim)
            if member_finding is None:
                member_finding = _members_by_structure(ds, observed, forecast, dim, claims)
            if member_finding is not None:
                members[dim] = member_finding
    return members


def members_in_new_data(
    ds: xr.Dataset,
    forecast: xr.DataArray,
    fitted_members: Mapping[Hashable, Role],
    point_dims: Collection[Hashable],
) -> dict[Hashable, Role]:
    """Find the dimensions of a new forecast that hold members or percentiles, with their roles.

    Parameters
    ----------
    ds
        The new data that are given to a fitted model.
    forecast
        The forecast variable of ``ds``.
    fitted_members
        The dimensions that held members or percentiles in fitting, with their roles.
    point_dims
        The other dimensions that the data had in fitting.
    """
    extra_dims = [dim for dim in forecast.dims if dim not in point_dims]
    members = {dim: fitted_members[dim] for dim in extra_dims if dim in fitted_members}
    for dim in extra_dims:
        finding = find_dimension_role(ds, dim)
        if dim not in members and finding.role in ENSEMBLE_ROLES:
            members[dim] = finding.role
    if members or forecast.ndim == 0:
        return members

    # Weaker signs count only if the dimension cannot be one of the points' under a new name.
    other_variables = (array for name, array in ds.data_vars.items() if name != forecast.name)
    dims_of_others = {dim for array in other_variables for dim in array.dims}
    has_all_point_dims = all(dim in ds.dims or dim in ds.variables for dim in point_dims)
    for dim in extra_dims:
        only_forecast_has_it = dim not in dims_of_others and dim != forecast.name
        is_generic = find_dimension_role(ds, dim).role in (Role.NUMBER, Role.CATEGORY)
        is_described = described_ensemble_role(ds, dim) and (
            forecast.ndim > 1 or has_all_point_dims
        )
        if is_described or (only_forecast_has_it and has_all_point_dims and is_generic):
            members[dim] = Role.MEMBER
    return members


def classify_reference_dims(
    reference: xr.DataArray, observed: xr.DataArray
) -> tuple[xr.DataArray, dict[Hashable, Role]]:
    """Classify the dimensions of a reference forecast, which a report's ``against=`` compares with.

    A dimension that the observations lack is refused, unless it is an alias or holds an ensemble.

    Returns
    -------
    reference : xarray.DataArray
        With each alias renamed to the observations' dimension.
    members : dict
        The dimensions that hold members or percentiles, with their roles.
    """
    if set(reference.dims) <= set(observed.dims):
        return reference, {}
    extra_dims = [dim for dim in reference.dims if dim not in observed.dims]
    # One point is enough to carry the extra dimensions' labels, and needs no alignment.
    first_point = {dim: 0 for dim in reference.dims if dim not in extra_dims}
    arrays = {"observed values": observed, "rival's values": reference.isel(first_point, drop=True)}
    ds = xr.Dataset({name: array.reset_coords(drop=True) for name, array in arrays.items()})

    no_claims = StatedDimensions(members=None, point_dims=(), has_groups=False)
    advice = "If it holds members, call it 'member'."
    aliases = find_aliases(ds, observed, reference.rename("against"), no_claims, advice)
    reference = reference.drop_vars(list(aliases.values()), errors="ignore").rename(aliases)

    ensemble_dims = [dim for dim in extra_dims if dim not in aliases]
    members = {}
    for dim in ensemble_dims:
        finding = described_ensemble_role(ds, dim)
        if finding is None and _is_anonymous(ds, dim):
            finding = _MEMBER_BY_STRUCTURE
        # Several dimensions of members can be pooled, but percentiles must stand alone.
        if finding is None or (finding.role is Role.PERCENTILE and len(ensemble_dims) > 1):
            raise ValueError(
                f"The forecast passed as against varies along {dim!r}, and the observations do "
                f"not. Select one label of it, or give it the name that it has in the Dataset. "
                f"{advice}"
            )
        members[dim] = finding.role
    return reference, members


def described_ensemble_role(ds: xr.Dataset, dim: Hashable) -> RoleFinding | None:
    """Return a dimension's role if its attributes or name say "member" or "percentile"."""
    finding = find_dimension_role(ds, dim)
    if finding.role in ENSEMBLE_ROLES:
        return finding
    for variable in ds.coords.variables.values():
        if variable.dims == (dim,) and variable.attrs.get("standard_name") == "realization":
            return RoleFinding(Role.MEMBER, "CF's standard_name")
    is_hinted = finding.role in _GENERIC_ROLES and words.suggests(dim, Role.MEMBER)
    return RoleFinding(Role.MEMBER, BY_NAME) if is_hinted else None


def percentile_levels(ds: xr.Dataset | xr.DataArray, dim: Hashable) -> Array:
    """Read a dimension's labels, such as 10, 0.1 or "p10", as probabilities of shape (label,)."""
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
            f"1, not {quoted_list(() if labels is None else labels)}. "
            "Assign them as its coordinate."
        )
    return np.asarray(levels)


def _stated_members(
    ds: xr.Dataset, forecast: xr.DataArray, dims: list[Hashable]
) -> dict[Hashable, RoleFinding]:
    """Check the dimensions named in ``members=``, and return their findings."""
    for dim in dims:
        if dim not in forecast.dims:
            raise ValueError(
                f"{forecast.name!r} has no dimension, and its table no column, called {dim!r}. "
                f"It lies along {quoted_list(forecast.dims)}. If each member is a column of its "
                "own, stack those first: ds[columns].to_dataarray('member')."
            )
    roles = {dim: find_dimension_role(ds, dim).role for dim in dims}
    return {
        dim: RoleFinding(role if role in ENSEMBLE_ROLES else Role.MEMBER, "members=")
        for dim, role in roles.items()
    }


def _members_by_structure(
    ds: xr.Dataset,
    observed: xr.DataArray,
    forecast: xr.DataArray,
    dim: Hashable,
    claims: StatedDimensions,
) -> RoleFinding | None:
    """Take a dimension that only the forecast has for members, unless it may be something else.

    If it may be a lead or a group, the result is None, and a warning asks the caller to decide.
    """
    if find_dimension_role(ds, dim).role is Role.LEAD:
        return None
    is_ambiguous = claims.has_groups or not _is_anonymous(ds, dim)
    if forecast.sizes[dim] > 1 and (is_ambiguous or _errors_grow_along(dim, observed, forecast)):
        warn(
            f"{forecast.name!r} varies along {dim!r}, and {observed.name!r} does not. Each label "
            "was taken for a forecast of its own, as a lead is, so each observation counts "
            f"{forecast.sizes[dim]} times. For an ensemble pass members={dim!r}, and otherwise "
            "members=[]."
        )
        return None
    return None if is_ambiguous else _MEMBER_BY_STRUCTURE


def _is_anonymous(ds: xr.Dataset, dim: Hashable) -> bool:
    """Whether a dimension has no specific role, and no labels other than names or a counter."""
    labels = index_of(ds, dim)
    are_quantities = labels is not None and labels.dtype.kind in "fiu" and not is_counter(labels)
    return find_dimension_role(ds, dim).role in _GENERIC_ROLES and not are_quantities


def _errors_grow_along(dim: Hashable, observed: xr.DataArray, forecast: xr.DataArray) -> bool:
    """Whether the median absolute error rises steadily along a dimension, as it does with lead.

    Members are equally good, and named models are in no order, so only counters and dimensions
    without labels are tested.
    """
    labels = index_of(forecast, dim)
    if forecast.dtype.kind not in "fiu" or (labels is not None and not is_counter(labels)):
        return False
    errors = cleaned(forecast).variable - cleaned(observed).variable
    (sample,) = read_evenly_spaced([errors.transpose(dim, ...)], _SAMPLE_POINTS)
    absolute_errors = np.abs(sample.reshape(len(sample), -1))  # (label, point)
    medians = pd.DataFrame(absolute_errors).median(axis=1)
    if medians.nunique() <= 1:
        return False
    rank_correlation = medians.rank().corr(pd.Series(range(medians.size)))
    grows_enough = medians.iloc[-1] > _MIN_ERROR_GROWTH * medians.iloc[0]
    return bool(rank_correlation > _MIN_RANK_CORRELATION and grows_enough)


def _share_labels(first: pd.Index | None, second: pd.Index | None, roles_agree: bool) -> bool:
    """Whether two indexes have unique labels, and share over half of the shorter one's.

    Two counters always overlap, so they are evidence only if the dimensions' roles agree.
    """
    if first is None or second is None or not (first.is_unique and second.is_unique):
        return False
    if is_counter(first) and is_counter(second) and not roles_agree:
        return False
    shared_count = np.count_nonzero(match_labels(first, second) >= 0)
    return bool(shared_count > min(len(first), len(second)) / 2)


def _may_be_same_dimension(
    ds: xr.Dataset, forecast_dim: Hashable, observed_dim: Hashable, claims: StatedDimensions
) -> bool:
    """Whether a forecast's dimension has no telling labels, and the observed dimension's length."""
    labels = index_of(ds, forecast_dim)
    merely_counts = labels is None or is_counter(labels)
    if not merely_counts or claims.members is not None:
        return False
    return ds.sizes[forecast_dim] == ds.sizes[observed_dim]


def _describe_mismatch(
    observed: xr.DataArray,
    forecast: xr.DataArray,
    observed_dim: Hashable,
    forecast_dim: Hashable,
    are_times: bool,
) -> str:
    """Write the message for two dimensions that seem to be one, but cannot be matched."""
    if are_times:
        advice = (
            f"Select the observations at the forecast's valid times, with .sel({observed_dim}=...)."
        )
    else:
        advice = "If the two are one dimension, give them the same name and labels."
    return (
        f"{observed.name!r} lies along {observed_dim!r} and {forecast.name!r} along "
        f"{forecast_dim!r}, so every forecast would be paired with every observation. {advice}"
    )
