"""The stages that learn from the inputs an index of the errors' skew, and one of their tail weight.

Moments would be decided by a few outliers, so ranks are used, as in L-moments (Hosking, 1990). With
r the rank of a standardised residual, from −1 to 1, and Pₙ a Legendre polynomial, a backend (the
regression method) learns

    skew(x) ≈ E[P₃(r) | x]        tails(x) ≈ E[P₄(r) | x].

Each is then mapped to a *position* from 0 to 1. The positions only order the rows: the later stage
`Shape` finds out what the errors look like at evenly spaced *nodes* along them.
"""

import math
from dataclasses import dataclass
from functools import partial
from typing import Annotated, Any, ClassVar

import numpy as np

from xar_uq._backends.features import Features
from xar_uq._backends.inputs.table import InputTable
from xar_uq._backends.learners import auto
from xar_uq._backends.objectives.plain import CentreObjective
from xar_uq._base.arrays import Array
from xar_uq._base.fields import Saved
from xar_uq._maths import scores
from xar_uq._maths.blocks import mean_and_error
from xar_uq._maths.distributions.latent import Parameters
from xar_uq._maths.extremes import weighted_quantiles
from xar_uq._stages.contract.held_out import HeldOut
from xar_uq._stages.contract.kinds import Step
from xar_uq._stages.contract.recipe import Recipe
from xar_uq._stages.contract.sample import Sample, has_spread
from xar_uq._stages.shape.standardised import StandardisedErrors

_MIN_ROWS = 300  # fewer show no change of skew
_MAX_ROWS = 16_000  # more only cost time
_EVEN_SHARE = 0.2  # nodes move so far toward even spacing, which parts them where outputs repeat
_SIGNIFICANT_T = 2.5  # the standard errors by which held-out outputs must covary with the target
_MIN_OUTPUT_RANGE = 1e-3  # outputs that span less are taken as constant


@dataclass(frozen=True, eq=False)
class _ShapeIndex(Step):
    """A step that gives each row a position from 0 to 1, in the parameter that ``key`` names.

    Attributes
    ----------
    degree : int
        The degree of the Legendre polynomial.
    node_levels : tuple of float
        The probability levels of the backend's outputs at which the nodes lie.
    state : Any
        The backend's fit.
    nodes : (node,)
        The backend's output at each node, in increasing order.
    """

    degree: ClassVar[int]
    node_levels: ClassVar[tuple[float, ...]]

    state: Annotated[Any, Saved("state")]
    nodes: Annotated[Array, Saved("nodes", "node")]

    @classmethod
    def is_wanted(cls, recipe: Recipe) -> bool:
        return recipe.varying and not recipe.is_constant

    @classmethod
    def learn(cls, recipe: Recipe, held_out: HeldOut) -> HeldOut:
        """Regress the polynomial of the ranks on the inputs, and keep the fit if it has skill."""
        sample = held_out.sample.continuous
        if sample.errors.size < _MIN_ROWS:
            return held_out
        residuals = StandardisedErrors.of(held_out)
        _, z = residuals.tabulate()
        if z.size != sample.errors.size or not has_spread(z):
            return held_out
        ranks = scores.doubled_ranks(z, residuals.weights) - 1
        to_unit_variance = math.sqrt(2 * cls.degree + 1)
        target = np.polynomial.Legendre.basis(cls.degree)(ranks) * to_unit_variance

        rng = np.random.default_rng(recipe.seed)
        fitted_rows = np.sort(rng.choice(z.size, min(z.size, _MAX_ROWS), replace=False))
        fit = cls._fit(recipe, sample.subset(fitted_rows), target[fitted_rows])
        if fit is None:
            return held_out
        stage, held_out_outputs = fit

        positions = np.empty(z.size)
        positions[fitted_rows] = stage.positions_from_outputs(held_out_outputs)
        other_rows = np.setdiff1d(np.arange(z.size), fitted_rows, assume_unique=True)
        if other_rows.size:
            positions[other_rows] = stage.positions_at(recipe, sample.table.subset(other_rows))
        positions = held_out.sample.extend_to_all_rows(
            positions, partial(stage.positions_at, recipe)
        )
        return held_out.after(stage, held_out.parameters._replace(**{cls.key: positions}))

    @classmethod
    def _fit(
        cls, recipe: Recipe, sample: Sample, target: Array
    ) -> "tuple[_ShapeIndex, Array] | None":
        """Fit a target, (row,), and return the stage with its held-out outputs, (row,).

        The result is None unless those outputs covary significantly with the target.
        """
        weights = sample.weights
        backend = recipe.centre_backend.with_variant(auto.ADDITIVE)  # "auto" uses its spline alone
        objective = CentreObjective(target, weights, scale=1.0, offset=0.0)
        trained = sample.train(backend, objective)
        outputs = trained.held_out
        products = (outputs - outputs @ weights) * (target - target @ weights)
        covariance, covariance_error = mean_and_error(products, sample.blocks, weights)
        nodes = weighted_quantiles(outputs, weights, np.array(cls.node_levels))
        lacks_skill = covariance <= _SIGNIFICANT_T * covariance_error
        if lacks_skill or nodes[-1] - nodes[0] < _MIN_OUTPUT_RANGE:
            return None
        even_nodes = np.linspace(nodes[0], nodes[-1], nodes.size)
        nodes = nodes + _EVEN_SHARE * (even_nodes - nodes)
        return cls(trained.state, nodes), outputs

    def apply(self, recipe: Recipe, inputs: InputTable, parameters: Parameters) -> Parameters:
        return parameters._replace(**{self.key: self.positions_at(recipe, inputs)})

    def positions_at(self, recipe: Recipe, table: InputTable) -> Array:
        """Predict each row's position, (row,), from its inputs."""
        outputs = recipe.centre_backend.predict(self.state, Features(table))
        return self.positions_from_outputs(outputs)

    def positions_from_outputs(self, outputs: Array) -> Array:
        """Map the backend's outputs, (row,), to positions, among which the nodes lie evenly."""
        return np.interp(outputs, self.nodes, np.linspace(0, 1, self.nodes.size))


class Skew(_ShapeIndex):
    """The index of skew, from the most negative (0) to the most positive (1)."""

    key = "skew"
    writes = (key,)
    degree = 3
    node_levels = 0.03, 0.15, 0.32, 0.5, 0.68, 0.85, 0.97


class Tails(_ShapeIndex):
    """The index of tail weight, from the lightest tails (0) to the heaviest (1)."""

    key = "tails"
    writes = (key,)
    degree = 4
    node_levels = 0.05, 0.5, 0.95


SHAPE_INDICES = Skew, Tails  # in the order of the axes of a shape's table
