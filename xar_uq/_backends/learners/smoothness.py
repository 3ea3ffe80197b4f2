"""Choose how large and how wiggly each curve of the additive spline may be, by empirical Bayes.

The spline's *output*, the scaled log σ or centre, is a sum of one curve per input. Each curve is a
sum of basis functions, or *terms*. Its coefficients have a Gaussian prior of diagonal covariance V,
which is the spectrum of a Gaussian process (Solin and Särkkä, 2020).

Near the current fit, the log-likelihood of the coefficients w is g·w − ½ wᵀ H w, with the score g
and the information H. Candidates for V have several amplitudes and length scales, and are weighted
by their marginal likelihood, or evidence (MacKay, 1992):

    log evidence = ½ gᵀ (H + V⁻¹)⁻¹ g − ½ log det(I + V H)

Choosing V alternates with Fisher scoring of w, under a robust likelihood. The result is the initial
estimate from which the spline's final fit starts. Several *problems* of one size lie along a first
axis, and are solved side by side.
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

MARGIN = 0.25  # the sines span this share more than the input's range, on each side
# The candidate Gaussian processes.
_AMPLITUDES = np.array([0.06, 0.15, 0.35, 0.7, 1.4, 2.8])  # in log σ: from 6 % to 16-fold
_LENGTH_SCALES = np.array([0.05, 0.1, 0.17, 0.27, 0.45])  # as shares of the range or period
# The candidates for a linear trend alone: its coefficient's standard deviation, and the prior odds.
# Most likely, σ changes about threefold across the range.
_TREND_SIZES = np.array([0.1, 0.3, 0.6, 1.2])
_TREND_ODDS = np.array([0.3, 0.6, 1.5, 0.6])

_TREND_VARIANCE = 0.25  # of the trend's coefficient, where a curve lies on top of it
_INTERCEPT_VARIANCE = 100.0  # so wide that the intercept is hardly shrunk
_NEGLIGIBLE_VARIANCE = 1e-10  # stands for zero, which could not be inverted

_MOST_ROUNDS = 4  # of choosing the prior; the final fit goes on from wherever they end
_STEPS_PER_ROUND = 3  # of Fisher scoring
_CONVERGED = 0.03  # a round's mean square change in the outputs, over the variance of their mean
_PROBLEMS_AT_ONCE = 4  # so many problems' Cholesky factors stay in cache
_PROBES_PER_INPUT = 3  # an input's first terms, by which autocorrelation is measured


@functools.lru_cache(maxsize=64)
def _candidate_priors(kind: str, size: int) -> tuple[Array, Array]:
    """List the candidate priors for the ``size`` coefficients of one input.

    ``kind`` is "number", "periodic" or "category". A number's terms are a trend and then sines, a
    periodic input's are cosines and then sines, and a category's are its offsets.

    Returns
    -------
    variances : (candidate, term)
        The first candidate stands for no effect.
    probabilities : (candidate − 1,)
        The other candidates' prior probabilities, given that the input has an effect.
    """
    # Amplitudes have a log-normal prior about 1.2, and a length's odds are proportional to it.
    odds = np.exp(-(np.log(_AMPLITUDES / 1.2) ** 2) / 1.6)[:, None]
    if kind == "category":
        spectra = np.ones((1, size))
    else:
        if kind == "periodic":
            frequencies = np.tile(np.arange(1, size // 2 + 1) * 2 * math.pi, 2)
        else:
            frequencies = np.arange(1, size) * math.pi / (1 + 2 * MARGIN)
        # The spectral density of a Matérn process with ν = 10, scaled to a variance of one.
        spectra = (1 + (_LENGTH_SCALES[:, None] * frequencies) ** 2 / 20) ** -10.5
        spectra *= 2 / spectra.sum(axis=1, keepdims=True)
        odds = odds * _LENGTH_SCALES
    variances = (_AMPLITUDES[:, None, None] ** 2 * spectra).reshape(-1, spectra.shape[1])
    odds = odds.ravel() / odds.sum()

    if kind == "number":
        with_trend = np.column_stack([np.full(len(variances), _TREND_VARIANCE), variances])
        trend_alone = _TREND_SIZES[:, None] ** 2 * np.eye(1, size)
        variances = np.vstack([with_trend, trend_alone])
        odds = np.append(odds, _TREND_ODDS)
    no_effect = np.zeros(size)
    return np.vstack([no_effect, variances]) + _NEGLIGIBLE_VARIANCE, odds / odds.sum()


def _log_evidence(information: Array, score: Array, variances: Array) -> Array:
    """Return the (problem, candidate) log marginal likelihood of each candidate prior.

    ``information`` is (problem, term, term), ``score`` is (problem, term), and the priors'
    ``variances`` are (candidate, term).
    """
    problem_count, size = score.shape
    # Bordering each system with its right-hand side lets one Cholesky factor give both the
    # determinant and the quadratic form. The huge corner keeps the matrix positive definite.
    bordered = np.full((problem_count, 1, size + 1, size + 1), 1e30)
    bordered[:, 0, :size, :size] = information
    bordered[:, 0, size, :size] = score
    bordered[:, 0, :size, size] = score
    prior_precisions = linear.diagonal(np.pad(1 / variances, [(0, 0), (0, 1)]))

    log_evidence = np.empty((problem_count, len(variances)))
    for first in range(0, problem_count, _PROBLEMS_AT_ONCE):
        problems = slice(first, first + _PROBLEMS_AT_ONCE)
        factors = np.linalg.cholesky(bordered[problems] + prior_precisions)
        pivots = factors.diagonal(axis1=2, axis2=3)[..., :size]
        half_log_determinant = np.log(pivots * np.sqrt(variances))
        half_quadratic_form = factors[..., size, :size] ** 2 / 2
        log_evidence[problems] = (half_quadratic_form - half_log_determinant).sum(-1)
    return log_evidence


def _average_prior(information: Array, score: Array, kind: str, no_effect_odds: float) -> Array:
    """Find one input's prior variances that shrink as much as its candidates do on average.

    Parameters
    ----------
    information : (problem, term, term)
        H for this input's terms.
    score : (problem, term)
        g for this input's terms.
    kind
        "number", "periodic" or "category".
    no_effect_odds
        The prior odds that the input has no effect.

    Returns
    -------
    (problem, term)
    """
    variances, probabilities = _candidate_priors(kind, score.shape[-1])
    log_evidence = _log_evidence(information, score, variances)
    relative_evidence = np.exp(log_evidence - log_evidence.max(axis=1, keepdims=True))
    posterior_odds = relative_evidence * np.append(no_effect_odds, probabilities)

    # A prior variance v takes the share 1/(1 + v h) off a coefficient of precision h. Average that
    # share over the candidates, and solve for v.
    precision = np.maximum(information.diagonal(axis1=1, axis2=2), 1e-6)
    shrinkages = 1 / (1 + variances * precision[:, None])
    summed_shrinkage = (posterior_odds[:, None] @ shrinkages)[:, 0]
    total_odds = posterior_odds.sum(axis=1, keepdims=True)
    return np.maximum((total_odds / summed_shrinkage - 1) / precision, _NEGLIGIBLE_VARIANCE)


def _integrate_out_others(
    information: Array, score: Array, variances: Array, span: slice
) -> tuple[Array, Array]:
    """Return the information and score of one input's terms, with all others integrated out.

    That is the Schur complement of the other terms' block of H + V⁻¹.

    Parameters
    ----------
    information : (problem, term, term)
        H for all the terms.
    score, variances : (problem, term)
        g, and the diagonal of V, for all the terms.
    span
        The input's terms.
    """
    others = np.concatenate([np.arange(span.start), np.arange(span.stop, score.shape[1])])
    cross = information[:, others, span]
    among_others = information[:, others[:, None], others]
    others_precision = among_others + linear.diagonal(1 / variances[:, others])
    regression = np.linalg.solve(others_precision, cross)
    input_information = information[:, span, span] - cross.swapaxes(1, 2) @ regression
    input_score = score[:, span] - linear.matvec(regression.swapaxes(1, 2), score[:, others])
    return input_information, input_score


class _Probes(NamedTuple):
    """A few slowly varying terms, by which the effect of autocorrelation is measured.

    Attributes
    ----------
    values, squares : (problem, probe, row)
        The terms less their means, and the squares of those.
    noise_ratios : (problem, probe)
        At most one. A probe that rests on rows of low weight brings less than the usual noise.
    """

    values: Array
    squares: Array
    noise_ratios: Array

    @classmethod
    def of(cls, terms: Array, spans: Sequence[slice], weights: Array) -> "_Probes":
        """Take the first few of each input's span of the (problem, term, row) ``terms``.

        The sample weights are (problem, row).
        """
        chosen = [
            term for span in spans for term in range(span.start, span.stop)[:_PROBES_PER_INPUT]
        ]
        values = terms[:, chosen]
        values = values - linear.matvec(values, weights)[..., None]
        squares = values**2
        usual_noise = dot(weights, weights) * linear.matvec(squares, weights) + 1e-300
        noise = linear.matvec(squares, weights**2)
        return cls(values, squares, np.minimum(1, noise / usual_noise))


def _mean_residual_variance(residuals: Array, stack: linear.ProblemStack, probes: _Probes) -> Array:
    """Estimate the (problem, 1) variance of the mean working residual, under autocorrelation.

    ``residuals`` are the (problem, row) working residuals of Fisher scoring. The variance for
    independent rows is multiplied by the probes' mean design effect.
    """
    weights = stack.objective.weights
    row_count = residuals.shape[1]
    contributions = weights * (residuals - dot(residuals, weights))
    row_weight = dot(weights, weights)  # one over the effective row count
    # A hundred imagined Gaussian rows, each of variance ½, steady the estimate for small samples.
    noise = (dot(contributions, contributions) * row_count + 50 * row_weight) / (row_count + 100)
    if not probes.values.size:
        return np.asarray(noise)
    design_effect = _design_effects(contributions, stack.blocks, probes).mean(axis=1, keepdims=True)
    # Effects up to 1.5 arise by chance among independent rows, and are ignored.
    return np.asarray(noise * np.maximum(1.0, design_effect - 0.5))


def _design_effects(contributions: Array, blocks: Array, probes: _Probes) -> Array:
    """Return (problem, probe) variances of block sums, over what independent rows would give.

    What is summed is probe × contribution. ``contributions`` are the (problem, row) weighted and
    centred residuals, and ``blocks`` are the (problem, row) numbers of the blocks of time.
    """
    problem_count = len(contributions)
    block_counts = blocks.max(axis=1, keepdims=True) + 1
    most_blocks = int(block_counts.max())
    # Each problem's blocks get numbers of their own, so that one bincount sums them all.
    bins = (blocks + most_blocks * np.arange(problem_count)[:, None]).ravel()
    by_probe = [
        np.bincount(bins, (probe * contributions).ravel(), most_blocks * problem_count)
        for probe in probes.values.swapaxes(0, 1)
    ]
    block_sums = np.reshape(by_probe, (-1, problem_count, most_blocks)).swapaxes(0, 1)
    between_blocks = (block_sums**2).sum(axis=2) - block_sums.sum(axis=2) ** 2 / block_counts
    if_independent = linear.matvec(probes.squares, contributions**2) + 1e-300
    return probes.noise_ratios * between_blocks / if_independent


class InitialEstimate(NamedTuple):
    """The spline's fit by penalised likelihood.

    Attributes
    ----------
    coefficients : (problem, term)
    variances : (problem, term)
        The coefficients' prior variances.
    noise : (problem, 1)
        The variance of the mean working residual: one over the information about a constant.
    """

    coefficients: Array
    variances: Array
    noise: Array


def initial_estimate(
    basis: Array, spans: Sequence[slice], inputs: Sequence[Input], stack: linear.ProblemStack
) -> InitialEstimate:
    """Fit by penalised likelihood, alternating between the prior and the coefficients.

    Parameters
    ----------
    basis : (problem, row, term)
        The first term is the constant.
    spans
        The terms that belong to each input.
    inputs
        The inputs' descriptions.
    stack
        The problems' objective and blocks of time.
    """
    objective = stack.objective
    weights = objective.weights
    problem_count, _, term_count = basis.shape
    terms = basis.swapaxes(1, 2)
    gram = linear.gram(basis, weights)
    probes = _Probes.of(terms, spans, weights)
    no_effect_odds = len(spans) - 0.9  # beforehand, about one input is expected to matter

    variances = np.full((problem_count, term_count), _NEGLIGIBLE_VARIANCE)
    variances[:, 0] = _INTERCEPT_VARIANCE
    coefficients = np.zeros((problem_count, term_count))
    output = np.zeros(weights.shape)
    noise = np.ones((problem_count, 1))
    is_active = np.ones(problem_count, bool)  # a problem that has converged is left as it is
    for _ in range(_MOST_ROUNDS):
        progress.advance(0)  # lets the user cancel
        previous_output = output
        residuals = objective.row_steps(output)
        noise[is_active] = _mean_residual_variance(residuals, stack, probes)[is_active]

        # Choose each input's prior in turn, given the others'.
        score = (linear.matvec(terms, weights * (output + residuals)) / noise)[is_active]
        information = (gram / noise[..., None])[is_active]
        for span, description in zip(spans, inputs, strict=True):
            input_information, input_score = _integrate_out_others(
                information, score, variances[is_active], span
            )
            variances[is_active, span] = _average_prior(
                input_information, input_score, description.kind, no_effect_odds
            )

        # Each step of Fisher scoring is a ridge regression of output + residual on the terms.
        inverse = np.linalg.inv((gram + linear.diagonal(noise / variances))[is_active])
        for step in range(_STEPS_PER_ROUND):
            if step > 0:
                residuals = objective.row_steps(output)
            right_side = linear.matvec(terms, weights * (output + residuals))
            coefficients[is_active] = linear.matvec(inverse, right_side[is_active])
            output = linear.matvec(basis, coefficients)

        has_moved = dot((output - previous_output) ** 2, weights) >= _CONVERGED * noise
        is_first_round = ~previous_output.any(axis=1)
        is_active = is_active & (has_moved[:, 0] | is_first_round)
        if not is_active.any():
            break
    return InitialEstimate(coefficients, variances, noise)
