"""Detect target leakage: inputs from which the errors, or the observations, can be reproduced.

A model with such an input would look perfect in training, and need the observation to forecast.
So before a fit, a sample of the target is regressed by least squares on each input and on each
pair of inputs, both as they are and as logarithms.

An input leaks if the residual is nothing but rounding. A good forecast leaves more, however little.
Rounding to a step h adds the variance h²/12 (Sheppard's correction), and each variable's step is
estimated from the gaps between its values.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from xar_uq._base.arrays import Array

_NUMERICAL_NOISE = 1e-7  # of the target's variance: what the sums cannot tell from nothing
_MAX_ROUNDING_SHARE = 2e-3  # of the variance: rounding that leaves more than this gives no copy
_ROUNDING_ALLOWANCE = 2.0  # times the variance of rounding, for the chance in a few rows
_MIN_ROWS = 8  # for a regression
_MIN_VARYING_ROWS = 6  # on which the target must differ from its median
_COLLINEAR = 1e-12  # 1 − r² between two regressors, below which they count as one


class _Regressors(NamedTuple):
    """The inputs, and the logarithms of the positive ones, on which a target is regressed."""

    values: Array  # (regressor, row), with NaN where missing
    rounding_variances: Array  # (regressor,)


def leaking_columns(values: Array, columns: Sequence[Array]) -> set[int]:
    """Find the columns that give the values, alone or in pairs, plain or as logarithms.

    A column that gives the values' size, square or logarithm counts too.

    Parameters
    ----------
    values : (row,)
        A sample of the errors or the observations, with none missing.
    columns : sequence of (row,)
        Each input at the same rows, with NaN where it is missing. Units do not matter.

    Returns
    -------
    set of int
        The indices of the leaking columns.
    """
    if values.size < _MIN_ROWS or not columns:
        return set()
    table, table_steps, source_columns = _with_logarithms(np.array(columns, float))

    # The largest values are left out, or one outlier and its observation would decide alone.
    is_ordinary = np.abs(values) <= np.quantile(np.abs(values), 0.98)
    values = values[is_ordinary].astype(float)
    steps = _rounding_steps(values)
    with np.errstate(all="ignore"):
        rounding_variances = _rounding_variance(table_steps[:, is_ordinary])
        regressors = _Regressors(table[:, is_ordinary], rounding_variances)
        leaks = _leaks_alone(values, steps, regressors)
        leaks |= _leaks_alone(np.abs(values), steps, regressors)
        leaks |= _leaks_alone(values**2, 2 * values * steps, regressors)
        leaks |= _leaks_in_pair(values, steps, regressors, ~leaks)

        is_positive = values > 0
        if values.min() >= 0 and is_positive.sum() >= _MIN_ROWS:
            logs = np.log(values[is_positive])
            log_steps = (steps / values)[is_positive]
            regressors = regressors._replace(values=regressors.values[:, is_positive])
            leaks |= _leaks_alone(logs, log_steps, regressors)
            leaks |= _leaks_in_pair(logs, log_steps, regressors, ~leaks)
    return set(source_columns[leaks].tolist())


def _with_logarithms(columns: Array) -> tuple[Array, Array, Array]:
    """Append the logarithm of each positive column to a (column, row) table.

    Returns
    -------
    table : (regressor, row)
        The columns, and then the logarithms.
    steps : (regressor, row)
        The step to which each value may have been rounded.
    source_columns : (regressor,)
        The index of the column that each regressor came from.
    """
    steps = np.array([_rounding_steps(column) for column in columns])
    positive = np.flatnonzero(~(columns <= 0).any(axis=1))
    logs = np.log(columns[positive])
    # Either a value was rounded, or its logarithm was.
    steps_from_values = steps[positive] / columns[positive]
    steps_from_logs = np.reshape([_rounding_steps(column) for column in logs], logs.shape)
    log_steps = np.fmax(steps_from_values, steps_from_logs)
    source_columns = np.concatenate([np.arange(len(columns)), positive])
    return np.concatenate([columns, logs]), np.concatenate([steps, log_steps]), source_columns


def _rounding_steps(values: Array) -> Array:
    """Bound the step to which each of the (row,) values was rounded, in the values' units.

    Values may be rounded to decimal places or to significant digits. So the least gap between the
    values of one decade bounds that decade's step. It bounds the step of any lower decade too, and
    ten times it bounds that of the next. The bound is next to nothing if nothing was rounded.
    """
    distinct = np.unique(values[np.isfinite(values) & (values != 0)])
    if distinct.size < 2:
        return np.zeros(values.size)
    gaps = np.diff(distinct)
    gap_magnitudes = np.minimum(np.abs(distinct[1:]), np.abs(distinct[:-1]))
    gap_decades = np.floor(np.log10(gap_magnitudes))
    with np.errstate(divide="ignore", invalid="ignore"):
        decades, decade_of_row = np.unique(np.floor(np.log10(np.abs(values))), return_inverse=True)
    decades = np.nan_to_num(decades, neginf=-400)  # zero lies below every decade of a float
    decades_above_gap = np.clip(decades[:, None] - gap_decades, 0, 99)  # (decade, gap)
    step_of_decade = (gaps * 10.0**decades_above_gap).min(axis=1)
    return np.asarray(step_of_decade[decade_of_row])


def _rounding_variance(steps: Array) -> Array:
    """The mean of step²/12 over the rows with a finite step, from (..., row) to (...)."""
    is_finite = np.isfinite(steps)
    mean_square = np.where(is_finite, steps**2, 0).sum(axis=-1) / is_finite.sum(axis=-1)
    return np.asarray(mean_square / 12)


def _centre(values: Array) -> tuple[Array, Array]:
    """Take each regressor's mean out of (regressor, row) values.

    Returns the centred values, which are zero where missing, and an array of the same shape that
    is 1.0 where a value is present and 0.0 elsewhere.
    """
    is_present = np.isfinite(values)
    totals = np.where(is_present, values, 0).sum(axis=-1)
    means = totals / np.maximum(is_present.sum(axis=-1), 1)
    return np.where(is_present, values - means[..., None], 0), is_present.astype(float)


def _is_only_rounding(residual: Array, total: Array, rounding: Array) -> Array:
    """Whether each regression's residual is no more than rounding would leave.

    The arguments are sums of squares: of the residuals, of the centred target, and of the rounding
    errors that are expected. Each has the shape (regressor,), or (regressor, regressor) for pairs.
    """
    allowed_rounding = np.minimum(_ROUNDING_ALLOWANCE * rounding, _MAX_ROUNDING_SHARE * total)
    allowed = allowed_rounding + _NUMERICAL_NOISE * total
    return np.asarray((total > 0) & (np.abs(residual) < allowed))


def _leaks_alone(target: Array, target_steps: Array, regressors: _Regressors) -> Array:
    """Regress a target on each regressor, and give a (regressor,) mask of those that reproduce it.

    The target, and the steps to which it was rounded, have the shape (row,).
    """
    x, presence = _centre(regressors.values)
    y = target - target.mean()
    row_counts = presence.sum(axis=1)
    # Centred sums of products, over the rows that each regressor has.
    xy = x @ y
    xx = (x * x).sum(axis=1)
    yy = presence @ (y * y) - (presence @ y) ** 2 / row_counts
    slope = xy / xx
    residual = yy - slope * xy

    rounding_per_row = _rounding_variance(target_steps) + slope**2 * regressors.rounding_variances
    target_varies = presence @ (target != np.median(target)) >= _MIN_VARYING_ROWS
    return target_varies & _is_only_rounding(residual, yy, row_counts * rounding_per_row)


def _leaks_in_pair(
    target: Array, target_steps: Array, regressors: _Regressors, is_eligible: Array
) -> Array:
    """Regress a target on every pair of regressors, over the rows that the pair shares.

    Parameters
    ----------
    target, target_steps : (row,)
        The target, and the steps to which it was rounded.
    regressors
        All the regressors.
    is_eligible : (regressor,)
        Masks the regressors to try. One that leaks alone would make any partner seem to leak.

    Returns
    -------
    (regressor,)
        A mask of the regressors that reproduce the target together with some other.
    """
    x, presence = _centre(regressors.values[is_eligible])
    y = target - target.mean()

    # Element [a, b] of each matrix is a sum over the rows that regressors a and b share. So the
    # transpose of a sum for the first regressor of a pair is that sum for the second.
    row_counts = presence @ presence.T
    sum_a = x @ presence.T
    sum_y = (presence * y) @ presence.T
    aa = (x * x) @ presence.T - sum_a**2 / row_counts
    ab = x @ x.T - sum_a * sum_a.T / row_counts
    ay = (x * y) @ presence.T - sum_a * sum_y / row_counts
    yy = (presence * y * y) @ presence.T - sum_y**2 / row_counts

    # The 2 × 2 normal equations, by Cramer's rule.
    determinant = aa * aa.T - ab**2
    slope_a = (ay * aa.T - ay.T * ab) / determinant
    explained_by_a = slope_a * ay
    residual = yy - explained_by_a - explained_by_a.T

    # A column with a handful of values is as coarse as it is wide, and hides no rounding.
    variances = regressors.rounding_variances[is_eligible]
    rounding_of_a = np.minimum(row_counts * variances[:, None], _MAX_ROUNDING_SHARE * aa)
    rounding_from_a = slope_a**2 * rounding_of_a
    rounding = row_counts * _rounding_variance(target_steps) + rounding_from_a + rounding_from_a.T

    is_solvable = (row_counts >= _MIN_ROWS) & (determinant > _COLLINEAR * aa * aa.T)
    pair_leaks = is_solvable & _is_only_rounding(residual, yy, rounding)
    leaks = np.zeros(is_eligible.size, bool)
    leaks[is_eligible] = pair_leaks.any(axis=1)
    return leaks
