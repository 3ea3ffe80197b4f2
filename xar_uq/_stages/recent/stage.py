"""Shift and scale the static forecast by what the errors known in time say.

Errors pass three steps, and each takes what the one before has left: `screening` sets bad values
aside, `lasting` follows changes that stay, and regressions on `predictors` give the part that
fades. The forecast is the sum of those parts, with a σ that is kept true to its own record.
"""

from dataclasses import dataclass, replace
from typing import Annotated, Any, ClassVar, Self

import numpy as np

from xar_uq._backends.inputs.table import InputTable
from xar_uq._base.arrays import concatenate_rows, select_rows
from xar_uq._base.fields import Saved
from xar_uq._stages.contract.held_out import HeldOut
from xar_uq._stages.contract.recipe import Recipe
from xar_uq._stages.recent.contract import (
    AdjustedForecast,
    RecentErrorFilter,
    StaticForecast,
    UpdateCounts,
    UpdateLog,
    UpdateNotice,
    UpdateResult,
)
from xar_uq._stages.recent.estimates import Estimates
from xar_uq._stages.recent.local_level import LocalLevel
from xar_uq._stages.recent.memory import Memory, Queries, RunningSums
from xar_uq._stages.recent.predictors import Predictors, Watched
from xar_uq._stages.recent.regression import Estimator
from xar_uq._stages.recent.rows import ErrorRows, identified, least_detail, sorted_out
from xar_uq._stages.recent.screening import screen
from xar_uq._stages.recent.timing import Timing

_MOST_WATCHED = 8  # inputs; each costs a set of sums in time and in the file
_LOG_SCALE_RANGE = -5.0, 4.0  # a guard against predictors far outside their training range


@dataclass(frozen=True, eq=False)
class RecentErrors(RecentErrorFilter):
    key = "recent_errors"
    predictors: ClassVar[type[Predictors]] = Predictors
    after_a_stray = "They do no harm, since no forecast uses an error before its time."

    watched: Annotated[list[int], Saved("watched_inputs", "watched", index_of="input")]
    timing: Annotated[Timing, Saved("timing")]
    detail: Annotated[int, Saved("identity_detail")]  # that tells one row from another
    estimates: Annotated[dict[str, Any], Saved("estimates")]
    memory: Annotated[Memory[ErrorRows], Saved("memory")]
    newest: Annotated[float, Saved("newest_time")]  # apart from strays
    last_update: Annotated[UpdateCounts | None, Saved("last_update")] = None
    notice: UpdateNotice | None = None  # of the fit or the last update, and not saved

    @classmethod
    def is_wanted(cls, recipe: Recipe) -> bool:
        return recipe.recent

    @classmethod
    def learn(cls, recipe: Recipe, held_out: HeldOut) -> HeldOut:
        if (record := held_out.unbroken(recipe)) is None:
            return held_out
        sample, known = record.sample, record.parameters
        watched = record.most_relevant(_MOST_WATCHED)
        static = (
            sample.errors,
            record.latent_errors,
            known.centre,
            known.sigma,
            known.missing_variance,
        )
        rows = ErrorRows.of(StaticForecast(sample.table, sample.context, *static), watched)
        timing = Timing.of(rows, recipe.stamps)
        moments, times = timing.moments(rows), np.unique(rows.time)
        detail, strays = least_detail(rows, moments.series), timing.strays(times, times[:0])
        rows, empty = identified(rows, moments.series, detail), Memory(select_rows(rows, slice(0)))
        stage = cls(watched, timing, detail, {}, empty, float(np.setdiff1d(times, strays)[-1]))

        usable = (
            np.ones(rows.time.size, bool)
            if sample.is_on_point_mass is None
            else ~sample.is_on_point_mass
        )
        estimator = Estimator(sample, timing, usable)
        recall = RunningSums(empty, rows, moments, estimator.questions, timing.horizon(times))
        found = stage._respond(
            recipe.bias, recipe.allows_missing_inputs, sample.table, recall, estimator
        )
        notice = UpdateNotice(
            _with_absurd(UpdateLog(), rows), strays[-1] if strays.size else np.nan
        )
        stage = replace(
            stage, estimates=estimator.values, memory=recall.remembered(), notice=notice
        )
        adjusted = select_rows(found, slice(usable.size))
        parameters = known._replace(**adjusted._asdict())
        return replace(record.after(stage, parameters), unfiltered=held_out)

    @property
    def latest(self) -> float:
        return self.newest

    @property
    def opens(self) -> float:
        return self.memory.horizon + self.timing.margin

    def take_in(
        self,
        bias: bool,
        gaps: bool,
        memory: Memory[ErrorRows],
        rows: StaticForecast,
        *,
        trial: bool,
    ) -> UpdateResult:
        timing, given = self.timing, ErrorRows.of(rows, self.watched)
        if timing.stamps == "arrival":  # a station that does not say is taken to be slow
            given.delay[np.isnan(given.delay)] = timing.longest
        moments = timing.moments(given)
        given = identified(given, moments.series, self.detail)
        # The memory cannot be wound back beyond its horizon, so earlier rows stay as they are.
        served = (moments.own.cutoff >= memory.horizon) & np.isfinite(given.centre + given.sigma)
        in_time = served & (given.time > memory.horizon + timing.margin)
        kept, new, counts = sorted_out(memory.rows, given, in_time)

        asked = select_rows(given._replace(error=np.where(new, given.error, np.nan)), served)
        every, first = concatenate_rows([kept, asked]), moments.own.known[new].min(initial=np.inf)
        moments, old = timing.moments(every), np.arange(every.time.size) < kept.time.size
        # A new error changes the forecasts that may use it, and the level of all rows since.
        reach = np.maximum(moments.shared.cutoff, moments.own.known)
        outdated = (reach >= first) & (moments.own.cutoff >= memory.horizon)
        questions = Queries(np.flatnonzero(~old | outdated))
        horizon = max(memory.horizon, timing.horizon(every.time[every.are_complete]))
        recall = RunningSums(memory, every, moments, questions, horizon)
        found = self._respond(bias, gaps, rows.table, recall, Estimates(self.estimates))

        adjusted = AdjustedForecast(given.centre.copy(), given.whole_sigma, np.zeros(served.size))
        for whole, part in zip(adjusted, found, strict=True):
            whole[served] = part[~old[questions.rows]]
        times, old_times = (
            np.unique(given.time[given.are_complete & own]) for own in (in_time, ~in_time)
        )
        intake = _with_absurd(UpdateLog(counts, times, old_times), select_rows(every, ~old))
        return UpdateResult(recall.remembered() if new.any() else memory, adjusted, intake)

    def _after(self, memory: Memory[ErrorRows], intake: UpdateLog) -> Self:
        strays = self.timing.strays(intake.times, self.memory.rows.time)
        newest = float(np.setdiff1d(intake.times, strays).max(initial=self.newest))
        # A long window of days may start too early. Old rows that stand apart were meant to count.
        old, late = intake.old_times, np.nan
        if old.size:
            steps = np.diff(np.append(old, intake.times.min(initial=np.inf)))
            apart = steps > 2 * max(self.timing.longest_gap, self.timing.margin)
            late = old[apart][-1] if apart.any() else np.nan
        notice = UpdateNotice(intake, strays[-1] if strays.size else np.nan, late)
        return replace(self, memory=memory, newest=newest, last_update=intake.counts, notice=notice)

    def _respond(
        self, bias: bool, gaps: bool, table: InputTable, recall: RunningSums, estimates: Estimates
    ) -> AdjustedForecast:
        rows, asked, timing = recall.rows, recall.asked, self.timing
        most = screen(recall, timing, estimates)
        tracker = LocalLevel(recall, timing, estimates)
        (level, scale), change = tracker.changes()
        entering, limit = recall.entering, estimates.values["limit"]
        # Of an error at a gap, this is the part that is expected to be its own.
        own = (
            (rows.believed[entering] - level) / scale / np.sqrt(1 + rows.missing_variance[entering])
        )
        most = np.maximum(most / np.maximum(scale, 1), limit)
        rows.residual[entering] = own.clip(-most, most)

        watched = [Watched(table.inputs[place], table.scalings[place]) for place in self.watched]
        predictors = self.predictors(recall, timing, estimates, watched)
        sigma = asked.sigma * change.scale
        lasting = change.level * asked.whole_sigma
        z = (asked.error - asked.centre - lasting) / sigma
        shift = estimates.shift(*predictors.of_shift(), z)
        recall.note(rows.innovation, rows.residual[recall.questions.rows] - shift)
        size = estimates.get("innovation", lambda: float(np.abs(rows.innovation).mean()) or 1.0)

        terms = predictors.of_scale(shift / size, rows.innovation / size)
        residuals = (z - shift * bias) / np.sqrt(1 + asked.missing_variance)
        scale = np.exp(estimates.log_scale(terms, residuals).clip(*_LOG_SCALE_RANGE))
        if gaps:  # no past error explains what missing inputs leave open, now or then
            regained = np.maximum(1 - scale**2, 0) * predictors.hidden_by_gaps()
            scale = np.sqrt(scale**2 + regained + asked.missing_variance)
        recall.note(rows.score, ((z - shift * bias) / scale).clip(-10, 10))
        scale = scale * tracker.recalibration()
        freshness = np.minimum(predictors.freshness.astype(float) / 0.9, 1)
        if bias:
            return AdjustedForecast(
                asked.centre + lasting + sigma * shift, sigma * scale, freshness
            )
        return AdjustedForecast(asked.centre, np.hypot(sigma * scale, lasting), freshness)


def _with_absurd(intake: UpdateLog, rows: ErrorRows) -> UpdateLog:
    absurd = select_rows(rows, np.isnan(rows.believed))
    if not absurd.time.size:
        return intake
    worst, counts = np.abs(absurd.error).argmax(), intake.counts._replace(absurd=absurd.time.size)
    return intake._replace(counts=counts, absurd=(absurd.error[worst], absurd.time[worst]))
