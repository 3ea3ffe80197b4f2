"""Impute the missing (NaN) inputs of a table, from a Gaussian mixture over the inputs.

The mixture gives the distribution of a row's missing inputs given its other inputs (Ghahramani and
Jordan, 1994). That distribution is used in three ways:

- `impute_means` fills in the conditional mean, for stages that need one value.
- `quadrature` gives each row several weighted completions, over which a forecast is averaged.
- `complete_or_imputed_rows` draws values at random, if a fit has too few complete rows.

The mixture sees *encoded* inputs: standardised numbers, the cosine and sine of each angle, and an
integer code for each category.
"""

import functools
import math
from collections.abc import Iterator
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import scipy

from xar_uq._backends.inputs.scaling import scaled_table
from xar_uq._backends.inputs.table import InputTable
from xar_uq._base.arrays import Array
from xar_uq._stages.contract.options import FEWEST_ROWS
from xar_uq._stages.contract.recipe import Recipe
from xar_uq._stages.contract.sample import TrainingRows
from xar_uq._stages.missing_inputs.mixture import Conditional, Mixture, Patterns

_MAX_FITTED_ROWS = 8000  # bounds the time of fitting the mixture
_IMPUTATION_ROUNDS = 10  # each fits the mixture again
# A twentieth of the rows, held within this range, are enough complete rows. So are half of them.
_ENOUGH_COMPLETE_ROWS = 300, 5000
NODES = 32  # about so many completions of a row, each of which is one more prediction
_MIN_NODES_PER_COMPONENT = 4
_NEGLIGIBLE_PROBABILITY = 0.005  # a component that is less likely for a row gets no nodes
_VALUES_AT_ONCE = 2_000_000  # bounds the memory of a batch of conditional distributions


class Imputations(NamedTuple):
    """Several weighted completions of each incomplete row.

    Attributes
    ----------
    table : InputTable
        One row for each completion.
    rows : (completion,)
        The index of the original row that each completes.
    weights : (completion,)
        They sum to one for each original row.
    """

    table: InputTable
    rows: Array
    weights: Array

    def mean(self, values: Array | float) -> Array:
        """Average values at the completions, (completion,), to one for each original row."""
        return np.bincount(self.rows, self.weights * values)


class _Encoded(NamedTuple):
    """Inputs as the mixture sees them."""

    numbers: Array  # (row, number): standardised, an angle as its cosine and sine; NaN if missing
    codes: Array  # (row, categorical input): −1 if missing


def missing_input_mask(table: InputTable) -> Array:
    """Return a mask, (input, row), that is true where an input is missing."""
    masks = [np.isnan(table.raw(column)) for column in range(len(table.inputs))]
    return np.array(masks, bool).reshape(len(masks), len(table))


def are_incomplete(table: InputTable) -> Array:
    """Whether each row lacks any input, as booleans (row,)."""
    return np.asarray(missing_input_mask(table).any(axis=0))


def fit_mixture(table: InputTable, seed: int, auxiliary: Array | None = None) -> Mixture:
    """Fit the mixture to a table without missing inputs.

    ``auxiliary`` is a further standardised number for each row, (row,), to be modelled with them.
    """
    rows = slice(None, None, 1 + len(table) // _MAX_FITTED_ROWS)
    numbers, codes = _encode(table.subset(rows))
    if auxiliary is not None:
        numbers = np.column_stack([numbers, auxiliary[rows]])
    category_counts = [item.width for item in table.inputs if item.kind == "category"]
    return Mixture.of(numbers, codes, category_counts, np.random.default_rng(seed))


def complete_or_imputed_rows(recipe: Recipe, rows: TrainingRows) -> TrainingRows:
    """Choose the rows that the centre and σ learn from: the complete ones, or else all, imputed.

    Imputing is the second choice, for when complete rows are few. Rows with missing inputs often
    have errors of another kind, and imputing blurs sharp relations.
    """
    table = InputTable(recipe.inputs, [], rows.columns, rows.rows).copy()
    complete_rows = np.flatnonzero(~are_incomplete(table))
    enough = min(np.clip(len(table) / 20, *_ENOUGH_COMPLETE_ROWS), len(table) / 2)
    if complete_rows.size >= max(FEWEST_ROWS, enough):
        return rows.subset(complete_rows)
    imputed = _impute_training_inputs(recipe, table, rows)
    return rows._replace(columns=imputed.columns, rows=np.arange(len(table)))


def _impute_training_inputs(recipe: Recipe, table: InputTable, rows: TrainingRows) -> InputTable:
    """Draw each missing input of ``table`` given the row's other inputs and its error in ``rows``.

    This is nearest to stochastic EM. It starts from values drawn at random from each input's
    observed ones, and then fits the mixture and draws from it in turns.
    """
    rng = np.random.default_rng(recipe.seed)
    initial_columns = [values.copy() for values in table.columns]
    input_columns = initial_columns[: len(table.inputs)]
    for values, is_missing in zip(input_columns, missing_input_mask(table), strict=True):
        if is_missing.all():
            values[is_missing] = 0
        else:
            values[is_missing] = rng.choice(values[~is_missing], is_missing.sum())
    weights = rows.weights / rows.weights.sum()
    imputed, _ = scaled_table(recipe.inputs, initial_columns, np.arange(len(table)), weights)

    table = replace(table, scalings=imputed.scalings)
    error_scores = scipy.special.ndtri((scipy.stats.rankdata(rows.errors) - 0.5) / len(table))
    for _round in range(_IMPUTATION_ROUNDS):
        mixture = fit_mixture(imputed, recipe.seed, error_scores)
        imputed = _draw_missing(mixture, table, error_scores, rng)
    return imputed


def impute_means(mixture: Mixture, table: InputTable) -> InputTable:
    """Fill each missing input with its conditional mean, or with its likeliest category."""
    numbers, codes = _encode(table)
    for rows, patterns, conditional in _conditional_batches(mixture, numbers, codes):
        means = (conditional.shares[..., None] * conditional.means).sum(axis=0)
        numbers[rows[:, None], patterns.columns] = means
        for input_codes, frequencies in zip(codes.T, mixture.frequencies, strict=True):
            input_codes[rows] = (conditional.shares.T @ frequencies).argmax(axis=1)
    return _fill_from_encoded(table, _Encoded(numbers, codes))


def quadrature(mixture: Mixture, table: InputTable, node_count: int = NODES) -> Imputations:
    """Complete each row at about ``node_count`` nodes of its conditional distribution.

    Every row of ``table`` must lack an input. The nodes are fixed within each component of the
    mixture, so that a mean over them varies smoothly with the inputs that are present.
    """
    numbers, codes = _encode(table)
    normals, uniforms = _latin_hypercubes(
        node_count, len(mixture.shares), numbers.shape[1], codes.shape[1]
    )
    nodes_per_component = normals.shape[1]
    batches = []
    for rows, patterns, conditional in _conditional_batches(mixture, numbers, codes):
        # Subtracting the floor lets a component fade out, where a cut-off would make a jump.
        shares = np.maximum(conditional.shares - _NEGLIGIBLE_PROBABILITY, 0)
        # These three indices are (completion,). A row is counted within the batch.
        component, row = (index.repeat(nodes_per_component) for index in shares.nonzero())
        node = np.arange(row.size) % nodes_per_component
        weights = (shares / shares.sum(axis=0))[component, row]

        # (component, pattern, node, missing): the nodes' offsets from the conditional mean.
        offsets = np.einsum(
            "cpij,cnpj->cpni", conditional.cholesky_factors, normals[..., patterns.distinct]
        )
        node_offsets = offsets[component, patterns.pattern_of_row[row], node]
        missing_numbers = conditional.means[component, row] + node_offsets
        node_numbers = numbers[rows[row]]
        np.put_along_axis(node_numbers, patterns.columns[row], missing_numbers, axis=1)
        node_codes = _category_quantiles(mixture, component, uniforms[component, node])
        batches.append((rows[row], weights, node_numbers, node_codes))

    rows, weights, numbers, codes = map(np.concatenate, zip(*batches, strict=True))
    completions = _fill_from_encoded(table.subset(rows), _Encoded(numbers, codes))
    return Imputations(completions, rows, weights / nodes_per_component)


def _draw_missing(
    mixture: Mixture, table: InputTable, auxiliary: Array, rng: np.random.Generator
) -> InputTable:
    """Draw the missing inputs, given the others and the mixture's auxiliary number, (row,)."""
    numbers, codes = _encode(table)
    numbers = np.column_stack([numbers, auxiliary])
    for rows, patterns, conditional in _conditional_batches(mixture, numbers, codes):
        cumulative_shares = conditional.shares.cumsum(axis=0)[:-1]
        component = (cumulative_shares < rng.random(rows.size)).sum(axis=0)
        normals = rng.normal(size=(*patterns.columns.shape, 1))
        factors = conditional.cholesky_factors[component, patterns.pattern_of_row]
        noise = (factors @ normals)[..., 0]
        means = conditional.means[component, np.arange(rows.size)]
        numbers[rows[:, None], patterns.columns] = means + noise
        uniforms = rng.random((rows.size, codes.shape[1]))
        codes[rows] = _category_quantiles(mixture, component, uniforms)
    return _fill_from_encoded(table, _Encoded(numbers, codes))


def _category_quantiles(mixture: Mixture, components: Array, uniforms: Array) -> Array:
    """Turn uniform numbers into codes of categories, by inverting the categories' CDF.

    Parameters
    ----------
    mixture : Mixture
        It holds each component's frequencies of the categories.
    components : (row,)
        The component whose frequencies apply to each row.
    uniforms : (row, categorical input)
        From 0 to 1. The result has this shape too.
    """
    codes = np.empty(uniforms.shape, np.intp)
    for column, frequencies in enumerate(mixture.frequencies):
        for component, cdf in enumerate(frequencies.cumsum(axis=1)):
            is_member = components == component
            codes[is_member, column] = cdf[:-1].searchsorted(uniforms[is_member, column])
    return codes


@functools.lru_cache(maxsize=16)
def _latin_hypercubes(
    total_nodes: int, component_count: int, number_count: int, categorical_count: int
) -> tuple[Array, Array]:
    """Build a fixed Latin hypercube for each component, with about ``total_nodes`` nodes in all.

    Returns
    -------
    normals : (component, node, number)
        Normal scores, scaled to unit variance.
    uniforms : (component, node, categorical input)
        From 0 to 1.
    """
    rng = np.random.default_rng(0)
    node_count = max(_MIN_NODES_PER_COMPONENT, total_nodes // component_count)
    shape = component_count, node_count, number_count + categorical_count
    ranks = rng.random(shape).argsort(axis=1)
    scores = scipy.special.ndtri((np.arange(node_count) + 0.5) / node_count)
    normals = (scores / scores.std())[ranks[..., :number_count]]
    jitter = rng.random((component_count, 1, categorical_count)) if component_count > 1 else 0.5
    uniforms = (ranks[..., number_count:] + jitter) / node_count
    return normals, uniforms


def _conditional_batches(
    mixture: Mixture, numbers: Array, codes: Array
) -> Iterator[tuple[Array, Patterns, Conditional]]:
    """Go through the incomplete rows, in batches that lack equally many numbers.

    ``numbers`` is (row, number) and ``codes`` is (row, categorical input). Yield the indices of a
    batch's rows, which numbers they lack, and the conditional distribution of those numbers.
    """
    is_missing = np.isnan(numbers)
    is_incomplete = is_missing.any(axis=1) | (codes < 0).any(axis=1)
    missing_counts = is_missing.sum(axis=1)
    for missing_count in np.unique(missing_counts[is_incomplete]).tolist():
        all_rows = np.flatnonzero(is_incomplete & (missing_counts == missing_count))
        values_per_row = len(mixture.shares) * (missing_count**2 + numbers.shape[1])
        batch_count = min(1 + all_rows.size * values_per_row // _VALUES_AT_ONCE, all_rows.size)
        for rows in np.array_split(all_rows, batch_count):
            first_rows, pattern_of_row = distinct_rows(is_missing[rows])
            _, missing_columns = is_missing[rows[first_rows]].nonzero()
            distinct = missing_columns.reshape(first_rows.size, missing_count)
            patterns = Patterns(distinct, pattern_of_row)
            yield rows, patterns, mixture.conditional(numbers[rows], codes[rows], patterns)


def distinct_rows(masks: Array) -> tuple[Array, Array]:
    """Find the distinct patterns among the rows of a boolean (row, column) matrix.

    Returns
    -------
    first_rows : (pattern,)
        The index of the first row that has each pattern.
    pattern_of_row : (row,)
        The index of each row's pattern.
    """
    # Each row is compared as a string of bytes. One more column keeps that from being empty.
    packed = np.packbits(np.pad(masks, ((0, 0), (0, 1))), axis=1).copy()
    keys = packed.view(f"V{packed.shape[1]}").ravel()
    _, first_rows, pattern_of_row = np.unique(keys, return_index=True, return_inverse=True)
    return first_rows, pattern_of_row


def _encode(table: InputTable) -> _Encoded:
    """Convert a table to the mixture's numbers and codes, in new arrays that may be written to."""
    numbers: list[Array] = []
    codes: list[Array] = []
    for column, item in enumerate(table.inputs):
        if item.kind == "category":
            codes.append(np.nan_to_num(table.raw(column), nan=-1))
        elif item.period:
            angles = table.scaled(column)
            numbers += [np.cos(angles), np.sin(angles)]
        else:
            numbers.append(table.scaled(column))
    return _Encoded(
        np.array(numbers).reshape(len(numbers), len(table)).T.copy(),
        np.array(codes, np.intp).reshape(len(codes), len(table)).T.copy(),
    )


def _fill_from_encoded(table: InputTable, imputed: _Encoded) -> InputTable:
    """Fill the table's missing inputs with imputed values, converted to the inputs' own units."""
    numbers = iter(imputed.numbers.T)
    codes = iter(imputed.codes.T)
    columns = []
    for column, item in enumerate(table.inputs):
        if item.kind == "category":
            imputed_values = next(codes)
        elif item.period:
            cosine = next(numbers)
            sine = next(numbers)
            imputed_values = np.arctan2(sine, cosine) * (item.period / (2 * math.pi))
        else:
            imputed_values = table.scalings[column].restored(next(numbers))
        original_values = table.raw(column)
        columns.append(np.where(np.isnan(original_values), imputed_values, original_values))
    return table.with_inputs(columns)
