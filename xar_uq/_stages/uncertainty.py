"""The stage that widens σ for the fit's own uncertainty, as a prediction interval does.

A regression's prediction interval is Student's t times s √(1 + h). The t allows for the error of s,
and the leverage h for that of the centre, which grows away from the training rows. Here

    σ′² = (σ² (1 + h(x)) / (1 + mean h) + v) ν / (ν − 2),

where v is any variance that an earlier stage has ascribed to its part of the centre. The division
by 1 + mean h is there because σ was learned from held-out errors, which hold the mean leverage.

h is the variance of a linear regression of the standardised residuals z on the inputs. ν is half
the squared ratio of the mean |z| to its standard error. Both take only blocks of time as
independent (a cluster-robust estimate: Liang and Zeger, 1986). So a long record is hardly widened,
and a short one most at unusual inputs.

Errors (observed − forecast), their *centre* (the conditional bias) and σ are on the model's scale,
that is, after any transform.
"""

from dataclasses import dataclass
from typing import Annotated, Any

import numpy as np

from xar_uq._backends.inputs.table import InputTable
from xar_uq._base.arrays import Array
from xar_uq._base.fields import Saved
from xar_uq._maths.blocks import mean_and_error
from xar_uq._maths.distributions.latent import Parameters
from xar_uq._stages.contract.held_out import HeldOut
from xar_uq._stages.contract.kinds import Step
from xar_uq._stages.contract.recipe import Recipe

# These three bound the time of the regression.
_MAX_ROWS = 40_000
_MAX_INPUTS = 12
_MAX_CATEGORIES = 12
_MIN_DEGREES_OF_FREEDOM = 4.0  # with two degrees or fewer, Student's t has no variance
_RIDGE = 0.01  # in the variance of a feature, so that collinear ones add no more than twofold
_MAX_LEVERAGE = 3.0  # so that σ is at most doubled
_MIN_PRINTED_WIDENING = 0.01


@dataclass(frozen=True, eq=False)
class FitUncertainty(Step):
    """The step that widens σ by the leverage h of each row, and by Student's t.

    Attributes
    ----------
    degrees_of_freedom : float
        ν, with which the overall size of σ is known.
    regressed_inputs : list of int
        The columns of the inputs in the regression. Its terms are their features and a constant.
    covariance_root : (direction, term)
        R, such that RᵀR is the covariance of the regression's coefficients, and h = |R terms|².
    mean_leverage : float
        The mean of h over the training rows.
    """

    key = "fit_uncertainty"
    reads = ("centre_variance",)
    writes = ("sigma",)

    degrees_of_freedom: Annotated[float, Saved("degrees_of_freedom")]
    regressed_inputs: Annotated[list[int], Saved("regressed_inputs", index_of="input")]
    covariance_root: Annotated[Array, Saved("covariance_root", "direction", "term")]
    mean_leverage: Annotated[float, Saved("mean_leverage")]

    @classmethod
    def is_wanted(cls, recipe: Recipe) -> bool:
        # A fit that cross-validates options reads only the held-out σ, which this stage leaves.
        return recipe.is_hierarchical and not (recipe.backend.is_formula or recipe.is_candidate)

    @classmethod
    def learn(cls, recipe: Recipe, held_out: HeldOut) -> HeldOut:
        """Estimate ν, and the sandwich covariance of a regression of z on the inputs."""
        thinned = held_out.thinned(_MAX_ROWS).without_point_masses()
        sample = thinned.sample
        z = thinned.standardised_residuals
        mean_size, size_error = mean_and_error(np.abs(z), sample.blocks, sample.weights)
        signal_to_noise = mean_size / (size_error + 1e-9)
        degrees_of_freedom = max(signal_to_noise**2 / 2, _MIN_DEGREES_OF_FREEDOM)

        columns = []
        if recipe.bias and not recipe.is_constant:
            relevant = thinned.most_relevant_inputs(_MAX_INPUTS)
            columns = [i for i in relevant if recipe.inputs[i].width <= _MAX_CATEGORIES]
        terms = _regression_terms(columns, sample.table)
        weighted_terms = terms * sample.weights
        block_sums = np.array([np.bincount(sample.blocks, term * z) for term in weighted_terms])
        gram = weighted_terms @ terms.T + _RIDGE * np.eye(len(terms))
        influences = np.linalg.solve(gram, block_sums)  # (term, block), on the coefficients
        covariance_root = np.asarray(np.linalg.qr(influences.T, mode="r"), np.float32)
        mean_leverage = float(_leverage(covariance_root, terms) @ sample.weights)
        # The held-out σ stays as it is, or the later stages would take the widening out again.
        return held_out.after(cls(degrees_of_freedom, columns, covariance_root, mean_leverage))

    def apply(self, recipe: Recipe, inputs: InputTable, parameters: Parameters) -> Parameters:
        leverage = _leverage(self.covariance_root, _regression_terms(self.regressed_inputs, inputs))
        variance = parameters.sigma**2 * (1 + leverage) / (1 + self.mean_leverage)
        sigma = self.student_factor * np.sqrt(variance + parameters.centre_variance)
        return parameters._replace(sigma=sigma)

    @property
    def student_factor(self) -> float:
        """The standard deviation of Student's t, √(ν / (ν − 2))."""
        return float(np.sqrt(self.degrees_of_freedom / (self.degrees_of_freedom - 2)))

    @classmethod
    def described(cls, recipe: Recipe, groups: list[Any]) -> dict[str, str]:
        """Give the groups' median widening, unless it is negligible."""
        widening = float(np.median([stage.student_factor for stage in groups])) - 1
        text = f"σ is {widening:.0%} wider for what the fit cannot know, and more at unusual inputs"
        return {"uncertainty": text} if widening >= _MIN_PRINTED_WIDENING else {}


def _regression_terms(columns: list[int], table: InputTable) -> Array:
    """Build the (term, row) design matrix: the chosen inputs' scaled features, and a constant."""
    return np.vstack(
        [table.select_inputs(columns).transposed_design(), np.ones(len(table), np.float32)]
    )


def _leverage(covariance_root: Array, terms: Array) -> Array:
    """Compute the capped h, (row,), from the (direction, term) root and the (term, row) terms."""
    # Summed in double precision, so that a row's result does not depend on its position in a batch.
    projections = covariance_root.astype(float) @ terms.astype(float)
    leverage = np.einsum("dr,dr->r", projections, projections)
    return np.asarray(np.minimum(leverage, _MAX_LEVERAGE))
