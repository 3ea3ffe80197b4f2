"""Take each group's rows through the stages, and then join what the groups share."""

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from xar_uq._backends.checked import Snapshot
from xar_uq._maths.distributions.latent import Parameters
from xar_uq._pipeline.pipeline import Pipeline, wanted
from xar_uq._pipeline.skill import Skill
from xar_uq._training.options import FEWEST_ROWS
from xar_uq._training.recipe import Recipe
from xar_uq._training.sample import Observations, Sample, snapped
from xar_uq._training.stage import HeldOut, Mapper, SharedStage

_FEWEST_INSIDE = 3  # a centre and a spread, and one to spare


class GroupResult(NamedTuple):
    """A group's pipeline, or why it has none."""

    pipeline: Pipeline | None
    usable: int
    fault: str = ""
    random_folds: bool = False
    snapshots: tuple[Snapshot, ...] = ()
    shared: Mapping[str, Any] = {}


def learn(recipe: Recipe, rows: Observations, *, in_parallel: Mapper) -> GroupResult:
    kinds = wanted(recipe)
    rows = first = snapped(rows, recipe.bounds)
    if not (fault := _fault(recipe, rows)):
        for kind in kinds:
            first = kind.learnable(recipe, first)
    if fault := fault or _fault(recipe, first):
        return GroupResult(None, rows.usable, fault)

    sample = Sample.of(recipe, first)
    held_out = HeldOut(rows, sample, Parameters(), in_parallel=in_parallel)
    for kind in kinds:
        held_out = kind.learn(recipe, held_out)

    pipeline = Pipeline(sample.table.scalings, held_out.stages, Skill.of(recipe, held_out))
    snapshots = tuple(sample.snapshots)
    return GroupResult(pipeline, rows.usable, "", held_out.random_folds, snapshots, held_out.shared)


def learn_shared(recipe: Recipe, results: Sequence[GroupResult]) -> tuple[SharedStage, ...]:
    return tuple(
        kind.joined(recipe, [result.shared.get(kind.key) for result in results])
        for kind in wanted(recipe)
        if issubclass(kind, SharedStage)
    )


def _fault(recipe: Recipe, rows: Observations) -> str:
    errors = rows.errors
    if errors.size < FEWEST_ROWS:
        return f"only {rows.usable} rows are usable, and {FEWEST_ROWS} are needed"
    if errors.min() == errors.max() and (recipe.bias or not errors[0]):
        return f"every error is {'zero' if not errors[0] else errors[0]}, which leaves no spread"
    if recipe.bounds:
        inside = np.count_nonzero(recipe.bounds.about(rows.context.forecast).sides(errors) == 0)
        if inside < _FEWEST_INSIDE:
            return f"only {inside} observations are off the bounds, and {_FEWEST_INSIDE} are needed"
    return ""
