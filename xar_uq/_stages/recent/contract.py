"""A stage that remembers errors, and its pass through time."""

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


class StaticForecast(NamedTuple):
    """Some rows, with their forecast without recent errors."""

    table: InputTable  # with any gaps filled
    context: RowContext
    error: Array
    latent: Array  # the same, with any that is censored drawn beyond its bound
    centre: Array | float
    sigma: Array | float
    missing_variance: Array | float

    @classmethod
    def of(cls, rows: TimedRows, bounds: Bounds | None) -> Self:
        known, context = rows.parameters, rows.context
        errors = latent = np.array(np.nan) if rows.error is None else rows.error
        if bounds and rows.error is not None:
            # An error whose forecast is missing stays unknown, since it may be censored.
            forecast = context.forecast
            errors = np.where(np.isnan(forecast), np.nan, bounds.snapped(forecast, errors))
            sides = bounds.about(forecast).sides(errors)
            latent = latent_errors(errors, sides, context, known.centre, known.sigma)
        return cls(
            rows.table, context, errors, latent, known.centre, known.sigma, known.missing_variance
        )

    def columns(self, watched: list[int]) -> dict[str, Array]:
        """A value for each row, with the part of σ that is owed to missing inputs set apart."""
        count, owed = len(self.table), np.minimum(self.missing_variance / self.sigma**2, 0.9999)
        columns = {
            "time": self.context.time,
            "delay": self.context.delay,
            "error": self.latent,
            "centre": self.centre,
            "sigma": self.sigma * np.sqrt(1 - owed),
            "missing_variance": owed / (1 - owed),
        }
        inputs = np.array([self.table.scaled(place) for place in watched], np.float32)
        full = {name: np.broadcast_to(v, count).astype(float) for name, v in columns.items()}
        return full | {"inputs": inputs.reshape(len(watched), count)}


class AdjustedForecast(NamedTuple):
    """The fields of `Parameters` that recent errors change."""

    centre: Array
    sigma: Array
    freshness: Array


class UpdateCounts(NamedTuple):
    """What became of the errors that were offered."""

    taken: Annotated[int, Saved("taken")] = 0
    replaced: Annotated[int, Saved("replaced")] = 0
    unchanged: Annotated[int, Saved("unchanged")] = 0
    too_old: Annotated[int, Saved("too_old")] = 0
    undated: Annotated[int, Saved("undated")] = 0
    absurd: Annotated[int, Saved("absurd")] = 0  # of the first two


class UpdateLog(NamedTuple):
    """The counts, and the rows that a user may have to be told of."""

    counts: UpdateCounts = UpdateCounts()
    times: Array = np.empty(0)  # the distinct ones within the window
    old_times: Array = np.empty(0)  # and before it
    absurd: tuple[float, float] = 0.0, np.nan  # the largest such error, and its time

    @classmethod
    def of_all(cls, parts: Sequence["UpdateLog"]) -> "UpdateLog":
        counts, times, old_times, absurd = zip(cls(), *parts, strict=True)
        return cls(
            UpdateCounts(*np.sum(counts, axis=0).tolist()),
            np.unique(np.concatenate(times)),
            np.unique(np.concatenate(old_times)),
            max(absurd, key=lambda pair: abs(pair[0])),
        )


class UpdateNotice(NamedTuple):
    """What a whole fit or update has to warn of. A time is NaN if there is none."""

    intake: UpdateLog = UpdateLog()
    stray: float = np.nan  # a time far from all others
    late: float = np.nan  # one that was offered in vain


class UpdateResult(NamedTuple):
    memory: Any
    forecasts: AdjustedForecast
    intake: UpdateLog


class FilterState(NamedTuple):
    """The state of a pass through time."""

    continued: Any  # the memory that the model had, with the pass's errors so far
    replayed: Any  # one from nothing, for times that the model has already passed
    intake: UpdateLog


class RecentErrorFilter(Filter):
    """It changes a forecast only in a pass through time, as that depends on the rows before."""

    after_a_stray: ClassVar[str]  # what a wrong time means for the model, in words

    memory: Any  # with the method `emptied`
    last_update: UpdateCounts | None
    notice: UpdateNotice | None

    def filter(
        self, recipe: Recipe, memory: FilterState | None, rows: TimedRows
    ) -> tuple[FilterState, Parameters]:
        continued, replayed, before = memory or FilterState(self.memory, None, UpdateLog())
        take_in = partial(
            self.take_in,
            recipe.bias,
            recipe.allows_missing_inputs,
            rows=StaticForecast.of(rows, recipe.bounds),
        )
        continued, found, intake = take_in(continued, trial=rows.start is not None)
        # A hindcast that starts before the memory can be wound back has to make its own.
        passed = np.asarray(rows.context.time) <= self.latest
        if rows.start is not None and rows.start <= self.opens and passed.any():
            replayed, anew, _ = take_in(replayed or self.memory.emptied(), trial=False)
            found = AdjustedForecast(*np.where(passed, anew, found))
        memory = FilterState(continued, replayed, UpdateLog.of_all([before, intake]))
        return memory, rows.parameters._replace(**found._asdict())

    def updated(self, memory: FilterState | None) -> Self:
        continued, _, intake = memory or FilterState(self.memory, None, UpdateLog())
        return self._after(continued, intake)

    @property
    @abstractmethod
    def latest(self) -> float:
        """The time of the newest error that it has."""

    @property
    @abstractmethod
    def opens(self) -> float:
        """Only rows after this time can still be taken in."""

    @abstractmethod
    def take_in(
        self, bias: bool, gaps: bool, memory: Any, rows: StaticForecast, *, trial: bool
    ) -> UpdateResult:
        """Add the rows' errors to a memory, and forecast each row from those known in time.

        In a ``trial``, such as a hindcast, the memory will not be kept.
        """

    @abstractmethod
    def _after(self, memory: Any, intake: UpdateLog) -> Self:
        """The stage after all the pieces of an update, with a notice of it."""
