"""Convert one group's fitted stages to plain data for a model's file, and back.

A *group* is a label, such as a station, that has its own fit. That fit is a *pipeline*: the stages
through which a forecast goes in turn, such as the centre, σ and the shape. Its *record* is a dict
that lists the stages in order, each with its key and the fields that its class declares as saved.
The *recipe* holds the options and inputs that all the groups of a model share.
"""

from typing import Annotated, Any, NamedTuple

from xar_uq._backends.inputs.encoding import Scaling
from xar_uq._base.fields import Record, RecordContext, Saved, from_record, to_record
from xar_uq._stages.contract.kinds import Stage
from xar_uq._stages.contract.recipe import Recipe
from xar_uq._stages.diagnostics import RecordDiagnostics
from xar_uq._stages.order import STAGES
from xar_uq._stages.pipeline import Pipeline
from xar_uq._stages.refits import Refits
from xar_uq._stages.skill import Skill
from xar_uq._storage.older.groups import RETIRED

# Every class of stage by its key in a file, with those that only older files have.
STAGE_CLASSES: dict[str, type[Stage]] = {kind.key: kind for kind in (*STAGES, *RETIRED)}


class GroupRecord(NamedTuple):
    """What a group's record holds beside its ``stages``.

    Attributes
    ----------
    scalings
        How each input is standardised.
    skill
        The fit's CRPS, beside that of a constant σ.
    evidence
        The effective sample size of the training data, and any drift in them.
    refits
        The further fits that give error bars, if ``refits`` was asked for.
    """

    scalings: Annotated[list[Scaling], Saved("scalings", "input")]
    skill: Annotated[Skill, Saved("skill")]
    evidence: Annotated[RecordDiagnostics | None, Saved("evidence")]
    refits: Annotated[Refits | None, Saved("refits")]


def record_of(pipeline: Pipeline) -> Record:
    """Convert a group's pipeline to dicts, lists, arrays and JSON values."""
    stages = [{"stage": stage.key, **to_record(stage)} for stage in pipeline.stages]
    group = GroupRecord(list(pipeline.scalings), pipeline.skill, pipeline.evidence, pipeline.refits)
    return {"stages": stages, **to_record(group)}


def pipeline_from(record: Record, recipe: Recipe) -> Pipeline:
    """Undo `record_of`, and raise a ValueError if anything is not as declared."""
    stages = tuple(_stage_from(fields, recipe) for fields in record["stages"])
    for kind in STAGES:
        count = sum(isinstance(stage, kind) for stage in stages)
        is_lacking = count == 0 and kind.is_essential and kind.is_wanted(recipe)
        if count > 1 or is_lacking:
            raise ValueError(f"it must have the stage {kind.key!r} once")

    group_fields = {name: value for name, value in record.items() if name != "stages"}
    group = from_record(GroupRecord, group_fields, context_for("group", recipe))
    if (group.refits is None) != (recipe.refits is None):
        raise ValueError("its refits do not match its options")
    return Pipeline(group.scalings, stages, group.skill, group.evidence, group.refits)


def context_for(name: str, recipe: Recipe) -> RecordContext:
    """Start reading the record called ``name``, with the array lengths that the inputs fix."""
    sizes = {
        "input": len(recipe.inputs),
        "feature": sum(model_input.width for model_input in recipe.inputs),
        "averaged": len(recipe.averaged_inputs),
    }
    return RecordContext(name, sizes, checks_trees=recipe.backend.is_in_library)


def _stage_from(record: Record, recipe: Recipe) -> Stage:
    """Rebuild one stage as the class whose key its record has under ``stage``."""
    fields: dict[str, Any] = dict(record)
    key = fields.pop("stage")
    if key not in STAGE_CLASSES:
        raise ValueError(f"it has a stage that this release does not know, {key!r}")
    return from_record(STAGE_CLASSES[key], fields, context_for(key, recipe))
