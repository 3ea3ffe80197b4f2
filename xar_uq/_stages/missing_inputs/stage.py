"""The stage that forecasts a row which lacks some inputs, by averaging over their possible values.

A Gaussian mixture gives the distribution of the missing inputs u given the others, x. The errors'
centre and σ, as the earlier stages predict them, are combined into the total mean and variance, as
in multiple imputation (Rubin, 1987):

    centre = E[centre(x, u)]        σ² = E[σ²(x, u)] + Var[centre(x, u)]

That needs no training row that lacks the same inputs. But a missing input may itself be a sign, as
a monitor's failure is of a storm. So each *pattern* (set of missing inputs) that is common in
training also gets a shift of the centre and a factor on σ. Both are shrunk by the James–Stein
factor, max(0, 1 − (standard error / estimate)²).

Errors (observed − forecast), their *centre* (the conditional bias) and σ are on the model's scale,
that is, after any transform.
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
from xar_uq._maths.extremes import winsorised, winsorising_limits
from xar_uq._stages.contract.held_out import HeldOut
from xar_uq._stages.contract.kinds import StaticModel, Wanted, Wrapper, static_model
from xar_uq._stages.contract.recipe import Recipe
from xar_uq._stages.missing_inputs import imputation
from xar_uq._stages.missing_inputs.beyond import Continuation
from xar_uq._stages.missing_inputs.mixture import Mixture

_TRAINING_NODES = 8  # completions of each training row, which serves only in sums over many rows
# The standard errors within which a correction is dropped. Narrowing σ needs the most evidence.
_ERRORS_TO_SHIFT = 2.5
_ERRORS_TO_WIDEN = 2.0
_ERRORS_TO_NARROW = 4.0
_RELATIVE_VARIANCE_OF_SIZE = 0.57  # Var|z| / (E|z|)² for a Gaussian z, which is π/2 − 1
_MAX_PATTERNS = 8  # bounds the time of fitting
_ROWS_AT_ONCE = 2048  # bounds the memory of predicting


class _Correction(NamedTuple):
    """A correction for the rows that lack at least the inputs of one pattern."""

    pattern: Annotated[Array, Saved("pattern", "input")]  # (input,): true for each missing input
    shift: Annotated[float, Saved("shift")]  # of the centre, in σ
    factor: Annotated[float, Saved("factor")]  # on σ


@dataclass(frozen=True, eq=False)
class MissingInputs(Wrapper):
    """The wrapper that averages the earlier stages over completions of each incomplete row.

    Attributes
    ----------
    mixture : Mixture
        The joint distribution of the inputs.
    continuation : Continuation or None
        The regression that carries imputed values beyond the training range.
    corrections : list of _Correction
        In order of how many inputs their patterns lack. The last that matches a row applies.
    """

    key = "missing_inputs"
    is_essential = True

    mixture: Annotated[Mixture, Saved("mixture")]
    continuation: Annotated[Continuation | None, Saved("continuation")]
    corrections: Annotated[list[_Correction], Saved("corrections")]

    @classmethod
    def is_wanted(cls, recipe: Recipe) -> bool:
        return recipe.allows_missing_inputs

    @classmethod
    def learn(cls, recipe: Recipe, held_out: HeldOut) -> HeldOut:
        """Fit the mixture and the corrections, and pass on the incomplete rows with the others."""
        table = held_out.sample.table
        stage = cls(imputation.fit_mixture(table, recipe.seed), Continuation.of(table), [])
        all_inputs = held_out.inputs_of(held_out.observations)
        is_incomplete = imputation.are_incomplete(all_inputs)
        if not is_incomplete.any():
            return held_out.after(stage)

        parameters = stage._training_parameters(recipe, held_out, all_inputs, is_incomplete)
        uncorrected = held_out.after(stage).with_rows(recipe, held_out.observations, parameters)
        corrections = _fit_corrections(
            recipe, uncorrected, imputation.missing_input_mask(all_inputs).T
        )
        stage = replace(stage, corrections=corrections)
        corrected = held_out.after(stage, stage.corrected(recipe, all_inputs, parameters))
        return replace(corrected, sample=uncorrected.sample)

    def _training_parameters(
        self, recipe: Recipe, held_out: HeldOut, all_inputs: InputTable, is_incomplete: Array
    ) -> Parameters:
        """Give the complete rows their held-out parameters, and the other rows averaged ones.

        ``is_incomplete`` is (row,), for all of the group's rows, whose inputs are ``all_inputs``.
        """
        row_count = len(all_inputs)
        fields = Parameters._fields
        complete_rows = np.flatnonzero(~is_incomplete)
        # The earlier stages learned from the complete rows alone, or from all rows, imputed.
        were_imputed = len(held_out.sample.table) == row_count
        complete = held_out.subset(complete_rows) if were_imputed else held_out
        parameters = Parameters().with_rows(complete_rows, row_count, complete.parameters, fields)
        inner = static_model(held_out.stages, recipe)
        for rows, batch in _incomplete_batches(all_inputs, is_incomplete):
            averaged = _average_forecasts(inner, self._imputations(batch, _TRAINING_NODES), fields)
            parameters = parameters.with_rows(rows, row_count, averaged, fields)
        return parameters

    def around(self, inner: StaticModel, inputs: InputTable, wanted: Wanted) -> Parameters:
        """Predict complete rows with ``inner`` itself, and the others by averaging over it."""
        is_incomplete = imputation.are_incomplete(inputs)
        if not is_incomplete.any():
            return inner.predict(inputs, wanted)
        parameters = Parameters()
        complete_rows = np.flatnonzero(~is_incomplete)
        if complete_rows.size:
            predicted = inner.predict(inputs.subset(complete_rows), wanted)
            parameters = parameters.with_rows(complete_rows, len(inputs), predicted, wanted)
        needed = {*wanted, "sigma"} if self.corrections else wanted  # a shift is in units of σ
        for rows, batch in _incomplete_batches(inputs, is_incomplete):
            predicted = _average_forecasts(inner, self._imputations(batch), needed)
            predicted = self.corrected(inner.recipe, batch, predicted)
            parameters = parameters.with_rows(rows, len(inputs), predicted, wanted)
        return parameters

    def mean_of(self, function: Callable[[InputTable], Array], inputs: InputTable) -> Array:
        """Average a function of complete inputs over each row's missing ones, giving (row,)."""
        is_incomplete = imputation.are_incomplete(inputs)
        means = np.empty(len(inputs))
        complete_rows = np.flatnonzero(~is_incomplete)
        if complete_rows.size:
            means[complete_rows] = function(inputs.subset(complete_rows))
        for rows, batch in _incomplete_batches(inputs, is_incomplete):
            imputations = self._imputations(batch)
            means[rows] = imputations.mean(function(imputations.table))
        return means

    def completed(self, inputs: InputTable) -> InputTable:
        """Fill each missing input with its conditional mean, or with its likeliest category."""
        if not imputation.missing_input_mask(inputs).any():
            return inputs
        imputed = imputation.impute_means(self.mixture, inputs)
        if self.continuation:
            return self.continuation.extrapolate(inputs, imputed, np.arange(len(inputs)))
        return imputed

    @classmethod
    def described(cls, recipe: Recipe, groups: list[Any]) -> dict[str, str]:
        return {"missing inputs": "allowed; the other inputs stand in"}

    def _imputations(
        self, inputs: InputTable, node_count: int = imputation.NODES
    ) -> imputation.Imputations:
        """Give each of some incomplete rows about ``node_count`` weighted completions."""
        imputations = imputation.quadrature(self.mixture, inputs, node_count)
        if not self.continuation:
            return imputations
        table = self.continuation.extrapolate(inputs, imputations.table, imputations.rows)
        return imputations._replace(table=table)

    def corrected(self, recipe: Recipe, inputs: InputTable, parameters: Parameters) -> Parameters:
        """Apply to each row the shift and factor of the fullest pattern whose inputs it lacks."""
        is_missing = imputation.missing_input_mask(inputs)
        shifts = np.zeros(len(inputs))
        factors = np.ones(len(inputs))
        for pattern, shift, factor in self.corrections:
            is_matched = is_missing[pattern].all(axis=0)
            shifts[is_matched] = shift
            factors[is_matched] = factor
        return parameters.shifted(shifts * parameters.sigma).scaled(factors)


def _incomplete_batches(
    inputs: InputTable, is_incomplete: Array
) -> Iterator[tuple[Array, InputTable]]:
    """Yield the indices and inputs of the rows where ``is_incomplete`` (row,) holds, in batches."""
    rows = np.flatnonzero(is_incomplete)
    for start in range(0, rows.size, _ROWS_AT_ONCE):
        batch_rows = rows[start : start + _ROWS_AT_ONCE]
        yield batch_rows, inputs.subset(batch_rows).copy()


def _average_forecasts(
    inner: StaticModel, imputations: imputation.Imputations, wanted: Wanted
) -> Parameters:
    """Average each parameter over a row's completions. σ² also gets the variance of the centre."""
    if "sigma" in wanted or "missing_variance" in wanted:
        wanted = {*wanted, "centre"}
    at_nodes = inner.predict(imputations.table, wanted)
    means = Parameters(*(imputations.mean(v) if np.ndim(v) else v for v in at_nodes))
    deviations = at_nodes.centre - imputations.mean(at_nodes.centre)[imputations.rows]
    centre_variance = imputations.mean(deviations**2)
    sigma = np.sqrt(centre_variance + imputations.mean(at_nodes.sigma**2))
    return means._replace(sigma=sigma, missing_variance=centre_variance)


def _fit_corrections(recipe: Recipe, uncorrected: HeldOut, is_missing: Array) -> list[_Correction]:
    """Estimate a shift and a factor on σ for each of the commonest patterns of missing inputs.

    Parameters
    ----------
    recipe : Recipe
        The fit's options.
    uncorrected : HeldOut
        All the training rows, with averaged forecasts for the incomplete ones.
    is_missing : (row, input)
        True where a row lacks an input.
    """
    sample = uncorrected.sample
    z = (uncorrected.latent_errors - uncorrected.parameters.centre) / uncorrected.parameters.sigma
    # The record is cut into as many stretches, or episodes, as it has independent times.
    earlier_rows = sample.times.searchsorted(sample.times)
    episode_of_row = (earlier_rows * uncorrected.episodes / z.size).astype(int)
    is_on_mass = sample.is_on_point_mass
    is_continuous = np.ones(z.size, bool) if is_on_mass is None else ~is_on_mass

    first_rows, pattern_of_row = imputation.distinct_rows(is_missing)
    counts = np.bincount(pattern_of_row, is_continuous & is_missing.any(axis=1))
    corrections = []
    for pattern in np.argsort(-counts, kind="stable")[:_MAX_PATTERNS]:
        rows = np.flatnonzero((pattern_of_row == pattern) & is_continuous)
        if not counts[pattern] or np.unique(sample.blocks[rows]).size < 2:
            continue
        weights = sample.weights[rows] / sample.weights[rows].sum()
        min_error = np.unique(episode_of_row[rows]).size ** -0.5
        shift, factor = _shift_and_factor(
            z[rows], sample.blocks[rows], weights, min_error, has_centre=recipe.bias
        )
        if shift or factor != 1:
            corrections.append(_Correction(is_missing[first_rows[pattern]], shift, factor))
    return sorted(corrections, key=lambda correction: correction.pattern.sum())


def _shift_and_factor(
    z: Array, blocks: Array, weights: Array, min_error: float, *, has_centre: bool
) -> tuple[float, float]:
    """Estimate the mean and the scale of standardised residuals, shrunk toward 0 and 1.

    Parameters
    ----------
    z, weights : (row,)
        The standardised residuals, and weights that sum to one.
    blocks : (row,)
        The index of each row's block of time. Only blocks are taken as independent.
    min_error : float
        The standard error of a mean over the rows' independent episodes. No standard error is taken
        to be smaller, since a few blocks may agree by chance.
    has_centre : bool
        Whether the model learns a centre. If it does not, the shift is zero.
    """
    z = winsorised(z, winsorising_limits(z, weights).bulk)
    shift = 0.0
    if has_centre:
        mean, mean_error = mean_and_error(z, blocks, weights)
        shift = mean * james_stein(mean, _ERRORS_TO_SHIFT * max(mean_error, min_error))

    sizes = np.abs(z - shift) * math.sqrt(math.pi / 2)  # their mean is a Gaussian's σ
    scale, scale_error = mean_and_error(sizes, blocks, weights)
    log_scale = math.log(scale + 1e-9)
    min_log_error = math.sqrt(_RELATIVE_VARIANCE_OF_SIZE) * min_error
    log_error = max(scale_error / (scale + 1e-9), min_log_error)
    errors_needed = _ERRORS_TO_WIDEN if log_scale > 0 else _ERRORS_TO_NARROW
    return shift, math.exp(log_scale * james_stein(log_scale, errors_needed * log_error))
