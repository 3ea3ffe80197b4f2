"""Find the key columns of a long table: those that, with the time, make its rows unique.

A long table has a row for each time and series, such as each time, station and lead. A fit needs
the key columns to follow each series through time.

Two rows of one time share a key's label less often than chance would have it. They share a
measurement's value as often as by chance or more, however seldom that is. So each column is tested
by counting the pairs of rows that agree in both time and label. Were the column shuffled, there
would on average be

    expected = (pairs with equal times) × (pairs with equal labels) / (all pairs),

with a standard error near √expected, as for a Poisson count. Of the columns with clearly fewer
pairs, a minimal set is chosen by forward selection and backward elimination.

*Codes* number the distinct values of a column 0, 1, 2, …, as `pandas.factorize` does.
"""

from collections.abc import Collection, Hashable, Mapping
from typing import NamedTuple

import numpy as np
import pandas as pd
import xarray as xr

from xar_uq._base.arrays import Array
from xar_uq._roles.criteria import find_role, holds_whole_numbers
from xar_uq._roles.role import ENSEMBLE_ROLES, SPATIAL_ROLES, TIME_ROLES, Role
from xar_uq._values.kinds import kind_of
from xar_uq._values.unwrapping import unwrapped

# The columns are tested on about so many rows, which are all the rows of at least so many times.
_SAMPLE_ROWS = 30_000
_MIN_SAMPLE_TIMES = 12
_STATION_SAMPLE_ROWS = 10 * _SAMPLE_ROWS  # drawn at random, if no two rows share a time
_MIN_ROWS_PER_LABEL = 2  # on average, for a column's labels to count as recurring
_MIN_STANDARD_ERRORS = 3.0  # by which a key must have fewer equal pairs than expected
# A column with one of these roles is a key if it has fewer equal pairs by any margin.
_KEY_ROLES = (Role.STATION, Role.LEAD, Role.MEMBER, Role.PERCENTILE)
_NON_KEY_ROLES = TIME_ROLES | {Role.HOUSEKEEPING, Role.TIME_OF_DAY, Role.MLT, Role.METADATA}


class KeyColumns(NamedTuple):
    """The columns that tell a table's series apart.

    Attributes
    ----------
    columns : list
        Their names. It is empty if the table has one series, or if no key was found.
    evidence : str
        How they were found, for the printed model.
    alternative : hashable
        The name of a column that would serve as well but makes different series, or None.
    """

    columns: list[Hashable]
    evidence: str = "the rows, which it makes unique at each time"
    alternative: Hashable = None


class _Column(NamedTuple):
    """A column that may be a key, on a sample of the rows."""

    name: Hashable
    role: Role
    codes: Array  # (sampled row,)
    priority: int  # the lower, the likelier a key


def find_key_columns(
    variables: Mapping[Hashable, xr.Variable], dim: Hashable, time_codes: Array | None
) -> KeyColumns:
    """Find the columns that tell apart the rows of one time.

    Parameters
    ----------
    variables
        By name. Only those that lie along ``dim`` alone are columns.
    dim
        The dimension of the table's rows.
    time_codes : (row,) or None
        The distinct times, numbered in order from 0. None if no time repeats.
    """
    columns = {
        name: variable
        for name, variable in variables.items()
        if variable.dims == (dim,) and name != dim
    }
    if time_codes is None or not columns:
        return KeyColumns([])
    rows = _sample_whole_times(time_codes)
    time_codes, _ = pd.factorize(time_codes[rows])

    def likeliest_first(column: _Column) -> tuple[object, ...]:
        duplicates = _count_duplicates(time_codes, [column])
        return column.priority, duplicates, column.codes.max(), str(column.name)

    recurring = _columns_with_recurring_labels(columns, rows)
    candidates = [column for column in recurring if _is_key_like(column, time_codes)]
    candidates.sort(key=likeliest_first)
    chosen = _select_minimal_set(time_codes, candidates)
    names = sorted((column.name for column in chosen), key=str)
    return KeyColumns(names, alternative=_alternative_key(time_codes, chosen, candidates))


def find_station_column(
    variables: Mapping[Hashable, xr.Variable], dim: Hashable, candidates: Collection[Hashable]
) -> KeyColumns:
    """Choose the key column of a table in which no two rows share a time.

    ``candidates`` names the variables that are described as stations. Of those that lie along
    ``dim`` and whose labels recur, the one with the most labels is chosen.
    """
    columns = {name: variables[name] for name in candidates if variables[name].dims == (dim,)}
    if not columns:
        return KeyColumns([])
    row_count = next(iter(columns.values())).size
    shuffled_rows = np.random.default_rng(0).permutation(row_count)
    rows = np.sort(shuffled_rows[:_STATION_SAMPLE_ROWS])
    recurring = _columns_with_recurring_labels(columns, rows)
    recurring.sort(key=lambda column: (-column.codes.max(), column.priority, str(column.name)))
    return KeyColumns([column.name for column in recurring[:1]], "its recurring labels")


def row_codes(variables: Collection[xr.Variable]) -> Array:
    """Number the distinct combinations of some columns' labels, in sorted order, from 0.

    Each column and the result have the shape (row,).
    """
    codes = {index: _sorted_codes(variable) for index, variable in enumerate(variables)}
    frame = pd.DataFrame(codes)
    return np.asarray(frame.groupby(list(frame), sort=True, dropna=False).ngroup())


def _sorted_codes(variable: xr.Variable) -> Array:
    """Number a column's labels in sorted order, or as they appear if they cannot be sorted."""
    values = unwrapped(variable).values
    try:
        codes, _ = pd.factorize(values, sort=True)
    except TypeError:  # labels of mixed types
        codes, _ = pd.factorize(values)
    return np.asarray(codes)


def _sample_whole_times(time_codes: Array) -> Array:
    """Return the indices of all the rows of evenly spaced times, given time codes (row,)."""
    time_count = int(time_codes.max()) + 1
    stride = max(1, min(time_codes.size // _SAMPLE_ROWS, time_count // _MIN_SAMPLE_TIMES))
    return np.flatnonzero(time_codes % stride == 0)


def _columns_with_recurring_labels(
    variables: Mapping[Hashable, xr.Variable], rows: Array
) -> list[_Column]:
    """Read the columns at the indices ``rows``, (sampled row,), and keep those that may be keys.

    A key has several labels, and they recur. Members need not recur, since a table may hold a
    single ensemble.
    """
    columns = []
    for name, variable in variables.items():
        role = find_role(name, variable, is_label=True).role
        if role in _NON_KEY_ROLES or kind_of(variable) == "other":
            continue
        # Unwrapped first, since older xarray cannot index a column that Arrow holds.
        sample = unwrapped(variable)[rows].compute()
        codes, _ = pd.factorize(sample.values, use_na_sentinel=False)
        label_count = codes.max() + 1
        labels_recur = label_count <= codes.size / _MIN_ROWS_PER_LABEL
        if label_count > 1 and (labels_recur or role in ENSEMBLE_ROLES):
            columns.append(_Column(name, role, codes, _key_priority(role, sample)))
    return columns


def _key_priority(role: Role, values: xr.Variable) -> int:
    """Rate a column by its role and its type, from 0 for the likeliest key to 5 for fractions."""
    is_text = kind_of(values) == "category"
    if role in _KEY_ROLES:
        return 0 if is_text else 1
    if is_text:
        return 2
    if role in SPATIAL_ROLES or role is Role.LEVEL:
        return 3
    return 4 if kind_of(values) == "duration" or holds_whole_numbers(values) else 5


def _is_key_like(column: _Column, time_codes: Array) -> bool:
    """Whether fewer pairs of rows share a time and a label than if the column were shuffled.

    ``time_codes`` has the shape (sampled row,).
    """
    all_pairs = time_codes.size * (time_codes.size - 1) / 2
    expected = _count_equal_pairs(time_codes) * _count_equal_pairs(column.codes) / all_pairs
    actual = _count_equal_pairs(_joint_codes(time_codes, column.codes))
    margin = 0 if column.role in _KEY_ROLES else _MIN_STANDARD_ERRORS * np.sqrt(expected)
    return bool(expected - actual > margin)


def _select_minimal_set(time_codes: Array, candidates: list[_Column]) -> list[_Column]:
    """Add each candidate that tells more rows apart, then drop each that has become redundant.

    A country, for example, adds nothing to its stations. ``time_codes`` is (sampled row,).
    """
    chosen: list[_Column] = []
    for column in candidates:
        if _count_duplicates(time_codes, [*chosen, column]) < _count_duplicates(time_codes, chosen):
            chosen.append(column)
    for column in reversed(chosen.copy()):
        others = [other for other in chosen if other is not column]
        if _count_duplicates(time_codes, others) == _count_duplicates(time_codes, chosen):
            chosen = others
    return chosen


def _alternative_key(
    time_codes: Array, chosen: list[_Column], candidates: list[_Column]
) -> Hashable:
    """Name a column that is as good as a single chosen key but groups the rows differently.

    The result is None if there is no such column. ``time_codes`` has the shape (sampled row,).
    """
    if len(chosen) != 1:
        return None
    (key,) = chosen
    key_duplicates = _count_duplicates(time_codes, chosen)
    for other in candidates:
        is_as_likely = (other.role in _KEY_ROLES) == (key.role in _KEY_ROLES)
        is_as_unique = _count_duplicates(time_codes, [other]) <= key_duplicates
        # If neither column determines the other, their combinations outnumber either's labels.
        combinations = _joint_codes(key.codes, other.codes)
        groups_differently = combinations.max() > max(key.codes.max(), other.codes.max())
        if is_as_likely and is_as_unique and groups_differently:
            return other.name
    return None


def _count_equal_pairs(codes: Array) -> float:
    """Count the pairs of rows that have equal ``codes``, (row,)."""
    counts = np.bincount(codes).astype(float)
    return float(counts @ (counts - 1) / 2)


def _joint_codes(first: Array, second: Array) -> Array:
    """Number the distinct combinations of two arrays of codes. All have the shape (row,)."""
    codes, _ = pd.factorize(first * (second.max() + 1) + second)
    return np.asarray(codes)


def _count_duplicates(time_codes: Array, columns: list[_Column]) -> int:
    """Count the rows that repeat an earlier row's time and labels. ``time_codes`` is (row,)."""
    codes = time_codes
    for column in columns:
        codes = _joint_codes(codes, column.codes)
    distinct_count = codes.max() + 1
    return int(codes.size - distinct_count)
