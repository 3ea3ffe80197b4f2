"""The stage that replaces the Gaussian by the empirical distribution of the standardised residuals.

Real errors have heavier tails than a Gaussian, and no one family suits all. So the cross-validated
residuals z = (error − centre) / σ are tabulated as a quantile function Q of a normal score:

    F⁻¹(p | x) = Σⱼ wⱼ(x) Qⱼ(Φ⁻¹(p))

An empirical shape has one table. A varying shape has a grid of tables j, between which a point's
indices of skew and of tail weight interpolate with the weights w. A model that uses recent errors
has a second grid, for the forecasts that had *fresh* errors to go by.

A *group* is a part of the data, such as one lead, that has a model of its own. Errors (observed −
forecast), their *centre* (the conditional bias) and σ are on the model's scale, that is, after any
transform.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Annotated, Any

import numpy as np

from xar_uq._base.arrays import Array
from xar_uq._base.fields import Saved
from xar_uq._maths.distributions import shapes
from xar_uq._maths.distributions.latent import LocationScale
from xar_uq._stages.contract.held_out import HeldOut
from xar_uq._stages.contract.links import Link, LinkFunction, LinkPoints
from xar_uq._stages.contract.recipe import Recipe
from xar_uq._stages.shape.standardised import StandardisedErrors
from xar_uq._stages.shape.varying import vary_table

_ENOUGH_FRESH_ROWS = 500  # for a table of their own; they leave five beyond the 99 % quantile
_MIN_FRESHNESS = 0.5  # freshness is 0 with no recent errors, and 1 with the usual amount


@dataclass(frozen=True, eq=False)
class Shape(Link):
    """The tabulated distribution of one group's standardised residuals.

    Attributes
    ----------
    table : (freshness, skew, tails, knot)
        The quantiles of z at the normal scores `shapes.knots`. An axis along which the shape does
        not vary has the length one.
    """

    key = "shape"
    is_essential = True

    table: Annotated[Array, Saved("quantiles", "freshness", "skew", "tails", "knot")]

    def __post_init__(self) -> None:
        # This guards against a damaged file, and the clause completes the loader's message.
        if self.table.shape[-1] not in shapes.TABLE_SIZES:
            raise ValueError(f"a table of quantiles has {self.table.shape[-1]} knots")

    @classmethod
    def is_wanted(cls, recipe: Recipe) -> bool:
        return recipe.empirical

    @classmethod
    def learn(cls, recipe: Recipe, held_out: HeldOut) -> HeldOut:
        """Tabulate the residuals without recent errors, and then any residuals with them."""
        static_grid = _tabulate(held_out.static)
        grids = [static_grid]
        if held_out.unfiltered:  # what is left of an error once the past is known has its own shape
            fresh_rows = np.flatnonzero(np.greater(held_out.parameters.freshness, _MIN_FRESHNESS))
            enough = min(_ENOUGH_FRESH_ROWS, held_out.static.sample.errors.size / 2)
            if fresh_rows.size >= enough:
                grids.append(_tabulate(held_out.subset(fresh_rows)))
            else:
                grids.append(static_grid)
        return held_out.after(cls(shapes.on_finest_knots(grids)))

    @classmethod
    def function(cls, recipe: Recipe, groups: Sequence[Any]) -> LinkFunction:
        """Stack the groups' tables. A group without one keeps the Gaussian."""
        tables = [stage.table if stage else None for stage in groups]
        return partial(_replace_shape, shapes.Empirical.stacked(tables))

    @classmethod
    def described(cls, recipe: Recipe, groups: list[Any]) -> dict[str, str]:
        """Say along which indices the shape varies in any group, if it was allowed to vary."""
        if not recipe.varying:
            return {}
        node_counts = np.max([stage.table.shape[1:-1] for stage in groups], axis=0)
        axes = [axis for axis, count in zip(shapes.AXES[1:], node_counts, strict=True) if count > 1]
        if not axes:
            return {"shape": "the same for all inputs: too little evidence that it varies"}
        return {"shape": f"varies in {' and '.join(axes)}"}


def _replace_shape(
    shape: shapes.Empirical, gaussian: LocationScale, points: LinkPoints
) -> LocationScale:
    """Keep each point's centre and σ, and give it the shape of its group and its positions."""
    positions = [getattr(points.parameters, axis) for axis in shapes.AXES]
    return replace(gaussian, shape=shape, corners=shape.corners(points.groups, positions))


def _tabulate(held_out: HeldOut) -> Array:
    """Tabulate the quantiles of the held-out standardised residuals, as (skew, tails, knot)."""
    residuals = StandardisedErrors.of(held_out)
    table, z = residuals.tabulate()
    return vary_table(residuals, table, z)
