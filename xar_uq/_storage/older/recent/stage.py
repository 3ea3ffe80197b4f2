"""Shift and scale a forecast by recent errors, as models of file format 2 do.

Errors persist, so the latest ones say something of the next. With m and σ the *static* forecast,
which knows no recent errors, the corrected forecast is

    m′ = m + σ (a·u + L),    σ′ = σ k exp(b·v)

Here u and v are exponentially weighted means of past errors (see `predictors`), a and b are saved
regression coefficients, and L and k follow a persistent change of level and spread (see `drift`).
A row uses only the errors that are at least its *delay* old.

The stage's *memory* holds the latest rows, and decaying sums of all the rows up to a time called
the *horizon*. No new fit learns this stage. It serves forecasts and updates of older models.
"""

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
from xar_uq._stages.recent.estimates import linear_combination
from xar_uq._stages.recent.memory import Memory
from xar_uq._stages.recent.predictors import WatchedInput
from xar_uq._storage.older.recent.drift import Drift
from xar_uq._storage.older.recent.events import (
    FULL_DETAIL,
    Events,
    TimeScales,
    row_keys,
    with_identities,
)
from xar_uq._storage.older.recent.memory import Format2Sums, cutoffs_of
from xar_uq._storage.older.recent.predictors import Format2Predictors

_LOG_SCALE_RANGE = -5.0, 4.0  # of b·v
_MAX_SCORE = 1e4  # the size at which a standardised residual is clipped
_FULLY_FRESH_WEIGHT = 0.9  # the weight of a series' recent errors at which its freshness is 1
# An update's newest times are suspect if a gap of so many times the greatest lateness precedes
# them, and they are at most this share of its times.
_SUSPECT_GAP = 4
_SUSPECT_SHARE = 0.2


@dataclass(frozen=True, eq=False)
class Format2Errors(RecentErrorFilter):
    """The stage that follows recent errors in a model of format 2.

    Attributes
    ----------
    watched
        The indices of the inputs whose recent values are followed.
    scales
        The timing of the training data.
    estimates
        The regressions' coefficients and what else was measured in training, by name.
    memory
        The errors that have been taken in so far.
    fitted_until
        The last time in the training data.
    notice
        What the latest update has to warn of. It is not saved.
    """

    key = "format_2_recent_errors"
    last_update = None
    misdated_advice = (
        "The updated model will take in no errors from long before them. If their time is wrong, "
        "drop them and update the earlier model again."
    )

    watched: Annotated[list[int], Saved("watched_inputs", "watched", index_of="input")]
    scales: Annotated[TimeScales, Saved("scales")]
    estimates: Annotated[dict[str, Any], Saved("estimates")]
    memory: Annotated[Memory[Events], Saved("memory")]
    fitted_until: Annotated[float, Saved("fitted_until")]
    notice: UpdateNotice | None = None

    @property
    def latest_error_time(self) -> float:
        return float(self.memory.rows.time.max(initial=-np.inf))

    @property
    def accepts_after(self) -> float:
        return self.memory.horizon + self.scales.max_delay

    def _after_update(self, memory: Memory[Events], log: UpdateLog) -> Self:
        """Return the stage with the memory that an update left, and the times to warn of."""
        times = log.times
        # Old rows are the rule in a long window. They deserve a warning only if nothing else was
        # offered, and some came after the training data.
        last_old_time = log.old_times.max(initial=-np.inf)
        is_all_too_late = not times.size and last_old_time > self.fitted_until
        late_time = last_old_time if is_all_too_late else np.nan

        # A long gap is ordinary too, unless only a few times follow it.
        suspect_time = np.nan
        long_gaps = np.flatnonzero(np.diff(times) > _SUSPECT_GAP * self.scales.max_lateness)
        if long_gaps.size:
            count_after_gap = times.size - 1 - long_gaps[-1]
            if count_after_gap <= _SUSPECT_SHARE * times.size:
                suspect_time = times[-1]
        return replace(self, memory=memory, notice=UpdateNotice(log, suspect_time, late_time))

    def take_in(
        self,
        bias: bool,
        allows_missing_inputs: bool,
        memory: Memory[Events],
        rows: StaticForecast,
        *,
        is_hindcast: bool,
    ) -> UpdateResult:
        """Add rows' errors to a memory, and forecast each row from the errors that it may see.

        Parameters
        ----------
        bias
            Whether to shift the centre, as well as to scale σ.
        allows_missing_inputs
            Whether the model forecasts rows that lack inputs.
        memory
            The errors so far.
        rows
            The new rows, with their static forecasts and any errors.
        is_hindcast
            Whether the memory will be discarded, as in a hindcast. Only then does an error replace
            another that was taken in for the same row.
        """
        offered = self._as_events(rows)
        is_in_time = offered.time > memory.horizon + self.scales.max_delay
        kept, is_new = self._reconcile(memory, offered, is_in_time, revise=is_hindcast)

        # The memory cannot be wound back beyond its horizon, so earlier rows stay as they are.
        is_served = cutoffs_of(offered.time, offered.delay) >= memory.horizon
        is_served &= np.isfinite(offered.centre + offered.sigma)
        new_errors = np.where(is_new, offered.error, np.nan)
        served = select_rows(offered._replace(error=new_errors), is_served)
        # A remembered row that is later than a new error is forecast again, to renew its residuals.
        outdated_rows = np.flatnonzero(kept.time > offered.time[is_new].min(initial=np.inf))
        served_rows = kept.time.size + np.arange(served.time.size)
        query_rows = np.append(outdated_rows, served_rows)
        sums = self._start_sums(memory, concatenate_rows([kept, served]), query_rows)
        of_queries = self._correct(bias, allows_missing_inputs, rows.table, sums)

        static_sigma = offered.sigma * np.sqrt(1 + offered.missing_variance)
        forecasts = AdjustedForecast(offered.centre.copy(), static_sigma, np.zeros(is_served.size))
        for values, corrected in zip(forecasts, of_queries, strict=True):
            values[is_served] = corrected[outdated_rows.size :]

        times = np.unique(offered.time[offered.are_complete & is_in_time])
        old_times = np.unique(offered.time[offered.are_complete & ~is_in_time])
        log = UpdateLog(UpdateCounts(), times, old_times)
        return UpdateResult(sums.new_memory() if is_new.any() else memory, forecasts, log)

    def _as_events(self, rows: StaticForecast) -> Events:
        """Put rows in the form that the memory keeps, and refuse a delay that is too long."""
        columns = rows.columns(self.watched)
        series = np.broadcast_to(rows.context.series, len(rows.table)).astype(float)
        blank = {name: np.zeros(series.size) for name in ("identity", "innovation", "score")}
        events = Events(series=series, **columns, **blank)
        if self.scales.series_by_delay:
            events = events._replace(series=hash_rows([events.series, events.delay]))
        events = with_identities(events, self.scales.identity_detail)
        if (events.delay > self.scales.max_delay).any():
            raise ValueError(
                f"A delay of {np.nanmax(events.delay):g} is over twice the longest in fitting "
                f"({self.scales.max_delay / 2:g}; durations are in hours). Refit with such delays."
            )
        return events

    def _reconcile(
        self, memory: Memory[Events], offered: Events, is_in_time: Array, *, revise: bool
    ) -> tuple[Events, Array]:
        """Decide which remembered rows stay, and which offered rows join them.

        Parameters
        ----------
        memory, offered
            The errors so far, and the rows to add.
        is_in_time : (offered row,)
            Whether a row is recent enough to be taken in.
        revise
            Whether an offered row replaces a remembered one whose error differs.

        Returns
        -------
        kept
            The remembered rows that stay.
        is_new : (offered row,)
        """
        kept = memory.rows
        is_usable = offered.are_complete & is_in_time
        # If no training rows were alike in every detail, any that are so now are copies.
        if self.scales.identity_detail < FULL_DETAIL:
            _, first_rows = np.unique(row_keys(offered, FULL_DETAIL), return_index=True)
            is_usable &= np.bincount(first_rows, minlength=is_usable.size) > 0
        if revise:
            offered_hashes = hash_rows([offered.identity, offered.error.astype(np.float32)])
            kept_hashes = hash_rows([kept.identity, kept.error.astype(np.float32)])
            is_unchanged = np.isin(kept_hashes, offered_hashes)
            is_offered_again = np.isin(kept.identity, offered.identity[is_usable])
            kept = select_rows(kept, is_unchanged | ~is_offered_again)
        return kept, is_usable & ~np.isin(offered.identity, kept.identity)

    def _start_sums(self, memory: Memory[Events], events: Events, query_rows: Array) -> Format2Sums:
        """Prepare to sum the events, and to forecast those at the (query,) indices."""
        scales = self.scales
        latest = float(events.time[events.are_complete].max(initial=-np.inf))
        new_horizon = max(memory.horizon, latest - scales.max_lateness - scales.max_delay)
        entry_times = scales.shared_entry_times(events)
        return Format2Sums(memory, events, query_rows, entry_times, new_horizon)

    def _correct(
        self, bias: bool, allows_missing_inputs: bool, table: InputTable, sums: Format2Sums
    ) -> AdjustedForecast:
        """Forecast the queries in three steps, each on the residuals of the one before.

        The steps are the shift, the scale, and the scale's drift. The queries' residuals are
        written into ``sums.events``. The ``table`` supplies only the inputs' descriptions.
        """
        events = sums.events
        queries = sums.queries
        watched = [
            WatchedInput(table.inputs[index], table.scalings[index]) for index in self.watched
        ]
        predictors = Format2Predictors(sums, self.scales, self.estimates, watched)
        drift = Drift(sums, self.scales, self.estimates)
        z = (queries.error - queries.centre) / queries.sigma

        shift = linear_combination(self.estimates["shift"], predictors.of_shift())
        events.innovation[sums.query_rows] = predictors.z[sums.query_rows] - shift
        innovation_size = self.estimates["innovation"]
        innovations = events.innovation / innovation_size
        total_shift = shift + innovation_size * drift.shift(innovations) if bias else 0.0

        scale_predictors = predictors.of_scale(shift / innovation_size, innovations)
        log_scale = linear_combination(self.estimates["log_scale"], scale_predictors)
        scale = np.exp(log_scale.clip(*_LOG_SCALE_RANGE))
        if allows_missing_inputs:
            # No past error explains what missing inputs leave open, now or then.
            explained_variance = np.maximum(1 - scale**2, 0)
            regained_variance = explained_variance * predictors.share_hidden_by_missing_inputs()
            scale = np.sqrt(scale**2 + regained_variance + queries.missing_variance)
        scores = (z - total_shift) / scale
        events.score[sums.query_rows] = scores.clip(-_MAX_SCORE, _MAX_SCORE)

        scale *= np.exp(drift.log_factor(events.score))
        freshness = np.minimum(predictors.freshness.astype(float) / _FULLY_FRESH_WEIGHT, 1)
        centre = queries.centre + queries.sigma * total_shift
        return AdjustedForecast(centre, queries.sigma * scale, freshness)
