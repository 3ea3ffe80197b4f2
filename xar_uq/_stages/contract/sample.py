"""One group's training rows as plain arrays, and the training of a backend on them.

A fit gathers `TrainingRows` from the user's Dataset, and makes of them a `Sample`, from which the
model's stages learn. A sample adds scaled inputs, normalised weights and the contiguous blocks of
time that cross-validation holds out. A *backend* is the regression method, such as a spline.

An error is observed − forecast. It is *censored* if the observation lies on a bound, and on a
*point mass* if it is a value that repeats exactly, such as zero.

A *group* is a part of the data, such as one lead, that has a model of its own. A *series* is one
run of errors through time, such as a station's at one lead.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Any, NamedTuple, Self, TypeVar

import numpy as np

from xar_uq._backends.checked import CheckedBackend, Snapshot
from xar_uq._backends.contract import Fit, State, Training
from xar_uq._backends.features import Features
from xar_uq._backends.inputs.encoding import Range
from xar_uq._backends.inputs.scaling import scaled_table
from xar_uq._backends.inputs.table import InputTable
from xar_uq._backends.objectives.plain import Objective
from xar_uq._base.arrays import Array, map_by_shape
from xar_uq._maths.blocks import random_blocks, time_blocks
from xar_uq._maths.distributions.bounds import Bounds, draw_beyond_bound
from xar_uq._maths.extremes import MOST_OUTLIERS
from xar_uq._maths.hashing import hash_rows, uniform_at
from xar_uq._stages.contract.options import FEWEST_ROWS
from xar_uq._stages.contract.recipe import Recipe

TupleT = TypeVar("TupleT", bound=tuple[Any, ...])
_EXTREME_ERROR = 6.0  # an error counts as extreme beyond so many times the errors' typical size


class RowContext(NamedTuple):
    """What some stages need to know of each row, beyond its inputs.

    Each field is (row,), or is left as zero if no stage of the model needs it.

    Attributes
    ----------
    time
        The row's time, in the units of the time axis.
    delay
        The time that passes before the row's error is known.
    series
        A hash that identifies the row's series: a station, at one lead if there are several.
    forecast
        The deterministic forecast, on the model's scale.
    station
        A hash that identifies the series without any lead that has a delay of its own.
    lead
        The forecast's lead time.
    position : (row, coordinate)
        One or two numbers for each axis along which errors correlate by distance.
    """

    time: Array | float = 0.0
    delay: Array | float = 0.0
    series: Array | float = 0.0
    forecast: Array | float = 0.0
    station: Array | float = 0.0
    lead: Array | float = 0.0
    position: Array | float = 0.0


def select_rows(values: TupleT, rows: Array | slice) -> TupleT:
    """Select rows from each (row, ...) field of a named tuple, and keep its scalar fields."""
    tuple_class: Any = type(values)
    return tuple_class(*(field[rows] if np.ndim(field) else field for field in values))


class TrainingRows(NamedTuple):
    """One group's usable rows in time order.

    Attributes
    ----------
    errors : (row,)
        Observed − forecast, on the model's scale.
    weights : (row,)
        Positive, with any sum.
    times : (row,)
        The rank of each row's time. Rows of one time share a rank.
    columns : sequence of arrays
        The values of each input, in its own units. They may hold more rows than these.
    rows : (row,)
        The index of each row in ``columns``.
    usable : int
        The number of usable rows before any sampling.
    context : RowContext
        Each row's time, series, deterministic forecast and so on.
    latest : TrainingRows or None
        If the rows are a sample, the latest run of rows with none left out.
    larger_sample : TrainingRows or None
        A larger sample, from which each series' own corrections are learned.
    """

    errors: Array
    weights: Array
    times: Array
    columns: Sequence[Array]
    rows: Array
    usable: int
    context: RowContext
    latest: "TrainingRows | None" = None
    larger_sample: "TrainingRows | None" = None

    def subset(self, rows: Array) -> "TrainingRows":
        """Keep the rows at the indices ``rows``, (kept,). The input columns are not copied."""
        return self._replace(
            errors=self.errors[rows],
            weights=self.weights[rows],
            times=self.times[rows],
            rows=self.rows[rows],
            context=select_rows(self.context, rows),
        )


def snap_to_bounds(rows: TrainingRows, bounds: Bounds | None) -> TrainingRows:
    """Put each error that reaches a bound, up to rounding, exactly on that bound."""
    if bounds is None:
        return rows
    return rows._replace(
        errors=bounds.snapped(rows.context.forecast, rows.errors),
        latest=snap_to_bounds(rows.latest, bounds) if rows.latest else None,
        larger_sample=snap_to_bounds(rows.larger_sample, bounds) if rows.larger_sample else None,
    )


def latent_errors(
    errors: Array, sides: Array, context: RowContext, centre: Array | float, sigma: Array | float
) -> Array:
    """Replace each censored error by a draw from the Gaussian's tail beyond its bound.

    Parameters
    ----------
    errors : (row,)
        Observed − forecast.
    sides : (row,)
        −1 for an error on the low bound, 1 for one on the high bound, and otherwise 0.
    context : RowContext
        The time and the series seed each draw, so that a row always draws the same number.
    centre, sigma : (row,) or float
        The Gaussian's mean and standard deviation, in the errors' units.
    """
    if not sides.any():
        return errors
    keys = [np.broadcast_to(key, errors.shape) for key in (context.time, context.series)]
    if not np.ndim(context.time):
        keys.append(np.arange(errors.size))
    uniform = uniform_at(hash_rows(keys), 0)
    drawn_z = draw_beyond_bound((errors - centre) / sigma, sides, uniform)
    return np.where(sides, centre + sigma * drawn_z, errors)


def has_spread(errors: Array) -> bool:
    """Whether the errors, (row,), are enough to learn from and not all equal."""
    return errors.size >= FEWEST_ROWS and bool(errors.min() < errors.max())


class Trained(NamedTuple):
    """A backend's fit to one objective. Its outputs are on the objective's unit-free scale.

    Attributes
    ----------
    state : State
        The fit to all the rows.
    held_out : (row,)
        Each row's output from a fit that left the row out.
    span : Range
        The range of outputs that the training rows support.
    """

    state: State
    held_out: Array
    span: Range


@dataclass(frozen=True, eq=False)
class Sample:
    """The rows from which a stage learns, in time order.

    Attributes
    ----------
    table : InputTable
        The inputs, with their scalings.
    sorted_inputs : list of arrays
        Each input's sorted values; for many rows, a sample that includes the extremes.
    errors : (row,)
        Observed − forecast, on the model's scale.
    weights : (row,)
        They sum to one.
    times : (row,)
        The rank of each row's time.
    context : RowContext
        Each row's time, series, deterministic forecast and so on.
    seed : int
        The seed for the backends and for any random blocks.
    snapshots : list of Snapshot
        A few predictions of every fit to these rows or to a subset. They later show whether a
        user's backend has changed an earlier fit.
    bounds : Bounds or None
        The bounds on the observed values.
    point_masses : (mass,) or None
        The errors that repeat exactly.
    separates_point_masses : bool
        Whether the centre and σ describe only the errors that are on no point mass.
    """

    table: InputTable
    sorted_inputs: list[Array]
    errors: Array
    weights: Array
    times: Array
    context: RowContext
    seed: int
    snapshots: list[Snapshot]
    bounds: Bounds | None
    point_masses: Array | None = None
    separates_point_masses: bool = False

    @classmethod
    def of(cls, recipe: Recipe, rows: TrainingRows) -> Self:
        """Normalise the rows' weights, and choose a scaling for each input."""
        weights = rows.weights / rows.weights.sum()
        table, sorted_inputs = scaled_table(recipe.inputs, rows.columns, rows.rows, weights)
        return cls(
            table=table,
            sorted_inputs=sorted_inputs,
            errors=rows.errors,
            weights=weights,
            times=rows.times,
            context=rows.context,
            seed=recipe.seed,
            snapshots=[],
            bounds=recipe.bounds,
        )

    @property
    def error_bounds(self) -> Bounds:
        """The bounds on each row's error: those on the observation, less the forecast."""
        return self.bounds.about(self.context.forecast) if self.bounds else Bounds()

    @cached_property
    def sides(self) -> Array:
        """(row,): −1 for an error that is censored at the low bound, 1 at the high, or else 0."""
        return self.error_bounds.sides(self.errors)

    @cached_property
    def features(self) -> Features:
        """The inputs as a backend sees them. They are cached, so that stages share one matrix."""
        return Features(self.table)

    @cached_property
    def blocks_in_time(self) -> Array | None:
        """(row,): the index of each row's contiguous block of time; None if times are too few."""
        return time_blocks(self.times)

    @cached_property
    def blocks(self) -> Array:
        """(row,): the index of each row's block, which is random if there are no blocks of time."""
        if self.blocks_in_time is None:
            return random_blocks(self.errors.size, self.seed)
        return self.blocks_in_time

    @cached_property
    def is_on_point_mass(self) -> Array | None:
        """(row,): whether each error is on a point mass; None if there are no point masses.

        A censored error does not count, since censoring already gives the bound a probability.
        """
        if self.point_masses is None:
            return None
        return np.asarray(np.isin(self.errors, self.point_masses) & (self.sides == 0))

    @cached_property
    def _continuous_rows(self) -> Array | None:
        """The indices of the rows of `continuous`, or None if no rows are set aside."""
        if self.is_on_point_mass is None or not self.separates_point_masses:
            return None
        if not has_spread(self.errors[~self.is_on_point_mass]):
            return None
        return np.flatnonzero(~self.is_on_point_mass)

    @cached_property
    def _continuous(self) -> Self | None:
        # None stands for the sample itself, which would be a reference cycle if it were cached.
        rows = self._continuous_rows
        return None if rows is None else replace(self.subset(rows), point_masses=None)

    @property
    def continuous(self) -> Self:
        """The rows from which the centre and σ are learned: all but any on separate masses."""
        return self._continuous or self

    def select_continuous(self, values: Array) -> Array:
        """Select from values for all rows, (row,), those for the rows of `continuous`."""
        return values if self._continuous_rows is None else values[self._continuous_rows]

    def extend_to_all_rows(self, values: Array, predict: Callable[[InputTable], Array]) -> Array:
        """Extend values for the rows of `continuous` to all the rows.

        Parameters
        ----------
        values : (continuous row,)
            Such as the held-out centre or σ.
        predict : callable
            It gives the values for the rows on a point mass, from their inputs.
        """
        if self._continuous_rows is None or self.is_on_point_mass is None:
            return values
        all_values = np.empty(self.errors.size)
        all_values[self._continuous_rows] = values
        other_inputs = self.table.subset(np.flatnonzero(self.is_on_point_mass))
        all_values[self.is_on_point_mass] = predict(other_inputs)
        return all_values

    def subset(self, rows: Array) -> Self:
        """Keep the rows at the indices ``rows``, (kept,), and normalise their weights again."""
        return replace(
            self,
            table=self.table.subset(rows),
            errors=self.errors[rows],
            weights=self.weights[rows] / self.weights[rows].sum(),
            times=self.times[rows],
            context=select_rows(self.context, rows),
        )

    def with_rows(self, rows: TrainingRows, table: InputTable) -> Self:
        """Replace the rows by others of the same group, whose inputs are ``table``."""
        return replace(
            self,
            table=table,
            errors=rows.errors,
            weights=rows.weights / rows.weights.sum(),
            times=rows.times,
            context=rows.context,
        )

    def with_forecast_shifted(self, shift: Array) -> Self:
        """Add ``shift``, (row,), to the deterministic forecast, and subtract it from the errors."""
        context = self.context._replace(forecast=self.context.forecast + shift)
        errors = self.errors - shift
        if self.bounds:  # whatever the rounding, a censored error must stay on its bound
            low, high = self.bounds.about(context.forecast)
            errors = np.where(self.sides > 0, high, errors)
            errors = np.where(self.sides < 0, low, errors)
        return replace(self, errors=errors, context=context, point_masses=None)

    def train(self, backend: CheckedBackend, objective: Objective) -> Trained:
        """Fit a backend to minimise an objective over these rows, and cross-validate it."""
        return train_each(backend, [(self, objective)])[0]


def train_each(backend: CheckedBackend, tasks: Sequence[tuple[Sample, Objective]]) -> list[Trained]:
    """Fit a backend to each pair of a sample and an objective.

    Tasks with one kind of objective and equally many rows are fitted as one stack of arrays, if the
    backend can do that.
    """
    return map_by_shape(partial(_train_stack, backend), tasks, _kind_and_size)


def _kind_and_size(task: tuple[Sample, Objective]) -> tuple[str, int]:
    _, objective = task
    return type(objective).__name__, objective.errors.size


def _train_stack(backend: CheckedBackend, tasks: list[tuple[Sample, Objective]]) -> list[Trained]:
    """Fit tasks of one kind and size: together if the backend can, and otherwise one by one."""
    trainings = [
        Training(sample.features, objective, sample.blocks, sample.seed)
        for sample, objective in tasks
    ]
    fits = backend.fit_stack(trainings)
    if not fits:
        fits = [
            backend.fit(training, sample.snapshots)
            for training, (sample, _) in zip(trainings, tasks, strict=True)
        ]
    return [
        Trained(fit.state, fit.held_out, _output_range(backend, training, fit))
        for training, fit in zip(trainings, fits, strict=True)
    ]


def _output_range(backend: CheckedBackend, training: Training, fit: Fit) -> Range:
    """Find the range of the backend's outputs that the training rows support.

    Held-out outputs never foresee a regime that fell in one fold, such as a single storm. So the
    final fit's outputs count too, on the rows with extreme errors, if such rows recur.
    """
    outputs = fit.held_out
    extreme_rows = (np.abs(training.objective.errors) > _EXTREME_ERROR).nonzero()[0]
    if extreme_rows.size > MOST_OUTLIERS:
        at_extremes = backend.predict(fit.state, training.features.subset(extreme_rows))
        outputs = np.append(outputs, at_extremes)
    return Range(float(outputs.min()), float(outputs.max()))
