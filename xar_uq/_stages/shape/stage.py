"""Tabulate the distribution of the held-out standardised errors."""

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
from xar_uq._stages.shape.varying import varied

_ENOUGH_FRESH = 500  # rows, which leave five beyond the 99 % quantile


@dataclass(frozen=True, eq=False)
class Shape(Link):
    """A group's part of `shapes.Empirical`."""

    key = "shape"
    is_essential = True

    table: Annotated[Array, Saved("quantiles", "freshness", "skew", "tails", "knot")]

    def __post_init__(self) -> None:
        if self.table.shape[-1] not in shapes.TABLE_SIZES:
            raise ValueError(f"a table of quantiles has {self.table.shape[-1]} knots")

    @classmethod
    def is_wanted(cls, recipe: Recipe) -> bool:
        return recipe.empirical

    @classmethod
    def learn(cls, recipe: Recipe, held_out: HeldOut) -> HeldOut:
        tables = [_tabulated(held_out.static)]
        if held_out.unfiltered:  # what is left of an error once the past is known has its own shape
            fresh = np.flatnonzero(np.greater(held_out.parameters.freshness, 0.5))
            enough = fresh.size >= min(_ENOUGH_FRESH, held_out.static.sample.errors.size / 2)
            tables.append(_tabulated(held_out.subset(fresh)) if enough else tables[0])
        return held_out.after(cls(shapes.on_finest_knots(tables)))

    @classmethod
    def function(cls, recipe: Recipe, groups: Sequence[Any]) -> LinkFunction:
        tables = [stage and stage.table for stage in groups]
        return partial(_reshaped, shapes.Empirical.stacked(tables))

    @classmethod
    def described(cls, recipe: Recipe, groups: list[Any]) -> dict[str, str]:
        nodes = np.max([own.table.shape[1:-1] for own in groups], axis=0)
        axes = [axis for axis, count in zip(shapes.AXES[1:], nodes, strict=True) if count > 1]
        one = "the same for all inputs: too little evidence that it varies"
        return (
            {"shape": f"varies in {' and '.join(axes)}" if axes else one} if recipe.varying else {}
        )


def _reshaped(
    shape: shapes.Empirical, gaussian: LocationScale, points: LinkPoints
) -> LocationScale:
    positions = [getattr(points.parameters, axis) for axis in shapes.AXES]
    return replace(gaussian, shape=shape, corners=shape.corners(points.groups, positions))


def _tabulated(held_out: HeldOut) -> Array:
    errors = StandardisedErrors.of(held_out)
    return varied(errors, *errors.tabulated())
