"""A Gaussian mixture over the inputs, which says what missing ones may have been.

Within a component, numbers are jointly Gaussian and each category is independent of the rest.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import Annotated, NamedTuple, Self

import numpy as np
import scipy

from xar_uq._base.arrays import Array
from xar_uq._base.fields import Saved

_MOST_COMPONENTS, _ROUNDS = 12, 20  # bound the time
_ROWS_PER_PARAMETER = 8  # sets the number of components, in place of a search over it
_LEAST_VARIANCE = 2e-3  # of standardised numbers, so that no component collapses on a tie


class Patterns(NamedTuple):
    """Which numbers some rows lack. Every row lacks equally many."""

    distinct: Array  # (pattern, missing): columns
    of_rows: Array  # each row's pattern

    @property
    def columns(self) -> Array:
        """(row, missing)."""
        return np.asarray(self.distinct[self.of_rows])


class Conditional(NamedTuple):
    """The distribution of some rows' missing numbers, given all that is present."""

    shares: Array  # (component, row)
    means: Array  # (component, row, missing)
    factors: Array  # (component, pattern, missing, missing): Cholesky factors of the covariances


@dataclass(frozen=True, eq=False)
class Mixture:
    """Each array has the components along its first axis."""

    shares: Annotated[Array, Saved("shares", "component")]
    means: Annotated[Array, Saved("means", "component", "column")]
    covariances: Annotated[Array, Saved("covariances", "component", "column", "column")]
    # Per categorical input:
    frequencies: Annotated[list[Array], Saved("frequencies", None, "component", None)]

    @classmethod
    def of(cls, numbers: Array, codes: Array, widths: list[int], rng: np.random.Generator) -> Self:
        """Fit complete (rows, columns) by expectation–maximisation, from a k-means start."""
        rows, columns = numbers.shape
        parameters = 1 + columns * (columns + 3) // 2 + sum(widths) // 4
        count = int(np.clip(rows // (_ROWS_PER_PARAMETER * parameters), 1, _MOST_COMPONENTS))
        start = np.column_stack([numbers, codes, rng.normal(0, 1e-3, rows)])
        seeds = start[rng.choice(rows, count, replace=False)]
        shares = np.eye(count)[scipy.cluster.vq.vq(start, seeds)[0]].T
        if count == 1:
            second_moments = (numbers.T @ numbers / rows)[None]
            return cls._from_moments(_weights(shares), numbers, second_moments, codes, widths)
        # Both steps are linear in each row's products of columns, so those are formed once.
        products = (numbers[:, :, None] * numbers[:, None, :]).reshape(rows, -1)
        for _ in range(_ROUNDS + 1):
            weights = _weights(shares)
            second_moments = weights @ products / weights.sum(axis=1, keepdims=True)
            second_moments = second_moments.reshape(count, columns, columns)
            mixture = cls._from_moments(weights, numbers, second_moments, codes, widths)
            shares = mixture.responsibilities(numbers, products, codes)
        return mixture

    @classmethod
    def _from_moments(
        cls, weights: Array, numbers: Array, second_moments: Array, codes: Array, widths: list[int]
    ) -> Self:
        """The maximisation step, from (component, row) weights."""
        totals = weights.sum(axis=1)
        weights = weights / totals[:, None]
        means = weights @ numbers
        covariances = second_moments - means[:, :, None] * means[:, None, :]
        covariances += _LEAST_VARIANCE * np.eye(numbers.shape[1])
        frequencies = [
            np.array([np.bincount(column, own, width) for own in weights])
            for column, width in zip(codes.T, widths, strict=True)
        ]
        return cls(totals / totals.sum(), means, covariances, frequencies)

    def responsibilities(self, numbers: Array, products: Array, codes: Array) -> Array:
        """The expectation step: each (component, row) probability, for complete rows."""
        pulls = (self._precisions @ self.means[..., None])[..., 0]
        constants = self._log_precisions - (pulls * self.means).sum(axis=1)
        evidence = pulls @ numbers.T - self._precisions.reshape(len(pulls), -1) @ products.T / 2
        evidence += (np.log(self.shares) + constants / 2)[:, None]
        for column, frequencies in zip(codes.T, self.frequencies, strict=True):
            evidence += np.log(frequencies + 1e-12)[:, column]
        # The floor keeps clear of subnormal numbers, which are very slow.
        odds = np.exp(np.maximum(evidence - evidence.max(axis=0), -100))
        return np.asarray(odds / odds.sum(axis=0))

    def conditional(self, numbers: Array, codes: Array, patterns: Patterns) -> Conditional:
        """A missing number is NaN, and a missing category has the code −1.

        With the precision P, the missing part m has the covariance C = (P_mm)⁻¹ and the mean
        μ_m − C P_mo (x_o − μ_o). The density of the rest is that of the whole row at this mean,
        times √det C.
        """
        distinct, missing = patterns.distinct, patterns.columns
        deviations = np.nan_to_num(numbers - self.means[:, None])
        pulls = deviations @ self._precisions
        missing_pulls = np.take_along_axis(pulls, missing[None], axis=2)
        covariances = np.linalg.inv(self._precisions[:, distinct[:, :, None], distinct[:, None, :]])
        shifts = -np.einsum("crij,crj->cri", covariances[:, patterns.of_rows], missing_pulls)
        distances = (pulls * deviations).sum(axis=2) + (shifts * missing_pulls).sum(axis=2)
        volumes = np.linalg.slogdet(covariances).logabsdet + self._log_precisions[:, None]
        evidence = np.log(self.shares)[:, None] + (volumes[:, patterns.of_rows] - distances) / 2
        for column, frequencies in zip(codes.T, self.frequencies, strict=True):
            evidence += np.where(column < 0, 0, np.log(frequencies[:, column] + 1e-12))
        means = self.means[:, missing] + shifts
        shares = scipy.special.softmax(evidence, axis=0)
        return Conditional(shares, means, np.linalg.cholesky(covariances))

    @cached_property
    def _precisions(self) -> Array:
        return np.linalg.inv(self.covariances)

    @cached_property
    def _log_precisions(self) -> Array:
        return np.asarray(-np.linalg.slogdet(self.covariances).logabsdet)


def _weights(shares: Array) -> Array:
    """Each component is drawn towards the whole by one imagined row, spread over all the rows."""
    return np.asarray(shares + 1 / shares.shape[1])
