"""The fixed widening of σ at unsupported points, which `calibrate` has in format 3."""

from dataclasses import dataclass
from typing import Annotated, Any

import numpy as np

from xar_uq._backends.inputs.table import InputTable
from xar_uq._base.fields import Saved
from xar_uq._maths.distributions.latent import Parameters
from xar_uq._stages.contract.kinds import Step
from xar_uq._stages.contract.recipe import Recipe
from xar_uq._stages.support.stage import Support


@dataclass(frozen=True, eq=False)
class Format3Inflation(Step):
    key = "format_3_inflation"
    writes = ("sigma",)

    factor: Annotated[float, Saved("factor")]
    support: Annotated[Support, Saved("support")]

    def apply(self, recipe: Recipe, inputs: InputTable, parameters: Parameters) -> Parameters:
        factors = np.where(self.support.supports(inputs), 1, self.factor)
        return parameters._replace(sigma=parameters.sigma * factors)

    @classmethod
    def described(cls, recipe: Recipe, groups: list[Any]) -> dict[str, str]:
        return {"unsupported": f"σ is {groups[0].factor - 1:.0%} wider there"}
