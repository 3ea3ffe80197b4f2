"""Find the errors that repeat exactly, and learn their chance."""

import math
from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np

from xar_uq._backends.contract import State
from xar_uq._backends.features import Features
from xar_uq._backends.inputs.table import InputTable
from xar_uq._backends.objectives.plain import CentreObjective
from xar_uq._base.arrays import Array
from xar_uq._maths.distributions.family import Family
from xar_uq._maths.distributions.ties import Ties, chance_table
from xar_uq._training.recipe import Recipe
from xar_uq._training.sample import has_spread
from xar_uq._training.stage import HeldOut, Stage


@dataclass(frozen=True, eq=False)
class TieChance(Stage):
    """The backend learns the centre of "tied or not", and a table turns that into a chance."""

    key = "tied"
    gives = "tie_chance"
    may_decline = True

    ties: Ties
    state: State | None  # None if the chance is constant
    outputs: Array
    chances: Array

    @classmethod
    def is_wanted(cls, recipe: Recipe) -> bool:
        return recipe.empirical

    @classmethod
    def learn(cls, recipe: Recipe, held_out: HeldOut) -> HeldOut:
        sample, constant = held_out.sample, recipe.is_constant
        free = sample.sides == 0  # a bound accounts for the ties on it
        ties = Ties.among(sample.errors[free], sample.weights[free], rounded_too=constant)
        if ties is None:
            return held_out
        tied = sample.are_tied(ties.values)
        state, outputs = None, np.zeros(tied.size)
        if not constant and not tied.all():
            share = float(sample.weights @ tied)
            scale = math.sqrt(max(share * (1 - share), 1e-6))
            objective = CentreObjective((tied - share) / scale, sample.weights, scale, share)
            trained = sample.train(recipe.centre_backend, objective)
            state, outputs = trained.state, trained.held_out
        stage = cls(ties, state, *chance_table(outputs, tied, sample.weights))
        # The centre and σ describe the other errors, or σ would shrink to nothing wherever ties
        # are the rule.
        apart = not constant and has_spread(sample.errors[~tied])
        untied = sample.subset(np.flatnonzero(~tied)) if apart else None
        chance = np.interp(outputs, stage.outputs, stage.chances)
        return replace(held_out.after(stage, tie_chance=chance), ties=ties.values, untied=untied)

    def predict(self, recipe: Recipe, table: InputTable) -> Array | float:
        if self.state is None:
            return float(self.chances[0])
        outputs = recipe.centre_backend.predict(self.state, Features(table))
        return np.interp(outputs, self.outputs, self.chances)

    @classmethod
    def shaping(cls, family: Family, groups: list[Any]) -> Family:
        return replace(family, ties=Ties.stacked([own and own.ties for own in groups]))

    def to_record(self) -> Any:
        return vars(self) | {"ties": vars(self.ties)}

    @classmethod
    def from_record(cls, record: Any) -> Self:
        stage = cls(**(record | {"ties": Ties(**record["ties"])}))
        ties = stage.ties
        if ties.values.shape != ties.shares.shape or stage.outputs.shape != stage.chances.shape:
            raise ValueError("the tables of its ties differ in length")
        return stage
