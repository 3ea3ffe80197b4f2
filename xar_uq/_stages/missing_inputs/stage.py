"""Forecast a row that lacks some inputs, by averaging over what they may have been.

The centre is the mean of the centres, and σ² the mean of σ² plus the centres' variance. That needs
no example of the gap. But a gap may itself be a sign, as a monitor's failure is of a storm, so each
pattern of gaps that is common in training also gets a correction from its own rows.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from typing import Annotated, Any, NamedTuple

import numpy as np

from xar_uq._backends.inputs.table import InputTable
from xar_uq._base.arrays import Array
from xar_uq._base.fields import Saved
from xar_uq._maths import scores
from xar_uq._maths.blocks import james_stein, mean_and_error
from xar_uq._maths.distributions.latent import Parameters
from xar_uq._stages.centre import Centre
from xar_uq._stages.contract.curve import Curve
from xar_uq._stages.contract.held_out import HeldOut
from xar_uq._stages.contract.kinds import StaticModel, Wanted, Wrapper, find
from xar_uq._stages.contract.recipe import Recipe
from xar_uq._stages.contract.sample import has_spread
from xar_uq._stages.missing_inputs import imputation
from xar_uq._stages.missing_inputs.mixture import Mixture
from xar_uq._stages.sigma import Sigma

_FEWEST_ROWS = 30  # give a factor of σ to about 13 %
_MOST_PATTERNS, _ROWS_AT_ONCE = 8, 2048  # bound the time of fitting, and the memory of predicting


class _Correction(NamedTuple):
    """For the rows that lack at least the inputs of a pattern."""

    pattern: Annotated[Array, Saved("pattern", "input")]
    centre: Annotated[Curve | None, Saved("centre")]
    log_factor: Annotated[Curve, Saved("log_factor")]  # of σ
    trust: Annotated[float, Saved("power")]  # to which the factor is raised


@dataclass(frozen=True, eq=False)
class MissingInputs(Wrapper):
    key = "missing_inputs"
    is_essential = True

    mixture: Annotated[Mixture, Saved("mixture")]
    corrections: Annotated[list[_Correction], Saved("corrections")]  # the fullest pattern last

    @classmethod
    def is_wanted(cls, recipe: Recipe) -> bool:
        return recipe.gaps

    @classmethod
    def learn(cls, recipe: Recipe, held_out: HeldOut) -> HeldOut:
        stage = cls(imputation.mixture_of(held_out.sample.table, recipe.seed), [])
        given = held_out.observations
        absent = imputation.gaps_in(held_out.inputs_of(given))
        gappy = np.asarray(absent.any(axis=0))
        if not gappy.any():
            return held_out.after(stage)
        rows = np.flatnonzero(gappy)
        averaged = held_out.after(stage).moved(recipe, given.subset(rows))
        common = sorted(imputation.alike(absent.T[gappy]), key=len, reverse=True)[:_MOST_PATTERNS]
        found = (_correction(recipe, averaged.subset(r), absent.T[gappy][r[0]]) for r in common)
        corrections = sorted(filter(None, found), key=lambda item: item.pattern.sum())
        imputed = held_out.sample.errors.size == gappy.size
        known = held_out.subset(np.flatnonzero(~gappy)) if imputed else held_out
        stage = cls(stage.mixture, corrections)
        part = stage._corrected(recipe, held_out.inputs_of(given.subset(rows)), averaged.parameters)
        parameters = Parameters().with_rows(
            ~gappy, gappy.size, known.parameters, Parameters._fields
        )
        parameters = parameters.with_rows(rows, gappy.size, part, Parameters._fields)
        return held_out.after(stage).moved(recipe, given, parameters)

    def around(self, inner: StaticModel, inputs: InputTable, wanted: Wanted) -> Parameters:
        is_incomplete = imputation.are_incomplete(inputs)
        if not is_incomplete.any():
            return inner.predict(inputs, wanted)
        parameters, count = Parameters(), len(inputs)
        if (complete := np.flatnonzero(~is_incomplete)).size:
            part = inner.predict(inputs.subset(complete), wanted)
            parameters = parameters.with_rows(complete, count, part, wanted)
        for rows, some in _batches(inputs, is_incomplete):
            part = _averaged(inner, imputation.quadrature(self.mixture, some), wanted)
            part = self._corrected(inner.recipe, some, part)
            parameters = parameters.with_rows(rows, count, part, wanted)
        return parameters

    def mean_of(self, function: Callable[[InputTable], Array], inputs: InputTable) -> Array:
        """The mean of a function of complete inputs, over what the missing ones may have been."""
        is_incomplete, means = imputation.are_incomplete(inputs), np.empty(len(inputs))
        if (complete := np.flatnonzero(~is_incomplete)).size:
            means[complete] = function(inputs.subset(complete))
        for rows, some in _batches(inputs, is_incomplete):
            imputations = imputation.quadrature(self.mixture, some)
            means[rows] = imputations.mean(function(imputations.table))
        return means

    def completed(self, inputs: InputTable) -> InputTable:
        if not imputation.gaps_in(inputs).any():
            return inputs
        return imputation.expected(self.mixture, inputs)

    @classmethod
    def described(cls, recipe: Recipe, groups: list[Any]) -> dict[str, str]:
        return {"missing inputs": "allowed; the other inputs stand in"}

    def _corrected(self, recipe: Recipe, inputs: InputTable, parameters: Parameters) -> Parameters:
        quick, count = recipe.simplified(), len(inputs)
        absent, waiting = imputation.gaps_in(inputs), np.ones(count, bool)
        shifts, factors = np.zeros(count), np.ones(count)
        for pattern, centre, log_factor, trust in reversed(self.corrections):
            rows = np.flatnonzero(waiting & absent[pattern].all(axis=0))
            waiting[rows] = False
            if rows.size:
                completed = self.completed(inputs.subset(rows))
                factors[rows] = np.exp(trust * log_factor.at(quick.sigma_backend, completed))
                shifts[rows] = centre.at(quick.centre_backend, completed) if centre else 0
        return parameters.shifted(shifts)._replace(
            sigma=parameters.sigma * factors, gap_variance=parameters.gap_variance * factors**2
        )


def _batches(inputs: InputTable, is_incomplete: Array) -> Iterator[tuple[Array, InputTable]]:
    """The numbers of some incomplete rows at a time, and their inputs."""
    rows = np.flatnonzero(is_incomplete)
    for start in range(0, rows.size, _ROWS_AT_ONCE):
        batch = rows[start : start + _ROWS_AT_ONCE]
        yield batch, inputs.subset(batch).copy()


def _averaged(
    inner: StaticModel, imputations: imputation.Imputations, wanted: Wanted
) -> Parameters:
    """The mean of each parameter. σ² also gets the variance of the centre."""
    needs_variance = "sigma" in wanted or "gap_variance" in wanted
    nodes = inner.predict(imputations.table, {*wanted, "centre"} if needs_variance else wanted)
    means = Parameters(*(imputations.mean(v) if np.ndim(v) else v for v in nodes))
    deviations = nodes.centre - imputations.mean(nodes.centre)[imputations.rows]
    variance = imputations.mean(deviations**2)
    sigma = np.sqrt(variance + imputations.mean(nodes.sigma**2))
    return means._replace(sigma=sigma, gap_variance=variance)


def _correction(recipe: Recipe, averaged: HeldOut, pattern: Array) -> _Correction | None:
    averaged = averaged.untied()
    sample, simple = averaged.sample, recipe.simplified()
    residuals = averaged.latent_errors - averaged.parameters.centre
    if residuals.size < _FEWEST_ROWS or not has_spread(residuals):
        return None

    def of(errors: Array) -> HeldOut:
        return HeldOut(
            averaged.observations,
            replace(sample, errors=errors, bounds=None, point_masses=None),
            Parameters(),
        )

    centred = Centre.learn_each(simple, [of(residuals)])[0] if recipe.bias else of(residuals)
    z = centred.residuals / averaged.parameters.sigma
    scaled = Sigma.learn_each(simple, [of(z)])[0]
    gains = scores.crps(z, 1.0) - scores.crps(z, scaled.parameters.sigma)
    gain, error = mean_and_error(gains, sample.blocks, sample.weights)
    factor = find(scaled.stages, Sigma)
    assert factor is not None
    centre = find(centred.stages, Centre)
    return _Correction(
        pattern,
        centre.curve if centre else None,
        factor.curve,
        james_stein(max(gain, 0), error),
    )
