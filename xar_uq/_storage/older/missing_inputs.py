"""Forecast rows that lack some inputs, as models of file formats 2 and 3 do.

The base stage averages the centre and σ over the likely values of the missing inputs. These models
then correct that average for each common *pattern* of missing inputs, by splines over the inputs x:

    centre + shift(x),    σ · exp(power · log_factor(x))

A new fit learns a constant shift and factor for each pattern instead.
"""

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
    """The correction for the rows that lack at least the inputs of one pattern.

    Attributes
    ----------
    pattern : (input,)
        True for each input that is missing.
    shift
        The spline that is added to the centre, if the model has a centre.
    log_factor
        The spline for the logarithm of the factor on σ.
    power
        The power to which the factor is raised, which shrinks it toward one.
    """

    pattern: Annotated[Array, Saved("pattern", "input")]
    shift: Annotated[Curve | None, Saved("centre")]
    log_factor: Annotated[Curve, Saved("log_factor")]
    power: Annotated[float, Saved("power")]


@dataclass(frozen=True, eq=False)
class Format3MissingInputs(MissingInputs):
    """The stage for missing inputs, with corrections that vary with the inputs."""

    key = "format_3_missing_inputs"

    # The pattern with the most missing inputs comes last.
    curves: Annotated[list[_Correction], Saved("curves")]

    def corrected(self, recipe: Recipe, inputs: InputTable, parameters: Parameters) -> Parameters:
        """Shift and scale each row by the largest pattern whose inputs it all lacks."""
        spline_recipe = recipe.with_quick_backend()
        row_count = len(inputs)
        is_missing = imputation.missing_input_mask(inputs)  # (input, row)
        is_uncorrected = np.ones(row_count, bool)
        shifts = np.zeros(row_count)
        factors = np.ones(row_count)
        for pattern, shift, log_factor, power in reversed(self.curves):
            rows = np.flatnonzero(is_uncorrected & is_missing[pattern].all(axis=0))
            if not rows.size:
                continue
            is_uncorrected[rows] = False
            imputed = self.completed(inputs.subset(rows))
            factors[rows] = np.exp(power * log_factor.at(spline_recipe.sigma_backend, imputed))
            if shift:
                shifts[rows] = shift.at(spline_recipe.centre_backend, imputed)
        return parameters.shifted(shifts).scaled(factors)
