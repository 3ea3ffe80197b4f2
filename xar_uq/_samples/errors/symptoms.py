"""Warn of what subtraction seems to have done to errors whose operands are not at hand."""

import itertools
from collections.abc import Hashable

import numpy as np
import xarray as xr

from xar_uq._arguments.arrays import Errors
from xar_uq._base.arrays import Array
from xar_uq._base.errors import warn
from xar_uq._chunks.windows import windows
from xar_uq._samples.rows.survey import Survey
from xar_uq._values.census import SUSPICIOUS_SHARE, ColumnSummary, count_numbers, warn_of_limits
from xar_uq._values.cleaning import Cleaner
from xar_uq._values.conventions import Packing, declared_fills
from xar_uq._values.kinds import full_turn, kind_of, units_of
from xar_uq._values.lookup import index_of


def warn_of_derivation(errors: Errors, found: Survey) -> None:
    """Look at the errors, which are the survey's first column."""
    _warn_of_every_pairing(errors.array, errors.cleaner.name)
    _warn_of_values(errors, found.columns[0], found.sample[0])


def glance_at(array: xr.DataArray) -> None:
    """The same from a sample of errors that get no survey, unless they are lazy."""
    if array.chunks is None and array.size and array.dtype.kind in "fiu":
        cleaner = Cleaner.of("errors" if array.name is None else str(array.name), array.variable)
        cleaner = cleaner.for_errors([cleaner])
        column, values, _ = count_numbers(cleaner, array.values.flat[:: 1 + array.size // 4096])
        _warn_of_values(Errors(array, cleaner, []), column, values[np.isfinite(values)])


def may_hide_fills(errors: Errors, found: Survey) -> bool:
    """Whether lazy errors, whose operands may not have been sought, are often exactly zero."""
    lazy = errors.array.chunks is not None
    return lazy and not errors.operands and _spike_share(found.sample[0], 0.0) > 0


def _spike_share(sample: Array, value: float) -> float:
    """The share of one value, if it is far more frequent than any other; otherwise zero."""
    count = np.sum(sample == value)
    others = np.unique(sample[sample != value], return_counts=True)[1]
    return float(count / sample.size) if count > 4 * others.max(initial=0) + 5 else 0.0


def _warn_of_values(errors: Errors, column: ColumnSummary, sample: Array) -> None:
    cleaner, variable = errors.cleaner, errors.array.variable
    if not sample.size:
        return
    if not errors.operands:
        _warn_of_cancelled_fills(cleaner, variable, sample)
        _warn_of_offset(cleaner, column)
        _warn_of_wrapping(cleaner.name, variable, sample.astype(np.float64))
    largest, usual = max(abs(column.least), abs(column.most)), float(np.median(np.abs(sample)))
    for fill in declared_fills(variable, Packing.of(variable)):
        if 0 < 30 * usual < abs(fill) and abs(fill) / 2 < largest < 2 * abs(fill):
            warn(
                f"{cleaner.name!r} reaches {largest:g} in size, near its fill value {fill:g}, and "
                "was used as data. If it is a difference, mask the fills first, as in "
                f"observed.where(observed != {fill:.7g}) - forecast."
            )
    share = column.beyond_limits / column.size
    if 0 < share <= SUSPICIOUS_SHARE and largest > 0.8 * cleaner.high:  # a cut through the tail
        warn_of_limits(cleaner.name, share)


def _warn_of_cancelled_fills(cleaner: Cleaner, variable: xr.Variable, sample: Array) -> None:
    fills = declared_fills(variable, Packing.of(variable))
    if fills and (share := _spike_share(sample, cleaner.numbers(np.zeros(1))[0])):
        warn(
            f"{share:.1%} of {cleaner.name!r} is exactly zero, as a fill minus a "
            "fill is, and was used as data. Put both operands in the Dataset, or mask them first: "
            "observed.where(observed != fill) - forecast. If the zeros are real, use .drop_attrs()."
        )


def _warn_of_offset(cleaner: Cleaner, column: ColumnSummary) -> None:
    if cleaner.packing and abs(cleaner.packing.offset) > column.most - column.least > 0:
        warn(
            f"{cleaner.name!r} has add_offset={cleaner.packing.offset:g}, more than its whole "
            "range, and it was added. In a difference of packed values it cancels, so decode "
            "before subtracting: ds = xr.decode_cf(ds)."
        )


def _warn_of_wrapping(name: str, variable: xr.Variable, sample: Array) -> None:
    """Wrapped differences gather just short of a period, and leave the middle of it empty."""

    def gather_at(period: float, sizes: Array) -> bool:
        near, middle = sizes[sizes > 0.85 * period], np.sum(abs(sizes / period - 0.5) < 0.1)
        enough = np.unique(near).size > (variable.dtype.kind != "u") and near.size > 2 * middle
        return bool(enough and sizes.max() <= period and np.mean(sizes < 0.15 * period) > 0.1)

    for bits in (8, 16, 32, 64) if sample.min() >= 0 and not (sample % 1).any() else ():
        if gather_at(2.0**bits, sample):
            warn(
                f"{name!r} has values just below 2^{bits}, as a negative difference of unsigned "
                "integers does, and they were used as data. Subtract as "
                "observed.astype(float) - forecast."
            )
    turn, both_ways = full_turn(units_of(variable)), min(-sample.min(), sample.max())
    for period in [turn] if turn else [360.0] * bool(both_ways > 300):
        if gather_at(period, np.abs(sample)):
            half = f"{period / 2:.6g}"
            warn(
                f"{name!r} has values near ±{period:.4g}, as a difference of directions does, and "
                f"they were used as data. Wrap them: (errors + {half}) % {period:.6g} - {half}."
            )


def _warn_of_every_pairing(errors: xr.DataArray, name: str) -> None:
    """Errors in which every forecast met every observation, of any time or of any place."""
    coords = errors.coords.variables
    dated = {n: v for n, v in coords.items() if v.dtype.kind in "MO" and kind_of(v) == "time"}
    clocks = {v.dims[0] for v in dated.values() if v.ndim == 1 and v.size > 2}
    pairs = [
        pair
        for pair in itertools.combinations(errors.dims, 2)
        if clocks.issuperset(pair) or _have_same_labels(errors, *pair)
    ]
    if not pairs or errors.dtype.kind not in "fiu":
        return
    (seen,) = next(windows([errors.variable]))
    for pair in pairs:
        if not _is_additive(seen, *map(errors.get_axis_num, pair)):
            continue
        advice = "another place. Give both dimensions one name before subtracting."
        if clocks.issuperset(pair):
            valid = next((n for n, v in dated.items() if v.ndim > 1), "valid_time")
            taken = dated[valid].dims if valid in dated else ()
            own = max(pair, key=lambda dim: (dim not in taken, dim == "time"))
            advice = (
                "another time. Select the observations at the forecast's valid times: "
                f"observed.sel({own}=forecast.{valid}) - forecast."
            )
        warn(
            f"{name!r} pairs every {pair[0]!r} with every {pair[1]!r}, so most of it compares a "
            f"forecast with an observation of {advice}"
        )
        return


def _have_same_labels(errors: xr.DataArray, first: Hashable, second: Hashable) -> bool:
    labels, others = index_of(errors, first), index_of(errors, second)
    return labels is not None and others is not None and {*labels} == {*others}


def _is_additive(values: Array, first: int, second: int) -> bool:
    """A sum of one term per axis changes along the first in the same way all along the second."""
    with np.errstate(all="ignore"):
        steps = np.abs(np.diff(values.astype(float), axis=first))
        twists = np.abs(np.diff(steps, axis=second))
    known = np.isfinite(twists)
    return bool(known.any() and twists[known].mean() < 1e-3 * steps[np.isfinite(steps)].mean())
