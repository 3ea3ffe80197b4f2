"""Repair errors that the user's own ``observed - forecast`` has spoiled.

Subtracting stored values goes wrong in four ways. A fill value such as −999 becomes a huge error,
or zero if both sides have it. Packed integers give a difference in packed units. Unsigned or short
integers wrap round. And directions of 359° and 1° seem to be 358° apart.

The two variables that were subtracted are the *operands*. As the errors are read, the Dataset is
searched for a pair of variables whose plain difference gives them. If there is one, and it is open
to any of those faults, the errors are taken again from the operands' cleaned values.
"""

from collections.abc import Collection, Hashable, Mapping
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import xarray as xr

from xar_uq._base.arrays import Array
from xar_uq._chunks.windows import sample_windows
from xar_uq._maths.distributions.directions import wrapped
from xar_uq._roles.criteria import direction_period
from xar_uq._values.cleaning import FILL_MAGNITUDE, Cleaner, limited_by_component
from xar_uq._values.conventions import declares_validity
from xar_uq._values.kinds import units_of
from xar_uq._values.pointwise import apply_pointwise
from xar_uq._values.unwrapping import PINT_SCALE, unwrapped, with_variable

_PROBE_POINTS = 8  # at which every pair of variables is tried
_MIN_POINTS = 3  # fewer coincidences than this prove nothing
_MIN_MATCHING_SHARE = 0.9  # of the nonzero errors, which the operands must give
_RELATIVE_ROUNDING = 3e-7  # of operands in single precision
_MAX_RELATIVE_MISS = 0.05  # of an error: the most that is put down to rounding
_MAX_TURNS = 1.5  # operands that span more periods than this are no directions

# By a variable's name, its stated period, or None if it is stated to have none.
Periods = Mapping[str, float | None]
# What a `Cleaner` returns: numbers, and a mask of the missing ones unless there are none.
_Cleaned = tuple[Array, Array | None]


class Repair(NamedTuple):
    """Errors that were taken again from their operands."""

    errors: xr.DataArray  # as plain numbers, with NaN where they are missing
    operands: tuple[Hashable, ...]  # the names (a, b) for which errors = a − b
    period: float | None  # within which the errors were wrapped, if the operands are directions


def repair_errors(
    ds: xr.Dataset,
    errors: xr.DataArray,
    cleaner: Cleaner,
    error_names: Collection[Hashable],
    periods: Periods,
    *,
    search_lazy: bool = False,
) -> Repair | None:
    """Take the errors again, if they are a difference of two variables that can go wrong.

    Parameters
    ----------
    ds
        The variables among which the operands are sought.
    errors
        The errors as they are stored.
    cleaner
        Turns the stored errors into numbers, and finds the missing ones.
    error_names
        The names under which the errors themselves stand in the Dataset.
    periods
        The periods that the user has stated.
    search_lazy
        Whether to search lazy data for huge fill values, which no attribute need declare.

    Returns
    -------
    Repair or None
        None if no operands are found, or they need no repair.
    """
    candidates = {
        name: unwrapped(variable)
        for name, variable in ds.variables.items()
        if name not in error_names
        and name not in ds.dims
        and variable.ndim
        and set(variable.dims) <= set(errors.dims)
        and variable.dtype.kind in "fiu"
    }
    if len(candidates) < 2 or errors.dtype.kind not in "fiu" or not errors.size:
        return None
    hazards = {
        name
        for name, variable in candidates.items()
        if name in ds.data_vars or variable.size == errors.size
        if _is_hazard(name, variable, periods)
    }
    if not (hazards or search_lazy):
        # The only fault left is a huge fill value minus itself, which gives an error of zero.
        if errors.chunks is not None or errors.values.all():
            return None
        candidates = {
            name: variable for name, variable in candidates.items() if variable.chunks is None
        }
    samples = _find_operands(errors.variable, candidates) if candidates else None
    if samples is None:
        return None

    operands = {name: candidates[name] for name in samples}
    if not hazards & operands.keys():
        first_operand, _ = operands.values()
        can_be_searched = search_lazy or not first_operand.chunks
        if not (can_be_searched and (abs(first_operand) >= FILL_MAGNITUDE).any()):
            return None
    return _subtract_again(errors, cleaner, operands, list(samples.values()), periods)


def _subtract_again(
    errors: xr.DataArray,
    cleaner: Cleaner,
    operands: dict[Hashable, xr.Variable],
    samples: list[Array],
    periods: Periods,
) -> Repair:
    """Take the difference of the two cleaned operands; lazily if the errors are lazy.

    ``cleaner`` belongs to the errors. ``samples`` holds each operand's stored values at a few
    thousand points, in one shape.
    """
    cleaners = [Cleaner.of(str(name), variable) for name, variable in operands.items()]
    cleaned_samples = [clean(sample) for clean, sample in zip(cleaners, samples, strict=True)]
    period = _common_period(operands, periods, cleaned_samples)
    subtraction = _CleanSubtraction(
        error_cleaner=cleaner,
        operand_cleaners=cleaners,
        period=period,
        plausible_size=_plausible_error_size(cleaned_samples, period),
        undeclared_fills=_undeclared_fills(cleaned_samples),
    )
    stored = [xr.DataArray(variable) for variable in operands.values()]
    limited = [xr.DataArray(limited_by_component(variable)) for variable in operands.values()]
    result = apply_pointwise(subtraction, errors, *stored, *limited)
    if errors.chunks is None:
        result = result.compute()

    units = units_of(errors.variable)
    attrs = {"units": units} if units else {}
    encoding = {key: errors.encoding[key] for key in errors.encoding.keys() & {PINT_SCALE}}
    variable = xr.Variable(result.dims, result.data, attrs, encoding)
    return Repair(with_variable(errors, variable), tuple(operands), period)


def _find_operands(
    errors: xr.Variable, candidates: dict[Hashable, xr.Variable]
) -> dict[Hashable, Array] | None:
    """Find the two operands, first then second, and give each one's stored values in a sample.

    The first sample of the data that holds enough distinct errors decides.
    """
    names = list(candidates)
    for error_values, *candidate_values in sample_windows([errors, *candidates.values()]):
        is_informative = (error_values != 0) & (np.abs(error_values.astype(float)) < FILL_MAGNITUDE)
        informative = np.flatnonzero(is_informative)
        _, first_of_each_value = np.unique(error_values.flat[informative], return_index=True)
        distinct = informative[first_of_each_value]
        if distinct.size < _MIN_POINTS:
            continue
        pair = _find_pair(error_values, candidate_values, informative, distinct)
        if pair is None:
            return None
        return {names[index]: candidate_values[index] for index in pair}
    return None


def _is_hazard(name: Hashable, variable: xr.Variable, periods: Periods) -> bool:
    """Whether a variable's type or attributes show that subtracting it can go wrong."""
    is_short_integer = variable.dtype.kind == "i" and variable.dtype.itemsize < 4
    can_wrap = variable.dtype.kind == "u" or is_short_integer
    return bool(
        can_wrap
        or declares_validity(variable)
        or Cleaner.of("", variable).packing
        or _period_of(name, variable, periods)
    )


def _period_of(name: Hashable, variable: xr.Variable, periods: Periods) -> float | None:
    """A variable's stated period, or else the one that its attributes give a direction."""
    return periods.get(str(name), direction_period(variable))


def _is_plain_difference(errors: Array, first: Array, second: Array) -> Array:
    """Mask the points at which errors = first − second, up to rounding or wrapping of integers.

    All three arguments are stored values, of one shape.
    """
    with np.errstate(all="ignore"):
        if np.result_type(first, second).kind in "iu":
            matches_wrapped = first - second == errors
            matches_exact = first.astype(float) - second == errors
            return np.asarray(matches_wrapped | matches_exact)
        first = first.astype(float)
        second = second.astype(float)
        rounding = _RELATIVE_ROUNDING * (np.abs(first) + np.abs(second))
        # Without the second bound, the rounding of huge operands could explain anything.
        tolerance = np.minimum(rounding, _MAX_RELATIVE_MISS * np.abs(errors))
        return np.asarray(np.abs(first - second - errors) <= tolerance)


def _find_pair(
    errors: Array, candidates: list[Array], informative: Array, distinct: Array
) -> tuple[int, int] | None:
    """Find the indices of the two candidates whose difference gives nearly all the errors.

    Parameters
    ----------
    errors, candidates
        The stored values of the errors and of each candidate, in one shape.
    informative : (point,)
        The flat indices of the errors that are neither zero nor huge.
    distinct : (value,)
        One of those indices for each distinct error, in the order of the errors' values.
    """
    # A few points rule out most pairs at once. They are compared modulo 256, as integers wrap.
    evenly_spaced = np.linspace(0, distinct.size - 1, _PROBE_POINTS + 2).astype(int)
    probes = distinct[evenly_spaced[1:-1]]
    probed_errors = errors.flat[probes]
    probed = np.array([values.flat[probes] for values in candidates], float)  # (candidate, probe)
    error_rounding = 1e-12 + 1e-15 * np.abs(probed_errors.astype(float))
    for first, first_probed in enumerate(probed):
        with np.errstate(invalid="ignore"):
            misses = np.abs((first_probed - probed - probed_errors + 128) % 256 - 128)
        tolerance = _RELATIVE_ROUNDING * (np.abs(first_probed) + np.abs(probed)) + error_rounding
        passes_most_probes = (misses <= tolerance).mean(axis=1) > 0.5
        for second in np.flatnonzero(passes_most_probes).tolist():
            if first == second:
                continue
            is_match = _is_plain_difference(
                errors.flat[informative],
                candidates[first].flat[informative],
                candidates[second].flat[informative],
            )
            if is_match.mean() > _MIN_MATCHING_SHARE:
                return first, second
    return None


def _plausible_error_size(samples: list[_Cleaned], period: float | None) -> float:
    """A size that the difference of two valid operands hardly exceeds, in the errors' units.

    It is four times the 98th percentile of the nonzero sizes in the operands' samples, or infinite
    if under a tenth of the sample gives such a size.
    """
    first, second = (
        values if is_missing is None else np.where(is_missing, np.nan, values)
        for values, is_missing in samples
    )
    sizes = np.abs(wrapped(first.astype(float) - second, period))
    sizes = sizes[sizes > 0]
    if sizes.size <= first.size / 10:
        return np.inf
    return 4 * float(np.quantile(sizes, 0.98))


def _undeclared_fills(samples: list[_Cleaned]) -> Array:
    """List the invalid values of the first operand that the second mostly holds at the same points.

    Such a value stands for "missing" in both. The result has the shape (value,).
    """
    (first, is_missing), (second, _) = samples
    if is_missing is None:
        return np.empty(0)
    values, codes, counts = np.unique(first[is_missing], return_inverse=True, return_counts=True)
    shared_counts = np.bincount(codes, first[is_missing] == second[is_missing])
    is_fill = (shared_counts >= _MIN_POINTS) & (shared_counts > counts / 2)
    return np.asarray(values[is_fill], np.float64)


def _common_period(
    operands: Mapping[Hashable, xr.Variable], periods: Periods, samples: list[_Cleaned]
) -> float | None:
    """The operands' period, unless they run through several turns, as an unwrapped phase does."""
    is_stated_aperiodic = any(periods.get(str(name), 1) is None for name in operands)
    if is_stated_aperiodic:
        return None
    operand_periods = (_period_of(name, variable, periods) for name, variable in operands.items())
    period = next(filter(None, operand_periods), None)
    if not period:
        return None
    valid_samples = [
        values if is_missing is None else values[~is_missing] for values, is_missing in samples
    ]
    are_directions = all(
        values.size and np.ptp(values) <= _MAX_TURNS * period for values in valid_samples
    )
    return period if are_directions else None


@dataclass(frozen=True)
class _CleanSubtraction:
    """Takes the difference of two operands again, after cleaning each.

    An error that never was their difference, or that has been masked since, stays as it is.

    Attributes
    ----------
    error_cleaner, operand_cleaners
        Turn the stored errors, and each stored operand, into numbers.
    period
        Within which the difference is wrapped, if the operands are directions.
    plausible_size
        The largest difference that is believed of an operand outside its valid range.
    undeclared_fills : (value,)
        Values outside the valid range that both operands use for "missing".
    """

    error_cleaner: Cleaner
    operand_cleaners: list[Cleaner]
    period: float | None
    plausible_size: float
    undeclared_fills: Array

    def __call__(self, stored_errors: Array, first: Array, second: Array, *limited: Array) -> Array:
        """Give the repaired errors, with NaN where they are missing.

        Parameters
        ----------
        stored_errors, first, second : (point,)
            The errors and their operands, as they are stored.
        *limited : (point,)
            The two operands again, with any value that breaks its own component's limits moved
            outside the variable's valid range.
        """
        has_fill = np.zeros(stored_errors.shape, bool)
        numbers = []
        out_of_range = []
        for cleaner, stored, stored_limited in zip(
            self.operand_cleaners, (first, second), limited, strict=True
        ):
            values = cleaner.numbers(stored).astype(np.float64)
            is_fill, _ = cleaner.invalid_masks(values)
            _, is_out_of_range = cleaner.invalid_masks(cleaner.numbers(stored_limited))
            has_fill |= is_fill
            numbers.append(values)
            out_of_range.append(is_out_of_range)
        first_values, second_values = numbers
        first_is_out, second_is_out = out_of_range
        with np.errstate(invalid="ignore"):
            difference = wrapped(first_values - second_values, self.period)

        # An operand's limits may be inherited themselves, and a forecast may overshoot them. So
        # they count only where the difference is far too large, or is a fill value minus itself.
        is_too_large = (first_is_out | second_is_out) & (np.abs(difference) > self.plausible_size)
        is_cancelled_fill = (
            first_is_out & (difference == 0) & np.isin(first_values, self.undeclared_fills)
        )
        difference[has_fill | is_too_large | is_cancelled_fill] = np.nan

        errors, is_missing = self.error_cleaner(stored_errors)
        if is_missing is not None:
            errors = np.where(is_missing & ~np.isinf(errors), np.nan, errors)
        is_replaced = _is_plain_difference(stored_errors, first, second) & ~np.isinf(errors)
        return np.where(is_replaced, difference, errors)
