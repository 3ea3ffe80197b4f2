"""The ``by`` argument of ``verify``, as a label index and a code per point."""

import copy
from collections.abc import Hashable, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
from xarray.groupers import BinGrouper, Grouper, UniqueGrouper

from xar_uq._base.errors import listing
from xar_uq._samples.cleaning import Cleaner, kind_of
from xar_uq._samples.labels import matched, variable_named
from xar_uq._samples.pointwise import cleaned

STRATA_LIMIT = 1000


@dataclass(frozen=True, eq=False)
class Strata:
    """``codes`` are places in ``labels``, or −1 for a point that belongs nowhere."""

    name: Hashable
    labels: pd.Index
    codes: xr.DataArray


def strata_of(ds: xr.Dataset, by: Any) -> Strata:
    values, grouper = _parts(ds, by)
    name = "group" if values.name is None else values.name
    values = values.rename(name)
    if kind_of(values.variable) == "number":
        declared = Cleaner.of(str(name), values.variable) != Cleaner(str(name))
        if declared or values.dtype.kind == "f":  # plain integers stay integer labels
            values = cleaned(values).rename(name)
    if values.chunks is not None:
        grouper = _for_lazy_data(grouper, values)
    elif type(grouper) is UniqueGrouper and grouper.labels is None:
        grouper = UniqueGrouper(labels=_distinct(values.values, name))
    encoded = copy.copy(grouper).factorize(values)
    dim = f"{name}_bins" if isinstance(grouper, BinGrouper) else name
    codes = encoded.codes
    return Strata(dim, encoded.full_index, xr.DataArray(codes.data, dims=values.dims, name=name))


def _parts(ds: xr.Dataset, by: Any) -> tuple[xr.DataArray, Any]:
    if isinstance(by, xr.DataArray):
        return matched(by, ds, "by"), UniqueGrouper()
    if len(getattr(by, "groupers", ())) == 1:  # the result of ds.groupby(...)
        grouper, group = by.groupers[0].grouper, by.groupers[0].group
        if isinstance(group, xr.DataArray):
            return matched(group, ds, "by"), grouper
        return variable_named(ds, group.name, "by"), grouper
    if isinstance(by, Mapping) and len(by) == 1:
        ((name, grouper),) = by.items()
        if isinstance(grouper, Grouper):
            return variable_named(ds, name, "by"), grouper
    if isinstance(by, str):
        return variable_named(ds, by, "by"), UniqueGrouper()
    raise ValueError(
        "by must be one variable's name, a DataArray, or a grouper with its variable's name, as "
        f"in by={{'L': BinGrouper(bins=[2, 4, 6])}}; not {by!r}."
    )


def _distinct(values: Any, name: Hashable) -> Any:
    labels = pd.Index(pd.unique(np.ravel(values))).dropna().sort_values()
    if len(labels) > STRATA_LIMIT:
        raise ValueError(
            f"{name!r} has over {STRATA_LIMIT} distinct values ({listing(labels[:3])}, …). "
            f"Bin it: by={{{name!r}: xarray.groupers.BinGrouper(bins=5)}}."
        )
    return labels.values


def _for_lazy_data(grouper: Any, values: xr.DataArray) -> Any:
    """xarray groups lazy values only by labels or edges known beforehand, so find those."""
    import dask

    if type(grouper) is UniqueGrouper and grouper.labels is None:
        blocks = values.data.to_delayed().ravel()
        found = dask.compute(*(dask.delayed(_distinct)(block, values.name) for block in blocks))
        return UniqueGrouper(labels=_distinct(np.concatenate(found), values.name))
    if isinstance(grouper, BinGrouper) and isinstance(grouper.bins, int):
        ends = np.array(dask.compute(values.min(), values.max()))
        grouper, count = copy.copy(grouper), grouper.bins
        grouper.bins = pd.cut(ends, count, right=grouper.right, retbins=True)[1]
    return grouper
