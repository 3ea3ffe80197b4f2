"""Keep exponentially weighted sums of past errors, as models of file format 2 do.

At the time t, a sum with the time constant τ is Σ v·exp(−(t − s)/τ) over the rows at times s ≤ t.
Sums are kept apart by a *key*, such as the row's series. A *query* is a row to be forecast, which
may see only the errors that are at least its *delay* old.

Between calls a model keeps a *memory*: the sums as they stood at a time called the *horizon*, and
the later rows one by one, so that a row which arrives late can still be put in its order.
"""

import numpy as np

from xar_uq._base.arrays import Array, select_rows
from xar_uq._maths.in_time.decay import DecayingSums, SumsAtTime
from xar_uq._stages.recent.memory import Memory
from xar_uq._storage.older.recent.events import Events


def cutoffs_of(times: Array, delays: Array) -> Array:
    """Find the latest time whose errors each row may use: t − delay, and never t itself.

    ``times`` and ``delays`` are (row,), in the same units. The result allows for rounding.
    """
    rounding = 4 * np.spacing(np.maximum(np.abs(times), delays))
    return np.minimum(times - delays + rounding, np.nextafter(times, -np.inf))


class Format2Sums:
    """Adds up the rows that have errors, and reads the sums as each query could have seen them.

    A row enters its own series' sums at its time. It enters sums that are shared with other delays
    later, by the excess of its delay over the shortest. So it is never used before either row's
    delay has passed, which is safe whether the time variable holds valid times or issue times.

    Parameters
    ----------
    memory
        Its sums are continued.
    events
        The memory's rows, and any new ones.
    query_rows : (query,)
        The indices of the events to forecast.
    shared_entry_times : (row,)
        When each event enters the shared sums.
    new_horizon
        The horizon of the memory that is left afterwards.
    """

    def __init__(
        self,
        memory: Memory[Events],
        events: Events,
        query_rows: Array,
        shared_entry_times: Array,
        new_horizon: float,
    ) -> None:
        self.events = events
        self.query_rows = query_rows
        self.queries = select_rows(events, query_rows)
        self._memory = memory
        self._shared_entry_times = shared_entry_times
        self._new_horizon = new_horizon
        self._cutoffs = cutoffs_of(self.queries.time, self.queries.delay)
        complete_rows = np.flatnonzero(events.are_complete)
        self._series_rows = self._not_yet_summed(events.time, complete_rows)
        self._shared_rows = self._not_yet_summed(shared_entry_times, complete_rows)
        self._sums_at_horizon: dict[str, DecayingSums] = {}

    def add(
        self,
        name: str,
        time_constants: Array,
        keys: Array,
        quantities: list[Array],
        *,
        shared: bool,
        shares: Array | None = None,
    ) -> DecayingSums:
        """Continue one set of the memory's sums over the events, and return it for `read`.

        Parameters
        ----------
        name
            The set's key in the memory, and so in the file.
        time_constants : (time constant,)
            In the time variable's units.
        keys : (row,) or (part, row)
            The key under which each event is summed; with ``shares``, its several keys.
        quantities : list of (row,)
            The values to sum. A column of ones is appended, whose sum is the total weight.
        shared
            Whether rows of different delays share the sums.
        shares : (part, row), optional
            The share of each event that goes to each of its keys.
        """
        if shared:
            rows = self._shared_rows
            times = self._shared_entry_times[rows]
        else:
            rows = self._series_rows
            times = self.events.time[rows]
        table = np.array([*(values[rows] for values in quantities), np.ones(rows.size)])
        keys = keys[..., rows]
        if shares is not None:  # each row becomes one entry for each of its keys
            part_count = len(keys)
            table = table.repeat(part_count, axis=1) * shares[:, rows].T.ravel()
            times = times.repeat(part_count)
            keys = keys.T.ravel()
        sums = DecayingSums.of(keys, times, table, time_constants, self._memory.sums.get(name))
        self._sums_at_horizon[name] = sums.until(self._new_horizon, time_constants)
        return sums

    def read(self, sums: DecayingSums, keys: Array, delays: Array | None = None) -> SumsAtTime:
        """Read a key's sums for each query, with the age of their newest row at its cutoff.

        ``keys`` and ``delays`` are (query,). A delay applies where it exceeds the query's own.
        """
        cutoffs = self._cutoffs
        if delays is not None:
            cutoffs = np.minimum(cutoffs, cutoffs_of(self.queries.time, delays))
        reading = sums.at(keys, cutoffs)
        return reading._replace(ages=reading.ages + (self._cutoffs - cutoffs))

    def new_memory(self) -> Memory[Events]:
        """Make the memory to keep, once every set of sums has been added."""
        is_after_horizon = self._shared_entry_times[self._shared_rows] > self._new_horizon
        kept = select_rows(self.events, self._shared_rows[is_after_horizon])
        return Memory(kept, self._sums_at_horizon, self._new_horizon)

    def _not_yet_summed(self, entry_times: Array, rows: Array) -> Array:
        """Keep the indices ``rows`` whose (row,) entry times pass the horizon, in time order."""
        rows = rows[entry_times[rows] > self._memory.horizon]
        return rows[entry_times[rows].argsort(kind="stable")]
