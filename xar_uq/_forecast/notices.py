"""Warn of recent errors that were absurdly large, wrongly dated or too late to be used.

A model fitted with ``delay`` has, in each group, a filter that remembers recent errors. Each filter
logs what became of the errors that it was offered. This module merges those logs, so that a fit, an
update or a hindcast gives each warning once and not once per group.

A *group* is a part of the data, such as one lead, that has a model of its own.
"""

import math
from collections.abc import Iterable

import numpy as np

from xar_uq._base.errors import warn
from xar_uq._forecast.predictor import Predictor
from xar_uq._stages.pipeline import Memories
from xar_uq._stages.recent.contract import FilterState, UpdateLog, UpdateNotice


def warn_after_update(predictor: Predictor) -> None:
    """Warn of the errors that were offered in the fit or the update that made this predictor."""
    _warn(predictor, [stage.notice for stage in predictor.recent_error_filters if stage.notice])


def warn_after_hindcast(predictor: Predictor, memories_by_group: Iterable[Memories]) -> None:
    """Warn of the errors that a pass through time met, from its filters' final states."""
    states = (state for memories in memories_by_group for state in memories.values())
    notices = [UpdateNotice(state.log) for state in states if isinstance(state, FilterState)]
    _warn(predictor, notices)


def _warn(predictor: Predictor, notices: list[UpdateNotice]) -> None:
    """Give at most one warning of each kind for the notices of all the groups."""
    if not (notices and predictor.schema.tracking):
        return
    format_time = predictor.schema.tracking.time_reader.format_time
    filters = predictor.recent_error_filters
    log = UpdateLog.merged([notice.log for notice in notices])
    # The latest time of each kind in any group, or NaN if no group has one.
    times_by_group = [(notice.misdated_time, notice.skipped_time) for notice in notices]
    isolated_time, too_old_time = np.fmax.reduce(times_by_group).tolist()

    absurd_count = log.counts.absurd
    if absurd_count:
        value, time = log.largest_absurd
        others = f", and so are {absurd_count - 1:,} more" if absurd_count > 1 else ""
        warn(
            f"The error {value:.6g} at {format_time(time)} is absurdly large{others}. Forecasts "
            "ignore such errors unless a long run bears them out. If it is a fill value, mask it; "
            "an update with the right value replaces it."
        )
    if not math.isnan(isolated_time):
        warn(
            f"A few rows, such as those of {format_time(isolated_time)}, are dated far from all "
            f"the others. {filters[0].misdated_advice}"
        )
    if not math.isnan(too_old_time):
        opening = "Some errors were skipped" if log.times.size else "No error was taken in"
        accepts_after = max(stage.accepts_after for stage in filters)
        warn(
            f"{opening}: those of {format_time(too_old_time)} are too old. The model can take in "
            f"or revise only those dated after {format_time(accepts_after)}. If their time is "
            "right, update an earlier model in time order, or refit."
        )
