"""Rows as the memory of recent errors keeps them, and how it knows one that it has met."""

from typing import Annotated, NamedTuple, Self

import numpy as np

from xar_uq._base.arrays import Array, occurrences, select_rows
from xar_uq._base.fields import Saved
from xar_uq._maths.hashing import hash_rows
from xar_uq._stages.recent.contract import StaticForecast, UpdateCounts

_FINEST = 2  # the last level of detail that `_keys` has
_REPEATS = 0.01  # a few repeated rows in a record are mistakes, not its layout


class ErrorRows(NamedTuple):
    """Along the last axis. The error is NaN in a row that is only to be forecast."""

    time: Annotated[Array, Saved("time", "row")]
    # A hash of its series' labels, apart from any lead:
    station: Annotated[Array, Saved("place", "row")]
    delay: Annotated[Array, Saved("delay", "row")]
    error: Annotated[Array, Saved("error", "row")]
    centre: Annotated[Array, Saved("centre", "row")]  # this and the next two are the static model's
    sigma: Annotated[Array, Saved("sigma", "row")]  # as if no input were missing
    # What missing inputs add to σ², as a multiple of it:
    missing_variance: Annotated[Array, Saved("missing_variance", "row")]
    inputs: Annotated[Array, Saved("inputs", "watched", "row")]  # a row per watched input, scaled
    # The error before any bound was allowed for:
    reported: Annotated[Array, Saved("reported", "row")]
    identity: Annotated[Array, Saved("identity", "row")]
    # What each step works out for the next, in σ. They outlast the rows that they rest on.
    # The error, or NaN if it is absurd:
    believed: Annotated[Array, Saved("believed", "row", may_be_nan=True)]
    # From the series' latest level:
    deviation: Annotated[Array, Saved("deviation", "row", may_be_nan=True)]
    # Without the lasting level and scale:
    residual: Annotated[Array, Saved("residual", "row", may_be_nan=True)]
    # That, less its forecast:
    innovation: Annotated[Array, Saved("innovation", "row", may_be_nan=True)]
    score: Annotated[Array, Saved("score", "row", may_be_nan=True)]  # that, over its forecast scale

    @classmethod
    def of(cls, static: StaticForecast, watched: list[int]) -> Self:
        columns = static.columns(watched)
        others = {"station": static.context.station, "reported": static.error}
        for name in set(cls._fields) - set(columns):
            columns[name] = np.full(len(static.table), others.get(name, 0.0), float)
        return cls(**columns)

    @property
    def are_complete(self) -> Array:
        return np.isfinite(self.time + self.delay + self.error + self.centre + self.sigma)

    @property
    def whole_sigma(self) -> Array:
        return np.asarray(self.sigma * np.sqrt(1 + self.missing_variance))


def _keys(rows: ErrorRows, series: Array, detail: int) -> Array:
    """A hash of the time and series; with more detail also the inputs, and then the error."""
    inputs = list(rows.inputs) * (detail >= 1)
    return hash_rows(
        [rows.time, series, *inputs, *[rows.reported.astype(np.float32)] * (detail >= 2)]
    )


def least_detail(rows: ErrorRows, series: Array) -> int:
    """The detail that tells these rows apart. With less, a revised value is still the same row."""
    counts = (np.unique(_keys(rows, series, detail)).size for detail in range(_FINEST))
    return next((d for d, n in enumerate(counts) if n >= (1 - _REPEATS) * series.size), _FINEST)


def identified(rows: ErrorRows, series: Array, detail: int) -> ErrorRows:
    """At the finest detail, rows that are the same in everything are numbered in their order."""
    keys = _keys(rows, series, detail)
    if detail < _FINEST:
        return rows._replace(identity=keys)
    return rows._replace(identity=hash_rows([keys, occurrences(keys)]))


class Sorted(NamedTuple):
    kept: ErrorRows  # those of the memory that stay
    new: Array  # a mask of the given ones that join them
    counts: UpdateCounts


def sorted_out(kept: ErrorRows, given: ErrorRows, in_time: Array) -> Sorted:
    """A row replaces an earlier version of itself, whether that is kept or given before it."""
    offered = np.flatnonzero(given.are_complete & in_time)[::-1]
    lasts = offered[np.unique(given.identity[offered], return_index=True)[1]]
    _, mine, theirs = np.intersect1d(kept.identity, given.identity[lasts], return_indices=True)
    old, revised = select_rows(kept, mine), select_rows(given, lasts[theirs])
    same = np.abs(old.reported - revised.reported) <= 1e-5 * old.sigma
    same &= (np.abs(old.inputs - revised.inputs) <= 1e-3).all(axis=0)
    new = np.zeros(in_time.size, bool)
    new[lasts] = True
    new[lasts[theirs[same]]] = False
    counts = UpdateCounts(
        taken=lasts.size - theirs.size,
        replaced=int((~same).sum()),
        unchanged=offered.size - int(new.sum()),
        too_old=int((given.are_complete & ~in_time).sum()),
        undated=int((np.isfinite(given.error) & np.isnan(given.time + given.delay)).sum()),
    )
    return Sorted(select_rows(kept, ~np.isin(kept.identity, given.identity[new])), new, counts)
