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
from xar_uq._stages.contract.kinds import Filter, Timed
from xar_uq._stages.contract.recipe import Recipe
from xar_uq._stages.contract.sample import Context, latent_errors


class Static(NamedTuple):
    """Some rows, with their forecast without recent errors."""

    table: InputTable  # with any gaps filled
    context: Context
    error: Array
    latent: Array  # the same, with any that is censored drawn beyond its bound
    centre: Array | float
    sigma: Array | float
    gap_variance: Array | float

    @classmethod
    def of(cls, rows: Timed, bounds: Bounds | None) -> Self:
        known, context = rows.parameters, rows.context
        errors = latent = np.array(np.nan) if rows.error is None else rows.error
        if bounds and rows.error is not None:
            # An error whose forecast is missing stays unknown, since it may be censored.
            forecast = context.forecast
            errors = np.where(np.isnan(forecast), np.nan, bounds.snapped(forecast, errors))
            sides = bounds.about(forecast).sides(errors)
            latent = latent_errors(errors, sides, context, known.centre, known.sigma)
        return cls(
            rows.table, context, errors, latent, known.centre, known.sigma, known.gap_variance
        )

    def columns(self, watched: list[int]) -> dict[str, Array]:
        """A value for each row, with the part of σ that is owed to missing inputs set apart."""
        count, owed = len(self.table), np.minimum(self.gap_variance / self.sigma**2, 0.9999)
        columns = {
            "time": self.context.clock,
            "delay": self.context.delay,
            "error": self.latent,
            "centre": self.centre,
            "sigma": self.sigma * np.sqrt(1 - owed),
            "gap_variance": owed / (1 - owed),
        }
        inputs = np.array([self.table.scaled(place) for place in watched], np.float32)
        full = {name: np.broadcast_to(v, count).astype(float) for name, v in columns.items()}
        return full | {"inputs": inputs.reshape(len(watched), count)}


class Adjusted(NamedTuple):
    """The fields of `Parameters` that recent errors change."""

    centre: Array
    sigma: Array
    freshness: Array


class Counts(NamedTuple):
    """What became of the errors that were offered."""

    taken: Annotated[int, Saved("taken")] = 0
    replaced: Annotated[int, Saved("replaced")] = 0
    unchanged: Annotated[int, Saved("unchanged")] = 0
    too_old: Annotated[int, Saved("too_old")] = 0
    undated: Annotated[int, Saved("undated")] = 0
    absurd: Annotated[int, Saved("absurd")] = 0  # of the first two


class Intake(NamedTuple):
    """The counts, and the rows that a user may have to be told of."""

    counts: Counts = Counts()
    times: Array = np.empty(0)  # the distinct ones within the window
    old_times: Array = np.empty(0)  # and before it
    absurd: tuple[float, float] = 0.0, np.nan  # the largest such error, and its time

    @classmethod
    def of_all(cls, parts: Sequence["Intake"]) -> "Intake":
        counts, times, old_times, absurd = zip(cls(), *parts, strict=True)
        return cls(
            Counts(*np.sum(counts, axis=0).tolist()),
            np.unique(np.concatenate(times)),
            np.unique(np.concatenate(old_times)),
            max(absurd, key=lambda pair: abs(pair[0])),
        )


class Notice(NamedTuple):
    """What a whole fit or update has to warn of. A time is NaN if there is none."""

    intake: Intake = Intake()
    stray: float = np.nan  # a time far from all others
    late: float = np.nan  # one that was offered in vain


class Taken(NamedTuple):
    memory: Any
    forecasts: Adjusted
    intake: Intake


class Pass(NamedTuple):
    """The state of a pass through time."""

    continued: Any  # the memory that the model had, with the pass's errors so far
    replayed: Any  # one from nothing, for times that the model has already passed
    intake: Intake


class Remembering(Filter):
    """It changes a forecast only in a pass through time, as that depends on the rows before."""

    after_a_stray: ClassVar[str]  # what a wrong time means for the model, in words

    memory: Any  # with the method `emptied`
    last_update: Counts | None
    notice: Notice | None

    def filter(self, recipe: Recipe, memory: Pass | None, rows: Timed) -> tuple[Pass, Parameters]:
        continued, replayed, before = memory or Pass(self.memory, None, Intake())
        take_in = partial(
            self.take_in, recipe.bias, recipe.gaps, rows=Static.of(rows, recipe.bounds)
        )
        continued, found, intake = take_in(continued, trial=rows.start is not None)
        # A hindcast that starts before the memory can be wound back has to make its own.
        passed = np.asarray(rows.context.clock) <= self.latest
        if rows.start is not None and rows.start <= self.opens and passed.any():
            replayed, anew, _ = take_in(replayed or self.memory.emptied(), trial=False)
            found = Adjusted(*np.where(passed, anew, found))
        memory = Pass(continued, replayed, Intake.of_all([before, intake]))
        return memory, rows.parameters._replace(**found._asdict())

    def updated(self, memory: Pass | None) -> Self:
        continued, _, intake = memory or Pass(self.memory, None, Intake())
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
    def take_in(self, bias: bool, gaps: bool, memory: Any, rows: Static, *, trial: bool) -> Taken:
        """Add the rows' errors to a memory, and forecast each row from those known in time.

        In a ``trial``, such as a hindcast, the memory will not be kept.
        """

    @abstractmethod
    def _after(self, memory: Any, intake: Intake) -> Self:
        """The stage after all the pieces of an update, with a notice of it."""
