"""What a stage learns from: the training rows, and what the stages before it make of them."""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from xar_uq._backends.inputs.table import InputTable
from xar_uq._base.arrays import Array
from xar_uq._maths.blocks import independent_episodes
from xar_uq._maths.distributions.latent import Parameters
from xar_uq._maths.extremes import winsorised
from xar_uq._stages.contract.kinds import Stage, static_model
from xar_uq._stages.contract.recipe import Recipe
from xar_uq._stages.contract.sample import Sample, TrainingRows, latent_errors, on_rows

UNBROKEN_ROWS = 150_000  # bounds the time and memory of a pass through the training record
_OUTLIER = 4.0  # σ


@dataclass(frozen=True, eq=False)
class HeldOut:
    """What the stages so far predict for each training row, from folds that left it out."""

    observations: TrainingRows  # all of the group's rows
    sample: Sample  # those that the stages have reached
    parameters: Parameters
    stages: tuple[Stage, ...] = ()
    unfiltered: "HeldOut | None" = None  # as it was before any filter

    def after(self, stage: Stage, parameters: Parameters | None = None) -> Self:
        """The same with one more stage, and the held-out parameters that it leaves."""
        parameters = parameters or self.parameters
        return replace(self, parameters=parameters, stages=(*self.stages, stage))

    @property
    def static(self) -> "HeldOut":
        """All the rows, each forecast from its inputs alone."""
        return self.unfiltered or self

    @property
    def residuals(self) -> Array:
        return self.sample.errors - self.parameters.centre

    @property
    def centres(self) -> Array:
        """The centre as a value for each row."""
        return np.broadcast_to(self.parameters.centre, self.sample.errors.shape)

    @property
    def standardised_residuals(self) -> Array:
        """In σ, with censored ones drawn beyond their bound, and winsorised."""
        residuals = self.latent_errors - self.parameters.centre
        return winsorised(residuals / self.parameters.sigma, _OUTLIER)

    @property
    def episodes(self) -> float:
        """How many independent times the rows are worth."""
        sample, z = self.sample, self.standardised_residuals
        return independent_episodes(z, sample.times, sample.blocks, sample.weights)

    @property
    def latent_errors(self) -> Array:
        """For the stages that cannot weigh censored errors themselves."""
        sample, known = self.sample, self.parameters
        return latent_errors(sample.errors, sample.sides, sample.context, known.centre, known.sigma)

    def most_relevant(self, count: int) -> list[int]:
        """All the inputs; or, of many, the angles and those that go most with the centre or σ."""
        table = self.sample.table
        if len(table.inputs) <= count:
            return list(range(len(table.inputs)))
        some = slice(None, None, 1 + len(table) // 10_000)
        curves = np.broadcast_arrays(self.parameters.centre, np.log(self.parameters.sigma))
        centred = np.array([curve[some] - curve[some].mean() for curve in curves])
        centred /= centred.std(axis=1, keepdims=True) + 1e-12
        table = table.subset(some)
        relevance = [
            np.abs(centred @ table.scaled(place)).max() if item.kind == "number" else np.inf
            for place, item in enumerate(table.inputs)
        ]
        return sorted(np.argsort(np.negative(relevance), kind="stable")[:count].tolist())

    def subset(self, rows: Array) -> Self:
        parameters = on_rows(self.parameters, rows)
        return replace(self, sample=self.sample.subset(rows), parameters=parameters)

    def thinned(self, most: int) -> Self:
        """At most about so many rows, evenly spread over the record."""
        count = self.sample.errors.size
        return self if count < most else self.subset(np.arange(0, count, 1 + count // most))

    def without_point_masses(self) -> Self:
        """The rows that are on no point mass, unless all of them are."""
        is_tied = self.sample.is_on_point_mass
        return self if is_tied is None or is_tied.all() else self.subset(np.flatnonzero(~is_tied))

    def inputs_of(self, observations: TrainingRows) -> InputTable:
        """The inputs of other rows of the group, with this sample's scalings."""
        return replace(self.sample.table, columns=observations.columns, rows=observations.rows)

    def moved(
        self, recipe: Recipe, observations: TrainingRows, parameters: Parameters | None = None
    ) -> Self:
        """Go on with other rows. Unless their ``parameters`` are given, those are predicted."""
        model, inputs = static_model(self.stages, recipe), self.inputs_of(observations)
        sample = self.sample.moved(observations, model.completed(inputs))
        return replace(self, sample=sample, parameters=parameters or model.predict(inputs))

    def unbroken(self, recipe: Recipe, most: int = UNBROKEN_ROWS) -> Self | None:
        """The latest run of rows that have a time, with none left out by sampling."""
        latest = self.observations.latest
        whole = self.moved(recipe, latest) if latest else self
        context = whole.sample.context
        rows = np.flatnonzero(np.isfinite(context.time + context.delay))[-most:]
        return whole.subset(rows) if rows.size else None
