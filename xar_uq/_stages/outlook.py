"""Allow for a future that is less like the training data than held-out blocks are.

A held-out block has training data on both sides. On forward splits of real records that flatters
the points that are supported by half a point of coverage, and the others by four.
"""

from dataclasses import dataclass
from typing import Annotated, Any

import numpy as np

from xar_uq._backends.inputs.table import InputTable
from xar_uq._base.fields import Saved
from xar_uq._maths.distributions.latent import Parameters
from xar_uq._stages.contract.held_out import HeldOut
from xar_uq._stages.contract.kinds import Step, find
from xar_uq._stages.contract.recipe import Recipe
from xar_uq._stages.support.stage import Support

INFLATION = 1.12  # with which the 90 % interval held at unsupported points, within training years


@dataclass(frozen=True, eq=False)
class Outlook(Step):
    key = "unsupported_inflation"
    writes = ("sigma",)

    widening: Annotated[float, Saved("factor")]
    support: Annotated[Support, Saved("support")]

    @classmethod
    def is_wanted(cls, recipe: Recipe) -> bool:
        return recipe.inflation != 1

    @classmethod
    def learn(cls, recipe: Recipe, held_out: HeldOut) -> HeldOut:
        support = find(held_out.stages, Support)
        assert support is not None
        return held_out.after(cls(recipe.inflation, support))

    def apply(self, recipe: Recipe, inputs: InputTable, parameters: Parameters) -> Parameters:
        factors = np.where(self.support.supports(inputs), 1, self.widening)
        return parameters._replace(sigma=parameters.sigma * factors)

    @classmethod
    def described(cls, recipe: Recipe, groups: list[Any]) -> dict[str, str]:
        return {"unsupported": f"σ is {groups[0].widening - 1:.0%} wider there"}
