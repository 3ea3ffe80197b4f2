"""Turn a model's held-out errors into normal scores, which are all that its copula learns from.

A normal score is Φ⁻¹(F(y)), with F the forecast's CDF and y the observation. It is standard normal
if the forecast is calibrated. Where y lies on a point mass or a bound, F jumps, and a probability
is drawn at random from the jump, as in a randomised quantile residual (Dunn and Smyth, 1996).

Randomising adds noise, which attenuates the correlations between scores. So each score carries its
*signal*, the share of its variance that is not such noise, and `disattenuated` undoes the effect.

A *series* is one run of errors through time, such as a station's at one lead.
"""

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

LARGEST_SCORE = 4.0  # scores are held within it, so that no one row sets a correlation

# These bound the time, since each input that is hidden costs one more prediction.
_MOST_HIDDEN_INPUTS = 8
_ROWS_FOR_HIDDEN_INPUTS = 20_000

_BISECTION_STEPS = 14  # find a correlation to about 0.0001


class NormalScores(NamedTuple):
    """The normal scores of some rows. Each field is (row,), except ``position``.

    Attributes
    ----------
    time, lead
        In the units of the time variable.
    series
        A hash of the row's station, and of its lead if there are several.
    weight
        In estimating correlations. It is about one for an ordinary row.
    normal
        The score.
    signal
        The share of the score's variance that is not noise from randomising at a jump.
    position : (coordinate, row)
        Along the axes of distance, with two coordinates for a sphere. Empty without such axes.
    """

    time: Array
    series: Array
    lead: Array
    weight: Array
    normal: Array
    signal: Array
    position: Array

    @classmethod
    def of(cls, sample: Sample, normal: Array, signal: Array) -> Self:
        """Label a sample's (row,) scores and their (row,) signal with its times and series."""
        context = sample.context
        row_count = normal.size
        weight = sample.weights * row_count * signal**2  # a row that is sure to be dry says nothing
        position = np.empty((0, row_count))
        if np.ndim(context.position):
            position = np.transpose(context.position)
        return cls(
            time=np.broadcast_to(context.time, row_count),
            series=np.broadcast_to(context.series, row_count),
            lead=np.broadcast_to(context.lead, row_count),
            weight=weight.astype(np.float32),
            normal=normal.astype(np.float32),
            signal=signal.astype(np.float32),
            position=position.astype(np.float32),
        )

    def in_order(self) -> Self:
        """Return the rows sorted by series, and then by time."""
        return select_rows(self, np.lexsort([self.time, self.series]))

    @property
    def cross_term(self) -> Array:
        """√(signal × (1 − signal)), which weighs the higher powers of ρ in `disattenuated`."""
        return np.sqrt(self.signal * (1 - self.signal))

    def pair_terms(self, other: Self) -> tuple[Array, Array, Array, Array]:
        """Return what a variogram sums, for pairs of these scores a and as many other scores b.

        The four (pair,) arrays are (a − b)², a² + b², the product of the two signals, and the
        product of the two cross terms.
        """
        return (
            (self.normal - other.normal) ** 2,
            self.normal**2 + other.normal**2,
            self.signal * other.signal,
            self.cross_term * other.cross_term,
        )


class ScoreGrid(NamedTuple):
    """Fields of `NormalScores` as tables of (series, time), with zeros where there is no row."""

    normal: Array
    root_weight: Array  # the square root of the weight
    signal: Array


def normal_scores(held_out: HeldOut, links: LinkChain, rng: np.random.Generator) -> NormalScores:
    """Score the held-out forecasts of one group.

    ``links`` turn each row's parameters into its distribution, and ``rng`` randomises at its jumps.
    """
    sample = held_out.sample
    row_count = sample.errors.size
    group = np.array(0)
    distribution = links.of_errors(group, sample.context.forecast, held_out.parameters)
    within_jump = 1 - rng.random(row_count)
    normal = distribution.normal_score(sample.errors, within_jump)
    noise = sum(_variance_within(low, high) for low, high in distribution.atoms())
    signal = (np.ones(row_count) - noise).clip(0.01, 1)
    return NormalScores.of(sample, normal.clip(-LARGEST_SCORE, LARGEST_SCORE), signal)


def missing_input_scores(held_out: HeldOut, recipe: Recipe) -> dict[int, NormalScores]:
    """Hide each important input in turn, and return by its column how far the centre moves, in σ.

    The results are not yet of unit variance. Only the latest rows are used.
    """
    latest = held_out.subset(np.arange(held_out.sample.errors.size)[-_ROWS_FOR_HIDDEN_INPUTS:])
    table = latest.sample.table.copy()
    model = static_model(latest.stages, recipe)
    centre = model.predict(table, ["centre"]).centre
    by_column = {}
    for column in latest.most_relevant_inputs(_MOST_HIDDEN_INPUTS):
        columns = list(table.columns)
        columns[column] = np.full(len(table), np.nan)
        imputed = model.completed(replace(table, columns=columns))
        change = (centre - model.predict(imputed, ["centre"]).centre) / latest.parameters.sigma
        by_column[column] = NormalScores.of(latest.sample, np.asarray(change), np.ones(len(table)))
    return by_column


def _variance_within(low: Array, high: Array) -> Array:
    """Return the part of a standard normal's variance that lies within one jump of the CDF.

    The jump runs between the (row,) probabilities ``low`` and ``high``. The result is its
    probability, times the variance of a standard normal that is truncated to it.
    """
    start = scipy.special.ndtri(low).clip(-8, 8)
    end = scipy.special.ndtri(high).clip(-8, 8)
    # The Gaussian density at either end; the constant is 1/√(2π).
    start_density = scores.RS_CONSTANT * np.exp(-(start**2) / 2)
    end_density = scores.RS_CONSTANT * np.exp(-(end**2) / 2)
    probability = high - low
    first_moment = start_density - end_density
    second_moment = probability + start * start_density - end * end_density
    variance = second_moment - first_moment**2 / np.maximum(probability, 1e-12)
    return np.asarray(np.maximum(variance, 0))


def disattenuated(attenuated: Array, signal: Array, cross_term: Array) -> Array:
    """Return the correlation ρ that scores had before they were randomised at jumps of the CDF.

    In Hermite polynomials, the attenuated correlation is signal × ρ plus higher powers of ρ. One
    power stands for all of those, and the equation is solved for ρ by bisection.

    Parameters
    ----------
    attenuated : (...)
        Sample correlations of the randomised scores.
    signal, cross_term : (...)
        For each correlation, the mean over its pairs of rows of the product of the two rows'
        signals, and of the product of their cross terms.
    """
    if not cross_term.any():
        return attenuated
    power = 2.3 + 1.5 * cross_term / np.maximum(signal + cross_term, 1e-12)
    correlation = np.zeros(attenuated.shape)
    for step in 0.5 ** np.arange(1, 1 + _BISECTION_STEPS):
        higher_powers = cross_term * np.maximum(correlation, 0) ** power
        correlation += step * np.sign(attenuated - signal * correlation - higher_powers)
    return correlation
