"""The backend ``"polynomial"``: log σ, or the centre, as a polynomial in the scaled inputs.

A numeric input contributes Legendre polynomials over its training range, and a periodic input
Fourier harmonics. The *terms* are all their products up to a total degree, and an offset for each
category. The coefficients minimise the objective with a slight ridge penalty. Unless the degree is
given, it is chosen on held-out blocks of time by the one-standard-error rule (Breiman, Friedman,
Olshen and Stone, 1984).
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import ClassVar, NamedTuple

import numpy as np

from xar_uq._backends.contract import Fit, State, Training
from xar_uq._backends.features import Features
from xar_uq._backends.inputs.encoding import Input
from xar_uq._backends.learners import linear
from xar_uq._base.arrays import Array, dot
from xar_uq._base.checks import whole_number
from xar_uq._maths.blocks import mean_and_error

MOST_TERMS = 500  # a fit's time grows with the square of this
_HIGHEST_TRIED = 10  # higher degrees oscillate at the ends of a range
_DEGREES_PAST_BEST = 3  # the search ends after so many degrees without a gain
_ROWS_PER_TERM = 4  # the search tries no degree with fewer
_RIDGE = 0.01  # in rows: a wide prior on each coefficient, so that identical inputs can be fitted


class _Term(NamedTuple):
    """One basis function: its total degree, and its (row,) values."""

    degree: int
    values: Array


def term_count(inputs: Sequence[Input], degree: int) -> int:
    """Count the basis functions up to a total degree, including the constant."""
    numeric = sum(description.kind == "number" for description in inputs)
    periodic = sum(description.kind == "periodic" for description in inputs)
    offsets = sum(description.width for description in inputs if description.kind == "category")
    # With k periodic inputs present, each as a sine or a cosine, `degree − k` is left to share.
    products = sum(
        math.comb(periodic, k) * 2**k * math.comb(degree + numeric, numeric + k)
        for k in range(min(periodic, degree) + 1)
    )
    return int(products) + (offsets if degree else 0)


def _terms_of_input(features: Features, column: int, degree: int) -> list[_Term]:
    """Return one numeric or periodic input's basis functions, from degree one up to ``degree``."""
    values = features.table.scaled(column)
    orders = range(1, degree + 1)
    if features.inputs[column].kind == "periodic":
        angles = values.astype(np.float32)  # in which sines are many times faster
        return [_Term(k, wave(k * angles)) for k in orders for wave in (np.cos, np.sin)]
    scaling = features.table.scalings[column]
    width = scaling.high - scaling.low or 1.0
    x = (2 * values - (scaling.low + scaling.high)) / width  # from −1 to 1
    legendre = np.polynomial.legendre.legvander(x, degree).T
    return [_Term(k, legendre[k]) for k in orders]


def _basis_functions(features: Features, degree: int) -> list[Array]:
    """Return each term's (row,) values: the constant, all the products, and then the offsets."""
    products = [_Term(0, np.ones(len(features)))]
    offsets: list[Array] = []
    if degree == 0:
        return [products[0].values]
    for column, description in enumerate(features.inputs):
        if description.kind == "category":
            codes = features.table.scaled(column)
            offsets.extend(codes == np.arange(description.width)[:, None])
            continue
        factors = _terms_of_input(features, column, degree)
        products += [
            _Term(product.degree + factor.degree, product.values * factor.values)
            for product in products
            for factor in factors
            if product.degree + factor.degree <= degree
        ]
    return [product.values for product in products] + offsets


def _fit_degree(trainings: Sequence[Training], degree: int) -> list[linear.LinearFit]:
    """Fit one degree to each of several sets of equally many rows, side by side."""
    stack = linear.ProblemStack.of(trainings)
    objective = stack.objective
    count = term_count(trainings[0].features.inputs, degree)
    linear.check_size(len(trainings[0]), count, MOST_TERMS, f"degree-{degree} polynomial")
    by_term = [_basis_functions(training.features, degree) for training in trainings]
    basis: Array = np.array(by_term).swapaxes(1, 2)  # (problem, row, term)

    row_weight = dot(objective.weights, objective.weights)  # one over the effective row count
    ridge = np.eye(count) * (_RIDGE * row_weight[..., None])
    ridge[:, 0, 0] = 1e-12  # the constant is not shrunk
    start = np.zeros((len(basis), count))
    hessian = linear.hessian(basis, objective, np.zeros(basis.shape[:2])) + ridge
    tolerance = 1e-3 * row_weight
    penalty = linear.Penalty(ridge)
    coefficients = linear.minimise(basis, objective, penalty, start, hessian, tolerance)
    return linear.cross_validated_fits({"degree": degree}, basis, stack, ridge, coefficients)


def _fit_best_degree(training: Training, most_terms: int) -> Fit:
    """Fit the lowest degree whose held-out cost is within one standard error of the best."""
    objective = training.objective
    most_terms = min(most_terms, len(training) // _ROWS_PER_TERM)
    fits = []
    row_costs = []
    best_degree = 0
    for degree in range(_HIGHEST_TRIED + 1):
        is_too_large = degree > 0 and term_count(training.features.inputs, degree) > most_terms
        if is_too_large or degree > best_degree + _DEGREES_PAST_BEST:
            break
        (solution,) = _fit_degree([training], degree)
        fits.append(solution.fit)
        row_costs.append(objective.row_costs(solution.fit.held_out))
        best_degree = int(np.argmin([costs @ objective.weights for costs in row_costs]))

    def is_as_good_as_best(degree: int) -> bool:
        differences = row_costs[degree] - row_costs[best_degree]
        excess, standard_error = mean_and_error(differences, training.blocks, objective.weights)
        return excess <= standard_error

    return next(fit for degree, fit in enumerate(fits) if is_as_good_as_best(degree))


@dataclass(frozen=True)
class Polynomial:
    """A polynomial in the scaled inputs for log σ, with Fourier terms for periodic ones.

    Parameters
    ----------
    degree : int, optional
        The total degree; the k-th harmonic of a periodic input counts as k. By default, the
        lowest degree whose held-out cost is within one standard error of the best.

    Examples
    --------
    >>> import xar_uq
    >>> ds = xar_uq.datasets.G(1000)  # σ = 0.5 + x
    >>> model = xar_uq.fit(ds, "error", inputs="x", backend=xar_uq.Polynomial(degree=2))
    >>> low, high = model.grid(x=[0.1, 0.9]).sigma.values
    >>> bool(low < 1 < high)
    True
    """

    name: ClassVar[str] = "polynomial"
    degree: int | None = None

    def __post_init__(self) -> None:
        if self.degree is not None:
            object.__setattr__(self, "degree", whole_number("degree", self.degree, 0))

    def fit(self, training: Training) -> Fit:
        """Fit the coefficients, and choose the degree if none was given.

        Parameters
        ----------
        training : Training
            The rows' features, the objective to minimise, and the folds.

        Returns
        -------
        state : dict
            The ``"degree"`` and the ``"coefficients"``.
        held_out : numpy.ndarray
            Each row's output without its fold, with shape (row,).
        """
        if self.degree is not None:
            (solution,) = _fit_degree([training], self.degree)
            return solution.fit
        inputs = training.features.inputs
        if term_count(inputs, 2) > MOST_TERMS:
            raise ValueError(
                f"{len(inputs)} inputs are too many for a polynomial: degree 2 would have "
                f"{term_count(inputs, 2):,} terms, and the limit is {MOST_TERMS}. "
                "Name fewer inputs, or use Polynomial(degree=1) or backend='mlp'."
            )
        # The search fits many degrees, so it keeps to a quarter of the largest basis.
        most_terms = min(MOST_TERMS, linear.BASIS_LIMIT // 4 // len(training))
        return _fit_best_degree(training, most_terms)

    def _fit_stack(self, trainings: Sequence[Training]) -> list[Fit] | None:
        """Fit groups of equally many rows in one batch. None if each must choose its degree."""
        if self.degree is None:
            return None
        return [solution.fit for solution in _fit_degree(trainings, self.degree)]

    def predict(self, state: State, features: Features) -> Array:
        """Evaluate the fitted polynomial.

        Parameters
        ----------
        state : dict
            From `fit`.
        features : Features
            The inputs of the rows to predict.

        Returns
        -------
        numpy.ndarray
            The scaled log σ or centre, with shape (row,).
        """
        degree = state["degree"]
        coefficients = state["coefficients"]
        if term_count(features.inputs, degree) != len(coefficients):
            raise ValueError(f"the coefficients do not match degree {degree}")
        # Term by term, since BLAS rounds a row's sum according to its index in the batch.
        output = np.zeros(len(features))
        for term, coefficient in zip(_basis_functions(features, degree), coefficients, strict=True):
            output += coefficient * term
        return output
