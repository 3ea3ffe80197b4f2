"""Fill the gaps in a table of inputs, where they are NaN, with plausible values."""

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

_FITTED_ROWS, _ROUNDS = 8000, 10  # bound the time; each round fits the mixture again
_ENOUGH_COMPLETE = 300, 5000  # the range of a twentieth of the rows; half of them always do
NODES, _LEAST_SHARE = 32, 0.005  # each node is one more prediction of a row with a gap
_VALUES_AT_ONCE = 2_000_000


class Imputations(NamedTuple):
    """Several completions of each row, with weights that sum to one per row."""

    table: InputTable
    rows: Array
    weights: Array

    def mean(self, values: Array | float) -> Array:
        """For each row, the mean of some values at its completions."""
        return np.bincount(self.rows, self.weights * values)


class _Encoded(NamedTuple):
    numbers: Array  # (rows, columns): scaled, with an angle as its cosine and sine
    codes: Array  # (rows, categorical inputs)


def gaps_in(table: InputTable) -> Array:
    """An (inputs, rows) mask."""
    found = [np.isnan(table.raw(place)) for place in range(len(table.inputs))]
    return np.array(found, bool).reshape(len(found), len(table))


def are_incomplete(table: InputTable) -> Array:
    """Whether each row lacks any input."""
    return np.asarray(gaps_in(table).any(axis=0))


def mixture_of(table: InputTable, seed: int, also: Array | None = None) -> Mixture:
    """Fit a complete table, and perhaps one more number per row."""
    some = slice(None, None, 1 + len(table) // _FITTED_ROWS)
    numbers, codes = _encoded(table.subset(some))
    numbers = numbers if also is None else np.column_stack([numbers, also[some]])
    widths = [item.width for item in table.inputs if item.kind == "category"]
    return Mixture.of(numbers, codes, widths, np.random.default_rng(seed))


def learnable(recipe: Recipe, given: TrainingRows) -> TrainingRows:
    """The rows from which backends learn: the complete ones, or if those are few, all, imputed.

    Imputing is the second choice: rows with gaps often have errors of another kind, and it blurs
    sharp relations. It draws each missing value given the rest and the error.
    """
    table = InputTable(recipe.inputs, [], given.columns, given.rows).copy()
    absent = gaps_in(table)
    complete = np.flatnonzero(~absent.any(axis=0))
    enough = min(np.clip(len(table) / 20, *_ENOUGH_COMPLETE), len(table) / 2)
    if complete.size >= max(FEWEST_ROWS, enough):
        return given.subset(complete)
    rng, everything = np.random.default_rng(recipe.seed), np.arange(len(table))
    start = [column.copy() for column in table.columns]
    for column, gaps in zip(start[: len(absent)], absent, strict=True):
        column[gaps] = 0 if gaps.all() else rng.choice(column[~gaps], gaps.sum())
    filled, _ = scaled_table(recipe.inputs, start, everything, given.weights / given.weights.sum())
    table = replace(table, scalings=filled.scalings)
    normal = scipy.special.ndtri((scipy.stats.rankdata(given.errors) - 0.5) / len(table))
    for _ in range(_ROUNDS):
        filled = _drawn(mixture_of(filled, recipe.seed, normal), table, normal, rng)
    return given._replace(columns=filled.columns, rows=everything)


def expected(mixture: Mixture, table: InputTable) -> InputTable:
    """Each gap filled with its conditional mean, or its likeliest category."""
    numbers, codes = _encoded(table)
    for rows, patterns, found in _conditionals(mixture, numbers, codes):
        numbers[rows[:, None], patterns.columns] = (found.shares[..., None] * found.means).sum(
            axis=0
        )
        for column, frequencies in zip(codes.T, mixture.frequencies, strict=True):
            column[rows] = (found.shares.T @ frequencies).argmax(axis=1)
    return _decoded(table, _Encoded(numbers, codes))


def quadrature(mixture: Mixture, table: InputTable, count: int = NODES) -> Imputations:
    """Fixed nodes in each component, so that means over them vary smoothly with the inputs."""
    numbers, codes = _encoded(table)
    normals, uniforms = _nodes(count, len(mixture.shares), numbers.shape[1], codes.shape[1])
    nodes, parts = normals.shape[1], []
    for rows, patterns, found in _conditionals(mixture, numbers, codes):
        shares = np.maximum(found.shares - _LEAST_SHARE, 0)
        component, row = (index.repeat(nodes) for index in shares.nonzero())
        node = np.arange(row.size) % nodes
        offsets = np.einsum("cpij,cnpj->cpni", found.factors, normals[..., patterns.distinct])
        filled = numbers[rows[row]]
        values = found.means[component, row] + offsets[component, patterns.of_rows[row], node]
        np.put_along_axis(filled, patterns.columns[row], values, axis=1)
        drawn = _categories(mixture, component, uniforms[component, node])
        parts.append((rows[row], (shares / shares.sum(axis=0))[component, row], filled, drawn))
    rows, weights, numbers, codes = map(np.concatenate, zip(*parts, strict=True))
    return Imputations(
        _decoded(table.subset(rows), _Encoded(numbers, codes)), rows, weights / nodes
    )


def _drawn(
    mixture: Mixture, table: InputTable, also: Array, rng: np.random.Generator
) -> InputTable:
    numbers, codes = _encoded(table)
    numbers = np.column_stack([numbers, also])
    for rows, patterns, found in _conditionals(mixture, numbers, codes):
        component = (found.shares.cumsum(axis=0)[:-1] < rng.random(rows.size)).sum(axis=0)
        normals = rng.normal(size=(*patterns.columns.shape, 1))
        noise = (found.factors[component, patterns.of_rows] @ normals)[..., 0]
        numbers[rows[:, None], patterns.columns] = (
            found.means[component, np.arange(rows.size)] + noise
        )
        codes[rows] = _categories(mixture, component, rng.random((rows.size, codes.shape[1])))
    return _decoded(table, _Encoded(numbers, codes))


def _categories(mixture: Mixture, components: Array, uniforms: Array) -> Array:
    codes = np.empty(uniforms.shape, np.intp)
    for place, frequencies in enumerate(mixture.frequencies):
        for component, totals in enumerate(frequencies.cumsum(axis=1)):
            own = components == component
            codes[own, place] = totals[:-1].searchsorted(uniforms[own, place])
    return codes


@functools.lru_cache(maxsize=16)
def _nodes(total: int, components: int, numbers: int, categories: int) -> tuple[Array, Array]:
    """A Latin hypercube per component: normal scores of unit variance, and uniform numbers."""
    rng, count = np.random.default_rng(0), max(4, total // components)
    ranks = rng.random((components, count, numbers + categories)).argsort(axis=1)
    normals = scipy.special.ndtri((np.arange(count) + 0.5) / count)
    jitter = rng.random((components, 1, categories)) if components > 1 else 0.5
    return (normals / normals.std())[ranks[..., :numbers]], (ranks[..., numbers:] + jitter) / count


def _conditionals(
    mixture: Mixture, numbers: Array, codes: Array
) -> Iterator[tuple[Array, Patterns, Conditional]]:
    """Batches of rows that lack equally many numbers: which those are, and their distribution."""
    absent = np.isnan(numbers)
    counts = np.where(absent.any(axis=1) | (codes < 0).any(axis=1), absent.sum(axis=1), -1)
    for count in np.unique(counts[counts >= 0]).tolist():
        alike = np.flatnonzero(counts == count)
        values = alike.size * len(mixture.shares) * (count**2 + numbers.shape[1])
        for rows in np.array_split(alike, min(1 + values // _VALUES_AT_ONCE, alike.size)):
            firsts, of_rows = distinct_rows(absent[rows])
            patterns = Patterns(
                absent[rows[firsts]].nonzero()[1].reshape(firsts.size, count), of_rows
            )
            yield rows, patterns, mixture.conditional(numbers[rows], codes[rows], patterns)


def distinct_rows(masks: Array) -> tuple[Array, Array]:
    """Of a boolean matrix: the first row of each kind, and each row's kind."""
    packed = np.packbits(np.pad(masks, ((0, 0), (0, 1))), axis=1).copy()
    rows = packed.view(f"V{packed.shape[1]}").ravel()
    return np.unique(rows, return_index=True, return_inverse=True)[1:]


def _encoded(table: InputTable) -> _Encoded:
    numbers: list[Array] = []
    codes: list[Array] = []
    for place, item in enumerate(table.inputs):
        if item.kind == "category":
            codes.append(np.nan_to_num(table.raw(place), nan=-1))
        else:
            values = table.scaled(place)
            numbers += [np.cos(values), np.sin(values)] if item.period else [values]
    return _Encoded(
        np.array(numbers).reshape(len(numbers), len(table)).T.copy(),
        np.array(codes, np.intp).reshape(len(codes), len(table)).T.copy(),
    )


def _decoded(table: InputTable, filled: _Encoded) -> InputTable:
    """The table's own values, and those of ``filled`` in its gaps."""
    numbers, codes, columns = iter(filled.numbers.T), iter(filled.codes.T), []
    for place, item in enumerate(table.inputs):
        if item.kind == "category":
            values = next(codes)
        elif item.period:
            cosine, sine = next(numbers), next(numbers)
            values = np.arctan2(sine, cosine) * (item.period / (2 * math.pi))
        else:
            values = table.scalings[place].restored(next(numbers))
        own = table.raw(place)
        columns.append(np.where(np.isnan(own), values, own))
    return table.with_inputs(columns)
