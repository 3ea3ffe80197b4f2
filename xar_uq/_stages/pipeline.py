"""What one group has learned: its stages in order."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any, Self

from xar_uq._backends.inputs.encoding import Scaling
from xar_uq._maths.distributions.latent import Parameters
from xar_uq._stages.contract.kinds import Filter, S, Stage, TimedRows, find, static_model
from xar_uq._stages.contract.recipe import Recipe
from xar_uq._stages.evidence import RecordDiagnostics
from xar_uq._stages.refits import Refits
from xar_uq._stages.skill import Skill

Memories = Mapping[str, Any]  # of the filters in a pass through time, by their keys


@dataclass(frozen=True, eq=False)
class Pipeline:
    scalings: Sequence[Scaling]
    stages: tuple[Stage, ...]
    skill: Skill
    evidence: RecordDiagnostics | None  # None if a file did not say
    refits: Refits | None

    def __getitem__(self, kind: type[S]) -> S:
        if (stage := self.get(kind)) is None:
            raise KeyError(kind.key)
        return stage

    def get(self, kind: type[S]) -> S | None:
        return find(self.stages, kind)

    def filter(
        self, recipe: Recipe, before: Memories, rows: TimedRows
    ) -> tuple[Memories, Parameters]:
        """Take one piece of a pass through time through the filters."""
        rows = rows._replace(table=static_model(self.stages, recipe).completed(rows.table))
        after = {}
        for stage in self.stages:
            if isinstance(stage, Filter):
                after[stage.key], parameters = stage.filter(recipe, before.get(stage.key), rows)
                rows = rows._replace(parameters=parameters)
        return after, rows.parameters

    def updated(self, memories: Memories) -> Self:
        """The pipeline that has taken in a whole pass."""
        stages = (
            stage.updated(memories.get(stage.key)) if isinstance(stage, Filter) else stage
            for stage in self.stages
        )
        return replace(self, stages=tuple(stages))

    def within(self, recipe: Recipe) -> Self:
        """Without the stages that other options would not have asked for."""
        return replace(self, stages=tuple(s for s in self.stages if s.is_wanted(recipe)))
