"""Warn of what subtraction seems to have done to errors whose operands are not at hand."""

import numpy as np
import xarray as xr

from xar_uq._base.arrays import Array
from xar_uq._base.errors import warn
from xar_uq._samples.arguments import Errors
from xar_uq._samples.cleaning import Cleaner
from xar_uq._samples.conventions import Packing, declared_fills
from xar_uq._samples.kinds import full_turn, units_of
from xar_uq._samples.oddities import SUSPICIOUS_SHARE, warn_of_limits
from xar_uq._samples.survey import Column, Survey


def warn_of_derivation(errors: Errors, found: Survey) -> None:
    """Look at the errors, which are the survey's first column."""
    cleaner, variable, column, sample = (
        errors.cleaner,
        errors.array.variable,
        found.columns[0],
        found.sample[0],
    )
    if not sample.size:
        return
    if not errors.operands:
        _warn_of_cancelled_fills(cleaner, variable, sample)
        _warn_of_offset(cleaner, column)
        _warn_of_wrapping(cleaner.name, variable, sample.astype(np.float64))
    largest, usual = max(abs(column.least), abs(column.most)), float(np.median(np.abs(sample)))
    for fill in cleaner.fills:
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
    zero = cleaner.numbers(np.zeros(1))[0]
    zeros, others = np.sum(sample == zero), np.unique(sample[sample != zero], return_counts=True)[1]
    if fills and zeros > 4 * others.max(initial=0) + 5:
        warn(
            f"{zeros / sample.size:.1%} of {cleaner.name!r} is exactly zero, as a fill minus a "
            "fill is, and was used as data. Put both operands in the Dataset, or mask them first: "
            "observed.where(observed != fill) - forecast. If the zeros are real, use .drop_attrs()."
        )


def _warn_of_offset(cleaner: Cleaner, column: Column) -> None:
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
        enough = np.unique(near).size > 1 and near.size > 2 * middle
        return bool(enough and sizes.max() <= period and np.mean(sizes < 0.15 * period) > 0.1)

    for bits in (8, 16, 32, 64) if sample.min() >= 0 and not (sample % 1).any() else ():
        if (bits > 8 or variable.dtype == np.uint8) and gather_at(2.0**bits, sample):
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
