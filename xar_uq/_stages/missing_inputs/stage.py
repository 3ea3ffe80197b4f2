"""Forecast a row that lacks some inputs, by averaging over what they may have been.

The centre is the mean of the centres, and σ² the mean of σ² plus the centres' variance. That needs
no example of the gap. But a gap may itself be a sign, as a monitor's failure is of a storm, so each
pattern of gaps that is common in training also gets a shift and a factor on σ, as far as its
independent episodes bear those out.
"""

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from typing import Annotated, Any, NamedTuple

import numpy as np

from xar_uq._backends.inputs.table import InputTable
from xar_uq._base.arrays import Array
from xar_uq._base.fields import Saved
from xar_uq._maths.blocks import james_stein, mean_and_error
from xar_uq._maths.distributions.latent import Parameters
from xar_uq._maths.extremes import limits_of, winsorised
from xar_uq._stages.contract.held_out import HeldOut
from xar_uq._stages.contract.kinds import StaticModel, Wanted, Wrapper, static_model
from xar_uq._stages.contract.recipe import Recipe
from xar_uq._stages.missing_inputs import imputation
from xar_uq._stages.missing_inputs.beyond import Continuation
from xar_uq._stages.missing_inputs.mixture import Mixture

_TRAINING_NODES = 8  # completions of each training row, which serves only in sums over many
# The standard errors within which a correction is dropped. Narrowing σ needs the most evidence.
_TO_SHIFT, _TO_WIDEN, _TO_NARROW = 2.5, 2.0, 4.0
_SIZE_VARIANCE = 0.57  # of a Gaussian error's size, over its mean squared
_MOST_PATTERNS, _ROWS_AT_ONCE = 8, 2048  # bound the time of fitting, and the memory of predicting


class _Correction(NamedTuple):
    """For the rows that lack at least the inputs of a pattern."""

    pattern: Annotated[Array, Saved("pattern", "input")]
    shift: Annotated[float, Saved("shift")]  # of the centre, in σ
    factor: Annotated[float, Saved("factor")]  # on σ


@dataclass(frozen=True, eq=False)
class MissingInputs(Wrapper):
    key = "missing_inputs"
    is_essential = True

    mixture: Annotated[Mixture, Saved("mixture")]
    continuation: Annotated[Continuation | None, Saved("continuation")]
    corrections: Annotated[list[_Correction], Saved("corrections")]  # the fullest pattern last

    @classmethod
    def is_wanted(cls, recipe: Recipe) -> bool:
        return recipe.allows_missing_inputs

    @classmethod
    def learn(cls, recipe: Recipe, held_out: HeldOut) -> HeldOut:
        table, observations = held_out.sample.table, held_out.observations
        stage = cls(imputation.mixture_of(table, recipe.seed), Continuation.of(table), [])
        inputs = held_out.inputs_of(observations)
        is_incomplete, count = imputation.are_incomplete(inputs), len(inputs)
        if not is_incomplete.any():
            return held_out.after(stage)

        # The complete rows keep their held-out parameters, and the others get averaged ones.
        complete, fields = np.flatnonzero(~is_incomplete), Parameters._fields
        known = held_out.subset(complete) if len(table) == count else held_out
        parameters = Parameters().with_rows(complete, count, known.parameters, fields)
        inner = static_model(held_out.stages, recipe)
        for rows, some in _batches(inputs, is_incomplete):
            part = _averaged(inner, stage._imputations(some, _TRAINING_NODES), fields)
            parameters = parameters.with_rows(rows, count, part, fields)
        averaged = held_out.after(stage).moved(recipe, observations, parameters)
        stage = replace(
            stage, corrections=_corrections(recipe, averaged, imputation.gaps_in(inputs).T)
        )
        corrected = held_out.after(stage, stage.corrected(recipe, inputs, parameters))
        return replace(corrected, sample=averaged.sample)

    def around(self, inner: StaticModel, inputs: InputTable, wanted: Wanted) -> Parameters:
        is_incomplete = imputation.are_incomplete(inputs)
        if not is_incomplete.any():
            return inner.predict(inputs, wanted)
        parameters, count = Parameters(), len(inputs)
        needed = {*wanted, "sigma"} if self.corrections else wanted  # a shift is in σ
        if (complete := np.flatnonzero(~is_incomplete)).size:
            part = inner.predict(inputs.subset(complete), wanted)
            parameters = parameters.with_rows(complete, count, part, wanted)
        for rows, some in _batches(inputs, is_incomplete):
            part = _averaged(inner, self._imputations(some), needed)
            part = self.corrected(inner.recipe, some, part)
            parameters = parameters.with_rows(rows, count, part, wanted)
        return parameters

    def mean_of(self, function: Callable[[InputTable], Array], inputs: InputTable) -> Array:
        """The mean of a function of complete inputs, over what the missing ones may have been."""
        is_incomplete, means = imputation.are_incomplete(inputs), np.empty(len(inputs))
        if (complete := np.flatnonzero(~is_incomplete)).size:
            means[complete] = function(inputs.subset(complete))
        for rows, some in _batches(inputs, is_incomplete):
            imputations = self._imputations(some)
            means[rows] = imputations.mean(function(imputations.table))
        return means

    def completed(self, inputs: InputTable) -> InputTable:
        if not imputation.gaps_in(inputs).any():
            return inputs
        return self._followed(
            inputs, imputation.expected(self.mixture, inputs), np.arange(len(inputs))
        )

    @classmethod
    def described(cls, recipe: Recipe, groups: list[Any]) -> dict[str, str]:
        return {"missing inputs": "allowed; the other inputs stand in"}

    def _imputations(
        self, inputs: InputTable, nodes: int = imputation.NODES
    ) -> imputation.Imputations:
        imputations = imputation.quadrature(self.mixture, inputs, nodes)
        return imputations._replace(
            table=self._followed(inputs, imputations.table, imputations.rows)
        )

    def _followed(self, inputs: InputTable, filled: InputTable, rows: Array) -> InputTable:
        return self.continuation.followed(inputs, filled, rows) if self.continuation else filled

    def corrected(self, recipe: Recipe, inputs: InputTable, parameters: Parameters) -> Parameters:
        absent = imputation.gaps_in(inputs)
        shifts, factors = np.zeros(len(inputs)), np.ones(len(inputs))
        for pattern, shift, factor in self.corrections:
            is_matched = absent[pattern].all(axis=0)
            shifts[is_matched], factors[is_matched] = shift, factor
        return parameters.shifted(shifts * parameters.sigma).scaled(factors)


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
    needs_variance = "sigma" in wanted or "missing_variance" in wanted
    nodes = inner.predict(imputations.table, {*wanted, "centre"} if needs_variance else wanted)
    means = Parameters(*(imputations.mean(v) if np.ndim(v) else v for v in nodes))
    deviations = nodes.centre - imputations.mean(nodes.centre)[imputations.rows]
    variance = imputations.mean(deviations**2)
    sigma = np.sqrt(variance + imputations.mean(nodes.sigma**2))
    return means._replace(sigma=sigma, missing_variance=variance)


def _corrections(recipe: Recipe, averaged: HeldOut, absent: Array) -> list[_Correction]:
    """Those of the commonest patterns. ``absent`` is a (row, input) mask."""
    sample, known = averaged.sample, averaged.parameters
    z = (averaged.latent_errors - known.centre) / known.sigma
    episode = (sample.times.searchsorted(sample.times) * averaged.episodes / z.size).astype(int)
    is_untied = (
        np.ones(z.size, bool) if sample.is_on_point_mass is None else ~sample.is_on_point_mass
    )

    firsts, kinds = imputation.distinct_rows(absent)
    counts = np.bincount(kinds, is_untied & absent.any(axis=1))
    corrections = []
    for kind in np.argsort(-counts, kind="stable")[:_MOST_PATTERNS]:
        rows = np.flatnonzero((kinds == kind) & is_untied)
        if counts[kind] and np.unique(sample.blocks[rows]).size > 1:
            weights = sample.weights[rows] / sample.weights[rows].sum()
            least_error = np.unique(episode[rows]).size ** -0.5
            shift, factor = _shift_and_factor(
                z[rows], sample.blocks[rows], weights, least_error, has_centre=recipe.bias
            )
            if shift or factor != 1:
                corrections.append(_Correction(absent[firsts[kind]], shift, factor))
    return sorted(corrections, key=lambda correction: correction.pattern.sum())


def _shift_and_factor(
    z: Array, blocks: Array, weights: Array, least_error: float, *, has_centre: bool
) -> tuple[float, float]:
    """Each is shrunk by James–Stein.

    A few blocks may agree by chance, so no error is taken to be below ``least_error``, which is
    that of a mean over the rows' independent episodes.
    """
    z = winsorised(z, limits_of(z, weights).bulk)
    mean, error = mean_and_error(z, blocks, weights)
    shift = mean * james_stein(mean, _TO_SHIFT * max(error, least_error)) if has_centre else 0.0

    size, error = mean_and_error(np.abs(z - shift) * math.sqrt(math.pi / 2), blocks, weights)
    log_size = math.log(size + 1e-9)
    log_error = max(error / (size + 1e-9), math.sqrt(_SIZE_VARIANCE) * least_error)
    caution = _TO_WIDEN if log_size > 0 else _TO_NARROW
    return shift, math.exp(log_size * james_stein(log_size, caution * log_error))
