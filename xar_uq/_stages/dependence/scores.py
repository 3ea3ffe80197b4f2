"""The held-out errors as normal scores, which is all that a copula learns from."""

from typing import NamedTuple

import numpy as np

from xar_uq._base.arrays import Array
from xar_uq._maths.distribution import Family
from xar_uq._stages.stage import HeldOut

_REACH = 4.0


class Scores(NamedTuple):
    """Rows along the last axis."""

    time: Array
    series: Array
    weight: Array
    normal: Array
    noise: Array  # the variance that spreading a tied or censored row over its step has added


def scores_of(record: HeldOut, family: Family, rng: np.random.Generator) -> Scores:
    sample, count = record.sample, record.sample.errors.size
    errors = family.of_errors(np.array(0), sample.context.forecast, record.parameters)
    normal = again = errors.normal_score(sample.errors, 1 - rng.random(count)).clip(-_REACH, _REACH)
    if family.ties or family.bounds:
        again = errors.normal_score(sample.errors, 1 - rng.random(count)).clip(-_REACH, _REACH)
    keys = (np.broadcast_to(key, count) for key in (sample.context.clock, sample.context.series))
    values = sample.weights * count, normal, (normal - again) ** 2 / 2
    return Scores(*keys, *(column.astype(np.float32) for column in values))


def undiluted(correlations: Array, scores: Scores) -> Array:
    """Undo the loss of correlation that the added noise causes.

    If a share a of the variance is real, weak correlations shrink by a² and a perfect one by a.
    """
    real = 1 - min(0.9, float(scores.noise.sum() / (scores.normal @ scores.normal + 1e-12)))
    true = np.linspace(-1, 1, 201)
    seen = real * true * (real + (1 - real) * np.maximum(true, 0) ** 1.5)
    return np.asarray(np.interp(correlations, seen, true))
