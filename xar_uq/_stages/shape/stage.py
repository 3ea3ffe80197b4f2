"""Tabulate the distribution of the held-out standardised errors."""

from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np

from xar_uq._base.arrays import Array
from xar_uq._maths.distributions import shapes
from xar_uq._maths.distributions.family import Family
from xar_uq._stages.shape.standardised import Standardised
from xar_uq._stages.shape.varying import varied
from xar_uq._training.recipe import Recipe
from xar_uq._training.stage import HeldOut, Stage

_ENOUGH_FRESH = 500  # rows, which leave five beyond the 99 % quantile


@dataclass(frozen=True, eq=False)
class Shape(Stage):
    """A group's part of `shapes.Empirical`."""

    key = "shape"

    table: Array  # along `shapes.AXES`, and then the knots

    @classmethod
    def is_wanted(cls, recipe: Recipe) -> bool:
        return recipe.empirical

    @classmethod
    def learn(cls, recipe: Recipe, held_out: HeldOut) -> HeldOut:
        tables = [_tabulated(held_out.static)]
        if held_out.timeless:  # what is left of an error once the past is known has its own shape
            fresh = np.flatnonzero(np.greater(held_out.parameters.freshness, 0.5))
            enough = fresh.size >= min(_ENOUGH_FRESH, held_out.static.sample.errors.size / 2)
            tables.append(_tabulated(held_out.subset(fresh)) if enough else tables[0])
        return held_out.after(cls(shapes.on_finest_knots(tables)))

    @classmethod
    def shaping(cls, family: Family, groups: list[Any]) -> Family:
        return replace(
            family, shape=shapes.Empirical.stacked([own and own.table for own in groups])
        )

    @classmethod
    def described(cls, recipe: Recipe, groups: list[Any]) -> dict[str, str]:
        nodes = np.max([own.table.shape[1:-1] for own in groups], axis=0)
        axes = [axis for axis, count in zip(shapes.AXES[1:], nodes, strict=True) if count > 1]
        one = "the same for all inputs: too little evidence that it varies"
        return (
            {"shape": f"varies in {' and '.join(axes)}" if axes else one} if recipe.varying else {}
        )

    def to_record(self) -> Any:
        return self.table.squeeze() if self.table.size == self.table.shape[-1] else self.table

    @classmethod
    def from_record(cls, record: Any) -> Self:
        table = record.reshape(*[1] * len(shapes.AXES), -1) if record.ndim == 1 else record
        if table.ndim != len(shapes.AXES) + 1 or table.shape[-1] not in shapes.TABLE_SIZES:
            raise ValueError(f"an empirical table has the shape {record.shape}")
        return cls(table)


def _tabulated(held_out: HeldOut) -> Array:
    errors = Standardised.of(held_out)
    return varied(errors, *errors.tabulated())
