"""Work out when each row's error becomes known, and which errors each row's forecast may use.

The stage of recent errors must never use an error before it was known. With a row's time t and its
delay d, the rule depends on what the time variable stands for, which is called its ``stamps``::

    stamps     an error is known at    a forecast is made at
    valid      t                       t − d
    issue      t + d                   t
    arrival    t + d                   t        as for issue, but the error is that of the time t
    either     the longer of two rows' delays must lie between their times

`RowTimes` puts all four in one form: a row may use another whose error is known by its *cutoff*.
`Timing` measures the time scales of the training record, from which the stage's time constants
follow. All times and delays are in the units of the time variable, which are hours for dates.

A *series* is one run of errors through time, such as a station's at one lead.
"""

import math
from dataclasses import dataclass
from typing import Annotated, NamedTuple, Self

import numpy as np

from xar_uq._base.arrays import Array
from xar_uq._base.fields import Saved
from xar_uq._maths.hashing import hash_rows
from xar_uq._maths.in_time.time_step import estimate_time_step
from xar_uq._stages.recent.rows import ErrorRows

_TIME_CONSTANT_RATIO = 4.0  # from each time constant to the next
_MOST_TIME_CONSTANTS = 10
# The record's span over the slowest time constant. Slower sums have too few independent values
# to be validated.
_SPAN_PER_TIME_CONSTANT = 16
_MOST_LEADS = 256  # more distinct delays are not taken as series of their own

# The rows that stay open to revision: at least a month of days, in a small file.
_KEPT_ROWS = 8192
_KEPT_TIMES_RANGE = 32, 1024

# A level shift should outlive a winter without data.
_LONGEST_GAP_CYCLES = 4  # that a gap counts as, in the means that follow a level shift
_RETENTION_CYCLES = 1024  # over which a shift is forgotten if no errors arrive

# A wrong time lies at least so many cycles from the rest, in a run of at most so many times.
_MISDATED_CYCLES = 100
_MOST_MISDATED = 200


class Availability(NamedTuple):
    """Row i may use the error of row j if ``known_at[j] <= cutoff[i]``. Both are (row,) times."""

    known_at: Array
    cutoff: Array


class RowTimes(NamedTuple):
    """Where each row stands in time. Every array is (row,).

    Attributes
    ----------
    series
        A hash of the row's station and lead.
    valid
        The time that the row's error is about.
    age_origin
        The time from which the row counts the ages of errors. An error of that time is as fresh as
        any was in fitting.
    within_series
        Which rows of its own series the row may use.
    across_series
        Which rows of any series it may use. Those may have other delays, so this can be stricter.
    """

    series: Array
    valid: Array
    age_origin: Array
    within_series: Availability
    across_series: Availability


@dataclass(frozen=True, eq=False)
class Timing:
    """The time scales of a training record.

    Attributes
    ----------
    stamps : {"valid", "issue", "arrival", "either"}
        What the times stand for.
    leads : (lead,)
        The sorted delays that are each a series of their own at a station. It may be empty.
    shortest_delay, typical_delay, longest_delay
        The shortest that is common, the median, and the longest of all.
    step
        The usual interval between a station's errors.
    span, longest_gap
        The length of the record, and its longest interval without a row.
    kept_times
        The memory keeps whole the rows of so many of the newest times.
    several_stations
        Whether the record has more than one station.
    """

    stamps: Annotated[str, Saved("stamps")]
    leads: Annotated[Array, Saved("leads", "lead")]
    shortest_delay: Annotated[float, Saved("shortest")]
    typical_delay: Annotated[float, Saved("typical")]
    longest_delay: Annotated[float, Saved("longest")]
    step: Annotated[float, Saved("step")]
    span: Annotated[float, Saved("span")]
    longest_gap: Annotated[float, Saved("longest_gap")]
    kept_times: Annotated[int, Saved("kept_times")]
    several_stations: Annotated[bool, Saved("several_places")]

    @classmethod
    def of(cls, rows: ErrorRows, stamps: str) -> Self:
        """Measure the time scales of training rows, which all have a time and a delay."""
        delays, counts = np.unique(rows.delay, return_counts=True)
        common_delays = delays[counts >= counts.max() / 5]  # without the odd run that came late
        longest_delay = float(delays[-1])
        # Different delays are leads if a station has several rows at one time.
        station_time_count = np.unique(hash_rows([rows.time, rows.station])).size
        times_repeat = station_time_count < 0.9 * rows.time.size
        delays_are_leads = (
            stamps != "arrival"
            and (common_delays.size == 1 or times_repeat)
            and common_delays.size <= _MOST_LEADS
        )

        times = np.unique(rows.time)
        kept_times = int(np.clip(_KEPT_ROWS * times.size / rows.time.size, *_KEPT_TIMES_RANGE))
        trimmed = times.size // 100  # from each end, where any wrong times would lie
        times = times[trimmed : times.size - trimmed]
        return cls(
            stamps,
            leads=common_delays if delays_are_leads else common_delays[:0],
            shortest_delay=float(common_delays[0]),
            typical_delay=float(np.median(rows.delay)),
            longest_delay=longest_delay,
            step=_time_step(rows, stamps, longest_delay),
            span=float(np.ptp(times)),
            longest_gap=float(np.diff(times).max(initial=0)),
            kept_times=kept_times,
            several_stations=bool(np.ptp(rows.station)),
        )

    @property
    def time_constants(self) -> Array:
        """The increasing time constants of the means of recent errors; there are at least two."""
        fastest = max(self.step / 2, self.shortest_delay / 16)
        slowest_ratio = max(self.span / _SPAN_PER_TIME_CONSTANT / fastest, _TIME_CONSTANT_RATIO)
        count = 1 + int(math.log(slowest_ratio, _TIME_CONSTANT_RATIO))
        exponents = np.linspace(0, count - 1, min(count, _MOST_TIME_CONSTANTS))
        return np.asarray(fastest * _TIME_CONSTANT_RATIO**exponents)

    @property
    def cycle(self) -> float:
        """The interval at which something new becomes known: the shortest delay, or the step."""
        return max(self.shortest_delay, self.step)

    @property
    def longest_counted_gap(self) -> float:
        """The longest time that a gap in the record counts as, in following a level shift."""
        return _LONGEST_GAP_CYCLES * self.cycle

    def retention(self, ages: Array) -> Array:
        """Return the share of a level shift that is kept, at (point,) ages of the newest error.

        The share is nearly one for hundreds of cycles, and then falls to zero.
        """
        relative_ages = np.minimum(ages / (_RETENTION_CYCLES * self.cycle), 10)
        return np.asarray(np.exp(-(relative_ages**2)))

    @property
    def several_series(self) -> bool:
        """Whether the record has more than one station, or more than one lead."""
        return self.several_stations or self.leads.size > 1

    def row_times(self, rows: ErrorRows) -> RowTimes:
        """Work out when each row's error is known, and up to when the row may use others."""
        time = rows.time
        delay = rows.delay
        lead = self._lead_of(delay)
        valid = _valid_times(rows, self.stamps)
        shortest = self.shortest_delay

        def availability(known_after: Array | float, cutoff_before: Array | float) -> Availability:
            """Offset the times by (row,) amounts. No row may use an error of its own valid time."""
            rounding = 4 * np.spacing(np.abs(time) + delay)
            cutoff = np.minimum(time - cutoff_before + rounding, valid - rounding)
            return Availability(time + known_after, cutoff)

        def on_both_sides(usual_delay: Array | float) -> Availability:
            """Wait on both sides for what exceeds a (row,) usual delay: safe for any stamps."""
            return availability(np.maximum(delay - usual_delay, 0), np.maximum(delay, usual_delay))

        if self.stamps == "valid":
            within_series = across_series = availability(0.0, delay)
        elif self.stamps == "issue":
            within_series = across_series = availability(delay, 0.0)
        elif self.stamps == "arrival":
            within_series = on_both_sides(np.maximum(delay, shortest))
            across_series = availability(np.maximum(delay - shortest, 0), shortest)
        else:
            within_series = on_both_sides(np.maximum(lead, shortest))
            across_series = on_both_sides(shortest)
        series = hash_rows([rows.station, lead])
        age_origin = np.maximum(valid - shortest, across_series.cutoff)
        return RowTimes(series, valid, age_origin, within_series, across_series)

    def horizon(self, times: Array) -> float:
        """Return the time up to which rows may be summed for good, given their (row,) times.

        It is found by counting back from the newest, so that one wrong time cannot move it far.
        """
        distinct = np.unique(times)
        if distinct.size < self.kept_times:
            return -math.inf
        return float(distinct[-self.kept_times]) - 3 * self.margin

    @property
    def margin(self) -> float:
        """How much later than a memory's horizon a row must be, if it is to be taken in."""
        return 2 * max(self.longest_delay, self.step)

    def misdated(self, times: Array, remembered_times: Array) -> Array:
        """Return the few among some new times that lie so far from the rest as to seem wrong.

        Parameters
        ----------
        times : (time,)
            The distinct times of a fit or an update.
        remembered_times : (row,)
            The times that the model has already; empty in a fit.
        """
        all_times = np.union1d(times, remembered_times)
        far = max(_MISDATED_CYCLES * self.cycle, 2 * self.longest_gap)
        runs = np.split(all_times, np.flatnonzero(np.diff(all_times) > far) + 1)
        main_run = max(runs, key=len)
        misdated = [all_times[:0]]
        for run in runs:
            if not 0 < run.size <= min(_MOST_MISDATED, main_run.size / 2):
                continue
            distance = max(run[0] - main_run[-1], main_run[0] - run[-1])
            is_new = not np.isin(run, remembered_times).any()
            # To resume after a pause is ordinary. So a run that makes up much of an update is
            # suspect only if it is a whole record away.
            is_outnumbered = run.size <= times.size / 5 or not remembered_times.size
            if distance > 0 and is_new and (is_outnumbered or distance > self.span):
                misdated.append(run)
        return np.concatenate(misdated)

    def _lead_of(self, delays: Array) -> Array:
        """Return the fitted lead near each (row,) delay, as for a late run, or else that delay.

        If the delays are not series of their own, the result is zero for all.
        """
        if not self.leads.size:
            return np.zeros(delays.size)
        midpoints = (self.leads[1:] + self.leads[:-1]) / 2
        nearest = self.leads[midpoints.searchsorted(delays)]
        tolerance = np.diff(self.leads).min(initial=self.cycle) / 2
        return np.where(np.abs(delays - nearest) < tolerance, nearest, delays)


def _valid_times(rows: ErrorRows, stamps: str) -> Array:
    """Return the (row,) times that the errors are about."""
    return rows.time + rows.delay if stamps == "issue" else rows.time


def _time_step(rows: ErrorRows, stamps: str, longest_delay: float) -> float:
    """Return the usual interval between a station's valid times, or a stand-in if it has none."""
    valid = _valid_times(rows, stamps)
    order = np.lexsort([valid, rows.station])
    is_same_station = np.diff(rows.station[order]) == 0
    intervals = np.diff(valid[order])[is_same_station]
    intervals = intervals[intervals > 1e-9 * longest_delay]  # a shorter one is rounding
    if intervals.size:
        return estimate_time_step(intervals)
    return longest_delay or 1.0
