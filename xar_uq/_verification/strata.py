"""The ``by`` argument of ``verify``: for each grouper, its labels and a code per point."""

import copy
import math
import numbers
from collections.abc import Hashable, Mapping
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
from xarray.groupers import BinGrouper, Grouper, UniqueGrouper

from xar_uq._arguments.arrays import companion
from xar_uq._base.arrays import Array
from xar_uq._base.errors import listing
from xar_uq._chunks.tiling import Table, elementwise
from xar_uq._samples.labels.layout import Layout
from xar_uq._values.cleaning import Cleaner
from xar_uq._values.durations import duration_of
from xar_uq._values.kinds import kind_of
from xar_uq._values.lookup import positions, require_dims, variable_named, with_labels_of
from xar_uq._values.pointwise import cleaned, distinct
from xar_uq._values.text import with_dates
from xar_uq._values.unwrapping import unwrapped_array, with_variable

LABEL_LIMIT, COMBINATION_LIMIT = 1000, 20_000


@dataclass(frozen=True, eq=False)
class Strata:
    """``codes`` are places in ``labels``, or −1 for a point that belongs nowhere."""

    source: Hashable  # the variable that is grouped
    name: Hashable  # the report's dimension
    labels: pd.Index
    codes: xr.Variable


def strata_of(ds: xr.Dataset, by: Any, errors: xr.DataArray, layout: Layout) -> list[Strata]:
    found: list[Strata] = []
    for source, grouper in [] if by is None else _groupers(by):
        local = type(grouper) is not UniqueGrouper
        if isinstance(source, xr.DataArray):
            values = unwrapped_array(source, local=local)
            if values.name == "__resample_dim__":  # xarray's name for the times while it resamples
                values = values.rename(values.dims[0])
            source = "group" if values.name is None else values.name
        else:
            among = ds if source in ds.variables else with_labels_of(ds, errors)
            values = variable_named(among, source, "by", local=local)
        if local:
            values = with_variable(values, with_dates(source, values.variable, local=True))
        values = companion(values, ds, errors, "by")
        require_dims(values, layout.sizes, "by variable")
        found.append(
            _strata(source, values.rename(source) if values.name is None else values, grouper)
        )
        if not len(found[-1].labels):
            raise ValueError(
                f"Every value of {source!r} is missing, so there are no cells to score."
            )
    names = [item.name for item in found]
    for name in names:
        if name in layout.kept_dims:
            raise ValueError(f"{name!r} is kept already, since dims omits it. Drop it from by.")
        if names.count(name) > 1:
            raise ValueError(f"by names {name!r} twice. Give each array its own name with .rename.")
    _require_few({item.name: len(item.labels) for item in found})
    return found


def _require_few(sizes: dict[Hashable, int]) -> None:
    if math.prod(sizes.values()) > COMBINATION_LIMIT:
        raise ValueError(
            f"by makes {sizes} cells; the limit is {COMBINATION_LIMIT:,} in all. Use fewer."
        )


def _groupers(by: Any) -> list[tuple[Any, Any]]:
    """Each name or DataArray, with its grouper."""
    if isinstance(by, xr.DataArray | str):
        return [(by, UniqueGrouper())]
    if isinstance(by, list | tuple) and by:
        return [pair for item in by for pair in _groupers(item)]
    if hasattr(by, "groupers"):  # the result of ds.groupby(...)
        return [
            (item.group if isinstance(item.group, xr.DataArray) else item.group.name, item.grouper)
            for item in by.groupers
        ]
    if isinstance(by, Mapping) and by and all(isinstance(g, Grouper) for g in by.values()):
        return list(by.items())
    raise ValueError(
        "by must be a variable's name, a DataArray, a list of those, or groupers with each "
        f"variable's name, as in by={{'L': BinGrouper(bins=[2, 4, 6])}}; not {by!r:.100}."
    )


def _strata(source: Hashable, values: xr.DataArray, grouper: Any) -> Strata:
    name = values.name
    cleaner, unique = Cleaner.of(str(name), values.variable), type(grouper) is UniqueGrouper
    whole = (
        unique and values.dtype.kind in "iu" and not cleaner.packing
    )  # these labels stay integers
    if kind_of(values.variable) == "number" and not whole:
        values = cleaned(values).rename(name)
    if unique:
        labels = (
            _distinct(values, LABEL_LIMIT) if grouper.labels is None else pd.Index(grouper.labels)
        )
        if whole and (missing := cleaner(labels.to_numpy())[1]) is not None:
            labels = labels[~missing]
        return Strata(source, name, labels, _looked_up(values, labels, np.arange(len(labels))))
    if isinstance(getattr(grouper, "bins", None), numbers.Integral):
        _require_few({name: grouper.bins})
    if kind_of(values.variable) == "time" and not isinstance(grouper, BinGrouper):
        # Resamplers need an index that is in order and has no gaps.
        times = _distinct(values, math.inf).rename(name)
        if times.size and (width := duration_of(getattr(grouper, "freq", ""))):
            _require_few({name: (times[-1] - times[0]) // pd.Timedelta(width)})
        encoded = copy.copy(grouper).factorize(xr.DataArray(times, [times], name=name))
        codes = _looked_up(values, times, _apart(name, encoded.codes).values)
        return Strata(source, encoded.unique_coord.dims[0], encoded.full_index, codes)
    encoded = _with_known_edges(copy.copy(grouper), values).factorize(values)
    dim = f"{name}_bins" if isinstance(grouper, BinGrouper) else name
    return Strata(
        source,
        dim,
        encoded.full_index,
        xr.Variable(values.dims, _apart(name, encoded.codes, values.ndim).data),
    )


def _apart(name: Hashable, codes: xr.DataArray, ndim: int = 1) -> xr.DataArray:
    """A grouper whose groups overlap gives its codes one more dimension."""
    if codes.ndim > ndim:
        raise ValueError(
            f"The groups of {name!r} overlap, and a point can count in only one cell of a report. "
            "Verify once for each set of groups that do not overlap."
        )
    return codes


def _distinct(values: xr.DataArray, limit: float) -> pd.Index:
    """In order."""

    def check(found: Array) -> None:
        if found.size > limit:
            raise ValueError(
                f"{values.name!r} has over {limit} distinct values ({listing(found[:3])}, …). "
                f"Bin it: by={{{values.name!r}: xarray.groupers.BinGrouper(bins=5)}}."
            )

    return xr.Variable("label", distinct(values, check)).to_index().sort_values()


def _looked_up(values: xr.DataArray, labels: pd.Index, codes: Array) -> xr.Variable:
    table = Table.of([values.variable], values.sizes)
    find = partial(_codes_of, labels, np.append(codes, -1))
    return xr.Variable(values.dims, elementwise(find, table, np.intp))


def _codes_of(labels: pd.Index, codes: Array, values: Array) -> Array:
    # Tasks share no index, since pandas fills its hash table on first use without a lock.
    own = pd.Index(labels.array.copy())
    places, distinct = pd.factorize(values)
    return np.append(codes[positions(pd.Index(distinct), own)], -1)[places]


def _with_known_edges(grouper: Any, values: xr.DataArray) -> Any:
    """Xarray bins lazy values only by edges that are known beforehand."""
    if (
        values.chunks is not None
        and isinstance(grouper, BinGrouper)
        and isinstance(grouper.bins, int)
    ):
        import dask

        ends = np.array(dask.compute(values.min(), values.max()))
        grouper.bins = pd.cut(ends, grouper.bins, right=grouper.right, retbins=True)[1]
    return grouper
