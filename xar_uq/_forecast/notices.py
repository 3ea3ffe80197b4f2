"""Warn of the errors that were absurd, wrongly dated or too late: once for all the groups."""

import math
from collections.abc import Iterable

import numpy as np

from xar_uq._base.errors import warn
from xar_uq._forecast.predictor import Predictor
from xar_uq._stages.pipeline import Memories
from xar_uq._stages.recent.contract import FilterState, UpdateLog, UpdateNotice


def warn_of_intake(predictor: Predictor) -> None:
    """After the fit or the update that made it."""
    _warn(predictor, [stage.notice for stage in predictor.memories if stage.notice])


def warn_of_pass(predictor: Predictor, groups: Iterable[Memories]) -> None:
    states = (state for own in groups for state in own.values())
    _warn(
        predictor,
        [UpdateNotice(state.intake) for state in states if isinstance(state, FilterState)],
    )


def _warn(predictor: Predictor, notices: list[UpdateNotice]) -> None:
    if not (notices and predictor.schema.tracking):
        return
    shown, stages = predictor.schema.tracking.time_reader.shown, predictor.memories
    intake = UpdateLog.of_all([notice.intake for notice in notices])
    stray, late = np.fmax.reduce([(notice.stray, notice.late) for notice in notices]).tolist()
    if count := intake.counts.absurd:
        value, time = intake.absurd
        others = f", and so are {count - 1:,} more" * (count > 1)
        warn(
            f"The error {value:.6g} at {shown(time)} is absurdly large{others}. Forecasts ignore "
            "such errors unless a long run bears them out. If it is a fill, mask it; an update "
            "with the right value replaces it."
        )
    if not math.isnan(stray):
        warn(
            f"A few rows, such as those of {shown(stray)}, are dated far from all the others. "
            + stages[0].after_a_stray
        )
    if not math.isnan(late):
        opening = "Some errors were skipped" if intake.times.size else "No error was taken in"
        warn(
            f"{opening}: those of {shown(late)} are too old. The model can take in or revise only "
            f"those dated after {shown(max(stage.opens for stage in stages))}. If their time is "
            "right, update an earlier model in time order, or refit."
        )
