"""What a model keeps of past errors: the latest rows, and decaying sums of all before them."""

from dataclasses import dataclass, field
from typing import Annotated, Generic, NamedTuple, Self

import numpy as np

from xar_uq._base.arrays import Array, T, select_rows
from xar_uq._base.fields import Saved
from xar_uq._maths.in_time.decay import DecayingSums, SumsAtTime, decay
from xar_uq._stages.recent.rows import ErrorRows
from xar_uq._stages.recent.timing import RowTimes


@dataclass(frozen=True, eq=False)
class Memory(Generic[T]):
    """The sums hold the rows that were known by the horizon. Later ones can still be revised."""

    rows: Annotated[T, Saved("rows")]
    sums: Annotated[dict[str, DecayingSums], Saved("sums")] = field(default_factory=dict)
    horizon: Annotated[float, Saved("horizon")] = -np.inf

    def emptied(self) -> Self:
        return type(self)(select_rows(self.rows, slice(0)))


class Queries(NamedTuple):
    """The rows to forecast. An outage hides the errors of the last so much time from one."""

    rows: Array
    outages: Array | float = 0.0
    outages_elsewhere: Array | float = 0.0  # at the other places


class KeyedSums(NamedTuple):
    """Sums, each row's key in them, and whether they mix series."""

    sums: DecayingSums
    keys: Array
    shared: bool


class RunningSums:
    """Adds up the known rows, and reads the sums as each question could have seen them."""

    def __init__(
        self,
        memory: Memory[ErrorRows],
        rows: ErrorRows,
        moments: RowTimes,
        questions: Queries,
        horizon: float,
    ) -> None:
        self.rows, self.moments, self.questions = rows, moments, questions
        self.asked, self._memory = select_rows(rows, questions.rows), memory
        self.everywhere = np.zeros(rows.time.size)  # as keys, pools all the rows
        complete = np.flatnonzero(rows.are_complete)
        self._unsummed = [self._in_order(o.known, complete) for o in (moments.own, moments.shared)]
        self._kept = complete[moments.shared.known[complete] > horizon]
        self._frozen: dict[str, DecayingSums] = {}
        self._horizon = horizon  # of the memory that is left afterwards

    @property
    def entering(self) -> Array:
        """The rows that have yet to enter their own series' sums."""
        return self._unsummed[0]

    def set_aside(self, absurd: Array) -> None:
        """Leave a mask of the rows out of all further sums."""
        self._unsummed = [rows[~absurd[rows]] for rows in self._unsummed]

    def add(
        self,
        name: str,
        constants: Array,
        values: list[Array],
        keys: Array | None = None,
        *,
        shares: Array | None = None,
        longest_gap: float = np.inf,
    ) -> KeyedSums:
        """Sum some values of every row, and lastly its weight: by series, or else by ``keys``.

        With ``shares``, several keys share a row.
        """
        shared, moments = keys is not None, self.moments
        rows, known = self._unsummed[shared], (moments.shared if shared else moments.own).known
        table = np.array([*(v[rows] for v in values), np.ones(rows.size)])
        whole = moments.series if keys is None else keys
        keys, times = whole[..., rows], known[rows]
        waits = np.minimum(times - moments.valid[rows], longest_gap)
        if shares is not None:
            table = table.repeat(len(keys), axis=1) * shares[:, rows].T.ravel()
            keys, times, waits = keys.T.ravel(), times.repeat(len(keys)), waits.repeat(len(keys))
        if waits.any():  # an error is as old as the time that it is about
            table = table * decay(waits, constants)[:, None]
        sums = DecayingSums.of(
            keys, times, table, constants, self._memory.sums.get(name), longest_gap
        )
        self._frozen[name] = sums.until(self._horizon, constants)
        return KeyedSums(sums, whole, shared)

    def read(
        self, ledger: KeyedSums, keys: Array | None = None, *, here: bool = False
    ) -> SumsAtTime:
        """For each question, the sums of its own key or of another, with their age.

        ``here`` says that shared sums are those of its own place.
        """
        moments, (rows, outages, elsewhere) = self.moments, self.questions
        cutoffs = (moments.shared if ledger.shared else moments.own).cutoff[rows]
        cutoffs = cutoffs - (elsewhere if ledger.shared and not here else outages)
        found = ledger.sums.at(ledger.keys[rows] if keys is None else keys, cutoffs)
        return found._replace(ages=found.ages + (moments.target[rows] - cutoffs))

    def on_entry(self, ledger: KeyedSums, *, before: bool = False) -> SumsAtTime:
        """The sums just after each entering row's time, or just ``before`` it."""
        known = self.moments.own.known[self.entering]
        known = np.nextafter(known, -np.inf) if before else known
        return ledger.sums.at(ledger.keys[self.entering], known)

    def note(self, column: Array, values: Array) -> None:
        """Write each question's value to its row of a column, unless it had an outage."""
        plain = np.broadcast_to(np.equal(self.questions.outages, 0), values.shape)
        column[self.questions.rows[plain]] = values[plain]

    def remembered(self) -> Memory[ErrorRows]:
        """The memory after all the sums have been added."""
        return Memory(select_rows(self.rows, self._kept), self._frozen, self._horizon)

    def _in_order(self, known: Array, complete: Array) -> Array:
        rows = complete[known[complete] > self._memory.horizon]
        return rows[known[rows].argsort(kind="stable")]
