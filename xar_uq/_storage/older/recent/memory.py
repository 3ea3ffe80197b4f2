"""How a format-2 model adds to its memory, and reads it."""

import numpy as np

from xar_uq._base.arrays import Array, select_rows
from xar_uq._maths.in_time.decay import DecayingSums, SumsAtTime
from xar_uq._stages.recent.memory import Memory
from xar_uq._storage.older.recent.events import Events


def cutoffs_of(times: Array, delays: Array) -> Array:
    """The latest time whose errors may be used: t − delay up to rounding, and never t itself."""
    rounding = 4 * np.spacing(np.maximum(np.abs(times), delays))
    return np.minimum(times - delays + rounding, np.nextafter(times, -np.inf))


class Recall:
    """Adds up the known rows, and reads the sums as each question could have seen them.

    A row enters its own series' sums at its time. It enters sums that are shared with other delays
    later, by the excess of its delay over the shortest. So it is never used before either row's
    delay has passed, which is safe whether the clock shows valid times or issue times.
    """

    def __init__(
        self,
        memory: Memory[Events],
        events: Events,
        questions: Array,
        shared_from: Array,
        horizon: float,
    ) -> None:
        self.events, self.questions, self.asked = events, questions, select_rows(events, questions)
        self._memory, self._shared_from = memory, shared_from
        self._cutoffs = cutoffs_of(self.asked.time, self.asked.delay)
        known = np.flatnonzero(events.are_complete)
        self._own, self._shared = (
            self._unsummed(times, known) for times in (events.time, shared_from)
        )
        self._frozen: dict[str, DecayingSums] = {}
        self._horizon = horizon  # of the memory that is left afterwards

    def add(
        self,
        name: str,
        constants: Array,
        keys: Array,
        values: list[Array],
        *,
        shared: bool,
        shares: Array | None = None,
    ) -> DecayingSums:
        """Sum some values of every row, and lastly its weight. Several keys may share a row."""
        rows, times = (self._shared, self._shared_from) if shared else (self._own, self.events.time)
        table = np.array([*(v[rows] for v in values), np.ones(rows.size)])
        keys, times = keys[..., rows], times[rows]
        if shares is not None:
            table = table.repeat(len(keys), axis=1) * shares[:, rows].T.ravel()
            keys, times = keys.T.ravel(), times.repeat(len(keys))
        sums = DecayingSums.of(keys, times, table, constants, self._memory.sums.get(name))
        self._frozen[name] = sums.until(self._horizon, constants)
        return sums

    def read(self, sums: DecayingSums, keys: Array, delays: Array | None = None) -> SumsAtTime:
        """For each question, a key's sums. Longer ``delays`` than its own may be imposed."""
        cutoffs = self._cutoffs
        if delays is not None:
            cutoffs = np.minimum(cutoffs, cutoffs_of(self.asked.time, delays))
        found = sums.at(keys, cutoffs)
        return found._replace(ages=found.ages + (self._cutoffs - cutoffs))

    def remembered(self) -> Memory[Events]:
        """The memory after all the sums have been added."""
        rows = self._shared[self._shared_from[self._shared] > self._horizon]
        return Memory(select_rows(self.events, rows), self._frozen, self._horizon)

    def _unsummed(self, times: Array, known: Array) -> Array:
        rows = known[times[known] > self._memory.horizon]
        return rows[times[rows].argsort(kind="stable")]
