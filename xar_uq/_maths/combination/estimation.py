"""Estimate the moments from which a blend of competing forecast models gets its weights.

A row's *terms* are v = (1, observation, first model, second model, ...), and the *moments* are the
mean of v vᵀ. They determine the regression of the observation on any subset of the models, which is
the blend. A *pattern* says which terms a row has.

Missing models are allowed for by the EM algorithm (Dempster, Laird and Rubin, 1977). The covariance
is then shrunk toward that of exchangeable models, which all get the same weight (Diebold and Pauly,
1990), by as much as cross-validation on blocks of time supports.

The moments may also vary with a *condition*, such as the lead. They are then estimated at a few of
its values, the *knots*, between which forecasts are interpolated.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from xar_uq._base.arrays import Array
from xar_uq._maths.blocks import Estimate, bootstrap_shares, folds_of, mean_and_error
from xar_uq._maths.combination.regression import (
    FIRST_MODEL,
    OBSERVATION,
    RIDGE,
    Terms,
    combined,
    combined_at_knots,
    inverse_among,
    shrunk,
)

# The candidates, from 0 for least squares to 1 for equal weights: overall, and at knots.
_SHRINKAGES = np.array([0, 0.02, 0.06, 0.15, 0.35, 0.65, 1])
_LOCAL_SHRINKAGES = 0.0, 0.1, 0.4
# Limits on the time of the EM algorithm.
_MOST_PATTERNS = 128  # rows with rarer patterns are left out
_MOST_STEPS = 200
_MOST_STEPS_TIMES_PATTERNS = 3000

_KNOT_PRIOR_ROWS = 10  # at each knot, the overall moments count as so many rows
_ROWS_AT_ONCE = 2048  # for filling in missing models, which takes a matrix for each row


class LocalMoments(NamedTuple):
    """The moments at the knots of one condition, and what they gain on held-out rows.

    Attributes
    ----------
    moments : (knot, term, term)
        From all the rows, and not yet shrunk.
    shrinkage
        The shrinkage toward equal weights that gained most.
    change : (row,)
        What these moments add to the held-out forecast.
    gain
        The fall in the mean squared error as a share of it, with a standard error.
    """

    moments: Array
    shrinkage: float
    change: Array
    gain: Estimate


class _Imputation(NamedTuple):
    """The E step of the EM algorithm, for every row.

    Attributes
    ----------
    values : (row, term)
        With each missing term at its conditional mean.
    covariances : (pattern, term, term)
        The conditional covariance of each pattern's missing terms.
    """

    values: Array
    covariances: Array


@dataclass(frozen=True, eq=False)
class Estimation:
    """The training rows of a blend, and the estimates from them, each computed when first needed.

    The rows are in time order, and scaled so that the errors are of about unit size.

    Attributes
    ----------
    terms
        The models' forecasts and the observations.
    weights : (row,)
        Sample weights that sum to one.
    blocks : (row,)
        Each row's block of time.
    """

    terms: Terms
    weights: Array
    blocks: Array

    @cached_property
    def shrinkage(self) -> float:
        """The shrinkage of least held-out squared error, averaged over a bootstrap of the blocks.

        It runs from 0 for least squares to 1 for equal weights.
        """
        block_costs = [
            np.bincount(self.blocks, self.weights * errors**2)
            for errors in self._errors_by_shrinkage
        ]
        # Reversed, so that a tie goes to equal weights.
        winning_shares = bootstrap_shares(np.array(block_costs)[::-1])
        return float(winning_shares @ _SHRINKAGES[::-1])

    @property
    def moments(self) -> Array:
        """The (term, term) moments of all the rows, not yet shrunk."""
        return np.asarray(self._moments_by_fold[-1])

    @cached_property
    def held_out(self) -> Array:
        """(row,): each row's blended forecast, from the moments that left out its fold."""
        return self._held_out_forecast(self.shrinkage)

    @property
    def gain_over_equal_weights(self) -> Estimate:
        """The share of the held-out squared error of equal weights that learned weights remove."""
        equal_weights_errors = self._errors_by_shrinkage[-1]
        return self._gain(equal_weights_errors, self._observed - self.held_out)

    def fit_at_knots(self, shares: Array, forecast: Array) -> LocalMoments:
        """Let the moments differ between the knots of a condition, and measure the gain.

        A bias or a slope that varies with the condition does not count as a gain, since the later
        stages of a fit learn those.

        Parameters
        ----------
        shares : (row, knot)
            The weights that interpolate each row between the knots.
        forecast : (row,)
            The held-out forecast to improve on.
        """
        fold_count = len(self._fold_rows)
        by_fold = [self._moments_at_knots(fold, shares) for fold in range(fold_count + 1)]
        from_all_rows = by_fold[-1]
        constant = np.ones((len(shares), 1))
        bias_and_slope = np.hstack([shares, shares * forecast[:, None], constant])
        errors_before = self._residuals(bias_and_slope, self._observed - forecast)

        candidates = []
        for shrinkage in _LOCAL_SHRINKAGES:
            change = np.empty(forecast.size)
            for rows, moments in zip(self._fold_rows, by_fold, strict=False):
                at_knots = combined_at_knots(shrunk(moments, shrinkage), self.terms.subset(rows))
                change_at_knots = at_knots - self.held_out[rows, None]
                change[rows] = (shares[rows] * change_at_knots).sum(axis=1)
            errors_after = self._residuals(bias_and_slope, self._observed - forecast - change)
            gain = self._gain(errors_before, errors_after)
            candidates.append(LocalMoments(from_all_rows, shrinkage, change, gain))
        return max(candidates, key=lambda candidate: candidate.gain.mean)

    @property
    def _observed(self) -> Array:
        return self.terms.values[:, OBSERVATION]

    @cached_property
    def _fold_rows(self) -> list[Array]:
        """The indices of the rows in each fold."""
        folds = folds_of(self.blocks)
        return [np.flatnonzero(folds == fold) for fold in np.unique(folds)]

    @cached_property
    def _training_weights(self) -> Array:
        """(fold + 1, row): the weights without each fold in turn, and last with every row."""
        weights = np.tile(self.weights, (len(self._fold_rows) + 1, 1))
        for fold, rows in enumerate(self._fold_rows):
            weights[fold, rows] = 0
        return weights

    @cached_property
    def _training_patterns(self) -> Array:
        """(pattern, term): True where a term is present, as in training the observation is."""
        is_observation = np.arange(self.terms.values.shape[1]) == OBSERVATION
        return np.asarray(self.terms.patterns | is_observation)

    @cached_property
    def _moments_by_fold(self) -> Array:
        """(fold + 1, term, term): the moments without each fold in turn, and last of every row.

        The EM algorithm needs only each pattern's sum of v vᵀ, so its steps do not visit the rows.
        """
        pattern_sizes = np.bincount(self.terms.pattern_of)
        commonest = np.argsort(-pattern_sizes, kind="stable")[:_MOST_PATTERNS]
        sums = np.stack([self._sum_of_products(pattern) for pattern in commonest], axis=1)
        pattern_weights = sums[..., :1, :1]  # the sums of 1 × 1
        is_present = self._training_patterns[commonest]
        most_steps = min(_MOST_STEPS, _MOST_STEPS_TIMES_PATTERNS // commonest.size)

        start = self._initial_moments()
        prior_weight = 1 / len(self.terms.values)  # the start counts as one row
        moments = np.tile(start, (len(sums), 1, 1))
        for _ in range(1 if is_present.all() else most_steps):
            imputing, covariances = _conditional_gaussians(moments, is_present)
            imputed_sums = imputing @ sums @ imputing.swapaxes(-1, -2)
            expected_sums = imputed_sums + pattern_weights * covariances
            total = expected_sums.sum(axis=1) + prior_weight * start
            moments = total / total[:, :1, :1]
        return moments

    def _sum_of_products(self, pattern: int) -> Array:
        """Return the (fold + 1, term, term) weighted sums of v vᵀ over the rows of one pattern."""
        values = self.terms.values
        rows = np.flatnonzero(self.terms.pattern_of == pattern)
        weighted = values[rows].T * self._training_weights[:, None, rows]
        return weighted @ values[rows]

    def _initial_moments(self) -> Array:
        """Return (term, term) moments from which the EM algorithm starts.

        Each model is taken as the observation plus an independent error, with a bias and a variance
        of its own.
        """
        observed = self._observed
        is_present = self.terms.patterns[self.terms.pattern_of, FIRST_MODEL:]
        model_weights = is_present * self.weights[:, None] + 1e-300
        errors = self.terms.values[:, FIRST_MODEL:] - observed[:, None]
        bias = np.average(errors, axis=0, weights=model_weights)
        variance = np.average((errors - bias) ** 2, axis=0, weights=model_weights) + RIDGE

        observed_mean = observed @ self.weights
        means = np.concatenate([[1, observed_mean], observed_mean + bias])
        covariance = np.zeros((means.size, means.size))
        covariance[1:, 1:] = (observed - observed_mean) ** 2 @ self.weights + RIDGE
        covariance[FIRST_MODEL:, FIRST_MODEL:] += np.diag(variance)
        return np.asarray(covariance + np.outer(means, means))

    @cached_property
    def _imputations(self) -> list[_Imputation]:
        """All the rows with their missing models filled in, under each of `_moments_by_fold`."""
        values = self.terms.values
        pattern_of = self.terms.pattern_of
        incomplete = np.flatnonzero(~self._training_patterns[pattern_of].all(axis=1))
        imputations = []
        for moments in self._moments_by_fold:
            imputing, covariances = _conditional_gaussians(moments, self._training_patterns)
            filled = values.copy()
            for rows in np.array_split(incomplete, 1 + incomplete.size // _ROWS_AT_ONCE):
                filled[rows] = np.einsum("rtu,ru->rt", imputing[pattern_of[rows]], values[rows])
            imputations.append(_Imputation(filled, covariances))
        return imputations

    def _moments_at_knots(self, fold: int, shares: Array) -> Array:
        """Estimate (knot, term, term) moments, by one EM step from the overall moments.

        ``fold`` is the fold to leave out, or one past the last to use every row. The (row, knot)
        ``shares`` say how far each row belongs to each knot.
        """
        filled, covariances = self._imputations[fold]
        prior = self._moments_by_fold[fold] * (_KNOT_PRIOR_ROWS / len(filled))
        at_knots = []
        for weights in shares.T * self._training_weights[fold]:
            pattern_weights = np.bincount(self.terms.pattern_of, weights, len(covariances))
            imputed_sums = (filled.T * weights) @ filled
            total = imputed_sums + np.tensordot(pattern_weights, covariances, 1) + prior
            at_knots.append(total / total[0, 0])
        return np.array(at_knots)

    @cached_property
    def _errors_by_shrinkage(self) -> list[Array]:
        """The (row,) held-out errors under each of `_SHRINKAGES`."""
        return [self._observed - self._held_out_forecast(shrinkage) for shrinkage in _SHRINKAGES]

    def _held_out_forecast(self, shrinkage: float) -> Array:
        """Return the (row,) blend of each fold's rows, from the other folds' shrunk moments."""
        forecast = np.empty(len(self.weights))
        for rows, moments in zip(self._fold_rows, self._moments_by_fold, strict=False):
            forecast[rows] = combined(shrunk(moments, shrinkage), self.terms.subset(rows))
        return forecast

    def _residuals(self, design: Array, errors: Array) -> Array:
        """Return what a weighted regression on a (row, column) design leaves of (row,) errors."""
        weighted = design.T * self.weights
        slopes, *_ = np.linalg.lstsq(weighted @ design, weighted @ errors, rcond=1e-12)
        return np.asarray(errors - design @ slopes)

    def _gain(self, before: Array, after: Array) -> Estimate:
        """Return the relative fall in mean square from one set of (row,) errors to another."""
        falls = (before**2 - after**2) / (before**2 @ self.weights + 1e-300)
        return mean_and_error(falls, self.blocks, self.weights)


def _conditional_gaussians(moments: Array, is_present: Array) -> tuple[Array, Array]:
    """Find the distribution of each pattern's missing terms, given its present ones.

    Parameters
    ----------
    moments : (..., term, term)
        The current estimate.
    is_present : (pattern, term)
        True where a term is present.

    Returns
    -------
    imputing : (..., pattern, term, term)
        Multiplying a row's terms by this matrix keeps the present ones, and replaces the missing
        ones by their conditional means.
    covariances : (..., pattern, term, term)
        The conditional covariance, which is zero unless both terms are missing.
    """
    term_count = is_present.shape[1]
    is_variable = np.arange(term_count) > 0  # all but the constant
    moments = moments + RIDGE * np.diag(is_variable)
    for_each_pattern = moments[..., None, :, :]
    regressions = for_each_pattern @ inverse_among(moments, is_present)
    imputing = np.where(is_present[:, :, None], np.eye(term_count), regressions)
    unexplained = for_each_pattern - imputing @ for_each_pattern
    are_both_missing = ~is_present[:, :, None] & ~is_present[:, None, :]
    return imputing, unexplained * are_both_missing
