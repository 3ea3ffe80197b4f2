"""Warnings about values that are used or dropped as declared, but probably should not be."""

from collections.abc import Iterator, Mapping
from contextlib import contextmanager

import numpy as np

from xar_uq._base.arrays import Array
from xar_uq._base.errors import warn
from xar_uq._samples.cleaning import Cleaner
from xar_uq._samples.survey import Column

SUSPICIOUS_SHARE = 0.25


def warn_of_limits(name: str, share: float) -> None:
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
                    f"{name!r} holds {value:.10g} {count} times, far from its other values "
                    f"({column.least:g} to {column.most:g}). It was used as data. If it is a fill "
                    f"value, declare it: ds[{name!r}].attrs['missing_value'] = {value:.10g}."
                )
        if column.beyond_limits > SUSPICIOUS_SHARE * column.size:
            warn_of_limits(name, column.beyond_limits / column.size)


class MaskLog:
    """Counts what is masked at prediction, to warn of it as fitting does."""

    def __init__(self) -> None:
        self._parts: list[tuple[str, Column]] = []  # appended to by several threads

    def note(self, cleaner: Cleaner, values: Array, missing: Array | None) -> None:
        column = Column(size=values.size)
        if missing is not None:
            column.infinite = int(np.isinf(values).sum())
            column.beyond_limits = int(cleaner.faults(values[missing])[1].sum())
        self._parts.append((cleaner.name, column))

    def warn(self) -> None:
        columns: dict[str, Column] = {}
        if any(part.infinite or part.beyond_limits for _, part in self._parts):
            for name, part in self._parts:
                columns.setdefault(name, Column()).add(part)
        warn_of_values(columns)


@contextmanager
def logged(shared: MaskLog | None) -> Iterator[MaskLog]:
    """The log that the pieces of eager data share, or else one that warns of this piece alone."""
    log = shared or MaskLog()
    yield log
    if shared is None:
        log.warn()


def check_weights(name: str, column: Column) -> None:
    if (least := min([column.least, *column.suspects])) < 0:
        raise ValueError(
            f"The weights {name!r} go down to {least:g}. Weights must not be negative; "
            "set those to 0 or NaN to leave their rows out."
        )
