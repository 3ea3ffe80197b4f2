"""The threshold events that a report scores: their forecast probabilities and their outcomes.

``verify(thresholds=...)`` names events "observed above the threshold", and ``below=`` names events
"observed at or below it". A threshold is one number for all the points, or a DataArray that varies
between them, such as each station's 90th percentile. This module reads those two arguments, and
evaluates the events for the Brier score, the log score and the reliability diagram.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple, Self

import numpy as np
import pandas as pd
import xarray as xr

from xar_uq._arguments.arrays import convert_pint_units, match_to_data_and_errors
from xar_uq._base.arrays import Array
from xar_uq._base.errors import quoted_list
from xar_uq._base.memory import require_memory
from xar_uq._maths.distributions.distribution import Distribution
from xar_uq._target.target import Target
from xar_uq._values.cleaning import Cleaner
from xar_uq._values.kinds import check_units, units_of, value_units
from xar_uq._values.pointwise import cleaned_with_warnings
from xar_uq._values.unwrapping import plain_array, unwrapped_array

# For a rough estimate of the memory needed, by which too many thresholds are refused.
_POINTS_AT_ONCE = 100_000
_BYTES_PER_POINT_AND_EVENT = 100


class _Threshold(NamedTuple):
    """One event's threshold."""

    label: Any  # on the report's dimension "threshold"
    value: float | xr.Variable  # one number for all the points, or a value for each point


@dataclass(frozen=True, eq=False)
class Events:
    """The events of one report.

    Attributes
    ----------
    labels : (event,)
        The thresholds as they were given, or names for those that vary between points.
    is_above : (event,)
        True for "above the threshold", and False for "at or below it".
    thresholds : (event,)
        In the observation's units. NaN for a threshold that varies between points, whose values
        are in the data's column ("threshold", event).
    rounding : float
        The relative precision of the stored errors and forecasts.
    """

    labels: Array
    is_above: Array
    thresholds: Array
    rounding: float

    @classmethod
    def of(
        cls,
        target: Target,
        ds: xr.Dataset,
        errors: xr.DataArray,
        forecast: xr.DataArray,
        arguments: dict[str, Any],
    ) -> tuple[Self, dict[Any, xr.Variable]]:
        """Read the events, and return them with the columns of the thresholds that vary.

        Parameters
        ----------
        target : Target
            Describes the quantity that is forecast: its units and any transform.
        ds : xarray.Dataset
            The data that are verified.
        errors : xarray.DataArray
            Thresholds that vary are matched to the labels of the errors and of ``ds``.
        forecast : xarray.DataArray
            The deterministic forecast as it was stated, which gives the units and the dtype.
        arguments : dict
            The user's ``thresholds`` and ``below`` by name. Either may be None.
        """
        units = target.units if target.transform else units_of(forecast.variable) or target.units
        reader = _ThresholdReader(ds, errors, units, is_dated=forecast.dtype.kind == "M")
        thresholds: list[_Threshold] = []
        is_above = []
        for name, argument in arguments.items():
            if argument is not None:
                for threshold in reader.read(name, argument):
                    thresholds.append(threshold)
                    is_above.append(name == "thresholds")
        values_at_once = len(thresholds) * min(errors.size, _POINTS_AT_ONCE)
        require_memory(
            values_at_once * _BYTES_PER_POINT_AND_EVENT,
            f"Scoring {len(thresholds):,} thresholds",
            "Ask for fewer at a time.",
        )

        columns = {
            ("threshold", event): threshold.value
            for event, threshold in enumerate(thresholds)
            if isinstance(threshold.value, xr.Variable)
        }
        constants = [value if isinstance(value, float) else np.nan for _, value in thresholds]
        # A model that reads the observations itself hides their dtype, so the worse is assumed.
        may_be_float32 = target.observed is not None or np.float32 in (forecast.dtype, errors.dtype)
        events = cls(
            labels=_labels_of_one_type([threshold.label for threshold in thresholds]),
            is_above=np.array(is_above),
            thresholds=np.array(constants),
            rounding=float(np.finfo(np.float32 if may_be_float32 else np.float64).eps),
        )
        return events, columns

    @property
    def names(self) -> list[str]:
        """Each event in words, such as "above 3"."""
        sides = ("above" if is_above else "at or below" for is_above in self.is_above)
        return [f"{side} {_as_text(label)}" for side, label in zip(sides, self.labels, strict=True)]

    @property
    def labels_are_thresholds(self) -> bool:
        """Whether the labels are the thresholds themselves, and so have their units."""
        return self.labels.dtype.kind in "fiu" and not np.isnan(self.thresholds).any()

    def thresholds_at(self, read_column: Callable[[Any], Array]) -> Array:
        """The thresholds at some points, of shape (event, point), or (event, 1) if none varies.

        ``read_column`` takes the name of a column, and gives its values at those points.
        """
        by_event = [
            read_column(("threshold", event)) if np.isnan(threshold) else [threshold]
            for event, threshold in enumerate(self.thresholds)
        ]
        return np.array(np.broadcast_arrays(*by_event))

    def probabilities(self, thresholds: Array, distribution: Distribution, points: int) -> Array:
        """Each event's forecast probability, of shape (event, point).

        ``thresholds`` come from `thresholds_at`. ``distribution`` is the forecast of the
        observation at each point, and ``points`` is their number.
        """
        probabilities = np.empty((len(thresholds), points))
        is_below = ~self.is_above
        if self.is_above.any():
            probabilities[self.is_above] = distribution.exceedance(thresholds[self.is_above])
        if is_below.any():
            probabilities[is_below] = distribution.cdf(thresholds[is_below])
        return probabilities

    def outcomes(self, thresholds: Array, target: Target, forecast: Array, errors: Array) -> Array:
        """Whether each event happened.

        Parameters
        ----------
        thresholds : (event, point) or (event, 1)
            In the observation's units.
        target : Target
            Says whether the quantity comes in steps, or is a direction.
        forecast, errors : (point,)
            Their sum is the observation, in the thresholds' units.

        Returns
        -------
        (event, point)
            1 or 0, or NaN where the forecast or the threshold is missing.
        """
        observed = forecast + errors
        if target.levels:
            nearest_step = np.rint(target.levels.index_of(observed))
            observed = target.levels.at(nearest_step)
        if target.circle:
            observed = target.circle.within(observed)
        # An observation right on a threshold is not above it, though forecast + error may round so.
        lowest_possible = observed - self.rounding * (np.abs(forecast) + np.abs(errors))
        has_happened = (lowest_possible > thresholds) == self.is_above[:, None]
        is_missing = np.isnan(lowest_possible) | np.isnan(thresholds)
        return np.where(is_missing, np.nan, has_happened)


class _ThresholdReader(NamedTuple):
    """Checks an argument that gives thresholds, and converts it to the observation's units."""

    ds: xr.Dataset
    errors: xr.DataArray  # their dimensions are those of the points
    units: str | None
    is_dated: bool  # whether the quantity that is forecast is itself a date, such as an arrival

    def read(self, name: str, argument: Any) -> list[_Threshold]:
        """The thresholds in the ``argument`` called ``name``: a list, or an array with labels."""
        if isinstance(argument, pd.Series) and argument.index.name in self.errors.dims:
            argument = argument.to_xarray()
        is_data_array = isinstance(argument, xr.DataArray)
        array = argument if is_data_array else plain_array(argument, "threshold")
        array = convert_pint_units(unwrapped_array(array), self.units)

        varies_by_point = is_data_array and bool({*array.dims} & {*self.errors.dims})
        is_list = (
            not varies_by_point and array.ndim <= 1 and array.size > 0 and not array.isnull().any()
        )
        has_right_dtype = array.dtype.kind in ("M" if self.is_dated else "fium")
        if not (has_right_dtype and (varies_by_point or is_list)):
            raise ValueError(
                f"{name} must be a list of {'dates' if self.is_dated else 'numbers'}, or a "
                f"DataArray along some of {quoted_list(self.errors.dims)}; not {argument!r:.60}."
            )
        if varies_by_point:
            return self._read_varying(name, array)
        labels = pd.unique(array.values.ravel())
        values = Cleaner(name).numbers(labels).astype(float).tolist()
        return [_Threshold(label, value) for label, value in zip(labels, values, strict=True)]

    def _read_varying(self, name: str, array: xr.DataArray) -> list[_Threshold]:
        """Match an array to the points. A dimension that they lack lists several thresholds."""
        check_units("The threshold", value_units(array.variable), self.units)
        array = match_to_data_and_errors(array, self.ds, self.errors, "the thresholds")
        values = cleaned_with_warnings(array, "threshold", keep_infinite=True).variable
        extra_dims = [dim for dim in array.dims if dim not in self.errors.dims]
        if not extra_dims:
            array_name = "threshold" if array.name is None else array.name
            return [_Threshold(f"each one's {array_name}", values)]
        if len(extra_dims) > 1:
            raise ValueError(
                f"{name} varies along {quoted_list(extra_dims)}, which the points lack. One such "
                "dimension may list several thresholds, so select or stack the others."
            )
        (dim,) = extra_dims
        return [
            _Threshold(label, values.isel({dim: index}))
            for index, label in enumerate(array[dim].values)
        ]


def _labels_of_one_type(labels: list[Any]) -> Array:
    """Turn labels of mixed types into text, so that the report can be written to a file."""
    dtype_kinds = {np.asarray(label).dtype.kind for label in labels}
    dtype_kinds = {"f" if kind in "iu" else kind for kind in dtype_kinds}  # all numbers are alike
    if len(dtype_kinds) == 1 and dtype_kinds != {"O"}:
        return np.array(labels)
    return np.array([_as_text(label) for label in labels])


def _as_text(label: Any) -> str:
    return f"{label:g}" if np.asarray(label).dtype.kind in "fiu" else str(label)
