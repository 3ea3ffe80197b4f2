"""Widen σ by what is uncertain in the fit, as the prediction interval of a regression does.

That interval is Student's t times s √(1 + h). The t allows for the error of s, and the leverage h
for that of the centre, which grows away from the training rows. Here both come from the blocks of
time (a cluster-robust estimate: Liang and Zeger, 1986), so they count episodes and not rows.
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

_MOST_ROWS, _MOST_INPUTS, _MOST_CATEGORIES = 40_000, 12, 12  # bound the time
_LEAST_FREEDOM = 4.0  # with two degrees or fewer, Student's t has no variance
_RIDGE = 0.01  # in the variance of a feature, so that collinear ones add no more than twofold
_MOST_LEVERAGE = 3.0  # so that σ is at most doubled


@dataclass(frozen=True, eq=False)
class FitUncertainty(Step):
    """σ² becomes (σ² (1 + h) / (1 + mean h) + the centre's own variance) ν / (ν − 2).

    Held-out errors hold the mean leverage already.

    Attributes
    ----------
    freedom : float
        ν, the degrees of freedom with which the level of σ is known.
    root : (direction, term)
        h is the sum of squares of this matrix times a row's terms: the features of the
        ``regressed`` inputs, and a constant.
    """

    key = "fit_uncertainty"
    reads = ("centre_variance",)
    writes = ("sigma",)

    freedom: Annotated[float, Saved("degrees_of_freedom")]
    regressed: Annotated[list[int], Saved("regressed_inputs", index_of="input")]
    root: Annotated[Array, Saved("covariance_root", "direction", "term")]
    mean_leverage: Annotated[float, Saved("mean_leverage")]

    @classmethod
    def is_wanted(cls, recipe: Recipe) -> bool:
        """Not in trials, which read only the held-out σ."""
        return recipe.is_hierarchical and not (recipe.backend.is_formula or recipe.is_candidate)

    @classmethod
    def learn(cls, recipe: Recipe, held_out: HeldOut) -> HeldOut:
        some = held_out.thinned(_MOST_ROWS).without_point_masses()
        sample, z = some.sample, some.standardised_residuals
        size, error = mean_and_error(np.abs(z), sample.blocks, sample.weights)
        freedom = max((size / (error + 1e-9)) ** 2 / 2, _LEAST_FREEDOM)

        relevant = (
            some.most_relevant(_MOST_INPUTS) if recipe.bias and not recipe.is_constant else []
        )
        regressed = [p for p in relevant if recipe.inputs[p].width <= _MOST_CATEGORIES]
        terms = _terms(regressed, sample.table)
        weighted = terms * sample.weights
        by_block = np.array([np.bincount(sample.blocks, row * z) for row in weighted])
        gram = weighted @ terms.T + _RIDGE * np.eye(len(terms))
        influences = np.linalg.solve(gram, by_block)  # of each block on the coefficients
        root = np.asarray(np.linalg.qr(influences.T, mode="r"), np.float32)
        mean_leverage = float(_leverage(root, terms) @ sample.weights)
        # The held-out σ stays as it is, or the later stages would take the widening out again.
        return held_out.after(cls(freedom, regressed, root, mean_leverage))

    def apply(self, recipe: Recipe, inputs: InputTable, parameters: Parameters) -> Parameters:
        leverage = _leverage(self.root, _terms(self.regressed, inputs))
        variance = parameters.sigma**2 * (1 + leverage) / (1 + self.mean_leverage)
        return parameters._replace(
            sigma=self.factor * np.sqrt(variance + parameters.centre_variance)
        )

    @property
    def factor(self) -> float:
        """The standard deviation of Student's t."""
        return float(np.sqrt(self.freedom / (self.freedom - 2)))

    @classmethod
    def described(cls, recipe: Recipe, groups: list[Any]) -> dict[str, str]:
        widening = float(np.median([stage.factor for stage in groups])) - 1
        text = f"σ is {widening:.0%} wider for what the fit cannot know, and more at unusual inputs"
        return {"uncertainty": text} if widening >= 0.01 else {}


def _terms(regressed: list[int], table: InputTable) -> Array:
    """(term, row)."""
    return np.vstack([table.of_inputs(regressed).by_column(), np.ones(len(table), np.float32)])


def _leverage(root: Array, terms: Array) -> Array:
    # Summed in double precision, so that a row's result does not depend on its place in a batch.
    projections = root.astype(float) @ terms.astype(float)
    return np.asarray(np.minimum(np.einsum("dr,dr->r", projections, projections), _MOST_LEVERAGE))
