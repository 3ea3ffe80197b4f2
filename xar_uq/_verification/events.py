"""The events that ``thresholds=`` and ``below=`` name: their chances, and whether they happened."""

from dataclasses import dataclass
from typing import Any, NamedTuple, Self

import numpy as np
import pandas as pd
import xarray as xr

from xar_uq._arguments.arrays import companion, in_units
from xar_uq._base.arrays import Array
from xar_uq._base.errors import listing
from xar_uq._base.memory import require_memory
from xar_uq._maths.distributions.distribution import Distribution
from xar_uq._target.target import Target
from xar_uq._values.cleaning import Cleaner
from xar_uq._values.kinds import check_units, units_of, value_units
from xar_uq._values.pointwise import cleaned_aloud
from xar_uq._values.unwrapping import plain_array, unwrapped_array

_POINTS_AT_ONCE, _BYTES_PER_EVENT = 100_000, 100


class _Threshold(NamedTuple):
    label: Any
    value: float | xr.Variable  # the same for all points, or each one's own


@dataclass(frozen=True, eq=False)
class Events:
    """Each array has a value for each event.

    Attributes
    ----------
    labels : array
        The thresholds as they were given, or the names of those that differ from point to point.
    thresholds : array
        NaN for the latter, which are the table's columns ("threshold", event).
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
        given: dict[str, Any],
    ) -> tuple[Self, dict[Any, xr.Variable]]:
        """The events and their columns. ``given`` holds the two arguments by name."""
        units = target.units if target.transform else units_of(forecast.variable) or target.units
        reader = _Reader(ds, errors, units, forecast.dtype.kind == "M")
        sides = {
            name: reader.read(name, value) for name, value in given.items() if value is not None
        }
        thresholds = [threshold for side in sides.values() for threshold in side]
        at_once = len(thresholds) * min(errors.size, _POINTS_AT_ONCE) * _BYTES_PER_EVENT
        require_memory(
            at_once, f"Scoring {len(thresholds):,} thresholds", "Ask for fewer at a time."
        )

        columns = {
            ("threshold", event): value
            for event, (_, value) in enumerate(thresholds)
            if isinstance(value, xr.Variable)
        }
        is_single = target.observed is not None or np.float32 in (forecast.dtype, errors.dtype)
        events = cls(
            labels=_of_one_kind([threshold.label for threshold in thresholds]),
            is_above=np.array([name == "thresholds" for name, side in sides.items() for _ in side]),
            thresholds=np.array([v if isinstance(v, float) else np.nan for _, v in thresholds]),
            rounding=float(np.finfo(np.float32 if is_single else np.float64).eps),
        )
        return events, columns

    @property
    def names(self) -> list[str]:
        """Each event in words."""
        sides = ("above" if is_above else "at or below" for is_above in self.is_above)
        return [f"{side} {_text(label)}" for side, label in zip(sides, self.labels, strict=True)]

    @property
    def are_numbers(self) -> bool:
        """Whether the labels are the thresholds themselves, and so have their units."""
        return self.labels.dtype.kind in "fiu" and not np.isnan(self.thresholds).any()

    def at(self, column: Any) -> Array:
        """(event, point or 1): the thresholds, given a function that reads a column."""
        rows = (
            column(("threshold", e)) if np.isnan(t) else [t] for e, t in enumerate(self.thresholds)
        )
        return np.array(np.broadcast_arrays(*rows))

    def chances(self, thresholds: Array, distribution: Distribution, points: int) -> Array:
        """(event, point)."""
        chances = np.empty((len(thresholds), points))
        for rows, chance in (
            (self.is_above, distribution.exceedance),
            (~self.is_above, distribution.cdf),
        ):
            if rows.any():
                chances[rows] = chance(thresholds[rows])
        return chances

    def outcomes(self, thresholds: Array, target: Target, forecast: Array, errors: Array) -> Array:
        """(event, point): 1 or 0, or NaN where the forecast or the threshold is missing."""
        observed = forecast + errors
        if target.levels:
            observed = target.levels.at(np.rint(target.levels.index_of(observed)))
        observed = target.turn.within(observed) if target.turn else observed
        # An observation right on a threshold is not above it, though forecast + error may round so.
        least = observed - self.rounding * (np.abs(forecast) + np.abs(errors))
        has_happened = (least > thresholds) == self.is_above[:, None]
        return np.where(np.isnan(least) | np.isnan(thresholds), np.nan, has_happened)


class _Reader(NamedTuple):
    ds: xr.Dataset
    errors: xr.DataArray
    units: str | None
    is_dated: bool

    def read(self, name: str, given: Any) -> list[_Threshold]:
        if isinstance(given, pd.Series) and given.index.name in self.errors.dims:
            given = given.to_xarray()
        array = given if isinstance(given, xr.DataArray) else plain_array(given, "threshold")
        array = in_units(unwrapped_array(array), self.units)
        is_labelled = isinstance(given, xr.DataArray) and bool({*array.dims} & {*self.errors.dims})
        is_list = array.ndim <= 1 and array.size and not (is_labelled or array.isnull().any())
        if array.dtype.kind not in ("M" if self.is_dated else "fium") or not (
            is_labelled or is_list
        ):
            raise ValueError(
                f"{name} must be a list of {'dates' if self.is_dated else 'numbers'}, or a "
                f"DataArray along some of {listing(self.errors.dims)}; not {given!r:.60}."
            )
        if is_labelled:
            return self._by_label(name, array)
        labels = pd.unique(array.values.ravel())
        return list(map(_Threshold, labels, Cleaner(name).numbers(labels).astype(float).tolist()))

    def _by_label(self, name: str, array: xr.DataArray) -> list[_Threshold]:
        check_units("The threshold", value_units(array.variable), self.units)
        array = companion(array, self.ds, self.errors, "the thresholds")
        values = cleaned_aloud(array, "threshold", keep_infinite=True).variable
        others = [dim for dim in array.dims if dim not in self.errors.dims]
        if not others:
            return [
                _Threshold(
                    f"each one's {'threshold' if array.name is None else array.name}", values
                )
            ]
        if len(others) > 1:
            raise ValueError(
                f"{name} varies along {listing(others)}, which the points lack. One such dimension "
                "may list several thresholds, so select or stack the others."
            )
        labels = array[others[0]].values
        return [_Threshold(label, values.isel({others[0]: i})) for i, label in enumerate(labels)]


def _of_one_kind(labels: list[Any]) -> Array:
    """Numbers among names become text, so that the report can be written to a file."""
    kinds = {np.asarray(label).dtype.kind.replace("i", "f").replace("u", "f") for label in labels}
    return np.array(labels if len(kinds) == 1 and kinds != {"O"} else list(map(_text, labels)))


def _text(label: Any) -> str:
    return f"{label:g}" if np.asarray(label).dtype.kind in "fiu" else str(label)
