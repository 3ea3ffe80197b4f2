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

from xar_uq._backends.inputs.encoding import Input
from xar_uq._backends.learners import linear
from xar_uq._base import progress
from xar_uq._base.arrays import Array, dot

MARGIN = 0.25  # the sines span this much more than the input's range, on each side
_AMPLITUDES = np.array([0.06, 0.15, 0.35, 0.7, 1.4, 2.8])  # in log σ: from a trifle to 16-fold
_LENGTHS = np.array([0.05, 0.1, 0.17, 0.27, 0.45])  # as shares of the range or period
# A prior for a plain trend: most likely, σ changes about threefold across the range.
_SLOPES, _SLOPE_ODDS = np.array([0.1, 0.3, 0.6, 1.2]), np.array([0.3, 0.6, 1.5, 0.6])
_NEGLIGIBLE = 1e-10
_ROUNDS, _STEPS_PER_ROUND = 4, 3  # at most; the final fit goes on from wherever they end
_IN_CACHE = 4  # problems whose candidates are factorised at once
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
    size = score.shape[-1]
    variances, odds = _candidates(kind, size)
    # Bordering each system with its right-hand side lets one Cholesky factor give both the
    # determinant and the quadratic form.
    bordered = np.full((len(score), 1, size + 1, size + 1), 1e30)
    bordered[:, 0, :size, :size] = information
    bordered[:, 0, size, :size] = bordered[:, 0, :size, size] = score
    priors = linear.diagonal(np.pad(1 / variances, [(0, 0), (0, 1)]))
    evidence = np.empty((len(score), len(variances)))
    for first in range(0, len(score), _IN_CACHE):
        factors = np.linalg.cholesky(bordered[first : first + _IN_CACHE] + priors)
        volume = np.log(factors.diagonal(axis1=2, axis2=3)[..., :size] * np.sqrt(variances))
        evidence[first : first + _IN_CACHE] = (factors[..., size, :size] ** 2 / 2 - volume).sum(-1)
    belief = np.exp(evidence - evidence.max(axis=1, keepdims=True)) * np.append(idle_odds, odds)
    # A prior variance v shrinks a coefficient of precision h by 1/(1 + v h). Average that factor
    # over the candidates, and solve for v.
    precision = np.maximum(information.diagonal(axis1=1, axis2=2), 1e-6)
    shrunk = (belief[:, None] @ (1 / (1 + variances * precision[:, None])))[:, 0]
    return np.maximum((belief.sum(axis=1, keepdims=True) / shrunk - 1) / precision, _NEGLIGIBLE)


def _given_the_rest(
    information: Array, score: Array, variances: Array, span: slice
) -> tuple[Array, Array]:
    """The information and score of one input, with the other coefficients integrated out.

    That is the Schur complement of the others' block of H + V⁻¹.
    """
    rest = np.concatenate([np.arange(span.start), np.arange(span.stop, score.shape[1])])
    cross, others = information[:, rest, span], information[:, rest[:, None], rest]
    solved = np.linalg.solve(others + linear.diagonal(1 / variances[:, rest]), cross)
    own = information[:, span, span] - cross.swapaxes(1, 2) @ solved
    return own, score[:, span] - linear.matvec(solved.swapaxes(1, 2), score[:, rest])


class _Probes(NamedTuple):
    """Some slowly varying basis functions, centred, by which autocorrelation is measured."""

    values: Array  # (problem, probe, row)
    squares: Array
    lightness: Array  # (problem, probe): one that rests on light rows brings less than usual noise

    @classmethod
    def of(cls, terms: Array, spans: Sequence[slice], weights: Array) -> "_Probes":
        values = terms[:, [column for span in spans for column in range(span.start, span.stop)[:3]]]
        values = values - linear.matvec(values, weights)[..., None]
        squares = values**2
        usual = dot(weights, weights) * linear.matvec(squares, weights) + 1e-300
        return cls(values, squares, np.minimum(1, linear.matvec(squares, weights**2) / usual))


def _noise(steps: Array, stack: linear.ProblemStack, probes: _Probes) -> Array:
    """The variance of the mean step, raised by as much as autocorrelation raises it.

    For each probe, the design effect is the variance of the block sums of probe × step, over what
    independent rows would give.
    """
    weights, rows = stack.objective.weights, steps.shape[1]
    terms, share = weights * (steps - dot(steps, weights)), dot(weights, weights)
    # A hundred imagined Gaussian rows steady the estimate for small samples.
    noise = (dot(terms, terms) * rows + 50 * share) / (rows + 100)
    if not probes.values.size:
        return np.asarray(noise)
    blocks = stack.blocks.max(axis=1, keepdims=True) + 1
    most = int(blocks.max())
    cells = (stack.blocks + most * np.arange(len(steps))[:, None]).ravel()
    sums = [
        np.bincount(cells, (probe * terms).ravel(), most * len(steps))
        for probe in probes.values.swapaxes(0, 1)
    ]
    by_block = np.reshape(sums, (-1, len(steps), most)).swapaxes(0, 1)
    spread = (by_block**2).sum(axis=2) - by_block.sum(axis=2) ** 2 / blocks
    ratios = probes.lightness * spread / (linear.matvec(probes.squares, terms**2) + 1e-300)
    # Small ratios arise by chance among independent rows.
    return np.asarray(noise * np.maximum(1.0, ratios.mean(axis=1, keepdims=True) - 0.5))


class InitialEstimate(NamedTuple):
    coefficients: Array
    variances: Array  # of their prior
    noise: Array  # the variance of the mean scoring step


def initial_estimate(
    basis: Array, spans: Sequence[slice], inputs: Sequence[Input], stack: linear.ProblemStack
) -> InitialEstimate:
    """Fit by penalised likelihood, alternating between the prior and the coefficients."""
    objective, weights, terms = stack.objective, stack.objective.weights, basis.swapaxes(1, 2)
    design = linear.gram(basis, weights)
    probes = _Probes.of(terms, spans, weights)
    variances, coefficients = np.full(design.shape[:2], _NEGLIGIBLE), np.zeros(design.shape[:2])
    variances[:, 0] = 100.0
    output, idle_odds = np.zeros(weights.shape), len(spans) - 0.9  # about one input matters
    noise, going = np.ones((len(basis), 1)), np.ones(len(basis), bool)
    for _ in range(_ROUNDS):
        progress.advance(0)
        before = output
        steps = objective.row_steps(output)
        noise[going] = _noise(steps, stack, probes)[going]
        score = (linear.matvec(terms, weights * (output + steps)) / noise)[going]
        information = (design / noise[..., None])[going]
        for span, described in zip(spans, inputs, strict=True):
            own = _given_the_rest(information, score, variances[going], span)
            variances[going, span] = _average_prior(*own, described.kind, idle_odds)
        inverse = np.linalg.inv((design + linear.diagonal(noise / variances))[going])
        for step in range(_STEPS_PER_ROUND):
            steps = objective.row_steps(output) if step else steps
            pull = linear.matvec(terms, weights * (output + steps))
            coefficients[going] = linear.matvec(inverse, pull[going])
            output = linear.matvec(basis, coefficients)
        moved = dot((output - before) ** 2, weights) >= _SETTLED * noise
        if not (going := going & (moved[:, 0] | ~before.any(axis=1))).any():
            break
    return InitialEstimate(coefficients, variances, noise)
