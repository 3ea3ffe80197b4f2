"""Read the ``by`` argument of ``verify``, which stratifies the points as ``groupby`` would.

Each variable in ``by`` comes with an xarray grouper, by default one that takes each distinct value
apart. The result for each is `Strata`: the labels of its groups, and an integer code for every
point, which stays lazy if the data are. The report gains a dimension for each variable, and every
combination of labels is a *cell* with its own scores.
"""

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

from xar_uq._arguments.arrays import match_to_data_and_errors
from xar_uq._base.arrays import Array
from xar_uq._base.errors import quoted_list
from xar_uq._chunks.tiling import Table, elementwise
from xar_uq._samples.labels.layout import Layout
from xar_uq._values.cleaning import Cleaner
from xar_uq._values.durations import duration_of
from xar_uq._values.kinds import kind_of
from xar_uq._values.lookup import exact_indices, require_dims, variable_named, with_labels_of
from xar_uq._values.pointwise import cleaned, distinct_values_of
from xar_uq._values.text import with_dates
from xar_uq._values.unwrapping import unwrapped_array, with_variable

_MAX_DISTINCT_VALUES = 1000  # of a variable that is not binned
_MAX_CELLS = 20_000  # combinations of the labels of all the variables


@dataclass(frozen=True, eq=False)
class Strata:
    """How one variable divides the points."""

    source: Hashable  # the name of the variable that is grouped
    name: Hashable  # the report's dimension, such as "L_bins"
    labels: pd.Index  # one for each stratum
    codes: xr.Variable  # each point's index in the labels, or −1 if it belongs to none


def strata_of(ds: xr.Dataset, by: Any, errors: xr.DataArray, layout: Layout) -> list[Strata]:
    """Return the strata of each variable in ``by``.

    Parameters
    ----------
    ds : xarray.Dataset
        Holds any variables that are given by name.
    by : object
        None, a name, a DataArray, a mapping from names to groupers, the result of ``groupby`` or
        ``resample``, or a list of those.
    errors : xarray.DataArray
        The points to divide, to whose labels each variable is matched.
    layout : Layout
        The points' dimensions, and which of them the report keeps already.
    """
    if by is None:
        return []
    all_strata: list[Strata] = []
    for variable, grouper in _variables_and_groupers(by):
        source, values = _values_to_group(ds, variable, grouper, errors)
        require_dims(values, layout.sizes, "by variable")
        if values.name is None:
            values = values.rename(source)
        strata = _stratify(source, values, grouper)
        if not len(strata.labels):
            raise ValueError(
                f"Every value of {source!r} is missing, so there are no cells to score."
            )
        all_strata.append(strata)

    names = [strata.name for strata in all_strata]
    for name in names:
        if name in layout.kept_dims:
            raise ValueError(f"{name!r} is kept already, since dims omits it. Drop it from by.")
        if names.count(name) > 1:
            raise ValueError(f"by names {name!r} twice. Give each array its own name with .rename.")
    _require_few_cells({strata.name: len(strata.labels) for strata in all_strata})
    return all_strata


def _require_few_cells(sizes: dict[Hashable, int]) -> None:
    if math.prod(sizes.values()) > _MAX_CELLS:
        raise ValueError(f"by makes {sizes} cells; the limit is {_MAX_CELLS:,} in all. Use fewer.")


def _variables_and_groupers(by: Any) -> list[tuple[Any, Any]]:
    """Each name or DataArray in ``by``, with its grouper."""
    if isinstance(by, xr.DataArray | str):
        return [(by, UniqueGrouper())]
    if isinstance(by, list | tuple) and by:
        return [pair for item in by for pair in _variables_and_groupers(item)]
    if hasattr(by, "groupers"):  # the result of ds.groupby(...)
        return [
            (item.group if isinstance(item.group, xr.DataArray) else item.group.name, item.grouper)
            for item in by.groupers
        ]
    if isinstance(by, Mapping) and by and all(isinstance(item, Grouper) for item in by.values()):
        return list(by.items())
    raise ValueError(
        "by must be a variable's name, a DataArray, a list of those, or groupers with each "
        f"variable's name, as in by={{'L': BinGrouper(bins=[2, 4, 6])}}; not {by!r:.100}."
    )


def _values_to_group(
    ds: xr.Dataset, variable: Any, grouper: Any, errors: xr.DataArray
) -> tuple[Hashable, xr.DataArray]:
    """The name and the values of a ``variable`` (a name or a DataArray), matched to the errors."""
    # Hours, days and months are those of a time's own zone, and not of UTC.
    use_local_time = type(grouper) is not UniqueGrouper
    if isinstance(variable, xr.DataArray):
        values = unwrapped_array(variable, local=use_local_time)
        if values.name == "__resample_dim__":  # xarray's name for the times while it resamples
            values = values.rename(values.dims[0])
        name = "group" if values.name is None else values.name
    else:
        name = variable
        container = ds if name in ds.variables else with_labels_of(ds, errors)
        values = variable_named(container, name, "by", local=use_local_time)
    if use_local_time:
        values = with_variable(values, with_dates(name, values.variable, local=True))
    return name, match_to_data_and_errors(values, ds, errors, "by")


def _stratify(source: Hashable, values: xr.DataArray, grouper: Any) -> Strata:
    """Apply a grouper to the ``values`` of the variable called ``source``."""
    name = values.name
    cleaner = Cleaner.of(str(name), values.variable)
    by_distinct_value = type(grouper) is UniqueGrouper
    # Cleaning would turn integer labels into floats, so their fill values are dropped instead.
    keeps_integers = by_distinct_value and values.dtype.kind in "iu" and not cleaner.packing
    if kind_of(values.variable) == "number" and not keeps_integers:
        values = cleaned(values).rename(name)

    if by_distinct_value:
        if grouper.labels is None:
            labels = _sorted_distinct(values, _MAX_DISTINCT_VALUES)
        else:
            labels = pd.Index(grouper.labels)
        if keeps_integers:
            _, is_missing = cleaner(labels.to_numpy())
            if is_missing is not None:
                labels = labels[~is_missing]
        return Strata(source, name, labels, _encode(values, labels, np.arange(len(labels))))

    if isinstance(getattr(grouper, "bins", None), numbers.Integral):
        _require_few_cells({name: grouper.bins})
    if kind_of(values.variable) == "time" and not isinstance(grouper, BinGrouper):
        return _resample(source, values, grouper)
    encoded = _with_bin_edges(copy.copy(grouper), values).factorize(values)
    _require_no_overlap(name, encoded.codes, values.ndim)
    dim = f"{name}_bins" if isinstance(grouper, BinGrouper) else name
    return Strata(source, dim, encoded.full_index, xr.Variable(values.dims, encoded.codes.data))


def _resample(source: Hashable, values: xr.DataArray, grouper: Any) -> Strata:
    """Apply a grouper of times, such as a resampler, to the variable called ``source``.

    A resampler needs an index that is in order and has no missing times. So the distinct times
    are grouped, and each point takes the code of its time.
    """
    name = values.name
    times = _sorted_distinct(values, math.inf).rename(name)
    if times.size and (period := duration_of(getattr(grouper, "freq", ""))):
        _require_few_cells({name: (times[-1] - times[0]) // pd.Timedelta(period)})
    encoded = copy.copy(grouper).factorize(xr.DataArray(times, [times], name=name))
    _require_no_overlap(name, encoded.codes, 1)
    codes = _encode(values, times, encoded.codes.values)
    return Strata(source, encoded.unique_coord.dims[0], encoded.full_index, codes)


def _require_no_overlap(name: Hashable, codes: xr.DataArray, ndim: int) -> None:
    """Refuse groups that overlap, whose codes have more dimensions than the values' ``ndim``."""
    if codes.ndim > ndim:
        raise ValueError(
            f"The groups of {name!r} overlap, and a point can count in only one cell of a report. "
            "Verify once for each set of groups that do not overlap."
        )


def _sorted_distinct(values: xr.DataArray, limit: float) -> pd.Index:
    """The distinct values in order. More than ``limit`` of them are refused."""

    def check_count(seen: Array) -> None:
        """Raise as soon as the values seen so far, of shape (label,), are too many."""
        if seen.size > limit:
            raise ValueError(
                f"{values.name!r} has over {limit} distinct values ({quoted_list(seen[:3])}, …). "
                f"Bin it: by={{{values.name!r}: xarray.groupers.BinGrouper(bins=5)}}."
            )

    return xr.Variable("label", distinct_values_of(values, check_count)).to_index().sort_values()


def _encode(values: xr.DataArray, labels: pd.Index, codes: Array) -> xr.Variable:
    """Replace each value by its label's entry in ``codes``, (label,), or by −1 if it has none."""
    table = Table.of([values.variable], values.sizes)
    encode_chunk = partial(_encode_chunk, labels, np.append(codes, -1))
    return xr.Variable(values.dims, elementwise(encode_chunk, table, np.intp))


def _encode_chunk(labels: pd.Index, codes: Array, values: Array) -> Array:
    """The codes of ``values``, (point,). ``codes``, (label + 1,), ends in −1 for unknown values."""
    # Tasks share no index, since pandas fills its hash table on first use without a lock.
    private_labels = pd.Index(labels.array.copy())
    inverse, distinct_values = pd.factorize(values)  # a missing value gets the index −1
    distinct_codes = codes[exact_indices(pd.Index(distinct_values), private_labels)]
    return np.append(distinct_codes, -1)[inverse]


def _with_bin_edges(grouper: Any, values: xr.DataArray) -> Any:
    """Turn a grouper's number of bins into edges, without which xarray cannot bin lazy values."""
    has_bin_count = isinstance(grouper, BinGrouper) and isinstance(grouper.bins, int)
    if values.chunks is not None and has_bin_count:
        import dask

        extremes = np.array(dask.compute(values.min(), values.max()))
        _, grouper.bins = pd.cut(extremes, grouper.bins, right=grouper.right, retbins=True)
    return grouper
