"""Take each group's rows through the stages."""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np

from xar_uq._backends.checked import Snapshot
from xar_uq._base.arrays import Array
from xar_uq._base.threads import Mapper
from xar_uq._maths.distributions.latent import Parameters
from xar_uq._stages.contract.held_out import HeldOut
from xar_uq._stages.contract.options import FEWEST_ROWS
from xar_uq._stages.contract.recipe import Recipe
from xar_uq._stages.contract.sample import Sample, TrainingRows, snapped
from xar_uq._stages.evidence import RecordDiagnostics
from xar_uq._stages.missing_inputs.imputation import learnable
from xar_uq._stages.order import STAGES
from xar_uq._stages.pipeline import Pipeline
from xar_uq._stages.refits import Refits
from xar_uq._stages.sigma import Sigma
from xar_uq._stages.skill import Skill

_KEPT_ROWS = 6000  # over all the groups


class NothingToFitError(ValueError):
    """No group has enough usable rows, with errors that differ."""


class HeldOutRows(NamedTuple):
    """Some of a group's training rows, with what was forecast by fits that did not see them."""

    forecast: Array
    errors: Array
    weights: Array  # they sum to the number of the group's rows
    blocks: Array
    parameters: Parameters


class GroupResult(NamedTuple):
    """A group's pipeline, or why it has none."""

    pipeline: Pipeline | None
    usable: int
    fault: str = ""
    random_folds: bool = False
    snapshots: tuple[Snapshot, ...] = ()
    dependence: Any = None  # what the copula learns from
    held_out: HeldOutRows | None = None  # if the rows have a forecast


def learn(
    recipe: Recipe,
    groups: Sequence[TrainingRows],
    *,
    in_parallel: Mapper,
    dependence: Callable[[Recipe, HeldOut], Any] | None,
) -> list[GroupResult]:
    """The groups go through each stage together. ``dependence`` reads each one's last errors."""
    starts = [_start(recipe, rows) for rows in groups]
    firsts = held_outs = [start for start in starts if isinstance(start, HeldOut)]
    refits: list[Refits | None] = [None] * len(firsts)
    for kind in STAGES:
        if kind.is_wanted(recipe):
            held_outs = kind.learn_each(recipe, held_outs)
        if kind is Sigma and recipe.refits:
            refits = [Refits.of(recipe, held_out, in_parallel) for held_out in held_outs]

    skills, results = Skill.of_each(recipe, held_outs), []
    for first, last, skill, refitted in zip(firsts, held_outs, skills, refits, strict=True):
        result = GroupResult(
            pipeline=Pipeline(
                first.sample.table.scalings,
                last.stages,
                skill,
                RecordDiagnostics.of(last),
                refitted,
            ),
            usable=first.observations.usable,
            random_folds=last.static.sample.continuous.blocks_in_time is None,
            snapshots=tuple(first.sample.snapshots),
            dependence=dependence and dependence(recipe, last),
            held_out=_some_rows(recipe, last),
        )
        results.append(result)
    fitted = iter(results)
    return [next(fitted) if isinstance(start, HeldOut) else start for start in starts]


def _start(recipe: Recipe, rows: TrainingRows) -> HeldOut | GroupResult:
    """What the first stage is given, or why the group cannot be fitted."""
    rows = first = snapped(rows, recipe.bounds)
    fault = _fault(recipe, rows)
    if recipe.allows_missing_inputs and not fault:
        first = learnable(recipe, rows)
        fault = _fault(recipe, first)
    if fault:
        return GroupResult(None, rows.usable, fault)
    return HeldOut(rows, Sample.of(recipe, first), Parameters())


def _some_rows(recipe: Recipe, held_out: HeldOut) -> HeldOutRows | None:
    sample = held_out.sample
    if not np.ndim(sample.context.forecast):
        return None
    size = sample.errors.size
    rows = np.sort(np.random.default_rng(0).permutation(size)[: 1 + _KEPT_ROWS // recipe.groups])
    weights = sample.weights[rows] * (size / sample.weights[rows].sum())
    columns = (np.broadcast_to(values, size)[rows] for values in held_out.parameters)
    forecast = np.asarray(sample.context.forecast)[rows]
    return HeldOutRows(
        forecast, sample.errors[rows], weights, sample.blocks[rows], Parameters(*columns)
    )


def _fault(recipe: Recipe, rows: TrainingRows) -> str:
    errors = rows.errors
    if errors.size < FEWEST_ROWS:
        return f"only {rows.usable} rows are usable, and {FEWEST_ROWS} are needed"
    if errors.min() == errors.max() and (recipe.bias or not errors[0]):
        return f"every error is {'zero' if not errors[0] else errors[0]}, which leaves no spread"
    return ""
