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

    @classmethod
    def none(cls, rows: int) -> Self:
        return cls(np.empty((1, 0), np.intp), np.zeros(rows, np.intp))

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
        for _ in range(_ROUNDS if count > 1 else 0):
            mixture = cls._given(shares, numbers, codes, widths)
            shares = mixture.conditional(numbers, codes, Patterns.none(rows)).shares
        return cls._given(shares, numbers, codes, widths)

    @classmethod
    def _given(cls, shares: Array, numbers: Array, codes: Array, widths: list[int]) -> Self:
        """Each component is drawn towards the whole by one imagined row."""
        weights = shares + 1 / shares.shape[1]
        totals = weights.sum(axis=1)
        weights /= totals[:, None]
        means = weights @ numbers
        deviations = numbers - means[:, None]
        covariances = (deviations * weights[..., None]).swapaxes(1, 2) @ deviations
        covariances += _LEAST_VARIANCE * np.eye(numbers.shape[1])
        frequencies = [
            np.array([np.bincount(column, own, width) for own in weights])
            for column, width in zip(codes.T, widths, strict=True)
        ]
        return cls(totals / totals.sum(), means, covariances, frequencies)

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
