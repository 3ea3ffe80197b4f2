"""When each row's error becomes known, and up to when its forecast may use others.

With the time t and the delay d, that depends on what the times stand for:

    stamps     an error is known at    a forecast is made at
    valid      t                       t − d
    issue      t + d                   t
    arrival    t + d                   t        as for issue, but the error is that of the time t
    either     the longer of two rows' delays must lie between their times

`RowTimes` puts all four in one form: a row may use another if that is known by its cutoff.
"""

import math
from dataclasses import dataclass
from typing import Annotated, NamedTuple, Self

import numpy as np

from xar_uq._base.arrays import Array
from xar_uq._base.fields import Saved
from xar_uq._maths.hashing import hash_rows
from xar_uq._maths.in_time.time_step import step_of
from xar_uq._stages.recent.rows import ErrorRows

_RATIO, _MOST_CONSTANTS = 4.0, 10  # of time constants
_RECORD_PER_CONSTANT = 16  # slower sums have too few independent values to be validated
_MOST_LEADS = 256  # more distinct ones are not taken as series of their own
_KEPT_ROWS, _KEPT_TIMES = 8192, (32, 1024)  # open to revision: a month of days, in a small file
_PAUSE_CYCLES, _LASTING_CYCLES = 4, 1024  # so that a bias outlives a winter without data
_FAR_CYCLES, _FEW_TIMES = 100, 200  # a wrong time lies so far from the rest, among at most so many


class Availability(NamedTuple):
    known: Array
    cutoff: Array


class RowTimes(NamedTuple):
    """Each row's place in time."""

    series: Array  # its place and lead
    valid: Array  # the time that its error is about
    target: Array  # errors of this time are as fresh as any in fitting, and ages count from it
    own: Availability  # among the rows of its series
    shared: Availability  # among all, which may have other delays


@dataclass(frozen=True, eq=False)
class Timing:
    """The time scales of a record, in the clock's units."""

    stamps: Annotated[str, Saved("stamps")]
    # The delays that are series of their own, if any are:
    leads: Annotated[Array, Saved("leads", "lead")]
    shortest: Annotated[float, Saved("shortest")]  # delay
    typical: Annotated[float, Saved("typical")]
    longest: Annotated[float, Saved("longest")]
    step: Annotated[float, Saved("step")]  # between a place's errors
    span: Annotated[float, Saved("span")]
    longest_gap: Annotated[float, Saved("longest_gap")]
    # The memory keeps the rows of so many of the newest times:
    kept_times: Annotated[int, Saved("kept_times")]
    several_places: Annotated[bool, Saved("several_places")]

    @classmethod
    def of(cls, rows: ErrorRows, stamps: str) -> Self:
        delays, counts = np.unique(rows.delay, return_counts=True)
        usual = delays[counts >= counts.max() / 5]  # without the odd late cycle
        shortest, longest = float(usual[0]), float(delays[-1])
        repeated = np.unique(hash_rows([rows.time, rows.station])).size < 0.9 * rows.time.size
        apart = stamps != "arrival" and (usual.size == 1 or repeated) and usual.size <= _MOST_LEADS

        valid = rows.time + rows.delay * (stamps == "issue")
        order = np.lexsort([valid, rows.station])
        steps = np.diff(valid[order])[np.diff(rows.station[order]) == 0]
        steps = steps[steps > 1e-9 * longest]
        step = step_of(steps) if steps.size else longest or 1.0
        times = np.unique(rows.time)
        kept = int(np.clip(_KEPT_ROWS * times.size / rows.time.size, *_KEPT_TIMES))
        times = times[times.size // 100 : times.size - times.size // 100]  # without any strays
        return cls(
            stamps,
            leads=usual if apart else usual[:0],
            shortest=shortest,
            typical=float(np.median(rows.delay)),
            longest=longest,
            step=step,
            span=float(np.ptp(times)),
            longest_gap=float(np.diff(times).max(initial=0)),
            kept_times=kept,
            several_places=bool(np.ptp(rows.station)),
        )

    @property
    def constants(self) -> Array:
        """Of the decaying sums."""
        first = max(self.step / 2, self.shortest / 16)
        count = 1 + int(math.log(max(self.span / _RECORD_PER_CONSTANT / first, _RATIO), _RATIO))
        return np.asarray(first * _RATIO ** np.linspace(0, count - 1, min(count, _MOST_CONSTANTS)))

    @property
    def cycle(self) -> float:
        """How often something new becomes known."""
        return max(self.shortest, self.step)

    @property
    def pause(self) -> float:
        """For what lasts, no gap in the record counts as longer than this."""
        return _PAUSE_CYCLES * self.cycle

    def trust(self, ages: Array) -> Array:
        """In what lasts: whole for a long time after the newest error, and then none."""
        return np.asarray(np.exp(-(np.minimum(ages / (_LASTING_CYCLES * self.cycle), 10) ** 2)))

    @property
    def several_series(self) -> bool:
        return self.several_places or self.leads.size > 1

    def moments(self, rows: ErrorRows) -> RowTimes:
        time, delay, lead = rows.time, rows.delay, self._lead_of(rows.delay)
        valid = time + delay if self.stamps == "issue" else time

        def order(later: Array | float, earlier: Array | float) -> Availability:
            rounding = 4 * np.spacing(np.abs(time) + delay)
            return Availability(
                time + later, np.minimum(time - earlier + rounding, valid - rounding)
            )

        def about(usual: Array | float) -> Availability:
            """What exceeds a usual delay is waited for on both sides, which is safe either way."""
            return order(np.maximum(delay - usual, 0), np.maximum(delay, usual))

        if self.stamps == "valid":
            own = shared = order(0.0, delay)
        elif self.stamps == "issue":
            own = shared = order(delay, 0.0)
        elif self.stamps == "arrival":
            own = about(np.maximum(delay, self.shortest))
            shared = order(np.maximum(delay - self.shortest, 0), self.shortest)
        else:
            own, shared = about(np.maximum(lead, self.shortest)), about(self.shortest)
        target = np.maximum(valid - self.shortest, shared.cutoff)
        return RowTimes(hash_rows([rows.station, lead]), valid, target, own, shared)

    def horizon(self, times: Array) -> float:
        """Up to when rows may be summed for good. It goes by count, so no wrong time moves it."""
        distinct = np.unique(times)
        if distinct.size < self.kept_times:
            return -math.inf
        return float(distinct[-self.kept_times]) - 3 * self.margin

    @property
    def margin(self) -> float:
        """A row can be taken in if it is this much later than the horizon."""
        return 2 * max(self.longest, self.step)

    def strays(self, times: Array, known: Array) -> Array:
        """Of some distinct times, the few that lie far from the others and from those known.

        A pause is ordinary, so times that are not outnumbered must be a whole record away.
        """
        every = np.union1d(times, known)
        far = max(_FAR_CYCLES * self.cycle, 2 * self.longest_gap)
        runs = np.split(every, np.flatnonzero(np.diff(every) > far) + 1)
        fullest, found = max(runs, key=len), [every[:0]]
        for run in runs:
            distance = max(run[0] - fullest[-1], fullest[0] - run[-1]) if run.size else 0
            outnumbered = run.size <= times.size / 5 or not known.size
            if 0 < run.size <= min(_FEW_TIMES, fullest.size / 2) and distance > 0:
                new = not np.isin(run, known).any()
                found += [run] if new and (outnumbered or distance > self.span) else []
        return np.concatenate(found)

    def _lead_of(self, delays: Array) -> Array:
        """The fitted lead that each delay is near, as a late cycle's is, or else itself."""
        if not self.leads.size:
            return np.zeros(delays.size)
        nearest = self.leads[((self.leads[1:] + self.leads[:-1]) / 2).searchsorted(delays)]
        near = np.diff(self.leads).min(initial=self.cycle) / 2
        return np.where(np.abs(delays - nearest) < near, nearest, delays)
