"""Warnings about values that are used or dropped as declared, but probably should not be."""

from collections.abc import Mapping

import numpy as np
import xarray as xr

from xar_uq._base.arrays import Array
from xar_uq._base.errors import warn
from xar_uq._samples.cleaning import Cleaner
from xar_uq._samples.survey import Column

_SUSPICIOUS_SHARE = 0.25


def _warn_of_limits(name: str, share: float) -> None:
    warn(
        f"{share:.1%} of the values of {name!r} lie outside its declared valid range and count as "
        "missing. If arithmetic carried that range over from another variable, or it is in packed "
        "units, remove it with .drop_attrs()."
    )


def warn_of_values(columns: Mapping[str, Column]) -> None:
    """Point out infinities, likely fills, and limits that reject much of a variable."""
    infinite = [f"{c.infinite} in {name!r}" for name, c in columns.items() if c.infinite]
    if infinite:
        warn(f"Rows with infinite values were left out: {', '.join(infinite)}.")
    for name, column in columns.items():
        reach = column.most - column.least
        for value, count in sorted(column.suspects.items()):
            if count > 1 and max(value - column.most, column.least - value) > reach > 0:
                warn(
                    f"{name!r} holds {value:g} {count} times, far from its other values "
                    f"({column.least:g} to {column.most:g}). It was used as data. If it is a fill "
                    f"value, declare it: ds[{name!r}].attrs['missing_value'] = {value:.7g}."
                )
        if column.beyond_limits > _SUSPICIOUS_SHARE * column.size:
            _warn_of_limits(name, column.beyond_limits / column.size)


def warn_of_derivation(cleaner: Cleaner, column: Column, sample: Array) -> None:
    """Point out errors that were computed from fills, or that inherited limits cut short."""
    if not sample.size:
        return
    largest, usual = max(abs(column.least), abs(column.most)), float(np.median(np.abs(sample)))
    for fill in cleaner.fills:
        if 0 < 30 * usual < abs(fill) and abs(fill) / 2 < largest < 2 * abs(fill):
            warn(
                f"{cleaner.name!r} reaches {largest:g} in size, near its fill value {fill:g}, and "
                "was used as data. If it is a difference, mask the fills first, as in "
                f"observed.where(observed != {fill:.7g}) - forecast."
            )
    share = column.beyond_limits / column.size
    if 0 < share <= _SUSPICIOUS_SHARE and largest > 0.8 * cleaner.high:  # a cut through the tail
        _warn_of_limits(cleaner.name, share)


def warn_of_rejections(cleaner: Cleaner, variable: xr.Variable) -> None:
    """The check on limits alone, from a thousand values, for data that get no survey."""
    if variable.size >= 10 and cleaner.has_limits:
        some = variable.values.flat[:: 1 + variable.size // 1000]
        share = float(cleaner.faults(cleaner.numbers(some))[1].mean())
        if share > _SUSPICIOUS_SHARE:
            _warn_of_limits(cleaner.name, share)


def check_weights(name: str, column: Column) -> None:
    if (least := min([column.least, *column.suspects])) < 0:
        raise ValueError(
            f"The weights {name!r} go down to {least:g}. Weights must not be negative; "
            "set those to 0 or NaN to leave their rows out."
        )
