"""The held-out errors as normal scores, which is all that a copula learns from."""

from typing import NamedTuple

import numpy as np
import scipy

from xar_uq._base.arrays import Array
from xar_uq._maths import scores
from xar_uq._maths.distribution import Family
from xar_uq._stages.stage import HeldOut

_REACH = 4.0


class Scores(NamedTuple):
    """Rows along the last axis."""

    time: Array
    series: Array
    weight: Array
    normal: Array
    real: Array  # the share of its variance that is not owed to spreading ties and bounds at random

    @property
    def mixed(self) -> Array:
        return np.sqrt(self.real * (1 - self.real))


def scores_of(record: HeldOut, family: Family, rng: np.random.Generator) -> Scores:
    sample, count = record.sample, record.sample.errors.size
    errors = family.of_errors(np.array(0), sample.context.forecast, record.parameters)
    normal = errors.normal_score(sample.errors, 1 - rng.random(count)).clip(-_REACH, _REACH)
    real = np.ones(count) - sum(_variance_within(*step) for step in errors.steps())
    real = real.clip(0.01, 1)
    keys = (np.broadcast_to(key, count) for key in (sample.context.clock, sample.context.series))
    values = sample.weights * count * real**2, normal, real  # a row that is surely dry says nothing
    return Scores(*keys, *(column.astype(np.float32) for column in values))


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
