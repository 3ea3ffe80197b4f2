"""The fitted model of one group of rows: its stages in order, and what the fit measured.

A *group* is a part of the data, such as one lead time, that is fitted on its own. A model holds one
`Pipeline` for each group. A *filter* is a stage that goes through time and adjusts each forecast by
the errors observed so far; its *memory* is its state between two pieces of such a pass.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any, Self

from xar_uq._backends.inputs.encoding import Scaling
from xar_uq._maths.distributions.latent import Parameters
from xar_uq._stages.contract.kinds import Filter, Stage, StageT, TimedRows, find_stage, static_model
from xar_uq._stages.contract.recipe import Recipe
from xar_uq._stages.diagnostics import RecordDiagnostics
from xar_uq._stages.refits import Refits
from xar_uq._stages.skill import Skill

Memories = Mapping[str, Any]  # each filter's memory, by the filter's key


@dataclass(frozen=True, eq=False)
class Pipeline:
    """What one group has learned. ``pipeline[Sigma]`` looks up a stage by its class.

    Attributes
    ----------
    scalings : sequence of Scaling
        How each input is standardised.
    stages : tuple of Stage
        The fitted stages, in the order in which they are applied.
    skill : Skill
        The cross-validated CRPS, beside that of a constant σ.
    evidence : RecordDiagnostics or None
        The effective sample size and any drift. None if a saved file does not hold them.
    refits : Refits or None
        Bootstrap refits for error bars, if they were asked for.
    """

    scalings: Sequence[Scaling]
    stages: tuple[Stage, ...]
    skill: Skill
    evidence: RecordDiagnostics | None
    refits: Refits | None

    def __getitem__(self, kind: type[StageT]) -> StageT:
        stage = self.get(kind)
        if stage is None:
            raise KeyError(kind.key)
        return stage

    def get(self, kind: type[StageT]) -> StageT | None:
        """Return the stage of the class ``kind``, or None if the group has none."""
        return find_stage(self.stages, kind)

    def filter(
        self, recipe: Recipe, memories: Memories, rows: TimedRows
    ) -> tuple[Memories, Parameters]:
        """Take one piece of a pass through time through every filter.

        ``memories`` is what the previous piece returned, and is empty for the first piece. Return
        the memories for the next piece, and these rows' adjusted parameters.
        """
        complete_inputs = static_model(self.stages, recipe).completed(rows.table)
        rows = rows._replace(table=complete_inputs)
        new_memories = {}
        for stage in self.stages:
            if isinstance(stage, Filter):
                memory, parameters = stage.filter(recipe, memories.get(stage.key), rows)
                new_memories[stage.key] = memory
                rows = rows._replace(parameters=parameters)
        return new_memories, rows.parameters

    def updated(self, memories: Memories) -> Self:
        """Return a copy whose filters start from their memories at the end of a whole pass."""
        stages = (
            stage.updated(memories.get(stage.key)) if isinstance(stage, Filter) else stage
            for stage in self.stages
        )
        return replace(self, stages=tuple(stages))

    def restricted_to(self, recipe: Recipe) -> Self:
        """Drop the stages that a fit with the options ``recipe`` would not have learned."""
        wanted_stages = tuple(stage for stage in self.stages if stage.is_wanted(recipe))
        return replace(self, stages=wanted_stages)
