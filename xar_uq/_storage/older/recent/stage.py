"""Shift and scale the static forecast by what the errors known in time say."""

from dataclasses import dataclass, replace
from typing import Annotated, Any, Self

import numpy as np

from xar_uq._backends.inputs.table import InputTable
from xar_uq._base.arrays import Array, concatenate_rows, select_rows
from xar_uq._base.fields import Saved
from xar_uq._maths.hashing import hash_rows
from xar_uq._stages.recent.contract import (
    AdjustedForecast,
    RecentErrorFilter,
    StaticForecast,
    UpdateCounts,
    UpdateLog,
    UpdateNotice,
    UpdateResult,
)
from xar_uq._stages.recent.estimates import product
from xar_uq._stages.recent.memory import Memory
from xar_uq._stages.recent.predictors import Watched
from xar_uq._storage.older.recent.drift import Drift
from xar_uq._storage.older.recent.events import (
    LEVELS_OF_DETAIL,
    Events,
    Scales,
    identified,
    keys_of,
)
from xar_uq._storage.older.recent.memory import Recall, cutoffs_of
from xar_uq._storage.older.recent.predictors import Predictors

_LOG_SCALE_RANGE = -5.0, 4.0


@dataclass(frozen=True, eq=False)
class Format2Errors(RecentErrorFilter):
    key = "format_2_recent_errors"
    last_update = None
    after_a_stray = (
        "The updated model will take in no errors from long before them. If their time is wrong, "
        "drop them and update the earlier model again."
    )

    # Places among the inputs:
    watched: Annotated[list[int], Saved("watched_inputs", "watched", index_of="input")]
    scales: Annotated[Scales, Saved("scales")]
    estimates: Annotated[dict[str, Any], Saved("estimates")]
    memory: Annotated[Memory[Events], Saved("memory")]
    fitted_until: Annotated[float, Saved("fitted_until")]
    notice: UpdateNotice | None = None

    @property
    def latest(self) -> float:
        return float(self.memory.rows.time.max(initial=-np.inf))

    @property
    def opens(self) -> float:
        return self.memory.horizon + self.scales.reach

    def _after(self, memory: Memory[Events], intake: UpdateLog) -> Self:
        """Old rows are the rule in a long window, and a long gap is ordinary too."""
        times, last_old = intake.times, intake.old_times.max(initial=-np.inf)
        late = last_old if not times.size and last_old > self.fitted_until else np.nan
        jumps = np.flatnonzero(np.diff(times) > 4 * self.scales.lateness)
        astray = jumps.size and times.size - 1 - jumps[-1] <= 0.2 * times.size
        return replace(
            self, memory=memory, notice=UpdateNotice(intake, times[-1] if astray else np.nan, late)
        )

    def take_in(
        self, bias: bool, gaps: bool, memory: Memory[Events], rows: StaticForecast, *, trial: bool
    ) -> UpdateResult:
        """Only in a trial does an error replace another that was taken in for the same row."""
        columns = rows.columns(self.watched)
        series = np.broadcast_to(rows.context.series, len(rows.table)).astype(float)
        blank = {name: np.zeros(series.size) for name in ("identity", "innovation", "score")}
        given = self._identified(Events(series=series, **columns, **blank))
        if (given.delay > self.scales.reach).any():
            raise ValueError(
                f"A delay of {np.nanmax(given.delay):g} is over twice the longest in fitting "
                f"({self.scales.reach / 2:g}; durations are in hours). Refit with such delays."
            )
        in_time = given.time > memory.horizon + self.scales.reach
        kept, new = self._sorted_out(memory, given, in_time, revise=trial)
        # The memory cannot be wound back beyond its horizon, so earlier rows stay as they are.
        served = cutoffs_of(given.time, given.delay) >= memory.horizon
        served &= np.isfinite(given.centre + given.sigma)
        asked = select_rows(given._replace(error=np.where(new, given.error, np.nan)), served)
        outdated = np.flatnonzero(kept.time > given.time[new].min(initial=np.inf))
        questions = np.append(outdated, kept.time.size + np.arange(asked.time.size))
        recall = self._recall(memory, concatenate_rows([kept, asked]), questions)
        found = self._respond(bias, gaps, rows.table, recall)
        adjusted = AdjustedForecast(
            given.centre.copy(),
            given.sigma * np.sqrt(1 + given.missing_variance),
            np.zeros(served.size),
        )
        for whole, part in zip(adjusted, found, strict=True):
            whole[served] = part[outdated.size :]
        times, old_times = (
            np.unique(given.time[given.are_complete & own]) for own in (in_time, ~in_time)
        )
        intake = UpdateLog(UpdateCounts(), times, old_times)
        return UpdateResult(recall.remembered() if new.any() else memory, adjusted, intake)

    def _identified(self, events: Events) -> Events:
        if self.scales.series_by_delay:
            events = events._replace(series=hash_rows([events.series, events.delay]))
        return identified(events, self.scales.detail)

    def _sorted_out(
        self, memory: Memory[Events], given: Events, in_time: Array, *, revise: bool
    ) -> tuple[Events, Array]:
        """The memory's rows that stay, and a mask of the given ones that join them."""
        kept, new = memory.rows, given.are_complete & in_time
        if self.scales.detail < LEVELS_OF_DETAIL - 1:  # rows never repeated, so these are copies
            firsts = np.unique(keys_of(given, LEVELS_OF_DETAIL - 1), return_index=True)[1]
            new &= np.bincount(firsts, minlength=new.size) > 0
        if revise:
            offered, held = (
                hash_rows([rows.identity, rows.error.astype(np.float32)]) for rows in (given, kept)
            )
            kept = select_rows(
                kept, np.isin(held, offered) | ~np.isin(kept.identity, given.identity[new])
            )
        return kept, new & ~np.isin(given.identity, kept.identity)

    def _recall(self, memory: Memory[Events], events: Events, questions: Array) -> Recall:
        scales, latest = self.scales, events.time[events.are_complete].max(initial=-np.inf)
        horizon = max(memory.horizon, float(latest) - scales.lateness - scales.reach)
        return Recall(memory, events, questions, scales.shared_from(events), horizon)

    def _respond(
        self, bias: bool, gaps: bool, table: InputTable, recall: Recall
    ) -> AdjustedForecast:
        """Three steps, each on the residuals of the one before: the shift, the scale, its drift."""
        events, asked, estimates = recall.events, recall.asked, self.estimates
        watched = [Watched(table.inputs[place], table.scalings[place]) for place in self.watched]
        predictors = Predictors(recall, self.scales, estimates, watched)
        drift, z = Drift(recall, self.scales, estimates), (asked.error - asked.centre) / asked.sigma

        shift = product(estimates["shift"], predictors.of_shift())
        events.innovation[recall.questions] = predictors.z[recall.questions] - shift
        size = estimates["innovation"]
        level = shift + size * drift.shift(events.innovation / size) if bias else 0.0

        terms = predictors.of_scale(shift / size, events.innovation / size)
        scale = np.exp(product(estimates["log_scale"], terms).clip(*_LOG_SCALE_RANGE))
        if gaps:  # no past error explains what missing inputs leave open, now or then
            regained = np.maximum(1 - scale**2, 0) * predictors.hidden_by_gaps()
            scale = np.sqrt(scale**2 + regained + asked.missing_variance)
        events.score[recall.questions] = ((z - level) / scale).clip(-1e4, 1e4)

        scale *= np.exp(drift.log_factor(events.score))
        freshness = np.minimum(predictors.freshness.astype(float) / 0.9, 1)
        return AdjustedForecast(asked.centre + asked.sigma * level, asked.sigma * scale, freshness)
