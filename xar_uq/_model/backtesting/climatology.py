"""The climatology as a rival: each series' past observations at that time of year."""

from typing import NamedTuple, Self

import numpy as np
import xarray as xr

from xar_uq._base.arrays import Array
from xar_uq._maths import members
from xar_uq._maths.distributions.directions import wrapped
from xar_uq._model.backtesting.folds import Chronology
from xar_uq._model.calibration.reading import CalibrationArguments
from xar_uq._roles.criteria import days_in_year
from xar_uq._roles.key_columns import row_codes
from xar_uq._roles.role import TIMES

_SEASONS, _HALF_WIDTH = 24, 20 * 24  # a window of ±20 days, moved on by half a month
_FEWEST_TIMES, _FEWEST_VALUES = 40, 10  # in a window; of a series, for its own climate
_LEVELS = (np.arange(50) + 0.5) / 50
_POINTS_AT_ONCE = 50_000


class Climatology(NamedTuple):
    """Every point's observation, its series, and its hour of the year if the clock has dates."""

    observed: Array
    series: Array
    phase: Array
    valid: Array
    year: float
    period: float | None  # of a direction

    @classmethod
    def of(
        cls, found: CalibrationArguments, chronology: Chronology, observed: xr.DataArray
    ) -> Self:
        """``observed`` lies on all the points. Each lead is a series, as it has its own hour."""
        ds, dim, sizes = found.ds, found.roles.time_axis.dim, observed.sizes
        labels = [xr.Variable([d], np.arange(size)) for d, size in sizes.items() if d != dim]
        names = [*found.roles.series, *found.roles.time_axis.keys.columns]
        roles = found.roles.roles
        labels += [ds.variables[name] for name in dict.fromkeys(names) if roles[name] not in TIMES]
        series = xr.Variable((), 0)
        for variable in labels:
            codes = xr.Variable(variable.dims, row_codes([variable.to_base_variable()]))
            series = series * (int(codes.max()) + 1) + codes

        calendar = chronology.clock.kind.partition(" in ")[2]
        year = 24 * days_in_year(calendar)
        valid = chronology.valid.set_dims(sizes).values.ravel()
        phase = valid % year if chronology.clock.kind.startswith("dates") else 0 * valid
        numbers = np.unique(series.set_dims(sizes).values.ravel(), return_inverse=True)[1]
        return cls(observed.values.ravel(), numbers, phase, valid, year, found.target.period)

    def crps(self, trains: Array, is_forecast: Array) -> Array:
        """(point,): NaN except at the points that are forecast. Both masks are (point,)."""
        past = np.flatnonzero(trains & np.isfinite(self.observed + self.valid))
        past = past[np.lexsort((self.observed[past], self.series[past]))]
        phases = self.phase[past][np.unique(self.valid[past], return_index=True)[1]]
        seasons = np.floor(self.phase / self.year * _SEASONS)
        is_scored = is_forecast & np.isfinite(self.observed + seasons)

        crps = np.full(self.observed.size, np.nan)
        for season in np.unique(seasons[is_scored]):
            middle = (season + 0.5) * self.year / _SEASONS
            distances = np.sort(np.abs(wrapped(phases - middle, self.year)))
            reach = max(_HALF_WIDTH, distances[:_FEWEST_TIMES][-1])
            window = past[np.abs(wrapped(self.phase[past] - middle, self.year)) <= reach]
            quantiles = self._quantiles(window)
            points = np.flatnonzero(is_scored & (seasons == season))
            for some in np.array_split(points, 1 + points.size // _POINTS_AT_ONCE):
                misses = quantiles[self.series[some]] - self.observed[some, None]
                crps[some] = members.crps(wrapped(misses, self.period))
        return crps

    def _quantiles(self, window: Array) -> Array:
        """(series, level), from points sorted by series and value. A rare series gets all's."""
        values, counts = (
            self.observed[window],
            np.bincount(self.series[window], minlength=self.series.max() + 1),
        )
        places = (counts.cumsum() - counts)[:, None] + (counts[:, None] * _LEVELS).astype(int)
        pooled = np.quantile(values, _LEVELS, method="inverted_cdf")
        return np.where(counts[:, None] >= _FEWEST_VALUES, values.take(places, mode="clip"), pooled)
