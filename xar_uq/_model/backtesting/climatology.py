"""The climatology as a rival in a backtest: each series' past observations at that time of year.

A series is a station, at one lead if there are several. The year is cut into 24 seasons. In each, a
series' forecast is an ensemble of 50 quantiles of its training observations from within 20 days of
the season's middle, in any year. It is scored by the ensemble CRPS, E|X − y| − ½ E|X − X′|. If the
times are not dates, there is only one season.
"""

from collections.abc import Hashable, Mapping
from typing import NamedTuple, Self

import numpy as np
import xarray as xr

from xar_uq._base.arrays import Array
from xar_uq._maths import members
from xar_uq._maths.distributions.directions import wrapped
from xar_uq._model.backtesting.folds import Chronology
from xar_uq._model.calibration.data_arguments import CalibrationArguments
from xar_uq._roles.criteria import days_in_year
from xar_uq._roles.key_columns import row_codes
from xar_uq._roles.role import TIME_ROLES

_SEASONS = 24  # in a year, so the window moves on by half a month
_HALF_WINDOW_HOURS = 20 * 24
_FEWEST_TIMES = 40  # a window is widened until it holds so many distinct times
_FEWEST_VALUES = 10  # in a window; a series with fewer gets the climatology of all the series
_LEVELS = (np.arange(50) + 0.5) / 50  # the probabilities of the ensemble's members
_POINTS_AT_ONCE = 50_000  # limits the memory for scoring


class Climatology(NamedTuple):
    """The whole record as flat arrays, from which any fold's climatology can be made.

    Attributes
    ----------
    observed : (point,)
        In the observation's units; NaN where missing.
    series : (point,)
        The number of each point's series, from zero.
    hour_of_year : (point,)
        Of the valid time; zero throughout if the times are not dates.
    valid_times : (point,)
        In hours, if they are dates.
    year_hours
        The length of a year in the data's calendar.
    period
        That of a direction, such as 360, or None.
    """

    observed: Array
    series: Array
    hour_of_year: Array
    valid_times: Array
    year_hours: float
    period: float | None

    @classmethod
    def of(
        cls, arguments: CalibrationArguments, chronology: Chronology, observed: xr.DataArray
    ) -> Self:
        """Flatten the record. ``observed`` must be broadcast over all the points."""
        series = _number_series(arguments, observed.sizes)
        time_kind = chronology.time_reader.kind  # such as "dates", or "dates in 360_day"
        _, _, calendar = time_kind.partition(" in ")
        year_hours = 24 * days_in_year(calendar)
        valid = chronology.valid.set_dims(observed.sizes).values.ravel()
        # Multiplying by zero keeps a missing time missing.
        hour_of_year = valid % year_hours if time_kind.startswith("dates") else 0 * valid
        period = arguments.target.period
        return cls(observed.values.ravel(), series, hour_of_year, valid, year_hours, period)

    def crps(self, is_training: Array, is_forecast: Array) -> Array:
        """Score the climatology of one fold's training points at the points that it forecasts.

        Both masks are (point,). So is the CRPS, which is NaN at any point that is not forecast.
        """
        training = np.flatnonzero(is_training & np.isfinite(self.observed + self.valid_times))
        training = training[np.lexsort((self.observed[training], self.series[training]))]
        training_hours = self.hour_of_year[training]
        _, first_of_each_time = np.unique(self.valid_times[training], return_index=True)
        hours_of_distinct_times = training_hours[first_of_each_time]
        seasons = np.floor(self.hour_of_year / self.year_hours * _SEASONS)
        is_scored = is_forecast & np.isfinite(self.observed + seasons)

        crps = np.full(self.observed.size, np.nan)
        for season in np.unique(seasons[is_scored]):
            middle = (season + 0.5) * self.year_hours / _SEASONS
            distances = np.sort(self._hours_from(middle, hours_of_distinct_times))
            nearest = distances[:_FEWEST_TIMES]
            half_window = max(_HALF_WINDOW_HOURS, nearest[-1])
            in_window = training[self._hours_from(middle, training_hours) <= half_window]
            quantiles = self._quantiles(in_window)
            points = np.flatnonzero(is_scored & (seasons == season))
            for piece in np.array_split(points, 1 + points.size // _POINTS_AT_ONCE):
                misses = quantiles[self.series[piece]] - self.observed[piece, None]
                crps[piece] = members.crps(wrapped(misses, self.period))
        return crps

    def _hours_from(self, middle: float, hours_of_year: Array) -> Array:
        """Return how far some (time,) hours are from ``middle``, the shorter way round the year."""
        return np.abs(wrapped(hours_of_year - middle, self.year_hours))

    def _quantiles(self, points: Array) -> Array:
        """Return each series' quantiles among some points, as (series, level).

        ``points`` are indices, sorted by series and then by observed value. A series with too few
        of them gets the quantiles of all the series together.
        """
        values = self.observed[points]
        counts = np.bincount(self.series[points], minlength=self.series.max() + 1)
        starts = counts.cumsum() - counts
        ranks = (counts[:, None] * _LEVELS).astype(int)
        by_series = values.take(starts[:, None] + ranks, mode="clip")
        pooled = np.quantile(values, _LEVELS, method="inverted_cdf")
        return np.where(counts[:, None] >= _FEWEST_VALUES, by_series, pooled)


def _number_series(arguments: CalibrationArguments, sizes: Mapping[Hashable, int]) -> Array:
    """Number each point's series from zero, as (point,) for points of these ``sizes``.

    Every dimension but time tells series apart, and so do the key columns of a long table. Each
    lead is thus a series, as it must be, since it has its own hour of the day.
    """
    axis = arguments.roles.time_axis
    labels = [xr.Variable([dim], np.arange(size)) for dim, size in sizes.items() if dim != axis.dim]
    for name in dict.fromkeys([*arguments.roles.series, *axis.keys.columns]):
        if arguments.roles.roles[name] not in TIME_ROLES:
            labels.append(arguments.ds.variables[name])
    combined = xr.Variable((), 0)  # a number with one digit for each label, in a mixed radix
    for variable in labels:
        codes = xr.Variable(variable.dims, row_codes([variable.to_base_variable()]))
        combined = combined * (int(codes.max()) + 1) + codes
    _, numbers = np.unique(combined.set_dims(sizes).values.ravel(), return_inverse=True)
    return numbers
