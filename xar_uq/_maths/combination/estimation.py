"""Estimate the moments of an observation and its models, and shrink them toward equal weights.

Missing models are allowed for by the EM algorithm (Dempster, Laird and Rubin 1977). The covariance
is then shrunk toward that of exchangeable models, which all get the same weight (Diebold and Pauly
1990), by as much as cross-validation on blocks of time supports.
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

_SHRINKAGES = np.array([0, 0.02, 0.06, 0.15, 0.35, 0.65, 1])
_LOCAL_SHRINKAGES = 0.0, 0.1, 0.4
_MOST_PATTERNS, _MOST_STEPS, _PATTERN_STEPS = 128, 200, 3000  # bound the time of the EM algorithm
_KNOT_PRIOR_ROWS = 10  # of the overall moments at each knot


class LocalMoments(NamedTuple):
    """The moments at the knots of one condition, and what they add on held-out rows."""

    moments: Array  # (knot, term, term)
    shrinkage: float
    change: Array  # (row,) of the forecast
    gain: Estimate  # as a share of the mean squared error


@dataclass(frozen=True, eq=False)
class Estimation:
    """Training rows in time order, scaled so that the errors are of about unit size.

    Attributes
    ----------
    terms
        With the observations.
    weights : (row,)
        They sum to one.
    blocks : (row,)
    """

    terms: Terms
    weights: Array
    blocks: Array

    @cached_property
    def shrinkage(self) -> float:
        """From 0 for least squares to 1 for equal weights; averaged over a bootstrap of blocks."""
        costs = [np.bincount(self.blocks, self.weights * e**2) for e in self._candidates_errors]
        # Reversed, so that a tie goes to equal weights.
        return float(bootstrap_shares(np.array(costs)[::-1]) @ _SHRINKAGES[::-1])

    @property
    def moments(self) -> Array:
        """(term, term), from all the rows and not yet shrunk."""
        return np.asarray(self._unshrunk[-1])

    @cached_property
    def held_out(self) -> Array:
        """(row,): each forecast from the folds that left its row out."""
        return self._held_out(self.shrinkage)

    @property
    def gain_over_equal_weights(self) -> Estimate:
        return self._gain(self._candidates_errors[-1], self._observed - self.held_out)

    def local(self, shares: Array, forecast: Array) -> LocalMoments:
        """Let the moments differ between knots, to improve on a held-out ``forecast``.

        ``shares`` is (row, knot). A bias or a slope that varies with the condition does not count
        as a gain, since the stages that follow learn those.
        """
        by_fold = [self._at_knots(fold, shares) for fold in range(len(self._unshrunk))]
        design = np.hstack([shares, shares * forecast[:, None], np.ones((len(shares), 1))])
        before, candidates = self._unexplained(design, self._observed - forecast), []
        for shrinkage in _LOCAL_SHRINKAGES:
            change = np.empty(forecast.size)
            for rows, moments in zip(self._fold_rows, by_fold, strict=False):
                at_knots = combined_at_knots(shrunk(moments, shrinkage), self.terms.subset(rows))
                change[rows] = (shares[rows] * (at_knots - self.held_out[rows, None])).sum(axis=1)
            after = self._unexplained(design, self._observed - forecast - change)
            candidates.append(
                LocalMoments(by_fold[-1], shrinkage, change, self._gain(before, after))
            )
        return max(candidates, key=lambda candidate: candidate.gain.mean)

    @property
    def _observed(self) -> Array:
        return self.terms.values[:, OBSERVATION]

    @cached_property
    def _fold_rows(self) -> list[Array]:
        folds = folds_of(self.blocks)
        return [np.flatnonzero(folds == fold) for fold in np.unique(folds)]

    @cached_property
    def _training_weights(self) -> Array:
        """(fold + 1, row): without each fold in turn, and last with every row."""
        weights = np.tile(self.weights, (len(self._fold_rows) + 1, 1))
        for fold, rows in enumerate(self._fold_rows):
            weights[fold, rows] = 0
        return weights

    @cached_property
    def _known(self) -> Array:
        """(pattern, term): in training the observation is present too."""
        return np.asarray(self.terms.patterns | (np.arange(self.terms.values.shape[1]) == 1))

    @cached_property
    def _unshrunk(self) -> Array:
        """(fold + 1, term, term), by the EM algorithm on each pattern's sums."""
        values, pattern_of = self.terms.values, self.terms.pattern_of
        commonest = np.argsort(-np.bincount(pattern_of), kind="stable")[:_MOST_PATTERNS]
        by_pattern = []
        for rows in (np.flatnonzero(pattern_of == pattern) for pattern in commonest):
            weighted = values[rows].T * self._training_weights[:, None, rows]
            by_pattern.append(weighted @ values[rows])
        sums, known = np.stack(by_pattern, axis=1), self._known[commonest]

        start, prior_weight = self._first_guess(), 1 / len(values)  # worth one row
        moments = np.tile(start, (len(sums), 1, 1))
        for _ in range(1 if known.all() else min(_MOST_STEPS, _PATTERN_STEPS // commonest.size)):
            completion, residual = _completion(moments, known)
            expected = completion @ sums @ completion.swapaxes(-1, -2)
            total = (expected + sums[..., :1, :1] * residual).sum(axis=1) + prior_weight * start
            moments = total / total[:, :1, :1]
        return moments

    def _first_guess(self) -> Array:
        """Each model is the observation plus an independent error with its own mean and size."""
        observed, models = self._observed, self.terms.values[:, FIRST_MODEL:]
        is_present = self.terms.patterns[self.terms.pattern_of, FIRST_MODEL:]
        weights = is_present * self.weights[:, None] + 1e-300
        errors = models - observed[:, None]
        bias = np.average(errors, axis=0, weights=weights)
        variance = np.average((errors - bias) ** 2, axis=0, weights=weights) + RIDGE

        mean = observed @ self.weights
        means = np.concatenate([[1, mean], mean + bias])
        covariance = np.zeros((means.size, means.size))
        covariance[1:, 1:] = (observed - mean) ** 2 @ self.weights + RIDGE
        covariance[FIRST_MODEL:, FIRST_MODEL:] += np.diag(variance)
        return np.asarray(covariance + np.outer(means, means))

    @cached_property
    def _completed(self) -> list[tuple[Array, Array]]:
        """For each fold: the rows with their missing terms filled, and each pattern's residual."""
        values, pattern_of = self.terms.values, self.terms.pattern_of
        incomplete = np.flatnonzero(~self._known[pattern_of].all(axis=1))
        results = []
        for moments in self._unshrunk:
            completion, residual = _completion(moments, self._known)
            filled = values.copy()
            for rows in np.array_split(incomplete, 1 + incomplete.size // 2048):
                filled[rows] = np.einsum("rtu,ru->rt", completion[pattern_of[rows]], values[rows])
            results.append((filled, residual))
        return results

    def _at_knots(self, fold: int, shares: Array) -> Array:
        """(knot, term, term): one step of the EM algorithm from the fold's overall moments."""
        (filled, residual), at_knots = self._completed[fold], []
        prior = self._unshrunk[fold] * (_KNOT_PRIOR_ROWS / len(filled))
        for weights in shares.T * self._training_weights[fold]:
            by_pattern = np.bincount(self.terms.pattern_of, weights, len(residual))
            total = (filled.T * weights) @ filled + np.tensordot(by_pattern, residual, 1) + prior
            at_knots.append(total / total[0, 0])
        return np.array(at_knots)

    @cached_property
    def _candidates_errors(self) -> list[Array]:
        return [self._observed - self._held_out(shrinkage) for shrinkage in _SHRINKAGES]

    def _held_out(self, shrinkage: float) -> Array:
        forecast = np.empty(len(self.weights))
        for rows, moments in zip(self._fold_rows, self._unshrunk, strict=False):
            forecast[rows] = combined(shrunk(moments, shrinkage), self.terms.subset(rows))
        return forecast

    def _unexplained(self, design: Array, errors: Array) -> Array:
        weighted = design.T * self.weights
        slopes = np.linalg.lstsq(weighted @ design, weighted @ errors, rcond=1e-12)[0]
        return np.asarray(errors - design @ slopes)

    def _gain(self, before: Array, after: Array) -> Estimate:
        falls = (before**2 - after**2) / (before**2 @ self.weights + 1e-300)
        return mean_and_error(falls, self.blocks, self.weights)


def _completion(moments: Array, known: Array) -> tuple[Array, Array]:
    """Two of (..., pattern, term, term): the regression on the known terms, and what it leaves."""
    moments = moments + RIDGE * np.diag(np.arange(known.shape[1]) > 0)
    completion = moments[..., None, :, :] @ inverse_among(moments, known)
    completion = np.where(known[:, :, None], np.eye(known.shape[1]), completion)
    residual = moments[..., None, :, :] - completion @ moments[..., None, :, :]
    return completion, residual * (~known[:, :, None] & ~known[:, None, :])
