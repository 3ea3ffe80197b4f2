"""The base class of the stages that remember recent errors, and the values that they exchange.

Such a stage is a filter. It takes the *static* forecast, which is made from a row's inputs alone,
and adjusts its centre and σ by the errors (observed − forecast) that were known in time. It does so
in a *pass*: one sweep through data in time order, a piece at a time. The pass may be a forecast, a
hindcast of past dates, or an update of the model with new errors.

This module holds the bookkeeping of a pass, and no statistics. Times and delays are numbers in the
units of the time variable, which are hours if it holds dates.

Errors (observed − forecast), their *centre* (the conditional bias) and σ are on the model's scale,
that is, after any transform.
"""

from abc import abstractmethod
from collections.abc import Sequence
from functools import partial
from typing import Annotated, Any, ClassVar, NamedTuple, Self

import numpy as np

from xar_uq._backends.inputs.table import InputTable
from xar_uq._base.arrays import Array
from xar_uq._base.fields import Saved
from xar_uq._maths.distributions.bounds import Bounds
from xar_uq._maths.distributions.latent import Parameters
from xar_uq._stages.contract.kinds import Filter, TimedRows
from xar_uq._stages.contract.recipe import Recipe
from xar_uq._stages.contract.sample import RowContext, latent_errors

# Of σ², the most that is put down to missing inputs, so that the rest is never zero.
_MOST_MISSING_SHARE = 0.9999


class StaticForecast(NamedTuple):
    """Some rows, with their errors and their forecast from the inputs alone.

    Attributes
    ----------
    table
        The inputs, with any missing ones filled in.
    context
        Each row's time, delay and series.
    error : (row,) or ()
        Observed − forecast, or NaN where that is not known.
    latent : (row,) or ()
        The error, with a censored one replaced by a random draw beyond its bound.
    centre, sigma : (row,) or float
        Of the error's distribution, in the errors' units.
    missing_variance : (row,) or float
        The part of σ² that is owed to missing inputs, in the errors' units squared.
    """

    table: InputTable
    context: RowContext
    error: Array
    latent: Array
    centre: Array | float
    sigma: Array | float
    missing_variance: Array | float

    @classmethod
    def of(cls, rows: TimedRows, bounds: Bounds | None) -> Self:
        """Read the rows of a pass, given the bounds, if any, at which observations are censored."""
        static = rows.parameters
        errors = np.array(np.nan) if rows.error is None else rows.error
        latent = errors
        if bounds and rows.error is not None:
            # An error whose forecast is missing stays unknown, since it may be censored.
            forecast = rows.context.forecast
            errors = np.where(np.isnan(forecast), np.nan, bounds.snapped(forecast, errors))
            sides = bounds.about(forecast).sides(errors)
            latent = latent_errors(errors, sides, rows.context, static.centre, static.sigma)
        return cls(
            table=rows.table,
            context=rows.context,
            error=errors,
            latent=latent,
            centre=static.centre,
            sigma=static.sigma,
            missing_variance=static.missing_variance,
        )

    def columns(self, watched: list[int]) -> dict[str, Array]:
        """Return the values that a memory keeps of each row, by name.

        Each is (row,), except ``"inputs"``, which is (watched input, row) and scaled. ``"sigma"``
        leaves out what missing inputs add, and ``"missing_variance"`` is that addition as a
        multiple of the remaining σ². ``watched`` lists the inputs to keep, by their column.
        """
        row_count = len(self.table)
        missing_share = np.minimum(self.missing_variance / self.sigma**2, _MOST_MISSING_SHARE)
        values_by_name = {
            "time": self.context.time,
            "delay": self.context.delay,
            "error": self.latent,
            "centre": self.centre,
            "sigma": self.sigma * np.sqrt(1 - missing_share),
            "missing_variance": missing_share / (1 - missing_share),
        }
        columns = {
            name: np.broadcast_to(values, row_count).astype(float)
            for name, values in values_by_name.items()
        }
        inputs = np.array([self.table.scaled(column) for column in watched], np.float32)
        return columns | {"inputs": inputs.reshape(len(watched), row_count)}


class AdjustedForecast(NamedTuple):
    """The fields of `Parameters` that recent errors change.

    Attributes
    ----------
    centre, sigma : (row,)
        In the errors' units.
    freshness : (row,)
        From 0 for a row that has no recent errors, to 1 for a row that has the usual amount.
    """

    centre: Array
    sigma: Array
    freshness: Array


class UpdateCounts(NamedTuple):
    """How many of the errors that were offered to a model met each fate.

    Attributes
    ----------
    taken
        Those that were new to the model.
    replaced
        Those that revised an earlier version of their row.
    unchanged
        Those that the model had already, or that a later copy in the same update overrode.
    too_old
        Those from before the time back to which the memory can be revised.
    undated
        Those without a time or a delay.
    absurd
        Those among the taken and the replaced that are too large to be real, and are ignored.
    """

    taken: Annotated[int, Saved("taken")] = 0
    replaced: Annotated[int, Saved("replaced")] = 0
    unchanged: Annotated[int, Saved("unchanged")] = 0
    too_old: Annotated[int, Saved("too_old")] = 0
    undated: Annotated[int, Saved("undated")] = 0
    absurd: Annotated[int, Saved("absurd")] = 0


class UpdateLog(NamedTuple):
    """What became of the errors in a pass, with the details that a warning may need.

    Attributes
    ----------
    counts
    times : (time,)
        The distinct times of the errors that were recent enough to be taken in.
    old_times : (time,)
        The distinct times of the errors that were too old.
    largest_absurd
        The largest error that was too large to be real, and its time; or zero and NaN.
    """

    counts: UpdateCounts = UpdateCounts()
    times: Array = np.empty(0)
    old_times: Array = np.empty(0)
    largest_absurd: tuple[float, float] = 0.0, np.nan

    @classmethod
    def merged(cls, parts: Sequence["UpdateLog"]) -> "UpdateLog":
        """Merge the logs of several pieces or groups."""
        counts, times, old_times, absurd = zip(cls(), *parts, strict=True)
        return cls(
            counts=UpdateCounts(*np.sum(counts, axis=0).tolist()),
            times=np.unique(np.concatenate(times)),
            old_times=np.unique(np.concatenate(old_times)),
            largest_absurd=max(absurd, key=lambda error_and_time: abs(error_and_time[0])),
        )


class UpdateNotice(NamedTuple):
    """What a whole fit or update has to warn of: its log, and two times that are usually NaN."""

    log: UpdateLog = UpdateLog()
    misdated_time: float = np.nan  # a time so far from all the others that it is probably wrong
    skipped_time: float = np.nan  # the time of errors that seem meant to count, but were too old


class UpdateResult(NamedTuple):
    """The outcome of one piece of a pass."""

    memory: Any  # with the piece's errors added
    forecasts: AdjustedForecast  # for the piece's rows
    log: UpdateLog


class FilterState(NamedTuple):
    """What a pass carries from one piece to the next."""

    continued: Any  # the model's memory, with the pass's errors so far
    replayed: Any  # a memory begun from nothing, for times that the model has passed; or None
    log: UpdateLog  # of all the pieces so far


class RecentErrorFilter(Filter):
    """A stage that adjusts each forecast by the errors of the rows before it.

    Attributes
    ----------
    memory
        What the stage keeps of past errors. Its method ``emptied`` returns a blank memory.
    last_update
        The counts of the latest update, if there was one.
    notice
        What the fit or update that made this stage has to warn of.
    """

    # The end of the warning about wrongly dated rows, which says what they mean for the model.
    misdated_advice: ClassVar[str]

    memory: Any
    last_update: UpdateCounts | None
    notice: UpdateNotice | None

    def filter(
        self, recipe: Recipe, memory: FilterState | None, rows: TimedRows
    ) -> tuple[FilterState, Parameters]:
        """Take in one piece of a pass, and return the pass's state and the rows' parameters."""
        continued, replayed, earlier_log = memory or self._initial_state()
        take_in = partial(
            self.take_in,
            recipe.bias,
            recipe.allows_missing_inputs,
            rows=StaticForecast.of(rows, recipe.bounds),
        )
        continued, adjusted, log = take_in(continued, is_hindcast=rows.start is not None)

        # A hindcast that starts before the memory can be wound back has to build a second memory.
        is_past = np.asarray(rows.context.time) <= self.latest_error_time
        starts_too_early = rows.start is not None and rows.start <= self.accepts_after
        if starts_too_early and is_past.any():
            replayed, from_replay, _ = take_in(replayed or self.memory.emptied(), is_hindcast=False)
            adjusted = AdjustedForecast(*np.where(is_past, from_replay, adjusted))

        state = FilterState(continued, replayed, UpdateLog.merged([earlier_log, log]))
        return state, rows.parameters._replace(**adjusted._asdict())

    def updated(self, memory: FilterState | None) -> Self:
        """Return a stage that keeps the errors of a finished pass, whose state is ``memory``."""
        state = memory or self._initial_state()
        return self._after_update(state.continued, state.log)

    @property
    @abstractmethod
    def latest_error_time(self) -> float:
        """The time of the newest error in the memory."""

    @property
    @abstractmethod
    def accepts_after(self) -> float:
        """The time after which a row must be dated, if its error is still to be taken in."""

    @abstractmethod
    def take_in(
        self,
        bias: bool,
        allows_missing_inputs: bool,
        memory: Any,
        rows: StaticForecast,
        *,
        is_hindcast: bool,
    ) -> UpdateResult:
        """Add the rows' errors to a memory, and forecast each row from the errors known in time.

        Parameters
        ----------
        bias
            Whether the centre may be moved. Otherwise only σ is.
        allows_missing_inputs
            Whether the model forecasts rows that lack an input.
        memory
            As it was before these rows. It is not changed.
        rows
            With their static forecasts, and any errors.
        is_hindcast
            Whether the new memory will be thrown away after the pass, as in a hindcast.
        """

    @abstractmethod
    def _after_update(self, memory: Any, log: UpdateLog) -> Self:
        """Return the stage with the memory that a whole update has left, and a notice of it."""

    def _initial_state(self) -> FilterState:
        return FilterState(self.memory, None, UpdateLog())
