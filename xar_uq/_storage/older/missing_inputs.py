"""Missing inputs in formats 2 and 3, whose corrections are splines over the inputs."""

from dataclasses import dataclass
from typing import Annotated, NamedTuple

import numpy as np

from xar_uq._backends.inputs.table import InputTable
from xar_uq._base.arrays import Array
from xar_uq._base.fields import Saved
from xar_uq._maths.distributions.latent import Parameters
from xar_uq._stages.contract.curve import Curve
from xar_uq._stages.contract.recipe import Recipe
from xar_uq._stages.missing_inputs import imputation
from xar_uq._stages.missing_inputs.stage import MissingInputs


class _Correction(NamedTuple):
    """For the rows that lack at least the inputs of a pattern."""

    pattern: Annotated[Array, Saved("pattern", "input")]
    centre: Annotated[Curve | None, Saved("centre")]
    log_factor: Annotated[Curve, Saved("log_factor")]  # of σ
    trust: Annotated[float, Saved("power")]  # to which the factor is raised


@dataclass(frozen=True, eq=False)
class Format3MissingInputs(MissingInputs):
    key = "format_3_missing_inputs"

    curves: Annotated[list[_Correction], Saved("curves")]  # the fullest pattern last

    def corrected(self, recipe: Recipe, inputs: InputTable, parameters: Parameters) -> Parameters:
        quick, count = recipe.simplified(), len(inputs)
        absent, waiting = imputation.gaps_in(inputs), np.ones(count, bool)
        shifts, factors = np.zeros(count), np.ones(count)
        for pattern, centre, log_factor, trust in reversed(self.curves):
            rows = np.flatnonzero(waiting & absent[pattern].all(axis=0))
            waiting[rows] = False
            if rows.size:
                completed = self.completed(inputs.subset(rows))
                factors[rows] = np.exp(trust * log_factor.at(quick.sigma_backend, completed))
                shifts[rows] = centre.at(quick.centre_backend, completed) if centre else 0
        return parameters.shifted(shifts).scaled(factors)
