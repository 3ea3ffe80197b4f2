"""The rows that a model remembers of recent errors, and how it recognises a row that comes again.

An update may offer errors that the model already has, or revised values of them. So each row gets
an *identity*, a hash of as few of its values as tell the training rows apart. The level of that
*detail* is one of three:

0. the time and the series, so that a row with a revised error or revised inputs is the same row;
1. the inputs too;
2. the error too, and the row's number among any that are equal in all of those.

The *static* forecast is the one from a row's inputs alone, and z = (error − centre) / σ.

A *series* is one run of errors through time, such as a station's at one lead. Errors (observed −
forecast), their *centre* (the conditional bias) and σ are on the model's scale, that is, after any
transform.
"""

from typing import Annotated, NamedTuple, Self

import numpy as np

from xar_uq._base.arrays import Array, occurrences, select_rows
from xar_uq._base.fields import Saved
from xar_uq._maths.hashing import hash_rows
from xar_uq._stages.recent.contract import StaticForecast, UpdateCounts

# The levels of detail above the lowest:
_WITH_INPUTS = 1
_WITH_ERROR = 2

_MOST_REPEATS = 0.01  # of the rows; so few repeats are mistakes in a record, and not its layout
# A row that differs from its earlier version by no more than these is unchanged.
_ERROR_TOLERANCE = 1e-5  # in σ
_INPUT_TOLERANCE = 1e-3  # in scaled inputs


class ErrorRows(NamedTuple):
    """Rows of errors, with their static forecasts. Each field is (row,), except ``inputs``.

    The last five fields are in σ, and start as zeros. Each step of the stage fills one in for the
    next. They are saved, since the earlier rows from which they were worked out are not.

    Attributes
    ----------
    time, delay
        In the units of the time variable. The delay is the wait until the error may be used.
    station
        A hash of the series' labels, apart from any lead.
    error
        With a censored one drawn beyond its bound. NaN in a row that is only to be forecast.
    centre, sigma
        Of the static forecast, in the errors' units. σ is as if no input were missing.
    missing_variance
        What missing inputs add to σ², as a multiple of it.
    inputs : (watched input, row)
        Scaled.
    reported_error
        The error before any draw beyond a bound.
    identity
        The hash by which the row is recognised.
    screened_z
        z, winsorised; or NaN if it is too large to be real.
    deviation
        The distance of the screened z from the series' latest level.
    residual
        The screened z without the local level, and over the local scale.
    innovation
        The residual less its forecast from earlier errors.
    final_z
        The error as standardised by the adjusted forecast, before the last recalibration of σ.
    """

    time: Annotated[Array, Saved("time", "row")]
    station: Annotated[Array, Saved("place", "row")]
    delay: Annotated[Array, Saved("delay", "row")]
    error: Annotated[Array, Saved("error", "row")]
    centre: Annotated[Array, Saved("centre", "row")]
    sigma: Annotated[Array, Saved("sigma", "row")]
    missing_variance: Annotated[Array, Saved("missing_variance", "row")]
    inputs: Annotated[Array, Saved("inputs", "watched", "row")]
    reported_error: Annotated[Array, Saved("reported", "row")]
    identity: Annotated[Array, Saved("identity", "row")]
    screened_z: Annotated[Array, Saved("believed", "row", may_be_nan=True)]
    deviation: Annotated[Array, Saved("deviation", "row", may_be_nan=True)]
    residual: Annotated[Array, Saved("residual", "row", may_be_nan=True)]
    innovation: Annotated[Array, Saved("innovation", "row", may_be_nan=True)]
    final_z: Annotated[Array, Saved("score", "row", may_be_nan=True)]

    @classmethod
    def of(cls, static: StaticForecast, watched: list[int]) -> Self:
        """Make rows of a static forecast, keeping the inputs whose columns are in ``watched``."""
        row_count = len(static.table)
        columns = static.columns(watched)
        columns["station"] = np.full(row_count, static.context.station, float)
        columns["reported_error"] = np.full(row_count, static.error, float)
        blanks = {name: np.zeros(row_count) for name in cls._fields if name not in columns}
        return cls(**columns, **blanks)

    @property
    def are_complete(self) -> Array:
        """Whether each row has a time, a delay, an error and a forecast."""
        return np.isfinite(self.time + self.delay + self.error + self.centre + self.sigma)

    @property
    def whole_sigma(self) -> Array:
        """The static σ with what missing inputs add to it."""
        return np.asarray(self.sigma * np.sqrt(1 + self.missing_variance))


def least_detail(rows: ErrorRows, series: Array) -> int:
    """Return the lowest level of detail that tells rows apart, given their (row,) series keys."""
    for detail in range(_WITH_ERROR):
        distinct_count = np.unique(_hashes(rows, series, detail)).size
        if distinct_count >= (1 - _MOST_REPEATS) * series.size:
            return detail
    return _WITH_ERROR


def with_identities(rows: ErrorRows, series: Array, detail: int) -> ErrorRows:
    """Give rows their identities at a level of detail, from their (row,) series keys."""
    hashes = _hashes(rows, series, detail)
    if detail < _WITH_ERROR:
        return rows._replace(identity=hashes)
    return rows._replace(identity=hash_rows([hashes, occurrences(hashes)]))


def _hashes(rows: ErrorRows, series: Array, detail: int) -> Array:
    """Hash each row's time and (row,) series key, and whatever else the level of detail has."""
    columns = [rows.time, series]
    if detail >= _WITH_INPUTS:
        columns.extend(rows.inputs)
    if detail >= _WITH_ERROR:
        columns.append(rows.reported_error.astype(np.float32))
    return hash_rows(columns)


class Reconciled(NamedTuple):
    """What a memory is to hold after an update."""

    kept: ErrorRows  # the remembered rows that stay
    is_new: Array  # (offered row,): which of the offered rows join them
    counts: UpdateCounts


def reconcile(remembered: ErrorRows, offered: ErrorRows, is_in_time: Array) -> Reconciled:
    """Decide which offered rows are new or revised, and which remembered rows they replace.

    The last version of a row wins, whether the earlier one is remembered or offered before it.
    ``is_in_time`` is an (offered row,) mask of those that are recent enough to be taken in.
    """
    # np.unique points to the first of equal values, so the rows are reversed to find the last.
    eligible = np.flatnonzero(offered.are_complete & is_in_time)[::-1]
    _, last_versions = np.unique(offered.identity[eligible], return_index=True)
    candidates = eligible[last_versions]

    _, in_memory, in_candidates = np.intersect1d(
        remembered.identity, offered.identity[candidates], return_indices=True
    )
    repeats = candidates[in_candidates]
    is_unchanged = _are_equal(select_rows(remembered, in_memory), select_rows(offered, repeats))
    is_new = np.zeros(is_in_time.size, bool)
    is_new[candidates] = True
    is_new[repeats[is_unchanged]] = False

    is_undated = np.isfinite(offered.error) & np.isnan(offered.time + offered.delay)
    counts = UpdateCounts(
        taken=candidates.size - repeats.size,
        replaced=int((~is_unchanged).sum()),
        unchanged=eligible.size - int(is_new.sum()),
        too_old=int((offered.are_complete & ~is_in_time).sum()),
        undated=int(is_undated.sum()),
    )
    is_replaced = np.isin(remembered.identity, offered.identity[is_new])
    return Reconciled(select_rows(remembered, ~is_replaced), is_new, counts)


def _are_equal(old: ErrorRows, new: ErrorRows) -> Array:
    """Return whether each row's two versions have the same error and inputs, but for rounding."""
    same_error = np.abs(old.reported_error - new.reported_error) <= _ERROR_TOLERANCE * old.sigma
    same_inputs = (np.abs(old.inputs - new.inputs) <= _INPUT_TOLERANCE).all(axis=0)
    return np.asarray(same_error & same_inputs)
