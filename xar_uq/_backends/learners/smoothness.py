"""Let the evidence choose how large and how wiggly each input's curve may be.

Near the current fit, the log-likelihood of the coefficients w is g·w − ½ wᵀ H w, with the score g
and the information H. Each input's coefficients have a Gaussian prior of diagonal covariance V.
Candidates for V come from a Gaussian process of several amplitudes and lengths, and are weighted
by their marginal likelihood, or evidence:

    log evidence = ½ gᵀ (H + V⁻¹)⁻¹ g − ½ log det(I + V H)
"""

import functools
import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from xar_uq._backends.contract import Training
from xar_uq._backends.learners import linear
from xar_uq._base import progress
from xar_uq._base.arrays import Array
from xar_uq._maths.extremes import are_even

MARGIN = 0.25  # the sines span this much more than the input's range, on each side
_AMPLITUDES = np.array([0.06, 0.15, 0.35, 0.7, 1.4, 2.8])  # in log σ: from a trifle to 16-fold
_LENGTHS = np.array([0.05, 0.1, 0.17, 0.27, 0.45])  # as shares of the range or period
# A prior for a plain trend: most likely, σ changes about threefold across the range.
_SLOPES, _SLOPE_ODDS = np.array([0.1, 0.3, 0.6, 1.2]), np.array([0.3, 0.6, 1.5, 0.6])
_NEGLIGIBLE = 1e-10
_ROUNDS, _STEPS_PER_ROUND = 4, 3  # at most; the final fit goes on from wherever they end
_SETTLED = 0.03  # a mean square change in the fit, over the variance of its level


@functools.lru_cache(maxsize=64)
def _candidates(kind: str, size: int) -> tuple[Array, Array]:
    """Prior variances for one input's coefficients, a row per candidate, and their odds.

    The first row stands for no effect, and its odds are left to the caller.
    """
    # Amplitudes have a log-normal prior about 1.2, and a length's odds grow in step with it.
    odds = np.exp(-(np.log(_AMPLITUDES / 1.2) ** 2) / 1.6)[:, None]
    if kind == "category":
        spectra = np.ones((1, size))
    else:
        frequencies = np.arange(1, size) * math.pi / (1 + 2 * MARGIN)
        if kind == "periodic":
            frequencies = np.tile(np.arange(1, size // 2 + 1) * 2 * math.pi, 2)
        spectra = (1 + (_LENGTHS[:, None] * frequencies) ** 2 / 20) ** -10.5  # Matérn, ν = 10
        spectra *= 2 / spectra.sum(axis=1, keepdims=True)
        odds = odds * _LENGTHS
    variances = (_AMPLITUDES[:, None, None] ** 2 * spectra).reshape(-1, spectra.shape[1])
    odds = odds.ravel() / odds.sum()
    if kind == "number":  # curves on top of a trend, then a trend alone
        variances = np.column_stack([np.full(len(variances), 0.25), variances])
        variances = np.vstack([variances, _SLOPES[:, None] ** 2 * np.eye(1, size)])
        odds = np.append(odds, _SLOPE_ODDS)
    return np.vstack([np.zeros(size), variances]) + _NEGLIGIBLE, odds / odds.sum()


def _average_prior(information: Array, score: Array, kind: str, idle_odds: float) -> Array:
    """The prior variances that shrink as much as the candidates do, weighted by evidence."""
    size = len(score)
    variances, odds = _candidates(kind, size)
    # Bordering each system with its right-hand side lets one Cholesky factor give both the
    # determinant and the quadratic form.
    systems = np.empty((len(variances), size + 1, size + 1))
    systems[:, :size, :size] = information
    systems[:, size, :size] = systems[:, :size, size] = score
    systems[:, size, size] = 1e30
    systems[:, np.arange(size), np.arange(size)] += 1 / variances
    factors = np.linalg.cholesky(systems)
    volume = np.log(factors.diagonal(axis1=1, axis2=2)[:, :size] * np.sqrt(variances))
    evidence = (factors[:, size, :size] ** 2 / 2 - volume).sum(axis=1)
    belief = np.exp(evidence - evidence.max()) * np.append(idle_odds, odds)
    # A prior variance v shrinks a coefficient of precision h by 1/(1 + v h). Average that factor
    # over the candidates, and solve for v.
    precision = np.maximum(information.diagonal(), 1e-6)
    shrunk = belief @ (1 / (1 + variances * precision)) / belief.sum()
    return np.maximum((1 / shrunk - 1) / precision, _NEGLIGIBLE)


def _given_the_rest(
    information: Array, score: Array, variances: Array, span: slice
) -> tuple[Array, Array]:
    """The information and score of one input, with the other coefficients integrated out.

    That is the Schur complement of the others' block of H + V⁻¹.
    """
    rest = np.concatenate([np.arange(span.start), np.arange(span.stop, len(score))])
    cross = information[rest, span]
    solved = np.linalg.solve(information[rest[:, None], rest] + np.diag(1 / variances[rest]), cross)
    return information[span, span] - cross.T @ solved, score[span] - score[rest] @ solved


def _noise(steps: Array, training: Training, probes: Array) -> float:
    """The variance of the mean step, raised by as much as autocorrelation raises it.

    The probes are some slowly varying basis functions. For each, the design effect is the variance
    of the block sums of probe × step, over what independent rows would give.
    """
    weights = training.objective.weights
    terms = weights * (steps - steps @ weights)
    # A hundred imagined Gaussian rows steady the estimate for small samples.
    noise = (terms @ terms * terms.size + 50 * (weights @ weights)) / (terms.size + 100)
    products = probes * terms
    sums = np.stack([np.bincount(training.blocks, row) for row in products])
    squares = (products**2).sum(axis=1) + 1e-300
    ratios = sums.var(axis=1) * sums.shape[1] / squares
    if not are_even(weights):  # a probe that rests on light rows brings less than the usual noise
        usual = (weights @ weights) * (probes**2 @ weights) + 1e-300
        ratios *= np.minimum(1, probes**2 @ weights**2 / usual)
    inflation = float(ratios.mean()) if sums.size else 1.0
    # Small ratios arise by chance among independent rows.
    return float(noise) * max(1.0, inflation - 0.5)


class Pilot(NamedTuple):
    coefficients: Array
    variances: Array  # of their prior
    noise: float  # the variance of the mean scoring step


def pilot_fit(basis: Array, spans: Sequence[slice], training: Training) -> Pilot:
    """Fit by penalised likelihood, alternating between the prior and the coefficients."""
    objective, weights = training.objective, training.objective.weights
    design = linear.gram(basis, weights)
    probes = basis.T[[column for span in spans for column in range(span.start, span.stop)[:3]]]
    probes = probes - (probes @ weights)[:, None]
    variances = np.full(basis.shape[1], _NEGLIGIBLE)
    variances[0] = 100.0
    output, idle_odds = np.zeros(len(basis)), len(spans) - 0.9  # about one input matters
    for _ in range(_ROUNDS):
        progress.advance(0)
        before = output
        steps = objective.row_steps(output)
        noise = _noise(steps, training, probes)
        information, score = design / noise, (weights * (output + steps)) @ basis / noise
        for span, described in zip(spans, training.features.inputs, strict=True):
            own = _given_the_rest(information, score, variances, span)
            variances[span] = _average_prior(*own, described.kind, idle_odds)
        inverse = np.linalg.inv(design + np.diag(noise / variances))
        for step in range(_STEPS_PER_ROUND):
            steps = objective.row_steps(output) if step else steps
            coefficients = inverse @ ((weights * (output + steps)) @ basis)
            output = basis @ coefficients
        if before.any() and (output - before) ** 2 @ weights < _SETTLED * noise:
            break
    return Pilot(coefficients, variances, noise)
