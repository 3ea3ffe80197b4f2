"""log σ as a polynomial: Legendre terms for numbers, Fourier terms for periodic inputs."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import ClassVar

import numpy as np

from xar_uq._backends.contract import Fit, State, Training
from xar_uq._backends.features import Features
from xar_uq._backends.inputs.encoding import Input
from xar_uq._backends.learners import linear
from xar_uq._base.arrays import Array, dot
from xar_uq._base.checks import whole_number
from xar_uq._maths.blocks import mean_and_error

MOST_TERMS = 500  # a fit's time grows with the square of this
_HIGHEST_TRIED = 10  # higher degrees ring at the ends of a range
_RIDGE = 0.01  # a wide prior on each coefficient, so that identical inputs can be fitted


def term_count(inputs: Sequence[Input], degree: int) -> int:
    numbers = sum(described.kind == "number" for described in inputs)
    periodic = sum(described.kind == "periodic" for described in inputs)
    categories = sum(described.width for described in inputs if described.kind == "category")
    # With k periodic inputs present, each as a sine or a cosine, `degree − k` is left to share.
    products = sum(
        math.comb(periodic, k) * 2**k * math.comb(degree + numbers, numbers + k)
        for k in range(min(periodic, degree) + 1)
    )
    return int(products) + (categories if degree else 0)


def _factors(features: Features, place: int, degree: int) -> list[tuple[int, Array]]:
    """One input's basis functions from degree one upwards, each with its degree."""
    values, orders = features.table.scaled(place), range(1, degree + 1)
    if features.inputs[place].kind == "periodic":
        values = values.astype(np.float32)  # in which sines are many times faster
        return [(k, wave(k * values)) for k in orders for wave in (np.cos, np.sin)]
    scaling = features.table.scalings[place]
    x = (2 * values - (scaling.low + scaling.high)) / (scaling.high - scaling.low or 1.0)
    return list(enumerate(np.polynomial.legendre.legvander(x, degree).T))[1:]


def _terms(features: Features, degree: int) -> list[Array]:
    """All products up to a total degree, then one offset per category."""
    terms: list[tuple[int, Array]] = [(0, np.ones(len(features)))]
    offsets: list[Array] = []
    for place, described in enumerate(features.inputs if degree else ()):
        if described.kind == "category":
            offsets.extend(features.table.scaled(place) == np.arange(described.width)[:, None])
            continue
        factors = _factors(features, place, degree)
        terms += [(j + k, a * b) for j, a in terms for k, b in factors if j + k <= degree]
    return [term for _, term in terms] + offsets


def _fit_degree(trainings: Sequence[Training], degree: int) -> list[linear.LinearFit]:
    stack, terms = (
        linear.ProblemStack.of(trainings),
        term_count(trainings[0].features.inputs, degree),
    )
    linear.check_size(len(trainings[0]), terms, MOST_TERMS, f"degree-{degree} polynomial")
    bases, objective = [_terms(own.features, degree) for own in trainings], stack.objective
    basis: Array = np.array(bases).swapaxes(1, 2)
    share = dot(objective.weights, objective.weights)
    ridge = np.eye(terms) * (_RIDGE * share[..., None])
    ridge[:, 0, 0] = 1e-12
    expected = linear.hessian(basis, objective, np.zeros(basis.shape[:2])) + ridge
    start = np.zeros((len(basis), terms))
    found = linear.minimise(basis, objective, linear.Penalty(ridge), start, expected, 1e-3 * share)
    return linear.cross_validated_fits({"degree": degree}, basis, stack, ridge, found)


def _fit_best_degree(training: Training, most_terms: int) -> linear.LinearFit:
    """Fit the lowest degree whose held-out cost is within one standard error of the best."""
    objective, room = training.objective, min(most_terms, len(training) // 4)
    fits, costs, best = [], [], 0
    for degree in range(_HIGHEST_TRIED + 1):
        if degree and (term_count(training.features.inputs, degree) > room or degree > best + 3):
            break
        fits += _fit_degree([training], degree)
        costs.append(objective.row_costs(fits[-1].fit.held_out))
        best = int(np.argmin([cost @ objective.weights for cost in costs]))
    gaps = (mean_and_error(c - costs[best], training.blocks, objective.weights) for c in costs)
    return next(fit for fit, (gap, error) in zip(fits, gaps, strict=True) if gap <= error)


@dataclass(frozen=True)
class Polynomial:
    """A polynomial in the scaled inputs for log σ, with Fourier terms for periodic ones.

    Parameters
    ----------
    degree : int, optional
        The total degree; the k-th harmonic of a periodic input counts as k. By default, the
        lowest degree whose held-out cost is within one standard error of the best.
    """

    name: ClassVar[str] = "polynomial"
    degree: int | None = None

    def __post_init__(self) -> None:
        if self.degree is not None:
            object.__setattr__(self, "degree", whole_number("degree", self.degree, 0))

    def fit(self, training: Training) -> Fit:
        if self.degree is not None:
            return _fit_degree([training], self.degree)[0].fit
        inputs = training.features.inputs
        if term_count(inputs, 2) > MOST_TERMS:
            raise ValueError(
                f"{len(inputs)} inputs are too many for a polynomial: degree 2 would have "
                f"{term_count(inputs, 2):,} terms, and the limit is {MOST_TERMS}. "
                "Name fewer inputs, or use Polynomial(degree=1) or backend='mlp'."
            )
        room = min(MOST_TERMS, linear.BASIS_LIMIT // 4 // len(training))
        return _fit_best_degree(training, room).fit

    def _fit_stack(self, trainings: Sequence[Training]) -> list[Fit] | None:
        if self.degree is None:
            return None
        return [solved.fit for solved in _fit_degree(trainings, self.degree)]

    def predict(self, state: State, features: Features) -> Array:
        degree = state["degree"]
        if term_count(features.inputs, degree) != len(state["coefficients"]):
            raise ValueError(f"the coefficients do not match degree {degree}")
        # Term by term, since BLAS rounds a row's sum by its place in the batch.
        output = np.zeros(len(features))
        for term, coefficient in zip(_terms(features, degree), state["coefficients"], strict=True):
            output += coefficient * term
        return output
