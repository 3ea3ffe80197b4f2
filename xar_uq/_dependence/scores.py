"""The held-out errors as normal scores, which is all that a copula learns from."""

from dataclasses import replace
from typing import NamedTuple, Self

import numpy as np
import scipy

from xar_uq._base.arrays import Array, select_rows
from xar_uq._maths import scores
from xar_uq._stages.contract.held_out import HeldOut
from xar_uq._stages.contract.kinds import static_model
from xar_uq._stages.contract.links import LinkChain
from xar_uq._stages.contract.recipe import Recipe
from xar_uq._stages.contract.sample import Sample

_REACH = 4.0  # normal scores are held within it, so that no one row sets a correlation
_GAP_ROWS, _GAP_INPUTS = 20_000, 8  # bound the time: each input is one more prediction


class NormalScores(NamedTuple):
    """Rows along the last axis."""

    time: Array
    series: Array
    lead: Array
    weight: Array
    normal: Array
    real: Array  # the share of its variance that is not owed to spreading ties and bounds at random
    position: Array  # (row of the axes, row); empty without them

    @classmethod
    def of(cls, sample: Sample, normal: Array, real: Array) -> Self:
        context, count = sample.context, normal.size
        keys = (np.broadcast_to(k, count) for k in (context.time, context.series, context.lead))
        values = sample.weights * count * real**2, normal, real  # a surely dry row says nothing
        position = (
            np.transpose(context.position) if np.ndim(context.position) else np.empty((0, count))
        )
        return cls(*keys, *(column.astype(np.float32) for column in (*values, position)))

    def in_order(self) -> Self:
        """By series, and then by time."""
        return select_rows(self, np.lexsort([self.time, self.series]))

    @property
    def mixed(self) -> Array:
        return np.sqrt(self.real * (1 - self.real))


class ScoreGrid(NamedTuple):
    """Scores as tables of (series, time), with zeros where there is no row."""

    normal: Array
    roots: Array  # of the weights
    real: Array


def scores_of(record: HeldOut, links: LinkChain, rng: np.random.Generator) -> NormalScores:
    sample, count = record.sample, record.sample.errors.size
    errors = links.of_errors(np.array(0), sample.context.forecast, record.parameters)
    normal = errors.normal_score(sample.errors, 1 - rng.random(count)).clip(-_REACH, _REACH)
    real = np.ones(count) - sum(_variance_within(*step) for step in errors.atoms())
    real = real.clip(0.01, 1)
    return NormalScores.of(sample, normal, real)


def gap_scores(record: HeldOut, recipe: Recipe) -> dict[int, NormalScores]:
    """For each input that matters, what its absence would leave open in the centre, in σ."""
    record = record.subset(np.arange(record.sample.errors.size)[-_GAP_ROWS:])
    table, found = record.sample.table.copy(), {}
    model = static_model(record.stages, recipe)
    centre = model.predict(table, ["centre"]).centre
    for place in record.most_relevant(_GAP_INPUTS):
        column = table.columns[place]
        columns = [
            *table.columns[:place],
            np.full(column.size, np.nan),
            *table.columns[place + 1 :],
        ]
        blind = model.completed(replace(table, columns=columns))
        missed = (centre - model.predict(blind, ["centre"]).centre) / record.parameters.sigma
        found[place] = NormalScores.of(record.sample, np.asarray(missed), np.ones(column.size))
    return found


def _variance_within(low: Array, high: Array) -> Array:
    """The part of a normal score's variance that lies between two of its quantiles."""
    start, end = (scipy.special.ndtri(level).clip(-8, 8) for level in (low, high))
    first, last = (scores.RS_CONSTANT * np.exp(-(edge**2) / 2) for edge in (start, end))
    squares = high - low + start * first - end * last
    return np.asarray(np.maximum(squares - (first - last) ** 2 / np.maximum(high - low, 1e-12), 0))


def undiluted(seen: Array, real: Array, mixed: Array) -> Array:
    """The correlation ρ before ties and bounds were spread at random, by bisection.

    In Hermite polynomials, what is seen is real·ρ plus higher powers of ρ, for which one power
    stands. ``real`` and ``mixed`` are the means of those fields' products over the pairs of rows.
    """
    if not mixed.any():
        return seen
    found, power = np.zeros(seen.shape), 2.3 + 1.5 * mixed / np.maximum(real + mixed, 1e-12)
    for step in 0.5 ** np.arange(1, 15):
        found += step * np.sign(seen - real * found - mixed * np.maximum(found, 0) ** power)
    return found
