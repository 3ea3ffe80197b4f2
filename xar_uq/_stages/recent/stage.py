"""Shift and scale each forecast by the errors that were known when it was issued.

Errors persist, so the latest ones often say more than any input. This stage is fitted if the user
gives a ``delay``. It follows the *static* forecast, whose centre m and σ come from the inputs
alone, and works on that forecast's standardised residual z = (error − m) / σ::

    m′ = m + σ (L + S a·u)        σ′ = σ S k exp(b·v)

z passes three steps, and each takes what the step before has left:

1. ``screening`` winsorises it, and leaves out values that are too large to be real.
2. ``local_level`` follows persistent shifts of its level L and its scale S.
3. Two ridge regressions, on the exponentially weighted means u and v of ``predictors``, forecast
   the part that fades. They are nearest to autoregressive EMOS (Möller and Groß, 2016).

Last, the factor k keeps σ′ true to the recent record of the finished forecasts.

Errors (observed − forecast), their *centre* (the conditional bias) and σ are on the model's scale,
that is, after any transform.
"""

from dataclasses import dataclass, replace
from typing import Annotated, Any, ClassVar, Self

import numpy as np

from xar_uq._backends.inputs.table import InputTable
from xar_uq._base.arrays import Array, concatenate_rows, select_rows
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
from xar_uq._stages.recent.local_level import Change, LocalLevel
from xar_uq._stages.recent.memory import Memory, Queries, RunningSums
from xar_uq._stages.recent.predictors import Predictors, WatchedInput
from xar_uq._stages.recent.regression import Estimator
from xar_uq._stages.recent.rows import ErrorRows, least_detail, reconcile, with_identities
from xar_uq._stages.recent.screening import screen
from xar_uq._stages.recent.timing import Timing

_MOST_WATCHED = 8  # inputs; each costs a set of sums, in time and in the file
_LOG_SCALE_RANGE = -5.0, 4.0  # a guard against predictors far outside their training range
_LARGEST_FINAL_Z = 10
_FULLY_FRESH = 0.9  # the weight of recent errors from which a forecast has the usual amount


@dataclass(frozen=True, eq=False)
class RecentErrors(RecentErrorFilter):
    """The fitted correction by recent errors, with its memory of them.

    Attributes
    ----------
    watched
        The columns of the inputs from which predictors are made.
    timing
        The delays and time scales of the training record.
    identity_detail
        How much of a row is hashed to recognise it in an update; see ``rows``.
    estimates
        By name, the regressions' coefficients and the other numbers that training gave.
    memory
        The latest rows, and decaying sums of all the earlier ones.
    newest_time
        Of the errors so far, apart from any that seem wrongly dated.
    last_update
        What became of the errors in the latest update, if there was one.
    notice
        What the fit or the latest update has to warn of. It is not saved.
    """

    key = "recent_errors"
    predictors: ClassVar[type[Predictors]] = Predictors  # an older file format has others
    misdated_advice = "They do no harm, since no forecast uses an error before its time."

    watched: Annotated[list[int], Saved("watched_inputs", "watched", index_of="input")]
    timing: Annotated[Timing, Saved("timing")]
    identity_detail: Annotated[int, Saved("identity_detail")]
    estimates: Annotated[dict[str, Any], Saved("estimates")]
    memory: Annotated[Memory[ErrorRows], Saved("memory")]
    newest_time: Annotated[float, Saved("newest_time")]
    last_update: Annotated[UpdateCounts | None, Saved("last_update")] = None
    notice: UpdateNotice | None = None

    @classmethod
    def is_wanted(cls, recipe: Recipe) -> bool:
        return recipe.uses_recent_errors

    @classmethod
    def learn(cls, recipe: Recipe, held_out: HeldOut) -> HeldOut:
        """Fit the stage by a hindcast of the latest unbroken run of training rows."""
        record = held_out.latest_consecutive(recipe)
        if record is None:
            return held_out
        sample = record.sample
        watched = record.most_relevant_inputs(_MOST_WATCHED)
        rows = ErrorRows.of(_static_forecast(record), watched)
        timing = Timing.of(rows, recipe.time_meaning)
        row_times = timing.row_times(rows)
        detail = least_detail(rows, row_times.series)
        rows = with_identities(rows, row_times.series, detail)

        times = np.unique(rows.time)
        misdated = timing.misdated(times, np.empty(0))
        newest_time = float(np.setdiff1d(times, misdated)[-1])
        empty_memory = Memory(select_rows(rows, slice(0)))
        stage = cls(watched, timing, detail, {}, empty_memory, newest_time)

        is_usable = np.ones(rows.time.size, bool)
        if sample.is_on_point_mass is not None:
            is_usable = ~sample.is_on_point_mass
        estimator = Estimator(sample, timing, is_usable)
        sums = RunningSums(empty_memory, rows, row_times, estimator.queries, timing.horizon(times))
        adjusted = stage._adjust(
            recipe.bias, recipe.allows_missing_inputs, sample.table, sums, estimator
        )
        notice = UpdateNotice(_with_absurd_errors(UpdateLog(), rows), _last_or_nan(misdated))
        stage = replace(stage, estimates=estimator.values, memory=sums.next_memory(), notice=notice)

        # The queries after the first for each row are those with simulated outages.
        adjusted = select_rows(adjusted, slice(rows.time.size))
        parameters = record.parameters._replace(**adjusted._asdict())
        return replace(record.after(stage, parameters), unfiltered=held_out)

    @property
    def latest_error_time(self) -> float:
        return self.newest_time

    @property
    def accepts_after(self) -> float:
        return self.memory.horizon + self.timing.margin

    def take_in(
        self,
        bias: bool,
        allows_missing_inputs: bool,
        memory: Memory[ErrorRows],
        rows: StaticForecast,
        *,
        is_hindcast: bool,
    ) -> UpdateResult:
        """Add the rows' errors to a memory, and forecast each row from the errors known in time.

        The arguments are those of the base class. It makes no difference here whether the new
        memory will be kept.
        """
        timing = self.timing
        offered = ErrorRows.of(rows, self.watched)
        if timing.stamps == "arrival":  # a station that gives no delay is taken to be slow
            offered.delay[np.isnan(offered.delay)] = timing.longest_delay
        row_times = timing.row_times(offered)
        offered = with_identities(offered, row_times.series, self.identity_detail)

        # The memory cannot be wound back beyond its horizon, so earlier rows stay as they are.
        is_adjustable = row_times.within_series.cutoff >= memory.horizon
        is_adjustable &= np.isfinite(offered.centre + offered.sigma)
        is_in_time = is_adjustable & (offered.time > memory.horizon + timing.margin)
        kept, is_new, counts = reconcile(memory.rows, offered, is_in_time)

        # A row that brings no new error is only forecast.
        new_errors = np.where(is_new, offered.error, np.nan)
        incoming = select_rows(offered._replace(error=new_errors), is_adjustable)
        first_news = row_times.within_series.known_at[is_new].min(initial=np.inf)
        sums = self._running_sums(memory, kept, incoming, first_news)
        by_query = self._adjust(
            bias, allows_missing_inputs, rows.table, sums, Estimates(self.estimates)
        )

        is_incoming = np.arange(sums.rows.time.size) >= kept.time.size
        no_freshness = np.zeros(is_adjustable.size)
        adjusted = AdjustedForecast(offered.centre.copy(), offered.whole_sigma, no_freshness)
        for row_values, query_values in zip(adjusted, by_query, strict=True):
            row_values[is_adjustable] = query_values[is_incoming[sums.queries.rows]]

        times = np.unique(offered.time[offered.are_complete & is_in_time])
        old_times = np.unique(offered.time[offered.are_complete & ~is_in_time])
        log = UpdateLog(counts, times, old_times)
        log = _with_absurd_errors(log, select_rows(sums.rows, is_incoming))
        return UpdateResult(sums.next_memory() if is_new.any() else memory, adjusted, log)

    def _running_sums(
        self, memory: Memory[ErrorRows], kept: ErrorRows, incoming: ErrorRows, first_news: float
    ) -> RunningSums:
        """Join a memory's ``kept`` rows to the ``incoming`` ones, and choose which to forecast.

        Those are the incoming rows, and the kept rows that a new error affects. ``first_news`` is
        the time at which the first new error becomes known.
        """
        rows = concatenate_rows([kept, incoming])
        row_times = self.timing.row_times(rows)
        is_incoming = np.arange(rows.time.size) >= kept.time.size
        # A new error changes the forecasts that may use it, and the level of all rows since.
        depends_until = np.maximum(row_times.across_series.cutoff, row_times.within_series.known_at)
        is_adjustable = row_times.within_series.cutoff >= memory.horizon
        is_outdated = (depends_until >= first_news) & is_adjustable
        queries = Queries(np.flatnonzero(is_incoming | is_outdated))
        horizon = max(memory.horizon, self.timing.horizon(rows.time[rows.are_complete]))
        return RunningSums(memory, rows, row_times, queries, horizon)

    def _after_update(self, memory: Memory[ErrorRows], log: UpdateLog) -> Self:
        """Return the stage with the memory that a whole update has left, and a notice of it."""
        misdated = self.timing.misdated(log.times, self.memory.rows.time)
        newest_time = float(np.setdiff1d(log.times, misdated).max(initial=self.newest_time))
        # An update with a long window of days may well start too early, which needs no warning.
        # But old rows that stand apart from the rows after them were meant to count.
        intervals = np.diff(np.append(log.old_times, log.times.min(initial=np.inf)))
        stands_apart = intervals > 2 * max(self.timing.longest_gap, self.timing.margin)
        skipped = log.old_times[stands_apart]
        notice = UpdateNotice(log, _last_or_nan(misdated), _last_or_nan(skipped))
        return replace(
            self, memory=memory, newest_time=newest_time, last_update=log.counts, notice=notice
        )

    def _adjust(
        self,
        bias: bool,
        allows_missing_inputs: bool,
        table: InputTable,
        sums: RunningSums,
        estimates: Estimates,
    ) -> AdjustedForecast:
        """Take the errors through the three steps, and return the forecast for each query.

        Parameters
        ----------
        bias
            Whether the centre may be moved. Otherwise a persistent shift widens σ.
        allows_missing_inputs
            Whether the model forecasts rows that lack an input.
        table
            Only its description of the inputs is used.
        sums
            Holds the rows, whose working fields are filled in, and says which are the queries.
        estimates
            Looks up the fitted numbers, or in fitting estimates them.
        """
        rows = sums.rows
        queried = sums.queried_rows
        z_limits = screen(sums, self.timing, estimates)

        local_level = LocalLevel(sums, self.timing, estimates)
        change_on_entry, change = local_level.changes()
        rows.residual[sums.entering] = _without_change(
            sums, change_on_entry, z_limits, estimates.values["limit"]
        )
        sigma = queried.sigma * change.scale
        level_shift = change.level * queried.whole_sigma
        z = (queried.error - queried.centre - level_shift) / sigma

        watched = [
            WatchedInput(table.inputs[column], table.scalings[column]) for column in self.watched
        ]
        predictors = self.predictors(sums, self.timing, estimates, watched)
        shift = estimates.shift(*predictors.of_shift(), z)
        sums.write_back(rows.innovation, rows.residual[sums.queries.rows] - shift)
        usual = estimates.get("innovation", lambda: float(np.abs(rows.innovation).mean()) or 1.0)

        scale_predictors = predictors.of_scale(shift / usual, rows.innovation / usual)
        unexplained = z - shift if bias else z
        log_scale = estimates.log_scale(
            scale_predictors, unexplained / np.sqrt(1 + queried.missing_variance)
        )
        scale = np.exp(log_scale.clip(*_LOG_SCALE_RANGE))
        if allows_missing_inputs:
            # No past error explains what missing inputs leave open, now or at that error's time.
            not_explained = np.maximum(1 - scale**2, 0) * predictors.missing_input_share()
            scale = np.sqrt(scale**2 + not_explained + queried.missing_variance)

        final_z = (unexplained / scale).clip(-_LARGEST_FINAL_Z, _LARGEST_FINAL_Z)
        sums.write_back(rows.final_z, final_z)
        scale = scale * local_level.recalibration()
        freshness = np.minimum(predictors.freshness.astype(float) / _FULLY_FRESH, 1)
        if bias:
            centre = queried.centre + level_shift + sigma * shift
            return AdjustedForecast(centre, sigma * scale, freshness)
        return AdjustedForecast(queried.centre, np.hypot(sigma * scale, level_shift), freshness)


def _static_forecast(record: HeldOut) -> StaticForecast:
    """Return the training rows, with what the stages before this one forecast for them."""
    return StaticForecast(
        table=record.sample.table,
        context=record.sample.context,
        error=record.sample.errors,
        latent=record.latent_errors,
        centre=record.parameters.centre,
        sigma=record.parameters.sigma,
        missing_variance=record.parameters.missing_variance,
    )


def _without_change(
    sums: RunningSums, change: Change, z_limits: Array, least_limit: float
) -> Array:
    """Return the entering rows' z without the persistent change of level and scale, winsorised.

    ``z_limits`` is (entering row,): screening's limits on |z|. They are divided by a scale that has
    grown, but not to below ``least_limit``.
    """
    z = (sums.rows.screened_z[sums.entering] - change.level) / change.scale
    # Where an input was missing, keep the part of the error that is expected not to be due to that.
    z = z / np.sqrt(1 + sums.rows.missing_variance[sums.entering])
    largest = np.maximum(z_limits / np.maximum(change.scale, 1), least_limit)
    return np.asarray(z.clip(-largest, largest))


def _with_absurd_errors(log: UpdateLog, rows: ErrorRows) -> UpdateLog:
    """Add to a log how many of the rows screening has rejected, and the largest such error."""
    absurd = select_rows(rows, np.isnan(rows.screened_z))
    if not absurd.time.size:
        return log
    worst = np.abs(absurd.error).argmax()
    counts = log.counts._replace(absurd=absurd.time.size)
    return log._replace(counts=counts, largest_absurd=(absurd.error[worst], absurd.time[worst]))


def _last_or_nan(times: Array) -> float:
    return times[-1] if times.size else np.nan
