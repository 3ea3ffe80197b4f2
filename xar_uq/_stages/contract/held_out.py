"""What a stage learns from: the training rows, with cross-validated forecasts for them.

A fit passes one `HeldOut` for each group of rows from stage to stage. Each stage reads what the
earlier stages predict for rows that they were not fitted to, and adds itself and its own such
predictions. So no stage mistakes an earlier one's overfitting for skill, as in stacked
generalisation (Wolpert, 1992).

An error is observed − forecast. Its predicted distribution has a centre (the bias) and a scale σ.

A *group* is a part of the data, such as one lead, that has a model of its own. Errors (observed −
forecast), their *centre* (the conditional bias) and σ are on the model's scale, that is, after any
transform.
"""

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
from xar_uq._stages.contract.sample import Sample, TrainingRows, latent_errors, select_rows

MAX_CONSECUTIVE_ROWS = (
    150_000  # bounds the time and memory of a pass through consecutive training rows
)
_RESIDUAL_LIMIT = 4.0  # in σ; standardised residuals are winsorised at this
_RELEVANCE_ROWS = 10_000  # at most so many rows are used to rank the inputs


@dataclass(frozen=True, eq=False)
class HeldOut:
    """What the stages so far predict for each training row, from folds that left the row out.

    Attributes
    ----------
    observations : TrainingRows
        All of the group's rows, including any with missing inputs.
    sample : Sample
        The rows that the next stage learns from.
    parameters : Parameters
        The held-out centre, σ and so on. Each is (row,) for ``sample``, or one number for all rows.
    stages : tuple of Stage
        The stages that have been fitted so far, in order.
    unfiltered : HeldOut or None
        The state before any stage used recent errors, if one has.
    """

    observations: TrainingRows
    sample: Sample
    parameters: Parameters
    stages: tuple[Stage, ...] = ()
    unfiltered: "HeldOut | None" = None

    def after(self, stage: Stage, parameters: Parameters | None = None) -> Self:
        """Append a fitted stage, with the held-out parameters that it leaves if it changes them."""
        if parameters is None:
            parameters = self.parameters
        return replace(self, parameters=parameters, stages=(*self.stages, stage))

    @property
    def static(self) -> "HeldOut":
        """All the rows, each forecast from its inputs alone and not from recent errors."""
        return self.unfiltered or self

    @property
    def residuals(self) -> Array:
        """(row,): error − centre."""
        return self.sample.errors - self.parameters.centre

    @property
    def centres(self) -> Array:
        """(row,): the centre, repeated if it is one number for all rows."""
        return np.broadcast_to(self.parameters.centre, self.sample.errors.shape)

    @property
    def standardised_residuals(self) -> Array:
        """(row,): (error − centre) / σ, winsorised, with censored errors drawn beyond the bound."""
        residuals = self.latent_errors - self.parameters.centre
        return winsorised(residuals / self.parameters.sigma, _RESIDUAL_LIMIT)

    @property
    def episodes(self) -> float:
        """The effective number of independent times among the rows."""
        sample = self.sample
        z = self.standardised_residuals
        return independent_episodes(z, sample.times, sample.blocks, sample.weights)

    @property
    def latent_errors(self) -> Array:
        """(row,): the errors, with each censored one drawn from the forecast beyond its bound.

        These serve the stages whose estimators cannot allow for censoring.
        """
        sample = self.sample
        centre = self.parameters.centre
        sigma = self.parameters.sigma
        return latent_errors(sample.errors, sample.sides, sample.context, centre, sigma)

    def most_relevant_inputs(self, count: int) -> list[int]:
        """Choose at most ``count`` inputs, and return their columns in increasing order.

        Angles and categories are chosen first. Numeric inputs are ranked by their correlation with
        the centre or with log σ, whichever is the stronger.
        """
        table = self.sample.table
        if len(table.inputs) <= count:
            return list(range(len(table.inputs)))
        rows = slice(None, None, 1 + len(table) // _RELEVANCE_ROWS)
        curves = np.broadcast_arrays(self.parameters.centre, np.log(self.parameters.sigma))
        standardised = np.array([curve[rows] - curve[rows].mean() for curve in curves])
        standardised /= standardised.std(axis=1, keepdims=True) + 1e-12

        table = table.subset(rows)
        relevance = [
            np.abs(standardised @ table.scaled(column)).max() if item.kind == "number" else np.inf
            for column, item in enumerate(table.inputs)
        ]
        ranking = np.argsort(np.negative(relevance), kind="stable")
        return sorted(ranking[:count].tolist())

    def subset(self, rows: Array) -> Self:
        """Keep the sample's rows at the indices ``rows``, (kept,), with their parameters."""
        parameters = select_rows(self.parameters, rows)
        return replace(self, sample=self.sample.subset(rows), parameters=parameters)

    def thinned(self, most: int) -> Self:
        """Keep at most about ``most`` rows, evenly spread through time."""
        count = self.sample.errors.size
        if count < most:
            return self
        return self.subset(np.arange(0, count, 1 + count // most))

    def without_point_masses(self) -> Self:
        """Drop the rows whose error is on a point mass, unless that would leave none."""
        is_on_point_mass = self.sample.is_on_point_mass
        if is_on_point_mass is None or is_on_point_mass.all():
            return self
        return self.subset(np.flatnonzero(~is_on_point_mass))

    def inputs_of(self, observations: TrainingRows) -> InputTable:
        """Put the inputs of other rows of the group in a table with this sample's scalings."""
        return replace(self.sample.table, columns=observations.columns, rows=observations.rows)

    def with_rows(
        self, recipe: Recipe, observations: TrainingRows, parameters: Parameters | None = None
    ) -> Self:
        """Replace the sample by other rows of the group, with any missing inputs filled in.

        Unless the rows' ``parameters`` are given, the stages so far predict them. Such predictions
        come from the final fits, and so are not cross-validated.
        """
        model = static_model(self.stages, recipe)
        inputs = self.inputs_of(observations)
        sample = self.sample.with_rows(observations, model.completed(inputs))
        if parameters is None:
            parameters = model.predict(inputs)
        return replace(self, sample=sample, parameters=parameters)

    def latest_consecutive(self, recipe: Recipe, most: int = MAX_CONSECUTIVE_ROWS) -> Self | None:
        """Take up to ``most`` of the latest rows, with none between them left out by sampling.

        Stages that learn from the errors' order in time need such a run. Rows without a time or a
        delay are dropped, and the result is None if no row is left.
        """
        latest = self.observations.latest
        consecutive = self.with_rows(recipe, latest) if latest else self
        context = consecutive.sample.context
        rows = np.flatnonzero(np.isfinite(context.time + context.delay))[-most:]
        return consecutive.subset(rows) if rows.size else None
