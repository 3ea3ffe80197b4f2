"""Widen σ by a fixed factor where there were no training data, as models of file format 3 do.

A model that `calibrate` saved in that format has this stage. No new fit learns it.
"""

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
    """Multiplies σ by a constant at unsupported points.

    Attributes
    ----------
    factor
        The multiplier, such as 1.2 for a σ that is 20 % wider.
    support
        Tells whether there were training data near a row's inputs.
    """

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
