"""The best linear combination of any subset of some models (Granger and Ramanathan 1984).

The observation and the models are taken as jointly Gaussian, so one matrix of moments gives the
regression of the observation on every subset, and the variance that it leaves. The matrix is the
mean of v vᵀ, where a row's terms are v = (1, observation, first model, second model, ...).
"""

from typing import NamedTuple, Self

import numpy as np

from xar_uq._base.arrays import Array

OBSERVATION, FIRST_MODEL = 1, 2  # places among the terms
MOST_MODELS = 60  # each is one bit of a pattern's number
RIDGE = 1e-4  # in the errors' variance, so that two copies of a model can be told apart
_PRIOR_CONTRASTS = 1.0  # of the usual size, so that two models that happen to agree prove little


class Terms(NamedTuple):
    """Some rows, and the patterns of present and missing terms that occur among them.

    Attributes
    ----------
    values : (row, term)
        Zero where a term is missing.
    patterns : (pattern, term)
        True where a term is present. The observation counts as missing, since it is forecast.
    pattern_of : (row,)
    """

    values: Array
    patterns: Array
    pattern_of: Array

    @classmethod
    def of(cls, models: Array, observed: Array | float = 0.0) -> Self:
        """``models`` is (row, model), with NaN where one is missing."""
        is_present = ~np.isnan(models)
        values = np.ones((len(models), FIRST_MODEL + models.shape[1]))
        values[:, OBSERVATION] = observed
        values[:, FIRST_MODEL:] = np.where(is_present, models, 0)

        bits = 1 << np.arange(models.shape[1])
        numbers, pattern_of = np.unique(is_present @ bits, return_inverse=True)
        patterns = np.zeros((numbers.size, values.shape[1]), bool)
        patterns[:, 0] = True
        patterns[:, FIRST_MODEL:] = numbers[:, None] & bits > 0
        return cls(values, patterns, pattern_of)

    def subset(self, rows: Array) -> Self:
        return type(self)(self.values[rows], self.patterns, self.pattern_of[rows])

    @property
    def model_counts(self) -> Array:
        """(row,): how many models are present."""
        return np.asarray(self.patterns[:, FIRST_MODEL:].sum(axis=1)[self.pattern_of])


def inverse_among(matrix: Array, patterns: Array) -> Array:
    """(..., pattern, term, term): the inverse of each pattern's block, and zero outside it."""
    both = patterns[:, :, None] & patterns[:, None, :]
    padded = np.where(both, matrix[..., None, :, :], np.eye(patterns.shape[1]))
    return np.asarray(np.linalg.inv(padded) * both)


def coefficients(moments: Array, patterns: Array) -> Array:
    """(..., pattern, term): the regression of the observation on each pattern's terms."""
    inverses = inverse_among(moments, patterns)
    return np.asarray(np.einsum("...t,...ptu->...pu", moments[..., OBSERVATION, :], inverses))


def combined(moments: Array, terms: Terms) -> Array:
    """(row,): the regression's forecast, with one set of moments for all the rows."""
    by_row = coefficients(moments, terms.patterns)[terms.pattern_of]
    return np.asarray(np.einsum("rt,rt->r", by_row, terms.values))


def excess_variance(moments: Array, shrinkage: float, patterns: Array) -> Array:
    """(..., pattern): the error variance over that with every model present, less one.

    The weights are the shrunk ones, and their errors are judged by the moments as they were seen.
    """
    is_observation = np.arange(patterns.shape[1]) == OBSERVATION
    patterns = np.vstack([patterns, ~is_observation])
    errors = coefficients(shrunk(moments, shrinkage), patterns) - is_observation
    variances = np.maximum(((errors @ moments) * errors).sum(axis=-1), RIDGE)
    return np.asarray(variances[..., :-1] / variances[..., -1:] - 1)


def covariance_of(moments: Array) -> tuple[Array, Array]:
    """The means and the covariance of the observation and the models."""
    means = moments[..., 0, 1:]
    return means, moments[..., 1:, 1:] - means[..., :, None] * means[..., None, :]


def shrunk(moments: Array, shrinkage: float) -> Array:
    """(..., term, term), with the covariance moved so far toward that of exchangeable models."""
    _, covariance = covariance_of(moments)
    models = covariance[..., 1:, 1:]
    count = models.shape[-1]
    variance = np.trace(models, axis1=-2, axis2=-1)[..., None, None] / count
    between = (models.sum(axis=(-2, -1), keepdims=True) / count - variance) / max(count - 1, 1)
    exchangeable = covariance.copy()
    exchangeable[..., 1:, 1:] = between + (variance - between) * np.eye(count)
    with_observation = covariance[..., 0, 1:].mean(axis=-1, keepdims=True)
    exchangeable[..., 0, 1:] = exchangeable[..., 1:, 0] = with_observation

    result = moments.copy()
    result[..., 1:, 1:] += shrinkage * (exchangeable - covariance) + RIDGE * np.eye(count + 1)
    return result


def disagreement(moments: Array, terms: Terms) -> Array:
    """(row,): how far the models are from each other, where 1 is usual for any subset of them.

    It is the root mean square of their contrasts, in the Mahalanobis metric. One model has none.
    """
    means, covariance = covariance_of(moments)
    precisions = inverse_among(covariance[1:, 1:], terms.patterns[:, FIRST_MODEL:])
    anomalies, squares = terms.values[:, FIRST_MODEL:] - means[1:], np.zeros(len(terms.values))
    order = terms.pattern_of.argsort(kind="stable")
    for rows in np.split(order, np.flatnonzero(np.diff(terms.pattern_of[order])) + 1):
        if rows.size and (precision := precisions[terms.pattern_of[rows[0]]]).any():
            common = precision.sum(axis=0)
            of_contrasts = precision - np.outer(common, common) / common.sum()
            squares[rows] = np.einsum("rm,rm->r", anomalies[rows] @ of_contrasts, anomalies[rows])
    contrasts = terms.model_counts - 1
    mean_square = (squares + _PRIOR_CONTRASTS) / np.maximum(contrasts + _PRIOR_CONTRASTS, 1)
    return np.where(contrasts > 0, np.sqrt(mean_square), np.nan)


def knot_shares(positions: Array, count: int) -> Array:
    """(row, knot): weights that interpolate between knots. A NaN position has none.

    Position 1.5 is halfway from the second knot to the third, and the last one joins the first.
    """
    distances = np.abs(positions[:, None] - np.arange(count))
    distances = np.minimum(distances, count - distances)
    return np.asarray(np.nan_to_num(np.maximum(1 - distances, 0)))


def combined_at_knots(moments: Array, terms: Terms) -> Array:
    """(row, knot): the forecast with each knot's moments, which are (knot, term, term)."""
    return np.column_stack([combined(of_knot, terms) for of_knot in moments])
