"""Blend competing forecast models by the regression of the observation on whichever are present.

This is the forecast combination of Granger and Ramanathan (1984). The blend is the deterministic
forecast from which the rest of a fit goes on. A row's *terms* are

    v = (1, observation, first model, second model, ...)

and the *moments* are the (term, term) mean of v vᵀ over the training rows. The observation and the
models are taken as jointly Gaussian. So that one matrix gives the regression on every subset of the
models, and the error variance that each leaves. A *pattern* says which terms a row has.

Observations and models are scaled so that the errors are of about unit size.
"""

from typing import NamedTuple, Self

import numpy as np

from xar_uq._base.arrays import Array

# Indices among the terms, after the constant at 0.
OBSERVATION = 1
FIRST_MODEL = 2

MOST_MODELS = 60  # each is one bit of a pattern's number
RIDGE = 1e-4  # added to variances, so that two copies of one model leave the moments invertible
# Imagined contrasts of the usual size, so that two models that happen to agree prove little.
_PRIOR_CONTRASTS = 1.0


class Terms(NamedTuple):
    """The terms of some rows, and the patterns of present and missing terms among them.

    Attributes
    ----------
    values : (row, term)
        Zero where a term is missing.
    patterns : (pattern, term)
        True where a term is present. The observation counts as missing, since it is forecast.
    pattern_of : (row,)
        The index of each row's pattern.
    """

    values: Array
    patterns: Array
    pattern_of: Array

    @classmethod
    def of(cls, models: Array, observed: Array | float = 0.0) -> Self:
        """Arrange forecasts and observations as terms.

        Parameters
        ----------
        models : (row, model)
            Each model's forecast, with NaN where it is missing.
        observed : (row,)
            Needed only for training.
        """
        row_count, model_count = models.shape
        is_present = ~np.isnan(models)
        values = np.ones((row_count, FIRST_MODEL + model_count))
        values[:, OBSERVATION] = observed
        values[:, FIRST_MODEL:] = np.where(is_present, models, 0)

        model_bits = 1 << np.arange(model_count)
        pattern_numbers, pattern_of = np.unique(is_present @ model_bits, return_inverse=True)
        patterns = np.zeros((pattern_numbers.size, values.shape[1]), bool)
        patterns[:, 0] = True
        patterns[:, FIRST_MODEL:] = (pattern_numbers[:, None] & model_bits) > 0
        return cls(values, patterns, pattern_of)

    def subset(self, rows: Array) -> Self:
        """Select rows (by indices or a mask), keeping the whole list of patterns."""
        return type(self)(self.values[rows], self.patterns, self.pattern_of[rows])

    @property
    def model_counts(self) -> Array:
        """(row,): how many models are present."""
        by_pattern = self.patterns[:, FIRST_MODEL:].sum(axis=1)
        return np.asarray(by_pattern[self.pattern_of])


def inverse_among(matrix: Array, patterns: Array) -> Array:
    """Invert the submatrix of each pattern's present terms.

    Parameters
    ----------
    matrix : (..., term, term)
        Moments or covariances.
    patterns : (pattern, term)
        True where a term is present.

    Returns
    -------
    (..., pattern, term, term)
        Zero in the rows and columns of missing terms.
    """
    are_both_present = patterns[:, :, None] & patterns[:, None, :]
    padded = np.where(are_both_present, matrix[..., None, :, :], np.eye(patterns.shape[1]))
    return np.asarray(np.linalg.inv(padded) * are_both_present)


def coefficients(moments: Array, patterns: Array) -> Array:
    """Regress the observation on the present terms of each pattern.

    ``moments`` is (..., term, term), and ``patterns`` is (pattern, term). The coefficients are
    (..., pattern, term), with the intercept first and zero for a missing term.
    """
    inverses = inverse_among(moments, patterns)
    with_observation = moments[..., OBSERVATION, :]
    return np.asarray(np.einsum("...t,...ptu->...pu", with_observation, inverses))


def combined(moments: Array, terms: Terms) -> Array:
    """Return the (row,) blended forecast, with one set of (term, term) moments for all the rows."""
    by_row = coefficients(moments, terms.patterns)[terms.pattern_of]
    return np.asarray(np.einsum("rt,rt->r", by_row, terms.values))


def excess_variance(moments: Array, shrinkage: float, patterns: Array) -> Array:
    """Find the share by which the blend's error variance grows when some models are missing.

    Parameters
    ----------
    moments : (..., term, term)
        Not yet shrunk. The error variances are computed from these.
    shrinkage
        From 0 to 1. The blend's weights come from the moments shrunk by so much.
    patterns : (pattern, term)
        True where a term is present.

    Returns
    -------
    (..., pattern)
        Each pattern's error variance over that with every model present, less one.
    """
    is_observation = np.arange(patterns.shape[1]) == OBSERVATION
    every_model = ~is_observation
    patterns = np.vstack([patterns, every_model])
    # Blend − observation is a linear form c·v in the terms, so its mean square is cᵀ moments c.
    error_forms = coefficients(shrunk(moments, shrinkage), patterns) - is_observation
    variances = ((error_forms @ moments) * error_forms).sum(axis=-1)
    variances = np.maximum(variances, RIDGE)
    return np.asarray(variances[..., :-1] / variances[..., -1:] - 1)


def _means_and_covariance(moments: Array) -> tuple[Array, Array]:
    """Centre (..., term, term) moments. The constant drops out, so the observation comes first."""
    means = moments[..., 0, 1:]
    covariance = moments[..., 1:, 1:] - means[..., :, None] * means[..., None, :]
    return means, covariance


def shrunk(moments: Array, shrinkage: float) -> Array:
    """Move the covariance in (..., term, term) moments toward that of exchangeable models.

    Exchangeable models share one variance, one covariance with each other, and one with the
    observation. So a ``shrinkage`` of 0 gives least squares, and 1 gives equal weights (Diebold and
    Pauly, 1990). The means are unchanged, and `RIDGE` is added to the variances.
    """
    _, covariance = _means_and_covariance(moments)
    among_models = covariance[..., 1:, 1:]
    count = among_models.shape[-1]
    mean_variance = np.trace(among_models, axis1=-2, axis2=-1)[..., None, None] / count
    mean_row_sum = among_models.sum(axis=(-2, -1), keepdims=True) / count
    mean_covariance = (mean_row_sum - mean_variance) / max(count - 1, 1)
    with_observation = covariance[..., 0, 1:].mean(axis=-1, keepdims=True)

    exchangeable = covariance.copy()
    exchangeable[..., 1:, 1:] = mean_covariance + (mean_variance - mean_covariance) * np.eye(count)
    exchangeable[..., 0, 1:] = with_observation
    exchangeable[..., 1:, 0] = with_observation

    result = moments.copy()
    result[..., 1:, 1:] += shrinkage * (exchangeable - covariance) + RIDGE * np.eye(count + 1)
    return result


def disagreement(moments: Array, terms: Terms) -> Array:
    """Measure how far each row's models are from each other, as an ensemble's spread would.

    The measure is the root mean square of the models' contrasts, that is, of their differences, in
    the Mahalanobis metric of the (term, term) ``moments``.

    Returns
    -------
    (row,)
        Usually about 1, for any subset of the models. NaN where fewer than two are present.
    """
    means, covariance = _means_and_covariance(moments)
    precisions = inverse_among(covariance[1:, 1:], terms.patterns[:, FIRST_MODEL:])
    anomalies = terms.values[:, FIRST_MODEL:] - means[1:]

    squared_distances = np.zeros(len(terms.values))
    order = terms.pattern_of.argsort(kind="stable")
    pattern_starts = np.flatnonzero(np.diff(terms.pattern_of[order])) + 1
    for rows in np.split(order, pattern_starts):
        if not rows.size:
            continue
        precision = precisions[terms.pattern_of[rows[0]]]
        if not precision.any():  # no model is present
            continue
        # Project out a shift that all the models share, which leaves their contrasts.
        row_sums = precision.sum(axis=0)
        contrast_precision = precision - np.outer(row_sums, row_sums) / row_sums.sum()
        weighted = anomalies[rows] @ contrast_precision
        squared_distances[rows] = np.einsum("rm,rm->r", weighted, anomalies[rows])

    contrast_counts = terms.model_counts - 1
    degrees_of_freedom = np.maximum(contrast_counts + _PRIOR_CONTRASTS, 1)
    mean_square = (squared_distances + _PRIOR_CONTRASTS) / degrees_of_freedom
    return np.where(contrast_counts > 0, np.sqrt(mean_square), np.nan)


def knot_weights(positions: Array, count: int) -> Array:
    """Return (row, knot) weights that interpolate linearly between ``count`` knots.

    The moments may vary along a variable such as the lead, and are then kept at a few of its
    values, the knots. ``positions`` is (row,), and counts knots from zero: 1.5 is halfway from the
    second to the third. Beyond the last knot comes the first again. A NaN position gets no weight.
    """
    distances = np.abs(positions[:, None] - np.arange(count))
    distances = np.minimum(distances, count - distances)
    return np.asarray(np.nan_to_num(np.maximum(1 - distances, 0)))


def combined_at_knots(moments: Array, terms: Terms) -> Array:
    """Return the (row, knot) blended forecasts under each of the (knot, term, term) moments."""
    return np.column_stack([combined(knot_moments, terms) for knot_moments in moments])
