"""A Gaussian mixture over a model's inputs, which says what missing inputs may have been.

It is fitted to complete rows by the EM algorithm (Dempster, Laird and Rubin, 1977). A forecast then
conditions it on the inputs that a row has (Ghahramani and Jordan, 1994).

A row consists of standardised *numbers*, and of an integer *code* for each categorical input.
Within a component the numbers are jointly Gaussian, and each category is independent of the rest.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import Annotated, NamedTuple, Self

import numpy as np
import scipy

from xar_uq._base.arrays import Array
from xar_uq._base.fields import Saved

# These two bound the time of a fit.
_MAX_COMPONENTS = 12
_EM_ITERATIONS = 20
_ROWS_PER_PARAMETER = 8  # sets the number of components, in place of a search over it
_MIN_VARIANCE = 2e-3  # of standardised numbers, so that no component collapses on a repeated value
_MIN_LOG_ODDS = -100  # keeps clear of subnormal numbers, which are very slow


class Patterns(NamedTuple):
    """Which numbers are missing in a batch of rows, all of which lack equally many.

    Attributes
    ----------
    distinct : (pattern, missing)
        The columns of the missing numbers, for each combination that occurs.
    pattern_of_row : (row,)
        The index of each row's pattern.
    """

    distinct: Array
    pattern_of_row: Array

    @property
    def columns(self) -> Array:
        """(row, missing): the columns of each row's missing numbers."""
        return np.asarray(self.distinct[self.pattern_of_row])


class Conditional(NamedTuple):
    """The Gaussian mixture of some rows' missing numbers, given all that is present in each row.

    Attributes
    ----------
    shares : (component, row)
        The posterior probability of each component.
    means : (component, row, missing)
    cholesky_factors : (component, pattern, missing, missing)
        The lower Cholesky factors of the covariances, which depend only on a row's pattern.
    """

    shares: Array
    means: Array
    cholesky_factors: Array


@dataclass(frozen=True, eq=False)
class Mixture:
    """A mixture of Gaussians over the numbers, each with its own frequencies of the categories.

    Attributes
    ----------
    shares : (component,)
        The mixing proportions.
    means : (component, number)
    covariances : (component, number, number)
    frequencies : list of (component, category)
        For each categorical input, the probability of each of its categories.
    """

    shares: Annotated[Array, Saved("shares", "component")]
    means: Annotated[Array, Saved("means", "component", "column")]
    covariances: Annotated[Array, Saved("covariances", "component", "column", "column")]
    frequencies: Annotated[list[Array], Saved("frequencies", None, "component", None)]

    @classmethod
    def of(
        cls, numbers: Array, codes: Array, category_counts: list[int], rng: np.random.Generator
    ) -> "Mixture":
        """Fit complete rows by expectation–maximisation.

        Parameters
        ----------
        numbers : (row, number)
            Standardised.
        codes : (row, categorical input)
            The index of each row's category.
        category_counts : list of int
            The number of categories of each categorical input.
        rng : Generator
            It chooses the rows around which the components start.
        """
        row_count, number_count = numbers.shape
        # For one component: its share, its mean and covariance, and a part for its frequencies.
        parameter_count = 1 + number_count * (number_count + 3) // 2 + sum(category_counts) // 4
        affordable = row_count // (_ROWS_PER_PARAMETER * parameter_count)
        component_count = int(np.clip(affordable, 1, _MAX_COMPONENTS))

        # As in k-means, each row starts in the component of the nearest of some random rows.
        points = np.column_stack([numbers, codes, rng.normal(0, 1e-3, row_count)])
        seeds = points[rng.choice(row_count, component_count, replace=False)]
        nearest_seed, _ = scipy.cluster.vq.vq(points, seeds)
        responsibilities = np.eye(component_count)[nearest_seed].T
        if component_count == 1:
            weights = _add_prior_row(responsibilities)
            second_moments = (numbers.T @ numbers / row_count)[None]
            return cls._from_moments(weights, numbers, second_moments, codes, category_counts)

        # Both steps are linear in each row's products of numbers, so those are formed once.
        products = (numbers[:, :, None] * numbers[:, None, :]).reshape(row_count, -1)

        def maximise(responsibilities: Array) -> "Mixture":
            """Fit the components to the (component, row) responsibilities."""
            weights = _add_prior_row(responsibilities)
            second_moments = weights @ products / weights.sum(axis=1, keepdims=True)
            second_moments = second_moments.reshape(component_count, number_count, number_count)
            return cls._from_moments(weights, numbers, second_moments, codes, category_counts)

        mixture = maximise(responsibilities)
        for _iteration in range(_EM_ITERATIONS):
            mixture = maximise(mixture.responsibilities(numbers, products, codes))
        return mixture

    @classmethod
    def _from_moments(
        cls,
        weights: Array,
        numbers: Array,
        second_moments: Array,
        codes: Array,
        category_counts: list[int],
    ) -> Self:
        """Take the maximisation step of EM.

        Parameters
        ----------
        weights : (component, row)
            How far each row belongs to each component.
        numbers : (row, number)
            Standardised.
        second_moments : (component, number, number)
            The weighted means of the numbers' products, about zero.
        codes : (row, categorical input)
            The index of each row's category.
        category_counts : list of int
            The number of categories of each categorical input.
        """
        totals = weights.sum(axis=1)
        weights = weights / totals[:, None]
        means = weights @ numbers
        covariances = second_moments - means[:, :, None] * means[:, None, :]
        covariances += _MIN_VARIANCE * np.eye(numbers.shape[1])
        frequencies = [
            np.array([np.bincount(input_codes, row_weights, count) for row_weights in weights])
            for input_codes, count in zip(codes.T, category_counts, strict=True)
        ]
        return cls(totals / totals.sum(), means, covariances, frequencies)

    def responsibilities(self, numbers: Array, products: Array, codes: Array) -> Array:
        """Take the expectation step: each component's posterior probability, (component, row).

        Parameters
        ----------
        numbers : (row, number)
            Without missing values.
        products : (row, number × number)
            The flattened outer product of each row's numbers.
        codes : (row, categorical input)
            The index of each row's category.
        """
        # With the precision P, the log density is μᵀP x − xᵀP x / 2 + (log det P − μᵀP μ) / 2.
        linear_terms = (self._precisions @ self.means[..., None])[..., 0]
        constants = self._log_det_precisions - (linear_terms * self.means).sum(axis=1)
        flat_precisions = self._precisions.reshape(len(linear_terms), -1)
        log_joint = linear_terms @ numbers.T - flat_precisions @ products.T / 2
        log_joint += (np.log(self.shares) + constants / 2)[:, None]
        for input_codes, frequencies in zip(codes.T, self.frequencies, strict=True):
            log_joint += np.log(frequencies + 1e-12)[:, input_codes]
        odds = np.exp(np.maximum(log_joint - log_joint.max(axis=0), _MIN_LOG_ODDS))
        return np.asarray(odds / odds.sum(axis=0))

    def conditional(self, numbers: Array, codes: Array, patterns: Patterns) -> Conditional:
        """Find the distribution of each row's missing numbers, given the rest of the row.

        With a component's precision P, the missing part m has the covariance C = (P_mm)⁻¹ and the
        mean μ_m − C P_mo (x_o − μ_o). The density of the observed part o is that of the whole row
        at this mean, times √det C.

        Parameters
        ----------
        numbers : (row, number)
            NaN where missing.
        codes : (row, categorical input)
            −1 where missing.
        patterns : Patterns
            Which numbers each row lacks.
        """
        distinct, pattern_of_row = patterns
        missing_columns = patterns.columns
        deviations = np.nan_to_num(numbers - self.means[:, None])  # (component, row, number)
        gradients = deviations @ self._precisions  # P (x − μ), with x_m = μ_m
        missing_gradients = np.take_along_axis(gradients, missing_columns[None], axis=2)
        missing_precisions = self._precisions[:, distinct[:, :, None], distinct[:, None, :]]
        covariances = np.linalg.inv(missing_precisions)
        shifts = -np.einsum("crij,crj->cri", covariances[:, pattern_of_row], missing_gradients)
        means = self.means[:, missing_columns] + shifts

        # The squared Mahalanobis distance of the observed part, and the log det of its precision.
        distances = (gradients * deviations).sum(axis=2) + (shifts * missing_gradients).sum(axis=2)
        log_dets = np.linalg.slogdet(covariances).logabsdet + self._log_det_precisions[:, None]
        log_joint = np.log(self.shares)[:, None] + (log_dets[:, pattern_of_row] - distances) / 2
        for input_codes, frequencies in zip(codes.T, self.frequencies, strict=True):
            log_joint += np.where(input_codes < 0, 0, np.log(frequencies[:, input_codes] + 1e-12))
        shares = scipy.special.softmax(log_joint, axis=0)
        return Conditional(shares, means, np.linalg.cholesky(covariances))

    @cached_property
    def _precisions(self) -> Array:
        return np.linalg.inv(self.covariances)

    @cached_property
    def _log_det_precisions(self) -> Array:
        return np.asarray(-np.linalg.slogdet(self.covariances).logabsdet)


def _add_prior_row(responsibilities: Array) -> Array:
    """Give each component one imagined row, spread evenly over all rows of (component, row).

    That draws each component toward the whole, and keeps any from being empty.
    """
    return np.asarray(responsibilities + 1 / responsibilities.shape[1])
