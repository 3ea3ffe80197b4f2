"""Find inputs from which the errors can be reproduced."""

from collections.abc import Sequence

import numpy as np

from xar_uq._base.arrays import Array

_EXACT = 1e-7  # unexplained variance that only rounding leaves
_ROUNDED = 2e-3  # allowed for a plain copy or difference, which may be stored with few digits


def leaking_columns(errors: Array, columns: Sequence[Array]) -> set[int]:
    """The columns that alone or in pairs, plain or as logarithms, match the errors.

    A column that matches the errors' size or square counts too.
    """
    if errors.size < 8 or not columns:
        return set()
    values = np.array(columns, float)
    logged = np.flatnonzero(~(values <= 0).any(axis=1))
    values = np.concatenate([values, np.log(values[logged])])
    owners = np.concatenate([np.arange(len(columns)), logged])
    # The largest errors are left out, or one outlier and its observation would decide alone.
    usual = np.abs(errors) <= np.quantile(np.abs(errors), 0.98)
    errors, values = errors[usual].astype(float), values[:, usual]
    with np.errstate(all="ignore"):
        found = np.any([_matches(t, values) for t in (errors, np.abs(errors), errors**2)], axis=0)
        rest = np.flatnonzero(~found)
        found[rest] = _match_in_pairs(errors, values[rest]).any(axis=1)
    return set(owners[found].tolist())


def _centred(values: Array) -> tuple[Array, Array]:
    """Values less their mean, zero where missing; and 1.0 where present."""
    present = np.isfinite(values)
    means = np.where(present, values, 0).sum(axis=-1) / np.maximum(present.sum(axis=-1), 1)
    return np.where(present, values - means[..., None], 0), present.astype(float)


def _matches(target: Array, values: Array) -> Array:
    x, present = _centred(values)
    y, rows = target - target.mean(), present.sum(axis=1)
    xy, xx, yy = x @ y, (x * x).sum(axis=1), present @ (y * y) - (present @ y) ** 2 / rows
    copy = (xx + yy - 2 * np.abs(xy)) / yy < _ROUNDED
    varied = present @ (target != np.median(target)) >= 6
    return np.asarray(varied & (yy > 0) & (copy | (1 - xy**2 / (xx * yy) < _EXACT)))


def _match_in_pairs(errors: Array, values: Array) -> Array:
    """Regress the errors on every pair, over the rows that the pair shares."""
    x, present = _centred(values)
    y, rows = errors - errors.mean(), present @ present.T
    sum_x, sum_y = x @ present.T, (present * y) @ present.T
    aa = (x * x) @ present.T - sum_x**2 / rows
    ab = x @ x.T - sum_x * sum_x.T / rows
    ay = (x * y) @ present.T - sum_x * sum_y / rows
    yy = (present * y * y) @ present.T - sum_y**2 / rows
    determinant = aa * aa.T - ab**2
    explained = (ay**2 * aa.T - 2 * ay * ay.T * ab + ay.T**2 * aa) / determinant
    exact = (np.abs(1 - explained / yy) < _EXACT) & (determinant > 1e-12 * aa * aa.T)
    difference = (yy + aa + aa.T - 2 * ab - 2 * np.abs(ay - ay.T)) / yy < _ROUNDED
    difference &= aa + aa.T < 1e10 * yy  # beyond this the sum above is rounding noise
    return np.asarray((rows >= 8) & (yy > 0) & (exact | difference))
