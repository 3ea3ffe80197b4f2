"""Tabulate the distribution of the held-out standardised errors."""

import math
from dataclasses import dataclass
from typing import Any, Self

from xar_uq._base.arrays import Array
from xar_uq._maths import shapes
from xar_uq._stages.recipe import Recipe
from xar_uq._stages.sample import has_spread
from xar_uq._stages.stage import HeldOut, Stage


@dataclass(frozen=True, eq=False)
class Shape(Stage):
    """A group's part of `shapes.Empirical`."""

    key = "shape"

    table: Array

    @classmethod
    def learn(cls, recipe: Recipe, held_out: HeldOut) -> HeldOut:
        if not recipe.empirical:
            return held_out
        sample, tied = held_out.sample, held_out.tied
        z, weights = held_out.residuals / held_out.parameters.sigma, sample.weights
        if tied is None:
            table = shapes.tabulate(z, weights)
        elif has_spread(sample.errors[~tied]):
            table = shapes.tabulate(z[~tied], weights[~tied])
        else:  # a Gaussian of the right size
            table = shapes.knots(shapes.TABLE_SIZES[0]) * math.sqrt(z**2 @ weights)
        return held_out.after(cls(table))

    def to_record(self) -> Any:
        return self.table

    @classmethod
    def from_record(cls, record: Any) -> Self:
        if record.ndim != 1 or record.size not in shapes.TABLE_SIZES:
            raise ValueError(f"an empirical table has the shape {record.shape}")
        return cls(record)
