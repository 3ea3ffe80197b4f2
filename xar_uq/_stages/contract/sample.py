"""One group's training rows, as the parts of a model are fitted to them."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NamedTuple, Self, TypeVar

import numpy as np

from xar_uq._backends.checked import CheckedBackend, Snapshot
from xar_uq._backends.contract import Fit, State, Training
from xar_uq._backends.features import Features
from xar_uq._backends.inputs.encoding import Range
from xar_uq._backends.inputs.scaling import scaled_table
from xar_uq._backends.inputs.table import InputTable
from xar_uq._backends.objectives.plain import Objective
from xar_uq._base.arrays import Array, in_stacks
from xar_uq._maths.blocks import random_blocks, time_blocks
from xar_uq._maths.distributions.bounds import Bounds, normal_beyond
from xar_uq._maths.extremes import WILD_ROWS
from xar_uq._maths.hashing import hash_rows, uniform_at
from xar_uq._stages.contract.options import FEWEST_ROWS
from xar_uq._stages.contract.recipe import Recipe

Values = TypeVar("Values", bound=tuple[Any, ...])
_EXTREME = 6.0  # in an objective's scaled errors


class RowContext(NamedTuple):
    """What some stages need of each row beyond its inputs. The others are left as one number."""

    time: Array | float = 0.0
    delay: Array | float = 0.0
    series: Array | float = 0.0
    forecast: Array | float = 0.0
    station: Array | float = 0.0  # the series, without any lead that has a delay of its own
    lead: Array | float = 0.0
    position: Array | float = 0.0  # (row, one or two numbers for each axis of distance)


def on_rows(values: Values, rows: Array | slice) -> Values:
    """Pick rows from a named tuple whose fields are arrays, or one number for all rows."""
    kind: Any = type(values)
    return kind(*(field[rows] if np.ndim(field) else field for field in values))


class TrainingRows(NamedTuple):
    """One group's usable rows in time order. ``rows`` picks them from the input columns."""

    errors: Array
    weights: Array
    times: Array  # ranks
    columns: Sequence[Array]
    rows: Array
    usable: int  # rows before any sampling
    context: RowContext
    latest: "TrainingRows | None" = None  # an unbroken run of rows, if these are a sample
    ample: "TrainingRows | None" = None  # a larger sample, for local corrections

    def subset(self, rows: Array) -> "TrainingRows":
        return self._replace(
            errors=self.errors[rows],
            weights=self.weights[rows],
            times=self.times[rows],
            rows=self.rows[rows],
            context=on_rows(self.context, rows),
        )


def snapped(given: TrainingRows, bounds: Bounds | None) -> TrainingRows:
    """The rows with each censored error exactly on its bound."""
    if bounds is None:
        return given
    errors = bounds.snapped(given.context.forecast, given.errors)
    latest, ample = (rows and snapped(rows, bounds) for rows in (given.latest, given.ample))
    return given._replace(errors=errors, latest=latest, ample=ample)


def latent_errors(
    errors: Array, sides: Array, context: RowContext, centre: Array | float, sigma: Array | float
) -> Array:
    """Draw each censored error from a Gaussian beyond its bound; the same row draws the same."""
    if not sides.any():
        return errors
    keys = [np.broadcast_to(key, errors.shape) for key in (context.time, context.series)]
    keys += [] if np.ndim(context.time) else [np.arange(errors.size)]
    drawn = normal_beyond((errors - centre) / sigma, sides, uniform_at(hash_rows(keys), 0))
    return np.where(sides, centre + sigma * drawn, errors)


def has_spread(errors: Array) -> bool:
    """Whether there are enough different errors to learn from."""
    return errors.size >= FEWEST_ROWS and bool(errors.min() < errors.max())


class Trained(NamedTuple):
    """A backend's result on one objective."""

    state: State
    held_out: Array
    span: Range  # the outputs that the training rows vouch for


@dataclass(frozen=True, eq=False)
class Sample:
    """Rows in time order, with weights that sum to one."""

    table: InputTable
    sorted_inputs: list[Array]  # each input's values, or a sample of them with all the extremes
    errors: Array
    weights: Array
    times: Array
    context: RowContext
    seed: int
    snapshots: list[Snapshot]  # of every fit to these rows or a subset
    bounds: Bounds | None  # on the observed values
    point_masses: Array | None = None  # errors that repeat exactly
    separates_point_masses: bool = False  # whether the centre and σ describe only the other errors

    @classmethod
    def of(cls, recipe: Recipe, given: TrainingRows) -> Self:
        weights = given.weights / given.weights.sum()
        table, ordered = scaled_table(recipe.inputs, given.columns, given.rows, weights)
        rows = given.errors, weights, given.times, given.context
        return cls(table, ordered, *rows, recipe.seed, [], recipe.bounds)

    @property
    def error_bounds(self) -> Bounds:
        return self.bounds.about(self.context.forecast) if self.bounds else Bounds()

    @cached_property
    def sides(self) -> Array:
        """The bound, if any, by which each error is censored."""
        return self.error_bounds.sides(self.errors)

    @cached_property
    def features(self) -> Features:
        """Kept, since the backends of all stages can share its matrix."""
        return Features(self.table)

    @cached_property
    def blocks_in_time(self) -> Array | None:
        return time_blocks(self.times)

    @cached_property
    def blocks(self) -> Array:
        in_time = self.blocks_in_time
        return random_blocks(self.errors.size, self.seed) if in_time is None else in_time

    @cached_property
    def is_on_point_mass(self) -> Array | None:
        """Whether each error is on a point mass, if there are any. A bound accounts for its own."""
        if self.point_masses is None:
            return None
        return np.asarray(np.isin(self.errors, self.point_masses) & (self.sides == 0))

    @cached_property
    def _untied(self) -> Array | None:
        """The numbers of the rows of `continuous`, unless those are all."""
        if self.is_on_point_mass is None or not (
            self.separates_point_masses and has_spread(self.errors[~self.is_on_point_mass])
        ):
            return None
        return np.flatnonzero(~self.is_on_point_mass)

    @cached_property
    def _continuous(self) -> Self | None:
        rows = self._untied
        return None if rows is None else replace(self.subset(rows), point_masses=None)

    @property
    def continuous(self) -> Self:
        """The rows from which the centre and σ are learned."""
        return self._continuous or self

    def on_continuous(self, values: Array) -> Array:
        return values if self._untied is None else values[self._untied]

    def on_all(self, values: Array, predict: Callable[[InputTable], Array]) -> Array:
        """Complete the continuous rows' values with predictions for the rest."""
        if self._untied is None or self.is_on_point_mass is None:
            return values
        whole = np.empty(self.errors.size)
        whole[self._untied] = values
        whole[self.is_on_point_mass] = predict(
            self.table.subset(np.flatnonzero(self.is_on_point_mass))
        )
        return whole

    def subset(self, rows: Array) -> Self:
        return replace(
            self,
            table=self.table.subset(rows),
            errors=self.errors[rows],
            weights=self.weights[rows] / self.weights[rows].sum(),
            times=self.times[rows],
            context=on_rows(self.context, rows),
        )

    def moved(self, given: TrainingRows, table: InputTable) -> Self:
        """Other rows of the same group."""
        rows: dict[str, Any] = {n: getattr(given, n) for n in ("errors", "times", "context")}
        return replace(self, table=table, weights=given.weights / given.weights.sum(), **rows)

    def about(self, shift: Array) -> Self:
        """The errors of a forecast that was moved by so much."""
        context = self.context._replace(forecast=self.context.forecast + shift)
        errors = self.errors - shift
        if self.bounds:  # whatever the rounding, a censored error stays on its bound
            low, high = self.bounds.about(context.forecast)
            errors = np.where(self.sides < 0, low, np.where(self.sides > 0, high, errors))
        return replace(self, errors=errors, context=context, point_masses=None)

    def train(self, backend: CheckedBackend, objective: Objective) -> Trained:
        return train_each(backend, [(self, objective)])[0]


def train_each(backend: CheckedBackend, tasks: Sequence[tuple[Sample, Objective]]) -> list[Trained]:
    """Side by side, where that can be done."""

    def alike(tasks: list[tuple[Sample, Objective]]) -> list[Trained]:
        trainings = [Training(s.features, objective, s.blocks, s.seed) for s, objective in tasks]
        fits = backend.fit_stack(trainings) or [
            backend.fit(training, sample.snapshots)
            for training, (sample, _) in zip(trainings, tasks, strict=True)
        ]
        return [_trained(backend, *pair) for pair in zip(trainings, fits, strict=True)]

    return in_stacks(alike, tasks, lambda task: (type(task[1]).__name__, task[1].errors.size))


def _trained(backend: CheckedBackend, training: Training, fit: Fit) -> Trained:
    # Held-out outputs never foresee a regime that fell in one fold, such as a single storm.
    # So the final fit's outputs count too, on the rows with extreme errors that recur.
    outputs, extreme = fit.held_out, (np.abs(training.objective.errors) > _EXTREME).nonzero()[0]
    if extreme.size > WILD_ROWS:
        outputs = np.append(outputs, backend.predict(fit.state, training.features.subset(extreme)))
    return Trained(*fit, Range(float(outputs.min()), float(outputs.max())))
