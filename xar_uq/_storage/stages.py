"""A group's pipeline as a record: an ordered list of stages, each with its declared fields."""

from typing import Annotated, Any, NamedTuple

from xar_uq._backends.inputs.encoding import Scaling
from xar_uq._base.fields import Record, RecordContext, Saved, from_record, to_record
from xar_uq._stages.contract.kinds import Stage
from xar_uq._stages.contract.recipe import Recipe
from xar_uq._stages.evidence import RecordDiagnostics
from xar_uq._stages.order import STAGES
from xar_uq._stages.pipeline import Pipeline
from xar_uq._stages.refits import Refits
from xar_uq._stages.skill import Skill
from xar_uq._storage.older.groups import RETIRED

KINDS: dict[str, type[Stage]] = {kind.key: kind for kind in (*STAGES, *RETIRED)}


class Group(NamedTuple):
    """What a group's record holds beside its ``stages``."""

    scalings: Annotated[list[Scaling], Saved("scalings", "input")]
    skill: Annotated[Skill, Saved("skill")]
    evidence: Annotated[RecordDiagnostics | None, Saved("evidence")]
    refits: Annotated[Refits | None, Saved("refits")]


def record_of(pipeline: Pipeline) -> Record:
    stages = [{"stage": stage.key, **to_record(stage)} for stage in pipeline.stages]
    group = Group(list(pipeline.scalings), pipeline.skill, pipeline.evidence, pipeline.refits)
    return {"stages": stages, **to_record(group)}


def pipeline_from(record: Record, recipe: Recipe) -> Pipeline:
    """Undo `record_of`, and raise a ValueError if anything is not as declared."""
    stages = tuple(_stage_from(fields, recipe) for fields in record["stages"])
    for kind in STAGES:
        count = sum(isinstance(stage, kind) for stage in stages)
        if count > 1 or (count == 0 and kind.is_essential and kind.is_wanted(recipe)):
            raise ValueError(f"it must have the stage {kind.key!r} once")

    others = {name: value for name, value in record.items() if name != "stages"}
    group = from_record(Group, others, context_for("group", recipe))
    if (group.refits is None) != (recipe.refits is None):
        raise ValueError("its refits do not match its options")
    return Pipeline(group.scalings, stages, group.skill, group.evidence, group.refits)


def context_for(name: str, recipe: Recipe) -> RecordContext:
    """The lengths that the model's inputs settle."""
    features = sum(item.width for item in recipe.inputs)
    sizes = {
        "input": len(recipe.inputs),
        "feature": features,
        "averaged": len(recipe.averaged_inputs),
    }
    return RecordContext(name, sizes, checks_trees=recipe.backend.is_ours)


def _stage_from(record: Record, recipe: Recipe) -> Stage:
    fields: dict[str, Any] = dict(record)
    key = fields.pop("stage")
    if key not in KINDS:
        raise ValueError(f"it has a stage that this release does not know, {key!r}")
    return from_record(KINDS[key], fields, context_for(key, recipe))
