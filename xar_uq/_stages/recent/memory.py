"""What a model keeps of past errors: the latest rows, and exponentially weighted sums of the rest.

Everything that the stage of recent errors knows of the past comes from sums of the form::

    Σ v exp(−(t − s) / τ)

over a quantity v of the rows whose errors were known by the time t, where s is a row's time and τ
one of several time constants. Sums are kept apart by a *key*, such as the series or the station.
They can be continued from where they stopped, so updating a model day by day gives the same
forecasts as one hindcast does.

A *query* is a row that is to be forecast. It reads the sums as they stood at its *cutoff*, the last
time whose errors its forecast may use. Times are in the units of the time variable.

A *series* is one run of errors through time, such as a station's at one lead.
"""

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
    """The past errors, as a model saves them.

    Attributes
    ----------
    rows
        Those whose errors became known after the horizon. They are kept whole, so that an update
        can still revise them or add others among them.
    sums
        By name, the decaying sums of all the rows whose errors were known by the horizon.
    horizon
        The time up to which rows have been summed for good.
    """

    rows: Annotated[T, Saved("rows")]
    sums: Annotated[dict[str, DecayingSums], Saved("sums")] = field(default_factory=dict)
    horizon: Annotated[float, Saved("horizon")] = -np.inf

    def emptied(self) -> Self:
        """Return a memory of the same kind that holds no errors."""
        return type(self)(select_rows(self.rows, slice(0)))


class Queries(NamedTuple):
    """The rows to forecast, each perhaps after a simulated outage that hides the newest errors.

    Attributes
    ----------
    rows : (query,)
        Indices among the rows of a `RunningSums`.
    outages : (query,) or float
        The length of time that is hidden at the query's station.
    outages_elsewhere : (query,) or float
        The length of time that is hidden at the other stations.
    """

    rows: Array
    outages: Array | float = 0.0
    outages_elsewhere: Array | float = 0.0


class KeyedSums(NamedTuple):
    """Decaying sums, with what is needed to read them for any row."""

    sums: DecayingSums
    keys: Array  # (row,), or (key, row) if each row is shared among several keys
    mixes_series: bool  # whether one key may hold rows of different series


class RunningSums:
    """Continues a memory's sums over some rows, and reads them as each query could have seen them.

    Parameters
    ----------
    memory
        Gives the sums up to its horizon.
    rows
        The memory's rows and the new ones. A row whose error is NaN enters no sum.
    times
        When each row's error becomes known, and each row's cutoff.
    queries
        Which of the rows are to be forecast.
    horizon
        Of the memory that is left afterwards.

    Attributes
    ----------
    queried_rows : ErrorRows
        A copy of each query's row.
    """

    def __init__(
        self,
        memory: Memory[ErrorRows],
        rows: ErrorRows,
        times: RowTimes,
        queries: Queries,
        horizon: float,
    ) -> None:
        self.rows = rows
        self.times = times
        self.queries = queries
        self.queried_rows = select_rows(rows, queries.rows)
        self.pooled_keys = np.zeros(rows.time.size)  # as keys, this pools all the rows in one sum
        self._memory = memory

        complete = np.flatnonzero(rows.are_complete)
        # The indices of the rows that have yet to enter their series' sums, and the mixed sums:
        self.entering = self._unsummed(times.within_series.known_at, complete)
        self._entering_mixed = self._unsummed(times.across_series.known_at, complete)

        self._next_horizon = horizon
        self._next_rows = complete[times.across_series.known_at[complete] > horizon]
        self._next_sums: dict[str, DecayingSums] = {}

    def exclude(self, is_excluded: Array) -> None:
        """Leave rows out of all further sums, by a (row,) mask."""
        self.entering = self.entering[~is_excluded[self.entering]]
        self._entering_mixed = self._entering_mixed[~is_excluded[self._entering_mixed]]

    def add(
        self,
        name: str,
        time_constants: Array,
        quantities: list[Array],
        keys: Array | None = None,
        *,
        shares: Array | None = None,
        longest_gap: float = np.inf,
    ) -> KeyedSums:
        """Sum some quantities over the rows, followed by a one for each row to give the weight.

        Parameters
        ----------
        name
            Under which the memory keeps these sums.
        time_constants : (time constant,)
            In the units of the time variable.
        quantities : list of (row,)
            The values to sum.
        keys : (row,) or (key, row), optional
            The sum to which each row is added. By default each series has one.
        shares : (key, row), optional
            The weights with which a row is divided among several keys.
        longest_gap
            No interval without rows makes the sums decay for longer than this.
        """
        mixes_series = keys is not None
        if keys is None:
            keys = self.times.series
            rows = self.entering
            known_at = self.times.within_series.known_at[rows]
        else:
            rows = self._entering_mixed
            known_at = self.times.across_series.known_at[rows]
        entry_keys = keys[..., rows]
        entries = np.array([*(quantity[rows] for quantity in quantities), np.ones(rows.size)])
        waits = np.minimum(known_at - self.times.valid[rows], longest_gap)

        if shares is not None:
            keys_per_row = len(entry_keys)
            entries = entries.repeat(keys_per_row, axis=1) * shares[:, rows].T.ravel()
            entry_keys = entry_keys.T.ravel()
            known_at = known_at.repeat(keys_per_row)
            waits = waits.repeat(keys_per_row)
        if waits.any():
            # An error is as old as its valid time, so one that arrives late has decayed already.
            entries = entries * decay(waits, time_constants)[:, None]

        earlier = self._memory.sums.get(name)
        sums = DecayingSums.of(entry_keys, known_at, entries, time_constants, earlier, longest_gap)
        self._next_sums[name] = sums.until(self._next_horizon, time_constants)
        return KeyedSums(sums, keys, mixes_series)

    def read(
        self, keyed: KeyedSums, keys: Array | None = None, *, same_station: bool = False
    ) -> SumsAtTime:
        """Return the sums that each query may use, as of their newest row, and that row's age.

        Parameters
        ----------
        keyed
            From `add`.
        keys : (query,), optional
            Whose sums to read. By default each query reads those of its own row's key.
        same_station
            Whether sums that mix series hold only the query's station, and so share its outage.

        Returns
        -------
        sums : (time constant, quantity + 1, query)
            The last quantity is the weight.
        ages : (query,)
        """
        rows = self.queries.rows
        availability = self.times.across_series if keyed.mixes_series else self.times.within_series
        is_elsewhere = keyed.mixes_series and not same_station
        outages = self.queries.outages_elsewhere if is_elsewhere else self.queries.outages
        cutoffs = availability.cutoff[rows] - outages
        reading = keyed.sums.at(keyed.keys[rows] if keys is None else keys, cutoffs)
        return reading._replace(ages=reading.ages + (self.times.age_origin[rows] - cutoffs))

    def read_on_entry(self, keyed: KeyedSums, *, before: bool = False) -> SumsAtTime:
        """Return the sums just after each entering row's error is known, or just ``before``."""
        cutoffs = self.times.within_series.known_at[self.entering]
        if before:
            cutoffs = np.nextafter(cutoffs, -np.inf)
        return keyed.sums.at(keyed.keys[self.entering], cutoffs)

    def write_back(self, column: Array, values: Array) -> None:
        """Write (query,) values into a (row,) column, except those of queries with an outage."""
        has_no_outage = np.broadcast_to(np.equal(self.queries.outages, 0), values.shape)
        column[self.queries.rows[has_no_outage]] = values[has_no_outage]

    def next_memory(self) -> Memory[ErrorRows]:
        """Return the memory to keep. Call this after all the sums have been added."""
        return Memory(select_rows(self.rows, self._next_rows), self._next_sums, self._next_horizon)

    def _unsummed(self, known_at: Array, complete: Array) -> Array:
        """Return the ``complete`` rows that the sums lack, in the order of (row,) ``known_at``."""
        rows = complete[known_at[complete] > self._memory.horizon]
        return rows[known_at[rows].argsort(kind="stable")]
