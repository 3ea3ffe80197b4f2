"""What one group learned: its stages in order, to replay and to save."""

from collections.abc import Mapping, Sequence
from dataclasses import astuple, dataclass, replace
from typing import Any, Self

import numpy as np

from xar_uq._backends.inputs.encoding import Scaling
from xar_uq._backends.inputs.table import InputTable
from xar_uq._base.arrays import Array
from xar_uq._base.errors import listing
from xar_uq._maths.distributions.latent import Parameters
from xar_uq._pipeline.skill import Skill
from xar_uq._stages import STAGES
from xar_uq._training.recipe import Recipe
from xar_uq._training.stage import S, SharedStage, Stage, Timed, completed, find, predict

States = Mapping[str, Any]  # of a pass through time, by the stage's key


def wanted(recipe: Recipe) -> list[type[Stage]]:
    return [kind for kind in STAGES if kind.is_wanted(recipe)]


@dataclass(frozen=True, eq=False)
class Pipeline:
    scalings: Sequence[Scaling]
    stages: tuple[Stage, ...]
    skill: Skill

    def __getitem__(self, kind: type[S]) -> S:
        if (stage := self.get(kind)) is None:
            raise KeyError(kind.key)
        return stage

    def get(self, kind: type[S]) -> S | None:
        return find(self.stages, kind)

    @property
    def judges(self) -> list[Stage]:
        """The stages that have a say in whether a row is supported."""
        return [stage for stage in self.stages if type(stage).knows is not Stage.knows]

    def predict(self, recipe: Recipe, name: str, table: InputTable) -> Array | float:
        """One field of `Parameters` for each row."""
        return predict(self.stages, recipe, name, table)

    def advance(self, recipe: Recipe, states: States, rows: Timed) -> tuple[States, Parameters]:
        """Take one piece of a pass through time through the stages."""
        after, rows = {}, rows._replace(table=completed(self.stages, rows.table))
        for stage in self.stages:
            after[stage.key], parameters = stage.advance(recipe, states.get(stage.key), rows)
            rows = rows._replace(parameters=parameters)
        return after, rows.parameters

    def updated(self, states: States) -> Self:
        """The pipeline that has taken in a whole pass."""
        return replace(self, stages=tuple(s.updated(states.get(s.key)) for s in self.stages))

    def within(self, recipe: Recipe) -> Self:
        """Without the stages that other options would not have asked for."""
        return replace(self, stages=tuple(s for s in self.stages if s.is_wanted(recipe)))

    def to_record(self) -> dict[str, Any]:
        return {
            "scalings": np.array([astuple(scaling) for scaling in self.scalings]),
            **{stage.key: stage.to_record() for stage in self.stages},
            **self.skill._asdict(),
            "rows": float(self.skill.rows),  # a float is pooled, so groups still share a layout
        }

    @classmethod
    def from_record(
        cls,
        record: dict[str, Any],
        recipe: Recipe,
        retired: Mapping[type[Stage], Sequence[type[Stage]]],
    ) -> Self:
        """``retired`` gives, for some stages, those that older files have at the same place."""
        kinds = []
        for kind in STAGES:
            if not issubclass(kind, SharedStage):
                kinds += [*retired.get(kind, ()), kind]
        known = {"scalings", *Skill._fields, *(kind.key for kind in kinds)}
        unknown = [key for key, value in record.items() if key not in known and value is not None]
        if unknown:
            raise ValueError(f"it has a stage that this release does not know, {listing(unknown)}")
        stages = restored(kinds, record, recipe)
        scalings = [Scaling(*row) for row in record["scalings"].tolist()]
        if len(scalings) != len(recipe.inputs):
            raise ValueError("a group's scalings do not match the model's inputs")
        skill = Skill(*(record[name] for name in Skill._fields))
        return cls(scalings, stages, skill._replace(rows=int(skill.rows)))


def shared_from(header: dict[str, Any], recipe: Recipe) -> tuple[Stage, ...]:
    return restored([kind for kind in STAGES if issubclass(kind, SharedStage)], header, recipe)


def restored(
    kinds: Sequence[type[Stage]], record: dict[str, Any], recipe: Recipe
) -> tuple[Stage, ...]:
    """The stages that a record holds, which must be those that the options ask for."""
    stages = []
    for kind in kinds:
        stage = None if record.get(kind.key) is None else kind.from_record(record[kind.key])
        expected = kind.may_decline or (stage is not None) == kind.is_wanted(recipe)
        if not expected or (stage and not stage.suits(recipe)):
            raise ValueError(f"its {kind.key!r} does not match the model's inputs and options")
        stages += [stage] if stage else []
    return tuple(stages)
