"""Rank the inputs' values by the skew, and by the tail weight, that goes with them.

The centre's backend learns a Legendre polynomial of the standardised errors' ranks, as L-moments
use: the third for skew and the fourth for tails. No outlier can sway those. The result is a
position from 0 to 1, and `Shape` finds out what the errors look like at each.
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

_FEWEST_ROWS, _MOST_ROWS = 300, 16_000  # fewer show no change of skew; more only cost time
_EVEN_SHARE = 0.2  # of even spacing, which keeps the nodes apart where outputs are tied
_EVIDENCE = 2.5  # standard errors


@dataclass(frozen=True, eq=False)
class _Index(Step):
    degree: ClassVar[int]
    levels: ClassVar[tuple[float, ...]]  # the quantiles of the output at which the nodes lie

    state: Annotated[Any, Saved("state")]  # the backend's
    nodes: Annotated[Array, Saved("nodes", "node")]

    @classmethod
    def is_wanted(cls, recipe: Recipe) -> bool:
        return recipe.varying and not recipe.is_constant

    @classmethod
    def learn(cls, recipe: Recipe, held_out: HeldOut) -> HeldOut:
        sample = held_out.sample.continuous
        if sample.errors.size < _FEWEST_ROWS:
            return held_out
        _, z = (errors := StandardisedErrors.of(held_out)).tabulated()
        if z.size != sample.errors.size or not has_spread(z):
            return held_out
        ranks = scores.doubled_ranks(z, errors.weights) - 1
        target = np.polynomial.Legendre.basis(cls.degree)(ranks) * math.sqrt(2 * cls.degree + 1)
        rng = np.random.default_rng(recipe.seed)
        rows = np.sort(rng.choice(z.size, min(z.size, _MOST_ROWS), replace=False))
        if (found := cls._fitted(recipe, sample.subset(rows), target[rows])) is None:
            return held_out
        stage, outputs = found
        positions = np.empty(z.size)
        others = np.setdiff1d(np.arange(z.size), rows, assume_unique=True)
        positions[rows] = stage.positions_of(outputs)
        if others.size:
            positions[others] = stage.positions_at(recipe, sample.table.subset(others))
        everywhere = held_out.sample.on_all(positions, partial(stage.positions_at, recipe))
        return held_out.after(stage, held_out.parameters._replace(**{cls.key: everywhere}))

    @classmethod
    def _fitted(
        cls, recipe: Recipe, sample: Sample, target: Array
    ) -> "tuple[_Index, Array] | None":
        weights = sample.weights
        backend = recipe.centre_backend.swapped(auto.ADDITIVE)
        trained = sample.train(backend, CentreObjective(target, weights, 1.0, 0.0))
        outputs = trained.held_out
        products = (outputs - outputs @ weights) * (target - target @ weights)
        covariance, error = mean_and_error(products, sample.blocks, weights)
        nodes = weighted_quantiles(outputs, weights, np.array(cls.levels))
        if covariance <= _EVIDENCE * error or nodes[-1] - nodes[0] < 1e-3:
            return None
        nodes = nodes + _EVEN_SHARE * (np.linspace(nodes[0], nodes[-1], nodes.size) - nodes)
        return cls(trained.state, nodes), outputs

    def apply(self, recipe: Recipe, inputs: InputTable, parameters: Parameters) -> Parameters:
        return parameters._replace(**{self.key: self.positions_at(recipe, inputs)})

    def positions_at(self, recipe: Recipe, table: InputTable) -> Array:
        return self.positions_of(recipe.centre_backend.predict(self.state, Features(table)))

    def positions_of(self, outputs: Array) -> Array:
        return np.interp(outputs, self.nodes, np.linspace(0, 1, self.nodes.size))


class Skew(_Index):
    key = "skew"
    writes = (key,)
    degree, levels = 3, (0.03, 0.15, 0.32, 0.5, 0.68, 0.85, 0.97)


class Tails(_Index):
    key = "tails"
    writes = (key,)
    degree, levels = 4, (0.05, 0.5, 0.95)


INDICES = Skew, Tails
