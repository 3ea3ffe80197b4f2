"""Shift and scale the static forecast by what the errors known in time say."""

from dataclasses import dataclass, replace
from typing import Any, NamedTuple, Self

import numpy as np

from xar_uq._base.arrays import Array, joined, picked
from xar_uq._maths.hashing import combined
from xar_uq._maths.table import InputTable
from xar_uq._stages.recent.drift import Drift
from xar_uq._stages.recent.events import LEVELS_OF_DETAIL, Events, identified, keys_of
from xar_uq._stages.recent.memory import Memory, Questions, Recall, cutoffs_of
from xar_uq._stages.recent.predictors import Predictors, Watched
from xar_uq._stages.recent.regression import Estimator
from xar_uq._stages.recent.settings import Estimates, Scales
from xar_uq._stages.recipe import Recipe
from xar_uq._stages.sample import Context
from xar_uq._stages.stage import HeldOut, Stage

_MOST_WATCHED = 8
_LOG_SCALE_RANGE = -5.0, 4.0


class Static(NamedTuple):
    """Some rows, with their forecast without recent errors."""

    table: InputTable  # with any gaps filled
    context: Context
    error: Array
    centre: Array | float
    sigma: Array | float
    gap_variance: Array | float


class Adjusted(NamedTuple):
    """The fields of `Parameters` that recent errors change."""

    centre: Array
    sigma: Array
    freshness: Array


@dataclass(frozen=True, eq=False)
class RecentErrors(Stage):
    """It predicts through `take_in`, since a row's forecast depends on the rows before it."""

    key = "recent"

    watched: list[int]  # places among the inputs
    scales: Scales
    estimates: dict[str, Any]
    memory: Memory
    fitted_until: float

    @classmethod
    def learn(cls, recipe: Recipe, held_out: HeldOut) -> HeldOut:
        if not recipe.recent:
            return held_out
        if (record := held_out.unbroken(recipe)) is None:
            return held_out
        sample, parameters = record.sample, record.parameters
        watched = record.most_relevant(_MOST_WATCHED)
        rows = Static(
            sample.table,
            sample.context,
            record.latent_errors,
            parameters.centre,
            parameters.sigma,
            parameters.gap_variance,
        )
        events = _events(rows, watched)
        stage = cls(
            watched,
            Scales.of(events),
            {},
            Memory(picked(events, slice(0))),
            float(events.time.max()),
        )
        events = stage._identified(events)
        usable = np.ones(events.time.size, bool) if record.tied is None else ~record.tied
        estimator = Estimator(sample, events, stage.scales, usable)
        recall = stage._recall(stage.memory, events, estimator.questions)
        adjusted = picked(
            stage._respond(recipe, sample.table, recall, estimator), slice(usable.size)
        )
        stage = replace(stage, estimates=estimator.values, memory=recall.remembered())
        return replace(record.after(stage, **adjusted._asdict()), static=held_out)

    def opens(self, memory: Memory) -> float:
        """Only rows after this time can still be taken in."""
        return memory.horizon + self.scales.reach

    def take_in(
        self, recipe: Recipe, memory: Memory, rows: Static, *, revise: bool = False
    ) -> tuple[Memory, Adjusted]:
        """Add the rows' errors to a memory, and forecast each row from those known in time.

        With ``revise``, an error replaces a different one that was taken in for the same row.
        """
        given = self._identified(_events(rows, self.watched))
        if (given.delay > self.scales.reach).any():
            raise ValueError(
                f"A delay of {np.nanmax(given.delay):g} is over twice the longest in fitting "
                f"({self.scales.reach / 2:g}; durations are in hours). Refit with such delays."
            )
        kept, new = self._sorted_out(memory, given, revise=revise)
        # The memory cannot be wound back beyond its horizon, so earlier rows stay as they are.
        served = cutoffs_of(given.time, given.delay) >= memory.horizon
        served &= np.isfinite(given.centre + given.sigma)
        asked = picked(given._replace(error=np.where(new, given.error, np.nan)), served)
        outdated = np.flatnonzero(kept.time > given.time[new].min(initial=np.inf))
        questions = Questions(np.append(outdated, kept.time.size + np.arange(asked.time.size)))
        recall = self._recall(memory, joined([kept, asked]), questions)
        found = self._respond(recipe, rows.table, recall, Estimates(self.estimates))
        adjusted = Adjusted(
            given.centre.copy(),
            given.sigma * np.sqrt(1 + given.gap_variance),
            np.zeros(served.size),
        )
        for whole, part in zip(adjusted, found, strict=True):
            whole[served] = part[outdated.size :]
        return recall.remembered() if new.any() else memory, adjusted

    def to_record(self) -> Any:
        return vars(self) | {"scales": vars(self.scales), "memory": self.memory.to_record()}

    @classmethod
    def from_record(cls, record: Any) -> Self:
        parts = {
            "scales": Scales(**record["scales"]),
            "memory": Memory.from_record(record["memory"]),
        }
        return cls(**(record | parts))

    def _identified(self, events: Events) -> Events:
        if self.scales.series_by_delay:
            events = events._replace(series=combined([events.series, events.delay]))
        return identified(events, self.scales.detail)

    def _sorted_out(self, memory: Memory, given: Events, *, revise: bool) -> tuple[Events, Array]:
        """The memory's rows that stay, and a mask of the given ones that join them."""
        kept, new = memory.rows, given.are_complete & (given.time > self.opens(memory))
        if self.scales.detail < LEVELS_OF_DETAIL - 1:  # rows never repeated, so these are copies
            firsts = np.unique(keys_of(given, LEVELS_OF_DETAIL - 1), return_index=True)[1]
            new &= np.bincount(firsts, minlength=new.size) > 0
        if revise:
            offered, held = (
                combined([rows.identity, rows.error.astype(np.float32)]) for rows in (given, kept)
            )
            kept = picked(
                kept, np.isin(held, offered) | ~np.isin(kept.identity, given.identity[new])
            )
        return kept, new & ~np.isin(given.identity, kept.identity)

    def _recall(self, memory: Memory, events: Events, questions: Questions) -> Recall:
        scales, latest = self.scales, events.time[events.are_complete].max(initial=-np.inf)
        horizon = max(memory.horizon, float(latest) - scales.lateness - scales.reach)
        return Recall(memory, events, questions, scales.shared_from(events), horizon)

    def _respond(
        self, recipe: Recipe, table: InputTable, recall: Recall, estimates: Estimates
    ) -> Adjusted:
        """Three steps, each on the residuals of the one before: the shift, the scale, its drift."""
        events, asked = recall.events, recall.asked
        watched = [Watched(table.inputs[place], table.scalings[place]) for place in self.watched]
        predictors = Predictors(recall, self.scales, estimates, watched)
        drift, z = Drift(recall, self.scales, estimates), (asked.error - asked.centre) / asked.sigma

        shift = estimates.shift(*predictors.of_shift())
        recall.note(events.innovation, predictors.z[recall.questions.rows] - shift)
        size = estimates.get("innovation", lambda: float(np.abs(events.innovation).mean()) or 1.0)
        level = shift + size * drift.shift(events.innovation / size) if recipe.bias else 0.0

        terms = predictors.of_scale(shift / size, events.innovation / size)
        residuals = (z - level) / np.sqrt(1 + asked.gap_variance)
        scale = np.exp(estimates.log_scale(terms, residuals).clip(*_LOG_SCALE_RANGE))
        if recipe.gaps:  # no past error explains what missing inputs leave open, now or then
            regained = np.maximum(1 - scale**2, 0) * predictors.hidden_by_gaps()
            scale = np.sqrt(scale**2 + regained + asked.gap_variance)
        recall.note(events.score, ((z - level) / scale).clip(-1e4, 1e4))

        scale *= np.exp(drift.log_factor(events.score))
        freshness = np.minimum(predictors.freshness.astype(float) / 0.9, 1)
        return Adjusted(asked.centre + asked.sigma * level, asked.sigma * scale, freshness)


def _events(rows: Static, watched: list[int]) -> Events:
    count, owed = len(rows.table), np.minimum(rows.gap_variance / rows.sigma**2, 0.9999)
    inputs = np.array([rows.table.scaled(place) for place in watched], np.float32)

    def full(values: Array | float) -> Array:
        return np.broadcast_to(values, count).astype(float)

    return Events(
        time=full(rows.context.clock),
        series=full(rows.context.series),
        delay=full(rows.context.delay),
        error=full(rows.error),
        centre=full(rows.centre),
        sigma=full(rows.sigma * np.sqrt(1 - owed)),
        gap_variance=full(owed / (1 - owed)),
        inputs=inputs.reshape(len(watched), count),
        identity=full(0),
        innovation=full(0),
        score=full(0),
    )
