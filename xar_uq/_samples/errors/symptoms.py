"""Warn of faults in ``observed - forecast`` that show in the errors themselves.

If the two variables that were subtracted, the *operands*, are not in the Dataset, their difference
cannot be repaired. But each fault leaves a symptom in a sample of the errors:

- A fill value minus a fill value leaves a spike at exactly zero.
- A fill value minus a valid value leaves errors about as large as the fill value.
- Packed integers keep an ``add_offset`` attribute, although it has cancelled.
- Unsigned integers and directions leave errors just short of a whole period.
- Operands whose dimensions have different names are broadcast into an outer difference.

Nothing here changes the data.
"""

import itertools
from collections.abc import Hashable, Mapping

import numpy as np
import xarray as xr

from xar_uq._arguments.arrays import Errors
from xar_uq._base.arrays import Array
from xar_uq._base.errors import warn
from xar_uq._chunks.windows import sample_windows
from xar_uq._samples.rows.survey import Survey
from xar_uq._values.census import SUSPICIOUS_SHARE, ColumnSummary, count_numbers, warn_of_limits
from xar_uq._values.cleaning import Cleaner
from xar_uq._values.conventions import Packing, declared_fills
from xar_uq._values.kinds import full_turn, kind_of, units_of
from xar_uq._values.lookup import index_of

_ERRORS = 0  # their index among a survey's columns
_SAMPLE_POINTS = 4096  # of errors that have had no survey
_FILL_TO_MEDIAN_RATIO = 30  # a fill value must be so many median errors for its trace to stand out
_NEAR_FULL_TURN = 300  # errors without units that reach ± this may be differences of degrees


def warn_of_faulty_subtraction(errors: Errors, survey: Survey) -> None:
    """Warn of every symptom of a faulty subtraction. The errors are the survey's first column."""
    _warn_of_outer_difference(errors.array, errors.cleaner.name)
    _warn_of_values(errors, survey.columns[_ERRORS], survey.sample[_ERRORS])


def warn_of_unsurveyed_errors(array: xr.DataArray) -> None:
    """Warn of a faulty subtraction from a sample of errors that get no survey, unless lazy."""
    if array.chunks is not None or not array.size or array.dtype.kind not in "fiu":
        return
    name = "errors" if array.name is None else str(array.name)
    declared = Cleaner.of(name, array.variable)
    cleaner = declared.for_errors([declared])  # any valid range is taken to be the observations'
    stride = 1 + array.size // _SAMPLE_POINTS
    summary, values, _ = count_numbers(cleaner, array.values.flat[::stride])
    _warn_of_values(Errors(array, cleaner, []), summary, values[np.isfinite(values)])


def may_hide_fills(errors: Errors, survey: Survey) -> bool:
    """Whether lazy errors, whose operands may not have been sought, are often exactly zero."""
    if errors.array.chunks is None or errors.operands:
        return False
    return _spike_share(survey.sample[_ERRORS], 0.0) > 0


def _spike_share(sample: Array, value: float) -> float:
    """The share of a (row,) sample that one value has, if it is far commoner than any other.

    Otherwise the result is zero.
    """
    count = np.sum(sample == value)
    _, other_counts = np.unique(sample[sample != value], return_counts=True)
    is_spike = count > 4 * other_counts.max(initial=0) + 5
    return float(count / sample.size) if is_spike else 0.0


def _warn_of_values(errors: Errors, summary: ColumnSummary, sample: Array) -> None:
    """Warn of the symptoms that a summary of the errors and a clean (row,) sample of them show."""
    if not sample.size:
        return
    cleaner = errors.cleaner
    variable = errors.array.variable
    if not errors.operands:  # otherwise these faults have been repaired
        _warn_of_cancelled_fills(cleaner, variable, sample)
        _warn_of_offset(cleaner, summary)
        float_sample = sample.astype(np.float64)
        _warn_of_wrapped_integers(cleaner.name, variable, float_sample)
        _warn_of_unwrapped_directions(cleaner.name, variable, float_sample)

    largest_size = max(abs(summary.minimum), abs(summary.maximum))
    median_size = float(np.median(np.abs(sample)))
    for fill in declared_fills(variable, Packing.of(variable)):
        fill_stands_out = 0 < _FILL_TO_MEDIAN_RATIO * median_size < abs(fill)
        if fill_stands_out and abs(fill) / 2 < largest_size < 2 * abs(fill):
            warn(
                f"{cleaner.name!r} reaches {largest_size:g} in size, near its fill value {fill:g}, "
                "and was used as data. If it is a difference, mask the fills first, as in "
                f"observed.where(observed != {fill:.7g}) - forecast."
            )

    # Valid errors that come close to the limit suggest that the limit cuts through their tail.
    masked_share = summary.beyond_limits / summary.size
    if 0 < masked_share <= SUSPICIOUS_SHARE and largest_size > 0.8 * cleaner.high:
        warn_of_limits(cleaner.name, masked_share)


def _warn_of_cancelled_fills(cleaner: Cleaner, variable: xr.Variable, sample: Array) -> None:
    """Warn if errors that declare a fill value have a spike at zero, in a (row,) sample."""
    if not declared_fills(variable, Packing.of(variable)):
        return
    (unpacked_zero,) = cleaner.numbers(np.zeros(1))
    share = _spike_share(sample, unpacked_zero)
    if share:
        warn(
            f"{share:.1%} of {cleaner.name!r} is exactly zero, as a fill minus a "
            "fill is, and was used as data. Put both operands in the Dataset, or mask them first: "
            "observed.where(observed != fill) - forecast. If the zeros are real, use .drop_attrs()."
        )


def _warn_of_offset(cleaner: Cleaner, summary: ColumnSummary) -> None:
    """Warn if packed errors have an ``add_offset`` that exceeds their whole range."""
    if cleaner.packing and abs(cleaner.packing.offset) > summary.maximum - summary.minimum > 0:
        warn(
            f"{cleaner.name!r} has add_offset={cleaner.packing.offset:g}, more than its whole "
            "range, and it was added. In a difference of packed values it cancels, so decode "
            "before subtracting: ds = xr.decode_cf(ds)."
        )


def _warn_of_wrapped_integers(name: str, variable: xr.Variable, sample: Array) -> None:
    """Warn if a (row,) sample of whole, non-negative errors gathers just below 2⁸, 2¹⁶, etc."""
    could_be_unsigned = sample.min() >= 0 and not (sample % 1).any()
    if not could_be_unsigned:
        return
    for bits in 8, 16, 32, 64:
        if _gather_below_period(sample, 2.0**bits, is_unsigned=variable.dtype.kind == "u"):
            warn(
                f"{name!r} has values just below 2^{bits}, as a negative difference of unsigned "
                "integers does, and they were used as data. Subtract as "
                "observed.astype(float) - forecast."
            )


def _warn_of_unwrapped_directions(name: str, variable: xr.Variable, sample: Array) -> None:
    """Warn if the sizes of a (row,) sample of errors gather just below a full turn."""
    period = full_turn(units_of(variable))
    if not period and min(-sample.min(), sample.max()) > _NEAR_FULL_TURN:
        period = 360.0
    is_unsigned = variable.dtype.kind == "u"
    if period and _gather_below_period(np.abs(sample), period, is_unsigned=is_unsigned):
        half = f"{period / 2:.6g}"
        warn(
            f"{name!r} has values near ±{period:.4g}, as a difference of directions does, and "
            f"they were used as data. Wrap them: (errors + {half}) % {period:.6g} - {half}."
        )


def _gather_below_period(sizes: Array, period: float, *, is_unsigned: bool) -> bool:
    """Whether (row,) sizes gather near zero and just short of a period, with few in between.

    One value just short of the period is evidence only if the errors' own type ``is_unsigned``.
    """
    near_period = sizes[sizes > 0.85 * period]
    middle_count = np.sum(abs(sizes / period - 0.5) < 0.1)
    min_distinct = 1 if is_unsigned else 2
    if np.unique(near_period).size < min_distinct or near_period.size <= 2 * middle_count:
        return False
    share_near_zero = np.mean(sizes < 0.15 * period)
    return bool(sizes.max() <= period and share_near_zero > 0.1)


def _warn_of_outer_difference(errors: xr.DataArray, name: str) -> None:
    """Warn if every forecast was subtracted from every observation, of any time or any station.

    xarray does that if the two operands call the same dimension by different names.
    """
    dates = {
        coord_name: coord
        for coord_name, coord in errors.coords.variables.items()
        if coord.dtype.kind in "MO" and kind_of(coord) == "time"
    }
    time_dims = {coord.dims[0] for coord in dates.values() if coord.ndim == 1 and coord.size > 2}
    suspect_pairs = [
        pair
        for pair in itertools.combinations(errors.dims, 2)
        if time_dims.issuperset(pair) or _have_same_labels(errors, *pair)
    ]
    if not suspect_pairs or errors.dtype.kind not in "fiu":
        return
    (sample,) = next(sample_windows([errors.variable]))
    for first, second in suspect_pairs:
        if not _is_additive(sample, errors.get_axis_num(first), errors.get_axis_num(second)):
            continue
        if {first, second} <= time_dims:
            advice = f"another time. {_advice_on_valid_times(dates, first, second)}"
        else:
            advice = "another station. Give both dimensions one name before subtracting."
        warn(
            f"{name!r} pairs every {first!r} with every {second!r}, so most of it compares a "
            f"forecast with an observation of {advice}"
        )
        return


def _advice_on_valid_times(dates: Mapping[Hashable, xr.Variable], *time_dims: Hashable) -> str:
    """Say how to subtract rightly, guessing which of two time dimensions is the observations'.

    ``dates`` are the errors' coordinates that hold dates.
    """
    valid_name = next((name for name, coord in dates.items() if coord.ndim > 1), "valid_time")
    forecast_dims = dates[valid_name].dims if valid_name in dates else ()
    observed_dim = max(time_dims, key=lambda dim: (dim not in forecast_dims, dim == "time"))
    return (
        "Select the observations at the forecast's valid times: "
        f"observed.sel({observed_dim}=forecast.{valid_name}) - forecast."
    )


def _have_same_labels(errors: xr.DataArray, first: Hashable, second: Hashable) -> bool:
    """Whether two dimensions have the same set of labels."""
    first_labels = index_of(errors, first)
    second_labels = index_of(errors, second)
    if first_labels is None or second_labels is None:
        return False
    return set(first_labels) == set(second_labels)


def _is_additive(values: Array, first_axis: int, second_axis: int) -> bool:
    """Whether an array (of any shape) is a term along one axis plus a term along another.

    The steps of such a sum along the first axis are the same all along the second.
    """
    with np.errstate(all="ignore"):
        steps = np.abs(np.diff(values.astype(float), axis=first_axis))
        step_changes = np.abs(np.diff(steps, axis=second_axis))
    is_finite = np.isfinite(step_changes)
    if not is_finite.any():
        return False
    return bool(step_changes[is_finite].mean() < 1e-3 * steps[np.isfinite(steps)].mean())
